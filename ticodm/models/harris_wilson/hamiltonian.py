"""Hamiltonian Monte Carlo on x and θ together."""

import numpy as np
from numpy.random import Generator

from ticodm.arrays import Floats
from ticodm.compiled import kernel, vector_kernel
from ticodm.intensity.interaction import row_dots
from ticodm.models.harris_wilson.density import Marginal, log_marginal, tabulation_error

# A quarter turn, π/2, is what gives independent draws from a standard normal.
_SHORTEST_FLIGHT, _LONGEST_FLIGHT = 1.0, 2.6
_MOST_STEPS = 128


@kernel
def run_hamiltonian(
    rng: Generator,
    target: Marginal,
    position: Floats,
    scale: Floats,
    step_size: float,
    draws: int,
    thin: int,
) -> tuple[Floats, float]:
    """Move `position` in place; return the kept positions and the mean chance of acceptance.

    `scale` is a square root of the posterior covariance.
    """
    kept, gradient = np.empty((draws, len(position))), np.empty(len(position))
    transposed = scale.T.copy()
    value, error = log_marginal(target, position, gradient), tabulation_error(target, position)
    acceptance = 0.0
    for iteration in range(draws * thin):
        step = step_size * (0.6 + 0.6 * rng.random())
        flight = _SHORTEST_FLIGHT + (_LONGEST_FLIGHT - _SHORTEST_FLIGHT) * rng.random()
        steps = min(int(flight / step) + 1, _MOST_STEPS)
        end, end_gradient = position.copy(), gradient.copy()
        momentum = np.empty(len(position))
        for k in range(len(momentum)):
            momentum[k] = rng.standard_normal()
        gain, end_value = kinetic_energy(momentum) - value, value
        for _ in range(steps):
            push(momentum, step / 2, row_dots(transposed, end_gradient))
            push(end, step, row_dots(scale, momentum))
            end_value = log_marginal(target, end, end_gradient)
            push(momentum, step / 2, row_dots(transposed, end_gradient))
        gain += end_value - kinetic_energy(momentum)
        chance = np.exp(min(gain, 0.0)) if np.isfinite(gain) else 0.0
        acceptance += chance
        # Delayed acceptance: the tabulated density screens, and the exact one has the last word.
        if rng.random() < chance:
            end_error = tabulation_error(target, end)
            if -rng.standard_exponential() < end_error - error:
                value, error, gradient = end_value, end_error, end_gradient
                for k in range(len(position)):
                    position[k] = end[k]
        for k in range(len(position)):
            kept[iteration // thin, k] = position[k]
    return kept, acceptance / (draws * thin)


@vector_kernel
def push(values: Floats, step: float, direction: Floats) -> None:
    """values += step * direction."""
    for k in range(len(values)):
        values[k] += step * direction[k]


@vector_kernel
def kinetic_energy(momentum: Floats) -> float:
    energy = 0.0
    for k in range(len(momentum)):
        energy += momentum[k] * momentum[k] / 2
    return energy
