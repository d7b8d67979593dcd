"""Hundreds of sums of tables that the model itself drew, and the solver behind them."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse import csr_array

from tests.models.overdispersed.counted import Counted, counted_sums, sparse_sums
from tests.models.overdispersed.towns import NARROW, declare, sample, town
from tests.oracles import STANDARD_ERRORS
from ticodm.evidence.base_table import BaseTable
from ticodm.evidence.survey import Survey
from ticodm.models.overdispersed.inference import evidence, solving
from ticodm.models.overdispersed.inference.conditioning import ConditionedField
from ticodm.models.overdispersed.inference.drift import TODAY, FieldOverTime
from ticodm.models.overdispersed.model import Overdispersed, prior_of
from ticodm.models.overdispersed.prior.fitted import load_prior
from ticodm.models.registry import make_sampler
from ticodm.problem.sums import Gaussian, Weighted
from ticodm.remarks import texts
from ticodm.support.cores import using_cores

ZONES, SUMS = 36, 500
PROBLEM = town(ZONES, 40_000)[0]


def counted(seed, error, shared=0.0):
    """A true table, some of its sums as they were seen, and as many that were not."""
    rng = np.random.default_rng(seed)
    truth = sample(PROBLEM, 1, seed=seed, prior=NARROW)["table"][0]
    weights, others = (sparse_sums(rng, ZONES, SUMS) for _ in range(2))
    sizes = weights @ truth.ravel() + 20
    errors, sources = (
        error * sizes,
        csr_array((shared * sizes, (range(SUMS), np.arange(SUMS) % 50))),
    )
    values = (
        weights @ truth.ravel() + errors * rng.normal(size=SUMS) + sources @ rng.normal(size=50)
    )
    seen = counted_sums(weights, values, errors, shared_errors=sources if shared else None)
    return truth, seen, others


def held(truth, draws):
    """The share within 90% intervals, with ties broken at random."""
    ties = np.random.default_rng(0).random(truth.shape) * ((draws == truth).sum(0) + 1)
    return np.mean(np.abs(((draws < truth).sum(0) + ties) / (len(draws) + 1) - 0.5) < 0.45)


@pytest.mark.parametrize(
    ("error", "shared", "most_dense"), [(0.01, 0, 4000), (0.05, 0, 0), (0.02, 0.05, 4000)]
)
def test_draws_miss_many_sums_by_their_errors_and_cover_the_rest(
    monkeypatch, error, shared, most_dense
):
    monkeypatch.setattr(evidence, "MOST_DENSE_SUMS", most_dense)
    truth, seen, others = counted(1, error, shared)
    problem = replace(PROBLEM, observations=(Counted(seen),))
    tables = sample(problem, 40, prior=NARROW)["table"]
    assert problem.constraints.admits(tables)
    sums = tables.reshape(40, -1) @ seen.of.weights.T
    covariance = np.diag(seen.error.deviations**2)
    covariance += (seen.error.shared @ seen.error.shared.T).toarray() if shared else 0
    misfit = np.vecdot(sums - seen.values, np.linalg.solve(covariance, (sums - seen.values).T).T)
    assert misfit.mean() / SUMS == pytest.approx(1, abs=STANDARD_ERRORS * np.sqrt(2 / SUMS) / 2)
    unseen = tables.reshape(40, -1) @ others.T
    for true, drawn in (
        (truth, tables),
        (others @ truth.ravel(), unseen),
        (seen.of.weights @ truth.ravel(), sums),
    ):
        # Neighbours err together, so they count as one in two.
        assert held(true, drawn) == pytest.approx(0.9, abs=3 * np.sqrt(0.09 * 2 / true.size))


def with_everything(kind="both"):
    truth, seen, _ = counted(2, 0.05, 0.02)
    rng, everywhere, zones = np.random.default_rng(0), np.ones(truth.shape, bool), np.arange(ZONES)
    base = BaseTable(rng.poisson(truth) * 1.0, zones, zones, everywhere, 1.0)
    observations = Counted(seen), base, Survey(rng.binomial(truth, 0.05), everywhere)
    known = rng.random(truth.shape) < 0.1
    return declare(PROBLEM, truth, kind, known, observations=observations)


@pytest.mark.parametrize("kind", ["both", "rows"])
def test_the_expected_table_meets_the_constraints_and_is_the_mean_of_the_draws(kind):
    problem = with_everything(kind)
    sampler, given = make_sampler("overdispersed", problem, prior=NARROW), problem.constraints
    expected = sampler.fit.expected_table()
    tables = sampler.advance(np.random.default_rng(0), {}, 60)["table"]
    assert expected.sum(1) == pytest.approx(given.origin_totals)
    assert np.array_equal(expected[~given.free], given.known[~given.free])
    scores = (expected - tables.mean(0))[given.free] / (tables.std(0)[given.free] + 0.1)
    assert np.mean(scores**2) < 1.5 / 60


@pytest.mark.parametrize("kind", ["both", "rows"])
@pytest.mark.parametrize(
    "kept", [slice(0, 1), slice(2, 3), slice(0)], ids=["sums", "survey", "cells"]
)
def test_the_preconditioner_inverts_the_covariance_of_its_own_simpler_field(kind, kept):
    problem = with_everything(kind)
    if kept.stop == 1:
        problem = declare(PROBLEM, counted(2, 0.05)[0], kind, observations=problem.observations)
    problem = replace(problem, observations=problem.observations[kept])
    prior = prior_of(problem, load_prior(NARROW))
    sums = [evidence.linear_sums(seen) for seen in problem.select(Weighted, Gaussian)]
    today = evidence.gather_evidence(problem, problem, prior, sums)
    posterior = ConditionedField(prior.field, prior.table, prior.median, today, None, pytest.fail)
    readings = solving.JointReadings(FieldOverTime(prior.field), [posterior.readings])
    preconditioner = solving.Preconditioner(prior.field, [today], prior.table)
    preconditioner.refresh(readings, np.exp(prior.field.log_scale_means), 0)
    values = readings.draw_noise(np.random.default_rng(0), 2)
    departures, _, multipliers = preconditioner.explain(values, [TODAY])
    left = values - readings.observe(departures) - readings.noise(multipliers)
    # It leaves out the noise of a survey's unseen trips from the effects.
    assert np.abs(left).mean() < (0.05 if kept.start == 2 else 0.02) * np.abs(values).mean()


def test_conditioning_on_further_sums_is_fitting_with_them_and_leaves_the_first_fit_alone():
    seen = counted(2, 0.05)[1]
    first = Overdispersed(PROBLEM, prior=NARROW)
    before = first.expected_table()
    at_once = Overdispersed(replace(PROBLEM, observations=(Counted(seen),)), prior=NARROW)
    assert np.array_equal(first.condition_on(seen).expected_table(), at_once.expected_table())
    assert np.array_equal(first.expected_table(), before)


def test_a_solver_that_stops_at_its_limit_warns(monkeypatch):
    monkeypatch.setattr(solving, "_MOST_PATTERNS", 1)
    sampler = make_sampler("overdispersed", with_everything(), prior=NARROW)
    assert not texts(sampler.remarks, "warning")
    monkeypatch.setattr(solving, "MOST_ITERATIONS", 2)
    with pytest.warns(UserWarning, match="limit of iterations"):
        sampler.advance(np.random.default_rng(0), {}, 1)
    assert "limit of iterations" in texts(sampler.remarks, "warning")[0]


def test_the_set_up_is_the_same_on_any_number_of_cores():
    problem = with_everything()
    with using_cores(3):
        shared = Overdispersed(problem).expected_table()
    assert np.array_equal(shared, Overdispersed(problem).expected_table())
