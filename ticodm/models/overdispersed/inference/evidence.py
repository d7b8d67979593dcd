"""The evidence of one time, and its linearisation as Gaussian *readings* of the field.

Near a working table m, a Poisson count is a reading of its cell's log intensity, with variance 1/m.
The constraints spend the readings of the free cells on the row and column effects. What remains is
one reading for each counted cell, against the level that the free cells imply for it, and one for
each observed sum of cells. A survey counts a share of every cell, and leaves the rest of it free.

A "table" here is an array in the layout of the field's list of pairs. Tables may be stacked.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.random import Generator
from scipy.sparse import block_diag, csr_array, diags_array, hstack, sparray, vstack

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
from ticodm.tables.pair_list import PairList, PairListing

# An observation's warning for values far from the prior's means and standard deviations of them.
Conflict: TypeAlias = Callable[[Floats, Floats], str]

RATE_ERROR = 1.0  # of a survey's log sampling rate: so wide that its size says nothing
MOST_DENSE_SUMS = 4000  # whose covariance is held as a dense matrix
_LARGEST_LOG = 30.0  # of a departure, against overflow
_FEWEST_TRIPS = 1e-9  # expected in a counted cell, so that its reading has a finite variance
# Set: the share of the trip ends' variance that all zones share, as from a wrong trip rate.
_COMMON_SHARE = 0.25


class LinearSums(NamedTuple):
    """`weights @ table.ravel()` was seen to be `values`, with Gaussian errors."""

    weights: csr_array  # (sum, cell)
    values: Floats
    errors: Floats  # the standard deviation of each sum's independent error
    # Sums with the same number above zero tell only their shares: they are seen after scaling them
    # to the total of their values.
    groups: Ints | None = None
    # (sum, source): what one standard deviation of each further source of error adds to each sum.
    shared_errors: csr_array | None = None
    conflict: Conflict | None = None

    def linear_at(self, table: Floats) -> "LinearSums":
        """Plain sums in place of any groups of shares, by a first-order expansion at this table.

        They say nothing of the size of any group. Sums that have no groups are returned as is.
        """
        if self.groups is None or not self.groups.any():
            return self
        members = np.flatnonzero(self.groups)
        pooling = csr_array(  # (group, sum)
            (np.ones(len(members)), (self.groups[members], members)),
            (self.groups.max() + 1, len(self.values)),
        )
        is_plain = self.groups == 0
        sums = self.weights @ table.ravel()
        table_totals = np.maximum((pooling @ sums)[self.groups], 1e-9)
        seen_totals = (pooling @ self.values)[self.groups]
        shares = sums / table_totals * ~is_plain
        weights = self.weights - diags_array(shares) @ pooling.T @ (pooling @ self.weights)
        weights = diags_array(np.where(is_plain, 1, seen_totals / table_totals)) @ weights
        values = self.values - shares * seen_totals
        return self._replace(weights=csr_array(weights), values=values, groups=None)


def linear_sums(sums: Sums[Weighted, Gaussian]) -> LinearSums:
    """Weighted sums of a problem, in the flat form that the inference works on."""
    return LinearSums(
        sums.of.weights,
        np.asarray(sums.values, float),
        sums.error.deviations,
        sums.of.share_groups,
        sums.error.shared,
        sums.conflict,
    )


def no_sums(entries: int) -> LinearSums:
    """An empty set of sums over a table of this many entries."""
    return LinearSums(csr_array((0, entries)), np.zeros(0), np.zeros(0))


def stack_sums(observations: Sequence[LinearSums]) -> LinearSums:
    """Several observations' sums as one, in order. Each keeps its own groups and shared errors."""
    if len(observations) == 1:
        return observations[0]
    groups = []
    shared = []
    last_group = 0
    for sums in observations:
        size = len(sums.values)
        numbers = np.zeros(size, int) if sums.groups is None else sums.groups
        groups.append(np.where(numbers > 0, numbers + last_group, 0))
        last_group += numbers.max(initial=0)
        shared.append(csr_array((size, 0)) if sums.shared_errors is None else sums.shared_errors)
    shared_errors = block_diag(shared, format="csr")
    return LinearSums(
        vstack([sums.weights for sums in observations], format="csr"),
        np.concatenate([sums.values for sums in observations]),
        np.concatenate([sums.errors for sums in observations]),
        np.concatenate(groups),
        shared_errors if shared_errors.shape[1] else None,
    )


class EndErrors:
    """The errors of estimated trip ends, as lognormal factors on a table balanced to the estimates.

    Their logs are linear in standard normal *sources*: one for all trips, and one for each
    estimated end of each zone. `design` is (source, entry).
    """

    def __init__(
        self,
        estimates: Sequence[Sums[Margin, Lognormal]],
        field: Field,
        table: Floats,
        exact_groups: Ints | None,
    ) -> None:
        """Size the sources so that the margins of draws near `table` have the stated error.

        `exact_groups` labels each entry by the exact sum that it is part of, if a total or coarse
        flows give any. The errors then only move trips within each group.
        """
        self._layout = table.shape
        self._exact_groups = None
        if exact_groups is not None:
            entries = np.arange(table.size)
            self._exact_groups = csr_array((np.ones(table.size), (exact_groups.ravel(), entries)))
        log_variance = np.log1p(estimates[0].error.relative ** 2)
        margins = [Effects(table, (ends.of.axes,), field.pairs).design for ends in estimates]
        trips = [margin @ diags_array(table.ravel()) for margin in margins]  # (zone, entry)
        # A zone of a two-way table has one error for both its ends.
        incidence = margins[0] + margins[1] if field.reciprocity else vstack(margins, "csr")
        shares = vstack([diags_array(1 / (side.sum(1) + 1e-300)) @ side for side in trips])
        # A total also takes the errors of the zones at the other ends of its trips.
        inflation = np.asarray((shares @ incidence.T).power(2).sum(1))[: incidence.shape[0]]
        # The table's own Poisson scatter is part of the error already.
        scatter = 1 / np.maximum(np.concatenate([side.sum(1) for side in trips]), 1e-9)
        of_zones = np.maximum(log_variance * (1 - _COMMON_SHARE) - scatter[: len(inflation)], 0)
        common = csr_array(np.full((1, table.size), np.sqrt(log_variance * _COMMON_SHARE)))
        sizes = diags_array(np.sqrt(of_zones / np.maximum(inflation, 1)))
        self.design = vstack([common, sizes @ incidence], "csr")
        self._variances = np.asarray(self.design.power(2).sum(0)).reshape(table.shape)

    def __len__(self) -> int:
        """The number of sources."""
        return int(self.design.shape[0])

    def logs(self, sources: Floats) -> Floats:
        """The table of what these (..., source) values add to each entry's log intensity."""
        return np.reshape(sources @ self.design, (*sources.shape[:-1], *self._layout))

    def factors(self, sources: Floats) -> Floats:
        """The table of factors on the intensity at these sources. Their prior mean is one."""
        return np.exp(self.logs(sources) - self._variances / 2)

    def apply(self, trips: Floats, factors: Floats) -> Floats:
        """A table of trips times a table of factors, scaled back to its sum in each exact group."""
        changed = trips * factors
        groups = self._exact_groups
        if groups is None:
            return changed
        ratios = (groups @ trips.ravel()) / np.maximum(groups @ changed.ravel(), 1e-300)
        return changed * np.reshape(ratios @ groups, self._layout)

    def on_sums(self, weights: csr_array, trips: Floats) -> csr_array:
        """(sum, source): the slope of some (sum, entry) weighted sums of a table in each source."""
        by_entry = diags_array(trips.ravel())
        slopes = weights @ by_entry @ self.design.T
        groups = self._exact_groups
        if groups is not None:  # each group gives back the mean change of its entries
            shares = diags_array(1 / np.maximum(groups @ trips.ravel(), 1e-300)) @ groups @ by_entry
            slopes = slopes - (weights @ by_entry @ groups.T) @ (shares @ self.design.T)
        return csr_array(slopes)


@dataclass(frozen=True)
class Evidence:
    """All that is known of the table at one time, on the field's list of pairs.

    Its readings come in this order: the known cells, the cells that a survey covers, and the
    observed sums. The first two kinds are the *counted* cells.
    """

    pairs: PairListing
    totals: dict[tuple[int, ...], Floats]  # as `Constraints.sums`
    free: Mask  # the entries that are neither known nor forbidden
    cells: Ints  # (counted cell,): their flat entries
    counts: Floats  # (counted cell,): their trips
    observed: LinearSums  # of all the observations, one after another
    observation_slices: Sequence[slice] = ()  # the sums of each observation
    conflicts: Sequence[Conflict | None] = ()  # and its warning
    surveyed: int = 0  # how many of the counted cells are a survey's
    holds_survey: bool = True  # whether the survey's trips are among the table's
    extra_variance: Floats | float = 0.0  # of each count's reading, beyond Poisson's
    blocks: Blocks | None = None
    end_errors: EndErrors | None = None  # if the totals are only estimates

    @property
    def summed_axes(self) -> SummedAxes:
        return tuple(self.totals)

    @property
    def size(self) -> int:
        """The number of readings: the counted cells and the observed sums."""
        return len(self.cells) + len(self.observed.values)

    @property
    def survey(self) -> slice:
        """Where the survey's cells lie among the readings. The known cells end where it starts."""
        return slice(len(self.cells) - self.surveyed, len(self.cells))

    @cached_property
    def held_counts(self) -> Floats:
        """The table of the counted trips that every draw holds."""
        return self.held_table(self.counts)

    def held_table(self, values: Floats) -> Floats:
        """A table of (counted cell,) values, less those of a survey that draws need not hold."""
        if not self.holds_survey:
            values = np.where(np.arange(len(values)) < self.survey.start, values, 0)
        return self.to_tables(values)

    def to_tables(self, values: Floats) -> Floats:
        """Tables with the first of these (..., reading) values in the counted cells, else zero.

        The result may be a view of the values.
        """
        if self._counts_every_entry and values.shape[-1] == self.free.size:
            return values.reshape(*values.shape[:-1], *self.free.shape)
        tables = np.zeros((*values.shape[:-1], self.free.size))
        tables[..., self.cells] = values[..., : len(self.cells)]
        return tables.reshape(*values.shape[:-1], *self.free.shape)

    def at_cells(self, tables: Floats) -> Floats:
        """(..., counted cell): the values of some tables, or of margins that broadcast to them."""
        stack = tables.shape[:-2]
        if tables.shape[-2:] != self.free.shape:
            tables = np.broadcast_to(tables, (*stack, *self.free.shape))
        flat = tables.reshape(*stack, -1)
        return flat if self._counts_every_entry else flat.take(self.cells, -1)

    def sums_of(self, tables: Floats | Ints) -> Floats:
        """(..., sum): what the observed sums come to in each table."""
        return np.asarray(self.observed.weights @ tables.reshape(*tables.shape[:-2], -1).T).T

    def weights_of(self, multipliers: Floats) -> Floats:
        """Each entry's weight in a (..., sum) combination of the sums: `sums_of`, transposed."""
        weights = multipliers @ self.observed.weights
        return np.reshape(weights, multipliers.shape[:-1] + self.free.shape)

    def effects(self, weights: Floats) -> Effects:
        """The row, column and block effects of the constraints, for a table of these trips."""
        labels = self.blocks.labels if self.blocks else None
        return Effects(weights, self.summed_axes, self.pairs, labels)

    def balanced(self, seed: Floats, placed: Floats | None = None) -> Floats:
        """The seed table, Furness-balanced to the fixed sums less any trips already `placed`."""
        totals = self.totals
        if placed is not None:
            totals = {axes: sums - self.pairs.sums(placed, axes) for axes, sums in totals.items()}
        if self.blocks:
            block_sums = self.blocks.sums - (0.0 if placed is None else self.blocks.sums_of(placed))
            return balance(seed, totals, blocks=(self.blocks.labels, block_sums))
        return balance(seed, totals, pairs=self.pairs, tolerance=1e-5)

    def free_trips(self, intensity: Floats, sources: Floats) -> Floats:
        """The mean table of the trips that nobody has counted, at one intensity of them.

        The last of the `sources` are the errors of any estimated trip ends.
        """
        means = self.balanced(intensity, self.held_counts)
        if not self.end_errors:
            return means
        factors = self.end_errors.factors(sources[-len(self.end_errors) :])
        return self.end_errors.apply(means, factors)

    @cached_property
    def _counts_every_entry(self) -> bool:
        """Whether the counted cells are all the entries in order, so that no copy is needed."""
        return np.array_equal(self.cells, np.arange(self.free.size))


def gather_evidence(
    problem: Problem, balanced: Problem, expectation: Expectation, sums: Sequence[LinearSums]
) -> Evidence:
    """Today's evidence, on the expectation's list of pairs: the problem's, with these `sums`.

    `balanced` is the problem with any estimated margins made exact.
    """
    pairs = expectation.field.pairs
    window = np.ix_(expectation.rows, expectation.columns)
    free = pairs.pick(balanced.constraints.free[window])

    cells = np.zeros(0, np.int64)
    counts = np.zeros(0)
    known = only(balanced.select(Cells, Exact))
    if known:
        cells = np.flatnonzero(~free & pairs.pick(known.of.covered[window]))
        rows, columns = pairs.ends(cells)
        counts = known.values[expectation.rows[rows], expectation.columns[columns]].astype(float)

    surveyed = 0
    survey = only(problem.select(Cells, Poisson))
    if survey:
        survey_cells = np.flatnonzero(pairs.pick(survey.of.covered[window]) & free)
        survey_counts = pairs.gather(survey.values[window]).ravel()[survey_cells]
        if survey_counts.any():
            cells = np.append(cells, survey_cells)
            counts = np.append(counts, survey_counts)
            surveyed = len(survey_cells)

    edges = np.cumsum([0, *(len(observation.values) for observation in sums)])
    coarse_flows = only(balanced.select(Blocks, Exact))
    blocks = coarse_flows.of.of(expectation.rows, expectation.columns) if coarse_flows else None
    end_errors = None
    estimates = problem.select(Margin, Lognormal)
    if estimates:
        exact_groups = blocks.labels if blocks else None
        if exact_groups is None and problem.constraints.total is not None:
            exact_groups = np.zeros(free.shape, np.int64)
        end_errors = EndErrors(estimates, expectation.field, expectation.table, exact_groups)
    return Evidence(
        pairs,
        _fixed_margins(balanced, expectation),
        free,
        cells,
        counts,
        _on_pairs(stack_sums(sums), expectation, problem.shape) if sums else no_sums(free.size),
        observation_slices=[*map(slice, edges, edges[1:])],
        conflicts=[observation.conflict for observation in sums],
        surveyed=surveyed,
        holds_survey=is_held(survey, balanced) if survey else True,
        blocks=blocks,
        end_errors=end_errors,
    )


def is_held(sample: Sums[Cells, Poisson], problem: Problem) -> bool:
    """Whether every table of the problem is to hold the very trips that a sample counted."""
    ids = problem.origins, problem.destinations
    return sample.error.is_subset and not problem.constraints.cannot_hold(sample.values, *ids)


def intensity_at(intensity: Floats, departure: Floats) -> Floats:
    """The intensity after a departure of its log, which is clipped against overflow."""
    return intensity * np.exp(np.clip(departure, -_LARGEST_LOG, _LARGEST_LOG))


def _fixed_margins(problem: Problem, expectation: Expectation) -> dict[tuple[int, ...], Floats]:
    """By summed axes, the exact margins of the expectation's zones, shaped to broadcast."""
    zones = expectation.rows, expectation.columns
    totals: dict[tuple[int, ...], Floats] = {}
    for margin in problem.select(Margin, Exact):
        values = margin.values.astype(float)
        if margin.of.axes == TOTAL:
            totals[TOTAL] = values.reshape(1, 1)
        else:
            side = margin.of.side
            totals[margin.of.axes] = np.expand_dims(values[zones[side]], 1 - side)
    pairs = expectation.field.pairs
    if isinstance(pairs, PairList) and COLUMNS in totals:
        totals[COLUMNS] += pairs.misplaced
    return totals


def _on_pairs(sums: LinearSums, expectation: Expectation, shape: tuple[int, int]) -> LinearSums:
    """Sums over the cells of a table of this shape, as sums over the expectation's entries."""
    pairs = expectation.field.pairs
    weights = sums.weights
    if pairs.shape != shape:
        window = np.ix_(expectation.rows, expectation.columns)
        weights = weights[:, np.ravel_multi_index(window, shape).ravel()]
    return sums._replace(weights=pairs.averaged(weights))


class Readings:
    """The evidence of one time as a linear-Gaussian model, y = G·departure + noise.

    It is linearised at a `working` table that meets the constraints. A counted cell reads its log
    intensity, and an observed sum reads trips. The noise of a sum is its own error, and the table's
    Poisson scatter. Neither G nor the noise's covariance is formed: the methods multiply by them.
    *Multipliers* are the (..., reading) coefficients of a linear combination of the readings.

    Attributes:
        evidence: The evidence, with any groups of shares linearised.
        expected_counts: (counted cell,): what the working table expects of each count.
        count_variances: (counted cell,): the variance of each count's own reading.
        unseen_share: The table of the share of each entry's trips that nobody has counted.
        free_trips: The working table of those trips.
        effects: The effects of the constraints, weighted by the free trips.
        shared_errors: (sum, source): what each standard normal source adds to each sum. The sums'
            own sources come first, and then those of estimated trip ends.
        misfit: (reading,): y, for departures that are measured from the working table.
    """

    def __init__(self, evidence: Evidence, working: Floats) -> None:
        """Linearise the evidence at `working`, a table of expected trips on its pairs."""
        linear = evidence.observed.linear_at(working)
        if linear is not evidence.observed:
            evidence = replace(evidence, observed=linear)
        self.evidence = evidence
        self.working = working
        self._counted = len(evidence.cells)
        self._has_sums = evidence.size > self._counted

        self.expected_counts = np.maximum(evidence.at_cells(working), _FEWEST_TRIPS)
        rates = _sampling_rates(evidence, self.expected_counts)
        self.expected_counts *= rates
        self.count_variances = 1 / self.expected_counts + evidence.extra_variance
        self.unseen_share = evidence.free * (1 - evidence.held_table(rates))
        self.free_trips = working * self.unseen_share
        self.has_free_trips = bool(self.free_trips.any())
        self.effects = evidence.effects(self.free_trips)

        self.shared_errors: csr_array = csr_array((len(linear.values), 0))
        if linear.shared_errors is not None:
            self.shared_errors = linear.shared_errors
        self.sum_sources = self.shared_errors.shape[1]  # how many are the sums' own
        if evidence.end_errors:
            of_ends = evidence.end_errors.on_sums(linear.weights, self.free_trips)
            self.shared_errors = hstack([self.shared_errors, of_ends], "csr")
        self.misfit = self._misfit()

    def observe(self, departures: Floats) -> Floats:
        """(..., reading): G times each table of departures, which is its readings with no noise."""
        centred = self.effects.centre(departures) if self.has_free_trips else departures
        of_cells = self.evidence.at_cells(centred)
        if not self._has_sums:
            return of_cells
        return np.concatenate([of_cells, self.evidence.sums_of(self.free_trips * centred)], axis=-1)

    def weigh(self, multipliers: Floats) -> Floats:
        """G' times (..., reading) multipliers: each entry's weight in that sum of the readings."""
        weights = self.evidence.to_tables(multipliers)
        if self._has_sums:
            weights = weights + self._trips_weighted(multipliers[..., self._counted :])
        return self._keeping_totals(weights) if self.has_free_trips else weights

    def weigh_locally(self, multipliers: Floats) -> Floats:
        """Each entry's weight in a sum of the readings, if a count bore on its own cell alone.

        Unlike `weigh`, this leaves out what a count says of the free cells in its row and column.
        """
        weights = self.evidence.to_tables(multipliers)
        if not self._has_sums:
            return weights
        of_sums = self._trips_weighted(multipliers[..., self._counted :])
        return weights + self._keeping_totals(of_sums)

    def noise(self, multipliers: Floats) -> Floats:
        """(..., reading): the covariance matrix of the readings' noise, times the multipliers."""
        evidence = self.evidence
        of_cells = multipliers[..., : self._counted] * self.count_variances
        if self._counted:  # the effects are estimated from the free trips, which scatter too
            of_cells += evidence.at_cells(self.effects.absorb(evidence.to_tables(multipliers)))
        if evidence.surveyed:
            level = multipliers[..., evidence.survey].sum(-1, keepdims=True)
            of_cells[..., evidence.survey] += RATE_ERROR**2 * level
        if not self._has_sums:
            return of_cells
        of_sums = self.sum_noise(multipliers[..., self._counted :])
        return np.concatenate([of_cells, of_sums], axis=-1)

    def sum_noise(self, multipliers: Floats) -> Floats:
        """(..., sum): the covariance matrix of the observed sums' noise, times multipliers."""
        scatter = self.evidence.sums_of(self._keeping_totals(self._trips_weighted(multipliers)))
        unshared = scatter + self.evidence.observed.errors**2 * multipliers
        return unshared + self.errors_of(self.sources_of(multipliers))

    def sources_of(self, multipliers: Floats) -> Floats:
        """(..., source): each shared error's covariance with a (..., sum) combination of sums."""
        return np.asarray(multipliers @ self.shared_errors)

    def errors_of(self, sources: Floats) -> Floats:
        """(..., sum): what these (..., source) values of the shared errors add to each sum."""
        return np.asarray(sources @ self.shared_errors.T)

    def measurement_errors_of(self, sources: Floats) -> Floats:
        """(..., sum): what the sums' own shared errors add to them, at these (..., source) values.

        The sources of trip ends are left out: they change the table, and are no error of its sums.
        """
        return self.errors_of(sources * (np.arange(sources.shape[-1]) < self.sum_sources))

    def sum_covariance(self, variances: Floats | float, *, shared: bool = True) -> Floats | sparray:
        """(sum, sum): the covariance of the sums' readings, if the field were independent noise.

        `variances` is that noise's in each entry, and `shared` includes the shared errors. For
        very many sums the matrix is sparse, and allows for only one margin of the constraints.
        """
        sums = self.evidence.observed
        trips = self.free_trips.ravel()
        is_dense = len(sums.values) <= MOST_DENSE_SUMS
        effects = self.effects
        if not is_dense:
            effects = Effects(self.free_trips, self.evidence.summed_axes[:1], self.evidence.pairs)
        design = effects.design
        # (sum, effect): the regression of each sum's weights on the effects.
        absorbed = sums.weights @ diags_array(trips) @ design.T
        if is_dense:
            absorbed = effects.solve(absorbed.toarray())
        else:
            absorbed = absorbed @ diags_array(effects.solve(np.ones(design.shape[0])))
        # R V R' for the residuals R = weights - absorbed @ design, which are too dense to form.
        trip_variances = diags_array(trips + trips**2 * np.ravel(variances))
        weighted = sums.weights @ trip_variances
        crossed = weighted @ design.T @ absorbed.T
        covariance = weighted @ sums.weights.T - crossed - crossed.T
        covariance = covariance + absorbed @ (design @ trip_variances @ design.T @ absorbed.T)
        covariance = covariance + diags_array(sums.errors**2)
        if shared and self.shared_errors.shape[1]:
            factor = self.shared_errors.toarray() if is_dense else self.shared_errors
            covariance = covariance + factor @ factor.T
        return np.asarray(covariance) if is_dense else covariance

    def draw_sources(self, rng: Generator, count: int) -> Floats:
        """(count, source): draws of the shared errors' sources from their prior."""
        return rng.standard_normal((count, self.shared_errors.shape[1]))

    def draw_noise(self, rng: Generator, count: int) -> Floats:
        """(count, reading): draws of the readings' noise, but for the errors that sums share."""
        of_cells = rng.standard_normal((count, self._counted)) * np.sqrt(self.count_variances)
        of_cells[:, self.evidence.survey] += RATE_ERROR * rng.standard_normal((count, 1))
        if not (self.has_free_trips or self._has_sums):
            return of_cells
        normal = rng.standard_normal((count, *self.free_trips.shape), np.float32)
        scatter: Floats = np.sqrt(self.free_trips) * normal  # Poisson's, of the free trips
        of_cells -= self.evidence.at_cells(self.effects.absorb(scatter))
        if not self._has_sums:
            return of_cells
        errors = self.evidence.observed.errors
        of_sums = self.evidence.sums_of(self._keeping_totals(scatter))
        return np.hstack([of_cells, of_sums + errors * rng.standard_normal((count, len(errors)))])

    def _misfit(self) -> Floats:
        """(reading,): how far the counts and sums are from the working table's, to first order."""
        evidence = self.evidence
        surplus = evidence.counts - self.expected_counts
        held_surplus = evidence.held_table(surplus)
        # A surplus in a counted cell leaves fewer trips for the free cells that it is read against.
        of_free_cells = evidence.at_cells(self.effects.absorb(held_surplus))
        of_cells = surplus / self.expected_counts + of_free_cells
        if not self._has_sums:
            return of_cells
        meeting_counts = self.working + self._keeping_totals(held_surplus)
        return np.append(of_cells, evidence.observed.values - evidence.sums_of(meeting_counts))

    def _trips_weighted(self, multipliers: Floats) -> Floats:
        """Each entry's free trips, times its weight in a (..., sum) combination of the sums."""
        return self.free_trips * self.evidence.weights_of(multipliers)

    def _keeping_totals(self, trips: Floats) -> Floats:
        """Tables of extra trips, less those that the free cells must give up to keep the totals."""
        return trips - self.free_trips * self.effects.absorb(trips)


def _sampling_rates(evidence: Evidence, expected_trips: Floats) -> Floats:
    """(counted cell,): the share of its trips that was counted, which is one for a known cell.

    A survey's rate is its counts over the `expected_trips` of its cells.
    """
    survey = evidence.survey
    rate = evidence.counts[survey].sum() / max(expected_trips[survey].sum(), 1e-9)
    return np.where(np.arange(len(evidence.cells)) < survey.start, 1.0, min(rate, 1 - 1e-9))
