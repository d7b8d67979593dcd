"""Each zone's people by mode or by type of person: wide or long, as QS703EW and TS061 come too."""

import re
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from ticodm.census.distance_bands import whole_areas
from ticodm.errors import InputError, list_some
from ticodm.files.columns import Choice
from ticodm.files.tabular import headings
from ticodm.files.tabular.counts import counts_by_zone
from ticodm.files.tabular.frames import labelled_sheet
from ticodm.files.tabular.sheet import Sheet, read_sheet
from ticodm.files.tabular.zone_columns import id_column

_NOMIS_HEADING = re.compile(r"(?:[^:;]+: )?(.+); measures: value", re.IGNORECASE)
_TABLE_NAME = re.compile(r"^method (of|used to) travel[^:]*: *", re.IGNORECASE)
_ALL = re.compile(
    r"(all|total)\W*(modes?|persons|people|ages|trips|workers|categories.*|:.*|: .*)?"
)
_TOTAL_TOLERANCE = 0.02  # published totals are perturbed apart from their parts


def read_segment_totals(data: Any, choice: Choice, *, whole: bool) -> pd.DataFrame:
    """From a file or a frame: counts by zone id, with a column for each segment and no total."""
    if getattr(data, "attrs", {}).get("is_read"):
        return data.copy()
    is_path = isinstance(data, str | PathLike)
    sheet, choice = (read_sheet(data), choice) if is_path else labelled_sheet(data, choice)
    if sheet.header is None:
        raise InputError(f"{sheet.source} needs a heading for each segment. Add a header row.")
    sheet = whole_areas(sheet)
    zone = _zone_column(sheet, choice)
    label = _label_column(sheet, zone)
    counts = (
        _wide(sheet, zone, choice, whole) if label is None else _long(sheet, zone, label, whole)
    )
    counts.columns = pd.Index([_plain(str(name)) for name in counts.columns])
    if choice.value is not None and label is not None:
        counts = counts[_picked(list(counts.columns), choice.value, sheet.source)]
    if "" in counts.columns or counts.columns.str.casefold().has_duplicates:
        raise InputError(f"{sheet.source}: each segment needs a heading of its own. Rename them.")
    counts = _without_total(counts, sheet.source, choice)
    names = list_some((f'"{name}"' for name in counts.columns), 12)
    note = sheet.note(choice, f"zones from {sheet.label(zone)}, and the segments {names}")
    counts.attrs = {"source": sheet.source, "notes": (note, *sheet.findings), "is_read": True}
    return counts


def _zone_column(sheet: Sheet, choice: Choice) -> int:
    """A segment may have any name, so a first column of numbers yields to one headed as zones."""
    zone, header = id_column(sheet, choice), sheet.header or ()
    # "Home" could head the zones, but not "work from home".
    is_end = headings.names_zones(header[zone]) and len(headings.words(header[zone])) < 3
    is_headed = is_end or not header[zone] or _is_label(header[zone])
    if choice.zone is not None or is_headed or not sheet.holds_numbers(zone):
        return zone
    return next((k for k, name in enumerate(header) if headings.speaks_of_zones(name)), zone)


def _plain(heading: str) -> str:
    match = _NOMIS_HEADING.fullmatch(heading)
    return _TABLE_NAME.sub("", match[1] if match else heading).strip()


def _picked(names: list[str], wanted: str, source: str) -> list[str]:
    """The names in a list with commas, which may hold commas themselves."""
    rest = f",{re.sub(r' *, *', ',', wanted.strip()).casefold()},"
    found: list[str] = []
    for name in sorted(names, key=len, reverse=True):
        if (key := f",{re.sub(r' *, *', ',', name).casefold()},") in rest:
            rest, found = rest.replace(key, ","), [*found, name]
    if rest != ",":
        raise InputError(
            f"{source} has no segment {rest.strip(',')!r}. It has {list_some(names, 12)}."
        )
    return [name for name in names if name in found]


def _wide(sheet: Sheet, zone: int, choice: Choice, whole: bool) -> pd.DataFrame:
    names = {k: _plain(name) for k, name in enumerate(sheet.header or ()) if k != zone}
    if choice.value is not None:
        picked = _picked(list(names.values()), choice.value, sheet.source)
        columns = [k for k, name in names.items() if name in picked]
    else:
        columns = [k for k, name in names.items() if sheet.holds_numbers(k) and not _is_label(name)]
    if not columns:
        raise InputError(
            f"{sheet.source} has no counts. Give zone, then a column for each segment."
        )
    return counts_by_zone(sheet, zone, columns, whole=whole)


def _is_label(heading: str) -> bool:
    found = headings.words(heading)
    is_measure = found & (headings.ATTRIBUTE | headings.CODE) and not re.search(r"\d", heading)
    return bool(is_measure) or headings.is_row_number(heading) or headings.speaks_of_zones(heading)


def _label_column(sheet: Sheet, zone: int) -> int | None:
    """In a file with a row for each zone and segment, the column that names the segment."""
    ids = sheet.cells[:, zone].tolist()
    if len(set(ids)) == len(ids):
        return None
    for k in range(sheet.width):
        is_text = k != zone and sheet.holds_text(k)
        if is_text and len(set(zip(ids, sheet.cells[:, k].tolist(), strict=True))) == len(ids):
            return k
    return None


def _long(sheet: Sheet, zone: int, label: int, whole: bool) -> pd.DataFrame:
    header = sheet.header or ()
    numeric = [k for k in range(sheet.width) if k != zone and sheet.holds_numbers(k)]
    named = [k for k in numeric if header[k].lower() in ("obs_value", "observation")]
    values = named or [k for k in numeric if not _is_label(header[k])]
    if len(values) != 1:
        raise InputError(
            f"{sheet.source} has a row for each zone and segment, so it needs one column of "
            f"counts, and has {len(values)}. Keep zone, segment and count."
        )
    # A last row may sum all the others, and names no segment.
    rows = sheet.cells[:, [zone, label]].tolist()
    sheet = sheet.rows(np.array([bool(name) or not headings.is_total(code) for code, name in rows]))
    labels = list(dict.fromkeys(sheet.cells[:, label].tolist()))
    parts = [
        counts_by_zone(sheet.rows(sheet.cells[:, label] == each), zone, values, whole=whole)
        for each in labels
    ]
    counts = pd.concat(parts, axis=1).set_axis(labels, axis=1)
    if counts.isna().any(axis=None):
        sheet.remark("a segment that is not listed for a zone is read as zero")
    return counts.fillna(0)


def _without_total(counts: pd.DataFrame, source: str, choice: Choice) -> pd.DataFrame:
    totals = [name for name in counts if headings.is_total(name) or _ALL.fullmatch(name.lower())]
    parts = counts.drop(columns=totals)
    if parts.shape[1] == 0:
        raise InputError(
            f"{source} has only totals. Give a column for each mode or type of person."
        )
    found = parts.to_numpy().sum()
    for name in totals:
        stated = counts[name].sum()
        if found > (1 + _TOTAL_TOLERANCE) * stated + np.sqrt(stated):
            raise InputError(
                f'{source}: the segments sum to {found:,.0f}, but "{name}" to {stated:,.0f}. '
                "Each person must be in one segment: name one set of columns, as in "
                f"{choice.option(name=','.join(parts.columns[:2]))}."
            )
    return parts
