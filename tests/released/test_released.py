"""What a release offered and what it stored must work in every later one.

Each folder here was written by the commit that names it. Never regenerate or edit those files.
"""

import json
import runpy
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import geopandas as gpd
import h5py
import numpy as np
import pandas as pd
import pytest

from ticodm import open_posterior

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
HERE = Path(__file__).parent
PROGRAMS = {
    name: runpy.run_path(str(HERE / name / "program.py"))
    for name in ("639b1e5", "760099e", "94da898")
}
FIRST, SECOND, THIRD = PROGRAMS.values()
POSTERIORS = ["639b1e5/run", *(f"760099e/runs/{name}" for name in SECOND["RUNS"])]
THIRD_RUNS, THIRD_PRIOR = HERE / "94da898/runs", HERE / "94da898/prior.json"
# Each run of 94da898, and the call that made it.
THIRD_CALLS = {
    **{name: partial(THIRD["reconstruct"], inputs=each) for name, each in THIRD["RUNS"].items()},
    "own_prior": partial(THIRD["reconstruct"], inputs=THIRD["RUNS"]["plain"], prior=THIRD_PRIOR),
    **{
        name: partial(THIRD["forecast"], base=THIRD_RUNS / base, scenario=scenario)
        for name, (base, scenario) in THIRD["FORECASTS"].items()
    },
}
# 94da898 forecast from estimated trip ends under another prior than the run's. These are the
# changes that it gives when made to use the run's prior. They replace those in its answers.json.
CORRECTED_CHANGES = json.loads((HERE / "corrected_changes.json").read_text())
WITHOUT_DRAWS = ("expected", "expected_change")
WITH_LINKS = (
    *("counts", "route_shares", "estimated_ends_and_counts", "streets", "new_links"),
    *WITHOUT_DRAWS,
)
IDS = dict.fromkeys(("origin", "destination", "link_id", "from_node", "to_node"), str)
# Each folder that holds a checkpoint, and the call that was interrupted.
UNFINISHED = {
    "639b1e5/run": partial(FIRST["reconstruct"], prior=HERE / "639b1e5/prior.json"),
    "639b1e5/unfinished": FIRST["reconstruct"],
    **{
        f"760099e/unfinished/{name}": partial(SECOND["reconstruct"], inputs=inputs)
        for name, inputs in SECOND["RUNS"].items()
    },
    "760099e/unfinished/own_prior": partial(
        SECOND["reconstruct"], inputs=SECOND["SKIMMED"], prior=HERE / "760099e/prior.json"
    ),
}
BUILT = {
    "639b1e5": "results/village/runs/overdispersed_minutes_both",
    "760099e": "results/village/runs/overdispersed_minutes_bothcellscoarse",
    "94da898": "results/model/runs/overdispersed_network_both",
}
TARGETS = {
    "639b1e5": (
        *("all", "demo", "cambridge", "york", "prior", "own_prior", "validation"),
        *("results/demo/exports/agents-7.csv", "results/demo/exports/square.omx"),
        *("results/demo/costs/network-share.csv", "results/experiments/by_size.png"),
        "edge_corrections",
    ),
    "760099e": (HERE / "760099e/targets.txt").read_text().split(),
    "94da898": (HERE / "94da898/targets.txt").read_text().split(),
}
# Raw files that the user supplies for some of those targets. A dry run does not read them.
SUPPLIED = (
    *("ons/odwp01ew.zip", "segments/ages_west_yorkshire.csv.gz"),
    *(f"segments/modes_{region}.csv.gz" for region in ("manchester", "wales", "west_yorkshire")),
    *("counts/bart/stations.csv.gz", "counts/bart/od.csv.gz"),
)


def command(line):
    subprocess.run([sys.executable, "-m", "ticodm", *line.split()], check=True)


def check_totals(result, folder):
    if folder.endswith("/open"):  # its tables leave out the trips between external zones
        SECOND["check_open"](result)
    else:
        assert result.problem.constraints.admits(result.variable("table"))


@pytest.mark.parametrize("release", PROGRAMS)
def test_its_program_runs(tmp_path, release):
    subprocess.run([sys.executable, HERE / release / "program.py"], cwd=tmp_path, check=True)


@pytest.mark.parametrize("folder", POSTERIORS)
def test_its_posterior_opens_and_is_exported(tmp_path, folder):
    stored = open_posterior(shutil.copytree(HERE / folder, tmp_path / "run"))
    flows = pd.read_csv(HERE / folder / "flows.csv", dtype={"origin": str, "destination": str})
    means = flows.pivot(index="origin", columns="destination", values="mean").fillna(0)
    np.testing.assert_allclose(stored.mean(), means.reindex_like(stored.mean()))
    check_totals(stored, folder)
    agents = pd.read_csv(stored.export(tmp_path / "agents.csv", draw=3))
    assert len(agents) == stored.draw(3).sum(axis=None)


def test_a_posterior_of_639b1e5_keeps_its_problem(tmp_path):
    stored = open_posterior(HERE / "639b1e5/run")
    assert stored.variable("coefficient").shape == (2, 4, 5)
    problem = stored.problem
    assert (problem.observations[0].value, problem.jobs[0]) == (8.2, 36)
    assert problem.geometry.origin_centroids[0].tolist() == [540_500, 255_500]
    assert problem.known_cells.sum() == 1
    assert stored.export(tmp_path / "plans.xml").read_text().count("<person ") == problem.trips


def test_a_posterior_of_760099e_keeps_its_problem_and_segments():
    closed = open_posterior(HERE / "760099e/runs/closed")
    SECOND["check_closed"](closed)
    assert closed.problem.jobs.tolist() == (2 * SECOND["WORKERS"]).tolist()
    assert closed.problem.geometry.origin_centroids[0].tolist() == [540_600, 255_450]


def check_resumed(tmp_path, folder, call):
    """Finish a stored checkpoint, check that its draws were kept, and return the run."""
    (stored,) = (HERE / folder / "checkpoint").iterdir()
    copy = tmp_path / "checkpoint" / stored.name
    copy.mkdir(parents=True)
    # The two chains change places, so that drawing again from the seed cannot give the same draws.
    for block in stored.iterdir():
        _, chain, rest = block.name.split("-", 2)
        shutil.copy(block, copy / f"chain-{1 - int(chain)}-{rest}")
    resumed = call(tmp_path)
    with np.load(stored / "chain-0-block-000001.npz") as block:
        draws = {key.removeprefix("draws/"): block[key] for key in block if "draws/" in key}
    kept = {name: resumed.variable(name)[1] for name in ("table", *draws)}
    if "segment_table" in kept:  # a block has it only for the cells with trips
        kept["segment_table"] = np.moveaxis(kept["segment_table"], 1, -1)[kept["table"] > 0]
    np.testing.assert_equal(kept, draws)
    assert not (tmp_path / "checkpoint").exists()
    return resumed


@pytest.mark.parametrize("folder", UNFINISHED)
def test_its_checkpoint_is_finished_and_its_draws_are_kept(tmp_path, folder):
    check_totals(check_resumed(tmp_path, folder, UNFINISHED[folder]), folder)


def test_a_run_that_639b1e5_began_says_that_it_keeps_the_default_prior_of_then(tmp_path):
    shutil.copytree(HERE / "639b1e5/unfinished", tmp_path, dirs_exist_ok=True)
    resumed = FIRST["reconstruct"](tmp_path).summary
    notes = " ".join(resumed["notes"])
    assert "under the prior england-wales-2011" in notes and "start afresh" in notes
    assert FIRST["reconstruct"](tmp_path).summary["settings"] != resumed["settings"]


@pytest.mark.parametrize("release", PROGRAMS)
def test_its_configuration_builds_and_its_targets_exist(tmp_path, monkeypatch, release):
    program, run = PROGRAMS[release], BUILT[release]
    shutil.copytree(HERE / release / "config", tmp_path / "config")
    (tmp_path / "resources").mkdir()
    monkeypatch.delenv("TICODM_DATA", raising=False)
    monkeypatch.chdir(tmp_path / "resources")
    program["write_files"]()
    monkeypatch.chdir(tmp_path)
    command(f"run --cores 1 {run}/summary.json")
    assert open_posterior(run).draw(0).sum().tolist() == program["WORKERS"].tolist()
    for path in (tmp_path / "resources" / name for name in SUPPLIED):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    command(f"run --dry-run {' '.join(TARGETS[release])}")


def check_as_written(frame, path):
    """The frame has the values of a CSV file, which holds at least six decimals or seven digits."""
    written = pd.read_csv(path, dtype=IDS).fillna(dict.fromkeys(IDS, ""))
    if "origin" in written:  # only the file has the pairs of external zones, which have no trips
        is_external = written[["origin", "destination"]].map(lambda zone: "outside" in zone)
        written = written[~is_external.all(axis=1)].reset_index(drop=True)
    pd.testing.assert_frame_equal(frame, written[list(frame)], check_dtype=False, atol=1e-6)


def answers(name):
    return json.loads((THIRD_RUNS / name / "answers.json").read_text())


@pytest.mark.parametrize("name", THIRD_CALLS)
def test_a_posterior_of_94da898_opens_and_is_exported(tmp_path, name):
    stored = open_posterior(THIRD_RUNS / name)
    assert stored.draws == (0 if name in WITHOUT_DRAWS else 8)
    assert stored.summary == json.loads((THIRD_RUNS / name / "summary.json").read_text())
    check_as_written(stored.flows(), THIRD_RUNS / name / "flows.csv")
    with stored.to_datatree() as tree:
        assert tree["posterior"]["origin"].to_numpy().tolist() == stored.mean().index.tolist()
    with h5py.File(stored.export(tmp_path / "flows.omx")) as file:
        np.testing.assert_allclose(file["data/mean"], stored.mean(), rtol=1e-6)
    if stored.draws:
        agents = pd.read_csv(stored.export(tmp_path / "agents.csv", draw=3))
        assert len(agents) == stored.draw(3).sum(axis=None)


@pytest.mark.parametrize("name", ["plain", "streets", "new_zone"])
def test_a_posterior_of_94da898_keeps_its_map(tmp_path, name):
    stored = open_posterior(THIRD_RUNS / name)
    zones = gpd.read_file(stored.export(tmp_path / "flows.gpkg"), layer="zones")
    first = zones.set_index("zone").to_crs(27700).geometry["1"]
    assert first.bounds == pytest.approx(THIRD["BOXES"][0].bounds, abs=1)
    plans = stored.export(tmp_path / "plans.xml").read_text()
    assert plans.count("<person ") == stored.draw(0).sum(axis=None)


@pytest.mark.parametrize("name", ["streets", "expected", "expected_change"])
def test_a_posterior_of_94da898_keeps_its_segments(name):
    stored = open_posterior(THIRD_RUNS / name)
    assert list(stored.segments) == ["car", "walk"]
    walkers = THIRD["RUNS"]["streets" if name == "streets" else "expected"]["segments"]["walk"]
    leaving = stored.segment("walk").mean().sum(axis=1)
    np.testing.assert_allclose(leaving[THIRD["AREA"]], walkers[THIRD["AREA"]], rtol=1e-3)


@pytest.mark.parametrize("name", WITH_LINKS)
def test_a_posterior_of_94da898_keeps_its_links_and_routes(name):
    stored, selected = open_posterior(THIRD_RUNS / name), answers(name)["select_link"]
    check_as_written(stored.links(), THIRD_RUNS / name / "links.csv")
    pairs = stored.select_link(selected["link"]), pd.DataFrame(selected["pairs"])
    pd.testing.assert_frame_equal(*pairs, check_dtype=False)


@pytest.mark.parametrize("name", THIRD["FORECASTS"])
def test_a_forecast_of_94da898_keeps_its_changes(name):
    stored = open_posterior(THIRD_RUNS / name)
    check_as_written(stored.change().drop(columns="before"), THIRD_RUNS / name / "change.csv")
    pd.testing.assert_frame_equal(stored.change("totals"), pd.DataFrame(answers(name)["totals"]))
    if name in WITH_LINKS:
        headings = {"mean": "change", "lower": "change_lower", "upper": "change_upper"}
        links = stored.change("links").drop(columns="before").rename(columns=headings)
        check_as_written(links, THIRD_RUNS / name / "links.csv")


@pytest.mark.parametrize("name", THIRD_CALLS)
def test_a_run_of_94da898_is_forecast_from_and_reported(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(THIRD_RUNS / name, "base")
    shutil.copy(THIRD_PRIOR, "prior.json")
    line = "forecast base --cost-factor 1.2 --cores 1" + " --prior prior.json" * (
        name == "own_prior"
    )
    THIRD["command"](f"{line} --drift 0 --draws 0 --out expected")
    then = np.array(CORRECTED_CHANGES.get(name, answers(name)["change_if_costs_rise"]))
    change = open_posterior("expected").change()["mean"]
    np.testing.assert_allclose(change, then, atol=0.01 * np.abs(then).max())

    THIRD["command"](f"{line} --out future")
    future = open_posterior("future")
    assert future.draws == open_posterior("base").draws and future.change()["mean"] @ then > 0
    assert Path("future/report.html").is_file()
    assert Path("future/links.csv").is_file() == (name in WITH_LINKS)


@pytest.mark.parametrize("name", sorted(THIRD_CALLS.keys() - {*WITHOUT_DRAWS, *THIRD["FORECASTS"]}))
def test_a_checkpoint_of_94da898_is_finished_and_its_draws_are_kept(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    THIRD["write_files"]()
    resumed = check_resumed(tmp_path / "run", f"94da898/unfinished/{name}", THIRD_CALLS[name])
    whole = open_posterior(THIRD_RUNS / name)
    assert resumed.mean().index.equals(whole.mean().index) and resumed.draws == whole.draws
    if not name.startswith("estimated_ends") and name != "school":
        leaving = [run.draw(0).sum(axis=1)[THIRD["AREA"]].tolist() for run in (resumed, whole)]
        assert leaving[0] == leaving[1]


@pytest.mark.parametrize("name", ["new_zone", "new_links"])
def test_a_forecast_that_94da898_began_is_finished(tmp_path, monkeypatch, name):
    """Its checkpoint is named by the source code too, so any later version draws it afresh."""
    monkeypatch.chdir(tmp_path)
    THIRD["write_files"]()
    finished = THIRD_CALLS[name](shutil.copytree(HERE / "94da898/unfinished" / name, "run"))
    whole = open_posterior(THIRD_RUNS / name)
    assert finished.draws == whole.draws
    for axis in (2, 3):
        np.testing.assert_equal(*(run.variable("table").sum(axis) for run in (finished, whole)))
