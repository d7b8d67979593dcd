"""What was reconstructed from what, and how far to trust it, in plain sentences."""

from collections.abc import Iterator, Mapping
from typing import Any, Literal, NamedTuple

from ticodm.posterior.remarks import convergence_warnings, remarks_of
from ticodm.problem.constraints import TOTAL
from ticodm.problem.observations.estimated_ends import EstimatedEnds
from ticodm.problem.problem import Problem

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


def given(problem: Problem, model: str, *, is_split: bool = True) -> Iterator[tuple[str, str]]:
    """A heading and a phrase for each thing that the model was told."""
    constraints, known = problem.constraints, int(problem.known_cells.sum())
    exact = [_CONSTRAINTS[constraints.kind]] if constraints.kind in _CONSTRAINTS else []
    if exact and problem.has_external_zones and constraints.summed_axes != (TOTAL,):
        exact[0] += " in the area, wherever their other end is"
    exact += ["the coarse flows between groups of zones"] if constraints.blocks else []
    exact += [f"{known:,} of the {problem.cost.size:,} cells"] if known else []
    if is_split and (segments := problem.segments):
        ends = [
            end
            for end, totals in zip(("origin", "destination"), segments.totals, strict=True)
            if totals is not None
        ]
        exact.append(f"each {' and '.join(ends)}'s totals of {len(segments.names):,} segments")
    yield "Met exactly", "; ".join(exact) or "nothing: even the number of trips is estimated"
    guides = ["straight-line distances" if problem.cost_from_geometry else "a cost for each pair"]
    is_replaced = model in _PREFER_TOTALS and constraints.destination_totals is not None
    guides[:0] = ["all that the base run learned"] if problem.forecast else []
    # Estimated trip ends stand in for the zones' sizes too, and describe themselves.
    estimated = ends_given.sides if (ends_given := problem.observation(EstimatedEnds)) else {}
    if problem.jobs is not None and not is_replaced and 1 not in estimated:
        guides.append("jobs at each destination")
    if problem.workers is not None and 0 not in estimated:
        guides.append("workers at each origin")
    if len(problem.origins) > problem.inside[0].stop + problem.is_open:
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
