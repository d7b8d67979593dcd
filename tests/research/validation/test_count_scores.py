"""The scores of estimates from counts, and their rivals."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from ticodm.evidence.traffic_counts import TrafficCounts
from ticodm.posterior.links import count_flows, link_frame
from ticodm.research.validation.arterials import arterial_rows
from ticodm.research.validation.count_rivals import furness
from ticodm.research.validation.count_runs import finished_run, flow_scores
from ticodm.research.validation.counts import WRONG_TIMES, TntpCase, Trial
from ticodm.research.validation.layered_counts import FLAT, layered_rows
from ticodm.research.validation.real_counts import FOLDS, RealCase, rival_rows


@pytest.fixture
def ring(tmp_path):
    """Six zones round a two-way ring, of which the first two are external stations."""
    zones = [*"123456"]
    pairs = [(zones[k - 1], zones[k]) for k in range(6)]
    links = pd.DataFrame(pairs + [x[::-1] for x in pairs], columns=["from_node_id", "to_node_id"])
    links = links.assign(link_id=links.index.astype(str), vdf_fftt1=2 + links.index % 6)
    links.to_csv(tmp_path / "link.csv", index=False)
    nodes = pd.DataFrame({"node_id": zones, "zone_id": zones, "is_centroid": 1})
    nodes.to_csv(tmp_path / "node.csv", index=False)
    counts = links[["link_id"]].assign(count=300 + 40 * links.index, station=1 + links.index % 6)
    return RealCase("ring", tmp_path, pd.Series(1000.0, zones), pd.Series(200.0, zones[:2]), counts)


def placed(problem):
    return problem.observation(TrafficCounts).placed


def test_each_count_is_held_out_once(ring):
    assert (sum(placed(ring.fold(1, fold)).is_held_out for fold in FOLDS) == 1).all()


def test_a_count_that_a_stations_total_gives_away_is_not_scored(ring):
    """Station 7 joins the ring by a road of its own."""
    road = pd.DataFrame({"from_node_id": [7, 3], "to_node_id": [3, 7], "link_id": [12, 13]})
    node = pd.DataFrame({"node_id": [7], "zone_id": 7, "is_centroid": 1})
    for name, rows in (("link.csv", road.assign(vdf_fftt1=2)), ("node.csv", node)):
        rows.to_csv(ring.network / name, mode="a", header=False, index=False)
    counts = pd.DataFrame({"link_id": ["12", "13"], "count": 500, "station": 7})
    ends, through = pd.concat([ring.ends, pd.Series({"7": 500.0})]), pd.Series({"7": np.nan})
    case = RealCase("spur", ring.network, ends, through, pd.concat([ring.counts, counts]))
    problem = case.fold(0, 0)
    unscored = placed(problem).members[~case.is_scored(problem), 1]
    assert problem.traffic.network.link_ids[unscored].tolist() == ["12", "13"]


def test_furness_keeps_the_stations_and_scales_the_other_ends(ring):
    table = furness(ring.fold(0, 0), np.ones((6, 6)), 1.5)
    for sums in (table.sum(0), table.sum(1)):
        assert sums == pytest.approx([1000] * 2 + [1500] * 4, rel=1e-3)
    assert table[:2, :2] == pytest.approx(np.array([[0, 200], [200, 0]]))


def test_the_rivals_never_see_a_held_out_count(ring):
    is_held_out = placed(ring.fold(0, 0)).is_held_out
    counts = ring.counts.assign(count=ring.counts["count"] * np.where(is_held_out, 3, 1))
    before, after = (
        pd.DataFrame(rival_rows(case, 0, [0])).set_index("model")
        for case in (ring, replace(ring, counts=counts))
    )
    assert before["fitted_error"].equals(after["fitted_error"])
    assert (before["reported_link_error"] != after["reported_link_error"]).all()
    assert before["fitted_error"]["spiess, 24 steps"] < before["fitted_error"]["start"]


def test_held_out_trucks_are_scored_and_never_seen(ring):
    """Flows that ignore a count are off by its whole value if it is made a million times larger."""
    case = replace(ring, network=ring.network / "link.csv")
    pd.read_csv(case.network).assign(facility_type="street").to_csv(case.network, index=False)
    daily = ring.counts.assign(period="daily", **{"class": "all"})
    trucks = daily.assign(count=daily["count"] // 5, **{"class": "truck"})
    is_held_out = trucks["station"].isin(ring.held_out_stations(0, 0))

    def errors(factor):
        rows = pd.concat([daily, trucks])
        rows["count"] *= np.tile(np.where(is_held_out, factor, 1), 2)
        rows.to_csv(ring.network / "counts.csv.gz", index=False)
        labelled = replace(case, counts=case.counts.astype({"station": str}))
        scores = pd.DataFrame(layered_rows(labelled, 0, 0, [0])).set_index("model")
        return scores["reported_link_error"]

    assert errors(1)[FLAT] < 0.5
    held_out = trucks["count"][is_held_out]
    of_no_flow = np.sqrt((held_out**2).mean()) / held_out.mean()
    assert errors(10**6).to_numpy() == pytest.approx(of_no_flow, rel=1e-4)


def test_a_count_of_one_link_is_scored_on_that_links_interval(ring):
    problem = ring.fold(0, 0)
    with finished_run(problem, 8) as run:
        links = link_frame(run).iloc[placed(problem).members[:, 1]]
        bounds = count_flows(run, placed(problem))[1:]
    assert links[["lower", "upper"]].to_numpy() == pytest.approx(bounds.T)


def test_flows_with_no_intervals_have_no_coverage():
    flows, true = np.array([[1.0, 5], [0, 4], [2, 6]]), np.array([1.0, 3])
    assert flow_scores(flows, true) == pytest.approx(
        {"reported_link_error": 0.5**0.5, "cp90_links": 0.5}
    )
    flows[1:] = np.nan
    assert np.isnan(flow_scores(flows, true)["cp90_links"])


def test_wrong_times_reach_the_problem_and_leave_the_counts(data_dir):
    case = TntpCase.read(data_dir / "counts/tntp", "SiouxFalls")
    right, wrong = Trial.of(case, 0).problem, Trial.of(case, 0, WRONG_TIMES).problem
    ratios = wrong.traffic.network.times / right.traffic.network.times
    assert np.log(ratios).std() == pytest.approx(0.25, abs=0.06)
    assert placed(right).values.tolist() == placed(wrong).values.tolist()


def test_counts_improve_an_arterials_table(data_dir):
    rows = arterial_rows(data_dir / "counts/arterials", "los_angeles", 20)
    _, ends, links, turns = (row["cpc"] for row in rows)
    assert ends < links < turns
