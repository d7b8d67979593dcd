"""Writing NetCDF files whole, with text that stays text."""

import io
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import h5netcdf
import h5py
import numpy as np
from numpy.typing import DTypeLike, NDArray

from ticodm.files.writing import atomic_path


@contextmanager
def new_netcdf(path: str | Path) -> Iterator[h5netcdf.File]:
    """Yield an empty file that appears at `path` only once it is complete."""
    with hdf5_stream(path) as stream, h5netcdf.File(stream, "w") as file:
        yield file


@contextmanager
def hdf5_stream(path: str | Path) -> Iterator["GuardedStream"]:
    """Yield a stream for h5py to write to, which appears at `path` only once it is complete."""
    with atomic_path(path) as partial, GuardedStream(partial, "w+") as stream:
        try:
            yield stream
        finally:
            stream.raise_failure()


def write_labels(group: h5netcdf.Group, name: str, dimension: str, texts: Sequence[str]) -> None:
    """Store text along a dimension, which is made if it is new."""
    if dimension not in group.dimensions:
        group.dimensions[dimension] = len(texts)
    group.create_variable(name, (dimension,), h5py.string_dtype(), np.array(texts, dtype=object))


def read_labels(group: h5py.Group, name: str) -> tuple[str, ...]:
    return tuple(group[name].asstr()[:])


class GuardedStream(io.FileIO):
    """Hides a full disk until it is safe to tell: HDF5 crashes the process on a failed write."""

    _LARGEST_METADATA = 2**16

    def __init__(self, path: Path, mode: str) -> None:
        super().__init__(path, mode)
        self.error: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def raise_failure(self) -> None:
        """Call this between calls to HDF5, to stop as soon as a write has failed."""
        if self.error:
            raise self.error

    def write(self, data: Any) -> int:
        start, view, done = self.tell(), memoryview(data).cast("B"), 0
        try:
            while done < len(view) and not self.error:
                done += super().write(view[done:])
        except OSError as error:
            self.error = error
        if self.error and len(view) <= self._LARGEST_METADATA:
            self._unwritten.append((start, bytes(view)))  # HDF5 may read its metadata back
        self.seek(start + len(view))
        return len(view)

    def readinto(self, buffer: Any) -> int:
        start, view = self.tell(), memoryview(buffer).cast("B")
        found = super().readinto(view) or 0
        view[found:] = bytes(len(view) - found)
        for offset, data in self._unwritten:
            first, last = max(start, offset), min(start + len(view), offset + len(data))
            if first < last:
                view[first - start : last - start] = data[first - offset : last - offset]
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return size or 0


# HDF5 chunks compressed outside HDF5, which would use one core and visit every empty cell.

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
