"""One city of a study: its files, costs and runs, with every default filled in."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any

from ticodm.demo import names as town
from ticodm.inputs.declaration import OPTIONS, READERS
from ticodm.models.registry import WITH_BLOCKS
from ticodm.study.config.published import (
    RESOURCES,
    Download,
    RawFiles,
    aux_file,
    census_download,
    county_download,
    earlier_census,
    modes_file,
    published_files,
    with_census_files,
    with_county_files,
    zone_changes,
)
from ticodm.study.config.schema import (
    BY_NETWORK,
    CLOSED_KIND,
    COARSE,
    NO_FLOWS,
    OPEN_KINDS,
    SYNTHETIC,
    CitySettings,
    Cost,
    EdgeCorrection,
    RunLine,
)

# A role is what a raw file is for. Most are the keys that name the files.
_ROLES = (
    *("lookup", "flows", "truth"),
    *(name for name in READERS if not (OPTIONS[name].city_key or OPTIONS[name].entry)),
    *("destination_zones", "osm", "homes", "workplaces", "zone_changes", "lodes_aux", "departures"),
    "network_file",
)
# The inputs that each of `costs` has for itself, and their keys there.
OF_COST = {
    "cost": "file",
    "cost_unit": "unit",
    "mean_cost": "mean_cost",
    "mean_cost_error": "mean_cost_error",
}
SEGMENT_FILES = ("segments", "destination_segments")
_DRAWS = 4000
_DEMO_DRAWS = 2000  # the demo is everyone's first build, so it is kept short
# The generated files of a synthetic town, by role.
_TOWN = {
    "flows": town.FLOWS_FILE,
    "jobs": town.JOBS_FILE,
    "zones": town.ZONES_FILE,
    "osm": town.OSM_FILE,
}
# The models whose likelihood of α and β needs the normalising constant Z.
_USE_LOG_Z = ("harris-wilson", "ellam")


@dataclass(frozen=True)
class Run:
    """One model on one cost under one set of constraints, such as `both10` or `open`."""

    model: str
    cost: str
    constraints: str
    intensity: str = ""
    noise: str = ""
    draws: int | None = None  # None takes the city's
    options: Mapping[str, Any] = field(default_factory=dict)
    files: Mapping[str, str] = field(default_factory=dict)

    @property
    def labels(self) -> dict[str, str]:
        """The five fields that tell the run from others, in the order of its name."""
        names = ("model", "cost", "constraints", "intensity", "noise")
        return {name: getattr(self, name) for name in names}

    @property
    def name(self) -> str:
        """The run's folder, such as `harris-wilson_published_both10_total_low`."""
        return "_".join(filter(None, self.labels.values()))

    @property
    def uses_log_z(self) -> bool:
        """Whether it needs a table of the Harris-Wilson model's log normalising constant."""
        return self.model in _USE_LOG_Z

    @property
    def is_open(self) -> bool:
        """Whether its table has external zones after the city's own."""
        return self.constraints in OPEN_KINDS


def _parse_run(name: str) -> Run:
    """The run that a folder name stands for."""
    model, cost, constraints, intensity, noise = [*name.split("_"), "", ""][:5]
    return Run(model, cost, constraints, intensity, noise)


def _expand_line(line: RunLine, cost: str, given: Sequence[str]) -> Iterator[Run]:
    """The runs of one line of a run list, on one cost: one for each combination of its values.

    `given` holds the names of the constraints that the word `given` stands for.
    """
    intensities: list[str] = [*line.intensity] or [""]
    noises: list[str] = [*line.noise] or [""]
    for constraints, intensity, noise in product(line.constraints, intensities, noises):
        for name in given if constraints == "given" else [constraints]:
            yield Run(
                line.model, cost, name, intensity, noise, line.draws, line.options, line.files
            )


class City:
    """What the rules ask about a city. Nothing here reads a raw file."""

    def __init__(
        self,
        name: str,
        settings: CitySettings,
        run_lists: Mapping[str, Sequence[RunLine]],
        raw: RawFiles,
    ) -> None:
        """Complete a city's `settings` with the files that its census or county implies.

        `run_lists` are the configuration's lists of runs by name, and `raw` locates the raw files.
        """
        self.name = name
        self.written = settings  # as its file has them
        self.settings = with_county_files(with_census_files(settings, raw), raw)
        self.published = published_files(settings)  # the national tables of a district, by role
        self.title = settings.title or name
        self.synthetic = settings.synthetic_town is not None
        self._run_lists = run_lists
        self._raw = raw
        # The files that the city does without, since its other kind of run has all its own.
        self.deferred: dict[str, Download] = {}
        self._lacks_flows = False  # its flow table is among those
        if self.published and self._open_runs("published"):
            self._defer_downloads()

    def _defer_downloads(self) -> None:
        """With the flow table or the published tables on disk, fetch nothing for the other."""
        flows = self.settings.flows
        if not flows:
            return
        absent_flows = self._absent([flows])
        absent_published = self._absent(self.published.values())
        if not absent_flows:
            self.deferred = absent_published
            return
        is_needed = self._has_open_totals or self.settings.cell_positions
        is_by_hand = any(download.kind == "by_hand" for download in absent_flows.values())
        if not (absent_published or is_needed or is_by_hand):
            self.deferred = absent_flows
            self._lacks_flows = True
            without_flows = self.written.model_copy(update={"flows": NO_FLOWS})
            self.settings = with_census_files(without_flows, self._raw)

    def file(self, role: str) -> str | None:
        """The path of the file under a key such as `zones`, if the city has one."""
        name = self._name(role)
        if name is None and self.synthetic and role in _TOWN:
            return f"results/{self.name}/raw/{_TOWN[role]}"
        if role == "segments" and self.synthetic and self.settings.modes:
            return f"results/{self.name}/raw/{town.MODES_FILE}"
        if role == "counts" and self.synthetic and self.settings.counts == SYNTHETIC:
            return f"results/{self.name}/raw/{town.COUNTS_FILE}"
        return self.path(name)

    def _name(self, role: str) -> str | None:
        """The name under resources/ of a role's file, whether a key gives it or implies it."""
        if role == "zone_changes":
            return zone_changes(self.settings, self.settings.jobs)
        if role == "lodes_aux":
            return aux_file(self.settings)
        if role in ("base", "base_zones") and self.settings.base == 2011:
            return earlier_census(self.settings)[role]
        if role == "groups" and self.settings.coarse_flows:
            return self.settings.groups or self.settings.lookup
        if role == "segments" and self.settings.modes:
            return modes_file(self.settings)
        if role == "network_file" and self.settings.network_file:
            return self._raw.link_file(self.settings.network_file)
        if role == "counts" and self.synthetic and self.settings.counts == SYNTHETIC:
            return None
        return getattr(self.settings, role) or None

    def path(self, name: str | None) -> str | None:
        """The path of a raw file that the settings name."""
        return None if name is None else str(self._raw.path(name))

    def has(self, *roles: str) -> bool:
        """Whether the city has a file under any of these keys."""
        return any(self.file(role) is not None for role in roles)

    @property
    def has_facilities(self) -> bool:
        """Whether it has a source of homes and workplaces."""
        return self.has("osm", "homes", "workplaces")

    @property
    def _has_open_totals(self) -> bool:
        """Whether its own totals count trips that cross its boundary."""
        return self.settings.surroundings or self.settings.open

    @property
    def is_closed(self) -> bool:
        """Whether it has totals of the trips with both ends inside it, and so closed runs."""
        return self.has("flows") or not (self._has_open_totals or self.published)

    @property
    def main_kind(self) -> str:
        """The totals of the run that its report shows: `closed`, `open` or `published`."""
        if self._has_open_totals:
            return "open"
        return CLOSED_KIND if self.is_closed else "published"

    @property
    def open_kinds(self) -> list[str]:
        """The constraints under which it can have runs with external zones."""
        allowed = {"open": self._has_open_totals, "published": bool(self.published)}
        return [kind for kind, is_allowed in allowed.items() if is_allowed]

    @property
    def area(self) -> dict[str, Any]:
        """The settings that cut and aggregate a larger table, as the fields of `reading.Area`."""
        places = {"district", "census", "county", "area"}
        levels = {"origin_level", "destination_level", "level"}
        return self.settings.model_dump(include=places | levels)

    @property
    def costs(self) -> list[str]:
        """The names of its costs: those of `costs`, or else the one that its files allow."""
        # An extract's streets do not reach the surroundings.
        is_routed = self.has("osm") and (self.is_closed or not self.has_surroundings(self.given))
        made = "network" if is_routed or self.has("network_file") else "straight"
        return list(self.settings.costs) or ["own" if self.settings.cost else made]

    def has_surroundings(self, kind: str) -> bool:
        """Whether the totals of this kind of open run cover more zones than the city's."""
        return kind == "published" or self.settings.surroundings

    def cost(self, name: str) -> Cost:
        """A cost with its source, runs and correction; `network-share` swaps the correction."""
        base, _, method = name.partition("-")
        cost = self.settings.costs.get(base, Cost())
        if base in self.costs:
            # A city with one cost may give its keys at the top level, as `cost_unit`.
            top_level = {key: getattr(self.settings, option) for option, key in OF_COST.items()}
            cost = cost.model_copy(update={key: value for key, value in top_level.items() if value})
        shared = EdgeCorrection() if cost.file else self.settings.edge_correction
        edge = shared
        if cost.edge_correction is not None:
            edge = shared.model_copy(update=cost.edge_correction.model_dump(exclude_unset=True))
        if method:
            edge = edge.model_copy(update={"method": method, "file": None})
        return cost.model_copy(
            update={
                "source": cost.source or (base if base in ("straight", "network") else None),
                "edge_correction": edge,
                "runs": self.settings.runs if cost.runs is None else cost.runs,
            }
        )

    @cached_property
    def kinds(self) -> list[str]:
        """The kinds of closed constraint that the city's totals allow, the richest last."""
        if not self.is_closed:
            return []
        # With `modes`, the segments are only shares.
        rows = self.has("flows", "origins") or self.settings.segments is not None
        columns = self.has("flows", "destinations", "destination_segments")
        if self.settings.ends_error:
            rows = columns = False
        allowed = {
            "none": True,
            "total": rows or columns or self.settings.total is not None,
            "columns": columns,
            "rows": rows,
            "both": rows and columns,
        }
        return [kind for kind, is_allowed in allowed.items() if is_allowed]

    @property
    def given(self) -> str:
        """The name of the constraints that use all the city's totals, cells and coarse flows."""
        if not self.is_closed:
            return self.open_kinds[0]
        cells = "cells" if self.has("cells") else ""
        coarse = COARSE if self.has("coarse_flows") else ""
        return self.kinds[-1] + cells + coarse

    @cached_property
    def runs(self) -> dict[str, Run]:
        """The listed runs by name. Of two lines that give one run, the later counts."""
        runs = [
            run
            for cost in self.costs
            for listed in self.cost(cost).runs or ()
            for run in self.runs_of_list(listed, cost)
            if not (run.is_open or self._lacks_flows)
        ]
        for kind in self.open_kinds:
            if kind == "open" or self._lacks_flows or not self.deferred:
                runs += self._open_runs(kind)
        return {run.name: run for run in runs}

    def runs_of_list(self, listed: str, cost: str, given: str | None = None) -> list[Run]:
        """The runs of the run list `listed` on one cost.

        `given` names the constraints that a line's word `given` stands for. By default they are the
        city's closed ones, and such a line gives no run if it has none.
        """
        closed = [self.given] if self.is_closed else []
        names = [given] if given else closed
        lines = self._run_lists.get(listed, ())
        # A model that cannot meet coarse flows does without, if anything else counts the trips.
        plain = [name.removesuffix(COARSE) for name in names]
        if self.has("coarse_flows") and self.kinds == ["none"]:
            plain = []
        return [
            run
            for line in lines
            for run in _expand_line(line, cost, names if line.model in WITH_BLOCKS else plain)
        ]

    def _open_runs(self, kind: str) -> list[Run]:
        """The listed runs on `open` or `published` totals, of the models that can do them."""
        models = ["overdispersed"]
        if kind == "published" or not self.settings.open:
            models.append("ipf")
        return [
            run
            for cost in self._open_costs(kind)
            for listed in self.cost(cost).runs or ()
            for run in self.runs_of_list(listed, cost, kind)
            if run.constraints == kind and run.model in models
        ]

    def _open_costs(self, kind: str) -> list[str]:
        """The names of the costs that cover all the zones of an `open` or `published` run."""
        if kind == "published":
            return ["straight"]
        if not self.has_surroundings(kind):
            return self.costs
        return [name for name in self.costs if self.reaches_surroundings(name)] or ["straight"]

    def reaches_surroundings(self, name: str) -> bool:
        """Whether a cost can be had for zones beyond the city's."""
        cost = self.cost(name)
        is_ready = cost.has_ids if cost.file else cost.source == "straight"
        return (is_ready or self.is_skimmed(name)) and not cost.normalise

    def is_skimmed(self, name: str) -> bool:
        """Whether a cost is the times of a model's network, which a problem finds itself."""
        cost = self.cost(name)
        return self.has("network_file") and cost.source == "network" and not cost.file

    def run(self, name: str) -> Run:
        """A listed run, or else the one that the name spells, with default settings."""
        return self.runs.get(name) or _parse_run(name)

    def runs_on(self, cost: str) -> list[Run]:
        """The listed runs on one cost."""
        return [run for run in self.runs.values() if run.cost == cost]

    def draws(self, run: Run | None = None) -> int:
        """The number of draws of a run: its line's, or else the city's, or else the default."""
        usual = _DEMO_DRAWS if self.synthetic else _DRAWS
        by_precedence = (run.draws if run else None, self.settings.draws, usual)
        return next(draws for draws in by_precedence if draws is not None)

    @cached_property
    def missing(self) -> dict[str, Download]:
        """The raw files that are not on disk, by their names under resources/."""
        return self._absent(self.file_names())

    def _absent(self, names: Iterable[str]) -> dict[str, Download]:
        """How to get each of these files that is not on disk, and any that it is made from."""
        paths = map(self._raw.path, names)
        absent = [str(path.relative_to(RESOURCES)) for path in paths if not path.is_file()]
        downloads = {name: self._download(name) for name in absent}
        # A file may be made from another, which must then be had too.
        sources = [
            Path(path) for download in downloads.values() for path in download.inputs.values()
        ]
        raw = [str(path.relative_to(RESOURCES)) for path in sources if RESOURCES in path.parents]
        return (self._absent(raw) if raw else {}) | downloads

    def file_names(self) -> list[str]:
        """The name under resources/ of every raw file that the city's build reads."""
        names = [self._name(role) for role in _ROLES]
        if any(run.constraints == "published" for run in self.runs.values()):
            names += self.published.values()
        names += self.settings.cell_positions.values()
        names += [name for name in self.settings.mode_cost.values() if name != BY_NETWORK]
        for cost in map(self.cost, self.costs):
            names += [cost.file, cost.edge_correction.file if cost.edge_correction else None]
        names += [name for run in self.runs.values() for name in run.files.values()]
        for scenario in self.settings.scenarios:
            names += self.scenario_files(scenario).values()
        return [name for name in names if name is not None]

    def scenario_files(self, name: str) -> dict[str, str]:
        """The names of a scenario's raw files, by their keys."""
        changes = self.settings.scenarios[name].model_dump(include=set(READERS))
        files = {key: file for key, file in changes.items() if isinstance(file, str)}
        if "network" in files:
            files["network"] = self._raw.link_file(files["network"])
        return files

    def _download(self, name: str) -> Download:
        """How to get one raw file. A file with no known source must be fetched `by_hand`."""
        source = self.settings.osm_source
        if name == self.settings.osm and source == "overpass":
            buffer = max(self.settings.network.buffer, self.settings.facilities.buffer)
            zones = str(Path("results", self.name, "inputs", "zones.parquet"))
            return Download("overpass", {"buffer": buffer}, {"zones": zones})
        if name == self.settings.osm and source is not None:
            return Download("geofabrik", {"region": source})
        known = self._raw.download(name) or census_download(name, self.settings, self._raw)
        known = known or county_download(name, self.settings)
        return known or Download("by_hand", {"city": self.name})
