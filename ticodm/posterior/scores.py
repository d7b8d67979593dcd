"""Scores of a posterior against the true table, which no other step may see."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ticodm.errors import InputError
from ticodm.posterior.intervals import highest_mass, sorted_by_cell
from ticodm.posterior.posterior import Posterior
from ticodm.support.arrays import Floats, Mask


def score(
    posterior: Posterior,
    truth: NDArray[Any],
    *,
    quantity: str | None = None,
    scored: Mask | None = None,
) -> dict[str, float]:
    """SRMSE, SSI and CPC of the mean; the mean Markov basis distance of a draw; coverage; CRPS.

    Coverage counts all cells, as the paper does; its `_free` forms leave out the known cells.
    An open area is scored on the trips inside it. Cells outside `scored`, and those that are
    negative in the truth because it does not know them, are left out of every score.
    An expected table has only the scores of the mean; the others are NaN.
    """
    free = posterior.problem.constraints.free[posterior.problem.inside]
    if truth.shape != free.shape:
        raise InputError(f"The true table has shape {truth.shape}, not {free.shape}.")
    scored = truth >= 0 if scored is None else scored & (truth >= 0)
    if not scored.any():
        raise InputError("The true table has none of the cells to be scored. Check its zones.")
    # A cell that is empty in the truth and in every draw has no error, and its intervals hold it.
    count, free = np.count_nonzero(scored), free & scored
    means, trues, distance, ranked = [np.zeros(0)], [np.zeros(0)], 0.0, 0.0
    missed = {level: np.zeros(2) for level in (90, 99)}  # of all cells, and of the free ones
    for rows, columns, values in posterior.occupied(quantity, also=truth > 0, inside=True):
        if not (kept := scored[rows, columns]).any():
            continue
        rows, columns, values = rows[kept], columns[kept], values.compress(kept, axis=2)
        true, ordered = truth[rows, columns], sorted_by_cell(values)
        means.append(posterior.average(values))
        trues.append(true)
        distance += posterior.average(np.abs(values - true).sum(2, keepdims=True))[0]
        ranked += crps(ordered, true).sum()
        for level, misses in missed.items():
            lower, upper = highest_mass(ordered, level / 100)
            outside = (true < lower) | (upper < true)
            misses += outside.sum(), outside[free[rows, columns]].sum()
    mean, true = np.concatenate(means), np.concatenate(trues)
    share, free_count = len(mean) / count, max(np.count_nonzero(free), 1)
    scores = {
        "srmse": srmse(mean, true) / np.sqrt(share) if share else 0.0,
        "ssi": 1 - share * (1 - ssi(mean, true)) if share else 1.0,
        "cpc": cpc(mean, true),
        "mbd": distance / 2,
        **{f"cp{level}": 1 - misses[0] / count for level, misses in missed.items()},
        "crps": ranked / count,
        **{f"cp{level}_free": 1 - misses[1] / free_count for level, misses in missed.items()},
    }
    known = scores if posterior.draws else ("srmse", "ssi", "cpc")
    return {name: float(value) if name in known else np.nan for name, value in scores.items()}


def srmse(estimate: NDArray[Any], truth: NDArray[Any]) -> float:
    """The root mean square error, over the mean cell of the estimate."""
    error = np.sqrt(np.mean((estimate - truth) ** 2.0))
    return float(error / estimate.mean()) if error else 0.0


def ssi(estimate: NDArray[Any], truth: NDArray[Any]) -> float:
    """The Sørensen similarity index. A cell that is empty in both agrees fully."""
    both = estimate + truth
    overlap = np.divide(2 * np.minimum(estimate, truth), both, np.ones(both.shape), where=both > 0)
    return float(overlap.mean())


def cpc(estimate: NDArray[Any], truth: NDArray[Any]) -> float:
    """The common part of commuters: the share of all trips on which two tables agree."""
    both = estimate.sum() + truth.sum()
    return float(2 * np.minimum(estimate, truth).sum() / both) if both else 1.0


def crps(ordered: Floats, truth: NDArray[Any]) -> Floats:
    """The continuous ranked probability score of each sorted row of draws, in trips."""
    draws = ordered.shape[1]
    half_spread = ordered @ (2 * np.arange(draws) - draws + 1) / draws**2
    return np.abs(ordered - truth[:, None]).mean(1) - half_spread
