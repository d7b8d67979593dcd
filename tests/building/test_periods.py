"""Periods, and trip ends by period and class."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.building.layered import (
    BY_PERIOD,
    CLASSES,
    IDS,
    NAMES,
    PERIODS,
    TRUTH,
    build,
    ends,
    names_of,
    pairs,
    saved,
    told,
)
from ticodm.errors import InputError
from ticodm.posterior.problem_format import problem_digest

SENT, RECEIVED = BY_PERIOD.sum(2).T, BY_PERIOD.sum(1).T  # (zone, period)
DAY, TIMED, CLASSED = ends(), ends("period"), ends("period", "class")
WIDE = pd.DataFrame(SENT, pd.Index(IDS, name="zone"), NAMES)


def with_daily(side, periods, label="daily"):
    listed = ends("period", periods=periods)[side]
    return pd.concat([listed, DAY[side].assign(period=label)], ignore_index=True)


def test_periods_keep_their_order_and_the_hours_that_they_leave_are_one_more():
    problem = build(**DAY, period={"PM": "16:00-24:00", "early": "5:30-07:00", "n": "01:00-02:00"})
    assert names_of(problem) == ["PM", "early", "n", "rest"]
    assert problem.space.periods[3].times == "02:00-05:30 and 07:00-16:00 and 00:00-01:00"
    assert "are the period rest" in told(problem) and problem.layering.totals is None
    night = build(**DAY, period={"night": "22:00-06:00", "day": "06:00-22:00"}).space.periods
    assert [(period.times, period.hours) for period in night] == [
        ("22:00-06:00", 8),
        ("06:00-22:00", 16),
    ]
    assert build(**DAY).space.periods[2].times == "10:00-16:00 and 19:00-07:00"
    assert names_of(build(**DAY, period={"Rest": "00:00-06:00"})) == ["Rest", "rest of day"]


@pytest.mark.parametrize(
    ("period", "message"),
    [
        ({"a": "22:00-06:00", "b": "05:59-07:00"}, "a .* and b .* overlap"),
        ({"a": "07:00-08:00", "A": "08:00-09:00"}, "twice"),
        ({"a": "07:00-07:00"}, "ends as it starts"),
        ({"a": "24:00-00:00"}, "ends as it starts"),
        ({" ": "07:00-08:00"}, "no name"),
        ("AM=07:00-10:00", "Give periods by name"),
        *(
            ({"a": text}, "needs a start")
            for text in ("7-10", "07:00", "7:60-9:00", "9:00-24:01", 7)
        ),
    ],
)
def test_bad_periods_are_refused(period, message):
    with pytest.raises(InputError, match=message):
        build(**DAY, period=period)


SHAPES = {
    "long": TIMED["origins"],
    "shuffled": TIMED["origins"].sample(frac=1, random_state=0)[["period", "trips", "zone"]],
    "any case": TIMED["origins"].replace("AM", "am").rename(columns={"period": "Time Period"}),
    "wide": WIDE.reset_index(),
    "wide with counts": WIDE.add_suffix("_trips").reset_index(),
    "wide with a total": WIDE.assign(total=WIDE.sum(axis=1)).reset_index(),
    "wide with a remainder": WIDE[["AM", "PM"]].assign(Daily=WIDE.sum(axis=1)).reset_index(),
    "checked": with_daily("origins", NAMES, "Total"),
    "remainder": with_daily("origins", ["AM", "PM"], None),
    "nested": WIDE[["AM"]].assign(**{"AM+PM": WIDE.AM + WIDE.PM, "rest": WIDE.rest}).reset_index(),
    "grand total": pd.concat(
        [TIMED["origins"], pd.DataFrame({"zone": ["Total"], "trips": SENT.sum()})]
    ),
    "an attribute": TIMED["origins"].assign(**{"class": lambda rows: rows["zone"] < "C"}),
}


@pytest.mark.parametrize("as_file", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_trip_ends_by_period_are_read_in_any_shape(shape, as_file, tmp_path):
    inputs = TIMED | {"origins": SHAPES[shape]}
    problem = build(**(saved(tmp_path, **inputs) if as_file else inputs))
    totals = problem.layering.totals
    assert totals.groups.tolist() == [[0], [1], [2]] and problem.segments is None
    assert np.array_equal(totals.origins, SENT) and np.array_equal(totals.destinations, RECEIVED)
    assert np.array_equal(problem.constraints.origin_totals, SENT.sum(1))


def test_python_objects_may_have_the_period_in_their_index():
    series = TIMED["origins"].set_index(["zone", "period"])["trips"]
    unnamed = series.rename_axis([None, None]).rename(None)
    for origins in (series, series.swaplevel(), unnamed, series.to_dict(), WIDE, series.to_frame()):
        assert np.array_equal(build(origins=origins).layering.totals.origins, SENT)


def test_the_account_names_every_column_and_counts_no_total():
    entry = build(origins=SHAPES["wide with a total"]).account.entry("origins")
    assert entry.read == entry.used == SENT.sum() and '"AM", "PM", "rest", "total"' in entry.reading


def test_the_column_of_periods_can_be_named():
    origins = TIMED["origins"].rename(columns={"period": "tijdvak"})
    problem = build(origins=origins, column={"origins.period": "tijdvak"})
    assert np.array_equal(problem.layering.totals.origins, SENT)
    assert build(origins=WIDE, column={"origins": "AM"}).layering.totals is None


def test_trip_ends_of_the_declared_periods_alone_are_the_whole_table():
    peaks = ends("period", periods=["AM", "PM"])
    summed = WIDE[["AM", "PM"]].assign(total=WIDE.AM + WIDE.PM)
    for origins in (peaks["origins"], summed):
        problem = build(**peaks | {"origins": origins})
        assert names_of(problem) == ["AM", "PM"] and "just the sum" in told(problem)
        assert np.array_equal(problem.layering.totals.origins, SENT[:, :2])
    for whole_day in ({"destinations": DAY["destinations"]}, {"cells": pairs()}):
        with pytest.raises(InputError, match="period `rest` or `daily`"):
            build(origins=peaks["origins"], **whole_day)


def test_the_day_gives_what_some_periods_leave_as_one_group():
    problem = build(origins=with_daily("origins", ["PM"]), destinations=DAY["destinations"])
    totals = problem.layering.totals
    assert totals.groups.ravel().tolist() == [0, 1, 0] and totals.destinations is None
    assert np.array_equal(totals.origins, np.column_stack([SENT[:, 0] + SENT[:, 2], SENT[:, 1]]))


def test_a_zone_with_no_row_in_a_period_has_no_trips_then():
    problem = build(origins=TIMED["origins"].query("not (zone == 'B' and period == 'PM')"))
    assert problem.layering.totals.origins[2].tolist() == [SENT[2, 0], 0, SENT[2, 2]]
    assert "no row for a period or a class, it has no trips there (zone B)" in told(problem)


def test_a_zone_that_equals_the_others_in_one_period_is_no_total():
    origins = WIDE.assign(AM=[11, 23, 37, 41, 59, 171])
    assert build(origins=origins).layering.totals.origins[5, 0] == 171


def moved(frame, trips=5):
    """With some trips of the first zone moved from the afternoon to the morning."""
    change = (frame["zone"] == "007") * frame["period"].map({"AM": trips, "PM": -trips, "rest": 0})
    return frame.assign(trips=frame["trips"] + change)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"origins": moved(TIMED["origins"])}, "sum to .* for AM, but the destinations"),
        ({"origins": with_daily("origins", ["AM"])}, "Give both ends in the same parts"),
        ({"origins": CLASSED["origins"]}, "car in AM.* the same parts"),
        ({"origins": WIDE.assign(total=WIDE.sum(axis=1) + 1)}, "zone 007 has .* for total"),
        ({"origins": WIDE[["AM", "PM"]].assign(daily=WIDE.AM)}, "parts of that sum to"),
        ({"origins": WIDE[["AM", "rest"]]}, "no trips for the period PM"),
        ({"origins": WIDE[["AM", "PM"]]}, "no trips for the period rest"),
        ({"origins": WIDE.set_axis(["AM+PM", "PM+rest", "x"], axis=1)}, "overlap"),
        ({"origins": WIDE.assign(am=1)}, "same trips twice"),
        ({"origins": TIMED["origins"].replace("rest", "IP")}, "the period 'IP', but"),
        ({"origins": pd.concat([TIMED["origins"]] * 2)}, "is repeated"),
        ({"origins": WIDE + 0.25}, "not a whole number"),
        ({"period": None}, "Give the hours of each, as in --period AM="),
        ({**CLASSED, "segments": WIDE.add_prefix("x")}, "segments already"),
        ({"segments": moved(CLASSED["origins"])}, "do not add up to zone 007 in AM"),
    ],
)
def test_trip_ends_that_cannot_be_right_are_refused(inputs, message):
    with pytest.raises(InputError, match=message):
        build(**TIMED | inputs)


def test_files_that_need_no_period_are_read_as_they_were():
    plain = problem_digest(build(**DAY, period=None))
    noted = DAY["origins"].assign(period="AM", purpose="work", **{"class": list("aabbcc")})
    assert problem_digest(build(**DAY | {"origins": noted}, period=None)) == plain


def test_balancing_acts_by_period():
    origins = TIMED["origins"].assign(trips=lambda rows: rows.trips * (1 + (rows.period == "PM")))
    with pytest.warns(UserWarning, match="rescaled to the other end: PM from"):
        problem = build(**TIMED | {"origins": origins}, balance="origins")
    assert np.array_equal(problem.layering.totals.origins, SENT)
    assert not problem.account.entry("balance").not_used
    assert build(**TIMED, balance="origins").account.entry("balance").not_used


@pytest.mark.filterwarnings("ignore:.*rescaled", "ignore:.*cannot explain", "ignore:.*move by")
@settings(max_examples=40, deadline=None)
@given(st.integers(0, 10**6), st.sampled_from([0.02, 0.3, 7.7]), st.booleans(), st.booleans())
def test_fractions_are_rounded_to_each_margin_and_agree_by_group(seed, scale, by_class, is_exact):
    table = TRUTH * scale * np.random.default_rng(seed).random(TRUTH.shape)
    table = table if by_class else table.sum(1, keepdims=True)
    levels = {"zone": IDS, "period": NAMES} | ({"class": CLASSES} if by_class else {})
    index = pd.MultiIndex.from_product(levels.values(), names=list(levels))
    sums = [np.moveaxis(table.sum(axis), 2, 0).reshape(6, -1) for axis in (3, 2)]
    origins, destinations = (pd.Series(side.ravel(), index) for side in sums)
    how = {"round": True} if is_exact else {"ends_error": 0.2}
    problem = build(origins=origins, destinations=destinations, **how)
    totals = problem.layering.totals
    for axis, side in enumerate(totals.sides):
        assert np.array_equal(side.sum(1), np.rint(problem.trip_ends(axis))) and side.min() >= 0
        assert np.abs(side - sums[axis]).max() < 3
        if by_class:
            assert np.array_equal(side.reshape(6, 3, 2).sum(1), problem.segments.totals[axis])
    assert not is_exact or np.array_equal(totals.origins.sum(0), totals.destinations.sum(0))


def test_a_class_is_a_segment():
    by_segment = {
        name: ends("class")[side].pivot(index="zone", columns="class", values="trips")
        for name, side in (("segments", "origins"), ("destination_segments", "destinations"))
    }
    expected = problem_digest(build(**by_segment, period=None))
    assert problem_digest(build(**ends("class"), period=None)) == expected


@pytest.mark.parametrize("shape", ["ends", "long", "wide", "modes", "both"])
def test_classes_by_period_give_groups_of_one_segment(shape, tmp_path):
    frames = dict(CLASSED)
    if shape != "ends":
        frames = dict(zip(("segments", "destination_segments"), CLASSED.values(), strict=True))
    for name, frame in frames.items():
        if shape == "wide":
            frames[name] = frame.pivot(index=["zone", "period"], columns="class", values="trips")
            frames[name] = frames[name].reset_index()
        elif shape == "modes":
            frames[name] = frame.rename(columns={"class": "mode"})
    frames |= TIMED if shape == "both" else {}
    for problem in (build(**frames), build(**saved(tmp_path, **frames))):
        totals = problem.layering.totals
        assert problem.space.segments == ("car", "truck")
        assert totals.groups.tolist() == [[0, 1], [2, 3], [4, 5]]
        assert np.array_equal(totals.destinations, TRUTH.sum(2).reshape(6, 6).T)
        assert np.array_equal(problem.segments.origin_segments, TRUTH.sum((0, 3)).T)


def test_trip_ends_by_period_may_stand_beside_segments_of_the_day():
    problem = build(
        **TIMED, segments=ends("class")["origins"], external_stations=pd.DataFrame({"zone": ["E"]})
    )
    assert problem.layering.totals.groups.tolist() == [[0, 0], [1, 1], [2, 2]]
    assert np.array_equal(problem.segments.origin_segments, TRUTH.sum((0, 3)).T)


def test_one_class_may_be_for_the_whole_day_or_lack_a_period():
    cars = CLASSED["origins"].query("`class` == 'car'")
    trucks = ends("class")["origins"].query("`class` == 'truck'")
    totals = build(origins=pd.concat([cars, trucks])).layering.totals
    assert totals.groups.tolist() == [[0, 1], [2, 1], [3, 1]]
    assert np.array_equal(totals.origins[:, 1], TRUTH[:, 1].sum((0, 2)))
    problem = build(segments=CLASSED["origins"].query("`class` == 'car' or period != 'PM'"))
    assert not problem.layering.totals.origins[:, 3].any() and "truck in PM" in told(problem)


@pytest.mark.parametrize("is_open", [False, True])
def test_an_external_zone_has_the_sums_of_its_members(is_open):
    problem = build(**TIMED, area=IDS[2:5], open=is_open)
    zones, totals = problem.space.origins, problem.layering.totals.origins
    expected = WIDE.groupby(zones.places).sum().reindex(range(len(zones)), fill_value=0)
    assert np.array_equal(totals, expected) and len(zones) == zones.listed + is_open


def test_periods_need_not_agree_in_an_open_area():
    origins = moved(TIMED["origins"])
    totals = build(**TIMED | {"origins": origins}, open=True).layering.totals
    assert totals.origins[0, 0] == SENT[0, 0] + 5
    assert np.array_equal(totals.destinations[:-1], RECEIVED)


def test_a_period_that_no_table_could_meet_is_refused():
    wide = pd.DataFrame({"AM": [9, 1, 1, 1, 1, 1], "PM": [0, 9, 9, 9, 9, 9]}, IDS)
    build(origins=wide, destinations=wide)
    with pytest.raises(
        InputError, match=r"of AM in .* Origin 007 must send 9 .* only 5 .*intrazonal"
    ):
        build(origins=wide, destinations=wide, no_intrazonal=True)
    diagonal = pd.DataFrame(np.diag(wide.sum(axis=1)), IDS, IDS)
    assert build(origins=wide, destinations=wide, cells=diagonal).layering.known is None
    swapped = wide.assign(AM=[8, 2, 1, 1, 1, 1], PM=[1, 8, 9, 9, 9, 9])
    with pytest.raises(InputError, match=r"No table meets the trip ends of AM.*the known cells"):
        build(origins=wide, destinations=swapped, cells=diagonal)


def test_a_period_may_be_named_like_the_whole_day():
    period = {"day": PERIODS["AM"], "night": PERIODS["PM"]}
    problem = build(origins=WIDE.set_axis(["day", "night", "rest"], axis=1), period=period)
    assert np.array_equal(problem.layering.totals.origins, SENT)
