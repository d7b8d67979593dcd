"""Link flows that have not added up, or have hidden a doubt."""

import re

import pandas as pd
import pytest

import ticodm
from tests.faults.test_joins import doubts
from ticodm.network import assignment

pytestmark = pytest.mark.filterwarnings("ignore::ticodm.ConvergenceWarning")


def links():
    return pd.read_csv("run/links.csv", index_col="link_id")


def test_a_known_matrix_is_assigned_with_no_warning(run):
    assert not doubts(run("assigning-a-known-matrix-warns-of-solver"))
    assert links()["mean"].tolist() == pytest.approx([2000] * 4, rel=0.005)


def test_an_assignment_is_called_an_equilibrium_only_if_it_reached_its_gap(run, monkeypatch):
    fault = "assignment-that-stops-short-is-called-equilibrium"
    result = run(fault)
    (gap,) = re.findall(r"in equilibrium, with a relative gap of (\S+)\.", result.stderr)
    assert float(gap) <= 3e-5 and not doubts(result)
    monkeypatch.setattr(assignment, "MOST_ROUNDS", 1)
    result = run(fault)
    assert "stopped short of equilibrium, at its limit of rounds" in doubts(result)[0]
    assert "is in equilibrium" not in result.stderr


def test_counts_that_no_flows_can_meet_keep_their_sum_and_the_worst_are_named(run):
    said = " ".join(doubts(run("counted-link-overshoot")))
    counted = links().dropna(subset="count")
    roads = counted.groupby((counted.index - 1) // 2).agg(
        {"from_node": "first", "to_node": "first", "mean": "sum", "count": "sum"}
    )
    assert "not to be relied on" in said
    for worst in (roads["mean"] - roads["count"]).abs().nlargest(3).index:
        assert "{from_node:.0f} to {to_node:.0f} both".format(**roads.loc[worst]) in said
    assert roads["count"].sum() == pytest.approx(18_504)
    assert roads["mean"].sum() == pytest.approx(18_504, rel=0.1)


def test_two_counted_roads_side_by_side_each_carry_their_count(run):
    assert not doubts(run("counted-parallel-road-gets-zero-flow"))
    twins = links().loc[5:8]
    assert twins["mean"].tolist() == pytest.approx([500] * 4, rel=0.05)
    assert (twins["lower"] < 500).all() and (twins["upper"] > 500).all()


def test_counts_above_what_exact_totals_allow_are_warned_of(run):
    (doubt,) = doubts(run("counts-forty-percent-above-exact-totals-get-no-warning"))
    assert "period of the table" in doubt and "--count-factor 1.4 fits" in doubt
    assert links().loc[1:4, "mean"].tolist() == pytest.approx([1000] * 4)


def test_a_dead_station_on_the_only_road_is_named_and_leaves_its_traffic(run):
    (doubt,) = doubts(run("dead-station-empties-the-only-road"))
    assert "link 105 (0 counted" in doubt and "link 106 (0 counted" in doubt
    flows, table = links().loc[[105, 106], "mean"].tolist(), ticodm.open_posterior("run").mean()
    assert flows == pytest.approx([800, 600], rel=0.05)
    assert flows == pytest.approx([table["4"].sum(), table.loc["4"].sum()], rel=1e-4)


def test_links_in_series_share_one_flow_which_their_pairs_add_up_to(run):
    assert run("flow-not-conserved").exit_code == 0
    flows = links()["mean"]
    assert flows[[83, 85]].tolist() == pytest.approx([flows[81]] * 2)
    pairs = ticodm.open_posterior("run").select_link("19")
    assert pairs["mean"].sum() == pytest.approx(flows[19], rel=1e-4)
