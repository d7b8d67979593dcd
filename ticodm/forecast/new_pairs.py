"""The intensity of pairs that the base year could not have: of new zones, or with a new route."""

from dataclasses import replace

import numpy as np

from ticodm.forecast.base_run import BaseRun
from ticodm.forecast.scenario import Future, with_finer_zones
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
            finer=None,
        )
        expectation = base.expect(with_finer_zones(today, base.problem))
        window, field = np.ix_(expectation.rows, expectation.columns), expectation.field
        is_new, old = is_new[window], old[window]
        tilt = np.tensordot(base.mean_coefficients, field.terms[: len(TERMS)], 1)
        guess = scaled(expectation.table, tilt)
        sent, received = old.sum(1), old.sum(0)
        factors = furness_factors(guess * (old > 0), sent, received, np.ones(len(received)), 50)
        levels = np.outer(_filled(factors[0], sent), _filled(factors[1], received))
        departures = np.log((old + 1) / (guess * levels + 1)) * (old > 0)
        # The trips that stay in a zone tell of those that stay in a new one, and of no others.
        stays = problem.space.own_zone[window]
        staying = departures[stays & (old > 0)]
        departures[stays] = 0
        misses = _borrow(departures, np.sqrt(old), field.origin_factor, sent > 0)
        _borrow(departures.T, np.sqrt(old.T), field.destination_factor, received > 0)
        departures[stays] = staying.mean() if len(staying) else 0
        means = guess * levels * np.exp(departures)
        means = _with_nearest(means, old, misses, (field.origin_factor, field.destination_factor))
        rows, columns = self._own = np.nonzero(is_new)
        self.cells = expectation.rows[rows], expectation.columns[columns]
        self.mean: Floats = means[self._own]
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


def _borrow(departures: Floats, weights: Floats, factor: Floats, is_old: Mask) -> Floats | None:
    """Fill the rows of new zones by kriging, as strongly as best predicts each old one's.

    Returns what that misses of the old rows, each left out in turn.
    """
    if is_old.all() or is_old.sum() < 2:
        return None
    old, known = factor[is_old], departures[is_old]

    def gains(ridge: float) -> Floats:
        return np.asarray(np.linalg.solve(old.T @ old + ridge * np.eye(old.shape[1]), old.T), float)

    def misses(ridge: float) -> Floats:
        own = gains(ridge)
        return np.asarray((known - old @ (own @ known)) / (1 - np.vecdot(old, own.T))[:, None])

    best = min(_RIDGES, key=lambda ridge: np.vdot(weights[is_old], misses(ridge) ** 2))
    departures[~is_old] = factor[~is_old] @ (gains(best) @ known)
    return misses(best)


def _with_nearest(
    means: Floats, old: Floats, misses: Floats | None, factors: tuple[Floats, Floats]
) -> Floats:
    """Blended with the trips of each new zone's nearest old one, as best predicts the old zones.

    Where the prior suits a place badly, as on a regional railway, that plain copy is the better.
    """
    if misses is None:
        return means
    are_old, nearest = (old.any(1), old.any(0)), []
    for factor, is_old in zip(factors, are_old, strict=True):
        likeness = np.where(is_old & ~np.eye(len(factor), dtype=bool), factor @ factor.T, -np.inf)
        nearest.append(likeness.argmax(1))
    known, copied = old[are_old[0]], old[nearest[0][are_old[0]]]
    weights = np.sqrt(known)
    copy_misses = np.log((known + 1) / (copied * (known.sum(1) / copied.sum(1))[:, None] + 1))
    gaps = misses - copy_misses
    share = np.clip(np.vdot(weights, gaps * misses) / (np.vdot(weights, gaps**2) + 1e-12), 0, 1)
    rows, columns = (
        np.where(is_old, np.arange(len(own)), own)
        for is_old, own in zip(are_old, nearest, strict=True)
    )
    copy = old[np.ix_(rows, columns)]
    copy = np.where(copy > 0, copy, means)
    # A copy gives the pattern of a zone's trips, and not their number.
    for axis, is_old in zip((1, 0), are_old, strict=True):
        ratios = means.sum(axis) / np.maximum(copy.sum(axis), 1e-300)
        copy *= np.expand_dims(np.where(is_old, 1, ratios), axis)
    return np.asarray(means ** (1 - share) * copy**share)
