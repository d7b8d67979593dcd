"""Quickest paths through a network, between its zones' places, and their mean costs."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from ticodm.network.dijkstra import NO_ARC, Arcs, search
from ticodm.network.links import LinkNetwork, Loading, equal_pairs
from ticodm.support.arrays import Floats, Indices, Ints, Mask

NO_LINK = -1  # the link of an arc that is none, such as one between a place and the network
_SKIM_VERTICES_AT_ONCE = 2**22  # a limit on the memory of one batch of work


class PathGraph:
    """A network and its zones' places as one graph, in which no path makes a banned turn.

    Its first vertices are the nodes, from which every link may be taken. A link that ends at a
    terminal node, or before a banned turn, leads instead to a vertex of its own, which has only the
    links that may follow it. Each place is a vertex too, listed in `origins` or `destinations`.

    Attributes:
        links: (arc,): the link that each of the `arcs` follows, or `NO_LINK`.
        fixed_costs: (arc,): the cost of one that follows none, and otherwise zero.
    """

    def __init__(self, network: LinkNetwork, loadings: tuple[Loading, Loading]) -> None:
        """`loadings` say where the origins' and the destinations' trips join the network.

        An arc between a place and its entrance has the entrance's time as its fixed cost.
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

        by_tail = np.argsort(tails, kind="stable")
        firsts = np.append(0, np.cumsum(np.bincount(tails, minlength=self.size)))
        self.arcs = Arcs(*(x.astype(np.int32) for x in (firsts, tails[by_tail], heads[by_tail])))
        self.links = links[by_tail].astype(np.int32)
        self.fixed_costs = fixed_costs[by_tail]

    def weights(self, costs: Floats) -> Floats:
        """(arc,): the cost of each arc, with these (link,) costs."""
        return np.where(self.links == NO_LINK, self.fixed_costs, np.append(costs, 0)[self.links])

    def search(
        self, weights: Floats, places: Ints, first_ends: Ints | Indices, ends: Ints | Indices
    ) -> tuple[Indices, Floats]:
        """`dijkstra.search`, from some origin places."""
        sources, first_ends, ends = (
            np.asarray(x, np.int32) for x in (self.origins[places], first_ends, ends)
        )
        return search(self.arcs, weights, sources, first_ends, ends)

    def place_costs(self, weights: Floats, places: Ints) -> Floats:
        """(some origin places, destination place): the least costs, or infinity with no path."""
        first_ends = np.arange(len(places) + 1) * len(self.destinations)
        costs = self.search(weights, places, first_ends, np.tile(self.destinations, len(places)))[1]
        return costs.reshape(len(places), len(self.destinations))

    def links_between(self, weights: Floats, origin: int, destination: int) -> list[int]:
        """The links of the quickest path from an origin place to a destination place, in order."""
        vertex = self.destinations[destination]
        arrivals = self.search(weights, np.array([origin]), np.arange(2), np.array([vertex]))[0][0]
        path = []
        while (arc := arrivals[vertex]) != NO_ARC:
            path.append(int(self.links[arc]))
            vertex = self.arcs.tails[arc]
        return [link for link in reversed(path) if link != NO_LINK]


def skim(
    network: LinkNetwork,
    loadings: tuple[Loading, Loading],
    shape: tuple[int, int],
    costs: Floats | None = None,
) -> Floats:
    """(origin, destination): the mean cost of a car's quickest routes between the zones' places.

    `costs` are by link, and by default those of free flow. Pairs of places with no route are left
    out of the mean. It is infinite where none has one, and for a zone with no place.
    """
    paths = PathGraph(network, loadings)
    link_costs = network.free_costs if costs is None else costs
    weights = paths.weights(np.where(network.is_for_cars, link_costs, np.inf))
    rows = _zone_shares(loadings[0], shape[0])
    columns = _zone_shares(loadings[1], shape[1])
    sums = np.zeros(shape)
    reached = np.zeros(shape)
    step = max(_SKIM_VERTICES_AT_ONCE // paths.size, 1)
    for first in range(0, len(paths.origins), step):
        batch = slice(first, first + step)
        place_costs = paths.place_costs(weights, np.arange(len(paths.origins))[batch])
        has_route = np.isfinite(place_costs)
        sums += rows[:, batch] @ (np.where(has_route, place_costs, 0) @ columns.T)
        reached += rows[:, batch] @ (has_route.astype(float) @ columns.T)
    return np.divide(sums, reached, np.full(shape, np.inf), where=reached > 0)


def unavoidable_links(
    network: LinkNetwork, loadings: tuple[Loading, Loading], is_barred: Mask, ends: Sequence[Mask]
) -> Mask:
    """(link,): barred links to open, so that a class of vehicle can go wherever cars can.

    `ends` mark the origins and the destinations that the class has. Each pair of their places that
    has no route opens the cars' links of one that has the fewest barred links.
    """
    is_opened = np.zeros(len(network), bool)
    may_open = is_barred & network.is_for_cars
    if not may_open.any():
        return is_opened
    paths = PathGraph(network, loadings)
    costs = np.where(is_barred & ~may_open, np.inf, network.free_costs)
    penalty = paths.weights(network.free_costs).sum() + 1  # more than any route costs
    weights = paths.weights(costs + penalty * may_open)
    is_wanted = ends[1][loadings[1].zones]
    for origin in np.flatnonzero(ends[0][loadings[0].zones]).tolist():
        while True:
            reached = paths.place_costs(weights, np.array([origin]))[0]
            cut_off = np.flatnonzero(is_wanted & (reached >= penalty) & np.isfinite(reached))
            if not len(cut_off):
                break
            nearest = int(cut_off[reached[cut_off].argmin()])
            route = paths.links_between(weights, origin, nearest)
            is_opened[route] = may_open[route]
            weights = paths.weights(costs + penalty * (may_open & ~is_opened))
    return is_opened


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
