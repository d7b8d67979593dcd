"""Which known cells count as observations."""

import numpy as np

from ticodm.arrays import Floats, Mask
from ticodm.models.overdispersed.evidence import Data
from ticodm.models.overdispersed.expectation import Expectation
from ticodm.models.overdispersed.field import TERMS
from ticodm.problem.problem import Problem

# Zeros are taken for bans when the chance that they all arose unaided is below exp(-this).
_SURPRISE = 9.0


def gather_data(problem: Problem, expectation: Expectation) -> tuple[Data, Mask]:
    """The observations, and the known zeros that are taken for forbidden pairs instead."""
    given, table = problem.constraints, expectation.table
    window = np.ix_(expectation.rows, expectation.columns)
    known, free = given.known[window], given.free[window]
    banned = _banned(known == 0, ~free, expectation)
    cells = np.flatnonzero(~free & ~banned)
    rows, columns = table.sum(1), table.sum(0)
    if given.origin_totals is not None:
        rows = given.origin_totals[expectation.rows].astype(float)
    if given.destination_totals is not None:
        columns = given.destination_totals[expectation.columns].astype(float)
    cost = np.empty(0) if problem.mean_cost is None else problem.cost[window]
    counts = known.flat[cells].astype(float)
    return Data(given.kind, rows, columns, free, cells, counts, cost, problem.mean_cost), banned


def _banned(zero: Mask, known: Mask, expectation: Expectation) -> Mask:
    """A zero says nothing about deterrence if it was set by rule, as an empty diagonal is.

    Such zeros are far too unlikely, alone or as a group: all within-zone cells, or all known cells.
    """
    if not zero.any():
        return zero
    surprise = _zero_surprise(expectation.table, expectation.field.noise_variance(np.ones(4)))
    banned = zero & (surprise > _SURPRISE)
    own = known & (expectation.field.terms[TERMS.index("within")] > 0.25)
    for group in (own, known):
        if zero[group].all() and surprise[group].sum() > _SURPRISE:
            banned |= group
    return banned


def _zero_surprise(means: Floats, variance: Floats) -> Floats:
    """Minus the log chance of a zero, for a negative binomial of this mean and log variance."""
    return np.log1p(means * variance) / variance
