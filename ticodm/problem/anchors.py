"""The points at which a map's lines leave and reach each zone."""

from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from ticodm.arrays import Floats
from ticodm.problem.problem import Layout


def anchors(layout: Layout) -> tuple[Floats, Floats]:
    """(zone, xy) of the origins and the destinations: the given centroids, else a point inside."""
    return (
        _anchors(layout.origin_shapes, layout.origin_centroids),
        _anchors(layout.destination_shapes, layout.destination_centroids),
    )


def _anchors(shapes: NDArray[Any], given: Floats | None) -> Floats:
    if given is not None:
        return given
    centres = shapely.centroid(shapes)
    inside = np.where(shapely.contains(shapes, centres), centres, shapely.point_on_surface(shapes))
    return shapely.get_coordinates(inside)
