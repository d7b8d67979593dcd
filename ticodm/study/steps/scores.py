"""Diagnostics and scores of the runs on one cost."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ticodm.arrays import Ints
from ticodm.metrics import score
from ticodm.posterior.posterior import Posterior, open_posterior
from ticodm.study.metric_rows import Row, write_rows
from ticodm.tables.basis import basis_size

_DIAGNOSTICS = ("rhat_max", "ess_min", "converged", "draws")


def score_runs(
    *,
    posteriors: list[Path],
    truth: Path | None = None,
    labels: list[dict[str, str]],
    city: str,
    synthetic: bool,
    table: Path,
) -> None:
    """A row for each quantity of each run. Without a true table the scores are blank."""
    true_table = None if truth is None else np.load(truth)
    shared = {"city": city, "data": "synthetic" if synthetic else "real"}
    rows = [
        {**run, **shared, "run": path.parent.name, **row}
        for path, run in zip(posteriors, labels, strict=True)
        for row in _rows(open_posterior(path.parent), true_table)
    ]
    write_rows(rows, table)


def _rows(posterior: Posterior, truth: Ints | None) -> Iterator[Row]:
    constraints = posterior.problem.constraints
    for quantity in ("intensity", "table"):
        if quantity not in posterior.names:
            continue
        row = {"quantity": quantity} | {key: posterior.summary[key] for key in _DIAGNOSTICS}
        if quantity == "table" and constraints.kind != "none":
            row["basis_size"] = basis_size(constraints)
        if truth is not None:
            row |= score(posterior, truth, quantity=quantity)
        # The Markov basis distance is between whole-number tables.
        yield row if quantity == "table" else row | {"mbd": None}
