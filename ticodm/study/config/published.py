"""Where raw files are, and which follow from the code of a district or a county."""

import csv
import hashlib
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ticodm.census.lodes_years import LAST_OF_LODES_7, ONLY_IN_LODES_8, PLANNING_REGIONS
from ticodm.errors import InputError
from ticodm.study.config.schema import NO_FLOWS, CitySettings


@dataclass(frozen=True)
class Download:
    """How to get one raw file: a case of `steps.inputs.fetch`, its options, and files it reads."""

    kind: str
    options: Mapping[str, Any] = field(default_factory=dict)
    inputs: Mapping[str, str] = field(default_factory=dict)


RESOURCES = Path("resources")
# The table of links in the folder of a GMNS network.
_LINKS = re.compile(r"(.*[\W_])?links?\.(csv|tsv|txt|xlsx|parquet)(\.\w+)?")
_COLUMNS = ("file", "sha256", "url", "cut_from")  # of sources.tsv

# The United States.
# Postal codes in the order of the states' FIPS codes, from 01; a dash marks a code not in use.
_POSTAL = (
    "al ak - az ar ca - co ct de dc fl ga - hi id il in ia ks ky la me md ma mi mn ms mo mt ne nv "
    "nh nj nm ny nc nd oh ok or pa - ri sc sd tn tx ut vt va - wa wv wi wy"
)
_STATES = {f"{fips:02}": code for fips, code in enumerate(_POSTAL.split(), 1) if code != "-"}
_MAP_YEARS = {7: 2019, 8: 2023}  # LODES 7 has the zones of the 2010 census, and 8 those of 2020
_MAP_LEVELS = {"block-group": "bg", "tract": "tract", "county": "county"}

# England and Wales. These files serve every district; the rest are asked of the services.
_BRES = "ons/bres_msoa.csv"  # on the zones of 2011
_ZONE_CHANGES = "national/msoa_2011_to_2021.csv.gz"
_FLOWS_2011 = "national/flows_2011.csv.gz"  # or the archive that sources.tsv cuts it from
_NATIONAL = {
    2011: {
        "lookup": "ons/lookup_2011.zip",
        "zones": "ons/msoa_boundaries_2011.zip",
        "centroids": "ons/msoa_centroids_2011.zip",
        "jobs": _BRES,
    },
    2021: {
        "lookup": _ZONE_CHANGES,
        "zones": "national/msoa_boundaries_2021.parquet",
        "centroids": "national/msoa_centroids_2021.parquet",
        "jobs": _BRES,
    },
}
# The census's tables of distance travelled by year, and of mode by year and level.
_DISTANCES = {2011: "national/distance_2011.csv.gz", 2021: "national/distance_2021.csv.gz"}
_MODES = {
    (2011, "msoa"): "national/modes_2011.csv.gz",
    (2011, "lsoa"): "national/modes_2011_lsoa.csv.gz",
    (2021, "msoa"): "national/modes_2021.csv.gz",
}
_NATIONAL_DOWNLOADS = {
    **{name: Download("modes", {"year": key[0], "level": key[1]}) for key, name in _MODES.items()},
    _ZONE_CHANGES: Download("zone_changes"),
    **{name: Download("distances", {"year": year}) for year, name in _DISTANCES.items()},
    **{
        _NATIONAL[2021][role]: Download("every_msoa", {"what": role, "year": 2021})
        for role in ("zones", "centroids")
    },
}
# The files that are fetched for a district's own zones, by role.
_BY_ZONE = {"zones": "zones.geojson", "centroids": "centroids.geojson", "jobs": "jobs.csv"}
# The census flows, by year and by the finest level that is needed.
_NATIONAL_FLOWS = {
    (2011, "oa"): "ons/wf01bew_oa.zip",
    (2011, "msoa"): "ons/wu03ew_msoa.zip",
    (2021, "oa"): "ons/odwp01ew.zip",
    (2021, "msoa"): "ons/odwp01ew.zip",
}
# The margins of a national table, by the end of the trip that they count.
_NATIONAL_TOTALS = {
    "national/residents_2011.csv": "origin",
    "national/workers_2011.csv": "destination",
}


class RawFiles:
    """Raw files by name: under $TICODM_DATA, which is only read, and else under resources/."""

    def __init__(self, tables: Iterable[Path]) -> None:
        """`tables` are sources.tsv files. Of two rows for one file, the later is kept."""
        shared = os.environ.get("TICODM_DATA")
        if shared and not Path(shared).is_dir():
            raise InputError(
                f"TICODM_DATA is {shared}, which is not a folder. Correct or unset it."
            )
        self._folders = [Path(shared), RESOURCES] if shared else [RESOURCES]
        self._sources = {row["file"]: row for table in tables for row in _read_sources(table)}

    def path(self, name: str) -> Path:
        """Where the file is, or where it will be once downloaded."""
        for folder in self._folders:
            if (folder / name).is_file():
                return folder / name
        whole = self._sources.get(name, {}).get("cut_from")
        return self.path(whole) if whole else RESOURCES / name

    def link_file(self, name: str) -> str:
        """The name of a network's own file, if this is the folder of a GMNS network."""
        for folder in self._folders:
            files = sorted((folder / name).iterdir()) if (folder / name).is_dir() else []
            tables = [file.name for file in files if _LINKS.fullmatch(file.name.lower())]
            if tables:
                return f"{name}/{min(tables, key=len)}"
        return name

    def has(self, *names: str) -> bool:
        """Whether all these files are on disk."""
        return all(self.path(name).is_file() for name in names)

    def matching(self, pattern: str) -> list[str]:
        """The files on disk whose names match a pattern such as `world/*/*`."""
        names = {
            path.relative_to(folder).as_posix()
            for folder in self._folders
            for path in folder.glob(pattern)
            if path.is_file()
        }
        return [str(self.path(name)) for name in sorted(names)]

    def download(self, name: str) -> Download | None:
        """How to fetch a file that has an address in sources.tsv."""
        source = self._sources.get(name, {})
        if not source.get("url"):
            return None
        return Download("address", {"url": source["url"], "sha256": source["sha256"] or None})


def _read_sources(table: Path) -> list[dict[str, str]]:
    """The rows of a sources.tsv, by heading."""
    with table.open(encoding="utf-8-sig", newline="") as lines:
        reader = csv.DictReader(lines, delimiter="\t", restval="")
        if tuple(reader.fieldnames or ()) != _COLUMNS:
            raise InputError(f"{table} must start with the tab-separated {', '.join(_COLUMNS)}.")
        return list(reader)


# The files that follow from the code of a county of the United States, and a year.


def county_faults(city: CitySettings) -> Iterator[str]:
    """A message for each fault in `county` and the keys that go with it."""
    states = {code[:2] for code in city.county}
    if not city.county and (city.year or city.level or city.trip_ends):
        yield "`year`, `level` and `trip_ends` need `county`, such as '44007'."
    if city.county and city.year is None:
        yield "`county` needs `year`, the year of its LODES files, such as 2019."
    if states - _STATES.keys() or len(states) > 1:
        yield "The first two digits of each `county` must be those of one state, or of DC."
    if city.county and (city.district or city.area or city.flows or city.origin_level):
        yield "`county` cannot go with `district`, `area` or `flows`, and its zones follow `level`."


def with_county_files(city: CitySettings, raw: RawFiles) -> CitySettings:
    """A county's settings, with the LODES files and the map that they leave out.

    The rest of its state is its surroundings. Any other city's settings are returned as they are.
    """
    if not city.county or any(county_faults(city)):
        return city
    city = city.model_copy(update={"level": city.level or "tract"})
    version = _lodes_version(city, raw)
    names = _county_names(city, version)
    # Only `trip_ends: od` fetches the aux file, so a download that was cut short changes nothing.
    has_od = raw.has(names["main"], names["aux"]) and not raw.has(names["rac"], names["wac"])
    trip_ends = city.trip_ends or ("od" if has_od else "rac-wac")
    ends = ("main", "main") if trip_ends == "od" else ("rac", "wac")
    tracts = f"lodes/{_STATES[city.county[0][:2]]}_tracts.geojson"
    has_tracts = (city.level, version) == ("tract", 7) and raw.has(tracts)
    filled = {
        "lookup": names["crosswalk"],
        "truth": names["main"],
        "zones": tracts if has_tracts else names["zones"],
        "surroundings": True,
    }
    if not city.has_totals:
        filled |= {"origins": names[ends[0]], "destinations": names[ends[1]]}
        filled |= {"trip_ends": trip_ends, "open": city.open or trip_ends != "od"}
    unset = {key: value for key, value in filled.items() if not getattr(city, key)}
    return city.model_copy(update=unset)


def aux_file(city: CitySettings) -> str | None:
    """The LODES file of jobs held by other states' residents, for a county with `trip_ends: od`."""
    if not city.county or city.trip_ends != "od" or any(county_faults(city)):
        return None
    names = [_county_names(city, version) for version in _lodes_versions(city)]
    in_use = next((files for files in names if files["main"] == city.destinations), names[0])
    return in_use["aux"]


def county_download(name: str, city: CitySettings) -> Download | None:
    """How to fetch one of the files that `with_county_files` names."""
    if not city.county or any(county_faults(city)):
        return None
    files = (
        file for version in _lodes_versions(city) for file in _county_files(city, version).values()
    )
    return dict(files).get(name)


def _lodes_versions(city: CitySettings) -> tuple[int, ...]:
    """The versions of LODES that may serve the city. The last has all its files, if any has."""
    if (city.year or 0) > LAST_OF_LODES_7 or set(city.county) & set(PLANNING_REGIONS):
        return (8,)
    return (7, 8) if (_STATES[city.county[0][:2]], city.year) in ONLY_IN_LODES_8 else (7,)


def _lodes_version(city: CitySettings, raw: RawFiles) -> int:
    """The version of LODES to use: the earliest, if the city has or replaces its files.

    Otherwise it is the last that may serve the city, which has them all.
    """
    versions = _lodes_versions(city)
    names = _county_names(city, versions[0])
    has_flows = city.truth or raw.has(names["main"])
    has_ends = city.has_totals or raw.has(names["wac"]) or raw.has(names["main"], names["aux"])
    return versions[0 if has_flows and has_ends else -1]


def _county_names(city: CitySettings, version: int) -> dict[str, str]:
    """The names under resources/ of `_county_files`, by role."""
    return {role: name for role, (name, _) in _county_files(city, version).items()}


def _county_files(city: CitySettings, version: int) -> dict[str, tuple[str, Download]]:
    """The name and download of each file of a county's state, in one version of LODES.

    The roles are `main` and `aux` (flows), `rac` and `wac` (totals), `crosswalk` and `zones`.
    """
    fips = city.county[0][:2]
    state = _STATES[fips]
    folder = "lodes" if version == 7 else f"lodes/{version}"
    served = {
        "main": f"od/{state}_od_main_JT00_{city.year}.csv.gz",
        "aux": f"od/{state}_od_aux_JT00_{city.year}.csv.gz",
        "rac": f"rac/{state}_rac_S000_JT00_{city.year}.csv.gz",
        "wac": f"wac/{state}_wac_S000_JT00_{city.year}.csv.gz",
        "crosswalk": f"{state}_xwalk.csv.gz",
    }
    files = {
        role: (
            f"{folder}/{file.rpartition('/')[2]}",
            Download("lodes", {"version": version, "state": state, "file": file}),
        )
        for role, file in served.items()
    }
    year = _MAP_YEARS[version]
    level = _MAP_LEVELS[city.level or "tract"]
    shapes = f"cb_{year}_{'us' if level == 'county' else fips}_{level}_500k.zip"
    zones = f"{folder}/{shapes}", Download("us_boundaries", {"year": year, "file": shapes})
    return files | {"zones": zones}


# The files that follow from a district's code and a census year.


def with_census_files(city: CitySettings, raw: RawFiles) -> CitySettings:
    """A district's settings, with the levels and census files that they leave out."""
    year = city.census
    if not city.district or year is None:
        return city
    city = _with_defaults(city, origin_level="msoa", destination_level="msoa")
    files = {role: f"{_district_folder(city)}/{name}" for role, name in _BY_ZONE.items()}
    files["lookup"] = (
        _NATIONAL[year]["lookup"] if year == 2011 else f"{_district_folder(city)}/lookup.csv"
    )
    if year == 2011:
        files["jobs"] = "ons/bres_lsoa.csv" if city.destination_level == "lsoa" else _BRES
    if _is_by_msoa(city) and _takes_national_files(city, year, files["zones"], raw):
        files |= _NATIONAL[year]
    elif city.surroundings:
        # The district's own files stop at its boundary.
        files = {
            role: name
            for role, name in files.items()
            if role == "lookup" or _district_folder(city) not in name
        }
    if city.zones is not None:
        files.pop("centroids", None)
    if not city.has_totals:
        is_fine = {city.origin_level, city.destination_level} & {"oa", "lsoa"}
        files["flows"] = _NATIONAL_FLOWS[year, "oa" if is_fine else "msoa"]
    return _with_defaults(city, **files)


def published_files(city: CitySettings) -> dict[str, str]:
    """The national files of a district's `published` run, by role; none if it cannot have one."""
    if not city.district or city.census is None or city.has_totals or not _is_by_msoa(city):
        return {}
    files = {**_NATIONAL[city.census], "distances": _DISTANCES[city.census]}
    files["lookup"] = city.lookup or files["lookup"]
    changes = zone_changes(city, _BRES)
    if changes:
        files["zone_changes"] = changes
    return files


def earlier_census(city: CitySettings) -> dict[str, str]:
    """The files of `base: 2011`, by role."""
    return {"base": _FLOWS_2011, "base_zones": city.base_zones or _ZONE_CHANGES}


def modes_file(city: CitySettings) -> str | None:
    """The census table of residents by mode, for a district's origins."""
    return _MODES.get((city.census or 0, city.origin_level or "")) if city.district else None


def zone_changes(city: CitySettings, jobs: str | None) -> str | None:
    """The lookup that carries these jobs to the zones of the city's census, if they need one."""
    return _ZONE_CHANGES if (city.census, jobs) == (2021, _BRES) else None


def census_download(name: str, city: CitySettings, raw: RawFiles) -> Download | None:
    """How to fetch one of the files that `with_census_files` or `published_files` names."""
    if name in _NATIONAL_DOWNLOADS:
        return _NATIONAL_DOWNLOADS[name]
    if name in _NATIONAL_TOTALS:
        flows = {"flows": str(raw.path(_NATIONAL_FLOWS[2011, "msoa"]))}
        return Download("margin", {"end": _NATIONAL_TOTALS[name]}, flows)
    for (year, _), national in _NATIONAL_FLOWS.items():
        if name == national:
            return Download("flows", {"archive": f"{year}/{national.removeprefix('ons/')}"})
    if not city.district or city.lookup is None:
        return None
    place: dict[str, Any] = {"districts": city.district, "year": city.census}
    if name == f"{_district_folder(city)}/lookup.csv":
        return Download("lookup", place)
    for role, file in _BY_ZONE.items():
        if name == f"{_district_folder(city)}/{file}":
            sides = [city.destination_level] + ([] if role == "jobs" else [city.origin_level])
            lookup = {"lookup": str(raw.path(city.lookup))}
            return Download("by_zone", {**place, "what": role, "levels": sides}, lookup)
    return None


def _is_by_msoa(city: CitySettings) -> bool:
    """Whether both sides are MSOAs, as they are by default."""
    return {city.origin_level, city.destination_level} <= {"msoa", None}


def _takes_national_files(city: CitySettings, year: int, own_zones: str, raw: RawFiles) -> bool:
    """Whether a district of MSOAs reads the national files, and not files of its own zones.

    For 2021 its own are smaller, and have jobs counted on its zones. So it takes the national ones
    only if it needs other districts' zones, or has those files and not its own.
    """
    if year == 2011 or city.surroundings or city.flows == NO_FLOWS:
        return True
    return raw.has(*_NATIONAL[year].values()) and not raw.has(own_zones)


def _with_defaults(city: CitySettings, **values: str) -> CitySettings:
    """The settings, with these values for the keys that are None."""
    unset = {key: value for key, value in values.items() if getattr(city, key) is None}
    return city.model_copy(update=unset)


def _district_folder(city: CitySettings) -> str:
    """The folder under resources/ of the files that are fetched for a city's districts.

    It is named by all that decides its content, so that a changed city never reads stale files.
    """
    first, *others = sorted(city.district)
    rest = f"-{hashlib.sha256(' '.join(others).encode()).hexdigest()[:8]}" if others else ""
    return f"ons/{city.census}/{first}{rest}-{city.origin_level}-{city.destination_level}"
