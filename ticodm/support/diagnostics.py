"""Rank-normalised R-hat and effective sample size (Vehtari et al. 2021), for many series at once.

These agree with ArviZ, which takes a millisecond a series; a large table has a million series.
"""

from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from ticodm.support.arrays import Floats, Ints

FEWEST_DRAWS_PER_CHAIN = 4

_VALUES_AT_ONCE = 2**16  # so that the working arrays stay in the processor's cache


def rhat_and_ess(draws: NDArray[Any]) -> tuple[Floats, Floats]:
    """Split R-hat and bulk ESS of each series in (chain, draw, ...); NaN where it is constant."""
    chains, length, *shape = draws.shape
    if length < FEWEST_DRAWS_PER_CHAIN:
        return np.full(shape, np.nan), np.full(shape, np.nan)
    half = length // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    size = 2 * chains * half
    series = np.ascontiguousarray(halves.reshape(size, -1).T)
    # Tied values share their mean rank, so ranks come in steps of a half.
    scores = ndtri((np.arange(2, 2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4))
    found = np.full((2, len(series)), np.nan)
    varied, step = np.flatnonzero(series.max(1) > series.min(1)), -(-_VALUES_AT_ONCE // size)
    for first in range(0, len(varied), step):
        some = varied[first : first + step]
        found[:, some] = _diagnose(series[some], scores, 2 * chains)
    return found[0].reshape(shape), found[1].reshape(shape)


def _diagnose(series: NDArray[Any], scores: Floats, chains: int) -> tuple[Floats, Floats]:
    count, size = series.shape
    levels, ties, codes = _levels(series)
    cumulative = ties.cumsum(1)
    middle = np.stack([(cumulative <= rank).sum(1) for rank in (size // 2 - 1, size // 2)], 1)
    distances = np.abs(levels - np.take_along_axis(levels, middle, 1).mean(1, keepdims=True))
    bulk, folded = (
        _normal_scores(values, ties, scores).take(codes).reshape(count, chains, -1)
        for values in (levels, distances)
    )
    within, pooled = _centre(folded)
    tail_ratio = np.divide(pooled, within, out=np.zeros(count), where=within > 1e-12)
    within, pooled = _centre(bulk)
    rhat = np.sqrt(np.maximum(pooled / np.maximum(within, 1e-12), tail_ratio))
    return rhat, size / np.maximum(_autocorrelation_time(bulk, within, pooled), 1 / np.log10(size))


def _levels(series: NDArray[Any]) -> tuple[Floats, Ints, Ints]:
    """Rows of values that include each series' own, how often each occurs, and where each draw is.

    Counts mostly span a short range, and then need no sorting.
    """
    count, size = series.shape
    if series.dtype.kind in "iu":
        lowest = series.min(1, keepdims=True)
        codes = np.subtract(series, lowest, dtype=np.int64)
        if (width := int(codes.max()) + 1) <= size:
            codes += width * np.arange(count)[:, None]
            ties = np.bincount(codes.ravel(), minlength=count * width).reshape(count, width)
            return lowest + np.arange(float(width)), ties, codes
    order = _flat_order(series)
    codes = np.empty(series.shape, np.int64)
    codes.ravel()[order] = np.arange(series.size)
    return series.take(order).reshape(count, size).astype(float), np.ones_like(codes), codes


def _flat_order(values: NDArray[Any], kind: Literal["stable"] | None = None) -> Ints:
    """The flat indices that sort each row."""
    order = values.argsort(1, kind=kind)
    order += values.shape[1] * np.arange(len(values))[:, None]
    return order.ravel()


def _normal_scores(values: Floats, ties: Ints, scores: Floats) -> Floats:
    """The score of each value's rank in its row, where each stands for `ties` draws."""
    order = _flat_order(values, "stable")  # which is quick on values that fall and then rise
    ordered, is_first = values.take(order), np.ones(values.size, bool)
    is_first[1:] = ordered[1:] != ordered[:-1]
    is_first[:: values.shape[1]] = True
    firsts = np.flatnonzero(is_first)
    tied = np.add.reduceat(ties.take(order), firsts)
    through = tied.cumsum() - firsts // values.shape[1] * ties[0].sum()
    found = np.empty(values.size)
    found[order] = scores.take(2 * through - tied - 1, mode="clip").take(is_first.cumsum() - 1)
    return found


def _centre(values: Floats) -> tuple[Floats, Floats]:
    """Centre each (series, chain) in place; return the within-chain and the pooled variances."""
    _, chains, length = values.shape
    means = values.mean(2)
    values -= means[..., None]
    squares = np.einsum("scd,scd->s", values, values)
    return squares / (chains * (length - 1)), squares / (chains * length) + means.var(1, ddof=1)


def _autocorrelation_time(centred: Floats, within: Floats, pooled: Floats) -> Floats:
    """Geyer's initial monotone sequence."""
    count, chains, length = centred.shape
    going = np.arange(count)

    def correlation(lag: int) -> Floats:
        total = np.einsum("scd,scd->s", centred[..., :-lag], centred[..., lag:])
        return np.asarray(1 - (within[going] - total / (chains * length)) / pooled[going])

    even, odd = np.ones(count), correlation(1)
    total, ceiling = np.zeros(count), np.full(count, np.inf)
    for lag in range(2, length - 2, 2):
        pair = even[going] + odd[going]
        if not (is_positive := pair > 0).all():
            going, centred, pair = going[is_positive], centred[is_positive], pair[is_positive]
            if not len(going):
                break
        ceiling[going] = np.minimum(ceiling[going], pair)
        total[going] += ceiling[going]
        even[going], odd[going] = correlation(lag), correlation(lag + 1)
    return np.asarray(2 * total - 1 + np.where((even > 0) | (even + odd >= 0), even, 0.0))
