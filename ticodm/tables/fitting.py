"""Proportional fitting: scaling rows and columns until both margins hold.

Plain rounds stall where few trips join two parts of a table, so Newton's method takes over.
"""

import numpy as np
from numpy.typing import ArrayLike

from ticodm.support.arrays import Floats, Indices, Ints
from ticodm.support.compiled import vector_kernel

_MOST_STEPS = 400
_MOST_PASSES = 10_000
_MOST_PLAIN_ROUNDS = 40
_STALLED = 0.5  # the share of the gap that a plain round leaves
_NEWTON_SQUARED_RESIDUAL = 0.03**2


def fit_margins(
    seed: ArrayLike, rows: ArrayLike, columns: ArrayLike, *, tolerance: float = 1e-9
) -> Floats:
    """The matrix with the seed's odds ratios and zeros that has these margins."""
    fitted, rows, columns = (np.array(part, float, order="C") for part in (seed, rows, columns))
    scale_tables(fitted[None], rows, columns, np.ones((1, len(columns))), tolerance)
    return fitted


def balance(
    seed: Floats, rows: Floats, columns: Floats, column_factors: Floats, tolerance: float
) -> Floats:
    """`fit_margins` from a warm start, which is updated in place."""
    fitted = np.array(seed, float, order="C")
    scale_tables(fitted[None], rows, columns, column_factors[None], tolerance)
    return fitted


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
