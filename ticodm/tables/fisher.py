"""Fisher's non-central hypergeometric law: the Poisson law given both margins."""

import math

import numpy as np
from numpy.random import Generator

from ticodm.problem.constraints import Constraints
from ticodm.support.arrays import Floats, Ints
from ticodm.tables.mixing import (
    SweptTables,
    sweeps_to_forget,
)
from ticodm.tables.mixing_statistics import choose_watch
from ticodm.tables.plan import FEW_TRIPS
from ticodm.tables.space import table_space
from ticodm.tables.sweep import fit_free_cells, run_chain, start_alone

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
