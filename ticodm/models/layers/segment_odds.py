"""The odds of each segment on any pairs of zones: expected, and drawn about that.

The expected odds of modes are a multinomial logit in features of a pair: its length, how central
each end is, and how much the residents there use the mode. Types of person have even odds. A draw
adds normal noise to the log odds, for the whole area, each origin, each destination and each cell.
"""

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

# Features
_LOG_KNOTS = np.log([0.4, 0.8, 1.5, 2.5, 4, 7, 12, 25, 50, 120])  # kilometres
_TYPICAL_KNOT = 4  # the one nearest to a typical trip
_TYPICAL_LENGTH = 4.5  # kilometres, of a trip
_CENTRALITY = 1  # the zone feature that is the jobs within the first reach
_REACHES = (1.5, 5.0)  # kilometres, within which jobs count as near to a zone
_SPREAD = 0.45  # of a zone's radius: how far its people are from its centre
_SMALLEST_RADIUS = 0.05  # kilometres
_WIDEST_FEATURE = 3.5  # the limit on a zone's centred log features
_FEW = 3  # people, added to a zone's count so that a rare mode's share is steady
_GRAVITY_ROUNDS = 3  # of Furness's method
_ROWS_PER_BLOCK = 256  # these two bound the memory
_PAIRS_PER_BLOCK = 2**14

# Odds
_LOWEST_LOG_ODDS = -25.0  # against a pair's likeliest segment, so that every segment is possible
_UNSCALED_WIDENING = 3.0  # of the curves' error, where the costs have no known unit
_DETERRENCE = 1.0  # a route twice as long as usual has half the trips, besides their change of mode
_DETOURS = (0.5, 8.0)  # the limits; the longer is also that of a pair with no route
_TYPICAL_FLOW = 30  # the trips of a cell whose noise has the prior's size
_STEADYING = 0.15  # the power of a cell's trips by which its noise falls

# Zones with no totals by segment
_LEVELLING_ROUNDS = 8  # of Furness's method
# Districts differ from the prior by about this much, in log odds. A wider gap is more likely a
# country's habit, which the neighbours share.
_WIDEST_HABIT = 1.0

_SHIPPED_MODE_PRIOR = Path(__file__).with_name("modes.json")


class PairIndices(NamedTuple):
    """Some cells of a table, as two arrays of positions that broadcast together."""

    rows: Ints
    columns: Ints


# The prior: what is known of each mode before any totals are seen


class _Part(BaseModel):
    """A part of the prior's file: read-only, with no unknown keys and only finite numbers."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class SegmentScatter(_Part):
    """Standard deviations of a segment's log odds about their expected values."""

    origin: float
    destination: float
    cell: float
    curve: float  # of the whole area's slopes on trip length, on staying and on centrality


class ModeCurve(_Part):
    """The coefficients of one mode's log odds, and the noise about them."""

    pair: list[float]  # of `pair_features`
    habit: list[float]  # of `habit_features`
    origin: list[float]  # of the origin's own features
    scatter: SegmentScatter


class Incoming(_Part):
    """People from zones with no totals. By default they have the habits of the residents."""

    # The part of a habit that they lack, if residents choose the mode over driving more than usual.
    lost_above: float = 0
    lost_below: float = 0
    scatter: float = 0  # of the log odds that they all share


class ModePrior(_Part):
    """The curve of each of `MODES`, and the names of the regions that they were fitted on."""

    fitted_on: list[str]
    modes: dict[str, ModeCurve]
    incoming: Incoming = Incoming()

    @property
    def digest(self) -> str:
        """The SHA-256 of its contents, which is among the settings of a run."""
        return hashlib.sha256(self.model_dump_json().encode()).hexdigest()


# Assumed, not fitted. Types of person differ far less in where they go than modes do.
_PERSON_SCATTER = SegmentScatter(origin=0.3, destination=0.25, cell=0.15, curve=0.15)
_UNKNOWN_MODE_SCATTER = SegmentScatter(origin=0.7, destination=0.6, cell=0.5, curve=0.7)


@cache
def load_mode_prior(path: Path = _SHIPPED_MODE_PRIOR) -> ModePrior:
    """The prior in a JSON file, which by default is the one that ships with the package."""
    return ModePrior.model_validate_json(path.read_bytes())


# The odds


class SegmentOdds:
    """The odds of a problem's segments, before they are balanced to any totals."""

    def __init__(self, problem: Problem, prior: ModePrior) -> None:
        """Gather each segment's modes, detours and scatter. The problem must have segments."""
        segments = problem.segments
        assert segments
        self._segments = segments
        self.setting = ZoneSetting(problem)
        self._curves = [prior.modes[mode] for mode in MODES]
        self._modes = _without_singled_out(segments.modes)
        totals = segments.origin_segments
        self._habits = None if totals is None else habits(self.setting, totals)
        self._lacks_totals = np.zeros(problem.shape[0], bool)
        if totals is not None and segments.are_modes:
            external = slice(problem.space.origins.internal, None)
            self._lacks_totals[external] = ~totals[external].any(1)
        self._incoming = prior.incoming
        self._detours = [self._log_detours(cost) for cost in segments.mode_costs]
        scatters = [self._scatter(prior, modes) for modes in self._modes]
        # For each part of the noise, its (segment,) standard deviations.
        self.deviations = {
            part: np.array([getattr(scatter, part) for scatter in scatters])
            for part in SegmentScatter.model_fields
        }
        if segments.are_modes and not self.setting.has_scale:
            self.deviations["curve"] *= _UNSCALED_WIDENING

    def expected(self, pairs: PairIndices, trips: Ints) -> Floats:
        """(pair, segment): the expected log odds, given the pairs' trips. Zero without modes."""
        log_odds = np.zeros((len(pairs.rows), len(self._modes)))
        if not self._segments.are_modes:
            return log_odds
        for first in range(0, len(log_odds), _PAIRS_PER_BLOCK):
            block = slice(first, first + _PAIRS_PER_BLOCK)
            block_pairs = PairIndices(pairs.rows[block], pairs.columns[block])
            log_odds[block] = self._segment_log_odds(block_pairs, trips[block]).T
        return log_odds

    def noise(
        self, rng: Generator, pairs: PairIndices, trips: Ints, *, cells_only: bool = False
    ) -> Floats:
        """(pair, segment): a draw of the noise in the log odds.

        With `cells_only`, it lacks the parts that pairs share, for which `LayerEffects` stand in.
        """
        if cells_only:
            return cell_noise(rng, trips, self.deviations["cell"])
        count = len(self._modes)
        kilometres, breadth = self.setting.distances(pairs)
        centrality = self.setting.zones[1][pairs.columns, _CENTRALITY]
        terms = np.stack([relative_length(kilometres), breadth, centrality / 2])
        slopes = self.deviations["curve"] * rng.standard_normal((len(terms), count))
        log_odds = terms.T @ slopes
        for axis, side in enumerate(("origin", "destination")):
            zones = len(self.setting.zones[axis])
            by_zone = self.deviations[side] * rng.standard_normal((zones, count))
            log_odds += by_zone[pairs[axis]]
        log_odds += cell_noise(rng, trips, self.deviations["cell"])
        if self._lacks_totals.any():
            shared = rng.normal(0, self._incoming.scatter, count)
            log_odds[self._lacks_totals[pairs.rows]] += shared
        return np.asarray(log_odds)

    def _segment_log_odds(self, pairs: PairIndices, trips: Ints) -> Floats:
        """(segment, pair): the log of the summed odds of a segment's modes, or 0 if it has none.

        The usual shares are changed by any costs that a mode has, and by the residents' habits.
        """
        kilometres, breadth = self.setting.distances(pairs)
        length = relative_length(kilometres)
        log_shares = self._log_shares(pairs, trips, kilometres, breadth)
        for modes, detours in zip(self._segments.costed_modes, self._detours, strict=True):
            members = [MODES.index(mode) for mode in modes]
            detour = detours[pairs]
            routed = self._log_shares(pairs, trips, kilometres * np.exp(detour), breadth)
            log_shares[members] = routed[members] - _DETERRENCE * detour
        log_odds = np.zeros((len(self._modes), len(kilometres)))
        for segment, modes in enumerate(self._modes):
            if not modes:
                continue
            members = [MODES.index(mode) for mode in modes]
            parts = log_shares[members]
            if self._habits is not None:
                starts = self._habits[0][pairs.rows, segment]
                ends = self._habits[1][pairs.columns, segment]
                slopes = np.array([self._curves[k].habit for k in members])
                parts = parts + slopes @ habit_features(starts, ends, length, breadth)
            log_odds[segment] = np.logaddexp.reduce(parts)
        return log_odds

    def _log_shares(
        self, pairs: PairIndices, trips: Ints, kilometres: Floats, breadth: Floats
    ) -> Floats:
        """(mode, pair): the logit's log shares of all `MODES`, for residents with usual habits."""
        features = pair_features(self.setting, pairs, trips, kilometres, breadth)
        log_odds = np.array([curve.pair for curve in self._curves]) @ features
        by_origin = np.array([curve.origin for curve in self._curves]) @ self.setting.zones[0].T
        log_odds += by_origin[:, pairs.rows]
        log_odds -= log_odds.max(0)
        return np.asarray(log_odds - np.log(np.exp(log_odds).sum(0)))

    def _log_detours(self, cost: Floats) -> Floats:
        """(origin, destination): the log of a mode's `cost` over what is usual for the distance."""
        everywhere = PairIndices(np.arange(len(cost))[:, None], np.arange(cost.shape[1]))
        kilometres, breadth = self.setting.distances(everywhere)
        with np.errstate(divide="ignore"):
            ratios = np.log(cost / kilometres)
        is_routed = np.isfinite(ratios)
        weights = (1.01 - breadth[is_routed]) / kilometres[is_routed]
        ratios -= np.average(ratios[is_routed], weights=weights)
        # A cost within a zone is a convention, and tells nothing of the routes.
        detours = np.clip(np.where(cost > 0, ratios, 0), *np.log(_DETOURS)) * (1 - breadth)
        return np.asarray(detours, np.float32)

    def _scatter(self, prior: ModePrior, modes: Modes) -> SegmentScatter:
        """The noise of a segment with these modes: that of the commonest on a typical trip."""
        if not modes:
            return _UNKNOWN_MODE_SCATTER if self._segments.are_modes else _PERSON_SCATTER
        curves = [prior.modes[mode] for mode in modes]
        return max(curves, key=lambda curve: curve.pair[_TYPICAL_KNOT]).scatter


def cell_noise(rng: Generator, trips: Ints, sizes: Floats) -> Floats:
    """(cell, segment): normal noise for log odds, whose usual standard deviations are `sizes`."""
    return rng.standard_normal((len(trips), len(sizes))) * sizes * noise_scale(trips)[:, None]


def noise_scale(trips: Ints) -> Floats:
    """(cell,): the factor on each cell's noise. A large flow's shares stray less than a small's."""
    return np.asarray(np.clip(trips / _TYPICAL_FLOW, 0.2, 20) ** -_STEADYING)


def as_odds(log_odds: Floats) -> Floats:
    """(pair, segment): positive odds from their logs, scaled so that each pair's largest is 1."""
    return np.exp(np.maximum(log_odds - log_odds.max(1, keepdims=True), _LOWEST_LOG_ODDS))


def _without_singled_out(segment_modes: tuple[Modes, ...]) -> list[Modes]:
    """The modes of each segment, less any that is a segment by itself.

    Beside "train", "public transport" is the rest of it. No segment loses all its modes.
    """
    alone = {modes[0] for modes in segment_modes if len(modes) == 1}
    return [tuple(mode for mode in modes if mode not in alone) or modes for modes in segment_modes]


# How people travel from zones that have no totals by segment, as those who enter an area do


def resident_log_factors(odds: Floats, trips: Ints, is_guided: Mask, wanted: Floats) -> Floats:
    """(segment,): the log factors of the odds that give the guided pairs the `wanted` totals.

    `odds` is (pair, segment), `trips` and `is_guided` are (pair,), and `wanted` is (segment,)
    trips. A pair is guided if its zone has totals by segment, as the area's residents do. The
    factors are found by Furness's method.
    """
    start = np.ones(len(wanted))
    _, by_segment = furness_factors(
        odds[is_guided], trips[is_guided], wanted + 1e-3, start, _LEVELLING_ROUNDS
    )
    return np.log(by_segment)


def incoming_log_factors(
    resident_levels: Floats, modes: tuple[Modes, ...], incoming: Incoming
) -> Floats:
    """(segment,): the log factors of the odds of people from outside, from those of the residents.

    A city's leaning to or from each mode, as against driving, stops in part at its edge.
    """
    driving = next((segment for segment, members in enumerate(modes) if "car" in members), None)
    if driving is None:
        return resident_levels
    is_mode = [bool(members) for members in modes]
    against_driving = resident_levels - resident_levels[driving]
    leaning = np.clip(against_driving, -_WIDEST_HABIT, _WIDEST_HABIT) * is_mode
    lost = np.where(leaning > 0, incoming.lost_above, incoming.lost_below)
    return resident_levels - leaning * lost


# The features on which the odds of a mode depend


class ZoneSetting:
    """The zones of one problem, from which any list of pairs gets its features.

    Sizes enter as shares, so a survey's counts and a census's give the same features.
    """

    def __init__(self, problem: Problem) -> None:
        """Compute the zones' features, and the distances and gravity factors that pairs need.

        With no map and no unit of cost, the kilometres in a unit of cost are assumed.
        """
        self._problem = problem
        self._sizes = _size_shares(problem)
        # Whether distances are known in kilometres, and not merely assumed.
        self.has_scale = problem.geometry is not None or problem.cost_unit is not None
        self._apart = Distances(problem, "map" if problem.geometry else problem.cost_unit)
        self._unit = 1.0 if self.has_scale else _assumed_unit(problem, self._sizes)
        self._radii = [np.maximum(self._unit * r, _SMALLEST_RADIUS) for r in self._apart.radii()]
        self.zones = self._zone_features()
        self._ways_to_jobs = [self._way_to_jobs(side) for side in self._apart.places]
        self._row_factors, self._column_factors = self._gravity_factors()

    def distances(self, pairs: PairIndices) -> tuple[Floats, Floats]:
        """The length of each pair's trips in kilometres, and its breadth.

        The breadth is the share of the squared length that comes from the zones' own extent. It is
        1 within a zone, and near 0 between distant ones.
        """
        rows, columns = pairs
        within = _SPREAD**2 * (self._radii[0][rows] ** 2 + self._radii[1][columns] ** 2)
        squared = within + (self._unit * self._apart.between(rows, columns)) ** 2
        return np.sqrt(squared), within / squared

    def excess(self, pairs: PairIndices, trips: Ints) -> Floats:
        """(pair,): the log of each flow over a gravity model's. A large one shows a good link."""
        kilometres, _ = self.distances(pairs)
        usual = self._row_factors[pairs.rows] * self._column_factors[pairs.columns]
        usual *= _deterrence(kilometres)
        return np.clip(np.log((trips + _FEW) / (usual + _FEW)), -2, 2) * self._is_listed(pairs)

    def headings(self, pairs: PairIndices) -> Floats:
        """(6, pair): how a trip's direction lies to the way to jobs, as transit is radial.

        For each end there is the part along that way, its size, and the size of the part across it.
        All are zero if there is no map.
        """
        if not self._ways_to_jobs:
            return np.zeros((6, len(pairs.rows)))
        steps = self._apart.places[1][pairs.columns] - self._apart.places[0][pairs.rows]
        x, y = steps.T / np.sqrt((steps**2).sum(1) + _REACHES[0] ** 2 / 4)
        features = []
        for ways, zones in zip(self._ways_to_jobs, pairs, strict=True):
            u, v = ways[zones].T
            along = x * u + y * v
            features += [along, np.abs(along), np.abs(x * v - y * u)]
        return 2 * np.array(features) * self._is_listed(pairs)

    def near_destinations(self, values: Floats) -> Floats:
        """(destination, k): means of the (origin, k) values, weighted to near and large origins."""
        total = np.zeros((self._problem.shape[1], values.shape[1] + 1))
        for rows, kilometres in self._row_blocks():
            weights = self._sizes[0][rows, None] / kilometres**4
            total += weights.T @ np.column_stack([values[rows], np.ones(len(rows))])
        return total[:, :-1] / total[:, -1:]

    def _is_listed(self, pairs: PairIndices) -> Mask:
        """Whether neither end of each pair is `outside`, which has no size and no direction."""
        origins, destinations = self._problem.space.sides
        return np.asarray((pairs.rows < origins.listed) & (pairs.columns < destinations.listed))

    def _way_to_jobs(self, places: Floats) -> Floats:
        """(place, xy): the mean direction to the jobs near it, short if they lie all around."""
        ways = []
        for block in np.array_split(places, len(places) // _ROWS_PER_BLOCK + 1):
            steps = self._apart.places[1] - block[:, None]
            gaps = np.sqrt((steps**2).sum(2) + _REACHES[0] ** 2)
            weights = self._sizes[1] * (1 + (gaps / _REACHES[1]) ** 2) ** -1.5
            ways.append(np.einsum("ij,ijx->ix", weights / gaps, steps) / weights.sum(1)[:, None])
        return np.concatenate(ways)

    def _gravity_factors(self) -> tuple[Floats, Floats]:
        """The row and the column factors of a rough doubly constrained gravity model, in trips."""
        deterrence = np.empty(self._problem.shape, np.float32)
        for rows, kilometres in self._row_blocks():
            deterrence[rows] = _deterrence(kilometres)
        sent = self._sizes[0].astype(np.float32)
        received = self._sizes[1].astype(np.float32)
        by_row, by_column = furness_factors(deterrence, sent, received, received, _GRAVITY_ROUNDS)
        # The zone `outside` sends half of its table's trips.
        copies = 2 if self._problem.space.has_outside else 1
        return by_row * self._problem.trips / copies, by_column

    def _row_blocks(self) -> Iterator[tuple[Ints, Floats]]:
        """A few origins at a time, with their (origin, destination) kilometres."""
        height, width = self._problem.shape
        for top in range(0, height, _ROWS_PER_BLOCK):
            rows = np.arange(top, min(top + _ROWS_PER_BLOCK, height))
            yield rows, self.distances(PairIndices(rows[:, None], np.arange(width)))[0]

    def _zone_features(self) -> tuple[Floats, Floats]:
        """The centred features of the origins, (origin, 3), and the destinations, (destination, 4).

        An origin has the logs of its density and of the jobs within each reach of it. A destination
        has the means of those around it, and the log of its own density of jobs.
        """
        densities = [
            np.log(sizes / radii**2) for sizes, radii in zip(self._sizes, self._radii, strict=True)
        ]
        reached = [
            np.stack([(1 + (km / reach) ** 2) ** -2 @ self._sizes[1] for reach in _REACHES], axis=1)
            for _, km in self._row_blocks()
        ]
        origins = np.column_stack([densities[0], np.log(np.concatenate(reached))])
        destinations = np.column_stack([self.near_destinations(origins), densities[1]])
        return self._centred(origins, 0), self._centred(destinations, 1)

    def _centred(self, features: Floats, axis: int) -> Floats:
        """One side's (zone, feature) values less the area's mean, clipped, and 0 for `outside`."""
        inside = self._problem.space.inside[axis]
        centre = np.average(features[inside], axis=0, weights=self._sizes[axis][inside])
        centred = np.clip(features - centre, -_WIDEST_FEATURE, _WIDEST_FEATURE)
        centred[self._problem.space.sides[axis].listed :] = 0
        return centred


def pair_features(
    setting: ZoneSetting, pairs: PairIndices, trips: Ints, kilometres: Floats, breadth: Floats
) -> Floats:
    """(feature, pair): what `ModeCurve.pair` multiplies, for trips of these lengths.

    A linear spline in log length comes first. Then come the features of the two ends, of the flow's
    excess over a gravity model's, and of its heading, with their products with the length.
    """
    position = np.interp(np.log(kilometres), _LOG_KNOTS, np.arange(len(_LOG_KNOTS)))
    spline = np.maximum(1 - np.abs(position - np.arange(len(_LOG_KNOTS))[:, None]), 0)
    length = relative_length(kilometres)
    start = setting.zones[0].T[:, pairs.rows]
    end = setting.zones[1].T[:, pairs.columns]
    both = np.concatenate([start, end])
    bends = np.maximum(end[[_CENTRALITY, -1]], 0) ** 2
    products = [breadth, breadth * start[0], start[_CENTRALITY] * end[_CENTRALITY]]
    excess = setting.excess(pairs, trips)
    by_excess = [
        excess,
        excess * length,
        excess * length**2 / 2,
        excess * np.abs(excess),
        excess * end[_CENTRALITY],
    ]
    headings = setting.headings(pairs)
    by_zones = [end, bends, length * both, length**2 / 2 * both, products]
    return np.concatenate([spline, *by_zones, by_excess, headings, headings * length])


def relative_length(kilometres: Floats) -> Floats:
    """The log of a trip's length over a typical one's, clipped to about -2 and 2."""
    return np.clip(np.log(kilometres / _TYPICAL_LENGTH), -2.2, 2.2)


def habit_features(starts: Floats, ends: Floats, length: Floats, breadth: Floats) -> Floats:
    """(feature, pair): what `ModeCurve.habit` multiplies, from one mode's `habits` at each end.

    Where residents take the tram there is a stop, so people also arrive by tram.
    """
    return np.stack([ends, ends * length, starts * length, starts * ends, starts * breadth])


def habits(setting: ZoneSetting, totals: Ints) -> tuple[Floats, Floats]:
    """The log of a zone's residents' share in each segment over the share in all zones.

    From (origin, segment) totals, it returns that of each origin and the mean around each
    destination, as two (zone, segment) arrays.
    """
    shares = (totals.sum(0) + 0.5) / (totals.sum() + 0.5 * totals.shape[1])
    expected = totals.sum(1, keepdims=True) * shares
    ratios = np.clip(np.log((totals + _FEW) / (expected + _FEW)), -2.5, 2.5)
    return ratios, setting.near_destinations(ratios)


def _deterrence(kilometres: Floats) -> Floats:
    """A gravity model's deterrence: a power of -1.5, which steepens beyond about 20 kilometres."""
    return 1 / (kilometres * np.sqrt(kilometres) * (1 + (kilometres / 20) ** 2))


def _size_shares(problem: Problem) -> list[Floats]:
    """For each side, every zone's positive share of its size. `outside` has almost none."""
    shares = []
    for sizes, zones in zip(
        (problem.origin_sizes, problem.destination_sizes), problem.space.sides, strict=True
    ):
        if sizes is None:
            positive = np.ones(len(zones))
        else:
            positive = sizes + 0.01 * np.median(sizes[sizes > 0])
        positive[zones.listed :] = 1e-6 * positive.min()
        shares.append(positive / positive.sum())
    return shares


def _assumed_unit(problem: Problem, sizes: list[Floats]) -> float:
    """The kilometres per unit of cost that make a gravity model's trips of a typical length."""
    step = max(len(problem.cost) // _ROWS_PER_BLOCK, 1)
    cost = problem.cost[::step]
    if not cost.any():
        return 1.0
    cost = np.maximum(cost, np.quantile(cost[cost > 0], 0.02) / 2)
    weights = sizes[0][::step, None] * sizes[1] / cost
    return float(_TYPICAL_LENGTH / np.exp(np.average(np.log(cost), weights=weights)))
