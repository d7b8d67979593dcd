"""The zones of a table, where they are, and which pairs of them can have trips."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely
from numpy.typing import NDArray

from ticodm.support.arrays import Floats, Ints, Record, frozen

if TYPE_CHECKING:
    from ticodm.problem.problem import Problem


# Where a problem's zones are, and the points at which a map's lines meet them.


@dataclass(frozen=True, eq=False)
class ZoneGeometry(Record):
    """Where the zones are, in a CRS whose unit is the metre."""

    crs: str
    origin_shapes: NDArray[Any]  # Shapely polygons or points, in the problem's order
    destination_shapes: NDArray[Any]
    origin_centroids: Floats | None = None  # (zone, xy), population-weighted, if given
    destination_centroids: Floats | None = None

    @cached_property
    def straight_costs(self) -> Floats:
        """The mean distance in metres of each pair. A large problem does not store these."""
        from ticodm.geography.area import straight_costs

        return frozen(straight_costs(self.origin_shapes, self.destination_shapes))

    def series(self, origins: Sequence[str], destinations: Sequence[str]) -> tuple[Any, Any]:
        """The shapes of each side as a GeoSeries with these ids."""
        from geopandas import GeoSeries

        return (
            GeoSeries(self.origin_shapes, list(origins), crs=self.crs),
            GeoSeries(self.destination_shapes, list(destinations), crs=self.crs),
        )

    def of(self, rows: Ints | slice, columns: Ints | slice) -> "ZoneGeometry":
        """The geometry of some origins and destinations."""
        starts, ends = self.origin_centroids, self.destination_centroids
        return ZoneGeometry(
            self.crs,
            self.origin_shapes[rows],
            self.destination_shapes[columns],
            None if starts is None else starts[rows],
            None if ends is None else ends[columns],
        )


def anchors(geometry: ZoneGeometry) -> tuple[Floats, Floats]:
    """(zone, xy) of the origins and the destinations: the given centroids, else a point inside."""
    return (
        _anchors(geometry.origin_shapes, geometry.origin_centroids),
        _anchors(geometry.destination_shapes, geometry.destination_centroids),
    )


def _anchors(shapes: NDArray[Any], given: Floats | None) -> Floats:
    if given is not None:
        return given
    centres = shapely.centroid(shapes)
    inside = np.where(shapely.contains(shapes, centres), centres, shapely.point_on_surface(shapes))
    return shapely.get_coordinates(inside)


# How the table of an open area stands to the world beyond it.
#
# Such a table has the area's zones first and then external zones. It is drawn whole, as any closed
# table is, and the trips between two external zones are then left out.

OUTSIDE = "outside"


@dataclass(frozen=True, eq=False)
class Surroundings(Record):
    origins: int  # how many of the table's zones are the area's
    destinations: int
    # The last zone of each side is every place that was not listed. It sends as many trips as the
    # listed zones receive, and the other way round, so its own cell mirrors the trips among them.
    is_open: bool = False
    # The listed zones that each external zone stands for.
    origin_members: tuple[tuple[str, ...], ...] = ()
    destination_members: tuple[tuple[str, ...], ...] = ()
    # The same place with finer external zones, from which the expected table is summed, and the
    # zone of this table that each of its zones lies in.
    detail: "Problem | None" = None
    origin_groups: Ints | None = None
    destination_groups: Ints | None = None
