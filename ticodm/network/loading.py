"""Where the trips of each zone join a model's network."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely

from ticodm.network.links import LinkNetwork, Loading
from ticodm.network.reading import positions_of
from ticodm.support.arrays import Floats, Ints, Mask


def centroid_loadings(
    network: LinkNetwork, origins: Iterable[str], destinations: Iterable[str]
) -> tuple[Loading, Loading]:
    """A zone is one place, with its nodes as entrances. One that the network lacks has none."""
    return _at_centroids(network, origins), _at_centroids(network, destinations)


def _at_centroids(network: LinkNetwork, zones: Iterable[str]) -> Loading:
    owners, nodes = np.zeros((2, 0), np.int64)
    if network.centroid_zones is not None and network.centroid_nodes is not None:
        owners, nodes = positions_of(network.centroid_zones.tolist(), zones), network.centroid_nodes
    order = np.argsort(owners, kind="stable")[np.count_nonzero(owners < 0) :]
    found, places = np.unique(owners[order], return_inverse=True)
    return Loading(found, np.ones(len(found)), places, nodes[order], np.zeros(len(order)))


# The main roads by which trips from external zones enter a network and leave it.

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
_MOST_CROSSED = 0.1  # of the network's width, that the line to an entrance may pass over


class Gateways(NamedTuple):
    nodes: Ints
    positions: Floats
    weights: Floats  # by the class of road
    paces: Floats  # the time for each metre of a straight line beyond the network

    def facing(self, place: Floats, extent: shapely.Geometry) -> tuple[Ints, Floats]:
        """The nodes on a place's own side of the network, and the time to each."""
        lines = shapely.linestrings(np.stack(np.broadcast_arrays(place, self.positions), axis=1))
        crossed = shapely.length(shapely.intersection(lines, extent))
        is_facing = crossed <= crossed.min() + _MOST_CROSSED * np.sqrt(extent.area)
        return self.nodes[is_facing], (shapely.length(lines) * self.paces)[is_facing]


def extent_of(network: LinkNetwork) -> shapely.Geometry:
    """The land within the outermost junctions. Roads that were cut off trail beyond it."""
    assert network.positions is not None
    is_known = ~np.isnan(network.positions[:, 0])
    is_junction = is_known & (_neighbours(network, np.ones(len(network), bool)) > 2)
    nodes = is_junction if is_junction.sum() > 2 else is_known
    return shapely.multipoints(network.positions[nodes]).convex_hull


def gateways(
    network: LinkNetwork, usable: Mask, side: int, area: shapely.Geometry, drawn: Floats
) -> Gateways:
    """Where the `usable` links start (side 0) or end (side 1) at the edge of the network.

    `drawn` are the links' lengths in metres. Without main roads there, the outermost nodes serve.
    """
    assert network.positions is not None
    weights, x_and_y = _weights(network), network.positions.T
    is_main = weights > 0
    extent = extent_of(network)
    is_at_edge = ~shapely.contains_xy(extent.buffer(-_EDGE), *x_and_y)
    # An extract that follows a boundary is cut well within its outermost junctions.
    is_loose = _neighbours(network, np.ones(len(network), bool)) == 1
    is_cut = is_at_edge | (is_loose & ~shapely.contains_xy(area.buffer(-_EDGE), *x_and_y))
    is_cut &= _neighbours(network, is_main) == 1
    usable, nodes = usable & ~np.isnan(drawn), network.ends[:, side]
    # A main road that starts at the edge and leads away from it is cut off only at its far end.
    radii = np.hypot(*(network.positions - extent.centroid.coords[0]).T)[network.ends]
    is_outer_end = is_loose[nodes] | (radii[:, side] > radii[:, 1 - side])
    chosen = usable & is_main & is_cut[nodes] & is_outer_end
    if not chosen.any():
        rim = shapely.multipoints(network.positions[nodes[usable]]).convex_hull
        corners = shapely.multipoints(shapely.get_coordinates(rim))
        chosen = usable & shapely.intersects_xy(corners, *network.positions[nodes].T)
    found, first = np.unique(nodes[chosen], return_index=True)
    sums = (
        pd.DataFrame({"time": network.times, "length": drawn})
        .dropna()
        .groupby(pd.Series(weights))
        .sum()
    )
    own = weights[chosen][first]
    paces = _DETOUR * (sums["time"] / sums["length"].clip(lower=1))[own].to_numpy()
    return Gateways(found, network.positions[found], np.maximum(own, min(_CLASSES.values())), paces)


def _weights(network: LinkNetwork) -> Floats:
    """Zero for a minor road. If no class is known, every road is a main one."""
    codes, kinds = pd.factorize(
        np.full(len(network), "") if network.kinds is None else network.kinds
    )
    weights = [
        next((size for words, size in _CLASSES.items() if re.search(words, kind.lower())), 0.0)
        for kind in kinds
    ]
    return np.array(weights)[codes] if any(weights) else np.ones(len(network))


def _neighbours(network: LinkNetwork, links: Mask) -> Ints:
    """How many other nodes each node is joined to by these links."""
    pairs = np.unique(np.sort(network.ends[links]), axis=0)
    return np.bincount(pairs.ravel(), minlength=len(network.node_ids))
