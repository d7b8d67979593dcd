"""Whether a file of pairs is long or a matrix, and which columns of a long one are which."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from ticodm.errors import InputError, list_some
from ticodm.files.columns import Choice
from ticodm.files.ids import id_texts
from ticodm.files.provenance import Provenance
from ticodm.files.tabular import headings
from ticodm.files.tabular.counts import pass_over
from ticodm.files.tabular.frames import FrameSheet, has_row_numbers, numeric_columns
from ticodm.files.tabular.grid import is_number
from ticodm.files.tabular.headings import OTHER_END, End
from ticodm.files.tabular.sheet import Sheet

_WIDEST = 60  # columns, for a long table whose ends are told by what they hold
_FRACTION = re.compile(r"-?\d*[.,]\d*[1-9]\d*")

_AXES = ("rows", "columns")
# A title or footnote such as "Rows are origins" or "Residence (rows)".
_SAID_OF_ROWS = re.compile(
    r"\brows?\s*(?::|=|are\b|show\b)\s*([^,;.]+?)(?:[,;.]|\bcol|$)"
    r"|(\w+) (?:\((?:in )?rows?\)|in (?:the )?rows\b)",
    re.IGNORECASE,
)

_WIDEST_LONG = 20  # columns, for a long table whose headings do not name its ends
_QUANTITIES = headings.VALUE | headings.COUNT | headings.COST
_NOT_AN_END = _QUANTITIES | (headings.ATTRIBUTE - headings.ZONE)
_NOT_AN_END |= {"indicator", "type", "typecode", "categories"}
_OWN_ENDS = {"origin", "orig", "o", "from", "destination", "dest", "d", "to"}


class LongColumns(NamedTuple):
    """The positions of the columns of a long table."""

    origin: int
    destination: int
    value: int | None  # without one, each row is a trip
    indicator: int | None = None  # Census 2021's place-of-work indicator
    weight: int | None = None

    @classmethod
    def beside(
        cls, sheet: Sheet, ends: tuple[int, int], value: int | None, weight: int | None = None
    ) -> "LongColumns":
        """These columns, and the place-of-work indicator if the sheet has one."""
        header = sheet.header or ()
        flags = [k for k, name in enumerate(header) if "place of work indicator" in name.lower()]
        return cls(*ends, value, next(iter(_prefer_codes(header, flags)), None), weight)

    def provenance(self, sheet: Sheet, choice: Choice) -> Provenance:
        """End the reading of the sheet, with a remark that names these columns."""
        origin = sheet.label(self.origin)
        destination = sheet.label(self.destination)
        first, second = (headings.end_of(sheet.heading(k)) for k in (self.origin, self.destination))
        is_told = choice.origin or choice.destination or first != second
        how = "" if is_told else " (by position, as no heading says which is which)"
        text = f"origins from {origin} and destinations from {destination}{how}"
        values = (
            "one trip a row" if self.value is None else f"values from {sheet.label(self.value)}"
        )
        weights = "" if self.weight is None else f", weighted by {sheet.label(self.weight)}"
        columns = sheet.headings_of(self.origin, self.destination, self.value, self.weight)
        return sheet.provenance(choice, f"{text}, and {values}{weights}", columns)


def long_ends(sheet: Sheet, choice: Choice, *, records: bool = False) -> tuple[int, int] | None:
    """The origin and destination of a long table, or None for a matrix.

    `records` may be trips, with no column of values.
    """
    ends = _chosen_ends(sheet, choice) or _ends_by_heading(sheet)
    if ends is not None or chosen_rows(choice):
        return ends
    if records and sheet.width == 2:
        return _ends_of_two_columns(sheet)
    if sheet.width > (2 if records else 3) and not _is_named_and_coded(sheet):
        named = [name for name in (choice.value, choice.weight) if name not in (None, "rows")]
        ends = _ends_by_content(sheet, values=[sheet.column_named(str(name)) for name in named])
    return ends or _ends_by_position(sheet, choice)


def long_columns(
    sheet: Sheet, ends: tuple[int, int], choice: Choice, *, costs: bool
) -> LongColumns:
    """The columns of a long table of trips or `costs`, once its ends are known."""
    return LongColumns.beside(sheet, ends, value_column(sheet, ends, choice, costs=costs))


# The ends of a long table


def _ends_of_two_columns(sheet: Sheet) -> tuple[int, int] | None:
    """The ends of a list of trips in two columns; None for zones with counts, or for a matrix."""
    first, second = (headings.end_of(name) for name in sheet.header or ("", ""))
    if not (first and second and first != second):
        starts, ends = (set(cells) for cells in sheet.some_rows().T.tolist())
        is_count = sheet.header and headings.words(sheet.header[1]) & _QUANTITIES
        if is_count or (sheet.header and not sheet.header[0]):
            return None
        if not _repeats(sheet, 0) and not ends <= starts:
            return None
    return (1, 0) if first != second and (first == "destination" or second == "origin") else (0, 1)


def _chosen_ends(sheet: Sheet, choice: Choice) -> tuple[int, int] | None:
    """The ends, if the user named one or both columns. One that is not named is inferred."""
    names = choice.origin, choice.destination
    if not any(names) or chosen_rows(choice):
        return None
    first, second = (None if name is None else sheet.column_named(name) for name in names)
    if first is None or second is None:
        pair = {*(_ends_by_heading(sheet) or _ends_by_content(sheet) or (0, 1))} - {first, second}
        other = pair.pop() if len(pair) == 1 else None
        first, second = (other if k is None else k for k in (first, second))
    if first is None or second is None or first == second:
        raise InputError(f"{sheet.source}: name two columns as its ends, {_end_options(choice)}.")
    return first, second


def _end_options(choice: Choice) -> str:
    """The options that name both ends, for a message."""
    return f"with {choice.option('origin')} and {choice.option('destination')}"


def _ends_by_heading(sheet: Sheet) -> tuple[int, int] | None:
    """The origin and destination columns, if the headings name them."""
    header = sheet.header or ()
    if len(header) < 3 or not header[0]:
        return None
    origins, destinations = (_end_columns(sheet, header, end) for end in OTHER_END)
    if not origins and len(destinations) == 1 and "workplace" in header[destinations[0]].lower():
        origins = _prefer_codes(header, range(destinations[0]))[:1]  # Census 2021 names no home
    named = origins + destinations
    if len(named) == 1 and named[0] < 2:
        held = _ends_by_content(sheet) if len(header) > 3 else None
        if held:
            return held
        other = [1 - named[0]] if _is_long(sheet, header) else []
        origins = origins or other
        destinations = destinations or other
    if len(origins) != 1 or len(destinations) != 1 or origins == destinations:
        return None
    ends = origins[0], destinations[0]
    return None if _is_matrix(sheet, header, ends) else _confirmed_ends(sheet, ends)


def _confirmed_ends(sheet: Sheet, ends: tuple[int, int]) -> tuple[int, int]:
    """The ends that the headings name, unless the columns' contents show others.

    Only a heading that merely mentions an end, as "workers_home" does, can be overruled.
    """
    plain = {k for k in ends if not headings.other_words(sheet.heading(k))}
    if len(plain) == 2 or sheet.width == 3:
        return ends
    starts, stops = (set(sheet.some_rows()[:, k].tolist()) for k in ends)
    if 2 * len(starts & stops) > min(len(starts), len(stops)):
        return ends
    held = _ends_by_content(sheet)
    return held if held and {*held} & (plain or {*ends}) else ends


def _end_columns(sheet: Sheet, header: Sequence[str], end: End) -> list[int]:
    """The columns whose headings best name this end, preferring ids and plain words."""
    plain = headings.ORIGIN if end == "origin" else headings.DESTINATION
    columns = []
    for k, name in enumerate(header):
        # D1 is a zone of a matrix, and so is a lone D among many headings.
        if headings.end_of(name) != end or re.fullmatch(r"[A-Za-z]\W?\d+", name):
            continue
        is_lone = len(name) == 1 and name.isascii() and len(header) > 3
        if is_lone and not (
            k < 3 and _repeats(sheet, k) and _repeats(sheet, 0) and len(header[0]) == 1
        ):
            continue
        # One letter among many words, as in NBFLUX_C21_POP01P, is no sign of an end.
        others = headings.other_words(name)
        is_slight = len(others) > 2 and all(len(w) == 1 for _, w in headings.ends_named(name))
        if not (others & _NOT_AN_END or (is_slight and name.isascii())):
            columns.append(k)
    # A survey also has the household's id, and the purpose at each end.
    bare = [k for k in columns if not headings.other_words(header[k])]
    coded = [k for k in columns if headings.words(header[k]) & headings.CODE]
    zoned = [k for k in bare if headings.speaks_of_zones(header[k])]
    explicit = [k for k in columns if k in bare or (k in coded and not zoned)]
    explicit = [
        k for k in explicit if {word for _, word in headings.ends_named(header[k])} & _OWN_ENDS
    ]
    columns = [k for k in explicit if not headings.words(header[k]) & headings.NAME] or columns
    columns = _prefer_codes(header, columns)
    columns = [k for k in columns if not headings.words(header[k]) & headings.NAME] or columns
    columns = [k for k in columns if headings.words(header[k]) & plain] or columns
    columns = [k for k in columns if not _labels_another(sheet, k, columns)] or columns
    # Beside a column of ids, "work" heads the trips to work.
    return [k for k in columns if len(columns) > 1 and sheet.holds_text(k)] or columns


def _labels_another(sheet: Sheet, column: int, among: Sequence[int]) -> bool:
    """Whether a heading only adds to another's, as L_DCLT does to DCLT."""
    words = headings.words(sheet.heading(column))
    shorter = [k for k in among if headings.words(sheet.heading(k)) < words]
    return any(describes_end(sheet, column, (k,)) for k in shorter)


def _is_matrix(sheet: Sheet, header: Sequence[str], ends: tuple[int, int]) -> bool:
    """Whether headings that seem to name `ends` are a matrix's corner and a zone like West End."""
    first, second = sorted(ends)
    if sheet.holds_text(second):
        return False
    if len(header[first]) > 1 and len(header[second]) == 1 and header[second].isascii():
        return True
    ids = set(sheet.cells[:, 0].tolist())
    if _repeats(sheet, 0):
        return False
    if first > 0 or ids.intersection(header[1:]):
        return bool(ids.intersection(header[1:]))
    is_odd = headings.other_words(header[second]) - headings.other_words(header[first])
    has_values = any(headings.words(name) & _QUANTITIES for name in header)
    return bool(is_odd and not has_values)


def _repeats(sheet: Sheet, column: int) -> bool:
    """Whether a label recurs in the first rows of a column."""
    cells = sheet.cells[:5000, column].tolist()
    return len(set(cells)) < len(cells)


def _prefer_codes(header: Sequence[str], columns: Sequence[int]) -> list[int]:
    """The columns headed as codes among these, or all of them if none is."""
    return [k for k in columns if headings.words(header[k]) & headings.CODE] or list(columns)


def _ends_by_position(sheet: Sheet, choice: Choice) -> tuple[int, int] | None:
    """The first two columns as the ends of a long table, or None for a matrix.

    This is the last resort, so a layout that stays in doubt is refused.
    """
    header = sheet.header
    if header is None:
        firsts = sheet.cells[:3, :2].ravel().tolist()
        is_bare = sheet.cells.shape == (3, 3) and any(
            re.fullmatch(r"\d*\.\d*[1-9]\d*", c) for c in firsts
        )
        is_bare &= len(set(firsts)) > 3  # a skim with no ids, and not tracts such as 101.02
        if (sheet.width == 3 and not is_bare) or (
            sheet.width > 3 and (choice.value or choice.weight)
        ):
            return 0, 1
        raise InputError(
            f"{sheet.source} has {sheet.width} columns and no header. A matrix needs ids in its "
            "first row and column. A long table needs the header origin, destination, value."
        )
    if sheet.width < 3 or _is_named_and_coded(sheet):
        return None
    is_wide = sheet.width > _WIDEST_LONG
    has_more_text = not is_wide and any(map(sheet.holds_text, range(2, sheet.width - 1)))
    is_numbered = sheet.width > 3 and headings.is_row_number(header[0])
    is_long = _is_long(sheet, header) or bool(choice.value or choice.weight)
    has_more_text |= not (is_wide or is_long) and sheet.holds_text(sheet.width - 1)
    ends = [headings.end_of(name) for name in header[:2]]
    if has_more_text or (is_long and (is_numbered or (ends[0] == ends[1] == "destination"))):
        raise InputError(
            f"{sheet.source}: cannot tell the origin and destination among the columns "
            f"{list_some(header, 8)}. Name them {_end_options(choice)}."
        )
    if is_long and (ends[0] == "destination" or ends[1] == "origin") and ends[0] != ends[1]:
        return 1, 0
    return (0, 1) if is_long else None


def _is_long(sheet: Sheet, header: Sequence[str]) -> bool:
    """Whether the second column holds ids, as that of a matrix does not."""
    if _is_named_and_coded(sheet):
        return False
    if sheet.holds_text(1):
        return True
    if sheet.width > _WIDEST_LONG or not header[0]:
        return False
    is_repeated = _repeats(sheet, 0) and not set(header[1:]) <= set(sheet.cells[:, 0].tolist())
    second = headings.words(header[1])
    third = headings.words(header[2])
    is_headed = (headings.names_zones(header[1]) and not second & third) or third & headings.VALUE
    if sheet.width == 3:
        return bool(is_headed or is_repeated)
    return is_repeated and not header[1].isdigit() and bool(second & headings.words(header[0]))


def _ends_by_content(sheet: Sheet, *, values: Collection[int] = ()) -> tuple[int, int] | None:
    """The origin and destination columns, if just one pair of columns holds ids from one set.

    The columns in `values` are not considered. Headings only decide which end is which.
    """
    if sheet.width > _WIDEST or _may_be_matrix(sheet):
        return None
    cells = sheet.some_rows().T.tolist()
    header = sheet.header or ("",) * sheet.width
    ids = {k: set(texts) - {""} for k, texts in enumerate(cells) if k not in values}
    ids = {k: texts for k, texts in ids.items() if _may_be_ids(texts, header[k], len(cells[0]))}

    def pairs(a: int, b: int) -> int:
        """How many distinct pairs of labels two columns hold."""
        return len(set(zip(cells[a], cells[b], strict=True)))

    def labels(k: int) -> frozenset[int]:
        """The columns that say what this one does, as a name nearly does beside a code."""
        sizes = {m: min(len(ids[k]), len(ids[m])) for m in ids if ids[k].isdisjoint(ids[m])}
        alike = (m for m, n in sizes.items() if pairs(k, m) - n <= 0.3 * min(n, len(cells[k]) - n))
        return frozenset([k, *alike])

    @cache
    def zones(k: int) -> set[str]:
        """A column's ids: all of them, as a sample of a national file has too few in common."""
        return set(sheet.labels(k)) - {""} if len(sheet.row_lines()) > len(cells[k]) else ids[k]

    def shared(a: int, b: int) -> int:
        return len(zones(a) & zones(b))

    crossed = [
        (a, b) for a, b in combinations(ids, 2) if pairs(a, b) > max(len(ids[a]), len(ids[b]))
    ]
    candidates = [
        (a, b) for a, b in crossed if 2 * shared(a, b) > min(len(zones(a)), len(zones(b)))
    ]
    if (0, 1) in crossed and (0, 1) not in candidates and pairs(0, 1) == len(cells[0]):
        return None  # the origins and the destinations are two sets
    candidates = [pair for pair in candidates if pairs(*pair) == len(cells[0])] or [
        (a, b) for a, b in candidates if 2 * shared(a, b) > len(zones(a) | zones(b))
    ]
    sides = {k: labels(k) for pair in candidates for k in pair}
    if len({frozenset((sides[a], sides[b])) for a, b in candidates}) != 1:
        return None
    a, b = max(candidates, key=lambda pair: all(re.search(r"\d", zone) for zone in ids[pair[0]]))
    first, second = ({headings.end_of(header[m]) for m in sides[k]} - {None} for k in (a, b))
    if first and first == second:
        return None
    return (b, a) if first == {"destination"} or second == {"origin"} else (a, b)


def describes_end(sheet: Sheet, column: int, ends: tuple[int, ...]) -> bool:
    """Whether a column has one value for each zone of an end, as its region or its easting has."""
    rows = sheet.some_rows()
    cells = rows[:, column].tolist()
    for zones in (rows[:, end].tolist() for end in ends):
        count = len(set(zones))
        if (
            len(set(zip(zones, cells, strict=True))) == count <= len(zones) / 3
            and len(set(cells)) > 1
        ):
            return True
    return False


def _may_be_ids(labels: set[str], heading: str, rows: int) -> bool:
    """Whether a column's distinct `labels` recur, and are not fractions or headed as a quantity."""
    words = headings.words(heading)
    is_quantity = bool(words) and words <= headings.VALUE | headings.COUNT | headings.COST
    is_fractional = 2 * sum(bool(_FRACTION.fullmatch(label)) for label in labels) > len(labels)
    return 1 < len(labels) < rows and not is_quantity and not is_fractional


def _may_be_matrix(sheet: Sheet) -> bool:
    """Whether a sheet may be a matrix: each id once in its first column, and numbers beside it."""
    first = sheet.some_rows()[:, 0].tolist()
    if any(map(sheet.holds_text, range(1, sheet.width))):
        return False
    if sheet.header is None or not set(first).isdisjoint(sheet.header[1:]):
        return True
    corner = sheet.header[0]
    is_record = headings.words(corner) & headings.CODE and headings.other_words(corner)
    return len(set(first)) == len(first) and not (is_record or headings.is_row_number(corner))


# The values of a long table


def named_value(sheet: Sheet, ends: tuple[int, int], choice: Choice) -> int:
    """The position of the column of values that the user named, which must not be an end."""
    named = sheet.column_named(str(choice.value))
    if named in ends:
        raise InputError(
            f"{sheet.source}: {choice.value} is read as one end of the pairs. If it holds the "
            f"values, name the ends {_end_options(choice)}."
        )
    return named


def value_column(
    sheet: Sheet,
    ends: tuple[int, int],
    choice: Choice,
    *,
    costs: bool,
    among: list[int] | None = None,
) -> int:
    """The column that the user named, or the only one whose heading suits trips, or costs.

    `ends` are the origin and destination columns. `among` lists the candidates, which by default
    are all the others.
    """
    if choice.value is not None:
        return named_value(sheet, ends, choice)
    others = among or [k for k in range(sheet.width) if k not in ends]
    if len(others) == 1:
        return others[0]
    if not others:
        raise InputError(
            f"{sheet.source} has pairs of zones but no values. Add a third column, or if each row "
            "is one sampled trip, give it as --survey."
        )
    header = sheet.header or [str(k + 1) for k in range(sheet.width)]
    numeric = [k for k in others if sheet.holds_numbers(k)]
    overall = [k for k in numeric if header[k].lower().startswith(headings.OVERALL) and not costs]
    if len(overall) == 1 or len(numeric) == 1:
        return (overall or numeric)[0]
    is_other = headings.is_no_cost if costs else headings.is_no_count
    varied = [k for k in numeric if not describes_end(sheet, k, ends)]
    fitting = _suitable_columns({k: header[k] for k in numeric}, costs=costs)
    for candidates in (
        fitting,
        [k for k in varied if len(varied) == 1 and not is_other(header[k])],
    ):
        if len(candidates) == 1:
            rivals = [k for k in varied if k != candidates[0] and not is_other(header[k])]
            pass_over(sheet, candidates[0], rivals, choice)
            return candidates[0]
    raise InputError(
        f"{sheet.source} should have one column of values beside its ends, {sheet.label(ends[0])} "
        f"and {sheet.label(ends[1])}, but has {len(numeric)}: "
        f"{list_some((header[k] for k in numeric), 12) or 'no numbers'}. "
        f"Name one with {choice.option()}, or other ends {_end_options(choice)}."
    )


def _suitable_columns(columns: dict[int, str], *, costs: bool) -> list[int]:
    """The columns whose headings suit trips, or `costs`. Each of them is a way to read the file."""
    fitting = list[int]()
    partial = list[int]()
    unknown = list[int]()
    for k, name in columns.items():
        words = headings.words(name) - {"travel", "of", "number", "num", "od", "obs"}
        is_cost = words & headings.COST
        is_count = words & headings.COUNT
        is_other = words & (headings.ATTRIBUTE | headings.CODE) or headings.is_row_number(name)
        if words and words <= {"value", "values"}:
            fitting.append(k)
        elif is_cost if costs else is_count and not is_cost:
            (fitting if words <= _QUANTITIES else partial).append(k)
        elif not (is_cost or is_count or is_other):
            unknown.append(k)
    # The trips by bus are not the trips, when another column may be those by car.
    return [] if partial and unknown and not fitting else fitting + partial


# Which end of the trips a matrix has in its rows


def rows_end(sheet: Sheet, choice: Choice) -> End:
    """The end in the rows of a matrix, from its corner and the headings around it."""
    if sheet.header is None:
        raise InputError(
            f"{sheet.source} has no header, so as a matrix it has no ids. Put the zones' ids in "
            "its first row and its first column, with the corner blank."
        )
    corner = sheet.header[0]
    banners = [{cell for cell in row[1:] if cell} for row in sheet.above if not row[0]]
    across = next((banner.pop() for banner in reversed(banners) if len(banner) == 1), "")
    stubs = [row[0] for row in sheet.below if row[0] and not any(row[1:])]
    said = _SAID_OF_ROWS.search(sheet.remarks)
    told = (said[1] or said[2]) if said else ""
    halves = re.split(r"\\|/|\||->|→| by | x ", corner, maxsplit=1)
    if stubs and headings.axis_end(stubs[-1]) and stubs[-1] not in sheet.header[1:]:
        down, across = stubs[-1], corner  # as TableBuilder and pandas write it
    elif headings.axis_end(told):
        down = told
    elif len(halves) == 2 and all(map(headings.axis_end, halves)):
        down, across = halves
    else:
        down = corner
        # Alone, "destination" may head the columns as well as the rows.
        ends = [end for end, _ in headings.ends_named(corner)]
        is_lone = headings.axis_end(corner) == "destination" or (
            ends == ["destination", "origin"] and not headings.other_words(corner)
        )
        if is_lone and not headings.axis_end(across) and not chosen_rows(choice):
            raise _unclear_direction(sheet.source, repr(corner), choice)
    return matrix_rows(sheet.source, down, across, choice)


def by_codes(sheet: Sheet) -> Sheet:
    """A matrix that has both names and codes, as one with its codes alone."""
    if not _is_named_and_coded(sheet):
        return sheet
    names = (sheet.header or ())[2:]
    codes = dict(sheet.cells[:, :2].tolist())
    heads = next((row[2:] for row in sheet.below if any(row[2:])), ("",) * len(names))
    header = (head or codes.get(name) or name for name, head in zip(names, heads, strict=True))
    cells = sheet.cells[:, 1:].copy()
    cells[:, 0] = np.where(cells[:, 0] == "", sheet.cells[:, 0], cells[:, 0])
    return replace(sheet, header=("", *header), cells=cells, positions=sheet.positions[1:])


def chosen_rows(choice: Choice) -> End | None:
    """The end that the user put in the rows of a matrix."""
    said: dict[End, str | None] = {"origin": choice.origin, "destination": choice.destination}
    ends = {end if at == "rows" else OTHER_END[end] for end, at in said.items() if at in _AXES}
    if len(ends) > 1:
        raise InputError(f"Both ends of {choice.input} are put in its {choice.origin}. Name one.")
    return next(iter(ends), None)


def matrix_rows(source: str, rows: str, columns: str, choice: Choice) -> End:
    """The end in the rows of a matrix, from what heads its rows and its columns."""
    chosen = chosen_rows(choice)
    if chosen:
        return chosen
    down = headings.axis_end(rows)
    across = headings.axis_end(columns)
    if down and down == across:
        raise _unclear_direction(source, f"{rows!r} and {columns!r}", choice)
    return down or (OTHER_END[across] if across else "origin")


def _unclear_direction(source: str, heading: str, choice: Choice) -> InputError:
    """The error for a matrix whose `heading` does not say which end is in its rows."""
    return InputError(
        f"{source}: the heading {heading} leaves open which way the trips run. Say where the "
        f"origins are: {choice.option('origin', 'rows')} or {choice.option('origin', 'columns')}."
    )


def matrix_note(rows: End) -> str:
    """How a remark describes a matrix that has this end in its rows."""
    return f"a matrix with {rows}s in its rows and {OTHER_END[rows]}s in its columns"


def _is_named_and_coded(sheet: Sheet) -> bool:
    """Whether the rows of a matrix have a name and then a code, as Nomis gives them."""
    return sheet.width > 2 and (sheet.header or ("", ""))[1].lower() == "mnemonic"


# Users' frames, whose index and types tell more than a file's text does


def frame_long_ends(
    sheet: FrameSheet, choice: Choice, *, is_keyed: bool, records: bool
) -> tuple[int, int] | None:
    """The origin and destination columns of a long frame, or None for a matrix.

    If it `is_keyed`, its first two columns were its index. `records` may have no column of values.
    """
    if choice != Choice(choice.input) or _ends_by_heading(sheet):
        return long_ends(sheet, choice, records=records)
    frame = sheet.frame
    is_numbered = has_row_numbers(frame)
    # The columns of a matrix are zones, and so is its index unless that is the rows' numbers.
    if is_numbered and not any(is_number(str(name)) for name in frame.columns):
        ends = None
        if records and sheet.width == 2:
            ends = long_ends(sheet, choice, records=True)
        elif sheet.width > (2 if records else 3):
            ends = _ends_by_content(sheet)
        if ends:
            return ends
    if sheet.width < 3:
        return None
    is_numeric = numeric_columns(frame)
    if not any(is_numeric[:2]):
        is_long = all(is_numeric[2:]) or (sheet.width == 3 and is_numbered)
    else:
        is_value = headings.words(str(frame.columns[2])) & (headings.VALUE | headings.COST)
        is_long = bool(is_value) and is_numbered
    if is_long or is_keyed:
        first, second = (headings.end_of(str(name)) for name in frame.columns[:2])
        return (1, 0) if first == "destination" or second == "origin" else (0, 1)
    has_text = any(map(sheet.holds_text, range(1, sheet.width)))  # so it is no matrix
    return long_ends(sheet, choice, records=records) if has_text and is_numbered else None


def has_one_end_in_index(frame: pd.DataFrame) -> bool:
    """Whether the index is one end and the first column the other, as after `index_col=0`."""
    names = [str(name) for name in (frame.index.name, *frame.columns[:1])]
    ends = {headings.end_of(name) for name in names if headings.names_zones(name)}
    return ends == set(OTHER_END) and frame.shape[1] > 1 and names[1] not in frame.index


def is_numeric_matrix(frame: pd.DataFrame) -> bool:
    """Whether a frame is surely a matrix: all numbers, and either labelled or very wide."""
    is_labelled = frame.index.dtype.kind not in "iu"
    return all(numeric_columns(frame)) and (is_labelled or frame.shape[1] > 100)


def with_ids_in_index(frame: pd.DataFrame) -> pd.DataFrame:
    """A matrix with its ids moved to its index, if they are its first column."""
    if frame.shape[1] > 1 and has_row_numbers(frame):
        corner = str(frame.columns[0])
        shared = set(id_texts(frame.iloc[:, 0])) & set(id_texts(frame.columns[1:]))
        is_listed = not is_number(corner) and 2 * len(shared) > min(len(frame), frame.shape[1] - 1)
        if not numeric_columns(frame)[0] or headings.names_zones(corner) or is_listed:
            return frame.iloc[:, 1:].set_axis(frame.iloc[:, 0])
    return frame
