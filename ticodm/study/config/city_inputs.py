"""What the rules are given for a city.

That is the files and settings of each of its problems and scenarios, and the runs that its report
and figures show. No raw file is read.
"""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ticodm.demo import names as town
from ticodm.inputs.declaration import CHANGES, OPTIONS, READERS
from ticodm.inputs.modes import parse_mode
from ticodm.models.registry import DEFAULT_MODEL
from ticodm.study.config.city import OF_COST, SEGMENT_FILES, City, Run
from ticodm.study.config.schema import (
    BY_NETWORK,
    CLOSED_KIND,
    KINDS,
    NETWORKS,
    CitySettings,
    Cost,
    split_constraints,
)

_LINKS = "geography/links.nc"  # under the city's results
# The fields of `Inputs` that are keys of a city by the same name, and groups of them.
_DECLARED = [name for name, option in OPTIONS.items() if option.city_key is None]
_SEGMENTS = ("segments", "destination_segments", "segment_mode", "mode_cost")
_PLACES = ("jobs", "zones", "centroids")
# These are over all the trips of a run, so they are true of only one kind of totals.
_AVERAGES = ("bands", "within_share", "mean_cost", "mean_cost_error")
_TRAFFIC = ("counts", "route_shares", "count_factor", "hold_out", "assign", "turns", "pcu")
# Raw files that are no input themselves, but that one is read with or made from.
_AIDS = ("lookup", "zone_changes", "lodes_aux", "destination_zones")
# The files that a model's network may have beside its links.
_BESIDE = re.compile(r"[^{}]*(node|config|movement|geometry|use_group|use_definition)s?\.[\w.]+")

_PREFERRED = ("overdispersed", "harris-wilson", "ipf")  # for the main run, the best first
_CHAINS = ("harris-wilson", "ellam")  # the models that sample α, β and the sizes by Markov chains


# The files and settings of each problem.


class Recipe(NamedTuple):
    """One problem of a city. Runs that differ only in their closed totals share it."""

    cost: str
    kind: str = CLOSED_KIND  # or an open one
    has_cells: bool = False  # an open problem always has them
    is_split: bool = False  # into segments
    is_assigned: bool = False  # to the network

    @property
    def name(self) -> str:
        """The stem of its file, such as `network.cells` or `straight_open.segments`."""
        kind = "" if self.kind == CLOSED_KIND else f"_{self.kind}"
        parts = {"cells": self.has_cells, "segments": self.is_split, "traffic": self.is_assigned}
        return ".".join([self.cost + kind, *(part for part, is_on in parts.items() if is_on)])


def parse_recipe(name: str) -> Recipe:
    """The recipe whose `name` this is."""
    stem, *parts = name.split(".")
    cost, _, kind = stem.partition("_")
    return Recipe(
        cost,
        kind or CLOSED_KIND,
        has_cells="cells" in parts,
        is_split="segments" in parts,
        is_assigned="traffic" in parts,
    )


def _withheld(city: City, recipe: Recipe) -> dict[str, str]:
    """The inputs that this problem would not take if the city had them, and why."""
    reasons: dict[str, str] = {}
    if recipe.kind == "published" and city.main_kind != "published":
        replaced = (*_PLACES, "cells", "coarse_flows", "groups", "time_of_day")
        reasons |= dict.fromkeys(replaced, "this run has the published tables in its place")
    if recipe.kind != city.main_kind:
        reasons |= dict.fromkeys(_AVERAGES, f"it describes the trips of the {city.main_kind} runs")
    if recipe.kind == CLOSED_KIND and not recipe.has_cells:
        reasons["cells"] = "the constraints of this run do not include it"
    if not (recipe.is_split or _segments_give_totals(city)):
        # With no file of segments, the classes of `pcu` may be those of the trip ends or cells.
        of_segments = (*_SEGMENTS, "pcu") if city.has(*SEGMENT_FILES) else _SEGMENTS
        reasons |= dict.fromkeys(of_segments, "this run is not split into segments")
    if not recipe.is_assigned:
        reasons |= dict.fromkeys(_TRAFFIC, "only the city's main run is assigned to the network")
        if city.has("counts"):
            reasons["counts"] = "only the city's main run takes them, if its model is overdispersed"
    if not _has_links(city, recipe):
        reasons["assign_mode"] = "this run is not assigned to the network"
    if not city.cost(recipe.cost).file:
        reasons["absent_costs"] = "the costs of this run are not read from a file"
    return reasons


def problem_files(city: City, recipe: Recipe) -> dict[str, Any]:
    """The files that a problem is made from, by role: raw ones, and some from earlier steps."""
    folder = f"results/{city.name}"
    read = [name for name in _taken_inputs(city, recipe) if name in READERS]
    files: dict[str, Any] = {name: city.file(name) for name in read if name != "mode_cost"}
    files |= {role: city.file(role) for role in _AIDS} | _cost_files(city, recipe)
    if "mode_cost" in read:
        files["mode_cost"] = [
            f"{folder}/geography/modes/{NETWORKS[parse_mode(mode)]}.csv"
            if source == BY_NETWORK
            else city.path(source)
            for mode, source in city.settings.mode_cost.items()
        ]
    if _has_links(city, recipe) and city.has("osm", "network_file"):
        files["network"] = f"{folder}/{_LINKS}"
        files["facilities"] = city.has("osm") and f"{folder}/geography/facilities.parquet"
    if recipe.kind == CLOSED_KIND or "matrix" in files:
        files["totals"] = f"{folder}/inputs/totals.json"
    if recipe.kind == "published":
        files = _with_published(city, files)
    elif recipe.kind == "open" and city.synthetic and city.settings.surroundings:
        files |= {role: f"{folder}/raw/{name}" for role, name in town.REGION.items()}
        files["jobs"] = None  # they are the town's alone
    elif recipe.kind == "open":
        files["flows"] = city.file("flows")
    return {role: file for role, file in files.items() if file}


def _has_links(city: City, recipe: Recipe) -> bool:
    """Whether a problem takes the city's network of links.

    An assigned one does. So does one with a skim, as a model's network says where the zones are.
    """
    gives_places = city.has("network_file") and city.cost(recipe.cost).source != "straight"
    return recipe.is_assigned or gives_places


def network_files(city: City) -> list[str]:
    """The files that may be read with the city's model's network, such as its nodes."""
    return _files_beside(str(city.file("network_file")))


def _files_beside(network: str) -> list[str]:
    """The files beside a model's network that may be read with it."""
    folder = Path(network).parent
    files = sorted(folder.iterdir()) if folder.is_dir() else []
    return [str(file) for file in files if _BESIDE.fullmatch(file.name.lower()) and file.is_file()]


def problem_settings(city: City, recipe: Recipe) -> dict[str, Any]:
    """The fields of `ProblemSettings`: the inputs that are not files, and how files are read."""
    cost = city.cost(recipe.cost)
    files = problem_files(city, recipe)
    options = {
        name: getattr(cost, OF_COST[name]) if name in OF_COST else getattr(city.settings, name)
        for name in _taken_inputs(city, recipe)
        if name not in READERS
    }
    options["open"] &= recipe.kind == "open"
    if "cost" not in files:  # an earlier step has dealt with them
        options.pop("absent_costs", None)
    if recipe.kind == "published":
        options["cost_unit"] = None
    # `columns` describes the city's own files, and not the published tables.
    named = {role.removeprefix("own_") for role in files if _is_own(city, recipe, role)}
    columns = city.settings.columns | cost.columns
    is_whole_town = city.synthetic and recipe.kind != CLOSED_KIND
    return {
        "options": options,
        "columns": {key: name for key, name in columns.items() if key.partition(".")[0] in named},
        "area": city.area | ({"area": list(town.ZONES)} if is_whole_town else {}),
        "is_closed": recipe.kind == CLOSED_KIND,
        "has_surroundings": recipe.kind != CLOSED_KIND and city.has_surroundings(recipe.kind),
        "costed_modes": list(city.settings.mode_cost) if "mode_cost" in files else [],
        "segments_are_shares": city.settings.modes,
        "synthetic": city.synthetic,
        "withheld": _idle_keys(city, recipe),
        "is_skimmed": city.is_skimmed(recipe.cost),
        "is_part": city.main_kind != recipe.kind,
    }


def _idle_keys(city: City, recipe: Recipe) -> dict[str, str]:
    """The keys that the city's file sets and this problem takes no notice of, and why."""
    written = city.written
    cost = city.cost(recipe.cost)
    set_keys = {name for name in _DECLARED if getattr(written, name)}
    set_keys |= {name for name, key in OF_COST.items() if getattr(cost, key)}
    set_keys |= {"segments"} if written.modes else set()
    reasons = {name: why for name, why in _withheld(city, recipe).items() if name in set_keys}
    is_made = "matrix" in problem_files(city, recipe)
    is_routed = _has_links(city, recipe) or (is_made and cost.source == "network")
    if (written.osm or written.network_file) and not is_routed:
        reasons["network"] = "the costs of this run are not routed on its streets"
    if cost.edge_correction and cost.edge_correction.method != "none" and not is_made:
        reasons["edge_correction"] = "the surroundings take its place in this run"
    for key in written.columns | cost.columns:
        name = key.partition(".")[0]
        if not _has_file(city, name):
            reasons[f"columns.{key}"] = f"the city has no `{name}`"
    needs = {
        "census": ("`district` or `lookup`", written.district or city.has("lookup")),
        "census_bands": ("`district`, and no `bands`", city.published and not written.bands),
        "facilities": ("`osm`, `homes` or `workplaces`", city.has_facilities),
    }
    for key, (needed, is_there) in needs.items():
        if getattr(written, key) != CitySettings.model_fields[key].default and not is_there:
            reasons[key] = f"it is for a city with {needed}"
    return reasons


def _has_file(city: City, name: str) -> bool:
    """Whether the city has a file for the input that a key of `columns` names."""
    if name == "cost":
        return any(city.cost(cost).file for cost in city.costs)
    if name == "network":
        return city.has("network_file")
    if name == "mode_cost":
        return bool(city.settings.mode_cost)
    return name in (*_DECLARED, "flows", "truth") and city.has(name)


def margin_files(city: City) -> dict[str, str]:
    """The files of a city's totals by role, and those that can list a side that has none."""
    files = {role: city.file(role) for role in ("origins", "destinations", "time_of_day", "lookup")}
    if _segments_give_totals(city):
        files |= {role: city.file(role) for role in (*SEGMENT_FILES, "cells")}
    if not ((files["origins"] and files["destinations"]) or city.published):
        files |= {role: city.file(role) for role in ("jobs", "residents", "zones")}
        files["cost"] = city.path(_listing_cost(city).file)
        if city.has("network_file") and not files["cost"]:
            files["network"] = f"results/{city.name}/{_LINKS}"
    return {role: file for role, file in files.items() if file}


def margin_settings(city: City) -> dict[str, Any]:
    """The fields of `MarginSettings`, for the step that reads the files of `margin_files`."""
    options = city.settings.model_dump(
        include={"round", "total", "balance", "ends_error", "period"}
    )
    options["segment_mode"] = city.settings.segment_mode if _segments_give_totals(city) else None
    return {
        "area": city.area,
        "columns": city.settings.columns | _listing_cost(city).columns,
        "options": options,
        "is_closed": city.is_closed,
    }


def _segments_give_totals(city: City) -> bool:
    """Whether the totals of some side come only from summing its file of segments."""
    ends = zip(SEGMENT_FILES, ("origins", "destinations"), strict=True)
    lacking = any(getattr(city.settings, key) and not city.has(margin) for key, margin in ends)
    return lacking and not (city.has("flows") or city.published)


def _listing_cost(city: City) -> Cost:
    """The cost whose file can list the zones: the first skim with ids, or else an empty one."""
    return next((cost for cost in map(city.cost, city.costs) if cost.file and cost.has_ids), Cost())


def _taken_inputs(city: City, recipe: Recipe) -> list[str]:
    """The names of the inputs that this problem takes, if the city has them."""
    left_out = _withheld(city, recipe)
    return [name for name in _DECLARED if name not in left_out]


def _is_own(city: City, recipe: Recipe, role: str) -> bool:
    """Whether a file is the city's, and not one of the published tables."""
    is_census = role in city.published or (role == "bands" and not city.settings.bands)
    return not (recipe.kind == "published" and is_census)


def _cost_files(city: City, recipe: Recipe) -> dict[str, str | None]:
    """The files of a problem's costs, by role.

    They are a skim as it came (`cost`), or the `matrix` that earlier steps made. There are none if
    the problem finds its own costs, by straight lines or on a model's network.
    """
    cost = city.cost(recipe.cost)
    stem = f"results/{city.name}/costs/{recipe.cost}"
    is_altered = cost.normalise or not cost.has_ids
    is_altered |= cost.edge_correction is not None and cost.edge_correction.method != "none"
    is_made = is_altered or (city.has_facilities and not cost.file)
    is_made &= not city.is_skimmed(recipe.cost)
    if is_made and (recipe.kind == CLOSED_KIND or not city.has_surroundings(recipe.kind)):
        return {"cost": None, "matrix": f"{stem}.csv", "matrix_notes": f"{stem}.json"}
    return {"cost": None if recipe.kind == "published" else city.path(cost.file)}


def _with_published(city: City, files: dict[str, Any]) -> dict[str, Any]:
    """A `published` run's files: the national tables, and the city's jobs and maps as `own_*`."""
    national = {role: city.path(name) for role, name in city.published.items()}
    overlays = {f"own_{role}": files.get(role) for role in _PLACES if getattr(city.written, role)}
    if city.settings.census_bands and not files.get("bands"):
        national["bands"] = national["distances"]
    return {role: file for role, file in files.items() if role not in _AIDS} | national | overlays


# Which of a city's runs its report, exports and figures show.


def main_run(city: City) -> Run:
    """The run that the report shows: the best kind of model on all that the city knows.

    No score has a say in it.
    """
    costs = [city.settings.main_cost, *city.costs, "straight"]
    wanted = "open" if "open" in city.open_kinds else city.given

    def rank(run: Run) -> tuple[bool | int, ...]:
        """A sort key on which the best run is the least."""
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
    """Whether a run is split into the city's segments.

    The segments count the trips of the main run or, with `modes`, those of any open run too.
    """
    if not city.has(*SEGMENT_FILES):
        return False
    main = main_run(city)
    is_counted = run.constraints == main.constraints or (city.settings.modes and run.is_open)
    has_every_total = run.is_open or run.constraints == city.given
    return is_counted and has_every_total and run.model == main.model


def is_assigned(city: City, run: Run) -> bool:
    """Whether a run is assigned to the network, which only the main run can be.

    It is if the city has `assign`, `turns` or `route_shares`, or has `counts` and runs the default
    model.
    """
    is_counted = city.has("counts") and run.model == DEFAULT_MODEL
    is_asked = city.settings.assign or city.settings.turns
    is_wanted = is_counted or is_asked or city.has("route_shares")
    return is_wanted and bool(city.runs) and run.name == main_run(city).name


def recipe_of(city: City, run: Run) -> Recipe:
    """The problem that a run is drawn on."""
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
    files["true table"] = city.file("truth") or city.file("flows")
    hidden = ("totals", "matrix", "matrix_notes", "mode_cost", "flows", "facilities")
    return {
        role.replace("_", " "): file for role, file in files.items() if file and role not in hidden
    }


def exported_run(city: City, folder: str) -> str:
    """The posterior behind a folder of exports: that of `<run>/`, or the main run's for none."""
    return f"results/{city.name}/runs/{folder.rstrip('/') or main_run(city).name}/posterior.nc"


def _runs_of_models(*models: str) -> Callable[[Sequence[Run]], list[Run]]:
    """A function that keeps only the runs of these models."""
    return lambda runs: [run for run in runs if run.model in models]


def _if_any_varies(runs: Sequence[Run]) -> list[Run]:
    """All the runs, unless all are of `ipf`, whose draws do not vary."""
    return list(runs) if any(run.model != "ipf" for run in runs) else []


def _knowledge(run: Run) -> tuple[int, int, bool, bool]:
    """A sort key for how much a run is told, and never how well it does.

    Ties go to the level of noise that the paper maps.
    """
    kind, cells = split_constraints(run.constraints)
    percent = int(cells) if cells.isdigit() else int(bool(cells))
    noise = "low" if run.model == "gaskin" else "high"
    return KINDS.index(kind), percent, run.intensity == "rows", run.noise == noise


def _best_informed(runs: Sequence[Run], *keys: str) -> list[Run]:
    """The run that is told most, of each group of runs with the same labels under `keys`."""
    groups: dict[tuple[str, ...], list[Run]] = {}
    for run in runs:
        groups.setdefault(tuple(run.labels[key] for key in keys), []).append(run)
    return [max(group, key=_knowledge) for group in groups.values()]


# Each name is a module of ticodm/research/paper, and a caption in workflow/report.
# Its value picks the figure's runs from the closed runs on one cost.
FIGURES: dict[str, Callable[[Sequence[Run]], list[Run]]] = {
    "tsne": _if_any_varies,
    "attraction": _runs_of_models(*_CHAINS),
    "heat_maps": lambda runs: _best_informed(runs, "model"),
    "table_mean": _runs_of_models("harris-wilson"),
    "traces": lambda runs: _best_informed(_runs_of_models(*_CHAINS)(runs), "model", "noise"),
    "parameters": _runs_of_models(*_CHAINS, "gaskin"),
}
SHOW_TRUTH = ("tsne", "heat_maps")  # the figures that draw the true table too


def shown_runs(city: City, figure: str) -> list[Run]:
    """The figure's runs, on the first cost that has any for it. With none there is no figure."""
    if figure == "heat_maps" and not city.has("flows"):
        return []
    for cost in city.costs:
        closed = [run for run in city.runs_on(cost) if city.draws(run) and not run.is_open]
        shown = FIGURES[figure](closed)
        if shown:
            return shown
    return []


def figure_targets(city: City) -> list[str]:
    """The paths of the figures of the city's runs. A `large` city has none."""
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


# What the rule of a city's scenario is given.


def scenario_targets(city: City) -> list[str]:
    """The paths of the reports of the city's scenarios.

    The demo's are left out if its main run is not one that they can change.
    """
    names = list(city.settings.scenarios) if city.runs else []
    if city.synthetic and names and not _suits_demo(city):
        return []
    return [f"results/{city.name}/scenarios/{name}/report.html" for name in names]


def _suits_demo(city: City) -> bool:
    """Whether the main run is open, assigned and of the default model, as the demo's is."""
    run = main_run(city)
    return run.model == DEFAULT_MODEL and run.is_open and is_assigned(city, run)


def scenario_files(city: City, name: str) -> list[str]:
    """The paths of a scenario's raw files, with those that lie beside any network."""
    files = {key: str(city.path(file)) for key, file in city.scenario_files(name).items()}
    return [*files.values(), *(_files_beside(files["network"]) if "network" in files else ())]


def scenario_changes(city: City, name: str) -> dict[str, Any]:
    """The fields of `Scenario` that a city's scenario sets, with each file as its path."""
    scenario = city.settings.scenarios[name]
    changes = scenario.model_dump(include=set(CHANGES), exclude_defaults=True)
    paths = {key: city.path(file) for key, file in city.scenario_files(name).items()}
    return changes | paths | {"column": scenario.columns}


def scenario_draws(city: City, name: str) -> int | None:
    """The draws that a scenario asks for, if any, but no more than the main run has."""
    draws = city.settings.scenarios[name].draws
    return None if draws is None else min(draws, city.draws(main_run(city)))
