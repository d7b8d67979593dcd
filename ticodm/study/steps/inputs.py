"""From raw files to zones and totals, and the true table if there is one."""

import shutil
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np

from ticodm.building.traffic import centroid_costs, without_foreign_centroids
from ticodm.building.trip_ends import TripEnds, trip_ends
from ticodm.building.zones import Side
from ticodm.census.downloads import ons
from ticodm.census.downloads.services import (
    Services,
    download,
    fetch_geofabrik,
    fetch_nomis_bulk,
    fetch_overpass,
)
from ticodm.census.downloads.us_census import fetch_lodes, fetch_us_boundaries
from ticodm.census.ons import district_zones, read_flows, read_lookup
from ticodm.demo.town import write_town
from ticodm.errors import InputError, list_some
from ticodm.files.ids import in_order, unmatched, write_csv
from ticodm.files.writing import atomic_path, write_text
from ticodm.geography.area import load_area, save_area, study_area
from ticodm.inputs.account import AccountBook
from ticodm.inputs.declaration import READERS, Inputs
from ticodm.inputs.labelled import align_truth, with_known_zones
from ticodm.inputs.reading import read_input
from ticodm.posterior.scores import read_true_table
from ticodm.problem.constraints import check_size
from ticodm.study.intermediates import load_links
from ticodm.study.reading import AREA, Area, Reading
from ticodm.study.totals import Totals, load_totals, save_totals


def generate_town(*, files: list[Path], seed: int) -> None:
    write_town(files[0].parent, seed=seed)


def read_truth(
    *,
    flows: Path,
    lookup: Path | None = None,
    area: Area,
    columns: dict[str, str | None] | None = None,
    round: bool = False,
    totals: Path,
    truth: Path,
) -> None:
    """Write the margins, which every step may read, apart from the table, which few may."""
    read = Reading(area, lookup, columns, round)
    true_flows = read.flows(flows, is_cut=True)
    pairs = true_flows.pairs
    origins = read.origins or in_order(pairs.origins)
    destinations = read.destinations or in_order(pairs.destinations)
    check_size((len(origins), len(destinations)))
    table = align_truth(pairs, origins, destinations)
    margins = table.sum(1).tolist(), table.sum(0).tolist(), int(table.sum())
    provenance = pairs.provenance
    if unlisted := true_flows.origins_without_rows:
        note = f"{flows.name} has no rows for {list_some(unlisted)}, so they send no trips."
        provenance = provenance.extended(notes=[note])
    source = str(flows)
    save_totals(
        Totals(origins, destinations, source, source, *margins, provenance.to_dict()), totals
    )
    with atomic_path(truth) as partial:
        np.save(partial, table)


def read_scoring_table(
    *,
    file: Path,
    lookup: Path | None = None,
    totals: Path,
    area: Area,
    columns: dict[str, str | None] | None = None,
    round: bool = False,
    truth: Path,
) -> None:
    """Write the true table on the city's zones. An origin that the file lacks is unknown."""
    city, read = load_totals(totals), Reading(area, lookup, columns, round)
    table, notes = read_true_table(
        file,
        city.origins,
        city.destinations,
        sent=city.origin_totals,
        columns=columns,
        round=round,
        zoning=read.zoning,
        lookup=read.lookup,
        **read.levels,
    )
    if table.min() < 0:
        warnings.warn(notes[-1], stacklevel=1)
    with atomic_path(truth) as partial:
        np.save(partial, table.astype(np.int32))


class MarginSettings(NamedTuple):
    area: Area
    columns: dict[str, str]
    options: dict[str, Any]
    is_closed: bool


def read_margins(
    *, lookup: Path | None = None, settings: MarginSettings, totals: Path, **files: Path
) -> None:
    """List the city's zones for the steps before its problem, and check closed totals early."""
    area, columns, options, is_closed = settings
    read = Reading(area, lookup, columns, options["round"] or bool(options.get("ends_error")))
    given = read.counts_and_zones(files, is_open=False)
    for role in files.keys() & READERS.keys() - given.keys() - {"network"}:
        given[role] = read_input(role, files[role], columns, round=options["round"])
    given = with_known_zones(given)
    if "network" in files:
        given["network"] = load_links(files["network"])
    # Without a lookup, an open city's `area` may list origins and destinations of two levels.
    if read.origins and read.destinations and (is_closed or lookup):
        sides = Side(read.origins, AREA), Side(read.destinations, AREA)
    else:
        lenient: dict[str, Any] = options | {"round": True, "open": True, "balance": None}
        lenient["ends_error"] = None
        listed = _trip_ends(Inputs(**given, **lenient), None)
        sides = _within(listed.rows, read.origins), _within(listed.columns, read.origins)
    margins: list[Any] = [None] * 3
    if is_closed:
        known = _trip_ends(Inputs(**given, **options), sides).constraints()
        ends = known.origin_totals, known.destination_totals
        margins = [*(None if each is None else each.tolist() for each in ends), known.total]
    (starts, start_source), (ends_ids, end_source) = sides
    save_totals(Totals(starts, ends_ids, start_source, end_source, *margins), totals)


def _trip_ends(inputs: Inputs, sides: tuple[Side, Side] | None) -> TripEnds:
    """The problem's own step keeps the account."""
    costs = centroid_costs(without_foreign_centroids(inputs))
    return trip_ends(inputs, sides, AccountBook(inputs), costs)


def _within(side: Side, area: list[str] | None) -> Side:
    if area and not set(side.ids).intersection(area):
        raise unmatched(area, source=AREA, lacking=side.source, available=side.ids)
    return Side(in_order(set(side.ids).intersection(area)), AREA) if area else side


def read_area(
    *,
    file: Path,
    destination_file: Path | None = None,
    crosswalk: Path | None = None,
    area: Area | None = None,
    totals: Path,
    columns: dict[str, str | None] | None = None,
    zones: Path,
) -> None:
    city = load_totals(totals)
    read = Reading(area, crosswalk, columns, False).shapes if area and crosswalk else read_input
    starts = read("zones", file, columns)
    ends = starts if destination_file is None else read("zones", destination_file, columns)
    origins = starts.select(city.origins).frame
    destinations = ends.select(city.destinations).frame
    save_area(study_area(origins, destinations), zones)


# Fetching a raw file, in the way that its `Download` says.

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
