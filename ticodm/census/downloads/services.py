"""The public services that hold census tables, boundaries and maps, and fetching from them.

Requests are retried, and a downloaded file is either whole and checked, or absent.
"""

import csv
import hashlib
import io
import json
import time
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import requests

from ticodm import __version__
from ticodm.errors import TicodmError
from ticodm.files.writing import atomic_path

FIRST_PAUSE_SECONDS = 2.0  # before the second attempt; each later pause is twice the last
_ATTEMPTS = 4
_LONGEST_PAUSE_SECONDS = 120
_PAUSE_AFTER_429_SECONDS = 30  # the least that Overpass allows, and it sends no Retry-After
_TIMEOUT_SECONDS = (20, 300)  # to connect, and between bytes: Overpass thinks before it answers
_WORTH_RETRYING = {408, 425, 429, 500, 502, 503, 504}  # HTTP statuses
_NOMIS_PAGE_ROWS = 25_000  # the most that a guest gets at once
# The OSM keys that can mark a home or a workplace.
_OVERPASS_KEYS = "building landuse amenity shop office craft healthcare tourism leisure man_made"

Query: TypeAlias = Mapping[str, Any]  # the fields of a request, as text or numbers
Result = TypeVar("Result")


class DownloadError(TicodmError):
    """A file could not be fetched; the message says which file to put where."""


class BadAnswer(Exception):
    """A service's answer cannot be used.

    Asking again helps only if the failure is `transient`, and after at least `pause` seconds.
    """

    def __init__(self, cause: str, *, transient: bool = False, pause: float = 0) -> None:
        super().__init__(cause)
        self.transient = transient
        self.pause = pause


class _NotFound(BadAnswer):
    """The server says that there is no such file."""


@dataclass(frozen=True)
class Services:
    """Base addresses, so that a mirror or a test server can stand in."""

    nomis: str = "https://www.nomisweb.co.uk"
    arcgis: str = "https://services1.arcgis.com/ESMARspQHYMw9BZ9/arcgis/rest/services"
    overpass: str = "https://overpass-api.de/api/interpreter"
    geofabrik: str = "https://download.geofabrik.de"
    lodes: str = "https://lehd.ces.census.gov/data/lodes"
    tiger: str = "https://www2.census.gov/geo/tiger"

    def nomis_table(self, dataset: str) -> str:
        """The address of a Nomis dataset, such as `NM_189_1`, as CSV."""
        return f"{self.nomis.rstrip('/')}/api/v01/dataset/{dataset}.data.csv"

    def arcgis_layer(self, name: str) -> str:
        """The address for queries of a layer of the ONS Open Geography portal."""
        return f"{self.arcgis.rstrip('/')}/{name}/FeatureServer/0/query"


PUBLIC = Services()


# Each service


def fetch_nomis_bulk(name: str, path: str | Path, *, services: Services = PUBLIC) -> None:
    """Download a zipped national census table, such as ``2011/wu03ew_msoa.zip``, from Nomis."""

    def check(archive: Path) -> None:
        if not zipfile.is_zipfile(archive):
            raise BadAnswer("the answer was not a whole zip archive", transient=True)

    download(f"{services.nomis.rstrip('/')}/output/census/{name}", path, check=check)


def fetch_geofabrik(region: str, path: str | Path, *, services: Services = PUBLIC) -> None:
    """Download the latest OSM extract of a region such as ``europe/united-kingdom/wales``.

    It is checked against the MD5 checksum that Geofabrik publishes.
    """
    url = f"{services.geofabrik.rstrip('/')}/{region.strip('/')}-latest.osm.pbf"

    def check(extract: Path) -> None:
        """Raise `BadAnswer` unless the extract has the MD5 checksum published beside it."""
        stated = ask(f"{url}.md5", lambda response: response.text, attempts=1).split()
        with extract.open("rb") as file:
            digest = hashlib.file_digest(file, lambda: hashlib.md5(usedforsecurity=False))
        if stated[:1] != [digest.hexdigest()]:
            raise BadAnswer("its MD5 checksum is not the published one", transient=True)

    download(url, path, check=check)


def fetch_overpass(
    bounds: tuple[float, float, float, float], path: str | Path, *, services: Services = PUBLIC
) -> None:
    """Download roads, buildings, land use and points of interest as Overpass JSON.

    `bounds` are west, south, east and north, in degrees.
    """
    west, south, east, north = bounds
    wanted = "".join(f'nwr["{key}"];' for key in _OVERPASS_KEYS.split())
    query = (
        f"[out:json][timeout:280][bbox:{south:.6f},{west:.6f},{north:.6f},{east:.6f}];"
        f'(way["highway"];way["route"="ferry"];relation["type"="restriction"];{wanted})'
        ";(._;>;);out body;"
    )
    what = "an OSM extract of the area"
    download(services.overpass, path, form={"data": query}, check=_check_overpass, what=what)


def _check_overpass(path: Path) -> None:
    """Raise `BadAnswer` unless a file is a whole answer from Overpass.

    Overpass reports a timeout in a remark after the part that it managed to send.
    """
    with path.open("rb") as file:
        start = file.read(1000)
        file.seek(max(0, path.stat().st_size - 1000))
        end = file.read().decode(errors="replace").strip()
    if '"remark"' in end and "runtime error" in end:
        remark = end[end.index("runtime error") :].rstrip('"}\n ')
        raise BadAnswer(f"the service said {remark!r}", transient=True)
    if b'"elements"' not in start or not end.removesuffix("}").rstrip().endswith(("]", '"')):
        raise BadAnswer("the answer was not whole Overpass JSON", transient=True)


def nomis_rows(url: str, query: Query) -> list[dict[str, str]]:
    """Every row of a Nomis query, fetched page by page, with upper-case column names as keys.

    Select `record_count` to have the number of rows checked.
    """
    rows: list[dict[str, str]] = []
    previous = None
    while True:
        paging = {"RecordOffset": len(rows), "RecordLimit": _NOMIS_PAGE_ROWS}
        page = ask(url, _nomis_page, query={**query, **paging})
        if page and page == previous:
            raise BadAnswer("the service sent the same page twice")
        rows += page
        stated = rows[0].get("RECORD_COUNT", "") if rows else ""
        expected = int(stated) if stated.isdecimal() else None
        if expected is not None and not page and len(rows) < expected:
            raise BadAnswer(f"the service sent {len(rows):,} of {expected:,} rows")
        # Without a count, only an empty page shows the end: the service may cap pages lower.
        if not page or (expected is not None and len(rows) >= expected):
            return rows
        previous = page


def _nomis_page(response: requests.Response) -> list[dict[str, str]]:
    """The rows of one page of a Nomis answer. Raises `BadAnswer` unless it is a whole table."""
    text = response.content.decode("utf-8-sig", errors="replace").strip()
    if text.startswith("Error"):
        raise BadAnswer(f"the service said {text[:200]!r}")
    reader = csv.DictReader(io.StringIO(text))
    if text and "OBS_VALUE" not in (reader.fieldnames or ()):
        raise BadAnswer("the answer was not a Nomis table", transient=True)
    rows = list(reader)
    if rows and None in rows[-1].values():
        raise BadAnswer("the answer was cut short", transient=True)
    return rows


def arcgis_features(url: str, query: Query) -> list[dict[str, Any]]:
    """Every feature of an ArcGIS query, page by page. It should name a field to order by."""
    features: list[dict[str, Any]] = []
    previous = None
    while True:
        answer = ask(url, _arcgis_page, query={**query, "resultOffset": len(features)})
        page = answer["features"]
        features += page
        # The flag is at the top of a JSON answer, and among the properties of a GeoJSON one.
        places = (answer, answer.get("properties") or {})
        if not any(place.get("exceededTransferLimit") for place in places):
            return features
        if not page or page == previous:
            raise BadAnswer("the service has more rows but does not send them")
        previous = page


def _arcgis_page(response: requests.Response) -> dict[str, Any]:
    """The JSON of one page of an ArcGIS answer. Raises `BadAnswer` unless it has `features`."""
    try:
        answer = json.loads(response.content)
    except ValueError as error:
        raise BadAnswer("the answer was not whole JSON", transient=True) from error
    if isinstance(answer, dict) and "error" in answer:
        fault = answer["error"]
        if not isinstance(fault, dict):
            fault = {"message": fault}
        is_busy = fault.get("code") in (429, 500, 502, 503, 504)
        raise BadAnswer(f"the service said {fault.get('message')!r}", transient=is_busy)
    if not isinstance(answer, dict) or "features" not in answer:
        raise BadAnswer("the answer had no features")
    return answer


# HTTP with retries


def download(
    url: str,
    path: str | Path,
    *,
    sha256: str | None = None,
    attempts: int = _ATTEMPTS,
    check: Callable[[Path], None] | None = None,
    form: Query | None = None,
    what: str = "the file at that address",
    if_absent: str | None = None,
) -> None:
    """Stream an address to a file, which is written only once it is whole and checked.

    `check` sees the partial file and may raise `BadAnswer`, and `form` makes the request a POST. A
    failure raises `DownloadError`, which calls the file `what` and gives the advice `if_absent` if
    the server does not have it.
    """

    def save(response: requests.Response) -> None:
        """Write the answer to `path`, where it appears only if it passes every check."""
        with atomic_path(path) as partial:
            digest = _save_body(response, partial)
            _check_not_an_error(partial)
            if sha256 is not None and digest != sha256.lower():
                raise BadAnswer(f"its SHA-256 checksum is {digest}, not {sha256}", transient=True)
            if check is not None:
                check(partial)

    with explained(url, path, what, if_absent):
        ask(url, save, form=form, attempts=attempts)


def ask(
    url: str,
    read: Callable[[requests.Response], Result],
    *,
    query: Query | None = None,
    form: Query | None = None,
    attempts: int = _ATTEMPTS,
) -> Result:
    """What `read` makes of a server's answer, with exponential back-off on transient failures.

    `form` makes the request a POST. Raises `BadAnswer` if no attempt succeeds.
    """
    for attempt in range(attempts - 1):
        try:
            return _ask_once(url, read, query, form)
        except BadAnswer as failure:
            if not failure.transient:
                raise
            pause = max(failure.pause, FIRST_PAUSE_SECONDS * 2**attempt)
            time.sleep(min(pause, _LONGEST_PAUSE_SECONDS))
    return _ask_once(url, read, query, form)


@contextmanager
def explained(
    url: str, path: str | Path, what: str, if_absent: str | None = None
) -> Iterator[None]:
    """Turn a `BadAnswer` into a `DownloadError` that says to put `what` at `path` by hand.

    `if_absent` is the advice for a file that the server does not have.
    """
    try:
        yield
    except BadAnswer as failure:
        advice = f"{'Try again later, or get' if failure.transient else 'Get'} {what} yourself"
        if if_absent and isinstance(failure, _NotFound):
            advice = f"{if_absent} If you have {what}"
        raise DownloadError(
            f"Could not download {url}: {failure}. {advice}, put it at {path} and run the same "
            "command again."
        ) from failure


def _ask_once(
    url: str,
    read: Callable[[requests.Response], Result],
    query: Query | None,
    form: Query | None,
) -> Result:
    """What `read` makes of the answer to one request. Any failure raises `BadAnswer`.

    `query` goes in the URL. The request is a POST of `form` if there is one, and else a GET.
    """
    try:
        with requests.request(
            "GET" if form is None else "POST",
            url,
            params=query,
            data=form,
            headers={"User-Agent": f"ticodm/{__version__}"},
            stream=True,
            timeout=_TIMEOUT_SECONDS,
        ) as response:
            if not response.ok:
                raise _status_failure(response)
            return read(response)
    except requests.RequestException as error:
        raise _network_failure(error) from error


def _status_failure(response: requests.Response) -> BadAnswer:
    """The failure that an HTTP error status stands for, with any pause that the server asks for."""
    status = response.status_code
    retry_after = response.headers.get("Retry-After", "")
    pause = int(retry_after) if retry_after.isdecimal() else 0
    if status == 429:
        pause = max(pause, _PAUSE_AFTER_429_SECONDS)
    failure = _NotFound if status in (404, 410) else BadAnswer
    return failure(
        f"the server answered {status} {response.reason}",
        transient=status in _WORTH_RETRYING,
        pause=pause,
    )


def _network_failure(error: requests.RequestException) -> BadAnswer:
    """The failure that an error of `requests` stands for: transient, unless the address is bad."""
    if isinstance(error, ValueError):  # how requests marks an address that it cannot use
        return BadAnswer("that is not an http or https address")
    if isinstance(error, requests.exceptions.ChunkedEncodingError):
        return BadAnswer("the connection was cut", transient=True)
    return BadAnswer(f"the server could not be reached ({type(error).__name__})", transient=True)


def _save_body(response: requests.Response, path: Path) -> str:
    """Stream the body of an answer to `path`, and return its SHA-256 checksum in hexadecimal."""
    digest = hashlib.sha256()
    try:
        with path.open("wb") as file:
            for block in response.iter_content(1 << 20):
                digest.update(block)
                file.write(block)
    except requests.RequestException as error:
        # These are OSErrors too, which would be reported as a fault of the disk.
        raise _network_failure(error) from error
    return digest.hexdigest()


def _check_not_an_error(path: Path) -> None:
    """Raise `BadAnswer` if a downloaded file is empty, a web page or an error message.

    Some services and most proxies report a failure in the body of a 200 answer.
    """
    with path.open("rb") as file:
        start = file.read(200).decode(errors="replace").strip()
    if not start:
        raise BadAnswer("the answer was empty", transient=True)
    if start.lower().startswith(("<!doctype html", "<html")):
        raise BadAnswer("the answer was a web page, not the file", transient=True)
    if start.replace(" ", "").startswith(("Error:", '{"error":')):
        raise BadAnswer(f"the service said {start!r}")
