from dataclasses import replace

import numpy as np
import pytest
from scipy.special import logsumexp, softmax
from scipy.stats import chisquare

from tests.oracles import (
    SIGNIFICANCE,
    STANDARD_ERRORS,
    central_differences,
    constrain,
    enumerate_tables,
    poisson_log_weights,
    run_chains,
    small_problem,
    standard_error,
)
from ticodm import InputError
from ticodm.models.harris_wilson.density import (
    ParameterDensity,
    curve_at,
    evidence_from,
    fit_bicubic,
    log_likelihood,
    log_marginal,
    log_table_sum,
    observation_noise,
)
from ticodm.models.harris_wilson.interaction import choices_at, intensity_at, make_interaction
from ticodm.models.harris_wilson.log_z import PooledPrior, tabulate
from ticodm.models.harris_wilson.tuned import ParameterChain
from ticodm.models.registry import make_sampler

ROWS, COLUMNS, CELLS = [9, 14, 7], [6, 10, 14], {(0, 1): 4, (2, 2): 1}
CONSTRAINTS = {
    "none": {"cells": CELLS},
    "total": {"total": 30, "cells": CELLS},
    "rows": {"origins": ROWS, "cells": CELLS},
    "columns": {"destinations": COLUMNS, "cells": CELLS},
    "both": {"origins": ROWS, "destinations": COLUMNS},
    "both and cells": {"origins": ROWS, "destinations": COLUMNS, "cells": CELLS},
}


def printed_log_law(tables, intensity, given):
    """log P(T | Λ, C) as the paper has it, up to a constant."""
    if "origins" in given and "destinations" in given:
        odds = intensity / np.outer(intensity.sum(1), intensity.sum(0))
        return poisson_log_weights(tables, odds / odds.sum(0))
    axis = 1 if "origins" in given else 0 if "destinations" in given else None
    return poisson_log_weights(tables, intensity / intensity.sum(axis, keepdims=True))


@pytest.mark.parametrize("intensity", ["total", "rows"])
@pytest.mark.parametrize("name", CONSTRAINTS)
def test_the_gradient_matches_finite_differences(name, intensity):
    problem = small_problem((3, 3), **CONSTRAINTS[name])
    model = make_interaction(problem, intensity=intensity, noise="high")
    knots = np.linspace(0, 2, 5)
    surface = fit_bicubic(knots, knots, np.sin(np.outer(knots, knots + 1)))
    target = ParameterDensity(
        model,
        evidence_from(problem.constraints, problem.trips, whole_table=False),
        surface,
        surface,
        log_table_sum(problem.constraints, model.cost),
        False,
    )
    position, gradient = np.array([-2.0, -1.2, -0.6, 0.3, -0.4]), np.empty(5)
    log_marginal(target, position, gradient)
    slopes = central_differences(lambda at: log_marginal(target, at, np.empty(5)), position)
    assert gradient == pytest.approx(slopes, abs=1e-5)


@pytest.mark.parametrize(
    "given",
    [
        {"total": 7, "cells": CELLS},
        {"origins": [6, 2, 3], "cells": CELLS},
        {"destinations": [2, 6, 3], "cells": CELLS},
        CONSTRAINTS["both"],
        CONSTRAINTS["both and cells"],
    ],
)
def test_summing_the_table_out_matches_enumeration(given):
    problem = small_problem((3, 3), **given)
    model = make_interaction(problem, intensity="total", noise="high")
    evidence = evidence_from(problem.constraints, problem.trips, whole_table=False)
    table_sum = log_table_sum(problem.constraints, model.cost)
    tables, rng, gaps = enumerate_tables((3, 3), **given), np.random.default_rng(0), []
    for alpha, beta in rng.uniform(0, 2, (20, 2)):
        x = rng.normal(size=3)
        exact = logsumexp(printed_log_law(tables, intensity_at(model, x, alpha, beta, 1.0), given))
        deterrence = choices_at(model, beta).deterrence
        summed = log_likelihood(model, evidence, deterrence, x, alpha, np.zeros(5))
        gaps.append(summed + curve_at(table_sum, beta)[0] - exact)
    # The saddle point, used with both margins, is least accurate on a table as small as this.
    assert np.ptp(gaps) < (0.03 if problem.constraints.has_both_margins else 1e-9)


@pytest.mark.parametrize("name", ["rows", "both and cells"])
def test_tuned_matches_importance_sampling_with_enumerated_tables(name):
    given = CONSTRAINTS[name] if name != "rows" else {"origins": [6, 2, 3], "cells": CELLS}
    problem, rng = small_problem((3, 3), **given), np.random.default_rng(0)
    model = make_interaction(problem, intensity="total", noise="high")
    tables, sigma = enumerate_tables((3, 3), **given), observation_noise(3)
    # α = γ/n makes Z exact, and x comes from the observation error.
    powers = np.unique(np.round(100 / np.linspace(0.06, 2, 40)).astype(int))[::-1]
    edges = np.concatenate([[0], (100 / powers[1:] + 100 / powers[:-1]) / 2, [2]])
    log_weights, values = [], []
    for power, width in zip(powers, np.diff(edges), strict=True):
        for beta in np.arange(0.05, 2, 0.1):
            alpha, shares = 100 / power, choices_at(model, beta).shares[0]
            log_z = PooledPrior(model, shares, int(power)).log_z if power < 400 else np.inf
            x = model.log_sizes + sigma * rng.normal(size=(30, 3))
            log_prior = power * np.log(np.exp(alpha * x) @ shares) - log_z
            log_prior -= 100 * (model.kappa * np.exp(x) - model.delta * x).sum(1)
            for each, prior in zip(x[log_prior > -12], log_prior[log_prior > -12], strict=True):
                law = printed_log_law(tables, intensity_at(model, each, alpha, beta, 1.0), given)
                log_weights.append(prior + logsumexp(law) + np.log(width))
                values.append([alpha, beta, *each, *softmax(law) @ tables.reshape(-1, 9)])
    weights = softmax(log_weights)
    exact = weights @ values
    exact_error = np.sqrt(weights**2 @ (values - exact) ** 2)

    draws = run_chains(make_sampler("harris-wilson", problem, intensity="total"), 1500)
    assert_means_agree(stack(draws), exact, exact_error)


def stack(draws):
    names = ("alpha", "beta", "log_attraction", "table")
    return np.dstack([draws[name].reshape(*draws["alpha"].shape, -1) for name in names])


def assert_means_agree(draws, other, other_error):
    error = np.hypot(standard_error(draws), other_error)
    assert (np.abs(draws.mean((0, 1)) - other) <= STANDARD_ERRORS * error + 1e-9).all()


@pytest.mark.parametrize(
    ("name", "intensity", "noise"),
    [("none", "total", "low"), ("rows", "rows", "low"), ("both and cells", "total", "high")],
)
def test_paper_and_tuned_agree(name, intensity, noise):
    problem = small_problem((3, 3), jobs=[5.0, 7.0, 10.0], **CONSTRAINTS[name])
    options = {"intensity": intensity, "noise": noise}
    tuned = stack(run_chains(make_sampler("harris-wilson", problem, **options), 1000))
    # Few particles will do, but with few temperatures the estimate of 1/Z makes the chain stick.
    quick = {"burn_in": 1000, "thin": 50 if noise == "low" else 5, "particles": 2}
    paper = make_sampler("harris-wilson", problem, form="paper", paper_settings=quick, **options)
    draws = run_chains(paper, 600)
    assert problem.constraints.admits(draws["table"])
    assert draws["sign"].mean() > 0.5
    signs, values = draws["sign"][..., None], stack(draws)
    signed_mean = (signs * values).sum((0, 1)) / signs.sum()
    error = standard_error(signs * (values - signed_mean)) / signs.mean()
    assert (error[:2] < 0.15 * values.std((0, 1))[:2]).all(), "too noisy to tell the forms apart"
    assert_means_agree(tuned, signed_mean, error)


def test_simulation_based_calibration_recovers_alpha_and_beta():
    """Draw θ, x, sizes and cells from the model: the truth's posterior rank must be uniform."""
    rng, base = np.random.default_rng(0), small_problem((4, 4), total=400)
    model = make_interaction(base, intensity="total", noise="high", kappa=1.2, delta=0.05)
    log_z, ranks, errors = tabulate(model), [], []
    for alpha, beta in rng.uniform(0, 2, (80, 2)):
        # The exact sampler needs a whole γ/α: α moves by at most 0.02 from 0.2 up.
        power = round(100 / max(alpha, 0.05))
        x = PooledPrior(model, choices_at(model, beta).shares[0], power).draw(rng, 1)[0]
        table = rng.multinomial(400, intensity_at(model, x, 100 / power, beta, 1.0).ravel())
        cells = {divmod(cell, 4): table[cell] for cell in range(0, 16, 3)}
        observed = model._replace(log_sizes=x + observation_noise(4) * rng.normal(size=4))
        chain = ParameterChain(observed, constrain((4, 4), total=400, cells=cells), 400.0, log_z)
        draws = chain.advance(rng, chain.start(rng), 99)
        pairs = ((draws["alpha"], 100 / power), (draws["beta"], beta))
        ranks.append([(drawn < true).sum() for drawn, true in pairs])
        errors.append([drawn.mean() - true for drawn, true in pairs])
    for rank in np.transpose(ranks):
        assert chisquare(np.bincount(rank // 20, minlength=5)).pvalue > SIGNIFICANCE
    prior_spread = 2 / np.sqrt(12)
    assert (np.sqrt(np.mean(np.square(errors), 0)) < 0.7 * prior_spread).all()


def test_the_unit_of_cost_does_not_matter():
    problem = small_problem((3, 3), **CONSTRAINTS["both"])
    in_km, in_metres = (
        make_interaction(replace(problem, cost=problem.cost * unit), intensity="rows", noise="low")
        for unit in (1, 1000)
    )
    assert in_km.cost == pytest.approx(in_metres.cost)


@pytest.mark.parametrize("noise", ["low", "high"])
@pytest.mark.parametrize(
    ("rows", "columns"),
    [([12], [5, 0, 7]), ([3, 0, 9], [12]), ([0, 5, 5], [5, 5, 0]), ([0, 0], [0, 0])],
)
def test_thin_and_empty_tables_run(rows, columns, noise):
    problem = small_problem((len(rows), len(columns)), origins=rows, destinations=columns)
    draws = run_chains(make_sampler("harris-wilson", replace(problem, jobs=None), noise=noise), 5)
    assert problem.constraints.admits(draws["table"])
    assert np.isfinite(draws["alpha"]).all()


def test_ellam_ignores_the_table():
    free, bound = small_problem((3, 3), total=30), small_problem((3, 3), **CONSTRAINTS["total"])
    first, second = (run_chains(make_sampler("ellam", each), 10) for each in (free, bound))
    assert np.array_equal(first["intensity"], second["intensity"])
    assert first["intensity"].sum((2, 3)) == pytest.approx(30)


def test_another_models_log_z_is_refused():
    log_z = tabulate(make_interaction(small_problem(seed=1), intensity="total", noise="high"))
    with pytest.raises(InputError, match="other costs"):
        make_sampler("harris-wilson", small_problem(), log_z=log_z)
