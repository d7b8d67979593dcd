"""Measuring how much of each input a finished problem holds, for its account."""

import numpy as np
import pandas as pd

from ticodm.building.coarse_flows import CoarseFlows
from ticodm.building.segments import SEGMENT_ENDS
from ticodm.building.trip_ends import TripEnds
from ticodm.evidence.bands import Bands
from ticodm.evidence.estimated_ends import EstimatedEnds
from ticodm.evidence.pair_counts import BOTH_EXTERNAL, OTHER_ZONES
from ticodm.files.provenance import omission
from ticodm.files.values import Counts, Pairs
from ticodm.inputs.account import AccountBook
from ticodm.inputs.declaration import Inputs
from ticodm.problem.constraints import Blocks
from ticodm.problem.problem import Problem


def audit(book: AccountBook, inputs: Inputs, ends: TripEnds, problem: Problem) -> None:
    """Enter in the book what the problem uses and leaves out of each input.

    A base and a survey measure themselves, as only they know their scales.
    """
    zones = pd.Index(ends.rows.ids), pd.Index(ends.columns.ids)
    _measure_counts_by_zone(book, inputs, ends, problem, zones)
    if ends.cells:
        _measure_known_cells(book, inputs, ends.cells, problem)
    if ends.coarse and problem.constraints.blocks:
        if problem.space.has_external_zones:
            _leave_out_far_flows(book, ends.coarse, ends, problem)
        used = _trips_of_listed_groups(problem.constraints.blocks, ends.coarse, problem)
        book.measured("coarse_flows", held=inputs.coarse_flows.values.sum(), used=used)
    _measure_bands(book, inputs, problem)
    if inputs.cost is not None:
        _measure_costs(book, "cost", inputs.cost, zones)
    for mode, costs in (inputs.mode_cost or {}).items():
        _measure_costs(book, f"mode_cost.{mode}", costs, zones)
    _measure_lists_of_zones(book, inputs, zones[0].union(zones[1], sort=False))
    _mark_idle_settings(book, inputs, ends, problem)


def _measure_counts_by_zone(
    book: AccountBook,
    inputs: Inputs,
    ends: TripEnds,
    problem: Problem,
    zones: tuple[pd.Index, pd.Index],
) -> None:
    """Measure the margins, sizes and totals by segment. `zones` are the listed ones, by axis."""
    # By input: its value as read, its axis, and what the problem holds of it.
    counted = {
        "origins": (inputs.origins, 0, problem.trip_ends(0)),
        "residents": (inputs.residents, 0, problem.workers),
        "destinations": (inputs.destinations, 1, problem.trip_ends(1)),
        "jobs": (inputs.jobs, 1, problem.jobs),
    }
    estimated = problem.observation(EstimatedEnds)
    if estimated and 1 in estimated.sides and inputs.jobs is not None:
        book.not_used("jobs", "the destination totals already say how large each zone is")
        del counted["jobs"]
    if problem.segments and ends.segments:
        for axis, name in enumerate(SEGMENT_ENDS):
            counted[name] = ends.segments.ends[axis], axis, problem.segments.totals[axis]
    for name, (as_read, axis, used) in counted.items():
        if as_read is None:
            continue
        assert used is not None
        if isinstance(as_read, Counts):
            counts = as_read.to_series()
        else:
            counts = as_read.frame.astype(float).sum(axis=1)
        others = counts[~counts.index.isin(zones[axis])]
        book.leave_out(name, omission(OTHER_ZONES, others.index, others.sum()))
        book.measured(name, held=counts.sum(), used=used[problem.space.listed[axis]].sum())


def _measure_known_cells(book: AccountBook, inputs: Inputs, cells: Pairs, problem: Problem) -> None:
    """Measure the known cells, of which those between two external zones are left out."""
    rows, columns = problem.space.inside
    is_far = ~cells.origins.isin(problem.origins[rows])[cells.rows]
    is_far &= ~cells.destinations.isin(problem.destinations[columns])[cells.columns]
    names = map(cells.name, np.flatnonzero(is_far).tolist())
    book.leave_out("cells", omission(BOTH_EXTERNAL, names, cells.values[is_far].sum()))
    book.measured("cells", held=inputs.cells.values.sum(), used=problem.constraints.fixed.sum())


def _leave_out_far_flows(
    book: AccountBook, coarse: CoarseFlows, ends: TripEnds, problem: Problem
) -> None:
    """Enter as left out the coarse flows between two groups that have no zone of the area."""
    rows, columns = problem.space.inside
    origin_groups = coarse.origins.of_zones[np.isin(ends.rows.ids, problem.origins[rows])]
    is_inside = np.isin(ends.columns.ids, problem.destinations[columns])
    destination_groups = coarse.destinations.of_zones[is_inside]
    flows = coarse.trips.tocoo()
    is_far = ~np.isin(flows.row, origin_groups) & ~np.isin(flows.col, destination_groups)
    book.leave_out("coarse_flows", omission(BOTH_EXTERNAL, (), flows.data[is_far].sum()))


def _trips_of_listed_groups(blocks: Blocks, coarse: CoarseFlows, problem: Problem) -> int:
    """The trips that the blocks fix, without any last group for places that the flows lack."""
    rows = slice(-1 if problem.space.has_outside or coarse.origins.has_rest else None)
    columns = slice(-1 if problem.space.has_outside or coarse.destinations.has_rest else None)
    trips = blocks.trips[rows, columns]
    return int(trips[trips > 0].sum())


def _measure_bands(book: AccountBook, inputs: Inputs, problem: Problem) -> None:
    """Measure any trips by band, of which those of zones outside the area are left out."""
    bands = problem.observation(Bands)
    if bands is None:
        return
    counts = inputs.bands.frame.sum(axis=1)
    others = counts[~counts.index.isin(problem.origins[problem.space.inside[0]])]
    if bands.rows is not None:
        book.leave_out("bands", omission("zones outside the area", others.index, others.sum()))
    book.measured("bands", held=counts.sum(), used=bands.counts.sum())


def _measure_costs(
    book: AccountBook, name: str, costs: Pairs, zones: tuple[pd.Index, pd.Index]
) -> None:
    """Count the pairs of one input of costs that have both ends among the listed zones."""
    is_origin = costs.origins.isin(zones[0])
    is_destination = costs.destinations.isin(zones[1])
    used = int(np.count_nonzero(is_origin[costs.rows] & is_destination[costs.columns]))
    others = [*costs.origins[~is_origin], *costs.destinations[~is_destination]]
    book.leave_out(name, omission(OTHER_ZONES, others, len(costs.values) - used))
    book.measured(name, held=len(costs.values), used=used)


def _measure_lists_of_zones(book: AccountBook, inputs: Inputs, zones: pd.Index) -> None:
    """Count the rows of the maps, and of the lookup of groups, that are of these zones."""
    for name in ("zones", "centroids"):
        shapes = getattr(inputs, name)
        if shapes is not None:
            others = pd.Index(shapes.ids(like=zones)).difference(zones, sort=False)
            book.leave_out(name, omission(OTHER_ZONES, others, len(shapes.frame) - len(zones)))
            book.measured(name, held=len(shapes.frame), used=len(zones))
    lookup = inputs.groups
    if lookup is not None:
        is_used = lookup.frame.isin(set(zones)).any(axis=1).to_numpy()
        if lookup.is_file and not is_used[0]:  # its heading
            is_used = is_used[1:]
        book.leave_out("groups", omission(OTHER_ZONES, (), (~is_used).sum()))
        book.measured("groups", held=len(is_used), used=is_used.sum())


def _mark_idle_settings(
    book: AccountBook, inputs: Inputs, ends: TripEnds, problem: Problem
) -> None:
    """Mark as not used the settings that the other inputs leave with nothing to do."""
    origins, destinations = ends.rows.ids, ends.columns.ids
    totals = (inputs.origins, inputs.destinations, inputs.coarse_flows)
    has_other_totals = any(counts is not None for counts in totals)
    if inputs.total is not None and has_other_totals and not ends.estimated:
        book.not_used("total", "the other totals add up to it already")
    internal = problem.space.origins.internal, problem.space.destinations.internal
    if inputs.area is not None and internal == (len(origins), len(destinations)):
        book.not_used("area", "it holds every zone of the totals")
    if inputs.no_intrazonal and set(origins).isdisjoint(destinations):
        book.not_used("no_intrazonal", "no origin has the id of a destination")
    if inputs.cost_unit is not None and ends.costs is None:
        book.not_used("cost_unit", "costs that come from zones or streets are always in metres")
    if inputs.absent_costs is not None and ends.costs is not None:
        is_absent = np.isnan(ends.costs.on(origins, destinations, np.nan))
        if not (is_absent & np.not_equal.outer(origins, destinations)).any():
            book.not_used("absent_costs", "every pair of different zones has a cost")
