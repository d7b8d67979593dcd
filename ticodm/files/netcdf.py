"""Writing NetCDF files whole, with text that stays text."""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np

from ticodm.files.atomic import atomic_path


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
