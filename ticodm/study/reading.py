"""Reading a city's raw counts, flows and shapes, at the levels of its table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from ticodm.building.zones import Side
from ticodm.census.downloads.ons import carried
from ticodm.census.lodes import (
    HOME,
    WORK,
    Zoning,
    block_headings,
    county_zones,
    read_crosswalk,
    read_trip_ends,
    state_zoning,
)
from ticodm.census.ons import district_zones, lookup_source, read_flows, read_jobs, read_lookup
from ticodm.errors import InputError, list_some
from ticodm.files.columns import choice_of
from ticodm.files.ids import in_order
from ticodm.files.omissions import omission
from ticodm.files.provenance import Provenance
from ticodm.inputs.labelled import (
    Counts,
    Shapes,
    TrueFlows,
    counts_from,
    rounded_pairs,
    true_flows_from,
)
from ticodm.inputs.lodes import with_shapeless
from ticodm.inputs.reading import read_input
from ticodm.study.totals import Totals

# Which zones of a larger table a city's settings select.


@dataclass(frozen=True)
class Area:
    """Districts and listed zones, and the level of each side of the table."""

    district: list[str]
    area: list[str]
    origin_level: Any
    destination_level: Any
    census: int | None = None
    county: Sequence[str] = ()
    level: str | None = None  # of a county's zones

    def zones(self, lookup: pd.DataFrame | None, level: Any) -> list[str] | None:
        """The zones of one side, or None when nothing is cut."""
        if lookup is None or not (self.district or self.area):
            return in_order(set(self.area)) or None
        zones = {zone for code in self.district for zone in district_zones(lookup, code, level)}
        return in_order(zones | self._listed_zones(lookup, level))

    def _listed_zones(self, lookup: pd.DataFrame, level: str) -> set[str]:
        """The zones at a level that overlap the listed ones, whatever their own level."""
        if not self.area:
            return set()
        source = lookup_source(lookup)
        if level not in lookup:
            raise InputError(f"{source} has no {level} codes. Choose another level or lookup.")
        is_listed = lookup.isin(self.area)
        if unknown := set(self.area) - set(lookup.to_numpy()[is_listed.to_numpy()]):
            raise InputError(f"{source} lacks {list_some(sorted(unknown))}. Correct `area`.")
        return set(lookup.loc[is_listed.any(axis=1), level])


# Reading a city's raw counts, flows and shapes, at the levels of its table.

AREA = "the city's area"
_ENDS = {"origins": HOME, "destinations": WORK, "jobs": WORK}
COUNTS = tuple(_ENDS)


class Reading:
    """The settings that say how a city's files are read, and the zones that its area selects."""

    def __init__(
        self, area: Area, lookup: Path | None, columns: Mapping[str, Any] | None, round: bool
    ) -> None:
        self._area, self._columns, self._round = area, columns, round
        self.zoning: Zoning | None = None  # of a county's state, whose lookup is its crosswalk
        if area.county and area.level and lookup is not None:
            self._crosswalk = read_crosswalk(lookup)
            self.zoning, lookup = state_zoning(self._crosswalk, area.level), None
        self.lookup = None if lookup is None else read_lookup(lookup, year=area.census)
        self.levels = {
            "origin_level": area.origin_level,
            "destination_level": area.destination_level,
        }
        self.origins = area.zones(self.lookup, area.origin_level)
        self.destinations = area.zones(self.lookup, area.destination_level)
        if self.zoning is not None:
            self.origins = self.destinations = county_zones(self.zoning, area.county)

    def counts_and_zones(self, files: Mapping[str, Path], *, is_open: bool) -> dict[str, Any]:
        """The inputs that a city reads with its lookup, or makes from other files."""
        made: dict[str, Any] = {
            role: self._trip_ends(role, files, is_open) for role in COUNTS if role in files
        }
        if "distances" in files:
            # They are counted apart from any coarse flows, and so could not add up to them.
            role = "residents" if "coarse_flows" in files else "origins"
            made[role] = _residents(files["distances"])
        if "flows" in files:
            made |= self._margins(files["flows"])
        if "own_jobs" in files:
            own = self._trip_ends("jobs", {"jobs": files["own_jobs"]}, is_open)
            made["jobs"] = _jobs_over(own, made["jobs"])
        known = [zone for counts in made.values() for zone in counts.ids]
        for role in files.keys() & {"zones", "centroids"}:
            layers = (f"own_{role}", role, f"destination_{role}")
            # The published shapes have no columns to name.
            named = [self._columns, None if layers[0] in files else self._columns, self._columns]
            shapes = [
                self.shapes(role, files[k], c)
                for k, c in zip(layers, named, strict=True)
                if k in files
            ]
            made[role] = shapes[0] if len(shapes) == 1 else _shapes_over(shapes, known)
        return made

    def shapes(self, role: str, path: Path, columns: Mapping[str, Any] | None) -> Shapes:
        """A map. That of a county has a point for each of the few zones that it lacks."""
        shapes = read_input(role, path, columns)
        if self.zoning is not None:  # the map may cover the state, or only the county
            for zones in (self.zoning.zones, pd.Index(self.origins)):
                shapes = with_shapeless(shapes, self._crosswalk, replace(self.zoning, zones=zones))
        return shapes

    def _trip_ends(self, role: str, files: Mapping[str, Path], is_open: bool) -> Counts:
        """Counts by zone, summed to their side's level."""
        path, whole = files[role], not self._round
        choice = choice_of(role, None if role == "jobs" and "own_jobs" in files else self._columns)
        if self.zoning and block_headings(path):
            aux = files.get("lodes_aux") if role == "destinations" else None
            is_open = role == "jobs" or (is_open and aux is not None)
            jobs = read_trip_ends(path, _ENDS[role], self.zoning, choice, aux=aux, is_open=is_open)
            return counts_from(jobs, role)
        year = self._area.census if role == "jobs" else None
        if role == "jobs" and "zone_changes" in files:
            jobs = read_jobs(path, column=choice, whole=whole, year=year)
            return counts_from(carried(jobs, files["zone_changes"]), role)
        if self.lookup is None:
            return read_input(role, path, self._columns, round=self._round)
        level = self._area.origin_level if role == "origins" else self._area.destination_level
        series = read_jobs(
            path, column=choice, whole=whole, lookup=self.lookup, level=level, year=year
        )
        return counts_from(series, role)

    def flows(self, path: Path, *, is_cut: bool) -> TrueFlows:
        """The pairs of a true table: those inside the area, or all."""
        frame = read_flows(
            path,
            origins=self.origins if is_cut else None,
            destinations=self.destinations if is_cut else None,
            lookup=self.lookup,
            column=choice_of("flows", self._columns),
            whole=not self._round,
            **self.levels,
        )
        flows = true_flows_from(frame, "flows")
        return replace(flows, pairs=rounded_pairs(flows.pairs)) if self._round else flows

    def _margins(self, path: Path) -> dict[str, Counts]:
        """The sums of the whole file. A zone of the area that it leaves out has zero."""
        pairs = self.flows(path, is_cut=False).pairs
        note = f"The totals are the margins of the whole of {path.name}, which is the true table."
        provenance = pairs.provenance.extended(notes=[note])
        margins = {}
        for axis, name in enumerate(("origins", "destinations")):
            sums = pairs.trip_ends(axis).sort_index()
            sums = sums.reindex(sums.index.union(getattr(self, name) or []), fill_value=0)
            margins[name] = Counts(provenance, sums.index, sums.to_numpy(float))
        return margins


def sides_of(city: Totals) -> tuple[Side, Side]:
    return Side(city.origins, city.origin_source), Side(city.destinations, city.destination_source)


def _residents(path: Path) -> Counts:
    bands = read_input("bands", path)
    note = (
        f"The residents are those with a fixed workplace in {path.name}, the census table of "
        "distance travelled to work. The census flows are not among this run's inputs."
    )
    provenance = Provenance(str(path), bands.provenance.read, bands.provenance.omissions)
    residents = bands.frame.to_numpy(float).sum(1)
    return Counts(provenance.extended(notes=[note]), bands.frame.index, residents)


def _jobs_over(city: Counts, published: Counts) -> Counts:
    """A city's jobs, and the published ones of the zones that it has none for."""
    others = published.to_series()[~published.ids.isin(city.ids)]
    if others.empty:
        return city
    names = [Path(jobs.source).name for jobs in (city, published)]
    note = (
        f"{names[0]} has {city.values.sum():,.0f} jobs where {names[1]} has "
        f"{published.values.sum() - others.sum():,.0f}. The other {len(others):,} zones keep the "
        f"jobs of {names[1]}, so both must count in the same unit."
    )
    added = omission(f"taking the other zones from {names[1]}", (), -others.sum())
    added = added._replace(is_rescaling=True)
    provenance = city.provenance.extended(notes=[note], omissions=[added])
    jobs = pd.concat([city.to_series(), others])
    return replace(city, provenance=provenance, ids=jobs.index, values=jobs.to_numpy())


def _shapes_over(layers: list[Shapes], known: list[str]) -> Shapes:
    """Several files of zones as one. A zone has its shape from the first that holds it."""
    parts = [layer.select(layer.ids(like=known)) for layer in layers]
    zones = pd.concat([part.frame.to_crs(parts[0].frame.crs) for part in parts])
    zones = zones[~zones.index.duplicated()]
    remarks = tuple(remark for part in parts for remark in part.provenance.remarks)
    names = dict.fromkeys(Path(part.provenance.source).name for part in parts)
    return Shapes(Provenance(" and ".join(names), remarks=remarks), zones, parts[0].choice)
