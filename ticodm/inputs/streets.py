"""Costs along a user's streets, which are read only around the zones."""

from typing import Any

import geopandas as gpd
import pandas as pd

from ticodm.geography.area import study_area
from ticodm.geography.costs import network_costs
from ticodm.geography.facility_sampling import find_facilities
from ticodm.geography.network import read_network
from ticodm.geography.settings import FacilitySettings, NetworkSettings


def routed_costs(source: Any, origins: gpd.GeoSeries, destinations: gpd.GeoSeries) -> pd.DataFrame:
    """Mean driving metres between the zones, by the workflow's default settings."""
    area = study_area(origins, destinations)
    network = read_network(source, area, NetworkSettings())
    places = find_facilities(area, FacilitySettings(), osm=source, network=network)
    costs = network_costs(network, places, area, NetworkSettings())
    costs.matrix.attrs = {
        "source": "the network",
        "notes": [*network.notes, *places.notes, *costs.notes],
    }
    return costs.matrix
