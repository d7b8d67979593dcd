import warnings
from collections import Counter
from xml.etree import ElementTree

import h5py
import numpy as np
import pandas as pd
import pyogrio
import pytest
from click.testing import CliRunner

import ticodm
from tests.models.layers.towns import totals, town
from ticodm.cli import main
from ticodm.errors import InputError
from ticodm.exports.legs import read_profile

NAMES = ["Driving a car or van", "On foot", "Bus", "=<b>&"]


@pytest.fixture(scope="module")
def run():
    zones, flows = town(3)
    with warnings.catch_warnings(action="ignore"):
        return ticodm.reconstruct(
            segments=totals(flows)[0].set_axis(NAMES, axis=1), zones=zones, draws=8
        )


def drawn(run, draw):
    parts = {name: run.segment(name).draw(draw).stack() for name in run.segments}
    return {key: trips for key, trips in pd.concat(parts).items() if trips}


def persons(path):
    for person in ElementTree.parse(path).iter("person"):
        facts = {each.get("name"): each.text for each in person.iter("attribute")}
        yield (
            facts,
            [leg.get("mode") for leg in person.iter("leg")],
            person.find("plan/activity").get("end_time"),
        )


def test_agents_and_persons_give_back_the_draw(run, tmp_path):
    agents = pd.read_parquet(run.export(tmp_path / "agents.parquet", draw=5))
    keys = list(zip(agents["segment"], agents["home_zone"], agents["work_zone"], strict=True))
    assert Counter(keys) == drawn(run, 5)
    listed = list(persons(run.export(tmp_path / "plans.xml", draw=5)))
    assert [(f["segment"], f["home_zone"], f["work_zone"]) for f, _, _ in listed] == keys
    legs = {(facts["segment"], *modes) for facts, modes, _ in listed}
    assert legs == {(n, m, m) for n, m in zip(NAMES, ["car", "walk", "pt", "ride"], strict=True)}


def test_departures_follow_each_segments_profile(run, tmp_path):
    (profile := tmp_path / "times.csv").write_text(
        "time,all,On foot\n06:00-06:30,1,0\n07:00-09:00,3,0\n23:30-00:30,0,5\n"
    )
    options = f"export {run.folder} --format agents --departures {profile} --out {tmp_path}/a.csv"
    for _ in range(2):
        assert CliRunner().invoke(main, options.split()).exit_code == 0
    agents = pd.read_csv(tmp_path / "a.csv")
    hours, walks = agents["departure"] / 3600, agents["segment"] == "On foot"
    assert hours[walks].between(23.5, 24.5).all() and "'=<b>&" in set(agents["segment"])
    early, late = hours[~walks].between(6, 6.5), hours[~walks].between(7, 9)
    assert (early | late).all() and abs(early.mean() - 0.25) < 4.5 * np.sqrt(0.1875 / len(early))
    times = [time for *_, time in persons(run.export(tmp_path / "p.xml", departures=profile))]
    assert (pd.to_timedelta(times).total_seconds() == agents["departure"]).all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,share\nnoon,1\n", "'noon' is not a time"),
        ("time,share\n7,1\n7,2\n", "repeat"),
        ("time,share\n7,0\n8,0\n", "all zero"),
        ("time,share\n7,-1\n8,2\n", "negative"),
        ("time,share\n7.15,1\n7.30,2\n", "7.30 could be hours and minutes"),
        ("time,share\n0.3125,1\n0.3333,2\n", "parts of a day"),
        ("time,Bus,On foot\n7,1,1\n", "lacks Driving"),
    ],
)
def test_a_bad_profile_is_refused(run, tmp_path, text, message):
    (tmp_path / "times.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        run.export(tmp_path / "a.csv", departures=tmp_path / "times.csv")


@pytest.mark.parametrize(
    "text",
    [
        "time,share\n7.5,1\n8,3\n",
        "time,share\n07:30,1\n08:00,3\nTotal,4\n",
        "start,end,share\n07:30,08:00,1\n08:00,08:30,3\n",
        "note,share,period\nearly,1,07:30-08:00\npeak,3,08:00-08:30\n",
    ],
)
def test_a_profile_may_be_laid_out_in_other_ways(tmp_path, text):
    (tmp_path / "times.csv").write_text(text)
    starts, ends, shares = read_profile(tmp_path / "times.csv", [])
    assert [*starts / 3600, *ends / 3600, *shares[0]] == [7.5, 8, 8, 8.5, 0.25, 1]


def test_a_profile_may_name_a_segment_by_its_mode(run, tmp_path):
    (profile := tmp_path / "times.csv").write_text(
        "time,all,walk,pt,Fiets\n6,1,0,0,1\n7,0,1,0,1\n8,0,0,1,1\n"
    )
    with pytest.warns(UserWarning, match="no segment takes the weights under Fiets"):
        agents = pd.read_parquet(run.export(tmp_path / "a.parquet", departures=profile))
    hours = set(zip(agents["segment"], agents["departure"] // 3600, strict=True))
    assert hours == set(zip(NAMES, [6, 7, 8, 6], strict=True))


def test_matrices_and_fields_of_segments_sum_to_the_whole(run, tmp_path):
    words = ["Driving_a_car_or_van", "On_foot", "Bus", "b"]
    for _ in range(2):  # a second export replaces the first
        omx, gpkg = (run.export(tmp_path / name, draw=2) for name in ("f.omx", "f.gpkg"))
    lines = pyogrio.read_dataframe(gpkg, layer="desire_lines")
    with h5py.File(omx, "r+") as file:
        assert (file["data/draw_2_On_foot"][:] == run.segment("On foot").draw(2)).all(axis=None)
        for data in (file["data"], lines):
            for name in ("mean", "draw_2"):
                assert np.allclose(sum(data[f"{name}_{word}"][:] for word in words), data[name][:])
        file["data/mean_adjusted"] = file["data/mean"][:]
    with pytest.raises(InputError):
        run.export(omx)


def test_one_segment_can_be_exported_alone(run, tmp_path):
    listed = list(persons(run.export(tmp_path / "plans.xml", segment="Bus")))
    assert len(listed) == run.segment("Bus").draw(0).sum(axis=None)
    assert {mode for _, modes, _ in listed for mode in modes} == {"pt"}
