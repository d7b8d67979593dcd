"""Small runs whose inputs are incomplete or disagree, and what they tell the user."""

import numpy as np
import pandas as pd
import pytest

import ticodm
from ticodm.errors import InputError
from ticodm.report.findings import model_inputs

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ZONES = [*"123456"]
STARTS = pd.Series([500, 300, 200, 400, 100, 500], ZONES)
FINISHES = pd.Series([200, 600, 300, 300, 400, 200], ZONES)
TABLE = pd.DataFrame(np.outer(STARTS, FINISHES) // 2000, ZONES, ZONES)
ROADS = ["12", "23", "45", "56", "14", "25", "36"]
COUNTS = {"12": 300, "21": 110, "23": 100, "32": 170, "45": 220, "65": 270}


@pytest.fixture
def run(tmp_path):
    def run(roads=ROADS, **inputs):
        links = [(way, *way, 2) for road in roads for way in (road, road[::-1])]
        columns = ["link_id", "from_node_id", "to_node_id", "VDF_fftt1"]
        pd.DataFrame(links, columns=columns).to_csv(tmp_path / "link.csv", index=False)
        nodes = {"node_id": ZONES, "zone_id": ZONES}
        nodes |= {"x_coord": [0.11, 0.13, 0.15] * 2, "y_coord": [52.21] * 3 + [52.22] * 3}
        pd.DataFrame(nodes).to_csv(tmp_path / "node.csv", index=False)
        usual = {"origins": STARTS, "destinations": FINISHES, "trips": "all", "draws": 0}
        return ticodm.reconstruct(network=tmp_path, **usual | inputs, cores=1)

    return run


def warned(result):
    return " ".join(result.summary["warnings"])


def test_estimated_ends_need_not_agree_on_each_island(run):
    table = run(ROADS[:4], ends_error=0.2).mean()
    assert table.iloc[:3, 3:].sum(axis=None) == 0
    assert 1000 < table.iloc[:3].sum(axis=None) < 1100  # its origins, and its destinations
    assert table.sum(axis=1).to_numpy() == pytest.approx(STARTS, rel=0.06)


def test_a_known_cell_outweighs_an_estimate_of_zero(run):
    starts = STARTS.where(STARTS.index != "1", 0) * 4 / 3
    result = run(origins=starts, ends_error=0.2, cells={("1", "2"): 150})
    assert result.mean().loc["1"].sum() == pytest.approx(150)
    assert "from 1 (0 becomes 150)" in warned(result)


def test_a_total_far_from_the_estimated_ends_is_named(run):
    assert "(600 becomes 900)" in warned(run(ends_error=0.2, total=3000))
    assert not warned(run(ends_error=0.2, total=2200))


def test_estimates_that_add_up_to_no_trip_are_refused(run):
    with pytest.raises(InputError, match="no trips"):
        run(origins=STARTS / 1e4, destinations=None, ends_error=0.2)


def test_an_old_matrix_can_stand_for_the_trip_ends(run):
    alone = {"origins": None, "destinations": None, "base": TABLE * 1.5}
    with pytest.raises(InputError, match="give --ends-error"):
        run(**alone)
    table = run(**alone, ends_error=0.2).mean()
    assert table.sum(axis=0).to_numpy() == pytest.approx(1.5 * FINISHES)
    with pytest.raises(InputError, match="Give one or both, or a --base"):
        run(origins=None, destinations=None, ends_error=0.2, total=9)


@pytest.mark.parametrize("modes", [None, pd.DataFrame({"car": STARTS * 0.7, "walk": STARTS * 0.3})])
def test_counts_beside_a_known_table_are_used_for_the_links(run, modes):
    result = run(cells=TABLE, counts=COUNTS, segments=modes, round=True)
    # No flows of this table meet the counts, but other routes come nearer.
    links, without = result.links(), run(cells=TABLE, assign=True, segments=modes, round=True)
    misses = [((each["mean"] - links["count"]) ** 2).sum() for each in (links, without.links())]
    assert misses[0] < 0.8 * misses[1]
    entry = next(row for row in result.summary["account"] if row["input"] == "counts")
    assert entry["used"] == len(COUNTS)


def test_one_wrong_count_suggests_no_factor(run):
    said = warned(run(counts=COUNTS | {"12": 3000}))
    assert "link 12 (3,000 counted" in said and "--count-factor" not in said


def test_counts_that_the_routes_cannot_explain_are_warned_of(run):
    said = warned(run(counts=dict.fromkeys(["12", "21", "23"], 0)))
    assert "Every count is zero" in said and "--count-factor 0" not in said
    said = warned(run(counts={link: 200 * count for link, count in COUNTS.items()}))
    assert "not to be relied on" in said and "e+" not in said


def test_only_real_trips_of_an_open_table_are_said_to_have_no_route(run):
    result = run(open=True, assign=True)
    table = result.mean()
    crossing = 1 - table.iloc[:-1, :-1].sum(axis=None) / table.sum(axis=None)
    assert f"{crossing:.1%} of the trips have no route" in warned(result)
    assert "external stations" in warned(result)


def test_a_run_from_estimated_ends_reports_its_own_trips_and_inputs(run):
    result = run(destinations=FINISHES * 1.2, ends_error=0.2)
    assert result.summary["trips"] == 2200
    guides = dict(model_inputs(result.problem, "overdispersed"))["Guided by"]
    assert guides == "a cost for each pair; estimated trip ends with an error of 20%"


def test_a_links_csv_that_is_an_input_is_kept(run, tmp_path):
    run(counts=COUNTS, out=tmp_path / "run")
    with pytest.raises(InputError, match="it is the input"):
        run(counts=tmp_path / "run/links.csv", out=tmp_path / "run")
