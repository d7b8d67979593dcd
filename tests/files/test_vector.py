import zipfile

import geopandas as gpd
import pytest
from shapely import Polygon, box

from ticodm.errors import InputError
from ticodm.files.vector import read_zones
from ticodm.inputs.reading import read_input


@pytest.fixture
def zones():
    shapes = [box(500_000 + 1000 * k, 200_000, 501_000 + 1000 * k, 201_000) for k in range(3)]
    columns = {"name": ["x", "y", "z"], "msoa11cd": ["007", "Môn", "2011-01-02"]}
    return gpd.GeoDataFrame(columns, geometry=shapes, crs=27700)


def select(zones, ids):
    return read_input("zones", zones).select(ids).frame


def zip_shapefile(frame, folder, leave_out=""):
    frame.to_file(folder / "z.shp")
    with zipfile.ZipFile(folder / "zones.zip", "w") as archive:
        for part in folder.glob("z.*"):
            if part.suffix != leave_out:
                archive.write(part, f"inner/{part.name}")
    return folder / "zones.zip"


def test_every_format_gives_the_same_shapes(tmp_path, zones):
    zones.to_crs(4326).to_file(tmp_path / "a.geojson")
    (tmp_path / "b.json").write_text((tmp_path / "a.geojson").read_text("utf-8"), "utf-16")
    zones[:1].to_file(tmp_path / "a.gpkg", layer="one")
    zones[1:].to_crs(3857).to_file(tmp_path / "a.gpkg", layer="two")
    for path in ("a.geojson", "b.json", "a.gpkg", zip_shapefile(zones, tmp_path)):
        shapes = select(tmp_path / path, ["Môn", "007"]).to_crs(27700)
        assert shapes.centroid.x.tolist() == pytest.approx([501_500, 500_500], abs=0.1)


def test_ids_are_found_in_the_index_or_by_heading(zones):
    assert read_input("zones", zones).ids()[0] == "007"
    assert read_input("zones", zones).ids(like=["y"]) == ["x", "y", "z"]
    assert select(zones.geometry.set_axis([7, 8, 9]), ["8"]).iloc[0] == zones.geometry[1]


def test_a_crossed_outline_is_repaired(zones):
    zones.loc[0, "geometry"] = Polygon([(0, 0), (2, 2), (2, 0), (0, 2)])
    assert select(zones, ["007"]).area.iloc[0] == pytest.approx(2)
    assert not zones.is_valid[0]


def test_files_without_a_true_crs_are_refused(tmp_path, zones):
    with pytest.raises(InputError, match=r"zones\.zip.*CRS"):
        read_zones(zip_shapefile(zones, tmp_path, leave_out=".prj"))
    (tmp_path / "a.geojson").write_text(zones.set_crs(None, allow_override=True).to_json())
    with pytest.raises(InputError, match="not degrees"):
        read_zones(tmp_path / "a.geojson")


def test_faulty_zones_are_named(zones):
    with pytest.raises(InputError, match="leading zeros"):
        select(zones, ["7", "Môn"])
    with pytest.raises(InputError, match="007 more than once"):
        select(zones.iloc[[0, 0, 1]], ["007"])
    with pytest.raises(InputError, match="different shapes"):
        select(zones.assign(a=[1, 2, 3], b=[3, 2, 1]), [1, 2])
    with pytest.raises(InputError, match="not in"):
        select(zones, [0, 1])  # row numbers are not ids
    zones.loc[0, "geometry"] = None
    with pytest.raises(InputError, match="no shape for zone 007"):
        select(zones, ["007"])
