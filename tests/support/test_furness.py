import subprocess
import sys

import numpy as np

from ticodm.support.furness import furness_factors
from ticodm.tables.balancing import balance, both_margins

SEED = np.array([[5.0, 1, 0], [2, 7, 1], [0, 0, 0], [1, 3, 9]])
ROWS, COLUMNS = np.array([4.0, 9, 0, 7]), np.array([8.0, 2, 10])


def fitted(rounds, tolerance=0):
    by_row, by_column = furness_factors(SEED, ROWS, COLUMNS, np.ones(3), rounds, tolerance)
    return by_row[:, None] * SEED * by_column


def test_many_rounds_reach_the_exact_fit():
    np.testing.assert_allclose(fitted(200), balance(SEED, both_margins(ROWS, COLUMNS)), atol=1e-7)


def test_a_round_ends_with_the_columns_and_a_tolerance_ends_the_rounds():
    np.testing.assert_allclose(fitted(1).sum(0), COLUMNS)
    gaps = [np.abs(fitted(rounds).sum(1) - ROWS).max() for rounds in (2, 3)]
    np.testing.assert_array_equal(fitted(200, np.mean(gaps)), fitted(3))


def test_a_problem_is_built_without_numba():
    code = "import sys, ticodm.building.build; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
