"""Matrix estimation that also learns the routes: the later rounds of a fit to traffic counts.

Each round moves the parameters of the routes by Gauss-Newton steps, with the table integrated out.
It then conditions the table, with those parameters integrated out.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ticodm.models.overdispersed.inference.scales import ScalePosterior
from ticodm.models.overdispersed.model import Overdispersed
from ticodm.models.traffic.count_errors import cross_check, suspect_effects
from ticodm.models.traffic.count_fit import CountFit, Sizes
from ticodm.models.traffic.counted import LEAST_FLOW, Counted
from ticodm.models.traffic.interval_sizes import interval_sizes
from ticodm.models.traffic.route_model import (
    LayerPosterior,
    LinearCounts,
    RoutePosterior,
    SeenCounts,
)
from ticodm.models.traffic.unexplained import LEVEL
from ticodm.network.assignment import ROUGH_GAP
from ticodm.network.day import Day, reassign_day
from ticodm.network.road_times import CLASS
from ticodm.problem.findings import CountChecks
from ticodm.support.arrays import Floats, Mask

_NEWTON_STEPS = 2  # in each round
_STEP_LENGTHS = (1.0, 0.4, 0.15)
_LEAST_GAIN, _ENOUGH_GAIN = 0.05, 25.0  # that a step must promise, in χ²: for each count, or in all
_SMOOTHING = 0.5  # the dispersion that slopes are taken at, over the uncertainty of a road's time
_MISCODED = 0.7  # set: the standard deviation of the effect on a road that seems wrongly coded
_NO_WEIGHT = 1e3  # the error of a count that no route passes, over its value


class CountEstimate(NamedTuple):
    """The result of fitting a table and its routes to traffic counts."""

    model: Overdispersed  # given the counts
    layers: LayerPosterior | None  # if the counts tell them apart
    routes: RoutePosterior
    unexplained: Floats  # (part,): the sizes of that error
    for_intervals: Floats  # (part,): those that the intervals of flows allow for
    checks: CountChecks


class _Linearised(NamedTuple):
    """The counts near one equilibrium, with the table's uncertainty among their noise."""

    counts: LinearCounts
    values: Floats  # (count,): their misfits from parameters of zero and the table before the fit
    is_outlier: Mask  # (count,)


def middle_round(fit: CountFit, sizes: Sizes) -> None:
    """Move any roads that seem wrongly coded, then all the parameters, and then the table."""
    offsets = _offsets(fit, sizes)
    _move_suspects(fit, sizes, offsets)
    _fit_table(fit, sizes, offsets, _fit_parameters(fit, sizes, offsets), mean_only=True)


def last_round(fit: CountFit, sizes: Sizes) -> CountEstimate:
    """Move the parameters and the table once more, and make both ready to draw."""
    state = fit.state
    offsets = _offsets(fit, sizes)
    settled = _fit_parameters(fit, sizes, offsets)
    # Draws do not follow the shifts of a sharp equilibrium closely, so intervals allow for them.
    unexplained = _sizes_left(fit, sizes, offsets, settled, sizes.table_covariance)
    for_intervals = unexplained
    if sizes.has_flips:  # or else the counts are nearly linear, and the draws' spread is right
        for_intervals = _calibrated(fit, sizes, offsets, settled, unexplained)
    model, noise, is_outlier = _fit_table(fit, sizes, offsets, settled, mean_only=False)
    del settled  # which may be large
    routing = fit.routing
    if routing.layer_effects:
        # These can move flows severalfold, so the table's linear allowance for them is rough.
        given_table = replace(sizes, table_covariance=np.diag(fit.deviations**2))
        _fit_parameters(fit, given_table, fit.values)
    inputs = routing.demand.fleet, *fit.inputs(state.parameters), state.dispersion, state.delays
    reference = reassign_day(fit.route_set, *inputs, ROUGH_GAP)
    fit.route_set = reference.route_set
    jacobian = fit.jacobian(reference, _SMOOTHING * sizes.road_error)
    of_routes = slice(routing.of_layers.start)
    mode, spreads = state.parameters[of_routes], sizes.spreads[of_routes]
    linear = LinearCounts.of(np.ascontiguousarray(jacobian[:, of_routes]), spreads, noise)
    seen = SeenCounts(fit.counted, fit.values, linear)
    routes = RoutePosterior(routing, mode, reference, state.dispersion, spreads, seen)
    layers = None
    if routing.layer_effects:
        seen = seen._replace(linear=linear.with_parameters(jacobian, sizes.spreads))
        layers = LayerPosterior(routing, state.parameters, reference, seen)
    checks = _checks(fit, sizes, is_outlier)
    return CountEstimate(model, layers, routes, unexplained, for_intervals, checks)


def _offsets(fit: CountFit, sizes: Sizes) -> Floats:
    """(count,): the counts, plus what the table has gained on them by being fitted to them.

    Less the flows at any parameters, these are the misfits from the table before the fit. A count
    that routes have come to pass is used from now on.
    """
    settled = fit.settle()
    sizes.is_unused &= fit.counted.on(settled) <= LEAST_FLOW
    return fit.values + fit.gained(settled)


def _linearise(
    fit: CountFit, sizes: Sizes, offsets: Floats, settled: Day, unexplained: Floats
) -> tuple[LinearCounts, Floats]:
    """The linear counts near an equilibrium, and their values, at these unexplained sizes."""
    noise = sizes.table_covariance + sizes.shift_covariance
    noise += np.tensordot(unexplained**2, fit.unexplained_parts(settled), 1)
    noise += np.diag(sizes.is_unused * (_NO_WEIGHT * (1 + fit.values)) ** 2)
    jacobian = fit.jacobian(settled, _SMOOTHING * sizes.road_error)
    counts = LinearCounts.of(jacobian, sizes.spreads, noise)
    return counts, offsets - fit.counted.on(settled) + counts.change(fit.state.parameters)


def _reweighted(fit: CountFit, counts: LinearCounts, values: Floats) -> _Linearised:
    """The linear counts, with less weight on any that disagree with the rest."""
    check = cross_check(counts.covariance, values, fit.stations)
    return _Linearised(counts.with_noise(np.diag(check.extra_variances)), values, check.is_outlier)


def _move_suspects(fit: CountFit, sizes: Sizes, offsets: Floats) -> None:
    """Move the time of any road that seems wrongly coded, and give it a wide prior from now on.

    Its traffic may have left it already, so its slopes are those over a wide range of times.
    """
    times = fit.routing.times
    settled = fit.settle()
    counts, values = _linearise(fit, sizes, offsets, settled, sizes.unexplained)
    wide = _MISCODED / times.largest_weights * (times.parts != CLASS)
    wide *= wide > sizes.spreads[: len(wide)]
    slopes = fit.jacobian(settled, _SMOOTHING * _MISCODED * times.typical_time)[:, : len(wide)]
    suspects = np.flatnonzero(suspect_effects(counts.covariance, values, slopes, wide))
    if len(suspects):
        alone = LinearCounts.of(slopes[:, suspects], wide[suspects], counts.covariance)
        fit.state.parameters[suspects] += alone.explained(alone.solve(values))
        sizes.spreads[suspects] = wide[suspects]
        fit.add_routes(fit.state.parameters)


def _fit_parameters(fit: CountFit, sizes: Sizes, offsets: Floats) -> Day:
    """Take Gauss-Newton steps, each as far as it pays. Returns the equilibrium that they reach."""
    state = fit.state
    settled = fit.settle()
    for done in range(_NEWTON_STEPS):
        linear = _reweighted(fit, *_linearise(fit, sizes, offsets, settled, sizes.unexplained))
        multipliers = linear.counts.solve(linear.values)
        step = linear.counts.explained(multipliers) - state.parameters

        def loss(parameters: Floats, at: Day, counts: LinearCounts = linear.counts) -> float:
            """Twice the negative log posterior of some parameters, from their equilibrium."""
            prior = np.sum((parameters / counts.spreads) ** 2)
            return float(prior + counts.misfit(offsets - fit.counted.on(at)))

        promised = loss(state.parameters, settled) - linear.values @ multipliers
        if promised < min(_LEAST_GAIN * len(offsets), _ENOUGH_GAIN):
            break
        if not done:  # or else a step could gain by times that would make other routes quicker
            fit.add_routes(state.parameters + step)
            settled = fit.settle()
        for length in _STEP_LENGTHS:
            moved = state.parameters + length * step
            trial = fit.trial(moved, state.dispersion)
            if loss(moved, trial) < loss(state.parameters, settled):
                state.parameters, state.delays, settled = moved, trial.delays, trial
                break
    return settled


def _fit_table(
    fit: CountFit, sizes: Sizes, offsets: Floats, settled: Day, *, mean_only: bool
) -> tuple[Overdispersed, Floats, Mask]:
    """Condition the table on the counts, near the equilibrium of the current parameters.

    Returns its fit, the covariance of the counts given it and the parameters, and the outliers.
    """
    state = fit.state
    known = sizes.table_covariance + sizes.shift_covariance
    unexplained = _sizes_left(fit, sizes, offsets, settled, known)
    counts, _, is_outlier = _reweighted(fit, *_linearise(fit, sizes, offsets, settled, unexplained))
    without_table = np.diag(fit.deviations**2) - sizes.table_covariance
    shift = counts.change(state.parameters)
    model = fit.condition(settled, counts.covariance + without_table, shift, mean_only=mean_only)
    return model, counts.noise + without_table, is_outlier


def _sizes_left(
    fit: CountFit, sizes: Sizes, offsets: Floats, settled: Day, known: Floats
) -> Floats:
    """(part,): the sizes of the unexplained error, raised if the gaps that remain are larger.

    The linearised routes may promise to explain more than the real ones can. `known` is the (count,
    count) covariance of the gaps from other sources.
    """
    used = np.flatnonzero(~sizes.is_unused)
    log_spreads = np.ones(len(sizes.unexplained))
    log_spreads[LEVEL] = 0.01
    gaps = offsets - fit.counted.on(settled)
    parts = fit.unexplained_parts(settled)
    law = ScalePosterior(gaps, known, parts, np.log(sizes.unexplained), log_spreads)
    return np.maximum(sizes.unexplained, fit.fit_sizes(law.of_readings(used), used))


def _calibrated(
    fit: CountFit, sizes: Sizes, offsets: Floats, settled: Day, unexplained: Floats
) -> Floats:
    """(part,): the `unexplained` sizes, raised if intervals would miss too many unseen counts."""
    counts, values = _linearise(fit, sizes, offsets, settled, unexplained)
    check = cross_check(counts.covariance, values, fit.stations)
    parts = fit.unexplained_parts(settled).diagonal(axis1=1, axis2=2)
    return interval_sizes(fit, check, ~(check.is_outlier | sizes.is_unused), parts, unexplained)


def _checks(fit: CountFit, sizes: Sizes, is_outlier: Mask) -> CountChecks:
    """The report's checks of every count, from those of the counts that were fitted."""

    def of_all(values: Any, fill: object) -> Any:
        every = np.full(len(fit.is_fitted), fill)
        every[fit.is_fitted] = values
        return every

    is_unused = sizes.is_unused
    return CountChecks(
        Counted.of(fit.all_counts.of, fit.routing.demand).sums(fit.state.before),
        of_all(sizes.held_out * ~is_unused, np.nan),
        of_all(np.where(is_unused, np.nan, sizes.held_out_errors), np.nan),
        of_all(is_outlier & ~is_unused, False),
        of_all(is_unused, False),
    )
