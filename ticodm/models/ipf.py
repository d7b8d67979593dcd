"""`ipf`: a gravity seed fitted to the margins and rounded, as practitioners do today."""

import numpy as np
from numpy.random import Generator

from ticodm.models.sampler import CELLS, Arrays, Fit, jobs_beside_totals
from ticodm.problem.constraints import Constraints
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats, Ints
from ticodm.support.compiled import kernel
from ticodm.tables.balancing import balance, both_margins
from ticodm.tables.blocks import block_tables
from ticodm.tables.space import (
    UNLIMITED,
    TableSpace,
    cell_groups,
    complete_table,
    shortfalls,
    table_space,
)


class ProportionalFitting(Fit):
    """A gravity table, Furness-balanced and rounded. Every draw is that one table."""

    is_markov_chain = False

    def __init__(self, problem: Problem, *, exponent: float = 1.0) -> None:
        """`exponent` is that of the power deterrence function."""
        self.dimensions = {"table": CELLS}
        self.settings = {"exponent": exponent}
        self._table = fit_and_round(gravity(problem, exponent), problem.constraints)

    def unused(self, problem: Problem) -> dict[str, str]:
        return super().unused(problem) | jobs_beside_totals(problem)

    def advance(self, rng: Generator, state: Arrays, draws: int) -> Arrays:
        return {"table": np.tile(self._table, (draws, 1, 1))}


def gravity(problem: Problem, exponent: float = 1.0) -> Floats:
    """(origin, destination): the unbalanced gravity model, scaled to the problem's trips.

    Each cell is its origin's size times its destination's, over its cost to the `exponent`.
    """
    cost = problem.cost
    # The textbook rule for a zero on the diagonal: half of the row's smallest other cost.
    nearest = np.where(cost > 0, cost, np.inf).min(1, keepdims=True)
    seed = np.where(cost > 0, cost, np.where(np.isfinite(nearest), nearest / 2, 1.0)) ** -exponent
    for sizes, axis in ((problem.origin_sizes, 1), (problem.destination_sizes, 0)):
        if sizes is not None and sizes.any():
            seed = seed * np.expand_dims(np.maximum(sizes, 1e-9 * sizes.max()), axis)
    return seed * (max(problem.trips, 1) / seed.sum())


def fit_and_round(seed: Floats, constraints: Constraints) -> Ints:
    """(origin, destination): the seed balanced to the constraints, and rounded to meet them."""
    if constraints.blocks:
        return block_tables(constraints, seed).rounded(np.random.default_rng(0), seed)
    if constraints.has_both_margins:
        return _round_both(seed, constraints)
    table = constraints.fixed.copy()
    for members, size, trips in zip(*cell_groups(constraints), strict=True):
        means = seed.flat[members[:size]]
        total = round(means.sum()) if trips == UNLIMITED else trips
        if total:
            table.flat[members[:size]] = _round_group(means * (total / means.sum()), total)
    return table


def _round_group(means: Floats, total: int) -> Ints:
    """Whole numbers with this total, from means that sum to it, by largest remainders."""
    counts = np.floor(means).astype(np.int64)
    counts[np.argsort(counts - means, kind="stable")[: total - counts.sum()]] += 1
    return counts


def _round_both(seed: Floats, constraints: Constraints) -> Ints:
    """The seed, Furness-balanced to both margins and rounded to a table that meets them.

    Cells are rounded down, and then up where the remainders are largest and both margins have room.
    """
    space = table_space(constraints)
    fitted = balance(seed * space.free, both_margins(space.rows, space.columns))
    # A fit that stopped short may overshoot a column; rounding down must not.
    fitted *= np.minimum(space.columns / np.maximum(fitted.sum(0), 1e-300), 1)
    table = np.floor(fitted).astype(np.int64)
    _round_up(fitted - table, space, table)
    complete_table(space, table)
    return space.fixed + table


@kernel
def _round_up(remainders: Floats, space: TableSpace, table: Ints) -> None:
    """Add each row's missing trips to the table, in the cells with the largest remainders.

    Each column's rounding error is carried to the next row, as in error diffusion. A row stays
    short if none of its columns has room.
    """
    room = shortfalls(space, table)[1]
    carried = np.zeros(table.shape[1])
    for i in range(len(table)):
        claims = remainders[i] + carried
        for _ in range(space.rows[i] - table[i].sum()):
            best = -1
            for j in range(len(claims)):
                if remainders[i, j] > 0 and room[j] > 0 and (best < 0 or claims[j] > claims[best]):
                    best = j
            if best < 0:
                break
            table[i, best] += 1
            room[best] -= 1
            claims[best] -= 1
            remainders[i, best] = 0
        carried = claims
