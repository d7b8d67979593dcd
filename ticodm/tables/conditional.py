"""Tables given an intensity, under any constraint set."""

import numpy as np
from numpy.random import Generator

from ticodm.arrays import Floats, Ints
from ticodm.problem.constraints import Constraints
from ticodm.tables.closed_form import draw_closed_form
from ticodm.tables.fisher import FisherTables
from ticodm.tables.space import cell_groups

_SMALLEST = 1e-300  # an intensity that underflowed must still take the trips of its row


class ConditionalTables:
    """Draws one table for each intensity that it is given. Threads may share it."""

    def __init__(self, constraints: Constraints, typical_intensity: Floats) -> None:
        self._fixed = constraints.fixed
        self._source = (
            FisherTables(constraints, typical_intensity)
            if constraints.kind == "both"
            else cell_groups(constraints)
        )

    def draw(self, rng: Generator, intensity: Floats) -> Ints:
        """A table from the Poisson law at this intensity, conditioned on the constraints."""
        if isinstance(self._source, FisherTables):
            return self._source.draw(rng, intensity)
        table = self._fixed.copy()
        means = np.maximum(intensity, _SMALLEST, dtype=float).ravel()
        draw_closed_form(rng, self._source, means, table.reshape(-1))
        return table
