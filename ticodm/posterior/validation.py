"""Validation of the assigned table: its fit to counts and screenlines, and its change from a base.

The criteria are those of the UK's Transport Analysis Guidance (TAG), unit M3.1.
"""

from collections.abc import Iterator
from itertools import compress, pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ticodm.evidence.base_table import BaseTable
from ticodm.evidence.estimated_ends import EstimatedEnds
from ticodm.evidence.traffic_counts import TrafficCounts
from ticodm.network.links import PlacedCounts
from ticodm.posterior.links import count_flows, geh, require_traffic
from ticodm.posterior.posterior import StoredRun
from ticodm.problem.merging import summing
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats, Ints, Mask
from ticodm.support.clock import period_names

LEAST_GOOD_GEH = 0.85  # the share of counts that should have a GEH under 5
_MOST_GAP = 0.05  # at a screenline, and from a base in trip lengths and between sectors

# What a reader must be told beside these figures, wherever they are shown.
ABOUT_CRITERIA = (
    "The criteria are those of the UK's TAG unit M3.1. They were taken from second-hand copies, so "
    "check them against the edition that your study must meet."
)
ABOUT_USES = (
    "The table was fitted to the calibration counts, so a close match to them proves little. "
    "Validation counts were kept out of the fit, and only they test it."
)
ABOUT_SCORES = (
    "Every count is scored, even an outlier or one that no route passes. The bias is the assigned "
    "sum against the counted sum, and the RMSE is a share of the mean count. An interval is for "
    "the real flow, so a count's own error can put it outside."
)
ABOUT_GEH = (
    "GEH is the gap between a flow and its count, divided by the square root of their average. "
    "The guidance wants it under 5 on 85% of counts, but that is for hourly flows: the same "
    "percentage gap on a daily flow has about three times the GEH."
)
ABOUT_SCREENLINES = (
    "A screenline is not judged if it is incomplete, because one of its rows has no usable count, "
    "or if it is overlapping, because two of its counts share a link."
)
ABOUT_ROAD_TIMES = (
    "The counts are best explained if drivers find these roads much quicker or slower than the "
    "network says. They are often coding errors, such as a wrong speed or length, so check them."
)

_VOLUME_EDGES = (100, 500, 1000, 2500, 5000, 10_000, 25_000, 50_000)  # in counted vehicles
_NO_CLASS = "no class"

_SAME_SCALE = 2  # a base whose total is within this factor of the table's is in its scale
_SECTORS = "ABCDEF"  # the names of as many as there may be
_ZONES_PER_SECTOR = 3  # at least, on average


# The assigned table against the counts.


def count_frame(posterior: StoredRun) -> pd.DataFrame | None:
    """A row for each traffic count, beside the run's flows there in vehicles; None with no counts.

    `use` is calibration or validation, and `kind` is link or turn. A turn has the `road_class` of
    its approach. `geh` is of `assigned`, the mean table on its routes, and `lower` and `upper` are
    the 90% interval of the real flow. `mean` is the flow in links.csv, which differs from
    `assigned` only if the run `has_fitted_link_errors`, and the interval is then NaN.
    Counts by period or class have a `layer` too. `CountChecks` explains the other columns.
    """
    counts = posterior.problem.observation(TrafficCounts)
    fit = posterior.findings.traffic
    if not (counts and fit and fit.checks):
        return None
    placed, checks = counts.placed, fit.checks
    network = require_traffic(posterior).network
    mean, lower, upper = count_flows(posterior, placed)
    if fit.add_up:
        assigned = mean
    else:
        assert checks.assigned is not None
        assigned = checks.assigned
        lower, upper = np.full((2, len(placed)), np.nan)
    links = placed.links
    kinds = np.full(len(network), "") if network.kinds is None else network.kinds
    has_estimate = placed.is_fitted & ~checks.is_unused
    columns = {
        "name": placed.names,
        "use": np.where(placed.is_fitted, "calibration", "validation"),
        "kind": np.where(placed.is_turn, "turn", "link"),
        "road_class": [str(kinds[counted[0]]) or _NO_CLASS for counted in links],
        "station": placed.stations,
        "screenline": _screenline_labels(placed),
        "link_ids": [" ".join(dict.fromkeys(network.link_ids[counted])) for counted in links],
        "count": placed.values,
        "error": placed.errors,
        "assigned": assigned,
        "lower": lower,
        "upper": upper,
        "geh": geh(assigned, placed.values),
        "mean": mean,
        "before": checks.before,
        "held_out": np.where(has_estimate, checks.held_out, np.nan),
        "held_out_error": np.where(has_estimate, checks.held_out_errors, np.nan),
        "status": np.select([checks.is_unused, checks.is_outlier], ["unused", "outlier"], "used"),
    }
    frame = pd.DataFrame(columns)
    if placed.layers is not None:
        frame.insert(1, "layer", _layer_labels(posterior.problem, placed.layers))
    return frame


def _layer_labels(problem: Problem, layers: Mask) -> pd.Categorical:
    """What each count adds up, such as "AM, hgv", from its (count, period, segment) `layers`."""
    space = problem.space
    kinds, kind_of = np.unique(~layers, axis=0, return_inverse=True)  # earlier periods come first
    labels = []
    for kind in ~kinds:
        parts = []
        if space.periods:
            names = compress(period_names(space.periods), kind.any(1))
            parts.append("whole day" if kind.any(1).all() else "+".join(names))
        if len(problem.vehicle_classes) > 1:
            is_all = kind.any(0).sum() == len(problem.vehicle_classes)
            parts.append(
                "all classes" if is_all else "+".join(compress(space.segments, kind.any(0)))
            )
        labels.append(", ".join(parts))
    return pd.Categorical(np.array(labels)[kind_of.ravel()], list(dict.fromkeys(labels)))


def _screenline_labels(placed: PlacedCounts) -> list[str]:
    """The names of each count's screenlines, with semicolons between them."""
    names: list[list[str]] = [[] for _ in range(len(placed))]
    for name, members in placed.screenline_counts.items():
        for count in members:
            names[count].append(name)
    return ["; ".join(sorted(of_count)) for of_count in names]


def has_fitted_link_errors(posterior: StoredRun) -> bool:
    """Whether an earlier release stored the run, with link flows that it moved towards the counts.

    Such flows and their intervals match the counts whatever the table is, so they check nothing.
    """
    fit = posterior.findings.traffic
    return bool(fit and fit.checks and not fit.add_up)


def scores(counts: pd.DataFrame, flow: str = "assigned") -> dict[str, float]:
    """How well the column `flow` matches the counts, in some rows of `count_frame`.

    `bias` and `rmse` are shares of the mean count, and NaN if that is zero. `geh_under_5` and
    `geh_under_10` are shares of the counts.
    """
    counted, flows = counts["count"].to_numpy(), counts[flow].to_numpy()
    mean_count = counted.mean() or np.nan
    return {
        "counts": len(counts),
        "count": counted.sum(),
        flow: flows.sum(),
        "bias": (flows - counted).mean() / mean_count,
        "rmse": np.sqrt(((flows - counted) ** 2).mean()) / mean_count,
        "geh_under_5": (geh(flows, counted) < 5).mean(),
        "geh_under_10": (geh(flows, counted) < 10).mean(),
    }


def score_frame(counts: pd.DataFrame, *by: str) -> pd.DataFrame:
    """The `scores` of a `count_frame`, for each use and kind of count and each value of `by`.

    `by` may name its columns, or `volume` for bands of the counted flow. `coverage` is the share
    of counts that lie in their intervals, or NaN if they have none.
    """
    keys = ["use", "kind", *by]
    banded = counts.assign(volume=_volume_bands(counts["count"]))
    return pd.DataFrame(
        dict(zip(keys, values, strict=True)) | scores(group) | {"coverage": _coverage(group)}
        for values, group in banded.groupby(keys, observed=True)
    )


def has_road_classes(counts: pd.DataFrame) -> bool:
    """Whether the network gives the class of any road in a `count_frame`."""
    return bool((counts["road_class"] != _NO_CLASS).any())


def _volume_bands(vehicles: pd.Series) -> pd.Series:
    """The band of each counted flow, as ordered categories such as "500 to 999"."""
    labels = [f"{low:,} to {high - 1:,}" for low, high in pairwise((0, *_VOLUME_EDGES))]
    labels.append(f"{_VOLUME_EDGES[-1]:,} or more")
    return pd.cut(vehicles, [-np.inf, *_VOLUME_EDGES, np.inf], right=False, labels=labels)


def _coverage(counts: pd.DataFrame) -> float:
    """The share of these rows of `count_frame` whose interval holds the count; NaN with none."""
    if counts["lower"].isna().any():
        return np.nan
    return float(counts["count"].between(counts["lower"], counts["upper"]).mean())


def screenline_frame(counts: pd.DataFrame, placed: PlacedCounts) -> pd.DataFrame:
    """A row for each screenline, with its counted and assigned vehicles.

    `counts` is the `count_frame` of `placed`. `use` is that of a screenline's counts, or "mixed".
    `gap` is a share of the counted sum, and `is_met` says whether that is within 5%. It is None if
    there is a `flaw`: "incomplete", or "overlapping", which leaves the sums NaN too.
    """
    rows = []
    for name, members in placed.screenline_counts.items():
        line = counts.iloc[members]
        use = "mixed" if line["use"].nunique() > 1 else "".join(line["use"][:1])
        sums = line["count"].sum(), line["assigned"].sum()
        flaw = "incomplete" if name in placed.incomplete_screenlines else ""
        if placed.have_overlap(members):
            sums, flaw = (np.nan, np.nan), "overlapping"
        rows.append((name, use, len(line), *sums, flaw))
    frame = pd.DataFrame(rows, columns=["screenline", "use", "counts", "count", "assigned", "flaw"])
    flaws = frame.pop("flaw")
    counted, assigned = frame[["count", "assigned"]].to_numpy(float).T
    is_close = np.abs(assigned - counted) <= _MOST_GAP * counted
    return frame.assign(
        gap=_change(counted, assigned),
        geh=geh(assigned, counted),
        is_met=pd.Series(is_close, dtype=object).where(flaws == "", None),
        flaw=flaws,
    )


def _change(before: Floats, after: Floats) -> Floats:
    """Each change as a share of the value before it, or NaN where that is zero."""
    return np.divide(after, before, np.full(before.shape, np.nan), where=before > 0) - 1


# The change from a base table.


class BaseChange(NamedTuple):
    """How far a table has moved from its base. An `is_met` of None is not judged.

    Attributes:
        levels: The totals and trip lengths: `measure`, `base`, `table`, `change`, `criterion` and
            `is_met`.
        regressions: The table on the base, for cells and trip ends: `measure`, `value`,
            `criterion` and `is_met`. `scaled` is the value with the base at the table's total.
        sectors: `from_sector`, `to_sector`, `base`, `table`, `change`, `scaled_change` and
            `is_met`. It is empty if the area is too small to divide.
        centres: The zone at the centre of each sector, by the sector's name.
        is_same_scale: Whether the base is taken to be in the table's scale. If it is not, the
            criteria that depend on its scale are not judged.
        notes: How the two were compared, in sentences.
    """

    levels: pd.DataFrame
    regressions: pd.DataFrame
    sectors: pd.DataFrame
    centres: dict[str, str]
    is_same_scale: bool
    notes: list[str]


def base_change(problem: Problem, table: Floats) -> BaseChange | None:
    """How far an (origin, destination) table has moved from the problem's base, as that was given.

    The two are compared on the area's own pairs that the base covers, and in the groups of zones
    that they have in common. It is None if there is no base in use, or either has no such trips.
    """
    base = problem.observation(BaseTable)
    entry = problem.account.entry("base")
    if not (base and entry and entry.used):
        return None
    inside = problem.space.inside
    is_compared = base.covered & problem.space.allowed
    shared_out, _ = base.cells.share_out(_as_given(problem, base, entry.used), table)
    old = (shared_out * is_compared)[inside]
    new = (table * is_compared)[inside]
    if not (old.any() and new.any()):
        return None
    growth = new.sum() / old.sum()
    # Counts may move a table far from its estimated trip ends, which still show the base's scale.
    estimated = problem.observation(EstimatedEnds)
    estimates = estimated.sides.values() if estimated else ()
    ratios = growth, *(ends.sum() / entry.used for ends in estimates)
    is_same_scale = any(1 / _SAME_SCALE < ratio < _SAME_SCALE for ratio in ratios)

    totals = {"Total trips": (old.sum(), new.sum())}
    if not np.allclose(totals["Total trips"], (entry.used, table.sum()), rtol=1e-6):
        totals["Total, with the pairs that are not compared"] = entry.used, table.sum()
    regressions = pd.DataFrame(
        _regressions(problem, base, old, new, is_same_scale),
        columns=["measure", "value", "scaled", "criterion", "is_met"],
    )
    centres, sectors = _sector_changes(problem, old, new)
    return BaseChange(
        _levels(totals, problem.cost[inside], old, new),
        regressions,
        sectors if is_same_scale else sectors.assign(is_met=None),
        centres,
        is_same_scale,
        list(_base_notes(problem, base, growth, is_same_scale)),
    )


def _as_given(problem: Problem, base: BaseTable, total: float) -> Floats:
    """(origin group, destination group): the base in the user's own scale.

    A problem keeps it as effective counts. `total` is its given sum over the pairs that can have
    trips, from the account.
    """
    possible = _sum_by_groups(problem.space.allowed, base.origin_groups, base.destination_groups)
    counts = base.counts * (possible > 0)
    if problem.space.has_outside:
        counts[-1, -1] = 0  # it only mirrors other trips
    return counts * total / counts.sum()


def _base_notes(
    problem: Problem, base: BaseTable, growth: float, is_same_scale: bool
) -> Iterator[str]:
    """Sentences on how a table with `growth` times the trips of its base was compared with it."""
    where = ", over the trips inside the area" if problem.space.has_external_zones else ""
    yield f"The mean table is compared with the base as it was given, with no scaling{where}."
    if not is_same_scale:
        yield (
            f"The table has {growth:,.3g} times the trips of the base, so the base is taken to be "
            "in another scale, as a sample is. The criteria that depend on its scale are not "
            "judged."
        )
    if base.cells.groups is not None:
        yield "The base has other zones, so the two are compared in the groups that they share."
    yield "New trip ends move the table too, so a miss is a change to explain, and may be no fault."


def _levels(
    totals: dict[str, tuple[float, float]], cost: Floats, old: Floats, new: Floats
) -> pd.DataFrame:
    """`BaseChange.levels`: these totals, and the moments of trip cost in two tables."""
    names = "Trip length: mean", "Trip length: standard deviation"
    moments = zip(_length_moments(cost, old), _length_moments(cost, new), strict=True)
    lengths = {name: pair for name, pair in zip(names, moments, strict=True) if pair[0] > 0}
    rows = []
    for measure, (before, after) in (totals | lengths).items():
        change = after / before - 1
        verdict = (
            ("within 5%", bool(abs(change) <= _MOST_GAP)) if measure in lengths else ("", None)
        )
        rows.append((measure, before, after, change, *verdict))
    return pd.DataFrame(rows, columns=["measure", "base", "table", "change", "criterion", "is_met"])


def _length_moments(costs: Floats, trips: Floats) -> tuple[float, float]:
    """The mean and the standard deviation of a trip's cost, in the unit of the costs."""
    costs, trips = costs[trips > 0], trips[trips > 0]
    mean = np.average(costs, weights=trips)
    spread = np.sqrt(np.average((costs - mean) ** 2, weights=trips)) if np.ptp(costs) else 0
    return float(mean), float(spread)


def _regressions(
    problem: Problem, base: BaseTable, old: Floats, new: Floats, is_same_scale: bool
) -> Iterator[tuple[Any, ...]]:
    """The rows of `BaseChange.regressions`, by least squares in the base's groups of zones.

    `old` and `new` are tables of the area's own zones. Values that are all alike give no rows.
    """
    rows, columns = problem.space.inside
    groups = base.origin_groups[rows], base.destination_groups[columns]
    before = _sum_by_groups(old, *groups)
    after = _sum_by_groups(new, *groups)
    possible = (base.covered & problem.space.allowed)[rows, columns]
    is_compared = _sum_by_groups(possible, *groups) > 0
    # Each has its two sets of values, how far the slope may be from one, and the least R².
    comparisons = {"Cells": (before[is_compared], after[is_compared], 0.02, 0.95)}
    for name, axis in (("Origin totals", 1), ("Destination totals", 0)):
        zones = is_compared.any(axis)
        comparisons[name] = before.sum(axis)[zones], after.sum(axis)[zones], 0.01, 0.98
    for name, (x, y, slack, least_r2) in comparisons.items():
        if any(np.ptp(values) <= 1e-9 * values.max() for values in (x, y)):
            continue
        (x_variance, covariance), (_, y_variance) = np.cov(x, y)
        slope = covariance / x_variance
        intercept = y.mean() - slope * x.mean()
        r2 = covariance**2 / (x_variance * y_variance)
        is_met = bool(abs(slope - 1) <= slack) if is_same_scale else None
        scaled_slope = slope * old.sum() / new.sum()
        yield f"{name}: slope", slope, scaled_slope, f"{1 - slack} to {1 + slack}", is_met
        yield f"{name}: intercept", intercept, np.nan, "near zero", None
        yield f"{name}: R²", r2, np.nan, f"over {least_r2}", bool(r2 > least_r2)


def _sector_changes(
    problem: Problem, old: Floats, new: Floats
) -> tuple[dict[str, str], pd.DataFrame]:
    """`BaseChange.centres` and `BaseChange.sectors`, from two tables of the area's own zones."""
    centres, origin_sectors, destination_sectors = _sectors(problem, new)
    names = list(_SECTORS[: len(centres)])
    before = _sum_by_groups(old, origin_sectors, destination_sectors, len(names)).ravel()
    after = _sum_by_groups(new, origin_sectors, destination_sectors, len(names)).ravel()
    columns = {
        "from_sector": np.repeat(names, len(names)),
        "to_sector": np.tile(names, len(names)),
        "base": before,
        "table": after,
        "change": _change(before, after),
        "scaled_change": _change(before * new.sum() / old.sum(), after),
        "is_met": (np.abs(after - before) <= _MOST_GAP * before).astype(object),
    }
    frame = pd.DataFrame(columns)
    frame.loc[before + after == 0, "is_met"] = None
    if len(names) == 1:
        return {}, frame[:0]
    return dict(zip(names, centres, strict=True)), frame


def _sum_by_groups(table: np.ndarray, rows: Ints, columns: Ints, size: int | None = None) -> Floats:
    """(row group, column group): a table's sums, given the group of each row and column.

    With a `size`, it is padded with zeros to a square of that side.
    """
    sums = summing(rows) @ table.astype(float) @ summing(columns).T
    return sums if size is None else np.pad(sums, [(0, size - length) for length in sums.shape])


def _sectors(problem: Problem, trips: Floats) -> tuple[list[str], Ints, Ints]:
    """Divide the area into a few sectors, by the greedy heuristic for the p-median problem.

    Each centre in turn is the destination that most lowers the origins' trips times their cost to a
    centre. Returns the centres' ids, the sector of each origin, and that of each destination, which
    is its nearest origin's.
    """
    sent = trips.sum(axis=1)
    cost = problem.cost[problem.space.inside]
    cost = np.where(problem.space.allowed[problem.space.inside], cost, cost.max())
    is_intrazonal = problem.space.own_zone[problem.space.inside]
    cost = np.where(is_intrazonal, 0, cost)
    centres: list[int] = []
    nearest = np.full((len(cost), 1), np.inf)
    for _ in range(int(np.clip(min(cost.shape) // _ZONES_PER_SECTOR, 1, len(_SECTORS)))):
        centres.append(int(np.argmin(sent @ np.minimum(cost, nearest))))
        nearest = np.minimum(nearest, cost[:, centres[-1:]])
    used, origin_sectors = np.unique(cost[:, centres].argmin(axis=1), return_inverse=True)
    destination_sectors = origin_sectors[np.where(is_intrazonal, -1, cost).argmin(axis=0)]
    return [problem.destinations[centres[k]] for k in used], origin_sectors, destination_sectors
