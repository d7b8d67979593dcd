"""Observed means over trips: their cost, and the share that stay in their zone."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
import shapely
from scipy.sparse import csr_array

from ticodm.errors import InputError, require_number
from ticodm.problem.problem import Comparison, Observation, Problem
from ticodm.problem.sums import Gaussian, Sums, Weighted
from ticodm.support.arrays import Floats

# An observed mean cost per trip, in the unit of the costs.

_DEFAULT_ERROR = 0.02  # as a share of the mean


@dataclass(frozen=True)
class Average(Observation):
    """The mean over trips of something that each pair has, and its standard error."""

    value: float
    error: float

    @abstractmethod
    def of_pairs(self, problem: Problem) -> Floats:
        """(origin, destination): the quantity that is averaged."""

    def counted(self, problem: Problem) -> tuple[slice, slice]:
        """The rows and columns that the mean is over: all the trips of the area's residents."""
        return problem.space.inside[0], slice(None)

    def sums(self, problem: Problem) -> list[Sums]:
        """One sum: the mean less the observed one, which is linear whatever the trips come to."""
        cells = self.counted(problem)
        gaps = np.zeros(problem.shape)
        origin_totals = problem.constraints.origin_totals
        if origin_totals is None:
            trips = problem.trips * len(gaps[cells]) / len(gaps)
        else:
            trips = origin_totals[cells[0]].sum()
        gaps[cells] = (self.of_pairs(problem)[cells] - self.value) / trips
        weights = csr_array(gaps.reshape(1, -1))
        return [Sums(Weighted(weights), np.zeros(1), Gaussian(np.array([self.error])))]

    def compare(self, problem: Problem, table: Floats) -> Comparison:
        cells = self.counted(problem)
        fitted = np.average(self.of_pairs(problem)[cells], weights=table[cells] + 1e-12)
        return Comparison(["Mean"], np.array([self.value]), np.array([fitted]), are_shares=False)


class MeanCost(Average):
    def of_pairs(self, problem: Problem) -> Floats:
        return problem.cost

    def counted(self, problem: Problem) -> tuple[slice, slice]:
        """Trips to places that are not listed have no real cost, and are left out."""
        return problem.space.inside[0], problem.space.listed[1]

    def describe(self, problem: Problem) -> str:
        return f"an observed mean cost of {self.value:,g}"

    def conflict(self, problem: Problem, expected: Floats, spread: Floats) -> str:
        return (
            f"The mean cost of {self.value:g} conflicts with the prior, which expects "
            f"{self.value + expected[0]:.4g} ± {spread[0]:.2g}. Check that it is in the unit of "
            "the costs and counts only the trips of this table. If so, widen the prior with "
            "--prior-scale."
        )


def observe_mean_cost(value: float | None, error: float | None, cost: Floats) -> list[MeanCost]:
    """Check a user's figure, if there is one."""
    if value is None:
        if error is not None:
            raise InputError("--mean-cost-error needs --mean-cost. Give both or neither.")
        return []
    value = require_number(value, "mean cost")
    if not cost.min() < value < cost.max():
        raise InputError(
            f"The mean cost is {value:g}, but the costs run from {cost.min():g} to "
            f"{cost.max():g}. Give it in the unit of the costs (metres if they come from zones)."
        )
    error = _DEFAULT_ERROR * value if error is None else require_number(error, "mean cost error")
    if not 0 < error < np.inf:
        raise InputError(f"The mean cost error must be above zero, not {error:g}.")
    return [MeanCost(value, error)]


# An observed share of trips that end in the zone where they start.

# A published share is rounded, and seldom for exactly the same year and people.
_ERROR = 0.02  # in log odds
_LEAST_ERROR = 0.002


class WithinShare(Average):
    def of_pairs(self, problem: Problem) -> Floats:
        """With two levels of zone, a trip stays if the smaller zone lies in the larger."""
        own = problem.space.own_zone
        if own.any() or (geometry := problem.geometry) is None:
            return own.astype(float)
        starts, ends = geometry.origin_shapes[:, None], geometry.destination_shapes
        if len(starts) < len(ends):
            return shapely.contains(starts, shapely.point_on_surface(ends)) * 1.0
        return shapely.contains(ends, shapely.point_on_surface(starts)) * 1.0

    def describe(self, problem: Problem) -> str:
        return f"an observed {self.value:.1%} of trips that stay in their zone"

    def conflict(self, problem: Problem, expected: Floats, spread: Floats) -> str:
        return (
            f"The within-zone share of {self.value:.1%} conflicts with the prior, which expects "
            f"{self.value + expected[0]:.1%} ± {spread[0]:.1%}. Check that it is for zones of this "
            "size, and that it counts home workers only if the totals do."
        )


def observe_within_share(value: float | None, problem: Problem) -> list[WithinShare]:
    """Check a user's figure, if there is one."""
    if value is None:
        return []
    value = require_number(value, "within-zone share")
    if not 0 < value < 1:
        raise InputError(
            f"The within-zone share must lie between 0 and 1, such as 0.25 for 25%, not {value:g}. "
            "To forbid such trips, give --no-intrazonal."
        )
    share = WithinShare(value, max(_ERROR * value * (1 - value), _LEAST_ERROR))
    within, given = share.of_pairs(problem), problem.constraints
    if not within.any():
        raise InputError(
            "--within-share needs origins and destinations that share their ids, or polygons that "
            "show which lie in which. Give those, or leave it out."
        )
    if given.origin_totals is not None and given.destination_totals is not None:
        rows = problem.space.inside[0]
        most = np.minimum(given.origin_totals, within @ given.destination_totals)[rows].sum()
        if value > (most := most / given.origin_totals[rows].sum()):
            raise InputError(
                f"The within-zone share is {value:.1%}, but the totals let at most {most:.1%} of "
                "trips stay in their zone. Correct it."
            )
    return [share]
