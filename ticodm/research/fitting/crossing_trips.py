"""Fitting what crosses a boundary, on areas cut out of the tables of whole countries."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import brentq
from scipy.special import logit, ndtri
from sklearn.linear_model import Ridge

from ticodm.building.external_zones import Listed, open_problem
from ticodm.models.overdispersed.field.effects import Effects
from ticodm.models.overdispersed.prior.fitted import Prior
from ticodm.models.overdispersed.prior.open_areas import (
    Crossing,
    Knowledge,
    OpenPrior,
    StayModel,
    deterrence_doubt,
    open_field,
    open_table,
    stay_features,
)
from ticodm.problem.constraints import make_constraints
from ticodm.problem.problem import Problem
from ticodm.problem.space import ZoneGeometry
from ticodm.research.fitting.districts import Nation
from ticodm.research.fitting.examples import FEWEST_ZONES, Example
from ticodm.support.arrays import Floats, Ints, Mask

_WINDOWS = 150  # discs tried in each country
_MOST_ZONES = 400  # in a disc
_ABROAD_WEIGHT = 0.3  # of all the other countries together
_RIDGE = 0.005  # the penalty on the slopes of the odds of staying
_CALIBRATED: dict[Knowledge, int] = {"surroundings": 100, "map": 160, "nothing": 60}  # districts
_PILOT_DRAWS = 32  # of the field, to estimate the variance of an area's sums
_CROSSING_ROUNDS = 5  # of fitting each size of noise in turn
_LEVEL = 0.9  # of the intervals that are calibrated
_FEWEST_TRIPS = 10  # expected in an outgoing cell, for it to be calibrated on
_LEAST_SIZE = 0.03  # of a standard deviation of crossing trips


@dataclass(frozen=True)
class AreaWindow:
    """Some zones of a country, taken as an open area. All their rows of the table are known."""

    country: Example
    members: Ints

    @cached_property
    def truth(self) -> Ints:
        """(origin, destination): the true trips inside the area."""
        return np.asarray(self.country.table[np.ix_(self.members, self.members)], np.int64)

    def geometry(self, zones: Ints | slice) -> ZoneGeometry:
        """The geometry of these zones of the country, as both origins and destinations."""
        side = self.country.origins
        whole = ZoneGeometry(
            self.country.crs, side.shapes, side.shapes, side.centroids, side.centroids
        )
        return whole.of(zones, zones)

    def problems(self, knowledge: Knowledge) -> tuple[Problem, Problem]:
        """The area's open problem with both margins, and that with jobs for its destination totals.

        `knowledge` says what else is known: the whole country, the area's own map, or nothing.
        """
        country = self.country
        zones = np.arange(len(country.table)) if knowledge == "surroundings" else self.members
        ids = [country.origins.ids[k] for k in zones]
        residents = country.margins[0][zones]
        workers = country.margins[1][zones]
        jobs = None if country.jobs is None else country.jobs[zones]
        listed = Listed(ids, ids, residents, workers, None, jobs, self.geometry(zones))
        area = [country.origins.ids[k] for k in self.members]
        if knowledge == "surroundings":
            whole = open_problem(listed, area, is_open=False)
            return whole, _with_jobs_only(whole)
        with_totals = open_problem(listed, None, is_open=True)
        with_jobs = open_problem(listed._replace(destination_totals=None), None, is_open=True)
        if knowledge == "nothing":
            with_totals = replace(with_totals, geometry=None, cost_from_geometry=False)
            with_jobs = replace(with_jobs, geometry=None, cost_from_geometry=False)
        return with_totals, with_jobs


def _with_jobs_only(problem: Problem) -> Problem:
    """An open problem without its destination totals, which spares merging its zones again."""
    rows = make_constraints(problem.shape, origin_totals=problem.constraints.origin_totals)
    finer = problem.finer
    if finer:
        finer = replace(finer, problem=_with_jobs_only(finer.problem))
    return replace(problem, constraints=rows, finer=finer)


def district_windows(nation: Nation, codes: Sequence[str]) -> list[AreaWindow]:
    """A window for each of these districts that has enough zones."""
    windows = [AreaWindow(nation.whole, np.flatnonzero(nation.districts == code)) for code in codes]
    return [window for window in windows if len(window.members) >= FEWEST_ZONES]


def fit_open_prior(nation: Nation, abroad: Sequence[Example], prior: Prior) -> OpenPrior:
    """Fit the prior of trips across a boundary: the shares who stay, and the errors of the rest.

    The shares come from England and Wales and the whole countries `abroad`. The errors are those of
    the districts of England and Wales around `prior`.
    """
    districts = district_windows(nation, np.unique(nation.districts[nation.fitted]).tolist())
    means = _fit_stay_models(nation, districts, abroad)
    order = nation.whole.rng("open areas").permutation(len(districts))
    cases = {
        key: [(districts[k], districts[k].problems(key)) for k in order[:count]]
        for key, count in _CALIBRATED.items()
    }
    first = [(open_table(pair[0], prior, means), window) for window, pair in cases["surroundings"]]
    pull = np.mean([_pull(expected.table, window.truth) for expected, window in first])
    usual = np.median([deterrence_doubt(expected) for expected, _ in first])
    means = means.model_copy(update={"pull": float(pull), "usual_doubt": float(usual)})
    crossings: dict[str, dict[Knowledge, Crossing]] = {"with_totals": {}, "with_jobs": {}}
    for place, by_knowledge in enumerate(crossings.values()):
        for key, windows in cases.items():
            errors = [
                _errors_and_variances(window, pair[place], prior, means) for window, pair in windows
            ]
            by_knowledge[key] = _fit_crossing(errors)
    return means.model_copy(update={**crossings, "fitted_around": prior.core.digest})


def _fit_stay_models(
    nation: Nation, districts: Sequence[AreaWindow], abroad: Sequence[Example]
) -> OpenPrior:
    """An open prior that has only the shares who stay inside, from windows at home and abroad."""
    home = [*districts, *_discs(nation.whole, nation.fitted)]
    away: list[AreaWindow] = []
    for country in map(_square, abroad):
        away += _discs(country, np.ones(len(country.table), bool))
    weights = [(1 - _ABROAD_WEIGHT) / len(home)] * len(home)
    weights += [_ABROAD_WEIGHT / max(len(away), 1)] * len(away)
    without_surroundings: tuple[Knowledge, ...] = ("map", "nothing")
    residents = {}
    workers = {}
    for key in without_surroundings:
        residents[key], workers[key] = _fit_stays([*home, *away], weights, key)
    return OpenPrior(residents=residents, workers=workers, with_totals={}, with_jobs={})


def _pull(expected: Floats, truth: Ints) -> float:
    """The log odds ratio by which more trips stay inside than were expected."""
    count = len(truth)
    totals = np.array([expected[:count].sum(), expected[:, :count].sum()])
    staying = np.array([[truth.sum()], [expected[:count, :count].sum()]])
    odds = logit(staying / totals).sum(1)
    return float(odds[0] - odds[1])


def _square(country: Example) -> Example:
    """The country's closed table among the zones that are both origins and destinations."""
    starts = country.origins.ids
    ends = country.destinations.ids
    return country.cut(np.isin(starts, ends), np.isin(ends, starts))


def _discs(country: Example, usable: Mask) -> Iterator[AreaWindow]:
    """Yield windows of the zones nearest to random ones, from a handful to most of a small country.

    They keep only `usable` zones with trips, and a disc in which too few are so is skipped.
    """
    rng = country.rng("windows")
    centres = country.origins.centres
    has_trips = usable & (country.margins[0] > 0) & (country.margins[1] > 0)
    sizes = np.log([FEWEST_ZONES, min(_MOST_ZONES, 0.8 * len(centres))])
    for middle in rng.choice(np.flatnonzero(usable), _WINDOWS):
        nearest = np.argsort(np.hypot(*(centres - centres[middle]).T))
        members = nearest[: int(np.exp(rng.uniform(*sizes)))]
        if has_trips[members].mean() > 0.8:
            yield AreaWindow(country, np.sort(members[has_trips[members]]))


def _fit_stays(
    windows: Sequence[AreaWindow], weights: Sequence[float], knowledge: Knowledge
) -> list[StayModel]:
    """Ridge regressions of each zone's log odds of staying: of residents, and of workers."""
    rows: tuple[list[Floats], list[Floats]] = [], []
    for window, weight in zip(windows, weights, strict=True):
        totals = [side[window.members].astype(float) for side in window.country.margins]
        geometry = window.geometry(window.members) if knowledge == "map" else None
        features = stay_features(geometry, *totals)
        for side, (of_side, total) in enumerate(zip(features, totals, strict=True)):
            staying = window.truth.sum(1 - side)
            odds = np.log((staying + 0.5) / (total - staying + 0.5))
            # An error matters by the trips that it moves, which is least at either extreme.
            shares = weight * total / total.sum() / np.cosh(odds / 2)
            rows[side].append(np.column_stack([*of_side.values(), odds, shares]))
    return [_regress(list(features[0]), np.concatenate(side)) for side in rows]


def _regress(names: Sequence[str], rows: Floats) -> StayModel:
    """A weighted ridge regression. Each row holds the named features, the log odds and a weight."""
    values = rows[:, :-2]
    odds = rows[:, -2]
    weights = rows[:, -1] / rows[:, -1].sum()
    low, high = np.quantile(values, [0.002, 0.998], axis=0)
    scales = np.maximum(values.std(0), 1e-9)
    fitted = Ridge(_RIDGE).fit(np.clip(values, low, high) / scales, odds, sample_weight=weights)
    return StayModel(
        intercept=fitted.intercept_,
        slopes=dict(zip(names, fitted.coef_ / scales, strict=True)),
        ranges={name: (low[k], high[k]) for k, name in enumerate(names)},
    )


def _errors_and_variances(
    window: AreaWindow, problem: Problem, prior: Prior, means: OpenPrior
) -> list[Floats]:
    """Three (sum, 5) arrays: of an area's inside total, each zone's, and its large outgoing cells.

    A row has the sum's squared error, its variance with no noise on crossing trips, and what a unit
    of each kind of such noise adds.
    """
    expected = open_table(problem, prior, means)
    count = len(window.members)
    # Each area has pilot draws of its own, so that their errors cancel over the areas.
    table = expected.table
    rng = np.random.default_rng([0, *window.members])
    effects = Effects(table, problem.constraints.summed_axes)

    def sums(tables: Floats) -> list[Floats]:
        staying = tables[..., :count, :count].sum(-1)
        leaving = tables[..., :count, count:][..., table[:count, count:] > _FEWEST_TRIPS]
        return [staying.sum(-1, keepdims=True), staying, leaving]

    def variances(departures: Floats) -> list[Floats]:
        return [(drawn**2).mean(0) for drawn in sums(table * effects.centre(departures))]

    def departures(sizes: Floats) -> Floats:
        field = open_field(expected, Crossing(level=sizes[0], zone=sizes[1], cell=sizes[2]))
        return field.draw(np.random.default_rng(window.members), np.ones((_PILOT_DRAWS, 4)))[0]

    base = departures(np.zeros(3))
    counts = rng.standard_normal(base.shape) / np.sqrt(np.maximum(table, 1e-9))
    parts = [variances(base + counts), *(variances(departures(unit) - base) for unit in np.eye(3))]
    errors = sums(_true_rows(window, problem) - table[:count])
    return [
        np.column_stack([error**2, *by_noise])
        for error, *by_noise in zip(errors, *parts, strict=True)
    ]


def _true_rows(window: AreaWindow, problem: Problem) -> Floats:
    """(origin, destination): the area's true trips to its own zones and to each external one."""
    country = window.country
    place = {zone: k for k, zone in enumerate(window.country.origins.ids)}
    rows = country.table[window.members]
    groups = [
        [place[zone] for zone in members]
        for members in problem.space.destinations.members
        if members
    ]
    leaving = [rows[:, group].sum(1) for group in groups] or [rows.sum(1) - window.truth.sum(1)]
    return np.column_stack([window.truth, *leaving]).astype(float)


def _fit_crossing(areas: Sequence[Sequence[Floats]]) -> Crossing:
    """Fit the three noises of crossing trips, so that each kind of sum scatters as in truth.

    Each area gives its `_errors_and_variances`. The sizes are found in turn, by Brent's method.
    """
    kinds = [np.concatenate(of_kind) for of_kind in zip(*areas, strict=True)]
    sizes = np.full(3, 0.1)

    def excess(size: float, kind: int) -> float:
        """Set one size, and return how far its kind's squared errors exceed their variances."""
        sizes[kind] = size
        squares = kinds[kind][:, 0] / (kinds[kind][:, 1:] @ [1, *sizes**2])
        # An area has one total, and so few are too few to place a quantile.
        usual = np.quantile(squares, _LEVEL) / ndtri((1 + _LEVEL) / 2) ** 2
        return float((usual if kind else squares.mean()) - 1)

    # With one external zone, its cells are the zones' own sums over again.
    has_cells = len(kinds[2]) > len(kinds[1])
    if not has_cells:
        sizes[2] = 0
    for _ in range(_CROSSING_ROUNDS):
        for kind in range(3 if has_cells else 2):
            is_needed = excess(_LEAST_SIZE, kind) > 0
            sizes[kind] = brentq(excess, _LEAST_SIZE, 5, args=(kind,)) if is_needed else _LEAST_SIZE
    return Crossing(level=sizes[0], zone=sizes[1], cell=sizes[2])
