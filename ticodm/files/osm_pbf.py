"""Streaming a PBF file, with the work on each node left to libosmium."""

from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import osmium
from osmium.filter import IdFilter, KeyFilter, TagFilter
from osmium.osm import NODE, RELATION, WAY

from ticodm.files.osm_elements import MISSING, Box, Element, Multipolygon, Node, Way

# Past this size, the positions of the file's nodes (16 bytes each) are kept on disk.
_LARGE_FILE = 100 * 2**20
_LARGEST_BUILDING = 0.02  # degrees


def scan_pbf(path: Path, box: Box, keys: Collection[str]) -> Iterator[Element]:
    """The elements in or across `box` that have one of `keys`."""
    file = osmium.io.File(str(path), "pbf")
    storage = "sparse_file_array" if path.stat().st_size > _LARGE_FILE else "flex_mem"
    locator = osmium.NodeLocationsForWays(osmium.index.create_map(storage))
    locator.ignore_errors()
    for node in _stream(file, NODE, locator, KeyFilter(*keys)):
        if node.location.valid() and box.holds(node.lon, node.lat):
            yield Node(node.id, dict(node.tags), (node.lon, node.lat))
    for way in _stream(file, WAY, KeyFilter(*keys), locator):
        if not _is_distant_building(way, box) and box.meets(positions := _positions(way)):
            yield Way(dict(way.tags), [node.ref for node in way.nodes], np.array(positions))
    yield from _multipolygons(file, locator, box, keys)


def _stream(file: Any, kind: Any, *handlers: Any) -> Iterator[Any]:
    with osmium.io.Reader(file, kind) as reader:
        yield from osmium.OsmFileIterator(reader, *handlers)


def _is_distant_building(way: Any, box: Box) -> bool:
    # Most ways are buildings, and one corner is enough to turn them away.
    if "building" not in way.tags or not len(way.nodes):
        return False
    corner = way.nodes[0].location
    return corner.valid() and not box.holds(corner.lon, corner.lat, _LARGEST_BUILDING)


def _positions(way: Any) -> list[tuple[float, float]]:
    locations = [node.location for node in way.nodes]
    return [(place.lon, place.lat) if place.valid() else MISSING for place in locations]


def _multipolygons(file: Any, locator: Any, box: Box, keys: Collection[str]) -> Iterator[Element]:
    filters = KeyFilter(*keys), TagFilter(("type", "multipolygon"))
    relations = [
        (dict(relation.tags), [m.ref for m in relation.members if m.type == "w" and m.ref > 0])
        for relation in _stream(file, RELATION, *filters)
    ]
    wanted = IdFilter(member for _, members in relations for member in members)
    ways = {way.id: np.array(_positions(way)) for way in _stream(file, WAY, wanted, locator)}
    for tags, members in relations:
        found = [ways[member] for member in members if member in ways]
        if box.meets(position for way in found for position in way.tolist()):
            yield Multipolygon(tags, found)
