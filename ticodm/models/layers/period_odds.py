"""The odds of each period on any pairs of zones: expected, and drawn about that.

They are those of the purposes' tables, or else of a usual weekday. Any trip ends by period are met
afterwards, by balancing, so these odds matter for what a pair's two ends do not explain. Nothing
that is fitted depends on the clock. It depends on each zone's *departures*: the logs of its shares
of the periods over those of all zones.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator

from ticodm.models.layers.segment_odds import PairIndices, cell_noise
from ticodm.models.layers.splitter import Splitter
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats, Ints
from ticodm.support.clock import period_names, usual_shares

_FEW = 5  # trips for each period, added to a zone's at the overall shares so that they are steady
_WIDEST_LEAN = 2.0  # the limit on the log of a pair's share of a period over the overall share
_WIDEST_LENGTH = 3.0  # standard deviations of the log cost
_RELATIVE_SHARES = (0.2, 3.0)  # the limits on a period's share over an even one
_ZONE_SPREAD = 0.3  # set: the standard deviation of the departures, if no trip ends tell of it
_SPREAD_WEIGHT = 50.0  # trips: how much that counts beside the trip ends
_LEAST_SPREAD = 0.03
_CALM_SPREAD = 0.12  # set: if the zones depart by less than this, so do the pairs, in proportion


class PeriodPrior(NamedTuple):
    """The coefficients that `validate_periods` fits, on a metro, traffic cameras and a survey."""

    pair: tuple[float, ...] = (0.16, -0.33, -0.05)  # of `PeriodOdds.pair_features`
    cell: tuple[float, ...] = (-1.05, -0.34, 0.25)  # of `PeriodOdds.noise_features`
    curve: float = 0.11  # the standard deviation of each period's slope on the trip's length


class PeriodOdds:
    """The odds of a problem's periods, before they are balanced to any totals.

    Attributes:
        noise_features: (feature, period): what the log size of the cells' noise is linear in. They
            are one, the log of the period's share and the log of its zones' spread, each relative
            to the other periods'.
        deviations: The (period,) standard deviations of each part of the noise in the log odds. The
            parts are a `cell`, an `origin`, a `destination`, and the `curve` in the trip's length.
    """

    def __init__(
        self,
        problem: Problem,
        purpose_trips: Floats | None = None,
        prior: PeriodPrior | None = None,
    ) -> None:
        """`purpose_trips` is the (period, origin, destination) table that any purposes expect."""
        periods = problem.space.periods
        self._problem = problem
        self._purpose_trips = purpose_trips
        self._prior = prior = prior or PeriodPrior()
        self._usual = usual_shares(periods, "to work" if problem.is_commuting else "all")
        totals = _period_totals(problem, self._usual)
        stated = [side for side in totals if side is not None]
        shares = self._usual + sum(side.sum(0) for side in stated)
        self._shares = shares / shares.sum()
        self._splitter = Splitter(problem, period_names(periods), totals)
        self._tides = None
        if len(stated) == len(totals):
            self._tides = _tides(problem, *(_departures(side, self._shares) for side in stated))

        spreads = _spreads(stated, self._shares)
        spread = np.sqrt(self._shares @ spreads**2)
        relative_shares = np.clip(len(periods) * self._shares, *_RELATIVE_SHARES)
        self.noise_features = np.log(
            [np.full(len(periods), np.e), relative_shares, spreads / spread]
        )
        calm = min(spread / _CALM_SPREAD, 1)
        of_zones = np.maximum(spreads, _ZONE_SPREAD)  # one end may be calm while the other is not
        self.deviations = {
            "cell": calm * np.exp(prior.cell @ self.noise_features),
            "curve": np.full(len(periods), calm * prior.curve),
            "origin": of_zones,
            "destination": of_zones,
        }

    def expected(self, pairs: PairIndices, trips: Ints) -> Floats:
        """(pair, period): the expected log odds, given a table's pairs and their daily trips."""
        if self._purpose_trips is not None:
            return np.log(self._purpose_trips[:, *pairs].T + 1e-12 * self._usual)
        log_odds = np.tile(np.log(self._usual), (len(trips), 1))
        if self._tides and trips.any():
            log_odds += np.tensordot(self._prior.pair, self.pair_features(pairs, trips), 1)
        return log_odds

    def noise(self, rng: Generator, pairs: PairIndices, trips: Ints) -> Floats:
        """(pair, period): a draw of the noise in the log odds, apart from `LayerEffects`."""
        return cell_noise(rng, trips, self.deviations["cell"])

    def pair_features(self, pairs: PairIndices, trips: Ints) -> Floats:
        """(feature, pair, period): how real pairs differ from three-way proportional fitting.

        It needs trip ends by period at both ends. The first is the square of the pair's lean to
        the period under that fitting, since a pair keeps some trips even against the tide. The
        second is the product of its two ends' tides, which do not add up in full. The third is
        their sum times the trip's length.
        """
        assert self._tides
        fitted = self._splitter.shares(pairs, trips, np.tile(self._shares, (len(trips), 1)))
        lean = np.clip(np.log(fitted / self._shares + 1e-9), -_WIDEST_LEAN, _WIDEST_LEAN)
        leaving, arriving = self._tides[0][pairs.rows], self._tides[1][pairs.columns]
        lengths = self.lengths(pairs, trips)[:, None]
        return np.array([lean**2, leaving * arriving, (leaving + arriving) * lengths])

    def lengths(self, pairs: PairIndices, trips: Ints) -> Floats:
        """(pair,): the log costs, less their mean over the trips, in standard deviations."""
        cost = self._problem.cost[pairs]
        shortest = np.quantile(cost[cost > 0], 0.02) / 2 if cost.any() else 1.0
        logs = np.log(np.maximum(cost, shortest))
        logs -= np.average(logs, weights=trips)
        spread = np.sqrt(np.average(logs**2, weights=trips))
        return np.asarray(np.clip(logs / (spread + 1e-3), -_WIDEST_LENGTH, _WIDEST_LENGTH))


def _period_totals(problem: Problem, usual: Floats) -> tuple[Ints | None, Ints | None]:
    """The (zone, period) trips of each end, with any group of periods at its `usual` shares."""
    totals = problem.layering.totals
    if totals is None:
        return None, None
    groups = np.arange(totals.groups.max() + 1)
    weights = np.equal.outer(groups, totals.groups).any(2) * usual
    weights /= weights.sum(1, keepdims=True)
    origins, destinations = (
        side if side is None else np.rint(side @ weights).astype(np.int64) for side in totals.sides
    )
    return origins, destinations


def _departures(totals: Ints, shares: Floats) -> Floats:
    """(zone, period): the log of each zone's shares over the overall `shares`, less its mean."""
    more = _FEW * len(shares)
    logs = np.log((totals / shares + more) / (totals.sum(1, keepdims=True) + more))
    return np.asarray(logs - (logs @ shares)[:, None])


def _tides(problem: Problem, leaving: Floats, arriving: Floats) -> tuple[Floats, Floats]:
    """Half of how far a zone's (zone, period) departures at one end exceed those at the other.

    An origin of homes has a high tide in the morning, and so has a destination of workplaces. A
    zone that is at only one end is taken to be ordinary at the other.
    """
    origins, destinations = problem.origins, problem.destinations
    at_origins = pd.DataFrame(arriving, destinations).reindex(origins, fill_value=0.0)
    at_destinations = pd.DataFrame(leaving, origins).reindex(destinations, fill_value=0.0)
    return (leaving - at_origins.to_numpy()) / 2, (arriving - at_destinations.to_numpy()) / 2


def _spreads(sides: list[Ints], shares: Floats) -> Floats:
    """(period,): the standard deviation of the zones' departures, less their counting noise.

    It is a moment estimate from the (zone, period) totals of any ends, weighted by their trips.
    """
    squares, weight = np.full(len(shares), _SPREAD_WEIGHT * _ZONE_SPREAD**2), _SPREAD_WEIGHT
    for totals in sides:
        trips = totals.sum(1)
        padded = trips + _FEW * len(shares)
        counting = np.outer(trips / padded**2, 1 / shares - 1)
        squares += trips @ (_departures(totals, shares) ** 2 - counting)
        weight += trips @ (trips / padded) ** 2
    return np.sqrt(np.maximum(squares / weight, _LEAST_SPREAD**2))
