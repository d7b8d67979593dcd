"""A problem so small that running it costs little more than compiling the kernels."""

import numpy as np

from ticodm.problem.constraints import known_from_cells, make_constraints
from ticodm.problem.problem import Problem


def tiny_problem() -> Problem:
    """Both margins and a known cell, which between them use most kernels."""
    constraints = make_constraints(
        (4, 3),
        origin_totals=[15, 15, 19, 16],
        destination_totals=[20, 20, 25],
        known=known_from_cells((4, 3), {(0, 1): 4}),
    )
    cost = np.array([[1.0, 2, 4], [2, 1, 3], [4, 2, 1], [2, 3, 2]])
    return Problem(tuple("abcd"), tuple("xyz"), constraints, cost)
