"""A whole run of the default model on a network, and the scores of what it reports."""

import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ticodm.models.registry import make_sampler
from ticodm.posterior.posterior import StoredRun
from ticodm.posterior.run import run_sampler
from ticodm.posterior.scores import cpc
from ticodm.problem.problem import Problem
from ticodm.research.validation.scoring import MODEL, ScoreRow
from ticodm.support.arrays import Floats
from ticodm.support.cores import using_cores

DRAWS = 100


@contextmanager
def finished_run(problem: Problem, draws: int) -> Iterator[StoredRun]:
    """Run the default model on one core, in a folder that lasts as long as the context."""
    with tempfile.TemporaryDirectory() as folder, using_cores(1):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # its advice is for a user's own counts
            run = run_sampler(make_sampler(MODEL, problem), folder, draws=draws, seed=0)
        yield run


def relative_rmse(estimated: Floats, true: Floats) -> float:
    """The root mean square error over the mean true value."""
    return float(np.sqrt(np.mean((estimated - true) ** 2)) / true.mean())


def table_scores(table: Floats, truth: Floats) -> ScoreRow:
    """The CPC and the relative error of an (origin, destination) table."""
    return {"cpc": cpc(table, truth), "table_error": relative_rmse(table, truth)}


def flow_scores(flows: Floats, true: Floats) -> ScoreRow:
    """The relative error and the coverage of (3, place) means, lower ends and upper ends.

    The coverage is NaN if there are no intervals.
    """
    mean, lower, upper = flows
    is_covered = np.where(np.isnan(lower), np.nan, (lower <= true) & (true <= upper))
    return {
        "reported_link_error": relative_rmse(mean, true),
        "cp90_links": float(is_covered.mean()),
    }
