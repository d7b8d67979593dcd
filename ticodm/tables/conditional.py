"""Tables given an intensity, under any constraint set."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.random import SFC64, Generator
from numpy.typing import ArrayLike, NDArray

from ticodm.errors import ConvergenceWarning, InputError, list_some, require_whole
from ticodm.problem.constraints import (
    FREE,
    MAX_TRIPS,
    Constraints,
    check_size,
    known_from_cells,
    make_constraints,
)
from ticodm.support.arrays import Floats, Ints
from ticodm.support.cores import require_memory
from ticodm.tables.blocks import SplitTables, StripTables, block_tables
from ticodm.tables.fisher import FisherTables
from ticodm.tables.mixing import TableCheck
from ticodm.tables.space import Groups, cell_groups, draw_each, draw_repeatedly

_SMALLEST = 1e-300  # an intensity that underflowed must still take the trips of its row


class ConditionalTables:
    """Draws one table for each intensity that it is given. Threads may share it."""

    def __init__(self, constraints: Constraints, typical_intensity: Floats) -> None:
        self._fixed = constraints.fixed
        self._source: Groups | FisherTables | StripTables | SplitTables
        if constraints.blocks:
            self._source = block_tables(constraints, typical_intensity)
        elif constraints.has_both_margins:
            self._source = FisherTables(constraints, typical_intensity)
        else:
            self._source = cell_groups(constraints)

    def draw(self, rng: Generator, intensity: Floats) -> Ints:
        """A table from the Poisson law at this intensity, conditioned on the constraints."""
        return self.draw_each(rng, intensity[None])[0]

    def draw_each(self, rng: Generator, intensities: Floats) -> Ints:
        """`draw` for a stack of intensities, in one call that leaves other threads free."""
        if not isinstance(self._source, Groups):
            return self._source.draw_each(rng, intensities)
        tables = np.tile(self._fixed.reshape(-1), (len(intensities), 1))
        means = np.maximum(intensities, _SMALLEST, dtype=float, order="C")
        draw_each(rng, self._source, means.reshape(tables.shape), tables)
        return tables.reshape(intensities.shape)

    def check(
        self, rng: Generator, intensities: Callable[[int], Floats], draws: int
    ) -> TableCheck | None:
        """Test a run of so many draws, given a source of its intensities. Exact draws need none."""
        if not isinstance(self._source, Groups):
            return self._source.check(rng, intensities, draws)
        return None


def compact(tables: NDArray[Any]) -> NDArray[np.int32]:
    """Without a total nothing bounds a cell, and a bare cast could wrap it to a negative count."""
    if tables.max() > MAX_TRIPS:
        raise InputError(
            f"A flow was drawn above the limit of {MAX_TRIPS:,} trips. "
            "Give a total or a margin, or count in larger units."
        )
    return tables.astype(np.int32, copy=False)


# The public sampler of tables at a fixed intensity.


def sample_tables(
    intensity: ArrayLike,
    origins: ArrayLike | None = None,
    destinations: ArrayLike | None = None,
    total: int | None = None,
    cells: Mapping[tuple[int, int], int] | None = None,
    draws: int = 1000,
    seed: int | None = None,
) -> Ints:
    """Draw tables of independent Poisson cells, conditioned on the constraints.

    Args:
        intensity: The Poisson means, origins by destinations. A zero keeps a free cell empty.
        origins: The row sums.
        destinations: The column sums.
        total: The sum of all cells.
        cells: Known counts, by zero-based (row, column).
        draws: How many tables to return.
        seed: The same seed gives the same tables.

    Returns:
        Integers of shape (draws, origins, destinations). The draws are independent, or with
        both margins thinned to be nearly so.

    Raises:
        InputError: If no table meets the constraints; the message names the rows and columns.
    """
    means = _checked_intensity(intensity)
    shape = (means.shape[0], means.shape[1])
    if cells is not None and not isinstance(cells, Mapping):
        raise InputError(f"cells must map (row, column) to a count, not be {type(cells).__name__}.")
    draws = require_whole(draws, "draws", least=1)
    subject = f"{draws:,} draws of {means.size:,} cells"
    require_memory(8 * draws * means.size, subject, "Ask for fewer draws.")
    rng = Generator(SFC64(None if seed is None else require_whole(seed, "seed", least=0)))

    def constrain(known: Ints) -> Constraints:
        return make_constraints(
            shape, origin_totals=origins, destination_totals=destinations, total=total, known=known
        )

    constraints = constrain(known_from_cells(shape, cells or {}))
    empty = (constraints.known == FREE) & (means == 0)
    if empty.any():
        try:
            constraints = constrain(np.where(empty, 0, constraints.known))
        except InputError as error:
            raise InputError(f"Cells of zero intensity count as known zeros. {error}") from None
    if constraints.total is None and means.sum() > MAX_TRIPS:
        raise InputError(f"The intensity sums to more than the limit of {MAX_TRIPS:,} trips.")
    if constraints.has_both_margins:
        tables = FisherTables(constraints, means)
        if tables.pilot_settled is False:
            message = "These tables mix too slowly to measure, so the draws may be alike or biased."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return tables.draw_many(rng, means, draws)
    return draw_repeatedly(rng, cell_groups(constraints), means, constraints.fixed, draws)


def _checked_intensity(intensity: ArrayLike) -> Floats:
    try:
        means = np.array(intensity, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"The intensity must be a matrix of numbers: {error}.") from error
    if means.ndim != 2:
        raise InputError(f"The intensity must be a matrix, but it has shape {means.shape}.")
    check_size((means.shape[0], means.shape[1]))
    bad = np.argwhere(~np.isfinite(means) | (means < 0))
    if len(bad):
        places = list_some(f"({i}, {j})" for i, j in bad)
        raise InputError(f"The intensity must be finite and zero or more: see cells {places}.")
    return means
