"""Dijkstra's algorithm, from many sources, each of which stops once it has reached its own ends.

SciPy's always searches the whole graph, which makes it several times slower on a city's roads.
A run stores costs and not routes, so ties must always fall the same way: of two vertices with one
cost the later is settled first, and a vertex keeps the first quickest path that reaches it.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ticodm.support.arrays import Floats, Indices
from ticodm.support.compiled import kernel

NO_ARC = -1
_Vertices = NDArray[np.uint32]  # unsigned indices are the quicker


class Arcs(NamedTuple):
    """A directed graph, with its arcs in the order of their tails."""

    firsts: Indices  # (vertex + 1,): where the arcs out of each vertex start
    tails: Indices  # (arc,)
    heads: Indices  # (arc,)


@kernel
def search(
    arcs: Arcs, weights: Floats, sources: Indices, first_ends: Indices, ends: Indices
) -> tuple[Indices, Floats]:
    """The (source, vertex) arc by which each quickest path arrives, and each of the `ends`' cost.

    `first_ends` is (source + 1,), and says where each source's vertices start in `ends`. Only the
    paths to those are sure to be right. An end with no path has `NO_ARC`, and an infinite cost.
    No (arc,) weight may be below zero.
    """
    size = len(arcs.firsts) - 1
    arrivals = np.full((len(sources), size), NO_ARC, np.int32)
    end_costs = np.empty(len(ends))
    costs = np.empty(size)
    is_awaited = np.empty(size, np.bool_)
    keys, vertices = np.empty(len(weights) + 2), np.empty(len(weights) + 2, np.uint32)  # the heap
    for tree in range(len(sources)):
        arrival = arrivals[tree]
        costs[:] = np.inf
        is_awaited[:] = False
        awaited = 0
        for end in ends[first_ends[tree] : first_ends[tree + 1]]:
            awaited += not is_awaited[end]
            is_awaited[end] = True
        costs[sources[tree]] = 0
        keys[1], vertices[1], heaped = 0, sources[tree], 1
        while awaited and heaped:
            key, tail = keys[1], vertices[1]
            _remove_first(keys, vertices, heaped)
            heaped -= 1
            if key > costs[tail]:  # a quicker path was found after this one
                continue
            awaited -= is_awaited[tail]
            for arc in range(np.uint32(arcs.firsts[tail]), np.uint32(arcs.firsts[tail + 1])):
                head = np.uint32(arcs.heads[arc])
                cost = key + weights[arc]
                if cost < costs[head]:
                    costs[head], arrival[head] = cost, arc
                    heaped += 1
                    _insert(keys, vertices, heaped, cost, head)
        for k in range(first_ends[tree], first_ends[tree + 1]):
            end_costs[k] = costs[ends[k]]
    return arrivals, end_costs


@kernel
def _insert(keys: Floats, vertices: _Vertices, size: int, key: float, vertex: np.uint32) -> None:
    """Add to a binary heap, which starts at index 1 and then has this `size`."""
    slot = np.uint32(size)
    parent = np.uint32(slot >> 1)
    while parent and _precedes(key, vertex, keys[parent], vertices[parent]):
        keys[slot], vertices[slot] = keys[parent], vertices[parent]
        slot, parent = parent, np.uint32(parent >> 1)
    keys[slot], vertices[slot] = key, vertex


@kernel
def _remove_first(keys: Floats, vertices: _Vertices, size: int) -> None:
    """Remove the first entry of a binary heap of this `size`."""
    key, vertex = keys[size], vertices[size]
    keys[size] = np.inf  # so that a last child needs no test for a sibling
    slot, child = np.uint32(1), np.uint32(2)
    while child < size:
        sibling = np.uint32(child + 1)
        child = np.uint32(
            child + _precedes(keys[sibling], vertices[sibling], keys[child], vertices[child])
        )
        if not _precedes(keys[child], vertices[child], key, vertex):
            break
        keys[slot], vertices[slot] = keys[child], vertices[child]
        slot, child = child, np.uint32(2 * child)
    keys[slot], vertices[slot] = key, vertex


@kernel
def _precedes(key: float, vertex: np.uint32, other_key: float, other: np.uint32) -> bool:
    """Whether one entry leaves the heap before another. It has no branches, which are slow."""
    return bool((key < other_key) | ((key == other_key) & (vertex > other)))
