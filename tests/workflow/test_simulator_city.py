"""A city whose network is a simulator's, which has no zones of its own."""

import pytest

from tests.network.test_simulators import EDGE_DATA, SUMO, ZONES

CITY = {
    "origins": "s/homes.csv",
    "destinations": "s/jobs.csv",
    "zones": "s/zones.geojson",
    "network": "s/roads.xml",
    "counts": "s/counts.xml",
    "count_factor": 1,
    "no_intrazonal": True,
    "draws": 20,
    "runs": ["quick"],
}


def test_the_zones_load_on_a_sumo_network(study):
    study.write("config/cities/sim.yaml", CITY)
    study.write("resources/s/roads.xml", SUMO)
    study.write("resources/s/counts.xml", EDGE_DATA)
    study.write("resources/s/zones.geojson", ZONES.to_crs(4326).reset_index().to_json())
    study.write("resources/s/homes.csv", [["zone", "trips"], ["W", 300], ["E", 100]])
    study.write("resources/s/jobs.csv", [["zone", "trips"], ["W", 100], ["E", 300]])
    study.run("results/sim/links.csv")
    flows = {row["link_id"]: float(row["mean"]) for row in study.rows("results/sim/links.csv")}
    assert [flows[link] for link in ("2", "3", "-2")] == pytest.approx([0, 300, 100], rel=0.05)
