"""The checksums and the missing years of LODES, from a server on loopback."""

import gzip
import hashlib
import warnings

import pytest

from tests.census.test_downloads import server  # noqa: F401
from ticodm.census.downloads.services import DownloadError, Services
from ticodm.census.downloads.us_census import fetch_lodes

TEXT = b"h_geocode,C000\n440010301001008,5\n"
PACKED = gzip.compress(TEXT)
NAME = "ri_rac_S000_JT00_2021.csv"
OTHER = f"{'0' * 64}  ri_xwalk.csv\n"


@pytest.fixture
def fetch(server, tmp_path):  # noqa: F811
    def fetch(served, state="ri", file=f"rac/{NAME}.gz"):
        server.answer = lambda path, _: served.get(path.removeprefix(f"/LODES8/{state}/"), 404)
        services = Services(*[server.url] * 6)
        fetch_lodes(tmp_path / "file.gz", version=8, state=state, file=file, services=services)
        return (tmp_path / "file.gz").read_bytes()

    return fetch


@pytest.mark.parametrize(
    ("where", "content", "form"),
    [
        (f"rac/{NAME}.sha256sum", TEXT, f"{{}}  {NAME}\n"),
        (f"rac/{NAME}.sha256sum", PACKED, "{}"),
        (f"rac/{NAME}.gz.sha256sum", PACKED, f"{{}} *{NAME}.gz\r\n"),
        ("lodes_ri.sha256sum", TEXT, f"{OTHER}{{}}  rac/{NAME}\n"),
    ],
    ids=["beside", "bare", "beside the gz", "listed"],
)
def test_a_file_must_match_its_checksum(fetch, tmp_path, where, content, form):
    sums = {where: form.format(hashlib.sha256(content).hexdigest()).encode()}
    with pytest.raises(DownloadError, match="checksum"):
        fetch(sums | {f"rac/{NAME}.gz": gzip.compress(TEXT + b"440010301001009,1\n")})
    assert not list(tmp_path.iterdir())
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert fetch(sums | {f"rac/{NAME}.gz": PACKED}) == PACKED


@pytest.mark.parametrize(
    "sums",
    [{}, {"lodes_ri.sha256sum": OTHER.encode()}, {f"rac/{NAME}.sha256sum": b"<html>Not found"}],
)
def test_a_file_with_no_checksum_is_kept_with_a_warning(fetch, sums):
    with pytest.warns(UserWarning, match=f"No checksum was checked for {NAME}.gz"):
        assert fetch(sums | {f"rac/{NAME}.gz": PACKED}) == PACKED


@pytest.mark.parametrize(
    ("state", "file", "advice"),
    [
        ("ak", "od/ak_od_main_JT00_2021.csv.gz", "2002 to 2016, and not for 2021"),
        ("ma", "wac/ma_wac_S000_JT00_2005.csv.gz", "2011 to .*, and not for 2005"),
        ("ri", "od/ri_od_main_JT00_2021.csv.gz", "Set `year` to another"),
        ("ri", "ri_xwalk.csv.gz", "Get ri_xwalk.csv.gz of LODES 8 yourself"),
    ],
)
def test_a_missing_file_names_what_works(fetch, state, file, advice):
    with pytest.raises(DownloadError, match=f"404.*{advice}.*put it at") as failure:
        fetch({}, state, file)
    assert "later" not in str(failure.value)
