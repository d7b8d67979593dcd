"""Merging the zones around an area, the more the further they are from it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist

from ticodm.problem.space import OUTSIDE
from ticodm.support.arrays import Floats, Ints, Mask

_MOST_LANDMARKS = 64
_OUTLINE_TOLERANCE = 0.01  # of a merged zone's width
_SEARCH_STEPS = 10


@dataclass(frozen=True)
class ZoneGroups:
    """One side of a table, with the area's zones first."""

    ids: list[str]
    inside: int
    members: list[tuple[str, ...]]
    weights: Floats  # positive sizes, for means over a merged zone
    totals: Floats | None
    jobs: Floats | None  # or, of origins, residents
    shapes: NDArray[Any] | None
    centroids: Floats | None
    places: Floats  # coordinates or, with no map, costs to some landmarks
    unmerged: Mask
    groups: Ints  # of the coarse flows, or all zero; a merged zone stays within one


def cost_profiles(cost: Floats) -> Floats:
    """Stand-ins for the rows' places: zones are near if their costs to everywhere are alike."""
    some = cost[:, :: -(-cost.shape[1] // _MOST_LANDMARKS)]
    return some / np.sqrt(some.shape[1])


def group(zones: ZoneGroups, *, nearest: int, others: int) -> Ints:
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
    leaders, kinds = np.arange(len(places)), zones.groups[rest]
    others += max(len(np.unique(kinds)) - 1, 0)
    low, high = (0.01, 10.0) if len(rest) > others else (0.0, 0.0)
    for _ in range(_SEARCH_STEPS if high else 0):
        share = np.sqrt(low * high)
        found = _leaders(places[rest], kinds, share * away[rest], others)
        low, high = (share, high) if found is None else (low, share)
        leaders[rest] = leaders[rest] if found is None else rest[found]
    ranks = np.argsort(np.concatenate([np.arange(zones.inside), order]))
    return np.unique(ranks[leaders], return_inverse=True)[1]


def _leaders(places: Floats, kinds: Ints, reaches: Floats, most: int) -> Ints | None:
    """The zone that takes in each, or None if more than `most` would be needed."""
    leaders, left = np.arange(len(places)), np.arange(len(places))
    for _ in range(most):
        taken = np.linalg.norm(places[left] - places[left[0]], axis=1) <= reaches[left[0]]
        taken &= kinds[left] == kinds[left[0]]
        leaders[left[taken]], left = left[0], left[~taken]
        if not len(left):
            return leaders
    return None


def summing(groups: Ints) -> csr_array:
    """The matrix that sums zones into their groups."""
    return csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))


def averaging(groups: Ints, weights: Floats) -> csr_array:
    """The matrix that takes weighted means over groups."""
    shares = weights / np.bincount(groups, weights)[groups]
    return csr_array((shares, (groups, np.arange(len(groups)))))


def merged(zones: ZoneGroups, groups: Ints, label: str) -> ZoneGroups:
    """The groups as zones. An external one is named after its first member and how many more."""
    sums, means = summing(groups), averaging(groups, zones.weights)
    parts = np.split(sums.indices, sums.indptr[1:-1])
    members = [tuple(zone for k in part for zone in zones.members[k]) for part in parts]
    names = [
        f"{OUTSIDE}{label}-{each[0]}" + (f"+{len(each) - 1}" if len(each) > 1 else "")
        for each in members[zones.inside :]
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
    if len(shapes) == 1:
        return shapes[0]
    if not shapely.area(shapes).any():
        return shapely.centroid(shapely.GeometryCollection(list(shapes)))
    tolerance = _OUTLINE_TOLERANCE * np.sqrt(shapely.area(shapes).sum())
    whole = shapely.union_all(shapely.make_valid(shapes, method="structure", keep_collapsed=False))
    # Neighbours that were simplified one by one leave slivers between them.
    return shapely.simplify(shapely.buffer(whole, tolerance / 10, join_style="bevel"), tolerance)
