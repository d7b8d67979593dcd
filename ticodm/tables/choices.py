"""Drawing a trip's destination in constant time, by Walker's alias method."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from ticodm.support.arrays import Floats, Indices, Ints
from ticodm.support.compiled import kernel, vector_kernel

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
