import numpy as np
import pytest
from scipy.stats import norm

from tests.oracles import small_problem
from ticodm.models.sampler import CELLS, Fit, Sampler
from ticodm.posterior.posterior import highest_mass
from ticodm.posterior.run import run_sampler
from ticodm.posterior.scores import crps, score, ssi


class Replay(Fit):
    is_markov_chain = False

    def __init__(self, **draws):
        self.draws = {name: np.array(values) for name, values in draws.items()}
        self.dimensions = {name: CELLS if name == "table" else () for name in draws}

    def advance(self, rng, state, draws):
        return self.draws


TABLES = [[[1, 5, 2]], [[3, 3, 2]], [[2, 4, 2]]]


def replayed(folder, **draws):
    problem = small_problem((1, 3), total=8, cells={(0, 2): 2})
    sampler = Sampler("replay", problem, Replay(table=TABLES, **draws))
    return run_sampler(sampler, folder, draws=3, seed=0)


def test_scores_of_a_case_small_enough_to_work_out(tmp_path):
    assert score(replayed(tmp_path), np.array([[3, 6, 2]])) == pytest.approx(
        {
            "srmse": np.sqrt(5 / 3) / (8 / 3),
            "ssi": (4 / 5 + 8 / 10 + 1) / 3,
            "cpc": 2 * 8 / (8 + 11),
            "mbd": 1.5,
            "crps": (1 - 4 / 9 + 2 - 4 / 9) / 3,
            "cp90": 2 / 3,
            "cp99": 2 / 3,
            "cp90_free": 0.5,
            "cp99_free": 0.5,
        }
    )


def test_means_are_weighted_by_sign(tmp_path):
    assert replayed(tmp_path, sign=[1, -1, 1]).mean().to_numpy().tolist() == [[0, 6, 2]]


def test_crps_matches_the_normal_formula():
    draws = norm.ppf((np.arange(5000) + 0.5) / 5000)
    exact = 0.7 * (2 * norm.cdf(0.7) - 1) + 2 * norm.pdf(0.7) - 1 / np.sqrt(np.pi)
    assert crps(draws[None], np.array([0.7])) == pytest.approx(exact, abs=1e-4)


def test_highest_mass_is_the_shortest_interval_and_then_the_fullest():
    draws = np.array([[0, 0, 0, 0, 0, 1, 1, 1, 7, 30], [0, 1, 1, 1, 1, 1, 1, 1, 2, 2]], float)
    assert np.transpose(highest_mass(draws, 0.8)).tolist() == [[0, 1], [1, 2]]


def test_cells_empty_in_both_tables_agree():
    assert ssi(np.array([0.0, 1.0]), np.array([0, 3])) == 0.75
