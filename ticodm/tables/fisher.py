"""Fisher's non-central hypergeometric law: the Poisson law given both margins."""

import math
from threading import Event
from typing import Literal

import numpy as np
from numpy.random import Generator

from ticodm.problem.constraints import Constraints
from ticodm.support.arrays import Floats, Ints
from ticodm.support.compiled import kernel
from ticodm.tables.balancing import scale_tables
from ticodm.tables.mixing import (
    SweptTables,
    choose_watch,
    sweeps_to_forget,
)
from ticodm.tables.space import TableSpace, complete_table, table_space
from ticodm.tables.tree import FEW_TRIPS, make_plan, step_cycles
from ticodm.tables.worms import (
    FAILED,
    Trips,
    add_trips,
    empty_trips,
    is_settled,
    make_choices,
    run_worms,
    start_trips,
)

# A chain of tables with both margins: its start, and sweeps that each renew most of the table.

_SMALLEST = 1e-100  # keeps odds ratios finite; no trip is ever drawn at such a mean
_OVERSHOOT = 0.6
_IMBALANCE = 0.05  # trips in all; the fit only guides the moves, and its odds ratios are exact
ROUGH_BALANCE = 0.3  # Poisson errors of the total: a start of many trips mends far more than that
_NEEDS_COMPLETION = Event()


def fit_free_cells(space: TableSpace, intensities: Floats, *, roughly: bool = False) -> Floats:
    """Each intensity of a stack on the free cells, balanced to their margins."""
    rows, columns = space.rows.astype(float), space.columns.astype(float)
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


def run_chain(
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
        before = rng.bit_generator.state
        is_done, any_worms = _run_chain(*arguments, None)
        if is_done:
            return any_worms
        _NEEDS_COMPLETION.set()
        rng.bit_generator.state, kept[:] = before, 0
    return _run_chain(*arguments, True)[1]


@kernel
def _run_chain(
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
    _, height, width = intensities.shape
    starts, any_worms = np.zeros(height + 1, np.int64), False
    for i in range(height):
        starts[i + 1] = (i + 1) * width
    for chain in range(len(intensities)):
        fitted = intensities[chain]
        tree, steps, moving, with_worms = make_plan(rng, fitted)
        any_worms |= with_worms
        choices = make_choices(moving.ravel(), starts, None)
        table, logs = np.zeros((height, width), np.int64), np.empty((height, width))
        if len(steps):
            for i in range(height):
                for j in range(width):
                    logs[i, j] = np.log(fitted[i, j])
        rows, columns = _set_still_trips(rng, space, fitted, moving, table)
        trips, worms = empty_trips(columns), np.zeros(height, np.int64)
        filled = start_trips(rng, choices, trips, rows) != FAILED
        add_trips(trips, table)
        if not filled:
            if may_complete is None:
                return False, any_worms
            complete_table(space, table)
        done = 0
        for draw in range(kept.shape[1]):
            while done < warm_up + (draw + 1) * sweeps:
                done += 1
                if with_worms:
                    trips, rest = _take_trips(rng, fitted, moving, table)
                    if run_worms(rng, choices, trips, done <= warm_up, rows, worms, warm_up):
                        add_trips(trips, rest)
                        table = rest
                if len(steps):
                    # Overshooting forgets a cell's level sooner, but a narrow start later.
                    overshoot = _OVERSHOOT if done > warm_up else 0.0
                    step_cycles(rng, tree, steps, fitted, logs, table, overshoot)
            flat, out = table.ravel(), kept[chain, draw]
            for k in range(len(out)):
                if len(sum_starts) == 0:
                    out[k] = flat[k]
                else:
                    for term in range(sum_starts[k], sum_starts[k + 1]):
                        out[k] += flat[sum_cells[term]]
    return True, any_worms


@kernel
def start_alone(rng: Generator, space: TableSpace, fitted: Floats, table: Ints) -> bool:
    """Add a start to an empty table, and return True, if it is one that needs no sweep."""
    starts = np.zeros(len(fitted) + 1, np.int64)
    for i in range(len(fitted)):
        starts[i + 1] = (i + 1) * fitted.shape[1]
    trips = empty_trips(space.columns)
    steps = start_trips(rng, make_choices(fitted.ravel(), starts, None), trips, space.rows)
    if is_settled(trips, steps):
        add_trips(trips, table)
    return is_settled(trips, steps)


@kernel
def _set_still_trips(
    rng: Generator, space: TableSpace, fitted: Floats, moving: Floats, table: Ints
) -> tuple[Ints, Ints]:
    """Round the part of the mean that worms do not move, and return what the margins still lack."""
    rows, columns = space.rows.copy(), space.columns.copy()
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
    """A sample of the trips for worms to move, and the table without them."""
    height, width = table.shape
    rest, columns = np.zeros((height, width), np.int64), np.zeros(width, np.int64)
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


# Fisher's non-central hypergeometric law: the Poisson law given both margins.

_PILOT_CELLS, _PILOT_SWEEPS = 1_000_000, (32, 512)
_FEWEST_CELL_VISITS = 200
# A start alone costs a step for each trip, so with more than this in a cell, cycles are as quick.
_MANY_CELLS, _MOST_TRIPS, _PILOT_STARTS = 10_000, 100, 5
_SPREADING_SWEEPS = 7  # large cells start at their means, and cycle steps need these to spread them


class FisherTables(SweptTables):
    """Draws tables with both margins. A pilot run sets how many sweeps separate two draws."""

    def __init__(self, constraints: Constraints, typical_intensity: Floats) -> None:
        self._space = table_space(constraints)
        self.sweeps, self._warm_up_share = 0, 0.5
        self._tries_start_alone = False
        if not (cells := int(self._space.free.sum())):
            return
        # The pilot's own stream makes the tuning a function of the problem alone.
        rng = np.random.default_rng(0)
        fitted = fit_free_cells(self._space, typical_intensity[None])
        self._watch = watch = choose_watch(rng, fitted[0])
        if cells >= _MANY_CELLS and self._space.rows.sum() <= _MOST_TRIPS * cells:
            table = np.zeros(fitted.shape[1:], np.int64)
            tries = [start_alone(rng, self._space, fitted[0], table) for _ in range(_PILOT_STARTS)]
            self._tries_start_alone = 2 * sum(tries) > len(tries)
        if cells >= _PILOT_CELLS // 10 and self._space.rows.sum() < FEW_TRIPS * cells:
            self.sweeps = 1  # worms alone renew every trip in one, and a pilot would be slow
            return
        sums, with_worms = watch.sums, True
        fitted = fit_free_cells(self._space, fitted)

        def pilot(length: int) -> Ints:
            nonlocal with_worms
            readings = np.zeros((1, length, sums.shape[0]), np.int64)
            starts, places = (part.astype(np.int64) for part in (sums.indptr, sums.indices))
            with_worms = run_chain(rng, self._space, fitted, 4, 1, starts, places, readings)
            return readings[0]

        length = int(np.clip(_PILOT_CELLS // cells, *_PILOT_SWEEPS))
        self.sweeps, self.pilot_settled = sweeps_to_forget(rng, pilot, watch, length)
        # Small tables are cheap, so they get more sweeps than they need.
        self.sweeps += _FEWEST_CELL_VISITS // cells
        if not with_worms:
            self._warm_up_share = max(self._warm_up_share, _SPREADING_SWEEPS / self.sweeps)

    def draw_each(self, rng: Generator, intensities: Floats) -> Ints:
        """An independent table for each intensity, from a start that is already close in law."""
        return self._space.fixed + self._fresh(rng, intensities, None)

    def draw_many(self, rng: Generator, intensity: Floats, draws: int) -> Ints:
        """Nearly independent tables from one thinned chain."""
        warm_up = min(draws, 16) * self.sweeps
        tables = self._run(rng, intensity[None], warm_up, self.sweeps, draws)[0]
        tables += self._space.fixed
        return tables

    def _means(self, intensities: Floats) -> Floats:
        return fit_free_cells(self._space, intensities)

    def _fresh(self, rng: Generator, intensities: Floats, sweeps: int | None) -> Ints:
        tables, needs_sweeps = (
            np.zeros(intensities.shape, np.int64),
            np.ones(len(intensities), bool),
        )
        if sweeps is None and self._tries_start_alone:
            fitted = fit_free_cells(self._space, intensities, roughly=True)
            for k, table in enumerate(tables):
                needs_sweeps[k] = not start_alone(rng, self._space, fitted[k], table)
        if needs_sweeps.any():
            sweeps = self.sweeps if sweeps is None else sweeps
            swept = self._run(rng, intensities[needs_sweeps], self._warm_up(sweeps), sweeps, 1)
            tables[needs_sweeps] = swept[:, 0]
        return tables

    def _with_warm_up(self, sweeps: int) -> int:
        return sweeps + self._warm_up(sweeps)

    def _warm_up(self, sweeps: int) -> int:
        """More sweeps for a fresh table: its start's error is a bias, where a chain's is not."""
        return math.ceil(self._warm_up_share * sweeps)

    def _run(
        self, rng: Generator, intensities: Floats, warm_up: int, sweeps: int, kept: int
    ) -> Ints:
        free, whole = self._space.free, np.zeros(0, np.int64)
        tables = np.zeros((len(intensities), kept, free.size), np.int64)
        if free.any():
            fitted = fit_free_cells(self._space, intensities)
            run_chain(rng, self._space, fitted, warm_up, sweeps, whole, whole, tables)
        return tables.reshape(len(intensities), kept, *free.shape)
