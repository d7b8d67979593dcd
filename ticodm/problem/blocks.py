"""Exact sums of blocks: the trips from each group of origins to each group of destinations."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ticodm.errors import InputError, list_some
from ticodm.support.arrays import Ints, Mask
from ticodm.support.record import Record, frozen

POOLED = -1


@dataclass(frozen=True, eq=False)
class Blocks(Record):
    """The blocks between external zones are POOLED: only their joint sum is fixed.

    They form a rectangle, and count as one more block after all the others.
    """

    origin_groups: Ints  # of each zone
    destination_groups: Ints
    origin_names: tuple[str, ...]  # of each group
    destination_names: tuple[str, ...]
    trips: Ints  # (origin group, destination group)
    pooled_trips: int = 0

    @cached_property
    def sums(self) -> Ints:
        """The trips of each block, in the order of `labels`."""
        return frozen(np.append(np.maximum(self.trips, 0), self.pooled_trips))

    @cached_property
    def labels(self) -> Ints:
        """The block of each cell."""
        own = np.arange(self.trips.size).reshape(self.trips.shape)
        own[self.trips == POOLED] = self.trips.size
        return frozen(own[np.ix_(self.origin_groups, self.destination_groups)])

    def sums_of(self, table: NDArray[Any]) -> NDArray[Any]:
        """What each block comes to in a table."""
        return np.bincount(self.labels.ravel(), table.ravel(), len(self.sums))

    def admits(self, tables: NDArray[Any]) -> bool:
        """Whether a table, or every table of a stack, has these sums."""
        each = tables.reshape(-1, *self.labels.shape)
        return all(np.array_equal(self.sums_of(table), self.sums) for table in each)

    def of(self, rows: Ints, columns: Ints) -> "Blocks":
        """The same over fewer zones, where the others have no trips."""
        starts, ends = self.origin_groups[rows], self.destination_groups[columns]
        return replace(self, origin_groups=starts, destination_groups=ends)

    def less(self, table: Ints) -> "Blocks":
        """The sums that are left once these trips are placed."""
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
        if label == self.trips.size:
            return "the external zones to each other"
        origin, destination = divmod(label, self.trips.shape[1])
        return f"{self.origin_names[origin]} to {self.destination_names[destination]}"

    def check_margin(self, totals: Ints, side: str) -> None:
        """Refuse the totals of the "origin" or "destination" side if they contradict the blocks."""
        groups, names = getattr(self, f"{side}_groups"), getattr(self, f"{side}_names")
        trips = self.trips if side == "origin" else self.trips.T
        given = np.bincount(groups, totals, len(names)).astype(np.int64)
        coarse = np.maximum(trips, 0).sum(1)
        faulty = np.where((trips == POOLED).any(1), coarse > given, coarse != given)
        if faulty.any():
            culprits = list_some(
                f"{names[k]} ({coarse[k]:,} in the coarse flows, {given[k]:,} in its zones' totals)"
                for k in np.flatnonzero(faulty).tolist()
            )
            guide = "--residents" if side == "origin" else "--jobs"
            raise InputError(
                f"The coarse flows contradict the {side} totals in {faulty.sum():,} of "
                f"{len(names):,} groups: {culprits}. Correct either, or give the totals as "
                f"{guide}, which only guide the split. Totals that count trips to or from zones "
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
