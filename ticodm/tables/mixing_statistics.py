"""What is watched to tell whether tables have mixed: single cells, and sums of many."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.sparse import csr_array

from ticodm.support.arrays import Floats, Ints, Mask
from ticodm.support.compiled import for_one_call
from ticodm.tables.pair_list import PairList
from ticodm.tables.tree import ROOT, Tree, measure_cycles, spanning_tree

_CELLS = 256
_CUTS = 16
_SIZE_CLASSES = np.array([0.01, 0.1, 1, 4, 16, 100, 1e3, 1e5])


@dataclass(frozen=True)
class Watch:
    """Cells, the trips across the weakest cuts, and the trips in cells of each size."""

    sums: csr_array  # (sum, cell); the first are single cells
    must_vary: Mask  # for each of those, whether its law has a variance of one or more
    rows: Ints  # of each cell

    def in_strips(self, strips: int) -> tuple[csr_array, Ints]:
        """The sums, each cut into parts by dealing out the rows, and the sum of each part."""
        terms = self.sums.tocoo()
        places = terms.row * strips + self.rows[terms.col] % strips, terms.col
        parts = csr_array((np.ones(terms.nnz), places), (terms.shape[0] * strips, terms.shape[1]))
        return parts, np.arange(parts.shape[0]) // strips


def choose_watch(rng: Generator, fitted: Floats) -> Watch:
    """For a balanced intensity, with zero in the cells that cannot vary."""
    tree, means = for_one_call(spanning_tree, fitted.size)(fitted), fitted.ravel()
    free, edges = np.flatnonzero(means), np.flatnonzero(tree.parents != ROOT)
    # As cells fall, as trips do, and from the tree, whose cells take up the changes of all others.
    chances = np.zeros(len(means))
    chances[free] = 1 / len(free) + means[free] / means.sum()
    chances[tree.cells[edges]] += 1 / len(edges)
    cells = np.unique(rng.choice(len(means), _CELLS, p=chances / chances.sum()))
    chosen = np.zeros(fitted.shape)
    chosen.flat[cells] = means[cells]
    stretches = for_one_call(measure_cycles, fitted.size)(tree, chosen, 0.0)[0].flat[cells]

    classes = _size_classes(means[free])
    members = [*cells[:, None], *(free[classes == each] for each in np.unique(classes))]
    for node in edges[np.argsort(tree.means[edges], kind="stable")[:_CUTS]]:
        inside = _below(tree, node)
        leaving = np.outer(inside[: len(fitted)], ~inside[len(fitted) :])
        members.append(np.flatnonzero(leaving & (fitted > 0)))
    must_vary = (stretches > 0) & (means[cells] >= stretches)
    return Watch(_summing(members, len(means)), must_vary, np.arange(len(means)) // fitted.shape[1])


def watch_blocks(rng: Generator, means: Floats, width: int) -> Watch:
    """For the flat means of a table with blocks, which can fix a cell of any size."""
    free = np.flatnonzero(means)
    chances = 0.5 / len(free) + 0.5 * means[free] / means.sum()
    cells, classes = np.unique(rng.choice(free, _CELLS, p=chances)), _size_classes(means[free])
    members = [*cells[:, None], *(free[classes == each] for each in np.unique(classes))]
    rows = np.arange(len(means)) // width
    return Watch(_summing(members, len(means)), np.zeros(len(cells), bool), rows)


def watch_entries(pairs: PairList) -> Watch:
    """For a `PairList`: its pairs and groups of each size, and the far trips into each group."""
    classes = 2 * _size_classes(pairs.expected) + (pairs.places < 0)
    groups = pairs.places[pairs.grouped]
    members = [np.flatnonzero(classes == each) for each in np.unique(classes)]
    members += [pairs.grouped[groups == each] for each in np.unique(groups)]
    return Watch(_summing(members, len(classes)), np.zeros(0, bool), pairs.rows.astype(np.int64))


def _summing(members: list[Ints], size: int) -> csr_array:
    places, starts = np.concatenate(members), np.cumsum([0, *map(len, members)])
    return csr_array((np.ones(len(places), np.int64), places, starts), (len(members), size))


def _size_classes(means: Floats) -> Ints:
    """Which of a few ranges of size each mean is in."""
    return np.searchsorted(_SIZE_CLASSES, means)


def _below(tree: Tree, top: int) -> Mask:
    """The nodes that the tree joins to its root through `top`."""
    inside = np.arange(len(tree.parents)) == top
    for depth in range(tree.depths[top] + 1, tree.depths.max() + 1):
        level = tree.depths == depth
        inside[level] = inside[tree.parents[level]]
    return inside
