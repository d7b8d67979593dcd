"""Loading a table on its network, and how real flows differ from those that its routes give."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.sparse import csr_array, diags_array, hstack

from ticodm.network.assignment import GAP, ROUGH_GAP, assign
from ticodm.network.links import Assignment, LinkNetwork
from ticodm.network.routes import Routes
from ticodm.problem.problem import Problem
from ticodm.problem.sums import Gaussian, Links, only
from ticodm.support.arrays import Floats, Ints, Labels, Mask

# Each part is shared by: nothing, a road's two directions, the same whatever their flows, a class
# of road, all links, and the links of a route. Their sizes are set, and counts then revise them.
_PARTS = ("link", "road", "floor", "class", "level", "route")
USUAL_SIZES = np.array([0.04, 0.04, 0.02, 0.03, 0.01, 0.06])  # as shares of a flow
LOG_SPREADS = np.array([1.0, 1.0, 1.0, 0.5, 0.5, 1.0])  # of the prior of each size
LEVEL = _PARTS.index("level")
UNCHECKED_SIZES = 2 * USUAL_SIZES  # with no counts, one size must allow for that spread

# The variance of each part at unit size, over the squared flow of a link that is typical of its
# class.
_ON_TYPICAL_LINK = np.array([2, 2, 1, 0.5, 1, 2])
_SAMPLED_ROUTES = 10_000  # from which the overlaps of links are estimated


class Loaded(NamedTuple):
    """A table of vehicles on a network: its routes, and the error around their flows."""

    assignment: Assignment | None  # None with a user's own route shares
    routes: Routes
    error: "RouteError"
    first: Floats  # the table of the first loading

    @property
    def in_equilibrium(self) -> bool:
        """Whether congestion makes the routes depend on the table."""
        return self.assignment is not None and self.assignment.is_congested


def load_on_network(
    problem: Problem, table: Floats, earlier: Loaded | None = None, *, loose_gap: bool = False
) -> Loaded:
    """Assign an (origin, destination) table of vehicles to the problem's network.

    An `earlier` loading keeps its routes, unless it is congested. `loose_gap` stops an equilibrium
    assignment early, for a table that will change again.
    """
    traffic = problem.traffic
    assert traffic
    first = earlier.first if earlier else table
    if earlier and not earlier.in_equilibrium:
        assignment = earlier.assignment
        routes = earlier.routes
    else:
        assignment = None
        if not traffic.route_shares and traffic.loadings:
            gap = ROUGH_GAP if loose_gap else GAP
            assignment = assign(traffic.network, traffic.loadings, table, gap)
        routes = traffic.routes(problem.shape, assignment)
    is_counted = np.full(len(traffic.network), True)
    counts = only(problem.select(Links, Gaussian))
    if counts:
        is_counted = counts.of.incidence.sum(axis=0) > 0
    error = RouteError(traffic.network, routes, table, first, is_counted)
    return Loaded(assignment, routes, error, first)


class RouteError:
    """The Gaussian error of each link's assigned flow, in vehicles, even if the table is right.

    It is a sum of six parts, each a sparse factor times standard normal numbers and a *size*. The
    methods take those (part,) sizes. `flows` is the (link,) assigned flow of the table.
    """

    def __init__(
        self, network: LinkNetwork, routes: Routes, table: Floats, first: Floats, is_counted: Mask
    ) -> None:
        """The errors of whole classes, and of the level, follow the table expected at `first`.

        The flows of one that is fitted to the counts would let those explain themselves. The errors
        of classes cancel over the links that are counted.
        """
        self.flows = flows = routes.load(table)
        first_flows = flows if first is table else routes.load(first)
        links = np.arange(len(network))
        one_group = np.zeros(len(network), np.int64)
        classes = _membership(one_group if network.kinds is None else network.kinds)
        typical = classes @ (flows @ classes / np.maximum((flows > 0) @ classes, 1))
        # Quiet links have larger errors for their flows than busy ones.
        spreads = np.sqrt(flows * (flows + typical))
        has_nodes = network.ends[:, 0] != network.ends[:, 1]
        node_pairs = np.sort(network.ends) @ (len(network.node_ids), 1)
        roads = _membership(np.where(has_nodes, node_pairs, -1 - links))
        # Routes move traffic between classes, and only the level's error adds to it.
        class_flows = (first_flows * is_counted + 1e-12) @ classes
        parts = [
            (_membership(links), spreads),
            (roads, spreads),
            (roads, typical),
            (csr_array(classes.toarray() - class_flows / class_flows.sum()), first_flows),
            (_membership(one_group), first_flows),
            (_overlap_factor(routes, table), spreads),
        ]
        self._factors = [csr_array(diags_array(vehicles) @ factor) for factor, vehicles in parts]
        self._variances = np.array([factor.power(2).sum(1) for factor in self._factors])

    def variances(self, sizes: Floats) -> Floats:
        """(link,): the variance of each link's error, at these sizes of its parts."""
        return np.asarray(sizes**2 @ self._variances)

    def draw(self, rng: Generator, sizes: Floats) -> Floats:
        """(link,): one draw of the error in vehicles, at these sizes of its parts."""
        parts = [factor @ rng.standard_normal(factor.shape[1]) for factor in self._factors]
        return np.asarray(sizes @ parts)

    def parts(self, incidence: csr_array) -> Floats:
        """(part, count, count): the covariance of (count, link) sums of links, at unit sizes."""
        of_counts = [incidence @ factor for factor in self._factors]
        return np.stack([(factor @ factor.T).toarray() for factor in of_counts])

    def with_links(self, incidence: csr_array, sizes: Floats) -> Floats:
        """(link, count): the covariance of each link's error with some (count, link) sums of it."""
        sized = [size * factor for size, factor in zip(sizes, self._factors, strict=True)]
        whole = hstack(sized, "csr")
        return np.asarray((whole @ (incidence @ whole).T).toarray())


def on_typical_link(sizes: Floats) -> float:
    """The standard deviation of the routes' error on a typical link, as a share of its flow."""
    return float(np.sqrt(sizes**2 @ _ON_TYPICAL_LINK))


def _membership(labels: Ints | Labels) -> csr_array:
    """(link, group): one where the link has that group's label."""
    groups = np.unique(labels, return_inverse=True)[1]
    return csr_array((np.ones(len(groups)), groups, np.arange(len(groups) + 1)))


def _overlap_factor(routes: Routes, table: Floats) -> csr_array:
    """(link, source): a factor of the links' correlation, the share of their trips in common.

    Each sampled route is a source. A link that none of them uses has a source of its own.
    """
    uses = routes.sample(table, _SAMPLED_ROUTES).T
    squared_norms = (uses * uses).sum(1)
    alone = _membership(np.arange(len(squared_norms)))[:, np.flatnonzero(squared_norms == 0)]
    return hstack([diags_array(1 / np.sqrt(np.maximum(squared_norms, 1))) @ uses, alone], "csr")
