"""Matrix estimation that also learns the routes: fitting a table and road times to traffic counts.

Near the current fit, the counts are linear in the table's field and in the parameters of the routes.
Each round moves the parameters by Gauss-Newton steps with the table integrated out, and then
conditions the table with the parameters integrated out. The sizes of all the parts are fitted once,
before the routes have been bent to the counts.
"""

import os
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import diags_array

from ticodm.errors import InputError
from ticodm.models.overdispersed.inference.scales import ScalePosterior
from ticodm.models.overdispersed.model import Overdispersed
from ticodm.models.traffic import route_model, unexplained
from ticodm.models.traffic.count_errors import as_error, cross_check, fit_scales, suspect_effects
from ticodm.models.traffic.route_model import LinearCounts, RouteModel, RoutePosterior
from ticodm.models.traffic.unexplained import LEVEL, Unexplained
from ticodm.network.assignment import (
    FITTED_GAP,
    LEAST_DISPERSION,
    Equilibrium,
    equilibrium,
    mean_trip_cost,
    reassign,
)
from ticodm.network.road_times import CLASS, DIRECTION, ROAD
from ticodm.network.road_times import PARTS as TIME_PARTS
from ticodm.network.route_trees import Singles
from ticodm.network.routes import RouteSet
from ticodm.problem.findings import CountChecks
from ticodm.problem.problem import Problem
from ticodm.problem.sums import Gaussian, Links, Lognormal, Margin, Sums, Weighted
from ticodm.support.arrays import Floats, Mask

E = lambda k, d: type(d)(os.environ.get(k, d))

ROUNDS = E("R", 4)
_NEWTON_STEPS = E("GN", 2)  # in each round
_STEP_LENGTHS = (1.0, 0.4, 0.15)
_SOLVER_STEPS = 30  # at most, in each equilibrium along the way
_LEAST_GAIN = 0.05  # in χ² for each count, that a step must promise
_FIRST_ERROR = 0.3  # the relative error that counts take while the table is first brought near
_LEAST_FLOW = 1e-6  # vehicles, below which no route is taken to pass a count
_LEAST_SHARE = (
    0.01  # of a pair's trips; with less, its part in a count is held at its expected value
)

# Dispersions, as shares of the mean trip's cost: those that are tried, and the least at which the
# sizes are fitted, since sharper choices are too far from linear.
_DISPERSIONS = (LEAST_DISPERSION, 0.002, 0.01, 0.04, 0.08, 0.16)
_SMOOTH_DISPERSION = 0.02
_TOLERATED_ERROR = E("TOL", 0.06)  # of a typical road's time, which is no sign that it is wrong
_KEPT_ERROR = E("KEPT", 0.05)  # the share of such an error that the times then have
_SHARPEST = E("KAP", 0.15)  # the least dispersion, over any larger error of a typical road's time

# The usual size and the log spread of the error in the level of all links.
_UNKNOWN_LEVEL = (0.01, 1.5)  # for a table that may lack some of the traffic
_SCALED_LEVEL = (0.2, 0.5)  # once its vehicles have been scaled to the counts
_NO_LEVEL = (0.001, 0.01)  # if estimated trip ends have a level of their own
_WRONG_LEVEL = 0.25  # the learned size from which they are scaled

# A road is shunned if it has a small share of a count that is not small beside the mean count.
_SHUNNED, _NOT_SMALL = 0.05, 0.25
_QUICKENINGS = (-0.3, -0.6, -1.2, -2.4)  # the logs of the factors that are tried on its time
_SMOOTHING = 0.5  # the dispersion that slopes are taken at, over the uncertainty of a road's time
_MISCODED = (
    0.7  # set: the standard deviation of the effect on a road whose time seems wrongly coded
)


@dataclass
class FitState:
    """All that one round hands to the next, as arrays that can be saved."""

    done: int  # rounds
    rounds: Singles  # (round, link): those of the set of routes
    delays: Floats  # (link,)
    dispersion: float
    table: Floats  # (origin, destination): the expected trips
    intensity: Floats  # of the fit that expects those
    parameters: Floats  # (parameter,)
    before: Floats  # (movement,): the flows that were expected without the counts
    scale: float = 1.0  # of the vehicles, where the counts show that the table holds a part of them
    # What fitting the sizes finds. The last four are of the counts that are fitted.
    spreads: Any = None  # (parameter,): the prior's standard deviations
    sizes: Any = None  # (part,): of the unexplained error
    table_covariance: Any = None  # (count, count): of the counts, from the table and the counting
    stray_covariance: Any = 0.0  # (count, count): from shifts of a sharp equilibrium
    held_out: Any = None  # (count,): the flow that is expected without each count's station
    held_out_errors: Any = None
    is_unused: Any = None


class CountEstimate(NamedTuple):
    """The result of fitting a table and its routes to traffic counts."""

    model: Overdispersed  # given the counts
    routes: RoutePosterior
    sizes: Floats  # of the parts of the unexplained error
    checks: CountChecks
    scale: float  # as in `FitState`


class Estimator:
    """The rounds of the fit. It holds the current state, and the equilibrium that goes with it."""

    def __init__(
        self,
        model: Overdispersed,
        problem: Problem,
        counts: Sums[Links, Gaussian],
        per_trip: Floats,
        routing: RouteModel,
        route_set: RouteSet,
        state: FitState,
    ) -> None:
        """`model` has all the other evidence, and `per_trip` is the vehicles of each cell's trips.

        `route_set` is that of the `state`.
        """
        self._model = model
        self._problem = problem
        self._all_counts = counts
        self._per_trip = per_trip
        self._routing = routing
        self._route_set = route_set
        self.state = state
        is_fitted = counts.of.is_fitted
        self._fitted = (
            np.arange(len(counts.values)) if is_fitted is None else np.flatnonzero(is_fitted)
        )
        self._incidence = counts.of.incidence[self._fitted]
        self._values = np.asarray(counts.values, float)[self._fitted]
        self._deviations = counts.error.deviations[self._fitted]
        self._stations = np.unique(counts.of.stations[self._fitted], return_inverse=True)[1]

    def advance(self) -> None:
        """Do one round but the last, which `finish` does."""
        state = self.state
        if state.done:
            self._round(mean_only=True)
        else:
            self._start()
        state.done += 1
        state.rounds = np.array(self._route_set.rounds)

    def finish(self) -> CountEstimate:
        """Do the last round, in which the table's fit is made ready to draw."""
        state = self.state
        model, is_outlier, noise = self._round(mean_only=False)
        inputs = self._routing.inputs(self._vehicles(), state.parameters)
        reference = reassign(self._route_set, *inputs, state.dispersion, state.delays, FITTED_GAP)
        self._route_set = reference.routes.route_set
        spreads = state.spreads
        linear = LinearCounts.of(self._jacobian(reference), spreads, noise)
        counts = self._incidence, self._values, linear
        routes = RoutePosterior(
            self._routing, state.parameters, reference, state.dispersion, spreads, counts
        )
        return CountEstimate(model, routes, state.sizes, self._checks(is_outlier), state.scale)

    # The first round, which leaves the road times as they are coded.

    def _start(self) -> None:
        """Bring the table near, choose the dispersion, and fit the sizes of all the parts."""
        state = self.state
        settled = self._settle()
        if not (self._counted(settled) > _LEAST_FLOW).any():
            raise InputError(
                "No route passes any of the counts. Check that they are on this network's links "
                "and in their direction, and that the zones join the network."
            )
        # The table may be too far off yet to tell its error from the routes'.
        loose = _FIRST_ERROR * (self._values + self._values.mean() / 2) + self._deviations
        self._condition(self._sums(settled, Gaussian(loose)), mean_only=True)
        trip_cost = mean_trip_cost(self._route_set, settled.table, settled.free_costs)
        state.dispersion = self._best_dispersion(trip_cost)
        shunned = self._attract()
        smooth_dispersion = max(state.dispersion, _SMOOTH_DISPERSION * trip_cost)
        is_outlier = self._fit_sizes(smooth_dispersion, shunned)
        if self._may_be_partial and state.sizes[LEVEL] > _WRONG_LEVEL:
            # Counts of several times the traffic would else move the table several times too far.
            trusted = ~is_outlier | is_outlier.all()
            state.scale = count_ratio(
                self._values[trusted], (self._incidence @ state.before)[trusted]
            )
            state.table, state.intensity = self._model.expected_table(), self._model.intensity
            state.parameters = np.zeros(len(state.parameters))
            self._start()

    @property
    def _may_be_partial(self) -> bool:
        """Whether the counts may be of several times the table's traffic, by an unknown factor."""
        traffic = self._problem.traffic
        assert traffic
        return self._problem.is_commuting and not traffic.has_factor and self.state.scale == 1

    def _best_dispersion(self, trip_cost: float) -> float:
        """The one of `_DISPERSIONS` whose flows best meet the counts, by a Student's t loss.

        The search starts at the current one, and moves only for a clear gain.
        """
        state = self.state
        if not self._route_set.paths:
            return state.dispersion
        errors = np.hypot(
            self._deviations, 0.05 * np.sqrt(self._values * (self._values + self._values.mean()))
        )

        def loss(dispersion: float) -> float:
            gaps = (self._counted(self._settle(dispersion=dispersion)) - self._values) / errors
            return float(2.5 * np.log1p(gaps**2 / 4).sum())

        best = state.dispersion
        least = loss(best)
        dispersions = trip_cost * np.array(_DISPERSIONS)
        for trials in (
            dispersions[dispersions > 1.5 * best],
            dispersions[dispersions < best / 1.5][::-1],
        ):
            for dispersion in trials:
                reached = loss(dispersion)
                if reached > 1.05 * least + 1:
                    break
                if reached < least - 1:
                    best, least = dispersion, reached
        return best

    def _attract(self) -> Mask:
        """Make each shunned road quicker until it has traffic, so that its count can act on it.

        Returns the (parameter,) effects that were changed. A road that stays empty is left alone.
        """
        state = self.state
        times = self._routing.times
        link_count = len(times.network)
        is_large = self._values > _NOT_SMALL * self._values.mean()
        changed = np.zeros(len(state.parameters), bool)
        effects = np.flatnonzero(times.parts == ROAD)
        design = times.design[:, effects]
        weights = times.largest_weights[effects]

        def shunned_roads() -> Mask:
            """(road,): those on which a large count has next to no flow."""
            is_shunned = is_large & (self._counted(self._settle()) < _SHUNNED * self._values)
            return np.asarray((is_shunned @ self._incidence)[:link_count] @ design > 0)

        waiting = shunned_roads() & bool(self._route_set.paths)
        for log_factor in _QUICKENINGS:
            if not waiting.any():
                break
            changed[effects[waiting]] = True
            state.parameters[effects[waiting]] = log_factor / weights[waiting]
            self._add_routes(state.parameters)
            waiting &= shunned_roads()
        changed[effects[waiting]] = False
        state.parameters[effects[waiting]] = 0
        return changed

    def _fit_sizes(self, smooth_dispersion: float, shunned: Mask) -> Mask:
        """Fit the sizes of the parts of the table, the routes and the unexplained error.

        The slopes are those at a `smooth_dispersion`. The `shunned` parameters take a spread of
        their own. Returns which counts are outliers.
        """
        state = self.state
        settled = self._settle()
        jacobian = self._jacobian(settled, smooth_dispersion)
        of_table = self._model.predict(
            self._sums(settled, Gaussian(self._deviations)), state.intensity
        )
        own_spreads = np.abs(state.parameters) * shunned
        of_shunned = LinearCounts.of(jacobian, own_spreads, np.zeros(of_table.noise.shape))
        usual_sizes, log_spreads = unexplained.USUAL_SIZES.copy(), unexplained.LOG_SPREADS.copy()
        usual_sizes[LEVEL], log_spreads[LEVEL] = self._level_prior()
        law = ScalePosterior(
            of_table.values + of_shunned.change(state.parameters),
            of_table.noise + of_shunned.covariance,
            np.concatenate(
                [of_table.parts, self._routing.covariances(jacobian), self._unexplained(settled)]
            ),
            np.concatenate(
                [of_table.prior_means, np.log(route_model.USUAL_SIZES), np.log(usual_sizes)]
            ),
            np.concatenate([of_table.prior_spreads, route_model.LOG_SPREADS, log_spreads]),
        )
        scales = fit_scales(law, self._stations)
        of_field, of_routes, state.sizes = np.split(
            scales, [len(of_table.parts), -len(usual_sizes)]
        )
        state.table_covariance = of_table.covariance(of_field)
        road_error = np.hypot(of_routes[ROAD], of_routes[DIRECTION])
        if state.dispersion < smooth_dispersion and road_error < _TOLERATED_ERROR:
            # In a sharp equilibrium, an error of the table moves the delays, and so the routes, as
            # small errors of the times would. The times are then kept all but as they are coded.
            of_times = slice(len(of_table.parts), len(of_table.parts) + len(TIME_PARTS))
            state.stray_covariance = np.tensordot(scales[of_times] ** 2, law.parts[of_times], 1)
            of_routes = np.append(of_routes[:-1] * _KEPT_ERROR, of_routes[-1])
        elif self._route_set.paths:
            sharpest = _SHARPEST * road_error * self._routing.times.typical_time
            state.dispersion = max(state.dispersion, sharpest)
        state.spreads = np.maximum(of_routes[self._routing.parts], own_spreads)
        state.is_unused = self._counted(settled) <= _LEAST_FLOW
        check = cross_check(law.covariance(scales), law.values, self._stations)
        state.held_out = np.maximum(self._values - check.misses, 0)
        state.held_out_errors = np.sqrt(np.maximum(check.variances, self._deviations**2))
        if E("DBG", 0):
            print(
                "sizes",
                of_field.round(2),
                of_routes.round(3),
                state.sizes.round(3),
                "mu",
                state.dispersion,
                "shunned",
                shunned.sum(),
                "out",
                check.is_outlier.sum(),
            )
        return check.is_outlier | state.is_unused

    def _level_prior(self) -> tuple[float, float]:
        """The usual size and the log spread of the error in the level of all the counts."""
        if self._may_be_partial:
            return _UNKNOWN_LEVEL
        if self.state.scale != 1:
            return _SCALED_LEVEL
        if self._problem.select(Margin, Lognormal):
            return _NO_LEVEL
        return unexplained.USUAL_SIZES[LEVEL], unexplained.LOG_SPREADS[LEVEL]

    # The later rounds.

    def _round(self, *, mean_only: bool) -> tuple[Overdispersed, Mask, Floats]:
        """Move the parameters and then the table.

        Returns the table's fit, the outliers, and the covariance of the counts given both.
        """
        state = self.state
        counting = np.diag(self._deviations**2)
        settled = self._settle()
        # The counts less the flows that the table had before it saw them, at the current routes.
        misfits = self._model.misfits(
            self._sums(settled, Gaussian(self._deviations)), state.intensity
        )
        offsets = misfits + self._counted(settled)
        for step in range(_NEWTON_STEPS + 1):
            gaps = offsets - self._counted(settled)
            parts = self._unexplained(settled)
            sizes = state.sizes
            if step == _NEWTON_STEPS:
                sizes = self._sizes_left(gaps, parts, state.stray_covariance)
            noise = (
                state.table_covariance + state.stray_covariance + np.tensordot(sizes**2, parts, 1)
            )
            linear = LinearCounts.of(self._jacobian(settled), state.spreads, noise)
            values = gaps + linear.change(state.parameters)
            if step == 0 and mean_only and self._move_suspects(settled, linear, values):
                settled = self._settle()
                continue
            check = cross_check(linear.covariance, values, self._stations)
            extra = np.diag(check.extra_variances + state.is_unused * 1e6 * (1 + self._values**2))
            linear = linear.with_noise(extra)
            if step < _NEWTON_STEPS:
                settled = self._newton_step(linear, values, offsets, adds_routes=step == 0)
        if not mean_only:
            state.sizes = (
                self._sizes_left(gaps, parts, 0.0) if np.any(state.stray_covariance) else sizes
            )
        if state.scale != 1:  # the level's posterior mean goes into the factor
            levels = state.scale * self._incidence @ state.before
            level = sizes[LEVEL] ** 2 * levels @ linear.solve(values)
            state.scale *= float(np.clip(1 + level, 0.5, 2))
            settled = self._settle()
        error = as_error(linear.covariance - state.table_covariance + counting)
        sums = self._sums(settled, error, linear.change(state.parameters))
        model = self._condition(sums, mean_only=mean_only)
        if E("DBG", 0):
            print(
                "round",
                state.done,
                sizes.round(3),
                "out",
                check.is_outlier.sum(),
                "fit %.3f" % (np.std(self._counted(settled) - self._values) / self._values.mean()),
                "t %.0f" % __import__("time").process_time(),
                flush=True,
            )
        return model, check.is_outlier, linear.noise - state.table_covariance + counting

    def _newton_step(
        self, linear: LinearCounts, values: Floats, offsets: Floats, *, adds_routes: bool
    ) -> Equilibrium:
        """Move the parameters towards the mode of the `linear` counts' `values`, as far as pays.

        The real gaps are the `offsets` less the counted flows. Returns the new equilibrium.
        """
        state = self.state
        multipliers = linear.solve(values)
        step = linear.explained(multipliers) - state.parameters

        def loss(parameters: Floats) -> tuple[float, Equilibrium]:
            settled = self._settle(parameters)
            prior = np.sum((parameters / linear.spreads) ** 2)
            return prior + linear.misfit(offsets - self._counted(settled)), settled

        least, best = loss(state.parameters)
        if least - values @ multipliers < _LEAST_GAIN * min(len(values), 500):
            return best
        if adds_routes:  # or else a step could gain by times that would make other routes quicker
            self._add_routes(state.parameters + step)
            least, best = loss(state.parameters)
        for length in _STEP_LENGTHS:
            reached, settled = loss(state.parameters + length * step)
            if reached < least:
                if E("DBG", 0):
                    print("   gn", length, round(least), round(reached))
                state.parameters = state.parameters + length * step
                best = settled
                break
        state.delays = best.delays
        return best

    def _sizes_left(self, gaps: Floats, parts: Floats, stray: Floats | float) -> Floats:
        """The sizes of the unexplained error, raised if the gaps that really remain are larger.

        The linearised routes may promise to explain more than the real ones can.
        """
        sizes = self.state.sizes
        spreads = np.where(np.arange(len(sizes)) == LEVEL, 0.01, 1.0)
        law = ScalePosterior(
            gaps, self.state.table_covariance + stray, parts, np.log(sizes), spreads
        )
        return np.asarray(np.maximum(sizes, fit_scales(law, self._stations)))

    def _move_suspects(self, settled: Equilibrium, linear: LinearCounts, values: Floats) -> bool:
        """Move the time of any road that seems wrongly coded, and give it a wide prior from now on.

        Its traffic may have left it already, so the slopes are those over a wide range of times.
        Returns whether there was any such road.
        """
        state = self.state
        times = self._routing.times
        wide = _MISCODED / times.largest_weights * (times.parts != CLASS)
        wide *= wide > state.spreads[: len(wide)]
        slopes = self._jacobian(settled, _SMOOTHING * _MISCODED * times.typical_time)[
            :, : len(wide)
        ]
        suspects = np.flatnonzero(suspect_effects(linear.covariance, values, slopes, wide))
        if not len(suspects):
            return False
        if E("DBG", 0):
            print("   suspects", len(suspects))
        alone = LinearCounts.of(slopes[:, suspects], wide[suspects], linear.covariance)
        state.parameters[suspects] += alone.explained(alone.solve(values))
        state.spreads[suspects] = wide[suspects]
        self._add_routes(state.parameters)
        return True

    # What the rounds share.

    def _vehicles(self) -> Floats:
        """(origin, destination): the vehicles of the expected table."""
        return self.state.table * self._per_trip * self.state.scale

    def _settle(
        self, parameters: Floats | None = None, dispersion: float | None = None
    ) -> Equilibrium:
        """The expected table's equilibrium, by default at the current parameters and dispersion."""
        state = self.state
        inputs = self._routing.inputs(
            self._vehicles(), state.parameters if parameters is None else parameters
        )
        settled = equilibrium(
            self._route_set,
            *inputs,
            dispersion or state.dispersion,
            state.delays,
            FITTED_GAP,
            _SOLVER_STEPS,
        )
        if parameters is None and dispersion is None:
            state.delays = settled.delays
        return settled

    def _add_routes(self, parameters: Floats) -> None:
        """Add the routes that are quickest at these parameters, under the current delays."""
        if self._route_set.paths:
            free_costs = self._routing.inputs(self._vehicles(), parameters)[1]
            self._route_set = self._route_set.extended(free_costs + self.state.delays)

    def _counted(self, settled: Equilibrium) -> Floats:
        """(count,): the vehicles that pass each fitted count."""
        return np.asarray(self._incidence @ settled.movements(self._incidence.shape[1]))

    def _jacobian(self, settled: Equilibrium, dispersion: float | None = None) -> Singles:
        """(count, parameter): the slopes of the counts, at a dispersion that smooths them.

        By default that is the error of a typical road's time, which gives roughly the mean slopes
        over the parameters' uncertainty. This is statistical linearisation.
        """
        state = self.state
        dispersion = dispersion or _SMOOTHING * self._road_error()
        if dispersion > settled.dispersion:
            routes = self._route_set.choose(settled.costs, dispersion)
            settled = settled._replace(routes=routes, dispersion=dispersion)
        return self._routing.jacobian(settled, state.parameters, self._incidence)

    def _road_error(self) -> float:
        """The prior's standard deviation of a typical road's time."""
        parts, spreads = self._routing.parts, self.state.spreads
        sizes = [spreads[parts == part].min(initial=np.inf) for part in (ROAD, DIRECTION)]
        return float(np.nan_to_num(np.hypot(*sizes), posinf=0)) * self._routing.times.typical_time

    def _unexplained(self, settled: Equilibrium) -> Floats:
        """(part, count, count): the covariance of the counts' unexplained errors, at unit sizes."""
        flows = settled.movements(self._incidence.shape[1])
        levels = self.state.scale * self.state.before
        return Unexplained(self._routing.times, flows, levels).parts(self._incidence)

    def _sums(
        self, settled: Equilibrium, error: Gaussian, shift: Floats | float = 0.0
    ) -> Sums[Weighted, Gaussian]:
        """The counts as weighted sums of the table's cells, on the routes of an equilibrium.

        Their values lose the flows that the weights leave out, and gain any `shift`.
        """
        state = self.state
        shares = settled.routes.shares(self._incidence, _LEAST_SHARE)
        if settled.table.shape != state.table.shape:
            cells = np.ravel_multi_index(np.indices(state.table.shape), settled.table.shape)
            shares = shares[:, cells.ravel()]
        weights = shares @ diags_array(state.scale * self._per_trip.ravel())
        left_out = self._counted(settled) - weights @ state.table.ravel()
        values = self._values - left_out + shift
        return Sums(Weighted(weights), values, error, conflict=self._all_counts.conflict)

    def _condition(self, sums: Sums[Weighted, Gaussian], *, mean_only: bool) -> Overdispersed:
        """The model given these sums. Its expected table becomes the current one."""
        model = self._model.condition_on(sums, mean_only=mean_only)
        self.state.table, self.state.intensity = model.expected_table(), model.intensity
        return model

    def _checks(self, is_outlier: Mask) -> CountChecks:
        """The report's checks of every count, from those of the counts that were fitted."""
        state = self.state

        def of_all(values: Any, fill: object) -> Any:
            every = np.full(len(self._all_counts.values), fill)
            every[self._fitted] = values
            return every

        return CountChecks(
            self._all_counts.of.incidence @ state.before,
            of_all(state.held_out * ~state.is_unused, np.nan),
            of_all(np.where(state.is_unused, np.nan, state.held_out_errors), np.nan),
            of_all(is_outlier & ~state.is_unused, False),
            of_all(state.is_unused, False),
        )


def count_ratio(counts: Floats, flows: Floats) -> float:
    """The sum of the counts over that of the assigned flows, among counts that have any flow."""
    return float(max(counts[flows > _LEAST_FLOW].sum(), 1) / max(flows.sum(), _LEAST_FLOW))
