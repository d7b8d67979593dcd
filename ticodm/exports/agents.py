"""Agents as rows of CSV or Parquet, and as plans in MATSim's `population_v6` format."""

import json
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from xml.sax.saxutils import escape

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
from numpy.random import Generator
from pyproj import CRS
from scipy.special import ndtr, ndtri

from ticodm.exports.departures import LATEST
from ticodm.exports.population import Batch, Population
from ticodm.files.atomic import new_stream
from ticodm.files.tabular.writing import as_text
from ticodm.support.arrays import Ints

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
