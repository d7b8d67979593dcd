"""Two zones that are joined by two roads side by side, where every flow is plain."""

import numpy as np
import pandas as pd
import pytest

import ticodm
from ticodm.errors import InputError
from ticodm.network.links import LinkNetwork

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ENDS = pd.Series({"1": 1000, "2": 1000})
GIVEN = {"origins": ENDS, "destinations": ENDS, "no_intrazonal": True, "trips": "all", "cores": 1}


def two_roads(folder, minutes, capacity=0):
    """Links 1 to 4 are connectors, 5 and 6 one road, 7 and 8 the other, and 9 a dead end."""
    roads = [(1, 3, 0.01, 0), (2, 4, 0.01, 0), *((3, 4, time, capacity) for time in minutes)]
    links = [link for a, b, *rest in roads for link in ((a, b, *rest), (b, a, *rest))]
    rows = [
        f"{a} {b} {most} 1 {time} 0.15 4 0 0 1 ;" for a, b, time, most in [*links, (4, 5, 1, 0)]
    ]
    tags = ["<NUMBER OF ZONES> 2", "<NUMBER OF NODES> 5", "<FIRST THRU NODE> 3"]
    (folder / "two_net.tntp").write_text("\n".join([*tags, "<END OF METADATA>", *rows]))
    return GIVEN | {"network": folder / "two_net.tntp"}


def test_a_sharp_equilibrium_is_selected_and_forecast_as_it_was_assigned(tmp_path):
    run = ticodm.reconstruct(**two_roads(tmp_path, (5, 5.5), 500), assign=True, draws=0)
    flows = run.links().set_index("link_id")["mean"]
    assert flows["5"] == pytest.approx(545.5, abs=0.5)  # at which both take 6.06 minutes
    assert run.select_link("5")["mean"].sum() == pytest.approx(flows["5"], 1e-3)
    same = run.forecast(cost_factor=1.0, cores=1).links()["mean"]
    assert same.tolist() == pytest.approx(flows.tolist(), abs=0.5)


@pytest.mark.parametrize("coded", [10, 20])
def test_the_only_count_draws_its_traffic_to_a_road_that_is_coded_far_too_slow(tmp_path, coded):
    counts = pd.DataFrame({"link_id": ["7"], "count": [400]})
    run = ticodm.reconstruct(**two_roads(tmp_path, (5, coded)), counts=counts, draws=200)
    flows = run.variable("link_flow")[..., 6]
    assert flows.mean() == pytest.approx(400, rel=0.1)
    assert np.mean(np.abs(flows - 400) < 150) > 0.85


def test_a_refused_fit_leaves_nothing_to_resume(tmp_path):
    counts = pd.DataFrame({"link_id": ["9"], "count": [400]})
    with pytest.raises(InputError, match="No route passes any"):
        ticodm.reconstruct(**two_roads(tmp_path, (5, 6)), counts=counts, out=tmp_path / "run")
    assert not (tmp_path / "run" / "checkpoint").exists()


def test_a_connector_that_is_made_longer_keeps_the_size_of_its_error(tmp_path):
    run = ticodm.reconstruct(**two_roads(tmp_path, (5, 6)), assign=True, draws=20)
    change = pd.DataFrame([{"change": "set", "from_node": "1", "to_node": "3", "time": 2}])
    costs = [each.variable("link_cost")[..., 0] for each in (run, run.forecast(network=change))]
    assert costs[1] - costs[0] == pytest.approx(1.99, abs=1e-4)


def test_links_whose_nodes_are_not_known_have_no_turns():
    ids, ends = np.arange(50).astype(str), np.zeros((50, 2), int)
    assert not len(LinkNetwork(ids, np.array([""]), ends, np.zeros(50)).turns.links)
