"""Turning counts and lanes: from a file's rows to the turns of a network."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from tests.building.test_external_stations import TOWN
from ticodm.building.build import build_problem
from ticodm.errors import InputError
from ticodm.evidence.traffic_counts import TrafficCounts
from ticodm.inputs.declaration import Inputs
from ticodm.inputs.reading import read_input, read_inputs
from ticodm.network.links import LinkNetwork
from ticodm.network.placing import place_counts

# Two-way roads from the junction J to W, E and S. Coming from S, there is no turn to W.
NETWORK = LinkNetwork(
    link_ids=np.array(["w", "w", "e", "e", "s", "s"]),
    node_ids=np.array(["J", "W", "E", "S"]),
    ends=np.array([[1, 0], [0, 1], [2, 0], [0, 2], [3, 0], [0, 3]]),
    times=np.ones(6),
    banned_turns=np.array([[4, 1]]),
)
NODES = "from_node,via_node,to_node,count"


@pytest.fixture
def place(tmp_path):
    def place(text, network=NETWORK):
        (tmp_path / "counts").write_text(text)
        provenance, placed, used = place_counts(read_input("counts", tmp_path / "counts"), network)
        assert used + sum(gone.amount or 0 for gone in provenance.omissions) == provenance.read
        return placed, provenance

    return place


@pytest.mark.parametrize(
    "text",
    [
        f"{NODES}\nW,J,S,9\n",
        "Node,Movement,From,To,Volume\nJ,EBR,W,S,9\n",
        "A,B,C,count\nW,J,S,9\n",
        "from_link,to_link,count\nw,s,9\n",
        "mvmt_id,node_id,ib_link_id,ob_link_id,count\n1,J,w,s,9\n",
        "from_node,via_node,to_node,hour,count\nW,J,S,7,4\nW,J,S,8,5\n",
        "from_node,via_node,to_node,movement,count\nW,J,S,EBR,4\nW,J,S,EBR2,5\n",
        "from_node,via_node,to_node,lane,day,count\nW,J,S,1,a,3\nW,J,S,1,b,5\nW,J,S,2,a,5\n",
        "from_node,via_node,to_node,lane,count\nW,J,S,1,4\nW,J,S,2,5\nW,J,S,Total,9\n",
        '<data><interval id="am"><edgeRelation from="w" to="s" count="9"/></interval></data>',
    ],
)
def test_ways_to_give_a_turn(place, text):
    placed, _ = place(text)
    assert placed.turns.tolist() == [[0, 0, 5]] and placed.members.shape == (0, 2)
    assert placed.values.tolist() == [9] and placed.stations.tolist() == ["junction J"]


def test_turns_and_links_share_a_file(place):
    placed, _ = place(f"{NODES}\nW,J,E,5\nW,,J,20\nE,J,E,1\nS,J,J,7\n")
    assert placed.names.tolist() == ["W to E via J", "W to J", "E to E via J", "S to J"]
    assert placed.is_turn.tolist() == [True, False, True, False]
    assert placed.turns.tolist() == [[0, 0, 3], [2, 2, 3]]
    assert placed.incidence(NETWORK).sum(1).tolist() == [1, 1, 1, 1]
    assert place("link_id,count\nw,3\n")[0].turns is None


@pytest.mark.parametrize(
    ("row", "name", "why"),
    [
        ("S,J,W,,", "S to W via J", "the network bans"),
        ("S,J,Q,,", "S to Q via J", "the network lacks"),
        (",,,w,", "link w to link", "the network lacks"),
        (",W,,w,s", "link w to link s via W", "do not meet there"),
        (",,,w,w", "link w to link w", "either end"),
    ],
)
def test_a_turn_that_is_left_out_is_named(place, row, name, why):
    placed, provenance = place(f"from,via,to,from_link,to_link,count\n{row},3\nW,J,E,,,5\n")
    (gone,) = provenance.omissions
    assert placed.values.tolist() == [5] and why in gone.what and gone.names[0].strip() == name


def test_no_turn_passes_through_a_centroid(place):
    with pytest.raises(InputError, match="the network bans"):
        place(f"{NODES}\nW,J,E,5\n", replace(NETWORK, terminal=np.arange(4) == 0))


def test_rows_of_a_turn_that_nothing_tells_apart_are_a_doubtful_mean(place):
    placed, provenance = place(f"{NODES},tube\nW,J,E,10,near\nW,J,E,2,far\n")
    assert placed.values.tolist() == [6]
    assert "add them up" in provenance.omissions[-1].option
    assert 'differ in "tube"' in provenance.omissions[-1].option


def test_lanes_of_a_link_are_added_unless_one_has_a_gap(place):
    rows = "from_node,to_node,lane,count\nW,J,1,480\nW,J,2,320\nE,J,1,200\nE,J,2,\n"
    placed, provenance = place(rows)
    assert placed.values.tolist() == [800] and "are added up" in " ".join(provenance.notes)
    assert provenance.omissions[-1].names == ("E to J",)


def test_a_column_that_only_names_a_junction_leaves_counts_on_their_links(place):
    placed, provenance = place("from_node,to_node,junction,count\nW,J,Market Cross,5\n")
    assert placed.turns is None and "none of its junctions" in " ".join(provenance.notes)


@pytest.mark.parametrize("rows", ["W,J,Cross,5\nE,J,Cross,6\nQ,J,Cross,7", "W,J,S,5\nE,J,W,6"])
def test_it_does_so_beside_a_missing_link_or_with_the_ids_of_nodes(place, rows):
    placed, _ = place(f"from_node,to_node,intersection_id,count\n{rows}\n")
    assert placed.turns is None and placed.values.tolist() == [5, 6]


@pytest.mark.parametrize(
    "rows",
    [
        ["a,1,60", "a,2,40", "a,All lanes,100"],
        ["a,1,60", "a,2,40", "a,both,100"],
        ["a,1,60", "a,2,40", "a,App. Total,100"],
        ["a,a1,60", "a,a2,30", "b,b1,70", "b,b2,40"],
        ["a,1,60", "b,2,40"],
        ["a,1,50", "a,2,30", "b,3,20"],
    ],
)
def test_no_lane_is_added_twice(place, rows):
    lines = ["from_node,to_node,station,lane,count", *(f"W,J,{row}" for row in rows)]
    assert place("\n".join(lines))[0].values.tolist() == [100]


def test_the_account_names_the_lanes_of_a_second_station(place):
    _, provenance = place("from,to,station,lane,count\nW,J,a,1,6\nW,J,a,2,3\nW,J,b,3,7\nW,J,b,4,4")
    assert [gone.what for gone in provenance.omissions] == ["counts on the same links as another"]


TURN = pd.DataFrame({"from_node": [100], "via_node": [110], "to_node": [120], "count": [50]})
ENDS = {"origins": TOWN / "ends.csv", "destinations": TOWN / "ends.csv"}
SHARES = pd.DataFrame({"link_id": ["1"], "origin": [1], "destination": [2], "share": [1]})


@pytest.mark.parametrize(
    ("more", "reports"),
    [({"turns": True}, True), ({"counts": TURN}, True), ({"assign": True}, False)],
)
def test_turns_are_reported_if_asked_for_or_counted(more, reports):
    problem = build_problem(Inputs(**ENDS, network=TOWN, **more))
    assert problem.traffic.is_assigned and problem.traffic.reports_turns == reports
    assert bool(problem.observation(TrafficCounts)) == ("counts" in more)


@pytest.mark.parametrize("more", [{"turns": True}, {"counts": TURN}])
def test_turns_cannot_go_with_route_shares(more):
    with pytest.raises(InputError, match="needs whole routes"):
        build_problem(Inputs(**ENDS, network=TOWN, route_shares=SHARES, **more))


def test_tempes_turns(data_dir):
    folder = data_dir / "counts" / "tempe_turns"
    read = read_inputs(Inputs(network=folder, counts=folder / "turns.csv.gz"))
    placed = place_counts(read.counts, read.network.network).placed
    rows = pd.read_csv(folder / "turns.csv.gz")
    roads = pd.read_csv(folder / "links.csv.gz", dtype={"lanes": str}).query("lanes != '0'")
    links = set(roads.set_index(["from_node", "to_node"]).index)
    is_there = [{(r.from_node, r.node), (r.node, r.to_node)} <= links for r in rows.itertuples()]
    assert placed.values.tolist() == rows["count"][is_there].tolist()
    assert placed.values.sum() == rows["count"].sum()  # the others are zeros
    assert placed.is_turn.all() and len(set(placed.stations)) == rows["node"][is_there].nunique()


@pytest.mark.parametrize("city", ["atlanta", "los_angeles"])
def test_the_arterials_turns(data_dir, tmp_path, city):
    folder = data_dir / "counts" / "arterials"
    links = pd.read_csv(folder / f"{city}_links.csv", dtype=str)
    links = links.set_axis(["link_id", "from_node_id", "to_node_id", *links.columns[3:]], axis=1)
    links.assign(vdf_fftt1=1).to_csv(tmp_path / "link.csv", index=False)
    nodes = pd.concat([links["from_node_id"], links["to_node_id"]]).drop_duplicates()
    nodes.rename("node_id").to_csv(tmp_path / "node.csv", index=False)
    read = read_inputs(Inputs(network=tmp_path, counts=folder / f"{city}_turns.csv"))
    placed = place_counts(read.counts, read.network.network).placed
    rows = pd.read_csv(folder / f"{city}_turns.csv", dtype=str)
    ids = read.network.network.link_ids[placed.turns[:, 1:]]
    assert ids.tolist() == rows[["from_link", "to_link"]].to_numpy().tolist()
    assert placed.values.tolist() == rows["count"].astype(int).tolist()
