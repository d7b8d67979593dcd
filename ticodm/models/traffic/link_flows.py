"""The stage that loads each table on the network, at road times of its own."""

import warnings
from collections.abc import Iterator
from typing import Protocol

import numpy as np
from numpy.random import Generator

from ticodm.models.layers.segment_odds import PairIndices
from ticodm.models.layers.splitting import on_all_pairs
from ticodm.models.sampler import (
    BY_CLASS,
    LAYER_TRIPS,
    LINK_COST,
    LINK_DELAY,
    LINK_FLOW,
    OTHER_EFFECT,
    TABLE,
    THROUGH,
    TURN_FLOW,
    Arrays,
    Batch,
    Expected,
    Stage,
)
from ticodm.models.traffic.loading import Demand
from ticodm.models.traffic.route_model import Assigned
from ticodm.network.day import Day
from ticodm.network.links import Assignment, LinkNetwork
from ticodm.network.loading import neighbour_counts
from ticodm.problem.findings import TrafficFit
from ticodm.problem.problem import Problem
from ticodm.problem.sums import Gaussian, Links
from ticodm.remarks import Remark, texts
from ticodm.support.arrays import Floats, Ints, Mask

_LAYER_AXES = ("period", "vehicle_class")


class Routing(Protocol):
    """What gives each table its equilibrium."""

    @property
    def likeliest(self) -> Assigned:
        """That of the expected table."""

    def draw(self, rng: Generator, trips: Floats, number: int | None) -> Assigned:
        """That of one draw's layered table. `number` is as in `Batch.first`."""


class LinkFlows(Stage):
    """The stage that assigns each table. Its flows are nothing but its vehicles on their routes."""

    def __init__(self, demand: Demand, routing: Routing, findings: TrafficFit) -> None:
        problem, traffic = demand.problem, demand.traffic
        self.findings = findings
        self._demand = demand
        self._routing = routing
        self._turns = reported_turns(problem)
        network = traffic.network
        dimensions: dict[str, tuple[str, ...]] = {LINK_FLOW: ("link",)}
        coordinates = {"link": network.link_ids.tolist()}
        if len(self._turns):
            dimensions[TURN_FLOW] = ("turn",)
            links = network.link_ids[network.turns.links[self._turns]]
            coordinates["turn"] = [f"{one} to {other}" for one, other in links]
        if not traffic.route_shares:
            dimensions[LINK_COST] = ("link",)
            if network.congestion:
                dimensions[LINK_DELAY] = ("period", "link") if problem.space.periods else ("link",)
        if findings.gateways or (traffic.has_through_trips and not problem.space.reported.all()):
            dimensions[THROUGH] = ("entry", "exit")
            rows, columns = demand.through_block
            coordinates |= {
                "entry": demand.zone_names[0][rows],
                "exit": demand.zone_names[1][columns],
            }
        if findings.other_traffic:
            dimensions[OTHER_EFFECT] = ("effect",)
            coordinates["effect"] = [str(number) for number in range(len(findings.other_traffic))]
        if problem.space.periods or demand.layer_shape[1] > 1:
            coordinates |= dict(zip(_LAYER_AXES, demand.layer_names, strict=True))
            for name in [name for name in BY_CLASS if name in dimensions]:
                dimensions[BY_CLASS[name]] = (*_LAYER_AXES, *dimensions[name])
        self.dimensions = dimensions
        self.coordinates = coordinates
        expected = self._variables(routing.likeliest)
        self.stand_ins = {
            name: x for name, x in expected.items() if name not in (LINK_FLOW, TURN_FLOW)
        }

    def tell(self, *remarks: Remark) -> None:
        """Keep these remarks for the run's summary, and give their warnings now."""
        self.remarks = remarks
        for message in texts(remarks, "warning"):
            warnings.warn(message, stacklevel=3)

    def apply(self, rng: Generator, batch: Batch) -> None:
        """Add the flows of the batch's tables, in vehicles, and what their routes follow from."""
        draws = []
        for k, trips in enumerate(_layered_tables(batch)):
            number = None if batch.first is None else batch.first + k
            draws.append(self._variables(self._routing.draw(rng, trips, number)))
        for name in self.dimensions:
            batch.arrays[name] = np.array([draw[name] for draw in draws], np.float32)

    def expect(self, expected: Expected) -> None:
        """Add the same for the expected table, at the likeliest road times."""
        day, effects = self._routing.likeliest
        if expected.layers is not None:
            # Its split may differ a little from the one that the routes were found with.
            vehicles = self._demand.vehicles(expected.layers)
            is_of_table = vehicles > 0
            day = day.with_vehicles(np.where(is_of_table, vehicles, day.vehicles))
        expected.arrays |= self._variables(Assigned(day, effects))

    def _variables(self, assigned: Assigned) -> Arrays:
        """The stored variables of one equilibrium."""
        day = assigned.day
        by_layer = {LINK_FLOW: day.flows, THROUGH: day.vehicles[:, :, *self._demand.through_block]}
        if len(self._turns):
            links = len(day.free_costs)
            width = links + len(day.route_set.network.turns.links)
            by_layer[TURN_FLOW] = day.movements(width)[..., links + self._turns]
        delays = day.delays if self._demand.problem.space.periods else day.delays[0]
        arrays = {
            LINK_COST: day.free_costs,
            LINK_DELAY: delays,
            OTHER_EFFECT: assigned.other_effects,
        }
        for name, values in by_layer.items():
            arrays |= {name: values.sum((0, 1)), BY_CLASS[name]: values}
        return {name: arrays[name] for name in self.dimensions}


def _layered_tables(batch: Batch) -> Iterator[Floats]:
    """(period, segment, origin, destination): each of a batch's tables, by its layers."""
    first = 0
    for table in batch.arrays[TABLE]:
        if LAYER_TRIPS not in batch.arrays:
            yield table[None, None]
            continue
        pairs = PairIndices(*np.nonzero(table))
        last = first + len(pairs.rows)
        yield on_all_pairs(batch.arrays[LAYER_TRIPS][first:last], pairs, table.shape)
        first = last


def reported_turns(problem: Problem) -> Ints:
    """The numbers of the turns that a run reports: those allowed at junctions, and any counted.

    A U-turn from a centroid back to itself is left out, unless a trip could make it.
    """
    traffic = problem.traffic
    assert traffic
    if not traffic.reports_turns:
        return np.zeros(0, np.int64)
    network = traffic.network
    turns = network.turns
    nodes = network.ends[turns.links[:, 0], 1]
    is_reported = (neighbour_counts(network)[nodes] > 2) & ~_returns_to_centroid(network)
    if network.terminal is not None:
        is_reported &= ~network.terminal[nodes]
    if network.banned_turns is not None:
        is_reported[turns.number(*network.banned_turns.T)] = False
    for counts in problem.select(Links, Gaussian):
        movements = counts.of.incidence.indices
        is_reported[movements[movements >= len(network)] - len(network)] = True
    return np.flatnonzero(is_reported)


def _returns_to_centroid(network: LinkNetwork) -> Mask:
    """(turn,): whether each leads from a centroid back to it, where no route has a reason to.

    A route that may pass through a centroid could do so to get round a turn that is banned there.
    """
    is_centroid = np.zeros(len(network.node_ids), bool)
    if network.centroid_nodes is not None:
        is_centroid[network.centroid_nodes] = True
    if network.banned_turns is not None:
        is_centroid[network.ends[network.banned_turns[:, 0], 1]] = False
    if network.terminal is not None:
        is_centroid |= network.terminal
    from_links, into_links = network.turns.links.T
    starts, ends = network.ends[from_links, 0], network.ends[into_links, 1]
    return np.asarray((starts == ends) & is_centroid[starts])


def assignment_of(day: Day) -> Assignment | None:
    """What a run stores of its set of routes, or None if they are a user's own."""
    route_set = day.route_set
    if not route_set.paths:
        return None
    return Assignment(np.array(route_set.rounds), np.zeros(0), day.gap, bool(day.delays.any()))
