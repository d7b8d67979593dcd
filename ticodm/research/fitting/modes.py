"""Fitting the prior of the modes on regions whose flows are known by mode."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.optimize import minimize

from ticodm.building.build import build_problem
from ticodm.building.external_zones import Listed, open_problem
from ticodm.census.ons import parents, read_lookup
from ticodm.inputs.declaration import Inputs
from ticodm.inputs.modes import MODES
from ticodm.inputs.reading import read_input
from ticodm.models.segments.odds import (
    Incoming,
    ModeCurve,
    ModePrior,
    Pairs,
    Scatter,
    SegmentOdds,
    Setting,
    as_odds,
    carried,
    cell_noise,
    habit_features,
    habits,
    levels,
    pair_features,
    relative_length,
)
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats, Ints, Mask
from ticodm.tables.three_way import balanced_shares

_NEWTON_ROUNDS, _MATCHING_ROUNDS = 14, 6
_RIDGE, _SMOOTHING = 30.0, 3.0
_LINE = 10  # the features that make the broken line in distance
_TELLING_COUNT = 4  # smaller expected counts say little about the scatter
_CURVE_ERROR = 0.08  # assumed: a few regions cannot show how regions differ
_SCATTER_RANGE = (0.05, 1.0)


class Region(NamedTuple):
    """A closed area's occupied pairs, and their counts for each of MODES."""

    name: str
    problem: Problem
    pairs: Pairs
    counts: Ints


class _Data(NamedTuple):
    """The regions end to end."""

    zones: tuple[Ints, Ints]
    counts: Ints
    pair: Floats  # (pair, feature)
    habit: Floats  # (mode, pair, feature)
    origin: Floats


def fit_mode_prior(regions: Sequence[Region]) -> ModePrior:
    """A multinomial logit with an effect for each origin and mode, then the scatter about it."""
    data = _stacked(regions)
    slopes = _fit_logit(data, [np.hstack([data.pair, own]) for own in data.habit], 0, within=True)
    width = data.pair.shape[1]
    log_odds = data.pair @ slopes[:, :width].T
    log_odds += np.einsum("mpf,mf->pm", data.habit, slopes[:, width:])
    # The origins' effects are then explained, for zones that have no totals.
    common = np.column_stack([np.ones(len(data.origin)), data.origin])
    levels = _fit_logit(data, [common] * len(MODES), log_odds, within=False)
    slopes[:, :_LINE] += levels[:, :1]
    sizes = _fit_scatter(np.random.default_rng(0), data, log_odds + common @ levels.T).round(3)
    curves = {
        mode: ModeCurve(
            pair=slopes[m, :width].round(3).tolist(),
            habit=slopes[m, width:].round(3).tolist(),
            origin=levels[m, 1:].round(3).tolist(),
            scatter=Scatter(
                origin=sizes[0, m], destination=sizes[1, m], cell=sizes[2, m], curve=_CURVE_ERROR
            ),
        )
        for m, mode in enumerate(MODES)
    }
    return ModePrior(fitted_on=[region.name for region in regions], modes=curves)


def _stacked(regions: Sequence[Region]) -> _Data:
    parts, offsets = [], np.zeros(2, int)
    for _, problem, pairs, counts in regions:
        setting = Setting(problem)
        kilometres, breadth = setting.distances(pairs)
        starts, ends = habits(setting, _sums(pairs.rows, counts, problem.shape[0]).astype(int))
        length = relative_length(kilometres)
        habit = habit_features(starts[pairs.rows].T, ends[pairs.columns].T, length, breadth)
        zones = np.column_stack(pairs) + offsets
        features = pair_features(setting, pairs, counts.sum(1), kilometres, breadth).T
        parts.append((zones, counts, features, habit.T, setting.zones[0][pairs.rows]))
        offsets += problem.shape
    zones, counts, pair, habit, origin = map(np.concatenate, zip(*parts, strict=True))
    return _Data(
        (zones[:, 0].copy(), zones[:, 1].copy()), counts, pair, habit.transpose(1, 0, 2), origin
    )


def _sums(zones: Ints, values: Floats | Ints, size: int = 0) -> Floats:
    return np.stack([np.bincount(zones, column, size) for column in values.T], axis=1)


def _shares(data: _Data, counts: Ints, log_odds: Floats, axes: Sequence[int]) -> Floats:
    """The expected shares, given the sums of these counts at these ends."""
    starts, ends = (
        _sums(data.zones[axis], counts) * (1 if axis in axes else np.nan) for axis in (0, 1)
    )
    return balanced_shares(as_odds(log_odds), counts.sum(1), data.zones, (starts, ends), 0.05)


def _fit_logit(
    data: _Data, features: list[Floats], offset: Floats | int, *, within: bool
) -> Floats:
    """Newton steps for one mode at a time. `within` profiles out an effect for each origin."""
    trips, rows, width = data.counts.sum(1), data.zones[0], features[0].shape[1]
    slopes, log_odds = np.zeros((len(MODES), width)), np.zeros(data.counts.shape) + offset
    penalty = _RIDGE * np.eye(width)
    if within:
        bends = np.diff(np.eye(_LINE), 2, axis=0)
        penalty[:_LINE, :_LINE] = _SMOOTHING * bends.T @ bends + 1e-3 * np.eye(_LINE)
    else:
        penalty[0, 0] = 0
    for _ in range(_NEWTON_ROUNDS):
        odds = _shares(data, data.counts, log_odds, [0] if within else [])
        for m, own in enumerate(features):
            share = odds[:, m] / odds.sum(1)
            weights = trips * share * (1 - share)
            if within:
                means = _sums(rows, own * weights[:, None]) / np.bincount(rows, weights)[:, None]
                centred = own - np.nan_to_num(means)[rows]
            else:
                centred = own
            gradient = centred.T @ (data.counts[:, m] - trips * share) - penalty @ slopes[m]
            step = np.linalg.solve(centred.T @ (centred * weights[:, None]) + penalty, gradient)
            step /= max(1, np.sqrt(np.average((centred @ step) ** 2, weights=weights)))
            slopes[m] += step
            log_odds[:, m] += own @ step
            odds[:, m] *= np.exp(centred @ step)
    return slopes


def _fit_scatter(rng: Generator, data: _Data, log_odds: Floats) -> Floats:
    """(part, mode): the sizes of noise at which simulated counts misfit as the true ones do."""
    trips, sizes = data.counts.sum(1), np.full((3, len(MODES)), 0.3)
    wanted = _misfits(data, data.counts, log_odds)
    levelled = np.log(_shares(data, data.counts, log_odds, [0]))
    for _ in range(_MATCHING_ROUNDS):
        noise = [
            (sizes[axis] * rng.standard_normal((zones.max() + 1, len(MODES))))[zones]
            for axis, zones in enumerate(data.zones)
        ]
        found = np.empty(sizes.shape)
        # Origins' own shares are kept, except to measure how they scatter.
        for parts, centre in (([0], log_odds + noise[0]), ([1, 2], levelled)):
            odds = as_odds(centre + noise[1] + cell_noise(rng, trips, sizes[2]))
            counts = rng.multinomial(trips, odds / odds.sum(1, keepdims=True))
            found[parts] = _misfits(data, counts, log_odds, parts)
        sizes = np.clip(sizes * np.clip(wanted / found, 0.6, 1.6) ** 0.6, *_SCATTER_RANGE)
    return sizes


def _misfits(
    data: _Data, counts: Ints, log_odds: Floats, parts: Sequence[int] = (0, 1, 2)
) -> Floats:
    """Beyond counting noise: of each end's sums given the other's, and of cells given both."""
    found = []
    for part in parts:
        shares = _shares(data, counts, log_odds, [axis for axis in (0, 1) if axis != part])
        expected = counts.sum(1, keepdims=True) * shares
        moments = [counts, expected, expected * (1 - shares)]
        seen, mean, variance = (m if part == 2 else _sums(data.zones[part], m) for m in moments)
        is_telling = mean >= np.minimum(_TELLING_COUNT, np.sort(mean, axis=0)[-min(200, len(mean))])
        gaps = np.abs(np.sqrt(seen + 0.375) - np.sqrt(mean + 0.375)) * 2 * np.sqrt(mean / variance)
        excess = (gaps * is_telling).sum(0) / is_telling.sum(0)
        found.append(np.maximum(excess**2 - 0.4, 0.02))
    return np.array(found)


# A region's districts as open areas, on which the modes of people who come in are fitted.

_FEWEST_ZONES = 5


def open_districts(region: Region, district_of: Mapping[str, str]) -> Iterator[Region]:
    """Each district amid the rest of the region, and then alone, with its own origins' totals."""
    districts = np.array([district_of[zone] for zone in region.problem.origins])
    for name, size in zip(*np.unique(districts, return_counts=True), strict=True):
        if _FEWEST_ZONES <= size < len(districts):
            for is_alone in (False, True):
                yield _opened(region, str(name), districts == name, is_alone=is_alone)


def _opened(region: Region, name: str, is_inside: Mask, *, is_alone: bool) -> Region:
    whole, ids = region.problem, np.array(region.problem.origins)
    assert whole.geometry and whole.segments
    kept, table = np.flatnonzero(is_inside | (not is_alone)), whole.constraints.fixed
    zones, margins = ids[kept].tolist(), [1.0 * table.sum(axis)[kept] for axis in (1, 0)]
    geometry, cost = whole.geometry.of(kept, kept), whole.cost[np.ix_(kept, kept)]
    listed = Listed(zones, zones, margins[0], margins[1], None, None, geometry, cost)
    problem = open_problem(listed, ids[is_inside].tolist(), is_open=is_alone)
    size = problem.space.origins.internal
    members = [*zip(problem.origins[:size]), *filter(None, problem.space.origins.members)]
    places = {zone: k for k, each in enumerate(members) for zone in each}
    groups = np.array([places.get(zone, size) for zone in ids])
    counts = np.zeros((*problem.shape, region.counts.shape[1]), np.int64)
    np.add.at(counts, (groups[region.pairs.rows], groups[region.pairs.columns]), region.counts)
    totals = counts.sum(1) * (np.arange(len(counts)) < size)[:, None]
    segments = replace(whole.segments, origin_segments=totals, destination_segments=None)
    counts[size:, size:] = 0
    pairs = Pairs(*np.nonzero(counts.sum(2)))
    return Region(name, replace(problem, segments=segments), pairs, counts[pairs])


def comes_in(district: Region) -> Mask:
    """The pairs that start outside."""
    return np.asarray(district.pairs.rows >= district.problem.space.inside[0].stop)


def with_incoming(prior: ModePrior, districts: Sequence[Region]) -> ModePrior:
    """The prior, with what best gives the modes' shares of the trips into these districts."""
    modes, cases = tuple(zip(MODES)), []
    for district in districts:
        _, problem, pairs, counts = district
        trips, enters = counts.sum(1), comes_in(district)
        odds = as_odds(SegmentOdds(problem, prior).expected(pairs, trips))
        cases.append(
            (odds[enters], trips[enters], levels(odds, trips, ~enters, counts[~enters].sum(0)))
        )
    true = np.array([each.counts[comes_in(each)].sum(0) for each in districts])
    true = true / true.sum(1, keepdims=True)

    def shares(lost: Floats) -> Floats:
        incoming, found = Incoming(lost_above=lost[0], lost_below=lost[1]), []
        for odds, trips, own in cases:
            tilted = odds * np.exp(carried(own, modes, incoming))
            found.append(trips / tilted.sum(1) @ tilted / trips.sum())
        return np.array(found)

    lost = minimize(lambda x: -(true * np.log(shares(x))).sum(), [0.5, 0.5], bounds=[(0, 1)] * 2).x
    found = shares(lost)
    # The variance of each share under a unit of noise in every mode's log odds.
    spreads = found**2 * ((1 - found) ** 2 + (found**2).sum(1, keepdims=True) - found**2)
    scatter = np.sqrt(((true - found) ** 2).sum() / spreads.sum())
    above, below, scatter = np.round([*lost, scatter], 3)
    incoming = Incoming(lost_above=above, lost_below=below, scatter=scatter)
    return prior.model_copy(update={"incoming": incoming})


# The regions of England and Wales whose flows of 2011 are known by mode, or by age.

REGIONS = ("manchester", "wales", "west_yorkshire")
# The headings of WU03EW's ten modes, in the order of MODES.
MODE_COLUMNS = (
    *("light_rail", "train", "bus", "taxi", "motorbike"),
    *("car_driver", "car_passenger", "bicycle", "foot", "other"),
)


def read_regions(
    flows: Mapping[str, Path],
    boundaries: Path,
    centroids: Path | None,
    columns: Sequence[str] = MODE_COLUMNS,
) -> list[Region]:
    """Each file's trips among its own origins, as a known table with totals at both ends."""
    shapes = read_input("zones", boundaries)
    points = read_input("centroids", centroids)
    regions = []
    for name, path in flows.items():
        rows = pd.read_csv(path, dtype={"origin": str, "destination": str})
        rows = rows[rows["destination"].isin(rows["origin"])].set_index(["origin", "destination"])
        counts = rows[list(columns)].sort_index()
        counts = counts[counts.sum(axis=1) > 0]
        inputs = Inputs(
            cells=counts.sum(axis=1),
            segments=counts.groupby("origin").sum(),
            destination_segments=counts.groupby("destination").sum(),
            zones=shapes,
            centroids=points,
        )
        problem = build_problem(inputs)
        pairs = Pairs(*np.nonzero(problem.constraints.fixed))
        regions.append(Region(name, problem, pairs, np.ascontiguousarray(counts)))
    return regions


def read_districts(regions: Sequence[Region], lookup: Path) -> list[list[Region]]:
    """The districts of each region, as open areas."""
    district_of = parents(read_lookup(lookup), "district")
    return [list(open_districts(region, district_of)) for region in regions]
