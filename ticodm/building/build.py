"""`build_problem`: from a run's inputs to one validated problem, joined by id.

Every problem of a run or of a forecast is made here. Its steps follow it, in their order.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ticodm.building.audit import audit
from ticodm.building.costs import OWN_COSTS, Skim, cost_matrix
from ticodm.building.external_zones import (
    Listed,
    open_notes,
    open_problem,
    with_outside,
    with_own_finer_zones,
)
from ticodm.building.segments import agreeing_ends, segments_for, share_out_margin
from ticodm.building.stations import choose_stations, with_stations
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
from ticodm.evidence.bands import observe_bands
from ticodm.evidence.base_table import observe_base
from ticodm.evidence.estimated_ends import EstimatedEnds
from ticodm.evidence.survey import observe_survey
from ticodm.evidence.through_trips import observe_through_trips
from ticodm.files.values import Pairs
from ticodm.inputs.account import MOST_ON_A_GUESS, AccountBook
from ticodm.inputs.declaration import Inputs, TripKind
from ticodm.inputs.labelled import Layered
from ticodm.inputs.reading import read_inputs
from ticodm.network.reading import ReadNetwork
from ticodm.problem.problem import Problem, Segments
from ticodm.problem.space import Space, ZoneGeometry
from ticodm.problem.traffic import Stations, Traffic
from ticodm.support.arrays import Ints, Mask

if TYPE_CHECKING:  # most runs have no layers
    from ticodm.building.day_inputs import LayerInputs


@dataclass(frozen=True, eq=False)
class Settled:
    """Inputs that an earlier run has worked out, each taken in place of the step that makes it.

    All are on the zones of `space`, which include `outside` if the area is open.
    """

    # The zones in their order, with any external ones merged, the layers, and the pairs that are
    # not forbidden. The trip ends are then given for these zones, apart from `outside`.
    space: Space | None = None
    geometry: ZoneGeometry | None = None
    skim: Skim | None = None  # costs that are complete, in place of `Inputs.cost`
    is_skim_straight: bool = False  # they are the geometry's straight-line metres
    segments: Segments | None = None  # whose totals give only each zone's shares
    traffic: Traffic | None = None  # a network, and where the zones join it


_NOTHING_SETTLED = Settled()


def build_problem(
    given: Inputs,
    *,
    sides: tuple[Side, Side] | None = None,
    settled: Settled = _NOTHING_SETTLED,
    segments_are_shares: bool = False,
    notes: Iterable[str] = (),
    withheld: Mapping[str, str] | None = None,
    network_gives_costs: bool = True,
) -> Problem:
    """Read, check and join the inputs, which are left unchanged. The zones come out sorted by id.

    `sides` are the zones to cut the inputs to, where a city or an earlier run has chosen them.
    `withheld` are the city's keys that were kept from this problem, and why. A city may have
    straight-line costs beside its network.
    """
    summed, layers = summed_over_layers(read_inputs(given), sides)
    inputs = without_foreign_centroids(summed)
    is_routed = network_gives_costs and inputs.network is not None and inputs.cost is None
    book = _opened_book(inputs, notes, withheld or {})
    ends = _trip_ends(inputs, sides, settled, book, is_routed=is_routed)
    listed = _with_costs(inputs, ends, settled, book, is_routed=is_routed)
    if is_routed and settled.space is None and not inputs.open:
        _check_cut_off(listed, inputs, book)
    stations = choose_stations(inputs, ends, book, is_cut=sides is not None)
    listed = _without_forbidden_pairs(listed, inputs, ends, settled, stations)
    problem = _problem_of(listed, inputs, ends, settled, book)
    _check_trips(problem, inputs, book)
    problem = with_stations(problem, stations, inputs, book)
    problem = _with_segments(problem, ends, settled, book, are_shares=segments_are_shares)
    problem = _with_hidden_bans(with_bans(problem), ends.cells, settled)
    has_routed_costs = is_routed and listed.cost is not None
    problem = _with_observations(problem, inputs, book, has_routed_costs=has_routed_costs)
    problem = _with_layers(problem, layers, inputs, book)
    problem = with_traffic(problem, inputs, ends, book)
    audit(book, inputs, ends, problem)
    all_notes = tuple(dict.fromkeys([*book.notes, *problem.notes]))
    return replace(problem, notes=all_notes, account=book.close())


def summed_over_layers(
    inputs: Inputs, sides: tuple[Side, Side] | None
) -> tuple[Inputs, "LayerInputs | None"]:
    """The inputs, which are read already, as those of the whole day; and their layers, if any."""
    if not (inputs.period or any(isinstance(value, Layered) for value in inputs.given().values())):
        return inputs, None
    from ticodm.building.day_inputs import day_inputs

    return day_inputs(inputs, sides)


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
        diagonal = problem.space.diagonal
        banned &= diagonal & (problem.constraints.known[diagonal] == 0).all()
    if not banned.any():
        return problem
    note = (
        f"{banned.sum():,} known zeros are taken for forbidden pairs, because they are the whole "
        "diagonal or the only cells given. They say nothing about the other cells."
    )
    space = problem.space
    space = replace(space, support=space.allowed & ~banned, bans=space.forbidden | banned)
    return replace(problem, space=space, notes=(*problem.notes, note))


def _opened_book(inputs: Inputs, notes: Iterable[str], withheld: Mapping[str, str]) -> AccountBook:
    """An account of the inputs that starts with the caller's notes and its unused inputs."""
    book = AccountBook(inputs)
    book.notes[:0] = notes
    for name, why in withheld.items():
        book.not_used(name, why)
    return book


def _trip_ends(
    inputs: Inputs,
    sides: tuple[Side, Side] | None,
    settled: Settled,
    book: AccountBook,
    *,
    is_routed: bool,
) -> TripEnds:
    """The zones and their whole, agreeing margins. A settled `outside` zone is among them."""
    if settled.space is None:
        return trip_ends(inputs, sides, book, centroid_costs(inputs) if is_routed else None)
    ends = trip_ends(inputs, sides, book, are_zones_settled=True)
    return with_outside(ends) if settled.space.has_outside else ends


# Places and costs


def _with_costs(
    inputs: Inputs, ends: TripEnds, settled: Settled, book: AccountBook, *, is_routed: bool
) -> Listed:
    """The trip ends, with the places of their zones and the costs between them.

    Its `cost` is None if the costs are to be straight lines, which wait until zones are merged.
    """
    costs = ends.costs
    unit = inputs.cost_unit
    geometry = settled.geometry or _geometry(inputs, ends, book)
    if isinstance(inputs.network, ReadNetwork):
        network = inputs.network.network
        geometry = geometry or centroid_geometry(network, ends)
        if is_routed and costs:
            unit = network.time_unit or unit
    elif inputs.network is not None and (geometry is None or (costs and not inputs.is_assigned)):
        raise InputError("--network gives the costs between --zones. Give those, and no --cost.")
    if is_routed and geometry and costs is None:
        costs, unit = routed_costs(inputs, geometry, ends, book) or (None, unit)
    listed = Listed.of(ends, geometry)
    skim = settled.skim if costs is None else _completed(costs, inputs, ends, book)
    if skim is not None:
        routed = skim.support
        no_route = None if routed is None else ~routed
        return listed._replace(cost=skim.finite, support=routed, no_route=no_route, cost_unit=unit)
    if geometry is None and inputs.period and _is_wholly_known(ends):
        book.notes.append(
            "There are no costs, so the periods are not told apart by trips' lengths."
        )
        return listed._replace(cost=np.ones((len(listed.origins), len(listed.destinations))))
    if geometry is None:
        raise InputError(NO_COSTS)
    if unit not in (None, "metres"):
        raise InputError("--cost-unit describes --cost. Costs that come from zones are in metres.")
    if inputs.absent_costs is not None:
        raise InputError("--absent-costs describes --cost. Give both or neither.")
    return listed


def _is_wholly_known(ends: TripEnds) -> bool:
    """Whether the known cells hold every trip, so that the table is only to be split."""
    totals = [margin.values.sum() for margin in (ends.sent, ends.received) if margin]
    return ends.cells is not None and ends.cells.values.sum() in (*totals, ends.total)


def _geometry(inputs: Inputs, ends: TripEnds, book: AccountBook) -> ZoneGeometry | None:
    """The zones' shapes in metres, or None with no map. Warns of zones that lie inside others."""
    if inputs.zones is None and inputs.centroids is None:
        return None
    from ticodm.building.placing import count_enclosed, place_zones

    geometry = place_zones(inputs.zones, inputs.centroids, ends.rows.ids, ends.columns.ids, book)
    for name, shapes, margin in (
        ("origins", geometry.origin_shapes, ends.sent),
        ("destinations", geometry.destination_shapes, ends.received),
    ):
        # A side without a margin takes every zone of the map, which may hold two levels.
        enclosed = count_enclosed(shapes) if margin is None else 0
        # Simplified boundaries may let the odd zone stray over its neighbour.
        if enclosed > MOST_ON_A_GUESS * len(shapes):
            book.warn(
                f"The {name} overlap: {enclosed:,} of them lie inside others, so some places count "
                f"twice. Keep one level of zones, or give --{name}."
            )
    return geometry


def _completed(costs: Pairs, inputs: Inputs, ends: TripEnds, book: AccountBook) -> Skim:
    """The costs as a checked matrix with no gaps, with notes on how any were filled."""
    totals = ends.margins
    if ends.estimated:
        totals = ends.estimated.origins, ends.estimated.destinations
    # In an open area, a zone with no route to a listed zone can still reach the others.
    skim = cost_matrix(
        costs, ends.rows, ends.columns, totals, absent=inputs.absent_costs, is_open=inputs.open
    )
    for remark in skim.remarks:
        if not (inputs.no_intrazonal and remark.topic == OWN_COSTS):
            book.notes.append(remark.text)
    return skim


# The support


def _without_forbidden_pairs(
    listed: Listed, inputs: Inputs, ends: TripEnds, settled: Settled, stations: Stations | None
) -> Listed:
    """The listed zones, with the pairs that a rule allows no trips taken out of the support."""
    if inputs.no_intrazonal:
        if inputs.within_share is not None:
            raise InputError("--no-intrazonal and --within-share contradict each other. Give one.")
        rule = "which --no-intrazonal forbids. Leave out those cells, or that option."
        listed = _without_stays(listed, ends, ends.rows.ids, rule)
    if stations:
        rule = "but an external station sends no trip to itself. Leave out those cells."
        listed = _without_stays(listed, ends, stations.zones, rule)
    if settled.space is not None:
        listed = _within(listed, settled.space.allowed)
        _check_reach(listed, ends.rows.source)
    return listed


def _without_stays(listed: Listed, ends: TripEnds, zones: Sequence[str], rule: str) -> Listed:
    """The listed zones, with no trips that stay in these. `rule` ends the refusal of any known."""
    cells = ends.cells
    if cells is not None:
        origins = cells.origins[cells.rows]
        stays = (origins == cells.destinations[cells.columns]) & (cells.values > 0)
        with_stays = origins[stays & origins.isin(zones)]
        if len(with_stays):
            raise InputError(
                f"{cells.source} has trips that stay in {list_some(with_stays)}, {rule}"
            )
    may_stay = ~np.isin(ends.rows.ids, zones)
    return _within(listed, np.not_equal.outer(ends.rows.ids, ends.columns.ids) | may_stay[:, None])


def _within(listed: Listed, allowed: Mask) -> Listed:
    """The listed zones, with their support cut to these (origin, destination) pairs."""
    if allowed.all():
        return listed
    return listed._replace(support=allowed if listed.support is None else allowed & listed.support)


def _with_hidden_bans(problem: Problem, cells: Pairs | None, settled: Settled) -> Problem:
    """The problem that also records the bans on pairs which are out of its support anyway.

    Such a pair has no route or an end estimated at zero, and a scenario may change either. Zeros
    among the `cells` are bans by the rule of `with_bans`, which sees only the support.
    """
    space = problem.space
    if space.support is None:
        return problem
    bans = space.forbidden
    if settled.space is not None:
        bans = bans | ~settled.space.allowed
    if cells is not None:
        # Only cells that touch the area count, and their zones are never merged.
        is_zero = cells.on(space.origins.first_members, space.destinations.first_members, 1) == 0
        is_zero &= space.reported
        if not problem.constraints.fixed.any():
            bans = bans | (is_zero & ~space.allowed)
        elif is_zero[space.diagonal].all():
            bans = bans | (space.diagonal & ~space.allowed)
    return replace(problem, space=replace(space, bans=bans))


def _check_cut_off(listed: Listed, inputs: Inputs, book: AccountBook) -> None:
    """Name each zone that has trips, but that the network joins to no other zone.

    It is refused, unless its trips can all stay inside it.
    """
    if listed.no_route is None:
        return
    routed = ~listed.no_route & np.not_equal.outer(listed.origins, listed.destinations)
    sides = (listed.origins, listed.origin_totals), (listed.destinations, listed.destination_totals)
    trips = [{} if totals is None else dict(zip(ids, totals, strict=True)) for ids, totals in sides]
    for axis, (ids, _) in enumerate(sides):
        unrouted = [ids[k] for k in np.flatnonzero(~routed.any(1 - axis)).tolist()]
        cut_off = [zone for zone in unrouted if trips[axis].get(zone)]
        if not cut_off:
            continue
        finding = (
            f"Zone {list_some(cut_off)} has trips, but no route {('to', 'from')[axis]} any other "
            "zone on the network"
        )
        room = trips[1 - axis]
        overflows = room and any(trips[axis][zone] > room.get(zone, 0) for zone in cut_off)
        if inputs.no_intrazonal or overflows:
            raise InputError(f"{finding}. Add the links that join it, or leave it out.")
        book.warn(f"{finding}, so those trips all stay inside it. Check the links that join it.")


def _check_reach(listed: Listed, source: str) -> None:
    """Refuse a zone whose margin has trips, but whose support has no zone with trips."""
    if listed.support is None:
        return
    margins = listed.origin_totals, listed.destination_totals
    usable = listed.support.copy()
    for axis, margin in enumerate(margins):
        if margin is not None:
            usable &= np.expand_dims(margin > 0, 1 - axis)
    for axis, margin in enumerate(margins):
        if margin is None:
            continue
        ids = (listed.origins, listed.destinations)[axis]
        stranded = np.flatnonzero((margin > 0) & ~usable.any(1 - axis)).tolist()
        if stranded:
            raise InputError(
                f"In {source}, zone {list_some(ids[k] for k in stranded)} has trips, but no route "
                f"{('to', 'from')[axis]} any other zone with trips. Give it a cost or a link."
            )


# The problem


def _problem_of(
    listed: Listed, inputs: Inputs, ends: TripEnds, settled: Settled, book: AccountBook
) -> Problem:
    """The problem of the trip ends, costs and support, with any zones round an area merged."""
    adds_external_zones = settled.space is None and (inputs.area is not None or inputs.open)
    if adds_external_zones:
        zones = {*listed.origins, *listed.destinations}
        area = None if inputs.area is None else inputs.area.among(zones, book.notes)
        problem = open_problem(listed, area, is_open=inputs.open)
    else:
        problem = with_own_finer_zones(_unmerged_problem(listed, ends, settled))
    problem = _with_estimates(problem, ends.estimated)
    if adds_external_zones:
        book.notes += open_notes(problem)
    return _of_kind(problem, inputs.trips or ("all" if inputs.time_of_day else None))


def _unmerged_problem(listed: Listed, ends: TripEnds, settled: Settled) -> Problem:
    """The problem whose zones are those of the trip ends, one for one."""
    # Trip ends on settled zones come from no one file.
    constraints = ends.constraints(names_inputs=settled.space is None)
    cost = listed.cost
    if cost is None:
        assert listed.geometry is not None
        cost = listed.geometry.straight_costs
    space = settled.space or Space.between(listed.origins, listed.destinations)
    return Problem(
        replace(space, support=listed.support, no_route=listed.no_route),
        constraints,
        cost,
        listed.jobs,
        listed.residents,
        geometry=listed.geometry,
        cost_from_geometry=listed.cost is None or settled.is_skim_straight,
        cost_unit=listed.cost_unit,
        traffic=settled.traffic,
    )


def _of_kind(problem: Problem, kind: TripKind | None) -> Problem:
    """The problem, and that of its finer zones, marked as holding this kind of trip."""
    if kind is None:
        return problem
    finer = problem.finer
    if finer:
        finer = replace(finer, problem=_of_kind(finer.problem, kind))
    return replace(problem, trip_kind=kind, finer=finer)


def _with_estimates(problem: Problem, estimated: EstimatedEnds | None) -> Problem:
    """The problem that observes these trip ends, with no trips at an end estimated at zero."""
    if estimated is None:
        return problem
    finer = problem.finer
    if finer:
        finer = replace(finer, problem=_without_empty_ends(finer.problem, estimated))
    problem = _without_empty_ends(problem, estimated)
    return replace(problem, observations=(estimated.on_zones_of(problem),), finer=finer)


def _without_empty_ends(problem: Problem, estimated: EstimatedEnds) -> Problem:
    """The problem without the pairs that have an end estimated at zero, which has no error."""
    empty_end = estimated.on_zones_of(problem).empty_pairs(problem.shape) & problem.space.allowed
    empty_end &= problem.constraints.fixed == 0  # known trips are surer than an estimate
    if not empty_end.any():
        return problem
    space = problem.space
    space = replace(space, support=space.allowed & ~empty_end, bans=space.forbidden)
    return replace(problem, space=space)


def _check_trips(problem: Problem, inputs: Inputs, book: AccountBook) -> None:
    """Refuse a problem with no trips, and warn of estimated ends that the rest contradicts."""
    try:
        trips = problem.trips
    except InputError as error:
        # A table alone does not say how many trips there are, though a user may expect it to.
        if inputs.base is not None:
            advice = "To take the base's own sums as estimates of the trip ends, give --ends-error."
        elif inputs.cells is not None:
            advice = "If the known cells hold every trip, give their sum as --total."
        else:
            raise
        raise InputError(f"{error} {advice}") from None
    estimated = problem.observation(EstimatedEnds)
    if trips == 0 or (estimated and trips <= 0.5):
        raise InputError("There are no trips: the totals are all zero. Check the counts.")
    moved = estimated.conflicts(problem) if estimated else []
    if moved:
        book.warn(
            "To agree with each other, with the routes and with any --total, coarse flows or known "
            f"cells, some trip ends move by more than their error: the trips {list_some(moved, 3)}."
        )


def _with_segments(
    problem: Problem, ends: TripEnds, settled: Settled, book: AccountBook, *, are_shares: bool
) -> Problem:
    """The problem with any segments, and totals by segment that sum to its margins."""
    if settled.segments is not None:
        return replace(problem, segments=_refitted(settled.segments, problem, book))
    if ends.segments is None:
        return problem
    are_shares = are_shares and not problem.space.has_external_zones
    segments = segments_for(problem, ends.segments, book, are_shares=are_shares)
    space = replace(problem.space, segments=tuple(ends.segments.modes))
    return replace(problem, space=space, segments=segments)


def _with_layers(
    problem: Problem, layers: "LayerInputs | None", inputs: Inputs, book: AccountBook
) -> Problem:
    """The problem with any periods, and what is known of each layer."""
    if layers is None:
        return problem
    from ticodm.building.layers import with_layers

    return with_layers(problem, layers, inputs, book)


def _refitted(segments: Segments, problem: Problem, book: AccountBook) -> Segments:
    """The segments, with each of the area's margins, or else sizes, shared as its totals were."""
    totals: list[Ints | None] = []
    for axis, shares in enumerate(segments.totals):
        if shares is None:
            totals.append(None)
            continue
        margin = problem.trip_ends(axis)
        if margin is None:
            margin = (problem.workers, problem.jobs)[axis]
        assert margin is not None
        inside = problem.space.inside[axis]
        counts = shares.astype(float)
        counts[inside] = share_out_margin(counts[inside], np.rint(margin)[inside].astype(np.int64))
        totals.append(counts.astype(np.int64))
    by_origin, by_destination = totals
    must_agree = problem.constraints.has_both_margins and not problem.space.has_external_zones
    if must_agree and by_origin is not None and by_destination is not None:
        layers = list(problem.space.segments)
        by_destination = agreeing_ends(by_destination, by_origin.sum(0), layers, book.notes)
    return replace(segments, origin_segments=by_origin, destination_segments=by_destination)


def _with_observations(
    problem: Problem, inputs: Inputs, book: AccountBook, *, has_routed_costs: bool
) -> Problem:
    """The problem with the evidence that has errors, apart from traffic counts."""
    bands = inputs.bands
    if bands and (has_routed_costs or (inputs.cost is not None and inputs.cost.is_computed)):
        bands = replace(bands, are_lengths=True)  # they cannot be bins of costs the user never saw
    observations = (
        *problem.observations,
        *observe_through_trips(problem),
        *observe_mean_cost(inputs.mean_cost, inputs.mean_cost_error, problem.cost),
        *observe_within_share(inputs.within_share, problem),
        *observe_base(inputs.base, inputs.base_zones, inputs.base_drift, problem, book),
        *observe_survey(inputs.survey, problem, book),
        *observe_bands(bands, problem, book),
    )
    return replace(problem, observations=observations)
