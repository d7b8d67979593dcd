"""OpenStreetMap's three kinds of element, as every format's reader hands them over."""

from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

import numpy as np

from ticodm.support.arrays import Floats

OsmTags: TypeAlias = dict[str, str]
MISSING = (np.nan, np.nan)
RESTRICTIONS = "type=restriction"  # among the keys to read, it asks for all turn restrictions


class Node(NamedTuple):
    """A tagged point."""

    id: int
    tags: OsmTags
    position: tuple[float, float]


class Way(NamedTuple):
    """A line. Nodes that the file has lost to clipping have NaN positions."""

    tags: OsmTags
    nodes: list[int]
    positions: Floats
    id: str = ""
    # A street graph has ids of its own for the way back, and for the two ends.
    reverse_id: str = ""
    end_ids: tuple[str, ...] = ()


class Multipolygon(NamedTuple):
    """An area, as the positions of the ways that bound it, in any order and direction."""

    tags: OsmTags
    members: list[Floats]


class Restriction(NamedTuple):
    """A rule on turns. Members are (role, "n" or "w", id), with the roles from, via and to."""

    id: int
    tags: OsmTags
    members: list[tuple[str, str, str]]


Element: TypeAlias = Node | Way | Multipolygon | Restriction


class Box(NamedTuple):
    """Bounds in degrees. West exceeds east across the 180th meridian."""

    west: float
    south: float
    east: float
    north: float

    def holds(self, longitude: float, latitude: float, margin: float = 0) -> bool:
        """Whether a position is inside, or within `margin` degrees."""
        return (
            self.south - margin <= latitude <= self.north + margin
            and (longitude - self.west + margin) % 360 <= self._width() + 2 * margin
        )

    def meets(self, positions: Iterable[Iterable[float]]) -> bool:
        """Whether the bounds of the positions that are known overlap the box."""
        known = [(x, y) for x, y in positions if x == x]
        if not known:
            return False
        eastings = [(x - self.west + 180) % 360 - 180 for x, _ in known]
        latitudes = [y for _, y in known]
        return (
            min(eastings) <= self._width()
            and max(eastings) >= 0
            and min(latitudes) <= self.north
            and max(latitudes) >= self.south
        )

    def _width(self) -> float:
        return (self.east - self.west) % 360
