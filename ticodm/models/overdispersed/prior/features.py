"""Named features of pairs of zones, which can be read for some pairs at a time."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ticodm.errors import InputError, list_some
from ticodm.models.overdispersed.prior.separation import Feature
from ticodm.support.arrays import Ints

# Some whole rows, or the row and the column of each pair, in arrays that broadcast.
Pairs: TypeAlias = slice | tuple[Ints, Ints]
EVERY_PAIR = slice(None)

_CELLS_PER_BLOCK = 2**14


@dataclass(frozen=True)
class Features:
    """Each is a table, a column, a row or one number, or else is worked out when it is read.

    Sizes enter as shares, so a survey's counts and a census's give the same features. Every
    family has `base`, the log deterrence that a surface corrects, and `cost`, the log cost over
    that of a typical trip.
    """

    shape: tuple[int, int]
    of_pairs: Mapping[str, Feature | Callable[[Pairs], Feature]]
    of_zones: Mapping[str, Mapping[str, Feature]]  # by side: what may predict its totals

    def read(self, name: str, pairs: Pairs = EVERY_PAIR) -> Feature:
        """One feature of these pairs, in a shape that broadcasts against the others."""
        require(self.of_pairs, [name])
        feature = self.of_pairs[name]
        return feature(pairs) if callable(feature) else pick(feature, pairs)


def pick(values: Feature, pairs: Pairs) -> Feature:
    """The part of a table, a column or a row that belongs to these pairs."""
    if isinstance(pairs, slice):
        return values if len(values) == 1 else values[pairs]
    rows, columns = pairs
    return np.asarray(values[rows if len(values) > 1 else 0, columns if values.shape[1] > 1 else 0])


def row_blocks(shape: tuple[int, ...]) -> list[slice]:
    """Runs of rows that are small enough to hold every feature of."""
    step = max(_CELLS_PER_BLOCK // shape[1], 1)
    return [slice(start, start + step) for start in range(0, shape[0], step)]


def require(known: Mapping[str, object], wanted: Iterable[str]) -> None:
    """Refuse a prior that names features which do not exist."""
    if unknown := [name for name in wanted if name not in known]:
        raise InputError(f"The prior names unknown features: {list_some(unknown)}. Fit it again.")
