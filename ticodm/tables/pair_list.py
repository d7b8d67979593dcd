"""The pairs that a model treats one by one: all of a table's, or a short list of a large one's.

Each entry of a short list is a pair, or all of one origin's remaining pairs in one group of
destinations. A group's trips are spread over its pairs in fixed shares, so no pair is dropped.

Values have the list's `layout` as their last two axes, and may be stacked. For `EveryPair` that is
the table itself, and for a `PairList` one long row.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.random import Generator
from numpy.typing import DTypeLike, NDArray
from scipy.sparse import csr_array

from ticodm.problem.constraints import COLUMNS, ROWS
from ticodm.support.arrays import Floats, Indices, Ints, Mask
from ticodm.support.compiled import vector_kernel

# A short list has about this many pairs, or this share of the cells if that is fewer.
_LISTED_PAIRS = 2_500_000
_LISTED_SHARE = 0.25
_ALWAYS_LISTED = 1.0  # expected trips, from which a pair is listed regardless
_GROUP_SIZE = 64  # destinations
_SAMPLED_CELLS = 2**22  # from which the least mean that is listed is estimated
_CELLS_PER_BLOCK = 2**20  # that are listed at a time, to bound memory


EntryValues: TypeAlias = NDArray[Any]  # counts or means, in any precision


@dataclass(frozen=True)
class EveryPair:
    """The listing in which each cell is an entry, so that values are plain tables."""

    shape: tuple[int, int]

    @property
    def layout(self) -> tuple[int, int]:
        """The last two axes of an array of the entries' values: (origin, destination)."""
        return self.shape

    def ends(self, entries: Ints | slice = slice(None)) -> tuple[Ints, Ints]:
        """The row and the column of each of some flat entries."""
        flat = np.arange(np.prod(self.shape))[entries] if isinstance(entries, slice) else entries
        return np.divmod(flat, self.shape[1])

    def sums(self, values: EntryValues, axes: tuple[int, ...]) -> EntryValues:
        """The row sums, column sums or total of values, shaped to broadcast on the table."""
        if axes == ROWS:  # a product is several times as quick as a sum
            return np.asarray(values @ np.ones((self.shape[1], 1), values.dtype))
        if axes == COLUMNS:
            return np.asarray(np.ones((1, self.shape[0]), values.dtype) @ values)
        return np.asarray(values.sum(axes, keepdims=True))

    def pick(self, table: EntryValues) -> EntryValues:
        """The entries' values in a table, or in a margin from `sums`: here, unchanged."""
        return table

    def gather(self, table: EntryValues) -> EntryValues:
        """The trips of a table in each entry: here, the table itself."""
        return table

    def expand(self, trips: EntryValues) -> EntryValues:
        """The table that has these trips in its entries: here, the same array."""
        return trips

    def averaged(self, weights: csr_array) -> csr_array:
        """Weights (sum, cell) as the weights (sum, entry) of one trip: here, unchanged."""
        return weights

    def matrix(self, values: EntryValues) -> EntryValues:
        """The entries' values as a matrix (origin, destination): here, unchanged."""
        return values

    def products(self, left: EntryValues, right: EntryValues) -> EntryValues:
        """`left @ right.T` at each entry, for (..., origin, k) and (..., destination, k)."""
        return np.asarray(left @ right.mT)

    def projections(
        self, values: EntryValues, left: EntryValues, right: EntryValues
    ) -> tuple[EntryValues, EntryValues]:
        """`values.T @ left` and `values @ right`: (..., destination, k) and (..., origin, k)."""
        return values.mT @ left, values @ right


@dataclass(frozen=True)
class PairList:
    """A short list of a large table's pairs, in compressed sparse rows.

    The entries of row i are `starts[i]:starts[i + 1]`. Each is a pair, or the origin's unlisted
    pairs in one group of destinations. It has all the methods of `EveryPair`.
    """

    starts: Ints
    columns: Indices  # for a group, one of its columns, drawn by their shares to stand for it
    places: Indices  # the column of a pair, or ~g for group g
    expected: Floats  # the trips of each entry, when the list was made
    members: Indices  # (group, member) columns; the last group is padded with column zero
    shares: NDArray[np.float32]  # (row, group, member); zero for listed pairs and for padding
    shape: tuple[int, int]

    @property
    def layout(self) -> tuple[int, int]:
        """The last two axes of an array of the entries' values: (1, entry)."""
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
        """The row and the column of some entries. A group gives the column that stands for it."""
        return self.rows[entries].astype(np.int64), self.columns[entries].astype(np.int64)

    def sums(self, values: EntryValues, axes: tuple[int, ...]) -> EntryValues:
        """The row sums, column sums or total of values, shaped to broadcast on the table.

        A group counts in the column that stands for it; `column_sums` spreads it out instead.
        """
        if axes not in (ROWS, COLUMNS):
            return np.asarray(values.sum(axes, keepdims=True))
        size = self.shape[axes == COLUMNS]
        flat = _flat_stack(values, float)
        sums = (
            _row_sums(flat, self.starts) if axes == ROWS else _column_sums(flat, self.columns, size)
        )
        return np.expand_dims(sums.reshape(*values.shape[:-2], size), axes)

    def pick(self, table: EntryValues) -> EntryValues:
        """The entries' values (..., 1, entry) in a table, or in a margin from `sums`.

        A group takes the value of the column that stands for it.
        """
        height, width = table.shape[-2:]
        if height > 1 and width > 1:
            return table[..., None, self.rows, self.columns]
        flat = table.reshape(*table.shape[:-2], 1, -1)
        if height > 1:
            return flat.repeat(np.diff(self.starts), -1)
        return flat if width == 1 else flat.take(self._long_columns, -1, mode="clip")

    def gather(self, table: EntryValues) -> EntryValues:
        """The trips (1, entry) of a table in each entry. A group sums those of its pairs."""
        is_pair = self.places >= 0
        trips = np.zeros(len(is_pair), table.dtype)
        trips[is_pair] = table[self.rows[is_pair], self.columns[is_pair]]
        of_groups = np.empty(self.shares.shape[:2], table.dtype)
        for group, members in enumerate(self.members):
            of_groups[:, group] = np.sum(table[:, members] * (self.shares[:, group] > 0), 1)
        trips[self.grouped] = of_groups.ravel()[self._group_slots]
        return trips[None]

    def expand(self, trips: EntryValues) -> EntryValues:
        """Tables (..., origin, destination) from the entries' trips, with groups shared out."""
        if trips.ndim > 2:
            return np.stack([self.expand(layer) for layer in trips])
        entries, shares = self._cell_entries
        return np.asarray(trips[0].take(entries) * shares)

    def averaged(self, weights: csr_array) -> csr_array:
        """Weights (sum, cell) as the weights (sum, entry) of one trip.

        A group's weight is the mean over its pairs, by their shares.
        """
        cell_entries, cell_shares = self._cell_entries
        entries = cell_entries.ravel()[weights.indices]
        shares = cell_shares.ravel()[weights.indices]
        shape = weights.shape[0], len(self.columns)
        by_entry = csr_array((weights.data * shares, entries, weights.indptr.copy()), shape)
        by_entry.sum_duplicates()
        return by_entry

    def matrix(self, values: EntryValues) -> csr_array:
        """Values (1, entry) as a sparse matrix. A group is in the column that stands for it."""
        return csr_array((values[0], self.columns, self.starts), self.shape)

    def products(self, left: EntryValues, right: EntryValues) -> EntryValues:
        """`left @ right.T` at each entry, in single precision: (..., 1, entry).

        The factors are (..., origin, k) and (..., destination, k).
        """
        stack = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
        products = np.empty((*stack, *self.layout), np.float32)
        sides = [np.broadcast_to(side, (*stack, *side.shape[-2:])) for side in (left, right)]
        for k in np.ndindex(stack):
            one, other = (np.array(side[k], np.float32, order="C") for side in sides)
            _products(one, other, self.starts, self.columns, products[k][0])
        return products

    def projections(
        self, values: EntryValues, left: EntryValues, right: EntryValues
    ) -> tuple[EntryValues, EntryValues]:
        """`V.T @ left` and `V @ right` for the `matrix` V of the values, in single precision.

        They are (..., destination, k) and (..., origin, k).
        """
        flat = _flat_stack(values, np.float32)
        stack = values.shape[:-2]
        left = np.array(left, np.float32, order="C")
        right = np.array(right, np.float32, order="C")
        by_column = np.zeros((len(flat), self.shape[1], left.shape[1]), np.float32)
        by_row = np.zeros((len(flat), self.shape[0], right.shape[1]), np.float32)
        for k, layer in enumerate(flat):
            _projections(layer, self.starts, self.columns, left, right, by_column[k], by_row[k])
        by_column = by_column.reshape(*stack, *by_column.shape[1:])
        by_row = by_row.reshape(*stack, *by_row.shape[1:])
        return by_column, by_row

    def with_factors(self, intensity: Floats, factors: Floats) -> Floats:
        """The flat intensity of the entries once each column is multiplied by its factor."""
        scales = factors[self.columns]
        of_groups = np.einsum("igk,gk->ig", self.shares, factors[self.members].astype(np.float32))
        scales[self.grouped] = of_groups.ravel()[self._group_slots]
        return np.asarray(intensity * scales)

    def column_sums(self, intensity: Floats) -> Floats:
        """The sum of each column of a flat intensity, with the groups spread over their pairs."""
        of_groups = np.zeros(self.shares.shape[:2], np.float32)
        of_pairs = intensity.copy()
        of_groups.ravel()[self._group_slots] = intensity[self.grouped]
        of_pairs[self.grouped] = 0
        spread = np.einsum("ig,igk->gk", of_groups, self.shares)
        sums = np.bincount(self.members.ravel(), spread.ravel(), self.shape[1])
        return np.asarray(sums + np.bincount(self.columns, of_pairs, self.shape[1]), float)

    @cached_property
    def misplaced(self) -> Floats:
        """How many more of the expected trips `sums` puts in each column than belong there."""
        return np.asarray(self.sums(self.expected[None], COLUMNS) - self.column_sums(self.expected))

    @cached_property
    def _long_columns(self) -> Ints:
        """`columns` as 64-bit integers, to save NumPy converting them at each use."""
        return self.columns.astype(np.int64)

    @cached_property
    def _group_slots(self) -> Ints:
        """Where the groups' entries are in a flat (row, group) array."""
        return self.rows[self.grouped] * np.int64(len(self.members)) + ~self.places[self.grouped]

    @cached_property
    def _cell_entries(self) -> tuple[Indices, NDArray[np.float32]]:
        """Each cell's entry, and its share of that entry's trips: both (origin, destination)."""
        height, width = self.shape
        pairs = np.flatnonzero(self.places >= 0)
        order = np.argsort(self.members.ravel()[:width])
        of_groups = np.zeros(self.shares.shape[:2], np.int32)
        of_groups.ravel()[self._group_slots] = self.grouped
        entries = of_groups.take(order // self.members.shape[1], 1)
        shares = self.shares.reshape(height, -1).take(order, 1)
        cells = self.rows[pairs], self.columns[pairs]
        entries[cells] = pairs
        shares[cells] = 1
        return entries, shares


PairListing: TypeAlias = EveryPair | PairList


@dataclass(frozen=True)
class PairWindow:
    """A listing of the pairs between some `rows` and `columns` of a table of this `shape`.

    The zones that it leaves out have no trips.
    """

    pairs: PairListing
    rows: Ints
    columns: Ints
    shape: tuple[int, int]

    def expand(self, trips: EntryValues) -> EntryValues:
        """Whole tables (..., origin, destination) from the trips of the listing's entries."""
        return self.place(self.pairs.expand(trips))

    def place(self, tables: EntryValues) -> EntryValues:
        """Whole tables from tables of the window alone, with zero in every other cell."""
        if tables.shape[-2:] == self.shape:
            return tables
        whole = np.zeros((*tables.shape[:-2], *self.shape), tables.dtype)
        whole[..., self.rows[:, None], self.columns] = tables
        return whole


def list_pairs(
    rng: Generator, expected: Floats, allowed: Mask, positions: Floats, wanted: Mask | None = None
) -> PairList:
    """A short list of the `allowed` pairs that expect the most trips, and of any `wanted` ones.

    `expected` and the masks are (origin, destination). Each origin's other allowed pairs go into
    groups of destinations that are close in `positions` (destination, coordinate).
    """
    height, width = expected.shape
    order = _neighbours_together(positions)
    members = np.append(order, np.zeros(-width % _GROUP_SIZE)).reshape(-1, _GROUP_SIZE)
    members = members.astype(np.int32)
    least = _least_listed(expected)
    shares = np.zeros((height, members.size), np.float32)
    lengths = [np.zeros(1, np.int64)]
    parts = []
    codes = np.append(np.arange(width), ~np.arange(len(members))).astype(np.int32)
    step = max(_CELLS_PER_BLOCK // width, 1)
    for start in range(0, height, step):
        rows = slice(start, start + step)
        # An expected table that underflowed must still leave room for the margins.
        means = np.maximum(expected[rows], 1e-30) * allowed[rows]
        listed = means * ((means >= least) | (wanted is not None and wanted[rows]))
        shares[rows, :width] = (means - listed)[:, order]
        block = shares[rows].reshape(-1, *members.shape)
        # Draw the column that stands for each group, in proportion to its expected trips.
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
    starts = np.concatenate(lengths).cumsum()
    by_group = shares.reshape(height, *members.shape)
    return PairList(starts, columns, places, means, members, by_group, (height, width))


def _least_listed(expected: Floats) -> float:
    """The expected trips from which a pair is listed, by a quantile of evenly spaced rows."""
    sample = expected[:: math.ceil(expected.size / _SAMPLED_CELLS)]
    share = min(_LISTED_PAIRS / expected.size, _LISTED_SHARE)
    return min(np.quantile(sample, 1 - share), _ALWAYS_LISTED)


def _neighbours_together(positions: Floats) -> Ints:
    """An order of the points in which each run of _GROUP_SIZE is compact.

    It is found by recursive bisection along the points' principal axis.
    """
    if len(positions) <= _GROUP_SIZE:
        return np.arange(len(positions))
    centred = positions - positions.mean(0)
    principal_axis = np.linalg.eigh(centred.T @ centred).eigenvectors[:, -1]
    order = np.argsort(centred @ principal_axis, kind="stable")
    groups_in_first_half = math.ceil(len(order) / (2 * _GROUP_SIZE))
    halves = np.split(order, [groups_in_first_half * _GROUP_SIZE])
    return np.concatenate([half[_neighbours_together(positions[half])] for half in halves])


def _flat_stack(values: EntryValues, dtype: DTypeLike) -> EntryValues:
    """Values (..., 1, entry) as a contiguous, writable array (layer, entry), as kernels need."""
    return np.require(values, dtype, ["C", "W"]).reshape(-1, values.shape[-1])


@vector_kernel
def _row_sums(values: Floats, starts: Ints) -> Floats:
    """The sums (layer, row) of values (layer, entry). Row i starts at entry `starts[i]`."""
    sums = np.zeros((len(values), len(starts) - 1))
    for k in range(len(values)):
        for i in range(len(starts) - 1):
            row = values[k, starts[i] : starts[i + 1]]
            total = 0.0
            for entry in range(len(row)):
                total += row[entry]
            sums[k, i] = total
    return sums


@vector_kernel
def _column_sums(values: Floats, columns: Indices, width: int) -> Floats:
    """The sums (layer, column) of values (layer, entry), given each entry's column."""
    sums = np.zeros((len(values), width))
    for k in range(len(values)):
        layer, layer_sums = values[k], sums[k]
        for entry in range(len(columns)):
            layer_sums[np.uint32(columns[entry])] += layer[entry]
    return sums


@vector_kernel
def _products(
    left: EntryValues, right: EntryValues, starts: Ints, columns: Indices, products: EntryValues
) -> None:
    """Write into `products` each entry's dot product of `left[row]` and `right[column]`."""
    for i in range(len(left)):
        for entry in range(starts[i], starts[i + 1]):
            j = np.uint32(columns[entry])
            total = np.float32(0)
            for k in range(left.shape[1]):
                total += left[i, k] * right[j, k]
            products[entry] = total


@vector_kernel
def _projections(
    values: EntryValues,
    starts: Ints,
    columns: Indices,
    left: EntryValues,
    right: EntryValues,
    by_column: EntryValues,
    by_row: EntryValues,
) -> None:
    """Add `V.T @ left` to `by_column` and `V @ right` to `by_row`, for V in compressed rows."""
    for i in range(len(left)):
        for entry in range(starts[i], starts[i + 1]):
            j = np.uint32(columns[entry])
            value = values[entry]
            if value != 0:
                for k in range(left.shape[1]):
                    by_column[j, k] += value * left[i, k]
                for k in range(right.shape[1]):
                    by_row[i, k] += value * right[j, k]
