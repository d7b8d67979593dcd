"""Exact draws with at most one margin: Poisson, multinomial and product multinomial."""

import numpy as np
from numpy.random import Generator

from ticodm.arrays import Floats, Ints
from ticodm.compiled import kernel
from ticodm.tables.space import UNLIMITED, Groups


@kernel
def draw_closed_form(rng: Generator, groups: Groups, intensity: Floats, table: Ints) -> None:
    """Overwrite the free cells of the flat `table` with a draw at the flat `intensity`."""
    for group in range(len(groups.trips)):
        cells, trips = groups.members[group, : groups.sizes[group]], groups.trips[group]
        if trips == UNLIMITED:
            for cell in cells:
                table[cell] = rng.poisson(intensity[cell])
        else:
            draw_multinomial(rng, trips, cells, intensity, table)


@kernel
def draw_multinomial(rng: Generator, trips: int, cells: Ints, weights: Floats, table: Ints) -> None:
    """Share the trips among these cells of `table`, by a chain of binomials."""
    # Summed from the end, so that the last share is exactly one.
    still_to_come, weight = np.empty(len(cells)), 0.0
    for k in range(len(cells) - 1, -1, -1):
        weight += weights[cells[k]]
        still_to_come[k] = weight
    for k in range(len(cells)):
        share = weights[cells[k]] / still_to_come[k] if trips > 0 else 0.0
        count = trips if share >= 1 else rng.binomial(trips, share) if share > 0 else 0
        table[cells[k]] = count
        trips -= count


@kernel
def draw_each(rng: Generator, groups: Groups, intensities: Floats, tables: Ints) -> None:
    """`draw_closed_form` for each row of `tables`; one row of `intensities` may serve them all."""
    for draw in range(len(tables)):
        draw_closed_form(rng, groups, intensities[draw % len(intensities)], tables[draw])
