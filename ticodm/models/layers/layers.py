"""The model of a table's layers: each pair's shares, and whole numbers at those shares.

All layers share the day's table. A pair's trips go first among the segments, and each segment's
then among the periods. Both steps are multinomial logits, whose log odds are an expected value, a
noise for each cell and the tilt of some `LayerEffects`, balanced to any trip ends by layer.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.special import logsumexp

from ticodm.models.layers.base_odds import BaseOdds
from ticodm.models.layers.effects import Axis, LayerEffects
from ticodm.models.layers.period_odds import PeriodOdds, PeriodPrior
from ticodm.models.layers.segment_odds import (
    ModePrior,
    PairIndices,
    SegmentOdds,
    as_odds,
    load_mode_prior,
)
from ticodm.models.layers.splitter import TOLERANCE, Splitter
from ticodm.models.overdispersed.prior.periods import purpose_trips
from ticodm.problem.problem import Problem
from ticodm.problem.sums import Lognormal, Margin
from ticodm.support.arrays import Floats, Ints, Mask
from ticodm.support.cores import require_memory

AnyNumbers: TypeAlias = NDArray[Any]  # whole in a drawn split, and fractions in an expected one

_BYTES_PER_VALUE = 80  # for each pair and layer of a table that is split in full and assigned
EXPECTED_TOLERANCE = 1e-6  # in Poisson standard deviations, by which expected shares miss a total


class LogOdds(NamedTuple):
    """The log odds of the two steps, for some pairs."""

    segments: Floats  # (pair, segment)
    periods: Floats  # (pair, period, segment)


class _PeriodStep(NamedTuple):
    """The split of some segments' trips among groups of periods, to one set of totals."""

    segments: Ints
    membership: Floats  # (period, group): one where the period is in the group
    splitter: Splitter


class _Cells(NamedTuple):
    """The pairs and segments that have trips in a `_PeriodStep`, apart from known cells."""

    places: tuple[Ints, Ints]  # each one's place among the pairs, and its segment
    pairs: PairIndices
    trips: Ints
    splitter: Splitter  # of the totals that the known cells leave


class Layers:
    """The law of a problem's layers, given a table and the effects. Threads may share it.

    Attributes:
        segment_odds: Those of the segments, if there are any.
        effects: Those of the periods, and of the segments if counts tell them apart; or None.
    """

    def __init__(
        self,
        problem: Problem,
        prior: ModePrior | None = None,
        period_prior: PeriodPrior | None = None,
    ) -> None:
        """The priors replace the packaged ones, of the modes and of the periods."""
        self.problem = problem
        self.prior = prior = prior or load_mode_prior()
        self.segment_odds = self._segment_splitter = self._period_odds = None
        if problem.segments:
            self.segment_odds = SegmentOdds(problem, prior)
            self._segment_splitter = Splitter.of_segments(problem, prior)
        self._period_steps = list(_period_steps(problem))
        self._known_periods = list(_known_periods(problem))
        if self._period_steps:
            self._period_odds = PeriodOdds(problem, purpose_trips(problem), period_prior)
        base = problem.layering.base
        self._base_odds = BaseOdds(base, problem.layering.totals) if base else None
        self._has_base_segments = bool(base and not base.is_of_periods_only)
        self._has_counted_segments = problem.has_class_counts
        self.effects = self._effects()

    def log_odds(self, pairs: PairIndices, trips: Ints) -> LogOdds:
        """The expected log odds of some pairs, which have these `trips` in the day."""
        periods, segments = self.problem.space.layer_shape
        of_segments = np.zeros((len(trips), segments))
        if self.segment_odds:
            of_segments = self.segment_odds.expected(pairs, trips)
        of_periods = np.zeros((1, periods))
        if self._period_odds:
            of_periods = self._period_odds.expected(pairs, trips)
        of_layers = np.broadcast_to(of_periods[:, :, None], (len(trips), periods, segments))
        if not self._base_odds:
            return LogOdds(of_segments, of_layers)
        of_layers = self._base_odds.applied(pairs, trips, of_layers + of_segments[:, None])
        return LogOdds(
            logsumexp(of_layers, 1) if self._has_base_segments else of_segments, of_layers
        )

    def with_noise(
        self, rng: Generator, pairs: PairIndices, trips: Ints, expected: LogOdds
    ) -> LogOdds:
        """A draw of the log odds about their `expected` values, apart from the effects."""
        of_segments, of_periods = expected
        left = self._base_odds.noise_left(pairs)[:, None] if self._base_odds else 1.0
        if self.segment_odds:
            cells_only = self._has_counted_segments
            noise = self.segment_odds.noise(rng, pairs, trips, cells_only=cells_only)
            of_segments = of_segments + (left if self._has_base_segments else 1) * noise
        if self._period_odds:
            noise = left * self._period_odds.noise(rng, pairs, trips)
            of_periods = of_periods + noise[:, :, None]
        return LogOdds(of_segments, of_periods)

    def expected_split(
        self,
        pairs: PairIndices,
        trips: Ints,
        log_odds: LogOdds,
        effects: Floats | None = None,
        tolerance: float = EXPECTED_TOLERANCE,
    ) -> Floats:
        """(pair, period, segment): the pairs' trips at their balanced shares. Fractions serve."""
        return self._split(None, pairs, trips, log_odds, effects, tolerance)

    def drawn_split(
        self, rng: Generator, pairs: PairIndices, trips: Ints, log_odds: LogOdds, effects: Floats
    ) -> Ints:
        """(pair, period, segment): whole numbers that meet the totals, or else `NoSplitError`."""
        drawn: Ints = self._split(rng, pairs, trips, log_odds, effects, TOLERANCE)
        return drawn

    def table_shares(
        self, table: Floats, effects: Floats | None = None, tolerance: float = EXPECTED_TOLERANCE
    ) -> Floats:
        """(period, segment, origin, destination): the expected shares of a fractional table.

        A pair with no trips has the shares of all the others together.
        """
        pairs = PairIndices(*np.nonzero(table))
        trips: AnyNumbers = table[pairs]
        parts = self.expected_split(pairs, trips, self.log_odds(pairs, trips), effects, tolerance)
        shares = np.empty((*parts.shape[1:], *table.shape))
        shares[:] = (parts.sum(0) / trips.sum())[..., None, None]
        shares[:, :, *pairs] = np.moveaxis(parts, 0, -1) / trips
        return shares

    def widest_gap(self, pairs: PairIndices, parts: Floats) -> float:
        """The most by which a (pair, period, segment) split misses a total, in Poisson errors."""
        gaps = [
            step.splitter.widest_gap(pairs, parts[:, :, step.segments].sum(2) @ step.membership)
            for step in self._period_steps
        ]
        if self._segment_splitter:
            gaps.append(self._segment_splitter.widest_gap(pairs, parts.sum(1)))
        return max(gaps, default=0.0)

    def _split(
        self,
        rng: Generator | None,
        pairs: PairIndices,
        trips: Ints,
        log_odds: LogOdds,
        effects: Floats | None,
        tolerance: float,
    ) -> AnyNumbers:
        """(pair, period, segment): a drawn split, or with no generator the expected one."""
        segment_tilts = period_tilts = None
        if self.effects and effects is not None and effects.any():
            segment_tilts, period_tilts = self.effects.tilts(effects, pairs)

        def divide(
            splitter: Splitter, among: PairIndices, whole: Ints, logs: Floats, tilts: Floats | None
        ) -> AnyNumbers:
            """(pair, group): one step's split, at the groups' log odds and any tilts of those."""
            shares = splitter.shares(among, whole, as_odds(logs), tolerance)
            if tilts is not None:
                shares = splitter.tilted(among, whole, shares, tilts, tolerance)
            return splitter.split(rng, among, whole, shares) if rng else whole[:, None] * shares

        tilts = segment_tilts if self._has_counted_segments else None
        if self._known_periods:  # each is then split among the segments, to its own totals
            by_period = []
            within_segments = log_odds.periods - logsumexp(log_odds.periods, 1, keepdims=True)
            for period, (splitter, table) in enumerate(self._known_periods):
                logs = log_odds.segments + within_segments[:, period]
                by_period.append(divide(splitter, pairs, table[pairs], logs, tilts))
            return np.stack(by_period, 1)
        by_segment: AnyNumbers = trips[:, None]
        if self._segment_splitter:
            by_segment = divide(self._segment_splitter, pairs, trips, log_odds.segments, tilts)
        if not self._period_steps:
            return by_segment[:, None]

        parts = np.zeros(log_odds.periods.shape, np.int64 if rng else float)
        is_known = self._place_known(rng, pairs, by_segment, parts)
        for step in self._period_steps:
            cells = _cells_of(step, pairs, by_segment, is_known, parts)
            if not len(cells.trips):
                continue
            index = cells.places[0], slice(None), cells.places[1]
            odds = tilted_odds = as_odds(log_odds.periods[index])
            logs, tilts = np.log(odds @ step.membership), None
            if period_tilts is not None:
                tilted_odds = odds * np.exp(period_tilts[index])
                tilts = np.log(tilted_odds @ step.membership) - logs
            by_group = divide(cells.splitter, cells.pairs, cells.trips, logs, tilts)
            parts[index] = _within_groups(rng, by_group, tilted_odds, step.membership)
        return parts

    def _place_known(
        self, rng: Generator | None, pairs: PairIndices, by_segment: AnyNumbers, parts: AnyNumbers
    ) -> Mask:
        """Fill in `parts` where the periods are known, and return those (pair,) cells.

        Which segment travels in which of a known cell's periods is left to chance.
        """
        known = self.problem.layering.known
        if known is None:
            return np.zeros(len(parts), bool)
        cells = np.ravel_multi_index(pairs, self.problem.shape)
        is_known = np.isin(cells, known.cells)
        left = known.trips[np.searchsorted(known.cells, cells[is_known])].copy()
        wanted = by_segment[is_known]
        if not rng:
            parts[is_known] = left[:, :, None] * (wanted / wanted.sum(1, keepdims=True))[:, None]
            return is_known
        placed = np.zeros((*left.shape, wanted.shape[1]), np.int64)
        for segment, unplaced in enumerate(wanted.T.copy()):
            for period in range(left.shape[1]):
                later = left[:, period + 1 :].sum(1)
                placed[:, period, segment] = rng.hypergeometric(left[:, period], later, unplaced)
                unplaced -= placed[:, period, segment]
            left -= placed[:, :, segment]
        parts[is_known] = placed
        return is_known

    def _effects(self) -> LayerEffects | None:
        """The effects along the axes that have any."""

        def axis(splitter: Splitter, deviations: dict[str, Floats]) -> Axis:
            origins, destinations = (totals is not None for totals in splitter.totals)
            bound = splitter.binding
            return Axis(deviations, (origins, destinations), (bound[0] > 0, bound[1] > 0))

        segments = periods = None
        if self.segment_odds and self._segment_splitter and self._has_counted_segments:
            segments = axis(self._segment_splitter, self.segment_odds.deviations)
        known = self.problem.layering.known
        if self._period_odds and not (
            known and known.trips.sum() == self.problem.constraints.total
        ):
            periods = axis(self._period_steps[0].splitter, self._period_odds.deviations)
            if not all(
                len(step.membership.T) == len(step.membership) for step in self._period_steps
            ):
                periods = periods._replace(is_bound=(False, False))  # not within a group
            periods = periods._replace(is_by_segment=len(self._period_steps) > 1)
            base = self.problem.layering.base
            if base and (base.groups >= 0).all():  # which tells as much as estimated trip ends
                periods = periods._replace(has_totals=(True, True))
        if not (segments or periods):
            return None
        errors = [sums.error.relative for sums in self.problem.select(Margin, Lognormal)]
        return LayerEffects(self.problem, segments, periods, max(errors, default=0.0))


class ExpectedShares:
    """The shares of a table's layers while it is fitted, each worked out only when it changes.

    Attributes:
        usual: Those of the first table, with no effects.
    """

    def __init__(self, layers: Layers | None, table: Floats) -> None:
        """With no `layers` there is one, which has it all. Effects of zero keep the `usual`."""
        self._layers = layers
        self.usual: Floats = np.ones((1, 1, 1, 1))
        if layers:
            count = math.prod(layers.problem.space.layer_shape)
            require_memory(
                _BYTES_PER_VALUE * count * table.size,
                f"The {table.size:,} cells are assigned in {count} layers, and they",
                "Use larger zones, or fewer periods or segments.",
            )
            self.usual = layers.table_shares(table)
        self._last: tuple[Floats, Floats, Floats] | None = None  # a table, effects and their shares

    def at(self, table: Floats, effects: Floats) -> Floats:
        """(period, segment, origin, destination), or what broadcasts to that."""
        if not (self._layers and effects.any()):
            return self.usual
        last = self._last
        if not (last and last[0] is table and np.array_equal(last[1], effects)):
            shares = self._layers.table_shares(table, effects, TOLERANCE / 10)
            self._last = last = table, effects.copy(), shares
        return last[2]


def _period_steps(problem: Problem) -> Iterator[_PeriodStep]:
    """One step for all the segments, or one for each if they have their own totals by period."""
    periods, segments = problem.space.layer_shape
    if periods == 1:
        return
    names = np.array([period.name for period in problem.space.periods])
    totals = problem.layering.totals
    if totals is None:
        splitter = Splitter(problem, names.tolist(), (None, None))
        yield _PeriodStep(np.arange(segments), np.eye(periods), splitter)
        return
    layouts, of_segments = np.unique(totals.groups.T, axis=0, return_inverse=True)
    for number, of_periods in enumerate(layouts):
        groups = np.unique(of_periods)
        membership = np.equal.outer(of_periods, groups)
        labels = ["+".join(names[members]) for members in membership.T]
        origins, destinations = (side if side is None else side[:, groups] for side in totals.sides)
        splitter = Splitter(problem, labels, (origins, destinations))
        yield _PeriodStep(np.flatnonzero(of_segments == number), 1.0 * membership, splitter)


def _known_periods(problem: Problem) -> Iterator[tuple[Splitter, Ints]]:
    """Each period's splitter among the segments and its table, if all those are known exactly.

    That needs every trip's period, and the trip ends of each period and segment.
    """
    known, totals = problem.layering.known, problem.layering.totals
    if not (
        known and totals and problem.segments and known.trips.sum() == problem.constraints.total
    ):
        return
    # An end with totals by segment for the day alone ties the periods together.
    ends = zip(totals.sides, problem.segments.totals, strict=True)
    is_tied = any(by_period is None and of_day is not None for by_period, of_day in ends)
    if is_tied or totals.groups.max() + 1 < totals.groups.size:
        return
    for groups, trips in zip(totals.groups, known.trips.T, strict=True):
        origins, destinations = (side if side is None else side[:, groups] for side in totals.sides)
        table = np.zeros(problem.shape, np.int64)
        table.flat[known.cells] = trips
        yield Splitter(problem, problem.space.segments, (origins, destinations)), table


def _cells_of(
    step: _PeriodStep, pairs: PairIndices, by_segment: AnyNumbers, is_known: Mask, parts: AnyNumbers
) -> _Cells:
    """What a step must split, once the (pair, period, segment) `parts` hold the known cells."""
    places, segments = np.nonzero(by_segment[:, step.segments] * ~is_known[:, None])
    index = places, step.segments[segments]
    splitter = step.splitter
    if is_known.any():
        placed = parts[is_known][:, :, step.segments].sum(2) @ step.membership.astype(parts.dtype)
        splitter = splitter.less(PairIndices(*(ends[is_known] for ends in pairs)), placed)
    among = PairIndices(pairs.rows[places], pairs.columns[places])
    return _Cells(index, among, by_segment[index], splitter)


def _within_groups(
    rng: Generator | None, by_group: AnyNumbers, odds: Floats, membership: Floats
) -> AnyNumbers:
    """(cell, period): the (cell, group) trips, shared among each group's periods by their odds."""
    parts = np.zeros(odds.shape, by_group.dtype)
    for trips, members in zip(by_group.T, membership.T > 0, strict=True):
        if members.sum() == 1:
            parts[:, members] = trips[:, None]
            continue
        shares = odds[:, members] / odds[:, members].sum(1, keepdims=True)
        parts[:, members] = rng.multinomial(trips, shares) if rng else trips[:, None] * shares
    return parts
