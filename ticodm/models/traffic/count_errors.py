"""Learning from the counts how wrong the routes are, and which counts disagree with the rest."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ticodm.models.overdispersed.field.effects import positive_inverse
from ticodm.models.overdispersed.inference.scales import ScalePosterior
from ticodm.models.traffic.route_error import LEVEL, LOG_SPREADS, PARTS, USUAL_SIZES
from ticodm.support.arrays import Floats, Labels, Mask

_FULL_WEIGHT = 3.0  # standard deviations from what the other counts imply
_FALSE_ALARM, _LEAST_OUTLIER = 0.01, 3.5  # the chance that any of a set of good counts is named
_IGNORED = 30.0  # an outlier's error, over its miss
_MOST_ROUNDS, _SETTLED = 8, 0.03


class CountErrors(NamedTuple):
    sizes: Floats  # of the parts of the routes' error
    doubts: Floats  # the variance that each count gains by disagreeing with the rest
    is_outlier: Mask
    misses: Floats  # of the flow that is expected without the count's station
    spreads: Floats  # of those


def learn_errors(
    law: ScalePosterior,
    route_parts: Floats,
    stations: Labels,
    level: tuple[float, float] | None = None,
) -> CountErrors:
    """`law` has no error in the routes, and `level` replaces that part's usual size and spread.

    The sizes are the likeliest ones, together with the field's scales. A count that is far from the
    rest loses weight first, since it would otherwise hide behind the error that it causes.
    """
    usual = np.stack([USUAL_SIZES, LOG_SPREADS])
    usual[:, LEVEL] = level or usual[:, LEVEL]
    law = ScalePosterior(
        law.values,
        law.noise,
        np.concatenate([law.parts, route_parts]),
        np.append(law.prior_means, np.log(usual[0])),
        np.append(law.prior_spreads, usual[1]),
    )
    logs, limit = law.prior_means, max(-ndtri(_FALSE_ALARM / 2 / len(law.values)), _LEAST_OUTLIER)
    # A wrong level is no fault of any one count, so it is found before any is doubted.
    starts = logs + np.outer(np.arange(9), np.arange(len(logs)) == len(logs) - len(PARTS) + LEVEL)
    logs = max(starts, key=law.log_density)
    # Among a few counts, a lone wild one would set the sizes even with little weight.
    doubts, is_outlier = _doubts(law, logs, limit)
    rest = replace(law, noise=law.noise + np.diag(doubts * is_outlier * (is_outlier.sum() == 1)))
    for _ in range(_MOST_ROUNDS):
        doubts, _ = _doubts(rest, logs, np.inf)
        before, logs = logs, replace(rest, noise=rest.noise + np.diag(doubts)).mode(logs)[0]
        if np.abs(logs - before).max() < _SETTLED:
            break
    doubts, is_outlier = _doubts(law, logs, limit)
    if is_outlier.any():
        logs = replace(law, noise=law.noise + np.diag(doubts)).mode(logs)[0]
    precision = positive_inverse(law.covariance(np.exp(logs)) + np.diag(doubts))
    multipliers, (misses, variances) = precision @ law.values, np.empty((2, len(doubts)))
    for station in np.unique(stations):
        own = np.flatnonzero(stations == station)
        covariance = np.linalg.inv(precision[np.ix_(own, own)])
        misses[own], variances[own] = covariance @ multipliers[own], covariance.diagonal()
    spreads = np.sqrt(np.maximum(variances - doubts, law.noise.diagonal()))
    return CountErrors(np.exp(logs[-len(USUAL_SIZES) :]), doubts, is_outlier, misses, spreads)


def _doubts(law: ScalePosterior, logs: Floats, limit: float) -> tuple[Floats, Mask]:
    """The worst count goes first, as it makes its neighbours look wrong too."""
    precision = positive_inverse(law.covariance(np.exp(logs)))
    doubts, is_outlier = np.zeros(len(precision)), np.zeros(len(precision), bool)
    while True:
        multipliers, diagonal = precision @ law.values, precision.diagonal()
        scores = np.abs(multipliers) / np.sqrt(diagonal) * (doubts == 0)
        if scores[k := int(scores.argmax())] <= _FULL_WEIGHT:
            return doubts, is_outlier
        is_outlier[k], miss = scores[k] > limit, multipliers[k] / diagonal[k]
        doubts[k] = (miss * (_IGNORED if is_outlier[k] else 1 / _FULL_WEIGHT)) ** 2 - 1 / diagonal[
            k
        ]
        precision -= np.outer(precision[k], precision[k] / (1 / doubts[k] + diagonal[k]))
