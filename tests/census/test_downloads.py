"""Every request goes to a server that the test starts on the loopback interface."""

import hashlib
import json
import re
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qsl, urlsplit

import pytest

from ticodm.census.downloads import ons, services
from ticodm.census.downloads.services import DownloadError
from ticodm.census.ons import district_zones, read_lookup
from ticodm.errors import InputError
from ticodm.files.tabular.counts import read_counts
from ticodm.inputs.reading import read_input

BODY = b"zone,count\nA,1\n" * 50
MSOAS = [f"E0200000{k}" for k in range(5)]


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        address = urlsplit(self.path)
        form = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
        query = dict(parse_qsl(address.query or form))
        self.server.asked.append((address.path, query))
        answer = self.server.answer(address.path, query)
        body = json.dumps(answer).encode() if isinstance(answer, dict) else answer
        self.send_response(answer if isinstance(answer, int) else 200)
        body = body if isinstance(body, bytes) else BODY
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body[:100] if answer == "cut" else body)

    do_POST = do_GET

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setattr(services, "FIRST_PAUSE_SECONDS", 0)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as httpd:
        httpd.url, httpd.asked = f"http://127.0.0.1:{httpd.server_port}", []
        httpd.services = services.Services(*[httpd.url] * 4)
        threading.Thread(target=httpd.serve_forever, args=(0.005,), daemon=True).start()
        yield httpd
        httpd.shutdown()


def in_turn(*answers):
    remaining = iter(answers)
    return lambda *_: next(remaining)


def test_passing_failures_are_retried(server, tmp_path):
    server.answer = in_turn(503, "cut", b"other bytes", BODY)
    services.download(server.url, tmp_path / "a.csv", sha256=hashlib.sha256(BODY).hexdigest())
    assert (tmp_path / "a.csv").read_bytes() == BODY


@pytest.mark.parametrize(
    ("answer", "cause", "requests"),
    [
        ("cut", "connection was cut", 4),
        (404, "404", 1),
        (BODY, "checksum", 4),
        (b"Error: no such dataset", "no such dataset", 1),
        (b"<!DOCTYPE html><p>Sign in", "web page", 4),
    ],
)
def test_a_failure_keeps_the_old_file_and_says_where_to_put_one(
    server, tmp_path, answer, cause, requests
):
    server.answer, path = lambda *_: answer, tmp_path / "a.csv"
    path.write_text("old")
    with pytest.raises(DownloadError, match=f"{cause}.*put it at {re.escape(str(path))}"):
        services.download(server.url, path, sha256="0" * 64)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
    assert len(server.asked) == requests


@pytest.mark.parametrize("count", ["5", ""])
def test_nomis_is_paged(server, tmp_path, count):
    def answer(_, query):
        page = query["geography"].split(",")[int(query["RecordOffset"]) :][:2]
        rows = "".join(f"{zone},{zone[-1]}00,{count}\n" for zone in page)
        return f"GEOGRAPHY_CODE,OBS_VALUE,RECORD_COUNT\n{rows}".encode()

    server.answer = answer
    ons.fetch_jobs(MSOAS, tmp_path / "j.csv", year=2021, services=server.services)
    assert read_counts(tmp_path / "j.csv").values.tolist() == [0, 100, 200, 300, 400]
    assert server.asked[0][0] == "/api/v01/dataset/NM_189_1.data.csv"


HEAD = b"GEOGRAPHY_CODE,OBS_VALUE,RECORD_COUNT\n"


@pytest.mark.parametrize(
    ("answers", "cause"),
    [
        ([b"Error: bad query"], "bad query"),
        ([HEAD + b"E02000000,1,5\n", HEAD], "1 of 5 rows"),
        ([HEAD + b"E02000000,1,5\n"] * 2, "same page"),
        ([HEAD + b"E02000000,1,1\n"], "nothing for E02000001"),
    ],
)
def test_a_short_nomis_answer_writes_nothing(server, tmp_path, answers, cause):
    server.answer = in_turn(*answers)
    with pytest.raises(DownloadError, match=cause):
        ons.fetch_jobs(MSOAS, tmp_path / "j.csv", year=2021, services=server.services)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("year", [2011, 2021])
def test_a_district_comes_from_its_code_and_year(server, tmp_path, year):
    def answer(_, query):
        start, fields = int(query["resultOffset"]), query["outFields"].lower().split(",")
        page, more = range(5)[start : start + 2], {"exceededTransferLimit": start + 2 < 5}
        if query["f"] == "json":
            rows = ([f"E0000000{k}", f"E0100000{k}", MSOAS[k], "E07000008", "Town"] for k in page)
            return {
                "features": [{"attributes": dict(zip(fields, r, strict=True))} for r in rows]
            } | more
        points = [{"type": "Point", "coordinates": [k, 52]} for k in range(5)]
        features = [{"properties": {fields[0]: MSOAS[k]}, "geometry": points[k]} for k in page]
        return {"features": features, "properties": more}

    server.answer, options = answer, {"year": year, "services": server.services}
    ons.fetch_lookup("E07000008", tmp_path / "l.csv", **options)
    zones = district_zones(read_lookup(tmp_path / "l.csv"), "E07000008", "msoa")
    ons.fetch_boundaries(zones, tmp_path / "z.geojson", **options)
    assert read_input("zones", tmp_path / "z.geojson").select(MSOAS).frame.x.tolist() == [
        0,
        1,
        2,
        3,
        4,
    ]
    assert server.asked[-1][1]["where"].startswith(f"MSOA{year % 100}CD IN ('E02000000',")


def test_arcgis_errors_and_bad_codes(server, tmp_path):
    server.answer = in_turn({"error": {"code": 400, "message": "Invalid URL"}})
    options = {"year": 2011, "services": server.services}
    with pytest.raises(DownloadError, match=r"Invalid URL.*put it at"):
        ons.fetch_centroids(MSOAS, tmp_path / "z.geojson", **options)
    with pytest.raises(InputError, match="not a district code"):
        ons.fetch_lookup("King's Lynn", tmp_path / "l.csv", **options)


def test_bulk_flows_must_be_an_archive(server, tmp_path):
    server.answer = lambda *_: BODY
    with pytest.raises(DownloadError, match="zip"):
        services.fetch_nomis_bulk("2011/wf01bew_oa.zip", tmp_path / "f", services=server.services)
    assert server.asked[0][0] == "/output/census/2011/wf01bew_oa.zip"


def test_geofabrik_is_checked_against_its_md5(server, tmp_path):
    stated = f"{hashlib.md5(BODY).hexdigest()}  wales-latest.osm.pbf\n".encode()
    server.answer = in_turn(b"damaged", stated, BODY, stated)
    services.fetch_geofabrik("europe/wales", tmp_path / "a.pbf", services=server.services)
    assert (tmp_path / "a.pbf").read_bytes() == BODY


def test_an_overpass_timeout_is_not_kept(server, tmp_path):
    whole = {"elements": [{"type": "node"}]}
    server.answer = in_turn({"elements": [], "remark": "runtime error: timed out"}, whole)
    services.fetch_overpass((0.1, 52.1, 0.2, 52.2), tmp_path / "a.json", services=server.services)
    assert json.loads((tmp_path / "a.json").read_text()) == whole
    assert "bbox:52.100000,0.100000,52.200000,0.200000" in server.asked[0][1]["data"]


def test_overpass_is_left_alone_for_30_seconds_after_a_429(server, tmp_path, monkeypatch):
    pauses = []
    monkeypatch.setattr("time.sleep", pauses.append)
    server.answer = in_turn(429, 429, {"elements": []})
    services.fetch_overpass((0.1, 52.1, 0.2, 52.2), tmp_path / "a.json", services=server.services)
    assert pauses == [30, 30]


def test_nomis_is_never_asked_for_zones_of_2011_by_their_codes(server, tmp_path):
    with pytest.raises(InputError, match="bres_lsoa"):
        ons.fetch_jobs(MSOAS, tmp_path / "j.csv", year=2011, services=server.services)
    assert not server.asked
