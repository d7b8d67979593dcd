"""Reading sets of true tables, and what is known of each beyond its files.

A set is a folder with `flows.csv.gz` and `zones.parquet`. Most are a census's commuting, and the
rest are other kinds of trip.
"""

import re
import zlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from numpy.typing import ArrayLike, NDArray
from pyproj import Proj
from scipy.sparse import csr_array

from ticodm.errors import InputError
from ticodm.inputs.declaration import TRIP_NAMES, TripKind
from ticodm.models.overdispersed.prior.choice import Rings, outline_of
from ticodm.research.fitting.examples import FEWEST_ZONES, Example, MappedZones
from ticodm.tables.balancing import balance, both_margins

# Rough outlines of the regions that the shipped prior knows. They are sketched, not traced, because
# the publishers' boundaries may not be passed on. They follow land borders to within 10 or 20 km,
# and run well out to sea.
_MEXICAN_BORDER = """
    -118.5,32.4 -117.1,32.53 -114.72,32.72 -114.81,32.49 -111.07,31.33 -108.21,31.33 -108.21,31.78
    -106.53,31.78 -106.4,31.74 -104.9,30.6 -104.5,29.65 -103.2,28.98 -102.4,29.8 -101.4,29.77
    -100.5,28.7 -99.5,27.5 -99.1,26.4 -98.25,26.1 -97.4,25.86 -96.5,25.9
"""
_DUTCH_BORDER = """
    6.02,50.75 6.08,50.91 5.89,51.02 6.17,51.16 6.08,51.23 6.22,51.4 6.2,51.53 5.96,51.8 6.16,51.89
    6.4,51.85 6.8,51.94 6.72,52.06 7.05,52.24 7.0,52.45 6.7,52.5 6.73,52.64 7.06,52.64 7.21,53.0
    7.2,53.27 6.9,53.38 6.5,53.65
"""
# Each ring is a list of longitude,latitude.
_RINGS = {
    "england_wales": [
        """
        -6.6,49.8 -1,50.3 1.5,50.9 2,52.8 -1.5,55.9 -2.05,55.81 -2.33,55.64 -2.2,55.45 -3.05,54.99
        -3.6,54.85 -3.8,54.3 -4.9,53.5 -5.6,51.8
        """
    ],
    "usa": [
        f"""{_MEXICAN_BORDER}
        -82.2,24.3 -79.7,24.9 -79.7,30 -74,35 -69.3,41 -66.9,44.7 -67.8,45.7 -67.8,47.07 -68.3,47.37
        -69.2,47.46 -70.3,45.9 -71.5,45.01 -74.7,45 -76.4,44.1 -76.8,43.6 -79.1,43.4 -79.05,43.1
        -78.92,42.88 -82.7,41.7 -83.13,42.05 -83.1,42.29 -82.9,42.35 -82.52,42.6 -82.42,43
        -82.3,45.3 -84.2,46.5 -84.6,46.5 -88.4,48.3 -89.6,48 -93.2,48.63 -95.2,49 -123.1,49
        -123.2,48.25 -125,48.5 -124.8,40 -121,33.5
        """,
        "-141,70.5 -141,60.3 -135.5,59.7 -130,55.9 -130.6,54.7 -170,52 -168.5,66 -160,72",
        "-160.6,21.6 -156,18.6 -154.5,19.4 -156,21.5 -159.5,22.5",
    ],
    "mexico": [
        f"""{_MEXICAN_BORDER}
        -86.3,22 -87.3,18.2 -88.3,18.47 -88.9,17.95 -89.15,17.82 -90.98,17.82 -90.98,17.25
        -91.43,17.25 -90.4,16.4 -90.45,16.07 -91.73,16.07 -92.2,15.25 -92.07,15.05 -92.25,14.4
        -97,15.2 -105.5,18.5 -113,24 -116.5,28
        """
    ],
    "australia": ["112,-21 114,-36 146,-44.5 149,-44 155,-28 143,-10.3 130,-10.6"],
    "new_zealand": ["165.5,-46 168,-48 172,-46.5 179.2,-39 178.8,-36.5 172.5,-33.8"],
    "norway": [
        """
        4,58.3 7.5,57.8 11.1,58.95 11.7,58.95 11.85,59.85 12.5,60.1 12.3,61 12.85,61.3 12.15,61.75
        12.05,63.3 13,64.05 14.1,64.05 13.7,64.6 14.5,65.3 14.6,66.1 16.4,67.05 16.2,67.5 18.1,68.5
        20,68.4 20.5,69.06 21.3,69.3 22.4,68.7 24.9,68.6 25.9,69.7 27.9,70.08 29.3,69.4 29,69.02
        30.9,69.6 31.5,70.5 26,71.5 17,70.3 11.5,67.8 9.5,64.7 4,62
        """
    ],
    "netherlands": [
        f"""{_DUTCH_BORDER}
        4.6,53.4 3.3,51.5 3.38,51.27 3.9,51.2 4.25,51.37 4.5,51.47 5.05,51.46 5.24,51.27 5.85,51.15
        5.64,50.85 5.7,50.75
        """
    ],
    "germany": [
        f"""{_DUTCH_BORDER}
        8.2,55.1 8.65,54.9 9.6,54.83 11.3,54.55 13.6,54.8 14.2,53.93 14.41,53.3 14.15,52.87
        14.63,52.57 14.55,52.33 14.75,52.07 14.62,51.8 15.03,51.25 14.82,50.85 14.3,51.03 14.3,50.88
        12.95,50.41 12.15,50.3 12.5,49.7 13.83,48.77 13.72,48.52 12.76,48.12 13,47.85 13.05,47.48
        12.2,47.65 11,47.4 10.45,47.55 10.2,47.27 9.9,47.55 9.17,47.65 8.6,47.8 8.4,47.58 7.58,47.57
        7.58,48.1 7.8,48.57 8.22,48.97 7.05,49.12 6.73,49.17 6.37,49.46 6.52,49.8 6.12,50.1
        6.4,50.33
        """
    ],
    "france": [
        """
        1.45,49.05 1.7,49.24 2.3,49.19 2.7,49.08 3.1,49.12 3.48,48.85 3.56,48.62 3.4,48.38
        3.05,48.35 2.93,48.16 2.47,48.12 2.4,48.3 2,48.28 1.6,48.67
        """
    ],
}

_MOST_WHOLE_ZONES = 1500  # of a set whose areas also make one table together
_IMPUTATION_ROUNDS = 6
_DISTANCE_BINS = 4  # in the imputation, for each factor of e in distance

# The kind of trip of each purpose in São Paulo's survey.
_PURPOSES: dict[str, TripKind] = {
    "all": "all",
    "school": "school",
    "work": "work",
    **dict.fromkeys(("health", "leisure", "shopping"), "other"),
}


def sketch_of(name: str) -> Rings:
    """The rings of (longitude, latitude) round the named set, or none if it has no sketch."""
    return [[_parse_point(point) for point in ring.split()] for ring in _RINGS.get(name, ())]


def _parse_point(text: str) -> tuple[float, float]:
    """The two numbers in "longitude,latitude"."""
    longitude, latitude = map(float, text.split(","))
    return longitude, latitude


@dataclass(frozen=True)
class CommutingSource:
    """Where a set of commuting tables comes from."""

    country: str
    fitted_on: str  # its data, as a phrase for the notes of a run
    region: str = ""  # its name, where the set does not cover the country
    codes: re.Pattern[str] | None = None  # zone ids that show an area to lie in it


_SOURCES = {
    "england_wales": CommutingSource(
        "England and Wales",
        "the 2011 census there, without home workers",
        codes=re.compile(r"[EW]0[0-2]\d{6}"),
    ),
    "usa": CommutingSource("the United States", "LODES 2018 jobs between the tracts of a county"),
    "new_york": CommutingSource(
        "the United States", "commuting between its counties", "New York State"
    ),
    "kansas": CommutingSource(
        "the United States", "commuting between its counties in 2000", "Kansas"
    ),
    "australia": CommutingSource("Australia", "its 2016 census"),
    "new_zealand": CommutingSource(
        "New Zealand", "its 2018 census, with home workers in their own zone"
    ),
    "norway": CommutingSource("Norway", "its 2019 register of employment"),
    "france": CommutingSource("France", "the 2014 census there", "the Paris region"),
    "germany": CommutingSource("Germany", "commuting between its counties"),
    "netherlands": CommutingSource("the Netherlands", "commuting between its municipalities"),
    "mexico": CommutingSource("Mexico", "its 2020 census"),
}


def source_of(name: str) -> CommutingSource:
    """The source of the named set of commuting. One not listed is a country of its own."""
    return _SOURCES.get(name, CommutingSource(name, f"the tables of {name}"))


def is_held_out(example: Example) -> bool:
    """Whether an example is kept for validation.

    Kansas, Washington, Rhode Island and a fifth of the other US counties are never fitted on.
    """
    if example.source == "usa":
        county = example.area.removeprefix("usa ")
        return county[:2] in ("11", "44") or zlib.crc32(county.encode()) % 5 == 0
    return example.source == "kansas"


@dataclass(frozen=True)
class TableSet:
    """A set's examples: `areas` has each area's closed table, and `others` any further tables.

    The others include the table of all the areas together, where it is known.
    """

    name: str
    areas: list[Example]
    others: list[Example]
    outline: Rings


def read_set(folder: Path, expansion: float = 1.0) -> TableSet:
    """Read a folder of true tables as examples, leaving out any area with too few zones.

    Counts below the least that is listed are taken as suppressed, and an empty diagonal as
    forbidden. In a survey with an `expansion`, the least count is only the least weight.
    """
    zones, trips = _read_zones_and_flows(folder)
    smallest = int(trips.data.min()) if expansion == 1 else 1
    has_diagonal = trips.diagonal().any()

    def example(area: str, members: ArrayLike, zoning: str = "given") -> Example:
        """The closed table among these zones, less those that have no trips."""
        crs, shapes = _in_metres(zones.geometry.to_numpy()[members])
        side = MappedZones(tuple(zones["zone"].to_numpy()[members]), shapes)
        table = trips[members][:, members].toarray()
        support = None if has_diagonal else ~np.eye(len(table), dtype=bool)
        whole = Example(area, table, side, side, None, zoning, folder.name, crs, smallest, support)
        return replace(whole, expansion=expansion).cut(table.any(1), table.any(0))

    groups = zones.groupby("area").indices
    areas = [example(f"{folder.name} {area}", members) for area, members in groups.items()]
    areas = [area for area in areas if min(area.table.shape) >= FEWEST_ZONES]
    labels = zones["area"].to_numpy()
    rows, columns = trips.nonzero()
    is_whole = len(zones) <= _MOST_WHOLE_ZONES and (labels[rows] != labels[columns]).any()
    others = [example(folder.name, np.arange(len(zones)), "whole")] if is_whole else []
    outline = sketch_of(folder.name) or outline_of(zones.geometry.to_numpy())
    return TableSet(folder.name, areas, others, outline)


def with_imputed_counts(example: Example) -> Example:
    """The example with each suppressed count replaced by its expectation below the threshold.

    That comes from the table's own curve of distance, which is fitted in turn with the missing
    counts.
    """
    if example.smallest <= 1:
        return example
    hidden = (example.table == 0) & (True if example.support is None else example.support)
    logs = np.log(example.distances())
    bins = ((logs - logs.min()) * _DISTANCE_BINS).astype(int)
    table = example.table.astype(float)
    ceiling = 0.75 * (example.smallest - 1)
    means = np.exp(-2 * logs) * (hidden | (table > 0))
    for _ in range(_IMPUTATION_ROUNDS):
        for _ in range(3):
            means = balance(means, both_margins(table.sum(1), table.sum(0)), tolerance=1e-2)
            seen = np.bincount(bins.ravel(), table.ravel())
            expected = np.bincount(bins.ravel(), means.ravel())
            means *= ((seen + 1) / (expected + 1))[bins]
        table[hidden] = means[hidden] / np.hypot(1, means[hidden] / ceiling)
    return replace(example, table=table)


def _read_zones_and_flows(folder: Path) -> tuple[gpd.GeoDataFrame, csr_array]:
    """A set's zones in longitude and latitude, and its sparse (zone, zone) trips."""
    try:
        zones = gpd.read_parquet(folder / "zones.parquet", columns=["zone", "area", "geometry"])
        zones = zones.astype({"zone": str, "area": str}).to_crs(4326)
        flows = pd.read_csv(
            folder / "flows.csv.gz",
            usecols=["origin", "destination", "trips"],
            dtype={"origin": str, "destination": str, "trips": float},
        )
    except (OSError, ValueError, KeyError) as error:
        raise InputError(
            f"{folder} is not a set of tables ({error}). It needs flows.csv.gz with origin, "
            "destination and trips, and zones.parquet with zone, area and shapes with a CRS."
        ) from error
    has_area = shapely.area(zones.geometry.to_numpy()) > 0
    if has_area.any():  # or all are stations
        zones = zones[has_area].reset_index(drop=True)
    ids = pd.Index(zones["zone"])
    counts = flows["trips"].to_numpy().round()
    if not ids.is_unique or not (counts >= 0).all() or not np.isfinite(counts).all():
        raise InputError(f"{folder} has a zone twice, or trips that are missing or negative.")
    rows = ids.get_indexer(flows["origin"])
    columns = ids.get_indexer(flows["destination"])
    kept = (rows >= 0) & (columns >= 0) & (counts > 0)
    if not kept.any():
        raise InputError(f"No flow in {folder} joins two of its zones. Check that the ids match.")
    pairs = rows[kept], columns[kept]
    return zones, csr_array((counts[kept].astype(np.int64), pairs), (len(ids), len(ids)))


def _in_metres(shapes: NDArray[Any]) -> tuple[str, NDArray[Any]]:
    """An equal-area CRS centred on these shapes in longitude and latitude, and the shapes in it."""
    x, y = np.median(shapely.get_coordinates(shapely.centroid(shapes)), axis=0)
    crs = f"+proj=laea +lon_0={x:.2f} +lat_0={y:.2f} +ellps=WGS84"
    return crs, shapely.transform(shapes, Proj(crs), interleaved=False)


# Sets of trips that are not a census's commuting.


class TripSource(NamedTuple):
    """What kind of trip a set holds, and how and where it was counted."""

    kind: TripKind
    city: str  # sets of one city share their geography, and are left out together
    expansion: float = 1.0  # of a survey: a cell's sampling variance over its mean


_TRIP_SOURCES = {
    "manhattan_taxi": TripSource("taxi", "New York"),
    "nyc_green_taxi": TripSource("taxi", "New York"),
    "london_tube": TripSource("transit", "London"),
    "london_school": TripSource("school", "London"),
    "singapore_bus": TripSource("transit", "Singapore"),
    "spain_phones": TripSource("all", "Spain"),
    "denmark_migration": TripSource("other", "Denmark"),
    "toronto_work": TripSource("work", "Toronto", 24),
    **{f"sao_paulo_{name}": TripSource(kind, "São Paulo", 650) for name, kind in _PURPOSES.items()},
}


def trip_source(name: str) -> TripSource:
    """The source of the named set of trips. One not listed is a full count, named CITY_KIND."""
    if name in _TRIP_SOURCES:
        return _TRIP_SOURCES[name]
    city, _, word = name.rpartition("_")
    for kind in TRIP_NAMES:
        if kind == word:
            return TripSource(kind, city)
    return TripSource("other", name)


def read_trips(folder: Path) -> list[Example]:
    """The table of each area in a folder of trips that are not a census's commuting."""
    return read_set(folder, trip_source(folder.name).expansion).areas
