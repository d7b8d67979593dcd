"""What users have stored must open in every later release. Never regenerate these files."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.posterior.test_run import PROBLEM, Walk, run
from ticodm import open_posterior
from ticodm.posterior.problem_format import problem_digest

STORED = Path(__file__).parent / "version_1"


def test_a_version_1_posterior_opens_whole():
    stored = open_posterior(STORED / "posterior.nc")
    assert stored.variable("table").shape == (1, 7, 3, 3)
    assert stored.variable("level").shape == (1, 7)
    assert stored.draw(6).loc["007"].tolist() == [46, 51, 57]
    assert problem_digest(stored.problem) == problem_digest(PROBLEM)


@pytest.mark.filterwarnings("ignore::ticodm.ConvergenceWarning")
def test_a_version_1_checkpoint_is_taken_up(tmp_path):
    shutil.copytree(STORED / "checkpoint", tmp_path / "checkpoint")
    with pytest.warns(UserWarning, match="another version"):
        resumed = run(tmp_path, Walk(blocks_left=0), draws=7)
    assert np.array_equal(resumed.variable("table"), open_posterior(STORED).variable("table"))
