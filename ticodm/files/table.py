"""Finding the table in a grid of cells: below its titles and header, above its footnotes."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ticodm.arrays import Floats, Ints
from ticodm.errors import InputError, list_some
from ticodm.files import headings
from ticodm.files.grid import Grid, read_grid
from ticodm.files.numbers import MISSING, is_number, parse_numbers

_SAMPLE = 200
_NOTE = re.compile(
    r"(sources?|notes?|footnotes?|copyright|generated|exported|downloaded|produced)\b|[*†©#]+(\s|$)"
    r"|.*:$|[^:]*\w: ",
    re.IGNORECASE,
)


@dataclass(frozen=True, eq=False)
class Table:
    """The data rows of a file as text, and what stood around them."""

    source: str
    header: tuple[str, ...] | None
    cells: NDArray[Any]
    lines: Ints
    delimiter: str
    remarks: str  # titles and footnotes
    positions: Ints  # where each column stands in the file

    @property
    def width(self) -> int:
        return self.cells.shape[1]

    def place(self, row: int) -> str:
        """A row's file and line, to start a message with."""
        return f"{self.source}, line {self.lines[row]}"

    def holds_numbers(self, column: int) -> bool:
        """Whether most of a column's filled cells are numbers."""
        cells = self.cells[:: max(1, len(self.cells) // _SAMPLE), column].tolist()
        filled = [cell for cell in cells if cell.lower() not in MISSING]
        return bool(filled) and 2 * sum(map(is_number, filled)) >= len(filled)

    def numbers(self, columns: Sequence[int], *, whole: bool) -> Floats:
        """These columns as (row, column) numbers, with NaN where one is missing."""

        def place(position: int) -> str:
            row = position // len(columns)
            return f"{self.place(row)} ({self.cells[row, 0]})"

        cells = self.cells[:, list(columns)].ravel()
        values = parse_numbers(cells, whole=whole, delimiter=self.delimiter, place=place)
        return values.reshape(-1, len(columns))

    def column_named(self, name: str) -> int:
        """The position of a heading, in any letter case."""
        names = [heading.casefold() for heading in self.header or ()]
        if names.count(str(name).casefold()) != 1:
            raise InputError(
                f"{self.source} needs exactly one column named {name!r}. "
                f"Its headings are: {list_some(filter(None, self.header or ()), 12) or 'none'}."
            )
        return names.index(str(name).casefold())


def read_table(path: str | Path, *, member: str | None = None) -> Table:
    """Read a file of labels and numbers, with or without a header."""
    return find_table(read_grid(path, member=member))


def find_table(grid: Grid) -> Table:
    """Drop what surrounds the data, but keep a faulty data row so that it can be refused."""
    count = len(grid.cells)
    first = next((row for row in range(count) if _is_data(grid.cells[row])), None)
    if first is None:
        raise InputError(
            f"{grid.source} has no row with a zone and then a number. It starts "
            f"{' '.join(grid.cells[0].tolist()).strip()[:60]!r}. Check that it is the right file."
        )
    last = next(row for row in reversed(range(count)) if _is_data(grid.cells[row]))
    # Labels are in the first column that the data rows use; a table need not start at A1.
    left = int(np.argmax((grid.cells[first : last + 1][:_SAMPLE] != "").any(0)))
    grid = replace(grid, cells=grid.cells[:, left:])
    first = _skip_dated_titles(grid, first, last)
    labels = grid.cells[first : last + 1, 0]
    ids = labels[1:_SAMPLE].tolist() + labels[1:][-_SAMPLE:].tolist() or labels.tolist()
    top, first = _find_header(grid, first, last, ids)
    end = _find_end(grid, last, ids)
    around = [*grid.cells[: first if top is None else top], *grid.cells[end:]]
    table = Table(
        grid.source,
        None if top is None else tuple(grid.cells[top].tolist()),
        grid.cells[first:end],
        grid.lines[first:end],
        grid.delimiter,
        " ".join(cell for row in around for cell in row.tolist() if cell),
        left + np.arange(grid.cells.shape[1]),
    )
    return _tidy_columns(_without_repeated_header(table))


def _filled(row: NDArray[Any]) -> list[str]:
    return [cell for cell in row.tolist() if cell]


def _is_data(row: NDArray[Any]) -> bool:
    cells = _filled(row)
    is_remark = len(cells) == 2 and not row[0].startswith("#") and _NOTE.match(cells[0])
    return any(is_number(cell) for cell in row[1:].tolist()) and not (
        is_remark and (cells[0].endswith(":") or headings.is_year(cells[1]))
    )


def _shape(label: str, *, exact: bool = False) -> str:
    """What kind of characters a label has: E02003719 gives a9, or a99999999 if exact."""
    shape = re.sub(r"\d", "9", re.sub(r"[^\W\d]", "a", label))
    return shape if exact else re.sub(r"(.)\1+", r"\1", shape)


def _is_like(label: str, ids: Sequence[str], *, exact: bool = False) -> bool:
    return _shape(label, exact=exact) in {_shape(zone, exact=exact) for zone in ids}


def _skip_dated_titles(grid: Grid, first: int, last: int) -> int:
    """Pass titles that happen to hold a year, such as "Trips by zone, 2011", above a header."""
    for row in range(first, min(last, first + 10)):
        cells = _filled(grid.cells[row])
        if not _is_data(grid.cells[row]):
            if len(cells) > 1 and any(headings.names_zones(cell) for cell in cells):
                return next(k for k in range(row, last + 1) if _is_data(grid.cells[k]))
        elif not all(headings.is_year(cell) for cell in cells[1:] if is_number(cell)):
            break
    return first


def _find_header(grid: Grid, first: int, last: int, ids: Sequence[str]) -> tuple[int | None, int]:
    """The header's row, if there is one, and the first row of data."""
    while first > 0 and _is_faulty_data(grid.cells[first - 1], ids):
        first -= 1
    width = len(_filled(grid.cells[first]))
    above = next((k for k in reversed(range(first)) if _could_head(grid.cells[k], width)), None)
    is_banner = above is not None and width > 2 and len(set(_filled(grid.cells[above][1:]))) < 2
    if first < last and (above is None or is_banner) and _is_numeric_header(grid, first, last):
        return first, first + 1
    return above, first


def _is_faulty_data(row: NDArray[Any], ids: Sequence[str]) -> bool:
    """Whether a row without a number still looks like the zones below it."""
    label, rest = row[0], _filled(row[1:])
    if not label or headings.names_zones(label) or _NOTE.match(label):
        return False
    if rest and rest[-1].lower() in MISSING:
        return True
    if re.search(r"\d", label):
        return _is_like(label, ids, exact=True)
    is_short = len(label) <= max(map(len, ids)) and _is_like(label, ids, exact=True)
    return is_short and (label in ids or not rest) and not headings.words(label) & headings.VALUE


def _could_head(row: NDArray[Any], width: int) -> bool:
    cells = _filled(row)
    if len(cells) == 1:
        return not row[0] and width <= 2
    return not cells[0].endswith(":") and 2 * len(cells) >= width


def _is_numeric_header(grid: Grid, first: int, last: int) -> bool:
    """Whether a row that holds numbers is a header: of years, or of a matrix's numeric ids."""
    corner, rest = grid.cells[first, 0], _filled(grid.cells[first, 1:])
    below = grid.cells[first + 1 : last + 1, 0][: 50 * _SAMPLE].tolist()
    shared = set().union(*map(headings.words, below[:_SAMPLE])) & headings.words(corner)
    if not corner or (headings.names_zones(corner) and not shared):
        return True
    if _is_like(corner, below[:_SAMPLE]) and not all(map(headings.is_year, rest[-1:])):
        return False
    if all(headings.is_year(cell) for cell in rest if is_number(cell)):
        speaks_of_zones = headings.words(corner) & headings.ZONE and not shared
        is_odd = re.search(r"\d", below[0]) and not _is_like(corner, below[:_SAMPLE])
        return bool(speaks_of_zones or is_odd)
    return len(set(rest)) == len(rest) > 1 and all(map(is_number, below[:-1]))


def _find_end(grid: Grid, last: int, ids: Sequence[str]) -> int:
    end = last + 1
    for row in range(last + 1, len(grid.cells)):
        label = grid.cells[row, 0]
        if not label or _NOTE.match(label) or headings.is_total(label):
            continue
        is_attached = row == end and grid.lines[row] == grid.lines[row - 1] + 1
        is_word, has_digit = " " not in label, bool(re.search(r"\d", label))
        if is_attached and (is_word or _is_like(label, ids)):
            end = row + 1
        elif row == end and _is_like(label, ids) and (is_word or has_digit):
            end = row + 1
    return end


def _without_repeated_header(table: Table) -> Table:
    """Files that were joined end to end repeat their header."""
    if table.header is None:
        return table
    rows = np.flatnonzero(table.cells[:, 0] == table.header[0])
    repeats = [row for row in rows[:_SAMPLE] if tuple(table.cells[row].tolist()) == table.header]
    if not repeats:
        return table
    return replace(
        table, cells=np.delete(table.cells, repeats, 0), lines=np.delete(table.lines, repeats)
    )


def _tidy_columns(table: Table) -> Table:
    used = (table.cells != "").any(0)
    header = table.header
    if header is not None:
        header = _aligned_header(table, header, used)
        used |= np.array(header) != ""
        used[0] &= not _is_row_counter(table, header)
        header = tuple(name for name, keep in zip(header, used, strict=True) if keep)
    cells = table.cells if used.all() else table.cells[:, used]
    return replace(table, header=header, cells=cells, positions=table.positions[used])


def _aligned_header(table: Table, header: tuple[str, ...], used: NDArray[Any]) -> tuple[str, ...]:
    named = max(k for k, name in enumerate(header) if name) + 1
    spilled = [k for k in range(named, table.width) if used[k] and table.holds_numbers(k)]
    if not spilled:
        return header
    filled = table.cells[:, spilled[0]] != ""
    if spilled == [named] and filled.all() and header[0] and not headings.names_zones(header[0]):
        return ("", *header[:-1])  # R leaves out the heading of the row names
    raise InputError(
        f"{table.place(int(np.argmax(filled)))} has more cells than the header. "
        'Put quotes round any value that holds the delimiter, such as "1,250".'
    )


def _is_row_counter(table: Table, header: tuple[str, ...]) -> bool:
    """Whether the first column is the row number that pandas and R write by default."""
    if header[0].lower() not in ("", "unnamed: 0") or sum(map(bool, header[1:])) < 2:
        return False
    is_numbered = all(cell.isdigit() for cell in table.cells[:_SAMPLE, 0].tolist())
    return is_numbered and (headings.names_zones(header[1]) or not table.holds_numbers(1))
