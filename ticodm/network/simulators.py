"""The XML networks of the traffic simulators SUMO and MATSim.

Both list nodes, and directed links in metres and metres a second. Neither has zones.
"""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.parsers import expat

import numpy as np
import pandas as pd
import shapely
from numpy.typing import NDArray
from pyproj import CRS
from pyproj.exceptions import CRSError

from ticodm.errors import InputError
from ticodm.files.decoding import open_bytes
from ticodm.files.provenance import omission
from ticodm.files.tabular.grid import Grid
from ticodm.files.tabular.headed import Headed, with_header
from ticodm.network.gmns_tables import GmnsTables
from ticodm.network.links import Congestion, LinkNetwork, TravelMode, Uses, if_any
from ticodm.network.reading import (
    BPR_GROWTH,
    BPR_POWER,
    KM_PER_HOUR,
    METRES,
    NetworkReading,
    ReadNetwork,
    configured_crs,
    drawn_lengths,
    look_like_degrees,
    positions_of,
    to_metres,
    turns_at_nodes,
    unique_ids,
)
from ticodm.network.uses import listed_uses, open_to_any, uses_of
from ticodm.support.arrays import Floats, Ints, Labels, Mask

# The elements that are read, and their attributes.
_SUMO_ELEMENTS = {
    "location": ("netOffset", "projParameter"),
    "junction": ("id", "x", "y"),
    "edge": ("id", "from", "to", "function", "type", "name", "shape"),
    "lane": ("id", "index", "allow", "disallow", "speed", "length"),
    "connection": ("from", "to", "fromLane", "toLane", "via", "allow", "disallow"),
}
_MATSIM_ELEMENTS = {
    "node": ("id", "x", "y"),
    "links": ("capperiod",),
    "link": ("id", "from", "to", "length", "freespeed", "capacity", "permlanes", "modes", "type"),
    "attribute": ("name",),
}
_SUMO_CLASSES = {"drive": "passenger", "cycle": "bicycle", "walk": "pedestrian"}
_SUMO_USUAL = ("passenger", "hov", "taxi", "delivery", "truck", "bus", "motorcycle", "bicycle")
_SUMO_RARE = ("trailer", "coach", "moped", "evehicle", "emergency", "custom1", "custom2")
_INSIDE_JUNCTIONS = ("internal", "crossing", "walkingarea")  # functions of SUMO's edges
_MATSIM_MODES = {"drive": {"car"}, "cycle": {"bike", "bicycle"}, "walk": {"walk"}}
# MATSim's own names for coordinate systems.
_MATSIM_CRS = {"GK4": 31468, "DHDN_GK4": 31468, "CH1903_LV03": 21781, "CH1903_LV03_Plus": 2056}


def read_sumo(reading: NetworkReading) -> ReadNetwork:
    """The edges of a .net.xml that the mode may use, with every turn banned that has no connection.

    SUMO's edges stop short of the junctions, so each also gets the mean way across its last one.
    """
    tables = _xml_tables(reading, _SUMO_ELEMENTS)
    edges = tables["edge"].rows(~np.isin(tables["edge"].words("function"), _INSIDE_JUNCTIONS))
    rows = len(edges)
    unique_ids(edges, "id")
    vehicles = _SUMO_CLASSES[reading.mode]
    is_for_mode = _have_lane_for(vehicles, edges, tables["lane"])
    uses = _sumo_uses(edges, tables["lane"], reading)
    lack = f"No lane allows the class {vehicles}"
    edges, who = _open_rows(edges, is_for_mode, uses, lack, reading)
    classes = [vehicles]
    if who["no_cars"] is not None:
        classes += [use for name in reading.classes for use in uses_of(name, who["uses"].names)]
    lanes = [_usable_lanes(tables["lane"], name, reading) for name in classes]
    # An edge is measured on the lanes of the first class that has any there.
    quickest = pd.concat([usable.sort_values("minutes") for usable in lanes])
    quickest = quickest.drop_duplicates("edge").set_index("edge")
    measures = quickest.loc[edges.ids("id"), ["length", "minutes"]].to_numpy(copy=True)

    offset, projection = _sumo_location(tables["location"])
    network = replace(_drawn_network(edges, tables["junction"], projection, reading, offset), **who)
    if reading.mode != "walk":
        connected = pd.concat(
            _connections(tables["connection"], usable, network.link_ids, name).assign(use=name)
            for name, usable in zip(classes, lanes, strict=True)
        )
        # The links and turns that cars have are as cars find them, whatever else is assigned.
        is_by_mode = connected["use"] == vehicles
        is_for_others = ~network.is_for_cars[connected[["link_in", "link_out"]].to_numpy()]
        measured = connected[is_by_mode | is_for_others[:, 0]]
        connected = connected[is_by_mode | is_for_others.any(1)]
        crossings = measured.groupby("link_in")[["length", "minutes"]].mean()
        measures[crossings.index] += crossings.to_numpy()
        banned = _unconnected_turns(network.ends, connected)
        reading.remark(f"{len(banned):,} turns that have no connection are banned")
        network = replace(network, banned_turns=banned)
    network = replace(
        network, kinds=_road_classes(edges.cells("type")), names=_labels(edges.cells("name"))
    )
    reading.remark("SUMO's edges have no capacities, so they are never congested")
    lengths, minutes = measures.T
    return _finished(network, lengths, minutes, "a SUMO network", rows, reading)


def read_matsim(reading: NetworkReading) -> ReadNetwork:
    """The links of a network.xml that the mode may use, with their capacities and banned turns."""
    tables = _xml_tables(reading, _MATSIM_ELEMENTS)
    rows = len(tables["link"])
    unique_ids(tables["link"], "id")
    modes = _MATSIM_MODES[reading.mode]
    # A link that lists no modes is for cars.
    listed = [set(re.findall(r"[^,\s]+", cell or "car")) for cell in tables["link"].words("modes")]
    is_open = np.array([bool(modes & link_modes) for link_modes in listed], bool)
    uses = listed_uses(np.arange(rows), listed, is_open) if reading.mode == "drive" else None
    lack = f"No link's modes have {min(modes)}"
    links, who = _open_rows(tables["link"], is_open, uses, lack, reading)
    lengths = links.non_negative("length")
    minutes = _minutes(links, lengths, "freespeed", reading)

    attributes = tables["attribute"]
    crs_name = _attribute(attributes, "network", [""], "coordinateReferenceSystem")[0]
    network = replace(_drawn_network(links, tables["node"], _matsim_crs(crs_name), reading), **who)
    ids = network.link_ids.tolist()
    kinds = _attribute(attributes, "link", ids, "osm:way:highway", "type")
    network = replace(
        network,
        kinds=_road_classes(np.where(kinds == "", links.cells("type").astype(object), kinds)),
        names=_labels(_attribute(attributes, "link", ids, "osm:way:name", "name")),
        congestion=_matsim_congestion(links, tables["links"], reading),
        banned_turns=_disallowed_turns(
            network, _attribute(attributes, "link", ids, "disallowedNextLinks"), reading
        ),
    )
    return _finished(network, lengths, minutes, "a MATSim network", rows, reading)


# What the two formats share


def _xml_tables(
    reading: NetworkReading, wanted: Mapping[str, tuple[str, ...]]
) -> dict[str, Headed]:
    """A table of each `wanted` element, with a row for each and a column for each attribute.

    Three more columns give the `owner` (the nearest enclosing element that has an id, or else the
    root), its `owner_id`, and the element's own `text`.
    """
    if reading.column.value is not None:
        raise InputError(
            f"{reading.source} has no columns, and its times are lengths over speeds. "
            f"Leave out {reading.column.option('value')}."
        )
    rows: dict[str, list[list[str]]] = {name: [] for name in wanted}
    lines: dict[str, list[int]] = {name: [] for name in wanted}
    owners: list[tuple[str, str]] = []  # for the children of each open element
    unclosed: list[list[str]] = []  # the row of each open element
    parser = expat.ParserCreate()
    parser.buffer_text = True

    def start(name: str, attributes: dict[str, str]) -> None:
        owner = owners[-1] if owners else (name, "")
        row = [*(attributes.get(key, "").strip() for key in wanted.get(name, ())), *owner, ""]
        if name in wanted:
            rows[name].append(row)
            lines[name].append(parser.CurrentLineNumber)
        owners.append((name, attributes["id"].strip()) if "id" in attributes else owner)
        unclosed.append(row)

    def add_text(text: str) -> None:
        if not text.isspace():
            unclosed[-1][-1] += text

    def end(_: str) -> None:
        owners.pop()
        unclosed.pop()

    parser.StartElementHandler = start
    parser.CharacterDataHandler = add_text
    parser.EndElementHandler = end
    with open_bytes(reading.source) as stream:
        try:
            parser.ParseFile(stream)
        except (expat.ExpatError, ValueError, LookupError) as error:
            raise InputError(
                f"{reading.source} cannot be read as XML ({error}). If it was cut short, get it "
                "again. If it was edited, save it as UTF-8."
            ) from error
    tables = {}
    for name, keys in wanted.items():
        header = (*keys, "owner", "owner_id", "text")
        cells = np.array(rows[name], np.dtypes.StringDType()).reshape(-1, len(header))
        grid = Grid(reading.source, cells, np.array(lines[name], np.int64), ",")
        tables[name] = with_header(grid, header)
    return tables


def _open_rows(
    links: Headed, is_for_mode: Mask, uses: Uses | None, lack: str, reading: NetworkReading
) -> tuple[Headed, dict[str, Any]]:
    """The links of the mode and of the classes of vehicle, and the network's fields on their uses.

    If the mode has no link, the refusal gives the sentence `lack`.
    """
    if not len(links):
        raise InputError(f"{reading.source} has no links. Check the file.")
    if not is_for_mode.any():
        raise InputError(
            f"{reading.source} has no link for the mode {reading.mode}. {lack}. Choose another "
            "--assign-mode."
        )
    is_open = open_to_any(reading.classes, uses, is_for_mode) if uses else is_for_mode
    closed = links.ids("id")[~is_open]
    reading.leave_out(f"links that are closed to the mode {reading.mode}", closed)
    who = {"no_cars": if_any(~is_for_mode[is_open]), "uses": uses and uses.of_links(is_open)}
    return links.rows(is_open), who


def _minutes(table: Headed, lengths: Floats, speed: str, reading: NetworkReading) -> Floats:
    """Each row's free-flow time, at the column `speed`, or at a cyclist's or walker's if lower."""
    speeds = table.non_negative(speed)  # in the unit of the lengths, each second
    table.refuse_row(~np.isfinite(lengths), "the length is missing")
    table.refuse_row(~(speeds > 0), f"{speed} must be above zero")
    if reading.mode != "drive":
        metres = METRES[reading.units or "metres"]
        speeds = np.minimum(speeds, KM_PER_HOUR[reading.mode] / 3.6 / metres)
    return lengths / speeds / 60


def _drawn_network(
    links: Headed,
    nodes: Headed,
    crs_name: str | int,
    reading: NetworkReading,
    offset: tuple[float, float] = (0, 0),
) -> LinkNetwork:
    """The links and the nodes that they use, on the map but with no times yet.

    The file's positions are those in the CRS that it names, plus the `offset` (xy).
    """
    node_ids = unique_ids(nodes, "id")
    listed_ends = np.column_stack(
        [positions_of(links.ids(end), node_ids) for end in ("from", "to")]
    )
    links.refuse_row(listed_ends.min(1) < 0, "a node of this link is not in the file")
    used, ends = np.unique(listed_ends, return_inverse=True)
    ends = ends.reshape(-1, 2)
    nodes = nodes.rows(used)
    points = np.column_stack([nodes.numbers(axis) for axis in "xy"]) - offset
    nodes.refuse_row(~np.isfinite(points.sum(1)), "the node needs its x and y")
    move, metric = to_metres(points, _crs(crs_name, points, reading), reading.source)
    shapes = None
    if links.has_values("shape"):
        shapes = shapely.transform(_sumo_lines(links, points[ends], offset), move)
    return LinkNetwork(
        links.ids("id").astype(str),
        node_ids[used].astype(str),
        ends,
        np.zeros(len(ends)),
        positions=move(points),
        shapes=shapes,
        crs=metric,
        mode=reading.mode,
    )


def _crs(name: str | int, points: Floats, reading: NetworkReading) -> CRS | int | None:
    """The CRS that the file names, or else that of a config.csv beside it, or else any degrees."""
    try:
        return CRS(name).to_epsg() or CRS(name)
    except CRSError:
        configured = GmnsTables(reading.source).settings().get("crs", "")
    if configured:
        reading.remark(f"its positions are in {configured}, as the config.csv beside it says")
        return configured_crs(configured, reading.source)
    if look_like_degrees(points):
        reading.remark("it names no known CRS, so positions are read as longitude and latitude")
        return 4326
    reading.remark(
        "it names no known CRS, so zones cannot be placed on it. To name one, put a config.csv "
        f"with a column crs beside {Path(reading.source).name}"
    )
    return None


def _labels(texts: NDArray[Any]) -> Labels | None:
    """The links' texts as labels, or None if all are blank."""
    return texts.astype(object).astype(str) if (texts != "").any() else None


def _road_classes(types: NDArray[Any]) -> Labels | None:
    """The links' classes, without the prefix that netconvert gives to OpenStreetMap's."""
    return _labels(np.array([kind.removeprefix("highway.") for kind in types.tolist()], object))


def _finished(
    network: LinkNetwork,
    lengths: Floats,
    minutes: Floats,
    what: str,
    rows: int,
    reading: NetworkReading,
) -> ReadNetwork:
    """The network with its links' `lengths`, in the file's unit, its times and its account."""
    unit = reading.units or "metres"
    reading.check_length_unit(unit, lengths, drawn_lengths(network))
    network = replace(
        network,
        times=minutes,
        time_unit="minutes",
        lengths=lengths * METRES[unit],
        length_unit="metres",
        penalties=reading.penalties(np.zeros(len(lengths)), lengths),
    )
    if reading.mode != "drive":
        reading.remark(
            f"links are taken at {KM_PER_HOUR[reading.mode]:g} km/h, or their own speed if lower"
        )
    if reading.mode == "walk":
        network = _both_ways(network)
    return reading.finished(network, what, rows)


def _both_ways(network: LinkNetwork) -> LinkNetwork:
    """The network for walkers, with a way back under the same id for each link that has none."""
    node_count = len(network.node_ids)
    is_one_way = ~np.isin(network.ends @ (1, node_count), network.ends @ (node_count, 1))
    rows = np.append(np.arange(len(network)), np.flatnonzero(is_one_way))
    by_link = ("link_ids", "ends", "times", "lengths", "penalties", "kinds", "names", "shapes")
    arrays = {name: getattr(network, name) for name in by_link}
    doubled = {name: values[rows] for name, values in arrays.items() if values is not None}
    back = slice(len(network), None)
    doubled["ends"][back] = doubled["ends"][back, ::-1]
    if "shapes" in doubled:
        doubled["shapes"][back] = shapely.reverse(doubled["shapes"][back])
    return replace(network, **doubled)


# SUMO


def _permit(table: Headed, vehicles: str) -> Mask:
    """Which lanes or connections a class of vehicle may use. `allow` overrides `disallow`."""

    def names_class(column: str) -> Mask:
        codes, cells = pd.factorize(table.words(column))
        return np.array([bool({vehicles, "all"} & set(cell.split())) for cell in cells], bool)[
            codes
        ]

    return np.where(table.cells("allow") != "", names_class("allow"), ~names_class("disallow"))


def _are_usable(lanes: Headed, vehicles: str) -> Mask:
    """Which lanes a class of vehicle may use, and can move on."""
    return np.asarray(_permit(lanes, vehicles) & (lanes.non_negative("speed") != 0))


def _have_lane_for(vehicles: str, edges: Headed, lanes: Headed) -> Mask:
    """Which edges have a lane that a class of vehicle can use."""
    owners = set(lanes.ids("owner_id")[_are_usable(lanes, vehicles)])
    return positions_of(edges.ids("id"), owners) >= 0


def _sumo_uses(edges: Headed, lanes: Headed, reading: NetworkReading) -> Uses | None:
    """The edges of each of SUMO's classes of road vehicle, or None for a mode but driving."""
    if reading.mode != "drive":
        return None
    names = _sumo_classes(reading.classes)
    is_open = [_have_lane_for(name, edges, lanes) for name in names]
    return Uses(np.array(names), np.array(is_open))


def sumo_class(segment: str, mode: TravelMode) -> str:
    """SUMO's class of vehicle for a segment on this mode's network."""
    uses = uses_of(segment, _sumo_classes([segment])) if mode == "drive" else []
    return uses[0] if uses else _SUMO_CLASSES[mode]


def _sumo_classes(segments: Sequence[str]) -> list[str]:
    """SUMO's usual classes of road vehicle, and any rarer one that is among these segments."""
    named = {segment.casefold() for segment in segments}
    return [*_SUMO_USUAL, *(name for name in _SUMO_RARE if name in named)]


def _usable_lanes(lanes: Headed, vehicles: str, reading: NetworkReading) -> pd.DataFrame:
    """The lanes that a class can use, by id: each one's edge, index, length and minutes."""
    lanes = lanes.rows(_are_usable(lanes, vehicles))
    lengths = lanes.non_negative("length")
    columns = {
        "edge": lanes.ids("owner_id"),
        "index": lanes.ids("index"),
        "length": lengths,
        "minutes": _minutes(lanes, lengths, "speed", reading),
    }
    return pd.DataFrame(columns, unique_ids(lanes, "id"))


def _connections(
    connections: Headed, lanes: pd.DataFrame, link_ids: Labels, vehicles: str
) -> pd.DataFrame:
    """The connections that a class of vehicle may take between the links, along its `lanes`.

    Each has its link_in and link_out by position, and its length and minutes across the junction.
    """
    usable = pd.MultiIndex.from_frame(lanes[["edge", "index"]])
    starts, ends = (
        pd.MultiIndex.from_arrays([connections.ids(end), connections.ids(f"{end}Lane")])
        for end in ("from", "to")
    )
    vias = connections.ids("via")
    is_open = _permit(connections, vehicles) & starts.isin(usable) & ends.isin(usable)
    is_open &= (vias == "") | (positions_of(vias, lanes.index) >= 0)
    # A turn that waits inside the junction is in two lanes, joined by a connection of their own.
    next_lanes = dict(zip(map("_".join, starts), vias, strict=True))
    parts = vias, [next_lanes.get(via, "") for via in vias]
    first, second = (
        lanes[["length", "minutes"]].reindex(ids).fillna(0).to_numpy() for ids in parts
    )
    turns = pd.DataFrame(first + second, columns=["length", "minutes"]).assign(
        link_in=positions_of(connections.ids("from"), link_ids.tolist()),
        link_out=positions_of(connections.ids("to"), link_ids.tolist()),
    )
    return turns[is_open & (turns["link_in"] >= 0) & (turns["link_out"] >= 0)]


def _unconnected_turns(ends: Ints, connected: pd.DataFrame) -> Ints:
    """(turn, 2): the turns between links with these `ends` that are not among the `connected`."""
    turns, allowed = (
        frame[["link_in", "link_out"]].to_numpy(np.int64)
        for frame in (turns_at_nodes(ends), connected)
    )
    return turns[~np.isin(turns @ (len(ends), 1), allowed @ (len(ends), 1))]


def _sumo_location(location: Headed) -> tuple[tuple[float, float], str]:
    """The offset (xy) that was added to the projected positions, and the projection's PROJ text."""
    if not len(location):
        return (0, 0), ""
    x, y = _sumo_points(location, 0, location.cells("netOffset")[0] or "0,0")[0]
    return (x, y), str(location.cells("projParameter")[0])


def _sumo_points(table: Headed, row: int, text: str) -> Floats:
    """(point, xy): the positions in a row's text such as "0,0 3,4", without any heights."""
    try:
        return np.array([point.split(",")[:2] for point in text.split()], float)[:, [0, 1]]
    except (ValueError, IndexError):
        raise InputError(
            f"{table.place(row)}: positions must be written x,y. Correct it."
        ) from None


def _sumo_lines(edges: Headed, corners: Floats, offset: tuple[float, float]) -> NDArray[Any]:
    """Each edge's shape less the `offset`, or else the line between its `corners` (edge, 2, xy)."""
    lines = shapely.linestrings(corners)
    for row, text in enumerate(edges.cells("shape").tolist()):
        if " " in text:
            lines[row] = shapely.linestrings(_sumo_points(edges, row, text) - offset)
    return np.asarray(lines)


# MATSim


def _attribute(attributes: Headed, owner: str, ids: list[str], *names: str) -> NDArray[Any]:
    """For each `owner` element with one of these ids, the first of the named attributes, or ""."""
    values: dict[str, str] = {}
    for name in reversed(names):
        chosen = attributes.rows(
            (attributes.cells("owner") == owner) & (attributes.cells("name") == name)
        )
        values |= zip(chosen.ids("owner_id"), chosen.cells("text").tolist(), strict=True)
    return np.array([values.get(owner_id, "").strip() for owner_id in ids], object)


def _matsim_crs(name: str) -> str | int:
    """The EPSG code for one of MATSim's own names of a CRS, or any other name as it is."""
    utm = re.fullmatch(r"WGS84_UTM(\d+)([NS])", name)
    if utm:
        return (32600 if utm[2] == "N" else 32700) + int(utm[1])
    return "" if name == "Atlantis" else _MATSIM_CRS.get(name, name)  # Atlantis is no real place


def _matsim_congestion(links: Headed, header: Headed, reading: NetworkReading) -> Congestion | None:
    """The usual BPR functions at the links' hourly capacities, or None for a mode but driving.

    `header` is the element that holds the links, whose capperiod is the period of the capacities.
    """
    if reading.mode != "drive":
        return None
    period = next(filter(None, header.cells("capperiod").tolist()), "01:00:00")
    is_time = re.fullmatch(r"\d+(:\d+){0,2}(\.\d+)?", period)
    parts = [float(part) for part in period.split(":")] if is_time else [0.0]
    # MATSim reads a lone number as seconds.
    hours = parts[0] / 3600 if len(parts) == 1 else np.dot(parts, 60.0 ** -np.arange(len(parts)))
    if not hours:
        raise InputError(f"{reading.source} has the capperiod {period!r}. Write it as 01:00:00.")
    hourly = links.non_negative("capacity") / hours
    reading.remark(
        f"its capacities are for {period}, and are turned into those of one hour, with the usual "
        "BPR function. Without --period, a longer table meets too much congestion"
    )
    lanes = links.non_negative("permlanes")
    reading.check_lane_capacities(hourly[lanes > 0] / lanes[lanes > 0], "Check its capperiod")
    every = np.ones(len(links))
    return reading.congestion(
        hourly, BPR_GROWTH * every, BPR_POWER * every, links.ids("id"), every > 0
    )


def _disallowed_turns(
    network: LinkNetwork, rules: NDArray[Any], reading: NetworkReading
) -> Ints | None:
    """(turn, 2): the turns that the links' disallowedNextLinks ban for the mode, or None.

    Each of the `rules` is blank, or JSON that lists the banned runs of next links for each mode.
    """
    if reading.mode == "walk" or not (rules != "").any():
        return None
    positions = {link_id: link for link, link_id in enumerate(network.link_ids.tolist())}
    turns = set()
    too_long = []
    for link in np.flatnonzero(rules != ""):
        for run in _banned_runs(rules[link], network.link_ids[link], reading):
            if len(run) > 1:
                too_long.append(network.link_ids[link])
            elif run and run[0] in positions:
                turns.add((link, positions[run[0]]))
    if too_long:
        reading.omissions.append(omission("turn restrictions over several links", too_long))
    listed = np.array(sorted(turns), np.int64).reshape(-1, 2)
    banned = listed[network.ends[listed[:, 0], 1] == network.ends[listed[:, 1], 0]]
    reading.remark(f"{len(banned):,} turns that disallowedNextLinks lists are banned")
    return banned


def _banned_runs(rule: str, link_id: str, reading: NetworkReading) -> list[list[str]]:
    """The runs of link ids that one link's disallowedNextLinks bans for the mode."""
    try:
        by_mode = json.loads(rule)
        runs = [run for mode in _MATSIM_MODES[reading.mode] for run in by_mode.get(mode, ())]
        return [list(map(str, run)) for run in runs]
    except (ValueError, AttributeError, TypeError):
        raise InputError(
            f"{reading.source}: the disallowedNextLinks of link {link_id} cannot be read. "
            'Write it as {"car":[["next link"]]}.'
        ) from None
