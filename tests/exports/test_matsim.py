import warnings

import pytest

import ticodm
from tests.exports.matsim import counted_persons, drawn_persons, valid_population
from tests.models.segments.towns import NAMES, totals, town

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
