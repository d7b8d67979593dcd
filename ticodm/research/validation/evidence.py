"""What a base table, a survey and bands add in the held-out districts, and how forecasts fare.

The drift of a base table and the spread of bands are fitted here too, on other districts.
"""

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
from ticodm.models.overdispersed.prior.expectation import expect_closed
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
    TwoCensuses,
    fit_bands,
    fit_correlations,
    fit_level_drift,
    fit_size_drift,
)
from ticodm.research.fitting.examples import Example
from ticodm.research.fitting.scatter import LARGE_FLOW
from ticodm.research.validation.held_out import fitted_curves
from ticodm.research.validation.scoring import (
    CHOSEN,
    MODEL,
    DeterrenceCurve,
    GravityModel,
    ScoreRow,
    calibration_areas,
    score_draws,
    score_mean,
)
from ticodm.support.arrays import Floats, Ints
from ticodm.tables.balancing import balance, both_margins

_SURVEY_RATE = 0.02  # the share of trips that an invented survey samples
_DRAWS = 200
_SURVEY_WEIGHTS = np.geomspace(1, 300, 15)  # in surveyed trips, of a gravity cell
_ZONES = (15, 70)  # of the districts that the drift is fitted on, as of those held out
_EVERY_DRIFT = 3  # one district in so many is fitted on, which leaves some dozens
_EVERY_BANDS = 8  # the same, for the bands

_BART_YEARS = ((2015, 2019), (2019, 2024))  # (base, forecast)
_BART_MONTH = 4
_DISTRICT_DRAWS = 200
_BART_DRAWS = 2000


@dataclass(frozen=True)
class LaterCensus:
    """The flows and zones of 2021, and the lookup whose first columns are the old and new ids."""

    flows: pd.DataFrame
    zones: gpd.GeoSeries
    centroids: gpd.GeoSeries
    changes: pd.DataFrame

    def table(self, ids: Sequence[str]) -> pd.DataFrame:
        """The trips of 2021 among these zones, labelled by their ids."""
        pairs = self.flows[self.flows["origin"].isin(ids)]
        table = read_pairs(pairs, column=Choice("flows")).checked().on(ids, ids, 0)
        return pd.DataFrame(table.astype(np.int64), list(ids), list(ids))

    def successors(self, ids: Sequence[str]) -> list[str]:
        """The sorted ids in 2021 of these zones of 2011."""
        return sorted(set(self.changes.iloc[:, 1][self.changes.iloc[:, 0].isin(ids)]))


def base_rows(nation: Nation, later: LaterCensus) -> Iterator[ScoreRow]:
    """Score 2021 from its margins, with and without the table of 2011, beside Furness's method."""
    for example in map(nation.district, DISTRICTS):
        ids = later.successors(example.origins.ids)
        truth = later.table(ids)
        inputs = _margin_inputs(truth) | {
            "zones": later.zones[ids],
            "centroids": later.centroids[ids],
        }
        problem = build_problem(Inputs(**inputs, base=example.frame, base_zones=later.changes))
        yield from _with_and_without("2021 from 2011", example.area, problem, truth.to_numpy())
        base = problem.observation(BaseTable)
        assert base is not None
        furness = balance(
            base.cells.share_out(base.counts, np.ones(truth.shape))[0],
            both_margins(*_margin_inputs(truth).values()),
        )
        labels = {"case": "2021 from 2011", "area": example.area, "method": "furness"}
        yield labels | score_mean(furness, truth.to_numpy())


def survey_rows(nation: Nation) -> Iterator[ScoreRow]:
    """Score 2011 with and without a 2% sample of its trips, beside gravity blended with it."""
    districts = nation.fitted_districts()
    curves = fitted_curves(districts, "centroids")
    others = calibration_areas(districts)

    def fit(weight: float) -> float:
        return sum(cpc(_blended(area, curves[CHOSEN], weight), area.table) for area in others)

    weight = max(_SURVEY_WEIGHTS, key=fit)
    for example in map(nation.district, DISTRICTS):
        truth = example.frame
        survey = truth * 0 + _survey(example)
        problem = build_problem(
            Inputs(**_margin_inputs(truth), **_map_inputs(example), survey=survey)
        )
        yield from _with_and_without("2% survey", example.area, problem, example.table)
        for form, curve in curves.items():
            labels = {"case": "2% survey", "area": example.area, "method": form}
            yield labels | score_mean(_blended(example, curve, weight), example.table)


def _survey(example: Example) -> Ints:
    """(origin, destination): a binomial sample of an example's trips, the same at every call."""
    return np.asarray(example.rng("survey").binomial(example.table, _SURVEY_RATE))


def _blended(example: Example, curve: DeterrenceCurve, weight: float) -> Floats:
    """A gravity table moved towards the survey, and balanced again by Furness's method.

    Each cell is a gamma-Poisson posterior mean in which gravity counts for `weight` surveyed trips,
    so larger cells move more.
    """
    table = GravityModel.of(example.problem("centroids")).table(curve)
    seed = table * (_survey(example) + weight) / (_SURVEY_RATE * table + weight)
    return balance(seed, both_margins(*example.margins))


def band_rows(nation: Nation, bands: pd.DataFrame) -> Iterator[ScoreRow]:
    """Score each district with and without the distance bands of the census table QS702EW.

    It is an open area, given that table's residents and the jobs of BRES for the whole country.
    """
    whole = nation.whole
    inputs = {"origins": bands.sum(axis=1), "jobs": pd.Series(whole.jobs, whole.origins.ids)}
    for example in map(nation.district, DISTRICTS):
        area = list(example.origins.ids)
        problem = build_problem(Inputs(**inputs, **_map_inputs(whole), area=area, bands=bands))
        yield from _with_and_without("published bands", example.area, problem, example.table)


def summarise_evidence(rows: Sequence[ScoreRow]) -> pd.DataFrame:
    """By case and method: median errors, mean coverages, and the share warned of a conflict."""
    frame = pd.DataFrame(rows)
    frame["inside_total_error"] = frame["inside_total_error"].abs()
    medians = dict.fromkeys(["srmse", "cpc", "inside_total_error"], "median")
    means = dict.fromkeys(["cp90_free", "cp90_large", "warned"], "mean")
    summary = frame.groupby(["case", "method"], sort=False).agg({"area": "size"} | medians | means)
    return summary.rename(columns={"area": "areas"}).reset_index()


def fit_drift(nation: Nation, later: LaterCensus, prior: Prior) -> Drift:
    """Fit how tables drift from 2011 to 2021, on the unchanged zones of districts not held out."""
    changes = []
    sums = []
    fewest, most = _ZONES
    usable = [area for area in nation.fitted_districts() if fewest <= len(area.table) <= most]
    for example in usable[::_EVERY_DRIFT]:
        ids = sorted(set(example.origins.ids) & set(later.zones.index))
        truth = later.table(ids)
        places = {"zones": later.zones[ids], "centroids": later.centroids[ids]}
        problem = build_problem(Inputs(**_margin_inputs(truth), **places))
        changes.append(
            TwoCensuses(problem, example.frame.loc[ids, ids].to_numpy(), truth.to_numpy())
        )
        sums.append(_crossing_sums(nation, later, example.origins.ids))
    fields = [expect_closed(change.problem, prior).field for change in changes]
    return Drift(
        correlations=fit_correlations(changes, prior).tolist(),
        size=fit_size_drift(changes),
        level=fit_level_drift(np.array(sums, float)),
        term_sizes=np.median([field.term_sizes for field in fields], 0).tolist(),
        noise_sizes=np.median([field.usual_noise_sizes for field in fields], 0).tolist(),
    )


def _crossing_sums(nation: Nation, later: LaterCensus, ids: Sequence[str]) -> list[list[int]]:
    """(year, kind): the trips inside a district, out of it, and into it from fitted zones."""
    zones = np.array(nation.whole.origins.ids)
    table = nation.whole.table
    is_inside = np.isin(zones, ids)
    successors = later.successors(ids)
    others = nation.fitted & ~is_inside
    blocks = (is_inside, is_inside), (is_inside, ~is_inside), (others, is_inside)
    starts = later.flows["origin"].isin(successors)
    ends = later.flows["destination"].isin(successors)
    comes = later.flows["origin"].isin(later.successors(zones[others].tolist())) & ~starts
    trips = later.flows.iloc[:, -1]
    return [
        [table[np.ix_(*block)].sum() for block in blocks],
        [trips[pairs].sum() for pairs in (starts & ends, starts & ~ends, comes & ends)],
    ]


def fit_spreads(nation: Nation, bands: pd.DataFrame) -> list[BandFit]:
    """Fit the spread of bands with centroids and then without, on districts not held out."""
    codes = np.unique(nation.districts[nation.fitted])[::_EVERY_BANDS]
    zones = nation.whole.origins
    origins = np.flatnonzero(np.isin(nation.districts, codes) & nation.fitted)
    table = nation.whole.table[origins]
    rows, columns = np.nonzero(table)
    radii = KILOMETRE * polygon_radii(zones.shapes)
    geometry = ZoneGeometry(nation.whole.crs, zones.shapes, zones.shapes)
    fits = []
    for places in (zones.centres, anchors(geometry)[0]):
        trips = BandedTrips(
            origins=rows,
            trips=table[rows, columns].astype(float),
            gaps=np.hypot(*(places[origins[rows]] - places[columns]).T),
            radii=np.hypot(radii[origins[rows]], radii[columns]),
            counts=bands.loc[list(zones.ids)].to_numpy(float)[origins],
            edges=1000 * pd.IntervalIndex(bands.columns).right.to_numpy()[:-1],
            areas=np.unique(nation.districts[origins], return_inverse=True)[1],
        )
        spread, errors = fit_bands(trips)
        fits.append(BandFit(spread=spread._asdict(), errors=errors._asdict()))
    return fits


def _with_and_without(case: str, area: str, problem: Problem, truth: Ints) -> Iterator[ScoreRow]:
    """Yield the model's scores with the problem's observations, and then without them."""
    for method, declared in (("with", problem), ("without", replace(problem, observations=()))):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            scores = score_draws(declared, truth, MODEL, draws=_DRAWS)
        warned = any("conflict" in str(warning.message) for warning in caught)
        yield {"case": case, "area": area, "method": method, "warned": float(warned)} | scores


def _margin_inputs(table: pd.DataFrame) -> dict[str, Any]:
    """A table's margins, as keywords of `Inputs` or `Scenario`."""
    return {"origins": table.sum(axis=1), "destinations": table.sum(axis=0)}


def _map_inputs(example: Example) -> dict[str, Any]:
    """The shapes and centroids of an example's origins, as keywords of `Inputs`."""
    zones = example.origins
    ids = list(example.origins.ids)
    shapes = {"zones": zones.shapes, "centroids": shapely.points(zones.centres)}
    return {
        name: gpd.GeoSeries(geometry, ids, crs=example.crs) for name, geometry in shapes.items()
    }


# Forecasts from real tables, given the later trip ends.


def district_forecast_rows(nation: Nation, later: LaterCensus) -> Iterator[ScoreRow]:
    """Score forecasts of each held-out district from 2011 to 2021.

    A zone that was split or merged is a new one, and the zones that it replaced are emptied.
    """
    for example in map(nation.district, DISTRICTS):
        ids = later.successors(example.origins.ids)
        new = sorted(set(ids) - set(example.origins.ids))
        places = {"zones": later.zones[new], "centroids": later.centroids[new]} if new else {}
        for row in _forecast_rows(
            example.frame, _map_inputs(example), later.table(ids), places, _DISTRICT_DRAWS
        ):
            yield {"case": "districts, 2011 to 2021", "area": example.area} | row


def station_rows(flows: Path, stations: Path) -> Iterator[ScoreRow]:
    """Score forecasts of BART's mean weekday in April, between stations of known position."""
    trips = pd.read_csv(flows, dtype={"origin": str, "destination": str})
    listed = pd.read_csv(stations, dtype={"station": str}).dropna(subset=["lon", "lat"])
    points = gpd.GeoSeries.from_xy(listed["lon"], listed["lat"], crs=4326).set_axis(
        listed["station"]
    )
    is_placed = trips["origin"].isin(points.index) & trips["destination"].isin(points.index)
    trips = trips[is_placed & (trips["day_type"] == "weekday")]

    def table(year: int) -> pd.DataFrame:
        of_month = trips[trips["month"] == f"{year}-{_BART_MONTH:02}"]
        matrix = of_month.set_index(["origin", "destination"])["trips"].unstack(fill_value=0)
        ids = matrix.index[matrix.sum(axis=1) > 0]
        return pd.DataFrame(matrix.loc[ids, ids].round().astype(int))

    for years in _BART_YEARS:
        first, second = map(table, years)
        told = {"zones": points[first.index], "trips": "transit"}
        for row in _forecast_rows(
            first, told, second, {"zones": points[second.index]}, _BART_DRAWS
        ):
            yield {"case": "BART, {} to {}".format(*years), "area": "BART"} | row


def summarise_forecasts(rows: Sequence[ScoreRow]) -> pd.DataFrame:
    """By case and for old and new pairs: median errors, and mean coverages."""
    medians = dict.fromkeys(["srmse", "srmse_furness", "cpc", "cpc_furness"], "median")
    means = dict.fromkeys(["is_better", "cp90", "cp90_large"], "mean")
    groups = pd.DataFrame(rows).groupby(["case", "pairs"], sort=False)
    return (
        groups.agg({"area": "size"} | medians | means)
        .rename(columns={"area": "areas"})
        .reset_index()
    )


def _forecast_rows(
    first: pd.DataFrame,
    base_inputs: dict[str, Any],
    second: pd.DataFrame,
    changes: dict[str, Any],
    draws: int,
) -> Iterator[ScoreRow]:
    """Score a forecast beside Furness's method: a row for old pairs, and one for any new ones.

    The base run knows the `first` table whole. The forecast knows only the `second`'s trip ends and
    the scenario's other `changes`.
    """
    problem = build_problem(Inputs(**_margin_inputs(first), **base_inputs, cells=first))
    ids = first.index.union(second.index)
    second = second.reindex(index=ids, columns=ids, fill_value=0)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        sampler = make_sampler(MODEL, problem)
        base = run_sampler(sampler, folder, draws=draws, seed=0)
        scenario = Scenario(**_margin_inputs(second), **changes)
        sampler = prepare_forecast(base, scenario, draws=draws)
        future = sampler.problem
        rng = np.random.default_rng(0)
        state = sampler.start(rng) | {FIRST_DRAW: np.array(0)}
        tables = sampler.advance(rng, state, draws)["table"]
    order = list(future.origins)
    truth = second.loc[order, order].to_numpy()
    is_old = np.isin(order, first.index)
    mean = tables.mean(0)
    furness = _furness_forecast(first, future, truth)
    lower, upper = highest_mass(sorted_by_cell(tables[None]), 0.9)
    is_held = ((lower <= truth.ravel()) & (truth.ravel() <= upper)).reshape(truth.shape)
    is_live = np.outer(truth.any(1), truth.any(0))
    are_old = np.outer(is_old, is_old)
    for name, cells in (("old", is_live & are_old), ("new", is_live & ~are_old)):
        if not cells.any():
            continue
        scores = score_mean(mean[cells], truth[cells])
        furness_scores = score_mean(furness[cells], truth[cells])
        yield scores | {
            "pairs": name,
            **{f"{score}_furness": value for score, value in furness_scores.items()},
            "is_better": float(scores["srmse"] <= furness_scores["srmse"]),
            "cp90": float(is_held[cells].mean()),
            "cp90_large": float(is_held[cells & (mean >= LARGE_FLOW)].mean()),
        }


def _furness_forecast(first: pd.DataFrame, future: Problem, truth: Ints) -> Floats:
    """The first table, balanced to the truth's margins by Furness's method.

    A new zone starts with the trips of the nearest old one.
    """
    assert future.geometry is not None
    places = anchors(future.geometry)[0]
    ids = np.array(future.origins)
    old = np.flatnonzero(np.isin(ids, first.index))
    like = ids[old[KDTree(places[old]).query(places)[1]]]
    return balance(first.loc[like, like], both_margins(truth.sum(1), truth.sum(0)))
