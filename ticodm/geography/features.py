"""The points and areas of an OSM extract as shapes, and which of them match a tag rule."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from ticodm.arrays import Floats, Mask
from ticodm.files.osm import Extract
from ticodm.files.osm_elements import OsmTags
from ticodm.geography.settings import Tags


@dataclass(frozen=True)
class Features:
    """Shapes in metres, with the tags of each."""

    shapes: NDArray[Any]
    tags: list[OsmTags]

    def matching(self, rule: Tags) -> Mask:
        """Which features have one of the rule's tags."""
        return np.array([_matches(tags, rule) for tags in self.tags], dtype=bool)


def assemble_features(extract: Extract) -> Features:
    """Points from nodes, and areas from closed ways and multipolygons."""
    found = [(shapely.Point(node.position), node.tags) for node in extract.nodes]
    for way in extract.ways:
        if way.nodes[0] == way.nodes[-1] and "highway" not in way.tags:
            found.append((_ring(way.positions), way.tags))
    found += [(_multipolygon(area.members), area.tags) for area in extract.multipolygons]
    shapes = np.array([shape for shape, _ in found], dtype=object)
    broken = ~shapely.is_valid(shapes)
    shapes[broken] = shapely.make_valid(shapes[broken], method="structure", keep_collapsed=False)
    kept = np.flatnonzero(~shapely.is_empty(shapes))
    return Features(shapes[kept], [found[index][1] for index in kept])


def _matches(tags: OsmTags, rule: Tags) -> bool:
    for key in tags.keys() & rule.keys():
        for value in map(str.strip, tags[key].split(";")):
            if value in rule[key] or ("*" in rule[key] and value not in ("no", "vacant")):
                return True
    return False


def _known(positions: Floats) -> Floats:
    return positions[~np.isnan(positions[:, 0])] if len(positions) else positions


def _ring(positions: Floats) -> shapely.Geometry:
    """The area inside a way, closed straight across whatever clipping has removed."""
    corners = _known(positions)
    return shapely.polygons(corners) if len(corners) >= 3 else shapely.Polygon()


def _multipolygon(members: list[Floats]) -> shapely.Geometry:
    lines = [known for member in members if len(known := _known(member)) > 1]
    merged = shapely.line_merge(shapely.MultiLineString(lines))
    area = shapely.Polygon()
    # A place is inside if an odd number of rings hold it, whatever roles they were given.
    for line in shapely.get_parts(merged):
        ring = _ring(shapely.get_coordinates(line))
        area = area ^ shapely.make_valid(ring, method="structure", keep_collapsed=False)
    return area
