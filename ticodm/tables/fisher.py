"""Fisher's non-central hypergeometric law: the Poisson law given both margins."""

import math

import numpy as np
from numpy.random import Generator

from ticodm.arrays import Floats, Ints
from ticodm.compiled import kernel
from ticodm.diagnostics import rhat_and_ess
from ticodm.problem.constraints import Constraints
from ticodm.tables.fitting import balance
from ticodm.tables.space import TableSpace, table_space
from ticodm.tables.start import start_table
from ticodm.tables.sweep import choose_partners, sweep

_SMALLEST = 1e-100  # keeps odds ratios finite; no trip is ever drawn at such a mean
_TOLERANCE = 1e-4  # the fit only guides the moves: its odds ratios are exact regardless
_WATCHED_CELLS = 256
_LONGEST_PILOT = 2**14
_FEWEST_CELL_VISITS = 200


class FisherTables:
    """Draws tables with both margins. A pilot run sets how many sweeps separate two draws."""

    def __init__(self, constraints: Constraints, typical_intensity: Floats) -> None:
        # The pilot's own stream makes the tuning a function of the problem alone.
        rng = np.random.default_rng(0)
        self._space = table_space(constraints)
        fitted = self._fit(typical_intensity)
        self._partners = choose_partners(rng, self._space, fitted)
        self.sweeps = self._sweeps_to_forget(rng, fitted) if self._space.free.any() else 0

    def draw(self, rng: Generator, intensity: Floats) -> Ints:
        """One table, independent of all others, from a start that is already close in law."""
        fitted = self._fit(intensity)
        return self._space.fixed + self._settled_table(rng, fitted, self.sweeps)

    def draw_many(self, rng: Generator, intensity: Floats, draws: int) -> Ints:
        """Nearly independent tables from one thinned chain."""
        fitted = self._fit(intensity)
        table = self._settled_table(rng, fitted, 3 * self.sweeps)
        cells = np.arange(table.size)
        tables = _record(rng, self._space, fitted, self._partners, table, cells, draws, self.sweeps)
        tables += self._space.fixed.reshape(-1)
        return tables.reshape(draws, *table.shape)

    def _fit(self, intensity: Floats) -> Floats:
        space = self._space
        seed = np.where(space.free, intensity, 0.0)
        seed /= np.maximum(seed.max(1, keepdims=True), np.finfo(float).tiny)
        np.maximum(seed, _SMALLEST, out=seed, where=space.free)
        rows, columns = space.rows.astype(float), space.columns.astype(float)
        fitted = balance(seed, rows, columns, np.ones(len(columns)), _TOLERANCE)
        return np.maximum(fitted, _SMALLEST, out=fitted, where=space.free)

    def _settled_table(self, rng: Generator, fitted: Floats, sweeps: int) -> Ints:
        table = start_table(rng, self._space, fitted)
        sweep(rng, self._space, fitted, self._partners, table, sweeps)
        return table

    def _sweeps_to_forget(self, rng: Generator, fitted: Floats) -> int:
        """Enough sweeps to bring the autocorrelation of 19 cells in 20 under about 0.05."""
        space = self._space
        free = np.flatnonzero(space.free)
        # Half as cells fall and half as trips do, because the large cells are the slow ones.
        trips = fitted.ravel()[free]
        chances = 0.5 / len(free) + 0.5 * trips / trips.sum()
        cells = np.unique(rng.choice(free, _WATCHED_CELLS, p=chances))
        table = self._settled_table(rng, fitted, 10)
        # Small tables are cheap, so they get a longer pilot and more sweeps than they need.
        length = max(128, min(1024, 1_000_000 // len(free)))
        trace = np.empty((0, len(cells)), np.int64)
        while True:
            more = _record(rng, space, fitted, self._partners, table, cells, length - len(trace), 1)
            trace = np.concatenate([trace, more])
            _, ess = rhat_and_ess(np.hstack([trace, np.abs(trace - trace.mean(0))])[None])
            times = length / ess[np.isfinite(ess)]
            slow = float(np.quantile(times, 0.95)) if len(times) else 1.0
            if length >= min(25 * slow, _LONGEST_PILOT):
                # Autocorrelation falls as exp(-2 lag / time).
                return math.ceil(1.5 * slow) + _FEWEST_CELL_VISITS // len(free)
            length *= 2


@kernel
def _record(
    rng: Generator,
    space: TableSpace,
    fitted: Floats,
    partners: Ints,
    table: Ints,
    cells: Ints,
    draws: int,
    sweeps: int,
) -> Ints:
    counts, flat = np.empty((draws, len(cells)), np.int64), table.reshape(-1)
    for draw in range(draws):
        sweep(rng, space, fitted, partners, table, sweeps)
        for k in range(len(cells)):
            counts[draw, k] = flat[cells[k]]
    return counts
