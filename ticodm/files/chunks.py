"""HDF5 chunks compressed outside HDF5, which would use one core and visit every empty cell."""

import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

_LEVEL = 1
# The options of a dataset that takes these chunks.
FILTERS = {"compression": "gzip", "compression_opts": _LEVEL, "shuffle": True}


class Sparse(NamedTuple):
    """A matrix as its occupied cells: their flat positions in rising order, and their values."""

    shape: tuple[int, ...]
    cells: NDArray[Any]
    values: NDArray[Any]

    @classmethod
    def of(cls, matrix: NDArray[Any]) -> "Sparse":
        cells = np.flatnonzero(matrix != 0)
        return cls(matrix.shape, cells, matrix.ravel()[cells])

    def at(self, cells: NDArray[Any]) -> NDArray[Any]:
        """The values at any flat positions."""
        if not len(self.cells):
            return np.zeros(len(cells), self.values.dtype)
        places = np.minimum(np.searchsorted(self.cells, cells), len(self.cells) - 1)
        return np.where(self.cells[places] == cells, self.values[places], 0)


def dense_chunks(
    stack: NDArray[Any], shape: tuple[int, ...], kind: DTypeLike
) -> Iterator[tuple[int, bytes]]:
    """The chunks of a stack of matrices, each by its first row. `shape` spans all but the rows."""
    for top in range(0, stack.shape[1], shape[-2]):
        part, padded = stack[:, top : top + shape[-2]], np.zeros(shape[-3:], kind)
        padded[: len(part), : part.shape[1]] = part
        yield top, zlib.compress(_by_byte(padded).copy().data, _LEVEL)


def sparse_chunks(matrix: Sparse, shape: tuple[int, ...]) -> Iterator[tuple[int, bytes]]:
    """The same for one matrix, which comes first in its chunks."""
    (height, width), rows, by_byte = matrix.shape, shape[-2], _by_byte(matrix.values)
    tops = range(0, height, rows)
    edges = np.searchsorted(matrix.cells, width * np.array([*tops, height]))
    for top, start, stop in zip(tops, edges, edges[1:], strict=False):
        planes = np.zeros((len(by_byte), np.prod(shape)), np.uint8)
        planes[:, matrix.cells[start:stop] - top * width] = by_byte[:, start:stop]
        yield top, zlib.compress(planes.data, _LEVEL)


def _by_byte(values: NDArray[Any]) -> NDArray[np.uint8]:
    """As the shuffle filter leaves them: every value's first byte, then every second, and so on."""
    return np.ascontiguousarray(values).view(np.uint8).reshape(-1, values.itemsize).T
