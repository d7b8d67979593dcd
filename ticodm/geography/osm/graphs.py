"""Street graphs as OSMnx makes them, in memory or as GraphML, read as the ways that they hold."""

import re
from ast import literal_eval
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import shapely
from pyproj import Transformer

from ticodm.geography.osm.elements import Box, OsmTags, Way
from ticodm.geography.osm.road_tags import is_open

# The user chose the graph's streets and their directions, so no mode may close one.
_OPEN_TO_ALL = {"motorcar": "yes", "bicycle": "yes", "foot": "yes"}


def graph_ways(graph: Any, box: Box) -> Iterator[Way]:
    """A way for each edge that meets the box, or one two-way for an edge and its reverse."""
    if isinstance(graph, Path):
        graph = nx.read_graphml(graph, force_multigraph=True)
    if "crs" not in graph.graph or any({"x", "y"} - data.keys() for data in graph.nodes.values()):
        raise ValueError("a street graph needs a `crs`, and `x` and `y` on every node")
    to_degrees = Transformer.from_crs(graph.graph["crs"], 4326, always_xy=True)
    numbers, bends = {node: k for k, node in enumerate(graph)}, count(len(graph))
    found: dict[tuple[Any, ...], Way] = {}
    edges = graph.edges(keys=True, data=True) if graph.is_multigraph() else graph.edges(data=True)
    for start, end, *key, data in edges:
        name = f"{start}-{end}-{key[0] if key else 0}"
        line, tags = _line(graph.nodes[start], graph.nodes[end], data), _tags(data)
        positions = np.column_stack(to_degrees.transform(*line.T))
        if (reverse := (end, start, line[::-1].tobytes(), tags.get("maxspeed"))) in found:
            found[reverse].tags["oneway"] = "no"
            found[reverse] = found[reverse]._replace(reverse_id=name)
        elif box.meets(positions.tolist()):
            nodes = [numbers[start], *(next(bends) for _ in line[2:]), numbers[end]]
            tags["oneway"] = "yes" if graph.is_directed() else "no"
            way = Way(tags, nodes, positions, name, end_ids=(str(start), str(end)))
            found[start, end, line.tobytes(), tags.get("maxspeed")] = way
    return iter(found.values())


def _line(start: Mapping[str, Any], end: Mapping[str, Any], data: Mapping[str, Any]) -> Any:
    ends = np.array([[node["x"], node["y"]] for node in (start, end)], float)
    if (shape := data.get("geometry")) is None:
        return ends
    line = shapely.get_coordinates(shapely.from_wkt(shape) if isinstance(shape, str) else shape)
    # An undirected graph may hold an edge's shape in either direction.
    gaps = np.linalg.norm(line[0] - ends, axis=1)
    return np.vstack([ends[0], (line if gaps[0] <= gaps[1] else line[::-1])[1:-1], ends[1]])


def _tags(data: Mapping[str, Any]) -> OsmTags:
    """An edge that joins several ways has a list of values, which GraphML holds as text."""
    texts = {
        key: re.findall(r"[^\[\]',\s][^\[\]',]*", str(data.get(key, "")))
        for key in ("highway", "tunnel", "maxspeed", "speed_kph")
    }
    known = [kind for kind in sorted(texts["highway"]) if is_open({"highway": kind}, "all")]
    tags = {"highway": known[0] if known else "unclassified", **_OPEN_TO_ALL}
    for key in ("ref", "name"):
        if names := _listed(data.get(key)):
            tags[key] = ";".join(names)
    if speeds := texts["speed_kph"] or texts["maxspeed"]:
        tags["maxspeed"] = ";".join(sorted(speeds))
    return tags | ({"tunnel": "yes"} if texts["tunnel"] == ["yes"] else {})


def _listed(value: Any) -> list[str]:
    """Names may hold commas and apostrophes, so a list of them is parsed as a list."""
    if isinstance(value, str) and value.startswith("["):
        with suppress(ValueError, SyntaxError):
            value = literal_eval(value)
    values = value if isinstance(value, list) else [value]
    return sorted(each for each in values if isinstance(each, str))
