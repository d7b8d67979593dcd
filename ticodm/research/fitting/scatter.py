"""Fitting the scatter of true tables around the surface, by restricted maximum likelihood.

The likelihood is a product over small blocks of each table, which keeps its matrices small.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.linalg import lapack
from scipy.special import ndtri

from ticodm.models.overdispersed.field.effects import Effects
from ticodm.models.overdispersed.field.gaussian import TERMS, centred_variance
from ticodm.models.overdispersed.field.law import FieldLaw, FieldShape
from ticodm.models.overdispersed.prior.fitted import Scatter
from ticodm.problem.constraints import BOTH_MARGINS
from ticodm.research.fitting.examples import Example
from ticodm.support.arrays import Floats, Ints, Mask

LARGE_FLOW = 10  # intervals are calibrated on the flows that are expected to reach this

_COVERAGE = 0.9
_FACTORS = np.geomspace(0.5, 2, 41)
_WIDE_FACTORS, _TELLING_FLOWS = np.geomspace(0.2, 5, 65), 30
_BLOCK_SIDE = 13
_BLOCKS = 360  # in all, as far as the tables are large enough
_MOST_BLOCKS = 12
_MOST_WEIGHT = 2.0
_FLAT = 100.0  # the variance of row and column effects
_STEPS = 8
_FEWEST_TRIPS = 0.2
_FARTHEST_READING = 4.0  # standard deviations
_SPREADS = (0.15, 0.4)
_LARGEST_STEP = 0.5
_SLOPE_DIFFERENCE = 0.05


@dataclass(frozen=True)
class Miss:
    """A true table beside what a surface that was fitted without it expects."""

    example: Example
    shape: FieldShape
    weight: float

    @property
    def is_read(self) -> Mask:
        """The cells that are known, and too large for suppression to matter."""
        example, expected = self.example, self.shape.expected
        rows = True if example.row_weights is None else example.row_weights[:, None] > 0
        least = max(1.5 * (example.smallest - 1), _FEWEST_TRIPS * example.expansion)
        return np.asarray(rows & (expected > least))

    @property
    def is_large(self) -> Mask:
        return self.is_read & (self.shape.expected >= LARGE_FLOW * self.example.expansion)


@dataclass(frozen=True)
class _Block:
    """The cells of some rows and columns, flattened."""

    area: str
    weight: float
    is_read: Mask
    counts: Floats
    means: Floats
    covariates: Floats  # (cell, covariate), the constant first
    terms: Floats  # (cell, term)
    origin_correlation: Floats
    destination_correlation: Floats


@dataclass(frozen=True)
class _Places:
    """Where each kind of parameter stands in the vector of log standard deviations."""

    cell: slice
    smooth: slice  # the constant is that of the part over origins
    other_parts: slice  # the two other smooth parts, relative to it
    terms: slice


def fit_scatter(misses: Sequence[Miss]) -> Scatter:
    """The most likely scatter, scaled so that 90% intervals hold 90% of the large flows."""
    scatter = likeliest_scatter(misses)
    return widened(scatter, _calibration(misses, scatter))


def needed_factor(miss: Miss, scatter: Scatter) -> float | None:
    """The least widening at which one table's intervals hold, if it has enough flows to tell."""
    if miss.is_large.sum() < _TELLING_FLOWS:
        return None
    held = _held(miss, scatter, _WIDE_FACTORS)
    return float(_WIDE_FACTORS[np.argmax(held >= min(_COVERAGE, held.max()))])


def widened(scatter: Scatter, factor: float) -> Scatter:
    noises = {
        name: slopes | {"constant": slopes["constant"] + np.log(factor)}
        for name, slopes in (("cell", scatter.cell), ("smooth", scatter.smooth))
    }
    sizes = {term: factor * size for term, size in scatter.coefficients.items()}
    return Scatter.model_validate(dict(scatter) | noises | {"coefficients": sizes})


def _calibration(misses: Sequence[Miss], scatter: Scatter) -> float:
    """Real misses have longer tails than the likelihood assumes, which this factor makes good."""
    shares, weights = zip(
        *((held, miss.weight) for miss in misses if len(held := _held(miss, scatter, _FACTORS))),
        (np.full(len(_FACTORS), _COVERAGE), 1e-9),
        strict=True,
    )
    gaps = np.abs(np.average(shares, 0, weights) - _COVERAGE) + 1e-6 * np.abs(np.log(_FACTORS))
    return float(_FACTORS[gaps.argmin()])


def _held(miss: Miss, scatter: Scatter, factors: Floats) -> Floats:
    """The share of a table's large flows that lognormal intervals hold, for each factor."""
    # A survey's noise is that of the trips that it sampled.
    table, expected = (
        x / miss.example.expansion for x in (miss.example.table, miss.shape.expected)
    )
    if not (large := miss.is_large).any():
        return np.empty(0)
    exact = np.zeros(len(expected)), np.zeros(expected.shape[1])
    field = FieldLaw(miss.shape, scatter, exact).field()
    variance = centred_variance(field, Effects(expected, BOTH_MARGINS))
    # The margins take up this part of the Poisson noise.
    free = (1 - expected / expected.sum(1, keepdims=True)) * (1 - expected / expected.sum(0))
    variance = factors[:, None] ** 2 * variance[large] + (free / (expected + 1e-9))[large]
    logs = np.log((table[large] + 0.5) / (expected[large] + 0.5))
    held = np.abs(logs + variance / 2) <= ndtri((1 + _COVERAGE) / 2) * np.sqrt(variance)
    return np.asarray(held.mean(1))


def likeliest_scatter(misses: Sequence[Miss]) -> Scatter:
    names = list(misses[0].shape.covariates(slice(1)))
    total = sum(miss.weight for miss in misses)
    blocks = [block for miss in misses for block in _blocks(miss, _BLOCKS * miss.weight / total)]
    ends = np.cumsum([0, len(names), len(names), 2, len(TERMS)])
    places = _Places(*map(slice, ends[:-1], ends[1:]))
    start = np.zeros(ends[-1])
    start[[places.cell.start, places.smooth.start]], start[places.terms] = -2.0, -2.5
    values, penalty = start.copy(), _penalty(places)
    for _ in range(_STEPS):
        slopes, curvatures = _by_area(blocks, values, places)
        pull = slopes.sum(0) + penalty @ (start - values)
        step = np.linalg.solve(curvatures.sum(0) + penalty, pull)
        values += step / max(np.abs(step).max() / _LARGEST_STEP, 1)
    parts = np.exp([0, *values[places.other_parts]])
    values[places.smooth.start] += np.log(size := np.linalg.norm(parts))
    return Scatter(
        coefficients=dict(zip(TERMS, np.exp(values[places.terms]), strict=True)),
        cell=dict(zip(names, values[places.cell], strict=True)),
        smooth=dict(zip(names, values[places.smooth], strict=True)),
        smooth_parts=tuple(parts / size),
        smooth_spread=_spread(slopes, curvatures, places.smooth.start),
    )


def _penalty(places: _Places) -> Floats:
    """A weak pull to the starting point, and a strong one between the slopes of the two noises.

    The independent noise is too small beside the Poisson noise for slopes of its own.
    """
    units = np.eye(places.terms.stop)
    differences = (units[places.cell] - units[places.smooth])[1:] / _SLOPE_DIFFERENCE
    return np.asarray(units + differences.T @ differences)


def _spread(slopes: Floats, curvatures: Floats, place: int) -> float:
    """How far a parameter differs between areas, beyond the error of each area's estimate."""
    information = curvatures[:, place, place]
    excess = np.sum(slopes[:, place] ** 2 / information - 1) / information.sum()
    return float(np.sqrt(np.clip(excess, *np.square(_SPREADS))))


def _blocks(miss: Miss, wanted: float) -> Iterator[_Block]:
    """About `wanted` blocks, or fewer with more weight if they would repeat each other."""
    example, shape, is_read = miss.example, miss.shape, miss.is_read
    rng, (starts, ends) = example.rng("blocks"), shape.factors
    count = int(np.clip(round(wanted), 1, min(-(-len(starts) // _BLOCK_SIDE), _MOST_BLOCKS)))
    for _ in range(count if is_read.any() else 0):
        rows, columns = _block_zones(miss, is_read.sum(1) > 0, rng)
        window = rows[:, None], columns[None]
        covariates = np.stack(np.broadcast_arrays(*shape.covariates(window).values()), -1)
        yield _Block(
            example.area,
            min(wanted / count, _MOST_WEIGHT),
            is_read[window].ravel(),
            example.table[window].ravel() / example.expansion,
            np.maximum(shape.expected[window].ravel() / example.expansion, 1e-6),
            covariates.reshape(-1, covariates.shape[-1]).astype(float),
            shape.terms(window).reshape(len(TERMS), -1).T.astype(float),
            starts[rows] @ starts[rows].T,
            ends[columns] @ ends[columns].T,
        )


def _block_zones(miss: Miss, usable: Mask, rng: Generator) -> tuple[Ints, Ints]:
    """Rows that share destinations with one row, then their own zones and their likely others."""
    expected = miss.shape.expected
    shares = expected / expected.sum(1, keepdims=True)
    alike = np.sqrt(shares) @ np.sqrt(shares[rng.choice(np.flatnonzero(usable))])
    rows = np.argsort(-1.0 * usable * (alike + 1e-9) ** 2 / rng.exponential(size=len(alike)))
    rows = rows[: min(_BLOCK_SIDE, usable.sum())]
    is_own = miss.shape.features.read("within")[rows[: _BLOCK_SIDE // 2 + 1]].max(0) > 0.5
    waits = rng.exponential(size=len(is_own)) / (shares[rows].sum(0) + 1e-12)
    return rows, np.argsort(waits * ~is_own, kind="stable")[:_BLOCK_SIDE]


def _by_area(blocks: Sequence[_Block], values: Floats, places: _Places) -> tuple[Floats, Floats]:
    areas = {area: k for k, area in enumerate(dict.fromkeys(block.area for block in blocks))}
    slopes = np.zeros((len(areas), len(values)))
    curvatures = np.zeros((len(areas), len(values), len(values)))
    for block in blocks:
        slope, curvature = _derivatives(block, values, places)
        slopes[areas[block.area]] += block.weight * slope
        curvatures[areas[block.area]] += block.weight * curvature
    return slopes, curvatures


def _derivatives(block: _Block, values: Floats, places: _Places) -> tuple[Floats, Floats]:
    """The gradient of a block's log likelihood, and its average information."""
    cell = np.exp(2 * block.covariates @ values[places.cell])
    size = np.exp(block.covariates @ values[places.smooth])
    starts, ends = block.origin_correlation, block.destination_correlation
    same_row, same_column = np.eye(len(starts)), np.eye(len(ends))
    second, both = np.exp(2 * values[places.other_parts])
    sizes = np.outer(size, size)
    others = [np.kron(second * same_row, ends) * sizes, np.kron(both * starts, ends) * sizes]
    smooth = np.kron(starts, same_column) * sizes + others[0] + others[1]
    terms = block.terms * np.exp(values[places.terms])
    readings, noise = _readings(block.counts, block.means, cell + smooth.diagonal())
    readings, noise = readings * block.is_read, np.where(block.is_read, noise, _FLAT**2)
    effects = np.hstack([np.repeat(same_row, len(ends), 0), np.tile(same_column, (len(starts), 1))])
    low_rank = np.hstack([terms, np.sqrt(_FLAT) * effects])
    inverse = _inverse(smooth + low_rank @ low_rank.T + np.diag(cell + noise))
    multipliers = inverse @ readings
    # Each column is half the derivative of the covariance, times the multipliers.
    pushes, traces = np.empty((len(cell), len(values))), np.empty(len(values))
    weighted = block.covariates * multipliers[:, None]
    pushes[:, places.cell] = cell[:, None] * weighted
    traces[places.cell] = (inverse.diagonal() * cell) @ block.covariates
    pushes[:, places.smooth] = (
        block.covariates * (smooth @ multipliers)[:, None] + smooth @ weighted
    ) / 2
    traces[places.smooth] = np.einsum("ij,ij->i", inverse, smooth) @ block.covariates
    pushes[:, places.other_parts] = np.transpose([part @ multipliers for part in others])
    traces[places.other_parts] = [np.vdot(inverse, part) for part in others]
    pushes[:, places.terms] = terms * (multipliers @ terms)
    traces[places.terms] = (inverse @ terms * terms).sum(0)
    return multipliers @ pushes - traces, 2 * pushes.T @ inverse @ pushes


def _readings(counts: Floats, means: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """Each count as a Gaussian reading of its cell's departure, and the variance of that."""
    departure = np.log((counts + 1 / variance) / (means + 1 / variance))
    working = means * np.exp(departure)
    for _ in range(5):
        remaining = variance / (1 + variance * working)
        working = means * np.exp(departure + (remaining - variance) / 2)
        step = (counts - working - departure / variance) / (working + 1 / variance)
        departure += np.clip(step, -2, 2)
    working = means * np.exp(departure + (remaining - variance) / 2)
    # A few cells are beyond any lognormal, such as those of a firm that reports from one address.
    farthest = _FARTHEST_READING * np.sqrt(1 + 1 / working)
    return np.clip(departure + counts / working - 1, -farthest, farthest), 1 / working


def _inverse(covariance: Floats) -> Floats:
    lower = lapack.dpotri(lapack.dpotrf(covariance, lower=True)[0], lower=True)[0]
    return np.asarray(lower + np.tril(lower, -1).T)
