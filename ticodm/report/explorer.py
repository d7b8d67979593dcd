"""The flow explorer's data: the zones as SVG paths, and the flows packed to fit in the page."""

from dataclasses import replace
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from ticodm.posterior.posterior import Posterior
from ticodm.problem.constraints import FREE
from ticodm.problem.problem import Problem
from ticodm.problem.space import ZoneGeometry, anchors
from ticodm.report.charts import Axes, pack
from ticodm.report.tally import MOST_CELLS, Estimate, Flows, length_chart, tally
from ticodm.support.arrays import Floats, Ints

SIZE = 10_000
_TOLERANCE = 3
_FRAME = 0.4  # the width that external zones get, as a share of half the area's


def pack_flows(problem: Problem, flows: Flows, truth: Ints | None, *, is_part: bool = False) -> str:
    """As page/flows.js reads it: a list for each fact of the cells."""
    rows, columns = flows.rows, flows.columns
    facts = {
        "steps": np.diff(rows * problem.shape[1] + columns, prepend=0),  # between flat positions
        "tenths": np.rint(10 * flows.trips.mean),
        "lower": np.floor(flows.trips.lower),
        "upper": np.ceil(flows.trips.upper),
        "known": ~problem.constraints.free[rows, columns] & (not is_part),
    }
    if truth is not None:
        facts["truth"] = np.full(len(rows), FREE)
        inside = (rows < truth.shape[0]) & (columns < truth.shape[1])
        facts["truth"][inside] = truth[rows[inside], columns[inside]]
    content = {
        "origins": problem.origins,
        "destinations": problem.destinations,
        "inside": {
            "origins": problem.space.inside[0].stop,
            "destinations": problem.space.inside[1].stop,
        },
        "sent": flows.sent.round(1).tolist(),
        "received": flows.received.round(1).tolist(),
        **{name: values.astype(np.int64).tolist() for name, values in facts.items()},
    }
    return pack(content)


def mapped_geometry(problem: Problem) -> ZoneGeometry | None:
    """The zones, with external ones as points just beyond the area, so that it fills the map."""
    if problem.geometry is None or not problem.space.has_external_zones:
        return problem.geometry
    area = problem.geometry.of(*problem.space.inside)
    bounds = shapely.total_bounds([*area.origin_shapes, *area.destination_shapes])
    centre, half = (bounds[:2] + bounds[2:]) / 2, np.maximum((bounds[2:] - bounds[:2]) / 2, 100)
    shapes, points = [area.origin_shapes, area.destination_shapes], list(anchors(problem.geometry))
    for side, own in enumerate(problem.space.inside):
        offsets = points[side][own.stop :] - centre
        reach = np.maximum(np.abs(offsets / half).max(1, keepdims=True), 1)
        drawn = centre + offsets / reach * (1 + _FRAME * np.tanh(np.log(reach) / 2))
        shapes[side] = np.concatenate([shapes[side], shapely.points(drawn)])
        points[side] = np.concatenate([points[side][own], drawn])
    return ZoneGeometry(area.crs, shapes[0], shapes[1], points[0], points[1])


def zone_map(geometry: ZoneGeometry) -> dict[str, Any]:
    """What page/map.js draws. A point zone has no path, and equal outlines are stored once."""
    shapes = np.concatenate([geometry.origin_shapes, geometry.destination_shapes])
    bounds = shapely.total_bounds(shapes)
    extent = bounds[2:] - bounds[:2]
    metres = float(extent.max() or 1000) / SIZE

    def place(points: Floats) -> Floats:
        return np.rint((points - bounds[[0, 3]]) * [1, -1] / metres)

    outlines = shapely.transform(shapely.simplify(shapes, _TOLERANCE * metres), place)
    numbers: dict[str, int] = {}
    paths = [numbers.setdefault(_path(outline), len(numbers)) for outline in outlines]
    points = place(np.concatenate(anchors(geometry))).astype(int).tolist()
    zones = [[path, *point] for path, point in zip(paths, points, strict=True)]
    count = len(geometry.origin_shapes)
    return {
        "size": np.maximum(np.rint(extent / metres), 1).tolist(),
        "metres": metres,
        "paths": list(numbers),
        "origins": zones[:count],
        "destinations": zones[count:],
    }


def _path(outline: shapely.Geometry) -> str:
    if outline.area == 0:
        return ""
    rings = shapely.get_rings(shapely.get_parts(shapely.get_parts(outline)))
    return "".join(_ring(shapely.get_coordinates(ring).astype(int)) for ring in rings)


def _ring(points: NDArray[Any]) -> str:
    steps = " ".join(map(str, np.diff(points[:-1], axis=0).ravel().tolist()))
    return f"M{points[0, 0]} {points[0, 1]}l{steps}z".replace(" -", "-")


# The page's view of each segment: its flows and lengths, and its share of trips by length.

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
                "trips": flows.sent[problem.space.inside[0]].sum(),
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
