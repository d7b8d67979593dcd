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

ROOT = -1

_LOG_FACTORIALS = gammaln(np.arange(2048) + 1.0)
_NEARLY_NORMAL = 1.0  # trips
_TAIL, _TAIL_WIDTH = 2.0, 2.5  # proposals are stretched beyond two standard deviations
_CHANCE_OF_WALKING = 0.02


class Tree(NamedTuple):
    """For each node, the edge to its parent. Each island of the table has a root."""

    parents: Ints
    depths: Ints
    cells: Ints  # flat
    means: Floats


@kernel
def spanning_tree(fitted: Floats) -> Tree:
    """Prim's method, with a preference for shallow nodes that keeps the cycles short."""
    height, width = fitted.shape
    size = height + width
    parents, depths = np.empty(size, np.int64), np.zeros(size, np.int64)
    cells, means, claims = np.zeros(size, np.int64), np.zeros(size), np.zeros(size)
    winners = np.zeros(2 * size, np.int64)
    for i in range(height):
        for j in range(width):
            claims[i] += 1e-200 * fitted[i, j]  # so that each island starts from its largest zone
            claims[height + j] += 1e-200 * fitted[i, j]
    for node in range(size):
        parents[node] = ROOT
        _enter(winners, claims, node)
    for _ in range(size):
        node = winners[1]
        claims[node], discount = -1.0, 1 / (1.0 + depths[node])
        _enter(winners, claims, node)
        for other in range(height, size) if node < height else range(height):
            i, j = min(node, other), max(node, other) - height
            if 0 <= claims[other] < discount * fitted[i, j]:
                claims[other], means[other] = discount * fitted[i, j], fitted[i, j]
                parents[other], depths[other], cells[other] = node, depths[node] + 1, i * width + j
                _enter(winners, claims, other)
    return Tree(parents, depths, cells, means)


@kernel
def _enter(winners: Ints, claims: Floats, node: int) -> None:
    """Replay a node's part of a knockout tournament, which leaves the strongest at `winners[1]`."""
    place, winners[len(claims) + node] = (len(claims) + node) // 2, node
    while place > 0:
        left, right = winners[2 * place], winners[2 * place + 1]
        winners[place] = left if claims[left] >= claims[right] else right
        place //= 2


@kernel
def measure_cycles(tree: Tree, fitted: Floats, least: float) -> tuple[Floats, Ints]:
    """The stretch and length of the cycle of each cell above `least`; zero where there is none.

    The stretch is the cell's own variance over the variance of a step around its cycle.
    """
    height, width = fitted.shape
    parents, depths, means = tree.parents, tree.depths, tree.means
    stretches, lengths = np.zeros((height, width)), np.zeros((height, width), np.int64)
    for i in range(height):
        for j in range(width):
            one, other, mean = i, height + j, fitted[i, j]
            if mean > least and parents[one] != other and parents[other] != one:
                stretch, length = 1.0, 1
                while one != other:
                    if depths[one] < depths[other]:
                        one, other = other, one
                    stretch += mean / means[one]
                    one, length = parents[one], length + 1
                stretches[i, j], lengths[i, j] = stretch, length
    return stretches, lengths


@kernel
def _log_factorial(count: int) -> float:
    if count < len(_LOG_FACTORIALS):
        return float(_LOG_FACTORIALS[count])
    return (count + 0.5) * math.log(count) - count + 0.9189385332046727 + 1 / (12 * count)


@kernel
def _excess(value: float) -> float:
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
    """A Metropolis-Hastings step for each (row, column) of `steps`. `logs` are `fitted`'s.

    Proposals `overshoot` the cycle's mean by this share of their distance from it (Adler 1981).
    """
    height, parents, depths = len(table), tree.parents, tree.depths
    flat, size = table.ravel(), len(parents)
    counts, inverses, log_means = np.empty(size, np.int64), np.empty(size), np.empty(size)
    for node in range(size):
        counts[node], inverses[node] = flat[tree.cells[node]], 1 / tree.means[node]
        log_means[node] = logs.ravel()[tree.cells[node]]
    path, signs = np.empty(size, np.int64), np.empty(size, np.int64)
    for turn in range(len(steps)):
        i, j = steps[turn, 0], steps[turn, 1]
        mean, count, chance, step = fitted[i, j], table[i, j], rng.random(), 0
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
        one, other, length = i, height + j, 0
        precision = 1 / mean
        pull = 1 - count * precision
        while one != other:
            if depths[one] >= depths[other]:
                node, sign, one = one, -1 if one < height else 1, parents[one]
            else:
                node, sign, other = other, 1 if other < height else -1, parents[other]
            path[length], signs[length] = node, sign
            precision += inverses[node]
            pull += sign * (1 - counts[node] * inverses[node])
            length += 1
        gain = 0.0
        if mean >= _NEARLY_NORMAL:
            # Spread each count over a unit interval, and propose from the normal approximation.
            root, here = math.sqrt(precision), rng.random() - 0.5
            spread = 1 / root
            offset = here * root - pull * spread
            if chance < _CHANCE_OF_WALKING:  # the way back from far out in a tail
                proposed = offset + 2 * rng.standard_normal()
            else:
                before = offset + _excess(offset) * (1 / _TAIL_WIDTH - 1)
                after = (
                    math.sqrt(1 - overshoot * overshoot) * rng.standard_normal()
                    - overshoot * before
                )
                proposed = after + _excess(after) * (_TAIL_WIDTH - 1)
                tails = int(abs(after) > _TAIL) - int(abs(before) > _TAIL)
                gain = (after * after - before * before) / 2 + tails * math.log(_TAIL_WIDTH)
            step = math.floor(here + (proposed - offset) * spread + 0.5)
            if count + step < 0:
                continue
            gain += step * logs[i, j] + _log_factorial(count) - _log_factorial(count + step)
        for k in range(length):
            node, change = path[k], signs[k] * step
            if counts[node] + change < 0:
                gain = -np.inf
                break
            gain += change * log_means[node]
            gain += _log_factorial(counts[node]) - _log_factorial(counts[node] + change)
        if gain > -rng.standard_exponential():
            table[i, j] += step
            for k in range(length):
                counts[path[k]] += signs[k] * step
    for node in range(size):
        if parents[node] != ROOT:
            flat[tree.cells[node]] = counts[node]


# Sharing a sweep between the two kinds of move.
#
# Worms cost a step for each trip, and cycles a few for each cell, so cells up to a cap go to worms
# and larger ones to cycles. Worms still pass through a large cell, on a sample of its trips: a
# Poisson count splits into independent parts, so the rest can stand still. Cycles can do it all,
# unless the tree passes through cells so small that they are often empty.

_LEAST_CAP = 4.0  # trips; the others are its powers
_CAPS = 16
FEW_TRIPS = 8  # in the mean cell: worms alone are then the cheapest
_STEPS_PER_STRETCH = 0.7
_PASSES = 2  # of cycle steps that renew about as much as one sweep of worms
# Costs, in steps of a worm.
_SAMPLING, _CYCLE, _CYCLE_CELL, _NO_CHANGE = 3.0, 0.8, 0.2, 0.3


class Plan(NamedTuple):
    """How to sweep at one intensity."""

    tree: Tree
    steps: Ints  # the (row, column) of each cycle step
    moving: Floats  # the part of each cell's mean that worms move
    with_worms: bool  # or else they only make the first table


@kernel
def make_plan(rng: Generator, fitted: Floats) -> Plan:
    """The cheapest plan for a balanced intensity."""
    height, width = fitted.shape
    spare = 0.0
    for mean in fitted.ravel():
        spare += FEW_TRIPS - mean if mean > 0 else 0.0
    tree = spanning_tree(np.zeros((1, 1)) if spare > 0 else fitted)
    if spare > 0:
        return Plan(tree, np.zeros((0, 2), np.int64), fitted, True)
    blocked = False
    for node in range(height + width):
        blocked |= tree.parents[node] != ROOT and tree.means[node] < _LEAST_CAP
    stretches, lengths = measure_cycles(tree, fitted, _LEAST_CAP if blocked else 0.0)
    cap = _cheapest_cap(fitted, stretches, lengths, blocked)

    moving, small, count = np.empty((height, width)), np.zeros(height + width), 0
    repeats = np.zeros((height, width), np.int64)
    for i in range(height):
        for j in range(width):
            moving[i, j] = min(fitted[i, j], max(cap, _LEAST_CAP))
            if fitted[i, j] > cap:
                passes = _PASSES if cap > 0 else 1
                repeats[i, j] = int(passes * _STEPS_PER_STRETCH * stretches[i, j] + 0.5)
                count += repeats[i, j]
            else:
                small[i] += fitted[i, j]
                small[height + j] += fitted[i, j]
    flat = moving.ravel()
    for node in range(height + width):
        if tree.parents[node] != ROOT:
            # A zone's large cell must be able to make up for changes in all its small ones.
            cell = tree.cells[node]
            flat[cell] = min(tree.means[node], flat[cell] + small[node])
    steps, count = np.zeros((count, 2), np.int64), 0
    for i in range(height):
        for j in range(width):
            for _ in range(repeats[i, j]):
                place = below(rng, count + 1)
                steps[count, 0], steps[count, 1] = steps[place, 0], steps[place, 1]
                steps[place, 0], steps[place, 1] = i, j
                count += 1
    return Plan(tree, steps, moving, cap > 0)


@kernel
def _cheapest_cap(fitted: Floats, stretches: Floats, lengths: Ints, blocked: bool) -> float:
    """Zero stands for cycles alone."""
    costs = np.zeros(_CAPS + 1)
    for i in range(len(fitted)):
        for j in range(fitted.shape[1]):
            mean, cap = fitted[i, j], _LEAST_CAP
            step = _NO_CHANGE + (_CYCLE + _CYCLE_CELL * lengths[i, j]) * min(2 * mean, 1.0)
            by_cycles = _PASSES * _STEPS_PER_STRETCH * stretches[i, j] * step
            # Each is counted against the cost of worms alone.
            costs[0] += by_cycles - mean
            for power in range(1, _CAPS + 1):
                if mean <= cap:
                    break
                costs[power] += by_cycles + cap + _SAMPLING - mean
                cap *= _LEAST_CAP
    best = _CAPS
    for power in range(int(blocked), _CAPS):
        if costs[power] < costs[best]:
            best = power
    return float(_LEAST_CAP**best) if best else 0.0
