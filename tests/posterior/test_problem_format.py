from dataclasses import dataclass, replace

import numpy as np
import pytest
import xarray as xr

from tests.models.overdispersed.towns import mapped_town, sample
from ticodm.errors import InputError
from ticodm.evidence.averages import Average
from ticodm.posterior.problem_format import GROUP, load_problem, problem_digest, save_problem


@dataclass(frozen=True, eq=False)
class CrossingShare(Average):
    """A kind of observation that the store and the model have never heard of."""

    west: np.ndarray

    def of_pairs(self, problem):
        return np.not_equal.outer(self.west, self.west) * 1.0

    def describe(self, problem):
        return "a share that crosses the river"

    def conflict(self, expected, spread):
        return "The share conflicts."


WEST = np.arange(16) < 8


def test_a_new_kind_of_observation_is_stored_hashed_and_used(tmp_path):
    plain, _ = mapped_town()
    crossing = np.not_equal.outer(WEST, WEST)
    share = 0.9 * sample(plain, 50)["table"][:, crossing].mean(0).sum() / plain.trips
    problem = replace(plain, observations=(CrossingShare(share, 0.002, WEST),))
    other = replace(plain, observations=(CrossingShare(share, 0.002, ~WEST),))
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
    save_problem(replace(plain, support=support), tmp_path / "problem.nc")
    problem = load_problem(tmp_path / "problem.nc")
    assert np.array_equal(problem.support, support) and not problem.known_cells.any()
    assert not sample(problem, 5)["table"][:, ~support].any()
    with pytest.raises(InputError, match="origin o0"):
        replace(plain, support=np.outer(np.arange(16) > 0, np.ones(16, bool)))
