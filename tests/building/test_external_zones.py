import json

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from click.testing import CliRunner
from scipy.spatial.distance import cdist

import ticodm
from tests.models.overdispersed.towns import names, squares
from tests.problems import build_problem
from ticodm.building import external_zones
from ticodm.cli import main
from ticodm.errors import InputError
from ticodm.posterior.problem_format import load_problem, problem_digest, save_problem

pytestmark = pytest.mark.filterwarnings("ignore::ticodm.ConvergenceWarning")
SIDE = 11
IDS = list(names(SIDE**2))
ZONES = gpd.GeoSeries(squares(SIDE, 2000), IDS, crs="EPSG:27700").translate(4e5, 3e5)
PLACES = shapely.get_coordinates(ZONES.centroid.to_numpy())
COST = pd.DataFrame(np.hypot(cdist(PLACES, PLACES), 1000), IDS, IDS)
_RNG = np.random.default_rng(0)
_MEANS = _RNG.lognormal(0, 0.5, len(IDS)) * COST.to_numpy() ** -1.5
TRUTH = pd.DataFrame(_RNG.poisson(_MEANS * 200_000 / _MEANS.sum()), IDS, IDS)
RESIDENTS, WORKERS = TRUTH.sum(axis=1), TRUTH.sum()
AREA = [IDS[SIDE * x + y] for x in (4, 5, 6) for y in (4, 5, 6)]
REGION = IDS[SIDE : -2 * SIDE]


def totals(zones, other="destinations"):
    return {"origins": RESIDENTS[zones], other: WORKERS[zones]}


@pytest.mark.parametrize("place", [{"zones": ZONES}, {"cost": COST}], ids=["map", "costs"])
@pytest.mark.parametrize("other", ["destinations", "jobs"])
@pytest.mark.parametrize(
    ("listed", "options"),
    [(IDS, {"area": AREA}), (AREA, {"open": True}), (REGION, {"area": AREA, "open": True})],
    ids=["area", "open", "both"],
)
def test_the_areas_totals_are_met_and_trips_cross_its_boundary(listed, options, other, place):
    place = {"cost": COST.loc[listed, listed]} if "cost" in place else place
    result = ticodm.reconstruct(**totals(listed, other), **options, **place, draws=16)
    origins, tables = result.mean().index, result.variable("table").reshape(16, *result.shape)
    assert list(origins[:9]) == AREA and origins[9:].str.startswith("outside").all()
    assert 9 < len(origins) <= 9 + 33
    assert (tables[:, :9].sum(2) == RESIDENTS[AREA].to_numpy()).all()
    assert (tables[:, :, :9].sum(1) == WORKERS[AREA].to_numpy()).all() == (other == "destinations")
    assert not tables[:, 9:, 9:].any()
    inside = tables[:, :9, :9].sum((1, 2))
    assert inside.std() > 2 * np.sqrt(inside.mean())  # well beyond Poisson noise
    assert 0.5 < inside.mean() / TRUTH.loc[AREA, AREA].sum(axis=None) < 2


def test_external_zones_share_out_the_surroundings_and_grow_with_distance(monkeypatch, tmp_path):
    monkeypatch.setattr(external_zones, "_NEAREST", 20)
    monkeypatch.setattr(external_zones, "_FURTHER", 40)
    problem = build_problem(**totals(IDS), zones=ZONES, area=AREA)
    members = problem.space.origins.members
    assert sorted(zone for each in members for zone in each) == sorted(set(IDS) - set(AREA))
    assert problem.constraints.origin_totals[9:].tolist() == [
        RESIDENTS[[*m]].sum() for m in members
    ]
    for shape, each in zip(problem.geometry.origin_shapes[9:], members, strict=True):
        assert shape.symmetric_difference(ZONES[list(each)].union_all()).area < 0.05 * shape.area
    assert len(members[0]) < np.mean([len(each) for each in members[-10:]])
    finer = problem.finer.problem.constraints.origin_totals
    assert len(problem.origins) < len(finer) < len(IDS)
    assert (
        np.bincount(problem.finer.origin_groups, finer) == problem.constraints.origin_totals
    ).all()
    save_problem(problem, tmp_path / "problem.nc")
    assert problem_digest(load_problem(tmp_path / "problem.nc")) == problem_digest(problem)


def test_a_known_flow_to_a_distant_zone_keeps_that_zone_apart():
    cells = {(AREA[0], "z0"): 7, (AREA[0], AREA[1]): 90}
    table = ticodm.reconstruct(**totals(IDS), zones=ZONES, area=AREA, cells=cells, draws=4).draw(3)
    assert table.loc[AREA[0], ["outside-z0", AREA[1]]].tolist() == [7, 90]


@pytest.mark.parametrize("options", [{}, {"area": AREA}], ids=["closed", "area"])
def test_a_within_zone_share_is_held_for_the_areas_residents(options):
    own = options.get("area", IDS)
    share = np.trace(TRUTH.loc[own, own]) / RESIDENTS[own].sum()
    with pytest.warns(UserWarning):
        result = ticodm.reconstruct(
            **totals(IDS), zones=ZONES, within_share=share, draws=16, **options
        )
    found = np.trace(result.mean().loc[own, own]) / RESIDENTS[own].sum()
    assert found == pytest.approx(share, abs=0.006)


def test_totals_that_disagree_are_offered_open_first_and_a_large_rescaling_warns():
    given = {"origins": RESIDENTS[AREA], "destinations": 2 * WORKERS[AREA], "zones": ZONES}
    with pytest.raises(InputError, match=r"--open.*--balance"):
        build_problem(**given)
    with pytest.warns(UserWarning, match="use --open in place of --balance"):
        build_problem(**given, balance="destinations")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"area": ["z1", "nowhere"]}, "nowhere"),
        ({"area": 7}, "list of zone ids"),
        ({"area": []}, "at least one"),
        ({"open": True, "balance": "origins"}, "Leave out --balance"),
        ({"open": True, "origins": None}, "needs --origins"),
        ({"area": AREA, "model": "harris-wilson"}, "Only the overdispersed"),
        ({"within_share": 25}, "between 0 and 1"),
        ({"within_share": 0.99}, "at most"),
        ({"cost_unit": "minutes"}, "describes --cost"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        ticodm.reconstruct(**totals(IDS) | {"zones": ZONES} | options)


@pytest.mark.parametrize("heading", ["", "MSOA11CD,name\n"])
def test_the_command_reads_an_area_and_scores_its_inside(tmp_path, monkeypatch, heading):
    monkeypatch.chdir(tmp_path)
    RESIDENTS.rename("people").to_csv("residents.csv", index_label="zone")
    WORKERS.rename("people").to_csv("workers.csv", index_label="zone")
    ZONES.rename_axis("zone").to_file("zones.gpkg")
    TRUTH.to_csv("truth.csv")
    (tmp_path / "area.csv").write_text(heading + "".join(f"{zone},Ward\n" for zone in AREA))
    files = "--origins residents.csv --destinations workers.csv --zones zones.gpkg --area area.csv"
    for line in (
        f"reconstruct {files} --draws 16 --out run",
        "export run --format agents --out agents.csv",
        "score run --truth truth.csv",
    ):
        done = CliRunner().invoke(main, line.split())
        assert done.exit_code == 0, done.output
    mean, truth = ticodm.open_posterior("run").mean().loc[AREA, AREA], TRUTH.loc[AREA, AREA]
    srmse = np.sqrt(((mean - truth) ** 2).mean(axis=None)) / mean.mean(axis=None)
    assert json.loads(done.stdout)["srmse"] == pytest.approx(srmse)
    page = (tmp_path / "run/report.html").read_text(encoding="utf-8")
    assert f"live and work in the area</td><td>{mean.sum(axis=None):,.0f}<" in page
    agents = pd.read_csv("agents.csv")
    assert agents["home_zone"].isin(AREA).sum() == RESIDENTS[AREA].sum()
    incoming = agents[agents["home_zone"].str.startswith("outside")]
    homes = shapely.points(incoming[["home_x", "home_y"]].to_numpy())
    assert len(incoming) and not ZONES[AREA].union_all().buffer(-200).contains(homes).any()
