"""Every draw's flows are its table on some routes, in every kind of run."""

from itertools import pairwise, product

import numpy as np
import pandas as pd
import pytest

import ticodm
from tests.geography.maps import Map, shapes
from tests.recorded import cases as town

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DRAWS = 4
COUNTED = town.ENDS | town.COUNTED
ASSIGNED = town.ENDS | {"network": "gmns", "assign": True}
RUNS = {
    "assigned": ASSIGNED,
    "congested": COUNTED | {"network": "town_net.tntp"},
    "counts": town.ENDS | {"network": "gmns", "counts": town.COUNTS, "count_factor": 1.2},
    "segments": ASSIGNED | {"segments": town.modes(1)},
    "an area": ASSIGNED | town.MAP | {"area": town.AREA},
    "an area's segments": COUNTED
    | town.MAP
    | {"network": "gmns", "area": town.AREA, "segments": town.modes(1)},
    "open": ASSIGNED | town.OPEN,
}


def link_flows(result):
    """(draw, link)"""
    return result.variable("link_flow").reshape(-1, len(result.problem.traffic.network))


def at_nodes(result):
    """(draw, node): the vehicles that leave each node, and those that arrive."""
    network = result.problem.traffic.network
    nodes = np.eye(len(network.node_ids))
    return [link_flows(result) @ nodes[ends] for ends in network.ends.T]


def check_junctions(result, *gateways):
    leaving, arriving = at_nodes(result)
    loaded = [loading.nodes for loading in result.problem.traffic.loadings]
    is_junction = ~np.isin(np.arange(leaving.shape[1]), np.concatenate([*loaded, *gateways]))
    assert len(leaving) == max(result.draws, 1) and leaving[:, is_junction].max() > 100
    assert leaving[:, is_junction] == pytest.approx(arriving[:, is_junction], rel=1e-5, abs=1e-3)


def check_selected(result, links):
    means = result.links().groupby("link_id")["mean"].sum()
    assert means[links].max() > 0
    for link in links:
        assert result.select_link(link)["mean"].sum() == pytest.approx(means[link], 1e-4, 1e-3)


def check_connectors(result):
    """Each zone's connector carries its own row of the table, less the trips that stay."""
    assigned = result.segment("car") if result.segments else result
    tables = [assigned.draw(k) for k in range(result.draws)] or [assigned.mean()]
    nodes = result.problem.traffic.network.node_ids.tolist()
    for table, leaving in zip(tables, at_nodes(result)[0], strict=True):
        table = table.drop(columns="outside", errors="ignore")
        for zone in town.AREA:
            vehicles = result.findings.traffic.factor * table.loc[zone].drop(zone).sum()
            assert leaving[nodes.index(zone)] == pytest.approx(vehicles, rel=1e-4)


def check_all(result):
    check_junctions(result)
    check_connectors(result)
    check_selected(result, ["11"])


@pytest.fixture(scope="module")
def run(files):
    results = {}

    def run(name, draws):
        if (name, draws) not in results:
            inputs = RUNS[name] | {"network": files / RUNS[name]["network"]}
            results[name, draws] = ticodm.reconstruct(**inputs, draws=draws, cores=1)
        return results[name, draws]

    return run


@pytest.mark.parametrize(
    ("name", "draws"), [*product(RUNS, [DRAWS]), ("counts", 0), ("an area's segments", 0)]
)
def test_a_run_adds_up(run, name, draws):
    check_all(run(name, draws))


@pytest.mark.parametrize(
    ("name", "draws"),
    [("counts", 0), ("congested", DRAWS), ("an area's segments", DRAWS)],
)
def test_a_forecast_adds_up(run, name, draws):
    added = {"change": "add", "from_node": "105", "to_node": "109", "time": 1.5, "two_way": "yes"}
    changes = pd.DataFrame([{"change": "close", "link_id": "25"}, added])
    future = run(name, draws).forecast(network=changes, cores=1)
    check_all(future)
    assert future.links().set_index("link_id")["mean"]["25"] == 0  # it is closed
    network, change = future.problem.traffic.network, future.change("links")["mean"]
    leaving, arriving = (np.bincount(ends, change) for ends in network.ends.T)
    assert (leaving - arriving)[~network.terminal] == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize("draws", [0, DRAWS])
def test_a_users_route_shares_give_each_table_its_flows(draws):
    result = ticodm.reconstruct(**town.RUNS["route_shares"], draws=draws, cores=1)
    tables = [result.draw(k) for k in range(draws)] or [result.mean()]
    for table, flows in zip(tables, link_flows(result), strict=True):
        east, west = (
            table.loc[rows, columns].sum(axis=None)
            for rows, columns in ((town.WEST, town.EAST), (town.EAST, town.WEST))
        )
        assert flows == pytest.approx([0.7 * east, 0.3 * east, west], rel=1e-5)
    check_selected(result, ["bridge", "ford", "back"])


THROUGH = 3000  # vehicles each way, beside the town's own 800 trips


@pytest.fixture(scope="module", params=[0, DRAWS])
def streets(request, tmp_path_factory):
    """A run on a grid of streets, crossed by a main road that is counted at both ends."""
    drawn, steps = Map(), (0, 500, 1000, 1500, 2000)
    for k in steps:
        for a, b in pairwise(steps):
            drawn.way((a, k), (b, k), highway="primary" if k == 1000 else "residential")
            drawn.way((k, a), (k, b), highway="residential")
    drawn.way((-900, 1000), (0, 1000), highway="primary")
    drawn.way((2000, 1000), (2900, 1000), highway="primary")
    west, east = ((drawn.ids[a, 1000], drawn.ids[b, 1000]) for a, b in ((-900, 0), (2000, 2900)))
    counts = [(*ends, THROUGH) for road in (west, east) for ends in (road, road[::-1])]
    corners = zip("abcd", product((-100, 1500), repeat=2), strict=True)
    zones = shapes(**{name: (x, y, x + 600, y + 600) for name, (x, y) in corners})
    ends = dict.fromkeys("abcd", 200)
    return ticodm.reconstruct(
        origins=ends,
        destinations=ends,
        zones=zones,
        network=drawn.write(tmp_path_factory.mktemp("streets") / "map.osm"),
        counts=pd.DataFrame(counts, columns=["from_node", "to_node", "count"]),
        trips="all",
        draws=request.param,
        cores=1,
    )


def check_streets(result):
    entries, exits = result.findings.traffic.gateways
    through = result.variable("through_table").reshape(-1, len(entries), len(exits))
    leaving, arriving = at_nodes(result)
    assert leaving[:, entries] == pytest.approx(through.sum(2), rel=1e-4)
    assert arriving[:, exits] == pytest.approx(through.sum(1), rel=1e-4)
    check_junctions(result, entries, exits)
    links = result.links()
    check_selected(result, links.nlargest(3, "mean")["link_id"].tolist())


def test_counts_on_streets_find_the_through_traffic_and_it_adds_up(streets):
    check_streets(streets)
    counted = streets.links().dropna(subset="count")
    assert counted["mean"].tolist() == pytest.approx([THROUGH] * 4, rel=0.1)
    assert streets.mean().sum(axis=None) == pytest.approx(800)
    pairs = streets.select_link(counted["link_id"].iloc[0])
    assert pairs["origin"].str.startswith("outside at node").all()
    assert "The counts put through traffic at" in " ".join(streets.summary["notes"])


def test_a_forecast_on_streets_keeps_the_through_traffic(streets):
    future = streets.forecast(origins=town.factors({"a": 1.5}), balance="destinations", cores=1)
    check_streets(future)
    assert future.variable("through_table") == pytest.approx(streets.variable("through_table"))
