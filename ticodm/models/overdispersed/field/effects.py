"""Weighted least squares on the effects that fixed sums absorb: Furness fitting, linearised."""

from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csr_array, diags_array, issparse, vstack

from ticodm.problem.constraints import COLUMNS, ROWS, TOTAL, SummedAxes
from ticodm.support.arrays import Floats, Ints
from ticodm.tables.pair_list import EveryPair, Listing

# A prior precision that is all but flat. It leaves a row with no weight free to take any level.
_RIDGE = 1e-3
_RELATIVE_RIDGE = 1e-9
_DENSE_FROM = 0.02  # the share of a matrix that is filled


class _Margin:
    """An effect for each row, for each column, or for the whole table."""

    def __init__(self, pairs: Listing, axes: tuple[int, ...]) -> None:
        self._pairs, self.axes = pairs, axes
        self._shape = {ROWS: (pairs.shape[0], 1), COLUMNS: (1, pairs.shape[1]), TOTAL: (1, 1)}[axes]
        self.size = max(self._shape)

    @property
    def labels(self) -> Ints:
        own = self._pairs.pick(np.arange(self.size).reshape(self._shape))
        return np.broadcast_to(own, self._pairs.layout).ravel()

    def sums(self, trips: Floats) -> Floats:
        return self._pairs.sums(trips, self.axes).reshape(*trips.shape[:-2], self.size)

    def spread(self, effects: Floats) -> Floats:
        return self._pairs.pick(effects.reshape(*effects.shape[:-1], *self._shape))


class _Blocks:
    def __init__(self, labels: Ints) -> None:
        self._layout, self.labels, self.size = labels.shape, labels.ravel(), int(labels.max()) + 1
        self._design = _design(self)

    def sums(self, trips: Floats) -> Floats:
        found = trips.reshape(-1, len(self.labels)) @ self._design.T
        return np.reshape(found, (*trips.shape[:-2], self.size))

    def spread(self, effects: Floats) -> Floats:
        return effects.take(self.labels, -1).reshape(*effects.shape[:-1], *self._layout)


class Effects:
    """With design A and weights W, the system is A'WA. `labels` add an effect for each block.

    The largest set of effects is eliminated, so the dense system is never larger than the table.
    """

    def __init__(
        self,
        weights: Floats,
        summed: SummedAxes,
        pairs: Listing | None = None,
        labels: Ints | None = None,
    ) -> None:
        pairs = pairs or EveryPair((len(weights), weights.shape[1]))
        margins = [_Margin(pairs, axes) for axes in summed if labels is None or axes != TOTAL]
        margins.sort(key=lambda each: -each.size)
        self._sets: list[_Margin | _Blocks] = [
            *([] if labels is None else [_Blocks(labels)]),
            *margins,
        ]
        edges = np.cumsum([0, *(each.size for each in self._sets)]).tolist()
        self._places = [*map(slice, edges, edges[1:])]
        self._weights, self._inverse = weights, None
        self._own = _ridged(self._sums(weights))
        if len(self._sets) < 2 or not weights.any():
            return
        self._count = count = self._sets[0].size
        if labels is None:
            table = pairs.matrix(weights)
            self._shared, schur = table if margins[0].axes == ROWS else table.T, None
        else:
            weighted = self.design[count:] @ diags_array(weights.ravel())
            self._shared = self.design[:count] @ weighted.T
            schur = (weighted @ self.design[count:].T).toarray()
        taken = _weighted_square(self._shared, 1 / self._own[:count])
        diagonal = self._own[count:] - taken.diagonal()
        schur = np.negative(taken, out=taken) if schur is None else schur - taken
        np.fill_diagonal(schur, diagonal)
        self._inverse = positive_inverse(schur)

    @cached_property
    def design(self) -> csr_array:
        """(effect, entry)."""
        none = csr_array((0, self._weights.size))
        return vstack([none, *map(_design, self._sets)], format="csr")

    def solve(self, sums: Floats) -> Floats:
        """(A'WA)⁻¹ times each row of `sums`."""
        if self._inverse is None:
            return sums / self._own
        count, flat = self._count, sums.reshape(-1, sums.shape[-1])
        first = flat[:, :count] / self._own[:count]
        others = (flat[:, count:] - first @ self._shared) @ self._inverse
        first -= others @ self._shared.T / self._own[:count]
        return np.hstack([first, others]).reshape(sums.shape)

    def absorb(self, trips: Floats) -> Floats:
        """The change of log intensity that adds the margins of `trips`: A (A'WA)⁻¹ A' trips.

        Tables may be stacked. The result broadcasts against them.
        """
        effects = self.solve(self._sums(trips))
        changes = [
            each.spread(effects[..., own])
            for each, own in zip(self._sets, self._places, strict=True)
        ]
        return reduce(np.add, changes) if changes else np.zeros(1)

    def centre(self, values: Floats) -> Floats:
        """What the effects leave of `values`."""
        return values - self.absorb(values * self._weights)

    def _sums(self, trips: Floats) -> Floats:
        none = np.zeros((*trips.shape[:-2], 0))
        return np.concatenate([none, *(each.sums(trips) for each in self._sets)], -1)


def positive_inverse(matrix: Floats) -> Floats:
    """The inverse of a positive definite matrix, which is overwritten."""
    diagonal = matrix.diagonal().copy()
    factor, fault = lapack.dpotrf(matrix.T, overwrite_a=True, clean=False)
    if fault:  # rounding has taken it below zero, but its other triangle is still whole
        matrix = np.tril(factor, -1)
        return np.asarray(np.linalg.pinv(matrix + matrix.T + np.diag(diagonal), hermitian=True))
    inverse = lapack.dpotri(factor, overwrite_c=True)[0].T
    for row in range(len(inverse)):
        inverse[row, row:] = inverse[row:, row]
    return np.asarray(inverse)


def _weighted_square(matrix: Any, weights: Floats) -> Floats:
    """M' diag(weights) M."""
    scaled = diags_array(np.sqrt(weights)) @ matrix
    if issparse(scaled) and scaled.nnz < _DENSE_FROM * np.prod(scaled.shape):
        return np.asarray((scaled.T @ scaled).toarray())
    scaled = scaled.toarray() if issparse(scaled) else scaled
    return np.asarray(scaled.T @ scaled)


def _design(effects: _Margin | _Blocks) -> csr_array:
    count = len(labels := effects.labels)
    by_entry = csr_array((np.ones(count), labels, np.arange(count + 1)), (count, effects.size))
    return by_entry.T.tocsr()


def _ridged(sums: Floats) -> Floats:
    return sums * (1 + _RELATIVE_RIDGE) + _RIDGE
