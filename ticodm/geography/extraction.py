"""Deciding from OSM tags which buildings, points of interest and land hold homes and jobs."""

import re
from typing import Any

import numpy as np
import pandas as pd
import shapely
from numpy.typing import NDArray

from ticodm.arrays import Floats, Ints, Mask
from ticodm.files.osm_elements import OsmTags
from ticodm.geography.features import Features
from ticodm.geography.settings import TagRules

_POINT_FLOOR_AREA = 100.0  # m², for what is mapped without a footprint
# Land with less than this share under buildings has not had its buildings drawn...
_UNMAPPED = 0.02
# ...so it gets a point every so many metres, with this much floor per unit of ground.
_LAND_SPACING, _PLOT_RATIO = 50.0, 0.15


def rule_keys(rules: TagRules) -> set[str]:
    """The OSM keys that must be read to apply the rules."""
    return {"building"}.union(*rules.model_dump().values())


def extract_facilities(features: Features, rules: TagRules) -> tuple[pd.DataFrame, list[str]]:
    """A table of kind, x, y, weight and source, and notes on what was left out."""
    town = _Town(features, rules)
    tables = [
        table.assign(kind=kind)
        for kind in town.tagged
        for table in (town.buildings(kind), town.points_of_interest(kind), town.bare_land(kind))
    ]
    unknown = (town.untagged & ~town.used["home"] & ~town.used["work"]).sum()
    note = f"{unknown:,} buildings were left out because no tag on, in or around them gives a use."
    return pd.concat(tables, ignore_index=True), [note] if unknown else []


class _Town:
    """The features, with what each contains and stands in."""

    def __init__(self, features: Features, rules: TagRules) -> None:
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
        rows = np.flatnonzero(self.used[kind])
        floors = np.array([_floors(self.features.tags[row]) for row in rows])
        footprints = np.where(self.areas[rows] > 0, self.areas[rows], _POINT_FLOOR_AREA)
        # Where homes and work share a building, the work has the ground floor.
        mixed = (self.used["home"] & self.used["work"])[rows]
        floors = np.where(mixed, 1 if kind == "work" else np.maximum(floors - 1, 1), floors)
        return _table(self.centres[rows], footprints * floors, "building")

    def points_of_interest(self, kind: str) -> pd.DataFrame:
        """Those in no building, and grounds with no building of that use on them."""
        rows = np.flatnonzero(self.tagged[kind] & ~self.is_building & (self.host < 0))
        holder, held = self.centre_tree.query(self.features.shapes[rows], predicate="contains")
        rows = np.delete(rows, holder[self.used[kind][held]])
        return _table(self.centres[rows], _POINT_FLOOR_AREA, "poi")

    def bare_land(self, kind: str) -> pd.DataFrame:
        rows = np.flatnonzero(self.zoned[kind] & (self.areas > 0))
        holder, held = self.centre_tree.query(self.features.shapes[rows], predicate="contains")
        built = np.bincount(holder, (self.areas * self.is_building)[held], len(rows))
        bare = self.features.shapes[rows[built < _UNMAPPED * self.areas[rows]]]
        grid = np.unique(np.concatenate([np.empty((0, 2)), *map(_grid, bare)]), axis=0)
        points = shapely.points(grid)
        buildings = shapely.STRtree(self.features.shapes[self.is_building])
        near, _ = buildings.query(points, predicate="dwithin", distance=_LAND_SPACING)
        return _table(np.delete(points, near), _PLOT_RATIO * _LAND_SPACING**2, "landuse")

    def _uses(self) -> dict[str, Mask]:
        """A building's own tags and what it contains come first, then the land it stands in."""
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
    levels = re.match(r"\d{1,3}", tags.get("building:levels", ""))
    return max(1.0, float(levels[0])) if levels else 1.0


def _grid(land: shapely.Geometry) -> Floats:
    """The points of one town-wide grid that fall in the land, so overlaps do not count twice."""
    left, bottom, right, top = np.ceil(np.array(land.bounds) / _LAND_SPACING)
    x, y = (_LAND_SPACING * axis.ravel() for axis in np.mgrid[left:right, bottom:top])
    return np.c_[x, y][shapely.contains_xy(land, x, y)]


def _table(points: NDArray[Any], weights: Floats | float, source: str) -> pd.DataFrame:
    x, y = shapely.get_coordinates(points).T
    return pd.DataFrame({"x": x, "y": y, "weight": weights, "source": source})
