"""Counts by zone and category, from a wide or a long file or frame, as one wide table."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ticodm.census import ons as ons_categories
from ticodm.errors import InputError, list_some
from ticodm.files.columns import Choice
from ticodm.files.provenance import Provenance
from ticodm.files.tabular import headings
from ticodm.files.tabular.counts import counts_by_zone, id_column
from ticodm.files.tabular.frames import without_geometry
from ticodm.files.tabular.grid import is_number, parse_numbers
from ticodm.files.tabular.sheet import Sheet
from ticodm.files.values import check_counts
from ticodm.support.arrays import Floats, Ints

WHOLE_AREA = "area"  # the id of a lone row that names no zone

_ALL = re.compile(r"(all|total)\W*(modes?|persons|people|ages|trips|workers|categories.*|:.*)?")
_SHARE = re.compile(r"%|(?<![a-z])(shares?|per ?cent(age)?s?|pct|proportions?)(?![a-z])", re.I)
_PURPOSES = {"home", "work", "to", "from"}  # these head an end of the trips, or their purpose


class _Long(NamedTuple):
    """The long table that a wide one was made from, and its column of values."""

    sheet: Sheet
    value: int
    rows: Ints  # the row of `sheet` that fills each cell of the wide table, or -1


@dataclass(frozen=True)
class CategoryTable:
    """A sheet with a row for each zone and a column for each category, such as a mode or a band."""

    sheet: Sheet  # a row for each zone
    zone: int | None  # None for one row with no id
    long: _Long | None = None  # if `sheet` was made from a long table

    @cached_property
    def names(self) -> dict[int, str]:
        """The category of each column but the zone's, without the name of a census table."""
        header = enumerate(self.sheet.header or ())
        return {k: ons_categories.category(name) for k, name in header if k != self.zone}

    @cached_property
    def values(self) -> dict[int, Floats]:
        """The columns of numbers, only to look at, and without any row that is marked a total."""
        sheet = self.sheet
        is_total = np.array([headings.is_total(cell) for cell in sheet.cells[:, self.zone or 0]])
        zones = sheet if is_total.all() else sheet.rows(~is_total)
        return {k: numbers_in(zones, k) for k in self.names if self.long or sheet.holds_numbers(k)}

    @property
    def lines(self) -> str:
        """What a category is in the user's file."""
        return "rows" if self.long else "columns"

    def set_aside(
        self,
        what: str,
        columns: Sequence[int],
        *,
        is_counted: bool,
        option: str | None = None,
        unit: str | None = None,
    ) -> None:
        """Say why some categories are not used, as `Sheet.set_aside` does for columns."""
        names = [self.names[k] for k in columns]
        self.sheet.set_aside(
            what, columns=columns, names=names, is_counted=is_counted, option=option, unit=unit
        )

    def chosen(self, choice: Choice) -> list[int] | None:
        """The columns of the categories that the user lists with commas, or None without a list.

        A name may hold commas itself. The other categories are set aside.
        """
        if choice.value is None or (self.long and _names_column(self.long.sheet, choice)):
            return None
        rest = _listed(choice.value)
        columns = []
        for k in sorted(self.names, key=lambda k: -len(self.names[k])):
            for key in map(_listed, (self.sheet.heading(k), self.names[k])):
                if key in rest:
                    rest = rest.replace(key, ",")
                    columns.append(k)
        if rest.strip(",") or not columns:
            raise InputError(
                f"{self.sheet.source} has no {rest.strip(',')!r} among its {choice.input}. "
                f"It has {list_some(self.names.values(), 12)}."
            )
        others = [k for k in self.values if k not in columns]
        self.set_aside(f"{self.lines} that were not chosen", others, is_counted=bool(self.long))
        return sorted(set(columns))

    def counts(self, columns: list[int], *, whole: bool) -> pd.DataFrame:
        """The checked (zone, category) counts of these columns. A lone row is never a total.

        With `whole`, fractions are refused and the counts are integers.
        """
        sheet = self.sheet
        if self.long:  # so that a refusal names the very line
            long = self.long.sheet
            rows = self.long.rows[:, columns]
            rows = np.sort(rows[rows >= 0])
            used = long.rows(np.isin(np.arange(len(long.lines)), rows))
            check_counts(used.counts([self.long.value], whole=whole)[:, 0], used.place, whole=whole)
        if self.zone is not None and len(sheet.cells) > 1:
            counts = counts_by_zone(sheet, self.zone, columns, whole=whole)
        else:
            values = sheet.counts(columns, whole=whole)
            check_counts(
                values[0], lambda k: f"{sheet.place(0)} ({sheet.label(columns[k])})", whole=whole
            )
            zone = "" if self.zone is None else sheet.ids(self.zone)[0]
            counts = pd.DataFrame(values, pd.Index([zone or WHOLE_AREA], name="zone"))
        counts = counts.set_axis([self.names[k] for k in columns], axis=1)
        return counts.astype(np.int64) if whole else counts

    def provenance(self, choice: Choice, what: str, named: Sequence[str] = ()) -> Provenance:
        """End the reading. `what` describes the categories, and `named` are their headings."""
        sheet = self.sheet
        parts = []
        columns = list(named)
        if self.zone is not None and (sheet.cells[:, self.zone] != "").any():
            parts.append(f"zones from {sheet.label(self.zone)}")
            columns = [*sheet.headings_of(self.zone), *named]
        if self.long:
            parts.append(f"counts from {self.long.sheet.label(self.long.value)}")
            columns += self.long.sheet.headings_of(self.long.value)
        parts.append(f"and {what}" if parts else what)
        provenance = sheet.provenance(choice, ", ".join(parts), columns)
        if not self.long:
            return provenance
        _, before_widening = self.long.sheet.account()
        return replace(provenance, omissions=(*before_widening, *provenance.omissions))


def widened(
    sheet: Sheet, zone: int | None, labels: NDArray[Any], value: int, *, is_complete: bool
) -> CategoryTable:
    """The wide table of a sheet that has a row for each zone and label.

    `zone` and `value` are its columns. A missing pair is zero, or is refused if it `is_complete`.
    """
    sheet.numbers([value], whole=are_whole(sheet, [value]))
    ids = np.full(len(labels), "", object) if zone is None else sheet.ids(zone)
    firsts = sheet.cells[:, 0].tolist()
    # A last row may sum all the others, and name no zone or no category.
    is_total = np.array(
        [
            headings.is_total(code or label or first) and not (label and (code or zone is None))
            for code, label, first in zip(ids, labels, firsts, strict=True)
        ]
    )
    sheet.set_aside("totals", rows=is_total, is_counted=False)
    kept = np.flatnonzero(~is_total)
    i, zones = pd.factorize(ids[kept])
    j, names = pd.factorize(labels[kept].astype(object))
    is_again = pd.Index(i * len(names) + j).duplicated()
    if is_again.any():
        row = kept[is_again][0]
        whose = f" for zone {ids[row]}" if ids[row] else ""
        raise InputError(
            f'{sheet.place(row)} lists "{labels[row]}" again{whose}. '
            "Keep one row for each zone and category."
        )
    rows = np.full((len(zones), len(names) + 1), -1)
    rows[i, j + 1] = kept
    is_sum = np.array([headings.is_total(code) for code in zones], bool)
    is_lacking = (rows < 0) & ~is_sum[:, None] & [False, *(not is_overall(n) for n in names)]
    if is_lacking.any() and is_complete:
        raise InputError(
            f"{sheet.source} lacks a category for zone {list_some(zones[is_lacking.any(1)])}. "
            "It may be one page of a longer answer: get it again."
        )
    if is_lacking.any():
        sheet.remark("a category that is not listed for a zone is read as zero")
    cells = sheet.cells[:, value][rows]
    cells[rows < 0] = ""
    cells[is_lacking] = "0"
    cells[:, 0] = zones
    wide = replace(
        sheet,
        header=("" if zone is None else sheet.heading(zone), *names),
        cells=cells,
        lines=sheet.lines[kept[np.unique(i, return_index=True)[1]]],
        positions=np.arange(len(names) + 1),
    )
    return CategoryTable(wide.opened(), 0, _Long(sheet, value, rows))


def value_column(
    sheet: Sheet, keys: Sequence[int], choice: Choice, *, or_last: bool = False
) -> int:
    """The column of counts in a long table whose rows are told apart by the columns `keys`.

    A tie is refused, unless `or_last` takes the last.
    """
    if choice.value is not None and _names_column(sheet, choice):
        return sheet.column_named(choice.value)
    published = ons_categories.observations(sheet)
    if published is not None:
        return published
    numeric = [k for k in range(sheet.width) if k not in keys and sheet.holds_numbers(k)]
    if not numeric:
        raise InputError(f"{sheet.source} has no column of counts. Add one.")
    codes = {k: pd.factorize(sheet.cells[:, k].astype(object))[0] for k in (*keys, *numeric)}

    def describes(k: int, key: int) -> bool:
        kinds = codes[key].max() + 1
        return bool(len(set(zip(codes[key], codes[k], strict=True))) == kinds < len(codes[k]))

    def fitness(k: int) -> tuple[bool, ...]:
        """A sort key for column `k` as the counts, mostly by its heading: higher is better."""
        name = sheet.heading(k)
        is_fixed = any(describes(k, key) for key in keys) or sheet.counts_rows(k)
        is_counted = not says_share(name) and bool(headings.words(name) & headings.COUNT)
        is_measure = may_be_measure(name) and not says_share(name)
        return (
            not (is_fixed and is_measure),
            is_counted,
            not is_measure,
            not says_share(name),
            not is_fixed,
        )

    ranks = {k: fitness(k) for k in numeric}
    *tied, value = (k for k in numeric if ranks[k] == max(ranks.values()))
    if tied and not or_last:
        raise InputError(
            f"{sheet.source} has a row for each category, so it needs one column of counts, but "
            f"has {list_some(map(sheet.label, [*tied, value]))}. Name one with {choice.option()}."
        )
    rivals = [k for k in numeric if k != value and ranks[k][0] and not says_share(sheet.heading(k))]
    option = f"Name the column of counts with {choice.option()}"
    sheet.set_aside("other columns of numbers", columns=rivals, is_counted=False, option=option)
    return value


def zone_column(sheet: Sheet, choice: Choice, taken: Sequence[int] = ()) -> int:
    """The column of zone ids among those not `taken`, by `id_column`.

    A category may have any name, so columns of numbers are first ruled out if another is headed as
    zones.
    """
    header = sheet.header or ("",) * sheet.width
    first, *rest = [k for k in range(sheet.width) if k not in taken] or [0]
    zoned = [k for k in (first, *rest) if headings.speaks_of_zones(header[k])]
    zoned = [k for k in zoned if not is_fractional(numbers_in(sheet, k))]
    counts = [k for k in rest if sheet.holds_numbers(k) and k not in zoned]
    if not (first in zoned and _holds_codes(sheet, first)):
        counts = [k for k in counts if not heads_ids(header[k])]
    if zoned and sheet.holds_numbers(first) and header[first] and not heads_ids(header[first]):
        counts += [k for k in (first, *rest) if k < zoned[0] and not heads_ids(header[k])]
    # In a long table the categories may come first.
    if zoned and header[first] and not heads_ids(header[first]):
        rows = sheet.cells[:, [first, zoned[0]]].tolist()
        is_long = all(len(set(labels)) < len(rows) for labels in zip(*rows, strict=True))
        counts += range(zoned[0]) if is_long and len(set(map(tuple, rows))) == len(rows) else []
    return id_column(sheet, choice, counts=(*taken, *counts))


def with_zone_column(table: Any, choice: Choice, source: str) -> tuple[pd.DataFrame, Choice]:
    """A frame or dictionary with its zones in a column, which the choice names if it is new."""
    if isinstance(table, Mapping) and all(
        isinstance(v, Mapping | pd.Series) for v in table.values()
    ):
        table = pd.DataFrame(table).rename_axis("zone")
    if isinstance(table, pd.Series | pd.DataFrame) and table.index.nlevels > 1:
        table = pd.DataFrame(table).reset_index(allow_duplicates=True)
    if not isinstance(table, pd.DataFrame) or table.empty:
        kind = "band" if choice.input == "bands" else "segment"
        raise InputError(f"{source} must be a frame of zones, with a column for each {kind}.")
    frame = without_geometry(table)
    name = str(frame.index.name or "zone")
    if not (_has_zones_in_index(frame) if choice.zone is None else choice.zone == frame.index.name):
        return frame, choice
    frame = frame.reset_index(names=name, allow_duplicates=True)
    return frame, choice._replace(zone=name)


def _has_zones_in_index(frame: pd.DataFrame) -> bool:
    """Whether a frame's zones are its index, as no column of it looks more like ids."""
    names = [str(name) for name in frame.columns]
    index = frame.index
    if str(index.name) not in names and heads_ids(str(index.name)) and index.name != "index":
        return True
    is_counted = index.equals(pd.RangeIndex(len(index)))
    is_numeric = all(dtype.kind in "iuf" for dtype in frame.dtypes)
    for k, (name, (_, column)) in enumerate(zip(names, frame.items(), strict=True)):
        is_area = column.dtype.kind == "f" and is_fractional(column.to_numpy(float, na_value=0))
        # Ids repeat only in a long table, and not when they are those of larger zones.
        is_larger = k > 0 and is_numeric and not (column.is_unique or is_counted)
        if heads_ids(name) and not (is_area or headings.is_row_number(name) or is_larger):
            return False
    if index.name is not None or index.dtype.kind not in "iu":
        return True
    ends = [name for name in names if headings.names_zones(name)]
    is_end = ends == names[:1] and is_counted
    return not is_end and frame.dtypes.iloc[0].kind in "iuf"


def heads_ids(name: str) -> bool:
    """Whether a heading is that of zones, codes or row numbers, and not of a trip's purpose."""
    words = headings.words(name)
    is_end = headings.names_zones(name) and not words <= _PURPOSES | headings.NAME
    is_code = words & headings.CODE
    return bool(is_end or is_code or headings.speaks_of_zones(name) or headings.is_row_number(name))


def _holds_codes(sheet: Sheet, column: int) -> bool:
    """Whether each row has its own, and they are no names that a column of codes may follow."""
    cells = sheet.cells[:, column].tolist()
    return len(set(cells)) == len(cells) and bool(re.fullmatch(r"\S*\d\S*", cells[0]))


def _listed(names: str) -> str:
    """A list of names in lower case, with a comma before and after each, for matching."""
    return f",{re.sub(' *, *', ',', names.strip()).casefold()},"


def _names_column(sheet: Sheet, choice: Choice) -> bool:
    """Whether the user's choice is the name of one of the sheet's columns."""
    with suppress(InputError):
        return sheet.column_named(choice.value or "") >= 0
    return False


def numbers_in(sheet: Sheet, column: int) -> Floats:
    """A column to look at, with zero for whatever is not a number."""
    cells = sheet.cells[:, column].copy()
    with suppress(ValueError):
        return np.nan_to_num(cells.astype(float), posinf=0, neginf=0)
    cells[[not is_number(cell) for cell in cells.tolist()]] = ""
    for whole in (True, False):
        with suppress(InputError):
            values = parse_numbers(cells, whole=whole, delimiter=sheet.delimiter, place=str)
            return np.nan_to_num(values, posinf=0, neginf=0)
    return np.zeros(len(cells))


def are_whole(sheet: Sheet, columns: Sequence[int]) -> bool:
    """Whether to read these columns as whole numbers, in which case 1,250 is no fraction."""
    cells = sheet.cells[:, list(columns)].ravel()
    with suppress(InputError), np.errstate(invalid="ignore"):
        values = parse_numbers(cells, whole=True, delimiter=sheet.delimiter, place=str)
        return not (values % 1 > 0).any()
    # Beside 765, a 1.819 may be thousands. As whole numbers they are refused as doubtful.
    dotted = [cell for cell in cells.tolist() if "." in cell]
    if not dotted or not all(re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", cell) for cell in dotted):
        return False
    return any(int(cell) > max(map(float, dotted)) for cell in cells.tolist() if cell.isdecimal())


def is_fractional(values: Floats) -> bool:
    """Whether most are fractions, and not just one that was mistyped."""
    return bool(2 * np.count_nonzero(values % 1) > np.count_nonzero(values))


def is_overall(name: str) -> bool:
    """Whether a heading says that it covers all the categories."""
    return headings.is_total(name) or bool(_ALL.fullmatch(name.lower()))


def says_share(name: str) -> bool:
    """Whether a heading speaks of a share or a percentage."""
    return bool(_SHARE.search(name))


def may_be_measure(name: str) -> bool:
    """Whether a heading could be that of a measure or a label. Only the numbers can settle it."""
    is_measure = headings.words(name) & (headings.ATTRIBUTE | headings.COST)
    return bool(is_measure) or says_share(name) or heads_ids(name)


def measures(table: CategoryTable, columns: Sequence[int], counts: Sequence[int]) -> list[int]:
    """The `columns` whose headings and numbers both show that they are unlike the `counts`."""
    names = table.names
    values = table.values
    peers = [values[k] for k in counts if k in values and values[k].any()]
    are_peers_whole = bool(peers) and not any(map(is_fractional, peers))
    shares = [k for k in columns if says_share(names[k])]
    sums = np.sum([values[k] for k in shares], axis=0)
    are_percentages = (
        bool(peers) and np.any(sums) and np.all((abs(sums - 100) <= len(shares) / 2) | (sums == 0))
    )

    def is_no_count(k: int) -> bool:
        """Whether column `k` holds a year, row numbers, percentages or values no count has."""
        column = values[k]
        is_year = np.ptp(column) == 0 and headings.is_year(f"{column[0]:g}")
        is_odd = (column < 0).any() or (are_peers_whole and is_fractional(column))
        is_counter = heads_ids(names[k]) and table.sheet.counts_rows(k)
        return bool(is_year or is_odd or is_counter or (are_percentages and k in shares))

    return [k for k in columns if may_be_measure(names[k]) and is_no_count(k)]
