"""Networks in TNTP, the format of Transportation Networks for Research."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray
from pyproj import CRS

from ticodm.errors import InputError
from ticodm.files.decoding import decode_text, open_bytes
from ticodm.files.ids import id_texts
from ticodm.files.matrices import number
from ticodm.files.tabular.grid import Grid, is_number
from ticodm.files.tabular.headed import Headed, part_name, plain, with_header
from ticodm.files.vector import read_zones
from ticodm.network.links import LinkNetwork
from ticodm.network.reading import (
    METRES,
    NetworkReading,
    ReadNetwork,
    drawn_lengths,
    length_unit,
    look_like_degrees,
    positions_of,
    to_metres,
)
from ticodm.support.arrays import Floats, Ints

_TNTP_COLUMNS: tuple[str, ...] = (
    *("init_node", "term_node", "capacity", "length", "free_flow_time"),
    *("b", "power", "speed", "toll", "link_type"),
)
_FIXED_COLUMNS = _TNTP_COLUMNS[:7]  # networks differ in the columns after these
# The `plain` headings that each column may have. No speed is read.
_HEADINGS = {
    "init_node": "(init|tail|from)(node)?",
    "term_node": "(term|head|to)(node)?",
    "capacity": "capacity(perlane)?",
    "length": "length",
    "free_flow_time": "freeflow(travel)?time|fftt?|ff?time",
    "b": "b|alpha",
    "power": "power|beta",
    "speed": "(freeflow|ff|critical)?speed(limit)?",
    "toll": "tolls?",
    "link_type": "(link)?type",
    "lanes": "((n|no|num|number)(of)?)?lanes",
}
_MOST_WORDS = 4  # in one of those headings
_MINUTES = {"min": 1.0, "h": 60.0, "s": 1 / 60}  # by how the unit's name starts
_PER_LANE = re.compile(
    r"capacity[\s_]*(?:[(\[][^)\]]*)?(?:per.|/\s*)(?:lane|ln)|p[ch]?hpl", re.IGNORECASE
)
_LEAST_COMPLETE = 0.99  # of its stated links; a file that lists fewer may be cut short


def read_tntp(reading: NetworkReading) -> ReadNetwork:
    """Read a TNTP `_net` file. Its links are numbered from 1, and its zones are its first nodes."""
    tags, header, table = _split_tntp(reading)
    rows = len(table)

    def stated(tag: str) -> float | None:
        """The number after a tag such as <NUMBER OF ZONES>, or None if the file lacks it."""
        return (
            number(tags[tag][1].split()[0], reading.source, tags[tag][0]) if tag in tags else None
        )

    _check_size(rows, stated("NUMBER OF LINKS"), reading)
    if reading.mode != "drive":
        reading.remark(f"TNTP has no modes, so its links and times are used to {reading.mode} too")
    chosen = reading.named_times(table)
    times = table.non_negative("free_flow_time") if chosen is None else chosen
    table.refuse_row(np.isnan(times), "a link needs its two nodes, capacity, length and time")
    link_ids = np.arange(1, rows + 1).astype(str)
    is_open = np.isfinite(times)
    reading.leave_out("links that take an infinite time", link_ids[~is_open])

    pairs = np.column_stack([table.non_negative(name) for name in _TNTP_COLUMNS[:2]])
    table.refuse_row(~(pairs % 1 == 0).all(1), "a node is not a whole number")
    node_numbers, ends = np.unique(pairs[is_open].astype(np.int64), return_inverse=True)
    ends = ends.reshape(-1, 2)
    zones = int(stated("NUMBER OF ZONES") or 0)
    nodes = stated("NUMBER OF NODES")
    are_all_zones = zones in ((nodes,) if nodes else (len(np.unique(pairs)), len(node_numbers)))
    centroids = _centroids(node_numbers, zones, reading, are_all_zones=are_all_zones)
    terminal = node_numbers < (stated("FIRST THRU NODE") or 0)
    table, times, link_ids = table.rows(is_open), times[is_open], link_ids[is_open]
    growth, powers = table.non_negative("b"), table.non_negative("power")
    capacities = _capacities(table, header, reading)
    is_road = ~(terminal[ends[:, 0]] | terminal[ends[:, 1]])
    congestion = reading.congestion(capacities, growth, powers, link_ids, is_road)
    if reading.toll_weight is None:
        reading.toll_weight = stated("TOLL FACTOR")
    if reading.distance_weight is None:
        reading.distance_weight = stated("DISTANCE FACTOR")
    lengths = table.non_negative("length")
    penalties = reading.penalties(table.non_negative("toll"), lengths)
    minutes, unit = _units(header, reading)
    metres = METRES.get(unit or "")
    node_ids = np.array(node_numbers.astype(str).tolist(), str)
    positions, crs = _positions(node_ids, reading)
    network = LinkNetwork(
        link_ids,
        node_ids,
        ends,
        times * (minutes or 1),
        "minutes" if minutes else None,
        lengths * (metres or 1),
        "metres" if metres else None,
        None if penalties is None else penalties * (minutes or 1),
        congestion,
        kinds=table.ids("link_type").astype(str) if table.has_values("link_type") else None,
        terminal=terminal,
        positions=positions,
        crs=crs,
        centroid_zones=node_ids[centroids] if len(centroids) else None,
        centroid_nodes=centroids if len(centroids) else None,
        mode=reading.mode,
    )
    if unit:
        reading.check_length_unit(unit, lengths, drawn_lengths(network))
    return reading.finished(network, "a TNTP network", rows)


def _split_tntp(reading: NetworkReading) -> tuple[dict[str, tuple[int, str]], str, Headed]:
    """The line and value of each <TAG>, the comments above the links, and the table of links."""
    rows: dict[int, list[str]] = {}
    tags = {}
    comments = []
    other_lines = []
    for line, whole in enumerate(_lines(reading.source), 1):
        text, _, comment = whole.partition("~")
        tag = re.match(r'\s*"?<(.*?)>([^<]*)', text)
        cells = _cells(text)
        if tag:
            value = tag[2].strip(' \t,;"')
            if value:
                tags[" ".join(tag[1].upper().split())] = line, value
        elif cells and (rows or is_number(cells[0])):
            rows[line] = cells
        else:
            other_lines.append(whole)
        if not rows:
            comments.append(comment or text)
    return tags, " ".join(comments), _link_table(rows, _link_headings(other_lines), reading)


def _link_headings(lines: list[str]) -> tuple[str, ...]:
    """The headings of the links among these lines of comment, or else the standard ones.

    Of several lines that name the two nodes, that with the most standard headings counts.
    """

    def names_nodes(headings: tuple[str, ...]) -> bool:
        columns = [*map(_column_of, headings)]
        return columns[:2] == ["init_node", "term_node"] or {"init_node", "term_node"} <= set(
            headings
        )

    def merit(headings: tuple[str, ...]) -> int:
        return sum(bool(_column_of(x)) + (x in _TNTP_COLUMNS) for x in headings)

    candidates = [*filter(names_nodes, map(_headings, reversed(lines)))]
    return max(candidates, key=merit, default=_TNTP_COLUMNS)


def _column_of(heading: str) -> str | None:
    """The key of `_HEADINGS` that a heading stands for, or None if it is not known."""
    name = plain(heading)
    return next((key for key, pattern in _HEADINGS.items() if re.fullmatch(pattern, name)), None)


def _headings(line: str) -> tuple[str, ...]:
    """A line as headings such as `free_flow_time`, without any text in brackets.

    Tabs part them, or else commas, or else spaces.
    """
    text = re.sub(r"\(.*?\)|\[.*?\]|[~;]", " ", line).strip()
    cells = text.split("\t" if "\t" in text else ",")
    headings = []
    for cell in cells:
        phrases = _phrases(cell.replace(",", " ").split())
        is_several = len(cells) < 3 or all(map(_column_of, phrases))
        headings += phrases if is_several else [cell]
    return tuple(map(part_name, headings))


def _phrases(words: list[str]) -> list[str]:
    """The words, with those joined that make one known heading, such as `Free Flow Time`."""
    phrases = []
    while words:
        sizes = range(_MOST_WORDS, 1, -1)
        size = next((size for size in sizes if _column_of(" ".join(words[:size]))), 1)
        phrases.append(" ".join(words[:size]))
        words = words[size:]
    return phrases


def _link_table(
    rows: dict[int, list[str]], headings: tuple[str, ...], reading: NetworkReading
) -> Headed:
    """The rows of links, whose columns go by the keys of `_HEADINGS` as well as by their headings.

    A standard column that no heading names is at its standard position, unless another is. An
    optional one is not taken from under a heading that lacks its name.
    """
    width = max(map(len, rows.values()), default=len(headings))
    positions = _named_positions(headings, reading.source)
    unknown = [k for k, heading in enumerate(headings) if not _column_of(heading)]
    if len(headings) > width and unknown and unknown[0] < max(positions.values()):
        raise InputError(
            f"{reading.source} has {len(headings)} headings over {width} columns, and "
            f'"{headings[unknown[0]]}" may be a part of another. Put tabs between the headings, '
            "and any units in brackets."
        )
    for k, name in enumerate(_TNTP_COLUMNS):
        has_no_heading = len(headings) <= k < width
        if name in positions or name == "speed" or not (k in unknown or has_no_heading):
            continue
        if name in _FIXED_COLUMNS and not _are_in_order(positions, _FIXED_COLUMNS):
            raise InputError(
                f"{reading.source} has no column headed {name}, and its columns are not in the "
                f"standard order ({', '.join(_FIXED_COLUMNS)}). Give each of these its heading."
            )
        # Files often have columns of their own in place of the optional ones.
        may_be_it = has_no_heading or name.split("_")[-1] in headings[k].lower()
        if name not in _FIXED_COLUMNS and not (
            may_be_it and _are_in_order(positions, _TNTP_COLUMNS)
        ):
            continue
        positions[name] = k
        reading.remark(f"no column is headed {name}, so column {k + 1} is taken for it")
    table = _headed_rows(rows, reading.source, headings + ("",) * (width - len(headings)))
    return replace(table, columns=table.columns | positions)


def _are_in_order(positions: dict[str, int], columns: tuple[str, ...]) -> bool:
    """Whether each of these columns that has a position is at its place among them."""
    return all(positions.get(column, place) == place for place, column in enumerate(columns))


def _named_positions(headings: tuple[str, ...], source: str) -> dict[str, int]:
    """The position of each column that is read and has a heading. Its standard name comes first."""
    positions = {}
    for name in _HEADINGS:
        exact = [k for k, heading in enumerate(headings) if heading == name]
        matches = exact or [k for k, heading in enumerate(headings) if _column_of(heading) == name]
        if name == "speed" or not matches:
            continue
        if len(matches) > 1:
            raise InputError(
                f"{source}: columns {matches[0] + 1} and {matches[1] + 1} could both be its "
                f"{name}. Change the heading of one."
            )
        positions[name] = matches[0]
    return positions


def _lines(path: str | Path) -> list[str]:
    """The lines of a text file, which may be compressed."""
    with open_bytes(path) as stream:
        return decode_text(stream.read(), str(path))[0].splitlines()


def _cells(text: str) -> list[str]:
    """The cells of a TNTP row. Tabs or spaces part them, or else commas; a semicolon ends it."""
    cells = text.replace(";", " ").split()
    return cells if len(cells) > 2 else text.replace(";", " ").replace(",", " ").split()


def _headed_rows(rows: dict[int, list[str]], source: str, headings: tuple[str, ...]) -> Headed:
    """A table of rows, given by line number, each padded or cut to the width of `headings`."""
    width = len(headings)
    padded = [(row + [""] * width)[:width] for row in rows.values()]
    cells = np.array(padded, np.dtypes.StringDType()).reshape(-1, width)
    return with_header(Grid(source, cells, np.array(list(rows), np.int64), "\t"), headings)


def _check_size(rows: int, stated: float | None, reading: NetworkReading) -> None:
    """Note a number of links that is not the `stated` one, and refuse one that is far short."""
    if stated is None or stated == rows:
        return
    finding = f"it states {stated:,.0f} links, but lists {rows:,}"
    if rows < _LEAST_COMPLETE * stated:
        raise InputError(
            f"{reading.source}: {finding}. It may be cut short: get it again, or correct "
            "<NUMBER OF LINKS>."
        )
    reading.remark(finding)


def _centroids(numbers: Ints, zones: int, reading: NetworkReading, *, are_all_zones: bool) -> Ints:
    """The positions of the zones among the nodes: those numbered 1 to `zones`, or every node."""
    centroids = np.flatnonzero(are_all_zones | ((numbers >= 1) & (numbers <= zones)))
    if len(centroids) < zones:
        reading.remark(f"{zones - len(centroids):,} of its {zones:,} zones are on no link")
    return centroids


def _capacities(table: Headed, header: str, reading: NetworkReading) -> Floats:
    """Each link's whole capacity. The `header` may say that the file's are for one lane."""
    capacities = table.non_negative("capacity")
    lanes = table.non_negative("lanes")
    if not _PER_LANE.search(header):
        if (lanes > 1).any():
            reading.remark("capacity is taken as that of the whole link, whatever its lanes")
        return capacities
    if not (lanes > 0).any():
        reading.warn(
            "its header says that capacity is per lane, but it has no column of lanes, so every "
            "link is taken to have one. Add a column headed lanes"
        )
        return capacities
    reading.remark("its header says that capacity is per lane, so it is multiplied by the lanes")
    return capacities * np.where(lanes > 0, lanes, 1)


def _units(header: str, reading: NetworkReading) -> tuple[float | None, str | None]:
    """The minutes in the file's unit of time, and its unit of length as a key of `METRES`, or None.

    The units are read from headings such as `Length (ft)`.
    """
    time = _unit_after("(?:time|fftt)", header)
    length = _unit_after("length", header)
    minutes = next((size for start, size in _MINUTES.items() if time.startswith(start)), None)
    unit = reading.units or length_unit(length)
    unknown = [name for name, size in (("times", minutes), ("lengths", unit)) if not size]
    if unknown:
        reading.remark(
            f"it states no unit for its {' or '.join(unknown)}, which are kept as they are"
        )
    return minutes, unit


def _unit_after(heading: str, header: str) -> str:
    """The word in brackets after the pattern `heading`, in lower case, or a blank."""
    match = re.search(rf"{heading}\s*[(\[](\w+)", header.lower())
    return match[1] if match else ""


def _positions(node_ids: NDArray[Any], reading: NetworkReading) -> tuple[Floats | None, str | None]:
    """The nodes' positions (node, xy), and the name of their metric CRS if it is known.

    They come from the file beside the network that has `node` or `nodes` in place of `net`.
    """
    path = Path(reading.source)
    stem = re.sub(r"[_-]?net(work)?$", "", path.name.lower().partition(".")[0])
    pattern = re.compile(rf"{re.escape(stem)}[_-]?nodes?\.(tntp|txt|csv|geojson)(\.\w+)?")
    files = sorted(
        sibling for sibling in path.parent.iterdir() if pattern.fullmatch(sibling.name.lower())
    )
    if not files:
        reading.remark("no file of nodes lies beside it, so its links cannot be drawn")
        return None, None
    file = min(files, key=lambda sibling: ".geojson" not in sibling.name.lower())
    read_nodes = _geojson_nodes if ".geojson" in file.name.lower() else _listed_nodes
    ids, points, crs = read_nodes(file)
    ids, first = np.unique(ids, return_index=True)
    points = np.vstack([points[first], [np.nan, np.nan]])[positions_of(node_ids, ids)]
    move, metric = to_metres(points, crs, str(file))
    plane = "degrees of longitude and latitude" if metric else "a plane with no known CRS"
    reading.remark(f"the nodes' positions are from {file.name}, in {plane}")
    return move(points), metric


def _listed_nodes(file: Path) -> tuple[NDArray[Any], Floats, CRS | int | None]:
    """The ids, positions and likely CRS of the nodes in a text file of node, x and y."""
    rows = {line: _cells(text.partition("~")[0]) for line, text in enumerate(_lines(file), 1)}
    rows = {line: cells for line, cells in rows.items() if cells and is_number(cells[0])}
    table = _headed_rows(rows, str(file), ("node", "x", "y"))
    points = np.column_stack([table.numbers(axis) for axis in "xy"])
    return table.ids("node"), points, 4326 if look_like_degrees(points) else None


def _geojson_nodes(file: Path) -> tuple[NDArray[Any], Floats, CRS | int | None]:
    """The ids, positions and CRS of the nodes in a GeoJSON file."""
    nodes = read_zones(file)
    names = [name for name in nodes if name.lower() in ("id", "node", "node_id")]
    if not names:
        raise InputError(f"{file} needs the number of each node in a property named id. Add it.")
    points = nodes.geometry.representative_point().to_numpy()
    xy = np.column_stack([shapely.get_x(points), shapely.get_y(points)])
    return id_texts(nodes[names[0]]), xy, nodes.crs
