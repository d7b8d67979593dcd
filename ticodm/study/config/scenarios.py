"""What the rule of a city's scenario is given."""

from typing import Any

from ticodm.inputs.scenario import CHANGES
from ticodm.models.registry import DEFAULT_MODEL
from ticodm.study.config.city import City
from ticodm.study.config.city_inputs import files_beside
from ticodm.study.config.shown_runs import is_assigned, main_run


def scenario_targets(city: City) -> list[str]:
    """The demo's are left out if its main run is not one that they can change."""
    names = list(city.settings.scenarios) if city.runs else []
    if city.synthetic and names and not _suits_demo(city):
        return []
    return [f"results/{city.name}/scenarios/{name}/report.html" for name in names]


def _suits_demo(city: City) -> bool:
    run = main_run(city)
    return run.model == DEFAULT_MODEL and run.is_open and is_assigned(city, run)


def scenario_files(city: City, name: str) -> list[str]:
    files = {key: str(city.path(file)) for key, file in city.scenario_files(name).items()}
    return [*files.values(), *(files_beside(files["network"]) if "network" in files else ())]


def scenario_changes(city: City, name: str) -> dict[str, Any]:
    scenario = city.settings.scenarios[name]
    given = scenario.model_dump(include=set(CHANGES), exclude_defaults=True)
    paths = {key: city.path(file) for key, file in city.scenario_files(name).items()}
    return given | paths | {"column": scenario.columns}


def scenario_draws(city: City, name: str) -> int | None:
    """No more than the main run has."""
    own, most = city.settings.scenarios[name].draws, city.draws(main_run(city))
    return None if own is None else min(own, most)
