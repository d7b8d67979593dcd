"""True evidence that once made the table worse."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import ticodm
from ticodm.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::ticodm.ConvergenceWarning")


@pytest.fixture
def run(tmp_path, monkeypatch):
    def invoke(case, *more):
        """The draws of the area's own pairs, and the run's notes."""
        monkeypatch.chdir(shutil.copytree(Path(__file__).parent / "cases" / case, tmp_path / case))
        result = CliRunner().invoke(main, [*Path("cmd.txt").read_text().split()[1:], *more])
        assert result.exit_code == 0, result.output
        posterior = ticodm.open_posterior("run")
        problem, tables = posterior.problem, np.asarray(posterior.variable("table"))
        ids = list(problem.origins[problem.space.inside[0]])
        tables = tables.reshape(-1, *problem.shape)[:, *problem.space.inside]
        return tables, ids, " ".join(posterior.summary["notes"])

    return invoke


def matrix(name, ids):
    return pd.read_csv(name, index_col=0).rename(index=str).loc[ids, ids].to_numpy()


def test_the_bins_of_a_skim_are_met(run):
    tables, ids, notes = run("bands-from-skim-worse")
    truth, mean = matrix("truth.csv", ids), tables.mean(0)
    bins = np.digitize(matrix("km.csv", ids), [1, 2, 3, 4, 5, 6, 8, 10]).ravel()
    given = pd.read_csv("bands.csv", index_col=0).iloc[0]
    assert np.bincount(bins, mean.ravel()) == pytest.approx(given.tolist(), rel=0.03, abs=8)
    # Without the bands the error is 0.55.
    assert np.sqrt(np.mean((mean - truth) ** 2)) / truth.mean() < 0.55
    assert np.trace(mean) / mean.sum() == pytest.approx(np.trace(truth) / truth.sum(), abs=0.03)
    assert "read as bins of the cost, in kilometres" in notes


@pytest.mark.filterwarnings("ignore:The base table conflicts")
def test_a_base_tells_how_many_trips_stay_in_an_open_area(run):
    tables, ids, notes = run("open-base-staying-share", "--draws", "200")
    lower, upper = np.quantile(tables.sum((1, 2)), [0.05, 0.95])
    assert lower < matrix("base.csv", ids).sum() < upper < 1.15 * lower
    assert "a --base-drift below 1 follows the base more closely" in notes
