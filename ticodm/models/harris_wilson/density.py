"""The posterior density of log attraction x and parameters θ = (α, β)."""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize

from ticodm.models.harris_wilson.interaction import (
    PARAMETER_LIMIT,
    Choices,
    Interaction,
    choices_at,
    intensity_of,
    potential,
    pull_of,
    row_dots,
)
from ticodm.models.harris_wilson.log_z import laplace_log_z
from ticodm.problem.constraints import COLUMNS, ROWS, Constraints
from ticodm.support.arrays import Floats, Ints
from ticodm.support.compiled import kernel
from ticodm.tables.balancing import balance, both_margins
from ticodm.tables.space import TableSpace, table_space

# Cubic splines fitted by SciPy and evaluated, with their slopes, in compiled code.


class Curve(NamedTuple):
    knots: Floats
    coefficients: Floats  # (piece, power from the highest)


class BicubicSpline(NamedTuple):
    first_knots: Floats
    second_knots: Floats
    coefficients: Floats  # (first piece, second piece, first power, second power)


def fit_curve(knots: Floats, values: Floats) -> Curve:
    return Curve(np.array(knots), np.ascontiguousarray(CubicSpline(knots, values).c.T))


def fit_bicubic(first_knots: Floats, second_knots: Floats, values: Floats) -> BicubicSpline:
    along_first = CubicSpline(first_knots, values).c
    along_both = CubicSpline(second_knots, along_first, axis=2).c
    coefficients = np.ascontiguousarray(along_both.transpose(3, 1, 2, 0))
    return BicubicSpline(np.array(first_knots), np.array(second_knots), coefficients)


@kernel
def curve_at(curve: Curve, point: float) -> tuple[float, float]:
    """The value and the slope."""
    piece = _piece(curve.knots, point)
    return _cubic(curve.coefficients[piece], point - curve.knots[piece])


@kernel
def bicubic_at(surface: BicubicSpline, first: float, second: float) -> tuple[float, float, float]:
    """The value and both slopes."""
    row, column = _piece(surface.first_knots, first), _piece(surface.second_knots, second)
    offset = first - surface.first_knots[row]
    value = first_slope = second_slope = 0.0
    for power in range(4):
        coefficients = surface.coefficients[row, column, power]
        term, term_slope = _cubic(coefficients, second - surface.second_knots[column])
        first_slope = first_slope * offset + value
        value = value * offset + term
        second_slope = second_slope * offset + term_slope
    return value, first_slope, second_slope


@kernel
def _piece(knots: Floats, point: float) -> int:
    piece = 0
    while piece < len(knots) - 2 and knots[piece + 1] <= point:
        piece += 1
    return piece


@kernel
def _cubic(c: Floats, t: float) -> tuple[float, float]:
    return ((c[0] * t + c[1]) * t + c[2]) * t + c[3], (3 * c[0] * t + 2 * c[1]) * t + c[2]


# What a table, or what is known of it, says about the intensity.
#
# With both margins, the table meets the parameters only in exp(−β Σ T c) / ∏ T!, so it can be summed
# out as a function of β alone. Given a whole table β is almost pinned, and alternating would crawl.

SILENT, POISSON, MULTINOMIAL, BOTH_MARGINS = range(4)
# Gosper's correction to Stirling: it keeps the formula right where a sum hardly varies.
_LATTICE_VARIANCE = 1 / 6


class Evidence(NamedTuple):
    """Observed cells, and the sums that the table's law is conditioned on."""

    law: int
    counts: Floats  # zero where unseen
    seen: Floats  # one or zero
    trips: float
    rows: Floats
    columns: Floats
    # A cell belongs to the multinomial numbered row_groups[i] + column_groups[j].
    row_groups: Ints
    column_groups: Ints
    group_trips: Floats


def evidence_from(constraints: Constraints, trips: float, *, whole_table: bool) -> Evidence:
    """The known cells as evidence, or every cell of a table that the caller keeps in `counts`."""
    (height, width), sums = constraints.shape, constraints.sums
    law = (POISSON, MULTINOMIAL, BOTH_MARGINS)[len(sums)]
    if law != BOTH_MARGINS and not whole_table and constraints.free.all():
        law = SILENT
    rows, columns = (
        np.zeros(0) if margin is None else margin.astype(float)
        for margin in (constraints.origin_totals, constraints.destination_totals)
    )
    by_row, by_column = (list(sums) == [axes] for axes in (ROWS, COLUMNS))
    return Evidence(
        law=law,
        counts=constraints.fixed.astype(float),
        seen=(whole_table | ~constraints.free).astype(float),
        trips=trips,
        rows=rows,
        columns=columns,
        row_groups=np.arange(height) * by_row,
        column_groups=np.arange(width) * by_column,
        group_trips=rows if by_row else columns if by_column else np.array([trips]),
    )


@kernel
def log_likelihood(
    model: Interaction,
    evidence: Evidence,
    deterrence: Floats,
    log_attraction: Floats,
    alpha: float,
    gradient: Floats,
) -> float:
    """The log likelihood, with its gradient in (x, α, β) added to `gradient`.

    With both margins it lacks the term in β alone, which is −β Σ T c for a given table.
    """
    if evidence.law == SILENT:
        return 0.0
    n, pull = len(log_attraction), pull_of(log_attraction, alpha)
    by_log_pull = np.zeros(n)
    if evidence.law == BOTH_MARGINS:
        value, by_beta = _both_margins(model, evidence, deterrence, pull, by_log_pull)
    else:
        intensity = intensity_of(model, deterrence, pull, evidence.trips)
        value, by_log_intensity = _seen_cells(evidence, intensity)
        by_beta = _through_normalisation(model, intensity, by_log_intensity, by_log_pull)
    for j in range(n):
        gradient[j] += alpha * by_log_pull[j]
        gradient[n] += log_attraction[j] * by_log_pull[j]
    gradient[n + 1] += by_beta
    return value


@kernel
def _both_margins(
    model: Interaction, evidence: Evidence, deterrence: Floats, pull: Floats, by_log_pull: Floats
) -> tuple[float, float]:
    """The paper's Σ Tᵢⱼ log(ωᵢⱼ / ω₊ⱼ), of which all but −β Σ T c depends on the margins only."""
    access, reach = row_dots(deterrence, pull), np.zeros(len(pull))
    value = by_beta = 0.0
    for i in range(len(access)):
        value -= evidence.rows[i] * np.log(access[i])
        inverse = 1 / access[i]
        for j in range(len(pull)):
            reach[j] += deterrence[i, j] * inverse
    load = np.empty(len(pull))
    for j in range(len(pull)):
        value -= evidence.columns[j] * np.log(reach[j])
        load[j] = evidence.columns[j] / reach[j]
    implied = row_dots(deterrence, load)
    for i in range(len(access)):
        inverse = 1 / access[i]
        by_access = (implied[i] * inverse - evidence.rows[i]) * inverse
        for j in range(len(pull)):
            through_access = by_access * deterrence[i, j] * pull[j]
            by_log_pull[j] += through_access
            by_beta -= model.cost[i, j] * (through_access - load[j] * deterrence[i, j] * inverse)
    return value, by_beta


@kernel
def _seen_cells(evidence: Evidence, intensity: Floats) -> tuple[float, Floats]:
    """The law of the seen cells, with the others summed out, and its gradient in log intensity."""
    height, width = intensity.shape
    whole, unseen = np.zeros(len(evidence.group_trips)), np.zeros(len(evidence.group_trips))
    unseen_trips = evidence.group_trips.copy()
    value, gradient = 0.0, evidence.counts.copy()
    for i in range(height):
        for j in range(width):
            group = evidence.row_groups[i] + evidence.column_groups[j]
            whole[group] += intensity[i, j]
            unseen[group] += (1 - evidence.seen[i, j]) * intensity[i, j]
            unseen_trips[group] -= evidence.counts[i, j]
            if evidence.counts[i, j] > 0:
                value += evidence.counts[i, j] * np.log(intensity[i, j])
    # Each cell's gradient is its count plus its intensity times these.
    always, if_unseen = np.zeros(len(whole)), np.zeros(len(whole))
    for group in range(len(whole)):
        if evidence.law == POISSON:
            value -= whole[group] - unseen[group]
            always[group], if_unseen[group] = -1.0, 1.0
        elif evidence.group_trips[group] > 0:
            value -= evidence.group_trips[group] * np.log(whole[group])
            always[group] = -evidence.group_trips[group] / whole[group]
            if unseen_trips[group] > 0:
                value += unseen_trips[group] * np.log(unseen[group])
                if_unseen[group] = unseen_trips[group] / unseen[group]
    for i in range(height):
        for j in range(width):
            group = evidence.row_groups[i] + evidence.column_groups[j]
            rate = always[group] + (1 - evidence.seen[i, j]) * if_unseen[group]
            gradient[i, j] += rate * intensity[i, j]
    return value, gradient


@kernel
def _through_normalisation(
    model: Interaction, intensity: Floats, by_log_intensity: Floats, by_log_pull: Floats
) -> float:
    """Carry a gradient back through the scaling of the intensity to its total or row sums."""
    height, width = intensity.shape
    pushes, sums = np.zeros(height), np.zeros(height)
    for i in range(height):
        for j in range(width):
            pushes[i * model.singly_constrained] += by_log_intensity[i, j]
            sums[i * model.singly_constrained] += intensity[i, j]
    by_beta = 0.0
    for i in range(height):
        scaled_together = i * model.singly_constrained
        rate = pushes[scaled_together] / max(sums[scaled_together], 1e-300)
        for j in range(width):
            by_exponent = by_log_intensity[i, j] - rate * intensity[i, j]
            by_log_pull[j] += by_exponent
            by_beta -= model.cost[i, j] * by_exponent
    return by_beta


def log_table_sum(constraints: Constraints, cost: Floats) -> Curve:
    """The log of that sum up to a constant, by saddle point; zero without both margins."""
    betas = np.linspace(0, PARAMETER_LIMIT, 81)
    if not constraints.has_both_margins:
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
    fitted = balance(
        seed, both_margins(rows, columns), column_factors=column_factors, tolerance=1e-8
    )
    i, j = space.active_rows, space.active_columns
    tilt = rows[i] @ np.log((seed @ column_factors)[i]) - columns[j] @ np.log(column_factors[j])
    covariance = np.diag(columns + _LATTICE_VARIANCE) - (fitted[i].T / rows[i]) @ fitted[i]
    return float(tilt - np.linalg.slogdet(covariance)[1] / 2)


# The posterior density of log attraction x and parameters θ = (α, β).

_STARTS = tuple(product((-2.0, -0.1, 0.15, 1.0), (-2.0, 1.0)))  # logits of α and β
_NEGLIGIBLE_MASS = 1e-4
_WIDEST = 3.0  # no standard deviation of a logit or a log size is larger


class ParameterDensity(NamedTuple):
    """The posterior with the table summed out. A position is x, then θ on the logit scale."""

    model: Interaction
    evidence: Evidence
    log_z: BicubicSpline
    local_log_z: BicubicSpline  # takes over within its own, finer grid
    log_table_sum: Curve
    log_z_is_laplace: bool


@kernel
def observation_noise(destinations: int) -> float:
    """The paper's standard deviation of log size about x: 0.03 ln J, kept positive at J = 1."""
    return 0.03 * np.log(max(destinations, 2))


@kernel
def log_joint(
    model: Interaction,
    evidence: Evidence,
    choices: Choices,
    log_attraction: Floats,
    alpha: float,
    gradient: Floats,
) -> float:
    """Every term that involves x, with the gradient in (x, α, β) written to `gradient`."""
    value = -model.gamma * potential(model, choices, log_attraction, alpha, gradient)
    for k in range(len(gradient)):
        gradient[k] *= -model.gamma
    precision = observation_noise(len(log_attraction)) ** -2
    for j in range(len(log_attraction)):
        error = model.log_sizes[j] - log_attraction[j]
        value -= precision * error * error / 2
        gradient[j] += precision * error
    deterrence = choices.deterrence
    return value + log_likelihood(model, evidence, deterrence, log_attraction, alpha, gradient)


@kernel
def parameters_at(position: Floats) -> tuple[float, float]:
    """α and β."""
    alpha = PARAMETER_LIMIT / (1 + np.exp(-position[-2]))
    return alpha, PARAMETER_LIMIT / (1 + np.exp(-position[-1]))


@kernel
def _tabulated_log_z(
    target: ParameterDensity, alpha: float, beta: float
) -> tuple[float, float, float]:
    alphas, betas, _ = target.local_log_z
    if alphas[0] <= alpha <= alphas[-1] and betas[0] <= beta <= betas[-1]:
        return bicubic_at(target.local_log_z, alpha, beta)
    return bicubic_at(target.log_z, alpha, beta)


@kernel
def log_marginal(target: ParameterDensity, position: Floats, gradient: Floats) -> float:
    """The log density with the tabulated log Z, and its gradient."""
    alpha, beta = parameters_at(position)
    choices = choices_at(target.model, beta)
    value = log_joint(target.model, target.evidence, choices, position[:-2], alpha, gradient)
    log_z, log_z_by_alpha, log_z_by_beta = _tabulated_log_z(target, alpha, beta)
    table_sum, table_sum_by_beta = curve_at(target.log_table_sum, beta)
    value += table_sum - log_z
    gradient[-2] -= log_z_by_alpha
    gradient[-1] += table_sum_by_beta - log_z_by_beta
    for k, parameter in ((-2, alpha), (-1, beta)):
        stretch = parameter * (1 - parameter / PARAMETER_LIMIT)
        value += np.log(stretch)
        gradient[k] = gradient[k] * stretch + 1 - 2 * parameter / PARAMETER_LIMIT
    return value


@kernel
def tabulation_error(target: ParameterDensity, position: Floats) -> float:
    """What `log_marginal` lacks. In low noise log Z has kinks that no spline follows."""
    if not target.log_z_is_laplace:
        return 0.0
    alpha, beta = parameters_at(position)
    exact = laplace_log_z(target.model, choices_at(target.model, beta), alpha)
    return _tabulated_log_z(target, alpha, beta)[0] - exact


@dataclass(frozen=True)
class Mode:
    """A normal approximation to one peak."""

    centre: Floats
    covariance: Floats
    log_mass: float


def find_modes(target: ParameterDensity) -> list[Mode]:
    """The distinct peaks that hold any real mass, heaviest first."""
    peaks = [_climb(target, np.array([*target.model.log_sizes, *start])) for start in _STARTS]
    modes: list[Mode] = []
    for height, centre in sorted(peaks, key=lambda peak: -peak[0]):
        if not any(_is_near(centre, mode) for mode in modes):
            covariance = _covariance(target, centre)
            modes.append(Mode(centre, covariance, height + np.linalg.slogdet(covariance)[1] / 2))
    modes.sort(key=lambda mode: -mode.log_mass)
    return [mode for mode in modes if mode.log_mass > modes[0].log_mass + np.log(_NEGLIGIBLE_MASS)]


def _is_near(position: Floats, mode: Mode) -> bool:
    offset = position - mode.centre
    return bool(offset @ np.linalg.solve(mode.covariance, offset) < 9)


def _climb(target: ParameterDensity, start: Floats) -> tuple[float, Floats]:
    # The optimiser's first step has length one, which must be a modest move.
    unit = observation_noise(len(start) - 2)

    def cost(scaled: Floats) -> tuple[float, Floats]:
        gradient = np.empty(len(scaled))
        value = log_marginal(target, scaled * unit, gradient)
        return (-value, -gradient * unit) if np.isfinite(value) else (1e300, np.zeros(len(scaled)))

    options = {"maxiter": 2000, "ftol": 1e-13, "gtol": 1e-3}
    result = minimize(cost, start / unit, jac=True, method="L-BFGS-B", options=options)
    return -float(result.fun), result.x * unit


def _covariance(target: ParameterDensity, centre: Floats, step: float = 1e-5) -> Floats:
    above, below = np.empty((2, len(centre), len(centre)))
    for k, shift in enumerate(step * np.eye(len(centre))):
        log_marginal(target, centre + shift, above[k])
        log_marginal(target, centre - shift, below[k])
    precision = (below - above) / (2 * step)
    curvatures, axes = np.linalg.eigh((precision + precision.T) / 2)
    return axes / np.maximum(np.abs(curvatures), _WIDEST**-2) @ axes.T
