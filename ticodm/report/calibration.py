"""How often a run's intervals hold the truth, at every level."""

import numpy as np

from ticodm.arrays import Floats, Ints
from ticodm.posterior.posterior import Posterior

LEVELS = np.array([0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99])


def coverage(posterior: Posterior, truth: Ints) -> Floats:
    """The share of the unknown cells whose true count is in the central interval of each level.

    A true count that ties with draws is spread evenly over their ranks. Counts are often small,
    and whole intervals would hold more than their level however good the model was.
    """
    free, ranks = posterior.problem.constraints.free, posterior.draws + 1
    held = np.zeros(len(LEVELS))
    for window, values in posterior.pieces():
        first = (values < truth[window]).sum((0, 1))[free[window], None] / ranks
        last = ((values <= truth[window]).sum((0, 1))[free[window], None] + 1) / ranks
        inside = np.minimum(last, (1 + LEVELS) / 2) - np.maximum(first, (1 - LEVELS) / 2)
        held += (np.maximum(inside, 0) / (last - first)).sum(0)
    return held / max(free.sum(), 1)
