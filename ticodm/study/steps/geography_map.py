"""The map of a city's facilities and network."""

from pathlib import Path
from typing import Any

from ticodm.figures.geography import plot_geography
from ticodm.geography.area import load_area
from ticodm.geography.facilities import load_facilities
from ticodm.geography.network import load_network


def draw(
    *, zones: Path, facilities: Path, network: Path | None = None, labels: dict[str, Any], png: Path
) -> None:
    streets = None if network is None else load_network(network)
    plot_geography(load_area(zones), load_facilities(facilities), streets, png, **labels)
