"""Scores of the default model and of its rivals on one true table."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.random import Generator

from ticodm.fitting.scatter import LARGE_FLOW
from ticodm.models.ipf import gravity
from ticodm.models.overdispersed.prior.expectation import expected_table
from ticodm.models.overdispersed.prior.fitted import Prior
from ticodm.models.registry import make_sampler
from ticodm.models.sampler import CELLS, Arrays, Sampler
from ticodm.posterior.intervals import highest_mass, sorted_by_cell
from ticodm.posterior.scores import cpc, crps, srmse
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats, Ints
from ticodm.tables.conditional import ConditionalTables

_DRAWS, _DRAWN_CELLS = (200, 1000), 300_000


class PoissonGravity:
    """Poisson tables with 1/cost deterrence: the baseline that wide intervals cannot beat."""

    is_markov_chain = False

    def __init__(self, problem: Problem) -> None:
        self.dimensions = {"table": CELLS}
        self.coordinates: dict[str, Sequence[str]] = {}
        self.settings: dict[str, Any] = {}
        self._intensity = gravity(problem)
        self._tables = ConditionalTables(problem.constraints, self._intensity)

    def start(self, rng: Generator) -> Arrays:
        return {}

    def advance(self, rng: Generator, state: Arrays, draws: int) -> Arrays:
        return {"table": np.stack([self._tables.draw(rng, self._intensity) for _ in range(draws)])}


def score_mean(mean: Floats, truth: Ints) -> dict[str, float]:
    """The scores that need no draws."""
    return {"cpc": cpc(mean, truth), "srmse": srmse(mean, truth)}


def prior_mean(problem: Problem, prior: Prior) -> Floats:
    """The table that a prior expects, with the zones that have no trips put back."""
    expected, mean = expected_table(problem, prior), np.zeros(problem.shape)
    mean[np.ix_(expected.rows, expected.columns)] = expected.table
    return mean


def score_draws(
    problem: Problem, truth: Ints, model: str, *, draws: int = 0, **options: Any
) -> dict[str, float]:
    """The scores of independent draws, which are fewer for a larger table and are not kept."""
    sampler: Sampler = (
        PoissonGravity(problem) if model == "poisson" else make_sampler(model, problem, **options)
    )
    rng, count = (
        np.random.default_rng(0),
        draws or int(np.clip(_DRAWN_CELLS // truth.size, *_DRAWS)),
    )
    tables = sampler.advance(rng, sampler.start(rng), count)["table"]
    tables = tables[:, problem.inside[0], problem.inside[1]]
    mean, ordered, true = tables.mean(0), sorted_by_cell(tables[None]), truth.ravel()
    free = problem.constraints.free[problem.inside].ravel()
    held = {}
    for level in (90, 99):
        lower, upper = highest_mass(ordered, level / 100)
        held[level] = (lower <= true) & (true <= upper)
    large = free & (mean.ravel() >= LARGE_FLOW)
    return score_mean(mean, truth) | {
        "cp90_large": float(held[90][large].mean()) if large.any() else np.nan,
        **{f"cp{level}_free": float(inside[free].mean()) for level, inside in held.items()},
        "inside_total_error": float(mean.sum() / truth.sum() - 1),
        "crps": float(crps(ordered, true).mean()),
    }
