"""Scores of a run against the true table, and the reading of that table. No other step sees it."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ticodm.census.lodes import BlockZoning, block_headings, read_lodes_flows, zoning_of
from ticodm.census.ons import read_flows
from ticodm.errors import InputError, list_some
from ticodm.files.columns import choice_of
from ticodm.inputs.account import notes_on
from ticodm.inputs.labelled import rounded_pairs
from ticodm.inputs.lodes import crosswalk_beside, with_links
from ticodm.posterior.posterior import StoredRun, highest_mass, sorted_by_cell
from ticodm.problem.constraints import FREE
from ticodm.support.arrays import Floats, Ints, Mask

_COVERAGE_LEVELS = (90, 99)  # per cent


def score(
    posterior: StoredRun,
    truth: NDArray[Any],
    *,
    quantity: str | None = None,
    scored: Mask | None = None,
) -> dict[str, float]:
    """A run's scores against an (origin, destination) true table, by name.

    `srmse`, `ssi` and `cpc` score the mean table, and `crps` is the mean over cells. `mbd` is the
    mean Markov basis distance of a draw, taken as half its absolute error. `cp90` and `cp99` are
    the shares of the true counts that the intervals cover.

    Coverage counts all cells, as the paper does; its `_free` forms leave out the known cells.
    An open area is scored on the trips inside it. Cells outside `scored`, and those that are
    negative in the truth because it does not know them, are left out of every score.
    An expected table has only the scores of the mean; the others are NaN.
    """
    free = posterior.problem.constraints.free[posterior.problem.space.inside]
    if truth.shape != free.shape:
        raise InputError(f"The true table has shape {truth.shape}, not {free.shape}.")
    scored = truth >= 0 if scored is None else scored & (truth >= 0)
    if not scored.any():
        raise InputError("The true table has none of the cells to be scored. Check its zones.")
    # A cell that is empty in the truth and in every draw has no error, and its intervals hold it.
    count = np.count_nonzero(scored)
    free = free & scored
    means = [np.zeros(0)]
    true_counts = [np.zeros(0)]
    absolute_error = 0.0  # summed over the cells, and averaged over the draws
    crps_sum = 0.0
    missed = {level: np.zeros(2) for level in _COVERAGE_LEVELS}  # of all cells, and of free ones
    for rows, columns, values in posterior.occupied(quantity, also=truth > 0, inside=True):
        kept = scored[rows, columns]
        if not kept.any():
            continue
        cells = rows[kept], columns[kept]
        draws = values.compress(kept, axis=2)
        true = truth[cells]
        ordered = sorted_by_cell(draws)
        means.append(posterior.average(draws))
        true_counts.append(true)
        absolute_error += posterior.average(np.abs(draws - true).sum(2, keepdims=True))[0]
        crps_sum += crps(ordered, true).sum()
        for level, misses in missed.items():
            lower, upper = highest_mass(ordered, level / 100)
            is_missed = (true < lower) | (upper < true)
            misses += is_missed.sum(), is_missed[free[cells]].sum()
    mean = np.concatenate(means)
    true = np.concatenate(true_counts)
    share = len(mean) / count  # of the scored cells that are not empty throughout
    free_count = max(np.count_nonzero(free), 1)
    scores = {
        "srmse": srmse(mean, true) / np.sqrt(share) if share else 0.0,
        "ssi": 1 - share * (1 - ssi(mean, true)) if share else 1.0,
        "cpc": cpc(mean, true),
        "mbd": absolute_error / 2,
        **{f"cp{level}": 1 - misses[0] / count for level, misses in missed.items()},
        "crps": crps_sum / count,
        **{f"cp{level}_free": 1 - misses[1] / free_count for level, misses in missed.items()},
    }
    defined = scores if posterior.draws else ("srmse", "ssi", "cpc")
    return {name: float(value) if name in defined else np.nan for name, value in scores.items()}


def srmse(estimate: NDArray[Any], truth: NDArray[Any]) -> float:
    """The standardised root mean square error: the RMSE over the mean cell of the estimate."""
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
    """(cell,): the continuous ranked probability score of sorted (cell, draw) rows, in trips."""
    draws = ordered.shape[1]
    half_spread = ordered @ (2 * np.arange(draws) - draws + 1) / draws**2
    return np.abs(ordered - truth[:, None]).mean(1) - half_spread


def read_true_table(
    path: Path,
    origins: Sequence[str],
    destinations: Sequence[str],
    *,
    sent: ArrayLike | None = None,
    columns: Mapping[str, Any] | None = None,
    round: bool = False,
    zoning: BlockZoning | None = None,
    **levels: Any,
) -> tuple[Ints, list[str]]:
    """A file's (origin, destination) true counts, and notes on what was read.

    The counts of an origin with no row, or a destination with no column, are FREE: not known.
    An origin that is known to send nothing (`sent`) needs no row. `levels` are for `read_flows`.
    A LODES file is summed to `zoning`, or else to the zones, by a crosswalk if one is beside it.
    """
    choice = choice_of("truth", columns)
    zones = [*origins, *destinations]
    lodes_zoning = zoning_of(zones, "the reconstruction") if block_headings(path) else None
    if lodes_zoning is not None:
        lodes_zoning = (
            with_links(lodes_zoning, zoning)
            if zoning
            else crosswalk_beside(lodes_zoning, [path])[0]
        )
        flows = read_lodes_flows(path, lodes_zoning, choice)
    else:
        sides: dict[str, Any] = {"origins": origins, "destinations": destinations}
        flows = read_flows(path, column=choice, whole=not round, partial=True, **sides, **levels)
    pairs = rounded_pairs(flows.pairs) if round else flows.pairs
    table = pairs.checked().on(origins, destinations, 0).astype(np.int64)
    unlisted = np.isin(origins, flows.origins_without_rows)
    if sent is not None:
        unlisted &= np.asarray(sent) > 0
    table[unlisted] = FREE
    notes = notes_on(pairs.provenance)
    if unlisted.any():
        notes.append(
            f"{path.name} has no rows for {unlisted.sum():,} of the {len(origins):,} origins "
            f"({list_some(np.array(origins)[unlisted], 3)}), so they are left out of the scores."
        )
    absent = flows.destinations_without_columns
    if absent:
        table[:, np.isin(destinations, absent)] = FREE
        notes.append(f"{path.name} has no column for {list_some(absent)}, which is not scored.")
    return table, notes
