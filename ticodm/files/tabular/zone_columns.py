"""Which columns of a file of counts by zone hold the ids, and which the counts."""

import re
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ticodm.errors import InputError, list_some
from ticodm.files.columns import Choice
from ticodm.files.tabular import headings
from ticodm.files.tabular.headings import End
from ticodm.files.tabular.sheet import Sheet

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
        return sheet.note(choice, f"zones from {zone}, and counts from {value}")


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
