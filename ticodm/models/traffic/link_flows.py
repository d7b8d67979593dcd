"""Draws of the real flow on every link, given the assigned flows and the counts."""

import numpy as np
from numpy.random import Generator
from scipy.linalg import cho_factor, cho_solve
from scipy.special import log_ndtr

from ticodm.models.traffic.estimation import Estimate
from ticodm.models.traffic.route_error import UNCHECKED_SIZES, RouteError
from ticodm.support.arrays import Floats

_LARGEST_LOG_SPREAD, _LOWEST = 1.0, -10.0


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
        return self._moments(assigned)[0]

    def draw(self, rng: Generator, assigned: Floats) -> Floats:
        """Flows are never negative, so each error is made lognormal, with its mean and spread."""
        (mean, spreads), errors = self._moments(assigned), self._error.draw(rng, self.sizes)
        if counted := self._counted:
            errors -= self._gains @ (counted.incidence @ errors + rng.normal(0, counted.errors))
        logs = np.sqrt(np.log1p((spreads / np.maximum(mean, 1e-12)) ** 2))
        logs = np.minimum(logs, _LARGEST_LOG_SPREAD)
        return np.asarray(mean * np.exp(logs * errors / self._spreads - logs**2 / 2))

    def _moments(self, assigned: Floats) -> tuple[Floats, Floats]:
        """With counts, those of the Gaussian's part above zero. An unused link stays empty."""
        if not (counted := self._counted):
            return assigned, self._spreads
        centres = assigned + self._gains @ (counted.values - counted.incidence @ assigned)
        heights = np.maximum(centres / self._spreads, _LOWEST)
        lifts = np.exp(-(heights**2) / 2 - log_ndtr(heights)) / np.sqrt(2 * np.pi)
        mean = np.where(self._error.flows > 0, self._spreads * (heights + lifts), assigned)
        return mean, self._spreads * np.sqrt(1 - lifts * (heights + lifts))
