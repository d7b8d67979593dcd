"""What a release offered and what it stored must work in every later one.

Each folder here was written by the commit that names it. Never regenerate or edit those files.
"""

import runpy
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ticodm import open_posterior

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
HERE = Path(__file__).parent
PROGRAMS = {
    name: runpy.run_path(str(HERE / name / "program.py")) for name in ("639b1e5", "760099e")
}
FIRST, SECOND = PROGRAMS.values()
POSTERIORS = ["639b1e5/run", *(f"760099e/runs/{name}" for name in SECOND["RUNS"])]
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
}
TARGETS = {
    "639b1e5": (
        *("all", "demo", "cambridge", "york", "prior", "own_prior", "validation"),
        *("results/demo/exports/agents-7.csv", "results/demo/exports/square.omx"),
        *("results/demo/costs/network-share.csv", "results/experiments/by_size.png"),
        "edge_corrections",
    ),
    "760099e": (HERE / "760099e/targets.txt").read_text().split(),
}
# Raw files that the user supplies for some of those targets. A dry run does not read them.
SUPPLIED = (
    *("ons/odwp01ew.zip", "segments/ages_west_yorkshire.csv.gz"),
    *(f"segments/modes_{region}.csv.gz" for region in ("manchester", "wales", "west_yorkshire")),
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


@pytest.mark.parametrize("folder", UNFINISHED)
def test_its_checkpoint_is_finished_and_its_draws_are_kept(tmp_path, folder):
    (stored,) = (HERE / folder / "checkpoint").iterdir()
    copy = tmp_path / "checkpoint" / stored.name
    copy.mkdir(parents=True)
    # The two chains change places, so that drawing again from the seed cannot give the same draws.
    for block in stored.iterdir():
        _, chain, rest = block.name.split("-", 2)
        shutil.copy(block, copy / f"chain-{1 - int(chain)}-{rest}")
    resumed = UNFINISHED[folder](tmp_path)
    with np.load(stored / "chain-0-block-000001.npz") as block:
        draws = {key.removeprefix("draws/"): block[key] for key in block if "draws/" in key}
    kept = {name: resumed.variable(name)[1] for name in ("table", *draws)}
    if "segment_table" in kept:  # a block has it only for the cells with trips
        kept["segment_table"] = np.moveaxis(kept["segment_table"], 1, -1)[kept["table"] > 0]
    np.testing.assert_equal(kept, draws)
    check_totals(resumed, folder)
    assert not (tmp_path / "checkpoint").exists()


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
        path.parent.mkdir(exist_ok=True)
        path.touch()
    command(f"run --dry-run {' '.join(TARGETS[release])}")
