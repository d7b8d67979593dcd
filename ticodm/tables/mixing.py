"""How many sweeps a table needs, and a check afterwards that they were enough."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.sparse import csr_array

from ticodm.support.arrays import Floats, Ints, Mask
from ticodm.support.compiled import for_one_call
from ticodm.support.cores import in_parallel
from ticodm.support.diagnostics import rhat_and_ess
from ticodm.tables.pair_list import PairList
from ticodm.tables.tree import ROOT, Tree, measure_cycles, spanning_tree

# What is watched to tell whether tables have mixed: single cells, and sums of many.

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


# How many sweeps a table needs, and a check afterwards that they were enough.

LONGER = 4  # times the sweeps, for the tables that the check compares with

_CORRELATION_LEFT = 0.05
_LONGEST_PILOT = 64  # times the first
_FALSE_ALARMS = 1e-4
_DRAWS_PER_PAIR = 50
_CHEAP_CELLS, _CHEAP_PAIRS = 100_000, 400
_CELLS_PER_BATCH = 2**20
_CHECKED_INTENSITIES = 16
_ENOUGH_PARTS = 128


@dataclass(frozen=True)
class TableCheck:
    """Tables as a run draws them, against tables swept for longer at the same intensities."""

    sweeps: int
    longer_sweeps: int
    pairs: int
    comparisons: int
    largest_difference: float  # in standard errors
    limit: float
    pilot_settled: bool | None  # None where no pilot is needed

    @property
    def passed(self) -> bool:
        return self.pilot_settled is not False and self.largest_difference <= self.limit


def sweeps_to_forget(
    rng: Generator, chain: Callable[[int], Ints], watch: Watch, length: int
) -> tuple[int, bool]:
    """The sweeps that leave an autocorrelation of about 0.05, and whether the pilot could tell.

    `chain` gives the watched sums after each of so many sweeps.
    """
    longest = _LONGEST_PILOT * length
    while True:
        trace, cells = chain(length), len(watch.must_vary)
        stuck = (np.ptp(trace[:, :cells], axis=0) == 0)[watch.must_vary].any()
        # The worst of many estimates is high by chance, and shuffled sweeps show by how much.
        by_chance = np.max([_slowest(rng.permutation(trace), cells) for _ in range(3)], axis=0)
        slow = max((_slowest(trace, cells) / by_chance).max(), 1.01)
        settled = not stuck and length >= 20 * slow
        if settled or length >= longest:
            correlation = (slow - 1) / (slow + 1)
            return math.ceil(math.log(_CORRELATION_LEFT) / math.log(correlation)), bool(settled)
        length *= 4


def _slowest(trace: Ints, cells: int) -> Floats:
    """The autocorrelation time of 19 cells in 20, of the slowest cell and of the slowest sum."""
    _, ess = rhat_and_ess(np.stack([trace, np.abs(trace - trace.mean(0))], axis=2)[None])
    times = np.nan_to_num(len(trace) / ess, nan=1.0).max(1)
    return np.array([np.quantile(times[:cells], 0.95), times[:cells].max(), times[cells:].max()])


def pairs_to_check(draws: int, cells: int) -> int:
    """About a tenth of the run's work, and more where that costs next to nothing."""
    per_pair = _DRAWS_PER_PAIR * (LONGER if cells >= _CHEAP_CELLS else 1)
    return max(draws // per_pair, min(_CHEAP_CELLS // cells, _CHEAP_PAIRS), 1)


class SweptTables(ABC):
    """A sampler that gives each fresh table so many sweeps, and can check that they are enough."""

    sweeps: int
    pilot_settled: bool | None = None
    _watch: Watch | None = None  # None if nothing can vary

    @abstractmethod
    def _means(self, intensities: Floats) -> Floats:
        """The balanced intensities of the cells that are watched."""

    @abstractmethod
    def _fresh(self, rng: Generator, intensities: Floats, sweeps: int | None) -> Ints:
        """The counts of those cells after so many sweeps, or as the run draws them."""

    def _with_warm_up(self, sweeps: int) -> int:
        return sweeps

    def check(
        self, rng: Generator, intensities: Callable[[int], Floats], draws: int
    ) -> TableCheck | None:
        """Test a run of so many draws, given a source of so many of its intensities."""
        if self._watch is None:
            return None
        size, longer = self._watch.sums.shape[1], LONGER * max(self.sweeps, 1)
        pairs, batch = pairs_to_check(draws, size), max(_CELLS_PER_BATCH // size, 1)
        drawn = intensities(min(pairs, batch, _CHECKED_INTENSITIES))
        means = self._means(drawn)

        def compare(job: tuple[int, Generator]) -> tuple[Ints, Ints, Floats]:
            done, own = job
            some = np.arange(done, min(done + batch, pairs)) % len(drawn)
            usual, swept = (self._fresh(own, drawn[some], each) for each in (None, longer))
            return usual, swept, means[some].reshape(usual.shape)

        firsts = range(0, pairs, batch)
        batches = in_parallel(compare, zip(firsts, rng.spawn(len(firsts)), strict=True))
        usual, longest = self._with_warm_up(self.sweeps), self._with_warm_up(longer)
        found = compare_tables(batches, self._watch, pairs)
        return TableCheck(usual, longest, pairs, *found, self.pilot_settled)


def compare_tables(
    batches: Iterable[tuple[Ints, Ints, Floats]], watch: Watch, pairs: int
) -> tuple[int, float, float]:
    """The comparisons made, the largest difference in standard errors, and its limit.

    A batch is stacks of usual tables, of longer-swept ones and of their means. Both the counts and
    their distances from the means are compared. If the two kinds have one law, each difference is
    as likely as its negative, so Hoeffding's bound holds for their sum over its root sum of
    squares. Where there are few pairs, sums are cut into strips of rows to give enough terms.
    """
    in_strips, whose = watch.in_strips(-(-_ENOUGH_PARTS // pairs))
    totals, squares = np.zeros((2, 2, watch.sums.shape[0]))
    for usual, longer, means in batches:
        for kind, gaps in enumerate((usual - longer, abs(usual - means) - abs(longer - means))):
            parts = in_strips @ gaps.reshape(len(gaps), -1).T
            totals[kind] += np.bincount(whose, parts.sum(1), totals.shape[1])
            squares[kind] += np.bincount(whose, (parts**2).sum(1), totals.shape[1])
    varied = squares > 1e-6
    scores = np.abs(totals[varied]) / np.sqrt(squares[varied])
    limit = math.sqrt(2 * math.log(2 * max(len(scores), 1) / _FALSE_ALARMS))
    return len(scores), round(float(scores.max(initial=0)), 2), round(limit, 2)
