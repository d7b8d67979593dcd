"""Reading values for pairs of zones, long or as a matrix: flows, known cells, surveys and costs.

A file or a user's frame becomes a `Sheet`, whose rows or cells become `PairRows` and then `Pairs`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike, fspath
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ticodm.errors import InputError
from ticodm.files.columns import Choice, as_choice
from ticodm.files.decoding import open_bytes
from ticodm.files.ids import id_texts, ids_from_cells
from ticodm.files.matrices import is_matrix_format, read_matrix
from ticodm.files.pair_rows import (
    Kind,
    PairRows,
    checked_trips,
    line_place,
    may_repeat,
    non_places,
    row_place,
    summed_by_pair,
    trips_in,
)
from ticodm.files.provenance import Omission, Provenance, omission, source_of
from ticodm.files.tabular import headings
from ticodm.files.tabular.frames import FrameSheet, frame_sheet
from ticodm.files.tabular.grid import decode_grid
from ticodm.files.tabular.headings import OTHER_END, End
from ticodm.files.tabular.pair_columns import (
    LongColumns,
    by_codes,
    chosen_rows,
    frame_long_ends,
    has_one_end_in_index,
    is_numeric_matrix,
    long_columns,
    long_ends,
    matrix_note,
    matrix_rows,
    rows_end,
    with_ids_in_index,
)
from ticodm.files.tabular.samples import sample_columns
from ticodm.files.tabular.sheet import Sheet, find_sheet, some_of
from ticodm.files.tabular.totals import Totals, long_totals, matrix_totals, subtotal_rows
from ticodm.files.values import ENDS, Pairs, as_numbers, check_counts, unique_ids
from ticodm.support.arrays import Floats, Ints, Labels

_INPUT_OF = {"costs": "cost", "sample": "survey"}  # what messages call a table of each kind


def read_pairs(
    table: object, *, kind: Kind = "counts", column: str | Choice | None = None
) -> Pairs:
    """The pairs of a file in any format, a frame, or a Series or dictionary keyed by pair.

    Totals are checked and taken out. Blank cells of a matrix of trips are left out. Costs are
    checked later, once it is known which pairs lie in the study area.
    """
    choice = as_choice(column, _INPUT_OF.get(kind, "cells"))
    if isinstance(table, str | PathLike):
        table = open_pairs(fspath(table), kind, choice)
    if isinstance(table, Sheet | PairRows):
        return _rows_of(table, kind, choice).to_pairs(kind, choice)
    return _object_pairs(table, kind, choice)


def file_rows(
    path: str | Path, kind: Kind, choice: Choice, *, member: str | None = None
) -> PairRows:
    """The rows or cells of a file in any format, or of that `member` of an archive."""
    return _rows_of(open_pairs(path, kind, choice, member=member), kind, choice)


def open_pairs(
    path: str | Path, kind: Kind, choice: Choice, *, member: str | None = None
) -> Sheet | PairRows:
    """A tabular file as a sheet, or the cells of a file in a model's matrix format."""
    source = str(path)
    with open_bytes(path, member=member) as stream:
        start = stream.read(4096)
        if is_matrix_format(start):
            return read_matrix(stream, start, source, choice, kind)
        grid = decode_grid(start + stream.read(), source)
    return find_sheet(grid, records=may_repeat(kind, choice))


def _rows_of(sheet: Sheet | PairRows, kind: Kind, choice: Choice) -> PairRows:
    """The rows of a long sheet or the cells of a matrix, from what `open_pairs` gave."""
    if isinstance(sheet, PairRows):
        return sheet
    source = sheet.source
    ends = long_ends(sheet, choice, records=may_repeat(kind, choice))
    if ends:
        rows = _long_rows(sheet, ends, kind, choice)
    else:
        rows = _file_matrix(sheet, kind, choice).to_rows(kind)
    if rows.frame.empty and rows.blank is None:
        raise InputError(f"{source} has only totals or blank ids. Add its pairs of zones.")
    return rows


def _object_pairs(table: object, kind: Kind, choice: Choice) -> Pairs:
    """The pairs of a long frame, a labelled matrix, or a Series or dictionary keyed by pair."""
    source = source_of(table, choice.input)
    frame, is_keyed = _as_frame(table, source)
    is_plain = choice == Choice(choice.input) and list(frame.columns) == [*ENDS, "value"]
    if is_keyed or not (chosen_rows(choice) or is_numeric_matrix(frame)):
        sheet = frame_sheet(frame, source, some_of(len(frame)))
        are_records = kind == "sample" or choice.input == "base"
        ends: tuple[int, int] | None = (0, 1)
        if not is_plain:
            ends = frame_long_ends(sheet, choice, is_keyed=is_keyed, records=are_records)
        if ends:
            pairs = _long_rows(sheet, ends, kind, choice).to_pairs(kind, choice)
            if is_plain and kind != "sample":  # nothing was chosen, so there is nothing to tell
                return replace(pairs, provenance=pairs.provenance.without_reading())
            return pairs
    if choice.value or choice.weight:
        raise InputError(f"{source} is a matrix, so it has no column of values to name.")
    return _frame_matrix(with_ids_in_index(frame), source, kind, choice)


def _as_frame(table: object, source: str) -> tuple[pd.DataFrame, bool]:
    """A user's object as a frame, and whether its index held both ends, now its first columns."""
    if isinstance(table, Mapping) and all(isinstance(k, tuple) and len(k) == 2 for k in table):
        rows = [(*pair, value) for pair, value in table.items()]
        return pd.DataFrame(rows, columns=[*ENDS, "value"]), False
    if isinstance(table, pd.Series | pd.DataFrame) and table.index.nlevels == 2:
        return pd.DataFrame(table).reset_index(allow_duplicates=True), True
    if not isinstance(table, pd.DataFrame):
        raise InputError(
            f"{source} needs zone ids: give a frame of origin, destination and value, or one with "
            "origins as its index and destinations as its columns, "
            f"not this {type(table).__name__}."
        )
    if has_one_end_in_index(table):
        return pd.DataFrame(table).reset_index(allow_duplicates=True), False
    return table, False


def _values(sheet: Sheet, columns: Sequence[int], kind: Kind) -> Floats:
    """These columns as (row, column) numbers. Among trips, but not costs, a dash may mean zero."""
    if kind == "costs":
        return sheet.numbers(columns, whole=False)
    return sheet.counts(columns, whole=kind == "counts")


def _with_rows_counted(
    provenance: Provenance, kind: Kind, trips: float, omissions: Sequence[Omission]
) -> Provenance:
    """A sheet's provenance, with the trips that were read and the rows that were left out.

    The sheet accounts only for its columns, since that of a frame holds few of its rows.
    """
    read = None if kind == "costs" else trips
    return replace(provenance, read=read).extended(omissions=omissions)


# Long tables


def _long_rows(sheet: Sheet, ends: tuple[int, int], kind: Kind, choice: Choice) -> PairRows:
    """The checked rows of a long table, whose origins and destinations are in columns `ends`."""
    if kind == "sample":
        count, weight = sample_columns(sheet, ends, choice)
        columns = LongColumns.beside(sheet, ends, count, weight)
    else:
        columns = long_columns(sheet, ends, choice, costs=kind == "costs")
    all_rows = _long_frame(sheet, columns, kind)

    is_counted = columns.value is not None or columns.weight is not None
    whole = kind != "amounts"
    is_total, marked, supposed = long_totals(sheet, all_rows, by_sum=is_counted, whole=whole)
    omissions = [*marked, *supposed.omissions]
    if may_repeat(kind, choice) and is_counted:
        is_subtotal, subtotals = subtotal_rows(sheet, all_rows, ~is_total, columns, whole=whole)
        is_total = is_total | is_subtotal
        omissions += subtotals
    frame = all_rows[~is_total] if is_total.any() else all_rows

    trips = trips_in(frame["value"].to_numpy())
    frame, incomplete = _with_both_ends(frame, sheet.source, kind)
    frame = checked_trips(frame, sheet.source, kind)
    provenance = columns.provenance(sheet, choice)
    provenance = _with_rows_counted(provenance, kind, trips, [*omissions, *incomplete])
    if columns.value is not None:
        provenance = replace(provenance, heading=sheet.heading(columns.value))

    is_supposed = (all_rows["origin"] == supposed.row) | (
        all_rows["destination"] == supposed.column
    )
    if not is_supposed.any() or columns.weight is not None:
        return PairRows(provenance, frame)
    totals = all_rows.loc[is_supposed, [*ENDS, "value"]]
    if may_repeat(kind, choice):
        totals = summed_by_pair(totals)
    return PairRows(provenance, frame, supposed_totals=totals)


def _long_frame(sheet: Sheet, columns: LongColumns, kind: Kind) -> pd.DataFrame:
    """Every row of a long table, totals included, with the columns of `PairRows.frame`."""
    ends = {"origin": sheet.ids(columns.origin), "destination": sheet.ids(columns.destination)}
    frame = pd.DataFrame(ends, sheet.row_lines(), copy=False)
    frame["value"] = 1.0 if columns.value is None else _values(sheet, [columns.value], kind)[:, 0]
    if columns.weight is not None:
        checked_trips(frame, sheet.source, kind)
        weights = sheet.numbers([columns.weight], whole=False)[:, 0]
        check_counts(weights, lambda k: f"{row_place(frame, k, sheet.source)}, weight", whole=False)
        frame["records"] = frame["value"]
        frame["value"] = frame["value"] * weights
        frame["squares"] = frame["value"] * weights
    if columns.indicator is not None:
        frame["indicator"] = sheet.ids(columns.indicator)
    return frame


def _with_both_ends(
    frame: pd.DataFrame, source: str, kind: Kind
) -> tuple[pd.DataFrame, list[Omission]]:
    """The rows that have both ids, and the trips of the rest. Only a survey may have others."""
    omissions = []
    for end, other_end in OTHER_END.items():
        is_blank = frame[end] == ""
        if not is_blank.any():
            continue
        if kind != "sample":
            raise InputError(f"{line_place(source, is_blank.idxmax())} has no {end} id. Add it.")
        names = (zone for zone in frame.loc[is_blank, other_end].unique() if zone)
        omissions.append(omission(f"trips with no {end}", names, frame["value"][is_blank].sum()))
        frame = frame[~is_blank]
    return frame, omissions


# Matrices


class _ZoneCells(NamedTuple):
    """The cells of a sheet that lie between zones, turned so that origins are in the rows."""

    provenance: Provenance
    values: Floats  # (origin, destination)
    origins: pd.Index
    destinations: pd.Index
    lines: Ints  # of the file, which broadcast to the values; 0 for a frame
    supposed_totals: pd.DataFrame | None

    def to_rows(self, kind: Kind) -> PairRows:
        """The filled cells, one to a row, after checking their values."""
        rows = PairRows.from_matrix(
            self.provenance, self.values, self.origins, self.destinations, kind, self.lines
        )
        return replace(rows, supposed_totals=self.supposed_totals)


def _file_matrix(sheet: Sheet, kind: Kind, choice: Choice) -> _ZoneCells:
    """The cells of a file that has ids in its header and its first column."""
    end_in_rows = rows_end(sheet, choice)
    sheet = by_codes(sheet)
    header = sheet.header or ()
    if sheet.width < 2 or (sheet.width == 2 and headings.words(header[1]) & headings.VALUE):
        raise InputError(
            f"{sheet.source} has one value for each zone, but pairs are needed. Give three "
            "columns (origin, destination, value) or a matrix with ids."
        )
    named = choice.value or choice.weight
    if named:
        raise InputError(f"{sheet.source} is a matrix, so it has no column {named!r} to choose.")
    labels = sheet.ids(0), ids_from_cells(header[1:])
    values = _values(sheet, range(1, sheet.width), kind)
    return _zone_cells(sheet, values, *labels, end_in_rows, kind, choice)


def _frame_matrix(frame: pd.DataFrame, source: str, kind: Kind, choice: Choice) -> Pairs:
    """The pairs of a frame that has ids in its index and as its columns."""
    row_title, column_title = (str(axis.name or "") for axis in frame.axes)
    end_in_rows = matrix_rows(source, row_title, column_title, choice)
    sheet = frame_sheet(pd.DataFrame(), source)  # which only gathers the remarks
    values = as_numbers(frame, source)
    labels = id_texts(frame.index), id_texts(frame.columns)
    cells = _zone_cells(sheet, values, *labels, end_in_rows, kind, choice)
    origins = cells.origins
    destinations = cells.destinations
    has_non_places = kind != "costs" and non_places(origins).keys() & {*origins, *destinations}
    if kind == "sample" or has_non_places or cells.supposed_totals is not None:
        return cells.to_rows(kind).to_pairs(kind, choice)
    # With no cell to set aside, the frame of rows is skipped: it takes far more memory.
    is_blank = np.isnan(cells.values) & (kind != "costs")
    rows, columns = np.nonzero(~is_blank)
    blank = next((f"{origins[i]} to {destinations[j]}" for i, j in np.argwhere(is_blank)), None)
    filled = cells.values[~is_blank]
    return Pairs(cells.provenance, origins, destinations, rows, columns, filled, blank)


def _zone_cells(
    sheet: Sheet,
    values: Floats,
    row_labels: Labels,
    column_labels: Labels,
    end_in_rows: End,
    kind: Kind,
    choice: Choice,
) -> _ZoneCells:
    """A (row, column) matrix with its totals checked and taken out, and its ids checked."""
    is_zone_row, is_zone_column, marked, supposed = matrix_totals(
        sheet, values, row_labels, column_labels, kind
    )
    row_ids = row_labels[is_zone_row]
    column_ids = column_labels[is_zone_column]
    if isinstance(sheet, FrameSheet):
        lines = np.zeros((1, 1), np.int64)
        rows = unique_ids(row_ids, sheet.source)
        columns = unique_ids(column_ids, sheet.source)
    else:
        lines = sheet.lines[is_zone_row, None]
        _check_ids(row_ids, end_in_rows, [f"line {line}" for line in lines[:, 0]], sheet.source)
        places = [f"column {k + 1}" for k in sheet.positions[1:][is_zone_column]]
        _check_ids(column_ids, OTHER_END[end_in_rows], places, sheet.source)
        rows = pd.Index(row_ids)
        columns = pd.Index(column_ids)

    omissions = [*marked, *supposed.omissions]
    inner = values[np.ix_(is_zone_row, is_zone_column)] if omissions else values
    provenance = sheet.provenance(choice, matrix_note(end_in_rows))
    trips = 0.0 if kind == "costs" else trips_in(inner)
    provenance = _with_rows_counted(provenance, kind, trips, omissions)
    totals = _supposed_cells(sheet, values, row_labels, column_labels, supposed, end_in_rows)
    if end_in_rows == "origin":
        return _ZoneCells(provenance, inner, rows, columns, lines, totals)
    return _ZoneCells(provenance, inner.T, columns, rows, lines.T, totals)


def _supposed_cells(
    sheet: Sheet,
    values: Floats,
    row_labels: Labels,
    column_labels: Labels,
    supposed: Totals,
    end_in_rows: End,
) -> pd.DataFrame | None:
    """Origin, destination and value in the row and column that are totals only by their sums."""
    if not supposed.omissions:
        return None
    is_supposed = (row_labels == supposed.row)[:, None] | (column_labels == supposed.column)
    is_unmarked = np.outer(~sheet.are_totals(row_labels), ~sheet.are_totals(column_labels))
    i, j = np.nonzero(is_supposed & is_unmarked & ~np.isnan(values))
    cells = {
        end_in_rows: row_labels[i],
        OTHER_END[end_in_rows]: column_labels[j],
        "value": values[i, j],
    }
    return pd.DataFrame(cells)[[*ENDS, "value"]]


def _check_ids(ids: Labels, end: End, places: list[str], source: str) -> None:
    """Refuse a blank or repeated id along one side of a matrix. Each has its place in the file."""
    first_places: dict[str, str] = {}
    for zone, place in zip(ids, places, strict=True):
        if not zone:
            raise InputError(f"{source}, {place} has no {end} id. Add it.")
        if first_places.setdefault(zone, place) != place:
            raise InputError(
                f"{source}, {place}: {end} {zone} is repeated from {first_places[zone]}. A matrix "
                "has each id once; a long table needs the header origin, destination, value."
            )
