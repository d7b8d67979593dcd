"""The Gaussian departure of log intensity from its expected value.

It has four independent parts, each with a scale that differs from place to place.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator
from scipy.spatial.distance import cdist

from ticodm.models.overdispersed.field.effects import Effects
from ticodm.models.overdispersed.prior.features import EVERY_PAIR, Features, Pairs, pick, require
from ticodm.models.overdispersed.prior.fitted import Family, Scatter
from ticodm.models.overdispersed.prior.separation import Feature
from ticodm.problem.constraints import BOTH_MARGINS, SummedAxes
from ticodm.support.arrays import Floats

PARTS = ("coefficients", "cell", "smooth", "sizes")
TERMS = ("cost", "curvature", "within", "reach", "shape")

_CORRELATION_LENGTH = 0.8  # in typical trip costs
_MOST_LANDMARKS = 128
_MOST_PROFILE = 256
LARGEST_NOISE = 2.0
_COVARIATES: dict[
    Family, dict[str, tuple[float, float, float]]
] = {  # the lowest, a usual and the highest value
    "relative": {
        "destination_size": (-3, 0, 2),
        "origin_remoteness": (-0.4, 0.3, 1.3),
        "destination_remoteness": (-0.3, 0.3, 1.3),
        "origin_radius": (-2, -0.8, 1),
        "destination_radius": (-2, -0.8, 1),
        "sprawl": (0, 0.3, 0.8),
    },
    "local": {
        "origin_log_radius": (-1, 0.5, 3),
        "destination_log_radius": (-1, 0.5, 3),
        "origin_staying": (-4, -2, 0),
        "destination_staying": (-4, -2, 0),
        "share_sent": (-7, -3, 0),
        "share_received": (-7, -3, 0),
        "centroids": (0, 0, 1),
    },
}
_LEAST_LOG_LIFT = -5.0
_SCALE_LIMIT = 2.5  # standard deviations
# The share of the deterrence that a draw may add or take away: two standard deviations, but
# within these. Tables of countries left out of the fit lack up to 0.7 of it.
_CHANGE_LIMITS = (0.5, 0.7)
_BOUND_CELLS = 2**22
_PILOT_CELLS = 2**21
_PILOT_DRAWS = (24, 256)
# Too few areas show how these scales vary, so their spreads are set, and widely.
_COEFFICIENT_SPREAD = 0.5
_CELL_SPREAD = 0.5
_SIZE_SPREAD = 0.3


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
    """The covariance, as factors. No matrix over pairs of cells is ever formed."""

    terms: Feature  # (term, origin, destination)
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

    @property
    def log_scale_means(self) -> Floats:
        """These give each squared scale a mean of one."""
        return -(self.spreads**2)

    @property
    def active_parts(self) -> range:
        """All parts, or all but the last when both sides have their totals."""
        has_errors = self.origin_errors.any() or self.destination_errors.any()
        return range(len(PARTS) if has_errors else len(PARTS) - 1)

    def noise_variance(self, scales: Floats) -> Floats:
        """The variance of each cell's independent and smooth noise together."""
        return np.asarray((scales[1] * self.cell) ** 2 + (scales[2] * self.smooth) ** 2, float)

    def draw(
        self, rng: Generator, scales: Floats, of_each_term: Floats | float = 1.0
    ) -> tuple[Floats, Floats]:
        """A departure, and the coefficients that are part of it. Scales may be stacked."""

        def normal(*shape: int) -> Floats:
            return rng.standard_normal((*scales.shape[:-1], *shape))

        starts, ends = self.origin_factor, self.destination_factor
        (height, width), (first, second, both) = self.cell.shape, self.smooth_parts
        of_terms, of_cells, of_smooth, of_sizes = np.moveaxis(scales, -1, 0)[..., None, None]
        inner = first * normal(starts.shape[1], width)
        inner += both * normal(starts.shape[1], ends.shape[1]) @ ends.T
        departure = starts @ inner + second * normal(height, ends.shape[1]) @ ends.T
        departure *= of_smooth * self.smooth
        departure += of_cells * self.cell * normal(height, width)
        departure += of_sizes * self.origin_errors[:, None] * normal(height, 1)
        departure += of_sizes * self.destination_errors * normal(1, width)
        coefficients = of_terms[..., 0] * self.term_sizes * normal(len(self.terms)) * of_each_term
        if self.bound is not None:
            coefficients = self.bound.apply(coefficients)
        departure += self.combine(coefficients)
        return departure, coefficients

    def combine(self, coefficients: Floats) -> Floats:
        """The sum of the terms with these coefficients."""
        return np.asarray(np.einsum("...t,tij->...ij", coefficients, self.terms))

    def coefficient_covariance(self, weights: Floats) -> Floats:
        """The covariance of the coefficients with a weighted sum of cells, at unit scale."""
        flat = weights.reshape(*weights.shape[:-2], -1)
        return np.asarray(self.term_sizes**2 * (flat @ self.terms.reshape(len(self.terms), -1).T))

    def covariance(self, weights: Floats, scales: Floats) -> Floats:
        """The covariance of every cell with a weighted sum of cells. Weights may be stacked."""
        found = np.zeros(weights.shape)
        for part in self.active_parts:
            found += scales[part] ** 2 * self.part_covariance(part, weights)
        return found

    def part_covariance(self, part: int, weights: Floats) -> Floats:
        """The same for one part, at unit scale."""
        if PARTS[part] == "coefficients":
            return self.combine(self.coefficient_covariance(weights).astype(weights.dtype))
        if PARTS[part] == "cell":
            return weights * self.cell * self.cell
        if PARTS[part] == "sizes":
            rows = self.origin_errors**2 * weights.sum(-1)
            columns = self.destination_errors**2 * weights.sum(-2)
            return np.asarray(rows[..., None] + columns[..., None, :])
        starts, ends = self.origin_factor, self.destination_factor
        first, second, both = np.square(self.smooth_parts).tolist()
        weights = np.multiply(weights, self.smooth, dtype=starts.dtype)
        inner = starts.T @ weights
        inner = first * inner + both * (inner @ ends) @ ends.T
        found = starts @ inner
        found += second * (weights @ ends) @ ends.T
        found *= self.smooth
        return np.asarray(found)


@dataclass(frozen=True)
class FieldShape:
    """What the field around an expected table is made of, for any pairs and any scatter."""

    family: Family
    features: Features
    expected: Floats

    def terms(self, pairs: Pairs = EVERY_PAIR) -> Feature:
        """The terms whose coefficients differ between areas, stacked. They are not centred."""
        cost, expected = self.features.read("cost", pairs), pick(self.expected, pairs)
        lift = np.log(np.maximum(expected, 1e-30) / pick(self._even[0], pairs))
        lift -= np.log(pick(self._even[1], pairs))
        terms = {
            "cost": cost,
            "curvature": np.clip(cost, -2, 2) ** 2,
            "within": self.features.read("within", pairs),
            "reach": cost * np.clip(self.features.read("destination_size", pairs), -3, 3),
            "shape": np.maximum(lift, _LEAST_LOG_LIFT if self.family == "local" else -30),
        }
        return np.stack([terms[name] for name in TERMS], dtype=np.float32)

    def centred_terms(self) -> Feature:
        """The terms of the whole table, less what margins would absorb."""
        effects = Effects(self.expected * (1e6 / self.expected.sum()), BOTH_MARGINS)
        terms = self.terms()
        for term in terms:
            term[:] = effects.centre(term.astype(float))
        return terms

    def covariates(self, pairs: Pairs = EVERY_PAIR) -> dict[str, Feature]:
        """What the size of the noise depends on, each held to the range that real tables span."""
        cost = np.clip(self.features.read("cost", pairs), -2, 2)
        others = {
            name: np.clip(self.features.read(name, pairs), low, high) - centre
            for name, (low, centre, high) in _COVARIATES[self.family].items()
            if name in self.features.of_pairs
        }
        return {
            "constant": np.ones(1, np.float32),
            "trips": np.log(np.clip(pick(self.expected, pairs), 1, 1000) / 30, dtype=np.float32),
            "cost": cost,
            "cost_squared": cost**2,
            "within": self.features.read("within", pairs),
            **others,
        }

    @cached_property
    def factors(self) -> tuple[Floats, Floats]:
        """Factors of the correlation between origins, and of that between destinations."""
        rows, columns = (np.arange(count) for count in self.expected.shape)
        some_rows, some_columns = (
            side[:: -(-len(side) // _MOST_PROFILE)] for side in (rows, columns)
        )
        # Relative costs are cut off, and would make all the distant zones of a country look alike.
        name, unit = ("log_km", self._typical_cost) if self.family == "local" else ("cost", 0.0)
        by_origin = self.features.read(name, (rows[:, None], some_columns[None])) - unit
        by_destination = self.features.read(name, (some_rows[None], columns[:, None])) - unit
        return (
            correlation_factor(by_origin, len(columns), by_density=self.family == "local"),
            correlation_factor(by_destination, len(rows), by_density=self.family == "local"),
        )

    @property
    def _typical_cost(self) -> float:
        lengths = [side["trip_length"] for side in self.features.of_zones.values()]
        return float(np.median(np.concatenate(lengths)))

    @cached_property
    def _even(self) -> tuple[Floats, Floats]:
        """Factors of the table that the margins would give if distance did not matter."""
        sent, received = (self.expected.sum(axis, keepdims=True) + 1e-30 for axis in (1, 0))
        return sent / sent.sum(), received


class FieldLaw:
    """The prior's scatter around one expected table, with every standard deviation widened."""

    def __init__(
        self,
        shape: FieldShape,
        scatter: Scatter,
        errors: tuple[Floats, Floats],
        widening: float = 1.0,
    ) -> None:
        require(scatter.coefficients, TERMS)
        self._shape, self._scatter, self._widening = shape, scatter, widening
        self.terms = shape.terms
        self.term_sizes = widening * np.array([scatter.coefficients[term] for term in TERMS])
        self.smooth_parts = scatter.smooth_parts
        self.origin_factor, self.destination_factor = shape.factors
        self.origin_errors, self.destination_errors = (
            np.minimum(widening * side, LARGEST_NOISE) for side in errors
        )
        self.spreads = np.array(
            [_COEFFICIENT_SPREAD, _CELL_SPREAD, scatter.smooth_spread, _SIZE_SPREAD]
        )

    def noise_sizes(self, pairs: Pairs = EVERY_PAIR) -> tuple[Feature, Feature]:
        """The standard deviations of the independent noise and of the smooth."""
        covariates = self._shape.covariates(pairs)

        def size(slopes: Mapping[str, float]) -> Feature:
            require(covariates, slopes)
            total = np.zeros(covariates["cost"].shape, np.float32)
            for name, slope in slopes.items():
                total += slope * covariates[name]
            return np.minimum(self._widening * np.exp(total), LARGEST_NOISE)

        return size(self._scatter.cell), size(self._scatter.smooth)

    @cached_property
    def bound(self) -> Bound:
        """From the regression of each term on the deterrence, over some rows of a large table."""
        expected = self._shape.expected
        rows = slice(None, None, -(-expected.size // _BOUND_CELLS))
        weights = expected[rows] * (1e6 / expected[rows].sum())
        terms = Effects(weights, BOTH_MARGINS).centre(self.terms(rows).astype(float))
        products = np.einsum("tij,ij->t", terms, terms[TERMS.index("shape")] * weights)
        # A table of one row or column has no deterrence to cancel.
        slopes = products / max(products[TERMS.index("shape")], 1.0)
        pulls = self.term_sizes**2 * slopes
        limit = float(np.clip(2 * np.sqrt(pulls @ slopes), *_CHANGE_LIMITS))
        return Bound(slopes, pulls / max(pulls @ slopes, 1e-12), limit)

    def field(self) -> Field:
        """The field over every cell."""
        return Field(
            self._shape.centred_terms(),
            self.term_sizes,
            *self.noise_sizes(),
            self.smooth_parts,
            self.origin_factor,
            self.destination_factor,
            self.origin_errors,
            self.destination_errors,
            self.spreads,
            self.bound,
            self._shape.family,
        )


def centred_variance(
    draw: Callable[[Generator], Floats], table: Floats, summed: SummedAxes, count: int = 0
) -> Floats:
    """Each cell's variance once the constraints have absorbed their part, from pilot draws.

    Half of it is the gap between the logs of the cell's mean and median intensity.
    """
    # The pilot's own stream makes the result a function of the problem alone.
    rng, effects = np.random.default_rng(0), Effects(table, summed)
    count = count or int(np.clip(_PILOT_CELLS // table.size, *_PILOT_DRAWS))
    total = np.zeros(table.shape)
    for _ in range(count):
        total += effects.centre(draw(rng)) ** 2
    return np.minimum(total / count, LARGEST_NOISE**2)


def correlation_factor(log_cost: Feature, width: int, *, by_density: bool) -> Floats:
    """A factor of the correlation between the rows' zones, by pivoted Cholesky decomposition.

    Two zones are near if their costs to everywhere are alike, so no map is needed. `by_density`
    spends the factor's columns where zones are crowded, and not on each of the remote ones.
    """
    profiles = np.exp(np.atleast_2d(log_cost), dtype=float)  # a table of one cell gives one number
    profiles *= np.sqrt(2 / profiles.shape[1]) / _CORRELATION_LENGTH
    # The factor stays about the size of the table, however long and thin that is.
    rank = min(len(profiles), _MOST_LANDMARKS, max(width, 2**22 // len(profiles)))
    factor, unexplained = np.zeros((len(profiles), rank)), np.ones(len(profiles))
    crowding = np.ones(len(profiles))
    if by_density and rank < len(profiles):
        step = -(-len(profiles) // _MOST_PROFILE)
        crowding += step * np.exp(-cdist(profiles, profiles[::step])).sum(1)
    for k in range(rank):
        pivot = np.argmax(unexplained.round(5) ** 2 * crowding)
        if unexplained[pivot] < 1e-4:
            break
        column = np.exp(-np.linalg.norm(profiles - profiles[pivot], axis=1))
        factor[:, k] = (column - factor[:, :k] @ factor[pivot, :k]) / np.sqrt(unexplained[pivot])
        unexplained -= factor[:, k] ** 2
    # A zone that no column reaches takes a direction of its own, so that it keeps its variance.
    lost = np.flatnonzero(unexplained > 0.99) if by_density else np.arange(0)
    factor[lost] = np.random.default_rng(0).standard_normal((len(lost), rank))
    return np.asarray(factor / np.maximum(np.linalg.norm(factor, axis=1, keepdims=True), 1e-12))
