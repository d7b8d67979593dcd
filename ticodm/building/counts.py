"""Joining traffic counts to a problem that has its network and its layers."""

from dataclasses import replace

import numpy as np

from ticodm.errors import InputError, require_number
from ticodm.evidence.traffic_counts import TrafficCounts
from ticodm.inputs.account import AccountBook
from ticodm.inputs.declaration import Inputs
from ticodm.inputs.modes import Modes
from ticodm.network.counts.classes import TableLayers
from ticodm.network.links import CountRows, PlacedCounts
from ticodm.network.turning import is_turn
from ticodm.problem.problem import Problem
from ticodm.problem.traffic import Traffic
from ticodm.support.arrays import Floats, Ints
from ticodm.support.vehicles import GOODS, vehicle_kind

# Set: delays, as shares of the free time, each with its quantile of the counted links.
_IMPOSSIBLE_DELAY, _BUSY = 10.0, 0.75
_USUAL_DELAY, _BUSIEST = 0.15, 0.95


def with_counts(problem: Problem, inputs: Inputs, book: AccountBook) -> Problem:
    """The assigned problem with any counts among its observations, and any turns reported."""
    traffic = problem.traffic
    assert traffic
    counts = [] if inputs.counts is None else [_observe_counts(problem, inputs, book)]
    counts_turns = any(counted.placed.turns is not None for counted in counts)
    if inputs.turns and counts_turns:
        book.not_used("turns", "a run with turning counts gives the turns in any case")
    traffic = replace(traffic, reports_turns=inputs.turns or counts_turns)
    # With periods, capacities are by the hour.
    for counted in () if problem.space.periods else counts:
        traffic = replace(traffic, capacity_factor=_capacity_factor(traffic, counted.placed, book))
    return replace(problem, traffic=traffic, observations=(*problem.observations, *counts))


def has_turns(counts: CountRows | None) -> bool:
    """Whether any of the counts is of a turn."""
    return counts is not None and bool(is_turn(counts.frame).any())


def _capacity_factor(traffic: Traffic, counts: PlacedCounts, book: AccountBook) -> float:
    """The factor that brings the capacities to the period of the counts, with a warning, or else 1.

    Hourly capacities beside daily counts would give delays of hundreds of times the free time.
    """
    from ticodm.network.assignment import Delays

    flows = _counted_flows(traffic, counts)
    law = Delays(traffic.network)
    flows, times = flows[law.links], traffic.network.times[law.links]
    if traffic.route_shares or not flows.any():
        return 1.0

    def busy_delay(factor: float, quantile: float = _BUSY) -> float:
        """The delay over the free time on a busy counted link, which one wrong count cannot set."""
        delays = law.at(flows / factor) / times
        return float(np.quantile(delays[flows > 0], quantile, method="lower"))

    if busy_delay(1) < _IMPOSSIBLE_DELAY:
        return 1.0
    factor = next((k for k in range(2, 1000) if busy_delay(k, _BUSIEST) < _USUAL_DELAY), 1000)
    book.warn(
        "At the counted flows, a quarter of the counted links would take over "
        f"{1 + busy_delay(1):,.0f} times as long as in free flow. So the capacities are taken to "
        f"be for a shorter period than the counts, and are multiplied by {factor}. Give capacities "
        "for the table's period if you have them."
    )
    return float(factor)


def _counted_flows(traffic: Traffic, counts: PlacedCounts) -> Floats:
    """(link,): the road space, in cars, that the fitted counts put on each link of the network.

    A count is shared equally among its links, its turns and its segments.
    """
    link_count = len(traffic.network)
    is_in = np.ones((len(counts), 1), bool) if counts.layers is None else counts.layers[:, 0]
    pcu = 1.0 if counts.layers is None or traffic.pcu is None else traffic.pcu
    by_segment = counts.values[:, None] * is_in / is_in.sum(axis=1, keepdims=True) * pcu

    def shared_out(members: Ints) -> tuple[Ints, Floats]:
        """The first link of each member of a fitted count, and its (member, segment) flows."""
        numbers, links = members[counts.is_fitted[members[:, 0]], :2].T
        return links, by_segment[numbers] / np.bincount(numbers)[numbers, None]

    of_links, of_turns = np.zeros((2, link_count, is_in.shape[1]))
    np.maximum.at(of_links, *shared_out(counts.members))
    if counts.turns is not None:
        np.add.at(of_turns, *shared_out(counts.turns))
    return np.asarray(np.maximum(of_links, of_turns).sum(axis=1))


def _observe_counts(problem: Problem, inputs: Inputs, book: AccountBook) -> TrafficCounts:
    """The counts as an observation, placed on the problem's links and in its layers."""
    from ticodm.network.placing import place_counts

    assert problem.traffic
    counts, hold_out = inputs.counts, inputs.hold_out
    if hold_out is not None and not 0 < require_number(hold_out, "share held out") < 1:
        raise InputError(f"--hold-out is a share between 0 and 1, such as 0.2, not {hold_out:g}.")
    if counts.has_uses and hold_out is not None:
        book.not_used("hold_out", "the counts have a column `use`, which chooses in its place")
    space = problem.space
    class_segments = _class_segments(counts, problem)
    layers = TableLayers(space.periods, space.segments, problem.vehicle_classes, class_segments)
    provenance, placed, used = place_counts(counts, problem.traffic.network, hold_out, layers)
    book.open("counts", provenance)
    book.measured("counts", held=used, used=used)
    return TrafficCounts(placed)


def _class_segments(counts: CountRows, problem: Problem) -> dict[str, frozenset[int]]:
    """The assigned segments that each class is of, by its name or else by its kind of vehicle.

    It is empty if the segments are no classes of vehicle, so that the classes are to be added up.
    A census's modes are none, as commuters are only some of the traffic of each kind.
    """
    from ticodm.inputs.count_columns import folded

    assert problem.traffic
    segments = problem.segments
    if segments is None:
        return {}
    names = {k: problem.space.segments[k] for k in problem.vehicle_classes}
    kinds = {k: _kinds_of(name, segments.modes[k]) for k, name in names.items()}
    all_kinds = set().union(*kinds.values())
    has_goods = not all_kinds.isdisjoint(GOODS)
    is_census = problem.is_commuting and segments.are_modes and not has_goods
    if is_census and not problem.traffic.has_factor:
        return {}
    by_name = {
        label: frozenset(k for k, name in names.items() if folded(name) == label)
        for label in counts.kinds
    }
    are_classes = has_goods or (len(all_kinds) > 1 and not is_census)
    if not (are_classes or any(by_name.values())):
        return {}
    # A segment with a class of its own name takes no other, unless it is alone in its kind.
    named = set().union(*by_name.values())
    matches = {}
    for label, kind in counts.kinds.items():
        alike = frozenset(k for k in names if kind in kinds[k])
        matches[label] = by_name[label] or (alike - named) or alike
    return {label: chosen for label, chosen in matches.items() if chosen}


def _kinds_of(segment: str, modes: Modes) -> set[str]:
    """The kinds of vehicle of a segment, by its name or else by its modes."""
    kind = vehicle_kind(segment)
    return {kind} if kind else set(filter(None, map(vehicle_kind, modes)))
