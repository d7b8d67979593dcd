"""Counts as sums of a day's flows, and their slopes in the links' costs and in the table's cells.

A *place* is the links or turns of a count. It may have several counts, for different layers.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, diags_array

from ticodm.models.traffic.loading import Demand
from ticodm.network.day import Day
from ticodm.network.route_trees import Singles
from ticodm.network.sensitivity import Sensitivity
from ticodm.problem.sums import Links
from ticodm.support.arrays import Floats, Ints, Mask

LEAST_FLOW = 1e-6  # vehicles, below which no route is taken to pass a count


@dataclass(frozen=True, eq=False)
class Counted:
    """Which movements and which layers each of some counts adds up."""

    places: csr_array  # (place, movement): one where the place has that link or turn
    place_of: Ints  # (count,)
    layers: Floats  # (count, period, class): one where the count includes that layer

    @classmethod
    def of(cls, counts: Links, demand: Demand, chosen: Mask | None = None) -> "Counted":
        """The `chosen` ones of some counts, or by default all."""
        rows = np.arange(len(counts.names)) if chosen is None else np.flatnonzero(chosen)
        incidence = counts.incidence[rows]
        layers = demand.counted_layers(counts)[rows]
        if counts.layers is None:
            return cls(incidence, np.arange(len(rows)), layers)
        numbers: dict[bytes, int] = {}
        movements = np.split(incidence.sorted_indices().indices, incidence.indptr[1:-1])
        place_of = np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in movements])
        return cls(incidence[np.unique(place_of, return_index=True)[1]], place_of, layers)

    def __len__(self) -> int:
        return len(self.place_of)

    @property
    def width(self) -> int:
        """The number of movements."""
        return int(self.places.shape[1])

    @cached_property
    def incidence(self) -> csr_array:
        """(count, movement): one where a count includes a link or a turn."""
        return self.places[self.place_of]

    @property
    def shares_places(self) -> bool:
        """Whether some place has more than one count."""
        return bool(self.places.shape[0] < len(self))

    def by_layer(self, flows: Floats) -> Floats:
        """(count, period, class): each count's part of some (period, class, movement) flows."""
        at_places = self.places @ flows.reshape(-1, self.width).T
        return np.asarray(self.layers * at_places[self.place_of].reshape(self.layers.shape))

    def sums(self, flows: Floats) -> Floats:
        """(count,): the vehicles that each counts, of some (period, class, movement) flows."""
        return np.asarray(self.by_layer(flows).sum((1, 2)))

    def on(self, day: Day) -> Floats:
        """(count,): the vehicles that each counts in a day's equilibrium."""
        return self.sums(day.movements(self.width))

    def at_places(self, values: Floats) -> Floats:
        """(place,): the sum of some (count,) values at each place."""
        return np.asarray(np.bincount(self.place_of, values, self.places.shape[0]), float)

    def portions(self, day: Day) -> csr_array:
        """(count, place): each count's share of the vehicles in all the counts of its place."""
        counted = self.on(day) + LEAST_FLOW
        shares = counted / self.at_places(counted)[self.place_of]
        return csr_array((shares, self.place_of, np.arange(len(self) + 1)))

    def cost_slopes(self, day: Day, slopes: csr_array) -> Singles:
        """(count, effect): the derivatives in effects that have these (link, effect) `slopes`.

        A count of some classes moves in proportion to all the traffic at its place.
        """
        fleet = day.fleet
        periods = list(day.periods)
        # The count's vehicles for each hourly PCU at its place, or in the network if it has none.
        flows = day.movements(self.width)
        overall = flows.sum(2) + LEAST_FLOW
        at_places = (self.places @ flows.reshape(-1, self.width).T).reshape(-1, *overall.shape)
        at_counts = (at_places + LEAST_FLOW * overall / overall.sum())[self.place_of]
        vehicles = (self.layers * at_counts).sum(2)
        hourly = at_counts @ fleet.pcu / fleet.hours
        if len(day.distinct_periods) < len(periods):
            periods = [periods[0]._replace(table=np.sum([period.table for period in periods], 0))]
            vehicles, hourly = vehicles.sum(1, keepdims=True), hourly.sum(1, keepdims=True)
        jacobian = np.zeros((len(self), slopes.shape[1]), np.float32)
        for period, ratios in zip(periods, (vehicles / hourly).T, strict=True):
            counts = np.flatnonzero(ratios)
            if len(counts):
                places, rows = np.unique(self.place_of[counts], return_inverse=True)
                to_costs = Sensitivity(period, self.places[places]).to_costs().astype(np.float32)
                of_places = to_costs @ slopes.astype(np.float32)
                jacobian[counts] += of_places[rows] * ratios[counts, None].astype(np.float32)
        return jacobian

    def route_shares(
        self, day: Day, least_share: float = 0.0, cells: Mask | None = None
    ) -> list[csr_array]:
        """`Day.shares` of the places, with each period weighed by its counted vehicles."""
        weights = self.by_layer(day.movements(self.width)).sum((0, 2))
        weights += LEAST_FLOW * self.layers.any((0, 2))
        return day.shares(self.places, weights, least_share, cells)

    def trip_shares(
        self, day: Day, demand: Demand, least_share: float
    ) -> Iterator[tuple[csr_array, Ints, Floats]]:
        """How the table's trips reach the counts, by each of its legs, groups and sets of layers.

        Yields the (count, cell) vehicles that pass for each trip, for some counts; those counts;
        and the (period, segment) share of each layer's trips that they include.
        """
        per_trip = diags_array(demand.per_trip.ravel())
        for group, shares in enumerate(self.route_shares(day, least_share)):
            in_group = demand.class_segments * (day.fleet.groups == group)[:, None]
            for leg in demand.legs:
                of_leg = (
                    shares if demand.shape == demand.problem.shape else shares[:, leg.cells.ravel()]
                )
                of_leg = csr_array(of_leg @ per_trip)
                included = leg.timing.T @ self.layers @ in_group
                kinds, kind_of = np.unique(included, axis=0, return_inverse=True)
                for kind, layers in enumerate(kinds):
                    counts = np.flatnonzero(kind_of.ravel() == kind)
                    if layers.any():
                        is_every_place = np.array_equal(
                            self.place_of[counts], range(of_leg.shape[0])
                        )
                        yield (
                            of_leg if is_every_place else of_leg[self.place_of[counts]],
                            counts,
                            layers,
                        )
