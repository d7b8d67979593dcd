"""The stage that draws a whole-number table from each intensity."""

from collections.abc import Callable, Mapping
from threading import Lock

from numpy.random import Generator

from ticodm.models.sampler import CELLS, INTENSITY, TABLE, Batch, Stage
from ticodm.problem.constraints import Constraints
from ticodm.support.arrays import Floats, Ints
from ticodm.tables.conditional import ConditionalTables
from ticodm.tables.groups import GroupTables
from ticodm.tables.mixing import TableCheck
from ticodm.tables.pair_list import PairWindow


class WholeNumbers(Stage):
    """Independent Poisson cells at each intensity, conditioned on the constraints."""

    dimensions: Mapping[str, tuple[str, ...]] = {TABLE: CELLS}

    def __init__(
        self,
        constraints: Constraints,
        typical_intensity: Callable[[], Floats],
        window: PairWindow | None = None,
        placed: Ints | None = None,
        group_totals: tuple[Ints, Ints] | None = None,
    ) -> None:
        """The sampler is tuned at the typical intensity, which is asked for only if it must draw.

        Intensities are (origin, destination), or else on the `window`'s list of pairs. `placed`
        is (origin, destination): trips that every table holds, besides those of the constraints.
        With the (zone, group) `group_totals` of both ends, each table is a sum of such groups.
        """
        self._constraints = constraints
        self._typical_intensity = typical_intensity
        self._window = window
        self._placed = placed
        self._group_totals = group_totals
        self._lock = Lock()
        self._tables: ConditionalTables | GroupTables | None = None

    def prepare(self) -> None:
        self._sampler()

    def apply(self, rng: Generator, batch: Batch) -> None:
        batch.arrays[TABLE] = self.draw(rng, batch.arrays[INTENSITY])

    def draw(self, rng: Generator, intensities: Floats) -> Ints:
        """(draw, origin, destination): an independent table for each intensity of a stack."""
        tables = self._sampler().draw_each(rng, intensities)
        return tables if self._placed is None else tables + self._placed

    def check(
        self, rng: Generator, intensities: Callable[[int], Floats], draws: int
    ) -> TableCheck | None:
        """Test that a run's tables have mixed. `intensities(count)` is a stack like the run's."""
        return self._sampler().check(rng, intensities, draws)

    def _sampler(self) -> ConditionalTables | GroupTables:
        """The tables' sampler, which the first thread to need it makes."""
        with self._lock:
            if self._tables is None:
                typical = self._typical_intensity()
                constraints, window = self._constraints, self._window
                if self._group_totals:
                    self._tables = GroupTables(constraints, self._group_totals, typical, window)
                else:
                    self._tables = ConditionalTables(constraints, typical, window)
            return self._tables
