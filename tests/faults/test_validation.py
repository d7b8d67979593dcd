"""Checks of a run that have passed when they should have failed."""

from pathlib import Path

import geopandas as gpd
import pytest

import ticodm
from tests.report.pages import table_rows

pytestmark = pytest.mark.filterwarnings("ignore::ticodm.ConvergenceWarning")


def test_a_screenline_shows_the_sum_of_the_assigned_table(run):
    assert run("screenline-false-pass").exit_code == 0
    result = ticodm.open_posterior("run")
    assigned = result.select_link(["1", "7", "13", "81"])["mean"].sum()
    page = Path("run/report.html").read_text()
    use, counts, counted, shown, gap, is_met = table_rows(page, "screenlines")["west"]
    assert (use, counts, counted) == ("calibration", "4", "20,873")
    assert float(shown.replace(",", "")) == pytest.approx(assigned, abs=1)
    assert float(gap[:-1]) == pytest.approx(100 * (assigned / 20873 - 1), abs=0.06)
    assert is_met == ("yes" if abs(assigned / 20873 - 1) <= 0.05 else "no")
    assert 'caution"><b>Fitted to the counts, and not validated' in page
    layer = gpd.read_file(result.export("run.gpkg"), layer="counts").query("screenline == 'west'")
    sums = layer[["count", "assigned", "mean"]].sum()
    assert sums.tolist() == pytest.approx([20873, assigned, assigned], rel=1e-4)


def test_the_changes_from_the_base_show_a_rise_in_the_total(run):
    assert run("base-change-hides-change-of-total").exit_code == 0
    total = ticodm.open_posterior("run").mean().sum(axis=None)
    assert total == pytest.approx(2016, rel=0.04)
    page = Path("run/report.html").read_text()
    shown = table_rows(page, "levels")["Total trips"]
    assert shown[:3] == ["1,600", f"{total:,.0f}", f"{total / 1600 - 1:+.1%}"]
    slope, _, is_met, scaled = table_rows(page, "criteria")["Cells: slope"]
    assert float(slope) == pytest.approx(1.27, abs=0.05) and is_met == "no"
    assert float(scaled) == pytest.approx(float(slope) * 1600 / total, abs=0.002)
