"""From a run's inputs to one validated problem, joined by id."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ticodm.building.costs import OWN_COSTS, cost_matrix
from ticodm.building.external_zones import Listed, open_notes, open_problem
from ticodm.building.segments import SEGMENT_ENDS, segments_for
from ticodm.building.traffic import (
    centroid_costs,
    centroid_geometry,
    routed_costs,
    with_traffic,
    without_foreign_centroids,
)
from ticodm.building.trip_ends import TripEnds, trip_ends
from ticodm.building.zones import NO_COSTS, Side
from ticodm.errors import InputError, list_some
from ticodm.evidence.averages import observe_mean_cost, observe_within_share
from ticodm.evidence.bands import Bands, observe_bands
from ticodm.evidence.base_table import observe_base
from ticodm.evidence.estimated_ends import EstimatedEnds
from ticodm.evidence.pair_counts import BOTH_EXTERNAL, OTHER_ZONES
from ticodm.evidence.survey import observe_survey
from ticodm.files.omissions import omission
from ticodm.files.values import Counts, Pairs
from ticodm.inputs.account import MOST_ON_A_GUESS, AccountBook
from ticodm.inputs.declaration import Inputs, TripKind
from ticodm.inputs.reading import read_inputs
from ticodm.network.reading import ReadNetwork
from ticodm.problem.problem import Problem
from ticodm.problem.space import Space, ZoneGeometry
from ticodm.support.arrays import Mask

# Measuring how much of each input a finished problem holds, for its account.


def audit(book: AccountBook, inputs: Inputs, ends: TripEnds, problem: Problem) -> None:
    """A base and a survey measure themselves, as only they know their scales."""
    zones = [pd.Index(list(problem.space.sides[axis].places)) for axis in (0, 1)]
    _counts_by_zone(book, inputs, ends, problem, zones)
    _known_trips(book, inputs, ends, problem)
    if bands := problem.observation(Bands):
        counts = inputs.bands.frame.sum(axis=1)
        others = counts[~counts.index.isin(problem.origins[problem.space.inside[0]])]
        if bands.rows is not None:
            book.leave_out("bands", omission("zones outside the area", others.index, others.sum()))
        book.measured("bands", held=counts.sum(), used=bands.counts.sum())
    if ends.costs is not None and inputs.cost is not None:
        _costs(book, "cost", ends.costs, zones)
    for mode, costs in (inputs.mode_cost or {}).items():
        _costs(book, f"mode_cost.{mode}", costs, zones)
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
    estimated = problem.observation(EstimatedEnds)
    for axis, used in estimated.sides.items() if estimated else ():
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
        counts = (
            data.to_series() if isinstance(data, Counts) else data.frame.astype(float).sum(axis=1)
        )
        others = counts[~counts.index.isin(zones[axis])]
        book.leave_out(name, omission(OTHER_ZONES, others.index, others.sum()))
        book.measured(
            name, held=counts.sum(), used=used[: len(used) - problem.space.has_outside].sum()
        )


def _known_trips(book: AccountBook, inputs: Inputs, ends: TripEnds, problem: Problem) -> None:
    given, (rows, columns) = problem.constraints, problem.space.inside
    if cells := ends.cells:
        is_far = ~cells.origins.isin(problem.origins[rows])[cells.rows]
        is_far &= ~cells.destinations.isin(problem.destinations[columns])[cells.columns]
        names = map(cells.name, np.flatnonzero(is_far).tolist())
        book.leave_out("cells", omission(BOTH_EXTERNAL, names, cells.values[is_far].sum()))
        held = inputs.cells.values.sum()
        book.measured("cells", held=held, used=given.fixed.sum())
    if ends.coarse and (blocks := given.blocks):
        sides = ends.coarse.origins, ends.coarse.destinations
        trips = blocks.trips[
            tuple(
                slice(-1 if problem.space.has_outside or each.has_rest else None) for each in sides
            )
        ]
        used = trips[trips > 0].sum()
        if problem.space.has_external_zones:
            own = ends.coarse.origins.of_zones[np.isin(ends.rows.ids, problem.origins[rows])]
            is_inside = np.isin(ends.columns.ids, problem.destinations[columns])
            pairs = ends.coarse.trips.tocoo()
            is_far = ~np.isin(pairs.row, own)
            is_far &= ~np.isin(pairs.col, ends.coarse.destinations.of_zones[is_inside])
            book.leave_out("coarse_flows", omission(BOTH_EXTERNAL, (), pairs.data[is_far].sum()))
        held = inputs.coarse_flows.values.sum()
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
            others = pd.Index(shapes.ids(like=zones)).difference(zones, sort=False)
            book.leave_out(name, omission(OTHER_ZONES, others, len(shapes.frame) - len(zones)))
            book.measured(name, held=len(shapes.frame), used=len(zones))
    if (lookup := inputs.groups) is not None:
        is_used = lookup.frame.isin(set(zones)).any(axis=1).to_numpy()
        is_used = is_used[int(lookup.is_file and not is_used[0]) :]  # less its heading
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
    if inputs.area is not None and problem.space.inside == (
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


# Which known zeros are a ban on a pair, and not a count of it.


def with_bans(problem: Problem) -> Problem:
    """Take known zeros out of the support where a user plainly set them by rule.

    That is so if they fill the diagonal, or if nothing but zeros is given. A count of zero would
    teach the model that such trips are rare; a ban says nothing about the other pairs.
    """
    known = problem.known_cells
    if not known.any():
        return problem
    banned = known & (problem.constraints.known == 0)
    if not np.array_equal(banned, known):
        own = problem.space.own_zone
        banned &= own & (problem.constraints.known[own] == 0).all()
    if not banned.any():
        return problem
    note = (
        f"{banned.sum():,} known zeros are taken for forbidden pairs, because they are the whole "
        "diagonal or the only cells given. They say nothing about the other cells."
    )
    support = ~banned if problem.support is None else problem.support & ~banned
    return replace(problem.with_support(support), notes=(*problem.notes, note))


# From a run's inputs to one validated problem, joined by id.


def build_problem(
    given: Inputs,
    *,
    sides: tuple[Side, Side] | None = None,
    segments_are_shares: bool = False,
    notes: Iterable[str] = (),
    withheld: Mapping[str, str] | None = None,
    network_gives_costs: bool = True,
) -> Problem:
    """Read, check and join the inputs, which are left unchanged. The zones come out sorted by id.

    `sides` are the zones to cut the inputs to, where a city has chosen them already. `withheld`
    are the city's keys that were kept from this problem, and why. A city may have straight-line
    costs beside its network.
    """
    inputs = without_foreign_centroids(read_inputs(given))
    is_routed = network_gives_costs and inputs.network is not None and inputs.cost is None
    book = AccountBook(inputs)
    book.notes[:0] = notes
    for name, why in (withheld or {}).items():
        book.not_used(name, why)
    ends = trip_ends(inputs, sides, book, centroid_costs(inputs) if is_routed else None)
    listed = _listed(inputs, ends, book, is_routed=is_routed)
    if ends.estimated:
        listed = _without_empty_zones(listed, ends.estimated, ends.cells)
        listed = listed._replace(estimated_sides=tuple(ends.estimated.sides))
    if inputs.no_intrazonal:
        listed = _without_own_zones(listed, inputs, ends)
    reaches_beyond = inputs.area is not None or inputs.open
    if reaches_beyond:
        zones = {*listed.origins, *listed.destinations}
        area = None if inputs.area is None else inputs.area.among(zones, book.notes)
        problem = open_problem(listed, area, is_open=inputs.open)
    else:
        problem = _closed_problem(listed, ends)
    estimated = ends.estimated.on_zones_of(problem) if ends.estimated else None
    if estimated:
        problem = replace(problem, observations=(estimated,))
    if reaches_beyond:
        book.notes += open_notes(problem)
    problem = _of_kind(problem, inputs.trips)
    _require_size(problem, inputs)
    if problem.trips == 0 or (ends.estimated and problem.trips <= 0.5):
        raise InputError("There are no trips: the totals are all zero. Check the counts.")
    if estimated and (moved := estimated.conflicts(problem)):
        book.warn(
            "To agree with each other, with the routes and with any --total or known cells, some "
            f"trip ends move by more than their error: the trips {list_some(moved, 3)}."
        )
    if ends.segments is not None:
        are_shares = segments_are_shares and not problem.space.has_external_zones
        segments = segments_for(problem, ends.segments, book, are_shares=are_shares)
        space = replace(problem.space, layers=tuple(ends.segments.modes))
        problem = replace(problem, space=space, segments=segments)
    problem = with_bans(problem)
    is_computed = is_routed and listed.cost is not None
    is_computed |= inputs.cost is not None and inputs.cost.is_computed
    bands = inputs.bands
    if bands and is_computed:  # they cannot be bins of costs that the user never saw
        bands = replace(bands, are_lengths=True)
    observations = (
        *problem.observations,
        *observe_mean_cost(inputs.mean_cost, inputs.mean_cost_error, problem.cost),
        *observe_within_share(inputs.within_share, problem),
        *observe_base(inputs.base, inputs.base_zones, inputs.base_drift, problem, book),
        *observe_survey(inputs.survey, problem, book),
        *observe_bands(bands, problem, book),
    )
    problem = with_traffic(replace(problem, observations=observations), inputs, ends, book)
    audit(book, inputs, ends, problem)
    remarks = tuple(dict.fromkeys([*book.notes, *problem.notes]))
    return replace(problem, notes=remarks, account=book.close())


def _require_size(problem: Problem, inputs: Inputs) -> None:
    """A table alone does not say how many trips there are, though a user may expect it to."""
    try:
        _ = problem.trips
    except InputError as error:
        if inputs.base is not None:
            advice = "To take the base's own sums as estimates of the trip ends, give --ends-error."
        elif inputs.cells is not None:
            advice = "If the known cells hold every trip, give their sum as --total."
        else:
            raise
        raise InputError(f"{error} {advice}") from None


def _of_kind(problem: Problem, kind: TripKind | None) -> Problem:
    if kind is None:
        return problem
    finer = problem.finer
    if finer:
        finer = replace(finer, problem=_of_kind(finer.problem, kind))
    return replace(problem, trip_kind=kind, finer=finer)


def _without_own_zones(listed: Listed, inputs: Inputs, ends: TripEnds) -> Listed:
    if inputs.within_share is not None:
        raise InputError("--no-intrazonal and --within-share contradict each other. Give one.")
    if cells := ends.cells:
        starts = cells.origins[cells.rows]
        if len(own := starts[(starts == cells.destinations[cells.columns]) & (cells.values > 0)]):
            raise InputError(
                f"{cells.source} has trips that stay in {list_some(own)}, which --no-intrazonal "
                "forbids. Leave out those cells, or that option."
            )
    allowed = np.not_equal.outer(ends.rows.ids, ends.columns.ids)
    return _within(listed, allowed)


def _without_empty_zones(listed: Listed, ends: EstimatedEnds, cells: Pairs | None) -> Listed:
    """An estimate of zero has no error either."""
    allowed = np.ones((len(listed.origins), len(listed.destinations)), bool)
    for axis, values in ends.sides.items():
        allowed &= np.expand_dims(values > 0, 1 - axis)
    if cells:  # which are surer than an estimate
        allowed |= cells.on(listed.origins, listed.destinations, 0) > 0
    return _within(listed, allowed)


def _within(listed: Listed, allowed: Mask) -> Listed:
    if allowed.all():
        return listed
    return listed._replace(support=allowed if listed.support is None else allowed & listed.support)


def _listed(inputs: Inputs, ends: TripEnds, book: AccountBook, *, is_routed: bool) -> Listed:
    """The trip ends, with the places of their zones and the costs between them."""
    costs, unit, geometry = ends.costs, inputs.cost_unit, _geometry(inputs, ends, book)
    if isinstance(inputs.network, ReadNetwork):
        network = inputs.network.network
        geometry = geometry or centroid_geometry(network, ends)
        unit = (network.time_unit or unit) if is_routed and costs else unit
    elif inputs.network is not None and (geometry is None or (costs and not inputs.is_assigned)):
        raise InputError("--network gives the costs between --zones. Give those, and no --cost.")
    if is_routed and geometry and costs is None:
        costs, unit = routed_costs(inputs, geometry, ends, book) or (None, unit)
    listed = Listed(ends.rows.ids, ends.columns.ids, *ends.margins, ends.total, ends.jobs, geometry)
    listed = listed._replace(cells=ends.cells, residents=ends.residents, coarse_flows=ends.coarse)
    if costs is not None:
        # In an open area, a zone with no route to a listed zone can still reach the others.
        absent, is_open = inputs.absent_costs, inputs.open
        totals = (
            (ends.estimated.origins, ends.estimated.destinations)
            if ends.estimated
            else ends.margins
        )
        skim = cost_matrix(costs, ends.rows, ends.columns, totals, absent=absent, is_open=is_open)
        for remark in skim.remarks:
            if not (inputs.no_intrazonal and remark.topic == OWN_COSTS):
                book.notes.append(remark.text)
        return listed._replace(cost=skim.finite, support=skim.support, cost_unit=unit)
    if geometry is None:
        raise InputError(NO_COSTS)
    if unit not in (None, "metres"):
        raise InputError("--cost-unit describes --cost. Costs that come from zones are in metres.")
    if inputs.absent_costs is not None:
        raise InputError("--absent-costs describes --cost. Give both or neither.")
    return listed


def _closed_problem(listed: Listed, ends: TripEnds) -> Problem:
    constraints, cost = ends.constraints(), listed.cost
    if cost is None:
        assert listed.geometry is not None
        cost = listed.geometry.straight_costs
    return Problem(
        Space.between(listed.origins, listed.destinations, listed.support),
        constraints,
        cost,
        listed.jobs,
        listed.residents,
        geometry=listed.geometry,
        cost_from_geometry=listed.cost is None,
        cost_unit=listed.cost_unit,
    )


def _geometry(inputs: Inputs, ends: TripEnds, book: AccountBook) -> ZoneGeometry | None:
    if inputs.zones is None and inputs.centroids is None:
        return None
    from ticodm.building.placing import count_enclosed, place_zones

    found = place_zones(inputs.zones, inputs.centroids, ends.rows.ids, ends.columns.ids, book)
    # A side without a margin takes every zone of the map, which may hold two levels.
    for name, shapes, margin in (
        ("origins", found.origin_shapes, ends.sent),
        ("destinations", found.destination_shapes, ends.received),
    ):
        # Simplified boundaries may let the odd zone stray over its neighbour.
        if margin is None and (count := count_enclosed(shapes)) > MOST_ON_A_GUESS * len(shapes):
            book.warn(
                f"The {name} overlap: {count:,} of them lie inside others, so some places count "
                f"twice. Keep one level of zones, or give --{name}."
            )
    return found
