"""What was reconstructed from what, and how far to trust it, in plain sentences."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from ticodm.evidence.estimated_ends import EstimatedEnds
from ticodm.posterior.posterior import Posterior, open_posterior
from ticodm.posterior.summary import convergence_warnings, remarks_of
from ticodm.problem.constraints import TOTAL
from ticodm.problem.problem import Problem
from ticodm.report.charts import Axes
from ticodm.support.arrays import Floats, Ints

_POINT_ESTIMATES = ("ipf",)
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


class Finding(NamedTuple):
    grade: Literal["good", "caution", "bad"]
    heading: str
    text: str


SEEN_BY_PRIOR = Finding(
    "caution",
    "Not an independent test",
    "The model's prior was fitted on this area among others, so its scores here flatter it.",
)


def partly_scored(unknown: int) -> Finding:
    text = f"The true table has no rows for {unknown:,} of the origins, so those are not scored."
    return Finding("caution", "Checked in part", text)


def has_intervals(run: Mapping[str, Any]) -> bool:
    """`run` is a summary, or a row of metrics.csv."""
    return run["model"] not in _POINT_ESTIMATES and str(run["draws"]) != "0"


def model_name(model: str, settings: Mapping[str, Any]) -> str:
    details = [f"{settings[key]} {key}" for key in ("intensity", "noise") if settings.get(key)]
    name = _MODELS.get(model, model)
    return f"{name} ({', '.join(details)})" if details else name


def given(
    problem: Problem, model: str, *, is_split: bool = True, is_forecast: bool = False
) -> Iterator[tuple[str, str]]:
    """A heading and a phrase for each thing that the model was told."""
    constraints, known = problem.constraints, int(problem.known_cells.sum())
    exact = [_CONSTRAINTS[constraints.kind]] if constraints.kind in _CONSTRAINTS else []
    if exact and problem.space.has_external_zones and constraints.summed_axes != (TOTAL,):
        exact[0] += " in the area, wherever their other end is"
    exact += ["the coarse flows between groups of zones"] if constraints.blocks else []
    exact += [f"{known:,} of the {problem.cost.size:,} cells"] if known else []
    if is_split and (segments := problem.segments):
        ends = [
            end
            for end, totals in zip(("origin", "destination"), segments.totals, strict=True)
            if totals is not None
        ]
        exact.append(
            f"each {' and '.join(ends)}'s totals of {len(problem.space.layers):,} segments"
        )
    yield "Met exactly", "; ".join(exact) or "nothing: even the number of trips is estimated"
    guides = ["straight-line distances" if problem.cost_from_geometry else "a cost for each pair"]
    is_replaced = model in _PREFER_TOTALS and constraints.destination_totals is not None
    guides[:0] = ["all that the base run learned"] if is_forecast else []
    # Estimated trip ends stand in for the zones' sizes too, and describe themselves.
    estimated = ends_given.sides if (ends_given := problem.observation(EstimatedEnds)) else {}
    if problem.jobs is not None and not is_replaced and 1 not in estimated:
        guides.append("jobs at each destination")
    if problem.workers is not None and 0 not in estimated:
        guides.append("workers at each origin")
    if problem.space.origins.listed > problem.space.origins.internal:
        guides.append("the same figures for the zones around the area")
    if model == "overdispersed":
        guides += [observation.describe(problem) for observation in problem.observations]
    yield "Guided by", "; ".join(guides)


def findings(summary: Mapping[str, Any], scores: Mapping[str, Any] | None) -> Iterator[Finding]:
    """The verdicts on the sampling and on the model. `scores` are against the true table."""
    for text in remarks_of(summary).warnings:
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
        yield from _sampling(summary)
    yield _untested(summary["model"]) if scores is None else _tested(scores)


def _sampling(summary: Mapping[str, Any]) -> Iterator[Finding]:
    if not summary["converged"]:
        yield Finding("bad", "Not shown to have converged", " ".join(convergence_warnings(summary)))
    elif summary["rhat_max"] is not None:
        covered = summary.get("diagnostics_cover", "every flow and parameter")
        enough = f"there are at least {summary['ess_min']:,.0f} effective draws of {covered}."
        if summary.get("independent_draws"):
            title, text = "Enough independent draws", f"Each draw is made afresh, and {enough}"
        else:
            title = "Converged"
            text = f"The chains agree: the worst R-hat is {summary['rhat_max']:.3f}, and {enough}"
        if check := summary.get("table_check"):
            text += (
                f" In {check['pairs']:,} trials, tables shuffled four times as long showed no "
                "difference beyond chance, in a sample of flows or in sums of flows."
            )
        yield Finding("good", title, text)


def _untested(model: str) -> Finding:
    text = "There is no true table here, so the flows are only as good as the model."
    if model == "harris-wilson":
        text += " Its intervals assume Poisson counts, and are too narrow for real commuting."
    return Finding("caution", "Not checked against observed flows", text)


def _tested(scores: Mapping[str, Any]) -> Finding:
    error = f"The root mean square error is {scores['srmse']:.0%} of the mean flow."
    if (held := scores["cp90_free"]) is None:
        return Finding("caution", "Checked against the true table", error)
    text = f"The 90% intervals hold {held:.0%} of the true counts that were not given. {error}"
    if held < _LEAST_COVERAGE:
        return Finding("bad", "The intervals are too narrow", text)
    return Finding("good", "The intervals hold up", text)


# The models side by side, where there is a true table.

_SCORES = ("srmse", "ssi", "crps", "cp90_free", "cp99_free", "rhat_max", "ess_min")
# Okabe and Ito's colours, as in the figures. The run that the page is about takes the first.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
LEVELS = np.array([0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99])


@dataclass(frozen=True)
class Scored:
    """A true table, and the rows of metrics.csv for runs whose folders lie side by side."""

    truth: Ints
    rows: Sequence[Mapping[str, str]]
    is_in_prior: bool = False  # the run's prior was fitted on this table, among others


def compare(posterior: Posterior, scored: Scored) -> dict[str, Any]:
    """Every run; those that were told the same as this one; and their calibration."""
    # A run is scored on its tables, if it has any.
    rows = {row["run"]: row for row in sorted(scored.rows, key=lambda r: r["quantity"] == "table")}
    runs = [_run(row, posterior.folder.name) for row in rows.values()]
    runs.sort(key=lambda run: run["srmse"])
    main = next(run for run in runs if run["is_main"])
    peers = [run for run in runs if all(run[key] == main[key] for key in ("cost", "constraints"))]
    drawn = [run for run in peers if has_intervals(run)]
    drawn.sort(key=lambda run: not run["is_main"])
    axes = Axes(100, 100)
    for run, colour in zip(drawn, _COLOURS, strict=False):
        held = coverage(open_posterior(posterior.folder.parent / run["run"]), scored.truth)
        run |= {"colour": colour, "curve": axes.points(100 * LEVELS, 100 * held)}
    return {
        "main": main,
        "peers": peers,
        "runs": runs,
        "curves": drawn[: len(_COLOURS)],
        "axes": axes,
    }


def _run(row: Mapping[str, str], main: str) -> dict[str, Any]:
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


def coverage(posterior: Posterior, truth: Ints) -> Floats:
    """The share of the unknown cells whose true count is in the central interval of each level.

    A true count that ties with draws is spread evenly over their ranks. Counts are often small,
    and whole intervals would hold more than their level however good the model was.
    """
    scored = posterior.problem.constraints.free[posterior.problem.space.inside] & (truth >= 0)
    # Cells by how many draws lie below the truth, and how many below or on it.
    ranks = posterior.draws + 1
    counts = Counter({ranks - 1: int(scored.sum())})  # until read, as empty in truth and draws
    for rows, columns, values in posterior.occupied(also=truth > 0, inside=True):
        true, used = truth[rows, columns], scored[rows, columns]
        places = (values < true).sum((0, 1)) * ranks + (values <= true).sum((0, 1))
        counts.update(dict(zip(*np.unique(places[used], return_counts=True), strict=True)))
        counts[ranks - 1] -= used.sum()
    below, up_to = np.divmod(np.array(list(counts))[:, None], ranks)
    first, last = below / ranks, (up_to + 1) / ranks
    inside = np.minimum(last, (1 + LEVELS) / 2) - np.maximum(first, (1 - LEVELS) / 2)
    return list(counts.values()) @ (np.maximum(inside, 0) / (last - first)) / max(scored.sum(), 1)
