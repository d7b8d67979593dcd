"""Fitting the prior of the periods to true tables by hour, of three unlike systems.

Each system is seen in several ways: with other periods, with merged zones and with fewer trips.
All systems have the same weight.
"""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.optimize import minimize
from scipy.sparse import coo_array
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist, squareform
from scipy.stats import norm, t

from ticodm.building.build import build_problem
from ticodm.inputs.declaration import Inputs
from ticodm.models.layers.period_odds import PeriodOdds, PeriodPrior
from ticodm.models.layers.segment_odds import PairIndices, noise_scale
from ticodm.research.fitting.scatter import LARGE_FLOW
from ticodm.support.arrays import Floats, Ints
from ticodm.tables.three_way import balanced_shares

FOUR_PERIODS = (7, 10, 16, 19)  # the hours at which they start
_SCHEMES = (FOUR_PERIODS, (5, 13), (6, 10, 15), (6, 9, 12, 15, 18, 21))
_HOURS = 24
_THINNING = 0.03  # the share of the trips that a thinned table keeps
_KM_PER_DEGREE = 111.2

_STEP = 0.05  # of a coefficient, in a finite difference
# Set: ridge penalties, on the coefficients of the expected odds and on the slopes of the noise.
_PAIR_RIDGES = (0.08, 0.008, 0.3)
_NOISE_RIDGE = 0.01
_WIDENING = 1.15  # set: of the cells' noise, since an unseen system may differ more than these do
_FREEDOM = 8  # the degrees of freedom of Student's t law of the errors
_TOLERANCE = 1e-4  # Poisson standard deviations


class HourlyTable(NamedTuple):
    """A true table by hour of the day, on one set of zones."""

    trips: Ints  # (hour, origin, destination)
    cost: Floats  # (origin, destination), symmetric

    @property
    def zones(self) -> pd.Index:
        """Ids that sort in the order of the table."""
        return pd.Index([f"z{zone:03}" for zone in range(len(self.cost))], name="zone")

    def by_period(self, starts: Sequence[int]) -> Ints:
        """(period, origin, destination), for periods that start at these hours and fill the day."""
        periods = period_of(np.arange(_HOURS), starts)
        return np.array([self.trips[periods == period].sum(0) for period in range(len(starts))])

    def merged(self, groups: Ints) -> Self:
        """The table between the groups that the (zone,) labels name."""
        members = np.equal.outer(np.unique(groups), groups).astype(float)
        means = members / members.sum(1, keepdims=True)
        trips = np.rint(members @ self.trips @ members.T).astype(np.int64)
        return type(self)(trips, means @ self.cost @ means.T)

    def clusters(self, count: int) -> Ints:
        """(zone,): labels of so many groups of near zones, by Ward's method."""
        tree = linkage(squareform(self.cost, checks=False), "ward")
        return np.asarray(fcluster(tree, count, "maxclust"))

    def thinned(self) -> Self:
        """A small random sample of the trips."""
        return self._replace(trips=np.random.default_rng(0).binomial(self.trips, _THINNING))

    def inputs(self, starts: Sequence[int]) -> dict[str, Any]:
        """The inputs of a run that has the day's table, and trip ends by period at both ends."""
        layers = self.by_period(starts)
        spans = zip(period_labels(starts), starts, [*starts[1:], starts[0]], strict=True)
        index = pd.MultiIndex.from_product(
            [period_labels(starts), self.zones], names=["period", "zone"]
        )
        origins, destinations = (
            pd.Series(layers.sum(axis).ravel(), index, name="trips").reset_index()
            for axis in (2, 1)
        )
        return {
            "period": {name: f"{start:02}:00-{end:02}:00" for name, start, end in spans},
            "origins": origins,
            "destinations": destinations,
            "cells": pd.DataFrame(layers.sum(0), self.zones, self.zones),
            "total": int(layers.sum()),
            "cost": pd.DataFrame(self.cost, self.zones, self.zones),
            "trips": "all",
        }


def period_labels(starts: Sequence[int]) -> list[str]:
    """The names of the periods that start at these hours."""
    return [f"from{start:02}" for start in starts]


def period_of(hours: Ints, starts: Sequence[int]) -> Ints:
    """The period that each hour is in. The last period passes midnight."""
    return (np.searchsorted(starts, hours, "right") - 1) % len(starts)


# The true tables


def read_hangzhou(trips: Path, links: Path) -> dict[int, HourlyTable]:
    """The metro's table on each day of January 2019. A cost is the number of stops."""
    rows = pd.read_parquet(trips)
    rows = rows.assign(hour=rows["minute"] // 60, day=pd.DatetimeIndex(rows["date"]).day)
    starts, ends = pd.read_csv(links).to_numpy().T
    stations = np.unique(rows["origin"])
    stops = shortest_path(coo_array((np.ones(len(starts)), (starts, ends))).tocsr())
    cost = stops[np.ix_(stations, stations)]
    days = np.unique(rows["day"]).tolist()
    return {day: HourlyTable(_hourly(rows[rows["day"] == day], stations), cost) for day in days}


def read_bath(moves: Path, sites: Path) -> HourlyTable:
    """The moves between Bath's cameras, with straight-line kilometres."""
    cameras = pd.read_csv(sites)
    east = cameras["longitude"] * np.cos(np.radians(cameras["latitude"].mean()))
    places = _KM_PER_DEGREE * np.column_stack([east, cameras["latitude"]])
    return HourlyTable(_hourly(pd.read_csv(moves), cameras["id"]), cdist(places, places))


class Survey(NamedTuple):
    """Santiago's sampled trips, on its own zones."""

    rows: pd.DataFrame  # origin, destination, hour, purpose and trips
    zones: pd.DataFrame  # zone, comuna, and x and y in metres

    @classmethod
    def read(cls, trips: Path, zones: Path) -> Self:
        """The survey in these two files."""
        return cls(pd.read_csv(trips).rename(columns={"sampled": "trips"}), pd.read_csv(zones))

    def table(self, purposes: Sequence[int] | None = None) -> HourlyTable:
        """The trips of some purposes, or else of all, with straight-line kilometres."""
        rows = self.rows if purposes is None else self.rows[self.rows["purpose"].isin(purposes)]
        places = self.zones[["x", "y"]] / 1000
        return HourlyTable(_hourly(rows, self.zones["zone"]), cdist(places, places))

    def by_comuna(self, purposes: Sequence[int] | None = None) -> HourlyTable:
        """The same between the 45 comunas."""
        return self.table(purposes).merged(self.zones["comuna"].to_numpy())


def _hourly(rows: pd.DataFrame, zones: Any) -> Ints:
    """(hour, origin, destination): the trips of the rows that have both ends among the `zones`."""
    origins, destinations = (
        pd.Index(zones).get_indexer(pd.Index(rows[end])) for end in ("origin", "destination")
    )
    inside = (origins >= 0) & (destinations >= 0)
    trips = np.zeros((_HOURS, len(zones), len(zones)), np.int64)
    cells = rows["hour"].to_numpy()[inside], origins[inside], destinations[inside]
    np.add.at(trips, cells, rows["trips"].to_numpy()[inside])
    return trips


def proportional_split(truth: Ints, log_odds: Floats | float = 0.0) -> Floats:
    """(period, origin, destination): three-way proportional fitting to the sums of such a table.

    Any `log_odds` are (occupied pair, period).
    """
    rows, columns = np.nonzero(truth.sum(0))
    trips = truth.sum(0)[rows, columns]
    odds = np.exp(np.zeros((len(trips), len(truth))) + log_odds)
    totals = truth.sum(2).T.astype(float, "C"), truth.sum(1).T.astype(float, "C")
    split = np.zeros(truth.shape)
    shares = balanced_shares(odds, trips, (rows, columns), totals, _TOLERANCE)
    split[:, rows, columns] = shares.T * trips
    return split


# The fit


class Example(NamedTuple):
    """What one true table by period tells of the prior."""

    # The normal equations of the pair features, as shares of proportional fitting's squared error.
    gram: Floats  # (feature, feature)
    moments: Floats  # (feature,)
    # The (pair, period) arrays of the pairs that have a large flow, under proportional fitting.
    errors: Floats
    means: Floats
    unbound: Floats  # the share of a flow's variance that is left, given the trip ends
    lengths: Floats  # (pair,)
    noise_features: Floats  # (feature, period)


def examples(tables: Sequence[HourlyTable]) -> Iterator[Example]:
    """Each table under several choices of periods."""
    for table in tables:
        for starts in _SCHEMES:
            odds = PeriodOdds(build_problem(Inputs(**table.inputs(starts))))
            yield _example(odds, table.by_period(starts))


def _example(odds: PeriodOdds, truth: Ints) -> Example:
    """Linearise the balanced split in the coefficients, about proportional fitting."""
    pairs = PairIndices(*np.nonzero(truth.sum(0)))
    trips = truth.sum(0)[pairs]
    fitted = proportional_split(truth)
    means, errors = fitted[:, *pairs].T, (truth - fitted)[:, *pairs].T
    slopes = np.array(
        [
            (proportional_split(truth, _STEP * feature) - fitted)[:, *pairs].T.ravel() / _STEP
            for feature in odds.pair_features(pairs, trips)
        ]
    )
    weights = 1 / (means * (1 - means / trips[:, None]) + 1).ravel()  # as in Pearson's statistic
    weights /= weights @ errors.ravel() ** 2
    unbound = np.ones(means.shape)
    for ends, totals in zip(pairs, (truth.sum(2).T, truth.sum(1).T), strict=True):
        unbound *= 1 - means / (totals[ends] + 1)
    large = means.max(1) >= LARGE_FLOW
    return Example(
        (slopes * weights) @ slopes.T,
        (slopes * weights) @ errors.ravel(),
        errors[large],
        means[large],
        unbound[large],
        odds.lengths(pairs, trips)[large],
        odds.noise_features,
    )


def fit_period_prior(systems: Mapping[str, Sequence[Example]]) -> PeriodPrior:
    """The prior that suits the examples of all these systems.

    Its expected odds are fitted by ridge regression, and its noise by maximum likelihood.
    """
    weighted = [(1 / len(systems) / len(seen), one) for seen in systems.values() for one in seen]
    gram = np.sum([weight * example.gram for weight, example in weighted], 0)
    moments = np.sum([weight * example.moments for weight, example in weighted], 0)
    pair = np.linalg.solve(gram + np.diag(_PAIR_RIDGES), moments)

    def loss(noise: Floats) -> float:
        misfit = sum(weight * _noise_loss(example, noise) for weight, example in weighted)
        return misfit + _NOISE_RIDGE * float(noise[2:] @ noise[2:])

    start = np.append(0.1, np.zeros(len(weighted[0][1].noise_features)))
    noise = minimize(loss, start, method="L-BFGS-B").x
    noise[1] += np.log(_WIDENING)
    curve, *cell = noise.round(2).tolist()
    return PeriodPrior(tuple(pair.round(2).tolist()), tuple(cell), abs(curve))


def _noise_loss(example: Example, noise: Floats) -> float:
    """The mean of minus the log likelihood of the large flows' errors, by the delta method.

    `noise` is the `curve` of a prior, and then its `cell`. The errors have Student's law, with the
    90% interval of the normal law that is drawn from, so that a few wild pairs do not widen it.
    """
    means = example.means
    trips: Any = means.sum(1)
    shares = means / trips[:, None]
    of_odds = np.outer(noise_scale(trips), np.exp(noise[1:] @ example.noise_features)) ** 2
    of_odds += (noise[0] * example.lengths[:, None]) ** 2
    of_shares = (1 - 2 * shares) * of_odds + (shares**2 * of_odds).sum(1, keepdims=True)
    variances = example.unbound * (means * (1 - shares) + means**2 * of_shares)
    large = means >= LARGE_FLOW
    scales = np.sqrt(variances[large] + 0.1) * norm.ppf(0.95) / t.ppf(0.95, _FREEDOM)
    tails = np.log1p((example.errors[large] / scales) ** 2 / _FREEDOM)
    return float(np.mean(np.log(scales) + (_FREEDOM + 1) / 2 * tails))
