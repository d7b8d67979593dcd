"""Metropolis moves of single trips, to the law of a table given its intensity and observed sums.

A trip draws a new cell, by the intensity, from those that keep its sums as they are. With both
margins it draws a new column and pushes out one of that column's trips, which takes the first
one's place or goes on in turn. A sum whose error is small relaxes in a small part of a sweep, and
one whose error is large has little to correct, so about a sweep is enough for any.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.sparse import csr_array, diags_array

from ticodm.problem.constraints import COLUMNS, ROWS, Constraints
from ticodm.support.arrays import Floats, Indices, Ints
from ticodm.support.compiled import kernel
from ticodm.tables.worms import Choices, choose_one, make_choices

_LONGEST = 4  # trips in one move
_CHANCE_OF_GOING_ON = 0.15


class _Sums(NamedTuple):
    """The weights of each cell, in units of the sums' errors."""

    starts: Ints
    sums: Indices
    weights: Floats


class SumMoves:
    """Threads may share it."""

    def __init__(self, constraints: Constraints, weights: csr_array, errors: Floats) -> None:
        self._constraints, self._errors = constraints, errors
        by_cell = (diags_array(1 / errors) @ weights).tocsc()
        places = by_cell.indptr.astype(np.int64), by_cell.indices.astype(np.int32)
        self._sums = _Sums(*places, by_cell.data)
        (rows, columns), blocks = np.indices(constraints.shape, sparse=True), constraints.blocks
        summed, classes = constraints.summed_axes, np.zeros(constraints.shape, np.int64)
        classes += rows if ROWS in summed else columns if COLUMNS in summed else 0
        self._blocks = blocks.labels.flatten() if blocks else np.zeros(0, np.int64)
        if blocks and not constraints.has_both_margins:
            classes = classes * len(blocks.sums) + blocks.labels
            classes = np.unique(classes, return_inverse=True)[1]
        # Each class is the free cells that a trip may move among.
        self._classes, free = classes.astype(np.int32).ravel(), np.flatnonzero(constraints.free)
        self._members = free[np.argsort(self._classes[free], kind="stable")].astype(np.int32)
        self._starts = np.cumsum(
            [0, *np.bincount(self._classes[free], minlength=classes.max() + 1)]
        )

    def move(self, rng: Generator, table: Ints, means: Floats, gaps: Floats, moves: int) -> float:
        """Change a table in place, and its `gaps` from the observed values with it.

        `means` is its balanced intensity. Returns how many times over the moves would have renewed
        its trips if there were no sums.
        """
        given, means = (
            self._constraints,
            np.maximum(means.ravel(), 1e-100) * self._constraints.free.ravel(),
        )
        choices = make_choices(means[self._members], self._starts, self._members)
        free = table - given.fixed
        columns = np.cumsum([0, *free.sum(0)]) if given.has_both_margins else np.zeros(0, np.int64)
        scaled = gaps / self._errors
        renewed = _move_trips(
            rng,
            choices,
            self._classes,
            self._blocks,
            columns,
            means,
            self._sums,
            free,
            scaled,
            moves,
        )
        table[:], gaps[:] = free + given.fixed, scaled * self._errors
        return renewed / max(free.sum(), 1)


@kernel
def _move_trips(
    rng: Generator,
    choices: Choices,
    classes: Indices,
    blocks: Ints,
    columns: Ints,
    means: Floats,
    sums: _Sums,
    table: Ints,
    gaps: Floats,
    moves: int,
) -> int:
    """Each trip has a slot. With both margins, column j has those from `columns[j]` on."""
    (height, width), counts, (starts, entries, _) = table.shape, table.ravel(), choices
    edges, places, weights = sums
    cells, trips = np.empty(table.sum(), np.int32), 0
    for j in range(width):
        for cell in range(j, height * width, width):
            for _ in range(counts[cell]):
                cells[trips] = cell
                trips += 1
    slots, targets, renewed = np.empty(_LONGEST, np.int64), np.empty(_LONGEST, np.int64), 0
    for _ in range(moves if trips else 0):
        slots[0], length = int(rng.random() * trips), 1
        first = cells[slots[0]]
        targets[0] = target = choose_one(rng.random(), starts, entries, classes[first])
        if len(columns):
            row, home, is_valid = int(classes[first]), first - classes[first] * width, True
            while True:
                j = target - row * width
                room = columns[j + 1] - columns[j]
                slot = columns[j] + int(rng.random() * room)
                for k in range(length):
                    is_valid &= slots[k] != slot
                if room == 0 or not is_valid:
                    is_valid = False
                    break
                slots[length], targets[length], row = slot, target, int(classes[cells[slot]])
                length += 1
                if length == _LONGEST or len(blocks) or rng.random() > _CHANCE_OF_GOING_ON:
                    break
                target = choose_one(rng.random(), starts, entries, row)
            if not is_valid:
                continue
            last, targets[0] = cells[slot], row * width + home
            odds = means[targets[0]] * room / (means[last] * (columns[home + 1] - columns[home]))
            if not rng.random() < odds:
                continue
            if len(blocks):
                one, other = blocks[targets[0]], blocks[target]
                if min(one, other) != min(blocks[first], blocks[last]):
                    continue
                if one + other != blocks[first] + blocks[last]:
                    continue
        energy = 0.0
        for turn in range(4 * length):  # each trip leaves and arrives, and then perhaps goes back
            if turn == 2 * length and (energy <= 0 or energy < rng.standard_exponential()):
                for k in range(length):
                    cells[slots[k]] = targets[k]
                break
            is_back = turn >= 2 * length
            k, arrives = (turn - 2 * length * is_back) >> 1, turn & 1
            cell, sign = (
                targets[k] if arrives else cells[slots[k]],
                1.0 if arrives != is_back else -1.0,
            )
            renewed += arrives and not is_back and cell != cells[slots[k]]
            for entry in range(edges[cell], edges[cell + 1]):
                own, change = np.uint32(places[entry]), sign * weights[entry]
                energy += change * (gaps[own] + change / 2)
                gaps[own] += change
    for cell in range(len(counts)):
        counts[cell] = 0
    for cell in cells:
        counts[cell] += 1
    return renewed
