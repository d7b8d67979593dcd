"""A map of the largest flows of a table."""

import geopandas as gpd
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from ticodm.errors import require_whole
from ticodm.figures.geography import draw_shapes, frame_map
from ticodm.figures.style import BLUE, ORANGE
from ticodm.geography.area import StudyArea
from ticodm.problem.geometry import anchors
from ticodm.problem.problem import Problem
from ticodm.report.explorer import mapped_geometry
from ticodm.support.arrays import Floats

_WIDEST = 6.0  # points
_BEND = 0.12


def plot_flows(problem: Problem, mean: Floats, largest: int, axes: Axes | None) -> Axes:
    """Lines bend to the right of their direction, so that a flow and its reverse both show."""
    if axes is None:
        import matplotlib.pyplot as plt

        axes = plt.subplots(figsize=(7, 7), layout="constrained")[1]
    geometry = mapped_geometry(problem)
    assert geometry is not None
    sides = [
        gpd.GeoSeries(each, crs=geometry.crs)
        for each in (geometry.origin_shapes, geometry.destination_shapes)
    ]
    area = StudyArea(*sides)
    draw_shapes(axes, area.shapes[area.shapes.area > 0], facecolor="0.95", edgecolor="0.7", lw=0.5)
    points = area.shapes[area.shapes.area == 0]
    axes.scatter(points.x, points.y, s=12, c="0.6")

    flat = np.where(problem.own_zone, 0, mean).ravel()
    count = min(require_whole(largest, "largest", least=1), int(np.count_nonzero(flat)))
    cells = np.argpartition(-flat, count - 1)[:count]
    cells = cells[np.argsort(flat[cells])]
    (rows, columns), (starts, ends) = np.divmod(cells, mean.shape[1]), anchors(geometry)
    crosses = problem.external_ends(rows, columns) > 0
    top = flat.max() or 1
    curves, colours = _curves(starts[rows], ends[columns]), np.where(crosses, ORANGE, BLUE)
    widths = 0.2 + _WIDEST * flat[cells] / top
    axes.add_collection(
        LineCollection(
            list(curves), colors=colours.tolist(), lw=widths, alpha=0.6, capstyle="round"
        )
    )
    frame_map(axes, area)

    sizes = [float(f"{top / part:.1g}") for part in (1.5, 6)]
    keys = [
        Line2D([], [], color=BLUE, alpha=0.6, lw=0.2 + _WIDEST * n / top, label=f"{n:,g} trips")
        for n in sizes
    ]
    if crosses.any():
        keys.append(Line2D([], [], color=ORANGE, lw=2, label="across the boundary (not to scale)"))
    axes.legend(handles=keys, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=3, frameon=False)
    axes.set_title(f"The {count:,} largest flows; each runs anticlockwise along its curve")
    return axes


def _curves(starts: Floats, ends: Floats) -> Floats:
    along, gaps = np.linspace(0, 1, 17)[:, None], (ends - starts)[:, None]
    right = gaps[..., ::-1] * [1, -1]
    return np.asarray(starts[:, None] + along * gaps + 4 * _BEND * along * (1 - along) * right)
