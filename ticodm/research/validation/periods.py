"""Scoring runs with periods against true tables by hour."""

import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ticodm.building.build import build_problem
from ticodm.inputs.declaration import Inputs
from ticodm.models.layers.layers import Layers
from ticodm.models.layers.period_odds import PeriodPrior
from ticodm.models.layers.splitting import KnownTable, Split
from ticodm.models.registry import make_sampler
from ticodm.models.sampler import Sampler
from ticodm.posterior.run import run_sampler
from ticodm.research.fitting.periods import (
    FOUR_PERIODS,
    HourlyTable,
    Survey,
    period_labels,
    proportional_split,
)
from ticodm.research.fitting.scatter import LARGE_FLOW
from ticodm.research.validation.count_runs import relative_rmse
from ticodm.research.validation.scoring import MODEL, ScoreRow
from ticodm.support.arrays import Floats, Ints
from ticodm.support.cores import using_cores

_LEVEL = 0.9  # of the intervals
# Santiago's codes of the purposes of a trip, and of the way home from any of them.
_PURPOSES = {"work": (1, 2), "school": (3, 4), "other": (5, 6, 8, 9, 10, 11, 12, 13, 14)}
_HOME = (7,)
_PEAK_HOURS = (7, 8, 18, 19)  # the starts of two peak hours, and of the times after them
_PEAKS = {"morning peak hour": 0, "evening peak hour": 2}


def split_rows(
    table: HourlyTable, starts: Sequence[int], draws: int, prior: PeriodPrior | None = None
) -> Iterator[ScoreRow]:
    """Score the split of a known day to both sets of trip ends, beside proportional fitting."""
    truth, inputs = table.by_period(starts), table.inputs(starts)
    labels = {"inputs": "the day's table and both trip ends by period"}
    yield labels | {"method": "proportional fitting"} | _scores(truth, proportional_split(truth))
    yield labels | {"method": "expected"} | _scores(truth, *_run(inputs, 0, prior))
    yield labels | {"method": "draws"} | _scores(truth, *_run(inputs, draws, prior))


def fewer_ends_rows(
    table: HourlyTable, draws: int, prior: PeriodPrior | None = None
) -> Iterator[ScoreRow]:
    """Score the split of a known day with trip ends by period at the origins, and with none."""
    truth, inputs = table.by_period(FOUR_PERIODS), table.inputs(FOUR_PERIODS)
    for left_out, name in (("destinations", "and origins by period"), ("origins", "alone")):
        del inputs[left_out]
        labels = {"inputs": f"the day's table {name}", "method": "draws"}
        yield labels | _scores(truth, *_run(inputs, draws, prior))


def base_rows(
    table: HourlyTable, bases: Mapping[str, HourlyTable], draws: int
) -> Iterator[ScoreRow]:
    """Score the split of a known day, given each of the `bases` in all periods or in the first."""
    truth, with_ends = table.by_period(FOUR_PERIODS), table.inputs(FOUR_PERIODS)
    alone = {name: with_ends[name] for name in with_ends.keys() - {"origins", "destinations"}}
    names = ["period", "origin", "destination"]
    index = pd.MultiIndex.from_product([with_ends["period"], table.zones, table.zones], names=names)
    for day, base in bases.items():
        cells = pd.Series(base.by_period(FOUR_PERIODS).ravel(), index, name="trips").reset_index()
        morning = cells[cells["period"] == cells["period"][0]]
        for part, rows in (("", cells), ("the morning of ", morning)):
            for ends, inputs in ((", both trip ends by period", with_ends), ("", alone)):
                labels = {"inputs": f"the day's table{ends} and {part}{day}", "method": "draws"}
                yield labels | _scores(truth, *_run(inputs | {"base": rows}, draws))


def day_rows(table: HourlyTable, draws: int) -> Iterator[ScoreRow]:
    """Score an unknown day from daily trip ends and from those by period, and its periods too."""
    truth, by_period = table.by_period(FOUR_PERIODS), table.inputs(FOUR_PERIODS)
    del by_period["cells"]
    day = truth.sum(0)
    daily = _daily(by_period, day, table.zones)
    mean_cost = np.average(table.cost, weights=day)
    for told, evidence in (("", {}), (" and the mean cost", {"mean_cost": mean_cost})):
        more = {"no_intrazonal": not day.trace(), **evidence}
        for method, count in (("expected", 0), ("draws", draws)):
            labels = {"inputs": f"daily trip ends{told}", "method": method, "of": "day"}
            yield labels | _scores(day, *_run(daily | more, count)[:, 0])
            figures = _run(by_period | more, count, with_day=True)
            labels["inputs"] = f"both trip ends by period{told}"
            yield labels | _scores(day, *figures[:, -1])
            yield labels | {"of": "periods"} | _scores(truth, *figures[:, :-1])


def purpose_rows(survey: Survey, draws: int) -> Iterator[ScoreRow]:
    """Score Santiago's peak hours by comuna, from its purposes and from flat shares of a day's run.

    A purpose's productions and attractions are the ends of the trips that were made for it. The
    survey does not say what a trip home is from, so all purposes come back at the same times.
    """
    table = survey.by_comuna()
    truth, inputs = table.by_period(_PEAK_HOURS), table.inputs(_PEAK_HOURS)
    del inputs["cells"], inputs["total"]
    (day,) = _run(_daily(inputs, truth.sum(0), table.zones), draws)[0]
    flat = np.multiply.outer(truth.sum((1, 2)) / truth.sum(), day)
    by_purpose = _run(inputs | _purpose_inputs(survey, table.zones), draws)
    for name, period in _PEAKS.items():
        labels = {"inputs": "daily trip ends", "method": "flat shares", "of": name}
        yield labels | _scores(truth[period], flat[period])
        labels |= {"inputs": "purposes", "method": "draws"}
        yield labels | _scores(truth[period], *by_purpose[:, period])


def _purpose_inputs(survey: Survey, zones: pd.Index) -> dict[str, Any]:
    """The productions and attractions by comuna and purpose, and the purposes' times of day."""
    outward = {
        name: survey.by_comuna(codes).by_period(_PEAK_HOURS) for name, codes in _PURPOSES.items()
    }
    homeward = survey.by_comuna(_HOME).by_period(_PEAK_HOURS).sum((1, 2))
    back = homeward / sum(trips.sum() for trips in outward.values())
    shares = [
        (name, period, trips[k].sum() / trips.sum(), back[k])
        for name, trips in outward.items()
        for k, period in enumerate(period_labels(_PEAK_HOURS))
    ]
    inputs = {
        "time_of_day": pd.DataFrame(shares, columns=["purpose", "period", "outward", "return"])
    }
    for end, axes in (("origins", (0, 2)), ("destinations", (0, 1))):
        totals = pd.DataFrame({name: trips.sum(axes) for name, trips in outward.items()}, zones)
        inputs[end] = totals.reset_index().melt("zone", var_name="purpose", value_name="trips")
    return inputs


def _daily(inputs: Mapping[str, Any], day: Ints, zones: pd.Index) -> dict[str, Any]:
    """The inputs of a run with no periods, which has the trip ends of this table."""
    ends = {"origins": pd.Series(day.sum(1), zones), "destinations": pd.Series(day.sum(0), zones)}
    return {"cost": inputs["cost"], "trips": inputs["trips"], **ends}


def _run(
    inputs: Mapping[str, Any],
    draws: int,
    prior: PeriodPrior | None = None,
    *,
    with_day: bool = False,
) -> Floats:
    """(figure, period, origin, destination): a run's means, and any lower and upper ends.

    The day is one more period if the run has none, or `with_day`. A `prior` needs a known table.
    """
    with tempfile.TemporaryDirectory() as folder, using_cores(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # its advice is for a user's own inputs
        problem = build_problem(Inputs(**inputs))
        if prior:
            split = Split(Layers(problem, period_prior=prior))
            sampler = Sampler(MODEL, problem, KnownTable(problem), [split])
        else:
            sampler = make_sampler(MODEL, problem)
        run = run_sampler(sampler, folder, draws=draws, seed=0)
        parts = [run.period(name) for name in run.periods]
        if with_day or not parts:
            parts.append(run)
        figures = [
            [part.cell_means(), *(part.cell_intervals(_LEVEL) if draws else ())] for part in parts
        ]
    return np.stack(figures, 1)


def _scores(truth: Ints, mean: Floats, *bounds: Floats) -> ScoreRow:
    """The error of a mean, and the coverage of its large flows by any lower and upper bounds."""
    scores = {"error": relative_rmse(mean, truth.astype(float))}
    if not bounds:
        return scores
    is_held = ((bounds[0] <= truth) & (truth <= bounds[1]))[mean >= LARGE_FLOW]
    return scores | {"cp90_large": float(is_held.mean()), "large_flows": is_held.size}
