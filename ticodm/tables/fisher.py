"""Tables with both margins, from Fisher's noncentral hypergeometric law.

That is the law of Poisson cells given their row and column sums. A table starts close to it and is
then swept: worm moves (`worms`) renew the small cells, and Metropolis-Hastings steps around cycles
(`tree`) the large ones. Both keep the margins and the law.
"""

import math
from threading import Event
from typing import Literal

import numpy as np
from numpy.random import Generator

from ticodm.problem.constraints import Constraints
from ticodm.support.arrays import Floats, Ints
from ticodm.support.compiled import kernel
from ticodm.tables.balancing import scale_tables
from ticodm.tables.mixing import SweptTables, Watch, choose_watch, sweeps_to_forget
from ticodm.tables.space import TableSpace, complete_table, table_space
from ticodm.tables.tree import FEW_TRIPS, make_plan, step_cycles
from ticodm.tables.worms import (
    FAILED,
    Trips,
    add_trips,
    empty_trips,
    is_settled,
    make_alias_tables,
    run_worms,
    start_trips,
)

ROUGH_BALANCE = 0.3  # Poisson errors of the total: a start of many trips mends far more than that

_SMALLEST = 1e-100  # keeps odds ratios finite; no trip is ever drawn at such a mean
_IMBALANCE = 0.05  # trips in all; the fit only guides the moves, and its odds ratios are exact
_OVERSHOOT = 0.6  # the over-relaxation of cycle steps, once a chain is warm
_SPREADING_SWEEPS = 7  # large cells start at their means, and cycle steps need these to spread them

_PILOT_CELLS = 1_000_000  # visits of cells in a first pilot
_PILOT_SWEEPS = (32, 512)  # the fewest and the most in a first pilot
_FEWEST_CELL_VISITS = 200  # small tables are cheap, so they get more sweeps than they need

# When a start may serve as a draw with no sweep. It costs a step for each trip, so with more than
# _MOST_TRIPS in the mean cell, cycles are as quick.
_MANY_CELLS = 10_000
_MOST_TRIPS = 100
_PILOT_STARTS = 5

_NEEDS_COMPLETION = Event()  # set once any chain's start has fallen short of the margins


class FisherTables(SweptTables):
    """Draws tables with both margins. A pilot run sets how many sweeps separate two draws."""

    def __init__(self, constraints: Constraints, typical_intensity: Floats) -> None:
        """Set `sweeps` for intensities like `typical_intensity` (origin, destination).

        A large table with few trips in each cell gets one sweep, with no tuning.
        """
        self._space = table_space(constraints)
        self.sweeps = 0
        self._warm_up_share = 0.5
        self._tries_start_alone = False
        cells = int(self._space.free.sum())
        if not cells:
            return
        # The pilot's own stream makes the tuning a function of the problem alone.
        rng = np.random.default_rng(0)
        fitted = _balance_free_cells(self._space, typical_intensity[None])
        self._watch = choose_watch(rng, fitted[0])
        trips = self._space.rows.sum()
        if cells >= _MANY_CELLS and trips <= _MOST_TRIPS * cells:
            self._tries_start_alone = self._most_starts_settle(rng, fitted[0])
        if cells >= _PILOT_CELLS // 10 and trips < FEW_TRIPS * cells:
            self.sweeps = 1  # worms alone renew every trip in one, and a pilot would be slow
        else:
            self._tune_sweeps(rng, _balance_free_cells(self._space, fitted), self._watch, cells)

    def draw_each(self, rng: Generator, intensities: Floats) -> Ints:
        """An independent table for each intensity of a stack: (draw, origin, destination)."""
        return self._space.fixed + self._fresh_tables(rng, intensities, None)

    def draw_many(self, rng: Generator, intensity: Floats, draws: int) -> Ints:
        """Nearly independent tables (draw, origin, destination) from one thinned chain."""
        warm_up = min(draws, 16) * self.sweeps
        tables = self._run(rng, intensity[None], warm_up, self.sweeps, draws)[0]
        tables += self._space.fixed
        return tables

    def _most_starts_settle(self, rng: Generator, fitted: Floats) -> bool:
        """Whether most of a few trial starts at this balanced intensity need no sweep."""
        table = np.zeros(fitted.shape, np.int64)
        settled = [_start_alone(rng, self._space, fitted, table) for _ in range(_PILOT_STARTS)]
        return 2 * sum(settled) > len(settled)

    def _tune_sweeps(self, rng: Generator, fitted: Floats, watch: Watch, cells: int) -> None:
        """Set the sweeps and the warm-up from a pilot chain. `fitted` is a stack of one."""
        starts = watch.sums.indptr.astype(np.int64)
        places = watch.sums.indices.astype(np.int64)
        with_worms = True

        def pilot(length: int) -> Ints:
            """The watched sums (sweep, sum) along a fresh chain."""
            nonlocal with_worms
            readings = np.zeros((1, length, watch.sums.shape[0]), np.int64)
            with_worms = run_table_chains(rng, self._space, fitted, 4, 1, starts, places, readings)
            return readings[0]

        length = int(np.clip(_PILOT_CELLS // cells, *_PILOT_SWEEPS))
        self.sweeps, self.pilot_settled = sweeps_to_forget(rng, pilot, watch, length)
        self.sweeps += _FEWEST_CELL_VISITS // cells
        if not with_worms:
            self._warm_up_share = max(self._warm_up_share, _SPREADING_SWEEPS / self.sweeps)

    def _balanced(self, intensities: Floats) -> Floats:
        """Each intensity of a stack on the free cells, balanced to their margins."""
        return _balance_free_cells(self._space, intensities)

    def _fresh_tables(self, rng: Generator, intensities: Floats, sweeps: int | None) -> Ints:
        """The free cells of a table for each intensity, after a fresh start and so many `sweeps`.

        None stands for the tuned number, or for no sweep at all where a large table's start
        settles.
        """
        tables = np.zeros(intensities.shape, np.int64)
        needs_sweeps = np.ones(len(intensities), bool)
        if sweeps is None and self._tries_start_alone:
            fitted = _balance_free_cells(self._space, intensities, roughly=True)
            for k, table in enumerate(tables):
                needs_sweeps[k] = not _start_alone(rng, self._space, fitted[k], table)
        if needs_sweeps.any():
            sweeps = self.sweeps if sweeps is None else sweeps
            swept = self._run(rng, intensities[needs_sweeps], self._warm_up(sweeps), sweeps, 1)
            tables[needs_sweeps] = swept[:, 0]
        return tables

    def _with_warm_up(self, sweeps: int) -> int:
        """All the sweeps that a fresh table gets when it is asked for so many."""
        return sweeps + self._warm_up(sweeps)

    def _warm_up(self, sweeps: int) -> int:
        """A fresh table's extra sweeps: its start's error is a bias, where a chain's is not."""
        return math.ceil(self._warm_up_share * sweeps)

    def _run(
        self, rng: Generator, intensities: Floats, warm_up: int, sweeps: int, draws: int
    ) -> Ints:
        """The free cells (intensity, draw, origin, destination) along a chain at each intensity.

        Draws are `sweeps` apart, after `warm_up` sweeps.
        """
        free = self._space.free
        no_sums = np.zeros(0, np.int64)
        tables = np.zeros((len(intensities), draws, free.size), np.int64)
        if free.any():
            fitted = _balance_free_cells(self._space, intensities)
            run_table_chains(rng, self._space, fitted, warm_up, sweeps, no_sums, no_sums, tables)
        return tables.reshape(len(intensities), draws, *free.shape)


def _balance_free_cells(space: TableSpace, intensities: Floats, *, roughly: bool = False) -> Floats:
    """Each intensity of a stack, balanced to the margins of the free cells.

    The results are positive in every free cell, and zero in the others.
    """
    rows = space.rows.astype(float)
    columns = space.columns.astype(float)
    least = _SMALLEST * space.free
    fitted = np.multiply(intensities, space.free, dtype=float, order="C")
    fitted /= fitted.max(2, keepdims=True, initial=1e-300)
    np.maximum(fitted, least, out=fitted)
    factors = np.ones((len(fitted), len(columns)))
    tolerance = (
        ROUGH_BALANCE / np.sqrt(1 + rows.sum()) if roughly else _IMBALANCE / (1 + rows.sum())
    )
    scale_tables(fitted, rows, columns, factors, tolerance)
    return np.maximum(fitted, least, out=fitted)


def run_table_chains(
    rng: Generator,
    space: TableSpace,
    intensities: Floats,
    warm_up: int,
    sweeps: int,
    sum_starts: Ints,
    sum_cells: Ints,
    kept: Ints,
) -> bool:
    """For each balanced intensity, start afresh, warm up, and keep a table every so many `sweeps`.

    `kept` is (intensity, draw, flat cell), and gets the free cells only. If there are sums, laid
    out as the rows of a sparse matrix, it gets those instead. Returns whether worms took part.
    """
    arguments = rng, space, intensities, warm_up, sweeps, sum_starts, sum_cells, kept
    # Few tables ever need completing, so it is compiled only once one does. The draws are the same.
    if not _NEEDS_COMPLETION.is_set():
        rng_state = rng.bit_generator.state
        is_done, any_worms = _run_chains(*arguments, None)
        if is_done:
            return any_worms
        _NEEDS_COMPLETION.set()
        rng.bit_generator.state = rng_state
        kept[:] = 0
    _, any_worms = _run_chains(*arguments, True)
    return any_worms


@kernel
def _run_chains(
    rng: Generator,
    space: TableSpace,
    intensities: Floats,
    warm_up: int,
    sweeps: int,
    sum_starts: Ints,
    sum_cells: Ints,
    kept: Ints,
    may_complete: Literal[True] | None,
) -> tuple[bool, bool]:
    """The compiled body of `run_table_chains`; returns (whether it finished, any worms ran).

    If a start falls short of the margins, it is completed along augmenting paths. With
    `may_complete` None it gives up instead, and Numba leaves that code out.
    """
    _, height, width = intensities.shape
    starts = np.zeros(height + 1, np.int64)
    any_worms = False
    for i in range(height):
        starts[i + 1] = (i + 1) * width
    for chain in range(len(intensities)):
        fitted = intensities[chain]
        tree, steps, moving, with_worms = make_plan(rng, fitted)
        any_worms |= with_worms
        choices = make_alias_tables(moving.ravel(), starts, None)
        table = np.zeros((height, width), np.int64)
        logs = np.empty((height, width))
        if len(steps):
            for i in range(height):
                for j in range(width):
                    logs[i, j] = np.log(fitted[i, j])
        rows, columns = _set_still_trips(rng, space, fitted, moving, table)
        trips = empty_trips(columns)
        worms = np.zeros(height, np.int64)
        is_filled = start_trips(rng, choices, trips, rows) != FAILED
        add_trips(trips, table)
        if not is_filled:
            if may_complete is None:
                return False, any_worms
            complete_table(space, table)
        swept = 0
        for draw in range(kept.shape[1]):
            while swept < warm_up + (draw + 1) * sweeps:
                swept += 1
                if with_worms:
                    trips, rest = _take_trips(rng, fitted, moving, table)
                    if run_worms(rng, choices, trips, swept <= warm_up, rows, worms, warm_up):
                        add_trips(trips, rest)
                        table = rest
                if len(steps):
                    # Overshooting forgets a cell's level sooner, but a narrow start later.
                    overshoot = _OVERSHOOT if swept > warm_up else 0.0
                    step_cycles(rng, tree, steps, fitted, logs, table, overshoot)
            flat = table.ravel()
            out = kept[chain, draw]
            for k in range(len(out)):
                if len(sum_starts) == 0:
                    out[k] = flat[k]
                else:
                    for term in range(sum_starts[k], sum_starts[k + 1]):
                        out[k] += flat[sum_cells[term]]
    return True, any_worms


@kernel
def _start_alone(rng: Generator, space: TableSpace, fitted: Floats, table: Ints) -> bool:
    """Try one start at a balanced intensity; return whether it is a draw that needs no sweep.

    Only then are its trips added to `table`.
    """
    starts = np.zeros(len(fitted) + 1, np.int64)
    for i in range(len(fitted)):
        starts[i + 1] = (i + 1) * fitted.shape[1]
    trips = empty_trips(space.columns)
    steps = start_trips(rng, make_alias_tables(fitted.ravel(), starts, None), trips, space.rows)
    if is_settled(trips, steps):
        add_trips(trips, table)
    return is_settled(trips, steps)


@kernel
def _set_still_trips(
    rng: Generator, space: TableSpace, fitted: Floats, moving: Floats, table: Ints
) -> tuple[Ints, Ints]:
    """Write into `table` the trips that worms do not move: `fitted - moving`, rounded at random.

    Returns the trips that each row and each column still lack.
    """
    rows = space.rows.copy()
    columns = space.columns.copy()
    for i in range(len(rows)):
        for j in range(len(columns)):
            if fitted[i, j] > moving[i, j]:
                count = min(int(fitted[i, j] - moving[i, j] + rng.random()), rows[i], columns[j])
                table[i, j] = count
                rows[i] -= count
                columns[j] -= count
    return rows, columns


@kernel
def _take_trips(rng: Generator, fitted: Floats, moving: Floats, table: Ints) -> tuple[Trips, Ints]:
    """A sample of the table's trips for worms to move, and the table without them.

    Each cell is thinned binomially by `moving / fitted`, so the sample is Poisson at `moving`.
    """
    height, width = table.shape
    rest = np.zeros((height, width), np.int64)
    columns = np.zeros(width, np.int64)
    for i in range(height):
        for j in range(width):
            if fitted[i, j] > moving[i, j]:
                rest[i, j] = table[i, j] - rng.binomial(table[i, j], moving[i, j] / fitted[i, j])
            columns[j] += table[i, j] - rest[i, j]
    trips = empty_trips(columns)
    for i in range(height):
        for j in range(width):
            for _ in range(table[i, j] - rest[i, j]):
                columns[j] -= 1
                trips.origins[trips.starts[j] + columns[j]] = i
    return trips, rest
