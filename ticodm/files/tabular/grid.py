"""The one place where a tabular file becomes text cells, and where text becomes numbers."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ticodm.errors import InputError, list_some
from ticodm.files.decoding import decode_text, open_bytes
from ticodm.files.ids import ids_from_cells
from ticodm.support.arrays import Floats, Ints

# What a cell may hold in place of a number, in lower case.
MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "–", "—", "..", "...", ":", "?"}

# Numbers as people write them, with a decimal point or comma. Gaps may part the thousands.
_GAPS = " \u00a0\u202f\u2009'’"
_EXPONENT = r"(?:[eE][+-]?\d+)?"
_POINT = re.compile(
    rf"[+\-−]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[,{_GAPS}]\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}})"
    rf"(?:\.\d*)?|\.\d+){_EXPONENT}|[+-]?(?i:inf|infinity)"
)
_COMMA = re.compile(
    rf"[+\-−]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[.{_GAPS}]\d{{3}})+)(?:,\d*)?|,\d+){_EXPONENT}"
    r"|[+-]?(?i:inf|infinity)"
)
_FROM_POINT = str.maketrans("−", "-", "," + _GAPS)
_FROM_COMMA = str.maketrans("−,", "-.", "." + _GAPS)

SPACES = " "  # the delimiter that stands for any run of spaces and tabs
_TEXT = np.dtypes.StringDType()
_CELLS_PER_BLOCK = 1500  # few enough live rows that the garbage collector stays idle
_FORMATS = "CSV, .xlsx or Parquet"

Row = tuple[int, Sequence[str]]  # its line in the file, and its cells


@dataclass(frozen=True, eq=False)
class Grid:
    """The trimmed cells of a file, without its blank rows."""

    source: str
    cells: NDArray[Any]  # (row, column) text
    lines: Ints  # the line of the file on which each row starts
    delimiter: str = ","
    assumed: str | None = None  # a word that was read as Windows-1252


def read_grid(path: str | Path, *, member: str | None = None) -> Grid:
    """Read text, a workbook or Parquet, compressed or not."""
    with open_bytes(path, member=member) as stream:
        return decode_grid(stream.read(), str(path))


def decode_grid(raw: bytes, source: str) -> Grid:
    """Split the uncompressed bytes of a file into cells."""
    if raw.startswith(b"PK\x03\x04"):
        return _stack(_workbook_rows(raw, source), source)
    if raw.startswith(b"PAR1"):
        return _parquet_grid(raw, source)
    if raw.startswith(b"\x89HDF"):
        raise InputError(f"{source} is an OMX or HDF5 file. Give this input as {_FORMATS}.")
    text, assumed = decode_text(raw, source)
    if re.search("[\x00-\x08]", text[:10_000]) or re.match(r'\s*(\{\s*"|<[?!]|<html)', text):
        raise InputError(f"{source} is not a table that can be read. Save it as {_FORMATS}.")
    declared = re.match(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', text, re.IGNORECASE)
    delimiter = declared[1] if declared else _find_delimiter(text)
    try:
        rows = _text_rows(text[declared.end() :] if declared else text, delimiter)
        grid = _stack(rows, source, delimiter)
    except csv.Error as error:
        raise InputError(f"{source} is not a table ({error}). Check its quotes.") from error
    if text.count('"') % 2 and any(re.search("[\r\n]", cell) for cell in grid.cells[-1]):
        raise InputError(f"{source}, line {grid.lines[-1]}: a quote is never closed. Close it.")
    return replace(grid, assumed=assumed)


def read_zone_list(path: str | Path) -> pd.DataFrame:
    """Every cell of a file as an id, in numbered columns. A lone row is read as a column.

    The first row is kept, since only the run's zones can tell whether it is a heading.
    """
    cells = read_grid(path).cells
    columns = cells if len(cells) == 1 else cells.T
    return pd.DataFrame({k: ids_from_cells(column) for k, column in enumerate(columns)})


def _find_delimiter(text: str) -> str:
    """The delimiter that puts a number after a label in the most rows; a comma loses ties."""

    def score(delimiter: str) -> tuple[int, int]:
        """Of the first rows: how many have a number after their first cell, and how many split."""
        try:
            rows = [row for _, row in islice(_text_rows(text[:100_000], delimiter), 200)]
        except csv.Error:
            return 0, 0
        with_number = sum(any(is_number(cell.strip()) for cell in row[1:]) for row in rows)
        return with_number, sum(len(row) > 1 for row in rows)

    scores = {delimiter: score(delimiter) for delimiter in "\t;|,"}
    best = max(scores, key=scores.__getitem__)
    with_number, split = score(SPACES)
    is_spaced = with_number > 2 * scores[best][0] and split > 2 * scores[best][1]
    if is_spaced:
        return SPACES
    return best if any(scores[best]) else ","


def _text_rows(text: str, delimiter: str) -> Iterator[Row]:
    """Each row of delimited text, with the line on which it starts."""
    lines: Iterable[str] = io.StringIO(text, newline="")
    if delimiter == SPACES:
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    for row in reader:
        yield line, row
        line = reader.line_num + 1


def _stack(rows: Iterable[Row], source: str, delimiter: str = ",") -> Grid:
    """The rows as a `Grid`, padded to one width.

    They are packed a block at a time, which takes a quarter of the memory of Python strings.
    """
    blocks = []
    lines = []
    pending = []
    size = 0
    for line, row in rows:
        lines.append(line)
        pending.append(row)
        size += len(row)
        if size > _CELLS_PER_BLOCK:
            blocks.append(_block(pending))
            pending = []
            size = 0
    blocks.append(_block(pending))
    cells = np.zeros((len(lines), max(block.shape[1] for block in blocks)), _TEXT)
    end = len(cells)
    while blocks:
        block = blocks.pop()
        cells[end - len(block) : end, : block.shape[1]] = block
        end -= len(block)
    return _without_blank_rows(Grid(source, cells, np.array(lines, np.int64), delimiter))


def _block(rows: list[Sequence[str]]) -> NDArray[Any]:
    """Some rows as a (row, column) array of trimmed text, padded with blanks."""
    width = max(map(len, rows), default=0)
    padded = [row if len(row) == width else [*row, *[""] * (width - len(row))] for row in rows]
    return np.strings.strip(np.array(padded, _TEXT).reshape(len(rows), width))


def _without_blank_rows(grid: Grid) -> Grid:
    """The rows that have a filled cell. A grid with none is refused."""
    filled = (grid.cells != "").any(1)
    if not filled.any():
        raise InputError(f"{grid.source} is empty. Give a file with at least one row of data.")
    if filled.all():
        return grid
    return Grid(grid.source, grid.cells[filled], grid.lines[filled], grid.delimiter)


def _workbook_rows(raw: bytes, source: str) -> list[Row]:
    """The rows of the only visible sheet of an .xlsx file that holds a table."""
    import openpyxl

    try:
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        sheets = {}
        for sheet in book.worksheets:
            if sheet.sheet_state == "visible":
                sheet.reset_dimensions()  # some writers state a wrong size
                sheets[sheet.title] = [[_cell_text(cell) for cell in row] for row in sheet.rows]
    except Exception as error:  # openpyxl has no exception type of its own for damage
        raise InputError(f"{source} is not a readable workbook ({error}). Save as CSV.") from error
    sizes = {
        name: sum(any(map(is_number, row[1:])) for row in rows[:200])
        for name, rows in sheets.items()
    }
    tables = [name for name in sheets if sizes[name] > 1]
    tables = tables or [name for name in sheets if sizes[name]]
    tables = tables or [name for name in sheets if any(map(any, sheets[name]))]
    if len(tables) > 1:
        raise InputError(
            f"{source} has tables on several sheets ({list_some(tables)}). "
            "Save the one you mean as a file of its own."
        )
    return list(enumerate(sheets[tables[0]], 1)) if tables else []


def _cell_text(cell: Any) -> str:
    """A workbook's cell as text, with a whole number written as its format shows it."""
    value = cell.value
    if isinstance(value, int | float) and not isinstance(value, bool) and value % 1 == 0:
        # A format such as 000 is how a spreadsheet shows the id 007.
        digits = len(cell.number_format) if set(cell.number_format) == {"0"} else 0
        return str(int(value)).zfill(digits)
    return "" if value is None else str(value)


def _parquet_grid(raw: bytes, source: str) -> Grid:
    """A Parquet table as text under its headings, with any labelled index as its first columns."""
    import pyarrow as pa

    try:
        frame = pd.read_parquet(io.BytesIO(raw))
    except (pa.ArrowException, OSError, ValueError) as error:
        raise InputError(f"{source} is not readable Parquet ({error}). Write it again.") from error
    if any(frame.index.names) or not frame.index.equals(pd.RangeIndex(len(frame))):
        names = [name or " " * (k + 1) for k, name in enumerate(frame.index.names)]
        frame = frame.reset_index(names=names, allow_duplicates=True)
    cells = np.zeros((len(frame) + 1, frame.shape[1]), _TEXT)
    for position, (name, column) in enumerate(frame.items()):
        cells[0, position] = str(name)
        cells[1:, position] = column.astype(str).where(column.notna(), "").to_numpy(object)
    return _without_blank_rows(Grid(source, np.strings.strip(cells), np.arange(len(cells))))


# Numbers as people write them: 1,250 and 12.0, and 12,5 where a file shows that it means so


def is_number(text: str) -> bool:
    """Whether the text is a number with either decimal mark."""
    return bool(_POINT.fullmatch(text) or _COMMA.fullmatch(text))


def parse_numbers(
    cells: NDArray[Any], *, whole: bool, delimiter: str, place: Callable[[int], str]
) -> Floats:
    """Parse a flat array of text, with NaN for a missing value. `place` names a position.

    One decimal mark holds for all the cells. Whether they should be `whole`, and the file's
    `delimiter`, help to tell what 1,250 means; if it stays in doubt it is refused.
    """
    quick = _parse_plain(cells, dots_may_group=whole or delimiter == ";")
    if quick is not None:
        return quick
    codes, unique = pd.factorize(cells.astype(object))

    def refuse(text: str, fault: str) -> InputError:
        return InputError(f"{place(int(np.argmax(cells == text)))}: {text!r} {fault}")

    texts = [text for text in unique if text.lower() not in MISSING]
    for text in texts:
        if not is_number(text):
            raise refuse(text, "is not a number. Correct it.")
    marks = _decimal_mark(texts, whole, delimiter, refuse)
    values = [np.nan if t.lower() in MISSING else float(t.translate(marks)) for t in unique]
    return np.array(values)[codes]


def _parse_plain(cells: NDArray[Any], *, dots_may_group: bool) -> Floats | None:
    """The cells as floats if all are plain or blank, which is fast; otherwise None.

    If `dots_may_group`, a number such as 1.250 is not plain.
    """
    filled = cells != ""
    values = np.full(len(cells), np.nan)
    try:
        values[filled] = (cells if filled.all() else cells[filled]).astype(float)
    except ValueError:
        return None
    if (np.strings.find(cells, "_") >= 0).any():
        return None
    if dots_may_group:
        dot = np.strings.find(cells, ".")
        if ((dot > 0) & (np.strings.str_len(cells) - dot == 4)).any():
            return None
    return values


def _decimal_mark(
    texts: Sequence[str], whole: bool, delimiter: str, refuse: Callable[[str, str], InputError]
) -> dict[int, Any]:
    """The `str.translate` table that makes these numbers plain, by their one decimal mark.

    The mark is that of the texts that can be read only one way. Mixed or doubtful marks are
    refused.
    """
    point = next((text for text in texts if not _COMMA.fullmatch(text)), None)
    comma = next((text for text in texts if not _POINT.fullmatch(text)), None)
    if comma is not None and point is not None:
        raise refuse(comma, f"has a decimal comma, but {point!r} does not. Use one style.")
    if comma is not None or point is not None:
        return _FROM_POINT if comma is None else _FROM_COMMA

    # What is left looks like 1,250 or 1.250, or has no mark at all.
    dotted = [text for text in texts if "." in text]
    commas = [text for text in texts if "," in text]
    bare = [abs(float(t.translate(_FROM_POINT))) for t in texts if not {".", ","} & set(t)]
    # Decimals are written to fixed places or without trailing zeros; 950 beside 1,250 is neither.
    grouped = 0 < max(bare, default=0) < 1000 and any(t.endswith("0") for t in dotted + commas)
    if whole:
        fixed_places = not bare and all(text.endswith(".000") for text in dotted)
        doubtful = [] if fixed_places and delimiter != ";" else dotted
    elif dotted:
        doubtful = dotted if commas or (grouped and delimiter == ";") else []
    else:
        doubtful = [] if grouped or delimiter == "," else commas
    if doubtful:
        text = doubtful[0]
        thousands = float(text.translate(_FROM_POINT).replace(".", ""))
        kind = "whole numbers" if whole else "decimal points"
        advice = f"Write {kind} with no thousands separators."
        raise refuse(text, f"could mean {thousands:g} or {thousands / 1000:g}. {advice}")
    return _FROM_POINT
