"""Files with one count per zone: margins and jobs."""

import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ticodm.errors import InputError, list_some
from ticodm.files.columns import Choice, as_choice
from ticodm.files.tabular import headings
from ticodm.files.tabular.headings import End
from ticodm.files.tabular.sheet import Sheet, read_sheet
from ticodm.files.tabular.totals import BY_SUM, Taken, check_totals, find_totals
from ticodm.support.arrays import Floats, Mask

# Which columns of a file of counts by zone hold the ids, and which the counts.

_COUNTED_AT: dict[str, End] = {
    "origins": "origin",
    "destinations": "destination",
    "jobs": "destination",
}
_OVERALL = r"^(obs\W?_?value|c000)$|\ball categories\b"  # Nomis, LODES, Census 2011
_ANY_COUNT = {"value", "values", "count", "counts", "trips", "flow", "flows", "total", "all", "n"}


class ZoneColumns(NamedTuple):
    zone: int
    value: int

    def note(self, sheet: Sheet, choice: Choice) -> str:
        zone, value = map(sheet.label, self)
        return sheet.note(
            choice, f"zones from {zone}, and counts from {value}", sheet.headings_of(*self)
        )


def zone_columns(sheet: Sheet, choice: Choice) -> ZoneColumns:
    """The columns that the user named, or else those that the headings leave in no doubt."""
    value = None if choice.value is None else sheet.column_named(choice.value)
    zone = id_column(sheet, choice, counts=() if value is None else (value,))
    if value == zone:
        raise InputError(
            f"{sheet.source}: {sheet.label(zone)} cannot hold both the zones and their counts. "
            f"Name the ids with {choice.option('zone')}, and the counts with {choice.option()}."
        )
    return ZoneColumns(zone, _value_column(sheet, zone, choice) if value is None else value)


def id_column(sheet: Sheet, choice: Choice, *, counts: tuple[int, ...] = ()) -> int:
    """A column headed as codes, else one headed as zones, else the first; never a row number."""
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
    header = sheet.header or ()
    names = {k: headings.words(header[k]) for k in columns}
    if sheet.width > 2:
        for needs in ((headings.CODE, headings.ZONE), (headings.CODE,)):
            found = [k for k in columns if all(names[k] & need for need in needs)]
            if found:
                return found[0]
    zoned = [k for k in columns if headings.names_zones(header[k])]
    is_count = names[columns[0]] & headings.VALUE or (
        sheet.width > 2
        and headings.counted_at(header[columns[0]])
        and headings.other_words(header[columns[0]])
    )
    return zoned[0] if zoned and is_count else columns[0]


def _could_be_ids(sheet: Sheet, column: int, first: int, is_counter: bool) -> bool:
    heading, cells = (sheet.header or ())[column], sheet.cells[:, column].tolist()
    found, filled = headings.words(heading), [cell for cell in cells if cell]
    if headings.is_row_number(heading) or cells == sheet.cells[:, first].tolist():
        return False
    if not filled or len(set(filled)) < len(filled):
        return False
    if sheet.holds_text(column):  # a wrong choice here shows at once, as ids that do not match
        return is_counter and not found & headings.NAME
    if not all(cell.removesuffix(".0").isdigit() for cell in filled) or found == {"area"}:
        return False
    if headings.speaks_of_zones(heading) or found & headings.CODE:
        return True
    return is_counter and not (_is_count(heading) or found & headings.ATTRIBUTE or not found)


def _is_only_number(sheet: Sheet, column: int, first: int) -> bool:
    return [k for k in range(sheet.width) if k != first and sheet.holds_numbers(k)] == [column]


def _is_count(heading: str) -> bool:
    found = headings.words(heading)
    return bool(found & (headings.COUNT | _ANY_COUNT) or headings.counted_at(heading))


def _value_column(sheet: Sheet, zone: int, choice: Choice) -> int:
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
    fitting = _fitting({k: header[k] for k in numeric}, _COUNTED_AT.get(choice.input))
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
    end, side = _COUNTED_AT.get(choice.input), headings.counted_at(heading)
    if side is not None and end is not None and side != end:
        return False
    return not headings.is_no_count(heading)


def pass_over(sheet: Sheet, chosen: int, rivals: list[int], choice: Choice) -> None:
    """Report as a guess that a heading was preferred to these, unless they are its parts."""
    if len(rivals) > 1:
        with suppress(InputError):
            values = sheet.parsed([chosen, *rivals], whole=False)
            if np.allclose(values[:, 0], np.nansum(values[:, 1:], axis=1)):
                return
    what, option = "other columns of numbers", f"Name the column with {choice.option()}"
    sheet.set_aside(what, columns=rivals, is_counted=False, option=option)


def _repeats_ids(sheet: Sheet, column: int) -> bool:
    """Whether a column could be one end of a table of pairs."""
    heading, cells = sheet.header[column] if sheet.header else "", sheet.cells[:, column].tolist()
    return (
        column == 0
        or sheet.holds_text(column)
        or (not headings.other_words(heading) and set(cells) <= set(sheet.cells[:, 0].tolist()))
    )


def _fitting(columns: dict[int, str], end: End | None) -> list[int]:
    """The columns whose headings suit this end. Each of them is a way to read the file."""
    sides = {k: headings.counted_at(name) for k, name in columns.items()}
    fitting, unknown, people = list[int](), list[int](), list[int]()
    for k, name in columns.items():
        found = headings.words(name)
        is_measure = found & (headings.ATTRIBUTE | headings.COST | headings.CODE)
        if (is_measure and not found & headings.COUNT) or (
            headings.speaks_of_zones(name) and not sides[k]
        ):
            continue
        if found & {"pop", "population", "households", "inhabitants"} and sides[k] == "origin":
            continue  # not everyone makes a trip
        if sides[k] is not None:
            fitting += [k] if end in (None, sides[k]) else []
        elif found & _ANY_COUNT and found <= headings.COUNT | _ANY_COUNT | {"of", "number"}:
            fitting.append(k)
        else:
            (people if found & headings.COUNT else unknown).append(k)
    # Workers may be counted at either end: beside jobs they are the residents.
    if end == "destination" and any(sides[k] for k in fitting):
        return fitting
    if people and not fitting and unknown and (end == "destination" or len(people) > 1):
        return []
    return fitting + people


# Files with one count per zone: margins and jobs.

OR_ROUND = "Correct it or use --round"


def read_counts(
    path: str | Path, *, column: str | Choice | None = None, whole: bool = True
) -> pd.Series:
    """Counts by zone id, with ``attrs["notes"]`` on what was read."""
    return sheet_counts(read_sheet(path), as_choice(column, "counts"), whole=whole)


def sheet_counts(sheet: Sheet, choice: Choice, *, whole: bool = True) -> pd.Series:
    """`read_counts` on a sheet that is already read."""
    columns = zone_columns(sheet, choice)
    counts, taken = _zone_rows(sheet, columns.zone, [columns.value], whole, OR_ROUND)
    return with_attrs(counts.iloc[:, 0], sheet, columns.note(sheet, choice), taken.iloc[:, 0])


def with_attrs(counts: pd.Series, sheet: Sheet, note: str, taken: pd.Series) -> pd.Series:
    counts.attrs = sheet.attrs(note) | ({"taken": Taken(taken)} if len(taken) else {})
    return counts


def counts_by_zone(
    sheet: Sheet, zone: int, columns: list[int], *, whole: bool, advice: str = OR_ROUND
) -> pd.DataFrame:
    """These columns of counts by zone id, with a row of totals checked and taken out."""
    return _zone_rows(sheet, zone, columns, whole, advice)[0]


def _zone_rows(
    sheet: Sheet, zone: int, columns: list[int], whole: bool, advice: str
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The zones, and a row that is a total only by its sum."""
    ids = sheet.ids(zone)
    values = sheet.counts(columns, whole=whole)
    is_marked, is_sum = total_rows(sheet, ids, values)
    is_total = is_marked | is_sum
    rows = np.flatnonzero(~is_total)
    if not len(rows):
        raise InputError(f"{sheet.source} has a total but no zones. Add a row for each zone.")
    _check_ids(sheet, ids, rows)
    for counts in values[rows].T:
        check_counts(
            counts,
            lambda k: f"{sheet.place(rows[k])} (zone {ids[rows[k]]})",
            whole=whole,
            advice=advice,
        )
    check_total_rows(sheet, values, is_marked, is_total)
    names = [sheet.header[k] if sheet.header else None for k in columns]
    counts = pd.DataFrame(values, pd.Index(ids, name="zone"), names)
    return counts[~is_total].astype(np.int64 if whole else float), counts[is_sum]


def total_rows(sheet: Sheet, ids: np.ndarray, values: Floats) -> tuple[Mask, Mask]:
    """Set aside the rows that are labelled as totals, and one that is a total by its sum."""
    labels = np.array([code or first for code, first in zip(ids, sheet.cells[:, 0], strict=True)])
    is_marked = sheet.are_totals(labels.tolist())
    found = find_totals(sheet, values[~is_marked], ids[~is_marked])
    is_sum = (ids == found.row) & ~is_marked
    sheet.set_aside("totals", rows=is_marked, names=labels[is_marked], is_counted=False)
    for each in found.omissions:
        sheet.set_aside(BY_SUM, rows=is_sum, names=each.names, is_counted=False, option=each.option)
    return is_marked, is_sum


def check_total_rows(sheet: Sheet, values: Floats, is_marked: Mask, is_total: Mask) -> None:
    for row in np.flatnonzero(is_marked).tolist():
        names = [f"{sheet.place(row)}: the total"] * values.shape[1]
        check_totals(sheet, values[~is_total], values[row], names)


def check_counts(
    values: Floats, place: Callable[[int], str], *, whole: bool = True, advice: str = OR_ROUND
) -> None:
    """Refuse the first count that is missing, negative or fractional.

    `advice` is for a fraction: give another wherever --round would not round these values.
    """
    with np.errstate(invalid="ignore"):
        faults = (
            (np.isnan(values), "is missing. Fill it in; write 0 for none"),
            (values < 0, "is negative ({:.12g}). Counts are zero or more: correct it"),
            (values > 2**53, "is too large ({:.12g}). Correct it"),
            ((values % 1 > 0) & whole, "is not a whole number ({:.12g}). " + advice),
        )
    for faulty, fault in faults:
        if faulty.any():
            k, others = int(np.argmax(faulty)), int(faulty.sum()) - 1
            more = f" The same goes for {others:,} more." if others else ""
            raise InputError(f"{place(k)}: the count {fault.format(values[k])}.{more}")


def _check_ids(sheet: Sheet, ids: np.ndarray, rows: np.ndarray) -> None:
    seen: dict[str, int] = {}
    for row in rows:
        if not ids[row]:
            raise InputError(f"{sheet.place(row)} has no zone id. Add it or delete the row.")
        if seen.setdefault(ids[row], row) != row:
            raise InputError(
                f"{sheet.place(row)}: zone {ids[row]} is repeated from line "
                f"{sheet.lines[seen[ids[row]]]}. Keep one row for each zone."
            )
