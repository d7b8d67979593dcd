"""Routes against NetworkX, equilibria against Wardrop's conditions, and slopes by differences."""

from dataclasses import replace
from itertools import pairwise, product

import networkx as nx
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.sparse import csr_array, eye_array
from scipy.special import expit, softmax

from tests.oracles import central_differences
from ticodm.models.traffic.loading import empty_routes
from ticodm.network import assignment, routes
from ticodm.network.assignment import GAP, assign, equilibrium
from ticodm.network.links import Congestion, LinkNetwork, Loading
from ticodm.network.paths import skim
from ticodm.network.road_times import ASYMMETRY, RoadTimes
from ticodm.network.sensitivity import Sensitivity
from ticodm.problem.traffic import Traffic
from ticodm.research.validation.counts import NETWORKS, TntpCase, network_rows

CORNERS_AND_MIDDLE = [0, 4, 12, 20, 24]


def network_of(ends, times, **more):
    ends = np.array(ends)
    labels = (np.arange(count).astype(str) for count in (len(ends), ends.max() + 1))
    return LinkNetwork(*labels, ends, np.array(times, float), **more)


def at_nodes(nodes):
    own = np.arange(len(nodes))
    return (Loading(own, np.ones(len(own)), own, np.array(nodes), np.zeros(len(own))),) * 2


def no_routes(network, loadings, table):
    return empty_routes(Traffic(network, loadings), table > 0)


def assigned(network, zones, table, gap=GAP):
    return assign(no_routes(network, at_nodes(zones), table), table, gap)


def grid(side, rng):
    ends = nx.convert_node_labels_to_integers(nx.grid_2d_graph(side, side)).to_directed().edges
    ends = [*ends, *list(ends)[:5]]  # some links have a twin
    return network_of(ends, rng.uniform(1, 3, len(ends)))


def town(capacity=None):
    """A grid, and a table for its corners and its middle."""
    rng = np.random.default_rng(1)
    network, table = grid(5, rng), rng.uniform(20, 90, (5, 5))
    if capacity:
        law = Congestion(*np.outer([capacity, 0.15, 4], np.ones(len(network))))
        network = replace(network, congestion=law)
    return network, table


def every_movement(network):
    return eye_array(len(network) + len(network.turns.links), format="csr")


def bpr_times(network, flows):
    law = network.congestion
    return network.times * (1 + law.growth * (flows / law.capacities) ** law.powers)


def wardrop_gap(network, table, flows):
    """The share by which all trips take longer than their quickest routes would."""
    times = bpr_times(network, flows)
    least = np.vdot(table, skim(network, at_nodes(CORNERS_AND_MIDDLE), table.shape, times))
    return flows @ times / least - 1


@pytest.mark.parametrize("seed", range(4))
def test_routes_obey_banned_turns_and_terminal_nodes_as_networkx_does(seed):
    rng, zones = np.random.default_rng(seed), CORNERS_AND_MIDDLE
    network = grid(5, rng)
    (starts, ends), links = network.ends.T, range(len(network))
    turns = np.argwhere(np.equal.outer(ends, starts))
    is_banned, terminal = rng.random(len(turns)) < 0.3, np.arange(25) == 12
    network = replace(network, banned_turns=turns[is_banned], terminal=terminal)
    is_allowed = ~is_banned & ~terminal[ends[turns[:, 0]]]
    graph = nx.DiGraph()
    for one, other in turns[is_allowed].tolist():
        graph.add_edge(one, other, weight=network.times[other])
    for link in links:
        graph.add_edge(("from", starts[link]), link, weight=network.times[link])
        graph.add_edge(link, ("to", ends[link]), weight=0)
    table, costs = rng.uniform(1, 9, (5, 5)), np.zeros((5, 5))
    flows, turning = np.zeros(len(network)), np.zeros((len(network),) * 2)
    for i, j in product(range(5), repeat=2):
        pair = ("from", zones[i]), ("to", zones[j])
        if i != j and nx.has_path(graph, *pair):
            costs[i, j], path = nx.single_source_dijkstra(graph, *pair)
            flows[path[1:-1]] += table[i, j]
            turning[path[1:-2], path[2:-1]] += table[i, j]
        elif i != j:
            costs[i, j] = np.inf
    assert skim(network, at_nodes(zones), (5, 5)) == pytest.approx(costs)

    width = len(network) + len(turns)
    settled = assigned(network, zones, table)
    route_set = settled.routes.route_set
    quickest = route_set.choose(network.times, 1e-9).load(table, width)
    assert quickest == pytest.approx(np.append(flows, turning[*turns.T]))
    assert (route_set.coverage()[0] == np.isfinite(costs)).all()
    on_every_route = route_set.choose(network.times, 1e9).load(table, width)
    assert not on_every_route[len(network) :][~is_allowed].any()


def test_pairs_spread_over_routes_that_keep_their_trips():
    rng, zones = np.random.default_rng(0), [0, 5, 30, 35]
    network, table = grid(6, rng), rng.uniform(10, 90, (4, 4))
    settled = assigned(network, zones, table)
    shares = settled.routes.shares(eye_array(len(network), format="csr"))
    leaving, arriving = (np.bincount(each, settled.flows) for each in network.ends.T)
    net = np.bincount(zones, table.sum(1) - table.sum(0), 36)
    assert leaving - arriving == pytest.approx(net, abs=1e-4)  # shares have single precision
    assert (shares[:, [3]].toarray() > 0.01).sum() > 15  # one route has ten links
    usual = (network.times @ shares).reshape(4, 4) + np.eye(4)
    assert (usual < 1.15 * (skim(network, at_nodes(zones), (4, 4)) + np.eye(4))).all()


def test_three_routes_share_trips_by_the_logit_formula():
    # Two roads side by side, and a way round by node 2.
    network = network_of([(0, 1), (0, 1), (0, 2), (2, 1)], [10, 11, 5, 7.5])
    table = np.diag([1000.0], 1)
    route_set = no_routes(network, at_nodes([0, 1]), table)
    for costs in ([1, 9, 9, 9], [9, 1, 9, 9], [9, 9, 1, 1], [1, 9, 9, 9]):  # the first comes twice
        route_set = route_set.extended(np.array(costs, float))
    chosen = route_set.choose(network.times, 2)
    # The weights are 1, exp(-0.5) = 0.60653 and exp(-1.25) = 0.28650, which add up to 1.89304.
    assert chosen.load(table) == pytest.approx([528.25, 320.40, 151.35, 151.35], abs=0.01)
    least, logsum = chosen.total_costs(route_set.trips_of(table))
    assert (least, logsum) == pytest.approx((10_000, 1000 * (10 - 2 * np.log(1.89304))), abs=0.01)


def test_in_free_flow_the_dispersion_is_a_share_of_the_mean_trip():
    network = network_of([(0, 1), (0, 1)], [10, 10.5])
    settled = assigned(network, [0, 1], np.diag([100.0], 1))
    assert settled.dispersion == pytest.approx(10 * assignment.FREE_DISPERSION)
    assert settled.flows == pytest.approx(100 * softmax(-network.times / settled.dispersion))


def test_turns_add_up_to_the_links_that_they_leave_and_enter():
    network, table = town(capacity=60)
    settled = assigned(network, CORNERS_AND_MIDDLE, table)
    flows, turns = np.split(settled.movements(every_movement(network).shape[1]), [len(network)])
    assert flows == pytest.approx(settled.flows)
    trips = table - np.diag(table.diagonal())
    for side, ends in ((0, trips.sum(0)), (1, trips.sum(1))):
        nodes = network.ends[:, 1 - side]
        no_turn = flows - np.bincount(network.turns.links[:, side], turns, len(network))
        assert no_turn[~np.isin(nodes, CORNERS_AND_MIDDLE)] == pytest.approx(0, abs=1e-9)
        assert np.bincount(nodes, no_turn)[CORNERS_AND_MIDDLE] == pytest.approx(ends)


def test_the_shares_of_the_pairs_give_the_flows_of_any_table():
    network, table = town()
    chosen, movements = assigned(network, CORNERS_AND_MIDDLE, table).routes, every_movement(network)
    other = np.random.default_rng(0).uniform(0, 90, table.shape)
    flows = chosen.load(other, movements.shape[1])
    assert chosen.shares(movements) @ other.ravel() == pytest.approx(flows, rel=1e-5)
    # A route may pass several links of one count, and is then counted on each.
    sums = np.random.default_rng(0).random((3, movements.shape[1])) < 0.3
    assert chosen.shares(csr_array(1.0 * sums)) @ other.ravel() == pytest.approx(sums @ flows)
    every, large = (chosen.shares(movements, least).toarray() for least in (0, 0.2))
    assert (large == np.where(every >= 0.2, every, 0)).all() and (large != every).any()


def test_batches_of_origins_change_no_flow(monkeypatch):
    network, table = town()
    whole = assigned(network, CORNERS_AND_MIDDLE, table)
    monkeypatch.setattr(routes, "_VERTICES_AT_ONCE", 80)
    in_batches = assigned(network, CORNERS_AND_MIDDLE, table)
    assert len(in_batches.routes.route_set.batches) == 3
    assert in_batches.flows == pytest.approx(whole.flows)


def test_a_zone_loads_at_its_places_by_their_shares_and_takes_the_quicker_entrance():
    line = [*pairwise(range(5)), *pairwise(range(4, -1, -1))]
    homes = Loading(
        np.array([0, 0]), np.array([0.25, 0.75]), np.arange(2), np.arange(2), np.zeros(2)
    )
    work = Loading(
        np.array([0]), np.ones(1), np.zeros(2, int), np.array([2, 3]), np.array([5, 1.0])
    )
    table = np.array([[100.0], [7]])
    settled = assign(no_routes(network_of(line, [1] * 8), (homes, work), table), table)
    assert settled.flows == pytest.approx([25, 100, 100, 0, 0, 0, 0, 0])
    assert settled.routes.route_set.coverage()[0].ravel() == pytest.approx([1, 0])


def two_roads():
    law = Congestion(np.array([100.0, 200]), np.ones(2), np.ones(2))
    return network_of([(0, 1), (0, 1)], [10, 20], congestion=law), np.diag([400.0], 1)


def test_two_roads_share_their_traffic_so_that_both_take_as_long():
    network, table = two_roads()
    assert assigned(network, [0, 1], table).flows == pytest.approx([250, 150], abs=0.1)


def test_two_congested_roads_meet_the_logit_formula_at_their_own_delays():
    network, table = two_roads()
    route_set = assigned(network, [0, 1], table).routes.route_set
    settled = equilibrium(route_set, table, network.times, 5, np.zeros(2), 1e-12)
    first = brentq(lambda x: 400 * expit((10 + (400 - x) / 10 - x / 10) / 5) - x, 0, 400)
    assert settled.flows == pytest.approx([first, 400 - first], abs=0.01)
    assert settled.costs == pytest.approx(bpr_times(network, settled.flows), abs=0.01)


def test_no_trip_in_an_equilibrium_has_a_quicker_route():
    network, table = town(capacity=60)
    settled = assigned(network, CORNERS_AND_MIDDLE, table)
    assert settled.flows @ bpr_times(network, settled.flows) > 1.1 * settled.flows @ network.times
    assert settled.gap <= GAP and abs(wardrop_gap(network, table, settled.flows)) < 1e-4


def test_an_assignment_that_runs_out_of_rounds_shows_its_gap(monkeypatch):
    network, table = town(capacity=40)
    assert assigned(network, CORNERS_AND_MIDDLE, table).gap <= GAP
    monkeypatch.setattr(assignment, "MOST_ROUNDS", 1)
    assert assigned(network, CORNERS_AND_MIDDLE, table).gap > GAP


def test_one_huge_capacity_changes_no_flow():
    network, table = town()
    free = assigned(network, CORNERS_AND_MIDDLE, table).flows
    capacities = np.where(np.arange(len(network)) == free.argmax(), 1e6, np.inf)
    network = replace(network, congestion=replace(town(1)[0].congestion, capacities=capacities))
    assert assigned(network, CORNERS_AND_MIDDLE, table).flows == pytest.approx(free)


@pytest.mark.parametrize("capacity", [None, 60])
def test_the_slopes_of_links_and_turns_agree_with_finite_differences(capacity):
    network, table = town(capacity)
    route_set = assigned(network, CORNERS_AND_MIDDLE, table).routes.route_set
    movements = every_movement(network)
    settled = equilibrium(route_set, table, network.times, 0.5, np.zeros(len(network)), 1e-12)

    def flows(costs):
        moved = equilibrium(route_set, table, costs, 0.5, settled.delays, 1e-12)
        return moved.movements(movements.shape[1])

    slopes = Sensitivity(settled, movements).to_costs()
    # Shares have single precision, so a shorter step would show mostly their rounding.
    differences = central_differences(flows, network.times, 0.05).T
    for part in (slice(len(network)), slice(len(network), None)):  # the links, and the turns
        largest = np.abs(differences[part]).max()
        assert largest > 10 and slopes[part] == pytest.approx(differences[part], abs=0.01 * largest)


def groups(labels):
    return {frozenset(np.flatnonzero(labels == label).tolist()) for label in labels}


def test_a_road_runs_from_junction_to_junction():
    # Two roads join the junctions 0 and 3, by way of 1 and 2, and of 4. Nodes 5 and 6 are ends.
    sections = [(0, 1), (1, 2), (2, 3), (0, 4), (4, 3), (5, 0), (3, 6)]
    ends = [link for section in sections for link in (section, section[::-1])]
    network = network_of(ends, np.ones(14))

    def road_of_first(**changes):
        roads = RoadTimes(replace(network, **changes)).roads
        return np.flatnonzero(roads == roads[0]).tolist()

    times = RoadTimes(network)
    assert groups(times.roads) == groups(np.repeat([0, 0, 0, 1, 1, 2, 3], 2))
    assert groups(times.directions) == groups(np.array([0, 1, 0, 1, 0, 1, 2, 3, 2, 3, 4, 5, 6, 7]))
    assert road_of_first(kinds=np.repeat([*"aabaaaa"], 2)) == [0, 1, 2, 3]
    assert road_of_first(centroid_nodes=np.array([1])) == [0, 1]
    connectors = RoadTimes(replace(network, terminal=np.arange(7) == 5)).is_connector
    assert np.flatnonzero(connectors).tolist() == [10, 11]


def test_two_links_side_by_side_are_two_roads():
    times = RoadTimes(network_of([(0, 1), (1, 0), (0, 1), (1, 0)], [5, 5, 6, 6]))
    assert groups(times.roads) == {frozenset({0, 1}), frozenset({2, 3})}


def test_one_effect_evens_out_the_directions_of_every_road():
    ends = [(0, 1), (1, 0), (1, 2), (2, 1), (2, 3), (3, 2), (2, 4)]  # the first four are one road
    times = RoadTimes(network_of(ends, [1, 8, 3, 8, 2, 2, 5]))
    assert times.costs(1.0 * (times.parts == ASYMMETRY)) == pytest.approx([2, 4, 6, 4, 2, 2, 5])
    assert ASYMMETRY not in RoadTimes(network_of(ends, [1, 3, 3, 1, 2, 2, 5])).parts


def test_only_like_sections_are_evened_out_and_never_a_barred_direction():
    ends = [(0, 1), (1, 0), (1, 2), (2, 1)]
    for network in (
        network_of(ends, np.ones(4), kinds=np.array([*"aaab"])),
        network_of(ends[:3], [1, 1, 5]),
        network_of(ends[:2], [1, 9999]),
    ):
        assert ASYMMETRY not in RoadTimes(network).parts


def test_a_stale_delay_goes_from_a_network_whose_congested_links_are_all_empty():
    law = Congestion(np.array([1e6, np.inf, 1e6]), np.full(3, 0.15), np.full(3, 4.0))
    network = network_of([(0, 1), (0, 1), (1, 0)], [10, 11, 10], congestion=law)
    table, stale = np.array([[0, 1000.0], [0, 0]]), np.array([3.0, 0, 0])
    route_set = no_routes(network, at_nodes([0, 1]), table).extended(network.times)
    route_set = route_set.extended(network.times + stale)
    settled = equilibrium(route_set, table, network.times, 0.05, stale, 1e-6)
    assert settled.flows == pytest.approx([1000, 0, 0], abs=0.1)


def test_an_overloaded_side_street_leaves_no_delay_below_zero():
    network, table = town(150)
    capacities = np.where(np.arange(len(network)) % 9, 150, 2.0)
    network = replace(network, congestion=replace(network.congestion, capacities=capacities))
    settled = assigned(network, CORNERS_AND_MIDDLE, table)
    assert settled.gap < GAP and (settled.delays >= 0).all()


def test_road_times_stay_positive_and_have_their_slopes():
    network = replace(town()[0], terminal=np.arange(25) == 12)
    times = RoadTimes(network)
    effects = np.random.default_rng(0).normal(0, 0.5, len(times.parts))
    assert times.costs(0 * effects) == pytest.approx(network.times)
    assert (times.costs(5 * effects)[~times.is_connector] > 0).all()
    differences = central_differences(times.costs, effects).T
    assert times.slopes(effects).toarray() == pytest.approx(differences, abs=1e-6)


@pytest.mark.parametrize("name", NETWORKS[:3])
def test_published_equilibria_are_met(data_dir, name):
    assert next(network_rows(TntpCase.read(data_dir / "counts/tntp", name)))["link_error"] < 0.03
