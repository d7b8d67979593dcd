"""The `tuned` form: sum the table out, move x and θ together, then draw a table for each."""

import math

import numpy as np
from numpy.random import Generator

from ticodm.models.harris_wilson.density import (
    ParameterDensity,
    evidence_from,
    find_modes,
    fit_bicubic,
    log_marginal,
    log_table_sum,
    tabulation_error,
)
from ticodm.models.harris_wilson.interaction import PARAMETER_LIMIT, Interaction, row_dots
from ticodm.models.harris_wilson.log_z import LogZTable, is_low_noise, laplace_grid
from ticodm.models.sampler import Arrays
from ticodm.problem.constraints import Constraints
from ticodm.support.arrays import Floats
from ticodm.support.compiled import kernel, vector_kernel
from ticodm.support.diagnostics import rhat_and_ess

_ACCEPTANCE = 0.85
_FIRST_STEP = 0.3
_BATCH = 10
_WINDOWS = (100, 150, 250)  # iterations between estimates of the covariance
_TRIAL = 500  # iterations that measure the autocorrelation
_MOST_THINNING = 40
_TOLERABLE_ERROR = 0.2  # the spread of the error in log Z, over the posterior
_LOCAL_GRID = (90, 40)
# A quarter turn, π/2, is what gives independent draws from a standard normal.
_SHORTEST_FLIGHT, _LONGEST_FLIGHT = 1.0, 2.6
_MOST_STEPS = 128


class ParameterChain:
    """A self-tuning chain over x and θ."""

    def __init__(
        self, model: Interaction, constraints: Constraints, trips: float, log_z: LogZTable
    ) -> None:
        surface = fit_bicubic(log_z.alphas, log_z.betas, log_z.values)
        self._target = ParameterDensity(
            model,
            evidence_from(constraints, trips, whole_table=False),
            surface,
            surface,
            log_table_sum(constraints, model.cost),
            is_low_noise(model),
        )
        self._modes = find_modes(self._target)
        if is_low_noise(model):
            self._refine_log_z()
        self.most_likely = _unpack(self._modes[0].centre[None])

    def start(self, rng: Generator) -> Arrays:
        """Start away from a peak, chosen by its mass, and tune the scale, step and thinning."""
        masses = np.exp([mode.log_mass - self._modes[0].log_mass for mode in self._modes])
        mode = self._modes[rng.choice(len(masses), p=masses / masses.sum())]
        scale, step_size = _root(mode.covariance), _FIRST_STEP
        position = mode.centre + scale @ rng.standard_normal(len(scale))
        for window in _WINDOWS:
            visited, step_size = _tune_step(rng, self._target, position, scale, step_size, window)
            # A few hundred draws cannot fix a large covariance, so the peak's own still counts.
            trust = window / (window + 4 * len(position))
            covariance = trust * np.cov(visited.T) + (1 - trust) * mode.covariance
            scale = _root(covariance)
        _, step_size = _tune_step(rng, self._target, position, scale, step_size, _WINDOWS[0])
        trial, _ = run_hamiltonian(rng, self._target, position, scale, step_size, _TRIAL, 1)
        state = {"position": position, "scale": scale, "step_size": np.array(step_size)}
        return state | {"thin": np.array(_thinning(trial))}

    def advance(self, rng: Generator, state: Arrays, draws: int) -> Arrays:
        step_size, thin = float(state["step_size"]), int(state["thin"])
        kept, _ = run_hamiltonian(
            rng, self._target, state["position"], state["scale"], step_size, draws, thin
        )
        return _unpack(kept)

    def _refine_log_z(self) -> None:
        """Tabulate log Z finely around the posterior, which often rides along one of its kinks."""
        # The pilot's own stream makes the tuning a function of the problem alone.
        rng, smooth = np.random.default_rng(0), self._target._replace(log_z_is_laplace=False)
        pilots = [
            _tune_step(rng, smooth, mode.centre.copy(), _root(mode.covariance), _FIRST_STEP, _TRIAL)
            for mode in self._modes
        ]
        visited = np.concatenate([positions for positions, _ in pilots])
        if np.std([tabulation_error(self._target, at) for at in visited[::10]]) < _TOLERABLE_ERROR:
            return
        theta = _unpack(visited)
        alphas, betas = map(_knots_around, (theta["alpha"], theta["beta"]), _LOCAL_GRID)
        local = fit_bicubic(alphas, betas, laplace_grid(self._target.model, alphas, betas))
        self._target = self._target._replace(local_log_z=local)
        self._modes = find_modes(self._target)


def _knots_around(values: Floats, count: int) -> Floats:
    margin = np.ptp(values) / 3 + 1e-3
    lowest, highest = max(values.min() - margin, 1e-6), min(values.max() + margin, PARAMETER_LIMIT)
    return np.linspace(lowest, highest, count)


def _root(covariance: Floats) -> Floats:
    return np.linalg.cholesky(covariance).astype(float)


def _tune_step(
    rng: Generator,
    target: ParameterDensity,
    position: Floats,
    scale: Floats,
    step: float,
    iterations: int,
) -> tuple[Floats, float]:
    """Robbins-Monro on the log step size; returns the positions visited and the step size."""
    visited = []
    for batch in range(iterations // _BATCH):
        kept, rate = run_hamiltonian(rng, target, position, scale, step, _BATCH, 1)
        step *= math.exp(2 * (rate - _ACCEPTANCE) / math.sqrt(batch + 1))
        visited.append(kept)
    return np.concatenate(visited), min(step, 1.0)


def _thinning(trial: Floats) -> int:
    """Enough for nearly independent draws; more if slow, as a short trial flatters that."""
    _, ess = rhat_and_ess(np.hstack([trial, np.abs(trial - trial.mean(0))])[None])
    slowest = len(trial) / np.nan_to_num(ess, nan=1.0).min()
    return int(np.clip(math.ceil(2 * slowest - 4), 1, _MOST_THINNING))


def _unpack(positions: Floats) -> Arrays:
    alpha, beta = PARAMETER_LIMIT / (1 + np.exp(-positions[:, -2:].T))
    return {"alpha": alpha, "beta": beta, "log_attraction": positions[:, :-2].copy()}


@kernel
def run_hamiltonian(
    rng: Generator,
    target: ParameterDensity,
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
