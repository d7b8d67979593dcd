import gzip
import json
import tracemalloc
from collections import Counter
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import shapely
from pyproj import CRS
from scipy.stats import binomtest, chisquare

from tests.oracles import SIGNIFICANCE
from tests.runs import DESTINATIONS, EAST, GEOMETRY, NORTH, ORIGINS, box, make_run
from ticodm.exports import agents as population
from ticodm.exports.agents import find_places
from ticodm.files.ids import from_text
from ticodm.geography.facilities import Facilities, save_facilities
from ticodm.study.steps.products import export_run


@pytest.fixture(autouse=True)
def several_batches(monkeypatch):
    monkeypatch.setattr(population, "_BATCH_SIZE", 300)


def read_agents(name):
    if name.endswith(".parquet"):
        return pd.read_parquet(name)
    zones = dict.fromkeys(["home_zone", "work_zone"], from_text)
    return pd.read_csv(name, converters=zones)


def counted(agents):
    table = pd.crosstab(agents["home_zone"], agents["work_zone"])
    return table.loc[list(ORIGINS), list(DESTINATIONS)].to_numpy()


@pytest.mark.parametrize("name", ["a.csv", "a.csv.gz", "a.parquet"])
def test_agents_count_to_the_draw_and_lie_in_their_zones(export, run, name):
    assert "EPSG:27700" in export(f"--format agents --draw 13 --out {name}").stdout
    agents = read_agents(name)
    assert (counted(agents) == run.cell_draw(13)).all()
    assert agents["agent"].tolist() == list(range(1, len(agents) + 1))
    sides = [
        ("home", ORIGINS, GEOMETRY.origin_shapes),
        ("work", DESTINATIONS, GEOMETRY.destination_shapes),
    ]
    for end, zones, shapes in sides:
        own = shapes[[zones.index(zone) for zone in agents[f"{end}_zone"]]]
        assert shapely.contains_xy(own, agents[f"{end}_x"], agents[f"{end}_y"]).all()


def test_csv_guards_formulas_and_parquet_records_its_crs(export):
    export("--format agents --out a.csv")
    export("--format agents --out a.parquet")
    assert {"007", "'=1+1"} < set(pd.read_csv("a.csv", dtype=str)["home_zone"])
    assert json.loads(pq.read_schema("a.parquet").metadata[b"ticodm"])["crs"] == "EPSG:27700"


@pytest.mark.parametrize("form", ["agents", "matsim"])
def test_the_seed_decides_the_bytes(export, form):
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        export(f"--format {form} --seed {seed} --out {name}.gz")
    assert Path("a.gz").read_bytes() == Path("b.gz").read_bytes() != Path("c.gz").read_bytes()


def test_every_order_is_equally_likely_across_heaps(monkeypatch):
    monkeypatch.setattr(population, "_BATCH_SIZE", 2)
    rng, table = np.random.default_rng(0), np.array([[3, 0], [0, 2]])
    orders = Counter(
        tuple(np.concatenate(list(population.shuffled_cells(rng, table)))) for _ in range(3000)
    )
    assert len(orders) == 10
    assert chisquare(list(orders.values())).pvalue > SIGNIFICANCE


def test_the_shuffle_never_holds_all_trips(monkeypatch):
    monkeypatch.setattr(population, "_BATCH_SIZE", 10_000)
    tracemalloc.start()
    batches = population.shuffled_cells(np.random.default_rng(0), np.full((2, 2), 500_000))
    assert sum(map(len, batches)) == 2_000_000
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1_000_000


def test_points_are_uniform_over_holes_and_islands():
    shape = GEOMETRY.origin_shapes[0]
    points = find_places(GEOMETRY.origin_shapes).draw(
        np.random.default_rng(0), np.zeros(20_000, int)
    )
    squares = [
        box(x, y, x + 200, y + 200) for x in range(-600, 999, 200) for y in range(0, 999, 200)
    ]
    areas = shapely.area(shapely.intersection(squares, shape))
    found = np.array([shapely.contains_xy(square, *points.T).sum() for square in squares])
    expected = len(points) * areas / shape.area
    assert chisquare(found[areas > 0], expected[areas > 0]).pvalue > SIGNIFICANCE


def test_point_zones_and_crossed_outlines_have_places():
    bow_tie = shapely.Polygon([(0, 0), (2, 2), (2, 0), (0, 2)])
    places, rng = find_places(np.array([shapely.Point(5, 6), bow_tie])), np.random.default_rng(0)
    assert (places.draw(rng, np.zeros(9, int)) == [5, 6]).all()
    x, y = places.draw(rng, np.ones(200, int)).T
    assert (abs(y - 1) <= abs(x - 1)).all()
    assert x.min() < 1 < x.max()


def test_agents_live_at_a_files_homes_by_weight(export):
    points = gpd.points_from_xy(EAST + np.array([700, 900, 9000]), [NORTH + 500] * 3, crs=27700)
    gpd.GeoDataFrame({"weight": [3, 1, 50]}, geometry=points).to_crs(4326).to_file("h.geojson")
    assert "nothing in =1+1" in export("--format agents --homes h.geojson --out a.csv").stderr
    homes = read_agents("a.csv").groupby("home_zone")["home_x"]
    used = (homes.get_group("007") - EAST).round().value_counts()
    assert set(used.index) == {700, 900}
    assert binomtest(used[700], used.sum(), 0.75).pvalue > SIGNIFICANCE
    assert homes.get_group("=1+1").is_unique


def test_the_workflow_uses_extracted_facilities_but_no_stand_in_on_a_shape(run, tmp_path):
    rows = [
        ("home", "007", 700, "building"),
        ("home", "=1+1", 500, "polygon"),
        ("work", "7", 300, "poi"),
        ("work", None, 9000, "poi"),
    ]
    table = pd.DataFrame(rows, columns=["kind", "zone", "x", "source"])
    table = table.assign(x=table["x"] + EAST, y=NORTH + 500, weight=1.0, share=0.0)
    save_facilities(Facilities(table, CRS(27700), {}), tmp_path / "f.parquet")
    files = {"facilities": tmp_path / "f.parquet", "file": tmp_path / "a.parquet"}
    export_run(posterior=run.path, form="agents", draw="-3", **files)
    agents = pd.read_parquet(files["file"])
    assert (counted(agents) == run.cell_draw(3)).all()
    assert set(agents.query("home_zone == '007'")["home_x"]) == {EAST + 700}
    assert set(agents.query("work_zone == '7'")["work_x"]) == {EAST + 300}
    assert agents.query("home_zone == '=1+1'")["home_x"].is_unique


def test_without_zones_agents_have_no_coordinates(export, tmp_path):
    bare = make_run(tmp_path / "bare", geometry=None)
    export("--format agents --out a.csv", of=bare)
    agents = read_agents("a.csv")
    assert list(agents) == ["agent", "home_zone", "work_zone"]
    assert (counted(agents) == bare.cell_draw(0)).all()


def test_matsim_plans_are_the_same_agents_going_to_work_and_back(export):
    export("--format matsim --draw 5 --out p.xml.gz")
    export("--format agents --draw 5 --out a.parquet")
    text = gzip.decompress(Path("p.xml.gz").read_bytes())
    assert b"population_v6.dtd" in text.splitlines()[1]
    facts, *persons = ElementTree.fromstring(text)
    assert facts[0].attrib == {"name": "coordinateReferenceSystem", "class": "java.lang.String"}
    assert facts[0].text == "EPSG:27700"
    leaving = []
    for person, agent in zip(persons, pd.read_parquet("a.parquet").itertuples(), strict=True):
        assert int(person.get("id")) == agent.agent
        assert [each.text for each in person[0]] == [agent.home_zone, agent.work_zone]
        plan = person.find("plan")
        steps = [step.get("type", step.tag) for step in plan]
        assert steps == ["home", "leg", "work", "leg", "home"]
        found = [float(activity.get(axis)) for activity in plan[::2] for axis in "xy"]
        home, work = [agent.home_x, agent.home_y], [agent.work_x, agent.work_y]
        assert found == pytest.approx(home + work + home, abs=0.0051, rel=0)
        assert "05:45" < plan[0].get("end_time") < plan[2].get("end_time") < "24:00"
        leaving.append(pd.Timedelta(plan[0].get("end_time")).total_seconds() / 3600)
    assert np.mean(leaving) == pytest.approx(8, abs=0.1)
    assert np.std(leaving) == pytest.approx(0.74, abs=0.07)


def test_matsim_stays_readable_with_control_characters_and_a_local_projection(export, tmp_path):
    local = replace(GEOMETRY, crs="+proj=aeqd +lat_0=52 +lon_0=0 +datum=WGS84 +type=crs")
    odd = make_run(tmp_path / "odd", destinations=("a\x01b", "]]>\r\n"), geometry=local)
    export("--format matsim --out p.xml", of=odd)
    root = ElementTree.parse("p.xml").getroot()
    assert root[0][0].text.startswith("PROJCS[")
    zones = {each.text for each in root.iterfind(".//attribute[@name='work_zone']")}
    assert zones == {r"a\x01b", "]]>\r\n"}
