"""Trip ends that are estimates, so that the table's sums only come near to them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_array, eye_array, kron, vstack

from ticodm.problem.observations.observation import CellSums, Comparison, ObservedSums
from ticodm.support.arrays import Floats

if TYPE_CHECKING:
    from ticodm.problem.problem import Problem


@dataclass(frozen=True, eq=False)
class EstimatedEnds(ObservedSums):
    origins: Floats | None
    destinations: Floats | None
    error: float  # as a share of each

    @property
    def sides(self) -> dict[int, Floats]:
        """The estimates, by the axis that their zones run along."""
        both = enumerate((self.origins, self.destinations))
        return {axis: ends for axis, ends in both if ends is not None}

    def sums(self, problem: "Problem") -> CellSums:
        height, width = problem.shape
        rows = kron(eye_array(height), csr_array(np.ones((1, width))), "csr")
        columns = kron(csr_array(np.ones((1, height))), eye_array(width), "csr")
        weights = [(rows, columns)[axis][ends > 0] for axis, ends in self.sides.items()]
        values = np.concatenate([ends[ends > 0] for ends in self.sides.values()])
        # A whole number cannot come nearer to an estimate than its rounding.
        return CellSums(vstack(weights, "csr"), values, np.hypot(self.error * values, 0.5))

    def describe(self, problem: "Problem") -> str:
        return f"estimated trip ends with an error of {100 * self.error:.3g}%"

    def compare(self, problem: "Problem", table: Floats) -> Comparison:
        labels, observed, fitted = [], [], []
        for axis, ends in self.sides.items():
            order, sums = np.argsort(ends), table.sum(1 - axis)
            for size, zones in zip(("smaller", "larger"), np.array_split(order, 2), strict=True):
                labels.append(f"{('From', 'To')[axis]} the {size} half of the zones")
                observed.append(ends[zones].sum())
                fitted.append(sums[zones].sum())
        return Comparison(labels, np.array(observed), np.array(fitted), are_shares=False)

    def conflict(self, expected: Floats, spread: Floats) -> str:
        return (
            "The estimated trip ends conflict with each other or with the other inputs. Check that "
            "both sides count the same trips, or raise --ends-error."
        )
