"""How many sweeps a table needs, and a check afterwards that they were enough.

Both look at a `Watch`: some single cells, and sums of many that would be slow to mix. A pilot
chain's autocorrelation sets the sweeps. The check compares tables drawn as in a run with tables
swept for longer.
"""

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

_WATCHED_CELLS = 256
_WATCHED_CUTS = 16
_SIZE_CLASSES = np.array([0.01, 0.1, 1, 4, 16, 100, 1e3, 1e5])  # their bounds, in expected trips

_CORRELATION_LEFT = 0.05  # between one draw and the next
_LONGEST_PILOT = 64  # times the first

_LONGER = 4  # times the sweeps, for the tables that the check compares with
_FALSE_ALARMS = 1e-4  # the chance that a sound run fails the check
_DRAWS_PER_PAIR = 50  # of a run, for each pair of tables that the check compares
_CHEAP_CELLS = 100_000  # in all the pairs, which any run can afford
_CHEAP_PAIRS = 400  # the most that are checked for being cheap
_CELLS_PER_BATCH = 2**20
_CHECKED_INTENSITIES = 16
_ENOUGH_PARTS = 128  # terms in each comparison


@dataclass(frozen=True)
class Watch:
    """The sums of cells that show whether tables have mixed.

    They are single cells, the trips across the weakest cuts, and the trips in cells of each size.
    """

    sums: csr_array  # (sum, cell); the first are single cells
    must_vary: Mask  # for each of those, whether its law has a variance of one or more
    rows: Ints  # of each cell

    def in_strips(self, strips: int) -> tuple[csr_array, Ints]:
        """Each sum cut into so many parts, among which the table's rows are dealt in turn.

        Returns the parts as a matrix (part, cell), and the sum that each belongs to.
        """
        terms = self.sums.tocoo()
        places = terms.row * strips + self.rows[terms.col] % strips, terms.col
        parts = csr_array((np.ones(terms.nnz), places), (terms.shape[0] * strips, terms.shape[1]))
        return parts, np.arange(parts.shape[0]) // strips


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


class SweptTables(ABC):
    """A sampler that gives each fresh table so many sweeps, and can check that they are enough."""

    sweeps: int
    pilot_settled: bool | None = None
    _watch: Watch | None = None  # None if nothing can vary

    @abstractmethod
    def _balanced(self, intensities: Floats) -> Floats:
        """Each intensity of a stack, balanced to the constraints, in the layout that is watched."""

    @abstractmethod
    def _fresh_tables(self, rng: Generator, intensities: Floats, sweeps: int | None) -> Ints:
        """The free trips of a fresh table at each intensity, after so many `sweeps`.

        None stands for as many as a run gives them.
        """

    def _with_warm_up(self, sweeps: int) -> int:
        """All the sweeps that a fresh table gets when it is asked for so many."""
        return sweeps

    def check(
        self, rng: Generator, intensities: Callable[[int], Floats], draws: int
    ) -> TableCheck | None:
        """Test whether a run of so many `draws` sweeps enough; None if nothing can vary.

        `intensities(count)` returns a stack of `count` intensities like the run's. At each, a table
        drawn as usual is paired with one swept four times as long.
        """
        if self._watch is None:
            return None
        size = self._watch.sums.shape[1]
        longer = _LONGER * max(self.sweeps, 1)
        pairs = pairs_to_check(draws, size)
        batch = max(_CELLS_PER_BATCH // size, 1)
        drawn = intensities(min(pairs, batch, _CHECKED_INTENSITIES))
        means = self._balanced(drawn)

        def compare(job: tuple[int, Generator]) -> tuple[Ints, Ints, Floats]:
            """One batch of pairs from pair `first` on: usual tables, longer-swept ones, means."""
            first, stream = job
            chosen = np.arange(first, min(first + batch, pairs)) % len(drawn)
            usual = self._fresh_tables(stream, drawn[chosen], None)
            swept = self._fresh_tables(stream, drawn[chosen], longer)
            return usual, swept, means[chosen].reshape(usual.shape)

        firsts = range(0, pairs, batch)
        batches = in_parallel(compare, zip(firsts, rng.spawn(len(firsts)), strict=True))
        usual = self._with_warm_up(self.sweeps)
        longest = self._with_warm_up(longer)
        comparisons, largest, limit = _compare_tables(batches, self._watch, pairs)
        return TableCheck(usual, longest, pairs, comparisons, largest, limit, self.pilot_settled)


def sweeps_to_forget(
    rng: Generator, chain: Callable[[int], Ints], watch: Watch, length: int
) -> tuple[int, bool]:
    """The sweeps that leave an autocorrelation of about 0.05, and whether the pilot could tell.

    `chain(length)` returns the watched sums (sweep, sum). The slowest is taken as an AR(1) series,
    and the pilot grows from `length` until it spans 20 of its autocorrelation times.
    """
    longest = _LONGEST_PILOT * length
    while True:
        trace = chain(length)
        cells = len(watch.must_vary)
        stuck = (np.ptp(trace[:, :cells], axis=0) == 0)[watch.must_vary].any()
        # The worst of many estimates is high by chance, and shuffled sweeps show by how much.
        by_chance = np.max(
            [_slowest_times(rng.permutation(trace), cells) for _ in range(3)], axis=0
        )
        correlation_time = max((_slowest_times(trace, cells) / by_chance).max(), 1.01)
        settled = not stuck and length >= 20 * correlation_time
        if settled or length >= longest:
            correlation = (correlation_time - 1) / (correlation_time + 1)
            return math.ceil(math.log(_CORRELATION_LEFT) / math.log(correlation)), bool(settled)
        length *= 4


def _slowest_times(trace: Ints, cells: int) -> Floats:
    """Autocorrelation times in sweeps: the cells' 95th percentile, the worst cell and worst sum.

    `trace` is (sweep, sum), and its first `cells` columns are single cells. Each series counts the
    slower of its level and its distance from its mean.
    """
    _, ess = rhat_and_ess(np.stack([trace, np.abs(trace - trace.mean(0))], axis=2)[None])
    times = np.nan_to_num(len(trace) / ess, nan=1.0).max(1)
    return np.array([np.quantile(times[:cells], 0.95), times[:cells].max(), times[cells:].max()])


def pairs_to_check(draws: int, cells: int) -> int:
    """How many pairs of tables the check draws: a tenth of the run's work, or more if cheap."""
    per_pair = _DRAWS_PER_PAIR * (_LONGER if cells >= _CHEAP_CELLS else 1)
    return max(draws // per_pair, min(_CHEAP_CELLS // cells, _CHEAP_PAIRS), 1)


def _compare_tables(
    batches: Iterable[tuple[Ints, Ints, Floats]], watch: Watch, pairs: int
) -> tuple[int, float, float]:
    """The comparisons made, the largest difference in standard errors, and its limit.

    A batch is stacks of usual tables, of longer-swept ones and of their means. Both the counts and
    their distances from the means are compared. If the two kinds have one law, each difference is
    as likely as its negative, so Hoeffding's bound holds for their sum over its root sum of
    squares. Where there are few pairs, sums are cut into strips of rows to give enough terms.
    """
    in_strips, sum_of_part = watch.in_strips(-(-_ENOUGH_PARTS // pairs))
    totals, squares = np.zeros((2, 2, watch.sums.shape[0]))
    for usual, longer, means in batches:
        for kind, gaps in enumerate((usual - longer, abs(usual - means) - abs(longer - means))):
            parts = in_strips @ gaps.reshape(len(gaps), -1).T
            totals[kind] += np.bincount(sum_of_part, parts.sum(1), totals.shape[1])
            squares[kind] += np.bincount(sum_of_part, (parts**2).sum(1), totals.shape[1])
    varied = squares > 1e-6
    scores = np.abs(totals[varied]) / np.sqrt(squares[varied])
    limit = math.sqrt(2 * math.log(2 * max(len(scores), 1) / _FALSE_ALARMS))
    return len(scores), round(float(scores.max(initial=0)), 2), round(limit, 2)


# What each kind of sampler watches.


def choose_watch(rng: Generator, fitted: Floats) -> Watch:
    """What to watch in a table with both margins: random cells, size classes and weak cuts.

    `fitted` is the balanced intensity (origin, destination), with zero where a cell cannot vary.
    """
    tree = for_one_call(spanning_tree, fitted.size)(fitted)
    means = fitted.ravel()
    free = np.flatnonzero(means)
    edges = np.flatnonzero(tree.parents != ROOT)
    # As cells fall, as trips do, and from the tree, whose cells take up the changes of all others.
    chances = np.zeros(len(means))
    chances[free] = 1 / len(free) + means[free] / means.sum()
    chances[tree.cells[edges]] += 1 / len(edges)
    cells = np.unique(rng.choice(len(means), _WATCHED_CELLS, p=chances / chances.sum()))
    chosen = np.zeros(fitted.shape)
    chosen.flat[cells] = means[cells]
    all_stretches, _ = for_one_call(measure_cycles, fitted.size)(tree, chosen, 0.0)
    stretches = all_stretches.flat[cells]

    classes = _size_classes(means[free])
    members = [*cells[:, None], *(free[classes == label] for label in np.unique(classes))]
    for node in edges[np.argsort(tree.means[edges], kind="stable")[:_WATCHED_CUTS]]:
        inside = _subtree(tree, node)
        leaving = np.outer(inside[: len(fitted)], ~inside[len(fitted) :])
        members.append(np.flatnonzero(leaving & (fitted > 0)))
    must_vary = (stretches > 0) & (means[cells] >= stretches)
    return Watch(
        _summing_matrix(members, len(means)), must_vary, np.arange(len(means)) // fitted.shape[1]
    )


def watch_blocks(rng: Generator, means: Floats, width: int) -> Watch:
    """What to watch in a table with blocks: random cells, and size classes of the flat `means`.

    No cell is required to vary, as blocks can fix one of any size.
    """
    free = np.flatnonzero(means)
    chances = 0.5 / len(free) + 0.5 * means[free] / means.sum()
    cells = np.unique(rng.choice(free, _WATCHED_CELLS, p=chances))
    classes = _size_classes(means[free])
    members = [*cells[:, None], *(free[classes == label] for label in np.unique(classes))]
    rows = np.arange(len(means)) // width
    return Watch(_summing_matrix(members, len(means)), np.zeros(len(cells), bool), rows)


def watch_entries(pairs: PairList) -> Watch:
    """What to watch in a `PairList`: entries of each size, and the far trips into each group."""
    classes = 2 * _size_classes(pairs.expected) + (pairs.places < 0)
    groups = pairs.places[pairs.grouped]
    members = [np.flatnonzero(classes == label) for label in np.unique(classes)]
    members += [pairs.grouped[groups == label] for label in np.unique(groups)]
    return Watch(
        _summing_matrix(members, len(classes)), np.zeros(0, bool), pairs.rows.astype(np.int64)
    )


def _summing_matrix(members: list[Ints], size: int) -> csr_array:
    """The sparse matrix (sum, `size` cells) whose row k adds up the cells `members[k]`."""
    places = np.concatenate(members)
    starts = np.cumsum([0, *map(len, members)])
    return csr_array((np.ones(len(places), np.int64), places, starts), (len(members), size))


def _size_classes(means: Floats) -> Ints:
    """Which of a few ranges of size each mean is in."""
    return np.searchsorted(_SIZE_CLASSES, means)


def _subtree(tree: Tree, top: int) -> Mask:
    """A mask of the nodes that the tree joins to its root through `top`, itself included."""
    inside = np.arange(len(tree.parents)) == top
    for depth in range(tree.depths[top] + 1, tree.depths.max() + 1):
        level = tree.depths == depth
        inside[level] = inside[tree.parents[level]]
    return inside
