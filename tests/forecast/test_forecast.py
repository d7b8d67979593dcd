import json
from dataclasses import replace
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from click.testing import CliRunner

from tests.forecast.towns import Town
from ticodm import InputError, open_posterior, reconstruct
from ticodm.cli import main
from ticodm.files.decoding import file_digest
from ticodm.forecast.base_run import BaseRun
from ticodm.models.overdispersed.model import prior_of
from ticodm.models.overdispersed.prior.fitted import load_prior
from ticodm.posterior.problem_format import problem_digest
from ticodm.research.validation import evidence as forecasts
from ticodm.tables.balancing import balance, both_margins

ESTATE = gpd.GeoDataFrame(
    {"zone": ["N"]}, geometry=[shapely.box(454_500, 250_000, 456_000, 251_500)], crs=27700
)
GROWN = {"origins": {"Z004": 2000}, "balance": "destinations"}


def flows(forecast, column="mean"):
    return forecast.change().pivot(index="origin", columns="destination", values=column)


def test_an_unchanged_scenario_changes_nothing(town, run):
    same = run.forecast(**town.ends, cost=town.minutes, zones=town.zones, cores=1)
    assert not same.change()[["mean", "lower", "upper"]].to_numpy().any()
    assert not same.change("totals")[["mean", "lower", "upper"]].to_numpy().any()
    assert np.array_equal(same.variable("coefficient"), run.variable("coefficient"))


def test_the_command_writes_a_run_and_leaves_the_base_alone(town, run, tmp_path):
    before = {path: file_digest(path) for path in run.folder.iterdir()}
    (homes := tmp_path / "homes.csv").write_text("zone,growth\nZ004,1.5\n")
    options = ["forecast", str(run.folder), "--origins", str(homes), "--balance", "destinations"]
    done = CliRunner().invoke(main, [*options, "--out", str(out := tmp_path / "out")])
    assert done.exit_code == 0 and "read as growth factors" in done.output
    tables = open_posterior(out).variable("table")
    wanted = town.origins.where(town.origins.index != "Z004", 1.5 * town.origins)
    assert (np.abs(tables.sum(-1) - wanted.to_numpy()) < 1).all()
    change = pd.read_csv(out / "change.csv")
    assert list(change) == ["origin", "destination", "mean", "lower", "upper"]
    assert change["mean"].sum() == pytest.approx(0.5 * town.origins["Z004"], abs=1)
    assert (change.query("origin == 'Z004'")["lower"] > 0).all()
    assert json.loads((out / "summary.json").read_text())["forecast"]["elasticity"]["upper"] < 0
    assert "not been tested on a real change" in (out / "report.html").read_text("utf-8")
    refused = CliRunner().invoke(main, [*options, "--out", str(run.folder)])
    assert refused.exit_code == 2 and "holds the base run" in refused.output
    assert before == {path: file_digest(path) for path in run.folder.iterdir()}
    town.run(0, out=out)
    assert not (out / "change.csv").exists()


def test_the_draws_do_not_depend_on_the_cores(run):
    one, two = (run.forecast(**GROWN, cost_factor=1.2, cores=cores) for cores in (1, 2))
    assert np.array_equal(one.variable("table"), two.variable("table"))
    assert one.change().equals(two.change())


def test_the_drift_is_the_same_in_every_scenario(run):
    grown = run.forecast(**GROWN, cores=1)
    new = run.forecast(origins={"N": 500}, zones=ESTATE, balance="destinations", cores=1)
    old = flows(grown, "before")
    assert np.array_equal(old, flows(new, "before").loc[old.index, old.columns])
    assert not np.allclose(old, flows(run.forecast(**GROWN, drift=0, cores=1), "before"))
    assert (new.variable("table")[..., 0, :].sum(-1) == 500).all()
    sent = flows(new).loc["N"] / old.sum()
    assert sent["Z006"] > 2 * sent["Z002"]  # its neighbour, and the far corner
    assert "estimated from their straight-line" in " ".join(new.summary["notes"])


def test_drift_does_not_move_the_mean(town):
    jobs = town.destinations.mask(town.destinations.index == "Z004", 30_000)
    run = town.run(200, destinations=None, jobs=jobs)
    still, drifting = (flows(run.forecast(drift=x, cores=1), "before").sum() for x in (0, 1))
    # Half the variance of the drift in their sizes is about twice this tolerance.
    assert drifting.drop("Z004").sum() == pytest.approx(still.drop("Z004").sum(), rel=0.02)


def test_a_general_rise_shortens_trips_as_the_elasticity_says(run):
    def lengths(**scenario):
        forecast = run.forecast(**scenario, draws=0)
        mean, before = forecast.change("totals").loc["mean_length", ["mean", "before"]]
        return mean / before, forecast.summary["forecast"]

    change, said = lengths(cost_factor=1.05)
    assert change < 0 and change == pytest.approx(0.05 * said["length_elasticity"], rel=0.1)
    assert lengths(cost=run.problem.cost.T * 1.05 + 0 * run.mean())[0] == pytest.approx(change)
    doubled, said = lengths(cost_factor=1.05, elasticity=2 * said["elasticity"]["mean"])
    assert doubled == pytest.approx(2 * change, rel=0.02)
    assert lengths(cost_factor=1.05, elasticity=0)[0] == 0


def test_a_pair_may_lose_its_route_or_gain_one(town, run):
    closed = run.forecast(cost={("Z000", "Z001"): np.inf}, absent_costs="reverse", cores=1)
    assert not closed.variable("table")[..., [0, 1], [1, 0]].any()
    again = closed.forecast(cost={("Z000", "Z001"): 6.5}, draws=0).mean()
    assert again.iloc[1, 0] == 0
    assert again.iloc[0, 1] == pytest.approx(run.mean().iloc[0, 1], rel=0.4)


def test_a_known_table_is_furnessed_and_no_longer_binds(town):
    table = 50 * town.table()
    ends = {"origins": table.sum(axis=1), "destinations": table.sum()}
    run = town.run(0, **ends, cells=table)
    factors = pd.Series({"Z000": 2.0}, name="factor")
    found = run.forecast(origins=factors, balance="destinations").mean()
    furness = balance(table, both_margins(found.sum(axis=1), found.sum()))
    assert found.loc["Z000"].sum() == pytest.approx(2 * ends["origins"]["Z000"])
    assert np.abs(found - furness).sum(axis=None) < 0.005 * furness.sum()


def test_jobs_and_bans_without_destination_totals(town):
    jobs = town.destinations.mask(town.destinations.index == "Z008", 0)
    run = town.run(8, destinations=None, jobs=jobs, no_intrazonal=True)
    more = {"Z000": 2 * jobs["Z000"], "Z008": 900, "N": 900}
    costs = {(zone, "N"): 9.0 for zone in town.ids}
    forecast = run.forecast(jobs=more, cost=costs, absent_costs="reverse", cores=1)
    gain, before = (flows(forecast, column).sum() for column in ("mean", "before"))
    growth = 1 + gain / before
    assert growth["Z000"] / growth["Z004"] == pytest.approx(2, rel=0.15)
    assert min(gain["N"], gain["Z008"]) > 200 and gain.sum() == pytest.approx(0, abs=0.01)
    assert not np.trace(forecast.variable("table"), axis1=2, axis2=3).any()


@pytest.mark.parametrize("told", ["total", "destinations", "jobs"])
def test_runs_with_fewer_totals(town, told):
    given = {"origins": None, "destinations": None, told: town.destinations}
    run = town.run(8, **given | ({"total": 5000} if told == "total" else {}))
    assert not run.forecast(draws=0).change()["mean"].any()
    forecast = run.forecast(cost_factor=2, residents=pd.Series({"Z000": 2}, name="factor"), cores=1)
    growth = 1 + flows(forecast).sum(axis=1) / flows(forecast, "before").sum(axis=1)
    assert growth["Z000"] > 1.6 * growth["Z008"]
    assert forecast.change("totals").loc["trips", "mean"] == pytest.approx(0, abs=0.1)


def test_estimated_trip_ends_say_how_each_zone_grows(town):
    forecast = town.run(0, ends_error=0.1).forecast(origins={"Z004": 2 * town.origins["Z004"]})
    growth = flows(forecast).sum(axis=1) / flows(forecast, "before").sum(axis=1)
    assert growth["Z004"] == pytest.approx(1, abs=0.02) and abs(growth["Z000"]) < 0.02


@pytest.mark.parametrize("told", ["closed", "open", "segments", "coarse flows", "all"])
def test_a_forecast_of_estimated_trip_ends_has_the_prior_of_its_run(town, told):
    cars = town.origins * 2 // 3
    groups = {zone: f"group {k // 3}" for k, zone in enumerate(town.ids)}
    flows_by_group = town.balanced(np.ones(town.minutes.shape)).reshape(3, 3, 3, 3).sum((1, 3))
    names = sorted(set(groups.values()))
    inputs = {
        "closed": {},
        "open": {"open": True, "area": town.ids[:6]},
        "segments": {"segments": pd.DataFrame({"car": cars, "walk": town.origins - cars})},
        "coarse flows": {
            "coarse_flows": pd.DataFrame((0.9 * flows_by_group).round(), names, names),
            "groups": groups,
        },
    }
    inputs["all"] = inputs["open"] | inputs["segments"] | inputs["coarse flows"]
    run = town.run(0, zones=town.zones, ends_error=0.2, **inputs[told])
    same = run.forecast()
    assert not same.change()["mean"].any()
    base, prior = BaseRun(run), prior_of(run.problem, load_prior())
    assert np.array_equal(base.expected, prior.table)
    # Coarse flows, which reconcile the estimates in the run, are not carried over.
    fields = [base.field]
    if "groups" not in inputs[told]:
        for_new_pairs = base.prior_for(same.problem)
        assert np.array_equal(for_new_pairs.table, prior.table)
        fields.append(for_new_pairs.field)
    for field in fields:
        for part in ("cell", "terms", "origin_errors", "destination_errors"):
            assert np.array_equal(getattr(field, part), getattr(prior.field, part))
    grown = run.forecast(origins={"Z004": 2 * town.origins["Z004"], "N": 500}, zones=ESTATE)
    gained, before = (flows(grown, column).sum(axis=1) for column in ("mean", "before"))
    assert gained["Z004"] / before["Z004"] == pytest.approx(1, abs=0.1)
    assert gained["N"] == pytest.approx(500, rel=0.2)
    assert grown.segments == run.segments


def test_a_forbidden_pair_stays_forbidden_though_its_cost_is_the_largest(town, tmp_path):
    minutes = town.minutes.copy()
    minutes.loc["Z000", "Z001"] = np.inf
    town.run(0, cost=minutes, cells={("Z000", "Z008"): 0}, out=tmp_path)
    run = open_posterior(tmp_path)
    problem = run.problem
    assert problem.cost[0, 8] == problem.cost.max()
    assert np.argwhere(problem.space.no_route).tolist() == [[0, 1]]
    without = replace(problem, space=replace(problem.space, no_route=None))
    assert problem_digest(without) == problem_digest(problem)
    mean = run.forecast(cost={("Z000", "Z001"): 6.5, ("Z000", "Z008"): 12}).mean()
    assert mean.loc["Z000", "Z001"] > 0 and mean.loc["Z000", "Z008"] == 0


def test_an_open_area_with_modes():
    town = Town(side=4)
    modes = pd.DataFrame({"car": (car := town.origins * 2 // 3), "walk": town.origins - car})
    run = reconstruct(
        **town.ends,
        zones=town.zones,
        area=town.ids[:6],
        open=True,
        segments=modes,
        draws=8,
        cores=1,
    )
    assert not run.forecast(draws=0).change()["mean"].any()
    new = ESTATE.set_geometry(ESTATE.translate(-6000))
    forecast = run.forecast(origins={"Z000": 3000, "N": 90}, zones=new, cores=1)
    assert forecast.segment("car").draw(3).sum(axis=1)["Z000"] == pytest.approx(2000, abs=3)
    assert forecast.draw(3).sum(axis=1)["N"] == 90
    gained = flows(forecast).sum(axis=1)
    assert gained["Z000"] == pytest.approx(3000 - town.origins["Z000"], abs=0.1)
    assert not forecast.mean().filter(like="outside").filter(like="outside", axis=0).any(axis=None)
    walking = run.forecast(segments=pd.DataFrame({"car": 0, "walk": 700}, ["Z001"]), draws=0)
    assert walking.segment("walk").mean().loc["Z001"].sum() == pytest.approx(700, abs=0.5)


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ({"origins": {"Z004": 2000}}, "--balance origins or --balance destinations"),
        ({"origins": {"Z04": 20}}, "lists zone Z04, which the base run does not have"),
        ({"origins": {"Z004": 1.2}}, "--round. If these are growth factors"),
        ({"origins": pd.Series({"Z004": 10}, name="change")}, "no differences or percentages"),
        ({"jobs": {"Z004": 2000}}, "was not given --jobs"),
        ({"cost": {("Z000", f"Z00{k}"): np.inf for k in range(9)}}, "Z000 has trips, but no route"),
        ({"cost": {("Z000", "Z001"): 5000}}, "must be in its unit, minutes"),
        ({"cost": {("Z000", "Z01"): 5}}, "Z01"),
        ({"cost": {("Z000", "Z001"): 0}, "factors": ["cost"]}, "above zero"),
        ({"network": [{"link_id": 1, "change": "close"}]}, "no network of its own"),
        ({"factors": ["jobs"]}, "--factors names jobs"),
        ({"elasticity": 0.5}, "from -10 to 0"),
        ({"draws": 41}, "which has 40"),
        ({"prior": "world"}, "was not made with the prior world"),
    ],
)
def test_refusals(run, scenario, message):
    with pytest.raises(InputError, match=message):
        run.forecast(**scenario)


@pytest.mark.parametrize(
    "stored",
    sorted(Path(__file__).parents[1].glob("released/**/posterior.nc")),
    ids=lambda p: p.parent.name,
)
def test_runs_of_earlier_releases(stored):
    run = open_posterior(stored)
    if stored.parent.name == "harris_wilson" or "639b1e5" in stored.parts:  # of a prior of its own
        with pytest.raises(InputError, match="again with `ticodm reconstruct`"):
            run.forecast()
        return
    prior = stored.parents[2] / "prior.json" if stored.parent.name == "own_prior" else None
    forecast = run.forecast(cost_factor=1.5, prior=prior, cores=1)
    assert forecast.change()["mean"].any() and forecast.draws == run.draws


def test_a_new_station_takes_the_pattern_of_its_line():
    """On this line, few people ride to the next stop."""
    places = np.append(np.arange(12) * 3.0, 34.5)
    gaps, ids = np.abs(np.subtract.outer(places, places)), [f"s{k:02}" for k in range(13)]
    table = pd.DataFrame(np.random.default_rng(0).poisson(60 * gaps * np.exp(-gaps / 15)), ids, ids)
    points = gpd.GeoSeries.from_xy(450e3 + 1e3 * places, [25e4] * 13, crs=27700).set_axis(ids)
    ends = [
        {"origins": each.sum(axis=1), "destinations": each.sum(axis=0)}
        for each in (table.iloc[:12, :12], table)
    ]
    told = {"cells": table.iloc[:12, :12], "zones": points[:12], "trips": "transit"}
    later = reconstruct(**ends[0], **told, draws=0).forecast(**ends[1], zones=points)
    assert (later.mean() - table).loc["s12"].abs().sum() < 0.25 * table.loc["s12"].sum()


def test_barts_new_stations_do_not_lose_to_a_copy_of_their_neighbours(data_dir, monkeypatch):
    monkeypatch.setattr(forecasts, "_BART_DRAWS", 200)
    rows = forecasts.station_rows(
        *(data_dir / f"counts/bart/{k}.csv.gz" for k in ("od", "stations"))
    )
    new = next(row for row in rows if row["pairs"] == "new")
    assert new["srmse"] < new["srmse_furness"] and new["cp90"] > 0.8


def test_drift_does_not_loosen_estimated_trip_ends(town):
    base = reconstruct(**town.ends, cost=town.minutes, ends_error=0.05, draws=200)
    before, after = (each.variable("table").sum((2, 3)) for each in (base, base.forecast()))
    # The totals differ by little more than Poisson noise, twice over.
    assert (after - before).std() < 3 * np.sqrt(before.mean())
