"""Whole runs with periods: their draws meet what is known, and what is known informs them."""

import numpy as np
import pandas as pd
import pytest

import ticodm
from tests.building.layered import BY_PERIOD, CLASSES, COST, IDS, NAMES, PERIODS, TRUTH, build
from tests.building.layered import ends as ends_by
from tests.building.layered import pairs as pairs_by
from tests.models.layers.towns import hourly_town
from tests.problems import build_problem
from ticodm.models.layers.layers import Layers
from ticodm.models.layers.period_odds import PeriodOdds
from ticodm.models.layers.segment_odds import PairIndices
from ticodm.research.fitting.periods import FOUR_PERIODS, HourlyTable

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

DRAWS = 8
TIMED = ends_by("period")


def run(draws=DRAWS, **inputs):
    return ticodm.reconstruct(**{"cost": COST, "period": PERIODS} | inputs, draws=draws, cores=1)


def draws_of(result):
    return np.array([result.draw(k) for k in range(result.draws)])


def periods_of(result):
    """(draw, period, origin, destination), after a check that they add up to each table."""
    periods = np.stack([draws_of(result.period(name)) for name in result.periods], 1)
    assert periods.dtype.kind == "i" and periods.min() >= 0
    assert (periods.sum(1) == draws_of(result)).all()
    assert periods.std(0).any()
    return periods


def meets(drawn, truth, *axes):
    return all((drawn.sum(axis) == truth.sum(axis)).all() for axis in axes)


@pytest.mark.parametrize("more", [{}, {"cells": pairs_by()}, {"mean_cost": 2.2}], ids=list)
def test_periods_meet_their_trip_ends(more):
    assert meets(periods_of(run(**TIMED, **more)), BY_PERIOD, -1, -2)


@pytest.mark.parametrize(("side", "axis"), [("origins", -1), ("destinations", -2)])
def test_periods_meet_trip_ends_at_one_side(side, axis):
    periods = periods_of(run(**ends_by() | {side: TIMED[side]}))
    assert meets(periods, BY_PERIOD, axis) and not meets(periods, BY_PERIOD, -3 - axis)


def test_layers_meet_trip_ends_by_period_and_class():
    result = run(**ends_by("period", "class"))
    layers = np.stack([periods_of(result.segment(name)) for name in CLASSES], 2)
    assert (layers.sum(2) == periods_of(result)).all() and meets(layers, TRUTH, -1, -2)


def test_a_group_of_periods_meets_its_trip_ends_together():
    morning, day = ends_by("period", periods=["AM"]), ends_by()
    ends = {side: pd.concat([morning[side], day[side].assign(period="daily")]) for side in day}
    periods = periods_of(run(**ends))
    assert meets(periods[:, 0], BY_PERIOD[0], -1, -2)
    assert meets(periods[:, 1:].sum(1), BY_PERIOD[1:].sum(0), -1, -2)
    assert periods[:, 1].sum(-1).std(0).all()


def test_cells_that_are_known_by_period_are_kept():
    cells = pairs_by("period").query("origin == 'A' and destination in ['A', 'C']")
    periods = periods_of(run(**TIMED, cells=cells))
    assert (periods[:, :, 1, [1, 3]] == BY_PERIOD[:, 1, [1, 3]]).all()
    assert meets(periods, BY_PERIOD, -1, -2)


def test_an_open_area_meets_the_trip_ends_of_its_own_zones():
    periods = periods_of(run(**TIMED, area=pd.DataFrame({"zone": IDS[:4]})))
    for axis in (-1, -2):
        assert (periods.sum(axis)[..., :4] == BY_PERIOD.sum(axis)[:, :4]).all()


@pytest.mark.parametrize("is_known", [False, True])
def test_a_tidal_town_with_almost_no_freedom_runs(is_known):
    # Everyone leaves the first four zones in the morning, and the other two in the evening.
    truth = np.zeros(BY_PERIOD.shape, int)
    truth[0, :4, 4:] = 40 * BY_PERIOD[0, :4, 4:]
    truth[1] = truth[0].T
    truth[2, [0, 4, 5], [4, 1, 5]] = 1
    index = pd.MultiIndex.from_product([NAMES, IDS], names=["period", "zone"])
    inputs = {
        side: pd.Series(truth.sum(axis).ravel(), index, name="trips").reset_index()
        for side, axis in (("origins", 2), ("destinations", 1))
    }
    if is_known:
        inputs["cells"] = pd.DataFrame(truth.sum(0), IDS, IDS)
    result = run(**inputs, draws=40)
    periods = np.stack([draws_of(result.period(name)) for name in NAMES], 1)
    assert meets(periods, truth, -1, -2) and (periods.sum(1) == draws_of(result)).all()


def test_a_known_table_has_draws_with_opposite_noise():
    town = hourly_town(trips=2000)
    result = ticodm.reconstruct(**town.inputs(FOUR_PERIODS), draws=40, cores=1)
    drawn = periods_of(result).reshape(40, -1)
    correlations = np.corrcoef(drawn - drawn.mean(0))
    assert correlations[0, 1] < -0.5 and abs(correlations[1, 2]) < 0.5


def test_trip_ends_by_period_keep_trips_from_zones_that_are_never_busy_together():
    town = hourly_town()
    inputs = town.inputs(FOUR_PERIODS)
    day = inputs.pop("cells")
    daily = {"origins": day.sum(axis=1), "destinations": day.sum(axis=0), "period": None}
    for more in ({}, {"mean_cost": np.average(town.cost, weights=day)}):
        timed, untimed = (
            ((ticodm.reconstruct(**inputs | ends | more, draws=0).mean() - day) ** 2).sum().sum()
            for ends in ({}, daily)
        )
        assert timed < 0.9 * untimed


def test_the_cells_noise_is_small_if_the_zones_differ_only_by_chance():
    tidal, calm = (
        PeriodOdds(build_problem(**hourly_town(tide=tide).inputs(FOUR_PERIODS))).deviations["cell"]
        for tide in (1.0, 0.0)
    )
    assert (calm < tidal / 2).all()


def split_error(town: HourlyTable, **inputs):
    """The squared error of a known day's expected split."""
    truth = town.by_period(FOUR_PERIODS)
    layers = Layers(build_problem(**town.inputs(FOUR_PERIODS), **inputs))
    return ((layers.table_shares(1.0 * truth.sum(0))[:, 0] * truth.sum(0) - truth) ** 2).sum()


def as_base(town: HourlyTable, periods):
    index = pd.MultiIndex.from_product(
        [town.inputs(FOUR_PERIODS)["period"], town.zones, town.zones],
        names=["period", "origin", "destination"],
    )
    cells = pd.Series(town.by_period(FOUR_PERIODS).ravel(), index, name="trips")
    return cells[: periods * len(town.zones) ** 2].reset_index()


@pytest.mark.parametrize("periods", [1, 4])
def test_a_base_by_period_helps_if_it_is_like_today_and_is_ignored_if_not(periods):
    today = hourly_town(habits=0.5)
    alike, unlike = hourly_town(habits=0.5, day=1), hourly_town(habits=0.5, tide=-1.0, seed=1)
    without = split_error(today)
    assert split_error(today, base=as_base(alike, periods)) < 0.85 * without
    assert split_error(today, base=as_base(unlike, periods)) < 1.2 * without


def test_the_odds_need_no_zone_to_be_at_both_ends():
    renamed = {zone: f"to {zone}" for zone in IDS}
    destinations = TIMED["destinations"].replace({"zone": renamed})
    problem = build(**TIMED | {"destinations": destinations}, cost=COST.rename(columns=renamed))
    day = BY_PERIOD.sum(0)
    pairs = PairIndices(*np.nonzero(day))
    odds = PeriodOdds(problem).expected(pairs, day[pairs])
    assert np.isfinite(odds).all() and odds.std(0).all()
