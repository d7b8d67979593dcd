"""Zones as SVG paths, in whole units of a map whose longer side is SIZE."""

from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from ticodm.arrays import Floats
from ticodm.problem.anchors import anchors
from ticodm.problem.problem import Layout

SIZE = 10_000
_TOLERANCE = 3


def zone_map(layout: Layout) -> dict[str, Any]:
    """What page/map.js draws. A point zone has no path, and equal outlines are stored once."""
    shapes = np.concatenate([layout.origin_shapes, layout.destination_shapes])
    bounds = shapely.total_bounds(shapes)
    extent = bounds[2:] - bounds[:2]
    metres = float(extent.max() or 1000) / SIZE

    def place(points: Floats) -> Floats:
        return np.rint((points - bounds[[0, 3]]) * [1, -1] / metres)

    outlines = shapely.transform(shapely.simplify(shapes, _TOLERANCE * metres), place)
    numbers: dict[str, int] = {}
    paths = [numbers.setdefault(_path(outline), len(numbers)) for outline in outlines]
    points = place(np.concatenate(anchors(layout))).astype(int).tolist()
    zones = [[path, *point] for path, point in zip(paths, points, strict=True)]
    count = len(layout.origin_shapes)
    return {
        "size": np.maximum(np.rint(extent / metres), 1).tolist(),
        "metres": metres,
        "paths": list(numbers),
        "origins": zones[:count],
        "destinations": zones[count:],
    }


def _path(outline: shapely.Geometry) -> str:
    if outline.area == 0:
        return ""
    rings = shapely.get_rings(shapely.get_parts(shapely.get_parts(outline)))
    return "".join(_ring(shapely.get_coordinates(ring).astype(int)) for ring in rings)


def _ring(points: NDArray[Any]) -> str:
    steps = " ".join(map(str, np.diff(points[:-1], axis=0).ravel().tolist()))
    return f"M{points[0, 0]} {points[0, 1]}l{steps}z".replace(" -", "-")
