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

_COVERAGE = 0.9  # of the intervals that are calibrated
_FACTORS = np.geomspace(0.5, 2, 41)  # the widenings tried on all tables together
_WIDE_FACTORS = np.geomspace(0.2, 5, 65)  # those tried on one table
_TELLING_FLOWS = 30  # the large flows that one table needs to have a factor
_BLOCK_SIDE = 13  # rows, and columns, of a block
_BLOCKS = 360  # in all, as far as the tables are large enough
_MOST_BLOCKS = 12  # of one table
_MOST_WEIGHT = 2.0  # of one block
_FLAT = 100.0  # the variance of row and column effects
_STEPS = 8  # of the average-information algorithm
_FEWEST_TRIPS = 0.2  # expected in a cell, for it to be read
_FARTHEST_READING = 4.0  # standard deviations
_SPREADS = (0.15, 0.4)  # the least and the most spread of the log noise between areas
_LARGEST_STEP = 0.5  # in a log standard deviation
_SLOPE_DIFFERENCE = 0.05  # the prior standard deviation between the two noises' slopes


@dataclass(frozen=True)
class HeldOutTable:
    """A true table beside what a surface that was fitted without it expects."""

    example: Example
    shape: FieldShape
    weight: float

    @property
    def is_read(self) -> Mask:
        """(origin, destination): the known cells too large for suppression to matter."""
        example = self.example
        expected = self.shape.expected
        rows = True if example.row_weights is None else example.row_weights[:, None] > 0
        least = max(1.5 * (example.smallest - 1), _FEWEST_TRIPS * example.expansion)
        return np.asarray(rows & (expected > least))

    @property
    def is_large(self) -> Mask:
        """(origin, destination): the cells read that expect `LARGE_FLOW` sampled trips or more."""
        return self.is_read & (self.shape.expected >= LARGE_FLOW * self.example.expansion)


@dataclass(frozen=True)
class _Block:
    """The cells of some rows and columns of a table, flattened: one factor of the likelihood."""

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
class _ParameterSlices:
    """Where each kind of parameter stands in the vector of log standard deviations."""

    cell: slice
    smooth: slice  # the constant is that of the part over origins
    other_parts: slice  # the two other smooth parts, relative to it
    terms: slice


def fit_scatter(tables: Sequence[HeldOutTable]) -> Scatter:
    """The most likely scatter, scaled so that 90% intervals hold 90% of the large flows."""
    scatter = likeliest_scatter(tables)
    return widened(scatter, _calibration_factor(tables, scatter))


def needed_factor(table: HeldOutTable, scatter: Scatter) -> float | None:
    """The least widening at which a table's 90% intervals hold 90% of its large flows.

    It is None if the table has too few large flows to tell.
    """
    if table.is_large.sum() < _TELLING_FLOWS:
        return None
    coverage = _coverage(table, scatter, _WIDE_FACTORS)
    return float(_WIDE_FACTORS[np.argmax(coverage >= min(_COVERAGE, coverage.max()))])


def widened(scatter: Scatter, factor: float) -> Scatter:
    """The scatter with every standard deviation multiplied by `factor`."""
    noises = {
        name: slopes | {"constant": slopes["constant"] + np.log(factor)}
        for name, slopes in (("cell", scatter.cell), ("smooth", scatter.smooth))
    }
    sizes = {term: factor * size for term, size in scatter.coefficients.items()}
    return Scatter.model_validate(dict(scatter) | noises | {"coefficients": sizes})


def _calibration_factor(tables: Sequence[HeldOutTable], scatter: Scatter) -> float:
    """The widening at which 90% intervals come nearest to holding 90% of the large flows.

    Real errors have longer tails than the likelihood assumes, and this makes up for them.
    """
    shares = []
    weights = []
    for table in tables:
        coverage = _coverage(table, scatter, _FACTORS)
        if len(coverage):
            shares.append(coverage)
            weights.append(table.weight)
    # With no large flow in any table, this leaves the factor at one.
    shares.append(np.full(len(_FACTORS), _COVERAGE))
    weights.append(1e-9)
    gaps = np.abs(np.average(shares, 0, weights) - _COVERAGE) + 1e-6 * np.abs(np.log(_FACTORS))
    return float(_FACTORS[gaps.argmin()])


def _coverage(held_out: HeldOutTable, scatter: Scatter, factors: Floats) -> Floats:
    """(factor,): the share of a table's large flows inside their lognormal 90% intervals.

    The scatter is widened by each factor in turn. The result is empty if no flow is large.
    """
    # A survey's noise is that of the trips that it sampled.
    table = held_out.example.table / held_out.example.expansion
    expected = held_out.shape.expected / held_out.example.expansion
    large = held_out.is_large
    if not large.any():
        return np.empty(0)
    exact = np.zeros(len(expected)), np.zeros(expected.shape[1])
    field = FieldLaw(held_out.shape, scatter, exact).field()
    variance = centred_variance(field, Effects(expected, BOTH_MARGINS))
    # The margins take up this part of the Poisson noise.
    free = (1 - expected / expected.sum(1, keepdims=True)) * (1 - expected / expected.sum(0))
    variance = factors[:, None] ** 2 * variance[large] + (free / (expected + 1e-9))[large]
    logs = np.log((table[large] + 0.5) / (expected[large] + 0.5))
    is_covered = np.abs(logs + variance / 2) <= ndtri((1 + _COVERAGE) / 2) * np.sqrt(variance)
    return np.asarray(is_covered.mean(1))


def likeliest_scatter(tables: Sequence[HeldOutTable]) -> Scatter:
    """Fit the scatter by restricted maximum likelihood, with the average-information algorithm."""
    names = list(tables[0].shape.covariates(slice(1)))
    total = sum(table.weight for table in tables)
    blocks = [
        block for table in tables for block in _draw_blocks(table, _BLOCKS * table.weight / total)
    ]
    ends = np.cumsum([0, len(names), len(names), 2, len(TERMS)])
    places = _ParameterSlices(*map(slice, ends[:-1], ends[1:]))
    start = np.zeros(ends[-1])
    start[[places.cell.start, places.smooth.start]] = -2.0
    start[places.terms] = -2.5
    parameters = start.copy()
    penalty = _penalty(places)
    for _ in range(_STEPS):
        slopes, curvatures = _derivatives_by_area(blocks, parameters, places)
        gradient = slopes.sum(0) + penalty @ (start - parameters)
        step = np.linalg.solve(curvatures.sum(0) + penalty, gradient)
        parameters += step / max(np.abs(step).max() / _LARGEST_STEP, 1)
    parts = np.exp([0, *parameters[places.other_parts]])
    size = np.linalg.norm(parts)
    parameters[places.smooth.start] += np.log(size)
    return Scatter(
        coefficients=dict(zip(TERMS, np.exp(parameters[places.terms]), strict=True)),
        cell=dict(zip(names, parameters[places.cell], strict=True)),
        smooth=dict(zip(names, parameters[places.smooth], strict=True)),
        smooth_parts=tuple(parts / size),
        smooth_spread=_spread_between_areas(slopes, curvatures, places.smooth.start),
    )


def _penalty(places: _ParameterSlices) -> Floats:
    """The precision of the parameters' Gaussian prior: weak, but tying the two noises' slopes.

    The independent noise is too small beside the Poisson noise for slopes of its own.
    """
    units = np.eye(places.terms.stop)
    differences = (units[places.cell] - units[places.smooth])[1:] / _SLOPE_DIFFERENCE
    return np.asarray(units + differences.T @ differences)


def _spread_between_areas(slopes: Floats, curvatures: Floats, place: int) -> float:
    """The standard deviation of one parameter between areas, beyond each estimate's own error.

    It is a moment estimate, from each area's gradient (`slopes`) and information (`curvatures`).
    """
    information = curvatures[:, place, place]
    excess = np.sum(slopes[:, place] ** 2 / information - 1) / information.sum()
    return float(np.sqrt(np.clip(excess, *np.square(_SPREADS))))


def _draw_blocks(table: HeldOutTable, wanted: float) -> Iterator[_Block]:
    """Yield about `wanted` random blocks of a table, or fewer and weightier if it is small."""
    example = table.example
    shape = table.shape
    is_read = table.is_read
    rng = example.rng("blocks")
    origin_factors, destination_factors = shape.factors
    count = int(
        np.clip(round(wanted), 1, min(-(-len(origin_factors) // _BLOCK_SIDE), _MOST_BLOCKS))
    )
    for _ in range(count if is_read.any() else 0):
        rows, columns = _block_zones(table, is_read.sum(1) > 0, rng)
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
            origin_factors[rows] @ origin_factors[rows].T,
            destination_factors[columns] @ destination_factors[columns].T,
        )


def _block_zones(table: HeldOutTable, usable: Mask, rng: Generator) -> tuple[Ints, Ints]:
    """Draw the rows and the columns of a block, so that its cells have many trips.

    The rows share destinations with one random `usable` row. The columns are the zones of about
    half of those rows, and then their other likely destinations.
    """
    expected = table.shape.expected
    shares = expected / expected.sum(1, keepdims=True)
    alike = np.sqrt(shares) @ np.sqrt(shares[rng.choice(np.flatnonzero(usable))])
    rows = np.argsort(-1.0 * usable * (alike + 1e-9) ** 2 / rng.exponential(size=len(alike)))
    rows = rows[: min(_BLOCK_SIDE, usable.sum())]
    is_own = table.shape.features.read("within")[rows[: _BLOCK_SIDE // 2 + 1]].max(0) > 0.5
    waits = rng.exponential(size=len(is_own)) / (shares[rows].sum(0) + 1e-12)
    return rows, np.argsort(waits * ~is_own, kind="stable")[:_BLOCK_SIDE]


def _derivatives_by_area(
    blocks: Sequence[_Block], parameters: Floats, places: _ParameterSlices
) -> tuple[Floats, Floats]:
    """The (area, parameter) gradient of the log likelihood, and each area's information matrix."""
    areas = {area: k for k, area in enumerate(dict.fromkeys(block.area for block in blocks))}
    slopes = np.zeros((len(areas), len(parameters)))
    curvatures = np.zeros((len(areas), len(parameters), len(parameters)))
    for block in blocks:
        slope, curvature = _derivatives(block, parameters, places)
        slopes[areas[block.area]] += block.weight * slope
        curvatures[areas[block.area]] += block.weight * curvature
    return slopes, curvatures


def _derivatives(
    block: _Block, parameters: Floats, places: _ParameterSlices
) -> tuple[Floats, Floats]:
    """The gradient of a block's log likelihood in the parameters, and its average information.

    Row and column effects have a nearly flat prior, which makes the likelihood a restricted one.
    """
    cell = np.exp(2 * block.covariates @ parameters[places.cell])
    size = np.exp(block.covariates @ parameters[places.smooth])
    origin_correlation = block.origin_correlation
    destination_correlation = block.destination_correlation
    same_row = np.eye(len(origin_correlation))
    same_column = np.eye(len(destination_correlation))
    second, both = np.exp(2 * parameters[places.other_parts])
    sizes = np.outer(size, size)
    others = [
        np.kron(second * same_row, destination_correlation) * sizes,
        np.kron(both * origin_correlation, destination_correlation) * sizes,
    ]
    smooth = np.kron(origin_correlation, same_column) * sizes + others[0] + others[1]
    terms = block.terms * np.exp(parameters[places.terms])
    readings, noise = _readings(block.counts, block.means, cell + smooth.diagonal())
    readings = readings * block.is_read
    noise = np.where(block.is_read, noise, _FLAT**2)
    effects = np.hstack(
        [
            np.repeat(same_row, len(destination_correlation), 0),
            np.tile(same_column, (len(origin_correlation), 1)),
        ]
    )
    low_rank = np.hstack([terms, np.sqrt(_FLAT) * effects])
    inverse = _inverse(smooth + low_rank @ low_rank.T + np.diag(cell + noise))
    multipliers = inverse @ readings
    # Each column is half the derivative of the covariance, times the multipliers.
    pushes = np.empty((len(cell), len(parameters)))
    traces = np.empty(len(parameters))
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
    """Approximate each Poisson count by a Gaussian reading of its cell's log departure.

    Return the (cell,) readings and their variances. They are the working values of a few Newton
    steps, with the prior `variance` on each departure from the `means`.
    """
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
    """The inverse of a positive definite matrix, by its Cholesky factor."""
    lower = lapack.dpotri(lapack.dpotrf(covariance, lower=True)[0], lower=True)[0]
    return np.asarray(lower + np.tril(lower, -1).T)
