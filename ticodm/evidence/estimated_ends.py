"""Trip ends that are estimates, so that the table's sums only come near to them."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ticodm.errors import InputError
from ticodm.inputs.labelled import round_keeping_sum
from ticodm.problem.constraints import Constraints, make_constraints
from ticodm.problem.evidence import Comparison, Observation
from ticodm.support.arrays import Floats

if TYPE_CHECKING:
    from ticodm.problem.problem import Problem

_ROUNDS, _PULL = 300, 0.9  # with a pull of 1, these rounds would be Furness's
_LARGEST_MISS = 1.5  # of an estimate's error and scatter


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
        try:
            constraints = _meeting(margins, problem)
        except InputError:
            constraints = _meeting(_reconciled(margins, given), problem)
        workers, jobs = (
            None if axis in margins else each
            for axis, each in enumerate((problem.workers, problem.jobs))
        )
        return replace(problem, constraints=constraints, workers=workers, jobs=jobs)

    def conflicts(self, problem: "Problem") -> list[str]:
        """The zones whose estimates the other inputs move further than their error explains."""
        given, named = self.as_if_exact(problem).constraints, []
        for axis, ends in self.sides.items():
            totals = (given.origin_totals, given.destination_totals)[axis]
            assert totals is not None
            zones, side = (problem.origins, problem.destinations)[axis], ("from", "to")[axis]
            misses = np.abs(totals - ends) / (self.error * ends + np.sqrt(ends) + 1)
            named += [
                (-misses[k], f"{side} {zones[k]} ({ends[k]:,.0f} becomes {totals[k]:,})")
                for k in np.flatnonzero(misses > _LARGEST_MISS)
            ]
        return [name for _, name in sorted(named)]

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


def _meeting(margins: dict[int, Floats], problem: "Problem") -> Constraints:
    return make_constraints(
        problem.shape,
        origin_totals=margins.get(0),
        destination_totals=margins.get(1),
        known=problem.constraints.known,
        origins=problem.origins,
        destinations=problem.destinations,
    )


def _reconciled(margins: dict[int, Floats], given: Constraints) -> dict[int, Floats]:
    """Margins near to some that no table has, such as those of an island whose two sums differ."""
    if len(margins) < 2:
        return margins
    rows, columns = (margins[axis] - given.fixed.sum(1 - axis) for axis in (0, 1))
    seed = given.free * np.outer(rows + 1e-3, columns + 1e-3) / max(rows.sum(), 1)
    by_column = np.ones(len(columns))
    for _ in range(_ROUNDS):
        by_row = ((rows + 1e-3) / (seed @ by_column + 1e-12)) ** _PULL
        by_column = ((columns + 1e-3) / (by_row @ seed + 1e-12)) ** _PULL
    trips = (by_row[:, None] * seed * by_column)[given.free]
    table = given.fixed.astype(float)
    # Rounding a running sum keeps each row's own, however small its cells are.
    table[given.free] = np.diff(np.round(trips.cumsum() * rows.sum() / trips.sum()), prepend=0)
    return {axis: table.sum(1 - axis) for axis in margins}
