"""What a table, or what is known of it, says about the intensity."""

from typing import NamedTuple

import numpy as np

from ticodm.arrays import Floats, Ints
from ticodm.compiled import kernel
from ticodm.intensity.interaction import Interaction, intensity_of, pull_of, row_dots
from ticodm.problem.constraints import Constraints

SILENT, POISSON, MULTINOMIAL, BOTH_MARGINS = range(4)


class Evidence(NamedTuple):
    """Observed cells, and the sums that the table's law is conditioned on."""

    law: int
    counts: Floats  # zero where unseen
    seen: Floats  # one or zero
    trips: float
    rows: Floats
    columns: Floats
    # A cell belongs to the multinomial numbered row_groups[i] + column_groups[j].
    row_groups: Ints
    column_groups: Ints
    group_trips: Floats


def evidence_from(constraints: Constraints, trips: float, *, whole_table: bool) -> Evidence:
    """The known cells as evidence, or every cell of a table that the caller keeps in `counts`."""
    (height, width), kind = constraints.shape, constraints.kind
    law = {"none": POISSON, "both": BOTH_MARGINS}.get(kind, MULTINOMIAL)
    if kind != "both" and not whole_table and constraints.free.all():
        law = SILENT
    rows, columns = (
        np.zeros(0) if margin is None else margin.astype(float)
        for margin in (constraints.origin_totals, constraints.destination_totals)
    )
    return Evidence(
        law=law,
        counts=constraints.fixed.astype(float),
        seen=(whole_table | ~constraints.free).astype(float),
        trips=trips,
        rows=rows,
        columns=columns,
        row_groups=np.arange(height) * (kind == "rows"),
        column_groups=np.arange(width) * (kind == "columns"),
        group_trips={"rows": rows, "columns": columns}.get(kind, np.array([trips])),
    )


@kernel
def log_likelihood(
    model: Interaction,
    evidence: Evidence,
    deterrence: Floats,
    log_attraction: Floats,
    alpha: float,
    gradient: Floats,
) -> float:
    """The log likelihood, with its gradient in (x, α, β) added to `gradient`.

    With both margins it lacks the term in β alone, which is −β Σ T c for a given table.
    """
    if evidence.law == SILENT:
        return 0.0
    n, pull = len(log_attraction), pull_of(log_attraction, alpha)
    by_log_pull = np.zeros(n)
    if evidence.law == BOTH_MARGINS:
        value, by_beta = _both_margins(model, evidence, deterrence, pull, by_log_pull)
    else:
        intensity = intensity_of(model, deterrence, pull, evidence.trips)
        value, by_log_intensity = _seen_cells(evidence, intensity)
        by_beta = _through_normalisation(model, intensity, by_log_intensity, by_log_pull)
    for j in range(n):
        gradient[j] += alpha * by_log_pull[j]
        gradient[n] += log_attraction[j] * by_log_pull[j]
    gradient[n + 1] += by_beta
    return value


@kernel
def _both_margins(
    model: Interaction, evidence: Evidence, deterrence: Floats, pull: Floats, by_log_pull: Floats
) -> tuple[float, float]:
    """The paper's Σ Tᵢⱼ log(ωᵢⱼ / ω₊ⱼ), of which all but −β Σ T c depends on the margins only."""
    access, reach = row_dots(deterrence, pull), np.zeros(len(pull))
    value = by_beta = 0.0
    for i in range(len(access)):
        value -= evidence.rows[i] * np.log(access[i])
        inverse = 1 / access[i]
        for j in range(len(pull)):
            reach[j] += deterrence[i, j] * inverse
    load = np.empty(len(pull))
    for j in range(len(pull)):
        value -= evidence.columns[j] * np.log(reach[j])
        load[j] = evidence.columns[j] / reach[j]
    implied = row_dots(deterrence, load)
    for i in range(len(access)):
        inverse = 1 / access[i]
        by_access = (implied[i] * inverse - evidence.rows[i]) * inverse
        for j in range(len(pull)):
            through_access = by_access * deterrence[i, j] * pull[j]
            by_log_pull[j] += through_access
            by_beta -= model.cost[i, j] * (through_access - load[j] * deterrence[i, j] * inverse)
    return value, by_beta


@kernel
def _seen_cells(evidence: Evidence, intensity: Floats) -> tuple[float, Floats]:
    """The law of the seen cells, with the others summed out, and its gradient in log intensity."""
    height, width = intensity.shape
    whole, unseen = np.zeros(len(evidence.group_trips)), np.zeros(len(evidence.group_trips))
    unseen_trips = evidence.group_trips.copy()
    value, gradient = 0.0, evidence.counts.copy()
    for i in range(height):
        for j in range(width):
            group = evidence.row_groups[i] + evidence.column_groups[j]
            whole[group] += intensity[i, j]
            unseen[group] += (1 - evidence.seen[i, j]) * intensity[i, j]
            unseen_trips[group] -= evidence.counts[i, j]
            if evidence.counts[i, j] > 0:
                value += evidence.counts[i, j] * np.log(intensity[i, j])
    # Each cell's gradient is its count plus its intensity times these.
    always, if_unseen = np.zeros(len(whole)), np.zeros(len(whole))
    for group in range(len(whole)):
        if evidence.law == POISSON:
            value -= whole[group] - unseen[group]
            always[group], if_unseen[group] = -1.0, 1.0
        elif evidence.group_trips[group] > 0:
            value -= evidence.group_trips[group] * np.log(whole[group])
            always[group] = -evidence.group_trips[group] / whole[group]
            if unseen_trips[group] > 0:
                value += unseen_trips[group] * np.log(unseen[group])
                if_unseen[group] = unseen_trips[group] / unseen[group]
    for i in range(height):
        for j in range(width):
            group = evidence.row_groups[i] + evidence.column_groups[j]
            rate = always[group] + (1 - evidence.seen[i, j]) * if_unseen[group]
            gradient[i, j] += rate * intensity[i, j]
    return value, gradient


@kernel
def _through_normalisation(
    model: Interaction, intensity: Floats, by_log_intensity: Floats, by_log_pull: Floats
) -> float:
    """Carry a gradient back through the scaling of the intensity to its total or row sums."""
    height, width = intensity.shape
    pushes, sums = np.zeros(height), np.zeros(height)
    for i in range(height):
        for j in range(width):
            pushes[i * model.singly_constrained] += by_log_intensity[i, j]
            sums[i * model.singly_constrained] += intensity[i, j]
    by_beta = 0.0
    for i in range(height):
        scaled_together = i * model.singly_constrained
        rate = pushes[scaled_together] / max(sums[scaled_together], 1e-300)
        for j in range(width):
            by_exponent = by_log_intensity[i, j] - rate * intensity[i, j]
            by_log_pull[j] += by_exponent
            by_beta -= model.cost[i, j] * by_exponent
    return by_beta
