"""The few directions in which the field has by far the most variance."""

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack

from ticodm.models.overdispersed.field.effects import Effects
from ticodm.models.overdispersed.field.gaussian import COEFFICIENTS, SIZES, SMOOTH, Field
from ticodm.problem.constraints import COLUMNS, ROWS
from ticodm.support.arrays import Floats, Ints
from ticodm.support.compiled import vector_kernel
from ticodm.tables.pair_list import Values

_AXES = 1.6  # of each side, times the root of the number of smooth patterns
_MOST_SIZES = 2500


class Patterns:
    """The terms, the errors of zones' sizes, and the smooth field's leading eigenvectors.

    Each has its standard deviation at unit scale. A smooth one is the product of an axis of the
    origins' factor and one of the destinations', which is what makes many of them cheap.
    """

    def __init__(self, field: Field, count: int, weights: Floats) -> None:
        self._field = field
        (starts, of_starts), (ends, of_ends) = (
            _axes(factor, field.pairs.sums(weights, axes).ravel(), int(_AXES * np.sqrt(count)) + 1)
            for factor, axes in ((field.origin_factor, ROWS), (field.destination_factor, COLUMNS))
        )
        first, second, both = np.square(field.smooth_parts)
        variances = (
            first * of_starts[:, None] + second * of_ends + both * np.outer(of_starts, of_ends)
        )
        order = np.argsort(-variances, axis=None, kind="stable")[: max(count, 1)]
        self._places = np.divmod(order, variances.shape[1])
        self._sizes = np.sqrt(variances.ravel()[order])
        self._starts = np.ascontiguousarray(starts[:, : self._places[0].max() + 1], np.float32)
        self._ends = np.ascontiguousarray(ends[:, : self._places[1].max() + 1], np.float32)
        errors = {ROWS: field.origin_errors, COLUMNS: field.destination_errors}
        margins = [
            diags_array(own) @ Effects(weights, (axes,), field.pairs).design
            for axes, own in errors.items()
            if own.any() and len(own) <= _MOST_SIZES
        ]
        self._margins = vstack([csr_array((0, field.cell.size)), *margins], format="csr")
        counts = len(field.terms), self._margins.shape[0], len(order)
        self.parts = np.repeat([COEFFICIENTS, SIZES, SMOOTH], counts)
        self._edges = np.cumsum(counts[:2])

    def sums(self, weights: Floats) -> Floats:
        """The weighted sum of each pattern. Weights may be stacked."""
        field, flat = self._field, weights.reshape(-1, self._field.cell.size)
        terms, weighted = field.split(weights)
        by_row = field.pairs.projections(weighted, self._starts[:, :0], self._ends)[1]
        smooth = (self._starts.T @ by_row)[..., self._places[0], self._places[1]] * self._sizes
        margins = (self._margins @ flat.T).T.reshape(*weights.shape[:-2], self._margins.shape[0])
        return np.concatenate([field.term_sizes * terms, margins, smooth], -1)

    def combine(self, amounts: Floats) -> Floats:
        """The transpose of `sums`."""
        field, (of_terms, of_margins, of_smooth) = self._field, np.split(amounts, self._edges, -1)
        shape = (*amounts.shape[:-1], self._starts.shape[1], self._ends.shape[1])
        mix = np.zeros(shape, self._ends.dtype)
        mix[..., self._places[0], self._places[1]] = of_smooth * self._sizes
        smooth = field.pairs.products(self._starts @ mix, self._ends)
        found = field.combine(of_terms * field.term_sizes, smooth)
        if count := self._margins.shape[0]:
            found += (of_margins.reshape(-1, count) @ self._margins).reshape(found.shape)
        return found

    def sparse_sums(self, weights: csr_array) -> Floats:
        """`sums` for each row of a matrix."""
        field, (rows, columns) = self._field, self._field.pairs.ends(weights.indices)
        starts, ends = (
            np.ascontiguousarray(axes[:, places])
            for axes, places in zip((self._starts, self._ends), self._places, strict=True)
        )
        smooth = np.zeros((weights.shape[0], len(self._sizes)))
        values = weights.data * field.smooth.ravel()[weights.indices]
        _add_products(weights.indptr.astype(np.int64), rows, columns, values, starts, ends, smooth)
        terms = weights @ field.terms.reshape(len(field.terms), -1).T * field.term_sizes
        return np.hstack([terms, (weights @ self._margins.T).toarray(), smooth * self._sizes])

    def gram(self, weights: Floats) -> Floats:
        """The weighted sums of the products of every two patterns."""
        field, (i, j) = self._field, self._places
        terms = self.sums(field.terms * field.term_sizes[:, None, None] * weights)
        top = np.vstack([terms, self.sparse_sums(self._margins @ diags_array(weights.ravel()))])
        starts, ends = (_pair_products(axes) for axes in (self._starts, self._ends))
        by_row = field.pairs.matrix(weights * np.square(field.smooth, dtype=float)) @ ends[0]
        smooth = (starts[0].T @ by_row)[starts[1][np.ix_(i, i)], ends[1][np.ix_(j, j)]]
        smooth *= np.outer(self._sizes, self._sizes)
        return np.vstack([top, np.hstack([top[:, len(top) :].T, smooth])])


def _axes(factor: Floats, weights: Floats, most: int) -> tuple[Floats, Floats]:
    """The leading eigenvectors and values of this factor's correlation, over weighted zones."""
    roots = np.sqrt(weights / max(weights.mean(), 1e-300) + 1e-3)
    _, lengths, turns = np.linalg.svd(factor * roots[:, None], full_matrices=False)
    count = min(np.count_nonzero(lengths > 1e-6 * lengths[0]), most)
    return factor @ turns[:count].T / lengths[:count], lengths[:count] ** 2


def _pair_products(axes: Values) -> tuple[Floats, Ints]:
    """The product of every two axes once, and the place of each."""
    first, second = np.triu_indices(axes.shape[1])
    places = np.empty((axes.shape[1],) * 2, np.int64)
    places[first, second] = places[second, first] = np.arange(len(first))
    return np.ascontiguousarray(axes[:, first].astype(float) * axes[:, second]), places


@vector_kernel
def _add_products(
    edges: Ints,
    rows: Ints,
    columns: Ints,
    values: Floats,
    starts: Values,
    ends: Values,
    found: Floats,
) -> None:
    for place in range(len(found)):
        sums = found[place]
        for entry in range(edges[place], edges[place + 1]):
            value, one, other = values[entry], starts[rows[entry]], ends[columns[entry]]
            for k in range(len(sums) if value != 0 else 0):
                sums[k] += value * (one[k] * other[k])
