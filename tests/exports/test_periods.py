"""Exports of a run by period and class of vehicle."""

import json
from collections import Counter
from pathlib import Path
from xml.etree import ElementTree

import geopandas as gpd
import h5py
import numpy as np
import pandas as pd
import pytest

from tests.exports.matsim import valid_population
from tests.exports.periods import CLASSES, PERIODS, layer, period_run, within
from ticodm.inputs.reading import read_input

pytestmark = pytest.mark.filterwarnings("ignore::ticodm.ConvergenceWarning")
LAYERS = [(period, segment) for period in PERIODS for segment in CLASSES]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return period_run(tmp_path_factory.mktemp("periods"))


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    return period_run(tmp_path_factory.mktemp("expected"), draws=0)


def drawn(run, draw=0):
    """The trips by period, segment, origin and destination."""
    return {
        (*names, *pair): trips
        for names in LAYERS
        for pair, trips in layer(run, *names).draw(draw).stack().items()
        if trips
    }


def read_o(path):
    """The lines of a $O matrix's head that are no comment, and its table."""
    lines = [line for line in Path(path).read_text().splitlines() if not line.startswith("*")]
    zones = [str(zone) for zone in range(1, 5)]
    return lines[: lines.index("1.00")], read_input("base", Path(path)).on(zones, zones, 0)


def test_omx_has_every_period_and_class(run, export):
    for _ in range(2):  # it may replace itself
        export("--format omx --draw 2 --out f.omx")
    with h5py.File("f.omx") as file:
        assert len(file["data"]) == 4 * (1 + len(PERIODS)) * (1 + len(CLASSES))
        assert file.attrs["periods"] == b"AM PM rest"
        assert file.attrs["period_times"].startswith(b"07:30-10:00; 16:00-19:00; ")
        assert np.allclose(file["data/mean_AM"], run.period("AM").mean())
        assert np.array_equal(file["data/upper_hgv"], run.segment("hgv").interval()[1])
        for names in LAYERS:
            name = f"data/draw_2_{'_'.join(names)}"
            assert np.array_equal(file[name], layer(run, *names).draw(2))
    export("--format omx --period PM --out f.omx")
    with h5py.File("f.omx") as file:
        assert np.allclose(file["data/mean_hgv"], layer(run, "PM", "hgv").mean())


def test_a_period_and_a_class_with_one_name_stay_apart(tmp_path):
    alike = period_run(tmp_path / "run", draws=0, period={"HGV": "07:00-10:00"})
    with h5py.File(alike.export(tmp_path / "f.omx")) as file:
        assert np.allclose(file["data/mean_p1_HGV"], alike.period("HGV").mean())
        assert np.allclose(file["data/mean_hgv"], alike.segment("hgv").mean())


def test_a_geopackage_has_the_periods_and_may_replace_itself(run, export):
    for _ in range(2):
        export("--format gpkg --out f.gpkg")
    lines = gpd.read_file("f.gpkg", layer="desire_lines")
    assert lines["draw_0_AM_hgv"].sum() == layer(run, "AM", "hgv").draw(0).to_numpy().sum()


@pytest.mark.parametrize("option", ["--draw 3", "--mean"])
def test_each_period_and_class_has_an_o_matrix_with_its_times(run, export, option):
    def table(part):
        return (part.mean() if option == "--mean" else part.draw(3)).to_numpy()

    for _ in range(2):
        export(f"--format visum {option} --out f.fma")
    assert len(list(Path().iterdir())) == 1 + 4 * len(CLASSES)
    head, day = read_o("f.fma")
    assert head[1:] == ["0.00 24.00"] and np.allclose(day, table(run), atol=1e-4)
    head, morning = read_o("f_AM_hgv.fma")
    assert head[0].startswith("$OMR") and head[1:] == ["2", "7.30 10.00"]
    assert np.allclose(morning, table(layer(run, "AM", "hgv")), atol=1e-4)
    (midday_head, midday), (night_head, night) = map(
        read_o, ["f_rest_car_1000.fma", "f_rest_car_1900.fma"]
    )
    assert (midday_head[2], night_head[2]) == ("10.00 16.00", "19.00 31.30")
    rest = table(layer(run, "rest", "car"))
    assert np.allclose(midday + night, rest, atol=1e-3)
    assert midday.sum() == pytest.approx(rest.sum() * 6 / 18.5, abs=2 * np.sqrt(rest.sum()))


def test_one_layer_is_one_o_matrix(expected, tmp_path):
    path = expected.export(tmp_path / "f.fma", period="PM", segment="car", mean=True)
    head, table = read_o(path)
    assert head[1:] == ["1", "16.00 19.00"] and list(tmp_path.iterdir()) == [path]
    assert np.allclose(table, layer(expected, "PM", "car").mean(), atol=1e-4)


def test_a_broken_period_is_no_single_o_matrix(run, tmp_path):
    with pytest.warns(UserWarning, match="2 separate parts of the day"):
        run.export(tmp_path / "f.fma", period="rest")


def test_a_users_file_among_the_parts_stops_the_export(export):
    Path("f_PM_car.fma").write_text("mine")
    assert "did not write it" in export("--format visum --out f.fma", status=2).stderr
    assert [path.name for path in Path().iterdir()] == ["f_PM_car.fma"]


def test_agents_leave_within_their_periods(run, export):
    for _ in range(2):
        export("--format agents --out a.csv")
    agents = pd.read_csv("a.csv", dtype={"origin_zone": str, "destination_zone": str})
    keys = ["period", "segment", "origin_zone", "destination_zone"]
    assert agents.groupby(keys).size().to_dict() == drawn(run)
    for period, rows in agents.groupby("period"):
        assert within(run, period, rows["departure"]).all() and rows["departure"].max() < 86400
    rest = agents.query("period == 'rest'")["departure"] / 3600
    assert (rest < 7.5).mean() == pytest.approx(7.5 / 18.5, abs=2 / np.sqrt(len(rest)))
    export("--format agents --period AM --segment hgv --out a.csv")
    assert len(pd.read_csv("a.csv").query("period == 'AM' and segment == 'hgv'")) == (
        layer(run, "AM", "hgv").draw(0).to_numpy().sum()
    )


def test_a_profile_shapes_the_departures_within_each_period(run, tmp_path):
    (profile := tmp_path / "p.csv").write_text("time,weight\n07:00-08:00,2\n09:00-11:00,6\n")
    with pytest.warns(UserWarning, match="none in the period PM"):
        agents = pd.read_csv(run.export(tmp_path / "a.csv", departures=profile))
    hours = {period: rows["departure"] // 3600 for period, rows in agents.groupby("period")}
    assert [set(hours[period]) for period in PERIODS] == [{7, 9}, {16, 17, 18}, {7, 10}]
    assert (hours["AM"] == 7).mean() == pytest.approx(1 / 4, abs=2 / np.sqrt(len(hours["AM"])))


def persons(path):
    """Each person's attributes, and the seconds at which each leg starts."""
    for person in valid_population(path).iter("person"):
        facts = {attribute.get("name"): attribute.text for attribute in person.iter("attribute")}
        ends = [activity.get("end_time") for activity in person.iter("activity")][:-1]
        yield facts, [pd.Timedelta(end).seconds + 86400 * pd.Timedelta(end).days for end in ends]


def test_plans_follow_the_periods_and_lorries_have_their_type(run, export):
    for _ in range(2):
        assert "plans_vehicles.xml" in export("--format matsim --out plans.xml.gz").stdout
    counted = Counter()
    for facts, (leaves,) in persons("plans.xml.gz"):
        names = ("period", "segment", "origin_zone", "destination_zone")
        counted[tuple(facts[name] for name in names)] += 1
        assert within(run, facts["period"], leaves)
        types = {"car": "hgv"} if facts["segment"] == "hgv" else {}
        assert json.loads(facts.get("vehicleTypes", "{}")) == types
    assert counted == drawn(run)
    assert [vehicle.get("id") for vehicle in ElementTree.parse("plans_vehicles.xml").getroot()] == [
        "hgv"
    ]


@pytest.mark.filterwarnings("ignore:The run has no modes")
def test_commuters_go_home_but_purposes_hold_their_returns_already(tmp_path):
    ends = dict.fromkeys("1234", 50)
    plain = {"segments": None, "origins": ends, "destinations": ends, "trips": None}
    commuting = period_run(tmp_path / "work", **plain)
    for facts, (leaves, returns) in persons(commuting.export(tmp_path / "work.xml")):
        assert within(commuting, facts["period"], leaves) and returns > leaves
    shares = pd.DataFrame(
        {"purpose": "work", "period": ["AM", "PM"], "outward": [1, 0], "return": [0, 1]}
    )
    purposes = period_run(tmp_path / "purposes", **plain, time_of_day=shares)
    legs = [len(times) for _, times in persons(purposes.export(tmp_path / "purposes.xml"))]
    assert legs == [1] * 400


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--format omx --period noon", "no period 'noon'. The run has AM, PM"),
        ("--format xlsx --period AM", "whole run"),
        ("--format omx --mean", "Only visum and sumo"),
        ("--format visum --mean --draw 1", "only one of --draw and --mean"),
        ("--format omx --network n.xml", "Only --format sumo"),
        ("--format sumo", "no network"),
        ("--format sumo --network absent.xml", "absent.xml"),
    ],
)
def test_refusals(export, options, message):
    assert message in export(f"{options} --out f", status=2).stderr
    assert not list(Path().iterdir())
