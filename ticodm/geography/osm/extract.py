"""Reading the part of an OpenStreetMap file that lies in a box, whatever its format."""

import bz2
import gzip
import json
import lzma
import re
import shutil
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import ijson
import osmium

from ticodm.errors import InputError
from ticodm.geography.osm.elements import Box, Element, Multipolygon, Node, Restriction, Way
from ticodm.geography.osm.parsers import json_records, scan_pbf, scan_records, xml_records

_DAMAGE = (
    ijson.JSONError,
    lzma.LZMAError,
    osmium.InvalidLocationError,
    zipfile.BadZipFile,
    zlib.error,
    AttributeError,
    EOFError,
    KeyError,
    OSError,
    RuntimeError,
    SyntaxError,  # of XML
    TypeError,
    ValueError,
)
_OVERPASS_FAILURE = re.compile(r'(?:"remark"\s*:\s*"|<remark>)\s*(runtime error[^"<\\]*)')


@dataclass
class Extract:
    """The elements read from a file."""

    source: str
    nodes: list[Node] = field(default_factory=list)
    ways: list[Way] = field(default_factory=list)
    multipolygons: list[Multipolygon] = field(default_factory=list)
    restrictions: list[Restriction] = field(default_factory=list)


def read_osm(path: Any, box: Box, keys: Collection[str]) -> Extract:
    """Stream PBF, XML, Overpass JSON or GraphML, keeping what meets `box` and has one of `keys`.

    An OSMnx graph may stand in place of the path.
    """
    is_graph, extract = not isinstance(path, str | Path), Extract(source_name(path))
    if not is_graph and not Path(path).is_file():
        raise InputError(f"{path}: there is no such OSM file. Check the name and the folder.")
    kinds: dict[type, list[Any]] = {
        Node: extract.nodes,
        Way: extract.ways,
        Multipolygon: extract.multipolygons,
        Restriction: extract.restrictions,
    }
    try:
        with nullcontext(path) if is_graph else _unpacked(Path(path).resolve()) as plain:
            for element in _scan(
                plain, "graph" if is_graph else _format(plain), box, frozenset(keys)
            ):
                kinds[type(element)].append(element)
    except _DAMAGE as error:
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"{extract.source} cannot be read as OpenStreetMap data ({cause}). Give a whole "
            ".osm.pbf, .osm, Overpass JSON or OSMnx graph; if a file was cut short, download "
            "it again."
        ) from error
    return extract


def source_name(source: Any) -> str:
    return str(source) if isinstance(source, str | Path) else "The street graph"


def _scan(path: Path, form: str, box: Box, keys: Collection[str]) -> Iterator[Element]:
    if form == "graph":
        from ticodm.geography.osm.graphs import graph_ways

        return graph_ways(path, box)
    if form == "pbf":
        return scan_pbf(path, box, keys)
    records = json_records if form == "json" else xml_records
    return scan_records(lambda: records(path), box, keys)


@contextmanager
def _unpacked(path: Path) -> Iterator[Path]:
    """The file itself or, since it is read several times, an uncompressed scratch copy."""
    openers: dict[bytes, Callable[[Path], Any]] = {
        b"\x1f\x8b": gzip.open,
        b"BZ": bz2.open,
        b"\xfd7": lzma.open,
        b"PK": _open_largest_member,
    }
    with path.open("rb") as file:
        opener = openers.get(file.read(2))
    if opener is None:
        yield path
        return
    with TemporaryDirectory(prefix="ticodm-") as folder:
        plain = Path(folder) / "unpacked"
        with opener(path) as packed, plain.open("wb") as copy:
            shutil.copyfileobj(packed, copy)
        yield plain


def _open_largest_member(path: Path) -> Any:
    with zipfile.ZipFile(path) as archive:
        return archive.open(max(archive.infolist(), key=lambda member: member.file_size))


def _format(path: Path) -> str:
    with path.open("rb") as file:
        head = file.read(4096)
        file.seek(max(0, path.stat().st_size - 4096))
        tail = file.read().replace(b"\0", b"").decode(errors="ignore")
    if b"OSMHeader" in head[:32]:
        return "pbf"
    # A query that runs out of time still gives a well-formed answer, with a remark at its end.
    if failure := _OVERPASS_FAILURE.search(tail):
        raise ValueError(f"Overpass stopped early with a {failure[1].strip()}")
    text = head.decode(json.detect_encoding(head), errors="ignore").lstrip()
    if text.startswith("<") and "<graphml" in text:
        return "graph"
    if text.startswith("<") and "<osm" in text:
        return "osm"
    if text.startswith("{") and "FeatureCollection" not in text:
        return "json"
    raise ValueError("it is in none of the known formats" if head else "it is empty")
