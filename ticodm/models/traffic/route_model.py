"""What is uncertain in a table's flows, and its Gaussian posterior given the table and counts.

The *parameters* are the effects on road times, then those on any other traffic, and then those on
the layers if counts tell those apart. They are independent and normal before any count is seen.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.linalg import cho_factor, cho_solve, solve_triangular

from ticodm.models.layers.effects import LayerEffects
from ticodm.models.traffic.counted import Counted
from ticodm.models.traffic.layer_slopes import layer_jacobian
from ticodm.models.traffic.loading import Demand, occupied
from ticodm.models.traffic.other_traffic import SPREAD
from ticodm.network import road_times
from ticodm.network.day import Day, settle_day
from ticodm.network.other_traffic import OtherTraffic
from ticodm.network.road_times import RoadTimes
from ticodm.network.route_trees import Singles
from ticodm.network.routes import RouteSet
from ticodm.support.arrays import Floats, Ints

PARTS = (*road_times.PARTS, "other traffic")
# Set: the standard deviation of the parameters in each part, and the spread of its log.
# Coded asymmetries are trusted, unless the first round finds clear evidence against them.
_USUAL_SIZES = np.array([0.1, 0.1, 0.04, 0.2, 0.02, SPREAD])
_LOG_SPREADS = np.array([1.0, 1.5, 1.5, 1.0, 0.1, 0.7])
_LAYER_LOG_SPREAD = 0.7  # the same for each further part, of the layers' effects

LEAST_SHARE = (
    0.01  # of a pair's trips. With less, its part in a count is held at its expected value
)
_DRAW_GAP = 1e-4  # the duality gap at which the equilibrium of a draw stops
_DRAW_STEPS = 20  # and the most steps that it takes
_MOST_CORRECTIONS = 4  # of a draw
_LAYER_STEPS = 2  # that move a draw of the layers' effects
_SETTLED = 0.2  # the mean squared gap of a draw's counts, in variances of their errors
_FEW_CELLS = 0.4  # the share of cells with trips below which the others' routes are put aside


@dataclass(frozen=True, eq=False)
class RouteModel:
    """What turns a layered table of trips and the parameters into flows."""

    demand: Demand
    times: RoadTimes
    other: OtherTraffic | None = None
    layer_effects: LayerEffects | None = None

    @cached_property
    def parts(self) -> Ints:
        """(parameter,): which part each is in: one of the `PARTS`, or a later one of the layers."""
        of_other = np.full(len(self.other or ()), len(PARTS) - 1)
        of_layers = self.layer_effects.parts if self.layer_effects else np.zeros(0, np.int64)
        later = len(PARTS) + np.unique(of_layers, return_inverse=True)[1]
        return np.concatenate([self.times.parts, of_other, later])

    @property
    def size_prior(self) -> tuple[Floats, Floats]:
        """The usual size of each part, and the spread of its log."""
        later = np.ones(max(self.parts.max() + 1 - len(PARTS), 0))
        return np.append(_USUAL_SIZES, later), np.append(_LOG_SPREADS, _LAYER_LOG_SPREAD * later)

    @property
    def of_other(self) -> slice:
        """Where the other traffic's effects are among the parameters."""
        return slice(len(self.times.parts), len(self.times.parts) + len(self.other or ()))

    @property
    def of_layers(self) -> slice:
        """Where the layers' effects are among the parameters."""
        return slice(self.of_other.stop, None)

    def costs(self, parameters: Floats) -> Floats:
        """(link,): the costs in free flow."""
        return self.times.costs(parameters[: self.of_other.start])

    def vehicles(self, trips: Floats, parameters: Floats) -> Floats:
        """(period, class, row, column): those of the layered `trips`, and the other traffic."""
        vehicles = self.demand.vehicles(trips)
        if self.other:
            self.other.add_to(vehicles, parameters[self.of_other])
        return vehicles

    def jacobian(self, day: Day, trips: Floats, parameters: Floats, counted: Counted) -> Singles:
        """(count, parameter): the derivative of some counts, at the equilibrium of these trips."""
        slopes = self.times.slopes(parameters[: self.of_other.start])
        blocks = [counted.cost_slopes(day, slopes)]
        if self.other:
            is_other = np.zeros(self.demand.shape, bool)
            is_other.flat[self.other.cells] = True
            # It takes the routes of its largest class.
            group = day.fleet.groups[self.other.layer_shares.sum(0).argmax()]
            shares = counted.route_shares(day, cells=is_other)[group][:, self.other.cells]
            effects = parameters[self.of_other]
            of_other = self.other.jacobian(effects, shares[counted.place_of], counted.layers)
            blocks.append(of_other.astype(np.float32))
        if self.layer_effects:
            trip_shares = counted.trip_shares(day, self.demand, LEAST_SHARE)
            blocks.append(layer_jacobian(self.layer_effects, trips, trip_shares, len(counted)))
        return blocks[0] if len(blocks) == 1 else np.hstack(blocks, dtype=np.float32)

    def covariances(self, jacobian: Singles) -> Floats:
        """(part, count, count): the covariance of the counts from each part, at unit size."""
        edges = np.searchsorted(self.parts, np.arange(1, len(self.size_prior[0])))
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

    def with_parameters(self, jacobian: Singles, spreads: Floats) -> "LinearCounts":
        """The counts that have these slopes and spreads, of which its own are the first."""
        more = _gram(jacobian[:, len(self.spreads) :], spreads[len(self.spreads) :])
        return LinearCounts(jacobian, spreads, self.noise, self.covariance + more)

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


class SeenCounts(NamedTuple):
    """The counts that a fit has seen, and their linearisation at its mode."""

    counted: Counted
    values: Floats  # (count,)
    linear: LinearCounts


class Assigned(NamedTuple):
    """A day's equilibrium, and the (effect,) values of any other traffic in it."""

    day: Day
    other_effects: Floats


@dataclass(frozen=True, eq=False)
class LayerPosterior:
    """The law of the layers' effects given a table and the counts, with the routes integrated out.

    A draw of the prior is moved by Matheron's rule, and then once more for the true shares.
    """

    model: RouteModel
    mode: Floats  # (parameter,)
    reference: Day  # of the expected table, at the mode
    counts: SeenCounts  # linear in all the parameters

    @property
    def likeliest(self) -> Floats:
        """(effect,): their mode, given the expected table."""
        return self.mode[self.model.of_layers]

    def draw(self, rng: Generator, layered: Callable[[Floats], Floats]) -> Floats:
        """(effect,): one draw. `layered` gives the (period, segment, origin, destination) table."""
        counted, values, linear = self.counts
        of_layers = self.model.of_layers
        prior = linear.spreads * rng.standard_normal(len(linear.spreads))
        targets = values + linear.draw_noise(rng)
        loaded = self.mode.copy()  # the parameters at which the flows are worked out
        for _ in range(_LAYER_STEPS):
            vehicles = self.model.vehicles(layered(loaded[of_layers]), loaded)
            flows = counted.sums(self.reference.load(vehicles, counted.width))
            multipliers = linear.solve(targets - flows - linear.change(prior - loaded))
            loaded[of_layers] = (prior + linear.explained(multipliers))[of_layers]
        return loaded[of_layers]


@dataclass(frozen=True, eq=False)
class RoutePosterior:
    """The law of the effects on road times and other traffic, given a layered table and counts."""

    model: RouteModel
    mode: Floats  # (effect,)
    reference: Day  # of the expected table, at the mode
    dispersion: float  # of the draws
    spreads: Floats  # (effect,): of the prior
    counts: SeenCounts | None = None

    @property
    def likeliest(self) -> Assigned:
        """The equilibrium of the expected table."""
        return Assigned(self.reference, self.mode[self.model.of_other])

    def draw(self, rng: Generator, trips: Floats, number: int | None = None) -> Assigned:
        """The equilibrium of a layered table, at one draw of the effects given that table.

        This is randomise-then-optimise (Bardsley and others, 2014). A draw of the prior is moved by
        Matheron's rule, and then by chord steps until its own flows are those that the rule meant.
        """
        model, reference = self.model, self.reference
        prior = self.spreads * rng.standard_normal(len(self.spreads))
        vehicles = model.vehicles(trips, self.mode)
        route_set = routes_in_use(reference.route_set, vehicles)

        def settle(effects: Floats, delays: Floats) -> Assigned:
            moved = model.vehicles(trips, effects) if model.other else vehicles
            inputs = reference.fleet, moved, model.costs(effects), self.dispersion, delays
            day = settle_day(route_set, *inputs, _DRAW_GAP, _DRAW_STEPS)
            return Assigned(day, effects[model.of_other])

        if not self.counts:
            return settle(prior, reference.delays)
        counted, values, linear = self.counts
        targets = values + linear.draw_noise(rng)

        def attempt(multipliers: Floats, delays: Floats) -> tuple[Assigned, Floats, float]:
            """The equilibrium at some multipliers, the gaps that the noise leaves, and the loss."""
            move = linear.explained(multipliers)
            settled = settle(prior + move, delays)
            gaps = targets - counted.on(settled.day)
            loss = np.sum((move / self.spreads) ** 2) + linear.misfit(gaps)
            return settled, gaps - linear.noise @ multipliers, float(loss)

        at_mode = counted.sums(reference.load(vehicles, counted.width))
        multipliers = linear.solve(targets - at_mode - linear.change(prior - self.mode))
        settled, gaps, loss = attempt(multipliers, reference.delays)
        length = 1.0
        for _ in range(_MOST_CORRECTIONS):
            misfit = linear.misfit(gaps)
            if misfit < _SETTLED * len(gaps):
                break
            moved = multipliers + length * linear.solve(gaps)
            new_settled, new_gaps, new_loss = attempt(moved, settled.day.delays)
            # The length that would have done best, if the gaps changed along a line.
            closed = linear.misfit(gaps - new_gaps)
            best = (misfit - linear.misfit(new_gaps) + closed) / (2 * closed + 1e-300)
            # The loss keeps a time from running off where it can win no more traffic.
            length *= float(np.clip(best, 0.2, 2 if new_loss < loss else 0.5))
            if new_loss < loss:
                multipliers, settled, gaps, loss = moved, new_settled, new_gaps, new_loss
        return settled


def routes_in_use(route_set: RouteSet, vehicles: Floats) -> RouteSet:
    """The set, less the routes of the cells that are empty in every layer, if that saves time."""
    if not route_set.network.congestion:
        return route_set
    is_used = occupied(vehicles)
    journeys = sum(len(trees.cells) for trees in route_set.batches)
    is_sparse = np.count_nonzero(is_used) < _FEW_CELLS * min(journeys, is_used.size)
    return route_set.for_cells(is_used) if is_sparse else route_set


def _gram(jacobian: Singles, spreads: Floats) -> Floats:
    """(count, count): J diag(spreads²) J', in double precision a few columns at a time."""
    gram = np.zeros((len(jacobian),) * 2)
    for first in range(0, len(spreads), 4096):
        block = jacobian[:, first : first + 4096] * spreads[first : first + 4096]
        gram += block @ block.T
    return gram
