"""The rival is as good as a gravity model can be, and never sees the table that scores it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import shapely

from tests.models.overdispersed.towns import names, squares
from tests.research.fitting.countries import invent
from ticodm.problem.constraints import FREE, make_constraints
from ticodm.research.fitting.districts import Nation
from ticodm.research.fitting.examples import Example, MappedZones
from ticodm.research.steps.validation import _read_curves, _write_curves
from ticodm.research.validation import open_districts
from ticodm.research.validation.held_out import fitted_curves
from ticodm.research.validation.scoring import (
    CHOSEN,
    FORMS,
    DeterrenceCurve,
    GravityModel,
    Trial,
    calibrate,
    mapped_problem,
)

TANNER = DeterrenceCurve(power=0.6, rate=0.2, intrazonal=0.7)


def following(curve, side=5):
    """A town whose table has no noise, with its people off the middles of its zones."""
    rng, shapes, count = np.random.default_rng(0), squares(side, 2000), side**2
    centres = shapely.get_coordinates(shapely.centroid(shapes)) + rng.uniform(-900, 900, (count, 2))
    zones = MappedZones(names(count), shapes, centres)
    town = Example("town", np.zeros((count, count)), zones, zones)
    km, sizes = town.distances() / 1000, rng.lognormal(0, 0.6, (2, count))
    deterrence = km**-curve.power * np.exp(curve.intrazonal * np.eye(count) - curve.rate * km)
    table = (1e4 * np.outer(*sizes) * deterrence).round().astype(np.int64)
    return replace(town, table=table, jobs=sizes[1])


@pytest.mark.parametrize(
    "curve", [DeterrenceCurve(1.7, 0, -0.4), DeterrenceCurve(0, 0.35, 0.5), TANNER]
)
def test_calibration_finds_the_curve_that_made_the_table(curve):
    found = fitted_curves([following(curve)], "centroids")
    np.testing.assert_allclose(found[CHOSEN][:3], curve[:3], atol=0.05)
    assert found["power"].rate == found["exponential"].power == 0


def test_the_rival_has_the_centroids_when_the_model_has_them():
    town = following(TANNER)
    mapped = mapped_problem(town)
    placed = replace(mapped, geometry=town.problem("centroids").geometry)
    trials = [Trial.of(problem, town.table) for problem in (placed, mapped)]
    with_them, without = (trial.scores(calibrate([trial]))[CHOSEN]["cpc"] for trial in trials)
    assert with_them > 0.99 > without


@pytest.mark.parametrize("are_totals", [True, False])
def test_jobs_are_met_or_only_attract_whichever_fits_better(are_totals):
    town = following(TANNER)
    town = replace(town, jobs=town.table.sum(0) * 1.0) if are_totals else town
    assert fitted_curves([town], "centroids", "rows")[CHOSEN].meets_jobs is are_totals


def test_the_rival_keeps_known_cells_and_forbidden_pairs():
    town, _ = invent(0)
    known, support = np.full(town.table.shape, FREE), np.ones(town.table.shape, bool)
    known[0, 1], support[2, 3] = town.table[0, 1], False
    rows, columns = town.table.sum(1), town.table.sum(0)
    given = make_constraints(
        known.shape, origin_totals=rows, destination_totals=columns, known=known
    )
    problem = replace(town.problem("polygons"), constraints=given).with_support(support)
    table = GravityModel.of(problem).table(TANNER)
    assert (table[0, 1], table[2, 3]) == (town.table[0, 1], 0)
    np.testing.assert_allclose([table.sum(1), table.sum(0)], [rows, columns], rtol=2e-3)


def test_curves_pass_between_the_workflows_jobs(tmp_path):
    curves = {"both": {CHOSEN: TANNER}, "rows": {CHOSEN: DeterrenceCurve(1.0, meets_jobs=False)}}
    _write_curves(curves, tmp_path / "curves.csv")
    assert {key: _read_curves(tmp_path / "curves.csv", key) for key in curves} == curves


def test_an_open_district_is_compared_with_the_form_that_suits_the_others(monkeypatch):
    districts = np.repeat(list("abcdef"), 6)
    truth = following(DeterrenceCurve(rate=0.35), side=6)
    # The scored district alone follows another form, which must not win the choice.
    table, inside = truth.table.copy(), np.ix_(range(6), range(6))
    other = following(DeterrenceCurve(power=2), side=6).table[inside]
    table[inside] = other * table[inside].sum() // other.sum()
    nation = Nation(replace(truth, table=table), districts, held_out=("a",))
    curves = {
        "power": DeterrenceCurve(power=2),
        "exponential": DeterrenceCurve(rate=0.35),
        "tanner": DeterrenceCurve(1, 1),
    }
    monkeypatch.setattr(open_districts, "DISTRICTS", ("a",))
    monkeypatch.setattr(open_districts, "large_area_curves", lambda *_: curves)
    monkeypatch.setattr(open_districts, "_scores", lambda *_: {})
    residents = pd.Series(table.sum(1), truth.origins.ids)
    rows = {row["inputs"]: row for row in open_districts.open_area_rows(nation, residents, None)}
    assert set(rows) == {"surroundings", "open", "published"}
    for row in (rows["surroundings"], rows["published"]):
        assert row[f"srmse_{CHOSEN}"] == row["srmse_exponential"] > row["srmse_power"]
    assert all(np.isfinite(rows["open"][f"srmse_{form}"]) for form in FORMS)
