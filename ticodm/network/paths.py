"""Quickest paths through a network, by Dijkstra's algorithm, and their mean costs."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from ticodm.network.links import LinkNetwork, Loading, equal_pairs
from ticodm.support.arrays import Floats, Indices, Ints

NO_LINK = -1  # the link of an arc that is none, such as one between a place and the network
_SKIM_VERTICES_AT_ONCE = 2**22  # a limit on the memory of one batch of work


class PathGraph:
    """A network and its zones' places as one graph, in which no path makes a banned turn.

    Its first vertices are the nodes, from which every link may be taken. A link that ends at a
    terminal node, or before a banned turn, leads instead to a vertex of its own, which has only the
    links that may follow it. Each place is a vertex too, listed in `origins` or `destinations`.
    """

    def __init__(self, network: LinkNetwork, loadings: tuple[Loading, Loading]) -> None:
        """Build the arcs, sorted by tail for searches and by head for tracing paths back.

        `loadings` say where the origins' and the destinations' trips join the network. An arc
        between a place and its entrance has a fixed cost, the entrance's time, and no link.
        """
        self.loadings = loadings
        origins, destinations = loadings
        tails, heads, links, nodes = _link_arcs(network)
        self.origins = len(nodes) + np.arange(len(origins.zones))
        self.destinations = len(nodes) + len(self.origins) + np.arange(len(destinations.zones))
        self.size = len(nodes) + len(self.origins) + len(self.destinations)

        # An origin leads to its entrances. A destination is reached from every vertex at its own.
        exits, vertices = equal_pairs(destinations.nodes, nodes)
        tails = np.concatenate([tails, self.origins[origins.places], vertices])
        heads = np.concatenate(
            [heads, origins.nodes, self.destinations[destinations.places[exits]]]
        )
        fixed_costs = np.concatenate(
            [np.zeros(len(links)), origins.times, destinations.times[exits]]
        )
        links = np.append(links, np.full(len(tails) - len(links), NO_LINK))

        # A path is known by its vertices, so a second arc between two goes by way of a third.
        is_second = np.ones(len(tails), bool)
        is_second[np.unique(tails * self.size + heads, return_index=True)[1]] = False
        count = int(is_second.sum())
        between = self.size + np.arange(count)
        tails = np.append(tails, between)
        heads = np.append(heads, heads[is_second])
        heads[np.flatnonzero(is_second)] = between
        links = np.append(links, [NO_LINK] * count).astype(int)
        fixed_costs = np.pad(fixed_costs, (0, count))
        self.size += count

        by_tail = np.lexsort((heads, tails))
        self._links = links[by_tail]
        self._fixed_costs = fixed_costs[by_tail]
        self._arcs = heads[by_tail].astype(np.int32), _row_starts(tails, self.size).astype(np.int32)
        by_head = np.argsort(heads, kind="stable")
        # Where the arcs into each vertex start, and then each arc's tail, link and fixed cost.
        starts = _row_starts(heads, self.size)
        self.arriving = starts, tails[by_head], links[by_head], fixed_costs[by_head]

    def at(self, costs: Floats) -> csr_array:
        """(vertex, vertex): the graph as SciPy takes it, with these costs on its links."""
        weights = np.where(self._links == NO_LINK, self._fixed_costs, costs[self._links])
        return csr_array((weights, *self._arcs), (self.size, self.size))

    def previous(self, graph: csr_array, places: Ints) -> Indices:
        """(origin place, vertex): the vertex before it on the quickest path, or below zero."""
        return np.asarray(
            dijkstra(graph, indices=self.origins[places], return_predecessors=True)[1]
        )

    def links_between(self, graph: csr_array, origin: int, destination: int) -> list[int]:
        """The links of the quickest path from an origin place to a destination place, in order."""
        starts, tails, links, _ = self.arriving
        previous = self.previous(graph, np.array([origin]))[0]
        vertex = self.destinations[destination]
        path = []
        while previous[vertex] >= 0:
            arcs = slice(starts[vertex], starts[vertex + 1])
            vertex = previous[vertex]
            path.append(int(links[arcs][tails[arcs] == vertex][0]))
        return [link for link in reversed(path) if link != NO_LINK]


def skim(
    network: LinkNetwork,
    loadings: tuple[Loading, Loading],
    shape: tuple[int, int],
    costs: Floats | None = None,
) -> Floats:
    """(origin, destination): the mean cost of the quickest routes between the zones' places.

    `costs` are by link, and by default those of free flow. Pairs of places with no route are left
    out of the mean. It is infinite where none has one, and for a zone with no place.
    """
    paths = PathGraph(network, loadings)
    graph = paths.at(network.free_costs if costs is None else costs)
    rows = _zone_shares(loadings[0], shape[0])
    columns = _zone_shares(loadings[1], shape[1])
    sums = np.zeros(shape)
    reached = np.zeros(shape)
    step = max(_SKIM_VERTICES_AT_ONCE // paths.size, 1)
    for first in range(0, len(paths.origins), step):
        batch = slice(first, first + step)
        place_costs = dijkstra(graph, indices=paths.origins[batch])[:, paths.destinations]
        has_route = np.isfinite(place_costs)
        sums += rows[:, batch] @ (np.where(has_route, place_costs, 0) @ columns.T)
        reached += rows[:, batch] @ (has_route.astype(float) @ columns.T)
    return np.divide(sums, reached, np.full(shape, np.inf), where=reached > 0)


def _zone_shares(loading: Loading, zones: int) -> csr_array:
    """(zone, place): the share of each zone's trips at each of its places."""
    places = np.arange(len(loading.zones))
    return csr_array((loading.shares, (loading.zones, places)), (zones, len(places)))


def _link_arcs(network: LinkNetwork) -> tuple[Ints, Ints, Ints, Ints]:
    """The tail, head and link of each arc, and the node at which each vertex lies.

    A link from which some turn is not allowed ends at a vertex of its own, after the nodes.
    """
    starts, ends = network.ends.T.astype(np.int64)
    node_count = len(network.node_ids)
    banned = np.zeros((0, 2), np.int64) if network.banned_turns is None else network.banned_turns
    is_last = np.zeros(len(network), bool) if network.terminal is None else network.terminal[ends]
    restricted = np.union1d(banned[:, 0], np.flatnonzero(is_last))
    heads = ends.copy()
    heads[restricted] = node_count + np.arange(len(restricted))
    # Each turn from a restricted link (by its position among them) into a link.
    inbound, outbound = equal_pairs(ends[restricted], starts)
    is_banned = np.isin(restricted[inbound] * len(network) + outbound, banned @ (len(network), 1))
    is_allowed = ~is_last[restricted[inbound]] & ~is_banned
    links = np.append(np.arange(len(network)), outbound[is_allowed])
    tails = np.append(starts, node_count + inbound[is_allowed])
    if network.closed is not None:
        is_open = ~network.closed[links]
        tails, links = tails[is_open], links[is_open]
    return tails, heads[links], links, np.append(np.arange(node_count), ends[restricted])


def _row_starts(vertices: Ints, size: int) -> Ints:
    """The row pointers of a CSR matrix with `size` rows, whose entries are in rows `vertices`."""
    return np.append(0, np.cumsum(np.bincount(vertices, minlength=size)))
