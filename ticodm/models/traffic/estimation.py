"""Fitting a table to traffic counts, in turn with its routes and with the size of their error."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from ticodm.errors import InputError
from ticodm.models.overdispersed.model import Overdispersed
from ticodm.models.traffic.count_errors import CountErrors, learn_errors
from ticodm.models.traffic.loading import Loaded, load
from ticodm.models.traffic.route_error import LEVEL
from ticodm.problem.observations.observation import CellSums
from ticodm.problem.observations.traffic_counts import RoutedCounts, TrafficCounts
from ticodm.problem.problem import Problem
from ticodm.problem.traffic import CountChecks
from ticodm.support.arrays import Floats, Mask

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
