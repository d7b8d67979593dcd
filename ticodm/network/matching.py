"""Which links a count at a point is a count of."""

import re
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import shapely
from pyproj import CRS, Transformer

from ticodm.network.links import LinkNetwork
from ticodm.support.arrays import Floats, Ints, Mask

# What the `direction` of a count says.

BOTH, FORWARD, BACKWARD = "both", "forward", "backward"
_POINTS = "n nne ne ene e ese se sse s ssw sw wsw w wnw nw nnw"
_WORDS = {
    BOTH: "both|bothways|bothdirections|twoway|2way|bidirectional|c|combined|all|total|ns|ew",
    FORWARD: "forwards?|fwd|ab|ft",
    BACKWARD: "backwards?|bwd|reverse|ba|tf",
}


def compass_bearing(direction: str) -> float | None:
    """Degrees clockwise from north, from such as `NE`, `northbound`, `SB` or `135`."""
    if re.fullmatch(r"\d+(\.\d*)?°?", direction):
        degrees = float(direction.rstrip("°"))
        return degrees if degrees <= 360 else None
    letters = re.sub(r"(north|south|east|west)", lambda word: word[0][0], _bare(direction))
    letters, points = re.sub(r"(bound|wards?|b)$", "", letters), _POINTS.split()
    return 22.5 * points.index(letters) if letters in points else None


def sense(direction: str) -> str | None:
    """Both ways, or one way along a link as its file lists it; or None if it says neither."""
    if direction in ("1", "+1", "+", "-1"):
        return BACKWARD if direction == "-1" else FORWARD
    return next((key for key in _WORDS if re.fullmatch(_WORDS[key], _bare(direction))), None)


def _bare(direction: str) -> str:
    return re.sub(r"[\W_]", "", direction.lower())


# Which links a count at a point is a count of.

Found: TypeAlias = tuple[int, ...] | str  # links, or a phrase for the counts that have none

# In metres.
_REACH = 30.0  # from a point to a road
_NAMED_REACH = 100.0  # to a road with the point's own number or name
_MEDIAN = 80.0  # between the two carriageways of a road
_DOUBT = 3.0  # a road must be nearer than another by this much, and by half, to be the one
_LOCAL, _GENERAL = 10.0, 300.0  # the stretches each side of a point that give a bearing
_USUAL_LINK = 300.0  # gives a scale to a plane whose unit is not known
_STRAY = 0.15  # a link with no shape may be this share of its length from its road
# In degrees.
_MOST_TURN, _PARALLEL = 80.0, 35.0

_SIDE_ROAD = "_link$|ramp|slip|service"
_ALWAYS_DUAL = "motorway$|freeway"
# The classes of OpenStreetMap that a British road may have, by the letter of its number.
_CLASSES = {
    "m": "motorway",
    "a": "motorway|trunk|primary",
    "b": "primary|secondary|tertiary",
    "c": "secondary|tertiary|unclassified|residential",
    "u": "tertiary|unclassified|residential|living_street|service|road",
}


class _Near(NamedTuple):
    """Links around a point, nearest first, each at its nearest place."""

    links: Ints
    distances: Floats
    along: Floats
    bearings: Floats

    def only(self, kept: Mask) -> "_Near":
        return _Near(self.links[kept], self.distances[kept], self.along[kept], self.bearings[kept])


class Roads:
    """The lines of a network that has positions."""

    def __init__(self, network: LinkNetwork) -> None:
        self.network, self.lines = network, link_lines(network)
        self.lengths = np.nan_to_num(shapely.length(self.lines))
        self.metre = 1.0 if network.crs else float(np.median(self.lengths)) / _USUAL_LINK
        self.strays = _STRAY * self.lengths * (network.shapes is None)
        blank = np.full(len(network), "")
        self.kinds = pd.Series(blank if network.kinds is None else network.kinds).str.lower()
        self.names = blank if network.names is None else network.names
        self.is_side_road = self.kinds.str.contains(_SIDE_ROAD).to_numpy(bool)
        is_road = (self.lengths > 0) & ~is_connector(network)
        self.tree = shapely.STRtree(np.where(is_road, self.lines, np.array(None)))

    def heading(self, links: Sequence[int], bearing: float) -> tuple[int, ...]:
        """Those of some links that run towards a compass bearing."""
        own = np.array([link for link in links if self.lengths[link]], np.int64)
        turns = _turn(self._bearings(own, self.lengths[own] / 2, np.inf), bearing)
        return tuple(own[turns <= _MOST_TURN].tolist())

    def match(self, position: tuple[float, float], direction: str, road: str) -> Found:
        """The link that runs in the count's direction, or both directions of its road."""
        bearing = compass_bearing(direction)
        if direction and bearing is None and sense(direction) != BOTH:
            return "points whose direction is no compass bearing"
        if not len((near := self._near(shapely.Point(position), _NAMED_REACH)).links):
            return "points away from the network"
        if not len((near := self._fitting(near, road)).links):
            return "points with no fitting road near them"
        main = near.only(~self.is_side_road[near.links])
        # Points are often a little off, so a slip road must be plainly the nearer.
        if len(main.links) and main.distances[0] < near.distances[0] + _REACH / 2 * self.metre:
            near = main
        if bearing is not None:  # at a crossing, it tells the roads apart
            is_along = _across(near.bearings, bearing) < 45
            near = near.only(is_along) if (is_along & self._is_close(near)).any() else near
        link, back = int(near.links[0]), self._other_direction(near)
        is_slip = len(main.links) and self.is_side_road[link]
        if is_slip or self._has_rival(near, back):
            return "points that could be on either of two roads"
        ahead, behind = self._cross_section(near, back)
        if bearing is None:
            if back is None and re.search(_ALWAYS_DUAL, self.kinds[link]):
                return "two-way counts where the network has only one carriageway"
            return ahead + behind
        for span in (_LOCAL, _GENERAL):
            turn = _turn(self._bearings(near.links[:1], near.along[:1], span), bearing)[0]
            if turn <= _MOST_TURN:
                return ahead
            if turn >= 180 - _MOST_TURN and behind:
                return behind
        return "points whose road does not run in their direction"

    def _cross_section(self, near: _Near, back: int | None) -> list[tuple[int, ...]]:
        """Each direction's link, with any turning lanes that lie between the carriageways."""
        link = int(near.links[0])
        if back is None:
            return [(link,), ()]
        foot = shapely.line_interpolate_point(self.lines[link], near.along[0])
        cut, lanes = shapely.shortest_line(foot, self.lines[back]), self._near(foot, _MEDIAN)
        is_lane = self.is_side_road[lanes.links] & ~np.isin(lanes.links, [link, back])
        lanes = lanes.only(is_lane & shapely.crosses(self.lines[lanes.links], cut))
        return [
            (
                own,
                *lanes.links[_turn(lanes.bearings, near.bearings[0] + turn) <= _PARALLEL].tolist(),
            )
            for own, turn in ((link, 0), (back, 180))
        ]

    def _near(self, point: shapely.Point, metres: float) -> _Near:
        reach = metres * self.metre
        links = self.tree.query(point, "dwithin", reach + self.strays.max())
        distances = shapely.distance(self.lines[links], point)
        order = np.lexsort((links, distances))
        order = order[(distances <= reach + self.strays[links])[order]]
        links, along = links[order], shapely.line_locate_point(self.lines[links[order]], point)
        return _Near(links, distances[order], along, self._bearings(links, along, _LOCAL))

    def _fitting(self, near: _Near, road: str) -> _Near:
        """The links with the road's number or name, or else close ones that it could be."""
        distances = (near.distances - self.strays[near.links]) / self.metre
        is_named = np.array([_has_name(name, road) for name in self.names[near.links]], bool)
        if is_named.any():
            return near.only(is_named)
        british = re.fullmatch(r"([mab])\d+(\(?m\)?)?|([cu])\d*", road.lower())
        is_close, kinds = distances <= _REACH, self.kinds[near.links]
        if british and kinds.str.contains("|".join(_CLASSES.values())).any():
            letter = british[1] or british[3]
            is_fit = kinds.str.match(_CLASSES[letter]).to_numpy(bool)
            # A map may rank a main road lower, which is allowed where the point lies right on it.
            is_lower = kinds.str.match(_CLASSES["b"]).to_numpy(bool) & (letter == "a")
            is_close &= is_fit | (is_lower & (distances <= _DOUBT))
        if len(road) > 1:  # the road may have been given a new number or name since
            is_close &= (self.names[near.links] == "") | (distances <= _REACH / 3)
        return near.only(is_close)

    def _other_direction(self, near: _Near) -> int | None:
        """The same road the other way: its own reverse, or the other carriageway."""
        link, ends = near.links[0], self.network.ends
        foot = shapely.line_interpolate_point(self.lines[link], near.along[0])
        around = self._near(foot, _MEDIAN)
        around = around.only(_turn(around.bearings, near.bearings[0] + 180) <= _PARALLEL)
        is_reverse = (ends[around.links] == ends[link, ::-1]).all(axis=1)
        if is_reverse.any():
            return int(around.links[is_reverse][0])
        for other, distance in zip(around.links, around.distances, strict=True):
            own, its = self.names[link], self.names[other]
            if own and its:
                is_same = any(_has_name(its, name) for name in _parts(own))
            else:
                is_same = self.kinds[link] == self.kinds[other] and (
                    distance <= _MEDIAN / 2 * self.metre
                    or bool(re.search(_ALWAYS_DUAL, self.kinds[link]))
                )
            is_alike = self.is_side_road[link] == self.is_side_road[other]
            if is_same and is_alike and not (ends == ends[other, ::-1]).all(axis=1).any():
                return int(other)
        return None

    def _is_close(self, near: _Near) -> Mask:
        nearest = near.distances[0]
        return near.distances <= max(nearest + _DOUBT * self.metre, 1.5 * nearest)

    def _has_rival(self, near: _Near, back: int | None) -> bool:
        """Whether another road is about as near as the nearest."""
        own = [near.links[0], *([] if back is None else [back])]
        close = near.only(self._is_close(near) & ~np.isin(near.links, own))
        is_joined = np.isin(self.network.ends[close.links], self.network.ends[own]).any(axis=1)
        goes_on = is_joined & (_across(close.bearings, near.bearings[0]) <= _PARALLEL)
        return not goes_on.all()

    def _bearings(self, links: Ints, along: Floats, span: float) -> Floats:
        ends = (
            np.clip(along + side * span * self.metre, 0, self.lengths[links]) for side in (-1, 1)
        )
        start, end = (_xy(shapely.line_interpolate_point(self.lines[links], at)) for at in ends)
        return np.degrees(np.arctan2(*(end - start).T))


def is_connector(network: LinkNetwork) -> Mask:
    """The links that join a zone to the roads, and so cannot be counted."""
    found = np.zeros(len(network), bool)
    if network.terminal is not None:
        found |= network.terminal[network.ends].any(axis=1)
    if network.kinds is not None:
        found |= pd.Series(network.kinds).str.contains("(?i)connector|centroid").to_numpy(bool)
    return found


def link_lines(network: LinkNetwork) -> np.ndarray:
    """A line for each link of a network that has positions, or None where an end has none."""
    assert network.positions is not None
    ends = network.positions[network.ends]
    lines = np.full(len(network), None, object)
    is_known = np.isfinite(ends).all(axis=(1, 2))
    lines[is_known] = shapely.linestrings(ends[is_known])
    if network.shapes is None:
        return lines
    return np.where(shapely.is_missing(network.shapes), lines, network.shapes)


def in_plane(
    points: Floats, systems: Sequence[str | None], roads: Roads
) -> tuple[Floats, str | None]:
    """Points in the network's plane, from the system that puts the most among its links."""
    if roads.network.crs is None:
        return points, None
    moved = [
        points
        if system is None
        else np.column_stack(
            Transformer.from_crs(system, roads.network.crs, always_xy=True).transform(*points.T)
        )
        for system in systems
    ]
    low, high = shapely.total_bounds(roads.lines).reshape(2, 2)
    best = int(np.argmax([((own >= low) & (own <= high)).all(axis=1).sum() for own in moved]))
    name = CRS(systems[best] or roads.network.crs).name
    return moved[best], f"its positions are taken to be in {name}" if len(systems) > 1 else None


def _xy(points: np.ndarray) -> Floats:
    return shapely.get_coordinates(points)


def _turn(bearings: Floats, bearing: float) -> Floats:
    return np.abs((bearings - bearing + 180) % 360 - 180)


def _across(bearings: Floats, bearing: float) -> Floats:
    """The angle between lines, whichever way they run."""
    return 90 - np.abs(_turn(bearings, bearing) - 90)


def _parts(name: str) -> list[str]:
    """A road's numbers and its name, from such as "A14;A428 Huntingdon Road"."""
    words = re.findall(r"[^\W_]+", name.casefold())
    numbers = [word for word in words if re.search(r"\d", word)]
    return [*numbers, " ".join(word for word in words if word not in numbers)]


def _has_name(name: str, road: str) -> bool:
    own, wanted = (re.sub(r"[\W_]+", " ", text.casefold()).strip() for text in (name, road))
    return len(wanted) > 1 and f" {wanted} " in f" {own} "
