"""SUMO's zones and relations, and $O matrices, through SUMO's own programs if they are there."""

import os
import shutil
import subprocess
from collections import Counter
from itertools import product
from pathlib import Path
from xml.etree import ElementTree

import geopandas as gpd
import pandas as pd
import pytest
import shapely

from tests.exports.periods import CLASSES, ZONES, layer, period_run, within
from tests.geography.maps import CORNER
from tests.network.test_model_networks import read
from tests.network.test_simulators import SUMO
from tests.network.test_simulators import ZONES as ENDS_OF_ROAD

pytestmark = pytest.mark.filterwarnings("ignore::ticodm.ConvergenceWarning")
PROGRAMS = {name: shutil.which(name) for name in ("netconvert", "od2trips", "duarouter")}
needs_sumo = pytest.mark.skipif(
    not all(PROGRAMS.values()), reason="SUMO is not installed: make sumo"
)


def call(program, options):
    """Run one of SUMO's programs, which checks its files against the schemas that it comes with."""
    words = [PROGRAMS[program], "--xml-validation", "local", *options.split()]
    finished = subprocess.run(words, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    """Streets of 5 x 5 junctions. Lorries may use none that meets the junction 1_1."""
    folder = tmp_path_factory.mktemp("grid")
    points = list(product(range(5), repeat=2))
    nodes = [f'<node id="{x}_{y}" x="{500 * x}" y="{500 * y}"/>' for x, y in points]
    edges = [
        f'<edge id="{a}_{b}to{c}_{d}" from="{a}_{b}" to="{c}_{d}" speed="14"'
        + (' disallow="truck"/>' if (1, 1) in ((a, b), (c, d)) else "/>")
        for (a, b), (c, d) in product(points, repeat=2)
        if abs(a - c) + abs(b - d) == 1
    ]
    location = (
        f'<location netOffset="{-CORNER[0]},{-CORNER[1]}" convBoundary="0,0,2000,2000" '
        'origBoundary="0,0,2000,2000" projParameter="+proj=utm +zone=31 +datum=WGS84"/>'
    )
    (folder / "n.xml").write_text(f"<nodes>{location}{''.join(nodes)}</nodes>")
    (folder / "e.xml").write_text(f"<edges>{''.join(edges)}</edges>")
    call("netconvert", f"-n {folder}/n.xml -e {folder}/e.xml -o {folder}/grid.net.xml")
    return folder / "grid.net.xml"


@pytest.fixture(scope="module")
def run(grid, tmp_path_factory):
    return period_run(tmp_path_factory.mktemp("run"), network=grid, assign=True)


def check_trips(run, network, demand, classes=CLASSES):
    """od2trips must make the trips of draw 0 in their periods, and duarouter must route all."""
    call("od2trips", f"-n d_taz.xml {demand} -o trips.xml")
    zones = {taz.get("id"): taz.get("name") for taz in ElementTree.parse("d_taz.xml").iter("taz")}
    numbered = ElementTree.parse("d_taz.xml").iter("vTypeDistribution")
    types = {number.get("id"): number.get("vTypes") for number in numbered}
    made = Counter()
    for trip in ElementTree.parse("trips.xml").iter("trip"):
        (period,) = (name for name in run.periods if within(run, name, float(trip.get("depart"))))
        segment = types.get(trip.get("type"), trip.get("type"))
        made[period, segment, zones[trip.get("fromTaz")], zones[trip.get("toTaz")]] += 1
    assert made == {
        (*names, *pair): trips
        for names in product(run.periods, classes)
        for pair, trips in layer(run, *names).draw(0).stack().items()
        if trips
    }
    call("duarouter", f"-n {network} -a d_taz.xml -r trips.xml -o routes.xml")
    vehicles = list(ElementTree.parse("routes.xml").iter("vehicle"))
    assert len(vehicles) == made.total()
    return vehicles


@needs_sumo
def test_sumo_makes_and_routes_the_relations(run, grid, export):
    for _ in range(2):
        export("--format sumo --out d.xml")
    vehicles = check_trips(run, grid, "-z d.xml")
    at_ban = {car.get("type") for car in vehicles if "1_1" in car.find("route").get("edges")}
    assert at_ban == {"car"}


@needs_sumo
def test_sumo_makes_and_routes_the_o_matrices(run, grid, export):
    export("--format sumo --out d.xml")
    export("--format visum --out f.fma")
    vehicles = check_trips(run, grid, f"-d {','.join(map(str, Path().glob('f_*.fma')))}")
    assert {vehicle.get("type") for vehicle in vehicles} == set(CLASSES)


@needs_sumo
def test_zones_are_placed_on_a_network_that_the_run_did_not_have(grid, export, tmp_path):
    names = {"1": "007", "2": 'Môn & "co"', "3": "a b", "4": "7"}
    totals = pd.DataFrame({"car": 200, "hgv": 50, "walk": 30}, list(names.values()))
    plain = period_run(tmp_path / "run", zones=ZONES.rename(names), segments=totals)
    messages = export(f"--format sumo --network {grid} --out d.xml.gz", of=plain).stderr
    assert "walk are no vehicles" in messages and "zones 007 join the network where" in messages
    check_trips(plain, grid, "-z d.xml.gz")


@needs_sumo
def test_sumo_routes_every_class_in_a_real_town(export, tmp_path):
    network = Path(os.environ.get("TICODM_DATA", "absent")) / "counts/wildau/net.xml.gz"
    if not network.exists():
        pytest.skip("The network of Wildau is not there")
    streets = read(network).network
    west, south = streets.positions.min(0)
    width, height = (streets.positions.max(0) - (west, south)) / 3
    cells = {
        f"z{x}{y}": shapely.box(
            west + x * width, south + y * height, west + (x + 1) * width, south + (y + 1) * height
        )
        for x, y in product(range(3), repeat=2)
    }
    totals = pd.DataFrame({"car": 600, "van": 90, "truck": 60}, list(cells))
    zones = gpd.GeoSeries(cells, crs=streets.crs)
    town = period_run(tmp_path / "run", zones=zones, segments=totals, network=network, assign=True)
    export("--format sumo --out d.xml", of=town)
    assert len(check_trips(town, network, "-z d.xml", list(totals))) == totals.to_numpy().sum()


def test_the_mean_of_a_run_without_periods_is_one_interval(tmp_path):
    (network := tmp_path / "net.xml").write_text(SUMO)
    options = {"period": None, "segments": None, "origins": {"W": 70, "E": 31}, "draws": 0}
    run = period_run(tmp_path / "run", zones=ENDS_OF_ROAD, network=network, **options)
    (interval,) = ElementTree.parse(run.export(tmp_path / "d.xml", "sumo")).getroot()
    assert interval.attrib == {"id": "DEFAULT_VEHTYPE", "begin": "0", "end": "86400"}
    zones = {taz.get("id"): taz for taz in ElementTree.parse(tmp_path / "d_taz.xml").iter("taz")}
    for relation in interval:
        pair = tuple(zones[relation.get(end)].get("name") for end in ("from", "to"))
        assert float(relation.get("count")) == pytest.approx(run.mean().loc[pair], abs=1e-4)
    assert sum(float(relation.get("count")) for relation in interval) == pytest.approx(101, 1e-4)
    (west,) = (taz for taz in zones.values() if taz.get("name") == "W")
    edges = [(edge.tag, edge.get("id"), edge.get("weight")) for edge in west]
    assert edges == [("tazSource", "1#0", "1"), ("tazSink", "-1#0", "1")]
