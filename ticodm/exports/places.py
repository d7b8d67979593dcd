"""Where in its zone an agent lives or works."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from numpy.random import Generator
from numpy.typing import NDArray

from ticodm.arrays import Floats, Ints
from ticodm.geography.spread import triangulate

# For each zone, in the problem's order, a row of x, y and weight for each of its facilities.
Sites = Sequence[Floats]


@dataclass(frozen=True)
class Places:
    """Weighted triangles, zone after zone. A facility is a triangle whose corners coincide."""

    corners: Floats  # (triangle, corner, xy)
    reach: Floats  # the zone's index, plus the share of its weight up to this triangle
    last: Ints  # each zone's last triangle

    def draw(self, rng: Generator, zones: Ints) -> Floats:
        """A random point in each of these zones, as (point, xy)."""
        found = np.searchsorted(self.reach, zones + rng.random(len(zones)), side="right")
        corners = self.corners[np.minimum(found, self.last[zones])]
        steps = rng.random((len(zones), 2))
        # The far half of the parallelogram folds back onto the triangle.
        steps = np.where(steps.sum(1, keepdims=True) > 1, 1 - steps, steps)
        return corners[:, 0] + np.einsum("ps,psx->px", steps, corners[:, 1:] - corners[:, :1])


def find_places(shapes: NDArray[Any], sites: Sites | None = None) -> Places:
    """Each zone's facilities by weight or, if it has none, its whole area evenly."""
    corners, reach = [], []
    for zone, shape in enumerate(shapes):
        own = sites[zone] if sites else np.empty((0, 3))
        triangles, weights = _points(own) if len(own) else _triangles(shape)
        corners.append(triangles)
        running = weights.cumsum()
        reach.append(zone + running / running[-1])
    last = np.cumsum([len(triangles) for triangles in corners]) - 1
    return Places(np.concatenate(corners), np.concatenate(reach), last)


def _points(sites: Floats) -> tuple[Floats, Floats]:
    return np.repeat(sites[:, None, :2], 3, axis=1), sites[:, 2]


def _triangles(shape: shapely.Geometry) -> tuple[Floats, Floats]:
    land = shapely.make_valid(shape, method="structure", keep_collapsed=False)
    if land.area == 0:
        point = shape.representative_point()
        return _points(np.array([[point.x, point.y, 1.0]]))
    return triangulate(land)
