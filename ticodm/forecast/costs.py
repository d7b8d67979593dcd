"""A scenario's costs, and the ratio of each to what it would have been in the base year.

Matrices here are (origin, destination) on the scenario's zones. In them infinity is no route, and
NaN is a cost that is not known.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from ticodm.building.costs import Skim, sentinels
from ticodm.errors import InputError
from ticodm.evidence.pair_counts import OTHER_ZONES
from ticodm.files.ids import unmatched
from ticodm.files.provenance import Provenance, omission
from ticodm.files.values import Pairs
from ticodm.forecast.scenario import ReadScenario, Zoning, check_factors, if_factors, members_of
from ticodm.inputs.account import AccountBook
from ticodm.problem.problem import Problem
from ticodm.problem.space import Space, ZoneGeometry, anchors
from ticodm.support.arrays import Floats, Mask

# The median ratios of listed costs to the base run's that suggest another unit, and that show it.
_ODD_RATIO, _OTHER_UNIT = 4, 20
_LEAST_RATIO = 0.02  # a cost of zero would otherwise draw every trip
_ROUNDING = 1e-9  # a relative change in a cost that is no change


class PatchedCosts(NamedTuple):
    """The base run's costs with a scenario's changes: either `pairs` or a `skim`."""

    pairs: Pairs | None  # changed costs, which are still to be checked and completed
    skim: Skim | None  # costs that need neither
    are_straight: bool  # they are still the straight-line metres between the zones
    allowed: Mask  # the pairs that are not forbidden
    before: Floats  # the base year's costs
    after: Floats  # the scenario's, without the `factor`
    factor: float  # of every cost

    def ratios(self, problem: Problem) -> Floats:
        """The ratio of each completed cost of the problem to the base year's; 1 with no route."""
        after = np.where(np.isnan(self.after), problem.cost / self.factor, self.after)
        if problem.space.no_route is not None:
            after[problem.space.no_route] = np.inf
        return _ratios(after, self.before, problem.space.own_zone) * self.factor


def patched_costs(
    base: Problem,
    read: ReadScenario,
    zoning: Zoning,
    has_trips: tuple[Mask, Mask],
    skims: tuple[Floats, Floats] | None,
    factor: float | None,
) -> PatchedCosts:
    """The base run's costs, changed in turn by new shapes, the network, --cost and the `factor`.

    `skims` are those of the base run's network and of the scenario's. Only the pairs whose origin
    and destination are both marked in `has_trips` need a cost.
    """
    own_zone = Space(*zoning.sides).own_zone
    before, is_forbidden = _base_costs(base, zoning)
    geometry = zoning.geometry
    unchanged = before
    if base.cost_from_geometry and geometry is not None and geometry is not base.geometry:
        unchanged = np.where(np.isinf(before), np.inf, geometry.straight_costs)
        before = np.where(np.isnan(before), unchanged, before)
    cost = _by_network(unchanged, *skims, own_zone) if skims else unchanged
    source = "the scenario"
    if read.inputs.cost is not None:
        source = read.inputs.cost.source
        cost = _as_listed(cost, base, read, zoning, own_zone)
    missing = np.isnan(cost) & np.outer(*has_trips)
    if missing.any() and geometry is not None and read.inputs.absent_costs != "no-route":
        cost = _as_neighbours(cost, missing & ~own_zone, geometry, read.book)
    if np.array_equal(cost, unchanged, equal_nan=True) and not (factor or missing.any()):
        skim = Skim(np.where(np.isnan(cost), np.inf, cost))
        return PatchedCosts(None, skim, base.cost_from_geometry, ~is_forbidden, before, cost, 1)
    factor = factor or 1
    rows, columns = np.nonzero(~np.isnan(cost))
    origins, destinations = map(pd.Index, zoning.ids)
    values = cost[rows, columns] * factor
    pairs = Pairs(Provenance(source), origins, destinations, rows, columns, values)
    return PatchedCosts(pairs, None, False, ~is_forbidden, before, cost, factor)


def _base_costs(base: Problem, zoning: Zoning) -> tuple[Floats, Mask]:
    """The base run's costs, which a zone with no trips may lack, and its forbidden pairs.

    A pair within a zone that had no route counts as forbidden. If some of those pairs were
    forbidden and none could have trips, then all are forbidden, and so is that of a new zone.
    """
    space = base.space
    no_route = np.zeros(base.shape, bool) if space.no_route is None else space.no_route
    no_route = no_route & ~space.own_zone
    cost = np.where(no_route, np.inf, base.cost)
    for axis, sizes in enumerate((base.origin_sizes, base.destination_sizes)):
        if sizes is not None:
            cost[np.expand_dims(sizes == 0, 1 - axis) & no_route] = np.nan
    was_forbidden = space.forbidden
    if space.no_route is not None:
        was_forbidden = was_forbidden | (space.no_route & space.own_zone)
    is_forbidden = zoning.across(was_forbidden, False)
    if was_forbidden[space.diagonal].any() and not space.allowed[space.diagonal].any():
        is_forbidden |= Space(*zoning.sides).diagonal
    return zoning.across(cost, np.nan), is_forbidden


def _by_network(cost: Floats, old: Floats, new: Floats, own_zone: Mask) -> Floats:
    """The costs, each moved by the ratio of the `new` network's skim to the `old` one's.

    The base run's costs need not be its network's. So a pair with a first route takes the new skim,
    times the median ratio of the costs to the old skim.
    """
    compared = np.isfinite(old) & (old > 0) & np.isfinite(cost)
    ratios = np.divide(new, old, np.ones(cost.shape), where=compared & ~(own_zone & np.isinf(new)))
    between = compared & ~own_zone
    unit = np.median(cost[between] / old[between]) if between.any() else 1.0
    is_opened = ~own_zone & np.isfinite(new) & (np.isnan(cost) | (np.isinf(cost) & np.isinf(old)))
    is_closed = np.isinf(ratios)
    moved = np.where(is_closed, np.inf, cost * np.where(is_closed, 1, ratios))
    return np.where(is_opened, unit * new, moved)


def _as_listed(
    cost: Floats, base: Problem, read: ReadScenario, zoning: Zoning, own_zone: Mask
) -> Floats:
    """The costs, with those that the scenario's --cost lists replaced or multiplied.

    A blank between two zones means no route, unless it is among factors.
    """
    is_factor = "cost" in read.factors
    pairs = read.inputs.cost
    name = Path(pairs.source).name
    _account_for_pairs(pairs, base, zoning, read.book)
    if read.inputs.absent_costs == "reverse":
        pairs = pairs.both_ways()
    values = pairs.on(*zoning.ids, np.nan)
    is_listed = pairs.listed(*zoning.ids)
    is_blank = is_listed & np.isnan(values)
    is_listed &= ~(is_blank & (own_zone | is_factor))
    if is_factor:
        if (values <= 0).any():
            raise InputError(f"{pairs.source}: a factor must be above zero, or inf for no route.")
        check_factors(values[is_listed], pairs.source, read.book)
        with np.errstate(invalid="ignore"):
            values = np.where(np.isinf(values), np.inf, values * cost)
    else:
        is_marked = sentinels(np.where(is_listed, values, cost), own_zone) & is_listed
        values[(is_blank & ~own_zone) | is_marked] = np.inf
        compared = is_listed & np.isfinite(values) & np.isfinite(cost) & (cost > 0) & (values > 0)
        if compared.any():
            _check_unit(float(np.median(values[compared] / cost[compared])), name, base, read.book)
    after = np.where(is_listed, values, cost)
    changed = is_listed & ~np.isclose(after, cost, _ROUNDING, 0)
    read.book.notes.append(f"{name} changes the costs of {changed.sum():,} of the pairs.")
    return np.where(changed, after, cost)


def _account_for_pairs(pairs: Pairs, base: Problem, zoning: Zoning, book: AccountBook) -> None:
    """Enter in the book which of the listed costs are between the scenario's zones.

    A whole skim may cover more zones, but in a short list an unknown id is a slip, and is refused.
    """
    is_origin = pairs.origins.isin(zoning.ids[0])
    is_destination = pairs.destinations.isin(zoning.ids[1])
    others = [*pairs.origins[~is_origin], *pairs.destinations[~is_destination]]
    merged = members_of(base, 0) | members_of(base, 1)
    unknown = [zone for zone in others if zone not in merged]
    is_whole = set(base.origins[base.space.inside[0]]) <= set(pairs.origins)
    if unknown and not is_whole:
        available = [*zoning.ids[0], *zoning.ids[1]]
        raise unmatched(unknown, source=pairs.source, lacking="the scenario", available=available)
    if not merged.keys().isdisjoint(others):
        book.warn(
            f"{Path(pairs.source).name} has costs of zones that the base run merged into external "
            "zones, and those are left out. To change them, list the external zones' own ids."
        )
    used = int(np.count_nonzero(is_origin[pairs.rows] & is_destination[pairs.columns]))
    book.leave_out("cost", omission(OTHER_ZONES, others, len(pairs.values) - used))
    book.measured("cost", held=len(pairs.values), used=used)


def _check_unit(ratio: float, name: str, base: Problem, book: AccountBook) -> None:
    """Refuse or warn of costs whose median `ratio` to the base run's suggests another unit."""
    unit = f", {base.unit_of_costs}" if base.unit_of_costs else ""
    message = (
        f"The costs in {name} are typically {ratio:.3g} times the base run's. They must be in its "
        f"unit{unit}. {if_factors('cost')}"
    )
    change = max(ratio, 1 / ratio)
    if change > _OTHER_UNIT:
        raise InputError(f"{message} Write inf for no route.")
    if change > _ODD_RATIO:
        book.warn(message)


def _as_neighbours(
    cost: Floats, missing: Mask, geometry: ZoneGeometry, book: AccountBook
) -> Floats:
    """The costs, with the `missing` ones estimated from their straight-line distances.

    A pair takes the cost for each metre of the pair between the nearest zones that have costs.
    """
    straight = np.maximum(geometry.straight_costs, 1.0)
    rates = np.where(cost > 0, cost / straight, np.nan)
    if not missing.any() or not np.isfinite(rates).any():
        return cost
    nearest = []
    for axis, places in enumerate(anchors(geometry)):
        costed = np.flatnonzero(np.isnan(cost).mean(1 - axis) < 0.5)
        if not len(costed):
            costed = np.arange(len(places))
        nearest.append(costed[KDTree(places[costed]).query(places)[1]])
    borrowed = rates[np.ix_(*nearest)]
    borrowed[np.isnan(borrowed)] = np.median(rates[np.isfinite(rates)])
    book.notes.append(
        f"The costs of {missing.sum():,} new pairs are estimated from their straight-line "
        "distances and the costs of the nearest zones. Give --cost to set them."
    )
    return np.where(missing, straight * borrowed, cost)


def _ratios(after: Floats, before: Floats, own_zone: Mask) -> Floats:
    """The ratio of each cost `after` to that `before`, or 1 where there is no route.

    A new pair takes the median ratio, and a zone's own cost of zero takes that of its row.
    """
    compared = np.isfinite(after) & np.isfinite(before) & (before > 0)
    ratios = np.divide(after, before, np.ones(after.shape), where=compared)
    ratios[np.abs(ratios - 1) < _ROUNDING] = 1
    if (ratios == 1).all():
        return ratios
    ratios[np.isfinite(after) & ~compared] = np.median(ratios[compared])
    for row, column in np.argwhere(own_zone & (before == 0)):
        ratios[row, column] = np.median(ratios[row])
    return np.maximum(ratios, _LEAST_RATIO)
