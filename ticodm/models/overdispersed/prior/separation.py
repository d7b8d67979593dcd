"""How far apart zones are, whatever the unit of a user's costs."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats, Ints, Mask

# A cost in no known unit, a cost in a known one, polygons, and polygons with centroids.
Variant = Literal["cost", "distances", "polygons", "centroids"]
VARIANTS: tuple[Variant, ...] = ("cost", "distances", "polygons", "centroids")

# Tables of features are kept in single precision, to halve their memory.
Feature = NDArray[np.floating[Any]]

_CHEAP_RANK = 0.2
_NEAREST_SHARPNESS = 4
_DETOUR = 1.15  # between a straight line and a route, since a cost may be either
# Straight-line kilometres are a factor times a power of the cost. Longer trips are faster.
_KILOMETRES = {
    "metres": (0.001 / _DETOUR, 1.0),
    "kilometres": (1 / _DETOUR, 1.0),
    "miles": (1.609344 / _DETOUR, 1.0),
    "minutes": (0.27, 1.2),
    "seconds": (0.27 / 60**1.2, 1.2),
}


@dataclass(frozen=True)
class Separation:
    """The costs that the model reads, all positive, and what else it knows of each pair."""

    variant: Variant
    cost: Feature  # kilometres, but for the `cost` variant
    within: Feature  # the share of the smaller zone that lies in the other
    extras: Mapping[str, Feature] = field(default_factory=dict)
    radii: tuple[Floats, Floats] | None = None  # kilometres
    centres: tuple[Floats, Floats] | None = None  # (zone, xy), in kilometres


def separation_from_costs(
    problem: Problem, rows: Ints, columns: Ints, unit: str | None = None
) -> Separation:
    """With no polygons, a zone's own cell is found from ids and zero costs.

    Its cost is a matter of convention, so it is replaced by half that of the nearest neighbours.
    """
    cost = problem.cost[np.ix_(rows, columns)]
    own = _same_zone(problem, rows, columns, cost)
    cost[own] = 0
    if unit is not None:
        factor, power = _KILOMETRES[unit]
        cost = factor * cost**power
    cost = fill_zeros(cost)
    within = own.astype(np.float32) if own.any() else _likely_parents(cost)
    named = np.full((1, 1), float(own.any()))
    return Separation("distances" if unit else "cost", cost, within, {"named": named})


def fill_zeros(cost: Floats) -> Floats:
    """Replace zeros by half the cost between their zones and the nearest others.

    The shipped prior is fitted with this rule: the geometric mean over the two ends.
    """
    zero = cost == 0
    if zero.all():
        return np.ones(cost.shape)
    others = np.where(zero, np.inf, cost)
    i, j = np.nonzero(zero)
    nearest = np.stack([others.min(1)[i], others.min(0)[j]])
    nearest = np.where(np.isfinite(nearest), nearest, others.min())
    others[i, j] = np.sqrt(nearest[0]) * np.sqrt(nearest[1]) / 2
    return others


def _same_zone(problem: Problem, rows: Ints, columns: Ints, cost: Floats) -> Mask:
    place = {problem.destinations[column]: j for j, column in enumerate(columns)}
    pairs = [(i, place[z]) for i, row in enumerate(rows) if (z := problem.origins[row]) in place]
    own = cost == 0
    # Two zone systems may both count from 1; shared ids name one zone only if its trips are short.
    if pairs and np.median([(cost[i] < cost[i, j]).mean() for i, j in pairs]) <= _CHEAP_RANK:
        own[tuple(np.transpose(pairs))] = True
    return own


def _likely_parents(cost: Floats) -> Feature:
    """For each zone of the finer side, the chance that it lies in each zone of the other."""
    axis = int(cost.shape[0] >= cost.shape[1])
    weights = (cost.min(axis, keepdims=True) / cost) ** _NEAREST_SHARPNESS
    return (weights / weights.sum(axis, keepdims=True)).astype(np.float32)
