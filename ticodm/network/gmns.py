"""Networks in the General Modeling Network Specification: tables of links, nodes and movements.

A network may not state its units or its CRS, so these are inferred, with a note.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import shapely
from numpy.typing import NDArray
from pyproj import CRS
from pyproj.exceptions import CRSError

from ticodm.errors import InputError, list_some
from ticodm.files.tabular.grid import Grid
from ticodm.files.tabular.headed import Headed, fixed_headings
from ticodm.network.links import Congestion, LinkNetwork
from ticodm.network.reading import (
    METRES,
    NetworkReading,
    ReadNetwork,
    bpr,
    length_unit,
    look_like_degrees,
    positions_of,
    to_metres,
)
from ticodm.support.arrays import Floats, Ints, Labels, Mask

_KM_PER_HOUR = {"drive": 50.0, "cycle": 15.0, "walk": 5.0}  # where the links give none
# The metres an hour in each unit of speed.
_SPEEDS = {"mph": 1609.344, "mi/h": 1609.344, "m/s": 3600.0} | dict.fromkeys(
    ("kph", "kmph", "km/h", "kmh", "km/hr"), 1000.0
)
_MOST_MISMATCH = 1.25  # between stated and drawn lengths; a mile is 1.6 km
_LONGEST_USUAL_LINK = 30  # in miles or km; above it, lengths are in a smaller unit
_BPR_GROWTH = 0.15  # the usual alpha and beta, for a link that states none
_BPR_POWER = 4.0

ENDS = ("from_node_id", "to_node_id")
_YES = ("1", "1.0", "true", "t", "yes", "y")
_NO = ("0", "0.0", "false", "f", "no", "n")
# The words and letters of allowed_uses that open a link to each mode.
_USES = {
    "drive": {"auto", "car", "sov", "drive", "mv", "vehicle", "c", "a"},
    "cycle": {"bike", "bicycle", "cycle", "b"},
    "walk": {"walk", "ped", "pedestrian", "foot", "p", "w"},
}
_OTHER_USES = {"all", "bus", "truck", "hov", "transit", "rail"}
_KINDS = ("facility_type", "link_type_name", "link_type")  # the columns of a link's class


def read_gmns(
    links: Headed, beside: Callable[[str], Grid | None], reading: NetworkReading
) -> ReadNetwork:
    """The directed links that the mode may use, with their zones, times and banned turns.

    `beside` gives another of the network's tables by its name, such as `node`, or None.
    """

    def table(name: str, *needed: str) -> Headed | None:
        grid = beside(name)
        return None if grid is None else fixed_headings(grid, *needed)

    rows = len(links)
    nodes = table("node", "node_id")
    config = table("config")
    if nodes is None:
        raise InputError(f"{reading.source} has no node.csv beside it. Put it in the same folder.")
    settings = (
        {}
        if config is None
        else dict(zip(config.headings, config.sheet.cells[:1].ravel(), strict=False))
    )
    node_ids = _unique_ids(nodes, "node_id")
    link_ids = _link_ids(links, reading)
    ends = np.column_stack([positions_of(links.ids(name), node_ids) for name in ENDS])
    links.refuse_row(ends.min(1) < 0, f"a node of this link is not in {nodes.source}")
    is_external = _external_nodes(nodes, ends, links)
    zones, centroids, terminal = _centroids(nodes, node_ids, ends, links, is_external, reading)
    stations = _external_stations(zones, is_external[centroids], reading)

    groups = table("use_group", "use_group", "uses")
    is_open = _allows(links, groups, reading.mode)
    if rows and not is_open.any():
        raise InputError(
            f"{reading.source}: allowed_uses opens no link to the mode {reading.mode}. "
            "Write auto, bike or walk there, or leave it blank for all."
        )
    reading.leave_out(f"links that are closed to the mode {reading.mode}", link_ids[~is_open])
    kept, is_reversed = _directions(links, ends, is_open)
    links = links.rows(kept)
    ends = np.where(is_reversed[:, None], ends[kept, ::-1], ends[kept])

    lines = _link_shapes(links, table("geometry", "geometry_id", "geometry"))
    positions, shapes, crs = _geometry(nodes, lines, ends, settings.get("crs", ""), reading)
    network = LinkNetwork(
        link_ids[kept].astype(str),
        node_ids.astype(str),
        ends,
        np.zeros(len(ends)),
        congestion=_congestion(links, reading),
        kinds=next(
            (links.ids(name).astype(str) for name in _KINDS if links.has_values(name)), None
        ),
        names=links.cells("name").astype(object).astype(str) if links.has_values("name") else None,
        terminal=terminal,
        positions=positions,
        shapes=shapes,
        crs=crs,
        centroid_zones=zones.astype(str) if len(zones) else None,
        centroid_nodes=centroids if len(zones) else None,
        external_stations=stations,
        mode=reading.mode,
    )
    network = _with_times(network, links, settings, reading)
    movements = table("movement", "ib_link_id", "ob_link_id")
    if movements is not None and reading.mode != "walk":
        allowed = _allows(movements, groups, reading.mode)
        banned = _banned_turns(network, movements, allowed, _are_connectors(links))
        reading.remark(f"{len(banned):,} turns that its movements do not allow are banned")
        network = replace(network, banned_turns=banned)
    return reading.finished(network, "a GMNS network", rows)


def _unique_ids(table: Headed, name: str) -> NDArray[Any]:
    """The ids in the column `name`. One that is blank or repeated is refused."""
    ids = table.ids(name)
    table.refuse_row(ids == "", f"{name} is blank")
    table.refuse_row(pd.Index(ids).duplicated(), f"this {name} is on an earlier line too")
    return ids


def _link_ids(links: Headed, reading: NetworkReading) -> NDArray[Any]:
    """Each row's link_id, or its number from 1. Rows may share an id if their nodes differ."""
    if not links.has_values("link_id"):
        reading.remark("it has no link_id, so its links are numbered from 1")
        return np.arange(1, len(links) + 1).astype(str).astype(object)
    ids = links.ids("link_id")
    links.refuse_row(ids == "", "link_id is blank")
    keys = pd.MultiIndex.from_arrays([ids, *map(links.ids, ENDS)])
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
    return zones[is_entrance], np.flatnonzero(is_entrance), terminal


def _allows(table: Headed, groups: Headed | None, mode: str) -> Mask:
    """Which links or movements are open to the mode, by allowed_uses and any use `groups`.

    Uses are words such as "auto, bike", or letters such as "cpb". A blank allows all.
    """
    wanted = _USES[mode] | {"all"}
    members = (
        {}
        if groups is None
        else dict(zip(groups.words("use_group"), groups.words("uses"), strict=True))
    )
    for _ in members:  # a group may hold groups
        wanted |= {group for group, uses in members.items() if wanted & _listed_uses(uses)}
    codes, cells = pd.factorize(table.words("allowed_uses"))
    known = {word for word in set(members).union(_OTHER_USES, *_USES.values()) if len(word) > 1}
    are_letters = all(
        len(set(cell)) == len(cell) and not _listed_uses(cell) & known for cell in cells
    )
    uses = [set(cell) if are_letters else _listed_uses(cell) for cell in cells]
    return np.array([not allowed or bool(allowed & wanted) for allowed in uses], bool)[codes]


def _listed_uses(cell: str) -> set[str]:
    """The words of a list of uses, however it is punctuated."""
    return set(re.findall(r"[^\s,;|/'\"\[\]]+", cell))


def _directions(links: Headed, ends: Ints, is_open: Mask) -> tuple[Ints, Mask]:
    """The row of each directed link, and whether it runs against that row."""
    if links.has_values("directed"):
        words = links.words("directed")
        links.refuse_row(~np.isin(words, (*_YES, *_NO, "")), "directed must be true or false")
        is_two_way = np.isin(words, _NO)
    else:
        # A dir_flag of 0 also stands for a link with no shape, whose way back has its own row.
        node_count = ends.max(initial=0) + 1
        has_way_back = np.isin(ends @ (node_count, 1), ends @ (1, node_count))
        is_two_way = np.isin(links.numbers("dir_flag"), (0, 2)) & ~has_way_back
    rows = np.repeat(np.arange(len(links)), is_open * (1 + is_two_way))
    return rows, np.diff(rows, prepend=-1) == 0


def _banned_turns(
    network: LinkNetwork, movements: Headed, allowed: Mask, is_connector: Mask
) -> Ints:
    """(turn, 2): the turns, from a link into a link, that no `allowed` movement lists.

    Only a link that has movements at a node has bans there, and never into a connector.
    """
    links = pd.DataFrame({"id": network.link_ids, "link": np.arange(len(network))})
    turns = links.assign(node=network.ends[:, 1]).merge(
        links.assign(node=network.ends[:, 0])[~is_connector], on="node", suffixes=("_in", "_out")
    )
    keys = [turns["id_in"], turns["id_out"]]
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
        rows = positions_of(links.ids("geometry_id"), _unique_ids(geometries, "geometry_id"))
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
    try:
        crs = CRS(stated) if stated else 4326 if look_like_degrees(points) else None
    except CRSError as error:
        raise InputError(
            f"The config.csv of {reading.source} has the crs {stated!r}, which is not known. "
            "Give an EPSG code, such as 4326."
        ) from error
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


# Lengths, times and capacities


def _with_times(
    network: LinkNetwork, links: Headed, config: Mapping[str, str], reading: NetworkReading
) -> LinkNetwork:
    """The network with its lengths, free-flow times and penalties. `links` has a row for each.

    A time comes from the column that the user named, or a column of free-flow times, or else from
    length over speed. `config` is the row of config.csv.
    """
    stated = links.non_negative("length")
    drawn = _drawn_lengths(network)
    unit = _length_unit(stated, drawn, config, reading)
    metres = METRES.get(unit or "")
    lengths = stated if metres is None else np.where(np.isnan(stated), drawn / metres, stated)
    unstated = np.isnan(stated).sum()
    if 0 < unstated < len(stated) and metres:
        reading.remark(f"{unstated:,} links have no length, and are measured on the map")
    times = reading.named_times(links)
    if times is None:
        times = links.non_negative("vdf_fftt1", "vdf_fftt", "free_flow_time")
        if reading.mode != "drive" or not np.nansum(times):
            times = np.full(len(links), np.nan)
    is_minutes = True
    is_missing = np.isnan(times)
    if is_missing.any():
        links.refuse_row(is_missing & np.isnan(lengths), "the link has neither a length nor a time")
        speeds = _speeds(links, unit, config, reading)
        times = np.where(is_missing, 60 * lengths / speeds, times)
        is_minutes = bool(unit or np.nanmedian(lengths) < _LONGEST_USUAL_LINK)
        if not unit:
            finding = "is taken as hours" if is_minutes else "gives times in no known unit"
            reading.remark(f"length over speed {finding}")
    links.refuse_row(np.isinf(times), "the link takes an infinite time")
    has_lengths = not np.isnan(lengths).any()
    return replace(
        network,
        times=times,
        time_unit="minutes" if is_minutes else None,
        lengths=lengths * (metres or 1) if has_lengths else None,
        length_unit="metres" if metres and has_lengths else None,
        penalties=reading.penalties(
            links.non_negative("toll") * (reading.mode == "drive"), lengths
        ),
    )


def _congestion(links: Headed, reading: NetworkReading) -> Congestion | None:
    """The links' BPR functions for cars, or None for another mode or if no link has a capacity."""
    lanes = links.non_negative("lanes")
    whole = links.non_negative("vdf_cap1", "vdf_cap")
    by_lane = links.non_negative("capacity") * np.where(lanes > 0, lanes, 1)
    capacities = np.where(whole > 0, whole, by_lane)
    if reading.mode != "drive" or not (capacities > 0).any():
        return None
    column = "VDF_cap" if (whole > 0).any() else "capacity × lanes"
    reading.remark(
        f"a link's capacity is {column}. In GMNS that is for one hour, so a table of a longer "
        "period meets too much congestion. For such a table, give the period's capacity as VDF_cap1"
    )
    growth = np.nan_to_num(links.non_negative("vdf_alpha1", "vdf_alpha"), nan=_BPR_GROWTH)
    powers = np.nan_to_num(links.non_negative("vdf_beta1", "vdf_beta"), nan=_BPR_POWER)
    return bpr(capacities, growth, powers)


def _drawn_lengths(network: LinkNetwork) -> Floats:
    """Each link's length on the map in metres, or NaN where it cannot be measured."""
    if network.crs is None or network.positions is None:
        return np.full(len(network), np.nan)
    if network.shapes is not None:
        return np.where(shapely.is_empty(network.shapes), np.nan, shapely.length(network.shapes))
    return np.hypot(*np.diff(network.positions[network.ends], axis=1)[:, 0].T)


def _length_unit(
    stated: Floats, drawn: Floats, config: Mapping[str, str], reading: NetworkReading
) -> str | None:
    """The unit of the `stated` lengths, as a key of `METRES`, or None if it cannot be told.

    It is the user's or config.csv's, or else the one that fits the lengths `drawn` on the map.
    """
    both = (stated > 0) & (drawn > 0)
    ratio = np.median(drawn[both] / stated[both]) if both.any() else np.nan
    fitting = [
        u for u, size in METRES.items() if abs(np.log(ratio / size)) < np.log(_MOST_MISMATCH)
    ]
    word = reading.units or config.get("long_length")
    if word:
        unit = length_unit(word)
        if unit is None:
            raise InputError(
                f"The config.csv of {reading.source} has the long_length {word!r}. "
                "Write mile, km, meter or foot."
            )
        if fitting and unit not in fitting:
            reading.remark(
                f"lengths are read as {unit}, as stated, but the map suggests {fitting[0]}"
            )
        return unit
    if np.isnan(stated).all() and not np.isnan(drawn).all():
        reading.remark("it has no lengths, so they are measured on the map")
        return "metres"
    finding = f"which fit the map as {fitting[0]}" if fitting else "which are kept as they are"
    reading.remark(
        f"no config.csv gives the unit of its lengths, {finding}. --network-units states it"
    )
    return fitting[0] if fitting else None


def _speeds(
    links: Headed, unit: str | None, config: Mapping[str, str], reading: NetworkReading
) -> Floats:
    """Each link's free-flow speed, in `unit`s of length an hour.

    A gap takes the median of its class. Cyclists and walkers have one speed on every link.
    """
    speeds = links.non_negative("free_speed")
    usual = _KM_PER_HOUR[reading.mode]
    if reading.mode != "drive" or not (speeds > 0).any():
        if unit is None:
            raise InputError(
                f"{reading.source} has no speeds for the mode {reading.mode}, and its lengths have "
                "no unit. Give that as --network-units, or as long_length in config.csv."
            )
        reading.remark(f"every link is taken at {usual:g} km/h")
        return np.full(len(links), 1000 * usual / METRES[unit])
    is_missing = ~(speeds > 0)
    if is_missing.any():
        known = pd.Series(speeds).mask(is_missing)
        typical = known.groupby(links.words("facility_type")).transform("median")
        speeds = known.fillna(typical).fillna(known.median()).to_numpy()
        reading.remark(
            f"{is_missing.sum():,} links have no free_speed, and get the median of their class"
        )
    if unit is None:
        return speeds
    word = config.get("speed", "").strip().lower()
    if not word:
        word = "mph" if unit in ("miles", "feet") else "km/h"
        reading.remark(f"free_speed is taken as {word}. The speed in a config.csv states it")
    if word not in _SPEEDS:
        raise InputError(
            f"The config.csv of {reading.source} has the speed {word!r}. Write mph or kph."
        )
    return speeds * _SPEEDS[word] / METRES[unit]
