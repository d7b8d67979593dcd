"""Which of a city's runs its report, exports and figures show."""

from collections.abc import Callable, Sequence

from ticodm.models.registry import DEFAULT_MODEL
from ticodm.study.config.city import SEGMENT_FILES, City
from ticodm.study.config.city_inputs import Recipe, problem_files
from ticodm.study.config.names import CLOSED_KIND, KINDS, split_constraints
from ticodm.study.config.runs import Run

_PREFERRED = ("overdispersed", "harris-wilson", "ipf")
_CHAINS = ("harris-wilson", "ellam")


def main_run(city: City) -> Run:
    """The best kind of model on all that the city knows. No score has a say in it."""
    costs = [city.settings.main_cost, *city.costs, "straight"]
    wanted = "open" if "open" in city.open_kinds else city.given

    def rank(run: Run) -> tuple[bool | int, ...]:
        return (
            city.settings.main_cost not in (None, run.cost),
            run.constraints != wanted,
            run.constraints != city.given,
            (*_PREFERRED, run.model).index(run.model),
            costs.index(run.cost),
            run.noise == "low",  # it holds the sizes to an equilibrium that few cities are in
        )

    return min(city.runs.values(), key=rank)


def is_split(city: City, run: Run) -> bool:
    """The segments count the trips of the main run, or with `modes`, those of any open run too."""
    if not city.has(*SEGMENT_FILES):
        return False
    main = main_run(city)
    is_counted = run.constraints == main.constraints or (city.settings.modes and run.is_open)
    has_every_total = run.is_open or run.constraints == city.given
    return is_counted and has_every_total and run.model == main.model


def is_assigned(city: City, run: Run) -> bool:
    """Only the main run is put on the network. Counts alone ask for that of the default model."""
    is_counted = city.has("counts") and run.model == DEFAULT_MODEL
    is_wanted = is_counted or city.settings.assign or city.has("route_shares")
    return is_wanted and bool(city.runs) and run.name == main_run(city).name


def recipe_of(city: City, run: Run) -> Recipe:
    kind, cells = split_constraints(run.constraints)
    kind = kind if run.is_open else CLOSED_KIND
    return Recipe(run.cost, kind, cells == "cells", is_split(city, run), is_assigned(city, run))


def source_files(city: City) -> dict[str, str]:
    """The raw files behind the main run, by what each gives."""
    files = problem_files(city, recipe_of(city, main_run(city)))
    if "matrix" in files:
        files["cost"] = city.cost(main_run(city).cost).file
        files |= {role: city.file(role) for role in ("osm", "homes", "workplaces")}
    if "network" in files:
        files["network"] = city.file("network_file")
        files |= {role: city.file(role) for role in ("osm", "homes", "workplaces")}
    if "placed_counts" in files:
        files["counts"] = city.file("counts")
    files["true table"] = city.file("truth") or city.file("flows")
    hidden: tuple[str, ...] = ("totals", "matrix", "matrix_notes", "mode_cost", "flows")
    hidden += ("placed_counts", "facilities")
    return {k.replace("_", " "): file for k, file in files.items() if file and k not in hidden}


def exported_run(city: City, folder: str) -> str:
    """The posterior behind a folder of exports: that of `<run>/`, or the main run's for none."""
    return f"results/{city.name}/runs/{folder.rstrip('/') or main_run(city).name}/posterior.nc"


def _of(*models: str) -> Callable[[Sequence[Run]], list[Run]]:
    return lambda runs: [run for run in runs if run.model in models]


def _if_any_varies(runs: Sequence[Run]) -> list[Run]:
    return list(runs) if any(run.model != "ipf" for run in runs) else []


def _knowledge(run: Run) -> tuple[int, int, bool, bool]:
    """How much a run is told, never how well it does. Ties go to the noise the paper maps."""
    kind, cells = split_constraints(run.constraints)
    percent = int(cells) if cells.isdigit() else int(bool(cells))
    noise = "low" if run.model == "gaskin" else "high"
    return KINDS.index(kind), percent, run.intensity == "rows", run.noise == noise


def _best_informed(runs: Sequence[Run], *keys: str) -> list[Run]:
    groups: dict[tuple[str, ...], list[Run]] = {}
    for run in runs:
        groups.setdefault(tuple(run.labels[key] for key in keys), []).append(run)
    return [max(group, key=_knowledge) for group in groups.values()]


# Each name is a module of ticodm/figures, and a caption in workflow/report.
FIGURES: dict[str, Callable[[Sequence[Run]], list[Run]]] = {
    "tsne": _if_any_varies,
    "attraction": _of(*_CHAINS),
    "heat_maps": lambda runs: _best_informed(runs, "model"),
    "table_mean": _of("harris-wilson"),
    "traces": lambda runs: _best_informed(_of(*_CHAINS)(runs), "model", "noise"),
    "parameters": _of(*_CHAINS, "gaskin"),
}
SHOW_TRUTH = ("tsne", "heat_maps")


def shown_runs(city: City, figure: str) -> list[Run]:
    """The figure's runs, on the first cost that has any for it. With none there is no figure."""
    if figure == "heat_maps" and not city.has("flows"):
        return []
    closed = (
        [run for run in city.runs_on(cost) if city.draws(run) and not run.is_open]
        for cost in city.costs
    )
    return next(filter(None, map(FIGURES[figure], closed)), [])


def figure_targets(city: City) -> list[str]:
    if city.settings.large:
        return []
    return [f"results/{city.name}/figures/{name}.png" for name in FIGURES if shown_runs(city, name)]


def is_papers_case(city: City) -> bool:
    """Whether the city is Cambridge, with the costs that the comparison with the paper needs."""
    has_costs = {"published", "straight"} <= set(city.costs)
    return city.name == "cambridge" and has_costs and city.has("flows")


def contrasted_runs(city: City) -> list[Run]:
    """The joint runs that differ only in knowing the total or both margins, side by side."""
    runs = [
        run
        for run in city.runs.values()
        if run.model == "harris-wilson" and run.constraints in ("total", "both")
        if run.options.get("keep_intensity")
    ]
    return sorted(runs, key=lambda run: (city.costs.index(run.cost), run.noise == "high"))
