import numpy as np
import pandas as pd
import pytest

from ticodm import InputError, reconstruct

# A and B lie west of a river, and C and D east of it. The bridges are B-C and, further, A-D.
ROADS = {"west": ("A", "B", 2), "near": ("B", "C", 2), "east": ("C", "D", 2), "far": ("A", "D", 9)}
ENDS = {name: dict.fromkeys("ABCD", 1000) for name in ("origins", "destinations")}


def network(folder, roads=ROADS, **columns):
    rows = [(name, *road) for name, road in roads.items()]
    links = pd.DataFrame(rows, columns=["link_id", "from_node_id", "to_node_id", "length"])
    folder.mkdir(exist_ok=True)
    links.assign(directed=False, free_speed=30, **columns).to_csv(folder / "link.csv", index=False)
    nodes = pd.DataFrame({"node_id": [*"ABCD"], "zone_id": [*"ABCD"], "x_coord": [0, 0, 9e3, 9e3]})
    nodes.assign(y_coord=[0, 9e3, 9e3, 0]).to_csv(folder / "node.csv", index=False)
    return {"network": folder, "network_units": "km"}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    counts = pd.DataFrame({"from_node": ["B"], "to_node": ["C"], "count": [420]})
    roads = network(tmp_path_factory.mktemp("roads"))
    return reconstruct(**ENDS, **roads, counts=counts, trips="all", draws=24, cores=1)


def by_link(frame):
    return frame.set_index(["from_node", "to_node"])


def test_an_unchanged_network_keeps_its_flows(run, tmp_path):
    same = run.forecast(**network(tmp_path, dict(reversed(ROADS.items()))), drift=0, cores=1)
    assert not same.change("links")[["mean", "lower", "upper"]].to_numpy().any()
    assert not same.change()["mean"].any()
    assert by_link(same.links())["mean"]["B", "C"] == pytest.approx(420, rel=0.1)


def test_a_closed_bridge_moves_its_traffic_and_deters_crossing(run, tmp_path):
    (changes := tmp_path / "changes.csv").write_text("link_id,change\nnear,close\n")
    closed = run.forecast(network=changes, out=tmp_path / "out", cores=1)
    links = by_link(pd.read_csv(closed.folder / "links.csv"))
    assert links.loc[("B", "C"), "upper"] == 0 > links.loc[("B", "C"), "change_upper"]
    assert links.loc[("A", "D"), "change_lower"] > 0
    assert links.loc[("A", "D"), "change"] < -links.loc[("B", "C"), "change"]
    assert closed.select_link("far")["mean"].sum() > 0 and closed.select_link("near").empty
    without = {name: road for name, road in ROADS.items() if name != "near"}
    whole = run.forecast(**network(tmp_path / "whole", without), cores=1)
    assert np.allclose(whole.change("links")["mean"], closed.change("links")["mean"])


def test_speeds_times_and_new_links(run):
    def costs(**change):
        return run.forecast(network=change, draws=0).problem.cost

    assert costs(link_id="near", speed=60)[[1, 2], [2, 1]] == pytest.approx([2, 2])
    assert costs(from_node="B", to_node="C", factor=2)[[1, 2], [2, 1]] == pytest.approx([8, 4])
    added = {"change": "add", "from_node": "A", "to_node": "N", "time": 1, "two_way": "yes"}
    forecast = run.forecast(network=added, origins={"N": 300}, balance="destinations", cores=1)
    assert forecast.problem.cost[4, :2] == pytest.approx([1, 5])
    assert by_link(forecast.change("links"))["mean"]["N", "A"] == pytest.approx(300, rel=0.15)


def test_less_capacity_costs_time(tmp_path):
    roads = network(tmp_path, capacity=900, lanes=1)
    run = reconstruct(**ENDS, **roads, assign=True, draws=0)
    assert not run.forecast().change("links")["mean"].any()
    narrowed = run.forecast(network={"link_id": "near", "capacity": 200})
    assert narrowed.problem.cost[1, 2] > 1.2 * run.problem.cost[1, 2]
    assert by_link(narrowed.change("links"))["mean"]["B", "C"] < 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ([{"link_id": "nigh", "change": "close"}], "has no link nigh"),
        ([{"link_id": "near", "change": "shut"}], "must be close, add or set"),
        ([{"link_id": "near"}], "needs a speed, a time"),
        ([{"link_id": "near", "speed": 0}], "a zero closes no link"),
        ([{"from_node": "A", "to_node": "C", "change": "add"}], "needs a speed, a time"),
        ([{"speed": 20}], "names no link"),
    ],
)
def test_refusals(run, changes, message):
    with pytest.raises(InputError, match=message):
        run.forecast(network=changes)


def test_a_zone_that_is_cut_off_is_refused(tmp_path):
    run = reconstruct(**ENDS, **network(tmp_path), no_intrazonal=True, draws=0)
    with pytest.raises(InputError, match="zone A has trips, but no route"):
        run.forecast(network=[{"link_id": name, "change": "close"} for name in ("west", "far")])
