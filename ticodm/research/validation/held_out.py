"""Rows of scores on countries and areas that the prior was not fitted on."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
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
from ticodm.research.fitting.examples import Case, Example, Zones
from ticodm.research.fitting.extensions import fit_trips, trip_tables, with_small_zones
from ticodm.research.fitting.true_tables import TableSet, is_held_out, source_of, trip_source
from ticodm.research.fitting.whole_prior import fit_general, fit_prior, make_cases
from ticodm.research.validation.scoring import (
    Curve,
    Curves,
    GravityModel,
    Trial,
    calibrate,
    calibration_areas,
    mapped_problem,
    prior_mean,
    score_draws,
    score_mean,
)
from ticodm.support.arrays import Floats, Ints

Row: TypeAlias = dict[str, Any]
MODEL = "overdispersed"
CITY_LEFT_OUT = "city"

_MOST_AREAS = 40  # of a country that is left out
_MOST_DRAWN_CELLS = 600**2
_DRAWN_AREAS = {"country": 10, "areas": 60, "nothing": 1}  # at most, in each set
_FEWEST_COUNTRIES = 4  # one to score, and three to fit on
_MOST_CONURBATION_CELLS = 500**2
# What is given of each district: what is known of the zones, and which margins.
_DISTRICT_CASES: tuple[tuple[Variant, str], ...] = (
    ("polygons", "both"),
    ("polygons", "rows"),
    ("centroids", "both"),
    ("cost", "both"),
)


def compare(
    problem: Problem,
    truth: Ints,
    prior: Prior,
    curves: Curves,
    *,
    shown: Problem | None = None,
    drawn: Sequence[str] = (MODEL,),
) -> Iterator[Row]:
    """A row for the model and for each rival. It and the gravity models see `shown`, if given.

    Only the models in `drawn` draw tables. CPC and SRMSE are those of the expected table, unless
    known cells or coarse flows move it. `cpc_loss` is how far the mean of the draws falls short.
    """
    shown = shown or problem
    is_moved = problem.known_cells.any() or problem.constraints.blocks is not None
    scores = score_draws(shown, truth, MODEL, prior=prior) if MODEL in drawn else {}
    if not is_moved:
        exact = score_mean(prior_mean(shown, prior), truth)
        scores |= exact | ({"cpc_loss": exact["cpc"] - scores["cpc"]} if scores else {})
    yield {"model": MODEL} | scores
    for form, found in Trial.of(shown, truth).scores(curves).items():
        yield {"model": form} | found
    means = {}
    if problem.constraints.blocks is None:
        means["ipf"] = fit_and_round(gravity(problem), problem.constraints).astype(float)
    if not is_moved:
        means[FIRST_PRIOR] = prior_mean(shown, load_prior(FIRST_PRIOR))
    for model, mean in means.items():
        yield {"model": model} | score_mean(mean, truth)
    if "poisson" in drawn:
        yield {"model": "poisson"} | score_draws(problem, truth, "poisson")


def country_rows(sets: Sequence[TableSet]) -> Iterator[Row]:
    """Each set under a prior, and gravity models, fitted without any table of its country."""
    usable = {each.name: [area for area in each.areas if not is_held_out(area)] for each in sets}
    trials = {name: _trials(calibration_areas(areas)) for name, areas in usable.items()}
    countries = {name: source_of(name).country for name in usable}
    if len(set(countries.values())) < _FEWEST_COUNTRIES:
        return
    closed = ([x for x in each.areas + each.others if x.row_weights is None] for each in sets)
    cases = [case for examples in closed for case in make_cases(examples, ["polygons"])]
    for country in dict.fromkeys(countries.values()):
        others = [case for case in cases if countries[case.source] != country]
        prior = _general_prior(others)
        curves = calibrate(*(x for name, x in trials.items() if x and countries[name] != country))
        for each in sets:
            if countries[each.name] == country:
                areas = each.areas[:: -(-len(each.areas) // _MOST_AREAS)]
                yield from _rows(each.name, "country", areas, prior, curves)


def _general_prior(cases: Sequence[Case]) -> Prior:
    fitted = fit_general(cases, with_sizes=False)
    return Prior(format_version=2, areas=[], variants={"polygons": fitted})


def county_rows(counties: TableSet, prior: Prior, curves: Curves) -> Iterator[Row]:
    """The counties of the United States that are held out."""
    return _rows("us counties", "areas", list(filter(is_held_out, counties.areas)), prior, curves)


def fitted_curves(
    areas: Sequence[Example], inputs: Variant = "polygons", margins: str = "both"
) -> Curves:
    """Gravity models for such inputs, from those of the areas that the prior may be fitted on."""
    usable = [area for area in areas if not is_held_out(area)]
    return calibrate(_trials(calibration_areas(usable), inputs, margins))


def district_rows(nation: Nation, prior: Prior) -> Iterator[Row]:
    """The 40 districts with each kind of input, and London."""
    others = nation.fitted_districts()
    curves = {case: fitted_curves(others, *case) for case in _DISTRICT_CASES}
    for example in map(nation.district, DISTRICTS):
        for (inputs, margins), own in curves.items():
            whole = _problem(example, "polygons", margins)
            shown = None if inputs == "polygons" else _problem(example, inputs, margins)
            labels = _labels("districts", "areas", example.area, whole, inputs)
            drawn = (MODEL,) if shown else (MODEL, "poisson")
            for row in compare(whole, example.table, prior, own, shown=shown, drawn=drawn):
                yield labels | row
    london = nation.closed("London", np.char.startswith(nation.districts, LONDON) & nation.known)
    yield from _rows("london", "nothing", [london], prior, large_area_curves(nation, "polygons"))


def national_rows(nation: Nation, prior: Prior) -> Iterator[Row]:
    """The mean of the whole country's table, in the rows that are known and held out."""
    problem, held = nation.whole.problem("centroids"), nation.known & ~nation.fitted
    labels = _labels("whole country", "areas", "held-out rows", problem, "centroids")
    truth = nation.whole.table[held]
    yield labels | {"model": MODEL} | score_mean(prior_mean(problem, prior)[held], truth)
    rival = Trial(GravityModel.of(problem), truth, held)
    for form, found in rival.scores(large_area_curves(nation, "centroids")).items():
        yield labels | {"model": form} | found


def large_area_curves(nation: Nation, inputs: Variant) -> Curves:
    """From conurbations, since a district has too few long trips to calibrate on."""
    areas = calibration_areas(list(nation.conurbations()), _MOST_CONURBATION_CELLS)
    return calibrate(_trials(areas, inputs))


def _trials(
    areas: Sequence[Example], inputs: Variant = "polygons", margins: str = "both"
) -> list[Trial]:
    return [Trial.of(_problem(area, inputs, margins), area.table) for area in areas]


def _problem(example: Example, inputs: Variant, margins: str) -> Problem:
    problem = mapped_problem(example) if inputs == "polygons" else example.problem(inputs)
    if margins == "both":
        return problem
    rows = make_constraints(problem.shape, origin_totals=problem.constraints.origin_totals)
    return replace(problem, constraints=rows)


def _rows(
    case: str, left_out: str, areas: Sequence[Example], prior: Prior, curves: Curves
) -> Iterator[Row]:
    small = [example for example in areas if example.table.size <= _MOST_DRAWN_CELLS]
    sampled = small[:: len(small) // _DRAWN_AREAS[left_out] + 1]
    for example in areas:
        problem, drawn = mapped_problem(example), (MODEL,) if example in sampled else ()
        for row in compare(problem, example.table, prior, curves, drawn=drawn):
            yield _labels(case, left_out, example.area, problem, "polygons") | row


def _labels(case: str, left_out: str, area: str, problem: Problem, inputs: str) -> Row:
    kind = problem.constraints.kind
    return {"case": case, "left_out": left_out, "constraints": kind, "inputs": inputs, "area": area}


# What a skim of street distances adds to a map.

STREETS = "polygons and streets"

_SIDE, _WIDTH, _TRIPS = 6, 1200.0, 40_000
_USUAL_DETOUR, _ROUTING_NOISE, _CELL_NOISE = 1.3, 0.1, 0.2
_TOWNS = 10
_MIDLANDS = (450_000, 300_000)


def river_town(seed: int, *, has_river: bool = True) -> tuple[Problem, Ints]:
    """An English grid of zones with one bridge. Trips follow a gravity model of the routes.

    The problem's skim is those routes with noise, which the trips know nothing of.
    """
    rng, corners = np.random.default_rng(seed), _WIDTH * np.indices((_SIDE, _SIDE)).reshape(2, -1)
    shapes, centres = shapely.box(*corners, *(corners + _WIDTH)), corners.T + _WIDTH / 2
    shapes = shapely.transform(shapes, lambda points: points + _MIDLANDS)
    zones = Zones(tuple(f"z{k}" for k in range(len(shapes))), shapes)
    town = Example(f"town {seed}", np.empty(0), zones, zones, crs="EPSG:27700")
    bridge = np.array([[_WIDTH * _SIDE / 2, _WIDTH / 2]])
    is_east, to_bridge = centres[:, 0] > bridge[0, 0], cdist(centres, bridge)
    crosses = np.not_equal.outer(is_east, is_east) & has_river
    routes = np.maximum(town.distances(), crosses * (to_bridge + to_bridge.T)) * _USUAL_DETOUR
    means = np.outer(*rng.lognormal(0, [[0.2], [0.7]], (2, len(shapes)))) / routes**1.2
    table = rng.poisson(_TRIPS * means / means.sum() * rng.lognormal(0, _CELL_NOISE, means.shape))
    skim = routes * rng.lognormal(0, _ROUTING_NOISE, routes.shape)
    problem = replace(town, table=table).problem("polygons")
    return replace(problem, cost=skim, cost_from_geometry=False), table


def river_rows(prior: Prior) -> Iterator[Row]:
    """Invented towns with a river and with none, each with and without its skim."""
    for case, has_river in {"river town": True, "town with no river": False}.items():
        for seed in range(_TOWNS):
            routed, truth = river_town(seed, has_river=has_river)
            straight = replace(routed, cost_from_geometry=True)
            for inputs, problem in {"polygons": straight, STREETS: routed}.items():
                labels = {"case": case, "area": seed, "left_out": "invented", "inputs": inputs}
                scores = score_draws(problem, truth, MODEL, prior=prior)
                scores |= score_mean(prior_mean(problem, prior), truth)
                yield labels | {"constraints": "both", "model": MODEL} | scores


# Scores on tables of LSOAs, with each district left out of the fit.

TO_MSOAS, TO_LSOAS = "LSOAs to MSOAs", "LSOAs to LSOAs"
_WITH_CENTROIDS = f"{TO_MSOAS}, with centroids"

_Cases = Mapping[tuple[str, str], tuple[Problem, Ints]]  # by their inputs and constraints


def small_zone_rows(
    tables: Sequence[Lsoas], nation: Nation, shipped: Prior, *, cores: int = 1
) -> Iterator[Row]:
    """To MSOAs and to LSOAs from the trip ends, and to LSOAs from their sums by MSOA too.

    Gravity models are calibrated on the other tables, or on those of MSOAs if there are none.
    """
    core = _core_without(nation, [each.example.area for each in tables], shipped, cores)
    cases = {each.name: _cases(each) for each in tables}
    for name, own in cases.items():
        others = [each for each in tables if each.name != name]
        prior = with_small_zones(core, others)
        for key, (problem, truth) in own.items():
            trials = [
                Trial.of(*cases[each.name][key]) for each in others if key in cases[each.name]
            ]
            curves = calibrate(trials) if trials else fitted_curves(nation.fitted_districts())
            labels = {"case": name, "area": name, "left_out": CITY_LEFT_OUT}
            labels |= dict(zip(("inputs", "constraints"), key, strict=True))
            for row in compare(problem, truth, prior, {"proportional": Curve(), **curves}):
                yield labels | row


def _core_without(nation: Nation, districts: Sequence[str], shipped: Prior, cores: int) -> Prior:
    """Its part for England and Wales is fitted again, with no trip from these districts."""
    rest, name = replace(nation, held_out=(*nation.held_out, *districts)), source_of(SOURCE).country
    cases = make_cases([*rest.fitted_districts(), *rest.conurbations()], ["polygons"])
    core, variants = shipped.core, fit_prior(cases, cores=cores).variants
    region = core.regions[name].model_copy(update={"variants": variants})
    return core.model_copy(update={"regions": {name: region}})


def _cases(tables: Lsoas) -> _Cases:
    fine, nested = tables.example, tables.by_msoa("destinations")
    flows, groups = fine.frame, tables.msoas
    sent, received = flows.sum(axis=1), flows.sum(axis=0)
    blocks = {"coarse_flows": nested.frame.groupby(groups).sum(), "groups": groups}
    margins = {"origins": sent, "destinations": received}
    to_msoas = {"origins": sent, "destinations": nested.frame.sum(axis=0)}
    given = {
        (TO_MSOAS, "both"): (nested, to_msoas),
        (TO_LSOAS, "both"): (fine, margins),
        (TO_LSOAS, "bothcoarse"): (fine, margins | blocks),
        (TO_LSOAS, "nonecoarse"): (fine, {"residents": sent, "jobs": received} | blocks),
    }
    if fine.origins.centroids is not None:
        centroids = _places(nested, lambda side: shapely.points(side.centres))
        given[_WITH_CENTROIDS, "both"] = nested, to_msoas | {"centroids": centroids}
    found = {}
    for key, (example, inputs) in given.items():
        problem = build_problem(Inputs(**inputs, zones=_places(example, lambda side: side.shapes)))
        truth = example.frame.loc[list(problem.origins), list(problem.destinations)]
        found[key] = problem, truth.to_numpy()
    return found


def _places(example: Example, read: Callable[[Zones], Any]) -> gpd.GeoSeries:
    sides = {side.ids: side for side in (example.origins, example.destinations)}
    return pd.concat(gpd.GeoSeries(read(x), list(x.ids), crs=example.crs) for x in sides.values())


# Scores on trips that are not a census's commuting, with each city left out of the fit.

WITH_LENGTH = "zones and mean length"
_DRAWS, _MOST_DRAWN = 100, 4  # areas of a set
_STEEPEST = 16.0


def trip_rows(examples: Sequence[Example], shipped: Prior) -> Iterator[Row]:
    """Each set with and without its mean length. The shipped prior serves those of commuting."""
    variants = {_variant(example) for example in examples}
    tables = {variant: trip_tables(examples, variant, shipped) for variant in variants}
    fitted: dict[tuple[str, Variant], dict[str, VariantPrior]] = {}
    for name in dict.fromkeys(example.source for example in examples):
        areas, source = [each for each in examples if each.source == name], trip_source(name)
        prior, variant = shipped, _variant(areas[0])
        if source.kind != "work":
            if (key := (source.city, variant)) not in fitted:
                fitted[key] = fit_trips([x for x in tables[variant] if x.source.city != key[0]])
            kinds = {kind: {variant: each} for kind, each in fitted[key].items()}
            prior = shipped.model_copy(update={"trips": kinds})
        # A survey's cells differ from the truth by its own noise, which no interval should hold.
        drawn = areas[:: -(-len(areas) // _MOST_DRAWN)] if source.expansion == 1 else []
        for example in areas:
            yield from _trip_rows(example, prior, is_drawn=example in drawn)


def calibrated_to_length(problem: Problem, length: float) -> dict[str, Floats]:
    """Gravity models with a power and with an exponential, each with this mean cost."""
    model = GravityModel.of(problem)

    def table(form: str, steepness: float) -> Floats:
        rate = steepness * 1000 / length
        return model.table(Curve(power=steepness) if form == "power" else Curve(rate=rate))

    def excess(steepness: float, form: str) -> float:
        return float(np.average(problem.cost, weights=table(form, steepness)) - length)

    def search(form: str) -> float:
        low, high = 0.0, 1.0
        while excess(high, form) > 0:
            if (low := high) >= _STEEPEST:
                return low
            high *= 2
        return float(brentq(excess, low, high, (form,), 2e-3)) if excess(low, form) > 0 else low

    return {form: table(form, search(form)) for form in ("power", "exponential")}


def _variant(example: Example) -> Variant:
    return "distances" if example.origins.are_points else "polygons"


def _trip_rows(example: Example, prior: Prior, *, is_drawn: bool) -> Iterator[Row]:
    truth, kind = example.table, trip_source(example.source).kind
    blind = replace(mapped_problem(example), trip_kind=kind)
    length = float(np.average(blind.cost, weights=truth))
    told = replace(blind, observations=tuple(observe_mean_cost(length, None, blind.cost)))
    labels = {"case": example.source, "left_out": CITY_LEFT_OUT, "constraints": "both"}
    for inputs, problem in (("zones", blind), (WITH_LENGTH, told)):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*conflicts with the prior")
            scores = (
                score_draws(problem, truth, MODEL, draws=_DRAWS, prior=prior) if is_drawn else {}
            )
            mean = Overdispersed(problem, prior=prior).expected_table()
        scores |= score_mean(mean, truth)
        scores["length_ratio"] = float(np.average(blind.cost, weights=mean)) / length
        yield labels | {"inputs": inputs, "area": example.area, "model": MODEL} | scores
    for form, mean in calibrated_to_length(blind, length).items():
        row = labels | {"inputs": WITH_LENGTH, "area": example.area, "model": form}
        yield row | score_mean(mean, truth)
