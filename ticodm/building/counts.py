"""Joining traffic counts to a problem that has its network and its layers."""

from dataclasses import replace

import numpy as np

from ticodm.errors import InputError, require_number
from ticodm.evidence.traffic_counts import TrafficCounts
from ticodm.inputs.account import AccountBook
from ticodm.inputs.declaration import Inputs
from ticodm.network.links import (
    CountRows,
    LinkNetwork,
    PlacedCounts,
    ReadCounts,
)
from ticodm.network.turning import is_turn
from ticodm.problem.problem import Problem
from ticodm.problem.traffic import Traffic
from ticodm.remarks import Remark

# Set: delays, as shares of the free time, each with its quantile of the counted links.
_IMPOSSIBLE_DELAY, _BUSY = 10.0, 0.75
_USUAL_DELAY, _BUSIEST = 0.15, 0.95
_USES = "uses"  # the topic of the remark that the counts' own column chose those held out


def with_counts(problem: Problem, inputs: Inputs, book: AccountBook) -> Problem:
    """The assigned problem with any counts among its observations, and any turns reported."""
    traffic = problem.traffic
    assert traffic
    counts = [] if inputs.counts is None else [_observe_counts(inputs, traffic.network, book)]
    counts_turns = any(counted.placed.turns is not None for counted in counts)
    if inputs.turns and counts_turns:
        book.not_used("turns", "a run with turning counts gives the turns in any case")
    traffic = replace(traffic, reports_turns=inputs.turns or counts_turns)
    for counted in counts:
        traffic = replace(traffic, capacity_factor=_capacity_factor(traffic, counted.placed, book))
    return replace(problem, traffic=traffic, observations=(*problem.observations, *counts))


def has_turns(counts: CountRows | ReadCounts | None) -> bool:
    """Whether any of the counts, placed or not, is of a turn."""
    if isinstance(counts, ReadCounts):
        return counts.placed.turns is not None
    return counts is not None and bool(is_turn(counts.frame).any())


def _capacity_factor(traffic: Traffic, counts: PlacedCounts, book: AccountBook) -> float:
    """The factor that brings the capacities to the period of the counts, with a warning, or else 1.

    Hourly capacities beside daily counts would give delays of hundreds of times the free time.
    """
    from ticodm.network.assignment import Delays

    numbers, links = counts.members[counts.is_fitted[counts.members[:, 0]]].T
    flows = np.zeros(len(traffic.network))
    flows[links] = counts.values[numbers] / np.bincount(numbers)[numbers]
    if counts.turns is not None:
        numbers, approaches, _ = counts.turns[counts.is_fitted[counts.turns[:, 0]]].T
        shares = counts.values[numbers] / np.bincount(numbers)[numbers]
        flows = np.maximum(flows, np.bincount(approaches, shares, len(flows)))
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


def counts_on_links(
    counts: CountRows, network: LinkNetwork, hold_out: float | None = None
) -> ReadCounts:
    """The user's counts placed on the network's links, with a record of any that were left out.

    `hold_out` is the share of their stations to keep for validation.
    """
    from ticodm.network.placing import place_counts

    if hold_out is not None and not 0 < require_number(hold_out, "share held out") < 1:
        raise InputError(f"--hold-out is a share between 0 and 1, such as 0.2, not {hold_out:g}.")
    placed, used, omissions, notes = place_counts(counts, network, hold_out)
    provenance = counts.provenance.extended(notes=notes, omissions=omissions)
    if (counts.frame["use"] != "").any():
        remark = Remark("The counts' column `use` chooses those kept for validation.", topic=_USES)
        provenance = replace(provenance, remarks=(*provenance.remarks, remark))
    if provenance.read is None:
        provenance = replace(provenance, read=len(counts.frame))
    return ReadCounts(provenance, placed, used)


def _observe_counts(inputs: Inputs, network: LinkNetwork, book: AccountBook) -> TrafficCounts:
    """The counts as an observation, placed on links unless an earlier step has done that."""
    counts = inputs.counts
    if isinstance(counts, CountRows):
        counts = counts_on_links(counts, network, inputs.hold_out)
    has_uses = any(remark.topic == _USES for remark in counts.provenance.remarks)
    if has_uses and inputs.hold_out is not None:
        book.not_used("hold_out", "the counts have a column `use`, which chooses in its place")
    book.open("counts", counts.provenance)
    book.measured("counts", held=counts.used, used=counts.used)
    return TrafficCounts(counts.placed)
