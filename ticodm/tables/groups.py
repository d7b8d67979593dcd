"""Whole-number tables that are sums of groups, such as periods, which each have both margins.

A table that meets only the day's margins may have no split that meets those of the periods. So each
group is drawn by itself, and their sum then has the right law and can always be split.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator

from ticodm.problem.constraints import Constraints, make_constraints
from ticodm.support.arrays import Floats, Ints
from ticodm.tables.balancing import balance
from ticodm.tables.conditional import ConditionalTables
from ticodm.tables.mixing import TableCheck
from ticodm.tables.pair_list import PairWindow
from ticodm.tables.three_way import balanced_shares

_TOLERANCE = 0.05  # in Poisson standard deviations, by which the groups' intensities miss a total
# An intensity may have no split that meets the totals, as when too many trips stay in their zones.
# More rounds of fitting would then leave tables that can be split in only one way.
_ROUNDS = 25


class GroupTables:
    """Draws tables as `ConditionalTables` does, given the margins of each group too.

    A group's intensity is its share of the table's, by three-way proportional fitting.
    """

    def __init__(
        self,
        constraints: Constraints,
        totals: tuple[Ints, Ints],
        typical_intensity: Floats,
        window: PairWindow | None = None,
    ) -> None:
        """`totals` are (origin, group) and (destination, group). No known cell may have trips."""
        self._constraints = constraints
        self._window = window
        origins, destinations = (side[:, side.any(0)] for side in totals)
        self._totals = origins.astype(float), destinations.astype(float)
        self._samplers = [
            ConditionalTables(
                make_constraints(
                    constraints.shape,
                    origin_totals=rows,
                    destination_totals=columns,
                    known=constraints.known,
                ),
                intensity,
            )
            for rows, columns, intensity in zip(
                origins.T, destinations.T, self.by_group(typical_intensity), strict=True
            )
        ]

    def by_group(self, intensity: Floats) -> Floats:
        """(group, origin, destination): the intensity of each group that has trips."""
        table = self._window.expand(intensity) if self._window else intensity
        table = balance(table * self._constraints.free, self._constraints.sums, tolerance=1e-4)
        rows, columns = np.nonzero(table)
        trips: Any = table[rows, columns]  # fractions serve as well as counts
        odds = np.ones((len(trips), self._totals[0].shape[1]))
        shares = balanced_shares(odds, trips, (rows, columns), self._totals, _TOLERANCE, _ROUNDS)
        groups = np.zeros((odds.shape[1], *table.shape))
        groups[:, rows, columns] = shares.T * trips
        return groups

    def draw_each(self, rng: Generator, intensities: Floats) -> Ints:
        """An independent table for each intensity of a stack: (draw, origin, destination)."""
        groups = np.stack([self.by_group(intensity) for intensity in intensities], 1)
        drawn = (
            sampler.draw_each(rng, x) for sampler, x in zip(self._samplers, groups, strict=True)
        )
        return np.asarray(sum(drawn))

    def check(
        self, rng: Generator, intensities: Callable[[int], Floats], draws: int
    ) -> TableCheck | None:
        """Test that the tables of the largest group have mixed, as `ConditionalTables` does."""
        largest = int(self._totals[0].sum(0).argmax())

        def of_largest(count: int) -> Floats:
            return np.array([self.by_group(intensity)[largest] for intensity in intensities(count)])

        return self._samplers[largest].check(rng, of_largest, draws)
