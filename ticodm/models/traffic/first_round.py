"""The first round of a fit to counts: the dispersion, and the size of each source of misfit.

Both are found before the road times are bent to the counts. Afterwards the counts would seem easier
to predict than they are, and the sizes would come out too small.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ticodm.errors import InputError
from ticodm.models.overdispersed.inference.scales import ScalePosterior
from ticodm.models.traffic import unexplained
from ticodm.models.traffic.count_errors import cross_check
from ticodm.models.traffic.count_fit import CountFit, Sizes
from ticodm.models.traffic.counted import LEAST_FLOW
from ticodm.models.traffic.route_model import LinearCounts
from ticodm.models.traffic.unexplained import LEVEL, USUAL_LAYER_SIZE, with_layer_part
from ticodm.network import road_times
from ticodm.network.assignment import LEAST_DISPERSION, mean_trip_cost
from ticodm.network.road_times import ASYMMETRY, DIRECTION, ROAD
from ticodm.problem.problem import Problem
from ticodm.problem.sums import Lognormal, Margin
from ticodm.support.arrays import Floats, Mask

_FIRST_ERROR = 0.3  # the relative error that counts take while the table is first brought near

# Dispersions, as shares of the mean trip's cost: those that are tried, and the least at which the
# sizes are fitted, since sharper choices are too far from linear.
_DISPERSIONS = np.array([LEAST_DISPERSION, 0.002, 0.01, 0.04, 0.08, 0.16])
_SMOOTH_DISPERSION = 0.02
_TRIAL_ERROR = 0.05  # the relative error by which counts judge a dispersion, besides their own
_EVENINGS = (0.5, 1.0)  # the values of the asymmetry's effect that are tried
_CLEAR_GAIN = 0.98  # the most of the loss that each may leave, since rough equilibria are noisy
_SHARPEST = 0.15  # the least dispersion, over the error of a typical road's time
# In a sharp equilibrium an error of the table moves the delays, and so the routes, as small errors
# of the times would. Errors below this share of a road's time are put down to that.
_TOLERATED_ERROR = 0.06
_ENOUGH_COUNTS = 100  # to tell the size of those errors
_KEPT_ERROR = 0.05  # the share of such an error that the times then keep
# Larger errors flip some choices whole, which no slope describes. Set: the least sizes of the
# unexplained error that allow for this, over the error of a road's time.
_FLIP_SIZES = np.array([0.1, 0.15, 0.06, 0.0])

# The usual size and the log spread of the error in the level of all links.
_UNKNOWN_LEVEL = (0.01, 1.5)  # for a table that may lack some of the traffic
_NO_LEVEL = (0.001, 0.01)  # if estimated trip ends or other traffic have a level of their own
_WRONG_LEVEL = 0.25  # the learned size from which the table is taken for a part of the traffic
# Other traffic is also tried if so many left-out stations are missed by this share of their counts.
_ENOUGH_STATIONS, _WRONG_PATTERN = 8, 0.15
_LEVEL_ROUNDS = 30  # that match the levels of the layers to the counts

NOT_SMALL = 0.25  # of the mean count
# Of a count that is not small: a road with less is made quicker, until it has up to the second.
_SHUNNED, _SWAMPED = 0.05, 1.5
_QUICKENINGS = (0.3, 0.6, 1.2, 2.4)  # the logs of the factors that are tried on its speed
_BISECTIONS = 8


class PartOfTraffic(NamedTuple):
    """The finding that the counts are not, or may not be, of a table of commuters alone."""

    is_trusted: Mask  # (count,): those that are neither outliers nor unused
    alone: Sizes | None = None  # the round's result, if the counts' level allows it to stand


def first_round(fit: CountFit, problem: Problem) -> Sizes | PartOfTraffic:
    """Bring the table near the counts, choose the dispersion, and fit the sizes of all the parts.

    If the level or the pattern of the counts is not that of a table of commuters, the fit must be
    tried again beside other traffic.
    """
    state = fit.state
    if fit.routing.layer_effects:
        _match_layer_levels(fit)
    settled = fit.settle()
    # The table may be too far off yet to tell its error from the routes'.
    loose = _FIRST_ERROR * (fit.values + fit.values.mean() / 2) + fit.deviations
    fit.condition_loosely(settled, loose)
    trip_cost = mean_trip_cost(fit.route_set, settled.busiest.table, settled.free_costs)
    del settled  # which may be large
    if fit.route_set.paths:
        state.dispersion = _best_dispersion(fit, trip_cost * _DISPERSIONS)
        if _even_out_directions(fit):
            state.dispersion = _best_dispersion(fit, trip_cost * _DISPERSIONS)
        _quicken_shunned_roads(fit)
    if not (fit.counted.on(fit.settle()) > LEAST_FLOW).any():
        raise InputError(
            "No route passes any of the counts. Check that they are on this network's links "
            "and in their direction, and that the zones join the network."
        )
    level = _level_prior(problem, fit.routing.demand.is_part_of_traffic)
    sizes, is_trusted = _fit_sizes(fit, _SMOOTH_DISPERSION * trip_cost, level)
    if level is _UNKNOWN_LEVEL and sizes.unexplained[LEVEL] > _WRONG_LEVEL:
        # Counts of several times the traffic would else move the table several times too far.
        return PartOfTraffic(is_trusted)
    if fit.route_set.paths and not sizes.shift_covariance.any():
        state.dispersion = max(state.dispersion, _SHARPEST * sizes.road_error)
    if level is _UNKNOWN_LEVEL and _is_pattern_far_off(fit, sizes, problem):
        return PartOfTraffic(is_trusted, sizes)
    return sizes


def held_out_score(values: Floats, sizes: Sizes) -> float:
    """The log density of the (count,) values, each with its station left out, up to a constant.

    It is that of Student's t with 4 degrees of freedom.
    """
    misses = (values - sizes.held_out) / sizes.held_out_errors
    return float(-np.sum(np.log(sizes.held_out_errors) + 2.5 * np.log1p(misses**2 / 4)))


def _is_pattern_far_off(fit: CountFit, sizes: Sizes, problem: Problem) -> bool:
    """Whether enough stations, each left out in turn, are predicted badly.

    Any number is enough if the user has said that the table is of journeys to work.
    """
    misses = np.abs(fit.values - sizes.held_out)
    has_enough = problem.trip_kind or fit.stations.max() + 1 >= _ENOUGH_STATIONS
    return bool(has_enough and misses.sum() > _WRONG_PATTERN * fit.values.sum())


def _match_layer_levels(fit: CountFit) -> None:
    """Move the level of each layer to where its counts put it, so that the slopes are of use.

    This is a Poisson regression by the EM algorithm. What all layers share is left to the table.
    """
    effects = fit.routing.layer_effects
    assert effects
    settled = fit.settle()
    flows = fit.counted.by_layer(settled.movements(fit.counted.width))
    is_used = flows.any((1, 2))
    flows, values = flows[is_used], fit.values[is_used]
    factors = np.ones(flows.shape[1:])
    steadying = flows.sum() / max(len(flows), 1) / factors.size + LEAST_FLOW
    for _ in range(_LEVEL_ROUNDS):
        ratios = np.clip(values / np.tensordot(flows, factors), 0.2, 5)  # as one count may be wrong
        factors *= (np.tensordot(ratios, flows, 1) + steadying) / (flows.sum(0) + steadying)
    logs = np.log(factors) @ fit.routing.demand.class_segments
    levels = fit.state.parameters[fit.routing.of_layers]
    levels += effects.of_levels(logs)


def _loss(fit: CountFit, parameters: Floats, dispersion: float) -> float:
    """How badly an equilibrium meets the counts, by Student's t with 4 degrees of freedom."""
    sizes = np.sqrt(fit.values * (fit.values + fit.values.mean()))
    errors = np.hypot(fit.deviations, _TRIAL_ERROR * sizes)
    gaps = fit.counted.on(fit.trial(parameters, dispersion)) - fit.values
    return float(2.5 * np.log1p((gaps / errors) ** 2 / 4).sum())


def _best_dispersion(fit: CountFit, dispersions: Floats) -> float:
    """The one of some rising dispersions whose flows best meet the counts.

    The search goes out from the current one, and moves only for a clear gain.
    """
    best = fit.state.dispersion
    least = _loss(fit, fit.state.parameters, best)
    for trials in (
        dispersions[dispersions > 1.5 * best],
        dispersions[dispersions < best / 1.5][::-1],
    ):
        for dispersion in trials:
            reached = _loss(fit, fit.state.parameters, dispersion)
            if reached > 1.05 * least + 1:
                break
            if reached < least - 1:
                best, least = float(dispersion), reached
    return best


def _even_out_directions(fit: CountFit) -> bool:
    """Bring roads' two directions nearer to one time if the counts clearly gain, and say if so."""
    state = fit.state
    is_asymmetry = fit.routing.parts == ASYMMETRY
    if not is_asymmetry.any():
        return False
    least = _loss(fit, state.parameters, state.dispersion)
    for share in _EVENINGS:
        moved = np.where(is_asymmetry, share, state.parameters)
        reached = _loss(fit, moved, state.dispersion)
        if reached > _CLEAR_GAIN * least - 1:
            break
        least, state.parameters = reached, moved
        fit.add_routes(moved)
    return bool(state.parameters[is_asymmetry].any())


def _quicken_shunned_roads(fit: CountFit) -> None:
    """Make each counted road that routes shun quicker until it has traffic, so its count can act.

    Bisection finds a time at which the choice is not all or nothing, where it would have no slope.
    A road that stays empty is left as it was.
    """
    parameters = fit.state.parameters
    times = fit.routing.times
    effects = np.flatnonzero(times.parts == ROAD)
    is_large = fit.values > NOT_SMALL * fit.values.mean()

    def roads_with(is_chosen: Mask) -> Mask:
        """(road,): those that have any of these (count,) counts, if it is large."""
        on_links = ((is_chosen & is_large) @ fit.counted.incidence)[: len(times.network)]
        return np.asarray(on_links @ times.design[:, effects] > 0)

    # The logs of the factors on each road's speed at which it was last shunned, and swamped.
    too_slow, too_quick = np.zeros(len(effects)), np.full(len(effects), np.inf)
    is_waiting = roads_with(fit.counted.on(fit.settle()) < _SHUNNED * fit.values)
    for bolder in (*_QUICKENINGS, *[None] * _BISECTIONS):
        is_open = np.isinf(too_quick)
        if bolder is None:
            parameters[effects[is_waiting & is_open]] = 0
            is_waiting &= ~is_open
        if not is_waiting.any():
            break
        logs = np.where(is_open, bolder or 0, (too_slow + too_quick) / 2)
        parameters[effects[is_waiting]] = -(logs / times.largest_weights[effects])[is_waiting]
        if (is_waiting & is_open).any():
            fit.add_routes(parameters)
        counted = fit.counted.on(fit.settle())
        is_swamped = is_waiting & roads_with(counted > _SWAMPED * fit.values)
        is_shunned = is_waiting & ~is_swamped & roads_with(counted < _SHUNNED * fit.values)
        too_quick[is_swamped], too_slow[is_shunned] = logs[is_swamped], logs[is_shunned]
        is_waiting = is_swamped | is_shunned


def _level_prior(problem: Problem, has_other_traffic: bool) -> tuple[float, float]:
    """The usual size and the log spread of the error in the level of all the counts."""
    assert problem.traffic
    if has_other_traffic:
        return _NO_LEVEL
    if problem.is_commuting and not problem.traffic.has_factor:
        return _UNKNOWN_LEVEL
    if problem.select(Margin, Lognormal):
        return _NO_LEVEL
    return unexplained.USUAL_SIZES[LEVEL], unexplained.LOG_SPREADS[LEVEL]


def _fit_sizes(
    fit: CountFit, smooth_dispersion: float, level: tuple[float, float]
) -> tuple[Sizes, Mask]:
    """Fit the sizes of the parts of the table, the routes and the unexplained error, by REML.

    A parameter that has been moved has a spread as large as its change. `level` is the prior of the
    level's error. Also returns the (count,) counts that are neither outliers nor unused, or else
    all of them.
    """
    state = fit.state
    settled = fit.settle()
    jacobian = fit.jacobian(settled, smooth_dispersion)
    of_table = fit.table_law(settled)
    moved_spreads = np.abs(state.parameters)
    moved = LinearCounts.of(jacobian, moved_spreads, of_table.noise)
    usual_errors, error_spreads, flip_sizes = (
        unexplained.USUAL_SIZES,
        unexplained.LOG_SPREADS,
        _FLIP_SIZES,
    )
    if fit.is_by_layer:
        usual_errors = with_layer_part(usual_errors, USUAL_LAYER_SIZE)
        error_spreads = with_layer_part(error_spreads, 1.0)
        flip_sizes = with_layer_part(flip_sizes, 0.0)
    usual_sizes, log_spreads = fit.routing.size_prior
    usual_sizes, log_spreads = (
        np.append(usual_sizes, usual_errors),
        np.append(log_spreads, error_spreads),
    )
    usual_sizes[-1], log_spreads[-1] = level
    of_routes = fit.routing.covariances(jacobian)
    law = ScalePosterior(
        of_table.values + moved.change(state.parameters),
        moved.covariance,
        np.concatenate([of_table.parts, of_routes, fit.unexplained_parts(settled)]),
        np.append(of_table.prior_means, np.log(usual_sizes)),
        np.append(of_table.prior_spreads, log_spreads),
    )
    edges = np.cumsum([len(of_table.parts), len(of_routes)])
    scales = fit.fit_sizes(law)
    first_error = np.hypot(*scales[edges[0] + np.array([ROAD, DIRECTION])])
    is_small = first_error < _TOLERATED_ERROR
    has_enough = len(fit.values) >= _ENOUGH_COUNTS
    has_flips = bool(has_enough and not is_small)
    if has_flips:
        least_sizes = flip_sizes * first_error
        flips = np.tensordot(least_sizes**2, law.parts[edges[1] :], 1)
        scales = fit.fit_sizes(replace(law, noise=law.noise + flips))
        scales[edges[1] :] = np.hypot(scales[edges[1] :], least_sizes)
    check = cross_check(law.covariance(scales), law.values, fit.stations)
    field_scales, route_sizes, unexplained_sizes = np.split(scales, edges)

    shift_covariance = np.zeros(law.noise.shape)
    if has_enough and is_small and state.dispersion < smooth_dispersion:
        of_times = slice(len(road_times.PARTS))
        shift_covariance = np.tensordot(route_sizes[of_times] ** 2, of_routes[of_times], 1)
        route_sizes[of_times] *= _KEPT_ERROR
    road_error = np.hypot(route_sizes[ROAD], route_sizes[DIRECTION])
    sizes = Sizes(
        np.maximum(route_sizes[fit.routing.parts], moved_spreads),
        float(road_error * fit.routing.times.typical_time),
        unexplained_sizes,
        of_table.covariance(field_scales),
        shift_covariance,
        np.maximum(fit.values - check.misses, 0),
        np.sqrt(np.maximum(check.variances, fit.deviations**2)),
        fit.counted.on(settled) <= LEAST_FLOW,
        has_flips,
    )
    is_trusted = ~(check.is_outlier | sizes.is_unused)
    return sizes, is_trusted | ~is_trusted.any()
