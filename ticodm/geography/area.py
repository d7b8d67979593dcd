"""The study area in metres: its zones, its projection, and straight-line distances."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from numpy.typing import NDArray
from pyproj import CRS, Proj
from pyproj.exceptions import ProjError
from scipy.spatial.distance import cdist

from ticodm.errors import InputError
from ticodm.files.vector import load_shapes, save_shapes
from ticodm.remarks import Remark
from ticodm.support.arrays import Floats

_MOST_DISTORTION = 0.005  # of scale, in a projection that is taken as true
_SMALLEST_AREA = 2e-4  # degrees across, or about 20 metres

# The kinds of facility: those of origins and of destinations.
KINDS = ("home", "work")
NOUNS = {"home": "homes", "work": "workplaces"}
# Neighbouring zones rarely meet exactly; gaps narrower than twice this many metres are closed.
_SEAM = 1.0

# Steps of the R2 sequence, which covers the unit square evenly at every length.
_R2_STEPS = np.array([0.7548776662466927, 0.5698402909980532])
_MOST_CANDIDATES = 2**18  # points tried in the bounding box of a thin shape

_POINTS_PER_ZONE = 64
# Beyond this many summed radii, a second-order expansion is within 0.5% of the mean over points.
_NEAR = 2.5


@dataclass(frozen=True)
class StudyArea:
    """Zone shapes indexed by id. Homes belong to origins and workplaces to destinations."""

    origins: gpd.GeoSeries
    destinations: gpd.GeoSeries
    notes: tuple[str, ...] = ()

    @property
    def crs(self) -> CRS:
        """The coordinate system, which counts in metres."""
        return self.origins.crs

    @cached_property
    def shapes(self) -> gpd.GeoSeries:
        """Every zone once."""
        both = pd.concat([self.origins, self.destinations])
        return both[~pd.MultiIndex.from_arrays([both.index, both.to_wkb()]).duplicated()]

    @cached_property
    def outline(self) -> shapely.Geometry:
        """The land that the zones cover together; empty if they are points."""
        grown = self.shapes[self.shapes.area > 0].union_all().buffer(_SEAM, join_style="mitre")
        outline = grown.buffer(-_SEAM, join_style="mitre")
        shapely.prepare(outline)
        return outline

    def zones(self, kind: str) -> gpd.GeoSeries:
        """The zones that facilities of this kind belong to."""
        return self.origins if kind == "home" else self.destinations

    @property
    def remarks(self) -> tuple[Remark, ...]:
        """The notes by kind: the last names the projection, and the others how the map was read."""
        readings = (Remark(note, "reading") for note in self.notes[:-1])
        return (*readings, *map(Remark, self.notes[-1:]))

    def bounds(self, buffer: float) -> shapely.Polygon:
        """The rectangle that holds the zones and `buffer` metres around them."""
        return shapely.box(*(self.shapes.total_bounds + buffer * np.array([-1, -1, 1, 1])))


def study_area(
    origins: gpd.GeoSeries,
    destinations: gpd.GeoSeries,
    source: str = "The zones",
    notes: Iterable[str] = (),
) -> StudyArea:
    """Project both sets of zones to one metric CRS, and mend shapes that cross themselves.

    `source` names the origins in a refusal, and `notes` say how the shapes were read.
    """
    crs = metric_crs(origins, source)
    sides = [zones.geometry.to_crs(crs).force_2d() for zones in (origins, destinations)]
    for side in sides:
        broken = ~side.is_valid
        side[broken] = shapely.make_valid(side[broken], method="structure", keep_collapsed=False)
        side.index = side.index.astype(str).rename(None)
    return StudyArea(
        sides[0],
        sides[1],
        notes=(
            *dict.fromkeys(notes),
            f"Distances are measured in {_crs_name(crs)}.",
        ),
    )


def save_area(area: StudyArea, path: str | Path) -> None:
    """Write the area as GeoParquet."""
    frame = gpd.GeoDataFrame(geometry=pd.concat([area.origins, area.destinations]))
    save_shapes(frame, {"origins": len(area.origins), "notes": area.notes}, path)


def load_area(path: str | Path) -> StudyArea:
    """Read what `save_area` wrote."""
    frame, facts = load_shapes(path)
    shapes = frame.geometry
    origins = facts["origins"]
    return StudyArea(shapes.iloc[:origins], shapes.iloc[origins:], tuple(facts["notes"]))


# Choosing a coordinate system in which distances are metres on the ground


def metric_crs(zones: gpd.GeoSeries | gpd.GeoDataFrame, source: str = "The zones") -> CRS:
    """The zones' own CRS if it is true to scale there, else UTM, else one centred on them.

    Web Mercator counts in metres but stretches Britain by 60%, so the unit alone does not decide.
    `source` names the zones in a refusal.
    """
    longitudes, latitudes = _checked_degrees(zones, source)
    longitude, latitude = _centre(longitudes, latitudes)
    utm = (32601 if latitude >= 0 else 32701) + int((longitude + 180) // 6) % 60
    for candidate in (zones.crs, CRS.from_epsg(utm)):
        if _true_to_scale(candidate, longitudes, latitudes):
            return candidate
    return CRS(proj="aeqd", lon_0=round(longitude, 3), lat_0=round(latitude, 3), datum="WGS84")


def _checked_degrees(zones: gpd.GeoSeries | gpd.GeoDataFrame, source: str) -> tuple[Floats, Floats]:
    """The longitude and latitude of a point in each zone. A missing or wrong CRS is refused."""
    if zones.crs is None or zones.crs.geodetic_crs is None:
        raise InputError(
            f"{source}: no coordinate system (CRS) is given, so distances cannot be measured. "
            "Save the zones with their CRS; a Shapefile needs its .prj file."
        )
    points = zones.geometry.representative_point().to_crs(4326)
    longitudes, latitudes = points.x.to_numpy(), points.y.to_numpy()
    if not (len(points) and (np.abs(longitudes) <= 360).all() and (np.abs(latitudes) <= 90).all()):
        raise InputError(
            f"{source}: some shapes are empty, or their coordinates do not fit the declared "
            f"coordinate system ({zones.crs.name}). Save the zones with the CRS they were drawn in."
        )
    _check_scale(zones, source)
    return longitudes, latitudes


def _check_scale(zones: gpd.GeoSeries | gpd.GeoDataFrame, source: str) -> None:
    """Refuse zones whose coordinates are degrees although their CRS is a projected one.

    They would make a study area of a few metres, near the origin of that CRS.
    """
    bounds = zones.total_bounds
    reach = np.sort(np.abs(bounds).reshape(2, 2).max(0))
    if len(zones) < 2 or not np.ptp(bounds.reshape(2, 2), axis=0).any():
        return
    box = gpd.GeoSeries.from_xy(bounds[::2], bounds[1::2], crs=zones.crs).to_crs(4326)
    is_tiny = max(np.ptp(box.x), np.ptp(box.y)) < _SMALLEST_AREA
    if is_tiny or (zones.crs.is_projected and (reach <= (90, 180)).all()):
        code = zones.crs.to_authority()
        raise InputError(
            f"{source}: in its coordinate system (CRS), {zones.crs.name}"
            f"{' (' + ':'.join(code) + ')' if code else ''}, all the zones lie within a few "
            "metres. Its coordinates seem to be degrees: save it with its true CRS, such as "
            "EPSG:4326."
        )


def _centre(longitudes: Floats, latitudes: Floats) -> tuple[float, float]:
    """The mean longitude and latitude, in degrees."""
    # A circular mean, for places that straddle the 180th meridian.
    direction = np.exp(1j * np.radians(longitudes)).mean()
    return float(np.angle(direction, deg=True)), float(latitudes.mean())


def _true_to_scale(crs: CRS, longitudes: Floats, latitudes: Floats) -> bool:
    """Whether a CRS counts in metres and hardly distorts lengths at these places (Tissot)."""
    if not crs.is_projected or crs.axis_info[0].unit_conversion_factor != 1:
        return False
    try:
        factors = Proj(crs).get_factors(longitudes, latitudes)
    except ProjError:
        return False
    scales = np.array([factors.tissot_semimajor, factors.tissot_semiminor])
    return bool((np.abs(scales - 1) <= _MOST_DISTORTION).all())


def _crs_name(crs: CRS) -> str:
    """A CRS's name for a message. One with no name is taken to be centred on the zones."""
    return "a projection centred on the zones" if crs.name == "unknown" else crs.name


# Points in zones, and straight-line distances between zones


def straight_costs(origin_shapes: Any, destination_shapes: Any) -> Floats:
    """The mean distance in metres between points spread over each origin and each destination.

    Shapes are two GeoSeries in any CRS, or two sequences of geometries already in metres.
    Every cost is positive: see `fill_zero_costs` for zones given as points.
    """
    if hasattr(origin_shapes, "crs"):
        crs = metric_crs(origin_shapes)
        origin_shapes = origin_shapes.geometry.to_crs(crs)
        destination_shapes = destination_shapes.geometry.to_crs(crs)
    starts = spread_points(np.asarray(origin_shapes), _POINTS_PER_ZONE)
    ends = spread_points(np.asarray(destination_shapes), _POINTS_PER_ZONE)
    end_moments = _moments(ends)
    costs = np.empty((len(starts), len(ends)))
    for row, points in zip(costs, starts, strict=True):
        row[:] = _mean_distances(points, ends, *end_moments)
    return fill_zero_costs(costs)


def fill_zero_costs(costs: Floats) -> Floats:
    """Replace each zero cost by half the least other cost in its row or column.

    This is the nearest-neighbour rule for intrazonal costs. With no other cost, it gives 1.
    `problem.distances.fill_zeros` takes the geometric mean of the row's least and the column's, so
    the rules differ wherever those do, as on asymmetric costs.
    """
    zero = costs < 1e-6
    if not zero.any():
        return costs
    filled = np.where(zero, np.inf, costs)
    rows, columns = np.nonzero(zero)
    nearest = np.minimum(filled.min(1)[rows], filled.min(0)[columns])
    filled[rows, columns] = np.where(np.isfinite(nearest), nearest / 2, 1.0)
    return filled


def spread_points(shapes: NDArray[Any], count: int) -> Floats:
    """`count` evenly spread points in each shape, as (zone, point, xy), with no randomness.

    A shape with no area gives one point of its own, repeated.
    """
    return np.stack([_spread(shape, count) for shape in shapes])


def triangulate(polygon: shapely.Geometry) -> tuple[Floats, Floats]:
    """The constrained Delaunay triangles of a polygon, (triangle, corner, xy), and their areas."""
    triangles = shapely.get_parts(shapely.constrained_delaunay_triangles(polygon))
    return shapely.get_coordinates(triangles).reshape(-1, 4, 2)[:, :3], shapely.area(triangles)


def _spread(shape: shapely.Geometry, count: int) -> Floats:
    """(point, xy): the first `count` points of the R2 sequence that fall inside the shape."""
    left, bottom, right, top = shape.bounds
    candidates = 4 * count
    while shape.area > 0 and candidates <= max(_MOST_CANDIDATES, 64 * count):
        unit = (0.5 + np.arange(candidates)[:, None] * _R2_STEPS) % 1
        points = (left, bottom) + unit * (right - left, top - bottom)
        inside = points[shapely.contains_xy(shape, points[:, 0], points[:, 1])]
        if len(inside) >= count:
            return inside[:count]
        candidates *= 4
    return np.repeat(shapely.get_coordinates(shape.representative_point()), count, axis=0)


def _moments(points: Floats) -> tuple[Floats, Floats]:
    """The mean (zone, xy) and the covariance (zone, 2, 2) of points (zone, point, xy)."""
    centres = points.mean(1)
    offsets = points - centres[:, None]
    return centres, np.einsum("zpa,zpb->zab", offsets, offsets) / points.shape[1]


def _mean_distances(points: Floats, ends: Floats, centres: Floats, covariances: Floats) -> Floats:
    """The mean distance from one origin's `points` to each destination's `ends` (zone, point, xy).

    Near zones average every pair of points. Far ones use a second-order Taylor expansion in the
    destinations' `centres` and `covariances`.
    """
    centre, covariance = _moments(points[None])
    gaps = centres - centre
    spread = covariances + covariance
    distances = np.hypot(gaps[:, 0], gaps[:, 1])
    variance = spread[:, 0, 0] + spread[:, 1, 1]
    near = distances <= _NEAR * np.sqrt(2 * variance)
    distances[near] = 1.0
    along = np.einsum("za,zab,zb->z", gaps, spread, gaps) / distances**2
    row = distances + (variance - along) / (2 * distances)
    row[near] = (
        cdist(points, ends[near].reshape(-1, 2)).mean(0).reshape(-1, _POINTS_PER_ZONE).mean(1)
    )
    return row
