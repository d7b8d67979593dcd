"""The street network: the largest part in which every place can reach every other."""

from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import shapely
from pyproj import Transformer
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


@dataclass(frozen=True)
class Network:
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


@dataclass(frozen=True)
class Streets:
    """All the segments that a mode may use around the zones, and the map's elements behind them."""

    source: str
    whole: Network
    is_connected: Mask  # of each segment: whether it is in the largest part
    ways: list[Way]
    owners: Ints  # the way of each segment
    node_ids: Ints
    restrictions: list[Restriction]

    @property
    def connected(self) -> Network:
        nodes, ends = np.unique(self.whole.ends[self.is_connected], return_inverse=True)
        whole, kept = self.whole, self.is_connected
        parts = whole.two_way[kept], whole.speeds[kept], whole.frontage[kept]
        return Network(whole.positions[nodes], ends.reshape(-1, 2), *parts, whole.notes)


def read_network(osm_path: str | Path, area: StudyArea, settings: NetworkSettings) -> Network:
    """Build the network of one mode of travel from an OSM file."""
    return read_streets(osm_path, area, settings).connected


def read_streets(osm_path: str | Path, area: StudyArea, settings: NetworkSettings) -> Streets:
    keys = ("highway", "barrier", "route", *[RESTRICTIONS] * (settings.mode == "drive"))
    local_map = read_local_map(osm_path, area, keys, settings.buffer, subject="Routes")
    ways = [way for way in local_map.extract.ways if road_tags.is_open(way.tags, settings.mode)]
    ways = [way for way in ways if any(road_tags.directions(way.tags, settings))]
    blocked = [n.id for n in local_map.extract.nodes if road_tags.is_blocked(n.tags, settings.mode)]
    if ways:
        whole, owners, ids = _segments(ways, blocked, area.bounds(settings.buffer), settings)
        kept = _largest_part(whole, area)
    if not ways or not kept.any():
        raise InputError(
            f"{local_map.extract.source} has no connected streets for mode '{settings.mode}' "
            "around the zones. Give a file with highways and their nodes, or choose another mode."
        )
    kilometres = whole.lengths / 1000
    note = (
        f"The {settings.mode} network has {kilometres[kept].sum():,.0f} km of ways in which "
        "every place can reach every other."
    )
    if not kept.all():
        note += f" Another {kilometres[~kept].sum():,.1f} km that are cut off were left out."
    whole, extract = replace(whole, notes=(*local_map.notes, note)), local_map.extract
    return Streets(extract.source, whole, kept, ways, owners, ids, extract.restrictions)


def save_network(network: Network, path: str | Path) -> None:
    """Write the network as a NumPy archive."""
    arrays = {field.name: getattr(network, field.name) for field in fields(network)}
    with atomic_path(path) as partial, partial.open("wb") as file:
        np.savez_compressed(file, **arrays)


def load_network(path: str | Path) -> Network:
    """Read what `save_network` wrote."""
    with np.load(path) as archive:
        arrays = {name: archive[name] for name in archive if name != "notes"}
        return Network(**arrays, notes=tuple(archive["notes"].tolist()))


def _segments(
    ways: list[Way], blocked: list[int], window: shapely.Polygon, settings: NetworkSettings
) -> tuple[Network, Ints, Ints]:
    """The segments in the order of their ways, the way of each, and the id of each node."""
    ids = np.concatenate([way.nodes for way in ways])
    positions = np.concatenate([way.positions for way in ways])
    owner = np.repeat(np.arange(len(ways)), [len(way.nodes) for way in ways])
    # A way is broken at a node that the file lacks, not bridged across it.
    usable = ~np.isnan(positions[:, 0]) & ~np.isin(ids, blocked)
    inside = shapely.contains_xy(window, *positions.T)
    joined = (owner[:-1] == owner[1:]) & (ids[:-1] != ids[1:]) & usable[:-1] & usable[1:]
    first = np.flatnonzero(joined & (inside[:-1] | inside[1:]))
    owner = owner[first]
    forward, backward = np.array([road_tags.directions(way.tags, settings) for way in ways])[
        owner
    ].T
    pairs = np.column_stack([first + ~forward, first + forward]).ravel()
    _, rows, ends = np.unique(ids[pairs], return_index=True, return_inverse=True)
    network = Network(
        positions=positions[pairs[rows]],
        ends=ends.reshape(-1, 2),
        two_way=forward & backward,
        speeds=np.array([road_tags.speed(way.tags, settings) for way in ways])[owner],
        frontage=np.array([road_tags.has_frontage(way.tags) for way in ways])[owner],
    )
    return network, owner, ids[pairs[rows]]


def _largest_part(network: Network, area: StudyArea) -> Mask:
    """The segments of the strongly connected part with most street inside the zones."""
    if not len(network.ends):
        return np.zeros(0, dtype=bool)
    links = np.concatenate([network.ends, network.ends[network.two_way, ::-1]])
    graph = coo_array((np.ones(len(links)), links.T), shape=(len(network.positions),) * 2)
    _, parts = connected_components(graph, connection="strong")
    start, finish = parts[network.ends.T]
    # Streets in the buffer only break ties, or the mainland would outweigh an island town.
    inside = shapely.contains_xy(area.outline, *network.positions[network.ends[:, 0]].T)
    sizes = np.bincount(start, network.lengths * (start == finish) * (inside + 1e-6))
    return (start == finish) & (start == sizes.argmax())


# The street network as a graph that OSMnx and NetworkX take.


def as_graph(network: Network, crs: Any) -> nx.MultiDiGraph:
    """Unsimplified and in degrees, with `length` in metres and `travel_time` in seconds."""
    graph = nx.MultiDiGraph(crs="epsg:4326", created_with="ticodm")
    x, y = Transformer.from_crs(crs, 4326, always_xy=True).transform(*network.positions.T)
    graph.add_nodes_from((k, {"x": x[k].item(), "y": y[k].item()}) for k in range(len(x)))
    columns = network.ends, network.two_way, network.lengths, network.speeds
    for number, row in enumerate(zip(*(column.tolist() for column in columns), strict=True)):
        (start, end), is_two_way, length, speed = row
        data = {"osmid": number, "oneway": not is_two_way, "length": length, "speed_kph": speed}
        data["travel_time"] = 3.6 * length / speed
        graph.add_edge(start, end, **data, reversed=False)
        if is_two_way:
            graph.add_edge(end, start, **data, reversed=True)
    for node, data in graph.nodes.items():
        data["street_count"] = len({*graph.successors(node), *graph.predecessors(node)})
    return graph


def write_graphml(graph: nx.MultiDiGraph, path: Path) -> None:
    """Values are written as text, as OSMnx writes and expects them."""
    graph = graph.copy()
    for data in (*graph.nodes.values(), *graph.edges.values()):
        data.update({key: str(value) for key, value in data.items()})
    with atomic_path(path) as partial:
        nx.write_graphml(graph, partial)
