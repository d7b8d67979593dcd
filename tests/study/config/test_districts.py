"""Two districts from their codes alone, with every service played by a server on loopback."""

import io
import json
import re
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, HTTPServer
from itertools import pairwise, product
from pathlib import Path
from urllib.parse import parse_qsl, urlsplit

import numpy as np
import pandas as pd
import pytest

from tests.study.cities import problem_of
from ticodm.census.downloads.ons import fetch_distances, fetch_modes
from ticodm.census.downloads.services import Services
from ticodm.errors import TicodmError
from ticodm.files.tabular.counts import read_counts
from ticodm.study.config.loading import load_study
from ticodm.study.reading import Area
from ticodm.study.steps.inputs import fetch, read_area, read_truth

MSOAS = [f"E0200000{k}" for k in range(6)]  # two in each of three districts

# In 2011 the first two were one zone, and the last was two.
CHANGES = [("E02000010", 0), ("E02000010", 1), *zip(MSOAS[2:], range(2, 6), strict=True)]
CHANGES += [("E02000011", 5)]
EDGES = (2, 5, 10, 20, 30, 40, 60)
BANDS = ["Less than 2km", *(f"{a}km to less than {b}km" for a, b in pairwise(EDGES))]
BANDS += ["60km and over"]
MODES = {"Total: All usual residents": 160, "Work mainly at or from home": 15}
MODES |= {"Bus, minibus or coach": 51, "Bicycle": 17, "On foot": 17}
DISTANCES = {
    "NM_153_1": (
        {"geography": "TYPE297", "rural_urban": "0"},
        "cell_name",
        {"All categories: Distance travelled to work": 100, **dict.fromkeys(BANDS, 10)}
        | {"Work mainly at or from home": 15, "Other": 5, "Average distance (km)": 9.5},
    ),
    "NM_576_1": ({"geography": "TYPE297"}, "cell_name", MODES | {"Not in employment": 60}),
    "NM_2078_1": ({"geography": "TYPE152"}, "c2021_ttwmeth_12_name", MODES),
    "NM_2075_1": (
        {"geography": "TYPE152"},
        "c2021_ttwdist_11_name",
        {"Total: All usual residents aged 16 years and over in employment": 100}
        | {**dict.fromkeys(BANDS, 10), "Works mainly from home": 15}
        | {"Works mainly at an offshore installation, in no fixed place, or outside the UK": 5},
    ),
}


def distances(dataset, query):
    """25 rows a page, so that the bands of a zone straddle two."""
    wanted, dimension, counts = DISTANCES[dataset]
    if not wanted.items() <= query.items() or dimension not in query["select"]:
        return b"Error: unknown selection"
    rows = [
        f'{zone},"{band}",{n},{6 * len(counts)}\n' for zone in MSOAS for band, n in counts.items()
    ]
    page = "".join(rows[int(query["RecordOffset"]) :][:25])
    return f"{query['select'].upper()}\n{page}".encode()


def whole_layer(query):
    """Four features a page."""
    fields, start = query["outFields"].split(","), int(query["resultOffset"])
    if query["f"] == "json":
        rows = [[old, MSOAS[k], f"E0700000{k // 2}", "Town"] for old, k in CHANGES]
        features = [{"attributes": dict(zip(fields, row, strict=True))} for row in rows]
    else:
        features = points(fields[0], MSOAS)
    has_more = start + 4 < len(features)
    return json.dumps(
        {"features": features[start:][:4], "exceededTransferLimit": has_more}
    ).encode()


def points(field, codes):
    shapes = [{"type": "Point", "coordinates": [int(code[-1]) / 100, 52]} for code in codes]
    pairs = zip(codes, shapes, strict=True)
    return [{"properties": {field: code}, "geometry": shape} for code, shape in pairs]


def answer(path, query):
    if dataset := next((name for name in DISTANCES if name in path), None):
        return distances(dataset, query)
    if query.get("where") == "1=1":
        return whole_layer(query)
    if path.endswith("odwp01ew.zip"):
        rows = "".join(f"{start},{end},3\n" for start, end in product(MSOAS, MSOAS))
        with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
            archive.writestr("ODWP01EW_MSOA.csv", f"origin,destination,count\n{rows}")
        return content.getvalue()
    if "geography" in query:
        zones = query["geography"].split(",")
        rows = "".join(f"{zone},50,{len(zones)}\n" for zone in zones)
        return f"GEOGRAPHY_CODE,OBS_VALUE,RECORD_COUNT\n{rows}".encode()
    if "data" in query:
        return json.dumps({"query": query["data"], "elements": []}).encode()
    fields, codes = query["outFields"].split(","), re.findall(r"E\d{8}", query["where"])
    if query["f"] == "json":
        members = [k for k in range(6) if k // 2 == int(codes[0][-1])]
        rows = [[f"E0000000{k}", f"E0100000{k}", MSOAS[k], codes[0], "Town"] for k in members]
        features = [{"attributes": dict(zip(fields, row, strict=True))} for row in rows]
    else:
        features = points(fields[0], codes)
    return json.dumps({"features": features}).encode()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        address = urlsplit(self.path)
        form = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
        self.send_response(200)
        self.end_headers()
        self.wfile.write(answer(address.path, dict(parse_qsl(address.query or form))))

    do_POST = do_GET


@pytest.fixture
def services(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.005,), daemon=True).start()
        yield Services(*[f"http://127.0.0.1:{server.server_port}"] * 4)
        server.shutdown()


@pytest.fixture
def load(tmp_path, monkeypatch):
    """A city from its text. BRES has an address of its own, so it is put on disk."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("TICODM_DATA", raising=False)
    for folder in ("config/cities", "resources/ons"):
        Path(folder).mkdir(parents=True)
    rows = "".join(f"{zone},1,100\n" for zone in dict(CHANGES))
    Path("resources/ons/bres_msoa.csv").write_text(f"mnemonic,2015,2018\n{rows}")

    def city(text):
        Path("config/cities/two.yaml").write_text(text)
        return load_study({}).cities["two"]

    return city


def download(city, name, services):
    how = city.missing[name]
    assert how.kind != "address"  # which would leave this machine
    inputs = {key: Path(path) for key, path in how.inputs.items()}
    path = Path("resources", name)
    fetch(kind=how.kind, options=how.options, services=services, path=path, **inputs)


def test_the_published_tables_give_a_problem_with_no_flows(services, load):
    city = load("{district: E07000000, census: 2021, flows: false, modes: true}")
    for name in city.missing:
        download(city, name, services)
    problem = problem_of(city)
    rows, columns = problem.space.inside
    assert problem.origins[rows] == problem.destinations[columns] == tuple(MSOAS[:2])
    assert problem.constraints.origin_totals[rows].tolist() == [80, 80]
    assert (problem.constraints.total, problem.constraints.destination_totals) == (480, None)
    assert (problem.jobs[columns].tolist(), problem.jobs.sum()) == ([50, 50], 600)
    assert "2018" in " ".join(problem.notes)

    segments = problem.segments
    assert segments.modes == (("bus",), ("bicycle",), ("walk",))
    assert segments.origin_segments[rows].tolist() == [[48, 16, 16]] * 2


def test_the_modes_of_2011_are_people_by_method(services, tmp_path):
    fetch_modes(tmp_path / "m.csv.gz", year=2011, level="msoa", services=services)
    modes = pd.read_csv(tmp_path / "m.csv.gz", index_col=0)
    assert list(modes.index) == MSOAS and (modes["Bus, minibus or coach"] == 51).all()


def test_the_distances_of_2011_are_people_by_band(services, tmp_path):
    fetch_distances(tmp_path / "d.csv.gz", year=2011, services=services)
    bands = pd.read_csv(tmp_path / "d.csv.gz", index_col=0)
    assert list(bands.index) == MSOAS
    assert (bands[BANDS] == 10).all(axis=None)
    assert (bands.sum(axis=1) == 200).all()


@pytest.mark.parametrize(
    ("counts", "message"),
    [({"Bicycle": 3}, "not distances"), (dict.fromkeys(BANDS, ""), "no rows")],
)
def test_a_wrong_answer_leaves_no_file(services, tmp_path, monkeypatch, counts, message):
    monkeypatch.setitem(DISTANCES, "NM_153_1", ({}, "cell_name", counts))
    with pytest.raises(TicodmError, match=message):
        fetch_distances(tmp_path / "d.csv.gz", year=2011, services=services)
    assert not list(tmp_path.iterdir())


def test_district_codes_and_a_year_give_every_raw_file(services, load):
    city = load(
        "{district: [E07000000, E07000001], census: 2021, osm: two/map.json, osm_source: overpass}"
    )
    file = {role: Path(city.file(role)) for role in ("flows", "lookup", "zones", "jobs", "osm")}

    for name in [name for name in city.missing if name != "two/map.json"]:
        download(city, name, services)
    totals, truth = Path("totals.json"), Path("truth.npy")
    tables = {"flows": file["flows"], "lookup": file["lookup"], "totals": totals, "truth": truth}
    read_truth(**tables, area=Area(**city.area))
    zones = Path("results/two/inputs/zones.parquet")
    read_area(file=file["zones"], totals=totals, zones=zones)
    download(city, "two/map.json", services)

    assert not load_study({}).cities["two"].missing
    assert np.array_equal(np.load(truth), np.full((4, 4), 3))
    assert read_counts(file["jobs"]).to_series().to_dict() == dict.fromkeys(MSOAS[:4], 50)
    box = re.search(r"bbox:(.*?)\]", file["osm"].read_text())[1]
    # 3 km around the zones is 0.027 degrees of latitude and 0.044 of longitude.
    expected = [51.973, -0.044, 52.027, 0.074]
    assert [float(edge) for edge in box.split(",")] == pytest.approx(expected, abs=0.004)


@pytest.mark.parametrize("level", ["lsoa", "msoa"])
def test_jobs_for_the_zones_of_2011_are_the_pinned_files(level, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("TICODM_DATA", raising=False)
    Path("config/cities").mkdir(parents=True)
    Path("config/cities/fine.yaml").write_text(
        f"{{district: E07000008, census: 2011, origin_level: lsoa, destination_level: {level}}}"
    )
    assert load_study({}).cities["fine"].missing[f"ons/bres_{level}.csv"].options["sha256"]
