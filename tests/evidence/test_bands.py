from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from tests.evidence.region import (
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
from ticodm.building import external_zones
from ticodm.errors import InputError
from ticodm.inputs.reading import read_input
from ticodm.models.overdispersed.model import Overdispersed

pytestmark = pytest.mark.filterwarnings("error:.*conflicts with")
COSTS = {"zones": None, "cost": frame(KM), "cost_unit": "kilometres"}
CENSUS = {"Less than 2km": 30, "2km to less than 5km": 40, "5km and over": 35}
CENSUS["Work mainly at or from home"] = 9
COMPUTED = replace(read_input("cost", frame(KM)), is_computed=True)
BINS = pd.DataFrame(
    {name: (TRUTH * (np.digitize(KM, [2, 4, 7]) == k)).sum(axis=1) for k, name in enumerate(BANDS)}
)


def pooled(problem):
    """The true table on a problem's zones."""
    zones = problem.space.origins
    groups = [[zone] for zone in zones.ids[: zones.internal]]
    groups += [members or sorted(set(IDS) - set(AREA)) for members in zones.members]
    sums = np.array([np.isin(IDS, group) for group in groups]) * 1.0
    return sums @ TRUTH.to_numpy() @ sums.T


def band_sums(problem):
    (sums,) = problem.observations[0].sums(problem)
    return sums


def misses(problem):
    """How far the true table is from each band, in standard deviations."""
    sums = band_sums(problem)
    true = sums.of.weights @ pooled(problem).ravel()
    groups = sums.of.share_groups
    if groups is not None:  # only the shares within each row are observed
        true *= np.bincount(groups, sums.values)[groups] / np.bincount(groups, true)[groups]
    return (true - sums.values) / sums.error.deviations


@pytest.mark.parametrize(
    "given",
    [
        {},
        COSTS | {"cost": COMPUTED},
        {"area": AREA},
        {"origins": None},
        {"bands": BANDS.sum()},
        {"bands": BANDS // 10},
    ],
    ids=["map", "costs", "merged surroundings", "no origin totals", "whole area", "a sample"],
)
def test_the_true_table_has_the_bands_of_its_trips_within_the_errors(given, monkeypatch):
    monkeypatch.setattr(external_zones, "_FEWEST_DRAWN", 5)
    monkeypatch.setattr("ticodm.evidence.bands._SHARING_ORIGINS", 1)
    problem = problem_of(**{"bands": BANDS} | given)
    assert np.sqrt(np.mean(misses(problem) ** 2)) < 1.3


def test_in_an_open_area_bands_that_reach_the_edge_are_one(monkeypatch):
    monkeypatch.setattr("ticodm.evidence.bands._SHARING_ORIGINS", 1)
    totals = {"origins": TRUTH.sum(axis=1)[AREA], "destinations": TRUTH.sum()[AREA]}
    problem = problem_of(**totals, open=True, bands=BANDS)
    sums = band_sums(problem)
    weights, values, errors = sums.of.weights, sums.values, sums.error.deviations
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


@pytest.mark.parametrize(
    ("given", "are_bins", "words"),
    [
        (COSTS, True, "bins of the cost, in kilometres"),
        ({"cost": frame(KM)}, True, "bins of the cost, in cost units"),
        (
            {"cost": frame(KM * 1000), "cost_unit": "metres", "bands": BINS.add_suffix(" km")},
            True,
            "bins of the cost, in kilometres",
        ),
        ({}, False, "straight-line distance, in kilometres, of single trips"),
        ({"cost": frame(KM), "bands": BINS.add_suffix(" km")}, False, "give its --cost-unit"),
        (
            COSTS | {"bands": CENSUS},
            False,
            "the cost, in kilometres, of single",
        ),
        (COSTS | {"cost": frame(KM + 1)}, False, "They cannot be bins of --cost"),
        (COSTS | {"cost": COMPUTED}, False, "of single trips"),
    ],
)
def test_bands_are_bins_only_of_costs_that_could_have_made_them(given, are_bins, words):
    problem = problem_of(**{"bands": BINS} | given)
    assert problem.observations[0].are_bins == are_bins
    assert words in notes_of(problem)


def test_a_cost_on_an_edge_is_in_the_band_above():
    bands = pd.Series({"0-0.7": 300, "0.7-3": 500, "3+": 400})
    cost = frame(np.where(KM < 2, 0.1, np.where(KM < 3, np.float32(0.7), 3)))
    problem = problem_of(cost=cost, bands=bands)
    weights = band_sums(problem).of.weights.toarray()
    assert (weights.argmax(0) == np.digitize(KM, [2, 3]).ravel()).all()


def test_shares_are_not_taken_for_a_tiny_sample():
    shares = BINS.sum() / BINS.sum(axis=None)
    problems = (problem_of(**COSTS, bands=each) for each in (shares, 100 * shares))
    first, second = map(band_sums, problems)
    assert first.error.deviations == pytest.approx(second.error.deviations)
    assert (first.error.deviations < 0.03 * first.values).all()


@pytest.mark.parametrize("ends", [AREA, IDS], ids=["listed trips", "all trips"])
def test_the_total_of_an_open_areas_bins_tells_which_trips_they_count(ends):
    trips = TRUTH.loc[AREA, ends].stack()
    bands = trips.groupby(np.digitize(frame(KM).loc[AREA, ends].stack(), [2, 4])).sum()
    totals = {"origins": TRUTH.sum(axis=1)[AREA], "destinations": TRUTH.sum()[AREA]}
    problem = problem_of(**totals, **COSTS, open=True, bands=bands.set_axis(["0-2", "2-4", "4+"]))
    assert ("only the trips between listed zones" in notes_of(problem)) == (ends is AREA)
    assert problem.observations[0].listed_only == (ends is AREA)


def test_bins_allow_for_the_doubt_of_merged_zones(monkeypatch):
    monkeypatch.setattr(external_zones, "_FEWEST_DRAWN", 5)
    problem = problem_of(**COSTS, area=AREA, bands=BINS.loc[AREA].sum())
    sums = band_sums(problem)
    weights, values, errors = sums.of.weights, sums.values, sums.error.deviations
    assert (np.abs(weights @ pooled(problem).ravel() - values) < 3 * errors).all()
    # No merged zone is in the first band.
    assert errors[0] < 0.015 * values[0]
