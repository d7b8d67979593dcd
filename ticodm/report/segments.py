"""The page's view of each segment: its flows and lengths, and its share of trips by length."""

from dataclasses import replace
from typing import Any

import numpy as np

from ticodm.posterior.posterior import Posterior
from ticodm.report.axes import Axes
from ticodm.report.explorer import pack_flows
from ticodm.report.lengths import length_chart
from ticodm.report.tally import MOST_CELLS, Estimate, Flows, tally

# Paul Tol's muted colours, which stay apart for the colour-blind.
_COLOURS = (
    *("#332288", "#88ccee", "#44aa99", "#117733", "#999933"),
    *("#ddcc77", "#cc6677", "#882255", "#aa4499", "#bbbbbb"),
)
_FEWEST_TRIPS = 5  # in a bin whose shares are drawn


def segment_views(posterior: Posterior, unit: str | None, cores: int) -> dict[str, Any]:
    problem, views, trips = posterior.problem, [], []
    for k, name in enumerate(posterior.segments):
        flows, lengths = tally(posterior.segment(name), None, whole=posterior, cores=cores)
        trips.append(lengths.trips.mean)
        views.append(
            {
                "name": name,
                "colour": _COLOURS[k % len(_COLOURS)],
                "trips": flows.sent[problem.inside[0]].sum(),
                "flows": pack_flows(
                    problem, _largest(flows, len(posterior.segments)), None, is_part=True
                ),
                "lengths": length_chart(lengths, unit),
            }
        )
    totals = np.sum(trips, axis=0)
    shares = np.where(totals >= _FEWEST_TRIPS, 100 * np.array(trips) / np.maximum(totals, 1), 0)
    for view, share, top in zip(views, shares, shares.cumsum(0), strict=True):
        view["shares"], view["tops"] = share, top
    assert problem.segments
    return {
        "each": views,
        "kind": "mode" if problem.segments.are_modes else "segment",
        "axes": Axes(views[0]["lengths"]["axes"].right, 100),
        "bins": views[0]["lengths"]["bins"],
        "trips": max(sum(view["trips"] for view in views), 1),
    }


def _largest(flows: Flows, segments: int) -> Flows:
    """The cells that show as more than zero. All segments together get the room of one table."""
    mean = flows.trips.mean
    kept = np.flatnonzero(mean >= 0.05)
    kept = np.sort(kept[np.argsort(-mean[kept], kind="stable")[: MOST_CELLS // segments]])
    trips = Estimate(*(values[kept] for values in vars(flows.trips).values()))
    return replace(flows, rows=flows.rows[kept], columns=flows.columns[kept], trips=trips)
