"""The default model on a table as large as a country's: the field is drawn on a `PairList`.

A group of far pairs takes the departure of the pair that stands for it, without that pair's own
noise, which is small beside the Poisson scatter of a cell that expects less than one trip.
"""

import numpy as np
from numpy.random import Generator
from scipy.sparse import csr_array

from ticodm.models.overdispersed.field.gaussian import LARGEST_NOISE, draw_scales
from ticodm.models.overdispersed.inference.evidence import scaled
from ticodm.models.overdispersed.prior.expectation import LEVEL_ERROR, ExpectedTable
from ticodm.models.overdispersed.prior.separation import Feature
from ticodm.models.sampler import Arrays
from ticodm.problem.constraints import BOTH_MARGINS, COLUMNS, LARGE_CELLS, TOTAL, SummedAxes
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats, Indices, Ints
from ticodm.support.compiled import vector_kernel
from ticodm.support.memory import require_memory
from ticodm.tables.listed import ListedTables
from ticodm.tables.mixing import TableCheck
from ticodm.tables.pair_list import PairList, list_pairs

_FEW_KNOWN_CELLS = 10_000
_MOST_TRIPS_PER_CELL = 4
_DENSE_BYTES_PER_CELL = 200
_PAIRS_AT_ONCE = 2**18
_CENTRING_ROUNDS = 30
_PILOT_ENTRIES, _PILOT_DRAWS = 2**21, (16, 256)


def suits_pair_list(problem: Problem) -> bool:
    """Whether to use `LargeTables`. A large table that cannot must fit in memory whole."""
    cells = problem.shape[0] * problem.shape[1]
    if cells <= LARGE_CELLS:
        return False
    obstacles = {
        "observations": bool(problem.observations),
        "coarse flows": problem.constraints.blocks is not None,
        "an open area": problem.surroundings is not None,
        f"over {_FEW_KNOWN_CELLS:,} known cells": problem.known_cells.sum() > _FEW_KNOWN_CELLS,
        "destination totals alone": problem.constraints.summed_axes == (COLUMNS,),
        f"over {_MOST_TRIPS_PER_CELL} trips a cell": problem.trips > _MOST_TRIPS_PER_CELL * cells,
    }
    if found := [name for name, applies in obstacles.items() if applies]:
        require_memory(
            _DENSE_BYTES_PER_CELL * cells,
            f"With {' and '.join(found)}, all {cells:,} cells are modelled one by one, and they",
            "Do without that, use larger zones, or report on part of the map with --area.",
        )
    return not found


class LargeTables:
    """Independent draws of the table. Known cells are held, but teach the field nothing."""

    def __init__(self, problem: Problem, expected: ExpectedTable, widening: float) -> None:
        given, self._shape = problem.constraints, problem.shape
        self._window = window = np.ix_(expected.rows, expected.columns)
        self._known = i, j = np.nonzero(given.known > 0)
        self._counts = counts = given.known[i, j]

        def left(totals: Ints | None, zones: Ints, kept: Ints) -> Ints | None:
            if totals is None:
                return None
            return (totals - np.bincount(zones, counts, len(totals)).astype(np.int64))[kept]

        rows = left(given.origin_totals, i, expected.rows)
        columns = left(given.destination_totals, j, expected.columns)
        free = given.free[window]
        if rows is not None:
            free[rows == 0] = False
        if columns is not None:
            free[:, columns == 0] = False
        # The set-up's own stream makes it a function of the problem alone.
        rng, law = np.random.default_rng(0), expected.field_law(widening)
        pairs = list_pairs(rng, expected.table, free, law.destination_factor)
        total = None if given.total is None else given.total - int(counts.sum())
        self._tables = ListedTables(pairs, rows, columns, total)
        self._pairs, self._level_error = pairs, LEVEL_ERROR if total is None else 0.0

        self._term_sizes, self._bound, self._spreads = law.term_sizes, law.bound, law.spreads
        self._errors, self._smooth_parts = (
            (law.origin_errors, law.destination_errors),
            law.smooth_parts,
        )
        self._factors = law.origin_factor, law.destination_factor
        self._terms = np.empty((len(law.term_sizes), len(pairs.rows)), np.float32)
        self._cell, self._smooth = np.empty((2, len(pairs.rows)), np.float32)
        for start in range(0, len(pairs.rows), _PAIRS_AT_ONCE):
            part = slice(start, start + _PAIRS_AT_ONCE)
            some = pairs.rows[part].astype(np.int64), pairs.columns[part].astype(np.int64)
            self._terms[:, part] = law.terms(some)
            self._cell[part], self._smooth[part] = law.noise_sizes(some)
        self._cell[pairs.grouped] = 0
        for term in self._terms:
            term[:] = _centre(pairs, term, BOTH_MARGINS, _CENTRING_ROUNDS)
        self._median = pairs.expected * np.exp(-self._variance(rng, given.summed_axes) / 2)
        self.notes = [*expected.notes, _note(pairs)]
        self.notes += [_KNOWN_NOTE] if problem.known_cells.any() else []

    def advance(self, rng: Generator, draws: int) -> Arrays:
        """The next draws of the table, the coefficients and the scales."""
        scales, drawn = draw_scales(rng, self._spreads, draws), []
        tables = np.zeros((draws, *self._shape), np.int32)
        for table, each in zip(tables, scales, strict=True):
            intensity, factors, coefficients = self._intensity(rng, each)
            free = self._tables.draw(rng, intensity, factors)
            table[... if free.shape == self._shape else self._window] = free
            table[self._known] = self._counts
            drawn.append(coefficients)
        return {"table": tables, "coefficient": np.stack(drawn), "scale": scales}

    def check_tables(self, rng: Generator, draws: int) -> TableCheck | None:
        """Compare tables as they are drawn with tables swept for longer."""

        def intensity() -> Floats:
            return self._intensity(rng, draw_scales(rng, self._spreads, 1)[0])[0]

        return self._tables.check(rng, intensity, draws)

    def _intensity(self, rng: Generator, scales: Floats) -> tuple[Floats, Floats, Floats]:
        """That of each entry, a further factor for each column, and the coefficients."""
        of_terms, of_cells, of_smooth, of_sizes = scales
        coefficients = self._bound.apply(rng.normal(0, of_terms * self._term_sizes))
        departure = self._noise(rng, of_cells, of_smooth)
        departure += coefficients.astype(np.float32) @ self._terms
        of_rows, of_columns = (rng.normal(0, of_sizes * errors) for errors in self._errors)
        departure += (of_rows + rng.normal(0, of_terms * self._level_error))[self._pairs.rows]
        return scaled(self._median, departure), np.exp(of_columns), coefficients

    def _noise(self, rng: Generator, of_cells: float, of_smooth: float) -> Floats:
        """As in `Field.draw`, whose smooth part is here one product of two thin matrices."""
        (starts, ends), (first, second, both) = self._factors, self._smooth_parts
        inner = first * rng.standard_normal((len(ends), starts.shape[1]))
        inner += both * ends @ rng.standard_normal((ends.shape[1], starts.shape[1]))
        outer = second * rng.standard_normal((len(starts), ends.shape[1]))
        left, right = (
            np.hstack(side, dtype=np.float32) for side in ((starts, outer), (inner, ends))
        )
        smooth = _products(left, right, self._pairs.rows, self._pairs.columns)
        cell = rng.standard_normal(len(smooth), np.float32)
        return np.asarray(of_smooth * (self._smooth * smooth) + of_cells * (self._cell * cell))

    def _variance(self, rng: Generator, summed: SummedAxes) -> Floats:
        """As `centred_variance`: half of it is the gap between the log mean and the log median."""
        count = int(np.clip(_PILOT_ENTRIES // max(len(self._cell), 1), *_PILOT_DRAWS))
        bounded = self._bound.apply(rng.normal(0, self._term_sizes, (4096, len(self._terms))))
        variance = np.einsum("tk,tk->k", np.cov(bounded.T) @ self._terms, self._terms)
        for _ in range(count):
            variance += _centre(self._pairs, self._noise(rng, 1, 1), summed, 3) ** 2 / count
        variance = np.minimum(variance, LARGEST_NOISE**2)
        if self._level_error:
            variance += self._errors[0][self._pairs.rows] ** 2 + self._level_error**2
            variance += self._errors[1][self._pairs.columns] ** 2
        return np.asarray(variance)


_KNOWN_NOTE = (
    "At this size the known cells are met exactly, but the model does not learn from them about "
    "the other cells."
)


def _note(pairs: PairList) -> str:
    share = pairs.expected[pairs.grouped].sum() / max(pairs.expected.sum(), 1e-300)
    return (
        f"The table is large, so the model treats {len(pairs.rows) - len(pairs.grouped):,} pairs "
        f"one by one. The others expect less than one trip each and {share:.1%} of all trips; they "
        "rise and fall in groups of neighbouring destinations, and any of them can have trips."
    )


def _centre(pairs: PairList, values: Floats | Feature, summed: SummedAxes, rounds: int) -> Floats:
    """What the fixed sums leave of the entries' values, as `Effects.centre`, by backfitting."""
    weighted = pairs.expected * values
    if not summed or TOTAL in summed:
        return np.asarray(
            values - bool(summed) * weighted.sum() / max(pairs.expected.sum(), 1e-300)
        )
    weights = csr_array((pairs.expected, pairs.columns, pairs.starts), pairs.shape)
    sent, received = (np.maximum(weights.sum(axis), 1e-300) for axis in (1, 0))
    by_row, by_column = (
        pairs.row_sums(weighted),
        np.bincount(pairs.columns, weighted, len(received)),
    )
    rows, columns = by_row / sent, np.zeros(len(received))
    for _ in range(rounds if summed == BOTH_MARGINS else 0):
        columns = (by_column - rows @ weights) / received
        rows = (by_row - weights @ columns) / sent
    return np.asarray(values - rows[pairs.rows] - columns[pairs.columns])


@vector_kernel
def _products(left: Feature, right: Feature, rows: Indices, columns: Indices) -> Feature:
    """Some cells of `left @ right.T`."""
    found = np.empty(len(rows), np.float32)
    for entry in range(len(rows)):
        i, j, total = rows[entry], columns[entry], np.float32(0)
        for k in range(left.shape[1]):
            total += left[i, k] * right[j, k]
        found[entry] = total
    return found
