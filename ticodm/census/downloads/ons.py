"""Downloading what a district of England or Wales needs, from its code and a census year."""

import json
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd

from ticodm.census.downloads.services import (
    PUBLIC,
    BadAnswer,
    Services,
    arcgis_features,
    explained,
    nomis_rows,
)
from ticodm.census.ons import level_of
from ticodm.errors import InputError, list_some
from ticodm.files.ids import unmatched, write_csv
from ticodm.files.omissions import extended, omission
from ticodm.files.tabular.grid import read_grid
from ticodm.files.writing import atomic_path, write_text

# Carrying counts from the MSOAs of 2011 to those of 2021.

OLD, NEW = "MSOA11CD", "MSOA21CD"


def carried(counts: pd.Series, lookup: str | Path) -> pd.Series:
    """Counts on the new zones. Merged zones are summed, and a split one is shared equally."""
    header, *rows = read_grid(lookup).cells.tolist()
    links = pd.DataFrame(rows, columns=[name.upper() for name in header])
    if not {OLD, NEW} <= set(links):
        raise InputError(f"{lookup} needs the columns {OLD} and {NEW}. Get the lookup again.")
    links, source = links[[OLD, NEW]].drop_duplicates(), counts.attrs["source"]
    if absent := sorted(set(links[OLD]) - set(counts.index)):
        raise unmatched(absent, source=str(lookup), lacking=source, available=list(counts.index))
    parts = links.groupby(OLD)[NEW].transform("size")
    moved = (links[OLD].map(counts) / parts).groupby(links[NEW].rename("zone")).sum()
    note = f"{Path(source).name} is carried from the zones of 2011 to those of 2021."
    is_split, is_linked = (counts.index.isin(own) for own in (links[OLD][parts > 1], links[OLD]))
    kinds = (
        ("zones of 2011 that were split", counts[is_split], "their parts, in equal shares"),
        (f"zones that are not in {Path(lookup).name}", counts[~is_linked], None),
    )
    found = [
        omission(what, own.index, own.sum(), moved_to=to) for what, own, to in kinds if len(own)
    ]
    attrs = {"read": float(counts.sum())} | counts.attrs
    moved.attrs = extended(attrs, notes=[note], omissions=found)
    return moved


# Downloading what a district of England or Wales needs, from its code and a census year.

# Layers of the ONS Open Geography portal. It renames a layer with each new version.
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
# Distance travelled to work: the table, its dataset, the dimension of its bands, and its MSOAs.
_DISTANCES: dict[int, tuple[str, str, str, dict[str, Any]]] = {
    2011: ("QS702EW", "NM_153_1", "cell", {"geography": "TYPE297", "rural_urban": 0}),
    2021: ("TS058", "NM_2075_1", "c2021_ttwdist_11", {"geography": "TYPE152"}),
}
# The same for method of travel. QS703EW counts home workers as the flows do; QS701EW does not.
_MODES: dict[tuple[int, str], tuple[str, str, str, dict[str, Any]]] = {
    (2011, "msoa"): ("QS703EW", "NM_576_1", "cell", {"geography": "TYPE297", "rural_urban": 0}),
    (2011, "lsoa"): ("QS703EW", "NM_576_1", "cell", {"geography": "TYPE298", "rural_urban": 0}),
    (2021, "msoa"): ("TS061", "NM_2078_1", "c2021_ttwmeth_12", {"geography": "TYPE152"}),
}
_SHAPES_PER_REQUEST = 500  # a page of more polygons than this can time out
_BRES_YEAR = 2023  # the nearest to the census of 2021 that is published on its zones
_CODES_PER_REQUEST = 60  # keeps an address under 2,000 characters


def fetch_lookup(
    district: str, path: str | Path, *, year: int, services: Services = PUBLIC
) -> None:
    """The output areas of one district, with their LSOAs and MSOAs."""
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
    """The polygons of these LSOAs and MSOAs, as GeoJSON with the id column `zone`."""
    _fetch_shapes(zones, path, year, _BOUNDARIES, "boundaries", services)


def fetch_centroids(
    zones: Collection[str], path: str | Path, *, year: int, services: Services = PUBLIC
) -> None:
    """Their population-weighted centroids, in the same form."""
    _fetch_shapes(zones, path, year, _CENTROIDS, "population-weighted centroids", services)


def fetch_jobs(
    zones: Collection[str], path: str | Path, *, year: int, services: Services = PUBLIC
) -> None:
    """BRES employment in these zones of 2021, as the columns zone and jobs."""
    if year != 2021:  # Nomis takes a bare code for a zone of 2021, and most codes are in both years
        raise InputError(f"Jobs for the zones of {year} are in ons/bres_lsoa.csv or bres_msoa.csv.")
    url = services.nomis_table("NM_189_1")
    query = {
        "date": _BRES_YEAR,
        "industry": 37748736,  # all industries
        "employment_status": 4,  # employees and working owners
        "measure": 1,
        "measures": 20100,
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
    """The residents of every MSOA by distance travelled to work, with a column for each band."""
    wanted = {"Less than 2km", "60km and over"}
    _fetch_categories(path, _DISTANCES[year], "distances", wanted, year, "msoa", services)


def fetch_modes(path: str | Path, *, year: int, level: str, services: Services = PUBLIC) -> None:
    """The residents of every MSOA or LSOA by method of travel to work."""
    _fetch_categories(
        path, _MODES[year, level], "modes", {"Bicycle", "On foot"}, year, level, services
    )


def _fetch_categories(
    path: str | Path,
    source: tuple[str, str, str, dict[str, Any]],
    kind: str,
    wanted: set[str],
    year: int,
    level: str,
    services: Services,
) -> None:
    table, dataset, dimension, places = source
    url, fields = services.nomis_table(dataset), ["geography_code", f"{dimension}_name"]
    select = ",".join([*fields, "obs_value", "record_count"])
    zone, band = map(str.upper, fields)
    with explained(url, path, f"the census table {table} for all {level.upper()}s, from Nomis"):
        counts: dict[str, dict[str, str]] = {}
        for row in nomis_rows(url, {**places, "measures": 20100, "select": select}):
            # QS702EW ends with a total and a mean in kilometres, which are not people.
            if row["OBS_VALUE"] and "(km)" not in row.get(band, ""):
                counts.setdefault(row.get(zone, ""), {})[row.get(band, "")] = row["OBS_VALUE"]
        bands = pd.DataFrame.from_dict(counts, orient="index").sort_index()
        _check_level(bands.index, level)
        if not wanted <= set(bands):
            raise BadAnswer(f"its categories are not {kind}: {list_some(bands.columns)}")
        _check_complete(bands.index, set(bands.dropna().index))
    write_csv(bands.rename_axis(f"{level}{year % 100}"), path, index=True)


def fetch_zone_changes(path: str | Path, *, services: Services = PUBLIC) -> None:
    """Which MSOAs of 2021 each of 2011 became, and their districts."""
    url, fields = services.arcgis_layer(_ZONE_CHANGES), [OLD, NEW, "LAD22CD", "LAD22NM"]
    query = {
        "where": "1=1",
        "outFields": ",".join(fields),
        "orderByFields": f"{OLD},{NEW}",
        "returnGeometry": "false",
        "f": "json",
    }
    with explained(url, path, "the exact-fit MSOA 2011 to MSOA 2021 lookup of the ONS"):
        rows = [[_field(row, name) for name in fields] for row in arcgis_features(url, query)]
        _check_level([code for row in rows for code in row[:2]])
    write_csv(pd.DataFrame(rows, columns=fields), path)


def fetch_every_msoa(
    what: str, path: str | Path, *, year: int, services: Services = PUBLIC
) -> None:
    """The `zones` or `centroids` of all England and Wales, as GeoParquet with the column `zone`."""
    layers, field = _BOUNDARIES if what == "zones" else _CENTROIDS, f"MSOA{year % 100}CD"
    url = services.arcgis_layer(layers[year, "msoa"])
    query = {"where": "1=1", "outFields": field, "orderByFields": field, "outSR": 4326}
    paging = {"resultRecordCount": _SHAPES_PER_REQUEST, "f": "geojson"}
    with explained(url, path, f"the {year} MSOA {what} from the ONS Open Geography portal"):
        found = {_field(f, field): f.get("geometry") for f in arcgis_features(url, query | paging)}
        _check_level(found)
        _check_complete(found, {zone for zone in found if found[zone]})
    features = [{"properties": {"zone": zone}, "geometry": found[zone]} for zone in sorted(found)]
    with atomic_path(path) as partial:
        gpd.GeoDataFrame.from_features(features, crs=4326).to_parquet(partial)


def _check_level(codes: Collection[str], level: str = "msoa") -> None:
    if not len(codes):
        raise BadAnswer("the answer had no rows")
    if others := [code for code in codes if level_of(code) != level]:
        raise BadAnswer(f"it has codes that are not {level.upper()}s: {list_some(others)}")


def _fetch_shapes(
    zones: Collection[str],
    path: str | Path,
    year: int,
    layers: Mapping[tuple[int, str], str],
    what: str,
    services: Services,
) -> None:
    _check_year(year)
    if others := [zone for zone in zones if level_of(zone) not in ("lsoa", "msoa")]:
        raise InputError(
            f"Only the {what} of LSOAs and MSOAs can be downloaded, not {list_some(others)}. "
            f"Put your own file at {path}."
        )
    shapes = {}
    for level in ("lsoa", "msoa"):
        wanted = sorted({zone for zone in zones if level_of(zone) == level})
        url, field = services.arcgis_layer(layers[year, level]), f"{level.upper()}{year % 100}CD"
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


def _field(feature: Mapping[str, Any], name: str) -> str:
    """An attribute in either of ArcGIS's formats; releases differ in letter case."""
    attributes = feature.get("attributes") or feature.get("properties") or {}
    for key, value in attributes.items():
        if key.upper() == name:
            return str(value)
    raise BadAnswer(f"its rows have no field {name}")


def _batches(codes: Sequence[str]) -> Iterator[list[str]]:
    for start in range(0, len(codes), _CODES_PER_REQUEST):
        yield [str(code) for code in codes[start : start + _CODES_PER_REQUEST]]


def _check_complete(zones: Collection[str], found: Collection[str]) -> None:
    if missing := [zone for zone in zones if zone not in found]:
        raise BadAnswer(f"it has nothing for {list_some(missing)}; check the census year")


def _check_year(year: int) -> None:
    if year not in _LOOKUPS:
        raise InputError(f"The census year must be 2011 or 2021, not {year!r}.")
