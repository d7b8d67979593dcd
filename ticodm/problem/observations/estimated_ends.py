"""Trip ends that are estimates, so that the table's sums only come near to them."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ticodm.inputs.rounding import round_keeping_sum
from ticodm.problem.constraints import make_constraints
from ticodm.problem.observations.observation import Comparison, Observation
from ticodm.support.arrays import Floats

if TYPE_CHECKING:
    from ticodm.problem.problem import Problem


@dataclass(frozen=True, eq=False)
class EstimatedEnds(Observation):
    origins: Floats | None
    destinations: Floats | None
    error: float  # as a share of each

    @property
    def sides(self) -> dict[int, Floats]:
        """The estimates, by the axis that their zones run along."""
        both = enumerate((self.origins, self.destinations))
        return {axis: ends for axis, ends in both if ends is not None}

    def as_if_exact(self, problem: "Problem") -> "Problem":
        """The problem with whole margins of one sum, which have room for any known cells."""
        given, margins = problem.constraints, {}
        total = given.total or round(np.mean([ends.sum() for ends in self.sides.values()]))
        total = max(total, int(given.fixed.sum()))
        for axis, ends in self.sides.items():
            known, has_room = given.fixed.sum(1 - axis), given.free.any(1 - axis)
            rest = np.maximum(ends * total / ends.sum() - known, self.error * ends / 2) * has_room
            rest *= (total - known.sum()) / max(rest.sum(), 1e-300)
            margins[axis] = known + round_keeping_sum(rest, total - int(known.sum()))
        constraints = make_constraints(
            problem.shape,
            origin_totals=margins.get(0),
            destination_totals=margins.get(1),
            known=given.known,
            origins=problem.origins,
            destinations=problem.destinations,
        )
        workers, jobs = (
            None if axis in margins else each
            for axis, each in enumerate((problem.workers, problem.jobs))
        )
        return replace(problem, constraints=constraints, workers=workers, jobs=jobs)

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
