"""Lookups from the zones of a base, as different tools write them."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

from tests.problems import build_problem

NEW, OLD = list("123456"), list("abcdef")
TABLE = np.random.default_rng(0).integers(20, 300, (6, 6))
# The first old zone is split, and each of the others is one new zone.
LINKS = pd.DataFrame({"old": ["a", *OLD], "new": ["2", *NEW], "factor": [0.2, 0.8, *[1.0] * 5]})
SHARES = np.eye(6) + np.outer(np.eye(6)[0], [-0.2, 0.2, 0, 0, 0, 0])


def problem_of(lookup, old=OLD):
    given = {"total": 5000, "cost": pd.DataFrame(1 + TABLE % 7, NEW, NEW)}
    return build_problem(**given, base=pd.DataFrame(TABLE, old, old), base_zones=lookup)


def shares(problem):
    assert not problem.account.warnings
    counts = problem.observations[0].counts
    return counts / counts.sum()


@pytest.mark.parametrize(
    "lookup",
    [
        LINKS.set_index(["old", "new"])["factor"],
        LINKS.set_index(["old", "new"])["factor"].to_dict(),
        {old: own.set_index("new")["factor"].to_dict() for old, own in LINKS.groupby("old")},
        LINKS.assign(factor=[0.2, 0.8, *[None] * 5]).to_csv(index=False),
        LINKS.assign(factor=["300", "1,200", "950", "2,417", "88", "1,003", "640"]).to_csv(),
        LINKS.to_csv(index=False, sep=";", decimal=","),
        "Zone equivalence\n\n" + LINKS.to_csv(index=False),
    ],
    ids=["series", "pairs", "nested", "blanks", "thousands", "commas", "title"],
)
def test_factors_are_read_in_any_form(tmp_path, lookup):
    if isinstance(lookup, str):
        (path := tmp_path / "lookup.csv").write_text(lookup)
        lookup = path
    expected = SHARES.T @ TABLE @ SHARES
    assert shares(problem_of(lookup)) == pytest.approx(expected / expected.sum())


@pytest.mark.parametrize("headings", ["FID,old,new", "rank,old,new", "OBJECTID,taz2010,taz2020"])
def test_a_column_of_row_numbers_is_not_taken_for_zones(headings):
    columns = zip(headings.split(","), (NEW, np.roll(NEW, 2), np.roll(NEW, 1)), strict=True)
    expected = np.roll(TABLE, 1, (0, 1)) / TABLE.sum()
    assert shares(problem_of(pd.DataFrame(dict(columns)), NEW)) == pytest.approx(expected)


def test_a_zone_that_is_partly_outside_the_table_loses_that_part():
    problem = problem_of(pd.DataFrame({"old": OLD, "new": NEW, "factor": [0.5, *[1] * 5]}))
    (lost,) = problem.account.entry("base").omissions
    kept = np.array([0.5, *[1] * 5])
    assert lost.amount == pytest.approx(TABLE.sum() - kept @ TABLE @ kept)
    assert "parts of zones" in lost.what


def test_a_zone_that_the_lookup_lacks_is_named_and_warned_of_if_its_id_has_moved():
    changes = problem_of({"a": "1"}, ["a", *NEW[1:]]).account
    assert not changes.warnings and "the lookup lacks (2, 3, 4" in " ".join(changes.sentences)
    shifted = dict(pairwise(NEW))
    with pytest.warns(UserWarning, match=r"the lookup lacks \(6: "):
        problem_of(shifted, NEW)
