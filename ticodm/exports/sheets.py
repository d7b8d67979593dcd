"""Text and frames as the sheets of an Excel workbook, in which text is never run as a formula."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias
from zipfile import ZIP_DEFLATED, BadZipFile, ZipFile

import numpy as np
import pandas as pd
from openpyxl import Workbook
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, Cell, WriteOnlyCell
from openpyxl.styles import Alignment, Font, PatternFill
from openpyxl.utils import get_column_letter
from openpyxl.writer.excel import ExcelWriter

from ticodm.files.ids import as_text
from ticodm.files.writing import atomic_path

Block: TypeAlias = str | pd.DataFrame  # a paragraph or a table

_MOST_ROWS = 1_048_000  # of a table; a sheet holds a few hundred more
_LINE = 110  # characters in a line of a paragraph
_NARROWEST, _WIDEST = 11, 60  # columns, in characters
# The author and the date of every workbook. A program that saves it again changes the date.
_AUTHOR = "ticodm"
_DATE = datetime(2000, 1, 1)


class Column(NamedTuple):
    """How a column of a frame is shown."""

    heading: str
    number_format: str | None = None  # in Excel's notation; None for text


def write_workbook(
    sheets: Mapping[str, Sequence[Block]], columns: Mapping[str, Column], path: Path
) -> None:
    """Write each sheet's blocks one beneath another. `columns` describes all their columns."""
    book = Workbook(write_only=True)
    book.properties.creator = _AUTHOR
    book.properties.created = book.properties.modified = _DATE
    with atomic_path(path) as partial, ZipFile(partial, "w", ZIP_DEFLATED) as archive:
        for title, blocks in sheets.items():
            sheet = book.create_sheet(title)
            _lay_out(sheet, blocks, columns)
            for row in _rows(sheet, blocks, columns):
                sheet.append(row)
            sheet.close()
        ExcelWriter(book, archive).write_data()  # `Workbook.save` would set the date


def is_untouched_workbook(path: Path) -> bool:
    """Whether `write_workbook` wrote this file, and no program has saved it since."""
    try:
        with ZipFile(path) as archive:
            properties = archive.read("docProps/core.xml").decode()
    except BadZipFile:
        return False
    marks = f">{_AUTHOR}</dc:creator>", f">{_DATE.isoformat()}Z</dcterms:modified>"
    return all(mark in properties for mark in marks)


def _lay_out(sheet: Any, blocks: Sequence[Block], columns: Mapping[str, Column]) -> None:
    """Fit a sheet's widths to its tables. A lone table gets fixed headings and a filter."""
    frames = [block for block in blocks if isinstance(block, pd.DataFrame)]
    widths: dict[int, int] = {}
    for frame in frames:
        for position, name in enumerate(frame, 1):
            width = min(_width(frame[name], columns[name]), _WIDEST)
            widths[position] = max(widths.get(position, _NARROWEST), width)
    for position, width in widths.items():
        sheet.column_dimensions[get_column_letter(position)].width = width
    if len(blocks) == len(frames) == 1:
        height, last_column = frames[0].head(_MOST_ROWS).shape
        sheet.freeze_panes = "B2"
        sheet.auto_filter.ref = f"A1:{get_column_letter(last_column)}{height + 1}"


def _width(values: pd.Series, column: Column) -> int:
    """The characters that a column needs, with room for a sign, decimals or a filter's button."""
    if column.number_format:
        longest = len(f"{np.nanmax(np.abs(values.to_numpy(float)), initial=0):,.0f}") + 3
    else:
        longest = max((len(str(value)) for value in values), default=0)
    return max(longest + 2, len(column.heading) + 4)


def _rows(
    sheet: Any, blocks: Sequence[Block], columns: Mapping[str, Column]
) -> Iterator[list[Any]]:
    """The rows of cells of a sheet, with an empty row between its blocks."""
    for position, block in enumerate(blocks):
        if position:
            yield []
        if isinstance(block, str):
            yield from ([_text_cell(sheet, line)] for line in textwrap.wrap(block, _LINE))
            continue
        shown = [columns[name] for name in block]
        yield [_heading_cell(sheet, column) for column in shown]
        for values in block.head(_MOST_ROWS).itertuples(index=False):
            yield [_cell(sheet, *pair) for pair in zip(values, shown, strict=True)]
        if len(block) > _MOST_ROWS:
            yield [f"A sheet cannot hold the other {len(block) - _MOST_ROWS:,} rows."]


def _heading_cell(sheet: Any, column: Column) -> Cell:
    """A column's heading, on the same side as its values."""
    cell = _text_cell(sheet, column.heading)
    cell.font = Font(name="Calibri", size=11, bold=True)
    cell.fill = PatternFill("solid", fgColor="DDE3E8")
    cell.alignment = Alignment(horizontal="right" if column.number_format else "left")
    return cell


def _cell(sheet: Any, value: Any, column: Column) -> Cell | None:
    """A value as a number in its column's format, as text, or as yes or no; None if it is blank."""
    if pd.isna(value) or value == "":
        return None
    if isinstance(value, bool | np.bool_):
        return _text_cell(sheet, "yes" if value else "no")
    if not column.number_format:
        return _text_cell(sheet, str(value))
    cell = WriteOnlyCell(sheet, float(value))
    cell.number_format = column.number_format
    return cell


def _text_cell(sheet: Any, text: str) -> Cell:
    """A cell that stays text, even when it is edited. What XML cannot hold becomes a `?`."""
    cell = WriteOnlyCell(
        sheet, ILLEGAL_CHARACTERS_RE.sub("?", text.encode(errors="replace").decode())
    )
    cell.data_type = "s"
    if as_text(text) != text:
        cell.quotePrefix = True
    return cell
