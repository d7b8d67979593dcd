"""Scores of a posterior against the true table, which no other step may see."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ticodm.census.lodes import Zoning, block_headings, read_lodes_flows, zoning_of
from ticodm.census.ons import read_flows
from ticodm.errors import InputError, list_some
from ticodm.files.columns import choice_of
from ticodm.inputs.account import notes_on
from ticodm.inputs.labelled import rounded_pairs
from ticodm.inputs.lodes import crosswalk_beside, with_links
from ticodm.posterior.posterior import Posterior, highest_mass, sorted_by_cell
from ticodm.problem.constraints import FREE
from ticodm.support.arrays import Floats, Ints, Mask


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
    free = posterior.problem.constraints.free[posterior.problem.space.inside]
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


# A true table that only scores a reconstruction, and may cover only some of its origins.


def read_true_table(
    path: Path,
    origins: Sequence[str],
    destinations: Sequence[str],
    *,
    sent: Any = None,
    columns: Mapping[str, Any] | None = None,
    round: bool = False,
    zoning: Zoning | None = None,
    **levels: Any,
) -> tuple[Ints, list[str]]:
    """The counts, with FREE for an origin that has no row, and notes on what was read.

    An origin that is known to send nothing (`sent`) needs no row. `levels` are for `read_flows`.
    A LODES file is summed to `zoning`, or else to the zones, by a crosswalk if one is beside it.
    """
    choice, zones = choice_of("truth", columns), [*origins, *destinations]
    own = zoning_of(zones, "the reconstruction") if block_headings(path) else None
    if own is not None:
        own = with_links(own, zoning) if zoning else crosswalk_beside(own, [path])[0]
        flows = read_lodes_flows(path, own, choice)
    else:
        sides: dict[str, Any] = {"origins": origins, "destinations": destinations}
        flows = read_flows(path, column=choice, whole=not round, partial=True, **sides, **levels)
    pairs = rounded_pairs(flows.pairs) if round else flows.pairs
    table = pairs.checked().on(origins, destinations, 0).astype(np.int64)
    unlisted = np.isin(origins, flows.origins_without_rows)
    unlisted &= True if sent is None else np.asarray(sent) > 0
    table[unlisted] = FREE
    notes = notes_on(pairs.provenance)
    if unlisted.any():
        notes.append(
            f"{path.name} has no rows for {unlisted.sum():,} of the {len(origins):,} origins "
            f"({list_some(np.array(origins)[unlisted], 3)}), so they are left out of the scores."
        )
    if absent := flows.destinations_without_columns:
        table[:, np.isin(destinations, absent)] = FREE
        notes.append(f"{path.name} has no column for {list_some(absent)}, which is not scored.")
    return table, notes
