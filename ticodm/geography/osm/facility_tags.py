"""Deciding from OSM tags which buildings, points of interest and land hold homes and jobs."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import shapely
from numpy.typing import NDArray

from ticodm.geography.osm.extract import Extract
from ticodm.geography.osm.parsers import OsmTags
from ticodm.geography.settings import TagRules, Tags
from ticodm.support.arrays import Floats, Ints, Mask

_POINT_FLOOR_AREA = 100.0  # m², for what is mapped without a footprint
# Land with less than this share under buildings has not had its buildings drawn...
_UNMAPPED = 0.02
# ...so it gets a point every so many metres, with this much floor per unit of ground.
_LAND_SPACING, _PLOT_RATIO = 50.0, 0.15


@dataclass(frozen=True)
class MapFeatures:
    """Shapes in metres, with the tags of each."""

    shapes: NDArray[Any]
    tags: list[OsmTags]

    def matching(self, rule: Tags) -> Mask:
        """Which features have one of the rule's tags."""
        return np.array([_matches(tags, rule) for tags in self.tags], dtype=bool)


def assemble_features(extract: Extract) -> MapFeatures:
    """Points from nodes, and areas from closed ways and multipolygons."""
    tagged_shapes = [(shapely.Point(node.position), node.tags) for node in extract.nodes]
    for way in extract.ways:
        if way.nodes[0] == way.nodes[-1] and "highway" not in way.tags:
            tagged_shapes.append((_ring(way.positions), way.tags))
    tagged_shapes += [(_multipolygon(area.members), area.tags) for area in extract.multipolygons]
    shapes = np.array([shape for shape, _ in tagged_shapes], dtype=object)
    broken = ~shapely.is_valid(shapes)
    shapes[broken] = shapely.make_valid(shapes[broken], method="structure", keep_collapsed=False)
    kept = np.flatnonzero(~shapely.is_empty(shapes))
    return MapFeatures(shapes[kept], [tagged_shapes[index][1] for index in kept])


def _matches(tags: OsmTags, rule: Tags) -> bool:
    """Whether the tags have one of the rule's values under one of its keys."""
    for key in tags.keys() & rule.keys():
        for value in map(str.strip, tags[key].split(";")):
            if value in rule[key] or ("*" in rule[key] and value not in ("no", "vacant")):
                return True
    return False


def _known(positions: Floats) -> Floats:
    """The positions (point, xy) that are not missing."""
    return positions[~np.isnan(positions[:, 0])] if len(positions) else positions


def _ring(positions: Floats) -> shapely.Geometry:
    """The area inside a way, closed straight across whatever clipping has removed."""
    corners = _known(positions)
    return shapely.polygons(corners) if len(corners) >= 3 else shapely.Polygon()


def _multipolygon(members: list[Floats]) -> shapely.Geometry:
    """The area that a relation's member ways enclose, by the even-odd rule."""
    lines = [line for line in map(_known, members) if len(line) > 1]
    merged = shapely.line_merge(shapely.MultiLineString(lines))
    area = shapely.Polygon()
    # A place is inside if an odd number of rings hold it, whatever roles they were given.
    for line in shapely.get_parts(merged):
        ring = _ring(shapely.get_coordinates(line))
        area = area ^ shapely.make_valid(ring, method="structure", keep_collapsed=False)
    return area


def rule_keys(rules: TagRules) -> set[str]:
    """The OSM keys that must be read to apply the rules."""
    return {"building"}.union(*rules.model_dump().values())


def extract_facilities(features: MapFeatures, rules: TagRules) -> tuple[pd.DataFrame, list[str]]:
    """A table of kind, x, y, weight and source, and notes on what was left out."""
    town = _Town(features, rules)
    frames = [
        frame.assign(kind=kind)
        for kind in town.tagged
        for frame in (town.buildings(kind), town.points_of_interest(kind), town.bare_land(kind))
    ]
    unknown = (town.untagged & ~town.used["home"] & ~town.used["work"]).sum()
    note = f"{unknown:,} buildings were left out because no tag on, in or around them gives a use."
    return pd.concat(frames, ignore_index=True), [note] if unknown else []


class _Town:
    """The features, with what each contains and stands in.

    By kind, `tagged` marks the features that their own tags make homes or workplaces, `zoned` the
    land for them, and `used` the buildings that hold them. `host` is each feature's building, or
    -1.
    """

    def __init__(self, features: MapFeatures, rules: TagRules) -> None:
        """Mark the features as homes, workplaces or land for them, by the tag `rules`."""
        self.features = features
        self.areas = shapely.area(features.shapes)
        self.centres = shapely.point_on_surface(features.shapes)
        self.centre_tree = shapely.STRtree(self.centres)
        self.is_building = features.matching({"building": ["*"]})
        self.tagged = {
            "home": features.matching(rules.homes),
            "work": features.matching(rules.workplaces),
        }
        self.zoned = {
            "home": features.matching(rules.home_land) & ~self.is_building,
            "work": features.matching(rules.work_land) & ~self.is_building,
        }
        self.untagged = features.matching(rules.untagged)
        self.untagged &= ~self.tagged["home"] & ~self.tagged["work"]
        self.host = self._smallest_around(self.is_building)
        self.used = self._uses()

    def buildings(self, kind: str) -> pd.DataFrame:
        """The buildings that hold homes, or work, weighted by floor area in m²."""
        rows = np.flatnonzero(self.used[kind])
        floors = np.array([_floors(self.features.tags[row]) for row in rows])
        footprints = np.where(self.areas[rows] > 0, self.areas[rows], _POINT_FLOOR_AREA)
        # Where homes and work share a building, the work has the ground floor.
        mixed = (self.used["home"] & self.used["work"])[rows]
        floors = np.where(mixed, 1 if kind == "work" else np.maximum(floors - 1, 1), floors)
        return _facility_rows(self.centres[rows], footprints * floors, "building")

    def points_of_interest(self, kind: str) -> pd.DataFrame:
        """Tagged features that are in no building, and hold no building of their own use."""
        rows = np.flatnonzero(self.tagged[kind] & ~self.is_building & (self.host < 0))
        holder, held = self.centre_tree.query(self.features.shapes[rows], predicate="contains")
        rows = np.delete(rows, holder[self.used[kind][held]])
        return _facility_rows(self.centres[rows], _POINT_FLOOR_AREA, "poi")

    def bare_land(self, kind: str) -> pd.DataFrame:
        """A grid of points on land of this use whose buildings have not been drawn."""
        rows = np.flatnonzero(self.zoned[kind] & (self.areas > 0))
        holder, held = self.centre_tree.query(self.features.shapes[rows], predicate="contains")
        built = np.bincount(holder, (self.areas * self.is_building)[held], len(rows))
        bare = self.features.shapes[rows[built < _UNMAPPED * self.areas[rows]]]
        grid = np.unique(np.concatenate([np.empty((0, 2)), *map(_grid, bare)]), axis=0)
        points = shapely.points(grid)
        buildings = shapely.STRtree(self.features.shapes[self.is_building])
        near, _ = buildings.query(points, predicate="dwithin", distance=_LAND_SPACING)
        return _facility_rows(np.delete(points, near), _PLOT_RATIO * _LAND_SPACING**2, "landuse")

    def _uses(self) -> dict[str, Mask]:
        """Which buildings hold homes, and which hold work.

        A building's own tags and what it contains come first, then the land that it stands in.
        """
        used, land = {}, {}
        for kind, tagged in self.tagged.items():
            used[kind] = tagged & self.is_building
            used[kind][self.host[tagged & ~self.is_building & (self.host >= 0)]] = True
            land[kind] = self.zoned[kind] | (tagged & ~self.is_building)
        around = self._smallest_around(land["home"] | land["work"])
        undecided = self.untagged & ~used["home"] & ~used["work"] & (around >= 0)
        return {kind: used[kind] | (undecided & land[kind][around]) for kind in used}

    def _smallest_around(self, candidates: Mask) -> Ints:
        """For each feature, the smallest larger candidate that holds its centre, or -1."""
        rows = np.flatnonzero(candidates & (self.areas > 0))
        holder, held = self.centre_tree.query(self.features.shapes[rows], predicate="intersects")
        larger = self.areas[rows[holder]] > self.areas[held]
        holder, held = rows[holder[larger]], held[larger]
        order = np.argsort(self.areas[holder], kind="stable")
        features, first = np.unique(held[order], return_index=True)
        around = np.full(len(self.areas), -1)
        around[features] = holder[order][first]
        return around


def _floors(tags: OsmTags) -> float:
    """The number of floors in `building:levels`, or one."""
    levels = re.match(r"\d{1,3}", tags.get("building:levels", ""))
    return max(1.0, float(levels[0])) if levels else 1.0


def _grid(land: shapely.Geometry) -> Floats:
    """The points of one town-wide grid that fall in the land, so overlaps do not count twice."""
    left, bottom, right, top = np.ceil(np.array(land.bounds) / _LAND_SPACING)
    x, y = _LAND_SPACING * np.mgrid[left:right, bottom:top].reshape(2, -1)
    return np.c_[x, y][shapely.contains_xy(land, x, y)]


def _facility_rows(points: NDArray[Any], weights: Floats | float, source: str) -> pd.DataFrame:
    """A table of x, y, weight and source for these Shapely points."""
    x, y = shapely.get_coordinates(points).T
    return pd.DataFrame({"x": x, "y": y, "weight": weights, "source": source})
