"""Conditioning of zero-mean Gaussians that are small enough to hold as dense matrices.

The model's field has far too many cells for this, and is conditioned by `ConditionedField`.
"""

import numpy as np
from scipy.linalg import lapack

from ticodm.support.arrays import Floats, Ints


def kalman_gain(cross_covariance: Floats, observed_covariance: Floats) -> Floats:
    """(unknown, observed): the slopes K of some unknowns on observed variables y.

    With C their (unknown, observed) cross-covariance and S the covariance of y, K is C S⁻¹. Given
    y, the unknowns have the mean K y, and their covariance falls by K C'.
    """
    return np.asarray(np.linalg.solve(observed_covariance, cross_covariance.T).T, float)


class DenseGaussian:
    """A zero-mean Gaussian, held by its precision so that any variable is cheap to leave out.

    The formulas are those of cross-validation in Rasmussen and Williams (2006), section 5.4.2.
    """

    def __init__(self, covariance: Floats) -> None:
        self._precision = positive_inverse(covariance.copy())

    def leave_one_out(self, values: Floats) -> tuple[Floats, Floats]:
        """Each value less its mean given all the others, and the variance of that residual."""
        diagonal = self._precision.diagonal()
        return self._precision @ values / diagonal, 1 / diagonal

    def leave_groups_out(self, values: Floats, groups: Ints) -> tuple[Floats, Floats]:
        """Each value less its mean given those of all other groups, and that residual's variance.

        `groups` has a label for each value.
        """
        multipliers = self._precision @ values
        residuals = np.empty(len(values))
        variances = np.empty(len(values))
        for group in np.unique(groups):
            members = np.flatnonzero(groups == group)
            covariance = np.linalg.inv(self._precision[np.ix_(members, members)])
            residuals[members] = covariance @ multipliers[members]
            variances[members] = covariance.diagonal()
        return residuals, variances

    def add_noise(self, index: int, variance: float) -> None:
        """Add independent noise to one variable, by the Sherman-Morrison formula."""
        row = self._precision[index]
        self._precision -= np.outer(row, row / (1 / variance + row[index]))


def positive_inverse(matrix: Floats) -> Floats:
    """The inverse of a positive definite matrix, by Cholesky factors. The matrix is overwritten.

    If rounding has made it indefinite, this is its pseudo-inverse.
    """
    diagonal = matrix.diagonal().copy()
    factor, fault = lapack.dpotrf(matrix.T, overwrite_a=True, clean=False)
    if fault:  # LAPACK has left the other triangle whole
        lower = np.tril(factor, -1)
        return np.asarray(np.linalg.pinv(lower + lower.T + np.diag(diagonal), hermitian=True))
    inverse = lapack.dpotri(factor, overwrite_c=True)[0].T
    for row in range(len(inverse)):
        inverse[row, row:] = inverse[row:, row]
    return np.asarray(inverse)
