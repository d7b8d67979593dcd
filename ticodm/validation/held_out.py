"""Rows of scores on countries and areas that the prior was not fitted on."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from ticodm.fitting.cases import Case
from ticodm.fitting.districts import DISTRICTS, LONDON, Nation
from ticodm.fitting.examples import Example
from ticodm.fitting.whole_prior import fit_general, make_cases
from ticodm.fitting.world import TableSet, is_held_out, source_of
from ticodm.models.ipf import fit_and_round, gravity
from ticodm.models.overdispersed.prior.fitted import Prior, load_prior
from ticodm.problem.constraints import make_constraints
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Ints
from ticodm.validation.gravity import best_decays, decay_profile, gravity_table, mapped_problem
from ticodm.validation.scoring import prior_mean, score_draws, score_mean

Row: TypeAlias = dict[str, Any]
MODEL = "overdispersed"

EARLIER_PRIOR = "england-wales-2011"
_MOST_AREAS = 40  # of a country that is left out
_MOST_DRAWN_CELLS = 600**2
_DRAWN_AREAS = {"country": 10, "areas": 60, "nothing": 1}  # at most, in each set
_FEWEST_COUNTRIES = 4  # one to score, and three to fit on


def compare(
    problem: Problem,
    truth: Ints,
    prior: Prior,
    decays: Mapping[str, float],
    *,
    shown: Problem | None = None,
    drawn: Sequence[str] = (MODEL,),
) -> Iterator[Row]:
    """A row for the model and for each rival. The model sees `shown`, if that differs.

    Only the models in `drawn` draw tables. CPC and SRMSE are those of the expected table, unless
    known cells move it, and `cpc_loss` is how far the mean of the draws falls short.
    """
    shown, has_cells = shown or problem, problem.known_cells.any()
    scores = score_draws(shown, truth, MODEL, prior=prior) if MODEL in drawn else {}
    if not has_cells:
        exact = score_mean(prior_mean(shown, prior), truth)
        scores |= exact | ({"cpc_loss": exact["cpc"] - scores["cpc"]} if scores else {})
    yield {"model": MODEL} | scores
    means = {form: gravity_table(problem, form, decay) for form, decay in decays.items()}
    means["ipf"] = fit_and_round(gravity(problem), problem.constraints).astype(float)
    if not has_cells:
        means[EARLIER_PRIOR] = prior_mean(shown, load_prior(EARLIER_PRIOR))
    for model, mean in means.items():
        yield {"model": model} | score_mean(mean, truth)
    if "poisson" in drawn:
        yield {"model": "poisson"} | score_draws(problem, truth, "poisson")


def country_rows(sets: Sequence[TableSet]) -> Iterator[Row]:
    """Each set under a prior, and gravity models, fitted without any table of its country."""
    usable = {each.name: [area for area in each.areas if not is_held_out(area)] for each in sets}
    profiles = {name: decay_profile(areas) for name, areas in usable.items() if areas}
    countries = {name: source_of(name).country for name in usable}
    if len(set(countries.values())) < _FEWEST_COUNTRIES:
        return
    closed = ([x for x in each.areas + each.others if x.row_weights is None] for each in sets)
    cases = [case for examples in closed for case in make_cases(examples, ["polygons"])]
    for country in dict.fromkeys(countries.values()):
        others = [case for case in cases if countries[case.source] != country]
        prior = _general_prior(others)
        decays = best_decays(profiles[name] for name in profiles if countries[name] != country)
        for each in sets:
            if countries[each.name] == country:
                areas = each.areas[:: -(-len(each.areas) // _MOST_AREAS)]
                yield from _rows(each.name, "country", areas, prior, decays)


def _general_prior(cases: Sequence[Case]) -> Prior:
    fitted = fit_general(cases, with_sizes=False)
    return Prior(format_version=2, areas=[], variants={"polygons": fitted})


def county_rows(counties: TableSet, prior: Prior, decays: Mapping[str, float]) -> Iterator[Row]:
    """The counties of the United States that are held out."""
    return _rows("us counties", "areas", list(filter(is_held_out, counties.areas)), prior, decays)


def fitted_decays(areas: Sequence[Example]) -> dict[str, float]:
    """The gravity models' decays, from those of the areas that the prior may be fitted on."""
    return best_decays([decay_profile([area for area in areas if not is_held_out(area)])])


def district_rows(nation: Nation, prior: Prior, decays: Mapping[str, float]) -> Iterator[Row]:
    """The 40 districts with each kind of input, and London."""
    for example in map(nation.district, DISTRICTS):
        problem = mapped_problem(example)
        rows_only = make_constraints(problem.shape, origin_totals=problem.constraints.origin_totals)
        for inputs, whole, shown in (
            ("polygons", problem, None),
            ("polygons", replace(problem, constraints=rows_only), None),
            ("centroids", problem, example.problem("centroids")),
            ("cost", problem, example.problem("cost")),
        ):
            labels = _labels("districts", "areas", example.area, whole, inputs)
            drawn = (MODEL,) if shown else (MODEL, "poisson")
            for row in compare(whole, example.table, prior, decays, shown=shown, drawn=drawn):
                yield labels | row
    london = nation.closed("London", np.char.startswith(nation.districts, LONDON) & nation.known)
    yield from _rows("london", "nothing", [london], prior, _large_area_decays(nation))


def national_rows(nation: Nation, prior: Prior) -> Iterator[Row]:
    """The mean of the whole country's table, in the rows that are known and held out."""
    problem, held = nation.whole.problem("centroids"), nation.known & ~nation.fitted
    labels = _labels("whole country", "areas", "held-out rows", problem, "centroids")
    truth = nation.whole.table[held]
    yield labels | {"model": MODEL} | score_mean(prior_mean(problem, prior)[held], truth)
    for form, decay in _large_area_decays(nation).items():
        yield (
            labels | {"model": form} | score_mean(gravity_table(problem, form, decay)[held], truth)
        )


def _large_area_decays(nation: Nation) -> dict[str, float]:
    return fitted_decays(list(nation.conurbations()))


def _rows(
    case: str, left_out: str, areas: Sequence[Example], prior: Prior, decays: Mapping[str, float]
) -> Iterator[Row]:
    small = [example for example in areas if example.table.size <= _MOST_DRAWN_CELLS]
    sampled = small[:: len(small) // _DRAWN_AREAS[left_out] + 1]
    for example in areas:
        problem, drawn = mapped_problem(example), (MODEL,) if example in sampled else ()
        for row in compare(problem, example.table, prior, decays, drawn=drawn):
            yield _labels(case, left_out, example.area, problem, "polygons") | row


def _labels(case: str, left_out: str, area: str, problem: Problem, inputs: str) -> Row:
    kind = problem.constraints.kind
    return {"case": case, "left_out": left_out, "constraints": kind, "inputs": inputs, "area": area}
