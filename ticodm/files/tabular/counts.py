"""Files with one count per zone: margins and jobs."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from ticodm.errors import InputError
from ticodm.files.columns import Choice, as_choice
from ticodm.files.tabular.sheet import Sheet, read_sheet
from ticodm.files.tabular.totals import check_totals
from ticodm.files.tabular.unmarked_totals import BY_SUM, Taken, find_totals
from ticodm.files.tabular.zone_columns import zone_columns
from ticodm.support.arrays import Floats, Mask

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
