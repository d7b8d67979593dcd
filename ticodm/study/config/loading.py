"""Reading and checking the whole configuration, before any job starts."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import yaml

from ticodm.errors import InputError
from ticodm.study.config.checks import first_fault, suggest, validated
from ticodm.study.config.city import City
from ticodm.study.config.names import CITY, RESERVED
from ticodm.study.config.raw_files import Download, RawFiles
from ticodm.study.config.schema import FORMAT_VERSION, CitySettings, Config, Defaults
from ticodm.study.paths import HOME

CONFIG_FILE = "config/config.yaml"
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
        return {name: how for files in lacks for name, how in files.items()}

    def on_disk(self, *names: str) -> list[City]:
        """Those of these cities that need no download."""
        return [self.cities[name] for name in names if not self.cities[name].missing]

    def obtainable(self, *names: str) -> list[str]:
        """Those of these cities whose raw files are all on disk or can be downloaded."""
        return [
            name
            for name in names
            if all(how.kind != "by_hand" for how in self.cities[name].missing.values())
        ]

    def skipped(self) -> list[City]:
        """The cities of `cities:` that lack raw files."""
        return [self.cities[name] for name in self.config.cities if self.cities[name].missing]


def load_study(values: Mapping[str, Any], folder: Path = Path()) -> Study:
    """Lay `values` over the packaged config.yaml, and the cities of `folder` over its cities."""
    merged = _merged(_read_yaml(HOME / CONFIG_FILE), values)
    if merged["version"] != FORMAT_VERSION:
        raise InputError(
            f"{CONFIG_FILE} has `version: {merged['version']}`, but this release of ticodm reads "
            f"version {FORMAT_VERSION}. Compare it with the one that `ticodm init` writes."
        )
    config = validated(Config, merged, CONFIG_FILE)
    if config.draws == 0:
        raise InputError(
            f"{CONFIG_FILE} has `draws: 0` for every city, but some run models that need draws. "
            "Put it in a city's file, under `overrides`, or on a line of a run list."
        )
    folders = [HOME / "config", folder / "config"]
    raw = RawFiles(filter(Path.is_file, (each / "sources.tsv" for each in folders)))
    files = {path.stem: path for each in folders for path in sorted(each.glob("cities/*.y*ml"))}
    # A district needs so few keys that the command line can give them all.
    districts = [name for name, keys in config.overrides.items() if "district" in keys]
    for name in [*config.cities, *config.overrides]:
        if name not in files and name not in districts:
            raise InputError(
                f"{CONFIG_FILE} names the city `{name}`, but there is no "
                f"config/cities/{name}.yaml. {suggest(name, files)}"
            )
    cities = {name: _load_city(name, files.get(name), config, raw) for name in [*files, *districts]}
    return Study(config, cities, raw)


def _load_city(name: str, path: Path | None, config: Config, raw: RawFiles) -> City:
    source = f"config/cities/{path.name}" if path else f"`overrides.{name}`"
    what = "the file" if path else "the city"
    if not re.fullmatch(CITY, name):
        raise InputError(f"{source}: Name {what} in lower-case letters, digits, - and _.")
    if name in RESERVED:
        raise InputError(f"{source}: The workflow uses the name `{name}` itself. Rename {what}.")
    values = config.model_dump(include=set(Defaults.model_fields))
    values = _merged(values, _with_network_file(_read_yaml(path)) if path else {})
    if name in config.overrides:
        values = _merged(values, _with_network_file(config.overrides[name]))
        source += f" with `overrides.{name}`" if path else ""
    city = City(name, validated(CitySettings, values, source), config.run_lists, raw)
    if fault := first_fault(city, config.run_lists):
        raise InputError(f"{source}: {fault}")
    return city


def _with_network_file(keys: Mapping[str, Any]) -> Mapping[str, Any]:
    """`network` names a file, as `--network` does, or else holds the settings for streets."""
    if not isinstance(name := keys.get("network"), str):
        return keys
    others = {key: value for key, value in keys.items() if key != "network"}
    is_osm = _MAP.search(name.lower()) and "osm" not in keys
    return others | {"osm" if is_osm else "network_file": name}


def _read_yaml(path: Path) -> dict[str, Any]:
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
    """Mappings merge key by key, as Snakemake's do; anything else is replaced."""
    merged = dict(base)
    for key, value in changes.items():
        is_nested = isinstance(value, Mapping) and isinstance(merged.get(key), Mapping)
        merged[key] = _merged(merged[key], value) if is_nested else value
    return merged
