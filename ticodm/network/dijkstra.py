"""Dijkstra's algorithm, from many sources, each of which stops once it has reached its own ends.

SciPy's always searches the whole graph, which makes it two to seven times slower on a city's roads.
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
    # A vertex with one way in is settled as soon as it is reached, so it can skip the heap.
    ways_in = np.zeros(size, np.int32)
    for head in arcs.heads:
        ways_in[head] += 1
    costs = np.empty(size)
    is_awaited = np.empty(size, np.bool_)
    settled = np.empty(size, np.uint32)  # a stack of vertices whose arcs are still to be followed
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
        settled[0] = sources[tree]
        stacked, heaped = 1, 0
        while awaited and stacked + heaped:
            if stacked:
                stacked -= 1
                tail = settled[stacked]
            else:
                key, tail = keys[1], vertices[1]
                _remove_least(keys, vertices, heaped)
                heaped -= 1
                if key > costs[tail]:  # a quicker path was found after this one
                    continue
            awaited -= is_awaited[tail]
            for arc in range(np.uint32(arcs.firsts[tail]), np.uint32(arcs.firsts[tail + 1])):
                head = np.uint32(arcs.heads[arc])
                cost = costs[tail] + weights[arc]
                if cost < costs[head]:
                    costs[head], arrival[head] = cost, arc
                    if ways_in[head] == 1:
                        settled[stacked] = head
                        stacked += 1
                    else:
                        heaped += 1
                        _insert(keys, vertices, heaped, cost, head)
                elif cost == costs[head] and costs[tail] < cost < np.inf:
                    # Ties go to the nearer tail, and then the later, as in stored runs' routes.
                    rival = arcs.tails[arrival[head]]
                    if costs[tail] < costs[rival] or (costs[tail] == costs[rival] and tail > rival):
                        arrival[head] = arc
        for k in range(first_ends[tree], first_ends[tree + 1]):
            end_costs[k] = costs[ends[k]]
    return arrivals, end_costs


@kernel
def _insert(keys: Floats, vertices: _Vertices, size: int, key: float, vertex: np.uint32) -> None:
    """Add to a binary heap, which starts at index 1 and then has this `size`."""
    slot = np.uint32(size)
    parent = np.uint32(slot >> 1)
    while parent and keys[parent] > key:
        keys[slot], vertices[slot] = keys[parent], vertices[parent]
        slot, parent = parent, np.uint32(parent >> 1)
    keys[slot], vertices[slot] = key, vertex


@kernel
def _remove_least(keys: Floats, vertices: _Vertices, size: int) -> None:
    """Remove the first entry of a binary heap of this `size`."""
    key, vertex = keys[size], vertices[size]
    keys[size] = np.inf  # so that a last child needs no test for a sibling
    slot, child = np.uint32(1), np.uint32(2)
    while child < size:
        child = np.uint32(child + (keys[np.uint32(child + 1)] < keys[child]))
        if keys[child] >= key:
            break
        keys[slot], vertices[slot] = keys[child], vertices[child]
        slot, child = child, np.uint32(2 * child)
    keys[slot], vertices[slot] = key, vertex
