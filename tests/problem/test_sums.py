from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy.sparse import csr_array

from ticodm.problem.constraints import TOTAL, make_constraints
from ticodm.problem.problem import Observation, Problem
from ticodm.problem.space import Space
from ticodm.problem.sums import (
    Cells,
    Earlier,
    Exact,
    Gaussian,
    Links,
    Lognormal,
    Margin,
    Poisson,
    Sums,
    Weighted,
)

ENDS = Sums(Margin.of_side(0), np.array([4.0, 6.0]), Lognormal(0.1))
SAMPLE = Sums(Cells(np.ones((2, 2), bool)), np.ones((2, 2)), Poisson())
LINEAR = Sums(Weighted(csr_array(np.ones((1, 4)))), np.array([10.0]), Gaussian(np.ones(1)))
GROUPED = Sums(Cells(SAMPLE.of.covered, (np.zeros(2, int),) * 2), np.ones((1, 1)), Poisson())
NAME = np.array(["a"])

TAKEN = {
    "estimated ends": ENDS,
    "a survey": SAMPLE,
    "a weighted sum": LINEAR,
    "a base table": replace(SAMPLE, earlier=Earlier()),
    "a base table on coarser zones": replace(GROUPED, earlier=Earlier()),
}
REFUSED = {
    "an exact margin": replace(ENDS, error=Exact()),
    "a margin with normal errors": replace(ENDS, error=Gaussian(np.ones(2))),
    "an estimated total": Sums(Margin(TOTAL), np.array([10.0]), Lognormal(0.1)),
    "a counted weighted sum": replace(LINEAR, error=Poisson()),
    "an earlier weighted sum": replace(LINEAR, earlier=Earlier()),
    "a survey on coarser zones": GROUPED,
}


@dataclass(frozen=True)
class Seen(Observation):
    seen: Sums

    def describe(self, problem):
        return "some sums"

    def sums(self, problem):
        return [self.seen]


MALFORMED = {
    "need a problem that is assigned": replace(LINEAR, of=Links(csr_array((1, 1)), NAME, NAME)),
    "must all be finite": replace(LINEAR, values=np.array([np.nan])),
    "need weights of shape": replace(LINEAR, of=Weighted(csr_array(np.ones((1, 3))))),
    "must be above zero": replace(LINEAR, error=Gaussian(np.zeros(1))),
}


def problem_of(sums):
    constraints = make_constraints((2, 2), total=10)
    space = Space.between("ab", "ab")
    return Problem(space, constraints, np.ones((2, 2)), observations=(Seen(sums),))


@pytest.mark.parametrize("name", TAKEN)
def test_sums_that_a_model_takes_are_passed_on(name):
    (observed,) = problem_of(TAKEN[name]).observed_sums
    assert observed.of is TAKEN[name].of and observed.values is TAKEN[name].values


@pytest.mark.parametrize("name", REFUSED)
def test_sums_that_no_model_takes_are_refused(name):
    problem = problem_of(REFUSED[name])
    with pytest.raises(NotImplementedError, match="No model takes these"):
        _ = problem.observed_sums


@pytest.mark.parametrize("message", MALFORMED)
def test_malformed_sums_are_refused(message):
    problem = problem_of(MALFORMED[message])
    with pytest.raises(ValueError, match=message):
        _ = problem.observed_sums
