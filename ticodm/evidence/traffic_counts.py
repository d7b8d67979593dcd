"""Counts of the vehicles on some links, which are sums of cells once the routes are known."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from ticodm.network.links import PlacedCounts
from ticodm.problem.evidence import (
    CellSums,
    Comparison,
    Observation,
    ObservedSums,
)
from ticodm.support.arrays import Floats

if TYPE_CHECKING:
    from ticodm.problem.problem import Problem


@dataclass(frozen=True, eq=False)
class TrafficCounts(Observation):
    placed: PlacedCounts

    def describe(self, problem: "Problem") -> str:
        return f"{len(self.placed):,} traffic count{'s' * (len(self.placed) != 1)}"

    def compare(self, problem: "Problem", table: Floats) -> Comparison | None:
        """A run's link flows are set beside the counts instead."""
        return None


@dataclass(frozen=True, eq=False)
class RoutedCounts(TrafficCounts, ObservedSums):
    """The same on one set of routes, with their error. A run makes these, and stores none."""

    routed: CellSums

    def sums(self, problem: "Problem") -> CellSums:
        return self.routed

    def conflict(self, expected: Floats, spread: Floats) -> str:
        return (
            "The traffic counts conflict with the totals and the prior. Check that they are for "
            "the period of the table, and give --count-factor if it holds only some of the traffic."
        )
