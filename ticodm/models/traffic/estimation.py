"""Fitting a table to traffic counts, in turn with its routes and with the size of their error."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.special import ndtri

from ticodm.errors import InputError
from ticodm.models.overdispersed.field.effects import positive_inverse
from ticodm.models.overdispersed.inference.scales import ScalePosterior
from ticodm.models.overdispersed.model import Overdispersed
from ticodm.models.traffic.route_error import LEVEL, LOG_SPREADS, PARTS, USUAL_SIZES, Loaded, load
from ticodm.problem.findings import CountChecks
from ticodm.problem.problem import Problem
from ticodm.problem.sums import Gaussian, Links, Sums, Weighted
from ticodm.support.arrays import Floats, Labels, Mask

# Learning from the counts how wrong the routes are, and which counts disagree with the rest.

_FULL_WEIGHT = 3.0  # standard deviations from what the other counts imply
_FALSE_ALARM, _LEAST_OUTLIER = 0.01, 3.5  # the chance that any of a set of good counts is named
_IGNORED = 30.0  # an outlier's error, over its miss
_MOST_ROUNDS, _SETTLED = 8, 0.03


class CountErrors(NamedTuple):
    sizes: Floats  # of the parts of the routes' error
    doubts: Floats  # the variance that each count gains by disagreeing with the rest
    is_outlier: Mask
    misses: Floats  # of the flow that is expected without the count's station
    spreads: Floats  # of those


def learn_errors(
    law: ScalePosterior,
    route_parts: Floats,
    stations: Labels,
    level: tuple[float, float] | None = None,
) -> CountErrors:
    """`law` has no error in the routes, and `level` replaces that part's usual size and spread.

    The sizes are the likeliest ones, together with the field's scales. A count that is far from the
    rest loses weight first, since it would otherwise hide behind the error that it causes.
    """
    usual = np.stack([USUAL_SIZES, LOG_SPREADS])
    usual[:, LEVEL] = level or usual[:, LEVEL]
    law = ScalePosterior(
        law.values,
        law.noise,
        np.concatenate([law.parts, route_parts]),
        np.append(law.prior_means, np.log(usual[0])),
        np.append(law.prior_spreads, usual[1]),
    )
    logs, limit = law.prior_means, max(-ndtri(_FALSE_ALARM / 2 / len(law.values)), _LEAST_OUTLIER)
    # A wrong level is no fault of any one count, so it is found before any is doubted.
    starts = logs + np.outer(np.arange(9), np.arange(len(logs)) == len(logs) - len(PARTS) + LEVEL)
    logs = max(starts, key=law.log_density)
    # Among a few counts, a lone wild one would set the sizes even with little weight.
    doubts, is_outlier = _doubts(law, logs, limit)
    rest = replace(law, noise=law.noise + np.diag(doubts * is_outlier * (is_outlier.sum() == 1)))
    for _ in range(_MOST_ROUNDS):
        doubts, _ = _doubts(rest, logs, np.inf)
        before, logs = logs, replace(rest, noise=rest.noise + np.diag(doubts)).mode(logs)[0]
        if np.abs(logs - before).max() < _SETTLED:
            break
    doubts, is_outlier = _doubts(law, logs, limit)
    if is_outlier.any():
        logs = replace(law, noise=law.noise + np.diag(doubts)).mode(logs)[0]
    precision = positive_inverse(law.covariance(np.exp(logs)) + np.diag(doubts))
    multipliers, (misses, variances) = precision @ law.values, np.empty((2, len(doubts)))
    for station in np.unique(stations):
        own = np.flatnonzero(stations == station)
        covariance = np.linalg.inv(precision[np.ix_(own, own)])
        misses[own], variances[own] = covariance @ multipliers[own], covariance.diagonal()
    spreads = np.sqrt(np.maximum(variances - doubts, law.noise.diagonal()))
    return CountErrors(np.exp(logs[-len(USUAL_SIZES) :]), doubts, is_outlier, misses, spreads)


def _doubts(law: ScalePosterior, logs: Floats, limit: float) -> tuple[Floats, Mask]:
    """The worst count goes first, as it makes its neighbours look wrong too."""
    precision = positive_inverse(law.covariance(np.exp(logs)))
    doubts, is_outlier = np.zeros(len(precision)), np.zeros(len(precision), bool)
    while True:
        multipliers, diagonal = precision @ law.values, precision.diagonal()
        scores = np.abs(multipliers) / np.sqrt(diagonal) * (doubts == 0)
        if scores[k := int(scores.argmax())] <= _FULL_WEIGHT:
            return doubts, is_outlier
        is_outlier[k], miss = scores[k] > limit, multipliers[k] / diagonal[k]
        doubts[k] = (miss * (_IGNORED if is_outlier[k] else 1 / _FULL_WEIGHT)) ** 2 - 1 / diagonal[
            k
        ]
        precision -= np.outer(precision[k], precision[k] / (1 / doubts[k] + diagonal[k]))


# Fitting a table to traffic counts, in turn with its routes and with the size of their error.

# An equilibrium moves with the table. Fixed routes need further rounds only to linearise again.
_ROUNDS, _ROUNDS_IN_EQUILIBRIUM = 3, 5
_FIRST_ERROR = 0.3
_LEAST_FLOW = 1e-6
# The usual size and the log spread of the level's error: for a table that may lack some of the
# traffic, and once its vehicles have been scaled to the counts.
_UNKNOWN_LEVEL, _SCALED_LEVEL = (0.01, 1.5), (0.2, 0.5)
_WRONG_LEVEL = 0.25


class Estimate(NamedTuple):
    model: Overdispersed  # given the counts
    loaded: Loaded
    incidence: csr_array  # (count, link), of the counts that any route passes
    values: Floats
    errors: Floats  # of the counting, and of any doubt
    sizes: Floats
    checks: CountChecks
    scale: float  # of the vehicles, where the counts show that the table holds a part of them


def estimate(
    model: Overdispersed,
    problem: Problem,
    counts: Sums[Links, Gaussian],
    vehicles: Floats,
    scale: float = 1.0,
) -> Estimate:
    """Fit the table to the counts, in turn with its routes and the size of their error.

    Each round assigns the expected table, which makes the counts weighted sums of cells, and
    conditions `model`, which has all the other evidence, on those. `vehicles` is (origin,
    destination), the vehicles of one trip, and `scale` multiplies it.
    """
    assert problem.traffic
    vehicles = vehicles * scale
    counted, deviations = np.asarray(counts.values, float), counts.error.deviations
    every_count = counts.of.incidence
    loaded = load(problem, model.expected_table() * vehicles, is_rough=True)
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
            loaded = load(problem, table, loaded, is_rough=done < rounds - 2)
        is_used = every_count @ loaded.error.flows > _LEAST_FLOW
        if not is_used.any():
            raise InputError(
                "No route passes any of the counts. Check that they are on this network's links "
                "and in their direction, and that the zones join the network."
            )
        incidence, values = every_count[is_used], counted[is_used]
        weights = loaded.routes.shares(incidence) @ diags_array(vehicles.ravel())
        routed = Sums(
            Weighted(weights), values, Gaussian(deviations[is_used]), conflict=counts.conflict
        )
        if not done:  # the table may be too far off yet to tell its error from the routes'
            loose = _FIRST_ERROR * (values + values.mean() / 2) + deviations[is_used]
            fitted = model.condition_on(replace(routed, error=Gaussian(loose)), mean_only=True)
            continue
        route_parts = loaded.error.parts(incidence)
        law = model.predict(routed, near=fitted)
        learned = learn_errors(law, route_parts, counts.of.stations[is_used], level)
        if may_be_partial and learned.sizes[LEVEL] > _WRONG_LEVEL:
            # Counts of several times the traffic would else move the table several times too far.
            trusted = ~learned.is_outlier | learned.is_outlier.all()
            scale = ratio_to(values[trusted], before[is_used][trusted])
            return estimate(model, problem, counts, vehicles, scale)
        errors = np.sqrt(deviations[is_used] ** 2 + learned.doubts)
        error = _joint_error(errors, np.tensordot(learned.sizes**2, route_parts, 1))
        fitted = model.condition_on(replace(routed, error=error), mean_only=done < rounds - 1)
    checks = _checks(counted, before, is_used, learned)
    return Estimate(fitted, loaded, incidence, values, errors, learned.sizes, checks, scale)


def ratio_to(counts: Floats, flows: Floats) -> float:
    """Over the counts whose links have any flow."""
    return float(max(counts[flows > _LEAST_FLOW].sum(), 1) / max(flows.sum(), _LEAST_FLOW))


def _joint_error(errors: Floats, route_covariance: Floats) -> Gaussian:
    """The counts' own errors and the routes' (count, count) covariance, as one error.

    As much as can be is made independent, since tables need fewer moves to meet loose sums.
    """
    covariance = route_covariance + np.diag(errors**2)
    spreads = np.sqrt(np.diag(np.linalg.inv(covariance)) ** -1)
    variances, axes = np.linalg.eigh(covariance / np.outer(spreads, spreads))
    shared = spreads[:, None] * axes[:, 1:] * np.sqrt(variances[1:] - variances[0])
    return Gaussian(spreads * np.sqrt(variances[0]), csr_array(shared) if shared.size else None)


def _checks(values: Floats, before: Floats, is_used: Mask, found: CountErrors) -> CountChecks:
    held_out, spreads = np.zeros(len(values)), np.full(len(values), np.nan)
    is_outlier = np.zeros(len(values), bool)
    held_out[is_used] = np.maximum(values[is_used] - found.misses, 0)
    spreads[is_used], is_outlier[is_used] = found.spreads, found.is_outlier
    return CountChecks(before, held_out, spreads, is_outlier, ~is_used)
