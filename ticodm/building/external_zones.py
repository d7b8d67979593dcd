"""The problem of an open area: one whose trips cross its boundary.

The listed zones around the area are merged into external zones, twice: finely for the prior's
table, and coarsely for the table that is drawn. The zone `outside` stands for all other places.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
from numpy.typing import NDArray

from ticodm.building.coarse_flows import CoarseFlows
from ticodm.building.trip_ends import TripEnds
from ticodm.errors import InputError
from ticodm.files.values import Counts, Pairs
from ticodm.geography.area import straight_costs
from ticodm.problem.constraints import FREE, POOLED, Blocks, check_size, make_constraints
from ticodm.problem.merging import (
    ZoneGroups,
    averaging,
    cost_profiles,
    group_zones,
    merge_zones,
    summing,
)
from ticodm.problem.problem import FinerZones, Problem
from ticodm.problem.space import OUTSIDE, Space, ZoneGeometry, Zones, anchors
from ticodm.support.arrays import Floats, Ints, Mask

# The finer external zones: how many near ones stay apart, and about how many the rest become.
_NEAREST, _FURTHER = 300, 200
_FEWEST_DRAWN, _MOST_DRAWN = 32, 96  # external zones in the table that is drawn
# Groups of the coarse flows with no zone of the area: those kept apart, and about the rest.
_NEAREST_GROUPS, _FURTHER_GROUPS = 12, 20
_RING_WIDTH = 10_000  # metres: where agents and maps put the places that were not listed


class Listed(NamedTuple):
    """What a user gave for all the listed zones. Without `cost`, costs come from the geometry."""

    origins: Sequence[str]
    destinations: Sequence[str]
    origin_totals: Floats | None
    destination_totals: Floats | None
    total: float | None
    jobs: Floats | None
    geometry: ZoneGeometry | None
    cost: Floats | None = None
    support: Mask | None = None
    cells: Pairs | None = None
    cost_unit: str | None = None
    residents: Floats | None = None
    coarse_flows: CoarseFlows | None = None
    estimated_sides: tuple[int, ...] = ()  # whose residents or jobs are estimates of their trips
    no_route: Mask | None = None  # as in `Space`

    @classmethod
    def of(cls, ends: TripEnds, geometry: ZoneGeometry | None) -> "Listed":
        """These trip ends and shapes, with no costs yet and every pair allowed."""
        return cls(
            ends.rows.ids,
            ends.columns.ids,
            *ends.margins,
            ends.total,
            ends.jobs,
            geometry,
            cells=ends.cells,
            residents=ends.residents,
            coarse_flows=ends.coarse,
            estimated_sides=tuple(ends.estimated.sides) if ends.estimated else (),
        )


class _ZoneSystem(NamedTuple):
    """Both sides of a table, and any (origin, destination) arrays of `Listed` on those zones."""

    origins: ZoneGroups
    destinations: ZoneGroups
    cost: Floats | None
    support: Mask | None
    no_route: Mask | None


def open_problem(listed: Listed, area: Sequence[str] | None, *, is_open: bool) -> Problem:
    """The problem over the area, its merged surroundings and, if `is_open`, the rest."""
    has_origin_ends = listed.origin_totals is not None or 0 in listed.estimated_sides
    if is_open and (not has_origin_ends or listed.total is not None):
        raise InputError(
            "--open needs --origins, the trips from each zone wherever they end, and takes no "
            "--total. Give the residents who work, and --destinations or --jobs if you have them."
        )
    check_not_external(area or listed.origins)
    whole = _area_first(listed, area)
    inside = whole.origins.inside, whole.destinations.inside
    if area is None or inside == (len(listed.origins), len(listed.destinations)):
        return _problem_on(whole, listed, is_open=is_open)
    if listed.coarse_flows is not None:
        flows, whole = _join_far_groups(listed.coarse_flows, whole)
        listed = listed._replace(coarse_flows=flows)
    fine, _ = _merge(whole, nearest=_NEAREST, others=_FURTHER)
    count = int(np.clip(max(inside) // 3, _FEWEST_DRAWN, _MOST_DRAWN))
    coarse, groups = _merge(fine, nearest=0, others=count)
    # To the prior, the finer external zones are ordinary zones of a larger area.
    region = fine._replace(
        origins=replace(fine.origins, inside=len(fine.origins.ids)),
        destinations=replace(fine.destinations, inside=len(fine.destinations.ids)),
        no_route=None,
    )
    finer = _problem_on(region, listed._replace(cells=None, coarse_flows=None), is_open=is_open)
    if is_open:
        groups = [np.append(side, side.max() + 1) for side in groups]
    return replace(_problem_on(coarse, listed, is_open=is_open), finer=FinerZones(finer, *groups))


def with_own_finer_zones(problem: Problem) -> Problem:
    """A problem whose external zones came merged, with those standing in for any finer ones."""
    space = problem.space
    if not any(any(side.members) for side in space.sides):
        return problem
    members = ((),) if space.has_outside else ()
    region = Space(
        Zones(problem.origins, members), Zones(problem.destinations, members), support=space.support
    )
    finer = replace(problem, space=region, finer=None, segments=None, traffic=None)
    height, width = problem.shape
    return replace(problem, finer=FinerZones(finer, np.arange(height), np.arange(width)))


def check_not_external(ids: Sequence[str]) -> None:
    """Refuse an id for one of the area's zones that could be taken for an external zone's."""
    taken = [zone for zone in ids if zone.startswith(OUTSIDE)]
    if taken:
        raise InputError(f"Ids that start with `{OUTSIDE}` name external zones: rename {taken[0]}.")


def open_notes(problem: Problem) -> list[str]:
    """What a reader must know about the external zones."""
    space = problem.space
    if not space.has_external_zones:
        return ["The area holds every zone of the totals, so no trips cross its boundary."]
    notes = []
    members = [*filter(None, space.origins.members)] or [*filter(None, space.destinations.members)]
    if members:
        notes.append(
            f"The {sum(map(len, members)):,} zones around the area are merged into "
            f"{len(members):,} external zones, whose ids start with `{OUTSIDE}`. Trips between "
            "two of those are left out."
        )
    if members and problem.constraints.blocks:
        notes.append(
            "The coarse flows to and from the area's groups are met exactly, with distant groups "
            "taken together. Those between two other groups are not used."
        )
    if space.has_outside:
        notes.append(
            f"The zone `{OUTSIDE}` stands for all places that are not listed. How many trips "
            "cross to and from it is inferred from other areas; its place and costs are notional."
        )
    if space.has_outside and problem.trip_ends(1) is None:
        guide = "jobs" if problem.jobs is not None else "residents, as there are no jobs"
        notes.append(
            f"As many people are expected to work in the listed zones as they have {guide}."
        )
    return notes


# The zone `outside`


def outside_trips(
    totals: tuple[Floats | None, Floats | None], sizes: tuple[Floats | None, Floats | None]
) -> tuple[float, float]:
    """The trips that `outside` sends and receives: as many as the listed zones receive and send.

    `totals` and `sizes` are those of the listed origins and destinations. A side's sizes stand in
    for its totals, and destinations with neither receive as many trips as the origins send.
    """
    sent = sizes[0] if totals[0] is None else totals[0]
    received = sizes[1] if totals[1] is None else totals[1]
    assert sent is not None
    return sent.sum() if received is None else round(received.sum()), sent.sum()


def with_outside(ends: TripEnds) -> TripEnds:
    """The trip ends with `outside` as the last zone of each side."""
    sent, received = outside_trips(ends.margins, (ends.residents, ends.jobs))

    def extended(margin: Counts | None, trips: float) -> Counts | None:
        if margin is None:
            return None
        ids = pd.Index([*margin.ids, OUTSIDE])
        return Counts(margin.provenance, ids, np.append(margin.values, trips))

    return ends._replace(
        rows=ends.rows._replace(ids=[*ends.rows.ids, OUTSIDE]),
        columns=ends.columns._replace(ids=[*ends.columns.ids, OUTSIDE]),
        sent=extended(ends.sent, sent),
        received=extended(ends.received, received),
        residents=_appended(ends.residents, [sent]),
        jobs=_appended(ends.jobs, [received]),
    )


def _sides_with_outside(
    origins: ZoneGroups, destinations: ZoneGroups
) -> tuple[ZoneGroups, ZoneGroups]:
    """Both sides with `outside` last. Its shape is a ring round the listed zones."""
    totals = origins.totals, destinations.totals
    sent, received = outside_trips(totals, (origins.jobs, destinations.jobs))
    ring, point = None, None
    if origins.shapes is not None and destinations.shapes is not None:
        hull = shapely.GeometryCollection([*origins.shapes, *destinations.shapes]).convex_hull
        ring = hull.buffer(_RING_WIDTH).difference(hull)
        point = shapely.get_coordinates(ring.representative_point())

    def extended(zones: ZoneGroups, trips: float) -> ZoneGroups:
        """One side with `outside` appended, in a group of its own and with these `trips`."""
        return replace(
            zones,
            ids=[*zones.ids, OUTSIDE],
            members=[*zones.members, (OUTSIDE,)],
            totals=_appended(zones.totals, [trips]),
            jobs=_appended(zones.jobs, [trips]),
            groups=np.append(zones.groups, zones.groups.max() + 1),
            shapes=_appended(zones.shapes, [ring]),
            centroids=_appended(zones.centroids, point),
        )

    return extended(origins, sent), extended(destinations, received)


def _appended(values: NDArray[Any] | None, last: Any) -> NDArray[Any] | None:
    """An optional array with more rows at its end."""
    return None if values is None else np.concatenate([values, last])


# Merging the zones around the area


def _area_first(listed: Listed, area: Sequence[str] | None) -> _ZoneSystem:
    """The listed zones, none yet merged, with those of the area first on each side."""
    chosen = {*listed.origins, *listed.destinations} if area is None else set(area)
    origins, rows = _side(listed, chosen, 0)
    destinations, columns = _side(listed, chosen, 1)
    window = np.ix_(rows, columns)
    by_pair = (_take(values, window) for values in (listed.cost, listed.support, listed.no_route))
    return _ZoneSystem(origins, destinations, *by_pair)


def _side(listed: Listed, area: set[str], axis: int) -> tuple[ZoneGroups, Ints]:
    """The origins or the destinations with the area's first, and the order that gives."""
    name = ("origin", "destination")[axis]
    ids = (listed.origins, listed.destinations)[axis]
    totals = (listed.origin_totals, listed.destination_totals)[axis]
    sizes = (listed.residents, listed.jobs)[axis]
    weights = next(values for values in (totals, sizes, np.ones(len(ids))) if values is not None)
    is_inside = np.isin(ids, list(area))
    if not weights[is_inside].any():
        raise InputError(
            f"The area has no {name} with trips. Check the totals, and list zones of both levels "
            "if origins and destinations differ."
        )
    if listed.geometry is not None:
        places = anchors(listed.geometry)[axis]
    else:
        assert listed.cost is not None
        places = cost_profiles(listed.cost.T if axis else listed.cost)
    order = np.argsort(~is_inside, kind="stable")
    grouping = getattr(listed.coarse_flows, f"{name}s", None)
    zones = ZoneGroups(
        ids=[ids[k] for k in order],
        inside=int(is_inside.sum()),
        members=[(ids[k],) for k in order],
        weights=weights[order] + 1e-3,
        totals=_take(totals, order),
        jobs=_take(sizes, order),
        shapes=_take(getattr(listed.geometry, f"{name}_shapes", None), order),
        centroids=_take(getattr(listed.geometry, f"{name}_centroids", None), order),
        places=places[order],
        unmerged=np.isin(ids, list(_paired_with_area(listed.cells, area)))[order],
        groups=np.zeros(len(ids), np.int64) if grouping is None else grouping.of_zones[order],
    )
    return zones, order


def _take(values: NDArray[Any] | None, index: Ints | tuple[Ints, ...]) -> NDArray[Any] | None:
    """Some entries of an optional array."""
    return None if values is None else values[index]


def _paired_with_area(cells: Pairs | None, area: set[str]) -> set[str]:
    """The zones of the known cells that touch the area. Merging them would lose those cells."""
    if cells is None:
        return set()
    origins = cells.origins[cells.rows]
    destinations = cells.destinations[cells.columns]
    touches = origins.isin(area) | destinations.isin(area)
    return {*origins[touches], *destinations[touches]}


def _are_alike(origins: ZoneGroups, destinations: ZoneGroups) -> bool:
    """Whether the two sides are the same zones, in the same groups of the coarse flows."""
    same_zones = origins.members == destinations.members
    return same_zones and np.array_equal(origins.groups, destinations.groups)


def _merge(zones: _ZoneSystem, *, nearest: int, others: int) -> tuple[_ZoneSystem, list[Ints]]:
    """Merge the external zones, but for the `nearest`, into about `others`.

    Returns the new zones, and the new row of each old origin and column of each old destination.
    Costs are weighted means, and a merged pair is allowed, or has a route, if any part of it does.
    """
    rows = group_zones(zones.origins, nearest=nearest, others=others)
    if _are_alike(zones.origins, zones.destinations):
        columns = rows
        origins = merge_zones(zones.origins, rows, "")
        # The same zones lie in the same places, whichever end of a trip they are.
        destinations = replace(
            merge_zones(replace(zones.destinations, shapes=None), rows, ""),
            shapes=origins.shapes,
            centroids=origins.centroids,
        )
    else:
        columns = group_zones(zones.destinations, nearest=nearest, others=others)
        origins = merge_zones(zones.origins, rows, "-from")
        destinations = merge_zones(zones.destinations, columns, "-to")
    cost, support, no_route = zones.cost, zones.support, zones.no_route
    if cost is not None:
        by_row = averaging(rows, zones.origins.weights)
        cost = by_row @ cost @ averaging(columns, zones.destinations.weights).T
    if support is not None:
        support = summing(rows) @ support @ summing(columns).T > 0
    if no_route is not None:
        no_route = summing(rows) @ ~no_route @ summing(columns).T == 0
    return _ZoneSystem(origins, destinations, cost, support, no_route), [rows, columns]


def _problem_on(zones: _ZoneSystem, listed: Listed, *, is_open: bool) -> Problem:
    """The problem of what was listed, on these zones and, if `is_open`, on `outside`."""
    origins, destinations, cost, support, no_route = zones
    check_size((len(origins.ids), len(destinations.ids)))
    if cost is None:
        cost = straight_costs(origins.shapes, destinations.shapes)
    if is_open:
        origins, destinations = _sides_with_outside(origins, destinations)
        cost = np.pad(cost, (0, 1), constant_values=cost.max())
        support = None if support is None else np.pad(support, (0, 1), constant_values=True)
        no_route = None if no_route is None else np.pad(no_route, (0, 1), constant_values=False)
    geometry = listed.geometry
    if geometry is not None and origins.shapes is not None and destinations.shapes is not None:
        places = origins.shapes, destinations.shapes, origins.centroids, destinations.centroids
        geometry = ZoneGeometry(geometry.crs, *places)
    blocks = None
    if listed.coarse_flows:
        blocks = _blocks(listed.coarse_flows, origins, destinations, listed.total, is_open=is_open)
    constraints = make_constraints(
        (len(origins.ids), len(destinations.ids)),
        origin_totals=origins.totals,
        destination_totals=destinations.totals,
        total=listed.total,
        known=None if listed.cells is None else _known(listed.cells, origins, destinations),
        blocks=blocks,
        origins=origins.ids,
        destinations=destinations.ids,
    )
    return Problem(
        Space(_as_side(origins), _as_side(destinations), support=support, no_route=no_route),
        constraints,
        cost,
        jobs=destinations.jobs,
        workers=origins.jobs,
        geometry=geometry,
        cost_from_geometry=listed.cost is None,
        cost_unit=listed.cost_unit,
    )


def _as_side(zones: ZoneGroups) -> Zones:
    """Some zones as one side of a problem's space."""
    external = zones.members[zones.inside :]
    members = tuple(() if listed == (OUTSIDE,) else listed for listed in external)
    return Zones(tuple(zones.ids), members)


def _known(cells: Pairs, origins: ZoneGroups, destinations: ZoneGroups) -> Ints:
    """(origin, destination): the known cells that touch the area, whose zones are never merged."""
    origin_ids = [members[0] for members in origins.members]
    destination_ids = [members[0] for members in destinations.members]
    known = cells.on(origin_ids, destination_ids, FREE)
    known[origins.inside :, destinations.inside :] = FREE
    return known.astype(np.int64)


# The coarse flows of an open area


def _join_far_groups(coarse: CoarseFlows, zones: _ZoneSystem) -> tuple[CoarseFlows, _ZoneSystem]:
    """The flows between fewer groups, and the zones with their new groups.

    An external zone must lie in one group, so far groups are joined before zones are merged.
    """
    origins, destinations = zones.origins, zones.destinations
    rows = _larger_groups(origins)
    columns = rows if _are_alike(origins, destinations) else _larger_groups(destinations)
    return coarse.joined(rows, columns), zones._replace(
        origins=replace(origins, groups=rows[origins.groups]),
        destinations=replace(destinations, groups=columns[destinations.groups]),
    )


def _larger_groups(zones: ZoneGroups) -> Ints:
    """(group,): the new group of each, merged round those that reach into the area as zones are."""
    is_inner = np.bincount(zones.groups[: zones.inside], minlength=zones.groups.max() + 1) > 0
    ranks = np.argsort(np.argsort(~is_inner, kind="stable"))
    whole = merge_zones(replace(zones, shapes=None), ranks[zones.groups], "")
    whole = replace(whole, inside=int(is_inner.sum()), groups=np.zeros(len(ranks), np.int64))
    return group_zones(whole, nearest=_NEAREST_GROUPS, others=_FURTHER_GROUPS)[ranks]


def _blocks(
    coarse: CoarseFlows,
    origins: ZoneGroups,
    destinations: ZoneGroups,
    total: float | None,
    *,
    is_open: bool,
) -> Blocks:
    """The blocks of the drawn table. The last group of a side may be one that the flows lack.

    The blocks between two groups with no zone of the area are pooled: only their sum is known.
    """
    groupings = coarse.origins, coarse.destinations
    added = [(OUTSIDE,) if is_open and not side.has_rest else () for side in groupings]
    names = [(*side.names, *more) for side, more in zip(groupings, added, strict=True)]
    trips = np.pad(coarse.trips.toarray(), [(0, len(more)) for more in added])
    # The places that are not listed join any surroundings that the flows lack.
    sides = [
        replace(side, groups=np.minimum(side.groups, count - 1))
        for side, count in zip((origins, destinations), trips.shape, strict=True)
    ]
    # What the totals have beyond the flows crosses to or from that last group.
    for side, view, other in zip(sides, (trips, trips.T), groupings[::-1], strict=True):
        if not (is_open or other.has_rest):
            continue
        if side.totals is None:
            view[:, -1] = POOLED
        else:
            view[:, -1] = np.maximum(np.bincount(side.groups, side.totals) - view.sum(1), 0)
    sums = [side.totals.sum() for side in sides if side.totals is not None]
    if total is not None:
        sums.append(total)
    if (trips == POOLED).any():  # the flows leave out some trips, which only the sizes then tell
        sums += [round(side.jobs.sum()) for side in sides if side.jobs is not None]
    all_trips = int(sums[0] if sums else trips.sum())
    is_outer = [
        np.bincount(side.groups[: side.inside], minlength=count) == 0
        for side, count in zip(sides, trips.shape, strict=True)
    ]
    trips[np.ix_(*is_outer)] = POOLED
    pooled = max(all_trips - int(trips[trips > 0].sum()), 0) if (trips == POOLED).any() else 0
    return Blocks(sides[0].groups, sides[1].groups, names[0], names[1], trips, pooled)
