"""How people travel from zones that have no totals by segment, as those who enter an area do."""

import numpy as np

from ticodm.inputs.modes import Modes
from ticodm.models.segments.prior import Incoming
from ticodm.support.arrays import Floats, Ints, Mask
from ticodm.support.furness import furness_factors

_LEVELLING_ROUNDS = 8
# Districts differ from the prior by about this much. A wider gap is more likely a country's
# habit, which the neighbours share.
_WIDEST_HABIT = 1.0


def levels(odds: Floats, trips: Ints, is_guided: Mask, wanted: Floats) -> Floats:
    """The log factor for each segment's odds that gives the guided pairs these totals."""
    given = odds[is_guided], trips[is_guided], wanted + 1e-3
    return np.log(furness_factors(*given, np.ones(len(wanted)), _LEVELLING_ROUNDS)[1])


def carried(own: Floats, modes: tuple[Modes, ...], incoming: Incoming) -> Floats:
    """The residents' levels as they hold for others: a city's habits stop at its edge in part."""
    driving = next((s for s, each in enumerate(modes) if "car" in each), None)
    if driving is None:
        return own
    habits = np.clip(own - own[driving], -_WIDEST_HABIT, _WIDEST_HABIT) * list(map(bool, modes))
    return own - habits * np.where(habits > 0, incoming.lost_above, incoming.lost_below)
