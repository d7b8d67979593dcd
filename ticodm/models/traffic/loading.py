"""From a problem's trips to the vehicles that are assigned, and the routes that those can take.

The table of vehicles may be larger than the problem's: after its zones come any *gateways*, where
through traffic enters and leaves a map of streets. Its *through block* is the pairs with neither
end in the area, which a run's own table does not hold.
"""

from dataclasses import replace
from functools import reduce

import numpy as np

from ticodm.network.links import Assignment, LinkNetwork, Loading
from ticodm.network.paths import PathGraph
from ticodm.network.routes import SAMPLES, RouteSet
from ticodm.problem.findings import TrafficFit
from ticodm.problem.problem import Problem
from ticodm.problem.traffic import Traffic
from ticodm.support.arrays import Floats, Ints, Mask

GatewayNodes = tuple[Ints, Ints] | None  # the nodes of entry and of exit


def vehicles_per_trip(problem: Problem, factor: float) -> Floats:
    """(origin, destination): the `factor`, or zero for a pair whose trips are not assigned."""
    assert problem.traffic
    return np.asarray(factor * (problem.space.reported | problem.traffic.has_through_trips), float)


def with_gateways(table: Floats, through: Floats | None) -> Floats:
    """An (origin, destination) table, with any (entry, exit) table of the gateways after it."""
    if through is None:
        return table
    whole = np.pad(table, [(0, size) for size in through.shape])
    whole[len(table) :, table.shape[1] :] = through
    return whole


def through_block(problem: Problem) -> tuple[slice, slice]:
    """The rows and columns of a table of vehicles that are external zones or gateways."""
    rows, columns = problem.space.inside
    return slice(rows.stop, None), slice(columns.stop, None)


def zone_names(problem: Problem, gateways: GatewayNodes) -> tuple[list[str], list[str]]:
    """The ids of the rows and of the columns of a table of vehicles."""
    assert problem.traffic
    nodes = problem.traffic.network.node_ids
    entries, exits = (
        [f"outside at node {nodes[k]}" for k in side] for side in gateways or ((), ())
    )
    return [*problem.origins, *entries], [*problem.destinations, *exits]


def empty_routes(
    traffic: Traffic, wanted: Mask, gateways: GatewayNodes = None, weights: Floats | None = None
) -> RouteSet:
    """The set of routes for the `wanted` cells of a table of vehicles, before its first round.

    A user's own shares need no rounds. `weights` are those of `RouteSet.empty`.
    """
    network = traffic.network
    shape = len(wanted), wanted.shape[1]
    shares = traffic.route_shares
    if shares:  # they have had any congestion already
        network = replace(network, congestion=None)
        return RouteSet.of_shares(network, shape, shares.links, shares.cells, shares.shares)
    assert traffic.loadings
    origins, destinations = traffic.loadings
    if gateways:
        origins = _with_nodes(origins, gateways[0], shape[0])
        destinations = _with_nodes(destinations, gateways[1], shape[1])
    network = _at_period(network, traffic.capacity_factor)
    return RouteSet.empty(network, PathGraph(network, (origins, destinations)), wanted, weights)


def stored_routes(traffic: Traffic, fit: TrafficFit, wanted: Mask) -> RouteSet:
    """The routes that a finished run had, for the `wanted` cells of its table of vehicles."""
    assignment = fit.assignment
    if assignment is not None and not fit.add_up:
        return _with_fixed_shares(traffic, assignment, wanted)
    rounds = () if assignment is None else assignment.costs
    return reduce(RouteSet.extended, rounds, empty_routes(traffic, wanted, fit.gateways))


def _with_fixed_shares(traffic: Traffic, assignment: Assignment, wanted: Mask) -> RouteSet:
    """The routes of an earlier release: each round has its weight, and its own sample of places."""
    samples = np.arange(SAMPLES)
    rounds = (
        empty_routes(traffic, wanted, None, weight * (samples == number % SAMPLES)).extended(costs)
        for number, (weight, costs) in enumerate(
            zip(assignment.weights, assignment.costs, strict=True)
        )
    )
    return reduce(RouteSet.joined, rounds)


def _at_period(network: LinkNetwork, capacity_factor: float) -> LinkNetwork:
    """The network with its capacities multiplied by a factor."""
    law = network.congestion
    if law is None or capacity_factor == 1:
        return network
    return replace(network, congestion=replace(law, capacities=law.capacities * capacity_factor))


def _with_nodes(loading: Loading, nodes: Ints, zones: int) -> Loading:
    """The loading with the last of so many `zones` each at one of these nodes."""
    added = np.arange(len(nodes))
    return Loading(
        np.append(loading.zones, zones - len(nodes) + added),
        np.append(loading.shares, np.ones(len(nodes))),
        np.append(loading.places, len(loading.zones) + added),
        np.append(loading.nodes, nodes),
        np.append(loading.times, np.zeros(len(nodes))),
    )
