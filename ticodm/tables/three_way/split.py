"""One draw of a split: multinomial cells, conditioned on the totals of rows and columns."""

import numpy as np
from numpy.random import Generator

from ticodm.support.arrays import Floats, Ints
from ticodm.tables.three_way.layout import Layout
from ticodm.tables.three_way.moves import (
    Seats,
    add_seated,
    run_excursions,
    run_swaps,
    run_worms,
    seat,
)
from ticodm.tables.three_way.start import first_split, graph_of

_ROUNDS = 3
_SWEEPS_PER_ROUND = 2
_ATTEMPTS = 12
# Only so many of a cell's trips are moved, chosen at random, so work follows the occupied cells.
_MOST_MOVED = 400
# An excursion finds its way back only in a small table, which is also where it is needed.
_EXCURSIONS, _MOST_CELLS_FOR_EXCURSIONS = 400, 100


class UnsplittableError(Exception):
    """No room was found for a segment in these rows and columns."""

    def __init__(self, segment: int, rows: Ints, columns: Ints, is_certain: bool) -> None:
        self.segment, self.rows, self.columns = segment, rows, columns
        self.is_certain = is_certain  # or else the search may have missed a split


def draw_split(rng: Generator, layout: Layout, shares: Floats, *, rounds: int = _ROUNDS) -> Ints:
    """Counts (cell, segment). Any positive `shares` give the law; balanced ones make it quick."""
    counts = _start(rng, layout, shares)
    moved = counts.copy()
    large = np.flatnonzero(layout.trips > _MOST_MOVED)
    moved[large] = rng.binomial(counts[large], _MOST_MOVED / layout.trips[large, None])
    counts -= moved
    seats = seat(layout, moved)
    if len(layout.column_totals) == 1:
        run_swaps(rng, shares, seats, rounds * _SWEEPS_PER_ROUND)
    else:
        _run_cycles(rng, layout, shares, seats, moved.sum(0), rounds)
    add_seated(seats, counts)
    return counts


def _run_cycles(
    rng: Generator, layout: Layout, shares: Floats, seats: Seats, sizes: Ints, rounds: int
) -> None:
    present = np.argsort(sizes, kind="stable")[np.count_nonzero(sizes == 0) :].tolist()
    excursions = _EXCURSIONS * min(_MOST_CELLS_FOR_EXCURSIONS / max(len(shares), 1), 1) ** 2
    for _ in range(rounds):
        if len(present) > 2:
            run_excursions(rng, layout, shares, seats, int(excursions) + 1)
        for segment in present[:-1]:  # the largest moves as the others' partner
            partners = np.where(np.arange(len(sizes)) == segment, 0, sizes).cumsum()
            partners = partners / partners[-1]
            run_worms(rng, layout, shares, seats, segment, partners, _SWEEPS_PER_ROUND)


def _start(rng: Generator, layout: Layout, shares: Floats) -> Ints:
    """Rare segments go first. One that finds no room goes before the others at the next attempt."""
    graph, order = graph_of(layout), np.argsort(layout.row_totals.sum(0), kind="stable")
    for _ in range(_ATTEMPTS):
        counts, failure = first_split(rng, layout, graph, shares, order)
        if failure is None:
            return counts
        segment, zones = failure
        if is_certain := bool(segment == order[0]):  # it had the whole table to itself
            break
        order = np.append(segment, order[order != segment])
    is_row = zones < graph.rows
    raise UnsplittableError(segment, zones[is_row], zones[~is_row] - graph.rows, is_certain)
