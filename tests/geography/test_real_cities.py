import numpy as np
import pytest

from ticodm.errors import InputError
from ticodm.files.tabular.pairs import read_pairs
from ticodm.files.vector import read_zones
from ticodm.geography.area import study_area
from ticodm.geography.edge_correction import apply_edge_factors, edge_factors
from ticodm.geography.facilities import find_facilities
from ticodm.geography.network import read_streets
from ticodm.geography.settings import EdgeSettings, FacilitySettings, NetworkSettings
from ticodm.inputs.reading import read_input
from ticodm.network.costs import facility_costs, network_costs

PUBLISHED = (
    "sample_20x20_clustered_facilities_ripleys_k_500_euclidean_points%_prob_{}_adjusted_normalised"
)


def test_the_published_cost_is_rebuilt_from_facilities_and_factors(data_dir):
    folder = data_dir / "cambridge"
    zones = read_zones(folder / "zones.geojson").set_index("geometry_id").sort_index()
    area = study_area(*(zones.geometry[zones["geometry_type"] == k] for k in ("lsoa", "msoa")))
    files = {name: folder / f"{name}.geojson" for name in ("homes", "workplaces")}
    facilities = find_facilities(area, FacilitySettings(), **files)
    columns = {f"{side}_column": PUBLISHED.format(side) for side in ("origin", "destination")}
    file = folder / "published_edge_factors.geojson"
    # This zone runs along the outline for 400 m, but the published matrix does not scale it.
    settings = EdgeSettings(method="file", uncorrected=["E01017952"], **columns)
    factors = edge_factors(area, facilities, settings, file=file)
    cost = apply_edge_factors(facility_costs(facilities, area).matrix, factors).to_numpy()
    published = np.loadtxt(folder / "published_cost.txt")
    np.testing.assert_allclose(cost / cost.sum(), published, rtol=1e-6)


def test_newport_goes_from_its_extract_to_costs(data_dir):
    folder, settings = data_dir / "newport", NetworkSettings()
    osm, zones = folder / "newport.osm.pbf", read_zones(folder / "zones.geojson")
    reached = read_input("zones", zones).select(read_pairs(folder / "flows.csv").origins).frame
    area = study_area(reached, reached)
    facilities = find_facilities(area, FacilitySettings(), osm=osm)
    routed = network_costs(read_streets(osm, area, settings), facilities, area, settings).matrix
    detours = (routed / facility_costs(facilities, area).matrix).to_numpy()
    assert (facilities.sample("home").groupby("zone").size() == 20).all()
    assert detours.min() > 1 and np.median(detours) < 1.6
    assert "only part of" in facilities.notes[0]
    with pytest.raises(InputError, match="does not cover"):
        read_streets(osm, study_area(zones.geometry, zones.geometry), settings)
