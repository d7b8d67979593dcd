"""The `paper` form: Algorithms 1 and 2 as printed, with step sizes set during burn-in."""

import math

import numpy as np
from numpy.random import Generator

from ticodm.intensity.annealing import PAPER_PARTICLES, PAPER_TEMPERATURES
from ticodm.intensity.interaction import Interaction, choices_at, intensity_at
from ticodm.intensity.normaliser import is_low_noise
from ticodm.models.harris_wilson.likelihood import Evidence, evidence_from
from ticodm.models.harris_wilson.paper_steps import Setup, Walker, inverse_z, iterate
from ticodm.models.sampler import Arrays
from ticodm.problem.constraints import Constraints, make_constraints
from ticodm.tables.conditional import ConditionalTables
from ticodm.tables.space import cell_groups, table_space

# The middles of the ranges that the paper reports.
_X_ACCEPTANCE, _THETA_ACCEPTANCE = 0.93, 0.4
_BATCH = 20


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
        space = table_space(constraints if constraints.kind == "both" else unused)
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
