"""Shortest paths through a network, and the routes of every pair held as trees."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import block_diag, csr_array, vstack
from scipy.sparse.csgraph import dijkstra

from ticodm.network.links import LinkNetwork, Loading
from ticodm.support.arrays import Floats, Indices, Ints, Mask
from ticodm.support.compiled import kernel
from ticodm.support.cores import in_parallel

# A network and its zones' places as one graph, on which SciPy finds the quickest paths.

NO_LINK = -1
_SKIM_VERTICES_AT_ONCE = 2**22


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

    def links_between(self, graph: csr_array, origin: int, destination: int) -> list[int]:
        """The links of the quickest path from an origin place to a destination place, in order."""
        starts, tails, links = self.arriving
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
    step = max(_SKIM_VERTICES_AT_ONCE // paths.size, 1)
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


# The routes of every pair, held as trees so that routes which start alike are stored once.

_ROOT, _UNSEEN, _NO_ROUTE = -1, -2, -3
_VERTICES_AT_ONCE, _CELLS_AT_ONCE = 2**23, 2**16
ROUNDS = 20  # so many rounds cover the places of a zone evenly
_STRIDE = 7  # has no factor in common with that


@dataclass(frozen=True)
class Routes:
    """A step is a link, taken after an earlier step. A route is known by its last step."""

    links: Indices  # of each step
    before: Indices  # the step before each, or below zero for a first one
    choices: csr_array  # (cell, step): the share of a pair's trips whose route ends there
    link_count: int
    unrouted: Floats  # the share of each cell's trips that has no route

    def load(self, table: Floats | Ints) -> Floats:
        """The flow on each link."""
        return _load(self.links, self.before, self._flows(table), self.link_count)

    def sample(self, table: Floats, count: int) -> csr_array:
        """(route, link): the routes of so many trips, spread evenly over the table."""
        reached = np.cumsum(np.append(0, self._flows(table)))
        steps = np.searchsorted(reached, (np.arange(count) + 0.5) / count * reached[-1]) - 1
        routes, found = np.arange(count), [np.zeros((2, 0), np.int64)]
        while (is_on := steps >= 0).any():
            routes, steps = routes[is_on], steps[is_on]
            found.append(np.stack([routes, self.links[steps]]))
            steps = self.before[steps]
        places = np.hstack(found)
        return csr_array((np.ones(places.shape[1]), tuple(places)), (count, self.link_count))

    def _flows(self, table: Floats | Ints) -> Floats:
        """The trips whose route ends at each step."""
        return np.asarray(table.ravel().astype(float, copy=False) @ self.choices)

    def shares(self, incidence: csr_array) -> csr_array:
        """(row, cell): the share of each pair's trips on a row's links, which is all it keeps."""
        is_wanted = np.bincount(incidence.indices, minlength=self.link_count) > 0
        last = np.append(_last_wanted(is_wanted[self.links], self.before), _ROOT)
        rows = incidence.T.tocsr()

        def moved(matrix: csr_array, columns: Indices, width: int) -> csr_array:
            pairs = matrix.tocoo()
            kept = (new := columns[pairs.col]) >= 0
            places = pairs.row[kept], new[kept]
            return csr_array((pairs.data[kept], places), (matrix.shape[0], width))

        def some_cells(first: int) -> csr_array:
            steps = moved(self.choices[first : first + _CELLS_AT_ONCE], last, len(self.links))
            found = csr_array((steps.shape[0], self.link_count))
            while steps.nnz:
                found = found + moved(steps, self.links, self.link_count)
                steps = moved(steps, earlier, len(self.links))
            return found @ rows

        earlier, starts = last[self.before], range(0, self.choices.shape[0], _CELLS_AT_ONCE)
        return vstack([*in_parallel(some_cells, starts)], format="csr").T.tocsr()


def given_routes(links: Ints, cells: Ints, shares: Floats, size: tuple[int, int]) -> Routes:
    """Shares from another program, which do not say how links join up. `size` is cells by links."""
    steps, choices = np.arange(size[1], dtype=np.int32), csr_array((shares, (cells, links)), size)
    return Routes(steps, np.full_like(steps, _ROOT), choices, size[1], np.zeros(size[0]))


def find_routes(
    paths: PathGraph, shape: tuple[int, int], costs: Floats, weights: Floats, first_round: int = 0
) -> Routes:
    """Each round sends its weight of every pair's trips by the quickest route at its link costs.

    It also takes one place for each end of a pair.
    """
    rounds, graphs = first_round + np.arange(len(weights)), [*map(paths.at, costs)]
    homes, places = (
        _places(side, count) for side, count in zip(paths.loadings, shape, strict=True)
    )
    homes, places = homes[rounds % ROUNDS].T, np.append(paths.destinations, -1)[places]

    def some_origins(origins: Ints) -> tuple[Indices, Indices, csr_array, Floats]:
        previous = np.empty((len(origins), len(rounds), paths.size), np.int32)
        for k, graph in enumerate(graphs):
            previous[:, k] = paths.previous(graph, np.maximum(homes[origins, k], 0))
        ends = places[(rounds * _STRIDE + origins[:, None]) % ROUNDS]
        ends[homes[origins] < 0] = -1
        trees = zip(previous, paths.origins[homes[origins]], ends, strict=True)
        found = [_grow_tree(*paths.arriving, *each, costs.shape[1]) for each in trees]
        links, before, offsets = _joined([each[:2] for each in found])
        last = np.concatenate([each[2].T for each in found])  # (cell, round)
        cells, chosen = np.nonzero(last >= 0)
        steps = last[cells, chosen] + offsets[cells // shape[1]]
        entries = cells.astype(np.int32), steps.astype(np.int32)
        choices = csr_array((weights[chosen], entries), (len(last), len(links)))
        return links, before, choices, (last == _NO_ROUTE) @ weights

    step = max(_VERTICES_AT_ONCE // (len(rounds) * max(paths.size, 4 * shape[1])), 1)
    blocks = np.split(np.arange(shape[0]), range(step, shape[0], step))
    parts = [*in_parallel(some_origins, blocks)]
    links, before, _ = _joined([part[:2] for part in parts])
    choices = block_diag([part[2] for part in parts], format="csr")
    return Routes(links, before, choices, costs.shape[1], np.concatenate([p[3] for p in parts]))


def _joined(trees: list[tuple[Indices, Indices]]) -> tuple[Indices, Indices, Ints]:
    offsets = np.cumsum([0, *(len(links) for links, _ in trees)])
    before = [
        np.where(own < 0, own, own + np.int32(offset))
        for (_, own), offset in zip(trees, offsets, strict=False)
    ]
    return np.concatenate([links for links, _ in trees]), np.concatenate(before), offsets


def _places(loading: Loading, zones: int) -> Ints:
    """(round, zone): places at even steps through each zone's trips, or -1 if it has none."""
    order, fractions = np.argsort(loading.zones, kind="stable"), (np.arange(ROUNDS) + 0.5) / ROUNDS
    totals = np.bincount(loading.zones, loading.shares, zones)
    wanted = np.cumsum(totals) - totals * (1 - fractions[:, None])
    found = np.searchsorted(np.cumsum(loading.shares[order]), wanted)
    return np.where(totals > 0, np.append(order, -1)[found], -1)


@kernel
def _grow_tree(
    edges: Ints, tails: Ints, arcs: Ints, previous: Indices, sources: Ints, ends: Ints, count: int
) -> tuple[Indices, Indices, Indices]:
    """One origin's steps, and the last of them for each (round, destination)."""
    rounds, size = previous.shape
    links, before = np.empty(rounds * size, np.int32), np.empty(rounds * size, np.int32)
    # The steps on one link are chained, so that a route can find those that it shares.
    latest, alike = np.empty(count, np.int32), np.empty(rounds * size, np.int32)
    reached, trail = np.empty(size, np.int32), np.empty(size, np.int32)
    last, steps = np.empty(ends.shape, np.int32), 0
    for link in range(count):
        latest[link] = -1
    for k in range(rounds):
        for vertex in range(size):
            reached[vertex] = _UNSEEN
        reached[sources[k]] = _ROOT
        for destination in range(ends.shape[1]):
            vertex, length = ends[k, destination], 0
            if vertex < 0 or previous[k, vertex] < 0:
                last[k, destination] = _NO_ROUTE
                continue
            while reached[vertex] == _UNSEEN:
                trail[length], vertex, length = vertex, previous[k, vertex], length + 1
            step = reached[vertex]
            for back in range(length - 1, -1, -1):
                arc = edges[trail[back]]
                while tails[arc] != vertex:
                    arc += 1
                vertex, link = trail[back], arcs[arc]
                if link != NO_LINK:
                    found = latest[link]
                    while found >= 0 and before[found] != step:
                        found = alike[found]
                    if found < 0:
                        links[steps], before[steps], alike[steps] = link, step, latest[link]
                        found = latest[link] = steps
                        steps += 1
                    step = found
                reached[vertex] = step
            last[k, destination] = step
    return links[:steps].copy(), before[:steps].copy(), last


@kernel
def _load(links: Indices, before: Indices, flows: Floats, count: int) -> Floats:
    found = np.zeros(count)
    for step in range(len(links) - 1, -1, -1):
        found[links[step]] += flows[step]
        if before[step] >= 0:
            flows[before[step]] += flows[step]
    return found


@kernel
def _last_wanted(is_wanted: Mask, before: Indices) -> Indices:
    """The last wanted step of the route to each step."""
    found = np.empty(len(before), np.int32)
    for step in range(len(before)):
        earlier = found[before[step]] if before[step] >= 0 else _ROOT
        found[step] = step if is_wanted[step] else earlier
    return found
