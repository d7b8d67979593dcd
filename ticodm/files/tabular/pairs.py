"""Values for pairs of zones, long or as a matrix: flows, known cells, surveys and costs."""

import re
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from ticodm.errors import InputError, list_some
from ticodm.files.columns import Choice, as_choice
from ticodm.files.decoding import open_bytes
from ticodm.files.ids import ids_from_cells
from ticodm.files.matrices import is_matrix_format, read_matrix
from ticodm.files.omissions import Omission, extended, omission
from ticodm.files.tabular import headings
from ticodm.files.tabular.counts import OR_ROUND, check_counts
from ticodm.files.tabular.grid import decode_grid
from ticodm.files.tabular.pair_columns import (
    LongColumns,
    by_codes,
    long_columns,
    long_ends,
    matrix_note,
    rows_end,
)
from ticodm.files.tabular.samples import AS_BASE, sample_columns, with_effective_size
from ticodm.files.tabular.sheet import Sheet, find_sheet
from ticodm.files.tabular.totals import Taken, Totals, long_totals, matrix_totals, subtotal_rows
from ticodm.support.arrays import Floats, Ints

# Census workplace codes that are not places on the map.

NOT_PLACES = {
    "OD0000001": "mainly at or from home",
    "OD0000002": "offshore",
    "OD0000003": "no fixed place",
    "OD0000004": "abroad",
    "S92000003": "Scotland",
    "N92000002": "Northern Ireland",
    # Nomis exports can give names in place of codes.
    "Mainly work at or from home": "not a place",
    "Offshore installation": "not a place",
    "No fixed place": "not a place",
    "Outside UK": "not a place",
}
# Only a census file gives these numbers a meaning; elsewhere they could be ids.
_NOT_PLACES_2021 = {"-8": "does not apply", "888888888": "offshore", "999999999": "abroad"}
_COMMUTES = "3"
_INDICATORS = {"1": "at home or no fixed place", "2": "offshore or abroad"}


def non_places(origins: pd.Series | pd.Index, *, is_census: bool = False) -> dict[str, str]:
    """The codes that are no places in a table with these origins, and what each stands for."""
    is_census = is_census or any(re.fullmatch(r"[EW]\d{8}", zone) for zone in origins.array[:50])
    return NOT_PLACES | (_NOT_PLACES_2021 if is_census else {})


def drop_non_places(flows: pd.DataFrame) -> tuple[pd.DataFrame, list[Omission]]:
    """The trips between places, and the other people by their code."""
    codes, dropped = non_places(flows["origin"], is_census="indicator" in flows), []
    for side in ("destination", "origin"):
        if (is_dropped := flows[side].isin(list(codes))).any():
            for code, people in _sums(flows[is_dropped], side):
                dropped.append(omission(f"people with no zone ({codes[code]})", [code], people))
            flows = flows[~is_dropped]
    if "indicator" not in flows:
        return flows, dropped
    is_dropped = flows["indicator"] != _COMMUTES
    for code, people in _sums(flows[is_dropped], "indicator"):
        what = f"people with no zone ({_INDICATORS.get(code, 'not a commute')})"
        dropped.append(omission(what, [f"place-of-work indicator {code}"], people))
    return flows[~is_dropped].drop(columns="indicator"), dropped


def _sums(flows: pd.DataFrame, column: str) -> list[tuple[str, float]]:
    return list(flows.groupby(column, observed=True)["value"].sum().items())


# Values for pairs of zones, long or as a matrix: flows, known cells, surveys and costs.

ENDS = ["origin", "destination"]

# Counts are whole numbers of trips, and amounts are trips that may be fractional. A sample is
# counts too, but may have a row for each trip, and weights.
Kind: TypeAlias = Literal["counts", "amounts", "costs", "sample"]
_INPUT_OF = {"costs": "cost", "sample": "survey"}


def read_pairs(
    path: str | Path, *, kind: Kind = "counts", column: str | Choice | None = None
) -> pd.DataFrame:
    """The columns origin, destination and value, with one row for each pair that has a value.

    Blank cells of a matrix of trips are left out, and ``attrs["blank"]`` names the first. Costs
    are checked later, once it is known which pairs lie in the study area.
    """
    choice = as_choice(column, _INPUT_OF.get(kind, "cells"))
    return distinct_pairs(file_pairs(path, kind, choice), kind, choice)


def distinct_pairs(pairs: pd.DataFrame, kind: Kind, choice: Choice) -> pd.DataFrame:
    """The last steps for a file or a frame: only places, and each pair of them once."""
    if kind != "costs":
        attrs, (pairs, dropped) = pairs.attrs, drop_non_places(pairs)
        pairs.attrs = extended(attrs, omissions=dropped)
    if "squares" in pairs:
        pairs = with_effective_size(pairs)
    attrs = dict(pairs.attrs)
    if not _is_summed(kind, choice):
        check_repeats(pairs, attrs["source"])
    elif not attrs.get("matrix") and pairs.duplicated(ENDS).any():
        rows, pairs = len(pairs), _summed(pairs)
        name = Path(attrs["source"]).name
        note = f"The {rows:,} rows of {name} are summed to {len(pairs):,} pairs of zones."
        attrs = extended(attrs, notes=[note])
    pairs = pairs.reset_index(drop=True)
    pairs.attrs = attrs
    return pairs


def _is_summed(kind: Kind, choice: Choice) -> bool:
    """Whether a pair may have several rows, one for each trip, mode or period."""
    return kind == "sample" or (kind, choice.input) == ("amounts", "base")


def _summed(pairs: pd.DataFrame) -> pd.DataFrame:
    return pairs.groupby(ENDS, as_index=False, sort=False, observed=True)[["value"]].sum()


def file_pairs(
    path: str | Path, kind: Kind, choice: Choice, *, member: str | None = None
) -> pd.DataFrame:
    """Every pair of a file in any format, by line, with its totals checked and taken out."""
    with open_bytes(path, member=member) as stream:
        start = stream.read(4096)
        if not is_matrix_format(start):
            records = _is_summed(kind, choice)
            sheet = find_sheet(decode_grid(start + stream.read(), str(path)), records=records)
            return _sheet_pairs(sheet, kind, choice)
        matrix = read_matrix(stream, start, str(path), choice)
    if matrix.pairs is not None:
        pairs = checked_trips(matrix.pairs, str(path), kind)
    else:
        pairs = cell_pairs(matrix.values, matrix.origins, matrix.destinations, str(path), kind)
    others = (omission("other matrices", matrix.others),) if matrix.others else ()
    pairs.attrs |= {"source": str(path), "notes": matrix.notes, "omissions": others}
    if kind != "costs":
        parsed = matrix.values if matrix.pairs is None else matrix.pairs["value"].to_numpy()
        pairs.attrs["read"] = trips_in(parsed)
    return pairs


def trips_in(values: Floats) -> float:
    return float(np.sum(values, where=~np.isnan(values), dtype=float))


def _sheet_pairs(sheet: Sheet, kind: Kind, choice: Choice) -> pd.DataFrame:
    if ends := long_ends(sheet, choice, records=_is_summed(kind, choice)):
        pairs = long_pairs(sheet, ends, kind, choice)
    else:
        pairs = _matrix_pairs(sheet, kind, choice)
    if pairs.empty and "blank" not in pairs.attrs:
        raise InputError(f"{sheet.source} has only totals or blank ids. Add its pairs of zones.")
    return pairs


def _values(sheet: Sheet, columns: Any, kind: Kind) -> Floats:
    if kind == "costs":
        return sheet.numbers(columns, whole=False)
    return sheet.counts(columns, whole=kind == "counts")


def long_pairs(sheet: Sheet, ends: tuple[int, int], kind: Kind, choice: Choice) -> pd.DataFrame:
    """The rows of a long file or frame, without its totals."""
    if kind == "sample":
        count, weight = sample_columns(sheet, ends, choice)
        columns = LongColumns.beside(sheet, ends, count, weight)
    else:
        columns = long_columns(sheet, ends, choice, costs=kind == "costs")
    pairs = _rows(sheet, columns, kind)
    is_counted = columns.value is not None or columns.weight is not None
    whole = kind != "amounts"
    is_total, marked, found = long_totals(sheet, pairs, by_sum=is_counted, whole=whole)
    omissions = [*marked, *found.omissions]
    if _is_summed(kind, choice) and is_counted:
        is_part, subtotals = subtotal_rows(sheet, pairs, ~is_total, columns, whole=whole)
        is_total, omissions = is_total | is_part, omissions + subtotals
    taken = pairs[(pairs["origin"] == found.row) | (pairs["destination"] == found.column)]
    pairs = pairs[~is_total] if is_total.any() else pairs
    read = trips_in(pairs["value"].to_numpy())
    pairs = checked_trips(_complete(pairs, sheet, kind, omissions), sheet.source, kind)
    pairs.attrs = sheet_attrs(sheet, columns.note(sheet, choice), kind, read, omissions)
    if columns.value is not None:
        pairs.attrs["heading"] = sheet.heading(columns.value)
    if len(taken) and columns.weight is None:
        rows = _summed(taken) if _is_summed(kind, choice) else taken[[*ENDS, "value"]]
        pairs.attrs["taken"] = Taken(rows)
    return pairs


def _rows(sheet: Sheet, columns: LongColumns, kind: Kind) -> pd.DataFrame:
    ends = {side: sheet.ids(k) for side, k in zip(ENDS, columns[:2], strict=True)}
    pairs = pd.DataFrame(ends, sheet.row_lines(), copy=False)
    pairs["value"] = 1.0 if columns.value is None else _values(sheet, [columns.value], kind)[:, 0]
    if columns.weight is not None:
        checked_trips(pairs, sheet.source, kind)
        weights = sheet.numbers([columns.weight], whole=False)[:, 0]
        check_counts(weights, lambda k: f"{_place(pairs, k, sheet.source)}, weight", whole=False)
        pairs["records"] = pairs["value"]
        pairs["value"] = pairs["value"] * weights
        pairs["squares"] = pairs["value"] * weights
    if columns.indicator is not None:
        pairs["indicator"] = sheet.ids(columns.indicator)
    return pairs


def _complete(
    pairs: pd.DataFrame, sheet: Sheet, kind: Kind, omissions: list[Omission]
) -> pd.DataFrame:
    """A survey has trips whose ends were not told. In any other table they are a fault."""
    for side, other in (ENDS, ENDS[::-1]):
        if not (blank := pairs[side] == "").any():
            continue
        if kind != "sample":
            raise InputError(f"{_line(sheet.source, blank.idxmax())} has no {side} id. Add it.")
        names = (zone for zone in pairs.loc[blank, other].unique() if zone)
        omissions.append(omission(f"trips with no {side}", names, pairs["value"][blank].sum()))
        pairs = pairs[~blank]
    return pairs


def sheet_attrs(
    sheet: Sheet, note: str, kind: Kind, read: float, omissions: list[Omission]
) -> dict[str, Any]:
    """The sheet accounts for its columns. Rows are counted here, as a frame's sheet has few."""
    attrs = extended(sheet.attrs(note), omissions=omissions) | {"read": read}
    return {key: value for key, value in attrs.items() if key != "read" or kind != "costs"}


def check_repeats(pairs: pd.DataFrame, source: str) -> None:
    """Refuse a pair that is listed twice; the frame is indexed by line."""
    if pairs.attrs.get("matrix"):  # its labels are checked already
        return
    repeated = pairs.duplicated(ENDS)
    if repeated.any():
        origin, destination = pairs.loc[repeated, ENDS].iloc[0]
        lines = pairs.index[(pairs["origin"] == origin) & (pairs["destination"] == destination)]
        where = f", on lines {list_some(lines)}" if lines.any() else ""
        raise InputError(
            f"{source}: the pair {origin} to {destination} is repeated{where}. Give each pair "
            "once: if its rows are trips by mode or period, add them up."
        )


def _line(source: str, line: Any) -> str:
    return f"{source}, line {line}" if line else source


def _place(pairs: pd.DataFrame, k: int, source: str) -> str:
    origin, destination = pairs[ENDS].iloc[k]
    return f"{_line(source, pairs.index[k])} ({origin} to {destination})"


def checked_trips(pairs: pd.DataFrame, source: str, kind: Kind) -> pd.DataFrame:
    """The pairs, refusing any value that cannot be trips. Counts become integers."""
    whole = kind in ("counts", "sample") and "squares" not in pairs
    if kind != "costs":
        values, advice = pairs["value"].to_numpy(), AS_BASE if kind == "sample" else OR_ROUND
        check_counts(values, lambda k: _place(pairs, k, source), whole=whole, advice=advice)
    return pairs.astype({"value": np.int64}) if whole else pairs


def _matrix_pairs(sheet: Sheet, kind: Kind, choice: Choice) -> pd.DataFrame:
    end, sheet = rows_end(sheet, choice), by_codes(sheet)
    header = sheet.header or ()
    if sheet.width < 2 or (sheet.width == 2 and headings.words(header[1]) & headings.VALUE):
        raise InputError(
            f"{sheet.source} has one value for each zone, but pairs are needed. Give three "
            "columns (origin, destination, value) or a matrix with ids."
        )
    if named := choice.value or choice.weight:
        raise InputError(f"{sheet.source} is a matrix, so it has no column {named!r} to choose.")
    rows, columns = sheet.ids(0), ids_from_cells(header[1:])
    values = _values(sheet, range(1, sheet.width), kind)
    in_rows, in_columns, marked, found = matrix_totals(sheet, values, rows, columns, kind)
    lines = sheet.lines[in_rows]
    _check_labels(rows[in_rows], end, [f"line {line}" for line in lines], sheet)
    places = [f"column {k + 1}" for k in sheet.positions[1:][in_columns]]
    _check_labels(columns[in_columns], headings.OTHER_END[end], places, sheet)
    inner = values[np.ix_(in_rows, in_columns)] if marked or found.omissions else values
    if end == "origin":
        cells = inner, rows[in_rows], columns[in_columns], sheet.source, kind, lines[:, None]
    else:
        cells = inner.T, columns[in_columns], rows[in_rows], sheet.source, kind, lines[None]
    pairs, note = cell_pairs(*cells), sheet.note(choice, matrix_note(end))
    pairs.attrs |= sheet_attrs(sheet, note, kind, trips_in(inner), [*marked, *found.omissions])
    pairs.attrs |= taken_cells(sheet, values, rows, columns, found, end)
    return pairs


def taken_cells(
    sheet: Sheet, values: Floats, rows: Any, columns: Any, found: Totals, end: headings.End
) -> dict[str, Taken]:
    """The cells of a matrix's supposed totals, as its `attrs` hold them."""
    if not found.omissions:
        return {}
    is_taken = (rows == found.row)[:, None] | (columns == found.column)
    is_taken &= ~np.isnan(values) & np.outer(~sheet.are_totals(rows), ~sheet.are_totals(columns))
    i, j = np.nonzero(is_taken)
    cells = {end: rows[i], headings.OTHER_END[end]: columns[j], "value": values[i, j]}
    return {"taken": Taken(pd.DataFrame(cells)[[*ENDS, "value"]])}


def cell_pairs(
    values: Floats, origins: Any, destinations: Any, source: str, kind: Kind, lines: Ints | int = 0
) -> pd.DataFrame:
    """The cells of a matrix. `lines` broadcasts to it, and is 0 for a file that has none."""
    blank, at = np.isnan(values) & (kind != "costs"), np.broadcast_to(lines, values.shape)
    i, j = np.nonzero(~blank)
    ends = {"origin": pd.Index(origins).take(i), "destination": pd.Index(destinations).take(j)}
    pairs = pd.DataFrame({**ends, "value": values[~blank]}).set_axis(at[~blank])
    pairs = checked_trips(pairs, source, kind)
    pairs.attrs["matrix"] = True
    # In a true table, a row that is wholly blank is left out, but a lone blank is a fault.
    for name, cells in (("blank", blank), ("gap", blank & ~blank.all(1, keepdims=True))):
        if cells.any():
            row, column = np.argwhere(cells)[0]
            line = f"line {at[row, column]}" if at[row, column] else "a cell"
            pairs.attrs[name] = f"{line} ({origins[row]} to {destinations[column]})"
    return pairs


def _check_labels(ids: Any, side: str, places: list[str], sheet: Sheet) -> None:
    seen: dict[str, str] = {}
    for zone, place in zip(ids, places, strict=True):
        if not zone:
            raise InputError(f"{sheet.source}, {place} has no {side} id. Add it.")
        if seen.setdefault(zone, place) != place:
            raise InputError(
                f"{sheet.source}, {place}: {side} {zone} is repeated from {seen[zone]}. A matrix "
                "has each id once; a long table needs the header origin, destination, value."
            )
