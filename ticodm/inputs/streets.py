"""Costs and links from a user's streets, which are read only around the zones."""

from typing import Any, NamedTuple

import geopandas as gpd

from ticodm.files.provenance import Provenance
from ticodm.geography.area import StudyArea, study_area
from ticodm.geography.costs import network_costs
from ticodm.geography.facilities import Facilities
from ticodm.geography.network import Streets, read_streets
from ticodm.geography.settings import FacilitySettings, NetworkSettings
from ticodm.inputs.labelled import Pairs
from ticodm.network.links import TravelMode
from ticodm.network.reading import ReadNetwork
from ticodm.network.streets import street_links


class _Read(NamedTuple):
    area: StudyArea
    streets: Streets
    places: Facilities


class StreetMap:
    """A map that is read once, if the costs and the links are for the same zones and mode."""

    def __init__(self, source: Any, links: tuple[ReadNetwork, Facilities] | None = None) -> None:
        """The workflow has the `links` from its earlier steps."""
        self._source, self._links = source, links
        self._last: tuple[Any, _Read] | None = None

    def costs(self, origins: gpd.GeoSeries, destinations: gpd.GeoSeries) -> Pairs:
        """Mean driving metres between the zones, by the workflow's default settings."""
        area, streets, places = self._around(origins, destinations, "drive")
        costs = network_costs(streets.connected, places, area, NetworkSettings())
        notes = [*streets.whole.notes, *places.notes, *costs.notes]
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
        area, streets, places = self._around(origins, destinations, mode)
        return street_links(streets, area.crs, mode), places

    def _around(
        self, origins: gpd.GeoSeries, destinations: gpd.GeoSeries, mode: TravelMode
    ) -> _Read:
        key = list(origins.index), list(destinations.index), mode
        if self._last is None or self._last[0] != key:
            from ticodm.geography.facilities import find_facilities

            area = study_area(origins, destinations)
            streets = read_streets(self._source, area, NetworkSettings(mode=mode))
            # Every mode starts at the same homes, so stand-ins are always on streets for cars.
            places = self._last[1].places if self._last and self._last[0][:2] == key[:2] else None
            places = places or find_facilities(
                area,
                FacilitySettings(),
                osm=self._source,
                network=streets.connected if mode == "drive" else None,
            )
            self._last = key, _Read(area, streets, places)
        return self._last[1]
