"""A run with turning counts and validation counts, in each of its products."""

from pathlib import Path

import geopandas as gpd
import pandas as pd
import pytest

from tests.report.pages import table_rows
from ticodm import open_posterior, reconstruct
from ticodm.exports import workbook
from ticodm.posterior.links import ROAD_TIME_COLUMNS, turn_frame
from ticodm.posterior.validation import count_frame
from ticodm.report import traffic, validation
from ticodm.report.html import write_report

NETWORK = Path(__file__).parents[1] / "faults/cases/screenline-false-pass/net"
TURNS = [("101", "111", "121"), ("101", "111", "112"), ("110", "111", "112")]
ROADS = pd.DataFrame(
    [("road", "Row 1", "19 20", 4.8, 2.4, 0.5), ("connector", "", "49", 0.0, 1.0, float("nan"))],
    columns=ROAD_TIME_COLUMNS,
)

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """The counts are the flows that the same inputs give with no counts."""
    folder = tmp_path_factory.mktemp("turns")
    ends = NETWORK.parent / "ends.csv"
    given = {"origins": ends, "destinations": ends, "trips": "all", "cores": 1}
    real = reconstruct(**given, network=NETWORK, turns=True, draws=0)
    turns = turn_frame(real).set_index(["from_node", "via_node", "to_node"]).loc[TURNS]
    links = real.links()[:48].assign(via_node="")
    links["use"] = ["validation" if k % 12 < 2 else "calibration" for k in links.index]
    links["screenline"] = links["link_id"].map(dict.fromkeys(["1", "13"], "west")).fillna("")
    counts = pd.concat([links, turns.reset_index().assign(use="calibration", screenline="")])
    counts["count"] = counts["mean"].round()
    columns = ["from_node", "via_node", "to_node", "count", "use", "screenline"]
    counts[columns].to_csv(folder / "counts.csv", index=False)
    return reconstruct(
        **given, network=NETWORK, counts=folder / "counts.csv", draws=20, out=folder / "run"
    )


def test_the_report_scores_them_apart_and_lists_road_times(run, tmp_path, monkeypatch):
    monkeypatch.setattr(validation, "road_time_frame", lambda _: ROADS)
    write_report(run, tmp_path / "page.html", title="Grid", sources={})
    page = (tmp_path / "page.html").read_text()
    sizes = {name: row[0] for name, row in table_rows(page, "count-scores").items()}
    assert sizes == {
        "Calibration, links": "40",
        "Calibration, turns": "3",
        "Validation, links": "8",
    }
    assert table_rows(page, "screenlines")["west"][0] == "validation"
    assert "It covers the 43 calibration counts" in page
    assert "51 traffic counts, less 8 kept for validation" in page
    assert "often coding errors" in page
    assert table_rows(page, "learned-times") == {
        "Row 1": ["road", "19 20", "4.80", "2.40", "-50%"],
        "": ["connector", "49", "0.00", "1.00", "–"],
    }


def test_the_turns_of_a_junction_share_one_mark(run, monkeypatch):
    monkeypatch.setattr(traffic, "street_map", lambda *arguments: arguments[-1])
    marks = traffic.traffic_view(run)["map"]
    (junction,) = (mark for mark in marks if "counted" in mark.text)
    network = run.problem.traffic.network
    assert junction.position.tolist() == network.positions[network.node_ids == "111"][0].tolist()
    assert len(junction.text.splitlines()) == 3
    assert sorted(network.link_ids[junction.links]) == ["17", "19", "21", "5"]
    assert sum(mark.kind == "validation count" for mark in marks) == 8


def test_a_junction_that_is_held_out_has_the_mark_of_validation(run, monkeypatch):
    monkeypatch.setattr(traffic, "count_frame", lambda _: count_frame(run).assign(use="validation"))
    monkeypatch.setattr(traffic, "street_map", lambda *arguments: arguments[-1])
    (junction,) = (mark for mark in traffic.traffic_view(run)["map"] if "counted" in mark.text)
    assert junction.kind == "validation count"


def test_the_workbook_has_the_flows_of_the_run(run, tmp_path, monkeypatch):
    monkeypatch.setattr(workbook, "road_time_frame", lambda _: ROADS)
    book = pd.read_excel(run.export(tmp_path / "f.xlsx"), sheet_name=None)
    assert list(book) == [
        *("Summary", "Counts", "By volume", "By class", "Screenlines"),
        *("Road times", "Links", "Turns"),
    ]
    counts = book["Counts"]
    for kind, sheet in (("link", "Links"), ("turn", "Turns")):
        counted = counts[counts["Kind"] == kind]
        flows = book[sheet].dropna(subset="Counted")
        assert sorted(counted["Assigned"]) == pytest.approx(sorted(flows["Flow"]))
        assert sorted(counted["90% upper"]) == pytest.approx(sorted(flows["90% upper"]))
    for sheet in ("By volume", "By class"):
        assert book[sheet]["Assigned"].sum() == pytest.approx(counts["Assigned"].sum())
    assert counts["Station left out"].isna().equals(counts["Use"] == "validation")
    assert book["Road times"]["Learned time"].dropna().tolist() == [2.4, 1]


def test_a_turning_count_lies_at_its_junction(run, tmp_path):
    counts = gpd.read_file(run.export(tmp_path / "f.gpkg"), layer="counts")
    network = run.problem.traffic.network
    points = counts[counts["kind"] == "turn"].get_coordinates().to_numpy()
    assert points.tolist() == 3 * network.positions[network.node_ids == "111"].tolist()


def test_screenlines_keep_their_links_and_flaws_in_a_stored_run(tmp_path):
    rows = [("1", 300, "west"), ("13", 350, "west"), ("1", 300, "ring"), ("7", 400, "ring")]
    rows += [("999", 5000, "ring"), ("998", 10, "lost")]
    counts = pd.DataFrame(rows, columns=["link_id", "count", "screenline"])
    ends = NETWORK.parent / "ends.csv"
    given = {"origins": ends, "destinations": ends, "trips": "all", "cores": 1, "draws": 0}
    reconstruct(**given, network=NETWORK, counts=counts, out=tmp_path / "run")
    stored = open_posterior(tmp_path / "run")
    write_report(stored, tmp_path / "page.html", title="Grid", sources={})
    shown = table_rows((tmp_path / "page.html").read_text(), "screenlines")
    assert shown["west"][1:3] == ["2", "650"] and shown["west"][-1] in ("yes", "no")
    assert shown["ring"][1:3] == ["2", "700"] and shown["ring"][-1] == "incomplete"
    book = pd.read_excel(stored.export(tmp_path / "f.xlsx"), sheet_name=None)
    assert book["Counts"]["Screenline"].tolist() == ["ring; west", "west", "ring"]
    unjudged = book["Screenlines"].dropna(subset="Not judged")
    assert unjudged["Screenline"].tolist() == ["ring", "lost"] and unjudged["Met"].isna().all()
