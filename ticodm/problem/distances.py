"""Where zones lie, how large they are and how far apart, by the rules of the shipped priors."""

from typing import TYPE_CHECKING, Any

import numpy as np
import shapely
from numpy.typing import NDArray

from ticodm.problem.space import anchors
from ticodm.support.arrays import Floats, Ints, Mask

if TYPE_CHECKING:
    from ticodm.problem.problem import Problem

METRES = {"metres": 1.0, "kilometres": 1000.0, "miles": 1609.344}
SECONDS = {"seconds": 1.0, "minutes": 60.0}
KILOMETRE = METRES["kilometres"]

_DETOUR = 1.15  # between a straight line and a route, since a cost may be either
_FIRST_MINUTE, _SPEEDING_UP = 0.27, 1.2  # kilometres, and a power: longer trips are faster
_CHEAP_RANK = 0.2


class Distances:
    """Kilometres on the map if the `unit` is "map", or from costs in it. None keeps the costs."""

    def __init__(
        self, problem: "Problem", unit: str | None, zones: tuple[Ints, Ints] | None = None
    ) -> None:
        rows, columns = zones or map(np.arange, problem.shape)
        self._cost, self._unit, self._zones = problem.cost, unit, np.ix_(rows, columns)
        self._map = problem.geometry if unit == "map" else None
        self.places = [side / KILOMETRE for side in anchors(self._map)] if self._map else []
        self._own = None if self._map else _own_cells(problem, rows, columns)

    def between(self, rows: Ints, columns: Ints) -> Floats:
        """For any pairs. A zone's own cell has zero, since its cost is a matter of convention."""
        if self._own is None:
            (x, y), (u, v) = (side.T for side in self.places)
            return np.sqrt((x[rows] - u[columns]) ** 2 + (y[rows] - v[columns]) ** 2)
        cost = np.where(self._own[rows, columns], 0, self._cost[rows, columns])
        if self._unit in SECONDS:
            cost **= _SPEEDING_UP
            cost *= _FIRST_MINUTE / (60 / SECONDS[self._unit]) ** _SPEEDING_UP
        elif self._unit is not None:
            cost *= METRES[self._unit] / KILOMETRE / _DETOUR
        return cost

    def table(self) -> Floats:
        """Between all of `zones`."""
        return self.between(*self._zones)

    def radii(self) -> list[Floats]:
        """Of the origins and the destinations: from their polygons, or else their neighbours."""
        found = [np.zeros(count) for count in self._cost.shape]
        if self._map:
            found = [*map(polygon_radii, (self._map.origin_shapes, self._map.destination_shapes))]
        others = found if all(map(np.all, found)) else neighbour_radii(self.table())
        return [np.where(own > 0, own, other) for own, other in zip(found, others, strict=True)]


def _own_cells(problem: "Problem", rows: Ints, columns: Ints) -> Mask:
    """Two zone systems may both count from 1. Shared ids name one zone if its trips are short."""
    own, cost = problem.space.own_zone, problem.cost
    pairs = np.argwhere(own[np.ix_(rows, columns)])
    ranks = [(cost[rows[i], columns] < cost[rows[i], columns[j]]).mean() for i, j in pairs]
    return own & bool(ranks and np.median(ranks) <= _CHEAP_RANK)


def polygon_radii(shapes: NDArray[Any]) -> Floats:
    """The kilometres of circles of the same areas, and so zero for points."""
    return np.asarray(np.sqrt(shapely.area(shapes) / np.pi) / KILOMETRE)


def neighbour_radii(gaps: Floats) -> tuple[Floats, Floats]:
    """A zone reaches two thirds of the way to its nearest neighbour, unless it is remote."""
    starts, ends = (np.minimum(side, gaps.max()) * 2 / 3 for side in _nearest_others(gaps))
    return starts, np.minimum(ends, 3 * np.median(starts))


def fill_zeros(cost: Floats) -> Floats:
    """Replace zeros by half the cost to the nearest other zone: the geometric mean of both ends."""
    if not cost.any():
        return np.ones(cost.shape)
    starts, ends = (np.sqrt(np.nan_to_num(x, posinf=x.min())) for x in _nearest_others(cost))
    filled, (i, j) = cost.copy(), np.nonzero(cost == 0)
    filled[i, j] = starts[i] * ends[j] / 2
    return filled


def _nearest_others(gaps: Floats) -> list[Floats]:
    return [gaps.min(axis, where=gaps > 0, initial=np.inf) for axis in (1, 0)]
