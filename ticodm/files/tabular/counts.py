"""Reading counts by zone, such as margins and jobs, and choosing their columns."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from os import PathLike, fspath
from typing import NamedTuple

import numpy as np
import pandas as pd

from ticodm.errors import InputError, list_some
from ticodm.files.columns import Choice, as_choice
from ticodm.files.provenance import BY_SUM, source_of
from ticodm.files.tabular import headings
from ticodm.files.tabular.frames import (
    FrameSheet,
    frame_sheet,
    has_row_numbers,
    numeric_columns,
    without_geometry,
)
from ticodm.files.tabular.headings import End
from ticodm.files.tabular.sheet import Sheet, read_sheet
from ticodm.files.tabular.totals import check_totals, find_totals
from ticodm.files.values import Counts, check_counts, unique_ids
from ticodm.support.arrays import Floats, Ints, Labels, Mask

# The end of the trips at which each input counts them.
_COUNTED_AT: dict[str, End] = {
    "origins": "origin",
    "destinations": "destination",
    "jobs": "destination",
}
_OVERALL = r"^(obs\W?_?value|c000)$|\ball categories\b"  # Nomis, LODES, Census 2011
_ANY_COUNT = {"value", "values", "count", "counts", "trips", "flow", "flows", "total", "all", "n"}


def read_counts(table: object, *, column: str | Choice | None = None, whole: bool = True) -> Counts:
    """The counts of a file, a frame, or a Series or dictionary by zone, without their total.

    A file's counts are checked here, and must be `whole` numbers if that is asked. Those of a
    Python object are checked later, when it is known whether they are rounded.
    """
    choice = as_choice(column, "counts")
    if isinstance(table, str | PathLike):
        table = read_sheet(fspath(table))
    if isinstance(table, Sheet):
        return sheet_counts(table, choice, whole=whole)
    source = source_of(table, choice.input)
    if isinstance(table, Mapping):
        table = pd.Series(list(table.values()), pd.Index(list(table), dtype=object))
    if isinstance(table, pd.Series) and table.index.nlevels == 1:
        return _series_counts(table, source, choice)
    if not (isinstance(table, pd.DataFrame) and table.shape[1] and table.index.nlevels == 1):
        raise InputError(
            f"{source} needs zone ids: give a Series indexed by zone, a dictionary, "
            f"or a frame of two columns (zone, count), not this {type(table).__name__}."
        )
    frame = without_geometry(table)
    if _has_ids_in_index(frame, choice):
        frame = frame.reset_index(names=frame.index.name or "index", allow_duplicates=True)
        choice = choice._replace(zone=choice.zone or str(frame.columns[0]))
    return sheet_counts(frame_sheet(frame, source), choice)


def sheet_counts(sheet: Sheet, choice: Choice, *, whole: bool = True) -> Counts:
    """Choose a sheet's columns of ids and of counts, and read them without their total."""
    zone, value = _zone_columns(sheet, choice)
    rows = _zone_rows(sheet, zone, [value], whole)
    what = f"zones from {sheet.label(zone)}, and counts from {sheet.label(value)}"
    provenance = sheet.provenance(choice, what, sheet.headings_of(zone, value))
    provenance = replace(provenance, heading=sheet.header[value] if sheet.header else "")
    values = rows.values[:, 0]
    totals = pd.Series(values[rows.is_sum], rows.ids[rows.is_sum]) if rows.is_sum.any() else None
    return Counts(provenance, pd.Index(rows.ids[rows.is_zone]), values[rows.is_zone], totals)


def counts_by_zone(sheet: Sheet, zone: int, columns: list[int], *, whole: bool) -> pd.DataFrame:
    """Several columns of counts, indexed by the ids in column `zone`, without their totals."""
    rows = _zone_rows(sheet, zone, columns, whole)
    return pd.DataFrame(rows.values, pd.Index(rows.ids, name="zone"))[rows.is_zone]


def _series_counts(series: pd.Series, source: str, choice: Choice) -> Counts:
    """The counts of a Series indexed by zone, which has no columns to choose or to remark on."""
    if choice.value not in (None, str(series.name)):
        raise InputError(f"{source} has no column {choice.value!r}. Give a frame that has it.")
    sheet = frame_sheet(pd.DataFrame({"zone": series.index, "count": series.array}), source)
    counts = sheet_counts(sheet, Choice(choice.input, value="count", zone="zone"))
    provenance = replace(counts.provenance.without_reading(), heading=str(series.name or ""))
    return replace(counts, provenance=provenance)


# The rows: zones and totals


class _ZoneRows(NamedTuple):
    """Every row of a sheet of counts, and which of them are zones."""

    ids: Labels  # (row,)
    values: Floats  # (row, column)
    is_zone: Mask
    is_sum: Mask  # a row that is taken for a total only because it equals the sum of the others


def _zone_rows(sheet: Sheet, zone: int, columns: list[int], whole: bool) -> _ZoneRows:
    """Take the ids in column `zone` and the counts in `columns`, and check any stated totals."""
    ids = np.asarray(sheet.ids(zone), object)
    values = sheet.counts(columns, whole=whole)
    is_marked, is_sum = _set_totals_aside(sheet, ids, values)
    is_zone = ~(is_marked | is_sum)
    if isinstance(sheet, FrameSheet):
        unique_ids(ids[is_zone], sheet.source)
    else:
        _check_lines(sheet, ids, values, np.flatnonzero(is_zone), whole)
    for row in np.flatnonzero(is_marked).tolist():
        names = [f"{sheet.place(row)}: the total"] * values.shape[1]
        check_totals(sheet, values[is_zone], values[row], names)
    return _ZoneRows(ids, values, is_zone, is_sum)


def _set_totals_aside(sheet: Sheet, ids: Labels, values: Floats) -> tuple[Mask, Mask]:
    """Set aside, and return, the rows labelled as totals and any that is a total by its sum."""
    labels = np.array([code or first for code, first in zip(ids, sheet.cells[:, 0], strict=True)])
    is_marked = sheet.are_totals(labels.tolist())
    supposed = find_totals(sheet, values[~is_marked], ids[~is_marked])
    is_sum = (ids == supposed.row) & ~is_marked
    sheet.set_aside("totals", rows=is_marked, names=labels[is_marked], is_counted=False)
    for guess in supposed.omissions:
        sheet.set_aside(
            BY_SUM, rows=is_sum, names=guess.names, is_counted=False, option=guess.option
        )
    return is_marked, is_sum


def _check_lines(sheet: Sheet, ids: Labels, values: Floats, rows: Ints, whole: bool) -> None:
    """Refuse, by its line, a blank or repeated id or a faulty count among these rows of a file.

    With `whole`, a fraction is faulty too.
    """
    if not len(rows):
        raise InputError(f"{sheet.source} has a total but no zones. Add a row for each zone.")
    first_rows: dict[str, int] = {}
    for row in rows:
        if not ids[row]:
            raise InputError(f"{sheet.place(row)} has no zone id. Add it or delete the row.")
        if first_rows.setdefault(ids[row], row) != row:
            raise InputError(
                f"{sheet.place(row)}: zone {ids[row]} is repeated from line "
                f"{sheet.lines[first_rows[ids[row]]]}. Keep one row for each zone."
            )
    for counts in values[rows].T:
        check_counts(counts, lambda k: f"{sheet.place(rows[k])} (zone {ids[rows[k]]})", whole=whole)


# The columns: which holds the ids, and which the counts


def _zone_columns(sheet: Sheet, choice: Choice) -> tuple[int, int]:
    """The columns of ids and of counts: those that the user named, or that are in no doubt."""
    if isinstance(sheet, FrameSheet) and sheet.width == 2 and not (choice.value or choice.zone):
        return (1, 0) if _counts_come_first(sheet.frame) else (0, 1)
    value = None if choice.value is None else sheet.column_named(choice.value)
    zone = id_column(sheet, choice, counts=() if value is None else (value,))
    if value == zone:
        raise InputError(
            f"{sheet.source}: {sheet.label(zone)} cannot hold both the zones and their counts. "
            f"Name the ids with {choice.option('zone')}, and the counts with {choice.option()}."
        )
    return zone, _value_column(sheet, zone, choice) if value is None else value


def _has_ids_in_index(frame: pd.DataFrame, choice: Choice) -> bool:
    """Whether a frame's zone ids are its index, and not one of its columns."""
    if choice.zone is not None:
        return choice.zone == frame.index.name
    if frame.shape[1] == 1:
        return True
    names = [str(name) for name in frame.columns]
    has_id_column = not all(numeric_columns(frame)) or any(
        headings.speaks_of_zones(name) or headings.words(name) & headings.CODE for name in names
    )
    is_named = headings.names_zones(str(frame.index.name)) and frame.shape[1] > 2
    return is_named or not (has_id_column or has_row_numbers(frame))


def _counts_come_first(frame: pd.DataFrame) -> bool:
    """Whether a frame of two columns is (count, zone), by their types or else their headings."""
    is_first_numeric, is_second_numeric = numeric_columns(frame)
    names_zones = [headings.names_zones(str(name)) for name in frame.columns]
    return is_first_numeric and (not is_second_numeric or names_zones == [False, True])


def id_column(sheet: Sheet, choice: Choice, *, counts: tuple[int, ...] = ()) -> int:
    """The column of zone ids: the one named, or headed as codes or zones, or else the first.

    The columns in `counts` are not considered. A row number yields to a better column, and is
    refused if that is in doubt.
    """
    if choice.zone is not None:
        return sheet.column_named(choice.zone)
    columns = [k for k in range(sheet.width) if k not in counts] or [0]
    if sheet.header is None:
        return columns[0]
    first = _headed_as_ids(sheet, columns)
    heading = sheet.header[first]
    is_counter = headings.is_row_number(heading)
    is_vague = not headings.other_words(heading) and not headings.speaks_of_zones(heading)
    if sheet.width == 2 or not (is_counter or (is_vague and sheet.counts_rows(first))):
        return first
    rivals = [k for k in columns if k != first and _could_be_ids(sheet, k, first, is_counter)]
    if not rivals or (not counts and len(rivals) == 1 and _is_only_number(sheet, rivals[0], first)):
        return first
    rival = _headed_as_ids(sheet, rivals)
    name = sheet.header[rival]
    is_headed = headings.speaks_of_zones(name) or headings.words(name) & headings.CODE
    if headings.words(name) & {"zone", "taz"} or (
        is_counter and (is_headed or sheet.holds_text(rival))
    ):
        return rival
    raise InputError(
        f"{sheet.source}: the zone ids could be in {heading or 'the first column'}, which looks "
        f"like a row number, or in {name}. Say which, as in {choice.option('zone', name)}."
    )


def _headed_as_ids(sheet: Sheet, columns: list[int]) -> int:
    """Which of these columns has the heading most like that of zone ids; by default the first."""
    header = sheet.header or ()
    names = {k: headings.words(header[k]) for k in columns}
    if sheet.width > 2:
        for needs in ((headings.CODE, headings.ZONE), (headings.CODE,)):
            coded = [k for k in columns if all(names[k] & need for need in needs)]
            if coded:
                return coded[0]
    zoned = [k for k in columns if headings.names_zones(header[k])]
    is_count = names[columns[0]] & headings.VALUE or (
        sheet.width > 2
        and headings.counted_at(header[columns[0]])
        and headings.other_words(header[columns[0]])
    )
    return zoned[0] if zoned and is_count else columns[0]


def _could_be_ids(sheet: Sheet, column: int, first: int, is_counter: bool) -> bool:
    """Whether a column of distinct labels rivals `first` as the ids.

    More kinds of column do if `first` is headed as a row counter (`is_counter`).
    """
    heading = (sheet.header or ())[column]
    cells = sheet.cells[:, column].tolist()
    words = headings.words(heading)
    filled = [cell for cell in cells if cell]
    if headings.is_row_number(heading) or cells == sheet.cells[:, first].tolist():
        return False
    if not filled or len(set(filled)) < len(filled):
        return False
    if sheet.holds_text(column):  # a wrong choice here shows at once, as ids that do not match
        return is_counter and not words & headings.NAME
    if not all(cell.removesuffix(".0").isdigit() for cell in filled) or words == {"area"}:
        return False
    if headings.speaks_of_zones(heading) or words & headings.CODE:
        return True
    return is_counter and not (_is_count(heading) or words & headings.ATTRIBUTE or not words)


def _is_only_number(sheet: Sheet, column: int, first: int) -> bool:
    """Whether this is the only column of numbers besides `first`, and so must be the counts."""
    return [k for k in range(sheet.width) if k != first and sheet.holds_numbers(k)] == [column]


def _is_count(heading: str) -> bool:
    """Whether a heading names trips, people or something else that is counted at one end."""
    words = headings.words(heading)
    return bool(words & (headings.COUNT | _ANY_COUNT) or headings.counted_at(heading))


def _value_column(sheet: Sheet, zone: int, choice: Choice) -> int:
    """The only column that could hold this input's counts. Several, or none, are refused."""
    others = [k for k in range(sheet.width) if k != zone]
    if len(others) == 1:
        return others[0]
    header = sheet.header or [str(k + 1) for k in range(sheet.width)]
    overall = [k for k in others if re.search(_OVERALL, header[k], re.IGNORECASE)]
    if len(overall) == 1:
        return overall[0]
    ends = {headings.end_of(header[k]) for k in range(sheet.width) if _repeats_ids(sheet, k)}
    if {"origin", "destination"} <= ends:
        raise InputError(f"{sheet.source} holds pairs of zones. Give two columns: zone, count.")
    numeric = [
        k for k in others if sheet.holds_numbers(k) and not headings.is_row_number(header[k])
    ]
    fitting = _suitable_columns({k: header[k] for k in numeric}, _COUNTED_AT.get(choice.input))
    for candidates in (numeric, fitting):
        if len(candidates) == 1:
            rivals = [k for k in numeric if k != candidates[0] and _may_count(header[k], choice)]
            pass_over(sheet, candidates[0], rivals, choice)
            return candidates[0]
    if not numeric:
        raise InputError(f"{sheet.source} has no column of counts. Give two: zone, count.")
    raise InputError(
        f"{sheet.source} should have one column of counts, but has {len(numeric)}: "
        f"{list_some((header[k] for k in numeric), 12)}. Name one with {choice.option()}."
    )


def _may_count(heading: str, choice: Choice) -> bool:
    """Whether a column could be this input, for all that its heading says."""
    end = _COUNTED_AT.get(choice.input)
    side = headings.counted_at(heading)
    if side is not None and end is not None and side != end:
        return False
    return not headings.is_no_count(heading)


def pass_over(sheet: Sheet, chosen: int, rivals: list[int], choice: Choice) -> None:
    """Report as a guess that column `chosen` was preferred to `rivals`, unless it is their sum."""
    if len(rivals) > 1:
        with suppress(InputError):
            values = sheet.parsed([chosen, *rivals], whole=False)
            if np.allclose(values[:, 0], np.nansum(values[:, 1:], axis=1)):
                return
    what = "other columns of numbers"
    option = f"Name the column with {choice.option()}"
    sheet.set_aside(what, columns=rivals, is_counted=False, option=option)


def _repeats_ids(sheet: Sheet, column: int) -> bool:
    """Whether a column could be one end of a table of pairs."""
    heading = sheet.header[column] if sheet.header else ""
    cells = sheet.cells[:, column].tolist()
    return (
        column == 0
        or sheet.holds_text(column)
        or (not headings.other_words(heading) and set(cells) <= set(sheet.cells[:, 0].tolist()))
    )


def _suitable_columns(columns: dict[int, str], end: End | None) -> list[int]:
    """The columns whose headings suit counts at this end. Each is a way to read the file."""
    sides = {k: headings.counted_at(name) for k, name in columns.items()}
    fitting = list[int]()
    unknown = list[int]()
    people = list[int]()
    for k, name in columns.items():
        words = headings.words(name)
        is_measure = words & (headings.ATTRIBUTE | headings.COST | headings.CODE)
        if (is_measure and not words & headings.COUNT) or (
            headings.speaks_of_zones(name) and not sides[k]
        ):
            continue
        if words & {"pop", "population", "households", "inhabitants"} and sides[k] == "origin":
            continue  # not everyone makes a trip
        if sides[k] is not None:
            fitting += [k] if end in (None, sides[k]) else []
        elif words & _ANY_COUNT and words <= headings.COUNT | _ANY_COUNT | {"of", "number"}:
            fitting.append(k)
        else:
            (people if words & headings.COUNT else unknown).append(k)
    # Workers may be counted at either end: beside jobs they are the residents.
    if end == "destination" and any(sides[k] for k in fitting):
        return fitting
    if people and not fitting and unknown and (end == "destination" or len(people) > 1):
        return []
    return fitting + people
