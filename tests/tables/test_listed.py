"""The sampler of large tables, on tables small enough to check."""

import numpy as np
import pytest

from tests.oracles import SIGNIFICANCE, STANDARD_ERRORS, enumerate_tables, fit_to_law
from ticodm import InputError, sample_tables
from ticodm.problem import constraints
from ticodm.problem.constraints import ROWS
from ticodm.tables import listed, pair_list
from ticodm.tables.listed import ListedTables


@pytest.fixture
def listing(monkeypatch):
    """Lists a third of the pairs, and puts the others in groups of three columns."""

    def make(expected, free):
        monkeypatch.setattr(pair_list, "_LISTED_SHARE", 1 / 3)
        monkeypatch.setattr(pair_list, "_ALWAYS_LISTED", np.inf)
        monkeypatch.setattr(pair_list, "_GROUP_SIZE", 3)
        rng = np.random.default_rng(0)
        pairs = pair_list.list_pairs(rng, expected, free, rng.random((expected.shape[1], 2)))
        assert 0 < len(pairs.grouped) < len(pairs.rows)
        return pairs

    return make


@pytest.mark.parametrize(
    "given",
    [
        {"origins": [3, 4, 2], "destinations": [2, 3, 1, 3]},
        {"origins": [1, 2, 1]},
        {"total": 2},
    ],
    ids=["both", "rows", "total"],
)
def test_draws_follow_the_enumerated_law(listing, given):
    rng = np.random.default_rng(0)
    expected, free = rng.lognormal(0, 0.7, (3, 4)), np.arange(12).reshape(3, 4) != 6
    pairs = listing(expected, free)
    margins = (np.array(given[n]) if n in given else None for n in ("origins", "destinations"))
    tables = ListedTables(pairs, *margins, given.get("total"))
    # A worm or two is a whole sweep here.
    draws = [tables.draw(rng, pairs.expected[None], 8) for _ in range(2000)]
    admissible = enumerate_tables((3, 4), **given, cells={(1, 2): 0})
    assert fit_to_law(draws, admissible, expected) > SIGNIFICANCE


def two_towns():
    rng = np.random.default_rng(0)
    inside = np.kron(np.eye(2), np.ones((10, 10))) > 0
    expected = np.where(inside, 5, 0.03) * rng.lognormal(0, 1, (20, 20))
    table = rng.poisson(expected)
    return expected, table.sum(1), table.sum(0)


def test_the_usual_sweeps_agree_with_the_dense_sampler_across_a_weak_link(listing):
    (expected, rows, columns), count = two_towns(), 1500
    pairs, rng = listing(expected, expected > 0), np.random.default_rng(1)
    tables = ListedTables(pairs, rows, columns, None)
    drawn = np.array([tables.draw(rng, pairs.expected[None]) for _ in range(count)])
    assert (drawn.sum(2) == rows).all() and (drawn.sum(1) == columns).all()
    dense = sample_tables(expected, rows, columns, draws=count, seed=0)
    ours, theirs = (np.c_[x[:, :10, 10:].sum((1, 2)), x[:, expected > 1]] for x in (drawn, dense))
    scores = (ours.mean(0) - theirs.mean(0)) / np.sqrt((ours.var(0) + theirs.var(0)) / count)
    assert abs(scores[0]) < STANDARD_ERRORS and abs(scores).max() < STANDARD_ERRORS + 1
    assert np.mean(ours.var(0) / theirs.var(0)) == pytest.approx(1, abs=0.03)


def test_the_check_fails_without_balancing_and_sweeps(listing, monkeypatch):
    expected, rows, columns = two_towns()
    pairs = listing(expected * np.geomspace(1, 30, 20), expected > 0)
    tables, rng = ListedTables(pairs, rows, columns, None), np.random.default_rng(1)
    assert tables.check(rng, lambda _: pairs.expected[None, None], 40).passed
    monkeypatch.setattr(listed, "balance", lambda *_, **__: None)
    monkeypatch.setattr(listed, "_EXACT_ROUNDS", 0)
    tables.sweeps = 0
    assert not tables.check(rng, lambda _: pairs.expected[None, None], 40).passed


def test_entries_count_every_trip_once(listing):
    expected, *_ = two_towns()
    pairs, table = listing(expected, expected > 0), np.arange(400, dtype=np.int32).reshape(20, 20)
    assert np.array_equal(pairs.sums(pairs.gather(table), ROWS).ravel(), table.sum(1))
    assert pairs.expand(pairs.expected[None]) == pytest.approx(expected, rel=1e-5)
    assert pairs.column_sums(pairs.expected) == pytest.approx(expected.sum(0), rel=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_margins_are_filled_from_a_sample_of_cells_or_refused(monkeypatch, seed):
    monkeypatch.setattr(constraints, "_CELLS_PER_FLOW", 5)
    rng = np.random.default_rng(seed)
    free = rng.random((12, 9)) < 0.3
    table = rng.poisson(5, free.shape) * free
    filled = constraints.fill_margins(table.sum(1), table.sum(0), free)
    assert all(np.array_equal(filled.sum(axis), table.sum(axis)) for axis in (0, 1))
    assert filled.min() == 0 and not filled[~free].any()
    with pytest.raises(InputError, match="origins 0 must still send 6 "):
        constraints.fill_margins(np.array([6, 1]), np.array([5, 2]), np.tri(2, dtype=bool))
