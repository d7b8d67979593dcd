"""Features for trips of any kind, whose few true tables can support only a simple curve."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ticodm.models.overdispersed.prior.features import Features, Pairs, pick, row_blocks
from ticodm.models.overdispersed.prior.fitted import Surface
from ticodm.models.overdispersed.prior.separation import Feature
from ticodm.models.overdispersed.prior.surface import log_deterrence

# Set: in kilometres, what starting and ending a trip add to its length. A power of the sum is like
# an exponential in a town and like a power in a country.
TERMINAL_DISTANCE = 2.0
BASE_POWER = 2.0
_LARGE_ZONES = (0.6, 2.0)  # set: the median radii, in kilometres, over which zones become large
_LOG_COST_RANGE, _SIZE_RANGE = 4.0, 3.0


def trip_features(local: Features, commuting: Surface) -> Features:
    """The local features, with a base curve and a cost that flatten over short trips.

    One more is how commuting departs from that curve. Its surface is best between large zones.
    """
    read, lengths = local.read, [side["trip_length"] for side in local.of_zones.values()]
    typical = float(np.logaddexp(np.median(np.concatenate(lengths)), np.log(TERMINAL_DISTANCE)))

    def log_length(pairs: Pairs) -> Feature:
        return np.log(np.exp(read("log_km", pairs)) + TERMINAL_DISTANCE)

    def cost(pairs: Pairs) -> Feature:
        return np.clip(log_length(pairs) - typical, -_LOG_COST_RANGE, _LOG_COST_RANGE)

    radius = np.median(np.concatenate([side["log_radius"] for side in local.of_zones.values()]))
    largeness = float(np.interp(radius, np.log(_LARGE_ZONES), (0, 1)))
    departure = log_deterrence(local, commuting).astype(np.float32)
    for rows in row_blocks(local.shape):
        departure[rows] += BASE_POWER * log_length(rows)
    features: dict[str, Callable[[Pairs], Feature]] = {
        "base": lambda p: -BASE_POWER * log_length(p),
        "cost": cost,
        "commuting": lambda p: pick(departure, p),
        "commuting_if_large": lambda p: largeness * pick(departure, p),
        "reach": lambda p: cost(p) * read("destination_size", p).clip(-_SIZE_RANGE, _SIZE_RANGE),
    }
    return replace(local, of_pairs={**local.of_pairs, **features})
