"""Solving for the multipliers of many readings, with no matrix over pairs of them."""

from collections.abc import Callable, Sequence
from threading import Lock
from typing import Any, TypeAlias

import numpy as np
from numpy.random import Generator
from scipy.sparse import csc_array, csr_array, diags_array, issparse, vstack
from scipy.sparse.linalg import splu

from ticodm.models.overdispersed.field.effects import Effects, positive_inverse
from ticodm.models.overdispersed.field.gaussian import CELL, COEFFICIENTS, SIZES, SMOOTH, Field
from ticodm.models.overdispersed.inference.drift import FieldOverTime
from ticodm.models.overdispersed.inference.evidence import RATE_ERROR, Contrasts, Data
from ticodm.problem.constraints import COLUMNS, ROWS
from ticodm.support.arrays import Floats, Ints
from ticodm.support.compiled import vector_kernel
from ticodm.tables.pair_list import Values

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


# The few directions in which the field has by far the most variance.

_AXES = 1.6  # of each side, times the root of the number of smooth patterns
_MOST_SIZES = 2500


class Patterns:
    """The terms, the errors of zones' sizes, and the smooth field's leading eigenvectors.

    Each has its standard deviation at unit scale. A smooth one is the product of an axis of the
    origins' factor and one of the destinations', which is what makes many of them cheap.
    """

    def __init__(self, field: Field, count: int, weights: Floats) -> None:
        self._field = field
        (starts, of_starts), (ends, of_ends) = (
            _axes(factor, field.pairs.sums(weights, axes).ravel(), int(_AXES * np.sqrt(count)) + 1)
            for factor, axes in ((field.origin_factor, ROWS), (field.destination_factor, COLUMNS))
        )
        first, second, both = np.square(field.smooth_parts)
        variances = (
            first * of_starts[:, None] + second * of_ends + both * np.outer(of_starts, of_ends)
        )
        order = np.argsort(-variances, axis=None, kind="stable")[: max(count, 1)]
        self._places = np.divmod(order, variances.shape[1])
        self._sizes = np.sqrt(variances.ravel()[order])
        self._starts = np.ascontiguousarray(starts[:, : self._places[0].max() + 1], np.float32)
        self._ends = np.ascontiguousarray(ends[:, : self._places[1].max() + 1], np.float32)
        errors = {ROWS: field.origin_errors, COLUMNS: field.destination_errors}
        margins = [
            diags_array(own) @ Effects(weights, (axes,), field.pairs).design
            for axes, own in errors.items()
            if own.any() and len(own) <= _MOST_SIZES
        ]
        self._margins = vstack([csr_array((0, field.cell.size)), *margins], format="csr")
        counts = len(field.terms), self._margins.shape[0], len(order)
        self.parts = np.repeat([COEFFICIENTS, SIZES, SMOOTH], counts)
        self._edges = np.cumsum(counts[:2])

    def sums(self, weights: Floats) -> Floats:
        """The weighted sum of each pattern. Weights may be stacked."""
        field, flat = self._field, weights.reshape(-1, self._field.cell.size)
        terms, weighted = field.split(weights)
        by_row = field.pairs.projections(weighted, self._starts[:, :0], self._ends)[1]
        smooth = (self._starts.T @ by_row)[..., self._places[0], self._places[1]] * self._sizes
        margins = (self._margins @ flat.T).T.reshape(*weights.shape[:-2], self._margins.shape[0])
        return np.concatenate([field.term_sizes * terms, margins, smooth], -1)

    def combine(self, amounts: Floats) -> Floats:
        """The transpose of `sums`."""
        field, (of_terms, of_margins, of_smooth) = self._field, np.split(amounts, self._edges, -1)
        shape = (*amounts.shape[:-1], self._starts.shape[1], self._ends.shape[1])
        mix = np.zeros(shape, self._ends.dtype)
        mix[..., self._places[0], self._places[1]] = of_smooth * self._sizes
        smooth = field.pairs.products(self._starts @ mix, self._ends)
        found = field.combine(of_terms * field.term_sizes, smooth)
        if count := self._margins.shape[0]:
            found += (of_margins.reshape(-1, count) @ self._margins).reshape(found.shape)
        return found

    def sparse_sums(self, weights: csr_array) -> Floats:
        """`sums` for each row of a matrix."""
        field, (rows, columns) = self._field, self._field.pairs.ends(weights.indices)
        starts, ends = (
            np.ascontiguousarray(axes[:, places])
            for axes, places in zip((self._starts, self._ends), self._places, strict=True)
        )
        smooth = np.zeros((weights.shape[0], len(self._sizes)))
        values = weights.data * field.smooth.ravel()[weights.indices]
        _add_products(weights.indptr.astype(np.int64), rows, columns, values, starts, ends, smooth)
        terms = weights @ field.terms.reshape(len(field.terms), -1).T * field.term_sizes
        return np.hstack([terms, (weights @ self._margins.T).toarray(), smooth * self._sizes])

    def gram(self, weights: Floats) -> Floats:
        """The weighted sums of the products of every two patterns."""
        field, (i, j) = self._field, self._places
        terms = self.sums(field.terms * field.term_sizes[:, None, None] * weights)
        top = np.vstack([terms, self.sparse_sums(self._margins @ diags_array(weights.ravel()))])
        starts, ends = (_pair_products(axes) for axes in (self._starts, self._ends))
        by_row = field.pairs.matrix(weights * np.square(field.smooth, dtype=float)) @ ends[0]
        smooth = (starts[0].T @ by_row)[starts[1][np.ix_(i, i)], ends[1][np.ix_(j, j)]]
        smooth *= np.outer(self._sizes, self._sizes)
        return np.vstack([top, np.hstack([top[:, len(top) :].T, smooth])])


def _axes(factor: Floats, weights: Floats, most: int) -> tuple[Floats, Floats]:
    """The leading eigenvectors and values of this factor's correlation, over weighted zones."""
    roots = np.sqrt(weights / max(weights.mean(), 1e-300) + 1e-3)
    _, lengths, turns = np.linalg.svd(factor * roots[:, None], full_matrices=False)
    count = min(np.count_nonzero(lengths > 1e-6 * lengths[0]), most)
    return factor @ turns[:count].T / lengths[:count], lengths[:count] ** 2


def _pair_products(axes: Values) -> tuple[Floats, Ints]:
    """The product of every two axes once, and the place of each."""
    first, second = np.triu_indices(axes.shape[1])
    places = np.empty((axes.shape[1],) * 2, np.int64)
    places[first, second] = places[second, first] = np.arange(len(first))
    return np.ascontiguousarray(axes[:, first].astype(float) * axes[:, second]), places


@vector_kernel
def _add_products(
    edges: Ints,
    rows: Ints,
    columns: Ints,
    values: Floats,
    starts: Values,
    ends: Values,
    found: Floats,
) -> None:
    for place in range(len(found)):
        sums = found[place]
        for entry in range(edges[place], edges[place + 1]):
            value, one, other = values[entry], starts[rows[entry]], ends[columns[entry]]
            for k in range(len(sums) if value != 0 else 0):
                sums[k] += value * (one[k] * other[k])


# The readings under a simpler field, for which they can be solved at once.
#
# In it the two times are independent, and so are cells, but for their effects and the field's broad
# patterns. All draws share it: it guides conjugate gradients, and then explains what those leave.

_OWN_SMOOTH = 0.2  # the share of the smooth field's variance that is taken for each cell's own
_READINGS_PER_PATTERN, _MOST_PATTERNS, _MOST_FOR_SUMS = 8, 4000, 256


def _patterns_for(field: Field, data: Data, mean: Floats) -> Patterns:
    """Those that matter most where counts would say most. More save iterations, but slow each."""
    count = len(data.cells) // _READINGS_PER_PATTERN
    count += min(len(data.observed.values) // _READINGS_PER_PATTERN, _MOST_FOR_SUMS)
    weights = mean / (1 + mean * field.cell_variances) * np.square(field.smooth)
    return Patterns(field, min(count, 4 * int(np.sqrt(mean.size)), _MOST_PATTERNS), weights)


class _OneTime:
    def __init__(
        self, field: Field, contrasts: Contrasts, patterns: Patterns, scales: Floats
    ) -> None:
        self.contrasts, self.patterns, self._scales = contrasts, patterns, scales
        # The variance of each cell beyond the patterns.
        self._own = own = scales[CELL] ** 2 * field.cell_variances
        own += _OWN_SMOOTH * (scales[SMOOTH] * field.smooth) ** 2
        data, free = contrasts.data, contrasts.weights
        effects, design, count = contrasts.effects, contrasts.effects.design, len(patterns.parts)
        self._precisions = 1 / (data.gather(own) + contrasts.variances)
        information, moments = np.zeros((count, count)), np.zeros((count, design.shape[0]))
        absorbed = moments  # the effects that the free cells take each pattern to have
        if contrasts.has_free:
            moments = patterns.sparse_sums(design @ diags_array(free.ravel())).T
            absorbed = effects.solve(moments)
        if len(data.cells):
            known = data.spread(self._precisions)
            self._effects = data.effects(free + known)
            joint = moments + patterns.sparse_sums(design @ diags_array(known.ravel())).T
            information += patterns.gram(known) - self._effects.solve(joint) @ joint.T
            information += absorbed @ moments.T if contrasts.has_free else 0
        self._rate: Floats | None = None
        if len(data.observed.values):
            self._solve_sums = solver(contrasts.sum_covariance(own))
            weights = data.observed.weights @ diags_array(free.ravel())
            seen = patterns.sparse_sums(weights).T - absorbed @ (design @ weights.T)
            information += self._solve_sums(seen) @ seen.T
        if data.surveyed:  # its unknown rate adds the same to all its readings
            level = np.zeros((1, data.size))
            level[:, data.sample] = RATE_ERROR
            image = self._without_patterns(level)
            self._rate = image / np.sqrt(1 + np.vdot(level, image))
            lost = patterns.sums(contrasts.weigh(self._rate))
            information -= lost.T @ lost
        # Rounding must not take the inverse below zero where counts run to millions.
        ridge = 1e-7 * np.abs(information.diagonal())
        information[np.diag_indices(count)] += ridge + scales[patterns.parts] ** -2
        self._posterior = positive_inverse(information)

    def distance(self, contrasts: Contrasts, scales: Floats) -> float:
        """How far these are from its own, on a log scale."""
        logs = np.log((contrasts.working + 1) / (self.contrasts.working + 1))
        usual = np.sqrt(np.average(logs**2, weights=contrasts.working + 1e-12))
        changes = np.abs(np.log(scales / self._scales))
        return float(max(2 * usual, changes[SMOOTH], changes[CELL] / 2))

    def solve(self, values: Floats) -> tuple[Floats, Floats]:
        """The multipliers, and the amount of each pattern."""
        found = self._without_patterns(values)
        amounts = self.patterns.sums(self.contrasts.weigh(found)) @ self._posterior
        found -= self._without_patterns(self.contrasts.observe(self.patterns.combine(amounts)))
        return found, amounts

    def explain(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        """The multipliers, the amounts of the patterns, and each cell's own departure."""
        multipliers, amounts = self.solve(values)
        return multipliers, amounts, self._own * self.contrasts.weigh_locally(multipliers)

    def _without_patterns(self, values: Floats) -> Floats:
        data, parts = self.contrasts.data, []
        if count := len(data.cells):
            found = values[:, :count] * self._precisions
            found -= self._precisions * data.gather(self._effects.absorb(data.spread(found)))
            parts.append(found)
        if values.shape[1] > count:
            parts.append(self._solve_sums(values[:, count:]))
        whole = joined(parts)
        return whole if self._rate is None else whole - values @ self._rate.T @ self._rate


class Preconditioner:
    def __init__(self, field: Field, layers: Sequence[Data], mean: Floats) -> None:
        """It is of no use until it is refreshed."""
        self._patterns = [_patterns_for(field, each, mean) for each in layers if each.size]
        self._layers: list[_OneTime] = []

    def refresh(self, readings: Readings, scales: Floats, limit: float) -> None:
        """Make each time's part again if it is further out of date than the limit."""
        self._readings, earlier = readings, self._layers
        self._layers = [
            earlier[k]
            if earlier and earlier[k].distance(contrasts, scales) < limit
            else _OneTime(readings.field.field, contrasts, self._patterns[k], scales)
            for k, contrasts in enumerate(readings.layers)
        ]

    def __call__(self, values: Floats) -> Floats:
        parts = zip(self._layers, self._readings.parts, strict=True)
        return joined([layer.solve(values[:, part])[0] for layer, part in parts])

    def explain(self, values: Floats, times: Sequence[int]) -> tuple[Floats, Floats, Floats]:
        """The likeliest departures at some times, today's coefficients, and today's multipliers.

        A base's values are explained first, and today's field follows as far as it is correlated.
        """
        readings, over_time = self._readings, self._readings.field
        terms, multipliers = len(over_time.field.terms), values[:, :0]
        found = np.zeros((max(times) + 1, len(values), *over_time.field.cell.shape))
        coefficients = np.zeros((len(values), terms))
        if 1 in readings.times and (earlier := values[:, readings.parts[-1]]).any():
            patterns = self._layers[-1].patterns
            _, amounts, own = self._layers[-1].explain(earlier)
            if 1 in times:
                found[1] = patterns.combine(amounts) + own
            shared = over_time.correlations[patterns.parts, 0, 1]
            shared[patterns.parts == COEFFICIENTS] = over_time.term_correlations[:, 0, 1]
            found[0] = (
                patterns.combine(amounts * shared) + over_time.correlations[SMOOTH, 0, 1] * own
            )
            coefficients += (amounts * shared)[:, :terms]
        if 0 in readings.times:
            today = self._layers[0]
            left = values[:, readings.parts[0]] - today.contrasts.observe(found[0])
            multipliers, amounts, own = today.explain(left)
            found[0] += today.patterns.combine(amounts) + own
            coefficients += amounts[:, :terms]
        return found[times], coefficients * over_time.field.term_sizes, multipliers
