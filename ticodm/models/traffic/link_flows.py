"""The stage that loads each table on the network, and the fit of its routes to any counts."""

import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy.special import log_ndtr

from ticodm.files.provenance import omission
from ticodm.models.overdispersed.model import Overdispersed
from ticodm.models.sampler import (
    EXPECTED,
    LINK_FLOW,
    SPLIT,
    TABLE,
    Batch,
    Expected,
    Fit,
    Sampler,
    Stage,
)
from ticodm.models.segments.splitting import Split
from ticodm.models.traffic.estimation import CountEstimate, fit_to_counts
from ticodm.models.traffic.remarks import count_remarks, route_remarks
from ticodm.models.traffic.route_error import (
    UNCHECKED_SIZES,
    RouteError,
    load_on_network,
    on_typical_link,
)
from ticodm.network.routes import Routes
from ticodm.problem.findings import TrafficFit
from ticodm.problem.problem import Problem
from ticodm.problem.sums import Gaussian, Links, only
from ticodm.problem.traffic import Traffic
from ticodm.remarks import texts
from ticodm.support.arrays import Floats
from ticodm.support.gaussian import kalman_gain

_PILOT_DRAWS = 8  # that stand for the expected table of a model with none
_LARGEST_LOG_SPREAD = 1.0  # of a link's lognormal flow
_LOWEST = -10.0  # standard deviations below zero, for a link's corrected flow


def fit_traffic(fit: Fit, problem: Problem, split: Split | None) -> tuple[Fit, "LinkFlows"]:
    """The fit given any counts too, and the stage that gives its tables their link flows.

    `split` is the problem's stage of layers, which says how many trips use the network.
    """
    traffic = problem.traffic
    assert traffic
    table = _typical_table(fit, problem)
    shares = network_shares(split, traffic, table)
    per_trip = vehicles_per_trip(problem, traffic.factor)
    counts = only(problem.select(Links, Gaussian))
    if counts and isinstance(fit, Overdispersed):
        counted = fit_to_counts(fit, problem, counts, per_trip * shares)
        fit = counted.model
        loaded = counted.loaded
        scale = counted.scale
        table = fit.expected_table()
    else:
        counted = None
        scale = 1.0
        loaded = load_on_network(problem, table * (per_trip * shares))
    vehicles = table * (per_trip * shares * scale)
    real = RealFlows(loaded.error, counted)
    checks = None
    if counts and counted:
        checks = replace(
            counted.checks, assigned=counts.of.incidence @ loaded.routes.load(vehicles)
        )
    sizes = real.sizes
    findings = TrafficFit(
        loaded.assignment,
        traffic.factor * scale,
        tuple(sizes.tolist()),
        on_typical_link(sizes),
        checks,
    )
    stage = LinkFlows(problem, loaded.routes, real, findings, shares)
    stage.remarks = [
        *route_remarks(problem, loaded, vehicles),
        *count_remarks(problem, counts, findings),
    ]
    for message in texts(stage.remarks, "warning"):
        warnings.warn(message, stacklevel=2)
    if counts and checks and checks.is_unused.any():
        unused = counts.of.names[checks.is_unused]
        stage.omissions = {"counts": omission("counts that no route passes", unused, len(unused))}
    return fit, stage


class LinkFlows(Stage):
    """The stage that gives each table its flow on every link, by the expected table's routes."""

    dimensions: Mapping[str, tuple[str, ...]] = {LINK_FLOW: ("link",)}

    def __init__(
        self,
        problem: Problem,
        routes: Routes,
        real: "RealFlows",
        findings: TrafficFit,
        shares: Floats | float,
    ) -> None:
        """`shares` is the share of each pair's trips that is expected to use the network."""
        assert problem.traffic
        self.findings = findings
        self.coordinates = {"link": problem.traffic.network.link_ids.tolist()}
        self._routes = routes
        self._real = real
        self._shares = shares
        self._layers = problem.traffic.segments
        self._per_trip = vehicles_per_trip(problem, findings.factor)
        self._is_reported = problem.space.reported

    def apply(self, rng: Generator, batch: Batch) -> None:
        """Add the (draw, link) real flows of the batch's tables, in vehicles."""
        trips = tables = batch.arrays[TABLE]
        if self._layers is not None:
            # Only the pairs that are reported are split. The others take their expected shares.
            trips = tables * self._shares
            trips[(tables > 0) & self._is_reported] = batch.arrays[SPLIT][:, self._layers].sum(1)
        assigned = (self._routes.load(table * self._per_trip) for table in trips)
        real = [self._real.draw(rng, flows) for flows in assigned]
        batch.arrays[LINK_FLOW] = np.array(real, np.float32)

    def expect(self, expected: Expected) -> None:
        """Add the (link,) mean real flows of the expected table, in vehicles."""
        assigned = self._routes.load(expected.arrays[EXPECTED] * self._per_trip * self._shares)
        expected.arrays[LINK_FLOW] = self._real.mean(assigned)


class RealFlows:
    """The real flow on each link given its assigned flow: that, plus the error of the routes.

    Any counts tell that error on their own links, and by a Kalman update on those that share it.
    """

    def __init__(self, error: RouteError, counted: CountEstimate | None) -> None:
        """Compute the counts' Kalman gains, and each link's remaining spread in vehicles.

        `counted` is the fit to traffic counts. With None, the error has its `UNCHECKED_SIZES`.
        """
        self._error = error
        self._counted = counted
        self.sizes = counted.sizes if counted else UNCHECKED_SIZES
        variances = error.variances(self.sizes)
        if counted:
            with_counts = error.with_links(counted.incidence, self.sizes)
            among_counts = counted.incidence @ with_counts + np.diag(counted.errors**2)
            self._gains = kalman_gain(with_counts, among_counts)  # (link, count)
            variances = variances - np.vecdot(self._gains, with_counts)
        self._spreads = np.sqrt(np.maximum(variances, 1e-12))

    def mean(self, assigned: Floats) -> Floats:
        """(link,): the mean real flows at these assigned flows, in vehicles."""
        return self._moments(assigned)[0]

    def draw(self, rng: Generator, assigned: Floats) -> Floats:
        """(link,): one draw of the real flows at these assigned flows, in vehicles.

        A draw of the routes' error is conditioned on the counts by Matheron's rule. Flows are never
        negative, so each is then made lognormal, with the mean and spread that it should have.
        """
        mean, spreads = self._moments(assigned)
        errors = self._error.draw(rng, self.sizes)
        counted = self._counted
        if counted:
            errors -= self._gains @ (counted.incidence @ errors + rng.normal(0, counted.errors))
        log_spreads = np.sqrt(np.log1p((spreads / np.maximum(mean, 1e-12)) ** 2))
        log_spreads = np.minimum(log_spreads, _LARGEST_LOG_SPREAD)
        return np.asarray(mean * np.exp(log_spreads * errors / self._spreads - log_spreads**2 / 2))

    def _moments(self, assigned: Floats) -> tuple[Floats, Floats]:
        """The mean and the standard deviation of each link's real flow, at these assigned flows.

        With counts they are those of a normal truncated at zero. An unused link stays empty.
        """
        counted = self._counted
        if not counted:
            return assigned, self._spreads
        centres = assigned + self._gains @ (counted.values - counted.incidence @ assigned)
        heights = np.maximum(centres / self._spreads, _LOWEST)
        inverse_mills = np.exp(-(heights**2) / 2 - log_ndtr(heights)) / np.sqrt(2 * np.pi)
        mean = np.where(self._error.flows > 0, self._spreads * (heights + inverse_mills), assigned)
        return mean, self._spreads * np.sqrt(1 - inverse_mills * (heights + inverse_mills))


def network_shares(split: Split | None, traffic: Traffic, table: Floats) -> Floats | float:
    """The share of each pair's trips that is expected to use the network, or 1 if all do."""
    if split is None or traffic.segments is None:
        return 1.0
    return split.share_of(traffic.segments, table)


def vehicles_per_trip(problem: Problem, factor: float) -> Floats:
    """(origin, destination): the `factor`, or zero for a pair whose trips are not assigned."""
    assert problem.traffic
    return np.asarray(factor * (problem.space.reported | problem.traffic.has_through_trips), float)


def _typical_table(fit: Fit, problem: Problem) -> Floats:
    """(origin, destination): the fit's expected table, or else the mean of a few of its draws."""
    if fit.has_expected_table:
        return fit.expected_table()
    pilot = Sampler("pilot", problem, fit)
    rng = np.random.default_rng(0)
    return np.asarray(pilot.advance(rng, pilot.start(rng), _PILOT_DRAWS)[TABLE].mean(0))
