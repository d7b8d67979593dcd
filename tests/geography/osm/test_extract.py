import bz2
import gzip
import json
import lzma
import zipfile

import numpy as np
import pytest

from tests.geography.maps import Map
from ticodm.errors import InputError
from ticodm.geography.osm import parsers
from ticodm.geography.osm.extract import read_osm
from ticodm.geography.osm.parsers import Box

BOX = Box(2.99, 45.14, 3.02, 45.17)
KEYS = ("highway", "landuse", "shop", "building")


def village(first_id=1):
    drawn = Map(first_id)
    drawn.node(50, 50, shop="bakery", name="Café <Ŵ>")
    drawn.node(60, 60, natural="tree")
    drawn.node(90_000, 0, shop="far")
    drawn.way((0, 0), (100, 0), (200, 0), (300, 0), highway="residential")
    drawn.clip(200, 0)
    drawn.way((-9000, 20), (9000, 20), highway="motorway")
    drawn.way((90_000, 10), (90_100, 10), highway="far")
    drawn.square(90_000, 500, 10, building="far")
    halves = drawn.way((0, 9), (99, 9), (99, 99)), drawn.way((0, 9), (0, 99), (99, 99))
    drawn.multipolygon(*halves, 777, landuse="retail")
    return drawn


def content(path):
    extract = read_osm(path, BOX, KEYS)
    ways = [(way.tags, np.nan_to_num(way.positions).round(7).tolist()) for way in extract.ways]
    areas = [
        (area.tags, [member.round(7).tolist() for member in area.members if len(member)])
        for area in extract.multipolygons
    ]
    nodes = [(node.tags, np.round(node.position, 7).tolist()) for node in extract.nodes]
    return nodes, sorted(ways, key=str), areas


@pytest.fixture
def expected(tmp_path):
    return content(village().write(tmp_path / "reference.osm.pbf"))


def test_keeps_what_meets_the_box_and_has_a_key(expected):
    nodes, ways, areas = expected
    assert [tags["name"] for tags, _ in nodes] == ["Café <Ŵ>"]
    assert [tags["highway"] for tags, _ in ways] == ["motorway", "residential"]
    assert [position == [0, 0] for position in ways[1][1]] == [False, False, True, False]
    assert [(tags["landuse"], len(members)) for tags, members in areas] == [("retail", 2)]


@pytest.mark.parametrize("suffix", [".osm", ".json"])
@pytest.mark.parametrize("first_id", [1, -500])
def test_text_formats_agree_with_pbf_in_any_order(tmp_path, expected, suffix, first_id):
    drawn = village(first_id)
    assert content(drawn.write(tmp_path / f"a{suffix}", drawn.elements()[::-1])) == expected


@pytest.mark.parametrize("name", ["a.osm", "a.json", "a.osm.pbf"])
@pytest.mark.parametrize("module", [gzip, bz2, lzma, zipfile])
def test_compression_is_recognised_by_content(tmp_path, expected, name, module):
    plain, packed = village().write(tmp_path / name), tmp_path / "packed"
    if module is zipfile:
        with zipfile.ZipFile(packed, "w") as archive:
            archive.writestr("README", "x")
            archive.write(plain, name)
    else:
        packed.write_bytes(module.compress(plain.read_bytes()))
    assert content(packed) == expected


@pytest.mark.parametrize("name", ["a.osm", "a.json"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_windows_encodings(tmp_path, expected, name, encoding):
    path = village().write(tmp_path / name)
    path.write_text(path.read_text(encoding="utf-8"), encoding=encoding)
    assert content(path) == expected


def test_large_files_keep_node_positions_on_disk(tmp_path, expected, monkeypatch):
    monkeypatch.setattr(parsers, "_LARGE_FILE", 0)
    assert content(village().write(tmp_path / "a.osm.pbf")) == expected


def test_overpass_inline_geometry_centres_and_repeats(tmp_path):
    here, there = {"lon": 3.0, "lat": 45.15}, {"lon": 3.001, "lat": 45.15}
    road = {"type": "way", "id": 1, "nodes": [1, 2, 3], "geometry": [here, there, None]}
    road["tags"] = {"highway": "primary"}
    house = {"type": "way", "id": 2, "nodes": [4, 5], "center": here, "tags": {"building": "house"}}
    nodes, ways, _ = content(Map().write(tmp_path / "a.json", [road, road, house]))
    assert nodes == [({"building": "house"}, [3.0, 45.15])]
    assert ways == [({"highway": "primary"}, [[3.0, 45.15], [3.001, 45.15], [0, 0]])]


@pytest.mark.parametrize("name", ["a.osm", "a.json", "a.osm.pbf"])
def test_a_file_cut_short_is_refused(tmp_path, name):
    path = village().write(tmp_path / name)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(InputError, match=f"{name} cannot be read.*download it again"):
        content(path)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "it is empty"),
        ("<html>Too many requests</html>", "none of the known formats"),
        ('{"type": "FeatureCollection", "features": []}', "none of the known formats"),
        (json.dumps({"elements": [], "remark": "runtime error: Query timed out"}), "timed out"),
    ],
)
def test_other_content_is_refused(tmp_path, text, cause):
    (tmp_path / "a.osm").write_text(text)
    with pytest.raises(InputError, match=cause):
        content(tmp_path / "a.osm")


def test_a_box_can_cross_the_180th_meridian():
    box = Box(179, -1, -179, 1)
    assert box.holds(-179.5, 0) and box.holds(179.5, 0) and not box.holds(0, 0)
    assert box.meets([(178, 0), (-178, 0)]) and not box.meets([(170, 0), (171, 0)])
