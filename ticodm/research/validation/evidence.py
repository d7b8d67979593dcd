"""What a base table, a survey and bands add in the held-out districts, and their fitted figures."""

import tempfile
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from ticodm.building.build import build_problem
from ticodm.evidence.base_table import BaseTable
from ticodm.evidence.fitted import BandFit, Drift
from ticodm.files.columns import Choice
from ticodm.files.tabular.pairs import read_pairs
from ticodm.forecast.sampler import prepare_forecast
from ticodm.inputs.declaration import Inputs, Scenario
from ticodm.models.overdispersed.prior.expectation import expect
from ticodm.models.overdispersed.prior.fitted import Prior
from ticodm.models.registry import make_sampler
from ticodm.models.sampler import FIRST_DRAW
from ticodm.posterior.posterior import highest_mass, sorted_by_cell
from ticodm.posterior.run import run_sampler
from ticodm.posterior.scores import cpc
from ticodm.problem.distances import KILOMETRE, polygon_radii
from ticodm.problem.problem import Problem
from ticodm.problem.space import ZoneGeometry, anchors
from ticodm.research.fitting.districts import DISTRICTS, Nation
from ticodm.research.fitting.evidence import (
    BandedTrips,
    Change,
    fit_bands,
    fit_correlations,
    fit_level_drift,
    fit_size_drift,
)
from ticodm.research.fitting.examples import Example
from ticodm.research.fitting.scatter import LARGE_FLOW
from ticodm.research.validation.held_out import MODEL, Row, fitted_curves
from ticodm.research.validation.scoring import (
    CHOSEN,
    Curve,
    GravityModel,
    calibration_areas,
    score_draws,
    score_mean,
)
from ticodm.support.arrays import Floats, Ints
from ticodm.tables.balancing import balance, both_margins

SURVEY_RATE = 0.02
_DRAWS = 200
_SURVEY_WEIGHTS = np.geomspace(1, 300, 15)  # in surveyed trips, of a gravity cell
_ZONES = (15, 70)  # of the districts that the drift is fitted on, as of those held out
_EVERY_DRIFT, _EVERY_BANDS = 3, 8  # so that each fit takes some dozens of districts


@dataclass(frozen=True)
class LaterCensus:
    """The flows and zones of 2021, and the lookup whose first columns are the old and new ids."""

    flows: pd.DataFrame
    zones: gpd.GeoSeries
    centroids: gpd.GeoSeries
    changes: pd.DataFrame

    def table(self, ids: Sequence[str]) -> pd.DataFrame:
        pairs = self.flows[self.flows["origin"].isin(ids)]
        table = read_pairs(pairs, column=Choice("flows")).checked().on(ids, ids, 0)
        return pd.DataFrame(table.astype(np.int64), list(ids), list(ids))

    def successors(self, ids: Sequence[str]) -> list[str]:
        return sorted(set(self.changes.iloc[:, 1][self.changes.iloc[:, 0].isin(ids)]))


def base_rows(nation: Nation, later: LaterCensus) -> Iterator[Row]:
    """2021 from its margins and the table of 2011, beside Furness's method."""
    for example in map(nation.district, DISTRICTS):
        ids = later.successors(example.origins.ids)
        truth = later.table(ids)
        given = margins_of(truth) | {"zones": later.zones[ids], "centroids": later.centroids[ids]}
        problem = build_problem(Inputs(**given, base=example.frame, base_zones=later.changes))
        yield from _with_and_without("2021 from 2011", example.area, problem, truth.to_numpy())
        base = problem.observation(BaseTable)
        assert base is not None
        furness = balance(
            base.cells.share_out(base.counts, np.ones(truth.shape))[0],
            both_margins(*margins_of(truth).values()),
        )
        labels = {"case": "2021 from 2011", "area": example.area, "method": "furness"}
        yield labels | score_mean(furness, truth.to_numpy())


def survey_rows(nation: Nation) -> Iterator[Row]:
    """2011 from its margins and a sample of its trips, beside gravity models blended with it."""
    districts = nation.fitted_districts()
    curves, others = fitted_curves(districts, "centroids"), calibration_areas(districts)

    def fit(weight: float) -> float:
        return sum(cpc(_blended(each, curves[CHOSEN], weight), each.table) for each in others)

    weight = max(_SURVEY_WEIGHTS, key=fit)
    for example in map(nation.district, DISTRICTS):
        truth = example.frame
        survey = truth * 0 + _survey(example)
        problem = build_problem(Inputs(**margins_of(truth), **places_of(example), survey=survey))
        yield from _with_and_without("2% survey", example.area, problem, example.table)
        for form, curve in curves.items():
            labels = {"case": "2% survey", "area": example.area, "method": form}
            yield labels | score_mean(_blended(example, curve, weight), example.table)


def _survey(example: Example) -> Ints:
    return np.asarray(example.rng("survey").binomial(example.table, SURVEY_RATE))


def _blended(example: Example, curve: Curve, weight: float) -> Floats:
    """Each gravity cell moved towards the survey, the more so the larger it is; then Furness."""
    table = GravityModel.of(example.problem("centroids")).table(curve)
    seed = table * (_survey(example) + weight) / (SURVEY_RATE * table + weight)
    return balance(seed, both_margins(*example.margins))


def band_rows(nation: Nation, bands: pd.DataFrame) -> Iterator[Row]:
    """A district from the residents and bands of QS702EW and the jobs of BRES, for all zones."""
    whole = nation.whole
    given = {"origins": bands.sum(axis=1), "jobs": pd.Series(whole.jobs, whole.origins.ids)}
    for example in map(nation.district, DISTRICTS):
        area = list(example.origins.ids)
        problem = build_problem(Inputs(**given, **places_of(whole), area=area, bands=bands))
        yield from _with_and_without("published bands", example.area, problem, example.table)


def summarise(rows: Sequence[Row]) -> pd.DataFrame:
    """Median errors, and the mean coverage and share of areas that were warned of a conflict."""
    frame = pd.DataFrame(rows)
    frame["inside_total_error"] = frame["inside_total_error"].abs()
    medians = dict.fromkeys(["srmse", "cpc", "inside_total_error"], "median")
    means = dict.fromkeys(["cp90_free", "cp90_large", "warned"], "mean")
    found = frame.groupby(["case", "method"], sort=False).agg({"area": "size"} | medians | means)
    return found.rename(columns={"area": "areas"}).reset_index()


def fit_drift(nation: Nation, later: LaterCensus, prior: Prior) -> Drift:
    """On the unchanged zones of districts that are not held out."""
    changes, sums = [], []
    usable = [e for e in nation.fitted_districts() if _ZONES[0] <= len(e.table) <= _ZONES[1]]
    for example in usable[::_EVERY_DRIFT]:
        ids = sorted(set(example.origins.ids) & set(later.zones.index))
        truth = later.table(ids)
        places = {"zones": later.zones[ids], "centroids": later.centroids[ids]}
        problem = build_problem(Inputs(**margins_of(truth), **places))
        changes.append(Change(problem, example.frame.loc[ids, ids].to_numpy(), truth.to_numpy()))
        sums.append(_crossing_sums(nation, later, example.origins.ids))
    fields = [expect(each.problem, prior).field for each in changes]
    return Drift(
        correlations=fit_correlations(changes, prior).tolist(),
        size=fit_size_drift(changes),
        level=fit_level_drift(np.array(sums, float)),
        term_sizes=np.median([each.term_sizes for each in fields], 0).tolist(),
        noise_sizes=np.median([each.usual_noise_sizes for each in fields], 0).tolist(),
    )


def _crossing_sums(nation: Nation, later: LaterCensus, ids: Sequence[str]) -> list[list[int]]:
    """The trips inside a district, out of it and into it from fitted zones, in both years."""
    zones, table = np.array(nation.whole.origins.ids), nation.whole.table
    own, successors = np.isin(zones, ids), later.successors(ids)
    others = nation.fitted & ~own
    blocks = (own, own), (own, ~own), (others, own)
    starts, ends = (later.flows[side].isin(successors) for side in ("origin", "destination"))
    comes = later.flows["origin"].isin(later.successors(zones[others].tolist())) & ~starts
    trips = later.flows.iloc[:, -1]
    return [
        [table[np.ix_(*block)].sum() for block in blocks],
        [trips[pairs].sum() for pairs in (starts & ends, starts & ~ends, comes & ends)],
    ]


def fit_spreads(nation: Nation, bands: pd.DataFrame) -> list[BandFit]:
    """With and without centroids, on all the trips from districts that are not held out."""
    codes, zones = np.unique(nation.districts[nation.fitted])[::_EVERY_BANDS], nation.whole.origins
    own = np.flatnonzero(np.isin(nation.districts, codes) & nation.fitted)
    rows, columns = np.nonzero(table := nation.whole.table[own])
    radii = KILOMETRE * polygon_radii(zones.shapes)
    geometry = ZoneGeometry(nation.whole.crs, zones.shapes, zones.shapes)
    found = []
    for places in (zones.centres, anchors(geometry)[0]):
        trips = BandedTrips(
            rows,
            table[rows, columns].astype(float),
            np.hypot(*(places[own[rows]] - places[columns]).T),
            np.hypot(radii[own[rows]], radii[columns]),
            bands.loc[list(zones.ids)].to_numpy(float)[own],
            1000 * pd.IntervalIndex(bands.columns).right.to_numpy()[:-1],
            np.unique(nation.districts[own], return_inverse=True)[1],
        )
        spread, errors = fit_bands(trips)
        found.append(BandFit(spread=spread._asdict(), errors=errors._asdict()))
    return found


def _with_and_without(case: str, area: str, problem: Problem, truth: Ints) -> Iterator[Row]:
    for method, each in (("with", problem), ("without", replace(problem, observations=()))):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            scores = score_draws(each, truth, MODEL, draws=_DRAWS)
        warned = any("conflict" in str(warning.message) for warning in caught)
        yield {"case": case, "area": area, "method": method, "warned": float(warned)} | scores


def margins_of(table: pd.DataFrame) -> dict[str, Any]:
    return {"origins": table.sum(axis=1), "destinations": table.sum(axis=0)}


def places_of(example: Example) -> dict[str, Any]:
    zones, ids = example.origins, list(example.origins.ids)
    shapes = {"zones": zones.shapes, "centroids": shapely.points(zones.centres)}
    return {name: gpd.GeoSeries(each, ids, crs=example.crs) for name, each in shapes.items()}


# Forecasts from real tables, given the later trip ends, beside Furness's method.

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
        base = run_sampler(sampler, folder, draws=draws, seed=0)
        scenario = Scenario(**margins_of(second), **changes)
        sampler = prepare_forecast(base, scenario, draws=draws)
        future = sampler.problem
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
    return balance(first.loc[like, like], both_margins(truth.sum(1), truth.sum(0)))
