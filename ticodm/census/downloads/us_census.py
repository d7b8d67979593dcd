"""Downloading the US Census Bureau's LODES files and cartographic boundaries."""

import gzip
import hashlib
import re
import warnings
import zipfile
import zlib
from pathlib import Path

from ticodm.census.downloads.services import PUBLIC, BadAnswer, Services, ask, download
from ticodm.census.lodes_years import years_advice
from ticodm.files.decoding import file_digest

_SHA256 = re.compile(r"^[0-9a-f]{64}\b", re.MULTILINE)


def fetch_lodes(
    path: Path, *, version: int, state: str, file: str, services: Services = PUBLIC
) -> None:
    """Download one LODES file of a state, such as `od/ri_od_main_JT00_2019.csv.gz`.

    It must match its published SHA-256 checksum. If none can be read, it is kept with a warning.
    """
    folder = f"{services.lodes.rstrip('/')}/LODES{version}/{state}"
    name = Path(file).name
    published: set[str] = set()

    def check(partial: Path) -> None:
        digests = _gzip_digests(partial)
        published.update(_published_digests(folder, state, file))
        if published and not published & digests:
            raise BadAnswer("its SHA-256 checksum is not the one that is published", transient=True)

    year = re.search(r"_(\d{4})\.", name)
    advice = years_advice(state, int(year[1])) if year else None
    download(
        f"{folder}/{file}", path, check=check, what=f"{name} of LODES {version}", if_absent=advice
    )
    if not published:
        warnings.warn(
            f"No checksum was checked for {name}: none could be read beside it or in "
            f"lodes_{state}.sha256sum. It is a complete gzip file.",
            stacklevel=1,
        )


def fetch_us_boundaries(path: Path, *, year: int, file: str, services: Services = PUBLIC) -> None:
    """Download a zipped Shapefile of boundaries, such as `cb_2019_44_tract_500k.zip`."""
    url = f"{services.tiger.rstrip('/')}/GENZ{year}/shp/{file}"
    download(url, path, check=_check_shapefile, what=f"the cartographic boundary file {file}")


def _published_digests(folder: str, state: str, file: str) -> set[str]:
    """The SHA-256 checksums that are published for a LODES file; empty if none can be read.

    They come from beside the file, or else from the state's list, which older releases have. Either
    may name the file as it is served, or as it is once unpacked.
    """
    unpacked = file.removesuffix(".gz")
    for named in (unpacked, file):
        digests = _SHA256.findall(_text_or_empty(f"{folder}/{named}.sha256sum"))
        if digests:
            return set(digests)
    lines = _text_or_empty(f"{folder}/lodes_{state}.sha256sum").splitlines()
    name = Path(unpacked).name.lower()
    return {digest for line in lines if name in line for digest in _SHA256.findall(line)}


def _text_or_empty(url: str) -> str:
    """The text at an address, in lower case; empty if it cannot be fetched."""
    try:
        return ask(url, lambda response: response.text).lower()
    except BadAnswer:
        return ""


def _gzip_digests(path: Path) -> set[str]:
    """The SHA-256 checksums of a gzip file, unpacked and packed. Raises `BadAnswer` if damaged."""
    try:
        with gzip.open(path) as stream:
            return {hashlib.file_digest(stream, "sha256").hexdigest(), file_digest(path)}
    except (OSError, EOFError, zlib.error) as error:
        raise BadAnswer("the file is damaged or cut short", transient=True) from error


def _check_shapefile(path: Path) -> None:
    """Raise `BadAnswer` unless the file is an undamaged zip archive that holds a `.shp` file."""
    try:
        with zipfile.ZipFile(path) as archive:
            is_whole = archive.testzip() is None and any(
                name.endswith(".shp") for name in archive.namelist()
            )
    except (zipfile.BadZipFile, zlib.error):
        is_whole = False
    if not is_whole:
        raise BadAnswer("the answer was not a whole zipped Shapefile", transient=True)
