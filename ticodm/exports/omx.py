"""Open Matrix (OMX) files, which are HDF5 with chunked matrices and a lookup of zones."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

from ticodm import __version__
from ticodm.exports.matrices import named_matrices, suffixes
from ticodm.exports.zone_numbers import with_codes, zone_numbers
from ticodm.files.chunks import FILTERS, Sparse, sparse_chunks
from ticodm.files.netcdf import hdf5_stream
from ticodm.posterior.posterior import DEFAULT_LEVEL, Posterior

_CELLS_PER_CHUNK = 2**15


def write_omx(posterior: Posterior, draws: Sequence[int], path: Path) -> None:
    """Origins by destinations, with the ids as UTF-8 text of fixed width."""
    problem = posterior.problem
    with _new_omx(path, posterior, problem.shape) as file:
        for name, zones in (("origin", problem.origins), ("destination", problem.destinations)):
            file["lookup"][name] = np.array([zone.encode() for zone in zones])
        for name, matrix in named_matrices(posterior, draws):
            _add_matrix(file, name, matrix)


def write_square_omx(posterior: Posterior, draws: Sequence[int], path: Path) -> None:
    """Every zone on both sides under an integer, with the codes in a table beside the file."""
    problem = posterior.problem
    numbers = zone_numbers(problem)
    position = {zone: k for k, zone in enumerate(numbers)}
    rows, columns = (np.array([position[zone] for zone in ids]) for ids in posterior.zones)
    shape = len(numbers), len(numbers)
    with with_codes(numbers, path, _earlier_numbers), _new_omx(path, posterior, shape) as file:
        file["lookup"]["zone"] = np.array(list(numbers.values()), np.int32)
        for name, matrix in named_matrices(posterior, draws):
            starts, ends = np.divmod(matrix.cells, matrix.shape[1])
            cells = rows[starts] * len(numbers) + columns[ends]
            order = np.argsort(cells, kind="stable")
            _add_matrix(file, name, Sparse(shape, cells[order], matrix.values[order]))


def _earlier_numbers(path: Path) -> list[int]:
    with h5py.File(path) as file:
        return file["lookup/zone"][:].tolist()


@contextmanager
def _new_omx(path: Path, posterior: Posterior, shape: tuple[int, int]) -> Iterator[h5py.File]:
    with hdf5_stream(path) as stream, h5py.File(stream, "w") as file:
        file.attrs["OMX_VERSION"] = np.bytes_("0.2")
        file.attrs["OMX_CREATED_WITH"] = np.bytes_(f"ticodm {__version__}")
        file.attrs["SHAPE"] = np.array(shape, np.int32)
        if posterior.draws:
            file.attrs["interval_level"] = DEFAULT_LEVEL
        file.attrs["notes"] = np.bytes_(" ".join(posterior.problem.remarks).encode())
        if posterior.segments:
            file.attrs["segments"] = np.bytes_(" ".join(suffixes(posterior)).encode())
        file.create_group("data")
        file.create_group("lookup")
        yield file


def _add_matrix(file: h5py.File, name: str, matrix: Sparse) -> None:
    height, width = matrix.shape
    kind = np.int32 if matrix.values.dtype.kind == "i" else np.float64
    shape = min(max(_CELLS_PER_CHUNK // width, 1), height), width
    dataset = file["data"].create_dataset(name, matrix.shape, kind, chunks=shape, **FILTERS)
    values = matrix.values.astype(kind, copy=False)
    for top, chunk in sparse_chunks(matrix._replace(values=values), shape):
        dataset.id.write_direct_chunk((top, 0), chunk)
