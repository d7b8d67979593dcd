"""Files of traffic counts whose times, lanes, classes and directions have been misread."""

import pandas as pd
import pytest

import ticodm
from tests.faults.test_joins import doubts
from ticodm.evidence.traffic_counts import TrafficCounts

pytestmark = pytest.mark.filterwarnings("ignore::ticodm.ConvergenceWarning")

# The corridor's six counts, by the nodes of their links.
CORRIDOR = {"11 12": 800, "12 11": 400, "12 13": 1120, "13 12": 680, "13 14": 800, "14 13": 600}
MORNING = dict(list(CORRIDOR.items())[:4])
# The cases on the corridor, with their counts and the words of their one warning, if any.
ON_CORRIDOR = {
    "count-direction-codes-read-as-degrees": (CORRIDOR, None),
    "count-direction-from-to-read-as-both": (CORRIDOR, None),
    "count-direction-ignored-beside-nodes": (CORRIDOR, None),
    "count-direction-ignored-on-link-id": (CORRIDOR, None),
    "counts-of-different-hours-taken-alike": (MORNING, "link 105, link 106 were counted at other"),
    "counts-thousands-points-read-as-decimals": (
        dict(zip(MORNING, (8014, 4021, 11203, 6812), strict=True)),
        None,
    ),
    "counts-with-longer-intervals-dropped": (CORRIDOR, None),
    "dead-detector-hours-read-as-zero": (CORRIDOR, "link 103, link 104 counted nothing"),
    "direction-spelling-splits-a-count": (CORRIDOR, None),
    "hourly-rates-added": (CORRIDOR, None),
    "lane-detectors-averaged": (CORRIDOR, None),
    "measurement-file-with-one-link-id": (CORRIDOR, None),
    "old-year-in-date-averaged": (CORRIDOR, None),
    "one-longer-count-drops-all-others": (CORRIDOR, None),
    "overlapping-intervals-added": (CORRIDOR, None),
    "quarter-hours-averaged": (CORRIDOR, None),
    "sumo-departures-not-counted": (CORRIDOR, None),
    "timestamps-add-up-the-days": (CORRIDOR, None),
    "total-period-added-to-its-parts": (CORRIDOR, None),
    "vehicle-classes-averaged": (CORRIDOR, None),
}
ELSEWHERE = {
    "count-direction-zero-read-as-north": {"1 2, 2 1": 1200, "2 3": 500, "3 2": 300},
    "matsim-car-counts-used-for-cycles": {"1 2": 900, "2 3": 500},
    "matsim-daily-counts-dropped-beside-hourly": {"1 2": 900, "2 1": 300, "2 3": 500, "3 2": 300},
    "sumo-empty-interval-drops-count": {"1 2": 900, "3 2": 30},
    "sumo-overlapping-intervals-added": {"1 2": 900, "2 3": 500},
}


def fitted_counts():
    """The run's counts, by the nodes of their links."""
    problem = ticodm.open_posterior("run").problem
    placed, network = problem.observation(TrafficCounts).placed, problem.traffic.network
    nodes = network.node_ids[network.ends]
    names = [", ".join(" ".join(nodes[link]) for link in links) for links in placed.links]
    return dict(zip(names, placed.values, strict=True))


def trips():
    return pd.read_csv("run/flows.csv")["mean"].sum()


@pytest.mark.parametrize("fault", ON_CORRIDOR)
def test_the_corridor_has_its_counts_and_its_trips(run, fault):
    counts, words = ON_CORRIDOR[fault]
    result = run(fault)
    assert result.exit_code == 0, result.stderr
    assert fitted_counts() == pytest.approx(counts)
    assert trips() == pytest.approx(3155, rel=0.01)
    assert [words in doubt for doubt in doubts(result)] == [True] * bool(words)


@pytest.mark.parametrize("fault", ELSEWHERE)
def test_the_counts_are_right_and_no_factor_is_advised(run, fault):
    result = run(fault)
    assert result.exit_code == 0, result.stderr
    assert fitted_counts() == pytest.approx(ELSEWHERE[fault])
    assert "--count-factor" not in result.stderr


def test_the_turns_of_an_approach_add_up_on_its_link(run):
    assert not doubts(run("turning-counts-averaged"))
    links = pd.read_csv("run/links.csv", index_col=["from_node", "to_node"])
    assert links["mean"][11, 12] == pytest.approx(800, rel=0.02)
    assert trips() == pytest.approx(3160, rel=0.01)
