"""Known cells and observations, as linear-Gaussian readings of the field.

Near a working table m, a Poisson count is a reading of its log intensity with variance 1/m. The
margins spend the free cells' readings on the row and column effects. What remains is one contrast
for each known cell, against the level that the free cells imply for it, and one for each observed
sum of cells. A survey makes a share of every cell known, and leaves the rest of it free.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.sparse import csr_array, vstack

from ticodm.models.overdispersed.field.effects import BlockEffects, Effects
from ticodm.models.overdispersed.prior.expectation import Expectation
from ticodm.problem.blocks import Blocks
from ticodm.problem.constraints import BOTH_MARGINS, COLUMNS, ROWS, SummedAxes
from ticodm.problem.observations.observation import CellSums, ObservedSums
from ticodm.problem.observations.survey import Survey
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats, Ints, Mask
from ticodm.tables.block_fitting import fit_blocks
from ticodm.tables.fitting import fit_margins

RATE_ERROR = 1.0  # of a survey's log sampling rate: so wide that its size says nothing
_LARGEST_LOG = 30.0
_FEWEST_TRIPS = 1e-9


@dataclass(frozen=True)
class Data:
    """What is known of the table, over the zones that have trips."""

    totals: dict[tuple[int, ...], Floats]  # as `Constraints.sums`
    free: Mask
    cells: Ints  # flat positions of the known cells, and then of those that a survey covers
    counts: Floats
    observed: CellSums  # of all the observations, one after another
    parts: list[slice]  # the sums of each
    surveyed: int = 0  # how many of the cells
    is_nested: bool = True  # the survey's trips are among the table's
    slack: Floats | float = 0.0  # the variance of each count's reading, beyond Poisson's
    blocks: Blocks | None = None

    @property
    def summed_axes(self) -> SummedAxes:
        return tuple(self.totals)

    @property
    def size(self) -> int:
        """The number of readings: the known cells, and then the observed sums."""
        return len(self.cells) + len(self.observed.values)

    @property
    def sample(self) -> slice:
        """The survey's readings."""
        return slice(len(self.cells) - self.surveyed, len(self.cells))

    def held(self, values: Floats) -> Floats:
        """A table of the values of those counts whose trips the table holds."""
        if not self.is_nested:
            values = np.where(np.arange(len(values)) < self.sample.start, values, 0)
        return self.spread(values)

    def spread(self, values: Floats) -> Floats:
        """Tables that hold these values in the known cells, and zero elsewhere."""
        tables = np.zeros((*values.shape[:-1], self.free.size))
        tables[..., self.cells] = values[..., : len(self.cells)]
        return tables.reshape(*values.shape[:-1], *self.free.shape)

    def gather(self, tables: Floats) -> Floats:
        """The values of the known cells."""
        stack = tables.shape[:-2]
        whole = np.broadcast_to(tables, (*stack, *self.free.shape))
        return np.take(whole.reshape(*stack, -1), self.cells, axis=-1)

    def sums_of(self, tables: Floats | Ints) -> Floats:
        """What the observed sums come to in each table."""
        return np.asarray(tables.reshape(*tables.shape[:-2], -1) @ self.observed.weights.T)

    def cells_of(self, multipliers: Floats) -> Floats:
        """The transpose of `sums_of`."""
        return np.reshape(
            multipliers @ self.observed.weights, multipliers.shape[:-1] + self.free.shape
        )

    def effects(self, weights: Floats) -> Effects | BlockEffects:
        """Those that the constraints absorb."""
        if self.blocks:
            return BlockEffects(weights, self.summed_axes, self.blocks.labels)
        return Effects(weights, self.summed_axes)

    def fit(self, seed: Floats, taken: Floats | None = None) -> Floats:
        """The seed scaled to the constraints, less any trips that are `taken` already."""
        totals = self.totals
        if taken is not None:
            totals = {axes: each - taken.sum(axes, keepdims=True) for axes, each in totals.items()}
        if blocks := self.blocks:
            sums = blocks.sums - (0.0 if taken is None else blocks.sums_of(taken))
            return fit_blocks(seed, blocks.labels, sums, totals)
        if self.summed_axes == BOTH_MARGINS:
            return fit_margins(seed, totals[ROWS].ravel(), totals[COLUMNS].ravel(), tolerance=1e-6)
        for axes, wanted in totals.items():
            seed = seed * (wanted / np.maximum(seed.sum(axes, keepdims=True), 1e-200))
        return seed


def gather_data(problem: Problem, expectation: Expectation) -> Data:
    """The problem's known cells and observations, cut to the expectation's rows and columns."""
    given, window = problem.constraints, np.ix_(expectation.rows, expectation.columns)
    cut: dict[tuple[int, ...], Any] = {
        ROWS: expectation.rows,
        COLUMNS: (slice(None), expectation.columns),
    }
    totals = {axes: each[cut.get(axes, ...)].astype(float) for axes, each in given.sums.items()}
    cells = np.flatnonzero(problem.known_cells[window])
    counts = given.known[window].flat[cells].astype(float)
    free, surveyed, survey = given.free[window], 0, problem.observation(Survey)
    if survey:
        sampled = np.flatnonzero(survey.covered[window] & free)
        if survey.counts[window].flat[sampled].any():
            cells, surveyed = np.append(cells, sampled), len(sampled)
            counts = np.append(counts, survey.counts[window].flat[sampled])
    observed = no_sums(free.size)
    each_sums = [each.sums(problem) for each in observed_sums(problem)]
    if each_sums:
        weights, values, errors, _ = zip(*each_sums, strict=True)
        kept = np.ravel_multi_index(window, problem.shape).ravel()
        stacked = vstack(weights, format="csr")[:, kept]
        # Only bands have groups, so their numbers cannot clash.
        groups = np.concatenate(
            [np.zeros(len(s.values), int) if s.groups is None else s.groups for s in each_sums]
        )
        observed = CellSums(stacked, np.concatenate(values), np.concatenate(errors), groups)
    ends = np.cumsum([0, *(len(each.values) for each in each_sums)])
    parts = [*map(slice, ends, ends[1:])]
    is_nested = not (survey and (survey.is_weighted or survey.fault(problem)))
    blocks = given.blocks and given.blocks.of(expectation.rows, expectation.columns)
    return Data(totals, free, cells, counts, observed, parts, surveyed, is_nested, blocks=blocks)


def observed_sums(problem: Problem) -> list[ObservedSums]:
    return [each for each in problem.observations if isinstance(each, ObservedSums)]


def no_sums(cells: int) -> CellSums:
    return CellSums(csr_array((0, cells)), np.zeros(0), np.zeros(0))


def scaled(expected: Floats, departure: Floats) -> Floats:
    """The intensity at a departure from the expected table."""
    return expected * np.exp(np.clip(departure, -_LARGEST_LOG, _LARGEST_LOG))


class Contrasts:
    """The readings y = G·departure + noise, linearised at a working table. All may be stacked.

    The noise of an observed sum is its own error, and the table's scatter around its intensity.
    """

    def __init__(self, data: Data, working: Floats) -> None:
        data = replace(data, observed=data.observed.linear_at(working))
        self.data, self._known = data, len(data.cells)
        self._has_sums = data.size > self._known
        self.working, sample = working, data.sample
        self.means = np.maximum(data.gather(working), _FEWEST_TRIPS)
        self.rate = min(data.counts[sample].sum() / max(self.means[sample].sum(), 1e-9), 1 - 1e-9)
        rates = np.where(np.arange(self._known) < sample.start, 1.0, self.rate)
        self.means *= rates
        self.variances = 1 / self.means + data.slack
        # The share of each cell's trips that nobody has seen.
        self.unseen = data.free * (1 - data.held(rates))
        self._weights = working * self.unseen
        self._has_free = bool(self._weights.any())
        self._effects = data.effects(self._weights)
        surplus = data.counts - self.means
        held = data.held(surplus)
        self.misfit = surplus / self.means + data.gather(self._effects.absorb(held))
        if self._has_sums:
            met = working + self._leaving_totals(held)
            self.misfit = np.append(self.misfit, data.observed.values - data.sums_of(met))

    def observe(self, departures: Floats) -> Floats:
        """G times each departure."""
        centred = self._effects.centre(departures) if self._has_free else departures
        found = self.data.gather(centred)
        if not self._has_sums:
            return found
        return np.concatenate([found, self.data.sums_of(self._weights * centred)], axis=-1)

    def weigh(self, multipliers: Floats) -> Floats:
        """The transpose of `observe`: each cell's weight in a combination of the readings."""
        weights = self.data.spread(multipliers)
        if self._has_sums:
            weights += self._weights * self.data.cells_of(multipliers[..., self._known :])
        return self._leaving_totals(weights) if self._has_free else weights

    def noise(self, multipliers: Floats) -> Floats:
        """The covariance of the noise, times the multipliers."""
        data, found = self.data, multipliers[..., : self._known] * self.variances
        if self._known:
            found += data.gather(self._effects.absorb(data.spread(multipliers)))
            level = multipliers[..., data.sample].sum(-1, keepdims=True)
            found[..., data.sample] += RATE_ERROR**2 * level
        if not self._has_sums:
            return found
        return np.concatenate([found, self.sum_noise(multipliers[..., self._known :])], axis=-1)

    def sum_noise(self, multipliers: Floats) -> Floats:
        """The same for the observed sums alone."""
        scatter = self._leaving_totals(self._weights * self.data.cells_of(multipliers))
        return self.data.sums_of(scatter) + self.data.observed.errors**2 * multipliers

    def draw_noise(self, rng: Generator, count: int) -> Floats:
        found = rng.standard_normal((count, self._known)) * np.sqrt(self.variances)
        found[:, self.data.sample] += RATE_ERROR * rng.standard_normal((count, 1))
        if not (self._has_free or self._has_sums):
            return found
        trips = np.sqrt(self._weights) * rng.standard_normal((count, *self._weights.shape))
        found -= self.data.gather(self._effects.absorb(trips))
        if not self._has_sums:
            return found
        errors = self.data.observed.errors
        sums = self.data.sums_of(self._leaving_totals(trips))
        return np.hstack([found, sums + errors * rng.standard_normal((count, len(errors)))])

    def effects_with(self, precisions: Floats) -> Effects | BlockEffects:
        """The effects when the known cells have these weights beside the free ones."""
        return self.data.effects(self._weights + self.data.spread(precisions))

    def _leaving_totals(self, trips: Floats) -> Floats:
        """Extra trips, less those that the free cells must give up to keep the totals."""
        return trips - self._weights * self._effects.absorb(trips)
