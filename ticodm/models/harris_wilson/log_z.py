"""The normalising constant Z(α, β) = ∫ exp(−γV) dx of the Harris-Wilson prior.

In low noise it comes from Laplace's method. In high noise it is exact for the totally constrained
model, and estimated by annealed importance sampling for the singly constrained one. Z does not
depend on the table's constraints, so runs can share one grid of it, which `tabulate` makes.
"""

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

LONG_PATH_UPDATES = 4  # sweeps at each temperature, when annealing from the log-gamma limit

# Both grids are densest just above α = 1, where the prior turns from many centres to one.
_LOW_NOISE_ALPHAS = np.concatenate(
    [[1e-3], np.arange(1, 18) / 20, np.arange(225, 300) / 250, np.arange(60, 101) / 50]
)
# Values of γ/α, which must be whole for `PooledPrior`.
_HIGH_NOISE_POWERS = [500, 333, 250, 200, 167, 150, 136, 125, 118, 113, *range(110, 77, -2)]
_HIGH_NOISE_POWERS += [75, 72, 69, 66, 62, 58, 54, 52, 50]

_CENTRES_TRIED = 3  # dominant destinations from which to search for the global minimum
_MOST_DESCENT_STEPS = 2000
_SETTLED = 1e-7  # a Newton step in log attraction below this ends a descent
_NEGLIGIBLE = -40.0  # the log of a term over the largest, below which it is lost in rounding
_ROULETTE_TAIL = 1.1  # the paper's: term k is reached with chance k^−1.1
_BRIDGE_PARTICLES = 64
_FEWEST_TEMPERATURES, _MOST_TEMPERATURES = 4, 60  # of a bridge from a pooled prior


@dataclass(frozen=True, eq=False)
class LogZTable:
    """The log normalising constant of the Harris-Wilson prior, on a grid of α and β."""

    alphas: Floats
    betas: Floats
    values: Floats  # (α, β)
    fingerprint: str  # of the model that it belongs to


def tabulate(model: Interaction, *, seed: int = 0) -> LogZTable:
    """The prior's log normalising constant on a grid that covers every α and β.

    It is by Laplace's method in low noise. In high noise it is exact if totally constrained, and
    annealed, with random numbers from `seed`, if singly constrained.
    """
    if is_low_noise(model):
        alphas = _LOW_NOISE_ALPHAS
        betas = np.linspace(0, PARAMETER_LIMIT, 41)
        return LogZTable(alphas, betas, laplace_grid(model, alphas, betas), fingerprint(model))
    alphas = np.array([0, *(model.gamma / power for power in _HIGH_NOISE_POWERS)])
    betas = np.linspace(0, PARAMETER_LIMIT, 11 if model.singly_constrained else 21)
    rng = np.random.default_rng(seed)
    columns = [_high_noise_column(rng, model, beta) for beta in betas]
    return LogZTable(alphas, betas, np.array(columns).T, fingerprint(model))


def laplace_grid(model: Interaction, alphas: Floats, betas: Floats) -> Floats:
    """The prior's log normalising constant by Laplace's method, (α, β), at every pair of values."""
    columns = []
    for beta in betas:
        choices = choices_at(model, beta)
        columns.append([laplace_log_z(model, choices, alpha) for alpha in alphas])
    return np.array(columns).T


def _high_noise_column(rng: Generator, model: Interaction, beta: float) -> list[float]:
    """log Z at one β: for α = 0, and then for α = γ/n with each n in `_HIGH_NOISE_POWERS`."""
    choices = choices_at(model, beta)
    # At α = 0 demand ignores size, and the destinations are independent.
    shapes = model.gamma * (model.delta + choices.weights @ choices.shares)
    column = [sum(_log_gamma_integral(shape, model.gamma * model.kappa) for shape in shapes)]
    for power in _HIGH_NOISE_POWERS:
        if len(choices.weights) == 1 or beta == 0:
            column.append(PooledPrior(model, choices.shares[0], power).log_z)
        else:
            column.append(bridged_log_z(rng, model, choices, power))
    return column


def is_low_noise(model: Interaction) -> bool:
    return model.gamma == INVERSE_TEMPERATURE["low"]


def fingerprint(model: Interaction) -> str:
    """A SHA-256 hash of all that Z depends on, to match a `LogZTable` with its model."""
    constants = np.array([model.singly_constrained, model.gamma, model.kappa, model.delta])
    # Single precision, so that rounding on another machine gives the same hash.
    parts = (part.astype(np.float32) for part in (model.cost, model.origin_shares, constants))
    return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()


def save_log_z(table: LogZTable, path: str | Path) -> None:
    """Write a grid of log Z as a NumPy `.npz` file."""
    with atomic_path(path) as partial, partial.open("wb") as file:
        np.savez(file, **vars(table))


def load_log_z(path: str | Path) -> LogZTable:
    """Read a grid of log Z that `save_log_z` wrote."""
    with np.load(path) as saved:
        return LogZTable(
            saved["alphas"], saved["betas"], saved["values"], str(saved["fingerprint"])
        )


# Laplace's method


@kernel
def laplace_log_z(model: Interaction, choices: Choices, alpha: float) -> float:
    """The prior's log normalising constant, by Laplace's method at its potential's lowest point."""
    _, value, log_determinant = global_minimum(model, choices, alpha)
    dimensions = len(model.log_sizes)
    spread = dimensions * np.log(2 * np.pi / model.gamma) - log_determinant
    return spread / 2 - model.gamma * value


@kernel
def global_minimum(
    model: Interaction, choices: Choices, alpha: float
) -> tuple[Floats, float, float]:
    """The log attraction that minimises the potential V, V there, and log det of its Hessian.

    Up to α = 1 there is one minimum. Above it, minima form around dominant destinations, so the
    search also starts from each of the few that would serve best as the only centre.
    """
    n = len(model.log_sizes)
    equal_sizes = np.full(n, np.log((model.delta + 1 / n) / model.kappa))
    best = _local_minimum(model, choices, alpha, equal_sizes)
    if alpha <= 1:
        return best
    mean_log_share = np.zeros(n)
    for chooser in range(len(choices.weights)):
        for j in range(n):
            mean_log_share[j] += choices.weights[chooser] * np.log(choices.shares[chooser, j])
    # With one chooser, the minimiser ranks destinations as their shares do.
    for _ in range(min(n, _CENTRES_TRIED) if model.singly_constrained else 1):
        centre = mean_log_share.argmax()
        mean_log_share[centre] = -np.inf
        start = np.full(n, np.log(model.delta / model.kappa))
        start[centre] = np.log((model.delta + 1) / model.kappa)
        candidate = _local_minimum(model, choices, alpha, start)
        if candidate[1] < best[1]:
            best = candidate
    return best


@kernel
def _local_minimum(
    model: Interaction, choices: Choices, alpha: float, x: Floats
) -> tuple[Floats, float, float]:
    """Descend the potential V from log attraction `x`, which is overwritten.

    Returns the minimiser, V there (infinite at a saddle), and log det of the Hessian. It takes
    Newton steps where they help, and otherwise resizes each destination to meet its demand, which
    always lowers V.
    """
    n = len(x)
    gradient = np.empty(n + 2)
    trial = np.empty(n)
    trial_gradient = np.empty(n + 2)
    value = potential(model, choices, x, alpha, gradient)
    log_determinant = np.nan
    stride = 1.0
    for _ in range(_MOST_DESCENT_STEPS):
        diagonal, factor = hessian_parts(model, choices, x, alpha)
        step = gradient[:n].copy()
        if len(factor) == 1:
            log_determinant = _solve_rank_one(diagonal, factor[0], step)
        else:
            log_determinant = _solve_dense(diagonal, factor, step)
        is_convex = np.isfinite(log_determinant)
        longest = 0.0
        for j in range(n):
            longest = max(longest, abs(step[j]))
        if is_convex and longest < _SETTLED:
            break
        # Until one lowers V, try Newton's step, a lengthened resizing, and a plain resizing.
        for attempt in range(3):
            for j in range(n):
                resize = np.log1p(-gradient[j] / (model.kappa * np.exp(x[j])))
                if attempt == 0 and is_convex:
                    trial[j] = x[j] - step[j] / max(1.0, longest)
                else:
                    # Away from a saddle the plain step crawls, so it grows while that pays.
                    trial[j] = x[j] + resize * (stride if attempt < 2 else 1.0)
            trial_value = potential(model, choices, trial, alpha, trial_gradient)
            if trial_value <= value + 1e-13 * (1 + 1 / alpha):
                break
        stride = min(2 * stride, 1e4) if attempt < 2 else 1.0
        x, trial = trial, x
        gradient, trial_gradient = trial_gradient, gradient
        value = trial_value
    if not np.isfinite(log_determinant):
        value = np.inf  # a saddle that symmetry keeps the search on; another start does better
    return x, value, log_determinant


@vector_kernel
def _solve_rank_one(diagonal: Floats, u: Floats, b: Floats) -> float:
    """Solve (diag(`diagonal`) + uuᵀ) z = b by the Sherman-Morrison formula, writing z to `b`.

    Returns the matrix's log determinant, or NaN unless it is positive definite.
    """
    scale = 1.0
    along = 0.0
    log_determinant = 0.0
    negatives = 0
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
    """Solve (diag(`diagonal`) + UᵀU) z = b by Cholesky, with U = `factor`, writing z to `b`.

    Returns the matrix's log determinant, or NaN unless it is positive definite, where LAPACK's
    routine would raise.
    """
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


# The totally constrained prior, exactly


class PooledPrior:
    """The totally constrained prior at α = γ/n, for a whole n = `power`: exact log Z and draws.

    With w = exp(x), its density is gamma densities times (Σⱼ shareⱼ wⱼ^α)ⁿ. The multinomial theorem
    makes that a mixture of independent gammas, one for each way to deal n among the destinations,
    and the sum over deals is a convolution.
    """

    def __init__(self, model: Interaction, shares: Floats, power: int) -> None:
        """Compute `log_z`. `shares` (destination,) are the shareⱼ of the density."""
        self._model = model
        self._terms, self._sums = _convolve(model, shares, power)
        self.log_z = float(self._sums[-1, -1]) + math.lgamma(power + 1)

    def draw(self, rng: Generator, count: int) -> Floats:
        """Exact, independent draws of the log attraction, (`count`, destination)."""
        return _draw_pooled(rng, self._model, self._terms, self._sums, count)


@kernel
def _convolve(model: Interaction, shares: Floats, power: int) -> tuple[Floats, Floats]:
    """The log weights of the mixture in `PooledPrior`, and their convolution over destinations.

    Both are (destination, `power` + 1). `terms[j, k]` is the log weight of dealing k to destination
    j, and `sums[j, n]` that of all the ways to deal n among destinations 0 to j.
    """
    terms = np.empty((len(shares), power + 1))
    log_shares = np.log(shares)
    for k in range(power + 1):
        shape = model.gamma * (model.delta + k / power)
        common = _log_gamma_integral(shape, model.gamma * model.kappa) - math.lgamma(k + 1)
        for j in range(len(shares)):
            terms[j, k] = common + k * log_shares[j]
    sums = terms.copy()
    for j in range(1, len(shares)):
        for n in range(power + 1):
            top = -np.inf
            for k in range(n + 1):
                top = max(top, terms[j, k] + sums[j - 1, n - k])
            total = 0.0
            for k in range(n + 1):
                gap = terms[j, k] + sums[j - 1, n - k] - top
                if gap > _NEGLIGIBLE:
                    total += np.exp(gap)
            sums[j, n] = top + np.log(total)
    return terms, sums


@kernel
def _draw_pooled(
    rng: Generator, model: Interaction, terms: Floats, sums: Floats, count: int
) -> Floats:
    """Draws of the log attraction, (`count`, destination), from the mixture in `PooledPrior`.

    Each deals the power among the destinations, last first, by the weights of `_convolve`, and
    draws each size from the gamma law that its part gives.
    """
    power = terms.shape[1] - 1
    draws = np.empty((count, len(terms)))
    for draw in range(count):
        left = power
        for j in range(len(terms) - 1, -1, -1):
            part = left
            chance = rng.random()
            for k in range(left if j > 0 else 0):
                chance -= np.exp(terms[j, k] + sums[j - 1, left - k] - sums[j, left])
                if chance < 0:
                    part = k
                    break
            left -= part
            shape = model.gamma * (model.delta + part / power)
            draws[draw, j] = _log_gamma_draw(rng, shape, model.gamma * model.kappa)
    return draws


@kernel
def _log_gamma_draw(rng: Generator, shape: float, rate: float) -> float:
    """The log of a gamma variate, without underflow when the shape is small."""
    if shape >= 1:
        return np.log(rng.standard_gamma(shape) / rate)
    return np.log(rng.standard_gamma(shape + 1) / rate) - rng.standard_exponential() / shape


@kernel
def _log_gamma_integral(shape: float, rate: float) -> float:
    """log ∫ exp(shape x − rate eˣ) dx."""
    return math.lgamma(shape) - shape * np.log(rate)


# Annealed importance sampling


class _AnnealingPath(NamedTuple):
    """A straight line from a potential whose prior can be drawn from to the one wanted.

    The two ends differ in the choosers' weights, and in a term that is linear in x.
    """

    shares: Floats  # (chooser, destination)
    first_weights: Floats  # per chooser
    last_weights: Floats
    first_demand: float  # given to every destination at the start, and fading to nothing
    alpha: float
    updates: int  # sweeps over the destinations at each temperature


@kernel
def annealed_log_z(
    rng: Generator,
    model: Interaction,
    choices: Choices,
    alpha: float,
    particles: int,
    temperatures: int,
) -> float:
    """The log of an unbiased estimate of Z, by annealed importance sampling (Neal 2001).

    As in the paper, particles start from the limit α, β → 0, where sizes are independent gammas.
    """
    n = len(model.log_sizes)
    shape = model.gamma * (model.delta + 1 / n)
    rate = model.gamma * model.kappa
    no_weights = np.zeros(len(choices.weights))
    path = _AnnealingPath(
        choices.shares, no_weights, choices.weights, 1 / n, alpha, LONG_PATH_UPDATES
    )
    starts = np.empty((particles, n))
    for particle in range(particles):
        for j in range(n):
            starts[particle, j] = _log_gamma_draw(rng, shape, rate)
    log_weights = _anneal(rng, model, path, starts, temperatures)
    return n * _log_gamma_integral(shape, rate) + _log_mean_exp(log_weights)


@kernel
def roulette_inverse_z(
    rng: Generator,
    model: Interaction,
    choices: Choices,
    alpha: float,
    particles: int,
    temperatures: int,
) -> tuple[float, float]:
    """An unbiased estimate of 1/Z by Russian roulette, as its log magnitude and its sign.

    The inverses of running means of annealed estimates of Z converge to 1/Z. Their telescoping sum
    is cut at a random K with P(K ≥ k) = k^−1.1, and each term is divided by its chance of being
    reached.
    """
    terms = int((1 - rng.random()) ** (-1 / _ROULETTE_TAIL))
    first = annealed_log_z(rng, model, choices, alpha, particles, temperatures)
    total = inverse = estimate = 1.0
    for k in range(1, terms + 1):
        total += np.exp(annealed_log_z(rng, model, choices, alpha, particles, temperatures) - first)
        estimate += ((k + 1) / total - inverse) * k**_ROULETTE_TAIL
        inverse = (k + 1) / total
    return np.log(abs(estimate)) - first, 1.0 if estimate > 0 else -1.0


def bridged_log_z(rng: Generator, model: Interaction, choices: Choices, power: int) -> float:
    """log Z of the singly constrained prior at α = γ / `power`, by annealed importance sampling.

    It starts from exact draws of the nearer of two `PooledPrior`s. That path is far shorter than
    the one from the log-gamma limit, and starts in the right modes.
    """
    alpha = model.gamma / power
    minimiser, _, _ = global_minimum(model, choices, alpha)
    same_demand = choices.weights / (choices.shares @ np.exp(alpha * minimiser)) @ choices.shares
    same_centres = np.exp(choices.weights @ np.log(choices.shares))
    bridges = []
    for shares in (same_demand, same_centres):
        prior = PooledPrior(model, shares, power)
        # The pooled chooser comes last, and hands its weight over to the origins.
        path = _AnnealingPath(
            shares=np.vstack([choices.shares, shares]),
            first_weights=np.append(np.zeros(len(choices.weights)), 1),
            last_weights=np.append(choices.weights, 0),
            first_demand=0.0,
            alpha=alpha,
            updates=1,
        )
        pilot = prior.log_z + _anneal(rng, model, path, prior.draw(rng, _BRIDGE_PARTICLES), 1)
        bridges.append((pilot.mean(), pilot.var(), prior, path))
    # The higher mean log weight belongs to the start that is closer in Kullback-Leibler terms.
    _, variance, prior, path = max(bridges, key=lambda bridge: bridge[0])
    temperatures = int(np.clip(20 * variance, _FEWEST_TEMPERATURES, _MOST_TEMPERATURES))
    log_weights = _anneal(rng, model, path, prior.draw(rng, _BRIDGE_PARTICLES), temperatures)
    return prior.log_z + _log_mean_exp(log_weights)


@kernel
def _anneal(
    rng: Generator, model: Interaction, path: _AnnealingPath, starts: Floats, temperatures: int
) -> Floats:
    """Each particle's log importance weight, from annealing along `path` in even steps.

    `starts`, (particle, destination), are draws of the log attraction at the path's first end, and
    are moved in place. The mean weight estimates the last end's Z over the first's.
    """
    log_weights = np.zeros(len(starts))
    weights = np.empty(len(path.shares))
    for particle in range(len(starts)):
        x = starts[particle]
        for step in range(1, temperatures + 1):
            access = row_dots(path.shares, pull_of(x, path.alpha))
            potential_drop = -path.first_demand * x.sum()
            for chooser in range(len(weights)):
                change = path.last_weights[chooser] - path.first_weights[chooser]
                potential_drop += change * np.log(access[chooser]) / path.alpha
                weights[chooser] = path.first_weights[chooser] + change * step / temperatures
            log_weights[particle] += model.gamma * potential_drop / temperatures
            extra_demand = path.first_demand * (1 - step / temperatures)
            for _ in range(path.updates if step < temperatures else 0):
                _sweep_destinations(rng, model, path, weights, extra_demand, x, access)
    return log_weights


@kernel
def _sweep_destinations(
    rng: Generator,
    model: Interaction,
    path: _AnnealingPath,
    weights: Floats,
    extra_demand: float,
    x: Floats,
    access: Floats,
) -> None:
    """Update each destination's log attraction in `x` by Metropolis-Hastings, in place.

    The target is the prior with these choosers' `weights` and `extra_demand` at every destination.
    `access` is each chooser's Σⱼ shareⱼ exp(α xⱼ), and is kept up to date. The proposal is the
    log-gamma law that xⱼ would have at fixed demand: unlike a gradient step, it copes with the very
    long left tail of an unvisited destination.
    """
    base_shape = model.gamma * (model.delta + extra_demand)
    rate = model.gamma * model.kappa
    for j in range(len(x)):
        pull = np.exp(path.alpha * x[j])
        demand = 0.0
        for chooser in range(len(weights)):
            demand += (
                model.gamma * weights[chooser] * path.shares[chooser, j] * pull / access[chooser]
            )
        proposal = _log_gamma_draw(rng, base_shape + demand, rate)
        new_pull = np.exp(path.alpha * proposal)
        new_demand = 0.0
        log_ratio = 0.0
        for chooser in range(len(weights)):
            new_access = access[chooser] + path.shares[chooser, j] * (new_pull - pull)
            new_demand += (
                model.gamma * weights[chooser] * path.shares[chooser, j] * new_pull / new_access
            )
            log_ratio += (
                model.gamma * weights[chooser] * np.log(new_access / access[chooser]) / path.alpha
            )
        log_ratio += new_demand * x[j] - _log_gamma_integral(base_shape + new_demand, rate)
        log_ratio -= demand * proposal - _log_gamma_integral(base_shape + demand, rate)
        if -rng.standard_exponential() < log_ratio:
            x[j] = proposal
            for chooser in range(len(weights)):
                access[chooser] += path.shares[chooser, j] * (new_pull - pull)


@kernel
def _log_mean_exp(values: Floats) -> float:
    """log(mean(exp(values))), without overflow."""
    top = values.max()
    total = 0.0
    for value in values:
        total += np.exp(value - top)
    return top + np.log(total / len(values))
