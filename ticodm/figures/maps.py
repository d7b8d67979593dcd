"""Maps of a run's largest flows, and figures for checking a city's geography by eye."""

from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D
from matplotlib.path import Path as Outline

from ticodm.errors import require_whole
from ticodm.figures import style
from ticodm.figures.style import BLACK, BLUE, ORANGE
from ticodm.geography.area import KINDS, NOUNS, StudyArea
from ticodm.geography.edge_correction import (
    EdgeFactors,
    local_k,
    points_in_area,
    random_points,
    ring_radii,
)
from ticodm.geography.facilities import Facilities
from ticodm.geography.network import Streets
from ticodm.geography.settings import EdgeSettings
from ticodm.network.costs import shortest_routes
from ticodm.problem.problem import Problem
from ticodm.problem.space import anchors
from ticodm.report.explorer import mapped_geometry
from ticodm.support.arrays import Floats

# The colour and the marker of each kind of facility.
_MARKS = {"home": (style.BLUE, "o"), "work": (style.VERMILION, "s")}
_ROUTES = 4  # that are drawn as examples
_SIMULATIONS = 39  # their range is a 95% envelope at each radius
_MOST_POINTS = 500  # thinning a pattern at random leaves its K as it is

_WIDEST = 6.0  # points, for the largest flow
_BEND = 0.12  # how far a flow's curve strays from straight, as a share of its length


def plot_flows(problem: Problem, mean: Floats, largest: int, axes: Axes | None) -> Axes:
    """Map the `largest` flows between different zones of an (origin, destination) mean table.

    Lines bend to the right of their direction, so that a flow and its reverse both show. Returns
    the axes, which are a new figure's if none are given.
    """
    if axes is None:
        import matplotlib.pyplot as plt

        axes = plt.subplots(figsize=(7, 7), layout="constrained")[1]
    geometry = mapped_geometry(problem)
    assert geometry is not None
    area = StudyArea(
        gpd.GeoSeries(geometry.origin_shapes, crs=geometry.crs),
        gpd.GeoSeries(geometry.destination_shapes, crs=geometry.crs),
    )
    _draw_shapes(axes, area.shapes[area.shapes.area > 0], facecolor="0.95", edgecolor="0.7", lw=0.5)
    points = area.shapes[area.shapes.area == 0]
    axes.scatter(points.x, points.y, s=12, c="0.6")

    flat = np.where(problem.space.own_zone, 0, mean).ravel()
    count = min(require_whole(largest, "largest", least=1), int(np.count_nonzero(flat)))
    cells = np.argpartition(-flat, count - 1)[:count]
    cells = cells[np.argsort(flat[cells])]
    rows, columns = np.divmod(cells, mean.shape[1])
    starts, ends = anchors(geometry)
    crosses = problem.space.external_ends(rows, columns) > 0
    top = flat.max() or 1
    curves = _curves(starts[rows], ends[columns])
    colours = np.where(crosses, ORANGE, BLUE)
    widths = 0.2 + _WIDEST * flat[cells] / top
    axes.add_collection(
        LineCollection(
            list(curves), colors=colours.tolist(), lw=widths, alpha=0.6, capstyle="round"
        )
    )
    _frame_map(axes, area)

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
    """(flow, point, xy): a parabola from each start to its end, which bends to the right."""
    along = np.linspace(0, 1, 17)[:, None]
    gaps = (ends - starts)[:, None]
    right = gaps[..., ::-1] * [1, -1]
    return np.asarray(starts[:, None] + along * gaps + 4 * _BEND * along * (1 - along) * right)


# A city's geography.


def plot_geography(
    area: StudyArea,
    facilities: Facilities,
    network: Streets | None,
    png: str | Path,
    *,
    title: str,
    synthetic: bool = False,
) -> None:
    """Save a map of the zones, streets, a few routes and the facilities, with the sample bold.

    `synthetic` stamps the figure as made-up data, and leaves out the credit to OpenStreetMap.
    """
    with style.figure_style():
        figure = style.new_figure(9, _map_height(area, 9) + 1.1)
        axes = figure.subplots()
        _draw_shapes(axes, area.origins, facecolor="#F4F1E8", edgecolor="#CDBF9A", linewidth=0.8)
        _draw_shapes(axes, area.destinations, facecolor="none", edgecolor="#7A6A3C", linewidth=0.8)
        if network is not None:
            streets = list(network.connected.positions[network.connected.ends])
            axes.add_collection(
                LineCollection(streets, color=style.GREY, lw=0.4, label="Streets", rasterized=True)
            )
            _draw_routes(axes, facilities, network)
        for kind in KINDS:
            _draw_facilities(axes, facilities, kind)
        _frame_map(axes, area)
        figure.suptitle(title)
        figure.legend(loc="outside lower center", ncols=4, markerscale=1.8)
        if not synthetic and (network is not None or _any_from_osm(facilities)):
            credit = "© OpenStreetMap contributors"
            axes.text(1, 0, credit, transform=axes.transAxes, ha="right", va="bottom", size=7)
        style.save_figure(figure, png, synthetic=synthetic)


def _any_from_osm(facilities: Facilities) -> bool:
    """Whether any facility came from OpenStreetMap, which the map must then credit."""
    return not facilities.frame["source"].isin(["file", "polygon"]).all()


def _draw_facilities(axes: Axes, facilities: Facilities, kind: str) -> None:
    """Draw the homes or the workplaces: those not sampled, those sampled, and any stand-ins."""
    colour, marker = _MARKS[kind]
    table = facilities.of_kind(kind)
    noun = NOUNS[kind]
    sampled = table["share"] > 0
    stand_in = table["source"].isin(["street", "polygon"])
    layers: dict[str, tuple[Any, dict[str, Any]]] = {
        f"Other {noun}": (~sampled, {"s": 2, "color": colour, "alpha": 0.35, "lw": 0}),
        f"Sampled {noun}": (sampled & ~stand_in, {"s": 16, "fc": colour, "ec": "w", "lw": 0.4}),
        f"Stand-ins for {noun}": (stand_in, {"s": 12, "fc": "w", "ec": colour, "lw": 0.7}),
    }
    for depth, (label, (rows, look)) in enumerate(layers.items(), start=3):
        if rows.any():
            x, y = table.loc[rows, "x"], table.loc[rows, "y"]
            label = f"{label} ({rows.sum():,})"
            axes.scatter(x, y, marker=marker, label=label, zorder=depth, rasterized=True, **look)


def _draw_routes(axes: Axes, facilities: Facilities, network: Streets) -> None:
    """Draw the shortest routes of trips across town, from outlying homes in four directions."""
    homes = facilities.sample("home")[["x", "y"]].to_numpy()
    workplaces = facilities.sample("work")[["x", "y"]].to_numpy()
    angles = 0.4 + 2 * np.pi * np.arange(_ROUTES) / _ROUTES
    compass = np.stack([np.cos(angles), np.sin(angles)])
    starts = homes[np.argsort(homes @ compass, axis=0)[int(0.97 * (len(homes) - 1))]]
    ends = workplaces[np.argsort(workplaces @ compass, axis=0)[len(workplaces) // 4]]
    for number, route in enumerate(shortest_routes(network, starts, ends)):
        x, y = route.T
        label = "Shortest routes" if number == 0 else None
        axes.plot(x, y, color=style.BLACK, lw=1.5, label=label, zorder=7)
        for end, (colour, marker) in zip((0, -1), _MARKS.values(), strict=True):
            axes.scatter(x[end], y[end], 70, colour, marker=marker, ec=style.BLACK, zorder=8)


def plot_ripley(
    area: StudyArea,
    facilities: Facilities,
    settings: EdgeSettings,
    png: str | Path,
    *,
    title: str,
    seed: int = 0,
    synthetic: bool = False,
) -> None:
    """Save Ripley's K of homes and of workplaces, out to twice the edge correction's radius.

    `synthetic` stamps the figure as made-up data.
    """
    rng = np.random.default_rng(seed)
    with style.figure_style():
        figure = style.new_figure(9, 4.2)
        for kind, axes in zip(KINDS, figure.subplots(1, 2), strict=True):
            points = points_in_area(area, facilities, kind)
            chosen = rng.permutation(points)[:_MOST_POINTS]
            axes.set_title(f"{NOUNS[kind].capitalize()} ({len(chosen):,} of {len(points):,})")
            axes.set(xlabel="Radius r (m)", ylabel="K(r) (km²)")
            if area.outline.is_empty or len(chosen) < 2:
                axes.text(0.5, 0.5, "K needs zones with an area", ha="center")
            else:
                _draw_k(axes, rng, chosen, area.outline, settings.radius)
        figure.suptitle(title)
        figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
        style.save_figure(figure, png, synthetic=synthetic)


def _draw_k(
    axes: Axes, rng: np.random.Generator, points: Floats, window: shapely.Geometry, radius: float
) -> None:
    """Draw Ripley's K of (point, xy) points, over the envelope of random patterns in the window.

    It is drawn with and without edge correction, out to twice `radius`, which is in metres.
    """
    radii = ring_radii(2 * radius)

    def curve(pattern: Floats, *, corrected: bool = True) -> Floats:
        """K in km², at zero and at each of the radii."""
        k = local_k(pattern, pattern, window, radii, corrected=corrected).mean(0)
        return np.append(0, k) / 1e6

    patterns = np.split(random_points(rng, window, _SIMULATIONS * len(points)), _SIMULATIONS)
    chance = np.array([curve(pattern) for pattern in patterns])
    r = np.append(0, radii)
    label = f"Range of {_SIMULATIONS} random patterns"
    axes.fill_between(r, chance.min(0), chance.max(0), color="#CCCCCC", lw=0, label=label)
    axes.plot(r, np.pi * r**2 / 1e6, color=style.BLACK, ls=":", label="πr²")
    axes.plot(r, curve(points), color=style.BLUE, label="Observed, edge-corrected")
    uncorrected = curve(points, corrected=False)
    axes.plot(r, uncorrected, color=style.VERMILION, ls="--", label="Observed, uncorrected")
    axes.axvline(radius, color=style.GREY, lw=0.6)
    axes.set(xlim=(0, r[-1]), ylim=(0, None))


def plot_edge_factors(
    area: StudyArea, factors: EdgeFactors, png: str | Path, *, title: str, synthetic: bool = False
) -> None:
    """Save maps of the origins and the destinations, coloured by their edge-correction factors.

    `synthetic` stamps the figure as made-up data.
    """
    sides = {"Origins": factors.origins, "Destinations": factors.destinations}
    every = [0.9, 1, *factors.origins, *factors.destinations]
    scale = ScalarMappable(Normalize(min(every), max(every)), style.SEQUENTIAL)
    with style.figure_style():
        figure = style.new_figure(9, _map_height(area, 4.1) + 0.9)
        panels = figure.subplots(1, 2)
        for kind, axes, (name, values) in zip(KINDS, panels, sides.items(), strict=True):
            zones = area.zones(kind)
            colours = scale.to_rgba(values.loc[zones.index].to_numpy())
            _draw_shapes(axes, zones, facecolor=colours, edgecolor=style.GREY, linewidth=0.4)
            dots = (zones.area == 0).to_numpy()
            axes.scatter(zones.centroid.x[dots], zones.centroid.y[dots], c=colours[dots])
            axes.set_title(name)
            _frame_map(axes, area)
        label = f"Factor on costs (method: {factors.method})"
        figure.colorbar(scale, ax=panels, label=label, shrink=0.85)
        figure.suptitle(title)
        style.save_figure(figure, png, synthetic=synthetic)


# What all maps share.


def _map_height(area: StudyArea, width: float) -> float:
    """The height in inches that suits a map of the area that is `width` wide."""
    left, bottom, right, top = _extent(area)
    return width * float(np.clip((top - bottom) / (right - left), 0.4, 1.3))


def _frame_map(axes: Axes, area: StudyArea) -> None:
    """Fit the axes to the area, and put a scale bar in place of their ticks."""
    left, bottom, right, top = _extent(area)
    axes.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
    axes.set_axis_off()
    unit = 10 ** np.floor(np.log10((right - left) / 5))
    length = max(step * unit for step in (1, 2, 5) if step * unit <= (right - left) / 5)
    start = left + 0.02 * (right - left)
    level = bottom + 0.015 * (top - bottom)
    axes.plot([start, start + length], [level, level], color=BLACK, solid_capstyle="butt", zorder=9)
    label = f"{length / 1000:g} km" if length >= 1000 else f"{length:g} m"
    axes.annotate(label, (start, level), (0, 3), textcoords="offset points", zorder=9)


def _draw_shapes(axes: Axes, shapes: gpd.GeoSeries, **look: Any) -> PathCollection:
    """Draw each polygon, holes and all, as one member of a collection."""
    paths = [
        Outline.make_compound_path(
            *(
                Outline(ring.coords, closed=True)
                for ring in shapely.get_rings(shapely.get_parts(shape))
            )
        )
        for shape in shapely.orient_polygons(np.asarray(shapes))
    ]
    collection = PathCollection(paths, **look)
    axes.add_collection(collection, autolim=False)
    return collection


def _extent(area: StudyArea) -> tuple[float, float, float, float]:
    """The left, bottom, right and top of the area's map, with a margin, in metres."""
    left, bottom, right, top = area.shapes.total_bounds
    return area.bounds(max(0.05 * max(right - left, top - bottom), 100)).bounds
