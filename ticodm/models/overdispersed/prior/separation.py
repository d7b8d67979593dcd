"""What the prior reads of each pair of zones: its distance, and whether they overlap."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from ticodm.problem.distances import Distances, fill_zeros
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats, Ints

# A cost in no known unit, a cost in a known one, polygons, and polygons with centroids.
Variant = Literal["cost", "distances", "polygons", "centroids"]
VARIANTS: tuple[Variant, ...] = ("cost", "distances", "polygons", "centroids")

# Tables of features are kept in single precision, to halve their memory.
Feature = NDArray[np.floating[Any]]

_NEAREST_SHARPNESS = 4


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
    """For zones with no polygons."""
    cost = Distances(problem, unit, (rows, columns)).table()
    own, cost = cost == 0, fill_zeros(cost)
    within = own.astype(np.float32) if own.any() else _likely_parents(cost)
    named = np.full((1, 1), float(own.any()))
    return Separation("distances" if unit else "cost", cost, within, {"named": named})


def _likely_parents(cost: Floats) -> Feature:
    """For each zone of the finer side, the chance that it lies in each zone of the other."""
    axis = int(cost.shape[0] >= cost.shape[1])
    weights = (cost.min(axis, keepdims=True) / cost) ** _NEAREST_SHARPNESS
    return (weights / weights.sum(axis, keepdims=True)).astype(np.float32)
