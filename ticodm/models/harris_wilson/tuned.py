"""The `tuned` form: sum the table out, move x and θ together, then draw a table for each."""

import math

import numpy as np
from numpy.random import Generator

from ticodm.arrays import Floats
from ticodm.diagnostics import rhat_and_ess
from ticodm.intensity.interaction import PARAMETER_LIMIT, Interaction
from ticodm.intensity.normaliser import LogZTable, is_low_noise, laplace_grid
from ticodm.intensity.spline import fit_surface
from ticodm.models.harris_wilson.density import Marginal, tabulation_error
from ticodm.models.harris_wilson.hamiltonian import run_hamiltonian
from ticodm.models.harris_wilson.likelihood import evidence_from
from ticodm.models.harris_wilson.modes import find_modes
from ticodm.models.harris_wilson.table_sum import log_table_sum
from ticodm.models.sampler import Arrays
from ticodm.problem.constraints import Constraints

_ACCEPTANCE = 0.85
_FIRST_STEP = 0.3
_BATCH = 10
_WINDOWS = (100, 150, 250)  # iterations between estimates of the covariance
_TRIAL = 500  # iterations that measure the autocorrelation
_MOST_THINNING = 40
_TOLERABLE_ERROR = 0.2  # the spread of the error in log Z, over the posterior
_LOCAL_GRID = (90, 40)


class ParameterChain:
    """A self-tuning chain over x and θ."""

    def __init__(
        self, model: Interaction, constraints: Constraints, trips: float, log_z: LogZTable
    ) -> None:
        surface = fit_surface(log_z.alphas, log_z.betas, log_z.values)
        self._target = Marginal(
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
        local = fit_surface(alphas, betas, laplace_grid(self._target.model, alphas, betas))
        self._target = self._target._replace(local_log_z=local)
        self._modes = find_modes(self._target)


def _knots_around(values: Floats, count: int) -> Floats:
    margin = np.ptp(values) / 3 + 1e-3
    lowest, highest = max(values.min() - margin, 1e-6), min(values.max() + margin, PARAMETER_LIMIT)
    return np.linspace(lowest, highest, count)


def _root(covariance: Floats) -> Floats:
    return np.linalg.cholesky(covariance).astype(float)


def _tune_step(
    rng: Generator, target: Marginal, position: Floats, scale: Floats, step: float, iterations: int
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
