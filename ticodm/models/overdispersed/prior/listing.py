"""When a table is modelled on a short list of pairs, and which pairs are on it."""

import numpy as np

from ticodm.problem.observations.base_table import BaseTable
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats, Ints
from ticodm.support.memory import require_memory
from ticodm.tables.pair_list import PairList, list_pairs

_MANY_CELLS = 2_000_000
_MOST_TRIPS_PER_CELL = 4
_BYTES_PER_LISTED_PAIR = 300
_NOTABLE_TRIPS = 3  # of a base: a far pair with so many has a reason of its own


def suits_short_list(problem: Problem) -> bool:
    """A large table that does not must fit in memory whole."""
    if (cells := problem.shape[0] * problem.shape[1]) <= _MANY_CELLS:
        return False
    obstacles = {
        "coarse flows": problem.constraints.blocks is not None,
        "an open area": problem.has_external_zones,
        f"over {_MOST_TRIPS_PER_CELL} trips a cell": problem.trips > _MOST_TRIPS_PER_CELL * cells,
    }
    found = [name for name, applies in obstacles.items() if applies]
    listed = cells if found else int(problem.known_cells.sum())
    require_memory(
        _BYTES_PER_LISTED_PAIR * listed,
        f"With {' and '.join(found) or 'so many known cells'}, {listed:,} cells are modelled one "
        "by one, and they",
        "Do without that, use larger zones, or report on part of the map with --area.",
    )
    return not found


def short_list(
    problem: Problem, window: tuple[Ints, Ints], expected: Floats, positions: Floats
) -> PairList:
    """The pairs that expect the most trips, and those that the evidence singles out."""
    cells, wanted = np.ix_(*window), problem.known_cells
    if base := problem.observation(BaseTable):
        is_notable = base.counts >= _NOTABLE_TRIPS
        wanted = wanted | is_notable[np.ix_(base.origin_groups, base.destination_groups)]
    allowed = (
        np.broadcast_to(True, expected.shape) if problem.support is None else problem.support[cells]
    )
    # Its own stream makes the list a function of the problem alone.
    return list_pairs(np.random.default_rng(0), expected, allowed, positions, wanted[cells])


def listing_note(pairs: PairList) -> str:
    share = pairs.expected[pairs.grouped].sum() / max(pairs.expected.sum(), 1e-300)
    return (
        f"The table is large, so the model treats {len(pairs.rows) - len(pairs.grouped):,} pairs "
        f"one by one. The others expect less than one trip each and {share:.1%} of all trips; they "
        "rise and fall in groups of neighbouring destinations, and any of them can have trips."
    )
