"""A scenario's costs, and the ratio of each to what it would have been in the base year."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from ticodm.building.costs import Skim, cost_matrix, sentinels
from ticodm.errors import InputError, list_some
from ticodm.evidence.pair_counts import OTHER_ZONES
from ticodm.files.ids import unmatched
from ticodm.files.omissions import omission
from ticodm.files.provenance import Provenance
from ticodm.files.values import Pairs
from ticodm.forecast.reading import Read, check_factors, if_factors
from ticodm.forecast.zoning import Zoning, members_of
from ticodm.problem.constraints import Constraints
from ticodm.problem.problem import Problem
from ticodm.problem.space import anchors
from ticodm.support.arrays import Floats, Mask

# The median ratios of listed costs to the base run's that suggest another unit, and that show it.
_ODD_RATIO, _OTHER_UNIT = 4, 20
_LEAST_RATIO = 0.02  # a cost of zero would otherwise draw every trip
_ROUNDING = 1e-9


class Costs(NamedTuple):
    new: Floats
    support: Mask | None
    ratios: Floats  # one where there is no route
    are_straight: bool


def scenario_costs(
    base: Problem,
    read: Read,
    zoning: Zoning,
    constraints: Constraints,
    skims: tuple[Floats, Floats] | None,
    factor: float | None,
) -> Costs:
    """`skims` are those of the base run's network and of the scenario's, between the new zones."""
    own = np.equal.outer(*map(np.array, zoning.ids))
    before, is_banned = _base_costs(base, zoning, own)
    cost, geometry = before.copy(), zoning.geometry
    if base.cost_from_geometry and geometry is not None and geometry is not base.geometry:
        cost = np.where(np.isinf(before), np.inf, geometry.straight_costs)
        before = np.where(np.isnan(before), cost, before)
    unchanged = cost.copy()
    if skims:
        cost = _by_network(cost, *skims, own)
    margins = constraints.origin_totals, constraints.destination_totals
    sends, receives = (
        np.ones(size, bool) if each is None else each > 0
        for each, size in zip(margins, zoning.shape, strict=True)
    )
    source = "the scenario"
    if read.inputs.cost is not None:
        source = read.inputs.cost.source
        cost = _as_listed(cost, base, read, zoning, own)
    missing = np.isnan(cost) & np.outer(sends, receives)
    if missing.any() and geometry is not None and read.inputs.absent_costs != "no-route":
        cost = _as_neighbours(cost, missing & ~own, zoning, read)
    if np.array_equal(cost, unchanged, equal_nan=True) and not (factor or missing.any()):
        skim, are_straight = Skim(np.where(np.isnan(cost), np.inf, cost)), base.cost_from_geometry
    else:
        skim = _completed(cost, zoning, margins, source, base, read)
        are_straight = False
    ratios = _ratios(skim.values, before, own) * (factor or 1)
    skim = Skim(skim.values * (factor or 1))
    support = np.isfinite(skim.values) & ~is_banned
    for axis, margin in enumerate(margins):
        reach = (support & np.outer(sends, receives)).any(1 - axis)
        if margin is not None and len(stranded := np.flatnonzero((margin > 0) & ~reach)):
            raise InputError(
                f"In the scenario, zone {list_some(zoning.ids[axis][k] for k in stranded)} has "
                f"trips, but no route {('to', 'from')[axis]} any other zone with trips. Give it "
                "a cost or a link."
            )
    return Costs(skim.finite, None if support.all() else support, ratios, are_straight)


def _base_costs(base: Problem, zoning: Zoning, own: Mask) -> tuple[Floats, Mask]:
    """Infinite where there was no route, and NaN where none was needed; and the forbidden pairs."""
    if base.support is None:
        return zoning.across(base.cost, np.nan), np.zeros(zoning.shape, bool)
    # A pair with no route was given the largest cost, and a forbidden one kept its own.
    has_no_route = ~base.support & (base.cost == base.cost.max()) & ~base.space.own_zone
    is_banned = zoning.across(~base.support & ~has_no_route, False)
    cost = np.where(has_no_route, np.inf, base.cost)
    for axis, margin in enumerate((base.origin_sizes, base.destination_sizes)):
        if margin is not None:
            is_empty = np.expand_dims(margin == 0, 1 - axis)
            cost[is_empty & has_no_route] = np.nan
    if base.space.own_zone.any() and not base.support[base.space.own_zone].any():
        is_banned |= own
    return zoning.across(cost, np.nan), is_banned


def _by_network(cost: Floats, old: Floats, new: Floats, own: Mask) -> Floats:
    """The base run's costs need not be the network's, so they move by the ratio of its skims."""
    compared = np.isfinite(old) & (old > 0) & np.isfinite(cost)
    ratios = np.divide(new, old, np.ones(cost.shape), where=compared & ~(own & np.isinf(new)))
    known = compared & ~own
    unit = np.median(cost[known] / old[known]) if known.any() else 1.0
    is_opened = ~own & np.isfinite(new) & (np.isnan(cost) | (np.isinf(cost) & np.isinf(old)))
    is_closed = np.isinf(ratios)
    moved = np.where(is_closed, np.inf, cost * np.where(is_closed, 1, ratios))
    return np.where(is_opened, unit * new, moved)


def _as_listed(cost: Floats, base: Problem, read: Read, zoning: Zoning, own: Mask) -> Floats:
    book, is_factor = read.book, "cost" in read.factors
    pairs = read.inputs.cost
    name = Path(pairs.source).name
    _account_for_pairs(pairs, base, read, zoning)
    if read.inputs.absent_costs == "reverse":
        pairs = pairs.both_ways()
    values, is_listed = pairs.on(*zoning.ids, np.nan), pairs.listed(*zoning.ids)
    is_blank = is_listed & np.isnan(values)
    is_listed &= ~(is_blank & (own | is_factor))
    if is_factor:
        if (values <= 0).any():
            raise InputError(f"{pairs.source}: a factor must be above zero, or inf for no route.")
        check_factors(values[is_listed], pairs.source, book)
        with np.errstate(invalid="ignore"):
            values = np.where(np.isinf(values), np.inf, values * cost)
    else:
        is_marked = sentinels(np.where(is_listed, values, cost), own) & is_listed
        values[(is_blank & ~own) | is_marked] = np.inf
        compared = is_listed & np.isfinite(values) & np.isfinite(cost) & (cost > 0) & (values > 0)
        if compared.any():
            _check_unit(float(np.median(values[compared] / cost[compared])), name, base, read)
    after = np.where(is_listed, values, cost)
    changed = is_listed & ~np.isclose(after, cost, _ROUNDING, 0)
    book.notes.append(f"{name} changes the costs of {changed.sum():,} of the pairs.")
    return np.where(changed, after, cost)


def _account_for_pairs(pairs: Pairs, base: Problem, read: Read, zoning: Zoning) -> None:
    """A whole skim may cover more zones, but in a short list an unknown id is a slip."""
    sides = pairs.origins, pairs.destinations
    known = [side.isin(ids) for side, ids in zip(sides, zoning.ids, strict=True)]
    others = [zone for side, is_known in zip(sides, known, strict=True) for zone in side[~is_known]]
    merged = members_of(base, 0) | members_of(base, 1)
    is_whole = set(base.origins[base.space.inside[0]]) <= set(pairs.origins)
    if not is_whole and (unknown := [zone for zone in others if zone not in merged]):
        available = [*zoning.ids[0], *zoning.ids[1]]
        raise unmatched(unknown, source=pairs.source, lacking="the scenario", available=available)
    if not merged.keys().isdisjoint(others):
        read.book.warn(
            f"{Path(pairs.source).name} has costs of zones that the base run merged into external "
            "zones, and those are left out. To change them, list the external zones' own ids."
        )
    used = int(np.count_nonzero(known[0][pairs.rows] & known[1][pairs.columns]))
    read.book.leave_out("cost", omission(OTHER_ZONES, others, len(pairs.values) - used))
    read.book.measured("cost", held=len(pairs.values), used=used)


def _check_unit(ratio: float, name: str, base: Problem, read: Read) -> None:
    unit = f", {base.unit_of_costs}" if base.unit_of_costs else ""
    message = (
        f"The costs in {name} are typically {ratio:.3g} times the base run's. They must be in its "
        f"unit{unit}. {if_factors('cost')}"
    )
    if (change := max(ratio, 1 / ratio)) > _OTHER_UNIT:
        raise InputError(f"{message} Write inf for no route.")
    if change > _ODD_RATIO:
        read.book.warn(message)


def _as_neighbours(cost: Floats, missing: Mask, zoning: Zoning, read: Read) -> Floats:
    """Straight lines, at the cost for each metre that the nearest zone with costs has."""
    assert zoning.geometry is not None
    straight = np.maximum(zoning.geometry.straight_costs, 1.0)
    rates = np.where(cost > 0, cost / straight, np.nan)
    if not missing.any() or not np.isfinite(rates).any():
        return cost
    nearest = []
    for axis, places in enumerate(anchors(zoning.geometry)):
        known = np.flatnonzero(np.isnan(cost).mean(1 - axis) < 0.5)
        known = known if len(known) else np.arange(len(places))
        nearest.append(known[KDTree(places[known]).query(places)[1]])
    borrowed = rates[np.ix_(*nearest)]
    borrowed[np.isnan(borrowed)] = np.median(rates[np.isfinite(rates)])
    read.book.notes.append(
        f"The costs of {missing.sum():,} new pairs are estimated from their straight-line "
        "distances and the costs of the nearest zones. Give --cost to set them."
    )
    return np.where(missing, straight * borrowed, cost)


def _completed(
    cost: Floats,
    zoning: Zoning,
    margins: tuple[object, object],
    source: str,
    base: Problem,
    read: Read,
) -> Skim:
    """With the checks and refusals that any skim gets."""
    rows, columns = np.nonzero(~np.isnan(cost))
    origins, destinations = map(pd.Index, zoning.ids)
    pairs = Pairs(Provenance(source), origins, destinations, rows, columns, cost[rows, columns])
    absent = "no-route" if read.inputs.absent_costs == "no-route" else None
    skim = cost_matrix(
        pairs, *zoning.sides(), margins, absent=absent, is_open=base.space.has_outside
    )
    read.book.notes += skim.notes
    return skim


def _ratios(after: Floats, before: Floats, own: Mask) -> Floats:
    """A new pair takes the general change, and a zone's own cost of zero that of its row."""
    compared = np.isfinite(after) & np.isfinite(before) & (before > 0)
    ratios = np.divide(after, before, np.ones(after.shape), where=compared)
    ratios[np.abs(ratios - 1) < _ROUNDING] = 1
    if (ratios == 1).all():
        return ratios
    ratios[np.isfinite(after) & ~compared] = np.median(ratios[compared])
    for row, column in np.argwhere(own & (before == 0)):
        ratios[row, column] = np.median(ratios[row])
    return np.maximum(ratios, _LEAST_RATIO)
