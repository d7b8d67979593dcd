import gc
import hashlib
import json
import re
import subprocess
import sys
import warnings
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner
from tqdm import tqdm

import ticodm
from ticodm import api
from ticodm.cli import COMMANDS, main
from ticodm.models import set_up
from ticodm.posterior import chains as time_left

pytestmark = pytest.mark.filterwarnings("ignore::ticodm.ConvergenceWarning")

TRUTH = pd.DataFrame([[30, 5, 2], [8, 20, 0], [3, 9, 40]], ["007", "=B", "C"], ["X", "Y", "Z"])
COST = pd.DataFrame([[1, 3, 5], [2, 1, 4], [5, 3, 1.5]], TRUTH.index, TRUTH.columns)
RUN = "reconstruct --origins o.csv --destinations d.csv --cost c.csv --draws 40 --out run"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TRUTH.sum(axis=1)[::-1].to_csv("o.csv", sep=";", encoding="utf-16", header=False)
    TRUTH.sum().to_csv("d.csv")
    TRUTH.to_csv("truth.csv")
    COST.to_csv("c.csv")


def run(command):
    return CliRunner().invoke(main, command.split(), catch_exceptions=False)


def test_the_command_and_the_function_agree_and_can_be_scored():
    Path("k.csv").write_text("C,Z,40\n")
    assert run(f"{RUN} --cells k.csv --seed 3").exit_code == 0
    summary = Path("run/summary.json").read_text()
    assert hashlib.sha256(Path("o.csv").read_bytes()).hexdigest() in summary

    margins = {"origins": TRUTH.sum(axis=1), "destinations": TRUTH.sum()}
    posterior = ticodm.reconstruct(**margins, cost=COST, cells={("C", "Z"): 40}, draws=40, seed=3)
    table = posterior.draw(7)
    assert table.equals(ticodm.open_posterior("run").draw(7))
    assert table.sum(axis=1).to_dict() == margins["origins"].to_dict()
    assert table.loc["C", "Z"] == 40

    scores = json.loads(run("score run --truth truth.csv").stdout)
    assert list(scores) == ["srmse", "ssi", "mbd", "cp90", "cp99", "crps", "cpc"]
    assert 0 < scores["srmse"] < 1

    folder = posterior.folder
    assert folder.is_dir()
    del posterior
    gc.collect()
    assert not folder.exists()


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"{RUN} --origins absent.csv", "absent.csv"),
        (f"{RUN} --origins truth.csv", "truth.csv"),
        (f"{RUN} --zones c.csv", "c.csv has no shapes"),
        (f"{RUN} --total 5", "total is 5"),
        (f"{RUN} --draws -1", "draws"),
        (f"{RUN} --cores 0", "cores"),
        (f"{RUN} --seed -1", "seed"),
        (f"{RUN} --model overdispersed --prior absent.json", "absent.json"),
        (f"{RUN} --model harris-wilson --prior-scale 2", "overdispersed"),
        (f"{RUN} --out c.csv", "is a file"),
        ("score run --truth truth.csv", "run"),
    ],
)
def test_bad_input_exits_2_with_one_message(command, message):
    result = run(command)
    assert (result.exit_code, result.stdout) == (2, "")
    (line,) = result.stderr.splitlines()
    assert message in line
    assert not Path("run").exists()


def test_warnings_are_plain_and_an_interrupt_says_how_to_resume(monkeypatch):
    def interrupted(*_, **__):
        warnings.simplefilter("always")
        warnings.warn("The chains disagree.", ticodm.ConvergenceWarning, stacklevel=1)
        raise KeyboardInterrupt

    monkeypatch.setattr(api, "sample_problem", interrupted)
    result = run(RUN)
    assert result.exit_code == 130
    assert result.stderr.startswith("Warning: The chains disagree.\n")
    assert "same command" in result.stderr


class PromptBar(tqdm):
    def __init__(self, **options):
        super().__init__(**options | {"delay": 0})


def test_a_long_run_shows_its_progress(monkeypatch):
    assert "Preparing" not in run(RUN).stderr
    monkeypatch.setattr(api, "_SLOW_TO_PREPARE", 9)
    monkeypatch.setattr(set_up, "tqdm", PromptBar)
    monkeypatch.setattr(time_left, "_LEAST_EVIDENCE", 0)
    monkeypatch.setattr(time_left, "_WORTH_SAYING", 0)
    pattern = "Preparing the model for 9 cells.*This run will take about.*40/40"
    assert re.search(pattern, run(RUN).stderr, re.DOTALL)


@pytest.mark.parametrize(("option", "cores"), [("", 3), ("--cores 2", 2)])
def test_it_uses_every_allowed_core_unless_told(monkeypatch, option, cores):
    monkeypatch.setattr("ticodm.support.cores.cpu_count", lambda: 3)
    monkeypatch.setattr(time_left, "_LEAST_EVIDENCE", 0)
    monkeypatch.setattr(time_left, "_WORTH_SAYING", 0)
    assert f"on {cores} cores" in run(f"{RUN} {option}").stderr


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_shows_an_example(command):
    assert f"  ticodm {command}" in run(f"{command} --help").stdout


def test_help_states_the_true_defaults():
    text = " ".join(run("reconstruct --help").stdout.split())
    assert f"[default: {api.DEFAULT_MODEL}]" in text
    assert f"[default: {api.DEFAULT_DRAWS}]" in text
    assert ticodm.__version__ in run("--version").stdout


def test_help_imports_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "ticodm", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "click" in imported
    assert not imported & {"numpy", "pandas", "numba", "snakemake"}
