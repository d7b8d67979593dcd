"""Each zone's people by mode or by type of person, from a wide or a long table."""

from os import PathLike, fspath
from typing import Any

import pandas as pd

from ticodm.census.ons_categories import whole_areas
from ticodm.errors import InputError, list_some
from ticodm.files.columns import Choice
from ticodm.files.omissions import extended, omission
from ticodm.files.tabular.frames import as_sheet, source_of
from ticodm.files.tabular.sheet import Sheet, read_sheet
from ticodm.inputs.category_table import (
    CategoryTable,
    value_column,
    widened,
    with_zone_column,
    zone_column,
)
from ticodm.inputs.segment_columns import segment_columns, segments_option


def read_segment_totals(data: Any, choice: Choice, *, whole: bool) -> pd.DataFrame:
    """From a file or a frame: counts by zone id, with a column for each segment and no total."""
    if getattr(data, "attrs", {}).get("is_read"):
        return data.copy()
    if isinstance(data, str | PathLike):
        sheet = read_sheet(fspath(data))
    else:
        source = source_of(data, choice.input)
        frame, choice = with_zone_column(data, choice, source)
        sheet = as_sheet(frame, source)
    if sheet.header is None:
        raise InputError(f"{sheet.source} needs a heading for each segment. Add a header row.")
    table = _table(whole_areas(sheet), choice)
    columns, doubts = segment_columns(table, choice, whole=whole)
    counts = table.counts(columns, whole=whole)
    if "" in counts.columns or counts.columns.str.casefold().has_duplicates:
        raise InputError(f"{sheet.source}: each segment needs a heading of its own. Rename them.")
    guesses = []
    for what, doubtful in doubts.items():
        if names := [table.names[k] for k in doubtful if k in columns]:
            others = [k for k in columns if k not in doubtful]
            lead = "To keep them, list all the segments. To leave them out, list the others"
            option = segments_option(table, choice, others, lead)
            amount = counts[names].to_numpy().sum()
            guesses.append(omission(what, names, amount, option=option, moved_to="the segments"))
    shown = list_some((f'"{name}"' for name in counts.columns), 12)
    attrs = table.attrs(choice, f"the segments {shown}") | {"is_read": True}
    counts.attrs = extended(attrs, omissions=guesses)
    return counts


def _table(sheet: Sheet, choice: Choice) -> CategoryTable:
    zone = zone_column(sheet, choice)
    label = _label_column(sheet, zone)
    if label is None:
        return CategoryTable(sheet, zone)
    value = value_column(sheet, (zone, label), choice)
    sheet.ids(label)
    return widened(sheet, zone, sheet.cells[:, label], value, is_complete=False)


def _label_column(sheet: Sheet, zone: int) -> int | None:
    """In a file with a row for each zone and segment, the column that names the segment."""
    ids = sheet.cells[:, zone].tolist()
    zones = len(set(ids))
    if zones == len(ids):
        return None
    labels = {k: sheet.cells[:, k].tolist() for k in range(sheet.width) if k != zone}
    keys = [k for k in labels if len(set(zip(ids, labels[k], strict=True))) == len(ids)]
    # Numbers label the segments only if most zones have most of them, and one column is left.
    is_filled = {k: 3 * len(ids) > 2 * zones * len(set(labels[k])) for k in keys}
    numbers = [k for k in keys if is_filled[k] and zones > 1 and sheet.width == 3]
    return next(iter([k for k in keys if sheet.holds_text(k)] + numbers), None)
