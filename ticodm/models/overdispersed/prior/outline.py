"""The rough outline of a region, in longitude and latitude."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
import shapely
from numpy.typing import NDArray
from pyproj import Transformer

Rings: TypeAlias = list[list[tuple[float, float]]]

_MOST_ZONES = 200
_MARGIN = 0.03  # degrees


def outline_of(shapes: Sequence[Any]) -> Rings:
    """Rings round shapes that are in degrees, with gaps closed up to a twentieth of their span."""
    hulls = shapely.convex_hull(np.asarray(shapes))
    centres = shapely.get_coordinates(shapely.centroid(hulls))
    gap = np.subtract(*np.quantile(centres, [0.95, 0.05], axis=0)).max() / 40
    grown = shapely.union_all(hulls).simplify(_MARGIN / 2).buffer(gap + _MARGIN, quad_segs=3)
    parts = shapely.get_parts(grown.buffer(-gap, quad_segs=3).simplify(_MARGIN))
    rings = [shapely.get_coordinates(part.exterior).round(2) for part in parts]
    return [[(x, y) for x, y in ring.tolist()] for ring in rings]


def share_inside(outline: Rings, shapes: NDArray[Any], crs: str) -> float:
    """The share of the shapes whose centres lie within the outline."""
    centres = shapely.centroid(shapes[:: -(-len(shapes) // _MOST_ZONES)])
    x, y = _to_degrees(crs).transform(*shapely.get_coordinates(centres).T.tolist())
    inside = [shapely.contains_xy(shapely.Polygon(ring), x, y) for ring in outline]
    return float(np.any(inside, axis=0).mean())


@lru_cache(maxsize=4)
def _to_degrees(crs: str) -> Transformer:
    return Transformer.from_crs(crs, 4326, always_xy=True)
