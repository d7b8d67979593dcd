"""What the prior reads of each pair of zones: its distance, and whether they overlap."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import shapely
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from ticodm.geography.area import spread_points
from ticodm.problem.distances import KILOMETRE, Distances, fill_zeros, polygon_radii
from ticodm.problem.problem import Problem
from ticodm.problem.space import ZoneGeometry
from ticodm.support.arrays import Floats, Ints, Mask
from ticodm.support.compiled import vector_kernel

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


# What polygons and centroids say about the separation of zones.

_POINTS = 24
_SLIVER = 0.02  # overlaps below this share are boundaries drawn twice
_MOST_SOURCES = 2000
_CENTROID_REACH = 0.6  # in radii
_SOFTENING = 0.15  # in radii
# Beyond this many times two zones' spread, their points' moments give the distance to 0.02%.
_NEAR = 12.0


class _Zones:
    """One side's polygons, as points weighted by where its people probably are."""

    def __init__(self, shapes: NDArray[Any]) -> None:
        self.shapes = shapely.make_valid(shapes)
        self.areas = shapely.area(self.shapes)
        self.points = spread_points(self.shapes, _POINTS) / KILOMETRE
        radii = polygon_radii(self.shapes)
        self.radii = np.maximum(radii, 0.05 * np.median(radii))
        self.weights = np.full(self.points.shape[:2], 1 / _POINTS)

    @property
    def centres(self) -> Floats:
        return np.einsum("zp,zpa->za", self.weights, self.points)

    def summary(self, middle: Floats) -> tuple[Feature, Floats]:
        """The points as (zone, x y weight, point), and each zone's centre and second moments."""
        centres = self.centres
        x, y = np.moveaxis(self.points - centres[:, None], -1, 0)
        second = [(self.weights * product).sum(1) for product in (x * x, x * y, y * y)]
        points = np.stack([*np.moveaxis(self.points - middle, -1, 0), self.weights], 1)
        floors = (_SOFTENING * self.radii) ** 2
        return points.astype(np.float32), np.column_stack([centres, *second, floors])

    def lean_towards_neighbours(self, sizes: Floats) -> None:
        """A large zone on the edge of a town has most of its people on the town's side."""
        chosen = np.argsort(-sizes, kind="stable")[:_MOST_SOURCES]
        centres, spreads = self.centres[chosen], self.radii[chosen] ** 2
        self.weights = np.empty_like(self.weights)
        for zone, points in enumerate(self.points):
            kernel = spreads / (cdist(points, centres, "sqeuclidean") + spreads) ** 2
            self.weights[zone] = kernel @ sizes[chosen]
        self.weights /= self.weights.sum(1, keepdims=True)

    def gather_around(self, centroids: Floats) -> None:
        """Move the points, closer together, so that their centre is the centroid."""
        offsets = self.points - self.points.mean(1, keepdims=True)
        self.points = centroids[:, None] / KILOMETRE + _CENTROID_REACH * offsets


def separation_from_shapes(
    geometry: ZoneGeometry, rows: Ints, columns: Ints, sizes: tuple[Floats, Floats]
) -> Separation | None:
    """Distances between where people probably are, or nothing if the zones are mostly points."""
    shapes = geometry.origin_shapes[rows], geometry.destination_shapes[columns]
    if any(np.median(shapely.area(side)) == 0 for side in shapes):
        return None
    starts = _Zones(shapes[0])
    is_one_system = _are_same(geometry.origin_shapes, geometry.destination_shapes)
    ends = copy(starts) if is_one_system and np.array_equal(rows, columns) else _Zones(shapes[1])
    if is_one_system:
        within, balance = (
            (rows[:, None] == columns).astype(np.float32),
            np.zeros((1, 1), np.float32),
        )
    else:
        within, balance = _overlaps(starts, ends)
    even, even_close = _distances(starts, ends)
    variant: Variant = "polygons"
    if geometry.origin_centroids is not None and geometry.destination_centroids is not None:
        variant = "centroids"
        starts.gather_around(geometry.origin_centroids[rows])
        ends.gather_around(geometry.destination_centroids[columns])
    else:
        starts.lean_towards_neighbours(sizes[0])
        ends.lean_towards_neighbours(sizes[1])
    mean, close = _distances(starts, ends)
    # Each ratio takes the place of a table that is no longer needed.
    ratios = {
        "even_closeness": np.divide(even, even_close, out=even_close),
        "even_distance": np.divide(even, mean, out=even),
        "closeness": np.divide(mean, close, out=close),
    }
    extras = {name: np.log(ratio, out=ratio) for name, ratio in ratios.items()}
    extras["nesting"] = balance
    radii, centres = (starts.radii, ends.radii), (starts.centres, ends.centres)
    return Separation(variant, mean, within, extras, radii, centres)


def _are_same(first: NDArray[Any], second: NDArray[Any]) -> bool:
    return len(first) == len(second) and bool(shapely.equals_exact(first, second).all())


def _distances(starts: _Zones, ends: _Zones) -> tuple[Feature, Feature]:
    """The mean distance and the harmonic mean, which is small across a shared boundary."""
    mean, close = (np.empty((len(starts.radii), len(ends.radii)), np.float32) for _ in range(2))
    middle = ends.points.mean((0, 1))
    _fill_distances(*starts.summary(middle), *ends.summary(middle), mean, close)
    return mean, close


@vector_kernel
def _fill_distances(
    starts: Feature, first: Floats, ends: Feature, second: Floats, mean: Feature, close: Feature
) -> None:
    for i in range(len(starts)):
        for j in range(len(ends)):
            x, y = first[i, 0] - second[j, 0], first[i, 1] - second[j, 1]
            xx, yy = first[i, 2] + second[j, 2], first[i, 4] + second[j, 4]
            floor = first[i, 5] + second[j, 5]
            square, spread = x * x + y * y, xx + yy + floor
            if square < _NEAR**2 * spread:
                start, end, least = starts[i], ends[j], np.float32(floor)
                total = inverse = np.float32(0)
                for p in range(_POINTS):
                    for q in range(_POINTS):
                        u, v = start[0, p] - end[0, q], start[1, p] - end[1, q]
                        gap, weight = np.sqrt(u * u + v * v + least), start[2, p] * end[2, q]
                        total += weight * gap
                        inverse += weight / gap
                mean[i, j], close[i, j] = total, 1 / inverse
                continue
            along = (xx * x * x + 2 * (first[i, 3] + second[j, 3]) * x * y + yy * y * y) / square
            distance = np.sqrt(square)
            mean[i, j] = distance + (spread - along) / (2 * distance)
            close[i, j] = distance + (spread - 3 * along) / (2 * distance)


def _overlaps(starts: _Zones, ends: _Zones) -> tuple[Feature, Feature]:
    """The share of the smaller zone inside the other, and that times their log ratio of areas."""
    within, balance = np.zeros((2, len(starts.radii), len(ends.radii)), np.float32)
    i, j = shapely.STRtree(ends.shapes).query(starts.shapes, predicate="intersects")
    smaller = np.minimum(starts.areas[i], ends.areas[j])
    share = np.zeros(len(i))

    def measure(pairs: Mask) -> None:
        shared = shapely.area(shapely.intersection(starts.shapes[i[pairs]], ends.shapes[j[pairs]]))
        share[pairs] = np.divide(
            shared, smaller[pairs], np.ones(len(shared)), where=smaller[pairs] > 0
        )

    # A zone that proves to lie in a larger one only touches the rest, which saves cutting them.
    is_start = starts.areas[i] <= ends.areas[j]
    inner = np.where(is_start, i, len(starts.radii) + j)
    x, y = np.concatenate([starts.points[:, 0], ends.points[:, 0]])[inner].T * KILOMETRE
    holds = shapely.contains_xy(np.where(is_start, ends.shapes[j], starts.shapes[i]), x, y)
    measure(holds)
    measure(~holds & ~np.isin(inner, inner[share > 1 - _SLIVER]))
    within[i, j] = np.where(share > _SLIVER, share, 0)
    balance[i, j] = within[i, j] * np.abs(np.log(starts.radii[i] / ends.radii[j]))
    return within, balance
