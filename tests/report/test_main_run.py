from ticodm.study.config.city import City
from ticodm.study.config.city_inputs import exported_run, main_run
from ticodm.study.config.schema import CitySettings, RunLine

LINES = [
    {"model": "ipf"},
    {"model": "harris-wilson", "intensity": "total", "noise": ["low", "high"]},
    {"model": "overdispersed", "constraints": ["both20", "rows", "both"]},
]


def city(lines, **changes):
    fields = {"seed": 1, "draws": 40, "runs": ["all"], "costs": ["network", "straight"]}
    settings = CitySettings.model_validate({**fields, "synthetic_town": 1, **changes})
    return City("town", settings, {"all": [RunLine.model_validate(line) for line in lines]}, None)


def test_the_main_run_is_the_default_model_on_what_the_city_knows():
    assert main_run(city(LINES)).name == "overdispersed_network_both"
    assert main_run(city(LINES, main_cost="straight")).name == "overdispersed_straight_both"
    assert main_run(city(LINES[:2])).name == "harris-wilson_network_both_total_high"


def test_a_folder_of_exports_names_its_run():
    assert "/runs/overdispersed_network_both/" in exported_run(city(LINES), "")
    assert "/runs/ipf_network_rows/" in exported_run(city(LINES), "ipf_network_rows/")
