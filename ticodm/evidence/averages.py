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

_MEAN_COST_ERROR = 0.02  # the default, as a share of the mean
# A published share is rounded, and seldom for exactly the same year and people.
_SHARE_ERROR = 0.02  # in log odds
_LEAST_SHARE_ERROR = 0.002  # as a share of all trips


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
        """One sum, seen to be zero: the table's mean less the observed one.

        Written as a difference, it is linear in the cells whatever the trips come to.
        """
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
        """The observed mean beside the table's."""
        cells = self.counted(problem)
        fitted = np.average(self.of_pairs(problem)[cells], weights=table[cells] + 1e-12)
        return Comparison(["Mean"], np.array([self.value]), np.array([fitted]), are_shares=False)


class MeanCost(Average):
    """The observed mean cost of a trip, in the unit of the costs."""

    def of_pairs(self, problem: Problem) -> Floats:
        return problem.cost

    def counted(self, problem: Problem) -> tuple[slice, slice]:
        """The trips from the area to listed zones. Those to other places have no real cost."""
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
    """The user's mean cost as a list of one observation, or of none if it was not given.

    It must lie within the range of `cost`, which is (origin, destination).
    """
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
    error = _MEAN_COST_ERROR * value if error is None else require_number(error, "mean cost error")
    if not 0 < error < np.inf:
        raise InputError(f"The mean cost error must be above zero, not {error:g}.")
    return [MeanCost(value, error)]


class WithinShare(Average):
    """The observed share of trips that end in the zone where they start."""

    def of_pairs(self, problem: Problem) -> Floats:
        """(origin, destination): 1 for an intrazonal pair and 0 for any other.

        If the two sides share no ids, a trip stays if the smaller zone lies in the larger.
        """
        intrazonal = problem.space.own_zone
        if intrazonal.any() or problem.geometry is None:
            return intrazonal.astype(float)
        origins = problem.geometry.origin_shapes[:, None]
        destinations = problem.geometry.destination_shapes
        if len(origins) < len(destinations):
            return shapely.contains(origins, shapely.point_on_surface(destinations)) * 1.0
        return shapely.contains(destinations, shapely.point_on_surface(origins)) * 1.0

    def describe(self, problem: Problem) -> str:
        return f"an observed {self.value:.1%} of trips that stay in their zone"

    def conflict(self, problem: Problem, expected: Floats, spread: Floats) -> str:
        return (
            f"The within-zone share of {self.value:.1%} conflicts with the prior, which expects "
            f"{self.value + expected[0]:.1%} ± {spread[0]:.1%}. Check that it is for zones of this "
            "size, and that it counts home workers only if the totals do."
        )


def observe_within_share(value: float | None, problem: Problem) -> list[WithinShare]:
    """The user's intrazonal share as a list of one observation, or of none if it was not given.

    A share that the margins cannot reach is refused.
    """
    if value is None:
        return []
    value = require_number(value, "within-zone share")
    if not 0 < value < 1:
        raise InputError(
            f"The within-zone share must lie between 0 and 1, such as 0.25 for 25%, not {value:g}. "
            "To forbid such trips, give --no-intrazonal."
        )
    share = WithinShare(value, max(_SHARE_ERROR * value * (1 - value), _LEAST_SHARE_ERROR))
    within = share.of_pairs(problem)
    if not within.any():
        raise InputError(
            "--within-share needs origins and destinations that share their ids, or polygons that "
            "show which lie in which. Give those, or leave it out."
        )
    origin_totals = problem.constraints.origin_totals
    destination_totals = problem.constraints.destination_totals
    if origin_totals is not None and destination_totals is not None:
        rows = problem.space.inside[0]
        most_trips = np.minimum(origin_totals, within @ destination_totals)[rows].sum()
        most = most_trips / origin_totals[rows].sum()
        if value > most:
            raise InputError(
                f"The within-zone share is {value:.1%}, but the totals let at most {most:.1%} of "
                "trips stay in their zone. Correct it."
            )
    return [share]
