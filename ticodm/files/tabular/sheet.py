"""The header and data rows of a table as text, and a ledger of which of them were used."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ticodm.errors import InputError, list_some
from ticodm.files.columns import Choice
from ticodm.files.ids import ids_from_cells
from ticodm.files.provenance import OTHER_COLUMNS, Omission, Provenance, omission
from ticodm.files.tabular import headings
from ticodm.files.tabular.data_rows import find_records, find_rows, label_first, rows_under
from ticodm.files.tabular.grid import MISSING, Grid, is_number, parse_numbers, read_grid
from ticodm.support.arrays import Floats, Ints, Mask

_TextRows = tuple[tuple[str, ...], ...]

_SAMPLE = 200  # rows that tell whether a column holds numbers or text
_SOME_ROWS = 5000  # rows that tell how columns relate to one another
_MOST_KINDS = 30  # labels in a column of modes or periods
_DASHES = ("-", "–", "—")
# A title or footnote that says what a dash stands for.
_DASH_MEANS = r"(?:^|[\s(\"'])[-–—][\"')]?[\s:=]+(?:\w+ ){0,4}?"
_DASH_IS_NIL = re.compile(rf"{_DASH_MEANS}(nil|zero|none|nichts)\b", re.IGNORECASE)
_DASH_IS_GAP = re.compile(rf"{_DASH_MEANS}(missing|suppress|unknown|not avail|withheld)", re.I)


@dataclass(frozen=True, eq=False)
class Sheet:
    """The data rows of a file as text, and what stood around them.

    A reader takes cells through `ids`, `numbers` and `counts`, and ends with `provenance`.
    Whatever it has neither taken nor set aside is then reported.
    """

    source: str
    header: tuple[str, ...] | None
    cells: NDArray[Any]  # (row, column) text
    lines: Ints  # the line of the file on which each row starts
    delimiter: str
    remarks: str  # titles and footnotes
    positions: Ints  # where each column stands in the file
    above: _TextRows = ()  # the rows over the header
    below: _TextRows = ()  # the rows between the header and the data
    findings: list[str] = field(default_factory=list)  # notes on what was assumed in reading it
    skipped: tuple[Omission, ...] = ()  # numbers of the file that are not among these cells
    _ledger: list["Ledger"] = field(default_factory=list)  # one, which all its views share

    @property
    def ledger(self) -> "Ledger":
        return self._ledger[0]

    def opened(self) -> Self:
        """The sheet with a new ledger of all its rows and columns."""
        sheet = replace(self, _ledger=[])
        sheet._ledger.append(Ledger(replace(self, _ledger=[])))
        return sheet

    @property
    def width(self) -> int:
        return self.cells.shape[1]

    def place(self, row: int) -> str:
        """A row's file and line, to start a message with."""
        return f"{self.source}, line {self.lines[row]}"

    def rows(self, kept: Mask) -> "Sheet":
        """A view of some rows, which shares the ledger and the findings."""
        return replace(self, cells=self.cells[kept], lines=self.lines[kept])

    def label(self, column: int) -> str:
        """A column as a note names it: its heading in quotes, or "column 3"."""
        name = self.header[column] if self.header else ""
        return f'"{name}"' if name else f"column {self.positions[column] + 1}"

    def heading(self, column: int) -> str:
        """A column's heading without quotes, or "column 3" if it has none."""
        return self.label(column).strip('"')

    def headings_of(self, *columns: int | None) -> list[str]:
        """The headings of those of these columns that exist and have one."""
        header = self.header or ()
        return [header[k] for k in columns if k is not None and header and header[k]]

    def ids(self, column: int) -> NDArray[Any]:
        """Take a column as zone ids or other labels, which marks it as used."""
        self.ledger.took_labels(self, column)
        return self.labels(column)

    def labels(self, column: int) -> NDArray[Any]:
        """A column as ids, only to look at: it is not marked as used."""
        return ids_from_cells(self.cells[:, column])

    def row_lines(self) -> Ints:
        """The line of each value that `ids` and `numbers` give."""
        return self.lines

    def are_totals(self, labels: Iterable[str]) -> Mask:
        """Which of these labels say that they are totals."""
        return np.array([headings.is_total(label) for label in labels], bool)

    def some_rows(self) -> NDArray[Any]:
        """The (row, column) text of enough rows to tell what each column holds."""
        return self.cells[some_of(len(self.cells))]

    def set_aside(
        self,
        what: str,
        *,
        rows: Mask | None = None,
        columns: Sequence[int] = (),
        names: Iterable[object] | None = None,
        is_counted: bool,
        option: str | None = None,
        unit: str | None = None,
    ) -> None:
        """Say why some rows or some columns are not used. `option` makes it a guess.

        They are `is_counted` if they hold people or trips of their own, as a total does not.
        """
        if names is None:
            names = map(self.heading, columns) if rows is None else self.cells[rows, 0].tolist()
        reason = omission(what, names, option=option, unit=unit)
        self.ledger.set_aside(self, reason, rows, columns, is_counted=is_counted)

    def provenance(self, choice: Choice, what: str, columns: Iterable[str] = ()) -> Provenance:
        """End the reading: the sum of the counts, the remarks, and all that was not used.

        `what` says which columns were read, and `columns` are their headings.
        """
        read, omissions = self.account()
        provenance = Provenance.from_reading(self.source, choice, what, columns)
        return replace(provenance, read=read).extended(notes=self.findings, omissions=omissions)

    def account(self) -> tuple[float, list[Omission]]:
        """The sum of the counts that were taken or set aside, and every part that is not used."""
        read, omissions = self.ledger.close()
        return read, [*omissions, *self.skipped]

    def remark(self, finding: str) -> None:
        """Add a note, once, on what was assumed. `finding` is a sentence without its full stop."""
        note = f"{Path(self.source).name}: {finding}."
        if note not in self.findings:
            self.findings.append(note)

    def counts_rows(self, column: int) -> bool:
        """Whether a column numbers the rows, as 1, 2, 3 or 0, 1, 2."""
        cells = self.cells[:_SAMPLE, column].tolist()
        cells = [cell for cell in cells if cell and not headings.is_total(cell)]
        return any(cells == [str(k + start) for k in range(len(cells))] for start in (0, 1))

    def holds_numbers(self, column: int) -> bool:
        """Whether most of a column's filled cells are numbers."""
        filled = self._sample(column)
        return bool(filled) and 2 * sum(map(is_number, filled)) >= len(filled)

    def holds_text(self, column: int) -> bool:
        """Whether most of a column's filled cells are not numbers.

        An empty column holds no text.
        """
        return bool(self._sample(column)) and not self.holds_numbers(column)

    def has_few_kinds(self, column: int) -> bool:
        """Whether a column could name a mode or a period: it has a few labels, which recur."""
        cells = self.some_rows()[:, column].tolist()
        return len(set(cells)) <= min(_MOST_KINDS, len(cells) - 1)

    def _sample(self, column: int) -> list[str]:
        """The filled cells of a column, among evenly spaced rows."""
        cells = self.cells[:: max(1, len(self.cells) // _SAMPLE), column].tolist()
        return [cell for cell in cells if cell.lower() not in MISSING]

    def numbers(self, columns: Sequence[int], *, whole: bool) -> Floats:
        """Take these columns as (row, column) numbers, with NaN where one is missing."""
        values = self.parsed(columns, whole=whole)
        self.ledger.took_values(self, columns, values)
        return values

    def parsed(self, columns: Sequence[int], *, whole: bool) -> Floats:
        """These columns as (row, column) numbers, only to look at: they are not marked as used."""

        def place(position: int) -> str:
            row = position // len(columns)
            return f"{self.place(row)} ({self.cells[row, 0]})"

        cells = self.cells[:, list(columns)].ravel()
        values = parse_numbers(cells, whole=whole, delimiter=self.delimiter, place=place)
        return values.reshape(-1, len(columns))

    def counts(self, columns: Sequence[int], *, whole: bool) -> Floats:
        """Take these columns as (row, column) counts, with NaN where one is missing.

        A dash is read as zero, unless the file shows that it means a count that is not known.
        """
        values = self.numbers(columns, whole=whole)
        rows, places = np.nonzero(np.isnan(values))
        is_dash = np.isin(self.cells[rows, np.array(columns)[places]].astype(object), _DASHES)
        if not is_dash.any():
            return values
        # A file that writes some zeros as 0, and has no blanks, keeps its dashes for the gaps.
        is_gap = _DASH_IS_GAP.search(self.remarks) or ((values == 0).any() and is_dash.all())
        if is_gap and not _DASH_IS_NIL.search(self.remarks):
            self.remark("a dash is read as a count that is not known. Write 0 for none")
        else:
            values[rows[is_dash], places[is_dash]] = 0
            self.remark("a dash is read as zero. Leave blank a count that is not known")
        return values

    def column_named(self, name: str) -> int:
        """The position of a heading in any letter case, or of a column's number from 1."""
        names = [heading.casefold() for heading in self.header or ()]
        numbers = [str(position + 1) for position in self.positions]
        if name.casefold() not in names and name in numbers and not any(map(str.isdigit, names)):
            return numbers.index(name)
        if names.count(str(name).casefold()) != 1:
            raise InputError(
                f"{self.source} needs exactly one column named {name!r}. "
                f"Its headings are: {list_some(filter(None, self.header or ()), 12) or 'none'}."
            )
        return names.index(str(name).casefold())


def read_sheet(path: str | Path, *, member: str | None = None) -> Sheet:
    """Read a file of labels and numbers, with or without a header."""
    return find_sheet(read_grid(path, member=member))


def find_sheet(grid: Grid, *, records: bool = False, header: int | None = None) -> Sheet:
    """The header and data rows of a grid, without its titles, footnotes and empty columns.

    A faulty data row is kept, so that it can be refused. `records` of trips need hold no number.
    `header` is its row, if that is known.
    """
    rows = None
    if records:
        rows = find_records(grid)
    elif header is not None:
        rows = rows_under(grid, header)
    positions = label_first(grid) if rows is None else np.arange(grid.cells.shape[1])
    if not np.array_equal(positions, np.arange(grid.cells.shape[1])):
        grid = replace(grid, cells=grid.cells[:, positions])
    top, first, end = rows or find_rows(grid)
    around = [*grid.cells[: first if top is None else top], *grid.cells[end:]]
    sheet = Sheet(
        grid.source,
        None if top is None else tuple(grid.cells[top].tolist()),
        grid.cells[first:end],
        grid.lines[first:end],
        grid.delimiter,
        " ".join(cell for row in around for cell in row.tolist() if cell),
        positions,
        *(() if top is None else _beside_header(grid, top, first)),
    )
    others = (
        grid.cells[k].tolist() for k in (*range(first), *range(end, len(grid.cells))) if k != top
    )
    titles = [row[0] for row in others if any(map(is_number, row[1:]))]
    if titles:
        sheet = replace(sheet, skipped=(omission("titles and footnotes with a number", titles),))
    if grid.assumed:
        sheet.remark(
            f"the text is not UTF-8, and is read as Windows-1252 (as in {grid.assumed}). "
            "If that spelling is wrong, save the file as UTF-8"
        )
    return _tidy_columns(_without_repeated_header(sheet)).opened()


def some_of(rows: int) -> Ints:
    """The positions of a fixed random sample of this many rows, or of all if they are few.

    Even steps could meet only one zone of a sorted table.
    """
    if rows <= _SOME_ROWS:
        return np.arange(rows)
    return np.sort(np.random.default_rng(0).choice(rows, _SOME_ROWS, replace=False))


def _beside_header(grid: Grid, top: int, first: int) -> tuple[_TextRows, _TextRows]:
    """Up to two rows above the header, and the rows between it and the first row of data."""
    above = grid.cells[max(top - 2, 0) : top]
    below = grid.cells[top + 1 : first]
    return tuple(map(tuple, above.tolist())), tuple(map(tuple, below.tolist()))


def _without_repeated_header(sheet: Sheet) -> Sheet:
    """Drop the rows that repeat the header, as in files that were joined end to end."""
    if sheet.header is None:
        return sheet
    rows = np.flatnonzero(sheet.cells[:, 0] == sheet.header[0])
    repeats = [row for row in rows[:_SAMPLE] if tuple(sheet.cells[row].tolist()) == sheet.header]
    if not repeats:
        return sheet
    return replace(
        sheet, cells=np.delete(sheet.cells, repeats, 0), lines=np.delete(sheet.lines, repeats)
    )


def _tidy_columns(sheet: Sheet) -> Sheet:
    """Drop the empty columns, and a first column that only numbers the rows."""
    used = (sheet.cells != "").any(0)
    header = sheet.header
    if header is not None:
        header = _aligned_header(sheet, header, used)
        used |= np.array(header) != ""
        if used[0] and _is_row_counter(sheet, header):
            used[0] = False
            numbers = omission("row numbers", [sheet.heading(0)])
            sheet = replace(sheet, skipped=(*sheet.skipped, numbers))
        header = tuple(name for name, keep in zip(header, used, strict=True) if keep)
    cells = sheet.cells if used.all() else sheet.cells[:, used]
    above, below = (
        tuple(tuple(compress(row, used)) for row in rows) for rows in (sheet.above, sheet.below)
    )
    kept = sheet.positions[used]
    return replace(sheet, header=header, cells=cells, positions=kept, above=above, below=below)


def _aligned_header(sheet: Sheet, header: tuple[str, ...], used: NDArray[Any]) -> tuple[str, ...]:
    """The header, moved right by one if it lacks a heading for the row names.

    Numbers that lie beyond the header for any other reason are refused.
    """
    named = max((k for k, name in enumerate(header) if name), default=0) + 1
    spilled = [k for k in range(named, sheet.width) if used[k] and sheet.holds_numbers(k)]
    if not spilled:
        return header
    filled = sheet.cells[:, spilled[0]] != ""
    if spilled == [named] and filled.all() and header[0] and not headings.names_zones(header[0]):
        return ("", *header[:-1])  # R leaves out the heading of the row names
    raise InputError(
        f"{sheet.place(int(np.argmax(filled)))} has more cells than the header. "
        'Put quotes round any value that holds the delimiter, such as "1,250".'
    )


def _is_row_counter(sheet: Sheet, header: tuple[str, ...]) -> bool:
    """Whether the first column is the row number that pandas and R write by default."""
    if header[0].lower() not in ("", "unnamed: 0") or sum(map(bool, header[1:])) < 2:
        return False
    is_numbered = all(cell.isdigit() for cell in sheet.cells[:_SAMPLE, 0].tolist())
    return is_numbered and (headings.names_zones(header[1]) or sheet.holds_text(1))


# What was read, and what was not


class _Aside(NamedTuple):
    """Rows or columns of the whole sheet that a reader left out for a stated reason."""

    omission: Omission
    rows: Ints
    columns: list[int]
    is_counted: bool  # they hold people or trips of their own, as a total does not


class Ledger:
    """Which rows and columns of a sheet were read, so that none is dropped without a word.

    Every view of the sheet shares it. It knows a row by its line, and a column by its place in the
    file.
    """

    def __init__(self, whole: Sheet) -> None:
        """Start with nothing read of `whole`, the sheet with all its rows and columns."""
        self._whole = whole
        self._columns = {int(place): k for k, place in enumerate(whole.positions)}
        self._values: dict[int, Floats] = {}
        self._labels: list[int] = []
        self._is_read = np.zeros(len(whole.lines), bool)
        self._asides: list[_Aside] = []

    def took_labels(self, view: Sheet, column: int) -> None:
        """Record that a column of a view was read as ids or labels."""
        self._labels += self._columns_of(view, [column])

    def took_values(self, view: Sheet, columns: Sequence[int], values: Floats) -> None:
        """Record that these columns of a view were read as (row, column) `values`."""
        rows = self._rows_of(view)
        self._is_read[rows] = True
        for k, column_values in zip(self._columns_of(view, columns), values.T, strict=True):
            if len(rows) == len(self._is_read):
                self._values[k] = column_values
            else:
                self._values[k] = self._values.get(k, np.zeros(len(self._is_read))).copy()
                self._values[k][rows] = column_values

    def set_aside(
        self,
        view: Sheet,
        reason: Omission,
        rows: Mask | None,
        columns: Sequence[int],
        *,
        is_counted: bool,
    ) -> None:
        """Record why some rows or columns of a view are not used, if there are any."""
        places = np.arange(0) if rows is None else self._rows_of(view)[rows]
        if len(places) or len(columns):
            self._asides.append(_Aside(reason, places, self._columns_of(view, columns), is_counted))

    def close(self) -> tuple[float, list[Omission]]:
        """The sum of all the counts, and what is not used: for a stated reason, or for none."""
        sheet = self._whole
        asides = [*self._asides, *self._strays()]
        counted = [aside for aside in asides if aside.is_counted]
        uncounted = [aside for aside in asides if not aside.is_counted]
        # The cells that are still to be summed. One that is set aside twice counts once.
        rows = np.ones(len(sheet.lines), bool)
        columns = {*self._values, *(k for aside in counted for k in aside.columns)}
        read = 0.0
        omissions = []
        for aside in (*uncounted, *counted):
            amount = self._sum_of(aside, rows, columns) if aside.is_counted else None
            omissions.append(aside.omission._replace(amount=amount))
            read += amount or 0
            rows[aside.rows] = False
            columns -= set(aside.columns)
        read += sum(float(np.nansum(self._values[k][rows])) for k in columns)
        known = {*self._values, *self._labels, *(k for aside in asides for k in aside.columns)}
        others = [sheet.heading(k) for k in range(sheet.width) if k not in known]
        if others:
            omissions.append(omission(OTHER_COLUMNS, others))
        return read, omissions

    def _strays(self) -> list[_Aside]:
        """The rows that were neither read nor set aside, as one counted guess if there are any."""
        is_stray = ~self._is_read & bool(self._values)
        for aside in self._asides:
            is_stray[aside.rows] = False
        if not is_stray.any():
            return []
        labels = self._whole.cells[is_stray, (self._labels or [0])[-1]].tolist()
        advice = "Delete them, or label them as the other rows are"
        strays = omission("rows that were not understood", labels, option=advice)
        return [_Aside(strays, np.flatnonzero(is_stray), [], True)]

    def _sum_of(self, aside: _Aside, rows: Mask, columns: set[int]) -> float:
        """The sum of the cells that were set aside, among these rows and columns."""
        is_aside = rows & (np.isin(np.arange(len(rows)), aside.rows) | bool(aside.columns))
        places = sorted(columns.intersection(aside.columns or columns))
        if not places:
            return 0.0
        return float(np.nansum(Sheet.parsed(self._whole.rows(is_aside), places, whole=False)))

    def _rows_of(self, view: Sheet) -> Ints:
        """Where a view's rows stand in the whole sheet."""
        if len(view.lines) == len(self._whole.lines):
            return np.arange(len(view.lines))
        return np.searchsorted(self._whole.lines, view.lines)

    def _columns_of(self, view: Sheet, columns: Sequence[int]) -> list[int]:
        """Where these columns of a view stand in the whole sheet."""
        return [self._columns[int(view.positions[k])] for k in columns]
