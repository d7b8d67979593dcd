"""Counts of the vehicles on some links, which are sums of cells once the routes are known."""

from dataclasses import dataclass

from ticodm.network.links import PlacedCounts
from ticodm.problem.problem import Observation, Problem
from ticodm.problem.sums import Gaussian, Links, Sums
from ticodm.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class TrafficCounts(Observation):
    """Vehicles counted on sets of the links of the problem's network, with normal errors."""

    placed: PlacedCounts

    def describe(self, problem: Problem) -> str:
        noun = "count" if len(self.placed) == 1 else "counts"
        return f"{len(self.placed):,} traffic {noun}"

    def sums(self, problem: Problem) -> list[Sums]:
        assert problem.traffic
        placed = self.placed
        incidence = placed.incidence(problem.traffic.network)
        links = Links(incidence, placed.names, placed.stations, placed.is_held_out, placed.layers)
        return [Sums(links, placed.values, Gaussian(placed.errors))]

    def conflict(self, problem: Problem, expected: Floats, spread: Floats) -> str:
        return (
            "The traffic counts conflict with the totals and the prior. Check that they are for "
            "the period of the table, and give --count-factor if it holds only some of the traffic."
        )
