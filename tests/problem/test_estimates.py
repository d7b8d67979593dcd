import numpy as np
import pytest

from ticodm.evidence.estimated_ends import EstimatedEnds
from ticodm.problem.constraints import Blocks, make_constraints
from ticodm.problem.estimates import as_if_exact
from ticodm.problem.problem import Problem
from ticodm.problem.space import Space

TRUTH = np.random.default_rng(0).poisson(np.outer([1, 2, 4, 3, 5, 2], [30, 10, 20, 50, 15, 25]))
MARGINS = TRUTH.sum(1), TRUTH.sum(0)
GROUPS = np.array([0, 0, 0, 1, 1, 1])
COARSE = TRUTH.reshape(2, 3, 2, 3).sum((1, 3))


def problem_of(*observations):
    """Six zones in two groups, whose coarse flows are those of the true table."""
    blocks = Blocks(GROUPS, GROUPS, ("north", "south"), ("north", "south"), COARSE)
    constraints = make_constraints(TRUTH.shape, blocks=blocks)
    space = Space.between("abcdef", "abcdef")
    return Problem(space, constraints, np.ones(TRUTH.shape), observations=observations)


def exact_margins(origins, destinations):
    constraints = as_if_exact(problem_of(EstimatedEnds(origins, destinations, 0.1))).constraints
    np.testing.assert_array_equal(constraints.blocks.trips, COARSE)
    return constraints.origin_totals, constraints.destination_totals


@pytest.mark.parametrize("axes", [(0, 1), (0,), (1,)], ids=["both", "origins", "destinations"])
def test_estimates_that_contradict_the_coarse_flows_move_no_further_than_those_ask(axes):
    errors = [1.2, 1.1, 1.15, 0.9, 0.95, 0.85], [0.8, 0.9, 0.85, 1.1, 1.2, 1.05]
    estimates = [MARGINS[axis] * errors[axis] if axis in axes else None for axis in (0, 1)]
    for axis, margin in enumerate(exact_margins(*estimates)):
        if axis not in axes:
            assert margin is None
            continue
        of_groups = COARSE.sum(1 - axis)
        np.testing.assert_array_equal(np.bincount(GROUPS, margin), of_groups)
        factors = of_groups / np.bincount(GROUPS, estimates[axis])
        assert (np.abs(factors - 1) > 0.05).all()
        # Each group is scaled as a whole. A zone is rounded twice, in up to two blocks.
        np.testing.assert_allclose(margin, estimates[axis] * factors[GROUPS], rtol=0, atol=3)


def test_estimates_that_agree_with_the_coarse_flows_are_unchanged():
    margins = exact_margins(MARGINS[0].astype(float), MARGINS[1].astype(float))
    np.testing.assert_array_equal(margins, MARGINS)


def test_a_problem_with_no_estimates_is_itself():
    problem = problem_of()
    assert as_if_exact(problem) is problem
