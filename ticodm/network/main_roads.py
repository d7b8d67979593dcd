"""The main roads across the edge of a map of streets, and the ways from one to another.

A *main line* leads from an entry to an exit without leaving the motorways and trunk roads.
"""

from typing import NamedTuple

import numpy as np
import shapely
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist

from ticodm.network.links import LinkNetwork, reach
from ticodm.network.loading import Gateways, class_weights, gateways, is_for_long_journeys
from ticodm.support.arrays import Floats, Ints, Mask

_CARRIAGEWAYS = 200.0  # metres, within which an entry and an exit are the two ways of one road
_MOST_WINDING = 3.0  # a main line's length over its straight line. With more, it is a U-turn


class MainRoads(NamedTuple):
    """Where traffic enters a map and leaves it."""

    entries: Gateways
    exits: Gateways
    serves_streets: tuple[Mask, Mask]  # (entry,) and (exit,): it is joined to the town's streets
    is_main_line: Mask  # (entry, exit)
    main_line_weights: Floats  # (link,): its class's weight if it is on a main line, or else zero

    def weights_at(self, places: csr_array) -> Floats:
        """(place,): the sum of the `main_line_weights` at each of some (place, movement) places."""
        return np.asarray(places[:, : len(self.main_line_weights)] @ self.main_line_weights)

    @property
    def labels(self) -> tuple[Ints, Ints]:
        """A label for the road of each entry and of each exit, which two carriageways share."""
        apart = cdist(self.entries.positions, self.exits.positions)
        nearest = apart.argmin(0)
        is_mutual = apart.argmin(1)[nearest] == np.arange(len(nearest))
        is_paired = is_mutual & (apart.min(0) < _CARRIAGEWAYS)
        nodes = self.entries.nodes
        return nodes, np.where(is_paired, nodes[nearest], self.exits.nodes)


def main_roads(network: LinkNetwork, area: shapely.Geometry) -> MainRoads | None:
    """Those of a network around a study `area`, or None unless two places have any."""
    assert network.positions is not None
    lengths = np.hypot(*np.subtract(*network.positions[network.ends.T]).T)
    usable = reach(network, np.nan_to_num(lengths))
    passing = is_for_long_journeys(network)
    entries, exits = (
        gateways(network, usable[side] | passing, side, area, lengths) for side in (0, 1)
    )
    if not (
        entries.are_main and exits.are_main and cdist(entries.positions, exits.positions).any()
    ):
        return None
    serves_streets = (
        np.isin(entries.nodes, network.ends[usable.to_core, 0]),
        np.isin(exits.nodes, network.ends[usable.from_core, 1]),
    )
    return MainRoads(entries, exits, serves_streets, *_main_lines(network, entries, exits, lengths))


def _main_lines(
    network: LinkNetwork, entries: Gateways, exits: Gateways, lengths: Floats
) -> tuple[Mask, Floats]:
    """`MainRoads.is_main_line` and `main_line_weights`, by Dijkstra's algorithm."""
    links = np.flatnonzero(is_for_long_journeys(network) & network.is_for_cars & (lengths > 0))
    ends, firsts = np.unique(network.ends[links], axis=0, return_index=True)
    graph = csr_array((lengths[links[firsts]], tuple(ends.T)), (len(network.node_ids),) * 2)
    from_entries = dijkstra(graph, indices=entries.nodes)
    to_exits = dijkstra(graph.T, indices=exits.nodes)
    driven = from_entries[:, exits.nodes]
    apart = cdist(entries.positions, exits.positions)
    is_main_line = (apart > _CARRIAGEWAYS) & (driven < _MOST_WINDING * apart)

    rows, columns = np.nonzero(is_main_line)
    starts, finishes = network.ends[links].T
    by_link = from_entries[rows][:, starts] + lengths[links] + to_exits[columns][:, finishes]
    is_passed = np.zeros(len(network), bool)
    is_passed[links] = np.isclose(by_link, driven[rows, columns, None]).any(0)
    return is_main_line, class_weights(network) * is_passed
