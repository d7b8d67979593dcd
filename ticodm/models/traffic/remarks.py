"""What a user must know of a run's routes and counts."""

from dataclasses import replace

import numpy as np

from ticodm.errors import list_some
from ticodm.files.omissions import omission
from ticodm.inputs.account import MOST_ON_A_GUESS
from ticodm.models.traffic.estimation import ratio_to
from ticodm.models.traffic.loading import Loaded
from ticodm.network.assignment import delay
from ticodm.problem.observations.traffic_counts import TrafficCounts
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats

_WORST_DELAY = 2.0  # times the free time
_LARGEST_RATIO = 1.5  # between the counts and the flows that were expected on their links
_MET_RATIO = 1.2  # the same for the fitted table
_LARGEST_ROUTE_ERROR = 0.6
_MANY_UNUSED, _WIDEST_GAP = 0.2, 0.002
_NO_WAY_OUT = (
    " A network with centroids has no place for `outside`, so give its external stations trip ends "
    "of their own, in place of --open."
)


def traffic_remarks(
    problem: Problem, loaded: Loaded, table: Floats, vehicles: Floats
) -> tuple[Problem, list[str], list[str]]:
    """The problem, with any counts that no route uses in its account; notes; and warnings."""
    notes, doubts = route_remarks(problem, loaded, table * vehicles)
    return _on_counts(problem, notes, doubts), notes, doubts


def route_remarks(problem: Problem, loaded: Loaded, table: Floats) -> tuple[list[str], list[str]]:
    """The notes and the warnings on the assignment of a table of vehicles."""
    notes: list[str] = []
    doubts: list[str] = []
    _on_routes(problem, loaded, notes, doubts)
    _on_unassigned(problem, loaded, table, notes, doubts)
    return notes, doubts


def _on_routes(problem: Problem, loaded: Loaded, notes: list[str], doubts: list[str]) -> None:
    if not (problem.traffic and (assignment := loaded.assignment)):
        return
    network = problem.traffic.network
    if not assignment.is_congested:
        why = "has no capacities" if network.congestion is None else "is far below its capacities"
        notes.append(
            f"The network {why}, so each pair is spread over its quickest routes at "
            f"{len(assignment.weights)} sets of randomly varied link times."
        )
        return
    added, gap = delay(network, loaded.error.flows), assignment.gap
    reached = "is spread by successive averages" if gap is None else "is in equilibrium"
    notes.append(
        f"The expected table {reached}"
        + ("" if gap is None else f", with a relative gap of {gap:.1e}")
        + f". Congestion adds {added:.0%} to its travel times. Every draw takes the same routes."
    )
    if added > _WORST_DELAY:
        doubts.append(
            f"Congestion makes trips take {1 + added:,.1f} times as long as in free flow. Check "
            "that the capacities are for the period of the table, and not for an hour of its day."
        )
    elif gap is not None and gap > _WIDEST_GAP:
        doubts.append(
            f"The assignment stopped at a relative gap of {gap:.1%}, short of equilibrium."
        )


def _on_unassigned(
    problem: Problem, loaded: Loaded, table: Floats, notes: list[str], doubts: list[str]
) -> None:
    assert problem.traffic
    if problem.is_open:  # whose last cell holds no real trips
        table = table.copy()
        table[-1, -1] = 0
    routes, total = loaded.routes, max(table.sum(), 1e-300)
    missing = routes.unrouted.reshape(table.shape)
    off = (1 - routes.choices.sum(1)).reshape(table.shape) - missing
    if problem.traffic.route_shares:
        share = np.vdot(table, off == 1) / total
        notes.append(f"{share:.1%} of the trips have no route share, and so are on no link.")
        return
    if (share := np.vdot(table, off) / total) > 5e-4:
        notes.append(f"{share:.1%} of the trips start and end at one place, and so use no link.")
    if (share := (lost := table * missing).sum() / total) > 1e-6:
        worst = np.unravel_index(
            np.argsort(-lost, None)[: min(3, np.count_nonzero(lost))], lost.shape
        )
        pairs = [
            f"{problem.origins[i]} to {problem.destinations[j]}"
            for i, j in zip(*worst, strict=True)
        ]
        (doubts if share > MOST_ON_A_GUESS else notes).append(
            f"{share:.1%} of the trips have no route, and are on no link. The largest such pairs "
            f"are {', '.join(pairs)}." + _NO_WAY_OUT * bool(problem.is_open and missing[-1].all())
        )
    if problem.has_external_zones and not problem.traffic.has_through_trips:
        notes.append(
            "Trips between two external zones are on no link, so through traffic is missing."
        )


def _two_figures(value: float) -> str:
    return np.format_float_positional(value, 2, fractional=False, trim="-")


def _on_counts(problem: Problem, notes: list[str], doubts: list[str]) -> Problem:
    traffic, counts = problem.traffic, problem.observation(TrafficCounts)
    assert traffic and traffic.fit
    size = f"{traffic.fit.route_error:.0%} on a typical link"
    if not (counts and (checks := traffic.fit.checks)):
        notes.append(f"With no counts to check them, the routes are taken to be off by {size}.")
        return problem
    placed = counts.placed
    learned = f"The counts put the error of the routes at {size}."
    if traffic.fit.route_error > _LARGEST_ROUTE_ERROR:
        doubts.append(
            f"{learned} They therefore change the table little, however well the links meet them. "
            "Check the network, and that the counts are for the period of the table."
        )
    else:
        notes.append(learned)
    if problem.is_known:
        notes.append("The known cells hold every trip, so the counts change only the link flows.")
    # A count that is named as wrong says nothing of the level of the others.
    trusted = ~checks.is_outlier if (~checks.is_outlier & ~checks.is_unused).any() else slice(None)
    ratio = ratio_to(placed.values[trusted], checks.before[trusted])
    level = f"The counts are {ratio:.2f} times the flows that were expected on their links."
    factor = _two_figures(ratio * traffic.factor)
    advice = f"If all the traffic is like it, --count-factor {factor} fits."
    if not placed.values.any():
        doubts.append("Every count is zero. Check that the right column was read.")
        advice = "No factor can be told from them."
    if problem.is_commuting and not traffic.has_factor:
        if traffic.factor != 1:
            level = "No table of likely trips fits the level of the counts."
            advice = (
                f"So each trip is taken for {_two_figures(traffic.factor)} vehicles, as if all the "
                "traffic were like it. Give --count-factor if you know better."
            )
        doubts.append(
            "Counts are of all traffic, and this table is taken to hold only journeys to work. "
            f"{level} {advice} If the table holds all the traffic, give --trips all."
        )
    elif abs(np.log(max(ratio, 1e-9))) > np.log(_LARGEST_RATIO):
        fitted = checks.before if checks.assigned is None else checks.assigned
        if abs(np.log(ratio_to(placed.values[trusted], fitted[trusted]))) < np.log(_MET_RATIO):
            way = "longer" if ratio > 1 else "shorter"
            level += f" The table was moved to meet them, which is right if its trips are {way}."
            advice = f"If it holds another amount of traffic, --count-factor {factor} fits."
        doubts.append(f"{level} Check that they are for the period of the table. {advice}")
    if checks.is_outlier.any():
        named = [
            f"{placed.names[k]} ({placed.values[k]:,.0f} counted, "
            f"{checks.held_out[k]:,.0f} expected)"
            for k in np.flatnonzero(checks.is_outlier)
        ]
        rest = "all the rest" if len(placed) > 1 else "the other inputs"
        doubts.append(
            f"These counts disagree with {rest}, and were given next to no weight: "
            f"{list_some(named, 10)}. Check each count, its link and the routes near it."
        )
    if not (unused := placed.names[checks.is_unused]).size:
        return problem
    if np.mean(checks.is_unused & (placed.values > 0)) > _MANY_UNUSED:  # a zero agrees with none
        doubts.append(
            f"No route passes {len(unused):,} of the {len(placed):,} counts. Check that they are "
            "in the area, and that the network is joined up."
        )
    left_out = omission("counts that no route passes", unused, len(unused))
    return replace(problem, account=problem.account.leaving_out("counts", left_out))
