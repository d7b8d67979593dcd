"""Ripley's K in a window of any shape, with Ripley's isotropic edge correction."""

import numpy as np
import shapely
from scipy.spatial import KDTree

from ticodm.arrays import Floats
from ticodm.geography.spread import triangulate

_DIRECTIONS = np.exp(2j * np.pi * (np.arange(72) + 0.5) / 72)
_RINGS = 16
_RINGS_AT_ONCE = 4096


def ring_radii(radius: float) -> Floats:
    """Evenly spaced radii up to `radius`, close enough together for `local_k`."""
    return np.linspace(0, radius, _RINGS + 1)[1:]


def local_k(
    centres: Floats,
    points: Floats,
    window: shapely.Geometry,
    radii: Floats,
    *,
    corrected: bool = True,
) -> Floats:
    """K at each of `centres`, which are among `points`, as (centre, radius). Its mean is K.

    K(r) is the number of other points within r, over the density; a random pattern gives πr².
    The correction divides the count in each ring by the share of the ring inside the window.
    """
    tree = KDTree(points)
    within = np.column_stack([tree.query_ball_point(centres, r, return_length=True) for r in radii])
    rings = np.diff(within, axis=1, prepend=1).astype(float)
    if corrected:
        rings /= np.maximum(_rings_inside(centres, window, radii), 1 / len(_DIRECTIONS))
    return rings.cumsum(1) * window.area / max(len(points) - 1, 1)


def disc_share(centres: Floats, window: shapely.Geometry, radius: float) -> Floats:
    """The share of the disc around each centre that lies inside the window."""
    discs = shapely.buffer(shapely.points(centres), radius, quad_segs=16)
    shapely.prepare(window)
    shares = np.ones(len(discs))
    cut = ~shapely.contains(window, discs)
    shares[cut] = shapely.area(shapely.intersection(discs[cut], window)) / shapely.area(discs[cut])
    return shares


def random_points(rng: np.random.Generator, window: shapely.Geometry, count: int) -> Floats:
    """`count` independent, uniform points in the window."""
    corners, areas = triangulate(window)
    chosen = corners[rng.choice(len(areas), count, p=areas / areas.sum())]
    return np.einsum("pc,pcx->px", rng.dirichlet(np.ones(3), count), chosen)


def thin(points: Floats, most: int) -> Floats:
    """At most `most` of the points, evenly spaced through the list."""
    return points[np.linspace(0, len(points) - 1, min(most, len(points))).round().astype(int)]


def _rings_inside(centres: Floats, window: shapely.Geometry, radii: Floats) -> Floats:
    middles = np.sqrt((radii**2 + np.append(0, radii[:-1]) ** 2) / 2)
    boundary = window.boundary
    shapely.prepare([window, boundary])
    clearance = shapely.distance(boundary, shapely.points(centres))
    rows, rings = np.nonzero(clearance[:, None] < middles)
    shares = np.ones((len(centres), len(radii)))
    for first in range(0, len(rows), _RINGS_AT_ONCE):
        row, ring = rows[first : first + _RINGS_AT_ONCE], rings[first : first + _RINGS_AT_ONCE]
        probes = (centres[row] @ (1, 1j))[:, None] + middles[ring, None] * _DIRECTIONS
        shares[row, ring] = shapely.contains_xy(window, probes.real, probes.imag).mean(1)
    return shares
