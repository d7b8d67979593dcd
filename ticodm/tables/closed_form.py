"""Exact draws with at most one margin: Poisson, multinomial and product multinomial."""

import numpy as np
from numpy.random import Generator

from ticodm.arrays import Floats, Ints
from ticodm.compiled import kernel
from ticodm.tables.space import UNLIMITED, Groups


@kernel
def draw_closed_form(rng: Generator, groups: Groups, intensity: Floats, table: Ints) -> None:
    """Overwrite the free cells of the flat `table` with a draw at the flat `intensity`."""
    still_to_come = np.empty(groups.members.shape[1])
    for group in range(len(groups.trips)):
        cells, trips = groups.members[group, : groups.sizes[group]], groups.trips[group]
        if trips == UNLIMITED:
            for cell in cells:
                table[cell] = rng.poisson(intensity[cell])
            continue
        # Summed from the end, so that the last share is exactly one.
        weight = 0.0
        for k in range(len(cells) - 1, -1, -1):
            weight += intensity[cells[k]]
            still_to_come[k] = weight
        for k in range(len(cells)):
            share = intensity[cells[k]] / still_to_come[k] if trips > 0 else 0.0
            count = trips if share >= 1 else rng.binomial(trips, share) if share > 0 else 0
            table[cells[k]] = count
            trips -= count
