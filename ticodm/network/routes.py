"""Shortest paths through a network, by Dijkstra's algorithm: as mean costs, or as routes.

The routes of every pair are held as trees, so that routes which start alike are stored once.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import block_diag, csr_array, vstack
from scipy.sparse.csgraph import dijkstra

from ticodm.network.links import LinkNetwork, Loading
from ticodm.support.arrays import Floats, Indices, Ints, Mask
from ticodm.support.compiled import kernel
from ticodm.support.cores import in_parallel

_NO_LINK = -1  # the link of an arc that is none, such as one between a place and the network
# Limits on the memory of one batch of work.
_SKIM_VERTICES_AT_ONCE = 2**22
_VERTICES_AT_ONCE = 2**23
_CELLS_AT_ONCE = 2**16

# In place of a step: the start of a route, a vertex not yet reached, and a pair with no route.
_ROOT, _UNSEEN, _NO_ROUTE = -1, -2, -3
ROUNDS = 20  # so many rounds cover the places of a zone evenly
_STRIDE = 7  # between the rounds' destination places; it has no factor in common with ROUNDS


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
        exits, vertices = _equal_pairs(destinations.nodes, nodes)
        tails = np.concatenate([tails, self.origins[origins.places], vertices])
        heads = np.concatenate(
            [heads, origins.nodes, self.destinations[destinations.places[exits]]]
        )
        fixed_costs = np.concatenate(
            [np.zeros(len(links)), origins.times, destinations.times[exits]]
        )
        links = np.append(links, np.full(len(tails) - len(links), _NO_LINK))

        # A path is known by its vertices, so a second arc between two goes by way of a third.
        is_second = np.ones(len(tails), bool)
        is_second[np.unique(tails * self.size + heads, return_index=True)[1]] = False
        count = int(is_second.sum())
        between = self.size + np.arange(count)
        tails = np.append(tails, between)
        heads = np.append(heads, heads[is_second])
        heads[np.flatnonzero(is_second)] = between
        links = np.append(links, [_NO_LINK] * count).astype(int)
        fixed_costs = np.pad(fixed_costs, (0, count))
        self.size += count

        by_tail = np.lexsort((heads, tails))
        self._links = links[by_tail]
        self._fixed_costs = fixed_costs[by_tail]
        self._arcs = heads[by_tail].astype(np.int32), _row_starts(tails, self.size).astype(np.int32)
        by_head = np.argsort(heads, kind="stable")
        # Where the arcs into each vertex start, and then the tail and the link of each arc.
        self.arriving = _row_starts(heads, self.size), tails[by_head], links[by_head]

    def at(self, costs: Floats) -> csr_array:
        """(vertex, vertex): the graph as SciPy takes it, with these costs on its links."""
        weights = np.where(self._links == _NO_LINK, self._fixed_costs, costs[self._links])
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
        return [link for link in reversed(path) if link != _NO_LINK]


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
    inbound, outbound = _equal_pairs(ends[restricted], starts)
    is_banned = np.isin(restricted[inbound] * len(network) + outbound, banned @ (len(network), 1))
    is_allowed = ~is_last[restricted[inbound]] & ~is_banned
    links = np.append(np.arange(len(network)), outbound[is_allowed])
    tails = np.append(starts, node_count + inbound[is_allowed])
    if network.closed is not None:
        is_open = ~network.closed[links]
        tails, links = tails[is_open], links[is_open]
    return tails, heads[links], links, np.append(np.arange(node_count), ends[restricted])


def _equal_pairs(left: Ints, right: Ints) -> tuple[Ints, Ints]:
    """Every (i, j) with `left[i] == right[j]`, as the i and the j, in order of i."""
    order = np.argsort(right, kind="stable")
    low = np.searchsorted(right[order], left, "left")
    counts = np.searchsorted(right[order], left, "right") - low
    first = np.repeat(np.arange(len(left)), counts)
    return first, order[np.arange(len(first)) - (np.cumsum(counts) - counts - low)[first]]


def _row_starts(vertices: Ints, size: int) -> Ints:
    """The row pointers of a CSR matrix with `size` rows, whose entries are in rows `vertices`."""
    return np.append(0, np.cumsum(np.bincount(vertices, minlength=size)))


# Routes as trees


@dataclass(frozen=True)
class Routes:
    """The routes of every origin-destination pair, as trees of steps from each origin.

    A step is a link, taken after an earlier step. A route is known by its last step.
    """

    links: Indices  # of each step
    before: Indices  # the step before each, or below zero for a first one
    choices: csr_array  # (cell, step): the share of a pair's trips whose route ends there
    link_count: int
    unrouted: Floats  # the share of each cell's trips that has no route

    def load(self, table: Floats | Ints) -> Floats:
        """The flow on each link when `table` (origin, destination) takes these routes."""
        return _load(self.links, self.before, self._flows(table), self.link_count)

    def sample(self, table: Floats, count: int) -> csr_array:
        """(route, link): the links of the routes of `count` trips, sampled systematically."""
        cumulative = np.cumsum(np.append(0, self._flows(table)))
        steps = np.searchsorted(cumulative, (np.arange(count) + 0.5) / count * cumulative[-1]) - 1
        routes = np.arange(count)
        entries = [np.zeros((2, 0), np.int64)]
        while (steps >= 0).any():  # walk all the routes back, a step at a time
            routes = routes[steps >= 0]
            steps = steps[steps >= 0]
            entries.append(np.stack([routes, self.links[steps]]))
            steps = self.before[steps]
        places = np.hstack(entries)
        return csr_array((np.ones(places.shape[1]), tuple(places)), (count, self.link_count))

    def _flows(self, table: Floats | Ints) -> Floats:
        """The trips whose route ends at each step."""
        return np.asarray(table.ravel().astype(float, copy=False) @ self.choices)

    def shares(self, incidence: csr_array) -> csr_array:
        """(count, cell): the share of each pair's trips that each count includes.

        This is select-link analysis. `incidence` is (count, link), and only its links are traced.
        """
        step_count = len(self.links)
        is_counted = np.bincount(incidence.indices, minlength=self.link_count) > 0
        last_counted = np.append(_last_wanted(is_counted[self.links], self.before), _ROOT)
        counted_before = last_counted[self.before]
        link_counts = incidence.T.tocsr()

        def some_cells(first: int) -> csr_array:
            """(cell, count) for one batch of cells, by walking back over the counted steps."""
            choices = self.choices[first : first + _CELLS_AT_ONCE]
            steps = _moved_columns(choices, last_counted, step_count)
            on_links = csr_array((steps.shape[0], self.link_count))
            while steps.nnz:
                on_links = on_links + _moved_columns(steps, self.links, self.link_count)
                steps = _moved_columns(steps, counted_before, step_count)
            return on_links @ link_counts

        starts = range(0, self.choices.shape[0], _CELLS_AT_ONCE)
        return vstack([*in_parallel(some_cells, starts)], format="csr").T.tocsr()


def given_routes(links: Ints, cells: Ints, shares: Floats, size: tuple[int, int]) -> Routes:
    """Routes from another program's `shares` of `cells` on `links`. `size` is cells by links.

    They do not say how links join up, so each link is a route of one step.
    """
    steps = np.arange(size[1], dtype=np.int32)
    choices = csr_array((shares, (cells, links)), size)
    return Routes(steps, np.full_like(steps, _ROOT), choices, size[1], np.zeros(size[0]))


def find_routes(
    paths: PathGraph, shape: tuple[int, int], costs: Floats, weights: Floats, first_round: int = 0
) -> Routes:
    """Route every pair of a table of this `shape`, in one all-or-nothing round for each weight.

    A round sends its weight of each pair's trips by the quickest route at its `costs`
    (round, link), between one place of the origin and one of the destination.
    """
    rounds = first_round + np.arange(len(weights))
    graphs = [paths.at(round_costs) for round_costs in costs]
    link_count = costs.shape[1]
    origin_places = _places_by_round(paths.loadings[0], shape[0])[rounds % ROUNDS].T
    destination_places = _places_by_round(paths.loadings[1], shape[1])
    destination_vertices = np.append(paths.destinations, -1)[destination_places]

    def some_origins(origins: Ints) -> Routes:
        """The routes from one batch of origins."""
        places = origin_places[origins]  # (origin, round)
        previous = np.empty((len(origins), len(rounds), paths.size), np.int32)
        for k, graph in enumerate(graphs):
            previous[:, k] = paths.previous(graph, np.maximum(places[:, k], 0))
        ends = destination_vertices[(rounds * _STRIDE + origins[:, None]) % ROUNDS]
        ends[places < 0] = -1
        searches = zip(previous, paths.origins[places], ends, strict=True)
        trees = [_grow_tree(*paths.arriving, *search, link_count) for search in searches]
        links, before, offsets = _joined_trees([tree[:2] for tree in trees])
        last = np.concatenate([last_steps.T for _, _, last_steps in trees])  # (cell, round)
        cells, chosen = np.nonzero(last >= 0)
        steps = last[cells, chosen] + offsets[cells // shape[1]]
        entries = cells.astype(np.int32), steps.astype(np.int32)
        choices = csr_array((weights[chosen], entries), (len(last), len(links)))
        return Routes(links, before, choices, link_count, (last == _NO_ROUTE) @ weights)

    batch_size = max(_VERTICES_AT_ONCE // (len(rounds) * max(paths.size, 4 * shape[1])), 1)
    batches = np.split(np.arange(shape[0]), range(batch_size, shape[0], batch_size))
    parts = [*in_parallel(some_origins, batches)]
    links, before, _ = _joined_trees([(part.links, part.before) for part in parts])
    choices = block_diag([part.choices for part in parts], format="csr")
    unrouted = np.concatenate([part.unrouted for part in parts])
    return Routes(links, before, choices, link_count, unrouted)


def _moved_columns(matrix: csr_array, targets: Indices, width: int) -> csr_array:
    """Add each column into its target in a matrix of this `width`; a negative target drops it."""
    entries = matrix.tocoo()
    columns = targets[entries.col]
    kept = columns >= 0
    places = entries.row[kept], columns[kept]
    return csr_array((entries.data[kept], places), (matrix.shape[0], width))


def _joined_trees(trees: list[tuple[Indices, Indices]]) -> tuple[Indices, Indices, Ints]:
    """Number the steps of several trees, each a (links, before), in one sequence.

    Returns the joined `links` and `before`, and the number of each tree's first step.
    """
    offsets = np.cumsum([0, *(len(links) for links, _ in trees)])
    before = [
        np.where(earlier < 0, earlier, earlier + np.int32(offset))
        for (_, earlier), offset in zip(trees, offsets, strict=False)
    ]
    return np.concatenate([links for links, _ in trees]), np.concatenate(before), offsets


def _places_by_round(loading: Loading, zones: int) -> Ints:
    """(round, zone): a systematic sample of each zone's places by share, or -1 if it has none."""
    order = np.argsort(loading.zones, kind="stable")
    fractions = (np.arange(ROUNDS) + 0.5) / ROUNDS
    totals = np.bincount(loading.zones, loading.shares, zones)
    quantiles = np.cumsum(totals) - totals * (1 - fractions[:, None])
    ranks = np.searchsorted(np.cumsum(loading.shares[order]), quantiles)
    return np.where(totals > 0, np.append(order, -1)[ranks], -1)


@kernel
def _grow_tree(
    arc_starts: Ints,
    tails: Ints,
    arc_links: Ints,
    previous: Indices,
    sources: Ints,
    ends: Ints,
    link_count: int,
) -> tuple[Indices, Indices, Indices]:
    """Merge one origin's shortest-path trees of all rounds into one tree of steps.

    The first three arrays are `PathGraph.arriving`. `previous` is (round, vertex), `sources` has
    each round's start vertex, and `ends` is (round, destination), in vertices. Returns each step's
    link, the step before it, and the last step for each (round, destination).
    """
    rounds, size = previous.shape
    links = np.empty(rounds * size, np.int32)
    before = np.empty(rounds * size, np.int32)
    # The steps on one link are chained, so that a route can find those that it shares.
    latest = np.empty(link_count, np.int32)
    alike = np.empty(rounds * size, np.int32)
    reached = np.empty(size, np.int32)  # the step by which this round arrives at each vertex
    trail = np.empty(size, np.int32)  # the vertices back from a destination to a reached one
    last = np.empty(ends.shape, np.int32)
    steps = 0
    for link in range(link_count):
        latest[link] = -1
    for k in range(rounds):
        for vertex in range(size):
            reached[vertex] = _UNSEEN
        reached[sources[k]] = _ROOT
        for destination in range(ends.shape[1]):
            vertex = ends[k, destination]
            length = 0
            if vertex < 0 or previous[k, vertex] < 0:
                last[k, destination] = _NO_ROUTE
                continue
            while reached[vertex] == _UNSEEN:
                trail[length] = vertex
                vertex = previous[k, vertex]
                length += 1
            step = reached[vertex]
            for back in range(length - 1, -1, -1):
                arc = arc_starts[trail[back]]
                while tails[arc] != vertex:
                    arc += 1
                vertex = trail[back]
                link = arc_links[arc]
                if link != _NO_LINK:
                    shared = latest[link]
                    while shared >= 0 and before[shared] != step:
                        shared = alike[shared]
                    if shared < 0:
                        links[steps] = link
                        before[steps] = step
                        alike[steps] = latest[link]
                        shared = latest[link] = steps
                        steps += 1
                    step = shared
                reached[vertex] = step
            last[k, destination] = step
    return links[:steps].copy(), before[:steps].copy(), last


@kernel
def _load(links: Indices, before: Indices, flows: Floats, link_count: int) -> Floats:
    """The flow on each link, from the `flows` that end at each step, which are overwritten.

    A step comes after the one before it, so one backward pass carries each flow to its origin.
    """
    link_flows = np.zeros(link_count)
    for step in range(len(links) - 1, -1, -1):
        link_flows[links[step]] += flows[step]
        if before[step] >= 0:
            flows[before[step]] += flows[step]
    return link_flows


@kernel
def _last_wanted(is_wanted: Mask, before: Indices) -> Indices:
    """For each step, the last wanted step on the route up to and including it, or `_ROOT`."""
    last = np.empty(len(before), np.int32)
    for step in range(len(before)):
        earlier = last[before[step]] if before[step] >= 0 else _ROOT
        last[step] = step if is_wanted[step] else earlier
    return last
