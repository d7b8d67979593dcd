"""The agents of one table, each with a home and a workplace, as rows or as MATSim plans."""

import json
import math
import re
import warnings
from collections.abc import Iterator, Sequence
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
from ticodm.files.ids import as_text
from ticodm.files.writing import new_stream
from ticodm.geography.area import triangulate
from ticodm.geography.facilities import Facilities, read_facility_file
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats, Ints

# The agents of one table, in random order, each with a place at both ends of its trip.

# For each zone, in the problem's order, a row of x, y and weight for each of its facilities.
Sites = Sequence[Floats]
BATCH = 100_000


@dataclass(frozen=True)
class Places:
    """Weighted triangles, zone after zone. A facility is a triangle whose corners coincide."""

    corners: Floats  # (triangle, corner, xy)
    reach: Floats  # the zone's index, plus the share of its weight up to this triangle
    last: Ints  # each zone's last triangle

    def draw(self, rng: Generator, zones: Ints) -> Floats:
        """A random point in each of these zones, as (point, xy)."""
        found = np.searchsorted(self.reach, zones + rng.random(len(zones)), side="right")
        corners = self.corners[np.minimum(found, self.last[zones])]
        steps = rng.random((len(zones), 2))
        # The far half of the parallelogram folds back onto the triangle.
        steps = np.where(steps.sum(1, keepdims=True) > 1, 1 - steps, steps)
        return corners[:, 0] + np.einsum("ps,psx->px", steps, corners[:, 1:] - corners[:, :1])


def find_places(shapes: NDArray[Any], sites: Sites | None = None) -> Places:
    """Each zone's facilities by weight or, if it has none, its whole area evenly."""
    corners, reach = [], []
    for zone, shape in enumerate(shapes):
        own = sites[zone] if sites else np.empty((0, 3))
        triangles, weights = _points(own) if len(own) else _triangles(shape)
        corners.append(triangles)
        running = weights.cumsum()
        reach.append(zone + running / running[-1])
    last = np.cumsum([len(triangles) for triangles in corners]) - 1
    return Places(np.concatenate(corners), np.concatenate(reach), last)


def _points(sites: Floats) -> tuple[Floats, Floats]:
    return np.repeat(sites[:, None, :2], 3, axis=1), sites[:, 2]


def _triangles(shape: shapely.Geometry) -> tuple[Floats, Floats]:
    land = shapely.make_valid(shape, method="structure", keep_collapsed=False)
    if land.area == 0:
        point = shape.representative_point()
        return _points(np.array([[point.x, point.y, 1.0]]))
    return triangulate(land)


class Batch(NamedTuple):
    """Some agents. Zones are positions in the problem; points are None if it has no geometry."""

    numbers: Ints
    home_zones: Ints
    work_zones: Ints
    homes: Floats | None
    workplaces: Floats | None
    segments: Ints  # all zero in a run without any
    departures: Ints | None  # seconds, if the user gave a profile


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
    split: Ints | None = None  # (occupied cell of the table, segment)
    profile: Profile | None = None

    @property
    def ends(self) -> tuple[str, str]:
        """What the two ends of a trip are called."""
        return ("home", "work") if self.problem.is_commuting else ("origin", "destination")

    def stream(self, purpose: int) -> Generator:
        """Random numbers of their own for each purpose, so that all formats list one population."""
        return np.random.default_rng([self.seed, self.draw, purpose])

    def __iter__(self) -> Iterator[Batch]:
        rng, places, listed = self.stream(0), self._places(), 0
        occupied, times = np.flatnonzero(self.table), self.stream(2)
        counts = self.table.ravel()[occupied, None] if self.split is None else self.split
        for picks in shuffled_cells(rng, counts):
            cells, segments = np.divmod(picks, counts.shape[1])
            starts, ends = np.divmod(occupied[cells], self.table.shape[1])
            homes = places[0].draw(rng, starts) if places else None
            workplaces = places[1].draw(rng, ends) if places else None
            leaving = self.profile.draw(times, segments) if self.profile else None
            numbers = listed + 1 + np.arange(len(cells))
            yield Batch(numbers, starts, ends, homes, workplaces, segments, leaving)
            listed += len(cells)

    def _places(self) -> tuple[Places, Places] | None:
        if (geometry := self.problem.geometry) is None:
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
    for heaps in range(math.ceil(left.sum() / max(BATCH, len(cells))), 0, -1):
        dealt = rng.binomial(left, 1 / heaps)
        left -= dealt
        heap = rng.permutation(np.repeat(cells, dealt))
        yield from (heap[start : start + BATCH] for start in range(0, len(heap), BATCH))


# Agents as rows of CSV or Parquet, and as plans in MATSim's `population_v6` format.

# The mean and spread, in hours, of leaving home and of the time from then until leaving work.
# They are assumptions: a table of trips says nothing of times.
_DEPARTURE, _ABSENCE = (8.0, 0.75), (9.0, 1.0)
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


def write_agents(population: Population, path: Path) -> None:
    """Parquet if the name says so, else CSV."""
    is_parquet = path.suffix.lower() in (".parquet", ".pq")
    origins, destinations, segments = (
        pa.array(names if is_parquet else map(as_text, names), pa.string())
        for names in (
            population.problem.origins,
            population.problem.destinations,
            population.segments,
        )
    )
    schema = _schema(population)
    new_writer = pyarrow.parquet.ParquetWriter if is_parquet else pyarrow.csv.CSVWriter
    with new_stream(path) as file, new_writer(file, schema) as writer:
        for batch in population:
            zones = origins.take(batch.home_zones), destinations.take(batch.work_zones)
            points = [each for each in (batch.homes, batch.workplaces) if each is not None]
            columns = [batch.numbers, *zones, *(axis for each in points for axis in each.T)]
            columns += [segments.take(batch.segments)] if population.segments else []
            columns += [batch.departures] if population.profile else []
            writer.write_batch(pa.record_batch(columns, schema=schema))


def _schema(population: Population) -> pa.Schema:
    geometry = population.problem.geometry
    fields = [("agent", pa.int64()), *((f"{end}_zone", pa.string()) for end in population.ends)]
    if geometry:
        fields += [(f"{end}_{axis}", pa.float64()) for end in population.ends for axis in "xy"]
    fields += [("segment", pa.string())] if population.segments else []
    fields += [("departure", pa.int64())] if population.profile else []
    facts = {
        "crs": geometry and geometry.crs,
        "draw": population.draw,
        "seed": population.seed,
        "notes": population.problem.remarks,
    }
    return pa.schema(fields, metadata={"ticodm": json.dumps(facts)})


def write_matsim(population: Population, crs: str, legs: list[str], note: str, path: Path) -> None:
    """`legs` has the mode of each segment, and `note` says which were assumed."""
    problem, rng = population.problem, population.stream(1)
    start, end = population.ends
    if not (problem.is_commuting or population.profile):
        warnings.warn(f"{_OTHER_TIMES} Give their times with --departures.", stacklevel=1)
        note = f"{note} {_OTHER_TIMES}".strip()
    facts = _attribute("coordinateReferenceSystem", _crs_name(crs))
    notes = filter(None, (f"ticodm draw {population.draw}.", note, *problem.remarks))
    facts += _attribute("notes", " ".join(notes))
    labels = (
        [_attribute(f"{start}_zone", zone) for zone in problem.origins],
        [_attribute(f"{end}_zone", zone) for zone in problem.destinations],
        [_attribute("segment", name) for name in population.segments] or [""],
        [f'<leg mode="{mode}"/>' for mode in legs],
    )
    clock = [f"{t // 3600:02}:{t // 60 % 60:02}:{t % 60:02}" for t in range(_LAST_TIME + 1)]
    with new_stream(path) as file:
        file.write(f"{_PROLOGUE}<population>\n<attributes>{facts}</attributes>\n".encode())
        for batch in population:
            file.write("".join(_persons(population, rng, batch, labels, clock)).encode())
        file.write(b"</population>\n")


def _persons(
    population: Population,
    rng: Generator,
    batch: Batch,
    labels: tuple[list[str], ...],
    clock: list[str],
) -> Iterator[str]:
    """Only commuters go back, since a table of other trips may hold the trips back already."""
    assert batch.homes is not None and batch.workplaces is not None
    (first, second), goes_back = population.ends, population.problem.is_commuting
    leaving, count = batch.departures, len(batch.numbers)
    if leaving is None and goes_back:
        leaving = _seconds(rng, *_DEPARTURE, count)
    elif leaving is None:
        leaving = rng.integers(3600 * _OTHER_HOURS[0], 3600 * _OTHER_HOURS[1], count)
    returning = leaving + _seconds(rng, *_ABSENCE, count) if goes_back else leaving
    columns = (*batch[:3], *batch.homes.T, *batch.workplaces.T, leaving, returning, batch.segments)
    rows = zip(*(column.tolist() for column in columns), strict=True)
    for number, start, end, start_x, start_y, end_x, end_y, leaves, returns, segment in rows:
        origin = f'<activity type="{first}" x="{start_x:.2f}" y="{start_y:.2f}"'
        facts, leg = labels[0][start] + labels[1][end] + labels[2][segment], labels[3][segment]
        way_back = f' end_time="{clock[returns]}"/>{leg}{origin}' if goes_back else ""
        yield (
            f'<person id="{number}"><attributes>{facts}</attributes>'
            f'<plan selected="yes">{origin} end_time="{clock[leaves]}"/>{leg}'
            f'<activity type="{second}" x="{end_x:.2f}" y="{end_y:.2f}"{way_back}/>'
            "</plan></person>\n"
        )


def _seconds(rng: Generator, mean: float, spread: float, count: int) -> Ints:
    deviates = ndtri(rng.uniform(ndtr(-_CUT), ndtr(_CUT), count))
    return np.rint(3600 * (mean + spread * deviates)).astype(np.int64)


def _attribute(name: str, value: str) -> str:
    # XML 1.0 cannot hold most control characters, even as references, so they are spelt out.
    text = escape(_NOT_XML.sub(lambda found: ascii(found[0])[1:-1], value), {"\r": "&#13;"})
    return f'<attribute name="{name}" class="java.lang.String">{text}</attribute>'


def _crs_name(crs: str) -> str:
    """An EPSG code, or else the old form of WKT: MATSim takes no PROJ string."""
    return crs if crs.startswith("EPSG:") else CRS(crs).to_wkt("WKT1_GDAL")


# The homes or workplaces of each zone, from a user's file or from the workflow's extraction.

_COLUMNS = ["x", "y", "weight"]


def sites_from_file(path: Path, zones: Sequence[str], shapes: NDArray[Any], crs: str) -> Sites:
    """The file's facilities that lie in each zone."""
    sites = read_facility_file(path, CRS(crs))[_COLUMNS].to_numpy(float)
    tree = shapely.STRtree(shapely.points(sites[:, :2]))
    found = [sites[np.sort(tree.query(shape, predicate="intersects"))] for shape in shapes]
    bare = [zone for zone, own in zip(zones, found, strict=True) if not len(own)]
    if len(bare) == len(zones):
        raise InputError(
            f"{path}: none of its {len(sites):,} facilities lies in a zone. Check that it is for "
            "this city and in the CRS it declares, and that the zones are polygons."
        )
    if bare:
        message = f"{path} has nothing in {list_some(bare)}: agents are spread evenly there."
        warnings.warn(message, stacklevel=2)
    return found


def extracted_sites(facilities: Facilities, kind: str, zones: Sequence[str], crs: str) -> Sites:
    """All that are known, not only the sample. Stand-ins spread over a shape are left out."""
    table = facilities.of_kind(kind).query("source != 'polygon' and weight > 0")
    sites = table[_COLUMNS].to_numpy(float, copy=True)
    project = Transformer.from_crs(facilities.crs, crs, always_xy=True)
    sites[:, 0], sites[:, 1] = project.transform(sites[:, 0], sites[:, 1])
    members = table.groupby("zone").indices
    return [sites[members.get(zone, [])] for zone in zones]
