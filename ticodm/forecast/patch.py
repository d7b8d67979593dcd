"""A scenario as a patch of its base run's inputs, of which `build_problem` makes its problem.

A stored run has only its problem, so the inputs are recovered from that. Forbidden pairs carry
over. Observations, known cells and coarse flows are of the base year, and do not.
"""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ticodm.building.build import Settled, build_problem
from ticodm.building.external_zones import outside_trips
from ticodm.building.segments import note_differences
from ticodm.building.zones import Side
from ticodm.errors import InputError, list_some, require_number
from ticodm.evidence.estimated_ends import EstimatedEnds
from ticodm.evidence.pair_counts import OTHER_ZONES
from ticodm.files.provenance import Provenance, omission
from ticodm.files.values import Counts, check_counts
from ticodm.forecast.costs import PatchedCosts, patched_costs
from ticodm.forecast.layers import with_base_layers
from ticodm.forecast.scenario import (
    BY_SIDE,
    ReadScenario,
    Zoning,
    check_factors,
    if_factors,
    members_of,
    read_scenario,
    scenario_zoning,
)
from ticodm.forecast.traffic import Traffics, scenario_networks, scenario_traffic, skims, zones_of
from ticodm.inputs.declaration import Inputs, Scenario, flag
from ticodm.inputs.labelled import SegmentTotals
from ticodm.problem.problem import Problem, Segments
from ticodm.problem.space import Space
from ticodm.support.arrays import Floats, Mask

_BASE_RUN, _SCENARIO = "the base run", "the scenario"  # as messages name them


class Future(NamedTuple):
    """A scenario's problem, and how it stands to the base run's."""

    problem: Problem
    zoning: Zoning
    ratios: Floats  # (origin, destination): of each cost to the base year's
    growth: tuple[Floats, Floats]  # of each side's sizes, where it has no totals; NaN from none
    traffics: Traffics | None


class _PatchedSide(NamedTuple):
    """One side's (zone,) figures in the scenario. Any for `outside` are still the base year's."""

    totals: Floats | None  # exact, but not yet whole or balanced
    sizes: Floats | None  # residents, jobs, or estimates of the trips
    growth: Floats  # of each zone's size; NaN where it had none
    source: str = _BASE_RUN  # of the totals
    follows_sizes: bool = False  # the totals were grown by them, and so have no level of their own


def apply_scenario(base: Problem, scenario: Scenario, demand: Callable[[], Floats]) -> Future:
    """Patch the base run's inputs with the scenario's, and build the problem of the result.

    `demand` gives the base year's vehicles by pair, in case they congest a changed network.
    """
    read = read_scenario(scenario, {*base.origins, *base.destinations})
    networks = scenario_networks(base, read)
    zoning = scenario_zoning(base, read, on_network=zones_of(networks, base))
    traffics = scenario_traffic(base, networks, zoning, read) if networks else None
    sides = [_patched_side(base, read, zoning, axis) for axis in (0, 1)]
    inputs = _trip_end_inputs(base, read, zoning, sides)
    routed = skims(traffics, zoning, demand) if traffics else None
    has_trips = _has_trips(sides[0], zoning, 0), _has_trips(sides[1], zoning, 1)
    costs = patched_costs(base, read, zoning, has_trips, routed, scenario.cost_factor)
    settled = Settled(
        Space(*zoning.sides, base.space.segments, costs.allowed),
        zoning.geometry,
        costs.skim,
        costs.are_straight,
        _patched_segments(base, read, zoning),
        traffics.after if traffics else None,
    )
    origins, destinations = (Side([*side.ids[: side.listed]], _SCENARIO) for side in zoning.sides)
    problem = build_problem(
        _with_costs(inputs, costs, base, read),
        sides=(origins, destinations),
        settled=settled,
        notes=read.book.notes,
    )
    problem = _with_stations(_with_estimates(problem, base), base)
    problem = _with_scenario_account(with_base_layers(problem, base, zoning), read)
    return Future(problem, zoning, costs.ratios(problem), _growth(base, problem, sides), traffics)


def _trip_end_inputs(
    base: Problem, read: ReadScenario, zoning: Zoning, sides: list[_PatchedSide]
) -> Inputs:
    """The scenario's inputs for every listed zone, apart from its costs."""

    def counts(axis: int, values: Floats | None, source: str) -> Counts | None:
        if values is None:
            return None
        zones = zoning.sides[axis]
        listed = slice(zones.listed)
        return Counts(Provenance(source), pd.Index(zones.ids[listed]), values[listed])

    # Rounding to a millionth drops the error of multiplying by a factor.
    origins, destinations = (
        counts(axis, None if side.totals is None else side.totals.round(6), side.source)
        for axis, side in enumerate(sides)
    )
    has_fractions = any((margin.values % 1).any() for margin in (origins, destinations) if margin)
    return Inputs(
        origins=origins,
        destinations=destinations,
        residents=None if origins else counts(0, sides[0].sizes, _sizes_source(read, 0)),
        jobs=counts(1, sides[1].sizes, _sizes_source(read, 1)),
        balance=_side_to_rescale(base, read, sides),  # type: ignore[arg-type]
        total=_total(base, read, zoning, sides),
        round=read.inputs.round or has_fractions,
        open=base.space.has_outside,
        trips=base.trip_kind,
    )


def _sizes_source(read: ReadScenario, axis: int) -> str:
    """The name for one side's sizes in a message: that of the input that changed them, if any."""
    listed = (getattr(read.inputs, name) for name in reversed(BY_SIDE[axis][:2]))
    return next((counts.source for counts in listed if counts is not None), _BASE_RUN)


def _with_costs(inputs: Inputs, costs: PatchedCosts, base: Problem, read: ReadScenario) -> Inputs:
    """The inputs with any costs that are still to be completed, and with the unit of the costs."""
    return replace(
        inputs,
        cost=costs.pairs,
        cost_unit=base.cost_unit if costs.are_straight else base.unit_of_costs,  # type: ignore[arg-type]
        absent_costs="no-route" if read.inputs.absent_costs == "no-route" else None,
    )


def _with_estimates(problem: Problem, base: Problem) -> Problem:
    """The problem whose sizes are estimates of its trip ends, if the base run's were.

    It then has the same kind of prior as the base run, for new pairs and for its own forecasts.
    """
    estimated = base.observation(EstimatedEnds)
    if not estimated or any(problem.trip_ends(axis) is not None for axis in (0, 1)):
        return problem
    return replace(problem, observations=(estimated.on_zones_of(problem),))


def _with_stations(problem: Problem, base: Problem) -> Problem:
    """The problem with the base run's external stations, each with the through share that it had.

    Through totals only shape its prior, since the pivot keeps to the base run's draws.
    """
    stations = base.stations
    if stations is None or stations.through is None:
        return replace(problem, stations=stations)
    before, after = (
        pd.Series(run.origin_sizes, run.origins, float).reindex(stations.zones)
        for run in (base, problem)
    )
    growth = (after / before.where(before > 0)).fillna(1).to_numpy()
    return replace(problem, stations=replace(stations, through=stations.through * growth))


def _with_scenario_account(problem: Problem, read: ReadScenario) -> Problem:
    """The problem with an account of the user's files, in place of that of the patched inputs."""
    balance = problem.account.entry("balance")
    if read.inputs.balance and balance and balance.not_used:
        read.book.not_used("balance", balance.not_used)
    notes = [*problem.notes]
    for axis in (0, 1):
        notes += _segment_differences(problem, read, axis)
    return replace(problem, notes=tuple(notes), account=read.book.close())


def _growth(base: Problem, problem: Problem, sides: list[_PatchedSide]) -> tuple[Floats, Floats]:
    """(zone,) by axis: the growth that the pivot must apply, which is 1 on a side with totals."""
    origins, destinations = (side.growth.copy() for side in sides)
    if base.space.has_outside:
        before, after = base.origin_sizes, problem.origin_sizes
        assert before is not None and after is not None
        origins[-1] = after[-1] / before[-1]
        destinations[-1] = after[:-1].sum() / before[:-1].sum()
    for growth, side in zip((origins, destinations), sides, strict=True):
        if side.totals is not None:
            growth[:] = 1
    return origins, destinations


# Trip ends


def _patched_side(base: Problem, read: ReadScenario, zoning: Zoning, axis: int) -> _PatchedSide:
    """One side's totals and sizes, with those that the scenario lists put in their place.

    New sizes grow the totals in proportion, unless the scenario gives totals too.
    """
    totals_name, sizes_name, _ = BY_SIDE[axis]
    listed_totals, listed_sizes, listed_segments = (getattr(read.inputs, n) for n in BY_SIDE[axis])
    base_totals = (base.constraints.origin_totals, base.constraints.destination_totals)[axis]
    totals, sizes = (
        None if values is None else zoning.along(axis, values.astype(float))
        for values in (base_totals, (base.workers, base.jobs)[axis])
    )
    side = _PatchedSide(totals, sizes, np.where(zoning.is_new(axis), np.nan, 1.0))
    # The table never met estimated ends, so they are its sizes, and only say how each zone grows.
    is_estimated = totals is None and base.trip_ends(axis) is not None
    if listed_totals is not None:
        if listed_sizes is not None:
            says = "how each zone grows" if is_estimated else "how many trips each zone has"
            read.book.not_used(sizes_name, f"--{totals_name} already says {says}")
        before = sizes if is_estimated else totals
        after = _patched_values(base, read, zoning, axis, totals_name, before)
        if is_estimated:
            return _with_sizes(side, after)
        return side._replace(totals=after, source=f"{listed_totals.source} and {_BASE_RUN}")
    if listed_segments is not None:
        sums = listed_segments.frame.sum(axis=1).reindex(zoning.ids[axis]).to_numpy(float)
        if totals is not None:
            source = listed_segments.provenance.source
            side = side._replace(totals=np.where(np.isnan(sums), totals, sums), source=source)
        elif sizes is not None and base.segments and listed_sizes is None:
            side = _with_sizes(side, np.where(np.isnan(sums), sizes, sums))
    if listed_sizes is not None:
        side = _grown(side, base, read, zoning, axis)
    return side


def _with_sizes(side: _PatchedSide, sizes: Floats) -> _PatchedSide:
    """A side with new sizes, and with their growth from those that it had."""
    assert side.sizes is not None
    from_none = np.where(sizes > 0, np.nan, side.growth)
    growth = np.divide(sizes, side.sizes, from_none, where=side.sizes > 0)
    return side._replace(sizes=sizes, growth=growth)


def _grown(
    side: _PatchedSide, base: Problem, read: ReadScenario, zoning: Zoning, axis: int
) -> _PatchedSide:
    """A side with the scenario's residents or jobs, and with any totals grown in proportion.

    A zone that had no size takes the trips per resident or job of the whole side.
    """
    totals_name, sizes_name, _ = BY_SIDE[axis]
    before = side.sizes
    if before is None:
        if sizes_name not in read.factors:
            raise InputError(
                f"The base run was not given --{sizes_name}, so their growth is unknown. Give "
                f"--{totals_name}, or growth factors. {if_factors(sizes_name)}"
            )
        before = np.where(zoning.is_new(axis), 0.0, 1.0)  # factors need only relative sizes
    after = _patched_values(base, read, zoning, axis, sizes_name, before)
    grown = _with_sizes(side._replace(sizes=before), after)
    if side.sizes is None:
        grown = grown._replace(sizes=None)
    if side.totals is None:
        return grown
    read.book.notes.append(f"The {totals_name} grow in proportion to the {sizes_name}.")
    from_none = after * side.totals.sum() / before.sum()
    return grown._replace(
        totals=np.where(np.isnan(grown.growth), from_none, side.totals * grown.growth),
        source=getattr(read.inputs, sizes_name).source,
        follows_sizes=True,
    )


def _patched_values(
    base: Problem, read: ReadScenario, zoning: Zoning, axis: int, name: str, before: Floats | None
) -> Floats:
    """(zone,): the values `before`, replaced or multiplied where the named input lists them."""
    ids = pd.Index(zoning.ids[axis])
    is_factor = name in read.factors
    values = _listed_values(base, read, ids, axis, name)
    source = getattr(read.inputs, name).source
    is_listed = ~np.isnan(values)
    listed = zoning.sides[axis].listed
    if is_listed[listed:].any():
        raise InputError(f"{source} lists {ids[-1]}, whose trips follow from the others.")
    if before is None:
        if is_factor or not is_listed[:listed].all():
            raise InputError(
                f"The base run has no totals for its {name}, so {source} must give every "
                f"zone its trips. To let some zones grow, give --{BY_SIDE[axis][1]}."
            )
        return np.nan_to_num(values)
    if is_factor:
        check_factors(values[is_listed], source, read.book)
        empty = ids[(before == 0) & (values > 0) & (values != 1)]
        if len(empty):
            read.book.warn(
                f"Zone {list_some(empty)} has no {name} in the base run for a factor to grow. "
                f"Give new values in place of {Path(source).name}."
            )
    after = np.where(is_listed, values * before if is_factor else values, before)
    changed = after != before
    read.book.notes.append(
        f"{Path(source).name} changes the {name} in {changed.sum():,} of the zones, from "
        f"{before[changed].sum():,.0f} to {after[changed].sum():,.0f} in all."
    )
    return after


def _listed_values(
    base: Problem, read: ReadScenario, ids: pd.Index, axis: int, name: str
) -> Floats:
    """(zone,): what the named input lists for these zones, or NaN. It is entered in the book."""
    is_factor = name in read.factors
    may_be_fractions = is_factor or read.inputs.round or name == "residents"
    try:
        counts = getattr(read.inputs, name).checked(whole=not may_be_fractions)
    except InputError as error:
        raise InputError(f"{error} {'' if is_factor else if_factors(name)}".strip()) from None
    by_zone = counts.to_series()
    members = members_of(base, axis)
    others = by_zone[~by_zone.index.isin([*ids, *members])]
    read.book.leave_out(name, omission(OTHER_ZONES, others.index, others.sum()))
    read.book.measured(name, held=by_zone.sum(), used=by_zone.sum() - others.sum())
    merged = _on_external_zones(by_zone, members, counts.source, is_factor=is_factor)
    return np.asarray(merged.reindex(ids).to_numpy(float))


def _on_external_zones(
    by_zone: pd.Series, members: dict[str, str], source: str, *, is_factor: bool
) -> pd.Series:
    """Values by id, with the `members` of each external zone summed, or averaged if factors."""
    is_member = by_zone.index.isin(list(members))
    if not is_member.any():
        return by_zone
    groups = by_zone[is_member].groupby(members)
    sizes = pd.Series(members).value_counts()
    for name, listed in groups:
        if len(listed) < sizes[name] or name in by_zone.index:
            raise InputError(
                f"{source} lists zone {listed.index[0]}, which the base run merged into {name}. "
                f"List either {name} or all of its {sizes[name]:,} zones."
            )
    return pd.concat([by_zone[~is_member], groups.mean() if is_factor else groups.sum()])


def _has_trips(side: _PatchedSide, zoning: Zoning, axis: int) -> Mask:
    """(zone,): the zones that may have trips, and so need costs."""
    has_trips = np.ones(zoning.shape[axis], bool)
    if side.totals is not None:
        listed = zoning.sides[axis].listed
        has_trips[:listed] = side.totals[:listed] > 0
    return has_trips


def _side_to_rescale(base: Problem, read: ReadScenario, sides: list[_PatchedSide]) -> str | None:
    """The margin that the user named with --balance, or else the only one that followed sizes."""
    balance = read.inputs.balance
    if base.space.has_outside:
        return balance  # which is refused
    if any(side.totals is None for side in sides):
        if balance:
            read.book.not_used("balance", "the run does not meet totals on both sides")
        return None
    if balance or sides[0].follows_sizes == sides[1].follows_sizes:
        return balance
    return "origins" if sides[0].follows_sizes else "destinations"


def _total(
    base: Problem, read: ReadScenario, zoning: Zoning, sides: list[_PatchedSide]
) -> int | None:
    """The scenario's --total or, for a table with no exact margin, any total of the base run.

    One that the user stated stays as it was. One that the base year's evidence only implied grows
    with the trip ends, if the run has any.
    """
    total = base.constraints.total
    if read.inputs.total is not None:
        if base.space.has_outside:
            raise InputError("An open run takes no --total. Give the trips of its zones instead.")
        if not read.inputs.round:  # the margins' own rounding must not hide a fraction here
            stated = require_number(read.inputs.total, "total")
            check_counts(np.array([stated]), lambda _: "The total")
        return read.inputs.total
    if total is None or any(side.totals is not None for side in sides):
        return None
    axes = [axis for axis in (0, 1) if base.trip_ends(axis) is not None]
    if base.account.entry("total") or not axes:
        read.book.notes.append(f"The total stays at {total:,} trips. Give --total to change it.")
        return total
    sizes = [
        None if side.sizes is None else side.sizes[: zones.listed]
        for side, zones in zip(sides, zoning.sides, strict=True)
    ]
    before, after = base.trip_ends(axes[0]), sizes[axes[0]]
    assert before is not None and after is not None
    trips = after.sum()
    if base.space.has_outside:
        trips += outside_trips((None, None), (sizes[0], sizes[1]))[axes[0]]
    return round(total * trips / before.sum())


# Segments


def _patched_segments(base: Problem, read: ReadScenario, zoning: Zoning) -> Segments | None:
    """The base run's segments on the scenario's zones, with any totals that the scenario lists.

    Only their shares count, so a zone keeps its own, and a new one takes the area's.
    """
    totals: list[NDArray[Any] | None] = []
    for axis, before in enumerate(base.segments.totals if base.segments else (None, None)):
        name = BY_SIDE[axis][2]
        listed = getattr(read.inputs, name)
        if before is None:
            if listed is not None:
                raise InputError(f"The base run has no {flag(name)} to change.")
            totals.append(None)
            continue
        counts = zoning.along(axis, before.astype(float))
        if listed is not None:
            zones = zoning.sides[axis]
            rows = _by_layer(listed, zones.ids[: zones.internal], base.space.segments)
            counts[pd.Index(zones.ids).get_indexer(rows.index)] = rows.to_numpy()
        totals.append(counts)
    if base.segments is None:
        return None
    return replace(
        base.segments,
        origin_segments=totals[0],
        destination_segments=totals[1],
        mode_costs=tuple(zoning.across(costs, np.nan) for costs in base.segments.mode_costs),
    )


def _by_layer(totals: SegmentTotals, ids: tuple[str, ...], layers: tuple[str, ...]) -> pd.DataFrame:
    """(zone, layer): the totals of those of these zones that are listed, in the layers' order."""
    columns = {str(name).casefold(): name for name in totals.frame}
    lacking = [name for name in layers if name.casefold() not in columns]
    if lacking:
        raise InputError(
            f"{totals.provenance.source} lacks the segments {list_some(lacking)}. Give it the "
            "columns of the base run."
        )
    return totals.frame[[columns[name.casefold()] for name in layers]].reindex(ids).dropna()


def _segment_differences(problem: Problem, read: ReadScenario, axis: int) -> list[str]:
    """A note if the listed totals by segment do not sum to the margin. A large gap is refused."""
    listed = getattr(read.inputs, BY_SIDE[axis][2])
    totals = problem.segments.totals[axis] if problem.segments else None
    if listed is None or totals is None:
        return []
    zones = problem.space.sides[axis]
    rows = _by_layer(listed, zones.ids[: zones.internal], problem.space.segments)
    margin = totals.sum(1)[pd.Index(zones.ids).get_indexer(rows.index)]
    side = ("origin", "destination")[axis]
    source = listed.provenance.source
    return note_differences(rows.to_numpy(float), margin, tuple(rows.index), source, side)
