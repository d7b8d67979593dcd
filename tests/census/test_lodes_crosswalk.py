"""Zones that a map lacks or codes anew, and the jobs that a reader leaves out."""

import json
import shutil

import geopandas as gpd
import pandas as pd
import pytest
from click.testing import CliRunner

import ticodm
from tests.lodes import BY_TRACT, REGIONAL, TRACTS, write_state, zones
from ticodm.building.build import build_problem
from ticodm.census.lodes import gaps_of
from ticodm.cli import main
from ticodm.errors import InputError
from ticodm.inputs.declaration import Inputs
from ticodm.inputs.reading import read_inputs
from ticodm.posterior.scores import read_true_table

SENT = [78, 292, 366]
HOLED = zones(TRACTS).drop(1)
pytestmark = pytest.mark.filterwarnings("ignore::ticodm.ConvergenceWarning")


@pytest.fixture
def files(tmp_path):
    return write_state(tmp_path / "7")


@pytest.fixture
def regional(tmp_path):
    return write_state(tmp_path / "8", 2021)


def origins(**given):
    return read_inputs(Inputs(**given)).origins


def left_out(read):
    """The names and amounts that are not in the result, which must make up all that was read."""
    lost = [each for each in read.provenance.omissions if each.moved_to is None]
    used = read.values.sum()
    assert used + sum(each.amount for each in lost) == read.provenance.read
    return {each.names: each.amount for each in lost}


@pytest.mark.parametrize(
    "shapes",
    [
        HOLED,
        HOLED.set_index("GEOID").geometry.to_crs(3857),
        zones(TRACTS).assign(geometry=HOLED.geometry),
    ],
    ids=["no row", "series", "no geometry"],
)
def test_a_zone_with_no_shape_stands_at_the_mean_of_its_blocks(files, shapes):
    problem = build_problem(Inputs(origins=files["rac"], zones=shapes))
    assert problem.constraints.origin_totals.tolist() == SENT
    placed = gpd.GeoSeries(problem.geometry.origin_shapes, crs=problem.geometry.crs).to_crs(4269)
    assert placed.geom_type.tolist() == ["Polygon", "Point", "Polygon"]
    assert (placed[1].x, placed[1].y) == pytest.approx((-72.975, 41.51))
    assert any(f"no shape for {TRACTS[1]}" in note for note in problem.notes)


def test_totals_of_ones_own_are_placed_by_a_crosswalk_given_as_centroids(files):
    given = Inputs(origins=pd.Series(SENT, TRACTS), zones=HOLED, centroids=files["crosswalk"])
    assert build_problem(given).geometry.origin_shapes[1].geom_type == "Point"


def test_without_a_crosswalk_its_jobs_are_reported_with_the_cure(files):
    files["crosswalk"].unlink()
    read = origins(origins=files["rac"], zones=HOLED)
    assert left_out(read) == {(TRACTS[1],): 292}
    assert "_xwalk.csv.gz" in read.provenance.omissions[0].option


def test_a_map_that_was_cut_on_purpose_is_not_filled_in():
    listed = pd.Index([*(f"120570{k:03}00" for k in range(40)), "12057980100", "12057990000"])
    assert gaps_of(listed[:40], listed).tolist() == ["12057980100"]
    assert gaps_of(listed[:37], listed).empty


@pytest.mark.parametrize("cause", ["another census", "cut short"])
def test_a_crosswalk_that_does_not_fit_is_passed_over(files, cause):
    if cause == "cut short":
        files["crosswalk"].write_bytes(files["crosswalk"].read_bytes()[:-20])
    else:
        pd.read_csv(files["crosswalk"], dtype=str)[1:].to_csv(files["crosswalk"], index=False)
    read = origins(origins=files["rac"], zones=files["zones"])
    assert read.values.tolist() == SENT and cause in read.provenance.notes[1]


def test_only_a_crosswalk_that_is_given_moves_blocks_across_a_border(files):
    blocks = pd.read_csv(files["crosswalk"], dtype=str)
    blocks.loc[0, "trct"] = TRACTS[1]
    blocks.to_csv(files["crosswalk"], index=False)
    given = {"origins": files["rac"], "zones": files["zones"]}
    assert origins(**given).values.tolist() == SENT
    moved = origins(**given, centroids=files["crosswalk"])
    assert moved.values.tolist() == [78 - 21, 292 + 21, 366] and left_out(moved) == {}
    assert [each.amount for each in moved.provenance.omissions] == [21]


def test_jobs_of_other_states_and_counties_are_told_apart(files):
    given = {"origins": files["main"], "cells": files["aux"], "zones": zones(TRACTS[:2])}
    read = read_inputs(Inputs(**given))
    assert left_out(read.origins) == {(TRACTS[2],): 482}
    assert left_out(read.cells) == {("44",): 50}


@pytest.mark.parametrize("has_crosswalk", [True, False])
@pytest.mark.parametrize("ids", [REGIONAL, TRACTS, REGIONAL[1:]], ids=["new", "old", "one region"])
def test_connecticut_is_read_by_either_kind_of_code(regional, ids, has_crosswalk):
    if not has_crosswalk:
        regional["crosswalk"].unlink()
    cut = slice(3 - len(ids), None)
    read = origins(origins=regional["rac"], zones=zones(ids))
    assert read.to_series().to_dict() == dict(zip(ids, SENT[cut], strict=True))
    assert sum(left_out(read).values()) == sum(SENT[: cut.start])
    moved = sum(each.amount for each in read.provenance.omissions if each.moved_to)
    assert moved == (read.values.sum() if has_crosswalk and ids != TRACTS else 0)
    table, notes = read_true_table(regional["main"], ids, ids)
    assert any("Left out" in note for note in notes) == (len(ids) < 3)
    assert table.tolist() == [row[cut] for row in BY_TRACT[cut]]


def test_whole_planning_regions_need_the_crosswalk(regional, tmp_path):
    regions, alone = ["09120", "09190"], shutil.copy(regional["main"], tmp_path)
    assert read_true_table(regional["main"], regions, regions)[0].tolist() == [[18, 60], [180, 408]]
    with pytest.raises(InputError, match=r"planning regions.*_xwalk"):
        read_true_table(tmp_path / alone, regions, regions)


def test_the_commands_take_planning_regions_and_a_gap_in_the_map(regional, tmp_path):
    zones(REGIONAL)[:2].to_file(shapes := tmp_path / "zones.geojson")
    ends = f"--origins {regional['main']} --destinations {regional['main']}"
    command = f"reconstruct {ends} --zones {shapes} --draws 4 --cores 1 --out {tmp_path}/run"
    assert f"no shape for {REGIONAL[2]}" in CliRunner().invoke(main, command.split()).output
    mean = ticodm.open_posterior(tmp_path / "run").mean().to_numpy()
    scores = CliRunner().invoke(main, f"score {tmp_path}/run --truth {regional['main']}".split())
    error = ((mean - BY_TRACT) ** 2).mean() ** 0.5 / mean.mean()
    assert json.loads(scores.stdout)["srmse"] == pytest.approx(error)
