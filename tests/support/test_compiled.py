import os
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core.compiler import Compiler

import ticodm
from ticodm.support import compiled, linking
from ticodm.support.variates import binomial, exponential, normal, poisson
from ticodm.tables.tree import measure_cycles, spanning_tree

DRAW = """
import sys
import numba
import numpy as np
from ticodm.support import linking
if sys.argv[1] == "stock":
    linking._TESTED_RELEASES.clear()
from ticodm import sample_tables
print(sample_tables(np.arange(1, 7).reshape(2, 3), [5, 900], draws=3, seed=0).tolist())
assert numba.njit(lambda: np.empty(3).size)() == 3  # the user's own Numba code shares callees
"""


def draw_variates(rng, trials, chance, out):
    for k in range(len(out)):
        out[k, 0], out[k, 1] = binomial(rng, trials, chance), poisson(rng, trials * chance)
        out[k, 2], out[k, 3] = normal(rng), exponential(rng)


def test_variates_are_numpys():
    draw, found = numba.njit(draw_variates), np.empty((300, 4))
    for trials, chance in [(0, 0.5), (9, 0.0), (9, 1.0), (12, 0.3), (5000, 0.8), (2**40, 1e-3)]:
        ours, numpys = np.random.default_rng(0), np.random.default_rng(0)
        draw(ours, trials, chance, found)
        for row in found:
            counts = numpys.binomial(trials, chance), numpys.poisson(trials * chance)
            assert tuple(row) == (*counts, numpys.standard_normal(), numpys.standard_exponential())


def test_the_pinned_numba_gets_the_quick_compiler():
    pins = Path(ticodm.__file__).parents[1] / "requirements.txt"
    if f"numba=={numba.__version__}" not in pins.read_text().split():
        pytest.skip("another release of Numba")
    assert linking.compiler_class() is not Compiler


def test_both_compilers_and_the_cache_give_the_same_draws(tmp_path):
    def draw(compiler):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / compiler)}
        return subprocess.check_output([sys.executable, "-c", DRAW, compiler], env=environment)

    assert draw("stock") == draw("quick") == draw("quick")


def test_kernels_left_to_python_give_the_same_answers():
    fitted = np.random.default_rng(0).gamma(0.3, size=(7, 9)).round(2)
    tree = spanning_tree(fitted)
    np.testing.assert_equal(compiled.for_one_call(spanning_tree, fitted.size)(fitted), tree)
    cycles = compiled.for_one_call(measure_cycles, fitted.size)(tree, fitted, 0.0)
    np.testing.assert_equal(cycles, measure_cycles(tree, fitted, 0.0))
