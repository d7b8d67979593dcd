"""One split of some trips among groups, such as modes or periods, that have totals by zone.

The odds of the groups are balanced to those totals by three-way proportional fitting, and whole
numbers are then drawn that meet them exactly.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.random import Generator

from ticodm.errors import list_some
from ticodm.inputs.modes import Modes
from ticodm.models.layers.segment_odds import (
    Incoming,
    ModePrior,
    PairIndices,
    as_odds,
    incoming_log_factors,
    resident_log_factors,
)
from ticodm.problem.problem import Problem
from ticodm.problem.sums import Margin
from ticodm.support.arrays import Floats, Ints, Mask
from ticodm.support.furness import furness_factors
from ticodm.tables.three_way import SplitLayout, UnsplittableError, balanced_shares, draw_split

TOLERANCE = 0.1  # in Poisson standard deviations, by which a draw's shares may miss a total


@dataclass(frozen=True, eq=False)
class Splitter:
    """Splits the trips of some pairs among groups, at given odds. Threads may share it.

    A pair may be listed more than once. Its "rows" are the origins, unless only the destinations
    have totals.
    """

    problem: Problem
    names: Sequence[str]  # of the groups
    totals: tuple[Ints | None, Ints | None]  # (origin, group) and (destination, group)
    # The modes of each group, and how those of people from zones with no totals differ.
    modes: tuple[Modes, ...] = ()
    incoming: Incoming = field(default_factory=Incoming)

    @classmethod
    def of_segments(cls, problem: Problem, prior: ModePrior) -> "Splitter":
        """The splitter among a problem's segments."""
        segments = problem.segments
        assert segments
        # Only those who come in are known to differ from the residents.
        modes = () if segments.origin_segments is None else segments.modes
        return cls(problem, problem.space.segments, segments.totals, modes, prior.incoming)

    @property
    def binding(self) -> tuple[int, ...]:
        """How many zones at each end have totals that bind. The others' only suggest shares."""
        exact = self.problem.constraints.sums
        return tuple(
            0 if totals is None or Margin.of_side(axis).axes not in exact else zones.internal
            for axis, (totals, zones) in enumerate(
                zip(self.totals, self.problem.space.sides, strict=True)
            )
        )

    @property
    def _axes(self) -> tuple[int, int]:
        """Those of its rows and of its columns."""
        return (1, 0) if self.totals[0] is None else (0, 1)

    def less(self, pairs: PairIndices, placed: Floats | Ints) -> "Splitter":
        """The splitter of what the totals leave, after the (pair, group) trips that are placed."""
        left: list[Ints | None] = []
        for totals, zones, binding in zip(self.totals, pairs, self.binding, strict=True):
            if totals is not None:
                totals = totals.astype(placed.dtype)
                np.subtract.at(totals, zones, placed)
                if placed.dtype.kind == "i" and (totals[:binding] < 0).any():
                    raise NoSplitError("the known cells and the totals together", False)
                totals = np.maximum(totals, 0)
            left.append(totals)
        return replace(self, totals=(left[0], left[1]))

    def split(self, rng: Generator, pairs: PairIndices, trips: Ints, shares: Floats) -> Ints:
        """(pair, group): a whole-number split of the pairs' `trips`, from their balanced `shares`.

        Pairs that no total binds are multinomial. Raises `NoSplitError` if no split is found.
        """
        if not any(self.binding):
            return rng.multinomial(trips, shares)
        is_kept = self.problem.space.reports(*pairs)
        layout, kept_shares = self._layout(rng, pairs, trips, shares, is_kept)
        try:
            kept = draw_split(rng, layout, kept_shares)[: is_kept.sum()]
        except UnsplittableError as error:
            raise NoSplitError(self._name_fault(error), error.is_certain) from None
        if is_kept.all():
            return kept
        parts = np.empty(shares.shape, np.int64)
        parts[is_kept] = kept
        parts[~is_kept] = rng.multinomial(trips[~is_kept], shares[~is_kept])
        return parts

    def shares(
        self, pairs: PairIndices, trips: Ints, odds: Floats, tolerance: float = TOLERANCE
    ) -> Floats:
        """(pair, group): the odds as shares, balanced to all the totals, binding or not."""
        if all(totals is None for totals in self.totals):
            return np.asarray(odds / odds.sum(1, keepdims=True))
        row_axis, column_axis = self._axes
        rows, columns = pairs[row_axis], pairs[column_axis]
        row_targets = self._targets(row_axis, rows, trips)
        column_targets = self._targets(column_axis, columns, trips)
        if not self.binding[column_axis]:
            column_targets = _fitted_to_rows(column_targets, row_targets)
        is_guided = ~np.isnan(row_targets[rows, 0])
        # A zone with no totals takes after the others, apart from what the prior says of its trips.
        if is_guided.any() and not is_guided.all():
            of_residents = resident_log_factors(odds, trips, is_guided, np.nansum(row_targets, 0))
            of_others = incoming_log_factors(of_residents, self.modes, self.incoming)
            odds = odds * np.where(is_guided[:, None], np.exp(of_residents), np.exp(of_others))
        targets = row_targets, column_targets
        return balanced_shares(odds, trips, (rows, columns), targets, tolerance)

    def tilted(
        self, pairs: PairIndices, trips: Ints, shares: Floats, tilts: Floats, tolerance: float
    ) -> Floats:
        """(pair, group): `shares` with `tilts` added to their logs, that meet the binding totals.

        Totals that only suggest shares therefore give way to a tilt.
        """
        odds = as_odds(np.log(shares + 1e-300) + tilts)
        if not any(self.binding):
            return np.asarray(odds / odds.sum(1, keepdims=True))
        targets = [self._targets(axis, pairs[axis], trips) for axis in (0, 1)]
        for side, binding in zip(targets, self.binding, strict=True):
            side[binding:] = np.nan
        zones = pairs.rows, pairs.columns
        return balanced_shares(odds, trips, zones, (targets[0], targets[1]), tolerance)

    def widest_gap(self, pairs: PairIndices, parts: Floats) -> float:
        """The most by which a (pair, group) split misses a binding total, in Poisson deviations."""
        widest = 0.0
        for totals, zones, binding in zip(self.totals, pairs, self.binding, strict=True):
            if totals is not None:
                sums = np.column_stack([np.bincount(zones, part, len(totals)) for part in parts.T])
                gaps = np.abs(sums - totals) / np.sqrt(totals + 1)
                widest = max(widest, gaps[:binding].max(initial=0))
        return widest

    def _targets(self, axis: int, zones: Ints, trips: Ints) -> Floats:
        """(zone, group): each zone's trips, shared as its totals are, or NaN if it has none.

        `zones` has each pair's origin (axis 0) or destination, and `trips` its trips.
        """
        size = self.problem.shape[axis]
        totals = np.zeros((size, len(self.names)))
        stated = self.totals[axis]
        if stated is not None:
            # The surroundings' totals at the two ends need not agree, so only the rows' are used.
            used = size if axis == self._axes[0] else self.problem.space.sides[axis].internal
            totals[:used] = stated[:used]
        with np.errstate(invalid="ignore"):
            shares = totals / totals.sum(1, keepdims=True)
        return np.asarray(shares * np.bincount(zones, trips, size)[:, None])

    def _layout(
        self, rng: Generator, pairs: PairIndices, trips: Ints, shares: Floats, is_kept: Mask
    ) -> tuple[SplitLayout, Floats]:
        """The kept pairs as cells with exact totals at both ends, and their (cell, group) shares.

        The zones whose totals do not bind are pooled into one last row and one last column. The
        row's totals are drawn from the shares, and the column takes what is left.
        """
        row_axis, column_axis = self._axes
        height, width = self.binding[row_axis], self.binding[column_axis]
        row_totals, column_totals = self.totals[row_axis], self.totals[column_axis]
        assert row_totals is not None
        row_totals = row_totals[:height]
        column_totals = row_totals[:0] if column_totals is None else column_totals[:width]
        rows = np.minimum(pairs[row_axis][is_kept], height)
        columns = np.minimum(pairs[column_axis][is_kept], width)
        if height and not self.problem.space.has_external_zones:  # there is nothing to pool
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
        """A phrase for the totals that could not be met, with their group and their zones."""
        places = []
        for axis, zones in zip(self._axes, (error.rows, error.columns), strict=True):
            ids = [self.problem.space.sides[axis].ids[k] for k in zones if k < self.binding[axis]]
            if ids:
                places.append(f"{('origin', 'destination')[axis]} {list_some(ids)}")
        return f'the totals of "{self.names[error.segment]}" at {" and ".join(places)}'


def _cover_shortfalls(row_pool: Ints, column_pool: Ints) -> None:
    """Move trips between groups, in both (group,) pools at once, until none is below zero.

    It works in place, one trip at a time, and stops early if no group has a trip to spare.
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


class NoSplitError(Exception):
    """A table was not split. The message names a group and the zones that have no room for it.

    It `is_certain` if no split exists, and not merely if none was found.
    """

    def __init__(self, message: str, is_certain: bool) -> None:
        super().__init__(message)
        self.is_certain = is_certain
