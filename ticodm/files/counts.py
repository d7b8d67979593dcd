"""Files with one count per zone: margins and jobs."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from ticodm.arrays import Floats
from ticodm.errors import InputError, list_some
from ticodm.files import headings
from ticodm.files.ids import ids_from_cells
from ticodm.files.table import Table, read_table
from ticodm.files.totals import check_totals


def read_counts(path: str | Path, *, column: str | None = None) -> pd.Series:
    """Whole counts by zone id. `column` chooses among several columns of numbers."""
    return table_counts(read_table(path), column=column)


def table_counts(table: Table, *, column: str | None = None) -> pd.Series:
    """`read_counts` on a table that is already read."""
    zone = _id_column(table)
    value = _value_column(table, zone) if column is None else table.column_named(column)
    ids = ids_from_cells(table.cells[:, zone])
    values = table.numbers([value], whole=True)
    labels = zip(ids, table.cells[:, 0].tolist(), strict=True)
    is_total = np.array([headings.is_total(code or first) for code, first in labels])
    rows = np.flatnonzero(~is_total)
    if not len(rows):
        raise InputError(f"{table.source} has a total but no zones. Add a row for each zone.")
    _check_ids(table, ids, rows)
    check_counts(values[rows, 0], lambda k: f"{table.place(rows[k])} (zone {ids[rows[k]]})")
    for row in np.flatnonzero(is_total).tolist():
        check_totals(table, values[rows], values[row], [f"{table.place(row)}: the total"])
    counts = pd.Series(values[rows, 0].astype(np.int64), pd.Index(ids[rows], name="zone"))
    counts.name = table.header[value] if table.header else None
    counts.attrs["source"] = table.source
    return counts


def check_counts(values: Floats, place: Callable[[int], str], *, whole: bool = True) -> None:
    """Refuse the first count that is missing, negative or fractional."""
    with np.errstate(invalid="ignore"):
        faults = (
            (np.isnan(values), "is missing. Fill it in; write 0 for none"),
            (values < 0, "is negative ({:.12g}). Counts are zero or more: correct it"),
            (values > 2**53, "is too large ({:.12g}). Correct it"),
            ((values % 1 > 0) & whole, "is not a whole number ({:.12g}). Round or correct it"),
        )
    for faulty, fault in faults:
        if faulty.any():
            k, others = int(np.argmax(faulty)), int(faulty.sum()) - 1
            more = f" The same goes for {others:,} more." if others else ""
            raise InputError(f"{place(k)}: the count {fault.format(values[k])}.{more}")


def _id_column(table: Table) -> int:
    """A column headed as codes, else one headed as zones, else the first."""
    names = [headings.words(name) for name in table.header or ()]
    if table.width > 2:
        for needs in ((headings.CODE, headings.ZONE), (headings.CODE,)):
            found = [k for k, name in enumerate(names) if all(name & need for need in needs)]
            if found:
                return found[0]
    zoned = [k for k, name in enumerate(table.header or ()) if headings.names_zones(name)]
    return zoned[0] if zoned and names[0] & headings.VALUE else 0


def _value_column(table: Table, zone: int) -> int:
    others = [k for k in range(table.width) if k != zone]
    if len(others) == 1:
        return others[0]
    header = table.header or [f"column {k + 1}" for k in range(table.width)]
    names = [headings.words(name) for name in header]
    if {"obs", "value"} in names:
        return names.index({"obs", "value"})
    if any(name & headings.ORIGIN for name in names) and any(
        name & headings.DESTINATION for name in names
    ):
        raise InputError(f"{table.source} holds pairs of zones. Give two columns: zone, count.")
    numeric = [k for k in others if table.holds_numbers(k)]
    counted = [k for k in numeric if names[k] & headings.VALUE]
    for candidates in (numeric, counted):
        if len(candidates) == 1:
            return candidates[0]
    raise InputError(
        f"{table.source} should have one column of counts, but has {len(numeric)}: "
        f"{list_some(header[k] for k in numeric)}. Keep two columns: zone, count."
    )


def _check_ids(table: Table, ids: np.ndarray, rows: np.ndarray) -> None:
    seen: dict[str, int] = {}
    for row in rows:
        if not ids[row]:
            raise InputError(f"{table.place(row)} has no zone id. Add it or delete the row.")
        if seen.setdefault(ids[row], row) != row:
            raise InputError(
                f"{table.place(row)}: zone {ids[row]} is repeated from line "
                f"{table.lines[seen[ids[row]]]}. Keep one row for each zone."
            )
