"""From an expected table and the prior's scatter to the field around that table."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from ticodm.models.overdispersed.field.effects import Effects
from ticodm.models.overdispersed.field.gaussian import LARGEST_NOISE, TERMS, Bound, Field
from ticodm.models.overdispersed.prior.features import EVERY_PAIR, Features, Pairs, pick, require
from ticodm.models.overdispersed.prior.fitted import Family, Scatter
from ticodm.models.overdispersed.prior.separation import Feature
from ticodm.problem.constraints import BOTH_MARGINS
from ticodm.support.arrays import Floats
from ticodm.tables.pair_list import EveryPair, PairList

_CORRELATION_LENGTH = 0.8  # in typical trip costs
_MOST_LANDMARKS = 128
_MOST_PROFILE = 256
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
    "any_trip": {},  # a few cities cannot tell the effect of their zones from their own
}
_LEAST_LOG_LIFT = -5.0
_RECIPROCITY = 0.9  # set: the correlation between opposite cells of a two-way table
# The share of the deterrence that a draw may add or take away: two standard deviations, but
# within these. Tables of countries left out of the fit lack up to 0.7 of it.
_CHANGE_LIMITS = (0.5, 0.7)
_ANY_TRIP_LIMIT = 0.9  # set: moving house, for one, is far less deterred than a usual trip
_BOUND_CELLS = 2**22
# Too few areas show how these scales vary, so their spreads are set, and widely.
_COEFFICIENT_SPREAD = 0.5
_CELL_SPREAD = 0.5
_SIZE_SPREAD = 0.3
_PAIRS_AT_ONCE = 2**18


@dataclass(frozen=True)
class FieldShape:
    """What the field around an expected table is made of, for any pairs and any scatter."""

    family: Family
    features: Features
    expected: Floats
    is_two_way: bool = False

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
            "shape": np.maximum(lift, -30 if self.family == "relative" else _LEAST_LOG_LIFT),
        }
        return np.stack([terms[name] for name in TERMS], dtype=np.float32)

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
        is_local = self.family != "relative"
        name, unit = ("log_km", self._typical_cost) if is_local else ("cost", 0.0)
        by_origin = self.features.read(name, (rows[:, None], some_columns[None])) - unit
        by_destination = self.features.read(name, (some_rows[None], columns[:, None])) - unit
        return (
            correlation_factor(by_origin, len(columns), by_density=is_local),
            correlation_factor(by_destination, len(rows), by_density=is_local),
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
        self.term_sizes = widening * np.array([scatter.coefficients[term] for term in TERMS])
        self.smooth_parts = scatter.smooth_parts
        self.origin_factor, self.destination_factor = shape.factors
        self.origin_errors, self.destination_errors = (
            np.minimum(widening * side, LARGEST_NOISE) for side in errors
        )
        self.spreads = np.array(
            [_COEFFICIENT_SPREAD, _CELL_SPREAD, scatter.smooth_spread, _SIZE_SPREAD]
        )

    def _noise_sizes(self, pairs: Pairs) -> tuple[Feature, Feature]:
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
        terms = Effects(weights, BOTH_MARGINS).centre(self._shape.terms(rows).astype(float))
        products = np.einsum("tij,ij->t", terms, terms[TERMS.index("shape")] * weights)
        # A table of one row or column has no deterrence to cancel.
        slopes = products / max(products[TERMS.index("shape")], 1.0)
        pulls = self.term_sizes**2 * slopes
        limit = float(np.clip(2 * np.sqrt(pulls @ slopes), *_CHANGE_LIMITS))
        limit = _ANY_TRIP_LIMIT if self._shape.family == "any_trip" else limit
        return Bound(slopes, pulls / max(pulls @ slopes, 1e-12), limit)

    def field(self, listed: PairList | None = None) -> Field:
        """The field over a list of pairs, or over every cell."""
        expected = self._shape.expected
        pairs = listed or EveryPair((len(expected), expected.shape[1]))
        terms = np.empty((len(TERMS), *pairs.layout), np.float32)
        sizes = np.empty((2, *pairs.layout), np.float32)
        for start in range(0, pairs.layout[1], _PAIRS_AT_ONCE) if listed else [0]:
            part = slice(start, start + _PAIRS_AT_ONCE) if listed else EVERY_PAIR
            some = listed.ends(part) if listed else EVERY_PAIR
            own = (0, part) if listed else (part,)
            terms[:, *own], sizes[:, *own] = self._shape.terms(some), self._noise_sizes(some)
        if listed:
            # The independent noise of a group's many pairs averages out.
            expected, sizes[0, 0, listed.grouped] = listed.expected[None], 0
        term_sizes, is_two_way = self.term_sizes, self._shape.is_two_way and not listed
        if "detour" in self._shape.features.of_pairs:  # it comes at the size of its coefficient
            detours = pairs.pick(self._shape.features.read("detour"))
            terms, term_sizes = np.concatenate([terms, detours[None]]), np.append(term_sizes, 1.0)
        if is_two_way:
            terms, sizes = (terms + terms.mT) / 2, (sizes + sizes.mT) / 2
        # The terms lose what margins would absorb.
        effects = Effects(expected * (1e6 / expected.sum()), BOTH_MARGINS, pairs)
        for term in terms:
            term[:] = effects.centre(term.astype(float))
        return Field(
            pairs,
            terms,
            term_sizes,
            sizes[0],
            sizes[1],
            self.smooth_parts,
            self.origin_factor,
            self.destination_factor,
            self.origin_errors,
            self.destination_errors,
            self.spreads,
            self.bound,
            self._shape.family,
            _RECIPROCITY * is_two_way,
        )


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
