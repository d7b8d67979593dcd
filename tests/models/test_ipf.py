import numpy as np
import pytest

from tests.oracles import run_chains, small_problem
from ticodm.models.ipf import gravity
from ticodm.models.registry import make_sampler
from ticodm.tables.balancing import balance, both_margins


def test_fitting_keeps_odds_ratios_and_meets_both_margins():
    seed = np.random.default_rng(0).lognormal(size=(4, 3))
    fitted = balance(seed, both_margins([1, 2, 3, 4], [5, 3, 2]))
    assert fitted.sum(1) == pytest.approx([1, 2, 3, 4])
    assert fitted.sum(0) == pytest.approx([5, 3, 2])
    assert np.diff(np.diff(np.log(fitted / seed), axis=0), axis=1) == pytest.approx(0, abs=1e-12)


def test_the_table_is_the_fitted_gravity_model_rounded():
    table = np.random.default_rng(0).poisson(6, (30, 12))
    problem = small_problem(table.shape, origins=table.sum(1), destinations=table.sum(0))
    rounded = run_chains(make_sampler("ipf", problem), 1)["table"][0, 0]
    error = np.abs(rounded - balance(1 / problem.cost, both_margins(table.sum(1), table.sum(0))))
    assert problem.constraints.admits(rounded)
    assert error.max() < 2 and error.mean() < 0.35


def test_a_zero_cost_becomes_half_the_nearest():
    problem = small_problem((1, 3), jobs=[1, 1, 1], total=70)
    problem = type(problem)(**vars(problem) | {"cost": [[0, 2, 4]]})
    assert gravity(problem) == pytest.approx(np.array([[40, 20, 10]]))
