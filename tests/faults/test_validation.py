"""Checks of a run that have passed when they should have failed."""

from pathlib import Path

import pytest

import ticodm
from tests.report.pages import table_rows

pytestmark = pytest.mark.filterwarnings("ignore::ticodm.ConvergenceWarning")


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
