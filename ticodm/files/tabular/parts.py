"""Cutting a sheet or a frame into parts by some of its columns, to read each part as a table."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from ticodm.files.ids import id_texts
from ticodm.files.tabular import headings
from ticodm.files.tabular.frames import has_row_numbers
from ticodm.files.tabular.grid import is_number
from ticodm.files.tabular.sheet import Sheet
from ticodm.support.arrays import Labels, Mask

Table: TypeAlias = Sheet | pd.DataFrame


def header_of(table: Table) -> list[str]:
    """The headings of the columns, or none for a file that has no header."""
    names = (table.header or ()) if isinstance(table, Sheet) else table.columns
    return [str(name).strip() for name in names]


def labels_of(table: Table, column: int) -> Labels:
    """(row,): a column as text, which is blank where a value is missing."""
    if isinstance(table, Sheet):
        return np.asarray(table.labels(column), object)
    codes, distinct = pd.factorize(table.iloc[:, column], use_na_sentinel=False)
    return np.asarray(id_texts(distinct), object)[codes]


def without_columns(table: Table, columns: Collection[int]) -> Table:
    """The table less these columns. A sheet gets a ledger of its own."""
    kept = [k for k in range(len(header_of(table))) if k not in columns]
    if not isinstance(table, Sheet):
        return table.iloc[:, kept]
    header, *around = (
        tuple(tuple(row[k] for k in kept) for row in rows)
        for rows in ([table.header or ()], table.above, table.below)
    )
    return replace(
        table,
        header=header[0],
        cells=table.cells[:, kept],
        positions=table.positions[kept],
        above=around[0],
        below=around[1],
        findings=list(table.findings),
    ).opened()


def split_rows(table: Table, columns: Sequence[int]) -> dict[tuple[str, ...], Table]:
    """The rows of each distinct set of labels in these columns, without the columns.

    Labels that differ only in letter case are one, in its first spelling.
    """
    if not columns:
        return {(): table}
    labels = [labels_of(table, column) for column in columns]
    keys = np.zeros(len(labels[0]), np.int64)
    for texts in labels:
        codes, distinct = pd.factorize(texts)
        folded = pd.factorize(np.array([text.casefold() for text in distinct], object))[0]
        keys = pd.factorize(keys * len(distinct) + folded[codes])[0]
    firsts = np.unique(keys, return_index=True)[1]
    return {
        tuple(texts[first] for texts in labels): without_columns(_rows(table, keys == key), columns)
        for key, first in enumerate(firsts)
    }


def without_grand_total(table: Table) -> tuple[Table, str | None]:
    """The table less any last row that holds only a word for a total and one number, and the word.

    Such a row belongs to no part.
    """
    cells = table.cells if isinstance(table, Sheet) else table
    last = table.cells[-1].tolist() if isinstance(table, Sheet) else id_texts(table.iloc[-1])
    words = [cell for cell in last if cell and not is_number(cell)]
    is_bare = sum(map(is_number, last)) == 1 and len(last) > 2 and len(cells) > 1
    if not (is_bare and words and all(map(headings.is_total, words))):
        return table, None
    return _rows(table, np.arange(len(cells)) < len(cells) - 1), words[0]


def _rows(table: Table, is_kept: Mask) -> Table:
    """Some rows of a table. A frame whose index only numbers its rows is numbered afresh."""
    if isinstance(table, Sheet):
        return table.rows(is_kept)
    is_numbered = has_row_numbers(table) and table.index.is_unique
    return table[is_kept].reset_index(drop=True) if is_numbered else table[is_kept]
