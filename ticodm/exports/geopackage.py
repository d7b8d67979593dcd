"""Zones, desire lines, links and counts as a GeoPackage."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyogrio
import shapely
from pyogrio.errors import DataLayerError, DataSourceError

from ticodm.evidence.traffic_counts import TrafficCounts
from ticodm.exports.matrices import layer_metadata, named_matrices
from ticodm.files.netcdf import Sparse
from ticodm.files.writing import atomic_path
from ticodm.models.sampler import LINK_FLOW
from ticodm.network.matching import link_lines
from ticodm.posterior.links import link_frame, require_traffic
from ticodm.posterior.posterior import StoredRun
from ticodm.posterior.validation import count_frame
from ticodm.problem.problem import Problem
from ticodm.problem.space import ZoneGeometry, anchors
from ticodm.support.arrays import Floats, Ints

LEFT_OUT = (
    "the table is large, so a pair has a line only if its mean is 0.5 or more, or it has trips in "
    "an exported draw"
)
_MOST_LINES = 2_000_000  # beyond which the small flows are left out
_LINES_PER_BATCH = 100_000  # that are in memory at once
# Older releases of QGIS warn about 1.4, and nothing here needs it.
_VERSION = "1.2"


class _MapLayer(NamedTuple):
    """One layer of a GeoPackage."""

    features: pa.Table | pa.RecordBatchReader
    geometry_type: str
    crs: str | None


def write_geopackage(
    posterior: StoredRun, draws: Sequence[int], path: Path
) -> tuple[list[str], bool]:
    """Write a run's zones, desire lines, links and counts, with a field for each of these draws.

    Returns the names of the layers, and whether every pair that has a trip has a line.
    """
    problem = posterior.problem
    geometry = problem.geometry
    is_whole = True
    layers: dict[str, _MapLayer] = {}
    if geometry:
        matrices = dict(named_matrices(posterior, draws))
        cells = _drawn_cells(matrices)
        is_whole = len(cells) == len(matrices["mean"].cells)
        lines = _desire_lines(problem, geometry, matrices, cells)
        first = next(lines)
        stream = pa.RecordBatchReader.from_batches(first.schema, chain([first], lines))
        layers["zones"] = _zone_layer(problem, geometry, matrices["mean"])
        layers["desire_lines"] = _MapLayer(stream, "LineString", geometry.crs)
    if has_link_layers(posterior):
        layers |= _link_layers(posterior, draws)
    notes = " ".join(problem.remarks if is_whole else (*problem.remarks, f"Here {LEFT_OUT}."))
    with atomic_path(path) as partial:
        for name, layer in layers.items():
            _write_layer(partial, name, layer, notes, layer_metadata(posterior))
    return list(layers), is_whole


def _write_layer(
    path: Path, name: str, layer: _MapLayer, notes: str, metadata: dict[str, str]
) -> None:
    """Add a layer to the file, with the run's notes and this metadata.

    Any failure of GDAL's is raised as an OSError.
    """
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*extension")  # the name is the user's to choose
            warnings.filterwarnings("ignore", "'crs' was not")  # a network's own plane
            pyogrio.write_arrow(
                layer.features,
                path,
                layer=name,
                driver="GPKG",
                geometry_name="geometry",
                geometry_type=layer.geometry_type,
                crs=layer.crs,
                dataset_options={"VERSION": _VERSION},
                layer_options={"DESCRIPTION": notes},
                layer_metadata=metadata or None,
            )
            is_indexed = pyogrio.read_info(path, layer=name)["capabilities"]["fast_spatial_filter"]
    except (DataLayerError, DataSourceError) as error:
        raise OSError(str(error)) from error
    # GDAL writes the index last, as it closes the file, when it no longer reports a full disk.
    if not is_indexed:
        raise OSError(f"the index of {name} is missing")


def _zone_layer(problem: Problem, geometry: ZoneGeometry, mean: Sparse) -> _MapLayer:
    """Each zone once, with its mean trips from and to it. Small zones come last, to lie on top."""
    shapes = dict(zip(problem.origins, geometry.origin_shapes, strict=True))
    shapes |= zip(problem.destinations, geometry.destination_shapes, strict=True)
    zones = sorted(shapes, key=lambda zone: -shapes[zone].area)
    rows, columns = np.divmod(mean.cells, mean.shape[1])
    sent = _trips_by_zone(problem.origins, rows, mean.values)
    received = _trips_by_zone(problem.destinations, columns, mean.values)
    roles = {(True, True): "both", (True, False): "origin", (False, True): "destination"}
    geometries = [_as_multipolygon(shapes[zone]) for zone in zones]
    kinds = {shape.geom_type for shape in geometries}
    fields = {
        "zone": zones,
        "role": [roles[zone in sent, zone in received] for zone in zones],
        "trips_from": [sent.get(zone) for zone in zones],
        "trips_to": [received.get(zone) for zone in zones],
        "geometry": shapely.to_wkb(geometries),
    }
    geometry_type = kinds.pop() if len(kinds) == 1 else "Unknown"
    return _MapLayer(pa.table(fields), geometry_type, geometry.crs)


def _trips_by_zone(ids: Sequence[str], zones: Ints, trips: Floats) -> dict[str, float]:
    """The sum of some cells' trips for each zone id. `zones` is each cell's index into `ids`."""
    return dict(zip(ids, np.bincount(zones, trips, len(ids)).astype(float), strict=True))


def _as_multipolygon(shape: shapely.Geometry) -> shapely.Geometry:
    """The shape in two dimensions. A polygon becomes a multipolygon, so a layer has one type."""
    flat = shapely.force_2d(shape)
    return shapely.MultiPolygon([flat]) if flat.geom_type == "Polygon" else flat


def _drawn_cells(matrices: Mapping[str, Sparse]) -> Ints:
    """The flat cells that get a line, smallest first, so that large flows are drawn on top.

    They are the pairs with a trip in any draw. If those are too many, `LEFT_OUT` says which stay.
    """
    _, cells, mean = matrices["mean"]
    if len(cells) > _MOST_LINES:
        kept = mean >= 0.5
        for name, matrix in matrices.items():
            if name.startswith("draw"):
                kept[np.searchsorted(cells, matrix.cells)] = True
        cells, mean = cells[kept], mean[kept]
    return cells[np.argsort(mean, kind="stable")]


def _desire_lines(
    problem: Problem, geometry: ZoneGeometry, matrices: Mapping[str, Sparse], cells: Ints
) -> Iterator[pa.RecordBatch]:
    """Batches of straight lines for these flat cells, with their cost and each matrix's trips."""
    starts, ends = anchors(geometry)
    origins = pa.array(problem.origins)
    destinations = pa.array(problem.destinations)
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


def has_link_layers(posterior: StoredRun) -> bool:
    """Whether a run has link flows to map, which needs the whole run and the nodes' positions."""
    if LINK_FLOW not in posterior.names or not posterior.is_whole:
        return False
    return require_traffic(posterior).network.positions is not None


def _link_layers(posterior: StoredRun, draws: Sequence[int]) -> dict[str, _MapLayer]:
    """The layer `links`, with the flows of these draws, and `counts` if the run has any.

    A turning count lies at its junction. Any other that has no point of its own lies half way
    along its first link.
    """
    network = require_traffic(posterior).network
    links = link_frame(posterior)
    lines = link_lines(network)
    flows = posterior.variable(LINK_FLOW).reshape(-1, len(network))
    links = links.assign(**{f"draw_{draw}": flows[draw] for draw in draws})
    links["name"] = "" if network.names is None else network.names
    layers = {"links": _MapLayer(_features(links, lines), "LineString", network.crs)}
    counts = posterior.problem.observation(TrafficCounts)
    frame = count_frame(posterior)
    if counts and frame is not None:
        placed = counts.placed
        firsts = lines[[counted_links[0] for counted_links in placed.links]]
        points = shapely.line_interpolate_point(firsts, 0.5, normalized=True)
        if placed.positions is not None:
            is_point = np.isfinite(placed.positions).all(axis=1)
            points[is_point] = shapely.points(placed.positions[is_point])
        points[placed.is_turn] = shapely.get_point(firsts[placed.is_turn], -1)
        layers["counts"] = _MapLayer(_features(frame, points), "Point", network.crs)
    return layers


def _features(frame: pd.DataFrame, shapes: np.ndarray) -> pa.Table:
    """A frame as an Arrow table, with a shape for each row in a `geometry` column of WKB."""
    table = pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata()
    return table.append_column("geometry", pa.array(shapely.to_wkb(shapes), pa.binary()))
