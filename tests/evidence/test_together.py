"""All the kinds of evidence at once."""

import json

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import ticodm
from tests.evidence.region import (
    AREA,
    BANDS,
    EARLIER,
    IDS,
    SURVEY,
    TRUTH,
    ZONES,
    frame,
    problem_of,
    tables_of,
)
from ticodm.cli import main
from ticodm.evidence.survey import Survey
from ticodm.posterior.problem_format import problem_digest


@pytest.mark.filterwarnings("ignore:.*conflicts with")
@settings(max_examples=30, deadline=None, derandomize=True, phases=[Phase.generate])
@given(
    seed=st.integers(0, 1000),
    share=st.sampled_from([0.002, 0.05, 1]),
    rate=st.sampled_from([0.1, 0.9]),
    totals=st.sampled_from(["both", "rows", "columns", "total"]),
    setting=st.sampled_from(["closed", "area", "open"]),
    inputs=st.sets(st.sampled_from(["base", "survey", "bands", "cells", "within_share"])),
    has_blocks=st.booleans(),
)
def test_every_draw_meets_every_constraint(seed, share, rate, totals, setting, inputs, has_blocks):
    rng, ids = np.random.default_rng(seed), IDS[:10]
    table = rng.binomial(TRUTH, share) + np.eye(25, dtype=int)
    truth = frame(table).loc[ids, ids]
    offered = {
        "base": frame(rng.binomial(EARLIER, share) + np.eye(25)) * 0.37,
        "survey": (truth * 0 + np.maximum(rng.binomial(truth, rate), np.eye(10))).astype(int),
        "bands": BANDS,
        "cells": truth.where(rng.random((10, 10)) < 0.2),
        "within_share": 0.99 * np.trace(truth) / frame(table).loc[ids].sum(axis=None),
    }
    stated = {name: offered[name] for name in inputs} | {"zones": ZONES[ids]}
    whole, has_rows = frame(table) if setting == "open" else truth, setting == "open"
    stated["origins"] = whole.sum(axis=1)[ids] if has_rows or totals in ("both", "rows") else None
    stated["destinations"] = whole.sum()[ids] if totals in ("both", "columns") else None
    stated["total"] = truth.sum(axis=None) if totals == "total" and not has_rows else None
    stated |= {"open": setting == "open", "area": ids[:6] if setting == "area" else None}
    if has_blocks:
        groups = {zone: f"g{k // 4}" for k, zone in enumerate(ids)}
        flows = truth.groupby(groups).sum().T.groupby(groups).sum().T
        stated |= {"coarse_flows": flows, "groups": groups}
    problem = problem_of(**stated)
    assert bool(problem.constraints.blocks) == has_blocks
    tables = tables_of(problem, 3)
    assert problem.constraints.admits(tables)
    if survey := problem.observation(Survey):
        assert (tables >= survey.counts).all()


@pytest.mark.filterwarnings("ignore::ticodm.ConvergenceWarning")
def test_the_command_reads_stores_and_reports_every_kind(tmp_path):
    files = {"origins": TRUTH.sum(axis=1), "destinations": TRUTH.sum(), "bands": BANDS}
    files["base"] = EARLIER.rename(index={"z06": "old"}, columns={"z06": "old"}) / 8
    files["survey"] = SURVEY.stack().rename_axis(["origin", "destination"]).rename("trips")
    arguments = ["reconstruct", "--out", str(tmp_path / "run"), "--draws", "8", "--base-drift", "2"]
    for name, data in files.items():
        data.to_csv(tmp_path / f"{name}.csv", index_label=None if name == "survey" else "zone")
    (tmp_path / "base-zones.csv").write_text("then,now\nold,z06\n")
    (tmp_path / "area.csv").write_text("\n".join(AREA))
    ZONES.rename_axis("zone").to_file(tmp_path / "zones.gpkg")
    for path in sorted(tmp_path.iterdir()):
        arguments += [f"--{path.stem}", str(path)]
    done = CliRunner().invoke(main, arguments)
    assert done.exit_code == 0, done.output
    stored = ticodm.open_posterior(tmp_path / "run").problem
    same = problem_of(area=AREA, base=EARLIER, base_drift=2, survey=SURVEY, bands=BANDS)
    assert problem_digest(stored) == problem_digest(same)
    summary = json.loads((tmp_path / "run" / "summary.json").read_text())
    assert {"base", "base_zones", "survey", "bands"} <= set(summary["inputs"])
    page = (tmp_path / "run" / "report.html").read_text()
    for words in ("A base table that counts as", "A survey of", "Into the area", "7+ kilometres"):
        assert words in page
