"""The field: the Gaussian *departure* of each cell's log intensity from its prior median.

A departure is the sum of four independent parts. Each is multiplied by a *scale*, which says how
large that part is in this place.

    coefficients   a few terms, such as the log of the cost, each times an uncertain coefficient
    cell           noise that is independent in each cell
    smooth         noise that nearby origins, nearby destinations and nearby pairs share
    sizes          an error for each origin and destination whose trip ends had to be predicted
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
from ticodm.tables.pair_list import EntryValues, PairListing

PARTS = ("coefficients", "cell", "smooth", "sizes")
COEFFICIENTS, CELL, SMOOTH, SIZES = range(len(PARTS))
TERMS = ("cost", "curvature", "within", "reach", "shape")
LARGEST_NOISE = 2.0  # a standard deviation of log intensity

_SCALE_LIMIT = 2.5  # standard deviations
_PILOT_CELLS = 2**20  # in all the pilot draws together
_PILOT_DRAWS = (12, 256)  # the fewest and the most
_CELLS_PER_BATCH = 2**16  # that one thread draws at a time
_PIECE = 2048  # entries, which stay in the processor's cache


@dataclass(frozen=True)
class Field:
    """The Gaussian law of the log intensity around its median, with its covariance as factors.

    No matrix over pairs of cells is ever formed. A "table" here is an array in the layout of
    `pairs`, and scales are (part,). Scales and tables may be stacked on leading axes.

    With U and V the two factors, (a, b, c) the `smooth_parts`, and X, Y and Z matrices of standard
    normal numbers, the smooth noise of unit size is a·UX + b·YV' + c·UZV'.
    """

    pairs: PairListing
    terms: Feature  # (term, *layout): those of `TERMS`, and then any others
    term_sizes: Floats  # (term,): the standard deviation of each coefficient
    cell: Feature  # the standard deviation of each entry's independent noise
    smooth: Feature  # and of its smooth noise
    smooth_parts: tuple[float, float, float]  # shared over origins, over destinations, over both
    origin_factor: Floats  # (origin, rank): times its transpose, the correlation between origins
    destination_factor: Floats
    origin_errors: Floats  # of log totals; zero on a side whose totals are given
    destination_errors: Floats
    spreads: Floats  # (part,): the standard deviation of each log scale
    bound: "Bound | None" = None
    family: Family = "local"  # of the features that the terms are made from
    reciprocity: float = 0.0  # the correlation of a pair's noise with that of the opposite pair

    @property
    def log_scale_means(self) -> Floats:
        """(part,): the prior mean of each log scale, at which its square has a mean of one."""
        return -(self.spreads**2)

    @cached_property
    def active_parts(self) -> range:
        """The parts that have any variance: all but `SIZES` if both sides have their totals."""
        has_errors = self.origin_errors.any() or self.destination_errors.any()
        return range(len(PARTS) if has_errors else len(PARTS) - 1)

    @property
    def usual_noise_sizes(self) -> Floats:
        """The median standard deviations of the independent noise and of the smooth."""
        return np.array([np.median(sizes[sizes > 0]) for sizes in (self.cell, self.smooth)], float)

    @cached_property
    def cell_variances(self) -> Floats:
        """The variance of each entry's independent noise, at unit scale."""
        return np.square(self.cell, dtype=float)

    @cached_property
    def mirrors(self) -> "dict[int, Mirror]":
        """By part, what correlates each pair's noise with its opposite's. Empty if nothing does."""
        if not self.reciprocity:
            return {}
        between_origins = self.origin_factor @ self.origin_factor.T
        between_destinations = self.destination_factor @ self.destination_factor.T
        identity = np.eye(len(between_origins))
        of_smooth = self.smooth_parts[2] ** 2 * between_origins * between_destinations
        return {
            CELL: Mirror.of(self.reciprocity, identity),
            SMOOTH: Mirror.of(self.reciprocity, np.maximum(of_smooth, identity)),
        }

    def draw(self, rng: Generator, scales: Floats) -> tuple[Floats, Floats]:
        """A departure from the prior for each row of scales, and its (..., term) coefficients."""
        sources = self.draw_sources(rng, scales)
        return self.departure(sources), sources[COEFFICIENTS]

    def draw_sources(self, rng: Generator, scales: Floats) -> list[EntryValues]:
        """For each part, the (..., source) independent normal numbers behind a draw of the field.

        They are already scaled, and `departure` is a linear function of them.
        """
        origins, origin_rank = self.origin_factor.shape
        destinations, destination_rank = self.destination_factor.shape
        stack = scales.shape[:-1]
        coefficients = rng.standard_normal((*stack, len(self.terms))) * self.term_sizes
        coefficients *= scales[..., COEFFICIENTS, None]
        sources: list[EntryValues] = [self._bounded(coefficients)]
        counts = {
            CELL: self.cell.size,
            SMOOTH: destinations * origin_rank + (origins + origin_rank) * destination_rank,
            SIZES: origins + destinations,
        }
        for part, count in counts.items():
            normal = rng.standard_normal((*stack, count), np.float32)
            normal *= scales[..., part, None].astype(np.float32)
            sources.append(normal)
        return sources

    def departure(self, sources: list[EntryValues]) -> Floats:
        """The table of departures of log intensity that the numbers of `draw_sources` make."""
        departure = self.combine(sources[COEFFICIENTS], self._unit_smooth_noise(sources[SMOOTH]))
        departure += self.cell * self._mirrored(CELL, sources[CELL].reshape(departure.shape))
        if SIZES in self.active_parts:
            of_rows, of_columns = np.split(sources[SIZES], [len(self.origin_factor)], -1)
            departure += self.pairs.pick((self.origin_errors * of_rows)[..., None])
            departure += self.pairs.pick((self.destination_errors * of_columns)[..., None, :])
        return departure

    def combine(self, coefficients: Floats, smooth: EntryValues | None = None) -> Floats:
        """The table that sums the terms times these (..., term) coefficients.

        `smooth` is a table of smooth noise of unit size, to add at each entry's own size.
        """
        size = self.cell.size
        tables = np.empty((*coefficients.shape[:-1], *self.cell.shape))
        flat = np.empty((0, size), np.float32) if smooth is None else smooth.reshape(-1, size)
        _combine(
            *self._flat_terms_and_sizes, _as_rows(coefficients), flat, tables.reshape(-1, size)
        )
        return tables

    def split(self, weights: Floats) -> tuple[Floats, EntryValues]:
        """The transpose of `combine`, for a table of weights.

        Returns each term's weighted sum as (..., term), and the weights times the smooth's sizes.
        """
        size = self.cell.size
        sums = np.zeros((*weights.shape[:-2], len(self.terms)))
        weighted = np.empty(weights.shape, np.float32)
        flat = _as_rows(weights.reshape(-1, size))
        terms, sizes = self._flat_terms_and_sizes
        _split(terms, sizes, flat, sums.reshape(len(flat), -1), weighted.reshape(-1, size))
        return sums, weighted

    def part_covariance(self, part: int, weights: Floats) -> EntryValues:
        """The covariance of every entry with a weighted sum of entries, in one part at unit scale.

        This is that part's covariance matrix times the table of weights.
        """
        if part == COEFFICIENTS:
            return self.combine(self.term_sizes**2 * self.split(weights)[0])
        if part == CELL and self.reciprocity:
            mirror = self.mirrors[CELL]
            return np.asarray(self.cell * mirror(mirror(self.cell * weights)))
        if part == CELL:
            return weights * self.cell_variances
        if part == SIZES:
            rows = self.origin_errors[:, None] ** 2 * self.pairs.sums(weights, ROWS)
            columns = self.destination_errors**2 * self.pairs.sums(weights, COLUMNS)
            return np.asarray(self.pairs.pick(rows) + self.pairs.pick(columns))
        return self.smooth * self.smooth_covariance(self.split(weights)[1])

    def smooth_covariance(self, weights: EntryValues) -> EntryValues:
        """The covariance matrix of the smooth noise of unit size, times a table of weights."""
        origin_factor, destination_factor = self._single_factors
        over_origins, over_destinations, over_both = np.square(self.smooth_parts).tolist()
        mirrored = self._mirrored(SMOOTH, weights)
        by_column, by_row = self.pairs.projections(mirrored, origin_factor, destination_factor)
        shared = destination_factor @ (destination_factor.T @ by_column)
        return self._smooth_table(
            over_origins * by_column + over_both * shared, over_destinations * by_row
        )

    def noise_variance(self, scales: Floats) -> Floats:
        """The variance of each entry's independent and smooth noise together."""
        variance = (scales[CELL] * self.cell) ** 2 + (scales[SMOOTH] * self.smooth) ** 2
        return np.asarray(variance, float)

    def variance(self, scales: Floats) -> Floats:
        """The prior variance of each entry's departure, before any constraint absorbs part of it.

        The covariance of the bounded coefficients is taken from a fixed sample of them.
        """
        normal = np.random.default_rng(0).standard_normal((4096, len(self.terms)))
        coefficients = self._bounded(scales[COEFFICIENTS] * self.term_sizes * normal)
        covariance = coefficients.T @ coefficients / len(coefficients)
        variance = self.noise_variance(scales)
        for term, covariances in zip(self.terms, covariance, strict=True):
            variance += term * self.combine(covariances)
        for errors in (self.origin_errors[:, None], self.destination_errors[None]):
            variance += self.pairs.pick((scales[SIZES] * errors) ** 2)
        return variance

    def spread_coefficients(self, count: int) -> Floats:
        """(count, term): fixed coefficients that stand for their prior at unit scale.

        They come in antithetic pairs, and have exactly the prior's covariance until bounded.
        """
        normal = np.random.default_rng(0).standard_normal((count // 2, len(self.terms)))
        half = np.linalg.qr(normal)[0] * np.sqrt(count // 2) * self.term_sizes
        return self._bounded(np.concatenate([half, -half]))

    @cached_property
    def _single_factors(self) -> tuple[EntryValues, EntryValues]:
        """The origins' and destinations' factors in single precision, which is twice as quick."""
        return self.origin_factor.astype(np.float32), self.destination_factor.astype(np.float32)

    @cached_property
    def _flat_terms_and_sizes(self) -> tuple[EntryValues, EntryValues]:
        """The (term, entry) terms and the (entry,) sizes of the smooth noise, for the kernels."""
        terms = np.require(self.terms, np.float32, "C").reshape(len(self.terms), -1)
        return terms, np.require(self.smooth, np.float32, "C").ravel()

    def _bounded(self, coefficients: Floats) -> Floats:
        """The (..., term) coefficients within the field's `Bound`, if it has one."""
        return coefficients if self.bound is None else self.bound.apply(coefficients)

    def _mirrored(self, part: int, noise: EntryValues) -> EntryValues:
        """A table of one part's noise, mixed with its transpose if opposite pairs share it."""
        return self.mirrors[part](noise) if self.reciprocity else noise

    def _unit_smooth_noise(self, normal: EntryValues) -> EntryValues:
        """The table of smooth noise of unit size, from its (..., source) normal numbers."""
        origins, origin_rank = self.origin_factor.shape
        destinations, destination_rank = self.destination_factor.shape
        over_origins, over_destinations, over_both = self.smooth_parts
        stack = normal.shape[:-1]
        edges = np.cumsum([destinations * origin_rank, origin_rank * destination_rank])
        of_columns, of_both, of_rows = np.split(normal, edges, -1)
        shared = self._single_factors[1] @ of_both.reshape(*stack, destination_rank, -1)
        by_column = over_origins * of_columns.reshape(*stack, destinations, -1)
        by_column += over_both * shared
        by_row = over_destinations * of_rows.reshape(*stack, origins, -1)
        return self._smooth_table(by_column, by_row)

    def _smooth_table(self, by_column: EntryValues, by_row: EntryValues) -> EntryValues:
        """The table U·by_column' + by_row·V', for the origins' factor U and the destinations' V.

        The arguments are (..., destination, rank of U) and (..., origin, rank of V).
        """
        origin_factor, destination_factor = (
            np.broadcast_to(factor, (*by_row.shape[:-2], *factor.shape))
            for factor in self._single_factors
        )
        left = np.concatenate([origin_factor, by_row], -1)
        right = np.concatenate([by_column, destination_factor], -1)
        return self._mirrored(SMOOTH, self.pairs.products(left, right))


@dataclass(frozen=True)
class Bound:
    """Keeps a draw's coefficients from cancelling the deterrence, or from doubling it."""

    slopes: Floats  # the share of the deterrence that a unit of each coefficient adds
    direction: Floats  # the likeliest change of the coefficients that adds all of it again
    limit: float  # the largest share that a draw may add or take away

    def apply(self, coefficients: Floats) -> Floats:
        """The nearest (..., term) coefficients within the limit. Terms after `TERMS` are kept."""
        change = coefficients[..., : len(TERMS)] @ self.slopes
        excess = change - np.clip(change, -self.limit, self.limit)
        bounded = coefficients.copy()
        bounded[..., : len(TERMS)] -= excess[..., None] * self.direction
        return bounded


@dataclass(frozen=True)
class Mirror:
    """Correlates each pair's noise with that of the trip back, in a table of both directions.

    It mixes a square table with its transpose, and keeps each cell's variance. As a linear map it
    is its own transpose.
    """

    same: EntryValues  # (origin, destination): the weight of the cell's own noise
    opposite: EntryValues  # and of the opposite cell's

    @classmethod
    def of(cls, reciprocity: float, correlations: Floats) -> "Mirror":
        """The mirror that gives the correlation `reciprocity` to independent opposite cells.

        `correlations` is (origin, destination): what each cell has with its opposite already.
        """
        angle = np.arcsin(reciprocity) / 2
        norms = np.sqrt(1 + reciprocity * correlations)
        same = np.cos(angle) / norms
        opposite = np.sin(angle) / norms
        return cls(same.astype(np.float32), opposite.astype(np.float32))

    def __call__(self, noise: EntryValues) -> EntryValues:
        """Each (..., origin, destination) table of noise, mixed with its transpose."""
        return np.asarray(self.same * noise + self.opposite * noise.mT)

    def between(self, cells: Ints, covariance: Floats) -> Floats:
        """(cell, cell): the covariance of some flat cells after mixing.

        `covariance` is from before it, of those cells followed by their opposites.
        """
        same = np.diag(self.same.ravel()[cells])
        opposite = np.diag(self.opposite.ravel()[cells])
        mixing = np.hstack([same, opposite])
        return np.asarray(mixing @ covariance @ mixing.T)


def draw_scales(rng: Generator, spreads: Floats, count: int) -> Floats:
    """(count, part): lognormal scales whose squares have a mean of about one, less far tails."""
    standard = np.clip(rng.standard_normal((count, len(spreads))), -_SCALE_LIMIT, _SCALE_LIMIT)
    return np.exp(spreads * standard - spreads**2)


def pilot_batches(cells: int) -> list[tuple[Generator, int]]:
    """A random stream and a number of draws for each batch of a pilot on a table of this size.

    They depend on nothing else, so the result is the same on any number of cores.
    """
    count = int(np.clip(_PILOT_CELLS // cells, *_PILOT_DRAWS))
    batch = int(np.clip(_CELLS_PER_BATCH // cells, 1, count))
    return [(np.random.default_rng([0, k]), batch) for k in range(count // batch)]


def centred_variance(field: Field, effects: Effects, *, with_terms: bool = True) -> Floats:
    """The variance of each entry's log intensity once the constraints have absorbed their part.

    Half of it is the gap between the logs of the entry's mean and median intensity. Pilot draws
    tell only the share that is absorbed (a ratio estimator), so most of their own scatter cancels.
    """
    scales = np.array([float(with_terms), 1, 1, 0])

    def sums_of_squares(batch: tuple[Generator, int]) -> Floats:
        """Each entry's sum of squares over a batch of draws, after centring and before."""
        rng, count = batch
        drawn = field.draw(rng, np.tile(scales, (count, 1)))[0]
        return np.array([np.sum(effects.centre(drawn) ** 2, 0), np.sum(drawn**2, 0)])

    centred, whole = np.asarray(sum(in_parallel(sums_of_squares, pilot_batches(field.cell.size))))
    variance = field.variance(scales) * centred / (whole + 1e-300)
    return np.asarray(np.minimum(variance, LARGEST_NOISE**2))


def _as_rows(values: Floats) -> Floats:
    """The array with its leading axes flattened, in the one form that the kernels compile for."""
    return np.require(values, float, ["C", "W"]).reshape(-1, values.shape[-1])


# Each iteration of the solver passes over the table with these two, so they work in pieces.


@vector_kernel
def _combine(
    terms: EntryValues,
    sizes: EntryValues,
    coefficients: Floats,
    smooth: EntryValues,
    tables: Floats,
) -> None:
    """Fill (draw, entry) `tables` with `coefficients @ terms + sizes * smooth`.

    A `smooth` with no rows counts as zero.
    """
    for draw in range(len(tables)):
        for start in range(0, len(sizes), _PIECE):
            out = tables[draw, start : start + _PIECE]
            piece_sizes = sizes[start : start + _PIECE]
            if len(smooth):
                values = smooth[draw, start : start + _PIECE]
                for k in range(len(out)):
                    out[k] = piece_sizes[k] * values[k]
            else:
                for k in range(len(out)):
                    out[k] = 0.0
            for term in range(len(terms)):
                values = terms[term, start : start + _PIECE]
                coefficient = coefficients[draw, term]
                for k in range(len(out)):
                    out[k] += coefficient * values[k]


@vector_kernel
def _split(
    terms: EntryValues, sizes: EntryValues, weights: Floats, sums: Floats, weighted: EntryValues
) -> None:
    """Add `weights @ terms.T` to (draw, term) `sums`, and set `weighted` to `sizes * weights`."""
    for draw in range(len(weights)):
        for start in range(0, len(sizes), _PIECE):
            piece_weights = weights[draw, start : start + _PIECE]
            piece_sizes = sizes[start : start + _PIECE]
            out = weighted[draw, start : start + _PIECE]
            for k in range(len(out)):
                out[k] = piece_sizes[k] * piece_weights[k]
            for term in range(len(terms)):
                values = terms[term, start : start + _PIECE]
                total = 0.0
                for k in range(len(values)):
                    total += values[k] * piece_weights[k]
                sums[draw, term] += total
