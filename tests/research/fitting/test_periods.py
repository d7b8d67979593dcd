import numpy as np
import pytest

from tests.models.layers.towns import hourly_town
from ticodm.research.fitting.periods import FOUR_PERIODS, examples, fit_period_prior
from ticodm.research.validation.periods import split_rows


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_prior_that_is_fitted_on_one_town_has_honest_intervals_on_its_like():
    calm, wild = (
        fit_period_prior({"town": [next(examples([hourly_town(1000, tide=0.3, habits=habits)]))]})
        for habits in (0.1, 0.4)
    )
    assert np.exp(wild.cell[0] - calm.cell[0]) > 2
    other = hourly_town(1000, tide=0.3, habits=0.4, seed=1)
    fitted, narrow = (
        list(split_rows(other, FOUR_PERIODS, 60, prior))[-1] for prior in (wild, calm)
    )
    assert narrow["cp90_large"] < 0.7 and 0.8 < fitted["cp90_large"] < 0.97
