"""Fitting what crosses a boundary, on areas cut out of the tables of whole countries."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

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
    doubt,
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

_WINDOWS, _MOST_ZONES = 150, 400
_ABROAD_WEIGHT = 0.3  # of all the other countries together
_RIDGE = 0.005
_CALIBRATED: dict[Knowledge, int] = {"surroundings": 100, "map": 160, "nothing": 60}  # districts
_PILOT_DRAWS = 32
_LEVEL, _FEWEST_TRIPS, _LEAST_SIZE = 0.9, 10, 0.03


@dataclass(frozen=True)
class Window:
    """An area of a country whose rows are all known."""

    country: Example
    members: Ints

    @cached_property
    def truth(self) -> Ints:
        return np.asarray(self.country.table[np.ix_(self.members, self.members)], np.int64)

    def geometry(self, zones: Ints | slice) -> ZoneGeometry:
        side = self.country.origins
        whole = ZoneGeometry(
            self.country.crs, side.shapes, side.shapes, side.centroids, side.centroids
        )
        return whole.of(zones, zones)

    def problems(self, knowledge: Knowledge) -> tuple[Problem, Problem]:
        """What a user would have who knew so much: with the workers, and with only the jobs."""
        country = self.country
        zones = np.arange(len(country.table)) if knowledge == "surroundings" else self.members
        ids = [country.origins.ids[k] for k in zones]
        residents, workers = (side[zones] for side in country.margins)
        jobs = None if country.jobs is None else country.jobs[zones]
        listed = Listed(ids, ids, residents, workers, None, jobs, self.geometry(zones))
        area = [country.origins.ids[k] for k in self.members]
        if knowledge == "surroundings":
            whole = open_problem(listed, area, is_open=False)
            return whole, _with_jobs_only(whole)
        both = (listed, listed._replace(destination_totals=None))
        found = [open_problem(each, None, is_open=True) for each in both]
        if knowledge == "nothing":
            unmapped: dict[str, Any] = {"geometry": None, "cost_from_geometry": False}
            found = [replace(each, **unmapped) for each in found]
        return found[0], found[1]


def _with_jobs_only(problem: Problem) -> Problem:
    """Merging the zones is most of the work, and is done once for both."""
    rows = make_constraints(problem.shape, origin_totals=problem.constraints.origin_totals)
    finer = problem.finer
    if finer:
        finer = replace(finer, problem=_with_jobs_only(finer.problem))
    return replace(problem, constraints=rows, finer=finer)


def district_windows(nation: Nation, codes: Sequence[str]) -> list[Window]:
    windows = [Window(nation.whole, np.flatnonzero(nation.districts == code)) for code in codes]
    return [each for each in windows if len(each.members) >= FEWEST_ZONES]


def fit_open_prior(nation: Nation, abroad: Sequence[Example], prior: Prior) -> OpenPrior:
    """`abroad` are whole countries. The spreads are those of English districts around `prior`."""
    districts = district_windows(nation, np.unique(nation.districts[nation.fitted]).tolist())
    home = [*districts, *_discs(nation.whole, nation.fitted)]
    countries = map(_square, abroad)
    away = [disc for each in countries for disc in _discs(each, np.ones(len(each.table), bool))]
    weights = [(1 - _ABROAD_WEIGHT) / len(home)] * len(home)
    weights += [_ABROAD_WEIGHT / max(len(away), 1)] * len(away)
    unmapped: tuple[Knowledge, ...] = ("map", "nothing")
    stays = {key: _fit_stays([*home, *away], weights, key) for key in unmapped}
    residents, workers = ({key: pair[side] for key, pair in stays.items()} for side in (0, 1))
    means = OpenPrior(residents=residents, workers=workers, with_totals={}, with_jobs={})
    order = nation.whole.rng("open areas").permutation(len(districts))
    cases = {
        key: [(districts[k], districts[k].problems(key)) for k in order[:count]]
        for key, count in _CALIBRATED.items()
    }
    first = [(open_table(pair[0], prior, means), window) for window, pair in cases["surroundings"]]
    pull = np.mean([_pull(expected.table, window.truth) for expected, window in first])
    usual = np.median([doubt(expected) for expected, _ in first])
    means = means.model_copy(update={"pull": float(pull), "usual_doubt": float(usual)})
    crossings = {
        name: {
            key: _fit_crossing(
                [_scatter(window, pair[place], prior, means) for window, pair in each]
            )
            for key, each in cases.items()
        }
        for place, name in enumerate(("with_totals", "with_jobs"))
    }
    return means.model_copy(update={**crossings, "fitted_around": prior.core.digest})


def _pull(expected: Floats, truth: Ints) -> float:
    """The log odds ratio by which more trips stay inside than were expected."""
    count = len(truth)
    totals = np.array([expected[:count].sum(), expected[:, :count].sum()])
    staying = np.array([[truth.sum()], [expected[:count, :count].sum()]])
    odds = logit(staying / totals).sum(1)
    return float(odds[0] - odds[1])


def _square(country: Example) -> Example:
    starts, ends = country.origins.ids, country.destinations.ids
    return country.cut(np.isin(starts, ends), np.isin(ends, starts))


def _discs(country: Example, usable: Mask) -> Iterator[Window]:
    """The zones nearest to some others, from a handful to most of a small country."""
    rng, centres = country.rng("windows"), country.origins.centres
    has_trips = usable & (country.margins[0] > 0) & (country.margins[1] > 0)
    sizes = np.log([FEWEST_ZONES, min(_MOST_ZONES, 0.8 * len(centres))])
    for middle in rng.choice(np.flatnonzero(usable), _WINDOWS):
        nearest = np.argsort(np.hypot(*(centres - centres[middle]).T))
        members = nearest[: int(np.exp(rng.uniform(*sizes)))]
        if has_trips[members].mean() > 0.8:
            yield Window(country, np.sort(members[has_trips[members]]))


def _fit_stays(
    windows: Sequence[Window], weights: Sequence[float], knowledge: Knowledge
) -> list[StayModel]:
    """Ridge regressions of each zone's log odds of staying: of residents, and of workers."""
    rows: tuple[list[Floats], list[Floats]] = [], []
    for window, weight in zip(windows, weights, strict=True):
        totals = [side[window.members].astype(float) for side in window.country.margins]
        geometry = window.geometry(window.members) if knowledge == "map" else None
        features = stay_features(geometry, *totals)
        for side, (found, total) in enumerate(zip(features, totals, strict=True)):
            staying = window.truth.sum(1 - side)
            odds = np.log((staying + 0.5) / (total - staying + 0.5))
            # An error matters by the trips that it moves, which is least at either extreme.
            shares = weight * total / total.sum() / np.cosh(odds / 2)
            rows[side].append(np.column_stack([*found.values(), odds, shares]))
    return [_regress(list(features[0]), np.concatenate(side)) for side in rows]


def _regress(names: Sequence[str], rows: Floats) -> StayModel:
    values, odds, weights = rows[:, :-2], rows[:, -2], rows[:, -1] / rows[:, -1].sum()
    low, high = np.quantile(values, [0.002, 0.998], axis=0)
    scales = np.maximum(values.std(0), 1e-9)
    fitted = Ridge(_RIDGE).fit(np.clip(values, low, high) / scales, odds, sample_weight=weights)
    return StayModel(
        intercept=fitted.intercept_,
        slopes=dict(zip(names, fitted.coef_ / scales, strict=True)),
        ranges={name: (low[k], high[k]) for k, name in enumerate(names)},
    )


def _scatter(window: Window, problem: Problem, prior: Prior, means: OpenPrior) -> list[Floats]:
    """For the inside total, each zone's and the outgoing cells: a row for each such sum.

    A row has the sum's squared error, its variance with no noise on crossing trips, and what a
    unit of each kind of such noise adds.
    """
    expected, count = open_table(problem, prior, means), len(window.members)
    # Each area has pilot draws of its own, so that their errors cancel over the areas.
    table, rng = expected.table, np.random.default_rng([0, *window.members])
    effects = Effects(table, problem.constraints.summed_axes)

    def sums(tables: Floats) -> list[Floats]:
        staying = tables[..., :count, :count].sum(-1)
        leaving = tables[..., :count, count:][..., table[:count, count:] > _FEWEST_TRIPS]
        return [staying.sum(-1, keepdims=True), staying, leaving]

    def variances(departures: Floats) -> list[Floats]:
        return [(each**2).mean(0) for each in sums(table * effects.centre(departures))]

    def departures(sizes: Floats) -> Floats:
        field = open_field(expected, Crossing(level=sizes[0], zone=sizes[1], cell=sizes[2]))
        return field.draw(np.random.default_rng(window.members), np.ones((_PILOT_DRAWS, 4)))[0]

    base = departures(np.zeros(3))
    counts = rng.standard_normal(base.shape) / np.sqrt(np.maximum(table, 1e-9))
    parts = [variances(base + counts), *(variances(departures(unit) - base) for unit in np.eye(3))]
    errors = sums(_true_rows(window, problem) - table[:count])
    return [np.column_stack([e**2, *each]) for e, *each in zip(errors, *parts, strict=True)]


def _true_rows(window: Window, problem: Problem) -> Floats:
    """The area's true trips to its own zones and to each external one."""
    country, place = window.country, {zone: k for k, zone in enumerate(window.country.origins.ids)}
    rows = country.table[window.members]
    groups = [[place[zone] for zone in each] for each in problem.space.destinations.members if each]
    leaving = [rows[:, group].sum(1) for group in groups] or [rows.sum(1) - window.truth.sum(1)]
    return np.column_stack([window.truth, *leaving]).astype(float)


def _fit_crossing(cases: Sequence[Sequence[Floats]]) -> Crossing:
    """The sizes at which each kind of sum scatters as far as it does in truth, one by one."""
    kinds, sizes = [np.concatenate(each) for each in zip(*cases, strict=True)], np.full(3, 0.1)

    def excess(size: float, kind: int) -> float:
        sizes[kind] = size
        squares = kinds[kind][:, 0] / (kinds[kind][:, 1:] @ [1, *sizes**2])
        # An area has one total, and so few are too few to place a quantile.
        usual = np.quantile(squares, _LEVEL) / ndtri((1 + _LEVEL) / 2) ** 2
        return float((usual if kind else squares.mean()) - 1)

    # With one external zone, its cells are the zones' own sums over again.
    has_cells = len(kinds[2]) > len(kinds[1])
    sizes[2] *= has_cells
    for kind in (0, 1, 2)[: 2 + has_cells] * 5:
        is_needed = excess(_LEAST_SIZE, kind) > 0
        sizes[kind] = brentq(excess, _LEAST_SIZE, 5, args=(kind,)) if is_needed else _LEAST_SIZE
    return Crossing(level=sizes[0], zone=sizes[1], cell=sizes[2])
