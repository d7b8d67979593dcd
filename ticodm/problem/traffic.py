"""What a problem knows of the network, and what a run finds of its routes and counts."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from ticodm.network.links import Assignment, LinkNetwork, Loading
from ticodm.support.arrays import Floats, Ints, Mask, Record

if TYPE_CHECKING:
    from ticodm.network.routes import Routes


@dataclass(frozen=True, eq=False)
class RouteShares(Record):
    """A user's own assignment: the share of a pair's trips that uses a link."""

    links: Ints
    cells: Ints  # row × destinations + column
    shares: Floats


@dataclass(frozen=True, eq=False)
class CountChecks(Record):
    """For each count, in vehicles."""

    before: Floats  # the flow that was expected from all but the counts
    held_out: Floats  # the flow that was expected with its station left out
    held_out_errors: Floats  # the standard deviation of the count around that
    is_outlier: Mask  # it disagrees with the rest, and so was given next to no weight
    is_unused: Mask  # no route passes it, so it played no part
    assigned: Floats | None = None  # that of the fitted table alone, with no error of the routes


@dataclass(frozen=True, eq=False)
class TrafficFit(Record):
    """A finished run stores this with its problem."""

    assignment: Assignment | None  # None with a user's own route shares
    route_errors: tuple[float, ...]  # the size of each part of the routes' error
    route_error: float  # all of them together on a typical link, as a share of its flow
    checks: CountChecks | None = None


@dataclass(frozen=True, eq=False)
class Traffic(Record):
    network: LinkNetwork
    loadings: tuple[Loading, Loading] | None  # of the origins and the destinations
    route_shares: RouteShares | None = None  # in place of those
    is_assigned: bool = True  # or else the network only gave the costs
    factor: float = 1.0  # vehicles for each trip
    has_factor: bool = False  # whether the user gave that
    segments: tuple[int, ...] | None = None  # those that use the network, if not all trips do
    has_through_trips: bool = False  # whether those between two external zones are assigned
    fit: TrafficFit | None = None

    def routes(self, shape: tuple[int, int], assignment: Assignment | None = None) -> "Routes":
        """Those of an assignment, or by default of the finished run."""
        from ticodm.network.routes import PathGraph, find_routes, given_routes

        if given := self.route_shares:
            size = shape[0] * shape[1], len(self.network)
            return given_routes(given.links, given.cells, given.shares, size)
        assignment = assignment or (self.fit.assignment if self.fit else None)
        assert assignment and self.loadings
        paths = PathGraph(self.network, self.loadings)
        return find_routes(paths, shape, assignment.costs, assignment.weights)
