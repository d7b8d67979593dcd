"""Building the road graph."""

from pathlib import Path

from ticodm.geography.area import load_area
from ticodm.geography.network import read_network, save_network
from ticodm.geography.settings import NetworkSettings


def build_graph(*, osm: Path, zones: Path, settings: NetworkSettings, network: Path) -> None:
    save_network(read_network(osm, load_area(zones), settings), network)
