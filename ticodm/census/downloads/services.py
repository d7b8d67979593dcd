"""The public services that hold census tables, boundaries and maps, and how each is paged."""

import csv
import hashlib
import io
import json
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import requests

from ticodm.census.downloads.http import BadAnswer, ask, download

NOMIS_PAGE_ROWS = 25_000  # the most that a guest gets at once
_OVERPASS_KEYS = "building landuse amenity shop office craft healthcare tourism leisure man_made"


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
        return f"{self.nomis.rstrip('/')}/api/v01/dataset/{dataset}.data.csv"

    def arcgis_layer(self, name: str) -> str:
        return f"{self.arcgis.rstrip('/')}/{name}/FeatureServer/0/query"


PUBLIC = Services()


def nomis_rows(url: str, query: Mapping[str, Any]) -> list[dict[str, str]]:
    """Every row of a Nomis query. Select `record_count` to have the number of rows checked."""
    rows: list[dict[str, str]] = []
    previous = None
    while True:
        paging = {"RecordOffset": len(rows), "RecordLimit": NOMIS_PAGE_ROWS}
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


def arcgis_features(url: str, query: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Every feature of an ArcGIS query, which should name a field to order by."""
    features: list[dict[str, Any]] = []
    previous = None
    while True:
        answer = ask(url, _arcgis_page, query={**query, "resultOffset": len(features)})
        page = answer["features"]
        features += page
        places = (answer, answer.get("properties") or {})
        if not any(place.get("exceededTransferLimit") for place in places):
            return features
        if not page or page == previous:
            raise BadAnswer("the service has more rows but does not send them")
        previous = page


def fetch_nomis_bulk(name: str, path: str | Path, *, services: Services = PUBLIC) -> None:
    """A zipped national table, such as ``2011/wu03ew_msoa.zip``."""

    def check(archive: Path) -> None:
        if not zipfile.is_zipfile(archive):
            raise BadAnswer("the answer was not a whole zip archive", passing=True)

    download(f"{services.nomis.rstrip('/')}/output/census/{name}", path, check=check)


def fetch_geofabrik(region: str, path: str | Path, *, services: Services = PUBLIC) -> None:
    """The latest extract of a region such as ``europe/united-kingdom/wales``, checked by MD5."""
    url = f"{services.geofabrik.rstrip('/')}/{region.strip('/')}-latest.osm.pbf"

    def check(extract: Path) -> None:
        stated = ask(f"{url}.md5", lambda response: response.text, attempts=1).split()
        with extract.open("rb") as file:
            digest = hashlib.file_digest(file, lambda: hashlib.md5(usedforsecurity=False))
        if stated[:1] != [digest.hexdigest()]:
            raise BadAnswer("its MD5 checksum is not the published one", passing=True)

    download(url, path, check=check)


def fetch_overpass(
    bounds: tuple[float, float, float, float], path: str | Path, *, services: Services = PUBLIC
) -> None:
    """Roads, buildings, land use and points of interest in (west, south, east, north) degrees."""
    west, south, east, north = bounds
    wanted = "".join(f'nwr["{key}"];' for key in _OVERPASS_KEYS.split())
    query = (
        f"[out:json][timeout:280][bbox:{south:.6f},{west:.6f},{north:.6f},{east:.6f}];"
        f'(way["highway"];way["route"="ferry"];relation["type"="restriction"];{wanted})'
        ";(._;>;);out body;"
    )
    what = "an OSM extract of the area"
    download(services.overpass, path, form={"data": query}, check=_check_overpass, what=what)


def _nomis_page(response: requests.Response) -> list[dict[str, str]]:
    text = response.content.decode("utf-8-sig", errors="replace").strip()
    if text.startswith("Error"):
        raise BadAnswer(f"the service said {text[:200]!r}")
    reader = csv.DictReader(io.StringIO(text))
    if text and "OBS_VALUE" not in (reader.fieldnames or ()):
        raise BadAnswer("the answer was not a Nomis table", passing=True)
    rows = list(reader)
    if rows and None in rows[-1].values():
        raise BadAnswer("the answer was cut short", passing=True)
    return rows


def _arcgis_page(response: requests.Response) -> dict[str, Any]:
    try:
        answer = json.loads(response.content)
    except ValueError as error:
        raise BadAnswer("the answer was not whole JSON", passing=True) from error
    if isinstance(answer, dict) and "error" in answer:
        fault = (
            answer["error"] if isinstance(answer["error"], dict) else {"message": answer["error"]}
        )
        is_busy = fault.get("code") in (429, 500, 502, 503, 504)
        raise BadAnswer(f"the service said {fault.get('message')!r}", passing=is_busy)
    if not isinstance(answer, dict) or "features" not in answer:
        raise BadAnswer("the answer had no features")
    return answer


def _check_overpass(path: Path) -> None:
    """Overpass reports a timeout in a remark after the part that it managed to send."""
    with path.open("rb") as file:
        start = file.read(1000)
        file.seek(max(0, path.stat().st_size - 1000))
        end = file.read().decode(errors="replace").strip()
    if '"remark"' in end and "runtime error" in end:
        remark = end[end.index("runtime error") :].rstrip('"}\n ')
        raise BadAnswer(f"the service said {remark!r}", passing=True)
    if b'"elements"' not in start or not end.removesuffix("}").rstrip().endswith(("]", '"')):
        raise BadAnswer("the answer was not whole Overpass JSON", passing=True)
