"""Files of segments and of bands whose columns have been misread."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import ticodm
from ticodm.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::ticodm.ConvergenceWarning")

SEGMENTS = {
    "segment-column-dropped": {"cars": ("car",), "bus": ("bus",), "walk": ("walk",)},
    "segment-home-purpose-dropped": dict.fromkeys(["work", "shop", "home"], ()),
    "segment-income-refused": dict.fromkeys(["low income", "middle income", "high income"], ()),
    "segment-ownership-as-mode": dict.fromkeys(["0 cars", "1 car", "2+ cars"], ()),
}
# The edges between the bands, and the trips or shares in them.
BANDS = {
    "band-heading-dropped": ([3, 6], [1819, 2012, 765]),
    "bands-row-named-all": ([2, 5], [900, 1300, 800]),
    "bands-row-per-band": ([2, 5, 10], [905.4, 1310.2, 740.9, 43.5]),
    "round-advised-but-ignored": ([2, 5], [0.30, 0.43, 0.27]),
}


@pytest.fixture
def posterior(case, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).parent / "cases" / case, tmp_path / case))
    result = CliRunner().invoke(
        main, Path("cmd.txt").read_text().split()[1:], catch_exceptions=False
    )
    assert result.exit_code == 0, result.stderr
    return ticodm.open_posterior("run")


@pytest.mark.parametrize("case", SEGMENTS)
def test_every_segment_is_kept_and_only_modes_are_modes(posterior, case):
    segments = posterior.problem.segments
    assert (
        dict(zip(posterior.problem.space.segments, segments.modes, strict=True)) == SEGMENTS[case]
    )
    written = np.loadtxt("segments.csv", delimiter=",", skiprows=1)[:, 1:]
    assert (segments.origin_segments == written).all()
    assert posterior.cell_draw(0).sum() == 2942


@pytest.mark.parametrize("case", BANDS)
def test_every_band_reaches_the_run_for_the_whole_area(posterior, case):
    (bands,), (edges, trips) = posterior.problem.observations, BANDS[case]
    assert bands.rows is None and bands.edges.tolist() == edges
    assert bands.counts[0] / bands.counts.sum() == pytest.approx(np.divide(trips, sum(trips)))
