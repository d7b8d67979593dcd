"""The `tuned` form's chain: Hamiltonian Monte Carlo on x, α and β together.

The table is summed out, and drawn afterwards for each kept draw. In low noise x is tied so tightly
to α and β that updating them in turn, as the `paper` form does, barely moves either.
"""

import math

import numpy as np
from numpy.random import Generator

from ticodm.models.harris_wilson.density import (
    ParameterDensity,
    evidence_from,
    find_peaks,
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

_ACCEPTANCE = 0.85  # the rate that the step size is tuned to
_FIRST_STEP = 0.3  # in posterior standard deviations
_BATCH = 10  # iterations between changes of the step size
_WINDOWS = (100, 150, 250)  # iterations between estimates of the covariance
_TRIAL = 500  # iterations that measure the autocorrelation
_MOST_THINNING = 40
_TOLERABLE_ERROR = 0.2  # the spread of the error in log Z, over the posterior
_LOCAL_ALPHAS, _LOCAL_BETAS = 90, 40  # knots of the fine grid of log Z
# A trajectory's duration. A quarter turn, π/2, gives independent draws from a standard normal.
_SHORTEST_FLIGHT, _LONGEST_FLIGHT = 1.0, 2.6
_MOST_LEAPFROG_STEPS = 128


class ParameterChain:
    """A self-tuning Hamiltonian Monte Carlo chain over the log attraction x, α and β.

    `most_likely` holds the centre of the posterior's heaviest peak, in the form of one draw.
    """

    def __init__(
        self, model: Interaction, constraints: Constraints, trips: float, log_z: LogZTable
    ) -> None:
        """Build the posterior density with the table summed out, and find its peaks.

        `log_z` is the prior's log normalising constant on a grid of α and β, which a bicubic spline
        interpolates. In low noise it is then refined.
        """
        surface = fit_bicubic(log_z.alphas, log_z.betas, log_z.values)
        self._target = ParameterDensity(
            model=model,
            evidence=evidence_from(constraints, trips, whole_table=False),
            log_z=surface,
            local_log_z=surface,
            log_table_sum=log_table_sum(constraints, model.cost),
            log_z_is_laplace=is_low_noise(model),
        )
        self._peaks = find_peaks(self._target)
        if is_low_noise(model):
            self._refine_log_z()
        self.most_likely = _unpack(self._peaks[0].centre[None])

    def start(self, rng: Generator) -> Arrays:
        """Warm up a new chain and return its state: position, scale, step size and thinning.

        It starts at a random point around one of the posterior's peaks, chosen by its mass.
        """
        masses = np.exp([peak.log_mass - self._peaks[0].log_mass for peak in self._peaks])
        peak = self._peaks[rng.choice(len(masses), p=masses / masses.sum())]
        scale = _cholesky(peak.covariance)
        step_size = _FIRST_STEP
        position = peak.centre + scale @ rng.standard_normal(len(scale))
        for window in _WINDOWS:
            visited, step_size = _tune_step(rng, self._target, position, scale, step_size, window)
            # A few hundred draws cannot fix a large covariance, so the peak's own still counts.
            trust = window / (window + 4 * len(position))
            covariance = trust * np.cov(visited.T) + (1 - trust) * peak.covariance
            scale = _cholesky(covariance)
        _, step_size = _tune_step(rng, self._target, position, scale, step_size, _WINDOWS[0])
        trial, _ = _run_hamiltonian(rng, self._target, position, scale, step_size, _TRIAL, 1)
        return {
            "position": position,
            "scale": scale,
            "step_size": np.array(step_size),
            "thin": np.array(_thinning(trial)),
        }

    def advance(self, rng: Generator, state: Arrays, draws: int) -> Arrays:
        """The next `draws` of `alpha`, `beta` and `log_attraction`. Updates `state` in place."""
        step_size = float(state["step_size"])
        thin = int(state["thin"])
        kept, _ = _run_hamiltonian(
            rng, self._target, state["position"], state["scale"], step_size, draws, thin
        )
        return _unpack(kept)

    def _refine_log_z(self) -> None:
        """Tabulate log Z finely around the posterior, if the wide spline is too rough there.

        In low noise the posterior often rides along one of the kinks of log Z.
        """
        visited = self._pilot_positions()
        errors = [tabulation_error(self._target, position) for position in visited[::10]]
        if np.std(errors) < _TOLERABLE_ERROR:
            return
        parameters = _unpack(visited)
        alphas = _knots_around(parameters["alpha"], _LOCAL_ALPHAS)
        betas = _knots_around(parameters["beta"], _LOCAL_BETAS)
        local = fit_bicubic(alphas, betas, laplace_grid(self._target.model, alphas, betas))
        self._target = self._target._replace(local_log_z=local)
        self._peaks = find_peaks(self._target)

    def _pilot_positions(self) -> Floats:
        """The positions of a short run from each peak, trusting the spline of log Z."""
        # The pilot's own stream makes the tuning a function of the problem alone.
        rng = np.random.default_rng(0)
        smooth = self._target._replace(log_z_is_laplace=False)
        pilots = []
        for peak in self._peaks:
            scale = _cholesky(peak.covariance)
            visited, _ = _tune_step(rng, smooth, peak.centre.copy(), scale, _FIRST_STEP, _TRIAL)
            pilots.append(visited)
        return np.concatenate(pilots)


def _knots_around(values: Floats, count: int) -> Floats:
    """`count` even knots that span draws of α or β with a margin, within the prior's range."""
    margin = np.ptp(values) / 3 + 1e-3
    lowest = max(values.min() - margin, 1e-6)
    highest = min(values.max() + margin, PARAMETER_LIMIT)
    return np.linspace(lowest, highest, count)


def _cholesky(covariance: Floats) -> Floats:
    return np.linalg.cholesky(covariance).astype(float)


def _tune_step(
    rng: Generator,
    target: ParameterDensity,
    position: Floats,
    scale: Floats,
    step_size: float,
    iterations: int,
) -> tuple[Floats, float]:
    """Run the chain while tuning its step size to the target acceptance rate, by Robbins-Monro.

    Moves `position` in place. Returns the positions visited, one to a row, and the new step size.
    """
    visited = []
    for batch in range(iterations // _BATCH):
        kept, acceptance = _run_hamiltonian(rng, target, position, scale, step_size, _BATCH, 1)
        step_size *= math.exp(2 * (acceptance - _ACCEPTANCE) / math.sqrt(batch + 1))
        visited.append(kept)
    return np.concatenate(visited), min(step_size, 1.0)


def _thinning(trial: Floats) -> int:
    """How many iterations to make per kept draw, from a trial's positions, one to a row.

    It follows the longest autocorrelation time of any coordinate or of its spread: enough for
    nearly independent draws, and more if the chain is slow, as a short trial flatters that.
    """
    _, ess = rhat_and_ess(np.hstack([trial, np.abs(trial - trial.mean(0))])[None])
    slowest = len(trial) / np.nan_to_num(ess, nan=1.0).min()
    return int(np.clip(math.ceil(2 * slowest - 4), 1, _MOST_THINNING))


def _unpack(positions: Floats) -> Arrays:
    """Draws of `alpha`, `beta` and `log_attraction` from a chain's positions, one to a row."""
    alpha, beta = PARAMETER_LIMIT / (1 + np.exp(-positions[:, -2:].T))
    return {"alpha": alpha, "beta": beta, "log_attraction": positions[:, :-2].copy()}


@kernel
def _run_hamiltonian(
    rng: Generator,
    target: ParameterDensity,
    position: Floats,
    scale: Floats,
    step_size: float,
    draws: int,
    thin: int,
) -> tuple[Floats, float]:
    """Run Hamiltonian Monte Carlo for `draws` × `thin` iterations, moving `position` in place.

    Returns every `thin`th position, one to a row, and the mean chance of acceptance. `scale` is a
    square root of the posterior covariance, which serves as the inverse mass matrix.
    """
    kept = np.empty((draws, len(position)))
    gradient = np.empty(len(position))
    transposed = scale.T.copy()
    value = log_marginal(target, position, gradient)
    error = tabulation_error(target, position)
    acceptance = 0.0
    for iteration in range(draws * thin):
        step = step_size * (0.6 + 0.6 * rng.random())
        flight = _SHORTEST_FLIGHT + (_LONGEST_FLIGHT - _SHORTEST_FLIGHT) * rng.random()
        steps = min(int(flight / step) + 1, _MOST_LEAPFROG_STEPS)
        end = position.copy()
        end_gradient = gradient.copy()
        end_value = value
        momentum = np.empty(len(position))
        for k in range(len(momentum)):
            momentum[k] = rng.standard_normal()
        log_ratio = kinetic_energy(momentum) - value
        for _ in range(steps):
            add_scaled(momentum, step / 2, row_dots(transposed, end_gradient))
            add_scaled(end, step, row_dots(scale, momentum))
            end_value = log_marginal(target, end, end_gradient)
            add_scaled(momentum, step / 2, row_dots(transposed, end_gradient))
        log_ratio += end_value - kinetic_energy(momentum)
        chance = np.exp(min(log_ratio, 0.0)) if np.isfinite(log_ratio) else 0.0
        acceptance += chance
        # Delayed acceptance: the tabulated density screens, and the exact one has the last word.
        if rng.random() < chance:
            end_error = tabulation_error(target, end)
            if -rng.standard_exponential() < end_error - error:
                value = end_value
                error = end_error
                gradient = end_gradient
                for k in range(len(position)):
                    position[k] = end[k]
        for k in range(len(position)):
            kept[iteration // thin, k] = position[k]
    return kept, acceptance / (draws * thin)


@vector_kernel
def add_scaled(values: Floats, step: float, direction: Floats) -> None:
    """Add `step` × `direction` to `values` in place."""
    for k in range(len(values)):
        values[k] += step * direction[k]


@vector_kernel
def kinetic_energy(momentum: Floats) -> float:
    """Half the squared length of `momentum`: its kinetic energy at unit mass."""
    energy = 0.0
    for k in range(len(momentum)):
        energy += momentum[k] * momentum[k] / 2
    return energy
