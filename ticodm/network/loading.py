"""Where the trips of each zone join a network: at its centroids, or at gateways on the edge."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely

from ticodm.network.links import LinkNetwork, Loading
from ticodm.network.reading import positions_of
from ticodm.support.arrays import Floats, Ints, Mask

# Classes of main road, by the words of OSM and of GMNS, and the traffic that each is taken to have.
_CLASSES = {
    "_link|ramp": 1.0,
    "motorway|freeway|interstate": 8.0,
    "trunk|expressway": 5.0,
    "primary|principal|major.arterial|external": 3.0,
    "secondary|arterial": 1.5,
    "tertiary|collector": 0.7,
}
_EDGE = 500  # metres within the outermost junctions, in which a main road that ends is cut off
_DETOUR = 1.3  # of a road beyond the network, against the straight line
# Set: the power of a gateway's weight by which the way to it is quicker. It is far less than the
# class's own speed would give, as a journey beyond the network mixes all classes of road.
_CLASS_ADVANTAGE = 0.1
_MOST_CROSSED = 0.1  # of the network's width, that the line to an entrance may pass over


def centroid_loadings(
    network: LinkNetwork, origins: Iterable[str], destinations: Iterable[str]
) -> tuple[Loading, Loading]:
    """The loadings of the origins and of the destinations, at the network's own centroids.

    A zone is one place, with its nodes as entrances. A zone that the network lacks has no place.
    """
    return _at_centroids(network, origins), _at_centroids(network, destinations)


def _at_centroids(network: LinkNetwork, zones: Iterable[str]) -> Loading:
    """Load each of these zones, by id, at the nodes that the network lists for it."""
    node_zones, nodes = np.zeros((2, 0), np.int64)
    if network.centroid_zones is not None and network.centroid_nodes is not None:
        node_zones = positions_of(network.centroid_zones.tolist(), zones)
        nodes = network.centroid_nodes
    order = np.argsort(node_zones, kind="stable")[np.count_nonzero(node_zones < 0) :]
    loaded_zones, places = np.unique(node_zones[order], return_inverse=True)
    return Loading(
        loaded_zones, np.ones(len(loaded_zones)), places, nodes[order], np.zeros(len(order))
    )


# Gateways for external zones


class Gateways(NamedTuple):
    """The nodes by which trips from external zones enter a network, or leave it."""

    nodes: Ints
    positions: Floats
    weights: Floats  # by the class of road
    paces: Floats  # the time for each metre of a straight line beyond the network
    are_main: bool  # or else no main road crosses the edge, and they are the outermost nodes

    def facing(self, place: Floats, extent: shapely.Geometry) -> tuple[Ints, Floats]:
        """The gateway nodes on the same side of the network as `place` (xy), and the time to each.

        A gateway faces the place if the straight line to it crosses little of the network's
        `extent`.
        """
        lines = shapely.linestrings(np.stack(np.broadcast_arrays(place, self.positions), axis=1))
        crossed = shapely.length(shapely.intersection(lines, extent))
        is_facing = crossed <= crossed.min() + _MOST_CROSSED * np.sqrt(extent.area)
        return self.nodes[is_facing], (shapely.length(lines) * self.paces)[is_facing]


def gateways(
    network: LinkNetwork, usable: Mask, side: int, area: shapely.Geometry, drawn: Floats
) -> Gateways:
    """Where main roads among the `usable` links start (side 0) or end (side 1) at the edge.

    `area` is the study area, and `drawn` are the links' lengths in metres. Without main roads at
    the edge, the outermost nodes serve.
    """
    assert network.positions is not None
    weights = class_weights(network)
    x_and_y = network.positions.T
    is_main = weights > 0
    extent = extent_of(network)
    is_at_edge = ~shapely.contains_xy(extent.buffer(-_EDGE), *x_and_y)
    # An extract that follows a boundary is cut well within its outermost junctions.
    is_loose = neighbour_counts(network) == 1
    is_cut = is_at_edge | (is_loose & ~shapely.contains_xy(area.buffer(-_EDGE), *x_and_y))
    is_cut &= neighbour_counts(network, is_main) == 1
    usable = usable & ~np.isnan(drawn)
    nodes = network.ends[:, side]
    # A main road that starts at the edge and leads away from it is cut off only at its far end.
    radii = np.hypot(*(network.positions - extent.centroid.coords[0]).T)[network.ends]
    is_outer_end = is_loose[nodes] | (radii[:, side] > radii[:, 1 - side])
    chosen = usable & is_main & is_cut[nodes] & is_outer_end
    are_main = bool(chosen.any())
    if not are_main:
        rim = shapely.multipoints(network.positions[nodes[usable]]).convex_hull
        corners = shapely.multipoints(shapely.get_coordinates(rim))
        chosen = usable & shapely.intersects_xy(corners, *network.positions[nodes].T)
    gateway_nodes, first = np.unique(nodes[chosen], return_index=True)
    gateway_weights = np.maximum(weights[chosen][first], min(_CLASSES.values()))
    is_alike = np.isin(weights, weights[chosen]) & ~np.isnan(drawn)
    pace = _DETOUR * network.times[is_alike].sum() / max(drawn[is_alike].sum(), 1)
    paces = pace * (gateway_weights / np.median(gateway_weights)) ** -_CLASS_ADVANTAGE
    positions = network.positions[gateway_nodes]
    return Gateways(gateway_nodes, positions, gateway_weights, paces, are_main)


def extent_of(network: LinkNetwork) -> shapely.Geometry:
    """The convex hull of the network's junctions. Roads that were cut off trail beyond it."""
    assert network.positions is not None
    is_known = ~np.isnan(network.positions[:, 0])
    is_junction = is_known & (neighbour_counts(network) > 2)
    nodes = is_junction if is_junction.sum() > 2 else is_known
    return shapely.multipoints(network.positions[nodes]).convex_hull


def is_for_long_journeys(network: LinkNetwork) -> Mask:
    """(link,): the motorways and trunk roads, which have traffic even if they join no street."""
    return class_weights(network) >= _CLASSES["trunk|expressway"]


def class_weights(network: LinkNetwork) -> Floats:
    """The relative traffic of each link's class: zero for a minor road, or all one if unknown."""
    codes, kinds = pd.factorize(
        np.full(len(network), "") if network.kinds is None else network.kinds
    )
    weights = [
        next((size for words, size in _CLASSES.items() if re.search(words, kind.lower())), 0.0)
        for kind in kinds
    ]
    return np.array(weights)[codes] if any(weights) else np.ones(len(network))


def neighbour_counts(network: LinkNetwork, links: Mask | None = None) -> Ints:
    """(node,): how many other nodes each is joined to by these links, or by any."""
    ends = network.ends if links is None else network.ends[links]
    pairs = np.unique(np.sort(ends), axis=0)
    return np.bincount(pairs.ravel(), minlength=len(network.node_ids))
