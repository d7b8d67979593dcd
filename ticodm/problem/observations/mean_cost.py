"""An observed mean cost per trip, in the unit of the costs."""

from typing import TYPE_CHECKING

import numpy as np

from ticodm.errors import InputError, require_number
from ticodm.problem.observations.observation import Average
from ticodm.support.arrays import Floats

if TYPE_CHECKING:
    from ticodm.problem.problem import Problem

_DEFAULT_ERROR = 0.02  # as a share of the mean


class MeanCost(Average):
    def of_pairs(self, problem: "Problem") -> Floats:
        return problem.cost

    def counted(self, problem: "Problem") -> tuple[slice, slice]:
        """Trips to places that are not listed have no real cost, and are left out."""
        return problem.inside[0], slice(-1 if problem.is_open else None)

    def describe(self, problem: "Problem") -> str:
        return f"an observed mean cost of {self.value:,g}"

    def conflict(self, expected: Floats, spread: Floats) -> str:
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
