"""The normalising constant log Z(α, β) of the prior, by Laplace's method, exactly, or by annealing."""

import hashlib
import math
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ticodm.files.writing import atomic_path
from ticodm.models.harris_wilson.interaction import (
    INVERSE_TEMPERATURE,
    PARAMETER_LIMIT,
    Choices,
    Interaction,
    choices_at,
    hessian_parts,
    potential,
    pull_of,
    row_dots,
)
from ticodm.support.arrays import Floats
from ticodm.support.compiled import kernel, vector_kernel

# log Z by Laplace's method at the global minimum of the potential.

_CENTRES_TRIED = 3
_MOST_STEPS = 2000
_SETTLED = 1e-7


@kernel
def laplace_log_z(model: Interaction, choices: Choices, alpha: float) -> float:
    _, value, log_determinant = global_minimum(model, choices, alpha)
    dimensions = len(model.log_sizes)
    spread = dimensions * np.log(2 * np.pi / model.gamma) - log_determinant
    return spread / 2 - model.gamma * value


@kernel
def global_minimum(
    model: Interaction, choices: Choices, alpha: float
) -> tuple[Floats, float, float]:
    """The minimiser of V, the minimum, and the log determinant of the Hessian there.

    Up to α = 1 there is one minimum. Above it, minima form around dominant destinations, so the
    search also starts from each of the few that would serve best as the only centre.
    """
    n = len(model.log_sizes)
    best = _descend(model, choices, alpha, np.full(n, np.log((model.delta + 1 / n) / model.kappa)))
    if alpha <= 1:
        return best
    appeal = np.zeros(n)
    for chooser in range(len(choices.weights)):
        for j in range(n):
            appeal[j] += choices.weights[chooser] * np.log(choices.shares[chooser, j])
    # With one chooser, the minimiser ranks destinations as their shares do.
    for _ in range(min(n, _CENTRES_TRIED) if model.singly_constrained else 1):
        centre = appeal.argmax()
        appeal[centre] = -np.inf
        start = np.full(n, np.log(model.delta / model.kappa))
        start[centre] = np.log((model.delta + 1) / model.kappa)
        found = _descend(model, choices, alpha, start)
        if found[1] < best[1]:
            best = found
    return best


@kernel
def _descend(
    model: Interaction, choices: Choices, alpha: float, x: Floats
) -> tuple[Floats, float, float]:
    """Newton's method where it helps; else resize to meet demand, which always lowers V."""
    n = len(x)
    gradient, trial_gradient, trial = np.empty(n + 2), np.empty(n + 2), np.empty(n)
    value = potential(model, choices, x, alpha, gradient)
    log_determinant, stride = np.nan, 1.0
    for _ in range(_MOST_STEPS):
        diagonal, factor = hessian_parts(model, choices, x, alpha)
        step = gradient[:n].copy()
        if len(factor) == 1:
            log_determinant = _solve_rank_one(diagonal, factor[0], step)
        else:
            log_determinant = _solve_dense(diagonal, factor, step)
        newton, longest = np.isfinite(log_determinant), 0.0
        for j in range(n):
            longest = max(longest, abs(step[j]))
        if newton and longest < _SETTLED:
            break
        for attempt in range(3):
            for j in range(n):
                resize = np.log1p(-gradient[j] / (model.kappa * np.exp(x[j])))
                if attempt == 0 and newton:
                    trial[j] = x[j] - step[j] / max(1.0, longest)
                else:
                    # Away from a saddle the plain step crawls, so it grows while that pays.
                    trial[j] = x[j] + resize * (stride if attempt < 2 else 1.0)
            trial_value = potential(model, choices, trial, alpha, trial_gradient)
            if trial_value <= value + 1e-13 * (1 + 1 / alpha):
                break
        stride = min(2 * stride, 1e4) if attempt < 2 else 1.0
        x, trial, gradient, trial_gradient = trial, x, trial_gradient, gradient
        value = trial_value
    if not np.isfinite(log_determinant):
        value = np.inf  # a saddle that symmetry keeps the search on; another start does better
    return x, value, log_determinant


@vector_kernel
def _solve_rank_one(diagonal: Floats, u: Floats, b: Floats) -> float:
    """Solve (diag + uuᵀ) z = b in place. Return log det, or NaN unless positive definite."""
    scale, along, log_determinant, negatives = 1.0, 0.0, 0.0, 0
    for j in range(len(b)):
        scale += u[j] * u[j] / diagonal[j]
        along += u[j] * b[j] / diagonal[j]
        log_determinant += np.log(abs(diagonal[j]))
        negatives += diagonal[j] < 0
    for j in range(len(b)):
        b[j] = (b[j] - u[j] * along / scale) / diagonal[j]
    return log_determinant + np.log(abs(scale)) if negatives == (scale < 0) else np.nan


@vector_kernel
def _solve_dense(diagonal: Floats, factor: Floats, b: Floats) -> float:
    """As `_solve_rank_one`, by Cholesky; LAPACK's would raise where this must return NaN."""
    n = len(b)
    lower = factor.T @ factor
    log_determinant = 0.0
    for i in range(n):
        lower[i, i] += diagonal[i]
        for j in range(i + 1):
            rest = lower[i, j]
            for k in range(j):
                rest -= lower[i, k] * lower[j, k]
            if j == i and not rest > 0:
                return np.nan
            lower[i, j] = np.sqrt(rest) if j == i else rest / lower[j, j]
        log_determinant += 2 * np.log(lower[i, i])
        rest = b[i]
        for k in range(i):
            rest -= lower[i, k] * b[k]
        b[i] = rest / lower[i, i]
    for i in range(n - 1, -1, -1):
        b[i] /= lower[i, i]
        for k in range(i):
            b[k] -= lower[i, k] * b[i]
    return log_determinant


# The totally constrained prior, solved exactly where γ/α is a whole number n.
#
# Its density is then gamma densities times (Σⱼ shareⱼ wⱼ^α)ⁿ, with w = exp(x). Expanding the power
# makes it a mixture of independent gammas, one for each way to deal n among the destinations, and
# the sum over deals is a convolution.

_NEGLIGIBLE = -40.0


class PooledPrior:
    """The prior with one chooser whose `shares` are given, at α = γ / `power`."""

    def __init__(self, model: Interaction, shares: Floats, power: int) -> None:
        self._model = model
        self._terms, self._sums = _convolve(model, shares, power)
        self.log_z = float(self._sums[-1, -1]) + math.lgamma(power + 1)

    def draw(self, rng: Generator, count: int) -> Floats:
        """Exact, independent draws of the log attraction."""
        return _draw(rng, self._model, self._terms, self._sums, count)


@kernel
def log_gamma_draw(rng: Generator, shape: float, rate: float) -> float:
    """The log of a gamma variate, without underflow when the shape is small."""
    if shape >= 1:
        return np.log(rng.standard_gamma(shape) / rate)
    return np.log(rng.standard_gamma(shape + 1) / rate) - rng.standard_exponential() / shape


@kernel
def log_gamma_integral(shape: float, rate: float) -> float:
    """log ∫ exp(shape x − rate eˣ) dx."""
    return math.lgamma(shape) - shape * np.log(rate)


@kernel
def _convolve(model: Interaction, shares: Floats, power: int) -> tuple[Floats, Floats]:
    """Log terms of each destination by its part of n, and their running convolution."""
    terms = np.empty((len(shares), power + 1))
    log_shares = np.log(shares)
    for k in range(power + 1):
        shape = model.gamma * (model.delta + k / power)
        common = log_gamma_integral(shape, model.gamma * model.kappa) - math.lgamma(k + 1)
        for j in range(len(shares)):
            terms[j, k] = common + k * log_shares[j]
    sums = terms.copy()
    for j in range(1, len(shares)):
        for n in range(power + 1):
            top, total = -np.inf, 0.0
            for k in range(n + 1):
                top = max(top, terms[j, k] + sums[j - 1, n - k])
            for k in range(n + 1):
                gap = terms[j, k] + sums[j - 1, n - k] - top
                if gap > _NEGLIGIBLE:
                    total += np.exp(gap)
            sums[j, n] = top + np.log(total)
    return terms, sums


@kernel
def _draw(rng: Generator, model: Interaction, terms: Floats, sums: Floats, count: int) -> Floats:
    power = terms.shape[1] - 1
    draws = np.empty((count, len(terms)))
    for draw in range(count):
        left = power
        for j in range(len(terms) - 1, -1, -1):
            part, chance = left, rng.random()
            for k in range(left if j > 0 else 0):
                chance -= np.exp(terms[j, k] + sums[j - 1, left - k] - sums[j, left])
                if chance < 0:
                    part = k
                    break
            left -= part
            shape = model.gamma * (model.delta + part / power)
            draws[draw, j] = log_gamma_draw(rng, shape, model.gamma * model.kappa)
    return draws


# log Z by annealed importance sampling, and the paper's unbiased estimate of 1/Z.

PAPER_PARTICLES = 100
PAPER_TEMPERATURES = 50
LONG_PATH_UPDATES = 4

_ROULETTE_TAIL = 1.1
_PARTICLES = 64
_FEWEST_TEMPERATURES, _MOST_TEMPERATURES = 4, 60


class AnnealingPath(NamedTuple):
    """Potentials between two ends, which differ in the choosers' weights and a linear term."""

    shares: Floats
    first_weights: Floats
    last_weights: Floats
    first_demand: float  # given to every destination at the start, and fading to nothing
    alpha: float
    updates: int  # per temperature


@kernel
def annealed_log_z(
    rng: Generator, model: Interaction, choices: Choices, alpha: float, particles: int, steps: int
) -> float:
    """The log of an unbiased estimate of Z, annealed from the log-gamma limit α, β → 0."""
    n = len(model.log_sizes)
    shape, rate = model.gamma * (model.delta + 1 / n), model.gamma * model.kappa
    no_weights = np.zeros(len(choices.weights))
    path = AnnealingPath(
        choices.shares, no_weights, choices.weights, 1 / n, alpha, LONG_PATH_UPDATES
    )
    starts = np.empty((particles, n))
    for particle in range(particles):
        for j in range(n):
            starts[particle, j] = log_gamma_draw(rng, shape, rate)
    log_weights = _anneal(rng, model, path, starts, steps)
    return n * log_gamma_integral(shape, rate) + _log_mean_exp(log_weights)


@kernel
def roulette_inverse_z(
    rng: Generator, model: Interaction, choices: Choices, alpha: float, particles: int, steps: int
) -> tuple[float, float]:
    """An unbiased estimate of 1/Z, as its log magnitude and its sign.

    The inverses of running means of Z converge to 1/Z. Their telescoping sum is cut at a random
    K with P(K ≥ k) = k^−1.1, and each term is divided by its chance of being reached.
    """
    terms = int((1 - rng.random()) ** (-1 / _ROULETTE_TAIL))
    first = annealed_log_z(rng, model, choices, alpha, particles, steps)
    total = inverse = estimate = 1.0
    for k in range(1, terms + 1):
        total += np.exp(annealed_log_z(rng, model, choices, alpha, particles, steps) - first)
        estimate += ((k + 1) / total - inverse) * k**_ROULETTE_TAIL
        inverse = (k + 1) / total
    return np.log(abs(estimate)) - first, 1.0 if estimate > 0 else -1.0


def bridged_log_z(rng: Generator, model: Interaction, choices: Choices, power: int) -> float:
    """log Z at α = γ / `power`, annealed from exact draws of the nearest pooled prior.

    That path is far shorter than the one from the log-gamma limit, and starts in the right modes.
    """
    alpha, zeros = model.gamma / power, np.zeros(len(choices.weights))
    minimiser, _, _ = global_minimum(model, choices, alpha)
    same_demand = choices.weights / (choices.shares @ np.exp(alpha * minimiser)) @ choices.shares
    same_centres = np.exp(choices.weights @ np.log(choices.shares))
    bridges = []
    for shares in (same_demand, same_centres):
        prior = PooledPrior(model, shares, power)
        stacked = np.vstack([choices.shares, shares])
        path = AnnealingPath(
            stacked, np.append(zeros, 1), np.append(choices.weights, 0), 0.0, alpha, 1
        )
        pilot = prior.log_z + _anneal(rng, model, path, prior.draw(rng, _PARTICLES), 1)
        bridges.append((pilot.mean(), pilot.var(), prior, path))
    # The higher mean log weight belongs to the start that is closer in Kullback-Leibler terms.
    _, variance, prior, path = max(bridges, key=lambda bridge: bridge[0])
    steps = int(np.clip(20 * variance, _FEWEST_TEMPERATURES, _MOST_TEMPERATURES))
    return prior.log_z + _log_mean_exp(
        _anneal(rng, model, path, prior.draw(rng, _PARTICLES), steps)
    )


@kernel
def _log_mean_exp(values: Floats) -> float:
    top, total = values.max(), 0.0
    for value in values:
        total += np.exp(value - top)
    return top + np.log(total / len(values))


@kernel
def _anneal(
    rng: Generator, model: Interaction, path: AnnealingPath, starts: Floats, steps: int
) -> Floats:
    """The log importance weight of each particle, over evenly spaced temperatures."""
    log_weights, weights = np.zeros(len(starts)), np.empty(len(path.shares))
    for particle in range(len(starts)):
        x = starts[particle]
        for step in range(1, steps + 1):
            access = row_dots(path.shares, pull_of(x, path.alpha))
            gain = -path.first_demand * x.sum()
            for r in range(len(weights)):
                change = path.last_weights[r] - path.first_weights[r]
                gain += change * np.log(access[r]) / path.alpha
                weights[r] = path.first_weights[r] + change * step / steps
            log_weights[particle] += model.gamma * gain / steps
            for _ in range(path.updates if step < steps else 0):
                _update(
                    rng, model, path, weights, path.first_demand * (1 - step / steps), x, access
                )
    return log_weights


@kernel
def _update(
    rng: Generator,
    model: Interaction,
    path: AnnealingPath,
    weights: Floats,
    extra_demand: float,
    x: Floats,
    access: Floats,
) -> None:
    """Metropolis-Hastings on each xⱼ, proposing from the law it would have at fixed demand.

    Unlike a gradient step, this copes with the very long left tail of an unvisited destination.
    """
    base, rate = model.gamma * (model.delta + extra_demand), model.gamma * model.kappa
    for j in range(len(x)):
        pull, demand = np.exp(path.alpha * x[j]), 0.0
        for r in range(len(weights)):
            demand += model.gamma * weights[r] * path.shares[r, j] * pull / access[r]
        proposal = log_gamma_draw(rng, base + demand, rate)
        new_pull, new_demand, gain = np.exp(path.alpha * proposal), 0.0, 0.0
        for r in range(len(weights)):
            new_access = access[r] + path.shares[r, j] * (new_pull - pull)
            new_demand += model.gamma * weights[r] * path.shares[r, j] * new_pull / new_access
            gain += model.gamma * weights[r] * np.log(new_access / access[r]) / path.alpha
        gain += new_demand * x[j] - log_gamma_integral(base + new_demand, rate)
        gain -= demand * proposal - log_gamma_integral(base + demand, rate)
        if -rng.standard_exponential() < gain:
            x[j] = proposal
            for r in range(len(weights)):
                access[r] += path.shares[r, j] * (new_pull - pull)


# log Z(α, β) on a grid. It does not depend on the table's constraints, so runs can share it.

# Both grids are densest just above α = 1, where the prior turns from many centres to one.
_LOW_NOISE_ALPHAS = np.concatenate(
    [[1e-3], np.arange(1, 18) / 20, np.arange(225, 300) / 250, np.arange(60, 101) / 50]
)
_HIGH_NOISE_POWERS = [500, 333, 250, 200, 167, 150, 136, 125, 118, 113, *range(110, 77, -2)]
_HIGH_NOISE_POWERS += [75, 72, 69, 66, 62, 58, 54, 52, 50]


@dataclass(frozen=True, eq=False)
class LogZTable:
    """log Z of `potential`, by α and then β."""

    alphas: Floats
    betas: Floats
    values: Floats
    fingerprint: str  # of the model that it belongs to


def tabulate(model: Interaction, *, seed: int = 0) -> LogZTable:
    """Laplace in low noise. In high noise, exact if totally constrained and annealed if singly."""
    if is_low_noise(model):
        alphas, betas = _LOW_NOISE_ALPHAS, np.linspace(0, PARAMETER_LIMIT, 41)
        return LogZTable(alphas, betas, laplace_grid(model, alphas, betas), fingerprint(model))
    alphas = np.array([0, *(model.gamma / power for power in _HIGH_NOISE_POWERS)])
    betas = np.linspace(0, PARAMETER_LIMIT, 11 if model.singly_constrained else 21)
    rng = np.random.default_rng(seed)
    columns = [_high_noise_column(rng, model, beta) for beta in betas]
    return LogZTable(alphas, betas, np.array(columns).T, fingerprint(model))


def laplace_grid(model: Interaction, alphas: Floats, betas: Floats) -> Floats:
    """Laplace's log Z, by α and then β."""
    by_beta = (choices_at(model, beta) for beta in betas)
    return np.array([[laplace_log_z(model, each, alpha) for alpha in alphas] for each in by_beta]).T


def is_low_noise(model: Interaction) -> bool:
    return model.gamma == INVERSE_TEMPERATURE["low"]


def fingerprint(model: Interaction) -> str:
    """A hash of all that Z depends on."""
    constants = np.array([model.singly_constrained, model.gamma, model.kappa, model.delta])
    # Single precision, so that rounding on another machine gives the same hash.
    parts = (part.astype(np.float32) for part in (model.cost, model.origin_shares, constants))
    return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()


def save_log_z(table: LogZTable, path: str | Path) -> None:
    with atomic_path(path) as partial, partial.open("wb") as file:
        np.savez(file, **vars(table))


def load_log_z(path: str | Path) -> LogZTable:
    with np.load(path) as saved:
        return LogZTable(
            saved["alphas"], saved["betas"], saved["values"], str(saved["fingerprint"])
        )


def _high_noise_column(rng: np.random.Generator, model: Interaction, beta: float) -> list[float]:
    choices = choices_at(model, beta)
    # At α = 0 demand ignores size, and the destinations are independent.
    shapes = model.gamma * (model.delta + choices.weights @ choices.shares)
    column = [sum(log_gamma_integral(shape, model.gamma * model.kappa) for shape in shapes)]
    for power in _HIGH_NOISE_POWERS:
        if len(choices.weights) == 1 or beta == 0:
            column.append(PooledPrior(model, choices.shares[0], power).log_z)
        else:
            column.append(bridged_log_z(rng, model, choices, power))
    return column
