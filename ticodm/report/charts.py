"""Axes, maps and packed data for the page's charts, which are SVG."""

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

# Axes and paths for the page's charts, which are SVG so that Matplotlib need not load.

WIDTH, HEIGHT = 460, 230


def round_step(least: float) -> float:
    """The smallest of 1, 2, 2.5 and 5 times a power of ten that is at least `least`."""
    power = 10.0 ** math.floor(math.log10(least))
    return next(power * k for k in (1, 2, 2.5, 5, 10) if power * k >= least * (1 - 1e-9))


def number(value: float, digits: int = 3) -> str:
    """So many significant digits, or all that stand before the point, and no exponent."""
    places = max(digits - 1 - math.floor(math.log10(abs(value))), 0) if value else 0
    return f"{value:,.{places}f}"


@dataclass(frozen=True)
class Axes:
    """From zero to these values, on a plot of WIDTH by HEIGHT."""

    right: float
    top: float

    def x(self, value: float) -> float:
        return round(WIDTH * float(value) / self.right, 1)

    def y(self, value: float) -> float:
        return round(HEIGHT * (1 - float(value) / self.top), 1)

    def points(self, xs: Iterable[float], ys: Iterable[float]) -> str:
        return " ".join(f"{self.x(x)},{self.y(y)}" for x, y in zip(xs, ys, strict=True))

    @property
    def x_ticks(self) -> list[tuple[float, str]]:
        return [(self.x(value), label) for value, label in _ticks(self.right)]

    @property
    def y_ticks(self) -> list[tuple[float, str]]:
        return [(self.y(value), label) for value, label in _ticks(self.top)]


def _ticks(end: float) -> list[tuple[float, str]]:
    step = round_step(end / 6)
    return [(k * step, f"{k * step:,.10g}") for k in range(int(end / step + 1e-9) + 1)]


# Data for the page's scripts, made small.


def pack(content: Any) -> str:
    """Gzipped JSON in base 64, which `unpack` in page/common.js reads."""
    text = json.dumps(content, separators=(",", ":"))
    return base64.b64encode(gzip.compress(text.encode(), compresslevel=5, mtime=0)).decode()


# A map of any figures on a network's links, for the macro in page/street_map.html.jinja.

_SIZE = 20_000  # the map's longer side, in its own whole units
_WIDEST = 6  # in pixels, before any zoom
_CARRIAGEWAY = 12  # metres from one to the other, or so


class Shading(NamedTuple):
    heading: str
    colours: Mapping[str, str]  # by their label in the key
    classes: Ints  # of each link, as a place in `colours`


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
    """Links as wide as their `sizes`, which `heading` names; or None if none has a position.

    The pointer shows a link's `figures`, each after its key.
    """
    if network.positions is None:
        return None
    lines = link_lines(network)
    is_drawn = shapely.length(lines) > 0
    if not is_drawn.any():
        return None
    bounds = shapely.total_bounds(lines)
    unit = float((bounds[2:] - bounds[:2]).max()) / _SIZE

    def place(points: Floats) -> Ints:
        return np.rint((points - bounds[[0, 3]]) * [1, -1] / unit).astype(np.int64)

    lines[~is_drawn] = None
    points, owners = shapely.get_coordinates(shapely.simplify(lines, 2 * unit), return_index=True)
    top = float(sizes.max()) or 1
    keys = [round_step(top * share) for share in (0.005, 0.05, 0.4)]
    marks = [mark for mark in marks if is_drawn[list(mark.links)].any()]
    content = {
        "size": np.maximum(np.rint((bounds[2:] - bounds[:2]) / unit), 1).tolist(),
        "metres": unit if network.crs else None,
        "side": (side := _driving_side(network, lines)),
        "points": np.bincount(owners, minlength=len(network)).tolist(),
        "steps": np.diff(place(points), axis=0, prepend=0).ravel().tolist(),
        "widths": _width(sizes / top).round(1).tolist(),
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
        "widths": {f"{key:,.10g}": round(float(_width(key / top)), 1) for key in keys},
        "shading": shading,
        "marks": {mark.kind: mark.colour for mark in marks},
        "side": "right" if side > 0 else "left",
        "undrawn": int(np.isnan(network.positions[network.ends]).any(axis=(1, 2)).sum()),
    }


def _width(shares: Any) -> Floats:
    """By the root, or a town's streets would vanish beside its motorway."""
    return np.maximum(_WIDEST * np.sqrt(np.maximum(shares, 0)), 0.4)


def _rounded(values: Floats) -> list[float]:
    return [round(value, 1) if abs(value) < 10 else round(value) for value in values.tolist()]


def _driving_side(network: LinkNetwork, lines: np.ndarray) -> int:
    """-1 if the other carriageway is mostly on a driver's right, or else 1."""
    codes = network.ends @ [len(network.node_ids), 1]
    is_one_way = ~np.isin(network.ends @ [1, len(network.node_ids)], codes)
    lines = lines[is_one_way & ~shapely.is_missing(lines)]
    if not (len(lines) and network.crs):
        return 1
    start, end = (
        shapely.get_coordinates(shapely.line_interpolate_point(lines, at, normalized=True))
        for at in (0.45, 0.55)
    )
    ahead = (end - start) / np.maximum(np.hypot(*(end - start).T), 1e-9)[:, None]
    tree, votes = shapely.STRtree(lines), []
    for side in (1, -1):
        probes = shapely.points(start + side * _CARRIAGEWAY * ahead[:, ::-1] * [1, -1])
        own, other = tree.query(probes, "dwithin", _CARRIAGEWAY / 2)
        is_opposite = (ahead[own] * ahead[other]).sum(axis=1) < -0.95
        votes.append(shapely.length(lines[own[is_opposite]]).sum())
    return -1 if votes[0] > votes[1] else 1
