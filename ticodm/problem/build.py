"""From a run's inputs to one validated problem, joined by id."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from ticodm.errors import InputError, list_some
from ticodm.inputs.account import MOST_ON_A_GUESS, AccountBook
from ticodm.inputs.declaration import Inputs
from ticodm.inputs.labelled import Pairs, as_zone_ids
from ticodm.inputs.reading import read_inputs
from ticodm.inputs.trip_kinds import TripKind
from ticodm.network.reading import ReadNetwork
from ticodm.problem.audit import audit
from ticodm.problem.costs import OR_FORBID, cost_matrix
from ticodm.problem.external_zones import Listed, open_notes, open_problem
from ticodm.problem.geometry import ZoneGeometry
from ticodm.problem.network_inputs import (
    centroid_costs,
    centroid_geometry,
    routed_costs,
    with_traffic,
    without_foreign_centroids,
)
from ticodm.problem.observations.bands import as_trip_lengths, observe_bands
from ticodm.problem.observations.base_table import observe_base
from ticodm.problem.observations.estimated_ends import EstimatedEnds
from ticodm.problem.observations.mean_cost import observe_mean_cost
from ticodm.problem.observations.survey import observe_survey
from ticodm.problem.observations.within_share import observe_within_share
from ticodm.problem.problem import Problem
from ticodm.problem.segment_totals import segments_for
from ticodm.problem.support import with_bans
from ticodm.problem.trip_ends import TripEnds, trip_ends
from ticodm.problem.zones import NO_COSTS, Side
from ticodm.support.arrays import Mask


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
    if inputs.no_intrazonal:
        listed = _without_own_zones(listed, inputs, ends)
    if inputs.area is not None or inputs.open:
        zones = {*listed.origins, *listed.destinations}
        area = None if inputs.area is None else as_zone_ids(inputs.area, zones, book.notes)
        problem = open_problem(listed, area, is_open=inputs.open)
        book.notes += open_notes(problem)
    else:
        problem = _closed_problem(listed, ends)
    problem = _of_kind(problem, inputs.trips)
    _require_size(problem, inputs)
    if problem.trips == 0 or (ends.estimated and problem.trips <= 0.5):
        raise InputError("There are no trips: the totals are all zero. Check the counts.")
    if ends.estimated and (moved := ends.estimated.conflicts(problem)):
        book.warn(
            "To agree with each other, with the routes and with any --total or known cells, some "
            f"trip ends move by more than their error: the trips {list_some(moved, 3)}."
        )
    if ends.segments is not None:
        are_shares = segments_are_shares and not problem.has_external_zones
        segments = segments_for(problem, ends.segments, book, are_shares=are_shares)
        problem = replace(problem, segments=segments)
    problem = with_bans(problem)
    is_computed = is_routed and listed.cost is not None
    is_computed |= bool(getattr(given.cost, "attrs", {}).get("is_computed"))
    bands = as_trip_lengths(inputs.bands) if is_computed else inputs.bands
    observations = (
        *filter(None, [ends.estimated]),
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
    if (around := problem.surroundings) and around.detail:
        around = replace(around, detail=_of_kind(around.detail, kind))
    return replace(problem, trip_kind=kind, surroundings=around)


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
        book.notes += [n for n in skim.notes if not (inputs.no_intrazonal and OR_FORBID in n)]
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
        tuple(listed.origins),
        tuple(listed.destinations),
        constraints,
        cost,
        listed.jobs,
        listed.residents,
        support=listed.support,
        geometry=listed.geometry,
        cost_from_geometry=listed.cost is None,
        cost_unit=listed.cost_unit,
    )


def _geometry(inputs: Inputs, ends: TripEnds, book: AccountBook) -> ZoneGeometry | None:
    if inputs.zones is None and inputs.centroids is None:
        return None
    from ticodm.problem.placing import count_enclosed, place_zones

    found = place_zones(inputs.zones, inputs.centroids, ends.rows.ids, ends.columns.ids, book.notes)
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
