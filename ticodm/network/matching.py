"""Map matching: which links a count at a point, in a direction, is a count of."""

import re
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import shapely
from pyproj import CRS, Transformer

from ticodm.network.links import LinkNetwork
from ticodm.support.arrays import Floats, Ints, Mask

# What the `direction` of a count may say.
BOTH, FORWARD, BACKWARD = "both", "forward", "backward"
_COMPASS_POINTS = "n nne ne ene e ese se sse s ssw sw wsw w wnw nw nnw"
_WORDS = {
    BOTH: "both|bothways|bothdirections|twoway|2way|bidirectional|c|combined|all|total|ns|ew"
    "|nbsb|ebwb",
    FORWARD: "forwards?|fwd|ab|ft",
    BACKWARD: "backwards?|bwd|reverse|ba|tf",
}

LinkMatch: TypeAlias = tuple[int, ...] | str  # links, or a phrase for the counts that have none

# In metres.
_REACH = 30.0  # from a point to a road
_NAMED_REACH = 100.0  # to a road with the point's own number or name
_MEDIAN = 80.0  # between the two carriageways of a road
_DOUBT = 3.0  # a road must be nearer than another by this much, and by half, to be the one
_LOCAL = 10.0  # the stretch each side of a point that gives a road's bearing there
_GENERAL = 300.0  # the stretch that gives its general bearing
_USUAL_LINK = 300.0  # gives a scale to a plane whose unit is not known
_STRAY = 0.15  # a link with no shape may be this share of its length from its road
# In degrees.
_MOST_TURN = 80.0  # between a count's direction and its link
_PARALLEL = 35.0  # between links that run the same way

# Patterns for classes of road.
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
    along: Floats  # from the link's start to that place
    bearings: Floats  # of the link there, in degrees clockwise from north

    def only(self, kept: Mask) -> "_Near":
        return _Near(self.links[kept], self.distances[kept], self.along[kept], self.bearings[kept])


class Roads:
    """A spatial index of the links that can be counted, in a network that has positions.

    `metre` is a metre in the network's plane, estimated if that has no CRS. `strays` is how far
    each link may lie from its true road.
    """

    def __init__(self, network: LinkNetwork) -> None:
        """Index every link that has a length and is not a connector."""
        self.network = network
        self.lines = link_lines(network)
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
        """The links among `links` that run, from end to end, towards a compass bearing."""
        drawn = np.array([link for link in links if self.lengths[link]], np.int64)
        turns = _angle(self._bearings(drawn, self.lengths[drawn] / 2, np.inf), bearing)
        return tuple(drawn[turns <= _MOST_TURN].tolist())

    def match(self, position: tuple[float, float], direction: str, road: str) -> LinkMatch:
        """The links that a count at `position` is of, or a phrase that says why there are none.

        They run in its `direction`, or both ways if that is no compass bearing. `road` is the
        number or name that the count gives for its road, or a blank.
        """
        bearing = compass_bearing(direction)
        if direction and bearing is None and sense(direction) != BOTH:
            return "points whose direction is no compass bearing"
        near = self._near(shapely.Point(position), _NAMED_REACH)
        if not len(near.links):
            return "points away from the network"
        near = self._fitting(near, road)
        if not len(near.links):
            return "points with no fitting road near them"
        main = near.only(~self.is_side_road[near.links])
        # Points are often a little off, so a slip road must be plainly the nearer.
        if len(main.links) and main.distances[0] < near.distances[0] + _REACH / 2 * self.metre:
            near = main
        if bearing is not None:  # at a crossing, it tells the roads apart
            is_along = _undirected_angle(near.bearings, bearing) < 45
            near = near.only(is_along) if (is_along & self._is_close(near)).any() else near
        link = int(near.links[0])
        back = self._other_direction(near)
        is_slip = len(main.links) and self.is_side_road[link]
        if is_slip or self._has_rival(near, back):
            return "points that could be on either of two roads"
        ahead, behind = self._cross_section(near, back)
        if bearing is None:
            if back is None and re.search(_ALWAYS_DUAL, self.kinds[link]):
                return "two-way counts where the network has only one carriageway"
            return ahead + behind
        for span in (_LOCAL, _GENERAL):
            turn = _angle(self._bearings(near.links[:1], near.along[:1], span), bearing)[0]
            if turn <= _MOST_TURN:
                return ahead
            if turn >= 180 - _MOST_TURN and behind:
                return behind
        return "points whose road does not run in their direction"

    def _cross_section(self, near: _Near, back: int | None) -> list[tuple[int, ...]]:
        """The links that run the way of the nearest, and those that run the way of `back`.

        Each direction has its own link, and any turning lanes that lie between the carriageways.
        """
        link = int(near.links[0])
        if back is None:
            return [(link,), ()]
        foot = shapely.line_interpolate_point(self.lines[link], near.along[0])
        cut = shapely.shortest_line(foot, self.lines[back])
        lanes = self._near(foot, _MEDIAN)
        is_lane = self.is_side_road[lanes.links] & ~np.isin(lanes.links, [link, back])
        lanes = lanes.only(is_lane & shapely.crosses(self.lines[lanes.links], cut))
        return [
            (
                carriageway,
                *lanes.links[_angle(lanes.bearings, near.bearings[0] + turn) <= _PARALLEL].tolist(),
            )
            for carriageway, turn in ((link, 0), (back, 180))
        ]

    def _near(self, point: shapely.Point, metres: float) -> _Near:
        """The links within so many metres of a point, allowing for how far each may stray."""
        reach = metres * self.metre
        links = self.tree.query(point, "dwithin", reach + self.strays.max())
        distances = shapely.distance(self.lines[links], point)
        order = np.lexsort((links, distances))
        order = order[(distances <= reach + self.strays[links])[order]]
        links = links[order]
        along = shapely.line_locate_point(self.lines[links], point)
        return _Near(links, distances[order], along, self._bearings(links, along, _LOCAL))

    def _fitting(self, near: _Near, road: str) -> _Near:
        """The near links with the number or name of `road`, or else close ones of its class."""
        distances = (near.distances - self.strays[near.links]) / self.metre
        is_named = np.array([_has_name(name, road) for name in self.names[near.links]], bool)
        if is_named.any():
            return near.only(is_named)
        british = re.fullmatch(r"([mab])\d+(\(?m\)?)?|([cu])\d*", road.lower())
        is_close = distances <= _REACH
        kinds = self.kinds[near.links]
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
        """The link that runs against the nearest one: its reverse or other carriageway, or None."""
        link = near.links[0]
        ends = self.network.ends
        foot = shapely.line_interpolate_point(self.lines[link], near.along[0])
        around = self._near(foot, _MEDIAN)
        around = around.only(_angle(around.bearings, near.bearings[0] + 180) <= _PARALLEL)
        is_reverse = (ends[around.links] == ends[link, ::-1]).all(axis=1)
        if is_reverse.any():
            return int(around.links[is_reverse][0])
        for other, distance in zip(around.links, around.distances, strict=True):
            link_name, other_name = self.names[link], self.names[other]
            if link_name and other_name:
                is_same = any(_has_name(other_name, name) for name in _name_parts(link_name))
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
        """Which of the near links are about as near as the nearest."""
        nearest = near.distances[0]
        return near.distances <= max(nearest + _DOUBT * self.metre, 1.5 * nearest)

    def _has_rival(self, near: _Near, back: int | None) -> bool:
        """Whether another road is about as near as the nearest, whose reverse is `back`."""
        road_links = [near.links[0], *([] if back is None else [back])]
        close = near.only(self._is_close(near) & ~np.isin(near.links, road_links))
        is_joined = np.isin(self.network.ends[close.links], self.network.ends[road_links]).any(
            axis=1
        )
        goes_on = is_joined & (_undirected_angle(close.bearings, near.bearings[0]) <= _PARALLEL)
        return not goes_on.all()

    def _bearings(self, links: Ints, along: Floats, span: float) -> Floats:
        """Each link's bearing in degrees, over `span` metres each side of a point `along` it."""

        def position_at(offset: float) -> Floats:
            distances = np.clip(along + offset * self.metre, 0, self.lengths[links])
            return shapely.get_coordinates(
                shapely.line_interpolate_point(self.lines[links], distances)
            )

        start, end = position_at(-span), position_at(span)
        return np.degrees(np.arctan2(*(end - start).T))


def is_connector(network: LinkNetwork) -> Mask:
    """The links that join a zone to the roads, and so cannot be counted."""
    connectors = np.zeros(len(network), bool)
    if network.terminal is not None:
        connectors |= network.terminal[network.ends].any(axis=1)
    if network.kinds is not None:
        connectors |= pd.Series(network.kinds).str.contains("(?i)connector|centroid").to_numpy(bool)
    return connectors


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
    """Project points (point, xy) to the network's plane, with a finding if their CRS was chosen.

    Of the possible `systems`, the one that puts the most points within the network's bounds is
    taken. None stands for the network's own.
    """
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
    best = int(np.argmax([((xy >= low) & (xy <= high)).all(axis=1).sum() for xy in moved]))
    name = CRS(systems[best] or roads.network.crs).name
    return moved[best], f"its positions are taken to be in {name}" if len(systems) > 1 else None


# Directions and names


def compass_bearing(direction: str) -> float | None:
    """Degrees clockwise from north, from such as `NE`, `northbound`, `SB` or `135`."""
    if re.fullmatch(r"\d+(\.\d*)?°?", direction):
        degrees = float(direction.rstrip("°"))
        return degrees if degrees <= 360 else None
    letters = re.sub(
        r"(north|south|east|west)", lambda word: word[0][0], _letters_and_digits(direction)
    )
    letters = re.sub(r"(bound|wards?|b)$", "", letters)
    points = _COMPASS_POINTS.split()
    return 22.5 * points.index(letters) if letters in points else None


def sense(direction: str) -> str | None:
    """BOTH, or FORWARD or BACKWARD along a link as its file lists it; None for any other word."""
    if direction == "+":
        return FORWARD
    return next(
        (key for key in _WORDS if re.fullmatch(_WORDS[key], _letters_and_digits(direction))), None
    )


def _letters_and_digits(direction: str) -> str:
    return re.sub(r"[\W_]", "", direction.lower())


def _angle(bearings: Floats, bearing: float) -> Floats:
    """The angle between each of `bearings` and `bearing`, from 0 to 180 degrees."""
    return np.abs((bearings - bearing + 180) % 360 - 180)


def _undirected_angle(bearings: Floats, bearing: float) -> Floats:
    """The angle between lines at these bearings, whichever way they run: 0 to 90 degrees."""
    return 90 - np.abs(_angle(bearings, bearing) - 90)


def _name_parts(name: str) -> list[str]:
    """A road's numbers and its name, from such as "A14;A428 Huntingdon Road"."""
    words = re.findall(r"[^\W_]+", name.casefold())
    numbers = [word for word in words if re.search(r"\d", word)]
    return [*numbers, " ".join(word for word in words if word not in numbers)]


def _has_name(name: str, road: str) -> bool:
    """Whether a link's `name` holds the count's `road` as whole words, in any case."""
    words = re.sub(r"[\W_]+", " ", name.casefold()).strip()
    wanted = re.sub(r"[\W_]+", " ", road.casefold()).strip()
    return len(wanted) > 1 and f" {wanted} " in f" {words} "
