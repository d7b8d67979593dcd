"""Where zones lie, how large they are and how far apart, by the rules of the shipped priors."""

from typing import TYPE_CHECKING, Any

import numpy as np
import shapely
from numpy.typing import NDArray

from ticodm.problem.space import anchors
from ticodm.support.arrays import Floats, Ints, Mask

if TYPE_CHECKING:
    from ticodm.problem.problem import Problem

# The size of each unit of cost, in metres or in seconds.
METRES = {"metres": 1.0, "kilometres": 1000.0, "miles": 1609.344}
SECONDS = {"seconds": 1.0, "minutes": 60.0}
KILOMETRE = METRES["kilometres"]

_DETOUR = 1.15  # between a straight line and a route, since a cost may be either
_FIRST_MINUTE = 0.27  # the straight kilometres of a trip of one minute
_SPEEDING_UP = 1.2  # the power of time by which distance grows: longer trips are faster
_CHEAP_RANK = 0.2  # the most of its row that is typically cheaper than an intrazonal cell


class Distances:
    """Straight-line kilometres between a problem's zones, from its map or from its costs.

    The `unit` is "map", or that of the costs. With None the costs are not converted. `zones` are
    the rows and the columns of `table`, which by default are all.
    """

    def __init__(
        self, problem: "Problem", unit: str | None, zones: tuple[Ints, Ints] | None = None
    ) -> None:
        rows, columns = zones or map(np.arange, problem.shape)
        self._cost = problem.cost
        self._unit = unit
        self._zones = np.ix_(rows, columns)
        self._map = problem.geometry if unit == "map" else None
        # On a map, the (zone, xy) kilometres of the origins and of the destinations.
        self.places = [side / KILOMETRE for side in anchors(self._map)] if self._map else []
        self._intrazonal = None if self._map else _intrazonal_cells(problem, rows, columns)

    def between(self, rows: Ints, columns: Ints) -> Floats:
        """The distance of each pair, for rows and columns that broadcast together.

        A zone's own cell has zero, since its cost is a matter of convention.
        """
        if self._intrazonal is None:
            x, y = self.places[0].T
            u, v = self.places[1].T
            return np.sqrt((x[rows] - u[columns]) ** 2 + (y[rows] - v[columns]) ** 2)
        cost = np.where(self._intrazonal[rows, columns], 0, self._cost[rows, columns])
        if self._unit in SECONDS:
            cost **= _SPEEDING_UP
            cost *= _FIRST_MINUTE / (60 / SECONDS[self._unit]) ** _SPEEDING_UP
        elif self._unit is not None:
            cost *= METRES[self._unit] / KILOMETRE / _DETOUR
        return cost

    def table(self) -> Floats:
        """(row, column): the distances between all of `zones`."""
        return self.between(*self._zones)

    def radii(self) -> list[Floats]:
        """The (zone,) radii of the origins and of the destinations, in the unit of the distances.

        A zone has that of its polygon, or else one from the distance to its nearest neighbour.
        """
        by_area = [np.zeros(count) for count in self._cost.shape]
        if self._map:
            by_area = [*map(polygon_radii, (self._map.origin_shapes, self._map.destination_shapes))]
        if all(radii.all() for radii in by_area):
            return by_area
        sides = zip(by_area, neighbour_radii(self.table()), strict=True)
        return [np.where(radii > 0, radii, fallback) for radii, fallback in sides]


def _intrazonal_cells(problem: "Problem", rows: Ints, columns: Ints) -> Mask:
    """(origin, destination): the pairs with one id at both ends, or none if that is by chance.

    Two zone systems may both count from 1. Shared ids name one zone only if those pairs are
    typically among the cheapest of their rows, within these `rows` and `columns`.
    """
    same_id = problem.space.own_zone
    cost = problem.cost
    pairs = np.argwhere(same_id[np.ix_(rows, columns)])
    ranks = [(cost[rows[i], columns] < cost[rows[i], columns[j]]).mean() for i, j in pairs]
    return same_id & bool(ranks and np.median(ranks) <= _CHEAP_RANK)


def polygon_radii(shapes: NDArray[Any]) -> Floats:
    """The radii in kilometres of circles with the areas of these shapes, and so zero for points."""
    return np.asarray(np.sqrt(shapely.area(shapes) / np.pi) / KILOMETRE)


def neighbour_radii(gaps: Floats) -> tuple[Floats, Floats]:
    """Radii of the origins and the destinations, from the (origin, destination) distances alone.

    A zone reaches two thirds of the way to its nearest neighbour. A remote destination reaches no
    further than three times the median origin.
    """
    by_row, by_column = _least_positive(gaps)
    origin_radii = np.minimum(by_row, gaps.max()) * 2 / 3
    destination_radii = np.minimum(by_column, gaps.max()) * 2 / 3
    return origin_radii, np.minimum(destination_radii, 3 * np.median(origin_radii))


def fill_zeros(cost: Floats) -> Floats:
    """A copy of the costs with each zero as half the cost to the nearest other zone.

    That cost is the geometric mean of the least in the row and the least in the column, as the
    shipped priors expect. `geography.area.fill_zero_costs` takes the lesser of the two, so the
    rules differ wherever those do, as on asymmetric costs. If all are zero, they become 1.
    """
    if not cost.any():
        return np.ones(cost.shape)
    # A row or a column of zeros takes the least cost of the whole table.
    by_row, by_column = _least_positive(cost)
    row_roots = np.sqrt(np.nan_to_num(by_row, posinf=by_row.min()))
    column_roots = np.sqrt(np.nan_to_num(by_column, posinf=by_column.min()))
    rows, columns = np.nonzero(cost == 0)
    filled = cost.copy()
    filled[rows, columns] = row_roots[rows] * column_roots[columns] / 2
    return filled


def _least_positive(gaps: Floats) -> list[Floats]:
    """The least value above zero in each row and in each column, or infinity if there is none."""
    return [gaps.min(axis, where=gaps > 0, initial=np.inf) for axis in (1, 0)]
