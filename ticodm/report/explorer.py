"""The flow explorer's data: the zones as SVG paths, and the flows of the table and its segments."""

from dataclasses import replace
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from ticodm.posterior.posterior import StoredRun
from ticodm.problem.constraints import FREE
from ticodm.problem.problem import Problem
from ticodm.problem.space import ZoneGeometry, anchors
from ticodm.report.charts import Axes, pack
from ticodm.report.tally import MOST_CELLS, Estimate, Flows, length_chart, tally
from ticodm.support.arrays import Floats, Ints

_SIZE = 10_000  # the map's longer side, in its own whole units
_TOLERANCE = 3  # how far a simplified outline may stray, in those units
_FRAME = 0.4  # the width that external zones get, as a share of half the area's

# Paul Tol's muted colours, which stay apart for the colour-blind.
_COLOURS = (
    *("#332288", "#88ccee", "#44aa99", "#117733", "#999933"),
    *("#ddcc77", "#cc6677", "#882255", "#aa4499", "#bbbbbb"),
)
_FEWEST_TRIPS = 5  # in a bin whose shares are drawn


def pack_flows(
    problem: Problem, flows: Flows, truth: Ints | None, *, is_segment: bool = False
) -> str:
    """The page's cells, packed as page/flows.js reads them: a list for each of their fields.

    `truth` is the true table of the area's own zones. No cell of a segment is marked as known.
    """
    rows = flows.rows
    columns = flows.columns
    facts = {
        "steps": np.diff(rows * problem.shape[1] + columns, prepend=0),  # between flat positions
        "tenths": np.rint(10 * flows.trips.mean),
        "lower": np.floor(flows.trips.lower),
        "upper": np.ceil(flows.trips.upper),
        "known": ~problem.constraints.free[rows, columns] & (not is_segment),
    }
    if truth is not None:
        facts["truth"] = np.full(len(rows), FREE)
        inside = (rows < truth.shape[0]) & (columns < truth.shape[1])
        facts["truth"][inside] = truth[rows[inside], columns[inside]]
    content = {
        "origins": problem.origins,
        "destinations": problem.destinations,
        "inside": {
            "origins": problem.space.origins.internal,
            "destinations": problem.space.destinations.internal,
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
    centre = (bounds[:2] + bounds[2:]) / 2
    half_extent = np.maximum((bounds[2:] - bounds[:2]) / 2, 100)
    shapes = [area.origin_shapes, area.destination_shapes]
    points = list(anchors(problem.geometry))
    for side, internal in enumerate(problem.space.inside):
        offsets = points[side][internal.stop :] - centre
        reach = np.maximum(np.abs(offsets / half_extent).max(1, keepdims=True), 1)
        drawn = centre + offsets / reach * (1 + _FRAME * np.tanh(np.log(reach) / 2))
        shapes[side] = np.concatenate([shapes[side], shapely.points(drawn)])
        points[side] = np.concatenate([points[side][internal], drawn])
    return ZoneGeometry(area.crs, shapes[0], shapes[1], points[0], points[1])


def zone_map(geometry: ZoneGeometry) -> dict[str, Any]:
    """The zones' outlines and points in the map's units, as page/map.js draws them.

    Each zone is [index into `paths`, x, y]. A point zone's path is empty, and equal outlines are
    stored once.
    """
    shapes = np.concatenate([geometry.origin_shapes, geometry.destination_shapes])
    bounds = shapely.total_bounds(shapes)
    extent = bounds[2:] - bounds[:2]
    metres = float(extent.max() or 1000) / _SIZE

    def place(points: Floats) -> Floats:
        """(point, xy) in the map's whole units, from its top left corner."""
        return np.rint((points - bounds[[0, 3]]) * [1, -1] / metres)

    outlines = shapely.transform(shapely.simplify(shapes, _TOLERANCE * metres), place)
    numbers: dict[str, int] = {}
    paths = [numbers.setdefault(_svg_path(outline), len(numbers)) for outline in outlines]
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


def _svg_path(outline: shapely.Geometry) -> str:
    """A polygon with its holes and islands as SVG path data. It is empty if there is no area."""
    if outline.area == 0:
        return ""
    rings = shapely.get_rings(shapely.get_parts(shapely.get_parts(outline)))
    return "".join(_svg_ring(shapely.get_coordinates(ring).astype(int)) for ring in rings)


def _svg_ring(points: NDArray[Any]) -> str:
    """A closed ring of (point, xy) whole numbers as SVG path data, in relative steps."""
    steps = " ".join(map(str, np.diff(points[:-1], axis=0).ravel().tolist()))
    return f"M{points[0, 0]} {points[0, 1]}l{steps}z".replace(" -", "-")


def segment_views(posterior: StoredRun, unit: str | None, cores: int) -> dict[str, Any]:
    """What the page shows of each segment: its flows, its lengths, and its share by length.

    Shares are per cent of each bin of length. `unit` is the unit of the costs.
    """
    problem = posterior.problem
    views = []
    trips = []
    for k, name in enumerate(posterior.segments):
        flows, lengths = tally(posterior.segment(name), None, whole=posterior, cores=cores)
        trips.append(lengths.trips.mean)
        views.append(
            {
                "name": name,
                "colour": _COLOURS[k % len(_COLOURS)],
                "trips": flows.sent[problem.space.inside[0]].sum(),
                "flows": pack_flows(
                    problem, _largest_flows(flows, len(posterior.segments)), None, is_segment=True
                ),
                "lengths": length_chart(lengths, unit),
            }
        )
    totals = np.sum(trips, axis=0)
    shares = np.where(totals >= _FEWEST_TRIPS, 100 * np.array(trips) / np.maximum(totals, 1), 0)
    for view, share, top in zip(views, shares, shares.cumsum(0), strict=True):
        view["shares"] = share
        view["tops"] = top
    assert problem.segments
    return {
        "each": views,
        "kind": "mode" if problem.segments.are_modes else "segment",
        "axes": Axes(views[0]["lengths"]["axes"].right, 100),
        "bins": views[0]["lengths"]["bins"],
        "trips": max(sum(view["trips"] for view in views), 1),
    }


def _largest_flows(flows: Flows, segments: int) -> Flows:
    """A segment's cells that show as more than zero, or the largest of them.

    All the `segments` together get the room of one table.
    """
    mean = flows.trips.mean
    kept = np.flatnonzero(mean >= 0.05)
    kept = np.sort(kept[np.argsort(-mean[kept], kind="stable")[: MOST_CELLS // segments]])
    trips = Estimate(*(values[kept] for values in vars(flows.trips).values()))
    return replace(flows, rows=flows.rows[kept], columns=flows.columns[kept], trips=trips)
