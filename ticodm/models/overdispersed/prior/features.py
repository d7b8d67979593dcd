"""Named features of pairs of zones, which can be read for some pairs at a time."""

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
Pairs: TypeAlias = slice | tuple[Ints, Ints]
EVERY_PAIR = slice(None)

_CELLS_PER_BLOCK = 2**14


@dataclass(frozen=True)
class Features:
    """Each is a table, a column, a row or one number, or else is worked out when it is read.

    Sizes enter as shares, so a survey's counts and a census's give the same features. Every
    family has `base`, the log deterrence that a surface corrects, and `cost`, the log cost over
    that of a typical trip.
    """

    shape: tuple[int, int]
    of_pairs: Mapping[str, Feature | Callable[[Pairs], Feature]]
    of_zones: Mapping[str, Mapping[str, Feature]]  # by side: what may predict its totals

    def read(self, name: str, pairs: Pairs = EVERY_PAIR) -> Feature:
        """One feature of these pairs, in a shape that broadcasts against the others."""
        require(self.of_pairs, [name])
        feature = self.of_pairs[name]
        return feature(pairs) if callable(feature) else pick(feature, pairs)


def pick(values: Feature, pairs: Pairs) -> Feature:
    """The part of a table, a column or a row that belongs to these pairs."""
    if isinstance(pairs, slice):
        return values if len(values) == 1 else values[pairs]
    rows, columns = pairs
    return np.asarray(values[rows if len(values) > 1 else 0, columns if values.shape[1] > 1 else 0])


def row_blocks(shape: tuple[int, ...]) -> list[slice]:
    """Runs of rows that are small enough to hold every feature of."""
    step = max(_CELLS_PER_BLOCK // shape[1], 1)
    return [slice(start, start + step) for start in range(0, shape[0], step)]


def require(known: Mapping[str, object], wanted: Iterable[str]) -> None:
    """Refuse a prior that names features which do not exist."""
    if unknown := [name for name in wanted if name not in known]:
        raise InputError(f"The prior names unknown features: {list_some(unknown)}. Fit it again.")


# Features measured against the whole study area and its typical trip, as format 1 names them.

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
    gravity = balance(np.exp(-log_cost), both_margins(origins, destinations), tolerance=1e-6)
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
    gravity = balance(near, both_margins(origins, destinations), tolerance=1e-6)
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


# Features measured in kilometres and against each zone's own size.
#
# They change little when distant zones are added or merged, so one surface serves a town, a
# district among its surroundings and a whole country.

_REACHES = (2, 8, 32)  # kilometres
_GRAVITY_ROUNDS = 30  # of proportional fitting: features need no exact margins
_NOMINAL_RADIUS = 2.0  # kilometres, given to the median zone when costs have no unit
_LOCAL_LOG_COST_RANGE = 4.0
_LOG_KILOMETRES = (-4.0, 8.0)
_BINS_PER_LOG = 8
_FARTHEST = 1e7  # kilometres; the base curve there still fits in single precision
_TINY = 1e-12


def base_curve(kilometres: Feature) -> Feature:
    """Log deterrence that falls as 1/distance nearby, and as its cube beyond 25 km or so."""
    return np.asarray(-np.log(kilometres) - 2 * np.log1p(kilometres / 25))


def zone_radii(separation: Separation) -> tuple[Floats, Floats]:
    """The radii of origins and destinations. Without polygons, their least costs stand in."""
    return separation.radii or (separation.cost.min(1), separation.cost.min(0))


# OpenBLAS can flag an invalid value in a single-precision product that has none.
@np.errstate(invalid="ignore")
def local_features(separation: Separation, sizes: tuple[Floats, Floats]) -> Features:
    """The features of every pair of zones, given positive sizes of origins and destinations."""
    origins, destinations = ((side / side.sum()).astype(np.float32) for side in sizes)
    radii, cost, within = zone_radii(separation), separation.cost, separation.within
    if separation.variant == "cost":
        unit = _NOMINAL_RADIUS / np.median(np.concatenate(radii))
        cost, radii = cost * unit, (radii[0] * unit, radii[1] * unit)
    km = np.clip(cost, 1e-3, _FARTHEST, dtype=np.float32)
    gravity = _gravity(km, origins, destinations)
    starts = _local_setting(km, within, gravity, origins, destinations, radii[0])
    ends = _local_setting(km.T, within.T, gravity.T, destinations, origins, radii[1])
    typical = float(np.median(np.concatenate([starts["trip_length"], ends["trip_length"]])))
    own, other = origins[:, None], destinations[None]
    spans = radii[0].astype(np.float32)[:, None], radii[1].astype(np.float32)[None]

    def log_km(pairs: Pairs) -> Feature:
        return np.log(pick(km, pairs))

    jobs = partial(_local_nearer, _cumulative(km, destinations), _places(own), log_km)
    workers = partial(_local_nearer, _cumulative(km.T, origins), _places(other), log_km)
    features: dict[str, Feature | Callable[[Pairs], Feature]] = {
        "base": lambda p: base_curve(pick(km, p)),
        "cost": lambda p: np.clip(
            log_km(p) - typical, -_LOCAL_LOG_COST_RANGE, _LOCAL_LOG_COST_RANGE
        ),
        "log_km": log_km,
        "within": within,
        "gap": lambda p: np.log(pick(km, p) / (pick(spans[0], p) + pick(spans[1], p))),
        "size_ratio": lambda p: np.log(pick(other, p) / pick(own, p)),
        "nearer_jobs": lambda p: np.log(jobs(p) / pick(own, p)),
        "nearer_workers": lambda p: np.log(workers(p) / pick(other, p)),
        "share_sent": lambda p: np.log(pick(gravity, p) / pick(own, p) + _TINY),
        "share_received": lambda p: np.log(pick(gravity, p) / pick(other, p) + _TINY),
        "centroids": np.full((1, 1), float(separation.variant == "centroids"), np.float32),
        **separation.extras,
        **{f"origin_{name}": values[:, None] for name, values in starts.items()},
        **{f"destination_{name}": values[None] for name, values in ends.items()},
    }
    if separation.centres is not None:
        features |= _headings(km, gravity, separation.centres)
    return Features(km.shape, features, {"origin": starts, "destination": ends})


def _gravity(km: Feature, origins: Feature, destinations: Feature) -> Feature:
    """The base curve's table of shares."""
    table = np.empty_like(km)
    for rows in row_blocks(km.shape):
        table[rows] = np.exp(base_curve(km[rows]))
    push, pull = furness_factors(table, origins, destinations, destinations, _GRAVITY_ROUNDS)
    table *= push[:, None]
    table *= pull
    return table


def _local_setting(
    km: Feature, within: Feature, gravity: Feature, own: Feature, other: Feature, radii: Floats
) -> dict[str, Feature]:
    """The features of each row's zone, whose share of trips is `own`."""
    sent, log_share = gravity.sum(1) + _TINY, np.log(own)
    found = {
        "size": log_share - np.median(log_share),
        "share": log_share,
        "log_radius": np.log(radii),
        "local": np.log(within @ other / own + 0.02),
        "trip_length": np.einsum("ij,ij->i", gravity, np.log(km)) / sent,
        "staying": np.log(np.einsum("ij,ij->i", gravity, within) / sent + 0.002),
    }
    near = np.empty_like(km)
    for reach in _REACHES:
        np.multiply(km, km, out=near)
        near *= km
        near += reach**3
        np.divide(reach**3, near, out=near)
        found[f"access_{reach}"] = np.log(near @ other / own + 0.02)
        # How much of the other side is nearby, for each of its own side that competes for it.
        found[f"supply_{reach}"] = np.log(near @ (other / (own @ near)) + 0.02)
    return {name: values.astype(np.float32) for name, values in found.items()}


def _headings(
    km: Feature, gravity: Feature, centres: tuple[Floats, Floats]
) -> dict[str, Callable[[Pairs], Feature]]:
    """How far a trip goes the way that its origin's trips mostly go, and its destination's come."""
    starts, ends = ((side - centres[0].mean(0)).astype(np.float32) for side in centres)
    steps = gravity / km
    leaving = (steps @ ends - steps.sum(1)[:, None] * starts) / (gravity.sum(1)[:, None] + _TINY)
    coming = (steps.sum(0)[:, None] * ends - steps.T @ starts) / (gravity.sum(0)[:, None] + _TINY)

    def along(usual: Feature, pairs: Pairs) -> Feature:
        x, y = (
            pick(usual[..., k], pairs)
            * (pick(ends[None, :, k], pairs) - pick(starts[:, None, k], pairs))
            for k in range(2)
        )
        return np.asarray(np.clip((x + y) / pick(km, pairs), -1, 1))

    return {
        "heading_out": partial(along, leaving[:, None]),
        "heading_in": partial(along, coming[None]),
    }


def _places(side: Feature) -> Feature:
    return np.arange(side.size, dtype=np.float32).reshape(side.shape)


def _cumulative(km: Feature, shares: Feature) -> Feature:
    """For each row and bin of distance, the share that is nearer, with half of the bin's own."""
    low, high = _LOG_KILOMETRES
    bins = np.zeros((len(km), int((high - low) * _BINS_PER_LOG) + 2))
    add = for_one_call(_add_to_bins, km.size)
    for rows in row_blocks(km.shape):
        add(np.ascontiguousarray(_bin(np.log(km[rows]))), shares, bins[rows])
    return np.asarray(bins.cumsum(1) - bins / 2 + _TINY, np.float32)


def _bin(log_km: Feature) -> Feature:
    return np.asarray((np.clip(log_km, *_LOG_KILOMETRES) - _LOG_KILOMETRES[0]) * _BINS_PER_LOG)


@kernel
def _add_to_bins(places: Feature, shares: Feature, bins: Floats) -> None:
    """Each share is split between neighbouring bins, so that sums vary smoothly with distance."""
    for i in range(len(places)):
        for j in range(len(shares)):
            lower = int(places[i, j])
            part = np.float64(places[i, j]) - lower
            bins[i, lower] += (1 - part) * shares[j]
            bins[i, lower + 1] += part * shares[j]


def _local_nearer(
    cumulative: Feature, zones: Feature, log_km: Callable[[Pairs], Feature], pairs: Pairs
) -> Feature:
    """The share of opportunities that are nearer to one end of each pair than its other end is."""
    place = _bin(log_km(pairs))
    lower = np.floor(place)
    index = lower.astype(np.intp) + pick(zones, pairs).astype(np.intp) * cumulative.shape[1]
    below = cumulative.take(index)
    return np.asarray(below + (place - lower) * (cumulative.take(index + 1) - below))
