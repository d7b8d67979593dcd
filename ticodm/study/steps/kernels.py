"""Compiling a model's kernels, by running it on a tiny problem."""

import tempfile
import warnings
from pathlib import Path

import numpy as np

from ticodm.models.registry import make_sampler
from ticodm.posterior.run import run_sampler
from ticodm.problem.constraints import known_from_cells, make_constraints
from ticodm.problem.problem import Problem

_TABLE = np.array([[9, 4, 2], [3, 8, 4], [2, 5, 12], [6, 3, 7]])
_COST = np.array([[1.0, 2, 4], [2, 1, 3], [4, 2, 1], [2, 3, 2]])


def compile_model(*, model: str) -> None:
    """Fill the kernel cache with what a run on both margins and known cells uses."""
    constraints = make_constraints(
        (4, 3),
        origin_totals=_TABLE.sum(1),
        destination_totals=_TABLE.sum(0),
        known=known_from_cells((4, 3), {(0, 1): _TABLE[0, 1]}),
    )
    problem = Problem(tuple("abcd"), tuple("xyz"), constraints, _COST)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        run_sampler(model, make_sampler(model, problem), problem, Path(folder), draws=40, seed=0)
