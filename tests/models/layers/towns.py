"""Grids of zones with trips by mode or by hour, made by rules that the priors know nothing of."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from ticodm.research.fitting.periods import FOUR_PERIODS, HourlyTable, period_of

NAMES = ["Driving a car or van", "On foot", "Bus", "Bicycle"]


def town(side=4, seed=0):
    """The zones, and the trips of each pair by mode."""
    rng, (x, y) = np.random.default_rng(seed), np.divmod(np.arange(side**2), side)
    ids = [f"z{k:02}" for k in range(side**2)]
    boxes = shapely.box(*(np.array([x, y, x + 1, y + 1]) * 1500 + 400_000))
    km = 1.5 * np.hypot(x[:, None] - x, y[:, None] - y) + 0.6
    odds = np.stack([km**0, 1.5 / km**2, 0.3 + 0 * km, 0.2 / km**0.5], axis=-1)
    counts = rng.poisson(60 / km[..., None] * odds / odds.sum(-1, keepdims=True))
    pairs = pd.MultiIndex.from_product([ids, ids], names=["origin", "destination"])
    flows = pd.DataFrame(counts.reshape(-1, 4), pairs, NAMES)
    return gpd.GeoDataFrame({"zone": ids}, geometry=boxes, crs=27700), flows


def totals(flows):
    return flows.groupby("origin").sum(), flows.groupby("destination").sum()


def hourly_town(trips=200, *, tide=1.0, habits=0.0, seed=0, day=0):
    """Sixteen zones, of which some send their trips in the morning and the others at night.

    `habits` is the size of each pair's own leaning to each of four periods.
    """
    rng, (x, y) = np.random.default_rng(seed), np.divmod(np.arange(16), 4)
    km = np.hypot(x[:, None] - x, y[:, None] - y) + 0.6
    is_home = np.where((x + y) % 2, 1, -1)
    morning = np.sin(np.arange(24) * np.pi / 12)[:, None, None]
    logs = tide * morning * (is_home[:, None] - is_home)
    logs = logs + rng.normal(0, habits, (4, 16, 16))[period_of(np.arange(24), FOUR_PERIODS)]
    means = trips / 24 * np.exp(logs) / km
    return HourlyTable(np.random.default_rng([seed, day]).poisson(means), km)
