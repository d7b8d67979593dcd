"""Routes against NetworkX, and equilibria against Wardrop's conditions."""

from dataclasses import replace
from itertools import pairwise, product

import networkx as nx
import numpy as np
import pytest
from scipy.sparse import csr_array, eye_array

from ticodm.network.assignment import assign, link_costs
from ticodm.network.links import Assignment, Congestion, LinkNetwork, Loading
from ticodm.network.paths import skim
from ticodm.problem.traffic import Traffic
from ticodm.research.validation.counts import NETWORKS, TntpCase, network_rows


def network_of(ends, times, **more):
    ends = np.array(ends)
    labels = (np.arange(count).astype(str) for count in (len(ends), ends.max() + 1))
    return LinkNetwork(*labels, ends, np.array(times, float), **more)


def at_nodes(nodes):
    own = np.arange(len(nodes))
    return (Loading(own, np.ones(len(own)), own, np.array(nodes), np.zeros(len(own))),) * 2


def routes_for(network, loadings, table, assignment=None):
    assignment = assignment or assign(network, loadings, table)
    return Traffic(network, loadings).routes(table.shape, assignment)


def grid(side, rng):
    ends = nx.convert_node_labels_to_integers(nx.grid_2d_graph(side, side)).to_directed().edges
    ends = [*ends, *list(ends)[:5]]  # some links have a twin
    return network_of(ends, rng.uniform(1, 3, len(ends)))


@pytest.mark.parametrize("seed", range(4))
def test_routes_obey_banned_turns_and_terminal_nodes_as_networkx_does(seed):
    rng, zones = np.random.default_rng(seed), [0, 4, 12, 20, 24]
    network = grid(5, rng)
    (starts, ends), links = network.ends.T, range(len(network))
    turns = np.argwhere(np.equal.outer(ends, starts))
    is_banned, terminal = rng.random(len(turns)) < 0.3, np.arange(25) == 12
    network = replace(network, banned_turns=turns[is_banned], terminal=terminal)
    graph = nx.DiGraph()
    for one, other in turns[~is_banned & ~terminal[ends[turns[:, 0]]]].tolist():
        graph.add_edge(one, other, weight=network.times[other])
    for link in links:
        graph.add_edge(("from", starts[link]), link, weight=network.times[link])
        graph.add_edge(link, ("to", ends[link]), weight=0)
    table, costs, flows = rng.uniform(1, 9, (5, 5)), np.zeros((5, 5)), np.zeros(len(network))
    for i, j in product(range(5), repeat=2):
        pair = ("from", zones[i]), ("to", zones[j])
        if i != j and nx.has_path(graph, *pair):
            costs[i, j], path = nx.single_source_dijkstra(graph, *pair)
            flows[path[1:-1]] += table[i, j]
        elif i != j:
            costs[i, j] = np.inf
    assert skim(network, at_nodes(zones), (5, 5)) == pytest.approx(costs)
    routes = routes_for(
        network, at_nodes(zones), table, Assignment(network.times[None], np.ones(1))
    )
    assert routes.load(table) == pytest.approx(flows)
    assert (routes.unrouted.reshape(5, 5) == np.isinf(costs)).all()


def test_pairs_spread_over_routes_that_keep_their_trips():
    rng, zones = np.random.default_rng(0), [0, 5, 30, 35]
    network, table = grid(6, rng), rng.uniform(10, 90, (4, 4))
    routes = routes_for(network, at_nodes(zones), table)
    shares, flows = routes.shares(csr_array(eye_array(len(network)))), routes.load(table)
    assert shares @ table.ravel() == pytest.approx(flows)
    leaving, arriving = (np.bincount(each, flows) for each in network.ends.T)
    net = np.bincount(zones, table.sum(1) - table.sum(0), 36)
    assert leaving - arriving == pytest.approx(net, abs=1e-9)
    assert (shares[:, [3]].toarray() > 0).sum() > 15  # one route has ten links
    usual = (network.times @ shares).reshape(4, 4) + np.eye(4)
    assert (usual < 1.15 * (skim(network, at_nodes(zones), (4, 4)) + np.eye(4))).all()
    sampled = routes.sample(table, 5000).sum(0) * (table.sum() - np.trace(table)) / 5000
    assert sampled == pytest.approx(flows, abs=0.01 * flows.max())


def test_a_zone_loads_at_its_places_by_their_shares_and_takes_the_quicker_entrance():
    line = [*pairwise(range(5)), *pairwise(range(4, -1, -1))]
    homes = Loading(
        np.array([0, 0]), np.array([0.25, 0.75]), np.arange(2), np.arange(2), np.zeros(2)
    )
    work = Loading(
        np.array([0]), np.ones(1), np.zeros(2, int), np.array([2, 3]), np.array([5, 1.0])
    )
    table = np.array([[100.0], [7]])
    routes = routes_for(network_of(line, [1] * 8), (homes, work), table)
    assert routes.load(table) == pytest.approx([25, 100, 100, 0, 0, 0, 0, 0])
    assert routes.unrouted == pytest.approx([0, 1])


def test_two_roads_share_their_traffic_so_that_both_take_as_long():
    law = Congestion(np.array([100.0, 200]), np.ones(2), np.ones(2))
    network, table = network_of([(0, 1), (0, 1)], [10, 20], congestion=law), np.diag([400.0], 1)
    assert routes_for(network, at_nodes([0, 1]), table).load(table) == pytest.approx([250, 150])


def test_no_trip_in_an_equilibrium_has_a_quicker_route():
    rng, zones = np.random.default_rng(1), [0, 4, 12, 20, 24]
    network, table = grid(5, rng), rng.uniform(20, 90, (5, 5))
    law = Congestion(*np.outer([60, 0.15, 4], np.ones(len(network))))
    network = replace(network, congestion=law)
    flows = routes_for(network, at_nodes(zones), table).load(table)
    costs = link_costs(network, flows)
    assert flows @ costs > 1.1 * flows @ network.times
    least = np.vdot(table, skim(network, at_nodes(zones), (5, 5), costs))
    assert flows @ costs == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize("name", NETWORKS[:3])
def test_published_equilibria_are_met(data_dir, name):
    assert next(network_rows(TntpCase.read(data_dir / "counts/tntp", name)))["link_error"] < 0.03
