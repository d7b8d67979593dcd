"""Placing zones on the map and on a network. Only problems with zones import GeoPandas."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from numpy.typing import NDArray
from pyproj import CRS

from ticodm.errors import InputError, list_some
from ticodm.files.vector import Shapes
from ticodm.geography.area import KINDS, NOUNS, metric_crs, study_area
from ticodm.geography.settings import FacilitySettings
from ticodm.inputs.account import AccountBook
from ticodm.network.links import LinkNetwork, Loading, reach
from ticodm.network.loading import Gateways, extent_of, gateways
from ticodm.problem.space import OUTSIDE, ZoneGeometry
from ticodm.support.arrays import Floats, Ints, Mask

if TYPE_CHECKING:  # which imports the readers of OpenStreetMap, and most runs have no streets
    from ticodm.geography.facilities import Facilities

# Kinds of link on which no trip starts or ends.
_NO_FRONTAGE = re.compile("motorway|freeway|interstate|expressway|ramp|connector", re.IGNORECASE)
_FARTHEST = 5000  # metres from a zone of the area to the network
_NEAR = 500  # metres from a street, within which an external zone is on the network


def place_zones(
    zones: Shapes | None,
    centroids: Shapes | None,
    origins: Sequence[str],
    destinations: Sequence[str],
    book: AccountBook,
) -> ZoneGeometry:
    """The shapes of the origins and destinations, and any centroids, in a CRS of metres.

    Without zones, the centroids stand for them.
    """
    ids = list(dict.fromkeys([*origins, *destinations]))
    mapped = zones or centroids
    assert mapped is not None
    selected = _select(mapped, ids, book)
    crs = metric_crs(selected.frame, selected.source)
    shapes = _project(selected, crs)
    origin_shapes = shapes.loc[list(origins)].to_numpy()
    destination_shapes = shapes.loc[list(destinations)].to_numpy()
    if centroids is None:
        return ZoneGeometry(crs.to_string(), origin_shapes, destination_shapes)
    points = _project(_select(centroids, ids, book), crs)
    others = points.geom_type != "Point"
    if others.any():
        raise InputError(
            f"{centroids.provenance.source} must hold points, but zone "
            f"{list_some(points.index[others])} is not one. Give polygons as zones."
        )
    starts = shapely.get_coordinates(points.loc[list(origins)].to_numpy())
    ends = shapely.get_coordinates(points.loc[list(destinations)].to_numpy())
    return ZoneGeometry(crs.to_string(), origin_shapes, destination_shapes, starts, ends)


def projected_zones(shapes: Shapes, ids: list[str], crs: str, book: AccountBook) -> gpd.GeoSeries:
    """Some zones of a map, in the projection of a problem that is placed already."""
    return _project(_select(shapes, ids, book), crs)


def count_enclosed(shapes: NDArray[Any]) -> int:
    """How many zones have their inner point in a larger one, as in a map of two levels."""
    areas = shapely.area(shapes)
    outer, inner = shapely.STRtree(shapely.point_on_surface(shapes)).query(shapes, "contains")
    return len(np.unique(inner[areas[outer] > areas[inner]]))


def _select(shapes: Shapes, ids: list[str], book: AccountBook) -> Shapes:
    """The shapes of these zones only. The book is told how they were read."""
    frame = shapes.frame
    if not isinstance(frame, gpd.GeoDataFrame | gpd.GeoSeries):
        raise InputError(
            f"Zones and centroids must be a GeoDataFrame or GeoSeries, not {type(frame).__name__}."
        )
    selected = shapes.select(ids)
    if shapes.provenance.reading is None:  # an earlier step may have read them, and said how
        book.record_reading(selected.provenance)
    return selected


def _project(shapes: Shapes, crs: CRS | str) -> gpd.GeoSeries:
    """The shapes in this CRS. Coordinates that cannot be projected are refused."""
    projected = shapes.frame.to_crs(crs)
    if not np.isfinite(projected.total_bounds).all():
        raise InputError(
            f"{shapes.provenance.source} has coordinates outside its coordinate reference system "
            "(CRS). Save it with its true CRS."
        )
    return projected


# Where trips join a network that has no centroids for the zones: at places on the map.


class _Place(NamedTuple):
    """Where some of a zone's trips start or end, and the nodes where they join the network."""

    zone: int
    share: float  # of the zone's trips
    nodes: Ints
    times: Floats  # to reach each node


def zone_loadings(
    network: LinkNetwork,
    origins: gpd.GeoSeries,
    destinations: gpd.GeoSeries,
    inside: tuple[int, int],
    facilities: "Facilities | None" = None,
    notes: list[str] | None = None,
) -> tuple[Loading, Loading]:
    """Where the trips of the origins and of the destinations join a network with no centroids.

    The first `inside` zones of each side are the area's. They load at their `facilities`, or else
    at points spread over them. The others are external, and may load where roads leave the network.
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
    if notes is None:
        notes = []
    streets = _Streets(network)
    loadings = []
    for side, (kind, zones) in enumerate(zip(KINDS, sides, strict=True)):
        internal = zones.iloc[: inside[side]]
        external = zones.iloc[inside[side] :]
        places = _internal_places(streets, internal.index.astype(str), facilities, kind, notes)
        if len(external):
            outline = internal.union_all()
            if area.outline.is_empty:  # the zones are points
                outline = outline.convex_hull
            gates = gateways(network, streets.reach[side], side, outline, streets.lengths)
            places += _external_places(streets, external, len(internal), gates, side)
            way = ("enter", "leave")[side]
            notes.append(
                f"Trips of the external zones {way} the network by {len(gates.nodes):,} roads."
            )
        loadings.append(_as_loading(places))
    return loadings[0], loadings[1]


def _as_loading(places: list[_Place]) -> Loading:
    """The places of one side as arrays, with an item for each place or for each of its nodes."""
    zones, shares, nodes, times = zip(*places, strict=True)
    owners = np.repeat(np.arange(len(places)), list(map(len, nodes)))
    entrances = np.concatenate(nodes), np.concatenate(times)
    return Loading(np.array(zones), np.array(shares), owners, *entrances)


class _Streets:
    """The links on which a trip can start or end, and from there reach all the others."""

    def __init__(self, network: LinkNetwork) -> None:
        """Index the links on which places may lie, whose positions are `hosts`.

        They are the network's core links with frontage, or all its core links if none has any. A
        link with no line is never a host.
        """
        self.network = network
        self.lines = _lines(network)
        self.lengths = np.where(shapely.is_empty(self.lines), np.nan, shapely.length(self.lines))
        self.reach = reach(network, np.nan_to_num(self.lengths))
        self.extent = extent_of(network)
        usable = self.reach.core & ~np.isnan(self.lengths)
        hosts = usable & _has_frontage(network)
        self.hosts = np.flatnonzero(hosts if hosts.any() else usable)
        self.tree = shapely.STRtree(self.lines[self.hosts])
        forwards = network.ends @ (len(network.node_ids), 1)  # one number for each pair of nodes
        backwards = network.ends @ (1, len(network.node_ids))
        self.is_two_way = np.isin(forwards, backwards)

    def joins(self, points: NDArray[Any], side: int) -> tuple[Ints, Floats, Floats]:
        """For each point: a node of its nearest link, the time to that, and the gap to the link.

        The points are origins if `side` is 0, and destinations if it is 1.
        """
        links = self.hosts[self.tree.nearest(points)]
        along = np.nan_to_num(shapely.line_locate_point(self.lines[links], points, normalized=True))
        # On a one-way street, a trip starts at the next junction and ends at the last.
        end = np.where(self.is_two_way[links], along > 0.5, 1 - side)
        times = np.abs(end - along) * self.network.times[links]
        return self.network.ends[links, end], times, shapely.distance(self.lines[links], points)


def _lines(network: LinkNetwork) -> NDArray[Any]:
    """(link,): each link's shape, or else the line between its nodes, empty if one is unplaced."""
    assert network.positions is not None
    if network.shapes is not None:
        return network.shapes
    corners = network.positions[network.ends]
    lines = shapely.linestrings(np.nan_to_num(corners))
    lines[np.isnan(corners).any((1, 2))] = shapely.LineString()
    return lines


def _has_frontage(network: LinkNetwork) -> Mask:
    """(link,): whether trips can start and end on it, as they cannot on a motorway."""
    if network.frontage is not None:
        return network.frontage
    kinds = [""] * len(network) if network.kinds is None else network.kinds
    return np.array([not _NO_FRONTAGE.search(kind) for kind in kinds])


def _internal_places(
    streets: _Streets, zones: pd.Index, facilities: "Facilities", kind: str, notes: list[str]
) -> list[_Place]:
    """The places of the area's zones: the junctions by their sampled facilities of this `kind`.

    Facilities of one zone at one junction are joined. A zone far from every link is refused.
    """
    sample = facilities.sample(kind)
    sample = sample[sample["zone"].isin(zones)]
    points = gpd.points_from_xy(sample["x"], sample["y"], crs=facilities.crs)
    projected = np.asarray(points.to_crs(streets.network.crs))
    nodes, times, gaps = streets.joins(projected, KINDS.index(kind))
    sample = sample.assign(node=nodes, time=times * sample["share"], gap=gaps)
    least_gaps = sample.groupby("zone")["gap"].min()
    far = least_gaps[least_gaps > _FARTHEST]
    if len(far):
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
        _Place(zone, share, np.array([node]), np.array([time / share]))
        for (zone, node), share, time in merged.itertuples()
    ]


def _external_places(
    streets: _Streets, zones: gpd.GeoSeries, first: int, gates: Gateways, side: int
) -> list[_Place]:
    """The places of the external zones, which are numbered from `first`.

    A zone on the network joins it at its nearest link, and any other by the gateways that face it.
    `outside` is shared among all the gateways, by their weights.
    """
    points = zones.representative_point().to_numpy()
    nodes, times, gaps = streets.joins(points, side)
    is_on_network = (gaps < _NEAR) | shapely.contains(streets.extent, points)
    places: list[_Place] = []
    for k, zone in enumerate(zones.index):
        if zone == OUTSIDE:
            shares = zip(gates.weights / gates.weights.sum(), gates.nodes[:, None], strict=True)
            places += [_Place(first + k, share, node, np.zeros(1)) for share, node in shares]
        elif is_on_network[k]:
            places.append(_Place(first + k, 1.0, nodes[[k]], times[[k]]))
        else:
            entrances = gates.facing(shapely.get_coordinates(points[k])[0], streets.extent)
            places.append(_Place(first + k, 1.0, *entrances))
    return places
