"""Fitting how far a base table drifts, and how trips spread over bands of distance."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, null_space
from scipy.optimize import minimize

from ticodm.evidence.bands import ERROR_FLOOR, BandErrors, LengthSpread
from ticodm.models.overdispersed.inference.scales import cell_covariances
from ticodm.models.overdispersed.prior.expectation import expect_closed
from ticodm.models.overdispersed.prior.fitted import Prior
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats, Ints
from ticodm.tables.balancing import balance, both_margins

_ZONES = 18  # of an area's block, at most
_CELLS = 200  # read in that block, at most
_FEWEST_TRIPS = 4.0  # expected in a cell, for its log count to be nearly Gaussian


class TwoCensuses(NamedTuple):
    """One area at two times, in the same zones. The problem has the later margins."""

    problem: Problem
    earlier: Ints
    later: Ints


class _LogContrasts(NamedTuple):
    """Contrasts of an area's log counts, with their covariance from counting and from the field."""

    values: Floats  # (time, contrast)
    noise: Floats  # (time, contrast, contrast)
    parts: Floats  # (part, contrast, contrast)


def fit_correlations(areas: Sequence[TwoCensuses], prior: Prior) -> Floats:
    """(3,): the correlation between the two censuses of each of the field's first three parts.

    They maximise the restricted likelihood of the later tables, given the earlier ones.
    """
    conditionals = []
    for area in areas:
        values, noise, parts = _log_contrasts(area, prior)
        total = parts.sum(0)
        factor = cho_factor(total + noise[0])
        pulls = np.stack([cho_solve(factor, part) for part in parts])
        products = np.einsum("aij,bjk->abik", parts, pulls, optimize=True)
        conditionals.append((values[1], values[0] @ pulls, total + noise[1], products))

    def loss(correlations: Floats) -> float:
        """The mean over areas of the later table's negative log likelihood, up to a constant."""
        total_loss = 0.0
        for later, means, total, products in conditionals:
            factor = cho_factor(
                total - np.tensordot(np.outer(correlations, correlations), products)
            )
            misfit = later - correlations @ means
            total_loss += (
                misfit @ cho_solve(factor, misfit) / 2 + np.log(factor[0].diagonal()).sum()
            )
        return total_loss / len(conditionals)

    return np.asarray(minimize(loss, np.full(3, 0.8), bounds=[(0, 0.99)] * 3, tol=1e-5).x)


def fit_size_drift(areas: Sequence[TwoCensuses]) -> float:
    """The standard deviation of the change in a destination's log total, within an area."""
    logs = (np.log((area.later.sum(0) + 1) / (area.earlier.sum(0) + 1)) for area in areas)
    return float(np.sqrt(np.mean([growth.var() for growth in logs])))


def fit_level_drift(sums: Floats) -> float:
    """The root mean square change of the log odds ratio of inside to crossing trips.

    `sums` is (area, time, kind): the trips inside an area, out of it and into it.
    """
    return float(np.sqrt(np.mean(np.diff(np.log(sums) @ [2, -1, -1]) ** 2)))


def _log_contrasts(area: TwoCensuses, prior: Prior) -> _LogContrasts:
    """Both years' log counts over the prior's in a random block, less row and column effects."""
    expected = expect_closed(area.problem, prior)
    rng = np.random.default_rng(0)
    tables = np.stack([area.earlier, area.later])[:, expected.rows][:, :, expected.columns]
    medians = np.stack(
        [balance(expected.median, both_margins(table.sum(1), table.sum(0))) for table in tables]
    )
    in_block = rng.permutation(len(area.later)) < _ZONES
    usable = np.outer(in_block[expected.rows], in_block[expected.columns])
    cells = rng.permutation(np.flatnonzero(usable & (medians >= _FEWEST_TRIPS).all(0)))[:_CELLS]
    rows, columns = np.unravel_index(cells, usable.shape)
    counts = tables[:, rows, columns]
    medians = medians[:, rows, columns]
    design = np.hstack([np.equal.outer(side, np.unique(side)) for side in (rows, columns)])
    basis = null_space(design.T.astype(float))
    # Between the count and the prior lies the intensity, whose inverse is the variance.
    variances = 2 / (counts + medians)
    return _LogContrasts(
        np.log((counts + 0.5) / medians) @ basis,
        basis.T * variances[:, None] @ basis,
        basis.T @ cell_covariances(expected.field, cells)[:3] @ basis,
    )


# Bands of distance.


class BandedTrips(NamedTuple):
    """The pairs that have trips from some origins, and those origins' published bands."""

    origins: Ints  # each pair's row of `counts`
    trips: Floats
    gaps: Floats  # metres between the two zones' centres
    radii: Floats  # of the two zones, combined
    counts: Floats  # (origin, band)
    edges: Floats  # metres, between the bands
    areas: Ints  # of each origin

    def implied(self, spread: LengthSpread) -> Floats:
        """(origin, band): the trips in each band, if their lengths have this spread."""
        chances = spread.chances(self.gaps, self.radii, self.edges) * self.trips
        return np.stack(
            [np.bincount(self.origins, in_band, len(self.counts)) for in_band in chances], 1
        )


def fit_bands(trips: BandedTrips) -> tuple[LengthSpread, BandErrors]:
    """Fit the spread of trips' lengths to published bands, by least relative squares.

    Return it with the relative error that remains, for an origin and for a whole area.
    """

    def error(counts: Floats, implied: Floats) -> float:
        sizes = counts + ERROR_FLOOR * counts.sum(1, keepdims=True)
        return float(np.sqrt(np.mean(((counts - implied) / sizes) ** 2)))

    optimum = minimize(
        lambda logs: error(trips.counts, trips.implied(LengthSpread(*np.exp(logs)))),
        np.log([0.4, 0.4, 0.5]),
        tol=1e-4,
    )
    spread = LengthSpread(*np.exp(optimum.x).tolist())
    members = np.equal.outer(np.unique(trips.areas), trips.areas)
    return spread, BandErrors(
        optimum.fun, error(members @ trips.counts, members @ trips.implied(spread))
    )
