"""What is uncertain in a table's flows, and its Gaussian posterior given the table and counts.

The *parameters* are the effects on road times, and then those on any through traffic. They are
independent and normal before any count is seen.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.random import Generator
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.sparse import csr_array

from ticodm.models.traffic import through
from ticodm.models.traffic.loading import with_gateways
from ticodm.models.traffic.through import ThroughTraffic
from ticodm.network import road_times
from ticodm.network.assignment import Equilibrium, equilibrium
from ticodm.network.road_times import RoadTimes
from ticodm.network.route_trees import Singles
from ticodm.network.routes import RouteSet
from ticodm.network.sensitivity import Sensitivity
from ticodm.support.arrays import Floats, Ints

PARTS = (*road_times.PARTS, "through")
# Set: the standard deviation of the parameters in each part, and the spread of its log.
# Coded asymmetries are trusted, unless the first round finds clear evidence against them.
USUAL_SIZES = np.array([0.1, 0.1, 0.04, 0.2, 0.02, through.SPREAD])
LOG_SPREADS = np.array([1.0, 1.5, 1.5, 1.0, 0.1, 0.7])

_DRAW_GAP = 1e-4  # the duality gap at which the equilibrium of a draw stops
_DRAW_STEPS = 20  # and the most steps that it takes
_MOST_CORRECTIONS = 4  # of a draw
_SETTLED = 0.2  # the mean squared gap of a draw's counts, in variances of their errors
_FEW_CELLS = 0.4  # the share of cells with trips below which the others' routes are put aside


@dataclass(frozen=True, eq=False)
class RouteModel:
    """What turns a table of vehicles and the parameters into flows."""

    times: RoadTimes
    through: ThroughTraffic | None = None

    @cached_property
    def parts(self) -> Ints:
        """(parameter,): which of the `PARTS` each is in."""
        of_through = self.through.design.shape[1] if self.through else 0
        return np.append(self.times.parts, np.full(of_through, len(PARTS) - 1))

    def inputs(self, vehicles: Floats, parameters: Floats) -> tuple[Floats, Floats]:
        """The table to assign and the (link,) free costs, from the vehicles of the table."""
        of_times, of_through = np.split(parameters, [len(self.times.parts)])
        between_gateways = self.through.table(of_through) if self.through else None
        return with_gateways(vehicles, between_gateways), self.times.costs(of_times)

    def jacobian(self, settled: Equilibrium, parameters: Floats, incidence: csr_array) -> Singles:
        """(count, parameter): the derivative of some (count, movement) sums, at an equilibrium."""
        of_times, of_through = np.split(parameters, [len(self.times.parts)])
        to_costs = Sensitivity(settled, incidence).to_costs().astype(np.float32)
        jacobian = to_costs @ self.times.slopes(of_times).astype(np.float32)
        if not self.through:
            return np.asarray(jacobian)
        is_through = with_gateways(
            np.zeros(np.subtract(settled.table.shape, self.through.seed.shape)),
            np.ones(self.through.seed.shape),
        )
        routes = settled.routes.route_set.for_cells(is_through > 0)
        shares = routes.choose(settled.costs, settled.dispersion).shares(incidence)
        to_through = shares[:, np.flatnonzero(is_through)] @ self.through.slopes(of_through)
        return np.hstack([jacobian, to_through.toarray()], dtype=np.float32)

    def covariances(self, jacobian: Singles) -> Floats:
        """(part, count, count): the covariance of the counts from each part, at unit size."""
        edges = np.searchsorted(self.parts, np.arange(1, len(PARTS)))
        blocks = np.split(jacobian, edges, axis=1)
        return np.stack([_gram(block, np.ones(block.shape[1])) for block in blocks])


@dataclass(frozen=True, eq=False)
class LinearCounts:
    """Counts that are linear in the parameters, plus a Gaussian noise. Vectors are (count,)."""

    jacobian: Singles  # (count, parameter)
    spreads: Floats  # (parameter,): the prior's standard deviations
    noise: Floats  # (count, count): its covariance
    covariance: Floats  # (count, count): from the parameters and the noise together

    @classmethod
    def of(cls, jacobian: Singles, spreads: Floats, noise: Floats) -> "LinearCounts":
        return cls(jacobian, spreads, noise, noise + _gram(jacobian, spreads))

    def with_noise(self, more: Floats) -> "LinearCounts":
        """The counts with further noise, of this covariance."""
        return replace(self, noise=self.noise + more, covariance=self.covariance + more)

    def change(self, parameters: Floats) -> Floats:
        """The change of the counts for this change of the parameters."""
        return np.asarray(self.jacobian @ parameters.astype(np.float32), float)

    def solve(self, gaps: Floats) -> Floats:
        """The *multipliers* of some gaps, which are those times the inverse covariance."""
        return np.asarray(cho_solve(self._factor, gaps, check_finite=False))

    def explained(self, multipliers: Floats) -> Floats:
        """(parameter,): the posterior mean, given gaps that have these multipliers."""
        return np.asarray(self.spreads**2 * (multipliers.astype(np.float32) @ self.jacobian))

    def misfit(self, gaps: Floats) -> float:
        """χ² of some gaps, under the noise alone."""
        whitened = solve_triangular(self._noise_root, gaps, lower=True, check_finite=False)
        return float(whitened @ whitened)

    def draw_noise(self, rng: Generator) -> Floats:
        """One draw of the noise."""
        return np.asarray(self._noise_root @ rng.standard_normal(len(self.noise)))

    @cached_property
    def _factor(self) -> tuple[Floats, bool]:
        factor, is_lower = cho_factor(self.covariance, check_finite=False)
        return factor, is_lower

    @cached_property
    def _noise_root(self) -> Floats:
        return np.asarray(np.linalg.cholesky(self.noise), float)


@dataclass(frozen=True, eq=False)
class RoutePosterior:
    """The law of the parameters given a table, and given any counts."""

    model: RouteModel
    mode: Floats  # (parameter,)
    reference: Equilibrium  # of the expected table, at the mode
    dispersion: float  # of the draws
    spreads: Floats  # (parameter,): of the prior
    # The counts, if there are any: their (count, movement) incidence, values and linearisation.
    counts: tuple[csr_array, Floats, LinearCounts] | None = None

    def draw(self, rng: Generator, vehicles: Floats, number: int | None = None) -> Equilibrium:
        """The equilibrium of a table's vehicles, at one draw of the parameters given that table.

        This is randomise-then-optimise (Bardsley and others, 2014). A draw of the prior is moved by
        Matheron's rule, and then by chord steps until its own flows are those that the rule meant.
        """
        reference = self.reference
        prior = self.spreads * rng.standard_normal(len(self.spreads))
        table = self.model.inputs(vehicles, self.mode)[0]
        route_set = routes_in_use(reference.routes.route_set, table)

        def settle(parameters: Floats, delays: Floats) -> Equilibrium:
            inputs = self.model.inputs(vehicles, parameters)
            return equilibrium(route_set, *inputs, self.dispersion, delays, _DRAW_GAP, _DRAW_STEPS)

        if not self.counts:
            return settle(prior, reference.delays)
        incidence, values, linear = self.counts
        width = incidence.shape[1]
        targets = values + linear.draw_noise(rng)

        def attempt(multipliers: Floats, delays: Floats) -> tuple[Equilibrium, Floats, float]:
            """The equilibrium at some multipliers, the gaps that the noise leaves, and the loss."""
            move = linear.explained(multipliers)
            settled = settle(prior + move, delays)
            gaps = targets - incidence @ settled.movements(width)
            loss = np.sum((move / self.spreads) ** 2) + linear.misfit(gaps)
            return settled, gaps - linear.noise @ multipliers, float(loss)

        at_mode = incidence @ reference.routes.load(table, width)
        multipliers = linear.solve(targets - at_mode - linear.change(prior - self.mode))
        settled, gaps, loss = attempt(multipliers, reference.delays)
        length = 1.0
        for _ in range(_MOST_CORRECTIONS):
            misfit = linear.misfit(gaps)
            if misfit < _SETTLED * len(gaps):
                break
            moved = multipliers + length * linear.solve(gaps)
            new_settled, new_gaps, new_loss = attempt(moved, settled.delays)
            # The length that would have done best, if the gaps changed along a line.
            closed = linear.misfit(gaps - new_gaps)
            best = (misfit - linear.misfit(new_gaps) + closed) / (2 * closed + 1e-300)
            # The loss keeps a time from running off where it can win no more traffic.
            length *= float(np.clip(best, 0.2, 2 if new_loss < loss else 0.5))
            if new_loss < loss:
                multipliers, settled, gaps, loss = moved, new_settled, new_gaps, new_loss
        return settled


def routes_in_use(route_set: RouteSet, table: Floats) -> RouteSet:
    """The set, less the routes of a table's empty cells if that will save time."""
    journeys = sum(len(trees.cells) for trees in route_set.batches)
    if route_set.network.congestion and np.count_nonzero(table) < _FEW_CELLS * min(
        journeys, table.size
    ):
        return route_set.for_cells(table > 0)
    return route_set


def _gram(jacobian: Singles, spreads: Floats) -> Floats:
    """(count, count): J diag(spreads²) J', in double precision a few columns at a time."""
    gram = np.zeros((len(jacobian),) * 2)
    for first in range(0, len(spreads), 4096):
        block = jacobian[:, first : first + 4096] * spreads[first : first + 4096]
        gram += block @ block.T
    return gram
