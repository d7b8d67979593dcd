"""How the trips between two zones spread over bands of distance or cost."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import shapely
from scipy.special import ndtr

from ticodm.problem.distances import KILOMETRE, Distances, neighbour_radii, polygon_radii
from ticodm.problem.geometry import anchors
from ticodm.problem.merging import summing
from ticodm.problem.observations.fitted import FIGURES
from ticodm.support.arrays import Floats

if TYPE_CHECKING:
    from ticodm.problem.problem import Problem

_DECAY = 2.0  # of trips with distance, to weigh the members of a merged zone
_ROUNDING = 1e-6  # a cost on an edge stays on it in single precision or another unit


class Spread(NamedTuple):
    """A trip's length is lognormal. Each figure is a multiple of the zones' combined radius."""

    floor: float  # the median length between zones with the same centre
    width: float  # the standard deviation of the length between distant zones
    near: float  # the distance within which the spread of the log length stops growing

    def chances(self, gaps: Floats, radii: Floats, edges: Floats) -> Floats:
        """The share of each pair's trips in each band, stacked. `edges` lie between the bands."""
        radii = np.maximum(radii, 1e-9 * edges[0])
        middle = np.log(np.hypot(gaps, self.floor * radii))
        width = self.width * radii / np.hypot(gaps, self.near * radii)
        below = ndtr(np.subtract.outer(np.log(edges), middle) / width)
        return np.diff(below, axis=0, prepend=0, append=1)


_SPREADS = {each: Spread(**FIGURES.bands(has_centres=each).spread) for each in (True, False)}


def has_centres(problem: "Problem") -> bool:
    return problem.geometry is not None and problem.geometry.origin_centroids is not None


def band_chances(problem: "Problem", edges: Floats, *, on_map: bool, are_bins: bool) -> Floats:
    """(band, origin of the area, destination). Edges are metres `on_map`, and else costs.

    If the bands `are_bins`, all the trips of a pair are in the band of its cost.
    """
    around, rows = problem.surroundings, problem.inside[0]
    fine = around.detail if around and around.detail else problem
    gaps, radii = _gaps_and_radii(fine, rows, on_map=on_map)
    if are_bins:
        bins = np.searchsorted(edges * (1 - _ROUNDING), fine.cost[rows], "right")
        chances = np.equal.outer(np.arange(len(edges) + 1), bins).astype(float)
    else:
        chances = _SPREADS[on_map and has_centres(problem)].chances(gaps, radii, edges)
    if around is None or around.destination_groups is None:
        return chances
    sizes = 1.0 if fine.destination_sizes is None else fine.destination_sizes + 1e-3
    weights, merge = (
        sizes / np.hypot(gaps, radii + 1e-9) ** _DECAY,
        summing(around.destination_groups).T,
    )
    return np.stack([(each * weights) @ merge for each in chances]) / (weights @ merge)


def listed_reach(problem: "Problem", *, on_map: bool) -> Floats:
    """How far a trip from each of the area's origins can go without leaving the listed zones."""
    around, rows, geometry = problem.surroundings, problem.inside[0], problem.geometry
    if around is None or not around.is_open:
        return np.full(rows.stop, np.inf)
    if not on_map or geometry is None:
        # With no map, the furthest listed zone suggests how near the other edge is.
        furthest = (around.detail or problem).cost[rows, :-1].max(1)
        return np.maximum(furthest.max() - furthest, 0)
    shapes = geometry.destination_shapes[:-1]
    whole = shapely.GeometryCollection(list(shapes)).convex_hull
    if around.detail is None and shapely.area(shapes).all():
        # Slivers between neighbours and lakes are not the edge.
        gap = 0.05 * np.sqrt(np.median(shapely.area(shapes)))
        parts = shapely.get_parts(shapely.union_all(shapely.buffer(shapes, gap)))
        whole = shapely.multipolygons(shapely.polygons(shapely.get_exterior_ring(parts)))
    edge = whole.boundary if whole.area else whole
    return np.asarray(shapely.distance(shapely.points(anchors(geometry)[0][rows]), edge))


def _gaps_and_radii(problem: "Problem", rows: slice, *, on_map: bool) -> tuple[Floats, Floats]:
    """How far apart the zones are, and their combined radius, in metres or in costs."""
    zones, cost = (np.arange(rows.stop), np.arange(problem.shape[1])), problem.cost[rows]
    gaps = Distances(problem, "map" if on_map else None, zones).table()
    if on_map and (shapes := problem.geometry):
        starts, ends = map(polygon_radii, (shapes.origin_shapes[rows], shapes.destination_shapes))
        radii = np.hypot.outer(*((starts, ends) if starts[0] or ends[0] else neighbour_radii(gaps)))
        return KILOMETRE * gaps, KILOMETRE * radii
    # A cost within a zone that the user gave is a mean length already.
    radii = np.hypot.outer(*neighbour_radii(gaps))
    return gaps, np.where(cost > gaps, cost / _SPREADS[False].floor, radii)
