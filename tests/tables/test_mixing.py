"""Tables that single moves cannot cross, and the checks that would tell."""

import numpy as np
import pytest
from scipy.special import gammaln, softmax
from scipy.stats import binomtest, hypergeom, nchypergeom_fisher

from tests.oracles import (
    SIGNIFICANCE,
    STANDARD_ERRORS,
    constrain,
    enumerate_tables,
    poisson_log_weights,
    small_problem,
)
from ticodm import sample_tables
from ticodm.errors import ConvergenceWarning
from ticodm.models.registry import make_sampler
from ticodm.posterior.run import run_sampler
from ticodm.report.findings import verdicts_on
from ticodm.tables import fisher, mixing
from ticodm.tables.balancing import balance, both_margins
from ticodm.tables.conditional import ConditionalTables

DRAWS = 2000


def thinned(intensity, rows, columns):
    return sample_tables(intensity, rows, columns, draws=DRAWS, seed=0)


def fresh(intensity, rows, columns):
    known = {tuple(cell): 0 for cell in np.argwhere(intensity == 0)}
    tables = ConditionalTables(constrain(intensity.shape, rows, columns, cells=known), intensity)
    return tables.draw_each(np.random.default_rng(0), np.tile(intensity, (DRAWS, 1, 1)))


both_ways = pytest.mark.parametrize("sampler", [thinned, fresh])


def assert_independent_draws_of(values, support, chances):
    mean = chances @ support
    variance, fourth = (chances @ (support - mean) ** power for power in (2, 4))
    limit = STANDARD_ERRORS / np.sqrt(len(values))
    assert abs(values.mean() - mean) < limit * np.sqrt(variance)
    assert abs(values.var() - variance) < limit * np.sqrt(fourth - variance**2)
    assert abs(np.corrcoef(values[1:], values[:-1])[0, 1]) < 0.05 + limit


@both_ways
@pytest.mark.parametrize("margin", [100, 100_000_000])
def test_a_cycle_of_six_moves_when_every_rectangle_is_all_but_forbidden(sampler, margin):
    intensity = np.where(np.eye(3), 1e-9 if margin == 100 else 1e-15, 50)
    tables = sampler(intensity, [margin] * 3, [margin] * 3)
    support = margin // 2 + np.arange(-min(margin // 2, 30_000), min(margin // 2, 30_000) + 1)
    chances = softmax(-3 * (gammaln(support + 1) + gammaln(margin - support + 1)))
    assert_independent_draws_of(tables[:, 0, 1], support, chances)


@both_ways
@pytest.mark.parametrize(("margin", "between"), [(500, 0.02), (5, 1.0), (500_000, 2e-5)])
def test_trips_between_two_towns_follow_their_law(sampler, margin, between):
    intensity = np.where(np.kron(np.eye(2), np.ones((10, 10))), 50, between)
    tables = sampler(intensity, [margin] * 20, [margin] * 20)
    # With one intensity in each block, the blocks' sums follow the law of a 2x2 table.
    support, town = np.arange(30), 10 * margin
    log_weights = (
        support * np.log(between / 50) - gammaln(support + 1) - gammaln(town - support + 1)
    )
    assert_independent_draws_of(tables[:, :10, 10:].sum((1, 2)), support, softmax(2 * log_weights))


@both_ways
def test_a_small_island_mixes_beside_a_large_one(sampler):
    intensity = np.zeros((22, 22))
    intensity[:20, :20], intensity[20:, 20:] = 1, [[2, 1], [1, 2]]
    tables = sampler(intensity, [20] * 20 + [9, 9], [20] * 20 + [9, 9])
    support = np.arange(10)
    chances = nchypergeom_fisher.pmf(support, 18, 9, 9, 4)
    assert_independent_draws_of(tables[:, 20, 20], support, chances)


@both_ways
@pytest.mark.parametrize("seed", range(16))
def test_intensities_across_fifteen_orders_of_magnitude_match_enumeration(sampler, seed):
    rng = np.random.default_rng(seed)
    shape, trips = [((3, 3), 40), ((4, 4), 10), ((2, 3), 120), ((3, 4), 18)][seed % 4]
    # Tiers keep several cells in play at once, and the margins ignore the intensity.
    tiers = rng.choice([-12, -6, 3], shape) if seed % 3 else rng.uniform(-12, 3, shape)
    intensity = 10.0**tiers * rng.lognormal(0, 1, shape)
    rows, columns = (rng.multinomial(trips, np.full(size, 1 / size)) for size in shape)
    tables = enumerate_tables(shape, rows, columns)
    chances = softmax(poisson_log_weights(tables, intensity))
    draws = sampler(intensity, rows, columns)
    p_values = []
    for cell in np.ndindex(shape):
        below = np.bincount(tables[:, *cell], chances).cumsum()
        for count in np.unique(below.searchsorted([1e-6, 0.1, 0.5, 0.9, 1 - 1e-6])):
            seen = int((draws[:, *cell] <= count).sum())
            p_values.append(binomtest(seen, DRAWS, min(below[count], 1)).pvalue)
    assert min(p_values) > SIGNIFICANCE / len(p_values)


def test_fresh_tables_of_large_cells_have_their_whole_spread():
    rng = np.random.default_rng(0)
    table = rng.poisson(rng.lognormal(3, 1, 13) * rng.lognormal(0.5, 0.2, (40, 1)))
    rows, columns, trips = table.sum(1), table.sum(0), table.sum()
    ones = np.ones(table.shape)
    tables = ConditionalTables(constrain(table.shape, rows, columns), ones)
    draws = tables.draw_each(rng, np.tile(ones, (400, 1, 1)))
    means = np.outer(rows, columns) / trips  # and the variance is the hypergeometric's
    variances = means * np.outer(trips - rows, trips - columns) / (trips * (trips - 1))
    ratios = ((draws - means) ** 2 / variances).mean((1, 2))
    assert abs(ratios.mean() - 1) < STANDARD_ERRORS * ratios.std() / np.sqrt(len(ratios))


def test_a_start_alone_has_the_law_of_a_table_of_many_trips():
    rng, count = np.random.default_rng(0), 300
    rows, columns = (rng.multinomial(60_000, rng.dirichlet([8] * 100)) for _ in range(2))
    ones = np.ones((100, 100))
    tables = fisher.FisherTables(constrain(ones.shape, rows, columns), ones)
    tables._run = None  # so that a sweep would fail
    draws = tables.draw_each(rng, np.tile(ones, (count, 1, 1)))
    assert (draws.sum(2) == rows).all() and (draws.sum(1) == columns).all()
    # Any block's sum is hypergeometric. The first and last rows are those that an order would bias.
    for top, left in [(slice(1), slice(1)), (slice(10), slice(50)), (slice(50, 100), slice(3))]:
        law = hypergeom(60_000, rows[top].sum(), columns[left].sum())
        support = np.arange(law.ppf(1e-9), law.ppf(1 - 1e-9) + 1)
        assert_independent_draws_of(draws[:, top, left].sum((1, 2)), support, law.pmf(support))
    means = np.outer(rows, columns) / 60_000
    variances = means * np.outer(1 - rows / 60_000, 1 - columns / 60_000)
    ratios = ((draws - means) ** 2 / variances).mean((1, 2))
    assert abs(ratios.mean() - 1) < STANDARD_ERRORS * ratios.std() / np.sqrt(count)


@pytest.mark.parametrize("between", [2e-4, 4e-3, 0.04])
def test_large_towns_with_a_weak_link_are_swept_when_they_need_it(between):
    intensity, count = np.where(np.kron(np.eye(2), np.ones((50, 50))), 2.0, between), 400
    tables = fisher.FisherTables(constrain((100, 100), [100] * 100, [100] * 100), intensity)
    tables._tries_start_alone = True
    draws = tables.draw_each(np.random.default_rng(0), np.tile(intensity, (count, 1, 1)))
    support = np.arange(200)
    logs = support * np.log(between / 2) - gammaln(support + 1) - gammaln(5000 - support + 1)
    assert_independent_draws_of(draws[:, :50, 50:].sum((1, 2)), support, softmax(2 * logs))


@pytest.mark.parametrize("trips", [100, 10**7])
def test_balancing_forces_one_trip_through_a_tiny_cell(trips):
    intensity = np.where(np.kron(np.eye(2), np.ones((5, 5))), 1e3, 1e-12)
    rows, columns = np.full(10, trips), np.full(10, trips)
    rows[0] += 1
    columns[9] += 1
    fitted = balance(intensity, both_margins(rows, columns), tolerance=1e-3 / trips / 10)
    assert fitted[:5, 5:].sum() == pytest.approx(1, abs=1e-3)
    odds = fitted[0, 0] * fitted[9, 9] / (fitted[0, 9] * fitted[9, 0])
    assert odds == pytest.approx(1e30)


def test_a_pilot_in_which_nothing_moves_is_a_failure(monkeypatch):
    run_table_chains = fisher.run_table_chains

    def frozen(rng, space, intensities, warm_up, sweeps, *outputs):
        run_table_chains(rng, space, intensities, 0, 0, *outputs)

    monkeypatch.setattr(fisher, "run_table_chains", frozen)
    with pytest.warns(ConvergenceWarning, match="mix too slowly"):
        sample_tables(np.ones((3, 3)), [100] * 3, [100] * 3, draws=2)


@pytest.mark.parametrize("model", ["overdispersed", "harris-wilson"])
def test_a_run_checks_its_tables_and_fails_without_sweeps(model, tmp_path, monkeypatch):
    built = []

    def recorded(*arguments):
        built.append(fisher.FisherTables(*arguments))
        return built[-1]

    monkeypatch.setattr("ticodm.tables.conditional.FisherTables", recorded)
    problem = small_problem(origins=[300, 200, 400, 100], destinations=[500, 200, 300])
    sampler = make_sampler(model, problem)
    summary = run_sampler(sampler, tmp_path / "sound", draws=1000, seed=0).summary
    assert summary["table_check"]["passed"] and summary["converged"]
    said = next(iter(verdicts_on(summary, None))).text
    assert "four times as long" in said and ("R-hat" in said) == (model == "harris-wilson")

    built[-1].sweeps = 0
    with pytest.warns(ConvergenceWarning, match="have not mixed"):
        crippled = run_sampler(sampler, tmp_path / "lame", draws=1000, seed=0)
    assert not crippled.summary["converged"] and not crippled.summary["table_check"]["passed"]


def test_one_pair_of_large_tables_is_enough_to_fail(monkeypatch):
    rng = np.random.default_rng(0)
    intensity = rng.lognormal(5, 0.5, (100, 40))
    table = rng.poisson(intensity)
    tables = fisher.FisherTables(constrain(table.shape, table.sum(1), table.sum(0)), intensity)
    monkeypatch.setattr(mixing, "pairs_to_check", lambda *_: 1)
    assert tables.check(rng, lambda _: intensity[None], 1).passed
    tables.sweeps = 0
    assert not tables.check(rng, lambda _: intensity[None], 1).passed
