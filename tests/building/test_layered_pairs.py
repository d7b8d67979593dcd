"""Bases and known cells by period."""

import h5py
import numpy as np
import pandas as pd
import pytest

from tests.building.layered import (
    BY_PERIOD,
    IDS,
    NAMES,
    TRUTH,
    build,
    ends,
    names_of,
    pairs,
    saved,
    told,
)
from ticodm.errors import InputError
from ticodm.evidence.base_table import BaseTable
from ticodm.posterior.problem_format import problem_digest

DAY, TIMED = ends(), ends("period")
LONG = pairs("period")
WIDE = LONG.pivot(index=["origin", "destination"], columns="period", values="trips")
STACKED = LONG.pivot(index=["period", "origin"], columns="destination", values="trips")
SHAPES = {
    "long": LONG,
    "sparse": LONG.query("trips > 0"),
    "wide": WIDE.reset_index(),
    "remainder": pd.concat([pairs("period", periods=["AM", "PM"]), pairs()], ignore_index=True),
    "checked": pd.concat([LONG, pairs().assign(period="daily")], ignore_index=True),
}


@pytest.mark.parametrize("as_file", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_pairs_by_period_are_read_in_any_shape(shape, as_file, tmp_path):
    table = saved(tmp_path, table=SHAPES[shape])["table"] if as_file else SHAPES[shape]
    problem = build(**DAY, base=table)
    assert problem.layering.base.groups.tolist() == [[0], [1], [2]]
    assert np.allclose(problem.layering.base.trips, BY_PERIOD)
    assert np.allclose(problem.observation(BaseTable).counts, BY_PERIOD.sum(0))
    known = build(**TIMED, cells=table).layering.known
    assert np.array_equal(known.trips, BY_PERIOD.reshape(3, -1).T[known.cells])
    assert known.trips.sum() == TRUTH.sum()


def test_a_series_may_be_indexed_by_pair_and_period():
    series = LONG.set_index(["origin", "destination", "period"])["trips"]
    for base in (series, series.rename_axis([None] * 3), WIDE, STACKED):
        assert np.allclose(build(**DAY, base=base).layering.base.trips, BY_PERIOD)


def test_an_omx_file_may_have_a_matrix_for_each_period(tmp_path):
    with h5py.File(tmp_path / "base.omx", "w") as file:
        file["lookup/zone"] = np.array(IDS, "S")
        for name, table in zip(
            ("am", "PM", "daily", "km"), (*BY_PERIOD[:2], *[TRUTH.sum((0, 1))] * 2), strict=True
        ):
            file[f"data/{name}"] = table / 3
    problem = build(**DAY, base=tmp_path / "base.omx")
    assert np.allclose(problem.layering.base.trips, BY_PERIOD / 3)
    assert "other matrices (km)" in told(problem) and '"PM", "am", "daily"' in told(problem)


def test_a_base_may_have_only_some_layers():
    problem = build(**DAY, base=pairs("period", periods=["PM"]))
    assert problem.layering.base.groups.ravel().tolist() == [-1, 0, -1]
    assert "it has only PM" in told(problem)
    peaks = build(**ends("period", periods=["AM", "PM"]), base=LONG)
    assert np.allclose(peaks.layering.base.trips, BY_PERIOD[:2])
    assert "hours that are in no period" in told(peaks)


def test_a_base_is_by_class_only_if_its_classes_are_the_segments():
    base = pairs("period", "class")
    layers = build(**ends("class"), base=base[::-1]).layering.base
    assert np.allclose(layers.trips[layers.groups], TRUTH)
    untimed = build(**ends("class"), base=base, period=None).layering.base
    assert untimed.groups.tolist() == [[0, 1]] and np.allclose(untimed.trips, TRUTH.sum(0))
    others = build(**ends("class"), base=base.replace("truck", "bus"))
    assert others.layering.base.groups.tolist() == [[0, 0], [1, 1], [2, 2]]
    assert "not the segments" in told(others)
    summed = [build(**DAY, base=table, period=None) for table in (base, pairs())]
    assert problem_digest(summed[0]) == problem_digest(summed[1])


def test_a_base_by_period_goes_through_the_lookup():
    old = dict(zip(IDS, ["u", "u", "v", "w", "x", "y"], strict=True))
    base = LONG.replace({"origin": old, "destination": old})
    lookup = pd.DataFrame({"old": old.values(), "new": old.keys()})
    trips = build(**DAY, base=base, base_zones=lookup).layering.base.trips
    assert np.allclose(trips[:, 2:, 2:], BY_PERIOD[:, 2:, 2:])
    assert np.allclose(trips[:, :2, 2:].sum(1), BY_PERIOD[:, :2, 2:].sum(1))
    sent = TRUTH.sum((0, 1, 3))
    assert np.allclose(trips[:, 0] * sent[1], trips[:, 1] * sent[0])


def test_a_zone_that_the_base_lacks_is_not_covered():
    trips = build(**DAY, base=LONG.query("origin != 'B'")).layering.base.trips
    assert np.isnan(trips[:, 2]).all() and not np.isnan(np.delete(trips, 2, 1)).any()


@pytest.mark.parametrize("periods", [NAMES, ["AM", "PM"]])
def test_a_base_by_period_gives_estimated_trip_ends_by_period(periods):
    problem = build(base=pairs("period", periods=periods), ends_error=0.2)
    assert names_of(problem) == periods
    assert np.array_equal(problem.layering.totals.destinations, BY_PERIOD[: len(periods)].sum(1).T)


def test_a_period_cannot_have_more_than_its_day():
    base = pd.concat([pairs("period", periods=["rest"]), pairs(periods=["AM"])])
    with pytest.raises(InputError, match=r"007 to 007 has .* for the whole day, but the parts"):
        build(**DAY, base=base)


def test_a_pair_is_known_in_every_period_or_for_the_day():
    cells = pd.concat([LONG.query("origin == 'A'"), pairs().query("origin == 'C'")])
    problem = build(**TIMED, cells=cells)
    assert problem.layering.known.cells.tolist() == list(range(6, 12))
    assert np.array_equal(problem.layering.known.trips, BY_PERIOD[:, 1].T)
    assert np.array_equal(problem.constraints.known[[1, 3]], BY_PERIOD.sum(0)[[1, 3]])
    inside = build(**TIMED, cells=cells, area=["B", "D"])
    assert np.array_equal(inside.layering.known.trips, BY_PERIOD[:, 1, [2, 4]].T)
    assert inside.known_cells.ravel()[inside.layering.known.cells].all()


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        (
            {"cells": LONG.query("origin == 'A' and period != 'PM'")},
            "A to 007 in some .* not in PM",
        ),
        ({"cells": SHAPES["remainder"].query("period != 'PM'")}, "not in PM, rest"),
        ({"cells": LONG.replace({"period": {"AM": "rest", "rest": "AM"}})}, "from 007 in AM, but"),
        ({"cells": LONG, "period": None, **DAY}, "Give the hours of each"),
        (
            {"cells": LONG.query("origin == 'A'")[:13], **ends("period", periods=["AM", "PM"])},
            "has trips for the period rest",
        ),
    ],
)
def test_cells_that_cannot_be_used_are_refused(inputs, message):
    with pytest.raises(InputError, match=message):
        build(**TIMED | inputs)


def test_a_whole_table_of_the_declared_periods_needs_no_other():
    cells = pairs("period", periods=["AM", "PM"]).query("trips > 3")
    problem = build(cells=cells, total=cells["trips"].sum())
    assert names_of(problem) == ["AM", "PM"]
    expected = (BY_PERIOD * (BY_PERIOD > 3))[:2].reshape(2, -1).T
    assert np.array_equal(problem.layering.known.trips, expected[problem.layering.known.cells])


def test_the_days_table_may_be_known_beside_trip_ends_by_period():
    problem = build(**TIMED, cells=pairs())
    assert problem.is_known and problem.layering.known is None
    assert np.array_equal(problem.layering.totals.origins, BY_PERIOD.sum(2).T)


def test_cells_and_trip_ends_are_rounded_to_agree_in_each_period():
    inputs = {
        name: rows.assign(trips=rows.trips / 23) for name, rows in (TIMED | {"cells": LONG}).items()
    }
    problem = build(**inputs, round=True)
    known, totals = problem.layering.known, problem.layering.totals
    table = known.trips.reshape(6, 6, 3)
    assert np.array_equal(table.sum(2), problem.constraints.known)
    assert np.array_equal(table.sum(1), totals.origins)
    assert np.array_equal(table.sum(0), totals.destinations)
    assert np.abs(totals.origins - BY_PERIOD.sum(2).T / 23).max() < 2
