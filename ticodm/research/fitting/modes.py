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
from ticodm.models.layers.segment_odds import (
    Incoming,
    ModeCurve,
    ModePrior,
    PairIndices,
    SegmentOdds,
    SegmentScatter,
    ZoneSetting,
    as_odds,
    cell_noise,
    habit_features,
    habits,
    incoming_log_factors,
    pair_features,
    relative_length,
    resident_log_factors,
)
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats, Ints, Mask
from ticodm.tables.three_way import balanced_shares

_NEWTON_ROUNDS = 14  # of a logit
_MATCHING_ROUNDS = 6  # of matching simulated misfits to the true ones
_RIDGE = 30.0  # the penalty on the slopes
_SMOOTHING = 3.0  # that on the bends of the line in distance
_LINE = 10  # the features that make the broken line in distance
_TELLING_COUNT = 4  # smaller expected counts say little about the scatter
_CURVE_ERROR = 0.08  # assumed: a few regions cannot show how regions differ
_SCATTER_RANGE = (0.05, 1.0)  # of a standard deviation of log odds

_FEWEST_ZONES = 5  # of a district

# The headings of WU03EW's ten modes, in the order of MODES.
MODE_COLUMNS = (
    *("light_rail", "train", "bus", "taxi", "motorbike"),
    *("car_driver", "car_passenger", "bicycle", "foot", "other"),
)


class ModeTable(NamedTuple):
    """An area's occupied pairs, and their (pair, segment) counts, usually for each of MODES."""

    name: str
    problem: Problem
    pairs: PairIndices
    counts: Ints


class _StackedPairs(NamedTuple):
    """The occupied pairs of all the regions end to end, with their counts and features."""

    zones: tuple[Ints, Ints]  # each pair's origin and destination, numbered across the regions
    counts: Ints  # (pair, mode)
    pair: Floats  # (pair, feature)
    habit: Floats  # (mode, pair, feature)
    origin: Floats  # (pair, feature) of its origin


def fit_mode_prior(regions: Sequence[ModeTable]) -> ModePrior:
    """Fit a multinomial logit with an effect for each origin and mode, then its scatter."""
    stacked = _stack_pairs(regions)
    slopes = _fit_logit(
        stacked, [np.hstack([stacked.pair, habit]) for habit in stacked.habit], 0, within=True
    )
    width = stacked.pair.shape[1]
    log_odds = stacked.pair @ slopes[:, :width].T
    log_odds += np.einsum("mpf,mf->pm", stacked.habit, slopes[:, width:])
    # The origins' effects are then explained, for zones that have no totals.
    common = np.column_stack([np.ones(len(stacked.origin)), stacked.origin])
    origin_slopes = _fit_logit(stacked, [common] * len(MODES), log_odds, within=False)
    slopes[:, :_LINE] += origin_slopes[:, :1]
    sizes = _fit_mode_scatter(
        np.random.default_rng(0), stacked, log_odds + common @ origin_slopes.T
    ).round(3)
    curves = {
        mode: ModeCurve(
            pair=slopes[m, :width].round(3).tolist(),
            habit=slopes[m, width:].round(3).tolist(),
            origin=origin_slopes[m, 1:].round(3).tolist(),
            scatter=SegmentScatter(
                origin=sizes[0, m], destination=sizes[1, m], cell=sizes[2, m], curve=_CURVE_ERROR
            ),
        )
        for m, mode in enumerate(MODES)
    }
    return ModePrior(fitted_on=[region.name for region in regions], modes=curves)


def _stack_pairs(regions: Sequence[ModeTable]) -> _StackedPairs:
    """Compute the features of each region's pairs, and join the regions end to end."""
    parts = []
    offsets = np.zeros(2, int)
    for _, problem, pairs, counts in regions:
        setting = ZoneSetting(problem)
        kilometres, breadth = setting.distances(pairs)
        starts, ends = habits(
            setting, _sums_by_zone(pairs.rows, counts, problem.shape[0]).astype(int)
        )
        length = relative_length(kilometres)
        habit = habit_features(starts[pairs.rows].T, ends[pairs.columns].T, length, breadth)
        zones = np.column_stack(pairs) + offsets
        features = pair_features(setting, pairs, counts.sum(1), kilometres, breadth).T
        parts.append((zones, counts, features, habit.T, setting.zones[0][pairs.rows]))
        offsets += problem.shape
    zones, counts, pair, habit, origin = map(np.concatenate, zip(*parts, strict=True))
    return _StackedPairs(
        (zones[:, 0].copy(), zones[:, 1].copy()), counts, pair, habit.transpose(1, 0, 2), origin
    )


def _sums_by_zone(zones: Ints, values: Floats | Ints, size: int = 0) -> Floats:
    """(zone, column): the (pair, column) values summed by each pair's zone, for at least `size`."""
    return np.stack([np.bincount(zones, column, size) for column in values.T], axis=1)


def _expected_shares(
    stacked: _StackedPairs, counts: Ints, log_odds: Floats, axes: Sequence[int]
) -> Floats:
    """(pair, mode): the shares at these log odds, balanced to the sums of `counts` by zone.

    `axes` says which sums are met: those of the origins (0), of the destinations (1), or neither.
    """
    starts = _sums_by_zone(stacked.zones[0], counts)
    ends = _sums_by_zone(stacked.zones[1], counts)
    if 0 not in axes:
        starts = np.full_like(starts, np.nan)
    if 1 not in axes:
        ends = np.full_like(ends, np.nan)
    return balanced_shares(as_odds(log_odds), counts.sum(1), stacked.zones, (starts, ends), 0.05)


def _fit_logit(
    stacked: _StackedPairs, features: list[Floats], offset: Floats | int, *, within: bool
) -> Floats:
    """(mode, feature): the slopes of a penalised multinomial logit, by Newton steps mode by mode.

    `features` has a (pair, feature) array for each mode, and `offset` is added to the log odds.
    `within` profiles out an effect for each origin.
    """
    trips = stacked.counts.sum(1)
    rows = stacked.zones[0]
    width = features[0].shape[1]
    slopes = np.zeros((len(MODES), width))
    log_odds = np.zeros(stacked.counts.shape) + offset
    penalty = _RIDGE * np.eye(width)
    if within:
        bends = np.diff(np.eye(_LINE), 2, axis=0)
        penalty[:_LINE, :_LINE] = _SMOOTHING * bends.T @ bends + 1e-3 * np.eye(_LINE)
    else:
        penalty[0, 0] = 0
    for _ in range(_NEWTON_ROUNDS):
        odds = _expected_shares(stacked, stacked.counts, log_odds, [0] if within else [])
        for m, design in enumerate(features):
            share = odds[:, m] / odds.sum(1)
            weights = trips * share * (1 - share)
            if within:
                means = (
                    _sums_by_zone(rows, design * weights[:, None])
                    / np.bincount(rows, weights)[:, None]
                )
                centred = design - np.nan_to_num(means)[rows]
            else:
                centred = design
            gradient = centred.T @ (stacked.counts[:, m] - trips * share) - penalty @ slopes[m]
            step = np.linalg.solve(centred.T @ (centred * weights[:, None]) + penalty, gradient)
            step /= max(1, np.sqrt(np.average((centred @ step) ** 2, weights=weights)))
            slopes[m] += step
            log_odds[:, m] += design @ step
            odds[:, m] *= np.exp(centred @ step)
    return slopes


def _fit_mode_scatter(rng: Generator, stacked: _StackedPairs, log_odds: Floats) -> Floats:
    """(3, mode): the standard deviations of log odds by origin, by destination and by cell.

    They are found by simulated moments: simulated counts must misfit as much as the true ones.
    """
    trips = stacked.counts.sum(1)
    sizes = np.full((3, len(MODES)), 0.3)
    wanted = _misfits(stacked, stacked.counts, log_odds)
    levelled = np.log(_expected_shares(stacked, stacked.counts, log_odds, [0]))
    for _ in range(_MATCHING_ROUNDS):
        noise = [
            (sizes[axis] * rng.standard_normal((zones.max() + 1, len(MODES))))[zones]
            for axis, zones in enumerate(stacked.zones)
        ]
        simulated = np.empty(sizes.shape)
        # Origins' own shares are kept, except to measure how they scatter.
        for parts, centre in (([0], log_odds + noise[0]), ([1, 2], levelled)):
            odds = as_odds(centre + noise[1] + cell_noise(rng, trips, sizes[2]))
            counts = rng.multinomial(trips, odds / odds.sum(1, keepdims=True))
            simulated[parts] = _misfits(stacked, counts, log_odds, parts)
        sizes = np.clip(sizes * np.clip(wanted / simulated, 0.6, 1.6) ** 0.6, *_SCATTER_RANGE)
    return sizes


def _misfits(
    stacked: _StackedPairs, counts: Ints, log_odds: Floats, parts: Sequence[int] = (0, 1, 2)
) -> Floats:
    """(part, mode): how far counts misfit these log odds, as a variance beyond counting noise.

    Part 0 is the origins' sums given the destinations', 1 is the reverse, and 2 is the cells given
    both. Gaps are measured on Anscombe's square-root scale.
    """
    misfits = []
    for part in parts:
        shares = _expected_shares(
            stacked, counts, log_odds, [axis for axis in (0, 1) if axis != part]
        )
        expected = counts.sum(1, keepdims=True) * shares
        moments = [counts, expected, expected * (1 - shares)]
        seen, mean, variance = (
            m if part == 2 else _sums_by_zone(stacked.zones[part], m) for m in moments
        )
        is_telling = mean >= np.minimum(_TELLING_COUNT, np.sort(mean, axis=0)[-min(200, len(mean))])
        gaps = np.abs(np.sqrt(seen + 0.375) - np.sqrt(mean + 0.375)) * 2 * np.sqrt(mean / variance)
        excess = (gaps * is_telling).sum(0) / is_telling.sum(0)
        misfits.append(np.maximum(excess**2 - 0.4, 0.02))
    return np.array(misfits)


# Open districts, on which the modes of people who come in are fitted.


def open_districts(region: ModeTable, district_of: Mapping[str, str]) -> Iterator[ModeTable]:
    """Yield each district as an open area twice: amid the rest of the region, and then alone."""
    districts = np.array([district_of[zone] for zone in region.problem.origins])
    for name, size in zip(*np.unique(districts, return_counts=True), strict=True):
        if _FEWEST_ZONES <= size < len(districts):
            for is_alone in (False, True):
                yield _open_district(region, str(name), districts == name, is_alone=is_alone)


def _open_district(region: ModeTable, name: str, is_inside: Mask, *, is_alone: bool) -> ModeTable:
    """The zones `is_inside` as an open area, with totals by mode for its own origins only.

    The rest of the region is merged into external zones, or is all `outside` if `is_alone`.
    """
    whole = region.problem
    ids = np.array(region.problem.origins)
    assert whole.geometry and whole.segments
    kept = np.flatnonzero(is_inside | (not is_alone))
    table = whole.constraints.fixed
    zones = ids[kept].tolist()
    margins = [1.0 * table.sum(axis)[kept] for axis in (1, 0)]
    geometry = whole.geometry.of(kept, kept)
    cost = whole.cost[np.ix_(kept, kept)]
    listed = Listed(zones, zones, margins[0], margins[1], None, None, geometry, cost)
    problem = open_problem(listed, ids[is_inside].tolist(), is_open=is_alone)
    size = problem.space.origins.internal
    places = problem.space.origins.places
    groups = np.array([places.get(zone, size) for zone in ids])
    counts = np.zeros((*problem.shape, region.counts.shape[1]), np.int64)
    np.add.at(counts, (groups[region.pairs.rows], groups[region.pairs.columns]), region.counts)
    totals = counts.sum(1) * (np.arange(len(counts)) < size)[:, None]
    segments = replace(whole.segments, origin_segments=totals, destination_segments=None)
    counts[size:, size:] = 0
    pairs = PairIndices(*np.nonzero(counts.sum(2)))
    space = replace(problem.space, segments=whole.space.segments)
    return ModeTable(name, replace(problem, space=space, segments=segments), pairs, counts[pairs])


def comes_in(district: ModeTable) -> Mask:
    """(pair,): whether each of an open district's pairs starts outside it."""
    return np.asarray(district.pairs.rows >= district.problem.space.inside[0].stop)


def with_incoming(prior: ModePrior, districts: Sequence[ModeTable]) -> ModePrior:
    """The prior with `incoming` fitted: how far people who come in lack the residents' habits.

    It best predicts the modes' shares of the trips into these districts, by cross-entropy.
    """
    modes = tuple(zip(MODES))
    cases = []
    for district in districts:
        _, problem, pairs, counts = district
        trips = counts.sum(1)
        enters = comes_in(district)
        odds = as_odds(SegmentOdds(problem, prior).expected(pairs, trips))
        cases.append(
            (
                odds[enters],
                trips[enters],
                resident_log_factors(odds, trips, ~enters, counts[~enters].sum(0)),
            )
        )
    true = np.array([district.counts[comes_in(district)].sum(0) for district in districts])
    true = true / true.sum(1, keepdims=True)

    def shares(lost: Floats) -> Floats:
        """(district, mode): the incoming shares, if these parts of a habit are lost."""
        incoming = Incoming(lost_above=lost[0], lost_below=lost[1])
        by_district = []
        for odds, trips, residents_levels in cases:
            tilted = odds * np.exp(incoming_log_factors(residents_levels, modes, incoming))
            by_district.append(trips / tilted.sum(1) @ tilted / trips.sum())
        return np.array(by_district)

    def cross_entropy(lost: Floats) -> float:
        return float(-(true * np.log(shares(lost))).sum())

    lost = minimize(cross_entropy, [0.5, 0.5], bounds=[(0, 1)] * 2).x
    fitted = shares(lost)
    # The variance of each share under a unit of noise in every mode's log odds.
    spreads = fitted**2 * ((1 - fitted) ** 2 + (fitted**2).sum(1, keepdims=True) - fitted**2)
    scatter = np.sqrt(((true - fitted) ** 2).sum() / spreads.sum())
    above, below, scatter = np.round([*lost, scatter], 3)
    incoming = Incoming(lost_above=above, lost_below=below, scatter=scatter)
    return prior.model_copy(update={"incoming": incoming})


# Reading the regions of England and Wales whose flows of 2011 are known by mode, or by age.


def read_regions(
    flows: Mapping[str, Path],
    boundaries: Path,
    centroids: Path | None,
    columns: Sequence[str] = MODE_COLUMNS,
) -> list[ModeTable]:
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
        pairs = PairIndices(*np.nonzero(problem.constraints.fixed))
        regions.append(ModeTable(name, problem, pairs, np.ascontiguousarray(counts)))
    return regions


def read_districts(regions: Sequence[ModeTable], lookup: Path) -> list[list[ModeTable]]:
    """The districts of each region, as open areas."""
    district_of = parents(read_lookup(lookup), "district")
    return [list(open_districts(region, district_of)) for region in regions]
