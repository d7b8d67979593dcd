"""Building the problem of an open area: one whose trips cross its boundary."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import shapely

from ticodm.building.coarse_flows import CoarseFlows
from ticodm.errors import InputError
from ticodm.files.values import Pairs
from ticodm.geography.area import straight_costs
from ticodm.problem.constraints import FREE, POOLED, Blocks, check_size, make_constraints
from ticodm.problem.merging import ZoneGroups, averaging, cost_profiles, group, merged, summing
from ticodm.problem.problem import FinerZones, Problem
from ticodm.problem.space import OUTSIDE, Space, ZoneGeometry, Zones, anchors
from ticodm.support.arrays import Floats, Ints, Mask

# The blocks of an open area. An external zone lies in one group, so far groups are joined.

_NEAREST_GROUPS, _FURTHER_GROUPS = (
    12,
    20,
)  # groups with no zone of the area: those kept apart, and about the rest


def join_far_groups(
    coarse: CoarseFlows, starts: ZoneGroups, ends: ZoneGroups
) -> tuple[CoarseFlows, ZoneGroups, ZoneGroups]:
    """The flows between fewer groups, and the zones with their new groups."""
    rows = _larger_groups(starts)
    is_alike = starts.members == ends.members and np.array_equal(starts.groups, ends.groups)
    columns = rows if is_alike else _larger_groups(ends)
    return (
        coarse.joined(rows, columns),
        replace(starts, groups=rows[starts.groups]),
        replace(ends, groups=columns[ends.groups]),
    )


def _larger_groups(zones: ZoneGroups) -> Ints:
    """Merge the groups round those that reach into the area, as zones are merged round it."""
    is_inner = np.bincount(zones.groups[: zones.inside], minlength=zones.groups.max() + 1) > 0
    ranks = np.argsort(np.argsort(~is_inner, kind="stable"))
    whole = merged(replace(zones, shapes=None), ranks[zones.groups], "")
    whole = replace(whole, inside=int(is_inner.sum()), groups=np.zeros(len(ranks), np.int64))
    return group(whole, nearest=_NEAREST_GROUPS, others=_FURTHER_GROUPS)[ranks]


def open_blocks(
    coarse: CoarseFlows, starts: ZoneGroups, ends: ZoneGroups, total: float | None, *, is_open: bool
) -> Blocks:
    """The blocks of the drawn table. The last group of a side may be one that the flows lack."""
    sides = coarse.origins, coarse.destinations
    added = [int(is_open and not each.has_rest) for each in sides]
    names = [(*each.names, *[OUTSIDE] * more) for each, more in zip(sides, added, strict=True)]
    trips = np.pad(coarse.trips.toarray(), [(0, more) for more in added])
    # The places that are not listed join any surroundings that the flows lack.
    starts, ends = (
        replace(side, groups=np.minimum(side.groups, len(own) - 1))
        for side, own in zip((starts, ends), names, strict=True)
    )
    # What the totals have beyond the flows crosses to or from that last group.
    for side, view, other in ((starts, trips, sides[1]), (ends, trips.T, sides[0])):
        if not (is_open or other.has_rest):
            continue
        if side.totals is None:
            view[:, -1] = POOLED
        else:
            view[:, -1] = np.maximum(np.bincount(side.groups, side.totals) - view.sum(1), 0)
    sums = [side.totals.sum() for side in (starts, ends) if side.totals is not None]
    if total is not None:
        sums.append(total)
    if (trips == POOLED).any():  # the flows leave out some trips, which only the sizes then tell
        sums += [round(side.jobs.sum()) for side in (starts, ends) if side.jobs is not None]
    whole = int(sums[0] if sums else trips.sum())
    outer = [
        np.bincount(side.groups[: side.inside], minlength=count) == 0
        for side, count in zip((starts, ends), trips.shape, strict=True)
    ]
    trips[np.ix_(*outer)] = POOLED
    pooled = max(whole - int(trips[trips > 0].sum()), 0) if (trips == POOLED).any() else 0
    return Blocks(starts.groups, ends.groups, names[0], names[1], trips, pooled)


# Building the problem of an open area: one whose trips cross its boundary.

# External zones: those of the expected table, and those of the table that is drawn.
_NEAREST, _FURTHER = 300, 200
_FEWEST_DRAWN, _MOST_DRAWN = 32, 96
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


class _Table(NamedTuple):
    """A zoning, with the costs and support between its zones if a user gave them."""

    origins: ZoneGroups
    destinations: ZoneGroups
    cost: Floats | None
    support: Mask | None


def open_problem(listed: Listed, area: Sequence[str] | None, *, is_open: bool) -> Problem:
    """The problem over the area, its merged surroundings and, if `is_open`, the rest."""
    has_origin_ends = listed.origin_totals is not None or 0 in listed.estimated_sides
    if is_open and (not has_origin_ends or listed.total is not None):
        raise InputError(
            "--open needs --origins, the trips from each zone wherever they end, and takes no "
            "--total. Give the residents who work, and --destinations or --jobs if you have them."
        )
    if taken := [zone for zone in area or listed.origins if zone.startswith(OUTSIDE)]:
        raise InputError(f"Ids that start with `{OUTSIDE}` name external zones: rename {taken[0]}.")
    whole = _area_first(listed, area)
    inside = whole.origins.inside, whole.destinations.inside
    if area is None or inside == (len(listed.origins), len(listed.destinations)):
        return _problem(whole, listed, is_open=is_open)
    if listed.coarse_flows is not None:
        flows, origins, destinations = join_far_groups(listed.coarse_flows, *whole[:2])
        listed = listed._replace(coarse_flows=flows)
        whole = whole._replace(origins=origins, destinations=destinations)
    fine, _ = _merge(whole, nearest=_NEAREST, others=_FURTHER)
    count = int(np.clip(max(inside) // 3, _FEWEST_DRAWN, _MOST_DRAWN))
    coarse, groups = _merge(fine, nearest=0, others=count)
    # To the prior, the finer external zones are ordinary zones of a larger area.
    region = fine._replace(
        origins=replace(fine.origins, inside=len(fine.origins.ids)),
        destinations=replace(fine.destinations, inside=len(fine.destinations.ids)),
    )
    finer = _problem(region, listed._replace(cells=None, coarse_flows=None), is_open=is_open)
    if is_open:
        groups = [np.append(side, side.max() + 1) for side in groups]
    return replace(_problem(coarse, listed, is_open=is_open), finer=FinerZones(finer, *groups))


def _area_first(listed: Listed, area: Sequence[str] | None) -> _Table:
    chosen = {*listed.origins, *listed.destinations} if area is None else set(area)
    (starts, rows), (ends, columns) = (_side(listed, chosen, axis) for axis in (0, 1))
    window = np.ix_(rows, columns)
    return _Table(starts, ends, _take(listed.cost, window), _take(listed.support, window))


def _side(listed: Listed, area: set[str], axis: int) -> tuple[ZoneGroups, Ints]:
    """The origins or the destinations with the area's first, and the order that gives."""
    name, geometry = ("origin", "destination")[axis], listed.geometry
    ids, totals = getattr(listed, f"{name}s"), getattr(listed, f"{name}_totals")
    is_inside, jobs = np.isin(ids, list(area)), listed.jobs if axis else listed.residents
    sizes = next((each for each in (totals, jobs) if each is not None), np.ones(len(ids)))
    if not sizes[is_inside].any():
        raise InputError(
            f"The area has no {name} with trips. Check the totals, and list zones of both levels "
            "if origins and destinations differ."
        )
    if geometry is not None:
        places = anchors(geometry)[axis]
    else:
        assert listed.cost is not None
        places = cost_profiles(listed.cost.T if axis else listed.cost)
    order = np.argsort(~is_inside, kind="stable")
    grouping = getattr(listed.coarse_flows, f"{name}s", None)
    zones = ZoneGroups(
        ids=[ids[k] for k in order],
        inside=int(is_inside.sum()),
        members=[(ids[k],) for k in order],
        weights=sizes[order] + 1e-3,
        totals=_take(totals, order),
        jobs=_take(jobs, order),
        shapes=_take(getattr(geometry, f"{name}_shapes", None), order),
        centroids=_take(getattr(geometry, f"{name}_centroids", None), order),
        places=places[order],
        unmerged=np.isin(ids, list(_paired_with_area(listed.cells, area)))[order],
        groups=np.zeros(len(ids), np.int64) if grouping is None else grouping.of_zones[order],
    )
    return zones, order


def _take(values: Any, index: Any) -> Any:
    return None if values is None else values[index]


def _paired_with_area(cells: Pairs | None, area: set[str]) -> set[str]:
    """The zones of the known cells that touch the area. Merging them would lose those cells."""
    if cells is None:
        return set()
    starts, ends = cells.origins[cells.rows], cells.destinations[cells.columns]
    touches = starts.isin(area) | ends.isin(area)
    return {*starts[touches], *ends[touches]}


def _merge(table: _Table, *, nearest: int, others: int) -> tuple[_Table, list[Ints]]:
    starts, ends = table.origins, table.destinations
    rows = group(starts, nearest=nearest, others=others)
    if starts.members == ends.members and np.array_equal(starts.groups, ends.groups):
        columns, origins = rows, merged(starts, rows, "")
        # The same zones lie in the same places, whichever end of a trip they are.
        destinations = replace(
            merged(replace(ends, shapes=None), rows, ""),
            shapes=origins.shapes,
            centroids=origins.centroids,
        )
    else:
        columns = group(ends, nearest=nearest, others=others)
        origins, destinations = merged(starts, rows, "-from"), merged(ends, columns, "-to")
    cost, support = table.cost, table.support
    if cost is not None:
        cost = averaging(rows, starts.weights) @ cost @ averaging(columns, ends.weights).T
    if support is not None:
        support = summing(rows) @ support @ summing(columns).T > 0
    return _Table(origins, destinations, cost, support), [rows, columns]


def _problem(table: _Table, listed: Listed, *, is_open: bool) -> Problem:
    starts, ends, cost, support = table
    check_size((len(starts.ids), len(ends.ids)))
    if cost is None:
        cost = straight_costs(starts.shapes, ends.shapes)
    if is_open:
        starts, ends = _with_outside(starts, ends)
        cost = np.pad(cost, (0, 1), constant_values=cost.max())
        support = None if support is None else np.pad(support, (0, 1), constant_values=True)
    geometry = listed.geometry
    if geometry is not None and starts.shapes is not None and ends.shapes is not None:
        places = starts.shapes, ends.shapes, starts.centroids, ends.centroids
        geometry = ZoneGeometry(geometry.crs, *places)
    flows = listed.coarse_flows
    blocks = open_blocks(flows, starts, ends, listed.total, is_open=is_open) if flows else None
    constraints = make_constraints(
        (len(starts.ids), len(ends.ids)),
        origin_totals=starts.totals,
        destination_totals=ends.totals,
        total=listed.total,
        known=None if listed.cells is None else _known(listed.cells, starts, ends),
        blocks=blocks,
        origins=starts.ids,
        destinations=ends.ids,
    )
    return Problem(
        Space(_as_side(starts), _as_side(ends), support=support),
        constraints,
        cost,
        ends.jobs,
        starts.jobs,
        geometry=geometry,
        cost_from_geometry=listed.cost is None,
        cost_unit=listed.cost_unit,
    )


def _as_side(zones: ZoneGroups) -> Zones:
    """Some zones as one side of a problem's space."""
    external = zones.members[zones.inside :]
    members = tuple(() if listed == (OUTSIDE,) else listed for listed in external)
    return Zones(tuple(zones.ids), members)


def _known(cells: Pairs, starts: ZoneGroups, ends: ZoneGroups) -> Ints:
    """The known cells that touch the area, whose zones are never merged."""
    origins, destinations = ([each[0] for each in side.members] for side in (starts, ends))
    known = cells.on(origins, destinations, FREE)
    known[starts.inside :, ends.inside :] = FREE
    return known.astype(np.int64)


def _with_outside(starts: ZoneGroups, ends: ZoneGroups) -> tuple[ZoneGroups, ZoneGroups]:
    residents = starts.jobs if starts.totals is None else starts.totals
    assert residents is not None
    sent = residents.sum()
    sizes = ends.jobs if ends.totals is None else ends.totals
    ring = None
    if starts.shapes is not None and ends.shapes is not None:
        hull = shapely.GeometryCollection([*starts.shapes, *ends.shapes]).convex_hull
        ring = hull.buffer(_RING_WIDTH).difference(hull)

    def extended(zones: ZoneGroups, trips: float) -> ZoneGroups:
        point = None if ring is None else shapely.get_coordinates(ring.representative_point())
        more: dict[str, Any] = {
            "totals": [trips],
            "jobs": [trips],
            "groups": [zones.groups.max() + 1],
            "shapes": [ring],
            "centroids": point,
        }
        held = {name: values for name in more if (values := getattr(zones, name)) is not None}
        arrays: dict[str, Any] = {name: np.concatenate([held[name], more[name]]) for name in held}
        return replace(
            zones, ids=[*zones.ids, OUTSIDE], members=[*zones.members, (OUTSIDE,)], **arrays
        )

    return extended(starts, sent if sizes is None else round(sizes.sum())), extended(ends, sent)


def open_notes(problem: Problem) -> list[str]:
    """What a reader must know about the external zones."""
    if not problem.space.has_external_zones:
        return ["The area holds every zone of the totals, so no trips cross its boundary."]
    notes = []
    origins, destinations = ([*filter(None, side.members)] for side in problem.space.sides)
    members = origins or destinations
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
    if problem.space.has_outside:
        notes.append(
            f"The zone `{OUTSIDE}` stands for all places that are not listed. How many trips "
            "cross to and from it is inferred from other areas; its place and costs are notional."
        )
    if problem.space.has_outside and problem.trip_ends(1) is None:
        guide = "jobs" if problem.jobs is not None else "residents, as there are no jobs"
        notes.append(
            f"As many people are expected to work in the listed zones as they have {guide}."
        )
    return notes
