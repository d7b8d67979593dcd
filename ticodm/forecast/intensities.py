"""The intensities that a forecast pivots from: recovered for old pairs, and inferred for new ones.

A run stores tables and not intensities. But given a draw's table, the evidence says little more of
its intensity, so a gamma-Poisson update recovers one from the run's own means and variances. It
is made first for blocks of pairs, which keeps what rises and falls together in a sparse table.
A "spread" here is a variance divided by its squared mean.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ticodm.forecast.base_run import BaseRun
from ticodm.forecast.patch import Future
from ticodm.models.overdispersed.field.effects import Effects
from ticodm.models.overdispersed.field.gaussian import (
    CELL,
    COEFFICIENTS,
    LARGEST_NOISE,
    SIZES,
    SMOOTH,
    TERMS,
    Field,
    centred_variance,
)
from ticodm.models.overdispersed.inference.drift import FieldOverTime
from ticodm.models.overdispersed.inference.evidence import intensity_at, is_held
from ticodm.problem.constraints import COLUMNS, ROWS, SummedAxes
from ticodm.problem.estimates import as_if_exact
from ticodm.problem.problem import Problem
from ticodm.problem.sums import Cells, Lognormal, Margin, Poisson, only
from ticodm.support.arrays import Floats, Ints, Mask
from ticodm.support.cores import in_parallel
from ticodm.support.furness import furness_factors
from ticodm.tables.balancing import balance

_READ_VALUES, _FEWEST_READ = 50_000_000, 200  # cells and draws read for the means and variances
_TRIPS_PER_PAIR_OF_GROUPS, _MOST_GROUPS = 600, 24  # for the groups of zones that make the blocks
_COST_CLASSES = (0.25, 0.5, 0.75, 0.92)  # the shares of trips at their edges
_PRIOR_TRIPS = 2.0  # what the prior's table counts for, beside the trips of all the draws
_SHARES_OF_PRIOR_VARIANCE = (0.01, 2.0)  # the least and the most that a run is taken to have
_NEARLY_EVERYONE = 0.9  # the share of the trips above which a survey is as good as a count
_SHRINKING_STEPS = 20  # of Newton's method, for the intensity of a known cell
_FEW_TRIPS = 10.0  # the neighbours of a pair must have more to correct its guess by much
_RIDGES = (0.01, 0.1, 0.3, 1.0, 3.0, 30.0)  # the penalties that kriging chooses among


class _Moments(NamedTuple):
    """What some of a run's tables show, without any trips that a survey saw."""

    draws: int
    mean: Floats  # (origin, destination)
    variance: Floats  # (origin, destination)
    block_sums: Floats  # (draw, block)


class Intensities:
    """An intensity for each draw of a base run, recovered from its table and drifted in time."""

    def __init__(self, base: BaseRun, drift: float) -> None:
        """`drift` is in units of the change from 2011 to 2021."""
        self._base = base
        problem, field = base.problem, base.field
        self._seen, unseen_share, is_counted = _surveyed(base)
        is_known = base.support & (problem.is_known | problem.known_cells[base.window]) | is_counted
        self._blocks = _blocks(base)
        self._blocks[is_known] = self._blocks.max() + 1
        moments = self._moments()
        mean = moments.mean
        guess = base.tilted(base.mean_coefficients, mean + self._seen) * unseen_share
        noise = field.noise_variance(base.usual_scales)
        known_means, known_spreads = _known_intensities(field, mean, guess, noise, is_known)
        self._known_spreads = known_spreads.astype(np.float32)
        if base.draws:
            draws = moments.draws
            mean = guess * (draws * mean + _PRIOR_TRIPS) / (draws * guess + _PRIOR_TRIPS)
        mean = np.where(is_known, known_means, mean)
        if base.draws:
            terms = np.square(field.terms[: len(TERMS)])
            prior_spreads = np.expm1(noise) + np.tensordot(base.coefficient_variances, terms, 1)
            self._fit_spreads(mean, moments, prior_spreads * ~is_known)
        self._unseen_mean = mean.astype(np.float32)
        self._expansion = 1 / unseen_share
        self.mean: Floats = mean * self._expansion  # (origin, destination), with no drift
        # A scenario states its trip ends, so drift moves estimated ones no more than exact ones.
        self._estimated = tuple(ends.of.axes for ends in problem.select(Margin, Lognormal))
        self._drift = None
        if drift and base.draws:
            self._drift = _drift_field(field, drift, base.usual_scales)
            summed = self._estimated or problem.constraints.summed_axes
            variances = _unabsorbed_variance(self._drift, self.mean, summed)
            self._drift_shift = (variances / 2).astype(np.float32)

    def of(self, first: int, tables: Floats) -> Iterator[Floats]:
        """The future intensity of each draw from `first` on, given its table. None is balanced.

        Each two draws drift in opposite directions (antithetic variates), so that chance does not
        move the mean.
        """
        drift: Floats | float = 0.0
        for draw, table in enumerate(tables, first):
            if self._drift and (draw == first or draw % 2 == 0):
                scales = self._base.parameters(draw - draw % 2)[1] / self._base.usual_scales
                scales[COEFFICIENTS] = 1
                rng = self._base.rng(draw // 2, "drift")
                drift = self._drift.draw(rng, scales)[0].astype(np.float32)
            yield self._recovered(draw, table, -drift if draw % 2 else drift)

    def _recovered(self, draw: int, table: Floats, drift: Floats | float) -> Floats:
        """One intensity given a table, updated by block and then by cell, with a log `drift`."""
        rng = self._base.rng(draw, "recovery")
        table = table - self._seen
        shapes = 1 / self._block_spreads
        block_factors = rng.standard_gamma(shapes + self._block_sums(table))
        block_factors /= shapes + self._block_means
        means = self._unseen_mean * block_factors.astype(np.float32).take(self._blocks)
        counts = 1 + self._spreads * table
        means *= counts / (1 + self._spreads * means)
        # A lognormal with the gamma's moments is several times as quick to draw.
        variances = np.log1p(self._spreads / counts + self._known_spreads)
        logs = np.sqrt(variances) * rng.standard_normal(table.shape, np.float32) - variances / 2
        undrifted_ends = {
            axes: (means * np.exp(logs) * self._expansion).sum(axes, float, keepdims=True)
            for axes in self._estimated
        }
        if self._drift:
            logs += drift
            logs -= self._drift_shift
        means *= np.exp(logs, out=logs)
        intensity = np.multiply(means, self._expansion, dtype=float)
        return balance(intensity, undrifted_ends, tolerance=1e-4) if undrifted_ends else intensity

    def _block_sums(self, table: Floats) -> Floats:
        """(block,): the sum of an (origin, destination) array over each block."""
        return np.asarray(np.bincount(self._blocks.ravel(), table.ravel()), float)

    def _moments(self) -> _Moments:
        """The moments of the run's tables. Of a large run, only the first draws are read."""
        base = self._base
        draws = min(max(base.draws, 1), max(_READ_VALUES // base.expected.size, _FEWEST_READ))
        if base.problem.is_known:
            draws = 1
        centre = base.expected.astype(np.float32)

        def read(batch: range) -> tuple[Floats, Floats, Floats]:
            tables = base.tables(batch.start, batch.stop)
            tables -= self._seen
            by_block = np.array([*map(self._block_sums, tables)])
            total = tables.sum(0, float)
            tables -= centre
            return total, np.square(tables, out=tables).sum(0, float), by_block

        mean, squares = np.zeros((2, *centre.shape))
        block_sums = []
        for total, batch_squares, by_block in in_parallel(read, base.batches(draws)):
            mean += total / draws
            squares += batch_squares
            block_sums.append(by_block)
        variance = (squares - draws * (mean - centre) ** 2) / max(draws - 1, 1)
        return _Moments(draws, mean, variance, np.concatenate(block_sums))

    def _fit_spreads(self, mean: Floats, moments: _Moments, prior_spreads: Floats) -> None:
        """Set the spreads of the intensities of blocks, and of the cells within those.

        They are the tables' variance beyond the chance of whole numbers with fixed margins.
        """
        draws = moments.draws
        chance = mean.copy()
        for axes in {ROWS, COLUMNS} & {*self._base.problem.constraints.summed_axes}:
            chance *= 1 - mean / np.maximum(mean.sum(axes, keepdims=True), 1e-300)
        cell_spreads = _shrunk_spreads(draws, mean, moments.variance - chance, prior_spreads)
        self._block_means = np.maximum(self._block_sums(mean), 1e-30)
        excess = moments.block_sums.var(0) * draws / max(draws - 1, 1) - self._block_sums(chance)
        guess = self._block_sums(mean * prior_spreads) / self._block_means / 2
        block_spreads = _shrunk_spreads(draws, self._block_means, excess, guess)
        self._block_spreads = np.maximum(block_spreads, 1e-14)
        within = (1 + cell_spreads) / (1 + self._block_spreads[self._blocks]) - 1
        self._spreads = np.maximum(within, 0).astype(np.float32)


def _surveyed(base: BaseRun) -> tuple[Floats | float, Floats | float, Mask | bool]:
    """A survey's trips, the share of each pair's that it did not see, and the pairs it counted.

    Its trips are in every table, so only the others scatter around an intensity. A survey of nearly
    everyone has as good as counted its pairs, which are then treated as known cells instead.
    """
    problem = base.problem
    survey = only(problem.select(Cells, Poisson))
    if not survey or not is_held(survey, as_if_exact(problem)):
        return 0.0, 1.0, False
    covered = (survey.of.covered & problem.constraints.free)[base.window]
    seen: NDArray[Any] = (survey.values[base.window] * covered).astype(np.float32)
    share = seen.sum() / max(base.tables(0, 1)[0][covered].sum(), 1)
    if share > _NEARLY_EVERYONE:
        return 0.0, 1.0, covered
    return seen, 1 - share * covered, False


def _known_intensities(
    field: Field, counts: Floats, guess: Floats, noise: Floats, is_known: Mask
) -> tuple[Floats, Floats]:
    """The mean and the spread of each known cell's intensity, and zeros for the other cells.

    A known count was a Poisson draw too, so its intensity is shrunk towards the prior's `guess`.
    """
    means, spreads = np.zeros((2, *counts.shape))
    if is_known.any():
        local = _like_neighbours(field, counts * is_known, guess * is_known)
        means[is_known], spreads[is_known] = _poisson_lognormal(
            counts[is_known], local[is_known], noise[is_known]
        )
    return means, spreads


def _like_neighbours(field: Field, counts: Floats, guess: Floats) -> Floats:
    """The guess, corrected by the counts of nearby pairs, as the smooth field would have it."""
    by_origin, by_destination = (
        np.maximum(factor @ factor.T, 0) ** 2
        for factor in (field.origin_factor, field.destination_factor)
    )
    for weights in (by_origin, by_destination):
        np.fill_diagonal(weights, 0)  # a pair's own count must not be used twice
    guess = guess * (by_origin @ counts + _FEW_TRIPS) / (by_origin @ guess + _FEW_TRIPS)
    guess = guess * (counts @ by_destination + _FEW_TRIPS) / (guess @ by_destination + _FEW_TRIPS)
    return np.asarray(guess)


def _poisson_lognormal(counts: Floats, guess: Floats, noise: Floats) -> tuple[Floats, Floats]:
    """The mean and spread of a lognormal intensity given its Poisson count, by Newton's method.

    Its prior has the mean `guess` and the log variance `noise`. A gamma's thin tail would pull a
    large count most of the way to a small guess.
    """
    noise = np.maximum(noise, 1e-9)
    median = np.log(np.maximum(guess, 1e-30)) - noise / 2
    logs = np.maximum(np.log(counts + 1e-30), median + noise / 2)
    for _ in range(_SHRINKING_STEPS):
        variances = 1 / (np.exp(logs) + 1 / noise)
        logs += variances * (counts - np.exp(logs) - (logs - variances / 2 - median) / noise)
    return np.exp(logs), np.expm1(variances)


def _shrunk_spreads(draws: int, mean: Floats, excess: Floats, guess: Floats) -> Floats:
    """Spreads from the `excess` variance of some draws, by empirical Bayes.

    Where the draws are too few to tell, they are shrunk to a fitted multiple of the `guess`.
    """
    mean = np.maximum(mean, 1e-12)
    measured = excess / mean**2

    def sampling_variance(spreads: Floats) -> Floats:
        return np.asarray((2 * (1 / mean + spreads) ** 2 + 1 / mean**3) / max(draws - 1, 1e-12))

    weights = guess / (sampling_variance(guess) + guess**2)
    size = np.vdot(weights, guess)
    if draws > 1 and size > 0:
        guess = guess * np.clip(np.vdot(weights, measured) / size, *_SHARES_OF_PRIOR_VARIANCE)
    trust = guess**2 / (guess**2 + sampling_variance(guess))
    return np.maximum(guess + trust * (measured - guess), 0)


def _blocks(base: BaseRun) -> Ints:
    """A label for each pair, by a group of near origins, one of destinations, and its cost."""
    trips, field = base.expected, base.field
    most = int(np.clip(np.sqrt(trips.sum() / _TRIPS_PER_PAIR_OF_GROUPS), 1, _MOST_GROUPS))
    rows = _zone_groups(field.origin_factor, trips.sum(1), most)
    columns = _zone_groups(field.destination_factor, trips.sum(0), most)
    cost = field.terms[TERMS.index("cost")]
    edges = np.quantile(cost, _COST_CLASSES, weights=trips + 1e-300, method="inverted_cdf")
    return (rows[:, None] * most + columns) * (len(edges) + 1) + np.searchsorted(edges, cost)


def _zone_groups(factor: Floats, sizes: Floats, most: int) -> Ints:
    """(zone,): which of at `most` some large zones, each unlike the others, a zone is most like.

    Likeness is the correlation of the smooth field, of which `factor` is a (zone, rank) root.
    """
    labels = np.zeros(len(sizes), np.int64)
    likeness = np.zeros(len(sizes))
    for group in range(min(most, max(len(sizes) // 3, 1))):
        to_leader = factor @ factor[np.argmax(sizes * (1 - likeness) ** 2)]
        labels[to_leader > likeness] = group
        likeness = np.maximum(likeness, to_leader)
    return labels


def _drift_field(field: Field, drift: float, scales: Floats) -> Field:
    """The change of a field between two times, which is taken to have no direction."""
    over_time = FieldOverTime(field, drift)
    parts = np.sqrt(2 * (1 - over_time.correlations[:, 0, 1])) * scales
    # Coefficients far from the prior's do not change any faster, so they take no scale.
    terms = np.sqrt(2 * (1 - over_time.term_correlations[:, 0, 1]))
    return replace(
        field,
        bound=None,
        term_sizes=field.term_sizes * terms,
        cell=field.cell * np.float32(parts[CELL]),
        smooth=field.smooth * np.float32(parts[SMOOTH]),
        origin_errors=field.origin_errors * parts[SIZES],
        destination_errors=field.destination_errors * parts[SIZES],
    )


def _unabsorbed_variance(drift: Field, mean: Floats, summed: SummedAxes) -> Floats:
    """Each cell's variance of log drift once the totals are met. Half would raise its mean."""
    effects = Effects(mean, summed)
    variance = centred_variance(drift, effects, with_terms=False)
    for size, term in zip(drift.term_sizes, drift.terms, strict=True):
        variance += (size * effects.centre(term.astype(float))) ** 2
    for errors, axes in ((drift.origin_errors[:, None], COLUMNS), (drift.destination_errors, ROWS)):
        shares = mean / np.maximum(mean.sum(axes, keepdims=True), 1e-300) * (axes in summed)
        variance += errors**2 * (1 - 2 * shares) + ((shares * errors) ** 2).sum(axes, keepdims=True)
    return variance


# Pairs that the base year could not have: those of new zones, or with a new route


class NewPairs:
    """The intensity of new pairs: the prior's, with the departures of their neighbours' pairs.

    `cells` indexes them in the scenario's table, and `mean` is (pair,).
    """

    def __init__(self, base: BaseRun, future: Future, is_new: Mask, old: Floats) -> None:
        """`old` is the mean intensity of the other pairs, whose scale these must share."""
        expectation = base.prior_for(_at_base_costs(future, base.problem))
        window = np.ix_(expectation.rows, expectation.columns)
        field = expectation.field
        tilt = np.tensordot(base.mean_coefficients, field.terms[: len(TERMS)], 1)
        guess = intensity_at(expectation.table, tilt)
        means = _like_old_pairs(guess, old[window], future.problem.space.own_zone[window], field)
        rows, columns = np.nonzero(is_new[window])
        self._base = base
        self._field = field
        self._in_window = rows, columns
        self.cells = expectation.rows[rows], expectation.columns[columns]
        self.mean: Floats = means[rows, columns]
        terms = field.terms[: len(TERMS), rows, columns]
        self._term_variances = np.minimum(base.coefficient_variances @ terms**2, LARGEST_NOISE**2)
        self._noises = np.square([field.cell[rows, columns], field.smooth[rows, columns]])

    def of(self, draw: int) -> Floats:
        """(pair,): their intensity with one draw's coefficients, and fresh noise of its size."""
        coefficients, scales = self._base.parameters(draw)
        sources = self._field.draw_sources(self._base.rng(draw, "new_pairs"), scales)
        sources[COEFFICIENTS][:] = 0
        sources[COEFFICIENTS][: len(TERMS)] = coefficients - self._base.mean_coefficients
        variances = self._term_variances + scales[[CELL, SMOOTH]] ** 2 @ self._noises
        return intensity_at(
            self.mean, self._field.departure(sources)[self._in_window] - variances / 2
        )


def _at_base_costs(future: Future, base: Problem) -> Problem:
    """The scenario's problem, and that of any finer zones, with the costs of the base year."""
    cost = future.problem.cost / future.ratios
    problem = replace(future.problem, cost=cost, cost_from_geometry=base.cost_from_geometry)
    if problem.finer is None:
        return problem
    finer = replace(problem.finer.problem, cost=cost, cost_from_geometry=base.cost_from_geometry)
    return replace(problem, finer=replace(problem.finer, problem=finer))


def _like_old_pairs(guess: Floats, old: Floats, stays: Mask, field: Field) -> Floats:
    """The prior's `guess` for every pair, given the level and departures of the `old` intensity.

    All are (origin, destination). `old` is zero for new pairs, and `stays` marks intrazonal ones.
    """
    sent = old.sum(1)
    received = old.sum(0)
    factors = furness_factors(guess * (old > 0), sent, received, np.ones(len(received)), 50)
    levels = np.outer(_filled(factors[0], sent), _filled(factors[1], received))
    departures = np.log((old + 1) / (guess * levels + 1)) * (old > 0)
    # The trips that stay in a zone tell of those that stay in a new one, and of no others.
    staying = departures[stays & (old > 0)]
    departures[stays] = 0
    misses = _krige_new_rows(departures, np.sqrt(old), field.origin_factor, sent > 0)
    _krige_new_rows(departures.T, np.sqrt(old.T), field.destination_factor, received > 0)
    departures[stays] = staying.mean() if len(staying) else 0
    means = guess * levels * np.exp(departures)
    return means if misses is None else _blended_with_nearest(means, old, misses, field)


def _filled(factors: Floats, trips: Floats) -> Floats:
    """Balancing factors, with their weighted geometric mean for the zones that had no trips."""
    had_trips = trips > 0
    if not had_trips.any():
        return np.ones(len(factors))
    typical = np.exp(np.average(np.log(factors[had_trips]), weights=trips[had_trips]))
    return np.where(had_trips, factors, typical)


def _krige_new_rows(
    departures: Floats, weights: Floats, factor: Floats, is_old: Mask
) -> Floats | None:
    """Fill in the rows of new zones by kriging, with the ridge that best predicts the old rows.

    Returns the leave-one-out errors of the old rows, or None with no new row or too few old.
    """
    if is_old.all() or is_old.sum() < 2:
        return None
    old = factor[is_old]
    known = departures[is_old]

    def gains(ridge: float) -> Floats:
        return np.asarray(np.linalg.solve(old.T @ old + ridge * np.eye(old.shape[1]), old.T), float)

    def misses(ridge: float) -> Floats:
        gain = gains(ridge)
        return np.asarray((known - old @ (gain @ known)) / (1 - np.vecdot(old, gain.T))[:, None])

    best = min(_RIDGES, key=lambda ridge: np.vdot(weights[is_old], misses(ridge) ** 2))
    departures[~is_old] = factor[~is_old] @ (gains(best) @ known)
    return misses(best)


def _blended_with_nearest(means: Floats, old: Floats, misses: Floats, field: Field) -> Floats:
    """The `means`, blended with a copy of the trips of each new zone's nearest old one.

    The blend is the one that best predicts the old origins, where kriging alone `misses` by so
    much. Where the prior suits a place badly, as on a regional railway, the copy is the better.
    """
    are_old = old.any(1), old.any(0)
    nearest = []
    for factor, is_old in zip(
        (field.origin_factor, field.destination_factor), are_old, strict=True
    ):
        likeness = np.where(is_old & ~np.eye(len(factor), dtype=bool), factor @ factor.T, -np.inf)
        nearest.append(likeness.argmax(1))
    known = old[are_old[0]]
    copied = old[nearest[0][are_old[0]]]
    weights = np.sqrt(known)
    copy_misses = np.log((known + 1) / (copied * (known.sum(1) / copied.sum(1))[:, None] + 1))
    gaps = misses - copy_misses
    share = np.clip(np.vdot(weights, gaps * misses) / (np.vdot(weights, gaps**2) + 1e-12), 0, 1)
    rows, columns = (
        np.where(is_old, np.arange(len(neighbours)), neighbours)
        for is_old, neighbours in zip(are_old, nearest, strict=True)
    )
    copy = old[np.ix_(rows, columns)]
    copy = np.where(copy > 0, copy, means)
    # A copy gives the pattern of a zone's trips, and not their number.
    for axis, is_old in zip((1, 0), are_old, strict=True):
        ratios = means.sum(axis) / np.maximum(copy.sum(axis), 1e-300)
        copy *= np.expand_dims(np.where(is_old, 1, ratios), axis)
    return np.asarray(means ** (1 - share) * copy**share)
