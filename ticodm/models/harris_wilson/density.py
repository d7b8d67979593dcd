"""The posterior density of log attraction x and parameters θ = (α, β)."""

from typing import NamedTuple

import numpy as np

from ticodm.arrays import Floats
from ticodm.compiled import kernel
from ticodm.intensity.interaction import PARAMETER_LIMIT, Choices, Interaction, choices_at
from ticodm.intensity.laplace import laplace_log_z
from ticodm.intensity.potential import potential
from ticodm.intensity.spline import Curve, Surface, curve_at, surface_at
from ticodm.models.harris_wilson.likelihood import Evidence, log_likelihood


class Marginal(NamedTuple):
    """The posterior with the table summed out. A position is x, then θ on the logit scale."""

    model: Interaction
    evidence: Evidence
    log_z: Surface
    local_log_z: Surface  # takes over within its own, finer grid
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
def _tabulated_log_z(target: Marginal, alpha: float, beta: float) -> tuple[float, float, float]:
    alphas, betas, _ = target.local_log_z
    if alphas[0] <= alpha <= alphas[-1] and betas[0] <= beta <= betas[-1]:
        return surface_at(target.local_log_z, alpha, beta)
    return surface_at(target.log_z, alpha, beta)


@kernel
def log_marginal(target: Marginal, position: Floats, gradient: Floats) -> float:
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
def tabulation_error(target: Marginal, position: Floats) -> float:
    """What `log_marginal` lacks. In low noise log Z has kinks that no spline follows."""
    if not target.log_z_is_laplace:
        return 0.0
    alpha, beta = parameters_at(position)
    exact = laplace_log_z(target.model, choices_at(target.model, beta), alpha)
    return _tabulated_log_z(target, alpha, beta)[0] - exact
