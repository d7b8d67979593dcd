"""Scores inside held-out districts, from totals that count the people who cross the boundary."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from operator import itemgetter
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ticodm.building.external_zones import Listed, open_problem
from ticodm.models.overdispersed.prior.fitted import Prior
from ticodm.models.registry import make_sampler
from ticodm.posterior.posterior import interval_ends
from ticodm.posterior.scores import srmse
from ticodm.problem.constraints import make_constraints
from ticodm.problem.problem import Problem
from ticodm.research.fitting.crossing_trips import Window, district_windows
from ticodm.research.fitting.districts import DISTRICTS, Nation
from ticodm.research.validation.held_out import Row, large_area_curves
from ticodm.research.validation.scoring import (
    CHOSEN,
    FORMS,
    Curve,
    Curves,
    GravityModel,
    Trial,
    calibrate,
    score_mean,
)
from ticodm.support.arrays import Floats, Ints

_DRAWS = {"surroundings": 400, "open": 1000, "published": 1000}
_LEVEL = 0.9
# A country has longer trips than the conurbations that its curves are calibrated on.
_FLATTENINGS = (0.9, 0.8, 0.7)

_Tables: TypeAlias = dict[str, list[Floats]]  # of each scored district, by the gravity model's name


def open_area_rows(nation: Nation, residents: pd.Series, prior: Prior) -> Iterator[Row]:
    """Each district with each kind of input, beside gravity models that have the same."""
    fitted = district_windows(nation, np.unique(nation.districts[nation.fitted]).tolist())
    scored = district_windows(nation, DISTRICTS)
    census, curves = nation.whole.problem("centroids"), large_area_curves(nation, "centroids")
    totals = residents.loc[list(census.origins)].to_numpy(np.int64)
    published = replace(census, constraints=make_constraints(census.shape, origin_totals=totals))
    rivals = {
        "surroundings": _national_gravity(census, curves, fitted, scored),
        "open": _local_gravity(fitted, scored),
        "published": _national_gravity(published, curves, fitted, scored),
    }
    for place, (code, window) in enumerate(zip(DISTRICTS, scored, strict=True)):
        for name, problem in _cases(window, residents).items():
            row: Row = {"inputs": name, "area": code}
            row |= _scores(problem, window.truth, prior, _DRAWS[name])
            for form, tables in rivals[name].items():
                row[f"srmse_{form}"] = srmse(tables[place], window.truth)
                row[f"total_error_{form}"] = abs(tables[place].sum() / window.truth.sum() - 1)
            yield row


def summarise_open_areas(rows: Sequence[Row]) -> list[Row]:
    """Medians of the errors, and means of the shares that intervals hold."""
    groups = pd.DataFrame(rows).drop(columns="area").groupby("inputs", sort=False)
    how = {name: "mean" if "cp90" in name else "median" for name in list(rows[0])[2:]}
    return list(groups.agg(how).assign(areas=groups.size()).reset_index().to_dict("records"))


def _cases(window: Window, residents: pd.Series) -> dict[str, Problem]:
    ids = list(window.country.origins.ids)
    published, everywhere = residents.loc[ids].to_numpy(float), window.geometry(slice(None))
    listed = Listed(ids, ids, published, None, None, window.country.jobs, everywhere)
    return {
        "surroundings": window.problems("surroundings")[0],
        "open": window.problems("map")[0],
        "published": open_problem(listed, [ids[k] for k in window.members], is_open=False),
    }


def _national_gravity(
    country: Problem, curves: Curves, fitted: Sequence[Window], scored: Sequence[Window]
) -> _Tables:
    """Cut from one table of the country, whose curve has the least error in the fitted districts.

    Each table takes seconds to balance, so only a few curves are tried.
    """
    model, tanner = GravityModel.of(country), curves["tanner"]
    ways = (True,) if country.constraints.has_both_margins else (True, False)
    candidates = {form: [curves[form]] for form in FORMS}
    candidates["tanner"] += [
        tanner._replace(power=tanner.power * factor, rate=tanner.rate * factor)
        for factor in _FLATTENINGS
    ]

    def tried(curve: Curve) -> tuple[float, list[Floats]]:
        table = model.table(curve)
        errors = [srmse(table[np.ix_(x.members, x.members)], x.truth) for x in fitted]
        return float(np.median(errors)), [table[np.ix_(x.members, x.members)] for x in scored]

    best = {
        form: min((tried(x._replace(meets_jobs=y)) for x in own for y in ways), key=itemgetter(0))
        for form, own in candidates.items()
    }
    best[CHOSEN] = min(best.values(), key=itemgetter(0))
    return {name: tables for name, (_, tables) in best.items()}


def _local_gravity(fitted: Sequence[Window], scored: Sequence[Window]) -> _Tables:
    """Without surroundings, it keeps as many trips inside as districts with such totals do."""

    def ends(window: Window) -> list[Floats]:
        return [side[window.members] for side in window.country.margins]

    usual = np.median([each.truth.sum() / min(map(sum, ends(each))) for each in fitted])

    def trial(window: Window) -> Trial:
        residents, workers = ends(window)
        trips = usual * min(residents.sum(), workers.sum())
        closed = window.country.cut(window.members, window.members).problem("centroids")
        # The workers are only sizes here, since they include those who come in.
        sizes = replace(closed, constraints=make_constraints(closed.shape), jobs=workers)
        model = replace(GravityModel.of(sizes), rows=residents * trips / residents.sum())
        return Trial(model, window.truth)

    curves, trials = calibrate(list(map(trial, fitted))), list(map(trial, scored))
    return {name: [each.table(curve) for each in trials] for name, curve in curves.items()}


def _scores(problem: Problem, truth: Ints, prior: Prior, draws: int) -> dict[str, Any]:
    sampler, rng = make_sampler("overdispersed", problem, prior=prior), np.random.default_rng(0)
    tables = sampler.advance(rng, sampler.start(rng), draws)["table"][:, *problem.space.inside]

    def held(drawn: Ints, true: Ints) -> float:
        lower, upper = interval_ends(drawn[None], _LEVEL)
        return float(np.mean((lower <= true) & (true <= upper)))

    return score_mean(tables.mean(0), truth) | {
        "total_error": abs(tables.sum() / draws / truth.sum() - 1),
        "cp90": held(tables, truth),
        "cp90_total": held(tables.sum((1, 2))[:, None], truth.sum()[None]),
    }
