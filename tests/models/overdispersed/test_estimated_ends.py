"""Estimated trip ends beside evidence that is exact."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse import csr_array

from tests.models.overdispersed.counted import Counted
from tests.recorded import cases as town
from ticodm.building.build import build_problem
from ticodm.errors import InputError
from ticodm.inputs.declaration import Inputs
from ticodm.models.registry import make_sampler
from ticodm.problem.sums import Gaussian, Sums, Weighted

ESTIMATED = town.ENDS | town.MAP | {"ends_error": 0.2}
EXACT = {
    "nothing": {},
    "a total": {"total": int(town.RESIDENTS.sum())},
    "coarse flows": {"coarse_flows": town.COARSE, "groups": town.GROUPS},
}


@pytest.mark.parametrize("exact", EXACT)
def test_an_observed_sum_of_trip_ends_is_met_whatever_else_is_exact(exact):
    problem = build_problem(Inputs(**ESTIMATED, **EXACT[exact]))
    starts = ["1", "4", "7", "10"]  # one zone of each group
    cells = np.repeat(np.isin(problem.origins, starts), problem.shape[1]).astype(float)
    observed = 1.2 * town.RESIDENTS[starts].sum()
    seen = Sums(Weighted(csr_array(cells[None])), np.array([observed]), Gaussian(np.array([5.0])))
    problem = replace(problem, observations=(*problem.observations, Counted(seen)))
    sampler = make_sampler("overdispersed", problem)
    tables = sampler.advance(np.random.default_rng(0), {}, 200)["table"]
    assert problem.constraints.admits(tables)
    sums = tables.reshape(200, -1) @ cells
    assert sums.mean() == pytest.approx(observed, abs=5 + 3 * sums.std() / np.sqrt(200))
    assert sampler.fit.expected_table().ravel() @ cells == pytest.approx(observed, abs=5)


def test_segments_whose_shares_differ_between_the_ends_are_refused():
    swapped = town.modes(0).rename(columns={"car": "walk", "walk": "car"})
    ends = {"segments": town.modes(1), "destination_segments": swapped}
    with pytest.raises(InputError, match="differ too much from those at the origins"):
        build_problem(Inputs(**ESTIMATED, **ends))
    more_jobs = {"destinations": 2 * ESTIMATED["destinations"], "destination_segments": 2 * swapped}
    with pytest.raises(InputError, match=r"% of the trips at the origins and [\d.]+% there"):
        build_problem(Inputs(**ESTIMATED | ends | more_jobs))


def test_segments_need_not_have_the_same_sum_at_both_ends():
    more = {
        "destinations": town.WORKERS * 1.1,
        "destination_segments": (town.modes(0) * 1.1).round(),
    }
    problem = build_problem(Inputs(**ESTIMATED | more, segments=town.modes(1)))
    split = make_sampler("overdispersed", problem).expected().arrays["expected_segment_table"]
    walked = split[problem.space.segments.index("walk")].sum(0) / split.sum((0, 1))
    shares = (town.modes(0)["walk"] / town.WORKERS)[list(problem.destinations)]
    np.testing.assert_allclose(walked, shares, atol=0.02)
