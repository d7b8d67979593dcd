"""Trips by band of distance or cost, from each zone or from the whole area."""

import re
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike, fspath
from typing import Any

import numpy as np
import pandas as pd

from ticodm.census import ons_categories
from ticodm.errors import InputError, list_some
from ticodm.files.columns import Choice, as_choice
from ticodm.files.tabular import headings
from ticodm.files.tabular.frames import as_sheet, source_of
from ticodm.files.tabular.grid import read_grid
from ticodm.files.tabular.numbers import is_number
from ticodm.files.tabular.sheet import Sheet, find_sheet
from ticodm.inputs.band_headings import Band, band_edges, bands_among, in_common_unit, parse_band
from ticodm.inputs.band_rows import table_of_rows
from ticodm.inputs.category_table import (
    WHOLE_AREA,
    CategoryTable,
    are_whole,
    is_overall,
    measures,
    says_share,
    with_zone_column,
    zone_column,
)
from ticodm.inputs.modes import NO_TRIP, recognised_modes
from ticodm.support.arrays import Floats

_TOLERANCE = 0.02  # of a sum of rounded or perturbed figures


def read_bands(data: Any, column: str | Choice | None = None) -> pd.DataFrame:
    """From a file, a frame, or a Series or dictionary by band: trips by zone id and band.

    The columns are an IntervalIndex, whose last band may end at infinity, in ``attrs["unit"]`` if
    the headings name one. ``attrs["is_census"]`` marks the census's table of distance travelled to
    work. ``attrs["are_counts"]`` is False for shares and percentages, whose sample size is unknown.
    """
    if "are_counts" in getattr(data, "attrs", {}) and isinstance(
        getattr(data, "columns", None), pd.IntervalIndex
    ):
        return data
    sheet, choice = _sheet(data, as_choice(column, "bands"))
    table, unit = _table(ons_categories.whole_areas(sheet), choice)
    chosen = table.chosen(choice)
    bands = bands_among({k: table.names[k] for k in chosen or table.names})
    if unread := [k for k in chosen or () if k not in bands]:
        raise _unread(table, unread, "Head it as 2-5 or 5+")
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
    frame.attrs = table.attrs(
        choice, f"{'trips' if are_counts else 'shares'} in {len(columns)} bands"
    )
    frame.attrs |= {"unit": unit, "is_census": is_census, "are_counts": are_counts}
    return frame


def _sheet(data: Any, choice: Choice) -> tuple[Sheet, Choice]:
    if isinstance(data, str | PathLike):
        grid = read_grid(fspath(data))
        sheet = find_sheet(replace(grid, cells=_without_percent_signs(grid.cells)))
        # A last band with no number would pass for a footnote.
        for row in np.flatnonzero(grid.lines == sheet.lines[-1] + 1).tolist():
            last, band = parse_band(sheet.cells[-1, 0]), parse_band(grid.cells[row, 0])
            if last and band and not band.words:
                raise InputError(
                    f"{grid.source}, line {grid.lines[row]}: the band {grid.cells[row, 0]} has no "
                    "count. Fill it in; write 0 for none."
                )
        return sheet, choice
    source = source_of(data, choice.input)
    is_flat = isinstance(data, Mapping) and all(map(np.isscalar, data.values()))
    if is_flat or (isinstance(data, pd.Series) and data.index.nlevels == 1):
        names = [str(name) for name, _ in data.items()]
        values = [value for _, value in data.items()]
        data = pd.DataFrame([values], pd.Index([WHOLE_AREA], name="zone"), names)
    if (
        isinstance(data, pd.DataFrame)
        and len(data)
        and len(bands_among(dict(enumerate(map(str, data.columns))))) < 2
    ):
        is_numbered = data.index.name is None and data.index.dtype.kind in "iu"
        data = data if is_numbered else data.reset_index(allow_duplicates=True)
    else:
        data, choice = with_zone_column(data, choice, source)
    sheet = as_sheet(data, source)
    return replace(sheet, cells=_without_percent_signs(sheet.cells)).opened(), choice


def _without_percent_signs(cells: Any) -> Any:
    bare, is_marked = cells.copy(), np.strings.endswith(cells, "%")
    texts = [(cell[:-1].strip(), cell) for cell in cells[is_marked].tolist()]
    bare[is_marked] = [number if is_number(number) else cell for number, cell in texts]
    return bare


def _table(sheet: Sheet, choice: Choice) -> tuple[CategoryTable, str | None]:
    names = CategoryTable(sheet, None).names
    bands = bands_among(names)
    if len(bands) < 2:
        return table_of_rows(sheet, choice)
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
    """Account for the numbers that are in no band, and return those that count people."""
    names, values = table.names, table.values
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
    table.set_aside("people who work at home or in no fixed place", placeless, is_counted=True)
    unknown = [k for k in people if k not in placeless]
    listed = ",".join(names[k] for k in bands)
    option = "list the bands, as in " + choice.option(name=f'"{listed}"')
    # The last band is taken to have no end, which is wrong if one of these comes after it.
    if all(np.isfinite(band.high) for band in bands.values()):
        beyond = [k for k in unknown if k == max(bands) + 1 or k in numbered]
        beyond = [k for k in beyond if not ons_categories.has_no_distance(names[k])]
        beyond = [k for k in beyond if recognised_modes(names[k]) != (NO_TRIP,)]
        if beyond:
            raise _unread(table, beyond, f"Head it as 2-5 or 5+, or {option}")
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
    return all(not cell or is_number(cell) for cell in table.sheet.cells[:, column].tolist())


def _unread(table: CategoryTable, columns: list[int], cure: str) -> InputError:
    names = list_some(f'"{table.names[k]}"' for k in columns)
    return InputError(f"{table.sheet.source}: {names} cannot be read as a band. {cure}.")


def _in_order(
    table: CategoryTable, bands: dict[int, Band], unit: str | None, unknown: list[int]
) -> tuple[list[int], list[float], str | None]:
    """The columns from the shortest band to the longest, their edges, and the unit of those."""
    sheet, units = table.sheet, {band.unit for band in bands.values() if band.unit}
    if not units and unit:
        bands, units = {k: band._replace(unit=unit) for k, band in bands.items()}, {unit}
    if len(units) > 1 or units == {"hours"}:
        own = next(iter(units)) if len(units) == 1 else None
        bands = {
            k: in_common_unit(band._replace(unit=band.unit or own)) for k, band in bands.items()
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
    if words := sorted(set().union(*(band.words for band in bands.values())) - {"%"}):
        sheet.remark(f"in the headings of the bands, nothing is made of {list_some(words)}")
    return columns, edges, next(iter(units), None)


def _are_shares(table: CategoryTable, columns: list[int], people: list[int]) -> bool:
    """Whether the headings say so, or each row or the whole table sums to 1 or to 100."""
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
    sums += [values.sum(keepdims=True)] * is_marked
    is_whole = any(
        own.any() and _is_near(own[own > 0], np.array(size)) for own in sums for size in (1, 100)
    )
    return is_whole or any(map(says_share, names))


def _without_overall_shares(table: CategoryTable) -> CategoryTable:
    """Below the shares of zones, a row for them all is no sum that could be checked."""
    sheet = table.sheet
    is_total = np.array([headings.is_total(cell) for cell in sheet.cells[:, table.zone or 0]])
    if is_total.all():
        return table
    sheet.set_aside("totals", rows=is_total, is_counted=False)
    return replace(table, sheet=sheet.rows(~is_total))


def _sum(table: CategoryTable, columns: Any) -> Floats:
    rows = max(map(len, table.values.values()), default=1)
    return sum((table.values[k] for k in columns if k in table.values), np.zeros(rows))


def _is_near(values: Floats, wanted: Floats) -> bool:
    return bool((np.abs(values - wanted) <= _TOLERANCE * wanted + 1e-9).all())
