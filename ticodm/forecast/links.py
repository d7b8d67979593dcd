"""A forecast's link flows: each draw keeps its base draw's road times, and is assigned again."""

from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from ticodm.forecast.pivot import DO_NOTHING, WITH_SCENARIO, Pivot
from ticodm.forecast.scenario import Zoning
from ticodm.models.layers.layers import ExpectedShares, Layers
from ticodm.models.sampler import LINK_COST, LINK_DELAY, OTHER_EFFECT, Arrays
from ticodm.models.traffic.link_flows import LinkFlows, assignment_of
from ticodm.models.traffic.loading import Demand, occupied
from ticodm.models.traffic.remarks import route_remarks
from ticodm.models.traffic.route_model import Assigned, routes_in_use
from ticodm.models.traffic.unexplained import UNCHECKED_SIZES, on_typical_link
from ticodm.network.day import Day, assign_day, reassign_day, settle_day
from ticodm.network.road_times import RoadTimes
from ticodm.network.routes import RouteSet
from ticodm.posterior.vehicles import with_other_traffic
from ticodm.problem.findings import TrafficFit
from ticodm.problem.problem import Problem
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

    def __init__(self, pivot: Pivot, base: Problem, layers: Layers | None) -> None:
        """`base` is the base run's problem with its learned layers, and `layers` the scenario's."""
        problem = pivot.future.problem
        assert problem.traffic
        self.traffic = problem.traffic
        self._states = states = _States(pivot, base, layers)
        base_fit = states.base_fit
        reference = states.likeliest.day
        findings = replace(
            base_fit,
            assignment=assignment_of(reference),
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
        demand = states.demands[WITH_SCENARIO]
        super().__init__(demand, states, findings)
        self.tell(*remarks, *route_remarks(demand, reference, findings))

    def compared(self, draw: int | None, before: Floats, after: Floats) -> tuple[Floats, Floats]:
        """The (link,) flows of doing nothing and of the scenario, for one draw's expected tables.

        Both tables are on the scenario's zones. With no `draw`, they are the mean ones.
        """
        states = self._states
        old, new = states.references
        if draw is not None:
            routing = states.base.routing(draw)
            old = states.settle(DO_NOTHING, before * states.shares[DO_NOTHING], routing)
            new = states.settle(WITH_SCENARIO, after * states.shares[WITH_SCENARIO], routing)
        return old.flows.sum((0, 1)), new.flows.sum((0, 1))


class _States:
    """The routes of doing nothing and of the scenario, which are indexed by state.

    Both start from the base run's rounds, so that they differ only where the scenario does.
    """

    def __init__(self, pivot: Pivot, base: Problem, layers: Layers | None) -> None:
        self.base = pivot.base
        problem, zoning, traffics = pivot.future.problem, pivot.future.zoning, pivot.future.traffics
        assert traffics and base.traffic and pivot.base.findings.traffic
        self._base_network = base.traffic.network
        self.base_fit = base_fit = _on_zones(pivot.base.findings.traffic, base, problem, zoning)
        self._times = [RoadTimes(traffic.network) for traffic in traffics]
        unchanged = replace(problem, traffic=traffics.before)
        self.demands = [Demand.of_run(state, base_fit) for state in (unchanged, problem)]
        before = pivot.do_nothing(pivot.mean)
        after = pivot.with_scenario(None, pivot.mean)
        base_layers = Layers(base) if base.is_layered else None
        old_shares = ExpectedShares(base_layers, before).usual * np.ones(base.shape)
        self.shares = [
            np.array([[zoning.across(layer) for layer in period] for period in old_shares]),
            ExpectedShares(layers, after).usual,
        ]

        self._mean = pivot.base.routing(None)
        tables = [
            self._vehicles(state, table * self.shares[state], self._mean)
            for state, table in enumerate((zoning.across(before), after))
        ]
        wanted = occupied(tables[DO_NOTHING] + tables[WITH_SCENARIO])
        empty = [demand.empty_routes(wanted) for demand in self.demands]
        is_one_network = traffics.before is traffics.after
        dispersion = base_fit.stored_dispersion(pivot.base.draws)
        if dispersion is not None and base_fit.assignment:
            self.dispersion, rounds = dispersion, base_fit.assignment.costs
            route_set = self._replayed(empty[DO_NOTHING], rounds, DO_NOTHING)
            delays = self._padded(self._mean.get(LINK_DELAY))
        else:
            first = assign_day(
                empty[DO_NOTHING], self.demands[DO_NOTHING].fleet, tables[DO_NOTHING]
            )
            self.dispersion, route_set, delays = first.dispersion, first.route_set, first.delays

        def settled(state: int, routes: RouteSet, start: Floats) -> Day:
            costs = self._carried(self._mean.get(LINK_COST), state)
            fleet = self.demands[state].fleet
            return reassign_day(routes, fleet, tables[state], costs, self.dispersion, start)

        old = settled(DO_NOTHING, route_set, delays)
        route_set = old.route_set
        if not is_one_network:
            rounds = np.array(route_set.rounds)[:, : len(self._base_network)]
            route_set = self._replayed(empty[WITH_SCENARIO], rounds, WITH_SCENARIO)
        new = settled(WITH_SCENARIO, route_set, old.delays)
        if is_one_network and new.route_set is not route_set:
            old = settled(DO_NOTHING, new.route_set, old.delays)
        self.references = old, new

    @property
    def likeliest(self) -> Assigned:
        """The scenario's equilibrium for its mean table."""
        return Assigned(self.references[WITH_SCENARIO], self._mean.get(OTHER_EFFECT, np.zeros(0)))

    def draw(self, rng: Generator, trips: Floats, number: int | None) -> Assigned:
        """The scenario's equilibrium for the layered trips of the draw with this number."""
        routing = self.base.routing(number)
        effects = routing.get(OTHER_EFFECT, np.zeros(0))
        return Assigned(self.settle(WITH_SCENARIO, trips, routing), effects)

    def settle(self, state: int, trips: Floats, routing: Arrays) -> Day:
        """The equilibrium of layered trips in one state, under a base draw's stored `routing`."""
        reference = self.references[state]
        vehicles = self._vehicles(state, trips, routing)
        delays = reference.delays
        if LINK_DELAY in routing:  # it starts as far from the mean as the base draw was
            delays = np.maximum(
                delays + self._padded(routing[LINK_DELAY] - self._mean[LINK_DELAY]), 0
            )
        route_set = routes_in_use(reference.route_set, vehicles)
        costs = self._carried(routing.get(LINK_COST), state)
        inputs = reference.fleet, vehicles, costs, self.dispersion, delays
        return settle_day(route_set, *inputs, _DRAW_GAP, _DRAW_STEPS)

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
        """(period, link): the base network's delays, or none, with zeros for any new links."""
        periods = self.demands[WITH_SCENARIO].layer_shape[0]
        padded = np.zeros((periods, len(self._times[WITH_SCENARIO].network)))
        padded[:, : len(self._base_network)] = 0 if delays is None else delays
        return padded

    def _vehicles(self, state: int, trips: Floats, routing: Arrays) -> Floats:
        """A state's vehicles for some layered trips, with a base draw's other traffic."""
        demand = self.demands[state]
        return with_other_traffic(demand.vehicles(trips), demand, self.base_fit, routing)


def _on_zones(fit: TrafficFit, base: Problem, problem: Problem, zoning: Zoning) -> TrafficFit:
    """A base run's findings, with any other traffic moved to the cells of a scenario's vehicles."""
    other = fit.other_traffic
    if other is None:
        return fit
    old, new = Demand.of_run(base, fit), Demand.of_run(problem, fit)
    places = []
    for axis in (0, 1):
        gateways = np.arange(new.problem.shape[axis], new.outward_shape[axis])
        homeward = new.outward_shape[axis] + zoning.places[1 - axis]
        places.append(np.concatenate([zoning.places[axis], gateways, homeward]))
    rows, columns = np.divmod(other.cells, old.shape[1])
    cells = places[0][rows] * new.shape[1] + places[1][columns]
    return replace(fit, other_traffic=replace(other, cells=cells))
