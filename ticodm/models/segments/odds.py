"""The odds of each segment on any pairs of zones: expected, and drawn about that."""

import numpy as np
from numpy.random import Generator

from ticodm.inputs.modes import MODES, Modes
from ticodm.models.segments.pair_features import (
    CENTRALITY,
    Pairs,
    Setting,
    habit_features,
    habits,
    pair_features,
    relative_length,
)
from ticodm.models.segments.prior import PERSON_SCATTER, UNKNOWN_MODE_SCATTER, ModePrior, Scatter
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats, Ints

_PAIRS_PER_BLOCK = 2**14
_LOWEST_LOG_ODDS = -25.0
_UNSCALED_WIDENING = 3.0  # of the curves' error, where the costs have no known unit
_DETERRENCE = 1.0  # a route twice as long as usual has half the trips, besides their change of mode
_DETOURS = (0.5, 8.0)  # the limits; the longer is also that of a pair with no route
_TYPICAL_TRIPS, _STEADYING = 30, 0.15


class SegmentOdds:
    def __init__(self, problem: Problem, prior: ModePrior) -> None:
        assert problem.segments
        self._segments = segments = problem.segments
        self.setting = Setting(problem)
        self._curves = [prior.modes[mode] for mode in MODES]
        self._modes = _narrowed(segments.modes)
        totals = segments.origin_segments
        self._habits = None if totals is None else habits(self.setting, totals)
        self._lacks_totals = np.zeros(problem.shape[0], bool)
        if totals is not None and segments.are_modes:
            outside = slice(problem.inside[0].stop, None)
            self._lacks_totals[outside] = ~totals[outside].any(1)
        self._incoming = prior.incoming
        self._detours = [self._log_detours(cost) for cost in segments.mode_costs]
        scatters = [self._scatter(prior, modes) for modes in self._modes]
        self._sizes = {
            part: np.array([getattr(each, part) for each in scatters])
            for part in Scatter.model_fields
        }
        if segments.are_modes and not self.setting.has_scale:
            self._sizes["curve"] *= _UNSCALED_WIDENING

    def expected(self, pairs: Pairs, trips: Ints) -> Floats:
        """Log odds (pair, segment)."""
        found = np.zeros((len(pairs.rows), len(self._modes)))
        for first in range(0, len(found) * self._segments.are_modes, _PAIRS_PER_BLOCK):
            block = slice(first, first + _PAIRS_PER_BLOCK)
            found[block] = self._of_modes(
                Pairs(pairs.rows[block], pairs.columns[block]), trips[block]
            ).T
        return found

    def draw(self, rng: Generator, pairs: Pairs, trips: Ints, expected: Floats) -> Floats:
        """Positive odds (pair, segment)."""
        sizes, zones = self._sizes, self.setting.zones
        kilometres, breadth = self.setting.distances(pairs)
        terms = np.stack(
            [relative_length(kilometres), breadth, zones[1][pairs.columns, CENTRALITY] / 2]
        )
        log_odds = expected + terms.T @ (
            sizes["curve"] * rng.standard_normal((3, len(self._modes)))
        )
        for part, ends, side in zip(("origin", "destination"), pairs, zones, strict=True):
            log_odds += (sizes[part] * rng.standard_normal((len(side), len(self._modes))))[ends]
        log_odds += cell_noise(rng, trips, sizes["cell"])
        if self._lacks_totals.any():
            shared = rng.normal(0, self._incoming.scatter, len(self._modes))
            log_odds[self._lacks_totals[pairs.rows]] += shared
        return as_odds(log_odds)

    def _of_modes(self, pairs: Pairs, trips: Ints) -> Floats:
        kilometres, breadth = self.setting.distances(pairs)
        shares, length = (
            self._log_shares(pairs, trips, kilometres, breadth),
            relative_length(kilometres),
        )
        for modes, detours in zip(self._segments.costed_modes, self._detours, strict=True):
            own, detour = [MODES.index(mode) for mode in modes], detours[pairs]
            routed = self._log_shares(pairs, trips, kilometres * np.exp(detour), breadth)
            shares[own] = routed[own] - _DETERRENCE * detour
        found = np.zeros((len(self._modes), len(kilometres)))
        for s, modes in enumerate(self._modes):
            own = [MODES.index(mode) for mode in modes]
            parts = shares[own]
            if own and self._habits is not None:
                starts, ends = self._habits[0][pairs.rows, s], self._habits[1][pairs.columns, s]
                slopes = np.array([self._curves[k].habit for k in own])
                parts = parts + slopes @ habit_features(starts, ends, length, breadth)
            found[s] = np.logaddexp.reduce(parts) if own else 0
        return found

    def _log_shares(self, pairs: Pairs, trips: Ints, kilometres: Floats, breadth: Floats) -> Floats:
        """(mode, pair), for residents with the usual habits."""
        features = pair_features(self.setting, pairs, trips, kilometres, breadth)
        log_odds = np.array([curve.pair for curve in self._curves]) @ features
        by_origin = np.array([curve.origin for curve in self._curves]) @ self.setting.zones[0].T
        log_odds += by_origin[:, pairs.rows]
        log_odds -= log_odds.max(0)
        return np.asarray(log_odds - np.log(np.exp(log_odds).sum(0)))

    def _log_detours(self, cost: Floats) -> Floats:
        """How much dearer each pair is by a mode's own costs than is usual for its distance."""
        everywhere = Pairs(np.arange(len(cost))[:, None], np.arange(cost.shape[1]))
        kilometres, breadth = self.setting.distances(everywhere)
        with np.errstate(divide="ignore"):
            ratios = np.log(cost / kilometres)
        is_routed = np.isfinite(ratios)
        ratios -= np.average(
            ratios[is_routed], weights=(1.01 - breadth[is_routed]) / kilometres[is_routed]
        )
        # A cost within a zone is a convention, and tells nothing of the routes.
        detours = np.clip(np.where(cost > 0, ratios, 0), *np.log(_DETOURS)) * (1 - breadth)
        return np.asarray(detours, np.float32)

    def _scatter(self, prior: ModePrior, modes: Modes) -> Scatter:
        """Of several modes, that of the one that is commonest on a typical trip."""
        if not modes:
            return UNKNOWN_MODE_SCATTER if self._segments.are_modes else PERSON_SCATTER
        return max((prior.modes[mode] for mode in modes), key=lambda curve: curve.pair[4]).scatter


def cell_noise(rng: Generator, trips: Ints, sizes: Floats) -> Floats:
    """(cell, segment). The shares of a large flow stray less than those of a small one."""
    steadiness = np.clip(trips / _TYPICAL_TRIPS, 0.2, 20) ** -_STEADYING
    return rng.standard_normal((len(trips), len(sizes))) * sizes * steadiness[:, None]


def as_odds(log_odds: Floats) -> Floats:
    return np.exp(np.maximum(log_odds - log_odds.max(1, keepdims=True), _LOWEST_LOG_ODDS))


def _narrowed(modes: tuple[Modes, ...]) -> list[Modes]:
    """Beside "train", "public transport" is the rest of it."""
    alone = {each[0] for each in modes if len(each) == 1}
    return [tuple(mode for mode in each if mode not in alone) or each for each in modes]
