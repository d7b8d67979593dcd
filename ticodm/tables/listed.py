"""Tables from an intensity on a `PairList`: the work follows the trips, and not the cells."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.random import Generator

from ticodm.errors import InputError
from ticodm.support.arrays import Floats, Indices, Ints
from ticodm.tables.choices import Choices, Members, choose, make_choices
from ticodm.tables.fitting import scale_cells
from ticodm.tables.mixing import LONGER, TableCheck, compare_tables, pairs_to_check
from ticodm.tables.mixing_statistics import watch_entries
from ticodm.tables.pair_list import PairList
from ticodm.tables.worms import FILL, LEARN, REPEAT, add_trips, empty_trips, run_worms

_TOLERANCE = 1e-6  # the fit only guides the worms
_EXACT_ROUNDS = 2
_FACTOR_RANGE = 1e15


class ListedTables:
    """Independent tables with both margins, row sums, a total or none. Threads may share it."""

    # One sweep of worms renews every trip, whatever the table, so no pilot is needed.
    sweeps = 2

    def __init__(
        self, pairs: PairList, rows: Ints | None, columns: Ints | None, total: int | None
    ) -> None:
        self._pairs, self._rows, self._columns, self._total = pairs, rows, columns, total

    def draw(self, rng: Generator, intensity: Floats, factors: Floats) -> Indices:
        """A table at the entries' `intensity`, times a factor for each column."""
        if self._columns is not None:
            return self._with_both_margins(rng, self._fit(intensity)[0], self.sweeps)
        choices, weights = self._choices(intensity, factors)
        rows, means = self._rows, self._pairs.row_sums(weights)
        if rows is None and self._total is None:
            rows = rng.poisson(means)
        elif rows is None:
            rows = np.zeros(len(means), np.int64)
            rows[means > 0] = rng.multinomial(self._total or 0, means[means > 0] / means.sum())
        table = np.zeros(self._pairs.shape, np.int32)
        for row in np.flatnonzero(rows).tolist():
            chosen = np.empty(rows[row], np.int32)
            choose(rng, choices, row, np.empty(len(chosen), np.int64), chosen)
            table[row] = np.bincount(chosen, minlength=table.shape[1])
        return table

    def check(
        self, rng: Generator, intensity: Callable[[], Floats], draws: int
    ) -> TableCheck | None:
        """Test a run of so many draws, given a source of its intensities. Exact draws need none."""
        if self._columns is None:
            return None
        pairs, longer = pairs_to_check(draws, len(self._pairs.rows)), LONGER * max(self.sweeps, 1)

        def batches() -> Iterator[tuple[Ints, Ints, Floats]]:
            for _ in range(pairs):
                choices, means = self._fit(intensity())
                usual, swept = (
                    self._pairs.count(self._with_both_margins(rng, choices, sweeps))
                    for sweeps in (self.sweeps, longer)
                )
                yield usual[None], swept[None], means[None]

        found = compare_tables(batches(), watch_entries(self._pairs), pairs)
        return TableCheck(self.sweeps, longer, pairs, *found, pilot_settled=None)

    def _fit(self, intensity: Floats) -> tuple[Choices, Floats]:
        """Balance with each group in the column that stands for it, then mend what that leaves."""
        assert self._rows is not None and self._columns is not None
        pairs, rows, columns = self._pairs, self._rows.astype(float), self._columns.astype(float)
        factors = np.ones(len(columns))
        cells = intensity.copy()
        scale_cells(cells, pairs.starts, pairs.columns, rows, columns, factors, _TOLERANCE)

        def row_factors(weights: Floats) -> Floats:
            return np.asarray((rows / np.maximum(pairs.row_sums(weights), 1e-300))[pairs.rows])

        for _ in range(_EXACT_ROUNDS):
            factors = _in_range(factors)
            reach = pairs.column_sums(
                intensity * row_factors(pairs.with_factors(intensity, factors))
            )
            factors = np.divide(columns, reach, out=factors, where=reach > 0)
        choices, weights = self._choices(intensity, _in_range(factors))
        return choices, weights * row_factors(weights)

    def _choices(self, intensity: Floats, factors: Floats) -> tuple[Choices, Floats]:
        pairs = self._pairs
        weights = pairs.with_factors(intensity, factors)
        listed = make_choices(weights, pairs.starts, pairs.places)
        of_members = factors[pairs.members].astype(np.float32)
        return listed._replace(members=Members(pairs.members, pairs.shares, of_members)), weights

    def _with_both_margins(self, rng: Generator, choices: Choices, sweeps: int) -> Indices:
        assert self._rows is not None and self._columns is not None
        trips, worms = empty_trips(self._columns), np.zeros(len(self._rows), np.int64)
        if not run_worms(rng, choices, trips, FILL, self._rows, worms, 1):
            raise InputError(
                "The pairs with a route and the known cells leave these totals almost no table to "
                "choose from. Allow more pairs, or reconstruct fewer zones at a time."
            )
        for sweep in range(sweeps):
            moved = trips._replace(origins=trips.origins.copy())
            if run_worms(rng, choices, moved, REPEAT if sweep else LEARN, self._rows, worms, 1):
                trips = moved
        table = np.zeros(self._pairs.shape, np.int32)
        add_trips(trips, table)
        return table


def _in_range(factors: Floats) -> Floats:
    """Factors that single precision can hold. Any factors give the same law."""
    return np.asarray(np.clip(factors / np.median(factors), 1 / _FACTOR_RANGE, _FACTOR_RANGE))
