"""Why the neural calibration covers fewer cells here than in the paper. `-s` prints the figures."""

import numpy as np
import pytest

from tests.models.harris_wilson.test_cambridge_references import PUBLISHED, problem, truth  # noqa: F401
from ticodm.models.gaskin import train
from ticodm.models.harris_wilson.interaction import intensity_at, make_interaction
from ticodm.posterior.posterior import highest_mass, sorted_by_cell


@pytest.mark.parametrize("noise", ["low", "high"])
def test_untrained_epochs_widen_the_intervals(problem, truth, noise):  # noqa: F811
    model = make_interaction(problem, intensity="total", noise=noise, **PUBLISHED)
    rng = np.random.default_rng(0)
    histories = [train(rng, model, epochs=1000, learn_noise=False) for _ in range(100)]
    rows = np.stack([np.hstack([each.parameters, each.log_attraction]) for each in histories])

    def coverage(kept):
        draws = np.stack([intensity_at(model, r[3:], r[0], r[1], problem.trips) for r in kept])
        lower, upper = highest_mass(sorted_by_cell(draws[None]), 0.99)
        return np.mean((lower <= truth.ravel()) & (truth.ravel() <= upper))

    each_network = coverage(np.vstack(rows[:, 189::90]))
    one_sequence = coverage(np.vstack(rows)[10_000::90])
    print(f"{noise} noise: CP99 {each_network:.2f} by network, {one_sequence:.2f} as one sequence")
    assert one_sequence > each_network + 0.2
