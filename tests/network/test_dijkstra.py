"""The search for quickest paths, against SciPy's."""

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from ticodm.network.dijkstra import NO_ARC, Arcs, search


def arcs_of(tails, heads, size):
    firsts = np.searchsorted(tails, np.arange(size + 1))
    return Arcs(*(np.array(x, np.int32) for x in (firsts, tails, heads)))


@pytest.mark.parametrize("seed", range(20))
def test_each_end_gets_a_path_of_the_least_cost(seed):
    """The graphs have chains, ties, arcs of no cost, ends that repeat, and some with no path."""
    rng = np.random.default_rng(seed)
    size = 60
    tails, heads = np.nonzero(rng.random((size, size)) < rng.uniform(0.02, 0.1))
    weights = rng.integers(0, 4, len(tails)) * (rng.random(len(tails)) if seed % 2 else 1.0)
    sources, ends = rng.integers(size, size=8, dtype=np.int32), rng.integers(size, size=(8, 5))
    first_ends = 5 * np.arange(9, dtype=np.int32)
    arrivals, costs = search(
        arcs_of(tails, heads, size), weights, sources, first_ends, ends.ravel().astype(np.int32)
    )
    least = dijkstra(csr_array((weights, (tails, heads)), (size, size)), indices=sources)
    least = np.take_along_axis(least, ends, 1)
    assert costs == pytest.approx(least.ravel())
    for (tree, k), end in np.ndenumerate(ends):
        vertex, spent = end, 0.0
        while (arc := arrivals[tree, vertex]) != NO_ARC:
            assert heads[arc] == vertex
            vertex, spent = tails[arc], spent + weights[arc]
        assert (spent if vertex == sources[tree] else np.inf) == pytest.approx(least[tree, k])


@pytest.mark.parametrize(
    ("weights", "by_way_of"),
    [((1, 2, 2, 1), 1), ((2, 1, 1, 2), 2), ((1, 1, 2, 2), 2), ((1, 1, 0, 0), 2), ((0, 0, 0, 0), 2)],
)
def test_a_tie_goes_to_the_nearer_vertex_and_then_to_the_later(weights, by_way_of):
    """Stored runs keep costs and not routes, so this rule must never change."""
    arcs = arcs_of([0, 0, 1, 2], [1, 2, 3, 3], 4)
    source, first_ends, end = (np.array(x, np.int32) for x in ([0], [0, 1], [3]))
    arrivals = search(arcs, np.array(weights, float), source, first_ends, end)[0]
    assert arcs.tails[arrivals[0, 3]] == by_way_of
