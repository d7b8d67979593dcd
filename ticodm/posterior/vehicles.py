"""The vehicles that a finished run assigned in each draw, put together from what it stored."""

import math
from collections.abc import Iterator

import numpy as np

from ticodm.models.sampler import BY_CLASS, OTHER_EFFECT, ROUTING, THROUGH, Arrays
from ticodm.models.traffic.loading import Demand
from ticodm.posterior.posterior import VALUES_PER_PIECE, StoredRun
from ticodm.problem.findings import TrafficFit
from ticodm.support.arrays import Floats


def stored_vehicles(run: StoredRun, count: int | None = None) -> Iterator[tuple[Floats, Arrays]]:
    """Each draw's (period, class, row, column) vehicles, and its `ROUTING` variables.

    `count` limits them to the first draws.
    """
    fit = run.findings.traffic
    assert fit
    demand = Demand.of_run(run.problem, fit)
    count = min(count or run.stored, run.stored)
    step = max(VALUES_PER_PIECE // math.prod([*demand.shape, *run.problem.space.layer_shape]), 1)
    for start in range(0, count, step):
        span = start, min(start + step, count)
        stored = {name: run.stored_range(*span, name) for name in ROUTING if name in run.names}
        for draw, trips in enumerate(run.layered_range(*span)):
            routing = {name: values[draw].astype(float) for name, values in stored.items()}
            outward = demand.outward(trips)
            if THROUGH in routing:  # the table does not hold the trips between external zones
                external = outward[:, demand.is_of_table][:, :, *demand.through_block]
                height, width = external.shape[2:]
                through = _through(demand, routing)[:, demand.is_of_table, :height, :width]
                outward[:, demand.is_of_table, *demand.through_block] = through
            yield with_other_traffic(demand.with_way_home(outward), demand, fit, routing), routing


def with_other_traffic(
    vehicles: Floats, demand: Demand, fit: TrafficFit, routing: Arrays
) -> Floats:
    """The (period, class, row, column) vehicles of a table, with a stored draw's others added."""
    if fit.other_traffic:
        fit.other_traffic.add_to(vehicles, routing[OTHER_EFFECT])
    elif demand.gateways:
        entries, exits = map(len, demand.gateways)
        vehicles[..., -entries:, -exits:] = _through(demand, routing)[..., -entries:, -exits:]
    return vehicles


def _through(demand: Demand, routing: Arrays) -> Floats:
    """(period, class, entry, exit). A run that did not store it by layer has it in the first."""
    if BY_CLASS[THROUGH] in routing:
        return routing[BY_CLASS[THROUGH]]
    through = np.zeros((*demand.layer_shape, *routing[THROUGH].shape))
    through[0, 0] = routing[THROUGH]
    return through
