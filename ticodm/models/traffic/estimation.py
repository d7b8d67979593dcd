"""Fitting a table to traffic counts, in turn with its routes and with the size of their error."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.special import ndtri

from ticodm.errors import InputError
from ticodm.evidence.traffic_counts import RoutedCounts, TrafficCounts
from ticodm.models.overdispersed.field.effects import positive_inverse
from ticodm.models.overdispersed.inference.scales import ScalePosterior
from ticodm.models.overdispersed.model import Overdispersed
from ticodm.models.traffic.route_error import LEVEL, LOG_SPREADS, PARTS, USUAL_SIZES, Loaded, load
from ticodm.problem.evidence import CellSums
from ticodm.problem.problem import Problem
from ticodm.problem.traffic import CountChecks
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
    model: Overdispersed, problem: Problem, vehicles: Floats, scale: float = 1.0
) -> Estimate:
    """`model` has all the other evidence, and `vehicles` are those of one trip in each cell."""
    counts = problem.observation(TrafficCounts)
    assert counts and problem.traffic
    placed, fitted, vehicles = counts.placed, model, vehicles * scale
    every, table = placed.incidence(len(problem.traffic.network)), model.expected_table()
    loaded = load(problem, table * vehicles, is_rough=True)
    before, in_equilibrium = every @ loaded.error.flows, loaded.in_equilibrium
    may_be_partial = problem.is_commuting and not problem.traffic.has_factor and scale == 1
    level = _UNKNOWN_LEVEL if may_be_partial else None if scale == 1 else _SCALED_LEVEL

    def given(sums: CellSums) -> Problem:
        return replace(problem, observations=(*problem.observations, RoutedCounts(placed, sums)))

    rounds = _ROUNDS_IN_EQUILIBRIUM if in_equilibrium else _ROUNDS
    for done in range(rounds):
        if done:
            table = fitted.expected_table()
            loaded = load(problem, table * vehicles, loaded, is_rough=done < rounds - 2)
        is_used = every @ loaded.error.flows > _LEAST_FLOW
        if not is_used.any():
            raise InputError(
                "No route passes any of the counts. Check that they are on this network's links "
                "and in their direction, and that the zones join the network."
            )
        incidence, values = every[is_used], placed.values[is_used]
        weights = loaded.routes.shares(incidence) @ diags_array(vehicles.ravel())
        sums = CellSums(weights, values, placed.errors[is_used])
        if not done:  # the table may be too far off yet to tell its error from the routes'
            loose = sums._replace(errors=_FIRST_ERROR * (values + values.mean() / 2) + sums.errors)
            fitted = model.given(given(loose), is_rough=True)
            continue
        law, parts = model.law_of_last_sums(given(sums), fitted), loaded.error.parts(incidence)
        found = learn_errors(law, parts, placed.stations[is_used], level)
        if may_be_partial and found.sizes[LEVEL] > _WRONG_LEVEL:
            # Counts of several times the traffic would else move the table several times too far.
            trusted = ~found.is_outlier | found.is_outlier.all()
            scale = ratio_to(values[trusted], before[is_used][trusted])
            return estimate(model, problem, vehicles, scale)
        errors = np.sqrt(sums.errors**2 + found.doubts)
        sums = _with_errors(sums, errors, np.tensordot(found.sizes**2, parts, 1))
        fitted = model.given(given(sums), is_rough=done < rounds - 1)
    checks = _checks(placed.values, before, is_used, found)
    return Estimate(fitted, loaded, incidence, values, errors, found.sizes, checks, scale)


def ratio_to(counts: Floats, flows: Floats) -> float:
    """Over the counts whose links have any flow."""
    return float(max(counts[flows > _LEAST_FLOW].sum(), 1) / max(flows.sum(), _LEAST_FLOW))


def _with_errors(sums: CellSums, errors: Floats, routes: Floats) -> CellSums:
    """As much as can be is made independent, since tables need fewer moves to meet loose sums."""
    whole = routes + np.diag(errors**2)
    spreads = np.sqrt(np.diag(np.linalg.inv(whole)) ** -1)
    variances, axes = np.linalg.eigh(whole / np.outer(spreads, spreads))
    shared = spreads[:, None] * axes[:, 1:] * np.sqrt(variances[1:] - variances[0])
    own = spreads * np.sqrt(variances[0])
    return sums._replace(errors=own, shared_errors=csr_array(shared) if shared.size else None)


def _checks(values: Floats, before: Floats, is_used: Mask, found: CountErrors) -> CountChecks:
    held_out, spreads = np.zeros(len(values)), np.full(len(values), np.nan)
    is_outlier = np.zeros(len(values), bool)
    held_out[is_used] = np.maximum(values[is_used] - found.misses, 0)
    spreads[is_used], is_outlier[is_used] = found.spreads, found.is_outlier
    return CountChecks(before, held_out, spreads, is_outlier, ~is_used)
