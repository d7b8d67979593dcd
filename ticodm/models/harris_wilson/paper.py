"""The `paper` form: Algorithms 1 and 2 as printed, with step sizes set during burn-in."""

import math
import warnings
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ticodm.models.harris_wilson.density import BOTH_MARGINS, Evidence, evidence_from, log_joint
from ticodm.models.harris_wilson.interaction import (
    PARAMETER_LIMIT,
    Choices,
    Interaction,
    choices_at,
    intensity_at,
    intensity_of,
    pull_of,
)
from ticodm.models.harris_wilson.log_z import (
    LONG_PATH_UPDATES,
    PAPER_PARTICLES,
    PAPER_TEMPERATURES,
    is_low_noise,
    laplace_log_z,
    roulette_inverse_z,
)
from ticodm.models.harris_wilson.tuned import kinetic_energy, push
from ticodm.models.sampler import Arrays
from ticodm.problem.constraints import Constraints, make_constraints
from ticodm.support.arrays import Floats, Ints
from ticodm.support.compiled import kernel, vector_kernel
from ticodm.tables.conditional import ConditionalTables
from ticodm.tables.moves import draw_cycle, gibbs_step
from ticodm.tables.space import Groups, TableSpace, cell_groups, draw_closed_form, table_space

# How long a run will take, from counts of its operations, so that a long one can say so first.
#
# The rates are CPU seconds, measured on one core. They are good to a factor of about three.

_LONG = 300.0
_TUNED_WARM_UP = 1100  # iterations of each chain


def warn_of_long_table(model: Interaction) -> None:
    """Before log Z is tabulated, which no number of draws changes."""
    if (seconds := _table_seconds(model)) > _LONG:
        cure = "`intensity: total`, " * model.singly_constrained
        warnings.warn(
            f"Before its first draw, the Harris-Wilson model needs {_about(seconds)} of CPU time "
            f"to tabulate log Z for {_size(model)} zones. To avoid that, use {cure}larger zones or "
            "the overdispersed model.",
            stacklevel=2,
        )


def long_tuned_run(model: Interaction, draws: int, chains: int) -> str | None:
    """A warning, if the tuned form will be slow."""
    if (seconds := _tuned_seconds(model, draws, chains)) <= _LONG:
        return None
    cause = "each iteration visits every cell many times"
    if is_low_noise(model):
        cause = "in low noise a draw takes many iterations, and each solves for an equilibrium"
    return (
        f"{_opening(model, draws, seconds)}: {cause}. Ask for fewer draws (the warm-up alone takes "
        f"{_about(_tuned_seconds(model, 0, chains))}), or use larger zones or the overdispersed "
        "model."
    )


def long_paper_run(
    model: Interaction, draws: int, chains: int, *, burn_in: int, thin: int, sweeps: int
) -> str | None:
    """The same for the paper's form. One annealed estimate of Z takes `sweeps`, or none is made."""
    iterations = chains * burn_in + draws * thin
    moves = iterations * _gradient_seconds(model) * 3
    seconds = laplace = moves + iterations * _laplace_seconds(model)
    cause, low_noise = "", ""
    if sweeps:
        # The mean number of terms, less that of the roulette's tail that so few turns never reach.
        estimates = 11.6 - 10 * iterations ** (-1 / 11)
        seconds = moves + iterations * estimates * sweeps * _sweep_seconds(model)
        cause = ", and in high noise each one estimates 1/Z afresh by annealing"
        low_noise = f" With `noise: low`, which is another prior, it takes {_about(laplace)}."
    if seconds <= _LONG:
        return None
    tuned = _table_seconds(model) + _tuned_seconds(model, draws, chains)
    return (
        f"{_opening(model, draws, seconds)}: `form: paper` makes {iterations:,} iterations{cause}. "
        f"`form: tuned` draws from the same distribution in {_about(tuned)}.{low_noise} Or ask for "
        "fewer draws, and lower `burn_in` and `thin` in `paper_settings`."
    )


def _tuned_seconds(model: Interaction, draws: int, chains: int) -> float:
    iteration = 8 * _gradient_seconds(model) + is_low_noise(model) * _laplace_seconds(model)
    thinning = 40 if is_low_noise(model) else 3  # what the warm-up usually chooses
    tables = draws * 2e-7 * model.cost.size
    return (chains * _TUNED_WARM_UP + draws * thinning) * iteration + tables


def _table_seconds(model: Interaction) -> float:
    if is_low_noise(model):
        return 5500 * _laplace_seconds(model)
    return 0.04 * len(model.log_sizes) + model.singly_constrained * 1.6e5 * _sweep_seconds(model)


def _gradient_seconds(model: Interaction) -> float:
    return 5e-6 + 1e-8 * model.cost.size


def _sweep_seconds(model: Interaction) -> float:
    """One annealing update of every destination."""
    return 2e-7 * len(model.log_sizes) + model.singly_constrained * 1.3e-8 * model.cost.size


def _laplace_seconds(model: Interaction) -> float:
    origins, destinations = model.cost.shape
    dense = model.cost.size * 2.5e-7 + destinations**2 * (origins + destinations) * 5e-10
    return float(1.2e-6 * destinations + model.singly_constrained * dense)


def _opening(model: Interaction, draws: int, seconds: float) -> str:
    return (
        f"The Harris-Wilson model needs {_about(seconds)} of CPU time for {draws:,} draws of "
        f"{_size(model)} zones"
    )


def _size(model: Interaction) -> str:
    return " x ".join(f"{count:,}" for count in model.cost.shape)


def _about(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 1.5 * length:
            return f"about {round(seconds / length):,} {unit}"
    return "a minute or less"


# The `paper` form: Algorithms 1 and 2 as printed, with step sizes set during burn-in.

_LEAPFROG_STEPS = 10
# The middles of the ranges that the paper reports.
_X_ACCEPTANCE, _THETA_ACCEPTANCE = 0.93, 0.4
_BATCH = 20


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


class PaperChain:
    """A chain over x, θ and the table. The defaults are the paper's settings."""

    def __init__(
        self,
        model: Interaction,
        constraints: Constraints,
        trips: float,
        *,
        burn_in: int = 10_000,
        thin: int = 90,
        particles: int = PAPER_PARTICLES,
        temperatures: int = PAPER_TEMPERATURES,
    ) -> None:
        self._constraints, self._trips = constraints, trips
        self._burn_in, self._thin = burn_in, thin
        unused = make_constraints((1, 1), origin_totals=[0], destination_totals=[0])
        space = table_space(constraints if constraints.has_both_margins else unused)
        particles = 0 if is_low_noise(model) else particles
        self._setup = Setup(model, cell_groups(constraints), space, particles, temperatures)

    def start(self, rng: Generator) -> Arrays:
        walker, evidence = self._first_walker(rng), self._evidence()
        size, shape = 0.02, np.eye(2)
        visited = []
        for batch in range(1, self._burn_in // _BATCH + 1):
            walker.proposal[:] = size * shape
            x_moves, theta_moves = iterate(rng, self._setup, evidence, walker, _BATCH)
            gain = 3 / math.sqrt(batch)
            walker.step_size[0] *= math.exp(gain * (x_moves / _BATCH - _X_ACCEPTANCE) / 2)
            size *= math.exp(gain * (theta_moves / _BATCH - _THETA_ACCEPTANCE) / 2)
            visited.append(walker.theta.copy())
            if batch % 50 == 0:
                recent = np.cov(np.transpose(visited[batch // 2 :])) + 1e-10 * np.eye(2)
                shape = np.linalg.cholesky(recent) / np.linalg.det(recent) ** 0.25
        return walker._asdict()

    def advance(self, rng: Generator, state: Arrays, draws: int) -> Arrays:
        walker, evidence = Walker(**state), self._evidence()
        kept: dict[str, list[np.ndarray]] = {}
        for _ in range(draws):
            iterate(rng, self._setup, evidence, walker, self._thin)
            for name, value in (
                ("alpha", walker.theta[0]),
                ("beta", walker.theta[1]),
                ("log_attraction", walker.log_attraction),
                ("sign", walker.inverse_z[1]),
                ("table", walker.table),
            ):
                kept.setdefault(name, []).append(np.array(value))
        return {name: np.stack(values) for name, values in kept.items()}

    def long_run(self, draws: int, chains: int) -> str | None:
        model, _, _, particles, temperatures = self._setup
        sweeps = particles * temperatures * LONG_PATH_UPDATES
        return long_paper_run(
            model, draws, chains, burn_in=self._burn_in, thin=self._thin, sweeps=sweeps
        )

    def _evidence(self) -> Evidence:
        return evidence_from(self._constraints, self._trips, whole_table=True)

    def _first_walker(self, rng: Generator) -> Walker:
        model = self._setup.model
        alpha, beta = theta = rng.uniform(0.5, 1.0, 2)
        intensity = intensity_at(model, model.log_sizes, alpha, beta, self._trips)
        return Walker(
            log_attraction=model.log_sizes.copy(),
            theta=theta,
            inverse_z=np.array(inverse_z(rng, self._setup, choices_at(model, beta), alpha)),
            table=ConditionalTables(self._constraints, intensity).draw(rng, intensity),
            step_size=np.array([0.5 / math.sqrt(model.gamma + self._trips)]),
            proposal=np.eye(2),
        )
