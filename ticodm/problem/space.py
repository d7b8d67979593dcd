"""The space of a table: its origins, destinations and layers, and which pairs can have trips.

An open area is a table with more zones. The area's own come first and external zones follow. The
table is drawn whole, and the trips between two external zones are then left out of the result.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from ticodm.support.arrays import Floats, Ints, Mask, frozen
from ticodm.support.clock import Period

OUTSIDE = "outside"  # the id of the zone for all unlisted places, and the start of any external id
ALL_TRIPS = "all"  # the one segment of a table that is not split


@dataclass(frozen=True)
class Zones:
    """The origins or the destinations of a table: the area's own zones, then any external ones.

    An external zone stands for some of the zones that the user listed, which are its members. One
    with no members is `outside`: it comes last, and stands for every place that was not listed. It
    sends as many trips as the listed zones receive, and receives as many as they send, so its own
    cell only mirrors the trips among them.
    """

    ids: tuple[str, ...]
    members: tuple[tuple[str, ...], ...] = ()  # of each external zone

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def internal(self) -> int:
        """How many of the zones are the area's own."""
        return len(self.ids) - len(self.members)

    @property
    def listed(self) -> int:
        """How many of the zones are real places with real costs: all but `outside`."""
        return len(self.ids) - self.members.count(())

    @property
    def first_members(self) -> list[str]:
        """An id that the user knows for each zone: its own, or that of its first member."""
        external = (members[0] if members else OUTSIDE for members in self.members)
        return [*self.ids[: self.internal], *external]

    @property
    def places(self) -> dict[str, int]:
        """The row or column of each zone that the user listed, by its id."""
        places = {zone: place for place, zone in enumerate(self.ids[: self.internal])}
        for place, members in enumerate(self.members, self.internal):
            places |= dict.fromkeys(members, place)
        return places


@dataclass(frozen=True, eq=False)
class Space:
    """The cells of a table, origin × destination × layer.

    A layer is one segment in one period, and a segment is a mode, a class of vehicle or a type of
    person. The models draw the sum over the layers, and a later stage splits it.
    """

    origins: Zones
    destinations: Zones
    segments: tuple[str, ...] = (ALL_TRIPS,)
    support: Mask | None = None  # (origin, destination): can it have trips? None allows every pair
    # Why a pair is out of the support, as (origin, destination). Both reasons may hold, or neither,
    # as for a pair with an end that is estimated at zero. A scenario can lift all but a ban.
    no_route: Mask | None = None  # no route joins it, so its cost only stands in; None marks none
    bans: Mask | None = None  # the user's rule forbids it; None marks all that are out but routed
    periods: tuple[Period, ...] = ()  # no two share a minute; with none, the table is not timed

    @classmethod
    def between(
        cls, origins: Iterable[str], destinations: Iterable[str], support: Mask | None = None
    ) -> "Space":
        """The space of a closed area with these zone ids and one layer."""
        return cls(Zones(tuple(origins)), Zones(tuple(destinations)), support=support)

    @property
    def sides(self) -> tuple[Zones, Zones]:
        """The origins and the destinations, indexed by the table's axis."""
        return self.origins, self.destinations

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.origins), len(self.destinations)

    @property
    def layer_shape(self) -> tuple[int, int]:
        """The numbers of periods and of segments, which are one where the table has none."""
        return len(self.periods) or 1, len(self.segments)

    @property
    def allowed(self) -> Mask:
        """(origin, destination): the support, as a read-only array even if it allows every pair."""
        return np.broadcast_to(True if self.support is None else self.support, self.shape)

    @property
    def forbidden(self) -> Mask:
        """(origin, destination): the pairs that are out of the support by the user's own rule."""
        if self.bans is not None:
            return self.bans
        return ~self.allowed if self.no_route is None else ~self.allowed & ~self.no_route

    @property
    def inside(self) -> tuple[slice, slice]:
        """The rows and the columns of the area's own zones."""
        return slice(0, self.origins.internal), slice(0, self.destinations.internal)

    @property
    def listed(self) -> tuple[slice, slice]:
        """The rows and the columns whose places and costs are real: all but those of `outside`."""
        return slice(0, self.origins.listed), slice(0, self.destinations.listed)

    @property
    def has_external_zones(self) -> bool:
        return bool(self.origins.members or self.destinations.members)

    @property
    def has_outside(self) -> bool:
        """Whether the last zone of each side stands for all the places that were not listed."""
        return self.origins.listed < len(self.origins)

    def external_ends(self, rows: Ints, columns: Ints) -> Ints:
        """How many ends of each of these pairs are external zones: 0, 1 or 2."""
        starts_outside = rows >= self.origins.internal
        ends_outside = columns >= self.destinations.internal
        return np.add(starts_outside, ends_outside, dtype=np.int8)

    def reports(self, rows: Ints, columns: Ints) -> Mask:
        """Whether the result holds each of these pairs, which it does if an end is in the area."""
        return self.external_ends(rows, columns) < 2

    @property
    def reported(self) -> Mask:
        """(origin, destination): the pairs that the result holds."""
        return self.reports(*np.indices(self.shape, sparse=True))

    @property
    def own_zone(self) -> Mask:
        """(origin, destination): the intrazonal pairs, whose two ends have the same id."""
        columns = {zone: column for column, zone in enumerate(self.destinations.ids)}
        column_of_origin = np.array([columns.get(zone, -1) for zone in self.origins.ids])
        return np.equal.outer(column_of_origin, np.arange(len(self.destinations)))

    @property
    def diagonal(self) -> Mask:
        """(origin, destination): the intrazonal pairs that the result holds, the area's own."""
        return self.own_zone & self.reported


@dataclass(frozen=True, eq=False)
class ZoneGeometry:
    """Where the zones are, in a CRS whose unit is the metre."""

    crs: str
    origin_shapes: NDArray[Any]  # Shapely polygons or points, in the problem's order
    destination_shapes: NDArray[Any]
    origin_centroids: Floats | None = None  # (zone, xy), population-weighted, if given
    destination_centroids: Floats | None = None

    @cached_property
    def straight_costs(self) -> Floats:
        """(origin, destination): the mean straight-line distance between the shapes, in metres."""
        from ticodm.geography.area import straight_costs

        return frozen(straight_costs(self.origin_shapes, self.destination_shapes))

    def series(self, origins: Sequence[str], destinations: Sequence[str]) -> tuple[Any, Any]:
        """The shapes of the origins and of the destinations, as two GeoSeries with these ids."""
        from geopandas import GeoSeries

        return (
            GeoSeries(self.origin_shapes, list(origins), crs=self.crs),
            GeoSeries(self.destination_shapes, list(destinations), crs=self.crs),
        )

    def of(self, rows: Ints | slice, columns: Ints | slice) -> "ZoneGeometry":
        """The geometry of only these origins and destinations."""
        return ZoneGeometry(
            self.crs,
            self.origin_shapes[rows],
            self.destination_shapes[columns],
            None if self.origin_centroids is None else self.origin_centroids[rows],
            None if self.destination_centroids is None else self.destination_centroids[columns],
        )


def anchors(geometry: ZoneGeometry) -> tuple[Floats, Floats]:
    """A point for each origin and for each destination, as two (zone, xy) arrays in metres."""
    return (
        _anchors(geometry.origin_shapes, geometry.origin_centroids),
        _anchors(geometry.destination_shapes, geometry.destination_centroids),
    )


def _anchors(shapes: NDArray[Any], centroids: Floats | None) -> Floats:
    """(zone, xy): the user's centroids if there are any, or else a point within each shape."""
    if centroids is not None:
        return centroids
    centres = shapely.centroid(shapes)
    inside = np.where(shapely.contains(shapes, centres), centres, shapely.point_on_surface(shapes))
    return shapely.get_coordinates(inside)
