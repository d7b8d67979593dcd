import numpy as np
import pandas as pd
import pytest

from tests.evidence.region import (
    AREA,
    IDS,
    KM,
    SURVEY,
    TRUTH,
    error_of,
    frame,
    notes_of,
    problem_of,
    tables_of,
)
from ticodm.errors import InputError

pytestmark = pytest.mark.filterwarnings("error:.*conflicts with")


def test_a_larger_sample_gives_less_error_and_a_whole_one_none():
    tiny = frame(np.random.default_rng(0).binomial(TRUTH, 0.001))
    # The two differ by 8%, and 40 draws would leave that uncertain by 2.5%.
    plain = error_of(1000)
    assert error_of(1000, survey=tiny) == pytest.approx(plain, rel=0.1)
    assert error_of(survey=SURVEY) < 0.7 * plain
    assert error_of(survey=TRUTH) == 0


def test_a_surveys_size_says_nothing_of_an_unknown_total():
    given = {"origins": None, "destinations": None, "jobs": TRUTH.sum()}
    plain, surveyed = (
        np.log(tables_of(problem_of(**given, survey=each), 100).sum((1, 2)))
        for each in (None, SURVEY)
    )
    assert surveyed.std() > 0.5 * plain.std()


def test_a_survey_of_residents_is_not_read_as_saying_that_nobody_comes_in():
    problem = problem_of(area=AREA, survey=SURVEY.loc[AREA])
    coming = tables_of(problem)[:, 9:, :9].sum((1, 2)).mean()
    assert "no trips into the area" in notes_of(problem)
    assert coming == pytest.approx(TRUTH.drop(index=AREA)[AREA].sum(axis=None), rel=0.05)


def _with_excess():
    survey = SURVEY.copy()
    survey.loc["z00", "z00"] = TRUTH.loc["z00"].sum()
    return survey


@pytest.mark.parametrize(
    ("survey", "words"),
    [
        (SURVEY.T, "where its trips start"),
        (SURVEY * (KM < 1.5) * 1, "conflicts with the totals and the prior"),
        (_with_excess(), "trips from z00, whose total is|trips to z00, whose total is"),
    ],
    ids=["transposed", "walkers", "too many"],
)
def test_a_survey_that_conflicts_is_named_and_the_totals_are_still_met(survey, words):
    problem = problem_of(survey=survey)
    with pytest.warns(UserWarning, match=words):
        assert problem.constraints.admits(tables_of(problem, 2))


@pytest.mark.parametrize(
    ("survey", "words"),
    [(SURVEY * 21, "with their weights"), (SURVEY * 5, "multiple of 5"), (SURVEY * 1.5, "whole")],
)
def test_a_weighted_survey_is_refused(survey, words):
    with pytest.raises(InputError, match=words):
        problem_of(survey=survey)


def test_weights_remove_the_bias_of_a_stratified_sample():
    """Short trips are sampled four times as often as long ones."""
    is_short, truth = KM < 3, TRUTH.to_numpy()
    rates = np.where(is_short, 0.12, 0.03)
    pairs = np.repeat(
        np.arange(truth.size), np.random.default_rng(0).binomial(truth, rates).ravel()
    )
    starts, ends = (np.array(IDS)[k] for k in np.divmod(pairs, len(IDS)))
    trips = pd.DataFrame({"origin": starts, "destination": ends, "weight": 1 / rates.flat[pairs]})
    weighted = tables_of(problem_of(survey=trips), 16)
    with pytest.warns(UserWarning, match="conflicts with"):
        ignored = tables_of(problem_of(survey=trips.drop(columns="weight")), 16)
    share = truth[is_short].sum() / truth.sum()
    # The standard error of the weighted sample's own share of short trips.
    parts = np.where(is_short, 1 - share, share) ** 2 * truth * (1 - rates) / rates
    error = np.sqrt(parts.sum()) / truth.sum()
    first, second = (each[:, is_short].sum() / each.sum() for each in (weighted, ignored))
    assert abs(first - share) < 3 * error and second - share > 10 * error
    assert np.sqrt(np.mean((weighted.mean(0) - truth) ** 2)) < error_of()


def test_of_the_ids_that_are_not_listed_those_with_most_trips_are_named():
    survey = SURVEY.rename(index=lambda zone: zone[1:], columns=lambda zone: zone[1:])
    survey["99"], ids = 50, survey.index[:20]
    given = {"origins": pd.Series(9000, ids), "cost": pd.DataFrame(KM[:20, :20], ids, ids)}
    for is_open in (False, True):
        problem = problem_of(**given, destinations=None, zones=None, survey=survey, open=is_open)
        assert "(99, " in problem.account.entry("survey").sentence()


def test_a_refusal_shows_the_end_whose_ids_differ():
    with pytest.raises(InputError, match="Its destinations are Z00"):
        problem_of(survey=SURVEY.rename(columns=str.upper))
