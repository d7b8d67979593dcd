"""How far the estimate has moved from the base table, by the UK's criteria (TAG unit M3.1)."""

from typing import Any, NamedTuple

import numpy as np

from ticodm.problem.merging import summing
from ticodm.problem.observations.base_table import BaseTable
from ticodm.problem.problem import Problem
from ticodm.report.axes import number
from ticodm.support.arrays import Floats, Ints

MOST_CHANGE = 0.05  # in trip lengths, and between sectors
_SECTORS, _ZONES_PER_SECTOR = 6, 3


class Criterion(NamedTuple):
    measure: str
    value: str
    wanted: str
    is_met: bool | None = None  # None where the guidance gives no figure


def base_change(problem: Problem, base: BaseTable, table: Floats) -> dict[str, Any] | None:
    """Of the area's own trips that the base covers, with the base scaled to the same total.

    A base in other zones is compared in the groups of zones that the two have in common.
    """
    inside = problem.inside
    old, new = base.split(table)[0][inside], (table * base.covered)[inside]
    if not (old.any() and new.any()):
        return None
    old = old * new.sum() / old.sum()
    rows, columns = base.origin_groups[inside[0]], base.destination_groups[inside[1]]
    possible = base.covered if problem.support is None else base.covered & problem.support
    before, after, cells = (_summed(each, rows, columns) for each in (old, new, possible[inside]))
    criteria = _regression("Cells", before[cells > 0], after[cells > 0], 0.02, 0.95)
    for name, axis in (("Origin totals", 1), ("Destination totals", 0)):
        ends = (each.sum(axis)[cells.any(axis)] for each in (before, after))
        criteria += _regression(name, next(ends), next(ends), 0.01, 0.98)
    lengths = (_moments(problem.cost[inside], each) for each in (old, new))
    for name, was, now in zip(("mean", "standard deviation"), *lengths, strict=True):
        if was > 0:
            change = now / was - 1
            is_met = bool(abs(change) <= MOST_CHANGE)
            criteria.append(
                Criterion(f"Trip length: {name}", f"{change:+z.1%}", "within 5%", is_met)
            )
    names, starts, ends_at = _sectors(problem, new)
    was, now = (_summed(each, starts, ends_at, len(names)) for each in (old, new))
    changes = np.divide(now, was, np.full(was.shape, np.nan), where=was > 0) - 1
    is_close = np.abs(changes[was > 0]) <= MOST_CHANGE
    if len(names) > 1:
        held = f"{is_close.sum()} of {len(is_close)}"
        criteria.append(Criterion("Sector to sector", held, "all within 5%", bool(is_close.all())))
    return {
        "criteria": criteria,
        "sectors": names if len(names) > 1 else [],
        "changes": [[None if np.isnan(each) else each for each in row] for row in changes.tolist()],
        "is_rezoned": not base.is_zoned_alike,
    }


def _summed(table: np.ndarray, rows: Ints, columns: Ints, size: int | None = None) -> Floats:
    sums = summing(rows) @ table.astype(float) @ summing(columns).T
    return sums if size is None else np.pad(sums, [(0, size - each) for each in sums.shape])


def _regression(name: str, old: Floats, new: Floats, slack: float, least: float) -> list[Criterion]:
    if min(np.ptp(old), np.ptp(new)) <= 1e-9 * new.max():
        return []
    (variance, covariance), (_, spread) = np.cov(old, new)
    slope, fit = covariance / variance, covariance**2 / (variance * spread)
    intercept, slopes = round(new.mean() - slope * old.mean(), 2), f"{1 - slack} to {1 + slack}"
    return [
        Criterion(f"{name}: slope", f"{slope:.3f}", slopes, bool(abs(slope - 1) <= slack)),
        Criterion(f"{name}: intercept", number(intercept + 0, 2), "near zero"),
        Criterion(f"{name}: R²", f"{fit:.3f}", f"over {least}", bool(fit > least)),
    ]


def _moments(costs: Floats, trips: Floats) -> tuple[float, float]:
    costs, trips = costs[trips > 0], trips[trips > 0]
    mean = np.average(costs, weights=trips)
    return float(mean), float(np.sqrt(np.average((costs - mean) ** 2, weights=trips)))


def _sectors(problem: Problem, trips: Floats) -> tuple[list[str], Ints, Ints]:
    """The zones round each of a few centres, which are added so as to be nearest to most trips."""
    cost, sent = problem.cost[problem.inside], trips.sum(axis=1)
    if problem.support is not None:
        cost = np.where(problem.support[problem.inside], cost, cost.max())
    own = problem.own_zone[problem.inside]
    cost = np.where(own, 0, cost)
    centres: list[int] = []
    nearest = np.full((len(cost), 1), np.inf)
    for _ in range(int(np.clip(min(cost.shape) // _ZONES_PER_SECTOR, 1, _SECTORS))):
        centres.append(int(np.argmin(sent @ np.minimum(cost, nearest))))
        nearest = np.minimum(nearest, cost[:, centres[-1:]])
    used, starts = np.unique(cost[:, centres].argmin(axis=1), return_inverse=True)
    ends = starts[np.where(own, -1, cost).argmin(axis=0)]
    return [problem.destinations[centres[k]] for k in used], starts, ends
