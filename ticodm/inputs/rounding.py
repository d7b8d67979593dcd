"""Rounding counts to whole numbers with the same sum."""

from pathlib import Path

import numpy as np
import pandas as pd

from ticodm.files.ids import id_texts
from ticodm.files.omissions import extended, omission
from ticodm.files.tabular.counts import check_counts
from ticodm.support.arrays import Floats


def rounded_pairs(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """Trips by pair, long or as a matrix, in whole numbers that keep each origin's sum."""
    attrs, source = frame.attrs, frame.attrs.get("source", f"`{name}`")
    if list(frame.columns) != ["origin", "destination", "value"]:
        cells = frame.stack().dropna().rename_axis(["origin", "destination"])
        frame = cells.reset_index(name="value")
    ends = [id_texts(frame[end]).astype(str) for end in ("origin", "destination")]
    values = pd.to_numeric(frame["value"], errors="coerce").to_numpy(float, copy=True)
    check_counts(values, lambda k: f"{source}, {ends[0][k]} to {ends[1][k]}", whole=False)
    if (values % 1).any():
        before = values.sum()
        order = np.lexsort(ends[::-1])
        rows = np.split(order, np.unique(ends[0][order], return_index=True)[1][1:])
        sums = round_keeping_sum(np.array([values[row].sum() for row in rows]))
        for row, total in zip(rows, sums, strict=True):
            values[row] = round_keeping_sum(values[row], int(total))
        note = f"The trips of {Path(source).name} were rounded to whole numbers with the same sum."
        change = omission("rounding", (), before - values.sum())._replace(is_rescaling=True)
        attrs = extended(attrs, notes=[note], omissions=[change]) | {"is_rounded": True}
    frame = frame.assign(value=values.astype(np.int64))
    frame.attrs = attrs
    return frame


def round_keeping_sum(values: Floats, total: int | None = None) -> Floats:
    """Round down, and then up where the remainders are largest; earlier values win ties."""
    result = np.floor(values)
    spare = int((round(values.sum()) if total is None else total) - result.sum())
    result[np.argsort(result - values, kind="stable")[: max(spare, 0)]] += 1
    return result
