"""The intensity of pairs that the base year could not have: of new zones, or with a new route."""

from dataclasses import replace

import numpy as np

from ticodm.forecast.base_run import BaseRun
from ticodm.forecast.scenario import Future, with_surroundings
from ticodm.models.overdispersed.field.gaussian import COEFFICIENTS, TERMS
from ticodm.models.overdispersed.inference.evidence import scaled
from ticodm.support.arrays import Floats, Mask
from ticodm.support.furness import furness_factors

_SHARED = 0.6  # set: the share of a pair's departure from the prior that its neighbours have too
_NEW_PAIRS = 2  # the purpose of a random stream


class NewPairs:
    """The prior's table for the scenario, with the departures of their neighbours' pairs."""

    def __init__(self, base: BaseRun, future: Future, is_new: Mask, old: Floats) -> None:
        """`old` is the mean intensity of the other pairs, whose scale these must share."""
        problem, was_straight = future.problem, base.problem.cost_from_geometry
        today = replace(
            problem,
            cost=problem.cost / future.ratios,
            cost_from_geometry=was_straight,
            surroundings=None,
        )
        expectation = base.expect(with_surroundings(today, base.problem))
        window, field = np.ix_(expectation.rows, expectation.columns), expectation.field
        is_new, old = is_new[window], old[window]
        tilt = np.tensordot(base.mean_coefficients, field.terms[: len(TERMS)], 1)
        guess = scaled(expectation.table, tilt)
        sent, received = old.sum(1), old.sum(0)
        factors = furness_factors(guess * (old > 0), sent, received, np.ones(len(received)), 50)
        levels = np.outer(_filled(factors[0], sent), _filled(factors[1], received))
        departures = np.log((old + 1) / (guess * levels + 1)) * (old > 0)
        _borrow(departures, field.origin_factor, sent > 0)
        _borrow(departures.T, field.destination_factor, received > 0)
        levels *= np.exp(departures)
        rows, columns = self._own = np.nonzero(is_new)
        self.cells = expectation.rows[rows], expectation.columns[columns]
        self.mean: Floats = (guess * levels)[self._own]
        self._base, self._field = base, field
        self._median = (expectation.median * levels)[self._own]

    def of(self, draw: int) -> Floats:
        """With the draw's coefficients, and fresh noise of its size."""
        coefficients, scales = self._base.parameters(draw)
        sources = self._field.draw_sources(self._base.rng(draw, _NEW_PAIRS), scales)
        sources[COEFFICIENTS][: len(TERMS)], sources[COEFFICIENTS][len(TERMS) :] = coefficients, 0
        return scaled(self._median, self._field.departure(sources)[self._own])


def _filled(factors: Floats, trips: Floats) -> Floats:
    """With a typical one for the zones that had no trips."""
    if not (had := trips > 0).any():
        return np.ones(len(factors))
    return np.where(had, factors, np.exp(np.average(np.log(factors[had]), weights=trips[had])))


def _borrow(departures: Floats, factor: Floats, is_old: Mask) -> None:
    """Fill the rows of new zones by kriging."""
    if is_old.all() or not is_old.any():
        return
    old = factor[is_old]
    precision = old.T @ old + (1 - _SHARED) / _SHARED * np.eye(old.shape[1])
    departures[~is_old] = factor[~is_old] @ np.linalg.solve(precision, old.T @ departures[is_old])
