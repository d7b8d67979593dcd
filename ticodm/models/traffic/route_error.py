"""How the real flow on a link differs from the assigned flow of the true table."""

from functools import cached_property

import numpy as np
from numpy.random import Generator
from scipy.sparse import csr_array

from ticodm.network.links import LinkNetwork
from ticodm.network.routes import Routes
from ticodm.support.arrays import Floats, Ints
from ticodm.support.parallel import in_parallel

# Each part is shared by: nothing, a road's two directions, the same whatever their flows, a class
# of road, all links, and the links of a route. Their sizes are set, and counts then revise them.
PARTS = ("link", "road", "floor", "class", "level", "route")
USUAL_SIZES = np.array([0.04, 0.04, 0.02, 0.03, 0.01, 0.06])
LOG_SPREADS = np.array([1.0, 1.0, 1.0, 1.0, 1.5, 1.0])
UNCHECKED_SIZES = 2 * USUAL_SIZES  # with no counts, one size must allow for that spread


class RouteError:
    """A Gaussian error around the flows of one table, in vehicles."""

    def __init__(self, network: LinkNetwork, routes: Routes, table: Floats) -> None:
        self._routes, self._route_flows = routes, routes.route_flows(table)
        self.flows = flows = routes.load_routes(self._route_flows)
        self.typical = float(flows[flows > 0].mean()) if flows.any() else 1.0
        # Quiet links have larger errors for their flows than busy ones.
        sizes, count = np.sqrt(flows * (flows + self.typical)), len(network)
        own, same = np.arange(count), np.zeros(count, np.int64)
        has_nodes = network.ends[:, 0] != network.ends[:, 1]
        roads = np.where(has_nodes, np.sort(network.ends) @ (len(network.node_ids), 1), -1 - own)
        self._factors = [
            _factor(own, sizes),
            _factor(roads, sizes),
            _factor(roads, np.full(count, self.typical)),
            _factor(same if network.kinds is None else network.kinds, flows),
            _factor(same, flows),
        ]
        self._per_route = np.sqrt(flows + self.typical)

    def variances(self, sizes: Floats) -> Floats:
        """Of each link."""
        found = sizes[-1] ** 2 * self._per_route**2 * self.flows
        for size, factor in zip(sizes, self._factors, strict=False):
            found += size**2 * factor.data**2
        return np.asarray(found)

    def on_typical_link(self, sizes: Floats) -> float:
        """The standard deviation there, as a share of its flow."""
        return float(np.sqrt(sizes**2 @ np.array([2, 2, 1, 1, 1, 2])))

    def draw(self, rng: Generator, sizes: Floats) -> Floats:
        noise = self._roots * rng.standard_normal(len(self._roots), np.float32)
        found = sizes[-1] * self._per_route * self._routes.load_routes(noise)
        for size, factor in zip(sizes, self._factors, strict=False):
            found += size * (factor @ rng.standard_normal(factor.shape[1]))
        return np.asarray(found)

    @cached_property
    def _roots(self) -> Floats:
        return np.sqrt(self._route_flows)

    def seen_by(self, incidence: csr_array) -> "CountedError":
        def column(row: int) -> Floats:
            passes = self._routes.along(self._per_route * incidence[[row]].toarray()[0])
            return self._per_route * self._routes.load_routes(passes * self._route_flows)

        along = np.column_stack([*in_parallel(column, range(incidence.shape[0]))])
        return CountedError(incidence, self._factors, along)


class CountedError:
    """The error on some counts' links, and what that says of the others."""

    def __init__(self, incidence: csr_array, factors: list[csr_array], along: Floats) -> None:
        self._factors, self._along = factors, along
        self._seen = [incidence @ factor for factor in factors]
        parts = [*((each @ each.T).toarray() for each in self._seen), incidence @ along]
        self.parts = np.stack(parts)  # (part, count, count), at unit sizes

    def covariance(self, sizes: Floats) -> Floats:
        return np.tensordot(sizes**2, self.parts, 1)

    def with_links(self, sizes: Floats) -> Floats:
        """(link, count)."""
        found = sizes[-1] ** 2 * self._along
        for size, factor, seen in zip(sizes, self._factors, self._seen, strict=False):
            found += size**2 * (factor @ seen.T.toarray())
        return np.asarray(found)


def _factor(groups: Ints | np.ndarray, sizes: Floats) -> csr_array:
    """(link, group), with one stored entry for each link."""
    labels = np.unique(groups, return_inverse=True)[1]
    return csr_array((sizes, labels, np.arange(len(sizes) + 1)), (len(sizes), labels.max() + 1))
