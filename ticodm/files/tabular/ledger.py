"""Which rows and columns of a sheet were read, so that none is dropped without a word."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ticodm.files.omissions import OTHER_COLUMNS, Omission, omission
from ticodm.support.arrays import Floats, Ints, Mask

if TYPE_CHECKING:
    from ticodm.files.tabular.sheet import Sheet


class _Aside(NamedTuple):
    omission: Omission
    rows: Ints
    columns: list[int]
    is_counted: bool


class Ledger:
    """Every view of a sheet shares one. It knows a row by its line, and a column by its place."""

    def __init__(self, whole: "Sheet") -> None:
        self._whole = whole
        self._columns = {int(place): k for k, place in enumerate(whole.positions)}
        self._values: dict[int, Floats] = {}
        self._labels: list[int] = []
        self._is_read = np.zeros(len(whole.lines), bool)
        self._asides: list[_Aside] = []

    def took_labels(self, view: "Sheet", column: int) -> None:
        self._labels += self._of(view, [column])

    def took_values(self, view: "Sheet", columns: Sequence[int], values: Floats) -> None:
        rows = self._rows(view)
        self._is_read[rows] = True
        for k, own in zip(self._of(view, columns), values.T, strict=True):
            if len(rows) == len(self._is_read):
                self._values[k] = own
            else:
                self._values[k] = self._values.get(k, np.zeros(len(self._is_read))).copy()
                self._values[k][rows] = own

    def set_aside(
        self,
        view: "Sheet",
        found: Omission,
        rows: Mask | None,
        columns: Sequence[int],
        *,
        is_counted: bool,
    ) -> None:
        places = np.arange(0) if rows is None else self._rows(view)[rows]
        if len(places) or len(columns):
            self._asides.append(_Aside(found, places, self._of(view, columns), is_counted))

    def close(self, parse: Callable[["Sheet", list[int]], Floats]) -> tuple[float, list[Omission]]:
        """The sum of all the counts, and what is not used: for a stated reason, or for none."""
        whole = self._whole
        is_stray = ~self._is_read & bool(self._values)
        for each in self._asides:
            is_stray[each.rows] = False
        asides = list(self._asides)
        if is_stray.any():
            labels = whole.cells[is_stray, (self._labels or [0])[-1]].tolist()
            advice = "Delete them, or label them as the other rows are"
            strays = omission("rows that were not understood", labels, option=advice)
            asides.append(_Aside(strays, np.flatnonzero(is_stray), [], True))
        counted = {k for each in asides if each.is_counted for k in each.columns}
        columns = {*self._values, *counted}
        rows, found = np.ones(len(whole.lines), bool), []
        for each in (each for each in asides if not each.is_counted):
            rows[each.rows] = False
            columns -= set(each.columns)
            found.append(each.omission)
        read = 0.0
        for each in (each for each in asides if each.is_counted):
            own = rows & (np.isin(np.arange(len(rows)), each.rows) | bool(each.columns))
            # A cell that is set aside twice counts once.
            places = sorted(columns.intersection(each.columns or columns))
            amount = float(np.nansum(parse(whole.rows(own), places))) if places else 0.0
            rows[each.rows] = False
            columns -= set(each.columns)
            found.append(each.omission._replace(amount=amount))
            read += amount
        read += sum(float(np.nansum(self._values[k][rows])) for k in columns)
        known = {*self._values, *self._labels, *(k for each in asides for k in each.columns)}
        if others := [whole.heading(k) for k in range(whole.width) if k not in known]:
            found.append(omission(OTHER_COLUMNS, others))
        return read, found

    def _rows(self, view: "Sheet") -> Ints:
        if len(view.lines) == len(self._whole.lines):
            return np.arange(len(view.lines))
        return np.searchsorted(self._whole.lines, view.lines)

    def _of(self, view: "Sheet", columns: Sequence[int]) -> list[int]:
        return [self._columns[int(view.positions[k])] for k in columns]
