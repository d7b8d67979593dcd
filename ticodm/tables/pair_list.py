"""The pairs that a model treats one by one: all of a table's, or a short list of a large one's.

Each entry of a short list is a pair, or all of one origin's remaining pairs in one group of
destinations. A group's trips are spread over its pairs in fixed shares, so no pair is dropped.

Values have the list's `layout` as their last two axes, and may be stacked. For `EveryPair` that is
the table itself, and for a `PairList` one long row.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.sparse import csr_array

from ticodm.problem.constraints import COLUMNS, ROWS
from ticodm.support.arrays import Floats, Indices, Ints, Mask
from ticodm.support.compiled import vector_kernel

Values: TypeAlias = NDArray[Any]

_LISTED_PAIRS, _LISTED_SHARE = 2_500_000, 0.25
_ALWAYS_LISTED = 1.0  # expected trips
_GROUP_SIZE = 64
_SAMPLED_CELLS = 2**22
_CELLS_PER_BLOCK = 2**20


@dataclass(frozen=True)
class EveryPair:
    shape: tuple[int, int]

    @property
    def layout(self) -> tuple[int, int]:
        return self.shape

    def ends(self, entries: Ints | slice = slice(None)) -> tuple[Ints, Ints]:
        """The rows and columns of some entries."""
        flat = np.arange(np.prod(self.shape))[entries] if isinstance(entries, slice) else entries
        return np.divmod(flat, self.shape[1])

    def sums(self, values: Values, axes: tuple[int, ...]) -> Values:
        """The margins or the total, in a shape that broadcasts against the table."""
        if axes == ROWS:  # a product is several times as quick as a sum
            return np.asarray(values @ np.ones((self.shape[1], 1), values.dtype))
        if axes == COLUMNS:
            return np.asarray(np.ones((1, self.shape[0]), values.dtype) @ values)
        return np.asarray(values.sum(axes, keepdims=True))

    def pick(self, table: Values) -> Values:
        """Each entry's value in a table, or in a margin as `sums` gives one."""
        return table

    def gather(self, table: Values) -> Values:
        """The trips of a table in each entry."""
        return table

    def expand(self, trips: Values) -> Values:
        """The table that has these trips in its entries."""
        return trips

    def averaged(self, weights: csr_array) -> csr_array:
        """Weights of cells, as those of a trip in each entry."""
        return weights

    def matrix(self, values: Values) -> Any:
        return values

    def products(self, left: Values, right: Values) -> Values:
        """The entries of `left @ right.T`."""
        return np.asarray(left @ right.mT)

    def projections(self, values: Values, left: Values, right: Values) -> tuple[Values, Values]:
        """`values.T @ left` and `values @ right`."""
        return values.mT @ left, values @ right


@dataclass(frozen=True)
class PairList:
    """Its methods are `EveryPair`'s. The entries of row i are `starts[i]:starts[i + 1]`."""

    starts: Ints
    columns: Indices  # for a group, one of its columns, drawn by their shares to stand for it
    places: Indices  # the column of a pair, or ~g for group g
    expected: Floats
    members: Indices  # (group, member) columns; the last group is padded with column zero
    shares: NDArray[np.float32]  # (row, group, member); zero for listed pairs and for padding
    shape: tuple[int, int]

    @property
    def layout(self) -> tuple[int, int]:
        return 1, len(self.columns)

    @cached_property
    def rows(self) -> Indices:
        """The row of each entry."""
        return np.repeat(np.arange(self.shape[0], dtype=np.int32), np.diff(self.starts))

    @cached_property
    def grouped(self) -> Ints:
        """The entries that are groups."""
        return np.flatnonzero(self.places < 0)

    def ends(self, entries: Ints | slice = slice(None)) -> tuple[Ints, Ints]:
        return self.rows[entries].astype(np.int64), self.columns[entries].astype(np.int64)

    def sums(self, values: Values, axes: tuple[int, ...]) -> Values:
        """A group counts in the column that stands for it."""
        if axes not in (ROWS, COLUMNS):
            return np.asarray(values.sum(axes, keepdims=True))
        size, flat = self.shape[axes == COLUMNS], _stack(values, float)
        found = _row_sums(flat, self.starts) if axes == ROWS else _sums(flat, self.columns, size)
        return np.expand_dims(found.reshape(*values.shape[:-2], size), axes)

    def pick(self, table: Values) -> Values:
        height, width = table.shape[-2:]
        if height > 1 and width > 1:
            return table[..., None, self.rows, self.columns]
        flat = table.reshape(*table.shape[:-2], 1, -1)
        if height > 1:
            return flat.repeat(np.diff(self.starts), -1)
        return flat if width == 1 else flat.take(self._long_columns, -1, mode="clip")

    def gather(self, table: Values) -> Values:
        is_pair = self.places >= 0
        found = np.zeros(len(is_pair), table.dtype)
        found[is_pair] = table[self.rows[is_pair], self.columns[is_pair]]
        of_groups = np.empty(self.shares.shape[:2], table.dtype)
        for group, members in enumerate(self.members):
            of_groups[:, group] = np.sum(table[:, members] * (self.shares[:, group] > 0), 1)
        found[self.grouped] = of_groups.ravel()[self._slots]
        return found[None]

    def expand(self, trips: Values) -> Values:
        if trips.ndim > 2:
            return np.stack([self.expand(each) for each in trips])
        entries, shares = self._of_cells
        return np.asarray(trips[0].take(entries) * shares)

    def averaged(self, weights: csr_array) -> csr_array:
        entries, shares = (each.ravel()[weights.indices] for each in self._of_cells)
        shape = weights.shape[0], len(self.columns)
        found = csr_array((weights.data * shares, entries, weights.indptr.copy()), shape)
        found.sum_duplicates()
        return found

    def matrix(self, values: Values) -> Any:
        return csr_array((values[0], self.columns, self.starts), self.shape)

    def products(self, left: Values, right: Values) -> Values:
        stack = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
        found = np.empty((*stack, *self.layout), np.float32)
        sides = [np.broadcast_to(each, (*stack, *each.shape[-2:])) for each in (left, right)]
        for k in np.ndindex(stack):
            one, other = (np.array(each[k], np.float32, order="C") for each in sides)
            _products(one, other, self.starts, self.columns, found[k][0])
        return found

    def projections(self, values: Values, left: Values, right: Values) -> tuple[Values, Values]:
        flat, stack = _stack(values, np.float32), values.shape[:-2]
        left, right = (np.array(each, np.float32, order="C") for each in (left, right))
        by_column = np.zeros((len(flat), self.shape[1], left.shape[1]), np.float32)
        by_row = np.zeros((len(flat), self.shape[0], right.shape[1]), np.float32)
        for k, each in enumerate(flat):
            _projections(each, self.starts, self.columns, left, right, by_column[k], by_row[k])
        first, second = (each.reshape(*stack, *each.shape[1:]) for each in (by_column, by_row))
        return first, second

    def with_factors(self, intensity: Floats, factors: Floats) -> Floats:
        """The flat intensity of the entries once each column is multiplied by its factor."""
        scales = factors[self.columns]
        of_groups = np.einsum("igk,gk->ig", self.shares, factors[self.members].astype(np.float32))
        scales[self.grouped] = of_groups.ravel()[self._slots]
        return np.asarray(intensity * scales)

    def column_sums(self, intensity: Floats) -> Floats:
        """The sum of each column of a flat intensity, with the groups spread over their pairs."""
        of_groups, of_pairs = np.zeros(self.shares.shape[:2], np.float32), intensity.copy()
        of_groups.ravel()[self._slots], of_pairs[self.grouped] = intensity[self.grouped], 0
        spread = np.einsum("ig,igk->gk", of_groups, self.shares)
        sums = np.bincount(self.members.ravel(), spread.ravel(), self.shape[1])
        return np.asarray(sums + np.bincount(self.columns, of_pairs, self.shape[1]), float)

    @cached_property
    def misplaced(self) -> Floats:
        """How many more of the expected trips `sums` puts in each column than belong there."""
        return np.asarray(self.sums(self.expected[None], COLUMNS) - self.column_sums(self.expected))

    @cached_property
    def _long_columns(self) -> Ints:
        """NumPy would convert the short ones at each use."""
        return self.columns.astype(np.int64)

    @cached_property
    def _slots(self) -> Ints:
        """Where the groups' entries are in a flat (row, group) array."""
        return self.rows[self.grouped] * np.int64(len(self.members)) + ~self.places[self.grouped]

    @cached_property
    def _of_cells(self) -> tuple[Indices, NDArray[np.float32]]:
        """Each cell's entry, and its share of that."""
        (height, width), pairs = self.shape, np.flatnonzero(self.places >= 0)
        order = np.argsort(self.members.ravel()[:width])
        of_groups = np.zeros(self.shares.shape[:2], np.int32)
        of_groups.ravel()[self._slots] = self.grouped
        entries = of_groups.take(order // self.members.shape[1], 1)
        shares = self.shares.reshape(height, -1).take(order, 1)
        cells = self.rows[pairs], self.columns[pairs]
        entries[cells], shares[cells] = pairs, 1
        return entries, shares


Listing: TypeAlias = EveryPair | PairList


@dataclass(frozen=True)
class PairWindow:
    """A listing of the pairs between some `rows` and `columns` of a table of this `shape`.

    The zones that it leaves out have no trips.
    """

    pairs: Listing
    rows: Ints
    columns: Ints
    shape: tuple[int, int]

    def expand(self, trips: Values) -> Values:
        """Whole tables (..., origin, destination) from the trips of the listing's entries."""
        return self.place(self.pairs.expand(trips))

    def place(self, tables: Values) -> Values:
        """Whole tables from tables of the window alone, with zero in every other cell."""
        if tables.shape[-2:] == self.shape:
            return tables
        whole = np.zeros((*tables.shape[:-2], *self.shape), tables.dtype)
        whole[..., self.rows[:, None], self.columns] = tables
        return whole


def list_pairs(
    rng: Generator, expected: Floats, allowed: Mask, positions: Floats, wanted: Mask | None = None
) -> PairList:
    """List the allowed pairs that expect the most trips, and any `wanted` ones.

    Columns of like `positions` are grouped.
    """
    (height, width), order = expected.shape, _neighbours_together(positions)
    members = np.append(order, np.zeros(-width % _GROUP_SIZE)).reshape(-1, _GROUP_SIZE)
    members = members.astype(np.int32)
    some = expected[:: -(-expected.size // _SAMPLED_CELLS)]
    share = min(_LISTED_PAIRS / expected.size, _LISTED_SHARE)
    least = min(np.quantile(some, 1 - share), _ALWAYS_LISTED)
    shares = np.zeros((height, members.size), np.float32)
    lengths, parts = [np.zeros(1, np.int64)], []
    codes = np.append(np.arange(width), ~np.arange(len(members))).astype(np.int32)
    step = max(_CELLS_PER_BLOCK // width, 1)
    for start in range(0, height, step):
        rows = slice(start, start + step)
        # An expected table that underflowed must still leave room for the margins.
        means = np.maximum(expected[rows], 1e-30) * allowed[rows]
        listed = means * ((means >= least) | (wanted is not None and wanted[rows]))
        shares[rows, :width] = (means - listed)[:, order]
        block = shares[rows].reshape(-1, *members.shape)
        running = block.cumsum(2)
        totals = running[..., -1]
        drawn = totals * (1 - rng.random(totals.shape, np.float32))
        standing_for = members[np.arange(len(members)), (running < drawn[..., None]).sum(2)]
        block /= np.where(totals > 0, totals, 1)[..., None]
        entries = np.hstack([listed, totals])
        i, k = np.nonzero(entries)
        columns = np.where(k < width, k, standing_for[i, np.maximum(k - width, 0)])
        parts.append((columns.astype(np.int32), codes[k], entries[i, k]))
        lengths.append(np.bincount(i, minlength=len(entries)))
    columns, places, means = map(np.concatenate, zip(*parts, strict=True))
    starts, by_group = np.concatenate(lengths).cumsum(), shares.reshape(height, *members.shape)
    return PairList(starts, columns, places, means, members, by_group, (height, width))


def _neighbours_together(positions: Floats) -> Ints:
    """An order whose runs of a group's size are compact: halve along the widest direction."""
    if len(positions) <= _GROUP_SIZE:
        return np.arange(len(positions))
    centred = positions - positions.mean(0)
    order = np.argsort(centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1], kind="stable")
    halves = np.split(order, [-(-len(order) // (2 * _GROUP_SIZE)) * _GROUP_SIZE])
    return np.concatenate([half[_neighbours_together(positions[half])] for half in halves])


def _stack(values: Values, kind: Any) -> Values:
    return np.require(values, kind, ["C", "W"]).reshape(-1, values.shape[-1])


@vector_kernel
def _row_sums(values: Floats, starts: Ints) -> Floats:
    found = np.zeros((len(values), len(starts) - 1))
    for k in range(len(values)):
        for i in range(len(starts) - 1):
            row, total = values[k, starts[i] : starts[i + 1]], 0.0
            for entry in range(len(row)):
                total += row[entry]
            found[k, i] = total
    return found


@vector_kernel
def _sums(values: Floats, places: Indices, size: int) -> Floats:
    found = np.zeros((len(values), size))
    for k in range(len(values)):
        own, sums = values[k], found[k]
        for entry in range(len(places)):
            sums[np.uint32(places[entry])] += own[entry]
    return found


@vector_kernel
def _products(left: Values, right: Values, starts: Ints, columns: Indices, found: Values) -> None:
    for i in range(len(left)):
        for entry in range(starts[i], starts[i + 1]):
            j, total = np.uint32(columns[entry]), np.float32(0)
            for k in range(left.shape[1]):
                total += left[i, k] * right[j, k]
            found[entry] = total


@vector_kernel
def _projections(
    values: Values,
    starts: Ints,
    columns: Indices,
    left: Values,
    right: Values,
    by_column: Values,
    by_row: Values,
) -> None:
    for i in range(len(left)):
        for entry in range(starts[i], starts[i + 1]):
            j, value = np.uint32(columns[entry]), values[entry]
            if value != 0:
                for k in range(left.shape[1]):
                    by_column[j, k] += value * left[i, k]
                for k in range(right.shape[1]):
                    by_row[i, k] += value * right[j, k]
