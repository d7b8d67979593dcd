"""Placing zones on the map and on a network. Only problems with zones import GeoPandas."""

import re
from collections.abc import Sequence
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from numpy.typing import NDArray

from ticodm.errors import InputError, list_some
from ticodm.files.values import Shapes
from ticodm.geography.area import KINDS, NOUNS, metric_crs, study_area
from ticodm.geography.facilities import Facilities
from ticodm.geography.settings import FacilitySettings
from ticodm.inputs.account import AccountBook
from ticodm.network.links import LinkNetwork, Loading, reach
from ticodm.network.loading import Gateways, extent_of, gateways
from ticodm.problem.space import OUTSIDE, ZoneGeometry
from ticodm.support.arrays import Floats, Ints, Mask

# Placing a problem's zones on the map. Only problems with zones pay for importing GeoPandas.


def place_zones(
    zones: Shapes | None,
    centroids: Shapes | None,
    origins: Sequence[str],
    destinations: Sequence[str],
    book: AccountBook,
) -> ZoneGeometry:
    """The shapes in metres. Without zones, the centroids stand for them."""
    ids = list(dict.fromkeys([*origins, *destinations]))
    mapped = zones or centroids
    assert mapped is not None
    selected = _select(mapped, ids, book)
    crs = metric_crs(selected.frame, selected.source)
    sides = [list(origins), list(destinations)]
    shapes = _project(selected, crs)
    first, second = (shapes.loc[side].to_numpy() for side in sides)
    if centroids is None:
        return ZoneGeometry(crs.to_string(), first, second)
    points = _project(_select(centroids, ids, book), crs)
    if (others := points.geom_type != "Point").any():
        raise InputError(
            f"{centroids.provenance.source} must hold points, but zone "
            f"{list_some(points.index[others])} is not one. Give polygons as zones."
        )
    starts, ends = (shapely.get_coordinates(points.loc[side].to_numpy()) for side in sides)
    return ZoneGeometry(crs.to_string(), first, second, starts, ends)


def projected_zones(shapes: Shapes, ids: list[str], crs: str, book: AccountBook) -> gpd.GeoSeries:
    """Some zones of a map, in the projection of a problem that is placed already."""
    return _project(_select(shapes, ids, book), crs)


def count_enclosed(shapes: Any) -> int:
    """How many zones have their inner point in a larger one, as in a map of two levels."""
    areas = shapely.area(shapes)
    outer, inner = shapely.STRtree(shapely.point_on_surface(shapes)).query(shapes, "contains")
    return len(np.unique(inner[areas[outer] > areas[inner]]))


def _select(shapes: Shapes, ids: list[str], book: AccountBook) -> Shapes:
    frame = shapes.frame
    if not isinstance(frame, gpd.GeoDataFrame | gpd.GeoSeries):
        raise InputError(
            f"Zones and centroids must be a GeoDataFrame or GeoSeries, not {type(frame).__name__}."
        )
    selected = shapes.select(ids)
    if shapes.provenance.reading is None:  # an earlier step may have read them, and said how
        book.record_reading(selected.provenance)
    return selected


def _project(shapes: Shapes, crs: Any) -> gpd.GeoSeries:
    projected = shapes.frame.to_crs(crs)
    if not np.isfinite(projected.total_bounds).all():
        raise InputError(
            f"{shapes.provenance.source} has coordinates outside its coordinate reference system "
            "(CRS). Save it with its true CRS."
        )
    return projected


# Where trips join a network that has no centroids for the zones: at places on the map.

_NO_FRONTAGE = re.compile("motorway|freeway|interstate|expressway|ramp|connector", re.IGNORECASE)
_FARTHEST = 5000  # metres from a zone of the area to the network
_NEAR = 500  # metres from a street, within which an external zone is on the network

Place = tuple[
    int, float, Ints, Floats
]  # its zone and its share, and its entrances with their times


def zone_loadings(
    network: LinkNetwork,
    origins: gpd.GeoSeries,
    destinations: gpd.GeoSeries,
    inside: tuple[int, int],
    facilities: Facilities | None = None,
    notes: list[str] | None = None,
) -> tuple[Loading, Loading]:
    """The first `inside` zones of each side are the area's, and the others are external.

    The area's zones load at their `facilities`, or else at points spread over them.
    """
    if network.positions is None or network.crs is None:
        raise InputError(
            "The network has no centroids for these zones, and no coordinate system (CRS) by which "
            "to place them. Give its nodes their zone_id, or positions with a crs in config.csv."
        )
    sides = origins.to_crs(network.crs), destinations.to_crs(network.crs)
    area = study_area(origins.iloc[: inside[0]], destinations.iloc[: inside[1]])
    if facilities is None:
        from ticodm.geography.facilities import find_facilities

        facilities = find_facilities(area, FacilitySettings())
    streets, notes = _Streets(network), [] if notes is None else notes
    loadings = []
    for side, (kind, zones) in enumerate(zip(KINDS, sides, strict=True)):
        own, external = zones.iloc[: inside[side]], zones.iloc[inside[side] :]
        places = _own_places(streets, own.index.astype(str), facilities, kind, notes)
        if len(external):
            outline = own.union_all().convex_hull if area.outline.is_empty else own.union_all()
            gates = gateways(network, streets.reach[side], side, outline, streets.lengths)
            places += _external_places(streets, external, len(own), gates, side)
            way = ("enter", "leave")[side]
            notes.append(
                f"Trips of the external zones {way} the network by {len(gates.nodes):,} roads."
            )
        numbers, shares, nodes, times = zip(*places, strict=True)
        owners = np.repeat(np.arange(len(places)), list(map(len, nodes)))
        entrances = np.concatenate(nodes), np.concatenate(times)
        loadings.append(Loading(np.array(numbers), np.array(shares), owners, *entrances))
    return loadings[0], loadings[1]


class _Streets:
    """The links on which a trip can start or end, and from there reach all the others."""

    def __init__(self, network: LinkNetwork) -> None:
        self.network, self.lines = network, _lines(network)
        self.lengths = np.where(shapely.is_empty(self.lines), np.nan, shapely.length(self.lines))
        self.reach, self.extent = reach(network, np.nan_to_num(self.lengths)), extent_of(network)
        usable = self.reach.core & ~np.isnan(self.lengths)
        hosts = usable & _has_frontage(network)
        self.hosts = np.flatnonzero(hosts if hosts.any() else usable)
        self.tree = shapely.STRtree(self.lines[self.hosts])
        pairs = network.ends @ (len(network.node_ids), 1), network.ends @ (1, len(network.node_ids))
        self.is_two_way = np.isin(*pairs)

    def joins(self, points: NDArray[Any], side: int) -> tuple[Ints, Floats, Floats]:
        """The node for each point, the time along its nearest link to that, and the gap to it."""
        links = self.hosts[self.tree.nearest(points)]
        along = np.nan_to_num(shapely.line_locate_point(self.lines[links], points, normalized=True))
        # On a one-way street, a trip starts at the next junction and ends at the last.
        end = np.where(self.is_two_way[links], along > 0.5, 1 - side)
        times = np.abs(end - along) * self.network.times[links]
        return self.network.ends[links, end], times, shapely.distance(self.lines[links], points)


def _lines(network: LinkNetwork) -> NDArray[Any]:
    assert network.positions is not None
    if network.shapes is not None:
        return network.shapes
    corners = network.positions[network.ends]
    lines = shapely.linestrings(np.nan_to_num(corners))
    lines[np.isnan(corners).any((1, 2))] = shapely.LineString()
    return lines


def _has_frontage(network: LinkNetwork) -> Mask:
    if network.frontage is not None:
        return network.frontage
    kinds = [""] * len(network) if network.kinds is None else network.kinds
    return np.array([not _NO_FRONTAGE.search(kind) for kind in kinds])


def _own_places(
    streets: _Streets, zones: pd.Index, facilities: Facilities, kind: str, notes: list[str]
) -> list[Place]:
    sample = facilities.sample(kind)
    sample = sample[sample["zone"].isin(zones)]
    points = gpd.points_from_xy(sample["x"], sample["y"], crs=facilities.crs)
    found = streets.joins(np.asarray(points.to_crs(streets.network.crs)), KINDS.index(kind))
    sample = sample.assign(node=found[0], time=found[1] * sample["share"], gap=found[2])
    gaps = sample.groupby("zone")["gap"].min()
    if len(far := gaps[gaps > _FARTHEST]):
        raise InputError(
            f"The network does not reach {list_some(far.index)}: its connected links end "
            f"{far.min() / 1000:,.0f} km or more away. Check that it is of this place and in its "
            "true coordinate system, or leave these zones out."
        )
    notes.append(
        f"Trips join the network at the junctions by {len(sample):,} sampled {NOUNS[kind]}, which "
        f"are {sample['gap'].median():,.0f} m from a link at the median, and "
        f"{sample['gap'].max():,.0f} m at most."
    )
    merged = sample.groupby([zones.get_indexer(sample["zone"]), "node"])[["share", "time"]].sum()
    return [
        (zone, share, np.array([node]), np.array([time / share]))
        for (zone, node), share, time in merged.itertuples()
    ]


def _external_places(
    streets: _Streets, zones: gpd.GeoSeries, first: int, gates: Gateways, side: int
) -> list[Place]:
    points = zones.representative_point().to_numpy()
    nodes, times, gaps = streets.joins(points, side)
    is_on_network = (gaps < _NEAR) | shapely.contains(streets.extent, points)
    places: list[Place] = []
    for k, zone in enumerate(zones.index):
        if zone == OUTSIDE:
            shares = zip(gates.weights / gates.weights.sum(), gates.nodes[:, None], strict=True)
            places += [(first + k, share, node, np.zeros(1)) for share, node in shares]
        elif is_on_network[k]:
            places.append((first + k, 1.0, nodes[[k]], times[[k]]))
        else:
            entrances = gates.facing(shapely.get_coordinates(points[k])[0], streets.extent)
            places.append((first + k, 1.0, *entrances))
    return places
