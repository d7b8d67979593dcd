"""The Poisson law given the sums of blocks, and any margins and known cells."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from ticodm.problem.constraints import FREE, POOLED, Blocks, Constraints
from ticodm.support.arrays import Floats, Ints
from ticodm.support.compiled import kernel
from ticodm.tables.balancing import fit_space
from ticodm.tables.block_moves import choose_partners, start_table, sweep_strips
from ticodm.tables.block_space import BlockSpace, Lists, block_space, solve_for_table
from ticodm.tables.mixing import (
    SweptTables,
    TableCheck,
    sweeps_to_forget,
    watch_blocks,
)
from ticodm.tables.space import draw_multinomial

_SMALLEST = 1e-300
_PILOT_CELLS, _PILOT_SWEEPS = 1_000_000, (64, 512)
_FEWEST_CELL_VISITS = 200
_STARTS = 3  # tries at a fresh table, before the example stands in
_FROM_EXAMPLE = 4  # times the sweeps


def block_tables(constraints: Constraints, typical: Floats) -> "StripTables | SplitTables":
    """The sampler for constraints with blocks. It refuses those that no table meets."""
    return (StripTables if constraints.has_both_margins else SplitTables)(constraints, typical)


class StripTables(SweptTables):
    """With both margins: each table starts afresh, and a pilot run sets how long it is swept."""

    def __init__(self, constraints: Constraints, typical: Floats) -> None:
        assert constraints.blocks is not None
        self._fixed, self._space = constraints.fixed, block_space(constraints)
        # The pilot's own stream makes the tuning a function of the problem alone.
        rng, space = np.random.default_rng(0), self._space
        fitted = fit_space(space, np.array(typical, float).ravel())
        self._example = np.zeros(len(fitted), np.int64)
        if not _try_start(rng, space, fitted, self._example):
            self._example = solve_for_table(space, constraints.blocks)
        self._partners = choose_partners(rng, space, fitted)
        self.sweeps, self.pilot_settled, self._watch = 0, True, None
        # The pooled trips are left out of the draws.
        if not (kept := fitted * (space.labels < len(space.sums) - 1)).any():
            return
        self._watch = watch = watch_blocks(rng, kept, len(space.columns))
        table = self._example.copy()

        def pilot(length: int) -> Ints:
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

    def draw_each(self, rng: Generator, intensities: Floats) -> Ints:
        """An independent table for each intensity."""
        return self._fixed + self._fresh(rng, intensities, None)

    def rounded(self, rng: Generator, intensity: Floats) -> Ints:
        """A table near the fitted intensity."""
        return np.asarray(self._fixed + self._fresh(rng, intensity[None], 0)[0])

    def _means(self, intensities: Floats) -> Floats:
        return np.stack([fit_space(self._space, each) for each in _flat(intensities)])

    def _fresh(self, rng: Generator, intensities: Floats, sweeps: int | None) -> Ints:
        sweeps = self.sweeps if sweeps is None else sweeps
        stack = _flat(intensities)
        tables = np.zeros(stack.shape, np.int64)
        _fresh_tables(rng, self._space, self._partners, self._example, stack, sweeps, tables)
        return tables.reshape(intensities.shape)


class SplitTables:
    """With one margin or none: the trips of each part are found, and then dealt out to its cells.

    With no margin the parts are the blocks. With one they are each zone's trips by the group at the
    other end, which form a narrower table with both margins.
    """

    def __init__(self, constraints: Constraints, typical: Floats) -> None:
        blocks, self._fixed = constraints.blocks, constraints.fixed
        assert blocks is not None
        self._cells = np.flatnonzero(constraints.free)
        self._trips = blocks.sums - blocks.sums_of(self._fixed).astype(np.int64)
        parts, self._shape, narrow = blocks.labels, self._trips.shape, None
        if constraints.origin_totals is not None or constraints.destination_totals is not None:
            parts, narrow = _by_group(constraints, blocks)
            self._shape = narrow.shape
        self._parts = parts.ravel()[self._cells]
        sizes = np.bincount(self._parts, minlength=np.prod(self._shape))
        order = np.argsort(self._parts, kind="stable")
        self._members = Lists(np.cumsum([0, *sizes]), self._cells[order])
        self._narrow = StripTables(narrow, self._summed(typical[None])[0]) if narrow else None

    def draw_each(self, rng: Generator, intensities: Floats) -> Ints:
        """An independent table for each intensity."""
        trips = np.tile(self._trips, (len(intensities), 1))
        if self._narrow:
            trips = self._narrow.draw_each(rng, self._summed(intensities))
        tables = np.tile(self._fixed.ravel(), (len(intensities), 1))
        means = np.maximum(_flat(intensities), _SMALLEST)
        _deal(rng, self._members, trips.reshape(len(trips), -1), means, tables)
        return tables.reshape(intensities.shape)

    def rounded(self, rng: Generator, intensity: Floats) -> Ints:
        """A table near the fitted intensity."""
        summed, (starts, cells) = self._summed(intensity[None])[0], self._members
        trips = (self._narrow.rounded(rng, summed) if self._narrow else self._trips).ravel()
        parts = np.repeat(np.arange(len(trips)), np.diff(starts))
        shares = np.maximum(intensity.ravel()[cells], _SMALLEST) / summed.ravel()[parts]
        table = self._fixed.copy()
        table.flat[cells] = np.diff(np.cumsum(shares * trips[parts]).round(), prepend=0)
        return table

    def check(
        self, rng: Generator, intensities: Callable[[int], Floats], draws: int
    ) -> TableCheck | None:
        """As `StripTables.check`; None if draws are exact."""
        if self._narrow is None:
            return None
        return self._narrow.check(rng, lambda count: self._summed(intensities(count)), draws)

    def _summed(self, intensities: Floats) -> Floats:
        means = np.maximum(_flat(intensities)[:, self._cells], _SMALLEST)
        sums = [np.bincount(self._parts, each, np.prod(self._shape)) for each in means]
        return np.reshape(sums, (-1, *self._shape))


def _by_group(constraints: Constraints, blocks: Blocks) -> tuple[Ints, Constraints]:
    """The part of each cell, and the constraints on the parts' free trips.

    The parts' rows are the zones that have totals, and their last column holds the pooled trips.
    """
    totals, fixed, free = constraints.origin_totals, constraints.fixed, constraints.free
    blocks = blocks.less(fixed)
    if is_flipped := totals is None:
        totals, fixed, free = constraints.destination_totals, fixed.T, free.T
        blocks = blocks.flipped()
    assert totals is not None
    rows, width = totals - fixed.sum(1), blocks.trips.shape[1] + 1
    ends = np.where(blocks.labels == blocks.trips.size, width - 1, blocks.destination_groups)
    parts = np.arange(len(rows))[:, None] * width + ends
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
    known, columns = np.where(has_cells, FREE, 0), narrow.trips.sum(0)
    if not is_flipped:
        return parts, Constraints(known, rows, columns, int(rows.sum()), narrow)
    flipped = ends * len(rows) + np.arange(len(rows))[:, None]
    return flipped.T, Constraints(known.T, columns, rows, int(rows.sum()), narrow.flipped())


def _flat(intensities: Floats) -> Floats:
    return np.require(intensities, float, ["C", "W"]).reshape(len(intensities), -1)


@kernel
def _try_start(rng: Generator, space: BlockSpace, fitted: Floats, table: Ints) -> bool:
    for _ in range(_STARTS):
        for cell in range(len(table)):
            table[cell] = 0
        if start_table(rng, space, fitted, table):
            return True
    return False


@kernel
def _fresh_tables(
    rng: Generator,
    space: BlockSpace,
    partners: Ints,
    example: Ints,
    intensities: Floats,
    sweeps: int,
    tables: Ints,
) -> None:
    for draw in range(len(tables)):
        fitted, table, needed = fit_space(space, intensities[draw]), tables[draw], sweeps
        if not _try_start(rng, space, fitted, table):
            needed *= _FROM_EXAMPLE
            for cell in range(len(table)):
                table[cell] = example[cell]
        sweep_strips(rng, space, partners, fitted, table, needed)


@kernel
def _deal(rng: Generator, members: Lists, trips: Ints, means: Floats, tables: Ints) -> None:
    for draw in range(len(tables)):
        for part in range(trips.shape[1]):
            if trips[draw, part] > 0:
                cells = members.items[members.starts[part] : members.starts[part + 1]]
                draw_multinomial(rng, trips[draw, part], cells, means[draw], tables[draw])
