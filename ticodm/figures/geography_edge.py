"""Figures of edge correction: Ripley's K against chance, and the factors on a map."""

from pathlib import Path

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from ticodm.arrays import Floats
from ticodm.figures import style
from ticodm.figures.maps import draw_shapes, frame_map, map_height
from ticodm.geography.area import KINDS, NOUNS, StudyArea
from ticodm.geography.edge import EdgeFactors, points_in_area
from ticodm.geography.facilities import Facilities
from ticodm.geography.ripley import local_k, random_points, ring_radii
from ticodm.geography.settings import EdgeSettings

_SIMULATIONS = 39  # their range is a 95% envelope at each radius
_MOST_POINTS = 500  # thinning a pattern at random leaves its K as it is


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
    """K of homes and of workplaces to twice the radius, beside K of random patterns."""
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


def plot_edge_factors(
    area: StudyArea, factors: EdgeFactors, png: str | Path, *, title: str, synthetic: bool = False
) -> None:
    """Origins and destinations coloured by their factors, on one scale."""
    sides = {"Origins": factors.origins, "Destinations": factors.destinations}
    every = [0.9, 1, *factors.origins, *factors.destinations]
    scale = ScalarMappable(Normalize(min(every), max(every)), style.SEQUENTIAL)
    with style.figure_style():
        figure = style.new_figure(9, map_height(area, 4.1) + 0.9)
        panels = figure.subplots(1, 2)
        for kind, axes, (name, values) in zip(KINDS, panels, sides.items(), strict=True):
            zones = area.zones(kind)
            colours = scale.to_rgba(values.loc[zones.index].to_numpy())
            draw_shapes(axes, zones, facecolor=colours, edgecolor=style.GREY, linewidth=0.4)
            dots = (zones.area == 0).to_numpy()
            axes.scatter(zones.centroid.x[dots], zones.centroid.y[dots], c=colours[dots])
            axes.set_title(name)
            frame_map(axes, area)
        label = f"Factor on costs (method: {factors.method})"
        figure.colorbar(scale, ax=panels, label=label, shrink=0.85)
        figure.suptitle(title)
        style.save_figure(figure, png, synthetic=synthetic)


def _draw_k(
    axes: Axes, rng: np.random.Generator, points: Floats, window: shapely.Geometry, radius: float
) -> None:
    radii = ring_radii(2 * radius)

    def curve(pattern: Floats, *, corrected: bool = True) -> Floats:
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
