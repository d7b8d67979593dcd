"""The parts of a prior that are fitted around its core of commuting.

`extend_prior` adds them all: a weight on detours, a blend for small zones, and a prior for each
other kind of trip. For the last, each table gets slopes of its own by Poisson regression. A
hierarchical model of those gives the usual slopes, each kind's shift, and how far a table of a new
city lies from its kind.
"""

import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.stats import norm
from scipy.stats import t as student
from threadpoolctl import threadpool_limits

from ticodm.errors import InputError
from ticodm.inputs.declaration import TRIP_NAMES
from ticodm.models.overdispersed.field.effects import Effects
from ticodm.models.overdispersed.field.gaussian import TERMS
from ticodm.models.overdispersed.field.law import FieldShape
from ticodm.models.overdispersed.prior.choice import STATIONS, general_prior
from ticodm.models.overdispersed.prior.features import Features, relative_features
from ticodm.models.overdispersed.prior.fitted import (
    FIRST_PRIOR,
    Blend,
    Detours,
    Prior,
    Range,
    Scatter,
    SizeModel,
    SmallZones,
    Surface,
    VariantPrior,
    load_prior,
)
from ticodm.models.overdispersed.prior.separation import Variant
from ticodm.models.overdispersed.prior.surface import fit_table, log_deterrence, trip_features
from ticodm.problem.constraints import BOTH_MARGINS
from ticodm.research.fitting.districts import NEVER_FITTED, SOURCE, Lsoas, lsoas_fitted_on
from ticodm.research.fitting.examples import (
    FEWEST_ZONES,
    Case,
    Example,
    cases_of,
    coarsened,
    example_features,
    part_of,
)
from ticodm.research.fitting.scatter import HeldOutTable, likeliest_scatter, needed_factor, widened
from ticodm.research.fitting.surfaces import Training, fit_surface
from ticodm.research.fitting.true_tables import (
    TripSource,
    source_of,
    trip_source,
    with_imputed_counts,
)
from ticodm.research.fitting.whole_prior import FITTED_VARIANTS
from ticodm.support.arrays import Floats, Mask

_FEWEST_CITIES = 3  # to learn how cities differ

# Only polygons have the last two.
_SLOPES = (
    *("commuting", "commuting_if_large"),
    *("cost", "within", "reach", "closeness", "even_distance"),
)
_WITHIN = _SLOPES.index("within")
# The rest are set. These are the standard deviations of a kind's shift from any trip.
_SHIFTS = {"cost": 1.0, "within": 1.0, "commuting_if_large": 0.5}
_RIDDEN = ("transit", "taxi")  # these share a further shift, since they lack the trips on foot
_FLAT = 10.0  # that of the usual coefficients, and of the shift for stations
_TRIPS_WORTH = 1000  # a table's departures leave it no more informative than so many trips
_MERGING = 4  # times fewer zones in the coarse copy of a large table
_MERGED_WEIGHT = 0.5  # of that copy
_JOBS_ERROR = 0.5  # of a destination's log total, given its jobs
_SET_SPREADS = {"curvature": 0.15, "shape": 0.05}  # of the terms that the surface lacks
_USUAL_WORTH = 0.25  # in cities, when a kind's noise is weighed against that of any trip
_NEWTON_STEPS = 30  # at most, for a table's slopes
_ROUNDS = 40  # of expectation-maximisation
_RIDGE = 1e-5  # keeps a slope that the table cannot show at zero
_UNCHANGED = Range(centre=0, scale=1, low=-100, high=100)  # a range that leaves a feature as it is

_FEWEST_TABLES = 2  # so that one can be left out
_CODES = re.compile(r"[EW]0[01]\d{6}")  # output areas and LSOAs
_RADIUS = 0.41  # set: in kilometres, just below the median MSOA of the densest districts
_TRAINING = Training(steps=60, rate=0.0005, decay=1.0)  # more would learn a few tables by heart
# Times fewer origins and destinations, in the other zonings of a table of LSOAs.
_MERGINGS = ((1, 2), (1, 3), (1, 4), (1, 6), (1, 8), (2, 2), (3, 1), (2, 5))

# Set, not fitted: the only true tables with streets at hand are those that test the model.
_DETOURS = Detours(noise=0.25, near_noise=0.5, doubt=0.5)


def extend_prior(core: Prior, lsoas: Sequence[Lsoas] = (), trips: Sequence[Example] = ()) -> Prior:
    """The core with a weight on detours, and with small zones and other trips if it has tables."""
    prior = core
    kinds: dict[str, dict[Variant, VariantPrior]] = {}
    with threadpool_limits(1):
        if lsoas:
            prior = with_small_zones(
                core, lsoas, {example.area for example in lsoas_fitted_on(lsoas)}
            )
        for variant in FITTED_VARIANTS if trips else ():
            for kind, fitted in fit_trips(trip_tables(trips, variant, core)).items():
                kinds.setdefault(kind, {})[variant] = fitted
    parts = {"detours": _DETOURS, "trips": kinds, "fitted_around": core.digest}
    return prior.model_copy(update=parts | {"format_version": 3})


# The priors of other kinds of trip.


@dataclass(frozen=True, eq=False)
class TripTable:
    """An example of other trips, with the features of its pairs in one variant."""

    example: Example
    features: Features

    @property
    def source(self) -> TripSource:
        return trip_source(self.example.source)

    @cached_property
    def has_stations(self) -> bool:
        """Whether it is public transport between points, and not between zones."""
        return self.source.kind == "transit" and self.example.origins.are_points

    def expected(self, slopes: Floats) -> Floats:
        """(origin, destination): the table with these slopes, balanced to the example's margins."""
        logs = self.features.read("base") + np.tensordot(slopes, self._design(), 1)
        return fit_table(logs, *self.example.margins, self.example.support)

    @cached_property
    def likelihood(self) -> tuple[Floats, Floats]:
        """Its slopes' Poisson likelihood as a Gaussian: the precision, and that times the mean.

        Newton's method finds the mode, with row and column effects profiled out.
        """
        table = self.example.table
        slopes = np.zeros(len(_SLOPES))
        design = self._design()
        for _ in range(_NEWTON_STEPS):
            means = self.expected(slopes)
            centred = Effects(means, BOTH_MARGINS).centre(design).reshape(len(slopes), -1)
            curvature = centred * means.ravel() @ centred.T / table.sum()
            score = centred @ (table - means).ravel() / table.sum()
            pull = curvature @ slopes + score
            step = np.linalg.solve(curvature + _RIDGE * np.eye(len(slopes)), pull) - slopes
            length = np.sqrt(step @ curvature @ step)
            if length < 0.01:
                break
            slopes += step / max(1, 2 * length, np.abs(step).max() / 2)
        worth = 1 / (1 / _TRIPS_WORTH + self.example.expansion / table.sum())
        return worth * curvature, worth * pull

    def _design(self) -> Floats:
        """(slope, origin, destination): each slope's feature, or zeros if this variant lacks it."""
        design = np.zeros((len(_SLOPES), *self.features.shape))
        for k, name in enumerate(_SLOPES):
            design[k] = self.features.read(name) if name in self.features.of_pairs else 0
        return design


def trip_tables(examples: Iterable[Example], variant: Variant, core: Prior) -> list[TripTable]:
    """The examples that are not commuting, with their features, and coarse copies of large ones.

    The copies tell the effect of the kind of trip from that of the size of the zones.
    """
    zonings = []
    others = (example for example in examples if trip_source(example.source).kind != "work")
    for example in map(with_imputed_counts, others):
        is_large = min(example.table.shape) >= 2 * _MERGING * FEWEST_ZONES
        if is_large and example.support is None and not example.origins.are_points:
            zonings.append(coarsened(example, "coarse", _MERGING, _MERGING))
        zonings.append(example)
    described = (example_features(example, variant) for example in zonings)
    return [
        TripTable(example, trip_features(features, general_prior(core, separation.variant).surface))
        for example, (separation, features) in zip(zonings, described, strict=True)
    ]


def fit_trips(tables: Sequence[TripTable]) -> dict[str, VariantPrior]:
    """Fit the prior of each kind of trip but work, and of stations, from one variant's tables."""
    cities = {table.source.city for table in tables}
    if len(cities) < _FEWEST_CITIES:
        raise InputError(
            f"A prior for other trips needs the tables of {_FEWEST_CITIES} cities or more, and "
            f"there are {len(cities)}. Add sets under trips/."
        )
    hierarchy = _Hierarchy(tables)
    for _ in range(_ROUNDS):
        hierarchy.refit_spreads()
    held_out = [
        HeldOutTable(
            table.example, FieldShape("any_trip", table.features, table.expected(slopes)), weight
        )
        for table, slopes, weight in zip(
            tables, hierarchy.table_slopes(), _table_weights(tables), strict=True
        )
    ]
    # Spreads from so few cities are uncertain, as in Student's interval for one more of them.
    doubt = student.ppf(0.95, len(cities) - 1) / norm.ppf(0.95) * np.sqrt(1 + 1 / len(cities))
    fitted = dict(zip(_SLOPES, (doubt * np.sqrt(hierarchy.variances)).tolist(), strict=True))
    spreads = {term: (fitted | _SET_SPREADS)[term] for term in TERMS}
    scatters = {
        kind: widened(scatter, doubt).model_copy(update={"coefficients": spreads})
        for kind, scatter in _scatter_by_kind(held_out).items()
    }
    kinds = {kind: (hierarchy.usual(kind), scatter) for kind, scatter in scatters.items()}
    if any(table.has_stations for table in tables):
        kinds[STATIONS] = hierarchy.usual("transit", has_stations=True), scatters["transit"]
    names = [name for name in _SLOPES if any(name in table.features.of_pairs for table in tables)]
    origins = _blind_error(tables, hierarchy.weights, 0)
    destinations = _blind_error(tables, hierarchy.weights, 1)
    return {
        kind: VariantPrior(
            surface=Surface(
                ranges=dict.fromkeys(names, _UNCHANGED),
                linear=[slopes[_SLOPES.index(name)] for name in names],
            ),
            scatter=scatter,
            origins=_uncorrected_sizes(origins),
            destinations=_uncorrected_sizes(destinations),
            destinations_from_jobs=_uncorrected_sizes(_JOBS_ERROR),
            features="any_trip",
        )
        for kind, (slopes, scatter) in kinds.items()
    }


def _scatter_by_kind(tables: Sequence[HeldOutTable]) -> dict[str, Scatter]:
    """The scatter of each kind: one shared form, widened as far as the kind's cities show a need.

    Riders follow the lines, so public transport is too patchy to have a say in the form.
    """
    even = [table for table in tables if trip_source(table.example.source).kind != "transit"]
    shared = likeliest_scatter(even or tables)
    log_factors: dict[tuple[str, str], list[float]] = defaultdict(list)
    for table in tables:
        factor = needed_factor(table, shared)
        if factor:
            source = trip_source(table.example.source)
            log_factors[source.kind, source.city].append(np.log(factor))
    city_means = {key: np.mean(logs) for key, logs in log_factors.items()}
    usual = np.median([*city_means.values()] or 0.0)
    scatters = {}
    for kind in TRIP_NAMES:
        if kind == "work":
            continue
        excesses = [mean - usual for (of_kind, _), mean in city_means.items() if of_kind == kind]
        shrunk = usual + sum(excesses) / (len(excesses) + _USUAL_WORTH)
        scatters[str(kind)] = widened(shared, np.exp(shrunk))
    return scatters


class _Hierarchy:
    """A Gaussian hierarchical model of the slopes of several tables.

    A table's slopes are the usual ones, plus its kind's shift, plus departures of its own, which
    have these `variances`. The first two make up the shared values.
    """

    def __init__(self, tables: Sequence[TripTable]) -> None:
        """Start from shared values of 0 and `variances` of 1.

        A table that lacks some of the others' features gets no weight.
        """
        self._tables = tables
        self.variances = np.ones(len(_SLOPES))
        # Points lack the features of polygons, so their other slopes mean something else.
        counts = np.array([len(table.features.of_pairs) for table in tables])
        self.weights = _table_weights(tables) * (counts == counts.max())
        shifts = [*_SHIFTS.values()] * (len(TRIP_NAMES) + 1)
        self._precision = np.diag(np.array([*[_FLAT] * len(_SLOPES), *shifts, _FLAT]) ** -2)
        self._values = np.zeros(len(self._precision))

    def usual(self, kind: str, *, has_stations: bool = False) -> Floats:
        """(slope,): the slopes expected of a new table of this kind."""
        return self._design(kind, has_stations) @ self._values

    def table_slopes(self) -> list[Floats]:
        """The posterior mean of each table's slopes."""
        slopes = []
        for table in self._tables:
            usual = self._of(table) @ self._values
            slopes.append(usual + self._departure(table, usual)[0])
        return slopes

    def refit_spreads(self) -> None:
        """Update the shared values and the `variances` by a step of expectation-maximisation.

        Each table's departure is measured from a fit that lacks its city.
        """
        parts = [
            self._marginal(table, weight)
            for table, weight in zip(self._tables, self.weights, strict=True)
        ]
        cities = np.array([table.source.city for table in self._tables])
        precisions = np.array([precision for precision, _ in parts])
        pulls = np.array([pull for _, pull in parts])

        def fit(used: slice | Mask) -> Floats:
            """The posterior mean of the shared values, given these tables."""
            return np.linalg.solve(self._precision + precisions[used].sum(0), pulls[used].sum(0))

        self._values = fit(slice(None))
        squares = []
        for table, city in zip(self._tables, cities, strict=True):
            # One city may have the only stations, whose empty diagonal says nothing of zones.
            values = np.append(fit(cities != city)[:-1], self._values[-1])
            mean, covariance = self._departure(table, self._of(table) @ values)
            squares.append(mean**2 + covariance.diagonal())
        self.variances = np.average(squares, 0, self.weights)
        # The field has no term for some slopes, so the others and the noise must stand in.
        self.variances[~np.isin(_SLOPES, TERMS)] = 1e-6

    def _marginal(self, table: TripTable, weight: float) -> tuple[Floats, Floats]:
        """The table's likelihood of the shared values: the precision, and that times the mean.

        Its own departures are integrated out.
        """
        precision, pull = table.likelihood
        design = self._of(table)
        damped = weight * design.T @ np.linalg.inv(np.eye(len(pull)) + precision * self.variances)
        return np.asarray(damped @ precision @ design), np.asarray(damped @ pull)

    def _departure(self, table: TripTable, usual: Floats) -> tuple[Floats, Floats]:
        """The posterior mean and covariance of a table's departure from the `usual` slopes."""
        precision, pull = table.likelihood
        covariance = np.linalg.inv(precision + np.diag(1 / self.variances))
        return covariance @ (pull - precision @ usual), np.asarray(covariance, float)

    def _of(self, table: TripTable) -> Floats:
        """(slope, value): the matrix from the shared values to this table's expected slopes."""
        return self._design(table.source.kind, table.has_stations)

    def _design(self, kind: str, has_stations: bool) -> Floats:
        """(slope, value): the matrix that takes the shared values to a kind's slopes.

        The values are the usual slopes, each kind's shifts, those of ridden trips, and that of
        stations.
        """
        units = np.eye(len(_SLOPES))
        shifted = units[:, [_SLOPES.index(name) for name in _SHIFTS]]
        kinds = [shifted * (name == kind) for name in TRIP_NAMES]
        kinds.append(shifted * (kind in _RIDDEN))
        return np.column_stack([units, *kinds, units[_WITHIN] * has_stations])


def _table_weights(tables: Sequence[TripTable]) -> Floats:
    """(table,): weights by which a set counts once, or less if its city has other sets."""
    weights = np.array(
        [1 if table.example.zoning == "given" else _MERGED_WEIGHT for table in tables], float
    )
    sets = np.array([table.example.source for table in tables])
    cities = Counter(trip_source(name).city for name in set(sets))
    for name in set(sets):
        weights[sets == name] /= weights[sets == name].sum() * cities[trip_source(name).city] ** 0.5
    return weights


def _blind_error(tables: Sequence[TripTable], weights: Floats, side: int) -> float:
    """The usual standard deviation of log totals, of origins (side 0) or of destinations."""
    variances = [np.log(table.example.margins[side]).var() for table in tables]
    return float(np.sqrt(np.average(variances, weights=weights)))


def _uncorrected_sizes(error: float) -> SizeModel:
    """A model of sizes that takes what stands in for the totals as it is, with this log error."""
    return SizeModel(ranges={}, slopes={}, error=error, error_slope=0)


# The blend for small zones.


class _BlendTrial(NamedTuple):
    """A table, and its log deterrence under each of the two surfaces to blend."""

    example: Example
    logs: Floats  # (surface, origin, destination)


def with_small_zones(prior: Prior, tables: Sequence[Lsoas], seen: Collection[str] = ()) -> Prior:
    """The prior with a blend for small zones in England and Wales, if the tables allow one.

    `seen` names the districts whose LSOAs the prior's networks were fitted on. They would flatter
    the networks, so they have no say in the weights.
    """
    tables = [table for table in tables if table.example.area not in NEVER_FITTED]
    name = source_of(SOURCE).country
    region = prior.regions.get(name)
    is_all_seen = all(table.example.area in seen for table in tables)
    if region is None or len(tables) < _FEWEST_TABLES or is_all_seen:
        warnings.warn(
            f"The prior gets no blend for small zones. That needs a region for {name}, and "
            f"{_FEWEST_TABLES} tables under lsoa/, one of which its networks were not fitted on.",
            stacklevel=1,
        )
        return prior
    variants = {
        variant: _fit_blend(fitted.surface, variant, tables, seen)
        for variant, fitted in region.variants.items()
    }
    areas = sorted(table.example.area for table in tables)
    small = SmallZones(codes=_CODES, radius=_RADIUS, variants=variants, areas=areas)
    regions = prior.regions | {name: region.model_copy(update={"small_zones": small})}
    return prior.model_copy(update={"regions": regions})


def _fit_blend(
    start: Surface, variant: Variant, tables: Sequence[Lsoas], seen: Collection[str]
) -> Blend:
    """Adapt the surface `start` to small zones, and weigh it against that of the first prior.

    The weights are those that best predict each table from a surface adapted without it.
    """
    first = load_prior(FIRST_PRIOR).variants
    forms: list[Variant] = ["polygons", "centroids"] if variant == "polygons" else [variant]
    partners = {form: first.get(form, first["cost"]).surface for form in forms}
    layouts = {
        table.example.area: [table.example, table.by_msoa("origins"), table.by_msoa("destinations")]
        for table in tables
    }
    cases = [
        case
        for of_area in layouts.values()
        for example in _zonings(of_area)
        for form in (forms if of_area[0].origins.centroids is not None else forms[:1])
        for case in cases_of(example, form)
    ]
    trials = []
    for area in layouts:
        if area in seen:
            continue
        surface = _adapted(start, [case for case in cases if case.example.area != area])
        for example in layouts[area]:
            separation, local = example_features(example, variant)
            relative = relative_features(separation, example.margins)
            logs = log_deterrence(local, surface), log_deterrence(relative, partners[variant])
            trials.append(_BlendTrial(example, np.stack(logs)))
    return Blend(surface=_adapted(start, cases), partners=partners, weights=_blend_weights(trials))


def _zonings(layouts: Sequence[Example]) -> list[Example]:
    """A district's tables, and others made from them by merging zones and cutting out parts."""
    rezoned = [coarsened(layouts[0], f"{factors}", *factors) for factors in _MERGINGS]
    rng = layouts[0].rng("parts")
    rezoned += [part_of(example, rng) for example in (layouts[0], layouts[-1]) * 2]
    return [example for example in (*layouts, *rezoned) if min(example.table.shape) >= FEWEST_ZONES]


def _adapted(start: Surface, cases: Sequence[Case]) -> Surface:
    """The surface with each network trained a little further. Each district counts alike."""
    areas = np.array([case.example.area for case in cases])
    chances = 1 / np.equal.outer(areas, areas).sum(1)
    rng = np.random.default_rng(0)
    networks = [
        fit_surface(cases, chances, start.ranges, _TRAINING, rng, network).networks[0]
        for network in start.networks
    ]
    return start.model_copy(update={"networks": networks})


def _blend_weights(trials: Sequence[_BlendTrial]) -> tuple[float, float]:
    """The two surfaces' weights with the most Poisson likelihood. Each table counts alike."""

    def loss(weights: Floats) -> tuple[float, Floats]:
        """The negative log likelihood per trip, summed over the tables, and its (2,) gradient."""
        value = 0.0
        slope = np.zeros(2)
        for example, logs in trials:
            means = fit_table(np.tensordot(weights, logs, 1), *example.margins)
            table = example.table
            value -= np.vdot(table, np.log(means)) / table.sum()
            slope += np.tensordot(logs, means - table) / table.sum()
        return value, slope

    adapted, partner = minimize(loss, [0.5, 0.5], jac=True, bounds=[(0, 1.5)] * 2, tol=1e-9).x
    return float(adapted), float(partner)
