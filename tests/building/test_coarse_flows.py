import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import ticodm
from tests.building.test_external_zones import (
    AREA,
    COST,
    IDS,
    RESIDENTS,
    SIDE,
    TRUTH,
    WORKERS,
    ZONES,
)
from tests.evidence.region import tables_of
from tests.models.overdispersed.towns import NARROW
from tests.oracles import SIGNIFICANCE, STANDARD_ERRORS, fit_to_law, run_chains
from tests.problems import build_problem
from tests.tables.test_blocks import every_table
from ticodm.building import external_zones
from ticodm.cli import main
from ticodm.errors import InputError
from ticodm.models.overdispersed.prior.expectation import expect_closed
from ticodm.models.overdispersed.prior.fitted import load_prior
from ticodm.models.registry import make_sampler
from ticodm.posterior.problem_format import (
    format_1_digest,
    load_problem,
    problem_digest,
    save_problem,
)

pytestmark = pytest.mark.filterwarnings("ignore::ticodm.ConvergenceWarning")
TOWN = list("abcde")
TABLE = pd.DataFrame(np.random.default_rng(0).poisson(20 + 60 * np.eye(5)), TOWN, TOWN)
GROUPS = pd.Series(list("NNSSS"), TOWN)
MARGINS = {"origins": TABLE.sum(axis=1), "destinations": TABLE.sum()}


def coarse(table, starts=GROUPS, ends=None):
    return table.groupby(starts).sum().T.groupby(starts if ends is None else ends).sum().T


def town(**changes):
    cost = COST.iloc[:5, :5].set_axis(TOWN).set_axis(TOWN, axis=1)
    return {**MARGINS, "cost": cost, "coarse_flows": coarse(TABLE), "groups": GROUPS} | changes


def build(column=None, **changes):
    return build_problem(**town(**changes), column=column)


def draws_of(result):
    mean = result.mean()
    tables = result.variable("table").reshape(-1, *mean.shape)
    return [pd.DataFrame(table, mean.index, mean.columns) for table in tables]


def write_town(folder):
    for name, data in town().items():
        data.rename_axis("origin" if data.ndim == 2 else "zone").to_csv(folder / f"{name}.csv")
    return {name: folder / f"{name}.csv" for name in town()}


def test_the_command_meets_the_blocks_and_says_so(tmp_path):
    options = [f"--{k.replace('_', '-')}={v}" for k, v in write_town(tmp_path).items()]
    out = tmp_path / "run"
    done = CliRunner().invoke(main, ["reconstruct", *options, "--draws=16", f"--out={out}"])
    assert done.exit_code == 0, done.output
    result = ticodm.open_posterior(out)
    assert all((coarse(table) == coarse(TABLE)).all(axis=None) for table in draws_of(result))
    assert result.summary["table_check"]["sweeps"] > 0
    assert "the coarse flows between groups" in (out / "report.html").read_text()
    refused = CliRunner().invoke(main, ["reconstruct", *options[:-1], f"--out={tmp_path / 'b'}"])
    assert refused.exit_code == 2 and "--groups go together" in refused.output


def test_a_narrow_prior_gives_the_exact_law():
    table = pd.DataFrame([[2, 0, 1], [1, 1, 1], [0, 2, 2]], TOWN[:3], TOWN[:3])
    problem = build(origins=table.sum(axis=1), destinations=table.sum(), coarse_flows=coarse(table))
    draws = run_chains(
        make_sampler("overdispersed", problem, prior=NARROW, prior_scale=0.01), 2000
    )["table"]
    tables = every_table(table.to_numpy(), [0, 0, 1], [0, 0, 1], "both", None, None)
    expected = expect_closed(problem, load_prior(NARROW)).table
    assert fit_to_law(draws.reshape(-1, 3, 3), tables, expected) > SIGNIFICANCE


def test_without_margins_residents_and_jobs_guide_the_split():
    sizes = pd.Series([900, 100, 50, 50, 50], TOWN)
    changes = {
        "origins": None,
        "destinations": None,
        "residents": sizes,
        "jobs": sizes[::-1].set_axis(TOWN),
    }
    result = ticodm.reconstruct(**town(**changes), prior=NARROW, draws=200)
    assert all((coarse(table) == coarse(TABLE)).all(axis=None) for table in draws_of(result))
    sent, received = result.mean().sum(axis=1), result.mean().sum()
    assert 6 < sent["a"] / sent["b"] < 12
    # The ratio is 4.0 in thousands of draws, and has a standard error of 0.15 in 200.
    assert received["e"] / received["d"] == pytest.approx(4, abs=STANDARD_ERRORS * 0.15)


@pytest.mark.parametrize("margins", [{}, {"destinations": None}], ids=["both", "origins"])
def test_known_cells_and_an_observation_hold_beside_the_blocks(margins):
    share = np.trace(TABLE) / TABLE.sum(axis=None)
    given = town(cells={("a", "c"): TABLE.loc["a", "c"]}, within_share=share, **margins)
    result = ticodm.reconstruct(**given, draws=100)
    tables = np.array(draws_of(result))
    assert result.problem.constraints.admits(tables)
    assert np.trace(tables.mean(0)) / tables[0].sum() == pytest.approx(share, abs=0.005)


LOOKUP = pd.DataFrame(
    {
        "OA11CD": [f"oa{k}" for k in range(12)],
        "LSOA11CD": [*TOWN, "f"] * 2,
        "MSOA11CD": [*GROUPS, "W"] * 2,
        "LAD11CD": "town",
    }
)
NUMBERED = GROUPS.map({"N": 1, "S": 2})


@pytest.mark.parametrize(
    "changes",
    [
        {"groups": GROUPS.to_dict()},
        {"groups": GROUPS.reset_index().iloc[::-1, ::-1]},
        {"groups": gpd.GeoDataFrame({"ward": GROUPS}, geometry=ZONES.array[:5])},
        {"groups": LOOKUP},
        {"groups": LOOKUP.assign(other="S"), "column": {"groups": "msoa11cd"}},
        {"coarse_flows": coarse(TABLE).stack().to_dict() | {("N", "W"): 7, ("W", "W"): 9}},
    ],
)
def test_other_forms_give_the_same_problem(changes):
    assert problem_digest(build(**changes)) == problem_digest(build())


@pytest.mark.parametrize("header", [True, False])
def test_a_file_of_numbered_groups_needs_no_heading(tmp_path, header):
    NUMBERED.to_csv(tmp_path / "groups.csv", header=header)
    blocks = build(
        groups=tmp_path / "groups.csv", coarse_flows=coarse(TABLE, NUMBERED).stack()
    ).constraints.blocks
    assert (blocks.origin_names, blocks.origin_groups.tolist()) == (("1", "2"), [0, 0, 1, 1, 1])


def test_the_two_ends_may_be_grouped_differently():
    ends = pd.Series(list("XYXYZ"), TOWN)
    lookup = pd.DataFrame({"home": GROUPS, "work": ends})
    problem = build(groups=lookup, coarse_flows=coarse(TABLE, GROUPS, ends))
    assert problem.constraints.blocks.trips.shape == (2, 3)
    assert problem.constraints.admits(TABLE.to_numpy())
    by_zone = build(coarse_flows=TABLE.groupby(GROUPS).sum())
    assert by_zone.constraints.blocks.trips.shape == (2, 5)


@pytest.mark.filterwarnings("ignore:.*lacks f")
def test_what_is_cut_or_taken_for_zero_is_noted():
    flows = {("N", "N"): 5, ("N", "S"): 3, ("N", "far"): 11}
    groups = GROUPS.to_dict() | {"e": "W", "f": "S"}
    problem = build(origins=None, destinations=None, coarse_flows=flows, groups=groups)
    assert (problem.origins, problem.constraints.total) == (tuple("abcd"), 8)
    for phrase in (
        "far: 11 trips",
        "The 2 pairs",
        "1 zones are left out",
        "lacks f, of the groups S",
    ):
        assert phrase in " ".join(problem.remarks)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"coarse_flows": coarse(TABLE) + np.array([[0, 1], [0, -1]])},
            r"origin totals in 2 of 2 groups: N \(",
        ),
        (
            {"coarse_flows": coarse(TABLE) + np.array([[1, -1], [0, 0]])},
            r"destination totals.*S \(",
        ),
        ({"origins": None, "destinations": None, "total": 5}, "total is 5 but the coarse flows"),
        ({"coarse_flows": coarse(TABLE) + 0.5}, "whole"),
        ({"groups": GROUPS[:-1]}, "not in `groups`: e"),
        ({"groups": GROUPS.where(GROUPS.index != "b")}, "no group for b"),
        ({"groups": pd.concat([GROUPS, pd.Series({"a": "S"})])}, "puts a in more than one group"),
        ({"groups": GROUPS.replace({"N": "n"})}, "letter case"),
        ({"groups": GROUPS + "x"}, "not in `coarse_flows`: Nx, Sx"),
        ({"groups": LOOKUP.assign(other="S")}, "several columns that could be the groups"),
        ({"groups": LOOKUP, "column": {"groups": "ward"}}, "one column named 'ward'"),
        ({"groups": ["N", "S"]}, "must give the group of each zone"),
        ({"groups": LOOKUP.replace({"W": "S"}), "open": True}, "list every zone of a group"),
        ({"cells": {("a", "c"): 70, ("b", "d"): 70}}, r"exceed the coarse flows from N to S \(140"),
        ({"residents": MARGINS["origins"]}, "--residents stands in for --origins"),
    ],
)
def test_faults_are_refused_by_name(changes, message):
    with pytest.raises(InputError, match=message):
        ticodm.reconstruct(**town(**changes), draws=4)


def test_other_models_refuse_blocks():
    with pytest.raises(InputError, match="cannot meet coarse flows"):
        ticodm.reconstruct(**town(), model="harris-wilson")


def test_blocks_are_stored_and_match_no_earlier_checkpoint(tmp_path):
    problem, plain = build(), build(coarse_flows=None, groups=None)
    save_problem(problem, tmp_path / "problem.nc")
    assert problem_digest(load_problem(tmp_path / "problem.nc")) == problem_digest(problem)
    assert problem_digest(problem) != problem_digest(plain)
    assert format_1_digest(plain) and format_1_digest(problem) is None


# The area is one of these districts and half of another.
DISTRICTS = pd.Series([f"d{(x + 2) // 3}-{y // 2}" for x in range(SIDE) for y in range(SIDE)], IDS)
WHOLE = DISTRICTS.index[DISTRICTS.isin(DISTRICTS[AREA])].tolist()


@pytest.mark.parametrize(
    ("listed", "names", "options"),
    [
        (IDS, ("origins", "destinations"), {"area": AREA}),
        (IDS, ("origins", "jobs"), {"area": AREA}),
        (IDS, ("residents", "jobs"), {"area": AREA}),
        (WHOLE, ("origins", "destinations"), {"open": True}),
        (WHOLE, ("origins", "jobs"), {"open": True}),
        (IDS[SIDE:], ("origins", "destinations"), {"area": AREA, "open": True}),
    ],
)
def test_an_open_area_meets_the_flows_of_its_groups(monkeypatch, listed, names, options):
    monkeypatch.setattr(external_zones, "_NEAREST_GROUPS", 8)
    monkeypatch.setattr(external_zones, "_FURTHER_GROUPS", 4)
    flows, inner = coarse(TRUTH, DISTRICTS), DISTRICTS[AREA].unique()
    touching = flows.stack()[lambda pairs: pairs.index.map(lambda pair: bool({*pair} & {*inner}))]
    counts = dict(zip(names, (RESIDENTS[listed], WORKERS[listed]), strict=True))
    problem = build_problem(
        **counts, **options, zones=ZONES, coarse_flows=touching, groups=DISTRICTS
    )
    tables = tables_of(problem, 4)
    origins = problem.space.origins
    members = [
        *((zone,) for zone in origins.ids[: origins.internal]),
        *filter(None, origins.members),
    ]
    blocks, checked = problem.constraints.blocks, set()
    for k in range(len(blocks.origin_names) - problem.space.has_outside):
        zones = [zone for i in np.flatnonzero(blocks.origin_groups == k) for zone in members[i]]
        assert DISTRICTS.isin(DISTRICTS[zones]).sum() == len(zones)  # whole districts
        checked |= set(DISTRICTS[zones])
        for name in inner:
            mine = [i for i, each in enumerate(members) if DISTRICTS[each[0]] == name]
            ours = DISTRICTS.index[name == DISTRICTS]
            sent = tables[:, mine][:, :, blocks.destination_groups == k].sum((1, 2))
            received = tables[:, blocks.origin_groups == k][:, :, mine].sum((1, 2))
            assert (sent == TRUTH.loc[ours, zones].sum(axis=None)).all()
            assert (received == TRUTH.loc[zones, ours].sum(axis=None)).all()
    assert checked == set(DISTRICTS[listed])
    assert problem.constraints.admits(tables)


@pytest.mark.parametrize(
    ("listed", "names", "options", "reach"),
    [
        (IDS, ("origins", "destinations"), {}, WHOLE),
        (IDS, ("origins", "destinations"), {"groups": DISTRICTS[WHOLE]}, WHOLE),
        (IDS, ("origins", "destinations"), {}, IDS),
        (IDS, ("origins", "jobs"), {}, WHOLE),
        (IDS, ("residents", "destinations"), {}, WHOLE),
        (IDS[SIDE:], ("origins", "destinations"), {"open": True}, WHOLE),
    ],
)
def test_flows_from_the_areas_own_groups_leave_the_rest_to_the_totals(
    listed, names, options, reach
):
    flows = coarse(TRUTH.loc[WHOLE, reach], DISTRICTS)
    counts = dict(zip(names, (RESIDENTS[listed], WORKERS[listed]), strict=True))
    given = counts | {"groups": DISTRICTS} | options
    problem = build_problem(**given, area=WHOLE, zones=ZONES, coarse_flows=flows)
    entry = problem.account.entry("coarse_flows")
    assert entry.read == entry.used == flows.sum(axis=None) and not problem.account.warnings
    assert "origins around the area" in " ".join(problem.notes)
    for table in tables_of(problem, 4):
        drawn = pd.DataFrame(table, problem.origins, problem.destinations)
        assert (coarse(drawn.loc[WHOLE, WHOLE], DISTRICTS) == flows[flows.index]).all(axis=None)
        # The listed surroundings still send trips, which are not all put down to `outside`.
        assert drawn.drop(index=[*WHOLE, "outside"], errors="ignore")[WHOLE].any(axis=None)
        assert problem.constraints.admits(table)
