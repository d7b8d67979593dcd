"""Whole runs with a network, as a user makes them."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import ticodm
from tests.test_project import example, shell
from ticodm.cli import main
from ticodm.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::ticodm.errors.ConvergenceWarning")
SIDE = 4
ZONES = [str(k + 1) for k in range(SIDE**2)]
PLACES = np.indices((SIDE, SIDE)).reshape(2, -1).T
STEPS = np.abs(PLACES[:, None] - PLACES).sum(2)
RNG = np.random.default_rng(0)
TRUTH = RNG.poisson(900 * np.exp(-0.5 * STEPS) * RNG.lognormal(0, 0.35, STEPS.shape) * (STEPS > 0))
TRUTH = pd.DataFrame(TRUTH, ZONES, ZONES)
ENDS = {"origins": TRUTH.sum(axis=1), "destinations": TRUTH.sum(axis=0)}


@pytest.fixture(scope="module")
def given(tmp_path_factory):
    path, links = tmp_path_factory.mktemp("town") / "town_net.tntp", np.argwhere(STEPS == 1) + 1
    rows = [f"{a} {b} 6000 1 {3 + (a * b) % 5 / 5} 0.15 4 0 0 1 ;" for a, b in links]
    tags = f"<NUMBER OF ZONES> 16\n<NUMBER OF NODES> 16\n<NUMBER OF LINKS> {len(rows)}"
    path.write_text("\n".join([tags, "<END OF METADATA>", *rows]))
    return {"network": path, "no_intrazonal": True, "count_factor": 1.0, **ENDS}


@pytest.fixture(scope="module")
def real(given):
    """The equilibrium flows of the true table."""
    links = ticodm.reconstruct(**given, cells=TRUTH, assign=True, draws=0).links()
    return links[["link_id", "from_node", "to_node"]].assign(count=links["mean"].round())


@pytest.fixture(scope="module")
def fitted(given, real, tmp_path_factory):
    counts = real[::2].drop(columns="link_id")
    return ticodm.reconstruct(**given, counts=counts, draws=200, out=tmp_path_factory.mktemp("run"))


def error(table):
    return np.sqrt(((table - TRUTH) ** 2).mean(axis=None))


def test_counts_bring_the_table_and_the_other_links_nearer_to_the_truth(given, real, fitted):
    before = ticodm.reconstruct(**given, assign=True, draws=0)
    assert error(fitted.mean()) < error(before.mean())
    misses = [(run.links()["mean"] - real["count"])[1::2].abs().mean() for run in (fitted, before)]
    assert misses[0] < 0.8 * misses[1]
    assert fitted.draw(3).sum(axis=1).to_dict() == ENDS["origins"].to_dict()
    assert not fitted.findings.traffic.checks.is_outlier.any()


def test_links_csv_has_every_link_with_its_count_and_geh(real, fitted):
    links = pd.read_csv(fitted.folder / "links.csv", dtype={"link_id": str})
    assert [*links] == ["link_id", "from_node", "to_node", "mean", "lower", "upper", "count", "geh"]
    assert links["link_id"].tolist() == real["link_id"].tolist()
    assert (
        links["count"][::2].tolist() == real["count"][::2].tolist()
        and links["count"][1::2].isna().all()
    )
    mean, count, geh = (links[name][::2] for name in ("mean", "count", "geh"))
    assert geh.to_numpy() == pytest.approx(
        np.sqrt(2 * (mean - count) ** 2 / (mean + count)), abs=1e-3
    )
    assert (links["lower"] < links["mean"]).all() and (links["mean"] < links["upper"]).all()


def test_the_pairs_that_use_a_link_add_up_to_its_flow(real, fitted):
    opened, link = ticodm.open_posterior(fitted.folder), real.iloc[10]
    pairs = opened.select_link(link["link_id"])
    assert pairs.equals(opened.select_link((link["from_node"], link["to_node"])))
    assert pairs["mean"].sum() == pytest.approx(fitted.links()["mean"][10], rel=1e-4)
    assert pairs["share"].between(0, 1 + 1e-9).all() and pairs["mean"].is_monotonic_decreasing
    with pytest.raises(InputError, match="no link 'nowhere'"):
        opened.select_link("nowhere")


def test_one_wrong_count_is_named_and_bends_nothing(given, real):
    counts = real[["link_id", "count"]]
    wrong = counts.assign(count=counts["count"] * np.where(counts.index == 20, 4, 1))
    without = ticodm.reconstruct(**given, counts=counts.drop(20), draws=0)
    with pytest.warns(UserWarning, match=r"disagree with all the rest.*link 21 \("):
        misled = ticodm.reconstruct(**given, counts=wrong, draws=0)
    assert error(misled.mean()) == pytest.approx(error(without.mean()), rel=0.05)
    flows = [run.select_link("21")["mean"].sum() for run in (misled, without)]
    assert flows[0] == pytest.approx(flows[1], rel=0.05)


def test_counts_of_all_traffic_do_not_stretch_a_commuting_table(given, real):
    part = given | {name: each / 6 for name, each in ENDS.items()}
    part |= {"count_factor": None, "round": True, "draws": 0}
    with pytest.warns(UserWarning, match=r"of all traffic.*0.45 vehicles each way.*-factor"):
        run = ticodm.reconstruct(**part, counts=real[["link_id", "count"]])
    lengths = [np.average(STEPS, weights=each.loc[ZONES, ZONES]) for each in (run.mean(), TRUTH)]
    assert lengths[0] == pytest.approx(lengths[1], rel=0.25)
    assert error(6 * run.mean()) < error(6 * ticodm.reconstruct(**part).mean())
    assert run.links()["mean"].sum() == pytest.approx(real["count"].sum(), rel=0.05)


def test_a_typo_does_not_size_the_other_traffic(given, real):
    part = given | {name: each / 3 for name, each in ENDS.items()}
    counts = real[["link_id"]].assign(count=real["count"].mask(real.index == 20, 300_000))[::2]
    with pytest.warns(UserWarning, match="Counts are of all|disagree with all the rest"):
        run = ticodm.reconstruct(
            **part | {"count_factor": None}, round=True, counts=counts, draws=0
        )
    assert run.links()["mean"].sum() == pytest.approx(real["count"].sum(), rel=0.1)


def test_a_dead_counter_among_six_is_named(given, real):
    counts = real.nlargest(6, "count")[["link_id", "count"]]
    with pytest.warns(UserWarning, match=r"disagree with all the rest.*\(0 counted"):
        run = ticodm.reconstruct(
            **given, counts=counts.assign(count=counts["count"] * [0, 1, 1, 1, 1, 1]), draws=0
        )
    assert run.findings.traffic.route_error < 0.2


def test_route_shares_stand_in_for_the_network_and_an_unused_count_is_accounted_for(real, fitted):
    shares = [fitted.select_link(link).assign(link_id=link) for link in real["link_id"][:12]]
    shares = pd.concat(shares)[["link_id", "origin", "destination", "share"]]
    shares.loc[shares["link_id"] == "12", "share"] = 0
    given = ENDS | {"cost": pd.DataFrame(STEPS + 0.5, ZONES, ZONES), "count_factor": 1.0}
    counts = real[["link_id", "count"]][:12]
    run = ticodm.reconstruct(
        **given, no_intrazonal=True, route_shares=shares, counts=counts, draws=0
    )
    assert run.links()["mean"][:11].to_numpy() == pytest.approx(counts["count"][:11], rel=0.1)
    entry = next(row for row in run.summary["account"] if row["input"] == "counts")
    assert (entry["read"], entry["used"]) == (12, 11) and "no route passes" in entry["note"]


@pytest.mark.parametrize("trips", ["work", "all"])
def test_estimated_ends_scatter_by_their_error(given, trips):
    ends = {name: each * 1.003 for name, each in ENDS.items()}
    run = ticodm.reconstruct(**given | ends, ends_error=0.2, trips=trips, draws=600)
    tables = run.variable("table").reshape(-1, 16, 16)
    for axis, name in ((2, "origins"), (1, "destinations")):
        ratios = tables.sum(axis) / ends[name][list(run.zones[0])].to_numpy()
        # The common part of the error is drawn only 600 times.
        assert ratios.mean() == pytest.approx(1, abs=4.5 * 0.12 / np.sqrt(600))
        assert ratios.std() == pytest.approx(0.2, rel=0.12)


@pytest.mark.parametrize("draws", [0, 100])
def test_counts_correct_an_estimated_trip_end(draws):
    """Each zone's trips all leave by a link of its own."""
    shares = TRUTH.stack().rename_axis(["origin", "destination"]).reset_index().drop(columns=0)
    run = ticodm.reconstruct(
        origins=ENDS["origins"] * np.where(np.arange(16) == 0, 1.5, 1),
        destinations=ENDS["destinations"],
        ends_error=0.3,
        cost=pd.DataFrame(STEPS + 0.5, ZONES, ZONES),
        route_shares=shares.assign(link_id=shares["origin"], share=1.0),
        counts=ENDS["origins"].rename_axis("link_id").reset_index(name="count"),
        count_factor=1.0,
        draws=draws,
    )
    assert run.mean().loc["1"].sum() == pytest.approx(ENDS["origins"]["1"], rel=0.15)


def test_a_users_links_csv_is_never_replaced_and_a_stale_one_goes(given, tmp_path):
    words = [
        "reconstruct",
        "--network",
        given["network"],
        "--total",
        5000,
        "--draws",
        0,
        "--out",
        tmp_path,
    ]
    links = tmp_path / "links.csv"

    def run(*more):
        return CliRunner().invoke(main, [*map(str, words), *more])

    assert run("--assign").exit_code == 0 and links.exists()
    assert run().exit_code == 0 and not links.exists()
    links.write_text("mine")
    assert run().exit_code == 0 and run("--assign").exit_code == 2 and links.read_text() == "mine"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"network": None, "cost": pd.DataFrame(STEPS, ZONES, ZONES), "assign": True},
            "needs routes",
        ),
        ({"assign": True, "count_factor": 0}, "above zero"),
        ({"ends_error": 20}, "between 0 and 1"),
    ],
)
def test_bad_settings_are_refused(given, changes, message):
    with pytest.raises(InputError, match=message):
        ticodm.reconstruct(**given | changes, draws=0)


def test_the_manuals_example_runs(real, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model").mkdir()
    links = real.rename(columns={"from_node": "from_node_id", "to_node": "to_node_id"})
    links.assign(length=1, free_speed=20).drop(columns="count").to_csv(
        "model/link.csv", index=False
    )
    pd.DataFrame({"node_id": ZONES, "zone_id": ZONES}).to_csv("model/node.csv", index=False)
    ends = pd.DataFrame({"productions": ENDS["origins"], "attractions": ENDS["destinations"]})
    (ends * [1.03, 0.98]).to_csv("ends.csv", index_label="zone")
    (0.8 * TRUTH).to_csv("old.csv")
    real[["link_id", "count"]][::3].to_csv("counts.csv", index=False)
    where, names = ("docs/counts.md", "## From an old matrix"), {}
    shell(example("sh", *where).split("ticodm reconstruct --origins")[0].replace("500", "40"))
    exec(example("python", *where), names)
    assert (tmp_path / "new.omx").is_file() and len(names["pairs"]) and len(names["links"]) == 48
    assert error(names["result"].mean()) < 0.25 * TRUTH.mean(axis=None)
