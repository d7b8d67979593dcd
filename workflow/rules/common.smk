# The checked configuration, and the functions that the rules share.

import re
import sys
import time

from ticodm.errors import TicodmError, list_some
from ticodm.models.registry import MODELS
from ticodm.study import demands, names
from ticodm.study.config import load_study
from ticodm.study.home import HOME, PACKAGE
from ticodm.study.runs import Run
from ticodm.study.step import BAD_INPUT, refusals, step

STARTED = time.time()
SCRIPT = str(HOME / "workflow" / "scripts" / "step.py")
ENVIRONMENT = str(HOME / "environment.yml")
CAPTIONS = HOME / "workflow" / "report"

try:
    STUDY = load_study(config)
except TicodmError as error:
    print(f"Error: {error}", file=sys.stderr)
    sys.exit(BAD_INPUT)


def any_of(words):
    """A wildcard constraint that matches these words only."""
    return "|".join(map(re.escape, words)) or "(?!)"


def cities_where(test):
    return any_of(name for name, city in STUDY.cities.items() if test(city))


wildcard_constraints:
    city=any_of(STUDY.cities),
    cost=names.COST_VARIANT,
    constraints=names.CONSTRAINTS,
    model=any_of(MODELS),
    run=rf"(?:{any_of(MODELS)})_{names.COST_VARIANT}_{names.CONSTRAINTS}(?:_[a-z]+){{0,2}}",


onerror:
    for message in refusals(Path("logs"), STARTED):
        print(f"\n{message}", file=sys.stderr)


# Targets. Each rules file adds its own to these lists.

CITY_TARGETS = []  # functions from a City to the files that it builds by default
STUDY_TARGETS = []  # files of the default build that belong to no city


def city_targets(city):
    return [path for targets in CITY_TARGETS for path in targets(city)]


def default_targets(wildcards):
    for city in STUDY.skipped():
        logger.warning(
            f"Skipping {city.name}, which lacks {list_some(city.missing, 2)}. "
            f"To download and build it: snakemake --cores N {city.name}"
        )
    cities = STUDY.on_disk(*STUDY.config.cities)
    return [*(path for city in cities for path in city_targets(city)), *STUDY_TARGETS]


# What a job's wildcards stand for.


def city_of(wildcards):
    return STUDY.cities[wildcards.city]


def cost_of(wildcards):
    return city_of(wildcards).cost(wildcards.cost)


def run_of(wildcards):
    return city_of(wildcards).run(wildcards.run)


def run_file(city, run, name="summary.json"):
    """One of a run's files: posterior.nc, flows.csv or summary.json."""
    return f"results/{city.name}/runs/{run.name}/{name}"


# Inputs and params. An input that is an empty list is absent.


def raw(role):
    """The city's file under a key such as `zones`."""
    return lambda wildcards: city_of(wildcards).file(role) or []


def built(path, *, when):
    """A file under the city's results, if the city has a raw file under one of the keys `when`."""
    return lambda w: f"results/{w.city}/{path}" if city_of(w).has(*when) else []


def setting(key):
    """One setting of the city, such as `network` or `columns.jobs`, as plain values."""

    def look_up(wildcards):
        value = city_of(wildcards).settings.model_dump(mode="json")
        for part in key.split("."):
            value = value[part]
        return value

    return look_up


def demand(resource, kind):
    """A resource that grows with the city's table, for a kind of job of study/demands.py."""

    def estimate(wildcards, attempt):
        return demands.estimate(resource, kind, size_of(wildcards)) * attempt

    return estimate


def size_of(wildcards):
    city = city_of(wildcards)
    draws = city.draws(run_of(wildcards)) if wildcards.get("run") else city.settings.draws
    totals = Path("results", city.name, "inputs", "totals.json")
    return demands.read_size(totals, city.file("osm"), draws)


# Downloads


def download_of(wildcards):
    return STUDY.downloads[wildcards.file]


# Inputs


def margin_inputs(wildcards):
    """The totals and, for a side that has none, the files that can list its zones."""
    city = city_of(wildcards)
    roles = ["origins", "destinations", "lookup"]
    if city.given.startswith("both"):
        return {role: city.file(role) or [] for role in roles}
    matrices = [cost.file for cost in map(city.cost, city.costs) if cost.file and cost.has_ids]
    inputs = {role: city.file(role) or [] for role in [*roles, "jobs", "zones"]}
    return {**inputs, "cost": city.path(matrices[0]) if matrices else []}


# Geography


def graph_settings(wildcards):
    """The network's settings, less those that matter only once routes are sought."""
    network = city_of(wildcards).settings.network
    return network.model_dump(exclude={"measure", "far_snap", "max_snap"})


def streets_for_fallback(wildcards):
    """The road graph, unless the city's own files give all its facilities."""
    city = city_of(wildcards)
    is_extracted = city.has("osm") and not (city.has("homes") and city.has("workplaces"))
    return f"results/{city.name}/geography/network.npz" if is_extracted else []


def cost_inputs(wildcards):
    """The uncorrected matrix and, if it is to be corrected, what that takes."""
    city, cost = city_of(wildcards), cost_of(wildcards)
    folder = f"results/{city.name}"
    inputs = {"totals": f"{folder}/inputs/totals.json"}
    if cost.file:
        inputs["matrix"] = city.path(cost.file)
    else:
        source = cost.source if city.has_facilities else "zones"
        inputs["matrix"] = f"{folder}/geography/costs/{source}.csv"
        inputs["matrix_notes"] = f"{folder}/geography/costs/{source}.json"
    if cost.edge_correction.method != "none":
        inputs["zones"] = f"{folder}/inputs/zones.parquet"
        inputs["facilities"] = f"{folder}/geography/facilities.parquet"
    if cost.edge_correction.method == "file":
        inputs["factors"] = city.path(cost.edge_correction.file)
    return inputs


def cost_step(wildcards):
    is_corrected = cost_of(wildcards).edge_correction.method != "none"
    return step("edge_correction:correct" if is_corrected else "cost_matrix:leave_uncorrected")


def edge_settings(wildcards):
    edge = cost_of(wildcards).edge_correction
    return [] if edge.method == "none" else edge.model_dump(exclude={"file"})


def is_from_layout(wildcards):
    """Whether the cost is the straight-line metres between the zones' shapes, untouched."""
    cost = cost_of(wildcards)
    is_altered = cost.normalise or cost.edge_correction.method != "none"
    return not (cost.file or is_altered or city_of(wildcards).has_facilities)


def geography_targets(city):
    folder = f"results/{city.name}"
    figures = ["geography", "ripley", "edge_factors"] if city.has_facilities else []
    return [
        *(f"{folder}/costs/{cost}.csv" for cost in city.costs),
        *(f"{folder}/figures/{figure}.png" for figure in figures),
    ]


def plotted_correction(wildcards):
    """The city's correction or, if it computes none, what Ripley's would be."""
    edge = city_of(wildcards).settings.edge_correction.model_dump(exclude={"file"})
    return edge if edge["method"] == "share" else {**edge, "method": "ripley"}


def figure_labels(wildcards):
    city = city_of(wildcards)
    return {"title": city.title, "synthetic": city.synthetic}


# Runs


def cell_inputs(wildcards):
    """Where the known cells come from: nowhere, the city's own file, or the true table."""
    city, (_, cells) = city_of(wildcards), names.split_constraints(wildcards.constraints)
    if not cells.isdigit():
        return {"cells": city.file("cells")} if cells else {}
    positions = city.path(city.settings.cell_positions.get(int(cells)))
    return {"truth": f"results/{city.name}/inputs/truth.npy", "positions": positions or []}


def cell_seed(wildcards):
    is_random = cell_inputs(wildcards).get("positions") == []
    return city_of(wildcards).settings.seed if is_random else None


def module_of(model):
    return MODELS[model].partition(":")[0]


def model_step(name):
    """A step that loads a model by name: that of the job's run, or of its `model` wildcard."""

    def named(wildcards):
        model = wildcards.get("model") or run_of(wildcards).model
        return step(name, module_of(model))

    return named


def run_inputs(wildcards):
    city, run = city_of(wildcards), run_of(wildcards)
    folder = f"results/{city.name}"
    inputs = {
        "problem": f"{folder}/problems/{run.cost}.nc",
        "constraints": f"{folder}/constraints/{run.constraints}.npz",
        "files": [city.path(name) for name in run.files.values()],
    }
    if run.uses_log_z:
        inputs["log_z"] = f"{folder}/log_z/{run.cost}_{run.intensity}_{run.noise}.npz"
    return inputs


def run_request(wildcards):
    """All the settings that decide a run's draws."""
    city, run = city_of(wildcards), run_of(wildcards)
    options = {key: run.labels[key] for key in ("intensity", "noise") if run.labels[key]}
    if run.intensity:
        options |= city.cost(run.cost).constants.model_dump(exclude_none=True)
    return {
        "model": run.model,
        "options": options | dict(run.options),
        "file_options": list(run.files),
        "draws": city.draws(run),
        "seed": city.settings.seed,
    }


def kernels_of(wildcards):
    """The mark that the module of a run's model is compiled.

    It is remade only when code that the run uses changes. It must not be `ancient`: while an
    ancient input is out of date, Snakemake overlooks changes to the jobs after it.
    """
    source = module_of(run_of(wildcards).model)
    first = next(name for name in MODELS if module_of(name) == source)
    return f"results/.kernels/{first}.done"


def earlier_kernels(wildcards):
    return "results/.kernels/log_z.done" if Run(wildcards.model, "", "").uses_log_z else []


def chains_of(wildcards):
    if not STUDY.config.chain_jobs:
        return []
    from ticodm.posterior.checkpoint import chain_count

    city, run = city_of(wildcards), run_of(wildcards)
    return [run_file(city, run, f"chain-{k}.done") for k in range(chain_count(city.draws(run)))]


def run_threads(wildcards):
    return 1 if STUDY.config.chain_jobs else demands.threads(size_of(wildcards))


# Metrics


def scored_runs(wildcards):
    """The listed runs on a cost, or those that compare edge corrections on a variant of it."""
    city = city_of(wildcards)
    if "-" in wildcards.cost:
        return city.runs_of_list("edge_corrections", wildcards.cost)
    return city.runs_on(wildcards.cost)


def metric_parts(wildcards):
    city = city_of(wildcards)
    return [f"results/{city.name}/metrics/{cost}.csv" for cost in city.costs if city.runs_on(cost)]


def edge_study(wildcards):
    """The metrics of each correction of each routed city's cost, where there is a true table."""
    cities = STUDY.on_disk(*STUDY.config.cities)
    return [
        f"results/{city.name}/metrics/network-{method}.csv"
        for city in cities
        if city.has("osm") and city.has("flows")
        for method in names.CORRECTIONS
    ]
