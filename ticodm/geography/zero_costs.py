"""The cost of a trip whose ends coincide, which a power law cannot take as zero."""

import numpy as np

from ticodm.arrays import Floats


def fill_zero_costs(cost: Floats, *, negligible: float = 0.0) -> Floats:
    """Replace each by half the cost between its zones and their nearest others, the usual rule."""
    zero = cost <= negligible
    if zero.all():
        return np.ones(cost.shape)
    others = np.where(zero, np.inf, cost)
    i, j = np.nonzero(zero)
    nearest = np.stack([others.min(1)[i], others.min(0)[j]])
    nearest = np.where(np.isfinite(nearest), nearest, others.min())
    others[i, j] = np.sqrt(nearest[0]) * np.sqrt(nearest[1]) / 2
    return others
