"""The `_net` files of Transportation Networks for Research, with their nodes."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from ticodm.errors import InputError
from ticodm.files.compression import open_bytes
from ticodm.files.encodings import decode_text
from ticodm.files.ids import id_texts
from ticodm.files.matrices.matrix import number
from ticodm.files.tabular.grid import Grid
from ticodm.files.tabular.numbers import is_number
from ticodm.files.vector import read_zones
from ticodm.network.links import LinkNetwork
from ticodm.network.reading import (
    METRES,
    Reading,
    ReadNetwork,
    Table,
    bpr,
    length_unit,
    look_like_degrees,
    positions_of,
    to_metres,
)
from ticodm.support.arrays import Floats, Ints

_COLUMNS: tuple[str, ...] = (
    *("init_node", "term_node", "capacity", "length", "free_flow_time"),
    *("b", "power", "speed", "toll", "link_type"),
)
_MINUTES = {"min": 1.0, "h": 60.0, "s": 1 / 60}  # by how the unit's name starts
_LEAST_COMPLETE = 0.99


def read_tntp_network(reading: Reading) -> ReadNetwork:
    tags, header, table = _parts(reading.source)
    rows = len(table)

    def stated(tag: str) -> float | None:
        return (
            number(tags[tag][1].split()[0], reading.source, tags[tag][0]) if tag in tags else None
        )

    _check_size(rows, stated("NUMBER OF LINKS"), reading)
    if reading.mode != "drive":
        reading.remark(f"TNTP has no modes, so its links and times are used to {reading.mode} too")
    chosen = table.chosen(reading.column)
    times = table.numbers("free_flow_time") if chosen is None else chosen
    table.refuse(np.isnan(times), "a link needs its two nodes, capacity, length and time")
    link_ids, is_open = np.arange(1, rows + 1).astype(str), np.isfinite(times)
    reading.leave_out("links that take an infinite time", link_ids[~is_open])
    table, times = table.rows(is_open), times[is_open]

    pairs = np.column_stack([table.numbers(name) for name in _COLUMNS[:2]])
    table.refuse(~(pairs % 1 == 0).all(1), "a node is not a whole number")
    numbers, ends = np.unique(pairs.astype(np.int64), return_inverse=True)
    centroids = _centroids(numbers, int(stated("NUMBER OF ZONES") or 0), reading)
    if reading.toll_weight is None:
        reading.toll_weight = stated("TOLL FACTOR")
    if reading.distance_weight is None:
        reading.distance_weight = stated("DISTANCE FACTOR")
    lengths = table.numbers("length")
    penalties = reading.penalties(table.numbers("toll"), lengths)
    minutes, metres = _units(header, reading)
    node_ids = np.array(numbers.astype(str).tolist(), str)
    positions, crs = _positions(node_ids, reading)
    network = LinkNetwork(
        link_ids[is_open],
        node_ids,
        ends.reshape(-1, 2),
        times * (minutes or 1),
        "minutes" if minutes else None,
        lengths * (metres or 1),
        "metres" if metres else None,
        None if penalties is None else penalties * (minutes or 1),
        bpr(*map(table.numbers, ("capacity", "b", "power"))),
        kinds=table.ids("link_type").astype(str) if table.has("link_type") else None,
        terminal=numbers < (stated("FIRST THRU NODE") or 0),
        positions=positions,
        crs=crs,
        centroid_zones=node_ids[centroids] if len(centroids) else None,
        centroid_nodes=centroids if len(centroids) else None,
        mode=reading.mode,
    )
    return reading.finished(network, "a TNTP network", rows)


def _parts(path: str) -> tuple[dict[str, tuple[int, str]], str, Table]:
    """The tags with their lines, the comments above the links, and the links."""
    rows: dict[int, list[str]] = {}
    tags, comments, headings = {}, [], _COLUMNS
    for line, whole in enumerate(_lines(path), 1):
        text, _, comment = whole.partition("~")
        if tag := re.match(r'\s*"?<(.*?)>([^<]*)', text):
            if value := tag[2].strip(' \t,;"'):
                tags[" ".join(tag[1].upper().split())] = line, value
        elif (cells := _cells(text)) and (rows or is_number(cells[0])):
            rows[line] = cells
        elif "init_node" in (names := _cells(whole.lower().replace("~", " "))):
            headings = tuple(names)  # some networks have other columns after the speed
        if not rows:
            comments.append(comment or text)
    return tags, " ".join(comments), _table(rows, path, headings)


def _lines(path: str | Path) -> list[str]:
    with open_bytes(path) as stream:
        return decode_text(stream.read(), str(path))[0].splitlines()


def _cells(text: str) -> list[str]:
    """Tabs or spaces part the cells, and a row ends in a semicolon."""
    cells = text.replace(";", " ").split()
    return cells if len(cells) > 2 else text.replace(";", " ").replace(",", " ").split()


def _table(rows: dict[int, list[str]], source: str, headings: tuple[str, ...]) -> Table:
    width = len(headings)
    padded = [(row + [""] * width)[:width] for row in rows.values()]
    cells = np.array(padded, np.dtypes.StringDType()).reshape(-1, width)
    return Table(Grid(source, cells, np.array(list(rows), np.int64), "\t"), headings)


def _check_size(rows: int, stated: float | None, reading: Reading) -> None:
    if stated is None or stated == rows:
        return
    finding = f"it states {stated:,.0f} links, but lists {rows:,}"
    if rows < _LEAST_COMPLETE * stated:
        raise InputError(
            f"{reading.source}: {finding}. It may be cut short: get it again, or correct "
            "<NUMBER OF LINKS>."
        )
    reading.remark(finding)


def _centroids(numbers: Ints, zones: int, reading: Reading) -> Ints:
    """Zones are the nodes from 1 on, unless every node is one."""
    found = np.flatnonzero((zones == len(numbers)) | ((numbers >= 1) & (numbers <= zones)))
    if len(found) < zones:
        reading.remark(f"{zones - len(found):,} of its {zones:,} zones are on no link")
    return found


def _units(header: str, reading: Reading) -> tuple[float | None, float | None]:
    """The minutes and the metres in the file's units, as in "Length (ft)"."""
    found = (
        re.search(rf"{name}\s*[(\[](\w+)", header.lower()) for name in ("(?:time|fftt)", "length")
    )
    time, length = (match[1] if match else "" for match in found)
    minutes = next((size for start, size in _MINUTES.items() if time.startswith(start)), None)
    metres = METRES.get(reading.units or length_unit(length) or "")
    unknown = [name for name, size in (("times", minutes), ("lengths", metres)) if not size]
    if unknown:
        reading.remark(
            f"it states no unit for its {' or '.join(unknown)}, which are kept as they are"
        )
    return minutes, metres


def _positions(node_ids: NDArray[Any], reading: Reading) -> tuple[Floats | None, str | None]:
    """From the file beside it that has `node` or `nodes` in place of `net`."""
    path = Path(reading.source)
    stem = re.sub(r"[_-]?net(work)?$", "", path.name.lower().partition(".")[0])
    pattern = re.compile(rf"{re.escape(stem)}[_-]?nodes?\.(tntp|txt|csv|geojson)(\.\w+)?")
    files = sorted(each for each in path.parent.iterdir() if pattern.fullmatch(each.name.lower()))
    if not files:
        reading.remark("no file of nodes lies beside it, so its links cannot be drawn")
        return None, None
    file = min(files, key=lambda each: ".geojson" not in each.name.lower())
    ids, points, crs = (_geojson_nodes if ".geojson" in file.name.lower() else _listed_nodes)(file)
    ids, first = np.unique(ids, return_index=True)
    points = np.vstack([points[first], [np.nan, np.nan]])[positions_of(node_ids, ids)]
    move, metric = to_metres(points, crs, str(file))
    plane = "degrees of longitude and latitude" if metric else "a plane with no known CRS"
    reading.remark(f"the nodes' positions are from {file.name}, in {plane}")
    return move(points), metric


def _listed_nodes(file: Path) -> tuple[NDArray[Any], Floats, Any]:
    rows = {line: _cells(text.partition("~")[0]) for line, text in enumerate(_lines(file), 1)}
    rows = {line: cells for line, cells in rows.items() if cells and is_number(cells[0])}
    table = _table(rows, str(file), ("node", "x", "y"))
    points = np.column_stack([table.numbers(axis, signed=True) for axis in "xy"])
    return table.ids("node"), points, 4326 if look_like_degrees(points) else None


def _geojson_nodes(file: Path) -> tuple[NDArray[Any], Floats, Any]:
    nodes = read_zones(file)
    names = [name for name in nodes if name.lower() in ("id", "node", "node_id")]
    if not names:
        raise InputError(f"{file} needs the number of each node in a property named id. Add it.")
    points = nodes.geometry.representative_point().to_numpy()
    xy = np.column_stack([shapely.get_x(points), shapely.get_y(points)])
    return id_texts(nodes[names[0]]), xy, nodes.crs
