"""What an earlier table by layer says of each pair's shares today.

A pair's shares in the base are shrunk towards those of its two ends there, as in a
Dirichlet-multinomial model. The scale of the base matters only in telling how sure its counts are.
"""

import numpy as np
from scipy.special import logsumexp

from ticodm.models.layers.segment_odds import PairIndices
from ticodm.problem.layers import LayerBase, LayerTotals
from ticodm.support.arrays import Floats, Ints
from ticodm.support.furness import furness_factors

# Set: for each group, the trips at which a pair's own shares count as much as those of its ends.
_COUNTED_WEIGHT = 10.0
_MODELLED_WEIGHT = 0.01  # in a base with fractions, as a share of its mean cell
_MOST_EXPLAINED = 0.6  # set: the share of the variance of today's log odds that a base can tell
_PARTLY_EXPLAINED = 0.3  # set: the same, if it lacks some layers
_LEAST_LEFT = 0.05  # the share that a pair keeps for the layers which the base lacks
_ROUNDS = 30  # of Furness's method
_ALIKE = 0.05  # the zones' log shares may differ by this much between two days that are alike


class BaseOdds:
    """Moves the expected odds of the layers to those of a base."""

    def __init__(self, base: LayerBase, totals: LayerTotals | None) -> None:
        """Any of today's `totals` tell how much of the base's pattern persists."""
        self._groups = base.groups
        self._is_partial = bool((base.groups < 0).any())
        self._trips = np.nan_to_num(base.trips)
        self._has_pair = np.asarray(~np.isnan(base.trips).all(0))
        is_counted = not (self._trips % 1).any()
        by_group = _COUNTED_WEIGHT if is_counted else _MODELLED_WEIGHT * self._trips.mean()
        self._weight = by_group * len(self._trips)
        self._day = self._trips.sum(0)
        self._factors = [self._end_factors(self._day, group) for group in self._trips]
        self._persistence = self._likeness(totals) ** 2 if totals else 1.0

    def applied(self, pairs: PairIndices, trips: Ints, log_odds: Floats) -> Floats:
        """(pair, period, segment): the log odds, with each group's share as the base suggests."""
        log_shares = log_odds - logsumexp(log_odds, (1, 2), keepdims=True)
        counted = self._trips[:, *pairs].T
        of_ends = np.column_stack(
            [by_row[pairs.rows] * by_column[pairs.columns] for by_row, by_column in self._factors]
        )
        of_ends /= of_ends.sum(1, keepdims=True)
        of_pairs = counted + self._weight * of_ends
        shares = of_pairs**self._persistence * of_ends ** (1 - self._persistence)
        shares /= shares.sum(1, keepdims=True)
        if self._is_partial:
            expected = 1 - np.exp(log_shares[:, self._groups < 0]).sum(1)
            covered = self._covered_shares(pairs, trips, expected)
            shares = np.column_stack([shares * covered[:, None], 1 - covered])
        for group in np.unique(self._groups):  # the layers in no group take the last column
            members = self._groups == group
            within = log_shares[:, members] - logsumexp(log_shares[:, members], 1, keepdims=True)
            log_shares[:, members] = within + np.log(shares[:, [group]] + 1e-300)
        return np.asarray(log_shares)

    def noise_left(self, pairs: PairIndices) -> Floats:
        """(pair,): the factor on the noise of each pair's log odds, now that the base is known."""
        counted = self._day[pairs]
        most = (_PARTLY_EXPLAINED if self._is_partial else _MOST_EXPLAINED) * self._persistence**2
        return np.asarray(np.sqrt(1 - most * counted / (counted + self._weight)))

    def _end_factors(self, whole: Floats, part: Floats) -> tuple[Floats, Floats]:
        """The row and column factors that scale a table to the trip ends of a `part` of the base.

        Each zone has a few more trips at the overall share, so that one with none is ordinary.
        """
        share = (part.sum() + 1e-9) / (whole.sum() + 1e-9)
        more = self._weight / len(self._trips) / max(part.shape)
        padded = part + more * share
        start = np.ones(part.shape[1])
        return furness_factors(whole + more, padded.sum(1), padded.sum(0), start, _ROUNDS)

    def _covered_shares(self, pairs: PairIndices, trips: Ints, expected: Floats) -> Floats:
        """(pair,): the share of each pair's trips in the layers that the base has.

        Today's table is put in the scale at which those layers have their `expected` shares over
        all, and is balanced to the base's trip ends. A pair's own count then corrects that, as in
        a gamma-Poisson model.
        """
        today = np.zeros(self._day.shape)
        compared = trips * self._has_pair[pairs]
        today[pairs] = compared * self._day.sum() / (compared @ expected + 1e-9)
        by_row, by_column = self._end_factors(today, self._day)
        of_ends = by_row[pairs.rows] * by_column[pairs.columns]
        ratios = (self._day[pairs] + self._weight) / (today[pairs] * of_ends + self._weight)
        shares = of_ends * ratios**self._persistence
        return np.asarray(np.minimum(shares, 1 - _LEAST_LEFT * (1 - expected)))

    def _likeness(self, totals: LayerTotals) -> float:
        """The correlation of the zones' log shares of the groups, in the base and in the `totals`.

        It is weighted by today's trips, and is at least zero. It is one if the two cannot be
        compared, because a group of the totals is only partly in one of the base's.
        """
        in_totals = np.equal.outer(np.arange(totals.groups.max() + 1), totals.groups.ravel())
        in_base = np.equal.outer(self._groups.ravel(), np.arange(len(self._trips)))
        overlaps = 1.0 * in_totals @ in_base / in_totals.sum(1, keepdims=True)
        if (overlaps % 1).any():
            return 1.0
        moments = np.zeros((2, 2))
        for axis, side in enumerate(totals.sides):
            if side is None:
                continue
            earlier, today = self._trips.sum(2 - axis).T, side @ overlaps
            today[~earlier.any(1)] = 0  # a zone that the base lacks tells nothing
            wholes = side.sum(1) if self._is_partial else earlier.sum(1), side.sum(1)
            logs = np.array(
                [_log_leans(*ends) for ends in zip((earlier, today), wholes, strict=True)]
            )
            moments += np.einsum("azg,bzg,zg->ab", logs, logs, today)
            moments += _ALIKE**2 * today.sum()
        if not moments.any():
            return 1.0
        return max(float(moments[0, 1] / np.sqrt(moments.diagonal().prod())), 0.0)


def _log_leans(parts: Floats, wholes: Floats | Ints) -> Floats:
    """(zone, group): the log of each part over its usual share of its zone's whole."""
    usual = np.outer(wholes, parts.sum(0) / wholes.sum())
    few = 0.05 * parts.mean() + 1e-9  # which steadies small zones, in any scale
    return np.asarray(np.log((parts + few) / (usual + few)))
