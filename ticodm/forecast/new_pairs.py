"""The intensity of pairs that the base year could not have: of new zones, or with a new route."""

from dataclasses import replace

import numpy as np

from ticodm.forecast.base_run import BaseRun
from ticodm.forecast.scenario import Future, with_surroundings
from ticodm.models.overdispersed.field.gaussian import (
    CELL,
    COEFFICIENTS,
    LARGEST_NOISE,
    SMOOTH,
    TERMS,
)
from ticodm.models.overdispersed.inference.evidence import scaled
from ticodm.support.arrays import Floats, Mask
from ticodm.support.furness import furness_factors

_RIDGES = (0.01, 0.1, 0.3, 1.0, 3.0, 30.0)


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
        # The trips that stay in a zone tell of those that stay in a new one, and of no others.
        stays = problem.own_zone[window]
        staying = departures[stays & (old > 0)]
        departures[stays] = 0
        _borrow(departures, np.sqrt(old), field.origin_factor, sent > 0)
        _borrow(departures.T, np.sqrt(old.T), field.destination_factor, received > 0)
        departures[stays] = staying.mean() if len(staying) else 0
        levels *= np.exp(departures)
        rows, columns = self._own = np.nonzero(is_new)
        self.cells = expectation.rows[rows], expectation.columns[columns]
        self.mean: Floats = (guess * levels)[self._own]
        self._base, self._field = base, field
        terms = field.terms[: len(TERMS), rows, columns]
        self._term_variances = np.minimum(base.coefficient_variances @ terms**2, LARGEST_NOISE**2)
        self._noises = np.square([field.cell[self._own], field.smooth[self._own]])

    def of(self, draw: int) -> Floats:
        """With the draw's coefficients, and fresh noise of its size."""
        coefficients, scales = self._base.parameters(draw)
        sources = self._field.draw_sources(self._base.rng(draw, "new_pairs"), scales)
        sources[COEFFICIENTS][:] = 0
        sources[COEFFICIENTS][: len(TERMS)] = coefficients - self._base.mean_coefficients
        variances = self._term_variances + scales[[CELL, SMOOTH]] ** 2 @ self._noises
        return scaled(self.mean, self._field.departure(sources)[self._own] - variances / 2)


def _filled(factors: Floats, trips: Floats) -> Floats:
    """With a typical one for the zones that had no trips."""
    if not (had := trips > 0).any():
        return np.ones(len(factors))
    return np.where(had, factors, np.exp(np.average(np.log(factors[had]), weights=trips[had])))


def _borrow(departures: Floats, weights: Floats, factor: Floats, is_old: Mask) -> None:
    """Fill the rows of new zones by kriging, as strongly as best predicts each old one's."""
    if is_old.all() or is_old.sum() < 2:
        return
    old, known = factor[is_old], departures[is_old]

    def gains(ridge: float) -> Floats:
        return np.asarray(np.linalg.solve(old.T @ old + ridge * np.eye(old.shape[1]), old.T), float)

    def left_out_error(ridge: float) -> float:
        own = gains(ridge)
        errors = (known - old @ (own @ known)) / (1 - np.vecdot(old, own.T))[:, None]
        return float(np.vdot(weights[is_old], errors**2))

    departures[~is_old] = factor[~is_old] @ (gains(min(_RIDGES, key=left_out_error)) @ known)
