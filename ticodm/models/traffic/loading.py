"""A problem's table on its network."""

from typing import NamedTuple

import numpy as np

from ticodm.models.traffic.route_error import RouteError
from ticodm.network.assignment import GAP, ROUGH_GAP, assign
from ticodm.network.links import Assignment
from ticodm.network.routes import Routes
from ticodm.problem.observations.traffic_counts import TrafficCounts
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats


class Loaded(NamedTuple):
    assignment: Assignment | None  # None with a user's own route shares
    routes: Routes
    error: RouteError
    first: Floats  # the table of the first loading

    @property
    def in_equilibrium(self) -> bool:
        return self.assignment is not None and self.assignment.is_congested


def load(
    problem: Problem, table: Floats, earlier: Loaded | None = None, *, is_rough: bool = False
) -> Loaded:
    """`table` is in vehicles. An `earlier` loading keeps its routes, unless it is congested."""
    traffic = problem.traffic
    assert traffic
    first = earlier.first if earlier else table
    if earlier and not earlier.in_equilibrium:
        assignment, routes = earlier[:2]
    else:
        loadings = None if traffic.route_shares else traffic.loadings
        assignment = (
            assign(traffic.network, loadings, table, ROUGH_GAP if is_rough else GAP)
            if loadings
            else None
        )
        routes = traffic.routes(problem.shape, assignment)
    counts, links = problem.observation(TrafficCounts), np.arange(len(traffic.network))
    counted = np.isin(links, counts.placed.members[:, 1] if counts else links)
    error = RouteError(traffic.network, routes, table, first, counted)
    return Loaded(assignment, routes, error, first)
