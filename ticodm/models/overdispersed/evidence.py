"""Known cells and a mean cost, as linear-Gaussian observations of the field.

Near a working table m, a Poisson count is a reading of its log intensity with variance 1/m. The
margins spend the free cells' readings on the row and column effects. What remains is one contrast
for each known cell, against the level that the free cells imply for it, and one for the mean cost.
"""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from ticodm.arrays import Floats, Ints, Mask
from ticodm.models.overdispersed.effects import Effects
from ticodm.problem.constraints import Kind
from ticodm.problem.problem import MeanCost
from ticodm.tables.fitting import fit_margins

_LARGEST_LOG = 30.0
_FEWEST_TRIPS = 1e-9


@dataclass(frozen=True)
class Data:
    """What is known of the table, over the zones that have trips."""

    kind: Kind
    origin_totals: Floats  # the prior's expected ones, where `kind` does not bind them
    destination_totals: Floats
    free: Mask
    cells: Ints  # flat positions of the known cells that count as observations
    counts: Floats
    cost: Floats
    mean_cost: MeanCost | None = None

    @property
    def size(self) -> int:
        """The number of observations."""
        return len(self.cells) + (self.mean_cost is not None)

    def spread(self, values: Floats) -> Floats:
        """Tables that hold these values in the known cells, and zero elsewhere."""
        tables = np.zeros((*values.shape[:-1], self.free.size))
        tables[..., self.cells] = values[..., : len(self.cells)]
        return tables.reshape(*values.shape[:-1], *self.free.shape)

    def gather(self, tables: Floats) -> Floats:
        """The values of the known cells."""
        stack = tables.shape[:-2]
        whole = np.broadcast_to(tables, (*stack, *self.free.shape))
        return whole.reshape(*stack, -1)[..., self.cells]

    def fit(self, seed: Floats, taken: Floats | None = None) -> Floats:
        """The seed scaled to the constraints, less any trips that are `taken` already."""
        rows, columns = self.origin_totals, self.destination_totals
        if taken is not None:
            rows, columns = rows - taken.sum(1), columns - taken.sum(0)
        if self.kind == "both":
            return fit_margins(seed, rows, columns, tolerance=1e-6)
        if self.kind == "none":
            return seed
        axis = {"rows": 1, "columns": 0, "total": None}[self.kind]
        wanted = {"rows": rows[:, None], "columns": columns, "total": rows.sum()}[self.kind]
        return np.asarray(seed * (wanted / np.maximum(seed.sum(axis, keepdims=True), 1e-200)))


def scaled(expected: Floats, departure: Floats) -> Floats:
    """The intensity at a departure from the expected table."""
    return expected * np.exp(np.clip(departure, -_LARGEST_LOG, _LARGEST_LOG))


class Contrasts:
    """The observations y = G·departure + noise, linearised at a working table."""

    def __init__(self, data: Data, working: Floats) -> None:
        self.data = data
        self.means = np.maximum(data.gather(working), _FEWEST_TRIPS)
        self._weights = working * data.free
        self._effects = Effects(self._weights, data.kind)
        surplus = data.counts - self.means
        self.misfit = self._count_noise(surplus)
        if (mean := data.mean_cost) is not None:
            # In units of the observed mean, so that the unit of the costs has no effect.
            gaps = (data.cost / mean.value - 1) / working.sum()
            centred = self._effects.centre(gaps)
            self.cost_slopes = self._weights * centred
            self.sampling_variance = float(np.vdot(self.cost_slopes, centred))
            self.cost_variance = self.sampling_variance + (mean.error / mean.value) ** 2
            misfit = -np.vdot(gaps, working) - data.gather(centred) @ surplus
            self.misfit = np.append(self.misfit, misfit)

    def observe(self, departures: Floats) -> Floats:
        """G times each departure."""
        found = self.data.gather(self._effects.centre(departures))
        if self.data.mean_cost is None:
            return found
        cost = np.einsum("...ij,ij->...", departures, self.cost_slopes)
        return np.concatenate([found, cost[..., None]], axis=-1)

    def weigh(self, multipliers: Floats) -> Floats:
        """The transpose of `observe`: each cell's weight in a combination of the observations."""
        weights = self.data.spread(multipliers)
        weights -= self._weights * self._effects.absorb(weights)
        if self.data.mean_cost is not None:
            weights += multipliers[..., -1, None, None] * self.cost_slopes
        return weights

    def noise(self, multipliers: Floats) -> Floats:
        """The covariance of the noise, times the multipliers."""
        found = self._count_noise(multipliers[..., : len(self.means)])
        if self.data.mean_cost is None:
            return found
        return np.concatenate([found, self.cost_variance * multipliers[..., -1:]], axis=-1)

    def draw_noise(self, rng: Generator) -> Floats:
        found = rng.standard_normal(len(self.means)) / np.sqrt(self.means)
        if len(found):
            trips = np.sqrt(self._weights) * rng.standard_normal(self._weights.shape)
            found -= self.data.gather(self._effects.absorb(trips))
        if self.data.mean_cost is None:
            return found
        return np.append(found, np.sqrt(self.cost_variance) * rng.standard_normal())

    def effects_with(self, precisions: Floats) -> Effects:
        """The effects when the known cells have these weights beside the free ones."""
        return Effects(self._weights + self.data.spread(precisions), self.data.kind)

    def _count_noise(self, values: Floats) -> Floats:
        shared = self.data.gather(self._effects.absorb(self.data.spread(values)))
        return values / self.means + shared
