"""Tables from an intensity on a `PairList`: the work follows the trips, and not the cells.

Each trip draws its destination from its row's alias table. With both margins, worm moves then give
the table Fisher's noncentral hypergeometric law.
"""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from ticodm.errors import InputError
from ticodm.problem.constraints import ROWS, Constraints
from ticodm.support.arrays import Floats, Indices, Ints
from ticodm.tables.balancing import balance, both_margins
from ticodm.tables.fisher import ROUGH_BALANCE
from ticodm.tables.mixing import SweptTables, TableCheck, watch_entries
from ticodm.tables.pair_list import EntryValues, PairList, PairWindow
from ticodm.tables.worms import (
    FAILED,
    AliasTables,
    GroupMembers,
    add_trips,
    choose_columns,
    empty_trips,
    is_settled,
    make_alias_tables,
    run_worms,
    start_trips,
)

_EXACT_ROUNDS = 2  # Furness rounds in which each group's trips are spread over its own columns
_FACTOR_RANGE = 1e15  # of a column's factor, either way from the median


class WindowTables:
    """Whole tables, known cells included, whose free trips are drawn by `ListedTables`."""

    def __init__(self, constraints: Constraints, window: PairWindow) -> None:
        """Take the known cells off the totals. `window` places a `PairList` in the whole table."""
        pairs = window.pairs
        assert isinstance(pairs, PairList)
        self._window = window
        self._is_free = pairs.pick(constraints.free[np.ix_(window.rows, window.columns)])
        self._known_rows, self._known_columns = np.nonzero(constraints.known > 0)
        self._known_trips = constraints.known[self._known_rows, self._known_columns]
        rows = self._free_totals(constraints.origin_totals, self._known_rows, window.rows)
        columns = self._free_totals(
            constraints.destination_totals, self._known_columns, window.columns
        )
        total = constraints.total
        if total is not None:
            total -= int(self._known_trips.sum())
        self._free_tables = ListedTables(pairs, rows, columns, total)

    def draw_each(self, rng: Generator, intensities: Floats) -> Ints:
        """A table (draw, origin, destination) for each intensity (draw, 1, entry).

        The tables are of 32-bit integers, as they may be very large.
        """
        drawn = [self._free_tables.draw(rng, means * self._is_free) for means in intensities]
        stack: EntryValues = (
            np.stack(drawn) if len(drawn) > 1 else drawn[0][None]
        )  # one needs no copy
        tables = self._window.place(stack)
        tables[:, self._known_rows, self._known_columns] = self._known_trips
        return tables

    def check(
        self, rng: Generator, intensities: Callable[[int], Floats], draws: int
    ) -> TableCheck | None:
        """Test that the free trips have mixed, as `SweptTables.check` does."""
        return self._free_tables.check(rng, lambda count: intensities(count) * self._is_free, draws)

    def _free_totals(self, totals: Ints | None, known_zones: Ints, kept: Ints) -> Ints | None:
        """A margin less its known trips, for the `kept` zones. Each known cell has its zone."""
        if totals is None:
            return None
        known = np.bincount(known_zones, self._known_trips, len(totals)).astype(np.int64)
        return (totals - known)[kept]


class ListedTables(SweptTables):
    """Independent tables with both margins, row sums, a total or none. Threads may share it.

    The sums are those of the free trips, over the list's own rows and columns.
    """

    # One sweep of worms renews every trip, whatever the table, so no pilot is needed.
    sweeps = 2

    def __init__(
        self, pairs: PairList, rows: Ints | None, columns: Ints | None, total: int | None
    ) -> None:
        """`rows`, `columns` and `total` are the sums to meet, each None if it is not fixed."""
        self._pairs = pairs
        self._rows = rows
        self._columns = columns
        self._total = total
        self._watch = None if columns is None else watch_entries(pairs)

    def draw(self, rng: Generator, intensity: Floats, sweeps: int | None = None) -> Indices:
        """A table (origin, destination) at the `intensity` (1, entry) of the list's entries.

        With both margins and no `sweeps` given, it is swept only if its start has not settled.
        """
        if self._columns is not None:
            choices, _ = self._balanced_choices(intensity[0])
            return self._with_both_margins(rng, choices, sweeps)
        choices, weights = self._choices(intensity[0], np.ones(self._pairs.shape[1]))
        rows = self._rows
        means = self._row_sums(weights)
        if rows is None and self._total is None:
            rows = rng.poisson(means)
        elif rows is None:
            rows = np.zeros(len(means), np.int64)
            rows[means > 0] = rng.multinomial(self._total or 0, means[means > 0] / means.sum())
        table = np.zeros(self._pairs.shape, np.int32)
        for row in np.flatnonzero(rows).tolist():
            chosen = np.empty(rows[row], np.int32)
            choose_columns(rng, choices, row, np.empty(len(chosen), np.int64), chosen)
            table[row] = np.bincount(chosen, minlength=table.shape[1])
        return table

    def _balanced(self, intensities: Floats) -> Floats:
        """Each intensity (draw, 1, entry) balanced to both margins, as (draw, entry)."""
        return np.stack([self._balanced_choices(means[0])[1] for means in intensities])

    def _fresh_tables(self, rng: Generator, intensities: Floats, sweeps: int | None) -> Ints:
        """The trips (draw, 1, entry) of a fresh table at each intensity."""
        entries = [self._pairs.gather(self.draw(rng, means, sweeps)) for means in intensities]
        return np.stack(entries, dtype=np.int64)

    def _row_sums(self, weights: Floats) -> Floats:
        """The sum of each row's entries, from flat `weights`."""
        return self._pairs.sums(weights[None], ROWS).ravel()

    def _balanced_choices(self, intensity: Floats) -> tuple[AliasTables, Floats]:
        """The alias tables of a flat intensity balanced to both margins, and its balanced means.

        It is balanced with each group in the column that stands for it. A few exact Furness rounds
        then mend what that leaves.
        """
        assert self._rows is not None and self._columns is not None
        pairs = self._pairs
        rows = self._rows.astype(float)
        columns = self._columns.astype(float)
        factors = np.ones(len(columns))
        tolerance = ROUGH_BALANCE / np.sqrt(1 + rows.sum())
        # The column sums to aim at while each group counts in the one column that stands for it.
        standing = np.maximum(columns + pairs.misplaced[0], 0.5 * columns) * (columns > 0)
        standing *= rows.sum() / max(standing.sum(), 1e-300)
        sums = both_margins(rows, standing)
        balance(intensity[None], sums, pairs=pairs, column_factors=factors, tolerance=tolerance)

        def row_factors(weights: Floats) -> Floats:
            """For each entry, the factor that brings its row of `weights` to the row's total."""
            return np.asarray((rows / np.maximum(self._row_sums(weights), 1e-300))[pairs.rows])

        for _ in range(_EXACT_ROUNDS):
            factors = _clip_factors(factors)
            by_row = row_factors(pairs.with_factors(intensity, factors))
            reach = pairs.column_sums(intensity * by_row)
            factors = np.divide(columns, reach, out=factors, where=reach > 0)
        choices, weights = self._choices(intensity, _clip_factors(factors))
        return choices, weights * row_factors(weights)

    def _choices(self, intensity: Floats, factors: Floats) -> tuple[AliasTables, Floats]:
        """The alias tables, and the flat weights, of an intensity times its columns' `factors`."""
        pairs = self._pairs
        weights = pairs.with_factors(intensity, factors)
        listed = make_alias_tables(weights, pairs.starts, pairs.places)
        of_members = factors[pairs.members].astype(np.float32)
        return listed._replace(
            members=GroupMembers(pairs.members, pairs.shares, of_members)
        ), weights

    def _with_both_margins(
        self, rng: Generator, choices: AliasTables, sweeps: int | None
    ) -> Indices:
        """A table from a fresh start and sweeps of worms. A sweep that gives up is discarded."""
        assert self._rows is not None and self._columns is not None
        trips = empty_trips(self._columns)
        worms = np.zeros(len(self._rows), np.int64)
        steps = start_trips(rng, choices, trips, self._rows)
        if steps == FAILED:
            raise InputError(
                "The pairs with a route and the known cells leave these totals almost no table to "
                "choose_columns from. Allow more pairs, or reconstruct fewer zones at a time."
            )
        if sweeps is None:
            sweeps = 0 if is_settled(trips, steps) else self.sweeps
        for sweep in range(sweeps):
            moved = trips._replace(origins=trips.origins.copy())
            if run_worms(rng, choices, moved, not sweep, self._rows, worms, 1):
                trips = moved
        table = np.zeros(self._pairs.shape, np.int32)
        add_trips(trips, table)
        return table


def _clip_factors(factors: Floats) -> Floats:
    """Column factors within a range that single precision holds. Any factors give the same law."""
    return np.asarray(np.clip(factors / np.median(factors), 1 / _FACTOR_RANGE, _FACTOR_RANGE))
