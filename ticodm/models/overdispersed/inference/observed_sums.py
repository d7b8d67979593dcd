"""Observed sums beyond their effect on the intensity: on the table that is drawn from it."""

import math
from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy.sparse import diags_array

from ticodm.models.overdispersed.inference.conditioning import ConditionedField
from ticodm.models.overdispersed.inference.evidence import scaled
from ticodm.support.arrays import Floats, Ints

_MOST_TABLES = 20
_MOST_EXACT_SUMS = 16
_MOST_TILTS = 8
_LARGEST_TILT, _LARGEST_LEAN = 0.5, 3.0
_SETTLED = 0.3  # of the errors
_RIDGE = 0.003  # of the errors: the constraints may leave a sum no freedom


class TablesGivenSums:
    """Holds draws to the observed sums more closely than the linearised field does."""

    def __init__(self, field: ConditionedField, median: Floats, spreads: Floats) -> None:
        self._field, self._data = field, field.contrasts.data
        self._median = median * field.contrasts.unseen
        self._known = self._data.held(self._data.counts)
        weights, errors = self._data.observed.weights, self._data.observed.errors
        # An observation that the prior outweighs has no claim to correct a draw.
        self._gains = np.maximum(1 - (errors / spreads) ** 2, 0)
        self._proposals = 1
        if len(errors) > _MOST_EXACT_SUMS:
            # A diagonal bound on the covariance, so that no step overshoots.
            free = (self._mean_table(field.mode) - self._known).ravel()
            scatter = abs(weights) @ (free * abs(weights).sum(0))
            self._tilts = diags_array(1 / (scatter + (_RIDGE * errors) ** 2))
            self._leans = diags_array(1 / (scatter + errors**2))
            return
        covariance = np.stack([field.contrasts.sum_noise(unit) for unit in np.eye(len(errors))])
        self._tilts = np.linalg.inv(covariance - np.diag((1 - _RIDGE**2) * errors**2))
        self._leans = np.linalg.inv(covariance)
        # With a small error, few tables of an intensity come near enough to what was observed.
        ratio = math.sqrt(max(np.sum(covariance.diagonal() / errors**2 - 1), 0))
        self._proposals = 1 if ratio < 0.2 else min(math.ceil(2 + 3 * ratio), _MOST_TABLES)

    def draw(self, rng: Generator, departure: Floats, draw_at: Callable[[Floats], Ints]) -> Ints:
        """Independence Metropolis steps to the law of the table given its intensity and the sums.

        Proposals lean towards what was observed, and their weights undo the lean. With many sums
        no second proposal would be accepted, so the first stands, with its spread a little wide.
        """
        data, energy = self._data, np.inf
        values, errors = data.observed.values, data.observed.errors
        departure, sums = self._straightened(departure)
        lean = np.clip(data.cells_of(self._leans @ (values - sums)), -_LARGEST_LEAN, _LARGEST_LEAN)
        for _ in range(self._proposals):
            proposed = draw_at(departure + lean)
            reached = np.sum(((data.sums_of(proposed) - values) / errors) ** 2) / 2
            reached += np.vdot(proposed, lean)
            if rng.standard_exponential() > reached - energy:
                kept, energy = proposed, reached
        return kept

    def _straightened(self, departure: Floats) -> tuple[Floats, Floats]:
        """Tilt a draw along the sums' own weights, until it has the sums that it has linearised."""
        data = self._data
        sums = data.sums_of(self._mean_table(departure))
        wanted = sums + self._gains * (self._field.linear_sums(departure) - sums)
        for _ in range(_MOST_TILTS):
            tilt = data.cells_of(self._tilts @ (wanted - sums))
            departure = departure + np.clip(tilt, -_LARGEST_TILT, _LARGEST_TILT)
            sums = data.sums_of(self._mean_table(departure))
            if np.mean(((wanted - sums) / data.observed.errors) ** 2) < _SETTLED**2:
                break
        return departure, sums

    def _mean_table(self, departure: Floats) -> Floats:
        return self._data.fit(scaled(self._median, departure), self._known) + self._known
