import pandas as pd
import pytest

from tests.lodes import BLOCKS, BY_TRACT, TRACTS, write_state, zones
from tests.problems import build_problem
from ticodm.errors import InputError
from ticodm.inputs.declaration import Inputs
from ticodm.inputs.reading import read_inputs
from ticodm.posterior.scores import read_true_table


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return write_state(tmp_path_factory.mktemp("lodes"))


def read(columns=None, **given):
    return vars(read_inputs(Inputs(**given, column=columns)))


def test_residence_and_workplace_files_are_summed_to_the_zones_of_the_map(files):
    given = read(origins=files["rac"], destinations=files["wac"], zones=files["zones"])
    assert given["origins"].to_series().to_dict() == dict(
        zip(TRACTS, [78, 222 + 70, 366], strict=True)
    )
    assert given["destinations"].values.tolist() == [198 + 50, 222, 246]
    assert "summed from blocks to each tract" in given["origins"].provenance.notes[0]
    young = read({"origins": "ca01"}, origins=files["rac"], zones=files["zones"])
    assert young["origins"].values.tolist() == [2, 2, 2]


@pytest.mark.parametrize(("digits", "first"), [(5, 370), (12, 21), (15, 21)])
def test_the_ids_of_the_costs_set_the_level(files, digits, first):
    ids = sorted({block[:digits] for block in BLOCKS})
    origins = read(origins=files["rac"], cost=pd.DataFrame(1.0, ids, ids))["origins"]
    assert (origins.ids.tolist(), origins.values[0]) == (ids, first)


def test_totals_from_the_flows_are_closed_unless_the_area_is_open(files):
    given = {"origins": files["main"], "destinations": files["main"], "zones": zones(TRACTS[:2])}
    closed, opened = read(**given), read(**given, open=True)
    assert (closed["origins"].values.tolist(), closed["destinations"].values.tolist()) == (
        [44, 140],
        [84, 100],
    )
    assert (opened["origins"].values.tolist(), opened["destinations"].values.tolist()) == (
        [78, 222],
        [248, 222],
    )
    assert [each.amount for each in closed["origins"].provenance.omissions] == [482]


def test_flows_are_known_cells_or_a_true_table(files):
    problem = build_problem(total=666, cells=files["main"], zones=files["zones"])
    assert problem.constraints.known.tolist() == BY_TRACT
    assert read_true_table(files["main"], TRACTS, TRACTS)[0].tolist() == BY_TRACT


def test_a_crosswalk_gives_points_where_the_workers_live(files):
    given = read(origins=files["rac"], zones=files["crosswalk"])
    assert given["zones"].frame.index.tolist() == TRACTS
    assert given["zones"].frame.x.iloc[0] == pytest.approx(-73 + 0.01 * 57 / 78)
    counties = {"column": {"zones": "cty"}, "origins": files["rac"], "zones": files["crosswalk"]}
    assert build_problem(**counties).constraints.origin_totals.tolist() == [370, 366]


@pytest.mark.parametrize(
    ("name", "role", "ids", "message"),
    [
        ("origins", "wac", TRACTS, r"residence \(RAC\) file"),
        ("origins", "rac", ["44007000101", "44007000102"], "LODES file of their state"),
        ("cells", "rac", TRACTS, "not a LODES file with h_geocode and w_geocode"),
        ("origins", "rac", [f"0900101030{k}{k}" for k in range(1, 5)], "2010 census"),
    ],
)
def test_the_wrong_file_is_refused(files, name, role, ids, message):
    with pytest.raises(InputError, match=message):
        read(**{name: files[role]}, zones=zones(ids))


def test_rhode_island_as_it_is_served(data_dir):
    main, tracts = (
        data_dir / f"lodes/ri_{name}" for name in ("od_main_JT00_2019.csv.gz", "tracts.geojson")
    )
    blocks = pd.read_csv(main, usecols=["h_geocode", "S000"], dtype={"h_geocode": str})
    expected = blocks.groupby(blocks["h_geocode"].str[:11])["S000"].sum()
    origins = read(origins=main, zones=tracts)["origins"].to_series()
    assert origins[origins > 0].to_dict() == expected.to_dict()
