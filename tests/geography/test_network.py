from itertools import pairwise, product

import networkx as nx
import numpy as np
import pytest

from tests.geography.maps import CORNER, Map, area_of, facilities_at
from ticodm.errors import InputError
from ticodm.geography.network import load_streets, read_streets, save_streets
from ticodm.geography.osm import road_tags
from ticodm.geography.settings import NetworkSettings
from ticodm.network import paths
from ticodm.network.costs import facility_costs, network_costs, shortest_routes

AREA = area_of(town=(-50, -50, 1050, 1050))


def ring(**south_side):
    """A square of roads, a kilometre each way."""
    drawn = Map()
    drawn.way((0, 0), (500, 0), (1000, 0), **{"highway": "residential", **south_side})
    drawn.way((1000, 0), (1000, 1000), (0, 1000), (0, 0), highway="residential")
    return drawn


def cost(drawn, tmp_path, home, work, **options):
    settings = NetworkSettings(**options)
    network = read_streets(drawn.write(tmp_path / "map.json"), AREA, settings)
    facilities = facilities_at(AREA, [home], [work])
    return network_costs(network, facilities, AREA, settings).matrix.iloc[0, 0]


@pytest.mark.parametrize("measure", ["distance", "time"])
@pytest.mark.parametrize("homes", [6, 30])
def test_zone_costs_agree_with_networkx(tmp_path, monkeypatch, measure, homes):
    monkeypatch.setattr(paths, "_SKIM_VERTICES_AT_ONCE", 500)
    rng, drawn, graph = np.random.default_rng(homes), Map(), nx.MultiDiGraph()
    spot = {ij: tuple(140 * np.array(ij) + rng.uniform(0, 60, 2)) for ij in np.ndindex(8, 8)}
    for first, second in [*nx.grid_2d_graph(8, 8).edges] * 2:
        start, end = spot[first], spot[second]
        one_way, limit = rng.choice(["yes", "-1", "no"], p=[0.6, 0.3, 0.1]), rng.integers(10, 70)
        drawn.way(start, end, highway="tertiary", oneway=str(one_way), maxspeed=str(limit))
        weight = np.hypot(*np.subtract(start, end)) * (0.06 / limit if measure == "time" else 1)
        links = {"yes": [(start, end)], "-1": [(end, start)], "no": [(start, end), (end, start)]}
        graph.add_edges_from(links[one_way], weight=weight)
    connected = np.array(sorted(max(nx.strongly_connected_components(graph), key=len)))
    starts, ends = (
        connected[np.linspace(0, len(connected) - 1, n, dtype=int)] for n in (homes, 12)
    )
    area = area_of(west=(0, 0, 520, 1100), east=(520, 0, 1100, 1100))
    expected = np.zeros((2, 2))
    for i, j in np.ndindex(2, 2):
        pairs = product(starts[(starts[:, 0] > 520) == i], ends[(ends[:, 0] > 520) == j])
        lengths = [nx.dijkstra_path_length(graph, tuple(a), tuple(b)) for a, b in pairs]
        expected[i, j] = np.mean(lengths)

    settings = NetworkSettings(measure=measure)
    network = read_streets(drawn.write(tmp_path / "map.json"), area, settings)
    # OSM rounds positions to a centimetre; stand exactly on the junctions as they were read.
    junctions = network.connected.positions - CORNER
    starts, ends = (
        junctions[np.linalg.norm(junctions - places[:, None], axis=2).argmin(1)]
        for places in (starts, ends)
    )
    costs = network_costs(network, facilities_at(area, starts, ends), area, settings)
    assert costs.matrix.to_numpy() == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("tags", "options", "metres"),
    [
        ({}, {}, 200),
        ({"oneway": "-1"}, {}, 200),
        ({"oneway": "yes"}, {}, 3800),
        ({"junction": "roundabout"}, {}, 3800),
        ({"oneway": "yes"}, {"one_way": False}, 200),
        ({"oneway": "yes"}, {"mode": "walk"}, 200),
        ({"oneway": "yes"}, {"mode": "cycle"}, 3800),
        ({"oneway": "yes", "oneway:bicycle": "no"}, {"mode": "cycle"}, 200),
    ],
)
def test_one_way_rules_hold_within_a_segment(tmp_path, tags, options, metres):
    found = cost(ring(**tags), tmp_path, (300, 30), (100, -40), **options)
    assert found == pytest.approx(30 + metres + 40, abs=0.1)


@pytest.mark.parametrize("homes", [1, 2])  # the search starts from the side with fewer places
def test_a_turn_ban_lengthens_a_cost(tmp_path, homes):
    drawn, settings = Map(), NetworkSettings()
    south = drawn.way((0, 0), (500, 0), highway="residential")
    middle = drawn.way((500, 0), (500, 1000), highway="residential")
    drawn.way((500, 0), (600, 0), (800, 0), highway="residential")
    places = facilities_at(AREA, [(100, 0)] * homes, [(500, 200)])

    def metres():
        save_streets(read_streets(drawn.write(tmp_path / "m.osm"), AREA, settings), tmp_path / "n")
        return network_costs(load_streets(tmp_path / "n"), places, AREA, settings).matrix.iloc[0, 0]

    assert metres() == pytest.approx(600, abs=0.1)
    drawn.restriction(south, (500, 0), middle, restriction="no_left_turn")
    # The car turns round at the end of the road, and not at its bend.
    assert metres() == pytest.approx(600 + 2 * 300, abs=0.1)


def test_a_street_that_bans_cut_off_is_passed_over(tmp_path):
    drawn = ring()
    lead = drawn.way((500, 0), (500, 300), highway="residential")
    beyond = drawn.way((500, 300), (500, 400), highway="residential")
    drawn.restriction(lead, (500, 300), beyond, restriction="no_straight_on")
    assert cost(drawn, tmp_path, (0, 0), (530, 340)) == pytest.approx(500 + 300 + 50, abs=0.1)


def test_time_uses_the_limit_and_walks_the_access_leg(tmp_path):
    drawn, trip = ring(maxspeed="30 mph"), ((100, 50), (900, 0))
    minutes = 60 * (0.05 / 5 + 0.8 / 48.28)
    assert cost(drawn, tmp_path, *trip, measure="time") == pytest.approx(minutes, rel=1e-3)
    slow = cost(drawn, tmp_path, *trip, measure="time", speeds={"residential": 5})
    assert slow == pytest.approx(60 * 0.85 / 5, rel=1e-3)


@pytest.mark.parametrize(
    ("tags", "modes"),
    [
        ({"highway": "primary_link"}, "drive cycle walk all"),
        ({"highway": "motorway"}, "drive all"),
        ({"highway": "footway"}, "walk all"),
        ({"highway": "footway", "bicycle": "yes"}, "cycle walk all"),
        ({"highway": "footway", "access": "yes"}, "walk all"),
        ({"highway": "service", "access": "private", "foot": "yes"}, "walk all"),
        ({"highway": "tertiary", "motor_vehicle": "no"}, "cycle walk all"),
        ({"route": "ferry", "motorcar": "yes"}, "drive cycle walk all"),
        ({"route": "ferry"}, "cycle walk all"),
        ({"highway": "construction"}, ""),
        ({"highway": "service", "motor_vehicle": "agricultural;forestry"}, "cycle walk all"),
        ({"highway": "service", "access": "private; delivery"}, "all"),
        ({"highway": "service", "access": "delivery;destination"}, "drive cycle walk all"),
        ({"highway": "footway", "bicycle": "private;permissive"}, "cycle walk all"),
    ],
)
def test_access_rules(tags, modes):
    assert [
        m for m in ("drive", "cycle", "walk", "all") if road_tags.is_open(tags, m)
    ] == modes.split()


@pytest.mark.parametrize(
    ("tags", "stopped"),
    [
        ({"barrier": "gate"}, ""),
        ({"barrier": "cattle_grid"}, ""),
        ({"barrier": "kerb", "kerb": "lowered"}, ""),
        ({"barrier": "kerb", "kerb": "raised"}, "drive"),
        ({"barrier": "chain"}, "drive"),
        ({"barrier": "bollard", "motor_vehicle": "yes"}, ""),
        ({"barrier": "stile"}, "drive cycle"),
        ({"barrier": "kissing_gate", "access": "yes"}, "drive cycle"),
        ({"barrier": "kissing_gate", "bicycle": "yes"}, "drive"),
        ({"barrier": "fence"}, "drive cycle walk"),
        ({"barrier": "gate", "locked": "yes"}, "drive cycle walk"),
        ({"barrier": "gate", "locked": "yes", "foot": "yes"}, "drive cycle"),
        ({"barrier": "gate", "vehicle": "agricultural;forestry"}, "drive cycle"),
    ],
)
def test_barriers(tags, stopped):
    modes = ("drive", "cycle", "walk", "all")
    assert [mode for mode in modes if road_tags.is_blocked(tags, mode)] == stopped.split()


@pytest.mark.parametrize(
    ("limit", "speed"),
    {
        **{"walk": 5, "none": 130, "signals": 55, "0": 55, "50;30": 30, "10 knots": 18.5},
        **{"GB:nsl_single": 96.6, "GB:nsl_dual": 112.7, "GB:nsl_restricted": 48.3},
        **{"GB-WLS:nsl_restricted": 32.2, "GB:zone20": 32.2, "DE:zone:30": 30, "IT:urban": 50},
    }.items(),
)
def test_speed_limits(limit, speed):
    tags = {"highway": "primary", "maxspeed": limit}
    assert road_tags.speed(tags, NetworkSettings()) == pytest.approx(speed, abs=0.1)


def test_no_car_counts_on_a_reversible_road(tmp_path):
    for trip in (((0, 100), (1000, 100)), ((1000, 100), (0, 100))):
        assert cost(ring(oneway="reversible"), tmp_path, *trip) == pytest.approx(2800, abs=0.1)
        assert cost(ring(oneway="alternating"), tmp_path, *trip) == pytest.approx(1200, abs=0.1)


def test_a_clipped_way_is_broken_and_a_bollard_stops_only_cars(tmp_path):
    clipped, filtered, trip = ring(), ring(), ((0, 100), (1000, 100))
    clipped.clip(500, 0)
    filtered.node(500, 0, barrier="bollard")
    assert cost(clipped, tmp_path, *trip) == pytest.approx(2800, abs=0.1)
    assert cost(filtered, tmp_path, *trip) == pytest.approx(2800, abs=0.1)
    assert cost(filtered, tmp_path, *trip, mode="cycle") == pytest.approx(1200, abs=0.1)


def test_islands_and_traps_are_passed_over_and_the_far_snap_is_reported(tmp_path):
    drawn, settings = ring(), NetworkSettings()
    drawn.way((480, 400), (520, 400), highway="residential")
    drawn.way((500, 0), (500, 390), highway="residential", oneway="yes")
    save_streets(read_streets(drawn.write(tmp_path / "m.osm"), AREA, settings), tmp_path / "n")
    network = load_streets(tmp_path / "n")
    costs = network_costs(network, facilities_at(AREA, [(500, 400)], [(0, 0)]), AREA, settings)
    assert costs.matrix.iloc[0, 0] == pytest.approx(900, abs=0.1)
    assert "0.4 km that are cut off" in network.notes[-1]
    assert "the farthest 400 m, in town" in costs.notes[-1]


def test_a_drawn_route_is_as_long_as_its_cost(tmp_path):
    network = read_streets(ring(oneway="yes").write(tmp_path / "m.osm"), AREA, NetworkSettings())
    (route,) = shortest_routes(
        network, CORNER + np.array([[300, 30]]), CORNER + np.array([[100, -40]])
    )
    assert sum(np.hypot(*(b - a)) for a, b in pairwise(route)) == pytest.approx(3870, abs=0.1)


def test_a_zone_that_no_street_joins_is_refused(tmp_path):
    drawn, settings = ring(), NetworkSettings()
    drawn.way((3000, 0), (3400, 0), highway="residential")
    area = area_of(town=(0, 0, 1000, 1000), isle=(3000, -50, 3500, 500))
    network = read_streets(drawn.write(tmp_path / "m.osm"), area, settings)
    places = [(10, 10), (3100, 10)]
    with pytest.raises(InputError, match=r"no drive route between isle and.*2,100 m"):
        network_costs(network, facilities_at(area, places, places), area, settings)


def test_a_missed_zone_is_refused_and_partial_cover_is_noted(tmp_path):
    drawn, settings = ring(), NetworkSettings()
    drawn.way((0, 1000), (1000, 1000), highway="residential")
    path, town = drawn.write(tmp_path / "m.osm"), (0, 0, 1000, 1000)
    with pytest.raises(InputError, match=r"m.osm does not cover 1 of the 2 zones \(far\)"):
        read_streets(path, area_of(town=town, far=(5000, 0, 6000, 900)), settings)
    with pytest.raises(InputError, match="does not cover 1 of the 1 zones"):
        read_streets(path, area_of(abroad=(90_000, 0, 91_000, 900)), settings)
    notes = read_streets(path, area_of(town=town, edge=(1000, 0, 2000, 1000)), settings).notes
    assert "only part of edge (25%):" in notes[0]


def test_a_file_with_no_street_for_the_mode_is_refused(tmp_path):
    drawn = Map()
    drawn.way((0, 0), (1000, 1000), highway="footway")
    with pytest.raises(InputError, match="no connected streets for mode 'drive'"):
        read_streets(drawn.write(tmp_path / "m.osm"), AREA, NetworkSettings())


def test_straight_costs_average_pairs_and_stay_positive_within_zones():
    area = area_of(a=(-1, -1, 100, 500), b=(200, -1, 400, 500))
    facilities = facilities_at(area, [(0, 0), (0, 400), (300, 0)], [(0, 0), (300, 0)])
    expected = np.array([[200, 400], [300, 150]])
    assert facility_costs(facilities, area).matrix.to_numpy() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("mode", "tags", "expected"),
    [
        ("drive", {"motor_vehicle:forward": "no"}, (False, True)),
        ("drive", {"access:backward": "private"}, (True, False)),
        ("drive", {"motor_vehicle": "no", "motor_vehicle:forward": "yes"}, (True, False)),
        ("drive", {"vehicle:backward": "no", "motorcar": "yes"}, (True, True)),
        ("drive", {"oneway:motor_vehicle": "yes"}, (True, False)),
        ("drive", {"oneway": "yes", "motorcar:forward": "no"}, (False, False)),
        ("drive", {"oneway": "yes", "access:backward": "yes"}, (True, False)),
        ("cycle", {"motor_vehicle:forward": "no"}, (True, True)),
        ("cycle", {"vehicle:forward": "no"}, (False, True)),
        ("cycle", {"oneway": "yes", "bicycle:backward": "yes"}, (True, True)),
        ("walk", {"access:forward": "no"}, (True, True)),
        ("all", {"access:forward": "no"}, (True, True)),
    ],
)
def test_access_tags_for_one_direction(mode, tags, expected):
    tags = {"highway": "tertiary", **tags}
    assert road_tags.is_open(tags, mode)
    assert road_tags.directions(tags, NetworkSettings(mode=mode)) == expected


def with_short_cut(**tags):
    """The ring, with a street across it from south to north and a public dead end off that."""
    drawn = Map()
    corners = (0, 0), (500, 0), (1000, 0), (1000, 1000), (500, 1000), (0, 1000), (0, 0)
    drawn.way(*corners, highway="residential")
    drawn.way((500, 0), (500, 500), (500, 1000), highway="residential", **tags)
    drawn.way((500, 500), (700, 500), highway="residential")
    return drawn


@pytest.mark.parametrize(
    ("home", "work", "tags", "metres"),
    [
        ((400, 0), (400, 1000), {"access": "destination"}, 1800),
        ((400, 0), (400, 1000), {"motor_vehicle": "delivery;destination"}, 1800),
        ((400, 0), (400, 1000), {"access": "destination", "motorcar": "yes"}, 1200),
        ((400, 0), (400, 1000), {"vehicle:backward": "destination"}, 1200),
        ((400, 1000), (400, 0), {"vehicle:backward": "destination"}, 1800),
        ((400, 1000), (400, 0), {"vehicle:backward": "destination", "oneway": "-1"}, 1800),
        # Trips that start or end there take their shortest way, at its true length.
        ((400, 0), (500, 900), {"access": "destination"}, 1000),
        ((500, 100), (400, 1000), {"access": "destination"}, 1000),
        ((500, 100), (500, 900), {"access": "destination"}, 800),
        ((400, 1000), (650, 500), {"access": "destination"}, 750),
    ],
)
def test_no_route_passes_through_a_street_that_is_only_for_access(
    tmp_path, home, work, tags, metres
):
    assert cost(with_short_cut(**tags), tmp_path, home, work) == pytest.approx(metres, abs=0.5)
