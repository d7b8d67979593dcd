"""A forecast's link flows, which keep the errors of the routes that the base run found."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.random import Generator

from ticodm.forecast.pivot import Pivot
from ticodm.models.sampler import FIRST_DRAW, LINK_FLOW, Arrays, Sampler
from ticodm.models.traffic.link_flows import mode_shares, route_remarks, vehicles_per_trip
from ticodm.models.traffic.route_error import load
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats

_LEAST_ERROR = 0.2  # set: of the traffic that a link gains, which no count has checked


class LinkPivot:
    """A link that loses traffic keeps its real flow's ratio to the assigned one. One that gains
    adds the assigned gain, with an error of its own. Every draw takes the mean table's routes.
    """

    def __init__(self, pivot: Pivot, model: Any) -> None:
        base, future, self._pivot = pivot.base.problem, pivot.future, pivot
        problem, zoning, traffics = future.problem, future.zoning, future.traffics
        assert traffics and base.traffic and base.traffic.fit
        before, after = pivot.do_nothing(pivot.mean), pivot.with_scenario(None, pivot.mean)
        self._base_vehicles = vehicles_per_trip(base) * _mode_shares(model, base, before)
        own = vehicles_per_trip(problem) * _mode_shares(model, problem, after)
        self._vehicles = zoning.across(self._base_vehicles), own
        tables = zoning.across(before) * self._vehicles[0], after * own
        loaded, self._base_routes = load(problem, tables[1]), base.traffic.routes(base.shape)
        # Doing nothing is assigned as the scenario is, so that the two differ by no chance.
        fills_up = traffics.before.network.congestion is not None
        if traffics.before is traffics.after and (not fills_up or np.array_equal(*tables)):
            unchanged = loaded.routes
        elif not fills_up and problem.shape == base.shape and self._adds_no_link(base, problem):
            unchanged = self._base_routes
        else:
            unchanged = load(replace(problem, traffic=traffics.before), tables[0]).routes
        self._routes = unchanged, loaded.routes
        fit = replace(base.traffic.fit, assignment=loaded.assignment, checks=None)
        self.traffic = replace(traffics.after, fit=fit)
        self.notes, self.doubts = route_remarks(problem, loaded, tables[1])
        self._spread = max(fit.route_error, _LEAST_ERROR)

    @staticmethod
    def _adds_no_link(base: Problem, problem: Problem) -> bool:
        assert base.traffic and problem.traffic
        return len(base.traffic.network) == len(problem.traffic.network)

    def anchors(self, start: int, stop: int, tables: Floats) -> list[tuple[Floats, Floats]]:
        """For some draws of the base run with these tables, the assigned and the real flows."""
        real = self._pivot.base.link_flows(start, stop)
        return [self._anchor(*each) for each in zip(tables, real, strict=True)]

    def mean_anchor(self) -> tuple[Floats, Floats]:
        pivot = self._pivot
        real = pivot.base.link_flows(0, max(pivot.base.draws, 1)).mean(0, float)
        return self._anchor(pivot.do_nothing(pivot.mean)[pivot.base.window], real)

    def flows(
        self, draw: int | None, anchor: tuple[Floats, Floats], table: Floats, *, state: int = 1
    ) -> Floats:
        """Those of a table on the scenario's zones. `state` is 0 for doing nothing."""
        (was, real), errors = anchor, np.ones(len(anchor[0]))
        assigned = self._routes[state].load(table * self._vehicles[state])
        if draw is not None:
            normal = self._pivot.base.rng(draw, "added_traffic").standard_normal(len(was))
            errors = np.exp(self._spread * normal - self._spread**2 / 2)
        kept = np.divide(assigned, was, np.ones(len(was)), where=assigned < was)
        found = real * kept + np.maximum(assigned - was, 0) * errors
        closed = self.traffic.network.closed if state else None
        return found if closed is None else found * ~closed

    def _anchor(self, table: Floats, real: Floats) -> tuple[Floats, Floats]:
        assigned = self._base_routes.load(self._pivot.base.whole(table) * self._base_vehicles)
        added = 0, len(self.traffic.network) - len(real)
        return np.pad(assigned, added), np.pad(real, added)


def _mode_shares(model: Any, problem: Problem, table: Floats) -> Floats | float:
    assert problem.traffic
    if problem.traffic.segments is None:
        return 1.0
    from ticodm.models.segments.splitting import Segmented

    return mode_shares(Segmented(model, problem), problem, table)


class PivotedLinks:
    """A forecast's sampler, with each of its tables on the scenario's network."""

    def __init__(
        self, links: LinkPivot, model: Any, problem: Problem, split: Callable[[Any], Sampler]
    ) -> None:
        self._links, self._model, self._sampler = links, model, split(model)
        self.dimensions = {**self._sampler.dimensions, LINK_FLOW: ("link",)}
        ids = links.traffic.network.link_ids.tolist()
        self.coordinates = {**self._sampler.coordinates, "link": ids}
        self.warnings = links.doubts
        self.notes = [*getattr(self._sampler, "notes", ()), *links.notes, *links.doubts]
        for message in links.doubts:
            warnings.warn(message, stacklevel=2)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._sampler, name)

    def advance(self, rng: Generator, state: Arrays, draws: int) -> Arrays:
        drawn, first = self._sampler.advance(rng, state, draws), int(state[FIRST_DRAW])
        tables = self._model.pivot.base.tables(first, first + draws)
        pairs = zip(self._links.anchors(first, first + draws, tables), drawn["table"], strict=True)
        flows = [self._links.flows(k, *each) for k, each in enumerate(pairs, first)]
        return {**drawn, LINK_FLOW: np.array(flows, np.float32)}

    def expected_link_flows(self, table: Floats) -> Floats:
        return self._links.flows(None, self._links.mean_anchor(), table)
