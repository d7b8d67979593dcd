"""The totals in a table of pairs: those labelled as such are checked, and the rest are found."""

from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from ticodm.files.omissions import Omission, omission
from ticodm.files.tabular.sheet import Sheet
from ticodm.files.tabular.totals import check_totals
from ticodm.files.tabular.unmarked_totals import (
    Totals,
    find_long_totals,
    find_subtotals,
    find_totals,
)
from ticodm.support.arrays import Floats, Mask

_ENDS = ("origin", "destination")


def matrix_totals(
    sheet: Sheet, values: Floats, rows: Any, columns: Any, kind: str
) -> tuple[Mask, Mask, list[Omission], Totals]:
    """Which rows and columns are zones, the totals that are labelled, and those that are not."""
    marked_rows, marked_columns = sheet.are_totals(rows), sheet.are_totals(columns)
    total_rows, total_columns, whole = marked_rows, marked_columns, kind != "amounts"
    if kind != "costs":
        total_rows = total_rows | find_subtotals(values, rows)
        total_columns = total_columns | find_subtotals(values.T, columns)
    names = [*rows[total_rows], *columns[total_columns]]
    inner = values[np.ix_(~total_rows, ~total_columns)] if names else values
    down, across = rows[~total_rows], columns[~total_columns]
    total = f"{sheet.source}: the total"
    for stated in values[marked_rows][:, ~total_columns]:
        check_totals(sheet, inner, stated, [f"{total} of {zone}" for zone in across], whole=whole)
    for stated in values[:, marked_columns][~total_rows].T:
        check_totals(sheet, inner.T, stated, [f"{total} of {zone}" for zone in down], whole=whole)
    found = find_totals(sheet, inner, down, across)
    if not found.omissions:  # or the grand total would cover a total too
        for stated in values[np.ix_(marked_rows, marked_columns)].reshape(-1, 1):
            check_totals(sheet, inner.reshape(-1, 1), stated, [total], whole=whole)
    in_rows, in_columns = (
        ~total_rows & (rows != found.row),
        ~total_columns & (columns != found.column),
    )
    return in_rows, in_columns, [omission("totals", names)] if names else [], found


def long_totals(
    sheet: Sheet, pairs: pd.DataFrame, *, by_sum: bool, whole: bool
) -> tuple[Mask, list[Omission], Totals]:
    """Which rows are totals, the totals that are labelled, and those that are not.

    A total in place of one end is the sum over that end; in place of both, over all.
    """
    values = pairs["value"].to_numpy()
    (i, origins), (j, destinations) = sides = [_coded(pairs[side]) for side in _ENDS]
    names = [name for _, ids in sides for name in compress(ids, sheet.are_totals(ids))]
    is_marked = np.isin(origins, names)[i] | np.isin(destinations, names)[j]
    kept = ~is_marked if is_marked.any() else slice(None)
    for row in np.flatnonzero(is_marked):
        covered = ~is_marked
        for codes, ids in sides:
            if ids[codes[row]] and ids[codes[row]] not in names:
                covered &= codes == codes[row]
        line = f", line {pairs.index[row]}" if pairs.index[row] else ""
        name = f"{sheet.source}{line}: the total"
        check_totals(sheet, values[covered, None], values[[row]], [name], whole=whole)
    found = Totals()
    if by_sum and not (values == 1).all():
        found = find_long_totals(sheet, values[kept], (i[kept], origins), (j[kept], destinations))
    for (codes, ids), label in zip(sides, (found.row, found.column), strict=True):
        if label is not None:
            is_marked |= codes == ids.index(label)
    return is_marked, [omission("totals", names)] if names else [], found


def subtotal_rows(
    sheet: Sheet, pairs: pd.DataFrame, kept: Mask, used: tuple[int | None, ...], *, whole: bool
) -> tuple[Mask, list[Omission]]:
    """Where a pair has a row for each mode or period, the rows that sum them."""
    is_part, omissions = np.zeros(len(pairs), bool), list[Omission]()
    others = [k for k in range(sheet.width) if k not in used and sheet.has_few_kinds(k)]
    if not others or not pairs.duplicated(list(_ENDS)).any():
        return is_part, omissions
    values = pairs["value"].to_numpy()
    cells = pairs.groupby(list(_ENDS), sort=False, observed=True).ngroup().to_numpy()
    for k in others if (values != 1).any() else ():
        rows, (codes, labels) = kept & ~is_part, _coded(sheet.labels(k))
        is_marked = sheet.are_totals(labels)[codes] & rows
        # A pair whose only rows are labelled "all" has nothing that they would count twice.
        is_marked &= np.isin(cells, cells[rows & ~is_marked])
        names = [labels[code] for code in np.unique(codes[is_marked])]
        if names:
            parts, stated = (
                np.bincount(cells[own], values[own], cells.max() + 1).astype(float)
                for own in (rows & ~is_marked, is_marked)
            )
            stated[np.bincount(cells[is_marked], None, len(stated)) == 0] = np.nan
            name = f"{sheet.source}: a row with {names[0]} in {sheet.label(k)}"
            check_totals(sheet, parts[None], stated, [name] * len(parts), whole=whole)
        else:
            found = find_long_totals(
                sheet, values[rows], (codes[rows], labels), (cells[rows], None)
            )
            names = [] if found.row is None else [found.row]
            is_marked = np.isin(labels, names)[codes] & rows
        if names:
            is_part |= is_marked
            omissions.append(omission(f"totals over {sheet.label(k)}", names))
    return is_part, omissions


def _coded(labels: Any) -> tuple[Any, list[str]]:
    codes, unique = pd.factorize(labels)
    return codes, list(unique)
