from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ticodm import open_posterior
from ticodm.building.build import build_problem
from ticodm.inputs.declaration import Inputs
from ticodm.network.links import PlacedCounts
from ticodm.posterior.validation import base_change, count_frame, score_frame, screenline_frame

COUNTS = pd.DataFrame(
    [
        ("calibration", "link", "street", "river", 100, 100, 90, 110),
        ("calibration", "link", "street", "river", 400, 280, 250, 310),
        ("calibration", "link", "motorway", "ring", 1000, 1040, 900, 1200),
        ("validation", "link", "motorway", "ring", 2000, 1400, 1000, 2100),
        ("validation", "turn", "street", "shut", 0, 8, 2, 12),
    ],
    columns=["use", "kind", "road_class", "screenline", "count", "assigned", "lower", "upper"],
)

ZONES = list("abcdefghi")
STEPS = np.abs(np.arange(9) - np.arange(9)[:, None])
TABLE = 20 * np.rint(np.outer(3 + np.arange(9), 3 + np.arange(9)) * 0.8**STEPS)


def on_links_of_their_own(counts, **more):
    """The `PlacedCounts` of a frame of counts."""
    names, values = counts["screenline"].to_numpy(str), counts["count"].to_numpy(float)
    members = np.column_stack([np.arange(len(counts))] * 2)
    return PlacedCounts(names, values, values, members, names, names, **more)


def test_the_scores_of_each_use_and_kind_are_apart():
    scores = score_frame(COUNTS).set_index(["use", "kind"])
    # The GEHs of the calibration counts are 0, 6.5 and 1.3.
    assert scores.loc["calibration", "link"].to_dict() == pytest.approx(
        {"counts": 3, "count": 1500, "assigned": 1420, "bias": -80 / 1500}
        | {"rmse": np.sqrt((120**2 + 40**2) / 3) / 500}
        | {"geh_under_5": 2 / 3, "geh_under_10": 1, "coverage": 2 / 3}
    )
    tested = scores.loc["validation", "link"]
    assert tested[["bias", "geh_under_10", "coverage"]].tolist() == pytest.approx([-0.3, 0, 1])
    assert scores.loc["validation", "turn"][["bias", "rmse"]].isna().all()
    assert score_frame(COUNTS.assign(lower=np.nan, upper=np.nan))["coverage"].isna().all()


@pytest.mark.parametrize(
    ("by", "groups"),
    [
        ("volume", ["100 to 499", "1,000 to 2,499", "1,000 to 2,499", "0 to 99"]),
        ("road_class", ["motorway", "street", "motorway", "street"]),
    ],
)
def test_the_parts_add_up_to_the_whole(by, groups):
    parts, summed = score_frame(COUNTS, by), ["counts", "count", "assigned"]
    assert parts[by].tolist() == groups
    sums = parts.groupby(["use", "kind"])[summed].sum()
    assert sums.to_numpy().tolist() == score_frame(COUNTS)[summed].to_numpy().tolist()


def test_a_screenline_says_which_use_it_holds():
    lines = screenline_frame(
        COUNTS.assign(assigned=[100, 380, 1040, 1400, 8]), on_links_of_their_own(COUNTS)
    )
    assert lines[["screenline", "use", "is_met"]].to_numpy().tolist() == [
        ["river", "calibration", True],
        ["ring", "mixed", False],
        ["shut", "validation", False],
    ]
    assert lines["gap"].tolist() == pytest.approx([-0.04, -560 / 3000, np.nan], nan_ok=True)
    assert screenline_frame(COUNTS, on_links_of_their_own(COUNTS.assign(screenline=""))).empty


def test_an_earlier_run_is_judged_without_the_errors_that_it_fitted():
    run = open_posterior(Path(__file__).parents[1] / "released/94da898/runs/counts")
    counts = count_frame(run)
    assert counts["assigned"].tolist() == run.findings.traffic.checks.assigned.tolist()
    assert not np.allclose(counts["assigned"], counts["mean"], rtol=0.01)
    gaps = (counts["assigned"] - counts["count"]).abs()
    assert counts["geh"].tolist() == pytest.approx(
        (gaps / np.sqrt((counts["assigned"] + counts["count"]) / 2)).tolist()
    )
    assert counts[["lower", "upper"]].isna().all(axis=None)


def problem_with(base, zones=ZONES, **inputs):
    table = pd.DataFrame(TABLE, ZONES, ZONES)
    given = {"origins": table.sum(axis=1), "destinations": table.sum()}
    given |= {"cost": pd.DataFrame(1.0 + STEPS, ZONES, ZONES)}
    return build_problem(Inputs(base=pd.DataFrame(base, zones, zones), **given | inputs))


def rows(change):
    return pd.concat([change.levels, change.regressions]).set_index("measure")


def test_an_unchanged_table_meets_every_criterion():
    change = base_change(problem_with(TABLE), TABLE)
    verdicts = pd.concat([rows(change)["is_met"], change.sectors["is_met"]]).dropna()
    assert len(verdicts) == 2 + 6 + 9 and verdicts.all()


def test_growth_fails_the_slopes_and_the_sectors_and_shows_in_the_total():
    change = base_change(problem_with(TABLE / 1.25), TABLE)
    total, slope = rows(change).loc["Total trips"], rows(change).loc["Cells: slope"]
    assert total[["base", "change"]].tolist() == pytest.approx([TABLE.sum() / 1.25, 0.25])
    assert slope[["value", "scaled"]].tolist() == pytest.approx([1.25, 1])
    assert slope["is_met"] is False and not change.sectors["is_met"].any()
    assert change.sectors[["base", "table"]].sum().tolist() == pytest.approx(
        total[["base", "table"]].tolist()
    )


def test_a_sample_shows_its_scale_and_passes_nothing_by_being_scaled():
    change = base_change(problem_with(TABLE / 20), TABLE)
    assert rows(change).loc["Total trips", "change"] == pytest.approx(19)
    assert rows(change).loc["Cells: slope", "is_met"] is None
    assert change.sectors["is_met"].isna().all()
    assert change.sectors["scaled_change"].tolist() == pytest.approx([0] * 9)
    assert "20 times the trips of the base" in " ".join(change.notes)


def test_a_base_that_gave_the_trip_ends_is_judged_however_far_the_table_moves():
    problem = problem_with(TABLE, origins=None, destinations=None, ends_error=0.3)
    assert rows(base_change(problem, 3 * TABLE)).loc["Cells: slope", "is_met"] is False


def test_longer_trips_fail():
    longer = TABLE * (1 + STEPS)
    shown = rows(base_change(problem_with(TABLE), longer))
    means = [np.average(1 + STEPS, weights=table) for table in (TABLE, longer)]
    length = shown.loc["Trip length: mean"]
    assert length[["base", "table"]].tolist() == pytest.approx(means) and length["is_met"] is False
    slope = np.polyfit(TABLE.sum(1), longer.sum(1), 1)[0]
    assert shown.loc["Origin totals: slope", "value"] == pytest.approx(slope)


def test_a_base_in_other_zones_is_compared_in_those():
    lookup = pd.DataFrame({"old": np.repeat(list("XYZ"), 3), "new": ZONES})
    merged = TABLE.reshape(3, 3, 3, 3).sum((1, 3))
    shown = rows(base_change(problem_with(merged, list("XYZ"), base_zones=lookup), TABLE))
    assert shown.loc[["Cells: slope", "Cells: R²"], "value"].tolist() == pytest.approx([1, 1])


def test_the_trips_of_a_zone_that_the_base_lacks_are_in_a_total():
    levels = base_change(problem_with(TABLE[1:, 1:], ZONES[1:]), TABLE).levels
    old = TABLE[1:, 1:].sum()
    np.testing.assert_allclose(levels[["base", "table"]][:2], [[old, old], [old, TABLE.sum()]])


@pytest.mark.parametrize("inputs", [{"open": True}, {"area": ZONES[:6]}])
def test_an_open_area_is_compared_inside_in_the_scale_of_the_base(inputs):
    table = pd.DataFrame(TABLE, ZONES, ZONES)
    if "open" in inputs:
        ends = {"origins": table.sum(axis=1)[:6], "destinations": table.sum()[:6]}
        inputs = inputs | ends | {"cost": pd.DataFrame(1.0 + STEPS[:6, :6], ZONES[:6], ZONES[:6])}
    problem = problem_with(TABLE, **inputs)
    estimate = np.zeros(problem.shape)
    estimate[:6, :6] = TABLE[:6, :6]
    total = rows(base_change(problem, estimate)).loc["Total trips"]
    assert total[["base", "table"]].tolist() == pytest.approx([TABLE[:6, :6].sum()] * 2)
