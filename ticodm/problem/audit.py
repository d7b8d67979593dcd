"""Measuring how much of each input a finished problem holds, for its account."""

from typing import Any

import numpy as np
import pandas as pd

from ticodm.files.omissions import omission
from ticodm.inputs.account import AccountBook
from ticodm.inputs.declaration import Inputs
from ticodm.inputs.labelled import Pairs, as_pairs
from ticodm.problem.observations.bands import Bands
from ticodm.problem.observations.pair_counts import BOTH_EXTERNAL, OTHER_ZONES, zone_places
from ticodm.problem.problem import Problem
from ticodm.problem.segment_totals import SEGMENT_ENDS
from ticodm.problem.trip_ends import TripEnds


def audit(book: AccountBook, inputs: Inputs, ends: TripEnds, problem: Problem) -> None:
    """A base and a survey measure themselves, as only they know their scales."""
    zones = [pd.Index(list(zone_places(problem, axis))) for axis in (0, 1)]
    _counts_by_zone(book, inputs, ends, problem, zones)
    _known_trips(book, inputs, ends, problem)
    if bands := problem.observation(Bands):
        counts = inputs.bands.sum(axis=1)
        others = counts[~counts.index.isin(problem.origins[problem.inside[0]])]
        if bands.rows is not None:
            book.leave_out("bands", omission("zones outside the area", others.index, others.sum()))
        book.measured("bands", held=counts.sum(), used=bands.counts.sum())
    if ends.costs is not None and inputs.cost is not None:
        _costs(book, "cost", ends.costs, zones)
    for mode, costs in (inputs.mode_cost or {}).items():
        _costs(book, f"mode_cost.{mode}", as_pairs(costs, "mode_cost", counts=False), zones)
    _lists_of_zones(book, inputs, zones[0].union(zones[1], sort=False))
    _settings(book, inputs, ends, problem)


def _counts_by_zone(
    book: AccountBook, inputs: Inputs, ends: TripEnds, problem: Problem, zones: list[pd.Index]
) -> None:
    given, split = problem.constraints, problem.segments
    found: dict[str, tuple[Any, int, Any]] = {
        "origins": (inputs.origins, 0, given.origin_totals),
        "residents": (inputs.residents, 0, problem.workers),
        "destinations": (inputs.destinations, 1, given.destination_totals),
        "jobs": (inputs.jobs, 1, problem.jobs),
    }
    for axis, used in ends.estimated.sides.items() if ends.estimated else ():
        name = ("origins", "destinations")[axis]
        found[name] = getattr(inputs, name), axis, used
        if axis and inputs.jobs is not None:
            book.not_used("jobs", "the destination totals already say how large each zone is")
            del found["jobs"]
    if split and ends.segments:
        for axis, name in enumerate(SEGMENT_ENDS):
            found[name] = ends.segments.ends[axis], axis, split.totals[axis]
    for name, (data, axis, used) in found.items():
        if data is None:
            continue
        counts = pd.DataFrame(data).astype(float).sum(axis=1)
        others = counts[~counts.index.isin(zones[axis])]
        book.leave_out(name, omission(OTHER_ZONES, others.index, others.sum()))
        book.measured(name, held=counts.sum(), used=used[: len(used) - problem.is_open].sum())


def _known_trips(book: AccountBook, inputs: Inputs, ends: TripEnds, problem: Problem) -> None:
    given, (rows, columns) = problem.constraints, problem.inside
    if cells := ends.cells:
        is_far = ~cells.origins.isin(problem.origins[rows])[cells.rows]
        is_far &= ~cells.destinations.isin(problem.destinations[columns])[cells.columns]
        names = map(cells.name, np.flatnonzero(is_far).tolist())
        book.leave_out("cells", omission(BOTH_EXTERNAL, names, cells.values[is_far].sum()))
        held = as_pairs(inputs.cells, "cells", counts=True, whole=False).values.sum()
        book.measured("cells", held=held, used=given.fixed.sum())
    if ends.coarse and (blocks := given.blocks):
        sides = ends.coarse.origins, ends.coarse.destinations
        trips = blocks.trips[
            tuple(slice(-1 if problem.is_open or each.has_rest else None) for each in sides)
        ]
        used = trips[trips > 0].sum()
        if problem.has_external_zones:
            own = ends.coarse.origins.of_zones[np.isin(ends.rows.ids, problem.origins[rows])]
            is_inside = np.isin(ends.columns.ids, problem.destinations[columns])
            pairs = ends.coarse.trips.tocoo()
            is_far = ~np.isin(pairs.row, own)
            is_far &= ~np.isin(pairs.col, ends.coarse.destinations.of_zones[is_inside])
            book.leave_out("coarse_flows", omission(BOTH_EXTERNAL, (), pairs.data[is_far].sum()))
        held = as_pairs(inputs.coarse_flows, "coarse_flows", counts=True, whole=False).values.sum()
        book.measured("coarse_flows", held=held, used=used)


def _costs(book: AccountBook, name: str, costs: Pairs, zones: list[pd.Index]) -> None:
    starts, ends = costs.origins.isin(zones[0]), costs.destinations.isin(zones[1])
    used = int(np.count_nonzero(starts[costs.rows] & ends[costs.columns]))
    others = [*costs.origins[~starts], *costs.destinations[~ends]]
    book.leave_out(name, omission(OTHER_ZONES, others, len(costs.values) - used))
    book.measured(name, held=len(costs.values), used=used)


def _lists_of_zones(book: AccountBook, inputs: Inputs, zones: pd.Index) -> None:
    for name in ("zones", "centroids"):
        if (shapes := getattr(inputs, name)) is not None:
            from ticodm.files.vector import zone_ids

            others = pd.Index(zone_ids(shapes, like=zones)).difference(zones, sort=False)
            book.leave_out(name, omission(OTHER_ZONES, others, len(shapes) - len(zones)))
            book.measured(name, held=len(shapes), used=len(zones))
    if (lookup := inputs.groups) is not None:
        is_used = lookup.isin(set(zones)).any(axis=1).to_numpy()
        is_used = is_used[int(lookup.attrs["is_file"] and not is_used[0]) :]  # less its heading
        book.leave_out("groups", omission(OTHER_ZONES, (), (~is_used).sum()))
        book.measured("groups", held=len(is_used), used=is_used.sum())


def _settings(book: AccountBook, inputs: Inputs, ends: TripEnds, problem: Problem) -> None:
    """Those that these inputs leave with nothing to do."""
    counted = (inputs.origins, inputs.destinations, inputs.coarse_flows)
    if (
        inputs.total is not None
        and not ends.estimated
        and any(each is not None for each in counted)
    ):
        book.not_used("total", "the other totals add up to it already")
    if inputs.area is not None and problem.inside == (
        slice(0, len(ends.rows.ids)),
        slice(0, len(ends.columns.ids)),
    ):
        book.not_used("area", "it holds every zone of the totals")
    if inputs.no_intrazonal and set(ends.rows.ids).isdisjoint(ends.columns.ids):
        book.not_used("no_intrazonal", "no origin has the id of a destination")
    if inputs.cost_unit is not None and ends.costs is None:
        book.not_used("cost_unit", "costs that come from zones or streets are always in metres")
    if inputs.absent_costs is not None and ends.costs is not None:
        is_absent = np.isnan(ends.costs.on(ends.rows.ids, ends.columns.ids, np.nan))
        if not (is_absent & np.not_equal.outer(ends.rows.ids, ends.columns.ids)).any():
            book.not_used("absent_costs", "every pair of different zones has a cost")
