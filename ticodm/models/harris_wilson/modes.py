"""Finding the posterior's modes, so that chains start where the mass is."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.optimize import minimize

from ticodm.arrays import Floats
from ticodm.models.harris_wilson.density import Marginal, log_marginal, observation_noise

_STARTS = tuple(product((-2.0, -0.1, 0.15, 1.0), (-2.0, 1.0)))  # logits of α and β
_NEGLIGIBLE_MASS = 1e-4
_WIDEST = 3.0  # no standard deviation of a logit or a log size is larger


@dataclass(frozen=True)
class Mode:
    """A normal approximation to one peak."""

    centre: Floats
    covariance: Floats
    log_mass: float


def find_modes(target: Marginal) -> list[Mode]:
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


def _climb(target: Marginal, start: Floats) -> tuple[float, Floats]:
    # The optimiser's first step has length one, which must be a modest move.
    unit = observation_noise(len(start) - 2)

    def cost(scaled: Floats) -> tuple[float, Floats]:
        gradient = np.empty(len(scaled))
        value = log_marginal(target, scaled * unit, gradient)
        return (-value, -gradient * unit) if np.isfinite(value) else (1e300, np.zeros(len(scaled)))

    options = {"maxiter": 2000, "ftol": 1e-13, "gtol": 1e-3}
    result = minimize(cost, start / unit, jac=True, method="L-BFGS-B", options=options)
    return -float(result.fun), result.x * unit


def _covariance(target: Marginal, centre: Floats, step: float = 1e-5) -> Floats:
    above, below = np.empty((2, len(centre), len(centre)))
    for k, shift in enumerate(step * np.eye(len(centre))):
        log_marginal(target, centre + shift, above[k])
        log_marginal(target, centre - shift, below[k])
    precision = (below - above) / (2 * step)
    curvatures, axes = np.linalg.eigh((precision + precision.T) / 2)
    return axes / np.maximum(np.abs(curvatures), _WIDEST**-2) @ axes.T
