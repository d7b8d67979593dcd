"""Setting up a run's traffic: finding the routes, and fitting them and the table to any counts."""

from dataclasses import fields, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ticodm.errors import InputError
from ticodm.files.provenance import omission
from ticodm.models.layers.layers import ExpectedShares, Layers
from ticodm.models.overdispersed.model import Overdispersed
from ticodm.models.sampler import TABLE, Arrays, Fit, Sampler
from ticodm.models.set_up import SetUp
from ticodm.models.traffic.count_fit import CountFit, FitState, Sizes, count_ratio
from ticodm.models.traffic.counted import Counted
from ticodm.models.traffic.estimation import CountEstimate, last_round, middle_round
from ticodm.models.traffic.first_round import first_round, held_out_score
from ticodm.models.traffic.link_flows import LinkFlows, assignment_of
from ticodm.models.traffic.loading import Demand, occupied
from ticodm.models.traffic.other_traffic import CountedFlows, other_traffic, roads_across_edge
from ticodm.models.traffic.remarks import count_remarks, route_remarks, uncounted_layer_remarks
from ticodm.models.traffic.route_model import LayerPosterior, RouteModel, RoutePosterior
from ticodm.models.traffic.unexplained import UNCHECKED_SIZES, on_typical_link
from ticodm.network.assignment import GAP, ROUGH_GAP, mean_trip_cost
from ticodm.network.day import Day, assign_day, settle_day
from ticodm.network.road_times import RoadTimes
from ticodm.network.route_trees import Singles
from ticodm.network.routes import RouteSet
from ticodm.problem.findings import TrafficFit
from ticodm.problem.problem import Problem
from ticodm.problem.sums import Gaussian, Links, Sums, only
from ticodm.support.arrays import Floats, Mask
from ticodm.support.code_digest import source_digest

Saved = TypeVar("Saved", FitState, Sizes)

ROUNDS = 4  # of a fit to counts
_PILOT_DRAWS = 8  # that stand for the expected table of a model with none
# Of the mean trip's cost: the least dispersion of draws whose road times no count has checked.
# Those vary far more than this, so a sharper choice would only take longer to settle.
_UNCHECKED_DISPERSION = 0.01
# Differences in the log density of left-out counts, by which one fit is preferred to another.
_CLEAR_GAIN, _STRONG_EVIDENCE = 0.3, 5.0  # for each count, and in all
_MOST_COMMUTING = 0.5  # set: the largest share of the counted traffic that commuters start with


class TrafficLaws(NamedTuple):
    """What the counts and the network give a run."""

    fit: Fit  # given any counts too
    layers: LayerPosterior | None  # if counts tell the layers apart
    stage: LinkFlows


def fit_traffic(fit: Fit, problem: Problem, layers: Layers | None, set_up: SetUp) -> TrafficLaws:
    """Find the routes of a fit's expected table, and condition both on any counts."""
    assert problem.traffic
    table = _typical_table(fit, problem)
    shares = ExpectedShares(layers, table)
    counts = only(problem.select(Links, Gaussian))
    of_layers = checks = None
    sizes = for_intervals = UNCHECKED_SIZES
    if counts and isinstance(fit, Overdispersed):
        try:
            estimate = _CountRounds(fit, problem, counts, layers, shares, set_up).run()
        except InputError:  # a refused run has nothing to resume
            set_up.remove()
            raise
        fit, of_layers, routes, sizes, for_intervals, checks = estimate
    else:
        routes = _unchecked_routes(fit, problem, table * shares.at(table, np.zeros(0)), set_up)
    demand = routes.model.demand
    findings = TrafficFit(
        assignment_of(routes.reference),
        demand.factor,
        tuple(for_intervals.tolist()),
        on_typical_link(sizes),
        checks,
        routes.reference.dispersion,
        demand.gateways,
        routes.dispersion,
        routes.model.other if demand.is_part_of_traffic else None,
    )
    stage = LinkFlows(demand, routes, findings)
    remarks = route_remarks(demand, routes.reference, findings)
    remarks += count_remarks(demand, counts, findings, routes.reference)
    if counts and of_layers:
        before = table * shares.at(table, np.zeros(0))
        remarks += uncounted_layer_remarks(demand, counts.of, before, routes.reference)
    stage.tell(*remarks)
    if counts and checks and checks.is_unused.any():
        unused = counts.of.names[checks.is_unused]
        stage.omissions = {"counts": omission("counts that no route passes", unused, len(unused))}
    return TrafficLaws(fit, of_layers, stage)


def _unchecked_routes(fit: Fit, problem: Problem, trips: Floats, set_up: SetUp) -> RoutePosterior:
    """The prior of the routes, around the equilibrium of the layered `trips` at the coded times."""
    traffic = problem.traffic
    assert traffic
    demand = Demand(problem, traffic.factor)
    vehicles = demand.vehicles(trips)
    could_have_trips = (demand.per_trip > 0) & problem.space.allowed
    route_set = demand.empty_routes(
        occupied(vehicles) if fit.has_expected_table else could_have_trips
    )
    free_costs = traffic.network.free_costs
    saved = set_up.resume(_settings(fit))
    if saved:
        route_set = _replayed(route_set, saved["rounds"], set_up)
        inputs = demand.fleet, vehicles, free_costs, float(saved["dispersion"]), saved["delays"]
        settled = settle_day(route_set, *inputs, np.inf)
        periods = (period._replace(gap=float(saved["gap"])) for period in settled.periods)
        settled = replace(settled, periods=tuple(periods))
    else:
        settled = _assigned(route_set, demand, vehicles, GAP, set_up)
        route_set = settled.route_set
        kept = {name: getattr(settled, name) for name in ("delays", "dispersion", "gap")}
        set_up.save(kept | {"rounds": np.array(route_set.rounds)})
    model = RouteModel(demand, RoadTimes(traffic.network))
    least = _UNCHECKED_DISPERSION * mean_trip_cost(route_set, settled.busiest.table, free_costs)
    spreads = model.size_prior[0][model.parts]
    return RoutePosterior(model, 0 * spreads, settled, max(settled.dispersion, least), spreads)


class _CountRounds:
    """Runs the rounds of a fit to counts that are not saved yet, and saves each but the last."""

    def __init__(
        self,
        model: Overdispersed,
        problem: Problem,
        counts: Sums[Links, Gaussian],
        layers: Layers | None,
        shares: ExpectedShares,
        set_up: SetUp,
    ) -> None:
        assert problem.traffic
        self._model = model
        self._problem = problem
        self._traffic = problem.traffic
        self._counts = counts
        self._shares = shares
        self._set_up = set_up
        self._effects = layers.effects if layers and counts.of.layers is not None else None
        self._table = model.expected_table()
        self._times = RoadTimes(problem.traffic.network)
        self._counted = self._counted_flows()
        self._roads = roads_across_edge(problem) if self._counted.busy else None

    def run(self) -> CountEstimate:
        """The result of the last round."""
        set_up = self._set_up
        saved = set_up.resume(_settings(self._model))
        fit = self._resumed(saved) if saved else self._begun(self._traffic.factor)
        sizes = _restored(Sizes, saved) if fit.state.done else None
        with set_up.bar("Fitting the counts", "rounds", ROUNDS, fit.state.done) as bar:
            while True:
                rounds = {"rounds": np.array(fit.route_set.rounds)}
                set_up.save(rounds | vars(fit.state) | (vars(sizes) if sizes else {}))
                if sizes is None:
                    fit, sizes = self._first_round(fit)
                elif fit.state.done < ROUNDS - 1:
                    middle_round(fit, sizes)
                else:
                    estimate = last_round(fit, sizes)
                    bar.update()
                    return estimate
                fit.state.done += 1
                bar.update()

    def _first_round(self, fit: CountFit) -> tuple[CountFit, Sizes]:
        """The fit after its first round, beside other traffic if the counts call for that."""
        outcome = first_round(fit, self._problem)
        if isinstance(outcome, Sizes):
            return fit, outcome
        beside = self._beside_other_traffic(fit, outcome.is_trusted)
        beside, sizes = self._first_round(beside)
        if outcome.alone is None:
            return beside, sizes
        gain = held_out_score(fit.values, sizes) - held_out_score(fit.values, outcome.alone)
        # Few counts are of commuters alone, but a table that names no kind may hold all traffic.
        needed = max(_CLEAR_GAIN * len(fit.values), _STRONG_EVIDENCE)
        if self._problem.trip_kind:
            needed = -_STRONG_EVIDENCE
        return (beside, sizes) if gain > needed else (fit, outcome.alone)

    def _begun(self, factor: float, local_vehicles: float = 0.0) -> CountFit:
        """The fit at the equilibrium of the table that has seen no count."""
        routing = self._routing(factor, local_vehicles)
        vehicles = self._vehicles(routing)
        route_set = routing.demand.empty_routes(occupied(vehicles))
        settled = _assigned(route_set, routing.demand, vehicles, ROUGH_GAP, self._set_up)
        state = FitState(
            0,
            settled.delays,
            settled.dispersion,
            self._table,
            self._model.intensity,
            np.zeros(len(routing.parts)),
            settled.movements(self._counts.of.incidence.shape[1]),
            factor,
            local_vehicles,
        )
        return CountFit(self._model, self._counts, self._shares, routing, settled.route_set, state)

    def _resumed(self, saved: Arrays) -> CountFit:
        """The fit as it was saved."""
        state = _restored(FitState, saved)
        routing = self._routing(state.factor, state.local_vehicles)
        route_set = routing.demand.empty_routes(occupied(self._vehicles(routing)))
        route_set = _replayed(route_set, saved["rounds"], self._set_up)
        return CountFit(self._model, self._counts, self._shares, routing, route_set, state)

    def _beside_other_traffic(self, alone: CountFit, is_trusted: Mask) -> CountFit:
        """The fit begun again, with the commuters' way home and other traffic up to the counts.

        `alone` is the fit without those, and `is_trusted` marks the (count,) that it could use.
        """
        if self._roads:  # a main line's traffic says little of the town's
            on_streets = is_trusted & (self._roads.weights_at(alone.counted.incidence) == 0)
            is_trusted = on_streets if on_streets.any() else is_trusted
        values = alone.values[is_trusted]
        commuters = alone.routing.demand.vehicles(self._trips())
        of_commuters = alone.counted.sums(alone.settle().load(commuters, alone.counted.width))
        ratio = count_ratio(values, of_commuters[is_trusted])
        legs = 1 if self._traffic.route_shares else 2
        factor = min(alone.routing.demand.usual_factor, _MOST_COMMUTING * ratio / legs)
        # At first, other trips are taken to pass the counts as often as commuters' do.
        local_vehicles = (ratio - legs * factor) * float(commuters.sum())
        fit = self._begun(factor, local_vehicles)

        routing = self._routing(factor, 2 * local_vehicles)
        settled = fit.settle()
        flows = fit.counted.on(settled)[is_trusted].sum()
        doubled = settled.load(self._vehicles(routing), fit.counted.width)
        of_local = fit.counted.sums(doubled)[is_trusted].sum() - flows
        growth = np.clip(1 + (values.sum() - flows) / (of_local + 1e-9), 0.1, 10)
        fit.state.local_vehicles *= float(growth)
        fit.routing = self._routing(factor, fit.state.local_vehicles)
        fit.state.before = fit.settle().movements(fit.counted.width)
        return fit

    def _routing(self, factor: float, local_vehicles: float) -> RouteModel:
        """The model with so many vehicles for each trip, and in the seed of any local traffic."""
        roads = self._roads
        nodes = (roads.entries.nodes, roads.exits.nodes) if roads else None
        demand = Demand(self._problem, factor, nodes, is_part_of_traffic=local_vehicles > 0)
        other = other_traffic(demand, roads, self._trips(), self._counted, local_vehicles)
        return RouteModel(demand, self._times, other, self._effects)

    def _trips(self) -> Floats:
        """(period, segment, origin, destination): the table that has seen no count."""
        return self._table * self._shares.at(self._table, np.zeros(0))

    def _vehicles(self, routing: RouteModel) -> Floats:
        """The table of vehicles that has seen no count."""
        return routing.vehicles(self._trips(), np.zeros(len(routing.parts)))

    def _counted_flows(self) -> CountedFlows:
        """The counts of each place, raised to the whole day by the table's shares of the layers."""
        counts = self._counts
        demand = Demand(self._problem, 1.0)
        counted = Counted.of(counts.of, demand, counts.of.is_fitted)
        by_layer = self._trips().sum((2, 3)) @ demand.class_segments.T
        covered = counted.at_places(np.tensordot(counted.layers, by_layer / by_layer.sum()))
        at_places = counted.at_places(np.asarray(counts.values, float)[counts.of.is_fitted])
        return CountedFlows(counted.places, at_places / (covered + 1e-12))


def _restored(kind: type[Saved], saved: Arrays) -> Saved:
    """A dataclass, from the saved arrays that have the names of its fields."""
    arrays = {field.name: saved[field.name] for field in fields(kind)}
    values: dict[str, Any] = {name: x if x.ndim else x.item() for name, x in arrays.items()}
    return kind(**values)


def _assigned(
    route_set: RouteSet, demand: Demand, vehicles: Floats, gap: float, set_up: SetUp
) -> Day:
    """The equilibrium on an empty set of routes, with its progress shown."""
    with set_up.bar("Finding routes", "searches") as bar:
        return assign_day(route_set, demand.fleet, vehicles, gap, bar.update)


def _replayed(route_set: RouteSet, rounds: Singles, set_up: SetUp) -> RouteSet:
    """An empty set of routes after these (round, link) saved rounds."""
    with set_up.bar("Restoring routes", "searches", len(rounds)) as bar:
        for costs in rounds:
            route_set = route_set.extended(costs)
            bar.update()
    return route_set


def _settings(fit: Fit) -> dict[str, object]:
    """All that decides the set-up besides the problem."""
    kind = type(fit)
    return {
        "model": kind.__name__,
        "code": source_digest(__name__, kind.__module__),
        **fit.settings,
    }


def _typical_table(fit: Fit, problem: Problem) -> Floats:
    """(origin, destination): the fit's expected table, or else the mean of a few of its draws."""
    if fit.has_expected_table:
        return fit.expected_table()
    pilot = Sampler("pilot", problem, fit)
    rng = np.random.default_rng(0)
    return np.asarray(pilot.advance(rng, pilot.start(rng), _PILOT_DRAWS)[TABLE].mean(0))
