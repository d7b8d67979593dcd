"""The agents of one table, each with a place at both ends, as rows or as MATSim plans."""

import json
import math
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple
from xml.sax.saxutils import escape

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import shapely
from numpy.random import Generator
from numpy.typing import NDArray
from pyproj import CRS, Transformer
from scipy.special import ndtr, ndtri

from ticodm.errors import InputError, list_some
from ticodm.exports.legs import LATEST, Profile
from ticodm.exports.vehicle_types import VehicleType
from ticodm.files.ids import as_text
from ticodm.files.writing import new_stream
from ticodm.geography.area import triangulate
from ticodm.geography.facilities import Facilities, read_facility_file
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats, Ints

# For each zone, in the problem's order, a row of x, y and weight for each of its facilities.
Sites = Sequence[Floats]
_BATCH_SIZE = 100_000  # agents that are in memory at once
# The purposes of a population's three random streams.
_ORDER_AND_PLACES, _ASSUMED_TIMES, _PROFILE_TIMES = range(3)

# The mean and spread, in hours, of leaving home and of the time from then until leaving work.
# They are assumptions: a table of trips says nothing of times.
_DEPARTURE = (8.0, 0.75)
_ABSENCE = (9.0, 1.0)
_OTHER_HOURS = (6, 22)  # within which any other kind of trip starts, at an even rate
_CUT = 3  # spreads either side of the mean, which keeps every plan within its day
_LAST_TIME = LATEST + round(3600 * (_ABSENCE[0] + _CUT * _ABSENCE[1]))
_OTHER_TIMES = "The trips are assumed to start at an even rate from {:02}:00 to {}:00.".format(
    *_OTHER_HOURS
)
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_PROLOGUE = (
    '<?xml version="1.0" encoding="utf-8"?>\n'
    '<!DOCTYPE population SYSTEM "http://www.matsim.org/files/dtd/population_v6.dtd">\n'
)
_VEHICLE_TYPES = "org.matsim.vehicles.PersonVehicleTypes"

_SITE_COLUMNS = ["x", "y", "weight"]


# Where agents can be.


@dataclass(frozen=True)
class Places:
    """Weighted triangles, zone after zone. A facility is a triangle whose corners coincide."""

    corners: Floats  # (triangle, corner, xy)
    reach: Floats  # (triangle,): its zone's index, plus the share of its weight up to this triangle
    last: Ints  # (zone,): the index of its last triangle

    def draw(self, rng: Generator, zones: Ints) -> Floats:
        """A random point in each of these zones, as (point, xy)."""
        triangles = np.searchsorted(self.reach, zones + rng.random(len(zones)), side="right")
        corners = self.corners[np.minimum(triangles, self.last[zones])]
        steps = rng.random((len(zones), 2))
        # The far half of the parallelogram folds back onto the triangle.
        steps = np.where(steps.sum(1, keepdims=True) > 1, 1 - steps, steps)
        return corners[:, 0] + np.einsum("ps,psx->px", steps, corners[:, 1:] - corners[:, :1])


def find_places(shapes: NDArray[Any], sites: Sites | None = None) -> Places:
    """Where each zone's agents can be: its facilities by weight, or else evenly over its area."""
    corners = []
    reach = []
    for zone, shape in enumerate(shapes):
        zone_sites = sites[zone] if sites else np.empty((0, 3))
        triangles, weights = (
            _point_triangles(zone_sites) if len(zone_sites) else _area_triangles(shape)
        )
        corners.append(triangles)
        cumulative = weights.cumsum()
        reach.append(zone + cumulative / cumulative[-1])
    last = np.cumsum([len(triangles) for triangles in corners]) - 1
    return Places(np.concatenate(corners), np.concatenate(reach), last)


def _point_triangles(sites: Floats) -> tuple[Floats, Floats]:
    """Rows of x, y and weight as (site, corner, xy) triangles of no size, and their weights."""
    return np.repeat(sites[:, None, :2], 3, axis=1), sites[:, 2]


def _area_triangles(shape: shapely.Geometry) -> tuple[Floats, Floats]:
    """A shape's (triangle, corner, xy) triangles and their weights, or else one point in it."""
    land = shapely.make_valid(shape, method="structure", keep_collapsed=False)
    if land.area == 0:
        point = shape.representative_point()
        return _point_triangles(np.array([[point.x, point.y, 1.0]]))
    return triangulate(land)


def sites_from_file(path: Path, zones: Sequence[str], shapes: NDArray[Any], crs: str) -> Sites:
    """The facilities of a user's file that lie in each zone, with x and y in `crs`.

    A zone with none gets a warning, and a file with none in any zone is refused.
    """
    sites = read_facility_file(path, CRS(crs))[_SITE_COLUMNS].to_numpy(float)
    tree = shapely.STRtree(shapely.points(sites[:, :2]))
    by_zone = [sites[np.sort(tree.query(shape, predicate="intersects"))] for shape in shapes]
    bare = [zone for zone, zone_sites in zip(zones, by_zone, strict=True) if not len(zone_sites)]
    if len(bare) == len(zones):
        raise InputError(
            f"{path}: none of its {len(sites):,} facilities lies in a zone. Check that it is for "
            "this city and in the CRS it declares, and that the zones are polygons."
        )
    if bare:
        message = f"{path} has nothing in {list_some(bare)}: agents are spread evenly there."
        warnings.warn(message, stacklevel=2)
    return by_zone


def extracted_sites(facilities: Facilities, kind: str, zones: Sequence[str], crs: str) -> Sites:
    """Each zone's facilities of one kind from the workflow's extraction, with x and y in `crs`.

    All that are known are taken, not only the sample. Stand-ins spread over a shape are left out.
    """
    table = facilities.of_kind(kind).query("source != 'polygon' and weight > 0")
    sites = table[_SITE_COLUMNS].to_numpy(float, copy=True)
    project = Transformer.from_crs(facilities.crs, crs, always_xy=True)
    sites[:, 0], sites[:, 1] = project.transform(sites[:, 0], sites[:, 1])
    members = table.groupby("zone").indices
    return [sites[members.get(zone, [])] for zone in zones]


# The agents.


def starts_at_home(problem: Problem) -> bool:
    """Whether every trip is a journey to work. A table of purposes holds the trips back too."""
    return problem.is_commuting and not problem.layering.purposes


class AgentBatch(NamedTuple):
    """Some agents. Zones are positions in the problem; points are None if it has no geometry."""

    numbers: Ints
    home_zones: Ints
    work_zones: Ints
    homes: Floats | None
    workplaces: Floats | None
    segments: Ints  # all zero in a run without any
    periods: Ints  # likewise
    departures: Ints | None  # seconds, if the run has periods or the user gave a profile


@dataclass(frozen=True)
class Population:
    """One agent for each trip of `table`. Every pass over it gives the same agents."""

    problem: Problem
    table: Ints
    draw: int
    seed: int
    homes: Sites | None = None
    workplaces: Sites | None = None
    segments: Sequence[str] = ()
    split: Ints | None = None  # (occupied cell of the table, layer), by period and then segment
    profile: Profile | None = None  # for the same layers
    periods: Sequence[str] = ()

    @property
    def ends(self) -> tuple[str, str]:
        """What the two ends of a trip are called."""
        return ("home", "work") if starts_at_home(self.problem) else ("origin", "destination")

    def stream(self, purpose: int) -> Generator:
        """A separate random stream for each purpose, so that all formats list one population."""
        return np.random.default_rng([self.seed, self.draw, purpose])

    def __iter__(self) -> Iterator[AgentBatch]:
        """The agents in batches, in random order and numbered from 1."""
        rng = self.stream(_ORDER_AND_PLACES)
        times = self.stream(_PROFILE_TIMES)
        places = self._places()
        listed = 0
        occupied = np.flatnonzero(self.table)
        counts = self.table.ravel()[occupied, None] if self.split is None else self.split
        for picks in shuffled_cells(rng, counts):
            cells, layers = np.divmod(picks, counts.shape[1])
            periods, segments = np.divmod(layers, len(self.segments) or 1)
            starts, ends = np.divmod(occupied[cells], self.table.shape[1])
            homes = places[0].draw(rng, starts) if places else None
            workplaces = places[1].draw(rng, ends) if places else None
            leaving = self.profile.draw(times, layers) if self.profile else None
            numbers = listed + 1 + np.arange(len(cells))
            yield AgentBatch(numbers, starts, ends, homes, workplaces, segments, periods, leaving)
            listed += len(cells)

    def _places(self) -> tuple[Places, Places] | None:
        """The places in the origins and in the destinations, or None with no zone shapes."""
        geometry = self.problem.geometry
        if geometry is None:
            return None
        return (
            find_places(geometry.origin_shapes, self.homes),
            find_places(geometry.destination_shapes, self.workplaces),
        )


def shuffled_cells(rng: Generator, table: Ints) -> Iterator[Ints]:
    """The flat cell of every trip, in a uniformly random order that is never held whole.

    Dealing the trips into heaps at random and shuffling each heap shuffles them all.
    """
    cells = np.flatnonzero(table)
    left = table.ravel()[cells].astype(np.int64)
    for heaps in range(math.ceil(left.sum() / max(_BATCH_SIZE, len(cells))), 0, -1):
        dealt = rng.binomial(left, 1 / heaps)
        left -= dealt
        heap = rng.permutation(np.repeat(cells, dealt))
        yield from (heap[start : start + _BATCH_SIZE] for start in range(0, len(heap), _BATCH_SIZE))


# Rows of CSV or Parquet.


def write_agents(population: Population, path: Path) -> None:
    """Write a row for each agent: as Parquet if the path's suffix says so, and otherwise as CSV."""
    is_parquet = path.suffix.lower() in (".parquet", ".pq")

    def labels(names: Sequence[str]) -> pa.Array:
        """The names as a column to pick from. For CSV they are made safe from spreadsheets."""
        return pa.array(names if is_parquet else map(as_text, names), pa.string())

    origins = labels(population.problem.origins)
    destinations = labels(population.problem.destinations)
    segments = labels(population.segments)
    periods = labels(population.periods)
    schema = _schema(population)
    new_writer = pyarrow.parquet.ParquetWriter if is_parquet else pyarrow.csv.CSVWriter
    with new_stream(path) as file, new_writer(file, schema) as writer:
        for batch in population:
            zones = origins.take(batch.home_zones), destinations.take(batch.work_zones)
            columns = [batch.numbers, *zones]
            if batch.homes is not None and batch.workplaces is not None:
                columns += [*batch.homes.T, *batch.workplaces.T]
            columns += [segments.take(batch.segments)] if population.segments else []
            columns += [periods.take(batch.periods)] if population.periods else []
            columns += [batch.departures] if population.profile else []
            writer.write_batch(pa.record_batch(columns, schema=schema))


def _schema(population: Population) -> pa.Schema:
    """The columns of the agents' file, with the CRS, draw, seed and notes as its metadata."""
    geometry = population.problem.geometry
    fields = [("agent", pa.int64()), *((f"{end}_zone", pa.string()) for end in population.ends)]
    if geometry:
        fields += [(f"{end}_{axis}", pa.float64()) for end in population.ends for axis in "xy"]
    fields += [("segment", pa.string())] if population.segments else []
    fields += [("period", pa.string())] if population.periods else []
    fields += [("departure", pa.int64())] if population.profile else []
    facts = {
        "crs": geometry and geometry.crs,
        "draw": population.draw,
        "seed": population.seed,
        "notes": population.problem.remarks,
    }
    return pa.schema(fields, metadata={"ticodm": json.dumps(facts)})


# MATSim plans.


def write_matsim(
    population: Population,
    crs: str,
    legs: list[str],
    note: str,
    types: Mapping[str, VehicleType],
    path: Path,
) -> None:
    """Write the agents' plans in MATSim's `population_v6` format.

    `legs` has the mode of each segment, and `note` says which of those were assumed. `types` are
    those of the segments whose vehicles are not the usual ones of their mode.
    """
    problem = population.problem
    rng = population.stream(_ASSUMED_TIMES)
    start, end = population.ends
    if not (starts_at_home(problem) or population.profile):
        warnings.warn(f"{_OTHER_TIMES} Give their times with --departures.", stacklevel=1)
        note = f"{note} {_OTHER_TIMES}".strip()
    facts = _attribute("coordinateReferenceSystem", _crs_name(crs))
    notes = filter(None, (f"ticodm draw {population.draw}.", note, *problem.remarks))
    facts += _attribute("notes", " ".join(notes))
    of_segments = [
        _attribute("segment", name) + _type_attribute(leg, types.get(name))
        for name, leg in zip(population.segments, legs, strict=False)
    ]
    markup = _Markup(
        [_attribute(f"{start}_zone", zone) for zone in problem.origins],
        [_attribute(f"{end}_zone", zone) for zone in problem.destinations],
        of_segments or [""],
        [_attribute("period", name) for name in population.periods] or [""],
        [f'<leg mode="{mode}"/>' for mode in legs],
        [f"{t // 3600:02}:{t // 60 % 60:02}:{t % 60:02}" for t in range(_LAST_TIME + 1)],
    )
    with new_stream(path) as file:
        file.write(f"{_PROLOGUE}<population>\n<attributes>{facts}</attributes>\n".encode())
        for batch in population:
            file.write("".join(_persons(population, rng, batch, markup)).encode())
        file.write(b"</population>\n")


class _Markup(NamedTuple):
    """The pieces of XML that many persons share, made once."""

    origins: list[str]  # an attribute for each zone
    destinations: list[str]
    segments: list[str]  # the attributes of each segment, or one blank in a run without any
    periods: list[str]  # likewise
    legs: list[str]  # a leg for each segment
    clock: list[str]  # hh:mm:ss for each second of the day


def _persons(
    population: Population, rng: Generator, batch: AgentBatch, markup: _Markup
) -> Iterator[str]:
    """A line of XML for each agent: a MATSim person with one plan.

    Only commuters go back, since a table of other trips may hold the trips back already.
    """
    assert batch.homes is not None and batch.workplaces is not None
    first, second = population.ends
    goes_back = starts_at_home(population.problem)
    leaving, returning = _plan_times(rng, batch, goes_back)
    zones = batch.home_zones, batch.work_zones
    points = *batch.homes.T, *batch.workplaces.T
    columns = batch.numbers, *zones, *points, leaving, returning, batch.segments, batch.periods
    rows = zip(*(column.tolist() for column in columns), strict=True)
    for number, start, end, start_x, start_y, end_x, end_y, leaves, returns, *layer in rows:
        segment, period = layer
        origin = f'<activity type="{first}" x="{start_x:.2f}" y="{start_y:.2f}"'
        attributes = markup.origins[start] + markup.destinations[end]
        attributes += markup.segments[segment] + markup.periods[period]
        leg = markup.legs[segment]
        way_back = f' end_time="{markup.clock[returns]}"/>{leg}{origin}' if goes_back else ""
        yield (
            f'<person id="{number}"><attributes>{attributes}</attributes>'
            f'<plan selected="yes">{origin} end_time="{markup.clock[leaves]}"/>{leg}'
            f'<activity type="{second}" x="{end_x:.2f}" y="{end_y:.2f}"{way_back}/>'
            "</plan></person>\n"
        )


def _plan_times(rng: Generator, batch: AgentBatch, is_commuting: bool) -> tuple[Ints, Ints]:
    """When each agent sets out and when it starts back, in seconds after midnight.

    Times that no profile or period gives are assumed. Only commuters have a later return.
    """
    count = len(batch.numbers)
    if batch.departures is not None:
        leaving = batch.departures
    elif is_commuting:
        leaving = _truncated_normal_seconds(rng, *_DEPARTURE, count)
    else:
        leaving = rng.integers(3600 * _OTHER_HOURS[0], 3600 * _OTHER_HOURS[1], count)
    if not is_commuting:
        return leaving, leaving
    return leaving, leaving + _truncated_normal_seconds(rng, *_ABSENCE, count)


def _truncated_normal_seconds(rng: Generator, mean: float, spread: float, count: int) -> Ints:
    """Whole seconds from a normal distribution in hours, cut `_CUT` spreads from its mean."""
    deviates = ndtri(rng.uniform(ndtr(-_CUT), ndtr(_CUT), count))
    return np.rint(3600 * (mean + spread * deviates)).astype(np.int64)


def _attribute(name: str, value: str) -> str:
    """A MATSim attribute that holds any text, as XML."""
    text = escape(xml_safe(value), {"\r": "&#13;"})
    return f'<attribute name="{name}" class="java.lang.String">{text}</attribute>'


def _type_attribute(leg: str, vehicle: VehicleType | None) -> str:
    """The attribute that gives a person this type of vehicle for legs of one mode, or a blank."""
    if vehicle is None:
        return ""
    by_mode = json.dumps({leg: vehicle.id}, ensure_ascii=False)
    return f'<attribute name="vehicleTypes" class="{_VEHICLE_TYPES}">{by_mode}</attribute>'


def xml_safe(text: str) -> str:
    """The text with the control characters spelt out that XML 1.0 cannot hold in any form."""
    return _NOT_XML.sub(lambda match: ascii(match[0])[1:-1], text)


def _crs_name(crs: str) -> str:
    """A CRS as MATSim reads it: a name such as "EPSG:27700" stays, and any other becomes WKT 1.

    MATSim takes no PROJ string.
    """
    return crs if crs.startswith("EPSG:") else CRS(crs).to_wkt("WKT1_GDAL")
