"""Trip ends that are estimates, so that the table's sums only come near to them."""

from dataclasses import dataclass, replace

import numpy as np

from ticodm.problem.estimates import as_if_exact
from ticodm.problem.problem import Comparison, Observation, Problem
from ticodm.problem.sums import Lognormal, Margin, Sums
from ticodm.support.arrays import Floats, Mask

_LARGEST_MISS = 1.5  # before a warning, as a multiple of an estimate's error and Poisson scatter


@dataclass(frozen=True, eq=False)
class EstimatedEnds(Observation):
    """Estimated trips from each origin, to each destination or both, with lognormal errors."""

    origins: Floats | None  # (origin,), in trips
    destinations: Floats | None  # (destination,)
    error: float  # the standard deviation, as a share of each estimate

    @property
    def sides(self) -> dict[int, Floats]:
        """The estimates, by the axis that their zones run along."""
        both = enumerate((self.origins, self.destinations))
        return {axis: ends for axis, ends in both if ends is not None}

    def sums(self, problem: Problem) -> list[Sums]:
        error = Lognormal(self.error)
        return [Sums(Margin.of_side(axis), ends, error) for axis, ends in self.sides.items()]

    def on_zones_of(self, problem: Problem) -> "EstimatedEnds":
        """The estimates on a problem's zones, merged or not: its `workers` and `jobs`."""
        return EstimatedEnds(
            None if self.origins is None else problem.workers,
            None if self.destinations is None else problem.jobs,
            self.error,
        )

    def empty_pairs(self, shape: tuple[int, int]) -> Mask:
        """(origin, destination): the pairs that have an end estimated at zero."""
        is_empty = np.zeros(shape, bool)
        for axis, ends in self.sides.items():
            is_empty |= np.expand_dims(ends == 0, 1 - axis)
        return is_empty

    def conflicts(self, problem: Problem) -> list[str]:
        """The zones whose estimates the constraints move further than their error explains.

        Each is a phrase such as "from A (100 becomes 250)", and the worst comes first.
        """
        constraints = as_if_exact(replace(problem, observations=(self,))).constraints
        ranked = []
        for axis, ends in self.sides.items():
            totals = (constraints.origin_totals, constraints.destination_totals)[axis]
            assert totals is not None
            ids = problem.space.sides[axis].ids
            direction = ("from", "to")[axis]
            misses = np.abs(totals - ends) / (self.error * ends + np.sqrt(ends) + 1)
            ranked += [
                (-misses[k], f"{direction} {ids[k]} ({ends[k]:,.0f} becomes {totals[k]:,})")
                for k in np.flatnonzero(misses > _LARGEST_MISS)
            ]
        return [phrase for _, phrase in sorted(ranked)]

    def describe(self, problem: Problem) -> str:
        return f"estimated trip ends with an error of {100 * self.error:.3g}%"

    def compare(self, problem: Problem, table: Floats) -> Comparison:
        """The estimated and the fitted trips of the smaller and the larger half of each side."""
        labels, observed, fitted = [], [], []
        for axis, ends in self.sides.items():
            order = np.argsort(ends)
            sums = table.sum(1 - axis)
            for size, zones in zip(("smaller", "larger"), np.array_split(order, 2), strict=True):
                labels.append(f"{('From', 'To')[axis]} the {size} half of the zones")
                observed.append(ends[zones].sum())
                fitted.append(sums[zones].sum())
        return Comparison(labels, np.array(observed), np.array(fitted), are_shares=False)
