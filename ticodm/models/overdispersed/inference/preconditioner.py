"""The readings under a simpler field, for which they can be solved at once.

In it the two times are independent, and so are cells, but for their effects and the field's broad
patterns. All draws share it: it guides conjugate gradients, and then explains what those leave.
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import diags_array

from ticodm.models.overdispersed.field.effects import positive_inverse
from ticodm.models.overdispersed.field.gaussian import CELL, COEFFICIENTS, SMOOTH, Field
from ticodm.models.overdispersed.field.patterns import Patterns
from ticodm.models.overdispersed.inference.evidence import RATE_ERROR, Contrasts, Data
from ticodm.models.overdispersed.inference.solving import Readings, joined, solver
from ticodm.support.arrays import Floats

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
