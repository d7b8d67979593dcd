"""What an earlier table by layer says of each pair's shares today.

A pair's shares in the base are shrunk towards those of its two ends there, as in a
Dirichlet-multinomial model. The scale of the base matters only in telling how sure its counts are.
"""

import numpy as np
from scipy.special import logsumexp

from ticodm.models.layers.segment_odds import PairIndices
from ticodm.problem.layers import LayerBase
from ticodm.support.arrays import Floats, Ints
from ticodm.support.furness import furness_factors

# Set: for each group, the trips at which a pair's own shares count as much as those of its ends.
_COUNTED_WEIGHT = 10.0
_MODELLED_WEIGHT = 0.01  # in a base with fractions, as a share of its mean cell
_MOST_EXPLAINED = 0.6  # set: the share of the variance of today's log odds that a base can tell
_LEAST_LEFT = 0.05  # the share that a pair keeps for the layers which the base lacks
_ROUNDS = 30  # of Furness's method


class BaseOdds:
    """Moves the expected odds of the layers to those of a base."""

    def __init__(self, base: LayerBase, day_trips: float) -> None:
        """`day_trips` is the number of trips in today's table."""
        self._groups = base.groups
        self._day_trips = day_trips
        self._trips = np.nan_to_num(base.trips)
        is_counted = not (self._trips % 1).any()
        by_group = _COUNTED_WEIGHT if is_counted else _MODELLED_WEIGHT * self._trips.mean()
        self._weight = by_group * len(self._trips)
        self._day = self._trips.sum(0)
        self._factors = [self._end_factors(group) for group in self._trips]

    def applied(self, pairs: PairIndices, trips: Ints, log_odds: Floats) -> Floats:
        """(pair, period, segment): the log odds, with each group's share as the base suggests."""
        log_shares = log_odds - logsumexp(log_odds, (1, 2), keepdims=True)
        counted = self._trips[:, *pairs].T
        of_ends = np.column_stack(
            [by_row[pairs.rows] * by_column[pairs.columns] for by_row, by_column in self._factors]
        )
        shares = counted + self._weight * of_ends / of_ends.sum(1, keepdims=True)
        shares /= shares.sum(1, keepdims=True)
        is_lacking = self._groups < 0
        if is_lacking.any():
            expected = 1 - np.exp(log_shares[:, is_lacking]).sum(1)
            covered = self._covered_shares(counted.sum(1), trips, expected)
            shares = np.column_stack([shares * covered[:, None], 1 - covered])
        for group in np.unique(self._groups):  # the layers in no group take the last column
            members = self._groups == group
            within = log_shares[:, members] - logsumexp(log_shares[:, members], 1, keepdims=True)
            log_shares[:, members] = within + np.log(shares[:, [group]] + 1e-300)
        return np.asarray(log_shares)

    def noise_left(self, pairs: PairIndices) -> Floats:
        """(pair,): the factor on the noise of each pair's log odds, now that the base is known."""
        counted = self._day[pairs]
        return np.asarray(np.sqrt(1 - _MOST_EXPLAINED * counted / (counted + self._weight)))

    def _end_factors(self, group: Floats) -> tuple[Floats, Floats]:
        """The row and column factors that scale the base's day to one group's trip ends.

        Each zone has a few more trips at the overall share, so that one with none is ordinary.
        """
        share = (group.sum() + 1e-9) / self._day.sum()
        more = self._weight / len(self._trips) / max(group.shape)
        padded = group + more * share
        start = np.ones(group.shape[1])
        return furness_factors(self._day + more, padded.sum(1), padded.sum(0), start, _ROUNDS)

    def _covered_shares(self, counted: Floats, trips: Ints, expected: Floats) -> Floats:
        """(pair,): the share of each pair's trips in the layers that the base has.

        Its `counted` trips are scaled so that those layers have their `expected` shares over all.
        """
        scale = np.average(expected, weights=trips) * self._day_trips / self._day.sum()
        weight = max(self._weight * scale, _COUNTED_WEIGHT)
        shares = (scale * counted + weight * expected) / (trips + weight)
        return np.asarray(np.minimum(shares, 1 - _LEAST_LEFT * (1 - expected)))
