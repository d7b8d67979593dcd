"""The posterior density of log attraction x and parameters θ = (α, β), and its peaks.

It is the Harris-Wilson prior, times the likelihood of the destinations' observed sizes, times that
of what is known of the table. A name `by_q` is a derivative with respect to q.
"""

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

# The table's law given the intensity: Poisson with no sum known, and multinomial with the total or
# one margin. Those two are silent on x and θ if no cell is seen.
_SILENT, _POISSON, _MULTINOMIAL, BOTH_MARGINS = range(4)
# Gosper's correction to Stirling: it keeps the formula right where a sum hardly varies.
_LATTICE_VARIANCE = 1 / 6
_STARTS = tuple(product((-2.0, -0.1, 0.15, 1.0), (-2.0, 1.0)))  # logits of α and β to climb from
_NEGLIGIBLE_MASS = 1e-4  # of a peak, over that of the heaviest
_WIDEST = 3.0  # no standard deviation of a logit or a log size is larger


class Curve(NamedTuple):
    """A cubic spline, in a form that compiled code can evaluate."""

    knots: Floats
    coefficients: Floats  # (piece, power from the highest)


class BicubicSpline(NamedTuple):
    """A bicubic spline over α and β, in a form that compiled code can evaluate."""

    alphas: Floats
    betas: Floats
    coefficients: Floats  # (α piece, β piece, α power, β power), highest power first


class TableEvidence(NamedTuple):
    """Observed cells of the table, and the sums that the table's law is conditioned on."""

    law: int  # `_SILENT`, `_POISSON`, `_MULTINOMIAL` or `BOTH_MARGINS`
    counts: Floats  # (origin, destination): trips, or zero where unseen
    seen: Floats  # (origin, destination): one or zero
    trips: float
    origin_totals: Floats  # empty if unknown
    destination_totals: Floats  # empty if unknown
    # A cell belongs to the multinomial numbered row_groups[i] + column_groups[j].
    row_groups: Ints
    column_groups: Ints
    group_trips: Floats  # of each multinomial


class ParameterDensity(NamedTuple):
    """The posterior of x, α and β with the table summed out.

    A position in it is a vector: each destination's log attraction x, then the logits of α and β as
    shares of `PARAMETER_LIMIT`.
    """

    model: Interaction
    evidence: TableEvidence
    log_z: BicubicSpline
    local_log_z: BicubicSpline  # takes over within its own, finer grid
    log_table_sum: Curve
    log_z_is_laplace: bool  # so that `tabulation_error` can compute it afresh


@kernel
def log_marginal(target: ParameterDensity, position: Floats, gradient: Floats) -> float:
    """The log posterior density at `position`, up to a constant, with the table summed out.

    Its gradient is written to `gradient`. log Z comes from a spline: see `tabulation_error`.
    """
    alpha, beta = _parameters_at(position)
    choices = choices_at(target.model, beta)
    value = log_joint(target.model, target.evidence, choices, position[:-2], alpha, gradient)
    log_z, log_z_by_alpha, log_z_by_beta = _tabulated_log_z(target, alpha, beta)
    table_sum, table_sum_by_beta = curve_at(target.log_table_sum, beta)
    value += table_sum - log_z
    gradient[-2] -= log_z_by_alpha
    gradient[-1] += table_sum_by_beta - log_z_by_beta
    # The Jacobian of the change from α and β to their logits.
    for k, parameter in ((-2, alpha), (-1, beta)):
        stretch = parameter * (1 - parameter / PARAMETER_LIMIT)
        value += np.log(stretch)
        gradient[k] = gradient[k] * stretch + 1 - 2 * parameter / PARAMETER_LIMIT
    return value


@kernel
def tabulation_error(target: ParameterDensity, position: Floats) -> float:
    """What to add to `log_marginal` to replace the spline of log Z by Laplace's own value.

    In low noise log Z has kinks that no spline follows. In high noise this is zero.
    """
    if not target.log_z_is_laplace:
        return 0.0
    alpha, beta = _parameters_at(position)
    exact = laplace_log_z(target.model, choices_at(target.model, beta), alpha)
    return _tabulated_log_z(target, alpha, beta)[0] - exact


@kernel
def log_joint(
    model: Interaction,
    evidence: TableEvidence,
    choices: Choices,
    log_attraction: Floats,
    alpha: float,
    gradient: Floats,
) -> float:
    """The terms of the log posterior that involve the log attraction x.

    They are the prior's −γV and the likelihoods of the observed sizes and of the table. Their
    gradient in (x, α, β) is written to `gradient`.
    """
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
def observation_noise(destinations: int) -> float:
    """The standard deviation of an observed log size about the log attraction x.

    It is the paper's 0.03 ln J for J destinations, kept positive at J = 1.
    """
    return 0.03 * np.log(max(destinations, 2))


@kernel
def _parameters_at(position: Floats) -> tuple[float, float]:
    """α and β, from their logits in the last two places of a position."""
    alpha = PARAMETER_LIMIT / (1 + np.exp(-position[-2]))
    beta = PARAMETER_LIMIT / (1 + np.exp(-position[-1]))
    return alpha, beta


@kernel
def _tabulated_log_z(
    target: ParameterDensity, alpha: float, beta: float
) -> tuple[float, float, float]:
    """log Z and its slopes in α and β: from the fine spline within its grid, or the wide one."""
    alphas, betas, _ = target.local_log_z
    if alphas[0] <= alpha <= alphas[-1] and betas[0] <= beta <= betas[-1]:
        return bicubic_at(target.local_log_z, alpha, beta)
    return bicubic_at(target.log_z, alpha, beta)


# The table's likelihood


def evidence_from(constraints: Constraints, trips: float, *, whole_table: bool) -> TableEvidence:
    """What the constraints say of the table, in the form that `log_likelihood` takes.

    The known cells are seen or, with `whole_table`, all cells: the caller then keeps its current
    table in `counts`.
    """
    height, width = constraints.shape
    law = (_POISSON, _MULTINOMIAL, BOTH_MARGINS)[len(constraints.sums)]
    if law != BOTH_MARGINS and not whole_table and constraints.free.all():
        law = _SILENT
    origin_totals = _floats_or_empty(constraints.origin_totals)
    destination_totals = _floats_or_empty(constraints.destination_totals)
    row_groups = np.zeros(height, int)
    column_groups = np.zeros(width, int)
    group_trips = np.array([trips])
    if list(constraints.sums) == [ROWS]:
        row_groups = np.arange(height)
        group_trips = origin_totals
    elif list(constraints.sums) == [COLUMNS]:
        column_groups = np.arange(width)
        group_trips = destination_totals
    return TableEvidence(
        law=law,
        counts=constraints.fixed.astype(float),
        seen=(whole_table | ~constraints.free).astype(float),
        trips=trips,
        origin_totals=origin_totals,
        destination_totals=destination_totals,
        row_groups=row_groups,
        column_groups=column_groups,
        group_trips=group_trips,
    )


def _floats_or_empty(totals: Ints | None) -> Floats:
    return np.zeros(0) if totals is None else totals.astype(float)


@kernel
def log_likelihood(
    model: Interaction,
    evidence: TableEvidence,
    deterrence: Floats,
    log_attraction: Floats,
    alpha: float,
    gradient: Floats,
) -> float:
    """The log likelihood of what is known of the table, given the gravity model's parameters.

    Its gradient in (x, α, β) is added to `gradient`. With both margins it lacks the term in β
    alone, which is −β Σ T c for a given table T, or `log_table_sum` with the table summed out.
    """
    if evidence.law == _SILENT:
        return 0.0
    n = len(log_attraction)
    pull = pull_of(log_attraction, alpha)
    by_log_pull = np.zeros(n)
    if evidence.law == BOTH_MARGINS:
        value, by_beta = _both_margins_likelihood(model, evidence, deterrence, pull, by_log_pull)
    else:
        intensity = intensity_of(model, deterrence, pull, evidence.trips)
        value, by_log_intensity = _seen_cells_likelihood(evidence, intensity)
        by_beta = _through_normalisation(model, intensity, by_log_intensity, by_log_pull)
    for j in range(n):
        gradient[j] += alpha * by_log_pull[j]
        gradient[n] += log_attraction[j] * by_log_pull[j]
    gradient[n + 1] += by_beta
    return value


@kernel
def _both_margins_likelihood(
    model: Interaction,
    evidence: TableEvidence,
    deterrence: Floats,
    pull: Floats,
    by_log_pull: Floats,
) -> tuple[float, float]:
    """The log likelihood of a table with both margins, less −β Σ T c, and its slope in β.

    This is the paper's Σ Tᵢⱼ log(ωᵢⱼ / ω₊ⱼ), for the intensity's odds ratios ω, of which all but
    that term depends on the margins only. The gradient in α x is added to `by_log_pull`.
    """
    access = row_dots(deterrence, pull)
    reach = np.zeros(len(pull))  # ωᵢⱼ / ω₊ⱼ is deterrence[i, j] / (access[i] reach[j])
    value = by_beta = 0.0
    for i in range(len(access)):
        value -= evidence.origin_totals[i] * np.log(access[i])
        inverse = 1 / access[i]
        for j in range(len(pull)):
            reach[j] += deterrence[i, j] * inverse
    load = np.empty(len(pull))
    for j in range(len(pull)):
        value -= evidence.destination_totals[j] * np.log(reach[j])
        load[j] = evidence.destination_totals[j] / reach[j]
    implied = row_dots(deterrence, load)
    for i in range(len(access)):
        inverse = 1 / access[i]
        by_access = (implied[i] * inverse - evidence.origin_totals[i]) * inverse
        for j in range(len(pull)):
            through_access = by_access * deterrence[i, j] * pull[j]
            by_log_pull[j] += through_access
            by_beta -= model.cost[i, j] * (through_access - load[j] * deterrence[i, j] * inverse)
    return value, by_beta


@kernel
def _seen_cells_likelihood(evidence: TableEvidence, intensity: Floats) -> tuple[float, Floats]:
    """The Poisson or multinomial log likelihood of the seen cells, with the others summed out.

    Also returns its gradient in log intensity, (origin, destination).
    """
    height, width = intensity.shape
    whole = np.zeros(len(evidence.group_trips))  # the intensity of all of each group's cells
    unseen = np.zeros(len(evidence.group_trips))  # and of its unseen ones
    unseen_trips = evidence.group_trips.copy()
    value = 0.0
    for i in range(height):
        for j in range(width):
            group = evidence.row_groups[i] + evidence.column_groups[j]
            whole[group] += intensity[i, j]
            unseen[group] += (1 - evidence.seen[i, j]) * intensity[i, j]
            unseen_trips[group] -= evidence.counts[i, j]
            if evidence.counts[i, j] > 0:
                value += evidence.counts[i, j] * np.log(intensity[i, j])
    # Each cell's gradient is its count plus its intensity times these.
    gradient = evidence.counts.copy()
    always = np.zeros(len(whole))
    if_unseen = np.zeros(len(whole))
    for group in range(len(whole)):
        if evidence.law == _POISSON:
            value -= whole[group] - unseen[group]
            always[group] = -1.0
            if_unseen[group] = 1.0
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
    """Turn a gradient in log intensity into gradients in α x and in β, by the chain rule.

    It allows for the scaling of the intensity to its total or its origin totals. The gradient in α
    x is added to `by_log_pull`, and the slope in β is returned.
    """
    height, width = intensity.shape
    chooser_gradient = np.zeros(height)
    chooser_trips = np.zeros(height)
    for i in range(height):
        chooser = i if model.singly_constrained else 0
        for j in range(width):
            chooser_gradient[chooser] += by_log_intensity[i, j]
            chooser_trips[chooser] += intensity[i, j]
    by_beta = 0.0
    for i in range(height):
        chooser = i if model.singly_constrained else 0
        rate = chooser_gradient[chooser] / max(chooser_trips[chooser], 1e-300)
        for j in range(width):
            by_exponent = by_log_intensity[i, j] - rate * intensity[i, j]
            by_log_pull[j] += by_exponent
            by_beta -= model.cost[i, j] * by_exponent
    return by_beta


def log_table_sum(constraints: Constraints, cost: Floats) -> Curve:
    """log Σ exp(−β Σ T c) / ∏ T! over all tables T that meet the constraints, as a spline in β.

    With both margins the table meets the parameters in that term only, so this sums it out: given a
    whole table β is almost pinned, and alternating between them would crawl. It is a saddle-point
    approximation, up to a constant, and is zero without both margins.
    """
    betas = np.linspace(0, PARAMETER_LIMIT, 81)
    if not constraints.has_both_margins:
        return _fit_curve(betas[[0, -1]], np.zeros(2))
    space = table_space(constraints)
    column_factors = np.ones(cost.shape[1])
    values = np.array([_saddle_point(space, cost, beta, column_factors) for beta in betas])
    return _fit_curve(betas, values - values[0] - betas * (space.fixed * cost).sum())


def _saddle_point(space: TableSpace, cost: Floats, beta: float, column_factors: Floats) -> float:
    """log Σ exp(−β Σ T c) / ∏ T! over the free cells' tables, by saddle point, up to a constant.

    Furness balancing tilts Poisson cells until their means meet the margins, which are then nearly
    normal. `column_factors` starts the balancing, and is updated in place for the next β.
    """
    if not space.free.any():
        return 0.0
    seed = np.where(space.free, np.maximum(np.exp(-beta * cost), 1e-200), 0.0)
    rows = space.rows.astype(float)
    columns = space.columns.astype(float)
    margins = both_margins(rows, columns)
    fitted = balance(seed, margins, column_factors=column_factors, tolerance=1e-8)
    i, j = space.active_rows, space.active_columns
    tilt = rows[i] @ np.log((seed @ column_factors)[i]) - columns[j] @ np.log(column_factors[j])
    covariance = np.diag(columns + _LATTICE_VARIANCE) - (fitted[i].T / rows[i]) @ fitted[i]
    return float(tilt - np.linalg.slogdet(covariance)[1] / 2)


# Peaks


@dataclass(frozen=True)
class Peak:
    """A normal approximation to one local maximum of the posterior."""

    centre: Floats
    covariance: Floats
    log_mass: float


def find_peaks(target: ParameterDensity) -> list[Peak]:
    """The posterior's distinct peaks that hold any real mass, heaviest first.

    It climbs from the observed sizes with several α and β, and weighs each by Laplace's method.
    """
    summits = [_climb(target, np.array([*target.model.log_sizes, *start])) for start in _STARTS]
    peaks: list[Peak] = []
    for log_density, centre in sorted(summits, key=lambda summit: -summit[0]):
        if not any(_is_near(centre, peak) for peak in peaks):
            covariance = _covariance_at(target, centre)
            log_mass = log_density + np.linalg.slogdet(covariance)[1] / 2
            peaks.append(Peak(centre, covariance, log_mass))
    peaks.sort(key=lambda peak: -peak.log_mass)
    least_log_mass = peaks[0].log_mass + np.log(_NEGLIGIBLE_MASS)
    return [peak for peak in peaks if peak.log_mass > least_log_mass]


def _is_near(position: Floats, peak: Peak) -> bool:
    """Whether `position` is within three standard deviations of a peak, by Mahalanobis distance."""
    offset = position - peak.centre
    return bool(offset @ np.linalg.solve(peak.covariance, offset) < 9)


def _climb(target: ParameterDensity, start: Floats) -> tuple[float, Floats]:
    """The log density and position of the local maximum that L-BFGS reaches from `start`."""
    # The optimiser's first step has length one, which must be a modest move.
    unit = observation_noise(len(start) - 2)

    def objective(scaled: Floats) -> tuple[float, Floats]:
        """Minus the log density and its gradient, at a position in multiples of `unit`."""
        gradient = np.empty(len(scaled))
        value = log_marginal(target, scaled * unit, gradient)
        if not np.isfinite(value):
            return 1e300, np.zeros(len(scaled))
        return -value, -gradient * unit

    options = {"maxiter": 2000, "ftol": 1e-13, "gtol": 1e-3}
    result = minimize(objective, start / unit, jac=True, method="L-BFGS-B", options=options)
    return -float(result.fun), result.x * unit


def _covariance_at(target: ParameterDensity, centre: Floats, step: float = 1e-5) -> Floats:
    """The inverse of the log posterior's curvature at `centre`, by central differences.

    Eigenvalues are made positive and bounded, so that a flat direction still gives a covariance.
    """
    above, below = np.empty((2, len(centre), len(centre)))
    for k, shift in enumerate(step * np.eye(len(centre))):
        log_marginal(target, centre + shift, above[k])
        log_marginal(target, centre - shift, below[k])
    precision = (below - above) / (2 * step)
    curvatures, axes = np.linalg.eigh((precision + precision.T) / 2)
    return axes / np.maximum(np.abs(curvatures), _WIDEST**-2) @ axes.T


# Splines, fitted by SciPy and evaluated in compiled code


def _fit_curve(knots: Floats, values: Floats) -> Curve:
    """The cubic spline through `values` at `knots`."""
    return Curve(np.array(knots), np.ascontiguousarray(CubicSpline(knots, values).c.T))


def fit_bicubic(alphas: Floats, betas: Floats, values: Floats) -> BicubicSpline:
    """The bicubic spline through `values`, (α, β), on the grid of `alphas` and `betas`."""
    along_alpha = CubicSpline(alphas, values).c
    along_both = CubicSpline(betas, along_alpha, axis=2).c
    coefficients = np.ascontiguousarray(along_both.transpose(3, 1, 2, 0))
    return BicubicSpline(np.array(alphas), np.array(betas), coefficients)


@kernel
def curve_at(curve: Curve, point: float) -> tuple[float, float]:
    """A cubic spline's value and slope at `point`."""
    piece = _piece(curve.knots, point)
    return _cubic(curve.coefficients[piece], point - curve.knots[piece])


@kernel
def bicubic_at(surface: BicubicSpline, alpha: float, beta: float) -> tuple[float, float, float]:
    """A bicubic spline's value at (α, β), its slope in α, and its slope in β."""
    row = _piece(surface.alphas, alpha)
    column = _piece(surface.betas, beta)
    offset = alpha - surface.alphas[row]
    value = by_alpha = by_beta = 0.0
    for power in range(4):
        coefficients = surface.coefficients[row, column, power]
        term, term_slope = _cubic(coefficients, beta - surface.betas[column])
        by_alpha = by_alpha * offset + value
        value = value * offset + term
        by_beta = by_beta * offset + term_slope
    return value, by_alpha, by_beta


@kernel
def _piece(knots: Floats, point: float) -> int:
    """The index of the interval between `knots` that holds `point`, or else of the nearest."""
    piece = 0
    while piece < len(knots) - 2 and knots[piece + 1] <= point:
        piece += 1
    return piece


@kernel
def _cubic(c: Floats, t: float) -> tuple[float, float]:
    """The value and slope at t of c₀t³ + c₁t² + c₂t + c₃, by Horner's rule."""
    value = ((c[0] * t + c[1]) * t + c[2]) * t + c[3]
    slope = (3 * c[0] * t + 2 * c[1]) * t + c[2]
    return value, slope
