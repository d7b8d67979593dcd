import os
import subprocess
import sys

import numpy as np

from ticodm.support import compiled
from ticodm.tables.tree import measure_cycles, spanning_tree

DRAW = """
import numpy as np
from ticodm import sample_tables
print(sample_tables(np.arange(1, 7).reshape(2, 3), [5, 900], draws=3, seed=0).tolist())
"""


def test_fresh_and_cached_machine_code_give_the_same_draws(tmp_path):
    def draw():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        return subprocess.check_output([sys.executable, "-c", DRAW], env=environment)

    fresh = draw()
    assert list(tmp_path.rglob("*.nbc"))
    assert draw() == fresh


def test_kernels_left_to_python_give_the_same_answers():
    fitted = np.random.default_rng(0).gamma(0.3, size=(7, 9)).round(2)
    tree = spanning_tree(fitted)
    np.testing.assert_equal(compiled.for_one_call(spanning_tree, fitted.size)(fitted), tree)
    cycles = compiled.for_one_call(measure_cycles, fitted.size)(tree, fitted, 0.0)
    np.testing.assert_equal(cycles, measure_cycles(tree, fitted, 0.0))
