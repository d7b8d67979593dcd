"""External stations: how they are read, what is refused, and the trips that they get."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ticodm
from ticodm.building.build import build_problem
from ticodm.errors import InputError
from ticodm.inputs.declaration import Inputs
from ticodm.models.overdispersed.model import Overdispersed, prior_of
from ticodm.models.overdispersed.prior.fitted import SHIPPED, load_prior
from ticodm.problem.sums import Gaussian, Sums, Weighted

pytestmark = pytest.mark.filterwarnings("ignore:The run is too short")

TOWN = Path(__file__).with_name("station_town")

# Sixteen zones a kilometre apart, and four stations, of which w and x are side by side.
INSIDE = [f"z{k:02}" for k in range(16)]
STATIONS = ["e", "n", "w", "x"]
PLACES = [*(complex(*divmod(k, 4)) for k in range(16)), 8 + 1j, 1 + 8j, -5 + 1j, -5 + 2j]
IDS = [*INSIDE, *STATIONS]
KM = pd.DataFrame(np.maximum(abs(np.subtract.outer(PLACES, PLACES)), 0.4), IDS, IDS)
ENDS = pd.Series([*range(2000, 5200, 200), 6000, 400, 5000, 3000], IDS)
THROUGH = {"e": 3000, "n": 0, "w": 2200, "x": 800}
AREA = {"origins": ENDS, "destinations": ENDS, "cost": KM, "cost_unit": "kilometres"}


def built(stations=STATIONS, **more):
    return build_problem(Inputs(**AREA | {"trips": "all", "external_stations": stations} | more))


def expected(problem):
    table = Overdispersed(problem).expected_table()
    return pd.DataFrame(table, problem.origins, problem.destinations)


def through_of(table):
    return table.loc[STATIONS, STATIONS].sum(axis=1)


def mean_km(table, origins):
    return np.average(KM.loc[origins, INSIDE], weights=table.loc[origins, INSIDE])


def test_a_station_that_the_network_marks_sends_no_trip_to_itself():
    ends = TOWN / "ends.csv"
    result = ticodm.reconstruct(network=TOWN, origins=ends, destinations=ends, trips="all", draws=0)
    table = result.mean()
    assert table.loc["51", "51"] == table.loc["52", "52"] == 0
    assert table.loc["51"].sum() == pytest.approx(8000)
    inside = table.to_numpy().sum() - 16000
    assert table.loc["51", "52"] == pytest.approx(8000**2 / (8000 + 0.02 * inside), rel=0.05)
    assert "marks as external stations are taken as such (51, 52)" in " ".join(result.problem.notes)


def test_a_list_takes_the_place_of_the_networks_marks_with_a_warning():
    ends = TOWN / "ends.csv"
    with pytest.warns(UserWarning, match="marks 52 as external too"):
        problem = build_problem(
            Inputs(network=TOWN, origins=ends, destinations=ends, external_stations=[51])
        )
    assert problem.stations.zones == ("51",)


@pytest.mark.parametrize("trips", ["all", "work"])
def test_estimated_through_shares_rise_with_size_and_shun_near_stations(trips):
    table = expected(built(trips=trips))
    shares = through_of(table) / ENDS[STATIONS]
    assert 0 < shares["n"] < shares["x"] < shares["w"] < shares["e"] < 1
    assert table.loc["w", "x"] < 0.01 * table.loc["w", "e"]
    np.testing.assert_allclose(
        [table.sum(axis=0), table.sum(axis=1)], [ENDS.sort_index()] * 2, 1e-4
    )


def test_stations_leave_the_lengths_of_inside_trips_alone_and_have_longer_ones():
    ends = ENDS[INSIDE]
    alone = expected(built(None, origins=ends, destinations=ends, cost=KM.loc[INSIDE, INSIDE]))
    table = expected(built())
    assert mean_km(table, INSIDE) == pytest.approx(mean_km(alone, INSIDE), rel=0.02)
    as_zones = expected(built(None))
    assert mean_km(table, ["w"]) > mean_km(as_zones, ["w"])


@pytest.mark.parametrize("more", [{}, {"ends_error": 0.1}, {"destinations": None, "jobs": ENDS}])
def test_given_through_totals_are_met(more):
    table = expected(built(THROUGH, **more))
    np.testing.assert_allclose(through_of(table), [*THROUGH.values()], rtol=0.03, atol=2)


def test_blanks_are_estimated_beside_given_totals(tmp_path):
    (path := tmp_path / "stations.csv").write_text("Zone,Through\nx,\ne,1500\nw,\nn,NA\n")
    problem = built(path)
    np.testing.assert_array_equal(problem.stations.through, [1500, np.nan, np.nan, np.nan])
    through = through_of(expected(problem))
    assert through["e"] == pytest.approx(1500, rel=0.02) and (through > 20).all()


def test_evidence_can_move_an_estimated_through_total():
    problem = built()
    fit = Overdispersed(problem)
    (sums,) = built({"e": 1, "n": None, "w": None, "x": None}).select(Weighted, Gaussian)
    half = through_of(expected(problem))["e"] / 2
    seen = Sums(sums.of, np.array([half]), Gaussian(np.array([0.02 * half])))
    table = fit.condition_on(seen, mean_only=True).expected_table()
    assert (sums.of.weights @ table.ravel())[0] == pytest.approx(half, rel=0.05)


def test_an_area_of_nothing_but_stations_has_only_through_trips():
    ends = pd.Series([500, 400, 300, 200], STATIONS)
    table = expected(built(origins=ends, destinations=ends, cost=KM.loc[STATIONS, STATIONS]))
    np.testing.assert_allclose(through_of(table), ends, rtol=1e-3)
    assert np.trace(table) == 0


def test_a_station_too_large_for_the_others_still_meets_its_ends():
    ends = ENDS.where(ENDS.index != "e", 60_000)
    table = expected(built(origins=ends, destinations=ends))
    np.testing.assert_allclose(table.sum(axis=1), ends.sort_index(), rtol=1e-3)


def test_a_short_list_has_the_same_terms_for_stations():
    whole, short = (prior_of(built(), load_prior(SHIPPED), shorten=s) for s in (False, True))
    np.testing.assert_array_equal(short.field.term_sizes, whole.field.term_sizes)
    assert len(whole.field.terms) == 11 and np.isfinite(short.field.terms).all()


def test_a_base_and_a_forecast_keep_the_ban_and_the_through_trips():
    base = expected(built(THROUGH)).round() + 3 * np.eye(len(IDS))
    result = ticodm.reconstruct(
        **AREA, trips="all", external_stations=THROUGH, base=base, draws=16, cores=1
    )
    grown = (ENDS * 1.5).astype(int)
    future = result.forecast(origins=grown, destinations=grown, cores=1)
    for run, growth in ((result, 1), (future, 1.5)):
        table = run.mean()
        assert np.trace(table.loc[STATIONS, STATIONS]) == 0
        assert through_of(table)["e"] == pytest.approx(3000 * growth, rel=0.05)
        assert run.problem.stations.through[0] == pytest.approx(3000 * growth)


def test_in_an_open_area_a_station_only_has_its_ban():
    problem = built(open=True)
    place = problem.origins.index("e")
    assert problem.stations is None and problem.space.forbidden[place, place]
    assert "otherwise an ordinary zone" in " ".join(problem.notes)


@pytest.mark.filterwarnings("error:The observed sums")
def test_every_draw_meets_roanokes_through_totals(data_dir):
    folder = data_dir / "counts" / "roanoke"
    zones = pd.read_csv(folder / "zones.csv.gz").dropna(subset="HH").set_index("Z")
    cordon = pd.read_csv(folder / "externals.csv.gz", index_col="ZONE") / 2
    ends = pd.concat([3.2 * zones["HH"] + 2 * zones["EMP"], cordon["EXTTOTAL"]])
    ends = ends.rename(index=lambda zone: str(int(zone)))
    inputs = {"origins": ends, "destinations": ends, "round": True, "trips": "all"}
    result = ticodm.reconstruct(
        **inputs, network=folder, external_stations=cordon["EE"], draws=16, cores=1
    )
    stations = cordon.index.astype(str)
    through = [result.draw(k).loc[stations, stations].sum(axis=None) for k in range(16)]
    np.testing.assert_allclose(through, cordon["EE"].sum(), rtol=0.03)


FEW_INSIDE = ENDS.where(ENDS.index.isin(STATIONS), 10)


@pytest.mark.parametrize(
    ("stations", "more", "message"),
    [
        (["e", "q"], {}, "q"),
        (["e", "e"], {}, "e is listed twice"),
        (7, {}, "must be a file, a frame, a list"),
        (pd.DataFrame({"road": ["e"]}), {}, "needs a column headed zone"),
        ({"e": -1}, {}, "no number of trips"),
        ({"e": 0.5, "w": 0.3}, {}, "looks like a share"),
        ({"e": 6001, "w": None, "x": None}, {}, "6,001 through trips, but only 6,000"),
        ({"e": 6001, "w": None}, {"ends_error": 0.3}, "6,001 through trips, but only 6,000"),
        ({"e": 3000}, {}, "the other stations that they can reach receive at most 0"),
        ({"e": 3000, "n": None}, {}, "receive at most 400"),
        (THROUGH, {"origins": FEW_INSIDE, "destinations": FEW_INSIDE}, "inside zones .* most 160"),
        (THROUGH, {"open": True}, "cannot go with --area or --open"),
        (STATIONS, {"cells": {("e", "e"): 5}}, "stay in e, but an external station"),
    ],
)
def test_refusals(stations, more, message):
    with pytest.raises(InputError, match=message):
        built(stations, **more)
