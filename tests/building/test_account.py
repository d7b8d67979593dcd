"""What is used and what is reported always add up to what was read."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.evidence.region import AREA, IDS, KM, SURVEY, TRUTH, frame, problem_of
from tests.problems import build_problem
from ticodm.building import trip_ends
from ticodm.files.provenance import omission
from ticodm.inputs.account import Entry
from ticodm.posterior.problem_format import load_problem, problem_digest, save_problem

SEEDED = settings(max_examples=25, deadline=None, derandomize=True, database=None)
ID = st.text("abcXYZ0123456789-é ", min_size=1, max_size=5).map("z{}z".format)


def long(table, ids):
    return pd.DataFrame(table, ids, ids).stack().rename_axis(["origin", "destination"])


@pytest.mark.filterwarnings("ignore:.*(guess|no trips within|stays in its zone)")
@SEEDED
@given(st.lists(ID, min_size=7, max_size=9, unique=True), st.integers(0, 99), st.integers(0, 3))
def test_every_trip_of_every_input_is_used_or_reported(ids, seed, kind):
    rng, size, listed = np.random.default_rng(seed), len(ids), ids[:5]
    truth = rng.integers(50, 99, (size, size))
    own = pd.DataFrame(truth[:5, :5], listed, listed)
    wider = {
        "jobs": pd.Series(rng.integers(1, 999, size), ids),
        "base": long(rng.random((size, size)) * 7, ids),
        "survey": long(rng.integers(1, 4, (size, size)), ids),
        "bands": pd.DataFrame(rng.integers(1, 99, (size, 2)), ids, ["0-5", "5+"]),
        "cost": long(rng.integers(1, 9, (size, size)), ids),
    }
    inputs = wider | {"origins": own.sum(axis=1), "cells": long(own, listed).iloc[[1, 7, 19]]}
    problem = build_problem(**inputs, area=listed[:3] if kind % 2 else None, open=kind > 1)
    for name, data in inputs.items():
        entry = problem.account.entry(name)
        reported = sum(each.amount for each in entry.omissions if not each.moved_to)
        written = len(data) if name == "cost" else data.to_numpy().sum()
        assert entry.read == pytest.approx(written)
        assert entry.used + reported == pytest.approx(written)
    bands = problem.account.entry("bands")
    assert set(bands.omissions[0].names) == set(ids[3 if kind % 2 else 5 :])


def test_a_step_that_drops_trips_without_a_word_is_caught(monkeypatch):
    def lossy(margins, *_, **__):
        margins[0].values[0] -= 40
        return margins

    monkeypatch.setattr(trip_ends, "_balanced", lossy)
    origins = TRUTH.sum(axis=1).astype(float)
    with pytest.warns(UserWarning, match="cannot account for 40 of the .* trips in --origins"):
        problem_of(origins=origins, destinations=None)


@pytest.mark.parametrize(("strays", "warns"), [(1, False), (400, True)])
def test_more_than_a_hundredth_on_a_guess_is_a_warning(strays, warns, recwarn):
    survey = SURVEY.assign(unknown=0)
    survey.iloc[0, -1] = strays
    account = problem_of(survey=survey, open=True).account
    assert bool(account.warnings) == bool(recwarn) == warns
    assert "unknown" in " ".join(account.warnings if warns else account.sentences)


def test_the_account_is_stored_and_changes_no_digest(tmp_path):
    problem = problem_of(area=AREA, survey=SURVEY, total=int(TRUTH.sum().sum()))
    save_problem(problem, tmp_path / "p.nc")
    assert load_problem(tmp_path / "p.nc").account == problem.account
    assert problem.account.entry("total").not_used
    assert problem_digest(problem) == problem_digest(problem_of(area=AREA, survey=SURVEY))


@SEEDED
@given(st.integers(0, 999), st.booleans(), st.booleans())
def test_fractions_that_agree_are_rounded_to_whole_numbers_that_agree(seed, has_cells, has_flows):
    table = frame(np.random.default_rng(seed).random(KM.shape) * 9)
    groups = pd.Series([f"g{k // 5}" for k in range(25)], IDS)
    flows = table.groupby(groups).sum().T.groupby(groups).sum().T
    inputs = {"origins": table.sum(axis=1), "destinations": table.sum(), "round": True}
    inputs |= {"cells": table[IDS[:2]]} if has_cells else {}
    inputs |= {"coarse_flows": flows, "groups": groups} if has_flows else {}
    whole = build_problem(**inputs, cost=frame(KM)).constraints
    assert np.abs(whole.origin_totals - inputs["origins"]).max() < 1
    assert np.abs(whole.destination_totals - inputs["destinations"]).max() < 1
    assert has_cells or whole.total == round(table.sum(axis=None))
    assert not has_cells or np.abs(whole.known[:, :2] - table.to_numpy()[:, :2]).max() < 1
    assert not has_flows or np.abs(whole.blocks.trips - flows.to_numpy()).max() < 1


def test_a_sentence_starts_with_the_largest_part_and_counts_in_the_right_unit():
    parts = (
        omission("totals", ["All"]),
        omission("strays", "x", 1),
        omission("people at home", (), 40, unit="people"),
    )
    assert Entry("origins", "o.csv", "trips", 100, 59, parts).sentence() == (
        "o.csv. Left out: people at home (40 people, 40.0%); "
        "strays (x: 1 trip, 1.0%); totals (All)."
    )


def test_a_column_that_another_input_reads_is_not_called_left_out(tmp_path):
    path, column = tmp_path / "ends.csv", {"origins": "homes", "destinations": "posts"}
    ends = pd.DataFrame({"name": "x", "homes": TRUTH.sum(axis=1), "posts": TRUTH.sum()})
    ends.to_csv(path, index_label="zone")
    account = problem_of(origins=path, destinations=path, column=column).account
    assert account.sentences == ["ends.csv. Left out: other columns (name)."]
