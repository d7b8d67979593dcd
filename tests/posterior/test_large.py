"""What only a large table does, on a small one whose limits are lowered."""

import geopandas as gpd
import h5py
import numpy as np
import pandas as pd
import pytest
import shapely

from tests.problems import build_problem
from tests.runs import Poisson
from ticodm import open_posterior
from ticodm.exports.formats import ExportOptions, write_export
from ticodm.models.sampler import Sampler
from ticodm.posterior.posterior import highest_mass, interval_ends, sorted_by_cell
from ticodm.posterior.problem_format import problem_digest
from ticodm.posterior.run import run_chain, run_sampler
from ticodm.posterior.scores import crps, score, srmse, ssi

pytestmark = pytest.mark.filterwarnings("ignore::ticodm.ConvergenceWarning")
IDS = [f"z,{k:02}" for k in range(23)]
ZONES = gpd.GeoSeries([shapely.box(5e5 + k, 2e5, 5e5 + k + 1, 2e5 + 1) for k in range(23)], IDS)
MEANS = np.diag(np.geomspace(1, 1e5, 23)) + 0.02
MEANS[5] = 0


def run(folder, monkeypatch, *, is_large):
    monkeypatch.setattr("ticodm.posterior.checkpoint._CELLS_PER_BLOCK", 1)
    monkeypatch.setattr("ticodm.posterior.store.VALUES_PER_PIECE", 16 * 23 * 5)
    if is_large:
        monkeypatch.setattr("ticodm.posterior.checkpoint._SPARSE_FROM_CELLS", 100)
        monkeypatch.setattr("ticodm.posterior.posterior.MOST_LISTED_PAIRS", 100)
        monkeypatch.setattr("ticodm.problem.constraints.LARGE_CELLS", 100)
        monkeypatch.setattr("ticodm.posterior.problem_format.LARGE_CELLS", 100)
    problem = build_problem(total=100, zones=ZONES.set_crs("EPSG:27700"))
    sampler = Sampler("poisson", problem, Poisson(MEANS, problem.constraints, "table"))
    run_chain(sampler, folder, 0, draws=16, seed=0)
    with np.load(max(folder.glob("checkpoint/*/*.npz"))) as block:
        assert ("draws/table" not in block) == is_large
    stored = run_sampler(sampler, folder, draws=16, seed=0)
    assert problem_digest(stored.problem) == problem_digest(problem)
    assert np.array_equal(stored.problem.cost, problem.cost)
    return stored


def test_it_stores_less_and_gives_back_the_same(tmp_path, monkeypatch):
    whole = run(tmp_path / "whole", monkeypatch, is_large=False)
    large = run(tmp_path / "large", monkeypatch, is_large=True)
    assert np.array_equal(whole.variable("table"), large.variable("table"))

    every, listed = (pd.read_csv(each.folder / "flows.csv") for each in (whole, large))
    assert len(listed) < len(every) == 23 * 23
    pd.testing.assert_frame_equal(listed, every[every["mean"] > 0].reset_index(drop=True))
    assert "leaves out" in large.summary["notes"][-1]

    with h5py.File(large.path) as file:
        assert not {"cost", "known"} & set(file["constant_data"])
    assert large.problem.constraints.free.all()
    pd.testing.assert_frame_equal(open_posterior(large.folder).flows(), listed, check_dtype=False)


def test_its_desire_lines_keep_the_exported_draw_whole(tmp_path, monkeypatch):
    large = run(tmp_path / "large", monkeypatch, is_large=True)
    monkeypatch.setattr("ticodm.exports.geopackage._MOST_LINES", 10)
    assert "is large" in write_export("gpkg", large, ExportOptions([3]), tmp_path / "f.gpkg")
    lines, table = gpd.read_file(tmp_path / "f.gpkg", layer="desire_lines"), large.cell_draw(3)
    assert len(lines) == ((table > 0) | (large.cell_means() >= 0.5)).sum()
    assert lines["draw_3"].sum() == table.sum()


@pytest.mark.parametrize("level", [0.1, 0.5, 0.7, 0.9, 1])
def test_intervals_of_cells_that_are_mostly_empty_need_no_sorting(level):
    draws = np.random.default_rng(0).poisson(np.geomspace(0.01, 3, 500), (2, 5, 500))
    assert np.array_equal(interval_ends(draws, level), highest_mass(sorted_by_cell(draws), level))


def test_scores_count_the_empty_cells_that_they_skip(tmp_path, monkeypatch):
    large = run(tmp_path, monkeypatch, is_large=True)
    truth = np.random.default_rng(1).poisson(1.2 * MEANS)
    truth[7] = -1
    tables, true = np.delete(large.variable("table"), 7, 2), np.delete(truth, 7, 0)
    mean, (lower, upper) = tables.mean((0, 1)), interval_ends(tables, 0.9)
    expected = {
        "srmse": srmse(mean, true),
        "ssi": ssi(mean, true),
        "mbd": np.abs(tables - true).sum() / 16 / 2,
        "cp90_free": ((lower <= true) & (true <= upper)).mean(),
        "crps": crps(sorted_by_cell(tables), true.ravel()).mean(),
    }
    found = score(large, truth)
    assert {name: found[name] for name in expected} == pytest.approx(expected)
