import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

from tests.report.grid_town import OUTLIER, grid_run
from ticodm.network.links import counting_errors
from ticodm.report.html import write_report
from ticodm.report.traffic import next_counts, traffic_view


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return grid_run(tmp_path_factory.mktemp("grid"), draws=60)


def test_the_next_counts_follow_the_exact_covariance():
    # Three roads of 6, 3 and 1 like links, among many links that have nothing to do with them.
    roads = np.repeat([0, 1, 2], [6, 3, 1])
    spreads, rng = np.array([100, 100, 100]), np.random.default_rng(0)
    flows = np.hstack([rng.normal(0, spreads, (500, 3))[:, roads], rng.normal(0, 30, (500, 1000))])
    chosen = next_counts(1000 + flows, np.ones(1010, bool), 3)
    assert [roads[each.link] for each in chosen] == [0, 1, 2]
    total, kept = 10 * 100**2 + 1000 * 30**2, 100**2 / (100**2 + counting_errors(1000) ** 2)
    # A variance from 500 draws has an error of 6%, and a gain of about 8%.
    exact = [size * 100**2 * kept / total for size in (6, 3, 1)]
    assert [each.gain for each in chosen] == pytest.approx(exact, rel=0.25)
    assert roads[next_counts(1000 + flows, np.arange(1010) >= 6)[0].link] == 1


def test_few_draws_do_not_inflate_a_gain():
    rng = np.random.default_rng(0)
    is_open = np.arange(2000) == 0
    found = [next_counts(rng.normal(1000, 100, (50, 2000)), is_open) for _ in range(40)]
    # The true gain is 0.04%, and the plain sample's would be 1.5%.
    assert np.mean([each[0].gain if each else 0 for each in found]) < 0.001


def test_the_scores_are_those_of_the_counts(run):
    view, links = traffic_view(run), run.links().dropna(subset="count")
    fit = view["fit"]
    (scores,) = fit["overall"]
    error = np.sqrt(np.mean((links["mean"] - links["count"]) ** 2)) / links["count"].mean()
    assert scores["rmse"] == pytest.approx(error)
    assert scores["geh_under_5"] == pytest.approx((links["geh"] < 5).mean())
    is_held = links["count"].between(links["lower"], links["upper"])
    assert scores["coverage"] == pytest.approx(is_held.mean())
    assert [(row["name"], row["status"]) for row in fit["doubts"]] == [
        (f"link {OUTLIER}", "outlier"),
        ("link spur", "unused"),
    ]
    assert fit["screenlines"][0]["counts"] == 2
    assert view["next"]
    assert not {row["link_id"] for row in view["next"]} & set(links["link_id"])


@pytest.mark.parametrize("has_positions", [True, False])
def test_a_run_with_no_draws(tmp_path, has_positions):
    run = grid_run(tmp_path, draws=0, has_positions=has_positions)
    view = traffic_view(run)
    assert (bool(view["map"]), view["next"]) == (has_positions, [])
    write_report(run, tmp_path / "page.html", title="Grid", sources={})
    page = (tmp_path / "page.html").read_text()
    assert ("The busiest links" in page) != has_positions
    assert "With its station left out" in page


def test_the_geopackage_has_the_links_and_the_counts(run, tmp_path):
    for _ in range(2):  # it knows its own file again
        run.export(tmp_path / "flows.gpkg", format="gpkg", draw=3)
    links, counts = (gpd.read_file(tmp_path / "flows.gpkg", layer=k) for k in ("links", "counts"))
    expected = run.links()
    pd.testing.assert_frame_equal(links[expected.columns], expected, check_dtype=False)
    assert links["draw_3"].to_numpy() == pytest.approx(run.variable("link_flow").reshape(60, -1)[3])
    own = links.set_index("link_id").loc[counts["link_ids"]]
    assert counts.distance(own.geometry, align=False).max() < 1e-6
    assert counts["mean"].to_numpy() == pytest.approx(own["mean"].to_numpy())
