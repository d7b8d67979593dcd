"""A fixed number of Furness rounds, without Numba. To meet margins, see `tables.balancing`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

_AnyFloats = NDArray[Any]  # in single or double precision


# OpenBLAS can flag an invalid value in a single-precision product that has none.
@np.errstate(invalid="ignore")
def furness_factors(
    seed: _AnyFloats,
    rows: _AnyFloats,
    columns: _AnyFloats,
    start: _AnyFloats,
    rounds: int,
    tolerance: float = 0,
) -> tuple[_AnyFloats, _AnyFloats]:
    """The factors of the seed's rows and columns after so many `rounds` of Furness's method.

    The fitted table is `by_row[:, None] * seed * by_column`. The column factors begin at `start`.
    Each round scales the rows and then the columns, so margins that disagree leave the error in the
    rows. It stops early once every row is within `tolerance` trips.
    """
    reach = seed @ start
    for _ in range(rounds):
        by_row = rows / np.maximum(reach, 1e-300)
        by_column = columns / np.maximum(by_row @ seed, 1e-300)
        reach = seed @ by_column
        if np.abs(by_row * reach - rows).max(initial=0) < tolerance:
            break
    return by_row, by_column
