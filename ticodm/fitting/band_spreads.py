"""How trips spread over bands of distance, from a true table and the bands of the same census."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from ticodm.problem.observations.band_chances import Spread
from ticodm.problem.observations.bands import ERROR_FLOOR, Errors
from ticodm.support.arrays import Floats, Ints


class BandedTrips(NamedTuple):
    """The pairs that have trips from some origins, and those origins' published bands."""

    origins: Ints  # each pair's row of `counts`
    trips: Floats
    gaps: Floats
    radii: Floats  # of the two zones, combined
    counts: Floats  # (origin, band)
    edges: Floats
    areas: Ints  # of each origin

    def implied(self, spread: Spread) -> Floats:
        """The bands that the table gives."""
        chances = spread.chances(self.gaps, self.radii, self.edges) * self.trips
        return np.stack([np.bincount(self.origins, each, len(self.counts)) for each in chances], 1)


def fit_bands(data: BandedTrips) -> tuple[Spread, Errors]:
    """The spread with the least relative error, and that error."""

    def error(counts: Floats, implied: Floats) -> float:
        sizes = counts + ERROR_FLOOR * counts.sum(1, keepdims=True)
        return float(np.sqrt(np.mean(((counts - implied) / sizes) ** 2)))

    found = minimize(
        lambda logs: error(data.counts, data.implied(Spread(*np.exp(logs)))),
        np.log([0.4, 0.4, 0.5]),
        tol=1e-4,
    )
    spread = Spread(*np.exp(found.x).tolist())
    members = np.equal.outer(np.unique(data.areas), data.areas)
    return spread, Errors(found.fun, error(members @ data.counts, members @ data.implied(spread)))
