"""Plain rounds of proportional fitting, with no Numba. For exact margins, see `tables.fitting`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


# OpenBLAS can flag an invalid value in a single-precision product that has none.
@np.errstate(invalid="ignore")
def furness_factors(
    seed: Array, rows: Array, columns: Array, start: Array, rounds: int, tolerance: float = 0
) -> tuple[Array, Array]:
    """The factors of rows, and of columns from `start`. It stops early at rows within tolerance."""
    reach = seed @ start
    for _ in range(rounds):
        by_row = rows / np.maximum(reach, 1e-300)
        by_column = columns / np.maximum(by_row @ seed, 1e-300)
        reach = seed @ by_column
        if np.abs(by_row * reach - rows).max(initial=0) < tolerance:
            break
    return by_row, by_column
