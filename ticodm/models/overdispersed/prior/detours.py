"""A skim beside a map: a river with no bridge counts, and the noise of routing does not."""

from dataclasses import replace

import numpy as np

from ticodm.models.overdispersed.prior.fitted import Detours
from ticodm.models.overdispersed.prior.separation import Feature, Separation
from ticodm.problem.distances import fill_zeros
from ticodm.support.arrays import Floats, Mask

_BARRIER = 2.0  # a log detour
# Routes are seldom much shorter than usual, and half of all pairs may have a river between them.
_DIRECT_QUANTILE = 1 / 3
_USUAL_DETOUR = 0.2  # set: a log detour that any network has
_SAMPLED_ZONES, _TRIED_FACTORS = 200, np.geomspace(1, 5, 25)


def with_detours(straight: Separation, cost: Floats, weights: Detours | None) -> Separation:
    """Distances lengthened by each detour, as far as it stands out from the noise.

    With no `weights`, every detour counts in full. Trips within a zone keep their distance.
    """
    distance = straight.cost.astype(float)
    between = (straight.within < 0.5) & (cost > 0)
    log_cost, log_distance = np.log(fill_zeros(cost)), np.log(distance)
    if weights is None:
        return replace(straight, cost=distance * np.exp(_rescaled(log_cost, log_distance, between)))
    assert straight.radii is not None
    if not (exponent := _exponent(log_cost, log_distance, between)):
        return straight
    detours = _direct(exponent * log_cost - log_distance, between)
    spans = np.add.outer(*straight.radii) / distance
    noise = weights.noise**2 + (weights.near_noise * np.minimum(spans, 1)) ** 2
    doubts: Feature = weights.doubt * np.clip(detours, -_BARRIER, _BARRIER, dtype=np.float32)
    distance *= np.exp(detours**3 / (detours**2 + noise))
    return replace(straight, cost=distance, extras={**straight.extras, "detour": doubts})


def _exponent(log_cost: Floats, log_distance: Floats, between: Mask) -> float:
    """The power that gives costs the spread of distances, among the pairs with direct routes.

    Margins absorb any factor of a row or column, so only the costs' interaction matters.
    """
    some = tuple(slice(None, None, -(-count // _SAMPLED_ZONES)) for count in between.shape)
    log_cost, log_distance, between = log_cost[some], log_distance[some], between[some]

    def ratio(used: Mask) -> float:
        own, straight = (_interaction(each, used).std() for each in (log_cost, log_distance))
        return float(straight / own) if min(own, straight) > 1e-6 else 0.0

    def detours(exponent: float) -> Floats:
        return _direct(exponent * log_cost - log_distance, between)

    if not (rough := ratio(between & (_polished(log_cost - log_distance, 0.5) < _BARRIER))):
        return 0.0
    # A river adds to the spread of all pairs, so look for the power that most of them agree on.
    best = min(
        rough * _TRIED_FACTORS,
        key=lambda each: np.quantile(np.abs(detours(each)[between]), _DIRECT_QUANTILE),
    )
    found = detours(best)
    most = max(np.quantile(found[between], _DIRECT_QUANTILE), _USUAL_DETOUR)
    return ratio(between & (found <= most)) or rough


def _direct(log_ratios: Floats, between: Mask) -> Floats:
    """Beyond what the direct routes of the same row and column have."""
    filled = np.where(between, log_ratios, np.median(log_ratios[between]))
    return np.asarray(_polished(filled, _DIRECT_QUANTILE) * between)


def _rescaled(log_cost: Floats, log_distance: Floats, between: Mask) -> Floats:
    """The log detours at which the costs of all pairs have the spread of the distances."""
    # Barriers pass through unscaled, because they would swamp the spread of the other costs.
    barriers = _polished(log_cost - log_distance, 0.5)
    barriers *= between & (barriers > _BARRIER)
    own, straight = _interaction(log_cost - barriers, between), _interaction(log_distance, between)
    if min(own.std(), straight.std()) < 1e-6:
        return np.zeros(between.shape)
    return np.asarray(own * (straight.std() / own.std()) - straight + barriers)


def _polished(values: Floats, quantile: float) -> Floats:
    """Less that quantile of their row and of their column, as in median polish."""
    for axis in (0, 1, 0, 1):
        values = values - np.quantile(values, quantile, axis, keepdims=True)
    return values


def _interaction(values: Floats, used: Mask) -> Floats:
    """What is left of the used cells once row and column means are taken out."""
    left = values * used
    for axis in (0, 1) * 10:
        counts = np.maximum(used.sum(axis, keepdims=True), 1)
        left -= used * (left.sum(axis, keepdims=True) / counts)
    return left
