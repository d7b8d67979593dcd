"""A city whose files are by period or by purpose."""

import json

import numpy as np
import pytest

from tests.building.layered import BY_PERIOD, COST, IDS, PERIODS, build, ends, pairs, told
from tests.building.test_purposes import INPUTS, PRODUCED
from tests.network.test_model_networks import LINKS, NODES
from tests.study.cities import load_city, problem_of
from ticodm.errors import InputError
from ticodm.posterior.problem_format import problem_digest
from ticodm.study.steps.problems import constrained


@pytest.fixture(autouse=True)
def in_a_study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("TICODM_DATA", raising=False)


def city_of(frames, **keys):
    files = {f"{name}.csv": frame.to_csv(index=False) for name, frame in frames.items()}
    keys |= {name: f"{name}.csv" for name in (*frames, "cost")} | {"period": PERIODS, "seed": 0}
    return load_city(json.dumps(keys), files | {"cost.csv": COST.to_csv()})


@pytest.mark.parametrize(
    "frames",
    [
        ends("period", "class") | {"base": pairs("period", "class")},
        ends("period") | {"cells": pairs("period").query("origin == 'B'")},
        {"segments": ends("period", "class")["origins"]},
        INPUTS,
    ],
)
def test_a_city_has_the_problem_of_the_command(frames):
    assert problem_digest(problem_of(city_of(frames))) == problem_digest(build(**frames))


@pytest.mark.filterwarnings("ignore:.*rescaled")
def test_trip_ends_are_cut_to_the_area_before_they_are_balanced():
    problem = problem_of(city_of(ends("period"), area=IDS[:4], balance="destinations"))
    totals = problem.layering.totals
    assert np.array_equal(totals.origins, BY_PERIOD.sum(2).T[:4])
    assert np.array_equal(totals.destinations.sum(0), totals.origins.sum(0))
    purpose = problem_of(city_of(INPUTS, area=IDS[:4])).layering.purposes[0]
    assert np.isclose(purpose.attractions.sum(), PRODUCED["HBW"][:4].sum())


def test_a_run_that_does_not_meet_the_trip_ends_takes_only_their_sums():
    problem = problem_of(city_of(ends("period")), "overdispersed_own_total")
    assert problem.layering.totals is None and "Only the day's sums" in told(problem)


def city_by_class():
    ends = "zone,class,trips\n1,car,300\n1,hgv,20\n2,car,300\n2,hgv,30\n"
    keys = "origins: ends.csv\nnetwork: link.csv\nassign: true\npcu: {hgv: 2}\n"
    files = {"ends.csv": ends, "link.csv": LINKS, "node.csv": NODES}
    return load_city(f"{keys}runs: [overdispersed]", files)


def test_the_classes_of_the_trip_ends_have_their_road_space():
    assert problem_of(city_by_class()).traffic.pcu.tolist() == [1, 2]


def test_a_run_that_lets_go_of_its_classes_is_not_assigned_by_them():
    with pytest.raises(InputError, match="does not meet the trip ends by class"):
        constrained(problem_of(city_by_class()), "total")
