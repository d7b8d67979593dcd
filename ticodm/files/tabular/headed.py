"""Files and frames whose columns are each known by a heading, in any order.

`headed` finds the columns of a user's file by patterns. `fixed_headings` is for a format that
prescribes its headings, such as GMNS. Both give a `Headed`, whose columns are called its parts.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ticodm.errors import InputError, list_some
from ticodm.files.columns import Choice
from ticodm.files.ids import ids_from_cells
from ticodm.files.provenance import OTHER_COLUMNS, Provenance, omission
from ticodm.files.tabular.frames import as_sheet
from ticodm.files.tabular.grid import MISSING, Grid, parse_numbers
from ticodm.files.tabular.sheet import Sheet, find_sheet
from ticodm.support.arrays import Floats, Ints, Mask

# For each part, the headings that it may have, best first. They are patterns for `plain` headings.
Headings = Mapping[str, tuple[str, ...]]
# The rows that are searched for the header, by patterns and by a format's fixed headings.
_MOST_TITLES = 30
_MOST_FIXED_TITLES = 20
_EXPORTED_BLANKS = ["nan", "NaN", "NA", "NULL", "null"]  # how programs write an empty cell


def plain(heading: str) -> str:
    """`From Node ID` gives fromnodeid, and a unit in brackets is dropped."""
    return re.sub(r"\(.*?\)|\[.*?\]|[\W_]", "", heading).casefold()


@dataclass(frozen=True, eq=False)
class Headed:
    """A sheet whose columns are taken by name. A part that it lacks reads as a blank column.

    A method that takes several parts reads the first of them that the sheet has.
    """

    sheet: Sheet
    choice: Choice
    columns: dict[str, int]  # of the parts that were found
    has_lines: bool  # or else it was a frame, and has only rows
    cites_headings: bool = True  # in a message about a cell

    def __contains__(self, part: str) -> bool:
        return part in self.columns

    def __len__(self) -> int:
        return len(self.sheet.cells)

    @property
    def source(self) -> str:
        return self.sheet.source

    @property
    def headings(self) -> tuple[str, ...]:
        """The heading of every column, whether or not it is a part."""
        return self.sheet.header or ()

    def heading(self, part: str) -> str:
        """The heading of a part's column, as a message gives it."""
        return self.sheet.heading(self.columns[part])

    def first_of(self, *parts: str) -> str:
        """The first of these parts that the sheet has, or else the first of them."""
        return next((part for part in parts if part in self), parts[0])

    def has_values(self, *parts: str) -> bool:
        """Whether any cell of the column is filled."""
        return bool((self.cells(*parts) != "").any())

    def rows(self, kept: Mask | Ints) -> "Headed":
        """The same parts of some rows only, which keep their line numbers."""
        sheet = replace(self.sheet, cells=self.sheet.cells[kept], lines=self.sheet.lines[kept])
        return replace(self, sheet=sheet)

    def cells(self, *parts: str) -> NDArray[Any]:
        """A column's text as it was written, but blank for a program's NA, NaN or NULL."""
        part = self.first_of(*parts)
        if part not in self:
            return np.zeros(len(self), np.dtypes.StringDType())
        cells = self.sheet.cells[:, self.columns[part]]
        return np.where(np.isin(cells, _EXPORTED_BLANKS), "", cells)

    def words(self, *parts: str) -> NDArray[Any]:
        """A column's text in lower case."""
        return np.strings.lower(self.cells(*parts)).astype(object)

    def ids(self, *parts: str) -> NDArray[Any]:
        """A column of ids, blank where one is missing. ".0" is dropped only if all end in it."""
        ids = self.cells(*parts).astype(object)
        is_filled = ~np.isin(self.words(*parts), list(MISSING))
        ids[is_filled] = ids_from_cells(ids[is_filled])
        ids[~is_filled] = ""
        return ids

    def texts(self, part: str) -> NDArray[Any]:
        """A column of labels, blank where one is missing. Any whole number loses its ".0"."""
        if part not in self:
            return np.full(len(self), "", object)
        codes, labels = pd.factorize(self.sheet.labels(self.columns[part]))
        # Whole numbers beside blanks are often saved as floats.
        texts = (re.sub(r"^(-?\d+)\.0$", r"\1", label) for label in labels)
        return np.array(["" if text.lower() in MISSING else text for text in texts], object)[codes]

    def numbers(self, part: str, unit: str = "") -> Floats:
        """A column of numbers, NaN where one is missing. A cell may end in the `unit`."""
        if part not in self:
            return np.full(len(self), np.nan)
        return parse_numbers(
            np.strings.rstrip(self.cells(part), f"{unit} "),
            whole=False,
            delimiter=self.sheet.delimiter,
            place=lambda row: self.place(row, part),
        )

    def non_negative(self, *parts: str) -> Floats:
        """A column of numbers, NaN where one is missing. One below zero is refused."""
        values = self.numbers(self.first_of(*parts))
        self.refuse_row(values < 0, f"{parts[0]} is below zero")
        return values

    def place(self, row: int, part: str | None = None) -> str:
        """The file and line of a row, and the heading of a `part`, to start a message with."""
        where = self.sheet.place(row) if self.has_lines else f"{self.source}, row {row + 1}"
        if part is None or not self.cites_headings:
            return where
        return f'{where}, under "{self.heading(part)}"'

    def refuse(self, faulty: "Mask | pd.Series", part: str, fault: str) -> None:
        """If any row is `faulty`, raise an error that quotes the first one's cell of `part`."""
        if np.any(faulty):
            row = int(np.argmax(faulty))
            others = int(np.sum(faulty)) - 1
            cell = self.sheet.cells[row, self.columns[part]] or "a blank"
            more = f" The same goes for {others:,} more." if others else ""
            raise InputError(f"{self.place(row, part)}: {cell} {fault}.{more}")

    def refuse_row(self, faulty: Mask, fault: str) -> None:
        """If any row is `faulty`, raise an error that gives the first one's line."""
        if faulty.any():
            raise InputError(f"{self.place(int(faulty.argmax()))}: {fault}. Correct it.")

    def lacks(self, what: str, part: str = "value") -> InputError:
        """The error for a missing column, with the option that names the column of `part`."""
        return InputError(
            f"{self.source} needs {what}. Its headings are: "
            f"{list_some(filter(None, self.headings), 12)}. Change a heading, or name "
            f"the column with {self.choice.option(part)}."
        )

    def provenance(self, what: str) -> Provenance:
        """The columns read and the number of rows. `what` is the column of values, in words."""
        sheet, parts = self.sheet, self.columns
        names = {part: what if part == "value" else part.replace("_", " ") for part in parts}
        read = ", ".join(f"{names[part]} from {sheet.label(k)}" for part, k in parts.items())
        others = [sheet.heading(k) for k in range(sheet.width) if k not in parts.values()]
        columns = sheet.headings_of(*parts.values())
        provenance = Provenance.from_reading(sheet.source, self.choice, read, columns)
        omissions = [*sheet.skipped, *([omission(OTHER_COLUMNS, others)] if others else [])]
        provenance = provenance.extended(notes=sheet.findings, omissions=omissions)
        return replace(provenance, read=float(len(sheet.cells)))


def headed(table: Grid | pd.DataFrame, source: str, choice: Choice, headings: Headings) -> Headed:
    """Find each part's column: the one that the user named, or else by its heading."""
    if isinstance(table, Grid):
        sheet = find_sheet(table, header=_header_row(table, choice, headings))
    else:
        frame = table.reset_index(drop=not any(table.index.names), allow_duplicates=True)
        sheet = as_sheet(frame, source)
    if not len(sheet.cells):
        raise InputError(f"{source} has headings but no rows. Give a file with data.")
    named = {part: sheet.column_named(name) for part, name in _named(choice, headings).items()}
    header = [plain(heading) for heading in sheet.header or ()]
    columns: dict[str, int] = {}
    for part, patterns in headings.items():
        if part in named:
            columns[part] = named[part]
            continue
        free = [k for k in range(sheet.width) if k not in {*columns.values(), *named.values()}]
        fits = ([k for k in free if re.fullmatch(pattern, header[k])] for pattern in patterns)
        candidates = next(filter(None, fits), [])
        if len(candidates) > 1:
            raise InputError(
                f"{source}: cannot choose between the columns "
                f"{list_some(map(sheet.heading, candidates))}. "
                f"Name one with {choice.option(part)}."
            )
        if candidates:
            columns[part] = candidates[0]
    return Headed(sheet, choice, columns, isinstance(table, Grid))


def fixed_headings(grid: Grid, *needed: str) -> Headed:
    """Every row below the first that has the `needed` headings, with each column as a part."""
    for top, row in enumerate(grid.cells[:_MOST_FIXED_TITLES].tolist()):
        header = tuple(map(part_name, row))
        if set(needed) <= set(header):
            body = replace(grid, cells=grid.cells[top + 1 :], lines=grid.lines[top + 1 :])
            return with_header(body, header)
    raise InputError(
        f"{grid.source} needs the columns {', '.join(needed)}. Its headings are: "
        f"{list_some(filter(None, grid.cells[0].tolist()), 12)}."
    )


def with_header(body: Grid, header: tuple[str, ...]) -> Headed:
    """Rows of data under these names of parts. Of two columns with one name, the first counts."""
    positions = np.arange(len(header))
    sheet = Sheet(body.source, header, body.cells, body.lines, body.delimiter, "", positions)
    columns = {part: header.index(part) for part in header}
    return Headed(sheet, Choice("network"), columns, has_lines=True, cites_headings=False)


def part_name(heading: str) -> str:
    """A heading as `fixed_headings` names its part: `From Node ID` gives from_node_id."""
    return "_".join(heading.lower().split())


def _named(choice: Choice, headings: Headings) -> dict[str, str]:
    """The heading of each part whose column the user named."""
    names = {part: choice.named(part) for part in headings}
    return {part: name for part, name in names.items() if name}


def _header_row(grid: Grid, choice: Choice, headings: Headings) -> int:
    """The first of the rows that have the most of the known or named headings."""
    named = [re.escape(plain(name)) for name in _named(choice, headings).values()]
    known = re.compile("|".join([*named, *chain(*headings.values())]))
    rows = grid.cells[:_MOST_TITLES].tolist()
    cells = [[plain(cell) for cell in row if cell] for row in rows]
    return int(np.argmax([sum(bool(known.fullmatch(cell)) for cell in row) for row in cells]))
