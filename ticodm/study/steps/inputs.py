"""The first steps of a city: fetching its raw files, and finding its zones, totals and truth."""

import shutil
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np

from ticodm.building.build import summed_over_layers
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
from ticodm.census.ons import Level, district_zones, read_flows, read_lookup
from ticodm.errors import InputError, list_some
from ticodm.files.ids import in_order, write_csv
from ticodm.files.writing import atomic_path, write_text
from ticodm.geography.area import load_area, save_area, study_area
from ticodm.inputs.account import AccountBook
from ticodm.inputs.declaration import Inputs
from ticodm.inputs.labelled import align_truth
from ticodm.inputs.reading import read_input, read_inputs
from ticodm.problem.constraints import check_size
from ticodm.study.links import load_links
from ticodm.study.reading import AREA, Area, CityReader, city_reader, fill_inputs, side_in_area
from ticodm.study.totals import CityTotals, load_totals, save_totals

# The ONS downloads that are asked for a list of zones.
_FETCH_BY_ZONE = {
    "zones": ons.fetch_boundaries,
    "centroids": ons.fetch_centroids,
    "jobs": ons.fetch_jobs,
}


def generate_town(*, files: list[Path], seed: int) -> None:
    """Write the raw files of the synthetic town, which all lie in one folder."""
    from ticodm.demo.town import write_town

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
    """Cut a city's `flows` to its area, and write the true table and its margins.

    The margins (`totals`), which every step may read, are kept apart from the table (`truth`),
    which few may.
    """
    reader = CityReader(area, lookup, columns, round)
    true_flows = reader.flows(flows, is_cut=True)
    pairs = true_flows.pairs
    origins = reader.origins or in_order(pairs.origins)
    destinations = reader.destinations or in_order(pairs.destinations)
    check_size((len(origins), len(destinations)))
    table = align_truth(pairs, origins, destinations)
    provenance = pairs.provenance
    unlisted = true_flows.origins_without_rows
    if unlisted:
        note = f"{flows.name} has no rows for {list_some(unlisted)}, so they send no trips."
        provenance = provenance.extended(notes=[note])
    city = CityTotals(
        origins,
        destinations,
        origin_source=str(flows),
        destination_source=str(flows),
        origin_totals=table.sum(1).tolist(),
        destination_totals=table.sum(0).tolist(),
        total=int(table.sum()),
        flows=provenance.to_dict(),
    )
    save_totals(city, totals)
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
    """Write a table that only scores the runs, on the city's zones, as `truth`.

    The cells of a zone that the file lacks are FREE, and a warning says so.
    """
    from ticodm.posterior.scores import read_true_table

    city = load_totals(totals)
    reader = CityReader(area, lookup, columns, round)
    table, notes = read_true_table(
        file,
        city.origins,
        city.destinations,
        sent=city.origin_totals,
        columns=columns,
        round=round,
        zoning=reader.zoning,
        lookup=reader.lookup,
        origin_level=area.origin_level,
        destination_level=area.destination_level,
    )
    if table.min() < 0:
        warnings.warn(notes[-1], stacklevel=1)
    with atomic_path(truth) as partial:
        np.save(partial, table.astype(np.int32))


class MarginSettings(NamedTuple):
    """How a city's totals are read, as `city_inputs.margin_settings` gives it."""

    area: Area
    columns: dict[str, str]
    options: dict[str, Any]  # the fields of `Inputs` that are not files
    is_closed: bool  # its totals count only the trips with both ends inside it


def read_margins(
    *, lookup: Path | None = None, settings: MarginSettings, totals: Path, **files: Path
) -> None:
    """List the zones of a city with no `flows`, for the steps that come before its problem.

    A closed city's totals are written too, so bad ones are refused before any street is routed.
    `files` are those of `city_inputs.margin_files`.
    """
    area, columns, options, is_closed = settings
    reader = city_reader(area, files | {"lookup": lookup}, columns, options)
    typed = reader.counts_and_maps(files, is_open=False)
    if "network" in files:
        typed["network"] = load_links(files["network"])
    inputs = read_inputs(fill_inputs(options, files, typed, columns))
    # Without a lookup, an open city's `area` may list origins and destinations of two levels.
    if reader.origins and reader.destinations and (is_closed or lookup):
        origins = Side(reader.origins, AREA)
        destinations = Side(reader.destinations, AREA)
    else:
        # Only the ids are wanted, so the totals need be neither whole nor equal.
        estimates = replace(inputs, round=True, balance=None, ends_error=inputs.ends_error or 0.5)
        summed, _ = summed_over_layers(estimates, None)
        lenient = replace(summed, open=True, ends_error=None)
        listed = _trip_ends(lenient, None)
        origins = side_in_area(listed.rows, reader.origins)
        destinations = side_in_area(listed.columns, reader.origins)
    city = CityTotals(
        origins.ids, destinations.ids, origins.source, destinations.source, None, None, None
    )
    if is_closed:
        summed, _ = summed_over_layers(inputs, (origins, destinations))
        constraints = _trip_ends(summed, (origins, destinations)).constraints()
        sent, received = constraints.origin_totals, constraints.destination_totals
        city = replace(
            city,
            origin_totals=None if sent is None else sent.tolist(),
            destination_totals=None if received is None else received.tolist(),
            total=constraints.total,
        )
    save_totals(city, totals)


def _trip_ends(inputs: Inputs, sides: tuple[Side, Side] | None) -> TripEnds:
    """The checked trip ends on these `sides`, or else on the zones that the inputs list.

    Their account is thrown away, as the step that builds the problem keeps its own.
    """
    costs = centroid_costs(without_foreign_centroids(inputs))
    return trip_ends(inputs, sides, AccountBook(inputs), costs)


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
    """Write the shapes of the city's origins and destinations, in a metric CRS, as `zones`.

    A county's `crosswalk` and `area` give a point to any zone that its map lacks.
    """
    city = load_totals(totals)
    read = CityReader(area, crosswalk, columns, False).shapes if area and crosswalk else read_input
    origin_map = read("zones", file, columns)
    destination_map = origin_map
    if destination_file is not None:
        destination_map = read("zones", destination_file, columns)
    origins = origin_map.select(city.origins)
    destinations = destination_map.select(city.destinations)
    notes = [*origins.provenance.notes, *destinations.provenance.notes]
    save_area(study_area(origins.frame, destinations.frame, origins.source, notes), zones)


# Downloads.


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
    """Fetch one raw file to `path`, by the `kind` and `options` of its `Download`.

    Some kinds need another file: a `lookup` for the zones to ask for, the city's `zones` for the
    extent of its streets, or the national `flows` to sum.
    """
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
            fetch_overpass(_bounding_box(zones, options["buffer"]), path, services=services)
        case _:
            raise InputError(
                f"config/cities/{options['city']}.yaml names a file that is not on disk and has "
                f"no address in config/sources.tsv. Put it at {path}, or correct the name."
            )


def _sum_flows(flows: Path, end: str, path: Path) -> None:
    """Write a table's totals at its "origin" or "destination" `end`, for every zone that it has."""
    pairs = read_flows(flows).pairs.to_frame()
    zones = sorted({*pairs["origin"].unique(), *pairs["destination"].unique()})
    counts = pairs.groupby(end)["value"].sum().reindex(zones, fill_value=0).astype("int64")
    write_csv(counts.rename_axis("zone").reset_index(name="count"), path)


def _fetch_lookups(path: Path, *, districts: list[str], year: int, services: Services) -> None:
    """Fetch each district's lookup of output areas, and join them. A retry keeps those fetched."""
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
    levels: list[Level],
    year: int,
    services: Services,
) -> None:
    """Fetch the "zones", "centroids" or "jobs" of the districts' zones at these levels."""
    table = read_lookup(lookup, year=year)
    zones = {
        zone
        for code in districts
        for level in levels
        for zone in district_zones(table, code, level)
    }
    _FETCH_BY_ZONE[what](sorted(zones), path, year=year, services=services)


def _bounding_box(zones: Path, buffer: float) -> tuple[float, float, float, float]:
    """West, south, east and north of the zones, in degrees, with `buffer` metres around them."""
    area = load_area(zones)
    outline = gpd.GeoSeries([area.bounds(buffer)], crs=area.crs)
    west, south, east, north = outline.to_crs("EPSG:4326").total_bounds
    return west, south, east, north
