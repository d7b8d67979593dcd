"""What the reader of a matrix format returns."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ticodm.errors import InputError
from ticodm.support.arrays import Floats


class Matrix(NamedTuple):
    """Either a full matrix with its ids, or `pairs`: origin, destination and value by line."""

    notes: tuple[str, ...]
    values: Floats = np.empty((0, 0))
    origins: Sequence[str] = ()
    destinations: Sequence[str] = ()
    pairs: pd.DataFrame | None = None
    others: tuple[str, ...] = ()  # the matrices of the file that were not chosen


def listed_pairs(rows: list[tuple[int, str, str, float]], source: str) -> pd.DataFrame:
    """The frame for rows of line, origin, destination and value."""
    if not rows:
        raise InputError(f"{source} lists no pairs of zones. Check that it is the right file.")
    frame = pd.DataFrame(rows, columns=["line", "origin", "destination", "value"])
    return frame.set_index("line").rename_axis(None)


def number(text: str, source: str, line: int) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{source}, line {line}: {text!r} is not a number. Correct it.") from None
