"""Maps of zones: reading any vector file, finding the ids among its columns, and storing shapes."""

import io
import json
import warnings
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pyogrio
import shapely
from numpy.typing import NDArray

from ticodm.errors import InputError, list_some
from ticodm.files.columns import Choice
from ticodm.files.decoding import archive_names, decode_text, is_western, open_bytes
from ticodm.files.ids import id_text, id_texts, unmatched
from ticodm.files.provenance import Provenance
from ticodm.files.tabular import headings
from ticodm.files.writing import atomic_path

_INDEX = "the index"  # what messages call it among the columns
_LAYER_SUFFIXES = (".shp", ".gpkg", ".geojson", ".json", ".fgb")

_KEY = b"ticodm"  # of the facts in a GeoParquet file's metadata
_ZONES = Choice("zones")


@dataclass(frozen=True, eq=False)
class Shapes:
    """A map of zones, as polygons or points. Its ids are found by matching the wanted zones."""

    provenance: Provenance
    frame: Any  # a GeoDataFrame or GeoSeries; anything else is refused where it is used
    choice: Choice = _ZONES  # the input that it is, and any column named for its ids

    @property
    def source(self) -> str:
        return self.provenance.source

    def ids(self, like: Collection[str] = ()) -> list[str]:
        """Every zone's id, from the column that best matches `like` or is headed as ids."""
        return zone_ids(self, like)

    def select(self, ids: Iterable[object]) -> "Shapes":
        """These zones as a GeoSeries indexed by id, with a remark on where their ids were."""
        return select_zones(self, ids)


def is_vector_file(path: str | Path) -> bool:
    """Whether a file holds shapes, where it might also be a plain table."""
    names = [str(path), *archive_names(path)]
    if Path(path).is_dir() or any(name.lower().endswith(_LAYER_SUFFIXES) for name in names):
        return True
    with open_bytes(path) as stream:
        start = stream.read(64)
        if start.startswith(b"PAR1"):
            return b'"primary_column"' in stream.read()
    return _is_json(start) or Path(path).suffix.lower() in (".kml", ".gml")


def _is_json(start: bytes) -> bool:
    """Whether a file's first bytes, in any Unicode encoding, open a JSON object."""
    return start.translate(None, b"\0\xef\xbb\xbf\xfe\xff").lstrip().startswith(b"{")


def read_zones(path: str | Path, *, what: str = "zones") -> gpd.GeoDataFrame:
    """Read polygons or points with a CRS; the layers of one file are stacked."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # GDAL's remarks on what it repaired
            layers = [layer for layer in _read_layers(path) if isinstance(layer, gpd.GeoDataFrame)]
    except InputError:
        raise
    except (RuntimeError, ValueError, shapely.errors.ShapelyError) as error:
        raise InputError(
            f"{path} cannot be read as {what} ({str(error).split(';')[0]}). Give GeoJSON, a "
            "GeoPackage, or a Shapefile with its .shx, .dbf and .prj files."
        ) from error
    layers = [layer for layer in layers if len(layer)]
    if not layers:
        raise InputError(f"{path} has no shapes. Give GeoJSON, a GeoPackage or a Shapefile.")
    for layer in layers:
        _check_crs(layer, str(path))
    return pd.concat([layer.to_crs(layers[0].crs) for layer in layers], ignore_index=True)


def select_zones(zones: Shapes, ids: Iterable[object]) -> Shapes:
    """The valid shapes of these ids as a GeoSeries in their order, from the column of ids."""
    source = zones.source
    wanted = [id_text(zone) for zone in ids]
    column, all_labels = _matching_labels(zones, wanted)
    is_used = pd.Index(all_labels).isin(wanted)
    labels = pd.Index(all_labels)[is_used]
    if labels.has_duplicates:
        raise InputError(
            f"{source} has zone {list_some(labels[labels.duplicated()].unique())} more than "
            "once. Merge the parts of each zone into one shape, or delete the extra ones."
        )
    shapes = zones.frame.geometry.to_numpy()[is_used][labels.get_indexer(wanted)]
    crs = zones.frame.crs
    index = pd.Index(wanted, name="zone")
    selected = gpd.GeoSeries(_valid_shapes(shapes, wanted, source), index, crs=crs)
    where = column if column == _INDEX else f'"{column}"'
    what = f"zone ids from {where}, in {crs.name}"
    choice = Choice(zones.choice.input)
    provenance = Provenance.from_reading(source, choice, what, [] if column == _INDEX else [column])
    return Shapes(provenance, selected, choice)


def zone_ids(zones: Shapes, like: Iterable[str] = ()) -> list[str]:
    """Every id of the zones, from the column that best matches `like` or is headed as ids."""
    frame = zones.frame
    columns = _label_columns(zones)
    known = set(like)
    hits = {name: len(known.intersection(labels)) for name, labels in columns.items()}
    if any(hits.values()):
        labels = columns[max(hits, key=hits.__getitem__)]
        return [zone for zone in dict.fromkeys(labels) if zone]
    unique = [name for name, ids in columns.items() if len(set(ids) - {""}) == len(frame)]
    named = [name for name in unique if not headings.is_row_number(name)]
    if _INDEX in unique and not isinstance(frame.index, pd.RangeIndex):
        named = [_INDEX] if frame.index.name or frame.index.dtype.kind not in "iu" else named
    coded = [name for name in named if headings.words(name) & headings.CODE]
    zoned = [name for name in named if headings.names_zones(name)]
    for candidates in (named, coded, zoned, unique):
        if len(candidates) == 1:
            return _legible(list(columns[candidates[0]]), zones.source)
    raise InputError(
        f"{zones.source}: cannot tell which column holds the zone ids among "
        f"{list_some(columns, 8)}. Name it with {zones.choice.option()}."
    )


def id_columns(zones: Shapes) -> list[list[str]]:
    """The columns that have a different label for every zone, and so could be its ids."""
    columns = _label_columns(zones).values()
    return [list(ids) for ids in columns if len(set(ids) - {""}) == len(zones.frame)]


def _legible(ids: list[str], source: str) -> list[str]:
    """The ids, after refusing a garbled one: a Shapefile with no .cpg is always read as Latin-1."""
    for zone in ids:
        if "\ufffd" in zone or (max(zone) <= "\xff" and not is_western(zone)):
            raise InputError(
                f"{source}: the id {zone!r} is garbled. Save the zones as UTF-8, or name "
                "their code page in a .cpg file."
            )
    return ids


def _read_layers(path: str | Path) -> list[Any]:
    """Every layer of a vector file, of a folder of them or of a zip archive."""
    inside = [name for name in archive_names(path) if name.lower().endswith(_LAYER_SUFFIXES)]
    if inside:
        sources: list[Any] = [f"/vsizip/{{{Path(path).resolve()}}}/{name}" for name in inside]
    elif Path(path).is_dir():
        sources = [Path(path).resolve()]
    else:
        with open_bytes(path) as stream:
            start = stream.read(64)
            if start.startswith(b"PAR1"):
                return [gpd.read_parquet(io.BytesIO(start + stream.read()))]
            if _is_json(start):
                # GDAL reads GeoJSON in UTF-8 only, and would turn an id like 2011-01 into a date.
                text, _ = decode_text(start + stream.read(), str(path))
                return [gpd.read_file(io.BytesIO(text.strip().encode()), DATE_AS_STRING="YES")]
        sources = [Path(path).resolve()]
    return [
        gpd.read_file(source, layer=name)
        for source in sources
        for name, _ in pyogrio.list_layers(source)
    ]


def _check_crs(frame: Any, source: str) -> None:
    """Refuse what is not a map, has no CRS, or has coordinates that cannot be its degrees."""
    if not isinstance(frame, gpd.GeoDataFrame | gpd.GeoSeries) or not hasattr(frame, "geometry"):
        raise InputError(f"{source} has no shapes. Give a GeoDataFrame or a GeoSeries.")
    if frame.crs is None or frame.crs.is_engineering or "undefined" in frame.crs.name.lower():
        raise InputError(
            f"{source} has no coordinate reference system (CRS). Save it with one "
            "(a Shapefile needs its .prj file), or call set_crs."
        )
    if frame.crs.is_geographic and (np.abs(frame.total_bounds) > (360, 90, 360, 90)).any():
        raise InputError(
            f"{source} has coordinates that are not degrees, but its coordinate reference system "
            "(CRS) is missing or says that they are. Save it with its true CRS."
        )


def _label_columns(zones: Shapes) -> dict[str, NDArray[Any]]:
    """The index and every column that could hold ids, as text; or only the one that was named."""
    frame = zones.frame
    _check_crs(frame, zones.source)
    id_column = zones.choice.zone or zones.choice.value
    columns = {}
    if isinstance(frame, gpd.GeoDataFrame):
        for name, column in frame.items():
            is_flat = column.dtype != object or all(map(pd.api.types.is_hashable, column))
            is_measure = column.dtype.kind == "f" and (column % 1 > 0).any()
            if column.dtype.name != "geometry" and is_flat and not is_measure:
                columns[str(name)] = id_texts(column)
    columns[_INDEX] = id_texts(frame.index.to_flat_index())
    if id_column is None:
        return columns
    for name in columns:
        if str(frame.index.name if name == _INDEX else name).casefold() == id_column.casefold():
            return {name: columns[name]}
    raise InputError(
        f"{zones.source} has no id column {id_column!r}. Choose from: {list_some(columns, 12)}."
    )


def _matching_labels(zones: Shapes, wanted: list[str]) -> tuple[str, NDArray[Any]]:
    """The name and the labels of the column that holds all the wanted ids."""
    frame = zones.frame
    columns = _label_columns(zones)
    if isinstance(frame.index, pd.RangeIndex) and not frame.index.name and len(columns) > 1:
        del columns[_INDEX]  # matching the ids 0, 1, 2 to it would be joining by order
    needed = set(wanted)
    hits = {name: len(needed.intersection(labels)) for name, labels in columns.items()}
    complete = [name for name in columns if hits[name] == len(needed)]
    if not complete:
        closest = max(columns, key=lambda name: (hits[name], headings.names_zones(name)))
        available = dict.fromkeys(columns[closest])
        missing = [zone for zone in wanted if zone not in available]
        lacking = f"{zones.source} (column {closest})"
        raise unmatched(missing, source="the study area", lacking=lacking, available=available)
    complete = [name for name in complete if not headings.is_row_number(name)] or complete
    complete = [name for name in complete if headings.names_zones(name)] or complete
    rows = {tuple(np.where(pd.Index(columns[n]).isin(wanted), columns[n], "")) for n in complete}
    if len(rows) > 1:
        raise InputError(
            f"{zones.source}: the columns {list_some(complete)} all hold the zone ids, but "
            f"for different shapes. Name the right one with {zones.choice.option()}."
        )
    return complete[0], columns[complete[0]]


def _valid_shapes(shapes: NDArray[Any], ids: list[str], source: str) -> NDArray[Any]:
    """The shapes in two dimensions with any crossed outline repaired. A line or none is refused."""
    absent = shapely.is_missing(shapes) | shapely.is_empty(shapes)
    for faulty, fault in ((absent, "no shape"), (shapely.get_dimensions(shapes) == 1, "a line")):
        if faulty.any():
            raise InputError(
                f"{source} has {fault} for zone {list_some(np.array(ids)[faulty])}. "
                "Give each zone a polygon or a point."
            )
    shapes = shapely.force_2d(shapes)
    invalid = ~shapely.is_valid(shapes)
    shapes[invalid] = shapely.make_valid(shapes[invalid], method="structure")
    return shapes


# Keeping a table of shapes, with a few facts about it, in one GeoParquet file


def save_shapes(frame: gpd.GeoDataFrame, facts: dict[str, Any], path: str | Path) -> None:
    """Write the frame, with `facts` as JSON in the file's metadata."""
    buffer = io.BytesIO()
    frame.to_parquet(buffer)
    table = pq.read_table(buffer)
    metadata = {**table.schema.metadata, _KEY: json.dumps(facts)}
    with atomic_path(path) as partial:
        pq.write_table(table.replace_schema_metadata(metadata), partial)


def load_shapes(path: str | Path) -> tuple[gpd.GeoDataFrame, dict[str, Any]]:
    """The frame and the facts that `save_shapes` wrote."""
    return gpd.read_parquet(path), json.loads(pq.read_schema(path).metadata[_KEY])
