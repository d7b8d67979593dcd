"""A city's network of links, and the counts on it."""

from pathlib import Path
from typing import Any

from ticodm.errors import InputError
from ticodm.geography.area import load_area
from ticodm.geography.network import read_streets
from ticodm.geography.settings import NetworkSettings
from ticodm.inputs.declaration import Inputs
from ticodm.inputs.reading import read_input, read_network_input
from ticodm.network.links import TravelMode
from ticodm.network.reading import ReadNetwork
from ticodm.network.streets import street_links
from ticodm.problem.network_inputs import on_links
from ticodm.study.intermediates.links import load_links, save_read


def link_streets(
    *, osm: Path, zones: Path, settings: NetworkSettings, mode: TravelMode, links: Path
) -> None:
    area = load_area(zones)
    save_read(street_links(read_streets(osm, area, settings.for_mode(mode)), area.crs, mode), links)


def read_links(
    *,
    file: Path,
    beside: tuple[Path, ...] = (),
    options: dict[str, Any],
    columns: dict[str, str] | None = None,
    links: Path,
) -> None:
    """The reader finds the files `beside` it for itself."""
    read = read_network_input(Inputs(network=file, column=columns, **options))
    if not isinstance(read, ReadNetwork):
        raise InputError(f"{file} is no TNTP or GMNS network. Give a map of streets as `osm`.")
    save_read(read, links)


def place_counts(
    *, file: Path, links: Path, columns: dict[str, str] | None = None, counts: Path
) -> None:
    save_read(on_links(read_input("counts", file, columns), load_links(links).network), counts)
