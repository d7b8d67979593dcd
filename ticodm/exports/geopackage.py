"""Zones, desire lines, links and counts as a GeoPackage."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyogrio
import shapely
from pyogrio.errors import DataLayerError, DataSourceError

from ticodm.evidence.traffic_counts import TrafficCounts
from ticodm.exports.matrices import named_matrices, suffixes
from ticodm.files.netcdf import Sparse
from ticodm.files.writing import atomic_path
from ticodm.models.sampler import LINK_FLOW
from ticodm.network.matching import link_lines
from ticodm.posterior.links import count_frame, link_frame, require_traffic
from ticodm.posterior.posterior import Posterior
from ticodm.problem.problem import Problem
from ticodm.problem.space import ZoneGeometry, anchors
from ticodm.support.arrays import Ints

# A run's links and counts, as layers of a GeoPackage.

Layer: TypeAlias = tuple[Any, str, str | None]  # its features, their kind of geometry, and its CRS


def has_link_layers(posterior: Posterior) -> bool:
    """Link flows belong to the whole run, and need positions to be drawn."""
    if LINK_FLOW not in posterior.names or posterior.chosen_segment:
        return False
    return require_traffic(posterior).network.positions is not None


def link_layers(posterior: Posterior, draws: Sequence[int]) -> dict[str, Layer]:
    """A count that has no point of its own lies half way along its first link."""
    traffic, links = require_traffic(posterior), link_frame(posterior)
    network, lines = traffic.network, link_lines(traffic.network)
    flows = posterior.variable(LINK_FLOW).reshape(-1, len(network))
    links = links.assign(**{f"draw_{draw}": flows[draw] for draw in draws})
    links["name"] = "" if network.names is None else network.names
    layers = {"links": (_features(links, lines), "LineString", network.crs)}
    if counts := posterior.problem.observation(TrafficCounts):
        placed = counts.placed
        firsts = lines[[own[0] for own in placed.links]]
        points = shapely.line_interpolate_point(firsts, 0.5, normalized=True)
        if placed.positions is not None:
            is_point = np.isfinite(placed.positions).all(axis=1)
            points[is_point] = shapely.points(placed.positions[is_point])
        frame = count_frame(posterior, placed, links["mean"].to_numpy())
        layers["counts"] = _features(frame, points), "Point", network.crs
    return layers


def _features(frame: pd.DataFrame, shapes: np.ndarray) -> pa.Table:
    table = pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata()
    return table.append_column("geometry", pa.array(shapely.to_wkb(shapes), pa.binary()))


# Zones, desire lines, links and counts as a GeoPackage.

LEFT_OUT = (
    "the table is large, so a pair has a line only if its mean is 0.5 or more, or it has trips in "
    "an exported draw"
)
_MOST_LINES = 2_000_000
_LINES_PER_BATCH = 100_000
# Older releases of QGIS warn about 1.4, and nothing here needs it.
_VERSION = "1.2"


def write_geopackage(
    posterior: Posterior, draws: Sequence[int], path: Path
) -> tuple[list[str], bool]:
    """The names of the layers, and whether every pair that has a trip has a line."""
    problem, is_whole = posterior.problem, True
    layers: dict[str, Layer] = {}
    if geometry := problem.geometry:
        matrices = dict(named_matrices(posterior, draws))
        cells = _drawn_cells(matrices)
        is_whole = len(cells) == len(matrices["mean"].cells)
        lines = _lines(problem, geometry, matrices, cells)
        first = next(lines)
        stream = pa.RecordBatchReader.from_batches(first.schema, chain([first], lines))
        layers["zones"] = *_zones(problem, geometry, matrices["mean"]), geometry.crs
        layers["desire_lines"] = stream, "LineString", geometry.crs
    layers |= link_layers(posterior, draws) if has_link_layers(posterior) else {}
    notes = " ".join(problem.remarks if is_whole else (*problem.remarks, f"Here {LEFT_OUT}."))
    with atomic_path(path) as partial:
        for name, layer in layers.items():
            _write_layer(partial, name, *layer, notes, " ".join(suffixes(posterior)))
    return list(layers), is_whole


def _write_layer(
    path: Path, name: str, features: Any, kind: str, crs: str | None, notes: str, segments: str
) -> None:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*extension")  # the name is the user's to choose
            warnings.filterwarnings("ignore", "'crs' was not")  # a network's own plane
            pyogrio.write_arrow(
                features,
                path,
                layer=name,
                driver="GPKG",
                geometry_name="geometry",
                geometry_type=kind,
                crs=crs,
                dataset_options={"VERSION": _VERSION},
                layer_options={"DESCRIPTION": notes},
                layer_metadata={"segments": segments} if segments else None,
            )
            is_indexed = pyogrio.read_info(path, layer=name)["capabilities"]["fast_spatial_filter"]
    except (DataLayerError, DataSourceError) as error:
        raise OSError(str(error)) from error
    # GDAL writes the index last, as it closes the file, when it no longer reports a full disk.
    if not is_indexed:
        raise OSError(f"the index of {name} is missing")


def _zones(problem: Problem, geometry: ZoneGeometry, mean: Sparse) -> tuple[pa.Table, str]:
    """Each zone once, and their kind of geometry. Small zones come last, to be drawn on top."""
    shapes = dict(zip(problem.origins, geometry.origin_shapes, strict=True))
    shapes |= zip(problem.destinations, geometry.destination_shapes, strict=True)
    zones = sorted(shapes, key=lambda zone: -shapes[zone].area)
    sides = zip(
        (problem.origins, problem.destinations), np.divmod(mean.cells, mean.shape[1]), strict=True
    )
    sent, received = (
        dict(zip(ids, np.bincount(ends, mean.values, len(ids)).astype(float), strict=True))
        for ids, ends in sides
    )
    roles = {(True, True): "both", (True, False): "origin", (False, True): "destination"}
    geometries = [_multiple(shapes[zone]) for zone in zones]
    kinds = {geometry.geom_type for geometry in geometries}
    columns = {
        "zone": zones,
        "role": [roles[zone in sent, zone in received] for zone in zones],
        "trips_from": [sent.get(zone) for zone in zones],
        "trips_to": [received.get(zone) for zone in zones],
        "geometry": shapely.to_wkb(geometries),
    }
    return pa.table(columns), kinds.pop() if len(kinds) == 1 else "Unknown"


def _multiple(shape: shapely.Geometry) -> shapely.Geometry:
    flat = shapely.force_2d(shape)
    return shapely.MultiPolygon([flat]) if flat.geom_type == "Polygon" else flat


def _drawn_cells(matrices: Mapping[str, Sparse]) -> Ints:
    """The pairs with a trip in any draw, smallest first, so that large flows are drawn on top."""
    _, cells, mean = matrices["mean"]
    if len(cells) > _MOST_LINES:
        kept = mean >= 0.5
        for name, matrix in matrices.items():
            if name.startswith("draw"):
                kept[np.searchsorted(cells, matrix.cells)] = True
        cells, mean = cells[kept], mean[kept]
    return cells[np.argsort(mean, kind="stable")]


def _lines(
    problem: Problem, geometry: ZoneGeometry, matrices: Mapping[str, Sparse], cells: Ints
) -> Iterator[pa.RecordBatch]:
    starts, ends = anchors(geometry)
    origins, destinations = pa.array(problem.origins), pa.array(problem.destinations)
    for batch in np.array_split(cells, len(cells) // _LINES_PER_BATCH + 1):
        rows, columns = np.divmod(batch, problem.shape[1])
        lines = shapely.linestrings(np.stack([starts[rows], ends[columns]], axis=1))
        lines[shapely.length(lines) == 0] = None  # not a valid line, but its trips still count
        yield pa.record_batch(
            {
                "origin": origins.take(rows),
                "destination": destinations.take(columns),
                "cost": problem.cost[rows, columns],
                **{name: matrix.at(batch) for name, matrix in matrices.items()},
                "geometry": pa.array(shapely.to_wkb(lines), pa.binary()),
            }
        )
