"""The zones of a scenario: all of the base run's, and any new ones."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely

from ticodm.building.zones import Side
from ticodm.errors import InputError, list_some
from ticodm.evidence.pair_counts import OTHER_ZONES
from ticodm.files.ids import in_order
from ticodm.files.omissions import omission
from ticodm.files.values import Counts
from ticodm.inputs.account import AccountBook
from ticodm.inputs.declaration import Inputs
from ticodm.inputs.labelled import SegmentTotals
from ticodm.problem.problem import Problem
from ticodm.problem.space import OUTSIDE, ZoneGeometry, anchors
from ticodm.support.arrays import Ints, Mask

BY_SIDE = (("origins", "residents", "segments"), ("destinations", "jobs", "destination_segments"))
_SAME_SHAPE = 0.01  # metres: a map that was projected again is not redrawn


class Zoning(NamedTuple):
    """Each pair has the origins' and then the destinations'."""

    ids: tuple[tuple[str, ...], tuple[str, ...]]
    places: tuple[Ints, Ints]  # of the base run's zones among them
    geometry: ZoneGeometry | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.ids[0]), len(self.ids[1])

    @property
    def old(self) -> Any:
        """The base run's pairs, as an index."""
        return np.ix_(*self.places)

    def sides(self, *, but_last: bool = False) -> tuple[Side, Side]:
        starts, ends = (Side(list(ids[: len(ids) - but_last]), "the scenario") for ids in self.ids)
        return starts, ends

    def is_new(self, axis: int) -> Mask:
        return ~np.isin(np.arange(self.shape[axis]), self.places[axis])

    def along(self, axis: int, values: Any, fill: Any = 0) -> Any:
        """The base run's values for one side, with `fill` for the new zones."""
        found = np.full((self.shape[axis], *values.shape[1:]), fill, values.dtype)
        found[self.places[axis]] = values
        return found

    def across(self, values: Any, fill: Any = 0) -> Any:
        """The same for pairs."""
        found = np.full(self.shape, fill, values.dtype)
        found[self.old] = values
        return found


def members_of(base: Problem, axis: int) -> dict[str, str]:
    """The external zone that each listed zone around an area was merged into."""
    zones = base.space.sides[axis]
    external = zip(zones.ids[zones.internal :], zones.members, strict=True)
    return {zone: name for name, members in external for zone in members}


def scenario_zoning(
    base: Problem, inputs: Inputs, book: AccountBook, *, placed: set[str]
) -> Zoning:
    """A zone is new if the trip ends list it. `placed` are any that a network knows."""
    sides, new = (base.origins, base.destinations), []
    for axis, names in enumerate(BY_SIDE):
        known = {*sides[axis], *members_of(base, axis)}
        listed = [data for name in names if (data := getattr(inputs, name)) is not None]
        new.append({zone: data for data in listed for zone in _zones_of(data) if zone not in known})
    wanted = {*sides[0], *sides[1], *new[0], *new[1]}
    shapes, points = (_mapped(name, inputs, base, wanted, book) for name in ("zones", "centroids"))
    placed = placed | {*shapes, *points}
    if base.geometry is None and inputs.cost is not None:
        costs = inputs.cost
        placed |= {*costs.origins, *costs.destinations}
    elif base.geometry is not None:
        placed = {*shapes, *points, *sides[0], *sides[1]}
    if inputs.jobs is not None and set(sides[1][base.space.inside[1]]) <= set(inputs.jobs.ids):
        # A file of jobs often covers the country.
        new[1] = {z: data for z, data in new[1].items() if z in placed or data is not inputs.jobs}
    for side in new:
        _check_new(side, placed, base)
    if sides[0][base.space.inside[0]] == sides[1][base.space.inside[1]]:
        new = [new[0] | new[1]] * 2
    origins, destinations = (
        (*in_order([*ids[inside], *added]), *ids[inside.stop :]) if added else ids
        for ids, inside, added in zip(sides, base.space.inside, new, strict=True)
    )
    rows, columns = (
        pd.Index(ids).get_indexer(own)
        for ids, own in zip((origins, destinations), sides, strict=True)
    )
    if added := in_order({*new[0], *new[1]}):
        book.notes.append(f"The scenario adds {len(added):,} to the zones: {list_some(added)}.")
    zoning = Zoning((origins, destinations), (rows, columns), base.geometry)
    for name, found in (("zones", shapes), ("centroids", points)):
        _account_for_map(name, inputs, found.keys() & {*origins, *destinations}, base, book)
    if base.geometry is None or not (shapes or points):
        return zoning if not added or base.geometry is None else _placed(zoning, base, {}, {})
    return _placed(zoning, base, shapes, points)


def _zones_of(totals: Counts | SegmentTotals) -> pd.Index:
    return totals.ids if isinstance(totals, Counts) else totals.frame.index


def _check_new(new: dict[str, Counts | SegmentTotals], placed: set[str], base: Problem) -> None:
    if lost := [zone for zone in new if zone not in placed]:
        where = "its costs with --cost" if base.geometry is None else "its shape with --zones"
        raise InputError(
            f"{new[lost[0]].provenance.source} lists zone {list_some(lost)}, which the base run "
            f"does not have. Correct the id or, if the zone is new, give {where}."
        )
    if base.space.has_external_zones and (taken := [z for z in new if z.startswith(OUTSIDE)]):
        raise InputError(f"Ids that start with `{OUTSIDE}` name external zones: rename {taken[0]}.")


def _mapped(
    name: str, inputs: Inputs, base: Problem, wanted: set[str], book: AccountBook
) -> dict[str, Any]:
    """The shapes of those wanted zones that a map has, in the base run's projection."""
    if (zone_map := getattr(inputs, name)) is None or base.geometry is None:
        return {}
    from ticodm.building.placing import projected_zones

    has_ids = hasattr(zone_map.frame, "crs")  # anything else is refused below
    ids = [zone for zone in zone_map.ids(like=wanted) if zone in wanted] if has_ids else [""]
    if not ids:
        raise InputError(
            f"{zone_map.provenance.source} has none of the zones of the base run or of the "
            "scenario's trip ends. Give a new zone its trips, with --origins, --destinations or "
            "--jobs."
        )
    shapes = projected_zones(zone_map, ids, base.geometry.crs, book)
    if name == "centroids" and (others := shapes.geom_type != "Point").any():
        raise InputError(
            f"{zone_map.provenance.source} must hold points, but zone "
            f"{list_some(shapes.index[others])} is not one. Give polygons as zones."
        )
    return dict(shapes.items())


def _account_for_map(
    name: str, inputs: Inputs, used: set[str], base: Problem, book: AccountBook
) -> None:
    if (zone_map := getattr(inputs, name)) is None:
        return
    if base.geometry is None:
        book.not_used(name, "the base run has no map")
        return
    others = [zone for zone in zone_map.ids(like=used) if zone not in used]
    book.leave_out(name, omission(OTHER_ZONES, others, len(zone_map.frame) - len(used)))
    book.measured(name, held=len(zone_map.frame), used=len(used))


def _placed(
    zoning: Zoning, base: Problem, shapes: dict[str, Any], points: dict[str, Any]
) -> Zoning:
    old = base.geometry
    assert old is not None
    before = (old.origin_shapes, old.destination_shapes)
    centres = (old.origin_centroids, old.destination_centroids)
    # A new destination may have the id, and so the shape, of an old origin.
    known = dict(zip((*base.origins, *base.destinations), np.concatenate(before), strict=True))
    sides, moved = [], []
    for axis, ids in enumerate(zoning.ids):
        own = zoning.along(axis, before[axis], None)
        moved.append(zoning.is_new(axis))
        for k, zone in enumerate(ids):
            is_point = own[k] is None or own[k].geom_type == "Point"
            shape = shapes.get(zone, points.get(zone) if is_point else None)
            if own[k] is None:
                own[k] = known[zone] if shape is None else shape
            elif shape is not None and not _is_same(own[k], shape):
                own[k], moved[axis][k] = shape, True
        sides.append(own)
    geometry = ZoneGeometry(old.crs, *sides)
    if centres[0] is not None:
        found = anchors(geometry)
        for axis, ids in enumerate(zoning.ids):
            kept = ~moved[axis]
            found[axis][kept] = zoning.along(axis, centres[axis])[kept]
            for k in (k for k, zone in enumerate(ids) if zone in points):
                found[axis][k] = shapely.get_coordinates(points[ids[k]])[0]
        geometry = replace(geometry, origin_centroids=found[0], destination_centroids=found[1])
    return zoning._replace(geometry=geometry)


def _is_same(first: Any, second: Any) -> bool:
    return bool(shapely.equals_exact(first, second, _SAME_SHAPE)) or bool(
        shapely.hausdorff_distance(first, second) <= _SAME_SHAPE
    )
