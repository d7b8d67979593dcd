"""Trips by band of distance or cost, from each zone or from the whole area."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import pairwise, permutations
from os import PathLike, fspath
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ticodm.census import ons as ons_categories
from ticodm.census.ons import category, observations
from ticodm.errors import InputError, list_some
from ticodm.files.columns import Choice, as_choice
from ticodm.files.provenance import PEOPLE, source_of
from ticodm.files.tabular import headings
from ticodm.files.tabular.frames import as_sheet
from ticodm.files.tabular.grid import is_number, read_grid
from ticodm.files.tabular.sheet import Sheet, find_sheet
from ticodm.inputs.band_headings import (
    Band,
    band_edges,
    bands_among,
    in_common_unit,
    parse_band,
    unit_of,
)
from ticodm.inputs.category_table import (
    WHOLE_AREA,
    CategoryTable,
    are_whole,
    is_overall,
    measures,
    says_share,
    value_column,
    widened,
    with_zone_column,
    zone_column,
)
from ticodm.inputs.labelled import BandTable
from ticodm.inputs.modes import NO_TRIP, recognised_modes
from ticodm.support.arrays import Floats

_SAMPLE = 500  # rows that are searched for bands
# Words in the headings of a band's lower and upper edges.
_LOWER = {"min", "minimum", "from", "lower", "low", "start"}
_UPPER = {"max", "maximum", "to", "upto", "upper", "high", "end", "under", "below"}

_TOLERANCE = 0.02  # of a sum of rounded or perturbed figures


class _Labels(NamedTuple):
    """The band of each row of a long table as text, and the columns that give it."""

    columns: tuple[int, ...]
    texts: NDArray[Any]
    words: set[str]  # of the headings, which may name the unit


def read_bands(trips: Any, column: str | Choice | None = None) -> BandTable:
    """Trips or shares by zone and band, from a file, a frame, or a Series or dictionary by band."""
    sheet, choice = _sheet(trips, as_choice(column, "bands"))
    table, unit = _table(ons_categories.whole_areas(sheet), choice)
    chosen = table.chosen(choice)
    bands = bands_among({k: table.names[k] for k in chosen or table.names})
    unread = [k for k in chosen or () if k not in bands]
    if unread:
        raise _no_band_error(table, unread, "Head it as 2-5 or 5+")
    others = [k for k in table.values if k not in bands and not chosen]
    is_census = ons_categories.is_distance_table(
        [table.names[k] for k in bands], table.names.values()
    )
    unknown = _set_others_aside(table, bands, others, choice, is_census)
    columns, edges, unit = _in_order(table, bands, unit, unknown)
    are_counts = not _are_shares(table, columns, unknown)
    if not are_counts:
        table = _without_overall_shares(table)
    frame = table.counts(columns, whole=are_whole(table.sheet, columns))
    frame.columns = pd.IntervalIndex.from_breaks(edges, "left")
    what = f"{'trips' if are_counts else 'shares'} in {len(columns)} bands"
    return BandTable(table.provenance(choice, what), frame, unit, is_census, are_counts)


def _sheet(trips: Any, choice: Choice) -> tuple[Sheet, Choice]:
    """A file or an object of bands as a sheet without percent signs, and its choice of columns."""
    if isinstance(trips, str | PathLike):
        grid = read_grid(fspath(trips))
        sheet = find_sheet(replace(grid, cells=_without_percent_signs(grid.cells)))
        # A last band with no number would pass for a footnote.
        for row in np.flatnonzero(grid.lines == sheet.lines[-1] + 1).tolist():
            last = parse_band(sheet.cells[-1, 0])
            band = parse_band(grid.cells[row, 0])
            if last and band and not band.words:
                raise InputError(
                    f"{grid.source}, line {grid.lines[row]}: the band {grid.cells[row, 0]} has no "
                    "count. Fill it in; write 0 for none."
                )
        return sheet, choice
    source = source_of(trips, choice.input)
    is_flat = isinstance(trips, Mapping) and all(map(np.isscalar, trips.values()))
    if is_flat or (isinstance(trips, pd.Series) and trips.index.nlevels == 1):
        names = [str(name) for name, _ in trips.items()]
        values = [value for _, value in trips.items()]
        trips = pd.DataFrame([values], pd.Index([WHOLE_AREA], name="zone"), names)
    if (
        isinstance(trips, pd.DataFrame)
        and len(trips)
        and len(bands_among(dict(enumerate(map(str, trips.columns))))) < 2
    ):
        is_numbered = trips.index.name is None and trips.index.dtype.kind in "iu"
        trips = trips if is_numbered else trips.reset_index(allow_duplicates=True)
    else:
        trips, choice = with_zone_column(trips, choice, source)
    sheet = as_sheet(trips, source)
    return replace(sheet, cells=_without_percent_signs(sheet.cells)).opened(), choice


def _without_percent_signs(cells: Any) -> Any:
    """The cells, with 30 in place of 30%."""
    bare = cells.copy()
    is_marked = np.strings.endswith(cells, "%")
    texts = [(cell[:-1].strip(), cell) for cell in cells[is_marked].tolist()]
    bare[is_marked] = [number if is_number(number) else cell for number, cell in texts]
    return bare


def _table(sheet: Sheet, choice: Choice) -> tuple[CategoryTable, str | None]:
    """A wide or long sheet as a table with a column for each band, and any unit over its rows."""
    names = CategoryTable(sheet, None).names
    bands = bands_among(names)
    if len(bands) < 2:
        return _table_of_rows(sheet, choice)
    totals = [k for k in names if is_overall(names[k]) and sheet.holds_numbers(k)]
    rest = [k for k in names if k not in (*bands, *totals)]
    if len(sheet.cells) == 1:  # a column of numbers after the bands is no id, unless it says so
        rest = [
            k
            for k in rest
            if k < min(bands) or not sheet.holds_numbers(k) or headings.names_zones(names[k])
        ]
    if rest or choice.zone:
        return CategoryTable(
            sheet, zone_column(sheet, choice, [k for k in names if k not in rest])
        ), None
    if len(sheet.cells) > 1:
        raise InputError(
            f"{sheet.source} has several rows but no column of zones. Add one, or give one row for "
            "the whole area."
        )
    return CategoryTable(sheet, None), None


def _set_others_aside(
    table: CategoryTable, bands: dict[int, Band], others: list[int], choice: Choice, is_census: bool
) -> list[int]:
    """Account for the numbers that are in no band, and return those that count people.

    `others` and the result are columns of the table. If it `is_census`, ONS's distance statistics,
    totals and people with no distance are known by their headings, and are not returned.
    """
    names = table.names
    values = table.values
    numbered = [
        k for k in others if re.search(r"(?<![^\W_])\d", names[k]) and not parse_band(names[k])
    ]
    figures = measures(table, [k for k in others if k not in numbered], list(bands))
    figures += [k for k in others if is_census and ons_categories.is_distance_statistic(names[k])]
    table.set_aside(f"{table.lines} that are not counts", sorted(set(figures)), is_counted=False)
    others = [k for k in others if k not in figures]
    marked = [k for k in others if is_overall(names[k])]

    def is_sum(k: int) -> bool:
        rest = [j for j in others if j != k and j not in marked]
        return any(_is_near(values[k], _sum(table, parts)) for parts in (bands, [*bands, *rest]))

    totals = [k for k in others if is_sum(k) or (is_census and k in marked)]
    table.set_aside("totals", totals, is_counted=False)
    people = [k for k in others if k not in (*totals, *marked)]
    placeless = [k for k in people if is_census and ons_categories.has_no_distance(names[k])]
    what = "people who work at home or in no fixed place"
    table.set_aside(what, placeless, is_counted=True, unit=PEOPLE)
    unknown = [k for k in people if k not in placeless]
    listed = ",".join(names[k] for k in bands)
    option = "list the bands, as in " + choice.option(name=f'"{listed}"')
    # The last band is taken to have no end, which is wrong if one of these comes after it.
    if all(np.isfinite(band.high) for band in bands.values()):
        beyond = [k for k in unknown if k == max(bands) + 1 or k in numbered]
        beyond = [k for k in beyond if not ons_categories.has_no_distance(names[k])]
        beyond = [k for k in beyond if recognised_modes(names[k]) != (NO_TRIP,)]
        if beyond:
            raise _no_band_error(table, beyond, f"Head it as 2-5 or 5+, or {option}")
    is_plain = bool(table.long) or all(_are_numbers(table, k) for k in unknown)
    table.set_aside(
        f"{table.lines} that are not headed as bands",
        unknown,
        is_counted=is_plain,
        option=f"Head them as 2-5 or 5+, or {option}",
    )
    unequal = [k for k in marked if k not in totals]
    what = "totals that are not the sum of the bands"
    table.set_aside(what, unequal, is_counted=False, option=f"Add any missing band, or {option}")
    return people


def _are_numbers(table: CategoryTable, column: int) -> bool:
    """Whether every filled cell of a column is a number."""
    return all(not cell or is_number(cell) for cell in table.sheet.cells[:, column].tolist())


def _no_band_error(table: CategoryTable, columns: list[int], cure: str) -> InputError:
    """The error for columns whose headings are not bands."""
    names = list_some(f'"{table.names[k]}"' for k in columns)
    return InputError(f"{table.sheet.source}: {names} cannot be read as a band. {cure}.")


def _in_order(
    table: CategoryTable, bands: dict[int, Band], unit: str | None, unknown: list[int]
) -> tuple[list[int], list[float], str | None]:
    """The columns from the shortest band to the longest, their edges, and the unit of those."""
    sheet = table.sheet
    units = {band.unit for band in bands.values() if band.unit}
    if not units and unit:
        bands = {k: band._replace(unit=unit) for k, band in bands.items()}
        units = {unit}
    if len(units) > 1 or units == {"hours"}:
        lone_unit = next(iter(units)) if len(units) == 1 else None
        bands = {
            k: in_common_unit(band._replace(unit=band.unit or lone_unit))
            for k, band in bands.items()
        }
        units = {band.unit for band in bands.values() if band.unit}
    if len(units) > 1:
        raise InputError(
            f"{sheet.source} has bands in {' and in '.join(sorted(units))}. Head them in one unit."
        )
    columns = sorted(bands, key=lambda k: bands[k][:2])
    edges = band_edges([bands[k] for k in columns]) if len(columns) > 1 else None
    if edges is None:
        unread = list_some(f'"{table.names[k]}"' for k in unknown)
        raise InputError(
            f"{sheet.source}: there must be two bands or more, from 0 and with no gap or overlap, "
            f"but they are {list_some((table.names[k] for k in columns), 12)}. "
            + (
                f"{unread} cannot be read as a band: head it as 2-5."
                if unread
                else "Give them all."
            )
        )
    if edges[1:] != [bands[k].high for k in columns] or edges[:-1] != [
        bands[k].low for k in columns
    ]:
        sheet.remark(f"the bands are taken to meet at {list_some(f'{e:g}' for e in edges[1:-1])}")
    words = sorted(set().union(*(band.words for band in bands.values())) - {"%"})
    if words:
        sheet.remark(f"in the headings of the bands, nothing is made of {list_some(words)}")
    return columns, edges, next(iter(units), None)


def _are_shares(table: CategoryTable, columns: list[int], people: list[int]) -> bool:
    """Whether the bands hold shares: by their headings, or as the rows or all sum to 1 or 100."""
    names = [table.names[k] for k in columns]
    names += [table.long.sheet.heading(table.long.value)] if table.long else []
    values = np.column_stack([_sum(table, [k]) for k in columns])
    is_marked = any(map(says_share, names)) or bool((values % 1).any())
    ends = set(values[values.any(1), -1].tolist())
    if is_marked and len(columns) > 2 and ends in ({1}, {100}) and (np.diff(values) >= 0).all():
        raise InputError(
            f"{table.sheet.source} has cumulative shares, which rise to {ends.pop():g}. "
            "Give each band's own share."
        )
    sums = [values.sum(1), _sum(table, [*columns, *people])]
    if is_marked:
        sums.append(values.sum(keepdims=True))
    is_whole = any(
        row_sums.any() and _is_near(row_sums[row_sums > 0], np.array(size))
        for row_sums in sums
        for size in (1, 100)
    )
    return is_whole or any(map(says_share, names))


def _without_overall_shares(table: CategoryTable) -> CategoryTable:
    """The table without a row of shares for all zones, which is no sum that could be checked."""
    sheet = table.sheet
    is_total = np.array([headings.is_total(cell) for cell in sheet.cells[:, table.zone or 0]])
    if is_total.all():
        return table
    sheet.set_aside("totals", rows=is_total, is_counted=False)
    return replace(table, sheet=sheet.rows(~is_total))


def _sum(table: CategoryTable, columns: Iterable[int]) -> Floats:
    """Each zone's sum over those of these columns that hold numbers."""
    rows = max(map(len, table.values.values()), default=1)
    return sum((table.values[k] for k in columns if k in table.values), np.zeros(rows))


def _is_near(values: Floats, wanted: Floats) -> bool:
    """Whether all the values are within the tolerance of rounded figures from those wanted."""
    return bool((np.abs(values - wanted) <= _TOLERANCE * wanted + 1e-9).all())


# Tables with a row for each band, which a label or its edges describe


def _table_of_rows(sheet: Sheet, choice: Choice) -> tuple[CategoryTable, str | None]:
    """A sheet with a row for each band as a wide table, and the unit that its headings name."""
    labels = _from_labels(sheet) or _from_both_edges(sheet) or _from_one_edge(sheet)
    if labels is None:
        raise InputError(
            f"{sheet.source} has no bands of distance among its headings "
            f"({list_some(sheet.header or ['none'], 8)}). Head its columns as 0-2, 2-5 and 5+, or "
            "give a row for each band under the headings min, max and trips."
        )
    for column in labels.columns:
        sheet.ids(column)
    zone = _zone_column(sheet, labels, choice)
    keys = [*labels.columns, *([] if zone is None else [zone])]
    value = value_column(sheet, keys, choice, or_last=zone is not None)
    table = widened(sheet, zone, labels.texts, value, is_complete=observations(sheet) is not None)
    units = set(filter(None, map(unit_of, labels.words)))
    return table, units.pop() if len(units) == 1 else None


def _zone_column(sheet: Sheet, labels: _Labels, choice: Choice) -> int | None:
    """The column of zones in a table with a row for each band, or None for one whole area.

    Where no band comes twice there is one zone, which a column that never changes may name.
    """
    if choice.zone is not None:
        return sheet.column_named(choice.zone)
    is_band = np.array([bool(parse_band(category(text))) for text in labels.texts.tolist()])
    cells = sheet.cells[is_band]
    bands = set(labels.texts[is_band].tolist())
    kinds = {k: len(set(cells[:, k].tolist())) for k in range(sheet.width)}
    others = [k for k in kinds if k not in labels.columns]
    if len(bands) < len(cells):
        # A zone is on as many rows as it has bands, and the counts need a column too.
        fitting = [k for k in others if len(others) > 1 and kinds[k] * len(bands) >= len(cells)]
    else:
        named = [k for k in others if sheet.holds_text(k) or headings.names_zones(sheet.heading(k))]
        fitting = [k for k in named if kinds[k] == 1]
    return zone_column(sheet, choice, [k for k in kinds if k not in fitting]) if fitting else None


def _from_labels(sheet: Sheet) -> _Labels | None:
    """The column of texts such as "2-5" that best chain from zero, as ids like 1-2 do not."""

    def fitness(k: int) -> tuple[bool, int]:
        cells = sheet.cells[:, k]
        some = {*cells[:_SAMPLE].tolist(), *cells[:: len(cells) // 997 + 1].tolist()}
        bands = list(filter(None, (parse_band(category(cell)) for cell in some)))
        return len(bands) > 1 and any(band.low == 0 for band in bands), _links(bands)

    best = max(range(sheet.width), key=fitness)
    words = headings.words(sheet.heading(best))
    return _Labels((best,), sheet.cells[:, best], words) if any(fitness(best)) else None


def _from_both_edges(sheet: Sheet) -> _Labels | None:
    """Bands from the two columns in which one row's end is most often another's start, or None."""

    def label(low: str, high: str) -> str:
        if not re.search(r"\d", low):
            return f"0-{high}" if re.search(r"\d", high) else low or high
        return f"{low}-{high}" if re.search(r"\d", high) else f"{low}+"

    def fitness(pair: tuple[int, int]) -> tuple[bool, float, bool]:
        """A sort key for two columns as the bands' lower and upper edges: higher is better.

        It holds whether they can be edges at all, how many of their bands join up (plus one if they
        are headed as edges), and whether the columns are adjacent.
        """
        rows = {(low, high) for low, high in sheet.cells[:_SAMPLE, list(pair)].tolist()}
        bands = list(filter(None, (parse_band(label(*row)) for row in rows)))
        lows, highs = (headings.words(sheet.heading(k)) for k in pair)
        is_headed = bool(lows & _LOWER and highs & _UPPER)
        is_chain = any(band.low == 0 for band in bands) and 2 * _links(bands) >= len(rows) - 1
        is_plain = len(bands) > 1 and len({band.low for band in bands}) == len(bands)
        return (
            is_plain and (is_headed or is_chain),
            _links(bands) + is_headed,
            pair[1] == pair[0] + 1,
        )

    ranks = {pair: fitness(pair) for pair in permutations(range(min(sheet.width, 12)), 2)}
    best = max(ranks, key=ranks.__getitem__, default=None)
    if best is None or sheet.width < 3 or not ranks[best][0]:
        return None
    sheet.remark(f"each band runs from {sheet.label(best[0])} to {sheet.label(best[1])}")
    texts = np.array([label(*row) for row in sheet.cells[:, list(best)].tolist()], object)
    low, high = (headings.words(sheet.heading(k)) for k in best)
    return _Labels(best, texts, (low & high) | ((low | high) - {"min"}))


def _from_one_edge(sheet: Sheet) -> _Labels | None:
    """Bands from a column of edges whose heading says if they start or end them, or None."""
    bounds = [k for k in range(sheet.width) if headings.words(sheet.heading(k)) & (_LOWER | _UPPER)]
    for k in bounds if len(bounds) == 1 else ():
        words = headings.words(sheet.heading(k))
        cells = sheet.cells[:, k].tolist()
        edges = list(dict.fromkeys(filter(is_number, cells)))
        rest = {word for word in words - _LOWER - _UPPER if not unit_of(word)}
        is_edge = rest <= headings.COST | {"up", "bound", "edge", "limit", "band", "bin"}
        is_measured = bool(words - {"from", "to"})
        is_upper = bool(words & _UPPER)
        # A lone "min" is minutes unless its first row is zero.
        if len(edges) < 2 or not (
            is_edge and is_measured and (is_upper or edges[0] in ("0", "0.0"))
        ):
            continue
        ends = ["0", *edges] if is_upper else [*edges, "inf"]
        texts = dict(zip(edges, (f"{low}-{high}" for low, high in pairwise(ends)), strict=True))
        sheet.remark(f"each band {'ends' if is_upper else 'starts'} at its {sheet.label(k)}")
        labels = np.array([texts.get(cell, cell) for cell in cells], object)
        return _Labels(
            (k,), labels, words if words & (_LOWER | _UPPER) - {"min"} else words - {"min"}
        )
    return None


def _links(bands: list[Band]) -> int:
    """How many bands start where another ends."""
    return len({band.low for band in bands} & {band.high for band in bands})
