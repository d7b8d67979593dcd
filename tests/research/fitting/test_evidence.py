"""The drift of a base table and the spread of bands, on invented tables whose law is known."""

import numpy as np
import pytest

from tests.models.overdispersed.towns import NARROW, declare, mapped_town
from ticodm.evidence.bands import LengthSpread
from ticodm.models.overdispersed.field.gaussian import CELL, SMOOTH
from ticodm.models.overdispersed.prior.expectation import expect_closed
from ticodm.models.overdispersed.prior.fitted import load_prior
from ticodm.research.fitting.evidence import (
    BandedTrips,
    TwoCensuses,
    fit_bands,
    fit_correlations,
    fit_level_drift,
    fit_size_drift,
)


def test_the_correlations_of_the_noise_over_time_are_recovered():
    problem, prior = mapped_town(trips=100_000)[0], load_prior(NARROW)
    # Its own independent noise is too slight beside the smooth for a correlation to show.
    prior.variants["polygons"].scatter.cell["constant"] += np.log(7)
    found, rng, shared = expect_closed(problem, prior), np.random.default_rng(0), [0.5, 0.9, 0.4, 0]

    def change():
        old, fresh = (found.field.draw_sources(rng, np.ones(4)) for _ in range(2))
        new = [r * x + (1 - r**2) ** 0.5 * y for r, x, y in zip(shared, old, fresh, strict=True)]
        tables = [rng.poisson(found.median * np.exp(found.field.departure(x))) for x in (old, new)]
        return TwoCensuses(declare(problem, tables[1]), *tables)

    fitted = fit_correlations([change() for _ in range(20)], prior)
    np.testing.assert_allclose(fitted[[CELL, SMOOTH]], shared[1:3], atol=0.12)


def test_the_drifts_of_sizes_and_of_the_level_are_recovered():
    rng, earlier = np.random.default_rng(0), np.full((2, 2000), 5000)
    later = 3 * earlier * rng.lognormal(0, 0.2, 2000)
    assert fit_size_drift([TwoCensuses(None, earlier, later)]) == pytest.approx(0.2, rel=0.07)
    sums = np.array([[[100.0, 50, 40], [200 * np.exp(change), 100, 80]] for change in (0.1, -0.1)])
    assert fit_level_drift(sums) == pytest.approx(0.2)


def test_the_spread_of_trip_lengths_and_the_error_of_bands_are_recovered():
    rng, origins, true = (
        np.random.default_rng(0),
        np.arange(300).repeat(12),
        LengthSpread(0.3, 0.6, 0.7),
    )
    gaps = rng.exponential(3000, len(origins)) * (np.arange(len(origins)) % 12 > 0)
    radii, edges = rng.uniform(500, 3000, 300)[origins], np.array([1000.0, 2000, 5000])
    data = BandedTrips(
        origins, np.full(len(gaps), 50), gaps, radii, origins[::12], edges, np.arange(300) // 10
    )
    counts = data.implied(true)
    spread, errors = fit_bands(data._replace(counts=counts))
    np.testing.assert_allclose(spread, true, rtol=0.05)
    assert errors.of_origin < 0.005
    errors = fit_bands(data._replace(counts=counts * rng.lognormal(0, 0.1, counts.shape)))[1]
    assert 0.07 < errors.of_origin < 0.1 and errors.of_area < errors.of_origin / 2
