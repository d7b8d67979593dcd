"""Street graphs, made and read by OSMnx itself."""

import networkx as nx
import numpy as np
import osmnx as ox
import pandas as pd
import pytest

import ticodm
from tests.geography.maps import Map, area_of, facilities_at
from ticodm.geography.network import read_streets, write_graphml
from ticodm.geography.settings import NetworkSettings
from ticodm.network.costs import network_costs

AREA = area_of(west=(0, 0, 500, 1000), east=(500, 0, 1000, 1000))
ENDS = [(0, 0), (1000, 0), (0, 1000), (1000, 1000)]


@pytest.fixture(scope="module")
def osm(tmp_path_factory):
    """A ring with a winding side, a one-way side and a one-way diagonal."""
    town = Map()
    town.way((0, 0), (300, 200), (600, -100), (1000, 0), highway="residential")
    town.way((1000, 0), (1000, 1000), highway="primary", oneway="yes", maxspeed="40 mph")
    town.way((1000, 1000), (500, 1000), (0, 1000), (0, 0), highway="secondary")
    town.way((0, 0), (400, 500), (1000, 1000), highway="tertiary", oneway="yes")
    for x, y in ENDS:  # spurs keep the corners as nodes of a simplified graph
        town.way((x, y), (x + (x - 500) // 10, y + (y - 500) // 10), highway="residential")
    return town.write(tmp_path_factory.mktemp("map") / "town.osm")


def costs(source, **settings):
    settings, places = NetworkSettings(**settings), facilities_at(AREA, ENDS, ENDS)
    return network_costs(read_streets(source, AREA, settings), places, AREA, settings).matrix


@pytest.mark.parametrize("form", ["simplified", "whole", "projected", "graphml"])
@pytest.mark.parametrize("measure", ["distance", "time"])
def test_a_graph_gives_the_costs_of_the_map_that_it_came_from(osm, tmp_path, form, measure):
    graph = ox.graph_from_xml(osm, simplify=form != "whole")
    if form == "projected":
        graph = ox.project_graph(graph, to_crs=3857)
    if form == "graphml":
        ox.save_graphml(ox.graph_from_xml(osm), graph := tmp_path / "town.graphml")
    expected = costs(osm, measure=measure)
    assert expected.loc["west", "east"] != pytest.approx(expected.loc["east", "west"])
    np.testing.assert_allclose(costs(graph, measure=measure), expected, rtol=1e-4)


def test_osmnx_loads_our_graph_and_routes_on_it_as_on_its_own(osm, tmp_path):
    write_graphml(ticodm.street_graph(osm, AREA.origins), tmp_path / "ours.graphml")
    ours, theirs = ox.load_graphml(tmp_path / "ours.graphml"), ox.graph_from_xml(osm)
    ours = ox.simplify_graph(ours)
    lengths = [
        sorted(
            n for _, row in nx.shortest_path_length(graph, weight="length") for n in row.values()
        )
        for graph in (ours, theirs)
    ]
    np.testing.assert_allclose(*lengths, rtol=0.005)  # OSMnx measures on a sphere
    assert ox.graph_to_gdfs(ox.project_graph(ours), nodes=False)["travel_time"].gt(0).all()
    np.testing.assert_allclose(costs(tmp_path / "ours.graphml"), costs(osm), rtol=1e-4)


@pytest.mark.filterwarnings("ignore::ticodm.ConvergenceWarning")
def test_reconstruct_takes_a_graph_as_its_network(osm):
    totals = pd.Series({"west": 60, "east": 40})
    given = {"origins": totals, "destinations": totals, "zones": AREA.origins, "draws": 4}
    routed = ticodm.reconstruct(**given, network=ox.graph_from_xml(osm))
    straight = ticodm.reconstruct(**given)
    assert routed.problem.cost[0, 1] > 1.2 * straight.problem.cost[0, 1]
    assert any("drive network" in note for note in routed.summary["notes"])
    with pytest.raises(ticodm.InputError, match="`crs`"):
        ticodm.reconstruct(**given, network=nx.path_graph(3))
