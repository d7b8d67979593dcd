"""Forecasts of a run whose trip ends were estimates."""

import numpy as np
import pandas as pd
import pytest

import ticodm
from tests.recorded import cases as town
from ticodm.errors import InputError
from ticodm.forecast.base_run import BaseRun

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ESTIMATED = town.ENDS | town.MAP | {"ends_error": 0.2, "draws": 0}


def test_a_zone_that_was_estimated_at_zero_can_gain_trips():
    origins = town.RESIDENTS.where(town.RESIDENTS.index != "5", 0)
    base = ticodm.reconstruct(**ESTIMATED | {"origins": origins})
    sent = base.forecast(origins={"5": 300}).mean().sum(axis=1)
    others = sent.drop("5") / base.mean().sum(axis=1).drop("5")
    # New trips are on the scale of the base run's table, which lies between the two sums.
    assert sent["5"] == pytest.approx(300, rel=0.1)
    np.testing.assert_allclose(others, 1, atol=0.02)
    assert base.forecast().mean().loc["5"].sum() == 0


def test_a_ban_outlasts_an_estimate_of_zero(tmp_path):
    origins = town.RESIDENTS.where(town.RESIDENTS.index != "5", 0)
    banned = ESTIMATED | {"cells": {("5", "4"): 0}}
    ticodm.reconstruct(**banned | {"origins": origins}, out=tmp_path)
    emptied = ticodm.reconstruct(**banned).forecast(origins={"5": 0})
    for base in (ticodm.open_posterior(tmp_path), emptied):
        sent = base.forecast(origins={"5": 300}).mean().loc["5"]
        assert sent["4"] == 0
        assert (sent.drop("4") > 0).all()


@pytest.mark.parametrize("stray", [{}, {("1", "2"): 20}], ids=["alone", "beside an unused cell"])
def test_a_ban_across_the_boundary_outlasts_an_estimate_of_zero(stray):
    origins = town.RESIDENTS.where(town.RESIDENTS.index != "5", 0)
    inputs = {"origins": origins, "area": ["4", "5", "6"], "cells": {("5", "3"): 0} | stray}
    forecast = ticodm.reconstruct(**ESTIMATED | inputs).forecast(origins={"5": 300})
    sent = forecast.mean().loc["5"]
    banned = sent.index[forecast.problem.space.destinations.places["3"]]
    assert sent[banned] == 0
    assert (sent.drop(banned) > 0).all()


def test_a_zero_between_external_zones_bans_nothing():
    origins = town.RESIDENTS.where(town.RESIDENTS.index != "1", 0)
    inputs = ESTIMATED | {"origins": origins, "area": ["4", "5", "6"]}
    plain = ticodm.reconstruct(**inputs).forecast(origins={"1": 300})
    with_zero = ticodm.reconstruct(**inputs, cells={("1", "2"): 0}).forecast(origins={"1": 300})
    np.testing.assert_allclose(with_zero.mean(), plain.mean())


@pytest.mark.parametrize("is_open", [False, True])
@pytest.mark.parametrize("area", [None, ["4", "5", "6"]])
def test_a_diagonal_of_zeros_is_a_ban_whatever_lies_outside(area, is_open):
    zones = town.RESIDENTS.index
    cells = {(zone, zone): 0 for zone in zones} | {("4", "6"): 5}
    inputs = {"origins": town.RESIDENTS.where(zones != "5", 0), "area": area, "open": is_open}
    base = ticodm.reconstruct(**ESTIMATED | inputs, cells=cells)
    table = base.forecast(origins={"5": 300}).mean()
    assert [table.loc[zone, zone] for zone in "456"] == [0, 0, 0]
    # Only the area's diagonal is banned: trips still stay within the external zones.
    space = base.forecast().problem.space
    np.testing.assert_array_equal(space.forbidden, space.own_zone & space.reported)


def test_a_ban_outlasts_the_loss_of_its_route():
    places = np.arange(len(town.RESIDENTS))
    zones = town.RESIDENTS.index
    cost = pd.DataFrame(1.0 + abs(np.subtract.outer(places, places)), zones, zones)
    banned = town.ENDS | {"ends_error": 0.2, "draws": 0, "cells": {("5", "4"): 0}}
    cut_off = ticodm.reconstruct(**banned, cost=cost).forecast(cost={("5", "4"): np.inf})
    empty_site = ticodm.reconstruct(
        **banned | {"origins": town.RESIDENTS.where(zones != "5", 0)}, cost=cost.drop("5")
    )
    for base in (cut_off, empty_site):
        sent = base.forecast(origins={"5": 300}, cost=cost).mean().loc["5"]
        assert sent["4"] == 0
        assert (sent.drop("4") > 0).all()


@pytest.mark.parametrize("no_intrazonal", [False, True])
def test_only_a_rule_forbids_trips_within_zones_that_each_lacked_an_end(no_intrazonal):
    has_homes = np.arange(len(town.RESIDENTS)) % 2 == (town.RESIDENTS.index.get_loc("5") + 1) % 2
    ends = {"origins": town.RESIDENTS * has_homes, "destinations": town.RESIDENTS * ~has_homes}
    base = ticodm.reconstruct(**ESTIMATED | ends, no_intrazonal=no_intrazonal)
    stays = base.forecast(origins={"5": 300}).mean().loc["5", "5"]
    assert (stays == 0) == no_intrazonal


def test_zeros_fill_the_diagonal_without_the_zone_that_is_estimated_at_zero():
    zones = town.RESIDENTS.index
    cells = {(zone, zone): 0 for zone in zones.drop("5")} | {("4", "3"): 20}
    origins = town.RESIDENTS.where(zones != "5", 0)
    base = ticodm.reconstruct(**ESTIMATED | {"origins": origins}, cells=cells)
    assert not np.diag(base.forecast(origins={"5": 300}).mean()).any()


def test_estimated_destinations_are_not_said_to_be_jobs():
    base = ticodm.reconstruct(**ESTIMATED, open=True)
    assert not [note for note in base.problem.notes if "as they have jobs" in note]


def test_a_forecast_is_forecast_from_under_the_same_prior():
    base = ticodm.reconstruct(**ESTIMATED)
    unchanged = base.forecast()
    np.testing.assert_array_equal(BaseRun(unchanged).expected, BaseRun(base).expected)
    grown = unchanged.forecast(origins=town.factors({"5": 1.6})).mean().loc["5"].sum()
    assert grown == pytest.approx(1.6 * base.mean().loc["5"].sum(), rel=1e-3)


def test_a_total_is_refused_as_in_a_run():
    with pytest.raises(InputError, match="open run takes no --total"):
        ticodm.reconstruct(**ESTIMATED, open=True).forecast(total=5000)
    with pytest.raises(InputError, match=r"The total.* not a whole number"):
        ticodm.reconstruct(**ESTIMATED).forecast(origins=town.factors({"5": 1.6}), total=2500.5)


@pytest.mark.parametrize("is_open", [False, True])
def test_a_ban_on_the_diagonal_covers_a_new_zone(is_open):
    zones = [*town.RESIDENTS.index, "new"]
    places = np.arange(len(zones))
    cost = pd.DataFrame(1.0 + abs(np.subtract.outer(places, places)), zones, zones)
    inputs = town.ENDS | {"cost": cost.iloc[:-1, :-1], "open": is_open, "draws": 0}
    cells = {(zone, zone): 0 for zone in zones[:-1]}
    base = ticodm.reconstruct(**inputs, ends_error=0.2, cells=cells)
    ends = {"origins": {"new": 300}, "destinations": {"new": 300}}
    sent = base.forecast(**ends, cost=cost, absent_costs="no-route").mean().loc["new"]
    assert sent["new"] == 0
    assert (sent[zones[:-1]] > 0).all()
