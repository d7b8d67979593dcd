"""The Gaussian departure of log intensity from its expected value, over a list of pairs.

It has four independent parts, each with a scale that differs from place to place.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator

from ticodm.models.overdispersed.field.effects import Effects
from ticodm.models.overdispersed.prior.fitted import Family
from ticodm.models.overdispersed.prior.separation import Feature
from ticodm.problem.constraints import COLUMNS, ROWS
from ticodm.support.arrays import Floats, Ints
from ticodm.support.compiled import vector_kernel
from ticodm.support.cores import in_parallel
from ticodm.tables.pair_list import Listing, Values

# Noise that a trip shares with the trip back, in a table that holds both directions.


@dataclass(frozen=True)
class Mirror:
    """Mixes a square table of noise with its transpose, and keeps each cell's variance.

    As a linear map it is its own transpose.
    """

    own: Values
    back: Values

    @classmethod
    def of(cls, reciprocity: float, correlations: Floats) -> "Mirror":
        """`correlations` are those that opposite cells have already. Zeros become `reciprocity`."""
        angle, norms = np.arcsin(reciprocity) / 2, np.sqrt(1 + reciprocity * correlations)
        return cls(*((part(angle) / norms).astype(np.float32) for part in (np.cos, np.sin)))

    def __call__(self, noise: Values) -> Values:
        return np.asarray(self.own * noise + self.back * noise.mT)

    def between(self, cells: Ints, covariance: Floats) -> Floats:
        """The covariance of some cells, from the unmixed one of them and their opposites."""
        mixing = np.hstack([np.diag(each.ravel()[cells]) for each in (self.own, self.back)])
        return np.asarray(mixing @ covariance @ mixing.T)


# The Gaussian departure of log intensity from its expected value, over a list of pairs.
#
# It has four independent parts, each with a scale that differs from place to place.

PARTS = ("coefficients", "cell", "smooth", "sizes")
COEFFICIENTS, CELL, SMOOTH, SIZES = range(len(PARTS))
TERMS = ("cost", "curvature", "within", "reach", "shape")
LARGEST_NOISE = 2.0

_SCALE_LIMIT = 2.5  # standard deviations
_PILOT_CELLS, _PILOT_DRAWS, _CELLS_PER_BATCH = 2**20, (12, 256), 2**16
_PIECE = 2048


@dataclass(frozen=True)
class Bound:
    """Keeps a draw's coefficients from cancelling the deterrence, or from doubling it."""

    slopes: Floats  # the share of the deterrence that a unit of each coefficient adds
    direction: Floats  # the likeliest change of the coefficients that adds all of it again
    limit: float

    def apply(self, coefficients: Floats) -> Floats:
        """The nearest coefficients within the limit. They may be stacked, and have more terms."""
        change = coefficients[..., : len(TERMS)] @ self.slopes
        excess = change - np.clip(change, -self.limit, self.limit)
        bounded = coefficients.copy()
        bounded[..., : len(TERMS)] -= excess[..., None] * self.direction
        return bounded


def draw_scales(rng: Generator, spreads: Floats, count: int) -> Floats:
    """Lognormal scales whose squares have a mean of about one, without their far tails."""
    standard = np.clip(rng.standard_normal((count, len(spreads))), -_SCALE_LIMIT, _SCALE_LIMIT)
    return np.exp(spreads * standard - spreads**2)


@dataclass(frozen=True)
class Field:
    """The covariance, as factors. No matrix over pairs of cells is ever formed.

    Scales, weights and departures may all be stacked.
    """

    pairs: Listing
    terms: Feature  # one after another
    term_sizes: Floats
    cell: Feature  # standard deviations
    smooth: Feature
    smooth_parts: tuple[float, float, float]
    origin_factor: Floats  # times its transpose, the correlation between origins
    destination_factor: Floats
    origin_errors: Floats  # of log totals; zero on a side whose totals are given
    destination_errors: Floats
    spreads: Floats  # of the log scale of each part
    bound: Bound | None = None
    family: Family = "local"  # of the features that the terms are made from
    reciprocity: float = 0.0  # the correlation of a pair's noise with that of the opposite pair

    @property
    def log_scale_means(self) -> Floats:
        """These give each squared scale a mean of one."""
        return -(self.spreads**2)

    @cached_property
    def active_parts(self) -> range:
        """All parts, or all but the last when both sides have their totals."""
        has_errors = self.origin_errors.any() or self.destination_errors.any()
        return range(len(PARTS) if has_errors else len(PARTS) - 1)

    def noise_variance(self, scales: Floats) -> Floats:
        """The variance of each cell's independent and smooth noise together."""
        return np.asarray((scales[1] * self.cell) ** 2 + (scales[2] * self.smooth) ** 2, float)

    @property
    def usual_noise_sizes(self) -> Floats:
        """The median standard deviations of the independent noise and of the smooth."""
        return np.array([np.median(each[each > 0]) for each in (self.cell, self.smooth)], float)

    @cached_property
    def factors(self) -> tuple[Values, Values]:
        """The two factors in single precision, which is twice as quick."""
        return self.origin_factor.astype(np.float32), self.destination_factor.astype(np.float32)

    @cached_property
    def cell_variances(self) -> Floats:
        return np.square(self.cell, dtype=float)

    @cached_property
    def mirrors(self) -> dict[int, Mirror]:
        """For the two noises of a table that holds both directions."""
        if not self.reciprocity:
            return {}
        starts, ends = (each @ each.T for each in (self.origin_factor, self.destination_factor))
        same = np.eye(len(starts))
        shared = np.maximum(self.smooth_parts[2] ** 2 * starts * ends, same)
        return {
            part: Mirror.of(self.reciprocity, each)
            for part, each in ((CELL, same), (SMOOTH, shared))
        }

    def _mirrored(self, part: int, noise: Values) -> Values:
        return self.mirrors[part](noise) if self.reciprocity else noise

    def draw(self, rng: Generator, scales: Floats) -> tuple[Floats, Floats]:
        """A departure, and the coefficients that are part of it."""
        sources = self.draw_sources(rng, scales)
        return self.departure(sources), sources[COEFFICIENTS]

    def draw_sources(self, rng: Generator, scales: Floats) -> list[Values]:
        """For each part, the independent numbers that a departure is a linear function of."""
        (height, first), (width, second) = (each.shape for each in self.factors)
        stack = scales.shape[:-1]
        counts = self.cell.size, width * first + (height + first) * second, height + width
        coefficients = rng.standard_normal((*stack, len(self.terms))) * self.term_sizes
        coefficients *= scales[..., :1]
        sources: list[Values] = [
            coefficients if self.bound is None else self.bound.apply(coefficients)
        ]
        for part, count in enumerate(counts, 1):
            sources.append(rng.standard_normal((*stack, count), np.float32))
            sources[-1] *= scales[..., part, None].astype(np.float32)
        return sources

    def departure(self, sources: list[Values]) -> Floats:
        (starts, ends), (first, second, both) = self.factors, self.smooth_parts
        coefficients, cell, smooth, sizes = sources
        stack, edges = (
            cell.shape[:-1],
            np.cumsum([len(ends) * starts.shape[1], starts.shape[1] * ends.shape[1]]),
        )
        by_column, shared, by_row = np.split(smooth, edges, -1)
        inner = first * by_column.reshape(*stack, len(ends), -1)
        inner += both * (ends @ shared.reshape(*stack, ends.shape[1], -1))
        smooth = self._smooth(inner, second * by_row.reshape(*stack, len(starts), -1))
        found = self.combine(coefficients, smooth)
        found += self.cell * self._mirrored(CELL, cell.reshape(found.shape))
        if SIZES in self.active_parts:
            of_rows, of_columns = np.split(sizes, [len(starts)], -1)
            found += self.pairs.pick((self.origin_errors * of_rows)[..., None])
            found += self.pairs.pick((self.destination_errors * of_columns)[..., None, :])
        return found

    def combine(self, coefficients: Floats, smooth: Values | None = None) -> Floats:
        """The sum of the terms with these coefficients, and of a smooth field of unit size."""
        stack, size = coefficients.shape[:-1], self.cell.size
        found = np.empty((*stack, *self.cell.shape))
        flat = np.empty((0, size), np.float32) if smooth is None else smooth.reshape(-1, size)
        _combine(*self._flat, _rows(coefficients), flat, found.reshape(-1, size))
        return found

    def split(self, weights: Floats) -> tuple[Floats, Values]:
        """The transpose of `combine`."""
        sums = np.zeros((*weights.shape[:-2], len(self.terms)))
        smooth, size = np.empty(weights.shape, np.float32), self.cell.size
        flat = _rows(weights.reshape(-1, size))
        _split(*self._flat, flat, sums.reshape(len(flat), -1), smooth.reshape(-1, size))
        return sums, smooth

    @cached_property
    def _flat(self) -> tuple[Values, Values]:
        terms = np.require(self.terms, np.float32, "C").reshape(len(self.terms), -1)
        return terms, np.require(self.smooth, np.float32, "C").ravel()

    def covariance(self, weights: Floats, scales: Floats) -> Floats:
        """The covariance of every cell with a weighted sum of cells."""
        parts = (scales[k] ** 2 * self.part_covariance(k, weights) for k in self.active_parts)
        return np.asarray(sum(parts))

    def part_covariance(self, part: int, weights: Floats) -> Values:
        """The same for one part, at unit scale."""
        if part == COEFFICIENTS:
            return self.combine(self.term_sizes**2 * self.split(weights)[0])
        if part == CELL and self.reciprocity:
            return np.asarray(
                self.cell * self.mirrors[CELL](self.mirrors[CELL](self.cell * weights))
            )
        if part == CELL:
            return weights * self.cell_variances
        if part == SIZES:
            rows = self.origin_errors[:, None] ** 2 * self.pairs.sums(weights, ROWS)
            columns = self.destination_errors**2 * self.pairs.sums(weights, COLUMNS)
            return np.asarray(self.pairs.pick(rows) + self.pairs.pick(columns))
        return self.smooth * self.smooth_covariance(self.split(weights)[1])

    def smooth_covariance(self, weighted: Values) -> Values:
        """That of the smooth field of unit size."""
        starts, ends = self.factors
        first, second, both = np.square(self.smooth_parts).tolist()
        inner, outer = self.pairs.projections(self._mirrored(SMOOTH, weighted), starts, ends)
        return self._smooth(first * inner + both * (ends @ (ends.T @ inner)), second * outer)

    def _smooth(self, by_column: Values, by_row: Values) -> Values:
        """Each column's mix of the origins' factor, and each row's of the destinations'."""
        starts, ends = (np.broadcast_to(f, (*by_row.shape[:-2], *f.shape)) for f in self.factors)
        left, right = np.concatenate([starts, by_row], -1), np.concatenate([by_column, ends], -1)
        return self._mirrored(SMOOTH, self.pairs.products(left, right))

    def spread_coefficients(self, count: int) -> Floats:
        """Values that follow their prior at unit scale, and have its covariance to start with."""
        normal = np.random.default_rng(0).standard_normal((count // 2, len(self.terms)))
        half = np.linalg.qr(normal)[0] * np.sqrt(count // 2) * self.term_sizes
        both = np.concatenate([half, -half])
        return both if self.bound is None else self.bound.apply(both)

    def variance(self, scales: Floats) -> Floats:
        """Of each departure, before any constraint."""
        normal = np.random.default_rng(0).standard_normal((4096, len(self.terms)))
        sizes = scales[COEFFICIENTS] * self.term_sizes * normal
        bounded = sizes if self.bound is None else self.bound.apply(sizes)
        found = self.noise_variance(scales)
        for term, mix in zip(self.terms, bounded.T @ bounded / len(bounded), strict=True):
            found += term * self.combine(mix)
        for errors in (self.origin_errors[:, None], self.destination_errors[None]):
            found += self.pairs.pick((scales[SIZES] * errors) ** 2)
        return found


def pilot_batches(cells: int) -> list[tuple[Generator, int]]:
    """Streams and numbers of draws that depend on the problem alone, and not on the cores."""
    count = int(np.clip(_PILOT_CELLS // cells, *_PILOT_DRAWS))
    batch = int(np.clip(_CELLS_PER_BATCH // cells, 1, count))
    return [(np.random.default_rng([0, k]), batch) for k in range(count // batch)]


def centred_variance(field: Field, effects: Effects, *, with_terms: bool = True) -> Floats:
    """Each cell's variance once the constraints have absorbed their part.

    Half of it is the gap between the logs of the cell's mean and median intensity. Pilot draws
    tell only the share that is absorbed, so most of their own scatter cancels.
    """
    scales = np.array([float(with_terms), 1, 1, 0])

    def squares(batch: tuple[Generator, int]) -> Floats:
        drawn = field.draw(batch[0], np.tile(scales, (batch[1], 1)))[0]
        return np.array([np.sum(each**2, 0) for each in (effects.centre(drawn), drawn)])

    left, whole = np.asarray(sum(in_parallel(squares, pilot_batches(field.cell.size))))
    return np.asarray(
        np.minimum(field.variance(scales) * left / (whole + 1e-300), LARGEST_NOISE**2)
    )


def _rows(values: Floats) -> Floats:
    return np.require(values, float, ["C", "W"]).reshape(-1, values.shape[-1])


# A solver passes over the table with these two, so they work in pieces that stay in cache.
@vector_kernel
def _combine(
    terms: Values, sizes: Values, coefficients: Floats, smooth: Values, found: Floats
) -> None:
    for draw in range(len(found)):
        for start in range(0, len(sizes), _PIECE):
            out, own = found[draw, start : start + _PIECE], sizes[start : start + _PIECE]
            if len(smooth):
                values = smooth[draw, start : start + _PIECE]
                for k in range(len(out)):
                    out[k] = own[k] * values[k]
            else:
                for k in range(len(out)):
                    out[k] = 0.0
            for term in range(len(terms)):
                values, amount = terms[term, start : start + _PIECE], coefficients[draw, term]
                for k in range(len(out)):
                    out[k] += amount * values[k]


@vector_kernel
def _split(terms: Values, sizes: Values, weights: Floats, sums: Floats, smooth: Values) -> None:
    for draw in range(len(weights)):
        for start in range(0, len(sizes), _PIECE):
            given, own = weights[draw, start : start + _PIECE], sizes[start : start + _PIECE]
            out = smooth[draw, start : start + _PIECE]
            for k in range(len(out)):
                out[k] = own[k] * given[k]
            for term in range(len(terms)):
                values, total = terms[term, start : start + _PIECE], 0.0
                for k in range(len(values)):
                    total += values[k] * given[k]
                sums[draw, term] += total
