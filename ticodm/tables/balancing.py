"""Iterative proportional fitting (Furness): scaling a table until it meets its sums.

`balance` is the entry point. Plain rounds stall where few trips join two parts of a table, so
Newton's method then takes over. For a fixed number of plain rounds without Numba, see
`ticodm.support.furness`.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from ticodm.problem.constraints import BOTH_MARGINS, COLUMNS, ROWS
from ticodm.support.arrays import Floats, Indices, Ints
from ticodm.support.compiled import kernel, vector_kernel
from ticodm.tables.block_space import BlockSpace
from ticodm.tables.pair_list import EntryValues, EveryPair, PairList, PairListing

_MOST_STEPS = 400  # of the column factors, by Furness or by Newton
_MOST_PASSES = 10_000  # over the cells, by conjugate gradients
_MOST_PLAIN_ROUNDS = 40
_STALLED = 0.5  # a plain round that leaves this share of the gap hands over to Newton's method
_NEWTON_SQUARED_RESIDUAL = 0.03**2  # as a share of the first, where conjugate gradients stop

_MOST_BLOCK_ROUNDS = 200
_BLOCK_TOLERANCE = 1e-3  # Poisson errors of a block's sum
# Poisson errors. A sampler's fit only guides its moves: the odds ratios are exact regardless.
_ROUGH_BLOCK_TOLERANCE = 0.05
_SMALLEST = 1e-60  # keeps odds ratios finite; no trip is ever drawn at such a mean


def balance(
    seed: ArrayLike,
    sums: Mapping[tuple[int, ...], EntryValues],
    *,
    blocks: tuple[Ints, EntryValues] | None = None,
    pairs: PairListing | None = None,
    column_factors: Floats | None = None,
    tolerance: float = 1e-9,
) -> Floats:
    """The seed scaled to meet the `sums`, by iterative proportional fitting (Furness).

    The result keeps the seed's shape, zeros and odds ratios. The seed is never changed.

    Args:
        seed: A table (origin, destination), or the values of the entries of `pairs`.
        sums: The wanted sums by the axes that they run over, as `Constraints.sums` or
            `both_margins` gives them: both margins, one, the total or none.
        blocks: The block of each cell, and the trips of each block. They need a whole table,
            and are met to a thousandth of a Poisson error, whatever the `tolerance`.
        pairs: The listing of pairs that the seed is on, if it may not be a whole table.
        column_factors: A warm start for both margins without blocks, updated in place.
        tolerance: The relative error left in column sums when both margins are given.
    """
    seed = np.asarray(seed)
    if blocks is not None:
        return _balance_with_blocks(seed, sums, *blocks)
    if tuple(sums) != BOTH_MARGINS:
        return _scale_once(seed, sums, pairs or EveryPair((seed.shape[-2], seed.shape[-1])))
    rows, columns = (np.maximum(sums[axes].ravel(), 0, dtype=float) for axes in BOTH_MARGINS)
    if column_factors is None:
        column_factors = np.ones(len(columns))
    fitted = np.array(seed, float, order="C")
    if isinstance(pairs, PairList):
        scale_cells(
            fitted[0], pairs.starts, pairs.columns, rows, columns, column_factors, tolerance
        )
    else:
        scale_tables(fitted[None], rows, columns, column_factors[None], tolerance)
    return fitted


def both_margins(rows: ArrayLike, columns: ArrayLike) -> dict[tuple[int, ...], Floats]:
    """Row sums and column sums, as the `sums` of `balance`."""
    return {ROWS: np.asarray(rows, float)[:, None], COLUMNS: np.asarray(columns, float)[None]}


@kernel
def balance_block_space(space: BlockSpace, intensity: Floats) -> Floats:
    """A flat intensity balanced roughly to the margins and blocks of the space's free cells.

    The result is positive in every free cell, and zero in the others.
    """
    fitted = np.empty(len(intensity))
    largest = np.zeros(len(space.sums))
    for cell in range(len(fitted)):
        fitted[cell] = max(intensity[cell], 1e-300) if space.free[cell] else 0.0
        largest[space.labels[cell]] = max(largest[space.labels[cell]], fitted[cell])
    for cell in range(len(fitted)):
        if space.free[cell]:
            fitted[cell] = max(fitted[cell] / largest[space.labels[cell]], _SMALLEST)
    rows = space.rows.astype(np.float64)
    columns = space.columns.astype(np.float64)
    _scale_to_blocks(
        fitted, space.labels, space.sums.astype(np.float64), rows, columns, _ROUGH_BLOCK_TOLERANCE
    )
    for cell in range(len(fitted)):
        fitted[cell] = max(fitted[cell], _SMALLEST * space.free[cell])
    return fitted


def _scale_once(
    seed: Floats, sums: Mapping[tuple[int, ...], EntryValues], pairs: PairListing
) -> Floats:
    """The seed scaled to each of the `sums` in turn, which is exact for one margin or a total."""
    for axes, wanted in sums.items():
        seed = seed * pairs.pick(wanted / np.maximum(pairs.sums(seed, axes), 1e-200))
    return seed


def scale_tables(
    tables: Floats, rows: Floats, columns: Floats, column_factors: Floats, tolerance: float
) -> None:
    """Balance each table of a contiguous stack (table, origin, destination) to both margins.

    The tables and their `column_factors` (table, destination) change in place, in one compiled call
    that leaves other threads free.
    """
    cells = tables.reshape(len(tables), -1)
    starts = np.arange(len(rows) + 1) * len(columns)
    _scale_each(cells, starts, rows, columns, column_factors, tolerance)


@vector_kernel
def _scale_each(
    cells: Floats, starts: Ints, rows: Floats, columns: Floats, factors: Floats, tolerance: float
) -> None:
    """Run `scale_cells` on each flat table of `cells`, with its own row of column `factors`."""
    for table in range(len(cells)):
        scale_cells(cells[table], starts, None, rows, columns, factors[table], tolerance)


@vector_kernel
def scale_cells(
    cells: Floats,
    starts: Ints,
    places: Indices | None,
    rows: Floats,
    columns: Floats,
    column_factors: Floats,
    tolerance: float,
) -> None:
    """Scale in place, until row sums are exact and column sums within a relative `tolerance`.

    Furness rounds come first, and damped Newton steps once those stall. Row i is
    `cells[starts[i]:starts[i + 1]]`, and `places` are the cells' columns, or None if rows are
    whole. `column_factors` are the warm start, and end as the factors that were applied. Margins
    that cannot be met raise no error: the scaling stops at its limit of steps.
    """
    width = len(columns)
    step = column_factors.copy()
    sums = np.empty(width)
    squares = np.empty(width)
    passes = 0
    is_plain = True
    last_gap = np.inf
    for attempt in range(_MOST_STEPS):
        for j in range(width):
            sums[j] = squares[j] = 0.0
        for i in range(len(rows)):
            row = cells[starts[i] : starts[i + 1]]
            total = 0.0
            for k in range(len(row)):
                total += row[k] * step[k if places is None else places[starts[i] + k]]
            factor, inverse = (rows[i] / total, 1 / rows[i]) if total * rows[i] > 0 else (0.0, 0.0)
            for k in range(len(row)):
                row[k] *= factor * step[k if places is None else places[starts[i] + k]]
            for k in range(len(row)):
                j = k if places is None else places[starts[i] + k]
                sums[j] += row[k]
                squares[j] += row[k] * row[k] * inverse
        gap = 0.0  # the largest relative error of a column
        for j in range(width):
            if sums[j] > 0:
                gap = max(gap, abs(sums[j] - columns[j]) / max(sums[j], columns[j]))
        if gap <= tolerance or passes > _MOST_PASSES or attempt == _MOST_STEPS - 1:
            return
        # Plain rounds go on while they are far off, or still close the gap quickly.
        is_plain &= attempt < _MOST_PLAIN_ROUNDS and (gap > 0.5 or gap < _STALLED * last_gap)
        last_gap = gap
        if is_plain:
            for j in range(width):
                step[j] = columns[j] / sums[j] if sums[j] > 0 else 1.0
        else:
            passes += _newton_step(cells, starts, places, rows, columns, sums, squares, gap, step)
        for j in range(width):
            column_factors[j] *= step[j]


@vector_kernel
def _newton_step(
    cells: Floats,
    starts: Ints,
    places: Indices | None,
    rows: Floats,
    columns: Floats,
    sums: Floats,
    squares: Floats,
    gap: float,
    step: Floats,
) -> int:
    """Write into `step` the columns' next factors, by a damped Newton step on their logs.

    Preconditioned conjugate gradients solve for it; returns their passes over the cells. `sums` are
    the present column sums, and `squares` each column's sum of cell² / row total. Damping by the
    largest relative `gap` keeps each log factor within one, however flat the objective is (Doikov
    2023), so no line search is needed.
    """
    width = len(columns)
    diagonal = np.empty(width)
    preconditioner = np.empty(width)
    residual = np.empty(width)
    direction = np.empty(width)
    product = np.empty(width)
    norm = 0.0
    for j in range(width):
        damping = gap * max(sums[j], columns[j])
        diagonal[j] = sums[j] + damping
        preconditioner[j] = 1 / (max(sums[j] - squares[j], 0.0) + damping) if sums[j] > 0 else 0.0
        residual[j] = columns[j] - sums[j]
        direction[j] = preconditioner[j] * residual[j]
        step[j] = 0.0
    for j in range(width):
        norm += direction[j] * residual[j]
    passes = 0
    enough = _NEWTON_SQUARED_RESIDUAL * norm
    while norm > enough and passes < 2 * width + 10:
        passes += 1
        for j in range(width):
            product[j] = diagonal[j] * direction[j]
        for i in range(len(rows)):
            row = cells[starts[i] : starts[i + 1]]
            total = 0.0
            for k in range(len(row)):
                total += row[k] * direction[k if places is None else places[starts[i] + k]]
            total = total / rows[i] if rows[i] > 0 else 0.0
            for k in range(len(row)):
                product[k if places is None else places[starts[i] + k]] -= total * row[k]
        curvature = 0.0
        last_norm = norm
        norm = 0.0
        for j in range(width):
            curvature += direction[j] * product[j]
        if not curvature > 0:
            break
        for j in range(width):
            step[j] += last_norm / curvature * direction[j]
            residual[j] -= last_norm / curvature * product[j]
        for j in range(width):
            norm += preconditioner[j] * residual[j] * residual[j]
        for j in range(width):
            direction[j] = preconditioner[j] * residual[j] + norm / last_norm * direction[j]
    for j in range(width):
        step[j] = np.exp(min(max(step[j], -1.0), 1.0))
    return passes


def _balance_with_blocks(
    seed: Floats, sums: Mapping[tuple[int, ...], EntryValues], labels: Ints, block_sums: EntryValues
) -> Floats:
    """The seed scaled in turn to `block_sums` and `sums`. `labels` are the cells' blocks."""
    fitted = np.array(seed, float, order="C")
    labels = labels.flatten()
    if tuple(sums) == BOTH_MARGINS:
        rows, columns = (sums[axes].ravel() * 1.0 for axes in (ROWS, COLUMNS))
        _scale_to_blocks(
            fitted.reshape(-1), labels, block_sums * 1.0, rows, columns, _BLOCK_TOLERANCE
        )
        return fitted
    for attempt in range(_MOST_BLOCK_ROUNDS):
        reached = np.bincount(labels, fitted.ravel(), len(block_sums))
        if (
            attempt
            and (np.abs(reached - block_sums) < _BLOCK_TOLERANCE * np.sqrt(block_sums + 1)).all()
        ):
            break
        fitted *= (block_sums / np.maximum(reached, 1e-200))[labels].reshape(fitted.shape)
        for axes, wanted in sums.items():
            fitted *= wanted / np.maximum(fitted.sum(axes, keepdims=True), 1e-200)
    return fitted


@kernel
def _scale_to_blocks(
    cells: Floats, labels: Ints, block_sums: Floats, rows: Floats, columns: Floats, tolerance: float
) -> None:
    """Scale a flat table in place, to the sums of its blocks and to both margins in turn.

    `labels` are the cells' blocks, and `tolerance` is in Poisson errors. The margins are met only
    roughly until the blocks are close.
    """
    starts = np.zeros(len(rows) + 1, np.int64)
    reached = np.empty(len(block_sums))
    for i in range(len(rows)):
        starts[i + 1] = (i + 1) * len(columns)
    factors = np.ones(len(columns))
    largest = 1.0
    for trips in columns:
        largest = max(largest, trips)
    for attempt in range(_MOST_BLOCK_ROUNDS):
        for k in range(len(block_sums)):
            reached[k] = 0.0
        for cell in range(len(cells)):
            reached[labels[cell]] += cells[cell]
        gap = 0.0
        for k in range(len(block_sums)):
            gap = max(gap, abs(reached[k] - block_sums[k]) / np.sqrt(block_sums[k] + 1))
            reached[k] = block_sums[k] / reached[k] if reached[k] > 0 else 0.0  # now a factor
        is_last = (attempt > 0 and gap < tolerance) or attempt == _MOST_BLOCK_ROUNDS - 1
        for cell in range(len(cells)):
            cells[cell] *= reached[labels[cell]]
        slack = tolerance if is_last else max(min(gap, 10.0), tolerance)
        scale_cells(cells, starts, None, rows, columns, factors, slack / np.sqrt(largest))
        if is_last:
            return
