"""The Gaussian approximation against exact posteriors, and against the truth it was drawn from."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import comb, gammaln, logsumexp, softmax

from tests.models.overdispersed.towns import NARROW, declare, sample, town
from ticodm.evidence.averages import MeanCost
from ticodm.evidence.bands import Bands
from ticodm.evidence.base_table import BaseTable
from ticodm.evidence.fitted import FIGURES
from ticodm.evidence.survey import Survey
from ticodm.models.overdispersed.field.effects import Effects
from ticodm.models.overdispersed.inference import conditioning
from ticodm.models.overdispersed.inference.scales import cell_covariances
from ticodm.models.overdispersed.prior.expectation import expect_closed
from ticodm.models.overdispersed.prior.fitted import load_prior
from ticodm.problem.constraints import BOTH_MARGINS, COLUMNS, ROWS, TOTAL

DRAWS = 1000
# What the approximation may miss by, beyond Monte Carlo error: in posterior standard deviations
# for a mean, and as a share for a standard deviation.
MEAN_SLACK, SPREAD_SLACK = 0.1, 0.1


def prior_draws(problem, count, widening):
    """Log intensities, coefficients and scales from the prior, which ignores known cells."""
    prior = expect_closed(problem, load_prior(NARROW), widening=widening)
    field, rng = prior.field, np.random.default_rng(1)
    scales = np.exp(rng.normal(field.log_scale_means, field.spreads, (count, 4)))
    departures, coefficients = zip(*(field.draw(rng, each) for each in scales), strict=True)
    logs = np.log(prior.median) + np.array(departures)
    return logs, np.hstack([coefficients, np.log(scales)])


def three_by_three_tables(rows, columns):
    corners = np.indices((rows[0] + 1, rows[0] + 1, rows[1] + 1, rows[1] + 1)).reshape(2, 2, -1)
    top = np.concatenate([corners, (rows[:2, None] - corners.sum(1))[:, None]], axis=1)
    tables = np.concatenate([top, (columns[:, None] - top.sum(0))[None]]).transpose(2, 0, 1)
    return tables[(tables >= 0).all((1, 2))]


def moments(values, weights):
    mean = weights @ values
    return mean, np.sqrt(np.maximum(weights @ values**2 - mean**2, 0))


def assert_agree(draws, mean, spread, *, reference_draws):
    varying = spread > 1e-4
    draws, mean, spread = draws[:, varying], mean[varying], spread[varying]
    error = np.sqrt(1 / len(draws) + 1 / reference_draws)
    assert np.abs((draws.mean(0) - mean) / spread).max() < MEAN_SLACK + 3.5 * error
    assert np.abs(draws.std(0) / spread - 1).max() < SPREAD_SLACK + 3.5 * error


def parameters_of(draws):
    return np.hstack([draws["coefficient"], np.log(draws["scale"])])


@pytest.mark.parametrize(
    ("cells", "cost_error"),
    [([], None), ([(0, 1), (2, 2)], None), ([(2, 0)], 0.03)],
    ids=["margins", "zero and diagonal", "cell and mean cost"],
)
def test_both_margins_agree_with_enumeration(cells, cost_error):
    truth = np.array([[13, 0, 3], [2, 11, 2], [3, 4, 12]])
    known = np.zeros((3, 3), bool)
    known[tuple(np.array(cells, int).reshape(-1, 2).T)] = True
    problem, _ = town(3)
    observed = np.average(problem.cost, weights=truth)
    mean_cost = cost_error and MeanCost(observed, cost_error * observed)
    problem = declare(problem, truth, known=known, observations=(mean_cost,) if mean_cost else ())

    tables = three_by_three_tables(truth.sum(1), truth.sum(0)).reshape(-1, 9)
    likelihood = (tables == truth.ravel())[:, known.ravel()].all(1).astype(float)
    if mean_cost:
        gaps = tables @ problem.cost.ravel() / truth.sum() - observed
        likelihood *= np.exp(-((gaps / mean_cost.error) ** 2) / 2)
    logs, parameters = prior_draws(problem, 3000, 2)
    joint = softmax(logs.reshape(-1, 9) @ tables.T - gammaln(tables + 1).sum(1), axis=1)
    joint *= likelihood / (joint @ likelihood).sum()
    effective = 1 / np.sum(joint.sum(1) ** 2)

    draws = sample(problem, DRAWS, prior=NARROW, prior_scale=2)
    exact = moments(tables, joint.sum(0))
    assert_agree(draws["table"].reshape(-1, 9), *exact, reference_draws=effective)
    exact = moments(parameters, joint.sum(1))
    assert_agree(parameters_of(draws), *exact, reference_draws=effective)


def enumerated(truth, logs):
    """Every table with the same margins, and its chance under each of the log intensities."""
    tables = three_by_three_tables(truth.sum(1), truth.sum(0)).reshape(-1, 9)
    return tables, softmax(logs.reshape(-1, 9) @ tables.T - gammaln(tables + 1).sum(1), axis=1)


def assert_tables_agree(problem, tables, joint):
    joint = joint / joint.sum()
    draws = sample(problem, DRAWS, prior=NARROW, prior_scale=2)["table"].reshape(-1, 9)
    effective = 1 / np.sum(joint.sum(1) ** 2)
    assert effective > 200
    assert_agree(draws, *moments(tables, joint.sum(0)), reference_draws=effective)


SMALL = np.array([[8, 1, 3], [2, 7, 2], [3, 3, 7]])


@pytest.mark.parametrize(
    ("counts", "cells"),
    [([[0, 1, 2], [1, 0, 0], [0, 1, 1]], []), ([[5, 1, 3], [2, 3, 2], [1, 2, 4]], [(0, 1)])],
    ids=["a sixth", "two thirds, and a known cell"],
)
def test_a_survey_agrees_with_enumeration(counts, cells):
    counts, known = np.array(counts), np.zeros((3, 3), bool)
    known[tuple(np.array(cells, int).reshape(-1, 2).T)] = True
    survey = Survey(counts, np.ones((3, 3), bool))
    problem = declare(town(3)[0], SMALL, known=known, observations=(survey,))
    tables, joint = enumerated(SMALL, prior_draws(problem, 3000, 2)[0])
    # The sample is drawn from the table's trips without replacement.
    ways = comb(tables, counts.ravel()).prod(1) * (tables == SMALL.ravel())[:, known.ravel()].all(1)
    assert_tables_agree(problem, tables, joint * ways)


def test_a_base_table_agrees_with_enumeration():
    earlier = np.array([[5, 6, 1], [1, 9, 2], [6, 0, 8]])
    base = BaseTable(earlier * 1.0, np.arange(3), np.arange(3), np.ones((3, 3), bool), 0.7)
    problem = declare(town(3)[0], SMALL, observations=(base,))
    prior, rng, count = (
        expect_closed(problem, load_prior(NARROW), widening=2),
        np.random.default_rng(1),
        4000,
    )
    field, logs = prior.field, np.log(prior.median) + np.zeros((2, count, 3, 3))
    scales = np.exp(rng.normal(field.log_scale_means, field.spreads, (count, 4)))
    for part, shared in enumerate(np.array(FIGURES.drift.correlations) ** 0.7**2):
        now, other = (field.draw(rng, scales * np.eye(4)[part])[0] for _ in range(2))
        logs += [now, shared * now + np.sqrt(1 - shared**2) * other]
    others, chances = enumerated(earlier, logs[1])
    tables, joint = enumerated(SMALL, logs[0])
    assert_tables_agree(problem, tables, joint * chances[:, (others == earlier.ravel()).all(1)])


@pytest.mark.parametrize("rows", [np.arange(3), None], ids=["origins", "whole area"])
def test_bands_agree_with_enumeration(rows):
    problem, counts = town(3)[0], np.array([[60.0, 50], [90, 30], [50, 70]])
    counts = counts.sum(0, keepdims=True) if rows is None else counts
    bands = Bands(counts, np.median(problem.cost)[None], False, ("near", "far"), rows)
    problem = declare(problem, SMALL, observations=(bands,))
    tables, joint = enumerated(SMALL, prior_draws(problem, 2000, 2)[0])
    (seen,) = bands.sums(problem)
    misfits = (((tables @ seen.of.weights.T - seen.values) / seen.error.deviations) ** 2).sum(1)
    assert_tables_agree(problem, tables, joint * np.exp(-misfits / 2))


def test_rows_and_jobs_agree_with_importance_sampling():
    problem, truth = town(5, 1500, exponent=1.4)
    known = np.zeros(truth.shape, bool)
    known[[0, 1, 3], [0, 2, 2]] = True
    problem = declare(problem, truth, "rows", known, jobs=truth.sum(0) * [1, 1.2, 0.8, 1, 1])

    logs, parameters = prior_draws(problem, 15_000, 1)
    logs -= logsumexp(logs, axis=2, keepdims=True)
    rest, free_logs = (truth * ~known).sum(1), np.where(known, -np.inf, logs)
    weights = softmax((logs * truth * known).sum((1, 2)) + logsumexp(free_logs, axis=2) @ rest)
    tables = np.random.default_rng(2).multinomial(rest, softmax(free_logs, axis=2))
    effective = 1 / np.sum(weights**2)
    assert effective > 300

    draws = sample(problem, DRAWS, prior=NARROW)
    exact = moments(tables.reshape(len(tables), -1), weights)
    assert_agree(draws["table"].reshape(DRAWS, -1), *exact, reference_draws=effective)
    assert_agree(parameters_of(draws), *moments(parameters, weights), reference_draws=effective)


def test_iterative_solver_agrees_with_the_direct_one(monkeypatch):
    problem, truth = town(10, 20_000, exponent=1.3)
    known = np.random.default_rng(0).random(truth.shape) < 0.3
    known[4] = True
    problem = declare(problem, truth, known=known)
    direct = sample(problem, DRAWS)["table"].reshape(DRAWS, -1)
    monkeypatch.setattr(conditioning, "MOST_DENSE", known.sum() - 1)
    iterative = sample(problem, 200, seed=1)["table"].reshape(200, -1)
    assert_agree(iterative, direct.mean(0), direct.std(0), reference_draws=DRAWS)


@pytest.mark.parametrize("trips", [500, 50_000], ids=["mostly zeros", "large counts"])
def test_ranks_of_tables_drawn_from_the_model_are_uniform(trips):
    problem, _ = town(20, trips)
    rng, ranks = np.random.default_rng(3), []
    for truth in sample(problem, 4, seed=4)["table"]:
        known = rng.random(truth.shape) < 0.25
        tables = sample(declare(problem, truth, known=known), 100)["table"]
        ties = rng.random(truth.shape) * ((tables == truth).sum(0) + 1)
        ranks.append((((tables < truth).sum(0) + ties) / 101)[~known])
    ranks = np.concatenate(ranks)
    # Neighbouring cells err together, so they count as one independent cell in four.
    error = np.sqrt(0.8 * 0.2 / (len(ranks) / 4))
    assert np.mean(np.abs(ranks - 0.5) < 0.4) == pytest.approx(0.8, abs=3 * error)


@pytest.mark.parametrize("kind", ["both", "rows", "columns", "total"])
@pytest.mark.parametrize("shape", [(5, 3), (3, 5)])
def test_effects_are_weighted_least_squares(kind, shape):
    rng = np.random.default_rng(0)
    weights, values = 1e4 * rng.random(shape), rng.normal(size=shape)
    rows, columns = (
        np.repeat(np.eye(shape[0]), shape[1], 0),
        np.tile(np.eye(shape[1]), (shape[0], 1)),
    )
    designs = {"both": np.hstack([rows, columns]), "rows": rows, "columns": columns}
    design, root = designs.get(kind, np.ones((15, 1))), np.sqrt(weights).ravel()
    fitted = design @ np.linalg.lstsq(design * root[:, None], values.ravel() * root)[0]
    summed = {"both": BOTH_MARGINS, "rows": (ROWS,), "columns": (COLUMNS,), "total": (TOTAL,)}
    centred = Effects(weights, summed[kind]).centre(values)
    np.testing.assert_allclose(centred.ravel(), values.ravel() - fitted, atol=1e-5)


def test_field_draws_have_the_covariance_that_conditioning_assumes():
    problem, truth = town(4)
    field = replace(expect_closed(declare(problem, truth, "total"), load_prior()).field, bound=None)
    rng, scales, count = np.random.default_rng(0), np.array([2, 3, 1, 0.4]), 6000
    draws = np.array([field.draw(rng, scales)[0].ravel() for _ in range(count)])
    units = np.eye(16).reshape(16, 4, 4)
    stated = sum(scales[k] ** 2 * field.part_covariance(k, units) for k in field.active_parts)
    stated = stated.reshape(16, 16)
    error = np.sqrt((np.outer(stated.diagonal(), stated.diagonal()) + stated**2) / count)
    assert (np.abs(np.cov(draws.T) - stated) < 4.5 * error).all()
    from_factors = cell_covariances(field, np.arange(16))
    np.testing.assert_allclose(np.tensordot(scales**2, from_factors, 1), stated, atol=1e-5)


def test_scales_from_a_block_of_cells_find_the_noise_of_a_rough_table(monkeypatch):
    problem, truth = town(40, 300_000)
    rng = np.random.default_rng(0)
    truth = rng.poisson(truth * rng.lognormal(0, 0.5, truth.shape))
    problem = declare(problem, truth, known=rng.random(truth.shape) < 0.5)
    by_passes = np.log(sample(problem, 30, prior=NARROW)["scale"][:, 1])
    monkeypatch.setattr(conditioning, "MOST_PASSED_CELLS", 0)
    monkeypatch.setattr(conditioning, "scale_posterior", None)
    by_block = np.log(sample(problem, 30, prior=NARROW)["scale"][:, 1])
    assert by_passes.mean() > 0.5 and by_block.std() < 0.15
    assert abs(by_block.mean() - by_passes.mean()) < 3 * np.hypot(by_block.std(), by_passes.std())
