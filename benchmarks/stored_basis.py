"""The rival for table sampling: the paper's description, in plain NumPy and SciPy."""

from itertools import combinations, product

import numpy as np
from scipy.stats import nchypergeom_fisher

from ticodm.support.arrays import Floats, Ints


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
