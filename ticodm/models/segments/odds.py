"""The odds of each segment on any pairs of zones: expected, and drawn about that."""

import hashlib
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from pydantic import BaseModel, ConfigDict

from ticodm.inputs.modes import MODES, Modes
from ticodm.problem.distances import Distances
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats, Ints, Mask
from ticodm.support.furness import furness_factors

# What the odds of a mode may depend on: a trip's length, and how central each of its ends is.
#
# Sizes enter as shares, so a survey's counts and a census's give the same features.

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
        height, width = np.array(self._problem.shape) - self._problem.space.has_outside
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
        return starts * self._problem.trips / (1 + self._problem.space.has_outside), ends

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
        inside = self._problem.space.inside[axis]
        centre = np.average(features[inside], axis=0, weights=self._sizes[axis][inside])
        centred = np.clip(features - centre, -_WIDEST_FEATURE, _WIDEST_FEATURE)
        if self._problem.space.has_outside:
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
        if problem.space.has_outside:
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


# What is known of each mode before any totals are seen, and its file.

SHIPPED_MODE_PRIOR = Path(__file__).with_name("modes.json")


class _Part(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Scatter(_Part):
    """Standard deviations of a segment's log odds about their expected values."""

    origin: float
    destination: float
    cell: float
    curve: float  # of the whole area's slopes on trip length, on staying and on centrality


class ModeCurve(_Part):
    """Coefficients of log odds, on the features of `setting.py`."""

    pair: list[float]
    habit: list[float]
    origin: list[float]
    scatter: Scatter


class Incoming(_Part):
    """People from zones with no totals. By default they have the habits of the residents."""

    # The part of a habit that they lack, if residents choose the mode over driving more than usual.
    lost_above: float = 0
    lost_below: float = 0
    scatter: float = 0  # of the log odds that they all share


class ModePrior(_Part):
    fitted_on: list[str]
    modes: dict[str, ModeCurve]
    incoming: Incoming = Incoming()

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.model_dump_json().encode()).hexdigest()


# Assumed, not fitted. Types of person differ far less in where they go than modes do.
PERSON_SCATTER = Scatter(origin=0.3, destination=0.25, cell=0.15, curve=0.15)
UNKNOWN_MODE_SCATTER = Scatter(origin=0.7, destination=0.6, cell=0.5, curve=0.7)


@cache
def load_mode_prior(path: Path = SHIPPED_MODE_PRIOR) -> ModePrior:
    return ModePrior.model_validate_json(path.read_bytes())


# The odds of each segment on any pairs of zones: expected, and drawn about that.

_PAIRS_PER_BLOCK = 2**14
_LOWEST_LOG_ODDS = -25.0
_UNSCALED_WIDENING = 3.0  # of the curves' error, where the costs have no known unit
_DETERRENCE = 1.0  # a route twice as long as usual has half the trips, besides their change of mode
_DETOURS = (0.5, 8.0)  # the limits; the longer is also that of a pair with no route
_TYPICAL_TRIPS, _STEADYING = 30, 0.15


class SegmentOdds:
    def __init__(self, problem: Problem, prior: ModePrior) -> None:
        assert problem.segments
        self._segments = segments = problem.segments
        self.setting = Setting(problem)
        self._curves = [prior.modes[mode] for mode in MODES]
        self._modes = _narrowed(segments.modes)
        totals = segments.origin_segments
        self._habits = None if totals is None else habits(self.setting, totals)
        self._lacks_totals = np.zeros(problem.shape[0], bool)
        if totals is not None and segments.are_modes:
            outside = slice(problem.space.inside[0].stop, None)
            self._lacks_totals[outside] = ~totals[outside].any(1)
        self._incoming = prior.incoming
        self._detours = [self._log_detours(cost) for cost in segments.mode_costs]
        scatters = [self._scatter(prior, modes) for modes in self._modes]
        self._sizes = {
            part: np.array([getattr(each, part) for each in scatters])
            for part in Scatter.model_fields
        }
        if segments.are_modes and not self.setting.has_scale:
            self._sizes["curve"] *= _UNSCALED_WIDENING

    def expected(self, pairs: Pairs, trips: Ints) -> Floats:
        """Log odds (pair, segment)."""
        found = np.zeros((len(pairs.rows), len(self._modes)))
        for first in range(0, len(found) * self._segments.are_modes, _PAIRS_PER_BLOCK):
            block = slice(first, first + _PAIRS_PER_BLOCK)
            found[block] = self._of_modes(
                Pairs(pairs.rows[block], pairs.columns[block]), trips[block]
            ).T
        return found

    def draw(self, rng: Generator, pairs: Pairs, trips: Ints, expected: Floats) -> Floats:
        """Positive odds (pair, segment)."""
        sizes, zones = self._sizes, self.setting.zones
        kilometres, breadth = self.setting.distances(pairs)
        terms = np.stack(
            [relative_length(kilometres), breadth, zones[1][pairs.columns, CENTRALITY] / 2]
        )
        log_odds = expected + terms.T @ (
            sizes["curve"] * rng.standard_normal((3, len(self._modes)))
        )
        for part, ends, side in zip(("origin", "destination"), pairs, zones, strict=True):
            log_odds += (sizes[part] * rng.standard_normal((len(side), len(self._modes))))[ends]
        log_odds += cell_noise(rng, trips, sizes["cell"])
        if self._lacks_totals.any():
            shared = rng.normal(0, self._incoming.scatter, len(self._modes))
            log_odds[self._lacks_totals[pairs.rows]] += shared
        return as_odds(log_odds)

    def _of_modes(self, pairs: Pairs, trips: Ints) -> Floats:
        kilometres, breadth = self.setting.distances(pairs)
        shares, length = (
            self._log_shares(pairs, trips, kilometres, breadth),
            relative_length(kilometres),
        )
        for modes, detours in zip(self._segments.costed_modes, self._detours, strict=True):
            own, detour = [MODES.index(mode) for mode in modes], detours[pairs]
            routed = self._log_shares(pairs, trips, kilometres * np.exp(detour), breadth)
            shares[own] = routed[own] - _DETERRENCE * detour
        found = np.zeros((len(self._modes), len(kilometres)))
        for s, modes in enumerate(self._modes):
            own = [MODES.index(mode) for mode in modes]
            parts = shares[own]
            if own and self._habits is not None:
                starts, ends = self._habits[0][pairs.rows, s], self._habits[1][pairs.columns, s]
                slopes = np.array([self._curves[k].habit for k in own])
                parts = parts + slopes @ habit_features(starts, ends, length, breadth)
            found[s] = np.logaddexp.reduce(parts) if own else 0
        return found

    def _log_shares(self, pairs: Pairs, trips: Ints, kilometres: Floats, breadth: Floats) -> Floats:
        """(mode, pair), for residents with the usual habits."""
        features = pair_features(self.setting, pairs, trips, kilometres, breadth)
        log_odds = np.array([curve.pair for curve in self._curves]) @ features
        by_origin = np.array([curve.origin for curve in self._curves]) @ self.setting.zones[0].T
        log_odds += by_origin[:, pairs.rows]
        log_odds -= log_odds.max(0)
        return np.asarray(log_odds - np.log(np.exp(log_odds).sum(0)))

    def _log_detours(self, cost: Floats) -> Floats:
        """How much dearer each pair is by a mode's own costs than is usual for its distance."""
        everywhere = Pairs(np.arange(len(cost))[:, None], np.arange(cost.shape[1]))
        kilometres, breadth = self.setting.distances(everywhere)
        with np.errstate(divide="ignore"):
            ratios = np.log(cost / kilometres)
        is_routed = np.isfinite(ratios)
        ratios -= np.average(
            ratios[is_routed], weights=(1.01 - breadth[is_routed]) / kilometres[is_routed]
        )
        # A cost within a zone is a convention, and tells nothing of the routes.
        detours = np.clip(np.where(cost > 0, ratios, 0), *np.log(_DETOURS)) * (1 - breadth)
        return np.asarray(detours, np.float32)

    def _scatter(self, prior: ModePrior, modes: Modes) -> Scatter:
        """Of several modes, that of the one that is commonest on a typical trip."""
        if not modes:
            return UNKNOWN_MODE_SCATTER if self._segments.are_modes else PERSON_SCATTER
        return max((prior.modes[mode] for mode in modes), key=lambda curve: curve.pair[4]).scatter


def cell_noise(rng: Generator, trips: Ints, sizes: Floats) -> Floats:
    """(cell, segment). The shares of a large flow stray less than those of a small one."""
    steadiness = np.clip(trips / _TYPICAL_TRIPS, 0.2, 20) ** -_STEADYING
    return rng.standard_normal((len(trips), len(sizes))) * sizes * steadiness[:, None]


def as_odds(log_odds: Floats) -> Floats:
    return np.exp(np.maximum(log_odds - log_odds.max(1, keepdims=True), _LOWEST_LOG_ODDS))


def _narrowed(modes: tuple[Modes, ...]) -> list[Modes]:
    """Beside "train", "public transport" is the rest of it."""
    alone = {each[0] for each in modes if len(each) == 1}
    return [tuple(mode for mode in each if mode not in alone) or each for each in modes]


# How people travel from zones that have no totals by segment, as those who enter an area do.

_LEVELLING_ROUNDS = 8
# Districts differ from the prior by about this much. A wider gap is more likely a country's
# habit, which the neighbours share.
_WIDEST_HABIT = 1.0


def levels(odds: Floats, trips: Ints, is_guided: Mask, wanted: Floats) -> Floats:
    """The log factor for each segment's odds that gives the guided pairs these totals."""
    given = odds[is_guided], trips[is_guided], wanted + 1e-3
    return np.log(furness_factors(*given, np.ones(len(wanted)), _LEVELLING_ROUNDS)[1])


def carried(own: Floats, modes: tuple[Modes, ...], incoming: Incoming) -> Floats:
    """The residents' levels as they hold for others: a city's habits stop at its edge in part."""
    driving = next((s for s, each in enumerate(modes) if "car" in each), None)
    if driving is None:
        return own
    habits = np.clip(own - own[driving], -_WIDEST_HABIT, _WIDEST_HABIT) * list(map(bool, modes))
    return own - habits * np.where(habits > 0, incoming.lost_above, incoming.lost_below)
