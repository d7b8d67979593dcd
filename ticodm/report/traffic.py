"""The page's view of a run's traffic: link flows, the fit to counts, and change from a base."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ticodm.evidence.base_table import BaseTable
from ticodm.evidence.traffic_counts import TrafficCounts
from ticodm.models.sampler import LINK_FLOW
from ticodm.network.links import LinkNetwork, PlacedCounts, counting_errors
from ticodm.network.matching import is_connector
from ticodm.posterior.links import count_frame, geh, link_frame, require_traffic
from ticodm.posterior.posterior import StoredRun
from ticodm.problem.merging import summing
from ticodm.problem.problem import Problem
from ticodm.report.charts import Axes, Mark, Shading, number, street_map
from ticodm.report.findings import Finding, has_intervals
from ticodm.support.arrays import Floats, Ints, Mask

_MOST_CHANGE = 0.05  # from a base table: in trip lengths, and between sectors
_SECTORS = 6  # at most
_ZONES_PER_SECTOR = 3  # at least, on average

_GOOD_GEH = 5  # the usual limit for a link
_MOST_ROWS = 2000  # in a table of counts
_INTERVAL = 1.645  # standard deviations each side of a 90% interval
# What a good verdict on the counts needs.
_LEAST_HELD = 0.8  # the share of them in their 90% intervals
_MOST_ERROR = 0.4  # the RMSE when each is left out, as a share of their mean
_FEWEST_CHECKS = 20
# The columns of `count_frame` that are set beside the counts.
_ESTIMATES = {
    "before": "Before any count",
    "held_out": "With its station left out",
    "assigned": "The fitted table, assigned",
    "mean": "Fitted, with the routes' error",
}

# Limits on the search for the links that are most worth counting.
_FEWEST_DRAWS = 50
_MOST_DRAWS = 500
_MOST_CANDIDATES = 3000
_SAME_ROAD = 0.9  # links that are correlated more than this would share a count's error too

# Half an interval's width as a share of the flow, and a colour for each class: dark is sure.
_SPREADS = (0.1, 0.25, 0.5, 0.9)
_COLOURS = {
    "under ±10%": "#17296b",
    "to ±25%": "#1f78c1",
    "to ±50%": "#3fb5a3",
    "to ±90%": "#dfa621",
    "more": "#e8917f",
}
_NO_FLOW = {"no flow": "#c5cdd4"}
# The label and the colour of a count's mark, by its status.
_STATUS = {
    "used": ("count", "#ffffff"),
    "outlier": ("outlier", "#d7191c"),
    "unused": ("count that no route passes", "#8896a3"),
}
_BUSIEST = 10  # links that are listed


def traffic_view(posterior: StoredRun) -> dict[str, Any] | None:
    """What page/traffic.html.jinja shows of a run's traffic, or None if it has no link flows.

    That is a map of mean flows, the busiest links and the links most worth counting next. With
    counts it gives the fit to them, and with a base table, how far the mean table moved from it.
    """
    if LINK_FLOW not in posterior.names:
        return None
    problem = posterior.problem
    network = require_traffic(posterior).network
    links = link_frame(posterior)
    mean = links["mean"].to_numpy()
    shows_intervals = has_intervals(posterior.summary)
    marks = []
    fit = None
    counts = problem.observation(TrafficCounts)
    if counts:
        frame = count_frame(posterior, counts.placed, mean)
        marks = list(_count_marks(counts.placed, frame))
        fit = _count_fit(frame)
    is_countable = ~is_connector(network) & links["count"].isna().to_numpy()
    flows = posterior.variable(LINK_FLOW).reshape(-1, len(network))
    chosen = next_counts(flows, is_countable) if shows_intervals else []
    rows = [_link_row(network, links, link) | {"gain": gain} for link, gain in chosen]
    marks += [
        Mark([link], "worth counting", "#b8e186", f"Worth counting: {row['name']}", label=str(k))
        for k, ((link, _), row) in enumerate(zip(chosen, rows, strict=True), 1)
    ][::-1]
    marks.sort(key=lambda mark: mark.kind == "outlier")  # on top
    figures = {"Flow": mean}
    if shows_intervals:
        figures |= {f"90% interval, {end}": links[end].to_numpy() for end in ("lower", "upper")}
    base = problem.observation(BaseTable)
    return {
        "has_intervals": shows_intervals,
        "map": street_map(network, mean, "Flow", _shading(links, shows_intervals), figures, marks),
        "busiest": [_link_row(network, links, link) for link in np.argsort(-mean)[:_BUSIEST]],
        "next": rows,
        "fewest_draws": _FEWEST_DRAWS,
        "has_enough_draws": shows_intervals and len(flows) >= _FEWEST_DRAWS,
        "fit": fit,
        "verdict": fit and _count_verdict(fit),
        "change": base and base_change(problem, base, posterior.cell_means()),
    }


def _shading(links: pd.DataFrame, shows_intervals: bool) -> Shading:
    """The colours of the rows of `link_frame`, by each interval's half-width over its flow."""
    is_empty = (links["mean"] < 1e-6).to_numpy()
    if not shows_intervals:
        return Shading("", {"flow": "#0072b2"} | _NO_FLOW, is_empty.astype(np.int64))
    spreads = (links["upper"] - links["lower"]) / 2 / links["mean"].clip(lower=1e-6)
    classes = np.where(is_empty, len(_COLOURS), np.digitize(spreads, _SPREADS))
    return Shading("90% interval", _COLOURS | _NO_FLOW, classes)


def _count_marks(placed: PlacedCounts, frame: pd.DataFrame) -> Iterator[Mark]:
    """A mark on the street map for each count, whose rows of `count_frame` are `frame`."""
    points = np.full((len(placed), 2), np.nan) if placed.positions is None else placed.positions
    for row, links, point in zip(frame.to_dict("records"), placed.links, points, strict=True):
        text = f"{row['name']}\nCounted: {row['count']:,.0f}\nFitted: {row['mean']:,.0f}"
        position = point if np.isfinite(point).all() else None
        yield Mark(links.tolist(), *_STATUS[row["status"]], text, position)


def _link_row(network: LinkNetwork, links: pd.DataFrame, link: int) -> dict[str, Any]:
    """A link's row of `link_frame`, with a `name` and a `detail` that say which link it is."""
    row = links.iloc[link].to_dict()
    nodes = f"{row['from_node']} to {row['to_node']}" if row["from_node"] else ""
    street = "" if network.names is None else network.names[link]
    label = f"link {row['link_id']}"
    detail = ", ".join(filter(None, [label if street else "", nodes]))
    return {**row, "name": street or label, "detail": detail, "gain": None}


# The fit to the counts.


def _count_fit(counts: pd.DataFrame) -> dict[str, Any]:
    """What page/counts.html.jinja shows: scores, points and tables of the counts against the run.

    `counts` is from `count_frame`. Those that no route passes are named, and are in no score.
    """
    used = counts[counts["status"] != "unused"]
    scores = {
        column: _count_scores(used, column) | {"name": name} for column, name in _ESTIMATES.items()
    }
    is_held = (used["held_out"] - used["count"]).abs() <= _INTERVAL * used["held_out_error"]
    top = 1.05 * np.nanmax(used[["count", *_ESTIMATES]].to_numpy(), initial=1)
    lines = counts[counts["screenline"] != ""].groupby("screenline", sort=False)
    sums = lines[["count", "mean", "held_out"]].agg(lambda column: column.sum(skipna=False))
    totals = sums.assign(size=lines.size())
    return {
        "size": len(counts),
        "scores": scores,
        "outliers": int((counts["status"] == "outlier").sum()),
        "checked": len(used),
        "held": is_held.mean(),
        "axes": Axes(top, top),
        "points": _records(used),
        "rows": _records(counts.nlargest(_MOST_ROWS, "geh")),
        "doubts": _records(
            counts[counts["status"] != "used"].sort_values("status").head(_MOST_ROWS)
        ),
        "screenlines": _records(totals.reset_index()),
    }


def _count_verdict(fit: dict[str, Any]) -> Finding:
    """The verdict on how well counts are predicted when left out in turn, from `_count_fit`."""
    before = fit["scores"]["before"]["of_rest"]
    after = fit["scores"]["held_out"]["of_rest"]
    which = " that are no outliers" if fit["outliers"] else ""
    text = (
        f"Left out in turn, the counts{which} are "
        f"predicted with an error of {after:.0%} of their mean. Before any count, it was "
        f"{before:.0%}."
    )
    if fit["checked"] < _FEWEST_CHECKS:
        return Finding("caution", "Checked against few counts", text)
    text += f" The 90% intervals hold {fit['held']:.0%} of all the counts."
    is_good = fit["held"] >= _LEAST_HELD and after <= _MOST_ERROR
    return Finding("good" if is_good else "caution", "Checked against the counts", text)


def _count_scores(counts: pd.DataFrame, column: str) -> dict[str, Any]:
    """How well a column of estimates matches the counts.

    `error` is the RMSE over the mean count, and `of_rest` is that without the outliers. `good` is
    the share of counts with a GEH under 5.
    """

    def error(rows: pd.DataFrame) -> float:
        """The root mean square error of these counts, as a share of their mean."""
        return np.sqrt(((rows[column] - rows["count"]) ** 2).mean()) / (rows["count"].mean() or 1)

    return {
        "error": error(counts),
        "of_rest": error(counts[counts["status"] == "used"]),
        "good": np.mean(geh(counts[column].to_numpy(), counts["count"].to_numpy()) < _GOOD_GEH),
    }


def _records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    """A frame's rows as dictionaries for a template, with None for NaN."""
    return frame.astype(object).where(frame.notna(), None).to_dict("records")


# The links where one more count would tell the most.


class NextCount(NamedTuple):
    """A link that is worth counting."""

    link: int
    gain: float  # the share of the summed variance that it removes, after those before it


def next_counts(flows: Floats, is_countable: Mask, most: int = 10) -> list[NextCount]:
    """The links where one more count would tell the most, best first: a greedy A-optimal design.

    `flows` are (draw, link) vehicles, and are taken to be normal. A count of link j lowers their
    summed variance by sum_i cov(i, j)² / (var(j) + its own error²). All of it is worked out among
    the draws, so no covariance of all the links is formed. Too few draws give an empty list.
    """
    flows = flows[:: -(-len(flows) // _MOST_DRAWS)]
    freedom = len(flows) - 1  # the degrees of freedom of a sample covariance
    mean = flows.mean(axis=0, dtype=float)
    if len(flows) < _FEWEST_DRAWS:
        return []
    # Flows are skewed, so their normal scores stand in, or a few large draws would decide all.
    scores = ndtri((np.arange(len(flows)) + 0.5) / len(flows))
    deviations = (scores / np.linalg.norm(scores))[flows.argsort(axis=0).argsort(axis=0)]
    deviations *= flows.std(axis=0, ddof=1)
    gram = deviations @ deviations.T  # (draw, draw)
    variances = (deviations**2).sum(axis=0)
    total_variance = np.trace(gram)
    links = np.argsort(-variances * is_countable)[:_MOST_CANDIDATES]
    links = links[is_countable[links] & (variances[links] > 0)]
    deviations = deviations[:, links]
    noise = counting_errors(np.maximum(mean[links], 0)) ** 2
    scaled = deviations / np.sqrt(variances[links])
    is_left = np.ones(len(links), bool)
    chosen: list[NextCount] = []
    while len(chosen) < most and is_left.any():
        variances = (deviations**2).sum(axis=0)
        # Even unrelated links show a covariance in a sample. This is Wishart's correction for it.
        squares = (deviations * (gram @ deviations)).sum(axis=0) - variances * np.trace(
            gram
        ) / freedom
        gains = (
            is_left * squares * freedom**2 / ((freedom - 1) * (freedom + 2)) / (variances + noise)
        )
        best = int(np.argmax(gains))
        if gains[best] <= 0:
            break
        chosen.append(NextCount(int(links[best]), float(gains[best] / total_variance)))
        is_left &= scaled[:, best] @ scaled < _SAME_ROAD
        # Condition the draws on that count, as a square-root Kalman filter would.
        along = deviations[:, best] / np.sqrt(variances[best])
        shrink = 1 - np.sqrt(noise[best] / (variances[best] + noise[best]))
        update = np.eye(len(along)) - shrink * np.outer(along, along)
        deviations = update @ deviations
        gram = update @ gram @ update
    return chosen


# The change from a base table.


class _Criterion(NamedTuple):
    """One test of the change from a base table, as a row of text."""

    measure: str
    value: str
    wanted: str
    is_met: bool | None = None  # None where the guidance gives no figure


def base_change(problem: Problem, base: BaseTable, table: Floats) -> dict[str, Any] | None:
    """How far an (origin, destination) table has moved from the base, by TAG unit M3.1.

    These are the UK's criteria for matrix estimation. They are applied to the area's own trips that
    the base covers, with the base scaled to the same total. A base in other zones is compared in
    the groups of zones that the two have in common. It is None if either has no such trips.
    """
    inside = problem.space.inside
    shared_out, _ = base.cells.share_out(base.counts, table)
    old = shared_out[inside]
    new = (table * base.covered)[inside]
    if not (old.any() and new.any()):
        return None
    old = old * new.sum() / old.sum()
    criteria = _cell_and_end_criteria(problem, base, old, new)
    criteria += _length_criteria(problem.cost[inside], old, new)

    names, origin_sectors, destination_sectors = _sectors(problem, new)
    before = _sum_by_groups(old, origin_sectors, destination_sectors, len(names))
    after = _sum_by_groups(new, origin_sectors, destination_sectors, len(names))
    changes = np.divide(after, before, np.full(before.shape, np.nan), where=before > 0) - 1
    is_close = np.abs(changes[before > 0]) <= _MOST_CHANGE
    if len(names) > 1:
        held = f"{is_close.sum()} of {len(is_close)}"
        criteria.append(_Criterion("Sector to sector", held, "all within 5%", bool(is_close.all())))
    return {
        "criteria": criteria,
        "sectors": names if len(names) > 1 else [],
        "changes": [
            [None if np.isnan(change) else change for change in row] for row in changes.tolist()
        ],
        "is_rezoned": base.cells.groups is not None,
    }


def _cell_and_end_criteria(
    problem: Problem, base: BaseTable, old: Floats, new: Floats
) -> list[_Criterion]:
    """The regressions of new on old cells and trip ends, in the base's groups of zones.

    `old` and `new` are tables of the area's own zones. Pairs that cannot have trips are left out.
    """
    rows, columns = problem.space.inside
    groups = base.origin_groups[rows], base.destination_groups[columns]
    before = _sum_by_groups(old, *groups)
    after = _sum_by_groups(new, *groups)
    possible = (base.covered & problem.space.allowed)[rows, columns]
    is_compared = _sum_by_groups(possible, *groups) > 0
    criteria = _regression_criteria("Cells", before[is_compared], after[is_compared], 0.02, 0.95)
    for name, axis in (("Origin totals", 1), ("Destination totals", 0)):
        zones = is_compared.any(axis)
        old_ends = before.sum(axis)[zones]
        new_ends = after.sum(axis)[zones]
        criteria += _regression_criteria(name, old_ends, new_ends, 0.01, 0.98)
    return criteria


def _length_criteria(cost: Floats, old: Floats, new: Floats) -> list[_Criterion]:
    """The changes in the mean and the standard deviation of trip cost, between two tables."""
    moments = _length_moments(cost, old), _length_moments(cost, new)
    criteria = []
    for name, before, after in zip(("mean", "standard deviation"), *moments, strict=True):
        if before > 0:
            change = after / before - 1
            is_met = bool(abs(change) <= _MOST_CHANGE)
            criteria.append(
                _Criterion(f"Trip length: {name}", f"{change:+z.1%}", "within 5%", is_met)
            )
    return criteria


def _sum_by_groups(table: np.ndarray, rows: Ints, columns: Ints, size: int | None = None) -> Floats:
    """(row group, column group): a table's sums, given the group of each row and column.

    With a `size`, it is padded with zeros to a square of that side.
    """
    sums = summing(rows) @ table.astype(float) @ summing(columns).T
    return sums if size is None else np.pad(sums, [(0, size - length) for length in sums.shape])


def _regression_criteria(
    name: str, old: Floats, new: Floats, slack: float, least_r2: float
) -> list[_Criterion]:
    """The slope, intercept and R² of new on old values by least squares; none if either is flat.

    The slope may be up to `slack` from one.
    """
    if min(np.ptp(old), np.ptp(new)) <= 1e-9 * new.max():
        return []
    (old_variance, covariance), (_, new_variance) = np.cov(old, new)
    slope = covariance / old_variance
    intercept = round(new.mean() - slope * old.mean(), 2)
    r2 = covariance**2 / (old_variance * new_variance)
    slopes = f"{1 - slack} to {1 + slack}"
    return [
        _Criterion(f"{name}: slope", f"{slope:.3f}", slopes, bool(abs(slope - 1) <= slack)),
        _Criterion(f"{name}: intercept", number(intercept + 0, 2), "near zero"),
        _Criterion(f"{name}: R²", f"{r2:.3f}", f"over {least_r2}", bool(r2 > least_r2)),
    ]


def _length_moments(costs: Floats, trips: Floats) -> tuple[float, float]:
    """The mean and the standard deviation of a trip's cost, in the unit of the costs."""
    costs, trips = costs[trips > 0], trips[trips > 0]
    mean = np.average(costs, weights=trips)
    return float(mean), float(np.sqrt(np.average((costs - mean) ** 2, weights=trips)))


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
    for _ in range(int(np.clip(min(cost.shape) // _ZONES_PER_SECTOR, 1, _SECTORS))):
        centres.append(int(np.argmin(sent @ np.minimum(cost, nearest))))
        nearest = np.minimum(nearest, cost[:, centres[-1:]])
    used, origin_sectors = np.unique(cost[:, centres].argmin(axis=1), return_inverse=True)
    destination_sectors = origin_sectors[np.where(is_intrazonal, -1, cost).argmin(axis=0)]
    return [problem.destinations[centres[k]] for k in used], origin_sectors, destination_sectors
