"""Long steps around the cycles of a spanning tree of the largest cells.

Rows and then columns are the nodes, and cells are the edges. Each cell outside the tree closes one
cycle, in which it is about the smallest. It can therefore move by much of its own spread in one
step, however large the counts are and whichever cells are known or all but empty.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import gammaln

from ticodm.support.arrays import Floats, Ints
from ticodm.support.compiled import kernel
from ticodm.tables.moves import below

ROOT = -1  # the parent of a node that has none
FEW_TRIPS = 8  # in the mean cell: worms alone are then the cheapest

_LOG_FACTORIALS = gammaln(np.arange(2048) + 1.0)
_NEARLY_NORMAL = 1.0  # trips; from this mean, a cell's proposal is normal and not Poisson
_TAIL = 2.0  # standard deviations, beyond which proposals are stretched
_TAIL_WIDTH = 2.5  # by this factor
_CHANCE_OF_WALKING = 0.02  # that a proposal is a random-walk step

_LEAST_CAP = 4.0  # trips; the other caps are its powers
_CAPS = 16
_STEPS_PER_STRETCH = 0.7  # cycle steps of a cell in one pass, for each unit of its stretch
_PASSES = 2  # of cycle steps that renew about as much as one sweep of worms
# Costs, in steps of a worm.
_SAMPLING_COST = 3.0  # of sampling a large cell's trips
_CYCLE_COST = 0.8  # of a step around a cycle
_CYCLE_CELL_COST = 0.2  # and of each cell on it
_PROPOSAL_COST = 0.3  # of any proposal, even one that changes nothing


class Tree(NamedTuple):
    """A spanning tree of a table's rows and then columns: each node's edge to its parent.

    Each island of the table has a root.
    """

    parents: Ints
    depths: Ints
    cells: Ints  # the flat cell of each edge
    means: Floats  # its balanced intensity


@kernel
def spanning_tree(fitted: Floats) -> Tree:
    """A spanning tree of the largest cells of a balanced intensity, by Prim's algorithm.

    It prefers to attach nodes to shallow ones, which keeps the cycles short.
    """
    height, width = fitted.shape
    size = height + width
    parents = np.empty(size, np.int64)
    depths = np.zeros(size, np.int64)
    cells = np.zeros(size, np.int64)
    means = np.zeros(size)
    claims = np.zeros(size)
    winners = np.zeros(2 * size, np.int64)
    for i in range(height):
        for j in range(width):
            claims[i] += 1e-200 * fitted[i, j]  # so that each island starts from its largest zone
            claims[height + j] += 1e-200 * fitted[i, j]
    for node in range(size):
        parents[node] = ROOT
        _update_tournament(winners, claims, node)
    for _ in range(size):
        node = winners[1]
        claims[node] = -1.0
        discount = 1 / (1.0 + depths[node])
        _update_tournament(winners, claims, node)
        for other in range(height, size) if node < height else range(height):
            i = min(node, other)
            j = max(node, other) - height
            if 0 <= claims[other] < discount * fitted[i, j]:
                claims[other] = discount * fitted[i, j]
                means[other] = fitted[i, j]
                parents[other] = node
                depths[other] = depths[node] + 1
                cells[other] = i * width + j
                _update_tournament(winners, claims, other)
    return Tree(parents, depths, cells, means)


@kernel
def _update_tournament(winners: Ints, claims: Floats, node: int) -> None:
    """Replay a node's matches in a tournament tree, so the largest claim's node is `winners[1]`."""
    winners[len(claims) + node] = node
    place = (len(claims) + node) // 2
    while place > 0:
        left = winners[2 * place]
        right = winners[2 * place + 1]
        winners[place] = left if claims[left] >= claims[right] else right
        place //= 2


@kernel
def measure_cycles(tree: Tree, fitted: Floats, least: float) -> tuple[Floats, Ints]:
    """The stretch and the length (row, column) of the cycle that each cell closes in the tree.

    Both are zero for the tree's own cells, and for those whose mean is at most `least`. The stretch
    is the cell's own variance over the variance of a step around its cycle.
    """
    height, width = fitted.shape
    parents, depths, means = tree.parents, tree.depths, tree.means
    stretches = np.zeros((height, width))
    lengths = np.zeros((height, width), np.int64)
    for i in range(height):
        for j in range(width):
            one = i
            other = height + j
            mean = fitted[i, j]
            if mean > least and parents[one] != other and parents[other] != one:
                stretch = 1.0
                length = 1
                while one != other:
                    if depths[one] < depths[other]:
                        one, other = other, one
                    stretch += mean / means[one]
                    one = parents[one]
                    length += 1
                stretches[i, j] = stretch
                lengths[i, j] = length
    return stretches, lengths


@kernel
def _log_factorial(count: int) -> float:
    """log(count!), from a look-up table, or beyond it by Stirling's series."""
    if count < len(_LOG_FACTORIALS):
        return float(_LOG_FACTORIALS[count])
    return (count + 0.5) * math.log(count) - count + 0.9189385332046727 + 1 / (12 * count)


@kernel
def _beyond_tail(value: float) -> float:
    """How far a standard score lies beyond ±_TAIL, with its sign; zero in between."""
    return value - min(max(value, -_TAIL), _TAIL)


@kernel
def step_cycles(
    rng: Generator,
    tree: Tree,
    steps: Ints,
    fitted: Floats,
    logs: Floats,
    table: Ints,
    overshoot: float,
) -> None:
    """A Metropolis-Hastings step around the cycle of each (row, column) of `steps`, in place.

    The cycle's cells gain and lose trips alternately, so both margins are kept. `logs` are those of
    the balanced intensity `fitted`. Proposals `overshoot` the cycle's mean by this share of their
    distance from it, which is over-relaxation (Adler 1981).
    """
    height = len(table)
    parents = tree.parents
    depths = tree.depths
    flat = table.ravel()
    size = len(parents)
    counts = np.empty(size, np.int64)
    inverses = np.empty(size)
    log_means = np.empty(size)
    for node in range(size):
        counts[node] = flat[tree.cells[node]]
        inverses[node] = 1 / tree.means[node]
        log_means[node] = logs.ravel()[tree.cells[node]]
    path = np.empty(size, np.int64)
    signs = np.empty(size, np.int64)
    for turn in range(len(steps)):
        i, j = steps[turn, 0], steps[turn, 1]
        mean = fitted[i, j]
        count = table[i, j]
        chance = rng.random()
        step = 0
        if mean < _NEARLY_NORMAL:
            # A draw from the cell's own Poisson law, which leaves the tree's cells to judge it.
            step = -count
            if chance > 1 - mean:
                term = math.exp(-mean)
                while chance > term > 0:
                    chance -= term
                    step += 1
                    term *= mean / (count + step)
            if step == 0:
                continue
        # Climb from the cell's row and column until they meet, which traces its cycle. A step's
        # normal approximation has this precision, and a mean of pull / precision.
        one = i
        other = height + j
        length = 0
        precision = 1 / mean
        pull = 1 - count * precision
        while one != other:
            if depths[one] >= depths[other]:
                node = one
                sign = -1 if one < height else 1
                one = parents[one]
            else:
                node = other
                sign = 1 if other < height else -1
                other = parents[other]
            path[length] = node
            signs[length] = sign
            precision += inverses[node]
            pull += sign * (1 - counts[node] * inverses[node])
            length += 1
        log_ratio = 0.0  # of Metropolis-Hastings
        if mean >= _NEARLY_NORMAL:
            # Spread each count over a unit interval, and propose from the normal approximation.
            root = math.sqrt(precision)
            here = rng.random() - 0.5
            spread = 1 / root
            offset = here * root - pull * spread
            if chance < _CHANCE_OF_WALKING:  # the way back from far out in a tail
                proposed = offset + 2 * rng.standard_normal()
            else:
                before = offset + _beyond_tail(offset) * (1 / _TAIL_WIDTH - 1)
                after = (
                    math.sqrt(1 - overshoot * overshoot) * rng.standard_normal()
                    - overshoot * before
                )
                proposed = after + _beyond_tail(after) * (_TAIL_WIDTH - 1)
                tails = int(abs(after) > _TAIL) - int(abs(before) > _TAIL)
                log_ratio = (after * after - before * before) / 2 + tails * math.log(_TAIL_WIDTH)
            step = math.floor(here + (proposed - offset) * spread + 0.5)
            if count + step < 0:
                continue
            log_ratio += step * logs[i, j] + _log_factorial(count) - _log_factorial(count + step)
        for k in range(length):
            node = path[k]
            change = signs[k] * step
            if counts[node] + change < 0:
                log_ratio = -np.inf
                break
            log_ratio += change * log_means[node]
            log_ratio += _log_factorial(counts[node]) - _log_factorial(counts[node] + change)
        if log_ratio > -rng.standard_exponential():
            table[i, j] += step
            for k in range(length):
                counts[path[k]] += signs[k] * step
    for node in range(size):
        if parents[node] != ROOT:
            flat[tree.cells[node]] = counts[node]


# Sharing a sweep between worms and cycles.


class SweepPlan(NamedTuple):
    """How worms and cycle steps share a sweep at one intensity."""

    tree: Tree
    steps: Ints  # the (row, column) of each cycle step
    moving: Floats  # the part of each cell's mean that worms move
    with_worms: bool  # or else they only make the first table


@kernel
def make_plan(rng: Generator, fitted: Floats) -> SweepPlan:
    """The cheapest way to share a sweep between worms and cycles, at a balanced intensity.

    Worms cost a step for each trip, and cycles a few for each cell, so cells up to a cap go to
    worms and larger ones to cycles. Worms still pass through a large cell, on a sample of its
    trips: a Poisson count splits into independent parts, so the rest can stand still. Cycles can do
    it all, unless the tree is blocked by cells so small that they are often empty.
    """
    height, width = fitted.shape
    spare = 0.0  # positive if the mean cell has few trips
    for mean in fitted.ravel():
        spare += FEW_TRIPS - mean if mean > 0 else 0.0
    tree = spanning_tree(np.zeros((1, 1)) if spare > 0 else fitted)
    if spare > 0:
        return SweepPlan(tree, np.zeros((0, 2), np.int64), fitted, True)
    is_blocked = False
    for node in range(height + width):
        is_blocked |= tree.parents[node] != ROOT and tree.means[node] < _LEAST_CAP
    stretches, lengths = measure_cycles(tree, fitted, _LEAST_CAP if is_blocked else 0.0)
    cap = _cheapest_cap(fitted, stretches, lengths, is_blocked)

    moving = np.empty((height, width))
    small_trips = np.zeros(height + width)
    count = 0
    repeats = np.zeros((height, width), np.int64)
    for i in range(height):
        for j in range(width):
            moving[i, j] = min(fitted[i, j], max(cap, _LEAST_CAP))
            if fitted[i, j] > cap:
                passes = _PASSES if cap > 0 else 1
                repeats[i, j] = int(passes * _STEPS_PER_STRETCH * stretches[i, j] + 0.5)
                count += repeats[i, j]
            else:
                small_trips[i] += fitted[i, j]
                small_trips[height + j] += fitted[i, j]
    flat = moving.ravel()
    for node in range(height + width):
        if tree.parents[node] != ROOT:
            # A zone's large cell must be able to make up for changes in all its small ones.
            cell = tree.cells[node]
            flat[cell] = min(tree.means[node], flat[cell] + small_trips[node])
    steps = _shuffled_steps(rng, repeats, count)
    return SweepPlan(tree, steps, moving, cap > 0)


@kernel
def _shuffled_steps(rng: Generator, repeats: Ints, total: int) -> Ints:
    """The (row, column) of each cell, as often as its `repeats`, in a random order: (total, 2)."""
    height, width = repeats.shape
    steps = np.zeros((total, 2), np.int64)
    count = 0
    for i in range(height):
        for j in range(width):
            for _ in range(repeats[i, j]):
                place = below(rng, count + 1)
                steps[count, 0], steps[count, 1] = steps[place, 0], steps[place, 1]
                steps[place, 0], steps[place, 1] = i, j
                count += 1
    return steps


@kernel
def _cheapest_cap(fitted: Floats, stretches: Floats, lengths: Ints, is_blocked: bool) -> float:
    """The mean, in trips, above which cells should go to cycles for a sweep to cost least.

    It is a power of _LEAST_CAP, or zero for cycles alone, which a blocked tree rules out.
    """
    costs = np.zeros(_CAPS + 1)
    for i in range(len(fitted)):
        for j in range(fitted.shape[1]):
            mean = fitted[i, j]
            cap = _LEAST_CAP
            cycle_cost = _CYCLE_COST + _CYCLE_CELL_COST * lengths[i, j]
            step_cost = _PROPOSAL_COST + cycle_cost * min(2 * mean, 1.0)
            by_cycles = _PASSES * _STEPS_PER_STRETCH * stretches[i, j] * step_cost
            # Each is counted against the cost of worms alone.
            costs[0] += by_cycles - mean
            for power in range(1, _CAPS + 1):
                if mean <= cap:
                    break
                costs[power] += by_cycles + cap + _SAMPLING_COST - mean
                cap *= _LEAST_CAP
    best = _CAPS
    for power in range(int(is_blocked), _CAPS):
        if costs[power] < costs[best]:
            best = power
    return float(_LEAST_CAP**best) if best else 0.0
