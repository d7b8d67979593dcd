"""From a map to links, banned turns and the places where zones load."""

from dataclasses import replace
from itertools import pairwise

import networkx as nx
import numpy as np
import pytest
import shapely

from tests.geography.maps import CORNER, CRS, Map, area_of, facilities_at, shapes
from ticodm.building.placing import zone_loadings
from ticodm.errors import InputError
from ticodm.geography.network import read_streets
from ticodm.geography.settings import NetworkSettings
from ticodm.inputs import streets
from ticodm.network.streets import street_links

AREA = area_of(west=(-100, -100, 1000, 2100), east=(1000, -100, 2100, 2100))


def grid():
    """Nine junctions 1 km apart. Each block's side is a way, found by its ends."""
    drawn, ways = Map(), {}
    for k in (0, 1000, 2000):
        for a, b in pairwise((0, 1000, 2000)):
            for ends in (((a, k), (b, k)), ((k, a), (k, b))):
                ways[ends] = ways[ends[::-1]] = drawn.way(*ends, highway="residential")
    return drawn, ways


def links_of(source, mode="drive"):
    return street_links(read_streets(source, AREA, NetworkSettings(mode=mode)), AREA.crs, mode)


def places(network, nodes):
    return [tuple(xy) for xy in np.round(network.positions[nodes] - CORNER).astype(int).tolist()]


def bans(network):
    turns = [] if network.banned_turns is None else network.banned_turns
    return {tuple(places(network, [*network.ends[a], network.ends[b, 1]])) for a, b in turns}


def test_a_way_is_cut_at_junctions_and_keeps_its_id_and_shape(tmp_path):
    drawn, _ = grid()
    bends = (0, 0), (300, 700), (1000, 1000), (1700, 1300), (2000, 2000)
    way = drawn.way(*bends, highway="primary", oneway="-1", maxspeed="60", ref="A1", name="High St")
    drawn.way((500, 1500), (600, 1500), highway="residential")
    provenance, network, used = links_of(drawn.write(tmp_path / "m.osm"))
    own = np.flatnonzero(network.kinds == "primary")
    assert list(network.link_ids[own]) == [f"{way}_1", f"{way}_2"]
    assert set(network.names[own]) == {"A1 High St"}
    assert list(network.node_ids[network.ends[own[0]]]) == [
        str(drawn.ids[bends[k]]) for k in (4, 2)
    ]
    assert np.allclose(
        shapely.get_coordinates(network.shapes[own[0]]) - CORNER, bends[:1:-1], atol=0.1
    )
    assert np.allclose(network.times[own], 2 * np.hypot(0.3, 0.7), rtol=1e-3)
    assert (provenance.read, used, len(network.node_ids)) == (28, 26, 9)
    assert len(links_of(tmp_path / "m.osm", "walk").network) == 28


@pytest.mark.parametrize("suffix", [".osm", ".json", ".pbf"])
def test_turn_restrictions(tmp_path, suffix):
    drawn, ways = grid()
    west, middle, east, north, south = (
        (0, 1000),
        (1000, 1000),
        (2000, 1000),
        (1000, 2000),
        (1000, 0),
    )

    def rule(start, end, **tags):
        drawn.restriction(ways[start, middle], middle, ways[middle, end], **tags)

    rule(west, north, restriction="no_left_turn")
    rule(west, west, **{"restriction:motorcar": "no_u_turn"})
    rule(south, north, restriction="only_straight_on", **{"except": "bicycle"})
    rule(east, south, restriction="no_left_turn", **{"except": "psv;motorcar"})
    rule(east, north, **{"restriction:hgv": "no_right_turn"})
    rule(north, east, **{"restriction:conditional": "no_left_turn @ (07:00-09:00)"})
    # Nothing joins at a corner, so one turn says all. At the middle, other traffic does.
    corner, no_u_turn = (0, 0), {"restriction": "no_u_turn"}
    drawn.restriction(ways[west, corner], ways[corner, south], ways[south, middle], **no_u_turn)
    drawn.restriction(ways[corner, west], ways[west, middle], ways[middle, south], **no_u_turn)
    provenance, network, _ = links_of(path := drawn.write(tmp_path / f"m{suffix}"))
    only = {(south, middle, end) for end in (west, east, south)}
    assert bans(network) == only | {
        (west, middle, north),
        (west, middle, west),
        (corner, south, middle),
    }
    assert [each.names for each in provenance.omissions] == [("6",), ("8",)]
    assert not bans(links_of(path, "cycle").network)


def test_no_trip_starts_where_bans_would_trap_it(tmp_path):
    drawn, _ = grid()
    lane = drawn.way((1000, 1000), (1300, 1300), highway="residential")
    trap = drawn.way((1300, 1300), (1600, 1600), highway="residential")
    drawn.restriction(trap, (1300, 1300), lane, restriction="no_straight_on")
    network = links_of(drawn.write(tmp_path / "m.osm")).network
    sample = facilities_at(
        AREA, [(10, 100), (10, 200), (10, 900), (1600, 1600)], [(0, 0), (2000, 0)]
    )
    homes = zone_loadings(network, AREA.origins, AREA.destinations, (2, 2), sample)[0]
    found = dict(zip(places(network, homes.nodes), homes.shares, strict=True))
    assert found.pop((0, 0)) == pytest.approx(2 / 3) and found.pop((0, 1000)) == pytest.approx(
        1 / 3
    )
    assert list(found.values()) == [1] and (1600, 1600) not in found


def test_external_zones_use_the_main_roads_on_their_side(tmp_path, monkeypatch):
    drawn, _ = grid()
    drawn.way((4000, 1020), (2000, 1000), highway="motorway")
    drawn.way((2000, 1000), (4000, 980), highway="motorway")
    drawn.way((0, 1000), (-2000, 1000), highway="secondary")
    drawn.way((1000, 2000), (1000, 3500), highway="residential")
    beyond = {"outside-1": shapely.Point(20_000, 0), "outside-2": shapely.Point(1900, 1900)}
    zones = shapes(a=(-100, -100, 2100, 2100), **beyond, outside=(-9e3, -9e3, 9e3, 9e3))
    reads, read = [], streets.read_streets
    monkeypatch.setattr(streets, "read_streets", lambda *given: reads.append(1) or read(*given))
    source = streets.StreetMap(drawn.write(tmp_path / "m.osm"))
    source.costs(zones[:1], zones[:1])
    (_, network, _), homes = source.links(zones[:1], zones[:1], "drive")
    loadings = zone_loadings(network, zones, zones, (1, 1), homes)
    assert len(reads) == 1
    is_main = network.kinds != "residential"
    # That of both classes together, and 5% less on the way to the motorway.
    pace = 0.95 * network.times[is_main].sum() / network.lengths[is_main].sum()
    for loading, carriageway in zip(loadings, [(4000, 1020), (4000, 980)], strict=True):
        owners, at = loading.zones[loading.places], np.array(places(network, loading.nodes))
        assert np.allclose(np.bincount(loading.zones, loading.shares), 1)
        assert at[owners == 1].tolist() == [list(carriageway)]
        assert loading.times[owners == 1] == pytest.approx(1.3 * 16_030 * pace, rel=0.01)
        assert at[owners == 2].tolist() == [[2000, 2000]]
        ring = dict(
            zip(map(tuple, at[owners == 3]), loading.shares[loading.zones == 3], strict=True)
        )
        assert ring.keys() == {carriageway, (-2000, 1000)} and ring[carriageway] > 0.8


def test_zones_must_be_near_a_network_that_has_a_crs(tmp_path):
    network = links_of(grid()[0].write(tmp_path / "m.osm")).network
    plain = replace(network, shapes=None, frontage=None, kinds=None)
    zones = shapes(a=(0, 0, 400, 400), far=(9000, 0, 9400, 400)).to_crs(3857)
    for loading in zone_loadings(plain, zones, zones, (1, 1)):
        assert places(plain, loading.nodes[:1]) == [(0, 0)]
        entrances = dict(zip(places(plain, loading.nodes[1:]), loading.times[1:], strict=True))
        assert min(entrances, key=entrances.get) == (2000, 0) and (0, 2000) not in entrances
    with pytest.raises(InputError, match="does not reach far"):
        zone_loadings(plain, zones, zones, (2, 2))
    with pytest.raises(InputError, match="no coordinate system"):
        zone_loadings(replace(plain, crs=None), zones, zones, (1, 1))


def test_a_graph_keeps_its_own_ids():
    graph = nx.MultiDiGraph(crs=CRS)
    for name, (x, y) in {"a": (0, 0), "b": (2000, 0), "c": (1000, 2000)}.items():
        graph.add_node(name, x=CORNER[0] + x, y=CORNER[1] + y)
    graph.add_edges_from(
        ["ab", "ba", "bc", "ca"], highway="primary", name="['Mill Rd', \"King's Way\"]"
    )
    graph.add_edge(
        "a", "b", geometry=shapely.LineString(CORNER + np.array([(0, 0), (900, 500), (2000, 0)]))
    )
    network = links_of(graph).network
    assert sorted(network.link_ids) == ["a-b-0", "a-b-1", "b-a-0", "b-c-0", "c-a-0"]
    assert all(
        name[:3] == "-".join(network.node_ids[ends])
        for name, ends in zip(network.link_ids, network.ends, strict=True)
    )
    assert network.names[0] == "King's Way;Mill Rd"


def test_only_a_way_through_streets_for_access_has_a_penalty(tmp_path):
    drawn, _ = grid()
    for_access = {"highway": "residential", "access": "destination"}
    drawn.way((0, 0), (300, 300), **for_access)
    assert links_of(drawn.write(tmp_path / "m.osm")).network.penalties is None
    drawn.way((1000, 1000), (1500, 1500), **for_access)
    drawn.way((1500, 1500), (2000, 2000), **for_access)
    network = links_of(drawn.write(tmp_path / "m.osm")).network
    entries = network.ends[network.penalties > 0, 0]
    assert sorted(places(network, entries)) == [(1000, 1000), (2000, 2000)]
    assert links_of(tmp_path / "m.osm", "cycle").network.penalties is None
