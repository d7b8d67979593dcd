"""Who stays in an open area, who leaves it and who comes in."""

from typing import Any

import numpy as np

from ticodm.posterior.intervals import interval_ends
from ticodm.posterior.posterior import DEFAULT_LEVEL, Posterior
from ticodm.support.arrays import Ints


def crossing(posterior: Posterior, truth: Ints | None) -> dict[str, Any]:
    """Each draw is added up on its own, for the whole area and for each of its origins."""
    problem, (rows, columns) = posterior.problem, posterior.problem.inside
    by_origin = np.zeros((2, posterior.stored, problem.shape[0]))
    for (down, across), values in posterior.pieces():
        tables = values.reshape(posterior.stored, *values.shape[2:])
        split = max(columns.stop - across.start, 0)
        by_origin[:, :, down] += tables[..., :split].sum(-1), tables[..., split:].sum(-1)
    staying, leaving = by_origin[:, :, rows]
    totals = [staying.sum(1), leaving.sum(1), by_origin[0, :, rows.stop :].sum(1)]
    shares = 100 * staying / np.maximum(staying + leaving, 1)
    return {
        **dict(zip(("stay", "leave", "come"), _estimates(np.transpose(totals)), strict=True)),
        "is_commuting": problem.is_commuting,
        "true_stay": None if truth is None else truth.sum(),
        "zones": list(zip(problem.origins, _estimates(shares), strict=False)),
    }


def _estimates(draws: np.ndarray) -> list[dict[str, float]]:
    columns = zip(draws.mean(0), *interval_ends(draws[None], DEFAULT_LEVEL), strict=True)
    return [dict(zip(("mean", "lower", "upper"), each, strict=True)) for each in columns]
