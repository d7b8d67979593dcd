"""Finding and sampling homes and workplaces."""

from pathlib import Path

from ticodm.geography.area import load_area
from ticodm.geography.facilities import save_facilities
from ticodm.geography.network import load_network
from ticodm.geography.sampling import find_facilities
from ticodm.geography.settings import FacilitySettings


def sample_facilities(
    *,
    zones: Path,
    osm: Path | None = None,
    homes: Path | None = None,
    workplaces: Path | None = None,
    network: Path | None = None,
    settings: FacilitySettings,
    seed: int,
    facilities: Path,
) -> None:
    found = find_facilities(
        load_area(zones),
        settings,
        osm=osm,
        homes=homes,
        workplaces=workplaces,
        network=None if network is None else load_network(network),
        seed=seed,
    )
    save_facilities(found, facilities)
