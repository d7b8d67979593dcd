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
from numpy.typing import NDArray

from ticodm.support.arrays import Floats, Indices, Ints
from ticodm.support.compiled import kernel, vector_kernel
from ticodm.tables.moves import below

# Drawing a trip's destination in constant time, by Walker's alias method.

_BITS = 31
_CERTAIN = 2**_BITS - 1


class Members(NamedTuple):
    """A `PairList`'s groups, whose columns are picked in proportion to shares times factors."""

    columns: Indices
    shares: NDArray[np.float32]
    factors: NDArray[np.float32]


class Choices(NamedTuple):
    """Row i picks evenly among `entries[starts[i]:starts[i + 1]]`, then one of its two columns.

    A negative column ~g stands for group g of the `members`.
    """

    starts: Ints
    entries: Indices  # (the first's chance out of _CERTAIN, the first, the second)
    members: Members | None


@kernel
def make_choices(weights: Floats, starts: Ints, places: Indices | None) -> Choices:
    """For cells laid out as in `scale_cells`. Those of no weight are never drawn."""
    entries, offsets = np.empty((len(weights), 3), np.int32), np.zeros(len(starts), np.int64)
    longest = 0
    for i in range(len(starts) - 1):
        longest = max(longest, starts[i + 1] - starts[i])
    shares, stack = np.empty(longest), np.empty(longest, np.int64)
    for i in range(len(starts) - 1):
        first, count, total = offsets[i], 0, 0.0
        for k in range(starts[i], starts[i + 1]):
            if weights[k] > 0:
                j = k - starts[i] if places is None else places[k]
                entry = first + count
                entries[entry, 0], entries[entry, 1], entries[entry, 2] = _CERTAIN, j, j
                shares[count] = weights[k]
                total += weights[k]
                count += 1
        offsets[i + 1] = first + count
        # Entries below the mean stack up from the left, and those that top them up from the right.
        small, large = 0, count
        for k in range(count):
            shares[k] = shares[k] / total * count
            if shares[k] < 1:
                stack[small] = k
                small += 1
            else:
                large -= 1
                stack[large] = k
        while small > 0 and large < count:
            taker, giver = stack[small - 1], stack[large]
            entries[first + taker, 0] = int(shares[taker] * _CERTAIN)
            entries[first + taker, 2] = entries[first + giver, 1]
            shares[giver] = (shares[giver] + shares[taker]) - 1
            if shares[giver] < 1:
                stack[small - 1] = giver
                large += 1
            else:
                small -= 1
    return Choices(offsets, entries, None)


@kernel
def choose(rng: Generator, choices: Choices, row: int, scratch: Ints, out: Indices) -> None:
    """Fill `out` with independent columns for this row. `scratch` is as long."""
    entries, first = choices.entries, choices.starts[row]
    count = choices.starts[row + 1] - first
    for k in range(len(out)):
        scratch[k] = int(rng.random() * count * 2.0**_BITS)
    # A loop of look-ups alone lets the processor overlap its waits for memory.
    for k in range(len(out)):
        entry, chance = first + (scratch[k] >> _BITS), scratch[k] & _CERTAIN
        one, other = entries[entry, 1], entries[entry, 2]
        out[k] = one + (other - one) * (chance >= entries[entry, 0])
    _choose_members(rng, choices.members, row, out)


@kernel
def choose_one(chance: float, starts: Ints, entries: Indices, row: int) -> int:
    """A column or group, for a uniform `chance`. In loops, arrays are quicker than tuples."""
    drawn = int(chance * (starts[row + 1] - starts[row]) * 2.0**_BITS)
    entry = np.uint64(starts[row] + (drawn >> _BITS))
    one, other = entries[entry, 1], entries[entry, 2]
    return int(one + (other - one) * (drawn & _CERTAIN >= entries[entry, 0]))


@kernel
def _choose_members(rng: Generator, groups: Members | None, row: int, out: Indices) -> None:
    if groups is None:  # Numba then compiles none of the rest
        return
    for k in range(len(out)):
        if out[k] < 0:
            out[k] = choose_member(rng, groups, row, out[k])


@vector_kernel
def choose_member(rng: Generator, groups: Members | None, row: int, place: int) -> int:
    """The column itself, or one of the group that it stands for."""
    if groups is None:
        return int(place)
    if place >= 0:
        return int(place)
    shares, factors, total, last = (
        groups.shares[row, ~place],
        groups.factors[~place],
        np.float32(0),
        0,
    )
    for member in range(len(shares)):
        total += shares[member] * factors[member]
    left = rng.random() * total
    for member in range(len(shares)):
        weight = shares[member] * factors[member]
        last = member if weight > 0 else last
        left -= weight
        if left < 0:
            break
    return int(groups.columns[~place, last])


# Worm moves, on a table that is held as a queue of trips for each column.
#
# A row sends a new trip to a column, in proportion to the intensity. It pushes out that column's
# oldest trip, whose row sends a new one in turn, until a trip of the first row is pushed out. Both
# margins then hold again. The same path run backwards undoes the move, and the two chances are in
# the ratio of Fisher's law, so nothing is rejected. A worm follows cycles of any length, and crosses
# a weak link as often as trips do. It is quick if the intensity is balanced, and right regardless.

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
