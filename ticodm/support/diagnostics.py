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
    results = np.full((2, len(series)), np.nan)
    varied = np.flatnonzero(series.max(1) > series.min(1))
    step = -(-_VALUES_AT_ONCE // size)
    for first in range(0, len(varied), step):
        batch = varied[first : first + step]
        results[:, batch] = _diagnose(series[batch], scores, 2 * chains)
    return results[0].reshape(shape), results[1].reshape(shape)


def _diagnose(series: NDArray[Any], scores: Floats, chains: int) -> tuple[Floats, Floats]:
    """R-hat and bulk ESS of each row of `series`, which holds so many half-chains end to end.

    R-hat is the larger of those of the draws' ranks and of their folded ranks (distances from the
    median). `scores` are the normal scores of the ranks 1, 1.5, 2 and so on.
    """
    count, size = series.shape
    levels, ties, codes = _sorted_levels(series)
    cumulative = ties.cumsum(1)
    middle = np.stack([(cumulative <= rank).sum(1) for rank in (size // 2 - 1, size // 2)], 1)
    distances = np.abs(levels - np.take_along_axis(levels, middle, 1).mean(1, keepdims=True))
    bulk = _normal_scores(levels, ties, scores).take(codes).reshape(count, chains, -1)
    folded = _normal_scores(distances, ties, scores).take(codes).reshape(count, chains, -1)
    within, pooled = _centre(folded)
    tail_ratio = np.divide(pooled, within, out=np.zeros(count), where=within > 1e-12)
    within, pooled = _centre(bulk)
    rhat = np.sqrt(np.maximum(pooled / np.maximum(within, 1e-12), tail_ratio))
    times = _autocorrelation_time(bulk, within, pooled)
    return rhat, size / np.maximum(times, 1 / np.log10(size))


def _sorted_levels(series: NDArray[Any]) -> tuple[Floats, Ints, Ints]:
    """Each row as sorted levels, the number of draws at each, and each draw's flat level.

    Counts mostly span a short range, whose every integer is then a level, and need no sorting.
    Otherwise each draw is a level of its own.
    """
    count, size = series.shape
    if series.dtype.kind in "iu":
        lowest = series.min(1, keepdims=True)
        codes = np.subtract(series, lowest, dtype=np.int64)
        width = int(codes.max()) + 1
        if width <= size:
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
    """The normal score of each value's rank in its row, flat. Ties share their mean rank.

    Each value stands for `ties` draws. `scores` are those of the ranks 1, 1.5, 2 and so on.
    """
    order = _flat_order(values, "stable")  # which is quick on values that fall and then rise
    ordered = values.take(order)
    is_first = np.ones(values.size, bool)
    is_first[1:] = ordered[1:] != ordered[:-1]
    is_first[:: values.shape[1]] = True
    firsts = np.flatnonzero(is_first)
    tied = np.add.reduceat(ties.take(order), firsts)
    through = tied.cumsum() - firsts // values.shape[1] * ties[0].sum()
    normal_scores = np.empty(values.size)
    normal_scores[order] = scores.take(2 * through - tied - 1, mode="clip").take(
        is_first.cumsum() - 1
    )
    return normal_scores


def _centre(values: Floats) -> tuple[Floats, Floats]:
    """Centre each (series, chain) in place; return the within-chain and the pooled variances."""
    _, chains, length = values.shape
    means = values.mean(2)
    values -= means[..., None]
    squares = np.einsum("scd,scd->s", values, values)
    return squares / (chains * (length - 1)), squares / (chains * length) + means.var(1, ddof=1)


def _autocorrelation_time(centred: Floats, within: Floats, pooled: Floats) -> Floats:
    """Each series' autocorrelation time in draws, by Geyer's initial monotone sequence.

    `centred` is (series, chain, draw), with the within-chain and pooled variances from `_centre`.
    """
    count, chains, length = centred.shape
    unfinished = np.arange(count)

    def correlation(lag: int) -> Floats:
        """The autocorrelation at this lag of each series that is still being summed."""
        total = np.einsum("scd,scd->s", centred[..., :-lag], centred[..., lag:])
        return np.asarray(1 - (within[unfinished] - total / (chains * length)) / pooled[unfinished])

    even = np.ones(count)
    odd = correlation(1)
    total = np.zeros(count)
    ceiling = np.full(count, np.inf)
    for lag in range(2, length - 2, 2):
        pair = even[unfinished] + odd[unfinished]
        is_positive = pair > 0
        if not is_positive.all():
            unfinished, centred, pair = (
                unfinished[is_positive],
                centred[is_positive],
                pair[is_positive],
            )
            if not len(unfinished):
                break
        ceiling[unfinished] = np.minimum(ceiling[unfinished], pair)
        total[unfinished] += ceiling[unfinished]
        even[unfinished] = correlation(lag)
        odd[unfinished] = correlation(lag + 1)
    return np.asarray(2 * total - 1 + np.where((even > 0) | (even + odd >= 0), even, 0.0))
