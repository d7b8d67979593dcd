"""From a problem's trips to the vehicles that are assigned, and the routes that those can take.

The table of vehicles may be larger than the problem's. After its zones come any *gateways*, where
traffic enters and leaves a map of streets. If commuters are assigned on their way home too, the
destinations then follow as rows, and the origins as columns. The *through block* is the pairs of
external zones and gateways, which a run's own table does not hold.
"""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ticodm.network.day import Fleet
from ticodm.network.links import Assignment, LinkNetwork, Loading, reach
from ticodm.network.paths import PathGraph
from ticodm.network.routes import SAMPLES, RouteSet
from ticodm.problem.findings import TrafficFit
from ticodm.problem.problem import Problem
from ticodm.problem.space import ALL_TRIPS
from ticodm.problem.sums import Links
from ticodm.problem.traffic import Traffic
from ticodm.support.arrays import Floats, Ints, Mask
from ticodm.support.clock import period_names, usual_shares
from ticodm.support.vehicles import vehicle_kind

GatewayNodes = tuple[Ints, Ints] | None  # the nodes of entry and of exit

WHOLE_DAY = "day"  # the name of the one period of a table that has none
COMMUTING, OTHER_TRAFFIC = "commuting", "other traffic"  # names of classes
# Set: the share of workers who travel on a day, and the share of those who drive.
_ATTENDANCE, _DRIVING = 0.75, 0.6


class Leg(NamedTuple):
    """One journey that each trip of the table makes: out, or home again."""

    cells: Ints  # (origin, destination): each pair's flat cell in the table of vehicles
    timing: Floats  # (period of the journey, period of the trip): the share of the trips


@dataclass(frozen=True, eq=False)
class Demand:
    """How a problem's layered trips become a (period, class, row, column) table of vehicles."""

    problem: Problem
    factor: float  # vehicles for each trip
    gateways: GatewayNodes = None
    # The table is of commuters, whose way home is assigned too, beside a class of other traffic.
    is_part_of_traffic: bool = False

    @classmethod
    def of_run(cls, problem: Problem, fit: TrafficFit) -> "Demand":
        """That of a finished run, for its own problem or for a scenario's."""
        return cls(problem, fit.factor, fit.gateways, fit.other_traffic is not None)

    @property
    def traffic(self) -> Traffic:
        assert self.problem.traffic
        return self.problem.traffic

    @property
    def has_way_home(self) -> bool:
        """Whether trips are assigned back again. A user's own routes tell only of the way out."""
        return self.is_part_of_traffic and not self.traffic.route_shares

    @property
    def usual_factor(self) -> float:
        """The vehicles each way on a day, for one commuter of the segments that are assigned."""
        return _ATTENDANCE * (1 if self.traffic.segments else _DRIVING)

    @property
    def through_block(self) -> tuple[slice, slice]:
        """The rows and the columns of the external zones and the gateways."""
        rows, columns = self.problem.space.inside
        height, width = self.outward_shape
        return slice(rows.stop, height), slice(columns.stop, width)

    @property
    def outward_shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns before those of the way home."""
        entries, exits = map(len, self.gateways or ((), ()))
        return self.problem.shape[0] + entries, self.problem.shape[1] + exits

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        height, width = self.outward_shape
        origins, destinations = self.problem.shape if self.has_way_home else (0, 0)
        return height + destinations, width + origins

    @cached_property
    def class_segments(self) -> Floats:
        """(class, segment): one where a class has that segment's trips. Other traffic has none.

        In a table with no periods, types of person are one class.
        """
        problem = self.problem
        membership = np.eye(len(problem.space.segments))[list(problem.vehicle_classes)]
        kinds = set(map(vehicle_kind, problem.space.segments)) - {None}
        if not (problem.is_assigned_by_class or len(kinds) > 1 or problem.space.periods):
            membership = membership.sum(0, keepdims=True)
        return np.pad(membership, ((0, int(self.is_part_of_traffic)), (0, 0)))

    @property
    def is_of_table(self) -> Mask:
        """(class,): whether each has trips of the table, and so is not the other traffic."""
        return np.asarray(self.class_segments.any(1))

    @property
    def layer_shape(self) -> tuple[int, int]:
        """The numbers of periods and of classes."""
        return self.problem.space.layer_shape[0], len(self.class_segments)

    @property
    def layer_names(self) -> tuple[list[str], list[str]]:
        """Those of the periods and of the classes."""
        segments = np.array(self.problem.space.segments)
        members = [segments[row > 0].tolist() or [OTHER_TRAFFIC] for row in self.class_segments]
        classes = [names[0] if len(names) == 1 else ALL_TRIPS for names in members]
        if self.is_part_of_traffic and classes[0] == ALL_TRIPS:
            classes[0] = COMMUTING
        return period_names(self.problem.space.periods) or [WHOLE_DAY], classes

    @property
    def zone_names(self) -> tuple[list[str], list[str]]:
        """The ids of the rows and of the columns."""
        problem = self.problem
        nodes = self.traffic.network.node_ids
        entries, exits = (
            [f"outside at node {nodes[k]}" for k in side] for side in self.gateways or ((), ())
        )
        homes, workplaces = (
            (problem.origins, problem.destinations) if self.has_way_home else ((), ())
        )
        return [*problem.origins, *entries, *workplaces], [*problem.destinations, *exits, *homes]

    @cached_property
    def fleet(self) -> Fleet:
        """The hours of its periods, and the road space and the links of its classes."""
        traffic = self.traffic
        hours = np.array([period.hours for period in self.problem.space.periods] or [1.0])
        is_of_table = self.is_of_table
        segments = self.class_segments.argmax(1)
        pcu = np.where(is_of_table, 1.0 if traffic.pcu is None else traffic.pcu[segments], 1.0)
        barred_to_cars = ~traffic.network.is_for_cars  # and so to other traffic
        barred = np.tile(barred_to_cars, (len(pcu), 1))
        if traffic.barred is not None:
            barred[is_of_table] = traffic.barred[segments[is_of_table]]
        if traffic.route_shares or not barred.any():
            return Fleet(hours, pcu, np.zeros(len(pcu), np.int64))
        barred, groups = np.unique(barred, axis=0, return_inverse=True)
        return Fleet(hours, pcu, groups.ravel(), barred)

    @cached_property
    def per_trip(self) -> Floats:
        """(origin, destination): the `factor`, or zero for a pair whose trips are not assigned."""
        is_assigned = self.problem.space.reported | self.traffic.has_through_trips
        return np.asarray(self.factor * is_assigned, float)

    @property
    def legs(self) -> list[Leg]:
        """The way out, and any way home, which is at the usual times whenever the trip began."""
        origins, destinations = np.indices(self.problem.shape, sparse=True)
        periods = self.layer_shape[0]
        legs = [Leg(origins * self.shape[1] + destinations, np.eye(periods))]
        if self.has_way_home:
            height, width = self.outward_shape
            cells = (height + destinations) * self.shape[1] + width + origins
            shares = usual_shares(self.problem.space.periods, "from work")
            legs.append(Leg(cells, np.outer(shares, np.ones(periods))))
        return legs

    def vehicles(self, trips: Floats) -> Floats:
        """(period, class, row, column), from (period, segment, origin, destination) trips."""
        return self.with_way_home(self.outward(trips))

    def outward(self, trips: Floats) -> Floats:
        """(period, class, origin, destination): the vehicles of layered trips, on their way out."""
        if self.class_segments.size > 1:
            trips = np.einsum("cs,psij->pcij", self.class_segments, trips, optimize=True)
        return np.asarray(trips * self.per_trip)

    def with_way_home(self, outward: Floats) -> Floats:
        """(period, class, row, column): the `outward` vehicles, and any on their way home."""
        if self.shape == self.problem.shape:
            return outward
        vehicles = np.zeros((*self.layer_shape, self.shape[0] * self.shape[1]))
        for leg in self.legs:
            vehicles[:, :, leg.cells] = np.tensordot(leg.timing, outward, 1)
        return vehicles.reshape(*self.layer_shape, *self.shape)

    def counted_layers(self, counts: Links) -> Floats:
        """(count, period, class): one where a count includes a layer.

        Any other traffic is in the counts that include the classes that it looks like.
        """
        if counts.layers is None:
            return np.ones((len(counts.names), *self.layer_shape))
        is_included = counts.layers @ self.class_segments.T > 0
        if self.is_part_of_traffic:
            is_included[..., -1] = is_included[..., self._like_other_traffic()].all(-1)
        return np.asarray(is_included, float)

    def _like_other_traffic(self) -> list[int]:
        """The table's largest class of cars, or all its classes if none is of cars."""
        names = self.layer_names[1][:-1]
        cars = [k for k, name in enumerate(names) if vehicle_kind(name) == "car"]
        if not (cars and self.problem.segments):
            return list(range(len(names)))
        trips = np.zeros(len(self.class_segments))
        for totals in self.problem.segments.totals:
            if totals is not None:
                trips += self.class_segments @ totals.sum(0)
        return [max(cars, key=trips.__getitem__)]

    def empty_routes(self, wanted: Mask, weights: Floats | None = None) -> RouteSet:
        """The set of routes for the `wanted` (row, column) cells, before its first round.

        A user's own shares need no rounds. `weights` are those of `RouteSet.empty`.
        """
        traffic = self.traffic
        if traffic.loadings:
            network = traffic.network
            sides = [[loading] for loading in traffic.loadings]
            for side, loadings in enumerate(sides):
                zones = self.problem.shape[side]
                if self.gateways:
                    loadings.append(_at_nodes(self.gateways[side], zones))
                if self.has_way_home:
                    turned = _turned(network, traffic.loadings[1 - side], side)
                    loadings.append(replace(turned, zones=turned.zones + self.outward_shape[side]))
            traffic = replace(traffic, loadings=(_joined(sides[0]), _joined(sides[1])))
        return empty_routes(traffic, wanted, weights, self.fleet.barred)

    def stored_routes(self, fit: TrafficFit) -> RouteSet:
        """The routes that a finished run had, for all the cells."""
        wanted = np.ones(self.shape, bool)
        assignment = fit.assignment
        if assignment is not None and not fit.add_up:
            return self._with_fixed_shares(assignment, wanted)
        rounds = () if assignment is None else assignment.costs
        return reduce(RouteSet.extended, rounds, self.empty_routes(wanted))

    def _with_fixed_shares(self, assignment: Assignment, wanted: Mask) -> RouteSet:
        """An earlier release's routes: each round has its weight, and its own sample of places."""
        samples = np.arange(SAMPLES)
        rounds = (
            self.empty_routes(wanted, weight * (samples == number % SAMPLES)).extended(costs)
            for number, (weight, costs) in enumerate(
                zip(assignment.weights, assignment.costs, strict=True)
            )
        )
        return reduce(RouteSet.joined, rounds)


def occupied(vehicles: Floats) -> Mask:
    """(row, column): the cells of a layered table that have vehicles in any layer."""
    return np.asarray(vehicles.any((0, 1)))


def empty_routes(
    traffic: Traffic, wanted: Mask, weights: Floats | None = None, barred: Mask | None = None
) -> RouteSet:
    """The set of routes for the `wanted` pairs of the traffic's zones, as in `RouteSet.empty`."""
    network = traffic.network
    shares = traffic.route_shares
    if shares:  # they have had any congestion already
        network = replace(network, congestion=None)
        shape = len(wanted), wanted.shape[1]
        return RouteSet.of_shares(network, shape, shares.links, shares.cells, shares.shares)
    assert traffic.loadings
    network = _at_period(network, traffic.capacity_factor)
    return RouteSet.empty(network, PathGraph(network, traffic.loadings), wanted, weights, barred)


def _at_period(network: LinkNetwork, capacity_factor: float) -> LinkNetwork:
    """The network with its capacities multiplied by a factor."""
    law = network.congestion
    if law is None or capacity_factor == 1:
        return network
    return replace(network, congestion=replace(law, capacities=law.capacities * capacity_factor))


def _at_nodes(nodes: Ints, first_zone: int) -> Loading:
    """A loading of one zone at each of these nodes."""
    places = np.arange(len(nodes))
    return Loading(first_zone + places, np.ones(len(nodes)), places, nodes, np.zeros(len(nodes)))


def _joined(loadings: list[Loading]) -> Loading:
    """The places of several loadings in one. No two may have the same zone."""
    firsts = np.cumsum([0, *(len(loading.zones) for loading in loadings)])
    return Loading(
        np.concatenate([loading.zones for loading in loadings]),
        np.concatenate([loading.shares for loading in loadings]),
        np.concatenate([x.places + first for x, first in zip(loadings, firsts, strict=False)]),
        np.concatenate([loading.nodes for loading in loadings]),
        np.concatenate([loading.times for loading in loadings]),
    )


def _turned(network: LinkNetwork, loading: Loading, side: int) -> Loading:
    """A loading of the other side, for trips that start there (side 0) or end there (side 1).

    An entrance on a road that only leads the wrong way, as at the edge of a map, moves to the
    nearest node that serves. That is usually on the opposite carriageway.
    """
    if network.positions is None or network.centroid_nodes is not None:
        return loading
    usable = reach(network, network.times)[side]
    serving = np.unique(network.ends[usable, side])
    serving = serving[~np.isnan(network.positions[serving, 0])]
    is_moved = ~np.isin(loading.nodes, serving) & ~np.isnan(network.positions[loading.nodes, 0])
    nodes = loading.nodes.copy()
    nearest = KDTree(network.positions[serving]).query(network.positions[nodes[is_moved]])[1]
    nodes[is_moved] = serving[nearest]
    return replace(loading, nodes=nodes)
