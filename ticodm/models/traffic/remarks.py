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
_MANY_UNUSED, _WIDEST_GAP = 0.2, 0.002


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
            f"are {', '.join(pairs)}."
        )
    if problem.has_external_zones and not problem.traffic.has_through_trips:
        notes.append(
            "Trips between two external zones are on no link, so through traffic is missing."
        )


def _on_counts(problem: Problem, notes: list[str], doubts: list[str]) -> Problem:
    traffic, counts = problem.traffic, problem.observation(TrafficCounts)
    assert traffic and traffic.fit
    size = f"{traffic.fit.route_error:.0%} on a typical link"
    if not (counts and (checks := traffic.fit.checks)):
        notes.append(f"With no counts to check them, the routes are taken to be off by {size}.")
        return problem
    placed = counts.placed
    notes.append(f"The counts put the error of the routes at {size}.")
    ratio = ratio_to(placed.values, checks.before)
    level = f"The counts are {ratio:.2f} times the flows that were expected on their links."
    advice = f"If all the traffic is like it, --count-factor {ratio * traffic.factor:.2g} fits."
    if problem.is_commuting and not traffic.has_factor:
        if traffic.factor != 1:
            level = "No table of likely trips fits the level of the counts."
            advice = (
                f"So each trip is taken for {traffic.factor:.2g} vehicles, as if all the traffic "
                "were like it. Give --count-factor if you know better."
            )
        doubts.append(
            "Counts are of all traffic, and this table is taken to hold only journeys to work. "
            f"{level} {advice} If the table holds all the traffic, give --trips all."
        )
    elif abs(np.log(max(ratio, 1e-9))) > np.log(_LARGEST_RATIO):
        doubts.append(f"{level} Check that they are for the period of the table. {advice}")
    if checks.is_outlier.any():
        named = [
            f"{placed.names[k]} ({placed.values[k]:,.0f} counted, "
            f"{checks.held_out[k]:,.0f} expected)"
            for k in np.flatnonzero(checks.is_outlier)
        ]
        doubts.append(
            f"These counts disagree with all the rest, and were given next to no weight: "
            f"{list_some(named, 10)}. Check each count, its link and the routes near it."
        )
    if not (unused := placed.names[checks.is_unused]).size:
        return problem
    if checks.is_unused.mean() > _MANY_UNUSED:
        doubts.append(
            f"No route passes {len(unused):,} of the {len(placed):,} counts. Check that they are "
            "in the area, and that the network is joined up."
        )
    left_out = omission("counts that no route passes", unused, len(unused))
    return replace(problem, account=problem.account.leaving_out("counts", left_out))
