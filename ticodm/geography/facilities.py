"""Homes and workplaces: finding them in a study area, and sampling some from each zone.

They come from OpenStreetMap or from a user's file. A user's file of edge factors is read here too.
"""

import zlib
from dataclasses import dataclass
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS
from threadpoolctl import threadpool_limits

from ticodm.errors import InputError, list_some
from ticodm.files.ids import id_texts, ids_from_cells, unmatched
from ticodm.files.tabular.sheet import Sheet, read_sheet
from ticodm.files.vector import load_shapes, read_zones, save_shapes
from ticodm.geography.area import KINDS, NOUNS, StudyArea, spread_points
from ticodm.geography.network import StreetSegments
from ticodm.geography.osm.extract import read_local_map
from ticodm.geography.osm.facility_tags import assemble_features, extract_facilities, rule_keys
from ticodm.geography.osm.road_tags import has_frontage, is_open
from ticodm.geography.settings import FacilitySettings
from ticodm.support.arrays import Floats, Ints

_TABLES = {".csv", ".tsv", ".txt", ".xlsx"}
_LONGITUDE = ("longitude", "lon", "long", "lng")
_LATITUDE = ("latitude", "lat")

_STREET_SPACING = 25.0  # metres between the points on streets that may serve as stand-ins
_COLUMNS = ["kind", "zone", "x", "y", "weight", "source", "share"]
# How the notes speak of each source of facilities, and of stand-ins.
_SOURCES = {
    "building": "buildings",
    "poi": "points of interest",
    "landuse": "points on land whose buildings are not mapped",
    "file": "rows of the facility file",
}
_STAND_INS = {"street": "on their streets", "polygon": "spread over their shapes"}


@dataclass(frozen=True)
class Facilities:
    """One row of `frame` per facility.

    kind    "home" or "work"
    zone    the origin of a home or the destination of a workplace; missing beyond the zones
    x, y    metres in `crs`
    weight  its size: floor area from OSM, or as the user's file has it
    source  "building", "poi", "landuse" or "file"; "street" or "polygon" for a stand-in
    share   the part of its zone that it stands for in the sample; 0 if it is not sampled

    `mapped_regions` gives, by kind, the region in which facilities beyond the zones are known.
    """

    frame: pd.DataFrame
    crs: CRS
    mapped_regions: dict[str, shapely.Geometry]
    notes: tuple[str, ...] = ()

    def of_kind(self, kind: str) -> pd.DataFrame:
        """Every home, or every workplace."""
        return self.frame[self.frame["kind"] == kind]

    def sample(self, kind: str) -> pd.DataFrame:
        """The sampled homes or workplaces. Their shares sum to 1 in each zone."""
        rows = self.of_kind(kind)
        return rows[rows["share"] > 0]


def find_facilities(
    area: StudyArea,
    settings: FacilitySettings,
    *,
    osm: str | Path | None = None,
    homes: str | Path | None = None,
    workplaces: str | Path | None = None,
    network: StreetSegments | None = None,
    seed: int = 0,
) -> Facilities:
    """Take each kind from its own file if there is one, else from OSM, and sample every zone.

    Zones with too few get stand-ins on the streets of `network` or of `osm`, else on their shape.
    """
    mapped = _read_map(osm if homes is None or workplaces is None else None, area, settings)
    streets = mapped.streets
    if network is not None:
        streets = _street_points(network.positions[network.ends[network.frontage]])
    frames = []
    mapped_regions = {}
    notes = list(mapped.notes)
    for kind, file in zip(KINDS, (homes, workplaces), strict=True):
        if file is None:
            located = _locate(mapped.frame.query("kind == @kind"), area, kind)
            region = mapped.region
        else:
            located = _read_user_file(file, area, kind)
            region = shapely.multipoints(located[["x", "y"]].to_numpy()).convex_hull
        beyond = ~shapely.intersects_xy(area.outline, located["x"], located["y"])
        mapped_regions[kind] = region if beyond.any() else shapely.Polygon()
        frame = _sample_zones(located, area.zones(kind), streets, settings.per_zone, seed)
        frames.append(frame.assign(kind=kind)[_COLUMNS])
        notes += _describe(frame, NOUNS[kind], settings.per_zone)
    return Facilities(pd.concat(frames, ignore_index=True), area.crs, mapped_regions, tuple(notes))


def save_facilities(facilities: Facilities, path: str | Path) -> None:
    """Write the facilities as GeoParquet."""
    frame = facilities.frame
    points = gpd.points_from_xy(frame["x"], frame["y"], crs=facilities.crs)
    mapped_regions = {kind: region.wkb_hex for kind, region in facilities.mapped_regions.items()}
    facts = {"surveyed": mapped_regions, "notes": facilities.notes}
    save_shapes(gpd.GeoDataFrame(frame, geometry=points), facts, path)


def load_facilities(path: str | Path) -> Facilities:
    """Read what `save_facilities` wrote."""
    frame, facts = load_shapes(path)
    mapped_regions = {kind: shapely.from_wkb(region) for kind, region in facts["surveyed"].items()}
    places = pd.DataFrame(frame.drop(columns="geometry"))
    return Facilities(places, frame.crs, mapped_regions, tuple(facts["notes"]))


@dataclass(frozen=True)
class _MapContents:
    """What an OSM file has to offer."""

    frame: pd.DataFrame  # the kind, x, y, weight and source of each facility
    streets: Floats  # (point, xy) along the streets for cars
    region: shapely.Geometry  # that the file speaks for
    notes: list[str]


def _read_map(osm: str | Path | None, area: StudyArea, settings: FacilitySettings) -> _MapContents:
    """The facilities and streets of an OSM file in and around the area; empty with no file."""
    if osm is None:
        types = {"kind": str, "x": float, "y": float, "weight": float, "source": str}
        nothing = pd.DataFrame(columns=list(types)).astype(types)
        return _MapContents(nothing, np.empty((0, 2)), shapely.Polygon(), [])
    keys = {"highway", *rule_keys(settings.tags)}
    local_map = read_local_map(osm, area, keys, settings.buffer, subject="Homes and workplaces")
    frame, notes = extract_facilities(assemble_features(local_map.extract), settings.tags)
    frame = frame[shapely.intersects_xy(area.bounds(settings.buffer), frame["x"], frame["y"])]
    segments = [
        np.stack([way.positions[:-1], way.positions[1:]], axis=1)
        for way in local_map.extract.ways
        if is_open(way.tags, "drive") and has_frontage(way.tags)
    ]
    streets = _street_points(np.concatenate([np.empty((0, 2, 2)), *segments]))
    return _MapContents(frame, streets, local_map.region, [*local_map.notes, *notes])


def _read_user_file(file: str | Path, area: StudyArea, kind: str) -> pd.DataFrame:
    """A user's homes or workplaces, each with its zone. A file with none in a zone is refused."""
    located = _locate(read_facility_file(file, area.crs), area, kind)
    if located["zone"].isna().all():
        raise InputError(
            f"{file}: none of its {len(located):,} {NOUNS[kind]} lies in a zone. Check that it is "
            "for this city and in the CRS it declares, and that the zones are polygons."
        )
    return located


def _street_points(segments: Floats) -> Floats:
    """Points at a steady spacing along (segment, end, xy), however finely streets are drawn."""
    segments = segments[~np.isnan(segments).any(axis=(1, 2))]
    steps = segments[:, 1] - segments[:, 0]
    lengths = np.linalg.norm(steps, axis=1)
    reached = lengths.cumsum()
    marks = np.arange(_STREET_SPACING / 2, lengths.sum() - 1e-3, _STREET_SPACING)
    rows = np.searchsorted(reached, marks)
    return segments[rows, 1] - ((reached[rows] - marks) / lengths[rows])[:, None] * steps[rows]


def _locate(facilities: pd.DataFrame, area: StudyArea, kind: str) -> pd.DataFrame:
    """Merge facilities that share a position, put them in a fixed order and name their zones."""
    facilities = facilities.groupby(["x", "y"], as_index=False).agg(
        {"weight": "sum", "source": "min"}
    )
    zones = area.zones(kind)
    points = shapely.STRtree(shapely.points(facilities[["x", "y"]].to_numpy()))
    holder, held = points.query(zones.to_numpy(), predicate="intersects")
    rows, first = np.unique(held, return_index=True)
    return facilities.assign(zone=pd.Series(zones.index[holder[first]], index=rows))


def _describe(frame: pd.DataFrame, noun: str, count: int) -> list[str]:
    """Notes on where the homes or workplaces came from, and which zones needed stand-ins."""
    inside = frame[frame["zone"].notna()]
    tally = inside["source"].value_counts()
    parts = [f"{tally[source]:,} {words}" for source, words in _SOURCES.items() if source in tally]
    notes = []
    if parts:
        notes.append(
            f"The zones' {noun} are {', '.join(parts)}, with {len(frame) - len(inside):,} known "
            f"beyond them. A sample of {count} stands for each zone."
        )
    for source, where in _STAND_INS.items():
        zones = inside.loc[inside["source"] == source, "zone"].unique()
        if len(zones):
            notes.append(
                f"Fewer than {count} {noun} are known in {len(zones):,} of the zones "
                f"({list_some(zones)}), so points {where} make up the number."
            )
    return notes


# Sampling


def _sample_zones(
    facilities: pd.DataFrame, zones: gpd.GeoSeries, streets: Floats, count: int, seed: int
) -> pd.DataFrame:
    """The facilities with each one's `share` of its zone, from a sample of `count` a zone.

    Stand-ins are added from `streets` (point, xy). Facilities beyond the zones have a share of 0.
    """
    members = facilities.groupby("zone").indices
    frames = []
    for zone, shape in zones.items():
        # Seeded by id, so that a zone's sample does not depend on the other zones.
        zone_seed = zlib.crc32(f"{seed} {zone}".encode())
        frame = _sample_zone(
            facilities.iloc[members.get(zone, [])], shape, streets, count, zone_seed
        )
        frames.append(frame.assign(zone=zone))
    frames.append(facilities[facilities["zone"].isna()].assign(share=0.0))
    return pd.concat(frames, ignore_index=True).astype({"zone": zones.index.dtype})


def _sample_zone(
    facilities: pd.DataFrame, shape: shapely.Geometry, streets: Floats, count: int, seed: int
) -> pd.DataFrame:
    """The zone's facilities with a `share` column, topped up with stand-ins if they are too few.

    `facilities` has x, y, weight and source, and no two rows at one position.
    """
    if len(facilities) < count:
        return _topped_up(facilities, shape, streets, count, seed)
    chosen, sizes = _representatives(
        facilities[["x", "y"]].to_numpy(), facilities["weight"].to_numpy(), count, seed
    )
    return facilities.assign(share=np.bincount(chosen, sizes / sizes.sum(), len(facilities)))


def _representatives(points: Floats, weights: Floats, count: int, seed: int) -> tuple[Ints, Floats]:
    """Cluster by weighted k-means; give the member nearest each centre and the cluster's weight."""
    from sklearn.cluster import KMeans  # slow to import, and most callers only load facilities

    if len(points) <= count:
        return np.arange(len(points)), weights
    # k-means adds up in an order that depends on the number of threads.
    with threadpool_limits(1):
        model = KMeans(count, n_init=1, random_state=seed).fit(points, sample_weight=weights)
    labels = model.labels_
    order = np.argsort(np.linalg.norm(points - model.cluster_centers_[labels], axis=1), stable=True)
    clusters, first = np.unique(labels[order], return_index=True)
    return order[first], np.bincount(labels, weights)[clusters]


def _topped_up(
    facilities: pd.DataFrame, shape: shapely.Geometry, streets: Floats, count: int, seed: int
) -> pd.DataFrame:
    """A zone's facilities and enough stand-ins to make `count`, with shares by weight.

    Stand-ins lie on its streets, or else over its shape, and have the median weight.
    """
    wanted = count - len(facilities)
    inside = np.unique(streets[shapely.contains_xy(shape, *streets.T)], axis=0)
    if len(inside) >= wanted:
        chosen, _ = _representatives(inside, np.ones(len(inside)), wanted, seed)
        points = inside[chosen]
        source = "street"
    else:
        points = np.unique(spread_points(np.array([shape]), wanted)[0], axis=0)
        source = "polygon"
    weight = facilities["weight"].median() if len(facilities) else 1.0
    extra = pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "weight": weight, "source": source})
    frame = pd.concat([facilities, extra], ignore_index=True)
    return frame.assign(share=frame["weight"] / frame["weight"].sum())


# A user's files of facilities and of edge factors


def read_facility_file(path: str | Path, crs: CRS) -> pd.DataFrame:
    """A user's facilities as x and y in `crs`, source, and weight: the file's own, or else 1."""
    frame = _sheet_points(read_sheet(path)) if _is_sheet(path) else read_zones(path)
    points = frame.geometry.representative_point().to_crs(crs)
    column = _find_column(frame, "weight")
    facilities = pd.DataFrame({"x": points.x, "y": points.y, "source": "file"})
    facilities["weight"] = 1.0 if column is None else pd.to_numeric(frame[column], errors="coerce")
    faulty = ~np.isfinite(facilities[["x", "y", "weight"]]).all(axis=1) | (facilities["weight"] < 0)
    if faulty.any():
        raise InputError(
            f"{path}: facility number {list_some(np.flatnonzero(faulty) + 1)} has no position, "
            "or a weight that is missing or negative. Correct or delete it."
        )
    return facilities[facilities["weight"] > 0]


def read_factor_file(path: str | Path, zones: pd.Index, column: str) -> pd.Series:
    """The edge factors of `zones`, from this column of a table or a vector file.

    The ids are in whichever column matches most zones. The file's other rows may be blank.
    """
    labels, values = _sheet_factors(path, column) if _is_sheet(path) else _map_factors(path, column)
    ids = max(labels, key=lambda candidate: zones.isin(candidate).sum())
    missing = zones[~zones.isin(ids)]
    if len(missing):
        raise unmatched(list(missing), source="the study area", lacking=str(path), available=ids)
    factors = pd.Series(values, ids).dropna()
    factors = factors[factors.index.isin(zones)]
    if factors.index.has_duplicates:
        repeated = list_some(factors.index[factors.index.duplicated()].unique())
        raise InputError(f"{path} gives {column} for zone {repeated} more than once. Keep one.")
    factors = factors.reindex(zones)
    faulty = zones[~(np.isfinite(factors) & (factors > 0))]
    if len(faulty):
        raise InputError(
            f"{path}: {column} is not a positive number for zone {list_some(faulty)}. "
            "Give 1 for a zone that needs no correction."
        )
    return factors


def _is_sheet(path: str | Path) -> bool:
    """Whether the file's name is that of a table, compressed or not, and not of a vector file."""
    return bool(_TABLES.intersection(suffix.lower() for suffix in Path(path).suffixes[-2:]))


def _find_column(frame: pd.DataFrame, name: str) -> str | None:
    """The frame's heading that is `name` in any case, or None."""
    return next((heading for heading in frame if str(heading).casefold() == name.casefold()), None)


def _numbers(sheet: Sheet, name: str) -> Floats:
    return sheet.numbers([sheet.column_named(name)], whole=False)[:, 0]


def _sheet_points(sheet: Sheet) -> gpd.GeoDataFrame:
    """The weighted points of a table with longitudes, latitudes and perhaps weights."""
    headings = [heading.casefold() for heading in sheet.header or ()]

    def degrees(names: tuple[str, ...]) -> Floats:
        return _numbers(sheet, next((name for name in names if name in headings), names[0]))

    longitudes, latitudes = degrees(_LONGITUDE), degrees(_LATITUDE)
    faulty = ~((np.abs(longitudes) <= 180) & (np.abs(latitudes) <= 90))
    if faulty.any():
        raise InputError(
            f"{sheet.place(int(faulty.argmax()))}: longitude and latitude must be degrees. "
            "Correct them, or give projected points as GeoJSON or a GeoPackage."
        )
    weights = _numbers(sheet, "weight") if "weight" in headings else np.ones(len(longitudes))
    points = gpd.points_from_xy(longitudes, latitudes, crs=4326)
    return gpd.GeoDataFrame({"weight": weights}, geometry=points)


def _sheet_factors(path: str | Path, column: str) -> tuple[list[list[str]], Floats]:
    """Every column of a table as possible zone ids, and the numbers in `column`."""
    sheet = read_sheet(path)
    return [list(ids_from_cells(cells)) for cells in sheet.cells.T], _numbers(sheet, column)


def _map_factors(path: str | Path, column: str) -> tuple[list[list[str]], Floats]:
    """Every attribute of a vector file as possible zone ids, and the numbers in `column`."""
    zones = read_zones(path)
    frame = pd.DataFrame(zones.drop(columns=zones.geometry.name))
    name = _find_column(frame, column)
    if name is None:
        raise InputError(
            f"{path} has no column {column!r}. Set origin_column and destination_column to two "
            f"of: {list_some(frame.columns, 12)}."
        )
    flat = [values for _, values in frame.items() if all(map(pd.api.types.is_hashable, values))]
    factors = pd.to_numeric(frame[name], errors="coerce").to_numpy(float)
    return [list(id_texts(values)) for values in flat], factors
