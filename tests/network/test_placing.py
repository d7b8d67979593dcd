import numpy as np
import pandas as pd
import pytest

from ticodm.errors import InputError
from ticodm.inputs.reading import read_input
from ticodm.network.links import LinkNetwork
from ticodm.network.placing import place_counts
from ticodm.posterior.validation import screenline_frame

# A two-way road east from 1 to 2 under one id, and one north from 2 to 3 under two.
NETWORK = LinkNetwork(
    link_ids=np.array(["a", "a", "b", "c", "d"]),
    node_ids=np.array(["1", "2", "3"]),
    ends=np.array([[0, 1], [1, 0], [1, 2], [2, 1], [2, 0]]),
    times=np.ones(5),
    positions=np.array([[0.0, 0], [100, 0], [100, 100]]),
)


@pytest.fixture
def place(tmp_path):
    def place(text, **columns):
        (tmp_path / "counts.csv").write_text(text)
        counts = read_input("counts", tmp_path / "counts.csv", columns)
        placing = place_counts(counts, NETWORK)
        gone = placing.provenance.omissions
        assert placing.used + sum(each.amount or 0 for each in gone) == counts.provenance.read
        return placing

    return place


def links_of(placing):
    return [np.flatnonzero(row).tolist() for row in placing.placed.incidence(NETWORK).toarray()]


@pytest.mark.parametrize(
    ("row", "links"),
    [
        ("a,,,", [0, 1]),
        ("a,,,AB", [0]),
        ("a,,,-1", [1]),
        ("a,,,Westbound", [1]),
        ("a,2,1,", [1]),
        ("a,2,1,both", [0, 1]),
        ("b,,,inbound", [2]),
        ("b,,,two-way", [2, 3]),
        (",3,2,", [3]),
        (",3,2,both", [2, 3]),
    ],
)
def test_a_count_finds_its_links(place, row, links):
    assert links_of(place(f"link_id,from_node,to_node,direction,count\n{row},9\n")) == [links]


@pytest.mark.parametrize("row", ["z,,,", "a,,,inbound", "a,,,N", "b,1,2,", ",1,3,", ",,,"])
def test_a_count_that_fits_no_link_is_named(place, row):
    header = "link_id,from_node,to_node,direction,count"
    placing = place(f"{header}\n{row},9\nd,,,,5\n")
    assert links_of(placing) == [[4]]
    assert [each.amount for each in placing.provenance.omissions] == [1]
    with pytest.raises(InputError, match=placing.provenance.omissions[0].what):
        place(f"{header}\n{row},9\n")


@pytest.mark.parametrize(
    ("errors", "expected"),
    [
        (("", ""), np.hypot([20, 5], np.sqrt([401, 101]))),
        (("30", "0.8"), [30, 0.8]),
        (("0.1", "0.2"), [40, 20]),
        (("10%", "7"), [40, 7]),
    ],
)
def test_errors_are_vehicles_or_shares(place, errors, expected):
    placing = place("link_id,count,error\nb,400,{}\nc,100,{}\n".format(*errors))
    assert placing.placed.errors == pytest.approx(expected)


def test_repeats_are_one_count_and_no_surer(place):
    placing = place("link_id,count,error\nb,100,9\nc,7,9\nb,120,9\n")
    assert placing.placed.values.tolist() == [110, 7]
    assert placing.placed.errors.tolist() == [9, 9]
    assert placing.provenance.omissions[0].option
    assert placing.placed.stations[0] == placing.placed.stations[1]


def test_hours_are_added_and_days_averaged_in_the_latest_year(place):
    rows = pd.MultiIndex.from_product([["b"], [2019, 2020], ["Mon", "Tue"], [7, 8]])
    frame = pd.Series(np.arange(8), rows.set_names(["link", "year", "day", "hour"]), name="count")
    placing = place(frame.to_csv() + "c,2020,Mon,7,50\n")
    assert placing.placed.values.tolist() == [11, 50 * 11 / 5]  # c is expanded by the hours of b


def test_a_screenline_may_have_only_a_total(place):
    placing = place("link_id,screenline,count\nb,river,\nd,river,\n,river,900\nc,0,5\na,,\n")
    assert links_of(placing) == [[2, 4], [3]]
    assert placing.placed.screenlines.tolist() == ["river", ""]
    partly = place("link_id,screenline,count\nb,river,200\nd,river,\n,river,900\n")
    assert (links_of(partly), partly.placed.values.tolist()) == ([[2], [4]], [200, 700])


def screenlines_of(placing):
    """Each screenline's counted sum, verdict and flaw, if every count is met exactly."""
    placed = placing.placed
    counts = pd.DataFrame({"use": "calibration", "count": placed.values, "assigned": placed.values})
    lines = screenline_frame(counts, placed).fillna({"count": -1})
    return {
        row["screenline"]: (row["count"], row["is_met"], row["flaw"]) for _, row in lines.iterrows()
    }


def test_a_link_may_be_on_two_screenlines(place):
    placing = place("link_id,screenline,count\nb,river,300\nc,river,350\nb,ring,300\nd,ring,400\n")
    assert placing.placed.values.tolist() == [300, 350, 400]
    assert screenlines_of(placing) == {"river": (650, True, ""), "ring": (700, True, "")}


@pytest.mark.parametrize(
    ("rows", "verdict"),
    [
        ("z,,,river,5000", (200, None, "incomplete")),
        ("d,,,river,", (200, None, "incomplete")),
        ("d,,,river,\n,,,river,150", (200, None, "incomplete")),
        ("d,,,river,\n,,,river,900", (900, True, "")),
        (",,,river,200", (200, True, "")),
        ("b,,2020,river,", (200, True, "")),
        ("b,,2019,river,170", (200, True, "")),
        ("b,both,,river,600", (-1, None, "overlapping")),
    ],
)
def test_only_a_whole_screenline_with_no_overlap_is_judged(place, rows, verdict):
    placing = place(f"link_id,direction,year,screenline,count\nb,,2020,river,200\n{rows}\n")
    assert screenlines_of(placing) == {"river": verdict}


@pytest.mark.parametrize(
    ("row", "verdict"), [("3,,1", (12, True, "")), ("1,,2", (-1, None, "overlapping"))]
)
def test_a_turn_overlaps_its_own_links(place, row, verdict):
    placing = place(f"from_node,via_node,to_node,screenline,count\n1,2,3,ring,5\n{row},ring,7\n")
    assert screenlines_of(placing) == {"ring": verdict}


def test_a_total_is_not_used_if_its_counts_overlap(place):
    rows = "b,,river,200\nb,both,river,450\nd,,river,\n,,river,900\n"
    assert place(f"link_id,direction,screenline,count\n{rows}").placed.values.tolist() == [200, 450]


def test_a_total_with_an_unknown_part_is_not_used(place):
    placing = place("link_id,screenline,count\nb,river,\nz,river,\n,river,900\nc,,5\n")
    assert links_of(placing) == [[3]]
