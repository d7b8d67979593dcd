"""The models side by side, where there is a true table."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ticodm.posterior.posterior import Posterior, open_posterior
from ticodm.report.axes import Axes
from ticodm.report.findings import has_intervals, model_name
from ticodm.support.arrays import Floats, Ints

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
    scored = posterior.problem.constraints.free[posterior.problem.inside] & (truth >= 0)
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
