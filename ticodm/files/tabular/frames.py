"""A user's frame as a `Sheet`, so that its columns are chosen by the rules for files."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ticodm.files.ids import id_texts
from ticodm.files.tabular.sheet import Sheet
from ticodm.files.values import as_numbers
from ticodm.support.arrays import Floats, Ints, Mask


def as_sheet(frame: pd.DataFrame, source: str) -> Sheet:
    """A frame's columns as text cells under a header, with blanks for missing values."""
    text = frame.astype(object).where(frame.notna(), "").to_numpy().astype(str)
    cells = text.astype(np.dtypes.StringDType())
    header = tuple("" if name is None else str(name) for name in frame.columns)
    lines = np.arange(len(frame))
    return Sheet(source, header, cells, lines, ",", "", np.arange(len(header))).opened()


def frame_sheet(frame: pd.DataFrame, source: str, rows: Ints | None = None) -> "FrameSheet":
    """A `FrameSheet` that has these `rows` of the frame as text, or all of them."""
    rows = np.arange(len(frame)) if rows is None else rows
    text = as_sheet(frame.iloc[rows], source)
    sheet = FrameSheet(source, text.header, text.cells, rows, ",", "", text.positions, frame=frame)
    return sheet.opened()


@dataclass(frozen=True, eq=False)
class FrameSheet(Sheet):
    """A sheet whose ids and numbers come whole from a frame, and never pass through text.

    Its text cells, which may be a sample of the rows, only serve to tell what each column holds.
    """

    frame: pd.DataFrame = field(default_factory=pd.DataFrame)

    def place(self, row: int) -> str:
        """Only the source, as a frame has no lines."""
        return self.source

    def row_lines(self) -> Ints:
        """Zero, which stands for no line, for every row of the frame."""
        return np.zeros(len(self.frame), np.int8)

    def labels(self, column: int) -> Any:
        """A whole column of the frame as a Categorical of text ids."""
        codes, distinct = pd.factorize(self.frame.iloc[:, column], use_na_sentinel=False)
        merged, ids = pd.factorize(id_texts(distinct))  # 7 and "7" are one zone
        return pd.Categorical.from_codes(merged[codes], ids)

    def are_totals(self, labels: Iterable[str]) -> Mask:
        """Which labels say "total". Among three-letter codes none does: ALL may be a station."""
        labels = list(labels)
        are_codes = all(len(label) == 3 and label.isupper() for label in labels)
        return super().are_totals(labels) & (not are_codes)

    def parsed(self, columns: Sequence[int], *, whole: bool) -> Floats:
        """Whole columns of the frame as (row, column) floats, without marking them as used."""
        return as_numbers(self.frame.iloc[:, list(columns)], self.source)

    def numbers(self, columns: Sequence[int], *, whole: bool) -> Floats:
        """Take whole columns of the frame as (row, column) floats."""
        values = self.parsed(columns, whole=whole)
        self.ledger.took_values(self, columns, values[self.lines])
        return values

    counts = numbers  # a frame has no dashes that could mean zero


def without_geometry(frame: pd.DataFrame) -> pd.DataFrame:
    """A plain frame of the columns that hold no shapes."""
    return pd.DataFrame(frame.loc[:, [dtype.name != "geometry" for dtype in frame.dtypes]])


def has_row_numbers(frame: pd.DataFrame) -> bool:
    """Whether the index is unnamed integers, and so more likely row numbers than ids."""
    return frame.index.name is None and frame.index.dtype.kind in "iu"


def numeric_columns(frame: pd.DataFrame) -> list[bool]:
    """Whether each column has an integer or floating-point type."""
    return [dtype.kind in "iuf" for dtype in frame.dtypes]
