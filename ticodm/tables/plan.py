"""Sharing a sweep between the two kinds of move.

Worms cost a step for each trip, and cycles a few for each cell, so cells up to a cap go to worms
and larger ones to cycles. Worms still pass through a large cell, on a sample of its trips: a
Poisson count splits into independent parts, so the rest can stand still. Cycles can do it all,
unless the tree passes through cells so small that they are often empty.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ticodm.support.arrays import Floats, Ints
from ticodm.support.compiled import kernel
from ticodm.tables.moves import below
from ticodm.tables.tree import ROOT, Tree, measure_cycles, spanning_tree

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
