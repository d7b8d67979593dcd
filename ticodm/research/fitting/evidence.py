"""Fitting how far a base table drifts, and how trips spread over bands of distance."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, null_space
from scipy.optimize import minimize

from ticodm.evidence.bands import ERROR_FLOOR, Errors, Spread
from ticodm.models.overdispersed.inference.scales import cell_covariances
from ticodm.models.overdispersed.prior.expectation import expect
from ticodm.models.overdispersed.prior.fitted import Prior
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats, Ints
from ticodm.tables.balancing import balance, both_margins

# How closely each part of the field persists, from areas whose table is known at two times.

_ZONES, _CELLS = 18, 200  # of each area, at most
_FEWEST_TRIPS = 4.0  # expected in a cell, for its log count to be nearly Gaussian


class Change(NamedTuple):
    """One area at two times, in the same zones. The problem has the later margins."""

    problem: Problem
    earlier: Ints
    later: Ints


class _Contrasts(NamedTuple):
    values: Floats  # (time, contrast)
    noise: Floats  # (time, contrast, contrast)
    parts: Floats  # (part, contrast, contrast)


def fit_correlations(changes: Sequence[Change], prior: Prior) -> Floats:
    """Those of the first three parts, by the restricted likelihood of the later tables."""
    given = []
    for values, noise, parts in (_contrasts(change, prior) for change in changes):
        total = parts.sum(0)
        factor = cho_factor(total + noise[0])
        pulls = np.stack([cho_solve(factor, part) for part in parts])
        products = np.einsum("aij,bjk->abik", parts, pulls, optimize=True)
        given.append((values[1], values[0] @ pulls, total + noise[1], products))

    def loss(correlations: Floats) -> float:
        found = 0.0
        for later, means, total, products in given:
            factor = cho_factor(
                total - np.tensordot(np.outer(correlations, correlations), products)
            )
            misfit = later - correlations @ means
            found += misfit @ cho_solve(factor, misfit) / 2 + np.log(factor[0].diagonal()).sum()
        return found / len(given)

    return np.asarray(minimize(loss, np.full(3, 0.8), bounds=[(0, 0.99)] * 3, tol=1e-5).x)


def fit_size_drift(changes: Sequence[Change]) -> float:
    """The standard deviation of the change in a destination's log total, within an area."""
    logs = (np.log((each.later.sum(0) + 1) / (each.earlier.sum(0) + 1)) for each in changes)
    return float(np.sqrt(np.mean([each.var() for each in logs])))


def fit_level_drift(sums: Floats) -> float:
    """The root mean square change of the log odds ratio of inside to crossing trips.

    `sums` is (area, time, kind): the trips inside an area, out of it and into it.
    """
    return float(np.sqrt(np.mean(np.diff(np.log(sums) @ [2, -1, -1]) ** 2)))


def _contrasts(change: Change, prior: Prior) -> _Contrasts:
    """Log counts against the prior, in a block of cells and less its row and column effects."""
    found, rng = expect(change.problem, prior), np.random.default_rng(0)
    tables = np.stack([change.earlier, change.later])[:, found.rows][:, :, found.columns]
    medians = np.stack(
        [balance(found.median, both_margins(each.sum(1), each.sum(0))) for each in tables]
    )
    in_block = rng.permutation(len(change.later)) < _ZONES
    usable = np.outer(in_block[found.rows], in_block[found.columns])
    cells = rng.permutation(np.flatnonzero(usable & (medians >= _FEWEST_TRIPS).all(0)))[:_CELLS]
    rows, columns = np.unravel_index(cells, usable.shape)
    counts, medians = tables[:, rows, columns], medians[:, rows, columns]
    design = np.hstack([np.equal.outer(side, np.unique(side)) for side in (rows, columns)])
    basis = null_space(design.T.astype(float))
    # Between the count and the prior lies the intensity, whose inverse is the variance.
    variances = 2 / (counts + medians)
    return _Contrasts(
        np.log((counts + 0.5) / medians) @ basis,
        basis.T * variances[:, None] @ basis,
        basis.T @ cell_covariances(found.field, cells)[:3] @ basis,
    )


# How trips spread over bands of distance, from a true table and the bands of the same census.


class BandedTrips(NamedTuple):
    """The pairs that have trips from some origins, and those origins' published bands."""

    origins: Ints  # each pair's row of `counts`
    trips: Floats
    gaps: Floats
    radii: Floats  # of the two zones, combined
    counts: Floats  # (origin, band)
    edges: Floats
    areas: Ints  # of each origin

    def implied(self, spread: Spread) -> Floats:
        """The bands that the table gives."""
        chances = spread.chances(self.gaps, self.radii, self.edges) * self.trips
        return np.stack([np.bincount(self.origins, each, len(self.counts)) for each in chances], 1)


def fit_bands(data: BandedTrips) -> tuple[Spread, Errors]:
    """The spread with the least relative error, and that error."""

    def error(counts: Floats, implied: Floats) -> float:
        sizes = counts + ERROR_FLOOR * counts.sum(1, keepdims=True)
        return float(np.sqrt(np.mean(((counts - implied) / sizes) ** 2)))

    found = minimize(
        lambda logs: error(data.counts, data.implied(Spread(*np.exp(logs)))),
        np.log([0.4, 0.4, 0.5]),
        tol=1e-4,
    )
    spread = Spread(*np.exp(found.x).tolist())
    members = np.equal.outer(np.unique(data.areas), data.areas)
    return spread, Errors(found.fun, error(members @ data.counts, members @ data.implied(spread)))
