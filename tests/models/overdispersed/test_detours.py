"""A skim beside a map."""

from dataclasses import replace

import numpy as np
import pytest

from tests.models.overdispersed.towns import mapped_town
from ticodm.models.overdispersed.prior.choice import with_detours
from ticodm.models.overdispersed.prior.expectation import measure_separation
from ticodm.models.overdispersed.prior.fitted import SECOND_PRIOR, load_prior
from ticodm.posterior.scores import srmse
from ticodm.research.validation.held_out import river_town
from ticodm.research.validation.scoring import prior_mean


def errors(problem, truth, prior):
    """With the skim, and from the map alone."""
    problems = problem, replace(problem, cost_from_geometry=True)
    return np.array([srmse(prior_mean(each, prior), truth) for each in problems])


def test_a_river_counts():
    prior = load_prior()
    routed, straight = np.mean([errors(*river_town(seed), prior) for seed in range(4)], 0)
    assert routed < 0.9 * straight


@pytest.mark.parametrize("power", [0.5, 1])
def test_a_toll_on_half_the_pairs_is_not_taken_for_the_scale_of_the_costs(power):
    problem, is_west = mapped_town(6, 6)[0], np.arange(36) < 18
    across, sizes = np.not_equal.outer(is_west, is_west), (np.ones(36), np.ones(36))
    straight = measure_separation(problem, np.arange(36), np.arange(36), sizes)
    cost = (straight.cost * np.where(across, 3, 1)) ** power
    lengthened = with_detours(straight, cost, load_prior().detours).cost / straight.cost
    np.testing.assert_allclose(lengthened[~across], 1, atol=0.02)
    assert lengthened[across].min() > 2.2 and lengthened.max() < 3


def test_the_noise_of_routing_hardly_counts():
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
