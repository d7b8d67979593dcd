"""Scores inside held-out districts, from totals that count the people who cross the boundary."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from operator import itemgetter
from typing import TypeAlias

import numpy as np
import pandas as pd

from ticodm.building.external_zones import Listed, open_problem
from ticodm.models.overdispersed.prior.fitted import Prior
from ticodm.models.registry import make_sampler
from ticodm.posterior.posterior import interval_ends
from ticodm.posterior.scores import srmse
from ticodm.problem.constraints import make_constraints
from ticodm.problem.problem import Problem
from ticodm.research.fitting.crossing_trips import AreaWindow, district_windows
from ticodm.research.fitting.districts import DISTRICTS, Nation
from ticodm.research.validation.held_out import large_area_curves
from ticodm.research.validation.scoring import (
    CHOSEN,
    FORMS,
    MODEL,
    Curves,
    DeterrenceCurve,
    GravityModel,
    ScoreRow,
    Trial,
    calibrate,
    score_mean,
)
from ticodm.support.arrays import Floats, Ints

_DRAWS = {"surroundings": 400, "open": 1000, "published": 1000}  # by the kind of input
_LEVEL = 0.9  # of the intervals
# A country has longer trips than the conurbations that its curves are calibrated on.
_FLATTENINGS = (0.9, 0.8, 0.7)

_Tables: TypeAlias = dict[str, list[Floats]]  # of each scored district, by the gravity model's name


def open_area_rows(nation: Nation, residents: pd.Series, prior: Prior) -> Iterator[ScoreRow]:
    """Score each district as an open area with each kind of input, beside gravity models.

    `residents` are the published totals of every zone in the country.
    """
    fitted = district_windows(nation, np.unique(nation.districts[nation.fitted]).tolist())
    scored = district_windows(nation, DISTRICTS)
    census = nation.whole.problem("centroids")
    curves = large_area_curves(nation, "centroids")
    totals = residents.loc[list(census.origins)].to_numpy(np.int64)
    published = replace(census, constraints=make_constraints(census.shape, origin_totals=totals))
    rivals = {
        "surroundings": _national_gravity(census, curves, fitted, scored),
        "open": _local_gravity(fitted, scored),
        "published": _national_gravity(published, curves, fitted, scored),
    }
    for place, (code, window) in enumerate(zip(DISTRICTS, scored, strict=True)):
        for name, problem in _open_problems(window, residents).items():
            row: ScoreRow = {"inputs": name, "area": code}
            row |= _scores(problem, window.truth, prior, _DRAWS[name])
            for form, tables in rivals[name].items():
                row[f"srmse_{form}"] = srmse(tables[place], window.truth)
                row[f"total_error_{form}"] = abs(tables[place].sum() / window.truth.sum() - 1)
            yield row


def summarise_open_areas(rows: Sequence[ScoreRow]) -> list[ScoreRow]:
    """A row for each kind of input, with the median errors and the mean coverages."""
    groups = pd.DataFrame(rows).drop(columns="area").groupby("inputs", sort=False)
    how = {name: "mean" if "cp90" in name else "median" for name in list(rows[0])[2:]}
    return list(groups.agg(how).assign(areas=groups.size()).reset_index().to_dict("records"))


def _open_problems(window: AreaWindow, residents: pd.Series) -> dict[str, Problem]:
    """A district's problem with each kind of input.

    `surroundings` has both margins of the whole country, `open` has only the district's own, and
    `published` has the whole country's published residents and jobs.
    """
    ids = list(window.country.origins.ids)
    published = residents.loc[ids].to_numpy(float)
    everywhere = window.geometry(slice(None))
    listed = Listed(ids, ids, published, None, None, window.country.jobs, everywhere)
    return {
        "surroundings": window.problems("surroundings")[0],
        "open": window.problems("map")[0],
        "published": open_problem(listed, [ids[k] for k in window.members], is_open=False),
    }


def _national_gravity(
    country: Problem, curves: Curves, fitted: Sequence[AreaWindow], scored: Sequence[AreaWindow]
) -> _Tables:
    """Each form's tables of the scored districts, cut from a gravity table of the country.

    Its curve has the least median SRMSE in the fitted districts. Each table takes seconds to
    balance, so only a few curves are tried.
    """
    model = GravityModel.of(country)
    tanner = curves["tanner"]
    ways = (True,) if country.constraints.has_both_margins else (True, False)
    candidates = {form: [curves[form]] for form in FORMS}
    candidates["tanner"] += [
        tanner._replace(power=tanner.power * factor, rate=tanner.rate * factor)
        for factor in _FLATTENINGS
    ]

    def tried(curve: DeterrenceCurve) -> tuple[float, list[Floats]]:
        """A curve's median SRMSE in the fitted districts, and its tables of the scored ones."""
        table = model.table(curve)
        errors = [
            srmse(table[np.ix_(window.members, window.members)], window.truth) for window in fitted
        ]
        return float(np.median(errors)), [
            table[np.ix_(window.members, window.members)] for window in scored
        ]

    best = {}
    for form, of_form in candidates.items():
        tries = (tried(curve._replace(meets_jobs=way)) for curve in of_form for way in ways)
        best[form] = min(tries, key=itemgetter(0))
    best[CHOSEN] = min(best.values(), key=itemgetter(0))
    return {name: tables for name, (_, tables) in best.items()}


def _local_gravity(fitted: Sequence[AreaWindow], scored: Sequence[AreaWindow]) -> _Tables:
    """Each form's tables of the scored districts, from a gravity model with no surroundings.

    It keeps inside the share of trips that the median fitted district does.
    """

    def ends(window: AreaWindow) -> list[Floats]:
        return [side[window.members] for side in window.country.margins]

    usual = np.median([window.truth.sum() / min(map(sum, ends(window))) for window in fitted])

    def trial(window: AreaWindow) -> Trial:
        """A district's closed gravity model, which keeps the usual share, with its true table."""
        residents, workers = ends(window)
        trips = usual * min(residents.sum(), workers.sum())
        closed = window.country.cut(window.members, window.members).problem("centroids")
        # The workers are only sizes here, since they include those who come in.
        sizes = replace(closed, constraints=make_constraints(closed.shape), jobs=workers)
        model = replace(GravityModel.of(sizes), rows=residents * trips / residents.sum())
        return Trial(model, window.truth)

    curves = calibrate(list(map(trial, fitted)))
    trials = list(map(trial, scored))
    return {name: [area.table(curve) for area in trials] for name, curve in curves.items()}


def _scores(problem: Problem, truth: Ints, prior: Prior, draws: int) -> dict[str, float]:
    """The model's errors inside the area, and its 90% coverage of the cells and of their total."""
    sampler = make_sampler(MODEL, problem, prior=prior)
    rng = np.random.default_rng(0)
    tables = sampler.advance(rng, sampler.start(rng), draws)["table"][:, *problem.space.inside]

    def held(drawn: Ints, true: Ints) -> float:
        lower, upper = interval_ends(drawn[None], _LEVEL)
        return float(np.mean((lower <= true) & (true <= upper)))

    return score_mean(tables.mean(0), truth) | {
        "total_error": abs(tables.sum() / draws / truth.sum() - 1),
        "cp90": held(tables, truth),
        "cp90_total": held(tables.sum((1, 2))[:, None], truth.sum()[None]),
    }
