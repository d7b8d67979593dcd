"""Networks in the General Modeling Network Specification: tables of links, nodes and movements."""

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

from ticodm.errors import InputError
from ticodm.files.tabular.grid import Grid
from ticodm.files.tabular.headed import Headed, fixed_headings
from ticodm.network.links import Congestion, LinkNetwork
from ticodm.network.reading import (
    METRES,
    Reading,
    ReadNetwork,
    bpr,
    length_unit,
    look_like_degrees,
    positions_of,
    to_metres,
)
from ticodm.support.arrays import Floats, Ints, Mask

# The lengths, times and capacities of GMNS links, in units that a network may not state.

_KM_PER_HOUR = {"drive": 50.0, "cycle": 15.0, "walk": 5.0}  # where the links give none
_SPEEDS = {"mph": 1609.344, "mi/h": 1609.344, "m/s": 3600.0} | dict.fromkeys(
    ("kph", "kmph", "km/h", "kmh", "km/hr"), 1000.0
)
_MOST_MISMATCH = 1.25  # between stated and drawn lengths; a mile is 1.6 km
_LONGEST_USUAL_LINK = 30  # in miles or km; above it, lengths are in a smaller unit
_BPR = 0.15, 4.0


def link_times(
    network: LinkNetwork, links: Headed, config: Mapping[str, str], reading: Reading
) -> LinkNetwork:
    """The network with its lengths, times and penalties."""
    stated, drawn = links.non_negative("length"), _drawn_lengths(network)
    unit = _length_unit(stated, drawn, config, reading)
    metres = METRES.get(unit or "")
    lengths = stated if metres is None else np.where(np.isnan(stated), drawn / metres, stated)
    if 0 < (unstated := np.isnan(stated).sum()) < len(stated) and metres:
        reading.remark(f"{unstated:,} links have no length, and are measured on the map")
    times = reading.named_times(links)
    if times is None:
        times = links.non_negative("vdf_fftt1", "vdf_fftt", "free_flow_time")
        times = (
            times if reading.mode == "drive" and np.nansum(times) else np.full(len(links), np.nan)
        )
    is_minutes = True
    if (is_missing := np.isnan(times)).any():
        links.refuse_row(is_missing & np.isnan(lengths), "the link has neither a length nor a time")
        speeds = _speeds(links, unit, config, reading)
        times = np.where(is_missing, 60 * lengths / speeds, times)
        is_minutes = bool(unit or np.nanmedian(lengths) < _LONGEST_USUAL_LINK)
        if not unit:
            found = "is taken as hours" if is_minutes else "gives times in no known unit"
            reading.remark(f"length over speed {found}")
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


def congestion(links: Headed, reading: Reading) -> Congestion | None:
    lanes, whole = links.non_negative("lanes"), links.non_negative("vdf_cap1", "vdf_cap")
    by_lane = links.non_negative("capacity") * np.where(lanes > 0, lanes, 1)
    capacities = np.where(whole > 0, whole, by_lane)
    if reading.mode != "drive" or not (capacities > 0).any():
        return None
    column = "VDF_cap" if (whole > 0).any() else "capacity × lanes"
    reading.remark(
        f"a link's capacity is {column}. In GMNS that is for one hour, so a table of a longer "
        "period meets too much congestion. For such a table, give the period's capacity as VDF_cap1"
    )
    growth, powers = (
        np.nan_to_num(links.non_negative(f"vdf_{name}1", f"vdf_{name}"), nan=usual)
        for name, usual in zip(("alpha", "beta"), _BPR, strict=True)
    )
    return bpr(capacities, growth, powers)


def _drawn_lengths(network: LinkNetwork) -> Floats:
    """In metres."""
    if network.crs is None or network.positions is None:
        return np.full(len(network), np.nan)
    if network.shapes is not None:
        return np.where(shapely.is_empty(network.shapes), np.nan, shapely.length(network.shapes))
    return np.hypot(*np.diff(network.positions[network.ends], axis=1)[:, 0].T)


def _length_unit(
    stated: Floats, drawn: Floats, config: Mapping[str, str], reading: Reading
) -> str | None:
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
    found = f"which fit the map as {fitting[0]}" if fitting else "which are kept as they are"
    reading.remark(
        f"no config.csv gives the unit of its lengths, {found}. --network-units states it"
    )
    return fitting[0] if fitting else None


def _speeds(links: Headed, unit: str | None, config: Mapping[str, str], reading: Reading) -> Floats:
    """In the unit of length for each hour."""
    speeds, usual = links.non_negative("free_speed"), _KM_PER_HOUR[reading.mode]
    if reading.mode != "drive" or not (speeds > 0).any():
        if unit is None:
            raise InputError(
                f"{reading.source} has no speeds for the mode {reading.mode}, and its lengths have "
                "no unit. Give that as --network-units, or as long_length in config.csv."
            )
        reading.remark(f"every link is taken at {usual:g} km/h")
        return np.full(len(links), 1000 * usual / METRES[unit])
    if (is_missing := ~(speeds > 0)).any():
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


# Networks in the General Modeling Network Specification: tables of links, nodes and movements.

ENDS = ("from_node_id", "to_node_id")
_YES, _NO = ("1", "1.0", "true", "t", "yes", "y"), ("0", "0.0", "false", "f", "no", "n")
_USES = {
    "drive": {"auto", "car", "sov", "drive", "mv", "vehicle", "c", "a"},
    "cycle": {"bike", "bicycle", "cycle", "b"},
    "walk": {"walk", "ped", "pedestrian", "foot", "p", "w"},
}
_OTHER_USES = {"all", "bus", "truck", "hov", "transit", "rail"}
_KINDS = ("facility_type", "link_type_name", "link_type")


def read_gmns(links: Headed, beside: Callable[[str], Grid | None], reading: Reading) -> ReadNetwork:
    """`beside` gives another of the network's tables by its name, if there is one."""

    def table(name: str, *needed: str) -> Headed | None:
        grid = beside(name)
        return None if grid is None else fixed_headings(grid, *needed)

    rows, nodes, config = len(links), table("node", "node_id"), table("config")
    if nodes is None:
        raise InputError(f"{reading.source} has no node.csv beside it. Put it in the same folder.")
    settings = (
        {}
        if config is None
        else dict(zip(config.headings, config.sheet.cells[:1].ravel(), strict=False))
    )
    node_ids, link_ids = _ids(nodes, "node_id"), _link_ids(links, reading)
    ends = np.column_stack([positions_of(links.ids(name), node_ids) for name in ENDS])
    links.refuse_row(ends.min(1) < 0, f"a node of this link is not in {nodes.source}")
    zones, centroids, terminal = _centroids(nodes, node_ids, ends, links, reading)

    groups = table("use_group", "use_group", "uses")
    is_open = _allows(links, groups, reading.mode)
    if rows and not is_open.any():
        raise InputError(
            f"{reading.source}: allowed_uses opens no link to the mode {reading.mode}. "
            "Write auto, bike or walk there, or leave it blank for all."
        )
    reading.leave_out(f"links that are closed to the mode {reading.mode}", link_ids[~is_open])
    kept, is_reversed = _directions(links, ends, is_open)
    links, ends = links.rows(kept), np.where(is_reversed[:, None], ends[kept, ::-1], ends[kept])

    lines = _lines(links, table("geometry", "geometry_id", "geometry"))
    positions, shapes, crs = _drawing(nodes, lines, ends, settings.get("crs", ""), reading)
    network = LinkNetwork(
        link_ids[kept].astype(str),
        node_ids.astype(str),
        ends,
        np.zeros(len(ends)),
        congestion=congestion(links, reading),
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
        mode=reading.mode,
    )
    network = link_times(network, links, settings, reading)
    movements = table("movement", "ib_link_id", "ob_link_id")
    if movements is not None and reading.mode != "walk":
        allowed = _allows(movements, groups, reading.mode)
        banned = _banned_turns(network, movements, allowed, _are_connectors(links))
        reading.remark(f"{len(banned):,} turns that its movements do not allow are banned")
        network = replace(network, banned_turns=banned)
    return reading.finished(network, "a GMNS network", rows)


def _ids(table: Headed, name: str) -> NDArray[Any]:
    ids = table.ids(name)
    table.refuse_row(ids == "", f"{name} is blank")
    table.refuse_row(pd.Index(ids).duplicated(), f"this {name} is on an earlier line too")
    return ids


def _link_ids(links: Headed, reading: Reading) -> NDArray[Any]:
    if not links.has_values("link_id"):
        reading.remark("it has no link_id, so its links are numbered from 1")
        return np.arange(1, len(links) + 1).astype(str).astype(object)
    ids = links.ids("link_id")
    links.refuse_row(ids == "", "link_id is blank")
    keys = pd.MultiIndex.from_arrays([ids, *map(links.ids, ENDS)])
    links.refuse_row(keys.duplicated(), "this link is on an earlier line too")
    return ids


def _are_connectors(links: Headed) -> Mask:
    """By their class, or by a name that says no more than that: a road can be a "Connector" too."""
    named = np.isin(links.words("name"), ("connector", "centroid connector"))
    return named | _of_kind(links, "connector") | _of_kind(links, "external")


def _of_kind(links: Headed, word: str) -> Mask:
    return np.array([word in kind for kind in links.words(*_KINDS)], bool)


def _centroids(
    nodes: Headed, node_ids: NDArray[Any], ends: Ints, links: Headed, reading: Reading
) -> tuple[NDArray[Any], Ints, Mask]:
    """The zones, the node of each, and the nodes that routes may not pass through."""
    zones = nodes.ids("zone_id")
    for none in ("0", "-1"):
        if (zones == none).sum() > 1:
            zones[zones == none] = ""
    is_marked = np.isin(nodes.words("is_centroid"), _YES)
    is_marked |= np.array(["centroid" in kind for kind in nodes.words("node_type")], bool)
    every, is_connector = np.arange(len(nodes)), _are_connectors(links)
    is_off_road = np.isin(every, ends[is_connector]) & ~np.isin(every, ends[~is_connector])
    terminal = is_marked | (is_off_road & (zones != ""))
    # An external station often has no zone_id, and only the class of its connectors shows it.
    is_station = is_off_road & np.isin(every, ends[_of_kind(links, "external")])
    is_free = positions_of(node_ids, set(zones)) < 0
    unnamed = (zones == "") & is_free & (is_marked | is_station)
    if unnamed.any():
        reading.remark(f"{unnamed.sum():,} centroids have no zone_id, and go by their node_id")
    zones[unnamed], terminal = node_ids[unnamed], terminal | unnamed
    # On an ordinary node, zone_id may only say where it lies, so a centroid comes first.
    is_entrance = (zones != "") & (terminal | (positions_of(zones, set(zones[terminal])) < 0))
    if on_roads := len(set(zones[is_entrance & ~terminal])):
        reading.remark(
            f"{on_roads:,} zones have no centroid. Their trips start and end at the nodes that "
            "have their zone_id, which other routes may pass through"
        )
    return zones[is_entrance], np.flatnonzero(is_entrance), terminal


def _allows(table: Headed, groups: Headed | None, mode: str) -> Mask:
    """Uses are words such as "auto, bike", or letters such as "cpb". A blank allows all."""
    wanted = _USES[mode] | {"all"}
    members = (
        {}
        if groups is None
        else dict(zip(groups.words("use_group"), groups.words("uses"), strict=True))
    )
    for _ in members:  # a group may hold groups
        wanted |= {group for group, uses in members.items() if wanted & _words(uses)}
    codes, cells = pd.factorize(table.words("allowed_uses"))
    known = {word for word in set(members).union(_OTHER_USES, *_USES.values()) if len(word) > 1}
    are_letters = all(len(set(cell)) == len(cell) and not _words(cell) & known for cell in cells)
    uses = [set(cell) if are_letters else _words(cell) for cell in cells]
    return np.array([not each or bool(each & wanted) for each in uses], bool)[codes]


def _words(cell: str) -> set[str]:
    return set(re.findall(r"[^\s,;|/'\"\[\]]+", cell))


def _directions(links: Headed, ends: Ints, is_open: Mask) -> tuple[Ints, Mask]:
    """The row of each directed link, and whether it runs against that row."""
    if links.has_values("directed"):
        words = links.words("directed")
        links.refuse_row(~np.isin(words, (*_YES, *_NO, "")), "directed must be true or false")
        is_two_way = np.isin(words, _NO)
    else:
        # A dir_flag of 0 also stands for a link with no shape, whose way back has its own row.
        keys = ends @ (ends.max(initial=0) + 1, 1), ends @ (1, ends.max(initial=0) + 1)
        is_two_way = np.isin(links.numbers("dir_flag"), (0, 2)) & ~np.isin(*keys)
    rows = np.repeat(np.arange(len(links)), is_open * (1 + is_two_way))
    return rows, np.diff(rows, prepend=-1) == 0


def _lines(links: Headed, geometries: Headed | None) -> NDArray[Any]:
    texts = links.cells("geometry", "wkt").astype(object)
    if geometries is not None:
        rows = positions_of(links.ids("geometry_id"), _ids(geometries, "geometry_id"))
        shared = np.append(geometries.cells("geometry").astype(object), "")[rows]
        texts = np.where(texts == "", shared, texts)
    lines = shapely.force_2d(shapely.from_wkt(texts, on_invalid="ignore"))
    in_parts = shapely.get_type_id(lines) == shapely.GeometryType.MULTILINESTRING
    lines[in_parts] = shapely.line_merge(lines[in_parts])
    is_line = shapely.get_type_id(lines) == shapely.GeometryType.LINESTRING
    lines[~is_line | shapely.is_empty(lines)] = None
    return lines


def _drawing(
    nodes: Headed, lines: NDArray[Any], ends: Ints, stated: str, reading: Reading
) -> tuple[Floats | None, NDArray[Any] | None, str | None]:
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
    positions, is_drawn = move(points), ~shapely.is_missing(lines)
    if not is_drawn.any():
        return positions, None, metric
    lines, corners = shapely.transform(lines, move), np.nan_to_num(positions)[ends]
    lines[~is_drawn] = shapely.linestrings(corners[~is_drawn])
    first, last = (shapely.get_point(lines, end) for end in (0, -1))
    start = shapely.points(corners[:, 0])
    is_backward = shapely.distance(last, start) < shapely.distance(first, start)
    lines[is_backward] = shapely.reverse(lines[is_backward])
    lines[~is_drawn & np.isnan(positions[ends]).any((1, 2))] = shapely.LineString()
    return positions, lines, metric


def _banned_turns(
    network: LinkNetwork, movements: Headed, allowed: Mask, is_connector: Mask
) -> Ints:
    """From a link that has movements, every other turn is banned, except into a connector."""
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
