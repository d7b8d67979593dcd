"""A city's files as the library's typed inputs, cut to the city's zones and summed to its levels.

No file is parsed here. A file goes to `read_input`, as on the command line, or to the library's
census readers where a city knows more than the command line can: its levels, its census year, or
the blocks of its state.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ticodm.building.zones import Side
from ticodm.census.downloads.ons import carried
from ticodm.census.lodes import (
    HOME,
    WORK,
    BlockZoning,
    block_headings,
    county_zones,
    read_crosswalk,
    read_trip_ends,
    state_zoning,
)
from ticodm.census.ons import (
    AreaLookup,
    Level,
    district_zones,
    read_flows,
    read_jobs,
    read_lookup,
    summed_to_level,
)
from ticodm.errors import InputError, list_some
from ticodm.files.columns import choice_of
from ticodm.files.ids import in_order, unmatched
from ticodm.files.provenance import Provenance, omission
from ticodm.files.values import Counts, Pairs, TrueFlows, positions
from ticodm.files.vector import Shapes
from ticodm.inputs.declaration import READERS, Inputs
from ticodm.inputs.labelled import BandTable, LayerNames, map_parts, rounded_pairs
from ticodm.inputs.lodes import with_shapeless
from ticodm.inputs.reading import layer_names, read_input
from ticodm.study.totals import CityTotals
from ticodm.support.arrays import Floats

AREA = "the city's area"  # how messages name the source of the zones that a city's keys select
# The inputs that are counts by zone, and the end of a journey to work that each one counts.
_COUNTED_ENDS = {"origins": HOME, "destinations": WORK, "jobs": WORK}


@dataclass(frozen=True)
class Area:
    """The keys of a city that select its zones from larger files, and the level of each side."""

    district: list[str]
    area: list[str]
    origin_level: Level | None
    destination_level: Level | None
    census: int | None = None
    county: Sequence[str] = ()
    level: str | None = None  # of a county's zones

    def zones(self, lookup: AreaLookup | None, level: Level | None) -> list[str] | None:
        """The sorted ids of one side's zones at its `level`, or None if the keys select none."""
        if lookup is None or not (self.district or self.area):
            return in_order(set(self.area)) or None
        assert level is not None  # the configuration refuses a lookup without levels
        zones = {zone for code in self.district for zone in district_zones(lookup, code, level)}
        return in_order(zones | self._listed_zones(lookup, level))

    def _listed_zones(self, lookup: AreaLookup, level: Level) -> set[str]:
        """The zones of `level` that overlap those listed in `area`, which may be of any level."""
        if not self.area:
            return set()
        source, codes = lookup.source, lookup.frame
        if level not in codes:
            raise InputError(f"{source} has no {level} codes. Choose another level or lookup.")
        is_listed = codes.isin(self.area)
        unknown = set(self.area) - set(codes.to_numpy()[is_listed.to_numpy()])
        if unknown:
            raise InputError(f"{source} lacks {list_some(sorted(unknown))}. Correct `area`.")
        return set(codes.loc[is_listed.any(axis=1), level])


class CityReader:
    """Reads the files whose meaning depends on a city's area, levels or census.

    `origins` and `destinations` are the ids that the area selects, or None if it selects none.
    The `lookup` file is ONS's area lookup or, for a county, the LODES crosswalk of its state.
    With `round`, counts may have fractions.
    """

    def __init__(
        self,
        area: Area,
        lookup: Path | None,
        columns: Mapping[str, Any] | None,
        round: bool,
        layers: LayerNames | None = None,
    ) -> None:
        """Read the `lookup`, and select the area's zones.

        `columns` holds the city's choice of columns in its files, by input. With the names of its
        `layers`, trip ends may be `Layered`.
        """
        self.layers = layers
        self._area = area
        self._columns = columns
        self._round = round
        self.zoning: BlockZoning | None = None  # the zones of a county's whole state
        self.lookup: AreaLookup | None = None  # ONS's
        self.origins: list[str] | None
        self.destinations: list[str] | None
        if area.county and area.level and lookup is not None:
            self._crosswalk = read_crosswalk(lookup)
            self.zoning = state_zoning(self._crosswalk, area.level)
            self.origins = self.destinations = county_zones(self.zoning, area.county)
            return
        if lookup is not None:
            self.lookup = read_lookup(lookup, year=area.census)
        self.origins = area.zones(self.lookup, area.origin_level)
        self.destinations = area.zones(self.lookup, area.destination_level)

    @property
    def zones(self) -> list[str]:
        """The sorted ids that the area selects on either side."""
        return sorted({*(self.origins or ()), *(self.destinations or ())})

    def counts_and_maps(self, files: Mapping[str, Path], *, is_open: bool) -> dict[str, Any]:
        """The trip ends, jobs and maps among `files`, typed and keyed by the name of the input.

        `files` are by role, as `city_inputs.problem_files` gives them. With `is_open`, totals from
        a LODES table count the trips that cross the state's border too.
        """
        counts = {
            role: self._counts(role, files, is_open) for role in _COUNTED_ENDS if role in files
        }
        typed: dict[str, Any] = {}
        if "distances" in files:
            distances = read_input("bands", files["distances"])
            # They are counted apart from any coarse flows, and so could not add up to them.
            role = "residents" if "coarse_flows" in files else "origins"
            counts[role] = _residents(distances, files["distances"])
            if files.get("bands") == files["distances"] and not self._names_column("bands"):
                typed["bands"] = distances
        if "flows" in files:
            counts |= self._margins(files["flows"])
        if "own_jobs" in files:
            city_jobs = self._counts("jobs", {"jobs": files["own_jobs"]}, is_open)
            counts["jobs"] = _overlay_jobs(city_jobs, counts["jobs"])
        counted_zones = [zone for by_zone in counts.values() for zone in by_zone.ids]
        for role in ("zones", "centroids"):
            if role in files:
                typed[role] = self._combined_map(role, files, counted_zones)
        return counts | typed

    def shapes(self, role: str, path: Path, columns: Mapping[str, Any] | None) -> Shapes:
        """One map of zones. A county's gains a point for each of the few zones that it lacks."""
        shapes: Shapes = read_input(role, path, columns)
        if self.zoning is not None:  # the map may cover the state, or only the county
            for zones in (self.zoning.zones, pd.Index(self.origins)):
                shapes = with_shapeless(shapes, self._crosswalk, replace(self.zoning, zones=zones))
        return shapes

    def flows(self, path: Path, *, is_cut: bool) -> TrueFlows:
        """A true table at the city's levels: the pairs inside the area if `is_cut`, or else all."""
        flows = read_flows(
            path,
            origins=self.origins if is_cut else None,
            destinations=self.destinations if is_cut else None,
            lookup=self.lookup,
            origin_level=self._area.origin_level,
            destination_level=self._area.destination_level,
            column=choice_of("flows", self._columns),
            whole=not self._round,
        )
        return replace(flows, pairs=rounded_pairs(flows.pairs)) if self._round else flows

    def _names_column(self, name: str) -> bool:
        """Whether the city's `columns` has a key for this input."""
        return any(key.partition(".")[0] == name for key in self._columns or ())

    def _counts(self, role: str, files: Mapping[str, Path], is_open: bool) -> Any:
        """The origins, destinations or jobs of `files`, summed to the zones of their side.

        With `is_open`, LODES destinations count workers from anywhere, if there is a `lodes_aux`
        file.
        """
        path = files[role]
        whole = not self._round
        is_published = role == "jobs" and "own_jobs" in files  # `columns` is for the city's own
        choice = choice_of(role, None if is_published else self._columns)
        if self.zoning and block_headings(path):
            aux = files.get("lodes_aux") if role == "destinations" else None
            counts_all = role == "jobs" or (is_open and aux is not None)
            end = _COUNTED_ENDS[role]
            return read_trip_ends(path, end, self.zoning, choice, aux=aux, is_open=counts_all)
        year = self._area.census if role == "jobs" else None
        if role == "jobs" and "zone_changes" in files:
            jobs = read_jobs(path, column=choice, whole=whole, year=year)
            return carried(jobs, files["zone_changes"])
        if self.lookup is None:
            return read_input(role, path, self._columns, round=self._round, layers=self.layers)
        level = self._area.origin_level if role == "origins" else self._area.destination_level
        if role != "jobs" and self.layers and self.layers.periods:
            ends = read_input(role, path, self._columns, round=self._round, layers=self.layers)
            return map_parts(partial(summed_to_level, lookup=self.lookup, level=level), ends)
        return read_jobs(
            path, column=choice, whole=whole, lookup=self.lookup, level=level, year=year
        )

    def _margins(self, path: Path) -> dict[str, Counts]:
        """The origin and destination totals of a whole true table, and not just of the area.

        A zone of the area that the table leaves out has zero.
        """
        pairs = self.flows(path, is_cut=False).pairs
        note = f"The totals are the margins of the whole of {path.name}, which is the true table."
        provenance = pairs.provenance.extended(notes=[note])
        sides = {"origins": self.origins, "destinations": self.destinations}
        margins = {}
        for axis, (name, zones) in enumerate(sides.items()):
            sums = pairs.trip_ends(axis).sort_index()
            sums = sums.reindex(sums.index.union(zones or []), fill_value=0)
            margins[name] = Counts(provenance, sums.index, sums.to_numpy(float))
        return margins

    def _combined_map(self, role: str, files: Mapping[str, Path], zones: list[str]) -> Shapes:
        """All the files of `zones` or of `centroids` as one map, with the city's own on top.

        `zones` are ids that the maps should hold, by which their columns of ids are found.
        """
        has_own = f"own_{role}" in files
        columns_by_layer = {
            f"own_{role}": self._columns,
            role: None if has_own else self._columns,  # a published map has no columns to name
            f"destination_{role}": self._columns,
        }
        layers = [
            self.shapes(role, files[layer], columns)
            for layer, columns in columns_by_layer.items()
            if layer in files
        ]
        return layers[0] if len(layers) == 1 else _overlay_maps(layers, zones)


def city_reader(
    area: Area, files: Mapping[str, Any], columns: Mapping[str, Any], options: Mapping[str, Any]
) -> CityReader:
    """The reader of a city's totals, from its `files` by role and its inputs that are not files."""
    time_of_day = read_input("time_of_day", files.get("time_of_day"), columns)
    has_fractions = Inputs(**options, time_of_day=time_of_day).may_have_fractional_ends
    layers = layer_names(options.get("period"), time_of_day)
    return CityReader(area, files.get("lookup"), columns, has_fractions, layers)


def fill_inputs(
    options: Mapping[str, Any],
    files: Mapping[str, Any],
    typed: Mapping[str, Any],
    columns: Mapping[str, str],
) -> Inputs:
    """The `Inputs` that a command line would fill, with `typed` values in place of their files.

    Those `files` that are no input, such as a lookup, are left out. So are the `columns` of
    anything that is not still to be read.
    """
    unread = {role: file for role, file in files.items() if role in READERS and role not in typed}
    unread_columns = {key: name for key, name in columns.items() if key.split(".")[0] in unread}
    return Inputs(**{**options, **unread, **typed}, column=unread_columns)


def sides_of(city: CityTotals) -> tuple[Side, Side]:
    """The city's origins and destinations, each with the source that messages name for it."""
    return Side(city.origins, city.origin_source), Side(city.destinations, city.destination_source)


def margins_of(city: CityTotals) -> dict[str, Counts]:
    """The `origins` and `destinations` inputs of a city whose totals came from its true table."""
    assert city.flows is not None
    provenance = Provenance.from_dict(city.flows)
    sent = np.array(city.origin_totals, float)
    received = np.array(city.destination_totals, float)
    return {
        "origins": Counts(provenance, pd.Index(city.origins), sent),
        "destinations": Counts(provenance, pd.Index(city.destinations), received),
    }


# Cutting typed inputs to a city's zones.


def side_in_area(side: Side, area: list[str] | None) -> Side:
    """Those zones of one side that are in the area, if there is one. It must hold at least one."""
    if not area:
        return side
    inside = set(side.ids).intersection(area)
    if not inside:
        raise unmatched(area, source=AREA, lacking=side.source, available=side.ids)
    return Side(in_order(inside), AREA)


def counts_in_area(typed: Mapping[str, Any], area: list[str]) -> dict[str, Counts]:
    """The origins, destinations and jobs among `typed`, without the zones outside the area.

    A zone of the area that none of them lists is refused.
    """
    counts = {role: typed[role] for role in _COUNTED_ENDS if role in typed}
    listed = dict.fromkeys(zone for by_zone in counts.values() for zone in by_zone.ids)
    positions(pd.Index(list(listed)), area, counts["origins"].source, AREA)
    return {
        role: map_parts(partial(_counts_inside, area=area), by_zone)
        for role, by_zone in counts.items()
    }


def cells_in_city(cells: Pairs, city: CityTotals) -> Pairs:
    """The known cells with both ends among the city's zones."""
    is_kept = cells.origins.isin(city.origins)[cells.rows]
    is_kept &= cells.destinations.isin(city.destinations)[cells.columns]
    outside = cells.to_frame()[~is_kept]
    names = outside["origin"] + " to " + outside["destination"]
    provenance = _with_cut(cells.provenance, names, cells.values[~is_kept])
    return replace(cells.subset(is_kept), provenance=provenance)


def _counts_inside(counts: Counts, area: list[str]) -> Counts:
    """The counts of the area's zones alone."""
    is_kept = counts.ids.isin(area)
    provenance = _with_cut(counts.provenance, counts.ids[~is_kept], counts.values[~is_kept])
    return replace(
        counts, provenance=provenance, ids=counts.ids[is_kept], values=counts.values[is_kept]
    )


def _with_cut(provenance: Provenance, names: Iterable[str], counts: Floats) -> Provenance:
    """The provenance, with a record that these zones or pairs lay outside the area, if any did."""
    cut = omission(f"what lies outside {AREA}", names, counts.sum())
    return provenance.extended(omissions=[cut]) if cut.named else provenance


# Inputs that are made from the published tables.


def _residents(distances: BandTable, path: Path) -> Counts:
    """Each zone's residents with a fixed workplace: the sum of its census bands of distance."""
    note = (
        f"The residents are those with a fixed workplace in {path.name}, the census table of "
        "distance travelled to work. The census flows are not among this run's inputs."
    )
    provenance = Provenance(str(path), distances.provenance.read, distances.provenance.omissions)
    residents = distances.frame.to_numpy(float).sum(1)
    return Counts(provenance.extended(notes=[note]), distances.frame.index, residents)


def _overlay_jobs(city: Counts, published: Counts) -> Counts:
    """A city's own jobs, followed by the published jobs of the zones that it does not list."""
    others = published.to_series()[~published.ids.isin(city.ids)]
    if others.empty:
        return city
    city_file = Path(city.source).name
    published_file = Path(published.source).name
    note = (
        f"{city_file} has {city.values.sum():,.0f} jobs where {published_file} has "
        f"{published.values.sum() - others.sum():,.0f}. The other {len(others):,} zones keep the "
        f"jobs of {published_file}, so both must count in the same unit."
    )
    added = omission(f"taking the other zones from {published_file}", (), -others.sum())
    added = added._replace(is_rescaling=True)
    provenance = city.provenance.extended(notes=[note], omissions=[added])
    jobs = pd.concat([city.to_series(), others])
    return replace(city, provenance=provenance, ids=jobs.index, values=jobs.to_numpy())


def _overlay_maps(layers: list[Shapes], zones: list[str]) -> Shapes:
    """Several maps as one, in the first one's CRS. A zone takes its first shape among them.

    Each map's column of ids is the one that best matches `zones`.
    """
    parts = [layer.select(layer.ids(like=zones)) for layer in layers]
    shapes = pd.concat([part.frame.to_crs(parts[0].frame.crs) for part in parts])
    shapes = shapes[~shapes.index.duplicated()]
    remarks = tuple(remark for part in parts for remark in part.provenance.remarks)
    names = dict.fromkeys(Path(part.provenance.source).name for part in parts)
    return Shapes(Provenance(" and ".join(names), remarks=remarks), shapes, parts[0].choice)
