"""Features measured against the whole study area and its typical trip, as format 1 names them."""

import numpy as np

from ticodm.models.overdispersed.prior.features import Features, row_blocks
from ticodm.models.overdispersed.prior.separation import Feature, Separation
from ticodm.support.arrays import Floats
from ticodm.tables.fitting import fit_margins

_LOG_COST_RANGE = 4.0  # costs are cut off this far from the typical one
_WIDEST_LOG_COST = 16.0
_LINEAR_COST_LIMIT = 1.5
_BINS = 48
_BASE_EXPONENT = 1.2


def relative_features(separation: Separation, sizes: tuple[Floats, Floats]) -> Features:
    """The features of every pair of zones, given positive sizes of origins and destinations."""
    origins, destinations = (side / side.sum() for side in sizes)
    log_cost = np.log(separation.cost, dtype=float)
    log_cost -= (centre := origins @ log_cost @ destinations)
    np.clip(log_cost, -_WIDEST_LOG_COST, _WIDEST_LOG_COST, out=log_cost)
    gravity = fit_margins(np.exp(-log_cost), origins, destinations, tolerance=1e-6)
    typical = np.vdot(gravity, log_cost)
    log_cost -= typical
    # A prohibitive cost must still empty its cell, without upsetting the other features.
    excess = np.zeros((1, 1), np.float32)
    if log_cost.max() > _LOG_COST_RANGE:
        excess = np.maximum(log_cost - _LOG_COST_RANGE, 0, dtype=np.float32)
    np.clip(log_cost, -_LOG_COST_RANGE, _LOG_COST_RANGE, out=log_cost)
    features: dict[str, Feature] = {
        "cost": log_cost.astype(np.float32),
        "base": (-_BASE_EXPONENT * (log_cost + excess)).astype(np.float32),
        "within": separation.within,
        "linear_cost": np.exp(np.minimum(log_cost, _LINEAR_COST_LIMIT), dtype=np.float32),
        "nearer_jobs": _nearer(log_cost, destinations),
        "nearer_workers": _nearer(log_cost.T, origins).T,
        **separation.extras,
    }
    near = np.exp(-2 * log_cost)
    gravity = fit_margins(near, origins, destinations, tolerance=1e-6)
    features["share_sent"] = (gravity / origins[:, None]).astype(np.float32)
    features["share_received"] = (gravity / destinations).astype(np.float32)
    del gravity
    features["sprawl"] = np.full((1, 1), origins @ log_cost @ destinations)
    concentration = destinations @ np.log(destinations * len(destinations))
    features["concentration"] = np.full((1, 1), concentration)
    for name, values in _setting(log_cost, near, origins, destinations).items():
        features[f"origin_{name}"] = values[:, None]
    for name, values in _setting(log_cost.T, near.T, destinations, origins).items():
        features[f"destination_{name}"] = values[None]
    if separation.radii is not None:
        features["kilometres"] = np.full((1, 1), centre + typical)
        radii = [np.log(side) - centre - typical for side in separation.radii]
        features["origin_radius"], features["destination_radius"] = (
            radii[0][:, None],
            radii[1][None],
        )
    sides = {
        "origin": _for_sizes(features, "origin", destinations),
        "destination": _for_sizes(features, "destination", origins),
    }
    return Features(log_cost.shape, features, sides)


def _for_sizes(features: dict[str, Feature], side: str, other: Floats) -> dict[str, Feature]:
    """What may predict the totals of the origins or destinations."""
    found = {
        name.removeprefix(f"{side}_"): values.ravel()
        for name, values in features.items()
        if name.startswith(f"{side}_") and not name.endswith("grain")
    }
    reach = features["share_sent"].T if side == "destination" else features["share_received"]
    # The part of the other side that is in the zone itself, such as its own residents.
    within = features["within"].T if side == "destination" else features["within"]
    share, local = reach @ other, within @ other
    local = local / max(local.sum(), 1e-12)
    found["local"] = np.log1p(local / (share / share.sum()))
    found["size_by_sprawl"] = found["size"] * features["sprawl"].item()
    return found


def _setting(log_cost: Floats, near: Floats, own: Floats, other: Floats) -> dict[str, Floats]:
    """The features of each row's zone, whose share of trips is `own`."""
    log_share = np.log(own)
    # How much of the other side each zone has nearby, for each of its own side that competes.
    supply = near @ (other / (own @ near))
    return {
        "size": log_share - own @ log_share,
        "grain": np.full(1, own @ log_share),
        "remoteness": log_cost @ other,
        "access": np.log(near @ other),
        "supply": np.log(supply),
        "isolation": -np.log(near.sum(1) - near.max(1) + np.exp(-2 * _LOG_COST_RANGE)) / 2,
    }


def _nearer(log_cost: Floats, shares: Floats) -> Feature:
    """The log share of opportunities that are cheaper to reach, counting half of those that tie.

    Costs are shared between neighbouring bins, so that it varies smoothly with them.
    """
    found = np.empty(log_cost.shape, np.float32)
    for block in row_blocks(log_cost.shape):
        place = (log_cost[block] / _LOG_COST_RANGE + 1) * (_BINS - 2) / 2
        lower, upper_part = place.astype(np.int64), place % 1
        lower += _BINS * np.arange(len(place))[:, None]
        bins = sum(
            np.bincount((lower + up).ravel(), (part * shares).ravel(), _BINS * len(place))
            for up, part in ((0, 1 - upper_part), (1, upper_part))
        )
        bins = np.reshape(bins, (-1, _BINS))
        below = (bins.cumsum(1) - bins / 2).ravel()
        found[block] = np.log(below[lower] * (1 - upper_part) + below[lower + 1] * upper_part)
    return found
