"""Row, column and block effects, by weighted least squares: Furness balancing, linearised.

Balancing a table to fixed sums multiplies it by a factor for each sum. To first order, that takes
from any change of the log intensity its regression on those factors, weighted by the trips.
"""

from functools import cached_property, reduce

import numpy as np
from scipy.sparse import csr_array, diags_array, issparse, sparray, vstack

from ticodm.problem.constraints import COLUMNS, ROWS, TOTAL, SummedAxes
from ticodm.support.arrays import Floats, Ints
from ticodm.support.gaussian import positive_inverse
from ticodm.tables.pair_list import EveryPair, PairListing

# A prior precision that is all but flat. It leaves a row with no weight free to take any level.
_RIDGE = 1e-3
_RELATIVE_RIDGE = 1e-9  # of an effect's own weight, against rounding
_DENSE_FROM = 0.02  # the filled share of a sparse matrix from which dense products are quicker


class Effects:
    """The weighted regression of a table on one effect for each of its fixed sums.

    With the 0/1 design A and weights W, the normal equations have the matrix A'WA. The first and
    largest set of effects has a diagonal block, and is eliminated. Only the Schur complement of
    that block is inverted, so the dense system is never larger than the table.
    """

    def __init__(
        self,
        weights: Floats,
        summed: SummedAxes,
        pairs: PairListing | None = None,
        labels: Ints | None = None,
    ) -> None:
        """`weights` are the trips of each entry of `pairs`, which by default is the whole table.

        `summed` names the fixed margins. `labels` gives each entry's block, if blocks are fixed.
        """
        pairs = pairs or EveryPair((len(weights), weights.shape[1]))
        margins = [
            _MarginEffects(pairs, axes) for axes in summed if labels is None or axes != TOTAL
        ]
        margins.sort(key=lambda margin: -margin.size)
        blocks = [] if labels is None else [_BlockEffects(labels)]
        self._sets: list[_MarginEffects | _BlockEffects] = [*blocks, *margins]
        edges = np.cumsum([0, *(effect_set.size for effect_set in self._sets)]).tolist()
        self._slices = [*map(slice, edges, edges[1:])]
        self._weights = weights
        self._diagonal = self._sums(weights) * (1 + _RELATIVE_RIDGE) + _RIDGE  # of A'WA
        self._schur_inverse = None
        if len(self._sets) < 2 or not weights.any():
            return

        # A'WA has the blocks [[diagonal, crossed], [crossed', rest]].
        first = self._sets[0].size
        if labels is None:
            table = pairs.matrix(weights)
            self._crossed = table if margins[0].axes == ROWS else table.T
            rest = None  # it is diagonal too
        else:
            weighted = self.design[first:] @ diags_array(weights.ravel())
            self._crossed = self.design[:first] @ weighted.T
            rest = (weighted @ self.design[first:].T).toarray()
        eliminated = _weighted_gram(self._crossed, 1 / self._diagonal[:first])
        schur_diagonal = self._diagonal[first:] - eliminated.diagonal()
        schur = np.negative(eliminated, out=eliminated) if rest is None else rest - eliminated
        np.fill_diagonal(schur, schur_diagonal)
        self._schur_inverse = positive_inverse(schur)

    @cached_property
    def design(self) -> csr_array:
        """(effect, entry): A', which is one where the effect applies to the entry."""
        empty = csr_array((0, self._weights.size))
        return vstack([empty, *map(_design, self._sets)], format="csr")

    def centre(self, values: Floats) -> Floats:
        """The residuals of some tables of values from their regression on the effects.

        This is what remains of a small change of log intensity once the table is balanced again.
        """
        return values - self.absorb(values * self._weights)

    def absorb(self, trips: Floats) -> Floats:
        """The change of log intensity that adds the margins of `trips`: A (A'WA)⁻¹ A' trips.

        Tables may be stacked. The result broadcasts against them.
        """
        effects = self.solve(self._sums(trips))
        changes = [
            effect_set.spread(effects[..., members])
            for effect_set, members in zip(self._sets, self._slices, strict=True)
        ]
        return reduce(np.add, changes) if changes else np.zeros(1)

    def solve(self, sums: Floats) -> Floats:
        """(..., effect): (A'WA)⁻¹ times each row of `sums`, by block elimination."""
        if self._schur_inverse is None:
            return sums / self._diagonal
        count = self._sets[0].size
        flat = sums.reshape(-1, sums.shape[-1])
        first = flat[:, :count] / self._diagonal[:count]
        others = (flat[:, count:] - first @ self._crossed) @ self._schur_inverse
        first -= others @ self._crossed.T / self._diagonal[:count]
        return np.hstack([first, others]).reshape(sums.shape)

    def _sums(self, trips: Floats) -> Floats:
        """(..., effect): the trips of each table that each effect applies to, which is A' trips."""
        empty = np.zeros((*trips.shape[:-2], 0))
        return np.concatenate([empty, *(effect_set.sums(trips) for effect_set in self._sets)], -1)


class _MarginEffects:
    """An effect for each row, for each column, or for the whole table."""

    def __init__(self, pairs: PairListing, axes: tuple[int, ...]) -> None:
        """`axes` are those that the constraint sums over: `ROWS`, `COLUMNS` or `TOTAL`."""
        self._pairs = pairs
        self.axes = axes
        self._shape = {ROWS: (pairs.shape[0], 1), COLUMNS: (1, pairs.shape[1]), TOTAL: (1, 1)}[axes]
        self.size = max(self._shape)

    @property
    def labels(self) -> Ints:
        """(entry,): the number of the effect that applies to each entry."""
        labels = self._pairs.pick(np.arange(self.size).reshape(self._shape))
        return np.broadcast_to(labels, self._pairs.layout).ravel()

    def sums(self, trips: Floats) -> Floats:
        """(..., effect): this margin of each table of trips."""
        return self._pairs.sums(trips, self.axes).reshape(*trips.shape[:-2], self.size)

    def spread(self, effects: Floats) -> Floats:
        """Each entry's value among (..., effect), in a shape that broadcasts against tables."""
        return self._pairs.pick(effects.reshape(*effects.shape[:-1], *self._shape))


class _BlockEffects:
    """An effect for each block of cells whose sum is fixed by a coarse flow."""

    def __init__(self, labels: Ints) -> None:
        """`labels` is the table of each entry's block, numbered from 0."""
        self._layout = labels.shape
        self.labels = labels.ravel()
        self.size = int(labels.max()) + 1
        self._design = _design(self)

    def sums(self, trips: Floats) -> Floats:
        """(..., block): the trips of each table in each block."""
        sums = trips.reshape(-1, len(self.labels)) @ self._design.T
        return np.reshape(sums, (*trips.shape[:-2], self.size))

    def spread(self, effects: Floats) -> Floats:
        """The tables in which each entry has its block's value among (..., block)."""
        return effects.take(self.labels, -1).reshape(*effects.shape[:-1], *self._layout)


def _design(effect_set: _MarginEffects | _BlockEffects) -> csr_array:
    """(effect, entry): one where an effect of this set applies to the entry."""
    labels = effect_set.labels
    count = len(labels)
    by_entry = csr_array((np.ones(count), labels, np.arange(count + 1)), (count, effect_set.size))
    return by_entry.T.tocsr()


def _weighted_gram(matrix: Floats | sparray, weights: Floats) -> Floats:
    """M' diag(weights) M as a dense array, for a dense or sparse matrix M."""
    weighted = diags_array(np.sqrt(weights)) @ matrix
    if issparse(weighted) and weighted.nnz < _DENSE_FROM * np.prod(weighted.shape):
        return np.asarray((weighted.T @ weighted).toarray())
    dense = weighted.toarray() if issparse(weighted) else weighted
    return np.asarray(dense.T @ dense)
