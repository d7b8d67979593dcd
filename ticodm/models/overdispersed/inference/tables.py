"""From draws of the field to whole-number tables that follow the observed sums."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.random import Generator

from ticodm.evidence.survey import Survey
from ticodm.models.overdispersed.inference.conditioning import ConditionedField, FieldDraws
from ticodm.models.overdispersed.inference.evidence import Data, no_sums, scaled
from ticodm.models.overdispersed.inference.solving import solver
from ticodm.models.overdispersed.prior.expectation import Expectation
from ticodm.problem.evidence import CellSums
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats, Ints
from ticodm.tables.conditional import ConditionalTables
from ticodm.tables.mixing import TableCheck
from ticodm.tables.pair_list import EveryPair, PairWindow
from ticodm.tables.sum_moves import SumMoves

# From an intensity on the field's list of pairs to tables over all of a problem's zones.


class WholeTables:
    """A survey's trips are `seen` in every table, so only the others are drawn."""

    def __init__(self, problem: Problem, expectation: Expectation, data: Data) -> None:
        self._window = PairWindow(data.pairs, expectation.rows, expectation.columns, problem.shape)
        self.unseen, survey = problem.constraints, problem.observation(Survey)
        self.seen: Ints | int = 0
        if survey and data.surveyed and data.is_nested:
            self.seen = (survey.counts * survey.covered * self.unseen.free).astype(np.int64)
            self.unseen = self.unseen.less(self.seen, problem.origins, problem.destinations)

    def prepare(self, typical: Floats) -> None:
        """Make the sampler, which is tuned at a typical intensity."""
        self._sampler = ConditionalTables(self.unseen, typical, self._window)

    def draw(self, rng: Generator, intensities: Floats) -> Ints:
        tables = self._sampler.draw_each(rng, intensities)
        return tables + self.seen if np.ndim(self.seen) else tables

    def check(
        self, rng: Generator, intensities: Callable[[int], Floats], draws: int
    ) -> TableCheck | None:
        return self._sampler.check(rng, intensities, draws)

    def mean(self, intensity: Floats) -> Floats:
        """The fractional table that meets the constraints, at this intensity of the free trips."""
        given, none = self.unseen, np.zeros(0, np.int64)
        totals = {axes: each.astype(float) for axes, each in given.sums.items()}
        data = Data(
            EveryPair(given.shape), totals, given.free, none, none.astype(float), no_sums(0), []
        )
        seed = self.whole(intensity) * given.free
        free = replace(data, blocks=given.blocks).fit(
            seed, given.fixed.astype(float), tolerance=1e-9
        )
        return free + given.fixed + self.seen

    def whole(self, intensities: Floats) -> Floats:
        """In every cell, with the zones that have no trips put back."""
        return self._window.expand(intensities)


# Observed sums beyond their linear effect on the field: on the intensity, and on its table.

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


class TablesGivenSums:
    """Tables start with the right mean, and moves then narrow the scatter of their sums."""

    def __init__(self, field: IntensitiesGivenSums, tables: WholeTables, sums: CellSums) -> None:
        """`sums` are over all the cells of the problem."""
        self._field, self._tables, self._sums, self._moves = field, tables, sums, 0
        if field.scatter_matters:
            self._moves = self._moves_needed(np.random.default_rng(0))

    def draw(self, rng: Generator, count: int) -> tuple[Ints, FieldDraws]:
        drawn, means = self._field.draw(rng, count)
        tables = self._tables.draw(rng, self._field.leaning(means, drawn.sources))
        for k in range(count if self._moves else 0):
            self._move(rng, tables[k], means[k], drawn.sources[k], self._moves)
        return tables, drawn

    @cached_property
    def _mover(self) -> SumMoves:
        return SumMoves(self._tables.unseen, self._sums.weights, self._sums.errors)

    def _move(
        self, rng: Generator, table: Ints, means: Floats, sources: Floats, moves: int
    ) -> tuple[float, float]:
        """Returns how often the moves renew the trips, and the table's χ²."""
        gaps = self._sums.weights @ table.ravel() - self._sums.values
        gaps += self._field.shared_errors(sources[None])[0]
        table -= self._tables.seen
        renewals = self._mover.move(rng, table, self._tables.whole(means), gaps, moves)
        table += self._tables.seen
        return renewals, float(np.sum((gaps / self._sums.errors) ** 2))

    def _moves_needed(self, rng: Generator) -> int:
        """Enough to renew every trip, and more while that still lowers χ² in a pilot.

        An error of a trip or less refuses most moves, and so takes longer.
        """
        sums = len(self._sums.values)
        drawn, means = self._field.draw(rng, int(np.clip(_PILOT_SUMS // sums, 1, _PILOT_TABLES)))
        tables = self._tables.draw(rng, self._field.leaning(means, drawn.sources))

        def pilot(moves: int) -> Floats:
            each = zip(tables, means, drawn.sources, strict=True)
            return np.mean([self._move(rng, *own, moves) for own in each], 0)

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
