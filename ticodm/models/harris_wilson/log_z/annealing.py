"""log Z by annealed importance sampling, and the paper's unbiased estimate of 1/Z."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ticodm.models.harris_wilson.interaction import Choices, Interaction, pull_of, row_dots
from ticodm.models.harris_wilson.log_z.laplace import global_minimum
from ticodm.models.harris_wilson.log_z.pooled import PooledPrior, log_gamma_draw, log_gamma_integral
from ticodm.support.arrays import Floats
from ticodm.support.compiled import kernel

PAPER_PARTICLES = 100
PAPER_TEMPERATURES = 50
LONG_PATH_UPDATES = 4

_ROULETTE_TAIL = 1.1
_PARTICLES = 64
_FEWEST_TEMPERATURES, _MOST_TEMPERATURES = 4, 60


class Path(NamedTuple):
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
    path = Path(choices.shares, no_weights, choices.weights, 1 / n, alpha, LONG_PATH_UPDATES)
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
        path = Path(stacked, np.append(zeros, 1), np.append(choices.weights, 0), 0.0, alpha, 1)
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
def _anneal(rng: Generator, model: Interaction, path: Path, starts: Floats, steps: int) -> Floats:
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
    path: Path,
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
