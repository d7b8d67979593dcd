"""The page's view of a run's link flows: the map, its counts, and the links worth counting."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ticodm.evidence.traffic_counts import TrafficCounts
from ticodm.models.sampler import LINK_FLOW
from ticodm.network.links import LinkNetwork, PlacedCounts, counting_errors
from ticodm.network.matching import is_connector
from ticodm.posterior.links import link_frame, require_traffic
from ticodm.posterior.posterior import StoredRun
from ticodm.posterior.validation import count_frame, has_fitted_link_errors
from ticodm.report.charts import Mark, Shading, street_map
from ticodm.report.findings import has_intervals
from ticodm.report.validation import base_change_view, count_view, road_time_view
from ticodm.support.arrays import Floats, Mask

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
# The label and the colour of a count's mark: by its status if that is a doubt, or else by its use.
_MARKS = {
    "calibration": ("calibration count", "#ffffff"),
    "validation": ("validation count", "#c77cff"),
    "outlier": ("outlier", "#d7191c"),
    "unused": ("count that no route passes", "#8896a3"),
}
_JUNCTION = "turning counts", "#ffd92f"
_MOST_TURNS = 16  # that are listed under the pointer, at one junction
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
    marks: list[Mark] = []
    fit = None
    counts = problem.observation(TrafficCounts)
    frame = count_frame(posterior)
    if counts and frame is not None:
        marks += _link_count_marks(counts.placed, frame)
        marks += _junction_marks(network, counts.placed, frame)
        fit = count_view(frame, counts.placed)
    is_countable = ~is_connector(network)
    if counts:
        is_countable[counts.placed.members[:, 1]] = False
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
    return {
        "has_intervals": shows_intervals,
        "has_fitted_errors": has_fitted_link_errors(posterior),
        "map": street_map(network, mean, "Flow", _shading(links, shows_intervals), figures, marks),
        "busiest": [_link_row(network, links, link) for link in np.argsort(-mean)[:_BUSIEST]],
        "next": rows,
        "fewest_draws": _FEWEST_DRAWS,
        "has_enough_draws": shows_intervals and len(flows) >= _FEWEST_DRAWS,
        "fit": fit,
        "verdict": fit and fit["verdict"],
        "road_times": road_time_view(posterior),
        "change": base_change_view(posterior),
    }


def _shading(links: pd.DataFrame, shows_intervals: bool) -> Shading:
    """The colours of the rows of `link_frame`, by each interval's half-width over its flow."""
    is_empty = (links["mean"] < 1e-6).to_numpy()
    if not shows_intervals:
        return Shading("", {"flow": "#0072b2"} | _NO_FLOW, is_empty.astype(np.int64))
    spreads = (links["upper"] - links["lower"]) / 2 / links["mean"].clip(lower=1e-6)
    classes = np.where(is_empty, len(_COLOURS), np.digitize(spreads, _SPREADS))
    return Shading("90% interval", _COLOURS | _NO_FLOW, classes)


def _link_count_marks(placed: PlacedCounts, frame: pd.DataFrame) -> Iterator[Mark]:
    """A mark on the street map for each counted set of links, with all its periods and classes.

    `frame` is the run's `count_frame`. A mark has the style of any count there that is in doubt.
    """
    points = np.full((len(placed), 2), np.nan) if placed.positions is None else placed.positions
    places: dict[tuple[int, ...], list[int]] = {}
    for count, (members, is_turn) in enumerate(zip(placed.links, placed.is_turn, strict=True)):
        if not is_turn:
            places.setdefault(tuple(members.tolist()), []).append(count)
    records = frame.to_dict("records")
    for links, counts in places.items():
        rows = [records[count] for count in counts]
        text = "\n".join(
            f"{row['name']}\nCounted: {row['count']:,.0f}\nAssigned: {row['assigned']:,.0f}"
            if len(rows) == 1
            else f"{row['name']}: counted {row['count']:,.0f}, assigned {row['assigned']:,.0f}"
            for row in rows
        )
        style = next((_MARKS[row["status"]] for row in rows if row["status"] in _MARKS), None)
        point = points[counts[0]]
        position = point if np.isfinite(point).all() else None
        yield Mark(list(links), *(style or _MARKS[rows[0]["use"]]), text, position)


def _junction_marks(
    network: LinkNetwork, placed: PlacedCounts, frame: pd.DataFrame
) -> Iterator[Mark]:
    """One mark for all the turning counts of each junction, which lists the worst by GEH first."""
    if network.positions is None:
        return
    links = placed.links
    turns = frame[frame["kind"] == "turn"].sort_values("geh", ascending=False)
    nodes = np.array([network.ends[links[count][0], 1] for count in turns.index])
    for node, rows in turns.groupby(nodes):
        lines = [
            f"{row['name']}: counted {row['count']:,.0f}, assigned {row['assigned']:,.0f}"
            + (" (validation)" if row["use"] == "validation" else "")
            for row in rows.head(_MOST_TURNS).to_dict("records")
        ]
        if len(rows) > _MOST_TURNS:
            lines.append(f"and {len(rows) - _MOST_TURNS} more")
        style = _MARKS["validation"] if (rows["use"] == "validation").all() else _JUNCTION
        if (rows["status"] == "outlier").any():
            style = _MARKS["outlier"]
        arms = np.unique(np.concatenate([links[count] for count in rows.index]))
        point = network.positions[node]
        position = point if np.isfinite(point).all() else None
        yield Mark(arms.tolist(), *style, "\n".join(lines), position)


def _link_row(network: LinkNetwork, links: pd.DataFrame, link: int) -> dict[str, Any]:
    """A link's row of `link_frame`, with a `name` and a `detail` that say which link it is."""
    row = links.iloc[link].to_dict()
    nodes = f"{row['from_node']} to {row['to_node']}" if row["from_node"] else ""
    street = "" if network.names is None else network.names[link]
    label = f"link {row['link_id']}"
    detail = ", ".join(filter(None, [label if street else "", nodes]))
    return {**row, "name": street or label, "detail": detail, "gain": None}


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
