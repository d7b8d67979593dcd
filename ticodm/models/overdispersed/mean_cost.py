"""Holding draws to an observed mean cost more closely than its linearisation does."""

import math

import numpy as np
from numpy.random import Generator

from ticodm.arrays import Floats, Ints
from ticodm.models.overdispersed.evidence import Contrasts, Data, scaled
from ticodm.models.overdispersed.field import TERMS, Field
from ticodm.models.overdispersed.learning import Learned
from ticodm.problem.problem import MeanCost, Problem
from ticodm.tables.conditional import ConditionalTables

COST_TERM = TERMS.index("cost")

_CONFLICT = 3.5  # standard deviations
_MOST_TILTS = 4
_MOST_TABLES = 20
_LARGEST_LEAN = 3.0


def conflict(field: Field, expected: Floats, data: Data, mean: MeanCost) -> str | None:
    """A warning if the mean cost is far from what the prior expects."""
    contrasts = Contrasts(data, data.fit(expected))
    shared = field.covariance(contrasts.cost_slopes, np.ones(len(field.spreads)))
    spread = np.sqrt(np.vdot(shared, contrasts.cost_slopes) + contrasts.cost_variance)
    if abs(misfit := contrasts.misfit[-1]) <= _CONFLICT * spread:
        return None
    return (
        f"The mean cost of {mean.value:g} conflicts with the prior, which expects "
        f"{mean.value * (1 - misfit):.4g} ± {mean.value * spread:.2g}. Check that it is in the "
        "unit of the costs and counts only trips inside the study area. If so, widen the prior "
        "with --prior-scale."
    )


class CostMatch:
    """Corrects the intensity for the curvature of the mean cost, and the table for its noise."""

    def __init__(
        self, problem: Problem, field: Field, median: Floats, learned: Learned, mean: MeanCost
    ) -> None:
        self._mean, self._median, self._trips = mean, median, problem.trips
        self._gaps = problem.cost / mean.value - 1
        self._contrasts = contrasts = learned.contrasts
        self._known = contrasts.data.spread(contrasts.data.counts)
        self._term = field.terms[COST_TERM]
        self._slope = float(np.vdot(contrasts.cost_slopes, self._term))
        self._offset = -contrasts.misfit[-1] - np.vdot(contrasts.cost_slopes, learned.mode)
        # With a small error, few tables of an intensity come near enough to the observed mean.
        ratio = math.sqrt(max(contrasts.sampling_variance, 0)) * mean.value / mean.error
        self._tables = 1 if ratio < 0.2 else min(math.ceil(2 + 3 * ratio), _MOST_TABLES)

    def gap(self, departure: Floats) -> float:
        """By what share the linearised mean cost of a departure exceeds the observed one."""
        return float(self._offset + np.vdot(self._contrasts.cost_slopes, departure))

    def tilt(self, departure: Floats) -> float:
        """The extra cost coefficient that gives a draw the mean cost it has when linearised."""
        data, tilt = self._contrasts.data, 0.0
        if self._slope < 1e-3:  # the constraints leave the mean cost next to no freedom
            return tilt
        wanted = self.gap(departure)
        for _ in range(_MOST_TILTS):
            seed = scaled(self._median * data.free, departure + tilt * self._term)
            table = data.fit(seed, self._known) + self._known
            gap = wanted - (np.vdot(table, data.cost) / table.sum() / self._mean.value - 1)
            tilt += float(np.clip(gap / self._slope, -0.25, 0.25))
            if gap**2 < self._contrasts.cost_variance:
                break
        return tilt

    def draw_table(
        self, rng: Generator, tables: ConditionalTables, intensity: Floats, gap: float
    ) -> Ints:
        """Independence Metropolis steps to the law of the table given the intensity and the mean.

        Proposals lean towards the observed mean, and their weights undo the lean.
        """
        if self._tables == 1:
            return tables.draw(rng, intensity)
        lean = -gap / self._contrasts.cost_variance / self._trips
        logs = np.clip(lean * self._gaps, -_LARGEST_LEAN, _LARGEST_LEAN)
        leaning, energy = intensity * np.exp(logs), np.inf
        for _ in range(self._tables):
            proposed = tables.draw(rng, leaning)
            reached = self._misfit(proposed) + np.vdot(proposed, logs)
            if rng.standard_exponential() > reached - energy:
                kept, energy = proposed, reached
        return kept

    def _misfit(self, table: Ints) -> float:
        gap = np.vdot(table, self._gaps) / max(table.sum(), 1)
        return float((gap * self._mean.value / self._mean.error) ** 2 / 2)
