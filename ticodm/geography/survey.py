"""OSM data around a study area, in metres, and how much of the area it covers."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import shapely
from pyproj import Transformer

from ticodm.arrays import Floats
from ticodm.errors import InputError, list_some
from ticodm.files.osm import Extract, read_osm
from ticodm.files.osm_elements import Box
from ticodm.geography.area import StudyArea

# Fields at the edge of a zone lie beyond the last mapped feature even in a complete file.
_MARGIN = 250.0
_WELL_COVERED = 0.9


@dataclass(frozen=True)
class Survey:
    """An extract with its positions projected, and the region that it speaks for."""

    extract: Extract
    region: shapely.Geometry
    notes: tuple[str, ...]


def read_survey(path: str | Path, area: StudyArea, keys: Collection[str], buffer: float) -> Survey:
    """Read the area and `buffer` metres around it. A file that misses a zone is refused."""
    window = area.bounds(buffer)
    to_degrees = Transformer.from_crs(area.crs, 4326, always_xy=True)
    extract = read_osm(path, Box(*to_degrees.transform_bounds(*window.bounds)), keys)
    to_metres = Transformer.from_crs(4326, area.crs, always_xy=True)
    positions = _project(extract, to_metres)
    region = shapely.multipoints(positions).convex_hull.buffer(_MARGIN).intersection(window)
    if extract.declared is not None and not region.is_empty:
        region = _within_declared(region, extract.declared, to_degrees)
    return Survey(extract, region, _check_cover(extract.source, area, region))


def _project(extract: Extract, to_metres: Transformer) -> Floats:
    """Turn the extract's degrees into metres in place, and return every known position."""
    points = np.array([node.position for node in extract.nodes]).reshape(-1, 2)
    lines = [points, *(way.positions for way in extract.ways)]
    lines += [line for area in extract.multipolygons for line in area.members if len(line)]
    lines = list({id(line): line for line in lines}.values())  # areas can share a way
    metres = np.column_stack(to_metres.transform(*np.concatenate(lines).T))
    metres[~np.isfinite(metres)] = np.nan
    ends = np.cumsum([len(line) for line in lines])
    for line, end in zip(lines, ends, strict=True):
        line[:] = metres[end - len(line) : end]
    extract.nodes = [
        node._replace(position=(x, y)) for node, (x, y) in zip(extract.nodes, points, strict=True)
    ]
    return metres[~np.isnan(metres[:, 0])]


def _within_declared(
    region: shapely.Geometry, declared: Box, to_degrees: Transformer
) -> shapely.Geometry:
    # Ways that cross an extract's edge are kept whole, so its contents overstate its reach.
    # The cut is made in degrees because a country's box need not fit the local projection.
    degrees = shapely.transform(region.segmentize(500), to_degrees.transform, interleaved=False)
    if not degrees.is_valid or degrees.bounds[2] - degrees.bounds[0] > 180:
        return region
    cut = degrees.intersection(shapely.box(*declared)).segmentize(0.005)
    return shapely.transform(
        cut,
        lambda xy: np.column_stack(to_degrees.transform(*xy.T, direction="INVERSE")),
    )


def _check_cover(source: str, area: StudyArea, region: shapely.Geometry) -> tuple[str, ...]:
    shapes = area.shapes
    missed = shapes.index[~shapes.intersects(region)].unique()
    if len(missed):
        raise InputError(
            f"{source} does not cover {len(missed):,} of the {shapes.index.nunique():,} zones "
            f"({list_some(missed)}). Give an OSM file that reaches them, leave them out of the "
            "study, or use straight-line costs with no OSM file."
        )
    shapes = shapes[shapes.area > 0]
    covered = (shapes.intersection(region).area / shapes.area).sort_values()
    partial = [f"{zone} ({share:.0%})" for zone, share in covered.items() if share < _WELL_COVERED]
    if not partial:
        return ()
    return (
        f"{Path(source).name} covers only part of the area of {list_some(partial)}. "
        "Their costs describe the part that it covers.",
    )
