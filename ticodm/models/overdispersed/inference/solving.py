"""Solving for the multipliers of many readings, with no matrix over pairs of them."""

from collections.abc import Callable, Sequence
from threading import Lock
from typing import Any, TypeAlias

import numpy as np
from numpy.random import Generator
from scipy.sparse import csc_array, diags_array, issparse
from scipy.sparse.linalg import splu

from ticodm.models.overdispersed.field.effects import positive_inverse
from ticodm.models.overdispersed.inference.drift import FieldOverTime
from ticodm.models.overdispersed.inference.evidence import Contrasts
from ticodm.support.arrays import Floats

Operator: TypeAlias = Callable[[Floats], Floats]

MOST_ITERATIONS = 500


class Readings:
    """The contrasts of each time that has any, end to end. Vectors of them are (draw, reading)."""

    def __init__(self, field: FieldOverTime, contrasts: Sequence[Contrasts]) -> None:
        self.field = field
        self.times = [time for time, each in enumerate(contrasts) if each.data.size]
        self.layers = [contrasts[time] for time in self.times]
        ends = np.cumsum([0, *(each.data.size for each in self.layers)])
        self.parts, self.size = [*map(slice, ends, ends[1:])], int(ends[-1])
        today = contrasts[0].data
        self.sums = slice(len(today.cells), today.size)
        edges = np.unique([len(today.cells), *ends]).tolist()
        self.kinds = [*map(slice, edges, edges[1:])]  # today's cells, its sums, and a base
        self.misfit = np.concatenate([each.misfit for each in self.layers])

    def observe(self, departures: Floats) -> Floats:
        """The readings of departures at every time."""
        return self.observe_read([departures[time] for time in self.times])

    def weigh(self, multipliers: Floats) -> Floats:
        pairs = zip(self.layers, self.parts, strict=True)
        weights = [each.weigh(multipliers[:, part]) for each, part in pairs]
        return np.stack(weights) if len(weights) > 1 else weights[0][None]

    def draw_noise(self, rng: Generator, count: int) -> Floats:
        return joined([each.draw_noise(rng, count) for each in self.layers])

    def covariance(self, multipliers: Floats, scales: Floats) -> Floats:
        """The covariance of the readings, times the multipliers."""
        shared = self.field.covariance(self.weigh(multipliers), scales, self.times, self.times)[0]
        found = np.require(self.observe_read([*shared]), requirements="W")
        found += self.noise(multipliers)
        return found

    def noise(self, multipliers: Floats) -> Floats:
        pairs = zip(self.layers, self.parts, strict=True)
        return joined([each.noise(multipliers[:, part]) for each, part in pairs])

    def observe_read(self, departures: Sequence[Floats]) -> Floats:
        """The readings of departures at the times that have any."""
        pairs = zip(self.layers, departures, strict=True)
        return joined([each.observe(departure) for each, departure in pairs])


def joined(parts: list[Floats]) -> Floats:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, -1)


def conjugate_gradients(
    times: Operator, precondition: Operator, values: Floats, tolerance: float, kinds: list[slice]
) -> tuple[Floats, Floats, bool]:
    """The solution for each row, what it leaves of the values, and whether that is little enough.

    That is so once the residual is this part of a standard deviation, in the mean over each kind
    of reading. SciPy's takes one vector, and stops on the plain norm, which weak readings dominate.
    """
    solution, residual = np.zeros(values.shape), values.copy()
    direction, size = solution, np.ones(len(values))
    limits = tolerance**2 * np.array([[kind.stop - kind.start] for kind in kinds])
    for _ in range(MOST_ITERATIONS):
        guess = precondition(residual)
        sizes = np.array([np.vecdot(residual[:, kind], guess[:, kind]) for kind in kinds])
        if not (is_open := (np.abs(sizes) > limits).any(0)).any():
            return solution, residual, True
        previous, size = size, sizes.sum(0)
        direction = (
            direction * np.divide(size, previous, np.zeros(len(size)), where=is_open)[:, None]
        )
        direction += guess
        image = times(direction)
        step = np.divide(size, np.vecdot(direction, image), np.zeros(len(size)), where=is_open)
        solution += step[:, None] * direction
        image *= step[:, None]
        residual -= image
    return solution, residual, False


def solver(covariance: Any) -> Operator:
    """The inverse of a dense or sparse covariance, for rows of values."""
    # Rounding must not take it below zero where counts run to millions.
    covariance = covariance + diags_array(1e-9 * covariance.diagonal())
    if issparse(covariance):
        factor, lock = splu(csc_array(covariance), permc_spec="MMD_AT_PLUS_A"), Lock()

        def solve(values: Floats) -> Floats:
            with lock:
                return np.asarray(factor.solve(values.T).T)

        return solve
    inverse = positive_inverse(np.asarray(covariance))
    return lambda values: values @ inverse
