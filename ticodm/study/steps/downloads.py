"""Fetching a raw file, in the way that its `Download` says."""

import shutil
from pathlib import Path
from typing import Any

import geopandas as gpd

from ticodm.census.downloads import ons
from ticodm.census.downloads.http import download
from ticodm.census.downloads.services import (
    Services,
    fetch_geofabrik,
    fetch_nomis_bulk,
    fetch_overpass,
)
from ticodm.census.downloads.us_census import fetch_lodes, fetch_us_boundaries
from ticodm.census.ons import read_flows
from ticodm.census.ons_lookup import district_zones, read_lookup
from ticodm.errors import InputError
from ticodm.files.atomic import write_text
from ticodm.files.tabular.writing import write_csv
from ticodm.geography.area import load_area

_BY_ZONE = {
    "zones": ons.fetch_boundaries,
    "centroids": ons.fetch_centroids,
    "jobs": ons.fetch_jobs,
}


def fetch(
    *,
    kind: str,
    options: dict[str, Any],
    services: Services,
    lookup: Path | None = None,
    zones: Path | None = None,
    flows: Path | None = None,
    path: Path,
) -> None:
    match kind:
        case "address":
            download(options["url"], path, sha256=options["sha256"])
        case "flows":
            fetch_nomis_bulk(options["archive"], path, services=services)
        case "lookup":
            _fetch_lookups(path, **options, services=services)
        case "by_zone" if lookup is not None:
            _fetch_by_zone(path, lookup, **options, services=services)
        case "distances":
            ons.fetch_distances(path, **options, services=services)
        case "modes":
            ons.fetch_modes(path, **options, services=services)
        case "zone_changes":
            ons.fetch_zone_changes(path, services=services)
        case "every_msoa":
            ons.fetch_every_msoa(path=path, **options, services=services)
        case "margin" if flows is not None:
            _sum_flows(flows, options["end"], path)
        case "lodes":
            fetch_lodes(path, **options, services=services)
        case "us_boundaries":
            fetch_us_boundaries(path, **options, services=services)
        case "geofabrik":
            fetch_geofabrik(options["region"], path, services=services)
        case "overpass" if zones is not None:
            fetch_overpass(_degrees(zones, options["buffer"]), path, services=services)
        case _:
            raise InputError(
                f"config/cities/{options['city']}.yaml names a file that is not on disk and has "
                f"no address in config/sources.tsv. Put it at {path}, or correct the name."
            )


def _sum_flows(flows: Path, end: str, path: Path) -> None:
    """The trips at one end of a table, for every zone at either."""
    pairs = read_flows(flows)
    zones = sorted({*pairs["origin"].unique(), *pairs["destination"].unique()})
    counts = pairs.groupby(end)["value"].sum().reindex(zones, fill_value=0).astype("int64")
    write_csv(counts.rename_axis("zone").reset_index(name="count"), path)


def _fetch_lookups(path: Path, *, districts: list[str], year: int, services: Services) -> None:
    """One table of several districts' output areas."""
    parts = path.with_suffix(".parts")
    lines: list[str] = []
    for district in districts:
        part = parts / f"{district}.csv"
        if not part.is_file():
            ons.fetch_lookup(district, part, year=year, services=services)
        lines += part.read_text(encoding="utf-8").splitlines(keepends=True)[1 if lines else 0 :]
    write_text(path, "".join(lines))
    shutil.rmtree(parts)


def _fetch_by_zone(
    path: Path,
    lookup: Path,
    *,
    what: str,
    districts: list[str],
    levels: list[Any],
    year: int,
    services: Services,
) -> None:
    table = read_lookup(lookup, year=year)
    zones = {
        zone
        for code in districts
        for level in levels
        for zone in district_zones(table, code, level)
    }
    _BY_ZONE[what](sorted(zones), path, year=year, services=services)


def _degrees(zones: Path, buffer: float) -> tuple[float, float, float, float]:
    area = load_area(zones)
    outline = gpd.GeoSeries([area.bounds(buffer)], crs=area.crs)
    west, south, east, north = outline.to_crs("EPSG:4326").total_bounds
    return west, south, east, north
