import numpy as np
import pandas as pd
import pytest

from tests.problem.observations.region import (
    AREA,
    BANDS,
    IDS,
    KM,
    TRUTH,
    frame,
    notes_of,
    problem_of,
    tables_of,
)
from ticodm.errors import InputError
from ticodm.models.overdispersed.model import Overdispersed
from ticodm.problem import external_zones

pytestmark = pytest.mark.filterwarnings("error:.*conflicts with")
COSTS = {"zones": None, "cost": frame(KM), "cost_unit": "kilometres"}


def pooled(problem):
    """The true table on a problem's zones."""
    around, sums = problem.surroundings, np.eye(len(IDS))
    if around:
        groups = [*([zone] for zone in AREA), *around.origin_members]
        groups += [sorted(set(IDS) - set(AREA))] * around.is_open
        sums = np.array([np.isin(IDS, each) for each in groups]) * 1.0
    return sums @ TRUTH.to_numpy() @ sums.T


@pytest.mark.parametrize(
    "given",
    [{}, COSTS, {"area": AREA}, {"origins": None}, {"bands": BANDS.sum()}, {"bands": BANDS // 10}],
    ids=["map", "costs", "merged surroundings", "no origin totals", "whole area", "a sample"],
)
def test_the_true_table_has_the_bands_of_its_trips_within_the_errors(given, monkeypatch):
    monkeypatch.setattr(external_zones, "_FEWEST_DRAWN", 5)
    monkeypatch.setattr("ticodm.problem.observations.bands._SHARING_ORIGINS", 1)
    problem = problem_of(**{"bands": BANDS} | given)
    weights, values, errors = problem.observations[0].sums(problem)
    assert np.sqrt(np.mean(((weights @ pooled(problem).ravel() - values) / errors) ** 2)) < 1.3


def test_in_an_open_area_bands_that_reach_the_edge_are_one(monkeypatch):
    monkeypatch.setattr("ticodm.problem.observations.bands._SHARING_ORIGINS", 1)
    totals = {"origins": TRUTH.sum(axis=1)[AREA], "destinations": TRUTH.sum()[AREA]}
    problem = problem_of(**totals, open=True, bands=BANDS)
    weights, values, errors = problem.observations[0].sums(problem)
    # Only the middle zone is more than 2 km from the edge.
    assert values.tolist() == pytest.approx([BANDS.loc["z12", "0-2"], BANDS.loc["z12"][1:].sum()])
    assert (np.abs(weights @ pooled(problem).ravel() - values) < 2 * errors).all()


def test_bands_move_the_table_towards_them():
    longer = BANDS.mul([0.6, 1, 1.3, 1.3]).round()
    lengths = [
        np.average(KM, weights=tables_of(problem_of(bands=each), 10).mean(0))
        for each in (BANDS, longer)
    ]
    assert lengths[0] == pytest.approx(np.average(KM, weights=TRUTH), rel=0.04)
    assert lengths[1] > 1.05 * lengths[0]


@pytest.mark.parametrize(
    ("headings", "given", "first", "words"),
    [
        (["Less than 2km", "2km to less than 4km", "4-7km", "7km and over"], {}, 2000, "kilom"),
        (["0-2000", "2000-4000", "4000-7000", "7000+"], {}, 2000, "distance, in metres"),
        (["0-1 miles", "1-2 miles", "2-4 miles", "4 miles or more"], COSTS, 1.609344, "in miles"),
        (list(BANDS), COSTS | {"cost_unit": "minutes"}, 2, "the cost, in minutes"),
    ],
)
def test_the_unit_is_read_and_stated(headings, given, first, words):
    problem = problem_of(bands=BANDS.set_axis(headings, axis=1), **given)
    assert problem.observations[0].edges[0] == pytest.approx(first)
    assert words in notes_of(problem)


def test_bands_in_the_wrong_unit_are_named():
    bands = BANDS.set_axis(["0-0.5", "0.5-1", "1-2", "2+"], axis=1)
    with pytest.warns(UserWarning, match="The bands .* Check their unit"):
        Overdispersed(problem_of(bands=bands))


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"bands": BANDS.add_prefix("x", axis=0)}, "one row for the whole area"),
        ({"bands": BANDS.drop(columns="2-4")}, "no gap"),
        ({"bands": BANDS, "cost": frame(KM * 1000)}, "in the unit of the costs"),
        ({"bands": pd.Series({"0-5 min": 3, "5 min+": 4})}, "costs are in metres"),
        ({"bands": [1, 2]}, "must be a frame"),
    ],
)
def test_bands_that_cannot_be_used_are_refused(given, words):
    with pytest.raises(InputError, match=words):
        problem_of(**given)
