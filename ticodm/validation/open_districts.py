"""Scores inside held-out districts, from totals that count the people who cross the boundary."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ticodm.fitting.crossing_trips import Window, district_windows
from ticodm.fitting.districts import DISTRICTS, Nation
from ticodm.models.overdispersed.prior.fitted import Prior
from ticodm.models.registry import make_sampler
from ticodm.posterior.intervals import interval_ends
from ticodm.problem.constraints import make_constraints
from ticodm.problem.external_zones import Listed, open_problem
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Ints
from ticodm.validation.gravity import GravityModel, Trial, calibrate
from ticodm.validation.held_out import Row
from ticodm.validation.scoring import score_mean

_DRAWS = {"surroundings": 400, "open": 1000, "published": 1000}
_LEVEL = 0.9
_CALIBRATED = 30  # districts, at most


def open_area_rows(nation: Nation, residents: pd.Series, prior: Prior) -> Iterator[Row]:
    """Each district with each kind of input, beside gravity models that have the same."""
    fitted = district_windows(nation, np.unique(nation.districts[nation.fitted]).tolist())
    smaller = [min(side[each.members].sum() for side in nation.whole.margins) for each in fitted]
    usual = float(np.median([each.truth.sum() for each in fitted] / np.array(smaller)))
    others = [
        {name: _rival(each, window, usual) for name, each in _cases(window, residents).items()}
        for window in fitted[:: len(fitted) // _CALIBRATED + 1]
    ]
    curves = {name: calibrate([each[name] for each in others]) for name in _DRAWS}
    for code, window in zip(DISTRICTS, district_windows(nation, DISTRICTS), strict=True):
        for name, problem in _cases(window, residents).items():
            row: Row = {"inputs": name, "area": code}
            row |= _scores(problem, window.truth, prior, _DRAWS[name])
            for form, found in _rival(problem, window, usual).scores(curves[name]).items():
                row[f"srmse_{form}"] = found["srmse"]
                row[f"total_error_{form}"] = abs(found["inside_total_error"])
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


def _rival(problem: Problem, window: Window, usual_share: float) -> Trial:
    """Without surroundings, it keeps as many trips inside as districts with such totals do."""
    assert problem.surroundings is not None
    if (detail := problem.surroundings.detail) is not None:
        return Trial.of(detail, window.truth)
    residents, workers = (side[window.members] for side in window.country.margins)
    trips = usual_share * min(residents.sum(), workers.sum())
    closed = window.country.cut(window.members, window.members).problem("centroids")
    # The workers are only sizes here, since they include those who come in.
    sizes = replace(closed, constraints=make_constraints(closed.shape), jobs=workers)
    model = replace(GravityModel.of(sizes), rows=residents * trips / residents.sum())
    return Trial(model, window.truth, slice(None))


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
