"""Highest-mass intervals."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ticodm.errors import InputError
from ticodm.support.arrays import Floats


def interval_ends(draws: NDArray[Any], level: float) -> Floats:
    """Turn (chain, draw, ...) into the lower and upper ends of each cell's interval, stacked."""
    flat = draws.reshape(draws.shape[0] * draws.shape[1], -1)
    ends = np.zeros((2, flat.shape[1]))
    # Most cells of a large table are empty so often that their interval is zero, with no sorting.
    zeros = len(flat) - (flat != 0).sum(0, dtype=np.int32)
    varied = np.flatnonzero(zeros < max(level, 0.6) * len(flat))
    series = np.ascontiguousarray(flat.T[varied], flat.dtype if flat.dtype.kind == "i" else float)
    series.sort(axis=1)
    ends[:, varied] = highest_mass(series, level)
    return ends.reshape(2, *draws.shape[2:])


def sorted_by_cell(draws: NDArray[Any]) -> Floats:
    """Turn (chain, draw, ...) into one sorted row of all draws for each cell."""
    series = draws.reshape(draws.shape[0] * draws.shape[1], -1).T.copy()
    series.sort(axis=1)
    return series.astype(float)


def highest_mass(ordered: NDArray[Any], level: float) -> tuple[Floats, Floats]:
    """The shortest interval that holds at least `level` of each sorted row, ends included."""
    check_level(level)
    return _shortest(ordered, max(math.ceil(level * ordered.shape[1] - 1e-9), 1))


def check_level(level: float) -> None:
    if not 0 < level <= 1:
        raise InputError(f"The level must be a share between 0 and 1, such as 0.9, not {level}.")


def _shortest(ordered: Floats, needed: int) -> tuple[Floats, Floats]:
    tops = ordered[:, needed - 1 :]
    places = np.arange(tops.shape[1], dtype=np.int32)
    widths = tops - ordered[:, : len(places)]
    # Whole numbers often tie on width; the interval that holds more draws then wins.
    ends = np.full(tops.shape, places[-1])
    np.copyto(ends[:, :-1], places[:-1], where=tops[:, :-1] != tops[:, 1:])
    extra = np.minimum.accumulate(ends[:, ::-1], axis=1)[:, ::-1] - places
    extra[widths > widths.min(1, keepdims=True)] = -1
    cells, best = np.arange(len(ordered)), extra.argmax(1)
    return ordered[cells, best], tops[cells, best]
