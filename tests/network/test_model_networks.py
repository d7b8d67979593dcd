"""TNTP and GMNS files, as they are published and as people write them."""

import gzip
import zipfile

import numpy as np
import pytest
import shapely

from ticodm.errors import InputError
from ticodm.files.columns import Choice
from ticodm.network.loading import centroid_loadings
from ticodm.network.sources import read_model_network

TNTP = """<NUMBER OF ZONES> 2
<NUMBER OF NODES> 4
<FIRST THRU NODE> 3
<NUMBER OF LINKS> 4
<ORIGINAL HEADER>~ Tail Head Capacity Length (ft) Free Flow Time (h) B Power Speed Toll Type ;
<END OF METADATA>

~\tinit_node\tterm_node\tcapacity\tlength\tfree_flow_time\tb\tpower\tspeed\ttoll\tlink_type\t;
\t1\t3\t900\t1000\t0.1\t0\t4\t0\t0\t1\t;
  3  7  1800  2000  0.2  0.15  4  0  50  2;
\t7\t2\t900\t1000\t0.1\t0.15\t0\t0\t0\t1\t;
\t7\t3\t0\t2000\tinf\t0.15\t4\t0\t0\t2\t;
"""
NODES = """node_id,x_coord,y_coord,zone_id,node_type
a,10.000,50.0,1.0,centroid
b,10.014,50.0,1.0,
c,10.028,50.0,2.0,
d,10.028,50.009,,
"""
LINKS = """\
link_id,from_node_id,to_node_id,directed,length,free_speed,lanes,capacity,allowed_uses,geometry
1,a,b,false,1.0,30,,,all,
2,b,c,false,1.0,60,2,900,"auto, bike","LINESTRING (10.028 50, 10.02 50.001, 10.014 50)"
3,c,d,true,1.0,,1,700,,
4,d,b,true,1.4,40,1,700,walk,
"""


def read(path, column=None, **options):
    return read_model_network(path, Choice("network", column), **options)


def gmns(folder, **tables):
    for name, text in ({"node": NODES, "link": LINKS} | tables).items():
        (folder / f"{name}.csv").write_text(text)
    return folder


def pairs(network):
    return ["".join(ends) for ends in network.node_ids[network.ends]]


def test_tntp_under_any_name(tmp_path):
    (path := tmp_path / "roads.txt").write_bytes(gzip.compress(TNTP.encode()))
    provenance, network, used = read(path)
    assert pairs(network) == ["13", "37", "72"] and list(network.link_ids) == ["1", "2", "3"]
    assert np.allclose(network.times, [6, 12, 6]) and network.time_unit == "minutes"
    assert np.allclose(network.lengths, [304.8, 609.6, 304.8])
    assert list(network.terminal) == [True, True, False, False]
    assert list(network.congestion.capacities) == [np.inf, 1800, np.inf]
    assert (provenance.read, used, provenance.omissions[0].names) == (4, 3, ("4",))
    assert network.penalties is None and "--toll-weight" in " ".join(provenance.notes)


def test_tolls_and_distance_are_weighed_in_the_files_units(tmp_path):
    (path := tmp_path / "a_net.tntp").write_text("<TOLL FACTOR> 0.002\n" + TNTP)
    assert np.allclose(read(path).network.penalties, [0, 6, 0])
    assert np.allclose(
        read(path, toll_weight=0, distance_weight=1e-4).network.penalties, [6, 12, 6]
    )


@pytest.mark.parametrize(("x", "crs"), [(-96.7, "EPSG:32614"), (1.2, None), (690309, None)])
def test_tntp_positions(tmp_path, x, crs):
    (tmp_path / "A_net.tntp").write_text(TNTP)
    rows = "".join(f"{node}\t{x + node / 100}\t43.5\t;\n" for node in (7, 1, 3))
    (tmp_path / "a_node.tntp").write_text(rows.replace("43.5", "2.5") if x == 1.2 else rows)
    network = read(tmp_path / "A_net.tntp").network
    assert network.crs == crs and list(np.isnan(network.positions[:, 0])) == [0, 1, 0, 0]
    assert network.positions[0, 0] < network.positions[2, 0] < network.positions[3, 0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TNTP[: TNTP.index("\t7\t2")], "cut short"),
        (TNTP.replace("0.2", "slow"), "line 10.*not a number"),
        (TNTP.replace("0.2", "-0.2"), "line 10.*below zero"),
        ("", "has no link"),
        ("<NUMBER OF ZONES> 2\nOrigin 1\n2 : 5;", "Give the _net file"),
    ],
)
def test_tntp_refusals(tmp_path, text, message):
    (path := tmp_path / "a.tntp").write_text(text)
    with pytest.raises(InputError, match=message):
        read(path)


def headed_tntp(folder, headings, row="1800 5280 2 0.15 4 30 0 7 3"):
    rows = "".join(f"{ends} {row} ;\n" for ends in ("1 2", "2 1"))
    (path := folder / "a_net.tntp").write_text(f"<NUMBER OF NODES> 2\n~ {headings} ;\n{rows}")
    return path


@pytest.mark.parametrize("gap", ["\t", " ", ", "])
@pytest.mark.parametrize(
    "first_seven",
    [
        "init_node|term_node|capacity (per lane)|length (ft)|free_flow_time (min)|b|power",
        "init_node|term_node|capacity_per_lane|length[ft]|fftt(min)|alpha|beta",
        "Init node|Term node|Capacity (per lane)|Length (ft)|Free Flow Time (min)|B|Power",
        "Tail|Head|Capacity per lane|Length (ft)|Time (min)|coefficient|exponent",
    ],
)
def test_tntp_headings_in_any_form(tmp_path, first_seven, gap):
    headings = f"{first_seven}|Speed limit|Toll|Link type|No. of lanes".replace("|", gap)
    network = read(headed_tntp(tmp_path, headings)).network
    law = network.congestion
    assert (network.times[0], network.time_unit, network.kinds[0]) == (2, "minutes", "7")
    assert network.lengths[0] == pytest.approx(1609.344)
    assert (law.capacities[0], law.growth[0], law.powers[0]) == (5400, 0.15, 4)


def test_tntp_columns_in_another_order_or_named_by_the_user(tmp_path):
    headings = "init_node term_node\tfftt\tlength\tcapacity\tpeak time\tbeta\talpha"
    path = headed_tntp(tmp_path, headings, "2 5280 1800 9 4 0.15")
    with pytest.raises(InputError, match="no values in a column named 'night'"):
        read(path, "night")
    assert [read(path, name).network.times[0] for name in (None, "fftt", "peak time")] == [2, 2, 9]
    law = read(path).network.congestion
    assert (law.capacities[0], law.growth[0], law.powers[0]) == (1800, 0.15, 4)


@pytest.mark.parametrize(
    "headings",
    [
        "from to",
        "init_node\tterm_node\tcapacity\tlength\tfftt\tb\tpower\tspeed\tToll cents\tFacility type",
        "from to capacity length fftt b power speed toll type\n~ From To: see the file of nodes",
        "Note: init_node is numbered from 1",
    ],
)
def test_tntp_tolls_and_types_outlast_odd_headings(tmp_path, headings):
    path = headed_tntp(tmp_path, headings, "1800 5280 2 0.15 4 30 50 7")
    path.write_text("<TOLL FACTOR> 0.1\n" + path.read_text())
    network = read(path).network
    assert (network.free_costs[0], network.kinds[0]) == (7, "7")


@pytest.mark.parametrize(
    ("headings", "values"),
    [
        ("speed\tvolume\tdistrict", "30 1500 7"),
        ("speed\tname\tref", "30 Main A1"),
        ("speed\tgrade", "30 -2"),
        ("Toll cents\tFacility type", "0 7"),
    ],
)
def test_tntp_columns_of_a_files_own_are_no_tolls_or_types(tmp_path, headings, values):
    standard = "init_node\tterm_node\tcapacity\tlength\tfftt\tb\tpower\t"
    path = headed_tntp(tmp_path, standard + headings, f"1800 5280 2 0.15 4 {values}")
    path.write_text("<TOLL FACTOR> 0.1\n" + path.read_text())
    network = read(path).network
    assert network.free_costs[0] == 2 and (network.kinds is None or not network.kinds[0])


def test_a_tntp_comment_is_no_line_of_headings(tmp_path):
    path = headed_tntp(tmp_path, "From the model of 2005, to which init node 1 was added")
    assert read(path).network.times.tolist() == [2, 2]


@pytest.mark.parametrize(
    ("headings", "message"),
    [
        ("capacity length ft free_flow_time min b power speed toll type lanes", "13 headings"),
        ("capacity length (ft) length (km) fftt b power", "columns 4 and 5 could both"),
        ("length capacity minutes b power", "no column headed free_flow_time"),
    ],
)
def test_tntp_headings_that_leave_a_doubt(tmp_path, headings, message):
    with pytest.raises(InputError, match=message):
        read(headed_tntp(tmp_path, f"init_node term_node {headings}"))


@pytest.mark.parametrize(("nodes", "zones"), [(4, "12"), (3, "124"), (None, "124")])
def test_a_tntp_zone_on_no_link_makes_no_other_node_a_zone(tmp_path, nodes, zones):
    tags = "<NUMBER OF ZONES> 3\n" + (f"<NUMBER OF NODES> {nodes}\n" if nodes else "")
    rows = "".join(f"{ends} 900 1 1 0.15 4 ;\n" for ends in ("1 4", "4 2", "2 4", "4 1"))
    (path := tmp_path / "a_net.tntp").write_text(f"{tags}~ init_node term_node ;\n{rows}")
    assert "".join(read(path).network.centroid_zones) == zones


def test_gmns_without_a_config(tmp_path):
    provenance, network, used = read(gmns(tmp_path))
    assert pairs(network) == ["ab", "ba", "bc", "cb", "cd"] and "".join(network.link_ids) == "11223"
    assert np.allclose(network.lengths, 1000) and np.allclose(network.times, [2, 2, 1, 1, 60 / 45])
    assert list(network.congestion.capacities) == [np.inf, np.inf, 1800, 1800, 700]
    starts = shapely.get_coordinates(shapely.get_point(network.shapes, 0))
    assert np.allclose(starts, network.positions[network.ends[:, 0]])
    assert (provenance.read, used) == (4, 3)
    assert all(words in " ".join(provenance.notes) for words in ("map as km", "one hour", "median"))
    # Zone 1 has a centroid, so its other node only lies in it.
    assert list(network.terminal) == [True, False, False, False]
    loading = centroid_loadings(network, ["2", "9", "1"], [])[0]
    assert list(loading.zones) == [0, 2] and list(network.node_ids[loading.nodes]) == ["c", "a"]


def test_gmns_units_modes_and_times(tmp_path):
    gmns(tmp_path, config="long_length,speed,crs\nmile,kph,4326\n")
    provenance, network, _ = read(tmp_path / "link.csv")
    assert network.times[0] == pytest.approx(2 * 1.609344) and "suggests km" in str(
        provenance.notes
    )
    walked = read(tmp_path, mode="walk", units="km").network
    assert "".join(walked.link_ids) == "1134" and walked.congestion is None
    assert walked.times[0] == pytest.approx(12)
    assert list(read(tmp_path, "length").network.times) == [1] * 5


def test_uses_as_letters_and_as_groups(tmp_path):
    letters = LINKS.replace(",all,", ",cpb,").replace('"auto, bike"', "c").replace("walk", "pb")
    assert "".join(read(gmns(tmp_path, link=letters), mode="cycle").network.link_ids) == "1134"
    groups = 'use_group,uses\nmotor,"sov, bus"\nwheels,"motor, bike"\n'
    gmns(tmp_path, link=LINKS.replace("walk", "wheels"), use_group=groups)
    assert "4" in read(tmp_path).network.link_ids


def test_movements_ban_the_other_turns_from_their_links(tmp_path):
    gmns(tmp_path, movement="mvmt_id,node_id,ib_link_id,ob_link_id\n1,c,2,3\n")
    with zipfile.ZipFile(bundle := tmp_path / "all.zip", "w") as archive:
        for file in tmp_path.glob("*.csv"):
            archive.write(file, f"model/{file.name}")
    network = read(bundle).network
    assert np.array(pairs(network))[network.banned_turns].tolist() == [["bc", "cb"]]


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"link": LINKS.replace("3,c,d", "3,c,e")}, "line 4: a node of this link is not in"),
        ({"link": LINKS + "3,c,d,true,1,,,,,\n"}, "line 6: this link is on an earlier line"),
        (
            {"link": LINKS.replace("true,1.0", "true,inf")},
            "line 4: the link has an infinite length",
        ),
        ({"link": "a,b\n1,2\n"}, "needs the columns from_node_id, to_node_id"),
        ({"node": NODES + "d,1,1,,\n"}, "line 6: this node_id"),
        ({"config": "long_length,speed\nfurlong,mph\n"}, "furlong"),
        ({"config": "crs,speed\nflat,mph\n"}, "crs 'flat'"),
    ],
)
def test_gmns_refusals(tmp_path, tables, message):
    with pytest.raises(InputError, match=message):
        read(gmns(tmp_path, **tables))


@pytest.mark.parametrize(
    ("node", "kind", "stations"),
    [
        ("e,10.04,50,9,External,", "local", ["9"]),
        ("e,10.04,50,9,,true", "local", ["9"]),
        ("e,10.04,50,9,centroid,", "External Station Connector", ["9"]),
        ("e,10.04,50,,,", "external_station_connector", ["e"]),
        ("e,10.04,50,,external,", "connector", ["e"]),
        ("e,10.04,50,9,centroid,0", "connector", None),
        ("e,10.04,50,,external,", "local", None),  # the end of a road, and no zone
        ("e,10.04,50,2,external,", "local", None),  # its zone has an ordinary node too
    ],
)
def test_external_stations(tmp_path, node, kind, stations):
    nodes = "node_id,x_coord,y_coord,zone_id,node_type,is_external\nc,10.028,50,2,,\nd,10,50,,,\n"
    links = "from_node_id,to_node_id,directed,vdf_fftt1,facility_type\nc,d,false,1,local\n"
    gmns(tmp_path, node=f"{nodes}{node}\n", link=f"{links}d,e,false,1,{kind}\n")
    provenance, network, _ = read(tmp_path)
    marked = network.external_stations
    assert (None if marked is None else list(marked)) == stations
    assert ("as external stations" in " ".join(provenance.notes)) == bool(stations)


def test_maps_are_left_for_later(tmp_path):
    (path := tmp_path / "streets.txt").write_text('<?xml version="1.0"?><osm/>')
    assert read(path) is None and read(object()) is None


@pytest.mark.parametrize(
    ("name", "links", "zones", "terminal"),
    [
        ("tntp/Anaheim_net.tntp.gz", 914, 38, 38),
        ("tntp/ChicagoSketch_net.tntp.gz", 2950, 387, 0),
        ("roanoke", 8850, 221, 221),
        ("west_jordan/link.csv.gz", 378, 41, 22),
    ],
)
def test_published_networks(data_dir, name, links, zones, terminal):
    network = read(data_dir / "counts" / name).network
    assert (len(network), len(network.centroid_zones)) == (links, zones)
    assert network.terminal.sum() == terminal
    assert (network.time_unit, network.length_unit) == ("minutes", "metres")
