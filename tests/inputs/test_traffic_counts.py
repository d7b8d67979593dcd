import pandas as pd
import pytest

from ticodm.errors import InputError
from ticodm.files.columns import choice_of
from ticodm.inputs.reading import read_input
from ticodm.inputs.route_shares import read_route_shares
from ticodm.inputs.traffic_counts import read_traffic_counts

SUMO = """<meandata>
<interval begin="0" end="60"><edge id="a" entered="3" left="1"/><edge id="b" entered="9"/>
</interval>
<interval begin="60" end="120"><edge id="a" entered="4" left="5"/></interval></meandata>"""
MATSIM_1 = """<counts><count loc_id="a" cs_id="S"><volume h="1" val="3"/><volume h="2" val="4"/>
</count></counts>"""
MATSIM_2 = """<counts xmlns="urn:matsim"><location refId="a" name="S">
<measurements type="volumes" networkMode="car"><value t="0" val="3"/><value t="9" val="4"/>
</measurements><measurements type="volumes" networkMode="truck" interval="18">
<value t="0" val="6"/>
</measurements></location></counts>"""


@pytest.fixture
def read(tmp_path):
    def read(data, reader=read_traffic_counts, **columns):
        if isinstance(data, str):
            (tmp_path / "given").write_text(data)
            data = tmp_path / "given"
        named = {f"counts.{part}".removesuffix(".value"): name for part, name in columns.items()}
        return reader(data, choice_of("counts", named))

    return read


@pytest.mark.parametrize(
    "data",
    [
        "From Node;To Node;Volume (veh)\n1;2;1250,5\n2;1;30\n",
        "Counts, 2024\n\ncount,to_node_id,from_node_id\n1250.5,2,1\n30,1,2\nSource: a survey\n",
        "A,B,AADT,source\n1.0,2.0,1250.5,loop\n2.0,1.0,30,tube\n3.0,1.0,,\n",
        "measurement_type,from_node_id,to_node_id,count,upper_bound_flag\n"
        "production,,,8,\nlink,1,2,1250.5,false\nlink,2,1,30,\nlink,2,3,99,true\n",
        {(1, 2): 1250.5, (2, 1): 30},
        pd.Series({(2, 1): 1250.5, (1, 2): 30}).rename_axis(["to_node", "from_node"]),
        pd.DataFrame({"u": [1, 2], "v": [2, 1], "count": [1250.5, 30]}).set_index(["u", "v"]),
    ],
)
def test_counts_by_pair_of_nodes(read, data):
    counts = read(data)
    rows = counts.frame[["from_node", "to_node", "count"]].dropna().to_numpy().tolist()
    assert rows == [["1", "2", 1250.5], ["2", "1", 30]]
    gone = sum(each.amount or 0 for each in counts.provenance.omissions)
    assert counts.provenance.read == len(counts.frame) + gone
    assert read_input("counts", counts) is counts


@pytest.mark.parametrize(
    ("data", "columns", "rows"),
    [
        (SUMO, {}, [("a", "", 0, 60, 3), ("b", "", 0, 60, 9), ("a", "", 60, 120, 4)]),
        (SUMO, {"value": "left"}, [("a", "", 0, 60, 1), ("a", "", 60, 120, 5)]),
        (MATSIM_1, {}, [("a", "", 0, 3600, 3), ("a", "", 3600, 7200, 4)]),
        (MATSIM_2, {}, [("a", "car", 0, 9, 3), ("a", "car", 9, 18, 4), ("a", "truck", 0, 18, 6)]),
        (MATSIM_2, {"value": "truck"}, [("a", "truck", 0, 18, 6)]),
        ("arc,count,am\na,1,7\n", {"value": "am", "link_id": "arc"}, [("a", "", -1, -1, 7)]),
        ({"a": 7}, {}, [("a", "", -1, -1, 7)]),
    ],
)
def test_counts_by_link(read, data, columns, rows):
    frame = read(data, **columns).frame[["link_id", "class", "start", "end", "count"]]
    assert list(frame.fillna({"start": -1, "end": -1}).itertuples(index=False)) == rows


@pytest.mark.parametrize(
    ("data", "fault"),
    [
        ("link_id,count\na,-1\n", "line 2.*-1 is no count"),
        ("link_id,count\na,closed\n", "line 2.*not a number"),
        ("link_id,count\na,\n", "has no count"),
        ("link_id,count\n", "no rows"),
        ("link_id,before,after\na,1,2\n", "--column counts=NAME"),
        ("link_id,flow,volume\na,1,2\n", "cannot choose"),
        ("from_node,count\n1,2\n", "from_node and to_node"),
        ("link_id,count,error\na,1,-2\n", "no standard deviation"),
        ('<!DOCTYPE c [<!ENTITY e "1">]><counts>&e;</counts>', "entity"),
        ("<counts><count>", "not well-formed"),
        ("<network/>", "no counts on links"),
        ([1, 2], "not this list"),
    ],
)
def test_bad_counts_are_refused(read, data, fault):
    with pytest.raises(InputError, match=fault):
        read(data)


def test_route_shares(read):
    shares = read("O;D;A;B;Share\nx;y;1;2;0,25\n", read_route_shares)
    assert shares.frame.iloc[0].to_dict() == {
        **{"link_id": "1-2", "from_node": "1", "to_node": "2"},
        **{"origin": "x", "destination": "y", "share": 0.25},
    }


@pytest.mark.parametrize(
    ("rows", "fault"),
    [("a,x,y,25", "between 0 and 1"), ("a,,y,1", "no id"), ("a,x,y,.5\na,x,y,.5", "second share")],
)
def test_bad_route_shares_are_refused(read, rows, fault):
    with pytest.raises(InputError, match=fault):
        read(f"link_id,origin,destination,share\n{rows}\n", read_route_shares)


@pytest.mark.parametrize(
    ("name", "columns", "size"),
    [
        ("dft_cambridgeshire/dft_aadf_local_authority_id_97.csv.gz", {}, 511),
        ("dft_solent/aadf_by_direction.csv.gz", {}, 284),
        ("roanoke/links.csv.gz", {"value": "count_aawdt"}, 504),
        ("west_jordan/measurement.csv.gz", {}, 20),
        ("wildau/edgedata.xml.gz", {}, 18),
        ("matsim_berlin/counts.xml.gz", {}, 24 * (505 + 280)),
    ],
)
def test_published_files(read, data_dir, name, columns, size):
    counts = read(data_dir / "counts" / name, **columns)
    assert counts.frame["is_counted"].sum() == size
    assert ((counts.frame["from_node"] != "") | (counts.frame["link_id"] != "")).all() != (
        "dft" in name
    )
