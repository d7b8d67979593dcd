"""A map for checking the geography by eye: zones, streets, facilities and a few routes."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from ticodm.figures import style
from ticodm.figures.maps import draw_shapes, frame_map, map_height
from ticodm.geography.area import KINDS, NOUNS, StudyArea
from ticodm.geography.facilities import Facilities
from ticodm.geography.network import Network
from ticodm.geography.routes import Router

_MARKS = {"home": (style.BLUE, "o"), "work": (style.VERMILION, "s")}
_ROUTES = 4


def plot_geography(
    area: StudyArea,
    facilities: Facilities,
    network: Network | None,
    png: str | Path,
    *,
    title: str,
    synthetic: bool = False,
) -> None:
    """Draw every known facility faintly and the sample boldly, over the zones and the network."""
    with style.figure_style():
        figure = style.new_figure(9, map_height(area, 9) + 1.1)
        axes = figure.subplots()
        draw_shapes(axes, area.origins, facecolor="#F4F1E8", edgecolor="#CDBF9A", linewidth=0.8)
        draw_shapes(axes, area.destinations, facecolor="none", edgecolor="#7A6A3C", linewidth=0.8)
        if network is not None:
            streets = list(network.positions[network.ends])
            axes.add_collection(
                LineCollection(streets, color=style.GREY, lw=0.4, label="Streets", rasterized=True)
            )
            _draw_routes(axes, facilities, network)
        for kind in KINDS:
            _draw_facilities(axes, facilities, kind)
        frame_map(axes, area)
        figure.suptitle(title)
        figure.legend(loc="outside lower center", ncols=4, markerscale=1.8)
        if not synthetic and (network is not None or _any_from_osm(facilities)):
            credit = "© OpenStreetMap contributors"
            axes.text(1, 0, credit, transform=axes.transAxes, ha="right", va="bottom", size=7)
        style.save_figure(figure, png, synthetic=synthetic)


def _any_from_osm(facilities: Facilities) -> bool:
    return not facilities.table["source"].isin(["file", "polygon"]).all()


def _draw_facilities(axes: Axes, facilities: Facilities, kind: str) -> None:
    colour, marker = _MARKS[kind]
    table, noun = facilities.of_kind(kind), NOUNS[kind]
    sampled, stand_in = table["share"] > 0, table["source"].isin(["street", "polygon"])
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


def _draw_routes(axes: Axes, facilities: Facilities, network: Network) -> None:
    """Trips across town, from outlying homes in four directions."""
    homes, workplaces = (facilities.sample(kind)[["x", "y"]].to_numpy() for kind in KINDS)
    angles = 0.4 + 2 * np.pi * np.arange(_ROUTES) / _ROUTES
    compass = np.stack([np.cos(angles), np.sin(angles)])
    starts = homes[np.argsort(homes @ compass, axis=0)[int(0.97 * (len(homes) - 1))]]
    ends = workplaces[np.argsort(workplaces @ compass, axis=0)[len(workplaces) // 4]]
    router = Router(network, np.concatenate([starts, ends]), "distance")
    for number in range(_ROUTES):
        x, y = router.route(number, _ROUTES + number).T
        label = "Shortest routes" if number == 0 else None
        axes.plot(x, y, color=style.BLACK, lw=1.5, label=label, zorder=7)
        for end, (colour, marker) in zip((0, -1), _MARKS.values(), strict=True):
            axes.scatter(x[end], y[end], 70, colour, marker=marker, ec=style.BLACK, zorder=8)
