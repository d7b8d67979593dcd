"""Downloading what a district of England or Wales needs, from its code and a census year.

Zones and lookups come from the Open Geography portal of the Office for National Statistics (ONS),
and tables from Nomis. Output areas (OAs) nest in lower-layer super output areas (LSOAs), and those
in middle-layer ones (MSOAs). `carried` applies the lookup between two censuses' MSOAs.
"""

import json
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import geopandas as gpd
import pandas as pd

from ticodm.census.downloads.services import (
    PUBLIC,
    BadAnswer,
    Query,
    Services,
    arcgis_features,
    explained,
    nomis_rows,
)
from ticodm.census.ons import level_of
from ticodm.errors import InputError, list_some
from ticodm.files.ids import unmatched, write_csv
from ticodm.files.provenance import omission
from ticodm.files.tabular.grid import read_grid
from ticodm.files.values import Counts
from ticodm.files.writing import atomic_path, write_text

# Layers of the ONS Open Geography portal. It renames a layer with each new version.
# A lookup comes with the prefix of its fields for districts.
_LOOKUPS = {
    2011: ("OA11_LSOA11_MSOA11_LAD11_EW_LUv2_b3fe7c68f4b2420185eaff6284d4c125", "LAD11"),
    2021: ("OA_LSOA_MSOA_EW_DEC_2021_LU_v3", "LAD22"),
}
_BOUNDARIES = {
    (2011, "lsoa"): (
        "Lower_layer_Super_Output_Areas_Dec_2011_Boundaries_Full_Clipped_BFC_EW_V3_2022"
    ),
    (2011, "msoa"): "MSOA_Dec_2011_Boundaries_Super_Generalised_Clipped_BSC_EW_V3_2022",
    (2021, "lsoa"): "Lower_layer_Super_Output_Areas_December_2021_Boundaries_EW_BGC_V5",
    (2021, "msoa"): "Middle_layer_Super_Output_Areas_December_2021_Boundaries_EW_BGC_V3",
}
_CENTROIDS = {
    (2011, "lsoa"): "LSOA_Dec_2011_PWC_in_England_and_Wales_2022",
    (2011, "msoa"): "MSOA_Dec_2011_PWC_in_England_and_Wales_2022",
    (2021, "lsoa"): "LSOA_PopCentroids_EW_2021_V4",
    (2021, "msoa"): "MSOA_December_2021_EW_PWC_V2",
}
# The exact-fit lookup. The layer named MSOA11_MSOA21_LAD22_EW_LU_v2 drops parts of split zones.
_ZONE_CHANGES = "MSOA_(2011)_to_MSOA_(2021)_to_Local_Authority_District_(2022)_Lookup_for_EW_v2"
_MSOA_2011, _MSOA_2021 = "MSOA11CD", "MSOA21CD"  # its fields

_SHAPES_PER_REQUEST = 500  # a page of more polygons than this can time out
_BRES_YEAR = 2023  # the nearest to the census of 2021 that is published on its zones
_CODES_PER_REQUEST = 60  # keeps an address under 2,000 characters

# How a query of Nomis asks for all the zones of one kind.
_MSOAS_OF_2011 = {"geography": "TYPE297", "rural_urban": 0}
_LSOAS_OF_2011 = {"geography": "TYPE298", "rural_urban": 0}
_MSOAS_OF_2021 = {"geography": "TYPE152"}


class _NomisTable(NamedTuple):
    """Where Nomis keeps a census table of residents by zone and category."""

    name: str
    dataset: str
    dimension: str  # the field of its categories
    zones: Query  # selects all zones of one level


# Residents by distance travelled to work, by census year. Both tables are of MSOAs.
_DISTANCES = {
    2011: _NomisTable("QS702EW", "NM_153_1", "cell", _MSOAS_OF_2011),
    2021: _NomisTable("TS058", "NM_2075_1", "c2021_ttwdist_11", _MSOAS_OF_2021),
}
# Residents by method of travel. QS703EW counts home workers as the flows do; QS701EW does not.
_MODES = {
    (2011, "msoa"): _NomisTable("QS703EW", "NM_576_1", "cell", _MSOAS_OF_2011),
    (2011, "lsoa"): _NomisTable("QS703EW", "NM_576_1", "cell", _LSOAS_OF_2011),
    (2021, "msoa"): _NomisTable("TS061", "NM_2078_1", "c2021_ttwmeth_12", _MSOAS_OF_2021),
}


def fetch_lookup(
    district: str, path: str | Path, *, year: int, services: Services = PUBLIC
) -> None:
    """Download a CSV file of one district's output areas, with the LSOA and MSOA of each."""
    _check_year(year)
    if not re.fullmatch(r"[EW]\d{8}", district):
        raise InputError(f"{district!r} is not a district code. Give one like E07000008.")
    layer, authority = _LOOKUPS[year]
    fields = [f"{level}{year % 100}CD" for level in ("OA", "LSOA", "MSOA")]
    fields += [f"{authority}CD", f"{authority}NM"]
    url = services.arcgis_layer(layer)
    query = {
        "where": f"{authority}CD='{district}'",
        "outFields": ",".join(fields),
        "orderByFields": fields[0],
        "returnGeometry": "false",
        "f": "json",
    }
    with explained(url, path, f"the {year} OA to LSOA to MSOA to district lookup of the ONS"):
        rows = [[_field(row, name) for name in fields] for row in arcgis_features(url, query)]
        if not rows:
            raise BadAnswer(f"it has no district {district} among the codes of 20{authority[3:]}")
    write_csv(pd.DataFrame(rows, columns=fields), path)


def fetch_boundaries(
    zones: Collection[str], path: str | Path, *, year: int, services: Services = PUBLIC
) -> None:
    """Download the polygons of these LSOAs and MSOAs, as GeoJSON with the id column `zone`."""
    _fetch_shapes(zones, path, year, _BOUNDARIES, "boundaries", services)


def fetch_centroids(
    zones: Collection[str], path: str | Path, *, year: int, services: Services = PUBLIC
) -> None:
    """Download these LSOAs' and MSOAs' population-weighted centroids, as GeoJSON by `zone`."""
    _fetch_shapes(zones, path, year, _CENTROIDS, "population-weighted centroids", services)


def fetch_every_msoa(
    what: str, path: str | Path, *, year: int, services: Services = PUBLIC
) -> None:
    """Download the `zones` or `centroids` of every MSOA, as GeoParquet with the column `zone`."""
    layers = _BOUNDARIES if what == "zones" else _CENTROIDS
    field = f"MSOA{year % 100}CD"
    url = services.arcgis_layer(layers[year, "msoa"])
    query = {"where": "1=1", "outFields": field, "orderByFields": field, "outSR": 4326}
    paging = {"resultRecordCount": _SHAPES_PER_REQUEST, "f": "geojson"}
    with explained(url, path, f"the {year} MSOA {what} from the ONS Open Geography portal"):
        shapes = {
            _field(feature, field): feature.get("geometry")
            for feature in arcgis_features(url, query | paging)
        }
        _check_level(shapes)
        _check_complete(shapes, {zone for zone in shapes if shapes[zone]})
    features = [{"properties": {"zone": zone}, "geometry": shapes[zone]} for zone in sorted(shapes)]
    with atomic_path(path) as partial:
        gpd.GeoDataFrame.from_features(features, crs=4326).to_parquet(partial)


def fetch_jobs(
    zones: Collection[str], path: str | Path, *, year: int, services: Services = PUBLIC
) -> None:
    """Download the employment in these zones of 2021, as a CSV file of `zone` and `jobs`.

    It is from the Business Register and Employment Survey (BRES).
    """
    if year != 2021:  # Nomis takes a bare code for a zone of 2021, and most codes are in both years
        raise InputError(f"Jobs for the zones of {year} are in ons/bres_lsoa.csv or bres_msoa.csv.")
    url = services.nomis_table("NM_189_1")
    query = {
        "date": _BRES_YEAR,
        "industry": 37748736,  # all industries
        "employment_status": 4,  # employees and working owners
        "measure": 1,
        "measures": 20100,  # values, not percentages
        "select": "geography_code,obs_value,record_count",
    }
    jobs = {}
    with explained(url, path, "a table of zone and jobs (BRES employment, from Nomis)"):
        for codes in _batches(sorted(set(zones))):
            for row in nomis_rows(url, {**query, "geography": ",".join(codes)}):
                if row["OBS_VALUE"]:
                    jobs[row.get("GEOGRAPHY_CODE", "")] = row["OBS_VALUE"]
        _check_complete(zones, jobs)
    rows = [(zone, jobs[zone]) for zone in sorted(set(zones))]
    write_csv(pd.DataFrame(rows, columns=["zone", "jobs"]), path)


def fetch_distances(path: str | Path, *, year: int, services: Services = PUBLIC) -> None:
    """Download every MSOA's residents by distance to work, as CSV with a column for each band."""
    wanted = {"Less than 2km", "60km and over"}
    _fetch_categories(path, _DISTANCES[year], "distances", wanted, year, "msoa", services)


def fetch_modes(path: str | Path, *, year: int, level: str, services: Services = PUBLIC) -> None:
    """Download every MSOA's or LSOA's residents by mode to work, as CSV with a column for each."""
    wanted = {"Bicycle", "On foot"}
    _fetch_categories(path, _MODES[year, level], "modes", wanted, year, level, services)


def fetch_zone_changes(path: str | Path, *, services: Services = PUBLIC) -> None:
    """Download a CSV file of the MSOAs of 2021 that each MSOA of 2011 became, with districts."""
    url = services.arcgis_layer(_ZONE_CHANGES)
    fields = [_MSOA_2011, _MSOA_2021, "LAD22CD", "LAD22NM"]
    query = {
        "where": "1=1",
        "outFields": ",".join(fields),
        "orderByFields": f"{_MSOA_2011},{_MSOA_2021}",
        "returnGeometry": "false",
        "f": "json",
    }
    with explained(url, path, "the exact-fit MSOA 2011 to MSOA 2021 lookup of the ONS"):
        rows = [[_field(row, name) for name in fields] for row in arcgis_features(url, query)]
        _check_level([code for row in rows for code in row[:2]])
    write_csv(pd.DataFrame(rows, columns=fields), path)


def carried(of_2011: Counts, lookup: str | Path) -> Counts:
    """Counts by MSOA of 2011, carried to the MSOAs of 2021 by the file of `fetch_zone_changes`.

    Merged zones are summed, and a split one is shared equally among its parts. The result's
    provenance records the zones that were split or left out.
    """
    changes = _read_zone_changes(lookup)
    old_zones = changes[_MSOA_2011]
    source = of_2011.source
    counts = of_2011.to_series()
    absent = sorted(set(old_zones) - set(counts.index))
    if absent:
        raise unmatched(absent, source=str(lookup), lacking=source, available=list(counts.index))
    parts = changes.groupby(_MSOA_2011)[_MSOA_2021].transform("size")
    moved = (old_zones.map(counts) / parts).groupby(changes[_MSOA_2021].rename("zone")).sum()

    omissions = []
    split = counts[counts.index.isin(old_zones[parts > 1])]
    if len(split):
        what = "zones of 2011 that were split"
        moved_to = "their parts, in equal shares"
        omissions.append(omission(what, split.index, split.sum(), moved_to=moved_to))
    unlisted = counts[~counts.index.isin(old_zones)]
    if len(unlisted):
        what = f"zones that are not in {Path(lookup).name}"
        omissions.append(omission(what, unlisted.index, unlisted.sum()))
    note = f"{Path(source).name} is carried from the zones of 2011 to those of 2021."
    provenance = of_2011.provenance.extended(notes=[note], omissions=omissions)
    return replace(of_2011.with_series(moved), provenance=provenance)


def _read_zone_changes(lookup: str | Path) -> pd.DataFrame:
    """The distinct pairs of an MSOA of 2011 and an MSOA of 2021 in a lookup file."""
    header, *rows = read_grid(lookup).cells.tolist()
    changes = pd.DataFrame(rows, columns=[name.upper() for name in header])
    if not {_MSOA_2011, _MSOA_2021} <= set(changes):
        raise InputError(
            f"{lookup} needs the columns {_MSOA_2011} and {_MSOA_2021}. Get the lookup again."
        )
    return changes[[_MSOA_2011, _MSOA_2021]].drop_duplicates()


def _fetch_shapes(
    zones: Collection[str],
    path: str | Path,
    year: int,
    layers: Mapping[tuple[int, str], str],
    what: str,
    services: Services,
) -> None:
    """Download the shapes of these LSOAs and MSOAs, as GeoJSON with the id column `zone`.

    `layers` names the portal's layer for each year and level, and `what` the shapes in messages.
    """
    _check_year(year)
    others = [zone for zone in zones if level_of(zone) not in ("lsoa", "msoa")]
    if others:
        raise InputError(
            f"Only the {what} of LSOAs and MSOAs can be downloaded, not {list_some(others)}. "
            f"Put your own file at {path}."
        )
    shapes = {}
    for level in ("lsoa", "msoa"):
        wanted = sorted({zone for zone in zones if level_of(zone) == level})
        url = services.arcgis_layer(layers[year, level])
        field = f"{level.upper()}{year % 100}CD"
        query = {"outFields": field, "orderByFields": field, "outSR": 4326, "f": "geojson"}
        with explained(url, path, f"the {year} {what} from the ONS Open Geography portal"):
            for codes in _batches(wanted):
                where = f"{field} IN ({','.join(map(repr, codes))})"
                for feature in arcgis_features(url, {**query, "where": where}):
                    if feature.get("geometry"):
                        shapes[_field(feature, field)] = feature["geometry"]
            _check_complete(wanted, shapes)
    features = [
        {"type": "Feature", "properties": {"zone": zone}, "geometry": shapes[zone]}
        for zone in sorted(set(zones))
    ]
    write_text(path, json.dumps({"type": "FeatureCollection", "features": features}))


def _fetch_categories(
    path: str | Path,
    table: _NomisTable,
    kind: str,
    wanted: set[str],
    year: int,
    level: str,
    services: Services,
) -> None:
    """Download a census table as CSV, with a row for each zone and a column for each category.

    An answer that lacks any of the `wanted` categories is refused as not being of this `kind`.
    """
    url = services.nomis_table(table.dataset)
    category_field = f"{table.dimension}_name"
    select = f"geography_code,{category_field},obs_value,record_count"
    what = f"the census table {table.name} for all {level.upper()}s, from Nomis"
    with explained(url, path, what):
        counts: dict[str, dict[str, str]] = {}
        for row in nomis_rows(url, {**table.zones, "measures": 20100, "select": select}):
            zone = row.get("GEOGRAPHY_CODE", "")
            category = row.get(category_field.upper(), "")
            # QS702EW ends with a total and a mean in kilometres, which are not people.
            if row["OBS_VALUE"] and "(km)" not in category:
                counts.setdefault(zone, {})[category] = row["OBS_VALUE"]
        residents = pd.DataFrame.from_dict(counts, orient="index").sort_index()
        _check_level(residents.index, level)
        if not wanted <= set(residents):
            raise BadAnswer(f"its categories are not {kind}: {list_some(residents.columns)}")
        _check_complete(residents.index, set(residents.dropna().index))
    write_csv(residents.rename_axis(f"{level}{year % 100}"), path, index=True)


def _field(feature: Mapping[str, Any], name: str) -> str:
    """The attribute of an ArcGIS feature, in JSON or GeoJSON, with this upper-case `name`.

    The feature's own letter case is ignored, since releases differ in it.
    """
    attributes = feature.get("attributes") or feature.get("properties") or {}
    for key, value in attributes.items():
        if key.upper() == name:
            return str(value)
    raise BadAnswer(f"its rows have no field {name}")


def _batches(codes: Sequence[str]) -> Iterator[list[str]]:
    """The codes in lists that are short enough for one request each."""
    for start in range(0, len(codes), _CODES_PER_REQUEST):
        yield [str(code) for code in codes[start : start + _CODES_PER_REQUEST]]


def _check_level(codes: Collection[str], level: str = "msoa") -> None:
    """Raise `BadAnswer` unless there are some codes, and all are of zones of this level."""
    if not len(codes):
        raise BadAnswer("the answer had no rows")
    others = [code for code in codes if level_of(code) != level]
    if others:
        raise BadAnswer(f"it has codes that are not {level.upper()}s: {list_some(others)}")


def _check_complete(zones: Collection[str], answered: Collection[str]) -> None:
    """Raise `BadAnswer` unless each of `zones` is among those that the service `answered` for."""
    missing = [zone for zone in zones if zone not in answered]
    if missing:
        raise BadAnswer(f"it has nothing for {list_some(missing)}; check the census year")


def _check_year(year: int) -> None:
    if year not in _LOOKUPS:
        raise InputError(f"The census year must be 2011 or 2021, not {year!r}.")
