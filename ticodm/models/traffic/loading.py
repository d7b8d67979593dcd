"""A problem's table on its network."""

from typing import NamedTuple

from ticodm.models.traffic.route_error import RouteError
from ticodm.network.assignment import assign
from ticodm.network.links import Assignment
from ticodm.network.routes import Routes
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats


class Loaded(NamedTuple):
    assignment: Assignment | None  # None with a user's own route shares
    routes: Routes
    error: RouteError

    @property
    def in_equilibrium(self) -> bool:
        return self.assignment is not None and self.assignment.is_congested


def load(problem: Problem, table: Floats, earlier: Loaded | None = None) -> Loaded:
    """`table` is in vehicles. It keeps to the routes of an `earlier` loading, if there is one."""
    traffic = problem.traffic
    assert traffic
    if earlier:
        assignment, routes, _ = earlier
    else:
        loadings = None if traffic.route_shares else traffic.loadings
        assignment = assign(traffic.network, loadings, table) if loadings else None
        routes = traffic.routes(problem.shape, assignment)
    return Loaded(assignment, routes, RouteError(traffic.network, routes, table))
