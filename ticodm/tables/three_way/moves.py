"""Moves between splits that meet every total.

Each row has a fixed seat for each of its trips, and a seat belongs to one segment. A move swaps
the cells of two seats in a row, which keeps the row's totals and the table but may upset two
columns. Runs of such swaps go on until the columns are right again. Every swap is a Metropolis
step, so the splits at which the runs end have the right law; a run that is too long is undone.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from ticodm.support.arrays import Floats, Ints
from ticodm.support.compiled import kernel
from ticodm.tables.three_way.layout import Layout

_FEWEST_WORMS = 24
_LONGEST_EXCURSION = 80


class Seats(NamedTuple):
    cells: NDArray[Any]  # of each seat
    edges: Ints  # segment s of row r has the seats from edges[r * segments + s] to the next


def seat(layout: Layout, counts: Ints) -> Seats:
    segments = counts.shape[1]
    edges = np.zeros(len(layout.row_totals) * segments + 1, np.int64)
    return Seats(_fill_seats(layout.rows, counts, edges), edges)


@kernel
def _fill_seats(rows: Ints, counts: Ints, edges: Ints) -> NDArray[Any]:
    segments = counts.shape[1]
    for cell in range(len(counts)):
        for s in range(segments):
            edges[rows[cell] * segments + s + 1] += counts[cell, s]
    for k in range(1, len(edges)):
        edges[k] += edges[k - 1]
    cells, free = np.empty(edges[-1], np.int32), edges.copy()
    for cell in range(len(counts)):
        for s in range(segments):
            block = rows[cell] * segments + s
            for _ in range(counts[cell, s]):
                cells[free[block]] = cell
                free[block] += 1
    return cells


@kernel
def add_seated(seats: Seats, counts: Ints) -> None:
    for block in range(len(seats.edges) - 1):
        segment = block % counts.shape[1]
        for place in range(seats.edges[block], seats.edges[block + 1]):
            counts[seats.cells[place], segment] += 1


@kernel
def run_swaps(rng: Generator, shares: Floats, seats: Seats, sweeps: int) -> None:
    """With no totals at the columns every swap will do, so a row is finished while in the cache."""
    cells, segments = seats.cells, shares.shape[1]
    for first in range(0, len(seats.edges) - 1, segments):
        edges = seats.edges[first : first + segments + 1]
        sizes = edges[1:] - edges[:-1]
        owners, largest = np.repeat(np.arange(segments), sizes), sizes.argmax()
        for turn in range(sweeps * segments):
            s = turn % segments
            if s == largest:  # it moves as the others' partner
                continue
            others = len(owners) - sizes[s]
            for one in range(edges[s], edges[s + 1]):
                # The extra choice is to stay, or two seats with like odds would only alternate.
                pick = int(rng.random() * (others + 1))
                if pick == others:
                    continue
                pick += sizes[s] * (edges[0] + pick >= edges[s])
                t, two = owners[pick], edges[0] + pick
                here, there = cells[one], cells[two]
                before = shares[here, s] * shares[there, t]
                if rng.random() * before < shares[there, s] * shares[here, t]:
                    cells[one], cells[two] = there, here


@kernel
def run_worms(
    rng: Generator,
    layout: Layout,
    shares: Floats,
    seats: Seats,
    segment: int,
    partners: Floats,
    sweeps: float,
) -> None:
    """Exchange trips between a segment and others, along cycles of rows and columns.

    A worm's head is a seat of the segment. It swaps with a seat of one other segment, drawn by the
    cumulative `partners`. That leaves a column with a trip too many, so any of that column's seats
    is the next head, until the worm is back in the column where it began.
    """
    cells, edges, segments = seats.cells, seats.edges, shares.shape[1]
    starts, listed = _by_column(layout, seats, segment)
    if len(listed) == 0:
        return
    # A worm takes about as many steps as there are columns.
    worms = int(sweeps * len(listed) / np.count_nonzero(starts[1:] - starts[:-1]))
    swaps = np.empty((4 * len(listed) + 100, 2), np.int32)
    for _ in range(max(worms, _FEWEST_WORMS)):
        other, pick = 0, rng.random()
        while partners[other] <= pick:
            other += 1
        hole = int(rng.random() * len(listed))
        head, made, is_closed = listed[hole], 0, False
        home = layout.columns[cells[head]]
        for _ in range(len(swaps)):
            here = cells[head]
            block = layout.rows[here] * segments + other
            if edges[block + 1] > edges[block]:
                place = edges[block] + int(rng.random() * (edges[block + 1] - edges[block]))
                there = cells[place]
                before = shares[here, segment] * shares[there, other]
                if rng.random() * before < shares[there, segment] * shares[here, other]:
                    cells[head], cells[place] = there, here
                    swaps[made, 0], swaps[made, 1], made = head, place, made + 1
            column = layout.columns[cells[head]]
            if column == home:
                listed[hole], is_closed = head, True
                break
            size = starts[column + 1] - starts[column]
            k = int(rng.random() * (size + 1))
            if k < size:
                head, listed[starts[column] + k] = listed[starts[column] + k], head
        if not is_closed:
            _undo(cells, swaps, made)
            starts, listed = _by_column(layout, seats, segment)


@kernel
def _by_column(layout: Layout, seats: Seats, segment: int) -> tuple[Ints, NDArray[Any]]:
    """The seats of a segment, column by column, and where each column starts."""
    segments, edges = layout.row_totals.shape[1], seats.edges
    starts = np.zeros(len(layout.column_totals) + 1, np.int64)
    for block in range(segment, len(edges) - 1, segments):
        for place in range(edges[block], edges[block + 1]):
            starts[layout.columns[seats.cells[place]] + 1] += 1
    for k in range(1, len(starts)):
        starts[k] += starts[k - 1]
    listed, free = np.empty(starts[-1], np.int32), starts.copy()
    for block in range(segment, len(edges) - 1, segments):
        for place in range(edges[block], edges[block + 1]):
            column = layout.columns[seats.cells[place]]
            listed[free[column]] = place
            free[column] += 1
    return starts, listed


@kernel
def run_excursions(
    rng: Generator, layout: Layout, shares: Floats, seats: Seats, count: int
) -> None:
    """Swap any two seats of a row, with a penalty on the columns' gaps, until none is left.

    Worms change two segments at a time, and cannot reach every split of three or more. These can.
    """
    cells, edges, segments = seats.cells, seats.edges, shares.shape[1]
    gaps = np.zeros(layout.column_totals.shape, np.int64)
    swaps = np.empty((_LONGEST_EXCURSION, 2), np.int32)
    for _ in range(count):
        penalty, made, gap = 1.5 * rng.random(), 0, 0
        for _ in range(len(swaps)):
            one = int(rng.random() * len(cells))
            first = layout.rows[cells[one]] * segments
            two = edges[first] + int(rng.random() * (edges[first + segments] - edges[first]))
            s, t, here, there = 0, 0, cells[one], cells[two]
            while edges[first + s + 1] <= one:
                s += 1
            while edges[first + t + 1] <= two:
                t += 1
            j, k = layout.columns[here], layout.columns[there]
            change = _shift(gaps, j, s, t) + _shift(gaps, k, t, s)
            ratio = shares[here, t] * shares[there, s] / (shares[here, s] * shares[there, t])
            if rng.random() < ratio * np.exp(-penalty * change):
                cells[one], cells[two], gap = there, here, gap + change
                swaps[made, 0], swaps[made, 1], made = one, two, made + 1
            else:
                _shift(gaps, j, t, s)
                _shift(gaps, k, s, t)
            if gap == 0:
                break
        if gap:
            _undo(cells, swaps, made)
            gaps[:] = 0


@kernel
def _shift(gaps: Ints, column: int, old: int, new: int) -> int:
    """Move a column's trip between segments, and return the change in its absolute gaps."""
    before = abs(gaps[column, old]) + abs(gaps[column, new])
    gaps[column, old] -= 1
    gaps[column, new] += 1
    return int(abs(gaps[column, old]) + abs(gaps[column, new]) - before)


@kernel
def _undo(cells: NDArray[Any], swaps: NDArray[Any], made: int) -> None:
    for k in range(made - 1, -1, -1):
        one, two = swaps[k, 0], swaps[k, 1]
        cells[one], cells[two] = cells[two], cells[one]
