"""Productions and attractions by purpose, and their times of day."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.building.layered import COST, IDS, build, names_of, saved, told
from tests.test_project import example
from ticodm.errors import InputError

PRODUCED = pd.DataFrame(
    {"HBW": [120.5, 80, 0, 40.25, 300, 59.25], "shop": [50, 61.5, 10, 0, 70, 8.5]},
    pd.Index(IDS, name="zone"),
)
ATTRACTED = PRODUCED[::-1].set_axis(PRODUCED.index) * [1.02, 1]
SHARES = pd.DataFrame(
    {
        "purpose": ["HBW"] * 3 + ["shop"] * 3,
        "period": ["AM", "PM", "rest"] * 2,
        "outward": [0.7, 0.05, 0.25, 0.05, 0.15, 0.3],
        "return": [0, 0.6, 0.35, 0.02, 0.18, 0.3],
    }
)


def long(wide):
    return wide.rename_axis(columns="purpose").stack().rename("trips").reset_index()


INPUTS = {"origins": long(PRODUCED), "destinations": long(ATTRACTED), "time_of_day": SHARES}


def expected_ends(periods=3):
    """The two sides, (zone, period), of the periods' tables made from independent ends."""
    tables = 0
    for name, rows in SHARES.groupby("purpose"):
        table = np.outer(PRODUCED[name], ATTRACTED[name]) / ATTRACTED[name].sum()
        outward, back = rows[["outward", "return"]].to_numpy().T[:, :periods, None, None]
        tables = tables + outward * table + back * table.T
    return tables.sum(2).T, tables.sum(1).T


@pytest.mark.parametrize("shape", ["frames", "files", "wide", "percent", "signs", "totals"])
def test_purposes_give_trip_ends_by_period(shape, tmp_path):
    inputs = dict(INPUTS)
    values = ["outward", "return"]
    if shape == "wide":
        inputs |= {
            "origins": PRODUCED.assign(total=PRODUCED.sum(axis=1)),
            "destinations": ATTRACTED,
        }
    elif shape == "percent":
        inputs["time_of_day"] = SHARES.set_index(["purpose", "period"]) * 100
    elif shape == "signs":
        inputs["time_of_day"] = SHARES.assign(**SHARES[values].map("{:.0%}".format))
    elif shape == "totals":
        sums = SHARES.groupby("purpose", as_index=False)[values].sum().assign(period="daily")
        inputs["time_of_day"] = pd.concat([SHARES.query("period != 'rest'"), sums])
    problem = build(**(saved(tmp_path, **inputs) if shape in ("files", "signs") else inputs))
    work, shop = problem.layering.purposes
    assert (work.name, work.kind, shop.kind, problem.trip_kind) == ("HBW", "work", "other", "all")
    assert np.allclose(work.productions, PRODUCED["HBW"])
    assert np.allclose(work.attractions, PRODUCED["HBW"][::-1])
    assert np.allclose([shop.outward, shop.back], SHARES[values][3:].T)
    totals = problem.layering.totals
    for axis, expected in enumerate(expected_ends()):
        assert np.abs(totals.sides[axis] - expected).max() < 1.5
        assert np.array_equal(totals.sides[axis].sum(1), problem.trip_ends(axis))
    assert np.array_equal(totals.origins.sum(0), totals.destinations.sum(0))
    assert "makes 1.95 trips: 1.00 out and 0.95 back" in told(problem)
    assert "HBW from 612 to 600" in told(problem) and not problem.account.warnings


def test_estimates_keep_their_fractions():
    problem = build(**INPUTS, ends_error=0.1, trips="transit")
    assert np.allclose(problem.trip_ends(0), expected_ends()[0].sum(1))
    assert problem.constraints.origin_totals is None and problem.trip_kind == "transit"


def test_shares_of_the_declared_periods_alone_are_the_whole_table():
    problem = build(**INPUTS | {"time_of_day": SHARES.query("period != 'rest'")})
    assert names_of(problem) == ["AM", "PM"]
    assert problem.constraints.total == round(expected_ends(2)[0].sum())


def test_the_zones_are_those_of_either_end():
    origins = INPUTS["origins"].query("zone != 'A'")
    with pytest.warns(UserWarning, match="attractions were rescaled"):
        problem = build(**INPUTS | {"origins": origins})
    assert problem.origins == problem.destinations == tuple(IDS)
    assert problem.layering.purposes[0].productions[1] == 0 < problem.trip_ends(0)[1]
    assert "no row for zone A" in told(problem)


def test_the_productions_can_be_the_end_that_is_scaled():
    problem = build(**INPUTS, balance="origins")
    assert np.isclose(problem.layering.purposes[0].productions.sum(), 612)
    assert not problem.account.entry("balance").not_used


@pytest.mark.parametrize(
    ("name", "stated", "kind"),
    [
        ("Commute", None, "work"),
        ("home-based work", None, "work"),
        ("non-home-based work", None, "other"),
        ("HB_Education", None, "school"),
        ("all", None, "other"),
        ("work", "Taxi", "taxi"),
    ],
)
def test_plain_trip_ends_are_of_the_only_purpose(name, stated, kind):
    shares = SHARES[:3].assign(purpose=name, kind=stated)
    problem = build(origins=PRODUCED["HBW"], destinations=ATTRACTED["HBW"], time_of_day=shares)
    assert [(purpose.name, purpose.kind) for purpose in problem.layering.purposes] == [(name, kind)]


def test_shares_with_no_trip_ends_are_left_out():
    inputs = {side: INPUTS[side].query("purpose == 'shop'") for side in ("origins", "destinations")}
    assert "have no trip ends (HBW: 3 rows" in told(build(**INPUTS | inputs))


def test_a_misspelt_purpose_is_warned_of():
    shares = SHARES.assign(purpose=["HBW.", *SHARES["purpose"][1:]])
    with pytest.warns(UserWarning, match="none is meant for HBW in AM"):
        assert "no row for HBW in AM" in told(build(**INPUTS | {"time_of_day": shares}))


def test_the_total_of_the_purposes_is_no_purpose():
    shares = pd.concat([SHARES, SHARES[:3].assign(purpose="All"), SHARES[:3].assign(purpose="x")])
    origins = PRODUCED.assign(all=PRODUCED.sum(axis=1))
    problem = build(**INPUTS | {"origins": origins, "time_of_day": shares})
    assert [purpose.name for purpose in problem.layering.purposes] == ["HBW", "shop"]


def test_a_small_remainder_of_round_shares_is_kept():
    shares = {"period": ["AM", "PM", "daily"], "outward": [0.7, 0.2, 1], "return": [0.1, 0.8, 1]}
    ends = {"origins": PRODUCED["shop"], "destinations": ATTRACTED["shop"]}
    (purpose,) = build(**ends, time_of_day=pd.DataFrame(shares)).layering.purposes
    assert np.allclose(purpose.outward, [0.7, 0.2, 0.1]) and purpose.kind == "work"


def test_shares_that_lose_trips_are_warned_of():
    with pytest.warns(UserWarning, match="shares of shop sum to only 0.7"):
        build(**INPUTS | {"time_of_day": SHARES.replace(0.3, 0.15)})


def test_an_area_sums_the_purposes_of_its_external_zones():
    problem = build(**INPUTS, area=IDS[3:])
    expected = PRODUCED["shop"].groupby(problem.space.origins.places).sum()
    assert np.allclose(problem.layering.purposes[1].productions, expected)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"time_of_day": SHARES.replace(0.7, 1.2)}, "outward shares of HBW sum to 1.5"),
        ({"time_of_day": SHARES.replace(0.7, -0.1)}, "zero or more"),
        ({"time_of_day": SHARES.replace(0.7, "70%")}, "lacks the %"),
        ({"time_of_day": SHARES[:3]}, "has the purpose 'shop', but"),
        ({"time_of_day": SHARES.query("period != 'PM'")}, "no shares for the period PM"),
        ({"time_of_day": SHARES.replace("rest", "night")}, "the period 'night'"),
        ({"time_of_day": SHARES.replace("rest", "PM")}, "lists HBW PM again"),
        ({"time_of_day": SHARES.drop(columns="return")}, "lacks return"),
        ({"time_of_day": SHARES.assign(kind="leisure")}, "the kind leisure"),
        ({"time_of_day": None, "round": True}, "with --time-of-day"),
        ({"period": None}, "needs the hours"),
        ({"open": True}, "cannot go with --open"),
        ({"destinations": None}, "attractions as --destinations"),
        ({"destinations": ATTRACTED.sum(axis=1)}, "needs a column `purpose`"),
        ({"destinations": ATTRACTED.assign(shop=0)}, "no attractions for shop"),
        ({"origins": INPUTS["origins"].assign(period="AM")}, "by purpose alone"),
    ],
)
def test_purposes_that_cannot_be_right_are_refused(inputs, message):
    with pytest.raises(InputError, match=message):
        build(**INPUTS | inputs)


@pytest.mark.filterwarnings("ignore:.*converged")
def test_the_manual_makes_productions_from_households(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    land = PRODUCED.set_axis(["households", "jobs"], axis=1).assign(floor_space=range(0, 600, 100))
    land.to_csv("land_use.csv")
    COST.to_csv("minutes.csv")
    Path("time_of_day.csv").write_text(example("csv", "docs/periods.md", "## Purposes"))
    names = {}
    exec(example("python", "docs/periods.md", "### From households", "\n## "), names)
    table = names["result"].draw(0)
    assert table.sum(axis=None) == round(2 * 1.5 * land["households"].sum())
    assert np.abs(table.sum(axis=0) - table.sum(axis=1)).max() <= 1
