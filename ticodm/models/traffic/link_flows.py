"""The stage that loads each table on the network, at road times of its own."""

import warnings
from typing import Protocol

import numpy as np
from numpy.random import Generator

from ticodm.models.layers.splitting import Split
from ticodm.models.sampler import (
    BY_SEGMENT,
    LINK_COST,
    LINK_DELAY,
    LINK_FLOW,
    ROUTING,
    TABLE,
    THROUGH,
    TURN_FLOW,
    Arrays,
    Batch,
    Expected,
    Stage,
)
from ticodm.models.traffic.loading import through_block, vehicles_per_trip, zone_names
from ticodm.network.assignment import Equilibrium
from ticodm.network.links import Assignment, LinkNetwork
from ticodm.network.loading import neighbour_counts
from ticodm.problem.findings import TrafficFit
from ticodm.problem.problem import Problem
from ticodm.problem.sums import Gaussian, Links
from ticodm.problem.traffic import Traffic
from ticodm.remarks import Remark, texts
from ticodm.support.arrays import Floats, Ints, Mask


class Routing(Protocol):
    """What gives each table of vehicles its equilibrium."""

    @property
    def reference(self) -> Equilibrium:
        """The equilibrium of the expected table."""

    def draw(self, rng: Generator, vehicles: Floats, number: int | None) -> Equilibrium:
        """That of one draw's (origin, destination) vehicles. `number` is as in `Batch.first`."""


class LinkFlows(Stage):
    """The stage that assigns each table. Its flows are nothing but that table on its routes."""

    def __init__(
        self, problem: Problem, routing: Routing, findings: TrafficFit, shares: Floats | float
    ) -> None:
        """`shares` is the share of each pair's trips that is expected to use the network."""
        traffic = problem.traffic
        assert traffic
        self.findings = findings
        self._routing = routing
        self._shares = shares
        self._layers = traffic.segments
        self._per_trip = vehicles_per_trip(problem, findings.factor)
        self._is_reported = problem.space.reported
        self._through = through_block(problem)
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
            dimensions |= {LINK_DELAY: ("link",)} if network.congestion else {}
        if findings.gateways or (traffic.has_through_trips and not self._is_reported.all()):
            dimensions[THROUGH] = ("entry", "exit")
            origins, destinations = zone_names(problem, findings.gateways)
            coordinates |= {
                "entry": origins[self._through[0]],
                "exit": destinations[self._through[1]],
            }
        self.dimensions = dimensions
        self.coordinates = coordinates
        expected = self._variables(routing.reference)
        self.stand_ins = {name: expected[name] for name in ROUTING if name in expected}

    def tell(self, *remarks: Remark) -> None:
        """Keep these remarks for the run's summary, and give their warnings now."""
        self.remarks = remarks
        for message in texts(remarks, "warning"):
            warnings.warn(message, stacklevel=3)

    def apply(self, rng: Generator, batch: Batch) -> None:
        """Add the flows of the batch's tables, in vehicles, and what their routes follow from."""
        trips = tables = batch.arrays[TABLE]
        if self._layers is not None:
            # Only the pairs that are reported are split. The others take their expected shares.
            trips = tables * self._shares
            trips[(tables > 0) & self._is_reported] = batch.arrays[BY_SEGMENT][:, self._layers].sum(
                1
            )
        draws = []
        for k, table in enumerate(trips):
            number = None if batch.first is None else batch.first + k
            draws.append(self._variables(self._routing.draw(rng, table * self._per_trip, number)))
        for name in self.dimensions:
            batch.arrays[name] = np.array([draw[name] for draw in draws], np.float32)

    def expect(self, expected: Expected) -> None:
        """Add the same for the expected table, at the likeliest road times."""
        settled = self._routing.reference
        if self._layers is not None and expected.layers is not None:
            # Its split may differ a little from the one that the routes were found with.
            trips = expected.layers.sum(0)[list(self._layers)].sum(0)
            table = settled.table.copy()
            np.copyto(
                table[: len(trips), : trips.shape[1]],
                trips * self._per_trip,
                where=self._is_reported,
            )
            settled = settled._replace(table=table, flows=settled.routes.load(table))
        expected.arrays |= self._variables(settled)

    def _variables(self, settled: Equilibrium) -> Arrays:
        """The stored variables of one equilibrium."""
        arrays = {LINK_FLOW: settled.flows, LINK_COST: settled.free_costs}
        arrays |= {LINK_DELAY: settled.delays, THROUGH: settled.table[self._through]}
        if len(self._turns):
            links = len(settled.flows)
            width = links + len(settled.routes.route_set.network.turns.links)
            arrays[TURN_FLOW] = settled.movements(width)[links + self._turns]
        return {name: arrays[name] for name in self.dimensions}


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


def assignment_of(settled: Equilibrium) -> Assignment | None:
    """What a run stores of its set of routes, or None if they are a user's own."""
    route_set = settled.routes.route_set
    if not route_set.paths:
        return None
    return Assignment(
        np.array(route_set.rounds), np.zeros(0), settled.gap, bool(settled.delays.any())
    )


def network_shares(split: Split | None, traffic: Traffic, table: Floats) -> Floats | float:
    """The share of each pair's trips that is expected to use the network, or 1 if all do."""
    if split is None or traffic.segments is None:
        return 1.0
    return np.asarray(split.layers.table_shares(table)[:, list(traffic.segments)].sum((0, 1)))
