"""Streaming the elements of OSM files, in PBF, XML or Overpass JSON, into one set of types."""

import json
from array import array
from collections.abc import Callable, Collection, Iterable, Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple, TypeAlias

import ijson
import numpy as np
import osmium
from osmium.filter import IdFilter, KeyFilter, TagFilter
from osmium.osm import NODE, RELATION, WAY

from ticodm.support.arrays import Floats, Ints

OsmTags: TypeAlias = dict[str, str]
_NO_POSITION = (np.nan, np.nan)
RESTRICTIONS = "type=restriction"  # among the keys to read, it asks for all turn restrictions

# Past this size, the positions of the file's nodes (16 bytes each) are kept on disk.
_LARGE_FILE = 100 * 2**20
_LARGEST_BUILDING = 0.02  # degrees
_TYPES = {"n": "node", "w": "way", "r": "relation"}
_FOR_CARS = ("restriction", "restriction:motorcar")  # the types of relation
# An element as Overpass JSON spells it.
_OverpassElement: TypeAlias = dict[str, Any]


class Node(NamedTuple):
    """A tagged point."""

    id: int
    tags: OsmTags
    position: tuple[float, float]


class Way(NamedTuple):
    """A line. Nodes that the file has lost to clipping have NaN positions."""

    tags: OsmTags
    nodes: list[int]
    positions: Floats
    id: str = ""
    # A street graph has ids of its own for the way back, and for the two ends.
    reverse_id: str = ""
    end_ids: tuple[str, ...] = ()


class Multipolygon(NamedTuple):
    """An area, as the positions of the ways that bound it, in any order and direction."""

    tags: OsmTags
    members: list[Floats]


class Restriction(NamedTuple):
    """A rule on turns. Members are (role, "n" or "w", id), with the roles from, via and to."""

    id: int
    tags: OsmTags
    members: list[tuple[str, str, str]]


Element: TypeAlias = Node | Way | Multipolygon | Restriction


class Box(NamedTuple):
    """Bounds in degrees. West exceeds east across the 180th meridian."""

    west: float
    south: float
    east: float
    north: float

    def holds(self, longitude: float, latitude: float, margin: float = 0) -> bool:
        """Whether a position is inside, or within `margin` degrees."""
        return (
            self.south - margin <= latitude <= self.north + margin
            and (longitude - self.west + margin) % 360 <= self._width() + 2 * margin
        )

    def meets(self, positions: Iterable[Iterable[float]]) -> bool:
        """Whether the bounds of the positions that are known overlap the box."""
        known = [(x, y) for x, y in positions if x == x]
        if not known:
            return False
        eastings = [(x - self.west + 180) % 360 - 180 for x, _ in known]
        latitudes = [y for _, y in known]
        return (
            min(eastings) <= self._width()
            and max(eastings) >= 0
            and min(latitudes) <= self.north
            and max(latitudes) >= self.south
        )

    def _width(self) -> float:
        """Degrees of longitude from west to east."""
        return (self.east - self.west) % 360


# PBF


def scan_pbf(path: Path, box: Box, keys: Collection[str]) -> Iterator[Element]:
    """The elements of a PBF file that are in or across `box` and have one of `keys`."""
    file = osmium.io.File(str(path), "pbf")
    storage = "sparse_file_array" if path.stat().st_size > _LARGE_FILE else "flex_mem"
    locator = osmium.NodeLocationsForWays(osmium.index.create_map(storage))
    locator.ignore_errors()
    for node in _stream(file, NODE, locator, KeyFilter(*keys)):
        if node.location.valid() and box.holds(node.lon, node.lat):
            yield Node(node.id, dict(node.tags), (node.lon, node.lat))
    for way in _stream(file, WAY, KeyFilter(*keys), locator):
        if _is_distant_building(way, box):
            continue
        positions = _positions(way)
        if box.meets(positions):
            nodes = [node.ref for node in way.nodes]
            yield Way(dict(way.tags), nodes, np.array(positions), str(way.id))
    yield from _multipolygons(file, locator, box, keys)
    if RESTRICTIONS in keys:
        for relation in _stream(file, RELATION, TagFilter(*(("type", kind) for kind in _FOR_CARS))):
            yield _restriction(
                {"id": relation.id, "tags": dict(relation.tags), **_members(relation)}
            )


def _stream(file: Any, kind: Any, *handlers: Any) -> Iterator[Any]:
    """One pass over a file's elements of one kind, through osmium's filters and handlers."""
    with osmium.io.Reader(file, kind) as reader:
        yield from osmium.OsmFileIterator(reader, *handlers)


def _is_distant_building(way: Any, box: Box) -> bool:
    """Whether a way is a building far from the box. Most are, and one corner is a quick test."""
    if "building" not in way.tags or not len(way.nodes):
        return False
    corner = way.nodes[0].location
    return corner.valid() and not box.holds(corner.lon, corner.lat, _LARGEST_BUILDING)


def _positions(way: Any) -> list[tuple[float, float]]:
    """The longitude and latitude of each node of an osmium way; NaN for one that is missing."""
    locations = [node.location for node in way.nodes]
    return [(place.lon, place.lat) if place.valid() else _NO_POSITION for place in locations]


def _multipolygons(file: Any, locator: Any, box: Box, keys: Collection[str]) -> Iterator[Element]:
    """The multipolygons of a PBF file that meet the box and have one of `keys`."""
    filters = KeyFilter(*keys), TagFilter(("type", "multipolygon"))
    relations = [
        (dict(relation.tags), [m.ref for m in relation.members if m.type == "w" and m.ref > 0])
        for relation in _stream(file, RELATION, *filters)
    ]
    wanted = IdFilter(member for _, members in relations for member in members)
    ways = {way.id: np.array(_positions(way)) for way in _stream(file, WAY, wanted, locator)}
    for tags, members in relations:
        outlines = [ways[member] for member in members if member in ways]
        if box.meets(position for way in outlines for position in way.tolist()):
            yield Multipolygon(tags, outlines)


def _members(relation: Any) -> _OverpassElement:
    """The members of an osmium relation, as Overpass spells them."""
    members = [{"type": _TYPES[m.type], "ref": m.ref, "role": m.role} for m in relation.members]
    return {"members": members}


def _restriction(record: _OverpassElement) -> Restriction:
    members = [(m.get("role", ""), m["type"][0], str(m["ref"])) for m in record.get("members", [])]
    return Restriction(record["id"], record["tags"], members)


# XML and Overpass JSON


def json_records(path: Path) -> Iterator[_OverpassElement]:
    """The elements of an Overpass answer, one at a time."""
    with path.open("rb") as raw:
        encoding = json.detect_encoding(raw.read(4))
    with path.open(encoding=encoding, errors="replace") as text:
        utf8 = SimpleNamespace(read=lambda size: text.read(size).encode())
        yield from ijson.items(utf8, "elements.item", use_float=True)


def xml_records(path: Path) -> Iterator[_OverpassElement]:
    """The elements of an OSM XML file, one at a time, as Overpass JSON spells them."""
    elements: Any = osmium.FileProcessor(osmium.io.File(str(path), "osm"))
    for element in elements:
        record = {"id": element.id, "tags": dict(element.tags) if len(element.tags) else {}}
        if element.is_node():
            yield {**record, "type": "node", **_coordinates(element.location)}
        elif element.is_way():
            nodes = [node.ref for node in element.nodes]
            geometry = [_coordinates(node.location) for node in element.nodes]
            yield {**record, "type": "way", "nodes": nodes, "geometry": geometry}
        elif element.is_relation():
            yield {**record, "type": "relation", **_members(element)}


def scan_records(
    records: Callable[[], Iterator[_OverpassElement]], box: Box, keys: Collection[str]
) -> Iterator[Element]:
    """The elements of XML or JSON that are in or across `box` and have one of `keys`.

    `records` is called twice: for the nodes and relations, and then for the ways.
    """
    ids = array("q")
    coordinates = array("d")
    relations = {}
    for record in records():
        if record["type"] == "node" and "lon" in record:
            ids.append(record["id"])
            coordinates.extend(_position(record))
        if record["type"] == "relation" and (record.get("tags") or {}).get("type") in _FOR_CARS:
            if RESTRICTIONS in keys:
                yield _restriction(record)
            continue
        tags = _wanted_tags(record, keys)
        if not tags:
            continue
        position = _position(record.get("center", record))
        if box.holds(*position):
            yield Node(record["id"] if record["type"] == "node" else 0, tags, position)
        elif record["type"] == "relation" and tags.get("type") == "multipolygon":
            members = [m for m in record.get("members", []) if m["type"] == "way"]
            relations[record["id"]] = tags, members
    locations = _NodePositions(np.asarray(ids), np.asarray(coordinates).reshape(-1, 2))
    yield from _ways_and_areas(records(), locations, list(relations.values()), box, keys)


class _NodePositions:
    """Node positions by id, at 24 bytes a node."""

    def __init__(self, ids: Ints, positions: Floats) -> None:
        """`ids` (node,) may be in any order, and `positions` are their (node, 2) coordinates."""
        order = np.argsort(ids)
        self._ids = np.append(ids[order], np.iinfo(np.int64).max)
        self._positions = np.vstack([positions[order], _NO_POSITION])

    def of(self, way: _OverpassElement) -> Floats:
        """(node, xy) in degrees: the way's geometry, or its nodes' positions; NaN if unknown."""
        geometry = way.get("geometry", [])
        if any(geometry):
            return np.array([_position(place or {}) for place in geometry])
        nodes = np.array(way.get("nodes", []), dtype=np.int64)
        rows = np.searchsorted(self._ids, nodes)
        return self._positions[np.where(self._ids[rows] == nodes, rows, -1)]


def _ways_and_areas(
    records: Iterator[_OverpassElement],
    locations: _NodePositions,
    relations: list[tuple[OsmTags, list[_OverpassElement]]],
    box: Box,
    keys: Collection[str],
) -> Iterator[Element]:
    """The wanted ways that meet the box, and then the multipolygons of `relations` that do."""
    outlines = {m["ref"]: locations.of(m) for _, members in relations for m in members}
    seen = set()  # Overpass repeats a way that two statements of a query select
    for way in (record for record in records if record["type"] == "way"):
        tags = {} if "center" in way or way["id"] in seen else _wanted_tags(way, keys)
        if not tags and way["id"] not in outlines:
            continue
        positions = locations.of(way)
        if way["id"] in outlines and len(positions):
            outlines[way["id"]] = positions
        if tags and len(way.get("nodes", [])) == len(positions) and box.meets(positions.tolist()):
            seen.add(way["id"])
            yield Way(tags, way["nodes"], positions, str(way["id"]))
    for tags, members in relations:
        boundary = [outlines[member["ref"]] for member in members]
        if box.meets(position for outline in boundary for position in outline.tolist()):
            yield Multipolygon(tags, boundary)


def _wanted_tags(record: _OverpassElement, keys: Collection[str]) -> OsmTags:
    """All the element's tags if it has one of `keys`, and otherwise none."""
    tags = record.get("tags") or {}
    return {key: str(tags[key]) for key in tags} if any(key in keys for key in tags) else {}


def _coordinates(location: Any) -> _OverpassElement:
    """An osmium location as Overpass spells it; empty if it is not valid."""
    return {"lon": location.lon, "lat": location.lat} if location.valid() else {}


def _position(place: _OverpassElement) -> tuple[float, float]:
    return (float(place["lon"]), float(place["lat"])) if "lon" in place else _NO_POSITION
