"""The one object that carries a user's data to the models, and the evidence that it holds."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import ClassVar, NamedTuple, TypeVar

import numpy as np

from ticodm.errors import InputError, list_some
from ticodm.inputs.account import Account
from ticodm.inputs.declaration import TripKind
from ticodm.inputs.modes import Modes
from ticodm.problem.constraints import Constraints
from ticodm.problem.layers import Layering
from ticodm.problem.space import Space, ZoneGeometry
from ticodm.problem.sums import (
    Error,
    Exact,
    Gaussian,
    Links,
    Lognormal,
    Margin,
    Shape,
    Sums,
    Weighted,
    check_observable,
    constraints_as_sums,
)
from ticodm.problem.traffic import Stations, Traffic
from ticodm.support.arrays import Floats, Ints, Mask, frozen


class Comparison(NamedTuple):
    """Some figures as they were observed and as a table has them, for the report."""

    labels: list[str]
    observed: Floats
    fitted: Floats
    are_shares: bool = True


class Observation(ABC):
    """Evidence with an error. A kind of it needs only `describe` and `sums`.

    The models see nothing of it but its sums, so a new kind needs no change to them.
    """

    uses_cost_unit: ClassVar[bool] = False  # whether its sums depend on the unit of the costs
    # What the model takes from commuting to interpret it, as a phrase, if anything.
    borrows: ClassVar[str | None] = None

    @abstractmethod
    def describe(self, problem: "Problem") -> str:
        """A phrase for messages and the report, such as "an observed mean cost of 12"."""

    @abstractmethod
    def sums(self, problem: "Problem") -> Sequence[Sums]:
        """The sums of the problem's cells that were seen, with their values and errors."""

    def conflict(self, problem: "Problem", expected: Floats, spread: Floats) -> str:
        """The warning for `Weighted` sums that are far from what the prior expects.

        `expected` and `spread` are the prior's mean and standard deviation of each sum.
        """
        return f"The totals and the prior conflict with {self.describe(problem)}. Check it."

    def compare(self, problem: "Problem", table: Floats) -> Comparison | None:
        """Figures that show how well an (origin, destination) table fits, or None to show none.

        By default these are the `Weighted` sums themselves.
        """
        linear = [sums for sums in self.sums(problem) if isinstance(sums.of, Weighted)]
        if not linear:
            return None
        observed = np.concatenate([sums.values for sums in linear], dtype=float)
        fitted = np.concatenate([sums.of.weights @ table.ravel() for sums in linear])
        labels = [label for sums in linear for label in sums.of.labels]
        if len(labels) != len(observed):
            labels = [f"Sum {number + 1}" for number in range(len(observed))]
        return Comparison(labels, observed, fitted, are_shares=False)


@dataclass(frozen=True, eq=False)
class Segments:
    """What is known of the segments of a table, in the order of `Space.segments`.

    A zone's totals by segment sum to its margin, and are met exactly where that is. Otherwise, as
    in an external zone, they only suggest its shares, and are zero where none were given.
    """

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
        """The (zone, segment) totals of the origins and of the destinations, where given."""
        return self.origin_segments, self.destination_segments


@dataclass(frozen=True, eq=False)
class FinerZones:
    """The same place with finer external zones, from which the prior's table is summed."""

    problem: "Problem"
    origin_groups: Ints  # for each finer origin, the row that it lies in
    destination_groups: Ints


Kind = TypeVar("Kind", bound=Observation)
Of = TypeVar("Of", bound=Shape)
WithError = TypeVar("WithError", bound=Error)


@dataclass(frozen=True, eq=False)
class Problem:
    """A space, the costs and sizes that shape a prior, and evidence. Never the true table.

    The evidence is of two kinds. Every draw meets the `constraints`, which are held together
    because some table must meet them all. The `observations` have errors. `select` gives either
    kind as `Sums`.
    """

    space: Space
    constraints: Constraints
    cost: Floats  # (origin, destination)
    jobs: Floats | None = None  # (destination,): sizes that shape the table without binding it
    workers: Floats | None = None  # (origin,): the same for the origins
    observations: tuple[Observation, ...] = ()
    geometry: ZoneGeometry | None = None
    cost_from_geometry: bool = False  # the costs are straight-line metres made from the geometry
    cost_unit: str | None = None  # if the user said
    finer: FinerZones | None = None  # if external zones were merged
    segments: Segments | None = None
    trip_kind: TripKind | None = None  # if the user said
    traffic: Traffic | None = None  # the network, if the run was given one with links of its own
    stations: Stations | None = None
    layering: Layering = field(default_factory=Layering)
    notes: tuple[str, ...] = ()  # what a reader must know: fallbacks and assumptions
    account: Account = field(default=Account(), compare=False)  # no model's draws depend on it

    def __post_init__(self) -> None:
        shape = self.space.shape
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
    def origins(self) -> tuple[str, ...]:
        return self.space.origins.ids

    @property
    def destinations(self) -> tuple[str, ...]:
        return self.space.destinations.ids

    @property
    def shape(self) -> tuple[int, int]:
        return self.space.shape

    @property
    def support(self) -> Mask | None:
        """(origin, destination): the pairs that can have trips, or None if all can."""
        return self.space.support

    def with_support(self, support: Mask) -> "Problem":
        """The problem in which only these (origin, destination) pairs can have trips."""
        return replace(self, space=replace(self.space, support=support, bans=None))

    @cached_property
    def exact_sums(self) -> tuple[Sums, ...]:
        """The constraints, as sums."""
        known_cells = None if self.constraints.free.all() else self.known_cells
        return tuple(constraints_as_sums(self.constraints, known_cells))

    @cached_property
    def observed_sums(self) -> tuple[Sums, ...]:
        """The sums of each observation in turn. One that no model could take is refused."""
        has_routes = self.traffic is not None and self.traffic.is_assigned
        observed = []
        for observation in self.observations:
            for sums in observation.sums(self):
                check_observable(sums, self.shape, has_routes=has_routes)
                observed.append(replace(sums, conflict=partial(observation.conflict, self)))
        return tuple(observed)

    def select(
        self, of: type[Of], error: type[WithError], *, earlier: bool = False
    ) -> list[Sums[Of, WithError]]:
        """The sums with this shape and this kind of error. By default, today's."""
        return [
            sums
            for sums in (self.exact_sums if error is Exact else self.observed_sums)
            if isinstance(sums.of, of)
            and isinstance(sums.error, error)
            and (sums.earlier is not None) == earlier
        ]

    def trip_ends(self, axis: int) -> Floats | Ints | None:
        """(zone,): the exact or estimated trips of each origin (axis 0) or destination (1)."""
        margins: list[Sums] = [*self.select(Margin, Exact), *self.select(Margin, Lognormal)]
        return next((sums.values for sums in margins if sums.of == Margin.of_side(axis)), None)

    def observation(self, kind: type[Kind]) -> Kind | None:
        """The observation of this class, if there is one."""
        return next((seen for seen in self.observations if isinstance(seen, kind)), None)

    @property
    def is_layered(self) -> bool:
        """Whether its tables are split, by segment, by period or by both."""
        return bool(self.segments or self.space.periods)

    @property
    def vehicle_classes(self) -> tuple[int, ...]:
        """The segments that use the network. A table with none has one, of all its trips."""
        chosen = self.traffic.segments if self.traffic else None
        return tuple(range(len(self.space.segments))) if chosen is None else chosen

    @property
    def has_class_counts(self) -> bool:
        """Whether any traffic count is of only some of the `vehicle_classes`."""
        classes = list(self.vehicle_classes)
        masks = (counts.of.layers for counts in self.select(Links, Gaussian))
        return any(mask is not None and not mask[:, :, classes].any(1).all() for mask in masks)

    @property
    def is_assigned_by_class(self) -> bool:
        """Whether the segments differ in their use of the network, or in the counts of them."""
        traffic = self.traffic
        settings = (traffic.segments, traffic.pcu, traffic.barred) if traffic else ()
        return any(setting is not None for setting in settings) or self.has_class_counts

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
        """(origin, destination): the pairs whose counts were given, and not merely forbidden."""
        return ~self.constraints.free & self.space.allowed

    @property
    def is_known(self) -> bool:
        """Whether the known cells hold every trip."""
        return bool(self.constraints.fixed.sum() == self.constraints.total)

    @property
    def origin_sizes(self) -> Floats | None:
        """(origin,): the origin totals, or else the workers."""
        totals = self.constraints.origin_totals
        return self.workers if totals is None else totals.astype(float)

    @property
    def destination_sizes(self) -> Floats | None:
        """(destination,): the jobs, or else the destination totals."""
        totals = self.constraints.destination_totals
        return totals.astype(float) if self.jobs is None and totals is not None else self.jobs

    @property
    def trips(self) -> float:
        """The number of trips that an intensity sums to: the total, or else the workers or jobs."""
        if self.constraints.total is not None:
            return float(self.constraints.total)
        for sizes in (self.workers, self.jobs):
            if sizes is not None:
                return float(sizes.sum())
        raise InputError("Nothing says how many trips there are. Give a margin, a total or jobs.")

    @property
    def remarks(self) -> list[str]:
        """All that a reader must know of the inputs, with the weightiest first."""
        return [*self.account.warnings, *self.account.sentences, *self.notes]

    def _checked(self, name: str, shape: tuple[int, ...]) -> Floats:
        """A read-only copy of the named field, if it has this shape and no bad value."""
        values = np.require(getattr(self, name), float, "C")
        if values.flags.writeable:
            values = values.copy()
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
