"""A network and its zones' places as one graph, on which SciPy finds the quickest paths."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from ticodm.network.links import LinkNetwork, Loading
from ticodm.support.arrays import Floats, Indices, Ints

NO_LINK = -1
_VERTICES_AT_ONCE = 2**22


class PathGraph:
    """Its first vertices are the nodes, from which every link may be taken.

    A link that ends at a terminal node, or before a banned turn, leads instead to a vertex of its
    own, which has only the links that may follow it. Each place is a vertex too.
    """

    def __init__(self, network: LinkNetwork, loadings: tuple[Loading, Loading]) -> None:
        self.loadings, (origins, destinations) = loadings, loadings
        tails, heads, links, nodes = _link_arcs(network)
        self.origins = len(nodes) + np.arange(len(origins.zones))
        self.destinations = len(nodes) + len(self.origins) + np.arange(len(destinations.zones))
        exits, vertices = _matches(destinations.nodes, nodes)
        tails = np.concatenate([tails, self.origins[origins.places], vertices])
        heads = np.concatenate(
            [heads, origins.nodes, self.destinations[destinations.places[exits]]]
        )
        fixed = np.concatenate([np.zeros(len(links)), origins.times, destinations.times[exits]])
        links = np.append(links, np.full(len(tails) - len(links), NO_LINK))
        self.size = len(nodes) + len(self.origins) + len(self.destinations)
        # A path is known by its vertices, so a second arc between two goes by way of a third.
        is_second = np.ones(len(tails), bool)
        is_second[np.unique(tails * self.size + heads, return_index=True)[1]] = False
        between = self.size + np.arange(count := int(is_second.sum()))
        tails, heads = np.append(tails, between), np.append(heads, heads[is_second])
        heads[np.flatnonzero(is_second)] = between
        links, fixed = np.append(links, [NO_LINK] * count).astype(int), np.pad(fixed, (0, count))
        self.size += count
        order = np.lexsort((heads, tails))
        self._links, self._fixed = links[order], fixed[order]
        self._arcs = heads[order].astype(np.int32), _starts(tails, self.size).astype(np.int32)
        order = np.argsort(heads, kind="stable")
        self.arriving = _starts(heads, self.size), tails[order], links[order]

    def at(self, costs: Floats) -> csr_array:
        """The graph with these costs on its links."""
        weights = np.where(self._links == NO_LINK, self._fixed, costs[self._links])
        return csr_array((weights, *self._arcs), (self.size, self.size))

    def previous(self, graph: csr_array, places: Ints) -> Indices:
        """(origin place, vertex): the vertex before it on the quickest path, or below zero."""
        return np.asarray(
            dijkstra(graph, indices=self.origins[places], return_predecessors=True)[1]
        )


def skim(
    network: LinkNetwork,
    loadings: tuple[Loading, Loading],
    shape: tuple[int, int],
    costs: Floats | None = None,
) -> Floats:
    """The mean cost of the quickest routes between zones' places, by default in free flow.

    It is infinite where there is no route, and for a zone with no place.
    """
    paths = PathGraph(network, loadings)
    graph = paths.at(network.free_costs if costs is None else costs)
    rows, columns = (
        csr_array((side.shares, (side.zones, np.arange(len(side.zones)))), (count, len(side.zones)))
        for side, count in zip(loadings, shape, strict=True)
    )
    sums, reached = np.zeros(shape), np.zeros(shape)
    step = max(_VERTICES_AT_ONCE // paths.size, 1)
    for first in range(0, len(paths.origins), step):
        some = slice(first, first + step)
        found = dijkstra(graph, indices=paths.origins[some])[:, paths.destinations]
        has_route = np.isfinite(found)
        sums += rows[:, some] @ (np.where(has_route, found, 0) @ columns.T)
        reached += rows[:, some] @ (has_route.astype(float) @ columns.T)
    return np.divide(sums, reached, np.full(shape, np.inf), where=reached > 0)


def _link_arcs(network: LinkNetwork) -> tuple[Ints, Ints, Ints, Ints]:
    """The tail, head and link of each arc, and the node of each vertex."""
    (starts, ends), count = network.ends.T.astype(np.int64), len(network.node_ids)
    banned = np.zeros((0, 2), np.int64) if network.banned_turns is None else network.banned_turns
    is_last = np.zeros(len(network), bool) if network.terminal is None else network.terminal[ends]
    own = np.union1d(banned[:, 0], np.flatnonzero(is_last))
    heads = ends.copy()
    heads[own] = count + np.arange(len(own))
    first, then = _matches(ends[own], starts)
    is_open = ~is_last[own[first]]
    is_open &= ~np.isin(own[first] * len(network) + then, banned @ (len(network), 1))
    links = np.append(np.arange(len(network)), then[is_open])
    tails = np.append(starts, count + first[is_open])
    if network.closed is not None:
        tails, links = tails[~network.closed[links]], links[~network.closed[links]]
    return tails, heads[links], links, np.append(np.arange(count), ends[own])


def _matches(left: Ints, right: Ints) -> tuple[Ints, Ints]:
    """The positions of every two equal values."""
    order = np.argsort(right, kind="stable")
    low, high = (np.searchsorted(right[order], left, side) for side in ("left", "right"))
    first = np.repeat(np.arange(len(left)), counts := high - low)
    return first, order[np.arange(len(first)) - (np.cumsum(counts) - counts - low)[first]]


def _starts(vertices: Ints, size: int) -> Ints:
    return np.append(0, np.cumsum(np.bincount(vertices, minlength=size)))
