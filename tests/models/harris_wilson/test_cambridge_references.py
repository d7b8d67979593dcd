"""Values computed independently for Cambridge, with the published cost and settings."""

import numpy as np
import pytest
from scipy.special import logsumexp, softmax

from tests.models.harris_wilson.test_log_z import omitted_term
from tests.oracles import STANDARD_ERRORS, constrain, run_chains, standard_error
from ticodm.models.harris_wilson.density import bicubic_at, fit_bicubic
from ticodm.models.harris_wilson.interaction import choices_at, hessian_parts, make_interaction
from ticodm.models.harris_wilson.log_z import (
    annealed_log_z,
    global_minimum,
    laplace_log_z,
    tabulate,
)
from ticodm.models.registry import make_sampler
from ticodm.posterior.scores import srmse
from ticodm.problem.problem import Problem
from ticodm.problem.space import Space
from ticodm.tables.moves import basis_size

PUBLISHED = {"beta_scale": 250, "kappa": 1.0255754475703323, "delta": 0.012787723785166238}


@pytest.fixture(scope="module")
def truth(data_dir):
    path = data_dir / "cambridge/flows.csv"
    return np.loadtxt(path, int, delimiter=",", skiprows=1, usecols=range(1, 14))


@pytest.fixture(scope="module")
def problem(data_dir, truth):
    return Problem(
        Space.between(map(str, range(69)), map(str, range(13))),
        constrain((69, 13)),
        np.loadtxt(data_dir / "cambridge/published_cost.txt"),
        np.loadtxt(data_dir / "cambridge/jobs.csv", delimiter=",", usecols=1),
        truth.sum(1),
    )


@pytest.mark.parametrize(
    ("noise", "alpha", "beta", "exact", "laplace"),
    [
        ("high", 0.5, 1.0, 920.9038, 920.4644),
        ("high", 0.8, 0.5, 441.1909, 440.3475),
        ("high", 1.0, 1.0, 275.1137, 274.2841),
        ("high", 1.25, 1.0, 167.2159, 165.8951),
        ("high", 2.0, 0.5, 36.5924, 34.6427),
        ("low", 1.0, 0.5, 26975.8319, 26975.8234),
    ],
)
def test_log_z(problem, noise, alpha, beta, exact, laplace):
    model = make_interaction(problem, intensity="total", noise=noise, **PUBLISHED)
    choices, omitted = choices_at(model, beta), omitted_term(model, alpha, beta)
    assert laplace_log_z(model, choices, alpha) + omitted == pytest.approx(laplace, abs=1e-4)
    table = tabulate(model)
    tabulated = bicubic_at(fit_bicubic(table.alphas, table.betas, table.values), alpha, beta)[0]
    assert tabulated + omitted == pytest.approx(exact if noise == "high" else laplace, abs=1e-4)
    if noise == "high" and alpha <= 1:
        rng = np.random.default_rng(0)
        logs = [annealed_log_z(rng, model, choices, alpha, 100, 50) for _ in range(15)]
        ratios = np.exp(np.array(logs) + omitted - exact)
        assert abs(ratios.mean() - 1) < STANDARD_ERRORS * ratios.std() / np.sqrt(15)


@pytest.mark.parametrize(
    ("noise", "intensity", "alpha", "beta", "fit", "error"),
    [
        ("high", "total", (0.92, 0.10), (1.26, 0.46), 1.00, 0.70),
        ("high", "rows", (0.92, 0.10), (1.26, 0.46), 1.00, 0.62),
        ("low", "total", (1.066, 0.007), (0.60, 0.13), 0.94, 0.75),
        ("low", "rows", (1.066, 0.007), (0.60, 0.13), 0.94, 0.70),
    ],
)
def test_posterior_of_the_intensity_alone(
    problem, truth, noise, intensity, alpha, beta, fit, error
):
    sampler = make_sampler("ellam", problem, intensity=intensity, noise=noise, **PUBLISHED)
    draws = run_chains(sampler, 600)
    # The references come from a coarse grid, so they are good to a fraction of their spread.
    for name, (mean, spread) in (("alpha", alpha), ("beta", beta)):
        assert draws[name].mean() == pytest.approx(mean, abs=0.4 * spread)
    observed = np.log(problem.jobs / problem.jobs.sum())
    predicted = draws["log_attraction"].mean((0, 1))
    assert np.corrcoef(observed, predicted)[0, 1] ** 2 == pytest.approx(fit, abs=0.02)
    assert srmse(draws["intensity"].mean((0, 1)), truth) == pytest.approx(error, abs=0.015)


def test_low_noise_posterior_matches_fine_quadrature(problem):
    """A fine grid over θ, with x integrated out by importance sampling about its own mode."""
    model = make_interaction(problem, intensity="total", noise="low", **PUBLISHED)
    precision = (0.03 * np.log(13)) ** -2
    normal = np.random.default_rng(0).normal(size=(300, 13))
    grid = np.stack(np.meshgrid(np.arange(1.044, 1.086, 0.002), np.arange(0.3, 1.1, 0.03)), -1)
    grid, log_mass = grid.reshape(-1, 2), []
    for alpha, beta in grid:
        choices = choices_at(model, beta)
        x = global_minimum(model, choices, alpha)[0]
        for _ in range(12):
            demand = softmax(alpha * x + np.log(choices.shares[0]))
            slope = 1e4 * (model.kappa * np.exp(x) - model.delta - demand)
            diagonal, factor = hessian_parts(model, choices, x, alpha)
            curvature = 1e4 * (np.diag(diagonal) + factor.T @ factor) + precision * np.eye(13)
            step = np.linalg.solve(curvature, slope + precision * (x - model.log_sizes))
            x -= step / max(1, 4 * np.abs(step).max())
        root = np.linalg.cholesky(np.linalg.inv(curvature))
        points = x + normal @ root.T
        log_joint = 1e4 * np.log(np.exp(alpha * points) @ choices.shares[0]) / alpha
        log_joint -= 1e4 * (model.kappa * np.exp(points) - model.delta * points).sum(1)
        log_joint += ((normal**2).sum(1) - precision * ((points - model.log_sizes) ** 2).sum(1)) / 2
        log_volume = np.log(np.diag(root)).sum()
        log_mass.append(logsumexp(log_joint) + log_volume - laplace_log_z(model, choices, alpha))
    mean = softmax(log_mass) @ grid
    draws = run_chains(make_sampler("ellam", problem, noise="low", **PUBLISHED), 1500)
    theta = np.stack([draws["alpha"], draws["beta"]], -1)
    for values, exact in (
        (theta, mean),
        ((theta - mean) ** 2, softmax(log_mass) @ (grid - mean) ** 2),
    ):
        assert (
            np.abs(values.mean((0, 1)) - exact) < STANDARD_ERRORS * standard_error(values)
        ).all()


@pytest.mark.parametrize(("cells", "size"), [(None, 182_988), (10, 119_421), (20, 74_314)])
def test_basis_sizes(data_dir, truth, cells, size):
    pairs = np.loadtxt(data_dir / f"cambridge/cells_{cells}.txt").astype(int) if cells else []
    known = {(i, j): truth[i, j] for i, j in pairs}
    assert basis_size(constrain(truth.shape, truth.sum(1), truth.sum(0), cells=known)) == size
