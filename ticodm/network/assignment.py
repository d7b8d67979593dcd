"""Assigning a table: in equilibrium where links fill up, and else over varied times."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import brentq, nnls
from scipy.special import ndtri

from ticodm.network.links import Assignment, LinkNetwork, Loading
from ticodm.network.routes import ROUNDS, PathGraph, find_routes
from ticodm.support.arrays import Floats

# The share of all travel time that the quickest routes would still save.
GAP, ROUGH_GAP = 3e-5, 3e-4
_MOST_ROUNDS, _MOST_NEWTON_STEPS = 150, 4
_TIME_SPREAD = 0.3  # set: of the log time that a traveller takes a link of typical length to have
_LEAST_DELAY = 0.01  # of all travel time; with less, another table would take the same routes

# The flows of one round, from its link costs and its number.
Loader: TypeAlias = Callable[[Floats, int], Floats]


def assign(
    network: LinkNetwork, loadings: tuple[Loading, Loading], table: Floats, gap: float = GAP
) -> Assignment:
    """`table` is in vehicles, for the period of the capacities."""
    varied = _variations(network)
    if network.congestion is not None:
        paths, shape = PathGraph(network, loadings), (len(table), table.shape[1])

        def quickest(costs: Floats, number: int) -> Floats:
            return find_routes(paths, shape, costs[None], np.ones(1), number).load(table)

        if any(len(np.unique(side.zones)) < len(side.zones) for side in loadings):
            return _averaged(network, quickest, varied)
        return _equilibrium(network, quickest, gap)
    costs = (network.free_costs * varied).astype(np.float32)
    return Assignment(costs, np.full(len(costs), 1 / len(costs)))


def link_costs(network: LinkNetwork, flows: Floats) -> Floats:
    """What each link costs at these flows."""
    if (law := network.congestion) is None:
        return network.free_costs
    return network.free_costs + network.times * law.growth * (flows / law.capacities) ** law.powers


def delay(network: LinkNetwork, flows: Floats) -> float:
    """What congestion adds to the cost of these flows, as a share of that in free flow."""
    free = flows @ network.free_costs
    return float(flows @ link_costs(network, flows) / free - 1) if free else 0.0


def _variations(network: LinkNetwork) -> Floats:
    """(round, link): factors with a mean of one, whose variance adds up along a route.

    Each link takes the same evenly spread values, in an order of its own, so none is favoured.
    """
    times = network.free_costs
    typical = np.average(times, weights=times + 1e-12)
    variances = np.log1p(_TIME_SPREAD**2 * np.minimum(typical / (times + 1e-12), 10))
    even = ndtri((np.arange(ROUNDS) + 0.5) / ROUNDS)
    normal = np.random.default_rng(0).permuted(np.tile(even, (len(times), 1)), axis=1).T
    return np.asarray(np.exp(normal * np.sqrt(variances) - variances / 2))


def _equilibrium(network: LinkNetwork, quickest: Loader, wanted: float) -> Assignment:
    """Simplicial decomposition: each round adds the quickest routes, and all are weighed again."""
    costs: list[Any] = [network.free_costs.astype(np.float32)]
    loads, weights = quickest(costs[0], 0)[None], np.ones(1)
    for _ in range(_MOST_ROUNDS):
        flows = weights @ loads
        current = link_costs(network, flows)
        best = quickest(current.astype(np.float32).astype(float), 0)
        if (gap := 1 - (best @ current + 1e-12) / (flows @ current + 1e-12)) < wanted:
            break
        costs, loads = [*costs, current.astype(np.float32)], np.vstack([loads, best])
        weights = _reweighed(network, loads, np.append(weights, 0))
    used = weights > 1e-6
    kept = weights[used] / weights[used].sum()
    return Assignment(np.array(costs)[used], kept, max(float(gap), 0.0), True)


def _reweighed(network: LinkNetwork, loads: Floats, weights: Floats) -> Floats:
    """Newton steps on Beckmann's objective, over weights that are not negative and sum to one."""
    for _ in range(_MOST_NEWTON_STEPS):
        flows = weights @ loads
        costs, nudge = link_costs(network, flows), 1e-4 * (flows + flows.mean())
        changes = loads - flows
        curvature = changes * ((link_costs(network, flows + nudge) - costs) / nudge) @ changes.T
        scale = costs @ flows
        curvature = curvature / scale + 1e-6 * np.eye(len(weights)) + 1e3  # which holds their sum
        root = np.linalg.cholesky(curvature + 1e-9 * np.diag(curvature.diagonal()))
        target = root.T @ weights - solve_triangular(root, changes @ costs / scale, lower=True)
        wanted = nnls(root.T, target, maxiter=100 * len(weights))[0]
        step = wanted / wanted.sum() - weights

        def slope(length: float, start: Floats = flows, change: Floats = step @ loads) -> float:
            return float(link_costs(network, np.maximum(start + length * change, 0)) @ change)

        if slope(0) >= 0:
            break
        weights = np.maximum(weights + step * (1 if slope(1) <= 0 else brentq(slope, 0, 1)), 0)
    return weights


def _averaged(network: LinkNetwork, quickest: Loader, varied: Floats) -> Assignment:
    """Successive averages, since each round loads other places. The first pass only warms up."""
    flows, costs = np.zeros(len(network)), np.empty(varied.shape, np.float32)
    for done in range(2 * len(varied)):
        number = done % len(varied)
        costs[number] = link_costs(network, flows) * varied[number]
        flows += (quickest(costs[number], number) - flows) * 2 / (done + 2)
    is_congested = delay(network, flows) >= _LEAST_DELAY
    return Assignment(costs, np.full(len(costs), 1 / len(costs)), None, is_congested)
