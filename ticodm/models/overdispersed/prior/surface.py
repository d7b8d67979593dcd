"""The prior's expected table: fitted deterrence, and totals for a side that has none."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from ticodm.models.overdispersed.prior.features import (
    Features,
    Pairs,
    pick,
    relative_features,
    require,
    row_blocks,
)
from ticodm.models.overdispersed.prior.fitted import Blend, Network, Range, SizeModel, Surface
from ticodm.models.overdispersed.prior.separation import Feature, Separation
from ticodm.support.arrays import Floats, Mask
from ticodm.support.cores import in_parallel
from ticodm.tables.balancing import balance, both_margins

Layers: TypeAlias = Sequence[tuple[Feature, Feature]]  # the weights and the biases of each

_SATURATION = 3.0  # in standard deviations
_LOG_RANGE = 20.0
_FADING_ZONES = (200, 2000)
# A large table takes thousands of rounds to meet the tighter one, and its draws need neither.
_TOLERANCE, _LARGE_TOLERANCE, _LARGE = 1e-7, 1e-3, 2**22


def standardise(read: Callable[[str], Feature], ranges: Mapping[str, Range]) -> Feature:
    """The named features, held to their ranges and stacked on a new first axis."""
    parts = [
        (np.clip(read(name), bounds.low, bounds.high) - bounds.centre) / bounds.scale
        for name, bounds in ranges.items()
    ]
    return np.stack(np.broadcast_arrays(*parts), dtype=np.float32)


def layers_of(network: Network) -> Layers:
    """The network as arrays."""
    return [
        (np.array(weights, np.float32), np.array(biases, np.float32)[:, None])
        for weights, biases in zip(network.weights, network.biases, strict=True)
    ]


def activations(layers: Layers, inputs: Feature) -> list[Feature]:
    """The inputs, as (feature, pair), and what each layer makes of them."""
    found = [inputs]
    for weights, biases in layers:
        values = weights @ found[-1]
        values += biases
        found.append(np.maximum(values, 0, out=values) if len(found) < len(layers) else values)
    return found


def log_deterrence(features: Features, surface: Surface) -> Floats:
    """The log intensity of every cell, up to a term for each row and each column."""
    count, networks = len(surface.linear), [layers_of(each) for each in surface.networks]
    linear, quadratic = np.array(surface.linear, np.float32), np.zeros((count, count))
    if surface.quadratic:
        quadratic[np.triu_indices(count)] = np.concatenate(surface.quadratic)
    found = np.empty(features.shape)

    @np.errstate(invalid="ignore")  # as for the features
    def fill(rows: slice) -> None:
        found[rows] = features.read("base", rows)
        standard = standardise(partial(features.read, pairs=rows), surface.ranges)
        flat = standard.reshape(count, -1)
        added = linear @ flat
        if surface.quadratic:
            # Products are of these, so that two unusual features cannot multiply out of hand.
            soft = _SATURATION * np.tanh(flat / _SATURATION)
            added += np.einsum("kp,kp->p", quadratic @ soft, soft)
        for layers in networks:
            added += activations(layers, flat)[-1][0] / len(networks)
        found[rows] += added.reshape(standard.shape[1:])

    list(in_parallel(fill, row_blocks(features.shape)))
    return found


def fit_table(
    log_seed: Floats, origins: Floats, destinations: Floats, support: Mask | None = None
) -> Floats:
    """The table with these log odds ratios and margins, positive in every cell of the support.

    The seed is overwritten.
    """
    log_seed -= log_seed.max(1, keepdims=True)
    log_seed -= log_seed.max(0)
    seed = np.exp(np.maximum(log_seed, -_LOG_RANGE, out=log_seed), out=log_seed)
    if support is not None:
        seed *= support
    tolerance = _TOLERANCE if seed.size < _LARGE else _LARGE_TOLERANCE
    return balance(seed, both_margins(origins, destinations), tolerance=tolerance)


def smallness(shares: Floats) -> float:
    """One for an area of a few zones, falling to zero for one as large as thousands of them."""
    return float(np.interp(-np.log(np.median(shares)), np.log(_FADING_ZONES), (1, 0)))


def predict_sizes(
    features: Mapping[str, Feature], model: SizeModel, given: Floats
) -> tuple[Floats, Floats]:
    """A side's expected shares, as a correction to `given`, and the error of their logs."""
    if not model.ranges:
        return given, np.full(len(given), model.error)
    require(features, model.ranges)
    standard = standardise(features.__getitem__, model.ranges).astype(float)
    slopes = np.array([model.slopes[name] for name in model.ranges])
    shares = given * np.exp((smallness(given) if model.fades else 1) * slopes @ standard)
    size = standard[list(model.ranges).index("size")] if "size" in model.ranges else 0 * shares
    return shares / shares.sum(), model.error * np.exp(model.error_slope * size)


# Features for trips of any kind, whose few true tables can support only a simple curve.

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


# The deterrence between small zones, as a blend of two unlike models.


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
