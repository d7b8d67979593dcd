"""Periods and classes of vehicle on a network: their assignment, and their fit to counts."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import ticodm
from tests.models.traffic.test_runs import PLACES, STEPS, ZONES
from ticodm.building.build import build_problem
from ticodm.inputs.declaration import Inputs
from ticodm.models.layers.layers import Layers
from ticodm.models.registry import make_sampler
from ticodm.posterior.validation import count_frame
from ticodm.report.html import write_report

pytestmark = pytest.mark.filterwarnings("ignore::ticodm.errors.ConvergenceWarning")
PERIODS = {"AM": "07:00-09:00", "IP": "09:00-16:00", "PM": "16:00-07:00"}
CLASSES = ["car", "hgv"]


def write_gmns(folder, links, nodes):
    folder.mkdir(exist_ok=True)
    links = links.assign(link_id=np.arange(len(links)) + 1, directed=True, lanes=1, free_speed=60)
    links.to_csv(folder / "link.csv", index=False)
    nodes.to_csv(folder / "node.csv", index=False)
    (folder / "config.csv").write_text("dataset_name,long_length,speed\ntown,km,kph\n")
    return folder


# Two roads from zone 1 to zone 2: a quick one that fills up, and a slow one that never does.


def two_roads(folder, uses="car,truck"):
    rows = [(1, 3, 10, 1000, uses), (3, 2, 1, 1e9, "car,truck")]
    rows += [(1, 4, 13, 1e9, "car,truck"), (4, 2, 1, 1e9, "car,truck"), (2, 1, 9, 1e9, "car,truck")]
    columns = ["from_node_id", "to_node_id", "length", "capacity", "allowed_uses"]
    nodes = pd.DataFrame({"node_id": [1, 2, 3, 4], "zone_id": ["1", "2", "", ""]})
    return write_gmns(folder, pd.DataFrame(rows, columns=columns), nodes)


def assigned(network, trips, **more):
    """The run of some (period, class) trips from zone 1 to zone 2."""
    ends = pd.DataFrame(trips, columns=CLASSES).assign(zone="1", period=list(PERIODS))
    arrivals = pd.Series({"1": 0, "2": np.sum(trips)})
    return ticodm.reconstruct(
        segments=ends,
        destinations=arrivals,
        network=network,
        period=PERIODS,
        trips="all",
        assign=True,
        no_intrazonal=True,
        **more,
    )


def on_link(run, link):
    """(period, class)"""
    rows = run.links(by_period=True).query("link_id == @link")
    return rows["mean"].to_numpy().reshape(len(PERIODS), -1)


FULL = brentq(lambda flow: 10 * (1 + 0.15 * (flow / 1000) ** 4) - 13, 0, 1e4)  # PCU in an hour


def test_each_period_fills_the_quick_road_to_its_own_hours_of_capacity_in_pcu(tmp_path):
    trips = [[4000, 1000], [4000, 1000], [30_000, 0]]
    run = assigned(two_roads(tmp_path), trips, pcu={"hgv": 2.5}, draws=0)
    in_pcu = on_link(run, "1") @ [1, 2.5]
    assert in_pcu == pytest.approx([2 * FULL, 6500, 15 * FULL], rel=0.01)
    assert on_link(run, "1") + on_link(run, "3") == pytest.approx(np.array(trips), abs=0.01)
    assert run.links()["mean"][0] == pytest.approx(on_link(run, "1").sum())


def test_a_class_keeps_off_the_links_that_it_may_not_use(tmp_path):
    trips = [[4000, 1000], [4000, 1000], [100, 50]]
    run = assigned(two_roads(tmp_path, uses="car"), trips, pcu={"hgv": 2.5}, draws=4)
    assert not run.variable("layer_link_flow")[..., 1, 0].any()
    assert on_link(run, "3")[:, 1] == pytest.approx([1000, 1000, 50])
    assert run.select_link("3")["mean"].sum() == pytest.approx(run.links()["mean"][2], rel=1e-4)
    expected = assigned(two_roads(tmp_path, uses="car"), trips, draws=0)
    assert on_link(expected, "1")[0, 0] == pytest.approx(2 * FULL, rel=0.01)


# A grid whose morning traffic runs east and evening traffic west, with lorries mostly in its north.

RNG = np.random.default_rng(1)
EASTWARD = np.sign(PLACES[:, 1] - PLACES[:, None, 1])
IS_NORTH = PLACES[:, 0] < 2
DAY = RNG.poisson(2500 * np.exp(-0.5 * STEPS) * RNG.lognormal(0, 0.2, STEPS.shape) * (STEPS > 0))
TIDE = (PLACES[:, 1] - PLACES[:, None, 1]) * 0.35
ODDS = np.stack([0.25 * np.exp(TIDE), 0.3 + 0 * TIDE, 0.45 * np.exp(-TIDE)], -1)
LORRIES = 0.03 * np.outer(1 + 1.5 * IS_NORTH, 1 + 1.5 * IS_NORTH)
SHARES = (ODDS / ODDS.sum(-1, keepdims=True))[..., None] * np.dstack([1 - LORRIES, LORRIES])[
    :, :, None
]
TRUTH = RNG.multinomial(DAY, SHARES.reshape(16, 16, -1)).reshape(SHARES.shape)
SENT, RECEIVED = (pd.Series(DAY.sum(axis), ZONES) for axis in (1, 0))


def by_layer(totals):
    """Trip ends by period, with a column for each class, from (zone, period, class)."""
    index = pd.MultiIndex.from_product([ZONES, PERIODS], names=["zone", "period"])
    return pd.DataFrame(totals.reshape(-1, 2), index, CLASSES).reset_index()


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    starts, ends = np.argwhere(STEPS == 1).T + 1
    links = pd.DataFrame({"from_node_id": starts, "to_node_id": ends, "capacity": 1500})
    links["length"] = 3 + (starts * ends) % 5 / 5
    path = tmp_path_factory.mktemp("grid") / "grid_net.tntp"
    rows = [f"{a} {b} {c} 1 {t} 0.15 4 0 0 1 ;" for a, b, c, t in links.itertuples(index=False)]
    tags = f"<NUMBER OF ZONES> 16\n<NUMBER OF NODES> 16\n<NUMBER OF LINKS> {len(rows)}"
    path.write_text("\n".join([tags, "<END OF METADATA>", *rows]))
    return {"network": path, "no_intrazonal": True, "trips": "all", "period": PERIODS}


@pytest.fixture(scope="module")
def real(grid):
    """The flows of the true layers, as counts."""
    index = pd.MultiIndex.from_product(
        [ZONES, ZONES, PERIODS], names=["origin", "destination", "period"]
    )
    cells = pd.Series(TRUTH.sum(3).ravel(), index, name="trips").reset_index()
    ends = {"segments": by_layer(TRUTH.sum(1)), "destination_segments": by_layer(TRUTH.sum(0))}
    run = ticodm.reconstruct(**grid, **ends, cells=cells, assign=True, draws=0)
    flows = run.links(by_period=True)
    return flows[["link_id", "period", "class"]].assign(count=flows["mean"].round())


def is_counted(real):
    return real["link_id"].astype(int) % 2 == 0


def flat_classes(totals):
    return pd.DataFrame({"car": 0.85 * totals, "hgv": 0.15 * totals}).round()


GUESSED = {"origins": SENT, "destinations": RECEIVED, "segments": flat_classes(SENT)}
GUESSED["ends_error"] = 0.2


@pytest.fixture(scope="module")
def fitted(grid, real, tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    return ticodm.reconstruct(**grid, **GUESSED, counts=real[is_counted(real)], draws=40, out=out)


def error(run, real, rows):
    gaps = run.links(by_period=True)["mean"] - real["count"]
    return np.sqrt((gaps[rows] ** 2).mean()) / real["count"][rows].mean()


def test_counts_by_layer_teach_the_tide_and_the_lorries_of_other_links(grid, real, fitted):
    daily = real[is_counted(real)].groupby("link_id", as_index=False)["count"].sum()
    flat = ticodm.reconstruct(**grid, **GUESSED, counts=daily, draws=0)
    for rows in (real["period"] == "AM", real["class"] == "hgv"):
        unseen = rows & ~is_counted(real)
        assert error(fitted, real, unseen) < 0.5 * error(flat, real, unseen)
    morning = fitted.period("AM").mean().loc[ZONES, ZONES].to_numpy()
    east, true_east = (x[EASTWARD > 0].sum() / x.sum() for x in (morning, TRUTH[:, :, 0].sum(2)))
    assert east == pytest.approx(true_east, abs=0.06) and true_east > 0.5
    lorries = fitted.segment("hgv").mean().sum(axis=None) / fitted.mean().sum(axis=None)
    assert lorries == pytest.approx(TRUTH[..., 1].sum() / DAY.sum(), abs=0.015)  # guessed at 0.15


def test_intervals_by_layer_hold_the_flows_of_other_links(real, fitted):
    links = fitted.links(by_period=True)[~is_counted(real)]
    assert real["count"][links.index].between(links["lower"], links["upper"]).mean() > 0.85
    widths = (links["upper"] - links["lower"]).mean()
    assert widths < 6 * np.sqrt(((links["mean"] - real["count"][links.index]) ** 2).mean())


def test_layers_add_up_in_the_table_on_the_links_and_at_each_zone(fitted):
    trips, flows = fitted.variable("layer_table"), fitted.variable("layer_link_flow")
    assert np.array_equal(trips.sum((2, 3)), fitted.variable("table"))
    assert np.array_equal(trips.sum(3), fitted.variable("period_table"))
    np.testing.assert_allclose(flows.sum((2, 3)), fitted.variable("link_flow"), rtol=1e-5)
    links = fitted.links()
    zones = np.array(fitted.zones[0])[:, None]
    leaving = 1.0 * (zones == links["from_node"].to_numpy()) - (
        zones == links["to_node"].to_numpy()
    )
    np.testing.assert_allclose(flows @ leaving.T, trips.sum(-1) - trips.sum(-2), atol=0.05)
    assert fitted.select_link("7")["mean"].sum() == pytest.approx(links["mean"][6], rel=1e-4)


def test_the_files_have_each_layers_count_and_the_days_sum(real, fitted):
    layers = pd.read_csv(fitted.folder / "link_periods.csv")
    assert list(layers)[:6] == ["link_id", "from_node", "to_node", "period", "class", "mean"]
    assert layers["count"].equals(real["count"].where(is_counted(real)))
    links = pd.read_csv(fitted.folder / "links.csv", index_col="link_id")
    sums = layers.groupby("link_id")[["mean", "count"]].sum(min_count=1)
    np.testing.assert_allclose(links[["mean", "count"]], sums, rtol=1e-5)
    counts = count_frame(fitted)
    assert len(counts) == is_counted(real).sum()
    assert counts["assigned"].sum() == pytest.approx(
        layers["mean"][is_counted(real)].sum(), rel=1e-5
    )


def test_counts_of_one_period_size_it_and_leave_the_day_to_its_trip_ends(grid, real):
    morning = (
        real[real["period"] == "AM"].groupby(["link_id", "period"], as_index=False)["count"].sum()
    )
    run = ticodm.reconstruct(**grid, origins=SENT, destinations=RECEIVED, counts=morning, draws=0)
    assert run.period("AM").mean().sum(axis=None) == pytest.approx(TRUTH[:, :, 0].sum(), rel=0.1)
    assert count_frame(run)["assigned"].sum() == pytest.approx(morning["count"].sum(), rel=0.02)
    assert not run.summary["warnings"]  # the morning's usual share was only a guess
    assert run.links()["count"].isna().all()  # none is of the whole day


def test_peak_counts_far_above_their_own_trip_ends_are_warned_of(grid, real):
    peaks = real[real["period"] != "IP"].groupby(["link_id", "period"], as_index=False)["count"]
    counts = peaks.sum().assign(count=lambda rows: 1.8 * rows["count"])
    sent, received = (pd.DataFrame(TRUTH.sum((k, 3)), ZONES, list(PERIODS)) for k in (1, 0))
    with pytest.warns(UserWarning):
        run = ticodm.reconstruct(
            **grid, origins=sent, destinations=received, ends_error=0.1, counts=counts, draws=0
        )
    warnings = " ".join(run.summary["warnings"])
    assert "times the flows that were expected" in warnings and "no count: IP from" in warnings


def test_a_forecast_keeps_what_counts_taught_of_classes_that_are_also_modes(grid, real):
    segments = flat_classes(SENT).rename(columns={"hgv": "motorcycle"})
    counts = real.groupby(["link_id", "class"], as_index=False)["count"].sum()
    inputs = grid | GUESSED | {"period": None, "segments": segments}
    run = ticodm.reconstruct(**inputs, counts=counts.replace({"hgv": "motorcycle"}), draws=0)
    before, after = (
        x.links(by_period=True).query("`class` == 'motorcycle'")["mean"]
        for x in (run, run.forecast(drift=0))
    )
    np.testing.assert_allclose(after, before, rtol=0.05)


def test_counts_by_layer_leave_exact_trip_ends_by_layer_exact(grid, real):
    ends = {"segments": by_layer(TRUTH.sum(1)), "destination_segments": by_layer(TRUTH.sum(0))}
    run = ticodm.reconstruct(**grid, **ends, counts=real[is_counted(real)], draws=4)
    order = [run.zones[0].index(zone) for zone in ZONES]
    trips = run.variable("layer_table")[..., order, :][..., order]
    for axis in (0, 1):
        assert (trips.sum(-1 - axis) == np.moveaxis(TRUTH.sum(1 - axis), 0, -1)).all()
    uncounted = ticodm.reconstruct(**grid, **ends, assign=True, draws=0)
    assert error(run, real, is_counted(real)) < error(uncounted, real, is_counted(real))


def test_a_forecast_keeps_the_layers_that_the_counts_taught(real, fitted):
    same = fitted.forecast(drift=0, draws=20)
    assert same.periods == fitted.periods
    change = same.change("links")
    assert (change["mean"].abs() < 0.002 * change["before"]).all()
    before, after = (run.links(by_period=True) for run in (fitted, same))
    for key in ("period", "class"):
        sums = [links.groupby(key)["mean"].sum() for links in (before, after)]
        np.testing.assert_allclose(*sums, rtol=0.1)
    assert np.corrcoef(before["mean"], after["mean"])[0, 1] > 0.99


def test_a_forecast_with_periods_still_moves_a_mode_with_its_costs():
    cost = pd.DataFrame(0.8 * STEPS + 0.4, ZONES, ZONES)
    modes = pd.DataFrame({"car": 0.8 * SENT, "walk": 0.2 * SENT}).round()
    inputs = {"segments": modes, "cost": cost, "cost_unit": "kilometres", "draws": 0}
    shares = []
    for period in (None, PERIODS):
        run = ticodm.reconstruct(**inputs, period=period)
        future = run.forecast(cost={("1", "2"): 12.0})
        shares.append(future.segment("walk").mean().loc["1", "2"] / future.mean().loc["1", "2"])
    assert shares[1] == pytest.approx(shares[0], rel=0.01) and shares[0] < 0.1


def test_a_forecast_keeps_what_a_base_by_mode_told_of_each_pair():
    by_car = np.where(STEPS % 2, 0.8, 0.2) * DAY
    pairs = pd.MultiIndex.from_product(
        [["car", "bus"], ZONES, ZONES], names=["class", "origin", "destination"]
    )
    base = pd.Series(np.ravel([by_car, DAY - by_car]), pairs, name="trips").reset_index()
    modes = pd.DataFrame({"car": by_car.sum(1), "bus": (DAY - by_car).sum(1)}, ZONES).round()
    cost = pd.DataFrame(0.8 * STEPS + 0.4, ZONES, ZONES)
    run = ticodm.reconstruct(segments=modes, base=base, cost=cost, no_intrazonal=True, draws=0)
    future = run.forecast(cost={("5", "6"): 1.21})
    shares = (future.segment("car").mean() / future.mean()).loc["1", ["2", "3"]]
    assert shares.tolist() == pytest.approx([0.8, 0.2], abs=0.05)


def test_effects_that_exact_inputs_undo_are_not_fitted(grid):
    ends = {"segments": by_layer(TRUTH.sum(1)), "destination_segments": by_layer(TRUTH.sum(0))}
    effects = Layers(build_problem(Inputs(**grid, **ends))).effects
    assert not effects.of_levels(np.arange(6.0).reshape(3, 2)).any()


@pytest.mark.parametrize("bound", ["neither end", "origins"])
def test_the_slopes_in_the_layers_effects_match_finite_differences(grid, real, bound):
    inputs = GUESSED
    if bound == "origins":  # with two layers, the slopes allow exactly for the totals
        inputs = {"segments": flat_classes(SENT), "destinations": flat_classes(SENT).sum(axis=1)}
        real = real.groupby(["link_id", "class"], as_index=False)["count"].sum()
        grid = grid | {"period": None}
    problem = build_problem(Inputs(**grid, **inputs, counts=real))
    sampler = make_sampler("overdispersed", problem)
    law = sampler.stages[-3]._law
    counted, layers, table = law.counts.counted, Layers(problem), sampler.fit.expected_table()

    def flows(effects):
        trips = table * layers.table_shares(table, effects)
        return counted.sums(law.reference.load(law.model.demand.vehicles(trips), counted.width))

    trips = table * layers.table_shares(table, law.likeliest)
    slopes = law.model.jacobian(law.reference, trips, law.mode, counted)[:, law.model.of_layers]
    for part in np.unique(layers.effects.parts):
        step = 1e-2 * np.random.default_rng(part).standard_normal(slopes.shape[1])
        step *= layers.effects.parts == part
        change = (flows(law.likeliest + step) - flows(law.likeliest - step)) / 2
        # The slopes take a mean of the periods' routes, and leave out shares of under 1%.
        assert np.linalg.norm(slopes @ step - change) < 0.15 * np.linalg.norm(change)


def test_the_report_and_the_workbook_score_each_period_and_class(fitted, tmp_path):
    write_report(fitted, tmp_path / "report.html", title="Grid", sources={})
    page = (tmp_path / "report.html").read_text()
    assert f"{fitted.period('PM').mean().sum(axis=None):,.0f}" in page
    assert "16:00-07:00" in page and "PM, hgv" in page and "traffic-shares" in page
    fitted.export(tmp_path / "validation.xlsx")
    scores = pd.read_excel(tmp_path / "validation.xlsx", "By period and class")
    assert scores["Period and class"].tolist() == [f"{p}, {c}" for p in PERIODS for c in CLASSES]


def test_turns_by_layer_add_up_to_their_links(grid):
    run = ticodm.reconstruct(**grid, **GUESSED, turns=True, draws=4)
    turns = pd.read_csv(run.folder / "turn_periods.csv")
    days = turns.groupby(["from_node", "via_node", "to_node"], sort=False)["mean"].sum()
    np.testing.assert_allclose(days, run.turns()["mean"], rtol=1e-4, atol=1e-3)
    assert len(turns) == 6 * len(days) and days.sum() > 1000


def test_a_known_day_is_split_by_period_with_no_costs():
    ends = pd.DataFrame(TRUTH.sum((1, 3)), ZONES, list(PERIODS))
    day = pd.DataFrame(DAY, ZONES, ZONES)
    run = ticodm.reconstruct(cells=day, origins=ends, period=PERIODS, trips="all", draws=4)
    assert run.period("AM").draw(1).sum(axis=1).to_dict() == ends["AM"].to_dict()
