"""One iteration of the paper's Algorithms 1 and 2: x, then θ, then the table."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ticodm.arrays import Floats, Ints
from ticodm.compiled import kernel, vector_kernel
from ticodm.intensity.annealing import roulette_inverse_z
from ticodm.intensity.interaction import (
    PARAMETER_LIMIT,
    Choices,
    Interaction,
    choices_at,
    intensity_of,
    pull_of,
)
from ticodm.intensity.laplace import laplace_log_z
from ticodm.models.harris_wilson.density import log_joint
from ticodm.models.harris_wilson.hamiltonian import kinetic_energy, push
from ticodm.models.harris_wilson.likelihood import BOTH_MARGINS, Evidence
from ticodm.tables.closed_form import draw_closed_form
from ticodm.tables.moves import draw_cycle, gibbs_step
from ticodm.tables.space import Groups, TableSpace

_LEAPFROG_STEPS = 10


class Setup(NamedTuple):
    model: Interaction
    groups: Groups
    space: TableSpace  # used with both margins only
    particles: int  # zero for Laplace's method
    temperatures: int


class Walker(NamedTuple):
    """A chain's state; every array is updated in place."""

    log_attraction: Floats
    theta: Floats
    inverse_z: Floats  # the estimate in use: its log magnitude and its sign
    table: Ints
    step_size: Floats  # one value
    proposal: Floats  # a square root of the random walk's covariance


@kernel
def iterate(
    rng: Generator, setup: Setup, evidence: Evidence, walker: Walker, iterations: int
) -> tuple[int, int]:
    """Run some iterations and count the accepted moves of x and of θ.

    `evidence.counts` is scratch space, so each chain needs its own.
    """
    model, table = setup.model, walker.table.reshape(-1)
    counts, move = evidence.counts.reshape(-1), np.empty(sum(walker.table.shape) + 1, np.int64)
    choices = choices_at(model, walker.theta[1])
    x_moves = theta_moves = 0
    for _ in range(iterations):
        for cell in range(len(table)):
            counts[cell] = table[cell]
        value, moved = _move_x(rng, model, evidence, choices, walker)
        x_moves += moved
        choices, moved = _move_theta(rng, setup, evidence, choices, walker, value)
        theta_moves += moved
        pull = pull_of(walker.log_attraction, walker.theta[0])
        intensity = intensity_of(model, choices.deterrence, pull, evidence.trips).reshape(-1)
        if evidence.law == BOTH_MARGINS:
            gibbs_step(rng, table, intensity, move[: draw_cycle(rng, setup.space, move)])
        else:
            draw_closed_form(rng, setup.groups, intensity, table)
    return x_moves, theta_moves


@kernel
def inverse_z(rng: Generator, setup: Setup, choices: Choices, alpha: float) -> tuple[float, float]:
    """1/Z as a log magnitude and a sign."""
    if setup.particles == 0:
        return -laplace_log_z(setup.model, choices, alpha), 1.0
    return roulette_inverse_z(rng, setup.model, choices, alpha, setup.particles, setup.temperatures)


@kernel
def _move_x(
    rng: Generator, model: Interaction, evidence: Evidence, choices: Choices, walker: Walker
) -> tuple[float, bool]:
    """Hamiltonian Monte Carlo with unit mass; returns the log density where it ends up."""
    x, alpha = walker.log_attraction.copy(), walker.theta[0]
    step = walker.step_size[0] * (0.8 + 0.4 * rng.random())
    momentum, gradient = np.empty(len(x)), np.empty(len(x) + 2)
    for j in range(len(x)):
        momentum[j] = rng.standard_normal()
    before = after = log_joint(model, evidence, choices, x, alpha, gradient)
    energy = kinetic_energy(momentum)
    for _ in range(_LEAPFROG_STEPS):
        push(momentum, step / 2, gradient)
        push(x, step, momentum)
        after = log_joint(model, evidence, choices, x, alpha, gradient)
        push(momentum, step / 2, gradient)
    if not -rng.standard_exponential() < after - before + energy - kinetic_energy(momentum):
        return before, False
    for j in range(len(x)):
        walker.log_attraction[j] = x[j]
    return after, True


@kernel
def _move_theta(
    rng: Generator, setup: Setup, evidence: Evidence, choices: Choices, walker: Walker, value: float
) -> tuple[Choices, bool]:
    """Random-walk Metropolis-Hastings, which keeps the estimate of 1/Z until a move is accepted."""
    first, second, root = rng.standard_normal(), rng.standard_normal(), walker.proposal
    alpha = walker.theta[0] + root[0, 0] * first + root[0, 1] * second
    beta = walker.theta[1] + root[1, 0] * first + root[1, 1] * second
    if not (0 < alpha < PARAMETER_LIMIT and 0 < beta < PARAMETER_LIMIT):
        return choices, False
    model, x = setup.model, walker.log_attraction
    new_choices = choices_at(model, beta)
    log_inverse, sign = inverse_z(rng, setup, new_choices, alpha)
    gain = log_joint(model, evidence, new_choices, x, alpha, np.empty(len(x) + 2)) - value
    gain += log_inverse - walker.inverse_z[0]
    if evidence.law == BOTH_MARGINS:
        gain -= (beta - walker.theta[1]) * _total_cost(evidence.counts, model.cost)
    if not -rng.standard_exponential() < gain:
        return choices, False
    walker.theta[0], walker.theta[1] = alpha, beta
    walker.inverse_z[0], walker.inverse_z[1] = log_inverse, sign
    return new_choices, True


@vector_kernel
def _total_cost(counts: Floats, cost: Floats) -> float:
    total = 0.0
    for i in range(len(cost)):
        for j in range(cost.shape[1]):
            total += counts[i, j] * cost[i, j]
    return total
