"""The prior's table and field where some zones are external stations.

The table then has three kinds of pair. *Inside* pairs keep the usual prior. *Crossing* pairs join a
station to an inside zone, and are less deterred, as only a part of each trip is seen. *Through*
pairs join two stations, and are not deterred at all. Every figure here is set, and not fitted.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ticodm.models.overdispersed.prior.features import Features
from ticodm.models.overdispersed.prior.surface import fit_table
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats, Ints, Mask

_CROSSING_DETERRENCE = 0.5  # as a share of the base curve's
_CROSSING_ERROR = 0.25  # the standard deviation of that share
# The size of a station with half its trips through, as a share of the inside zones' trips.
_HALF_THROUGH = 0.02
# Stations this far apart, as a share of the median cost between two, have half the usual trips.
_NEAR = 0.6
_NEAR_POWER = 4  # of the cost, by which the trips between nearer ones fall away
# The largest balancing factor of a through total that is estimated, and of one that is given.
_LARGEST_FACTORS = (2.0, 1e6)
_THROUGH_ERROR = 0.8  # of the log intensity of all the through trips
_STATION_ERROR = 0.6  # and of those of each large station
_LARGE_STATIONS = 4
_SIZE_IN_FEATURES = 0.1  # the most that a station counts for, as a share of the median inside zone
_FURNESS_ROUNDS = 60
_TINY = 1e-30


@dataclass(frozen=True, eq=False)
class StationLayout:
    """Where the stations lie among the rows and columns of the prior's table."""

    entries: Mask  # (origin,)
    exits: Mask  # (destination,)
    exit_entries: Ints  # (exit,): each exit's place among the entries, or -1 if it is none of them
    through: Floats  # (entry,): the given through trips, or NaN
    cost: Floats  # (entry, exit)

    @classmethod
    def of(cls, problem: Problem, rows: Ints, columns: Ints) -> "StationLayout | None":
        """The layout on these rows and columns of a problem, or None if none is a station."""
        stations = problem.stations
        if stations is None:
            return None
        origins = pd.Index(problem.origins)[rows]
        destinations = pd.Index(problem.destinations)[columns]
        entries = origins.isin(stations.zones)
        exits = destinations.isin(stations.zones)
        if not (entries.any() or exits.any()):
            return None
        through = pd.Series(stations.through, stations.zones, float)[origins[entries]].to_numpy()
        exit_entries = origins[entries].get_indexer(destinations[exits])
        cost = problem.cost[np.ix_(rows[entries], columns[exits])]
        return cls(entries, exits, exit_entries, through, cost)

    @cached_property
    def inside_pairs(self) -> Mask:
        """(origin, destination): the pairs with no station at either end."""
        return np.outer(~self.entries, ~self.exits)

    def notes(self, table: Floats) -> list[str]:
        """A note of any through trips of the prior's `table` that were estimated."""
        trips = table[np.ix_(self.entries, self.exits)][np.isnan(self.through)].sum()
        if trips < 1:
            return []
        return [
            f"Of the trips that enter at external stations with no through total, {trips:,.0f} are "
            "expected to leave by another, by a rough rule of the stations' sizes. If you know "
            "better, give the column `through` of --external-stations."
        ]

    def with_own_shares(
        self, predicted: tuple[Floats, Floats], before: tuple[Floats, Floats]
    ) -> tuple[Floats, Floats]:
        """Each side's `predicted` shares of the trips, with the stations' as they were `before`.

        What predicts the totals of a place says nothing of a road's.
        """
        origins = np.where(self.entries, before[0], predicted[0])
        destinations = np.where(self.exits, before[1], predicted[1])
        return origins / origins.sum(), destinations / destinations.sum()

    def sizes_for_features(self, sizes: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
        """The origins' and destinations' sizes, with the stations made too small to matter.

        A motorway would otherwise pass for a large town at the area's edge.
        """

        def shrunk(side: Floats, is_station: Mask) -> Floats:
            if is_station.all():
                return side
            most = _SIZE_IN_FEATURES * np.median(side[~is_station])
            return np.where(is_station, np.minimum(side, most), side)

        return shrunk(sizes[0], self.entries), shrunk(sizes[1], self.exits)

    def fit_table(
        self,
        log_seed: Floats,
        features: Features,
        margins: tuple[Floats, Floats],
        support: Mask | None,
        *,
        is_two_way: bool,
    ) -> Floats:
        """(origin, destination): the trips of all three kinds, balanced to the `margins`.

        `log_seed` is the log deterrence of the inside pairs, up to row and column terms.
        """
        sent, received = margins
        allowed = np.broadcast_to(True if support is None else support, log_seed.shape)
        block = np.ix_(self.entries, self.exits)
        through = self._through_table(margins, allowed[block], is_two_way=is_two_way)
        inside = np.exp(log_seed - log_seed.max(1, keepdims=True)) + _TINY
        inside *= allowed & self.inside_pairs
        _furness(inside, sent, received)  # which removes its row and column terms

        base = features.read("base")
        base = (base + base.T) / 2 if is_two_way else base
        table = np.exp(_CROSSING_DETERRENCE * base, dtype=float) * np.outer(sent, received)
        table *= allowed & np.not_equal.outer(self.entries, self.exits)
        table += inside
        rest = sent.copy(), received.copy()
        rest[0][self.entries] -= through.sum(1)
        rest[1][self.exits] -= through.sum(0)
        _furness(table, np.maximum(rest[0], 0), np.maximum(rest[1], 0))
        table[block] = through
        # If the rest had no room for its trips, this moves the through trips to make some.
        return fit_table(np.log(table + _TINY), sent, received, support)

    def terms(self, features: Features, table: Floats) -> Iterator[tuple[Floats | Mask, float]]:
        """Further (origin, destination) terms of the field, and each coefficient's deviation.

        They are the deterrence of the crossing trips, and the levels of the through trips: of those
        that are estimated, of those that are given, and of each of the largest stations with no
        total. `table` is the prior's.
        """
        base = features.read("base")
        deterrence = np.zeros(table.shape)
        blocks = np.ix_(self.entries, ~self.exits), np.ix_(~self.entries, self.exits)
        for axis, block in zip((1, 0), blocks, strict=True):
            # Centred for each station, so that it leaves the station's through share alone.
            shares = table[block] / (table[block].sum(axis, keepdims=True) + _TINY)
            deterrence[block] = base[block] - (shares * base[block]).sum(axis, keepdims=True)
        yield deterrence, _CROSSING_ERROR

        rows = np.flatnonzero(self.entries)
        columns = np.flatnonzero(self.exits)
        is_estimated = np.isnan(self.through)
        # Given totals need a level too: it undoes what a draw's other terms do to them.
        for is_in_group in (is_estimated, ~is_estimated):
            if is_in_group.any():
                level = np.zeros(table.shape, bool)
                level[np.ix_(rows[is_in_group], columns)] = True
                yield level, _THROUGH_ERROR
        by_size = np.argsort(-table[rows].sum(1).round(3), kind="stable")
        for entry in by_size[is_estimated[by_size]][:_LARGE_STATIONS]:
            own = np.zeros(table.shape, bool)
            own[rows[entry], columns] = True
            own[np.ix_(rows, columns[self.exit_entries == entry])] = True
            yield own, _STATION_ERROR

    def _through_table(
        self, margins: tuple[Floats, Floats], allowed: Mask, *, is_two_way: bool
    ) -> Floats:
        """(entry, exit): the through trips, by Furness's method on the stations' through totals.

        A station's through share is the same for the trips that leave by it as for those that
        enter. Given totals are met. Estimated ones give way, and so never force trips between
        stations that are near each other.
        """
        if not allowed.any():
            return np.zeros(allowed.shape)
        sent = margins[0][self.entries]
        received = margins[1][self.exits]
        half_size = _HALF_THROUGH * margins[0][~self.entries].sum()
        is_given = ~np.isnan(self.through)
        shares = np.where(is_given, np.minimum(self.through / sent, 1), sent / (sent + half_size))
        exit_shares = received / (received + half_size)
        is_shared = (self.exit_entries >= 0) & is_given[self.exit_entries]
        exit_shares[is_shared] = shares[self.exit_entries[is_shared]]
        entering = shares * sent
        leaving = exit_shares * received + _TINY
        leaving = np.minimum(leaving * entering.sum() / leaving.sum(), received) + _TINY

        cost = (self.cost + self.cost.T) / 2 if is_two_way else self.cost
        apart = (cost / (_NEAR * np.median(cost[allowed]) + _TINY)) ** _NEAR_POWER + 1e-6
        seed = apart / (1 + apart) * allowed * np.outer(entering, leaving / leaving.sum())
        row_limits = np.take(_LARGEST_FACTORS, is_given)
        column_limits = np.take(_LARGEST_FACTORS, is_shared)
        by_column = np.ones(len(leaving))
        for _ in range(_FURNESS_ROUNDS):
            by_row = np.minimum(entering / (seed @ by_column + _TINY), row_limits)
            by_column = np.minimum(leaving / (by_row @ seed + _TINY), column_limits)
        table = by_row[:, None] * seed * by_column
        # An estimated station may have to send back what the given ones send to it.
        most = np.minimum(entering + entering[is_given].sum(), sent)
        wanted = np.where(is_given, entering, np.minimum(table.sum(1), most))
        return np.asarray(table * (wanted / (table.sum(1) + _TINY**3))[:, None])


def _furness(table: Floats, rows: Floats, columns: Floats) -> None:
    """Scale a table in place towards these margins, which it need not be able to meet.

    The columns come last. Scaling the table, and not factors, keeps such margins from overflowing.
    """
    for _ in range(_FURNESS_ROUNDS):
        table *= (rows / (table.sum(1) + _TINY**3))[:, None]
        table *= columns / (table.sum(0) + _TINY**3)
