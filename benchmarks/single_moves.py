"""The rivals for table sampling: the paper's chains, which make one Markov-basis move a step.

One is compiled, and serves the tests as a reference too. The other follows the paper's description
in plain NumPy and SciPy.
"""

from itertools import combinations, product
from typing import Literal

import numpy as np
from numba import njit
from numpy.random import Generator
from scipy.stats import nchypergeom_fisher

from ticodm.errors import InputError
from ticodm.problem.constraints import Constraints
from ticodm.support.arrays import Floats, Ints
from ticodm.tables.moves import draw_cycle, draw_pair, gibbs_step, metropolis_step
from ticodm.tables.space import CellGroups, TableSpace, cell_groups, table_space


class MarkovBasisChain:
    """A Gibbs or Metropolis chain of tables at a fixed intensity, positive in the free cells."""

    def __init__(
        self, constraints: Constraints, intensity: Floats, proposal: Literal["gibbs", "metropolis"]
    ) -> None:
        if constraints.total is None:
            raise InputError("Markov-basis moves keep a total, so they need one.")
        self._intensity = np.array(intensity, float).ravel()
        self._gibbs = proposal == "gibbs"
        both = constraints.has_both_margins
        self._space = table_space(constraints) if both else None
        self._groups = None if both else cell_groups(constraints)

    def run(self, rng: Generator, table: Ints, draws: int, thin: int = 1) -> Ints:
        """Move an admissible `table` in place, and return it after every `thin` steps."""
        return _run(
            rng, self._space, self._groups, self._intensity, self._gibbs, table, draws, thin
        )


@njit(error_model="numpy")
def _run(
    rng: Generator,
    space: TableSpace | None,
    groups: CellGroups | None,
    intensity: Floats,
    gibbs: bool,
    table: Ints,
    draws: int,
    thin: int,
) -> Ints:
    """The compiled chain: (draw, origin, destination). Give `space` or `groups`, but not both."""
    height, width = table.shape
    kept = np.empty((draws, table.size), np.int64)
    flat = table.reshape(-1)
    move = np.empty(height + width + 1, np.int64)
    length = 0
    for draw in range(draws):
        for _ in range(thin):
            if space is not None:
                length = draw_cycle(rng, space, move)
            if groups is not None:
                length = draw_pair(rng, groups, move)
            if gibbs:
                gibbs_step(rng, flat, intensity, move[:length])
            else:
                metropolis_step(rng, flat, intensity, move[:length])
        for cell in range(len(flat)):
            kept[draw, cell] = flat[cell]
    return kept.reshape(draws, height, width)


def gibbs_over_stored_basis(start: Ints, intensity: Floats, moves: int, thin: int) -> Ints:
    """Every `thin`th table of a Gibbs chain of so many `moves`: (draw, origin, destination).

    Each picks a stored 2x2 move at random, and draws its step from Fisher's noncentral
    hypergeometric law.
    """
    rng = np.random.default_rng(0)
    table = start.copy()
    kept = []
    basis = list(product(*(combinations(range(size), 2) for size in table.shape)))
    for move in range(moves):
        (i, k), (j, m) = basis[rng.integers(len(basis))]
        row, column = table[i, j] + table[i, m], table[i, j] + table[k, j]
        total = row + table[k, j] + table[k, m]
        if 0 < row < total and 0 < column < total:
            odds = intensity[i, j] * intensity[k, m] / (intensity[i, m] * intensity[k, j])
            step = nchypergeom_fisher.rvs(total, row, column, odds, random_state=rng) - table[i, j]
            table[i, j] += step
            table[k, m] += step
            table[i, m] -= step
            table[k, j] -= step
        if move % thin == 0:
            kept.append(table.copy())
    return np.array(kept)
