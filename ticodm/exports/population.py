"""The commuters of one table, in random order, a batch at a time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ticodm.arrays import Floats, Ints
from ticodm.exports.places import Places, Sites, find_places
from ticodm.problem.problem import Problem

BATCH = 100_000


class Batch(NamedTuple):
    """Some agents. Zones are positions in the problem; points are None if it has no layout."""

    numbers: Ints
    home_zones: Ints
    work_zones: Ints
    homes: Floats | None
    workplaces: Floats | None


@dataclass(frozen=True)
class Population:
    """One agent for each trip of `table`. Every pass over it gives the same agents."""

    problem: Problem
    table: Ints
    draw: int
    seed: int
    homes: Sites | None = None
    workplaces: Sites | None = None

    def stream(self, purpose: int) -> Generator:
        """Random numbers of their own for each purpose, so that all formats list one population."""
        return np.random.default_rng([self.seed, self.draw, purpose])

    def __iter__(self) -> Iterator[Batch]:
        rng, places, listed = self.stream(0), self._places(), 0
        for cells in shuffled_cells(rng, self.table):
            starts, ends = np.divmod(cells, self.table.shape[1])
            homes = places[0].draw(rng, starts) if places else None
            workplaces = places[1].draw(rng, ends) if places else None
            yield Batch(listed + 1 + np.arange(len(cells)), starts, ends, homes, workplaces)
            listed += len(cells)

    def _places(self) -> tuple[Places, Places] | None:
        if (layout := self.problem.layout) is None:
            return None
        return (
            find_places(layout.origin_shapes, self.homes),
            find_places(layout.destination_shapes, self.workplaces),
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
