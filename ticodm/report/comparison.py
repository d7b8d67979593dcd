"""The models side by side, where there is a true table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ticodm.arrays import Ints
from ticodm.posterior.posterior import Posterior, open_posterior
from ticodm.report.axes import Axes
from ticodm.report.calibration import LEVELS, coverage
from ticodm.report.words import POINT_ESTIMATES, model_name

_SCORES = ("srmse", "ssi", "crps", "cp90_free", "cp99_free", "rhat_max", "ess_min")
# Okabe and Ito's colours, as in the figures. The run that the page is about takes the first.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")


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
    drawn = [run for run in peers if run["model"] not in POINT_ESTIMATES]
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
    if row["model"] in POINT_ESTIMATES:
        scores |= {"cp90_free": None, "cp99_free": None}
    return {
        **row,
        **scores,
        "name": model_name(row["model"], row),
        "is_main": row["run"] == main,
        "converged": row["converged"] == "True",
        "colour": None,
    }
