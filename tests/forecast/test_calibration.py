"""Towns drawn from the model. Their true futures come from the prior, and not from the pivot."""

import numpy as np
import pandas as pd
import pytest

from tests.forecast.towns import Town
from ticodm.building.trip_ends import rescale
from ticodm.forecast.sampler import prepare_forecast
from ticodm.inputs.declaration import Scenario


def changes(run, **scenario):
    return prepare_forecast(run, Scenario(**scenario), draws=run.draws).findings.forecast.flows


def coverages(seed, *, side=4, draws=60, sampled=0.0, drift=0):
    """The shares of true changes in their intervals: for new homes, and for a slower bridge."""
    town = Town(seed, side)
    intensity, told = town.intensity(), {}
    if sampled:
        told["survey"] = pd.DataFrame(town.rng.binomial(town.table(), sampled), town.ids, town.ids)
    run, before = town.run(draws, seed=seed, **told), town.balanced(intensity)
    origins = town.origins + 600 * (np.arange(side**2) == town.rng.integers(side**2))
    ends = {
        "origins": origins,
        "destinations": town.destinations * 0 + rescale(town.destinations, origins.sum()),
    }
    slow = {"cost": town.minutes + 6 * town.across_river}
    for scenario, after in (
        (ends, town.balanced(intensity, **ends)),
        (slow, town.balanced(town.intensity(**slow))),
    ):
        found, true = changes(run, **scenario, drift=drift), (after - before).ravel()
        yield np.mean((found.lower <= true) & (true <= found.upper))


@pytest.mark.parametrize("sampled", [0, 0.3])
def test_intervals_hold_the_true_changes(sampled):
    towns = 16  # which makes the bound about 0.08 for the homes, and 0.11 for the bridge
    shares = np.array([[*coverages(seed, sampled=sampled)] for seed in range(towns)])
    errors = shares.std(0, ddof=1) / np.sqrt(towns)
    assert (np.abs(shares.mean(0) - 0.9) < 0.05 + 2 * errors).all()


def test_a_corridor_responds_about_as_much_with_a_base_as_without():
    town = Town()
    fast, gains = town.minutes.mask(town.corridor, town.minutes / 2), []
    for told in ({}, {"base": town.table()}):
        run = town.run(0, **told)
        found = changes(run, cost=fast)
        gains.append(
            found.mean[town.corridor.ravel()].sum() / found.before[town.corridor.ravel()].sum()
        )
    assert any("ticodm forecast" in note for note in run.summary["notes"])
    # The base tells the town's own deterrence, which the prior knows to about a quarter.
    assert gains[0] > 0.5 and gains[1] == pytest.approx(gains[0], rel=0.4)


def test_a_sparse_table_keeps_the_spread_of_its_mean_length():
    town = Town(side=8, size=30)
    run = town.run(80)
    lengths = [
        np.tensordot(each.variable("table"), town.minutes, 2).ravel()
        for each in (run, run.forecast(drift=0, cores=1))
    ]
    assert np.corrcoef(lengths)[0, 1] > 0.95
    assert lengths[1].std() == pytest.approx(lengths[0].std(), rel=0.15)
