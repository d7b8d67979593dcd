"""GMNS as AequilibraE, osm2gmns and people write it, and values that cannot be right."""

import numpy as np
import pytest

from tests.network.test_model_networks import LINKS, NODES, TNTP, gmns, pairs, read
from ticodm.files.provenance import Provenance
from ticodm.remarks import texts

# Three nodes in a row, a kilometre apart.
ROW = "node_id,x_coord,y_coord\na,10.000,50\nb,10.014,50\nc,10.028,50\n"
AEQUILIBRAE = {
    "node": """node_id,x_coord,y_coord,is_centroid,modes,link_types,node_type
1,10.000,50,1,c,y,centroid
2,10.014,50,1,c,y,centroid
3,10.028,50,1,c,y,centroid
""",
    "link": """\
link_id,from_node_id,to_node_id,directed,length,allowed_uses,dir_flag,travel_time,lanes,capacity,b,power
1,1,2,0,1.0,cA,1,1.5,2,3000,0.5,2
2,2,3,1,1.0,tc,1,2.0,1,900,0.5,2
3,3,3,0,0.2,c,1,0.5,1,900,0.5,2
4,3,1,1,2.0,Aa,1,3.0,1,900,0.5,2
1,2,1,1,1.0,cA,-1,2.5,1,1000,0.5,2
3,3,3,1,0.2,c,-1,0.5,1,900,0.5,2
""",
    "use_definition": "use,pce,mode_id\ncar,1,c\ntransit,3,t\nambulance,1,a\narticulated,3,A\n",
}


def roads(folder, headings, *rows, node=ROW, **tables):
    """A network with a link from a to b for each of the rows, which have these further headings."""
    lines = [f"{k},a,b,{row}\n" for k, row in enumerate(rows, 1)]
    link = f"link_id,from_node_id,to_node_id,{headings}\n{''.join(lines)}"
    return gmns(folder, node=node, link=link, **tables)


def warnings_of(path, **options):
    return texts(read(path, **options).provenance.remarks, "warning")


@pytest.mark.parametrize("car", ["car", "Pkw"])
def test_aequilibraes_export(tmp_path, car):
    uses = AEQUILIBRAE["use_definition"].replace("car", car).replace("ambulance,1,a", "bus,1,a")
    provenance, network, used = read(gmns(tmp_path, **AEQUILIBRAE | {"use_definition": uses}))
    assert pairs(network) == ["12", "23", "33", "21", "33"] and (provenance.read, used) == (6, 5)
    assert list(network.times) == [1.5, 2, 0.5, 2.5, 0.5]
    assert list(network.congestion.capacities) == [3000, 900, 900, 1000, 900]
    assert set(network.congestion.growth) == {0.5} and set(network.congestion.powers) == {2}
    assert list(network.centroid_zones) == ["1", "2", "3"] and not network.terminal.any()


def test_a_letter_means_what_the_network_defines(tmp_path):
    with_a_word = AEQUILIBRAE | {"link": AEQUILIBRAE["link"].replace(",tc,", ",car,")}
    assert "".join(read(gmns(tmp_path, **with_a_word)).network.link_ids) == "12313"


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ("1,a,b,0,1\n2,b,a,0,1\n", ["ab", "ba"]),  # every way back is listed
        ("1,a,b,0,1\n2,b,a,0,1.1\n", ["ab", "ba", "ba", "ab"]),  # two roads
        ("1,a,b,0,1\n2,b,a,0,1\n3,b,c,0,1\n", ["ab", "ba", "ba", "ab", "bc", "cb"]),
        ("1,a,b,0,1\n1,b,a,0,1\n3,b,c,0,1\n", ["ab", "ba", "bc", "cb"]),
    ],
)
def test_the_way_back_is_made_once(tmp_path, rows, expected):
    link = f"link_id,from_node_id,to_node_id,directed,length\n{rows}"
    assert pairs(read(gmns(tmp_path, node=ROW, link=link)).network) == expected


@pytest.mark.parametrize(
    ("uses", "open_to_cars"),
    [
        (["", "tram", "taxi", "parking"], "1"),
        (["c", "tram", "lrt", "pb"], "1"),
        (["cpbt", "pb", "cab"], "13"),
        (["acdh", "hdc", "dh"], "12"),
        (["auto;bike", "cab", "tram"], "1"),
    ],
)
def test_words_are_not_split_into_letters(tmp_path, uses, open_to_cars):
    network = read(roads(tmp_path, "length,allowed_uses", *(f"1,{use}" for use in uses))).network
    assert "".join(network.link_ids) == open_to_cars


def test_a_use_that_is_not_defined_closes_its_links_on_a_guess(tmp_path):
    roads(tmp_path, "length,allowed_uses", "1,auto", "1,Pkw", "1,walk")
    closed, guessed = read(tmp_path).provenance.omissions
    assert (closed.names, closed.option) == (("3",), None)
    assert guessed.names == ("2",) and "namely pkw" in guessed.what and guessed.option


def test_links_with_no_lanes(tmp_path):
    headings = "length,lanes,facility_type,allowed_uses"
    roads(tmp_path, headings, "1,*2,,", "1,0,path,", "1,0,connector,", "1,0,lane,auto", "1,,,")
    assert "".join(read(tmp_path).network.link_ids) == "1345"
    assert "2" in read(tmp_path, mode="cycle").network.link_ids
    # A column of zeros says nothing, and the only link of a zone is its connector.
    assert len(read(roads(tmp_path, "length,lanes", "1,0", "1,0")).network) == 2
    link = "from_node_id,to_node_id,length,lanes\nb,c,1,0\nb,d,1.4,1\n"
    assert pairs(read(gmns(tmp_path, link=link)).network) == ["bc", "bd"]


@pytest.mark.parametrize(
    ("rows", "capacities"),
    [
        (["main,1,1800", "main,3,5400", "side,1,800", "side,2,1600"], [1800, 5400, 800, 1600]),
        (["main,1,1500", "main,3,1700", "side,1,800", "side,2,800"], [1500, 5100, 800, 1600]),
        (["main,2,2000", "side,1,1000"], [4000, 1000]),  # the classes differ, and not the lanes
    ],
)
def test_capacities_that_already_count_the_lanes(tmp_path, rows, capacities):
    roads(tmp_path, "length,facility_type,lanes,capacity", *(f"1,{row}" for row in rows))
    assert list(read(tmp_path).network.congestion.capacities) == capacities
    assert not warnings_of(tmp_path)


@pytest.mark.parametrize(
    ("headings", "row"),
    [
        ("feet,mph", "3281,37.28"),
        ("Length (m),speed_kmh", "1000,60"),
        ("length_km,Speed [m/s]", "1,16.67"),
    ],
)
def test_headings_that_name_their_units(tmp_path, headings, row):
    link = f"To Node,FromNode,{headings},approach\nb,a,{row},NB\n"
    provenance, network, _ = read(gmns(tmp_path, node="node,x,y\na,900,0\nb,4181,0\n", link=link))
    assert pairs(network) == ["ab"] and network.time_unit == "minutes"
    assert np.allclose([*network.lengths, *network.times], [1000, 1], rtol=1e-3)
    assert provenance.omissions[0].names == ("approach",)


def test_tables_that_are_not_read_are_named(tmp_path):
    gmns(tmp_path, segment_tod="a\n", signal_controller="a\n", rates="a\n", config="crs\n4326\n")
    assert "network: rates.csv, segment_tod.csv, signal_controller.csv." in str(read(tmp_path))
    # Beside a file of links, other tables may be anything.
    assert "network: segment_tod.csv, signal_controller.csv." in str(read(tmp_path / "link.csv"))


@pytest.mark.parametrize(
    ("headings", "row", "config", "finding"),
    [
        ("length", "1", "mile,kph", "the map suggests km"),
        ("length", "20", "km,kph", "19.93 times as long"),
        ("length,vdf_fftt1", "1,60", "km,kph", "a speed of 1 km/h"),  # seconds
        ("length,free_speed", "1,50", "km,m/s", "a speed of 180 km/h"),
        ("length,lanes,capacity", "1,2,8000", "km,kph", "capacity of 8,000 vehicles"),
        ("length,lanes,capacity", "1,2,1.8", "km,kph", "capacity of 1.8 vehicles"),
    ],
)
def test_values_that_cannot_be_right_are_warned_of(tmp_path, headings, row, config, finding):
    roads(tmp_path, headings, row, config=f"long_length,speed\n{config}\n")
    (doubt,) = warnings_of(tmp_path)
    assert finding in doubt
    provenance = read(tmp_path).provenance
    assert Provenance.from_dict(provenance.to_dict()).remarks == provenance.remarks


def test_a_sound_network_has_no_warning(tmp_path):
    assert not warnings_of(gmns(tmp_path, node=NODES, link=LINKS))


def test_tntp_capacities_that_cannot_be_right(tmp_path):
    path = tmp_path / "a_net.tntp"
    path.write_text(TNTP.replace("Capacity", "Capacity (veh/h/lane)"))
    assert "no column of lanes" in warnings_of(path)[0]
    path.write_text(TNTP.replace("inf", "0.2"))
    assert "zero on 1 of its links (4)" in " ".join(warnings_of(path))


@pytest.mark.parametrize(
    ("name", "links", "zones", "stations"),
    [
        ("roanoke", 8850, 221, 16),
        ("winchester", 3015, 201, 32),
        ("oahu", 8319, 764, 0),
        ("west_jordan", 378, 41, 0),
        ("tempe_turns", 1497, 0, 0),
    ],
)
def test_agencies_networks(data_dir, name, links, zones, stations):
    provenance, network, _ = read(data_dir / "counts" / name)
    listed = network.centroid_zones, network.external_stations
    assert [len(network), *(0 if ids is None else len(ids) for ids in listed)] == [
        links,
        zones,
        stations,
    ]
    assert 30 < np.median(0.06 * network.lengths / network.times) < 70
    assert not texts(provenance.remarks, "warning")
