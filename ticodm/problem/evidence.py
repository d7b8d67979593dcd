"""What every kind of observation offers to the models and the report."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from ticodm.support.arrays import Floats, Ints, Mask, Record

if TYPE_CHECKING:
    from ticodm.problem.problem import Problem


class CellSums(NamedTuple):
    """`weights @ table.ravel()` was seen to be `values`, with Gaussian errors."""

    weights: csr_array  # (sum, cell)
    values: Floats
    errors: Floats  # the independent ones
    # Sums with the same number above zero tell only their shares: they are seen after scaling them
    # to the total of their values.
    groups: Ints | None = None
    # (sum, source): what one standard deviation of each further source of error adds to each sum.
    shared_errors: csr_array | None = None

    def linear_at(self, table: Floats) -> "CellSums":
        """Plain sums that say the same near a table, and nothing of the size of any group."""
        if self.groups is None or not self.groups.any():
            return self
        members = np.flatnonzero(self.groups)
        pooling = csr_array(
            (np.ones(len(members)), (self.groups[members], members)),
            (self.groups.max() + 1, len(self.values)),
        )
        sums, is_plain = self.weights @ table.ravel(), self.groups == 0
        found, wanted = ((pooling @ each)[self.groups] for each in (sums, self.values))
        found = np.maximum(found, 1e-9)
        shares = sums / found * ~is_plain
        weights = self.weights - diags_array(shares) @ pooling.T @ (pooling @ self.weights)
        weights = diags_array(np.where(is_plain, 1, wanted / found)) @ weights
        values = self.values - shares * wanted
        return self._replace(weights=csr_array(weights), values=values, groups=None)


class Comparison(NamedTuple):
    """Some figures as they were observed, and as a table has them."""

    labels: list[str]
    observed: Floats
    fitted: Floats
    are_shares: bool = True


class Observation(Record, ABC):
    """Evidence that draws come near to, where a constraint is met exactly."""

    @abstractmethod
    def describe(self, problem: "Problem") -> str:
        """A phrase such as "a mean cost of 12"."""

    @abstractmethod
    def compare(self, problem: "Problem", table: Floats) -> Comparison | None: ...


class ObservedSums(Observation):
    """An observation of some weighted sums of cells."""

    @abstractmethod
    def sums(self, problem: "Problem") -> CellSums: ...

    @abstractmethod
    def conflict(self, expected: Floats, spread: Floats) -> str:
        """The warning for when the sums are far from those expected without this observation."""


@dataclass(frozen=True)
class Average(ObservedSums):
    """The mean over trips of something that each pair has, and its standard error."""

    value: float
    error: float

    @abstractmethod
    def of_pairs(self, problem: "Problem") -> Floats: ...

    def counted(self, problem: "Problem") -> tuple[slice, slice]:
        """The cells that the mean is over: all the trips of the area's residents."""
        return problem.inside[0], slice(None)

    def sums(self, problem: "Problem") -> CellSums:
        """The sum is the mean less the observed one, which is linear whatever the trips come to."""
        cells, gaps = self.counted(problem), np.zeros(problem.shape)
        sizes = problem.constraints.origin_totals
        trips = (
            problem.trips * len(gaps[cells]) / len(gaps) if sizes is None else sizes[cells[0]].sum()
        )
        gaps[cells] = (self.of_pairs(problem)[cells] - self.value) / trips
        return CellSums(csr_array(gaps.reshape(1, -1)), np.zeros(1), np.array([self.error]))

    def compare(self, problem: "Problem", table: Floats) -> Comparison:
        cells = self.counted(problem)
        fitted = np.average(self.of_pairs(problem)[cells], weights=table[cells] + 1e-12)
        return Comparison(["Mean"], np.array([self.value]), np.array([fitted]), are_shares=False)


def compare_by_cost(problem: "Problem", counts: Floats, table: Floats, covered: Mask) -> Comparison:
    """The shares of trips in fifths of the table by cost, and of those that cross the boundary."""
    rows, columns = problem.inside
    cost, weights = problem.cost[rows, columns], (table * covered)[rows, columns] + 1e-12
    cuts = np.quantile(cost, [0.2, 0.4, 0.6, 0.8, 1], weights=weights, method="inverted_cdf")
    cuts = np.unique(np.append(cuts[:-1], cost.max()))
    labels = [f"Cost up to {cuts[0]:,.5g}"]
    labels += [f"Cost over {low:,.5g}, up to {high:,.5g}" for low, high in pairwise(cuts)]
    labels += ["Out of the area", "Into the area"]
    classes = np.full(problem.shape, len(labels))
    classes[rows], classes[:, columns] = len(cuts), len(cuts) + 1
    classes[rows, columns] = np.searchsorted(cuts, cost)
    observed, fitted = (
        np.bincount(classes[covered], each[covered], len(labels) + 1)[:-1]
        for each in (counts, table)
    )
    used = np.flatnonzero(observed + fitted)
    shares = (each[used] / max(each.sum(), 1e-12) for each in (observed, fitted))
    return Comparison([labels[k] for k in used], next(shares), next(shares))
