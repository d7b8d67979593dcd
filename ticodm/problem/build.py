"""From a user's tables and shapes to one validated problem, joined by id."""

from collections.abc import Iterable
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ticodm.arrays import Floats, Ints
from ticodm.errors import InputError, list_some
from ticodm.files.counts import check_counts
from ticodm.problem.balance import rescale
from ticodm.problem.constraints import FREE, Constraints, check_size, make_constraints
from ticodm.problem.labelled import Counts, Pairs, as_counts, as_pairs, positions
from ticodm.problem.problem import Layout, MeanCost, Problem
from ticodm.problem.study_area import NO_COSTS, Side, choose_zones

# The standard error of a mean cost, as a share of it, when none is given.
DEFAULT_MEAN_COST_ERROR = 0.02


def build_problem(
    *,
    origins: Any = None,
    destinations: Any = None,
    total: float | None = None,
    cells: Any = None,
    cost: Any = None,
    zones: Any = None,
    jobs: Any = None,
    centroids: Any = None,
    mean_cost: float | None = None,
    mean_cost_error: float | None = None,
    balance: str | None = None,
    notes: Iterable[str] = (),
) -> Problem:
    """Check and join the inputs, which are left unchanged. The zones come out sorted by id."""
    remarks = [*notes, *_carried_notes(origins, destinations, cells, cost, jobs)]
    sent = None if origins is None else as_counts(origins, "origins")
    received = None if destinations is None else as_counts(destinations, "destinations")
    posts = None if jobs is None else as_counts(jobs, "jobs", whole=False)
    if sent and received:
        check_size((len(sent.ids), len(received.ids)))
    costs = None if cost is None else as_pairs(cost, "cost", counts=False)
    known = None if cells is None else as_pairs(cells, "cells", counts=True)
    mapped = centroids if zones is None else zones
    rows, columns = choose_zones(sent, received, posts, costs, known, mapped)
    check_size((len(rows.ids), len(columns.ids)))
    remarks += _implied_zone_notes(rows, columns, sent, received)
    sent, received = _balanced(sent, received, rows, columns, balance, remarks)
    constraints = _constraints(sent, received, total, known, rows, columns)
    layout = _layout(zones, centroids, rows, columns)
    remarks += _overlap_notes(layout, sent, received)
    matrix = cost_matrix(costs, layout, rows, columns)
    problem = Problem(
        tuple(rows.ids),
        tuple(columns.ids),
        constraints,
        matrix,
        jobs=_sizes(posts, columns),
        layout=layout,
        cost_from_layout=costs is None,
        mean_cost=_mean_cost(mean_cost, mean_cost_error, matrix),
        notes=tuple(dict.fromkeys(remarks)),
    )
    if problem.trips == 0:
        raise InputError("There are no trips: the totals are all zero. Check the counts.")
    return problem


def _carried_notes(*inputs: Any) -> list[str]:
    return [note for data in inputs for note in getattr(data, "attrs", {}).get("notes", ())]


def _implied_zone_notes(rows: Side, columns: Side, *margins: Counts | None) -> list[str]:
    sides = zip(("origins", "destinations"), (rows, columns), margins, strict=True)
    return [
        f"The {name} are the {len(side.ids):,} zones of {Path(side.source).name}."
        for name, side, margin in sides
        if margin is None
    ]


def _overlap_notes(layout: Layout | None, *margins: Counts | None) -> list[str]:
    """A side without a margin takes every zone of the map, which may hold two levels."""
    if layout is None:
        return []
    from ticodm.problem.shapes import count_enclosing

    shapes = layout.origin_shapes, layout.destination_shapes
    return [
        f"The {name} overlap: {count:,} of them cover others, so some places count twice. "
        f"Keep one level of zones, or give --{name}."
        for name, side, margin in zip(("origins", "destinations"), shapes, margins, strict=True)
        if margin is None and (count := count_enclosing(side))
    ]


def _balanced(
    sent: Counts | None,
    received: Counts | None,
    rows: Side,
    columns: Side,
    balance: str | None,
    notes: list[str],
) -> tuple[Counts | None, Counts | None]:
    """The margins, with the one that `balance` names rescaled to the total of the other."""
    if balance not in (None, "origins", "destinations"):
        raise InputError(f"balance must be origins or destinations, not {balance!r}.")
    if sent is None or received is None:
        if balance is not None:
            raise InputError("Balancing needs both margins. Give both, or leave out --balance.")
        return sent, received
    if sent.values.sum() == received.values.sum():
        return sent, received
    if balance is None:
        raise InputError(
            f"The origins in {sent.source} sum to {sent.values.sum():,.0f}, but the destinations "
            f"in {received.source} to {received.values.sum():,.0f}. Correct one, or name the one "
            "to rescale: --balance origins or --balance destinations."
        )
    is_rows = balance == "origins"
    margin, side, other = (sent, rows, received) if is_rows else (received, columns, sent)
    before, after = int(margin.values.sum()), int(other.values.sum())
    if before == 0:
        raise InputError(f"{margin.source} is all zeros, so it cannot be rescaled. Correct it.")
    notes.append(f"The {balance} were rescaled from {before:,} to {after:,} trips.")
    values = rescale(margin.on(side.ids, side.source), after)
    scaled = Counts(margin.source, pd.Index(side.ids), values)
    return (scaled, received) if is_rows else (sent, scaled)


def _constraints(
    sent: Counts | None,
    received: Counts | None,
    total: float | None,
    cells: Pairs | None,
    rows: Side,
    columns: Side,
) -> Constraints:
    if total is not None:
        check_counts(np.array([_number(total, "total")]), lambda _: "The total")
    known = None if cells is None else known_cells(cells, rows, columns)
    try:
        return make_constraints(
            (len(rows.ids), len(columns.ids)),
            origin_totals=sent.on(rows.ids, rows.source) if sent else None,
            destination_totals=received.on(columns.ids, columns.source) if received else None,
            total=total,
            known=known,
            origins=rows.ids,
            destinations=columns.ids,
        )
    except InputError as error:
        sources = [data.source for data in (sent, received, cells) if data is not None]
        if not sources:
            raise
        raise InputError(f"{', '.join(sources)}: {error}") from None


def known_cells(cells: Pairs, rows: Side, columns: Side) -> Ints:
    """The known counts, with FREE elsewhere. A cell outside the study area is refused."""
    for side, listed, used in (
        (rows, cells.origins, cells.rows),
        (columns, cells.destinations, cells.columns),
    ):
        positions(pd.Index(side.ids), list(listed[np.unique(used)]), side.source, cells.source)
    return cells.on(rows.ids, columns.ids, FREE).astype(np.int64)


def _layout(zones: Any, centroids: Any, rows: Side, columns: Side) -> Layout | None:
    if zones is None and centroids is None:
        return None
    from ticodm.problem.shapes import make_layout

    return make_layout(zones, centroids, rows.ids, columns.ids)


def cost_matrix(costs: Pairs | None, layout: Layout | None, rows: Side, columns: Side) -> Floats:
    """A finite cost for every pair: the given one, or else straight-line metres."""
    if costs is None:
        if layout is None:
            raise InputError(NO_COSTS)
        from ticodm.geography.straight import straight_costs

        return straight_costs(layout.origin_shapes, layout.destination_shapes)
    starts, ends = set(rows.ids), set(columns.ids)
    fits = starts <= set(costs.origins) and ends <= set(costs.destinations)
    if not fits and starts <= set(costs.destinations) and ends <= set(costs.origins):
        raise InputError(f"{costs.source} has destinations where origins belong. Transpose it.")
    positions(costs.origins, rows.ids, f"the origins of {costs.source}", rows.source)
    positions(
        costs.destinations, columns.ids, f"the destinations of {costs.source}", columns.source
    )
    matrix = costs.on(rows.ids, columns.ids, np.nan)
    for faulty, fault in (
        (np.isnan(matrix), "is missing"),
        (np.isinf(matrix), "is infinite (no route)"),
        (matrix < 0, "is negative"),
    ):
        if faulty.any():
            some = (f"{rows.ids[i]} to {columns.ids[j]}" for i, j in np.argwhere(faulty)[:5])
            raise InputError(
                f"{costs.source}: the cost {fault} for {faulty.sum():,} of the pairs: "
                f"{list_some(some)}. Give every pair a finite cost of zero or more."
            )
    return matrix


def _sizes(counts: Counts | None, side: Side) -> Floats | None:
    if counts is None:
        return None
    values = counts.on(side.ids, side.source)
    if not values.any():
        raise InputError(f"{counts.source} is zero in every zone. Correct it or leave it out.")
    return values


def _mean_cost(value: float | None, error: float | None, cost: Floats) -> MeanCost | None:
    if value is None:
        if error is not None:
            raise InputError("--mean-cost-error needs --mean-cost. Give both or neither.")
        return None
    value = _number(value, "mean cost")
    if not cost.min() < value < cost.max():
        raise InputError(
            f"The mean cost is {value:g}, but the costs run from {cost.min():g} to "
            f"{cost.max():g}. Give it in the unit of the costs (metres if they come from zones)."
        )
    error = DEFAULT_MEAN_COST_ERROR * value if error is None else _number(error, "mean cost error")
    if not 0 < error < np.inf:
        raise InputError(f"The mean cost error must be above zero, not {error:g}.")
    return MeanCost(value, error)


def _number(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"The {name} must be a number, not {value!r}.")
    return float(value)
