"""What a user must know of a run's routes and counts."""

from collections.abc import Iterator

import numpy as np

from ticodm.errors import list_some
from ticodm.inputs.account import MOST_ON_A_GUESS
from ticodm.models.traffic.estimation import count_ratio
from ticodm.models.traffic.route_error import Loaded
from ticodm.network.assignment import delay
from ticodm.problem.findings import CountChecks, TrafficFit
from ticodm.problem.problem import Problem
from ticodm.problem.sums import Gaussian, Links, Sums
from ticodm.remarks import Remark, warning
from ticodm.support.arrays import Floats

_WORST_DELAY = 2.0  # times the free time
_WIDEST_GAP = 0.002  # the relative gap of an assignment that counts as an equilibrium
_LARGEST_RATIO = 1.5  # between the counts and the flows that were expected on their links
_MET_RATIO = 1.2  # between the counts and the flows of the fitted table
_LARGEST_ROUTE_ERROR = 0.6
_MANY_UNUSED = 0.2  # a share of the counts
_NO_WAY_OUT = (
    "A network with centroids has no place for `outside`, so give its external stations trip ends "
    "of their own, in place of --open."
)


def route_remarks(problem: Problem, loaded: Loaded, vehicles: Floats) -> list[Remark]:
    """Remarks on the assignment of an (origin, destination) table of vehicles."""
    return [*_on_assignment(problem, loaded), *_on_unassigned(problem, loaded, vehicles)]


def count_remarks(
    problem: Problem, counts: Sums[Links, Gaussian] | None, fit: TrafficFit
) -> Iterator[Remark]:
    """Remarks on the error of the routes, and on the counts that it was learned from."""
    size = f"{fit.route_error:.0%} on a typical link"
    checks = fit.checks
    if not (counts and checks):
        yield Remark(f"With no counts to check them, the routes are taken to be off by {size}.")
        return
    learned = f"The counts put the error of the routes at {size}."
    if fit.route_error > _LARGEST_ROUTE_ERROR:
        yield warning(
            f"{learned} They therefore change the table little, however well the links meet them. "
            "Check the network, and that the counts are for the period of the table."
        )
    else:
        yield Remark(learned)
    if problem.is_known:
        yield Remark("The known cells hold every trip, so the counts change only the link flows.")
    values = np.asarray(counts.values, float)
    yield from _on_level(problem, values, checks, fit.factor)
    if checks.is_outlier.any():
        named = [
            f"{counts.of.names[k]} ({values[k]:,.0f} counted, {checks.held_out[k]:,.0f} expected)"
            for k in np.flatnonzero(checks.is_outlier)
        ]
        rest = "all the rest" if len(values) > 1 else "the other inputs"
        yield warning(
            f"These counts disagree with {rest}, and were given next to no weight: "
            f"{list_some(named, 10)}. Check each count, its link and the routes near it."
        )
    if np.mean(checks.is_unused & (values > 0)) > _MANY_UNUSED:  # a zero agrees with no route
        yield warning(
            f"No route passes {checks.is_unused.sum():,} of the {len(values):,} counts. Check that "
            "they are in the area, and that the network is joined up."
        )


def _on_assignment(problem: Problem, loaded: Loaded) -> Iterator[Remark]:
    """How the routes were found, and whether congestion or a wide gap puts them in doubt."""
    assignment = loaded.assignment
    if not (problem.traffic and assignment):
        return
    network = problem.traffic.network
    if not assignment.is_congested:
        why = "has no capacities" if network.congestion is None else "is far below its capacities"
        yield Remark(
            f"The network {why}, so each pair is spread over its quickest routes at "
            f"{len(assignment.weights)} sets of randomly varied link times."
        )
        return
    added, gap = delay(network, loaded.error.flows), assignment.gap
    if gap is None:
        reached = "is spread by successive averages"
    else:
        reached = f"is in equilibrium, with a relative gap of {gap:.1e}"
    yield Remark(
        f"The expected table {reached}. Congestion adds {added:.0%} to its travel times. Every "
        "draw takes the same routes."
    )
    if added > _WORST_DELAY:
        yield warning(
            f"Congestion makes trips take {1 + added:,.1f} times as long as in free flow. Check "
            "that the capacities are for the period of the table, and not for an hour of its day."
        )
    elif gap is not None and gap > _WIDEST_GAP:
        yield warning(
            f"The assignment stopped at a relative gap of {gap:.1%}, short of equilibrium."
        )


def _on_unassigned(problem: Problem, loaded: Loaded, vehicles: Floats) -> Iterator[Remark]:
    """The shares of the vehicles that are on no link, and why."""
    assert problem.traffic
    space, routes = problem.space, loaded.routes
    vehicles = vehicles.copy()
    vehicles[space.origins.listed :, space.destinations.listed :] = 0  # a mirror, and no real trips
    total = max(vehicles.sum(), 1e-300)
    unrouted = routes.unrouted.reshape(space.shape)
    off_network = (1 - routes.choices.sum(1)).reshape(space.shape) - unrouted
    if problem.traffic.route_shares:
        share = np.vdot(vehicles, off_network == 1) / total
        yield Remark(f"{share:.1%} of the trips have no route share, and so are on no link.")
        return
    share = np.vdot(vehicles, off_network) / total
    if share > 5e-4:
        yield Remark(f"{share:.1%} of the trips start and end at one place, and so use no link.")
    lost = vehicles * unrouted
    share = lost.sum() / total
    if share > 1e-6:
        worst = np.argsort(-lost, None)[: min(3, np.count_nonzero(lost))]
        ends = zip(*np.unravel_index(worst, lost.shape), strict=True)
        pairs = ", ".join(f"{problem.origins[i]} to {problem.destinations[j]}" for i, j in ends)
        text = (
            f"{share:.1%} of the trips have no route, and are on no link. The largest such pairs "
            f"are {pairs}."
        )
        if space.has_outside and unrouted[-1].all():
            text = f"{text} {_NO_WAY_OUT}"
        yield warning(text) if share > MOST_ON_A_GUESS else Remark(text)
    if space.has_external_zones and not problem.traffic.has_through_trips:
        yield Remark(
            "Trips between two external zones are on no link, so through traffic is missing."
        )


def _on_level(
    problem: Problem, counts: Floats, checks: CountChecks, factor: float
) -> Iterator[Remark]:
    """Warnings for counts whose level is not the table's. `factor` is the vehicles of a trip."""
    assert problem.traffic
    # A count that is named as wrong says nothing of the level of the others.
    trusted = ~checks.is_outlier if (~checks.is_outlier & ~checks.is_unused).any() else slice(None)
    ratio = count_ratio(counts[trusted], checks.before[trusted])
    level = f"The counts are {ratio:.2f} times the flows that were expected on their links."
    fitting_factor = _two_figures(ratio * factor)
    advice = f"If all the traffic is like it, --count-factor {fitting_factor} fits."
    if not counts.any():
        yield warning("Every count is zero. Check that the right column was read.")
        advice = "No factor can be told from them."
    if problem.is_commuting and not problem.traffic.has_factor:
        if factor != 1:
            level = "No table of likely trips fits the level of the counts."
            advice = (
                f"So each trip is taken for {_two_figures(factor)} vehicles, as if all the "
                "traffic were like it. Give --count-factor if you know better."
            )
        yield warning(
            "Counts are of all traffic, and this table is taken to hold only journeys to work. "
            f"{level} {advice} If the table holds all the traffic, give --trips all."
        )
    elif abs(np.log(max(ratio, 1e-9))) > np.log(_LARGEST_RATIO):
        fitted = checks.before if checks.assigned is None else checks.assigned
        if abs(np.log(count_ratio(counts[trusted], fitted[trusted]))) < np.log(_MET_RATIO):
            way = "longer" if ratio > 1 else "shorter"
            level += f" The table was moved to meet them, which is right if its trips are {way}."
            advice = f"If it holds another amount of traffic, --count-factor {fitting_factor} fits."
        yield warning(f"{level} Check that they are for the period of the table. {advice}")


def _two_figures(value: float) -> str:
    """A number as text, to two significant figures and with no exponent."""
    return np.format_float_positional(value, 2, fractional=False, trim="-")
