"""Weighted least squares on row and column effects: proportional fitting, linearised."""

import numpy as np

from ticodm.arrays import Floats
from ticodm.problem.constraints import Kind

# A prior precision that is all but flat. It leaves a row with no weight free to take any level.
_RIDGE = 1e-3
_RELATIVE_RIDGE = 1e-9


class Effects:
    """The effects that a kind of constraint absorbs. With design A, the system is A'WA."""

    def __init__(self, weights: Floats, kind: Kind) -> None:
        self._kind = kind
        # The longer side is eliminated, so the dense system is never larger than the table.
        self._flip = kind == "columns" or (kind == "both" and weights.shape[0] < weights.shape[1])
        self._weights = weights = weights.T if self._flip else weights
        self._rows = _ridged(weights.sum(1) if kind != "total" else weights.sum()[None])
        if kind == "both":
            schur = np.diag(_ridged(weights.sum(0))) - (weights.T / self._rows) @ weights
            self._inverse = np.linalg.inv(schur)

    def absorb(self, trips: Floats) -> Floats:
        """The change of log intensity that adds the margins of `trips`: A (A'WA)⁻¹ A' trips.

        Tables may be stacked. The result broadcasts against them.
        """
        if self._kind == "none":
            return np.zeros(1)
        if self._kind == "total":
            return np.asarray(trips.sum((-2, -1), keepdims=True) / self._rows)
        trips = trips.swapaxes(-2, -1) if self._flip else trips
        rows = trips.sum(-1) / self._rows
        change = rows[..., None]
        if self._kind == "both":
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
