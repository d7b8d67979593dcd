"""Axes, street maps and packed data for the page. Charts are SVG, so Matplotlib need not load."""

import base64
import gzip
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import shapely

from ticodm.network.links import LinkNetwork
from ticodm.network.matching import link_lines
from ticodm.support.arrays import Floats, Ints

WIDTH, HEIGHT = 460, 230  # of a chart's plot, in pixels

_SIZE = 20_000  # a street map's longer side, in its own whole units
_WIDEST = 6  # in pixels, before any zoom
_CARRIAGEWAY = 12  # about the metres between the two sides of a dual carriageway


@dataclass(frozen=True)
class Axes:
    """A chart's two linear scales, from zero to `right` and `top`, on a plot of WIDTH by HEIGHT."""

    right: float
    top: float

    def x(self, value: float) -> float:
        """A value's distance in pixels from the left of the plot."""
        return round(WIDTH * float(value) / self.right, 1)

    def y(self, value: float) -> float:
        """A value's distance in pixels from the top of the plot."""
        return round(HEIGHT * (1 - float(value) / self.top), 1)

    def points(self, xs: Iterable[float], ys: Iterable[float]) -> str:
        """These values as the `points` attribute of an SVG line."""
        return " ".join(f"{self.x(x)},{self.y(y)}" for x, y in zip(xs, ys, strict=True))

    @property
    def x_ticks(self) -> list[tuple[float, str]]:
        """The pixel position and the label of each tick along the bottom."""
        return [(self.x(value), label) for value, label in _ticks(self.right)]

    @property
    def y_ticks(self) -> list[tuple[float, str]]:
        """The pixel position and the label of each tick up the side."""
        return [(self.y(value), label) for value, label in _ticks(self.top)]


def round_step(least: float) -> float:
    """The smallest of 1, 2, 2.5 and 5 times a power of ten that is at least `least`."""
    power = 10.0 ** math.floor(math.log10(least))
    return next(power * k for k in (1, 2, 2.5, 5, 10) if power * k >= least * (1 - 1e-9))


def number(value: float, digits: int = 3) -> str:
    """A value as text with no exponent: `digits` significant digits, or all before the point."""
    places = max(digits - 1 - math.floor(math.log10(abs(value))), 0) if value else 0
    return f"{value:,.{places}f}"


def _ticks(end: float) -> list[tuple[float, str]]:
    """The value and the label of up to seven round ticks, from zero to at most `end`."""
    step = round_step(end / 6)
    return [(k * step, f"{k * step:,.10g}") for k in range(int(end / step + 1e-9) + 1)]


def pack(content: object) -> str:
    """Gzipped JSON in base 64, which `unpack` in page/common.js reads."""
    text = json.dumps(content, separators=(",", ":"))
    return base64.b64encode(gzip.compress(text.encode(), compresslevel=5, mtime=0)).decode()


# Street maps.


class Shading(NamedTuple):
    """How a street map colours its links, and the key to those colours."""

    heading: str
    colours: Mapping[str, str]  # by their label in the key
    classes: Ints  # (link,): an index into `colours`


class Mark(NamedTuple):
    """A dot that is tied to some links. With no position, it lies beside the first of them."""

    links: Sequence[int]
    kind: str  # its label in the key
    colour: str
    text: str  # shown under the pointer
    position: Floats | None = None
    label: str = ""  # a character or two inside it


def street_map(
    network: LinkNetwork,
    sizes: Floats,
    heading: str,
    shading: Shading,
    figures: Mapping[str, Floats],
    marks: Sequence[Mark] = (),
) -> dict[str, Any] | None:
    """What page/street_map.html.jinja needs to map a network, or None if it has no positions.

    Links are as wide as their (link,) `sizes`, which `heading` names in the key. The pointer shows
    each of a link's `figures` after its name.
    """
    if network.positions is None:
        return None
    lines = link_lines(network)
    is_drawn = shapely.length(lines) > 0
    if not is_drawn.any():
        return None
    bounds = shapely.total_bounds(lines)
    map_unit = float((bounds[2:] - bounds[:2]).max()) / _SIZE

    def place(points: Floats) -> Ints:
        """(point, xy) in the map's whole units, from its top left corner."""
        return np.rint((points - bounds[[0, 3]]) * [1, -1] / map_unit).astype(np.int64)

    lines[~is_drawn] = None
    points, link_of_point = shapely.get_coordinates(
        shapely.simplify(lines, 2 * map_unit), return_index=True
    )
    largest = float(sizes.max()) or 1
    key_sizes = [round_step(largest * share) for share in (0.005, 0.05, 0.4)]
    marks = [mark for mark in marks if is_drawn[list(mark.links)].any()]
    side = _driving_side(network, lines)
    content = {
        "size": np.maximum(np.rint((bounds[2:] - bounds[:2]) / map_unit), 1).tolist(),
        "metres": map_unit if network.crs else None,
        "side": side,
        "points": np.bincount(link_of_point, minlength=len(network)).tolist(),
        "steps": np.diff(place(points), axis=0, prepend=0).ravel().tolist(),
        "widths": _line_width(sizes / largest).round(1).tolist(),
        "classes": shading.classes.tolist(),
        "colours": list(shading.colours.values()),
        "ids": network.link_ids.tolist(),
        "names": None if network.names is None else network.names.tolist(),
        "figures": {name: _rounded(values) for name, values in figures.items()},
        "marks": [
            {
                **mark._asdict(),
                "links": [int(link) for link in mark.links if is_drawn[link]],
                "position": None if mark.position is None else place(mark.position).tolist(),
            }
            for mark in marks
        ],
    }
    return {
        "data": pack(content),
        "heading": heading,
        "widths": {
            f"{key:,.10g}": round(float(_line_width(key / largest)), 1) for key in key_sizes
        },
        "shading": shading,
        "marks": {mark.kind: mark.colour for mark in marks},
        "side": "right" if side > 0 else "left",
        "undrawn": int(np.isnan(network.positions[network.ends]).any(axis=(1, 2)).sum()),
    }


def _line_width(shares: Floats | float) -> Floats:
    """A link's width in pixels, from its size as a share of the largest.

    It follows the square root, or a town's streets would vanish beside its motorway.
    """
    return np.maximum(_WIDEST * np.sqrt(np.maximum(shares, 0)), 0.4)


def _rounded(values: Floats) -> list[float]:
    """The values as short JSON numbers: to one decimal place below 10, and otherwise whole."""
    return [round(value, 1) if abs(value) < 10 else round(value) for value in values.tolist()]


def _driving_side(network: LinkNetwork, lines: np.ndarray) -> int:
    """1 if traffic keeps to the right, or if nothing tells, and -1 if it keeps to the left.

    Each one-way link votes, by its length, for the side on which an opposite carriageway runs.
    """
    node_pair_codes = network.ends @ [len(network.node_ids), 1]
    is_one_way = ~np.isin(network.ends @ [1, len(network.node_ids)], node_pair_codes)
    lines = lines[is_one_way & ~shapely.is_missing(lines)]
    if not (len(lines) and network.crs):
        return 1
    start = shapely.get_coordinates(shapely.line_interpolate_point(lines, 0.45, normalized=True))
    end = shapely.get_coordinates(shapely.line_interpolate_point(lines, 0.55, normalized=True))
    headings = (end - start) / np.maximum(np.hypot(*(end - start).T), 1e-9)[:, None]
    tree = shapely.STRtree(lines)
    votes = []
    for side in (1, -1):
        probes = shapely.points(start + side * _CARRIAGEWAY * headings[:, ::-1] * [1, -1])
        probed, neighbours = tree.query(probes, "dwithin", _CARRIAGEWAY / 2)
        is_opposite = (headings[probed] * headings[neighbours]).sum(axis=1) < -0.95
        votes.append(shapely.length(lines[probed[is_opposite]]).sum())
    return -1 if votes[0] > votes[1] else 1
