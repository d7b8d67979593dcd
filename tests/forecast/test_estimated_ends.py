"""Forecasts of a run whose trip ends were estimates."""

import numpy as np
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
