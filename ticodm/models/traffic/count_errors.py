"""What counts say of the sizes of their own errors, and which of them disagree with the rest.

The counts' misfits are a Gaussian with variance components: those of the table, of the road times,
and of what neither explains. Their sizes are fitted by marginal likelihood.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtri

from ticodm.models.overdispersed.inference.scales import ScalePosterior
from ticodm.network.route_trees import Singles
from ticodm.problem.sums import Gaussian
from ticodm.support.arrays import Floats, Ints, Mask
from ticodm.support.gaussian import DenseGaussian, positive_inverse

_FULL_WEIGHT = 3.0  # standard deviations from what the other counts imply
_FALSE_ALARM = 0.01  # the chance that any of a set of good counts is named as an outlier
_LEAST_OUTLIER = 3.5  # standard deviations
_OUTLIER_ERROR = 30.0  # times its miss
_LEAST_EVIDENCE = 5.0  # the log Bayes factor for an error of coding, which one road in 150 may have
_BEYOND_ONE_COUNT = 4.0  # in χ²
_MOST_SUSPECTS = 20  # at a time
_MOST_FITTED = 600  # counts that decide the sizes, at a cost that grows with their cube
_MOST_REWEIGHTINGS = 4
_SETTLED = 0.1  # the change of a log size that ends them


class CrossCheck(NamedTuple):
    """How each count compares with the others. Arrays are (count,)."""

    extra_variances: Floats  # what each gains by disagreeing with the rest
    is_outlier: Mask
    misses: Floats  # each less the flow that is expected without its station
    variances: Floats  # of those misses


def fit_scales(law: ScalePosterior, stations: Ints, places: Ints | None = None) -> Floats:
    """(part,): the likeliest sizes of the law's parts, by iterative reweighting.

    A count that is far from the rest loses weight before each fit, since it would otherwise hide
    behind the error that it causes. `stations` is (count,), and so is `places`, if some counts are
    different layers of one place. The last part is the counts' level.
    """
    if len(stations) > _MOST_FITTED:
        chosen = _deciding_counts(law.noise.diagonal(), stations, places)
        law, stations = law.of_readings(chosen), stations[chosen]
    # A wrong level is no fault of any one count, so it is sought on a grid before any is doubted.
    is_level = np.arange(len(law.prior_means)) == len(law.prior_means) - 1
    log_scales = max(law.prior_means + np.outer(np.arange(9), is_level), key=law.log_density)
    # Among a few counts, a lone wild station would set the sizes even with little weight.
    first = cross_check(law.covariance(np.exp(log_scales)), law.values, stations)
    if len(np.unique(stations[first.is_outlier])) == 1:
        law = law.with_noise(first.extra_variances * first.is_outlier)
    for _ in range(_MOST_REWEIGHTINGS):
        check = cross_check(law.covariance(np.exp(log_scales)), law.values, stations, np.inf)
        previous = log_scales
        log_scales = law.with_noise(check.extra_variances).mode(previous)[0]
        if np.abs(log_scales - previous).max() < _SETTLED:
            break
    return np.asarray(np.exp(log_scales))


def _deciding_counts(variances: Floats, stations: Ints, places: Ints | None) -> Ints:
    """The counts that decide the sizes, if there are too many: those of some random stations.

    The layers of a place tell little more of its road than one does. So they are all taken at
    a few places, and only the largest, by its (count,) variance, at as many others as may be.
    """
    order = np.random.default_rng(0).permutation(stations.max() + 1)[stations]
    by_station = np.argsort(order, kind="stable")
    if places is None:
        return by_station[:_MOST_FITTED]
    largest_first = np.lexsort((-variances, order))
    firsts = np.sort(np.unique(places[largest_first], return_index=True)[1])
    return np.union1d(by_station[:_MOST_FITTED], largest_first[firsts][:_MOST_FITTED])


def cross_check(
    covariance: Floats, values: Floats, stations: Ints, outlier_limit: float | None = None
) -> CrossCheck:
    """Compare each of some (count,) Gaussian values with what the others imply for it.

    A residual above `_FULL_WEIGHT` standard deviations is brought down to that, and one above the
    `outlier_limit` to next to nothing. The worst goes first, as it makes its neighbours look wrong.
    Counts of one station may be wrong together, so they are also left out together.
    """
    if outlier_limit is None:  # Bonferroni's
        outlier_limit = max(-ndtri(_FALSE_ALARM / 2 / len(values)), _LEAST_OUTLIER)
    gaussian = DenseGaussian(covariance)
    extra_variances = np.zeros(len(values))
    is_outlier = np.zeros(len(values), bool)

    def scores(misses: Floats, variances: Floats) -> Floats:
        return np.asarray(np.abs(misses) / np.sqrt(variances) * (extra_variances == 0))

    while True:
        misses, variances = gaussian.leave_one_out(values)
        if scores(misses, variances).max() <= _FULL_WEIGHT:
            misses, variances = gaussian.leave_groups_out(values, stations)
        worst = int(scores(misses, variances).argmax())
        score = scores(misses, variances)[worst]
        if score <= _FULL_WEIGHT:
            return CrossCheck(extra_variances, is_outlier, misses, variances - extra_variances)
        is_outlier[worst] = score > outlier_limit
        spread = misses[worst] * (_OUTLIER_ERROR if is_outlier[worst] else 1 / _FULL_WEIGHT)
        extra_variances[worst] = spread**2 - variances[worst]
        gaussian.add_noise(worst, extra_variances[worst])


def suspect_effects(covariance: Floats, values: Floats, slopes: Singles, spreads: Floats) -> Mask:
    """(effect,): the few that explain some Gaussian (count,) values far better with a wide spread.

    `slopes` is (count, effect), and `spreads` are those wide standard deviations. This is forward
    selection by Bayes factors. An effect must also explain more than any one wrong count would.
    """
    is_suspect = np.zeros(len(spreads), bool)
    precision = positive_inverse(covariance.copy())
    information = np.einsum("ce,ce->e", slopes, precision.astype(np.float32) @ slopes) * spreads**2
    for _ in range(_MOST_SUSPECTS if len(spreads) else 0):
        multipliers = precision @ values
        scores = (multipliers.astype(np.float32) @ slopes) * spreads
        gains = scores**2 / (1 + information)  # in χ²
        evidence = (gains - np.log1p(information)) / 2 * ~is_suspect
        best = int(evidence.argmax())
        column = slopes[:, best] * spreads[best]
        solved = precision @ column
        # The wrong count that could stand in for this effect: how much of the same gain it has.
        rivals = multipliers**2 / precision.diagonal()
        left = (multipliers - solved * scores[best] / (1 + information[best])) ** 2
        rival = (rivals - left / precision.diagonal()).max()
        if evidence[best] < _LEAST_EVIDENCE or gains[best] < rival + _BEYOND_ONE_COUNT:
            break
        is_suspect[best] = True
        solved /= np.sqrt(1 + column @ solved)
        precision -= np.outer(solved, solved)
        information = np.maximum(
            information - ((solved.astype(np.float32) @ slopes) * spreads) ** 2, 0
        )
    return is_suspect


def as_error(covariance: Floats) -> Gaussian:
    """The error of some counts that has this (count, count) covariance.

    As much as can be is made independent, since tables need fewer moves to meet loose sums. That is
    the least eigenvalue, once each count is in units of its standard deviation given the others.
    """
    spreads = np.sqrt(np.diag(np.linalg.inv(covariance)) ** -1)
    variances, axes = np.linalg.eigh(covariance / np.outer(spreads, spreads))
    shared = spreads[:, None] * axes[:, 1:] * np.sqrt(variances[1:] - variances[0])
    return Gaussian(spreads * np.sqrt(variances[0]), csr_array(shared) if shared.size else None)
