"""Evaluating a fitted prior on features: the log deterrence, and totals for a side with none."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from ticodm.models.overdispersed.prior.features import (
    LOG_COST_RANGE,
    Features,
    LazyFeature,
    PairIndex,
    at_pairs,
    relative_features,
    require_features,
    row_blocks,
)
from ticodm.models.overdispersed.prior.fitted import Blend, NeuralNetwork, Range, SizeModel, Surface
from ticodm.models.overdispersed.prior.separation import Feature, Separation
from ticodm.support.arrays import Floats, Mask
from ticodm.support.cores import in_parallel
from ticodm.tables.balancing import balance, both_margins

NetworkArrays: TypeAlias = Sequence[tuple[Feature, Feature]]  # the weights and the biases of each

# Set: in kilometres, what starting and ending a trip of any kind add to its length. A power of the
# sum is like an exponential in a town and like a power in a country.
_TERMINAL_DISTANCE = 2.0
_BASE_POWER = 2.0
_LARGE_ZONES = (0.6, 2.0)  # set: the median radii, in kilometres, over which zones become large
_SIZE_RANGE = 3.0  # of a destination's log size, in the feature `reach`
_SATURATION = 3.0  # standard deviations, of a feature in a quadratic surface
_LOG_RANGE = 20.0  # of a seed, so that no cell underflows
_FADING_ZONES = (200, 2000)  # over which what was fitted on single districts fades away
# Of Furness balancing. A large table takes thousands of rounds to meet the tighter one, and its
# draws need neither.
_TOLERANCE = 1e-7
_LARGE_TOLERANCE = 1e-3
_LARGE = 2**22  # cells


def standardise(read: Callable[[str], Feature], ranges: Mapping[str, Range]) -> Feature:
    """(feature, ...): the named features, clipped to their fitted ranges and standardised."""
    parts = [
        (np.clip(read(name), bounds.low, bounds.high) - bounds.centre) / bounds.scale
        for name, bounds in ranges.items()
    ]
    return np.stack(np.broadcast_arrays(*parts), dtype=np.float32)


def network_arrays(network: NeuralNetwork) -> NetworkArrays:
    """A neural network's (output, input) weights and (output, 1) biases, in single precision."""
    return [
        (np.array(weights, np.float32), np.array(biases, np.float32)[:, None])
        for weights, biases in zip(network.weights, network.biases, strict=True)
    ]


def activations(layers: NetworkArrays, inputs: Feature) -> list[Feature]:
    """The forward pass of a ReLU network: its (feature, pair) inputs, and each layer's outputs."""
    outputs = [inputs]
    for weights, biases in layers:
        values = weights @ outputs[-1]
        values += biases
        is_hidden = len(outputs) < len(layers)
        outputs.append(np.maximum(values, 0, out=values) if is_hidden else values)
    return outputs


def log_deterrence(features: Features, surface: Surface) -> Floats:
    """(origin, destination): the log intensity, up to a term for each row and each column.

    It is the feature `base`, plus the surface's linear and quadratic terms and its mean network.
    """
    count = len(surface.linear)
    networks = [network_arrays(network) for network in surface.networks]
    linear = np.array(surface.linear, np.float32)
    quadratic = np.zeros((count, count))
    if surface.quadratic:
        quadratic[np.triu_indices(count)] = np.concatenate(surface.quadratic)
    logs = np.empty(features.shape)

    @np.errstate(invalid="ignore")  # OpenBLAS can flag a single-precision product wrongly
    def fill(rows: slice) -> None:
        """Write these rows of `logs`: the base curve plus the surface's corrections."""
        logs[rows] = features.read("base", rows)
        standard = standardise(partial(features.read, pairs=rows), surface.ranges)
        flat = standard.reshape(count, -1)
        correction = linear @ flat
        if surface.quadratic:
            # Products are of these, so that two unusual features cannot multiply out of hand.
            saturated = _SATURATION * np.tanh(flat / _SATURATION)
            correction += np.einsum("kp,kp->p", quadratic @ saturated, saturated)
        for network in networks:
            correction += activations(network, flat)[-1][0] / len(networks)
        logs[rows] += correction.reshape(standard.shape[1:])

    list(in_parallel(fill, row_blocks(features.shape)))
    return logs


def fit_table(
    log_seed: Floats, origins: Floats, destinations: Floats, support: Mask | None = None
) -> Floats:
    """(origin, destination): exp(log_seed), Furness-balanced to these margins.

    It is positive in every cell of the support. The seed is overwritten.
    """
    log_seed -= log_seed.max(1, keepdims=True)
    log_seed -= log_seed.max(0)
    seed = np.exp(np.maximum(log_seed, -_LOG_RANGE, out=log_seed), out=log_seed)
    if support is not None:
        seed *= support
    tolerance = _TOLERANCE if seed.size < _LARGE else _LARGE_TOLERANCE
    return balance(seed, both_margins(origins, destinations), tolerance=tolerance)


def smallness(shares: Floats) -> float:
    """A weight from one, for an area of up to 200 zones, to zero for one of 2,000 or more.

    The number of zones is taken as one over the median of their `shares` of the trips.
    """
    return float(np.interp(-np.log(np.median(shares)), np.log(_FADING_ZONES), (1, 0)))


def predict_sizes(
    features: Mapping[str, Feature], model: SizeModel, stand_in: Floats
) -> tuple[Floats, Floats]:
    """Each zone's predicted share of one side's trips, and the standard deviation of its log.

    The prediction is a log-linear correction to the `stand_in` shares, such as those of the jobs.
    """
    if not model.ranges:
        return stand_in, np.full(len(stand_in), model.error)
    require_features(features, model.ranges)
    standard = standardise(features.__getitem__, model.ranges).astype(float)
    slopes = np.array([model.slopes[name] for name in model.ranges])
    strength = smallness(stand_in) if model.fades else 1
    shares = stand_in * np.exp(strength * slopes @ standard)
    size = standard[list(model.ranges).index("size")] if "size" in model.ranges else 0 * shares
    return shares / shares.sum(), model.error * np.exp(model.error_slope * size)


def trip_features(local: Features, commuting: Surface) -> Features:
    """The features for trips of any kind, whose few true tables can support only a simple curve.

    They are the local ones, with a base curve and a cost that flatten over short trips. One more is
    how the `commuting` surface departs from that curve, which is of most use between large zones.
    """
    read = local.read
    lengths = [side["trip_length"] for side in local.of_zones.values()]
    typical = float(np.logaddexp(np.median(np.concatenate(lengths)), np.log(_TERMINAL_DISTANCE)))

    def log_length(pairs: PairIndex) -> Feature:
        return np.log(np.exp(read("log_km", pairs)) + _TERMINAL_DISTANCE)

    def cost(pairs: PairIndex) -> Feature:
        return np.clip(log_length(pairs) - typical, -LOG_COST_RANGE, LOG_COST_RANGE)

    radius = np.median(np.concatenate([side["log_radius"] for side in local.of_zones.values()]))
    largeness = float(np.interp(radius, np.log(_LARGE_ZONES), (0, 1)))
    departure = log_deterrence(local, commuting).astype(np.float32)
    for rows in row_blocks(local.shape):
        departure[rows] += _BASE_POWER * log_length(rows)
    features: dict[str, LazyFeature] = {
        "base": lambda p: -_BASE_POWER * log_length(p),
        "cost": cost,
        "commuting": lambda p: at_pairs(departure, p),
        "commuting_if_large": lambda p: largeness * at_pairs(departure, p),
        "reach": lambda p: cost(p) * read("destination_size", p).clip(-_SIZE_RANGE, _SIZE_RANGE),
    }
    return replace(local, of_pairs={**local.of_pairs, **features})


def blended_deterrence(
    blend: Blend, features: Features, separation: Separation, sizes: tuple[Floats, Floats]
) -> Floats:
    """(origin, destination): the log deterrence between small zones, as a blend of two surfaces.

    The partner surface knows only single districts, so its weight fades as the area grows.
    """
    logs = log_deterrence(features, blend.surface)
    strength = min(smallness(side / side.sum()) for side in sizes)
    if strength:
        surface_weight, partner_weight = strength * np.array(blend.weights)
        logs *= 1 - strength + surface_weight
        partner = blend.partners[separation.variant]
        logs += partner_weight * log_deterrence(relative_features(separation, sizes), partner)
    return logs
