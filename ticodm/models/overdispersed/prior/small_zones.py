"""The deterrence between small zones, as a blend of two unlike models."""

import numpy as np

from ticodm.models.overdispersed.prior.features import Features
from ticodm.models.overdispersed.prior.fitted import Blend
from ticodm.models.overdispersed.prior.relative_features import relative_features
from ticodm.models.overdispersed.prior.separation import Separation
from ticodm.models.overdispersed.prior.surface import log_deterrence, smallness
from ticodm.support.arrays import Floats


def blended_deterrence(
    blend: Blend, features: Features, separation: Separation, sizes: tuple[Floats, Floats]
) -> Floats:
    """The partner knows only single districts, so the blend fades as the area grows."""
    found = log_deterrence(features, blend.surface)
    if share := min(smallness(side / side.sum()) for side in sizes):
        own, other = share * np.array(blend.weights)
        found *= 1 - share + own
        partner = blend.partners[separation.variant]
        found += other * log_deterrence(relative_features(separation, sizes), partner)
    return found
