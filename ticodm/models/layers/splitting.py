"""Splitting each table of a problem among its segments.

`Split` is the stage that a sampler runs. For each table it draws odds, balances them to the totals
by segment, and then draws whole numbers that meet those totals and the table exactly.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.random import Generator

from ticodm.errors import InputError, list_some
from ticodm.models.layers.segment_odds import (
    ModePrior,
    PairIndices,
    SegmentOdds,
    as_odds,
    incoming_log_factors,
    load_mode_prior,
    resident_log_factors,
)
from ticodm.models.sampler import (
    CELLS,
    EXPECTED,
    EXPECTED_SPLIT,
    PLACES,
    SPLIT,
    TABLE,
    Arrays,
    Batch,
    Expected,
    Fit,
    Stage,
)
from ticodm.problem.problem import Problem
from ticodm.problem.sums import Exact, Margin
from ticodm.remarks import Remark
from ticodm.support.arrays import Floats, Ints, Mask
from ticodm.support.furness import furness_factors
from ticodm.tables.three_way import SplitLayout, UnsplittableError, balanced_shares, draw_split

_MOST_ATTEMPTS = 50  # tables that are drawn in turn, to find one that can be split
_TOLERANCE = 0.1  # trips, by which the shares that a draw starts from may miss a total
_WIDEST_GAP = 0.01  # between an expected split and its totals, in Poisson standard deviations
_MOST_EXPECTED_VALUES = 50_000_000  # pairs times segments
_INPUTS = ("segments", "destination_segments", "segment_mode", "mode_cost")  # only the split's
_NO_SCALE = (
    "Modes depend on how long trips are, and these costs have no unit, so trips of a typical "
    "length are assumed. Give --zones or --cost-unit to do better."
)


class Split(Stage):
    """The stage that splits each table among the layers.

    A table that cannot be split is no table of this problem, so another is drawn in its place.
    """

    dimensions: Mapping[str, tuple[str, ...]] = {SPLIT: ("segment", *CELLS)}

    def __init__(self, problem: Problem, prior: ModePrior | None = None) -> None:
        """Prepare to split the problem's tables, with the packaged mode prior if `prior` is None.

        A fully known table is split once as a trial, so that an impossible one is refused at once.
        """
        assert problem.segments
        prior = prior or load_mode_prior()
        self._splitter = Splitter(problem, prior)
        self._layers = problem.space.segments
        self._segments = problem.segments
        self.coordinates = {"segment": self._layers}
        self.settings = {"mode_prior": prior.digest}
        if problem.segments.are_modes:  # they depend on how long trips are
            self.uses = PLACES
            if not self._splitter.odds.setting.has_scale:
                self.remarks = [Remark(_NO_SCALE)]
        self._known_log_odds = None  # the expected ones, if every draw has the same table
        if problem.is_known:
            table = problem.constraints.fixed
            pairs = PairIndices(*np.nonzero(table))
            self._known_log_odds = self._splitter.odds.expected(pairs, table[table > 0])
            # A known table that cannot be split is refused now, before the run starts.
            trial = Batch({TABLE: table[None]}, count=1, first=None, redraw=lambda _: None)
            self.apply(np.random.default_rng(0), trial)

    def apply(self, rng: Generator, batch: Batch) -> None:
        """Add the split of the batch's tables, as (occupied cell, layer), draw after draw."""
        splits = [self._split(rng, batch, draw) for draw in range(batch.count)]
        batch.arrays[SPLIT] = np.concatenate(splits)

    def expect(self, expected: Expected) -> None:
        """Add the split of the expected table, or else say why the segments were not used."""
        try:
            expected.arrays[EXPECTED_SPLIT] = self._expected_split(expected.arrays[EXPECTED])
        except _NoExpectedSplitError as error:
            expected.unused |= dict.fromkeys(_INPUTS, str(error))

    def share_of(self, layers: Sequence[int], table: Floats) -> Floats | float:
        """The share of each pair's trips that these layers are expected to have.

        It is (origin, destination), or one share for all pairs if the table cannot be split.
        """
        try:
            split = self._expected_split(table)
        except _NoExpectedSplitError:
            totals = sum(side.sum(0) for side in self._segments.totals if side is not None)
            return float(np.take(totals, layers).sum() / np.sum(totals))
        return np.asarray(split[list(layers)].sum(0) / np.maximum(table, 1e-300))

    def _expected_split(self, table: Floats) -> Floats:
        """(layer, origin, destination): a fractional table, split at the expected odds."""
        if table.size * len(self._layers) > _MOST_EXPECTED_VALUES:
            raise _NoExpectedSplitError(
                "with --draws 0 every pair has trips, which are too many to split; ask for draws"
            )
        pairs = PairIndices(*np.nonzero(table))
        trips: Any = table[pairs]  # fractions serve as well as counts
        odds = as_odds(self._splitter.odds.expected(pairs, trips))
        parts = trips[:, None] * self._splitter.shares(pairs, trips, odds, _WIDEST_GAP / 1e4)
        split = np.zeros((len(self._layers), *table.shape))
        split[:, pairs.rows, pairs.columns] = parts.T
        if not self._splitter.widest_gap(split) < _WIDEST_GAP:
            raise _NoExpectedSplitError(
                "no split of the expected table was found that meets the totals; ask for draws"
            )
        return split

    def _split(self, rng: Generator, batch: Batch, draw: int) -> Ints:
        """(pair, layer): the split of one draw's occupied pairs, by rejection if need be."""
        is_known = self._known_log_odds is not None
        for _ in range(_MOST_ATTEMPTS):
            table = batch.arrays[TABLE][draw]
            pairs = PairIndices(*np.divmod(np.flatnonzero(table), table.shape[1]))
            trips = table[pairs].astype(np.int64)
            log_odds = self._known_log_odds
            if log_odds is None:
                log_odds = self._splitter.odds.expected(pairs, trips)
            odds = self._splitter.odds.draw(rng, pairs, trips, log_odds)
            try:
                return self._splitter.split(rng, pairs, trips, odds)
            except _NoSplitError as error:
                fault = error
            if fault.is_certain and is_known:
                break
            batch.redraw(draw)
        what = "the table" if is_known else f"any of {_MOST_ATTEMPTS} drawn tables"
        raise InputError(
            f"No way was found to split {what} so that it meets {fault}. Too few trips join the "
            "zones that have this segment. Correct their totals, merge it with another segment, "
            "or give totals at one end only."
        )


class KnownTable(Fit):
    """The model of a table whose every trip is known, and which is only to be split."""

    is_markov_chain = False
    has_expected_table = True
    dimensions: Mapping[str, tuple[str, ...]] = {TABLE: CELLS}

    def __init__(self, problem: Problem) -> None:
        self._table = problem.constraints.fixed.astype(np.int32)

    def advance(self, rng: Generator, state: Arrays, draws: int) -> Arrays:
        return {TABLE: np.tile(self._table, (draws, 1, 1))}

    def expected_table(self) -> Floats:
        return self._table.astype(float)


class Splitter:
    """Splits one table at given odds, so that it meets the totals by segment. Threads may share it.

    Its "rows" are the origins, unless only the destinations have totals.
    """

    def __init__(self, problem: Problem, prior: ModePrior) -> None:
        """Build the segments' odds from `prior`, and note which zones' totals by segment bind."""
        assert problem.segments
        self._problem = problem
        self._names = problem.space.segments
        self.odds = SegmentOdds(problem, prior)
        self._totals = problem.segments.totals
        self._axes = (1, 0) if self._totals[0] is None else (0, 1)  # of its rows and its columns
        # Only those who come in are known to differ from the residents.
        self._modes = problem.segments.modes if self._axes[0] == 0 else ()
        self._incoming = prior.incoming
        # How many zones at each end have totals that bind. The others' only suggest their shares.
        self._binding = [0, 0]
        for margin in problem.select(Margin, Exact, by_layer=True):
            self._binding[margin.of.side] = problem.space.sides[margin.of.side].internal

    def split(self, rng: Generator, pairs: PairIndices, trips: Ints, odds: Floats) -> Ints:
        """(pair, segment): a whole-number split of the pairs that touch the area, in their order.

        `pairs` are all the table's occupied cells, with their `trips` and (pair, segment) `odds`.
        """
        shares = self.shares(pairs, trips, odds)
        is_kept = self._problem.space.reports(*pairs)
        layout, shares = self._layout(rng, pairs, trips, shares, is_kept)
        try:
            return draw_split(rng, layout, shares)[: is_kept.sum()]
        except UnsplittableError as error:
            raise _NoSplitError(self._name_fault(error), error.is_certain) from None

    def shares(
        self, pairs: PairIndices, trips: Ints, odds: Floats, tolerance: float = _TOLERANCE
    ) -> Floats:
        """(pair, segment): the odds as shares, balanced to the totals within `tolerance` trips.

        They meet the totals of external zones too, where there are any.
        """
        row_axis, column_axis = self._axes
        rows, columns = pairs[row_axis], pairs[column_axis]
        row_targets = self._targets(row_axis, rows, trips)
        column_targets = self._targets(column_axis, columns, trips)
        if not self._binding[column_axis]:
            column_targets = _fitted_to_rows(column_targets, row_targets)
        is_guided = ~np.isnan(row_targets[rows, 0])
        # A zone with no totals takes after the others, apart from what the prior says of its trips.
        if not is_guided.all():
            of_residents = resident_log_factors(odds, trips, is_guided, np.nansum(row_targets, 0))
            of_others = incoming_log_factors(of_residents, self._modes, self._incoming)
            odds = odds * np.where(is_guided[:, None], np.exp(of_residents), np.exp(of_others))
        targets = row_targets, column_targets
        return balanced_shares(odds, trips, (rows, columns), targets, tolerance)

    def widest_gap(self, split: Floats) -> float:
        """The most by which a (segment, origin, destination) split misses a binding total.

        It is in Poisson standard deviations of that total.
        """
        gaps = [
            np.abs(split.sum(2 - axis).T - totals)[:count] / np.sqrt(totals[:count] + 1)
            for axis, (totals, count) in enumerate(zip(self._totals, self._binding, strict=True))
            if totals is not None
        ]
        return float(np.concatenate(gaps).max(initial=0))

    def _targets(self, axis: int, zones: Ints, trips: Ints) -> Floats:
        """(zone, segment): each zone's trips, shared as its totals are, or NaN if it has none.

        `zones` has each pair's origin (axis 0) or destination, and `trips` its trips.
        """
        size = self._problem.shape[axis]
        totals = np.zeros((size, len(self._names)))
        stated = self._totals[axis]
        if stated is not None:
            # The surroundings' totals at the two ends need not agree, so only the rows' are used.
            used = size if axis == self._axes[0] else self._problem.space.sides[axis].internal
            totals[:used] = stated[:used]
        with np.errstate(invalid="ignore"):
            shares = totals / totals.sum(1, keepdims=True)
        return np.asarray(shares * np.bincount(zones, trips, size)[:, None])

    def _layout(
        self, rng: Generator, pairs: PairIndices, trips: Ints, shares: Floats, is_kept: Mask
    ) -> tuple[SplitLayout, Floats]:
        """The kept pairs as cells with exact totals at both ends, and their (cell, segment) shares.

        The zones whose totals do not bind are pooled into one last row and one last column. The
        row's totals are drawn from the shares, and the column takes what is left.
        """
        row_axis, column_axis = self._axes
        height, width = self._binding[row_axis], self._binding[column_axis]
        row_totals, column_totals = self._totals[row_axis], self._totals[column_axis]
        assert row_totals is not None
        row_totals = row_totals[:height]
        column_totals = row_totals[:0] if column_totals is None else column_totals[:width]
        rows = np.minimum(pairs[row_axis][is_kept], height)
        columns = np.minimum(pairs[column_axis][is_kept], width)
        if height and not self._problem.space.has_external_zones:  # there is nothing to pool
            if not width:
                column_totals = row_totals.sum(0, keepdims=True)
            return SplitLayout(rows, columns, trips, row_totals, column_totals), shares
        trips, shares = trips[is_kept], shares[is_kept]
        if width:
            # One more cell joins the two pools, so that their totals leave the area's trips free.
            expected = trips @ shares + 1
            rows = np.append(rows, height)
            columns = np.append(columns, width)
            trips = np.append(trips, trips.sum())
            shares = np.vstack([shares, expected / expected.sum()])
        is_pooled = rows == height
        row_pool = rng.multinomial(trips[is_pooled], shares[is_pooled]).sum(0)
        column_pool = row_totals.sum(0) + row_pool - column_totals.sum(0)
        _cover_shortfalls(row_pool, column_pool)
        row_totals = np.vstack([row_totals, row_pool])
        column_totals = np.vstack([column_totals, column_pool])
        return SplitLayout(rows, columns, trips, row_totals, column_totals), shares

    def _name_fault(self, error: UnsplittableError) -> str:
        """A phrase for the totals that could not be met, with their segment and their zones."""
        places = []
        for axis, zones in zip(self._axes, (error.rows, error.columns), strict=True):
            ids = [self._problem.space.sides[axis].ids[k] for k in zones if k < self._binding[axis]]
            if ids:
                places.append(f"{('origin', 'destination')[axis]} {list_some(ids)}")
        return f'the totals of "{self._names[error.segment]}" at {" and ".join(places)}'


def _cover_shortfalls(row_pool: Ints, column_pool: Ints) -> None:
    """Move trips between segments, in both (segment,) pools at once, until none is below zero.

    It works in place, one trip at a time, and stops early if no segment has a trip to spare.
    """
    while column_pool.min() < 0:
        spare = np.minimum(column_pool, row_pool)
        if spare.max() <= 0:
            return
        short, donor = column_pool.argmin(), spare.argmax()
        for pool in (row_pool, column_pool):
            pool[short] += 1
            pool[donor] -= 1


def _fitted_to_rows(column_targets: Floats, row_targets: Floats) -> Floats:
    """(zone, layer) targets that only guide, fitted to the rows' sum of each layer by Furness.

    If some zone has no targets (NaN), that zone takes up the difference, and nothing is changed.
    """
    trips = np.nansum(row_targets)
    if not trips or not np.isclose(np.nansum(column_targets), trips):
        return column_targets
    seed = np.nan_to_num(column_targets)
    seed += 1e-6 * seed.sum(1, keepdims=True)
    start = np.ones(seed.shape[1])
    by_zone, by_layer = furness_factors(
        seed, seed.sum(1), np.nansum(row_targets, 0), start, 200, 1e-3
    )
    return np.where(np.isnan(column_targets), np.nan, seed * by_zone[:, None] * by_layer)


class _NoSplitError(Exception):
    """A table was not split. The message names a segment and the zones that have no room for it.

    It `is_certain` if no split exists, and not merely if none was found.
    """

    def __init__(self, message: str, is_certain: bool) -> None:
        super().__init__(message)
        self.is_certain = is_certain


class _NoExpectedSplitError(Exception):
    """The message says why an expected table cannot be split, for the run's account."""
