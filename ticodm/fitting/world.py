"""Sets of true tables, each a folder with `flows.csv.gz` and `zones.parquet`."""

import re
import zlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import Proj
from scipy.sparse import csr_array

from ticodm.errors import InputError
from ticodm.fitting.examples import FEWEST_ZONES, Example, Zones
from ticodm.fitting.region_outlines import sketch_of
from ticodm.models.overdispersed.prior.outline import Rings, outline_of
from ticodm.tables.fitting import fit_margins

_MOST_WHOLE_ZONES = 1500
_IMPUTATION_ROUNDS = 6
_DISTANCE_BINS = 4  # for each factor of e


@dataclass(frozen=True)
class Source:
    """What is known of a set beyond its files."""

    country: str
    fitted_on: str
    region: str = ""  # its name, where the set does not cover the country
    codes: re.Pattern[str] | None = None


SOURCES = {
    "england_wales": Source(
        "England and Wales",
        "the 2011 census there, without home workers",
        codes=re.compile(r"[EW]0[0-2]\d{6}"),
    ),
    "usa": Source("the United States", "LODES 2018 jobs between the tracts of a county"),
    "new_york": Source("the United States", "commuting between its counties", "New York State"),
    "kansas": Source("the United States", "commuting between its counties in 2000", "Kansas"),
    "australia": Source("Australia", "its 2016 census"),
    "new_zealand": Source("New Zealand", "its 2018 census, with home workers in their own zone"),
    "norway": Source("Norway", "its 2019 register of employment"),
    "france": Source("France", "the 2014 census there", "the Paris region"),
    "germany": Source("Germany", "commuting between its counties"),
    "netherlands": Source("the Netherlands", "commuting between its municipalities"),
    "mexico": Source("Mexico", "its 2020 census"),
}


def source_of(name: str) -> Source:
    """A set that is not listed is taken for a country of its own."""
    return SOURCES.get(name, Source(name, f"the tables of {name}"))


def is_held_out(example: Example) -> bool:
    """Kansas, Washington, Rhode Island and a fifth of the other US counties are never fitted on."""
    if example.source == "usa":
        county = example.area.removeprefix("usa ")
        return county[:2] in ("11", "44") or zlib.crc32(county.encode()) % 5 == 0
    return example.source == "kansas"


@dataclass(frozen=True)
class TableSet:
    """The closed table of each area, and that of all areas together where it is known."""

    name: str
    areas: list[Example]
    others: list[Example]
    outline: Rings


def read_set(folder: Path, expansion: float = 1.0) -> TableSet:
    """Counts below the least that is listed, and a diagonal that is not, were never published.

    In a survey with an `expansion`, the least count is only the least weight.
    """
    zones, trips = _read(folder)
    smallest, has_diagonal = int(trips.data.min()) if expansion == 1 else 1, trips.diagonal().any()

    def example(area: str, members: Any, zoning: str = "given") -> Example:
        crs, shapes = _in_metres(zones.geometry.to_numpy()[members])
        side = Zones(tuple(zones["zone"].to_numpy()[members]), shapes)
        table = trips[members][:, members].toarray()
        support = None if has_diagonal else ~np.eye(len(table), dtype=bool)
        whole = Example(area, table, side, side, None, zoning, folder.name, crs, smallest, support)
        return replace(whole, expansion=expansion).cut(table.any(1), table.any(0))

    groups = zones.groupby("area").indices
    areas = [example(f"{folder.name} {area}", members) for area, members in groups.items()]
    areas = [each for each in areas if min(each.table.shape) >= FEWEST_ZONES]
    labels, (rows, columns) = zones["area"].to_numpy(), trips.nonzero()
    is_whole = len(zones) <= _MOST_WHOLE_ZONES and (labels[rows] != labels[columns]).any()
    others = [example(folder.name, np.arange(len(zones)), "whole")] if is_whole else []
    outline = sketch_of(folder.name) or outline_of(zones.geometry.to_numpy())
    return TableSet(folder.name, areas, others, outline)


def completed(example: Example) -> Example:
    """The table with each suppressed count replaced by its expectation below the threshold.

    That comes from the table's own curve of distance, fitted in turn with the missing counts.
    """
    if example.smallest <= 1:
        return example
    hidden = (example.table == 0) & (True if example.support is None else example.support)
    logs = np.log(example.distances())
    bins = ((logs - logs.min()) * _DISTANCE_BINS).astype(int)
    table, ceiling = example.table.astype(float), 0.75 * (example.smallest - 1)
    means = np.exp(-2 * logs) * (hidden | (table > 0))
    for _ in range(_IMPUTATION_ROUNDS):
        for _ in range(3):
            means = fit_margins(means, table.sum(1), table.sum(0), tolerance=1e-2)
            seen, expected = (np.bincount(bins.ravel(), each.ravel()) for each in (table, means))
            means *= ((seen + 1) / (expected + 1))[bins]
        table[hidden] = means[hidden] / np.hypot(1, means[hidden] / ceiling)
    return replace(example, table=table)


def _read(folder: Path) -> tuple[gpd.GeoDataFrame, csr_array]:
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
    if (has_area := shapely.area(zones.geometry.to_numpy()) > 0).any():  # or all are stations
        zones = zones[has_area].reset_index(drop=True)
    ids, counts = pd.Index(zones["zone"]), flows["trips"].to_numpy().round()
    if not ids.is_unique or not (counts >= 0).all() or not np.isfinite(counts).all():
        raise InputError(f"{folder} has a zone twice, or trips that are missing or negative.")
    rows, columns = (ids.get_indexer(flows[end]) for end in ("origin", "destination"))
    kept = (rows >= 0) & (columns >= 0) & (counts > 0)
    if not kept.any():
        raise InputError(f"No flow in {folder} joins two of its zones. Check that the ids match.")
    pairs = rows[kept], columns[kept]
    return zones, csr_array((counts[kept].astype(np.int64), pairs), (len(ids), len(ids)))


def _in_metres(shapes: Any) -> tuple[str, Any]:
    x, y = np.median(shapely.get_coordinates(shapely.centroid(shapes)), axis=0)
    crs = f"+proj=laea +lon_0={x:.2f} +lat_0={y:.2f} +ellps=WGS84"
    return crs, shapely.transform(shapes, Proj(crs), interleaved=False)
