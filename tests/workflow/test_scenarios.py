"""A city's scenarios are targets of their own."""

from tests.network.test_model_networks import LINKS, NODES

CITY = {
    "origins": "m/ends.csv",
    "destinations": "m/ends.csv",
    "network": "m",
    "draws": 0,
    "runs": ["main"],
    "scenarios": {
        "homes": {"origins": "m/homes.csv", "balance": "destinations"},
        "slow": {"network": [{"link_id": 2, "factor": 3}], "origins": {1: 300}},
    },
}
HOMES, SLOW = (f"results/model/scenarios/{name}/change.csv" for name in CITY["scenarios"])


def test_a_scenario_is_built_from_the_main_run_and_reruns_alone(study):
    study.write("config/config.yaml", {"run_lists": {"main": [{"model": "overdispersed"}]}})
    study.write("config/cities/model.yaml", CITY)
    study.write("resources/m/link.csv", LINKS)
    study.write("resources/m/node.csv", NODES)
    study.write("resources/m/ends.csv", [["zone", "trips"], [1, 300], [2, 300]])
    study.write("resources/m/homes.csv", [["zone", "factor"], [1, 1.5]])
    study.run(HOMES)
    assert round(sum(float(row["mean"]) for row in study.rows(HOMES))) == 150
    assert study.planned(HOMES) == set()
    study.write("resources/m/homes.csv", [["zone", "factor"], [1, 2]])
    assert study.planned(HOMES, SLOW) == {"forecast_scenario"}
