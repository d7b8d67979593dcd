"""How fast the mean table converges at a fixed, made-up intensity: by size, and by proposal."""

from collections.abc import Iterator
from itertools import product
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.random import Generator

from ticodm.arrays import Floats, Ints
from ticodm.experiments.ensemble import direct_means, markov_means
from ticodm.experiments.means import conditional_means, paper_mean, relative_error
from ticodm.problem.constraints import Constraints, make_constraints

Row: TypeAlias = dict[str, Any]

CHAINS = 1000
SHAPES, AGENTS = ((2, 3), (33, 33)), (100, 5000)

_PROPOSALS: tuple[Literal["gibbs", "metropolis"], ...] = ("gibbs", "metropolis")
_RECORDED_STEPS = 40
_DETERRENCE = 3.0  # per side of the square, so that crossing it cuts trips twentyfold


class Case(NamedTuple):
    """An intensity, and a table that has the margins of a draw from it."""

    intensity: Floats
    start: Ints


def make_case(seed: int, shape: tuple[int, int], agents: int) -> Case:
    """A gravity model between zones of log-normal size, scattered over a square."""
    rng = np.random.default_rng([seed, *shape])
    origins, destinations = (rng.random((count, 2)) for count in shape)
    distance = np.linalg.norm(origins[:, None] - destinations, axis=2)
    sizes = np.outer(*(rng.lognormal(0, 0.5, count) for count in shape))
    chances = sizes * np.exp(-_DETERRENCE * distance)
    chances /= chances.sum()
    table = rng.multinomial(agents, chances.ravel()).reshape(shape)
    # Dealing the agents' destinations out again keeps the margins and forgets the costs.
    homes, workplaces = np.divmod(np.repeat(np.arange(table.size), table.ravel()), shape[1])
    start = np.zeros(shape, np.int64)
    np.add.at(start, (homes, rng.permutation(workplaces)), 1)
    return Case(agents * chances, start)


def by_size(*, seed: int, chains: int = CHAINS, length: int = 1000) -> Iterator[Row]:
    """Direct sampling given the origin totals, for each size of table and number of agents."""
    rng, steps = np.random.default_rng(seed), _recorded(length)
    for shape, agents in product(SHAPES, AGENTS):
        intensity, start = make_case(seed, shape, agents)
        means = direct_means(rng, intensity, start.sum(1), chains=chains, steps=steps)
        labels = {"origins": shape[0], "destinations": shape[1], "agents": agents, "chains": chains}
        rows = make_constraints(shape, origin_totals=start.sum(1))
        yield from _curve(labels, steps, means, conditional_means(intensity, rows))


def by_proposal(*, seed: int, chains: int = CHAINS, length: int = 10_000) -> Iterator[Row]:
    """Each proposal on the largest case, with one margin and with both.

    With both there is no direct sampler and no exact mean. Errors are then measured against the
    paper's approximate mean, and against a long run. The proposal `long-run` is their distance.
    """
    rng, steps = np.random.default_rng(seed), _recorded(length)
    intensity, start = case = make_case(seed, SHAPES[-1], AGENTS[-1])
    rows = make_constraints(start.shape, origin_totals=start.sum(1))
    both = make_constraints(
        start.shape, origin_totals=start.sum(1), destination_totals=start.sum(0)
    )
    exact, approximate = conditional_means(intensity, rows), paper_mean(intensity, start.sum(0))
    long_run = long_run_mean(rng, case, both, length=chains * length // 2)
    references = {"rows": {"exact": exact}, "both": {"paper": approximate, "long-run": long_run}}

    runs = {
        ("rows", "direct"): direct_means(rng, intensity, start.sum(1), chains=chains, steps=steps)
    }
    for given, proposal in product((rows, both), _PROPOSALS):
        runs[given.kind, proposal] = markov_means(
            rng, intensity, given, start, proposal, chains=chains, steps=steps
        )
    shared = {"origins": len(start), "destinations": len(start.T), "agents": AGENTS[-1]}
    shared["chains"] = chains
    for (kind, name), means in runs.items():
        for reference, mean in references[kind].items():
            labels = {"constraints": kind, "proposal": name, "reference": reference}
            yield from _curve(shared | labels, steps, means, mean)
    labels = {"constraints": "both", "proposal": "long-run", "reference": "paper"}
    yield from _curve(shared | labels, steps[-1:], long_run[None], approximate)


def long_run_mean(rng: Generator, case: Case, constraints: Constraints, *, length: int) -> Floats:
    """The mean of one Gibbs chain, less its first fiftieth."""
    steps = np.array([length // 50, length])
    means = markov_means(
        rng, case.intensity, constraints, case.start, "gibbs", chains=1, steps=steps
    )
    return (means[1] * steps[1] - means[0] * steps[0]) / (steps[1] - steps[0])


def _recorded(length: int) -> Ints:
    return np.unique(np.geomspace(1, length, _RECORDED_STEPS).round().astype(np.int64))


def _curve(labels: Row, steps: Ints, means: Floats, reference: Floats) -> Iterator[Row]:
    for step, error in zip(steps, relative_error(means, reference), strict=True):
        yield labels | {"step": int(step), "error": float(error)}
