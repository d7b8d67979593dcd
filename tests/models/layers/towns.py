"""A grid of zones with trips by mode, made by a rule that the prior knows nothing of."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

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
