"""Files and frames whose columns are each known by a heading, in any order."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ticodm.errors import InputError, list_some
from ticodm.files.columns import Choice
from ticodm.files.omissions import OTHER_COLUMNS, omission
from ticodm.files.tabular.frames import as_sheet
from ticodm.files.tabular.grid import MISSING, Grid, parse_numbers
from ticodm.files.tabular.sheet import Sheet, find_sheet
from ticodm.support.arrays import Floats

# For each part, the headings that it may have, best first. They are patterns for `plain` headings.
Headings = Mapping[str, tuple[str, ...]]
_MOST_TITLES = 30


def plain(heading: str) -> str:
    """`From Node ID` gives fromnodeid, and a unit in brackets is dropped."""
    return re.sub(r"\(.*?\)|\[.*?\]|[\W_]", "", heading).casefold()


@dataclass(frozen=True, eq=False)
class Headed:
    sheet: Sheet
    choice: Choice
    columns: dict[str, int]  # of the parts that were found
    has_lines: bool  # or else it was a frame, and has only rows

    def __contains__(self, part: str) -> bool:
        return part in self.columns

    def heading(self, part: str) -> str:
        return self.sheet.heading(self.columns[part])

    def texts(self, part: str) -> NDArray[Any]:
        """Blank where it is missing, and throughout if there is no such column."""
        if part not in self:
            return np.full(len(self.sheet.cells), "", object)
        codes, labels = pd.factorize(self.sheet.labels(self.columns[part]))
        # Whole numbers beside blanks are often saved as floats.
        kept = (re.sub(r"^(-?\d+)\.0$", r"\1", label) for label in labels)
        return np.array(["" if k.lower() in MISSING else k for k in kept], object)[codes]

    def numbers(self, part: str, unit: str = "") -> Floats:
        """NaN where it is missing. A cell may end in the `unit`."""
        sheet = self.sheet
        if part not in self:
            return np.full(len(sheet.cells), np.nan)
        cells = np.strings.rstrip(sheet.cells[:, self.columns[part]], f"{unit} ")
        return parse_numbers(
            cells, whole=False, delimiter=sheet.delimiter, place=lambda k: self.place(k, part)
        )

    def place(self, row: int, part: str) -> str:
        where = self.sheet.place(row) if self.has_lines else f"{self.sheet.source}, row {row + 1}"
        return f'{where}, under "{self.heading(part)}"'

    def refuse(self, faulty: Any, part: str, fault: str) -> None:
        """Name the first of the `faulty` rows, if there is any."""
        if np.any(faulty):
            row, others = int(np.argmax(faulty)), int(np.sum(faulty)) - 1
            cell = self.sheet.cells[row, self.columns[part]] or "a blank"
            more = f" The same goes for {others:,} more." * bool(others)
            raise InputError(f"{self.place(row, part)}: {cell} {fault}.{more}")

    def lacks(self, what: str, part: str = "value") -> InputError:
        return InputError(
            f"{self.sheet.source} needs {what}. Its headings are: "
            f"{list_some(filter(None, self.sheet.header or ()), 12)}. Change a heading, or name "
            f"the column with {self.choice.option(part)}."
        )

    def attrs(self, what: str) -> dict[str, Any]:
        """What a reader's frame carries. `what` is the column of values, in words."""
        sheet, parts = self.sheet, self.columns
        names = {part: what if part == "value" else part.replace("_", " ") for part in parts}
        read = ", ".join(f"{names[part]} from {sheet.label(k)}" for part, k in parts.items())
        others = [sheet.heading(k) for k in range(sheet.width) if k not in parts.values()]
        note = sheet.note(self.choice, read, sheet.headings_of(*parts.values()))
        return {
            "source": sheet.source,
            "notes": (note, *sheet.findings),
            "read": float(len(sheet.cells)),
            "omissions": (*sheet.skipped, *[omission(OTHER_COLUMNS, others)] * bool(others)),
        }


def headed(data: Grid | pd.DataFrame, source: str, choice: Choice, headings: Headings) -> Headed:
    """Find each part's column: the one that the user named, or else by its heading."""
    if isinstance(data, Grid):
        sheet = find_sheet(data, header=_header_row(data, choice, headings))
    else:
        frame = data.reset_index(drop=not any(data.index.names), allow_duplicates=True)
        sheet = as_sheet(frame, source)
    if not len(sheet.cells):
        raise InputError(f"{source} has headings but no rows. Give a file with data.")
    named = {part: sheet.column_named(name) for part in headings if (name := choice.named(part))}
    columns, header = {}, [plain(heading) for heading in sheet.header or ()]
    for part, patterns in headings.items():
        if part in named:
            columns[part] = named[part]
            continue
        free = [k for k in range(sheet.width) if k not in {*columns.values(), *named.values()}]
        fits = ([k for k in free if re.fullmatch(pattern, header[k])] for pattern in patterns)
        found = next(filter(None, fits), [])
        if len(found) > 1:
            raise InputError(
                f"{source}: cannot choose between the columns "
                f"{list_some(map(sheet.heading, found))}. Name one with {choice.option(part)}."
            )
        if found:
            columns[part] = found[0]
    return Headed(sheet, choice, columns, isinstance(data, Grid))


def _header_row(grid: Grid, choice: Choice, headings: Headings) -> int:
    """The first of the rows that have the most headings."""
    named = [re.escape(plain(name)) for part in headings if (name := choice.named(part))]
    known = re.compile("|".join([*named, *(each for own in headings.values() for each in own)]))
    rows = grid.cells[:_MOST_TITLES].tolist()
    cells = [[plain(cell) for cell in row if cell] for row in rows]
    return int(np.argmax([sum(bool(known.fullmatch(cell)) for cell in row) for row in cells]))
