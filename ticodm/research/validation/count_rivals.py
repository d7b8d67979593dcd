"""What modellers use today to fit a matrix to counts: a gravity model, then Spiess's method.

They have the problem's trip ends, network and capacities, and see only its calibration counts.
Their equilibria are close ones, since Spiess's method would fit the errors of rough ones.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.sparse import csr_array

from ticodm.evidence.estimated_ends import EstimatedEnds
from ticodm.evidence.traffic_counts import TrafficCounts
from ticodm.models.traffic.loading import empty_routes
from ticodm.network.assignment import Equilibrium, assign, reassign
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats, Mask
from ticodm.tables.balancing import balance, both_margins

SPIESS_STEPS = 4  # gradient steps after each assignment
SPIESS_NAMES = {False: "spiess", True: "spiess and furness"}  # by whether it keeps the trip ends
_CALIBRATIONS = 3  # of the gravity model, each after an assignment
# The first, least and most value of each parameter of the gravity model: the rates of the log cost,
# of the cost and of staying in a zone, and a factor on estimated trip ends.
_PARAMETERS = np.array([(1, 1, 1, 1), (-1, 0, -4, 0.3), (4, 15, 4, 3)], float)
_LEAST_SHARE = 1e-3  # of a pair's trips, for it to be part of a count


class _FittedCounts(NamedTuple):
    """The counts that are not held out."""

    incidence: csr_array  # (count, movement)
    values: Floats  # (count,), in vehicles
    errors: Floats  # (count,)

    @classmethod
    def of(cls, problem: Problem) -> "_FittedCounts":
        counts = problem.observation(TrafficCounts)
        assert problem.traffic and counts
        placed, fitted = counts.placed, np.flatnonzero(counts.placed.is_fitted)
        incidence = placed.incidence(problem.traffic.network)
        return cls(incidence[fitted], placed.values[fitted], placed.errors[fitted])

    def shares(self, loaded: Equilibrium) -> csr_array:
        """(count, cell): the share of each pair's trips that passes each count."""
        return loaded.routes.shares(self.incidence, _LEAST_SHARE)


def assigned(problem: Problem, table: Floats) -> Equilibrium:
    """The equilibrium of an (origin, destination) table at the coded times."""
    assert problem.traffic
    return assign(empty_routes(problem.traffic, table > 0), table)


def _reassigned(before: Equilibrium, table: Floats) -> Equilibrium:
    """The equilibrium of a table with the same empty cells, from the routes of an earlier one."""
    route_set = before.routes.route_set
    return reassign(route_set, table, before.free_costs, before.dispersion, before.delays)


def furness(problem: Problem, seed: Floats, factor: float = 1.0) -> Floats:
    """An (origin, destination) seed, balanced to the problem's trip ends, exact or estimated.

    The ends of all zones but external stations are multiplied by `factor`. If every station has a
    through total, its through trips are balanced to those from a flat seed.
    """
    free = problem.constraints.free
    estimated = problem.observation(EstimatedEnds)
    rows, columns = problem.constraints.origin_totals, problem.constraints.destination_totals
    ends = (estimated.origins, estimated.destinations) if estimated else (rows, columns)
    assert ends[0] is not None and ends[1] is not None
    stations = problem.stations
    ids = stations.zones if stations else ()
    entries, exits = np.isin(problem.origins, ids), np.isin(problem.destinations, ids)
    through = np.zeros(seed.shape)
    if stations and stations.through is not None and not np.isnan(stations.through).any():
        totals = dict(zip(ids, stations.through, strict=True))
        sent, received = (
            np.array([totals.get(zone, 0.0) for zone in side.ids]) for side in problem.space.sides
        )
        through = _balanced(np.ones(seed.shape), free, sent, received)
        free = free & ~np.outer(entries, exits)
    sent = ends[0] * np.where(entries, 1, factor) - through.sum(1)
    received = ends[1] * np.where(exits, 1, factor) - through.sum(0)
    return through + _balanced(seed, free, sent, received)


def _balanced(seed: Floats, free: Mask, rows: Floats, columns: Floats) -> Floats:
    """The seed's `free` cells after Furness's method. The columns are scaled to the rows' sum."""
    margins = both_margins(rows, columns * rows.sum() / columns.sum())
    return balance((seed + 1e-12 * seed.mean()) * free, margins, tolerance=1e-5)


def gravity_for_counts(problem: Problem) -> Floats:
    """(origin, destination): the doubly constrained gravity table that best meets the counts.

    It has Tanner's curve of the costs, an intrazonal factor, and a factor on any estimated trip
    ends. Fits by least squares alternate with assignments.
    """
    counts = _FittedCounts.of(problem)
    costs = problem.cost / np.median(problem.cost)
    terms = np.stack([np.log(np.maximum(costs, 0.01)), costs, problem.space.own_zone])
    parameters, *bounds = _PARAMETERS[:, : 4 if problem.observation(EstimatedEnds) else 3]

    def table(parameters: Floats) -> Floats:
        logs = -np.tensordot(parameters[:3], terms, 1)
        return furness(problem, np.exp(logs - logs.max(1, keepdims=True)), *parameters[3:])

    def gaps(parameters: Floats, shares: csr_array) -> Floats:
        return np.asarray(shares @ table(parameters).ravel() - counts.values)

    loaded = assigned(problem, table(parameters))
    for done in range(_CALIBRATIONS):
        loaded = _reassigned(loaded, table(parameters)) if done else loaded
        fitted = least_squares(
            gaps, parameters, bounds=bounds, diff_step=0.01, ftol=1e-3, args=[counts.shares(loaded)]
        )
        parameters = fitted.x
    return table(parameters)


def spiess(problem: Problem, start: Equilibrium, *, keeps_ends: bool) -> Iterator[Equilibrium]:
    """Correct an assigned table to the counts by the gradient method of Spiess (1990).

    It yields the table, assigned again, after every `SPIESS_STEPS` steps, and never ends. With
    `keeps_ends`, Furness's method restores the start's trip ends after each step. No step is taken
    once the counts are met to within their errors, since it would fit their noise.
    """
    counts = _FittedCounts.of(problem)
    ends = start.table.sum(1), start.table.sum(0)
    loaded = start
    while True:
        table, shares = loaded.table, counts.shares(loaded)
        for _ in range(SPIESS_STEPS):
            gaps = shares @ table.ravel() - counts.values
            if gaps @ gaps < counts.errors @ counts.errors:
                break
            slopes = (gaps @ shares).reshape(table.shape)
            changes = shares @ (table * slopes).ravel()
            length = min(changes @ gaps / (changes @ changes), 0.99 / max(slopes.max(), 1e-12))
            table = table * (1 - length * slopes)
            table = _balanced(table, start.table > 0, *ends) if keeps_ends else table
        loaded = loaded if table is loaded.table else _reassigned(loaded, table)
        yield loaded
