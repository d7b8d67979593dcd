"""Merging the zones around an area, the more the further they are from it."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist

from ticodm.problem.space import OUTSIDE
from ticodm.support.arrays import Floats, Ints, Mask

_MOST_LANDMARKS = 64  # zones whose costs stand in for a map
_OUTLINE_TOLERANCE = 0.01  # of a merged zone's width
_SEARCH_STEPS = 10  # of bisection
_REACH_SHARES = (0.01, 10.0)  # its bounds, as shares of a zone's distance from the area


@dataclass(frozen=True)
class ZoneGroups:
    """The origins or the destinations, with the area's zones first. Others may be merged ones."""

    ids: list[str]
    inside: int  # how many are the area's own
    members: list[tuple[str, ...]]  # the listed zones that each stands for
    weights: Floats  # positive sizes, for means over a merged zone
    totals: Floats | None
    jobs: Floats | None  # or, of origins, residents
    shapes: NDArray[Any] | None
    centroids: Floats | None
    places: Floats  # coordinates or, with no map, costs to some landmarks
    unmerged: Mask  # the zones that must stay alone
    groups: Ints  # of the coarse flows, or all zero; a merged zone stays within one


def cost_profiles(cost: Floats) -> Floats:
    """(row, landmark): stand-ins for the rows' coordinates, from their costs to some columns.

    Zones are near to each other if their costs to everywhere are alike.
    """
    step = math.ceil(cost.shape[1] / _MOST_LANDMARKS)
    to_landmarks = cost[:, ::step]
    return to_landmarks / np.sqrt(to_landmarks.shape[1])


def group_zones(zones: ZoneGroups, *, nearest: int, others: int) -> Ints:
    """A group for each zone: one each for the area's and the `nearest`, and about `others` more.

    From the area outwards, each zone that is still alone takes in those within a set share of its
    distance from the area. The share is found by bisection.
    """
    places = zones.places
    away = cdist(places, places[: zones.inside]).min(1)
    order = zones.inside + np.argsort(away[zones.inside :], kind="stable")
    alone = zones.unmerged | (np.arange(len(places)) < zones.inside)
    alone[order[:nearest]] = True
    rest = order[~alone[order]]
    coarse_groups = zones.groups[rest]
    most = others + max(len(np.unique(coarse_groups)) - 1, 0)
    leaders = np.arange(len(places))
    if len(rest) > most:
        low, high = _REACH_SHARES
        for _ in range(_SEARCH_STEPS):
            share = np.sqrt(low * high)
            trial = _leaders(places[rest], coarse_groups, share * away[rest], most)
            if trial is None:
                low = share
            else:
                high = share
                leaders[rest] = rest[trial]
    ranks = np.argsort(np.concatenate([np.arange(zones.inside), order]))
    return np.unique(ranks[leaders], return_inverse=True)[1]


def _leaders(places: Floats, coarse_groups: Ints, reaches: Floats, most: int) -> Ints | None:
    """(zone,): the zone that takes in each, or None if more than `most` such would be needed.

    This is leader clustering: the first zone left takes all of its coarse group within its reach.
    """
    leaders = np.arange(len(places))
    left = np.arange(len(places))
    for _ in range(most):
        leader = left[0]
        taken = np.linalg.norm(places[left] - places[leader], axis=1) <= reaches[leader]
        taken &= coarse_groups[left] == coarse_groups[leader]
        leaders[left[taken]] = leader
        left = left[~taken]
        if not len(left):
            return leaders
    return None


def summing(groups: Ints) -> csr_array:
    """(group, zone): the matrix that sums zones into their groups, given the group of each."""
    return csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))


def averaging(groups: Ints, weights: Floats) -> csr_array:
    """(group, zone): the matrix that takes means over groups, with these weights of the zones."""
    shares = weights / np.bincount(groups, weights)[groups]
    return csr_array((shares, (groups, np.arange(len(groups)))))


def merge_zones(zones: ZoneGroups, groups: Ints, label: str) -> ZoneGroups:
    """The zones with each of these groups as one.

    An external one is named after its first member and how many more, as in "outside-E12+3". The
    `label`, such as "-from", goes after "outside".
    """
    sums = summing(groups)
    means = averaging(groups, zones.weights)
    parts = np.split(sums.indices, sums.indptr[1:-1])
    members = [tuple(zone for k in part for zone in zones.members[k]) for part in parts]
    names = [
        f"{OUTSIDE}{label}-{ids[0]}" + (f"+{len(ids) - 1}" if len(ids) > 1 else "")
        for ids in members[zones.inside :]
    ]
    shapes = zones.shapes
    return replace(
        zones,
        ids=[*zones.ids[: zones.inside], *names],
        members=members,
        weights=sums @ zones.weights,
        totals=None if zones.totals is None else sums @ zones.totals,
        jobs=None if zones.jobs is None else sums @ zones.jobs,
        shapes=None if shapes is None else np.array([_outline(shapes[part]) for part in parts]),
        centroids=None if zones.centroids is None else means @ zones.centroids,
        places=means @ zones.places,
        unmerged=sums @ zones.unmerged > 0,
        groups=zones.groups[[part[0] for part in parts]],
    )


def _outline(shapes: NDArray[Any]) -> shapely.Geometry:
    """One shape for a merged zone: the simplified union of polygons, or the centroid of points."""
    if len(shapes) == 1:
        return shapes[0]
    if not shapely.area(shapes).any():
        return shapely.centroid(shapely.GeometryCollection(list(shapes)))
    tolerance = _OUTLINE_TOLERANCE * np.sqrt(shapely.area(shapes).sum())
    whole = shapely.union_all(shapely.make_valid(shapes, method="structure", keep_collapsed=False))
    # Neighbours that were simplified one by one leave slivers between them.
    return shapely.simplify(shapely.buffer(whole, tolerance / 10, join_style="bevel"), tolerance)
