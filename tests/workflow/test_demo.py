"""The demo town through every rule, with one run of each kind, and what then reruns."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr

from ticodm.study.home import HOME

JOINT = {"model": "harris-wilson", "constraints": "both10", "intensity": "total", "noise": "high"}
RUN = "results/demo/runs/harris-wilson_network_both10_total_high"
CONFIG = {
    "draws": 40,
    "run_lists": {"two": [{"model": "ipf"}, JOINT | {"options": {"keep_intensity": True}}]},
    "overrides": {"demo": {"costs": {"network": {"runs": ["two"]}, "straight": {"runs": []}}}},
}
METRICS = "results/demo/metrics.csv"
SCORING = {"scores", "metrics"}


@pytest.fixture(scope="module")
def demo(shared_study):
    shared_study.write("config/config.yaml", CONFIG)
    shared_study.run(METRICS)
    return shared_study


def test_metrics_have_the_promised_columns_and_beat_an_even_table(demo):
    rows = demo.rows(METRICS)
    assert ",".join(rows[0]).startswith(
        "model,cost,constraints,intensity,noise,quantity,basis_size,mbd,ssi,srmse,cp99,"
        "rhat_max,ess_min"
    )
    joint = {row["quantity"]: row for row in rows if row["model"] == "harris-wilson"}
    assert joint["intensity"]["basis_size"] == joint["intensity"]["mbd"] == ""
    assert 0 < int(joint["table"]["basis_size"]) < 24 * 23 * 8 * 7 / 4
    truth = np.load(demo.path / "results/demo/inputs/truth.npy")
    assert 0 < float(joint["table"]["srmse"]) < truth.std() / truth.mean()
    assert {row["data"] for row in rows} == {"synthetic"}


def test_a_run_meets_its_constraints_and_says_that_it_is_synthetic(demo):
    truth = np.load(demo.path / "results/demo/inputs/truth.npy")
    tables = xr.load_dataset(demo.path / RUN / "posterior.nc", group="posterior")["table"].values
    assert (tables.sum(-1) == truth.sum(1)).all()
    assert (tables.sum(-2) == truth.sum(0)).all()
    assert (tables == truth).all((0, 1)).sum() >= round(0.1 * truth.size)
    notes = json.loads((demo.path / RUN / "summary.json").read_text())["notes"]
    assert any(note.startswith("SYNTHETIC") for note in notes)


def test_a_second_build_has_nothing_to_do(demo):
    assert demo.planned(METRICS) == set()


@pytest.mark.parametrize(
    ("setting", "rules"),
    [
        ("draws=44", {"sample"}),
        (
            "network={measure: time}",
            {"route_costs", "edge_correction", "problem", "log_z", "sample"} | {"mode_costs"},
        ),
    ],
)
def test_a_setting_reruns_just_what_depends_on_it(demo, setting, rules):
    assert demo.planned(METRICS, "--config", setting) == rules | SCORING


@pytest.mark.parametrize(
    ("module", "reruns", "spares"),
    [
        ("models/harris_wilson/tuned.py", "harris-wilson_network", ["ipf_network_both/summary"]),
        ("posterior/scores.py", "metrics/network.csv", ["summary.json", "network.npz"]),
    ],
)
def test_a_module_reruns_just_what_depends_on_it(demo, tmp_path, module, reruns, spares):
    for name in ("ticodm", "workflow", "config"):
        shutil.copytree(HOME / name, tmp_path / name)
    for name in ("Snakefile", "environment.yml"):
        shutil.copy2(HOME / name, tmp_path / name)
    with (tmp_path / "ticodm" / module).open("a") as source:
        source.write("# edited\n")
    plan = demo.run(METRICS, "--dry-run", env={"PYTHONPATH": str(tmp_path)})
    outputs = " ".join(line for line in plan.splitlines() if line.startswith("    output: "))
    assert reruns in outputs
    assert not [name for name in [*spares, "problems/", "log_z/"] if name in outputs]


def test_the_default_target_skips_cities_that_need_a_download(demo):
    plan = demo.run("--dry-run")
    assert "snakemake --cores N cambridge" in plan
    assert "rule download" not in plan
    assert "results/cambridge" not in plan
