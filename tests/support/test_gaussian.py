"""Small dense Gaussians, against the textbook formulas for a partitioned covariance."""

import numpy as np
import pytest

from ticodm.support.gaussian import DenseGaussian, kalman_gain, positive_inverse

RNG = np.random.default_rng(0)
FACTOR = RNG.normal(size=(7, 9))
COVARIANCE = FACTOR @ FACTOR.T
VALUES = RNG.normal(size=7)


def residuals_and_variances(covariance, groups):
    """Of each group given the rest, with one inverse for each."""
    residuals, variances = np.empty((2, len(groups)))
    for group in set(groups):
        out = groups == group
        slopes = covariance[out][:, ~out] @ np.linalg.inv(covariance[~out][:, ~out])
        residuals[out] = VALUES[out] - slopes @ VALUES[~out]
        variances[out] = np.diag(covariance[out][:, out] - slopes @ covariance[~out][:, out])
    return residuals, variances


def test_the_gain_leaves_residuals_that_are_uncorrelated_with_what_was_observed():
    gain = kalman_gain(COVARIANCE[:3, 3:], COVARIANCE[3:, 3:])
    np.testing.assert_allclose((FACTOR[:3] - gain @ FACTOR[3:]) @ FACTOR[3:].T, 0, atol=1e-10)


def test_leaving_one_out_is_conditioning_on_the_rest():
    direct = residuals_and_variances(COVARIANCE, np.arange(7))
    np.testing.assert_allclose(DenseGaussian(COVARIANCE).leave_one_out(VALUES), direct)


def test_leaving_a_group_out_is_conditioning_on_the_other_groups():
    groups = np.array([2, 0, 2, 5, 0, 2, 1])
    direct = residuals_and_variances(COVARIANCE, groups)
    np.testing.assert_allclose(DenseGaussian(COVARIANCE).leave_groups_out(VALUES, groups), direct)


def test_added_noise_is_a_larger_variance():
    gaussian = DenseGaussian(COVARIANCE)
    gaussian.add_noise(2, 40.0)
    direct = residuals_and_variances(COVARIANCE + np.diag(40.0 * np.eye(7)[2]), np.arange(7))
    np.testing.assert_allclose(gaussian.leave_one_out(VALUES), direct)


@pytest.mark.parametrize("shift", [0, -3], ids=["definite", "indefinite"])
def test_the_inverse_is_right_even_where_there_are_no_cholesky_factors(shift):
    matrix = COVARIANCE + shift * np.eye(7)
    assert (np.linalg.eigvalsh(matrix).min() < 0) == (shift < 0)
    np.testing.assert_allclose(positive_inverse(matrix.copy()), np.linalg.inv(matrix))
