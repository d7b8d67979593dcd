"""Draws of the real flow on every link, given the assigned flows and the counts."""

import numpy as np
from numpy.random import Generator
from scipy.linalg import cho_factor, cho_solve

from ticodm.models.traffic.estimation import Estimate
from ticodm.models.traffic.route_error import UNCHECKED_SIZES, RouteError
from ticodm.support.arrays import Floats

_LARGEST_LOG_SPREAD = 1.2
_LEAST_SHARE = 0.05  # of a link's assigned flow: counts elsewhere cannot take more from it


class RealFlows:
    """Each draw adds an error of the routes, and corrects it by what the counts say of it."""

    def __init__(self, error: RouteError, counted: Estimate | None) -> None:
        self._error, self._counted = error, counted
        self.sizes = counted.sizes if counted else UNCHECKED_SIZES
        variances = error.variances(self.sizes)
        if counted:
            shared = error.with_links(counted.incidence, self.sizes)
            whole = counted.incidence @ shared + np.diag(counted.errors**2)
            self._gains = cho_solve(cho_factor(whole), shared.T).T
            variances = variances - np.vecdot(self._gains, shared)
        self._spreads = np.sqrt(np.maximum(variances, 1e-12))

    def mean(self, assigned: Floats) -> Floats:
        if not (counted := self._counted):
            return assigned
        found = assigned + self._gains @ (counted.values - counted.incidence @ assigned)
        # A link that no route uses stays empty, whatever its opposite direction carries.
        return np.where(self._error.flows > 0, np.maximum(found, _LEAST_SHARE * assigned), assigned)

    def draw(self, rng: Generator, assigned: Floats) -> Floats:
        """Flows are never negative, so each error is made lognormal, with its mean and spread."""
        mean, errors = self.mean(assigned), self._error.draw(rng, self.sizes)
        if counted := self._counted:
            errors -= self._gains @ (counted.incidence @ errors + rng.normal(0, counted.errors))
        logs = np.sqrt(np.log1p((self._spreads / np.maximum(mean, 1e-12)) ** 2))
        logs = np.minimum(logs, _LARGEST_LOG_SPREAD)
        return np.asarray(
            mean * np.exp(logs * np.clip(errors / self._spreads, -6, 6) - logs**2 / 2)
        )
