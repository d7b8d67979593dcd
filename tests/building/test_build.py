import copy
from fractions import Fraction

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from shapely import Point, box

from tests.problems import build_problem
from ticodm.building.trip_ends import rescale
from ticodm.errors import InputError
from ticodm.inputs.labelled import align_truth

ORIGINS, DESTINATIONS = {"2": 6, "10": 4}, {"1": 3, "2": 7}
COST = pd.DataFrame([[1.0, 0.0], [3.0, 4.0]], ["2", "10"], ["1", "2"])
LONG = COST.stack().rename_axis(["origin", "destination"]).reset_index(name="km")
ZONES = gpd.GeoDataFrame(
    {"code": [10, 1, 2, 3]},
    geometry=[box(4e5 + 1000 * k, 2e5, 4e5 + 1000 * (k + 1), 201_000) for k in range(4)],
    crs=27700,
)


def build(**changes):
    return build_problem(
        **{"origins": ORIGINS, "destinations": DESTINATIONS, "cost": COST} | changes
    )


@pytest.mark.parametrize(
    "changes",
    [
        {"origins": pd.Series({10: 4.0, 2: 6.0})},
        {"origins": pd.DataFrame({"zone": [10, 2], "n": pd.array([4, 6], "Int64")})},
        {"origins": pd.DataFrame({"n": [4, 6], "where": ["10", "2"]})},
        {"cost": COST.iloc[::-1, ::-1].rename(index=int, columns=int)},
        {"cost": COST.reset_index()},
        {"cost": COST.reindex(index=["10", "5", "2"], columns=["9", "1", "2"])},
        {"cost": LONG[::-1]},
        {"cost": LONG.astype({"origin": int, "destination": float})},
        {"cost": LONG.set_axis(["a", "b", "c"], axis=1)},
        {"cost": COST.stack()},
        {"cost": COST.stack().to_dict()},
    ],
)
def test_inputs_are_joined_by_id_and_left_unchanged(changes):
    before = copy.deepcopy(changes)
    problem = build(**changes)
    assert (problem.origins, problem.destinations) == (("2", "10"), ("1", "2"))
    assert problem.constraints.origin_totals.tolist() == [6, 4]
    assert problem.cost.tolist() == [[1, 0], [3, 4]]
    assert repr(changes) == repr(before)


@pytest.mark.parametrize(
    "cells", [{(10, 1): 0}, pd.DataFrame([[np.nan, np.nan], [0, np.nan]], [2, 10], [1, 2])]
)
def test_unlisted_cells_are_unknown(cells):
    assert build(cells=cells).constraints.known.tolist() == [[-1, -1], [0, -1]]


def test_a_side_without_a_margin_takes_its_zones_from_elsewhere():
    national = {"1": 5, "2": 0, "77": 9}
    two_levels = build_problem(origins=ORIGINS, zones=ZONES, jobs={1: 5, 3: 1, 77: 9})
    assert two_levels.destinations == ("1", "3")
    assert build(destinations=None, jobs=national).jobs.tolist() == [5, 0]
    assert build(origins=None, destinations=None, total=9).shape == (2, 2)
    assert build_problem(origins=ORIGINS, zones=ZONES).destinations == ("1", "2", "3", "10")
    assert build_problem(origins=ORIGINS, zones=ZONES, jobs={3: 1, 1: 2}).jobs.tolist() == [2, 1]


def test_costs_come_from_zones_in_metres():
    centroids = ZONES.assign(geometry=ZONES.translate(100).centroid).to_crs(4326)
    problem = build(cost=None, zones=ZONES, centroids=centroids)
    assert problem.cost_from_geometry
    # The mean distance within a unit square is 0.5214.
    assert problem.cost[0, 1] == pytest.approx(521.4, rel=0.05)
    assert problem.cost[1, 1] == pytest.approx(2040, rel=0.02)
    assert problem.geometry.origin_centroids[:, 0] == pytest.approx([402_600, 400_600], abs=0.1)
    assert isinstance(build(cost=None, centroids=centroids).geometry.origin_shapes[0], Point)


def test_balance_rescales_the_named_margin():
    with pytest.warns(UserWarning, match="from 3 to 10"):
        problem = build(origins={"2": 2, "10": 1}, balance="origins")
    assert problem.constraints.origin_totals.tolist() == [7, 3]


@settings(derandomize=True, deadline=None)
@given(st.lists(st.integers(0, 2**31), min_size=1).filter(any), st.integers(0, 2**31))
def test_rescaled_counts_meet_the_total_within_one_of_their_share(counts, total):
    scaled = rescale(np.array(counts, float), total)
    assert scaled.sum() == total
    for new, old in zip(scaled, counts, strict=True):
        assert abs(int(new) - Fraction(old * total, sum(counts))) < 1


def named(data, source):
    data = pd.Series(data)
    data.attrs["source"] = source
    return data


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"origins": named({"2": 6, "10": 5}, "o.csv")}, "o.csv sum to 11.* 10.*--balance"),
        ({"origins": {"2": 11, "10": -1}}, "zone 10.*negative"),
        ({"origins": {"2": 5.5, "10": 4.5}}, "zone 2.*whole"),
        ({"origins": {"2": 10, "10": None}}, "zone 10.*missing"),
        ({"origins": {"2": 6, 2: 4}}, "zone 2 is repeated"),
        ({"origins": {"2": 6, "11": 4}}, "not in the origins of `cost`: 11"),
        ({"origins": [6, 4]}, "needs zone ids"),
        ({"total": 11}, "total is 11"),
        ({"cost": None}, "--cost"),
        ({"cost": LONG[1:]}, "missing for 1 of the pairs: 2 to 1"),
        ({"cost": COST.replace(4.0, np.inf)}, "can have no trips.*origin 10|origins 10"),
        ({"cost": COST.T}, "Transpose"),
        ({"cost": pd.concat([LONG, LONG[:1]])}, "2 to 1 is repeated"),
        ({"cells": named({("2", "1"): 4}, "c.csv")}, "c.csv.*exceed.*destination 1"),
        ({"cells": {("2", "2"): 0}}, "No table meets"),
        ({"cells": {("5", "2"): 0}}, "in `cells` but not in `origins`: 5"),
        ({"jobs": {"1": 5}, "destinations": None}, "not in `jobs`: 2"),
        ({"zones": ZONES.set_crs(None, allow_override=True)}, "CRS"),
        ({"zones": ZONES, "centroids": ZONES}, "must hold points"),
        ({"mean_cost": 9}, "run from 0 to 4"),
        ({"mean_cost_error": 1}, "needs --mean-cost"),
        ({"origins": None, "destinations": None}, "how many trips"),
        ({"origins": {"2": 2**31}, "destinations": {"1": 2**31}}, "past the limit"),
        (dict.fromkeys(["origins", "destinations"], pd.Series(1, range(10001))), "100,000,000"),
        (
            {"destinations": {"E02007000": 10}, "jobs": {"E02000001": 1}}
            | {"cost": pd.DataFrame(1, ["2", "10"], ["E02007000"])},
            "2011 census codes against 2021",
        ),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        build(**changes)


def test_a_true_table_is_cut_and_filled_with_zeros():
    truth = {("B", "X"): 2, ("A", "Y"): 1, ("C", "X"): 9}
    assert align_truth(truth, ["A", "B"], ["X", "Y"]).tolist() == [[0, 1], [2, 0]]
    with pytest.raises(InputError, match="not in `truth`: D"):
        align_truth(truth, ["A", "D"], ["X", "Y"])
    with pytest.raises(InputError, match="A to X: the count is missing"):
        align_truth(pd.DataFrame([[np.nan, 1]], ["A"], ["X", "Y"]), ["A"], ["X", "Y"])


@pytest.mark.filterwarnings("ignore:The destinations overlap")
def test_a_side_taken_from_a_map_of_two_levels_gets_a_warning():
    whole = gpd.GeoDataFrame({"code": [99]}, geometry=[ZONES.union_all()], crs=ZONES.crs)
    levels = pd.concat([ZONES, whole], ignore_index=True)

    def overlaps(**changes):
        return [note for note in build(cost=None, **changes).remarks if "overlap" in note]

    assert (
        f"overlap: {len(ZONES)} of them lie inside" in overlaps(zones=levels, destinations=None)[0]
    )
    assert not overlaps(zones=levels) and not overlaps(zones=ZONES, destinations=None)


def test_one_stray_boundary_among_many_is_no_overlap():
    shapes = [box(500 * k, 0, 500 * k + 500, 500) for k in range(120)]
    shapes[0] = box(0, 0, 900, 500)
    zones = gpd.GeoSeries(shapes, [f"z{k}" for k in range(120)], crs="EPSG:27700")
    assert not build_problem(origins=pd.Series(5, zones.index), zones=zones).account.warnings
