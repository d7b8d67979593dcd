"""What the odds of a mode may depend on: a trip's length, and how central each of its ends is.

Sizes enter as shares, so a survey's counts and a census's give the same features.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ticodm.problem.distances import Distances
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats, Ints, Mask
from ticodm.support.furness import furness_factors

KNOTS = np.log([0.4, 0.8, 1.5, 2.5, 4, 7, 12, 25, 50, 120])  # kilometres
CENTRALITY = 1  # the zone feature that the noise of a whole area's curves follows

_TYPICAL_TRIP = 4.5  # kilometres, where nothing gives the costs a scale
_REACHES = (1.5, 5.0)  # kilometres
_SPREAD = 0.45  # of a zone's radius: how far its people are from its centre
_WIDEST_FEATURE = 3.5
_SMALLEST_RADIUS = 0.05
_FEW = 3  # people, added to a zone's count so that a rare mode's share is steady
_GRAVITY_ROUNDS = 3
_ROWS_PER_BLOCK = 256


class Pairs(NamedTuple):
    rows: Ints
    columns: Ints


class Setting:
    """The zones of one problem, from which any list of pairs gets its features."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._sizes = sizes = _sizes(problem)
        self.has_scale = problem.geometry is not None or problem.cost_unit is not None
        self._apart = Distances(problem, "map" if problem.geometry else problem.cost_unit)
        self._unit = 1.0 if self.has_scale else _assumed_unit(problem, sizes)
        self._radii = [np.maximum(self._unit * r, _SMALLEST_RADIUS) for r in self._apart.radii()]
        self.zones = self._zone_features()
        self._pulls = [self._pull(side) for side in self._apart.places]
        self._row_factors, self._column_factors = self._gravity()

    def distances(self, pairs: Pairs) -> tuple[Floats, Floats]:
        """Kilometres, and how much of them is the zones' own breadth: 1 within a zone."""
        rows, columns = pairs
        breadth = _SPREAD**2 * (self._radii[0][rows] ** 2 + self._radii[1][columns] ** 2)
        squared = breadth + (self._unit * self._apart.between(rows, columns)) ** 2
        return np.sqrt(squared), breadth / squared

    def excess(self, pairs: Pairs, trips: Ints, kilometres: Floats) -> Floats:
        """The log of each flow over a gravity model's. A large one shows a short or good link."""
        usual = self._row_factors[pairs.rows] * self._column_factors[pairs.columns]
        usual *= _deterrence(kilometres)
        return np.clip(np.log((trips + _FEW) / (usual + _FEW)), -2, 2) * self._is_real(pairs)

    def headings(self, pairs: Pairs) -> Floats:
        """(feature, pair): how a trip lies to the way to jobs at each end. Lines are radial."""
        if not self._pulls:
            return np.zeros((6, len(pairs.rows)))
        steps = self._apart.places[1][pairs.columns] - self._apart.places[0][pairs.rows]
        x, y = steps.T / np.sqrt((steps**2).sum(1) + _REACHES[0] ** 2 / 4)
        found = []
        for pulls, zones in zip(self._pulls, pairs, strict=True):
            u, v = pulls[zones].T
            found += [x * u + y * v, np.abs(x * u + y * v), np.abs(x * v - y * u)]
        return 2 * np.array(found) * self._is_real(pairs)

    def _is_real(self, pairs: Pairs) -> Mask:
        """The zone of all unlisted places has no size and no direction."""
        height, width = np.array(self._problem.shape) - self._problem.is_open
        return np.asarray((pairs.rows < height) & (pairs.columns < width))

    def _pull(self, places: Floats) -> Floats:
        """The mean direction from each place to the jobs around it."""
        found = []
        for block in np.array_split(places, len(places) // _ROWS_PER_BLOCK + 1):
            steps = self._apart.places[1] - block[:, None]
            gaps = np.sqrt((steps**2).sum(2) + _REACHES[0] ** 2)
            weights = self._sizes[1] * (1 + (gaps / _REACHES[1]) ** 2) ** -1.5
            found.append(np.einsum("ij,ijx->ix", weights / gaps, steps) / weights.sum(1)[:, None])
        return np.concatenate(found)

    def _gravity(self) -> tuple[Floats, Floats]:
        near = np.empty(self._problem.shape, np.float32)
        for rows, kilometres in self._blocks():
            near[rows] = _deterrence(kilometres)
        sent, received = (side.astype(np.float32) for side in self._sizes)
        starts, ends = furness_factors(near, sent, received, received, _GRAVITY_ROUNDS)
        # The notional zone of an open area holds half of its table's trips.
        return starts * self._problem.trips / (1 + self._problem.is_open), ends

    def near_destinations(self, values: Floats) -> Floats:
        """For each destination, a mean of the origins' values in and around it."""
        total = np.zeros((self._problem.shape[1], values.shape[1] + 1))
        for rows, kilometres in self._blocks():
            weights = self._sizes[0][rows, None] / kilometres**4
            total += weights.T @ np.column_stack([values[rows], np.ones(len(rows))])
        return total[:, :-1] / total[:, -1:]

    def _blocks(self) -> Iterator[tuple[Ints, Floats]]:
        """The distances from a few origins at a time."""
        height, width = self._problem.shape
        for top in range(0, height, _ROWS_PER_BLOCK):
            rows = np.arange(top, min(top + _ROWS_PER_BLOCK, height))
            yield rows, self.distances(Pairs(rows[:, None], np.arange(width)))[0]

    def _zone_features(self) -> tuple[Floats, Floats]:
        """Logs of an origin's density and of the jobs within each reach of it.

        A destination has the means of those around it, and its own density of jobs.
        """
        densities = [
            np.log(n / radii**2) for n, radii in zip(self._sizes, self._radii, strict=True)
        ]
        reached = [
            np.stack([(1 + (km / reach) ** 2) ** -2 @ self._sizes[1] for reach in _REACHES], axis=1)
            for _, km in self._blocks()
        ]
        origins = np.column_stack([densities[0], np.log(np.concatenate(reached))])
        destinations = np.column_stack([self.near_destinations(origins), densities[1]])
        return self._centred(origins, 0), self._centred(destinations, 1)

    def _centred(self, features: Floats, axis: int) -> Floats:
        inside = self._problem.inside[axis]
        centre = np.average(features[inside], axis=0, weights=self._sizes[axis][inside])
        centred = np.clip(features - centre, -_WIDEST_FEATURE, _WIDEST_FEATURE)
        if self._problem.is_open:
            centred[-1] = 0
        return centred


def _deterrence(kilometres: Floats) -> Floats:
    return 1 / (kilometres * np.sqrt(kilometres) * (1 + (kilometres / 20) ** 2))


def relative_length(kilometres: Floats) -> Floats:
    """Zero for a typical trip, and about -2 and 2 for the shortest and the longest."""
    return np.clip(np.log(kilometres / _TYPICAL_TRIP), -2.2, 2.2)


def pair_features(
    setting: Setting, pairs: Pairs, trips: Ints, kilometres: Floats, breadth: Floats
) -> Floats:
    """(feature, pair): a broken line in log distance, the destination, and their products."""
    place = np.interp(np.log(kilometres), KNOTS, np.arange(len(KNOTS)))
    line = np.maximum(1 - np.abs(place - np.arange(len(KNOTS))[:, None]), 0)
    start, end = setting.zones[0].T[:, pairs.rows], setting.zones[1].T[:, pairs.columns]
    length, both = relative_length(kilometres), np.concatenate([start, end])
    bends = np.maximum(end[[CENTRALITY, -1]], 0) ** 2
    products = [breadth, breadth * start[0], start[CENTRALITY] * end[CENTRALITY]]
    excess, headings = (
        setting.excess(pairs, trips, setting.distances(pairs)[0]),
        setting.headings(pairs),
    )
    links = [
        excess,
        excess * length,
        excess * length**2 / 2,
        excess * np.abs(excess),
        excess * end[CENTRALITY],
    ]
    return np.concatenate(
        [
            line,
            end,
            bends,
            length * both,
            length**2 / 2 * both,
            products,
            links,
            headings,
            headings * length,
        ]
    )


def habit_features(starts: Floats, ends: Floats, length: Floats, breadth: Floats) -> Floats:
    """(feature, pair) for one mode, from how much the residents at each end use it.

    Where residents take the tram there is a stop, so people also arrive by tram.
    """
    return np.stack([ends, ends * length, starts * length, starts * ends, starts * breadth])


def habits(setting: Setting, totals: Ints) -> tuple[Floats, Floats]:
    """(zone, segment) at each end: the log of the residents' share over that of all zones."""
    shares = (totals.sum(0) + 0.5) / (totals.sum() + 0.5 * totals.shape[1])
    expected = totals.sum(1, keepdims=True) * shares
    ratios = np.clip(np.log((totals + _FEW) / (expected + _FEW)), -2.5, 2.5)
    return ratios, setting.near_destinations(ratios)


def _sizes(problem: Problem) -> list[Floats]:
    found = []
    for sizes, count in zip(
        (problem.origin_sizes, problem.destination_sizes), problem.shape, strict=True
    ):
        positive = np.ones(count) if sizes is None else sizes + 0.01 * np.median(sizes[sizes > 0])
        if problem.is_open:
            positive[-1] = 1e-6 * positive.min()
        found.append(positive / positive.sum())
    return found


def _assumed_unit(problem: Problem, sizes: list[Floats]) -> float:
    """The kilometres per unit of cost that make a gravity model's trips of a typical length."""
    step = max(len(problem.cost) // _ROWS_PER_BLOCK, 1)
    cost = problem.cost[::step]
    if not cost.any():
        return 1.0
    cost = np.maximum(cost, np.quantile(cost[cost > 0], 0.02) / 2)
    weights = sizes[0][::step, None] * sizes[1] / cost
    return float(_TYPICAL_TRIP / np.exp(np.average(np.log(cost), weights=weights)))
