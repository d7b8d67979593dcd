"""The counts that decide the sizes of the errors, when there are too many to take them all."""

import numpy as np

from ticodm.models.traffic.count_errors import _MOST_FITTED, _deciding_counts


def test_counts_by_layer_give_the_largest_of_every_place_and_all_those_of_some():
    places = np.repeat(np.arange(500), 5)
    variances = np.random.default_rng(0).random(len(places))
    chosen = _deciding_counts(variances, places // 2, places)
    largest = 5 * np.arange(500) + variances.reshape(-1, 5).argmax(1)
    assert np.isin(largest, chosen).all()
    assert (np.bincount(places[chosen]) == 5).sum() == _MOST_FITTED // 5
