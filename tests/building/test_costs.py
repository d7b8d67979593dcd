import sys

import numpy as np
import pandas as pd
import pytest

from tests.problems import build_problem
from ticodm.errors import InputError
from ticodm.models.registry import make_sampler

ZONES = [*"ABC"]
COST = pd.DataFrame([[3.0, 9, 15], [8, 3, 9], [14, 10, 3]], ZONES, ZONES, dtype=float)
TOTALS = dict.fromkeys(ZONES, 200)


def build(cost, **changes):
    return build_problem(**{"origins": TOTALS, "destinations": TOTALS, "cost": cost} | changes)


def long(cost):
    return cost.stack().dropna()


@pytest.mark.parametrize(
    "mark",
    [
        *(np.nan, np.inf, -1, -9999, 999, 9999.99, 99999, 1e6, 65535, 2**31 - 1, 123456),
        *(1e20, 3.4e38, sys.float_info.max),
    ],
)
def test_a_routers_mark_means_no_route(mark):
    problem = build(COST.replace(15, mark))
    assert np.argwhere(~problem.support).tolist() == [[0, 2]]
    assert problem.cost[0, 2] == problem.cost.max() == 14
    assert "no route, and so no trip, for 1 of the pairs: A to C" in " ".join(problem.notes)


def test_marks_are_found_beside_costs_in_metres_and_beside_each_other():
    assert (~build((COST * 4000).replace(60_000, 99_999)).support).sum() == 1
    assert (~build(COST.replace({15: 99999, 14: 1e20})).support).sum() == 2
    assert (~build(COST.replace({15: 100_002, 14: 100_007})).support).sum() == 2


@pytest.mark.parametrize("scale", [1e-9, 999 / 15, 1e4 / 15, 1e6 / 15, 1e13])
def test_real_costs_in_any_unit_all_have_routes(scale):
    assert build(COST * scale).support is None
    assert build((COST * scale).mask(np.eye(3) > 0, 1e-6 * scale)).support is None


def test_absent_pairs_need_a_choice():
    upper = COST.where(np.triu(np.ones((3, 3))) > 0)
    for cost in (upper, long(upper)):
        with pytest.raises(InputError, match=r"--absent-costs no-route.*--absent-costs reverse"):
            build(cost)
        assert build(cost, absent_costs="reverse").cost[2].tolist() == [15, 9, 3]
        assert build(cost, absent_costs="no-route").support.sum() == 6


def test_a_missing_diagonal_is_filled_but_an_infinite_one_is_closed():
    hollow = COST.mask(np.eye(3) > 0)
    for cost in (hollow, long(hollow)):
        assert build(cost).cost.diagonal().tolist() == [4, 4, 4.5]
    assert not build(hollow.fillna(np.inf)).support.diagonal().any()


def test_a_zone_with_no_trips_need_not_be_in_the_costs():
    totals = TOTALS | {"C": 0}
    assert build(COST.iloc[:2, :2], origins=totals, destinations=totals).shape == (3, 3)
    with pytest.raises(InputError, match="not in the origins of `cost`: C"):
        build(COST.iloc[:2, :2])


@pytest.mark.parametrize(
    ("cost", "cells", "message"),
    [
        (COST.replace(15, np.inf), {("A", "C"): 2}, "known for pairs that have no route: A to C"),
        (COST.replace(15, -2.5), None, "negative for 1 of the pairs: A to C"),
        (COST.assign(C=np.inf), None, "zone C has trips, but no route from"),
    ],
)
def test_trips_without_a_route_are_refused(cost, cells, message):
    with pytest.raises(InputError, match=message):
        build(cost, cells=cells)


@pytest.mark.parametrize("model", ["overdispersed", "ipf", "harris-wilson", "ellam", "gaskin"])
def test_no_model_sends_trips_where_there_is_no_route(model):
    sampler = make_sampler(model, build(COST.replace(15, np.nan)))
    rng = np.random.default_rng(0)
    draws = sampler.advance(rng, sampler.start(rng), 5)
    trips = draws["table" if "table" in draws else "intensity"]
    assert not trips[:, 0, 2].any() and trips.sum((1, 2)) == pytest.approx(600)


@pytest.mark.parametrize("last", [299.9, 299.95, 300.3])
def test_rounding_gives_two_margins_one_sum(last):
    origins = {"A": 100.4, "B": 199.7, "C": last}
    destinations = {"A": 250.2, "B": 200.3, "C": 150.1}
    known = build(COST, origins=origins, destinations=destinations, round=True).constraints
    assert known.origin_totals.sum() == known.destination_totals.sum() in (600, 601)
    assert np.abs(known.origin_totals - list(origins.values())).max() < 1
