"""Array types used in annotations."""

from typing import Any, ClassVar, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Indices: TypeAlias = NDArray[np.int32]
Mask: TypeAlias = NDArray[np.bool_]
Labels: TypeAlias = NDArray[np.str_]


# The base of all that a problem holds, by which it is stored and hashed field by field.


class Record:
    """A frozen dataclass of arrays, JSON values, other records and tuples of those.

    Stored files name its class and its fields, so neither may be renamed. A new field needs a
    default, which older files then get.
    """

    classes: ClassVar[dict[str, type]] = {}

    def __init_subclass__(cls) -> None:
        Record.classes[cls.__name__] = cls


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """Mark an array read-only."""
    array.flags.writeable = False
    return array
