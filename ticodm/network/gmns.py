"""Networks in the General Modeling Network Specification: tables of links, nodes and movements.

It covers the dialects of AequilibraE and osm2gmns. An unstated CRS is inferred, with a note.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import shapely
from numpy.typing import NDArray

from ticodm.errors import InputError, list_some
from ticodm.files.provenance import OTHER_COLUMNS, omission
from ticodm.files.tabular.headed import Headed
from ticodm.network.gmns_tables import GmnsTables
from ticodm.network.gmns_times import link_columns, link_congestion, with_times
from ticodm.network.gmns_uses import AllowedUses, open_rows
from ticodm.network.links import LinkNetwork, if_any
from ticodm.network.reading import (
    NetworkReading,
    ReadNetwork,
    configured_crs,
    look_like_degrees,
    positions_of,
    to_metres,
    turns_at_nodes,
    unique_ids,
)
from ticodm.support.arrays import Floats, Ints, Labels, Mask

ENDS = ("from_node_id", "to_node_id")
_YES = ("1", "1.0", "true", "t", "yes", "y")
_NO = ("0", "0.0", "false", "f", "no", "n")
_KINDS = ("facility_type", "link_type_name", "link_type")  # the columns of a link's class
# The columns of links that are read, beside those that `link_columns` chooses.
_READ = (
    *(*ENDS, *_KINDS, "link_id", "name", "directed", "dir_flag", "allowed_uses"),
    *("geometry", "wkt", "geometry_id", "lanes", "capacity", "toll"),
)


def read_gmns(reading: NetworkReading) -> ReadNetwork:
    """The directed links that the mode may use, with their zones, times and banned turns."""
    tables = GmnsTables(reading.source)
    links = tables.links(*ENDS)
    rows = len(links)
    nodes = tables.table("node", "node_id")
    if nodes is None:
        raise InputError(f"{reading.source} has no node.csv beside it. Put it in the same folder.")
    settings = tables.settings()
    node_ids = unique_ids(nodes, "node_id")
    link_ids = _link_ids(links, reading)
    ends = np.column_stack([positions_of(links.ids(name), node_ids) for name in ENDS])
    links.refuse_row(ends.min(1) < 0, f"a node of this link is not in {nodes.source}")
    is_external = _external_nodes(nodes, ends, links)
    zones, centroids, terminal = _centroids(nodes, node_ids, ends, links, is_external, reading)
    is_road = ~_are_connectors(links) & ~terminal[ends].any(1)
    tool = _writing_tool(links, nodes)

    uses = AllowedUses(tables, links, reading)
    is_open, by_class = open_rows(links, link_ids, uses, reading)
    if reading.mode == "drive":
        is_laneless = is_open & is_road & _lack_lanes(links, ends, centroids)
        reading.leave_out("links that have no lane for cars", link_ids[is_laneless])
        is_open &= ~is_laneless
    kept, is_reversed = _directions(links, link_ids, ends, is_open, reading)
    is_for_mode = uses.allow(links)
    links = links.rows(kept)
    ends = np.where(is_reversed[:, None], ends[kept, ::-1], ends[kept])

    lines = _link_shapes(links, tables.table("geometry", "geometry_id", "geometry"))
    positions, shapes, crs = _geometry(nodes, lines, ends, settings.get("crs", ""), reading)
    kind = next(filter(links.has_values, _KINDS), None)
    network = LinkNetwork(
        link_ids[kept].astype(str),
        node_ids.astype(str),
        ends,
        np.zeros(len(ends)),
        kinds=links.ids(kind).astype(str) if kind else None,
        names=links.cells("name").astype(object).astype(str) if links.has_values("name") else None,
        terminal=terminal,
        positions=positions,
        shapes=shapes,
        crs=crs,
        centroid_zones=zones.astype(str) if len(zones) else None,
        centroid_nodes=centroids if len(zones) else None,
        external_stations=_external_stations(zones, is_external[centroids], reading),
        mode=reading.mode,
        no_cars=if_any(~is_for_mode[kept]),
        uses=by_class and by_class.of_links(kept),
    )
    columns = link_columns(links, reading, is_aequilibrae=tool == "AequilibraE")
    congestion = link_congestion(network, links, columns, is_road[kept], tool, reading)
    network = with_times(replace(network, congestion=congestion), links, columns, settings, reading)
    if reading.mode != "walk":
        network = _with_movements(network, tables, uses, _are_connectors(links), reading)
    _name_unread(tables, links, {*_READ, *columns}, reading)
    return reading.finished(network, "a GMNS network", rows)


def _writing_tool(links: Headed, nodes: Headed) -> str | None:
    """AequilibraE or osm2gmns (from its version 1.0), if the tables have that tool's headings."""
    if {"is_centroid", "modes", "link_types"} <= set(nodes.headings):
        return "AequilibraE"
    if {"osm_way_id", "directed", "facility_type", "link_type", "notes"} <= set(links.headings):
        return "osm2gmns"
    return None


def _name_unread(
    tables: GmnsTables, links: Headed, read: Collection[str | None], reading: NetworkReading
) -> None:
    """Name the network's tables, and the filled columns of its links, that play no part."""
    unread = tables.unread()
    if unread:
        reading.remark(f"these tables are not read as part of the network: {', '.join(unread)}")
    others = [name for name in links.headings if name and name not in read]
    filled = list(filter(links.has_values, others))
    if filled:
        reading.omissions.append(omission(OTHER_COLUMNS, filled))


def _link_ids(links: Headed, reading: NetworkReading) -> NDArray[Any]:
    """Each row's link_id, or its number from 1. Rows may share an id if their nodes differ."""
    if not links.has_values("link_id"):
        reading.remark("it has no link_id, so its links are numbered from 1")
        return np.arange(1, len(links) + 1).astype(str).astype(object)
    ids = links.ids("link_id")
    links.refuse_row(ids == "", "link_id is blank")
    # Only dir_flag tells the two directions of a loop apart.
    keys = pd.MultiIndex.from_arrays([ids, *map(links.ids, ENDS), links.numbers("dir_flag") == -1])
    links.refuse_row(keys.duplicated(), "this link is on an earlier line too")
    return ids


def _are_connectors(links: Headed) -> Mask:
    """Which links are centroid connectors, by their class or by a name that says only that.

    A longer name does not count, as a road can be called a Connector too.
    """
    named = np.isin(links.words("name"), ("connector", "centroid connector"))
    return named | _of_kind(links, "connector") | _of_kind(links, "external")


def _of_kind(links: Headed, word: str) -> Mask:
    """Which links have this word in their class."""
    return np.array([word in kind for kind in links.words(*_KINDS)], bool)


def _external_nodes(nodes: Headed, ends: Ints, links: Headed) -> Mask:
    """Which nodes are marked as external, by their own type or by the class of their connectors."""
    every = np.arange(len(nodes))
    is_on_road = np.isin(every, ends[~_are_connectors(links)])
    by_links = np.isin(every, ends[_of_kind(links, "external")]) & ~is_on_road
    by_type = np.array(["external" in kind for kind in nodes.words("node_type", "type")], bool)
    return by_links | by_type | np.isin(nodes.words("is_external", "external"), _YES)


def _external_stations(
    zones: NDArray[Any], is_external: Mask, reading: NetworkReading
) -> Labels | None:
    """The zones whose entrances are all external, or None. Both arrays are by entrance."""
    internal = set(zones[~is_external])
    stations = [zone for zone in dict.fromkeys(zones) if zone not in internal]
    if not stations:
        return None
    reading.remark(f"it marks {len(stations):,} zones as external stations ({list_some(stations)})")
    return np.array(stations, str)


def _centroids(
    nodes: Headed,
    node_ids: NDArray[Any],
    ends: Ints,
    links: Headed,
    is_external: Mask,
    reading: NetworkReading,
) -> tuple[NDArray[Any], Ints, Mask]:
    """The zone and node of each entrance, and a mask of the nodes closed to through routes."""
    zones = nodes.ids("zone_id")
    for placeholder in ("0", "-1"):
        if (zones == placeholder).sum() > 1:
            zones[zones == placeholder] = ""
    is_marked = np.isin(nodes.words("is_centroid"), _YES)
    is_marked |= np.array(["centroid" in kind for kind in nodes.words("node_type")], bool)
    every = np.arange(len(nodes))
    is_connector = _are_connectors(links)
    is_off_road = np.isin(every, ends[is_connector]) & ~np.isin(every, ends[~is_connector])
    terminal = is_marked | (is_off_road & (zones != ""))
    is_station = is_off_road & is_external  # which often has no zone_id
    is_free = positions_of(node_ids, set(zones)) < 0
    unnamed = (zones == "") & is_free & (is_marked | is_station)
    if unnamed.any():
        reading.remark(f"{unnamed.sum():,} centroids have no zone_id, and go by their node_id")
    zones[unnamed] = node_ids[unnamed]
    terminal |= unnamed
    # On an ordinary node, zone_id may only say where it lies, so a centroid comes first.
    is_entrance = (zones != "") & (terminal | (positions_of(zones, set(zones[terminal])) < 0))
    on_roads = len(set(zones[is_entrance & ~terminal]))
    if on_roads:
        reading.remark(
            f"{on_roads:,} zones have no centroid. Their trips start and end at the nodes that "
            "have their zone_id, which other routes may pass through"
        )
    if terminal[ends].all() and len(np.unique(ends)) > 2:
        reading.remark("every node is a centroid, so routes may pass through centroids")
        terminal[:] = False
    return zones[is_entrance], np.flatnonzero(is_entrance), terminal


# The lanes, directions and turns of links


def _lack_lanes(links: Headed, ends: Ints, entrances: Ints) -> Mask:
    """Which rows have no lane for motor vehicles, and do not say that these may use them anyway.

    Models often give a connector no lanes, so the only links of a zone's entrance do not count.
    """
    # Some signal models put marks among the lanes, as in *2.
    lanes = np.asarray(pd.to_numeric(links.words("lanes"), errors="coerce"), float)
    if ((lanes == 0) | (links.cells("lanes") == "")).all():
        return np.zeros(len(links), bool)
    off_road = np.setdiff1d(entrances, ends[lanes != 0])
    return (lanes == 0) & (links.cells("allowed_uses") == "") & ~np.isin(ends, off_road).any(1)


def _directions(
    links: Headed, link_ids: NDArray[Any], ends: Ints, is_open: Mask, reading: NetworkReading
) -> tuple[Ints, Mask]:
    """The row of each directed link, and whether it runs against that row."""
    if links.has_values("directed"):
        words = links.words("directed")
        links.refuse_row(~np.isin(words, (*_YES, *_NO, "")), "directed must be true or false")
        is_undirected = np.isin(words, _NO)
        is_two_way = is_undirected & ~_have_way_back(ends, link_ids)
        # Other ids may be parallel roads, unless the whole file is written that way.
        has_twin = _have_way_back(ends, links.cells("length").astype(object))
        if has_twin[is_two_way].all():
            is_two_way[:] = False
        listed_twice = (is_open & is_undirected & ~is_two_way).sum()
        if listed_twice:
            reading.remark(
                f"{listed_twice:,} rows are not directed, but the way back has its own row, so "
                "each is read in one direction"
            )
    else:
        # A dir_flag of 0 also stands for a link with no shape, whose way back has its own row.
        has_way_back = _have_way_back(ends, np.zeros(len(ends)))
        is_two_way = np.isin(links.numbers("dir_flag"), (0, 2)) & ~has_way_back
    rows = np.repeat(np.arange(len(links)), is_open * (1 + is_two_way))
    return rows, np.diff(rows, prepend=-1) == 0


def _have_way_back(ends: Ints, labels: NDArray[Any]) -> Mask:
    """Which rows have another that runs the opposite way between their nodes, with their label."""
    starts, finishes = ends.T
    forwards = pd.MultiIndex.from_arrays([starts, finishes, labels])
    backwards = pd.MultiIndex.from_arrays([finishes, starts, labels])
    return np.where(starts == finishes, forwards.duplicated(keep=False), backwards.isin(forwards))


def _with_movements(
    network: LinkNetwork,
    tables: GmnsTables,
    uses: AllowedUses,
    is_connector: Mask,
    reading: NetworkReading,
) -> LinkNetwork:
    """The network with a ban on each turn that movement.csv, if there is one, does not allow.

    The mode's movements hold for every class, except into and out of links that cars may not use.
    """
    movements = tables.table("movement", "ib_link_id", "ob_link_id")
    if movements is None:
        return network
    is_allowed = uses.allow(movements)
    if network.no_cars is not None:
        link_ids = np.column_stack([movements.ids("ib_link_id"), movements.ids("ob_link_id")])
        is_allowed |= np.isin(link_ids.astype(str), network.link_ids[network.no_cars]).any(1)
    banned = _banned_turns(network, movements, is_allowed, is_connector)
    reading.remark(f"{len(banned):,} turns that its movements do not allow are banned")
    return replace(network, banned_turns=banned)


def _banned_turns(
    network: LinkNetwork, movements: Headed, allowed: Mask, is_connector: Mask
) -> Ints:
    """(turn, 2): the turns, from a link into a link, that no `allowed` movement lists.

    Only a link that has movements at a node has bans there, and never into a connector.
    """
    turns = turns_at_nodes(network.ends)
    turns = turns[~is_connector[turns["link_out"]]]
    keys = [network.link_ids[turns["link_in"]], network.link_ids[turns["link_out"]]]
    listed = [movements.ids("ib_link_id"), movements.ids("ob_link_id")]
    if movements.has_values("node_id"):  # a link that runs both ways has turns at both ends
        keys.insert(0, network.node_ids[turns["node"]])
        listed.insert(0, movements.ids("node_id"))
    has_movements = pd.MultiIndex.from_arrays(keys[:-1]).isin(list(zip(*listed[:-1], strict=True)))
    is_allowed = pd.MultiIndex.from_arrays(keys).isin(
        list(zip(*(ids[allowed] for ids in listed), strict=True))
    )
    return turns.loc[has_movements & ~is_allowed, ["link_in", "link_out"]].to_numpy(np.int64)


# Positions and shapes


def _link_shapes(links: Headed, geometries: Headed | None) -> NDArray[Any]:
    """Each link's line, from its own WKT or the table of `geometries`, or None if it has none."""
    texts = links.cells("geometry", "wkt").astype(object)
    if geometries is not None:
        rows = positions_of(links.ids("geometry_id"), unique_ids(geometries, "geometry_id"))
        shared = np.append(geometries.cells("geometry").astype(object), "")[rows]
        texts = np.where(texts == "", shared, texts)
    lines = shapely.force_2d(shapely.from_wkt(texts, on_invalid="ignore"))
    in_parts = shapely.get_type_id(lines) == shapely.GeometryType.MULTILINESTRING
    lines[in_parts] = shapely.line_merge(lines[in_parts])
    is_line = shapely.get_type_id(lines) == shapely.GeometryType.LINESTRING
    lines[~is_line | shapely.is_empty(lines)] = None
    return lines


def _geometry(
    nodes: Headed, lines: NDArray[Any], ends: Ints, stated: str, reading: NetworkReading
) -> tuple[Floats | None, NDArray[Any] | None, str | None]:
    """The nodes' positions, the links' lines from start to end, and the name of their metric CRS.

    `stated` is config.csv's crs, or blank. Each result is None if the network does not give it.
    """
    points = np.column_stack(
        [nodes.numbers(nodes.first_of(f"{axis}_coord", axis)) for axis in "xy"]
    )
    # A stray row would spoil the reading of the others as degrees.
    points[~(np.isfinite(points).all(1) & np.isin(np.arange(len(points)), ends))] = np.nan
    if np.isnan(points).all():
        reading.remark("its nodes have no x_coord and y_coord, so its links cannot be drawn")
        return None, None, None
    crs = configured_crs(stated, reading.source) or (4326 if look_like_degrees(points) else None)
    if not stated:
        plane = "degrees of longitude and latitude" if crs else "a plane with no known CRS"
        reading.remark(f"no config.csv gives a crs, so positions are read as {plane}")
    move, metric = to_metres(points, crs, nodes.source)
    positions = move(points)
    is_drawn = ~shapely.is_missing(lines)
    if not is_drawn.any():
        return positions, None, metric
    lines = shapely.transform(lines, move)
    corners = np.nan_to_num(positions)[ends]
    lines[~is_drawn] = shapely.linestrings(corners[~is_drawn])
    first = shapely.get_point(lines, 0)
    last = shapely.get_point(lines, -1)
    start = shapely.points(corners[:, 0])
    is_backward = shapely.distance(last, start) < shapely.distance(first, start)
    lines[is_backward] = shapely.reverse(lines[is_backward])
    lines[~is_drawn & np.isnan(positions[ends]).any((1, 2))] = shapely.LineString()
    return positions, lines, metric
