"""Tables from the Poisson law given the sums of blocks, and any margins and known cells.

A block holds the trips from one group of origins to one group of destinations: a coarse flow.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from ticodm.problem.constraints import FREE, POOLED, Blocks, Constraints
from ticodm.support.arrays import Floats, Ints
from ticodm.support.compiled import kernel
from ticodm.tables.balancing import balance_block_space
from ticodm.tables.block_moves import choose_partners, start_table, sweep_strips
from ticodm.tables.block_space import BlockSpace, RaggedLists, block_space, solve_for_table
from ticodm.tables.mixing import (
    SweptTables,
    TableCheck,
    Watch,
    sweeps_to_forget,
    watch_blocks,
)
from ticodm.tables.space import draw_multinomial

_SMALLEST = 1e-300  # an intensity that underflowed must still take the trips of its part
_PILOT_CELLS = 1_000_000  # visits of cells in a first pilot
_PILOT_SWEEPS = (64, 512)  # the fewest and the most in a first pilot
_FEWEST_CELL_VISITS = 200  # small tables are cheap, so they get more sweeps than they need
_STARTS = 3  # tries at a fresh table, before the example stands in
_FROM_EXAMPLE = 4  # times the sweeps, for a table that starts from the example


def block_tables(constraints: Constraints, typical: Floats) -> "StripTables | SplitTables":
    """The sampler for constraints with blocks, tuned at a `typical` intensity.

    It refuses constraints that no table meets.
    """
    if constraints.has_both_margins:
        return StripTables(constraints, typical)
    return SplitTables(constraints, typical)


class StripTables(SweptTables):
    """Tables with blocks and both margins, by the Markov-basis moves of `block_moves`.

    Each table starts afresh, and a pilot run sets how long it is swept.
    """

    def __init__(self, constraints: Constraints, typical: Floats) -> None:
        """Find one table that meets the constraints, and tune `sweeps` by a pilot run.

        `typical` (origin, destination) is an intensity like those that tables will be drawn at.
        """
        assert constraints.blocks is not None
        self._fixed = constraints.fixed
        self._space = block_space(constraints)
        # The pilot's own stream makes the tuning a function of the problem alone.
        rng = np.random.default_rng(0)
        space = self._space
        fitted = balance_block_space(space, np.array(typical, float).ravel())
        self._example = np.zeros(len(fitted), np.int64)
        if not _try_start(rng, space, fitted, self._example):
            self._example = solve_for_table(space, constraints.blocks)
        self._partners = choose_partners(rng, space, fitted)
        self.sweeps = 0
        self.pilot_settled = True
        self._watch = None
        # The pooled trips are left out of the draws.
        kept = fitted * (space.labels < len(space.sums) - 1)
        if not kept.any():
            return
        self._watch = watch_blocks(rng, kept, len(space.columns))
        self._tune_sweeps(rng, fitted, self._watch)

    def draw_each(self, rng: Generator, intensities: Floats) -> Ints:
        """An independent table for each intensity of a stack: (draw, origin, destination)."""
        return self._fixed + self._fresh_tables(rng, intensities, None)

    def rounded(self, rng: Generator, intensity: Floats) -> Ints:
        """An admissible table near the balanced intensity: a rounded start with no sweep."""
        return np.asarray(self._fixed + self._fresh_tables(rng, intensity[None], 0)[0])

    def _tune_sweeps(self, rng: Generator, fitted: Floats, watch: Watch) -> None:
        """Set the sweeps from a pilot chain at this flat, balanced intensity."""
        space = self._space
        table = self._example.copy()

        def pilot(length: int) -> Ints:
            """The watched sums (sweep, sum) as the pilot's table is swept on."""
            sweep_strips(rng, space, self._partners, fitted, table, length // 4)
            trace = np.empty((length, watch.sums.shape[0]), np.int64)
            for row in trace:
                sweep_strips(rng, space, self._partners, fitted, table, 1)
                row[:] = watch.sums @ table
            return trace

        cells = int(space.free.sum())
        length = int(np.clip(_PILOT_CELLS // cells, *_PILOT_SWEEPS))
        sweeps, self.pilot_settled = sweeps_to_forget(rng, pilot, watch, length)
        # Twice as many: the error of a start is a bias, where that of a chain is only correlation.
        self.sweeps = 2 * sweeps + _FEWEST_CELL_VISITS // cells

    def _balanced(self, intensities: Floats) -> Floats:
        """Each intensity of a stack, flat and balanced to the margins and blocks."""
        return np.stack([balance_block_space(self._space, means) for means in _flat(intensities)])

    def _fresh_tables(self, rng: Generator, intensities: Floats, sweeps: int | None) -> Ints:
        """The free cells of a fresh table at each intensity; None means the tuned `sweeps`."""
        sweeps = self.sweeps if sweeps is None else sweeps
        stack = _flat(intensities)
        tables = np.zeros(stack.shape, np.int64)
        _draw_tables(rng, self._space, self._partners, self._example, stack, sweeps, tables)
        return tables.reshape(intensities.shape)


class SplitTables:
    """Tables with blocks and at most one margin: parts' trips, dealt out multinomially to cells.

    With no margin the parts are the blocks. With one they are each zone's trips by the group at the
    other end, which form a narrower table with both margins for `StripTables` to draw.
    """

    def __init__(self, constraints: Constraints, typical: Floats) -> None:
        """Sort the free cells into parts, and with a margin set up the narrower table's sampler.

        `typical` (origin, destination) is the intensity at which that sampler is tuned.
        """
        blocks = constraints.blocks
        self._fixed = constraints.fixed
        assert blocks is not None
        self._cells = np.flatnonzero(constraints.free)
        self._trips = blocks.sums - blocks.sums_of(self._fixed).astype(np.int64)
        parts = blocks.labels
        self._shape = self._trips.shape
        narrow = None
        if constraints.origin_totals is not None or constraints.destination_totals is not None:
            parts, narrow = _narrow_table(constraints, blocks)
            self._shape = narrow.shape
        self._parts = parts.ravel()[self._cells]
        sizes = np.bincount(self._parts, minlength=np.prod(self._shape))
        order = np.argsort(self._parts, kind="stable")
        self._members = RaggedLists(np.cumsum([0, *sizes]), self._cells[order])
        self._narrow = StripTables(narrow, self._part_means(typical[None])[0]) if narrow else None

    def draw_each(self, rng: Generator, intensities: Floats) -> Ints:
        """An independent table for each intensity of a stack: (draw, origin, destination)."""
        trips = np.tile(self._trips, (len(intensities), 1))
        if self._narrow:
            trips = self._narrow.draw_each(rng, self._part_means(intensities))
        tables = np.tile(self._fixed.ravel(), (len(intensities), 1))
        means = np.maximum(_flat(intensities), _SMALLEST)
        _deal_to_cells(rng, self._members, trips.reshape(len(trips), -1), means, tables)
        return tables.reshape(intensities.shape)

    def rounded(self, rng: Generator, intensity: Floats) -> Ints:
        """An admissible table near the balanced intensity, by rounding the cells' running sum."""
        summed = self._part_means(intensity[None])[0]
        (starts, cells) = self._members
        trips = (self._narrow.rounded(rng, summed) if self._narrow else self._trips).ravel()
        parts = np.repeat(np.arange(len(trips)), np.diff(starts))
        shares = np.maximum(intensity.ravel()[cells], _SMALLEST) / summed.ravel()[parts]
        table = self._fixed.copy()
        table.flat[cells] = np.diff(np.cumsum(shares * trips[parts]).round(), prepend=0)
        return table

    def check(
        self, rng: Generator, intensities: Callable[[int], Floats], draws: int
    ) -> TableCheck | None:
        """Test that the narrow table of parts has mixed; None if draws are exact."""
        if self._narrow is None:
            return None
        return self._narrow.check(rng, lambda count: self._part_means(intensities(count)), draws)

    def _part_means(self, intensities: Floats) -> Floats:
        """Each intensity of a stack, summed over the free cells of each part."""
        means = np.maximum(_flat(intensities)[:, self._cells], _SMALLEST)
        sums = [np.bincount(self._parts, row, np.prod(self._shape)) for row in means]
        return np.reshape(sums, (-1, *self._shape))


def _narrow_table(constraints: Constraints, blocks: Blocks) -> tuple[Ints, Constraints]:
    """The flat part of each cell, and the constraints on the table of the parts' free trips.

    That table has the zones that have totals on one side. On the other it has the groups, and one
    more for the pooled trips.
    """
    totals, fixed, free = constraints.origin_totals, constraints.fixed, constraints.free
    blocks = blocks.less(fixed)
    is_flipped = totals is None
    if is_flipped:
        totals, fixed, free = constraints.destination_totals, fixed.T, free.T
        blocks = blocks.flipped()
    assert totals is not None
    rows = totals - fixed.sum(1)
    width = blocks.trips.shape[1] + 1
    column_of_cell = np.where(
        blocks.labels == blocks.trips.size, width - 1, blocks.destination_groups
    )
    parts = np.arange(len(rows))[:, None] * width + column_of_cell
    exact = np.where(blocks.trips == POOLED, 0, blocks.trips)
    pooled = np.bincount(blocks.origin_groups, rows, len(exact)).astype(np.int64) - exact.sum(1)
    narrow = replace(
        blocks,
        destination_groups=np.arange(width),
        destination_names=(*blocks.destination_names, "external zones"),
        trips=np.column_stack([exact, pooled]),
        pooled_trips=0,
    )
    has_cells = np.bincount(parts[free], minlength=len(rows) * width).reshape(-1, width) > 0
    known = np.where(has_cells, FREE, 0)
    columns = narrow.trips.sum(0)
    if not is_flipped:
        return parts, Constraints(known, rows, columns, int(rows.sum()), narrow)
    flipped = column_of_cell * len(rows) + np.arange(len(rows))[:, None]
    return flipped.T, Constraints(known.T, columns, rows, int(rows.sum()), narrow.flipped())


def _flat(intensities: Floats) -> Floats:
    """A stack of intensities as contiguous, writable floats (draw, cell), as kernels need them."""
    return np.require(intensities, float, ["C", "W"]).reshape(len(intensities), -1)


@kernel
def _try_start(rng: Generator, space: BlockSpace, fitted: Floats, table: Ints) -> bool:
    """Overwrite a flat table with an admissible start; return False if a few tries all fail."""
    for _ in range(_STARTS):
        for cell in range(len(table)):
            table[cell] = 0
        if start_table(rng, space, fitted, table):
            return True
    return False


@kernel
def _draw_tables(
    rng: Generator,
    space: BlockSpace,
    partners: Ints,
    example: Ints,
    intensities: Floats,
    sweeps: int,
    tables: Ints,
) -> None:
    """Fill each flat table (draw, cell) by a fresh start and `sweeps` sweeps at its intensity.

    Where no start is found, the admissible `example` stands in and is swept for longer.
    """
    for draw in range(len(tables)):
        fitted = balance_block_space(space, intensities[draw])
        table = tables[draw]
        needed = sweeps
        if not _try_start(rng, space, fitted, table):
            needed *= _FROM_EXAMPLE
            for cell in range(len(table)):
                table[cell] = example[cell]
        sweep_strips(rng, space, partners, fitted, table, needed)


@kernel
def _deal_to_cells(
    rng: Generator, members: RaggedLists, trips: Ints, means: Floats, tables: Ints
) -> None:
    """Share each part's `trips` (draw, part) multinomially among its cells of the flat tables."""
    for draw in range(len(tables)):
        for part in range(trips.shape[1]):
            if trips[draw, part] > 0:
                cells = members.items[members.starts[part] : members.starts[part + 1]]
                draw_multinomial(rng, trips[draw, part], cells, means[draw], tables[draw])
