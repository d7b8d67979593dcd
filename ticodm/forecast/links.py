"""A forecast's link flows: each draw keeps its base draw's road times, and is assigned again."""

from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from ticodm.forecast.pivot import DO_NOTHING, WITH_SCENARIO, Pivot
from ticodm.models.layers.layers import Layers
from ticodm.models.layers.splitting import Split
from ticodm.models.sampler import LINK_COST, LINK_DELAY, THROUGH, Arrays
from ticodm.models.traffic.link_flows import LinkFlows, assignment_of, network_shares
from ticodm.models.traffic.loading import empty_routes, vehicles_per_trip, with_gateways
from ticodm.models.traffic.remarks import route_remarks
from ticodm.models.traffic.route_model import routes_in_use
from ticodm.models.traffic.unexplained import UNCHECKED_SIZES, on_typical_link
from ticodm.network.assignment import Equilibrium, assign, equilibrium, reassign
from ticodm.network.road_times import RoadTimes
from ticodm.network.routes import RouteSet
from ticodm.remarks import Remark, warning
from ticodm.support.arrays import Floats

# The duality gap and the most steps of a draw's equilibria, whose differences are reported.
_DRAW_GAP, _DRAW_STEPS = 1e-5, 40
_EARLIER_RELEASE = (
    "The base run is of an earlier release, whose link flows had an error added to each link. This "
    "forecast assigns its tables at the network's own times, so its flows add up, but they are "
    "further from any counts. Make the base run again to learn the routes from the counts."
)


class ForecastLinks(LinkFlows):
    """The stage that assigns a forecast's tables, and the source of the changes on its links."""

    def __init__(self, pivot: Pivot, split: Split | None) -> None:
        problem = pivot.future.problem
        base_fit = pivot.base.findings.traffic
        assert problem.traffic and base_fit
        self.traffic = problem.traffic
        self._states = states = _States(pivot, split)
        findings = replace(
            base_fit,
            assignment=assignment_of(states.reference),
            checks=None,
            dispersion=states.dispersion,
            draw_dispersion=None,
        )
        remarks: list[Remark] = []
        if not base_fit.add_up:
            sizes = tuple(UNCHECKED_SIZES.tolist())
            findings = replace(
                findings, route_errors=sizes, route_error=on_typical_link(UNCHECKED_SIZES)
            )
            remarks.append(
                warning(_EARLIER_RELEASE) if base_fit.checks else Remark(_EARLIER_RELEASE)
            )
        super().__init__(problem, states, findings, states.shares)
        self.tell(*remarks, *route_remarks(problem, states.reference, findings))

    def compared(self, draw: int | None, before: Floats, after: Floats) -> tuple[Floats, Floats]:
        """The (link,) flows of doing nothing and of the scenario, for one draw's expected tables.

        Both tables are on the scenario's zones. With no `draw`, they are the mean ones.
        """
        states = self._states
        if draw is None:
            return states.references[DO_NOTHING].flows, states.reference.flows
        routing = states.base.routing(draw)
        old, new = (
            states.settle(state, table * states.per_trip[state], routing).flows
            for state, table in ((DO_NOTHING, before), (WITH_SCENARIO, after))
        )
        return old, new


class _States:
    """The routes of doing nothing and of the scenario, which are indexed by state.

    Both start from the base run's rounds, so that they differ only where the scenario does.
    """

    def __init__(self, pivot: Pivot, split: Split | None) -> None:
        self.base = pivot.base
        base, base_fit = pivot.base.problem, pivot.base.findings.traffic
        problem, zoning, traffics = pivot.future.problem, pivot.future.zoning, pivot.future.traffics
        assert traffics and base.traffic and base_fit
        self._base_network = base.traffic.network
        self._gateways = base_fit.gateways
        self._times = [RoadTimes(traffic.network) for traffic in traffics]
        before = pivot.do_nothing(pivot.mean)
        after = pivot.with_scenario(None, pivot.mean)
        base_split = Split(Layers(base)) if base.traffic.segments else None
        base_per_trip = vehicles_per_trip(base, base_fit.factor) * network_shares(
            base_split, base.traffic, before
        )
        self.shares = network_shares(split, traffics.after, after)
        per_trip = vehicles_per_trip(problem, base_fit.factor) * self.shares
        self.per_trip = zoning.across(base_per_trip), per_trip

        self._mean = pivot.base.routing(None)
        tables = [zoning.across(before * base_per_trip), after * per_trip]
        tables = [self._with_through(table, self._mean) for table in tables]
        wanted = (tables[DO_NOTHING] + tables[WITH_SCENARIO]) > 0
        empty = [empty_routes(traffic, wanted, self._gateways) for traffic in traffics]
        is_one_network = traffics.before is traffics.after
        dispersion = base_fit.stored_dispersion(pivot.base.draws)
        if dispersion is not None and base_fit.assignment:
            self.dispersion, rounds = dispersion, base_fit.assignment.costs
            route_set = self._replayed(empty[DO_NOTHING], rounds, DO_NOTHING)
            delays = self._padded(self._mean.get(LINK_DELAY))
        else:
            first = assign(empty[DO_NOTHING], tables[DO_NOTHING])
            self.dispersion, route_set, delays = (
                first.dispersion,
                first.routes.route_set,
                first.delays,
            )

        def settled(state: int, routes: RouteSet, start: Floats) -> Equilibrium:
            costs = self._carried(self._mean.get(LINK_COST), state)
            return reassign(routes, tables[state], costs, self.dispersion, start)

        old = settled(DO_NOTHING, route_set, delays)
        route_set = old.routes.route_set
        if not is_one_network:
            rounds = np.array(route_set.rounds)[:, : len(self._base_network)]
            route_set = self._replayed(empty[WITH_SCENARIO], rounds, WITH_SCENARIO)
        self.reference = settled(WITH_SCENARIO, route_set, old.delays)
        if is_one_network and self.reference.routes.route_set is not route_set:
            old = settled(DO_NOTHING, self.reference.routes.route_set, old.delays)
        self.references = old, self.reference

    def draw(self, rng: Generator, vehicles: Floats, number: int | None) -> Equilibrium:
        """The scenario's equilibrium for the vehicles of the draw with this number."""
        return self.settle(WITH_SCENARIO, vehicles, self.base.routing(number))

    def settle(self, state: int, vehicles: Floats, routing: Arrays) -> Equilibrium:
        """The equilibrium of some vehicles in one state, under a base draw's stored `routing`."""
        reference = self.references[state]
        table = self._with_through(vehicles, routing)
        delays = reference.delays
        if LINK_DELAY in routing:  # it starts as far from the mean as the base draw was
            delays = np.maximum(
                delays + self._padded(routing[LINK_DELAY] - self._mean[LINK_DELAY]), 0
            )
        route_set = routes_in_use(reference.routes.route_set, table)
        costs = self._carried(routing.get(LINK_COST), state)
        return equilibrium(route_set, table, costs, self.dispersion, delays, _DRAW_GAP, _DRAW_STEPS)

    def _replayed(self, empty: RouteSet, rounds: NDArray[Any], state: int) -> RouteSet:
        """An empty set of routes, after the base run's rounds are carried to a state's network."""
        return reduce(RouteSet.extended, (self._carried(costs, state) for costs in rounds), empty)

    def _carried(self, costs: Floats | None, state: int) -> Floats:
        """(link,): a state's costs, which are as far from the coded ones as these base costs are.

        A link whose time is changed keeps its ratio, and a new link takes that of its class.
        """
        times, base = self._times[state], self._base_network
        network = times.network
        if costs is None:
            return network.free_costs
        old = slice(len(base))
        changes = costs - base.free_costs
        of_class = np.bincount(
            times.classes[old], changes * ~times.is_connector[old], times.classes.max() + 1
        )
        of_class = of_class / (np.bincount(times.classes[old], base.times, len(of_class)) + 1e-12)
        carried = network.times * of_class[times.classes]
        least = np.where(times.is_connector[old], times.typical_time, 1e-9)  # as in `RoadTimes`
        carried[old] = (
            changes * np.maximum(network.times[old], least) / np.maximum(base.times, least)
        )
        return np.asarray(network.free_costs + carried)

    def _padded(self, delays: Floats | None) -> Floats:
        """(link,): the base network's delays, or none, with zeros for any new links."""
        padded = np.zeros(len(self._times[WITH_SCENARIO].network))
        padded[: len(self._base_network)] = 0 if delays is None else delays
        return padded

    def _with_through(self, vehicles: Floats, routing: Arrays) -> Floats:
        """A table of vehicles, with the base draw's through traffic between any gateways."""
        if not self._gateways:
            return vehicles
        entries, exits = map(len, self._gateways)
        return with_gateways(vehicles, routing[THROUGH][-entries:, -exits:])
