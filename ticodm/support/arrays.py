"""Array types for annotations, and read-only arrays."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Indices: TypeAlias = NDArray[np.int32]
Mask: TypeAlias = NDArray[np.bool_]
Labels: TypeAlias = NDArray[np.str_]


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """Mark an array read-only."""
    array.flags.writeable = False
    return array
