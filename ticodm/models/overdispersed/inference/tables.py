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
from ticodm.models.overdispersed.inference.evidence import Data, LinearSums, scaled
from ticodm.models.overdispersed.inference.solving import solver
from ticodm.models.overdispersed.prior.expectation import Expectation
from ticodm.models.sampler import TABLE, Batch, Stage
from ticodm.models.whole_numbers import WholeNumbers
from ticodm.problem.problem import Problem
from ticodm.problem.sums import Cells, Poisson, only
from ticodm.support.arrays import Floats, Ints
from ticodm.tables.balancing import balance
from ticodm.tables.pair_list import PairWindow
from ticodm.tables.sum_moves import SumMoves

# What a fit with observed sums passes to `MeetSums`, for each draw.
FREE_MEANS = "free_means"  # the mean of the free trips, on the field's list of pairs
SOURCES = "sources"  # of the errors that the sums share

_MOST_STEPS = 20
_LARGEST_STEP, _LARGEST_LEAN = 1.0, 3.0
_SETTLED = 0.2  # of the sums' errors and scatter, as a root mean square
# Of χ². Moves take long where trips are many, so more is let pass there.
_MANY_TRIPS, _NEGLIGIBLE = (200_000, 500_000), (0.02, 0.1)
_RENEWALS, _FEWEST_MOVES, _MOST_DOUBLINGS = 1.5, 1000, 5
_PILOT_SUMS, _PILOT_TABLES = 2000, 16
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
    """

    def __init__(self, problem: Problem, expectation: Expectation, data: Data) -> None:
        self.window = PairWindow(data.pairs, expectation.rows, expectation.columns, problem.shape)
        self.constraints = problem.constraints
        self.sampled: Ints | None = None
        sample = only(problem.select(Cells, Poisson))
        if sample and data.surveyed and data.is_nested:
            sampled = (sample.values * sample.of.covered * self.constraints.free).astype(np.int64)
            self.constraints = self.constraints.less(sampled, problem.origins, problem.destinations)
            self.sampled = sampled

    def mean_table(self, intensity: Floats) -> Floats:
        """(origin, destination): the fractional table of all trips, at this intensity of the free."""
        constraints, fixed = self.constraints, self.constraints.fixed
        totals = {
            axes: (sums - fixed.sum(axes, keepdims=True)).astype(float)
            for axes, sums in constraints.sums.items()
        }
        blocks = None
        if constraints.blocks:
            left = constraints.blocks.sums - constraints.blocks.sums_of(fixed)
            blocks = constraints.blocks.labels, left
        seed = self.window.expand(intensity) * constraints.free
        table = balance(seed, totals, blocks=blocks, tolerance=1e-9) + fixed
        return table if self.sampled is None else table + self.sampled


class IntensitiesGivenSums:
    """Draws of the field are right for linearised sums. This makes them right for the true ones."""

    def __init__(
        self, field: ConditionedField, median: Floats, warn: Callable[[str], None]
    ) -> None:
        self._field, self._data, self._warn = field, field.contrasts.data, warn
        self._median = median * field.contrasts.unseen
        self._known = self._data.held_counts
        covariance = field.contrasts.sum_covariance(0.0, shared=False)
        self._spreads, self._solve = np.sqrt(covariance.diagonal()), solver(covariance)
        # What each sum's χ² would gain if tables kept all their scatter.
        own, shared = self._data.observed.errors**2, field.contrasts.shared
        whole = own + shared[:, : field.contrasts.own_sources].power(2).sum(1)
        excess = (self._spreads**2 - own) ** 2 / (self._spreads**2 * whole)
        limit = np.interp(field.contrasts.weights.sum(), _MANY_TRIPS, _NEGLIGIBLE)
        self.scatter_matters = any(excess[part].mean() > limit for part in self._data.parts)

    def draw(self, rng: Generator, count: int) -> tuple[FieldDraws, Floats]:
        """Quasi-Newton steps from each draw. Also gives the mean of its table's free trips."""
        departures, coefficients, scales, sources = self._field.draw(rng, count)
        wanted, contrasts = self._field.linear_sums(departures), self._field.contrasts
        wanted += contrasts.errors_of(sources) - contrasts.own_errors(sources)
        means, before = np.empty(departures.shape), np.zeros(wanted.shape)
        lengths, own = np.ones(count), np.arange(count)  # `own` are those still to settle
        for attempt in range(_MOST_STEPS + 1):
            for k in own:
                means[k] = self._data.free_trips(scaled(self._median, departures[k]), sources[k])
            gaps = (wanted[own] - self._data.sums_of(means[own] + self._known)) / self._spreads
            is_open = (misfits := np.mean(gaps**2, 1)) >= _SETTLED**2
            own, gaps = own[is_open], gaps[is_open]
            if not len(own) or attempt == _MOST_STEPS:
                break
            if attempt:  # a draw's own slope is not that at the mode
                closed = before[own] - gaps
                ratios = np.vecdot(before[own], closed) / (np.vecdot(closed, closed) + 1e-300)
                lengths[own] = np.clip(lengths[own] * np.clip(ratios, 0.3, 3), 0.03, 30)
            before[own] = gaps
            step, changes, multipliers = self._field.explain_sums(
                gaps * self._spreads * lengths[own, None]
            )
            departures[own] += np.clip(step, -_LARGEST_STEP, _LARGEST_STEP)
            coefficients[own] += changes
            sources[own] += (moved := contrasts.sources_of(multipliers))
            wanted[own] -= contrasts.sum_noise(multipliers) - contrasts.errors_of(moved)
            wanted[own] -= contrasts.own_errors(moved)
        if misfits.max() > 1:
            self._warn(_UNSETTLED)
        return FieldDraws(departures, coefficients, scales, sources), means

    def mean_trips(self, intensity: Floats) -> Floats:
        """The posterior mean of the free trips, from that of their intensity."""
        means, contrasts = self._data.fit(intensity, self._known), self._field.contrasts
        gaps = self._data.observed.values - self._data.sums_of(means + self._known)
        sources = contrasts.sources_of(solver(contrasts.sum_covariance(0.0))(gaps[None]))
        if ends := self._data.end_errors:
            means = means * np.maximum(1 + ends.logs(sources[0, -len(ends) :]), 0.1)
        return np.asarray(self.leaning(means[None], sources)[0])

    def shared_errors(self, sources: Floats) -> Floats:
        return self._field.contrasts.own_errors(sources)

    def leaning(self, means: Floats, sources: Floats) -> Floats:
        """The mean of the free trips given the sums too, which is where tables should start."""
        data = self._data
        gaps = (
            data.observed.values - self.shared_errors(sources) - data.sums_of(means + self._known)
        )
        lean = self._field.contrasts.effects.centre(data.cells_of(self._solve(gaps)))
        return means * np.exp(np.clip(lean, -_LARGEST_LEAN, _LARGEST_LEAN))


class MeetSums(Stage):
    """Metropolis moves of single trips, which narrow each table's sums to their stated errors.

    A table that is drawn from its intensity has the right mean sums, but too much Poisson scatter.
    """

    def __init__(
        self,
        field: IntensitiesGivenSums,
        free_trips: FreeTrips,
        whole_numbers: WholeNumbers,
        sums: LinearSums,
    ) -> None:
        """`sums` are over all the cells of the problem. `whole_numbers` draws the pilot tables."""
        self._field = field
        self._free_trips = free_trips
        self._whole_numbers = whole_numbers
        self._sums = sums
        self._lock = Lock()
        self._moves = 0  # for each table, once a pilot has chosen that

    def prepare(self) -> None:
        with self._lock:
            if not self._moves:
                self._moves = self._moves_needed(np.random.default_rng(0))

    def apply(self, rng: Generator, batch: Batch) -> None:
        self.prepare()
        draws = (batch.arrays[name] for name in (TABLE, FREE_MEANS, SOURCES))
        for table, means, sources in zip(*draws, strict=True):
            self._move(rng, table, means, sources, self._moves)

    @cached_property
    def _mover(self) -> SumMoves:
        return SumMoves(self._free_trips.constraints, self._sums.weights, self._sums.errors)

    def _move(
        self, rng: Generator, table: Ints, means: Floats, sources: Floats, moves: int
    ) -> tuple[float, float]:
        """Move a table's trips in place. Returns how often each trip was renewed, and the χ²."""
        gaps = self._sums.weights @ table.ravel() - self._sums.values
        gaps += self._field.shared_errors(sources[None])[0]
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
        drawn, means = self._field.draw(rng, int(np.clip(_PILOT_SUMS // sums, 1, _PILOT_TABLES)))
        tables = self._whole_numbers.draw(rng, self._field.leaning(means, drawn.sources))

        def pilot(moves: int) -> Floats:
            pilots = zip(tables, means, drawn.sources, strict=True)
            return np.mean([self._move(rng, *draw, moves) for draw in pilots], 0)

        trial = max(int(means[0].sum()) // 4, _FEWEST_MOVES)
        moves = max(math.ceil(trial * _RENEWALS / max(pilot(trial)[0], 0.002)), _FEWEST_MOVES)
        misfit = pilot(moves)[1]
        for _ in range(_MOST_DOUBLINGS):
            chance = 3 * math.sqrt(2 * sums / len(tables))
            if misfit < sums + chance:
                break
            before, misfit = misfit, pilot(moves)[1]
            if before - misfit < chance / 3:
                break
            moves *= 2
        return moves
