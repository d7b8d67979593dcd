"""Counts of the trips that pass between neighbouring places, as traffic counts would see them."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from ticodm.problem.problem import Observation
from ticodm.problem.sums import Gaussian, Sums, Weighted


@dataclass(frozen=True, eq=False)
class Counted(Observation):
    seen: Sums

    def sums(self, problem):
        return [self.seen]

    def describe(self, problem):
        return "the counts"


def sparse_sums(rng, zones, count, size=4):
    """Each takes most of the trips from a few zones to a few others."""
    weights = np.zeros((count, zones, zones))
    for own in weights:
        starts, ends = (rng.choice(zones, size, replace=False) for _ in range(2))
        own[np.ix_(starts, ends)] = rng.random((size, size)) < 0.8
    return csr_array(weights.reshape(count, -1))


def counted_sums(weights, values, errors, groups=None, shared_errors=None):
    return Sums(Weighted(weights, groups), values, Gaussian(errors, shared_errors))
