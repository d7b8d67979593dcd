"""How the real flow on a link differs from the assigned flow of the true table."""

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.sparse import csr_array, diags_array, hstack

from ticodm.network.assignment import GAP, ROUGH_GAP, assign
from ticodm.network.links import Assignment, LinkNetwork
from ticodm.network.routes import Routes
from ticodm.problem.problem import Problem
from ticodm.problem.sums import Gaussian, Links, only
from ticodm.support.arrays import Floats, Mask

# Each part is shared by: nothing, a road's two directions, the same whatever their flows, a class
# of road, all links, and the links of a route. Their sizes are set, and counts then revise them.
PARTS = ("link", "road", "floor", "class", "level", "route")
USUAL_SIZES = np.array([0.04, 0.04, 0.02, 0.03, 0.01, 0.06])
LOG_SPREADS = np.array([1.0, 1.0, 1.0, 0.5, 0.5, 1.0])
LEVEL = PARTS.index("level")
UNCHECKED_SIZES = 2 * USUAL_SIZES  # with no counts, one size must allow for that spread

_SAMPLED_ROUTES = 10_000


class RouteError:
    """A Gaussian error around the flows of one table, in vehicles."""

    def __init__(
        self, network: LinkNetwork, routes: Routes, table: Floats, first: Floats, counted: Mask
    ) -> None:
        """The errors of whole classes follow the table that was expected at `first`.

        The flows of one that is fitted to the counts would let those explain themselves.
        """
        self.flows = flows = routes.load(table)
        before, count = flows if first is table else routes.load(first), len(network)
        classes = _groups(np.zeros(count) if network.kinds is None else network.kinds)
        typical = classes @ (flows @ classes / np.maximum((flows > 0) @ classes, 1))
        # Quiet links have larger errors for their flows than busy ones.
        sizes, own = np.sqrt(flows * (flows + typical)), np.arange(count)
        has_nodes = network.ends[:, 0] != network.ends[:, 1]
        roads = np.where(has_nodes, np.sort(network.ends) @ (len(network.node_ids), 1), -1 - own)
        # Routes move traffic between classes, and only the level's error adds to it.
        shares = (before * counted + 1e-12) @ classes
        parts = [
            (_groups(own), sizes),
            (_groups(roads), sizes),
            (_groups(roads), typical),
            (csr_array(classes.toarray() - shares / shares.sum()), before),
            (_groups(np.zeros(count)), before),
            (_overlaps(routes, table), sizes),
        ]
        self._factors = [csr_array(diags_array(spreads) @ each) for each, spreads in parts]
        self._variances = np.array([each.power(2).sum(1) for each in self._factors])

    def variances(self, sizes: Floats) -> Floats:
        """Of each link."""
        return np.asarray(sizes**2 @ self._variances)

    def draw(self, rng: Generator, sizes: Floats) -> Floats:
        return np.asarray(sizes @ [f @ rng.standard_normal(f.shape[1]) for f in self._factors])

    def parts(self, incidence: csr_array) -> Floats:
        """(part, count, count): the covariance between some sums of links, at unit sizes."""
        seen = [incidence @ factor for factor in self._factors]
        return np.stack([(each @ each.T).toarray() for each in seen])

    def with_links(self, incidence: csr_array, sizes: Floats) -> Floats:
        """(link, count): the covariance of every link with those sums."""
        whole = hstack([size * f for size, f in zip(sizes, self._factors, strict=True)], "csr")
        return np.asarray((whole @ (incidence @ whole).T).toarray())


def on_typical_link(sizes: Floats) -> float:
    """The standard deviation there, as a share of its flow."""
    return float(np.sqrt(sizes**2 @ np.array([2, 2, 1, 0.5, 1, 2])))


def _groups(labels: NDArray[Any]) -> csr_array:
    """(link, group)."""
    groups = np.unique(labels, return_inverse=True)[1]
    return csr_array((np.ones(len(groups)), groups, np.arange(len(groups) + 1)))


def _overlaps(routes: Routes, table: Floats) -> csr_array:
    """A factor of the correlation between links, which is the share of their trips in common."""
    used = routes.sample(table, _SAMPLED_ROUTES).T
    counts = (used * used).sum(1)
    alone = _groups(np.arange(len(counts)))[:, np.flatnonzero(counts == 0)]
    return hstack([diags_array(1 / np.sqrt(np.maximum(counts, 1))) @ used, alone], "csr")


# A problem's table on its network.


class Loaded(NamedTuple):
    assignment: Assignment | None  # None with a user's own route shares
    routes: Routes
    error: RouteError
    first: Floats  # the table of the first loading

    @property
    def in_equilibrium(self) -> bool:
        return self.assignment is not None and self.assignment.is_congested


def load(
    problem: Problem, table: Floats, earlier: Loaded | None = None, *, is_rough: bool = False
) -> Loaded:
    """`table` is in vehicles. An `earlier` loading keeps its routes, unless it is congested."""
    traffic = problem.traffic
    assert traffic
    first = earlier.first if earlier else table
    if earlier and not earlier.in_equilibrium:
        assignment, routes = earlier[:2]
    else:
        loadings = None if traffic.route_shares else traffic.loadings
        assignment = (
            assign(traffic.network, loadings, table, ROUGH_GAP if is_rough else GAP)
            if loadings
            else None
        )
        routes = traffic.routes(problem.shape, assignment)
    counted = np.full(len(traffic.network), True)
    if counts := only(problem.select(Links, Gaussian)):
        counted = counts.of.incidence.sum(axis=0) > 0
    error = RouteError(traffic.network, routes, table, first, counted)
    return Loaded(assignment, routes, error, first)
