"""The paper's files that have no ids, and so are read by position."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from ticodm.errors import InputError
from ticodm.files.tabular.grid import parse_numbers, read_grid
from ticodm.support.arrays import Floats, Ints


def read_plain_matrix(
    path: str | Path, origins: Sequence[str], destinations: Sequence[str]
) -> pd.DataFrame:
    """Label a matrix of bare numbers whose rows and columns follow these ids."""
    values = _read_numbers(path)
    if values.shape != (len(origins), len(destinations)):
        raise InputError(
            f"{path} is {values.shape[0]} x {values.shape[1]}, but there are {len(origins)} "
            f"origins and {len(destinations)} destinations. Give a matrix with ids instead."
        )
    return pd.DataFrame(values, list(origins), list(destinations))


def read_cell_positions(path: str | Path, shape: tuple[int, int]) -> Ints:
    """Zero-based (row, column) pairs of a table of this shape."""
    values = _read_numbers(path)
    if values.shape[1] != 2:
        raise InputError(f"{path} must have two columns: a zero-based row and column.")
    faulty = ~((values >= 0) & (values < shape) & (values == np.round(values))).all(1)
    if faulty.any():
        row, column = values[np.argmax(faulty)]
        raise InputError(
            f"{path}: ({row:g}, {column:g}) is not a cell of the {shape[0]} x {shape[1]} table. "
            "Count rows and columns from zero."
        )
    return values.astype(np.int64)


def _read_numbers(path: str | Path) -> Floats:
    """A file of bare numbers as a (row, column) array, without its empty columns."""
    grid = read_grid(path)
    cells = grid.cells[:, (grid.cells != "").any(0)]
    return parse_numbers(
        cells.ravel(),
        whole=False,
        delimiter=grid.delimiter,
        place=lambda position: f"{path}, line {grid.lines[position // cells.shape[1]]}",
    ).reshape(cells.shape)
