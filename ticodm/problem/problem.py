"""The one object that carries a user's data to the models."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ticodm.arrays import Floats
from ticodm.errors import InputError, list_some
from ticodm.problem.constraints import Constraints, frozen


@dataclass(frozen=True, eq=False)
class Layout:
    """Where the zones are, in a CRS whose unit is the metre."""

    crs: str
    origin_shapes: NDArray[Any]  # Shapely polygons or points, in the problem's order
    destination_shapes: NDArray[Any]
    origin_centroids: Floats | None = None  # (zone, xy), population-weighted, if given
    destination_centroids: Floats | None = None


@dataclass(frozen=True)
class MeanCost:
    """An observed mean cost per trip and its standard error, in the unit of the costs."""

    value: float
    error: float


@dataclass(frozen=True, eq=False)
class Problem:
    """Zones, costs and constraints. It never holds the true table."""

    origins: tuple[str, ...]
    destinations: tuple[str, ...]
    constraints: Constraints
    cost: Floats
    jobs: Floats | None = None
    # Workers per origin, where they shape the intensity without binding the table.
    workers: Floats | None = None
    layout: Layout | None = None
    cost_from_layout: bool = False  # the costs are straight-line metres made from the layout
    mean_cost: MeanCost | None = None
    notes: tuple[str, ...] = ()  # what a reader must know: dropped trips, fallbacks, far snaps

    def __post_init__(self) -> None:
        shape = (len(self.origins), len(self.destinations))
        if self.constraints.shape != shape:
            raise InputError(f"The constraints have shape {self.constraints.shape}, not {shape}.")
        for name, expected in (("cost", shape), ("jobs", shape[1:]), ("workers", shape[:1])):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, self._checked(name, expected))

    @property
    def shape(self) -> tuple[int, int]:
        return self.constraints.shape

    @property
    def origin_sizes(self) -> Floats | None:
        """The origin totals, or else the workers."""
        totals = self.constraints.origin_totals
        return self.workers if totals is None else totals.astype(float)

    @property
    def destination_sizes(self) -> Floats | None:
        """The jobs, or else the destination totals."""
        totals = self.constraints.destination_totals
        return totals.astype(float) if self.jobs is None and totals is not None else self.jobs

    @property
    def trips(self) -> float:
        """The number of trips that an intensity sums to."""
        if self.constraints.total is not None:
            return float(self.constraints.total)
        for sizes in (self.workers, self.jobs):
            if sizes is not None:
                return float(sizes.sum())
        raise InputError("Nothing says how many trips there are. Give a margin, a total or jobs.")

    def _checked(self, name: str, shape: tuple[int, ...]) -> Floats:
        values = np.array(getattr(self, name), dtype=float, order="C")
        if values.shape != shape:
            raise InputError(f"The {name} values have shape {values.shape}, not {shape}.")
        bad = np.argwhere(~np.isfinite(values) | (values < 0))
        if len(bad):
            axes = [self.destinations] if name == "jobs" else [self.origins, self.destinations]
            places = (
                " to ".join(ids[k] for ids, k in zip(axes, index, strict=False)) for index in bad
            )
            raise InputError(
                f"The {name} values must be finite and zero or more: see {list_some(places)}."
            )
        return frozen(values)
