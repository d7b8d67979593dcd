"""Assigning a table to a network: which link costs its trips take their quickest routes at.

Links with capacities give a user equilibrium, or successive averages if zones load at several
places. Without capacities, trips are spread over routes by perturbing the link times.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular
from scipy.optimize import brentq, nnls
from scipy.special import ndtri

from ticodm.network.links import Assignment, LinkNetwork, Loading
from ticodm.network.routes import ROUNDS, PathGraph, find_routes
from ticodm.support.arrays import Floats

# Relative gaps to stop at: the share of all travel time that the quickest routes would still save.
GAP = 3e-5
ROUGH_GAP = 3e-4
_MOST_ROUNDS = 150
_MOST_NEWTON_STEPS = 4  # in each round
_TIME_SPREAD = 0.3  # set: of the log time that a traveller takes a link of typical length to have
_LEAST_DELAY = 0.01  # of all travel time; with less, another table would take the same routes

# All-or-nothing loading: the link flows of one round, from its link costs and its number.
_AllOrNothing: TypeAlias = Callable[[Floats, int], Floats]


def assign(
    network: LinkNetwork, loadings: tuple[Loading, Loading], table: Floats, gap: float = GAP
) -> Assignment:
    """Find the rounds of link costs, and their weights, by which the trips choose routes.

    `table` is (origin, destination), in vehicles for the period of the capacities. An equilibrium
    stops at the relative `gap`.
    """
    perturbations = _perturbations(network)
    if network.congestion is None:
        costs = (network.free_costs * perturbations).astype(np.float32)
        return Assignment(costs, np.full(len(costs), 1 / len(costs)))
    paths = PathGraph(network, loadings)
    shape = len(table), table.shape[1]

    def quickest(costs: Floats, number: int) -> Floats:
        return find_routes(paths, shape, costs[None], np.ones(1), number).load(table)

    has_several_places = any(len(np.unique(side.zones)) < len(side.zones) for side in loadings)
    if has_several_places:
        return _successive_averages(network, quickest, perturbations)
    return _equilibrium(network, quickest, gap)


def link_costs(network: LinkNetwork, flows: Floats) -> Floats:
    """Each link's cost at these flows, by the BPR function, in the network's unit of time."""
    bpr = network.congestion
    if bpr is None:
        return network.free_costs
    return network.free_costs + network.times * bpr.growth * (flows / bpr.capacities) ** bpr.powers


def delay(network: LinkNetwork, flows: Floats) -> float:
    """What congestion adds to the cost of these flows, as a share of that in free flow."""
    free = flows @ network.free_costs
    return float(flows @ link_costs(network, flows) / free - 1) if free else 0.0


def _perturbations(network: LinkNetwork) -> Floats:
    """(round, link): lognormal factors on link costs, with a mean of one.

    Their variance falls with a link's cost, so that it adds up along a route. Each link takes the
    same evenly spread quantiles, in an order of its own, so none is favoured.
    """
    times = network.free_costs
    typical = np.average(times, weights=times + 1e-12)
    variances = np.log1p(_TIME_SPREAD**2 * np.minimum(typical / (times + 1e-12), 10))
    quantiles = ndtri((np.arange(ROUNDS) + 0.5) / ROUNDS)
    normal = np.random.default_rng(0).permuted(np.tile(quantiles, (len(times), 1)), axis=1).T
    return np.asarray(np.exp(normal * np.sqrt(variances) - variances / 2))


def _equilibrium(network: LinkNetwork, quickest: _AllOrNothing, wanted_gap: float) -> Assignment:
    """Wardrop's user equilibrium by simplicial decomposition, to a relative gap of `wanted_gap`.

    Each round adds an all-or-nothing loading, and the weights of all loadings are then optimised.
    """
    costs: list[NDArray[Any]] = [network.free_costs.astype(np.float32)]
    loads = quickest(costs[0], 0)[None]
    weights = np.ones(1)
    for _ in range(_MOST_ROUNDS):
        flows = weights @ loads
        current_costs = link_costs(network, flows)
        best_flows = quickest(current_costs.astype(np.float32).astype(float), 0)
        gap = 1 - (best_flows @ current_costs + 1e-12) / (flows @ current_costs + 1e-12)
        if gap < wanted_gap:
            break
        costs.append(current_costs.astype(np.float32))
        loads = np.vstack([loads, best_flows])
        weights = _reweighed(network, loads, np.append(weights, 0))
    used = weights > 1e-6
    kept = weights[used] / weights[used].sum()
    return Assignment(np.array(costs)[used], kept, max(float(gap), 0.0), is_congested=True)


def _reweighed(network: LinkNetwork, loads: Floats, weights: Floats) -> Floats:
    """Better weights for the `loads` (round, link), by Newton steps on Beckmann's objective.

    Each step is a non-negative least-squares problem and a line search. The weights sum to one.
    """
    for _ in range(_MOST_NEWTON_STEPS):
        flows = weights @ loads
        costs = link_costs(network, flows)
        nudge = 1e-4 * (flows + flows.mean())  # for the costs' slopes, by finite differences
        changes = loads - flows
        curvature = changes * ((link_costs(network, flows + nudge) - costs) / nudge) @ changes.T
        scale = costs @ flows
        # The large constant is a penalty that holds the sum of the weights.
        curvature = curvature / scale + 1e-6 * np.eye(len(weights)) + 1e3
        root = np.linalg.cholesky(curvature + 1e-9 * np.diag(curvature.diagonal()))
        target = root.T @ weights - solve_triangular(root, changes @ costs / scale, lower=True)
        newton_weights = nnls(root.T, target, maxiter=100 * len(weights))[0]
        step = newton_weights / newton_weights.sum() - weights

        def slope(length: float, start: Floats = flows, change: Floats = step @ loads) -> float:
            """The derivative of the objective, this far along the step."""
            return float(link_costs(network, np.maximum(start + length * change, 0)) @ change)

        if slope(0) >= 0:
            break
        length = 1 if slope(1) <= 0 else brentq(slope, 0, 1)
        weights = np.maximum(weights + step * length, 0)
    return weights


def _successive_averages(
    network: LinkNetwork, quickest: _AllOrNothing, perturbations: Floats
) -> Assignment:
    """Assign by the method of successive averages, with equal weights on the final rounds.

    This suits zones with several places, where each round loads other places. The rounds are run
    twice, and the first pass only warms up the flows.
    """
    flows = np.zeros(len(network))
    costs = np.empty(perturbations.shape, np.float32)
    for done in range(2 * len(perturbations)):
        number = done % len(perturbations)
        costs[number] = link_costs(network, flows) * perturbations[number]
        flows += (quickest(costs[number], number) - flows) * 2 / (done + 2)
    is_congested = delay(network, flows) >= _LEAST_DELAY
    return Assignment(costs, np.full(len(costs), 1 / len(costs)), None, is_congested)
