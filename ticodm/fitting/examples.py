"""True tables to fit a prior on."""

import zlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import shapely
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from ticodm.errors import InputError
from ticodm.models.overdispersed.prior.separation import Variant
from ticodm.problem.constraints import make_constraints
from ticodm.problem.geometry import ZoneGeometry
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats, Ints, Mask

FEWEST_ZONES = 5


@dataclass(frozen=True)
class Zones:
    """One side of a table, in metres."""

    ids: tuple[str, ...]
    shapes: NDArray[Any]
    centroids: Floats | None = None

    @property
    def centres(self) -> Floats:
        if self.centroids is not None:
            return self.centroids
        return np.asarray(shapely.get_coordinates(shapely.centroid(self.shapes)))

    @property
    def are_points(self) -> bool:
        return not shapely.area(self.shapes).any()

    def select(self, kept: Mask | Ints) -> "Zones":
        """Some of the zones."""
        ids = tuple(self.ids[k] for k in np.arange(len(self.ids))[kept])
        centroids = None if self.centroids is None else self.centroids[kept]
        return Zones(ids, self.shapes[kept], centroids)


@dataclass(frozen=True, eq=False)
class Example:
    """One area's true table. Its other zonings keep its `area`, so they are left out with it."""

    area: str
    table: NDArray[Any]
    origins: Zones
    destinations: Zones
    jobs: Floats | None = None
    zoning: str = "given"
    source: str = "own"  # the set of tables that it comes from
    crs: str = ""
    smallest: int = 1  # counts below this were suppressed
    support: Mask | None = None
    totals: tuple[Ints, Ints] | None = None  # where the table lacks some rows
    row_weights: Floats | None = None  # zero for a row that is unknown or held out
    expansion: float = 1.0  # of a survey: a cell's sampling variance over its mean

    @property
    def margins(self) -> tuple[Floats, Floats]:
        rows, columns = self.totals or (self.table.sum(1), self.table.sum(0))
        return rows.astype(float), columns.astype(float)

    @property
    def frame(self) -> pd.DataFrame:
        """The table, with its ids."""
        return pd.DataFrame(self.table, list(self.origins.ids), list(self.destinations.ids))

    def rng(self, purpose: str) -> Generator:
        """A stream that depends on the example alone, not on which others are fitted with it."""
        return np.random.default_rng(zlib.crc32(f"{self.area} {self.zoning} {purpose}".encode()))

    def cut(self, rows: Mask | Ints, columns: Mask | Ints) -> "Example":
        """The closed table among some of the zones, less those that then have no trips."""
        i, j = np.arange(len(self.table))[rows], np.arange(self.table.shape[1])[columns]
        table = self.table[i[:, None], j]
        rows, columns = i[table.any(1)], j[table.any(0)]
        window = rows[:, None], columns
        return replace(
            self,
            table=self.table[window],
            origins=self.origins.select(rows),
            destinations=self.destinations.select(columns),
            jobs=None if self.jobs is None else self.jobs[columns],
            support=None if self.support is None else self.support[window],
            totals=None,
            row_weights=None,
        )

    def problem(self, variant: Variant) -> Problem:
        """What a user with both margins would have."""
        starts, ends = self.origins, self.destinations
        rows, columns = (side.round().astype(np.int64) for side in self.margins)
        columns[columns.argmax()] += rows.sum() - columns.sum()  # where counts were imputed
        constraints = make_constraints(
            self.table.shape, origin_totals=rows, destination_totals=columns
        )
        known: dict[str, Any] = {"jobs": self.jobs, "support": self.support}
        if variant in ("cost", "distances"):
            unit = "metres" if variant == "distances" else None
            return Problem(starts.ids, ends.ids, constraints, self._skim(), cost_unit=unit, **known)
        centroids = (starts.centroids, ends.centroids) if variant == "centroids" else (None, None)
        geometry = ZoneGeometry(self.crs, starts.shapes, ends.shapes, *centroids)
        return Problem(
            starts.ids,
            ends.ids,
            constraints,
            self.distances(),
            geometry=geometry,
            cost_from_geometry=True,
            **known,
        )

    def distances(self) -> Floats:
        """Metres between centres, lengthened by the zones' extent as mean distances are."""
        starts, ends = (
            shapely.area(side.shapes) / np.pi for side in (self.origins, self.destinations)
        )
        squares = cdist(self.origins.centres, self.destinations.centres, "sqeuclidean")
        squares += 0.41 * starts[:, None]
        squares += 0.41 * ends
        return np.asarray(np.sqrt(squares, out=squares))

    def _skim(self) -> Floats:
        """Costs such as users bring: distances, or times read as distances, with detours."""
        rng = self.rng("skim")
        if rng.random() < 0.5:
            cost = cdist(self.origins.centres, self.destinations.centres)
        else:
            cost = self.distances()
        detours = rng.normal(0.14, 0.2) + rng.uniform(0, 0.1) * rng.standard_normal(cost.shape)
        return np.asarray(1e4 * (cost / 1e4) ** rng.uniform(0.8, 1.05) * np.exp(detours))


def example_of(area: str, problem: Problem, table: Ints) -> Example:
    """A problem's zones and jobs with its true table, less the zones that have no trips."""
    geometry = problem.geometry
    if (
        geometry is None
        or not shapely.area([*geometry.origin_shapes, *geometry.destination_shapes]).all()
    ):
        raise InputError(f"{area} cannot join a prior, which needs a polygon for every zone.")
    example = Example(
        area,
        table,
        Zones(problem.origins, geometry.origin_shapes, geometry.origin_centroids),
        Zones(problem.destinations, geometry.destination_shapes, geometry.destination_centroids),
        problem.jobs,
        support=problem.support,
    ).cut(table.sum(1) > 0, table.sum(0) > 0)
    if min(example.table.shape) < FEWEST_ZONES:
        raise InputError(
            f"{area} cannot join a prior, which needs {FEWEST_ZONES} zones with trips on each "
            "side. Leave it out."
        )
    return example
