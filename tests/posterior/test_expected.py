"""Runs with no draws."""

import json
from pathlib import Path

import geopandas as gpd
import h5py
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import ticodm
from tests.models.layers.towns import NAMES, totals, town
from tests.problems import build_problem
from tests.runs import Poisson
from ticodm.cli import main
from ticodm.models.sampler import Sampler
from ticodm.posterior.run import run_sampler

ZONES, FLOWS = town()
STARTS, ENDS = totals(FLOWS)
TRUTH = FLOWS.sum(axis=1).unstack()
MARGINS = {"origins": TRUTH.sum(axis=1), "destinations": TRUTH.sum()}
AREA = ["z05", "z06", "z09", "z10"]
RUN = "reconstruct --origins o.csv --destinations d.csv --zones z.gpkg --draws 0"


def command(text):
    return CliRunner().invoke(main, text.split(), catch_exceptions=False)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("expected"))
        MARGINS["origins"].to_csv("o.csv")
        MARGINS["destinations"].to_csv("d.csv")
        TRUTH.to_csv("truth.csv")
        ZONES.to_file("z.gpkg")
        assert "the expected table" in command(f"{RUN} --base truth.csv --out run").stdout
        return Path.cwd()


@pytest.fixture
def result(folder, monkeypatch):
    monkeypatch.chdir(folder)
    return ticodm.open_posterior("run")


class Known(Poisson):
    has_expected_table = True

    def expected_table(self):
        return self.means

    def start(self, rng):
        raise AssertionError("Nothing may be drawn.")

    check_tables = start


def test_the_files_hold_one_fractional_table_that_meets_the_totals(result):
    mean, flows = result.mean(), pd.read_csv("run/flows.csv")
    assert np.allclose(mean.sum(axis=1), MARGINS["origins"])
    assert np.allclose(mean.sum(), MARGINS["destinations"])
    assert np.allclose(flows["mean"], mean.stack(), rtol=1e-11) and (mean % 1).any(axis=None)
    assert flows[["lower", "upper"]].isna().all(axis=None)
    pd.testing.assert_frame_equal(result.flows(), flows, check_dtype=False)
    sums = result.sums(AREA).iloc[0]
    assert sums["mean"] == pytest.approx(TRUTH.loc[AREA].sum(axis=None))
    assert sums[["lower", "upper"]].isna().all()
    summary = result.summary
    assert result.draws == summary["draws"] == 0 and not summary["warnings"]
    assert summary["rhat_max"] is summary["ess_min"] is summary["table_check"] is None
    with result.to_datatree() as tree:
        assert np.array_equal(tree.posterior["expected_table"][0, 0], mean)
    assert "only the expected table" in result._repr_html_()
    assert not Path("run/checkpoint").exists()


def test_the_report_and_the_scores_claim_no_intervals(result):
    page = Path("run/report.html").read_text().partition("<script")[0]
    assert "one expected table" in page and "Your evidence against the fit" in page
    assert "90% interval" not in page and "effective draws" not in page
    scores = json.loads(command("score run --truth truth.csv").stdout)
    assert [name for name, value in scores.items() if value is not None] == ["srmse", "ssi", "cpc"]
    error = np.sqrt(((result.mean() - TRUTH) ** 2).mean(axis=None))
    assert scores["srmse"] == pytest.approx(error / TRUTH.mean(axis=None))


def test_exports_hold_the_mean_alone_and_can_be_made_again(result):
    mean = result.mean().to_numpy()
    for name, options in 2 * [("a.omx", {}), ("b.omx", {"square": True})]:
        with h5py.File(result.export(name, **options)) as file:
            assert list(file["data"]) == ["mean"] and np.array_equal(file["data/mean"], mean)
    for _ in range(2):
        lines = gpd.read_file(result.export("a.gpkg"), layer="desire_lines")
        listed = np.loadtxt(result.export("a.fma"), comments="*", skiprows=6)
    assert list(lines) == ["origin", "destination", "cost", "mean", "geometry"]
    assert lines["mean"].sum() == pytest.approx(mean.sum())
    assert listed[:, 2] == pytest.approx(mean[mean >= 5e-5], abs=1e-4)


@pytest.mark.parametrize(
    "options",
    ["agents --out x.csv", "matsim --out x.xml", "omx --draw 0 --out x.omx"],
)
def test_an_export_that_needs_draws_is_refused(result, options):
    refused = command(f"export run --format {options}")
    (line,) = refused.stderr.splitlines()
    assert refused.exit_code == 2 and "--draws 0" in line and not list(Path().glob("x.*"))


def test_methods_and_models_that_need_draws_refuse(result):
    for method in (result.draw, result.interval, lambda: result.variable("table")):
        with pytest.raises(ticodm.InputError, match="again with draws"):
            method()
    refused = command(f"{RUN} --model harris-wilson --out other")
    assert refused.exit_code == 2 and "cannot take --draws 0" in refused.stderr
    assert not Path("other").exists()


def test_a_large_table_lists_its_larger_flows_and_nothing_is_drawn(tmp_path, monkeypatch):
    monkeypatch.setattr("ticodm.posterior.posterior.MOST_LISTED_PAIRS", 100)
    means, problem = np.diag(np.arange(16.0) + 1) + 0.009, build_problem(total=138, zones=ZONES)
    sampler = Sampler("known", problem, Known(means, problem.constraints, "table"))
    stored = run_sampler(sampler, tmp_path, draws=0, seed=0)
    assert np.array_equal(stored.cell_means(), means)
    assert len(pd.read_csv(tmp_path / "flows.csv")) == 16
    assert "They have 2 trips in all" in stored.summary["notes"][-1]


@pytest.mark.parametrize("ends", [(STARTS, None), (None, ENDS), (STARTS, ENDS)])
@pytest.mark.parametrize(
    "given",
    [MARGINS, {"cells": TRUTH}, {"area": AREA}, {"open": True, "origins": MARGINS["origins"]}],
    ids=["margins", "known", "area", "open"],
)
def test_segments_meet_their_totals_and_external_pairs_are_left_out(given, ends):
    found = ticodm.reconstruct(
        zones=ZONES, segments=ends[0], destination_segments=ends[1], draws=0, **given
    )
    mean, inside = found.mean().to_numpy(), found.problem.space.inside
    split = np.stack([found.segment(name).mean() for name in NAMES])
    assert np.allclose(split.sum(0), mean) and not mean[inside[0].stop :, inside[1].stop :].any()
    assert found.summary["trips"] == round(mean.sum())
    for axis, wanted, zones, own in zip((2, 1), ends, found.zones, inside, strict=True):
        if wanted is not None:
            assert np.allclose(split.sum(axis)[:, own].T, wanted.loc[list(zones[own])], atol=0.01)


def test_an_open_area_with_segments_has_a_report_and_exports(result):
    STARTS.to_csv("modes.csv")
    Path("area.csv").write_text("\n".join(["zone", *AREA]))
    assert command(f"{RUN} --segments modes.csv --area area.csv --out modes").exit_code == 0
    page = Path("modes/report.html").read_text().partition("<script")[0]
    assert "Who stays" in page and "Mode share" in page and "90% interval" not in page
    with h5py.File(ticodm.open_posterior("modes").export("modes.omx")) as file:
        assert len(file["data"]) == 5 and "mean_Bus" in file["data"]


def test_segments_that_no_split_can_meet_are_said_to_be_unused():
    ids = ["z00", "z01"]
    starts = pd.DataFrame({"Bus": [9, 1], "Bicycle": [1, 9]}, ids)
    found = ticodm.reconstruct(
        zones=ZONES[:2],
        cells=pd.DataFrame([[9, 1], [1, 9]], ids, ids).iloc[:1],
        segments=starts,
        destination_segments=starts[::-1].set_axis(ids),
        draws=0,
    )
    assert any("--segments is not used" in note for note in found.summary["notes"])
    with pytest.raises(ticodm.InputError, match="no segments"):
        found.segment("Bus")
