"""The page's view of a run's link flows."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ticodm.models.sampler import LINK_FLOW
from ticodm.network.counts import PlacedCounts
from ticodm.network.links import LinkNetwork
from ticodm.network.matching import is_connector
from ticodm.posterior.counts import count_frame
from ticodm.posterior.links import link_frame, require_traffic
from ticodm.posterior.posterior import Posterior
from ticodm.problem.observations.base_table import BaseTable
from ticodm.problem.observations.traffic_counts import TrafficCounts
from ticodm.report.base_change import base_change
from ticodm.report.count_fit import count_fit, verdict
from ticodm.report.findings import has_intervals
from ticodm.report.next_counts import FEWEST_DRAWS, next_counts
from ticodm.report.street_map import Mark, Shading, street_map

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
        frame = count_frame(counts.placed, traffic, mean)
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
