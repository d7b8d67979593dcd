"""Files with one count per zone: margins and jobs."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from ticodm.errors import InputError
from ticodm.files.columns import Choice, as_choice
from ticodm.files.tabular import headings
from ticodm.files.tabular.sheet import Sheet, read_sheet
from ticodm.files.tabular.totals import check_totals
from ticodm.files.tabular.zone_columns import zone_columns
from ticodm.support.arrays import Floats


def read_counts(
    path: str | Path, *, column: str | Choice | None = None, whole: bool = True
) -> pd.Series:
    """Counts by zone id, with ``attrs["notes"]`` on what was read."""
    return sheet_counts(read_sheet(path), as_choice(column, "counts"), whole=whole)


def sheet_counts(sheet: Sheet, choice: Choice, *, whole: bool = True) -> pd.Series:
    """`read_counts` on a sheet that is already read."""
    columns = zone_columns(sheet, choice)
    counts = counts_by_zone(sheet, columns.zone, [columns.value], whole=whole).iloc[:, 0]
    counts.attrs = sheet.attrs(columns.note(sheet, choice))
    return counts


def counts_by_zone(sheet: Sheet, zone: int, columns: list[int], *, whole: bool) -> pd.DataFrame:
    """These columns of counts by zone id, with a row of totals checked and taken out."""
    ids = sheet.ids(zone)
    values = sheet.counts(columns, whole=whole)
    labels = zip(ids, sheet.cells[:, 0].tolist(), strict=True)
    is_total = np.array([headings.is_total(code or first) for code, first in labels])
    rows = np.flatnonzero(~is_total)
    if not len(rows):
        raise InputError(f"{sheet.source} has a total but no zones. Add a row for each zone.")
    _check_ids(sheet, ids, rows)
    for counts in values[rows].T:
        check_counts(counts, lambda k: f"{sheet.place(rows[k])} (zone {ids[rows[k]]})", whole=whole)
    for row in np.flatnonzero(is_total).tolist():
        names = [f"{sheet.place(row)}: the total"] * len(columns)
        check_totals(sheet, values[rows], values[row], names)
    sheet.set_aside("totals", rows=is_total, is_counted=False)
    return pd.DataFrame(
        values[rows].astype(np.int64 if whole else float),
        pd.Index(ids[rows], name="zone"),
        [sheet.header[k] if sheet.header else None for k in columns],
    )


def check_counts(values: Floats, place: Callable[[int], str], *, whole: bool = True) -> None:
    """Refuse the first count that is missing, negative or fractional."""
    with np.errstate(invalid="ignore"):
        faults = (
            (np.isnan(values), "is missing. Fill it in; write 0 for none"),
            (values < 0, "is negative ({:.12g}). Counts are zero or more: correct it"),
            (values > 2**53, "is too large ({:.12g}). Correct it"),
            (
                (values % 1 > 0) & whole,
                "is not a whole number ({:.12g}). Correct it or use --round",
            ),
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
