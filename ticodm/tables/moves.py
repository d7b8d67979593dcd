"""Single Markov-basis moves (Diaconis and Sturmfels 1998), drawn as they are needed.

A move is a list of flat cell indices that gain and lose a step alternately, so it keeps the
margins. With one margin it is two cells of a group. With both it is a cycle through free cells:
mostly the four corners of a rectangle, but longer where known cells block those. The cycles of a
bipartite graph connect all its tables, whichever cells are known.
"""

import math

import numpy as np
from numpy.random import Generator

from ticodm.problem.constraints import Constraints
from ticodm.support.arrays import Floats, Ints
from ticodm.support.compiled import kernel
from ticodm.tables.space import CellGroups, TableSpace

_CHANCE_OF_CLOSING = 0.8  # that a random walk closes its cycle when it can
_NEGLIGIBLE = 1e-17  # of the mode's probability: where a Gibbs step stops summing its tails


@kernel
def below(rng: Generator, limit: int) -> int:
    """A uniform integer from 0 to limit - 1; several times quicker than `rng.integers`."""
    return int(rng.random() * limit)


@kernel
def _two_of(rng: Generator, values: Ints) -> tuple[int, int]:
    """The values at two different positions, drawn uniformly."""
    first = below(rng, len(values))
    second = below(rng, len(values) - 1)
    return values[first], values[second + (second >= first)]


@kernel
def draw_pair(rng: Generator, groups: CellGroups, move: Ints) -> int:
    """Write into `move` two free cells of a random group, between which trips can move.

    That keeps the group's sum. Returns the move's length: 2, or 0 if the group has no two.
    """
    group = below(rng, len(groups.sizes))
    if groups.sizes[group] < 2:
        return 0
    move[0], move[1] = _two_of(rng, groups.members[group, : groups.sizes[group]])
    return 2


@kernel
def draw_cycle(rng: Generator, space: TableSpace, move: Ints) -> int:
    """Write into `move` a random cycle of free cells, along which both margins are kept.

    Returns its length, or 0 if no cell is free. `move` has room for rows + columns + 1 values.
    """
    if len(space.active_rows) == 0:
        return 0
    top, bottom = _two_of(rng, space.active_rows)
    left, right = _two_of(rng, space.active_columns)
    free = space.free
    width = space.free.shape[1]
    if not (free[top, left] and free[top, right] and free[bottom, right] and free[bottom, left]):
        return _walk_cycle(rng, space, move)
    move[0], move[1] = top * width + left, top * width + right
    move[2], move[3] = bottom * width + right, bottom * width + left
    return 4


@kernel
def _walk_cycle(rng: Generator, space: TableSpace, move: Ints) -> int:
    """Write into `move` the cycle closed by a random walk over free cells; return its length.

    The walk alternates between rows and columns, and can give any cycle.
    """
    height, width = space.free.shape
    path = move  # nodes at first, turned into cells in place
    path[0] = space.active_rows[below(rng, len(space.active_rows))]
    length = 1
    first = -1
    while first < 0:
        here = path[length - 1]
        options = space.neighbours[space.offsets[here] : space.offsets[here + 1]]
        node = options[below(rng, len(options))]
        if length > 1 and node == path[length - 2]:
            continue
        for position in range(length):
            if path[position] == node:
                first = position
        path[length] = node
        if first < 0:
            length += 1
            can_close = length >= 4 and node >= height and space.free[path[0], node - height]
            if can_close and rng.random() < _CHANCE_OF_CLOSING:
                first = 0
                path[length] = path[0]
    for k in range(length - first):
        one = path[first + k]
        other = path[first + k + 1]
        move[k] = min(one, other) * width + max(one, other) - height
    return length - first


@kernel
def _step_ratio(table: Ints, intensity: Floats, move: Ints, step: int) -> float:
    """P(step + 1) / P(step) along a move, under the Poisson law. It falls as the step grows."""
    ratio = 1.0
    for k in range(0, len(move), 2):
        gains = move[k]
        loses = move[k + 1]
        ratio *= intensity[gains] / intensity[loses]
        ratio *= (table[loses] - step) / (table[gains] + step + 1)
    return ratio


@kernel
def _step_limits(table: Ints, move: Ints) -> tuple[int, int]:
    """The lowest and the highest step along a move that leave no cell negative."""
    lowest = -table[move[0]]
    highest = table[move[1]]
    for k in range(2, len(move), 2):
        lowest = max(lowest, -table[move[k]])
        highest = min(highest, table[move[k + 1]])
    return lowest, highest


@kernel
def _apply_step(table: Ints, move: Ints, step: int) -> None:
    """Add `step` trips to a move's even cells of a flat table, and take them from its odd."""
    for k in range(0, len(move), 2):
        table[move[k]] += step
        table[move[k + 1]] -= step


@kernel
def metropolis_step(rng: Generator, table: Ints, intensity: Floats, move: Ints) -> None:
    """A Metropolis step of one trip either way along the move, on a flat table and intensity."""
    if len(move) == 0:
        return
    lowest, highest = _step_limits(table, move)
    step = 2 * below(rng, 2) - 1
    if lowest <= step <= highest:
        ratio = _step_ratio(table, intensity, move, min(step, 0))
        if rng.random() < (ratio if step > 0 else 1 / ratio):
            _apply_step(table, move, step)


@kernel
def gibbs_step(rng: Generator, table: Ints, intensity: Floats, move: Ints) -> None:
    """A Gibbs step: move a flat table by a step drawn from its exact conditional law.

    For a 2x2 move that is Fisher's noncentral hypergeometric. The law is log-concave, so bisection
    finds its mode.
    """
    if len(move) == 0:
        return
    lowest, highest = _step_limits(table, move)
    mode, above = lowest, highest
    while mode < above:
        middle = (mode + above) // 2
        if _step_ratio(table, intensity, move, middle) > 1:
            mode = middle + 1
        else:
            above = middle
    # Sum outwards from the mode, then invert by retracing the same steps.
    chosen = mode
    target = np.inf
    for _ in range(2):
        total = 1.0
        for direction in (1, -1):
            step = mode
            weight = 1.0
            while total < target and weight > _NEGLIGIBLE and lowest <= step + direction <= highest:
                ratio = _step_ratio(table, intensity, move, min(step, step + direction))
                weight *= ratio if direction > 0 else 1 / ratio
                step += direction
                total += weight
                chosen = step
        if target == np.inf:
            chosen = mode
            target = rng.random() * total
    _apply_step(table, move, chosen)


def basis_size(constraints: Constraints) -> int:
    """The number of 2x2 moves that touch no known cell; zero where draws have a closed form."""
    if not constraints.has_both_margins:
        return 0
    if constraints.free.all():
        return math.comb(constraints.shape[0], 2) * math.comb(constraints.shape[1], 2)
    free = constraints.free.astype(float)
    shared_columns = np.triu(free @ free.T, 1).astype(np.int64)
    return int((shared_columns * (shared_columns - 1) // 2).sum())
