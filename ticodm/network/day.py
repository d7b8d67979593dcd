"""Assigning a day's vehicles: an equilibrium for each period, with all classes together.

Each period is steady. Its table is in passenger car units (PCU) for an hour, and meets the hourly
capacities. All periods choose from one set of routes, with the same free-flow costs.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import cycle

import numpy as np
from scipy.sparse import csr_array

from ticodm.network.assignment import (
    DUAL_PER_SQUARE,
    GAP,
    Equilibrium,
    assign,
    equilibrium,
    reassign,
)
from ticodm.network.routes import Routes, RouteSet
from ticodm.support.arrays import Floats, Ints, Mask


@dataclass(frozen=True, eq=False)
class Fleet:
    """How the layers of a (period, class, origin, destination) table of vehicles share the roads.

    Classes that may use the same links are a *group*, and choose their routes alike. The table of
    an equilibrium has each group's origins in turn.
    """

    hours: Floats  # (period,): its length, in the periods that the capacities are for
    pcu: Floats  # (class,)
    groups: Ints  # (class,)
    barred: Mask | None = None  # (group, link): the links that each may not use

    @property
    def group_count(self) -> int:
        return int(self.groups.max()) + 1

    def hourly(self, vehicles: Floats) -> list[Floats]:
        """For each period, the table of its equilibrium."""
        weights = self.pcu * np.equal.outer(np.arange(self.group_count), self.groups)
        if weights.size == 1 and weights.item() == 1 and (self.hours == 1).all():
            return list(vehicles[:, 0])  # with no copy, as the table may be large
        return [
            np.tensordot(weights / hours, classes, 1).reshape(-1, vehicles.shape[-1])
            for hours, classes in zip(self.hours, vehicles, strict=True)
        ]

    def load(self, routes: Sequence[Routes], vehicles: Floats, width: int) -> Floats:
        """(period, class, movement): the flows of some vehicles on each period's routes."""
        flows = np.zeros((*vehicles.shape[:2], width))
        for period, kind in np.ndindex(vehicles.shape[:2]):
            table = vehicles[period, kind]
            if self.group_count > 1:
                stacked = np.zeros((self.group_count, *table.shape))
                stacked[self.groups[kind]] = table
                table = stacked
            flows[period, kind] = routes[period].load(table, width)
        return flows


@dataclass(frozen=True, eq=False)
class Day:
    """Some vehicles, and the equilibrium of each of their periods."""

    fleet: Fleet
    vehicles: Floats  # (period, class, origin, destination)
    periods: tuple[Equilibrium, ...]

    @property
    def route_set(self) -> RouteSet:
        return self.periods[0].routes.route_set

    @property
    def free_costs(self) -> Floats:
        """(link,)"""
        return self.periods[0].free_costs

    @property
    def dispersion(self) -> float:
        return self.periods[0].dispersion

    @property
    def delays(self) -> Floats:
        """(period, link)"""
        return np.array([period.delays for period in self.periods])

    @property
    def gap(self) -> float:
        """The widest relative gap of any period."""
        return max(period.gap for period in self.periods)

    @property
    def busiest(self) -> Equilibrium:
        """The period with the most traffic in an hour."""
        return max(self.periods, key=lambda period: period.flows @ period.free_costs)

    @cached_property
    def flows(self) -> Floats:
        """(period, class, link): the vehicles on each link."""
        if len(self.fleet.pcu) > 1:
            return self.load(self.vehicles, len(self.free_costs))
        hourly = np.array([period.flows for period in self.periods])
        return np.asarray(hourly * (self.fleet.hours / self.fleet.pcu)[:, None])[:, None]

    def movements(self, width: int) -> Floats:
        """(period, class, movement): the `flows`, with the turns' too if `width` has room."""
        return self.flows if width == len(self.free_costs) else self.load(self.vehicles, width)

    def load(self, vehicles: Floats, width: int) -> Floats:
        """(period, class, movement): the flows of other vehicles on these routes."""
        return self.fleet.load([period.routes for period in self.periods], vehicles, width)

    def with_vehicles(self, vehicles: Floats) -> "Day":
        """The day with other vehicles on the same routes."""
        periods = (
            period._replace(table=table, flows=period.routes.load(table))
            for period, table in zip(self.periods, self.fleet.hourly(vehicles), strict=True)
        )
        return Day(self.fleet, vehicles, tuple(periods))

    def with_dispersion(self, dispersion: float) -> "Day":
        """The day whose trips choose at the same costs with this dispersion, for its slopes.

        It keeps this day's hourly flows, which decide how steeply the delays rise.
        """
        choices = [
            self.route_set.choose(period.costs, dispersion) for period in self.distinct_periods
        ]
        periods = (
            period._replace(routes=routes, dispersion=dispersion)
            for period, routes in zip(self.periods, cycle(choices))
        )
        return replace(self, periods=tuple(periods))

    @property
    def distinct_periods(self) -> tuple[Equilibrium, ...]:
        """The periods, or just the first if no link has a capacity, so that all choose alike."""
        return self.periods if self.route_set.network.congestion else self.periods[:1]

    def shares(
        self,
        incidence: csr_array,
        weights: Floats,
        least_share: float = 0.0,
        cells: Mask | None = None,
    ) -> list[csr_array]:
        """For each group, the (count, cell) `Routes.shares`, as a mean over the periods.

        `weights` is (period,). `cells` is (origin, destination), and limits the work to those.
        """
        periods = self.distinct_periods
        weights = weights / weights.sum() if len(periods) > 1 else np.ones(1)
        route_set = None if cells is None else self.route_set.for_cells(cells)
        total = None
        for period, weight in zip(periods, weights, strict=True):
            if weight:
                routes = period.routes
                if route_set:
                    routes = route_set.choose(period.costs, period.dispersion)
                part = routes.shares(incidence, least_share)
                part.data *= weight
                total = part if total is None else total + part
        assert total is not None
        size = self.vehicles[0, 0].size
        if self.fleet.group_count == 1:
            return [total]
        return [total[:, first : first + size] for first in range(0, total.shape[1], size)]


def assign_day(
    route_set: RouteSet,
    fleet: Fleet,
    vehicles: Floats,
    gap: float = GAP,
    tick: Callable[[], object] = bool,
) -> Day:
    """As `assign`, for each period. The busiest finds the first routes, and sets the dispersion."""
    tables = fleet.hourly(vehicles)
    busiest = max(tables, key=np.sum)
    first = assign(route_set, busiest, gap, tick)
    if len(tables) == 1:
        return Day(fleet, vehicles, (first,))
    delays = np.array([first.delays * (table is busiest) for table in tables])
    costs = first.free_costs
    route_set = first.routes.route_set
    return reassign_day(route_set, fleet, vehicles, costs, first.dispersion, delays, gap, tick)


def reassign_day(
    route_set: RouteSet,
    fleet: Fleet,
    vehicles: Floats,
    free_costs: Floats,
    dispersion: float,
    delays: Floats,
    gap: float = GAP,
    tick: Callable[[], object] = bool,
) -> Day:
    """As `reassign`, for each period from its row of the (period, link) `delays`."""
    periods = []
    for table, start in zip(fleet.hourly(vehicles), delays, strict=True):
        periods.append(reassign(route_set, table, free_costs, dispersion, start, gap, tick))
        route_set = periods[-1].routes.route_set
    for k, period in enumerate(periods):
        if period.routes.route_set is not route_set:  # a later period has added routes
            inputs = period.table, free_costs, dispersion, period.delays
            settled = equilibrium(route_set, *inputs, DUAL_PER_SQUARE * gap**2)
            periods[k] = settled._replace(gap=period.gap)
    return Day(fleet, vehicles, tuple(periods))


def settle_day(
    route_set: RouteSet,
    fleet: Fleet,
    vehicles: Floats,
    free_costs: Floats,
    dispersion: float,
    delays: Floats,
    duality_gap: float,
    most_steps: int = 0,
) -> Day:
    """As `equilibrium`, for each period from its row of the (period, link) `delays`."""
    periods: list[Equilibrium] = []
    for table, start in zip(fleet.hourly(vehicles), delays, strict=True):
        if periods and not route_set.network.congestion:
            periods.append(periods[0]._replace(table=table, flows=periods[0].routes.load(table)))
        else:
            inputs = table, free_costs, dispersion, start
            periods.append(equilibrium(route_set, *inputs, duality_gap, most_steps))
    return Day(fleet, vehicles, tuple(periods))
