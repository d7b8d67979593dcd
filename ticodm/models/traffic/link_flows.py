"""Draws of the real flow on every link, given the assigned flows and the counts."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.linalg import cho_factor, cho_solve
from scipy.special import log_ndtr

from ticodm.errors import list_some
from ticodm.evidence.traffic_counts import TrafficCounts
from ticodm.files.omissions import omission
from ticodm.inputs.account import MOST_ON_A_GUESS
from ticodm.models.overdispersed.model import Overdispersed
from ticodm.models.sampler import LINK_FLOW, SPLIT, Arrays, Sampler
from ticodm.models.traffic.estimation import Estimate, estimate, ratio_to
from ticodm.models.traffic.route_error import (
    UNCHECKED_SIZES,
    Loaded,
    RouteError,
    load,
    on_typical_link,
)
from ticodm.network.assignment import delay
from ticodm.problem.problem import Problem
from ticodm.problem.traffic import TrafficFit
from ticodm.support.arrays import Floats

_LARGEST_LOG_SPREAD, _LOWEST = 1.0, -10.0


class RealFlows:
    """Each draw adds an error of the routes, and corrects it by what the counts say of it."""

    def __init__(self, error: RouteError, counted: Estimate | None) -> None:
        self._error, self._counted = error, counted
        self.sizes = counted.sizes if counted else UNCHECKED_SIZES
        variances = error.variances(self.sizes)
        if counted:
            shared = error.with_links(counted.incidence, self.sizes)
            whole = counted.incidence @ shared + np.diag(counted.errors**2)
            self._gains = cho_solve(cho_factor(whole), shared.T).T
            variances = variances - np.vecdot(self._gains, shared)
        self._spreads = np.sqrt(np.maximum(variances, 1e-12))

    def mean(self, assigned: Floats) -> Floats:
        return self._moments(assigned)[0]

    def draw(self, rng: Generator, assigned: Floats) -> Floats:
        """Flows are never negative, so each error is made lognormal, with its mean and spread."""
        (mean, spreads), errors = self._moments(assigned), self._error.draw(rng, self.sizes)
        if counted := self._counted:
            errors -= self._gains @ (counted.incidence @ errors + rng.normal(0, counted.errors))
        logs = np.sqrt(np.log1p((spreads / np.maximum(mean, 1e-12)) ** 2))
        logs = np.minimum(logs, _LARGEST_LOG_SPREAD)
        return np.asarray(mean * np.exp(logs * errors / self._spreads - logs**2 / 2))

    def _moments(self, assigned: Floats) -> tuple[Floats, Floats]:
        """With counts, those of the Gaussian's part above zero. An unused link stays empty."""
        if not (counted := self._counted):
            return assigned, self._spreads
        centres = assigned + self._gains @ (counted.values - counted.incidence @ assigned)
        heights = np.maximum(centres / self._spreads, _LOWEST)
        lifts = np.exp(-(heights**2) / 2 - log_ndtr(heights)) / np.sqrt(2 * np.pi)
        mean = np.where(self._error.flows > 0, self._spreads * (heights + lifts), assigned)
        return mean, self._spreads * np.sqrt(1 - lifts * (heights + lifts))


# What a user must know of a run's routes and counts.

_WORST_DELAY = 2.0  # times the free time
_LARGEST_RATIO = 1.5  # between the counts and the flows that were expected on their links
_MET_RATIO = 1.2  # the same for the fitted table
_LARGEST_ROUTE_ERROR = 0.6
_MANY_UNUSED, _WIDEST_GAP = 0.2, 0.002
_NO_WAY_OUT = (
    " A network with centroids has no place for `outside`, so give its external stations trip ends "
    "of their own, in place of --open."
)


def traffic_remarks(
    problem: Problem, loaded: Loaded, table: Floats, vehicles: Floats
) -> tuple[Problem, list[str], list[str]]:
    """The problem, with any counts that no route uses in its account; notes; and warnings."""
    notes, doubts = route_remarks(problem, loaded, table * vehicles)
    return _on_counts(problem, notes, doubts), notes, doubts


def route_remarks(problem: Problem, loaded: Loaded, table: Floats) -> tuple[list[str], list[str]]:
    """The notes and the warnings on the assignment of a table of vehicles."""
    notes: list[str] = []
    doubts: list[str] = []
    _on_routes(problem, loaded, notes, doubts)
    _on_unassigned(problem, loaded, table, notes, doubts)
    return notes, doubts


def _on_routes(problem: Problem, loaded: Loaded, notes: list[str], doubts: list[str]) -> None:
    if not (problem.traffic and (assignment := loaded.assignment)):
        return
    network = problem.traffic.network
    if not assignment.is_congested:
        why = "has no capacities" if network.congestion is None else "is far below its capacities"
        notes.append(
            f"The network {why}, so each pair is spread over its quickest routes at "
            f"{len(assignment.weights)} sets of randomly varied link times."
        )
        return
    added, gap = delay(network, loaded.error.flows), assignment.gap
    reached = "is spread by successive averages" if gap is None else "is in equilibrium"
    notes.append(
        f"The expected table {reached}"
        + ("" if gap is None else f", with a relative gap of {gap:.1e}")
        + f". Congestion adds {added:.0%} to its travel times. Every draw takes the same routes."
    )
    if added > _WORST_DELAY:
        doubts.append(
            f"Congestion makes trips take {1 + added:,.1f} times as long as in free flow. Check "
            "that the capacities are for the period of the table, and not for an hour of its day."
        )
    elif gap is not None and gap > _WIDEST_GAP:
        doubts.append(
            f"The assignment stopped at a relative gap of {gap:.1%}, short of equilibrium."
        )


def _on_unassigned(
    problem: Problem, loaded: Loaded, table: Floats, notes: list[str], doubts: list[str]
) -> None:
    assert problem.traffic
    if problem.is_open:  # whose last cell holds no real trips
        table = table.copy()
        table[-1, -1] = 0
    routes, total = loaded.routes, max(table.sum(), 1e-300)
    missing = routes.unrouted.reshape(table.shape)
    off = (1 - routes.choices.sum(1)).reshape(table.shape) - missing
    if problem.traffic.route_shares:
        share = np.vdot(table, off == 1) / total
        notes.append(f"{share:.1%} of the trips have no route share, and so are on no link.")
        return
    if (share := np.vdot(table, off) / total) > 5e-4:
        notes.append(f"{share:.1%} of the trips start and end at one place, and so use no link.")
    if (share := (lost := table * missing).sum() / total) > 1e-6:
        worst = np.unravel_index(
            np.argsort(-lost, None)[: min(3, np.count_nonzero(lost))], lost.shape
        )
        pairs = [
            f"{problem.origins[i]} to {problem.destinations[j]}"
            for i, j in zip(*worst, strict=True)
        ]
        (doubts if share > MOST_ON_A_GUESS else notes).append(
            f"{share:.1%} of the trips have no route, and are on no link. The largest such pairs "
            f"are {', '.join(pairs)}." + _NO_WAY_OUT * bool(problem.is_open and missing[-1].all())
        )
    if problem.has_external_zones and not problem.traffic.has_through_trips:
        notes.append(
            "Trips between two external zones are on no link, so through traffic is missing."
        )


def _two_figures(value: float) -> str:
    return np.format_float_positional(value, 2, fractional=False, trim="-")


def _on_counts(problem: Problem, notes: list[str], doubts: list[str]) -> Problem:
    traffic, counts = problem.traffic, problem.observation(TrafficCounts)
    assert traffic and traffic.fit
    size = f"{traffic.fit.route_error:.0%} on a typical link"
    if not (counts and (checks := traffic.fit.checks)):
        notes.append(f"With no counts to check them, the routes are taken to be off by {size}.")
        return problem
    placed = counts.placed
    learned = f"The counts put the error of the routes at {size}."
    if traffic.fit.route_error > _LARGEST_ROUTE_ERROR:
        doubts.append(
            f"{learned} They therefore change the table little, however well the links meet them. "
            "Check the network, and that the counts are for the period of the table."
        )
    else:
        notes.append(learned)
    if problem.is_known:
        notes.append("The known cells hold every trip, so the counts change only the link flows.")
    # A count that is named as wrong says nothing of the level of the others.
    trusted = ~checks.is_outlier if (~checks.is_outlier & ~checks.is_unused).any() else slice(None)
    ratio = ratio_to(placed.values[trusted], checks.before[trusted])
    level = f"The counts are {ratio:.2f} times the flows that were expected on their links."
    factor = _two_figures(ratio * traffic.factor)
    advice = f"If all the traffic is like it, --count-factor {factor} fits."
    if not placed.values.any():
        doubts.append("Every count is zero. Check that the right column was read.")
        advice = "No factor can be told from them."
    if problem.is_commuting and not traffic.has_factor:
        if traffic.factor != 1:
            level = "No table of likely trips fits the level of the counts."
            advice = (
                f"So each trip is taken for {_two_figures(traffic.factor)} vehicles, as if all the "
                "traffic were like it. Give --count-factor if you know better."
            )
        doubts.append(
            "Counts are of all traffic, and this table is taken to hold only journeys to work. "
            f"{level} {advice} If the table holds all the traffic, give --trips all."
        )
    elif abs(np.log(max(ratio, 1e-9))) > np.log(_LARGEST_RATIO):
        fitted = checks.before if checks.assigned is None else checks.assigned
        if abs(np.log(ratio_to(placed.values[trusted], fitted[trusted]))) < np.log(_MET_RATIO):
            way = "longer" if ratio > 1 else "shorter"
            level += f" The table was moved to meet them, which is right if its trips are {way}."
            advice = f"If it holds another amount of traffic, --count-factor {factor} fits."
        doubts.append(f"{level} Check that they are for the period of the table. {advice}")
    if checks.is_outlier.any():
        named = [
            f"{placed.names[k]} ({placed.values[k]:,.0f} counted, "
            f"{checks.held_out[k]:,.0f} expected)"
            for k in np.flatnonzero(checks.is_outlier)
        ]
        rest = "all the rest" if len(placed) > 1 else "the other inputs"
        doubts.append(
            f"These counts disagree with {rest}, and were given next to no weight: "
            f"{list_some(named, 10)}. Check each count, its link and the routes near it."
        )
    if not (unused := placed.names[checks.is_unused]).size:
        return problem
    if np.mean(checks.is_unused & (placed.values > 0)) > _MANY_UNUSED:  # a zero agrees with none
        doubts.append(
            f"No route passes {len(unused):,} of the {len(placed):,} counts. Check that they are "
            "in the area, and that the network is joined up."
        )
    left_out = omission("counts that no route passes", unused, len(unused))
    return replace(problem, account=problem.account.leaving_out("counts", left_out))


# Any model's sampler, with each of its tables assigned to the problem's network.

_PILOT_DRAWS = 8


class Assigned:
    """Every draw takes the routes of the expected table."""

    def __init__(self, model: Any, problem: Problem, split: Callable[[Any], Sampler]) -> None:
        """`split` wraps a model so that it draws the problem's segments too."""
        traffic, self._sampler = problem.traffic, split(model)
        assert traffic
        self._segments, self._vehicles = traffic.segments, vehicles_per_trip(problem)
        self._is_through = problem.through_pairs
        table, counted = _typical_table(model), None
        self._mode_shares = mode_shares(self._sampler, problem, table)
        vehicles = self._vehicles * self._mode_shares
        if problem.observation(TrafficCounts) and isinstance(model, Overdispersed):
            counted = estimate(model, problem, vehicles)
            self._sampler, table = split(counted.model), counted.model.expected_table()
            traffic = replace(traffic, factor=traffic.factor * counted.scale)
            self._vehicles, vehicles = self._vehicles * counted.scale, vehicles * counted.scale
        loaded = counted.loaded if counted else load(problem, table * vehicles)
        self.routes, self._real = loaded.routes, RealFlows(loaded.error, counted)
        sizes, checks = self._real.sizes, counted and counted.checks
        if checks and (counts := problem.observation(TrafficCounts)):
            incidence = counts.placed.incidence(len(traffic.network))
            checks = replace(checks, assigned=incidence @ self.routes.load(table * vehicles))
        fit = TrafficFit(loaded.assignment, tuple(sizes.tolist()), on_typical_link(sizes), checks)
        fitted = replace(problem, traffic=replace(traffic, fit=fit))
        self.fitted_problem, notes, doubts = traffic_remarks(fitted, loaded, table, vehicles)
        for message in doubts:
            warnings.warn(message, stacklevel=2)
        self._notes, self._doubts = notes, doubts
        self.dimensions = {**self._sampler.dimensions, LINK_FLOW: ("link",)}
        self.coordinates = {**self._sampler.coordinates, "link": traffic.network.link_ids.tolist()}

    def __getattr__(self, name: str) -> Any:
        return getattr(self._sampler, name)

    @property
    def warnings(self) -> list[str]:
        return [*getattr(self._sampler, "warnings", ()), *self._doubts]

    @property
    def notes(self) -> list[str]:
        return [*getattr(self._sampler, "notes", ()), *self._notes, *self._doubts]

    def advance(self, rng: Generator, state: Arrays, draws: int) -> Arrays:
        drawn = self._sampler.advance(rng, state, draws)
        tables = drawn["table"]
        if self._segments is not None:
            # Trips between two external zones are not split.
            tables, occupied = tables * self._mode_shares, (tables > 0) & ~self._is_through
            tables[occupied] = drawn[SPLIT][:, self._segments].sum(1)
        flows = [self._real.draw(rng, self.routes.load(each * self._vehicles)) for each in tables]
        return {**drawn, LINK_FLOW: np.array(flows, np.float32)}

    def expected_link_flows(self, table: Floats) -> Floats:
        return self._real.mean(self.routes.load(table * self._vehicles * self._mode_shares))


def mode_shares(sampler: Any, problem: Problem, table: Floats) -> Floats | float:
    """The share of each pair's trips that is expected to use the network."""
    assert problem.traffic
    if (chosen := problem.traffic.segments) is None:
        return 1.0
    if not isinstance(split := sampler.expected_split(table), str):
        return np.asarray(split[list(chosen)].sum(0) / np.maximum(table, 1e-300))
    assert problem.segments
    totals = sum(each.sum(0) for each in problem.segments.totals if each is not None)
    return float(np.take(totals, chosen).sum() / np.sum(totals))


def vehicles_per_trip(problem: Problem) -> Floats:
    """In each cell."""
    traffic = problem.traffic
    assert traffic
    return np.asarray(traffic.factor * (~problem.through_pairs | traffic.has_through_trips), float)


def _typical_table(model: Any) -> Floats:
    if hasattr(model, "expected_table"):
        return np.asarray(model.expected_table())
    rng = np.random.default_rng(0)
    return np.asarray(model.advance(rng, model.start(rng), _PILOT_DRAWS)["table"].mean(0))
