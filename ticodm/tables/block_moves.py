"""Markov-basis moves that keep both margins and every block, and a first table to start from.

Two trips from one group may swap their origins, and two trips to one group their destinations.
These 2x2 moves reach every table: once each trip has its block, a table is one arrangement of the
origins over each group's trips and one of the destinations, and swaps give every arrangement.
Obstacles (known cells in the way) can bar them, so there are also detours: sums of swaps that
cancel on every obstacle. Each such sum has some chance, and the difference of any two tables is
one.

Tables and intensities are flat. `BlockSpace` defines strips, lines and places.
"""

import math

import numpy as np
from numpy.random import Generator

from ticodm.support.arrays import Floats, Ints, Mask
from ticodm.support.compiled import kernel
from ticodm.tables.block_space import BlockSpace
from ticodm.tables.moves import below

_PARTNERS = 32  # drawn beforehand for each line
_CHANCE_OF_ANY_LINE = 0.25  # that a line exchanges with a uniform one, and not with a partner
_CHANCE_OF_STRAYING = 0.1  # that a detour makes a uniform choice, so that any detour can occur
_CHANCE_OF_GIVING_UP = 0.1  # on a detour, at each swap that leaves it on an obstacle

_LAST_RESORT = 1e-200  # the weight of an obstacle in a start, beside the free cells' means
_PATIENCE = 300  # swaps for each trip that a start has misplaced on an obstacle
_SWAP_CHANCES = (1.0, 0.3, 0.01)  # of a swap that leaves fewer, as many or more trips misplaced


def choose_partners(rng: Generator, space: BlockSpace, fitted: Floats) -> Ints:
    """For each line of each strip, other lines to exchange trips with: (line, partner).

    They are positions in the strip, drawn by how large they are where the line is large: only such
    partners let a large cell move far.
    """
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
    """Sweep a flat table in place, keeping its margins, its blocks and its law at `fitted`.

    In each sweep every line of every strip exchanges trips with another of its lines. If there are
    obstacles, Metropolis steps along some detours follow.
    """
    starts = space.lines.starts
    size = len(table) if len(space.obstacles) else 0  # of the scratch arrays of detours
    queue = np.empty(max(len(space.rows), len(space.columns)), np.int64)
    direction = np.zeros(size, np.int64)
    cells = np.empty(size, np.int64)
    is_listed = np.zeros(size, np.bool_)
    detours = min(4 * len(space.obstacles), len(space.rows) + len(space.columns))
    for _ in range(sweeps):
        for strip in range(len(starts) - 1):
            lines = space.lines.items[starts[strip] : starts[strip + 1]]
            places = space.places.items[space.places.starts[strip] : space.places.starts[strip + 1]]
            for k in range(len(lines) if len(lines) > 1 else 0):
                other = partners[starts[strip] + k, below(rng, _PARTNERS)]
                if rng.random() < _CHANCE_OF_ANY_LINE:
                    other = (k + 1 + below(rng, len(lines) - 1)) % len(lines)
                _exchange_lines(rng, fitted, table, lines[k], lines[other], places, queue)
        for _ in range(detours):
            length, is_closed = _draw_detour(rng, space, fitted, direction, cells, is_listed)
            if is_closed:
                _step_along(rng, fitted, table, direction, cells[:length])
            for cell in cells[:length]:
                direction[cell] = 0
                is_listed[cell] = False


@kernel
def _exchange_lines(
    rng: Generator, fitted: Floats, table: Ints, one: int, other: int, places: Ints, queue: Ints
) -> None:
    """Exchange trips between two lines of a strip, by 2x2 moves that keep every sum.

    Each place in turn makes a move with a pivot, the place that can vary most. That choice rests on
    sums that the moves keep, so each move leaves the law as it is. `queue` is scratch space.
    """
    count = 0
    pivot = 0
    widest = -1.0
    for place in places:
        trips = table[one + place] + table[other + place]
        first, second = fitted[one + place], fitted[other + place]
        if trips > 0 and first > 0 and second > 0:
            queue[count] = place
            count += 1
            if trips * first * second > widest * (first + second) ** 2:
                pivot = place
                widest = trips * first * second / (first + second) ** 2
    if count < 2:
        return
    odds = fitted[other + pivot] / fitted[one + pivot]
    top, bottom = table[one + pivot], table[other + pivot]
    for left in range(count, 0, -1):
        turn = below(rng, left)
        place = queue[turn]
        queue[turn] = queue[left - 1]
        if place != pivot:
            gains, loses = one + place, other + place
            ratio = odds * fitted[gains] / fitted[loses]
            step = _slice_step(rng, ratio, table[gains], bottom, table[loses], top)
            table[gains] += step
            table[loses] -= step
            top -= step
            bottom += step
    table[one + pivot], table[other + pivot] = top, bottom


@kernel
def _slice_step(rng: Generator, odds: float, a: int, d: int, b: int, c: int) -> int:
    """The trips by which a 2x2 move adds to counts a and d, and takes from b and c.

    It is a slice-sampling step (Neal 2003) for Fisher's noncentral hypergeometric law with this
    odds ratio. The law is log-concave, so the slice is an interval. Reflecting in it would go
    further, but would leave a table that starts at the mode too near it.
    """
    height = rng.random()
    up = 0
    down = 0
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
def _pick_strip(rng: Generator, space: BlockSpace, cell: int) -> tuple[int, int, Ints, Ints]:
    """Pick at random a strip that holds the cell.

    Returns the cell's line and place in it, and all the strip's lines and places. These are empty
    if no strip holds the cell.
    """
    kind = -1
    seen = 0
    lines = space.lines
    places = space.places
    for candidate in range(3):
        if space.strips[cell, candidate] >= 0:
            seen += 1
            kind = candidate if below(rng, seen) == 0 else kind
    if kind < 0:
        return 0, 0, lines.items[:0], places.items[:0]
    strip = space.strips[cell, kind]
    column = cell % len(space.columns)
    line = column if kind == 1 else cell - column
    return (
        line,
        cell - line,
        lines.items[lines.starts[strip] : lines.starts[strip + 1]],
        places.items[places.starts[strip] : places.starts[strip + 1]],
    )


@kernel
def _draw_detour(
    rng: Generator, space: BlockSpace, fitted: Floats, direction: Ints, cells: Ints, is_listed: Mask
) -> tuple[int, bool]:
    """Add random 2x2 swaps into `direction` until they cancel on every cell that is not free.

    The first passes through an obstacle, and each further one cancels what is left on one. None
    looks at the table, so the proposal is symmetric. Returns how many `cells` they touch, and
    whether they did cancel.
    """
    length, sign = 0, 1
    cell = space.obstacles[below(rng, len(space.obstacles))]
    while True:
        line, place, lines, places = _pick_strip(rng, space, cell)
        if len(lines):
            other = _choose_other(rng, fitted, lines, line, place, place)
            across = _choose_other(rng, fitted, places, place, line, other)
            for turn, corner in enumerate((cell, other + place, other + across, line + across)):
                direction[corner] += -sign if turn % 2 else sign
                if not is_listed[corner]:
                    cells[length] = corner
                    is_listed[corner] = True
                    length += 1
        cell = -1
        for touched in cells[:length]:
            if direction[touched] != 0 and not space.free[touched]:
                cell = touched
                sign = -1 if direction[touched] > 0 else 1
        if rng.random() < _CHANCE_OF_STRAYING:
            cell = below(rng, len(fitted))
            sign = 2 * below(rng, 2) - 1
        elif cell < 0 or rng.random() < _CHANCE_OF_GIVING_UP:
            return length, cell < 0


@kernel
def _choose_other(
    rng: Generator, fitted: Floats, options: Ints, excluded: int, one: int, other: int
) -> int:
    """A random line or place of a strip, other than `excluded`, for a swap's far corners.

    Mostly an option's weight is the smaller mean of its cells at offsets `one` and `other`. Now and
    then all are equally likely.
    """
    total = 0.0
    if rng.random() > _CHANCE_OF_STRAYING:
        for option in options:
            total += min(fitted[option + one], fitted[option + other]) * (option != excluded)
    left = (1 - rng.random()) * total
    for option in options:
        left -= min(fitted[option + one], fitted[option + other]) * (option != excluded)
        if total > 0 and left <= 0:
            return int(option)
    chosen = options[below(rng, len(options) - 1)]
    return int(options[-1] if chosen == excluded else chosen)


@kernel
def _step_along(rng: Generator, fitted: Floats, table: Ints, direction: Ints, cells: Ints) -> None:
    """A Metropolis step of a flat table along `direction`, which is zero outside these `cells`.

    Its length is about twice the spread that the means allow.
    """
    precision = 1e-12
    log_acceptance = 0.0
    for cell in cells:
        if direction[cell] != 0:
            precision += direction[cell] * direction[cell] / fitted[cell]
    step = 1 + int(rng.standard_exponential() * 2 / math.sqrt(precision))
    if rng.random() < 0.5:
        step = -step
    for cell in cells:
        before = table[cell]
        after = table[cell] + step * direction[cell]
        if after < 0:
            return
        if after != before:
            log_acceptance += (after - before) * math.log(fitted[cell])
            log_acceptance += math.lgamma(before + 1.0) - math.lgamma(after + 1.0)
    if log_acceptance > -rng.standard_exponential():
        for cell in cells:
            table[cell] += step * direction[cell]


# A first table: the balanced means, rounded and mended.


@kernel
def start_table(rng: Generator, space: BlockSpace, fitted: Floats, table: Ints) -> bool:
    """Fill an empty flat table so that it meets the margins and blocks, near the means `fitted`.

    Returns False if trips are left on obstacles.
    """
    rows = space.rows.copy()
    columns = space.columns.copy()
    sums = space.sums.copy()
    # The pooled block comes last, or it could take trips that its zones owe to other blocks.
    for first, last in ((0, len(sums) - 1), (len(sums) - 1, len(sums))):
        for block in range(first, last):
            _round_block(rng, space, fitted, block, rows, columns, sums, table)
        for block in range(first, last):
            _fill_block(rng, space, fitted, block, rows, columns, sums, table)
    return _clear_obstacles(rng, space, table)


@kernel
def _block_zones(space: BlockSpace, block: int) -> tuple[Ints, Ints]:
    """The origins and the destinations of a block that have free trips."""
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
    """Set a block's cells to their means, rounded systematically, as far as there is room.

    `rows`, `columns` and `sums` are the trips still to be placed, and fall in place.
    """
    origins, destinations = _block_zones(space, block)
    for i in origins:
        due = rng.random()
        for j in destinations:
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
    """Place the trips that a block still lacks, in rows and columns that still lack trips.

    `rows`, `columns` and `sums` are those shortfalls, and fall in place. A group that lacks trips
    always has a zone that lacks them. Rows are drawn by their shortfall and columns by their means.
    """
    origins, destinations = _block_zones(space, block)
    while sums[block] > 0:
        row = origins[0]
        column = destinations[0]
        total = 0.0
        for i in origins:
            total += rows[i]
            if rows[i] > 0 and rng.random() * total <= rows[i]:
                row = i
        total = 0.0
        for j in destinations:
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
    """Move every trip off the obstacles by 2x2 swaps, which keep all sums; False if that fails.

    Each swap exchanges one end of a misplaced trip with that of another trip. A few swaps that
    misplace more trips are allowed, to escape dead ends.
    """
    free = space.free
    patience = _PATIENCE
    for cell in space.obstacles:
        patience += _PATIENCE * table[cell]
    is_clear = False
    while not is_clear:
        is_clear = True
        for cell in space.obstacles:
            while table[cell] > 0:
                is_clear = False
                patience -= 1
                line, place, lines, places = _pick_strip(rng, space, cell)
                if patience < 0 or not len(lines):
                    return False
                other = lines[below(rng, len(lines))]
                turn = below(rng, len(places))
                for _ in range(len(places)):
                    turn = turn + 1 if turn + 1 < len(places) else 0
                    if table[other + places[turn]] > 0 and places[turn] != place:
                        break
                partner = other + places[turn]
                one = other + place
                two = line + places[turn]
                change = int(free[partner]) - int(free[one]) - int(free[two])
                if table[partner] > 0 and rng.random() < _SWAP_CHANCES[min(max(change + 1, 0), 2)]:
                    table[cell] -= 1
                    table[partner] -= 1
                    table[one] += 1
                    table[two] += 1
    return True
