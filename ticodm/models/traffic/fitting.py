"""Setting up a run's traffic: finding the routes, and fitting them and the table to any counts."""

from dataclasses import fields
from typing import Any, TypeVar

import numpy as np

from ticodm.errors import InputError
from ticodm.files.provenance import omission
from ticodm.models.layers.splitting import Split
from ticodm.models.overdispersed.model import Overdispersed
from ticodm.models.sampler import TABLE, Arrays, Fit, Sampler
from ticodm.models.set_up import SetUp
from ticodm.models.traffic.count_fit import CountFit, FitState, Sizes
from ticodm.models.traffic.estimation import CountEstimate, last_round, middle_round
from ticodm.models.traffic.first_round import first_round
from ticodm.models.traffic.link_flows import LinkFlows, assignment_of, network_shares
from ticodm.models.traffic.loading import empty_routes, vehicles_per_trip
from ticodm.models.traffic.remarks import count_remarks, route_remarks
from ticodm.models.traffic.route_model import USUAL_SIZES, RouteModel, RoutePosterior
from ticodm.models.traffic.through import through_traffic
from ticodm.models.traffic.unexplained import UNCHECKED_SIZES, on_typical_link
from ticodm.network.assignment import (
    GAP,
    ROUGH_GAP,
    Equilibrium,
    assign,
    equilibrium,
    mean_trip_cost,
)
from ticodm.network.road_times import RoadTimes
from ticodm.network.route_trees import Singles
from ticodm.network.routes import RouteSet
from ticodm.problem.findings import TrafficFit
from ticodm.problem.problem import Problem
from ticodm.problem.sums import Gaussian, Links, Sums, only
from ticodm.support.arrays import Floats
from ticodm.support.code_digest import source_digest

Saved = TypeVar("Saved", FitState, Sizes)

ROUNDS = 4  # of a fit to counts
_PILOT_DRAWS = 8  # that stand for the expected table of a model with none
# Of the mean trip's cost: the least dispersion of draws whose road times no count has checked.
# Those vary far more than this, so a sharper choice would only take longer to settle.
_UNCHECKED_DISPERSION = 0.01
_BUSY = 0.9  # a quantile of the counted flows


def fit_traffic(
    fit: Fit, problem: Problem, split: Split | None, set_up: SetUp
) -> tuple[Fit, LinkFlows]:
    """The fit given any counts too, and the stage that gives its tables their flows.

    `split` is the problem's stage of layers, which says how many trips use the network.
    """
    traffic = problem.traffic
    assert traffic
    table = _typical_table(fit, problem)
    shares = network_shares(split, traffic, table)
    per_trip = vehicles_per_trip(problem, traffic.factor) * shares
    counts = only(problem.select(Links, Gaussian))
    factor, checks = traffic.factor, None
    sizes = for_intervals = UNCHECKED_SIZES
    if counts and isinstance(fit, Overdispersed):
        try:
            fit, routes, sizes, for_intervals, checks, scale = _fit_to_counts(
                fit, problem, counts, per_trip, set_up
            )
        except InputError:  # a refused run has nothing to resume
            set_up.remove()
            raise
        factor *= scale
    else:
        routes = _unchecked_routes(fit, problem, table * per_trip, per_trip, set_up)
    through = routes.model.through
    findings = TrafficFit(
        assignment_of(routes.reference),
        factor,
        tuple(for_intervals.tolist()),
        on_typical_link(sizes),
        checks,
        routes.reference.dispersion,
        through.gateways if through else None,
        routes.dispersion,
    )
    stage = LinkFlows(problem, routes, findings, shares)
    stage.tell(
        *route_remarks(problem, routes.reference, findings),
        *count_remarks(problem, counts, findings, routes.reference),
    )
    if counts and checks and checks.is_unused.any():
        unused = counts.of.names[checks.is_unused]
        stage.omissions = {"counts": omission("counts that no route passes", unused, len(unused))}
    return fit, stage


def _unchecked_routes(
    fit: Fit, problem: Problem, vehicles: Floats, per_trip: Floats, set_up: SetUp
) -> RoutePosterior:
    """The prior of the routes, around the equilibrium of the `vehicles` at the coded times."""
    traffic = problem.traffic
    assert traffic
    wanted = vehicles > 0 if fit.has_expected_table else (per_trip > 0) & problem.space.allowed
    route_set = empty_routes(traffic, wanted)
    free_costs = traffic.network.free_costs
    saved = set_up.resume(_settings(fit))
    if saved:
        route_set = _replayed(route_set, saved["rounds"], set_up)
        dispersion = float(saved["dispersion"])
        settled = equilibrium(route_set, vehicles, free_costs, dispersion, saved["delays"], np.inf)
        settled = settled._replace(gap=float(saved["gap"]))
    else:
        settled = _assigned(route_set, vehicles, GAP, set_up)
        route_set = settled.routes.route_set
        kept = {name: getattr(settled, name) for name in ("delays", "dispersion", "gap")}
        set_up.save(kept | {"rounds": np.array(route_set.rounds)})
    model = RouteModel(RoadTimes(traffic.network))
    least = _UNCHECKED_DISPERSION * mean_trip_cost(route_set, vehicles, free_costs)
    spreads = USUAL_SIZES[model.parts]
    return RoutePosterior(model, 0 * spreads, settled, max(settled.dispersion, least), spreads)


def _fit_to_counts(
    model: Overdispersed,
    problem: Problem,
    counts: Sums[Links, Gaussian],
    per_trip: Floats,
    set_up: SetUp,
) -> CountEstimate:
    """Run the rounds of the fit that are not saved yet, and save each but the last."""
    saved = set_up.resume(_settings(model))
    fit = _begun_fit(model, problem, counts, per_trip, saved, set_up)
    state = fit.state
    sizes = _restored(Sizes, saved) if state.done else None
    with set_up.bar("Fitting the counts", "rounds", ROUNDS, state.done) as bar:
        while True:
            rounds = {"rounds": np.array(fit.route_set.rounds)}
            set_up.save(rounds | vars(state) | (vars(sizes) if sizes else {}))
            if sizes is None:
                sizes = first_round(fit, problem)
            elif state.done < ROUNDS - 1:
                middle_round(fit, sizes)
            else:
                estimate = last_round(fit, sizes)
                bar.update()
                return estimate
            state.done += 1
            bar.update()


def _begun_fit(
    model: Overdispersed,
    problem: Problem,
    counts: Sums[Links, Gaussian],
    per_trip: Floats,
    saved: Arrays,
    set_up: SetUp,
) -> CountFit:
    """The fit as it was `saved`, or else at the equilibrium of the table that has seen no count."""
    traffic = problem.traffic
    assert traffic
    on_each_link = counts.values / counts.of.incidence.sum(1)
    through = through_traffic(problem, float(np.quantile(on_each_link[counts.of.is_fitted], _BUSY)))
    routing = RouteModel(RoadTimes(traffic.network), through)
    parameters = np.zeros(len(routing.parts))
    table = model.expected_table()
    vehicles = routing.inputs(table * per_trip, parameters)[0]
    route_set = empty_routes(traffic, vehicles > 0, through.gateways if through else None)
    if saved:
        route_set = _replayed(route_set, saved["rounds"], set_up)
        return CountFit(model, counts, per_trip, routing, route_set, _restored(FitState, saved))
    settled = _assigned(route_set, vehicles, ROUGH_GAP, set_up)
    before = settled.movements(counts.of.incidence.shape[1])
    state = FitState(
        0, settled.delays, settled.dispersion, table, model.intensity, parameters, before
    )
    return CountFit(model, counts, per_trip, routing, settled.routes.route_set, state)


def _restored(kind: type[Saved], saved: Arrays) -> Saved:
    """A dataclass, from the saved arrays that have the names of its fields."""
    arrays = {field.name: saved[field.name] for field in fields(kind)}
    values: dict[str, Any] = {name: x if x.ndim else x.item() for name, x in arrays.items()}
    return kind(**values)


def _assigned(route_set: RouteSet, vehicles: Floats, gap: float, set_up: SetUp) -> Equilibrium:
    """The equilibrium on an empty set of routes, with its progress shown."""
    with set_up.bar("Finding routes", "searches") as bar:
        return assign(route_set, vehicles, gap, bar.update)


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
