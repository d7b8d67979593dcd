from dataclasses import dataclass, replace

import numpy as np
import pytest
import xarray as xr

import ticodm
from tests.models.overdispersed.towns import mapped_town, sample
from ticodm.errors import InputError
from ticodm.evidence.averages import Average, MeanCost
from ticodm.models.registry import make_sampler
from ticodm.posterior.problem_format import GROUP, load_problem, problem_digest, save_problem
from ticodm.posterior.run import run_sampler
from ticodm.problem.constraints import make_constraints
from ticodm.problem.problem import Problem
from ticodm.problem.space import Space
from ticodm.report.html import write_report


@dataclass(frozen=True, eq=False)
class CrossingShare(Average):
    """A kind of observation that the store and the model have never heard of."""

    west: np.ndarray

    def of_pairs(self, problem):
        return np.not_equal.outer(self.west, self.west) * 1.0

    def describe(self, problem):
        return "a share that crosses the river"

    def conflict(self, problem, expected, spread):
        return "The share conflicts."


WEST = np.arange(16) < 8


def test_a_new_kind_of_observation_is_stored_hashed_and_used(tmp_path):
    plain, _ = mapped_town()
    crossing = np.not_equal.outer(WEST, WEST)
    share = 0.9 * sample(plain, 50)["table"][:, crossing].mean(0).sum() / plain.trips
    problem = replace(plain, observations=(CrossingShare(share, 0.002, WEST),))
    other = replace(plain, observations=(CrossingShare(share, 0.002, np.roll(WEST, 1)),))
    assert len({problem_digest(each) for each in (plain, problem, other)}) == 3

    save_problem(problem, tmp_path / "problem.nc")
    loaded = load_problem(tmp_path / "problem.nc")
    assert problem_digest(loaded) == problem_digest(problem)
    shares = sample(loaded, 50)["table"][:, crossing].sum(1) / plain.trips
    assert shares.mean() == pytest.approx(share, abs=0.002)
    with xr.open_dataset(tmp_path / "problem.nc", group=GROUP, engine="h5netcdf") as stored:
        assert stored["cost"].dims == ("origin", "destination")
        assert stored["destination_totals"].dims == ("destination",)


def test_the_support_binds_every_draw_and_is_no_known_cell(tmp_path):
    plain, _ = mapped_town()
    support = ~np.eye(16, k=3, dtype=bool)
    save_problem(plain.with_support(support), tmp_path / "problem.nc")
    problem = load_problem(tmp_path / "problem.nc")
    assert np.array_equal(problem.support, support) and not problem.known_cells.any()
    assert not sample(problem, 5)["table"][:, ~support].any()
    with pytest.raises(InputError, match="origin o0"):
        plain.with_support(np.outer(np.arange(16) > 0, np.ones(16, bool)))


def test_a_report_shows_a_new_kind_of_observation_before_and_after_storage(tmp_path):
    plain, _ = mapped_town()
    problem = replace(plain, observations=(CrossingShare(0.25, 0.05, WEST),))
    run_sampler(make_sampler("overdispersed", problem), tmp_path, draws=0, seed=0)
    stored, fresh = ticodm.open_posterior(tmp_path), ticodm.open_posterior(tmp_path)
    fresh.problem = problem
    for run, label in ((stored, "Sum 1"), (fresh, "Mean")):
        write_report(run, tmp_path / "page.html", title="Town", sources={})
        page = (tmp_path / "page.html").read_text("utf-8")
        assert "<th>A share that crosses the river</th>" in page and f"<td>{label}</td>" in page
        assert "width: -" not in page


def test_the_stored_names_do_not_follow_the_classes():
    """Released checkpoints are named by this hash, though the zones now lie in a `Space`."""
    problem = Problem(
        Space.between("ab", "xyz", np.array([[True, True, False], [True, True, True]])),
        make_constraints((2, 3), origin_totals=np.array([5, 7])),
        np.arange(1.0, 7).reshape(2, 3),
        jobs=np.array([1.0, 2, 3]),
        observations=(MeanCost(3.5, 0.25),),
    )
    assert (
        problem_digest(problem)
        == "dadc2d634b37c51d361bf0dd299e17ed9d97374ddb5666f65dce7dffc80c1ba6"
    )
