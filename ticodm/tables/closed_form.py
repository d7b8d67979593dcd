"""Exact draws with at most one margin: Poisson, multinomial and product multinomial."""

from math import floor, lgamma, log, sqrt

import numpy as np
from numpy.random import Generator
from scipy.special import pdtr

from ticodm.support.arrays import Floats, Ints
from ticodm.support.compiled import kernel
from ticodm.tables.space import UNLIMITED, Groups

_SHORTFALL = 0.5  # standard deviations
_TAIL = 9.0  # standard deviations, beyond which lies less than a double can tell from zero
_GUIDE_STEPS = 8
_DRAWS_PER_ENTRY = 4  # what an entry of a look-up table costs to build, in draws of a cell


@kernel
def draw_closed_form(rng: Generator, groups: Groups, intensity: Floats, table: Ints) -> None:
    """Overwrite the free cells of the flat `table` with a draw at the flat `intensity`."""
    for group in range(len(groups.trips)):
        cells, trips = groups.members[group, : groups.sizes[group]], groups.trips[group]
        if trips == UNLIMITED:
            for cell in cells:
                table[cell] = _poisson(rng, intensity[cell])
        else:
            draw_multinomial(rng, trips, cells, intensity, table)


@kernel
def _poisson(rng: Generator, mean: float) -> int:
    """What NumPy's `rng.poisson` draws. From a mean of 10, Numba's gives zero twice too often."""
    if not mean >= 10:
        return rng.poisson(mean)
    # Hörmann's transformed rejection (1993), with his symbols and constants.
    b = 0.931 + 2.53 * sqrt(mean)
    a = -0.059 + 0.02483 * b
    while True:
        u, v = rng.random() - 0.5, rng.random()
        edge = 0.5 - abs(u)
        count = floor((2 * a / edge + b) * u + mean + 0.43)
        if edge >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2):
            return count
        if count >= 0 and (edge >= 0.013 or v <= edge):
            height = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / edge**2 + b)
            if log(height) <= count * log(mean) - mean - lgamma(count + 1):
                return count


@kernel
def draw_multinomial(rng: Generator, trips: int, cells: Ints, weights: Floats, table: Ints) -> None:
    """Share the trips among these cells of `table`, by a chain of binomials."""
    # Summed from the end, so that the last share is exactly one.
    still_to_come, weight = np.empty(len(cells)), 0.0
    for k in range(len(cells) - 1, -1, -1):
        weight += weights[cells[k]]
        still_to_come[k] = weight
    for k in range(len(cells)):
        share = weights[cells[k]] / still_to_come[k] if trips > 0 else 0.0
        count = trips if share >= 1 else rng.binomial(trips, share) if share > 0 else 0
        table[cells[k]] = count
        trips -= count


@kernel
def draw_each(rng: Generator, groups: Groups, intensities: Floats, tables: Ints) -> None:
    """`draw_closed_form` for each row of `tables`; one row of `intensities` may serve them all."""
    for draw in range(len(tables)):
        draw_closed_form(rng, groups, intensities[draw % len(intensities)], tables[draw])


def draw_repeatedly(
    rng: Generator, groups: Groups, intensity: Floats, fixed: Ints, draws: int
) -> Ints:
    """`draws` tables: the `fixed` counts, with the free cells drawn at `intensity`.

    Independent Poisson cells that sum to n are multinomial given n. So draw them with means a
    little too small, retry if they overshoot, and deal out the missing trips one by one. Both
    steps are look-ups of cumulative probability, which beat a chain of binomials.
    """
    tables = np.tile(fixed.reshape(-1), (draws, 1))
    means = intensity.ravel()
    free_cells = max(groups.sizes.sum(), 1)
    entries = 2 * _TAIL * np.sqrt(max(groups.trips.sum(), 0) / free_cells) + 2 * _TAIL
    singles = np.sqrt(np.maximum(groups.trips, 0)).sum() / free_cells
    if groups.trips[0] == UNLIMITED or draws < _DRAWS_PER_ENTRY * entries or singles > 8:
        draw_each(rng, groups, means[None], tables)
    else:
        for members, size, trips in zip(*groups, strict=True):
            if trips > 0:
                _draw_group(rng, members[:size], means[members[:size]], trips, tables)
    return tables.reshape(draws, *fixed.shape)


def _draw_group(rng: Generator, cells: Ints, weights: Floats, trips: int, tables: Ints) -> None:
    shares = weights / weights.sum()
    means = shares * (trips - _SHORTFALL * np.sqrt(trips))
    lowest = np.maximum(means - _TAIL * np.sqrt(means), 0).astype(np.int64)
    lengths = (means + _TAIL * (np.sqrt(means) + 2)).astype(np.int64) - lowest
    # One look-up table for each cell's count, and a last one for the cell of a single trip.
    starts = np.concatenate([[0], np.cumsum([*lengths, len(cells)])])
    counts = np.arange(starts[-2]) + np.repeat(lowest - starts[:-2], lengths)
    cumulative = np.concatenate([pdtr(counts, np.repeat(means, lengths)), shares.cumsum()])
    cumulative[starts[1:] - 1] = 1.0
    _fill(rng, cells, lowest, starts, cumulative, _guide(starts, cumulative), trips, tables)


@kernel
def _guide(starts: Ints, cumulative: Floats) -> Ints:
    """Where to begin searching each look-up table, for evenly spaced probabilities."""
    guide = np.empty(_GUIDE_STEPS * len(cumulative), np.int64)
    for k in range(len(starts) - 1):
        entry, steps = starts[k], _GUIDE_STEPS * (starts[k + 1] - starts[k])
        for step in range(steps):
            while cumulative[entry] <= step / steps:
                entry += 1
            guide[_GUIDE_STEPS * starts[k] + step] = entry
    return guide


@kernel
def _fill(
    rng: Generator,
    cells: Ints,
    lowest: Ints,
    starts: Ints,
    cumulative: Floats,
    guide: Ints,
    trips: int,
    tables: Ints,
) -> None:
    def look_up(k: int) -> int:
        chance, start = rng.random(), starts[k]
        entry = guide[_GUIDE_STEPS * start + int(chance * _GUIDE_STEPS * (starts[k + 1] - start))]
        while cumulative[entry] <= chance:
            entry += 1
        return entry - start

    for draw in range(len(tables)):
        missing = -1
        while missing < 0:
            missing = trips
            for k in range(len(cells)):
                count = lowest[k] + look_up(k)
                tables[draw, cells[k]] = count
                missing -= count
        for _ in range(missing):
            tables[draw, cells[look_up(len(cells))]] += 1
