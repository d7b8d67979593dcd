"""The US Census Bureau's LODES files and cartographic boundaries."""

import gzip
import hashlib
import re
import zipfile
import zlib
from functools import partial
from pathlib import Path

import requests

from ticodm.census.downloads.http import BadAnswer, ask, download
from ticodm.census.downloads.services import PUBLIC, Services
from ticodm.files.compression import file_digest


def fetch_lodes(
    path: Path, *, version: int, state: str, file: str, services: Services = PUBLIC
) -> None:
    """One file of a state, such as `od/ri_od_main_JT00_2019.csv.gz`."""
    folder, name = f"{services.lodes.rstrip('/')}/LODES{version}/{state}", Path(file).name
    try:
        listed = ask(f"{folder}/lodes_{state}.sha256sum", _checksums, attempts=1)
    except BadAnswer:
        listed = {}  # gzip's own checksum still shows any damage
    # The list may name a file as it is served, or as it is once unpacked.
    digests = {listed[each] for each in (name, name.removesuffix(".gz")) if each in listed}
    what = f"{name} (LODES {version}, which lacks some years for some states)"
    download(f"{folder}/{file}", path, check=partial(_check_gzip, digests=digests), what=what)


def fetch_us_boundaries(path: Path, *, year: int, file: str, services: Services = PUBLIC) -> None:
    """A zipped Shapefile such as `cb_2019_44_tract_500k.zip`."""
    url = f"{services.tiger.rstrip('/')}/GENZ{year}/shp/{file}"
    download(url, path, check=_check_shapefile, what=f"the cartographic boundary file {file}")


def _checksums(response: requests.Response) -> dict[str, str]:
    found = re.findall(r"^([0-9a-f]{64})\s+\*?(?:\S*/)?(\S+)\s*$", response.text, re.MULTILINE)
    return {name: digest for digest, name in found}


def _check_gzip(path: Path, digests: set[str]) -> None:
    try:
        with gzip.open(path) as stream:
            inner = hashlib.file_digest(stream, "sha256").hexdigest()
    except (OSError, EOFError, zlib.error) as error:
        raise BadAnswer("the file is damaged or cut short", passing=True) from error
    if digests and not digests & {inner, file_digest(path)}:
        raise BadAnswer("its SHA-256 checksum is not the one that is published", passing=True)


def _check_shapefile(path: Path) -> None:
    try:
        with zipfile.ZipFile(path) as archive:
            is_whole = archive.testzip() is None and any(
                name.endswith(".shp") for name in archive.namelist()
            )
    except (zipfile.BadZipFile, zlib.error):
        is_whole = False
    if not is_whole:
        raise BadAnswer("the answer was not a whole zipped Shapefile", passing=True)
