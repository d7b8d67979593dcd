"""Splitting one table of a problem among its segments."""

import numpy as np
from numpy.random import Generator

from ticodm.errors import list_some
from ticodm.models.segments.incoming import carried, levels
from ticodm.models.segments.odds import SegmentOdds
from ticodm.models.segments.pair_features import Pairs
from ticodm.models.segments.prior import ModePrior
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats, Ints, Mask
from ticodm.tables.three_way.layout import Layout, balanced_shares
from ticodm.tables.three_way.split import UnsplittableError, draw_split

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
        self._problem, self._names = problem, problem.segments.names
        self.odds = SegmentOdds(problem, prior)
        self._totals = problem.segments.totals
        self._axes = (1, 0) if self._totals[0] is None else (0, 1)
        # Only those who come in are known to differ from the residents.
        self._modes = problem.segments.modes if self._axes[0] == 0 else ()
        self._incoming = prior.incoming
        # How many zones at each end have totals that bind.
        self._bound = [
            0 if totals is None else inside.stop
            for totals, inside in zip(self._totals, problem.inside, strict=True)
        ]

    def split(self, rng: Generator, pairs: Pairs, trips: Ints, odds: Floats) -> Ints:
        """Counts (pair, segment) for the occupied pairs that touch the area, in their order."""
        shares = self.shares(pairs, trips, odds)
        is_kept = self._problem.external_ends(*pairs) < 2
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
        targets = tuple(self._targets(axis, pairs[axis], trips) for axis in self._axes)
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
        return float(np.concatenate(gaps).max())

    def _targets(self, axis: int, zones: Ints, trips: Ints) -> Floats:
        """Each zone's trips, shared as its totals are; NaN where it has none."""
        size, totals = (
            self._problem.shape[axis],
            np.zeros((self._problem.shape[axis], len(self._names))),
        )
        if (given := self._totals[axis]) is not None:
            # The surroundings' totals at the two ends need not agree, so only the rows' are used.
            used = size if axis == self._axes[0] else self._bound[axis]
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
        if not self._problem.has_external_zones:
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
