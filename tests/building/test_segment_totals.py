import numpy as np
import pandas as pd
import pytest

from tests.problems import build_problem
from ticodm.building.segments import read_segments
from ticodm.errors import InputError
from ticodm.inputs.account import AccountBook
from ticodm.inputs.declaration import Inputs
from ticodm.inputs.modes import MODES, modes_of
from ticodm.inputs.reading import read_input
from ticodm.posterior.problem_format import load_problem, problem_digest, save_problem

IDS = ["007", "b", "c"]
COST = pd.DataFrame(1 + np.arange(9.0).reshape(3, 3), IDS, IDS)
MODES_BY_ZONE = pd.DataFrame({"car": [60, 30, 0], "walk": [40, 20, 0]}, IDS)
CENSUS = [
    *("Underground, metro, light rail, tram", "Train", "Bus, minibus or coach", "Taxi"),
    *("Motorcycle, scooter or moped", "Driving a car or van", "Passenger in a car or van"),
    *("Bicycle", "On foot", "Other method of travel to work"),
]


def build(**given):
    return build_problem(**{"cost": COST, "segments": MODES_BY_ZONE} | given)


def by_zone(*values):
    return pd.Series(values, IDS)


def test_the_census_names_are_the_ten_modes():
    names = ["Work mainly at or from home", *CENSUS, "Not in employment"]
    assert modes_of(names, None, []) == {n: (m,) for n, m in zip(CENSUS, MODES, strict=True)}


@pytest.mark.parametrize(
    ("name", "modes"),
    [
        ("Car_Driver", "car"),
        ("Drove alone", "car"),
        ("car passenger", "passenger"),
        ("Carpooled", "passenger"),
        ("Walking", "walk"),
        ("bike", "bicycle"),
        ("motorbike", "motorcycle"),
        ("Rail", "train"),
        ("LightRail", "light_rail"),
        ("Public transport", "light_rail train bus"),
        ("pt", "light_rail train bus"),
        ("Walk & cycle", "bicycle walk"),
        ("Bus/tram", "light_rail bus"),
        ("no car", ""),
        ("carers", ""),
    ],
)
def test_usual_names_are_recognised(name, modes):
    assert modes_of([name, "taxi"], None, [])[name] == tuple(modes.split())


@pytest.mark.parametrize(
    "names",
    [
        "managers,clerks,drivers,other",
        "0 cars,1 car,2+ cars",
        "cars_0,cars_1,cars_2",
        "no car,car",
        "none,1 car",
        "drivers,non-drivers",
        "no vehicle,bicycle,motorcycle,1 car,2+ cars",
        "work,shop,home",
        "employed,unemployed",
    ],
)
def test_types_of_person_and_purposes_are_not_modes_and_all_are_kept(names):
    assert modes_of(names.split(","), None, []) == dict.fromkeys(names.split(","), ())


@pytest.mark.parametrize("names", ["1. car,2. bus", "SOV,HOV2,HOV3", "car,other", "bus,school bus"])
def test_numbers_and_shared_words_do_not_unmake_modes(names):
    assert all(modes_of(names.split(","), None, []).values())


@pytest.mark.parametrize(
    ("names", "mapping", "is_kept", "is_guess"),
    [
        ("car,walk,works from home", None, False, False),
        ("car,walk,home", None, False, True),
        ("men,women,works from home", None, True, True),
        ("men,women,works from home", {"works from home": "none"}, False, False),
    ],
)
def test_people_who_stay_at_home_are_accounted_for(names, mapping, is_kept, is_guess):
    *_, last = names = names.split(",")
    counts = MODES_BY_ZONE.assign(last=[7, 2, 0]).set_axis(names, axis=1)
    ends = read_input("segments", counts), None
    totals = read_segments(ends, mapping, None, AccountBook(Inputs())).ends[0]
    frame = totals.frame
    (found,) = totals.provenance.omissions
    assert (last in frame, bool(found.moved_to), bool(found.option)) == (is_kept, is_kept, is_guess)
    assert (found.names, found.amount, totals.provenance.read) == ((last,), 9, 159)


def test_segments_alone_are_the_origins():
    assert build().constraints.origin_totals.tolist() == [100, 50, 0]


def test_a_small_difference_keeps_the_margin_and_the_shares():
    problem = build(origins=by_zone(91, 50, 5))
    assert problem.segments.origin_segments.tolist() == [[55, 36], [30, 20], [3, 2]]
    assert any("largest remainders" in note for note in problem.notes)


def test_the_destinations_are_made_to_agree_with_the_origins():
    ends = pd.DataFrame({"Walk": [25, 0, 41], "Car": [30, 33, 28]}, IDS)
    problem = build(destination_segments=ends)
    starts, ends = problem.segments.totals
    assert (ends.sum(0) == starts.sum(0)).all() and ends[1, 1] == 0
    assert (ends.sum(1) == problem.constraints.destination_totals).all()
    assert np.abs(ends - [[30, 25], [33, 0], [28, 41]]).max() <= 4


def test_a_few_cells_are_not_the_whole_table():
    assert not build(cells={("007", "b"): 20}).is_known
    assert build(cells={("007", "b"): 95, ("b", "b"): 48}).is_known


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"origins": by_zone(50, 25, 0)}, r"differ too much.*007 \(100 against 50\)"),
        ({"origins": by_zone(30, 120, 0)}, "differ too much.*007"),
        ({"origins": by_zone(99, 50, 1), "segments": MODES_BY_ZONE[:2]}, "not in `segments`: c"),
        ({"destination_segments": MODES_BY_ZONE[["car"]]}, "lacks the segments walk"),
        ({"destination_segments": MODES_BY_ZONE.set_axis(["walk", "car"], axis=1)}, "too much"),
        ({"segments": -MODES_BY_ZONE}, "negative"),
        ({"segments": MODES_BY_ZONE / 7}, "whole number"),
        ({"segments": MODES_BY_ZONE.assign(all=[50, 25, 0])}, "in one segment"),
        ({"segments": MODES_BY_ZONE["car"]}, "a column for each segment"),
        ({"segment_mode": {"cra": "car"}}, "'cra', but the segments are"),
        ({"segment_mode": {"car": "rocket"}}, "Unknown mode 'rocket'"),
        ({"mode_cost": {"bicycle": COST}}, "no segment is that mode"),
        ({"segments": None, "total": 5, "mode_cost": {"walk": COST}}, "describe --segments"),
    ],
)
def test_bad_segments_are_refused(given, message):
    with pytest.raises(InputError, match=message):
        build(**given)


NOMIS = "Method of Travel to Work: {}; measures: Value"


@pytest.mark.parametrize(
    "text",
    [
        "zone,car,walk\n007,60,40\nb,30,20\nc,0,0\n",
        "Modes\n\nname;code;All;car;walk\nA;007;100;60;40\nB;b;50;30;20\nC;c;0;0;0\nTotal;;150;90;60\n",
        "zone,mode,count\n007,car,60\n007,walk,40\nb,car,30\nb,walk,20\nc,car,0\n",
        "date,geography,geography code,Rural Urban,"
        + ",".join(map(NOMIS.format, ["All categories: Method of travel to work", "car", "walk"]))
        + "\n2011,A,007,Total,100,60,40\n2011,B,b,Total,50,30,20\n2011,C,c,Total,0,0,0\n",
    ],
)
def test_files_give_the_problem_of_the_frame(text, tmp_path):
    (tmp_path / "modes.csv").write_text(text)
    read = read_input("segments", tmp_path / "modes.csv")
    assert problem_digest(build(segments=read)) == problem_digest(build())


def test_one_set_of_columns_can_be_chosen():
    both = MODES_BY_ZONE.assign(**{"men, all": [50, 25, 0], "women": [50, 25, 0]})
    chosen = read_input("segments", both, {"segments": "women, men, all"})
    assert build(segments=chosen).space.segments == ("men, all", "women")


def test_segments_are_stored_with_the_problem(tmp_path):
    problem = build(mode_cost={"walk": COST})
    save_problem(problem, tmp_path / "problem.nc")
    stored = load_problem(tmp_path / "problem.nc")
    assert problem_digest(stored) == problem_digest(problem) != problem_digest(build())
    assert stored.segments.modes == (("car",), ("walk",))


@pytest.mark.parametrize(
    "text",
    [
        "work from home,walk,car,zone\n3,40,60,007\n4,20,30,b\n",
        "zone,mode,people\n007,car,60\n007,walk,40\nb,car,30\nb,walk,20\nTotal,,150\n",
    ],
    ids=["zones last", "long with a total"],
)
def test_totals_are_found_in_other_layouts(tmp_path, text):
    (tmp_path / "modes.csv").write_text(text)
    found = read_input("segments", tmp_path / "modes.csv", {}, round=False)
    assert found.frame[["car", "walk"]].to_dict() == MODES_BY_ZONE[:2].to_dict()
