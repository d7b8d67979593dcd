"""Writing NetCDF files whole, with text that stays text."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import h5netcdf
import h5py
import numpy as np

from ticodm.files.atomic import atomic_path


@contextmanager
def new_netcdf(path: str | Path) -> Iterator[h5netcdf.File]:
    """Yield an empty file that appears at `path` only once it is complete."""
    # Through a Python file, a full disk is an OSError and not a fault inside HDF5.
    with atomic_path(path) as partial, partial.open("w+b") as raw, h5netcdf.File(raw, "w") as file:
        yield file


def write_labels(group: h5netcdf.Group, name: str, dimension: str, texts: Sequence[str]) -> None:
    """Store text along a dimension, which is made if it is new."""
    if dimension not in group.dimensions:
        group.dimensions[dimension] = len(texts)
    group.create_variable(name, (dimension,), h5py.string_dtype(), np.array(texts, dtype=object))


def read_labels(group: h5py.Group, name: str) -> tuple[str, ...]:
    return tuple(group[name].asstr()[:])
