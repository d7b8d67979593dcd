import numpy as np
import pandas as pd
import pytest

from tests.evidence.region import (
    AREA,
    EARLIER,
    IDS,
    KM,
    TRUTH,
    error_of,
    frame,
    notes_of,
    problem_of,
    tables_of,
)
from ticodm.errors import InputError
from ticodm.models.overdispersed.model import Overdispersed
from ticodm.remarks import texts

pytestmark = pytest.mark.filterwarnings("error:.*conflicts with")


def test_a_base_sharpens_the_table_the_less_the_further_it_has_drifted():
    close, usual, far = (error_of(base=EARLIER, base_drift=each) for each in (0.5, None, 10))
    assert close < usual < 0.75 * far
    assert far == pytest.approx(error_of(), rel=0.1)
    assert "lockdown" in notes_of(problem_of(base=EARLIER))


def test_without_destination_totals_a_base_gives_the_zones_sizes():
    assert error_of(destinations=None, base=EARLIER) < 0.5 * error_of(destinations=None)


@pytest.mark.parametrize("factor", [1, 1000, 0.001, 1 / 3])
def test_counts_in_any_scale_weigh_the_same(factor):
    (base,) = problem_of(base=EARLIER * factor).observations
    np.testing.assert_allclose(base.counts, EARLIER)


def test_a_fractional_table_weighs_as_the_trips_unless_its_zeros_show_a_small_sample():
    rng = np.random.default_rng(0)
    factors, sample = rng.lognormal(4, 0.1, (25, 1)), frame(rng.binomial(EARLIER, 0.02))
    (dense,) = problem_of(base=(EARLIER + 1) * factors).observations
    (sparse,) = problem_of(base=sample * factors).observations
    assert dense.counts.sum() == pytest.approx(TRUTH.sum(axis=None))
    assert sparse.counts.sum() == pytest.approx(sample.sum(axis=None), rel=0.1)


def test_a_zero_is_no_ban_and_an_empty_diagonal_or_zone_says_nothing():
    base = frame(EARLIER.to_numpy() * (1 - np.eye(25))).drop(index="z03")
    base.loc["z00", "z01"] = 0
    with pytest.warns(UserWarning, match="within any zone"):
        problem = problem_of(base=base)
    mean = tables_of(problem).mean(0)
    assert mean[0, 1] > 5 and np.trace(mean) > 0.8 * np.trace(TRUTH)
    assert "no trips from z03" in notes_of(problem)


def test_a_lookup_carries_renamed_split_and_merged_zones():
    joined = {"z00": "whole", "z01": "whole", "z02": "renamed"}
    base = EARLIER.rename(index=joined, columns=joined).T.groupby(level=0).sum().T
    base = base.groupby(level=0).sum().rename(index={"z03": "a"}, columns={"z03": "a"})
    base.loc["b"], base["b"] = 1, 0
    rows = [("z00", "whole"), ("z01", "whole"), ("z02", "renamed"), ("z03", "a"), ("z03", "b")]
    lookup = pd.DataFrame(rows, columns=["new", "old"])
    (found,) = problem_of(base=base, base_zones=lookup).observations
    counts, shares = found.cells.share_out(found.counts, np.ones((25, 25)))
    assert counts[:2, 5].sum() == pytest.approx(EARLIER.iloc[:2, 5].sum()) and shares[0, 1] == 0.25
    assert (counts[2, 5], counts[3, 5]) == (EARLIER.iloc[2, 5], EARLIER.iloc[3, 5] + 1)
    assert error_of(base=base, base_zones=lookup) < 0.8 * error_of()


def test_a_modelled_base_is_trusted_less_than_a_counted_one():
    modelled = frame(np.outer(TRUTH.sum(axis=1), TRUTH.sum()) * KM**-1.3)
    counted, smooth = (Overdispersed(problem_of(base=each)) for each in (EARLIER, modelled))
    assert "modelled" in " ".join(texts(smooth.remarks))
    assert "modelled" not in " ".join(texts(counted.remarks))


def test_in_an_open_area_unlisted_ends_belong_outside():
    totals = {"origins": TRUTH.sum(axis=1)[AREA], "destinations": TRUTH.sum()[AREA], "open": True}
    problem = problem_of(**totals, base=EARLIER)
    counts, rest = problem.observations[0].counts, EARLIER.index.difference(AREA)
    assert counts[:9, -1].tolist() == EARLIER.loc[AREA, rest].sum(axis=1).tolist()
    inside = [tables_of(each)[:, :9, :9].sum((1, 2)) for each in (problem, problem_of(**totals))]
    errors = [np.mean((each - TRUTH.loc[AREA, AREA].sum(axis=None)) ** 2) for each in inside]
    assert errors[0] < errors[1]


@pytest.mark.parametrize(
    ("base", "words"),
    [
        (EARLIER.T, "columns match the origins"),
        (EARLIER.set_axis(np.random.default_rng(0).permutation(IDS)), "name the same zones"),
    ],
    ids=["transposed", "misaligned"],
)
def test_a_base_that_conflicts_is_named(base, words):
    with pytest.warns(UserWarning, match=f"The base table conflicts .*{words}"):
        Overdispersed(problem_of(base=base))


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"base": EARLIER.add_prefix("x").add_prefix("x", axis=0)}, "--base-zones"),
        ({"base": -EARLIER}, "z00 to z00"),
        ({"base": 0 * EARLIER}, "no trips"),
        ({"base": EARLIER, "base_drift": 0}, "from 0.1 to 10"),
        ({"base": EARLIER, "base_zones": {"a": "b"}}, "No row"),
        ({"base_drift": 2}, "needs --base"),
    ],
)
def test_a_base_that_cannot_be_used_is_refused(given, words):
    with pytest.raises(InputError, match=words):
        problem_of(**given)


def test_the_base_of_an_open_area_counts_each_trip_once():
    problem = problem_of(base=EARLIER, open=True)
    assert f"counts as {EARLIER.sum(axis=None):,} trips" in problem.observations[0].describe(
        problem
    )
