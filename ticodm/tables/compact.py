"""Tables in the 32 bits in which they are stored."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ticodm.errors import InputError
from ticodm.problem.constraints import MAX_TRIPS


def compact(tables: NDArray[Any]) -> NDArray[np.int32]:
    """Without a total nothing bounds a cell, and a bare cast could wrap it to a negative count."""
    if tables.max() > MAX_TRIPS:
        raise InputError(
            f"A flow was drawn above the limit of {MAX_TRIPS:,} trips. "
            "Give a total or a margin, or count in larger units."
        )
    return tables.astype(np.int32, copy=False)
