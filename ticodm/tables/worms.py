"""Worm moves, on a table that is held as a queue of trips for each column.

A row sends a new trip to a column, in proportion to the intensity. It pushes out that column's
oldest trip, whose row sends a new one in turn, until a trip of the first row is pushed out. Both
margins then hold again. The same path run backwards undoes the move, and the two chances are in
the ratio of Fisher's law, so nothing is rejected. A worm follows cycles of any length, and crosses
a weak link as often as trips do. It is quick if the intensity is balanced, and right regardless.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ticodm.support.arrays import Indices, Ints
from ticodm.support.compiled import kernel
from ticodm.tables.choices import Choices, choose, choose_member, choose_one
from ticodm.tables.moves import below

EMPTY = -1
FAILED = -1

_STAGES = 8
_MOST_DRAWN_AHEAD = 256
# A start that sent at most this share of its trips again is as good as a swept table. The share is
# about the change of log intensity that the columns needed, and the bias about its square.
_SHORT = 0.35
_PATIENCE = 100  # steps for each trip, after which worms give up


class Trips(NamedTuple):
    """Column j holds trips from the rows `origins[starts[j]:starts[j + 1]]`."""

    starts: Ints
    origins: Indices


@kernel
def empty_trips(columns: Ints) -> Trips:
    """Room for so many trips in each column."""
    starts = np.zeros(len(columns) + 1, np.int64)
    for j in range(len(columns)):
        starts[j + 1] = starts[j] + columns[j]
    origins = np.empty(starts[-1], np.int32)
    for slot in range(len(origins)):
        origins[slot] = EMPTY
    return Trips(starts, origins)


@kernel
def add_trips(trips: Trips, table: Ints | Indices) -> None:
    """Count the trips into a table."""
    for j in range(table.shape[1]):
        for slot in range(trips.starts[j], trips.starts[j + 1]):
            if trips.origins[slot] != EMPTY:
                table[trips.origins[slot], j] += 1


@kernel
def start_trips(rng: Generator, choices: Choices, trips: Trips, rows: Ints) -> int:
    """Fill empty columns with the rows' trips; return how often one was sent again, or FAILED.

    Each row's trips choose their columns independently. Those that a column has no room for,
    picked at random, choose again and push others along until they find room. The net flow of
    these moves is the one that conditioning on the columns gives in the limit of many trips.
    """
    starts, origins = trips
    arrived, waiting = np.zeros(len(starts) - 1, np.int64), np.zeros(len(rows), np.int64)
    chosen, scratch = np.empty(_MOST_DRAWN_AHEAD, np.int32), np.empty(_MOST_DRAWN_AHEAD, np.int64)
    for row in range(len(rows)):
        for done in range(0, rows[row], len(chosen)):
            some = chosen[: min(rows[row] - done, len(chosen))]
            choose(rng, choices, row, scratch, some)
            for k in range(len(some)):
                j = np.uint32(some[k])
                slot, end = starts[j] + arrived[j], starts[j + 1]
                arrived[j] += 1
                if slot < end:
                    origins[np.uint64(slot)] = row
                    continue
                slot, spare = (
                    starts[j] + int(rng.random() * arrived[j]),
                    row,
                )  # as in reservoir sampling
                if slot < end:
                    origins[slot], spare = row, origins[slot]
                waiting[spare] += 1
    row_starts, entries, members = choices
    steps, patience = 0, _PATIENCE * (len(origins) + 100)
    travelling = _first_rows(rng, waiting, 1)
    count, chances = len(travelling), np.empty((len(travelling), 2))
    # All take each step together, so that the processor can overlap its waits for memory.
    while count:
        for k in range(count):
            chances[k, 0], chances[k, 1] = rng.random(), rng.random()
        steps, left = steps + count, 0
        for k in range(count):
            row = travelling[k]
            place = choose_one(chances[k, 0], row_starts, entries, row)
            j = np.uint32(place if place >= 0 else choose_member(rng, members, row, place))
            room = starts[j + 1] - starts[j]
            slot = np.uint64(
                starts[j] + (arrived[j] if arrived[j] < room else int(chances[k, 1] * room))
            )
            travelling[left] = origins[slot] if room else row
            if room:
                origins[slot] = row
            left += arrived[j] >= room
            arrived[j] += 1
        count = left
        if steps > patience:
            return FAILED
    return steps


@kernel
def is_settled(trips: Trips, steps: int) -> bool:
    """Whether a large table needs no sweep after a start of so many steps."""
    return 0 <= steps <= _SHORT * len(trips.origins)


@kernel
def run_worms(
    rng: Generator,
    choices: Choices,
    trips: Trips,
    learns: bool,
    quota: Ints,
    worms: Ints,
    lessons: int,
) -> bool:
    """Sweep, or return False, with the trips in disorder, if it takes too long.

    A sweep that `learns` starts worms until each row has sent its `quota`, and adds how many it
    took to `worms`. Any other starts their mean over so many `lessons`. Only that keeps the law
    exactly, because it does not look at the worms to decide when to stop.
    """
    starts, origins, height = trips.starts, trips.origins, len(quota)
    oldest, sent = starts[:-1].copy(), np.zeros(height, np.int64)
    _shuffle_columns(rng, trips)
    firsts = np.empty(0, np.int64) if learns else _first_rows(rng, worms, lessons)
    depth = min(len(origins) // (8 * height) + 1, _MOST_DRAWN_AHEAD)
    ahead, scratch = np.zeros((height, depth + 1), np.int32), np.empty(depth, np.int64)
    # Each step needs only these two short arrays at once; the long ones are read a visit early.
    next_column, next_row = np.empty(height, np.int32), np.empty(len(oldest), np.int32)
    used = np.empty(height, np.int32)
    for row in range(height):
        used[row] = depth
    for column in range(len(oldest)):
        if starts[column] < starts[column + 1]:
            next_row[column] = origins[starts[column]]
    patience = _PATIENCE * (len(origins) + 100)
    stage, first, turn, idle = 1, 0, 0, 0
    while True:
        if not learns:
            if turn == len(firsts):
                return True
            first = firsts[turn]
            turn += 1
        else:
            # Rows take turns, and keep pace with each other through the stages.
            first = first + 1 if first + 1 < height else 0
            if _STAGES * (sent[first] + 1) > stage * quota[first]:
                idle += 1
                if idle == height:
                    if stage == _STAGES:
                        return True
                    stage, idle = stage + 1, 0
                continue
            idle = 0
            worms[first] += 1
        row = first
        while True:
            i = np.uint32(row)  # unsigned indices need no test for counting from the end
            if used[i] == depth:
                choose(rng, choices, row, scratch, ahead[i, :depth])
                used[i], next_column[i] = 0, ahead[i, 0]
            j, place = np.uint32(next_column[i]), np.uint32(used[i] + 1)
            used[i], next_column[i] = place, ahead[i, place]
            sent[i] += 1
            slot, end = oldest[j], starts[j + 1]
            if slot < end:
                origins[np.uint64(slot)], row = row, next_row[j]
                oldest[j] = slot = slot + 1 if slot + 1 < end else starts[j]
                next_row[j] = origins[np.uint64(slot)]
            if row == first:
                break
            patience -= 1
            if patience < 0:
                return False


@kernel
def _shuffle_columns(rng: Generator, trips: Trips) -> None:
    starts, origins = trips
    for j in range(len(starts) - 1):
        for slot in range(starts[j] + 1, starts[j + 1]):
            other = starts[j] + below(rng, slot - starts[j] + 1)
            origins[slot], origins[other] = origins[other], origins[slot]


@kernel
def _first_rows(rng: Generator, worms: Ints, lessons: int) -> Ints:
    """Each row about `worms / lessons` times, in an order that is as likely as its reverse."""
    most = 1
    for row in range(len(worms)):
        most += worms[row] // lessons + 1
    firsts, count, due = np.zeros(most, np.int64), 0, rng.random()
    for row in range(len(worms)):
        due += worms[row] / lessons
        while count < int(due):
            other = below(rng, count + 1)
            firsts[count] = firsts[other]
            firsts[other] = row
            count += 1
    return firsts[:count]
