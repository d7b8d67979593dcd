"""The odds of each period on any pairs of zones: expected, and drawn about that.

They are those of the purposes' tables, or else of a usual weekday. Any trip ends by period are met
afterwards, by balancing, so these odds matter for what a pair's two ends do not explain.
"""

import numpy as np
from numpy.random import Generator

from ticodm.models.layers.segment_odds import PairIndices, cell_noise
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats, Ints
from ticodm.support.clock import usual_shares

_CELL_SCATTER = 0.2
_LENGTH_SCATTER = 0.15
_ZONE_SCATTER = 0.35


class PeriodOdds:
    """The odds of a problem's periods, before they are balanced to any totals.

    Attributes:
        deviations: The (period,) standard deviations of each part of the noise in the log odds. The
            parts are a `cell`, an `origin`, a `destination`, and the `curve` in the trip's length.
    """

    def __init__(self, problem: Problem, purpose_trips: Floats | None = None) -> None:
        """`purpose_trips` is the (period, origin, destination) table that any purposes expect."""
        periods = problem.space.periods
        self._purpose_trips = purpose_trips
        self._usual = usual_shares(periods, "to work" if problem.is_commuting else "all")
        sizes = {"cell": _CELL_SCATTER, "curve": _LENGTH_SCATTER}
        sizes |= {"origin": _ZONE_SCATTER, "destination": _ZONE_SCATTER}
        self.deviations = {part: np.full(len(periods), size) for part, size in sizes.items()}

    def expected(self, pairs: PairIndices, trips: Ints) -> Floats:
        """(pair, period): the expected log odds, given the pairs' trips in the day."""
        if self._purpose_trips is None:
            return np.tile(np.log(self._usual), (len(trips), 1))
        return np.log(self._purpose_trips[:, *pairs].T + 1e-12 * self._usual)

    def noise(self, rng: Generator, pairs: PairIndices, trips: Ints) -> Floats:
        """(pair, period): a draw of the noise in the log odds, apart from `LayerEffects`."""
        return cell_noise(rng, trips, self.deviations["cell"])
