"""The parts of a prior that are fitted around its core of commuting."""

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
from ticodm.models.overdispersed.prior.choice import STATIONS, general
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
from ticodm.research.fitting.districts import NEVER_FITTED, SOURCE, Lsoas, for_networks
from ticodm.research.fitting.examples import (
    FEWEST_ZONES,
    Case,
    Example,
    cases_of,
    describe,
    merged,
    part_of,
)
from ticodm.research.fitting.scatter import Miss, likeliest_scatter, needed_factor, widened
from ticodm.research.fitting.surfaces import Training, fit_surface
from ticodm.research.fitting.true_tables import TripSource, completed, source_of, trip_source
from ticodm.research.fitting.whole_prior import FITTED_VARIANTS
from ticodm.support.arrays import Floats, Mask

# The priors of trips other than commuting: one for any trip, and each kind shrunk towards it.
#
# Each table has coefficients of its own, by Poisson regression. A hierarchical model of those gives
# the usual ones, each kind's shift, and how far a table of a new city lies from its kind.

FEWEST_CITIES = 3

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
_MERGING, _MERGED_WEIGHT = 4, 0.5
_JOBS_ERROR = 0.5
_SET_SPREADS = {"curvature": 0.15, "shape": 0.05}  # of the terms that the surface lacks
_USUAL_WORTH = 0.25  # in cities, when a kind's noise is weighed against that of any trip
_NEWTON_STEPS, _ROUNDS, _RIDGE = 30, 40, 1e-5
_UNCHANGED = Range(centre=0, scale=1, low=-100, high=100)


@dataclass(frozen=True, eq=False)
class TripTable:
    """An example as one variant sees it."""

    example: Example
    features: Features

    @property
    def source(self) -> TripSource:
        return trip_source(self.example.source)

    @cached_property
    def has_stations(self) -> bool:
        return self.source.kind == "transit" and self.example.origins.are_points

    def expected(self, slopes: Floats) -> Floats:
        logs = self.features.read("base") + np.tensordot(slopes, self._design(), 1)
        return fit_table(logs, *self.example.margins, self.example.support)

    @cached_property
    def likelihood(self) -> tuple[Floats, Floats]:
        """Of its slopes, as a Gaussian: their precision, and that times their mean."""
        table, slopes, design = self.example.table, np.zeros(len(_SLOPES)), self._design()
        for _ in range(_NEWTON_STEPS):
            means = self.expected(slopes)
            centred = Effects(means, BOTH_MARGINS).centre(design).reshape(len(slopes), -1)
            curvature = centred * means.ravel() @ centred.T / table.sum()
            score = centred @ (table - means).ravel() / table.sum()
            pull = curvature @ slopes + score
            step = np.linalg.solve(curvature + _RIDGE * np.eye(len(slopes)), pull) - slopes
            if (length := np.sqrt(step @ curvature @ step)) < 0.01:
                break
            slopes += step / max(1, 2 * length, np.abs(step).max() / 2)
        worth = 1 / (1 / _TRIPS_WORTH + self.example.expansion / table.sum())
        return worth * curvature, worth * pull

    def _design(self) -> Floats:
        found = np.zeros((len(_SLOPES), *self.features.shape))
        for k, name in enumerate(_SLOPES):
            found[k] = self.features.read(name) if name in self.features.of_pairs else 0
        return found


def trip_tables(examples: Iterable[Example], variant: Variant, core: Prior) -> list[TripTable]:
    """Each as it is and with larger zones, which tells the kind of trip from the size of zone."""
    found = []
    others = (each for each in examples if trip_source(each.source).kind != "work")
    for example in map(completed, others):
        is_large = min(example.table.shape) >= 2 * _MERGING * FEWEST_ZONES
        if is_large and example.support is None and not example.origins.are_points:
            found.append(merged(example, "coarse", _MERGING, _MERGING))
        found.append(example)
    described = (describe(example, variant) for example in found)
    return [
        TripTable(example, trip_features(features, general(core, separation.variant).surface))
        for example, (separation, features) in zip(found, described, strict=True)
    ]


def fit_trips(tables: Sequence[TripTable]) -> dict[str, VariantPrior]:
    """The prior of each kind, from the tables of one variant."""
    if len(cities := {each.source.city for each in tables}) < FEWEST_CITIES:
        raise InputError(
            f"A prior for other trips needs the tables of {FEWEST_CITIES} cities or more, and "
            f"there are {len(cities)}. Add sets under trips/."
        )
    hierarchy = _Hierarchy(tables)
    for _ in range(_ROUNDS):
        hierarchy.refit_spreads()
    misses = [
        Miss(x.example, FieldShape("any_trip", x.features, x.expected(slopes)), weight)
        for x, slopes, weight in zip(tables, hierarchy.own(), _weights(tables), strict=True)
    ]
    # Spreads from so few cities are uncertain, as in Student's interval for one more of them.
    doubt = student.ppf(0.95, len(cities) - 1) / norm.ppf(0.95) * np.sqrt(1 + 1 / len(cities))
    fitted = dict(zip(_SLOPES, (doubt * np.sqrt(hierarchy.variances)).tolist(), strict=True))
    spreads = {term: (fitted | _SET_SPREADS)[term] for term in TERMS}
    scatters = {
        kind: widened(scatter, doubt).model_copy(update={"coefficients": spreads})
        for kind, scatter in _scatters(misses).items()
    }
    kinds = {kind: (hierarchy.usual(kind), each) for kind, each in scatters.items()}
    if any(each.has_stations for each in tables):
        kinds[STATIONS] = hierarchy.usual("transit", has_stations=True), scatters["transit"]
    names = [name for name in _SLOPES if any(name in x.features.of_pairs for x in tables)]
    origins, destinations = (_blind_error(tables, hierarchy.weights, side) for side in (0, 1))
    return {
        kind: VariantPrior(
            surface=Surface(
                ranges=dict.fromkeys(names, _UNCHANGED),
                linear=[slopes[_SLOPES.index(name)] for name in names],
            ),
            scatter=scatter,
            origins=_sizes(origins),
            destinations=_sizes(destinations),
            destinations_from_jobs=_sizes(_JOBS_ERROR),
            features="any_trip",
        )
        for kind, (slopes, scatter) in kinds.items()
    }


def _scatters(misses: Sequence[Miss]) -> dict[str, Scatter]:
    """One form for all, widened for each kind as its own cities need, as far as they can tell.

    Riders follow the lines, so public transport is too patchy to have a say in the form.
    """
    even = [x for x in misses if trip_source(x.example.source).kind != "transit"]
    shared, logs = (
        likeliest_scatter(even or misses),
        defaultdict[tuple[str, str], list[float]](list),
    )
    for miss in misses:
        if factor := needed_factor(miss, shared):
            logs[trip_source(miss.example.source)[:2]].append(np.log(factor))
    cities = {key: np.mean(each) for key, each in logs.items()}
    usual, found = np.median([*cities.values()] or 0.0), {}
    for kind in (kind for kind in TRIP_NAMES if kind != "work"):
        own = [value - usual for (each, _), value in cities.items() if each == kind]
        found[str(kind)] = widened(shared, np.exp(usual + sum(own) / (len(own) + _USUAL_WORTH)))
    return found


class _Hierarchy:
    """A table's slopes are the usual ones, its kind's shift, and departures of its own."""

    def __init__(self, tables: Sequence[TripTable]) -> None:
        self._tables, self.variances = tables, np.ones(len(_SLOPES))
        # Points lack the features of polygons, so their other slopes mean something else.
        counts = np.array([len(each.features.of_pairs) for each in tables])
        self.weights = _weights(tables) * (counts == counts.max())
        shifts = [*_SHIFTS.values()] * (len(TRIP_NAMES) + 1)
        self._precision = np.diag(np.array([*[_FLAT] * len(_SLOPES), *shifts, _FLAT]) ** -2)
        self._values = np.zeros(len(self._precision))

    def usual(self, kind: str, *, has_stations: bool = False) -> Floats:
        return self._design(kind, has_stations) @ self._values

    def own(self) -> list[Floats]:
        """The slopes of each table, given the table."""
        found = []
        for table in self._tables:
            usual = self._of(table) @ self._values
            found.append(usual + self._departure(table, usual)[0])
        return found

    def refit_spreads(self) -> None:
        """A step of expectation-maximisation, with each table beside a fit that lacks its city."""
        parts = [self._marginal(*each) for each in zip(self._tables, self.weights, strict=True)]
        cities = np.array([each.source.city for each in self._tables])
        precisions, pulls = (np.array(each) for each in zip(*parts, strict=True))

        def fit(used: slice | Mask) -> Floats:
            return np.linalg.solve(self._precision + precisions[used].sum(0), pulls[used].sum(0))

        self._values, squares = fit(slice(None)), []
        for table, city in zip(self._tables, cities, strict=True):
            # One city may have the only stations, whose empty diagonal says nothing of zones.
            values = np.append(fit(cities != city)[:-1], self._values[-1])
            mean, covariance = self._departure(table, self._of(table) @ values)
            squares.append(mean**2 + covariance.diagonal())
        self.variances = np.average(squares, 0, self.weights)
        # The field has no term for some slopes, so the others and the noise must stand in.
        self.variances[~np.isin(_SLOPES, TERMS)] = 1e-6

    def _marginal(self, table: TripTable, weight: float) -> tuple[Floats, Floats]:
        """The table's likelihood of the shared values, with its own departures integrated out."""
        (precision, pull), design = table.likelihood, self._of(table)
        damped = weight * design.T @ np.linalg.inv(np.eye(len(pull)) + precision * self.variances)
        return np.asarray(damped @ precision @ design), np.asarray(damped @ pull)

    def _departure(self, table: TripTable, usual: Floats) -> tuple[Floats, Floats]:
        precision, pull = table.likelihood
        covariance = np.linalg.inv(precision + np.diag(1 / self.variances))
        return covariance @ (pull - precision @ usual), np.asarray(covariance, float)

    def _of(self, table: TripTable) -> Floats:
        return self._design(table.source.kind, table.has_stations)

    def _design(self, kind: str, has_stations: bool) -> Floats:
        """(slope, value): the usual slopes, then each kind's shifts, then that of stations."""
        units = np.eye(len(_SLOPES))
        shifted = units[:, [_SLOPES.index(name) for name in _SHIFTS]]
        kinds = [shifted * (each == kind) for each in TRIP_NAMES]
        kinds.append(shifted * (kind in _RIDDEN))
        return np.column_stack([units, *kinds, units[_WITHIN] * has_stations])


def _weights(tables: Sequence[TripTable]) -> Floats:
    """A set counts once, and less if its city has others."""
    weights = np.array(
        [1 if x.example.zoning == "given" else _MERGED_WEIGHT for x in tables], float
    )
    sets = np.array([each.example.source for each in tables])
    cities = Counter(trip_source(name).city for name in set(sets))
    for name in set(sets):
        weights[sets == name] /= weights[sets == name].sum() * cities[trip_source(name).city] ** 0.5
    return weights


def _blind_error(tables: Sequence[TripTable], weights: Floats, side: int) -> float:
    """How far the log totals of a side lie from equal ones."""
    variances = [np.log(each.example.margins[side]).var() for each in tables]
    return float(np.sqrt(np.average(variances, weights=weights)))


def _sizes(error: float) -> SizeModel:
    return SizeModel(ranges={}, slopes={}, error=error, error_slope=0)


# A region's blend for small zones, from a few tables of them.

_FEWEST_TABLES = 2  # so that one can be left out
_CODES = re.compile(r"[EW]0[01]\d{6}")  # output areas and LSOAs
_RADIUS = 0.41  # set: in kilometres, just below the median MSOA of the densest districts
_TRAINING = Training(steps=60, rate=0.0005, decay=1.0)  # more would learn a few tables by heart
_MERGINGS = ((1, 2), (1, 3), (1, 4), (1, 6), (1, 8), (2, 2), (3, 1), (2, 5))


class _Trial(NamedTuple):
    example: Example
    logs: Floats  # (surface, origin, destination)


def with_small_zones(prior: Prior, tables: Sequence[Lsoas], seen: Collection[str] = ()) -> Prior:
    """The prior with a blend for England and Wales. Its networks have `seen` some districts' LSOAs.

    Those would flatter the networks, so they have no say in the weights.
    """
    tables = [each for each in tables if each.example.area not in NEVER_FITTED]
    name = source_of(SOURCE).country
    region, is_all_seen = prior.regions.get(name), all(x.example.area in seen for x in tables)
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
    areas = sorted(each.example.area for each in tables)
    small = SmallZones(codes=_CODES, radius=_RADIUS, variants=variants, areas=areas)
    regions = prior.regions | {name: region.model_copy(update={"small_zones": small})}
    return prior.model_copy(update={"regions": regions})


def _fit_blend(
    start: Surface, variant: Variant, tables: Sequence[Lsoas], seen: Collection[str]
) -> Blend:
    """The weights are those that best predict each table from a surface fitted without it."""
    first = load_prior(FIRST_PRIOR).variants
    forms: list[Variant] = ["polygons", "centroids"] if variant == "polygons" else [variant]
    partners = {form: first.get(form, first["cost"]).surface for form in forms}
    layouts = {
        x.example.area: [x.example, x.by_msoa("origins"), x.by_msoa("destinations")] for x in tables
    }
    cases = [
        case
        for own in layouts.values()
        for example in _zonings(own)
        for form in (forms if own[0].origins.centroids is not None else forms[:1])
        for case in cases_of(example, form)
    ]
    trials = []
    for area in (area for area in layouts if area not in seen):
        surface = _adapted(start, [case for case in cases if case.example.area != area])
        for example in layouts[area]:
            separation, local = describe(example, variant)
            relative = relative_features(separation, example.margins)
            logs = log_deterrence(local, surface), log_deterrence(relative, partners[variant])
            trials.append(_Trial(example, np.stack(logs)))
    return Blend(
        surface=_adapted(start, cases), partners=partners, weights=_small_zone_weights(trials)
    )


def _zonings(layouts: Sequence[Example]) -> list[Example]:
    found = [merged(layouts[0], f"{factors}", *factors) for factors in _MERGINGS]
    rng = layouts[0].rng("parts")
    found += [part_of(each, rng) for each in (layouts[0], layouts[-1]) * 2]
    return [each for each in (*layouts, *found) if min(each.table.shape) >= FEWEST_ZONES]


def _adapted(start: Surface, cases: Sequence[Case]) -> Surface:
    """Each of its networks, trained a little further. Each district counts alike."""
    areas = np.array([case.example.area for case in cases])
    chances, rng = 1 / np.equal.outer(areas, areas).sum(1), np.random.default_rng(0)
    networks = [
        fit_surface(cases, chances, start.ranges, _TRAINING, rng, network).networks[0]
        for network in start.networks
    ]
    return start.model_copy(update={"networks": networks})


def _small_zone_weights(trials: Sequence[_Trial]) -> tuple[float, float]:
    """By Poisson likelihood, with each table counting alike."""

    def loss(weights: Floats) -> tuple[float, Floats]:
        value, slope = 0.0, np.zeros(2)
        for example, logs in trials:
            means, table = (
                fit_table(np.tensordot(weights, logs, 1), *example.margins),
                example.table,
            )
            value -= np.vdot(table, np.log(means)) / table.sum()
            slope += np.tensordot(logs, means - table) / table.sum()
        return value, slope

    own, other = minimize(loss, [0.5, 0.5], jac=True, bounds=[(0, 1.5)] * 2, tol=1e-9).x
    return float(own), float(other)


# The parts of a prior that are fitted around its core of commuting.

# Set, not fitted: the only true tables with streets at hand are those that test the model.
DETOURS = Detours(noise=0.25, near_noise=0.5, doubt=0.5)


def extended(core: Prior, lsoas: Sequence[Lsoas] = (), trips: Sequence[Example] = ()) -> Prior:
    """With a weight on detours, and with small zones and other trips if there are such tables."""
    prior, kinds = core, dict[str, dict[Variant, VariantPrior]]()
    with threadpool_limits(1):
        if lsoas:
            prior = with_small_zones(core, lsoas, {each.area for each in for_networks(lsoas)})
        for variant in FITTED_VARIANTS if trips else ():
            for kind, fitted in fit_trips(trip_tables(trips, variant, core)).items():
                kinds.setdefault(kind, {})[variant] = fitted
    parts = {"detours": DETOURS, "trips": kinds, "fitted_around": core.digest}
    return prior.model_copy(update=parts | {"format_version": 3})
