"""Moves between tables that keep the sums of blocks, and a first table to start from."""

import math

import numpy as np
from numpy.random import Generator

from ticodm.support.arrays import Floats, Ints, Mask
from ticodm.support.compiled import kernel
from ticodm.tables.block_space import BlockSpace
from ticodm.tables.moves import below

# Moves that keep both margins and every block.
#
# Two trips from one group may swap their origins, and two trips to one group their destinations.
# These 2x2 moves reach every table: once each trip has its block, a table is one arrangement of the
# origins over each group's trips and one of the destinations, and swaps give every arrangement.
# Obstacles can bar the way, so there are also detours: sums of swaps that cancel on every obstacle.
# Each such sum has some chance, and the difference of any two tables is one.

_CHANCE_OF_ANY_LINE = 0.25
_CHANCE_OF_STRAYING, _CHANCE_OF_GIVING_UP = 0.1, 0.1
_PARTNERS = 32


def choose_partners(rng: Generator, space: BlockSpace, fitted: Floats) -> Ints:
    """For each line, others that are large where it is: only those let a large cell move far."""
    lines, places = space.lines, space.places
    partners = np.zeros((len(lines.items), _PARTNERS), np.int64)
    for strip, (first, last) in enumerate(zip(lines.starts, lines.starts[1:], strict=False)):
        along = places.items[places.starts[strip] : places.starts[strip + 1]]
        means = fitted[np.add.outer(lines.items[first:last], along)]
        shared = (means / np.maximum(means.sum(0), 1e-300)) @ means.T + 1e-300
        np.fill_diagonal(shared, 0)
        for k, chances in enumerate(shared.cumsum(1)):
            partners[first + k] = chances.searchsorted((1 - rng.random(_PARTNERS)) * chances[-1])
    return partners


@kernel
def sweep_strips(
    rng: Generator, space: BlockSpace, partners: Ints, fitted: Floats, table: Ints, sweeps: int
) -> None:
    """In each sweep, every line of every strip exchanges trips with another of its lines."""
    starts, size = space.lines.starts, len(table) if len(space.obstacles) else 0
    queue = np.empty(max(len(space.rows), len(space.columns)), np.int64)
    direction, cells = np.zeros(size, np.int64), np.empty(size, np.int64)
    listed = np.zeros(size, np.bool_)
    detours = min(4 * len(space.obstacles), len(space.rows) + len(space.columns))
    for _ in range(sweeps):
        for strip in range(len(starts) - 1):
            lines = space.lines.items[starts[strip] : starts[strip + 1]]
            places = space.places.items[space.places.starts[strip] : space.places.starts[strip + 1]]
            for k in range(len(lines) if len(lines) > 1 else 0):
                other = partners[starts[strip] + k, below(rng, _PARTNERS)]
                if rng.random() < _CHANCE_OF_ANY_LINE:
                    other = (k + 1 + below(rng, len(lines) - 1)) % len(lines)
                _exchange(rng, fitted, table, lines[k], lines[other], places, queue)
        for _ in range(detours):
            length, is_closed = _draw_detour(rng, space, fitted, direction, cells, listed)
            if is_closed:
                _step_along(rng, fitted, table, direction, cells[:length])
            for cell in cells[:length]:
                direction[cell], listed[cell] = 0, False


@kernel
def _exchange(
    rng: Generator, fitted: Floats, table: Ints, one: int, other: int, places: Ints, queue: Ints
) -> None:
    """A 2x2 move between each place of two lines and a pivot, the place that can vary most.

    The choice rests on sums that the moves keep, so each move leaves the law as it is.
    """
    count, pivot, widest = 0, 0, -1.0
    for place in places:
        trips = table[one + place] + table[other + place]
        first, second = fitted[one + place], fitted[other + place]
        if trips > 0 and first > 0 and second > 0:
            queue[count] = place
            count += 1
            if trips * first * second > widest * (first + second) ** 2:
                pivot, widest = place, trips * first * second / (first + second) ** 2
    if count < 2:
        return
    odds = fitted[other + pivot] / fitted[one + pivot]
    top, bottom = table[one + pivot], table[other + pivot]
    for left in range(count, 0, -1):
        turn = below(rng, left)
        place, queue[turn] = queue[turn], queue[left - 1]
        if place != pivot:
            gains, loses = one + place, other + place
            ratio = odds * fitted[gains] / fitted[loses]
            step = _slice_step(rng, ratio, table[gains], bottom, table[loses], top)
            table[gains] += step
            table[loses] -= step
            top, bottom = top - step, bottom + step
    table[one + pivot], table[other + pivot] = top, bottom


@kernel
def _slice_step(rng: Generator, odds: float, a: int, d: int, b: int, c: int) -> int:
    """A slice-sampling step for a 2x2 move in which a and d gain, and b and c lose.

    The law is log-concave, so the slice is an interval. Reflecting in it would go further, but
    would leave a table that starts at the mode too near it.
    """
    height, up, down = rng.random(), 0, 0
    level = odds * (b * c) / ((a + 1) * (d + 1))
    while level > height:
        up += 1
        level *= odds * ((b - up) * (c - up)) / ((a + up + 1) * (d + up + 1))
    level = (a * d) / (odds * ((b + 1) * (c + 1)))
    while level > height:
        down += 1
        level *= ((a - down) * (d - down)) / (odds * ((b + down + 1) * (c + down + 1)))
    return below(rng, up + down + 1) - down


@kernel
def pick_strip(rng: Generator, space: BlockSpace, cell: int) -> tuple[int, int, Ints, Ints]:
    """A cell's line and place in one of its strips, and all of that strip's, if there is one."""
    kind, seen, lines, places = -1, 0, space.lines, space.places
    for each in range(3):
        if space.strips[cell, each] >= 0:
            seen += 1
            kind = each if below(rng, seen) == 0 else kind
    if kind < 0:
        return 0, 0, lines.items[:0], places.items[:0]
    strip, column = space.strips[cell, kind], cell % len(space.columns)
    line = column if kind == 1 else cell - column
    return (
        line,
        cell - line,
        lines.items[lines.starts[strip] : lines.starts[strip + 1]],
        places.items[places.starts[strip] : places.starts[strip + 1]],
    )


@kernel
def _draw_detour(
    rng: Generator, space: BlockSpace, fitted: Floats, direction: Ints, cells: Ints, listed: Mask
) -> tuple[int, bool]:
    """Add up swaps, without a look at the table; return how many `cells` they touch, and success.

    The first passes through an obstacle, and each further one cancels what is left on one.
    """
    length, sign = 0, 1
    cell = space.obstacles[below(rng, len(space.obstacles))]
    while True:
        line, place, lines, places = pick_strip(rng, space, cell)
        if len(lines):
            other = _choose(rng, fitted, lines, line, place, place)
            across = _choose(rng, fitted, places, place, line, other)
            for turn, corner in enumerate((cell, other + place, other + across, line + across)):
                direction[corner] += -sign if turn % 2 else sign
                if not listed[corner]:
                    cells[length], listed[corner] = corner, True
                    length += 1
        cell = -1
        for each in cells[:length]:
            if direction[each] != 0 and not space.free[each]:
                cell, sign = each, -1 if direction[each] > 0 else 1
        if rng.random() < _CHANCE_OF_STRAYING:
            cell, sign = below(rng, len(fitted)), 2 * below(rng, 2) - 1
        elif cell < 0 or rng.random() < _CHANCE_OF_GIVING_UP:
            return length, cell < 0


@kernel
def _choose(rng: Generator, fitted: Floats, options: Ints, own: int, one: int, other: int) -> int:
    """An option but `own`, mostly by the smaller mean of its cells at `one` and `other`."""
    total = 0.0
    if rng.random() > _CHANCE_OF_STRAYING:
        for each in options:
            total += min(fitted[each + one], fitted[each + other]) * (each != own)
    left = (1 - rng.random()) * total
    for each in options:
        left -= min(fitted[each + one], fitted[each + other]) * (each != own)
        if total > 0 and left <= 0:
            return int(each)
    chosen = options[below(rng, len(options) - 1)]
    return int(options[-1] if chosen == own else chosen)


@kernel
def _step_along(rng: Generator, fitted: Floats, table: Ints, direction: Ints, cells: Ints) -> None:
    """A Metropolis step, of about twice the spread that the means allow."""
    precision, gain = 1e-12, 0.0
    for cell in cells:
        if direction[cell] != 0:
            precision += direction[cell] * direction[cell] / fitted[cell]
    step = 1 + int(rng.standard_exponential() * 2 / math.sqrt(precision))
    if rng.random() < 0.5:
        step = -step
    for cell in cells:
        before, after = table[cell], table[cell] + step * direction[cell]
        if after < 0:
            return
        if after != before:
            gain += (after - before) * math.log(fitted[cell])
            gain += math.lgamma(before + 1.0) - math.lgamma(after + 1.0)
    if gain > -rng.standard_exponential():
        for cell in cells:
            table[cell] += step * direction[cell]


# A first table with both margins and blocks: the fitted means, rounded and mended.

_LAST_RESORT = 1e-200  # the weight of an obstacle, beside the free cells' means
_PATIENCE = 300  # swaps for each misplaced trip
_CHANCES = (1.0, 0.3, 0.01)  # of a swap that leaves fewer, as many or more trips misplaced


@kernel
def start_table(rng: Generator, space: BlockSpace, fitted: Floats, table: Ints) -> bool:
    """Fill an empty flat table. False if trips are left on obstacles."""
    rows, columns, sums = space.rows.copy(), space.columns.copy(), space.sums.copy()
    # The pooled block comes last, or it could take trips that its zones owe to other blocks.
    for first, last in ((0, len(sums) - 1), (len(sums) - 1, len(sums))):
        for block in range(first, last):
            _round_block(rng, space, fitted, block, rows, columns, sums, table)
        for block in range(first, last):
            _fill_block(rng, space, fitted, block, rows, columns, sums, table)
    return _clear_obstacles(rng, space, table)


@kernel
def _sides(space: BlockSpace, block: int) -> tuple[Ints, Ints]:
    rows, columns = space.block_rows, space.block_columns
    return (
        rows.items[rows.starts[block] : rows.starts[block + 1]],
        columns.items[columns.starts[block] : columns.starts[block + 1]],
    )


@kernel
def _round_block(
    rng: Generator,
    space: BlockSpace,
    fitted: Floats,
    block: int,
    rows: Ints,
    columns: Ints,
    sums: Ints,
    table: Ints,
) -> None:
    """Round its cells at random, as far as the three sums have room."""
    starts, ends = _sides(space, block)
    for i in starts:
        due = rng.random()
        for j in ends:
            cell = i * len(columns) + j
            due += fitted[cell]
            table[cell] = min(int(due), rows[i], columns[j], sums[block])
            due -= int(due)
            rows[i] -= table[cell]
            columns[j] -= table[cell]
            sums[block] -= table[cell]


@kernel
def _fill_block(
    rng: Generator,
    space: BlockSpace,
    fitted: Floats,
    block: int,
    rows: Ints,
    columns: Ints,
    sums: Ints,
    table: Ints,
) -> None:
    """Place its missing trips. A group that lacks trips always has a zone that lacks them."""
    starts, ends = _sides(space, block)
    while sums[block] > 0:
        row, column, total = starts[0], ends[0], 0.0
        for i in starts:
            total += rows[i]
            if rows[i] > 0 and rng.random() * total <= rows[i]:
                row = i
        total = 0.0
        for j in ends:
            if columns[j] > 0:
                weight = fitted[row * len(columns) + j] + _LAST_RESORT
                total += weight
                if rng.random() * total <= weight:
                    column = j
        count = 1 + min(rows[row], columns[column], sums[block]) // 8
        table[row * len(columns) + column] += count
        rows[row] -= count
        columns[column] -= count
        sums[block] -= count


@kernel
def _clear_obstacles(rng: Generator, space: BlockSpace, table: Ints) -> bool:
    """Swap an end of each misplaced trip with that of another trip, until none is left."""
    free, patience = space.free, _PATIENCE
    for cell in space.obstacles:
        patience += _PATIENCE * table[cell]
    is_clear = False
    while not is_clear:
        is_clear = True
        for cell in space.obstacles:
            while table[cell] > 0:
                is_clear, patience = False, patience - 1
                line, place, lines, places = pick_strip(rng, space, cell)
                if patience < 0 or not len(lines):
                    return False
                other, turn = lines[below(rng, len(lines))], below(rng, len(places))
                for _ in range(len(places)):
                    turn = turn + 1 if turn + 1 < len(places) else 0
                    if table[other + places[turn]] > 0 and places[turn] != place:
                        break
                partner, one, two = other + places[turn], other + place, line + places[turn]
                change = int(free[partner]) - int(free[one]) - int(free[two])
                if table[partner] > 0 and rng.random() < _CHANCES[min(max(change + 1, 0), 2)]:
                    table[cell] -= 1
                    table[partner] -= 1
                    table[one] += 1
                    table[two] += 1
    return True
