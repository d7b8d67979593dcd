"""Noise that a trip shares with the trip back, in a table that holds both directions."""

from dataclasses import dataclass

import numpy as np

from ticodm.support.arrays import Floats, Ints
from ticodm.tables.pair_list import Values


@dataclass(frozen=True)
class Mirror:
    """Mixes a square table of noise with its transpose, and keeps each cell's variance.

    As a linear map it is its own transpose.
    """

    own: Values
    back: Values

    @classmethod
    def of(cls, reciprocity: float, correlations: Floats) -> "Mirror":
        """`correlations` are those that opposite cells have already. Zeros become `reciprocity`."""
        angle, norms = np.arcsin(reciprocity) / 2, np.sqrt(1 + reciprocity * correlations)
        return cls(*((part(angle) / norms).astype(np.float32) for part in (np.cos, np.sin)))

    def __call__(self, noise: Values) -> Values:
        return np.asarray(self.own * noise + self.back * noise.mT)

    def between(self, cells: Ints, covariance: Floats) -> Floats:
        """The covariance of some cells, from the unmixed one of them and their opposites."""
        mixing = np.hstack([np.diag(each.ravel()[cells]) for each in (self.own, self.back)])
        return np.asarray(mixing @ covariance @ mixing.T)
