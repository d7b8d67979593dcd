import subprocess
import sys

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import ticodm
from tests.runs import DESTINATIONS, ORIGINS, make_run
from ticodm.cli import main
from ticodm.posterior import posterior
from ticodm.study.home import HOME

mpl.use("agg")


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return ticodm.open_posterior(make_run(tmp_path_factory.mktemp("run")).folder)


@pytest.mark.parametrize(
    "groups",
    [
        {ORIGINS[0]: "north", ORIGINS[2]: "north", ORIGINS[3]: "south", "elsewhere": "east"},
        pd.Series(["north", "north", "south"], [ORIGINS[0], ORIGINS[2], ORIGINS[3]]),
        {"north": [ORIGINS[0], ORIGINS[2]], "south": ORIGINS[3]},
    ],
)
def test_sums_add_up_each_draw_on_its_own(result, groups, monkeypatch):
    monkeypatch.setattr(posterior, "VALUES_PER_PIECE", 1)
    sums = result.sums(groups, DESTINATIONS[1], level=1)
    north = result.variable("table")[..., [0, 2], 1].sum(-1)
    assert list(sums.index) == [("north", DESTINATIONS[1]), ("south", DESTINATIONS[1])]
    assert sums.iloc[0].tolist() == pytest.approx([north.mean(), north.min(), north.max()])


def test_sums_take_lists_and_refuse_unknown_zones(result):
    assert result.sums()["mean"].item() == pytest.approx(result.mean().sum(axis=None))
    chosen = result.sums(pd.Series(ORIGINS[:2]), [7])["mean"].item()
    assert chosen == pytest.approx(result.mean().iloc[:2, 0].sum())
    with pytest.raises(ticodm.InputError, match="nowhere"):
        result.sums([ORIGINS[0], "nowhere"])


def test_flows_are_long_and_may_have_lines(result):
    flows = result.flows(0.5, geometry=True).set_index(["origin", "destination"])
    assert flows["mean"].unstack().loc[list(ORIGINS), list(DESTINATIONS)].equals(result.mean())
    assert flows["upper"].tolist() == result.interval(0.5)[1].to_numpy().ravel().tolist()
    assert flows.crs == "EPSG:27700"
    assert flows.geometry.iloc[-1].coords[:] == [(541_500, 256_500), (541_500, 256_000)]


def test_the_map_has_the_largest_flows_widest(result):
    widths = result.plot(3).collections[-1].get_linewidths()
    largest = np.sort(result.mean().to_numpy().ravel())[-3:]
    assert np.corrcoef(widths, largest)[0, 1] == pytest.approx(1)


def test_an_export_is_the_commands(result, tmp_path):
    arguments = ["export", str(result.folder), "--format", "matsim", "--draw", "3", "--seed", "2"]
    assert CliRunner().invoke(main, [*arguments, "--out", str(tmp_path / "a.xml")]).exit_code == 0
    written = result.export(tmp_path / "b.xml", draw=3, seed=2)
    assert written.read_bytes() == (tmp_path / "a.xml").read_bytes()
    with pytest.raises(ticodm.InputError, match="which format"):
        result.export(tmp_path / "b.txt")


def test_the_display_keeps_text_as_text(tmp_path):
    shown = ticodm.open_posterior(make_run(tmp_path, notes=("<b>x</b>",)).folder)._repr_html_()
    assert "4 origins × 2 destinations" in shown and "&lt;b&gt;x" in shown


def test_opening_a_run_loads_neither_numba_nor_pandas(result):
    script = "import sys, ticodm; ticodm.open_posterior(sys.argv[1]); print(*sys.modules)"
    command = [sys.executable, "-c", script, result.folder]
    loaded = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert "h5py" in loaded and not {"numba", "pandas"} & set(loaded)


def test_a_run_on_zones_loads_nothing_for_streets_or_research():
    script = (
        "import sys, ticodm; from tests.recorded import cases as town; "
        "ticodm.reconstruct(**town.ENDS, **town.MAP, draws=0); print(*sys.modules)"
    )
    command = [sys.executable, "-c", script]
    done = subprocess.run(command, cwd=HOME, capture_output=True, text=True, check=True)
    loaded = set(done.stdout.split())
    assert "ticodm.building.placing" in loaded
    assert not {"sklearn", "osmium", "networkx", "ticodm.research"} & loaded
