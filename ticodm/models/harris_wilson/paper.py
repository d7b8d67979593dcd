"""The `paper` form's chain: Algorithms 1 and 2 as printed, with step sizes set during burn-in."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ticodm.models.harris_wilson.density import (
    BOTH_MARGINS,
    TableEvidence,
    evidence_from,
    log_joint,
)
from ticodm.models.harris_wilson.duration import long_paper_run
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
    is_low_noise,
    laplace_log_z,
    roulette_inverse_z,
)
from ticodm.models.harris_wilson.tuned import add_scaled, kinetic_energy
from ticodm.models.sampler import Arrays
from ticodm.problem.constraints import Constraints, make_constraints
from ticodm.support.arrays import Floats, Ints
from ticodm.support.compiled import kernel, vector_kernel
from ticodm.tables.conditional import ConditionalTables
from ticodm.tables.moves import draw_cycle, gibbs_step
from ticodm.tables.space import CellGroups, TableSpace, cell_groups, draw_closed_form, table_space

_LEAPFROG_STEPS = 10
# Target acceptance rates: the middles of the ranges that the paper reports.
_X_ACCEPTANCE, _THETA_ACCEPTANCE = 0.93, 0.4
_BATCH = 20  # iterations of burn-in between changes of the step sizes


class _Setup(NamedTuple):
    """What the paper's chain keeps fixed: the model, the admissible tables and how to find 1/Z."""

    model: Interaction
    groups: CellGroups  # used without both margins only
    space: TableSpace  # used with both margins only
    particles: int  # zero for Laplace's method
    temperatures: int


class _Walker(NamedTuple):
    """The state of the paper's chain. Every array is updated in place."""

    log_attraction: Floats
    theta: Floats  # α and β
    inverse_z: Floats  # the estimate in use: its log magnitude and its sign
    table: Ints
    step_size: Floats  # one value, for the leapfrog steps of x
    proposal: Floats  # a square root of the covariance of θ's random walk


class PaperChain:
    """The paper's Markov chain over log attraction x, θ = (α, β) and the table.

    The defaults are the paper's settings. `burn_in` and `thin` count iterations; `particles` and
    `temperatures` size each annealed estimate of Z in high noise.
    """

    def __init__(
        self,
        model: Interaction,
        constraints: Constraints,
        trips: float,
        *,
        burn_in: int = 10_000,
        thin: int = 90,
        particles: int = 100,
        temperatures: int = 50,
    ) -> None:
        """Prepare the compiled chain's inputs. Low noise needs no `particles`, and ignores them."""
        self._constraints = constraints
        self._trips = trips
        self._burn_in = burn_in
        self._thin = thin
        # Compiled code needs a space of tables even where it makes no use of one.
        unused = make_constraints((1, 1), origin_totals=[0], destination_totals=[0])
        space = table_space(constraints if constraints.has_both_margins else unused)
        particles = 0 if is_low_noise(model) else particles
        self._setup = _Setup(model, cell_groups(constraints), space, particles, temperatures)

    def start(self, rng: Generator) -> Arrays:
        """Burn a new chain in and return its state.

        Both step sizes are tuned by Robbins-Monro to the paper's acceptance rates, and θ's random
        walk takes the shape of the covariance of the later half of its path.
        """
        walker = self._first_walker(rng)
        evidence = self._evidence()
        walk_size = 0.02
        walk_shape = np.eye(2)
        visited = []
        for batch in range(1, self._burn_in // _BATCH + 1):
            walker.proposal[:] = walk_size * walk_shape
            x_moves, theta_moves = _iterate(rng, self._setup, evidence, walker, _BATCH)
            gain = 3 / math.sqrt(batch)
            walker.step_size[0] *= math.exp(gain * (x_moves / _BATCH - _X_ACCEPTANCE) / 2)
            walk_size *= math.exp(gain * (theta_moves / _BATCH - _THETA_ACCEPTANCE) / 2)
            visited.append(walker.theta.copy())
            if batch % 50 == 0:
                recent = np.cov(np.transpose(visited[batch // 2 :])) + 1e-10 * np.eye(2)
                walk_shape = np.linalg.cholesky(recent) / np.linalg.det(recent) ** 0.25
        return walker._asdict()

    def advance(self, rng: Generator, state: Arrays, draws: int) -> Arrays:
        """The next `draws` of each variable, draws first. Updates `state` in place.

        `sign` is that of the estimate of 1/Z, by which posterior means must be weighted.
        """
        walker = _Walker(**state)
        evidence = self._evidence()
        kept: dict[str, list[np.ndarray]] = {}
        for _ in range(draws):
            _iterate(rng, self._setup, evidence, walker, self._thin)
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
        """The text of a warning if so many draws will be slow, or else None."""
        model, _, _, particles, temperatures = self._setup
        sweeps = particles * temperatures * LONG_PATH_UPDATES
        return long_paper_run(
            model, draws, chains, burn_in=self._burn_in, thin=self._thin, sweeps=sweeps
        )

    def _evidence(self) -> TableEvidence:
        """Evidence in which every cell is seen, with its own `counts` to hold a chain's table."""
        return evidence_from(self._constraints, self._trips, whole_table=True)

    def _first_walker(self, rng: Generator) -> _Walker:
        """A state before burn-in: the observed sizes, random α and β, and a table given them."""
        model = self._setup.model
        theta = rng.uniform(0.5, 1.0, 2)
        alpha, beta = theta
        intensity = intensity_at(model, model.log_sizes, alpha, beta, self._trips)
        return _Walker(
            log_attraction=model.log_sizes.copy(),
            theta=theta,
            inverse_z=np.array(_inverse_z(rng, self._setup, choices_at(model, beta), alpha)),
            table=ConditionalTables(self._constraints, intensity).draw(rng, intensity),
            step_size=np.array([0.5 / math.sqrt(model.gamma + self._trips)]),
            proposal=np.eye(2),
        )


@kernel
def _iterate(
    rng: Generator, setup: _Setup, evidence: TableEvidence, walker: _Walker, iterations: int
) -> tuple[int, int]:
    """Run the paper's Metropolis-within-Gibbs sampler; return the accepted moves of x and of θ.

    Each iteration updates x, then θ, then the table: by one Markov basis move with both margins
    (Algorithm 2), and otherwise by a fresh draw from its closed form (Algorithm 1).
    `evidence.counts` is scratch space, so each chain needs its own.
    """
    model = setup.model
    table = walker.table.reshape(-1)
    counts = evidence.counts.reshape(-1)
    cycle = np.empty(sum(walker.table.shape) + 1, np.int64)
    choices = choices_at(model, walker.theta[1])
    x_moves = theta_moves = 0
    for _ in range(iterations):
        for cell in range(len(table)):
            counts[cell] = table[cell]
        log_density, moved = _move_log_attraction(rng, model, evidence, choices, walker)
        x_moves += moved
        choices, moved = _move_theta(rng, setup, evidence, choices, walker, log_density)
        theta_moves += moved
        pull = pull_of(walker.log_attraction, walker.theta[0])
        intensity = intensity_of(model, choices.deterrence, pull, evidence.trips).reshape(-1)
        if evidence.law == BOTH_MARGINS:
            length = draw_cycle(rng, setup.space, cycle)
            gibbs_step(rng, table, intensity, cycle[:length])
        else:
            draw_closed_form(rng, setup.groups, intensity, table)
    return x_moves, theta_moves


@kernel
def _move_log_attraction(
    rng: Generator, model: Interaction, evidence: TableEvidence, choices: Choices, walker: _Walker
) -> tuple[float, bool]:
    """Update the walker's log attraction by one step of Hamiltonian Monte Carlo with unit mass.

    Returns `log_joint` where the walker ends up, and whether it moved.
    """
    x = walker.log_attraction.copy()
    alpha = walker.theta[0]
    step = walker.step_size[0] * (0.8 + 0.4 * rng.random())
    momentum = np.empty(len(x))
    gradient = np.empty(len(x) + 2)
    for j in range(len(x)):
        momentum[j] = rng.standard_normal()
    before = after = log_joint(model, evidence, choices, x, alpha, gradient)
    energy = kinetic_energy(momentum)
    for _ in range(_LEAPFROG_STEPS):
        add_scaled(momentum, step / 2, gradient)
        add_scaled(x, step, momentum)
        after = log_joint(model, evidence, choices, x, alpha, gradient)
        add_scaled(momentum, step / 2, gradient)
    log_ratio = after - before + energy - kinetic_energy(momentum)
    if not -rng.standard_exponential() < log_ratio:
        return before, False
    for j in range(len(x)):
        walker.log_attraction[j] = x[j]
    return after, True


@kernel
def _move_theta(
    rng: Generator,
    setup: _Setup,
    evidence: TableEvidence,
    choices: Choices,
    walker: _Walker,
    log_density: float,
) -> tuple[Choices, bool]:
    """Update the walker's α and β by one step of random-walk Metropolis-Hastings.

    `log_density` is `log_joint` before the step. Returns the choices at the resulting β, and
    whether it moved. The estimate of 1/Z is kept until a move is accepted, as a pseudo-marginal
    sampler requires.
    """
    first = rng.standard_normal()
    second = rng.standard_normal()
    root = walker.proposal
    alpha = walker.theta[0] + root[0, 0] * first + root[0, 1] * second
    beta = walker.theta[1] + root[1, 0] * first + root[1, 1] * second
    if not (0 < alpha < PARAMETER_LIMIT and 0 < beta < PARAMETER_LIMIT):
        return choices, False
    model = setup.model
    x = walker.log_attraction
    new_choices = choices_at(model, beta)
    log_inverse, sign = _inverse_z(rng, setup, new_choices, alpha)
    log_ratio = (
        log_joint(model, evidence, new_choices, x, alpha, np.empty(len(x) + 2)) - log_density
    )
    log_ratio += log_inverse - walker.inverse_z[0]
    if evidence.law == BOTH_MARGINS:
        log_ratio -= (beta - walker.theta[1]) * _total_cost(evidence.counts, model.cost)
    if not -rng.standard_exponential() < log_ratio:
        return choices, False
    walker.theta[0], walker.theta[1] = alpha, beta
    walker.inverse_z[0], walker.inverse_z[1] = log_inverse, sign
    return new_choices, True


@kernel
def _inverse_z(
    rng: Generator, setup: _Setup, choices: Choices, alpha: float
) -> tuple[float, float]:
    """The inverse of the prior's normalising constant Z, as a log magnitude and a sign.

    It is by Laplace's method in low noise, and a Russian-roulette estimate in high noise.
    """
    if setup.particles == 0:
        return -laplace_log_z(setup.model, choices, alpha), 1.0
    return roulette_inverse_z(rng, setup.model, choices, alpha, setup.particles, setup.temperatures)


@vector_kernel
def _total_cost(counts: Floats, cost: Floats) -> float:
    """Σ T c: the cost of all the trips in a table."""
    total = 0.0
    for i in range(len(cost)):
        for j in range(cost.shape[1]):
            total += counts[i, j] * cost[i, j]
    return total
