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
_ENOUGH_STATIONS = 30  # with fewer, the one or two worst misses would set the sizes
# Route choices saturate, so a flow varies less among the draws than in the linearised model that
# checks the counts. This is the ratio of the variances on uncounted roads of Winchester, Virginia.
_DRAWN_VARIANCE = 0.75


def interval_sizes(
    fit: CountFit, check: CrossCheck, is_trusted: Mask, parts: Floats, sizes: Floats
) -> Floats:
    """(part,): the sizes that intervals need, from the `check` of the (count,) trusted counts.

    `parts` is the (part, count) variance of the unexplained error at unit sizes. `sizes` are the
    fit's. The last part is the level of all links. It keeps its size, as no one miss shows it.
    """
    parts, local_sizes = parts[:LEVEL], sizes[:LEVEL]
    of_counting = fit.deviations**2
    of_model = np.maximum(check.variances - of_counting - local_sizes**2 @ parts, 0)
    # The usual error of counting is an assumption, which misses cannot tell from the unexplained.
    # Intervals therefore leave out only what a user declares beyond it.
    declared = np.maximum(of_counting - counting_errors(fit.values) ** 2, 0)
    # The miss of a very loose count shows little but its own error.
    used = is_trusted & (declared < check.variances / 2)
    if len(np.unique(fit.stations[used])) < _ENOUGH_STATIONS:
        return sizes
    known = _DRAWN_VARIANCE * of_model + declared
    needed = sizes_that_hold(
        check.misses[used], fit.stations[used], known[used], parts[:, used], local_sizes
    )
    return np.append(needed, sizes[LEVEL])


def sizes_that_hold(
    misses: Floats, stations: Ints, known: Floats, parts: Floats, least_sizes: Floats
) -> Floats:
    """(part,): sizes of variance components at which normal intervals hold 90% of (count,) misses.

    `known` is their variance from other sources, and `parts` is (part, count) at unit sizes. If the
    `least_sizes` fall short, each rises to that of the greatest leave-one-out likelihood (Rasmussen
    and Williams 2006, section 5.4.2). Real misses are not normal, so all may then have to grow
    together to the jackknife's quantile (Barber and others 2021).
    """
    # A new station is one more among these, so it takes a slightly higher quantile to hold it.
    share = _COVERAGE * (1 + 1 / len(np.unique(stations)))
    needed_variances = (misses / ndtri((1 + _COVERAGE) / 2)) ** 2 - known

    def growth(sizes: Floats) -> float:
        """The factor of 1 or more on all these sizes at which they hold that share."""
        return float(np.sqrt(max(np.quantile(needed_variances / (sizes**2 @ parts), share), 1)))

    def loss(log_sizes: Floats) -> float:
        variances = known + np.exp(2 * log_sizes) @ parts
        prior = np.sum((log_sizes - np.log(least_sizes)) ** 2)
        return float(prior + np.sum(np.log(variances) + misses**2 / variances))

    if growth(least_sizes) == 1:
        return least_sizes
    likeliest = np.exp(minimize(loss, np.log(least_sizes), method="Nelder-Mead").x)
    sizes = np.maximum(likeliest, least_sizes)
    return np.asarray(sizes * growth(sizes))
