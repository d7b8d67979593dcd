"""A forecast's link flows, which keep the errors of the routes that the base run found."""

import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from ticodm.forecast.pivot import Pivot
from ticodm.models.sampler import EXPECTED, LINK_FLOW, TABLE, Batch, Expected, Stage
from ticodm.models.segments.splitting import Split
from ticodm.models.traffic.link_flows import network_shares, vehicles_per_trip
from ticodm.models.traffic.remarks import route_remarks
from ticodm.models.traffic.route_error import load
from ticodm.problem.problem import Problem
from ticodm.remarks import texts
from ticodm.support.arrays import Floats

_LEAST_ERROR = 0.2  # set: of the traffic that a link gains, which no count has checked


class PivotedLinks(Stage):
    """The stage that gives a forecast's tables their link flows, by pivoting the base run's.

    A link that loses traffic keeps its real flow's ratio to the assigned one. One that gains
    adds the assigned gain, with an error of its own. Every draw takes the mean table's routes.
    """

    dimensions: Mapping[str, tuple[str, ...]] = {LINK_FLOW: ("link",)}

    def __init__(self, pivot: Pivot, split: Split | None) -> None:
        base, future, self._pivot = pivot.base.problem, pivot.future, pivot
        problem, zoning, traffics = future.problem, future.zoning, future.traffics
        base_fit = pivot.base.findings.traffic
        assert traffics and base.traffic and base_fit
        before, after = pivot.do_nothing(pivot.mean), pivot.with_scenario(None, pivot.mean)
        base_split = Split(base) if base.traffic.segments else None
        base_shares = network_shares(base_split, base.traffic, before)
        self._base_vehicles = vehicles_per_trip(base, base_fit.factor) * base_shares
        own = vehicles_per_trip(problem, base_fit.factor) * network_shares(
            split, traffics.after, after
        )
        self._vehicles = zoning.across(self._base_vehicles), own
        tables = zoning.across(before) * self._vehicles[0], after * own
        loaded, self._base_routes = (
            load(problem, tables[1]),
            base.traffic.routes(base.shape, base_fit.assignment),
        )
        # Doing nothing is assigned as the scenario is, so that the two differ by no chance.
        fills_up = traffics.before.network.congestion is not None
        if traffics.before is traffics.after and (not fills_up or np.array_equal(*tables)):
            unchanged = loaded.routes
        elif not fills_up and problem.shape == base.shape and self._adds_no_link(base, problem):
            unchanged = self._base_routes
        else:
            unchanged = load(replace(problem, traffic=traffics.before), tables[0]).routes
        self._routes = unchanged, loaded.routes
        self.findings = replace(base_fit, assignment=loaded.assignment, checks=None)
        self.traffic = traffics.after
        self.coordinates = {"link": self.traffic.network.link_ids.tolist()}
        self.remarks = route_remarks(problem, loaded, tables[1])
        for message in texts(self.remarks, "warning"):
            warnings.warn(message, stacklevel=2)
        self._spread = max(base_fit.route_error, _LEAST_ERROR)

    def apply(self, rng: Generator, batch: Batch) -> None:
        assert batch.first is not None
        draws = range(batch.first, batch.first + batch.count)
        base_tables = self._pivot.base.tables(draws.start, draws.stop)
        anchors = self.anchors(draws.start, draws.stop, base_tables)
        flows = map(self.flows, draws, anchors, batch.arrays[TABLE])
        batch.arrays[LINK_FLOW] = np.array([*flows], np.float32)

    def expect(self, expected: Expected) -> None:
        expected.arrays[LINK_FLOW] = self.flows(None, self.mean_anchor(), expected.arrays[EXPECTED])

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
