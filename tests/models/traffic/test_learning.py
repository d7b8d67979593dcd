"""What counts teach a run of its table, its turns and its network, and what they must not."""

import shutil

import numpy as np
import pandas as pd
import pytest

import ticodm
from tests.recorded import cases as town
from ticodm.errors import InputError
from ticodm.posterior.links import road_time_frame

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
NODES = ["from_node", "via_node", "to_node"]
GIVEN = town.ENDS | {"trips": "all", "cores": 1, "draws": 0}


def warned(result):
    return " ".join(result.summary["warnings"])


@pytest.fixture(scope="module")
def given(files):
    return GIVEN | {"network": files / "gmns"}


@pytest.fixture(scope="module")
def real(given):
    """The assignment of the true table."""
    return ticodm.reconstruct(**given, cells=town.FLOWS, turns=True)


def as_counts(flows, keys):
    return flows[keys].assign(count=flows["mean"].round())


@pytest.fixture(scope="module")
def turning(given, real):
    counts = as_counts(real.turns().query("via_node == '105' and mean > 20"), NODES)
    return counts, ticodm.reconstruct(**given | {"draws": 20}, counts=counts)


def test_turns_csv_has_every_turn_at_a_junction_with_its_count_and_geh(turning):
    counts, result = turning
    turns = pd.read_csv(result.folder / "turns.csv", dtype=dict.fromkeys(NODES, str))
    assert [*turns] == [*NODES, "mean", "lower", "upper", "count", "geh"]
    pd.testing.assert_frame_equal(turns, result.turns(), check_dtype=False)
    arms = 1 + np.bincount(np.ravel(town.ROADS))[1:]  # with the connector
    assert len(turns) == (arms**2 - 1).sum() and not turns.duplicated(NODES).any()
    assert not turns.query("from_node == to_node")["from_node"].isin(town.IDS).any()
    counted = turns.dropna(subset="count")
    assert len(counts) > 3 and counted[[*counts]].to_numpy().tolist() == counts.to_numpy().tolist()
    mean, count = counted["mean"], counted["count"]
    geh = np.sqrt(2 * (mean - count) ** 2 / (mean + count))
    assert counted["geh"].tolist() == pytest.approx(geh.tolist(), abs=1e-3)
    assert (counted["lower"] < mean).all() and (mean < counted["upper"]).all()
    assert result.links()["count"].isna().all()


def test_each_draws_turns_add_up_to_its_links(turning):
    result = turning[1]
    turns, links = result.turns(), result.links()
    of_turns, of_links = (result.variable(name) for name in ("turn_flow", "link_flow"))
    assert of_turns.mean((0, 1)) == pytest.approx(turns["mean"], rel=1e-5)
    for ends, junction in ((NODES[:2], "to_node"), (NODES[1:], "from_node")):
        is_on = (turns[ends].to_numpy()[:, None] == links[NODES[::2]].to_numpy()).all(2)
        meets = ~links[junction].isin(town.IDS)
        assert (of_turns @ is_on)[..., meets] == pytest.approx(of_links[..., meets], rel=1e-5)


def test_a_users_turns_csv_is_never_replaced_and_a_stale_one_goes(given, tmp_path):
    turns = tmp_path / "turns.csv"
    assert ticodm.reconstruct(**given, turns=True, out=tmp_path) and turns.exists()
    without = ticodm.reconstruct(**given, assign=True, out=tmp_path)
    assert not turns.exists()
    with pytest.raises(InputError, match="again with --turns"):
        without.turns()
    turns.write_text("from_node,via_node,to_node,count\n104,105,106,70\n")
    mine = turns.read_text()
    ticodm.reconstruct(**given, assign=True, out=tmp_path)
    for more in ({"turns": True}, {"counts": turns}):
        with pytest.raises(InputError, match=r"turns\.csv"):
            ticodm.reconstruct(**given, **more, out=tmp_path)
    assert turns.read_text() == mine


def test_turning_counts_tell_pairs_apart_that_link_counts_cannot(tmp_path):
    """Trips from the west and the south of one junction go to its east and its north."""
    links = pd.DataFrame({"from_node_id": [*"WSJJ"], "to_node_id": [*"JJEN"], "VDF_fftt1": 2})
    links.to_csv(tmp_path / "link.csv", index_label="link_id")
    nodes = pd.DataFrame({"node_id": [*"WSENJ"], "zone_id": [*"WSEN", None]})
    nodes.to_csv(tmp_path / "node.csv", index=False)
    given = GIVEN | {"network": tmp_path, "origins": dict.fromkeys("WS", 1000)}
    given |= {"destinations": dict.fromkeys("EN", 1000)}
    before = ticodm.reconstruct(**given, counts=dict.fromkeys("0123", 1000))
    assert before.mean().loc["W", "E"] == pytest.approx(500, rel=0.01)
    rows = [(*"WJE", 600), (*"WJN", 400), (*"SJE", 400), (*"SJN", 600)]
    after = ticodm.reconstruct(**given, counts=pd.DataFrame(rows, columns=[*NODES, "count"]))
    assert after.mean().loc["W", "E"] == pytest.approx(600, abs=30)  # a count's own error is 39


def test_a_held_out_count_changes_no_flow(files, real):
    counts = as_counts(real.links()[:34:2], ["link_id"])
    counts["use"] = np.where(np.arange(17) % 3, "calibration", "validation")
    given = GIVEN | {"network": files / "town_net.tntp", "draws": 4}
    wild = counts.assign(count=counts["count"].mask(counts["use"] == "validation", 90_000))
    one, other = (ticodm.reconstruct(**given, counts=each) for each in (counts, wild))
    for name in ("table", "link_flow", "link_cost"):
        assert np.array_equal(one.variable(name), other.variable(name))
    assert one.links()["upper"].equals(other.links()["upper"]) and warned(one) == warned(other)
    assert other.links()["count"].max() == 90_000


def test_a_counted_road_that_is_coded_twice_too_slow_gets_its_traffic_and_is_listed(
    given, real, tmp_path
):
    flows = real.links().set_index("link_id")["mean"]
    road = ["25", "26"]
    coded = pd.read_csv(shutil.copytree(given["network"], tmp_path / "slow") / "link.csv")
    coded["free_speed"] /= np.where(coded["link_id"].astype(str).isin(road), 2, 1)
    coded.to_csv(tmp_path / "slow/link.csv", index=False)
    slow = given | {"network": tmp_path / "slow", "cost": town.MINUTES}
    shunned = ticodm.reconstruct(**slow, assign=True).links().set_index("link_id")["mean"]
    assert shunned[road].sum() < 0.5 * flows[road].sum()

    counts = as_counts(real.links()[:34], ["link_id"])
    result = ticodm.reconstruct(**slow | {"draws": 20}, counts=counts)
    learned = result.links().set_index("link_id")["mean"]
    assert learned[road].sum() == pytest.approx(flows[road].sum(), rel=0.15)
    assert "disagree" not in warned(result)
    first = road_time_frame(result).iloc[0]
    assert first["what"] == "road" and first["link_ids"] in road
    assert first["ratio"] == pytest.approx(0.5, abs=0.2)
    assert first["learned_time"] == pytest.approx(first["ratio"] * first["coded_time"])


@pytest.mark.parametrize("is_real", [False, True])
def test_counts_say_whether_the_directions_of_uncounted_roads_differ(given, tmp_path, is_real):
    def with_speeds(name, speeds):
        coded = pd.read_csv(shutil.copytree(given["network"], tmp_path / name) / "link.csv")
        coded.assign(free_speed=speeds).to_csv(tmp_path / name / "link.csv", index=False)
        return given | {"network": tmp_path / name, "cost": town.MINUTES}

    signs = np.random.default_rng(0).choice([-1, 1], 17)
    logs = 0.3 * np.outer(signs, [1, -1]).ravel()  # 17 roads, both ways, come before 24 connectors
    uneven = with_speeds("uneven", 30 / np.exp(np.pad(logs, (0, 24))))
    real = uneven if is_real else with_speeds("even", 30)
    counts = as_counts(ticodm.reconstruct(**real, assign=True).links()[:24], ["link_id"])
    costs = ticodm.reconstruct(**uneven | {"draws": 20}, counts=counts).variable("link_cost")
    there, back = np.log(costs[..., 24:34]).mean((0, 1)).reshape(-1, 2).T
    kept = np.mean((there - back) * signs[12:]) / 0.6
    assert kept == pytest.approx(float(is_real), abs=0.35)


def test_no_road_of_a_rightly_coded_network_is_listed(given, real):
    counts = as_counts(real.links()[:34], ["link_id"])
    assert road_time_frame(ticodm.reconstruct(**given | {"draws": 20}, counts=counts)).empty


def test_hourly_capacities_beside_daily_counts_are_scaled_with_a_warning(files):
    hourly = GIVEN | {"network": files / "town_net.tntp"}
    counts = as_counts(
        ticodm.reconstruct(**hourly, cells=town.FLOWS, assign=True).links()[:34], ["link_id"]
    )
    result = ticodm.reconstruct(**hourly, counts=counts)
    assert result.problem.traffic.capacity_factor == 1 and "capacities" not in warned(result)

    daily = hourly | {name: 12 * ends for name, ends in town.ENDS.items()}
    result = ticodm.reconstruct(**daily, counts=counts.assign(count=12 * counts["count"]))
    factor = result.problem.traffic.capacity_factor
    assert 6 < factor < 24 and f"are multiplied by {factor:.0f}." in warned(result)
    assert "Congestion makes" not in warned(result)
    links = result.links()[:34]
    assert (links["mean"] - links["count"]).abs().mean() < 0.1 * links["count"].mean()
