"""The named features of pairs of zones, from which a fitted surface predicts the deterrence.

There are two families. *Local* features are measured in kilometres and against each zone's own
size. They change little when distant zones are added or merged, so one surface serves a town, a
district among its surroundings and a whole country. *Relative* features are measured against the
whole study area and its typical trip, and are those that a prior in format 1 names.

A prior's file refers to features by name, and is fitted to their exact definitions.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from ticodm.errors import InputError, list_some
from ticodm.models.overdispersed.prior.separation import Feature, Separation
from ticodm.support.arrays import Floats, Ints
from ticodm.support.compiled import for_one_call, kernel
from ticodm.support.furness import furness_factors
from ticodm.tables.balancing import balance, both_margins

# Some whole rows, or the row and the column of each pair, in arrays that broadcast.
PairIndex: TypeAlias = slice | tuple[Ints, Ints]
LazyFeature: TypeAlias = Callable[[PairIndex], Feature]  # worked out for the pairs that are read
EVERY_PAIR = slice(None)
LOG_COST_RANGE = 4.0  # the feature `cost` is cut off this far from that of a typical trip

_CELLS_PER_BLOCK = 2**14  # whose features are held at once

# For local features.
_REACHES = (2, 8, 32)  # kilometres, at which accessibility is measured
_GRAVITY_ROUNDS = 30  # of Furness balancing: features need no exact margins
_NOMINAL_RADIUS = 2.0  # kilometres, given to the median zone when costs have no unit
_LOG_KILOMETRES = (-4.0, 8.0)  # the range of the bins of distance
_BINS_PER_LOG = 8
_FARTHEST = 1e7  # kilometres; the base curve there still fits in single precision
_TINY = 1e-12  # keeps the log of a share finite

# For relative features.
_WIDEST_LOG_COST = 16.0  # from the mean, so that a gravity table can be balanced
_LINEAR_COST_LIMIT = 1.5  # the log cost from which `linear_cost` rises no more
_RELATIVE_BINS = 48  # of the log cost
_BASE_EXPONENT = 1.2  # of the power deterrence that a surface corrects


@dataclass(frozen=True)
class Features:
    """Features by name. Each is a table, a column, a row, one number, or else a `LazyFeature`.

    Sizes enter as shares, so a survey's counts and a census's give the same features. Every
    family has `base`, the log deterrence that a surface corrects, and `cost`, the log cost over
    that of a typical trip.
    """

    shape: tuple[int, int]
    of_pairs: Mapping[str, Feature | LazyFeature]
    of_zones: Mapping[str, Mapping[str, Feature]]  # by side: what may predict its totals

    def read(self, name: str, pairs: PairIndex = EVERY_PAIR) -> Feature:
        """One feature of these pairs, in a shape that broadcasts against the others."""
        require_features(self.of_pairs, [name])
        feature = self.of_pairs[name]
        return feature(pairs) if callable(feature) else at_pairs(feature, pairs)


def at_pairs(values: Feature, pairs: PairIndex) -> Feature:
    """The part of a table, a column or a row that belongs to these pairs."""
    if isinstance(pairs, slice):
        return values if len(values) == 1 else values[pairs]
    rows, columns = pairs
    return np.asarray(values[rows if len(values) > 1 else 0, columns if values.shape[1] > 1 else 0])


def row_blocks(shape: tuple[int, ...]) -> list[slice]:
    """Runs of a table's rows that are small enough to hold every feature of."""
    step = max(_CELLS_PER_BLOCK // shape[1], 1)
    return [slice(start, start + step) for start in range(0, shape[0], step)]


def thinning(count: int, most: int) -> slice:
    """The slice that takes at most `most` of `count` items, evenly spaced."""
    return slice(None, None, max(-(-count // most), 1))


def require_features(known: Mapping[str, object], wanted: Iterable[str]) -> None:
    """Refuse a prior that names features which do not exist."""
    unknown = [name for name in wanted if name not in known]
    if unknown:
        raise InputError(f"The prior names unknown features: {list_some(unknown)}. Fit it again.")


# Local features.


# OpenBLAS can flag an invalid value in a single-precision product that has none.
@np.errstate(invalid="ignore")
def local_features(separation: Separation, sizes: tuple[Floats, Floats]) -> Features:
    """The local features of every pair, given positive sizes of the origins and destinations."""
    origins, destinations = ((side / side.sum()).astype(np.float32) for side in sizes)
    origin_radii, destination_radii = zone_radii(separation)
    cost = separation.cost
    within = separation.within
    if separation.variant == "cost":
        unit = _NOMINAL_RADIUS / np.median(np.concatenate([origin_radii, destination_radii]))
        cost = cost * unit
        origin_radii = origin_radii * unit
        destination_radii = destination_radii * unit
    km = np.clip(cost, 1e-3, _FARTHEST, dtype=np.float32)
    gravity = _gravity_shares(km, origins, destinations)
    of_origins = _local_zone_features(km, within, gravity, origins, destinations, origin_radii)
    of_destinations = _local_zone_features(
        km.T, within.T, gravity.T, destinations, origins, destination_radii
    )
    trip_lengths = np.concatenate([of_origins["trip_length"], of_destinations["trip_length"]])
    typical = float(np.median(trip_lengths))

    # Each of these is a function of some pairs.
    origin_share = partial(at_pairs, origins[:, None])
    destination_share = partial(at_pairs, destinations[None])
    origin_radius = partial(at_pairs, origin_radii.astype(np.float32)[:, None])
    destination_radius = partial(at_pairs, destination_radii.astype(np.float32)[None])

    def log_km(pairs: PairIndex) -> Feature:
        return np.log(at_pairs(km, pairs))

    rows, columns = np.indices(km.shape, np.float32, sparse=True)
    jobs = partial(_intervening_share, _shares_by_distance(km, destinations), rows, log_km)
    workers = partial(_intervening_share, _shares_by_distance(km.T, origins), columns, log_km)
    features: dict[str, Feature | LazyFeature] = {
        "base": lambda p: _base_curve(at_pairs(km, p)),
        "cost": lambda p: np.clip(log_km(p) - typical, -LOG_COST_RANGE, LOG_COST_RANGE),
        "log_km": log_km,
        "within": within,
        "gap": lambda p: np.log(at_pairs(km, p) / (origin_radius(p) + destination_radius(p))),
        "size_ratio": lambda p: np.log(destination_share(p) / origin_share(p)),
        "nearer_jobs": lambda p: np.log(jobs(p) / origin_share(p)),
        "nearer_workers": lambda p: np.log(workers(p) / destination_share(p)),
        "share_sent": lambda p: np.log(at_pairs(gravity, p) / origin_share(p) + _TINY),
        "share_received": lambda p: np.log(at_pairs(gravity, p) / destination_share(p) + _TINY),
        "centroids": np.full((1, 1), float(separation.variant == "centroids"), np.float32),
        **separation.extras,
        **{f"origin_{name}": values[:, None] for name, values in of_origins.items()},
        **{f"destination_{name}": values[None] for name, values in of_destinations.items()},
    }
    if separation.centres is not None:
        features |= _headings(km, gravity, separation.centres)
    return Features(km.shape, features, {"origin": of_origins, "destination": of_destinations})


def zone_radii(separation: Separation) -> tuple[Floats, Floats]:
    """The radii of origins and destinations. Without polygons, their least costs stand in."""
    return separation.radii or (separation.cost.min(1), separation.cost.min(0))


def _base_curve(kilometres: Feature) -> Feature:
    """Log deterrence that falls as 1/distance nearby, and as its cube beyond 25 km or so."""
    return np.asarray(-np.log(kilometres) - 2 * np.log1p(kilometres / 25))


def _gravity_shares(km: Feature, origins: Feature, destinations: Feature) -> Feature:
    """(origin, destination): the doubly constrained gravity model of the base curve, in shares."""
    table = np.empty_like(km)
    for rows in row_blocks(km.shape):
        table[rows] = np.exp(_base_curve(km[rows]))
    push, pull = furness_factors(table, origins, destinations, destinations, _GRAVITY_ROUNDS)
    table *= push[:, None]
    table *= pull
    return table


def _local_zone_features(
    km: Feature,
    within: Feature,
    gravity: Feature,
    shares: Feature,
    other_shares: Feature,
    radii: Floats,
) -> dict[str, Feature]:
    """By name, the (zone,) local features of one side, whose zones are the rows of the tables.

    `shares` and `other_shares` are each zone's share of the trips, on this side and the other.
    `access` is Hansen's accessibility, and `supply` is Shen's, which allows for competition.
    """
    sent = gravity.sum(1) + _TINY
    log_share = np.log(shares)
    features = {
        "size": log_share - np.median(log_share),
        "share": log_share,
        "log_radius": np.log(radii),
        "local": np.log(within @ other_shares / shares + 0.02),
        "trip_length": np.einsum("ij,ij->i", gravity, np.log(km)) / sent,
        "staying": np.log(np.einsum("ij,ij->i", gravity, within) / sent + 0.002),
    }
    nearness = np.empty_like(km)
    for reach in _REACHES:
        # reach³ / (reach³ + km³), in place.
        np.multiply(km, km, out=nearness)
        nearness *= km
        nearness += reach**3
        np.divide(reach**3, nearness, out=nearness)
        features[f"access_{reach}"] = np.log(nearness @ other_shares / shares + 0.02)
        features[f"supply_{reach}"] = np.log(nearness @ (other_shares / (shares @ nearness)) + 0.02)
    return {name: values.astype(np.float32) for name, values in features.items()}


def _headings(
    km: Feature, gravity: Feature, centres: tuple[Floats, Floats]
) -> dict[str, LazyFeature]:
    """Two features from -1 to 1: how far a trip's direction is the usual one at each of its ends.

    The usual direction is the mean over the trips of the `gravity` table that leave or arrive
    there.
    """
    starts, ends = ((side - centres[0].mean(0)).astype(np.float32) for side in centres)
    per_km = gravity / km
    leaving = (per_km @ ends - per_km.sum(1)[:, None] * starts) / (gravity.sum(1)[:, None] + _TINY)
    coming = (per_km.sum(0)[:, None] * ends - per_km.T @ starts) / (gravity.sum(0)[:, None] + _TINY)

    def along(usual: Feature, pairs: PairIndex) -> Feature:
        """The dot product of each pair's direction with a (..., xy) usual one."""
        x, y = (
            at_pairs(usual[..., k], pairs)
            * (at_pairs(ends[None, :, k], pairs) - at_pairs(starts[:, None, k], pairs))
            for k in range(2)
        )
        return np.asarray(np.clip((x + y) / at_pairs(km, pairs), -1, 1))

    return {
        "heading_out": partial(along, leaving[:, None]),
        "heading_in": partial(along, coming[None]),
    }


def _shares_by_distance(km: Feature, shares: Feature) -> Feature:
    """(row, bin): the columns' `shares` in all nearer bins of distance, and half the bin's own."""
    low, high = _LOG_KILOMETRES
    bins = np.zeros((len(km), int((high - low) * _BINS_PER_LOG) + 2))
    add = for_one_call(_add_to_bins, km.size)
    for rows in row_blocks(km.shape):
        add(np.ascontiguousarray(_bin_position(np.log(km[rows]))), shares, bins[rows])
    return np.asarray(bins.cumsum(1) - bins / 2 + _TINY, np.float32)


def _bin_position(log_km: Feature) -> Feature:
    """The fractional number of the bin of distance that each log distance falls in."""
    return np.asarray((np.clip(log_km, *_LOG_KILOMETRES) - _LOG_KILOMETRES[0]) * _BINS_PER_LOG)


@kernel
def _add_to_bins(positions: Feature, shares: Feature, bins: Floats) -> None:
    """Add each column's share to each row's `bins`, at its (row, column) fractional position.

    This is linear binning: a share is split between two bins, so sums vary smoothly with distance.
    """
    for i in range(len(positions)):
        for j in range(len(shares)):
            lower = int(positions[i, j])
            part = np.float64(positions[i, j]) - lower
            bins[i, lower] += (1 - part) * shares[j]
            bins[i, lower + 1] += part * shares[j]


def _intervening_share(
    by_distance: Feature, zones: Feature, log_km: LazyFeature, pairs: PairIndex
) -> Feature:
    """The share of opportunities that are nearer to one end of each pair than its other end is.

    These are Stouffer's intervening opportunities, interpolated in the (zone, bin) cumulative
    shares `by_distance`. `zones` is a column or a row of the zone numbers of that end.
    """
    position = _bin_position(log_km(pairs))
    lower = np.floor(position)
    index = lower.astype(np.intp) + at_pairs(zones, pairs).astype(np.intp) * by_distance.shape[1]
    below = by_distance.take(index)
    return np.asarray(below + (position - lower) * (by_distance.take(index + 1) - below))


# Relative features.


def relative_features(separation: Separation, sizes: tuple[Floats, Floats]) -> Features:
    """The relative features of every pair, given positive sizes of the origins and destinations."""
    origins, destinations = (side / side.sum() for side in sizes)
    margins = both_margins(origins, destinations)
    log_cost = np.log(separation.cost, dtype=float)
    centre = origins @ log_cost @ destinations
    log_cost -= centre
    np.clip(log_cost, -_WIDEST_LOG_COST, _WIDEST_LOG_COST, out=log_cost)
    typical = np.vdot(balance(np.exp(-log_cost), margins, tolerance=1e-6), log_cost)
    log_cost -= typical
    # A prohibitive cost must still empty its cell, without upsetting the other features.
    excess = np.zeros((1, 1), np.float32)
    if log_cost.max() > LOG_COST_RANGE:
        excess = np.maximum(log_cost - LOG_COST_RANGE, 0, dtype=np.float32)
    np.clip(log_cost, -LOG_COST_RANGE, LOG_COST_RANGE, out=log_cost)
    features: dict[str, Feature] = {
        "cost": log_cost.astype(np.float32),
        "base": (-_BASE_EXPONENT * (log_cost + excess)).astype(np.float32),
        "within": separation.within,
        "linear_cost": np.exp(np.minimum(log_cost, _LINEAR_COST_LIMIT), dtype=np.float32),
        "nearer_jobs": _log_intervening_shares(log_cost, destinations),
        "nearer_workers": _log_intervening_shares(log_cost.T, origins).T,
        **separation.extras,
    }
    nearness = np.exp(-2 * log_cost)
    gravity = balance(nearness, margins, tolerance=1e-6)
    features["share_sent"] = (gravity / origins[:, None]).astype(np.float32)
    features["share_received"] = (gravity / destinations).astype(np.float32)
    del gravity
    features["sprawl"] = np.full((1, 1), origins @ log_cost @ destinations)
    concentration = destinations @ np.log(destinations * len(destinations))
    features["concentration"] = np.full((1, 1), concentration)
    of_origins = _relative_zone_features(log_cost, nearness, origins, destinations)
    of_destinations = _relative_zone_features(log_cost.T, nearness.T, destinations, origins)
    features |= {f"origin_{name}": values[:, None] for name, values in of_origins.items()}
    features |= {f"destination_{name}": values[None] for name, values in of_destinations.items()}
    if separation.radii is not None:
        features["kilometres"] = np.full((1, 1), centre + typical)
        features["origin_radius"] = (np.log(separation.radii[0]) - centre - typical)[:, None]
        features["destination_radius"] = (np.log(separation.radii[1]) - centre - typical)[None]
    of_zones = {
        "origin": _size_predictors(features, "origin", destinations),
        "destination": _size_predictors(features, "destination", origins),
    }
    return Features(log_cost.shape, features, of_zones)


def _size_predictors(
    features: dict[str, Feature], side: str, other_shares: Floats
) -> dict[str, Feature]:
    """By name, the (zone,) relative features that may predict the totals of one side."""
    predictors = {
        name.removeprefix(f"{side}_"): values.ravel()
        for name, values in features.items()
        if name.startswith(f"{side}_") and not name.endswith("grain")
    }
    reach = features["share_sent"].T if side == "destination" else features["share_received"]
    shares = reach @ other_shares
    # The part of the other side that is in the zone itself, such as its own residents.
    within = features["within"].T if side == "destination" else features["within"]
    local = within @ other_shares
    local = local / max(local.sum(), 1e-12)
    predictors["local"] = np.log1p(local / (shares / shares.sum()))
    predictors["size_by_sprawl"] = predictors["size"] * features["sprawl"].item()
    return predictors


def _relative_zone_features(
    log_cost: Floats, nearness: Floats, shares: Floats, other_shares: Floats
) -> dict[str, Floats]:
    """By name, the (zone,) relative features of one side, whose zones are the rows of the tables.

    `shares` and `other_shares` are each zone's share of the trips, on this side and the other.
    `access` is Hansen's accessibility, and `supply` is Shen's, which allows for competition.
    """
    log_share = np.log(shares)
    beyond_nearest = nearness.sum(1) - nearness.max(1) + np.exp(-2 * LOG_COST_RANGE)
    return {
        "size": log_share - shares @ log_share,
        "grain": np.full(1, shares @ log_share),
        "remoteness": log_cost @ other_shares,
        "access": np.log(nearness @ other_shares),
        "supply": np.log(nearness @ (other_shares / (shares @ nearness))),
        "isolation": -np.log(beyond_nearest) / 2,
    }


def _log_intervening_shares(log_cost: Floats, shares: Floats) -> Feature:
    """(row, column): the log of the columns' `shares` that are cheaper to reach, with half of ties.

    These are Stouffer's intervening opportunities. Linear binning makes them smooth in the costs.
    """
    log_shares = np.empty(log_cost.shape, np.float32)
    for block in row_blocks(log_cost.shape):
        position = (log_cost[block] / LOG_COST_RANGE + 1) * (_RELATIVE_BINS - 2) / 2
        upper_part = position % 1
        lower = position.astype(np.int64) + _RELATIVE_BINS * np.arange(len(position))[:, None]
        count = _RELATIVE_BINS * len(position)
        in_lower = np.bincount(lower.ravel(), ((1 - upper_part) * shares).ravel(), count)
        in_upper = np.bincount(lower.ravel() + 1, (upper_part * shares).ravel(), count)
        bins = np.reshape(in_lower + in_upper, (-1, _RELATIVE_BINS))
        below = (bins.cumsum(1) - bins / 2).ravel()
        log_shares[block] = np.log(below[lower] * (1 - upper_part) + below[lower + 1] * upper_part)
    return log_shares
