"""What a table must meet exactly: margins, a total and known cells."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ticodm.arrays import Ints, Mask
from ticodm.errors import InputError, list_some
from ticodm.problem.feasibility import fill_margins

FREE = -1
MAX_CELLS = 25_000_000
MAX_TRIPS = 2**31 - 1

Kind = Literal["none", "total", "rows", "columns", "both"]


@dataclass(frozen=True, eq=False)
class Constraints:
    """Constraints that at least one table meets. Build them with `make_constraints`."""

    known: Ints  # a count for each known cell, FREE elsewhere
    origin_totals: Ints | None = None
    destination_totals: Ints | None = None
    total: int | None = None  # set whenever a margin is

    @property
    def shape(self) -> tuple[int, int]:
        return self.known.shape[0], self.known.shape[1]

    @property
    def kind(self) -> Kind:
        if self.origin_totals is not None:
            return "rows" if self.destination_totals is None else "both"
        if self.destination_totals is not None:
            return "columns"
        return "none" if self.total is None else "total"

    @cached_property
    def free(self) -> Mask:
        return frozen(self.known == FREE)

    @cached_property
    def fixed(self) -> Ints:
        """The known counts, with zero in the free cells."""
        return frozen(np.maximum(self.known, 0))

    def admits(self, tables: NDArray[Any]) -> bool:
        """Whether a table, or every table of a stack, meets all the constraints."""
        sums = ((self.origin_totals, -1), (self.destination_totals, -2), (self.total, (-2, -1)))
        return bool(
            (tables >= 0).all()
            and ((tables == self.known) | self.free).all()
            and all(want is None or (tables.sum(axis) == want).all() for want, axis in sums)
        )


def make_constraints(
    shape: tuple[int, int],
    *,
    origin_totals: ArrayLike | None = None,
    destination_totals: ArrayLike | None = None,
    total: float | None = None,
    known: Ints | None = None,
    origins: Sequence[str] | None = None,
    destinations: Sequence[str] | None = None,
) -> Constraints:
    """Check that some table meets the constraints, or name the zones at fault.

    `known` holds FREE in the cells that are not known. The ids serve the messages only.
    """
    check_size(shape)
    origins = origins or [str(i) for i in range(shape[0])]
    destinations = destinations or [str(j) for j in range(shape[1])]
    rows = _margin(origin_totals, origins, "origin")
    columns = _margin(destination_totals, destinations, "destination")
    constraints = Constraints(
        frozen(np.full(shape, FREE) if known is None else np.array(known, np.int64, order="C")),
        rows,
        columns,
        _common_total(rows, columns, total),
    )
    _check_known_cells(constraints, origins, destinations)
    return constraints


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


def check_size(shape: tuple[int, int]) -> None:
    """Refuse a table that is empty or past the limit, before anything of its size is made."""
    if min(shape) == 0:
        raise InputError("The table needs at least one origin and one destination.")
    if shape[0] * shape[1] > MAX_CELLS:
        raise InputError(
            f"{shape[0]:,} origins x {shape[1]:,} destinations is past the limit of "
            f"{MAX_CELLS:,} cells. Use larger zones or split the study area."
        )


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """Mark an array read-only."""
    array.flags.writeable = False
    return array


def _counts(values: ArrayLike, names: Sequence[str], what: str) -> Ints:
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
    return None if totals is None else frozen(_counts(totals, ids, f"The {side} totals"))


def _common_total(rows: Ints | None, columns: Ints | None, total: float | None) -> int | None:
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


def _check_known_cells(
    constraints: Constraints, origins: Sequence[str], destinations: Sequence[str]
) -> None:
    free, fixed = constraints.free, constraints.fixed
    if free.all():
        return
    rows, columns = constraints.origin_totals, constraints.destination_totals
    if rows is not None:
        _check_room(rows, fixed, free, [f"origin {zone}" for zone in origins])
    if columns is not None:
        _check_room(columns, fixed.T, free.T, [f"destination {zone}" for zone in destinations])
    if constraints.total is not None:
        whole = np.array([constraints.total])
        _check_room(whole, fixed.reshape(1, -1), free.reshape(1, -1), ["the table"])
    if rows is not None and columns is not None:
        fill_margins(rows - fixed.sum(1), columns - fixed.sum(0), free, origins, destinations)


def _check_room(totals: Ints, fixed: Ints, free: Mask, names: Sequence[str]) -> None:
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
