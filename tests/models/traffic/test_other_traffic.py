"""A table of commuters beside other traffic, in a town whose true flows are known."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array

import ticodm
from tests.geography.maps import shapes
from tests.models.traffic import census_town as town
from tests.models.traffic.test_adding_up import at_nodes, check_selected
from tests.models.traffic.test_set_up import assert_same_draws
from tests.recorded import cases
from ticodm.models.set_up import SetUp
from ticodm.models.traffic.loading import Demand
from ticodm.network.other_traffic import OtherTraffic
from ticodm.posterior.validation import count_frame
from ticodm.posterior.vehicles import stored_vehicles
from ticodm.study.steps.products import export_links
from ticodm.support.clock import usual_profile

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DRAWS = 4
NODES = ["from_node", "to_node"]
OTHER = "other traffic"
UNRELIABLE = "not to be relied on"
VILLAGES = {"west": (-6000, 1000, -5000, 2000), "north": (1000, 7000, 2000, 8000)}


def by_hour():
    """Counts of all traffic in each hour, when commuters keep their usual times."""
    true, counted = town.true_flows(), town.counts_of(town.all_traffic()).set_index(NODES).index
    parts = {"to work": true["to work"], "from work": true["home"]}
    parts["all"] = true["other"] + true["motorway"]
    rows = []
    for hour in range(24):
        minutes = slice(60 * hour, 60 * hour + 60)
        flows = sum(usual_profile(kind)[minutes].sum() * part for kind, part in parts.items())
        times = {"start": f"{hour:02}:00", "end": f"{hour + 1:02}:00"}
        rows.append(flows[counted].round().reset_index(name="count").assign(**times))
    return pd.concat(rows)


VARIANTS = {
    "closed": dict,
    "open": lambda: {"destinations": town.WORKERS + 100, "open": True},
    "area": lambda: {
        "origins": pd.concat([town.RESIDENTS, pd.Series({"west": 1500, "north": 900})]),
        "destinations": pd.concat([town.WORKERS, pd.Series({"west": 1000, "north": 1400})]),
        "zones": pd.concat([town.ZONES, shapes(**VILLAGES)]),
        "area": list(town.CORNERS),
    },
    "modes": lambda: {
        "segments": pd.DataFrame({"car": 0.6, "walk": 0.4}, town.RESIDENTS.index)
        .mul(town.RESIDENTS, axis=0)
        .round()
    },
    "periods": lambda: {"period": {"AM": "07:00-10:00", "PM": "16:00-19:00"}, "counts": by_hour()},
}


@pytest.fixture(scope="module")
def reconstruct(tmp_path_factory):
    inputs = {
        "origins": town.RESIDENTS,
        "destinations": town.WORKERS,
        "zones": town.ZONES,
        "network": town.streets()[0].write(tmp_path_factory.mktemp("town") / "map.osm"),
        "counts": town.counts_of(town.all_traffic()),
        "trips": "work",
        "draws": 0,
        "cores": 1,
    }
    return lambda **changes: ticodm.reconstruct(**inputs | changes)


@pytest.fixture(scope="module")
def run(reconstruct):
    results = {}

    def run(variant, draws=0):
        if (variant, draws) not in results:
            results[variant, draws] = reconstruct(**VARIANTS[variant](), draws=draws)
        return results[variant, draws]

    return run


def said(result):
    return " ".join([*result.summary["notes"], *result.summary["warnings"]])


def by_class(result):
    """(link, class): the mean flows of the whole day, by the links' nodes."""
    return result.links(by_period=True).pivot_table("mean", NODES, "class", "sum")


def error(flows, true):
    return np.sqrt(((flows - true) ** 2).mean()) / true.mean()


def check_adding_up(result):
    """Flows balance at junctions and gateways, and agree with their classes and their pairs."""
    fit, problem = result.findings.traffic, result.problem
    assert fit.other_traffic
    demand = Demand.of_run(problem, fit)
    leaving, arriving = at_nodes(result)
    loadings = demand.empty_routes(np.ones(demand.shape, bool)).paths.loadings
    loaded = np.concatenate([loading.nodes for loading in loadings])
    is_junction = ~np.isin(np.arange(leaving.shape[1]), loaded)
    assert leaving[:, is_junction].max() > 100
    assert leaving[:, is_junction] == pytest.approx(arriving[:, is_junction], rel=1e-4, abs=0.01)
    links = result.links()
    of_classes = by_class(result).sum(axis=1)
    assert of_classes.to_numpy() == pytest.approx(links.groupby(NODES)["mean"].sum(), 1e-4, 1e-3)
    check_selected(result, links.sort_values("mean")["link_id"].iloc[[-1, -15, -30]].tolist())


@pytest.mark.parametrize("draws", [0, DRAWS])
@pytest.mark.parametrize("variant", VARIANTS)
def test_flows_add_up_and_the_table_keeps_its_totals(run, variant, draws):
    result = run(variant, draws)
    check_adding_up(result)
    workers = VARIANTS[variant]().get("destinations", town.WORKERS)
    zones = list(town.CORNERS)
    for table in [result.draw(k) for k in range(draws)] or [result.mean()]:
        assert table.sum(axis=1)[zones].to_numpy() == pytest.approx(town.RESIDENTS, rel=1e-3)
        assert table.sum()[zones].to_numpy() == pytest.approx(workers[zones], rel=1e-3)


def test_each_class_is_recovered_and_uncounted_links_beat_class_means(run):
    result, true = run("closed"), town.true_flows()
    classes = by_class(result).reindex(true.index)
    commuting = true["to work"] + true["home"]
    assert classes["commuting"].sum() == pytest.approx(commuting.sum(), rel=0.1)
    assert classes[OTHER].sum() == pytest.approx((true["other"] + true["motorway"]).sum(), rel=0.1)
    links = result.links().set_index(NODES).reindex(true.index)
    class_means = links["count"].groupby(true["kind"]).transform("mean")
    unseen = town.all_traffic()[links["count"].isna() & class_means.notna()]
    assert error(links["mean"], unseen) < 0.75 * error(class_means, unseen)
    assert not result.summary["warnings"] and "Left out in turn" in said(result)


def test_intervals_hold_the_flows_of_uncounted_links(run):
    links = run("closed", 60).links().set_index(NODES).query("count != count")
    true = town.all_traffic()[links.index]
    assert 0.8 < true.between(links["lower"], links["upper"]).mean() < 0.99


@pytest.mark.parametrize("variant", ["closed", "modes"])
def test_each_commuters_car_goes_home_again(run, variant):
    result = run(variant, DRAWS)
    cars, factor = (result.segment("car"), 0.75) if result.segments else (result, 0.45)
    for draw, (vehicles, _) in enumerate(stored_vehicles(result)):
        commuters, expected = vehicles[0, 0], factor * cars.draw(draw).to_numpy()
        assert commuters[:9, :9] == pytest.approx(expected)
        assert commuters[-9:, -9:] == pytest.approx(expected.T)
        assert commuters.sum() == pytest.approx(2 * expected.sum())
    flows = by_class(result).drop(columns=OTHER).sum(axis=1)
    assert error(flows, flows.swaplevel().rename_axis(NODES).reindex(flows.index)) < 0.5


def test_commuters_go_to_work_in_the_morning_and_home_in_the_evening(run):
    true = town.true_flows()
    tide = true["to work"] - true["home"]
    links = run("periods").links(by_period=True).query("`class` == 'commuting'")
    flows = links.pivot_table("mean", NODES, "period").reindex(true.index)
    assert (flows["AM"] - flows["PM"]).corr(tide) > 0.8
    counts = count_frame(run("periods"))
    assert error(counts["mean"], counts["count"]) < 0.15


@pytest.mark.parametrize("is_counted", [True, False])
def test_a_motorway_keeps_its_own_traffic(reconstruct, run, is_counted):
    true = town.true_flows()
    on_streets = town.counts_of(town.all_traffic()).query("count < 10_000")
    result = run("closed") if is_counted else reconstruct(counts=on_streets)
    flows = result.links().set_index(NODES)["mean"].reindex(true.index)
    on_motorway = flows[true["kind"] == "motorway"]
    assert on_motorway.min() > flows[true["kind"] == "primary"].max()  # between its slip roads too
    assert not result.findings.traffic.checks.is_outlier.any()
    if is_counted:
        assert on_motorway.to_numpy() == pytest.approx(town.all_traffic()[on_motorway.index], 0.1)


@pytest.mark.parametrize("trips", ["work", None])
def test_the_pattern_of_counts_shows_other_traffic_when_their_level_does_not(reconstruct, trips):
    true = town.true_flows()
    own = true["to work"] / town.CARS
    scaled = town.all_traffic() * own.sum() / (town.all_traffic() - true["motorway"]).sum()
    assert reconstruct(counts=town.counts_of(scaled), trips=trips).findings.traffic.other_traffic
    alone = reconstruct(counts=town.counts_of(own), trips=trips).findings.traffic
    assert alone.other_traffic is None and alone.factor == 1


@pytest.mark.parametrize("rare", [["hgv"], ["taxi", "hgv"]])
def test_other_traffic_is_in_the_counts_of_cars_and_of_no_rarer_class(reconstruct, rare):
    counts = town.counts_of(town.all_traffic())
    rows = [counts.assign(**{"class": name}, count=20) for name in rare]
    rows.append(counts.assign(**{"class": "car"}))
    shares = dict.fromkeys(rare, 0.05) | {"car": 1 - 0.05 * len(rare)}
    classes = pd.DataFrame({name: x * town.RESIDENTS for name, x in shares.items()}).round()
    result = reconstruct(segments=classes, counts=pd.concat(rows))
    flows = by_class(result).loc[counts.set_index(NODES).index]
    assert (flows["car"] + flows[OTHER]).sum() == pytest.approx(counts["count"].sum(), rel=0.1)
    assert flows[OTHER].sum() > flows["car"].sum()


def test_a_stated_factor_is_the_vehicles_of_each_trip_one_way(reconstruct):
    result = reconstruct(counts=town.counts_of(8 * town.true_flows()["to work"]), count_factor=3.6)
    fit = result.findings.traffic
    assert fit.other_traffic is None and fit.factor == 3.6
    ((vehicles, _),) = stored_vehicles(result)
    assert vehicles[0, 0, :9, :9] == pytest.approx(3.6 * result.mean().to_numpy())
    assert reconstruct(count_factor=1).findings.traffic.other_traffic is None


def test_a_run_that_cannot_beat_class_means_says_so(reconstruct):
    flows = town.all_traffic().groupby(town.true_flows()["kind"]).transform("mean")
    result = reconstruct(counts=town.counts_of(flows))
    assert any("Left out" in text and UNRELIABLE in text for text in result.summary["warnings"])


@pytest.mark.parametrize("saves", [1, 2, 3])
def test_an_interrupted_set_up_gives_the_same_draws(reconstruct, run, tmp_path, monkeypatch, saves):
    save, done = SetUp.save, []

    def save_and_stop(self, arrays):
        done.append(save(self, arrays))
        if len(done) == saves:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(SetUp, "save", save_and_stop)
        reconstruct(draws=DRAWS, out=tmp_path)
    reconstruct(draws=DRAWS, out=tmp_path)
    reopened = ticodm.open_posterior(tmp_path)
    assert_same_draws(reopened, run("closed", DRAWS))
    check_adding_up(reopened)
    assert set(pd.read_csv(tmp_path / "link_periods.csv")["class"]) == {"commuting", OTHER}


def test_route_shares_carry_other_traffic_but_no_way_home():
    counts = {link: 6 * count for link, count in dict(cases.CROSSINGS).items()}
    inputs = cases.RUNS["route_shares"] | {"counts": counts, "count_factor": None}
    result = ticodm.reconstruct(**inputs, draws=DRAWS, cores=1)
    flows = result.links(by_period=True).pivot_table("mean", "link_id", "class")
    west = result.mean().loc[cases.EAST, cases.WEST].sum(axis=None)
    assert flows.loc["back", "commuting"] == pytest.approx(0.45 * west, rel=1e-4)
    assert flows.sum(axis=1)[list(counts)].tolist() == pytest.approx([*counts.values()], rel=0.2)
    check_selected(result, list(flows.index))


@pytest.fixture(scope="module", params=[0, DRAWS])
def with_centroids(request, files):
    counts = {link: 6 * count for link, count in cases.COUNTS.items()}
    inputs = cases.ENDS | cases.MAP | {"network": files / "gmns", "counts": counts}
    return ticodm.reconstruct(**inputs, trips="work", draws=request.param, cores=1)


def check_connectors(result):
    """Each zone's connector carries its residents to work, and its workers home."""
    check_adding_up(result)
    table, leaving = result.mean(), by_class(result)["commuting"].groupby("from_node").sum()
    trips = table.sum(axis=1) + table.sum() - 2 * np.diag(table)
    assert leaving[cases.IDS].to_numpy() == pytest.approx(0.45 * trips[cases.IDS], rel=1e-4)


def test_a_network_with_centroids_and_its_forecast(with_centroids):
    check_connectors(with_centroids)
    changes = pd.DataFrame([{"change": "close", "link_id": "25"}])
    future = with_centroids.forecast(network=changes, cores=1)
    check_connectors(future)
    assert future.links().set_index("link_id")["mean"]["25"] == 0


def other_vehicles(result):
    """By the ids of its two ends: the other traffic of all the draws."""
    rows, columns = Demand.of_run(result.problem, result.findings.traffic).zone_names
    vehicles = sum(of_draw[:, -1].sum(0) for of_draw, _ in stored_vehicles(result))
    cells = pd.MultiIndex.from_product([rows, columns])
    return pd.Series(vehicles.ravel(), cells).groupby(level=[0, 1]).sum()


NEW_ZONE = {"origins": {"a2": 900}, "zones": shapes(a2=(2000, 2600, 2400, 3000))}
CLOSURE = pd.DataFrame([{"change": "close", "link_id": "45"}])


@pytest.mark.parametrize(
    ("variant", "draws", "changes"),
    [
        ("closed", 0, NEW_ZONE),
        ("area", DRAWS, NEW_ZONE),
        ("modes", DRAWS, {"network": CLOSURE}),
        ("periods", DRAWS, {"origins": cases.factors({"a": 1.5})}),
        ("open", 0, NEW_ZONE | {"network": CLOSURE}),
    ],
)
def test_a_forecast_keeps_the_other_traffic(run, variant, draws, changes):
    base = run(variant, draws)
    balance = {"balance": "destinations"} if "origins" in changes and variant != "open" else {}
    future = base.forecast(**changes, **balance, cores=1)
    check_adding_up(future)
    before, after = other_vehicles(base), other_vehicles(future)
    assert after[before.index].to_numpy() == pytest.approx(before, rel=1e-4)
    assert after.sum() == pytest.approx(before.sum(), rel=1e-4)
    if "network" in changes:
        assert base.links().query("link_id == '45'")["mean"].min() > 0
        assert future.links().query("link_id == '45'")["mean"].max() == 0
    else:
        assert future.change("links")["mean"].sum() > 0


@pytest.mark.parametrize("layer_shares", [[[0, 1.0]], [[0, 0.2], [0.1, 0.7]]])
def test_the_jacobian_matches_finite_differences(layer_shares):
    rng = np.random.default_rng(0)
    design = csr_array(rng.normal(size=(6, 4)) * (rng.random((6, 4)) < 0.7))
    other = OtherTraffic(rng.permutation(12)[:6], rng.uniform(5, 50, 6), design, np.zeros(0))
    other = replace(other, layer_shares=np.array(layer_shares))
    shares = rng.random((5, 6))
    layers = 1.0 * (rng.random((5, *other.layer_shares.shape)) < 0.7)

    def counted(effects):
        vehicles = np.zeros((*other.layer_shares.shape, 3, 4))
        other.add_to(vehicles, effects)
        in_cells = vehicles.reshape(*vehicles.shape[:2], -1)[..., other.cells]
        return np.einsum("kpc,kx,pcx->k", layers, shares, in_cells)

    effects = rng.normal(size=len(other))
    slopes = [
        (counted(effects + h) - counted(effects - h)) / 2e-6 for h in 1e-6 * np.eye(len(other))
    ]
    assert other.jacobian(effects, csr_array(shares), layers) == pytest.approx(
        np.transpose(slopes), rel=1e-5, abs=1e-6
    )


def test_a_citys_links_have_their_classes_beside_them_only_if_there_are_any(reconstruct, tmp_path):
    beside = tmp_path / "link_periods.csv"
    for factor, has_classes in ((None, True), (4, False)):
        folder = tmp_path / f"run {factor}"
        reconstruct(count_factor=factor, out=folder)
        export_links(posterior=folder / "posterior.nc", file=tmp_path / "links.csv")
        assert beside.exists() == has_classes
        assert not has_classes or beside.read_text() == (folder / beside.name).read_text()
