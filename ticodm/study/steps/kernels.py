"""Filling the kernel cache, by running a model on a tiny problem."""

import tempfile
import warnings

from ticodm.models.registry import make_sampler
from ticodm.posterior.run import run_sampler
from ticodm.study.tiny import tiny_problem


def compile_model(*, model: str) -> None:
    problem = tiny_problem()
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        run_sampler(model, make_sampler(model, problem), problem, folder, draws=40, seed=0)
