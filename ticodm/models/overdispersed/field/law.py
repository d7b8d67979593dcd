"""Building the field around an expected table: its terms, its sizes of noise and its factors."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from ticodm.models.overdispersed.field.effects import Effects
from ticodm.models.overdispersed.field.gaussian import LARGEST_NOISE, TERMS, Bound, Field
from ticodm.models.overdispersed.prior.features import (
    EVERY_PAIR,
    Features,
    PairIndex,
    at_pairs,
    require_features,
    thinning,
)
from ticodm.models.overdispersed.prior.fitted import Family, Scatter
from ticodm.models.overdispersed.prior.separation import Feature
from ticodm.models.overdispersed.prior.stations import StationLayout
from ticodm.problem.constraints import BOTH_MARGINS
from ticodm.support.arrays import Floats, Mask
from ticodm.tables.pair_list import EveryPair, PairList

_CORRELATION_LENGTH = 0.8  # in typical trip costs
_MOST_RANK = 128  # of the factor of each side's correlation
_MOST_PROFILE = 256  # zones whose costs tell how alike two others are
# The lowest, a usual and the highest value of each feature that the size of the noise depends on.
_COVARIATES: dict[Family, dict[str, tuple[float, float, float]]] = {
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
_LEAST_LOG_LIFT = -5.0  # the floor of the term `shape`
_RECIPROCITY = 0.9  # set: the correlation between opposite cells of a two-way table
# The share of the deterrence that a draw may add or take away: two standard deviations, but
# within these. Tables of countries left out of the fit lack up to 0.7 of it.
_CHANGE_LIMITS = (0.5, 0.7)
_ANY_TRIP_LIMIT = 0.9  # set: moving house, for one, is far less deterred than a usual trip
_BOUND_CELLS = 2**22  # the most that the bound is worked out from
# Too few areas show how these scales vary, so their spreads are set, and widely.
_COEFFICIENT_SPREAD = 0.5
_CELL_SPREAD = 0.5
_SIZE_SPREAD = 0.3
_PAIRS_AT_ONCE = 2**18  # of a short list, to bound memory


@dataclass(frozen=True)
class FieldShape:
    """The ingredients of the field that need no fitted scatter: terms, covariates and factors."""

    family: Family
    features: Features
    expected: Floats  # (origin, destination): the prior's table
    is_two_way: bool = False  # whether the table holds both directions of travel
    stations: StationLayout | None = None

    def terms(self, pairs: PairIndex = EVERY_PAIR) -> Feature:
        """(term, *pairs): the `TERMS`, whose coefficients differ between areas, not yet centred."""
        cost = self.features.read("cost", pairs)
        # The log of the expected trips over those that the margins alone would give.
        origin_shares, destination_totals = self._independence_factors
        expected = at_pairs(self.expected, pairs)
        lift = np.log(np.maximum(expected, 1e-30) / at_pairs(origin_shares, pairs))
        lift -= np.log(at_pairs(destination_totals, pairs))
        terms = {
            "cost": cost,
            "curvature": np.clip(cost, -2, 2) ** 2,
            "within": self.features.read("within", pairs),
            "reach": cost * np.clip(self.features.read("destination_size", pairs), -3, 3),
            "shape": np.maximum(lift, -30 if self.family == "relative" else _LEAST_LOG_LIFT),
        }
        return np.stack([terms[name] for name in TERMS], dtype=np.float32)

    def covariates(self, pairs: PairIndex = EVERY_PAIR) -> dict[str, Feature]:
        """By name, what the log size of these pairs' noise is a linear function of.

        Each is held to the range that real tables span.
        """
        cost = np.clip(self.features.read("cost", pairs), -2, 2)
        trips = np.clip(at_pairs(self.expected, pairs), 1, 1000)
        others = {
            name: np.clip(self.features.read(name, pairs), low, high) - centre
            for name, (low, centre, high) in _COVARIATES[self.family].items()
            if name in self.features.of_pairs
        }
        return {
            "constant": np.ones(1, np.float32),
            "trips": np.log(trips / 30, dtype=np.float32),
            "cost": cost,
            "cost_squared": cost**2,
            "within": self.features.read("within", pairs),
            **others,
        }

    @cached_property
    def factors(self) -> tuple[Floats, Floats]:
        """(zone, rank) factors of the correlation between origins, and between destinations."""
        rows = np.arange(self.expected.shape[0])
        columns = np.arange(self.expected.shape[1])
        some_rows = rows[thinning(len(rows), _MOST_PROFILE)]
        some_columns = columns[thinning(len(columns), _MOST_PROFILE)]
        # Relative costs are cut off, and would make all the distant zones of a country look alike.
        is_local = self.family != "relative"
        name = "log_km" if is_local else "cost"
        log_unit = self._typical_log_km if is_local else 0.0
        by_origin = self.features.read(name, (rows[:, None], some_columns[None])) - log_unit
        by_destination = self.features.read(name, (some_rows[None], columns[:, None])) - log_unit
        return (
            _correlation_factor(by_origin, len(columns), by_density=is_local),
            _correlation_factor(by_destination, len(rows), by_density=is_local),
        )

    @property
    def _typical_log_km(self) -> float:
        """The median, over all zones, of the mean log length of a zone's trips in kilometres."""
        lengths = [side["trip_length"] for side in self.features.of_zones.values()]
        return float(np.median(np.concatenate(lengths)))

    @cached_property
    def _independence_factors(self) -> tuple[Floats, Floats]:
        """A column and a row whose product is the table of the margins with no deterrence."""
        sent = self.expected.sum(1, keepdims=True) + 1e-30
        received = self.expected.sum(0, keepdims=True) + 1e-30
        return sent / sent.sum(), received


class FieldLaw:
    """The prior's fitted scatter, applied to one expected table. `field` gives the result."""

    def __init__(
        self,
        shape: FieldShape,
        scatter: Scatter,
        errors: tuple[Floats, Floats],
        widening: float = 1.0,
    ) -> None:
        """`errors` are standard deviations of the log totals: (origin,) and (destination,).

        `widening` multiplies those, the sizes of the terms and the sizes of the noise. The errors
        and the noise are then capped at `LARGEST_NOISE`. The scales' spreads are not widened.
        """
        require_features(scatter.coefficients, TERMS)
        self._shape = shape
        self._scatter = scatter
        self._widening = widening
        self.term_sizes = widening * np.array([scatter.coefficients[term] for term in TERMS])
        self.origin_factor, self.destination_factor = shape.factors
        self.origin_errors = np.minimum(widening * errors[0], LARGEST_NOISE)
        self.destination_errors = np.minimum(widening * errors[1], LARGEST_NOISE)

    def field(self, listed: PairList | None = None) -> Field:
        """The field over the short list of pairs `listed`, or over every cell if that is None."""
        shape = self._shape
        pairs = listed or EveryPair((len(shape.expected), shape.expected.shape[1]))
        expected = listed.expected[None] if listed else shape.expected
        terms, noise_sizes = self._on_short_list(listed) if listed else self._on_every_pair()
        term_sizes = self.term_sizes
        if "detour" in shape.features.of_pairs:  # it comes at the size of its coefficient
            detours = pairs.pick(shape.features.read("detour"))
            terms = np.concatenate([terms, detours[None]])
            term_sizes = np.append(term_sizes, 1.0)
        if shape.stations:
            _confine(terms, pairs.pick(shape.stations.inside_pairs), expected)
            for term, size in shape.stations.terms(shape.features, shape.expected):
                terms = np.concatenate([terms, pairs.pick(term)[None]], dtype=np.float32)
                term_sizes = np.append(term_sizes, self._widening * size)
        is_two_way = shape.is_two_way and not listed
        if is_two_way:
            terms = (terms + terms.mT) / 2
            noise_sizes = (noise_sizes + noise_sizes.mT) / 2
        # The terms lose what margins would absorb.
        effects = Effects(expected * (1e6 / expected.sum()), BOTH_MARGINS, pairs)
        for term in terms:
            term[:] = effects.centre(term.astype(float))
        spreads = [_COEFFICIENT_SPREAD, _CELL_SPREAD, self._scatter.smooth_spread, _SIZE_SPREAD]
        return Field(
            pairs,
            terms,
            term_sizes,
            cell=noise_sizes[0],
            smooth=noise_sizes[1],
            smooth_parts=self._scatter.smooth_parts,
            origin_factor=self.origin_factor,
            destination_factor=self.destination_factor,
            origin_errors=self.origin_errors,
            destination_errors=self.destination_errors,
            spreads=np.array(spreads),
            bound=self.bound,
            family=shape.family,
            reciprocity=_RECIPROCITY if is_two_way else 0.0,
        )

    @cached_property
    def bound(self) -> Bound:
        """The limit on how much of the deterrence a draw's coefficients may add or remove.

        Each term's share in it is its weighted regression on the term `shape`, which stands for
        the deterrence. A large table gives only some of its rows to this.
        """
        expected = self._shape.expected
        rows = thinning(expected.size, _BOUND_CELLS)
        weights = expected[rows]
        if self._shape.stations:  # whose pairs these terms leave alone
            weights = weights * np.where(self._shape.stations.inside_pairs[rows], 1, 1e-6)
        weights = weights * (1e6 / weights.sum())
        terms = Effects(weights, BOTH_MARGINS).centre(self._shape.terms(rows).astype(float))
        deterrence = TERMS.index("shape")
        products = np.einsum("tij,ij->t", terms, terms[deterrence] * weights)
        # A table of one row or column has no deterrence to cancel.
        slopes = products / max(products[deterrence], 1.0)
        covariances = self.term_sizes**2 * slopes  # of each coefficient with the share added
        variance = covariances @ slopes
        if self._shape.family == "any_trip":
            limit = _ANY_TRIP_LIMIT
        else:
            limit = float(np.clip(2 * np.sqrt(variance), *_CHANGE_LIMITS))
        return Bound(slopes, covariances / max(variance, 1e-12), limit)

    def _on_every_pair(self) -> tuple[Feature, Feature]:
        """The terms and the two sizes of noise, each stacked over (origin, destination)."""
        layout = self._shape.expected.shape
        terms = np.empty((len(TERMS), *layout), np.float32)
        noise_sizes = np.empty((2, *layout), np.float32)
        terms[:] = self._shape.terms()
        noise_sizes[:] = self._noise_sizes(EVERY_PAIR)
        return terms, noise_sizes

    def _on_short_list(self, listed: PairList) -> tuple[Feature, Feature]:
        """The terms and the two sizes of noise, each stacked over the list's (1, entry)."""
        terms = np.empty((len(TERMS), *listed.layout), np.float32)
        noise_sizes = np.empty((2, *listed.layout), np.float32)
        for start in range(0, listed.layout[1], _PAIRS_AT_ONCE):
            entries = slice(start, start + _PAIRS_AT_ONCE)
            pairs = listed.ends(entries)
            terms[:, 0, entries] = self._shape.terms(pairs)
            noise_sizes[:, 0, entries] = self._noise_sizes(pairs)
        noise_sizes[0, 0, listed.grouped] = 0  # the independent noise of many pairs averages out
        return terms, noise_sizes

    def _noise_sizes(self, pairs: PairIndex) -> tuple[Feature, Feature]:
        """The standard deviations of these pairs' independent noise and of their smooth noise."""
        covariates = self._shape.covariates(pairs)

        def log_linear(slopes: Mapping[str, float]) -> Feature:
            """The widened size whose log has these slopes on the covariates."""
            require_features(covariates, slopes)
            log_size = np.zeros(covariates["cost"].shape, np.float32)
            for name, slope in slopes.items():
                log_size += slope * covariates[name]
            return np.minimum(self._widening * np.exp(log_size), LARGEST_NOISE)

        return log_linear(self._scatter.cell), log_linear(self._scatter.smooth)


def _confine(terms: Feature, kept: Mask, expected: Floats) -> None:
    """Make (term, *layout) terms zero outside the `kept` entries, and zero on average within them.

    The average is over the `expected` trips, so a term does not move trips into or out of those.
    """
    weights = expected * kept
    for term in terms:
        term -= np.vdot(weights, term) / max(weights.sum(), 1e-300)
        term *= kept


def _correlation_factor(log_cost: Feature, other_zones: int, *, by_density: bool) -> Floats:
    """(zone, rank): a factor of the correlation between zones, by pivoted Cholesky decomposition.

    A row of `log_cost` is a zone's profile of costs to some of the `other_zones` of the other side.
    The correlation falls exponentially with the distance between profiles, so no map is needed.
    `by_density` spends the factor's columns where zones are crowded, and not on each remote one.
    """
    profiles = np.exp(np.atleast_2d(log_cost), dtype=float)  # a table of one cell gives one number
    profiles *= np.sqrt(2 / profiles.shape[1]) / _CORRELATION_LENGTH
    zones = len(profiles)
    # The factor stays about the size of the table, however long and thin that is.
    rank = min(zones, _MOST_RANK, max(other_zones, 2**22 // zones))
    factor = np.zeros((zones, rank))
    unexplained = np.ones(zones)
    crowding = np.ones(zones)
    if by_density and rank < zones:
        some = thinning(zones, _MOST_PROFILE)
        crowding += some.step * np.exp(-cdist(profiles, profiles[some])).sum(1)
    for k in range(rank):
        pivot = np.argmax(unexplained.round(5) ** 2 * crowding)
        if unexplained[pivot] < 1e-4:
            break
        column = np.exp(-np.linalg.norm(profiles - profiles[pivot], axis=1))
        factor[:, k] = (column - factor[:, :k] @ factor[pivot, :k]) / np.sqrt(unexplained[pivot])
        unexplained -= factor[:, k] ** 2
    # A zone that no column reaches takes a direction of its own, so that it keeps its variance.
    unreached = np.flatnonzero(unexplained > 0.99) if by_density else np.arange(0)
    factor[unreached] = np.random.default_rng(0).standard_normal((len(unreached), rank))
    return np.asarray(factor / np.maximum(np.linalg.norm(factor, axis=1, keepdims=True), 1e-12))
