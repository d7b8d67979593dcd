"""What the prior reads of each pair of zones: its distance, and whether they overlap.

With polygons, each zone is a set of weighted points, and distances are means over those.
"""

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

_NEAREST_SHARPNESS = 4  # the power of the cost by which a zone's likely parent is guessed
_POINTS = 24  # that stand for each polygon
_SLIVER = 0.02  # overlaps below this share are boundaries drawn twice
_MOST_NEIGHBOURS = 2000  # the largest zones, towards which the people of others lean
_CENTROID_REACH = 0.6  # how far people spread around a centroid, as a share of the zone's extent
_SOFTENING = 0.15  # in radii: added in quadrature to a distance, which is then never zero
# Beyond this many times two zones' spread, their points' moments give the distance to 0.02%.
_NEAR = 12.0
# The columns of a zone's moments: its centre, the covariance of its points, and its softening².
_X, _Y, _XX, _XY, _YY, _FLOOR = range(6)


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
    """The separation of these rows and columns from their costs alone, in kilometres if a `unit`.

    If no pair is known to be intrazonal, it is guessed which zones lie within which.
    """
    cost = Distances(problem, unit, (rows, columns)).table()
    is_intrazonal = cost == 0
    cost = fill_zeros(cost)
    within = is_intrazonal.astype(np.float32) if is_intrazonal.any() else _likely_parents(cost)
    named = np.full((1, 1), float(is_intrazonal.any()))
    return Separation("distances" if unit else "cost", cost, within, {"named": named})


def separation_from_shapes(
    geometry: ZoneGeometry, rows: Ints, columns: Ints, sizes: tuple[Floats, Floats]
) -> Separation | None:
    """The separation of these rows and columns, as mean distances between their likely people.

    None means that the zones are mostly points. `sizes` are those of the origins and destinations.
    """
    shapes = geometry.origin_shapes[rows], geometry.destination_shapes[columns]
    if any(np.median(shapely.area(side)) == 0 for side in shapes):
        return None
    starts = _ZonePoints(shapes[0])
    is_one_system = _are_same(geometry.origin_shapes, geometry.destination_shapes)
    is_same_list = is_one_system and np.array_equal(rows, columns)
    ends = copy(starts) if is_same_list else _ZonePoints(shapes[1])
    if is_one_system:
        within = (rows[:, None] == columns).astype(np.float32)
        nesting = np.zeros((1, 1), np.float32)
    else:
        within, nesting = _overlaps(starts, ends)
    even_mean, even_harmonic = _distances(starts, ends)  # if people were spread evenly
    variant: Variant = "polygons"
    if geometry.origin_centroids is not None and geometry.destination_centroids is not None:
        variant = "centroids"
        starts.gather_around(geometry.origin_centroids[rows])
        ends.gather_around(geometry.destination_centroids[columns])
    else:
        starts.lean_towards_neighbours(sizes[0])
        ends.lean_towards_neighbours(sizes[1])
    mean, harmonic = _distances(starts, ends)
    # Each ratio takes the place of a table that is no longer needed.
    ratios = {
        "even_closeness": np.divide(even_mean, even_harmonic, out=even_harmonic),
        "even_distance": np.divide(even_mean, mean, out=even_mean),
        "closeness": np.divide(mean, harmonic, out=harmonic),
    }
    extras = {name: np.log(ratio, out=ratio) for name, ratio in ratios.items()}
    extras["nesting"] = nesting
    radii = starts.radii, ends.radii
    centres = starts.centres, ends.centres
    return Separation(variant, mean, within, extras, radii, centres)


def _likely_parents(cost: Floats) -> Feature:
    """(origin, destination): the chance that the finer side's zone lies in the other's, by cost."""
    axis = int(cost.shape[0] >= cost.shape[1])
    weights = (cost.min(axis, keepdims=True) / cost) ** _NEAREST_SHARPNESS
    return (weights / weights.sum(axis, keepdims=True)).astype(np.float32)


class _ZonePoints:
    """One side's polygons, as (zone, point, xy) kilometres weighted by their likely people."""

    def __init__(self, shapes: NDArray[np.object_]) -> None:
        """Spread points, at first of equal weight, over the (zone,) polygons `shapes` in metres."""
        self.shapes = shapely.make_valid(shapes)
        self.areas = shapely.area(self.shapes)
        self.points = spread_points(self.shapes, _POINTS) / KILOMETRE
        radii = polygon_radii(self.shapes)
        self.radii = np.maximum(radii, 0.05 * np.median(radii))
        self.weights = np.full(self.points.shape[:2], 1 / _POINTS)

    @property
    def centres(self) -> Floats:
        """(zone, xy): the weighted mean of each zone's points, in kilometres."""
        return np.einsum("zp,zpa->za", self.weights, self.points)

    def points_and_moments(self, middle: Floats) -> tuple[Feature, Floats]:
        """The zones as `_fill_distances` takes them: (zone, x y weight, point), and (zone, moment).

        The points are measured from `middle`, so that single precision is enough.
        """
        centres = self.centres
        x, y = np.moveaxis(self.points - centres[:, None], -1, 0)
        second = [(self.weights * product).sum(1) for product in (x * x, x * y, y * y)]
        points = np.stack([*np.moveaxis(self.points - middle, -1, 0), self.weights], 1)
        floors = (_SOFTENING * self.radii) ** 2
        return points.astype(np.float32), np.column_stack([centres, *second, floors])

    def lean_towards_neighbours(self, sizes: Floats) -> None:
        """Weight each point by a kernel density of the zones' `sizes`.

        A large zone on the edge of a town has most of its people on the town's side.
        """
        chosen = np.argsort(-sizes, kind="stable")[:_MOST_NEIGHBOURS]
        centres = self.centres[chosen]
        spreads = self.radii[chosen] ** 2
        self.weights = np.empty_like(self.weights)
        for zone, points in enumerate(self.points):
            kernel = spreads / (cdist(points, centres, "sqeuclidean") + spreads) ** 2
            self.weights[zone] = kernel @ sizes[chosen]
        self.weights /= self.weights.sum(1, keepdims=True)

    def gather_around(self, centroids: Floats) -> None:
        """Pull each zone's points in, and centre them on its (zone, xy) centroid in metres."""
        offsets = self.points - self.points.mean(1, keepdims=True)
        self.points = centroids[:, None] / KILOMETRE + _CENTROID_REACH * offsets


def _are_same(first: NDArray[np.object_], second: NDArray[np.object_]) -> bool:
    """Whether two arrays hold exactly the same shapes, in the same order."""
    return len(first) == len(second) and bool(shapely.equals_exact(first, second).all())


def _distances(starts: _ZonePoints, ends: _ZonePoints) -> tuple[Feature, Feature]:
    """The (origin, destination) mean and harmonic mean kilometres between the zones' points.

    The harmonic mean is small across a shared boundary.
    """
    mean = np.empty((len(starts.radii), len(ends.radii)), np.float32)
    harmonic = np.empty_like(mean)
    middle = ends.points.mean((0, 1))
    start_points, start_moments = starts.points_and_moments(middle)
    end_points, end_moments = ends.points_and_moments(middle)
    _fill_distances(start_points, start_moments, end_points, end_moments, mean, harmonic)
    return mean, harmonic


@vector_kernel
def _fill_distances(
    start_points: Feature,
    start_moments: Floats,
    end_points: Feature,
    end_moments: Floats,
    mean: Feature,
    harmonic: Feature,
) -> None:
    """Fill in the mean and the harmonic mean distance between the points of every two zones.

    Near zones sum over every pair of points. Far ones take a second-order Taylor expansion about
    their centres.
    """
    for i in range(len(start_points)):
        for j in range(len(end_points)):
            x = start_moments[i, _X] - end_moments[j, _X]
            y = start_moments[i, _Y] - end_moments[j, _Y]
            xx = start_moments[i, _XX] + end_moments[j, _XX]
            yy = start_moments[i, _YY] + end_moments[j, _YY]
            floor = start_moments[i, _FLOOR] + end_moments[j, _FLOOR]
            square = x * x + y * y
            spread = xx + yy + floor
            if square < _NEAR**2 * spread:
                start = start_points[i]
                end = end_points[j]
                least = np.float32(floor)
                total = inverse = np.float32(0)
                for p in range(_POINTS):
                    for q in range(_POINTS):
                        u = start[0, p] - end[0, q]
                        v = start[1, p] - end[1, q]
                        gap = np.sqrt(u * u + v * v + least)
                        weight = start[2, p] * end[2, q]
                        total += weight * gap
                        inverse += weight / gap
                mean[i, j] = total
                harmonic[i, j] = 1 / inverse
                continue
            # The variance of the points along the line between the centres.
            along = (
                xx * x * x + 2 * (start_moments[i, _XY] + end_moments[j, _XY]) * x * y + yy * y * y
            ) / square
            distance = np.sqrt(square)
            mean[i, j] = distance + (spread - along) / (2 * distance)
            harmonic[i, j] = distance + (spread - 3 * along) / (2 * distance)


def _overlaps(starts: _ZonePoints, ends: _ZonePoints) -> tuple[Feature, Feature]:
    """Two (origin, destination) features of polygons that may overlap, `within` and `nesting`.

    The first is the share of the smaller zone inside the other. The second is that share times the
    absolute log ratio of their radii.
    """
    within, nesting = np.zeros((2, len(starts.radii), len(ends.radii)), np.float32)
    i, j = shapely.STRtree(ends.shapes).query(starts.shapes, predicate="intersects")
    smaller = np.minimum(starts.areas[i], ends.areas[j])
    share = np.zeros(len(i))

    def measure(pairs: Mask) -> None:
        """Cut these of the intersecting pairs, and set their `share`."""
        shared = shapely.area(shapely.intersection(starts.shapes[i[pairs]], ends.shapes[j[pairs]]))
        share[pairs] = np.divide(
            shared, smaller[pairs], np.ones(len(shared)), where=smaller[pairs] > 0
        )

    # A zone that proves to lie in a larger one only touches the rest, which saves cutting them.
    start_is_smaller = starts.areas[i] <= ends.areas[j]
    inner = np.where(start_is_smaller, i, len(starts.radii) + j)
    outer_shapes = np.where(start_is_smaller, ends.shapes[j], starts.shapes[i])
    x, y = np.concatenate([starts.points[:, 0], ends.points[:, 0]])[inner].T * KILOMETRE
    holds_a_point = shapely.contains_xy(outer_shapes, x, y)
    measure(holds_a_point)
    measure(~holds_a_point & ~np.isin(inner, inner[share > 1 - _SLIVER]))
    within[i, j] = np.where(share > _SLIVER, share, 0)
    nesting[i, j] = within[i, j] * np.abs(np.log(starts.radii[i] / ends.radii[j]))
    return within, nesting
