"""The page's view of a run's link flows."""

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
from ticodm.posterior.posterior import Posterior
from ticodm.problem.merging import summing
from ticodm.problem.problem import Problem
from ticodm.report.charts import Axes, Mark, Shading, number, street_map
from ticodm.report.findings import Finding, has_intervals
from ticodm.support.arrays import Floats, Ints, Mask

# How far the estimate has moved from the base table, by the UK's criteria (TAG unit M3.1).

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
    inside = problem.space.inside
    old, new = base.cells.share_out(base.counts, table)[0][inside], (table * base.covered)[inside]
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
        "is_rezoned": base.cells.groups is not None,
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
    cost, sent = problem.cost[problem.space.inside], trips.sum(axis=1)
    if problem.support is not None:
        cost = np.where(problem.support[problem.space.inside], cost, cost.max())
    own = problem.space.own_zone[problem.space.inside]
    cost = np.where(own, 0, cost)
    centres: list[int] = []
    nearest = np.full((len(cost), 1), np.inf)
    for _ in range(int(np.clip(min(cost.shape) // _ZONES_PER_SECTOR, 1, _SECTORS))):
        centres.append(int(np.argmin(sent @ np.minimum(cost, nearest))))
        nearest = np.minimum(nearest, cost[:, centres[-1:]])
    used, starts = np.unique(cost[:, centres].argmin(axis=1), return_inverse=True)
    ends = starts[np.where(own, -1, cost).argmin(axis=0)]
    return [problem.destinations[centres[k]] for k in used], starts, ends


# The counts against the fitted flows, and against those expected without them.

GOOD_GEH = 5
_MOST_ROWS = 2000
_INTERVAL = 1.645  # standard deviations each side of a 90% interval
_LEAST_HELD, _MOST_ERROR, _FEWEST_CHECKS = 0.8, 0.4, 20  # for the verdict to be a good one
# The columns of `count_frame` that are set beside the counts.
_ESTIMATES = {
    "before": "Before any count",
    "held_out": "With its station left out",
    "assigned": "The fitted table, assigned",
    "mean": "Fitted, with the routes' error",
}


def count_fit(counts: pd.DataFrame) -> dict[str, Any]:
    """From `count_frame`. The counts that no route passes are named, and are in no score."""
    used = counts[counts["status"] != "unused"]
    scores = {column: _score(used, column) | {"name": name} for column, name in _ESTIMATES.items()}
    is_held = (used["held_out"] - used["count"]).abs() <= _INTERVAL * used["held_out_error"]
    top = 1.05 * np.nanmax(used[["count", *_ESTIMATES]].to_numpy(), initial=1)
    lines = counts[counts["screenline"] != ""].groupby("screenline", sort=False)
    totals = lines[["count", "mean", "held_out"]].sum(skipna=False).assign(size=lines.size())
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


def verdict(fit: dict[str, Any]) -> Finding:
    """For the top of the page."""
    before, after = (fit["scores"][key]["of_rest"] for key in ("before", "held_out"))
    text = (
        f"Left out in turn, the counts{' that are no outliers' * bool(fit['outliers'])} are "
        f"predicted with an error of {after:.0%} of their mean. Before any count, it was "
        f"{before:.0%}."
    )
    if fit["checked"] < _FEWEST_CHECKS:
        return Finding("caution", "Checked against few counts", text)
    text += f" The 90% intervals hold {fit['held']:.0%} of all the counts."
    is_good = fit["held"] >= _LEAST_HELD and after <= _MOST_ERROR
    return Finding("good" if is_good else "caution", "Checked against the counts", text)


def _score(counts: pd.DataFrame, column: str) -> dict[str, Any]:
    def error(rows: pd.DataFrame) -> float:
        return np.sqrt(((rows[column] - rows["count"]) ** 2).mean()) / (rows["count"].mean() or 1)

    return {
        "error": error(counts),
        "of_rest": error(counts[counts["status"] == "used"]),
        "good": np.mean(geh(counts[column].to_numpy(), counts["count"].to_numpy()) < GOOD_GEH),
    }


def _records(frame: pd.DataFrame) -> list[Any]:
    return frame.astype(object).where(frame.notna(), None).to_dict("records")


# The links where one more count would tell the most.

FEWEST_DRAWS = 50
_MOST_DRAWS, _MOST_CANDIDATES = 500, 3000
_SAME_ROAD = 0.9  # links that are correlated more than this would share a count's error too


class NextCount(NamedTuple):
    link: int
    gain: float  # the share of the summed variance that it removes, after those before it


def next_counts(flows: Floats, is_open: Mask, most: int = 10) -> list[NextCount]:
    """Greedily, from (draw, link) flows that are taken to be normal. `is_open` may be counted.

    A count of link j removes sum_i cov(i, j)² / (var(j) + its own error²). All of it is worked
    out among the draws, so no covariance of all the links is formed.
    """
    flows = flows[:: -(-len(flows) // _MOST_DRAWS)]
    free, mean = len(flows) - 1, flows.mean(axis=0, dtype=float)
    if len(flows) < FEWEST_DRAWS:
        return []
    # Flows are skewed, so their normal scores stand in, or a few large draws would decide all.
    scores = ndtri((np.arange(len(flows)) + 0.5) / len(flows))
    spread = (scores / np.linalg.norm(scores))[flows.argsort(axis=0).argsort(axis=0)]
    spread *= flows.std(axis=0, ddof=1)
    gram, variances = spread @ spread.T, (spread**2).sum(axis=0)
    total, links = np.trace(gram), np.argsort(-variances * is_open)[:_MOST_CANDIDATES]
    links = links[is_open[links] & (variances[links] > 0)]
    spread, noise = spread[:, links], counting_errors(np.maximum(mean[links], 0)) ** 2
    scaled, is_left = spread / np.sqrt(variances[links]), np.ones(len(links), bool)
    chosen: list[NextCount] = []
    while len(chosen) < most and is_left.any():
        variances = (spread**2).sum(axis=0)
        # Even unrelated links show a covariance in a sample. This is Wishart's correction for it.
        squares = (spread * (gram @ spread)).sum(axis=0) - variances * np.trace(gram) / free
        gains = is_left * squares * free**2 / ((free - 1) * (free + 2)) / (variances + noise)
        best = int(np.argmax(gains))
        if gains[best] <= 0:
            break
        chosen.append(NextCount(int(links[best]), float(gains[best] / total)))
        is_left &= scaled[:, best] @ scaled < _SAME_ROAD
        along = spread[:, best] / np.sqrt(variances[best])
        shrink = 1 - np.sqrt(noise[best] / (variances[best] + noise[best]))
        update = np.eye(len(along)) - shrink * np.outer(along, along)
        spread, gram = update @ spread, update @ gram @ update
    return chosen


# The page's view of a run's link flows.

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
_STATUS = {
    "used": ("count", "#ffffff"),
    "outlier": ("outlier", "#d7191c"),
    "unused": ("count that no route passes", "#8896a3"),
}
_BUSIEST = 10


def traffic_view(posterior: Posterior) -> dict[str, Any] | None:
    """None for a run with no link flows."""
    if LINK_FLOW not in posterior.names:
        return None
    problem, traffic = posterior.problem, require_traffic(posterior)
    network, links = traffic.network, link_frame(posterior)
    mean, is_drawn = links["mean"].to_numpy(), has_intervals(posterior.summary)
    marks, fit = [], None
    if counts := problem.observation(TrafficCounts):
        frame = count_frame(posterior, counts.placed, mean)
        marks, fit = list(_count_marks(counts.placed, frame)), count_fit(frame)
    is_open = ~is_connector(network) & links["count"].isna().to_numpy()
    flows = posterior.variable(LINK_FLOW).reshape(-1, len(network))
    chosen = next_counts(flows, is_open) if is_drawn else []
    rows = [_row(network, links, link) | {"gain": gain} for link, gain in chosen]
    marks += [
        Mark([link], "worth counting", "#b8e186", f"Worth counting: {row['name']}", label=str(k))
        for k, ((link, _), row) in enumerate(zip(chosen, rows, strict=True), 1)
    ][::-1]
    marks.sort(key=lambda mark: mark.kind == "outlier")  # on top
    figures = {"Flow": mean}
    if is_drawn:
        figures |= {f"90% interval, {end}": links[end].to_numpy() for end in ("lower", "upper")}
    base = problem.observation(BaseTable)
    return {
        "has_intervals": is_drawn,
        "map": street_map(network, mean, "Flow", _shading(links, is_drawn), figures, marks),
        "busiest": [_row(network, links, link) for link in np.argsort(-mean)[:_BUSIEST]],
        "next": rows,
        "fewest_draws": FEWEST_DRAWS,
        "has_enough_draws": is_drawn and len(flows) >= FEWEST_DRAWS,
        "fit": fit,
        "verdict": fit and verdict(fit),
        "change": base and base_change(problem, base, posterior.cell_means()),
    }


def _shading(links: pd.DataFrame, is_drawn: bool) -> Shading:
    is_empty = (links["mean"] < 1e-6).to_numpy()
    if not is_drawn:
        return Shading("", {"flow": "#0072b2"} | _NO_FLOW, is_empty.astype(np.int64))
    spreads = (links["upper"] - links["lower"]) / 2 / links["mean"].clip(lower=1e-6)
    classes = np.where(is_empty, len(_COLOURS), np.digitize(spreads, _SPREADS))
    return Shading("90% interval", _COLOURS | _NO_FLOW, classes)


def _count_marks(placed: PlacedCounts, frame: pd.DataFrame) -> Iterator[Mark]:
    points = np.full((len(placed), 2), np.nan) if placed.positions is None else placed.positions
    for row, links, point in zip(frame.to_dict("records"), placed.links, points, strict=True):
        text = f"{row['name']}\nCounted: {row['count']:,.0f}\nFitted: {row['mean']:,.0f}"
        position = point if np.isfinite(point).all() else None
        yield Mark(links.tolist(), *_STATUS[row["status"]], text, position)


def _row(network: LinkNetwork, links: pd.DataFrame, link: int) -> dict[str, Any]:
    row = links.iloc[link].to_dict()
    nodes = f"{row['from_node']} to {row['to_node']}" * bool(row["from_node"])
    name, own = "" if network.names is None else network.names[link], f"link {row['link_id']}"
    detail = ", ".join(filter(None, [name and own, nodes]))
    return {**row, "name": name or own, "detail": detail, "gain": None}
