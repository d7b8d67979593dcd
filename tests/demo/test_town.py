import numpy as np
import osmium
import pytest
import shapely

from ticodm.demo.names import COUNTS_FILE, LABEL, OSM_FILE, REGION, TOWN_FILES, ZONES
from ticodm.demo.plan import river
from ticodm.demo.town import write_town
from ticodm.files.tabular.counts import read_counts
from ticodm.files.tabular.pairs import read_pairs
from ticodm.geography.area import study_area
from ticodm.geography.facilities import find_facilities
from ticodm.geography.network import read_streets
from ticodm.geography.settings import FacilitySettings, NetworkSettings
from ticodm.inputs.reading import read_input
from ticodm.network.costs import facility_costs, network_costs
from ticodm.network.placing import place_counts
from ticodm.network.streets import street_links


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    folder = tmp_path_factory.mktemp("town")
    write_town(folder, seed=0)
    return folder


@pytest.fixture(scope="module")
def flows(town):
    return (
        read_pairs(town / "flows.csv")
        .to_frame()
        .pivot(index="origin", columns="destination")["value"]
    )


@pytest.fixture(scope="module")
def area(town, flows):
    zones = read_input("zones", town / "zones.geojson")
    return study_area(zones.select(flows.index).frame, zones.select(flows.columns).frame)


def test_the_seed_fixes_every_byte(town, tmp_path):
    for seed, same in ((0, True), (1, False)):
        write_town(tmp_path, seed=seed)
        for name in TOWN_FILES:
            assert ((tmp_path / name).read_bytes() == (town / name).read_bytes()) == same


def test_every_file_says_that_it_is_synthetic(town):
    assert sorted(path.name for path in town.iterdir()) == sorted(TOWN_FILES)
    assert osmium.FileProcessor(town / OSM_FILE).header.get("generator") == LABEL
    assert all(LABEL in (town / name).read_text() for name in TOWN_FILES if name != OSM_FILE)


def test_wards_nest_in_districts_and_commuters_fit_the_jobs(town, flows, area):
    assert flows.shape == (24, 8)
    assert flows.to_numpy().sum() == 8000
    assert (flows.sum() <= read_counts(town / "jobs.csv").to_series().loc[flows.columns]).all()
    for ward, shape in area.origins.items():
        assert area.destinations[f"D{ward[1]}"].buffer(1).contains(shape)


def test_the_surroundings_lie_apart_and_trade_commuters_with_the_town(town, flows, area):
    residents, workers = (
        read_counts(town / REGION[side]).to_series() for side in ("origins", "destinations")
    )
    assert residents.sum() == workers.sum()
    assert {*flows.index, *flows.columns} == set(ZONES)
    assert (residents[flows.index] > flows.sum(axis=1)).all()
    assert (workers[flows.columns] > flows.sum()).all()
    assert (
        workers[flows.columns] <= read_counts(town / "jobs.csv").to_series()[flows.columns]
    ).all()
    around = residents.index.difference(ZONES)
    shapes = read_input("zones", town / REGION["zones"]).select(around).frame.to_crs(area.crs)
    assert len(shapes) == 18
    assert shapes.intersection(area.outline).area.sum() < 1e-6 * area.outline.area


def test_the_river_lengthens_routes_and_distance_deters_commuters(town, flows, area):
    settings = NetworkSettings()
    facilities = find_facilities(area, FacilitySettings(), osm=town / OSM_FILE)
    network = read_streets(town / OSM_FILE, area, settings)
    routed = network_costs(network, facilities, area, settings).matrix.to_numpy()
    straight = facility_costs(facilities, area).matrix.to_numpy()
    streets = shapely.linestrings(network.connected.positions[network.connected.ends])
    assert shapely.crosses(streets, river()).sum() == 3
    across = (flows.index.to_numpy() < "W5")[:, None] != (flows.columns.to_numpy() < "D5")
    near = straight < 1500
    assert (routed / straight)[across & near].mean() > (routed / straight)[~across & near].mean()
    assert set(facilities.frame["source"]) == {"building"}
    independent = np.outer(flows.sum(axis=1), flows.sum()) / 8000
    assert (flows.to_numpy() * routed).sum() < 0.9 * (independent * routed).sum()


def test_every_count_has_its_own_link_and_two_turns_are_banned(town, area):
    streets = read_streets(town / OSM_FILE, area, NetworkSettings())
    network = street_links(streets, area.crs, "drive").network
    placed = place_counts(read_input("counts", town / COUNTS_FILE), network).placed
    links = placed.members[:, 1]
    assert len(placed) == len(set(links)) == len(links) == 34
    assert np.array_equal(shapely.crosses(network.shapes[links], river()), placed.screenlines != "")
    assert len(network.banned_turns) == 2
