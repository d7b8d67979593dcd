"""Features measured in kilometres and against each zone's own size.

They change little when distant zones are added or merged, so one surface serves a town, a
district among its surroundings and a whole country.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ticodm.models.overdispersed.prior.features import Features, Pairs, pick, row_blocks
from ticodm.models.overdispersed.prior.separation import Feature, Separation
from ticodm.support.arrays import Floats
from ticodm.support.compiled import for_one_call, kernel
from ticodm.support.furness import furness_factors

_REACHES = (2, 8, 32)  # kilometres
_GRAVITY_ROUNDS = 30  # of proportional fitting: features need no exact margins
_NOMINAL_RADIUS = 2.0  # kilometres, given to the median zone when costs have no unit
_LOG_COST_RANGE = 4.0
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
    starts = _setting(km, within, gravity, origins, destinations, radii[0])
    ends = _setting(km.T, within.T, gravity.T, destinations, origins, radii[1])
    typical = float(np.median(np.concatenate([starts["trip_length"], ends["trip_length"]])))
    own, other = origins[:, None], destinations[None]
    spans = radii[0].astype(np.float32)[:, None], radii[1].astype(np.float32)[None]

    def log_km(pairs: Pairs) -> Feature:
        return np.log(pick(km, pairs))

    jobs = partial(_nearer, _cumulative(km, destinations), _places(own), log_km)
    workers = partial(_nearer, _cumulative(km.T, origins), _places(other), log_km)
    features: dict[str, Feature | Callable[[Pairs], Feature]] = {
        "base": lambda p: base_curve(pick(km, p)),
        "cost": lambda p: np.clip(log_km(p) - typical, -_LOG_COST_RANGE, _LOG_COST_RANGE),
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


def _setting(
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


def _nearer(
    cumulative: Feature, zones: Feature, log_km: Callable[[Pairs], Feature], pairs: Pairs
) -> Feature:
    """The share of opportunities that are nearer to one end of each pair than its other end is."""
    place = _bin(log_km(pairs))
    lower = np.floor(place)
    index = lower.astype(np.intp) + pick(zones, pairs).astype(np.intp) * cumulative.shape[1]
    below = cumulative.take(index)
    return np.asarray(below + (place - lower) * (cumulative.take(index + 1) - below))
