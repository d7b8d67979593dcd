"""The streets that one mode may use, as the straight segments of OpenStreetMap's ways.

`network/streets.py` joins these segments into the links on which routes are found.
"""

import json
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import networkx as nx
import numpy as np
import shapely
from pyproj import CRS, Transformer
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ticodm.errors import InputError
from ticodm.files.writing import atomic_path
from ticodm.geography.area import StudyArea
from ticodm.geography.osm import road_tags
from ticodm.geography.osm.extract import read_local_map
from ticodm.geography.osm.parsers import RESTRICTIONS, Restriction, Way
from ticodm.geography.settings import NetworkSettings
from ticodm.support.arrays import Floats, Ints, Mask

_BUFFER_WEIGHT = 1e-6  # of a metre of street outside the zones, in choosing the largest part
_SEGMENT_ARRAYS = ("positions", "ends", "two_way", "speeds", "frontage")


@dataclass(frozen=True)
class StreetSegments:
    """Straight segments between nodes. Each can be travelled from its first end to its second."""

    positions: Floats  # (node, xy) in the study area's CRS
    ends: Ints  # (segment, 2)
    two_way: Mask
    speeds: Floats  # km/h
    frontage: Mask  # whether a trip can start or end on the segment
    notes: tuple[str, ...] = ()

    @property
    def lengths(self) -> Floats:
        """Each segment's length in metres."""
        starts, finishes = self.positions[self.ends.T]
        return np.linalg.norm(finishes - starts, axis=1)


class WayLabel(NamedTuple):
    """What the links along one way are called, and who may pass through on them."""

    id: str
    reverse_id: str  # of the way back, if a street graph gives it an id of its own; else blank
    kind: str  # the highway class, or "ferry"
    name: str  # the road's number and name
    is_access_only: bool = False  # for cars that go along its segments
    is_access_only_back: bool = False
    bars_lorries: bool = False  # that go along its segments
    bars_lorries_back: bool = False


@dataclass(frozen=True)
class Streets:
    """All the segments that a mode may use around the zones, with the map's ids and turn rules."""

    source: str
    whole: StreetSegments
    is_connected: Mask  # of each segment: whether it is in the largest strongly connected part
    ways: list[WayLabel]
    segment_ways: Ints  # the position in `ways` of each segment's way
    node_ids: Ints  # OpenStreetMap's, or numbers given to the nodes and bends of a street graph
    graph_node_ids: dict[int, str]  # a street graph's id for each of its nodes, by that number
    restrictions: list[Restriction]

    @cached_property
    def connected(self) -> StreetSegments:
        """The segments among which every place can reach every other, if no turn is banned."""
        whole, kept = self.whole, self.is_connected
        nodes, ends = np.unique(whole.ends[kept], return_inverse=True)
        return StreetSegments(
            whole.positions[nodes],
            ends.reshape(-1, 2),
            whole.two_way[kept],
            whole.speeds[kept],
            whole.frontage[kept],
            whole.notes,
        )

    @property
    def notes(self) -> tuple[str, ...]:
        """How much street there is, and which zones the map only partly covers."""
        return self.whole.notes


def read_network(
    osm_path: str | Path, area: StudyArea, settings: NetworkSettings
) -> StreetSegments:
    """The connected segments of one mode of travel, from an OSM file or a street graph."""
    return read_streets(osm_path, area, settings).connected


def read_streets(osm_path: str | Path, area: StudyArea, settings: NetworkSettings) -> Streets:
    """The streets of one mode in and around the zones, from an OSM file or a street graph."""
    keys = ["highway", "barrier", "route"]
    if settings.mode == "drive":
        keys.append(RESTRICTIONS)
    local_map = read_local_map(osm_path, area, keys, settings.buffer, subject="Routes")
    extract = local_map.extract
    ways = [way for way in extract.ways if road_tags.is_open(way.tags, settings.mode)]
    ways = [way for way in ways if any(road_tags.directions(way.tags, settings))]
    blocked = [node.id for node in extract.nodes if road_tags.is_blocked(node.tags, settings.mode)]
    no_streets = InputError(
        f"{extract.source} has no connected streets for mode '{settings.mode}' "
        "around the zones. Give a file with highways and their nodes, or choose another mode."
    )
    if not ways:
        raise no_streets
    whole, segment_ways, node_ids = _segments(ways, blocked, area.bounds(settings.buffer), settings)
    is_connected = _largest_part(whole, area)
    if not is_connected.any():
        raise no_streets
    notes = (*local_map.notes, _size_note(whole, is_connected, settings.mode))
    return Streets(
        extract.source,
        replace(whole, notes=notes),
        is_connected,
        [_label(way, settings) for way in ways],
        segment_ways,
        node_ids,
        _graph_node_ids(ways),
        extract.restrictions,
    )


def save_streets(streets: Streets, path: str | Path) -> None:
    """Write the streets as a NumPy archive, in which all that is text is one JSON document."""
    texts = {
        "source": streets.source,
        "notes": streets.notes,
        "ways": streets.ways,
        "graph_node_ids": list(streets.graph_node_ids.items()),
        "restrictions": streets.restrictions,
    }
    with atomic_path(path) as partial, partial.open("wb") as file:
        np.savez_compressed(
            file,
            **{name: getattr(streets.whole, name) for name in _SEGMENT_ARRAYS},
            is_connected=streets.is_connected,
            segment_ways=streets.segment_ways,
            node_ids=streets.node_ids,
            texts=np.frombuffer(json.dumps(texts).encode(), np.uint8),
        )


def load_streets(path: str | Path) -> Streets:
    """Read what `save_streets` wrote."""
    with np.load(path) as archive:
        texts = json.loads(archive["texts"].tobytes())
        arrays = {name: archive[name] for name in _SEGMENT_ARRAYS}
        return Streets(
            texts["source"],
            StreetSegments(**arrays, notes=tuple(texts["notes"])),
            archive["is_connected"],
            [WayLabel(*way) for way in texts["ways"]],
            archive["segment_ways"],
            archive["node_ids"],
            dict(texts["graph_node_ids"]),
            [Restriction(*restriction) for restriction in texts["restrictions"]],
        )


def _size_note(segments: StreetSegments, is_connected: Mask, mode: str) -> str:
    """The note on how many kilometres are connected, and how many are cut off."""
    kilometres = segments.lengths / 1000
    note = (
        f"The {mode} network has {kilometres[is_connected].sum():,.0f} km of ways in which "
        "every place can reach every other."
    )
    if not is_connected.all():
        note += (
            f" Another {kilometres[~is_connected].sum():,.1f} km that are cut off were left out."
        )
    return note


def _label(way: Way, settings: NetworkSettings) -> WayLabel:
    name = " ".join(filter(None, map(way.tags.get, ("ref", "name"))))
    kind = way.tags.get("highway", "ferry")
    access = *road_tags.access_only(way.tags, settings), *road_tags.bars_lorries(way.tags, settings)
    return WayLabel(way.id, way.reverse_id, kind, name, *access)


def _graph_node_ids(ways: list[Way]) -> dict[int, str]:
    """A street graph's id for the node at each end of each way. It is empty for an OSM file."""
    return {
        node: node_id
        for way in ways
        if way.end_ids
        for node, node_id in zip((way.nodes[0], way.nodes[-1]), way.end_ids, strict=True)
    }


def _segments(
    ways: list[Way], blocked: list[int], window: shapely.Polygon, settings: NetworkSettings
) -> tuple[StreetSegments, Ints, Ints]:
    """The segments in the order of their ways, the way of each, and the id of each node.

    A segment is kept if it has an end in the `window` and none at a `blocked` node.
    """
    ids = np.concatenate([way.nodes for way in ways])
    positions = np.concatenate([way.positions for way in ways])
    owner = np.repeat(np.arange(len(ways)), [len(way.nodes) for way in ways])
    # A way is broken at a node that the file lacks, not bridged across it.
    usable = ~np.isnan(positions[:, 0]) & ~np.isin(ids, blocked)
    inside = shapely.contains_xy(window, *positions.T)
    joined = (owner[:-1] == owner[1:]) & (ids[:-1] != ids[1:]) & usable[:-1] & usable[1:]
    first = np.flatnonzero(joined & (inside[:-1] | inside[1:]))
    owner = owner[first]
    directions = np.array([road_tags.directions(way.tags, settings) for way in ways])
    forward, backward = directions[owner].T
    # The ends of a segment that is one-way against its drawing are swapped.
    pairs = np.column_stack([first + ~forward, first + forward]).ravel()
    _, rows, ends = np.unique(ids[pairs], return_index=True, return_inverse=True)
    network = StreetSegments(
        positions=positions[pairs[rows]],
        ends=ends.reshape(-1, 2),
        two_way=forward & backward,
        speeds=np.array([road_tags.speed(way.tags, settings) for way in ways])[owner],
        frontage=np.array([road_tags.has_frontage(way.tags) for way in ways])[owner],
    )
    return network, owner, ids[pairs[rows]]


def _largest_part(network: StreetSegments, area: StudyArea) -> Mask:
    """The segments of the strongly connected part with most street inside the zones."""
    if not len(network.ends):
        return np.zeros(0, dtype=bool)
    links = np.concatenate([network.ends, network.ends[network.two_way, ::-1]])
    graph = coo_array((np.ones(len(links)), links.T), shape=(len(network.positions),) * 2)
    _, parts = connected_components(graph, connection="strong")
    start, finish = parts[network.ends.T]
    # Streets in the buffer only break ties, or the mainland would outweigh an island town.
    inside = shapely.contains_xy(area.outline, *network.positions[network.ends[:, 0]].T)
    sizes = np.bincount(start, network.lengths * (start == finish) * (inside + _BUFFER_WEIGHT))
    return (start == finish) & (start == sizes.argmax())


# Export to OSMnx and NetworkX


def as_graph(network: StreetSegments, crs: CRS) -> nx.MultiDiGraph:
    """The segments as an unsimplified OSMnx graph in degrees. `crs` is that of their positions.

    Each edge has `length` in metres, `speed_kph`, and `travel_time` in seconds.
    """
    graph = nx.MultiDiGraph(crs="epsg:4326", created_with="ticodm")
    x, y = Transformer.from_crs(crs, 4326, always_xy=True).transform(*network.positions.T)
    graph.add_nodes_from((k, {"x": x[k].item(), "y": y[k].item()}) for k in range(len(x)))
    columns = network.ends, network.two_way, network.lengths, network.speeds
    for number, row in enumerate(zip(*(column.tolist() for column in columns), strict=True)):
        (start, end), is_two_way, length, speed = row
        attributes = {
            "osmid": number,
            "oneway": not is_two_way,
            "length": length,
            "speed_kph": speed,
        }
        attributes["travel_time"] = 3.6 * length / speed
        graph.add_edge(start, end, **attributes, reversed=False)
        if is_two_way:
            graph.add_edge(end, start, **attributes, reversed=True)
    for node, attributes in graph.nodes.items():
        attributes["street_count"] = len({*graph.successors(node), *graph.predecessors(node)})
    return graph


def write_graphml(graph: nx.MultiDiGraph, path: Path) -> None:
    """Write a graph as GraphML, with every value as text, as OSMnx writes and expects it."""
    graph = graph.copy()
    for attributes in (*graph.nodes.values(), *graph.edges.values()):
        attributes.update({key: str(value) for key, value in attributes.items()})
    with atomic_path(path) as partial:
        nx.write_graphml(graph, partial)
