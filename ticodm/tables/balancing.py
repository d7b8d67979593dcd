"""Proportional fitting: scaling rows and columns until both margins hold.

Plain rounds stall where few trips join two parts of a table, so Newton's method takes over.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from ticodm.problem.constraints import BOTH_MARGINS, COLUMNS, ROWS
from ticodm.support.arrays import Floats, Indices, Ints
from ticodm.support.compiled import kernel, vector_kernel
from ticodm.tables.block_space import BlockSpace
from ticodm.tables.pair_list import EveryPair, Listing, PairList, Values

_MOST_STEPS = 400
_MOST_PASSES = 10_000
_MOST_PLAIN_ROUNDS = 40
_STALLED = 0.5  # the share of the gap that a plain round leaves
_NEWTON_SQUARED_RESIDUAL = 0.03**2


def balance(
    seed: ArrayLike,
    sums: Mapping[tuple[int, ...], Values],
    *,
    blocks: tuple[Ints, Values] | None = None,
    pairs: Listing | None = None,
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


def _scale_once(seed: Floats, sums: Mapping[tuple[int, ...], Values], pairs: Listing) -> Floats:
    """The seed scaled to each of the `sums` in turn, which is exact for one margin or a total."""
    for axes, wanted in sums.items():
        seed = seed * pairs.pick(wanted / np.maximum(pairs.sums(seed, axes), 1e-200))
    return seed


def scale_tables(
    tables: Floats, rows: Floats, columns: Floats, column_factors: Floats, tolerance: float
) -> None:
    """`scale_cells` for a contiguous stack, in one call that leaves other threads free."""
    cells, starts = tables.reshape(len(tables), -1), np.arange(len(rows) + 1) * len(columns)
    _scale_each(cells, starts, rows, columns, column_factors, tolerance)


@vector_kernel
def _scale_each(
    cells: Floats, starts: Ints, rows: Floats, columns: Floats, factors: Floats, tolerance: float
) -> None:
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

    Row i is `cells[starts[i]:starts[i + 1]]`, and `places` are their columns unless rows are whole.
    """
    width = len(columns)
    step, sums, squares = column_factors.copy(), np.empty(width), np.empty(width)
    passes, plain, last_gap = 0, True, np.inf
    for attempt in range(_MOST_STEPS):
        for j in range(width):
            sums[j] = squares[j] = 0.0
        for i in range(len(rows)):
            row, total = cells[starts[i] : starts[i + 1]], 0.0
            for k in range(len(row)):
                total += row[k] * step[k if places is None else places[starts[i] + k]]
            factor, inverse = (rows[i] / total, 1 / rows[i]) if total * rows[i] > 0 else (0.0, 0.0)
            for k in range(len(row)):
                row[k] *= factor * step[k if places is None else places[starts[i] + k]]
            for k in range(len(row)):
                j = k if places is None else places[starts[i] + k]
                sums[j] += row[k]
                squares[j] += row[k] * row[k] * inverse
        gap = 0.0
        for j in range(width):
            if sums[j] > 0:
                gap = max(gap, abs(sums[j] - columns[j]) / max(sums[j], columns[j]))
        if gap <= tolerance or passes > _MOST_PASSES or attempt == _MOST_STEPS - 1:
            return
        plain &= attempt < _MOST_PLAIN_ROUNDS and (gap > 0.5 or gap < _STALLED * last_gap)
        last_gap = gap
        if plain:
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
    """Write the columns' next factors, by conjugate gradients; return the passes over the cells.

    Damping by the largest relative `gap` keeps each log factor within one, however flat the
    objective is (Doikov 2023), so no line search is needed.
    """
    width = len(columns)
    own, weight, residual = np.empty(width), np.empty(width), np.empty(width)
    direction, image, size = np.empty(width), np.empty(width), 0.0
    for j in range(width):
        damping = gap * max(sums[j], columns[j])
        own[j] = sums[j] + damping
        weight[j] = 1 / (max(sums[j] - squares[j], 0.0) + damping) if sums[j] > 0 else 0.0
        residual[j] = columns[j] - sums[j]
        direction[j], step[j] = weight[j] * residual[j], 0.0
    for j in range(width):
        size += direction[j] * residual[j]
    passes, enough = 0, _NEWTON_SQUARED_RESIDUAL * size
    while size > enough and passes < 2 * width + 10:
        passes += 1
        for j in range(width):
            image[j] = own[j] * direction[j]
        for i in range(len(rows)):
            row, total = cells[starts[i] : starts[i + 1]], 0.0
            for k in range(len(row)):
                total += row[k] * direction[k if places is None else places[starts[i] + k]]
            total = total / rows[i] if rows[i] > 0 else 0.0
            for k in range(len(row)):
                image[k if places is None else places[starts[i] + k]] -= total * row[k]
        curvature, last_size, size = 0.0, size, 0.0
        for j in range(width):
            curvature += direction[j] * image[j]
        if not curvature > 0:
            break
        for j in range(width):
            step[j] += last_size / curvature * direction[j]
            residual[j] -= last_size / curvature * image[j]
        for j in range(width):
            size += weight[j] * residual[j] * residual[j]
        for j in range(width):
            direction[j] = weight[j] * residual[j] + size / last_size * direction[j]
    for j in range(width):
        step[j] = np.exp(min(max(step[j], -1.0), 1.0))
    return passes


# Proportional fitting to blocks as well as margins.

_SMALLEST = 1e-60  # keeps odds ratios finite; no trip is ever drawn at such a mean
# In Poisson errors. A sampler's fit only guides its moves: the odds ratios are exact regardless.
_TOLERANCE, _ROUGH = 1e-3, 0.05
_MOST_ROUNDS = 200


def _balance_with_blocks(
    seed: Floats, totals: Mapping[tuple[int, ...], Values], labels: Ints, sums: Values
) -> Floats:
    """The seed scaled to the `sums` of its cells' blocks, and to `totals` as `Constraints.sums`."""
    fitted, labels = np.array(seed, float, order="C"), labels.flatten()
    if tuple(totals) == BOTH_MARGINS:
        rows, columns = (totals[axes].ravel() * 1.0 for axes in (ROWS, COLUMNS))
        _scale(fitted.reshape(-1), labels, sums * 1.0, rows, columns, _TOLERANCE)
        return fitted
    for attempt in range(_MOST_ROUNDS):
        reached = np.bincount(labels, fitted.ravel(), len(sums))
        if attempt and (np.abs(reached - sums) < _TOLERANCE * np.sqrt(sums + 1)).all():
            break
        fitted *= (sums / np.maximum(reached, 1e-200))[labels].reshape(fitted.shape)
        for axes, wanted in totals.items():
            fitted *= wanted / np.maximum(fitted.sum(axes, keepdims=True), 1e-200)
    return fitted


@kernel
def _scale(
    cells: Floats, labels: Ints, sums: Floats, rows: Floats, columns: Floats, tolerance: float
) -> None:
    """Scale a flat table in place to both margins and the blocks."""
    starts, reached = np.zeros(len(rows) + 1, np.int64), np.empty(len(sums))
    for i in range(len(rows)):
        starts[i + 1] = (i + 1) * len(columns)
    factors, largest = np.ones(len(columns)), 1.0
    for trips in columns:
        largest = max(largest, trips)
    for attempt in range(_MOST_ROUNDS):
        for k in range(len(sums)):
            reached[k] = 0.0
        for cell in range(len(cells)):
            reached[labels[cell]] += cells[cell]
        gap = 0.0
        for k in range(len(sums)):
            gap = max(gap, abs(reached[k] - sums[k]) / np.sqrt(sums[k] + 1))
            reached[k] = sums[k] / reached[k] if reached[k] > 0 else 0.0
        is_last = (attempt > 0 and gap < tolerance) or attempt == _MOST_ROUNDS - 1
        for cell in range(len(cells)):
            cells[cell] *= reached[labels[cell]]
        slack = tolerance if is_last else max(min(gap, 10.0), tolerance)
        scale_cells(cells, starts, None, rows, columns, factors, slack / np.sqrt(largest))
        if is_last:
            return


@kernel
def fit_space(space: BlockSpace, intensity: Floats) -> Floats:
    """The flat intensity of the free cells, balanced to their sums."""
    fitted, largest = np.empty(len(intensity)), np.zeros(len(space.sums))
    for cell in range(len(fitted)):
        fitted[cell] = max(intensity[cell], 1e-300) if space.free[cell] else 0.0
        largest[space.labels[cell]] = max(largest[space.labels[cell]], fitted[cell])
    for cell in range(len(fitted)):
        if space.free[cell]:
            fitted[cell] = max(fitted[cell] / largest[space.labels[cell]], _SMALLEST)
    rows, columns = space.rows.astype(np.float64), space.columns.astype(np.float64)
    _scale(fitted, space.labels, space.sums.astype(np.float64), rows, columns, _ROUGH)
    for cell in range(len(fitted)):
        fitted[cell] = max(fitted[cell], _SMALLEST * space.free[cell])
    return fitted
