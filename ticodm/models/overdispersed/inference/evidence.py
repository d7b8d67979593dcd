"""Known cells and observations, as linear-Gaussian readings of the field.

Near a working table m, a Poisson count is a reading of its log intensity with variance 1/m. The
margins spend the free cells' readings on the row and column effects. What remains is one contrast
for each known cell, against the level that the free cells imply for it, and one for each observed
sum of cells. A survey makes a share of every cell known, and leaves the rest of it free.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.sparse import block_diag, csr_array, diags_array, hstack, vstack

from ticodm.models.overdispersed.field.effects import Effects
from ticodm.models.overdispersed.field.gaussian import Field
from ticodm.models.overdispersed.prior.expectation import Expectation
from ticodm.problem.constraints import COLUMNS, TOTAL, Blocks, SummedAxes
from ticodm.problem.problem import Problem
from ticodm.problem.sums import (
    Cells,
    Exact,
    Gaussian,
    Lognormal,
    Margin,
    Poisson,
    Sums,
    Weighted,
    only,
)
from ticodm.support.arrays import Floats, Ints, Mask
from ticodm.tables.balancing import balance
from ticodm.tables.pair_list import Listing, PairList

# The errors of estimated trip ends, as factors on a table that is balanced to the estimates.

_COMMON = 0.25  # set: the share of the variance that all zones share, as from a wrong trip rate


class EndErrors:
    """Standard normal sources: one for all trips, and one for each end of each zone."""

    def __init__(
        self, estimates: Sequence[Sums[Margin, Lognormal]], field: Field, table: Floats
    ) -> None:
        self._layout = table.shape
        variance = np.log1p(max(ends.error.relative for ends in estimates) ** 2)
        margins = [Effects(table, (ends.of.axes,), field.pairs).design for ends in estimates]
        weighted = [each @ diags_array(table.ravel()) for each in margins]
        # A zone of a two-way table has one error for both its ends.
        own = margins[0] + margins[1] if field.reciprocity else vstack(margins, "csr")
        shares = vstack([diags_array(1 / (each.sum(1) + 1e-300)) @ each for each in weighted])
        # A total also takes the errors of the zones at the other ends of its trips.
        spill = np.asarray((shares @ own.T).power(2).sum(1))[: own.shape[0]]
        # The table's own scatter is part of the error already.
        scatter = 1 / np.maximum(np.concatenate([each.sum(1) for each in weighted]), 1e-9)
        wanted = np.maximum(variance * (1 - _COMMON) - scatter[: len(spill)], 0)
        level = csr_array(np.full((1, table.size), np.sqrt(variance * _COMMON)))
        sizes = diags_array(np.sqrt(wanted / np.maximum(spill, 1)))
        self.design = vstack([level, sizes @ own], "csr")  # (source, entry)
        self._variances = np.asarray(self.design.power(2).sum(0)).reshape(table.shape)

    def __len__(self) -> int:
        return int(self.design.shape[0])

    def logs(self, sources: Floats) -> Floats:
        return np.reshape(sources @ self.design, (*sources.shape[:-1], *self._layout))

    def factors(self, sources: Floats) -> Floats:
        """Each has a mean of one."""
        return np.exp(self.logs(sources) - self._variances / 2)


# Known cells and observations, as linear-Gaussian readings of the field.
#
# Near a working table m, a Poisson count is a reading of its log intensity with variance 1/m. The
# margins spend the free cells' readings on the row and column effects. What remains is one contrast
# for each known cell, against the level that the free cells imply for it, and one for each observed
# sum of cells. A survey makes a share of every cell known, and leaves the rest of it free.

RATE_ERROR = 1.0  # of a survey's log sampling rate: so wide that its size says nothing
MOST_DENSE_SUMS = 4000
_LARGEST_LOG = 30.0
_FEWEST_TRIPS = 1e-9


class LinearSums(NamedTuple):
    """`weights @ table.ravel()` was seen to be `values`, with Gaussian errors."""

    weights: csr_array  # (sum, cell)
    values: Floats
    errors: Floats  # the independent ones
    # Sums with the same number above zero tell only their shares: they are seen after scaling them
    # to the total of their values.
    groups: Ints | None = None
    # (sum, source): what one standard deviation of each further source of error adds to each sum.
    shared_errors: csr_array | None = None

    # One observation's warning for values far from the prior's.
    conflict: Callable[[Floats, Floats], str] | None = None

    def linear_at(self, table: Floats) -> "LinearSums":
        """Plain sums that say the same near a table, and nothing of the size of any group."""
        if self.groups is None or not self.groups.any():
            return self
        members = np.flatnonzero(self.groups)
        pooling = csr_array(
            (np.ones(len(members)), (self.groups[members], members)),
            (self.groups.max() + 1, len(self.values)),
        )
        sums, is_plain = self.weights @ table.ravel(), self.groups == 0
        found, wanted = ((pooling @ each)[self.groups] for each in (sums, self.values))
        found = np.maximum(found, 1e-9)
        shares = sums / found * ~is_plain
        weights = self.weights - diags_array(shares) @ pooling.T @ (pooling @ self.weights)
        weights = diags_array(np.where(is_plain, 1, wanted / found)) @ weights
        values = self.values - shares * wanted
        return self._replace(weights=csr_array(weights), values=values, groups=None)


def linear_sums(sums: Sums[Weighted, Gaussian]) -> LinearSums:
    """Weighted sums of a problem, in the flat form that the inference works on."""
    values = np.asarray(sums.values, float)
    of, error = sums.of, sums.error
    return LinearSums(
        of.weights, values, error.deviations, of.share_groups, error.shared, sums.conflict
    )


@dataclass(frozen=True)
class Data:
    """What is known of the table, over the field's list of pairs."""

    pairs: Listing
    totals: dict[tuple[int, ...], Floats]  # as `Constraints.sums`
    free: Mask
    cells: Ints  # the entries of the known cells, and then of those that a survey covers
    counts: Floats
    observed: LinearSums  # of all the observations, one after another
    parts: list[slice]  # the sums of each
    surveyed: int = 0  # how many of the cells
    is_nested: bool = True  # the survey's trips are among the table's
    slack: Floats | float = 0.0  # the variance of each count's reading, beyond Poisson's
    blocks: Blocks | None = None
    end_errors: EndErrors | None = None  # if the totals are only estimates
    conflicts: tuple[Callable[[Floats, Floats], str] | None, ...] = ()  # of each of the parts

    @cached_property
    def _is_whole(self) -> bool:
        return np.array_equal(self.cells, np.arange(self.free.size))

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
        """Tables with these values in the known cells, and zero elsewhere. They may be views."""
        if self._is_whole and values.shape[-1] == self.free.size:
            return values.reshape(*values.shape[:-1], *self.free.shape)
        tables = np.zeros((*values.shape[:-1], self.free.size))
        tables[..., self.cells] = values[..., : len(self.cells)]
        return tables.reshape(*values.shape[:-1], *self.free.shape)

    def gather(self, tables: Floats) -> Floats:
        """The values of the known cells."""
        stack = tables.shape[:-2]
        if tables.shape[-2:] != self.free.shape:
            tables = np.broadcast_to(tables, (*stack, *self.free.shape))
        flat = tables.reshape(*stack, -1)
        return flat if self._is_whole else flat.take(self.cells, -1)

    def sums_of(self, tables: Floats | Ints) -> Floats:
        """What the observed sums come to in each table."""
        return np.asarray(self.observed.weights @ tables.reshape(*tables.shape[:-2], -1).T).T

    def cells_of(self, multipliers: Floats) -> Floats:
        """The transpose of `sums_of`."""
        return np.reshape(
            multipliers @ self.observed.weights, multipliers.shape[:-1] + self.free.shape
        )

    def effects(self, weights: Floats) -> Effects:
        """Those that the constraints absorb."""
        labels = self.blocks.labels if self.blocks else None
        return Effects(weights, self.summed_axes, self.pairs, labels)

    def fit(self, seed: Floats, taken: Floats | None = None, *, tolerance: float = 1e-5) -> Floats:
        """The seed scaled to the constraints, less any trips that are `taken` already."""
        totals = self.totals
        if taken is not None:
            totals = {axes: each - self.pairs.sums(taken, axes) for axes, each in totals.items()}
        if blocks := self.blocks:
            sums = blocks.sums - (0.0 if taken is None else blocks.sums_of(taken))
            return balance(seed, totals, blocks=(blocks.labels, sums))
        return balance(seed, totals, pairs=self.pairs, tolerance=tolerance)

    def free_trips(self, seed: Floats, sources: Floats) -> Floats:
        """The mean of the trips that are not known. The last `sources` are the trip ends'."""
        means, ends = self.fit(seed, self.held_counts), self.end_errors
        return means * ends.factors(sources[-len(ends) :]) if ends else means

    @cached_property
    def held_counts(self) -> Floats:
        return self.held(self.counts)


def gather_data(
    problem: Problem, balanced: Problem, expectation: Expectation, sums: Sequence[LinearSums]
) -> Data:
    """Today's evidence, on the expectation's list of pairs: the problem's, with these `sums`.

    `balanced` is the problem with any estimated margins made exact.
    """
    pairs = expectation.field.pairs
    zones = expectation.rows, expectation.columns
    window = np.ix_(*zones)
    totals: dict[tuple[int, ...], Floats] = {}
    for margin in balanced.select(Margin, Exact):
        values = margin.values.astype(float)
        if margin.of.axes == TOTAL:
            totals[TOTAL] = values.reshape(1, 1)
        else:
            side = margin.of.side
            totals[margin.of.axes] = np.expand_dims(values[zones[side]], 1 - side)
    if isinstance(pairs, PairList) and COLUMNS in totals:
        totals[COLUMNS] += pairs.misplaced
    coarse_flows = only(balanced.select(Blocks, Exact))

    free = pairs.pick(balanced.constraints.free[window])
    cells, counts = np.zeros(0, np.int64), np.zeros(0)
    if known := only(balanced.select(Cells, Exact)):
        cells = np.flatnonzero(~free & pairs.pick(known.of.covered[window]))
        rows, columns = pairs.ends(cells)
        counts = known.values[zones[0][rows], zones[1][columns]].astype(float)
    surveyed, is_nested = 0, True
    if sample := only(problem.select(Cells, Poisson)):
        sampled = np.flatnonzero(pairs.pick(sample.of.covered[window]) & free)
        seen = pairs.gather(sample.values[window]).ravel()[sampled]
        if seen.any():
            cells, counts, surveyed = np.append(cells, sampled), np.append(counts, seen), len(seen)
        is_nested = is_held(sample, balanced)

    observed = no_sums(free.size)
    if sums:
        observed = stacked(sums)
        weights = observed.weights
        if pairs.shape != problem.shape:
            weights = weights[:, np.ravel_multi_index(window, problem.shape).ravel()]
        observed = observed._replace(weights=pairs.averaged(weights))
    edges = np.cumsum([0, *(len(part.values) for part in sums)])
    estimates = problem.select(Margin, Lognormal)
    return Data(
        pairs,
        totals,
        free,
        cells,
        counts,
        observed,
        parts=[*map(slice, edges, edges[1:])],
        surveyed=surveyed,
        is_nested=is_nested,
        blocks=coarse_flows.of.of(*zones) if coarse_flows else None,
        end_errors=EndErrors(estimates, expectation.field, expectation.table)
        if estimates
        else None,
        conflicts=tuple(part.conflict for part in sums),
    )


def is_held(sample: Sums[Cells, Poisson], problem: Problem) -> bool:
    """Whether every table of the problem is to hold the very trips that a sample counted."""
    ids = problem.origins, problem.destinations
    return sample.error.is_subset and not problem.constraints.cannot_hold(sample.values, *ids)


def stacked(sums: Sequence[LinearSums]) -> LinearSums:
    """Several observations' sums as one, in order. Each keeps its own groups and shared errors."""
    if len(sums) == 1:
        return sums[0]
    sizes = [len(each.values) for each in sums]
    groups, shared = [], []
    last_group = 0
    for each, size in zip(sums, sizes, strict=True):
        numbers = np.zeros(size, int) if each.groups is None else each.groups
        groups.append(np.where(numbers > 0, numbers + last_group, 0))
        last_group += numbers.max(initial=0)
        shared.append(csr_array((size, 0)) if each.shared_errors is None else each.shared_errors)
    sources = block_diag(shared, format="csr")
    return LinearSums(
        vstack([each.weights for each in sums], format="csr"),
        np.concatenate([each.values for each in sums]),
        np.concatenate([each.errors for each in sums]),
        np.concatenate(groups),
        sources if sources.shape[1] else None,
    )


def no_sums(cells: int) -> LinearSums:
    return LinearSums(csr_array((0, cells)), np.zeros(0), np.zeros(0))


def scaled(expected: Floats, departure: Floats) -> Floats:
    """The intensity at a departure from the expected table."""
    return expected * np.exp(np.clip(departure, -_LARGEST_LOG, _LARGEST_LOG))


class Contrasts:
    """The readings y = G·departure + noise, linearised at a working table. All may be stacked.

    The noise of an observed sum is its own error, and the table's scatter around its intensity.
    """

    def __init__(self, data: Data, working: Floats) -> None:
        if (linear := data.observed.linear_at(working)) is not data.observed:
            data = replace(data, observed=linear)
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
        self.weights = working * self.unseen  # the free trips
        self.has_free = bool(self.weights.any())
        self.effects = data.effects(self.weights)
        # (sum, source): those of the sums' own shared errors, and then those of the trip ends.
        sums = data.observed
        self.shared = (
            csr_array((len(sums.values), 0)) if sums.shared_errors is None else sums.shared_errors
        )
        self.own_sources = self.shared.shape[1]
        if data.end_errors:
            of_ends = sums.weights @ diags_array(self.weights.ravel()) @ data.end_errors.design.T
            self.shared = hstack([self.shared, of_ends], "csr")
        surplus = data.counts - self.means
        held = data.held(surplus)
        self.misfit = surplus / self.means + data.gather(self.effects.absorb(held))
        if self._has_sums:
            met = working + self._leaving_totals(held)
            self.misfit = np.append(self.misfit, data.observed.values - data.sums_of(met))

    def observe(self, departures: Floats) -> Floats:
        """G times each departure."""
        centred = self.effects.centre(departures) if self.has_free else departures
        found = self.data.gather(centred)
        if not self._has_sums:
            return found
        return np.concatenate([found, self.data.sums_of(self.weights * centred)], axis=-1)

    def weigh(self, multipliers: Floats) -> Floats:
        """The transpose of `observe`: each cell's weight in a combination of the readings."""
        weights = self.data.spread(multipliers)
        if self._has_sums:
            weights = weights + self.weights * self.data.cells_of(multipliers[..., self._known :])
        return self._leaving_totals(weights) if self.has_free else weights

    def weigh_locally(self, multipliers: Floats) -> Floats:
        """The same, but a count weighs on its own cell alone."""
        weights = self.data.spread(multipliers)
        if not self._has_sums:
            return weights
        of_sums = self.weights * self.data.cells_of(multipliers[..., self._known :])
        return weights + self._leaving_totals(of_sums)

    def noise(self, multipliers: Floats) -> Floats:
        """The covariance of the noise, times the multipliers."""
        data, found = self.data, multipliers[..., : self._known] * self.variances
        if self._known:
            found += data.gather(self.effects.absorb(data.spread(multipliers)))
        if data.surveyed:
            level = multipliers[..., data.sample].sum(-1, keepdims=True)
            found[..., data.sample] += RATE_ERROR**2 * level
        if not self._has_sums:
            return found
        return np.concatenate([found, self.sum_noise(multipliers[..., self._known :])], axis=-1)

    def sum_noise(self, multipliers: Floats) -> Floats:
        """The same for the observed sums alone."""
        scatter = self._leaving_totals(self.weights * self.data.cells_of(multipliers))
        found = self.data.sums_of(scatter) + self.data.observed.errors**2 * multipliers
        return found + self.errors_of(self.sources_of(multipliers))

    def sources_of(self, multipliers: Floats) -> Floats:
        """The covariance of the shared errors' sources with a combination of the sums."""
        return np.asarray(multipliers @ self.shared)

    def errors_of(self, sources: Floats) -> Floats:
        """What these sources add to each sum."""
        return np.asarray(sources @ self.shared.T)

    def own_errors(self, sources: Floats) -> Floats:
        """The same without the trip ends', which change the table and are no error of its sums."""
        return self.errors_of(sources * (np.arange(sources.shape[-1]) < self.own_sources))

    def draw_sources(self, rng: Generator, count: int) -> Floats:
        return rng.standard_normal((count, self.shared.shape[1]))

    def sum_covariance(self, variances: Floats | float, *, shared: bool = True) -> Any:
        """That of the sums' readings as a matrix, if departures had only these `variances`.

        Many sums have a sparse one, which allows for only one set of the constraints.
        """
        sums, weights = self.data.observed, self.weights.ravel()
        is_dense = len(sums.values) <= MOST_DENSE_SUMS
        summed = self.data.summed_axes
        effects = self.effects if is_dense else Effects(self.weights, summed[:1], self.data.pairs)
        design, spread = effects.design, diags_array(weights + weights**2 * np.ravel(variances))
        moved = sums.weights @ diags_array(weights) @ design.T
        if is_dense:
            moved = effects.solve(moved.toarray())
        else:
            moved = moved @ diags_array(effects.solve(np.ones(design.shape[0])))
        spread_sums = sums.weights @ spread
        crossed = spread_sums @ design.T @ moved.T
        found = spread_sums @ sums.weights.T - crossed - crossed.T
        found = found + moved @ (design @ spread @ design.T @ moved.T) + diags_array(sums.errors**2)
        if shared and self.shared.shape[1]:
            sources = self.shared.toarray() if is_dense else self.shared
            found = found + sources @ sources.T
        return np.asarray(found) if is_dense else found

    def draw_noise(self, rng: Generator, count: int) -> Floats:
        """All but the errors that sums share."""
        found: Floats = rng.standard_normal((count, self._known)) * np.sqrt(self.variances)
        found[:, self.data.sample] += RATE_ERROR * rng.standard_normal((count, 1))
        if not (self.has_free or self._has_sums):
            return found
        trips: Floats = np.sqrt(self.weights) * rng.standard_normal(
            (count, *self.weights.shape), np.float32
        )
        found -= self.data.gather(self.effects.absorb(trips))
        if not self._has_sums:
            return found
        errors = self.data.observed.errors
        sums = self.data.sums_of(self._leaving_totals(trips))
        return np.hstack([found, sums + errors * rng.standard_normal((count, len(errors)))])

    def _leaving_totals(self, trips: Floats) -> Floats:
        """Extra trips, less those that the free cells must give up to keep the totals."""
        return trips - self.weights * self.effects.absorb(trips)
