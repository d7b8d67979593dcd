"""The run that a city's report and exports show, and the files that it came from."""

from ticodm.study.city import City
from ticodm.study.runs import Run

_PREFERRED = ("overdispersed", "harris-wilson", "ipf")
_SOURCES = (
    *("origins", "destinations", "cells", "jobs"),
    *("zones", "destination_zones", "centroids", "osm", "homes", "workplaces"),
)


def main_run(city: City) -> Run:
    """The best kind of model on all that the city knows. No score has a say in it."""
    costs = [city.settings.main_cost, *city.costs]

    def rank(run: Run) -> tuple[bool | int, ...]:
        return (
            city.settings.main_cost not in (None, run.cost),
            run.constraints != city.given,
            (*_PREFERRED, run.model).index(run.model),
            costs.index(run.cost),
            run.noise == "low",  # it holds the sizes to an equilibrium that few cities are in
        )

    return min(city.runs.values(), key=rank)


def source_files(city: City) -> dict[str, str]:
    """The raw files behind the main run, by what each gives."""
    files = {
        "totals and true table": city.file("flows"),
        "cost": city.cost(main_run(city).cost).file,
        **{role: city.file(role) for role in _SOURCES},
    }
    return {role: file for role, file in files.items() if file is not None}


def exported_run(city: City, folder: str) -> str:
    """The posterior behind a folder of exports: that of `<run>/`, or the main run's for none."""
    return f"results/{city.name}/runs/{folder.rstrip('/') or main_run(city).name}/posterior.nc"
