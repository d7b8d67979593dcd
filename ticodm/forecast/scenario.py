"""Reading a scenario: which files hold growth factors, and which zones it adds or redraws."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import shapely
from numpy.typing import NDArray
from shapely import Geometry

from ticodm.building.external_zones import check_not_external
from ticodm.errors import InputError, list_some, require_number
from ticodm.evidence.pair_counts import OTHER_ZONES
from ticodm.files.ids import in_order
from ticodm.files.provenance import omission
from ticodm.files.tabular import headings
from ticodm.files.values import Counts
from ticodm.inputs.account import AccountBook
from ticodm.inputs.declaration import MAY_BE_FACTORS, READERS, Inputs, Scenario, Source, choices
from ticodm.inputs.labelled import SegmentTotals, with_zones
from ticodm.inputs.reading import check_columns, read_input
from ticodm.problem.problem import Problem
from ticodm.problem.space import ZoneGeometry, Zones, anchors
from ticodm.support.arrays import Floats, Ints, Mask

# By axis, the names of the inputs that hold a side's totals, its sizes and its totals by segment.
BY_SIDE = (("origins", "residents", "segments"), ("destinations", "jobs", "destination_segments"))

# Words in the heading of a column that say what its values are.
_FACTOR = {"factor", "factors", "growth", "multiplier", "ratio"}
_DIFFERENCE = {"change", "delta", "difference", "increase", "extra", "additional", "added"}
_PERCENT = {"percent", "percentage", "pct", "rate"}
_USUAL_FACTORS = (0.25, 5)  # a median factor beyond these earns a warning
_LIMITS = {
    "drift": (0, 10),
    "elasticity": (-10, 0),
    "elasticity_error": (0, 2),
    "cost_factor": (0.01, 100),
}
_SAME_SHAPE = 0.01  # metres: a map that was projected again is not redrawn

_NewZones: TypeAlias = dict[str, Counts | SegmentTotals]  # by id, an input that lists the zone


class ReadScenario(NamedTuple):
    """A scenario's inputs as typed values, which list only the zones and pairs that change."""

    inputs: Inputs  # with every file but the network read
    factors: frozenset[str]  # the names of the inputs that hold growth factors
    book: AccountBook


class Zoning(NamedTuple):
    """The zones of a scenario: all of the base run's, and any new ones. Pairs are by axis."""

    sides: tuple[Zones, Zones]
    places: tuple[Ints, Ints]  # of the base run's zones among them
    geometry: ZoneGeometry | None = None

    @property
    def ids(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        return self.sides[0].ids, self.sides[1].ids

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.sides[0]), len(self.sides[1])

    @property
    def old_pairs(self) -> tuple[Ints, ...]:
        """The index of the base run's pairs in an (origin, destination) array."""
        return np.ix_(*self.places)

    def is_new(self, axis: int) -> Mask:
        """(zone,): the zones of one side that the base run lacks."""
        return ~np.isin(np.arange(self.shape[axis]), self.places[axis])

    def along(self, axis: int, values: NDArray[Any], fill: object = 0) -> NDArray[Any]:
        """The base run's (zone, ...) values for one side, with `fill` for the new zones."""
        widened = np.full((self.shape[axis], *values.shape[1:]), fill, values.dtype)
        widened[self.places[axis]] = values
        return widened

    def across(self, values: NDArray[Any], fill: object = 0) -> NDArray[Any]:
        """The base run's (origin, destination) values, with `fill` for the new zones' pairs."""
        widened = np.full(self.shape, fill, values.dtype)
        widened[self.old_pairs] = values
        return widened


def read_scenario(scenario: Scenario, zones: set[str]) -> ReadScenario:
    """Check a scenario's settings and read its files, apart from any network.

    `zones` are the base run's. A row that has the id of one is never taken for a total.
    """
    _check_settings(scenario)
    inputs = scenario.inputs()
    sources = inputs.given()
    names = [name for name in READERS if name in sources]
    check_columns({} if inputs.column is None else inputs.column, names)
    stated = [scenario.factors] if isinstance(scenario.factors, str) else scenario.factors or ()
    wrong = [name for name in stated if name not in MAY_BE_FACTORS or name not in sources]
    if wrong:
        raise InputError(
            f"--factors names {list_some(wrong)}, but it takes only those of "
            f"{', '.join(MAY_BE_FACTORS)} that the scenario gives."
        )
    typed = {}
    factors = set()
    for name in names:
        if name == "network":
            continue
        value, is_factor = _values_or_factors(name, sources[name], inputs, is_stated=name in stated)
        typed[name] = with_zones(value, zones)
        if is_factor:
            factors.add(name)
    inputs = replace(inputs, **typed)
    return ReadScenario(inputs, frozenset(factors), AccountBook(inputs))


def scenario_zoning(base: Problem, read: ReadScenario, *, on_network: set[str]) -> Zoning:
    """The base run's zones, and any others that the scenario's trip ends list.

    A new zone needs a shape, or with no map costs or an id that is `on_network`. If the area's
    origins and destinations are the same zones, a new zone joins both sides.
    """
    inputs, book = read.inputs, read.book
    new = [_new_zones(base, inputs, axis) for axis in (0, 1)]
    old = {*base.origins, *base.destinations}
    wanted = {*old, *new[0], *new[1]}
    shapes = _mapped("zones", read, base, wanted)
    points = _mapped("centroids", read, base, wanted)
    if base.geometry is not None:
        placed = {*shapes, *points, *old}
    elif inputs.cost is not None:
        placed = {*on_network, *inputs.cost.origins, *inputs.cost.destinations}
    else:
        placed = on_network
    rows, columns = base.space.inside
    jobs = inputs.jobs
    if jobs is not None and set(base.destinations[columns]) <= set(jobs.ids):
        # A file of jobs often covers the country.
        new[1] = {zone: by for zone, by in new[1].items() if zone in placed or by is not jobs}
    for side in new:
        _check_new(side, placed, base)
    if base.origins[rows] == base.destinations[columns]:
        new = [new[0] | new[1]] * 2
    origins, origin_places = _with_new_zones(base.space.origins, new[0])
    destinations, destination_places = _with_new_zones(base.space.destinations, new[1])
    added = in_order({*new[0], *new[1]})
    if added:
        book.notes.append(f"The scenario adds {len(added):,} to the zones: {list_some(added)}.")
    for name, mapped in (("zones", shapes), ("centroids", points)):
        _account_for_map(name, read, mapped.keys() & {*origins.ids, *destinations.ids}, base)
    zoning = Zoning((origins, destinations), (origin_places, destination_places), base.geometry)
    if base.geometry is None or not (shapes or points or added):
        return zoning
    return zoning._replace(geometry=_redrawn(base, zoning, shapes, points))


def members_of(base: Problem, axis: int) -> dict[str, str]:
    """By id, the external zone that each listed zone around an area was merged into."""
    zones = base.space.sides[axis]
    external = zip(zones.ids[zones.internal :], zones.members, strict=True)
    return {zone: name for name, members in external for zone in members}


def check_factors(values: Floats, source: str, book: AccountBook) -> None:
    """Note that a file is read as growth factors, and warn if they look like rates or percents."""
    name = Path(source).name
    book.notes.append(f"{name} is read as growth factors, where 1.1 adds a tenth.")
    positive = values[np.isfinite(values) & (values > 0)]
    if not len(positive):
        return
    median = np.median(positive)
    if not _USUAL_FACTORS[0] <= median <= _USUAL_FACTORS[1]:
        book.warn(
            f"The median factor in {name} is {median:.3g}, which changes a value by "
            f"{median - 1:+.0%}. If they are rates or percentages, write a rise of 10% as 1.1."
        )


def if_factors(name: str) -> str:
    """The advice that ends a refusal of an input that may have been meant as growth factors."""
    return f"If these are growth factors, head their column `factor` or give --factors {name}."


# Files and settings


def _check_settings(scenario: Scenario) -> None:
    """Refuse a number beyond its limits, or a word that is not one of its option's choices."""
    for name, (low, high) in _LIMITS.items():
        value = getattr(scenario, name)
        if value is not None and not low <= require_number(value, name) <= high:
            option = name.replace("_", "-")
            raise InputError(f"--{option} must be from {low:g} to {high:g}, not {value:g}.")
    for name in ("balance", "absent_costs"):
        value = getattr(scenario, name)
        if value not in (None, *choices(name)):
            raise InputError(f"{name} must be one of {', '.join(choices(name))}, not {value!r}.")


def _values_or_factors(
    name: str, source: Source, inputs: Inputs, *, is_stated: bool
) -> tuple[Any, bool]:
    """One input as a typed value, and whether it holds growth factors.

    It does if `--factors` says so (`is_stated`), or else if its column's heading does.
    """

    def read(*, with_fractions: bool) -> Any:
        return read_input(name, source, inputs.column, round=with_fractions)

    if name not in MAY_BE_FACTORS:
        return read(with_fractions=inputs.round), False
    if is_stated:
        return read(with_fractions=True), True
    try:
        value = read(with_fractions=True)
    except InputError:
        return read(with_fractions=inputs.round), False  # such as 1,200 among whole numbers
    heading = value.provenance.heading
    words = headings.words(heading)
    if "%" in heading or words & (_DIFFERENCE | _PERCENT):
        raise InputError(
            f'{value.source} is headed "{heading}", but a scenario takes new values or '
            "growth factors, and no differences or percentages. Give the new values, or head the "
            "column `factor` and write a rise of 10% as 1.1."
        )
    if words & _FACTOR or inputs.round or name == "cost":
        return value, bool(words & _FACTOR)
    try:
        return read(with_fractions=False), False
    except InputError as error:
        raise InputError(f"{error} {if_factors(name)}") from None


# New and redrawn zones


def _new_zones(base: Problem, inputs: Inputs, axis: int) -> _NewZones:
    """The zones that the scenario's trip ends list on one side, and that the base run lacks."""
    known = {*base.space.sides[axis].ids, *members_of(base, axis)}
    new: _NewZones = {}
    for name in BY_SIDE[axis]:
        counts = getattr(inputs, name)
        if counts is not None:
            ids = counts.ids if isinstance(counts, Counts) else counts.frame.index
            new |= {zone: counts for zone in ids if zone not in known}
    return new


def _check_new(new: _NewZones, placed: set[str], base: Problem) -> None:
    """Refuse a new zone that is not among those `placed`, as its id is probably a slip."""
    lost = [zone for zone in new if zone not in placed]
    if lost:
        where = "its costs with --cost" if base.geometry is None else "its shape with --zones"
        raise InputError(
            f"{new[lost[0]].provenance.source} lists zone {list_some(lost)}, which the base run "
            f"does not have. Correct the id or, if the zone is new, give {where}."
        )
    if base.space.has_external_zones:
        check_not_external(list(new))


def _with_new_zones(side: Zones, new: _NewZones) -> tuple[Zones, Ints]:
    """A side with the new zones sorted in among the area's, and the new place of each old zone."""
    ids = side.ids
    if new:
        ids = (*in_order([*ids[: side.internal], *new]), *ids[side.internal :])
    return replace(side, ids=ids), pd.Index(ids).get_indexer(side.ids)


def _mapped(name: str, read: ReadScenario, base: Problem, wanted: set[str]) -> dict[str, Geometry]:
    """By id, the shapes of those `wanted` zones that a map has, in the base run's projection."""
    zone_map = getattr(read.inputs, name)
    if zone_map is None or base.geometry is None:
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
    shapes = projected_zones(zone_map, ids, base.geometry.crs, read.book)
    is_not_point = shapes.geom_type != "Point"
    if name == "centroids" and is_not_point.any():
        raise InputError(
            f"{zone_map.provenance.source} must hold points, but zone "
            f"{list_some(shapes.index[is_not_point])} is not one. Give polygons as zones."
        )
    return dict(shapes.items())


def _account_for_map(name: str, read: ReadScenario, used: set[str], base: Problem) -> None:
    """Enter in the book which zones of the named map, if it was given, are `used`."""
    zone_map = getattr(read.inputs, name)
    if zone_map is None:
        return
    if base.geometry is None:
        read.book.not_used(name, "the base run has no map")
        return
    others = [zone for zone in zone_map.ids(like=used) if zone not in used]
    read.book.leave_out(name, omission(OTHER_ZONES, others, len(zone_map.frame) - len(used)))
    read.book.measured(name, held=len(zone_map.frame), used=len(used))


def _redrawn(
    base: Problem, zoning: Zoning, shapes: dict[str, Geometry], points: dict[str, Geometry]
) -> ZoneGeometry:
    """The base run's geometry on the scenario's zones, with its `shapes` and centroids (`points`).

    A point is also the shape of a zone that has no polygon. A zone that is new or redrawn, and that
    has no centroid in the scenario, takes a point within its shape.
    """
    old = base.geometry
    assert old is not None
    old_shapes = old.origin_shapes, old.destination_shapes
    # A new destination may have the id, and so the shape, of an old origin.
    known = dict(zip((*base.origins, *base.destinations), np.concatenate(old_shapes), strict=True))
    sides = [zoning.along(axis, old_shapes[axis], None) for axis in (0, 1)]
    is_moved = [zoning.is_new(axis) for axis in (0, 1)]
    for side, moved, ids in zip(sides, is_moved, zoning.ids, strict=True):
        for k, zone in enumerate(ids):
            is_point = side[k] is None or side[k].geom_type == "Point"
            shape = shapes.get(zone, points.get(zone) if is_point else None)
            if side[k] is None:
                side[k] = known[zone] if shape is None else shape
            elif shape is not None and not _is_same(side[k], shape):
                side[k] = shape
                moved[k] = True
    geometry = ZoneGeometry(old.crs, *sides)
    if old.origin_centroids is None:
        return geometry
    centroids = anchors(geometry)
    for axis, old_centroids in enumerate(anchors(old)):
        kept = ~is_moved[axis]
        centroids[axis][kept] = zoning.along(axis, old_centroids)[kept]
        for k, zone in enumerate(zoning.ids[axis]):
            if zone in points:
                centroids[axis][k] = shapely.get_coordinates(points[zone])[0]
    return replace(geometry, origin_centroids=centroids[0], destination_centroids=centroids[1])


def _is_same(first: Geometry, second: Geometry) -> bool:
    """Whether two shapes lie within a centimetre of each other everywhere."""
    if shapely.equals_exact(first, second, _SAME_SHAPE):
        return True
    return bool(shapely.hausdorff_distance(first, second) <= _SAME_SHAPE)
