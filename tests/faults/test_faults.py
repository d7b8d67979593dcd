"""Files that tools of this kind have misread. Each folder has its files and its command."""

import json
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import ticodm
from ticodm.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::ticodm.ConvergenceWarning")

SENT, RECEIVED = [100, 200, 300], [250, 200, 150]

# What each run must hold, and words of the note that says so. Cells are by row and column.
RIGHT = {
    "cells-column-guessed": {"known": {(0, 1): 20, (2, 0): 90}, "note": 'from "volume"'},
    "cost-column-guessed": {"cost": {(0, 0): 3, (0, 2): 15}, "note": 'from "dist"'},
    "empty-zone-no-cost": {"empty": [(2, 2), (0, 2), (2, 1)], "note": "no costs"},
    "fractional-totals": {"sent": SENT, "received": RECEIVED, "note": "rounded"},
    "huge-cost-flattens": {"empty": [(0, 2), (2, 0)], "note": "no route"},
    "long-destination-first": {
        "known": {(1, 0): 60, (0, 1): 10, (2, 0): 30},
        "note": 'origins from "ozone"',
    },
    "margin-column-guessed": {"sent": SENT, "received": RECEIVED, "note": 'from "residents"'},
    "matrix-tablebuilder-pow-rows": {
        "known": {(1, 0): 70, (0, 1): 15},
        "note": "destinations in its rows",
    },
    "matrix-workplace-rows": {
        "known": {(1, 0): 70, (0, 1): 10},
        "note": "destinations in its rows",
    },
    "no-column-option": {"known": {(0, 1): 20, (2, 0): 90}, "note": 'from "all"'},
    "no-diagonal-costs": {"cost": {(0, 0): 4.5, (2, 2): 4.5}, "note": "half the cost"},
    "omx-cost": {"cost": {(0, 0): 18.98, (0, 2): 19.57}, "note": "OMX matrix"},
    "perturbed-total": {"sent": SENT, "note": "perturbation"},
    "row-number-as-id": {"sent": SENT, "note": 'zones from "TAZ"'},
    "tract-columns-as-matrix": {
        "known": {(1, 0): 70, (0, 1): 10, (2, 1): 40},
        "note": 'origins from "h_tract"',
    },
    "unreachable-pairs": {"empty": [(0, 2)], "note": "no route"},
    "visum-o-format": {"known": {(0, 1): 20, (2, 0): 90}, "note": "$O matrix"},
}
REFUSED = {
    "degrees-labelled-metres": "EPSG:27700",
    "fractional-totals": "--round",
    "legacy-korean-garbled": "UTF-8",
}


@pytest.mark.parametrize("fault", RIGHT)
def test_the_run_has_the_right_values_and_says_what_it_read(run, fault):
    result, right = run(fault, *["--round"] * (fault in REFUSED)), RIGHT[fault]
    assert result.exit_code == 0, result.stderr
    posterior = ticodm.open_posterior("run")
    tables = np.stack([posterior.cell_draw(k) for k in range(posterior.draws)])
    for (i, j), trips in (
        right.get("known", {}) | dict.fromkeys(right.get("empty", ()), 0)
    ).items():
        assert (tables[:, i, j] == trips).all()
    for cell, cost in right.get("cost", {}).items():
        assert posterior.problem.cost[cell] == pytest.approx(cost, abs=0.01)
    for name, axis in (("sent", 2), ("received", 1)):
        assert name not in right or (tables.sum(axis) == right[name]).all()
    assert right["note"] in result.stderr and right["note"] in " ".join(posterior.summary["notes"])
    assert "Read cost.csv" in Path("run/report.html").read_text() or fault == "omx-cost"


@pytest.mark.parametrize("fault", REFUSED)
def test_the_refusal_names_the_cause(run, fault):
    result = run(fault)
    assert result.exit_code == 2 and REFUSED[fault] in result.stderr


def test_a_column_is_chosen_on_the_command_line_and_unlisted_origins_are_not_scored(run):
    assert run("no-column-option", "--column", "cells=bus").exit_code == 0
    mean = ticodm.open_posterior("run").mean()
    assert mean.loc["A", "B"] == 12
    Path("truth.csv").write_text("from,to,car,bus\nA,A,1,80\nA,B,1,20\n")
    command = ["score", "run", "--truth", "truth.csv", "--column", "truth=bus"]
    result = CliRunner().invoke(main, command, catch_exceptions=False)
    assert "no rows for 2 of the 3 origins" in result.stderr
    common = np.minimum(mean.loc["A"], [80, 20, 0]).sum() / 100
    assert json.loads(result.stdout)["cpc"] == pytest.approx(common)


def test_a_region_unlike_the_districts_is_told_what_would_help_and_is_covered(run):
    result = run("region-outside-prior", "--draws", "200")
    assert result.exit_code == 0 and "--mean-cost" in result.stderr
    command = ["score", "run", "--truth", "truth.csv"]
    assert json.loads(CliRunner().invoke(main, command).stdout)["cp90"] > 0.75
