"""Weighted least squares on row and column effects: proportional fitting, linearised."""

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack

from ticodm.problem.constraints import BOTH_MARGINS, COLUMNS, ROWS, TOTAL, SummedAxes
from ticodm.support.arrays import Floats, Ints

# A prior precision that is all but flat. It leaves a row with no weight free to take any level.
_RIDGE = 1e-3
_RELATIVE_RIDGE = 1e-9


class Effects:
    """The effects that the fixed sums absorb. With design A, the system is A'WA."""

    def __init__(self, weights: Floats, summed: SummedAxes) -> None:
        self._summed, both = summed, summed == BOTH_MARGINS
        # The longer side is eliminated, so the dense system is never larger than the table.
        self._flip = summed == (COLUMNS,) or (both and weights.shape[0] < weights.shape[1])
        self._weights = weights = weights.T if self._flip else weights
        self._rows = _ridged(weights.sum(1) if TOTAL not in summed else weights.sum()[None])
        if both:
            schur = np.diag(_ridged(weights.sum(0))) - (weights.T / self._rows) @ weights
            self._inverse = np.linalg.inv(schur)

    def absorb(self, trips: Floats) -> Floats:
        """The change of log intensity that adds the margins of `trips`: A (A'WA)⁻¹ A' trips.

        Tables may be stacked. The result broadcasts against them.
        """
        if not self._summed:
            return np.zeros(1)
        if TOTAL in self._summed:
            return np.asarray(trips.sum((-2, -1), keepdims=True) / self._rows)
        trips = trips.swapaxes(-2, -1) if self._flip else trips
        rows = trips.sum(-1) / self._rows
        change = rows[..., None]
        if self._summed == BOTH_MARGINS:
            columns = (trips.sum(-2) - rows @ self._weights) @ self._inverse
            rows = rows - columns @ self._weights.T / self._rows
            change = rows[..., None] + columns[..., None, :]
        return np.asarray(change.swapaxes(-2, -1) if self._flip else change)

    def centre(self, values: Floats) -> Floats:
        """What the effects leave of `values`."""
        weights = self._weights.T if self._flip else self._weights
        return values - self.absorb(values * weights)


def _ridged(sums: Floats) -> Floats:
    return sums * (1 + _RELATIVE_RIDGE) + _RIDGE


class BlockEffects:
    """`Effects` with one more for each block. Those are eliminated, which leaves the margins'."""

    def __init__(self, weights: Floats, summed: SummedAxes, labels: Ints) -> None:
        self._weights, cells = weights, np.arange(weights.size)
        rows, columns = np.divmod(cells, weights.shape[1])
        self._blocks = csr_array((np.ones(len(cells)), (labels.ravel(), cells)))
        sides = [each for axes, each in ((ROWS, rows), (COLUMNS, columns)) if axes in summed]
        designs = [csr_array((np.ones(len(cells)), (each, cells))) for each in sides]
        self._margins = vstack([csr_array((0, len(cells))), *designs], format="csr")
        self._sums = _ridged(self._blocks @ weights.ravel())
        weighted = self._margins @ diags_array(weights.ravel())
        self._shared = weighted @ self._blocks.T
        schur = (weighted @ self._margins.T).toarray()
        np.fill_diagonal(schur, _ridged(schur.diagonal()))
        schur -= (self._shared @ diags_array(1 / self._sums) @ self._shared.T).toarray()
        self._inverse = np.linalg.inv(schur)

    def absorb(self, trips: Floats) -> Floats:
        """As `Effects.absorb`."""
        flat = trips.reshape(-1, self._weights.size).T
        blocks = self._blocks @ flat / self._sums[:, None]
        margins = self._inverse @ (self._margins @ flat - self._shared @ blocks)
        blocks -= self._shared.T @ margins / self._sums[:, None]
        change = self._blocks.T @ blocks + self._margins.T @ margins
        return np.asarray(change.T.reshape(trips.shape))

    def centre(self, values: Floats) -> Floats:
        """What the effects leave of `values`."""
        return values - self.absorb(values * self._weights)
