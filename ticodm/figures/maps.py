"""What every map needs: a frame in metres, a scale bar, and shapes drawn without pyplot."""

from typing import Any

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.path import Path

from ticodm.figures.style import BLACK
from ticodm.geography.area import StudyArea


def map_height(area: StudyArea, width: float) -> float:
    """The height in inches that suits a map of the area that is `width` wide."""
    left, bottom, right, top = _extent(area)
    return width * float(np.clip((top - bottom) / (right - left), 0.4, 1.3))


def frame_map(axes: Axes, area: StudyArea) -> None:
    """Fit the axes to the area, and put a scale bar in place of their ticks."""
    left, bottom, right, top = _extent(area)
    axes.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
    axes.set_axis_off()
    unit = 10 ** np.floor(np.log10((right - left) / 5))
    length = max(step * unit for step in (1, 2, 5) if step * unit <= (right - left) / 5)
    start, level = left + 0.02 * (right - left), bottom + 0.015 * (top - bottom)
    axes.plot([start, start + length], [level, level], color=BLACK, solid_capstyle="butt", zorder=9)
    label = f"{length / 1000:g} km" if length >= 1000 else f"{length:g} m"
    axes.annotate(label, (start, level), (0, 3), textcoords="offset points", zorder=9)


def draw_shapes(axes: Axes, shapes: Any, **style: Any) -> PathCollection:
    """Draw each polygon, holes and all, as one member of a collection."""
    paths = [
        Path.make_compound_path(
            *(
                Path(ring.coords, closed=True)
                for ring in shapely.get_rings(shapely.get_parts(shape))
            )
        )
        for shape in shapely.orient_polygons(np.asarray(shapes))
    ]
    collection = PathCollection(paths, **style)
    axes.add_collection(collection, autolim=False)
    return collection


def _extent(area: StudyArea) -> tuple[float, float, float, float]:
    left, bottom, right, top = area.shapes.total_bounds
    return area.bounds(max(0.05 * max(right - left, top - bottom), 100)).bounds
