"""Every pair of features goes through a run and a forecast, and each still does what it promises.

A feature is some inputs and a check of the result. None of them knows of another.
"""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import ticodm
from tests.recorded import cases as town
from tests.recorded.cases import AREA, FLOWS, IDS, RESIDENTS, WORKERS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

DRAWS = 24
GROWN, GROWTH = "5", 1.6
GROUPS = {name: [z for z in IDS if town.GROUPS[z] == name] for name in town.COARSE.index}
CROSSING = {"origins": RESIDENTS + 40, "destinations": WORKERS + 55}
# It has trips to and from other places, which a closed area leaves out.
BASE = town.BASE.assign(outside=32).reindex([*IDS, "outside"], fill_value=44)
BANDS = town.bands(town.KILOMETRES, (1.5, 3)).add_suffix("km")
COUNTS = pd.DataFrame(
    [*((*count, "calibration") for count in town.CROSSINGS.items()), ("ford", 9000, "validation")],
    columns=["link_id", "count", "use"],
)
MORNING = pd.Series(np.linspace(0.3, 0.7, len(IDS)), IDS)  # each zone's share of its trips
STRAIGHT = town.ZONES.centroid.apply(town.ZONES.centroid.distance).to_numpy()


class Feature(NamedTuple):
    inputs: dict
    check: Callable[[ticodm.Posterior], None]


def own_zones(result):
    return [zone for zone in result.zones[0] if zone in IDS]


def trips_from(result, zone):
    """In each draw."""
    return result.variable("table")[:, :, result.zones[0].index(zone)].sum(-1).ravel()


def check_estimated_ends(result):
    # Coarse flows and counts take up some of an error of 20%, and Poisson scatter is about 7%.
    spreads = [trips_from(result, zone).std() / RESIDENTS[zone] for zone in AREA]
    assert 0.08 < np.mean(spreads) < 0.35


def check_open(result):
    table = result.mean()
    assert table.loc["outside", "outside"] == 0
    assert table.loc[own_zones(result), "outside"].sum() > 0.05 * 40 * len(own_zones(result))


def check_area(result):
    table = result.mean()
    external = [zone for zone in table.index if zone not in AREA]
    assert own_zones(result) == AREA and not table.loc[external, external].any(axis=None)
    assert table.loc[AREA, external].sum(axis=None) > 0


def check_segments(result):
    layers = result.variable("segment_table")
    assert np.array_equal(layers.sum(2), result.variable("table"))
    walked = result.segment("walk").mean().loc[AREA].sum(axis=None)
    share = town.modes(1).loc[AREA, "walk"].sum() / RESIDENTS[AREA].sum()
    assert walked / result.mean().loc[AREA].sum(axis=None) == pytest.approx(share, abs=0.02)


def check_periods(result):
    assert np.array_equal(result.variable("period_table").sum(2), result.variable("table"))
    morning = result.period("AM").mean().loc[AREA].sum(axis=1) / result.mean().loc[AREA].sum(axis=1)
    np.testing.assert_allclose(morning, MORNING[AREA], atol=0.06)


def check_coarse_flows(result):
    inside = [name for name, zones in GROUPS.items() if set(zones) <= set(AREA)]
    groups = {name: GROUPS[name] for name in inside}
    for (start, end), sums in result.sums(groups, groups).iterrows():
        assert sums["lower"] == sums["upper"] == town.COARSE.loc[start, end]


def check_counts(result):
    links = result.links().dropna(subset="count")
    assert len(links) == len(COUNTS)
    held_out = links["link_id"] == "ford"
    np.testing.assert_allclose(links["mean"][~held_out], links["count"][~held_out], rtol=0.25)
    assert "ford" not in " ".join(result.summary["warnings"])  # as it would be, if it were fitted


def check_turns(result):
    """The turns onto a link from a junction add up to it."""
    links = result.links().set_index(["from_node", "to_node"])["mean"]
    onto = result.turns().groupby(["via_node", "to_node"])["mean"].sum()
    assert len(onto) == 2 * len(town.ROADS) + len(IDS) and onto.sum() > 500
    np.testing.assert_allclose(onto, links[onto.index], rtol=1e-4, atol=1e-3)


def check_base(result):
    inner = result.mean().loc[AREA, AREA]
    assert np.corrcoef(inner.to_numpy().ravel(), FLOWS.loc[AREA, AREA].stack())[0, 1] > 0.9


def check_survey(result):
    for draw in range(DRAWS):
        assert (result.draw(draw).loc[AREA, AREA] >= town.SURVEY.loc[AREA, AREA]).all(axis=None)


def check_known_cells(result):
    lower, upper = result.interval()
    assert lower.loc["4", "4"] == upper.loc["4", "4"] == FLOWS.loc["4", "4"]


def check_mean_cost(result):
    (mean_cost,) = (seen for seen in result.problem.observations if hasattr(seen, "value"))
    fitted = mean_cost.compare(result.problem, result.mean().to_numpy()).fitted
    assert fitted[0] == pytest.approx(mean_cost.value, abs=3 * mean_cost.error)


def check_bands(result):
    (row,) = (row for row in result.summary["account"] if row["input"] == "bands")
    assert row["not_used"] is None and row["used"] == BANDS.loc[own_zones(result)].sum(axis=None)


def check_stations(result):
    if own_zones(result) == AREA:  # the stations are then merged into its surroundings
        assert "otherwise an ordinary zone" in " ".join(result.problem.notes)
    else:
        table = result.mean()
        assert table.loc["1", "1"] == table.loc["12", "12"] == 0 < table.loc["1", "12"]


METRES = np.where(STRAIGHT > 0, STRAIGHT, 700)
FEATURES = {
    "estimated ends": Feature({"ends_error": 0.2}, check_estimated_ends),
    "open": Feature(CROSSING | {"open": True}, check_open),
    "area": Feature({"area": AREA}, check_area),
    "segments": Feature({"segments": town.modes(1)}, check_segments),
    "periods": Feature({"period": {"AM": "05:00-10:00", "later": "10:00-05:00"}}, check_periods),
    "coarse flows": Feature(
        {"coarse_flows": town.COARSE, "groups": town.GROUPS}, check_coarse_flows
    ),
    "counts with a hold-out": Feature(
        {"route_shares": town.SHARES, "counts": COUNTS, "count_factor": 1}, check_counts
    ),
    "turns": Feature(
        {"network": "gmns", "turns": True}
        | {"cost": pd.DataFrame(METRES, IDS, IDS), "cost_unit": "metres"},
        check_turns,
    ),
    "base": Feature({"base": BASE}, check_base),
    "survey": Feature({"survey": town.SURVEY}, check_survey),
    "known cells": Feature({"cells": town.CELLS}, check_known_cells),
    "mean cost": Feature({"mean_cost": np.average(METRES, weights=FLOWS)}, check_mean_cost),
    "bands": Feature({"bands": BANDS}, check_bands),
    "external stations": Feature({"external_stations": ["1", "12"]}, check_stations),
}
# Estimated ends also meet the features that divide a table, all at once.
COMBINATIONS = [
    # Route shares hold no turns, so that pair is refused.
    *(pair for pair in combinations(FEATURES, 2) if pair != ("counts with a hold-out", "turns")),
    ("estimated ends", "open", "area", "segments", "periods", "coarse flows"),
]


@pytest.mark.parametrize("names", COMBINATIONS, ids=" and ".join)
def test_features_work_together_in_a_run_and_its_forecast(names, tmp_path, monkeypatch):
    town.write_model_networks(tmp_path)
    monkeypatch.chdir(tmp_path)
    inputs = {"origins": RESIDENTS, "destinations": WORKERS, "zones": town.ZONES}
    for name in names:
        inputs |= FEATURES[name].inputs
    if "segments" in inputs:  # they must count the same people as the origins do
        inputs["segments"] = inputs["segments"].mul(inputs["origins"] / RESIDENTS, axis=0).round()
        if "counts" in inputs:  # and only the cars are on the roads
            cars = inputs["segments"]["car"].sum() / inputs["origins"].sum()
            inputs["counts"] = COUNTS.assign(count=cars * COUNTS["count"])
    origins = inputs["origins"]
    if "period" in inputs:
        morning = (origins * MORNING).round()
        inputs["origins"] = pd.DataFrame({"AM": morning, "later": origins - morning})
    result = ticodm.reconstruct(**inputs, draws=DRAWS, cores=1)
    for name in names:
        FEATURES[name].check(result)
    is_exact = "ends_error" not in inputs
    sent = trips_from(result, GROWN)
    assert (sent == origins[GROWN]).all() == is_exact

    must_balance = is_exact and "open" not in inputs
    future = result.forecast(
        origins=town.factors({GROWN: GROWTH}),
        balance="destinations" if must_balance else None,
        cores=1,
    )
    if "turns" in names:
        check_turns(future)
    assert future.zones == result.zones and future.segments == result.segments
    assert future.periods == result.periods
    # Poisson scatter leaves the ratio of two means of 24 draws an error of under 2%.
    assert trips_from(future, GROWN).mean() / sent.mean() == pytest.approx(GROWTH, rel=0.08)
    change = future.change().set_index(["origin", "destination"]).loc[GROWN]
    assert change["mean"].sum() / change["before"].sum() == pytest.approx(GROWTH - 1, abs=0.05)
