import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import shapely
from click.testing import CliRunner

from tests.models.layers.towns import totals, town
from tests.report.grid_town import OUTLIER, grid_run
from tests.runs import DESTINATIONS, GEOMETRY, MEANS, ORIGINS, make_plain_run, make_run
from ticodm import open_posterior, reconstruct
from ticodm.cli import main
from ticodm.demo.names import LABEL
from ticodm.models.registry import make_sampler
from ticodm.posterior.run import run_sampler
from ticodm.report.findings import Scored
from ticodm.report.html import write_report
from ticodm.study.intermediates import read_rows
from ticodm.study.steps.products import score_runs

playwright = pytest.importorskip("playwright.sync_api")
expect = playwright.expect

FLAGS = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
]
HOSTILE = "<script>alert(1)</script><!-- {{ 7 * 7 }}"


@pytest.fixture(scope="module")
def browser():
    names = ("chromium", "chromium-browser", "google-chrome")
    path = next(filter(None, map(shutil.which, names)), None)
    if path is None:
        pytest.skip("needs Chromium on PATH")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path, args=FLAGS)


@pytest.fixture
def visit(browser):
    """Open a report. It may request nothing but itself, log nothing and open no dialog."""
    page = browser.new_page(viewport={"width": 1240, "height": 1200}, offline=True)
    faults = []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda fault: faults.append(fault))
    page.on("request", lambda sent: sent.is_navigation_request() or faults.append(sent.url))

    def open_report(path):
        page.goto(path.as_uri())
        page.wait_for_selector("#flows tbody tr")
        return page

    yield open_report
    page.close()
    assert faults == []


def report(run, **options):
    write_report(run, run.folder / "report.html", **{"title": "Town", "sources": {}} | options)
    return run.folder / "report.html"


def click_zone(page, side, zone):
    page.locator(f"#map [data-side={side}] [data-zone='{zone}']").click()


def listed(page):
    rows = page.locator("#flows tbody tr").all()
    return [row.locator("td:not(.plot)").all_text_contents() for row in rows]


def assert_lists(page, run, side, zone):
    """The table shows this zone's row or column of the posterior, largest first."""
    means, lower, upper = (
        frame.loc[zone] if side == "origins" else frame[zone]
        for frame in (run.mean(), *run.interval())
    )
    expect(page.locator("#chosen bdi")).to_have_text(zone)
    rows = listed(page)
    assert [row[0] for row in rows] == list(means.sort_values(ascending=False).index)
    for other, mean, interval in rows:
        assert float(mean) == pytest.approx(means[other], abs=0.55)
        assert interval == f"{lower[other]}–{upper[other]}"


def test_a_click_shows_a_zones_flows_in_both_directions_and_ids_stay_text(visit, tmp_path):
    run = make_run(tmp_path, notes=(f"{LABEL}.", HOSTILE))
    page = visit(report(run, title=HOSTILE, sources={"zones": "/home/someone/<b>.json"}))
    click_zone(page, "origins", 2)
    assert_lists(page, run, "origins", ORIGINS[2])
    page.get_by_text("To a destination").click()
    for zone in (0, 1):
        click_zone(page, "destinations", zone)
        assert_lists(page, run, "destinations", DESTINATIONS[zone])
    page.locator("#map [data-side=destinations] [data-zone='0']").hover(position={"x": 9, "y": 9})
    expect(page.locator("#tip")).to_contain_text(f"=1+1 → {DESTINATIONS[1]}")
    page.locator("#flows").get_by_role("button", name="007").click()
    assert_lists(page, run, "origins", "007")

    assert page.locator("h1").text_content() == page.locator("#notes li").text_content() == HOSTILE
    assert (page.locator("script").count(), page.locator("img").count()) == (3, 0)
    expect(page.locator("#given")).to_contain_text("<b>.json")
    assert "someone" not in page.content()
    expect(page.locator("#synthetic")).to_be_in_viewport()
    expect(page.locator("#trust")).to_contain_text(run.summary["warnings"][0])
    assert page.locator("#models").count() == 0


def test_the_keyboard_serves_where_there_is_no_map(visit, tmp_path):
    run = make_run(tmp_path, geometry=None)
    page = visit(report(run))
    assert page.locator("#map").count() == 0
    for key in ("Tab", "ArrowRight", "Tab", "Home"):
        page.keyboard.press(key)
    assert_lists(page, run, "destinations", DESTINATIONS[0])
    page.keyboard.press("ArrowDown")
    assert_lists(page, run, "destinations", DESTINATIONS[1])


def test_point_zones_can_be_clicked_and_dragging_chooses_nothing(visit, tmp_path):
    points = shapely.points([[100 * (k % 10), 100 * (k // 10)] for k in range(70)])
    geometry = replace(GEOMETRY, origin_shapes=points, destination_shapes=points)
    run = make_plain_run(tmp_path, np.full((70, 70), 3.0), geometry=geometry, cells={(34, 0): 99})
    page = visit(report(run))
    click_zone(page, "origins", 35)
    expect(page.locator("#chosen bdi")).to_have_text("36")
    page.locator("#zoom-in").click()
    click_zone(page, "origins", 34)
    assert page.locator("#flows tbody td").all_text_contents()[:3] == ["1", "99", "known"]
    page.get_by_text("Show all 70").click()
    expect(page.locator("#flows tbody tr")).to_have_count(70)

    neighbour = page.locator("#map [data-side=origins] [data-zone='35']")
    neighbour.hover()
    before = neighbour.bounding_box()
    page.mouse.down()
    page.mouse.move(before["x"] + before["width"] / 2 + 50, before["y"] + before["height"] / 2)
    page.mouse.up()
    assert neighbour.bounding_box()["x"] == pytest.approx(before["x"] + 50, abs=2)
    page.get_by_text("To a destination").click()
    expect(page.locator("#chosen")).to_contain_text("To 35 ")


def test_with_a_true_table_the_models_stand_side_by_side(visit, tmp_path):
    truth = MEANS.astype(int)
    np.save(tmp_path / "truth.npy", truth)
    scales = {"near": 1, "far": 2, "other": 3}
    runs = [make_run(tmp_path / name, MEANS * scale) for name, scale in scales.items()]
    blank = {"constraints": "none", "intensity": "", "noise": ""}
    score_runs(
        posteriors=[run.path for run in runs],
        truth=tmp_path / "truth.npy",
        labels=[{"model": name, "cost": str(name == "other"), **blank} for name in scales],
        city="town",
        synthetic=False,
        table=tmp_path / "metrics.csv",
    )
    page = visit(report(runs[1], scored=Scored(truth, read_rows(tmp_path / "metrics.csv"))))
    peers = page.locator("#models table").first.locator("td:first-child").all_text_contents()
    assert [text.split()[0] for text in peers] == ["near", "far"]
    expect(page.locator("#models")).to_contain_text("All 3 runs")
    expect(page.locator("#trust")).to_contain_text("too narrow")
    expect(page.locator("#calibration .curve")).to_have_count(2)
    click_zone(page, "origins", 1)
    assert [row[-1] for row in listed(page)] == ["150", "60"]


def test_a_point_estimate_shows_no_intervals(visit, tmp_path):
    problem = make_run(tmp_path / "first").problem
    run = run_sampler(make_sampler("ipf", problem), tmp_path, draws=4, seed=0)
    page = visit(report(run))
    expect(page.locator("#trust")).to_contain_text("No intervals")
    assert "90%" not in page.locator("main").inner_text()
    assert {len(row) for row in listed(page)} == {2}


@pytest.mark.filterwarnings("ignore::ticodm.ConvergenceWarning")
def test_reconstruct_leaves_a_report_even_for_one_origin(visit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "o.csv").write_text("zone,n\n<script>,12\n")
    (tmp_path / "d.csv").write_text("zone,n\nX,5\nY,7\n")
    (tmp_path / "c.csv").write_text("origin,destination,cost\n<script>,X,0\n<script>,Y,2\n")
    command = "reconstruct --origins o.csv --destinations d.csv --cost c.csv --draws 40 --out run"
    assert CliRunner().invoke(main, command.split(), catch_exceptions=False).exit_code == 0
    page = visit(tmp_path / "run" / "report.html")
    expect(page.locator("#chosen")).to_have_text("From <script> · 12 trips")
    assert listed(page) == [["Y", "7", "7–7"], ["X", "5", "5–5"]]
    expect(page.locator("#given")).to_contain_text("o.csv")
    expect(page.locator("#lengths")).to_contain_text("costs 1.17")


def test_the_page_is_filtered_by_segment(visit, tmp_path):
    zones, flows = town(3)
    starts = totals(flows)[0].rename(columns={"Bicycle": HOSTILE})
    run = reconstruct(cells=flows.sum(axis=1), segments=starts, zones=zones, draws=8)
    write_report(run, tmp_path / "report.html", title="Modes", sources={})
    page = visit(tmp_path / "report.html")
    expect(page.locator("#segments h2")).to_have_text("Mode share by distance")
    page.select_option("#zone", label="z04")
    page.select_option("#segment", label=HOSTILE)
    expect(page.locator("#chosen")).to_contain_text(f"z04 · {starts.loc['z04', HOSTILE]} trips")
    expect(page.locator("h2:visible", has_text="Trip lengths")).to_have_text(
        f"Trip lengths: {HOSTILE}"
    )
    expect(page.locator("#flows")).not_to_contain_text("known")
    page.select_option("#segment", label="All modes")
    expect(page.locator("#chosen")).to_contain_text(f"{starts.loc['z04'].sum()} trips")


@pytest.mark.filterwarnings("ignore")
def test_on_a_phone_the_account_keeps_its_words_whole_and_marks_a_guess(visit, tmp_path):
    ids = ["z1", "z2", "z3"]
    cost = pd.DataFrame(1 + np.eye(3), ids, ids)
    survey = {("z1", "z2"): 5, ("z2", "`<b>x</b>`"): 3}
    reconstruct(
        origins=cost.sum() * 9, cost=cost, open=True, survey=survey, draws=4, out=tmp_path / "run"
    )
    write_report(open_posterior(tmp_path / "run"), tmp_path / "r.html", title="Town", sources={})
    page = visit(tmp_path / "r.html")
    page.set_viewport_size({"width": 360, "height": 800})
    expect(page.locator("#account .doubtful code")).to_have_text(["outside", "<b>x</b>"])
    assert page.locator("#account td b").first.bounding_box()["height"] < 25
    assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_the_map_of_links_tells_each_direction_under_the_pointer(visit, tmp_path):
    run = grid_run(tmp_path, draws=60, name=HOSTILE)
    page, links = visit(report(run)), run.links().set_index("link_id")
    expect(page.locator("#doubtful-counts")).to_contain_text(f"link {OUTLIER} outlier")
    surface, tip = page.locator(".streets svg"), page.locator(".streets .tip")
    page.wait_for_function("() => document.querySelector('.streets canvas').width > 300")
    # Node 4 is in the middle of the map, and cars keep to the right.
    box = surface.bounding_box()
    for link, below in (("4-5", 3), ("5-4", -3)):
        surface.hover(position={"x": box["width"] / 2 + 60, "y": box["height"] / 2 + below})
        expect(tip).to_contain_text(f"Link {link}, {HOSTILE}")
        expect(tip).to_contain_text(f"Flow: {links['mean'][link]:,.0f}")
    page.set_viewport_size({"width": 390, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") == 390
