"""Reading and checking the whole configuration, before any job starts."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar, get_args

import yaml
from pydantic import BaseModel, ValidationError

from ticodm.errors import InputError
from ticodm.inputs.modes import parse_mode
from ticodm.models.registry import MODELS, WITH_EXPECTED_TABLE
from ticodm.study.config.city import OF_COST, SEGMENT_FILES, City, Run
from ticodm.study.config.published import Download, RawFiles, county_faults
from ticodm.study.config.schema import (
    BY_NETWORK,
    CITY,
    COARSE,
    FORMAT_VERSION,
    NETWORKS,
    RESERVED,
    CitySettings,
    Config,
    Defaults,
    split_constraints,
)
from ticodm.study.home import HOME

Model = TypeVar("Model", bound=BaseModel)

_CONFIG_FILE = "config/config.yaml"
# A `network` with such a name is a map of streets, and not a model's network.
_MAP = re.compile(r"\.(osm|pbf|xml|json|graphml)(\.(gz|bz2|xz|zip))?$")


@dataclass(frozen=True)
class Study:
    """The checked configuration, and every city that has a file."""

    config: Config
    cities: Mapping[str, City]
    raw: RawFiles

    @cached_property
    def downloads(self) -> dict[str, Download]:
        """How to get each raw file that some city lacks, by its name under resources/."""
        lacks = (city.missing | city.deferred for city in self.cities.values())
        return {name: download for files in lacks for name, download in files.items()}

    def on_disk(self, *names: str) -> list[City]:
        """The named cities that need no download."""
        return [self.cities[name] for name in names if not self.cities[name].missing]

    def obtainable(self, *names: str) -> list[str]:
        """The names, among these, of the cities whose raw files are on disk or can be fetched."""
        return [
            name
            for name in names
            if all(file.kind != "by_hand" for file in self.cities[name].missing.values())
        ]

    def skipped(self) -> list[City]:
        """The cities of `cities:` that lack raw files."""
        return [self.cities[name] for name in self.config.cities if self.cities[name].missing]


def load_study(values: Mapping[str, Any], folder: Path = Path()) -> Study:
    """The checked study in `folder`, with `values` (Snakemake's `config`) as its config.yaml.

    They are laid over the packaged config.yaml, and the folder's cities over the packaged ones.
    """
    merged = _merged(_read_yaml(HOME / _CONFIG_FILE), values)
    if merged["version"] != FORMAT_VERSION:
        raise InputError(
            f"{_CONFIG_FILE} has `version: {merged['version']}`, but this release of ticodm reads "
            f"version {FORMAT_VERSION}. Compare it with the one that `ticodm init` writes."
        )
    config = validated(Config, merged, _CONFIG_FILE)
    if config.draws == 0:
        raise InputError(
            f"{_CONFIG_FILE} has `draws: 0` for every city, but some run models that need draws. "
            "Put it in a city's file, under `overrides`, or on a line of a run list."
        )
    folders = [HOME / "config", folder / "config"]
    raw = RawFiles(filter(Path.is_file, (place / "sources.tsv" for place in folders)))
    files = {path.stem: path for place in folders for path in sorted(place.glob("cities/*.y*ml"))}
    # A district needs so few keys that the command line can give them all.
    districts = [name for name, keys in config.overrides.items() if "district" in keys]
    for name in [*config.cities, *config.overrides]:
        if name not in files and name not in districts:
            raise InputError(
                f"{_CONFIG_FILE} names the city `{name}`, but there is no "
                f"config/cities/{name}.yaml. {_suggest(name, files)}"
            )
    cities = {name: _load_city(name, files.get(name), config, raw) for name in [*files, *districts]}
    return Study(config, cities, raw)


def _load_city(name: str, path: Path | None, config: Config, raw: RawFiles) -> City:
    """One checked city: the defaults, then its file if it has one, then its `overrides`."""
    source = f"config/cities/{path.name}" if path else f"`overrides.{name}`"
    what = "the file" if path else "the city"
    if not re.fullmatch(CITY, name):
        raise InputError(f"{source}: Name {what} in lower-case letters, digits, - and _.")
    if name in RESERVED:
        raise InputError(f"{source}: The workflow uses the name `{name}` itself. Rename {what}.")
    values = config.model_dump(include=set(Defaults.model_fields))
    values = _merged(values, _with_network_file(_read_yaml(path), raw) if path else {})
    if name in config.overrides:
        values = _merged(values, _with_network_file(config.overrides[name], raw))
        source += f" with `overrides.{name}`" if path else ""
    city = City(name, validated(CitySettings, values, source), config.run_lists, raw)
    fault = first_fault(city, config.run_lists)
    if fault:
        raise InputError(f"{source}: {fault}")
    return city


def _with_network_file(keys: Mapping[str, Any], raw: RawFiles) -> Mapping[str, Any]:
    """A city's keys, with a `network` that names a file moved to `osm` or `network_file`.

    `network` may name a file, as `--network` does, or else hold the settings for streets.
    """
    name = keys.get("network")
    if not isinstance(name, str):
        return keys
    others = {key: value for key, value in keys.items() if key != "network"}
    is_osm = _is_map(name, raw) and "osm" not in keys
    return others | {"osm" if is_osm else "network_file": name}


def _is_map(name: str, raw: RawFiles) -> bool:
    """Whether a file is a map of streets. Only the content tells that XML from a simulator's."""
    ending = _MAP.search(name.lower())
    if not (ending and ending[1] == "xml" and raw.has(name)):
        return bool(ending)
    from ticodm.network.sources import model_format

    return model_format(raw.path(name)) is None


def _read_yaml(path: Path) -> dict[str, Any]:
    """The mapping in a YAML file. Anything else is refused."""
    try:
        values = yaml.safe_load(path.read_bytes())
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f", line {mark.line + 1}" if mark else ""
        cause = getattr(error, "problem", None) or "save it as UTF-8"
        raise InputError(f"{path}{where}: This is not valid YAML: {cause}.") from None
    if not isinstance(values, dict):
        raise InputError(f"{path} must hold `key: value` lines; see docs/own-city.md.")
    return values


def _merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`base` with `changes` laid over it. Nested mappings merge by key, as Snakemake's do."""
    merged = dict(base)
    for key, value in changes.items():
        is_nested = isinstance(value, Mapping) and isinstance(merged.get(key), Mapping)
        merged[key] = _merged(merged[key], value) if is_nested else value
    return merged


# Faults of a city's keys taken together, each as a message for the person who wrote the YAML.


def first_fault(city: City, run_lists: Collection[str]) -> str | None:
    """A message on the first thing that stops the city from being built, or None."""
    return next(_faults(city, run_lists), None)


def _faults(city: City, run_lists: Collection[str]) -> Iterator[str]:
    """Every fault of a city, lazily: a later check may count on the earlier ones having passed."""
    yield from county_faults(city.settings)
    yield from _table_faults(city)
    yield from _open_faults(city)
    yield from _base_faults(city)
    yield from _network_faults(city)
    yield from _place_faults(city)
    for name, key in OF_COST.items():
        most_costs = 0 if name == "cost" else 1  # `cost` is itself one more
        if getattr(city.settings, name) and len(city.settings.costs) > most_costs:
            yield f"`{name}` does not say which of `costs` it is for. Put it under one, as `{key}`."
    for name in city.costs:
        yield from _cost_faults(city, name, run_lists)
    for run in city.runs.values():
        yield from _run_faults(city, run)
    yield from _segment_faults(city)
    main = city.settings.main_cost
    if main and not (city.runs_on(main) or city.deferred):
        yield f"`main_cost` is `{main}`, which has no runs. Name one of its `costs` that has."
    if not (city.is_closed or city.runs) and any(city.cost(name).runs for name in city.costs):
        yield (
            f"None of its listed runs can be done on `{city.given}` totals. "
            "List `overdispersed` with `constraints: given`, as `runs: [short]` does."
        )
    results = Path("results", city.name)
    for name in city.file_names():
        if Path(str(city.path(name))).resolve().is_relative_to(results.resolve()):
            yield f"{name} is under {results}, which a build replaces. Copy it to resources/."


def _table_faults(city: City) -> Iterator[str]:
    """Faults in the keys that give a city's totals or its true table."""
    has_totals = city.settings.has_totals
    if city.settings.district and city.settings.census is None and not city.has("lookup"):
        yield "`district` needs `census: 2011` or `census: 2021`."
    if city.has("flows") and has_totals:
        yield (
            "Give `flows` or totals (`origins`, `destinations`, `total`), not both. "
            "A table that only scores the runs is `truth`."
        )
    if city.has("flows") and city.has("truth"):
        yield "`flows` scores the runs already. Remove `truth`, or set `flows: false`."
    if city.settings.census and not (city.has("flows") or has_totals or city.published):
        yield "Without `flows`, give `origins`: the published tables serve MSOAs of a `district`."
    if not (city.has("flows", "jobs", "residents", "coarse_flows", *SEGMENT_FILES) or has_totals):
        yield "Give `origins` and `destinations` (zone totals), `flows` (a table) or a `district`."
    if city.settings.cell_positions and not city.has("flows"):
        yield "`cell_positions` picks cells of `flows`. Give known cells as `cells` instead."
    if city.has("coarse_flows") != city.has("groups"):
        yield "`coarse_flows` and `groups`, the group of each zone, go together. Give both."
    if city.has("residents") and city.has("flows", "origins"):
        yield "`residents` stands in for `origins` or `flows`. Give one of them."
    if city.settings.balance and not (city.has("origins") and city.has("destinations")):
        yield "`balance` needs both `origins` and `destinations`."


def _base_faults(city: City) -> Iterator[str]:
    """Faults in `base`, the earlier table, and in the keys that describe it."""
    settings = city.settings
    levels = {settings.origin_level, settings.destination_level}
    if settings.base == 2011 and (settings.census != 2021 or levels != {"msoa"}):
        yield "`base: 2011` is for the MSOAs of a `district` with `census: 2021`. Else give a file."
    if settings.base is None and (settings.base_zones or settings.base_drift):
        yield "`base_zones` and `base_drift` need `base`."


def _open_faults(city: City) -> Iterator[str]:
    """Faults of a city whose totals count trips across its boundary."""
    settings = city.settings
    if "open" not in city.open_kinds:
        return
    key = "surroundings" if settings.surroundings else "open"
    has_area = settings.area or settings.district or settings.county or city.synthetic
    if not has_area and (settings.surroundings or city.has("flows")):
        yield f"`{key}` needs `area` or `district`, the zones to report on."
    if not city.has("flows", "origins", "segments"):
        yield f"`{key}` needs `origins`, the employed residents of each zone, or `flows`."
    if settings.total is not None:
        yield f"`total` counts the trips inside the city, so it cannot go with `{key}`."


def _place_faults(city: City) -> Iterator[str]:
    """Faults in the keys of levels and maps, each of which needs another."""
    settings = city.settings
    levels = (settings.origin_level, settings.destination_level)
    if any(levels) and not city.has("lookup"):
        yield "`origin_level` and `destination_level` need `lookup`, or a `district` and `census`."
    if city.has("lookup") and not (all(levels) or settings.county):
        yield "`lookup` needs `origin_level` and `destination_level`, such as lsoa and msoa."
    if settings.osm_source and not city.has("osm"):
        yield f"`osm_source` needs `osm`, the name to save it under, such as {city.name}/map.json."
    for role in ("osm", "homes", "workplaces", "centroids", "destination_zones"):
        if city.has(role) and not city.has("zones"):
            yield f"`{role}` needs `zones`, a file of the zones' shapes."


def _network_faults(city: City) -> Iterator[str]:
    """Faults in the keys of networks, traffic counts and assignment."""
    settings = city.settings
    if city.has("osm") and city.has("network_file"):
        yield "`osm` and `network` both name a network. Keep one."
    if re.search(r"\.(tntp|csv)(\.\w+)?$", (settings.osm or "").lower()):
        yield "`osm` is for maps of streets. Give a model's network as `network`."
    if settings.turns and not city.has("osm", "network_file"):
        yield "`turns` needs routes. Give `network` or `osm`."
    for key in ("counts", "assign"):
        if getattr(settings, key) and not city.has("osm", "network_file", "route_shares"):
            yield f"`{key}` needs routes. Give `network`, `osm` or your own `route_shares`."


def _cost_faults(city: City, name: str, run_lists: Collection[str]) -> Iterator[str]:
    """Faults of the cost `name`: its source, correction, unit and run lists."""
    cost = city.cost(name)
    is_corrected = cost.edge_correction is not None and cost.edge_correction.method != "none"
    if cost.file is None and cost.source is None:
        yield f"The cost `{name}` needs `file`, or `source: straight` or `source: network`."
    if city.is_skimmed(name):
        if is_corrected or cost.normalise:
            yield f"The cost `{name}` is a network's own times, and cannot be corrected or scaled."
    elif (cost.file is None or is_corrected) and not city.has("zones"):
        yield f"The cost `{name}` needs `zones`. Without them, give a matrix as its `file`."
    if cost.file is None and cost.source == "network" and not city.has("osm", "network_file"):
        yield f"The cost `{name}` needs `osm`. Without one, use `costs: [straight]`."
    if not city.is_closed and city.settings.surroundings and not city.reaches_surroundings(name):
        yield (
            f"The cost `{name}` does not reach the surroundings. "
            "Use `straight`, or a `file` with ids that covers them, and no `normalise`."
        )
    if cost.unit and (cost.file is None or cost.normalise):
        yield f"The cost `{name}` has `unit`, which is for a `file` that is not normalised."
    if cost.mean_cost_error and not cost.mean_cost:
        yield f"The cost `{name}` has `mean_cost_error` but no `mean_cost`."
    for listed in cost.runs or ():
        if listed not in run_lists:
            yield f"Unknown run list `{listed}`. {_suggest(listed, run_lists)}"


def _segment_faults(city: City) -> Iterator[str]:
    """Faults in the keys of segments and modes."""
    settings = city.settings
    if settings.modes and settings.segments:
        yield "Give `modes: true` or `segments`, not both."
    if settings.modes and not city.has("segments"):
        yield (
            "`modes` needs a `district` and `census`, with origins that are MSOAs or the LSOAs of "
            "2011. Elsewhere, give a file as `segments`."
        )
    if (settings.segment_mode or settings.mode_cost) and not city.has(*SEGMENT_FILES):
        yield "`segment_mode` and `mode_cost` need `segments` or `modes: true`."
    if settings.modes and not (city.has("flows", "origins") or city.published):
        yield "`modes` needs `origins` or `flows`, whose totals it splits."
    for mode, source in settings.mode_cost.items():
        if source == BY_NETWORK and not (parse_mode(mode) in NETWORKS and city.has("osm")):
            yield f"`mode_cost.{mode}` needs a file: only walk, bicycle and car go on `osm`."


def _run_faults(city: City, run: Run) -> Iterator[str]:
    """Faults of one listed run: its model, its settings, and constraints that the city lacks."""
    kind, cells = split_constraints(run.constraints)
    if run.model not in MODELS:
        yield f"Unknown model `{run.model}` in its run lists. {_suggest(run.model, MODELS)}"
    if city.draws(run) == 0 and run.model not in WITH_EXPECTED_TABLE:
        yield (
            f"`draws: 0` asks for the expected table alone, which {run.model} cannot give. Use "
            "`runs: [overdispersed]`, or give that model `draws` on its line of the run list."
        )
    if run.uses_log_z and not (run.intensity and run.noise in ("low", "high")):
        yield f"A run of {run.model} needs `intensity` (total, rows) and `noise` (low, high)."
    if run.noise and not run.intensity:
        yield f"A run of {run.model} has `noise` but no `intensity`."
    needs: tuple[str, ...] = {"": (), "cells": ("cells",)}.get(cells, ("flows",))
    if run.constraints.endswith(COARSE):
        needs += ("coarse_flows",)
    if kind not in [*city.kinds, *city.open_kinds] or not all(map(city.has, needs)):
        yield (
            f"Its runs ask for the constraints `{run.constraints}`, but its files give only "
            f"`{city.given}`. Use `runs: [short]`, or a run list with `constraints: given`."
        )


# Faults of single keys, from pydantic's errors.


def validated(model: type[Model], values: Mapping[str, Any], source: str) -> Model:
    """Build the model, or raise one InputError that lists every fault in `source`."""
    try:
        return model.model_validate(values)
    except ValidationError as error:
        faults = " ".join(_describe(model, fault) for fault in error.errors())
        raise InputError(f"{source}: {faults}") from None


def _suggest(name: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or all of them when none is near."""
    names = sorted(choices)
    nearest = get_close_matches(name.lower(), names, n=1)
    return f"Did you mean `{nearest[0]}`?" if nearest else f"Choose from {', '.join(names)}."


def _describe(model: type[BaseModel], fault: Mapping[str, Any]) -> str:
    """One of pydantic's errors in validating `model`, as a sentence that names the key."""
    location = [part for part in fault["loc"] if part != "[key]"]
    key = ".".join(map(str, location))
    if fault["type"] == "extra_forbidden":
        keys = _section(model, location[:-1]).model_fields
        return f"Unknown key `{key}`. {_suggest(str(location[-1]), keys)}"
    if fault["type"] == "missing":
        return f"The key `{key}` is missing."
    if fault["type"] == "string_type" and isinstance(fault["input"], int | float):
        return f"`{key}` must be text: put it in quotes."
    if fault["type"] == "value_error":
        return f"`{key}`: {fault['ctx']['error']}."
    if fault["type"] in ("model_type", "dict_type"):
        return f"`{key}` must hold `key: value` pairs, not {fault['input']!r}."
    return f"`{key}`: {fault['msg']}, not {fault['input']!r}."


def _section(model: type[BaseModel], location: Iterable[Any]) -> type[BaseModel]:
    """The model that validates the mapping at this location."""
    parts = iter(location)
    for part in parts:
        model, containers = next(_models_in(model.model_fields[part].annotation))
        for _ in range(containers):
            next(parts)
    return model


def _models_in(annotation: Any, containers: int = 0) -> Iterator[tuple[type[BaseModel], int]]:
    """Each model inside an annotation, with the number of lists and dicts around it."""
    origin = getattr(annotation, "__origin__", None)
    if origin is None and isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation, containers
    for argument in get_args(annotation):
        yield from _models_in(argument, containers + (origin in (list, dict)))
