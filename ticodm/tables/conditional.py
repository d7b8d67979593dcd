"""Whole-number tables given an intensity, under any set of constraints.

`sample_tables` is the public sampler at one fixed intensity. Models, whose intensity changes from
draw to draw, use `ConditionalTables`.
"""

import warnings
from collections.abc import Callable, Mapping

import numpy as np
from numpy.random import SFC64, Generator
from numpy.typing import ArrayLike

from ticodm.errors import ConvergenceWarning, InputError, list_some, require_whole
from ticodm.problem.constraints import (
    COLUMNS,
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
from ticodm.tables.listed import WindowTables
from ticodm.tables.mixing import TableCheck
from ticodm.tables.pair_list import PairList, PairWindow
from ticodm.tables.space import cell_groups, draw_each_closed_form, draw_repeatedly

_SMALLEST = 1e-300  # an intensity that underflowed must still take the trips of its row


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


class ConditionalTables:
    """Draws tables of independent Poisson cells, conditioned on the constraints.

    It chooses the sampler that suits them, and tunes it at the `typical_intensity`. Intensities
    are tables (origin, destination) of Poisson means, or with a `window` the means of its entries.
    The tables drawn always cover every zone. Threads may share it.
    """

    def __init__(
        self, constraints: Constraints, typical_intensity: Floats, window: PairWindow | None = None
    ) -> None:
        """Choose `sampler`: for a short list of pairs, for blocks, for both margins, or direct."""
        self._to_expand = window
        self.sampler: _DirectTables | FisherTables | StripTables | SplitTables | WindowTables
        # A short list is held by rows, so it cannot serve destination totals alone.
        if window and isinstance(window.pairs, PairList) and constraints.summed_axes != (COLUMNS,):
            self._to_expand = None
            self.sampler = WindowTables(constraints, window)
        elif constraints.blocks:
            self.sampler = block_tables(constraints, self._for_sampler(typical_intensity))
        elif constraints.has_both_margins:
            self.sampler = FisherTables(constraints, self._for_sampler(typical_intensity))
        else:
            self.sampler = _DirectTables(constraints)

    def draw(self, rng: Generator, intensity: Floats) -> Ints:
        """One table (origin, destination) at this intensity."""
        return self.draw_each(rng, intensity[None])[0]

    def draw_each(self, rng: Generator, intensities: Floats) -> Ints:
        """An independent table for each intensity of a stack: (draw, origin, destination)."""
        return self.sampler.draw_each(rng, self._for_sampler(intensities))

    def check(
        self, rng: Generator, intensities: Callable[[int], Floats], draws: int
    ) -> TableCheck | None:
        """Test that the tables of a run of so many `draws` have mixed; None if draws are exact.

        `intensities(count)` returns a stack of `count` intensities like the run's.
        """
        if isinstance(self.sampler, _DirectTables):
            return None
        return self.sampler.check(rng, lambda count: self._for_sampler(intensities(count)), draws)

    def _for_sampler(self, intensities: Floats) -> Floats:
        """The intensities as the sampler takes them: whole tables, unless it works on the list."""
        return self._to_expand.expand(intensities) if self._to_expand else intensities


class _DirectTables:
    """Exact Poisson or multinomial draws, for a total, one margin or neither."""

    def __init__(self, constraints: Constraints) -> None:
        self._fixed = constraints.fixed
        self._groups = cell_groups(constraints)

    def draw_each(self, rng: Generator, intensities: Floats) -> Ints:
        """A table for each intensity (draw, origin, destination), in one compiled call."""
        tables = np.tile(self._fixed.reshape(-1), (len(intensities), 1))
        means = np.maximum(intensities, _SMALLEST, dtype=float, order="C")
        draw_each_closed_form(rng, self._groups, means.reshape(tables.shape), tables)
        return tables.reshape(intensities.shape)


def _checked_intensity(intensity: ArrayLike) -> Floats:
    """The intensity as a matrix of floats, refused if a cell is negative or not finite."""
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
