"""Splitting each table of a problem among its segments."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.random import Generator

from ticodm.errors import InputError, list_some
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
from ticodm.models.segments.odds import (
    ModePrior,
    Pairs,
    SegmentOdds,
    as_odds,
    carried,
    levels,
    load_mode_prior,
)
from ticodm.problem.problem import Problem
from ticodm.problem.sums import Exact, Margin
from ticodm.remarks import Remark
from ticodm.support.arrays import Floats, Ints, Mask
from ticodm.support.furness import furness_factors
from ticodm.tables.three_way import Layout, UnsplittableError, balanced_shares, draw_split

# Splitting one table of a problem among its segments.

_TOLERANCE = 0.1


class NoSplitError(Exception):
    """The message names a segment and the zones that have no room for it."""

    def __init__(self, message: str, is_certain: bool) -> None:
        super().__init__(message)
        self.is_certain = is_certain


class Splitter:
    """Threads may share it. Its rows are the origins, unless only the destinations have totals."""

    def __init__(self, problem: Problem, prior: ModePrior) -> None:
        assert problem.segments
        self._problem, self._names = problem, problem.space.layers
        self.odds = SegmentOdds(problem, prior)
        self._totals = problem.segments.totals
        self._axes = (1, 0) if self._totals[0] is None else (0, 1)
        # Only those who come in are known to differ from the residents.
        self._modes = problem.segments.modes if self._axes[0] == 0 else ()
        self._incoming = prior.incoming
        # How many zones at each end have totals that bind. The others' only suggest their shares.
        self._bound = [0, 0]
        for margin in problem.select(Margin, Exact, by_layer=True):
            self._bound[margin.of.side] = problem.space.sides[margin.of.side].internal

    def split(self, rng: Generator, pairs: Pairs, trips: Ints, odds: Floats) -> Ints:
        """Counts (pair, segment) for the occupied pairs that touch the area, in their order."""
        shares = self.shares(pairs, trips, odds)
        is_kept = self._problem.space.reports(*pairs)
        layout, shares = self._layout(rng, pairs, trips, shares, is_kept)
        try:
            return draw_split(rng, layout, shares)[: is_kept.sum()]
        except UnsplittableError as error:
            raise NoSplitError(self._explained(error), error.is_certain) from None

    def shares(
        self, pairs: Pairs, trips: Ints, odds: Floats, tolerance: float = _TOLERANCE
    ) -> Floats:
        """The expected split, which meets the totals of external zones too where there are any."""
        zones = tuple(pairs[axis] for axis in self._axes)
        targets = [self._targets(axis, pairs[axis], trips) for axis in self._axes]
        if not self._bound[self._axes[1]]:
            targets[1] = _agreeing(targets[1], targets[0])
        # A zone with no totals takes after the others, apart from what the prior says of its trips.
        if not (is_guided := ~np.isnan(targets[0][zones[0], 0])).all():
            own = levels(odds, trips, is_guided, np.nansum(targets[0], 0))
            others = carried(own, self._modes, self._incoming)
            odds = odds * np.where(is_guided[:, None], np.exp(own), np.exp(others))
        return balanced_shares(
            odds, trips, (zones[0], zones[1]), (targets[0], targets[1]), tolerance
        )

    def widest_gap(self, split: Floats) -> float:
        """How far (segment, origin, destination) is from the totals, in standard deviations."""
        gaps = [
            np.abs(split.sum(2 - axis).T - totals)[:bound] / np.sqrt(totals[:bound] + 1)
            for axis, (totals, bound) in enumerate(zip(self._totals, self._bound, strict=True))
            if totals is not None
        ]
        return float(np.concatenate(gaps).max(initial=0))

    def _targets(self, axis: int, zones: Ints, trips: Ints) -> Floats:
        """Each zone's trips, shared as its totals are; NaN where it has none."""
        size, totals = (
            self._problem.shape[axis],
            np.zeros((self._problem.shape[axis], len(self._names))),
        )
        if (given := self._totals[axis]) is not None:
            # The surroundings' totals at the two ends need not agree, so only the rows' are used.
            used = size if axis == self._axes[0] else self._problem.space.sides[axis].internal
            totals[:used] = given[:used]
        with np.errstate(invalid="ignore"):
            shares = totals / totals.sum(1, keepdims=True)
        return np.asarray(shares * np.bincount(zones, trips, size)[:, None])

    def _layout(
        self, rng: Generator, pairs: Pairs, trips: Ints, shares: Floats, is_kept: Mask
    ) -> tuple[Layout, Floats]:
        """The zones that do not bind are pooled, and their totals are drawn from the shares."""
        height, width = (self._bound[axis] for axis in self._axes)
        starts, ends = (self._totals[axis] for axis in self._axes)
        assert starts is not None
        starts, ends = starts[:height], starts[:0] if ends is None else ends[:width]
        rows = np.minimum(pairs[self._axes[0]][is_kept], height)
        columns = np.minimum(pairs[self._axes[1]][is_kept], width)
        if height and not self._problem.space.has_external_zones:  # there is nothing to pool
            columns_totals = ends if width else starts.sum(0, keepdims=True)
            return Layout(rows, columns, trips, starts, columns_totals), shares
        trips, shares = trips[is_kept], shares[is_kept]
        if width:
            # One more cell joins the two pools, so that their totals leave the area's trips free.
            expected = trips @ shares + 1
            rows, columns = np.append(rows, height), np.append(columns, width)
            trips = np.append(trips, trips.sum())
            shares = np.vstack([shares, expected / expected.sum()])
        is_pooled = rows == height
        pool = rng.multinomial(trips[is_pooled], shares[is_pooled]).sum(0)
        rest = starts.sum(0) + pool - ends.sum(0)
        while rest.min() < 0 and (spare := np.minimum(rest, pool)).max() > 0:
            change = np.eye(len(pool), dtype=int)[rest.argmin()]
            change[spare.argmax()] = -1
            pool, rest = pool + change, rest + change
        return Layout(
            rows, columns, trips, np.vstack([starts, pool]), np.vstack([ends, rest])
        ), shares

    def _explained(self, error: UnsplittableError) -> str:
        places = []
        for axis, zones in zip(self._axes, (error.rows, error.columns), strict=True):
            side = ("origin", "destination")[axis]
            ids = [getattr(self._problem, f"{side}s")[k] for k in zones if k < self._bound[axis]]
            places += [f"{side} {list_some(ids)}"] if ids else []
        return f'the totals of "{self._names[error.segment]}" at {" and ".join(places)}'


# Any model's sampler, with each of its tables split among the problem's segments.

_MOST_ATTEMPTS = 50
_INPUTS = ("segments", "destination_segments", "segment_mode", "mode_cost")
_NO_SCALE = (
    "Modes depend on how long trips are, and these costs have no unit, so trips of a typical "
    "length are assumed. Give --zones or --cost-unit to do better."
)
_MOST_EXPECTED_VALUES = 50_000_000  # pairs times segments
_WIDEST_GAP = 0.01  # between an expected split and its totals, in Poisson standard deviations


def _agreeing(column_targets: Floats, row_targets: Floats) -> Floats:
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


class NoExpectedSplitError(Exception):
    """The message says why an expected table cannot be split, for the run's account."""


class Split(Stage):
    """The stage that splits each table among the layers.

    A table that cannot be split is no table of this problem, so another is drawn in its place.
    """

    dimensions: Mapping[str, tuple[str, ...]] = {SPLIT: ("segment", *CELLS)}

    def __init__(self, problem: Problem, prior: ModePrior | None = None) -> None:
        assert problem.segments
        prior = prior or load_mode_prior()
        self._splitter = Splitter(problem, prior)
        self._layers, self._segments = problem.space.layers, problem.segments
        self.coordinates = {"segment": self._layers}
        self.settings = {"mode_prior": prior.digest}
        if problem.segments.are_modes:  # they depend on how long trips are
            self.uses = PLACES
            if not self._splitter.odds.setting.has_scale:
                self.remarks = [Remark(_NO_SCALE)]
        self._known_odds = None
        if problem.is_known:
            table = problem.constraints.fixed
            pairs = Pairs(*np.nonzero(table))
            self._known_odds = self._splitter.odds.expected(pairs, table[table > 0])
            # Refuse it before the run starts.
            self.apply(
                np.random.default_rng(0), Batch({TABLE: table[None]}, 1, None, lambda _: None)
            )

    def apply(self, rng: Generator, batch: Batch) -> None:
        splits = [self._split(rng, batch, draw) for draw in range(batch.count)]
        batch.arrays[SPLIT] = np.concatenate(splits)

    def expect(self, expected: Expected) -> None:
        try:
            expected.arrays[EXPECTED_SPLIT] = self._expected_split(expected.arrays[EXPECTED])
        except NoExpectedSplitError as error:
            expected.unused |= dict.fromkeys(_INPUTS, str(error))

    def share_of(self, layers: Sequence[int], table: Floats) -> Floats | float:
        """The share of each pair's trips that these layers are expected to have.

        It is (origin, destination), or one share for all pairs if the table cannot be split.
        """
        try:
            split = self._expected_split(table)
        except NoExpectedSplitError:
            totals = sum(side.sum(0) for side in self._segments.totals if side is not None)
            return float(np.take(totals, layers).sum() / np.sum(totals))
        return np.asarray(split[list(layers)].sum(0) / np.maximum(table, 1e-300))

    def _expected_split(self, table: Floats) -> Floats:
        """(layer, origin, destination): a fractional table, split at the expected odds."""
        if table.size * len(self._layers) > _MOST_EXPECTED_VALUES:
            raise NoExpectedSplitError(
                "with --draws 0 every pair has trips, which are too many to split; ask for draws"
            )
        pairs = Pairs(*np.nonzero(table))
        trips: Any = table[pairs]
        odds = as_odds(self._splitter.odds.expected(pairs, trips))
        parts = trips[:, None] * self._splitter.shares(pairs, trips, odds, _WIDEST_GAP / 1e4)
        split = np.zeros((len(self._layers), *table.shape))
        split[:, pairs.rows, pairs.columns] = parts.T
        if not self._splitter.widest_gap(split) < _WIDEST_GAP:
            raise NoExpectedSplitError(
                "no split of the expected table was found that meets the totals; ask for draws"
            )
        return split

    def _split(self, rng: Generator, batch: Batch, draw: int) -> Ints:
        """(pair, layer): the split of one draw's occupied pairs, by rejection if need be."""
        is_known = self._known_odds is not None
        for _ in range(_MOST_ATTEMPTS):
            table = batch.arrays[TABLE][draw]
            pairs = Pairs(*np.divmod(np.flatnonzero(table), table.shape[1]))
            trips = table[pairs].astype(np.int64)
            expected_odds = self._known_odds
            if expected_odds is None:
                expected_odds = self._splitter.odds.expected(pairs, trips)
            odds = self._splitter.odds.draw(rng, pairs, trips, expected_odds)
            try:
                return self._splitter.split(rng, pairs, trips, odds)
            except NoSplitError as error:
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
