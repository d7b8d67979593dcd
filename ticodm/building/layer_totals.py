"""Trip ends by period on a problem's zones: whole numbers that its margins and tables can meet."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from ticodm.building.ends_by_layer import Ends
from ticodm.building.layer_groups import NO_GROUP, Grouped
from ticodm.building.segments import fit_both_ways, share_out_margin
from ticodm.building.trip_ends import AGREEMENT
from ticodm.errors import InputError, list_some
from ticodm.inputs.labelled import round_keeping_sum
from ticodm.problem.constraints import fill_margins
from ticodm.problem.layers import KnownLayers, LayerTotals
from ticodm.problem.problem import Problem
from ticodm.problem.space import Zones
from ticodm.support.arrays import Floats, Ints, Mask, frozen

_DIRECTIONS = ("from", "to")


def on_layers(grouped: Grouped, problem: Problem) -> Grouped:
    """The groups of the problem's own layers, without those of any segment that makes no trip."""
    space = problem.space
    groups = grouped.groups
    if grouped.segments:
        names = pd.Index([name.casefold() for name in grouped.segments])
        places = names.get_indexer([name.casefold() for name in space.segments])
        groups = np.where(places < 0, NO_GROUP, groups[:, places])
    segments = space.segments if grouped.segments else ()
    return grouped.regrouped(np.broadcast_to(groups, space.layer_shape), segments=segments)


def summed_on(frame: pd.DataFrame, zones: Zones) -> Floats:
    """(zone, column): values by listed zone, summed to a side's zones. `outside` has none."""
    places = frame.index.map(zones.places)
    sums = frame.groupby(places).sum().reindex(range(len(zones)), fill_value=0)
    return sums.to_numpy(float, copy=True)


def layer_totals(
    ends: Ends, cells: pd.DataFrame | None, known: KnownLayers | None, problem: Problem
) -> LayerTotals | None:
    """The trip ends by group, fitted to each zone's margin or to its totals by segment.

    `cells` are the (pair, period) trips as they were given, and `known` the same in the problem.
    Exact totals that no table could meet are refused.
    """
    sides = {axis: on_layers(side, problem) for axis, side in enumerate(ends) if side}
    if not sides:
        return None
    grouped = next(iter(sides.values()))
    exact = problem.constraints.origin_totals, problem.constraints.destination_totals
    binding = [axis for axis in sides if exact[axis] is not None]
    for axis in binding if cells is not None else ():
        _check_known_trips(sides[axis], cells, axis)
    must_agree = len(binding) == 2 and not problem.space.has_external_zones
    counts = {
        axis: summed_on(side.frame, problem.space.sides[axis]) for axis, side in sides.items()
    }
    totals = {axis: np.zeros(counts[axis].shape, np.int64) for axis in sides}
    if known and not grouped.segments:  # only the other trips are then rounded
        for axis in binding:
            is_member = grouped.groups[:, :1] == np.arange(counts[axis].shape[1])
            totals[axis] = _known_sums(known, problem, axis) @ is_member
    for segment in range(len(grouped.segments) or 1):
        members = np.unique(grouped.groups[:, segment])
        sums = None
        for axis in sides:
            listed = problem.space.listed[axis]
            placed = totals[axis][listed, members]
            margin = _margin(problem, axis, segment if grouped.segments else None)[listed]
            spare = np.maximum(counts[axis][listed, members] - placed, 0)
            rounded = _rounded(spare, margin - placed.sum(1), sums if must_agree else None)
            totals[axis][listed, members] += rounded
            sums = rounded.sum(0)
    if must_agree:
        _check_feasible(grouped, totals[0], totals[1], known, problem)
    origins, destinations = (frozen(totals[axis]) if axis in sides else None for axis in (0, 1))
    return LayerTotals(frozen(grouped.groups.astype(np.int64)), origins, destinations)


def _margin(problem: Problem, axis: int, segment: int | None) -> Ints:
    """(zone,): the whole trips of one side, of one segment or of them all."""
    trips = problem.trip_ends(axis)
    if segment is not None and problem.segments:
        trips = np.asarray(problem.segments.totals[axis])[:, segment]
    return np.rint(np.asarray(trips)).astype(np.int64)


def _rounded(counts: Floats, margin: Ints, sums: Ints | None) -> Ints:
    """(zone, group): each zone's margin, shared as its counts are, by controlled rounding.

    Each group keeps its share of all the trips, or has these `sums`.
    """
    trips = int(margin.sum())
    shares = np.where(counts.any(1, keepdims=True), counts, counts.sum(0) + 1e-9)
    values = (shares * (margin / shares.sum(1))[:, None]).round(6)
    if sums is None:
        sums = round_keeping_sum(values.sum(0), trips).astype(np.int64)
    whole = share_out_margin(values, margin).astype(np.int64)
    return whole if np.array_equal(whole.sum(0), sums) else fit_both_ways(values, margin, sums)


def _known_sums(known: KnownLayers, problem: Problem, axis: int) -> Ints:
    """(zone, period): the known trips from each origin (axis 0), or to each destination."""
    sums = np.zeros((problem.shape[axis], known.trips.shape[1]), np.int64)
    np.add.at(sums, np.divmod(known.cells, problem.shape[1])[axis], known.trips)
    return sums


# Totals that no table could meet


class _Span(NamedTuple):
    """Some groups whose trips in some periods are known together."""

    name: str
    periods: Mask  # (period,)
    groups: Ints
    has_all_segments: bool


def _spans(grouped: Grouped) -> Iterator[_Span]:
    """Each group, and the groups of all the segments in its periods and in the other periods."""
    groups = grouped.groups
    sets = {}
    for group, name in enumerate(grouped.names):
        periods = (groups == group).any(1)
        if grouped.segments:
            yield _Span(name, periods, np.array([group]), has_all_segments=False)
        sets[periods.tobytes()] = periods
    for periods in list(sets.values()):
        sets.setdefault((~periods).tobytes(), ~periods)
    for periods in sets.values():
        members = np.unique(groups[periods])
        if len(members) and not np.isin(groups[~periods], members).any():
            name = "+".join(np.array(grouped.periods, object)[periods])
            yield _Span(name, periods, members, has_all_segments=True)


def _check_known_trips(ends: Grouped, cells: pd.DataFrame, axis: int) -> None:
    """Refuse a zone that has more known trips in some periods than its total for them."""
    known = cells.groupby(level=axis).sum().reindex(ends.frame.index, fill_value=0)
    for span in _spans(ends):
        taken = known.loc[:, span.periods].sum(axis=1)
        totals = ends.frame[span.groups].sum(axis=1)
        for zone in taken.index[(taken > totals + AGREEMENT) & span.has_all_segments][:1]:
            raise InputError(
                f"The known cells have {taken[zone]:,.0f} trips {_DIRECTIONS[axis]} {zone} in "
                f"{span.name}, but {ends.source} has only {totals[zone]:,.0f}. Correct one."
            )


def _check_feasible(
    grouped: Grouped, sent: Ints, received: Ints, known: KnownLayers | None, problem: Problem
) -> None:
    """Refuse (zone, group) totals whose trips in some periods cannot fit in the table's cells.

    Each span of periods is tried alone, so this does not prove that they all fit together.
    """
    constraints = problem.constraints
    if constraints.free.all():
        return
    for span in _spans(grouped):
        rows, columns = sent[:, span.groups].sum(1), received[:, span.groups].sum(1)
        room = np.where(constraints.free, rows.sum(), constraints.known)
        if known and span.has_all_segments:
            rows = rows - _known_sums(known, problem, 0)[:, span.periods].sum(1)
            columns = columns - _known_sums(known, problem, 1)[:, span.periods].sum(1)
            room.flat[known.cells] = 0
        elif known:
            room.flat[known.cells] = known.trips[:, span.periods].sum(1)
        senders, fitting = _bottleneck(np.maximum(rows, 0), np.maximum(columns, 0), room)
        if len(senders):
            causes = {
                "the known cells": problem.known_cells.any(),
                "the pairs that can have no trips, by --no-intrazonal or for want of a route": (
                    not problem.space.allowed.all()
                ),
            }
            raise InputError(
                f"No table meets the trip ends of {span.name} in {grouped.source}. Origin "
                f"{list_some(problem.origins[k] for k in senders.tolist())} must send "
                f"{rows[senders].sum():,} trips then, but only {fitting:,} fit the destinations' "
                f"totals, given {' and '.join(cause for cause in causes if causes[cause])}. "
                "Correct them, or give --ends-error if the trip ends are estimates."
            )


def _bottleneck(rows: Ints, columns: Ints, room: Ints) -> tuple[Ints, int]:
    """The rows that cannot send all their trips, and how many they can: a minimum cut.

    `room` is the most that each cell can hold. There are no such rows if some table has these sums.
    """
    try:  # which is far quicker on a large table, and usually enough
        fill_margins(rows, columns, room >= np.minimum.outer(rows, columns))
        return np.zeros(0, np.int64), 0
    except InputError:
        pass
    height, width = room.shape
    source = height + width
    i, j = np.nonzero(room)
    tails = np.concatenate([i, np.full(height, source), height + np.arange(width)])
    heads = np.concatenate([height + j, np.arange(height), np.full(width, source + 1)])
    capacities = np.concatenate([room[i, j], rows, columns]).astype(np.int32)
    graph = csr_array((capacities, (tails, heads)), shape=(source + 2, source + 2))
    result = maximum_flow(graph, source, source + 1)
    reached = breadth_first_order((graph - result.flow) > 0, source, return_predecessors=False)
    senders = np.sort(reached[reached < height])
    return senders, int(rows[senders].sum() - (rows.sum() - result.flow_value))
