"""Which segments are assigned, the road space of each, and the links that each may use."""

import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import ticodm
from tests.faults.conftest import CASES
from tests.network.test_simulators import MATSIM, SUMO, ZONES
from ticodm.building.build import build_problem
from ticodm.cli import main
from ticodm.errors import InputError
from ticodm.inputs.declaration import Inputs
from ticodm.posterior.problem_format import load_problem, problem_digest, save_problem

# From zone A to zone B there are three roads, of 1, 2 and 3 km, and a connector at each end.
ROADS = {
    "in": ("A", "w", 1),
    "short": ("w", "e", 1),
    "middle": ("w", "e", 2),
    "long": ("w", "e", 3),
    "out": ("e", "B", 1),
}


def gmns(folder, uses=("",) * 5, roads=ROADS, tables=(), **columns):
    """A network whose roads have these allowed_uses."""
    folder.mkdir(exist_ok=True)
    rows = [(name, *road) for name, road in roads.items()]
    links = pd.DataFrame(rows, columns=["link_id", "from_node_id", "to_node_id", "length"])
    links = links.assign(directed=False, free_speed=60, allowed_uses=list(uses), **columns)
    links.to_csv(folder / "link.csv", index=False)
    (folder / "node.csv").write_text("node_id,zone_id\nA,A\nB,B\nw,\ne,\n")
    for name, text in dict(tables).items():
        (folder / f"{name}.csv").write_text(text)
    return {"network": folder, "network_units": "km"}


def inputs(names, zones="AB", **options):
    totals = pd.DataFrame(100, pd.Index(list(zones), name="zone"), names.split(","))
    return {"segments": totals, "assign": True, "trips": "all", "no_intrazonal": True} | options


def build(names, **options):
    with warnings.catch_warnings(action="ignore"):
        return build_problem(Inputs(**inputs(names, **options)))


def assigned(problem):
    return ",".join(problem.space.segments[k] for k in problem.vehicle_classes)


def barred(problem):
    """The ids of the links that each segment may not use, for those that have any."""
    traffic = problem.traffic
    rows = (
        () if traffic.barred is None else zip(problem.space.segments, traffic.barred, strict=True)
    )
    return {name: set(traffic.network.link_ids[row]) for name, row in rows if row.any()}


def says(problem, words):
    return any(words in note for note in problem.notes)


@pytest.mark.parametrize(
    ("names", "pcu", "on_network", "are_modes", "warned"),
    [
        ("car,hgv", None, "car,hgv", False, None),
        ("auto,truck", None, "auto,truck", False, None),
        ("car,van", None, "car,van", False, None),
        ("sov,hov2", None, "sov", True, "hov2"),
        ("sov,hov2", {"hov2": 1}, "sov,hov2", False, None),
        ("sov,hov2,truck", None, "sov,hov2,truck", False, None),
        ("passenger,freight", None, "passenger,freight", False, None),
        ("car_work,car_other,OGV1", None, "car_work,car_other,OGV1", False, None),
        ("car,hgv,pedal_cycles", None, "car,hgv", False, None),
        ("car,hgv,bus", None, "car,hgv", False, "bus"),
        ("car,hgv,bus", {"Bus": 2}, "car,hgv,bus", False, None),
        ("car,bus", None, "car", True, None),
        ("car,bus", {"bus": 2}, "car,bus", False, None),
        ("car,vracht", None, "car", True, "vracht"),
        ("car,vracht", {"vracht": 2}, "car,vracht", False, None),
        ("car,passenger,van", None, "car,van", True, None),
        ("car,walk,lgv,hgv,OGV2", None, "car,lgv,hgv,OGV2", True, None),
        ("young,old", None, "young,old", False, None),
    ],
)
def test_the_segments_that_are_assigned(tmp_path, names, pcu, on_network, are_modes, warned):
    problem = build(names, pcu=pcu, **gmns(tmp_path, capacity=1000))
    assert assigned(problem) == on_network
    assert problem.segments.are_modes == are_modes
    left_off = [text for text in problem.account.warnings if "left off" in text]
    assert [f'"{warned}"' in text for text in left_off] == [True] * bool(warned)


def test_a_lorry_has_no_commuters_curve_but_the_censuss_truck_has(tmp_path):
    mixed = build("car,truck,walk", **gmns(tmp_path))
    assert mixed.segments.modes == (("car",), (), ("walk",))
    totals = pd.DataFrame(100, ["A", "B"], ["Car, truck, or van", "Bus", "Walked"])
    census = build("", segments=totals, **gmns(tmp_path))
    assert census.segments.modes == (("car",), ("bus",), ("walk",))
    assert assigned(census) == "Car, truck, or van"


def test_only_the_cycles_among_vehicles_are_on_a_cycle_network(tmp_path):
    assert assigned(build("car,hgv,bike", assign_mode="cycle", **gmns(tmp_path))) == "bike"


@pytest.mark.parametrize(
    ("pcu", "refusal"),
    [
        ({"lorry": 2}, "names no segment 'lorry'. The segments are car, hgv"),
        ({"hgv": 0}, "above zero"),
        ({"hgv": float("nan")}, "above zero"),
        ({"hgv": "wide"}, "must be a number"),
        ({"hgv": 2, "HGV": 3}, "twice"),
        (2.5, "by class"),
    ],
)
def test_a_bad_road_space_is_refused(tmp_path, pcu, refusal):
    with pytest.raises(InputError, match=refusal):
        build("car,hgv", pcu=pcu, **gmns(tmp_path, capacity=1000))


def test_a_road_space_needs_segments(tmp_path):
    with pytest.raises(InputError, match="no segments"):
        build("", segments=None, origins={"A": 5, "B": 5}, pcu={"hgv": 2}, **gmns(tmp_path))


def test_a_road_space_that_has_no_effect_is_reported(tmp_path):
    def why(names="car,hgv", pcu={"hgv": 2}, **options):  # noqa: B006
        return build(names, pcu=pcu, **options).account.entry("pcu").not_used

    assert why(**gmns(tmp_path, capacity=1000)) is None
    assert "no --assign" in why(assign=False, **gmns(tmp_path, capacity=1000))
    assert "no capacities" in why(**gmns(tmp_path))
    assert why("car,bus", {"bus": 2}, **gmns(tmp_path)) is None  # it has the buses assigned


def test_goods_vehicles_count_as_cars_unless_told(tmp_path):
    problem = build("car,hgv", **gmns(tmp_path, capacity=1000))
    assert problem.traffic.pcu is None and says(problem, "road space of one car")
    assert not says(build("car,hgv", **gmns(tmp_path)), "road space")
    assert build("car,hgv", pcu={"hgv": 1}, **gmns(tmp_path, capacity=1000)).traffic.pcu is None


def test_the_command_takes_a_road_space(tmp_path):
    gmns(tmp_path / "net", capacity=1000)
    inputs("car,hgv")["segments"].to_csv(tmp_path / "classes.csv")
    words = f"--network {tmp_path}/net --segments {tmp_path}/classes.csv --out {tmp_path}/run"
    words += " --network-units km --assign --draws 0 --cores 1 --pcu hgv=2.5"
    assert CliRunner().invoke(main, ["reconstruct", *words.split()]).exit_code == 0
    assert ticodm.open_posterior(tmp_path / "run").problem.traffic.pcu.tolist() == [1, 2.5]


GROUPS = {"use_group": 'use_group,uses\nmv,"car,goods"\ngoods,"sut,mut"\n'}
LETTERS = {"use_definition": "use,mode_id\ncar,c\ntransit,t\ntruck,T\n"}
BOTH = "auto,truck"


@pytest.mark.parametrize(
    ("uses", "tables", "expected"),
    [
        ([BOTH, "auto", BOTH, BOTH, BOTH], {}, {"hgv": {"short"}}),
        (["", "auto", "", "truck", "all"], {}, {"hgv": {"short"}, "car": {"long"}}),
        (["", "hgv", "", "", ""], {}, {"car": {"short"}}),
        (["auto", "truck", "auto", "auto", "auto"], {}, {"car": {"short"}}),
        (["mv", "car", "car,sut", "mv", "mv"], GROUPS, {"hgv": {"short"}}),
        (["cT", "ct", "cT", "cT", "cT"], LETTERS, {"hgv": {"short"}}),
        (["ct", "c", "cpbt", "cpbt", "ct"], {}, {"hgv": {"short"}}),
        (["c", "cpbt", "cpb", "cpb", "c"], {}, {}),
        (["auto"] * 5, {}, {}),
        (["auto"] * 5, {"use_definition": "use\nauto\ntruck\n"}, {}),
    ],
)
def test_gmns_uses_bar_links(tmp_path, uses, tables, expected):
    problem = build("car,hgv", **gmns(tmp_path, uses, tables=tables))
    assert barred(problem) == expected and not problem.account.warnings
    assert (problem.traffic.barred is None) == (not expected)


def test_a_network_that_does_not_name_lorries_says_so(tmp_path):
    assert says(build("car,hgv", **gmns(tmp_path, ["auto"] * 5)), 'not say where "hgv" may go')


def test_car_pools_take_the_lanes_for_their_size_and_the_cars_roads(tmp_path):
    network = gmns(tmp_path, ["auto", "hov3+", "hov2", "auto", "auto"])
    problem = build("sov,hov2,hov3", pcu={"hov2": 1, "hov3": 1}, **network)
    assert barred(problem) == {"sov": {"short", "middle"}, "hov2": {"short"}}


def test_costs_are_the_cars_and_others_links_are_kept_only_for_them(tmp_path):
    network = gmns(tmp_path, ["", "truck", "bus", "", ""])
    with_lorries = build("car,hgv,bus", **network)
    assert set(with_lorries.traffic.network.link_ids) == set(ROADS) - {"middle"}
    assert with_lorries.cost[0, 1] == pytest.approx(5)
    save_problem(with_lorries, tmp_path / "problem.nc")
    assert problem_digest(load_problem(tmp_path / "problem.nc")) == problem_digest(with_lorries)


@pytest.mark.parametrize("assign", [True, False])
def test_uses_leave_no_trace_in_a_problem_without_classes(tmp_path, assign):
    plain = gmns(tmp_path / "plain", [""] * 4, {k: v for k, v in ROADS.items() if k != "short"})
    with_uses = gmns(tmp_path / "uses", [BOTH, "truck", "auto", BOTH, BOTH])
    problems = (build("car,walk", assign=assign, **network) for network in (plain, with_uses))
    assert len(set(map(problem_digest, problems))) == 1


def test_a_class_that_is_cut_off_gets_only_the_links_that_it_needs(tmp_path):
    network = gmns(tmp_path, ["auto", "auto", BOTH, BOTH, BOTH])
    problem = build("car,hgv", **network)
    assert barred(problem) == {"hgv": {"short"}}
    assert "from which it is barred (in)" in problem.account.warnings[0]
    # With no lorries from A, only the way into it is opened.
    totals = pd.DataFrame({"car": [100, 100], "hgv": [0, 100]}, ["A", "B"])
    traffic = build("", segments=totals, **network).traffic
    is_connector = traffic.network.link_ids == "in"
    assert traffic.barred[1, is_connector].tolist() == [True, False]


@pytest.mark.parametrize("name", ["origins", "segments"])
def test_classes_by_period_have_their_links_and_road_space(tmp_path, name):
    index = pd.MultiIndex.from_product([list("AB"), ["AM", "PM"]], names=["zone", "period"])
    totals = pd.DataFrame({"car": [90, 70, 60, 80], "hgv": [9, 5, 7, 6]}, index)
    if name == "origins":
        totals = totals.rename_axis(columns="class").stack().rename("trips")
    options = {"segments": None, name: totals.reset_index(), "pcu": {"hgv": 2}}
    periods = {"AM": "07:00-10:00", "PM": "16:00-19:00"}
    network = gmns(tmp_path, ["", "truck", "", "", ""], capacity=1000)
    problem = build("", period=periods, **options, **network)
    assert barred(problem) == {"car": {"short"}} and problem.traffic.pcu.tolist() == [1, 2]


def simulated(tmp_path, text, names="car,hgv", **options):
    (tmp_path / "net.xml").write_text(text)
    everything = inputs(names, "WE", network=tmp_path / "net.xml") | {"zones": ZONES} | options
    with warnings.catch_warnings(action="ignore"):
        return build_problem(Inputs(**everything))


def test_sumo_lanes_bar_links(tmp_path):
    text = SUMO.replace('disallow="all"', 'allow="truck"').replace(
        "</net>",
        '<connection from="4" to="6" fromLane="0" toLane="0"/>'
        '<connection from="6" to="1#0" fromLane="0" toLane="1"/></net>',
    )
    text = text.replace('id="-1#0_0"', 'id="-1#0_0" disallow="truck"')
    problem = simulated(tmp_path, text, "car,lgv,hgv")
    assert barred(problem) == {"car": {"6"}, "lgv": {"6"}, "hgv": {"-1#0"}}
    network = problem.traffic.network
    assert ["4", "6"] not in network.link_ids[network.banned_turns].tolist()
    assert np.array_equal(problem.cost, simulated(tmp_path, text, "young,old").cost)


def test_matsim_modes_bar_links(tmp_path):
    problem = simulated(tmp_path, MATSIM.replace('modes="pt"', 'modes="freight"'))
    assert barred(problem) == {"car": {"5"}}


@pytest.mark.parametrize(("tag", "directions"), [("hgv", 2), ("hgv:forward", 1)])
def test_a_map_bars_lorries(tmp_path, tag, directions):
    case = shutil.copytree(CASES / "osm-through-traffic-on-access-only-street", tmp_path / "case")
    streets = case / "streets.osm"
    ban = streets.read_text().replace('k="motor_vehicle" v="destination"', f'k="{tag}" v="no"')
    streets.write_text(ban)
    options = inputs("car,hgv", "WE", network=streets) | {"zones": case / "zones.geojson"}
    with warnings.catch_warnings(action="ignore"):
        problem = build_problem(Inputs(**options))
    assert barred(problem) == {"hgv": {"12"}} and problem.traffic.barred.sum() == directions


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    uses = [BOTH, "auto", BOTH, "truck", BOTH]
    network = gmns(tmp_path_factory.mktemp("roads"), uses, capacity=1000)
    options = inputs("car,hgv", pcu={"hgv": 2}, no_intrazonal=False, **network)
    return ticodm.reconstruct(**options, draws=8, cores=1)


@pytest.mark.filterwarnings("ignore")
def test_a_forecast_keeps_the_classes_on_a_changed_network(base):
    added = {"change": "add", "link_id": "new", "from_node": "w", "to_node": "e", "time": 5}
    problem = base.forecast(network=[added], cores=1).problem
    assert problem.traffic.barred.shape == (2, 11) and problem.traffic.pcu.tolist() == [1, 2]
    assert barred(problem) == {"car": {"long"}, "hgv": {"short"}}
    closures = [{"change": "close", "link_id": name} for name in ("middle", "long")]
    closed = base.forecast(network=closures, cores=1).problem
    assert barred(closed) == {"car": {"long"}}
    assert any("barred (short)" in text for text in closed.account.warnings)


@pytest.mark.filterwarnings("ignore")
def test_a_forecast_takes_the_uses_of_a_whole_new_network(base, tmp_path):
    roads = ROADS | {"new": ("w", "e", 4)}
    network = gmns(tmp_path, [BOTH, BOTH, "auto", BOTH, BOTH, "truck"], roads, capacity=1000)
    problem = base.forecast(**network, cores=1).problem
    assert barred(problem) == {"car": {"new"}, "hgv": {"middle"}}
    assert problem.traffic.pcu.tolist() == [1, 2]
