"""Matrix estimation: fitting a table to traffic counts, in turn with its routes and their error."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.special import ndtri

from ticodm.errors import InputError
from ticodm.models.overdispersed.inference.scales import ScalePosterior
from ticodm.models.overdispersed.model import Overdispersed
from ticodm.models.traffic.route_error import (
    LEVEL,
    LOG_SPREADS,
    USUAL_SIZES,
    Loaded,
    load_on_network,
)
from ticodm.problem.findings import CountChecks
from ticodm.problem.problem import Problem
from ticodm.problem.sums import Gaussian, Links, Sums, Weighted
from ticodm.support.arrays import Floats, Labels, Mask
from ticodm.support.gaussian import DenseGaussian

# An equilibrium moves with the table. Fixed routes need further rounds only to linearise again.
_ROUNDS = 3
_ROUNDS_IN_EQUILIBRIUM = 5
_FIRST_ERROR = 0.3  # the relative error that counts take in the first round
_LEAST_FLOW = 1e-6  # vehicles, below which no route is taken to pass a count
# The usual size and the log spread of the error in the level of all links.
_UNKNOWN_LEVEL = (0.01, 1.5)  # for a table that may lack some of the traffic
_SCALED_LEVEL = (0.2, 0.5)  # once its vehicles have been scaled to the counts
_WRONG_LEVEL = 0.25  # the learned size from which they are scaled

_FULL_WEIGHT = 3.0  # standard deviations from what the other counts imply
_FALSE_ALARM = 0.01  # the chance that any of a set of good counts is named as an outlier
_LEAST_OUTLIER = 3.5  # standard deviations
_OUTLIER_ERROR = 30.0  # times its miss
_MOST_REWEIGHTINGS = 8
_SETTLED = 0.03  # the change of a log size that ends them


class CountEstimate(NamedTuple):
    """The result of fitting a table to traffic counts."""

    model: Overdispersed  # given the counts
    loaded: Loaded
    incidence: csr_array  # (count, link), of the counts that any route passes
    values: Floats  # (count,): the vehicles of those counts
    errors: Floats  # (count,): their standard deviations, with any for disagreeing with the rest
    sizes: Floats  # of the parts of the routes' error
    checks: CountChecks
    scale: float  # of the vehicles, where the counts show that the table holds a part of them


class CountErrors(NamedTuple):
    """What the counts say of the error of the routes, and of each other."""

    sizes: Floats  # of the parts of the routes' error
    extra_variances: Floats  # (count,): what each gains by disagreeing with the rest
    is_outlier: Mask
    misses: Floats  # (count,): each less the flow that is expected without its station
    spreads: Floats  # (count,): the standard deviations of those misses


def fit_to_counts(
    model: Overdispersed,
    problem: Problem,
    counts: Sums[Links, Gaussian],
    vehicles: Floats,
    scale: float = 1.0,
) -> CountEstimate:
    """Fit the table to the counts, in turn with its routes and the size of their error.

    Each round assigns the expected table, which makes the counts weighted sums of cells, and
    conditions `model`, which has all the other evidence, on those. `vehicles` is (origin,
    destination), the vehicles of one trip, and `scale` multiplies it.
    """
    assert problem.traffic
    vehicles = vehicles * scale
    counted = np.asarray(counts.values, float)
    every_count = counts.of.incidence
    loaded = load_on_network(problem, model.expected_table() * vehicles, loose_gap=True)
    before = every_count @ loaded.error.flows
    may_be_partial = problem.is_commuting and not problem.traffic.has_factor and scale == 1
    level = None if scale == 1 else _SCALED_LEVEL
    if may_be_partial:
        level = _UNKNOWN_LEVEL

    fitted = model
    rounds = _ROUNDS_IN_EQUILIBRIUM if loaded.in_equilibrium else _ROUNDS
    for done in range(rounds):
        if done:
            table = fitted.expected_table() * vehicles
            loaded = load_on_network(problem, table, loaded, loose_gap=done < rounds - 2)
        is_used = _is_on_a_route(counts, loaded)
        incidence = every_count[is_used]
        values = counted[is_used]
        deviations = counts.error.deviations[is_used]
        weights = loaded.routes.shares(incidence) @ diags_array(vehicles.ravel())
        routed = Sums(Weighted(weights), values, Gaussian(deviations), conflict=counts.conflict)
        if not done:  # the table may be too far off yet to tell its error from the routes'
            loose = _FIRST_ERROR * (values + values.mean() / 2) + deviations
            fitted = model.condition_on(replace(routed, error=Gaussian(loose)), mean_only=True)
            continue
        route_parts = loaded.error.parts(incidence)
        law = model.predict(routed, near=fitted)
        learned = learn_errors(law, route_parts, counts.of.stations[is_used], level)
        if may_be_partial and learned.sizes[LEVEL] > _WRONG_LEVEL:
            # Counts of several times the traffic would else move the table several times too far.
            trusted = ~learned.is_outlier | learned.is_outlier.all()
            scale = count_ratio(values[trusted], before[is_used][trusted])
            return fit_to_counts(model, problem, counts, vehicles, scale)
        errors = np.sqrt(deviations**2 + learned.extra_variances)
        error = _joint_error(errors, np.tensordot(learned.sizes**2, route_parts, 1))
        fitted = model.condition_on(replace(routed, error=error), mean_only=done < rounds - 1)
    checks = _checks(counted, before, is_used, learned)
    return CountEstimate(fitted, loaded, incidence, values, errors, learned.sizes, checks, scale)


def learn_errors(
    law: ScalePosterior,
    route_parts: Floats,
    stations: Labels,
    level: tuple[float, float] | None = None,
) -> CountErrors:
    """Fit the sizes of the routes' error by marginal likelihood, and cross-validate the counts.

    `law` is that of the counts' misfits if the routes were right, and `route_parts` is the (part,
    count, count) covariance of their error at unit sizes. `level` replaces the usual size and log
    spread of the part that all links share. The field's scales are fitted with the sizes.
    """
    law = _with_route_error(law, route_parts, level)
    outlier_limit = max(-ndtri(_FALSE_ALARM / 2 / len(law.values)), _LEAST_OUTLIER)  # Bonferroni's
    log_scales = _robust_mode(law, outlier_limit)
    extra_variances, is_outlier = _downweight(law, log_scales, outlier_limit)
    if is_outlier.any():
        log_scales = law.with_noise(extra_variances).mode(log_scales)[0]
    gaussian = DenseGaussian(law.covariance(np.exp(log_scales)) + np.diag(extra_variances))
    station_numbers = np.unique(stations, return_inverse=True)[1]
    misses, variances = gaussian.leave_groups_out(law.values, station_numbers)
    spreads = np.sqrt(np.maximum(variances - extra_variances, law.noise.diagonal()))
    sizes = np.exp(log_scales[-len(USUAL_SIZES) :])
    return CountErrors(sizes, extra_variances, is_outlier, misses, spreads)


def count_ratio(counts: Floats, flows: Floats) -> float:
    """The sum of the counts over that of the assigned flows, among counts that have any flow."""
    return float(max(counts[flows > _LEAST_FLOW].sum(), 1) / max(flows.sum(), _LEAST_FLOW))


def _is_on_a_route(counts: Sums[Links, Gaussian], loaded: Loaded) -> Mask:
    """(count,): whether any assigned trip passes each count. It is an error if none does."""
    is_used = counts.of.incidence @ loaded.error.flows > _LEAST_FLOW
    if not is_used.any():
        raise InputError(
            "No route passes any of the counts. Check that they are on this network's links "
            "and in their direction, and that the zones join the network."
        )
    return np.asarray(is_used)


def _with_route_error(
    law: ScalePosterior, route_parts: Floats, level: tuple[float, float] | None
) -> ScalePosterior:
    """The law of the counts, with the parts of the routes' error as further variance components."""
    usual_sizes = USUAL_SIZES.copy()
    log_spreads = LOG_SPREADS.copy()
    if level:
        usual_sizes[LEVEL], log_spreads[LEVEL] = level
    return replace(
        law,
        parts=np.concatenate([law.parts, route_parts]),
        prior_means=np.append(law.prior_means, np.log(usual_sizes)),
        prior_spreads=np.append(law.prior_spreads, log_spreads),
    )


def _robust_mode(law: ScalePosterior, outlier_limit: float) -> Floats:
    """The likeliest log scales of the field and the routes' error, by iterative reweighting.

    A count that is far from the rest loses weight before each fit, since it would otherwise hide
    behind the error that it causes.
    """
    # A wrong level is no fault of any one count, so it is sought on a grid before any is doubted.
    parts = len(law.prior_means)
    is_level = np.arange(parts) == parts - len(USUAL_SIZES) + LEVEL
    log_scales = max(law.prior_means + np.outer(np.arange(9), is_level), key=law.log_density)
    # Among a few counts, a lone wild one would set the sizes even with little weight.
    extra_variances, is_outlier = _downweight(law, log_scales, outlier_limit)
    if is_outlier.sum() == 1:
        law = law.with_noise(extra_variances * is_outlier)
    for _ in range(_MOST_REWEIGHTINGS):
        extra_variances, _ = _downweight(law, log_scales, np.inf)
        previous = log_scales
        log_scales = law.with_noise(extra_variances).mode(previous)[0]
        if np.abs(log_scales - previous).max() < _SETTLED:
            break
    return log_scales


def _downweight(
    law: ScalePosterior, log_scales: Floats, outlier_limit: float
) -> tuple[Floats, Mask]:
    """The variance to add to each count for its leave-one-out residual, and which are outliers.

    A residual above `_FULL_WEIGHT` standard deviations is brought down to that, and one above the
    `outlier_limit` to next to nothing. The worst goes first, as it makes its neighbours look wrong.
    """
    gaussian = DenseGaussian(law.covariance(np.exp(log_scales)))
    extra_variances = np.zeros(len(law.values))
    is_outlier = np.zeros(len(law.values), bool)
    while True:
        misses, variances = gaussian.leave_one_out(law.values)
        scores = np.abs(misses) / np.sqrt(variances) * (extra_variances == 0)
        worst = int(scores.argmax())
        if scores[worst] <= _FULL_WEIGHT:
            return extra_variances, is_outlier
        is_outlier[worst] = scores[worst] > outlier_limit
        spread = misses[worst] * (_OUTLIER_ERROR if is_outlier[worst] else 1 / _FULL_WEIGHT)
        extra_variances[worst] = spread**2 - variances[worst]
        gaussian.add_noise(worst, extra_variances[worst])


def _joint_error(errors: Floats, route_covariance: Floats) -> Gaussian:
    """The counts' own errors and the routes' (count, count) covariance, as one error.

    As much as can be is made independent, since tables need fewer moves to meet loose sums. That is
    the least eigenvalue, once each count is in units of its standard deviation given the others.
    """
    covariance = route_covariance + np.diag(errors**2)
    spreads = np.sqrt(np.diag(np.linalg.inv(covariance)) ** -1)
    variances, axes = np.linalg.eigh(covariance / np.outer(spreads, spreads))
    shared = spreads[:, None] * axes[:, 1:] * np.sqrt(variances[1:] - variances[0])
    return Gaussian(spreads * np.sqrt(variances[0]), csr_array(shared) if shared.size else None)


def _checks(counts: Floats, before: Floats, is_used: Mask, learned: CountErrors) -> CountChecks:
    """The report's checks of every count, from what was `learned` of those that are used.

    `before` is the assigned flow at each count before the table was fitted to them.
    """
    held_out = np.zeros(len(counts))
    held_out[is_used] = np.maximum(counts[is_used] - learned.misses, 0)
    spreads = np.full(len(counts), np.nan)
    spreads[is_used] = learned.spreads
    is_outlier = np.zeros(len(counts), bool)
    is_outlier[is_used] = learned.is_outlier
    return CountChecks(before, held_out, spreads, is_outlier, ~is_used)
