"""Any model's sampler, with each of its tables assigned to the problem's network."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.random import Generator

from ticodm.models.overdispersed.model import Overdispersed
from ticodm.models.sampler import LINK_FLOW, SPLIT, Arrays, Sampler
from ticodm.models.traffic.estimation import estimate
from ticodm.models.traffic.link_flows import RealFlows
from ticodm.models.traffic.loading import load
from ticodm.models.traffic.remarks import traffic_remarks
from ticodm.models.traffic.route_error import on_typical_link
from ticodm.problem.observations.traffic_counts import TrafficCounts
from ticodm.problem.problem import Problem
from ticodm.problem.traffic import TrafficFit
from ticodm.support.arrays import Floats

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
