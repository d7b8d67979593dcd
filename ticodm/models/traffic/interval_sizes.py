"""How large the unexplained error must be for intervals to hold counts that a fit has not seen.

The sizes that suit the fit are too small for that where road times are far off. These sizes widen
intervals alone, and move no flow. They come from each station's miss when it is left out.
"""

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtri

from ticodm.models.traffic.count_errors import CrossCheck
from ticodm.models.traffic.count_fit import CountFit
from ticodm.models.traffic.unexplained import LEVEL
from ticodm.network.links import counting_errors
from ticodm.support.arrays import Floats, Ints, Mask

_COVERAGE = 0.9  # at which the intervals are calibrated
# Choices saturate, so draws vary less than the slopes promise. This is the ratio of the two
# variances on uncounted roads, as measured in Winchester.
_DRAWN_VARIANCE = 0.75


def interval_sizes(
    fit: CountFit, check: CrossCheck, is_trusted: Mask, parts: Floats, sizes: Floats
) -> Floats:
    """(part,): the sizes that intervals need, from the `check` of the (count,) trusted counts.

    `parts` is the (part, count) variance of the unexplained error at unit sizes, and `sizes` are
    the fit's. The level keeps its size, since no station's miss shows it.
    """
    parts, local_sizes = parts[:LEVEL], sizes[:LEVEL]
    counting = fit.deviations**2
    explained = np.maximum(check.variances - counting - local_sizes**2 @ parts, 0)
    # The usual error of counting is an assumption, which misses cannot tell from the unexplained.
    # Intervals therefore leave out only what a user declares beyond it.
    declared = np.maximum(counting - counting_errors(fit.values) ** 2, 0)
    known = _DRAWN_VARIANCE * explained + declared
    chosen = check.misses[is_trusted], fit.stations[is_trusted], known[is_trusted]
    return np.append(sizes_that_hold(*chosen, parts[:, is_trusted], local_sizes), sizes[LEVEL:])


def sizes_that_hold(
    misses: Floats, stations: Ints, known: Floats, parts: Floats, usual_sizes: Floats
) -> Floats:
    """(part,): sizes of variance components at which normal intervals hold 90% of (count,) misses.

    `known` is their variance from other sources, and `parts` is (part, count) at unit sizes. The
    sizes maximise the leave-one-out likelihood (Rasmussen and Williams 2006, section 5.4.2). Real
    misses are not normal, so all then grow to the jackknife's quantile (Barber and others 2021).
    """
    log_prior_means = np.log(usual_sizes)

    def loss(log_sizes: Floats) -> float:
        variances = known + np.exp(2 * log_sizes) @ parts
        prior = np.sum((log_sizes - log_prior_means) ** 2)
        return float(prior + np.sum(np.log(variances) + misses**2 / variances))

    likeliest = np.exp(minimize(loss, log_prior_means, method="Nelder-Mead").x)
    # The factor on the parts' variance at which each miss would just be held.
    factors = ((misses / ndtri((1 + _COVERAGE) / 2)) ** 2 - known) / (likeliest**2 @ parts)
    share = min(_COVERAGE * (1 + 1 / len(np.unique(stations))), 1)
    return np.asarray(likeliest * np.sqrt(max(np.quantile(factors, share), 1)))
