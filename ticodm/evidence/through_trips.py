"""The trips that enter at an external station and leave by another."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from ticodm.errors import list_some
from ticodm.evidence.estimated_ends import EstimatedEnds
from ticodm.problem.problem import Observation, Problem
from ticodm.problem.sums import Gaussian, Sums, Weighted
from ticodm.support.arrays import Floats

_ERROR_BESIDE_EXACT_ENDS = 0.01  # as a share of each total
_LEAST_ERROR = 1.0  # trips


@dataclass(frozen=True, eq=False)
class ThroughTrips(Observation):
    """Some stations' trips to all the problem's other stations, with normal errors."""

    zones: tuple[str, ...]  # each is an origin
    trips: Floats  # (zone,)
    error: float  # the standard deviation, as a share of each total

    def describe(self, problem: Problem) -> str:
        noun = "station" if len(self.zones) == 1 else "stations"
        return f"the through trips of {len(self.zones):,} external {noun}"

    def sums(self, problem: Problem) -> list[Sums]:
        assert problem.stations
        rows = pd.Index(problem.origins).get_indexer(self.zones)
        exits = np.flatnonzero(np.isin(problem.destinations, problem.stations.zones))
        cells = np.add.outer(rows * problem.shape[1], exits)
        starts = np.arange(len(rows) + 1) * len(exits)
        shape = len(rows), problem.cost.size
        weights = csr_array((np.ones(cells.size), cells.ravel(), starts), shape)
        labels = tuple(f"Through from {zone}" for zone in self.zones)
        deviations = np.hypot(self.error * self.trips, _LEAST_ERROR)
        return [Sums(Weighted(weights, labels=labels), self.trips, Gaussian(deviations))]

    def conflict(self, problem: Problem, expected: Floats, spread: Floats) -> str:
        worst = np.argsort(-np.abs(self.trips - expected) / spread)
        return (
            "The through trips conflict with the trip ends and the routes, most of all at "
            f"{list_some(self.zones[k] for k in worst[:3])}. Check that each counts only the "
            "trips that enter there, and not both directions."
        )


def observe_through_trips(problem: Problem) -> list[ThroughTrips]:
    """The given through totals of the problem's stations, as one observation or none."""
    stations = problem.stations
    if stations is None or stations.through is None:
        return []
    is_given = ~np.isnan(stations.through) & np.isin(stations.zones, problem.origins)
    if not is_given.any():
        return []
    estimated = problem.observation(EstimatedEnds)
    error = estimated.error if estimated else _ERROR_BESIDE_EXACT_ENDS
    zones = tuple(np.array(stations.zones)[is_given].tolist())
    return [ThroughTrips(zones, stations.through[is_given], error)]
