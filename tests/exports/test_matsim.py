import warnings

import pytest
from click.testing import CliRunner

import ticodm
from tests.exports.matsim import ROUTED, counted_persons, drawn_persons, valid_population
from tests.models.layers.towns import NAMES, totals, town
from ticodm.cli import main
from ticodm.errors import InputError
from ticodm.exports.legs import choose_legs
from ticodm.inputs.modes import MODES as ALL_MODES

ZONES, FLOWS = town(3)
STARTS = totals(FLOWS)[0]
MODES = dict(zip(NAMES, ["car", "walk", "pt", "bike"], strict=True))
AGES = dict.fromkeys(["<25", "25-49", "50-64", "65 & over"], "car")


def population(path, departures=None, **given):
    with warnings.catch_warnings(action="ignore", category=ticodm.ConvergenceWarning):
        run = ticodm.reconstruct(zones=ZONES, draws=4, **given)
    return run, run.export(path, draw=3, departures=departures)


@pytest.mark.parametrize(
    ("given", "legs"),
    [
        ({"origins": STARTS.sum(axis=1)}, {None: "car"}),
        ({"segments": STARTS}, MODES),
        ({"segments": STARTS.set_axis(list(AGES), axis=1)}, AGES),
        ({"segments": STARTS, "area": ["z01", "z04"]}, MODES),
        ({"segments": STARTS, "open": True}, MODES),
    ],
    ids=["plain", "modes", "ages", "area", "open"],
)
def test_the_file_is_valid_and_its_persons_give_back_the_draw(tmp_path, given, legs):
    run, path = population(tmp_path / "plans.xml.gz", **given)
    assert counted_persons(path) == drawn_persons(run, legs, 3)


def test_a_day_may_run_past_midnight(tmp_path):
    (times := tmp_path / "times.csv").write_text("time,weight\n23:00-06:00,1\n")
    _, path = population(tmp_path / "plans.xml", times, segments=STARTS)
    assert all(plan[2].get("end_time") > "24" for plan in valid_population(path).iter("plan"))


def test_modes_that_matsim_lacks_are_mapped_and_named(tmp_path):
    names = ["Taxi", "Motorcycle, scooter or moped", "Other method of travel to work", "On foot"]
    with pytest.warns(UserWarning, match='"Taxi" by ride, "Motorcycle.*" by car, "Other[^,]*$'):
        run, path = population(tmp_path / "plans.xml", segments=STARTS.set_axis(names, axis=1))
    legs = dict(zip(names, ["ride", "car", "ride", "walk"], strict=True))
    assert counted_persons(path) == drawn_persons(run, legs, 3)
    assert '"Taxi" by ride' in valid_population(path).findtext("attributes/*[@name='notes']")

    options = ["export", str(run.folder), "--format", "matsim", "--out", str(path)]
    said = CliRunner().invoke(main, [*options, "--leg", "taxi=car"]).output
    assert counted_persons(path) == drawn_persons(run, legs | {"Taxi": "car"})
    assert "Motorcycle" in said and "Taxi" not in said and "legs by car, ride, walk" in said


@pytest.mark.filterwarnings("ignore:MATSim's default")
def test_every_mode_has_a_leg_that_matsim_routes():
    modes = {mode: (mode,) for mode in ALL_MODES} | {"unknown": ()}
    assert set(choose_legs(list(modes), modes, None)[0]) == ROUTED


@pytest.mark.parametrize(
    "name", ["0 cars", "No cars or vans in household", "zero_veh", "Carless", "cars0", "NoCar"]
)
@pytest.mark.parametrize("read_as", [(), ("car",)], ids=["now", "by an earlier release"])
def test_people_without_a_car_do_not_drive(name, read_as):
    modes = dict.fromkeys([name, "1 car", "10 cars", "Drivers, no toll"], read_as)
    with pytest.warns(UserWarning, match=f'"{name}" by pt.*--leg'):
        assert choose_legs(list(modes), modes, None)[0] == ["pt", "car", "car", "car"]


def test_legs_of_the_users_own_are_checked():
    modes = {"Taxi": ("taxi",)}
    with pytest.warns(UserWarning, match="Yours must route and score drt"):
        assert choose_legs(["Taxi"], modes, {"Taxi": "drt"}) == (["drt"], "")
    for legs, message in (({"Cab": "car"}, "The run has Taxi"), ({"Taxi": '"/>'}, "one word")):
        with pytest.raises(InputError, match=message):
            choose_legs(["Taxi"], modes, legs)


@pytest.mark.parametrize(("kind", "leg"), [("transit", "pt"), ("school", "car")])
def test_other_trips_get_one_leg_and_no_day_at_work(tmp_path, kind, leg):
    with pytest.warns(UserWarning, match="from 06:00 to 22:00.*--departures"):
        run, path = population(tmp_path / "plans.xml", origins=STARTS.sum(axis=1), trips=kind)
    assert counted_persons(path, ("origin", "destination")) == drawn_persons(run, {None: leg}, 3)
    plans = valid_population(path).iter("plan")
    assert {tuple(x.get("type") for x in plan[::2]) for plan in plans} == {
        ("origin", "destination")
    }
    for _ in range(2):  # it is known for an export, which may be replaced
        agents = run.export(tmp_path / "agents.csv")
    assert agents.read_text().startswith('"agent","origin_zone","destination_zone","origin_x"')
