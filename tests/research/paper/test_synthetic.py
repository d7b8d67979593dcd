import numpy as np
import pytest
from scipy.special import softmax

from benchmarks.single_moves import MarkovBasisChain
from tests.oracles import constrain, enumerate_tables, poisson_log_weights
from ticodm.research.paper.synthetic import (
    SyntheticTable,
    by_proposal,
    by_size,
    conditional_means,
    direct_means,
    long_run_mean,
    markov_means,
    paper_mean,
    r_squared,
    synthetic_table,
)
from ticodm.tables.conditional import ConditionalTables

INTENSITY = np.array([[4.0, 1, 2], [1, 3, 0.5]])
START = np.array([[0, 4, 2], [4, 0, 1]])
ROWS = {"origins": START.sum(1)}
BOTH = ROWS | {"destinations": START.sum(0)}


def exact_mean(intensity, **given):
    tables = enumerate_tables(intensity.shape, **given)
    return np.tensordot(softmax(poisson_log_weights(tables, intensity)), tables, 1)


@pytest.mark.parametrize(("given", "proposal"), [(ROWS, "gibbs"), (BOTH, "metropolis")])
def test_running_means_are_those_of_the_stored_chains(given, proposal):
    constraints, steps = constrain(START.shape, **given), np.array([1, 2, 7, 50])
    found = markov_means(
        np.random.default_rng(0), INTENSITY, constraints, START, proposal, chains=3, steps=steps
    )
    chain, rng = MarkovBasisChain(constraints, INTENSITY, proposal), np.random.default_rng(0)
    tables = np.stack([chain.run(rng, START.copy(), 50) for _ in range(3)])
    assert found == pytest.approx(np.stack([tables[:, :n].mean((0, 1)) for n in steps]))


def test_summed_direct_draws_have_the_mean_and_spread_of_single_ones():
    rng, repeats = np.random.default_rng(0), 2000
    steps, source = np.array([1, 3]), ConditionalTables(constrain(START.shape, **ROWS), INTENSITY)
    summed = np.stack(
        [direct_means(rng, INTENSITY, START.sum(1), chains=2, steps=steps) for _ in range(repeats)]
    )[:, -1]
    singly = np.stack([source.draw(rng, INTENSITY) for _ in range(6 * repeats)])
    singly = singly.reshape(repeats, 6, 2, 3).mean(1)
    assert (abs(summed.mean(0) - singly.mean(0)) < 5 * singly.std(0) * (2 / repeats) ** 0.5).all()
    assert summed.std(0) == pytest.approx(singly.std(0), rel=5 / repeats**0.5)


def test_the_long_run_finds_the_exact_mean_and_the_approximation_does_not():
    rng, case, both = (
        np.random.default_rng(0),
        SyntheticTable(INTENSITY, START),
        constrain((2, 3), **BOTH),
    )
    runs = np.stack([long_run_mean(rng, case, both, length=5000) for _ in range(30)])
    exact, error = exact_mean(INTENSITY, **BOTH), runs.std(0) / 30**0.5
    assert (abs(runs.mean(0) - exact) < 5 * error).all()
    assert (abs(paper_mean(INTENSITY, START.sum(0)) - exact) > 5 * error).any()


def test_the_approximation_is_the_mean_of_the_odds_ratios_given_the_columns_alone():
    odds = INTENSITY * INTENSITY.sum() / np.outer(INTENSITY.sum(1), INTENSITY.sum(0))
    exact = exact_mean(odds, destinations=START.sum(0))
    assert paper_mean(INTENSITY, START.sum(0)) == pytest.approx(exact)


@pytest.mark.parametrize("given", [ROWS, {"destinations": START.sum(0)}, {"total": 7}])
def test_conditional_means_are_exact_with_one_margin_and_known_cells(given):
    given = given | {"cells": {(0, 1): 2}}
    found = conditional_means(np.stack([INTENSITY, INTENSITY**2]), constrain((2, 3), **given))
    assert found[1] == pytest.approx(exact_mean(INTENSITY**2, **given))


def test_r_squared_counts_bias_against_a_prediction():
    observed = np.array([-1.0, 1.0])
    assert r_squared(observed + 0.5, observed) == 0.75
    assert np.isnan(r_squared(observed, np.ones(2)))


def test_a_case_has_its_agents():
    intensity, start = synthetic_table(0, (33, 33), 100)
    assert start.sum() == 100 and intensity.sum() == pytest.approx(100)


@pytest.mark.parametrize("seed", range(3))
def test_direct_sampling_beats_gibbs_which_beats_metropolis_hastings(seed):
    error = {
        (row["constraints"], row["proposal"]): row["error"]
        for row in by_proposal(seed=seed, chains=30)
        if row["step"] == 10_000 and row["reference"] != "paper"
    }
    assert error["rows", "direct"] < error["rows", "gibbs"] < error["rows", "metropolis"]
    assert error["both", "gibbs"] < error["both", "metropolis"]


def test_the_direct_error_falls_as_the_root_of_the_steps():
    rows = [row for row in by_size(seed=0) if (row["origins"], row["agents"]) == (33, 5000)]
    assert rows[0]["error"] / rows[-1]["error"] == pytest.approx(1000**0.5, rel=0.2)
