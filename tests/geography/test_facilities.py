import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from pydantic import ValidationError

from tests.geography.maps import CORNER, CRS, Map, area_of
from ticodm.errors import InputError
from ticodm.geography.facilities import find_facilities, load_facilities, save_facilities
from ticodm.geography.settings import FacilitySettings, TagRules

AREA = area_of(town=(0, 0, 1000, 1000))


def extracted(drawn, tmp_path, **options):
    """{(kind, x, y): (source, weight)} of what the map itself gives."""
    osm = drawn.write(tmp_path / "map.osm")
    table = find_facilities(AREA, FacilitySettings(per_zone=1, **options), osm=osm).frame
    table = table[table["source"].isin(["building", "poi", "landuse"])]
    return {
        (row.kind, round(row.x - CORNER[0]), round(row.y - CORNER[1])): (
            row.source,
            round(row.weight, -1),
        )
        for row in table.itertuples()
    }


def points_file(path, points, **columns):
    geometry = shapely.points(CORNER + np.array(points))
    gpd.GeoDataFrame(columns, geometry=geometry, crs=CRS).to_file(path)
    return path


def test_buildings_take_their_use_from_tags_then_contents_then_land(tmp_path):
    drawn = Map()
    drawn.square(200, 200, 200, landuse="residential")
    drawn.square(150, 150, 20, building="yes")
    drawn.square(200, 150, 20, building="yes")
    drawn.node(201, 151, shop="bakery")
    drawn.square(250, 150, 20, building="office", **{"building:levels": "3"})
    drawn.square(150, 200, 20, building="garage")
    drawn.square(200, 200, 20, building="apartments", **{"building:levels": "4"})
    drawn.node(201, 201, amenity="cafe")
    drawn.square(260, 260, 60, amenity="school")
    drawn.square(250, 250, 20, building="yes")
    drawn.square(600, 600, 20, building="yes")
    drawn.node(700, 700, office="lawyer")
    drawn.node(710, 710, shop="vacant")
    drawn.square(1200, 500, 10, building="house")
    assert extracted(drawn, tmp_path) == {
        ("home", 150, 150): ("building", 400),
        ("work", 200, 150): ("building", 400),
        ("work", 250, 150): ("building", 1200),
        ("home", 200, 200): ("building", 1200),
        ("work", 200, 200): ("building", 400),
        ("work", 250, 250): ("building", 400),
        ("work", 700, 700): ("poi", 100),
        ("home", 1200, 500): ("building", 100),
    }


def test_land_with_no_buildings_is_filled_but_not_its_hole(tmp_path):
    drawn = Map()
    south, north = (10, 10), (310, 310)
    halves = drawn.way(south, (310, 10), north), drawn.way(south, (10, 310), north)
    drawn.multipolygon(drawn.square(175, 175, 100), *halves, 999, landuse="industrial")
    grid = {(x, y) for x in range(50, 301, 50) for y in range(50, 301, 50)}
    hole = {(x, y) for x in (150, 200) for y in (150, 200)}
    assert set(extracted(drawn, tmp_path)) == {("work", *point) for point in grid - hole}


def test_a_clipped_building_is_kept(tmp_path):
    drawn = Map()
    drawn.square(100, 100, 20, building="house")
    drawn.clip(90, 90)
    assert list(extracted(drawn, tmp_path).values()) == [("building", 200)]


def test_tag_rules_come_from_the_settings(tmp_path):
    drawn = Map()
    drawn.square(100, 100, 10, building="yes")
    drawn.square(200, 200, 10, building="house")
    drawn.node(300, 300, power="plant")
    rules = TagRules(homes={"building": True}, workplaces={"power": "*"})  # YAML's bare yes
    assert set(extracted(drawn, tmp_path, tags=rules)) == {("home", 100, 100), ("work", 300, 300)}
    with pytest.raises(ValidationError, match="home_lands"):
        TagRules(home_lands={})


def test_each_cluster_is_represented_with_its_share_of_the_weight(tmp_path):
    rng = np.random.default_rng(0)
    centres = np.repeat([(100, 100), (500, 800), (900, 200)], [10, 30, 20], axis=0)
    weights = np.repeat([1, 1, 3], [10, 30, 20])
    file = points_file(tmp_path / "a.gpkg", centres + rng.normal(0, 10, (60, 2)), Weight=weights)
    facilities = find_facilities(AREA, FacilitySettings(per_zone=3), homes=file, workplaces=file)
    sample = facilities.sample("home")
    assert len(facilities.of_kind("home")) == 60
    assert (sample["x"] - CORNER[0]).round(-2).tolist() == [100, 500, 900]
    assert sample["share"].tolist() == pytest.approx([0.1, 0.3, 0.6])


def test_the_sample_depends_on_the_seed_but_not_on_the_order_of_the_file(tmp_path):
    points = np.random.default_rng(0).uniform(0, 1000, (200, 2))

    def sample(name, points, seed):
        file = points_file(tmp_path / name, points)
        return find_facilities(AREA, FacilitySettings(), homes=file, seed=seed).sample("home")

    assert sample("a.gpkg", points, 1).equals(sample("b.gpkg", points[::-1], 1))
    assert not sample("c.gpkg", points, 1).equals(sample("d.gpkg", points, 2))


def test_zones_with_too_few_fall_back_to_streets_then_their_shape_and_say_so(tmp_path):
    drawn = Map()
    drawn.way((0, 500), (990, 500), highway="residential")
    drawn.square(100, 100, 10, building="house")
    area = area_of(street=(0, 0, 1000, 1000), field=(1000, 0, 1200, 1000))
    found = find_facilities(area, FacilitySettings(per_zone=5), osm=drawn.write(tmp_path / "m.osm"))
    homes = found.sample("home")
    tally = {("street", "building"): 1, ("street", "street"): 4, ("field", "polygon"): 5}
    assert homes.groupby(["zone", "source"]).size().to_dict() == tally
    assert homes.groupby("zone")["share"].sum().tolist() == pytest.approx([1, 1])
    on_street = homes[homes["source"] == "street"]
    assert (on_street["y"] - CORNER[1]).tolist() == pytest.approx([500] * 4, abs=0.05)
    assert any("(street), so points on their streets" in note for note in found.notes)
    assert any("(field), so points spread over" in note for note in found.notes)

    save_facilities(found, tmp_path / "f.parquet")
    loaded = load_facilities(tmp_path / "f.parquet")
    pd.testing.assert_frame_equal(loaded.frame, found.frame)
    assert (loaded.crs, loaded.notes, loaded.mapped_regions) == (
        found.crs,
        found.notes,
        found.mapped_regions,
    )


def test_a_point_zone_stands_for_itself():
    area = area_of(a=shapely.Point(0, 0), b=shapely.Point(300, 0))
    homes = find_facilities(area, FacilitySettings()).sample("home")
    assert (homes["x"] - CORNER[0]).tolist() == [0, 300]
    assert homes["share"].tolist() == [1, 1]


def test_a_table_of_degrees_is_a_facility_file(tmp_path):
    (tmp_path / "a.csv").write_text("name,Lat,Lon,weight\nmill,45.155,3.002,7\nx,45.156,3.004,0\n")
    found = find_facilities(AREA, FacilitySettings(per_zone=1), workplaces=tmp_path / "a.csv")
    [mill] = found.of_kind("work").itertuples()
    assert (mill.zone, mill.weight) == ("town", 7)
    assert mill.x - CORNER[0] == pytest.approx(157, abs=1)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("lon,lat\n10.5,50.5\n", "none of its 1 homes lies in a zone"),
        ("lon,lat\n3.002,45.155\n500100,5000100\n", "line 3: longitude and latitude"),
        ("lon,lat,weight\n3.002,45.155,-1\n", "number 1 has.*negative"),
        ("east,north\n3.002,45.155\n", "column named 'longitude'"),
    ],
)
def test_a_bad_facility_file_is_refused(tmp_path, text, cause):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        find_facilities(AREA, FacilitySettings(), homes=tmp_path / "a.csv")
