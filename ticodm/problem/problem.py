"""The one object that carries a user's data to the models."""

from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from ticodm.errors import InputError, list_some
from ticodm.inputs.account import Account
from ticodm.inputs.declaration import TripKind
from ticodm.inputs.modes import Modes
from ticodm.problem.constraints import Constraints
from ticodm.problem.evidence import Observation
from ticodm.problem.findings import Forecast
from ticodm.problem.space import Surroundings, ZoneGeometry
from ticodm.problem.traffic import Traffic
from ticodm.support.arrays import Floats, Ints, Mask, Record, frozen

# The segments that a table is split among: modes, or types of person.


@dataclass(frozen=True, eq=False)
class Segments(Record):
    """Each of the area's zones has totals that sum to its margin, and that every draw meets.

    Those of an external zone only suggest its shares, and are zero where none were given.
    """

    names: tuple[str, ...]
    modes: tuple[Modes, ...]  # empty for a segment that is not a mode
    origin_segments: Ints | None = None  # (origin, segment)
    destination_segments: Ints | None = None
    # Modes that have costs of their own, and those: NaN is not given, and infinity is no route.
    costed_modes: tuple[Modes, ...] = ()
    mode_costs: tuple[Floats, ...] = ()

    @property
    def are_modes(self) -> bool:
        return any(self.modes)

    @property
    def totals(self) -> tuple[Ints | None, Ints | None]:
        return self.origin_segments, self.destination_segments


# The one object that carries a user's data to the models.

Kind = TypeVar("Kind", bound=Observation)


@dataclass(frozen=True, eq=False)
class Problem(Record):
    """Zones and costs, and three things that are known of the table. It never holds the true one.

    The support is the pairs that can have trips, the constraints are what every draw meets exactly,
    and the observations are sums of cells that were seen with an error.
    """

    origins: tuple[str, ...]
    destinations: tuple[str, ...]
    constraints: Constraints
    cost: Floats
    jobs: Floats | None = None
    # Workers per origin, where they shape the intensity without binding the table.
    workers: Floats | None = None
    support: Mask | None = None  # None allows every pair
    observations: tuple[Observation, ...] = ()
    geometry: ZoneGeometry | None = None
    cost_from_geometry: bool = False  # the costs are straight-line metres made from the geometry
    cost_unit: str | None = None  # if the user said
    surroundings: Surroundings | None = None  # None is a closed area
    segments: Segments | None = None
    notes: tuple[str, ...] = ()  # what a reader must know: fallbacks and assumptions
    account: Account = field(default=Account(), compare=False)  # no model's draws depend on it
    trip_kind: TripKind | None = None  # if the user said
    traffic: Traffic | None = None  # the network, if the run was given one with links of its own
    forecast: Forecast | None = None  # if it is a scenario, how it differs from doing nothing

    def __post_init__(self) -> None:
        shape = (len(self.origins), len(self.destinations))
        if self.constraints.shape != shape:
            raise InputError(f"The constraints have shape {self.constraints.shape}, not {shape}.")
        for name, expected in (("cost", shape), ("jobs", shape[1:]), ("workers", shape[:1])):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, self._checked(name, expected))
        if self.support is not None:
            # Whatever meets the constraints then keeps to the support, with no code of its own.
            within = self.constraints.within(self.support, self.origins, self.destinations)
            object.__setattr__(self, "constraints", within)

    @property
    def shape(self) -> tuple[int, int]:
        return self.constraints.shape

    @property
    def inside(self) -> tuple[slice, slice]:
        """The rows and columns of the area's own zones. Any after them are external."""
        around = self.surroundings
        height, width = self.shape if around is None else (around.origins, around.destinations)
        return slice(0, height), slice(0, width)

    @property
    def has_external_zones(self) -> bool:
        return self.surroundings is not None

    def external_ends(self, rows: Ints, columns: Ints) -> Ints:
        """How many ends of each pair are external zones. Pairs with two are never reported."""
        return np.add(rows >= self.inside[0].stop, columns >= self.inside[1].stop, dtype=np.int8)

    @property
    def through_pairs(self) -> Mask:
        """Those between two external zones."""
        return self.external_ends(*np.indices(self.shape, sparse=True)) == 2

    @property
    def is_open(self) -> bool:
        """Whether its last zone stands for all the places that are not listed."""
        return self.surroundings is not None and self.surroundings.is_open

    @property
    def is_commuting(self) -> bool:
        """Whether the trips are journeys to work, or are assumed to be."""
        return self.trip_kind in (None, "work")

    @property
    def unit_of_costs(self) -> str | None:
        """The stated unit, or metres if the costs were made from the geometry."""
        return "metres" if self.cost_from_geometry else self.cost_unit

    @property
    def known_cells(self) -> Mask:
        """The pairs whose counts were given, as against those that can have no trips."""
        return ~self.constraints.free & (True if self.support is None else self.support)

    @property
    def is_known(self) -> bool:
        """Whether the known cells hold every trip."""
        return bool(self.constraints.fixed.sum() == self.constraints.total)

    @property
    def own_zone(self) -> Mask:
        """The pairs whose two ends have the same id."""
        places = {zone: j for j, zone in enumerate(self.destinations)}
        own = np.array([places.get(zone, -1) for zone in self.origins])
        return np.equal.outer(own, np.arange(self.shape[1]))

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

    @property
    def remarks(self) -> list[str]:
        """All that a reader must know, with the weightiest first."""
        return [*self.account.warnings, *self.account.sentences, *self.notes]

    def observation(self, kind: type[Kind]) -> Kind | None:
        """The observation of this kind, if there is one."""
        return next((each for each in self.observations if isinstance(each, kind)), None)

    def _checked(self, name: str, shape: tuple[int, ...]) -> Floats:
        values = np.require(getattr(self, name), float, "C")
        values = values.copy() if values.flags.writeable else values
        if values.shape != shape:
            raise InputError(f"The {name} values have shape {values.shape}, not {shape}.")
        if not 0 <= values.min() <= values.max() < np.inf:
            bad = np.argwhere(~np.isfinite(values) | (values < 0))
            axes = [self.destinations] if name == "jobs" else [self.origins, self.destinations]
            places = (
                " to ".join(ids[k] for ids, k in zip(axes, index, strict=False)) for index in bad
            )
            raise InputError(
                f"The {name} values must be finite and zero or more: see {list_some(places)}."
            )
        return frozen(values)
