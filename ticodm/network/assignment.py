"""Assigning a table to a network: a logit stochastic user equilibrium over a set of routes.

One model serves every network. Trips choose among their routes by the links' costs, and a link with
a capacity is delayed by its flow. With no capacities, the equilibrium is reached at once.
"""

from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ticodm.network.links import LinkNetwork
from ticodm.network.road_times import RoadTimes
from ticodm.network.routes import Routes, RouteSet
from ticodm.support.arrays import Floats

# Relative gaps to stop at: the share of all travel time that the quickest routes would still save,
# apart from what the logit choice itself gives up.
GAP = 3e-5
ROUGH_GAP = 5e-4  # for a table and road times that are themselves fitted to counts
# Set: the dispersion as a share of the mean trip's cost, until counts say otherwise. In free flow
# it spreads trips over routes of much the same cost. Congestion does that by itself, so the
# dispersion narrows as delays grow, and a congested network is all but at Wardrop's equilibrium.
FREE_DISPERSION = 0.04
LEAST_DISPERSION = 1e-4
_NARROWING_DELAY = 0.005  # the share of all travel time that makes it e times narrower

MOST_ROUNDS = 40  # at the equilibrium's own costs
_VARIED_ROUNDS = (4, 24)  # the fewest and the most, at varied costs
_VARIED_VERTICES = 2**26  # in all the searches of those rounds, within these limits
_MOST_STEPS = 300  # of L-BFGS
_ROUND_STEPS = 20  # of those, in a round that will not be the last
DUAL_PER_SQUARE = 30.0  # the duality gap that goes with a relative gap, over the square of that
_LEAST_PROGRESS = 0.95  # the share of its gap that a round with no new routes may leave
_MEMORY = 30  # steps that L-BFGS remembers
_MOST_BACKTRACKS = 12
_EARLY_GAP = 3e-4  # the duality gap of the equilibria between the rounds at varied costs
_SETTLING_ROUNDS = 8  # of those rounds, before each of which the delays are brought up to date
_EARLY_STEPS = 6  # of L-BFGS, that do so
_FIRST_CHOOSING = 0.1  # the share of a link's flow that is first taken to have another route
_LEAST_KEPT = 0.2  # the share of a delay that is left after any one step


class Equilibrium(NamedTuple):
    """A table of vehicles on a set of routes. Arrays are (link,)."""

    routes: Routes
    table: Floats  # (origin, destination)
    free_costs: Floats
    delays: Floats  # that trips chose their routes by
    dispersion: float
    flows: Floats
    duality_gap: float  # on its own set of routes, as a share of all travel time
    gap: float = np.inf  # the relative gap, which only `reassign` measures

    @property
    def costs(self) -> Floats:
        return self.free_costs + self.delays

    def caused_costs(self) -> Floats:
        """(link,): the costs at the delays that the flows really cause."""
        law = Delays(self.routes.route_set.network)
        costs = self.free_costs.copy()
        costs[law.links] += law.at(self.flows[law.links])
        return costs

    def movements(self, width: int) -> Floats:
        """(movement,): the flows on the links, and on the turns too if `width` has room."""
        return self.flows if width == len(self.flows) else self.routes.load(self.table, width)


def assign(
    route_set: RouteSet,
    table: Floats,
    gap: float = GAP,
    tick: Callable[[], object] = bool,
) -> Equilibrium:
    """Find the routes of an (origin, destination) table of vehicles, and its equilibrium on them.

    The set starts empty. Its first rounds are at varied costs, so that trips have a choice.
    `tick` is called after each round.
    """
    network = route_set.network
    free_costs = network.free_costs
    if not route_set.paths:  # another program's shares
        return reassign(route_set, table, free_costs, 1.0, np.zeros(len(network)))
    route_set = route_set.extended(free_costs)
    trip_cost = mean_trip_cost(route_set, table, free_costs)
    assert route_set.paths
    searched = route_set.paths.size * sum(len(search.places) for search in route_set.searches)
    count = int(np.clip(_VARIED_VERTICES // max(searched, 1), *_VARIED_ROUNDS))
    delays = np.zeros(len(network))
    wide = FREE_DISPERSION * trip_cost  # which settles in few steps
    for done, variation in enumerate(RoadTimes(network).variations(count)):
        if network.congestion and done < _SETTLING_ROUNDS:
            rough = equilibrium(
                route_set, table, free_costs, wide, delays, _EARLY_GAP, _EARLY_STEPS
            )
            delays = rough.delays
        route_set = route_set.extended(free_costs + variation + delays)
        tick()
    rough = equilibrium(route_set, table, free_costs, wide, delays, _EARLY_GAP, _ROUND_STEPS)
    added = added_by_congestion(network, rough.flows)
    narrowing = np.exp(-added / _NARROWING_DELAY)
    dispersion = trip_cost * max(
        FREE_DISPERSION * narrowing, LEAST_DISPERSION * (1 + added) * gap / GAP
    )
    return reassign(route_set, table, free_costs, dispersion, rough.delays, gap, tick)


def reassign(
    route_set: RouteSet,
    table: Floats,
    free_costs: Floats,
    dispersion: float,
    delays: Floats,
    gap: float = GAP,
    tick: Callable[[], object] = bool,
) -> Equilibrium:
    """The equilibrium from these (link,) `delays`, with any quicker routes added to the set.

    This is column generation. The result's gap is above the wanted `gap` if the rounds ran out, or
    ceased to gain.
    """
    settled = equilibrium(route_set, table, free_costs, dispersion, delays, np.inf)
    if not route_set.paths:
        return settled._replace(gap=0.0)
    search = _search(settled, gap, tick)
    if search.gap <= gap:
        return settled._replace(gap=search.gap)
    rounds_left = MOST_ROUNDS

    # While it is far from equilibrium, a wider and rougher one serves as well to find the routes.
    distance = max(search.saving, min(settled.duality_gap, FREE_DISPERSION))  # a relative gap
    while route_set.network.congestion and distance > gap and rounds_left > 1:
        wider = max(min(distance, FREE_DISPERSION) * search.trip_cost, dispersion)
        settled = equilibrium(
            search.route_set, table, free_costs, wider, settled.delays, distance / 8, _ROUND_STEPS
        )
        search = _search(settled, gap, tick)
        distance = max(search.saving, distance / 5)
        rounds_left -= 1

    duality_gap = DUAL_PER_SQUARE * gap**2
    gap_to_beat = np.inf
    for _ in range(rounds_left):
        route_set = search.route_set
        settled = equilibrium(route_set, table, free_costs, dispersion, settled.delays, duality_gap)
        search = _search(settled, gap, tick)
        has_new_routes = search.route_set is not route_set
        if search.gap <= gap or (search.gap > gap_to_beat and not has_new_routes):
            break
        gap_to_beat = np.inf if has_new_routes else _LEAST_PROGRESS * search.gap
        if not has_new_routes and settled.duality_gap <= duality_gap:
            duality_gap = settled.duality_gap / 10
    return settled._replace(gap=search.gap)


class _Search(NamedTuple):
    """What a round at an equilibrium's own costs found."""

    route_set: RouteSet  # to go on with: it has the new routes only if they are worth having
    saving: float  # by those routes, as a share of all travel time
    gap: float  # the equilibrium's relative gap
    trip_cost: float  # the mean


def _search(settled: Equilibrium, gap: float, tick: Callable[[], object]) -> _Search:
    """Seek quicker routes than an equilibrium has, and keep them if they save half the `gap`."""
    route_set = settled.routes.route_set
    trips = route_set.trips_of(settled.table)
    extended = route_set.extended(settled.costs)
    least = settled.routes.total_costs(trips)[0] + 1e-300
    saving = max(1 - (_least_cost(extended, trips, settled.costs) + 1e-300) / least, 0)
    tick()
    return _Search(
        extended if saving > gap / 2 else route_set,
        saving,
        saving + _unsettled(settled, trips) / least,
        least / (settled.table.sum() + 1e-300),
    )


def _least_cost(route_set: RouteSet, trips: Sequence[Floats], costs: Floats) -> float:
    """The total cost if every journey took its quickest route at these (link,) costs."""
    return route_set.choose(costs, 1e-9).total_costs(trips)[0]


def _unsettled(settled: Equilibrium, trips: Sequence[Floats]) -> float:
    """What more the quickest routes would save, at the delays that the flows really cause."""
    route_set = settled.routes.route_set
    if not len(Delays(route_set.network).links):
        return 0.0
    caused = settled.caused_costs()
    fall = settled.routes.total_costs(trips)[0] - _least_cost(route_set, trips, caused)
    return abs(float(settled.flows @ (caused - settled.costs)) + fall)


def mean_trip_cost(route_set: RouteSet, table: Floats, costs: Floats) -> float:
    """The mean cost, on the links, of the trips that use any. It is 1 if none has a cost."""
    flows = route_set.choose(costs, 1e-9).load(table)
    return float(flows @ costs / (np.vdot(table, route_set.coverage()[1]) + 1e-300)) or 1.0


class Delays:
    """The BPR function of the links that can be congested, which are listed in `links`."""

    def __init__(self, network: LinkNetwork) -> None:
        bpr = network.congestion
        self.links = np.zeros(0, np.int64)
        self._at_capacity = self._capacities = self._powers = np.zeros(0)
        if bpr:
            at_capacity = network.times * bpr.growth
            self.links = np.flatnonzero(
                np.isfinite(bpr.capacities) & (at_capacity * bpr.powers > 0)
            )
            self._at_capacity = at_capacity[self.links]
            self._capacities = bpr.capacities[self.links]
            self._powers = bpr.powers[self.links]

    def at(self, flows: Floats) -> Floats:
        """The delays of those links at these flows, in the network's unit of time."""
        return np.asarray(self._at_capacity * (flows / self._capacities) ** self._powers)

    def slopes(self, flows: Floats) -> Floats:
        """The derivative of each delay at these flows."""
        return np.asarray(self._powers * self.at(flows) / np.maximum(flows, 1e-300))

    def flows_for(self, delays: Floats) -> Floats:
        """The inverse of `at`."""
        return np.asarray(self._capacities * (delays / self._at_capacity) ** (1 / self._powers))

    def integral(self, flows: Floats) -> float:
        """The sum of the integrals of the delays up to these flows, as in Beckmann's objective."""
        return float(self.at(flows) @ (flows / (self._powers + 1)))

    def conjugate(self, delays: Floats) -> float:
        """The sum of the integrals of `flows_for` up to these delays."""
        return float(self.flows_for(delays) @ (delays * self._powers / (self._powers + 1)))


def added_by_congestion(network: LinkNetwork, flows: Floats) -> float:
    """What congestion adds to the cost of these (link,) flows, as a share of that in free flow."""
    law = Delays(network)
    free = flows @ network.free_costs
    return float(flows[law.links] @ law.at(flows[law.links]) / free) if free else 0.0


def equilibrium(
    route_set: RouteSet,
    table: Floats,
    free_costs: Floats,
    dispersion: float,
    delays: Floats,
    duality_gap: float,
    most_steps: int = _MOST_STEPS,
) -> Equilibrium:
    """The equilibrium on a fixed set of routes, from these (link,) `delays`, to a `duality_gap`.

    L-BFGS minimises the dual of Fisk's objective, which is convex in the delays. Its gradient is
    the flow that would cause each delay, less the flow that chooses the link at those delays.
    """
    law = Delays(route_set.network)
    trips = route_set.trips_of(table)

    def evaluate(link_delays: Floats) -> tuple[float, Floats, Equilibrium]:
        """The dual objective, its gradient and the loading, at some delays of the law's links."""
        every_delay = np.zeros(len(free_costs))
        every_delay[law.links] = link_delays
        routes = route_set.choose(free_costs + every_delay, dispersion)
        flows = routes.load_journeys(trips)
        congested = flows[law.links]
        conjugate = law.conjugate(link_delays)
        least, logsum = routes.total_costs(trips)
        excess = law.integral(congested) + conjugate - link_delays @ congested
        relative_gap = max(float(excess), 0) / max(abs(least), 1e-300)
        loading = Equilibrium(
            routes, table, free_costs, every_delay, dispersion, flows, relative_gap
        )
        return conjugate - logsum, law.flows_for(link_delays) - congested, loading

    current = np.maximum(delays[law.links], 0)
    height, gradient, loading = evaluate(current)
    best = loading
    history: deque[tuple[Floats, Floats]] = deque(maxlen=_MEMORY)
    choices = _ChoiceCurvatures(len(current), dispersion)
    for _ in range(most_steps):
        if best.duality_gap <= duality_gap:
            break
        flows = loading.flows[law.links]
        # The curvature of each link alone: its own function's, and that of its trips' choices.
        of_delay = np.abs(gradient) / np.maximum(np.abs(current - law.at(flows)), 1e-300)
        waiting = np.maximum(gradient, 0) + flows.mean() / 100 + 1e-9  # may join the link's flow
        of_choices = choices.at(flows + waiting)
        direction = -_inverse_hessian_times(gradient, history, 1 / (of_delay + of_choices))
        for backtracks in range(_MOST_BACKTRACKS):
            # A delay that passed below zero would be very slow to come back.
            step = np.maximum(direction / 3**backtracks, (_LEAST_KEPT - 1) * current)
            new_height, new_gradient, new_loading = evaluate(current + step)
            if new_height < height:
                break
        else:
            if not history:
                break
            history.clear()  # the diagonal alone goes downhill, however its step is cut
            continue
        choices.learn(step, flows - new_loading.flows[law.links])
        if step @ (new_gradient - gradient) > 0:
            history.append((step, new_gradient - gradient))
        current = current + step
        height, gradient, loading = new_height, new_gradient, new_loading
        # The gap need not fall at every step.
        best = min(best, loading, key=lambda reached: reached.duality_gap)
    return best


class _ChoiceCurvatures:
    """Guesses of how fast each link's flow falls as its own delay rises, learned step by step.

    The fall is the flow over the dispersion, times the share of that flow which has another route.
    That share is one figure for the network, and less on links whose flows have hardly moved.
    """

    def __init__(self, links: int, dispersion: float) -> None:
        self._dispersion = dispersion
        self._choosing = _FIRST_CHOOSING
        self._reliefs = np.ones(links)  # each link's share, over the network's
        self._utmost = np.ones(links)  # the curvatures if every trip had another route

    def at(self, flows: Floats) -> Floats:
        """The curvatures, if these flows are on the links or wait to join them."""
        self._utmost = flows / self._dispersion
        return self._choosing * self._reliefs * self._utmost

    def learn(self, step: Floats, falls: Floats) -> None:
        """Take account of the `falls` of the flows after a `step` of the delays, made from `at`."""
        if step @ falls > 0:
            self._choosing = min(float(falls @ (falls / self._utmost) / (step @ falls)), 1.0)
        expected = self._choosing * self._utmost * np.abs(step) + 1e-300
        # A fall also comes of the other links' steps, so a guess has a margin, and at most halves.
        self._reliefs = np.clip(3 * np.abs(falls) / expected, self._reliefs / 2 + 1e-9, 1)


def _inverse_hessian_times(
    gradient: Floats, history: Sequence[tuple[Floats, Floats]], diagonal: Floats
) -> Floats:
    """The two-loop recursion of L-BFGS, from pairs of a step and its change of the gradient.

    `diagonal` is the first guess of the inverse Hessian. SciPy's L-BFGS takes none, and links'
    curvatures differ by many powers of ten.
    """
    result = gradient.copy()
    amounts = []
    for step, change in reversed(history):
        amounts.append(step @ result / (step @ change))
        result -= amounts[-1] * change
    result *= diagonal
    for (step, change), amount in zip(history, reversed(amounts), strict=True):
        result += (amount - change @ result / (step @ change)) * step
    return result
