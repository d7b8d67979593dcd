"""Metropolis moves of single trips, to the law of a table given its intensity and observed sums.

A trip draws a new cell, by the intensity, from those that keep the table's constraints. With both
margins it draws a new column and pushes out one of that column's trips, which takes the first one's
place or goes on in turn. A sum whose error is small relaxes in a small part of a sweep, and one
whose error is large has little to correct, so about a sweep is enough for any.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.sparse import csr_array, diags_array

from ticodm.problem.constraints import COLUMNS, ROWS, Constraints
from ticodm.support.arrays import Floats, Indices, Ints
from ticodm.support.compiled import kernel
from ticodm.tables.worms import AliasTables, choose_one, make_alias_tables

_LONGEST = 4  # trips in one move
_CHANCE_OF_GOING_ON = 0.15  # that a trip which is pushed out draws a new column in turn


class _CellWeights(NamedTuple):
    """The weight of each cell in each observed sum, in units of that sum's error."""

    starts: Ints  # a flat cell has the terms from its start to the next cell's
    sums: Indices
    weights: Floats


class SumMoves:
    """Metropolis moves that keep a table's constraints and draw it towards noisy observed sums.

    `weights` (sum, flat cell) define the sums, and `errors` are the standard deviations of their
    Gaussian errors. Threads may share it.
    """

    def __init__(self, constraints: Constraints, weights: csr_array, errors: Floats) -> None:
        """Store the weights by cell in units of the errors, and group the free cells for moves."""
        self._constraints = constraints
        self._errors = errors
        by_cell = (diags_array(1 / errors) @ weights).tocsc()
        places = by_cell.indptr.astype(np.int64), by_cell.indices.astype(np.int32)
        self._sums = _CellWeights(*places, by_cell.data)
        rows, columns = np.indices(constraints.shape, sparse=True)
        blocks = constraints.blocks
        summed = constraints.summed_axes
        classes = np.zeros(constraints.shape, np.int64)
        if ROWS in summed:
            classes += rows
        elif COLUMNS in summed:
            classes += columns
        self._blocks = blocks.labels.flatten() if blocks else np.zeros(0, np.int64)
        if blocks and not constraints.has_both_margins:
            classes = classes * len(blocks.sums) + blocks.labels
            classes = np.unique(classes, return_inverse=True)[1]
        # Each class is the free cells that a trip may move among.
        self._classes = classes.astype(np.int32).ravel()
        free = np.flatnonzero(constraints.free)
        self._members = free[np.argsort(self._classes[free], kind="stable")].astype(np.int32)
        sizes = np.bincount(self._classes[free], minlength=classes.max() + 1)
        self._starts = np.cumsum([0, *sizes])

    def move(self, rng: Generator, table: Ints, means: Floats, gaps: Floats, moves: int) -> float:
        """Make so many `moves` of a table in place, and keep its `gaps` up to date.

        `gaps` are the table's sums less the observed values, and `means` is its balanced intensity.
        Returns how many times over the moves would have renewed its trips if there were no sums.
        """
        constraints = self._constraints
        means = np.maximum(means.ravel(), 1e-100) * constraints.free.ravel()
        choices = make_alias_tables(means[self._members], self._starts, self._members)
        free = table - constraints.fixed
        column_starts = (
            np.cumsum([0, *free.sum(0)]) if constraints.has_both_margins else np.zeros(0, np.int64)
        )
        standard_gaps = gaps / self._errors
        renewed = _move_trips(
            rng,
            choices,
            self._classes,
            self._blocks,
            column_starts,
            means,
            self._sums,
            free,
            standard_gaps,
            moves,
        )
        table[:] = free + constraints.fixed
        gaps[:] = standard_gaps * self._errors
        return renewed / max(free.sum(), 1)


@kernel
def _move_trips(
    rng: Generator,
    choices: AliasTables,
    classes: Indices,
    blocks: Ints,
    column_starts: Ints,
    means: Floats,
    cell_weights: _CellWeights,
    table: Ints,
    gaps: Floats,
    moves: int,
) -> int:
    """Make so many Metropolis moves of the free trips in `table`, and update `gaps` (in errors).

    Each trip has a slot, and draws its new cell from the alias table of its cell's class. With both
    margins, column j has the slots from `column_starts[j]` on, and moves permute trips among slots.
    Otherwise `column_starts` is empty, as `blocks` is without blocks. Returns how many trips
    changed cell in proposals, whether or not the sums then refused them.
    """
    height, width = table.shape
    counts = table.ravel()
    starts, entries, _ = choices
    edges, places, weights = cell_weights
    trip_cells = np.empty(table.sum(), np.int32)
    trips = 0
    for j in range(width):
        for cell in range(j, height * width, width):
            for _ in range(counts[cell]):
                trip_cells[trips] = cell
                trips += 1
    slots = np.empty(_LONGEST, np.int64)
    targets = np.empty(_LONGEST, np.int64)
    renewed = 0
    for _ in range(moves if trips else 0):
        slots[0] = int(rng.random() * trips)
        length = 1
        first = trip_cells[slots[0]]
        target = choose_one(rng.random(), starts, entries, classes[first])
        targets[0] = target
        if len(column_starts):
            # Each trip takes the slot of one in its new column. The last fills the first's slot.
            row = int(classes[first])
            home = first - classes[first] * width
            is_valid = True
            while True:
                j = target - row * width
                room = column_starts[j + 1] - column_starts[j]
                slot = column_starts[j] + int(rng.random() * room)
                for k in range(length):
                    is_valid &= slots[k] != slot
                if room == 0 or not is_valid:
                    is_valid = False
                    break
                slots[length] = slot
                targets[length] = target
                row = int(classes[trip_cells[slot]])
                length += 1
                if length == _LONGEST or len(blocks) or rng.random() > _CHANCE_OF_GOING_ON:
                    break
                target = choose_one(rng.random(), starts, entries, row)
            if not is_valid:
                continue
            last = trip_cells[slot]
            targets[0] = row * width + home
            home_room = column_starts[home + 1] - column_starts[home]
            odds = means[targets[0]] * room / (means[last] * home_room)
            if not rng.random() < odds:
                continue
            if len(blocks):  # the two trips must end in the two blocks that they left
                one = blocks[targets[0]]
                other = blocks[target]
                if min(one, other) != min(blocks[first], blocks[last]):
                    continue
                if one + other != blocks[first] + blocks[last]:
                    continue
        energy = 0.0  # the rise in half the sums' χ², on which the move is accepted or undone
        for turn in range(4 * length):  # each trip leaves and arrives, and then perhaps goes back
            if turn == 2 * length and (energy <= 0 or energy < rng.standard_exponential()):
                for k in range(length):
                    trip_cells[slots[k]] = targets[k]
                break
            is_back = turn >= 2 * length
            k = (turn - 2 * length * is_back) >> 1
            arrives = turn & 1
            cell = targets[k] if arrives else trip_cells[slots[k]]
            sign = 1.0 if arrives != is_back else -1.0
            renewed += arrives and not is_back and cell != trip_cells[slots[k]]
            for entry in range(edges[cell], edges[cell + 1]):
                which_sum = np.uint32(places[entry])
                change = sign * weights[entry]
                energy += change * (gaps[which_sum] + change / 2)
                gaps[which_sum] += change
    for cell in range(len(counts)):
        counts[cell] = 0
    for cell in trip_cells:
        counts[cell] += 1
    return renewed
