"""A city that has a model's network and counts, and no zones."""

import json
import re

import pytest

from tests.network.test_model_networks import LINKS, NODES
from ticodm.evidence.traffic_counts import TrafficCounts
from ticodm.posterior.problem_format import load_problem

CITY = {
    "origins": "m/ends.csv",
    "destinations": "m/ends.csv",
    "network": "m",
    "counts": "m/counts.csv",
    "count_factor": 1,
    "draws": 40,
    "runs": ["quick"],
}
LINKS_CSV, OTHER = "results/model/links.csv", "results/model/runs/ipf_network_both/summary.json"


def test_counts_go_to_the_main_run_and_each_file_reruns_only_what_reads_it(study):
    study.write("config/cities/model.yaml", CITY)
    study.write("resources/m/link.csv", LINKS)
    study.write("resources/m/node.csv", NODES)
    study.write("resources/m/ends.csv", [["zone", "trips"], [1, 300], [2, 300]])
    study.write("resources/m/counts.csv", [["from_node", "to_node", "count"], ["b", "c", 100]])
    study.run(LINKS_CSV, OTHER)
    counted = next(row for row in study.rows(LINKS_CSV) if row["count"])
    assert (counted["link_id"], counted["from_node"]) == ("2", "b")
    assert float(counted["lower"]) < 100 < float(counted["upper"]) < 130
    notes = json.loads((study.path / OTHER).read_text())["notes"]
    assert any(note.startswith("`counts` is not used") for note in notes)

    study.write("resources/m/counts.csv", [["from_node", "to_node", "count"], ["b", "c", 90]])
    plan = re.findall(r"^(?:local)?rule (\S+):$", study.run(LINKS_CSV, OTHER, "-n"), re.MULTILINE)
    assert plan == ["problem", "sample", "link_flows"]
    study.write("resources/m/node.csv", NODES + "e,10,50,,\n")
    assert "model_links" in study.planned(OTHER)


BY_CLASS = {
    "segments": [["zone", "car", "hgv"], [1, 300, 20], [2, 300, 30]],
    "cells": [
        ["origin", "destination", "class", "trips"],
        *([1, 2, "car", 300], [1, 2, "hgv", 20], [2, 1, "car", 300], [2, 1, "hgv", 30]),
    ],
}


@pytest.mark.parametrize(("key", "more"), [("segments", {}), ("cells", {"total": 650})])
def test_the_citys_lorries_keep_their_own_link_and_their_road_space(study, key, more):
    city = {key: "m/classes.csv", "network": "m", "assign": True, "pcu": {"hgv": 2}} | more
    study.write("config/cities/model.yaml", city | {"draws": 0, "runs": ["overdispersed"]})
    study.write("resources/m/link.csv", LINKS.replace("walk", "truck"))
    study.write("resources/m/node.csv", NODES)
    study.write("resources/m/classes.csv", BY_CLASS[key])
    study.run(LINKS_CSV)
    assert "4" in {row["link_id"] for row in study.rows(LINKS_CSV)}
    assert {row["class"] for row in study.rows("results/model/link_periods.csv")} == {"car", "hgv"}
    (problem,) = (study.path / "results/model/problems").glob("*.traffic.nc")
    assert load_problem(problem).traffic.pcu.tolist() == [1, 2]


def test_counts_reach_the_periods_of_the_problem(study):
    study.write(
        "config/cities/model.yaml", CITY | {"period": {"AM": "07:00-08:00"}, "hold_out": 0.5}
    )
    study.write("resources/m/link.csv", LINKS)
    study.write("resources/m/node.csv", NODES)
    study.write("resources/m/ends.csv", [["zone", "trips"], [1, 300], [2, 300]])
    rows = [["b", "c", "s", "AM", 30], ["b", "c", "s", "daily", 100], ["c", "b", "t", "AM", 20]]
    study.write("resources/m/counts.csv", [["from", "to", "station", "period", "count"], *rows])
    (problem,) = set(re.findall(r"results/model/problems/\S+\.nc", study.run(LINKS_CSV, "-n")))
    study.run(problem)
    placed = load_problem(study.path / problem).observation(TrafficCounts).placed
    assert placed.values.tolist() == [30, 70, 20]
    assert placed.layers[:, :, 0].tolist() == [[True, False], [False, True], [True, False]]
    assert placed.is_held_out.tolist() in ([True, True, False], [False, False, True])
