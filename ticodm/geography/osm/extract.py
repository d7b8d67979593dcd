"""Reading the part of an OpenStreetMap file or an OSMnx graph that lies around a study area."""

import bz2
import gzip
import json
import lzma
import re
import shutil
import zipfile
import zlib
from ast import literal_eval
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any

import ijson
import networkx as nx
import numpy as np
import osmium
import shapely
from pyproj import Transformer

from ticodm.errors import InputError, list_some
from ticodm.geography.area import StudyArea
from ticodm.geography.osm.parsers import (
    Box,
    Element,
    Multipolygon,
    Node,
    OsmTags,
    Restriction,
    Way,
    json_records,
    scan_pbf,
    scan_records,
    xml_records,
)
from ticodm.geography.osm.road_tags import is_open
from ticodm.support.arrays import Floats

# What the parsers and decompressors raise on a damaged file.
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

# Fields at the edge of a zone lie beyond the last mapped feature even in a complete file.
_MARGIN = 250.0  # metres
_WELL_COVERED = 0.8  # of a zone's area; less is noted

# The user chose the graph's streets and their directions, so no mode may close one.
_OPEN_TO_ALL = {"motorcar": "yes", "bicycle": "yes", "foot": "yes"}


@dataclass
class Extract:
    """The elements read from a file."""

    source: str
    nodes: list[Node] = field(default_factory=list)
    ways: list[Way] = field(default_factory=list)
    multipolygons: list[Multipolygon] = field(default_factory=list)
    restrictions: list[Restriction] = field(default_factory=list)


@dataclass(frozen=True)
class LocalMap:
    """An extract with its positions projected, and the region that it speaks for."""

    extract: Extract
    region: shapely.Geometry
    notes: tuple[str, ...]


def read_local_map(
    path: str | Path, area: StudyArea, keys: Collection[str], buffer: float, *, subject: str
) -> LocalMap:
    """Read the area and `buffer` metres around it. A file that misses a zone is refused.

    `subject` names what is being read, for the note on zones that are only partly covered.
    """
    window = area.bounds(buffer)
    to_degrees = Transformer.from_crs(area.crs, 4326, always_xy=True)
    extract = read_osm(path, Box(*to_degrees.transform_bounds(*window.bounds)), keys)
    to_metres = Transformer.from_crs(4326, area.crs, always_xy=True)
    _refuse_missed_zones(extract.source, area, _padded_hull(_project(extract, to_metres)))
    region = _padded_hull(_landmarks(extract)).intersection(window)
    return LocalMap(
        extract, region, _partial_cover(Path(extract.source).name, area, region, subject)
    )


def _project(extract: Extract, to_metres: Transformer) -> Floats:
    """Turn the extract's degrees into metres in place, and return every position."""
    points = np.array([node.position for node in extract.nodes]).reshape(-1, 2)
    lines = [points, *(way.positions for way in extract.ways)]
    lines += [line for area in extract.multipolygons for line in area.members if len(line)]
    lines = list({id(line): line for line in lines}.values())  # areas can share a way
    metres = np.column_stack(to_metres.transform(*np.concatenate(lines).T))
    metres[~np.isfinite(metres)] = np.nan
    ends = np.cumsum([len(line) for line in lines])
    for line, end in zip(lines, ends, strict=True):
        line[:] = metres[end - len(line) : end]
    extract.nodes = [
        node._replace(position=(x, y)) for node, (x, y) in zip(extract.nodes, points, strict=True)
    ]
    return metres


def _landmarks(extract: Extract) -> Floats:
    """Points, buildings and street junctions.

    These show how far a file reaches. Its other positions overstate that, because a way that
    crosses the edge of an extract is often kept whole.
    """
    points = [node.position for node in extract.nodes]
    points += [way.positions[0] for way in extract.ways if "building" in way.tags]
    streets = [way for way in extract.ways if "highway" in way.tags]
    uses = Counter(node for way in streets for node in way.nodes)
    for way in streets:
        points += [way.positions[at] for at, node in enumerate(way.nodes) if uses[node] > 1]
    return np.array(points).reshape(-1, 2)


def _padded_hull(positions: Floats) -> shapely.Geometry:
    """The convex hull of the positions that are known, with a margin round it."""
    known = positions[~np.isnan(positions[:, 0])]
    if not len(known):
        return shapely.Polygon()
    # The hull of a line through the points is theirs, and needs no object for each of them.
    return shapely.linestrings(np.vstack([known, known[:1]])).convex_hull.buffer(_MARGIN)


def _refuse_missed_zones(source: str, area: StudyArea, reach: shapely.Geometry) -> None:
    """Raise an error if any zone lies wholly outside the `reach` of the file."""
    shapes = area.shapes
    missed = shapes.index[~shapes.intersects(reach)].unique()
    if len(missed):
        raise InputError(
            f"{source} does not cover {len(missed):,} of the {shapes.index.nunique():,} zones "
            f"({list_some(missed)}). Give an OSM file that reaches them, leave them out of the "
            "study, or use straight-line costs with no OSM file."
        )


def _partial_cover(
    name: str, area: StudyArea, region: shapely.Geometry, subject: str
) -> tuple[str, ...]:
    """A note on the zones that the `region` of the file `name` covers only in part, if any."""
    shapes = area.shapes[area.shapes.area > 0]
    covered = (shapes.intersection(region).area / shapes.area).sort_values()
    partial = [f"{zone} ({share:.0%})" for zone, share in covered.items() if share < _WELL_COVERED]
    if not partial:
        return ()
    return (
        f"{subject} come from only part of {list_some(partial)}: {name} has little or nothing "
        "in the rest of their area.",
    )


# Reading a file of any format


def read_osm(path: Any, box: Box, keys: Collection[str]) -> Extract:
    """Stream PBF, XML, Overpass JSON or GraphML, keeping what meets `box` and has one of `keys`.

    An OSMnx graph may stand in place of the path.
    """
    is_graph = not isinstance(path, str | Path)
    extract = Extract("The street graph" if is_graph else str(path))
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
            form = "graph" if is_graph else _format(plain)
            for element in _scan(plain, form, box, frozenset(keys)):
                kinds[type(element)].append(element)
    except _DAMAGE as error:
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"{extract.source} cannot be read as OpenStreetMap data ({cause}). Give a whole "
            ".osm.pbf, .osm, Overpass JSON or OSMnx graph; if a file was cut short, download "
            "it again."
        ) from error
    return extract


def _scan(path: Path, form: str, box: Box, keys: Collection[str]) -> Iterator[Element]:
    """The elements that meet the box, from the parser of this format."""
    if form == "graph":
        return _graph_ways(path, box)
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


def _open_largest_member(path: Path) -> IO[bytes]:
    """The largest file of a zip archive, open to read as bytes."""
    with zipfile.ZipFile(path) as archive:
        return archive.open(max(archive.infolist(), key=lambda member: member.file_size))


def _format(path: Path) -> str:
    """The file's format by its content: pbf, graph, osm or json. Any other is a ValueError."""
    with path.open("rb") as file:
        head = file.read(4096)
        file.seek(max(0, path.stat().st_size - 4096))
        tail = file.read().replace(b"\0", b"").decode(errors="ignore")
    if b"OSMHeader" in head[:32]:
        return "pbf"
    # A query that runs out of time still gives a well-formed answer, with a remark at its end.
    failure = _OVERPASS_FAILURE.search(tail)
    if failure:
        raise ValueError(f"Overpass stopped early with a {failure[1].strip()}")
    text = head.decode(json.detect_encoding(head), errors="ignore").lstrip()
    if text.startswith("<") and "<graphml" in text:
        return "graph"
    if text.startswith("<") and "<osm" in text:
        return "osm"
    if text.startswith("{") and "FeatureCollection" not in text:
        return "json"
    raise ValueError("it is in none of the known formats" if head else "it is empty")


# Street graphs from OSMnx, in memory or as GraphML


def _graph_ways(graph: Any, box: Box) -> Iterator[Way]:
    """A way for each edge that meets the box, or one two-way for an edge and its reverse."""
    if isinstance(graph, Path):
        graph = nx.read_graphml(graph, force_multigraph=True)
    if "crs" not in graph.graph or any(
        {"x", "y"} - attributes.keys() for attributes in graph.nodes.values()
    ):
        raise ValueError("a street graph needs a `crs`, and `x` and `y` on every node")
    to_degrees = Transformer.from_crs(graph.graph["crs"], 4326, always_xy=True)
    numbers = {node: k for k, node in enumerate(graph)}
    bends = count(len(graph))  # numbers for the points between nodes
    ways: dict[tuple[Any, ...], Way] = {}
    edges = graph.edges(keys=True, data=True) if graph.is_multigraph() else graph.edges(data=True)
    for start, end, *key, attributes in edges:
        name = f"{start}-{end}-{key[0] if key else 0}"
        line = _edge_line(graph.nodes[start], graph.nodes[end], attributes)
        tags = _edge_tags(attributes)
        positions = np.column_stack(to_degrees.transform(*line.T))
        reverse = end, start, line[::-1].tobytes(), tags.get("maxspeed")
        if reverse in ways:
            ways[reverse].tags["oneway"] = "no"
            ways[reverse] = ways[reverse]._replace(reverse_id=name)
        elif box.meets(positions.tolist()):
            nodes = [numbers[start], *(next(bends) for _ in line[2:]), numbers[end]]
            tags["oneway"] = "yes" if graph.is_directed() else "no"
            way = Way(tags, nodes, positions, name, end_ids=(str(start), str(end)))
            ways[start, end, line.tobytes(), tags.get("maxspeed")] = way
    return iter(ways.values())


def _edge_line(
    start: Mapping[str, Any], end: Mapping[str, Any], attributes: Mapping[str, Any]
) -> Floats:
    """(point, xy): an edge's shape from its `start` node to its `end`, in the graph's CRS."""
    ends = np.array([[node["x"], node["y"]] for node in (start, end)], float)
    shape = attributes.get("geometry")
    if shape is None:
        return ends
    line = shapely.get_coordinates(shapely.from_wkt(shape) if isinstance(shape, str) else shape)
    # An undirected graph may hold an edge's shape in either direction.
    gaps = np.linalg.norm(line[0] - ends, axis=1)
    return np.vstack([ends[0], (line if gaps[0] <= gaps[1] else line[::-1])[1:-1], ends[1]])


def _edge_tags(attributes: Mapping[str, Any]) -> OsmTags:
    """The OSM tags that stand for an edge's class, names, speed and tunnel.

    An edge that joins several ways has a list of values, which GraphML holds as text.
    """
    texts = {
        key: re.findall(r"[^\[\]',\s][^\[\]',]*", str(attributes.get(key, "")))
        for key in ("highway", "tunnel", "maxspeed", "speed_kph")
    }
    known = [kind for kind in sorted(texts["highway"]) if is_open({"highway": kind}, "all")]
    tags = {"highway": known[0] if known else "unclassified", **_OPEN_TO_ALL}
    for key in ("ref", "name"):
        names = _listed_names(attributes.get(key))
        if names:
            tags[key] = ";".join(names)
    speeds = texts["speed_kph"] or texts["maxspeed"]
    if speeds:
        tags["maxspeed"] = ";".join(sorted(speeds))
    return tags | ({"tunnel": "yes"} if texts["tunnel"] == ["yes"] else {})


def _listed_names(value: object) -> list[str]:
    """The sorted names in an edge's attribute, which is a name, a list, or a list as text.

    Names may hold commas and apostrophes, so such text is parsed as Python.
    """
    if isinstance(value, str) and value.startswith("["):
        with suppress(ValueError, SyntaxError):
            value = literal_eval(value)
    values = value if isinstance(value, list) else [value]
    return sorted(name for name in values if isinstance(name, str))
