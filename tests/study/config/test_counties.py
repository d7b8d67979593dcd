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

from tests.lodes import BY_TRACT, TRACTS, write_state
from tests.study import cities
from ticodm.census.downloads import http
from ticodm.census.downloads.http import DownloadError
from ticodm.census.downloads.services import Services
from ticodm.errors import InputError
from ticodm.study.config.area import Area
from ticodm.study.config.checks import first_fault, validated
from ticodm.study.config.city import City
from ticodm.study.config.raw_files import RawFiles
from ticodm.study.config.schema import CitySettings, RunLine
from ticodm.study.steps.downloads import fetch
from ticodm.study.steps.inputs import read_scoring_table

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
    state, sums = Path("served/LODES7/ct"), ""
    for role, file in write_state(Path("made")).items():
        folder = state / FOLDERS[role] if role in FOLDERS else Path("served/GENZ2019/shp")
        folder.mkdir(parents=True, exist_ok=True)
        shutil.copy(file, folder)
        if role in FOLDERS:
            sums += (
                f"{hashlib.sha256(gzip.decompress(file.read_bytes())).hexdigest()}  {file.stem}\n"
            )
    (state / "lodes_ct.sha256sum").write_text(sums)
    handler = partial(SimpleHTTPRequestHandler, directory=Path("served").resolve())
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.005,), daemon=True).start()
        yield Services(*[f"http://127.0.0.1:{server.server_port}"] * 6)
        server.shutdown()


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
    assert problem.origins[problem.inside[0]] == tuple(TRACTS[:2])
    assert problem.constraints.origin_totals[:2].tolist() == [78, 292]
    assert problem.constraints.destination_totals[:2].tolist() == [248, 222]
    assert problem.surroundings.is_open

    shared = {"area": Area(**city.area), "totals": cities.write_totals(city)}
    shared["lookup"] = Path(city.file("lookup"))
    truth = Path("truth.npy")
    read_scoring_table(file=Path(city.file("truth")), truth=truth, **shared)
    assert np.load(truth).tolist() == [row[:2] for row in BY_TRACT[:2]]


def test_without_residence_and_workplace_files_the_totals_come_from_the_flows(services):
    fetch_missing(county(trip_ends="od"), services)
    problem = problem_of(county())
    assert problem.constraints.origin_totals[:2].tolist() == [78, 222]
    assert not problem.surroundings.is_open
    notes = " ".join(problem.notes)
    assert "not its residence and workplace files" in notes and "50 jobs" in notes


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
