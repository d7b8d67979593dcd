from itertools import combinations, product

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components
from scipy.stats import nchypergeom_fisher

from tests.oracles import SIGNIFICANCE, STANDARD_ERRORS, fit_to_law
from ticodm.tables import three_way
from ticodm.tables.three_way import SplitLayout, UnsplittableError, balanced_shares, draw_split


def layout_of(counts, *, both_ends=True):
    """From counts (origin, destination, segment)."""
    rows, columns = np.divmod(np.flatnonzero(counts.sum(2)), counts.shape[1])
    trips = counts.sum(2)[rows, columns]
    if both_ends:
        return SplitLayout(rows, columns, trips, counts.sum(1), counts.sum(0))
    return SplitLayout(rows, 0 * columns, trips, counts.sum(1), counts.sum((0, 1))[None])


def every_split(layout):
    segments = layout.row_totals.shape[1]
    splits = np.zeros((1, len(layout.trips), segments), int)
    for cell, trips in enumerate(layout.trips):
        options = [
            each for each in product(range(trips + 1), repeat=segments) if sum(each) == trips
        ]
        splits = np.repeat(splits, len(options), axis=0)
        splits[:, cell] = np.resize(options, (len(splits), segments))
        for zones, totals in (
            (layout.rows, layout.row_totals),
            (layout.columns, layout.column_totals),
        ):
            sums = splits[:, zones == zones[cell]].sum(1)
            splits = splits[(sums <= totals[zones[cell]]).all(1)]
    return splits


def odds_for(layout, spread=0.8):
    return np.random.default_rng(1).lognormal(
        0, spread, (len(layout.trips), layout.row_totals.shape[1])
    )


def draws_of(layout, odds, count):
    rng, totals = np.random.default_rng(0), (1.0 * layout.row_totals, 1.0 * layout.column_totals)
    shares = balanced_shares(odds, layout.trips, (layout.rows, layout.columns), totals, 0.1)
    return np.array([draw_split(rng, layout, shares) for _ in range(count)])


def meets_totals(layout, counts):
    sides = (layout.rows, layout.row_totals), (layout.columns, layout.column_totals)
    return (counts.min() >= 0 and (counts.sum(1) == layout.trips).all()) and all(
        ((zones == np.arange(len(totals))[:, None]) @ counts == totals).all()
        for zones, totals in sides
    )


SMALL = np.array([[[2, 1, 0], [0, 1, 1], [1, 0, 1]], [[0, 1, 2], [1, 1, 0], [1, 1, 1]]])
CUT_OFF = np.array(
    [
        [[0, 0, 0], [0, 0, 1], [0, 2, 0]],
        [[0, 1, 0], [1, 0, 0], [0, 0, 2]],
        [[0, 0, 0], [0, 1, 0], [1, 0, 0]],
    ]
)
LATIN = np.eye(3, dtype=int)[[[0, 1, 2], [1, 2, 0], [2, 0, 1]]]


@pytest.mark.parametrize("both_ends", [False, True])
def test_splits_follow_the_enumerated_law(both_ends):
    layout = layout_of(SMALL, both_ends=both_ends)
    odds, splits = odds_for(layout), every_split(layout)
    assert len(splits) > 10
    assert fit_to_law(draws_of(layout, odds, 1500), splits, odds) > SIGNIFICANCE


def test_splits_that_no_basic_move_joins_follow_the_law():
    layout = layout_of(LATIN)
    odds, splits = odds_for(layout, 0.4), every_split(layout)
    assert len(splits) == 12
    assert min(np.abs(a - b).sum() for a, b in combinations(splits, 2)) > 8
    assert fit_to_law(draws_of(layout, odds, 1500), splits, odds) > SIGNIFICANCE


def test_splits_that_no_exchange_of_two_segments_joins_need_the_excursions(monkeypatch):
    layout = layout_of(CUT_OFF)
    odds, splits = odds_for(layout, 0.7), every_split(layout)
    changed = (splits[:, None] != splits).any(2).sum(2)
    assert connected_components(changed <= 2)[0] > 1
    assert fit_to_law(draws_of(layout, odds, 600), splits, odds) > SIGNIFICANCE
    monkeypatch.setattr(three_way, "run_excursions", lambda *_: None)
    assert fit_to_law(draws_of(layout, odds, 1500), splits, odds) < SIGNIFICANCE


def test_counts_of_millions_have_the_exact_mean_and_spread():
    counts = np.array([[[3_000_000, 1_000_000], [20_000, 50_000]]])
    layout, odds = layout_of(counts, both_ends=False), np.array([[3.0, 1], [1, 1]])
    drawn = draws_of(layout, odds, 600)[:, 1, 0]
    law = nchypergeom_fisher(counts.sum(), 70_000, 3_020_000, 1 / 3)
    assert abs(drawn.mean() - law.mean()) < STANDARD_ERRORS * law.std() / np.sqrt(600)
    assert abs(drawn.std() / law.std() - 1) < STANDARD_ERRORS / np.sqrt(1200)


@pytest.mark.parametrize("seed", range(6))
def test_a_sparse_table_that_has_a_split_gets_one(seed):
    rng = np.random.default_rng(seed)
    layout = layout_of(rng.poisson(rng.lognormal(-2.5, 1.5, (25, 30, 1)) * [5, 2, 1, 0.2, 0.05, 0]))
    assert all(meets_totals(layout, counts) for counts in draws_of(layout, odds_for(layout), 3))


def test_a_table_with_no_split_names_its_zones():
    # The first origin's walker could only go where nobody walks to.
    layout = SplitLayout(
        *map(np.array, ([0, 1], [0, 1], [3, 3], [[1, 2], [0, 3]], [[0, 3], [1, 2]]))
    )
    with pytest.raises(UnsplittableError) as caught:
        draws_of(layout, np.ones((2, 2)), 1)
    assert caught.value.is_certain and caught.value.segment == 0
    assert len(caught.value.rows) + len(caught.value.columns) == 2


def test_a_sparse_table_of_many_segments_is_split_by_mending(monkeypatch):
    rng = np.random.default_rng(0)
    sizes = rng.lognormal(-0.5, 1, (50, 1, 1)) * rng.lognormal(-0.5, 1, (50, 1))
    layout = layout_of(rng.poisson(0.01 * sizes, (50, 50, 24)))
    assert all(meets_totals(layout, counts) for counts in draws_of(layout, odds_for(layout), 5))
    monkeypatch.setattr(three_way, "_mend", lambda *_: False)
    with pytest.raises(UnsplittableError):
        draws_of(layout, odds_for(layout), 5)
