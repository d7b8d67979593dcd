"""A skim beside a map."""

from dataclasses import replace

import numpy as np
import pytest

from ticodm.models.overdispersed.prior.fitted import SECOND_PRIOR, load_prior
from ticodm.posterior.scores import srmse
from ticodm.validation.scoring import prior_mean
from ticodm.validation.streets import river_town


def errors(problem, truth, prior):
    """With the skim, and from the map alone."""
    problems = problem, replace(problem, cost_from_geometry=True)
    return np.array([srmse(prior_mean(each, prior), truth) for each in problems])


def test_a_river_counts():
    prior = load_prior()
    routed, straight = np.mean([errors(*river_town(seed), prior) for seed in range(4)], 0)
    assert routed < 0.9 * straight


def test_the_noise_of_routing_does_not():
    problem = river_town(0, has_river=False)[0]

    def change(prior):
        straight = prior_mean(replace(problem, cost_from_geometry=True), prior)
        return srmse(prior_mean(problem, prior), straight)

    assert change(load_prior()) < change(load_prior(SECOND_PRIOR)) / 2


def test_the_unit_of_the_skim_does_not_matter_and_a_prohibitive_cost_empties_its_cell():
    problem, prior = river_town(0)[0], load_prior()
    usual = prior_mean(problem, prior)
    in_minutes = prior_mean(replace(problem, cost=problem.cost / 400), prior)
    np.testing.assert_allclose(in_minutes, usual, rtol=1e-3)
    cost = problem.cost.copy()
    cost[0, 1] *= 1e6
    barred = prior_mean(replace(problem, cost=cost), prior)
    assert barred[0, 1] == pytest.approx(0, abs=0.01 * usual[0, 1])
