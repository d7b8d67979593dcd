"""Runs that once crashed on the oldest version of a dependency. `make test-floors` has those."""

from pathlib import Path

import pandas as pd
import pytest


@pytest.mark.parametrize("fault", ["floor-pandas", "floor-scipy"])
def test_counts_are_fitted_and_reported(run, fault):
    assert run(fault).exit_code == 0
    counted = pd.read_csv("run/links.csv").dropna(subset="count")
    assert counted["count"].sum() == pytest.approx(pd.read_csv("counts.csv")["count"].sum())
    assert counted["mean"].tolist() == pytest.approx(counted["count"].tolist(), rel=0.15)
    assert Path("run/report.html").is_file()


def test_trips_are_assigned_to_streets(run):
    assert run("floor-geopandas").exit_code == 0
    flows = pd.read_csv("run/links.csv").groupby("link_id")["mean"].sum()
    # Way 12 runs only west, so every trip goes round by way 14.
    assert flows[[12, 14]].tolist() == pytest.approx([0, 1000], abs=1)
