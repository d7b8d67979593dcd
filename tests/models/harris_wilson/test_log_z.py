import numpy as np
import pytest
from scipy.interpolate import RectBivariateSpline
from scipy.optimize import minimize
from scipy.special import logsumexp

from tests.oracles import STANDARD_ERRORS, central_differences, small_problem
from ticodm import InputError
from ticodm.models.harris_wilson.density import bicubic_at, fit_bicubic
from ticodm.models.harris_wilson.interaction import (
    choices_at,
    hessian_parts,
    intensity_at,
    make_interaction,
    potential,
)
from ticodm.models.harris_wilson.log_z import (
    PooledPrior,
    annealed_log_z,
    bridged_log_z,
    global_minimum,
    laplace_log_z,
    load_log_z,
    roulette_inverse_z,
    save_log_z,
    tabulate,
)

both_intensities = pytest.mark.parametrize("intensity", ["total", "rows"])


def interaction(intensity, noise="high", shape=(4, 3), **options):
    return make_interaction(small_problem(shape), intensity=intensity, noise=noise, **options)


def printed_potential(model, x, alpha, beta):
    """The paper's formula, for any number of x along the leading axes."""
    utility = alpha * x[..., None, :] - beta * model.cost
    if model.singly_constrained:
        access = logsumexp(utility, axis=-1) @ model.origin_shares
    else:
        access = logsumexp(utility, axis=(-2, -1))
    return -access / alpha + (model.kappa * np.exp(x) - model.delta * x).sum(-1)


def omitted_term(model, alpha, beta):
    """What the paper's log Z has beyond the log Z of the library's potential."""
    choices = choices_at(model, beta)
    totals = choices.deterrence.reshape(len(choices.weights), -1).sum(1)
    return model.gamma / alpha * float(choices.weights @ np.log(totals))


def quadrature(model, alpha, beta):
    """log Z of the library's potential, and the mean of x, for two destinations."""
    axis = np.arange(-7, 1, 0.04) if model.gamma == 100 else np.arange(-3, 0.3, 0.006)
    x = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    log_density = -model.gamma * printed_potential(model, x, alpha, beta)
    log_sum = logsumexp(log_density)
    log_z = log_sum + 2 * np.log(axis[1] - axis[0]) - omitted_term(model, alpha, beta)
    return log_z, np.exp(log_density - log_sum) @ x


def value_and_gradient(model, point):
    gradient = np.empty(len(point))
    return potential(model, choices_at(model, point[-1]), point[:-2], point[-2], gradient), gradient


@both_intensities
def test_potential_gradient_and_hessian(intensity):
    model, point = interaction(intensity), np.array([-1.0, -2.0, -0.5, 1.3, 0.7])
    value, gradient = value_and_gradient(model, point)
    printed = printed_potential(model, point[:3], 1.3, 0.7)
    assert value - omitted_term(model, 1.3, 0.7) / model.gamma == pytest.approx(printed)
    slopes = central_differences(lambda at: value_and_gradient(model, at)[0], point)
    assert gradient == pytest.approx(slopes, abs=1e-7)
    diagonal, factor = hessian_parts(model, choices_at(model, 0.7), point[:3], 1.3)
    curvatures = central_differences(lambda at: value_and_gradient(model, at)[1], point)
    assert np.diag(diagonal) + factor.T @ factor == pytest.approx(curvatures[:3, :3], abs=1e-7)


def test_intensities_meet_their_own_constraints():
    x = np.array([-1.0, -2.0, -0.5])
    model = interaction("total")
    unscaled = np.exp(1.3 * x - 0.7 * model.cost)
    assert intensity_at(model, x, 1.3, 0.7, 46.0) == pytest.approx(46 * unscaled / unscaled.sum())
    by_row = np.arange(10, 14)[:, None] * unscaled / unscaled.sum(1, keepdims=True)
    assert intensity_at(interaction("rows"), x, 1.3, 0.7, 46.0) == pytest.approx(by_row)


@both_intensities
@pytest.mark.parametrize(("alpha", "beta"), [(0.5, 1), (1.0, 0.3), (1.1, 0), (1.2, 2), (1.9, 0.5)])
def test_no_start_finds_a_lower_minimum(intensity, alpha, beta):
    model = interaction(intensity, "low", (6, 6), delta=0.01)
    x, _, _ = global_minimum(model, choices_at(model, beta), alpha)
    starts = np.log(0.01 + np.vstack([np.eye(6), np.random.default_rng(0).dirichlet([0.5] * 6, 3)]))
    minima = [minimize(lambda at: printed_potential(model, at, alpha, beta), s).fun for s in starts]
    assert printed_potential(model, x, alpha, beta) <= min(minima) + 1e-9


@both_intensities
def test_laplace_matches_quadrature_in_low_noise(intensity):
    model = interaction(intensity, "low", (4, 2), delta=0.1)
    laplace = laplace_log_z(model, choices_at(model, 0.8), 0.9)
    assert laplace == pytest.approx(quadrature(model, 0.9, 0.8)[0], abs=1e-3)


@pytest.mark.parametrize("power", [200, 100, 60])
def test_pooled_prior_matches_quadrature(power):
    model = interaction("total", shape=(4, 2), delta=0.05)
    prior = PooledPrior(model, choices_at(model, 0.1).shares[0], power)
    log_z, mean = quadrature(model, 100 / power, 0.1)
    assert prior.log_z == pytest.approx(log_z, abs=1e-5)
    draws = prior.draw(np.random.default_rng(0), 20_000)
    assert (np.abs(draws.mean(0) - mean) < STANDARD_ERRORS * draws.std(0) / np.sqrt(20_000)).all()


@both_intensities
def test_annealing_and_roulette_are_unbiased(intensity):
    model, rng = interaction(intensity, shape=(4, 2), delta=0.05), np.random.default_rng(0)
    choices, (log_z, _) = choices_at(model, 0.8), quadrature(model, 0.4, 0.8)
    inverses = [roulette_inverse_z(rng, model, choices, 0.4, 4, 10) for _ in range(600)]
    for ratios in (
        np.exp([annealed_log_z(rng, model, choices, 0.4, 4, 10) - log_z for _ in range(600)]),
        np.exp([bridged_log_z(rng, model, choices, 250) - log_z for _ in range(30)]),
        np.array([sign * np.exp(log_inverse + log_z) for log_inverse, sign in inverses]),
    ):
        error = ratios.std() / np.sqrt(len(ratios))
        assert error < 0.1
        assert abs(ratios.mean() - 1) < STANDARD_ERRORS * error + 1e-5


@both_intensities
def test_the_table_interpolates_between_its_nodes(intensity, tmp_path):
    model = interaction(intensity, shape=(4, 2), delta=0.05)
    save_log_z(tabulate(model), tmp_path / "log_z.npz")
    table = load_log_z(tmp_path / "log_z.npz")
    surface = fit_bicubic(table.alphas, table.betas, table.values)
    scipy_surface = RectBivariateSpline(table.alphas, table.betas, table.values)
    for point in [(0.07, 1.33), (0.955, 0.51), (1.41, 1.9)]:
        value, *slopes = bicubic_at(surface, *point)
        assert value == pytest.approx(quadrature(model, *point)[0], abs=0.1)
        assert slopes == pytest.approx(
            np.array([scipy_surface.ev(*point, dx=k, dy=1 - k) for k in (1, 0)])
        )


def test_equal_and_empty_destinations_have_a_proper_prior():
    for jobs in ([5.0, 5.0, 5.0], [0.0, 5.0, 9.0]):
        model = make_interaction(small_problem(jobs=jobs), intensity="total", noise="high")
        assert np.isfinite(tabulate(model).values).all()


def test_too_many_destinations_are_refused_at_once():
    with pytest.raises(InputError, match=r"up to 400 destinations.*overdispersed"):
        interaction("total", shape=(2, 401))
