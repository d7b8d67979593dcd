"""The cells that can vary under a set of constraints, and exact draws where there are any.

With at most one margin the cells form `CellGroups`, which are Poisson or multinomial and are drawn
here. With both they form a `TableSpace`, in which the chains of `fisher` and `moves` run.
"""

from math import floor, lgamma, log, sqrt
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.sparse import block_array, csr_array
from scipy.sparse.csgraph import connected_components
from scipy.special import pdtr

from ticodm.problem.constraints import Constraints, fill_margins
from ticodm.support.arrays import Floats, Ints, Mask
from ticodm.support.compiled import kernel

UNLIMITED = -1  # the trips of a group that no sum binds

# Of the look-up tables of `draw_repeatedly`.
_SHORTFALL = 0.5  # standard deviations by which the Poisson cells aim below their sum
_TAIL = 9.0  # standard deviations, beyond which lies less than a double can tell from zero
_GUIDE_STEPS = 8  # entries of a guide table for each of its look-up table
_DRAWS_PER_ENTRY = 4  # what an entry of a look-up table costs to build, in draws of a cell


class CellGroups(NamedTuple):
    """With at most one margin, the cells fall into groups that are drawn independently."""

    members: Ints  # (group, member) flat cell indices; each group's free cells come first
    sizes: Ints  # free cells per group
    trips: Ints  # what each group's free cells share, or UNLIMITED


class TableSpace(NamedTuple):
    """With both margins, a table is `fixed` plus counts in the `free` cells."""

    fixed: Ints  # known cells, and cells that the constraints leave no choice in
    free: Mask
    rows: Ints  # what the free cells of each row share
    columns: Ints
    active_rows: Ints  # those with a free cell
    active_columns: Ints
    # The graph of free cells, rows then columns as nodes; empty when 2x2 moves suffice.
    offsets: Ints
    neighbours: Ints


def cell_groups(constraints: Constraints) -> CellGroups:
    """Group the cells by the sum that binds them: their row's, their column's or the total.

    Given both margins, the groups are the rows.
    """
    cells = np.arange(constraints.known.size).reshape(constraints.shape)
    if constraints.origin_totals is not None:
        totals = constraints.origin_totals
    elif constraints.destination_totals is not None:
        cells, totals = cells.T, constraints.destination_totals
    else:
        cells = cells.reshape(1, -1)
        totals = np.array([constraints.total or 0])
    free = constraints.free.ravel()[cells]
    members = np.take_along_axis(cells, np.argsort(~free, axis=1, kind="stable"), axis=1)
    trips = totals - constraints.fixed.ravel()[cells].sum(1)
    if constraints.total is None:
        trips[:] = UNLIMITED
    return CellGroups(np.ascontiguousarray(members), free.sum(1), trips)


def table_space(constraints: Constraints) -> TableSpace:
    """The cells that can vary under both margins and the known cells, and the trips they share.

    A cell whose count is the same in every admissible table is set aside as fixed.
    """
    assert constraints.origin_totals is not None and constraints.destination_totals is not None
    rows = constraints.origin_totals - constraints.fixed.sum(1)
    columns = constraints.destination_totals - constraints.fixed.sum(0)
    free = constraints.free & np.outer(rows > 0, columns > 0)
    if _is_rectangle(free):
        example = _north_west_corner(rows, columns)
    else:
        example = fill_margins(rows, columns, free)
        free &= _can_hold_trips(free, example)
    _drop_lone_cells(free)
    varying = np.where(free, example, 0)
    graph = csr_array((1, 1)) if _is_rectangle(free) else _bipartite_graph(free, free)
    return TableSpace(
        fixed=constraints.fixed + example - varying,
        free=free,
        rows=varying.sum(1),
        columns=varying.sum(0),
        active_rows=np.flatnonzero(free.any(1)),
        active_columns=np.flatnonzero(free.any(0)),
        offsets=graph.indptr.astype(np.int64),
        neighbours=graph.indices.astype(np.int64),
    )


def _is_rectangle(free: Mask) -> bool:
    """Whether the free cells are all the pairs of some rows with some columns."""
    return bool(free.sum() == free.any(1).sum() * free.any(0).sum())


def _north_west_corner(rows: Ints, columns: Ints) -> Ints:
    """A table with these margins, by the north-west corner rule of transportation problems."""
    corner_sums = np.minimum.outer(rows.cumsum(), columns.cumsum())
    return np.diff(np.diff(corner_sums, axis=0, prepend=0), axis=1, prepend=0)


def _bipartite_graph(row_to_column: Mask, column_to_row: Mask) -> csr_array:
    """The directed graph whose nodes are the rows and then the columns.

    Both masks are (row, column): they mark the cells that are edges in each direction.
    """
    blocks = [[None, csr_array(row_to_column)], [csr_array(column_to_row.T), None]]
    return block_array(blocks, format="csr")


def _can_hold_trips(free: Mask, example: Ints) -> Mask:
    """Which cells lie on a cycle along which trips can move, given one `example` table.

    A cell gains a trip only along a cycle that takes trips from occupied cells, so its row and
    column must be strongly connected in the example's residual graph.
    """
    _, component = connected_components(_bipartite_graph(free, example > 0), connection="strong")
    return np.equal.outer(component[: len(free)], component[len(free) :])


def _drop_lone_cells(free: Mask) -> None:
    """Unmark, in place, each cell that is the only free one of its row or column.

    Such a cell has no choice, and fixing it may leave another alone.
    """
    while True:
        lone_rows, lone_columns = free.sum(1) == 1, free.sum(0) == 1
        if not (lone_rows.any() or lone_columns.any()):
            return
        free[lone_rows] = False
        free[:, lone_columns] = False


# Completing a table that falls short of both margins, as a maximum flow.


@kernel
def shortfalls(space: TableSpace, table: Ints) -> tuple[Ints, Ints]:
    """The trips that a table of the free cells still lacks in each row, and in each column."""
    rows = space.rows.copy()
    columns = space.columns.copy()
    for i in range(len(rows)):
        for j in range(len(columns)):
            rows[i] -= table[i, j]
            columns[j] -= table[i, j]
    return rows, columns


@kernel
def complete_table(space: TableSpace, table: Ints) -> None:
    """Bring a table that exceeds neither margin up to both, in place, a trip at a time.

    Each trip follows an augmenting path, as in the Ford-Fulkerson method for maximum flows.
    """
    rows, columns = shortfalls(space, table)
    reached_from_row = np.empty(len(columns), np.int64)
    reached_from_column = np.empty(len(rows), np.int64)
    for source in range(len(rows)):
        while rows[source] > 0:
            j = _find_augmenting_path(
                space, table, source, columns, reached_from_row, reached_from_column
            )
            rows[source] -= 1
            columns[j] -= 1
            while True:
                i = reached_from_row[j]
                table[i, j] += 1
                if i == source:
                    break
                j = reached_from_column[i]
                table[i, j] -= 1


@kernel
def _find_augmenting_path(
    space: TableSpace,
    table: Ints,
    source: int,
    room: Ints,
    reached_from_row: Ints,
    reached_from_column: Ints,
) -> int:
    """The nearest column that has `room` for a trip from row `source`, by breadth-first search.

    The path adds trips to free cells and takes them from occupied ones. It is written into
    `reached_from_row` (for each column) and `reached_from_column` (for each row).
    """
    for j in range(len(room)):
        reached_from_row[j] = -1
    for i in range(len(table)):
        reached_from_column[i] = -1
    queue = np.empty(len(table), np.int64)
    queue[0] = source
    head, tail = 0, 1
    while head < tail:
        row = queue[head]
        head += 1
        for j in range(len(room)):
            if not space.free[row, j] or reached_from_row[j] >= 0:
                continue
            reached_from_row[j] = row
            if room[j] > 0:
                return j
            for i in range(len(table)):
                if table[i, j] > 0 and i != source and reached_from_column[i] < 0:
                    reached_from_column[i] = j
                    queue[tail] = i
                    tail += 1
    raise AssertionError("feasible margins always leave an augmenting path")


# Exact draws with at most one margin: Poisson, multinomial and product multinomial.


@kernel
def draw_closed_form(rng: Generator, groups: CellGroups, intensity: Floats, table: Ints) -> None:
    """Overwrite the free cells of the flat `table` with an exact draw at the flat `intensity`.

    A group's cells are multinomial given its trips, or independent Poisson if those are UNLIMITED.
    """
    for group in range(len(groups.trips)):
        cells = groups.members[group, : groups.sizes[group]]
        trips = groups.trips[group]
        if trips == UNLIMITED:
            for cell in cells:
                table[cell] = _poisson(rng, intensity[cell])
        else:
            draw_multinomial(rng, trips, cells, intensity, table)


@kernel
def _poisson(rng: Generator, mean: float) -> int:
    """A Poisson count, as NumPy draws it. From a mean of 10, Numba's gives 0 twice too often."""
    if not mean >= 10:
        return rng.poisson(mean)
    # Hörmann's transformed rejection (1993), with his symbols and constants.
    b = 0.931 + 2.53 * sqrt(mean)
    a = -0.059 + 0.02483 * b
    while True:
        u = rng.random() - 0.5
        v = rng.random()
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
    """Overwrite these `cells` of a flat table with a multinomial draw, by a chain of binomials.

    `weights` are indexed like the table, and need not sum to one.
    """
    # Summed from the end, so that the last share is exactly one.
    still_to_come = np.empty(len(cells))
    weight = 0.0
    for k in range(len(cells) - 1, -1, -1):
        weight += weights[cells[k]]
        still_to_come[k] = weight
    for k in range(len(cells)):
        share = weights[cells[k]] / still_to_come[k] if trips > 0 else 0.0
        if share >= 1:
            count = trips
        elif share > 0:
            count = rng.binomial(trips, share)
        else:
            count = 0
        table[cells[k]] = count
        trips -= count


@kernel
def draw_each_closed_form(
    rng: Generator, groups: CellGroups, intensities: Floats, tables: Ints
) -> None:
    """Run `draw_closed_form` on each flat table of a stack. One intensity may serve them all."""
    for draw in range(len(tables)):
        draw_closed_form(rng, groups, intensities[draw % len(intensities)], tables[draw])


def draw_repeatedly(
    rng: Generator, groups: CellGroups, intensity: Floats, fixed: Ints, draws: int
) -> Ints:
    """`draws` tables: the `fixed` counts, with the free cells drawn at `intensity`.

    Independent Poisson cells that sum to n are multinomial given n. So draw them with means a
    little too small, retry if they overshoot, and deal out the missing trips one by one. Both
    steps are look-ups of cumulative probability, which beat a chain of binomials.
    """
    tables = np.tile(fixed.reshape(-1), (draws, 1))
    means = intensity.ravel()
    free_cells = max(groups.sizes.sum(), 1)
    entries_per_cell = 2 * _TAIL * np.sqrt(max(groups.trips.sum(), 0) / free_cells) + 2 * _TAIL
    dealt_per_cell = np.sqrt(np.maximum(groups.trips, 0)).sum() / free_cells
    look_ups_cost_more = draws < _DRAWS_PER_ENTRY * entries_per_cell or dealt_per_cell > 8
    if groups.trips[0] == UNLIMITED or look_ups_cost_more:
        draw_each_closed_form(rng, groups, means[None], tables)
    else:
        for members, size, trips in zip(*groups, strict=True):
            if trips > 0:
                _draw_group_by_look_up(rng, members[:size], means[members[:size]], trips, tables)
    return tables.reshape(draws, *fixed.shape)


def _draw_group_by_look_up(
    rng: Generator, cells: Ints, weights: Floats, trips: int, tables: Ints
) -> None:
    """Share a group's trips among its `cells` in every flat table, in proportion to `weights`.

    This builds the cumulative probabilities from which `_fill_by_look_up` draws by inversion.
    """
    shares = weights / weights.sum()
    means = shares * (trips - _SHORTFALL * np.sqrt(trips))
    lowest = np.maximum(means - _TAIL * np.sqrt(means), 0).astype(np.int64)
    lengths = (means + _TAIL * (np.sqrt(means) + 2)).astype(np.int64) - lowest
    # One look-up table for each cell's count, and a last one for the cell of a single trip.
    starts = np.concatenate([[0], np.cumsum([*lengths, len(cells)])])
    counts = np.arange(starts[-2]) + np.repeat(lowest - starts[:-2], lengths)
    cumulative = np.concatenate([pdtr(counts, np.repeat(means, lengths)), shares.cumsum()])
    cumulative[starts[1:] - 1] = 1.0
    _fill_by_look_up(
        rng, cells, lowest, starts, cumulative, _guide_tables(starts, cumulative), trips, tables
    )


@kernel
def _guide_tables(starts: Ints, cumulative: Floats) -> Ints:
    """Where to begin searching each look-up table, for evenly spaced probabilities.

    This is Chen and Asau's indexed search. Table k is `cumulative[starts[k]:starts[k + 1]]`.
    """
    guide = np.empty(_GUIDE_STEPS * len(cumulative), np.int64)
    for k in range(len(starts) - 1):
        entry = starts[k]
        steps = _GUIDE_STEPS * (starts[k + 1] - starts[k])
        for step in range(steps):
            while cumulative[entry] <= step / steps:
                entry += 1
            guide[_GUIDE_STEPS * starts[k] + step] = entry
    return guide


@kernel
def _fill_by_look_up(
    rng: Generator,
    cells: Ints,
    lowest: Ints,
    starts: Ints,
    cumulative: Floats,
    guide: Ints,
    trips: int,
    tables: Ints,
) -> None:
    """Write a multinomial draw of `trips` into these `cells` of every flat table.

    Look-up table k gives cell k's Poisson count above `lowest[k]`. Counts that sum to too many are
    drawn again. The last look-up table then gives the cell of each missing trip.
    """

    def look_up(k: int) -> int:
        """A random position in look-up table k, by inversion from its guide."""
        chance = rng.random()
        start = starts[k]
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
