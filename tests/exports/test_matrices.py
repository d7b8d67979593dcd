from dataclasses import replace
from pathlib import Path

import geopandas as gpd
import h5py
import numpy as np
import openmatrix
import pandas as pd
import pytest
import shapely

from tests.runs import DESTINATIONS, GEOMETRY, ORIGINS, make_plain_run
from ticodm.exports import geopackage
from ticodm.files.ids import from_text


def test_openmatrix_reads_back_ids_mean_bounds_and_draws(export, run):
    export("--format omx --draw 3 --draw 39 --draw 3 --out f.omx")
    with openmatrix.open_file("f.omx") as file:
        assert tuple(zone.decode() for zone in file.mapping("origin")) == ORIGINS
        assert tuple(zone.decode() for zone in file.mapping("destination")) == DESTINATIONS
        found = {name: np.array(file[name]) for name in file.list_matrices()}
    flows = pd.read_csv(run.folder / "flows.csv")
    expected = {name: flows[name].to_numpy().reshape(4, 2) for name in ("mean", "lower", "upper")}
    expected |= {f"draw_{k}": run.cell_draw(k) for k in (3, 39)}
    assert found.keys() == expected.keys()
    for name, matrix in expected.items():
        assert found[name] == pytest.approx(matrix)


def test_omx_has_the_standard_layout_and_ten_draws_by_default(export):
    export("--format omx --out f.omx")
    with h5py.File("f.omx") as file:
        assert file.attrs["OMX_VERSION"] == b"0.2"
        assert file.attrs["SHAPE"].tolist() == [4, 2]
        assert all(matrix.chunks for matrix in file["data"].values())
        assert set(file["data"]) > {f"draw_{k}" for k in range(0, 40, 4)}


def test_the_square_form_has_integer_zones_and_a_table_of_codes(export, run):
    export("--format omx --square --draw 2 --out f.omx")
    codes = pd.read_csv("f_codes.csv", index_col="zone", converters={"code": from_text})["code"]
    assert "'=1+1" in Path("f_codes.csv").read_text(encoding="utf-8")
    with openmatrix.open_file("f.omx") as file:
        zones = codes[file.map_entries("zone")]
        square = pd.DataFrame(np.array(file["draw_2"]), zones, zones)
    assert (square.loc[list(ORIGINS), list(DESTINATIONS)].to_numpy() == run.cell_draw(2)).all()
    assert square.to_numpy().sum() == run.cell_draw(2).sum()


def test_the_square_form_keeps_zones_that_are_numbers(export, tmp_path):
    ids = {"origins": ("5", "30"), "destinations": ("4", "5")}
    run = make_plain_run(tmp_path / "run", np.full((2, 2), 50.0), **ids)
    export("--format omx --square --out f.omx", of=run)
    with openmatrix.open_file("f.omx") as file:
        assert file.map_entries("zone") == [4, 5, 30]
        assert (np.array(file["draw_0"])[1:, :2] == run.cell_draw(0)).all()


def test_the_geopackage_holds_every_zone_and_every_trip(export, run, monkeypatch):
    monkeypatch.setattr(geopackage, "_LINES_PER_BATCH", 3)
    assert export("--format gpkg --draw 9 --out f.gpkg").stderr == ""
    assert [path.name for path in Path().iterdir()] == ["f.gpkg"]
    zones = gpd.read_file("f.gpkg", layer="zones").set_index("zone")
    lines = gpd.read_file("f.gpkg", layer="desire_lines")
    assert zones.crs == lines.crs == "EPSG:27700"
    origins = zones.loc[list(ORIGINS)]
    assert shapely.equals(origins.geometry.to_numpy(), GEOMETRY.origin_shapes).all()
    assert origins["trips_from"].to_numpy() == pytest.approx(run.cell_means().sum(1))
    assert zones.loc[list(DESTINATIONS), "role"].tolist() == ["destination"] * 2
    lower, upper = run.interval()
    expected = {"mean": run.mean(), "lower": lower, "upper": upper, "draw_9": run.draw(9)}
    for name, table in expected.items():
        found = lines.pivot(index="origin", columns="destination", values=name).fillna(0)
        assert found.reindex_like(table).to_numpy() == pytest.approx(table.to_numpy())
    for end, side in enumerate(("origin", "destination")):
        points = shapely.get_point(lines.geometry.to_numpy(), end)
        assert shapely.contains(zones.geometry[lines[side]].to_numpy(), points).all()


def test_trips_within_a_point_zone_keep_their_row_but_have_no_line(export, tmp_path):
    points = shapely.points([[0, 0], [300, 400]])
    geometry = replace(GEOMETRY, origin_shapes=points, destination_shapes=points)
    run = make_plain_run(tmp_path / "run", np.full((2, 2), 50.0), geometry=geometry)
    export("--format gpkg --out f.gpkg", of=run)
    lines = gpd.read_file("f.gpkg", layer="desire_lines")
    within = lines["origin"] == lines["destination"]
    assert lines.geometry[within].isna().tolist() == [True, True]
    assert lines.length[~within].tolist() == [500, 500]
    assert gpd.read_file("f.gpkg", layer="zones")["role"].tolist() == ["both", "both"]
