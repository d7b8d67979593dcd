"""The loss: how far one step of the Harris-Wilson SDE moves the observed sizes."""

import numpy as np

from ticodm.arrays import Floats
from ticodm.compiled import kernel
from ticodm.intensity.interaction import Interaction, choices_at

# The SDE's own unit of time. With sizes that sum to one its fastest rate is about one, so the step
# is stable; a much shorter one would bury the drift, which alone knows α and β, under the noise.
TIME_STEP = 1.0


@kernel
def step_loss(
    model: Interaction, parameters: Floats, shocks: Floats, stepped: Floats, gradient: Floats
) -> float:
    """The squared error of the sizes after one Euler-Maruyama step with standard normal `shocks`.

    `parameters` is (α, β, the noise's scale). The loss's gradient in them is written to
    `gradient`, and the new log sizes to `stepped`.
    """
    demand, by_alpha, by_beta = _demand(model, parameters[0], parameters[1])
    loss = gradient[0] = gradient[1] = gradient[2] = 0.0
    for j in range(len(demand)):
        size, diffusion = np.exp(model.log_sizes[j]), np.sqrt(TIME_STEP) * shocks[j]
        drift = demand[j] - model.kappa * size + model.delta
        stepped[j] = model.log_sizes[j] + TIME_STEP * drift + parameters[2] * diffusion
        new_size = np.exp(stepped[j])
        loss += (new_size - size) * (new_size - size)
        by_stepped = 2 * (new_size - size) * new_size
        gradient[0] += by_stepped * TIME_STEP * by_alpha[j]
        gradient[1] += by_stepped * TIME_STEP * by_beta[j]
        gradient[2] += by_stepped * diffusion
    return loss


@kernel
def _demand(model: Interaction, alpha: float, beta: float) -> tuple[Floats, Floats, Floats]:
    """Each destination's share of trips at the observed sizes, and its slopes in α and β."""
    choices, x, n = choices_at(model, beta), model.log_sizes, len(model.log_sizes)
    pull, demand, by_alpha, by_beta = np.zeros(n), np.zeros(n), np.zeros(n), np.zeros(n)
    for j in range(n):
        pull[j] = np.exp(alpha * x[j])
    for chooser in range(len(choices.weights)):
        access = sum_x = sum_slope = 0.0
        for j in range(n):
            appeal = choices.shares[chooser, j] * pull[j]
            access += appeal
            sum_x += appeal * x[j]
            sum_slope += appeal * choices.slopes[chooser, j]
        scale, mean_x, mean_slope = (
            choices.weights[chooser] / access,
            sum_x / access,
            sum_slope / access,
        )
        for j in range(n):
            flow = scale * choices.shares[chooser, j] * pull[j]
            demand[j] += flow
            by_alpha[j] += flow * (x[j] - mean_x)
            by_beta[j] += flow * (choices.slopes[chooser, j] - mean_slope)
    return demand, by_alpha, by_beta
