import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from pyproj import Transformer

from ticodm.geography.area import study_area
from ticodm.geography.network import read_streets
from ticodm.geography.settings import NetworkSettings
from ticodm.inputs.reading import read_input
from ticodm.network.links import LinkNetwork
from ticodm.network.matching import Roads, compass_bearing
from ticodm.network.placing import place_counts
from ticodm.network.streets import street_links

CORNER, CRS = np.array([545_000.0, 258_000.0]), "EPSG:27700"
# Id, line, class and name. An id that ends in + is two-way, and its reverse ends in -.
ROADS = [
    ("east", [(0, 20), (1000, 20)], "trunk", "A14"),
    ("west", [(1000, 0), (0, 0)], "trunk", "A14"),
    ("slip", [(100, 30), (400, 30), (500, 70)], "trunk_link", ""),
    ("turn", [(920, 20), (940, 10), (990, 10)], "trunk_link", ""),
    ("service+", [(600, -12), (900, -12)], "service", ""),
    ("lane+", [(600, 34), (900, 34)], "residential", "Back Lane"),
    ("mill+", [(0, 500), (500, 500)], "secondary", "B1049 Mill Road"),
    ("mill2+", [(500, 500), (1000, 500)], "secondary", "B1049 Mill Road"),
    ("side+", [(500, 500), (500, 900)], "residential", "Side Street"),
    ("one way", [(0, 1200), (500, 1200)], "residential", "Up Street"),
    ("other way", [(500, 1230), (0, 1230)], "residential", "Down Street"),
    ("half", [(0, 2000), (900, 2000)], "motorway", "M11"),
    ("zone+", [(200, 400), (200, 600)], "centroid_connector", ""),
]


@pytest.fixture(scope="module")
def network():
    rows = [*ROADS, *((f"{i[:-1]}-", at[::-1], *rest) for i, at, *rest in ROADS if "+" in i)]
    ids, lines, kinds, names = zip(*rows, strict=True)
    nodes, ends = np.unique([at[k] for at in lines for k in (0, -1)], axis=0, return_inverse=True)
    return LinkNetwork(
        np.array(ids),
        np.arange(len(nodes)).astype(str),
        ends.reshape(-1, 2),
        np.ones(len(ids)),
        kinds=np.array(kinds),
        names=np.array(names),
        positions=nodes + CORNER,
        shapes=np.array([shapely.LineString(at + CORNER) for at in lines]),
        crs=CRS,
    )


@pytest.mark.parametrize(
    ("point", "direction", "road", "expected"),
    [
        ((550, 18), "", "", {"east", "west"}),
        ((960, 19), "", "", {"east", "turn", "west"}),
        ((960, 19), "W", "", {"west"}),
        ((200, 501), "", "A99", {"mill+", "mill-"}),  # the map ranks it lower
        ((200, 508), "", "A99", "no fitting road"),
        ((200, 800), "", "", "away from the network"),
        ((550, 18), "W", "", {"west"}),
        ((550, 2), "eastbound", "", {"east"}),
        ((300, 28), "", "", {"east", "west"}),  # nearer to the slip road
        ((700, -9), "C", "", {"east", "west"}),  # nearer to the service road
        ((700, 33), "", "A14", {"east", "west"}),
        ((700, 24), "", "U", {"lane+", "lane-"}),
        ((700, 24), "", "back lane", {"lane+", "lane-"}),
        ((700, 27), "", "", "either of two roads"),
        ((200, 502), "270", "", {"mill-"}),
        ((498, 500), "", "", "either of two roads"),
        ((499, 502), "N", "", {"side+"}),
        ((497, 540), "", "B1049", {"mill+", "mill-"}),
        ((200, 502), "", "B999", {"mill+", "mill-"}),  # it has a new number
        ((200, 502), "", "M11", "no fitting road"),
        ((200, 502), "N", "", "does not run in their direction"),
        ((200, 502), "inbound", "", "no compass bearing"),
        ((200, 560), "", "", "no fitting road"),
        ((200, 1201), "", "", {"one way"}),
        ((200, 1201), "W", "", "does not run in their direction"),
        ((200, 2001), "", "M11", "only one carriageway"),
    ],
)
def test_a_point_finds_its_road_or_says_why_not(network, point, direction, road, expected):
    found = Roads(network).match(tuple(point + CORNER), direction, road)
    if isinstance(expected, str):
        assert expected in found
    else:
        assert set(network.link_ids[list(found)]) == expected


def test_bearings():
    words = ["N", "sb", "North-East bound", "wsw", "southwards", "90°", "400", "AB", ""]
    assert list(map(compass_bearing, words)) == [0, 180, 45, 247.5, 180, 90, None, None, None]


@pytest.mark.parametrize("form", ["lon,lat", "x,y", "easting,northing", "gpkg", "geojson", "frame"])
def test_positions_in_any_form(network, tmp_path, form):
    at = CORNER + np.array([200, 503])
    degrees = Transformer.from_crs(CRS, 4326, always_xy=True).transform(*at)
    data = gpd.GeoDataFrame({"count": [9]}, geometry=[shapely.Point(degrees)], crs=4326)
    if "," in form:
        x, y = at if "easting" in form else degrees
        data = tmp_path / "counts.csv"
        data.write_text(f"{form},count\n{x},{y},9\n")
    elif form != "frame":
        data.to_file(data := tmp_path / f"counts.{form}")
    placed = place_counts(read_input("counts", data), network).placed
    assert set(network.link_ids[placed.members[:, 1]]) == {"mill+", "mill-"}
    assert placed.positions[0] == pytest.approx(at, abs=0.1)


@pytest.mark.parametrize(("mode", "values"), [("drive", [8000, 900]), ("cycle", [400, 30])])
def test_the_departments_flows(network, mode, values):
    rows = pd.DataFrame(
        {
            "count_point_id": [1, 1, 2],
            "year": [2018, 2019, 2009],
            "road_name": ["B1049", "B1049", "U"],
            "easting": CORNER[0] + np.array([210, 200, 500]),
            "northing": CORNER[1] + np.array([500, 500, 700]),
            "estimation_method": ["Counted", "Estimated", "Counted"],
            "pedal_cycles": [350, 400, 30],
            "all_motor_vehicles": [7000, 8000, 900],
        }
    )
    counts = read_input("counts", rows)
    placing = place_counts(counts, LinkNetwork(**vars(network) | {"mode": mode}))
    assert placing.placed.values.tolist() == values
    usual = np.hypot(0.05 * values[1], np.sqrt(values[1] + 1))
    assert placing.placed.errors == pytest.approx([0.15 * values[0], usual])
    assert any("1 from 2019, 1 from 2009" in note for note in placing.provenance.notes)


def test_the_departments_points_in_cambridge(data_dir):
    zones = gpd.read_file(data_dir / "cambridge" / "zones.geojson").geometry.rename(index=str)
    area = study_area(zones, zones)
    streets = read_streets(data_dir / "cambridge" / "roads.json", area, NetworkSettings())
    network = street_links(streets, area.crs, "drive").network
    path = data_dir / "counts" / "dft_cambridgeshire" / "dft_aadf_local_authority_id_97.csv.gz"
    placed = place_counts(read_input("counts", path), network).placed
    assert len(placed) == 61
    renumbered = []
    for name, links in zip(placed.names, placed.links, strict=True):
        number, roads = (
            name.partition(" on ")[2],
            links[~np.char.endswith(network.kinds[links], "_link")],
        )
        if number and not all(number in network.names[link] for link in roads):
            renumbered.append(name)
        assert len(roads) == 2 or (len(roads) == 1 and not number)  # a few streets are one-way
    assert renumbered == ["81426 on A1301"]
