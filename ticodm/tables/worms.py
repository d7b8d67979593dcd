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

FAILED = -1  # in place of a start's steps, if it gave up

_EMPTY = -1  # a slot that holds no trip yet
_BITS = 31  # of a chance in an alias table
_CERTAIN = 2**_BITS - 1
_STAGES = 8  # of a learning sweep, through which the rows keep pace with each other
_MOST_DRAWN_AHEAD = 256  # destinations drawn at once for one row
# A start that sent at most this share of its trips again is as good as a swept table. The share is
# about the change of log intensity that the columns needed, and the bias about its square.
_SHORT = 0.35
_PATIENCE = 100  # steps for each trip, after which worms give up


# Drawing a trip's destination in constant time, by Walker's alias method.


class GroupMembers(NamedTuple):
    """A `PairList`'s groups, whose columns are picked in proportion to shares times factors."""

    columns: Indices  # (group, member)
    shares: NDArray[np.float32]  # (row, group, member)
    factors: NDArray[np.float32]  # (group, member)


class AliasTables(NamedTuple):
    """Walker's alias tables, from which each row draws a column in constant time.

    Row i picks evenly among `entries[starts[i]:starts[i + 1]]`, and then one of that entry's two
    columns. A negative column ~g stands for group g of the `members`.
    """

    starts: Ints
    entries: Indices  # (the first's chance out of _CERTAIN, the first, the second)
    members: GroupMembers | None


@kernel
def make_alias_tables(weights: Floats, starts: Ints, places: Indices | None) -> AliasTables:
    """Each row's alias table, by Vose's construction. Cells of no weight are never drawn.

    Row i has `weights[starts[i]:starts[i + 1]]`, and `places` are the cells' columns, or None if
    rows are whole.
    """
    entries = np.empty((len(weights), 3), np.int32)
    offsets = np.zeros(len(starts), np.int64)
    longest = 0
    for i in range(len(starts) - 1):
        longest = max(longest, starts[i + 1] - starts[i])
    shares = np.empty(longest)
    stack = np.empty(longest, np.int64)
    for i in range(len(starts) - 1):
        first = offsets[i]
        count = 0
        total = 0.0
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
            taker = stack[small - 1]
            giver = stack[large]
            entries[first + taker, 0] = int(shares[taker] * _CERTAIN)
            entries[first + taker, 2] = entries[first + giver, 1]
            shares[giver] = (shares[giver] + shares[taker]) - 1
            if shares[giver] < 1:
                stack[small - 1] = giver
                large += 1
            else:
                small -= 1
    return AliasTables(offsets, entries, None)


@kernel
def choose_columns(
    rng: Generator, choices: AliasTables, row: int, scratch: Ints, out: Indices
) -> None:
    """Fill `out` with independent columns from this row's alias table. `scratch` is as long."""
    entries = choices.entries
    first = choices.starts[row]
    count = choices.starts[row + 1] - first
    for k in range(len(out)):
        scratch[k] = int(rng.random() * count * 2.0**_BITS)
    # A loop of look-ups alone lets the processor overlap its waits for memory.
    for k in range(len(out)):
        entry = first + (scratch[k] >> _BITS)
        chance = scratch[k] & _CERTAIN
        column, alias = entries[entry, 1], entries[entry, 2]
        out[k] = column + (alias - column) * (chance >= entries[entry, 0])
    _resolve_groups(rng, choices.members, row, out)


@kernel
def choose_one(chance: float, starts: Ints, entries: Indices, row: int) -> int:
    """A column, or ~g for group g, from this row's alias table at a uniform `chance`.

    It takes the arrays of `AliasTables`, which in loops are quicker than the tuple.
    """
    drawn = int(chance * (starts[row + 1] - starts[row]) * 2.0**_BITS)
    entry = np.uint64(starts[row] + (drawn >> _BITS))
    column, alias = entries[entry, 1], entries[entry, 2]
    return int(column + (alias - column) * (drawn & _CERTAIN >= entries[entry, 0]))


@kernel
def _resolve_groups(rng: Generator, groups: GroupMembers | None, row: int, out: Indices) -> None:
    """Replace each group ~g in `out` by a column drawn from that group for this row."""
    if groups is None:  # Numba then compiles none of the rest
        return
    for k in range(len(out)):
        if out[k] < 0:
            out[k] = _column_in_group(rng, groups, row, out[k])


@vector_kernel
def _column_in_group(rng: Generator, groups: GroupMembers | None, row: int, place: int) -> int:
    """`place` if it is a column, or else a member of group ~place, drawn by share × factor.

    `groups` is None for a list with no groups, in which every place is a column.
    """
    if groups is None:
        return int(place)
    if place >= 0:
        return int(place)
    shares = groups.shares[row, ~place]
    factors = groups.factors[~place]
    total = np.float32(0)
    last = 0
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


# Worm moves.


class Trips(NamedTuple):
    """Column j holds trips from the rows `origins[starts[j]:starts[j + 1]]`."""

    starts: Ints
    origins: Indices


@kernel
def empty_trips(columns: Ints) -> Trips:
    """Empty slots for as many trips in each column as `columns` gives."""
    starts = np.zeros(len(columns) + 1, np.int64)
    for j in range(len(columns)):
        starts[j + 1] = starts[j] + columns[j]
    origins = np.empty(starts[-1], np.int32)
    for slot in range(len(origins)):
        origins[slot] = _EMPTY
    return Trips(starts, origins)


@kernel
def add_trips(trips: Trips, table: Ints | Indices) -> None:
    """Add each trip to its cell of a table (origin, destination), in place."""
    for j in range(table.shape[1]):
        for slot in range(trips.starts[j], trips.starts[j + 1]):
            if trips.origins[slot] != _EMPTY:
                table[trips.origins[slot], j] += 1


@kernel
def start_trips(rng: Generator, choices: AliasTables, trips: Trips, rows: Ints) -> int:
    """Fill empty columns with the rows' trips; return how often one was sent again, or FAILED.

    Each row's trips choose their columns independently. Those that a column has no room for,
    picked at random, choose again and push others along until they find room. The net flow of
    these moves is the one that conditioning on the columns gives in the limit of many trips.
    """
    starts, origins = trips
    arrived = np.zeros(len(starts) - 1, np.int64)
    waiting = np.zeros(len(rows), np.int64)
    chosen = np.empty(_MOST_DRAWN_AHEAD, np.int32)
    scratch = np.empty(_MOST_DRAWN_AHEAD, np.int64)
    for row in range(len(rows)):
        for done in range(0, rows[row], len(chosen)):
            batch = chosen[: min(rows[row] - done, len(chosen))]
            choose_columns(rng, choices, row, scratch, batch)
            for k in range(len(batch)):
                j = np.uint32(batch[k])
                slot = starts[j] + arrived[j]
                end = starts[j + 1]
                arrived[j] += 1
                if slot < end:
                    origins[np.uint64(slot)] = row
                    continue
                slot = starts[j] + int(rng.random() * arrived[j])  # as in reservoir sampling
                spare = row
                if slot < end:
                    origins[slot], spare = row, origins[slot]
                waiting[spare] += 1
    row_starts, entries, members = choices
    steps = 0
    patience = _PATIENCE * (len(origins) + 100)
    travelling = _first_rows(rng, waiting, 1)
    count = len(travelling)
    chances = np.empty((len(travelling), 2))
    # All take each step together, so that the processor can overlap its waits for memory.
    while count:
        for k in range(count):
            chances[k, 0], chances[k, 1] = rng.random(), rng.random()
        steps += count
        still_travelling = 0
        for k in range(count):
            row = travelling[k]
            place = choose_one(chances[k, 0], row_starts, entries, row)
            j = np.uint32(place if place >= 0 else _column_in_group(rng, members, row, place))
            room = starts[j + 1] - starts[j]
            # The column's next empty slot, or else that of a random trip, which is pushed out.
            offset = arrived[j] if arrived[j] < room else int(chances[k, 1] * room)
            slot = np.uint64(starts[j] + offset)
            travelling[still_travelling] = origins[slot] if room else row
            if room:
                origins[slot] = row
            still_travelling += arrived[j] >= room
            arrived[j] += 1
        count = still_travelling
        if steps > patience:
            return FAILED
    return steps


@kernel
def is_settled(trips: Trips, steps: int) -> bool:
    """Whether a large table needs no sweep, its start having sent so many trips again."""
    return 0 <= steps <= _SHORT * len(trips.origins)


@kernel
def run_worms(
    rng: Generator,
    choices: AliasTables,
    trips: Trips,
    learns: bool,
    quota: Ints,
    worms: Ints,
    learning_sweeps: int,
) -> bool:
    """One sweep of worm moves, in place, which keeps both margins.

    Returns False, with the trips in disorder, if it takes too long. A sweep that `learns` starts
    worms until each row has sent its `quota` of trips, and adds how many each row took to `worms`.
    Any other starts the mean number over the `learning_sweeps`. Only that keeps the law exactly,
    because it does not look at the worms to decide when to stop.
    """
    starts = trips.starts
    origins = trips.origins
    height = len(quota)
    oldest = starts[:-1].copy()
    sent = np.zeros(height, np.int64)
    _shuffle_columns(rng, trips)
    firsts = np.empty(0, np.int64) if learns else _first_rows(rng, worms, learning_sweeps)
    depth = min(len(origins) // (8 * height) + 1, _MOST_DRAWN_AHEAD)
    ahead = np.zeros((height, depth + 1), np.int32)
    scratch = np.empty(depth, np.int64)
    # Each step needs only these two short arrays at once; the long ones are read a visit early.
    next_column = np.empty(height, np.int32)
    next_row = np.empty(len(oldest), np.int32)
    used = np.empty(height, np.int32)
    for row in range(height):
        used[row] = depth
    for column in range(len(oldest)):
        if starts[column] < starts[column + 1]:
            next_row[column] = origins[starts[column]]
    patience = _PATIENCE * (len(origins) + 100)
    stage = 1
    first = turn = idle = 0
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
                    stage += 1
                    idle = 0
                continue
            idle = 0
            worms[first] += 1
        row = first  # one worm, which ends when it pushes out a trip of this row
        while True:
            i = np.uint32(row)  # unsigned indices need no test for counting from the end
            if used[i] == depth:
                choose_columns(rng, choices, row, scratch, ahead[i, :depth])
                used[i] = 0
                next_column[i] = ahead[i, 0]
            j = np.uint32(next_column[i])
            place = np.uint32(used[i] + 1)
            used[i] = place
            next_column[i] = ahead[i, place]
            sent[i] += 1
            slot = oldest[j]
            end = starts[j + 1]
            if slot < end:
                origins[np.uint64(slot)] = row
                row = next_row[j]
                slot = slot + 1 if slot + 1 < end else starts[j]
                oldest[j] = slot
                next_row[j] = origins[np.uint64(slot)]
            if row == first:
                break
            patience -= 1
            if patience < 0:
                return False


@kernel
def _shuffle_columns(rng: Generator, trips: Trips) -> None:
    """Put each column's queue of trips in a random order, by the Fisher-Yates shuffle."""
    starts, origins = trips
    for j in range(len(starts) - 1):
        for slot in range(starts[j] + 1, starts[j + 1]):
            other = starts[j] + below(rng, slot - starts[j] + 1)
            origins[slot], origins[other] = origins[other], origins[slot]


@kernel
def _first_rows(rng: Generator, worms: Ints, sweeps: int) -> Ints:
    """The rows at which worms start: each about `worms / sweeps` times, by systematic rounding.

    They are shuffled, so that an order is as likely as its reverse.
    """
    most = 1
    for row in range(len(worms)):
        most += worms[row] // sweeps + 1
    firsts = np.zeros(most, np.int64)
    count = 0
    due = rng.random()
    for row in range(len(worms)):
        due += worms[row] / sweeps
        while count < int(due):
            other = below(rng, count + 1)
            firsts[count] = firsts[other]
            firsts[other] = row
            count += 1
    return firsts[:count]
