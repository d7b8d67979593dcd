"""Reading a national table of flows a piece at a time, in bounded memory."""

import re
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from ticodm.census.ons_lookup import LEVELS, Level
from ticodm.errors import InputError
from ticodm.files.columns import Choice
from ticodm.files.compression import archive_names, open_bytes
from ticodm.files.ids import ids_from_cells
from ticodm.files.matrices.formats import is_matrix_format
from ticodm.files.tabular import headings
from ticodm.files.tabular.grid import SPACES, decode_grid
from ticodm.files.tabular.pair_columns import LongColumns, long_columns, long_ends
from ticodm.files.tabular.pairs import ENDS, Kind, checked_trips, file_pairs, trips_in
from ticodm.files.tabular.sheet import Sheet, find_sheet

LARGE_BYTES = 16_000_000
ROWS_PER_PIECE = 250_000
_HEAD_BYTES = 100_000
_MEMBER_LEVEL = re.compile(r"_(oa|lsoa|msoa|ltla)(_v\d+)?\.csv$", re.IGNORECASE)


def choose_member(path: str | Path, finest: Level | None) -> str | None:
    """Of the tables in a Census 2021 archive, the coarsest that is fine enough."""
    levels = {
        match[1].lower().replace("ltla", "district"): name
        for name in archive_names(path)
        if (match := _MEMBER_LEVEL.search(name))
    }
    usable = LEVELS[: LEVELS.index(finest) + 1] if finest else ()
    return next((levels[level] for level in reversed(usable) if level in levels), None)


def flow_pieces(
    path: str | Path, choice: Choice, *, member: str | None = None, kind: Kind = "counts"
) -> Iterator[pd.DataFrame]:
    """The pairs of a file, indexed by line: in pieces if it is large, long and plain."""
    with open_bytes(path, member=member) as stream:
        start = stream.read(LARGE_BYTES)
    head = start[:_HEAD_BYTES].rpartition(b"\n")[0]
    if len(start) == LARGE_BYTES and head and b"\0" not in head and not is_matrix_format(head):
        sheet = find_sheet(decode_grid(head, str(path)))
        ends = long_ends(sheet, choice)
        if ends and not sheet.remarks and sheet.delimiter != SPACES:
            columns = long_columns(sheet, ends, choice, costs=False)
            for column in (k for k in columns if k is not None):
                sheet.ids(column)  # so that only the other columns are reported
            attrs = sheet.attrs(columns.note(sheet, choice))
            for piece in _stream(path, member, sheet, columns):
                read = trips_in(piece["value"].to_numpy())
                piece = checked_trips(piece, str(path), kind)
                piece.attrs = attrs | {"read": read}
                yield piece
            return
    yield file_pairs(path, kind, choice, member=member)


def _stream(
    path: str | Path, member: str | None, head: Sheet, columns: LongColumns
) -> Iterator[pd.DataFrame]:
    names = {int(head.positions[k]): name for name, k in columns._asdict().items() if k is not None}
    with open_bytes(path, member=member) as stream:
        try:
            for piece in pd.read_csv(
                stream,
                sep=head.delimiter,
                header=None,
                skiprows=int(head.lines[0]) - 1,
                usecols=list(names),
                dtype=str,
                na_filter=False,
                encoding_errors="replace",
                chunksize=ROWS_PER_PIECE,
                low_memory=False,
            ):
                piece.index += int(head.lines[0])
                yield _clean(piece.rename(columns=names), head)
        except pd.errors.ParserError as error:
            raise InputError(f"{path} is not a regular table ({error}). Get it again.") from error


def _clean(piece: pd.DataFrame, head: Sheet) -> pd.DataFrame:
    """Parse each distinct text once."""
    cleaned = {}
    for name, texts in piece.items():
        codes, distinct = pd.factorize(texts.fillna(""))
        distinct = distinct.str.strip()
        if name == "value":
            values = pd.to_numeric(distinct.str.replace(",", ""), errors="coerce")
            cleaned[name] = values.to_numpy(float)[codes]
            continue
        ids = ids_from_cells(distinct.tolist())
        if name in ENDS and any(not zone or headings.is_total(zone) for zone in ids):
            raise InputError(
                f"{head.source} has a total or a blank id between lines {piece.index[0]} and "
                f"{piece.index[-1]}. Delete it: a file this large holds only pairs of zones."
            )
        if any("\ufffd" in zone for zone in ids):
            raise InputError(f"{head.source} has ids that are not UTF-8. Save the file as UTF-8.")
        cleaned[name] = pd.Index(ids).take(codes)
    return pd.DataFrame(cleaned).set_axis(piece.index)
