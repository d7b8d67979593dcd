"""Writing NetCDF and HDF5 files whole, with text labels and quickly compressed chunks."""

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

_LEVEL = 1  # of gzip: the fastest
# The options of a dataset that takes these chunks.
FILTERS = {"compression": "gzip", "compression_opts": _LEVEL, "shuffle": True}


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
    """The texts that `write_labels` stored under this name."""
    return tuple(group[name].asstr()[:])


class GuardedStream(io.FileIO):
    """A file that hides a failed write until `raise_failure`, as HDF5 would crash the process."""

    _LARGEST_METADATA = 2**16  # bytes

    def __init__(self, path: Path, mode: str) -> None:
        super().__init__(path, mode)
        self.error: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def raise_failure(self) -> None:
        """Call this between calls to HDF5, to stop as soon as a write has failed."""
        if self.error:
            raise self.error

    def write(self, buffer: Any) -> int:
        """Write the bytes, or remember the failure. Either way, report them all as written."""
        start = self.tell()
        view = memoryview(buffer).cast("B")
        done = 0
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
        """Fill the buffer as if every small write had succeeded, with zeros past the file's end."""
        start = self.tell()
        view = memoryview(buffer).cast("B")
        size = super().readinto(view) or 0
        view[size:] = bytes(len(view) - size)
        for offset, unwritten in self._unwritten:
            first = max(start, offset)
            last = min(start + len(view), offset + len(unwritten))
            if first < last:
                view[first - start : last - start] = unwritten[first - offset : last - offset]
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        """Resize the file, or remember the failure."""
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return size or 0


# Chunks compressed outside HDF5, which would use one core and visit every empty cell


class Sparse(NamedTuple):
    """A matrix as its occupied cells: their flat positions in rising order, and their values."""

    shape: tuple[int, ...]
    cells: NDArray[Any]
    values: NDArray[Any]

    @classmethod
    def of(cls, matrix: NDArray[Any]) -> "Sparse":
        """The cells of a dense matrix that are not zero."""
        cells = np.flatnonzero(matrix != 0)
        return cls(matrix.shape, cells, matrix.ravel()[cells])

    def at(self, cells: NDArray[Any]) -> NDArray[Any]:
        """The values at any flat positions, with zero for a cell that is not occupied."""
        if not len(self.cells):
            return np.zeros(len(cells), self.values.dtype)
        places = np.minimum(np.searchsorted(self.cells, cells), len(self.cells) - 1)
        return np.where(self.cells[places] == cells, self.values[places], 0)


def dense_chunks(
    stack: NDArray[Any], shape: tuple[int, ...], kind: DTypeLike
) -> Iterator[tuple[int, bytes]]:
    """Each compressed HDF5 chunk of a (matrix, row, column) stack, with its first row.

    `shape` is that of a chunk, which spans all but the rows.
    """
    for top in range(0, stack.shape[1], shape[-2]):
        part = stack[:, top : top + shape[-2]]
        padded = np.zeros(shape[-3:], kind)
        padded[: len(part), : part.shape[1]] = part
        yield top, zlib.compress(_by_byte(padded).copy().data, _LEVEL)


def sparse_chunks(matrix: Sparse, shape: tuple[int, ...]) -> Iterator[tuple[int, bytes]]:
    """Each compressed HDF5 chunk of one sparse matrix, with its first row.

    `shape` is that of a chunk. The matrix comes first in it, and the rest is zero.
    """
    (height, width), rows, by_byte = matrix.shape, shape[-2], _by_byte(matrix.values)
    tops = range(0, height, rows)
    edges = np.searchsorted(matrix.cells, width * np.array([*tops, height]))
    for top, start, stop in zip(tops, edges, edges[1:], strict=False):
        planes = np.zeros((len(by_byte), np.prod(shape)), np.uint8)
        planes[:, matrix.cells[start:stop] - top * width] = by_byte[:, start:stop]
        yield top, zlib.compress(planes.data, _LEVEL)


def _by_byte(values: NDArray[Any]) -> NDArray[np.uint8]:
    """The values as (byte, value), which is the order of HDF5's shuffle filter."""
    return np.ascontiguousarray(values).view(np.uint8).reshape(-1, values.itemsize).T
