"""What a table must meet exactly: margins, a total, known cells and the sums of blocks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from ticodm.errors import InputError, list_some
from ticodm.support.arrays import Floats, Ints, Mask, frozen

FREE = -1  # in `Constraints.known`: a cell whose count is not known
POOLED = -1  # in `Blocks.trips`: a block that has no sum of its own
MAX_TRIPS = 2**31 - 1  # tables are stored as 32-bit integers
_MAX_CELLS = 100_000_000
LARGE_CELLS = 4_000_000  # beyond this, what follows from little is neither held nor stored whole
_CELLS_PER_FLOW = 1_000_000  # the most that join the graph before each search for a maximum flow

# The axes of a table that each fixed sum runs over.
SummedAxes: TypeAlias = tuple[tuple[int, ...], ...]
ROWS, COLUMNS, TOTAL = (-1,), (-2,), (-2, -1)
BOTH_MARGINS: SummedAxes = (ROWS, COLUMNS)
_KINDS = {(): "none", (TOTAL,): "total", (ROWS,): "rows", (COLUMNS,): "columns"}


@dataclass(frozen=True, eq=False)
class Blocks:
    """Coarse flows: the exact trips from each group of origins to each group of destinations.

    The blocks between external zones are POOLED: only their joint sum is fixed. They form a
    rectangle, and count as one more block after all the others.
    """

    origin_groups: Ints  # of each zone
    destination_groups: Ints
    origin_names: tuple[str, ...]  # of each group
    destination_names: tuple[str, ...]
    trips: Ints  # (origin group, destination group)
    pooled_trips: int = 0

    @cached_property
    def sums(self) -> Ints:
        """(block,): the trips of each block, row by row, and last the pooled trips."""
        return frozen(np.append(np.maximum(self.trips, 0), self.pooled_trips))

    @cached_property
    def labels(self) -> Ints:
        """(origin, destination): the block of each cell, as a position in `sums`."""
        by_group = np.arange(self.trips.size).reshape(self.trips.shape)
        by_group[self.trips == POOLED] = self.trips.size
        return frozen(by_group[np.ix_(self.origin_groups, self.destination_groups)])

    def sums_of(self, table: NDArray[Any]) -> NDArray[Any]:
        """(block,): what each block comes to in an (origin, destination) table."""
        return np.bincount(self.labels.ravel(), table.ravel(), len(self.sums))

    def admits(self, tables: NDArray[Any]) -> bool:
        """Whether a table, or every table of a stack, has these sums."""
        stack = tables.reshape(-1, *self.labels.shape)
        return all(np.array_equal(self.sums_of(table), self.sums) for table in stack)

    def of(self, rows: Ints, columns: Ints) -> "Blocks":
        """The blocks of the table that has only these rows and columns, with their sums unchanged.

        The zones that are left out must have no trips.
        """
        starts, ends = self.origin_groups[rows], self.destination_groups[columns]
        return replace(self, origin_groups=starts, destination_groups=ends)

    def less(self, table: Ints) -> "Blocks":
        """The blocks with the sums that are left once this table's trips are placed."""
        left = self.sums - self.sums_of(table).astype(np.int64)
        if left.min() < 0:
            raise InputError(f"Too many trips are placed from {self.name(int(left.argmin()))}.")
        trips = np.where(self.trips == POOLED, POOLED, left[:-1].reshape(self.trips.shape))
        return replace(self, trips=trips, pooled_trips=int(left[-1]))

    def flipped(self) -> "Blocks":
        """The blocks of the transposed table."""
        groups = self.destination_groups, self.origin_groups
        names = self.destination_names, self.origin_names
        return Blocks(*groups, *names, self.trips.T, self.pooled_trips)

    def name(self, label: int) -> str:
        """A block's name for messages, such as "North to South"."""
        if label == self.trips.size:
            return "the external zones to each other"
        origin, destination = divmod(label, self.trips.shape[1])
        return f"{self.origin_names[origin]} to {self.destination_names[destination]}"

    def check_margin(self, totals: Ints, side: str) -> None:
        """Refuse the totals of the "origin" or "destination" side if they contradict the blocks."""
        blocks = self if side == "origin" else self.flipped()
        names = blocks.origin_names
        trips = blocks.trips
        fine = np.bincount(blocks.origin_groups, totals, len(names)).astype(np.int64)
        coarse = np.maximum(trips, 0).sum(1)
        faulty = np.where((trips == POOLED).any(1), coarse > fine, coarse != fine)
        if faulty.any():
            culprits = list_some(
                f"{names[k]} ({coarse[k]:,} in the coarse flows, {fine[k]:,} in its zones' totals)"
                for k in np.flatnonzero(faulty).tolist()
            )
            option = "--residents" if side == "origin" else "--jobs"
            raise InputError(
                f"The coarse flows contradict the {side} totals in {faulty.sum():,} of "
                f"{len(names):,} groups: {culprits}. Correct either, or give the totals as "
                f"{option}, which only guide the split. Totals that count trips to or from zones "
                "that are not listed need --open."
            )

    def check_room(self, fixed: Ints, free: Mask) -> None:
        """Refuse known cells that overfill a block, or that leave its trips nowhere to go."""
        taken = self.sums_of(fixed).astype(np.int64)
        for faulty, fault in (
            (taken > self.sums, "exceed"),
            ((taken < self.sums) & (self.sums_of(free) == 0), "leave no free cell for"),
        ):
            if faulty.any():
                culprits = list_some(
                    f"{self.name(k)} ({taken[k]:,} known of {self.sums[k]:,})"
                    for k in np.flatnonzero(faulty).tolist()
                )
                raise InputError(
                    f"The known cells {fault} the coarse flows from {culprits}. "
                    "Correct the cells or the flows."
                )


@dataclass(frozen=True, eq=False)
class Constraints:
    """Constraints that at least one table meets. Build them with `make_constraints`."""

    known: Ints  # (origin, destination): a count for each known cell, FREE elsewhere
    origin_totals: Ints | None = None
    destination_totals: Ints | None = None
    total: int | None = None  # set whenever a margin or the blocks are
    blocks: Blocks | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.known.shape[0], self.known.shape[1]

    @property
    def sums(self) -> dict[tuple[int, ...], Ints]:
        """The margins, or else the total, by the axes that they sum over: ROWS, COLUMNS or TOTAL.

        Each has two axes, so that it broadcasts against a table.
        """
        margins: dict[tuple[int, ...], Ints] = {}
        if self.origin_totals is not None:
            margins[ROWS] = self.origin_totals[:, None]
        if self.destination_totals is not None:
            margins[COLUMNS] = self.destination_totals[None]
        if margins or self.total is None:
            return margins
        return {TOTAL: np.full((1, 1), self.total)}

    @property
    def summed_axes(self) -> SummedAxes:
        """Which sums are fixed: the keys of `sums`."""
        return tuple(self.sums)

    @property
    def has_both_margins(self) -> bool:
        return self.summed_axes == BOTH_MARGINS

    @property
    def kind(self) -> str:
        """A label for summaries and metrics: none, total, rows, columns or both."""
        return _KINDS.get(self.summed_axes, "both")

    @cached_property
    def free(self) -> Mask:
        """(origin, destination): the cells whose counts are not known."""
        return frozen(self.known == FREE)

    @cached_property
    def fixed(self) -> Ints:
        """(origin, destination): the known counts, with zero in the free cells."""
        if self.free.all():  # zeros take no memory until they are written to
            return frozen(np.zeros(self.shape, np.int64))
        return frozen(np.maximum(self.known, 0))

    def admits(self, tables: NDArray[Any]) -> bool:
        """Whether a table, or every table of a stack, meets all the constraints."""
        return bool(
            (tables >= 0).all()
            and ((tables == self.known) | self.free).all()
            and all((tables.sum(axes, keepdims=True) == s).all() for axes, s in self.sums.items())
            and (self.blocks is None or self.blocks.admits(tables))
        )

    def within(
        self, support: Mask, origins: Sequence[str], destinations: Sequence[str]
    ) -> "Constraints":
        """These constraints, with a known zero in every cell outside the support.

        Raises `InputError` if no table then meets them. The ids serve the messages only.
        """
        used = np.argwhere(~support & (self.known > 0))
        if len(used):
            pairs = list_some(f"{origins[i]} to {destinations[j]}" for i, j in used)
            raise InputError(f"Trips are known for pairs that have no route: {pairs}. Correct one.")
        if not (self.free & ~support).any():
            return self
        narrowed = replace(self, known=frozen(np.where(support, self.known, 0)))
        try:
            _check_known_cells(narrowed, origins, destinations)
        except InputError as error:
            raise InputError(
                f"Pairs that have no route, or that --no-intrazonal forbids, count as known zeros. "
                f"{error}"
            ) from None
        return narrowed

    def cannot_hold(
        self, counts: Floats | Ints, origins: Sequence[str], destinations: Sequence[str]
    ) -> str | None:
        """Why no table that meets the constraints holds all a sample's trips; None if one does.

        `counts` is (origin, destination), and the ids serve the answer only.
        """
        counts = counts.astype(np.int64)
        excess = np.argwhere(~self.free & (counts > self.known))
        if len(excess):
            i, j = excess[0]
            return (
                f"it has {counts[i, j]:,} trips from {origins[i]} to {destinations[j]}, where the "
                f"table has {self.known[i, j]:,}"
            )
        sides = {
            "from": (origins, self.origin_totals, counts.sum(1)),
            "to": (destinations, self.destination_totals, counts.sum(0)),
        }
        for word, (ids, totals, sampled) in sides.items():
            if totals is None:
                continue
            k = int(np.argmax(sampled - totals))
            if sampled[k] > totals[k]:
                return f"it has {sampled[k]:,} trips {word} {ids[k]}, whose total is {totals[k]:,}"
        try:
            self.less(counts * self.free, origins, destinations)
        except InputError:
            return "no table that meets them holds all its trips"
        return None

    def less(
        self, floor: Ints, origins: Sequence[str], destinations: Sequence[str]
    ) -> "Constraints":
        """The constraints on the other trips, once those of `floor` are placed in free cells.

        `floor` is (origin, destination). Raises `InputError` if no table has room for it.
        """
        rows, columns = self.origin_totals, self.destination_totals
        return make_constraints(
            self.shape,
            origin_totals=None if rows is None else rows - floor.sum(1),
            destination_totals=None if columns is None else columns - floor.sum(0),
            total=None if self.total is None else self.total - int(floor.sum()),
            known=self.known,
            blocks=self.blocks and self.blocks.less(floor),
            origins=origins,
            destinations=destinations,
        )


def make_constraints(
    shape: tuple[int, int],
    *,
    origin_totals: ArrayLike | None = None,
    destination_totals: ArrayLike | None = None,
    total: float | None = None,
    known: Ints | None = None,
    blocks: Blocks | None = None,
    origins: Sequence[str] | None = None,
    destinations: Sequence[str] | None = None,
) -> Constraints:
    """Checked constraints. If no table meets them, an `InputError` names the zones at fault.

    `known` holds FREE in the cells that are not known. The ids serve the messages only.
    Whether known cells, margins and blocks all agree is left to `tables/block_space.py`.
    """
    check_size(shape)
    origins = origins or [str(i) for i in range(shape[0])]
    destinations = destinations or [str(j) for j in range(shape[1])]
    rows = _margin(origin_totals, origins, "origin")
    columns = _margin(destination_totals, destinations, "destination")
    total = _common_total(rows, columns, total)
    constraints = Constraints(
        nothing_known(shape) if known is None else frozen(np.array(known, np.int64, order="C")),
        rows,
        columns,
        total if blocks is None else _block_total(blocks, rows, columns, total),
        blocks,
    )
    _check_known_cells(constraints, origins, destinations)
    return constraints


def nothing_known(shape: tuple[int, int]) -> Ints:
    """The `known` array that is FREE everywhere. A large one is a view of a single value."""
    view = np.broadcast_to(np.int64(FREE), shape)
    return view if view.size > LARGE_CELLS else frozen(view.copy())


def known_from_cells(shape: tuple[int, int], cells: Mapping[tuple[int, int], float]) -> Ints:
    """Turn {(row, column): count} into the `known` array."""
    known = np.full(shape, FREE)
    counts = _counts(list(cells.values()), [str(cell) for cell in cells], "Known cells")
    for cell, count in zip(cells, counts, strict=True):
        indices = np.asarray(cell)
        is_pair = indices.shape == (2,) and indices.dtype.kind in "iu"
        if not is_pair or (indices < 0).any() or (indices >= shape).any():
            raise InputError(f"Known cell {cell} is not in the {shape[0]} x {shape[1]} table.")
        known[cell] = count
    return known


def as_int32_tables(tables: NDArray[Any]) -> NDArray[np.int32]:
    """Tables as 32-bit integers. With no total to bound a cell, a bare cast could wrap it."""
    if tables.max() > MAX_TRIPS:
        raise InputError(
            f"A flow was drawn above the limit of {MAX_TRIPS:,} trips. "
            "Give a total or a margin, or count in larger units."
        )
    return tables.astype(np.int32, copy=False)


def check_size(shape: tuple[int, int]) -> None:
    """Refuse a table that is empty or past the limit, before anything of its size is made."""
    if min(shape) == 0:
        raise InputError("The table needs at least one origin and one destination.")
    if shape[0] * shape[1] > _MAX_CELLS:
        raise InputError(
            f"{shape[0]:,} origins x {shape[1]:,} destinations is past the limit of "
            f"{_MAX_CELLS:,} cells. Use larger zones or split the study area."
        )


def _counts(values: ArrayLike, names: Sequence[str], what: str) -> Ints:
    """The values as whole numbers of trips, one for each name. A refusal starts with `what`."""
    try:
        numbers = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be numbers: {error}.") from error
    if numbers.shape != (len(names),):
        raise InputError(f"{what} have shape {numbers.shape}, but {len(names)} are needed.")
    bad = ~np.isfinite(numbers) | (numbers < 0) | (numbers != np.round(numbers))
    if bad.any():
        culprits = list_some(f"{names[k]} ({numbers[k]:g})" for k in np.flatnonzero(bad).tolist())
        raise InputError(f"{what} must be whole numbers, zero or more: see {culprits}.")
    if numbers.sum() > MAX_TRIPS:
        raise InputError(
            f"{what} come to {numbers.sum():,.0f} trips, past the limit of {MAX_TRIPS:,}. "
            "Count in larger units or split the study area."
        )
    return numbers.astype(np.int64)


def _margin(totals: ArrayLike | None, ids: Sequence[str], side: str) -> Ints | None:
    """One side's totals as checked, read-only counts, or None if there are none."""
    return None if totals is None else frozen(_counts(totals, ids, f"The {side} totals"))


def _common_total(rows: Ints | None, columns: Ints | None, total: float | None) -> int | None:
    """The number of trips that the margins and the total agree on, or None if none is given."""
    if rows is not None and columns is not None and rows.sum() != columns.sum():
        raise InputError(
            f"The origin totals sum to {rows.sum():,} but the destination totals to "
            f"{columns.sum():,}. Correct one, or rescale one to the other with "
            "--balance origins or --balance destinations."
        )
    stated = None if total is None else int(_counts([total], ["the total"], "Trips")[0])
    margin = rows if rows is not None else columns
    if margin is None:
        return stated
    if stated is not None and stated != margin.sum():
        raise InputError(
            f"The total is {stated:,} but the margins sum to {margin.sum():,}. "
            "Correct it or leave it out."
        )
    return int(margin.sum())


def _block_total(blocks: Blocks, rows: Ints | None, columns: Ints | None, total: int | None) -> int:
    """The sum of the coarse flows, after checking them against any margins and total."""
    for totals, side in ((rows, "origin"), (columns, "destination")):
        if totals is not None:
            blocks.check_margin(totals, side)
    trips = int(_counts([blocks.sums.sum()], ["their sum"], "The coarse flows")[0])
    if total not in (None, trips):
        raise InputError(
            f"The total is {total:,} but the coarse flows sum to {trips:,}. "
            "Correct it or leave it out."
        )
    return trips


def _check_known_cells(
    constraints: Constraints, origins: Sequence[str], destinations: Sequence[str]
) -> None:
    """Refuse known cells that leave no way to meet the margins, a block or the total."""
    free = constraints.free
    fixed = constraints.fixed
    if free.all():
        return
    rows, columns = constraints.origin_totals, constraints.destination_totals
    if rows is not None:
        _check_room(rows, fixed, free, [f"origin {zone}" for zone in origins])
    if columns is not None:
        _check_room(columns, fixed.T, free.T, [f"destination {zone}" for zone in destinations])
    if constraints.blocks is not None:
        constraints.blocks.check_room(fixed, free)
    if constraints.total is not None:
        whole = np.array([constraints.total])
        _check_room(whole, fixed.reshape(1, -1), free.reshape(1, -1), ["the table"])
    if rows is not None and columns is not None:
        fill_margins(rows - fixed.sum(1), columns - fixed.sum(0), free, origins, destinations)


def _check_room(totals: Ints, fixed: Ints, free: Mask, names: Sequence[str]) -> None:
    """Refuse known cells that overfill a row's total, or that leave its trips no free cell."""
    taken = fixed.sum(1)
    for faulty, fault in (
        (taken > totals, "exceed the total of"),
        ((taken < totals) & ~free.any(1), "leave no free cell for the remaining trips of"),
    ):
        if faulty.any():
            culprits = list_some(
                f"{names[k]} ({taken[k]:,} known, total {totals[k]:,})"
                for k in np.flatnonzero(faulty).tolist()
            )
            raise InputError(f"The known cells {fault} {culprits}. Correct the cells or totals.")


def fill_margins(
    rows: Ints,
    columns: Ints,
    free: Mask,
    origins: Sequence[str] = (),
    destinations: Sequence[str] = (),
) -> Ints:
    """A table with these margins and trips in the free cells only, found as a maximum flow.

    If there is none, an `InputError` names the zones of the minimum cut, by these ids if given.
    """
    height, width = free.shape
    source = height + width
    sink = source + 1
    rng = np.random.default_rng(0)
    cell_rows = cell_columns = np.zeros(0, np.int64)  # the cells that are in the graph so far
    senders = np.arange(height)  # the rows on the source's side of the cut
    unreached = np.arange(width)  # the columns on the sink's side
    # A large table starts from a sample of its cells, and adds others only across a full cut.
    while True:
        crossing = np.flatnonzero(free[np.ix_(senders, unreached)])
        if not len(crossing):
            break
        if len(crossing) > _CELLS_PER_FLOW:
            crossing = crossing[np.unique(rng.integers(len(crossing), size=_CELLS_PER_FLOW))]
        cell_rows = np.append(cell_rows, senders[crossing // len(unreached)])
        cell_columns = np.append(cell_columns, unreached[crossing % len(unreached)])
        graph = _flow_graph(rows, columns, cell_rows, cell_columns)
        result = maximum_flow(graph, source, sink)
        if result.flow_value == rows.sum():
            return np.asarray(result.flow[:height, height:source].astype(np.int64).toarray())
        reached = breadth_first_order((graph - result.flow) > 0, source, return_predecessors=False)
        senders = np.sort(reached[reached < height])
        unreached = np.setdiff1d(np.arange(width), reached - height)
    if not rows.any():
        return np.zeros(free.shape, np.int64)

    # The origins still reachable from the source send more than their destinations can take.
    takers = np.flatnonzero(free[senders].any(0)).tolist()
    raise InputError(
        "No table meets both margins and the known cells. After the known cells, origins "
        f"{list_some(origins[k] if origins else k for k in senders.tolist())} must still send "
        f"{rows[senders].sum():,} trips, but their free cells reach only destinations "
        f"{list_some(destinations[k] if destinations else k for k in takers)}, with room for "
        f"{columns[takers].sum():,}. Correct or drop some known cells of these zones."
    )


def _flow_graph(rows: Ints, columns: Ints, cell_rows: Ints, cell_columns: Ints) -> csr_array:
    """The capacities of a network whose flows are tables within these margins, on these cells.

    Its nodes are the rows, the columns, a source and a sink, in that order.
    """
    height, width = len(rows), len(columns)
    source = height + width
    sink = source + 1
    tails = np.concatenate([cell_rows, np.full(height, source), height + np.arange(width)])
    heads = np.concatenate([height + cell_columns, np.arange(height), np.full(width, sink)])
    unlimited = np.full(len(cell_rows), rows.sum())
    capacities = np.concatenate([unlimited, rows, columns]).astype(np.int32)
    return csr_array((capacities, (tails, heads)), shape=(sink + 1, sink + 1))
