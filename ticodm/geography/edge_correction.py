"""Edge correction: a factor on the costs of each zone at the edge of the study area."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from ticodm.errors import InputError, list_some
from ticodm.geography.area import KINDS, NOUNS, StudyArea, triangulate
from ticodm.geography.facilities import Facilities, read_factor_file
from ticodm.geography.settings import EdgeSettings
from ticodm.support.arrays import Floats

# A zone is on the outline if it runs along it; meeting it at a corner is not enough.
_TOUCHING = 1.0  # metres
_SHORTEST_STRETCH = 10.0  # metres
_CENTRES_PER_ZONE = 200  # the most facilities of a zone at which K is measured
# Points round the unit circle, as complex numbers, at which a ring is tested against the window.
_DIRECTIONS = np.exp(2j * np.pi * (np.arange(72) + 0.5) / 72)
_RINGS = 16  # in a disc
_RINGS_AT_ONCE = 4096


@dataclass(frozen=True)
class EdgeFactors:
    """What each origin's row and each destination's column of costs is multiplied by."""

    origins: pd.Series
    destinations: pd.Series
    method: str
    notes: tuple[str, ...] = ()


def edge_factors(
    area: StudyArea,
    facilities: Facilities,
    settings: EdgeSettings,
    *,
    file: str | Path | None = None,
) -> EdgeFactors:
    """The factors of the chosen method; zones that it does not correct get 1.

    `file` holds the factors of the method "file", and no other method reads it.
    """
    unknown = sorted(set(settings.uncorrected) - set(area.shapes.index))
    if unknown:
        raise InputError(
            f"The edge correction lists {list_some(unknown)} as uncorrected, but the study has "
            "no such zone. Correct the id, in quotes if it starts with a zero, or remove it."
        )
    sides, notes = [], []
    for kind in KINDS:
        factors = pd.Series(1.0, index=area.zones(kind).index)
        if settings.method != "none":
            zones = _corrected_zones(area, kind, settings).difference(settings.uncorrected)
            corrected, remarks = _factors(area, facilities, kind, zones, settings, file)
            factors.loc[zones] = corrected.loc[zones]
            notes += [_summary(factors, len(zones), kind, settings), *remarks]
        sides.append(factors)
    return EdgeFactors(sides[0], sides[1], settings.method, tuple(notes))


def apply_edge_factors(matrix: pd.DataFrame, factors: EdgeFactors) -> pd.DataFrame:
    """Multiply each cost by the factors of its origin and its destination."""
    rows, columns = factors.origins.loc[matrix.index], factors.destinations.loc[matrix.columns]
    return matrix * np.outer(rows, columns)


def points_in_area(area: StudyArea, facilities: Facilities, kind: str) -> Floats:
    """(point, xy): the homes or workplaces inside the outline, which Ripley's K is measured on."""
    points = facilities.of_kind(kind)[["x", "y"]].to_numpy()
    in_a_zone = facilities.of_kind(kind)["zone"].notna().to_numpy()
    return points[in_a_zone | shapely.contains_xy(area.outline, *points.T)]


def _corrected_zones(area: StudyArea, kind: str, settings: EdgeSettings) -> pd.Index:
    """The ids of the origins or destinations to correct: all, or those along the outline."""
    zones = area.zones(kind)
    if settings.method == "file" and settings.zones == "all":
        return zones.index
    if (zones.area == 0).any():
        raise InputError(
            f"Edge correction '{settings.method}' needs the outline of the study area, but "
            f"{list_some(zones.index[zones.area == 0])} have no area. Give the zones as polygons, "
            "or set the method to 'none'."
        )
    if settings.zones == "all":
        return zones.index
    edge = area.outline.boundary
    zones = zones[shapely.dwithin(edge, zones.to_numpy(), _TOUCHING)]
    return zones.index[zones.buffer(_TOUCHING).intersection(edge).length > _SHORTEST_STRETCH]


def _factors(
    area: StudyArea,
    facilities: Facilities,
    kind: str,
    zones: pd.Index,
    settings: EdgeSettings,
    file: str | Path | None,
) -> tuple[pd.Series, list[str]]:
    """The factor of each of `zones` by the chosen method, and notes on it.

    `kind` is "home" for origins or "work" for destinations. Only the method "file" reads `file`.
    """
    if zones.empty:
        return pd.Series(dtype=float), []
    if settings.method == "share":
        return _share_factors(area, facilities, kind, zones, settings.radius)
    if settings.method == "ripley":
        return _ripley_factors(area, facilities, kind, zones, settings.radius)
    if file is None:
        raise InputError("Edge correction 'file' needs a file of factors. Name one, or use 'none'.")
    column = settings.origin_column if kind == "home" else settings.destination_column
    return read_factor_file(file, zones, column), []


def _share_factors(
    area: StudyArea, facilities: Facilities, kind: str, zones: pd.Index, radius: float
) -> tuple[pd.Series, list[str]]:
    """For each zone, the share of the facilities near its sample that are inside the area.

    Near is within `radius` metres. Where the map does not cover that disc, the share of the disc's
    area stands in, with a note.
    """
    sample = facilities.sample(kind)
    sample = sample[sample["zone"].isin(zones)]
    centres = sample[["x", "y"]].to_numpy()
    in_area = KDTree(points_in_area(area, facilities, kind))
    everywhere = KDTree(facilities.of_kind(kind)[["x", "y"]])
    inside = in_area.query_ball_point(centres, radius, return_length=True)
    nearby = everywhere.query_ball_point(centres, radius, return_length=True)
    known = facilities.mapped_regions[kind].union(area.outline)
    blind = _disc_share(centres, known, radius) < 0.99
    shares = inside / nearby
    shares[blind] = _disc_share(centres[blind], area.outline, radius)
    note = (
        f"The {NOUNS[kind]} beyond the boundary are not known near "
        f"{list_some(sample['zone'][blind].unique())}, so the share of the disc's area was used "
        f"for {blind.sum():,} of the sample."
    )
    return (sample["share"] * shares).groupby(sample["zone"]).sum(), [note] if blind.any() else []


def _ripley_factors(
    area: StudyArea, facilities: Facilities, kind: str, zones: pd.Index, radius: float
) -> tuple[pd.Series, list[str]]:
    """For each zone, πr² over the mean of Ripley's K at its facilities, and any note.

    The factor is under 1 where facilities are more crowded than at random.
    """
    members = facilities.of_kind(kind).groupby("zone")[["x", "y"]]
    centres = [thin(members.get_group(zone).to_numpy(), _CENTRES_PER_ZONE) for zone in zones]
    points = points_in_area(area, facilities, kind)
    k = local_k(np.concatenate(centres), points, area.outline, ring_radii(radius))[:, -1]
    means = pd.Series(k).groupby(zones.repeat([len(some) for some in centres])).mean()
    lonely = means.index[means == 0]
    note = (
        f"No two {NOUNS[kind]} are within {radius:,.0f} m of each other in {list_some(lonely)}, "
        "so K is 0 there and the factor was left at 1."
    )
    return (np.pi * radius**2 / means).where(means > 0, 1.0), [note] if len(lonely) else []


def _summary(factors: pd.Series, corrected: int, kind: str, settings: EdgeSettings) -> str:
    """The note on how many zones were corrected, and on the range of their factors."""
    return (
        f"Edge correction '{settings.method}' scales the costs of {corrected:,} of "
        f"{len(factors):,} {'origins' if kind == 'home' else 'destinations'}; the factors run "
        f"from {factors.min():.3g} to {factors.max():.3g}."
    )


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
    """(centre, radius): Ripley's local K at each of `centres`, which are among `points`.

    K(r) is the number of other points within r, over the density; a random pattern gives πr².
    The correction divides the count in each ring by the share of the ring inside the window.
    """
    tree = KDTree(points)
    within = np.column_stack([tree.query_ball_point(centres, r, return_length=True) for r in radii])
    rings = np.diff(within, axis=1, prepend=1).astype(float)
    if corrected:
        rings /= np.maximum(_rings_inside(centres, window, radii), 1 / len(_DIRECTIONS))
    return rings.cumsum(1) * window.area / max(len(points) - 1, 1)


def _disc_share(centres: Floats, window: shapely.Geometry, radius: float) -> Floats:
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
    """(centre, ring): the share of each ring inside the window, tested on its middle circle."""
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
