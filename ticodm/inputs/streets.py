"""Costs and links from a user's streets, which are read only around the zones."""

from typing import Any, NamedTuple

import geopandas as gpd

from ticodm.files.provenance import Provenance
from ticodm.files.values import Pairs
from ticodm.geography.area import StudyArea, study_area
from ticodm.geography.facilities import Facilities, find_facilities
from ticodm.geography.network import Streets, read_streets
from ticodm.geography.settings import FacilitySettings, NetworkSettings
from ticodm.network.links import TravelMode
from ticodm.network.reading import ReadNetwork
from ticodm.network.streets import street_links


class _LocalStreets(NamedTuple):
    """One mode's streets around some zones, and the zones' sampled homes and workplaces."""

    zone_ids: tuple[list[str], list[str]]  # of the origins and of the destinations
    mode: TravelMode
    area: StudyArea
    streets: Streets
    places: Facilities


class StreetMap:
    """A map that is read once, if the costs and the links are for the same zones and mode."""

    def __init__(self, source: Any, links: tuple[ReadNetwork, Facilities] | None = None) -> None:
        """`source` is an OSM file or an OSMnx graph. The workflow gives `links` made earlier."""
        self._source = source
        self._links = links
        self._last: _LocalStreets | None = None

    def costs(self, origins: gpd.GeoSeries, destinations: gpd.GeoSeries) -> Pairs:
        """Mean driving metres between the zones, by the workflow's default settings."""
        from ticodm.network.costs import network_costs

        local = self._around(origins, destinations, "drive")
        costs = network_costs(local.streets, local.places, local.area, NetworkSettings())
        notes = [*local.streets.notes, *local.places.notes, *costs.notes]
        provenance = Provenance("the network").extended(notes=notes)
        return Pairs.from_matrix(
            provenance, costs.matrix.index, costs.matrix.columns, costs.matrix.to_numpy()
        )

    def links(
        self, origins: gpd.GeoSeries, destinations: gpd.GeoSeries, mode: TravelMode
    ) -> tuple[ReadNetwork, Facilities]:
        """The links around the zones, and the homes and workplaces at which those load."""
        if self._links is not None:
            return self._links
        local = self._around(origins, destinations, mode)
        return street_links(local.streets, local.area.crs, mode), local.places

    def _around(
        self, origins: gpd.GeoSeries, destinations: gpd.GeoSeries, mode: TravelMode
    ) -> _LocalStreets:
        """Read the map around these zones, reusing what the last call read for the same zones."""
        zone_ids = list(origins.index), list(destinations.index)
        earlier = self._last if self._last and self._last.zone_ids == zone_ids else None
        if earlier and earlier.mode == mode:
            return earlier
        area = study_area(origins, destinations)
        streets = read_streets(self._source, area, NetworkSettings(mode=mode))
        if earlier:
            places = earlier.places
        else:
            # Every mode starts at the same homes, so stand-ins are always on streets for cars.
            for_cars = streets.connected if mode == "drive" else None
            places = find_facilities(area, FacilitySettings(), osm=self._source, network=for_cars)
        self._last = _LocalStreets(zone_ids, mode, area, streets, places)
        return self._last
