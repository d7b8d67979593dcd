"""What purposes and trip ends by period say of the whole day's expected table.

The day is the sum of its periods, and a sum of gravity models is not the gravity model of the sums:
few trips join a zone that people leave only in the morning to one that they reach only at night.
"""

from dataclasses import replace

import numpy as np

from ticodm.models.overdispersed.prior.expectation import Expectation, expect_closed
from ticodm.models.overdispersed.prior.fitted import SHIPPED, Prior, load_prior
from ticodm.problem.constraints import make_constraints
from ticodm.problem.estimates import with_margins
from ticodm.problem.layers import Layering, LayerTotals, Purpose
from ticodm.problem.problem import Problem
from ticodm.problem.traffic import Stations
from ticodm.support.arrays import Floats, Ints
from ticodm.support.furness import furness_factors

_LEEWAY = 0.1  # of a purpose's trip ends, where the allowed pairs cannot meet them all
_LEAST_TRIPS = 1000  # for each zone: fewer are scaled up, so that rounding loses no zone
_ROUNDS = 100  # of Furness's method
_TOLERANCE = 0.01  # trips
_LEAST_FACTOR = 1e-6  # on a pair's expected trips, so that other evidence can still give it some


def shares_one_pattern(problem: Problem) -> bool:
    """Whether `with_periods` balances one pattern of trips to the trip ends of every period."""
    totals = problem.layering.totals
    if totals is None or problem.layering.purposes:
        return False
    return totals.origins is not None and totals.destinations is not None


def with_periods(
    expectation: Expectation, problem: Problem, prior: Prior, pattern: Floats | None = None
) -> Expectation:
    """The prior of the day, with its table made the sum of those of the periods.

    Each period takes the pattern of the purposes, or else of the day, and is balanced to its own
    trip ends by Furness's method. Without those at both ends, nothing changes. A `pattern` is
    the day's table given other evidence, from which the factor on each pair is then found.
    """
    totals = problem.layering.totals
    if totals is None or totals.origins is None or totals.destinations is None:
        return expectation
    pairs = expectation.field.pairs
    window = np.ix_(expectation.rows, expectation.columns)
    day = pairs.expand(expectation.table if pattern is None else pattern)
    day = day * problem.space.allowed[window]
    sent = _shared(day.sum(1), totals.origins[expectation.rows])
    received = _shared(day.sum(0), totals.destinations[expectation.columns])
    of_purposes = purpose_trips(problem, prior)
    summed = np.zeros(day.shape)
    for group, periods in enumerate(_periods_of_groups(totals)):
        seed = day
        if of_purposes is not None:
            seed = of_purposes[periods].sum(0)[window] + _LEAST_FACTOR * day
        ends = sent[:, group], received[:, group]
        start = np.ones(len(received))
        by_row, by_column = furness_factors(seed, *ends, start, _ROUNDS, _TOLERANCE)
        summed += by_row[:, None] * seed * by_column
    # In an open area the two ends of a period may disagree, but those of the day must stay.
    summed += _LEAST_FACTOR * day
    start = np.ones(len(received))
    by_row, by_column = furness_factors(summed, day.sum(1), day.sum(0), start, _ROUNDS, _TOLERANCE)
    summed *= by_row[:, None] * by_column
    factors = (pairs.gather(summed) + 1e-300) / (pairs.gather(day) + 1e-300)
    table, median = expectation.table * factors, expectation.median * factors
    return replace(expectation, table=table, median=median)


def _shared(trips: Floats, totals: Ints) -> Floats:
    """(zone, group): each zone's trips, shared as its totals are, or else as those of all zones."""
    weights = np.where(totals.any(1, keepdims=True), totals, totals.sum(0))
    return np.asarray(trips[:, None] * weights / weights.sum(1, keepdims=True))


def _periods_of_groups(totals: LayerTotals) -> list[Ints]:
    """The periods that each group has layers in."""
    groups = range(totals.groups.max() + 1)
    return [np.flatnonzero((totals.groups == group).any(1)) for group in groups]


def purpose_trips(problem: Problem, prior: Prior | None = None) -> Floats | None:
    """(period, origin, destination): the trips out and back of all purposes, or None with none.

    Each purpose has the expected table of the `prior` for its own kind of trip.
    """
    if not problem.layering.purposes:
        return None
    prior = prior or load_prior(SHIPPED)
    trips = np.zeros((problem.space.layer_shape[0], *problem.shape))
    for purpose in problem.layering.purposes:
        if purpose.productions.any():
            table = _production_attraction_table(problem, purpose, prior)
            trips += np.multiply.outer(purpose.outward, table)
            trips += np.multiply.outer(purpose.back, table.T)
    return np.asarray(trips * problem.space.allowed)


def _production_attraction_table(problem: Problem, purpose: Purpose, prior: Prior) -> Floats:
    """(zone, zone): a purpose's expected trips, from production to attraction."""
    alone = replace(
        problem,
        constraints=make_constraints(problem.shape),
        observations=(),
        segments=None,
        layering=Layering(),
        trip_kind=purpose.kind,
        # Through totals are of all purposes together.
        stations=problem.stations and Stations(problem.stations.zones),
    )
    ends = purpose.productions, purpose.attractions
    scale = max(_LEAST_TRIPS * len(ends[0]) / ends[0].sum(), 1)
    expected = expect_closed(
        with_margins(alone, {0: scale * ends[0], 1: scale * ends[1]}, _LEEWAY), prior
    )
    table = np.zeros(problem.shape)
    table[np.ix_(expected.rows, expected.columns)] = expected.table
    return np.asarray(table * problem.space.allowed / scale)
