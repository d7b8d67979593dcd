"""Scores inside held-out districts, from totals that count the people who cross the boundary."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ticodm.fitting.crossing_trips import district_windows
from ticodm.fitting.districts import DISTRICTS, Nation
from ticodm.models.overdispersed.prior.fitted import Prior
from ticodm.models.registry import make_sampler
from ticodm.posterior.intervals import interval_ends
from ticodm.problem.constraints import make_constraints
from ticodm.problem.external_zones import Listed, open_problem
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats, Ints
from ticodm.validation.gravity import gravity_table, mapped_problem
from ticodm.validation.held_out import Row, fitted_decays
from ticodm.validation.scoring import score_mean

_DRAWS = {"surroundings": 400, "open": 1000, "published": 1000}
_LEVEL = 0.9


def open_area_rows(nation: Nation, residents: pd.Series, prior: Prior) -> Iterator[Row]:
    """Each district with each kind of input, beside a gravity model that has the same."""
    wide = fitted_decays(list(nation.conurbations()))["power"]
    local = fitted_decays(nation.fitted_districts())["power"]
    fitted = district_windows(nation, np.unique(nation.districts[nation.fitted]).tolist())
    smaller = [min(side[each.members].sum() for side in nation.whole.margins) for each in fitted]
    usual = np.median([each.truth.sum() for each in fitted] / np.array(smaller))
    ids = list(nation.whole.origins.ids)
    published = residents.loc[ids].to_numpy(float)
    for code, window in zip(DISTRICTS, district_windows(nation, DISTRICTS), strict=True):
        count, area = len(window.members), [ids[k] for k in window.members]
        listed = Listed(
            ids, ids, published, None, None, nation.whole.jobs, window.geometry(slice(None))
        )
        cases = {
            "surroundings": window.problems("surroundings")[0],
            "open": window.problems("map")[0],
            "published": open_problem(listed, area, is_open=False),
        }
        for name, problem in cases.items():
            assert problem.surroundings is not None
            if (detail := problem.surroundings.detail) is not None:
                rival = gravity_table(detail, "power", wide)[:count, :count]
            else:
                rival = _usual_share(problem, mapped_problem(nation.district(code)), usual, local)
            yield {
                "inputs": name,
                "area": code,
                **_scores(problem, window.truth, prior, _DRAWS[name]),
                "srmse_gravity": score_mean(rival, window.truth)["srmse"],
                "total_error_gravity": abs(rival.sum() / window.truth.sum() - 1),
            }


def summarise_open_areas(rows: Sequence[Row]) -> list[Row]:
    """Medians of the errors, and means of the shares that intervals hold."""
    groups = pd.DataFrame(rows).drop(columns="area").groupby("inputs", sort=False)
    how = {name: "mean" if "cp90" in name else "median" for name in list(rows[0])[2:]}
    return list(groups.agg(how).assign(areas=groups.size()).reset_index().to_dict("records"))


def _usual_share(problem: Problem, closed: Problem, share: float, decay: float) -> Floats:
    """A gravity model of as many inside trips as districts usually have for such totals."""
    assert problem.constraints.origin_totals is not None
    assert problem.constraints.destination_totals is not None
    residents, workers = (
        problem.constraints.origin_totals[:-1],
        problem.constraints.destination_totals[:-1],
    )
    rows = make_constraints(closed.shape, origin_totals=residents)
    table = gravity_table(
        replace(closed, constraints=rows, jobs=workers.astype(float)), "power", decay
    )
    return np.asarray(table * share * min(residents.sum(), workers.sum()) / residents.sum())


def _scores(problem: Problem, truth: Ints, prior: Prior, draws: int) -> dict[str, Any]:
    sampler, rng = make_sampler("overdispersed", problem, prior=prior), np.random.default_rng(0)
    tables = sampler.advance(rng, sampler.start(rng), draws)["table"][:, *problem.inside]

    def held(drawn: Ints, true: Ints) -> float:
        lower, upper = interval_ends(drawn[None], _LEVEL)
        return float(np.mean((lower <= true) & (true <= upper)))

    return score_mean(tables.mean(0), truth) | {
        "total_error": abs(tables.sum() / draws / truth.sum() - 1),
        "cp90": held(tables, truth),
        "cp90_total": held(tables.sum((1, 2))[:, None], truth.sum()[None]),
    }
