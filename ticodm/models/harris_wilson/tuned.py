"""The `tuned` form: sum the table out, move x and θ together, then draw a table for each."""

import math

import numpy as np
from numpy.random import Generator

from ticodm.arrays import Floats
from ticodm.diagnostics import rhat_and_ess
from ticodm.intensity.interaction import PARAMETER_LIMIT, Interaction
from ticodm.intensity.normaliser import LogZTable, is_low_noise
from ticodm.intensity.spline import fit_surface
from ticodm.models.harris_wilson.density import Marginal
from ticodm.models.harris_wilson.hamiltonian import run_hamiltonian
from ticodm.models.harris_wilson.likelihood import evidence_from
from ticodm.models.harris_wilson.modes import find_modes
from ticodm.models.harris_wilson.table_sum import log_table_sum
from ticodm.models.sampler import Arrays
from ticodm.problem.constraints import Constraints

_ACCEPTANCE = 0.88
_BATCH = 10
_WINDOWS = (100, 150, 250)  # iterations between estimates of the covariance
_TRIAL = 300  # iterations that measure the autocorrelation
_MOST_THINNING = 25


class ParameterChain:
    """A self-tuning chain over x and θ."""

    def __init__(
        self, model: Interaction, constraints: Constraints, trips: float, log_z: LogZTable
    ) -> None:
        self._target = Marginal(
            model,
            evidence_from(constraints, trips, whole_table=False),
            fit_surface(log_z.alphas, log_z.betas, log_z.values),
            log_table_sum(constraints, model.cost),
            is_low_noise(model),
        )
        self._modes = find_modes(self._target)
        self.most_likely = _unpack(self._modes[0].centre[None])

    def start(self, rng: Generator) -> Arrays:
        """Start away from a peak, chosen by its mass, and tune the scale, step and thinning."""
        masses = np.exp([mode.log_mass - self._modes[0].log_mass for mode in self._modes])
        mode = self._modes[rng.choice(len(masses), p=masses / masses.sum())]
        scale: Floats = np.linalg.cholesky(mode.covariance).astype(float)
        step_size = 0.3
        position = mode.centre + scale @ rng.standard_normal(len(scale))
        for window in _WINDOWS:
            visited, step_size = self._tune_step(rng, position, scale, step_size, window)
            # A few hundred draws cannot fix a large covariance, so the peak's own still counts.
            trust = window / (window + 4 * len(position))
            covariance = trust * np.cov(visited.T) + (1 - trust) * mode.covariance
            scale = np.linalg.cholesky(covariance).astype(float)
        _, step_size = self._tune_step(rng, position, scale, step_size, _WINDOWS[0])
        trial, _ = run_hamiltonian(rng, self._target, position, scale, step_size, _TRIAL, 1)
        state = {"position": position, "scale": scale, "step_size": np.array(step_size)}
        return state | {"thin": np.array(_thinning(trial))}

    def advance(self, rng: Generator, state: Arrays, draws: int) -> Arrays:
        step_size, thin = float(state["step_size"]), int(state["thin"])
        kept, _ = run_hamiltonian(
            rng, self._target, state["position"], state["scale"], step_size, draws, thin
        )
        return _unpack(kept)

    def _tune_step(
        self, rng: Generator, position: Floats, scale: Floats, step_size: float, iterations: int
    ) -> tuple[Floats, float]:
        """Robbins-Monro on the log step size; returns the positions visited and the step size."""
        visited = []
        for batch in range(iterations // _BATCH):
            kept, rate = run_hamiltonian(rng, self._target, position, scale, step_size, _BATCH, 1)
            step_size *= math.exp(2 * (rate - _ACCEPTANCE) / math.sqrt(batch + 1))
            visited.append(kept)
        return np.concatenate(visited), min(step_size, 1.0)


def _thinning(trial: Floats) -> int:
    """Enough that the slowest coordinate gives about one effective draw in two."""
    _, ess = rhat_and_ess(np.hstack([trial, np.abs(trial - trial.mean(0))])[None])
    slowest = len(trial) / np.nan_to_num(ess, nan=1.0).min()
    return min(math.ceil(slowest / 2), _MOST_THINNING)


def _unpack(positions: Floats) -> Arrays:
    alpha, beta = PARAMETER_LIMIT / (1 + np.exp(-positions[:, -2:].T))
    return {"alpha": alpha, "beta": beta, "log_attraction": positions[:, :-2].copy()}
