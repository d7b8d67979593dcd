"""The files that follow from the code of a county of the United States, and a year."""

from collections.abc import Iterator

from ticodm.census.lodes_years import LAST_OF_LODES_7, ONLY_IN_LODES_8, PLANNING_REGIONS
from ticodm.study.config.raw_files import Download, RawFiles
from ticodm.study.config.schema import CitySettings

# Postal codes in the order of the states' FIPS codes, from 01; a dash marks a code not in use.
_POSTAL = (
    "al ak - az ar ca - co ct de dc fl ga - hi id il in ia ks ky la me md ma mi mn ms mo mt ne nv "
    "nh nj nm ny nc nd oh ok or pa - ri sc sd tn tx ut vt va - wa wv wi wy"
)
_STATES = {f"{k:02}": code for k, code in enumerate(_POSTAL.split(), 1) if code != "-"}
_MAP_YEARS = {7: 2019, 8: 2023}  # LODES 7 has the zones of the 2010 census, and 8 those of 2020
_MAP_LEVELS = {"block-group": "bg", "tract": "tract", "county": "county"}


def county_faults(city: CitySettings) -> Iterator[str]:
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
    """Fill in what a county's settings leave out: it is open to the rest of its state."""
    if not city.county or any(county_faults(city)):
        return city
    city = city.model_copy(update={"level": city.level or "tract"})
    version = _version(city, raw)
    names = _names(city, version)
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
    return city.model_copy(update={k: v for k, v in filled.items() if not getattr(city, k)})


def aux_file(city: CitySettings) -> str | None:
    """The jobs of other states' residents, for a county whose totals come from its flows."""
    if not city.county or city.trip_ends != "od" or any(county_faults(city)):
        return None
    names = [_names(city, version) for version in _versions(city)]
    return next((each for each in names if each["main"] == city.destinations), names[0])["aux"]


def county_download(name: str, city: CitySettings) -> Download | None:
    """How to fetch one of the files that `with_county_files` names."""
    if not city.county or any(county_faults(city)):
        return None
    files = (file for version in _versions(city) for file in _files(city, version).values())
    return dict(files).get(name)


def _versions(city: CitySettings) -> tuple[int, ...]:
    """The versions of LODES that may serve the city. The last has all its files, if any has."""
    if (city.year or 0) > LAST_OF_LODES_7 or set(city.county) & set(PLANNING_REGIONS):
        return (8,)
    return (7, 8) if (_STATES[city.county[0][:2]], city.year) in ONLY_IN_LODES_8 else (7,)


def _version(city: CitySettings, raw: RawFiles) -> int:
    """A city that has or replaces the files that LODES 7 lacks goes on with what it has."""
    versions = _versions(city)
    names = _names(city, versions[0])
    has_flows = city.truth or raw.has(names["main"])
    has_ends = city.has_totals or raw.has(names["wac"]) or raw.has(names["main"], names["aux"])
    return versions[0 if has_flows and has_ends else -1]


def _names(city: CitySettings, version: int) -> dict[str, str]:
    return {role: name for role, (name, _) in _files(city, version).items()}


def _files(city: CitySettings, version: int) -> dict[str, tuple[str, Download]]:
    fips = city.county[0][:2]
    state, folder = _STATES[fips], "lodes" if version == 7 else f"lodes/{version}"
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
    year, level = _MAP_YEARS[version], _MAP_LEVELS[city.level or "tract"]
    shapes = f"cb_{year}_{'us' if level == 'county' else fips}_{level}_500k.zip"
    zones = f"{folder}/{shapes}", Download("us_boundaries", {"year": year, "file": shapes})
    return files | {"zones": zones}
