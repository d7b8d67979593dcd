"""The figures of edge correction."""

from pathlib import Path
from typing import Any

from ticodm.figures.geography_edge import plot_edge_factors, plot_ripley
from ticodm.geography.area import load_area
from ticodm.geography.edge import edge_factors
from ticodm.geography.facilities import load_facilities
from ticodm.geography.settings import EdgeSettings


def draw_ripley(
    *,
    zones: Path,
    facilities: Path,
    settings: EdgeSettings,
    seed: int,
    labels: dict[str, Any],
    png: Path,
) -> None:
    plot_ripley(load_area(zones), load_facilities(facilities), settings, png, seed=seed, **labels)


def draw_factors(
    *, zones: Path, facilities: Path, settings: EdgeSettings, labels: dict[str, Any], png: Path
) -> None:
    area = load_area(zones)
    factors = edge_factors(area, load_facilities(facilities), settings)
    plot_edge_factors(area, factors, png, **labels)
