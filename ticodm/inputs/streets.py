"""Costs and links from a user's streets, which are read only around the zones."""

from typing import Any, NamedTuple

import geopandas as gpd
import pandas as pd

from ticodm.files.omissions import extended
from ticodm.geography.area import StudyArea, study_area
from ticodm.geography.costs import network_costs
from ticodm.geography.facilities import Facilities
from ticodm.geography.facility_sampling import find_facilities
from ticodm.geography.network import Streets, read_streets
from ticodm.geography.settings import FacilitySettings, NetworkSettings
from ticodm.network.links import Loading, TravelMode
from ticodm.network.reading import ReadNetwork
from ticodm.network.streets import street_links
from ticodm.network.zone_loading import zone_loadings


class _Read(NamedTuple):
    area: StudyArea
    streets: Streets
    places: Facilities


class StreetMap:
    """A map that is read once, if the costs and the links are for the same zones and mode."""

    def __init__(self, source: Any) -> None:
        self.source = source
        self._last: tuple[Any, _Read] | None = None

    def around(
        self, origins: gpd.GeoSeries, destinations: gpd.GeoSeries, mode: TravelMode
    ) -> _Read:
        key = list(origins.index), list(destinations.index), mode
        if self._last is None or self._last[0] != key:
            area = study_area(origins, destinations)
            streets = read_streets(self.source, area, NetworkSettings(mode=mode))
            places = find_facilities(
                area, FacilitySettings(), osm=self.source, network=streets.connected
            )
            self._last = key, _Read(area, streets, places)
        return self._last[1]


def routed_costs(source: Any, origins: gpd.GeoSeries, destinations: gpd.GeoSeries) -> pd.DataFrame:
    """Mean driving metres between the zones, by the workflow's default settings."""
    area, streets, places = _as_map(source).around(origins, destinations, "drive")
    costs = network_costs(streets.connected, places, area, NetworkSettings())
    costs.matrix.attrs = {
        "source": "the network",
        "notes": [*streets.whole.notes, *places.notes, *costs.notes],
    }
    return costs.matrix


def street_traffic(
    source: Any,
    origins: gpd.GeoSeries,
    destinations: gpd.GeoSeries,
    inside: tuple[int, int],
    mode: TravelMode,
) -> tuple[ReadNetwork, tuple[Loading, Loading]]:
    """The links around the first `inside` zones, and where the trips of all zones join them."""
    own = origins.iloc[: inside[0]], destinations.iloc[: inside[1]]
    area, streets, places = _as_map(source).around(*own, mode)
    (network, attrs), notes = street_links(streets, area.crs, mode), list(places.notes)
    loadings = zone_loadings(network, origins, destinations, inside, places, notes)
    return ReadNetwork(network, extended(attrs, notes=notes)), loadings


def _as_map(source: Any) -> StreetMap:
    return source if isinstance(source, StreetMap) else StreetMap(source)
