import numpy as np
import pytest
from scipy.stats import chisquare, nchypergeom_fisher, poisson

from benchmarks.single_moves import MarkovBasisChain
from tests.oracles import SIGNIFICANCE, STANDARD_ERRORS, constrain, enumerate_tables, fit_to_law
from ticodm import sample_tables
from ticodm.tables.conditional import ConditionalTables

RING = {(i, j): 0 for i in range(4) for j in range(4) if (j - i) % 4 > 1}
BRIDGED = {(i, j): 0 for i in range(4) for j in range(4) if i // 2 != j // 2 and (i, j) != (0, 2)}
CASES = {
    "total": ((2, 2), {"total": 5}),
    "total and cell": ((2, 3), {"total": 6, "cells": {(1, 2): 2}}),
    "rows": ((2, 3), {"origins": [3, 4]}),
    "rows and cells": ((2, 3), {"origins": [5, 4], "cells": {(0, 2): 1, (1, 0): 0}}),
    "columns": ((3, 2), {"destinations": [4, 2]}),
    "columns and cell": ((3, 2), {"destinations": [4, 5], "cells": {(1, 1): 2}}),
    "both, 2x2": ((2, 2), {"origins": [14, 9], "destinations": [10, 13]}),
    "both": ((3, 3), {"origins": [3, 6, 2], "destinations": [4, 2, 5]}),
    "both, sparse": ((4, 4), {"origins": [1, 1, 2, 0], "destinations": [1, 1, 1, 1]}),
    "both, uneven": ((2, 4), {"origins": [20, 8], "destinations": [1, 2, 10, 15]}),
    "both and cell": (
        (3, 3),
        {"origins": [5, 6, 4], "destinations": [4, 6, 5], "cells": {(1, 1): 2}},
    ),
    "known diagonal": (
        (3, 3),
        {"origins": [8, 9, 7], "destinations": [9, 7, 8], "cells": {(k, k): k for k in range(3)}},
    ),
    "one cycle of eight": ((4, 4), {"origins": [5] * 4, "destinations": [5] * 4, "cells": RING}),
    "two blocks and a bridge": (
        (4, 4),
        {"origins": [5, 3, 3, 2], "destinations": [3, 3, 4, 3], "cells": BRIDGED},
    ),
}


def public(rng, shape, given, intensity):
    return sample_tables(intensity, **given, draws=20_000, seed=int(rng.integers(1000)))


def one_at_a_time(rng, shape, given, intensity):
    tables = ConditionalTables(constrain(shape, **given), np.ones(shape))
    return [tables.draw(rng, intensity) for _ in range(2000)]


def single_moves(proposal):
    def sampler(rng, shape, given, intensity):
        chain = MarkovBasisChain(constrain(shape, **given), intensity, proposal)
        start = enumerate_tables(shape, **given)[0]
        return chain.run(rng, start, draws=3010, thin=150)[10:]

    return sampler


SAMPLERS = {
    "sample_tables": public,
    "conditional": one_at_a_time,
    "gibbs": single_moves("gibbs"),
    "metropolis": single_moves("metropolis"),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("sampler", SAMPLERS)
def test_draws_follow_the_enumerated_law(sampler, case):
    shape, given = CASES[case]
    rng = np.random.default_rng(0)
    intensity = rng.lognormal(0, 0.7, shape)
    tables = enumerate_tables(shape, **given)
    assert len(tables) > 3
    assert (
        fit_to_law(SAMPLERS[sampler](rng, shape, given, intensity), tables, intensity)
        > SIGNIFICANCE
    )


def test_the_chi_square_check_rejects_a_slightly_wrong_intensity():
    shape, given = CASES["both"]
    draws = sample_tables(np.ones(shape) + 0.1 * np.eye(3), **given, draws=20_000, seed=0)
    assert fit_to_law(draws, enumerate_tables(shape, **given), np.ones(shape)) < SIGNIFICANCE


def test_unconstrained_cells_are_poisson():
    draws = sample_tables([[3.0, 40.0]], cells={(0, 1): 7}, draws=20_000, seed=0)
    observed = np.bincount(np.minimum(draws[:, 0, 0], 9))
    expected = 20_000 * np.append(poisson.pmf(range(9), 3), poisson.sf(8, 3))
    assert chisquare(observed, expected).pvalue > SIGNIFICANCE
    assert (draws[:, 0, 1] == 7).all()


@pytest.mark.parametrize("mean", [10.0, 12.0, 300.0])
def test_large_poisson_cells_are_right_in_the_tails_too(mean):
    draws = sample_tables(np.full((100, 100), mean), draws=400, seed=0).ravel()
    low, high = poisson.ppf([1e-5, 1 - 1e-5], mean).astype(int)
    observed = np.bincount(draws.clip(low, high) - low)
    expected = len(draws) * np.diff([0, *poisson.cdf(range(low, high), mean), 1])
    assert chisquare(observed, expected).pvalue > SIGNIFICANCE


@pytest.mark.parametrize("scale", [1, 300])
def test_large_counts_have_fishers_mean_and_variance(scale):
    rows, columns, count = np.array([700, 500]) * scale, np.array([400, 800]) * scale, 1000
    corner = sample_tables([[3, 1], [1, 2]], rows, columns, draws=count, seed=0)[:, 0, 0]
    law = nchypergeom_fisher(rows.sum(), rows[0], columns[0], 6)
    assert abs(corner.mean() - law.mean()) < STANDARD_ERRORS * law.std() / np.sqrt(count)
    assert abs(corner.var() / law.var() - 1) < STANDARD_ERRORS * np.sqrt(2 / count)


@pytest.mark.parametrize("draws", [50, 5000], ids=["binomials", "look-ups"])
def test_large_rows_have_the_multinomial_mean_and_variance(draws):
    shares = np.random.default_rng(0).dirichlet(np.full(12, 3.0))
    counts = sample_tables(np.tile(shares, (40, 1)), np.full(40, 2000), draws=draws, seed=0)
    scores = ((counts - 2000 * shares) / np.sqrt(2000 * shares * (1 - shares))).reshape(-1, 12)
    assert np.abs(scores.mean(0)).max() < STANDARD_ERRORS / np.sqrt(len(scores))
    assert np.abs(scores.var(0) - 1).max() < STANDARD_ERRORS * np.sqrt(2 / len(scores))


def test_fresh_tables_agree_with_a_long_chain_on_a_skewed_table():
    rng = np.random.default_rng(0)
    distance = np.abs(np.subtract.outer(np.arange(20), np.arange(20)))
    intensity = (
        rng.lognormal(0, 1.2, 20) * rng.lognormal(0, 0.5, (20, 20)) * 60 / (1 + distance) ** 2
    )
    table = rng.poisson(intensity)
    constraints = constrain(table.shape, table.sum(1), table.sum(0))
    tables = ConditionalTables(constraints, intensity)
    fresh = np.array([tables.draw(rng, intensity) for _ in range(1000)])
    chain = MarkovBasisChain(constraints, intensity, "gibbs").run(rng, table, 1000, thin=6000)
    busy = chain.mean(0) > 1
    scores = (fresh.mean(0) - chain.mean(0))[busy] / np.sqrt(2 * chain.var(0)[busy] / 1000)
    assert np.abs(scores).max() < STANDARD_ERRORS + 1  # the worst of a few hundred
    assert np.mean(fresh.var(0)[busy] / chain.var(0)[busy]) == pytest.approx(1, abs=0.03)
