"""The page's view of a run's periods: the trips of each, and its traffic by class."""

from typing import Any

import numpy as np

from ticodm.models.sampler import BY_CLASS, LINK_FLOW
from ticodm.models.traffic.loading import Demand
from ticodm.posterior.posterior import DEFAULT_LEVEL, StoredRun
from ticodm.support.arrays import Floats


def period_rows(posterior: StoredRun) -> list[dict[str, Any]]:
    """For each period, its times, trips with their interval, share, trips an hour and mean cost."""
    if not posterior.periods:
        return []
    problem = posterior.problem
    is_real = np.zeros(posterior.shape, bool)  # `outside` has no real costs
    is_real[problem.space.listed] = True
    rows: list[dict[str, Any]] = []
    for period in problem.space.periods:
        part = posterior.period(period.name)
        by_draw: Floats = np.zeros((part.chains, part.stored // part.chains))
        costed = costs = 0.0
        for window, values in part.pieces():
            by_draw += values.sum((2, 3))
            means = part.average(values) * is_real[window]
            costed += means.sum()
            costs += np.vdot(means, problem.cost[window])
        trips = float(part.average(by_draw))
        lower, upper = part.bounds(by_draw, DEFAULT_LEVEL).tolist()
        rows.append(
            {"name": period.name, "times": period.times, "trips": trips}
            | {"lower": lower, "upper": upper, "hourly": trips / period.hours}
            | {"mean_cost": costs / costed if costed else None}
        )
    day = sum(row["trips"] for row in rows)
    return [row | {"share": row["trips"] / day if day else None} for row in rows]


def traffic_shares(posterior: StoredRun) -> dict[str, Any] | None:
    """Each period's and class's share of all the traffic, or None if the run has one layer.

    Traffic is in vehicles times the links' lengths, or else their times, as `measure` says.
    """
    fit = posterior.findings.traffic
    if not fit or BY_CLASS[LINK_FLOW] not in posterior.names:
        return None
    demand = Demand.of_run(posterior.problem, fit)
    network = demand.traffic.network
    measure, weights = "the distance driven", network.lengths
    if weights is None or not np.isfinite(weights).all() or not weights.any():
        measure, weights = "the time driven in free flow", network.times
    if not weights.any():
        measure, weights = "the flows on the links", np.ones(len(network))
    traffic = posterior.average(posterior.variable(BY_CLASS[LINK_FLOW])) @ weights
    periods, classes = demand.layer_names
    shares = (traffic / (traffic.sum() or 1)).tolist()
    return {"measure": measure, "classes": classes, "rows": list(zip(periods, shares, strict=True))}
