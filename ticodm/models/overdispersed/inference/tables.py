"""Between a draw of the field and its table: the trips that are left to draw, and observed sums.

The field is conditioned on linearised sums. `IntensitiesGivenSums` corrects each draw for the true
ones, and the stage `MeetSums` then narrows the scatter that whole numbers add to them.
"""

import math
from collections.abc import Callable
from functools import cached_property
from threading import Lock

import numpy as np
from numpy.random import Generator

from ticodm.models.overdispersed.inference.conditioning import ConditionedField, FieldDraws
from ticodm.models.overdispersed.inference.evidence import Evidence, LinearSums, intensity_at
from ticodm.models.overdispersed.inference.solving import inverse_operator
from ticodm.models.overdispersed.prior.expectation import Expectation
from ticodm.models.sampler import TABLE, Batch, Stage
from ticodm.models.whole_numbers import WholeNumbers
from ticodm.problem.problem import Problem
from ticodm.problem.sums import Cells, Poisson, only
from ticodm.support.arrays import Floats, Ints
from ticodm.tables.balancing import balance
from ticodm.tables.pair_list import PairList, PairWindow
from ticodm.tables.sum_moves import SumMoves

# What a fit with observed sums passes to `MeetSums`, for each draw.
FREE_MEANS = "free_means"  # the mean of the free trips, on the field's list of pairs
SOURCES = "sources"  # of the errors that the sums share

_MOST_STEPS = 20  # that correct a draw's intensity
_LARGEST_STEP = 1.0  # of a log intensity, in one of those
_LARGEST_LEAN = 3.0  # of a log intensity, towards the observed sums
_SETTLED = 0.2  # of the sums' errors and scatter, as a root mean square
# The share of χ² that is not worth any moves, at these numbers of trips. Moves take long where
# trips are many, so more is let pass there.
_MANY_TRIPS = (200_000, 500_000)
_NEGLIGIBLE = (0.02, 0.1)
_RENEWALS = 1.5  # how often a table's moves should renew each trip
_FEWEST_MOVES = 1000
_MOST_DOUBLINGS = 5
_PILOT_SUMS = 2000  # in all the pilot tables together
_PILOT_TABLES = 16  # at most
_UNSETTLED = (
    "The observed sums could not all be met within the limit of iterations, so some draws miss "
    "them by more than their errors. Look for sums that contradict each other or the totals."
)


class FreeTrips:
    """What a table's sampler must draw: all trips but those of a survey, which every table holds.

    Attributes:
        constraints: What those trips must meet.
        sampled: The survey's trips as (origin, destination), or None.
        window: Where the field's list of pairs lies in the whole table.
        group_totals: The exact totals by period at both ends, if each period can be drawn alone.
    """

    def __init__(self, problem: Problem, expectation: Expectation, evidence: Evidence) -> None:
        """Take a survey's trips on free cells off the constraints, if every table holds them."""
        self.window = PairWindow(
            evidence.pairs, expectation.rows, expectation.columns, problem.shape
        )
        self.constraints = problem.constraints
        self.sampled: Ints | None = None
        sample = only(problem.select(Cells, Poisson))
        if sample and evidence.surveyed and evidence.holds_survey:
            sampled = (sample.values * sample.of.covered * self.constraints.free).astype(np.int64)
            self.constraints = self.constraints.less(sampled, problem.origins, problem.destinations)
            self.sampled = sampled
        self.group_totals = None if self.sampled is not None else _group_totals(problem, evidence)

    def mean_table(self, intensity: Floats) -> Floats:
        """(origin, destination): the mean table of all trips, from the free trips' intensity.

        That is balanced to the constraints, and the known cells and a survey's trips are added.
        """
        constraints = self.constraints
        fixed = constraints.fixed
        totals = {
            axes: (sums - fixed.sum(axes, keepdims=True)).astype(float)
            for axes, sums in constraints.sums.items()
        }
        blocks = None
        if constraints.blocks:
            free_sums = constraints.blocks.sums - constraints.blocks.sums_of(fixed)
            blocks = constraints.blocks.labels, free_sums
        seed = self.window.expand(intensity) * constraints.free
        table = balance(seed, totals, blocks=blocks, tolerance=1e-9) + fixed
        return table if self.sampled is None else table + self.sampled


def _group_totals(problem: Problem, evidence: Evidence) -> tuple[Ints, Ints] | None:
    """The (zone, group) totals of both ends, if they bind and no other constraint joins groups."""
    totals, constraints = problem.layering.totals, problem.constraints
    if totals is None or totals.origins is None or totals.destinations is None:
        return None
    are_joined = constraints.blocks or constraints.fixed.any()
    are_exact = constraints.has_both_margins and not problem.space.has_external_zones
    if are_joined or not are_exact or isinstance(evidence.pairs, PairList):
        return None
    return totals.origins, totals.destinations


class IntensitiesGivenSums:
    """Corrects draws of the field, which are right for linearised sums, for the true sums.

    Attributes:
        scatter_matters: Whether whole-number tables would miss the sums by notably more than their
            errors, so that they need `MeetSums`.
    """

    def __init__(
        self, posterior: ConditionedField, median: Floats, warn: Callable[[str], None]
    ) -> None:
        """`median` is the prior's median intensity, from which departures are measured."""
        self._posterior = posterior
        self._readings = posterior.readings
        self._evidence = posterior.readings.evidence
        self._warn = warn
        self._free_median = median * self._readings.unseen_share
        self._counted = self._evidence.held_counts
        # Of the sums at a given intensity: their independent errors, and the Poisson scatter.
        covariance = self._readings.sum_covariance(0.0, shared=False)
        self._spreads = np.sqrt(covariance.diagonal())
        self._solve = inverse_operator(covariance)
        self.scatter_matters = self._scatter_matters()

    def draw(self, rng: Generator, count: int) -> tuple[FieldDraws, Floats]:
        """Draws of the field, and the (draw, *layout) mean of the free trips at each.

        Each draw takes quasi-Newton steps until the sums of its balanced table are those that the
        linearisation gave it.
        """
        readings = self._readings
        evidence = self._evidence
        departures, coefficients, scales, sources = self._posterior.draw(rng, count)
        targets = self._posterior.linearised_sums(departures)
        targets += readings.errors_of(sources) - readings.measurement_errors_of(sources)
        means = np.empty(departures.shape)
        previous_gaps = np.zeros(targets.shape)
        step_lengths = np.ones(count)
        unconverged = np.arange(count)
        for steps_taken in range(_MOST_STEPS + 1):
            for k in unconverged:
                means[k] = evidence.free_trips(
                    intensity_at(self._free_median, departures[k]), sources[k]
                )
            sums = evidence.sums_of(means[unconverged] + self._counted)
            gaps = (targets[unconverged] - sums) / self._spreads
            misfits = np.mean(gaps**2, 1)
            is_far = misfits >= _SETTLED**2
            unconverged = unconverged[is_far]
            gaps = gaps[is_far]
            if not len(unconverged) or steps_taken == _MOST_STEPS:
                break
            if steps_taken:  # a draw's own slope is not that at the mode
                step_lengths[unconverged] = _secant_lengths(
                    step_lengths[unconverged], previous_gaps[unconverged], gaps
                )
            previous_gaps[unconverged] = gaps
            step, coefficient_step, multipliers = self._posterior.explain_sums(
                gaps * self._spreads * step_lengths[unconverged, None]
            )
            source_step = readings.sources_of(multipliers)
            departures[unconverged] += np.clip(step, -_LARGEST_STEP, _LARGEST_STEP)
            coefficients[unconverged] += coefficient_step
            sources[unconverged] += source_step
            # The sums' noise explains a part of each gap, which the table need not close.
            targets[unconverged] -= readings.sum_noise(multipliers) - readings.errors_of(
                source_step
            )
            targets[unconverged] -= readings.measurement_errors_of(source_step)
        if misfits.max() > 1:
            self._warn(_UNSETTLED)
        return FieldDraws(departures, coefficients, scales, sources), means

    def mean_trips(self, intensity: Floats) -> Floats:
        """The posterior mean table of the free trips, from that of their intensity."""
        evidence = self._evidence
        means = evidence.balanced(intensity, self._counted)
        gaps = evidence.observed.values - evidence.sums_of(means + self._counted)
        multipliers = inverse_operator(self._readings.sum_covariance(0.0))(gaps[None])
        sources = self._readings.sources_of(multipliers)
        if evidence.end_errors:
            changes = evidence.end_errors.logs(sources[0, -len(evidence.end_errors) :])
            means = evidence.end_errors.apply(means, np.maximum(1 + changes, 0.1))
        return np.asarray(self.leaning(means[None], sources)[0])

    def shared_errors(self, sources: Floats) -> Floats:
        """(draw, sum): the shared errors of measuring each sum, at these (draw, source) values."""
        return self._readings.measurement_errors_of(sources)

    def leaning(self, means: Floats, sources: Floats) -> Floats:
        """Mean tables of the free trips, exponentially tilted towards the observed sums.

        To first order this is the mean of a Poisson table given those sums, so tables start there.
        """
        evidence = self._evidence
        corrected = evidence.observed.values - self.shared_errors(sources)
        gaps = corrected - evidence.sums_of(means + self._counted)
        lean = self._readings.effects.centre(evidence.weights_of(self._solve(gaps)))
        return means * np.exp(np.clip(lean, -_LARGEST_LEAN, _LARGEST_LEAN))

    def _scatter_matters(self) -> bool:
        """Whether any observation's χ² would rise notably if tables kept all Poisson scatter."""
        readings = self._readings
        independent = self._evidence.observed.errors**2
        stated = independent + readings.shared_errors[:, : readings.sum_sources].power(2).sum(1)
        rises = (self._spreads**2 - independent) ** 2 / (self._spreads**2 * stated)
        limit = np.interp(readings.free_trips.sum(), _MANY_TRIPS, _NEGLIGIBLE)
        return any(rises[place].mean() > limit for place in self._evidence.observation_slices)


def _secant_lengths(lengths: Floats, previous_gaps: Floats, gaps: Floats) -> Floats:
    """(draw,): the step lengths that would best have closed the (draw, sum) gaps, within limits."""
    closed = previous_gaps - gaps
    ratios = np.vecdot(previous_gaps, closed) / (np.vecdot(closed, closed) + 1e-300)
    return np.clip(lengths * np.clip(ratios, 0.3, 3), 0.03, 30)


class MeetSums(Stage):
    """Metropolis moves of single trips, which narrow each table's sums to their stated errors.

    A table that is drawn from its intensity has the right mean sums, but too much Poisson scatter.
    """

    def __init__(
        self,
        intensities: IntensitiesGivenSums,
        free_trips: FreeTrips,
        whole_numbers: WholeNumbers,
        sums: LinearSums,
    ) -> None:
        """`sums` are over all the cells of the problem. `whole_numbers` draws the pilot tables."""
        self._intensities = intensities
        self._free_trips = free_trips
        self._whole_numbers = whole_numbers
        self._sums = sums
        self._lock = Lock()
        self._moves = 0  # for each table, once a pilot has chosen that

    def prepare(self) -> None:
        """Choose the number of moves by a pilot, the first time that any thread asks."""
        with self._lock:
            if not self._moves:
                self._moves = self._moves_needed(np.random.default_rng(0))

    def apply(self, rng: Generator, batch: Batch) -> None:
        """Move the trips of each table of the batch, in place."""
        self.prepare()
        draws = (batch.arrays[name] for name in (TABLE, FREE_MEANS, SOURCES))
        for table, means, sources in zip(*draws, strict=True):
            self._move(rng, table, means, sources, self._moves)

    @cached_property
    def _mover(self) -> SumMoves:
        """The Metropolis sampler of the free trips, which is built only if a run draws."""
        return SumMoves(self._free_trips.constraints, self._sums.weights, self._sums.errors)

    def _move(
        self, rng: Generator, table: Ints, means: Floats, sources: Floats, moves: int
    ) -> tuple[float, float]:
        """Try this many Metropolis moves on an (origin, destination) table, in place.

        `means` and `sources` are its draw's mean free trips and shared errors. Returns how often
        each trip was renewed, and the χ² of the table's sums.
        """
        gaps = self._sums.weights @ table.ravel() - self._sums.values
        gaps += self._intensities.shared_errors(sources[None])[0]
        sampled = 0 if self._free_trips.sampled is None else self._free_trips.sampled
        table -= sampled
        renewals = self._mover.move(rng, table, self._free_trips.window.expand(means), gaps, moves)
        table += sampled
        return renewals, float(np.sum((gaps / self._sums.errors) ** 2))

    def _moves_needed(self, rng: Generator) -> int:
        """Enough moves to renew every trip, doubled while that still lowers χ² in pilot tables.

        An error of a trip or less refuses most moves, and so takes longer.
        """
        sums = len(self._sums.values)
        drawn, means = self._intensities.draw(
            rng, int(np.clip(_PILOT_SUMS // sums, 1, _PILOT_TABLES))
        )
        tables = self._whole_numbers.draw(rng, self._intensities.leaning(means, drawn.sources))

        def pilot(moves: int) -> Floats:
            """Move the pilot tables further. Returns their mean renewals and their mean χ²."""
            pilots = zip(tables, means, drawn.sources, strict=True)
            return np.mean([self._move(rng, *draw, moves) for draw in pilots], 0)

        trial = max(int(means[0].sum()) // 4, _FEWEST_MOVES)
        renewals = max(pilot(trial)[0], 0.002)
        moves = max(math.ceil(trial * _RENEWALS / renewals), _FEWEST_MOVES)
        chi_squared = pilot(moves)[1]
        by_chance = 3 * math.sqrt(2 * sums / len(tables))  # three standard errors of the mean χ²
        for _ in range(_MOST_DOUBLINGS):
            if chi_squared < sums + by_chance:
                break
            previous = chi_squared
            chi_squared = pilot(moves)[1]
            if previous - chi_squared < by_chance / 3:
                break
            moves *= 2
        return moves
