"""Rows of scores on tables that the prior was not fitted on.

They are countries, districts, invented towns with a river, tables of LSOAs, and other kinds of
trip. Each function named `_rows` yields a row for each area and model.
"""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from numpy.typing import NDArray
from scipy.optimize import brentq
from scipy.spatial.distance import cdist

from ticodm.building.build import build_problem
from ticodm.evidence.averages import observe_mean_cost
from ticodm.inputs.declaration import Inputs
from ticodm.models.ipf import fit_and_round, gravity
from ticodm.models.overdispersed.model import Overdispersed
from ticodm.models.overdispersed.prior.fitted import FIRST_PRIOR, Prior, VariantPrior, load_prior
from ticodm.models.overdispersed.prior.separation import Variant
from ticodm.problem.constraints import make_constraints
from ticodm.problem.problem import Problem
from ticodm.research.fitting.districts import DISTRICTS, LONDON, SOURCE, Lsoas, Nation
from ticodm.research.fitting.examples import Case, Example, MappedZones
from ticodm.research.fitting.extensions import fit_trips, trip_tables, with_small_zones
from ticodm.research.fitting.true_tables import TableSet, is_held_out, source_of, trip_source
from ticodm.research.fitting.whole_prior import fit_general, fit_prior, make_cases
from ticodm.research.validation.scoring import (
    MODEL,
    Curves,
    DeterrenceCurve,
    GravityModel,
    ScoreRow,
    Trial,
    calibrate,
    calibration_areas,
    mapped_problem,
    prior_mean,
    score_draws,
    score_mean,
)
from ticodm.support.arrays import Floats, Ints

CITY_LEFT_OUT = "city"  # a value of the column `left_out`

_MOST_AREAS = 40  # of a country that is left out
_MOST_DRAWN_CELLS = 600**2  # a larger table is scored by its mean alone
_DRAWN_AREAS = {"country": 10, "areas": 60, "nothing": 1}  # at most, in each set
_FEWEST_COUNTRIES = 4  # one to score, and three to fit on
_MOST_CONURBATION_CELLS = 500**2  # of one that gravity models are calibrated on
# What is given of each district: what is known of the zones, and which margins.
_DISTRICT_CASES: tuple[tuple[Variant, str], ...] = (
    ("polygons", "both"),
    ("polygons", "rows"),
    ("centroids", "both"),
    ("cost", "both"),
)

STREETS = "polygons and streets"  # a value of the column `inputs`, as the next few are

_TOWN_SIDE = 6  # zones along an invented town
_ZONE_WIDTH = 1200.0  # metres
_TOWN_TRIPS = 40_000
_USUAL_DETOUR = 1.3  # of a route over the straight line
_ROUTING_NOISE = 0.1  # the standard deviation of a skim's log error
_CELL_NOISE = 0.2  # that of a cell's log intensity
_TOWNS = 10  # of each kind
_MIDLANDS = (450_000, 300_000)  # where the towns lie on the British grid

TO_MSOAS = "LSOAs to MSOAs"
TO_LSOAS = "LSOAs to LSOAs"
_WITH_CENTROIDS = f"{TO_MSOAS}, with centroids"

# Problems and their true tables, by the labels of their inputs and constraints.
_Cases: TypeAlias = Mapping[tuple[str, str], tuple[Problem, Ints]]

WITH_LENGTH = "zones and mean length"
_TRIP_DRAWS = 100  # for a table of other trips
_MOST_DRAWN_TRIP_AREAS = 4  # of a set of other trips
_STEEPEST = 16.0  # the largest power, or rate times mean length, that is tried


def compare_models(
    problem: Problem,
    truth: Ints,
    prior: Prior,
    curves: Curves,
    *,
    shown: Problem | None = None,
    drawn: Sequence[str] = (MODEL,),
) -> Iterator[ScoreRow]:
    """Yield a row of scores on one true table for the default model, and for each rival.

    The model and the gravity models see the problem `shown`, if given. Only the models in `drawn`
    draw tables. CPC and SRMSE are those of the expected table, unless known cells or coarse flows
    move it. `cpc_loss` is how far the mean of the draws falls short.
    """
    shown = shown or problem
    is_moved = problem.known_cells.any() or problem.constraints.blocks is not None
    scores = score_draws(shown, truth, MODEL, prior=prior) if MODEL in drawn else {}
    if not is_moved:
        exact = score_mean(prior_mean(shown, prior), truth)
        loss = {"cpc_loss": exact["cpc"] - scores["cpc"]} if scores else {}
        scores |= exact | loss
    yield {"model": MODEL} | scores
    for form, form_scores in Trial.of(shown, truth).scores(curves).items():
        yield {"model": form} | form_scores
    means = {}
    if problem.constraints.blocks is None:
        means["ipf"] = fit_and_round(gravity(problem), problem.constraints).astype(float)
    if not is_moved:
        means[FIRST_PRIOR] = prior_mean(shown, load_prior(FIRST_PRIOR))
    for model, mean in means.items():
        yield {"model": model} | score_mean(mean, truth)
    if "poisson" in drawn:
        yield {"model": "poisson"} | score_draws(problem, truth, "poisson")


def country_rows(sets: Sequence[TableSet]) -> Iterator[ScoreRow]:
    """Score each set under a prior, and gravity models, fitted without any table of its country."""
    usable = {
        table_set.name: [area for area in table_set.areas if not is_held_out(area)]
        for table_set in sets
    }
    trials = {name: _trials(calibration_areas(areas)) for name, areas in usable.items()}
    countries = {name: source_of(name).country for name in usable}
    if len(set(countries.values())) < _FEWEST_COUNTRIES:
        return
    cases = []
    for table_set in sets:
        examples = table_set.areas + table_set.others
        closed = [example for example in examples if example.row_weights is None]
        cases += make_cases(closed, ["polygons"])
    for country in dict.fromkeys(countries.values()):
        others = [case for case in cases if countries[case.source] != country]
        prior = _general_prior(others)
        abroad = [trials[name] for name in trials if trials[name] and countries[name] != country]
        curves = calibrate(*abroad)
        for table_set in sets:
            if countries[table_set.name] == country:
                areas = table_set.areas[:: -(-len(table_set.areas) // _MOST_AREAS)]
                yield from _area_rows(table_set.name, "country", areas, prior, curves)


def _general_prior(cases: Sequence[Case]) -> Prior:
    """A prior for polygons with no regions and no models of sizes, fitted on these cases."""
    fitted = fit_general(cases, with_sizes=False)
    return Prior(format_version=2, areas=[], variants={"polygons": fitted})


def county_rows(counties: TableSet, prior: Prior, curves: Curves) -> Iterator[ScoreRow]:
    """Score the held-out counties of the United States."""
    return _area_rows(
        "us counties", "areas", list(filter(is_held_out, counties.areas)), prior, curves
    )


def fitted_curves(
    areas: Sequence[Example], inputs: Variant = "polygons", margins: str = "both"
) -> Curves:
    """Calibrate gravity models on those of the areas that are not held out.

    `inputs` is what the models know of the zones, and `margins` is `both` or `rows`.
    """
    usable = [area for area in areas if not is_held_out(area)]
    return calibrate(_trials(calibration_areas(usable), inputs, margins))


def district_rows(nation: Nation, prior: Prior) -> Iterator[ScoreRow]:
    """Score the 40 held-out districts with each kind of input, and then London."""
    others = nation.fitted_districts()
    curves = {case: fitted_curves(others, *case) for case in _DISTRICT_CASES}
    for example in map(nation.district, DISTRICTS):
        for (inputs, margins), case_curves in curves.items():
            whole = _problem(example, "polygons", margins)
            shown = None if inputs == "polygons" else _problem(example, inputs, margins)
            labels = _labels("districts", "areas", example.area, whole, inputs)
            drawn = (MODEL,) if shown else (MODEL, "poisson")
            for row in compare_models(
                whole, example.table, prior, case_curves, shown=shown, drawn=drawn
            ):
                yield labels | row
    london = nation.closed("London", np.char.startswith(nation.districts, LONDON) & nation.known)
    yield from _area_rows(
        "london", "nothing", [london], prior, large_area_curves(nation, "polygons")
    )


def national_rows(nation: Nation, prior: Prior) -> Iterator[ScoreRow]:
    """Score the expected table of the whole country, in the rows that are known and held out."""
    problem = nation.whole.problem("centroids")
    held = nation.known & ~nation.fitted
    labels = _labels("whole country", "areas", "held-out rows", problem, "centroids")
    truth = nation.whole.table[held]
    yield labels | {"model": MODEL} | score_mean(prior_mean(problem, prior)[held], truth)
    rival = Trial(GravityModel.of(problem), truth, held)
    for form, scores in rival.scores(large_area_curves(nation, "centroids")).items():
        yield labels | {"model": form} | scores


def large_area_curves(nation: Nation, inputs: Variant) -> Curves:
    """Calibrate gravity models on conurbations, since a district has too few long trips."""
    areas = calibration_areas(list(nation.conurbations()), _MOST_CONURBATION_CELLS)
    return calibrate(_trials(areas, inputs))


def _trials(
    areas: Sequence[Example], inputs: Variant = "polygons", margins: str = "both"
) -> list[Trial]:
    """Each area's gravity model with these inputs and margins, beside its true table."""
    return [Trial.of(_problem(area, inputs, margins), area.table) for area in areas]


def _problem(example: Example, inputs: Variant, margins: str) -> Problem:
    """An example's problem with these inputs, and with `both` margins or only the `rows`."""
    problem = mapped_problem(example) if inputs == "polygons" else example.problem(inputs)
    if margins == "both":
        return problem
    rows = make_constraints(problem.shape, origin_totals=problem.constraints.origin_totals)
    return replace(problem, constraints=rows)


def _area_rows(
    case: str, left_out: str, areas: Sequence[Example], prior: Prior, curves: Curves
) -> Iterator[ScoreRow]:
    """Score each area from both margins and polygons. Only a sample of small ones get draws."""
    small = [example for example in areas if example.table.size <= _MOST_DRAWN_CELLS]
    sampled = small[:: len(small) // _DRAWN_AREAS[left_out] + 1]
    for example in areas:
        problem = mapped_problem(example)
        drawn = (MODEL,) if example in sampled else ()
        for row in compare_models(problem, example.table, prior, curves, drawn=drawn):
            yield _labels(case, left_out, example.area, problem, "polygons") | row


def _labels(case: str, left_out: str, area: str, problem: Problem, inputs: str) -> ScoreRow:
    """The columns that say what a row of scores is about."""
    kind = problem.constraints.kind
    return {"case": case, "left_out": left_out, "constraints": kind, "inputs": inputs, "area": area}


# Invented towns, to show what a skim of street distances adds to a map.


def river_town(seed: int, *, has_river: bool = True) -> tuple[Problem, Ints]:
    """The problem and the true table of an invented English grid of zones with one bridge.

    Trips follow a gravity model of the routes. The problem's skim is those routes with noise, which
    the trips know nothing of.
    """
    rng = np.random.default_rng(seed)
    corners = _ZONE_WIDTH * np.indices((_TOWN_SIDE, _TOWN_SIDE)).reshape(2, -1)
    shapes = shapely.box(*corners, *(corners + _ZONE_WIDTH))
    centres = corners.T + _ZONE_WIDTH / 2
    shapes = shapely.transform(shapes, lambda points: points + _MIDLANDS)
    zones = MappedZones(tuple(f"z{k}" for k in range(len(shapes))), shapes)
    town = Example(f"town {seed}", np.empty(0), zones, zones, crs="EPSG:27700")
    bridge = np.array([[_ZONE_WIDTH * _TOWN_SIDE / 2, _ZONE_WIDTH / 2]])
    is_east = centres[:, 0] > bridge[0, 0]
    to_bridge = cdist(centres, bridge)
    crosses = np.not_equal.outer(is_east, is_east) & has_river
    routes = np.maximum(town.distances(), crosses * (to_bridge + to_bridge.T)) * _USUAL_DETOUR
    means = np.outer(*rng.lognormal(0, [[0.2], [0.7]], (2, len(shapes)))) / routes**1.2
    table = rng.poisson(
        _TOWN_TRIPS * means / means.sum() * rng.lognormal(0, _CELL_NOISE, means.shape)
    )
    skim = routes * rng.lognormal(0, _ROUTING_NOISE, routes.shape)
    problem = replace(town, table=table).problem("polygons")
    return replace(problem, cost=skim, cost_from_geometry=False), table


def river_rows(prior: Prior) -> Iterator[ScoreRow]:
    """Score invented towns with a river and with none, each with and without its skim."""
    for case, has_river in {"river town": True, "town with no river": False}.items():
        for seed in range(_TOWNS):
            routed, truth = river_town(seed, has_river=has_river)
            straight = replace(routed, cost_from_geometry=True)
            for inputs, problem in {"polygons": straight, STREETS: routed}.items():
                labels = {"case": case, "area": seed, "left_out": "invented", "inputs": inputs}
                scores = score_draws(problem, truth, MODEL, prior=prior)
                scores |= score_mean(prior_mean(problem, prior), truth)
                yield labels | {"constraints": "both", "model": MODEL} | scores


# Tables of LSOAs, with each district left out of the fit.


def small_zone_rows(
    tables: Sequence[Lsoas], nation: Nation, shipped: Prior, *, cores: int = 1
) -> Iterator[ScoreRow]:
    """Score LSOAs to MSOAs and to LSOAs from the trip ends, and with sums by MSOA as well.

    Gravity models are calibrated on the other tables, or on those of MSOAs if there are none.
    """
    core = _core_without(nation, [table.example.area for table in tables], shipped, cores)
    cases = {table.name: _small_zone_cases(table) for table in tables}
    for name, of_district in cases.items():
        others = [table for table in tables if table.name != name]
        prior = with_small_zones(core, others)
        for key, (problem, truth) in of_district.items():
            trials = [
                Trial.of(*cases[table.name][key]) for table in others if key in cases[table.name]
            ]
            curves = calibrate(trials) if trials else fitted_curves(nation.fitted_districts())
            labels = {"case": name, "area": name, "left_out": CITY_LEFT_OUT}
            labels |= dict(zip(("inputs", "constraints"), key, strict=True))
            for row in compare_models(
                problem, truth, prior, {"proportional": DeterrenceCurve(), **curves}
            ):
                yield labels | row


def _core_without(nation: Nation, districts: Sequence[str], shipped: Prior, cores: int) -> Prior:
    """The shipped core, with its region of England and Wales refitted without these districts."""
    rest = replace(nation, held_out=(*nation.held_out, *districts))
    name = source_of(SOURCE).country
    cases = make_cases([*rest.fitted_districts(), *rest.conurbations()], ["polygons"])
    core = shipped.core
    variants = fit_prior(cases, cores=cores).variants
    region = core.regions[name].model_copy(update={"variants": variants})
    return core.model_copy(update={"regions": {name: region}})


def _small_zone_cases(tables: Lsoas) -> _Cases:
    """A district's problems and true tables, by the labels of their inputs and constraints."""
    fine = tables.example
    nested = tables.by_msoa("destinations")
    flows = fine.frame
    groups = tables.msoas
    sent = flows.sum(axis=1)
    received = flows.sum(axis=0)
    blocks = {"coarse_flows": nested.frame.groupby(groups).sum(), "groups": groups}
    margins = {"origins": sent, "destinations": received}
    to_msoas = {"origins": sent, "destinations": nested.frame.sum(axis=0)}
    declared = {
        (TO_MSOAS, "both"): (nested, to_msoas),
        (TO_LSOAS, "both"): (fine, margins),
        (TO_LSOAS, "bothcoarse"): (fine, margins | blocks),
        (TO_LSOAS, "nonecoarse"): (fine, {"residents": sent, "jobs": received} | blocks),
    }
    if fine.origins.centroids is not None:
        centroids = _zone_series(nested, lambda side: shapely.points(side.centres))
        declared[_WITH_CENTROIDS, "both"] = nested, to_msoas | {"centroids": centroids}
    cases = {}
    for key, (example, inputs) in declared.items():
        problem = build_problem(
            Inputs(**inputs, zones=_zone_series(example, lambda side: side.shapes))
        )
        truth = example.frame.loc[list(problem.origins), list(problem.destinations)]
        cases[key] = problem, truth.to_numpy()
    return cases


def _zone_series(example: Example, read: Callable[[MappedZones], NDArray[Any]]) -> gpd.GeoSeries:
    """The geometry that `read` takes from each side of an example, as one series by zone id."""
    sides = {side.ids: side for side in (example.origins, example.destinations)}
    return pd.concat(
        gpd.GeoSeries(read(side), list(side.ids), crs=example.crs) for side in sides.values()
    )


# Trips that are not a census's commuting, with each city left out of the fit.


def trip_rows(examples: Sequence[Example], shipped: Prior) -> Iterator[ScoreRow]:
    """Score each set of trips with and without its mean length, under a prior without its city.

    The shipped prior serves the sets of commuting.
    """
    variants = {_variant(example) for example in examples}
    tables = {variant: trip_tables(examples, variant, shipped) for variant in variants}
    fitted: dict[tuple[str, Variant], dict[str, VariantPrior]] = {}
    for name in dict.fromkeys(example.source for example in examples):
        areas = [example for example in examples if example.source == name]
        source = trip_source(name)
        prior = shipped
        variant = _variant(areas[0])
        if source.kind != "work":
            key = source.city, variant
            if key not in fitted:
                others = [table for table in tables[variant] if table.source.city != source.city]
                fitted[key] = fit_trips(others)
            kinds = {kind: {variant: of_kind} for kind, of_kind in fitted[key].items()}
            prior = shipped.model_copy(update={"trips": kinds})
        # A survey's cells differ from the truth by its own noise, which no interval should hold.
        drawn = areas[:: -(-len(areas) // _MOST_DRAWN_TRIP_AREAS)] if source.expansion == 1 else []
        for example in areas:
            yield from _trip_area_rows(example, prior, is_drawn=example in drawn)


def _calibrated_to_length(problem: Problem, length: float) -> dict[str, Floats]:
    """The tables of a power and of an exponential gravity model, each with this mean cost."""
    model = GravityModel.of(problem)

    def table(form: str, steepness: float) -> Floats:
        rate = steepness * 1000 / length
        return model.table(
            DeterrenceCurve(power=steepness) if form == "power" else DeterrenceCurve(rate=rate)
        )

    def excess(steepness: float, form: str) -> float:
        return float(np.average(problem.cost, weights=table(form, steepness)) - length)

    def search(form: str) -> float:
        """The steepness that gives the mean cost, by doubling and then Brent's method."""
        low = 0.0
        high = 1.0
        while excess(high, form) > 0:
            low = high
            if low >= _STEEPEST:
                return low
            high *= 2
        return float(brentq(excess, low, high, (form,), 2e-3)) if excess(low, form) > 0 else low

    return {form: table(form, search(form)) for form in ("power", "exponential")}


def _variant(example: Example) -> Variant:
    """The variant that serves an example: distances between points, or else polygons."""
    return "distances" if example.origins.are_points else "polygons"


def _trip_area_rows(example: Example, prior: Prior, *, is_drawn: bool) -> Iterator[ScoreRow]:
    """Score one table of trips without and with its mean length, and gravity models with it.

    The model's expected table is always scored, and with `is_drawn` its draws are too.
    """
    truth = example.table
    kind = trip_source(example.source).kind
    blind = replace(mapped_problem(example), trip_kind=kind)
    length = float(np.average(blind.cost, weights=truth))
    told = replace(blind, observations=tuple(observe_mean_cost(length, None, blind.cost)))
    labels = {"case": example.source, "left_out": CITY_LEFT_OUT, "constraints": "both"}
    for inputs, problem in (("zones", blind), (WITH_LENGTH, told)):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*conflicts with the prior")
            scores = (
                score_draws(problem, truth, MODEL, draws=_TRIP_DRAWS, prior=prior)
                if is_drawn
                else {}
            )
            mean = Overdispersed(problem, prior=prior).expected_table()
        scores |= score_mean(mean, truth)
        scores["length_ratio"] = float(np.average(blind.cost, weights=mean)) / length
        yield labels | {"inputs": inputs, "area": example.area, "model": MODEL} | scores
    for form, mean in _calibrated_to_length(blind, length).items():
        row = labels | {"inputs": WITH_LENGTH, "area": example.area, "model": form}
        yield row | score_mean(mean, truth)
