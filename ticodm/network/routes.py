"""The routes that each pair of zones may take, and the shares of its trips that take them.

A `RouteSet` grows by *rounds*. Each round adds every pair's quickest path at some link costs. Trips
then choose among their routes by a logit model, which gives `Routes`. A *movement* is a link or a
turn: the links come first, and the network's `turns` after them.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.sparse import csr_array, vstack

from ticodm.network import route_trees
from ticodm.network.links import LinkNetwork, Loading
from ticodm.network.paths import PathGraph
from ticodm.network.route_trees import ROOT, Singles, Trees
from ticodm.support.arrays import Floats, Indices, Ints, Mask
from ticodm.support.cores import in_parallel

Result = TypeVar("Result")

SAMPLES = 20  # so many pairs of places stand for a pair of zones that load at several
_STRIDE = 7  # between the samples' destination places; it has no factor in common with SAMPLES
_VERTICES_AT_ONCE = 2**19  # in all the trees of a batch
_SWAPS = 150_000  # from which the covariance of the flows is estimated


class _Searches(NamedTuple):
    """Where the trees of a batch start, and where their journeys end."""

    places: Ints  # (tree,): an origin place
    ends: Indices  # (journey,): a vertex of the graph
    barred: Mask | None = None  # (link,): those that these journeys may not use


@dataclass(frozen=True, eq=False)
class RouteSet:
    """The routes that trips can choose from, in batches of origins."""

    network: LinkNetwork
    shape: tuple[int, int]  # of the table
    batches: tuple[Trees, ...]
    rounds: tuple[Singles, ...] = ()  # the (link,) costs at which they were found, in order
    # What further rounds need. A set that cannot grow has none.
    paths: PathGraph | None = None
    searches: tuple[_Searches, ...] = ()

    @classmethod
    def empty(
        cls,
        network: LinkNetwork,
        paths: PathGraph,
        wanted: Mask,
        weights: Floats | None = None,
        barred: Mask | None = None,
    ) -> "RouteSet":
        """A set with no routes yet, for the `wanted` cells of an (origin, destination) table.

        `weights` is (sample,): the share of a pair's trips between each sample of its places. By
        default they are equal. `barred` is (group, link): the links that each of some groups of
        vehicles may not use. The set's table then has all the origins once for each group.
        """
        weights = np.full(SAMPLES, 1 / SAMPLES) if weights is None else weights
        journeys = [*_journeys(paths, wanted, weights)]
        size = max(_VERTICES_AT_ONCE // max(paths.size, wanted.shape[1]), 1)
        batches, searches = [], []
        groups = [None] if barred is None else list(barred)
        for (group, links), first in product(enumerate(groups), range(0, len(journeys), size)):
            places, cells, ends, portions = zip(*journeys[first : first + size], strict=True)
            starts = np.cumsum([0, *map(len, cells)])
            stacked = np.concatenate(cells) + group * wanted.size
            batches.append(_without_routes(starts, stacked, np.concatenate(portions)))
            searches.append(
                _Searches(np.array(places), np.concatenate(ends, dtype=np.int32), links)
            )
        shape = len(groups) * len(wanted), wanted.shape[1]
        return cls(network, shape, tuple(batches), (), paths, tuple(searches))

    @classmethod
    def of_shares(
        cls, network: LinkNetwork, shape: tuple[int, int], links: Ints, cells: Ints, shares: Floats
    ) -> "RouteSet":
        """Another program's `shares` of `cells` on `links`, which leave trips no choice.

        They do not say how links join up, so each is a journey with one route of one step.
        """
        trees = _without_routes(np.array([0, len(cells)]), cells, shares)._replace(
            first_steps=np.array([0, len(network)], np.int32),
            links=np.arange(len(network), dtype=np.int32),
            before=np.full(len(network), ROOT, np.int32),
            first_routes=np.arange(len(cells) + 1, dtype=np.int32),
            last=links.astype(np.int32),
            access=np.zeros(len(cells), np.float32),
        )
        return cls(network, shape, (trees,))

    def joined(self, other: "RouteSet") -> "RouteSet":
        """The journeys of both sets, which share out the same table. It cannot grow."""
        return RouteSet(self.network, self.shape, self.batches + other.batches)

    def extended(self, costs: Floats | Singles) -> "RouteSet":
        """The set after one more round, at these (link,) costs. Any below zero count as zero."""
        paths = self.paths
        assert paths
        round_costs = np.maximum(costs, 0).astype(np.float32)  # as they are stored
        weights = paths.weights(round_costs.astype(float))
        arcs = paths.arcs.tails, paths.links, paths.fixed_costs

        def extend(trees: Trees, searches: _Searches) -> Trees:
            places, ends, barred = searches
            allowed = (
                weights if barred is None else paths.weights(np.where(barred, np.inf, round_costs))
            )
            arrivals = paths.search(allowed, places, trees.first_journeys, ends)[0]
            sources = paths.origins[places].astype(np.int32)
            return route_trees.add_paths(trees, arcs, arrivals, sources, ends)

        batches = tuple(self.by_batch(extend, self.searches))
        return replace(self, batches=batches, rounds=(*self.rounds, round_costs))

    def for_cells(self, wanted: Mask) -> "RouteSet":
        """The routes of only the `wanted` (origin, destination) cells. It cannot grow."""
        is_wanted = np.resize(wanted, self.shape[0] * self.shape[1])  # in each group

        def keep(trees: Trees) -> Trees:
            is_kept = np.repeat(is_wanted[trees.cells], np.diff(trees.first_routes))
            return route_trees.keep_routes(trees, is_kept)

        return RouteSet(self.network, self.shape, tuple(self.by_batch(keep)))

    def choose(self, costs: Floats, dispersion: float) -> "Routes":
        """The logit choice of routes at these (link,) costs.

        A route that costs one `dispersion` more than another takes e times fewer trips.
        """
        costs = np.asarray(costs, float)
        chosen = self.by_batch(lambda trees: route_trees.choose(trees, costs, float(dispersion)))
        return Routes(self, tuple(_Choice(*arrays) for arrays in chosen))

    def trips_of(self, table: Floats | Ints) -> list[Floats]:
        """For each batch, the (journey,) trips of an (origin, destination) table."""
        cells = np.asarray(table, float).ravel()
        return [cells[trees.cells] * trees.portions for trees in self.batches]

    def coverage(self) -> tuple[Floats, Floats]:
        """The (origin, destination) shares of trips that have a route, and that use a link."""
        routed, on_links = np.zeros((2, self.shape[0] * self.shape[1]))
        for trees in self.batches:
            has_route = np.diff(trees.first_routes) > 0
            cells, portions = trees.cells[has_route], trees.portions[has_route]
            np.add.at(routed, cells, portions)
            has_link = trees.last[trees.first_routes[:-1][has_route]] != ROOT
            np.add.at(on_links, cells, portions * has_link)
        return routed.reshape(self.shape), on_links.reshape(self.shape)

    def by_batch(self, function: Callable[..., Result], *more: Sequence[object]) -> list[Result]:
        """The function's result for each batch's trees, and its item of any `more` sequences."""
        arguments = [*zip(self.batches, *more, strict=True)]
        if len(arguments) == 1:
            return [function(*arguments[0])]
        return [*in_parallel(lambda items: function(*items), arguments)]

    @cached_property
    def turn_numbers(self) -> tuple[Ints, Ints]:
        """What the kernels number the turns by."""
        return self.network.turns.firsts, self.network.turns.ranks


class _Choice(NamedTuple):
    """The logit choice of one batch."""

    shares: Singles  # (route,): of its journey's trips
    least_costs: Floats  # (journey,)
    logsums: Floats  # (journey,)


@dataclass(frozen=True, eq=False)
class Routes:
    """A set of routes, and the share of its trips that each takes."""

    route_set: RouteSet
    choices: tuple[_Choice, ...]  # by batch

    def load(self, table: Floats | Ints, width: int | None = None) -> Floats:
        """(movement,): the flows of an (origin, destination) table. By default, only the links'."""
        return self.load_journeys(self.route_set.trips_of(table), width)

    def load_journeys(self, trips: Sequence[Floats], width: int | None = None) -> Floats:
        """The same as `load`, for the result of `RouteSet.trips_of`."""
        route_set = self.route_set
        size = width or len(route_set.network)

        def load(trees: Trees, choice: _Choice, journeys: Floats) -> Floats:
            return route_trees.load(trees, choice.shares, journeys, route_set.turn_numbers, size)

        return np.asarray(sum(route_set.by_batch(load, self.choices, trips), np.zeros(size)))

    def total_costs(self, trips: Sequence[Floats]) -> tuple[float, float]:
        """The sums of the least cost and of the logsum, over the result of `RouteSet.trips_of`."""
        pairs = [*zip(self.choices, trips, strict=True)]
        least = sum(choice.least_costs @ journeys for choice, journeys in pairs)
        return float(least), float(sum(choice.logsums @ journeys for choice, journeys in pairs))

    def shares(self, incidence: csr_array, least_share: float = 0.0) -> csr_array:
        """(count, cell): the share of each pair's trips that each count includes.

        This is select-link analysis. `incidence` is (count, movement). A journey is left out of a
        count that less than `least_share` of it passes.
        """
        route_set = self.route_set
        by_movement = incidence.T.tocsr()
        counts_of = by_movement.indptr.astype(np.int32), by_movement.indices.astype(np.int32)
        count = incidence.shape[0]

        def trace(trees: Trees, choice: _Choice) -> csr_array:
            starts, columns, values = route_trees.trace(
                trees, choice.shares, route_set.turn_numbers, counts_of, count, least_share
            )
            return csr_array((values, columns, starts), (len(trees.cells), count))

        cell_count = route_set.shape[0] * route_set.shape[1]
        if not route_set.batches:
            return csr_array((count, cell_count))
        by_journey = vstack(route_set.by_batch(trace, self.choices), "csr")
        cells = np.concatenate([trees.cells for trees in route_set.batches])
        portions = np.concatenate([trees.portions for trees in route_set.batches], dtype=float)
        starts = np.arange(len(cells) + 1)
        return csr_array(
            by_journey.T @ csr_array((portions, cells, starts), (len(cells), cell_count))
        )

    def swaps(self, table: Floats, width: int) -> csr_array:
        """(swap, movement): a factor B of the covariance B'B of the flows, as trips choose.

        In a logit model that covariance, over the dispersion, is how fast flows fall as costs rise.
        It is estimated from a sample of the pairs of routes between which trips could swap.
        """
        route_set = self.route_set
        trips = route_set.trips_of(table)

        def weight(trees: Trees, choice: _Choice, journeys: Floats) -> float:
            of_routes = np.repeat(journeys, np.diff(trees.first_routes))
            return float(of_routes @ (choice.shares * (1 - choice.shares))) / 2

        threshold = max(sum(route_set.by_batch(weight, self.choices, trips)) / _SWAPS, 1e-12)

        def sample(trees: Trees, choice: _Choice, journeys: Floats) -> csr_array:
            starts, columns, values = route_trees.sample_swaps(
                trees, choice.shares, journeys, route_set.turn_numbers, width, threshold
            )
            return csr_array((values, columns, starts), (len(starts) - 1, width), float)

        return vstack(
            [csr_array((0, width)), *route_set.by_batch(sample, self.choices, trips)], "csr"
        )


def _journeys(
    paths: PathGraph, wanted: Mask, weights: Floats
) -> Iterator[tuple[int, Ints, Ints, Floats]]:
    """Each origin place in use, and the cell, end vertex and portion of each journey from it."""
    height, width = wanted.shape
    origin_places = _sampled_places(paths.loadings[0], height)
    destination_places = _sampled_places(paths.loadings[1], width)
    is_fixed = (destination_places == destination_places[0]).all()
    for origin in range(height):
        zones = np.flatnonzero(wanted[origin] & (destination_places[0] >= 0))
        for place in np.unique(origin_places[weights > 0, origin]):
            if place < 0 or not len(zones):
                continue
            samples = np.flatnonzero((origin_places[:, origin] == place) & (weights > 0))
            sample_weights = weights[samples]
            if is_fixed:
                samples, sample_weights = samples[:1], sample_weights.sum(keepdims=True)
            reached = destination_places[np.ix_((samples * _STRIDE + origin) % SAMPLES, zones)]
            ends, members = np.unique(reached.ravel(), return_inverse=True)
            portions = np.bincount(members, np.repeat(sample_weights, len(zones)))
            cells = origin * width + paths.loadings[1].zones[ends]
            yield (
                int(place),
                cells,
                paths.destinations[ends].astype(np.int64),
                portions.astype(float),
            )


def _sampled_places(loading: Loading, zones: int) -> Ints:
    """(sample, zone): a systematic sample of each zone's places by share, or -1 if it has none."""
    order = np.argsort(loading.zones, kind="stable")
    fractions = (np.arange(SAMPLES) + 0.5) / SAMPLES
    totals = np.bincount(loading.zones, loading.shares, zones)
    quantiles = np.cumsum(totals) - totals * (1 - fractions[:, None])
    ranks = np.searchsorted(np.cumsum(loading.shares[order]), quantiles)
    return np.where(totals > 0, np.append(order, -1)[ranks], -1)


def _without_routes(first_journeys: Ints, cells: Ints, portions: Floats) -> Trees:
    """Trees that have these journeys, and no steps or routes yet."""
    none = np.zeros(0, np.int32)
    return Trees(
        np.zeros(len(first_journeys), np.int32),
        none,
        none,
        first_journeys.astype(np.int32),
        cells.astype(np.int32),
        portions.astype(np.float32),
        np.zeros(len(cells) + 1, np.int32),
        none,
        np.zeros(0, np.float32),
    )
