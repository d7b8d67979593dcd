"""What was reconstructed from what, how far to trust it, and how it compares with other runs."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from ticodm.evidence.estimated_ends import EstimatedEnds
from ticodm.evidence.traffic_counts import TrafficCounts
from ticodm.posterior.posterior import StoredRun, open_run
from ticodm.posterior.summary import convergence_warnings, remarks_of
from ticodm.problem.constraints import TOTAL
from ticodm.problem.problem import Problem
from ticodm.problem.sums import Margin
from ticodm.remarks import texts
from ticodm.report.charts import Axes
from ticodm.support.arrays import Floats, Ints

_POINT_ESTIMATES = ("ipf",)  # models that give no intervals
_PREFER_TOTALS = ("overdispersed", "ipf")  # jobs have no effect on them beside destination totals

_MODELS = {
    "overdispersed": "Overdispersed",
    "harris-wilson": "Harris–Wilson",
    "ellam": "Ellam",
    "gaskin": "Gaskin",
    "ipf": "Proportional fitting",
}
_CONSTRAINTS = {
    "both": "the trips from each origin and to each destination",
    "rows": "the trips from each origin",
    "columns": "the trips to each destination",
    "total": "the total number of trips",
}
# Below this share of true counts held, 90% intervals are called too narrow.
_LEAST_COVERAGE = 0.8

_SCORES = ("srmse", "ssi", "crps", "cp90_free", "cp99_free", "rhat_max", "ess_min")
# Okabe and Ito's colours, as in the figures. The run that the page is about takes the first.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
# The levels of the intervals on the chart of calibration.
LEVELS = np.array([0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99])


class Finding(NamedTuple):
    """One verdict at the top of the page."""

    grade: Literal["good", "caution", "bad"]
    heading: str
    text: str


SEEN_BY_PRIOR = Finding(
    "caution",
    "Not an independent test",
    "The model's prior was fitted on this area among others, so its scores here flatter it.",
)


def verdicts_on(summary: Mapping[str, Any], scores: Mapping[str, Any] | None) -> Iterator[Finding]:
    """The verdicts on the sampling and on the model. `scores` are against the true table."""
    for text in texts(remarks_of(summary), "warning"):
        yield Finding("bad", "Check the inputs", text)
    if not summary["draws"]:
        text = (
            "This is the model's expected table, made with no draws, so nothing here says how "
            "wrong a flow may be. Run it again with draws for intervals and whole-number tables."
        )
        yield Finding("caution", "No intervals", text)
    elif summary["model"] in _POINT_ESTIMATES:
        text = "Proportional fitting gives one table, and says nothing of how wrong it may be."
        yield Finding("caution", "No intervals", text)
    else:
        yield from _sampling_verdicts(summary)
    yield _unscored_verdict(summary["model"]) if scores is None else _scored_verdict(scores)


def _sampling_verdicts(summary: Mapping[str, Any]) -> Iterator[Finding]:
    """The verdict on convergence, from the summary. A run that was not diagnosed has none."""
    if not summary["converged"]:
        yield Finding("bad", "Not shown to have converged", " ".join(convergence_warnings(summary)))
    elif summary["rhat_max"] is not None:
        covered = summary.get("diagnostics_cover", "every flow and parameter")
        enough = f"there are at least {summary['ess_min']:,.0f} effective draws of {covered}."
        if summary.get("independent_draws"):
            title = "Enough independent draws"
            text = f"Each draw is made afresh, and {enough}"
        else:
            title = "Converged"
            text = f"The chains agree: the worst R-hat is {summary['rhat_max']:.3f}, and {enough}"
        check = summary.get("table_check")
        if check:
            text += (
                f" In {check['pairs']:,} trials, tables shuffled four times as long showed no "
                "difference beyond chance, in a sample of flows or in sums of flows."
            )
        yield Finding("good", title, text)


def _unscored_verdict(model: str) -> Finding:
    """The caution for a run that has no true table to be scored against."""
    text = "There is no true table here, so the flows are only as good as the model."
    if model == "harris-wilson":
        text += " Its intervals assume Poisson counts, and are too narrow for real commuting."
    return Finding("caution", "Not checked against observed flows", text)


def _scored_verdict(scores: Mapping[str, Any]) -> Finding:
    """The verdict from a run's scores: its error, and how often its intervals hold the truth."""
    error = f"The root mean square error is {scores['srmse']:.0%} of the mean flow."
    held = scores["cp90_free"]
    if held is None:
        return Finding("caution", "Checked against the true table", error)
    text = f"The 90% intervals hold {held:.0%} of the true counts that were not given. {error}"
    if held < _LEAST_COVERAGE:
        return Finding("bad", "The intervals are too narrow", text)
    return Finding("good", "The intervals hold up", text)


def partly_scored(unknown: int) -> Finding:
    """The caution for a true table that has no rows for `unknown` of the origins."""
    text = f"The true table has no rows for {unknown:,} of the origins, so those are not scored."
    return Finding("caution", "Checked in part", text)


def has_intervals(run: Mapping[str, Any]) -> bool:
    """Whether a run has intervals to show, from its summary or its row of metrics.csv."""
    return run["model"] not in _POINT_ESTIMATES and str(run["draws"]) != "0"


def model_name(model: str, settings: Mapping[str, Any]) -> str:
    """The model's name for a reader, with any kind of intensity and noise from its settings."""
    details = [f"{settings[key]} {key}" for key in ("intensity", "noise") if settings.get(key)]
    name = _MODELS.get(model, model)
    return f"{name} ({', '.join(details)})" if details else name


# What the model was told.


def model_inputs(
    problem: Problem, model: str, *, is_split: bool = True, is_forecast: bool = False
) -> Iterator[tuple[str, str]]:
    """What the model was told, as two headings and their phrases: constraints, then guides.

    `is_split` is whether the run split its trips among the problem's layers.
    """
    exact = "; ".join(_constraint_phrases(problem, is_split))
    yield "Met exactly", exact or "nothing: even the number of trips is estimated"
    yield "Guided by", "; ".join(_guide_phrases(problem, model, is_forecast))


def _constraint_phrases(problem: Problem, is_split: bool) -> Iterator[str]:
    """A phrase for each kind of total that every draw meets.

    The totals by layer are among them only if the run's tables are split (`is_split`).
    """
    constraints = problem.constraints
    if constraints.kind in _CONSTRAINTS:
        phrase = _CONSTRAINTS[constraints.kind]
        if problem.space.has_external_zones and constraints.summed_axes != (TOTAL,):
            phrase += " in the area, wherever their other end is"
        yield phrase
    if constraints.blocks:
        yield "the coarse flows between groups of zones"
    known = int(problem.known_cells.sum())
    if known:
        yield f"{known:,} of the {problem.cost.size:,} cells"
    if is_split:
        yield from _layer_totals(problem, are_exact=True)


def _layer_totals(problem: Problem, *, are_exact: bool) -> Iterator[str]:
    """A phrase for the totals by segment and for those by period, at the ends where they bind.

    If not `are_exact`, it is for the ends where they only suggest each zone's shares.
    """
    kinds = []
    if problem.segments:
        kinds.append((f"of {len(problem.space.segments):,} segments", problem.segments.totals))
    if problem.layering.totals:
        kinds.append(("by period", problem.layering.totals.sides))
    for what, sides in kinds:
        ends = [
            end
            for axis, (end, totals) in enumerate(zip(("origin", "destination"), sides, strict=True))
            if totals is not None
            and (Margin.of_side(axis).axes in problem.constraints.sums) == are_exact
        ]
        if ends:
            yield f"each {' and '.join(ends)}'s totals {what}"


def _guide_phrases(problem: Problem, model: str, is_forecast: bool) -> Iterator[str]:
    """A phrase for each input that shapes the model's table without binding it."""
    if is_forecast:
        yield "all that the base run learned"
    yield "straight-line distances" if problem.cost_from_geometry else "a cost for each pair"
    # Estimated trip ends stand in for the zones' sizes too, and describe themselves.
    estimated_ends = problem.observation(EstimatedEnds)
    estimated_axes = estimated_ends.sides if estimated_ends else {}
    ignores_jobs = model in _PREFER_TOTALS and problem.constraints.destination_totals is not None
    if problem.jobs is not None and not ignores_jobs and 1 not in estimated_axes:
        yield "jobs at each destination"
    if problem.workers is not None and 0 not in estimated_axes:
        yield "workers at each origin"
    if problem.space.origins.listed > problem.space.origins.internal:
        yield "the same figures for the zones around the area"
    yield from _layer_totals(problem, are_exact=False)
    if problem.layering.purposes:
        yield f"the productions and attractions of {len(problem.layering.purposes):,} purposes"
    if model == "overdispersed":
        for observation in problem.observations:
            phrase = observation.describe(problem)
            if isinstance(observation, TrafficCounts) and not observation.placed.is_fitted.all():
                phrase += f", less {(~observation.placed.is_fitted).sum():,} kept for validation"
            yield phrase


# The runs side by side, where there is a true table.


@dataclass(frozen=True)
class Scored:
    """A true table, and the rows of metrics.csv for runs whose folders lie side by side."""

    truth: Ints
    rows: Sequence[Mapping[str, str]]
    is_in_prior: bool = False  # the run's prior was fitted on this table, among others


def compare_runs(posterior: StoredRun, scored: Scored) -> dict[str, Any]:
    """What page/comparison.html.jinja shows: the scored runs, best first, and calibration curves.

    `main` is the page's own run, and `peers` are the runs with its costs and constraints. Only
    peers that have intervals get a curve.
    """
    # A run is scored on its tables, if it has any.
    rows = {row["run"]: row for row in sorted(scored.rows, key=lambda r: r["quantity"] == "table")}
    runs = [_scored_run(row, posterior.folder.name) for row in rows.values()]
    runs.sort(key=lambda run: run["srmse"])
    main = next(run for run in runs if run["is_main"])
    peers = [run for run in runs if all(run[key] == main[key] for key in ("cost", "constraints"))]
    drawn = [run for run in peers if has_intervals(run)]
    drawn.sort(key=lambda run: not run["is_main"])
    axes = Axes(100, 100)
    for run, colour in zip(drawn, _COLOURS, strict=False):
        held = coverage(open_run(posterior.folder.parent / run["run"]), scored.truth)
        run |= {"colour": colour, "curve": axes.points(100 * LEVELS, 100 * held)}
    return {
        "main": main,
        "peers": peers,
        "runs": runs,
        "curves": drawn[: len(_COLOURS)],
        "axes": axes,
    }


def _scored_run(row: Mapping[str, str], main: str) -> dict[str, Any]:
    """A row of metrics.csv with its scores as numbers. `main` names the page's own run."""
    scores = {key: float(row[key]) if row[key] else None for key in _SCORES}
    if not has_intervals(row):
        scores |= {"cp90_free": None, "cp99_free": None}
    return {
        **row,
        **scores,
        "name": model_name(row["model"], row),
        "is_main": row["run"] == main,
        "converged": row["converged"] == "True",
        "colour": None,
    }


def coverage(posterior: StoredRun, truth: Ints) -> Floats:
    """For each of `LEVELS`, the share of unknown cells whose central interval holds the truth.

    A true count that ties with draws is spread evenly over their ranks. Counts are often small,
    and whole intervals would hold more than their level however good the model was. This is the
    non-randomised probability integral transform of Czado, Gneiting and Held (2009).
    """
    scored = posterior.problem.constraints.free[posterior.problem.space.inside] & (truth >= 0)
    # Cells by how many draws lie below the truth, and how many below or on it.
    ranks = posterior.draws + 1
    counts = Counter({ranks - 1: int(scored.sum())})  # until read, as empty in truth and draws
    for rows, columns, values in posterior.occupied(also=truth > 0, inside=True):
        true = truth[rows, columns]
        is_scored = scored[rows, columns]
        rank_codes = (values < true).sum((0, 1)) * ranks + (values <= true).sum((0, 1))
        counts.update(dict(zip(*np.unique(rank_codes[is_scored], return_counts=True), strict=True)))
        counts[ranks - 1] -= is_scored.sum()
    below, up_to = np.divmod(np.array(list(counts))[:, None], ranks)
    lowest_quantile = below / ranks
    highest_quantile = (up_to + 1) / ranks
    overlap = np.minimum(highest_quantile, (1 + LEVELS) / 2) - np.maximum(
        lowest_quantile, (1 - LEVELS) / 2
    )
    shares_held = np.maximum(overlap, 0) / (highest_quantile - lowest_quantile)
    return list(counts.values()) @ shares_held / max(scored.sum(), 1)
