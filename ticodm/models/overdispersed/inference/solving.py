"""Solving for the multipliers of many readings, with no matrix over pairs of them."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np
from numpy.random import Generator
from scipy.linalg import eigh

from ticodm.models.overdispersed.field.gaussian import PARTS, Field
from ticodm.models.overdispersed.inference.drift import FieldOverTime
from ticodm.models.overdispersed.inference.evidence import RATE_ERROR, Contrasts
from ticodm.support.arrays import Floats

Operator: TypeAlias = Callable[[Floats], Floats]

_MOST_ITERATIONS = 1000
_PILOT_DRAWS = 32
_MOST_DIRECTIONS = 128
_MOST_ENTRIES = 2**24  # of the preconditioner's directions
_CELLS_PER_BATCH = 2**18
_OWN_SMOOTH = 0.3  # the share of the smooth field's variance that is taken for each cell's own


class Readings:
    """The contrasts of each time that has any, end to end. Vectors of them are (draw, reading)."""

    def __init__(self, field: FieldOverTime, contrasts: Sequence[Contrasts]) -> None:
        self.field = field
        self.times = [time for time, each in enumerate(contrasts) if each.data.size]
        self.layers = [contrasts[time] for time in self.times]
        ends = np.cumsum([0, *(each.data.size for each in self.layers)])
        self.parts, self.size = [*map(slice, ends, ends[1:])], int(ends[-1])
        self.misfit = np.concatenate([each.misfit for each in self.layers])

    def observe(self, departures: Floats) -> Floats:
        """The readings of departures at every time."""
        return self._observe([departures[time] for time in self.times])

    def weigh(self, multipliers: Floats) -> Floats:
        pairs = zip(self.layers, self.parts, strict=True)
        weights = [each.weigh(multipliers[:, part]) for each, part in pairs]
        return np.stack(weights) if len(weights) > 1 else weights[0][None]

    def draw_noise(self, rng: Generator, count: int) -> Floats:
        return np.hstack([each.draw_noise(rng, count) for each in self.layers])

    def covariance(self, multipliers: Floats, scales: Floats) -> Floats:
        """The covariance of the readings, times the multipliers."""
        shared = self.field.covariance(self.weigh(multipliers), scales, self.times, self.times)
        found = self._observe([*shared])
        for each, part in zip(self.layers, self.parts, strict=True):
            found[:, part] += each.noise(multipliers[:, part])
        return found

    def _observe(self, departures: Sequence[Floats]) -> Floats:
        pairs = zip(self.layers, departures, strict=True)
        return np.hstack([each.observe(departure) for each, departure in pairs])


class Preconditioner:
    """The exact inverse if cells were independent given their effects, the terms and the broadest
    patterns of the smooth field. Those few directions have by far the most variance."""

    def __init__(self, readings: Readings, scales: Floats) -> None:
        self._readings, field = readings, readings.field.field
        self._precisions, self._effects = [], []
        own = (scales[1] * field.cell) ** 2 + _OWN_SMOOTH * (scales[2] * field.smooth) ** 2
        for each in readings.layers:
            precisions = 1 / (each.data.gather(own) + each.variances)
            self._effects.append(each.effects_with(precisions))
            self._precisions.append(np.append(precisions, sum_spreads(field, each, scales) ** -2))
        directions = np.vstack([*self._directions(scales)])
        step = max(_CELLS_PER_BATCH // field.cell.size, 1)
        images = np.empty(directions.shape)
        for start in range(0, len(images), step):
            images[start : start + step] = self._independent(directions[start : start + step])
        sizes, axes = eigh(images @ directions.T)
        # Rounding must not take the inverse below zero where counts run to millions.
        self._shared = (axes / np.sqrt((1 + 1e-8) * np.abs(sizes) + 1)).T @ images

    def __call__(self, values: Floats) -> Floats:
        return self._independent(values) - (values @ self._shared.T) @ self._shared

    def _independent(self, values: Floats) -> Floats:
        found = values * np.concatenate(self._precisions)
        layers, parts = self._readings.layers, self._readings.parts
        for each, part, precisions, effects in zip(
            layers, parts, self._precisions, self._effects, strict=True
        ):
            if count := len(each.data.cells):
                own = found[:, part][:, :count]
                own -= precisions[:count] * each.data.gather(effects.absorb(each.data.spread(own)))
        return found

    def _directions(self, scales: Floats) -> Iterator[Floats]:
        """Vectors of readings, whose outer products sum to the shared part of their covariance."""
        readings, times = self._readings, self._readings.times
        layers = readings.layers
        rate = np.zeros(readings.size)
        rate[layers[0].data.sample] = RATE_ERROR
        yield rate
        count = min(
            _MOST_ENTRIES // readings.size // len(times), readings.size // 2, _MOST_DIRECTIONS
        )
        for part, correlations, pattern in _patterns(readings.field, count):
            found = [scales[part] * each.observe(pattern) for each in layers]
            root = np.linalg.cholesky(correlations[np.ix_(times, times)])
            for shares in root.T:
                yield np.concatenate([s * each for s, each in zip(shares, found, strict=True)])


def _patterns(over_time: FieldOverTime, count: int) -> Iterator[tuple[int, Floats, Floats]]:
    """The terms and the smooth field's leading eigenvectors, with their parts and correlations."""
    field, smooth = over_time.field, PARTS.index("smooth")
    for k, correlations in enumerate(over_time.term_correlations):
        yield PARTS.index("coefficients"), correlations, field.term_sizes[k] * field.terms[k]
    (starts, of_starts, _), (ends, of_ends, _) = (
        np.linalg.svd(factor, full_matrices=False)
        for factor in (field.origin_factor, field.destination_factor)
    )
    first, second, both = np.square(field.smooth_parts)
    of_starts, of_ends = of_starts[:, None] ** 2, of_ends**2
    variances = first * of_starts + second * of_ends + both * of_starts * of_ends
    for place in np.argsort(-variances, axis=None, kind="stable")[:count]:
        i, j = np.unravel_index(place, variances.shape)
        pattern = np.outer(np.sqrt(variances[i, j]) * starts[:, i], ends[:, j])
        yield smooth, over_time.correlations[smooth], pattern * field.smooth


def sum_spreads(field: Field, contrasts: Contrasts, scales: Floats) -> Floats:
    """The standard deviation of each observed sum under the prior, from pilot draws."""
    if not len(contrasts.data.observed.values):
        return np.zeros(0)
    rng = np.random.default_rng(0)
    readings = [
        contrasts.observe(field.draw(rng, scales)[0]) + contrasts.draw_noise(rng, 1)[0]
        for _ in range(_PILOT_DRAWS)
    ]
    return np.sqrt(np.mean(np.square(readings), 0))[len(contrasts.data.cells) :]


def conjugate_gradients(
    times: Operator, precondition: Operator, values: Floats, tolerance: float
) -> Floats:
    """Solve for each row until its residual is this part of a standard deviation, in the mean.

    SciPy's takes one vector, and stops on the plain norm, which weak readings would dominate.
    """
    solution, residual = np.zeros(values.shape), values.copy()
    direction = precondition(residual)
    size = np.vecdot(residual, direction)
    for _ in range(_MOST_ITERATIONS):
        if not (is_open := size > tolerance**2 * values.shape[1]).any():
            break
        image = times(direction)
        step = np.divide(size, np.vecdot(direction, image), np.zeros(len(size)), where=is_open)
        solution += step[:, None] * direction
        residual -= step[:, None] * image
        guess = precondition(residual)
        previous, size = size, np.vecdot(residual, guess)
        turn = np.divide(size, previous, np.zeros(len(size)), where=is_open)
        direction = guess + turn[:, None] * direction
    return solution
