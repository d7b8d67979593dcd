"""Placing a problem's zones on the map. Only problems with zones pay for importing GeoPandas."""

from collections.abc import Sequence
from typing import Any

import geopandas as gpd
import numpy as np
import shapely

from ticodm.errors import InputError, list_some
from ticodm.files.vector import select_zones
from ticodm.geography.crs import metric_crs
from ticodm.problem.geometry import ZoneGeometry


def place_zones(
    zones: Any,
    centroids: Any,
    origins: Sequence[str],
    destinations: Sequence[str],
    notes: list[str],
) -> ZoneGeometry:
    """The shapes in metres. Without zones, the centroids stand for them."""
    ids = list(dict.fromkeys([*origins, *destinations]))
    shapes = _select(centroids if zones is None else zones, ids, notes)
    crs = metric_crs(shapes)
    sides = [list(origins), list(destinations)]
    shapes = _project(shapes, crs)
    first, second = (shapes.loc[side].to_numpy() for side in sides)
    if centroids is None:
        return ZoneGeometry(crs.to_string(), first, second)
    points = _project(_select(centroids, ids, notes), crs)
    if (others := points.geom_type != "Point").any():
        raise InputError(
            f"{centroids.attrs.get('source', '`centroids`')} must hold points, but zone "
            f"{list_some(points.index[others])} is not one. Give polygons as zones."
        )
    starts, ends = (shapely.get_coordinates(points.loc[side].to_numpy()) for side in sides)
    return ZoneGeometry(crs.to_string(), first, second, starts, ends)


def projected_zones(frame: Any, ids: list[str], crs: str, notes: list[str]) -> gpd.GeoSeries:
    """Some zones of a map, in the projection of a problem that is placed already."""
    return _project(_select(frame, ids, notes), crs)


def count_enclosed(shapes: Any) -> int:
    """How many zones have their inner point in a larger one, as in a map of two levels."""
    areas = shapely.area(shapes)
    outer, inner = shapely.STRtree(shapely.point_on_surface(shapes)).query(shapes, "contains")
    return len(np.unique(inner[areas[outer] > areas[inner]]))


def _select(frame: Any, ids: list[str], notes: list[str]) -> gpd.GeoSeries:
    if not isinstance(frame, gpd.GeoDataFrame | gpd.GeoSeries):
        raise InputError(
            f"Zones and centroids must be a GeoDataFrame or GeoSeries, not {type(frame).__name__}."
        )
    shapes = select_zones(frame, ids)
    # An earlier step may have read them, and said how.
    if not any(note.startswith("Read ") for note in frame.attrs.get("notes", ())):
        notes += shapes.attrs["notes"]
    return shapes


def _project(shapes: gpd.GeoSeries, crs: Any) -> gpd.GeoSeries:
    projected = shapes.to_crs(crs)
    if not np.isfinite(projected.total_bounds).all():
        raise InputError(
            f"{shapes.attrs['source']} has coordinates outside its coordinate reference system "
            "(CRS). Save it with its true CRS."
        )
    return projected
