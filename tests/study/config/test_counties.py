"""A county's files, fetched from a server on loopback and read as the rules read them."""

import gzip
import hashlib
import shutil
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest

from tests.lodes import BY_TRACT, REGIONAL, TRACTS, write_map, write_state
from tests.study import cities
from ticodm.census.downloads import services as http
from ticodm.census.downloads.services import DownloadError, Services
from ticodm.errors import InputError
from ticodm.geography.area import load_area
from ticodm.study.config.city import City
from ticodm.study.config.loading import first_fault, validated
from ticodm.study.config.published import RawFiles
from ticodm.study.config.schema import CitySettings, RunLine
from ticodm.study.reading import Area, CityReader
from ticodm.study.steps.inputs import fetch, read_area, read_scoring_table

RUNS = {"quick": [RunLine(model="overdispersed")]}
FOLDERS = {"main": "od", "aux": "od", "rac": "rac", "wac": "wac", "crosswalk": "."}


@pytest.fixture(autouse=True)
def empty_study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("TICODM_DATA", raising=False)


@pytest.fixture
def services(monkeypatch):
    """The Census Bureau's two folder trees, as its manual draws them."""
    monkeypatch.setattr(http, "FIRST_PAUSE_SECONDS", 0)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    serve("LODES7", "GENZ2019", 2019)
    handler = partial(SimpleHTTPRequestHandler, directory=Path("served").resolve())
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.005,), daemon=True).start()
        yield Services(*[f"http://127.0.0.1:{server.server_port}"] * 6)
        server.shutdown()


def serve(version, maps, year):
    state, sums = Path("served", version, "ct"), ""
    for role, file in write_state(Path("made"), year).items():
        folder = state / FOLDERS[role] if role in FOLDERS else Path("served", maps, "shp")
        folder.mkdir(parents=True, exist_ok=True)
        shutil.copy(file, folder)
        if role in FOLDERS:
            digest = hashlib.sha256(gzip.decompress(file.read_bytes())).hexdigest()
            sums += f"{digest}  {file.stem}\n"
    (state / "lodes_ct.sha256sum").write_text(sums)


def county(**keys):
    keys = {"seed": 1, "draws": 4, "runs": "quick", "county": "09001", "year": 2019} | keys
    return City("c", validated(CitySettings, keys, "c.yaml"), RUNS, RawFiles([]))


def fetch_missing(city, services):
    for name, how in city.missing.items():
        fetch(
            kind=how.kind,
            options=dict(how.options),
            services=services,
            path=Path("resources", name),
        )


def problem_of(city):
    assert first_fault(city, RUNS) is None and not city.missing
    return cities.problem_of(city)


def test_a_county_needs_only_its_code_and_a_year(services):
    fetch_missing(county(), services)
    city = county()
    problem = problem_of(city)
    assert problem.origins[problem.space.inside[0]] == tuple(TRACTS[:2])
    assert problem.constraints.origin_totals[:2].tolist() == [78, 292]
    assert problem.constraints.destination_totals[:2].tolist() == [248, 222]
    assert problem.space.has_outside

    shared = {"area": Area(**city.area), "totals": cities.write_totals(city)}
    shared["lookup"] = Path(city.file("lookup"))
    truth = Path("truth.npy")
    read_scoring_table(file=Path(city.file("truth")), truth=truth, **shared)
    assert np.load(truth).tolist() == [row[:2] for row in BY_TRACT[:2]]


def test_without_residence_and_workplace_files_the_totals_come_from_the_flows(services):
    fetch_missing(county(trip_ends="od"), services)
    problem = problem_of(county())
    assert problem.constraints.origin_totals[:2].tolist() == [78, 222]
    assert not problem.space.has_outside
    assert "not its residence and workplace files" in " ".join(problem.notes)
    city = county()
    files = {role: Path(city.file(role)) for role in ("destinations", "lodes_aux")}
    read = CityReader(Area(**city.area), Path(city.file("lookup")), None, False)
    (abroad,) = read.counts_and_maps(files, is_open=False)["destinations"].provenance.omissions
    assert (abroad.names, abroad.amount) == (("44",), 50)


@pytest.mark.parametrize("code", ["09001", "09003"], ids=["in the county", "in its state"])
def test_a_zone_that_the_bureaus_map_lacks_is_a_point(services, code):
    write_map(TRACTS[::2], Path("served/GENZ2019/shp/cb_2019_09_tract_500k.zip"))
    fetch_missing(county(county=code), services)
    city = county(county=code)
    problem = problem_of(city)
    assert any(f"no shape for {TRACTS[1]}" in note for note in problem.notes)
    files = {"file": Path(city.file("zones")), "crosswalk": Path(city.file("lookup"))}
    read_area(**files, area=Area(**city.area), totals=cities.write_totals(city), zones=Path("z"))
    kinds = {"09001": ["Polygon", "Point"], "09003": ["Polygon"]}[code]
    assert load_area("z").origins.geom_type.tolist() == kinds
    assert [each.geom_type for each in problem.geometry.origin_shapes[: len(kinds)]] == kinds


@pytest.mark.parametrize(
    ("code", "expected"), [("09190", {1: 292, 2: 366}), ("09001", {0: 78, 1: 292})]
)
def test_connecticut_has_its_planning_regions_and_its_former_counties(services, code, expected):
    serve("LODES8", "GENZ2023", 2021)
    fetch_missing(county(county=code, year=2021), services)
    problem = problem_of(county(county=code, year=2021))
    assert problem.origins[problem.space.inside[0]] == tuple(REGIONAL[k] for k in expected)
    assert problem.constraints.origin_totals[:2].tolist() == list(expected.values())


@pytest.mark.parametrize(
    ("code", "year", "version"),
    [("05119", 2019, 8), ("28049", 2019, 8), ("05119", 2018, 7), ("09110", 2015, 8)],
)
def test_lodes_8_serves_what_lodes_7_lacks(code, year, version):
    missing = county(county=code, year=year).missing.values()
    assert {how.options["version"] for how in missing if how.kind == "lodes"} == {version}
    assert [how.options["year"] for how in missing if how.kind != "lodes"] == [
        {7: 2019, 8: 2023}[version]
    ]


def test_arkansas_keeps_the_zones_of_2010_if_it_brings_its_own_counts():
    own = {"origins": "o.csv", "destinations": "d.csv", "truth": "t.csv"}
    assert "lodes/ar_xwalk.csv.gz" in county(county="05119", **own).missing


def test_a_file_that_is_not_the_published_one_or_not_there_is_not_kept(services):
    shutil.copy("made/ct_od_aux_JT00_2019.csv.gz", "served/LODES7/ct/ct_xwalk.csv.gz")
    with pytest.raises(DownloadError, match="checksum"):
        fetch_missing(county(), services)
    with pytest.raises(DownloadError, match=r"404.*put it at resources/lodes/8/ct_xwalk"):
        fetch_missing(county(year=2021), services)
    assert not list(Path("resources").rglob("*.gz"))


def test_the_state_year_and_level_choose_the_files():
    names = set(county(county=56021, year=2022, level="block-group").missing)
    assert {"lodes/8/wy_rac_S000_JT00_2022.csv.gz", "lodes/8/cb_2023_56_bg_500k.zip"} <= names
    assert "lodes/dc_xwalk.csv.gz" in county(county="11001").missing


def test_faults_of_a_county_are_named():
    assert "needs `year`" in first_fault(county(year=None), RUNS)
    assert "one state" in first_fault(county(county=["09001", "44007"]), RUNS)
    with pytest.raises(InputError, match="in quotes"):
        county(county=0o6037)
