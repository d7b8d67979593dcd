"""The size of the paper's Markov basis, counted without building it."""

import numpy as np

from ticodm.problem.constraints import Constraints


def basis_size(constraints: Constraints) -> int:
    """The number of 2x2 moves that touch no known cell; zero where draws have a closed form."""
    if constraints.kind != "both":
        return 0
    free = constraints.free.astype(float)
    shared_columns = np.triu(free @ free.T, 1).astype(np.int64)
    return int((shared_columns * (shared_columns - 1) // 2).sum())
