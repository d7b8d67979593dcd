"""Summing the table out of the joint target when both margins are known.

The table meets the parameters only in exp(−β Σ T c) / ∏ T!, so its sum is a function of β alone.
Given a whole table β is almost pinned, and a sampler that alternates between them crawls.
"""

import numpy as np

from ticodm.arrays import Floats
from ticodm.intensity.interaction import PARAMETER_LIMIT
from ticodm.intensity.spline import Curve, fit_curve
from ticodm.problem.constraints import Constraints
from ticodm.tables.fitting import balance
from ticodm.tables.space import TableSpace, table_space

# Gosper's correction to Stirling: it keeps the formula right where a sum hardly varies.
_LATTICE_VARIANCE = 1 / 6


def log_table_sum(constraints: Constraints, cost: Floats) -> Curve:
    """The log of that sum up to a constant, by saddle point; zero without both margins."""
    betas = np.linspace(0, PARAMETER_LIMIT, 81)
    if constraints.kind != "both":
        return fit_curve(betas[[0, -1]], np.zeros(2))
    space = table_space(constraints)
    column_factors = np.ones(cost.shape[1])
    values = np.array([_saddle_point(space, cost, beta, column_factors) for beta in betas])
    return fit_curve(betas, values - values[0] - betas * (space.fixed * cost).sum())


def _saddle_point(space: TableSpace, cost: Floats, beta: float, column_factors: Floats) -> float:
    """Tilt the cells until their means meet the margins; the margins are then nearly normal."""
    if not space.free.any():
        return 0.0
    seed = np.where(space.free, np.maximum(np.exp(-beta * cost), 1e-200), 0.0)
    rows, columns = space.rows.astype(float), space.columns.astype(float)
    fitted = balance(seed, rows, columns, column_factors, 1e-8)
    i, j = space.active_rows, space.active_columns
    tilt = rows[i] @ np.log((seed @ column_factors)[i]) - columns[j] @ np.log(column_factors[j])
    covariance = np.diag(columns + _LATTICE_VARIANCE) - (fitted[i].T / rows[i]) @ fitted[i]
    return float(tilt - np.linalg.slogdet(covariance)[1] / 2)
