"""Forecasts from real tables, given the later trip ends, beside Furness's method."""

import tempfile
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from ticodm.fitting.districts import DISTRICTS, Nation
from ticodm.fitting.scatter import LARGE_FLOW
from ticodm.forecast.preparing import prepare_forecast
from ticodm.inputs.declaration import Inputs
from ticodm.inputs.scenario import Scenario
from ticodm.models.registry import make_sampler
from ticodm.models.sampler import FIRST_DRAW
from ticodm.posterior.intervals import highest_mass, sorted_by_cell
from ticodm.posterior.run import run_sampler
from ticodm.problem.build import build_problem
from ticodm.problem.geometry import anchors
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats, Ints
from ticodm.tables.fitting import fit_margins
from ticodm.validation.evidence import LaterCensus, margins_of, places_of
from ticodm.validation.held_out import MODEL, Row
from ticodm.validation.scoring import score_mean

BART_YEARS = ((2015, 2019), (2019, 2024))
_BART_MONTH = 4
_DISTRICT_DRAWS, _BART_DRAWS = 200, 2000


def district_rows(nation: Nation, later: LaterCensus) -> Iterator[Row]:
    """A zone that was split or merged is a new one, and the zones that it replaced are emptied."""
    for example in map(nation.district, DISTRICTS):
        ids = later.successors(example.origins.ids)
        new = sorted(set(ids) - set(example.origins.ids))
        places = {"zones": later.zones[new], "centroids": later.centroids[new]} if new else {}
        for row in _rows(
            example.frame, places_of(example), later.table(ids), places, _DISTRICT_DRAWS
        ):
            yield {"case": "districts, 2011 to 2021", "area": example.area} | row


def station_rows(flows: Path, stations: Path) -> Iterator[Row]:
    """BART's mean weekday in April. Stations with no known position are left out."""
    trips = pd.read_csv(flows, dtype={"origin": str, "destination": str})
    listed = pd.read_csv(stations, dtype={"station": str}).dropna(subset=["lon", "lat"])
    points = gpd.GeoSeries.from_xy(listed["lon"], listed["lat"], crs=4326).set_axis(
        listed["station"]
    )
    is_placed = trips["origin"].isin(points.index) & trips["destination"].isin(points.index)
    trips = trips[is_placed & (trips["day_type"] == "weekday")]

    def table(year: int) -> pd.DataFrame:
        own = trips[trips["month"] == f"{year}-{_BART_MONTH:02}"]
        found = own.set_index(["origin", "destination"])["trips"].unstack(fill_value=0)
        ids = found.index[found.sum(axis=1) > 0]
        return pd.DataFrame(found.loc[ids, ids].round().astype(int))

    for years in BART_YEARS:
        first, second = map(table, years)
        told = {"zones": points[first.index], "trips": "transit"}
        for row in _rows(first, told, second, {"zones": points[second.index]}, _BART_DRAWS):
            yield {"case": "BART, {} to {}".format(*years), "area": "BART"} | row


def summarise_forecasts(rows: Sequence[Row]) -> pd.DataFrame:
    """Median errors, and mean coverages."""
    medians = dict.fromkeys(["srmse", "srmse_furness", "cpc", "cpc_furness"], "median")
    means = dict.fromkeys(["is_better", "cp90", "cp90_large"], "mean")
    groups = pd.DataFrame(rows).groupby(["case", "pairs"], sort=False)
    return (
        groups.agg({"area": "size"} | medians | means)
        .rename(columns={"area": "areas"})
        .reset_index()
    )


def _rows(
    first: pd.DataFrame,
    told: dict[str, Any],
    second: pd.DataFrame,
    changes: dict[str, Any],
    draws: int,
) -> Iterator[Row]:
    """The base run knows the first table whole, and the forecast only the second's trip ends."""
    problem = build_problem(Inputs(**margins_of(first), **told, cells=first))
    ids = first.index.union(second.index)
    second = second.reindex(index=ids, columns=ids, fill_value=0)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        sampler = make_sampler(MODEL, problem)
        base = run_sampler(MODEL, sampler, problem, folder, draws=draws, seed=0)
        scenario = Scenario(**margins_of(second), **changes)
        sampler, future = prepare_forecast(base, scenario, draws=draws)
        state = sampler.start(rng := np.random.default_rng(0)) | {FIRST_DRAW: np.array(0)}
        tables = sampler.advance(rng, state, draws)["table"]
    order = list(future.origins)
    truth, is_old = second.loc[order, order].to_numpy(), np.isin(order, first.index)
    mean, furness = tables.mean(0), _furness(first, future, truth)
    lower, upper = highest_mass(sorted_by_cell(tables[None]), 0.9)
    is_held = ((lower <= truth.ravel()) & (truth.ravel() <= upper)).reshape(truth.shape)
    is_live, are_old = np.outer(truth.any(1), truth.any(0)), np.outer(is_old, is_old)
    for name, cells in (("old", is_live & are_old), ("new", is_live & ~are_old)):
        if not cells.any():
            continue
        own, simple = (score_mean(each[cells], truth[cells]) for each in (mean, furness))
        yield own | {
            "pairs": name,
            **{f"{score}_furness": value for score, value in simple.items()},
            "is_better": float(own["srmse"] <= simple["srmse"]),
            "cp90": float(is_held[cells].mean()),
            "cp90_large": float(is_held[cells & (mean >= LARGE_FLOW)].mean()),
        }


def _furness(first: pd.DataFrame, future: Problem, truth: Ints) -> Floats:
    """A new zone starts with the trips of the nearest old one."""
    assert future.geometry is not None
    places, ids = anchors(future.geometry)[0], np.array(future.origins)
    old = np.flatnonzero(np.isin(ids, first.index))
    like = ids[old[KDTree(places[old]).query(places)[1]]]
    return fit_margins(first.loc[like, like], truth.sum(1), truth.sum(0))
