# The checked configuration, and the functions that the rules share.

import re
import sys
import time
from functools import cache

from ticodm.errors import TicodmError
from ticodm.errors import list_some
from ticodm.models.registry import MODELS
from ticodm.study import job_resources
from ticodm.study.config import schema as names
from ticodm.study.config.loading import load_study
from ticodm.study.home import HOME
from ticodm.study.home import PACKAGE
from ticodm.study.config.city import Run
from ticodm.study.config.city_inputs import main_run
from ticodm.study.config.city_inputs import recipe_of
from ticodm.study.job import BAD_INPUT
from ticodm.study.job import REFUSAL
from ticodm.study.job import for_the_user
from ticodm.study.job import refusals
from ticodm.study.job import step

STARTED = time.time()
ENVIRONMENT = str(HOME / "environment.yml")
CAPTIONS = HOME / "workflow" / "report"

try:
    STUDY = load_study(config)
except TicodmError as error:
    print(f"{REFUSAL}{error}", file=sys.stderr)
    sys.exit(BAD_INPUT)


def tell_user(message):
    """Warn in the workflow's output, and beside the progress bar of `ticodm run` too."""
    logger.warning(for_the_user(message))


def any_of(words):
    """A wildcard constraint that matches these words only."""
    return "|".join(map(re.escape, words)) or "(?!)"


def cities_where(test):
    return any_of(name for name, city in STUDY.cities.items() if test(city))


wildcard_constraints:
    city=any_of(STUDY.cities),
    cost=names.COST_VARIANT,
    model=any_of(MODELS),
    run=rf"(?:{any_of(MODELS)})_{names.COST_VARIANT}_{names.CONSTRAINTS}(?:_[a-z]+){{0,2}}",


onerror:
    for message in refusals(Path("logs"), STARTED):
        print(f"\n{message}", file=sys.stderr)


# Targets. Each rules file adds its own to these lists.

CITY_TARGETS = []  # functions from a City to the files that it builds by default
STUDY_TARGETS = []  # files of the default build that belong to no city


@cache
def city_targets(name):
    city = STUDY.cities[name]
    if city.deferred:
        lacks = "published run" if city.has("flows") else "scores and closed runs"
        files = " ".join(f"resources/{file}" for file in city.deferred)
        tell_user(
            f"Building {name} without its {lacks}. To download what that takes: "
            f"snakemake --cores N {files}"
        )
    return [path for targets in CITY_TARGETS for path in targets(city)]


def default_targets(wildcards):
    for city in STUDY.skipped():
        tell_user(
            f"Skipping {city.name}, which lacks {list_some(city.missing, 2)}. "
            f"To download and build it: snakemake --cores N {city.name}"
        )
    cities = STUDY.on_disk(*STUDY.config.cities)
    return [*(path for city in cities for path in city_targets(city.name)), *STUDY_TARGETS]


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


def problem_file(city, run):
    return f"results/{city.name}/problems/{recipe_of(city, run).name}.nc"


# Inputs and params. An input that is an empty list is absent.


def raw(role):
    """The city's file under a key such as `zones`."""
    return lambda wildcards: city_of(wildcards).file(role) or []


def built(path, *, when):
    """A file under the city's results, if the city has a raw file under one of the keys `when`."""
    return lambda w: f"results/{w.city}/{path}" if city_of(w).has(*when) else []


true_table = built("inputs/truth.npy", when=["flows", "truth"])


def setting(key):
    """One setting of the city, such as `network` or `network.buffer`, as plain values."""

    def look_up(wildcards):
        value = city_of(wildcards).settings.model_dump(mode="json")
        for part in key.split("."):
            value = value[part]
        return value

    return look_up


def columns_of(*inputs):
    """The keys of `columns` for these inputs. A cost's own come before the city's."""

    def look_up(wildcards):
        columns = city_of(wildcards).settings.columns
        if wildcards.get("cost"):
            columns = columns | cost_of(wildcards).columns
        return {key: name for key, name in columns.items() if key.partition(".")[0] in inputs}

    return look_up


def demand(resource, kind):
    """A resource that grows with the city's table, for a kind of job of study/job_resources.py."""

    def estimate(wildcards, attempt):
        return job_resources.estimate(resource, kind, size_of(wildcards)) * attempt

    return estimate


def size_of(wildcards):
    city = city_of(wildcards)
    run = run_of(wildcards) if wildcards.get("run") else None
    draws = city.draws(run)
    zones = Path("results", city.name, "inputs", "totals.json")
    if run is None and city.runs and not city.is_closed:
        run = main_run(city)
    if run and run.is_open and Path(problem_file(city, run)).is_file():
        zones = Path(problem_file(city, run))
    return job_resources.read_size(zones, city.file("osm"), draws, city.settings.large)


def figure_labels(wildcards):
    city = city_of(wildcards)
    return {"title": city.title, "synthetic": city.synthetic}


def download_of(wildcards):
    return STUDY.downloads[wildcards.file]
