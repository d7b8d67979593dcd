"""The agents of one table, in random order, each with a place at both ends of its trip."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import shapely
from numpy.random import Generator
from numpy.typing import NDArray

from ticodm.exports.departures import Profile
from ticodm.geography.spread import triangulate
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats, Ints

# For each zone, in the problem's order, a row of x, y and weight for each of its facilities.
Sites = Sequence[Floats]
BATCH = 100_000


@dataclass(frozen=True)
class Places:
    """Weighted triangles, zone after zone. A facility is a triangle whose corners coincide."""

    corners: Floats  # (triangle, corner, xy)
    reach: Floats  # the zone's index, plus the share of its weight up to this triangle
    last: Ints  # each zone's last triangle

    def draw(self, rng: Generator, zones: Ints) -> Floats:
        """A random point in each of these zones, as (point, xy)."""
        found = np.searchsorted(self.reach, zones + rng.random(len(zones)), side="right")
        corners = self.corners[np.minimum(found, self.last[zones])]
        steps = rng.random((len(zones), 2))
        # The far half of the parallelogram folds back onto the triangle.
        steps = np.where(steps.sum(1, keepdims=True) > 1, 1 - steps, steps)
        return corners[:, 0] + np.einsum("ps,psx->px", steps, corners[:, 1:] - corners[:, :1])


def find_places(shapes: NDArray[Any], sites: Sites | None = None) -> Places:
    """Each zone's facilities by weight or, if it has none, its whole area evenly."""
    corners, reach = [], []
    for zone, shape in enumerate(shapes):
        own = sites[zone] if sites else np.empty((0, 3))
        triangles, weights = _points(own) if len(own) else _triangles(shape)
        corners.append(triangles)
        running = weights.cumsum()
        reach.append(zone + running / running[-1])
    last = np.cumsum([len(triangles) for triangles in corners]) - 1
    return Places(np.concatenate(corners), np.concatenate(reach), last)


def _points(sites: Floats) -> tuple[Floats, Floats]:
    return np.repeat(sites[:, None, :2], 3, axis=1), sites[:, 2]


def _triangles(shape: shapely.Geometry) -> tuple[Floats, Floats]:
    land = shapely.make_valid(shape, method="structure", keep_collapsed=False)
    if land.area == 0:
        point = shape.representative_point()
        return _points(np.array([[point.x, point.y, 1.0]]))
    return triangulate(land)


class Batch(NamedTuple):
    """Some agents. Zones are positions in the problem; points are None if it has no geometry."""

    numbers: Ints
    home_zones: Ints
    work_zones: Ints
    homes: Floats | None
    workplaces: Floats | None
    segments: Ints  # all zero in a run without any
    departures: Ints | None  # seconds, if the user gave a profile


@dataclass(frozen=True)
class Population:
    """One agent for each trip of `table`. Every pass over it gives the same agents."""

    problem: Problem
    table: Ints
    draw: int
    seed: int
    homes: Sites | None = None
    workplaces: Sites | None = None
    segments: Sequence[str] = ()
    split: Ints | None = None  # (occupied cell of the table, segment)
    profile: Profile | None = None

    @property
    def ends(self) -> tuple[str, str]:
        """What the two ends of a trip are called."""
        return ("home", "work") if self.problem.is_commuting else ("origin", "destination")

    def stream(self, purpose: int) -> Generator:
        """Random numbers of their own for each purpose, so that all formats list one population."""
        return np.random.default_rng([self.seed, self.draw, purpose])

    def __iter__(self) -> Iterator[Batch]:
        rng, places, listed = self.stream(0), self._places(), 0
        occupied, times = np.flatnonzero(self.table), self.stream(2)
        counts = self.table.ravel()[occupied, None] if self.split is None else self.split
        for picks in shuffled_cells(rng, counts):
            cells, segments = np.divmod(picks, counts.shape[1])
            starts, ends = np.divmod(occupied[cells], self.table.shape[1])
            homes = places[0].draw(rng, starts) if places else None
            workplaces = places[1].draw(rng, ends) if places else None
            leaving = self.profile.draw(times, segments) if self.profile else None
            numbers = listed + 1 + np.arange(len(cells))
            yield Batch(numbers, starts, ends, homes, workplaces, segments, leaving)
            listed += len(cells)

    def _places(self) -> tuple[Places, Places] | None:
        if (geometry := self.problem.geometry) is None:
            return None
        return (
            find_places(geometry.origin_shapes, self.homes),
            find_places(geometry.destination_shapes, self.workplaces),
        )


def shuffled_cells(rng: Generator, table: Ints) -> Iterator[Ints]:
    """The flat cell of every trip, in a uniformly random order that is never held whole.

    Dealing the trips into heaps at random and shuffling each heap shuffles them all.
    """
    cells = np.flatnonzero(table)
    left = table.ravel()[cells].astype(np.int64)
    for heaps in range(math.ceil(left.sum() / max(BATCH, len(cells))), 0, -1):
        dealt = rng.binomial(left, 1 / heaps)
        left -= dealt
        heap = rng.permutation(np.repeat(cells, dealt))
        yield from (heap[start : start + BATCH] for start in range(0, len(heap), BATCH))
