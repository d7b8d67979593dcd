"""Rows of scores on countries and areas that the prior was not fitted on."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from ticodm.fitting.cases import Case
from ticodm.fitting.districts import DISTRICTS, LONDON, Nation
from ticodm.fitting.examples import Example
from ticodm.fitting.whole_prior import fit_general, make_cases
from ticodm.fitting.world import TableSet, is_held_out, source_of
from ticodm.models.ipf import fit_and_round, gravity
from ticodm.models.overdispersed.prior.fitted import FIRST_PRIOR, Prior, load_prior
from ticodm.models.overdispersed.prior.separation import Variant
from ticodm.problem.constraints import make_constraints
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Ints
from ticodm.validation.gravity import (
    Curves,
    GravityModel,
    Trial,
    calibrate,
    calibration_areas,
    mapped_problem,
)
from ticodm.validation.scoring import prior_mean, score_draws, score_mean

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
